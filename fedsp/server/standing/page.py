"""The server's page: who is connected, the jobs, and their reports."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from fedsp.server.standing.queue import Queue
from fedsp.standing.web import rendered, report_in, serving
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb

_MOST_JOBS = 100  # besides those that are open


def server_page(
    queue: Queue, sites: Callable[[], pb.SiteList], port: int
) -> AbstractContextManager[None]:
    async def snapshot() -> dict[str, Any]:
        jobs = {job.id: job for job in queue.database.newest(_MOST_JOBS)} | queue.open
        newest = sorted(jobs.values(), key=lambda job: (job.is_unfinished, job.submitted))[::-1]
        return {"sites": sites().sites, "jobs": [queue.info(job) for job in newest]}

    def home(request: Request) -> Response:
        return rendered(request, "server.html.j2", **channels.wait_for(snapshot()))

    def report(request: Request) -> Response:
        job = queue.database.get(request.path_params["job"])
        return report_in(queue.out / job.id if job else None)

    return serving([Route("/", home), Route("/jobs/{job}/report", report)], port, queue.out)
