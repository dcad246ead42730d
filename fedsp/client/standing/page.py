"""A site's page: the requests that await its steward, its history and its budgets."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from urllib.parse import parse_qs

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from fedsp.client.standing import requests as stored
from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import SiteSettings
from fedsp.client.standing.words import DETAILS
from fedsp.core.errors import InputError
from fedsp.standing.web import has_report, rendered, report_routes, serving
from fedsp.storage.database import PAGE


def site_page(
    name: str, settings: Callable[[], SiteSettings], link: Callable[[], str], port: int
) -> AbstractContextManager[None]:
    def opened() -> AbstractContextManager[Requests]:
        """As a command does, so that the client takes its decisions up in the same way."""
        return contextlib.closing(Requests(settings()))

    def home(request: Request, trouble: str = "") -> Response:
        with opened() as requests:
            under_way = requests.open_records()
            history = requests.page(request.query_params.get("before", ""), "NOT is_open")
            folder = requests.settings.job_folder
            named = filter(None, map(requests.get, request.query_params.get("decided", "").split()))
            return rendered(
                request,
                "site.html.j2",
                409 if trouble else 200,
                name=name,
                link=link(),
                trouble=trouble,
                decided=[(each, _decision(each)) for each in named],
                awaiting=[(r, requests.words(r)) for r in under_way if r.state == "asked"],
                details=DETAILS,
                approved=[each for each in under_way if each.state == "approved"],
                history=history,
                older=history[-1].id if len(history) == PAGE else "",
                reports={each.id for each in history if has_report(folder(each.id))},
                budgets=requests.budgets(),
                rules=requests.settings.rules,
            )

    def decide(request: Request, form: dict[str, list[str]]) -> Response:
        approving = [each for ids in form.get("approve", ()) for each in ids.split()]
        reason = "".join(form.get("reason", ())) or None
        try:
            with opened() as requests:
                decided = requests.approve(approving)
                decided += requests.decline(form.get("decline", ()), reason)
        except InputError as error:
            return home(request, str(error))
        ids = "+".join(each.id for each in decided)
        return RedirectResponse(f"/?token={request.state.token}&decided={ids}", 303)

    async def decision(request: Request) -> Response:
        form = parse_qs((await request.body()).decode(errors="replace"))
        return await run_in_threadpool(decide, request, form)

    def folder_of(job: str) -> Path | None:
        with opened() as requests:
            return requests.settings.job_folder(job) if requests.get(job) else None

    routes = [Route("/", home), Route("/decide", decision, methods=["POST"])]
    return serving([*routes, *report_routes(folder_of)], port, settings().state)


def _decision(request: stored.Request) -> str:
    return {"declined": "declined", "withdrawn": "withdrew"}.get(request.state, "approved")
