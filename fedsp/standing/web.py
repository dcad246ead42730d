"""What both pages share: the listener on loopback, and the guards in front of every request."""

import contextlib
import hashlib
import hmac
import logging
import os
import secrets
import socket
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from fedsp.core.errors import FedspError, InputError, moment
from fedsp.core.result import EXIT_CODES
from fedsp.report.outputs import is_run_file
from fedsp.storage.files import write_bytes

log = logging.getLogger("fedsp")

ADDRESS_FILE = "page.url"
_NO_SCRIPTS = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self';"
    " frame-ancestors 'none'; base-uri 'none'"
)
_OWN_SCRIPTS = f"{_NO_SCRIPTS}; script-src 'self'; connect-src 'self'"
_OLD_ADDRESS = (
    "This address is no longer valid, as it changes whenever fedsp starts, and nothing was done."
    f" Open the one in the file {ADDRESS_FILE}, in the site's state or the server's --out."
)
_SCRIPTS = ("htmx.min.js", "page.js")  # the first is htmx 2.0.10, under the Zero-Clause BSD licence
_FILES = (
    "/files/"  # a run's files have the token in their path, so that they can link to each other
)
_HEADERS = {
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("fedsp.standing", "."), autoescape=True, trim_blocks=True
)
_PAGES.globals |= {"old_address": _OLD_ADDRESS, "exit_codes": EXIT_CODES}
_PAGES.filters["moment"] = lambda seconds: moment(seconds).replace("T", " ").replace("Z", " UTC")


def rendered(request: Request, template: str, status: int = 200, **values: Any) -> Response:
    """A page. One that asks whether it is still current, and is, gets no content."""
    token = request.state.token
    page = _PAGES.get_template(template)
    before = request.query_params.get("before", "")
    live = page.blocks["live"](page.new_context(values | {"token": token, "before": before}))
    version = hashlib.sha256("".join(live).encode()).hexdigest()[:16]
    if request.query_params.get("shown") == version:
        return Response(status_code=204)
    content = page.render(token=token, before=before, version=version, **values)
    return HTMLResponse(content, status, {"Content-Security-Policy": _OWN_SCRIPTS})


def _dead_end(status: int, what: str, token: str = "") -> Response:
    return HTMLResponse(_PAGES.get_template("lost.html.j2").render(what=what, token=token), status)


def has_report(folder: Path) -> bool:
    return (folder / "report.html").is_file()


def report_routes(folder_of: Callable[[str], Path | None]) -> list[Route]:
    """The addresses of each job's report, and of the files that it links to."""

    def report(request: Request) -> Response:
        job = quote(request.path_params["job"], safe="")
        return RedirectResponse(f"{_FILES}{request.state.token}/{job}/report.html", 303)

    def file(request: Request) -> Response:
        folder = folder_of(request.path_params["job"])
        name = request.path_params["name"]
        if folder is None or not is_run_file(name) or not (folder / name).is_file():
            what = "This job has no such file. It had no answer, or its files have been removed."
            return _dead_end(404, what, request.state.token)
        return FileResponse(folder / name)

    return [Route("/jobs/{job}/report", report), Route(_FILES + "{token}/{job}/{name}", file)]


def _script(request: Request) -> Response:
    return FileResponse(Path(__file__).parent / request.url.path[1:], media_type="text/javascript")


@contextlib.contextmanager
def serving(routes: list[Route], port: int, folder: Path) -> Iterator[None]:
    """The token is in every address, and in no cookie, which other local ports would be sent."""
    token = secrets.token_urlsafe(24)

    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        own = f"http://{request.headers['host']}"
        given = request.query_params.get("token", "")
        if request.url.path.startswith(_FILES):
            given = request.url.path.removeprefix(_FILES).partition("/")[0]
        request.state.token = token
        if not hmac.compare_digest(given.encode(), token.encode()):
            response = _dead_end(403, _OLD_ADDRESS)
        elif request.method != "GET" and request.headers.get("origin", own) != own:
            response = _dead_end(403, "This request came from another page, so nothing was done.")
        else:
            try:
                response = await answer(request)
            except FedspError as error:
                response = _dead_end(500, f"Nothing was done: {error}.", token)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Content-Security-Policy", _NO_SCRIPTS)
        return response

    guards = [
        Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"]),
        Middleware(BaseHTTPMiddleware, dispatch=guard),
    ]
    try:
        # A container's loopback is its own, so there Docker forwards the host's to another address.
        listener = socket.create_server((os.environ.get("FEDSP_PAGE_HOST", "127.0.0.1"), port))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"--web {port}: cannot listen there ({error}); choose another port"
        ) from None
    config = uvicorn.Config(
        Starlette(
            routes=[*routes, *(Route(f"/{name}", _script) for name in _SCRIPTS)], middleware=guards
        ),
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        access_log=False,
        proxy_headers=False,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
    # Logs are kept and shared, and whoever has the token can decide for the party.
    address = f"http://127.0.0.1:{listener.getsockname()[1]}/?token={token}"
    write_bytes(folder / ADDRESS_FILE, f"{address}\n".encode())
    log.info(f"the address of its page is in {folder / ADDRESS_FILE}")
    if sys.stdout.isatty():
        print(f"Its page is at {address}", flush=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(1.0)
        (folder / ADDRESS_FILE).unlink(missing_ok=True)
