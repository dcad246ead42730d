"""`submit`, `fetch`, `jobs`, `cancel`, `remove` and `datasets`."""

import contextlib
import json
import logging
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict

from fedsp.cli.display import announce
from fedsp.core.errors import InputError, moment, printable
from fedsp.job.roster import slug
from fedsp.job.spec import text_digest
from fedsp.standing.analyst import Analyst, Show
from fedsp.standing.jobs import UNFINISHED
from fedsp.standing.submission import document_of, signed
from fedsp.storage.files import locked
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import dialable, required_kit

log = logging.getLogger("fedsp")

_PROGRESS_SECONDS = 2.0


def _analyst(arguments: Namespace) -> Analyst:
    kit = required_kit(arguments.kit, None)
    return Analyst(dialable(arguments.server, "--server"), kit, getattr(arguments, "wait", 0))


@contextlib.contextmanager
def _progress() -> Iterator[Show]:
    """A running job's lines are spaced out. The newest is shown when its turn comes."""
    last = 0.0
    status = ""
    timer: threading.Timer | None = None

    def say(job: pb.JobInfo) -> None:
        nonlocal last, status
        log.info(f"job {job.id}: {job.message}", extra={"fields": _plain(job)})
        last = time.monotonic()
        status = job.status

    def show(job: pb.JobInfo) -> None:
        nonlocal timer
        if timer is not None:
            timer.cancel()
        if status == job.status == "running":
            timer = threading.Timer(last + _PROGRESS_SECONDS - time.monotonic(), say, [job])
            timer.start()
        else:
            say(job)

    try:
        yield show
    finally:
        if timer is not None:
            timer.cancel()


def submit(arguments: Namespace) -> int:
    kit = required_kit(arguments.kit, "analyst")
    analyst = Analyst(dialable(arguments.server, "--server"), kit, arguments.wait)
    submission = signed(arguments.job, arguments.set, kit)
    if arguments.detach:
        print(analyst.detach(submission))
        return 0
    document = document_of(submission)
    digest = text_digest([arguments.server, document.job, document.arrays])
    out = arguments.out or Path("runs", f"{Path(arguments.job).stem}-{digest[:8]}")
    with _progress() as show:
        result = analyst.submit(submission, out, show, arguments.fresh)
    return announce(result, out, arguments)


def fetch(arguments: Namespace) -> int:
    analyst = _analyst(arguments)
    (job,) = analyst.ask("ListJobs", [arguments.id], pb.JobList).jobs
    out = arguments.out or Path("runs", slug(job.id))
    with locked(out, "--out"), _progress() as show:
        result = analyst.result(job.id, out, show)
    return announce(result, out, arguments)


def jobs(arguments: Namespace) -> int:
    found = _analyst(arguments).ask("ListJobs", arguments.ids, pb.JobList).jobs
    if arguments.json:
        print(json.dumps(list(map(_plain, found))))
        return 0
    for job in found:
        print(
            printable(f"{job.id}  {job.status:<10}  {job.analyst}  {job.name}: {job.message}", 300)
        )
        for event in job.history:
            print(f"  {printable(event)}")
    if not found:
        print("there are no jobs")
    return 0


def cancel(arguments: Namespace) -> int:
    for job in _analyst(arguments).ask("Cancel", arguments.ids, pb.JobList).jobs:
        already = "" if job.status == "cancelled" else "had already ended: it "
        print(printable(f"job {job.id} {already}is {job.status}"))
    return 0


def remove(arguments: Namespace) -> int:
    analyst = _analyst(arguments)
    ids = arguments.ids
    if bool(ids) == (arguments.older_than is not None):
        raise InputError("give either the jobs' ids, or --older-than DAYS")
    if not ids:
        limit = moment(max(0, time.time() - arguments.older_than * 86400))
        known = analyst.ask("ListJobs", (), pb.JobList).jobs
        ids = [job.id for job in known if job.submitted <= limit and job.status not in UNFINISHED]
    removed = analyst.ask("Remove", ids, pb.JobList).jobs
    print(f"removed {len(removed)} of the server's jobs, with their files")
    return 0


def datasets(arguments: Namespace) -> int:
    sites = _analyst(arguments).ask("ListSites", (), pb.SiteList).sites
    if arguments.json:
        print(json.dumps(list(map(_plain, sites))))
        return 0
    for site in sites:
        print(printable(site.name) + ("" if site.connected else " (not connected)"))
        for dataset in site.datasets:
            columns = ", ".join(dataset.columns) or "its columns are not shown"
            print(
                printable(
                    f"  {dataset.name}: {columns if dataset.kind == 'data' else 'an oracle'}", 10**6
                )
            )
    return 0


def _plain(message: Any) -> dict[str, Any]:
    return MessageToDict(message, True, preserving_proto_field_name=True)
