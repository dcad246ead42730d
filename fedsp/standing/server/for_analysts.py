"""The calls that analysts make, and that the server's operator makes with the server's kit."""

import asyncio
import hashlib
import json
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from fedsp import limits
from fedsp.errors import FedspError, InputError, quoted, suggestion
from fedsp.job.spec import Job
from fedsp.report.outputs import FETCHED_FILES
from fedsp.result import Result, summary
from fedsp.standing.server.access import DeniedError, caller_of
from fedsp.standing.server.queue import Queue
from fedsp.standing.server.records import JobRecord
from fedsp.standing.settings import Federation
from fedsp.standing.submission import FORMAT, Document, verified
from fedsp.storage.database import the_one
from fedsp.trust.kit import Kit
from fedsp.wire import standing_pb2 as pb

_PIECE_BYTES = 1 << 20
_MOST_LISTED = 5000
_DELIVERY_SECONDS = 5.0  # for sites to get the answer of a job that is to be removed
_SPARE_SECONDS = 60.0  # beyond a job's own timeouts, before it is taken to hang


class AnalystCalls:
    def __init__(
        self,
        queue: Queue,
        kit: Kit,
        federation: Callable[[], Federation],
        datasets: dict[str, list[pb.Dataset]],
    ) -> None:
        self._queue, self._kit, self._federation, self._datasets = queue, kit, federation, datasets
        self._recent: dict[str, deque[float]] = defaultdict(deque)  # times of submissions

    async def submit(self, submission: pb.Submission, context: Any) -> AsyncIterator[pb.JobUpdate]:
        _, analyst = caller_of(context, self._federation(), "analyst")
        try:
            document = verified(submission, self._kit)
        except InputError:
            raise
        except FedspError:
            raise DeniedError(f"the job does not bear the signature of {analyst}") from None
        digest = hashlib.sha256(submission.arrays).hexdigest()
        if (document.analyst, document.arrays) != (analyst, digest):
            raise DeniedError(f"the job does not bear the signature of {analyst}")
        if self._queue.database.get(document.id) is None:
            if document.format < FORMAT:
                raise InputError("the analyst runs an older fedsp than the server; upgrade it")
            self._require_room(analyst)
            record = self._record(document, await asyncio.to_thread(document.loaded))
            if self._queue.database.get(document.id) is None:  # it may have come twice meanwhile
                self._require_room_in_queue(analyst)
                self._queue.add(record, submission)
        async for update in self.follow(pb.JobIds(ids=[document.id]), context):
            yield update

    async def follow(self, ids: pb.JobIds, context: Any) -> AsyncIterator[pb.JobUpdate]:
        job, shown = self._own("".join(ids.ids[:1]), context), None
        while job.is_unfinished:
            change = self._queue.next_change(job)
            if (info := self._queue.info(job)) != shown:
                yield pb.JobUpdate(job=(shown := info))
            await change.wait()
        caller_of(context, self._federation(), "analyst", "server")  # who may have been shut out
        for name, piece in self._files(job):
            yield pb.JobUpdate(file=name, piece=piece)
        yield pb.JobUpdate(job=self._queue.info(job))

    async def list_jobs(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        role, name = caller_of(context, self._federation(), "analyst", "server")
        jobs = [self._own(each, context) for each in ids.ids] or [
            self._queue.open.get(job.id, job)
            for job in self._queue.database.newest()
            if role == "server" or job.analyst == name
        ]
        infos = [self._queue.info(job, bool(ids.ids)) for job in jobs[-_MOST_LISTED:]]
        return pb.JobList(jobs=infos)

    async def cancel(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        _, name = caller_of(context, self._federation(), "analyst", "server")
        jobs = [self._own(each, context) for each in ids.ids]
        for job in jobs:
            self._queue.end(job, "cancelled", f"cancelled by {name}")
        return pb.JobList(jobs=map(self._queue.info, jobs))

    async def remove(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        jobs = [self._own(each, context) for each in ids.ids]
        deadline = time.monotonic() + _DELIVERY_SECONDS
        for job in jobs:
            while job.id in self._queue.running and not job.is_unfinished:
                if time.monotonic() > deadline:
                    break
                await asyncio.sleep(0.05)
            self._queue.remove(job)
        return pb.JobList(jobs=map(self._queue.info, jobs))

    async def list_sites(self, _: pb.JobIds, context: Any) -> pb.SiteList:
        caller_of(context, self._federation(), "analyst", "server")
        return self.sites()

    def sites(self) -> pb.SiteList:
        return pb.SiteList(
            sites=[
                pb.SiteInfo(
                    name=site,
                    connected=site in self._queue.sites,
                    datasets=self._datasets.get(site),
                )
                for site in self._federation().sites
            ]
        )

    def _own(self, prefix: str, context: Any) -> JobRecord:
        role, name = caller_of(context, self._federation(), "analyst", "server")
        found = self._queue.database.starting_with(prefix)
        own = [job for job in found if role == "server" or job.analyst == name]
        job = the_one(own, prefix, "`fedsp jobs` lists yours")
        return self._queue.open.get(job.id, job)

    def _require_room(self, analyst: str) -> None:
        self._require_room_in_queue(analyst)
        recent, now = self._recent[analyst], time.monotonic()
        while recent and now - recent[0] > 60:
            recent.popleft()
        if len(recent) >= limits.SUBMISSIONS_A_MINUTE:
            raise FedspError(
                f"an analyst may submit {limits.SUBMISSIONS_A_MINUTE} jobs a minute; try again in"
                f" {61 - (now - recent[0]):.0f} s"
            )
        recent.append(now)

    def _require_room_in_queue(self, analyst: str) -> None:
        analysts = [job.analyst for job in self._queue.open.values() if job.is_unfinished]
        for whose, count, limit in (
            (analyst, analysts.count(analyst), limits.OPEN_JOBS_EACH),
            ("the server", len(analysts), limits.OPEN_JOBS),
        ):
            if count >= limit:
                remedy = "wait for one to end, or cancel one"
                raise FedspError(
                    f"{whose} has {limit} unfinished jobs, which is the limit; {remedy}"
                )

    def _record(self, document: Document, job: Job) -> JobRecord:
        sites = self._federation().sites
        if strangers := set(job.roster) - set(sites):
            name = min(strangers)
            raise InputError(
                f"sites: {quoted(name)} is not in the federation; {suggestion(name, sites)}"
            )
        return JobRecord(
            id=document.id,
            analyst=document.analyst,
            name=document.name,
            problem=job.terms.problem_name,
            dataset=job.dataset or "",
            parts=dict.fromkeys(job.roster, "asked"),
            least_sites=job.terms.min_sites or job.terms.sites,
            trains=job.terms.method.trains,
            silent_seconds=job.timeouts.join + 2 * job.timeouts.round + _SPARE_SECONDS,
            submitted=time.time(),
        )

    def _files(self, job: JobRecord) -> Iterator[tuple[str, bytes]]:
        if job.status in ("failed", "cancelled"):  # it may have no folder, or one from before that
            yield (
                "result.json",
                json.dumps(
                    summary(Result(status="failed", message=job.message)), indent=2
                ).encode(),
            )
            return
        for path in (self._queue.out / job.id / name for name in FETCHED_FILES):
            if path.is_file():
                with path.open("rb") as file:
                    while piece := file.read(_PIECE_BYTES):
                        yield path.name, piece
