"""The server's page: who is connected, the jobs, and their reports."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from fedsp.server.standing.queue import Queue
from fedsp.standing.jobs import JobRecord
from fedsp.standing.web import has_report, rendered, report_routes, serving
from fedsp.storage.database import PAGE
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb


def server_page(
    queue: Queue, sites: Callable[[], pb.SiteList], port: int
) -> AbstractContextManager[None]:
    async def snapshot(before: str) -> dict[str, Any]:
        page = queue.database.page(before, "NOT is_open")
        under_way = [] if before else list(queue.open.values())[::-1]
        jobs = {job.id: queue.current(job) for job in (*under_way, *page)}.values()
        return {
            "sites": sites().sites,
            "jobs": [(queue.info(j), _has_report(queue, j)) for j in jobs],
            "older": page[-1].id if len(page) == PAGE else "",
            "can_write": queue.can_write,
        }

    def home(request: Request) -> Response:
        values = channels.wait_for(snapshot(request.query_params.get("before", "")))
        return rendered(request, "server.html.j2", **values)

    def folder_of(job: str) -> Path | None:
        return queue.out / job if queue.database.get(job) else None

    return serving([Route("/", home), *report_routes(folder_of)], port, queue.out)


def _has_report(queue: Queue, job: JobRecord) -> bool:
    is_cut_short = job.is_unfinished or job.status in ("failed", "cancelled")
    return not is_cut_short and has_report(queue.out / job.id)
