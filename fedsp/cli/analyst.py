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
from fedsp.core.errors import InputError, listed, printable
from fedsp.job.roster import slug
from fedsp.job.spec import text_digest
from fedsp.standing.analyst import Analyst, Show
from fedsp.standing.submission import document_of, signed
from fedsp.storage.files import locked
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import dialable, required_kit
from fedsp.wire.kit import subject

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
        if document.study is not None:  # which has no files
            print(
                printable(
                    f"study {document.name}: {analyst.result(submission, None, show).message}"
                )
            )
            return 0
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
    analyst = _analyst(arguments)
    has_more = False
    if arguments.ids:
        found = analyst.ask("ListJobs", arguments.ids, pb.JobList).jobs
    elif arguments.all or arguments.json:
        found = list(analyst.jobs())[::-1]
    else:
        page = analyst.ask("ListJobs", (), pb.JobList)
        found = page.jobs[::-1]
        has_more = page.has_more
    if arguments.json:
        print(json.dumps(list(map(_plain, found))))
        return 0
    for job in found:
        message = f"removed by {job.removed}; {job.message}" if job.removed else job.message
        line = f"{job.id}  {job.submitted}  {job.status:<10}  {job.analyst}  {job.name}: {message}"
        print(printable(line, 500))
        for event in job.history:
            print(f"  {printable(event)}")
    if not found:
        print("there are no jobs")
    if has_more:
        print(f"These are the newest {len(found)}; --all lists the others too.")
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
    limit = time.time() - (arguments.older_than or 0) * 86400
    count = 0
    has_more = True
    while has_more:
        removed = analyst.ask("Remove", ids, pb.JobList, older_than=limit)
        count += len(removed.jobs)
        has_more = removed.has_more
        for job in removed.jobs:
            if job.unanswered:
                log.warning(f"{listed(list(job.unanswered))} never got the answer of job {job.id}")
    print(f"removed {count:,} of the server's jobs, with their files")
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


def parties(arguments: Namespace) -> list[dict[str, Any]]:
    """For `status`: each party's version and expiry. A site's kit is not told them."""
    analyst = _analyst(arguments)
    if subject(required_kit(arguments.kit, None).certificate)[0] == "site":
        return []
    listing = analyst.ask("ListSites", (), pb.SiteList)
    roles = [
        ("server", listing.others[:1]),
        ("site", listing.sites),
        ("analyst", listing.others[1:]),
    ]
    keys = ("name", "connected", "version", "expires")
    return [
        {"role": role} | {key: getattr(party, key) for key in keys}
        for role, named in roles
        for party in named
    ]


def party_line(party: dict[str, Any]) -> str:
    facts = ["not connected"] * (party["role"] == "site" and not party["connected"])
    facts += [f"fedsp {party['version']}"] * bool(party["version"])
    facts += [f"certified until {party['expires'][:10]}"] * bool(party["expires"])
    return printable(
        f"  {party['name']}: {', '.join(facts) or 'not seen since the server started'}"
    )


def _plain(message: Any) -> dict[str, Any]:
    return MessageToDict(message, True, preserving_proto_field_name=True)
