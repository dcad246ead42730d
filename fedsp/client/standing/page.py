"""A site's page: the requests that await its steward, its history and its budgets."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from urllib.parse import parse_qs

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import SiteSettings
from fedsp.core.errors import InputError
from fedsp.standing.web import rendered, report_in, serving

_MOST_HISTORY = 200


def site_page(
    name: str, settings: Callable[[], SiteSettings], link: Callable[[], str], port: int
) -> AbstractContextManager[None]:
    def opened() -> AbstractContextManager[Requests]:
        """As a command does, so that the client takes its decisions up in the same way."""
        return contextlib.closing(Requests(settings()))

    def home(request: Request, trouble: str = "") -> Response:
        with opened() as requests:
            recent = {
                each.id: each for each in requests.newest(_MOST_HISTORY) + requests.open_records()
            }
            decided = [each for each in recent.values() if each.state not in ("reading", "asked")]
            return rendered(
                request,
                "site.html.j2",
                409 if trouble else 200,
                name=name,
                link=link(),
                trouble=trouble,
                awaiting=requests.awaiting(),
                history=sorted(decided, key=lambda each: -each.received),
                budgets=requests.budgets(),
                rules=requests.settings.rules,
            )

    def decide(request: Request, form: dict[str, list[str]]) -> Response:
        try:
            with opened() as requests:
                requests.approve(each for ids in form.get("approve", ()) for each in ids.split())
                requests.decline(form.get("decline", ()), "".join(form.get("reason", ())) or None)
        except InputError as error:
            return home(request, str(error))
        return RedirectResponse(f"/?token={request.query_params['token']}", 303)

    async def decision(request: Request) -> Response:
        form = parse_qs((await request.body()).decode(errors="replace"))
        return await run_in_threadpool(decide, request, form)

    def report(request: Request) -> Response:
        with opened() as requests:
            found = requests.get(request.path_params["job"])
            return report_in(requests.settings.job_folder(found.id) if found else None)

    routes = [
        Route("/", home),
        Route("/decide", decision, methods=["POST"]),
        Route("/jobs/{job}/report", report),
    ]
    return serving(routes, port, settings().state)
