"""What both pages share: the listener on loopback, and the guards in front of every request."""

import contextlib
import hmac
import logging
import secrets
import socket
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from fedsp.core.errors import FedspError, InputError, moment
from fedsp.storage.files import write_bytes

log = logging.getLogger("fedsp")

ADDRESS_FILE = "page.url"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self';"
        " frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("fedsp.standing", "."), autoescape=True, trim_blocks=True
)
_PAGES.filters["moment"] = lambda seconds: moment(seconds).replace("T", " ").replace("Z", " UTC")


def rendered(request: Request, template: str, status: int = 200, **values: Any) -> Response:
    page = _PAGES.get_template(template).render(token=request.query_params["token"], **values)
    return HTMLResponse(page, status)


def report_in(folder: Path | None) -> Response:
    if folder is None or not (folder / "report.html").is_file():
        return PlainTextResponse("This job has no report.", 404)
    return FileResponse(folder / "report.html")


@contextlib.contextmanager
def serving(routes: list[Route], port: int, folder: Path) -> Iterator[None]:
    """The token is in every address, and in no cookie, which other local ports would be sent."""
    token = secrets.token_urlsafe(24)

    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        own = f"http://{request.headers['host']}"
        if not hmac.compare_digest(request.query_params.get("token", "").encode(), token.encode()):
            response: Response = PlainTextResponse(f"Open the address in {ADDRESS_FILE}.", 403)
        elif request.method != "GET" and request.headers.get("origin", own) != own:
            response = PlainTextResponse("This request came from another page.", 403)
        else:
            try:
                response = await answer(request)
            except FedspError as error:
                response = PlainTextResponse(str(error), 500)
        response.headers.update(_HEADERS)
        return response

    guards = [
        Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"]),
        Middleware(BaseHTTPMiddleware, dispatch=guard),
    ]
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"--web {port}: cannot listen there ({error}); choose another port"
        ) from None
    config = uvicorn.Config(
        Starlette(routes=routes, middleware=guards),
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
