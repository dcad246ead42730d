"""The calls of a standing server: its analysts', its operator's and its sites'."""

import asyncio
import contextlib
import hashlib
import json
import logging
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import grpc
from cryptography import x509

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, listed, moment, printable, quoted, suggestion
from fedsp.core.result import Result, summary
from fedsp.job.spec import Job
from fedsp.report.outputs import run_files
from fedsp.server.service import Caller
from fedsp.server.standing import worker
from fedsp.server.standing.queue import Queue
from fedsp.standing.jobs import STUDY, UNFINISHED, JobRecord
from fedsp.standing.settings import Federation
from fedsp.standing.study import Study
from fedsp.standing.submission import FORMAT, Document, verified
from fedsp.storage.database import ANALYST, KEPT, PAGE, SUBMITTED, the_one
from fedsp.storage.files import altered
from fedsp.version import __version__
from fedsp.wire import channels, fedsp_pb2
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.channels import Outbox
from fedsp.wire.frames import REVISION, encode
from fedsp.wire.kit import Kit, subject

log = logging.getLogger("fedsp")


# Who is calling, and whether the federation's file lets them.


class DeniedError(FedspError):
    """The caller's kit does not allow the call."""


def caller_of(context: Any, federation: Federation, *roles: str) -> tuple[str, str]:
    """The role and the name."""
    role, name = _subject(context.auth_context()["x509_pem_cert"][0])
    if role not in roles:
        raise DeniedError(f"this needs the kit of one of the {roles[0]}s, and {name} is none")
    if role != "server" and name not in getattr(federation, f"{role}s"):
        raise DeniedError(f"{name} is not among the federation's {role}s; ask its operator")
    return role, name


@lru_cache(maxsize=4096)
def _subject(pem: bytes) -> tuple[str, str]:
    return subject(x509.load_pem_x509_certificate(pem))


# The calls that analysts make, and that the server's operator makes with the server's kit.


_PIECE_BYTES = 1 << 20
_PAGE_BYTES = 4 << 20  # of a list of jobs, which gRPC would refuse at 16 MiB
_REMINDER_SECONDS = 30.0  # between updates on a job that is waiting
_NAMED = 20  # sites that lack a removed job's answer
_HAS_ENDED = f"json_extract(record, '$.status') NOT IN {(*UNFINISHED, 'approved')}"
_DELIVERY_SECONDS = 5.0  # for sites to get the answer of a job that is to be removed
_SPARE_SECONDS = 60.0  # beyond a job's own timeouts, before it is taken to hang


class AnalystCalls:
    """The calls that analysts and the operator make."""

    def __init__(
        self,
        queue: Queue,
        kit: Kit,
        federation: Callable[[], Federation],
        offers: dict[str, pb.SiteInfo],
    ) -> None:
        self._queue = queue
        self._kit = kit
        self._federation = federation
        self._offers = offers
        self._recent: dict[str, deque[float]] = defaultdict(deque)  # times of submissions
        self.expiries: Mapping[str, datetime] = {}  # of each party's certificate, when last seen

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
            record = self._record(
                document, await asyncio.to_thread(lambda: document.study or document.loaded())
            )
            if self._queue.database.get(document.id) is None:  # it may have come twice meanwhile
                self._require_room_in_queue(analyst)
                self._queue.add(record, submission)
        async for update in self.follow(pb.JobIds(ids=[document.id]), context):
            yield update

    async def follow(self, ids: pb.JobIds, context: Any) -> AsyncIterator[pb.JobUpdate]:
        job = self._own("".join(ids.ids[:1]), context)
        shown = None
        while job.is_unfinished:
            change = self._queue.next_change(job)
            if (info := self._queue.info(job)) != shown:
                yield pb.JobUpdate(job=(shown := info))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(change.wait(), _REMINDER_SECONDS)
        caller_of(context, self._federation(), "analyst", "server")  # who may have been shut out
        folder = self._queue.out / job.id
        if job.has_answer and (
            damaged := await asyncio.to_thread(altered, folder, run_files(folder))
        ):
            raise FedspError(
                f"its copy of {listed(damaged)} of job {job.id} is damaged; have its operator"
                " restore that from a backup, or submit the job again"
            )
        for name, piece in self._files(job):
            yield pb.JobUpdate(file=name, piece=piece)
        yield pb.JobUpdate(job=self._queue.info(job))

    async def list_jobs(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        role, name = caller_of(context, self._federation(), "analyst", "server")
        if ids.ids:
            return pb.JobList(jobs=[self._queue.info(self._own(k, context), True) for k in ids.ids])
        whose, values = _whose(role, name)
        page = self._queue.database.page(ids.before, whose, *values)
        listing = pb.JobList(has_more=len(page) == PAGE)
        size = 0
        for job in page:
            info = self._queue.info(self._queue.current(job))
            size += info.ByteSize()
            if size > _PAGE_BYTES and listing.jobs:
                listing.has_more = True
                break
            listing.jobs.append(info)
        return listing

    async def cancel(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        _, name = caller_of(context, self._federation(), "analyst", "server")
        jobs = [self._own(each, context) for each in ids.ids]
        for job in jobs:
            self._queue.end(job, "cancelled", f"cancelled by {name}")
        return pb.JobList(jobs=map(self._queue.info, jobs))

    async def remove(self, ids: pb.JobIds, context: Any) -> pb.JobList:
        role, name = caller_of(context, self._federation(), "analyst", "server")
        jobs = [self._own(each, context) for each in ids.ids]
        if not jobs:
            whose, values = _whose(role, name)
            old = f"{KEPT} AND {SUBMITTED} <= ? AND {whose} AND {_HAS_ENDED}"
            jobs = list(
                map(self._queue.current, self._queue.database.some(old, ids.older_than, *values))
            )
        deadline = time.monotonic() + _DELIVERY_SECONDS
        for job in jobs:
            while job.id in self._queue.running and not job.is_unfinished:
                if time.monotonic() > deadline:
                    break
                await asyncio.sleep(0.05)
            self._queue.remove(job, name)
        removed = [pb.JobInfo(id=job.id, unanswered=job.unanswered[:_NAMED]) for job in jobs]
        return pb.JobList(jobs=removed, has_more=not ids.ids and len(jobs) == PAGE)

    async def list_sites(self, _: pb.JobIds, context: Any) -> pb.SiteList:
        caller_of(context, self._federation(), "analyst", "server")
        return self.sites()

    def sites(self) -> pb.SiteList:
        listing = pb.SiteList()
        federation = self._federation()
        for site in federation.sites:
            info = listing.sites.add(name=site, connected=site in self._queue.sites)
            info.MergeFrom(self._offers.get(site, pb.SiteInfo()))
        own = self._kit.certificate.not_valid_after_utc
        listing.others.add(name="server", connected=True, version=__version__)
        listing.others.extend(pb.SiteInfo(name=name) for name in federation.analysts)
        for info in (*listing.sites, *listing.others):
            if expiry := own if info.name == "server" else self.expiries.get(info.name):
                info.expires = moment(expiry.timestamp())
        return listing

    def _own(self, prefix: str, context: Any) -> JobRecord:
        whose, values = _whose(*caller_of(context, self._federation(), "analyst", "server"))
        found = self._queue.database.starting_with(prefix, whose, *values)
        return self._queue.current(the_one(found, prefix, "`fedsp jobs` lists yours"))

    def _require_room(self, analyst: str) -> None:
        self._require_room_in_queue(analyst)
        recent = self._recent[analyst]
        now = time.monotonic()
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

    def _record(self, document: Document, job: Job | Study) -> JobRecord:
        sites = self._federation().sites
        roster = job.sites if isinstance(job, Study) else job.roster
        if strangers := set(roster) - set(sites):
            name = min(strangers)
            raise InputError(
                f"sites: {quoted(name)} is not in the federation; {suggestion(name, sites)}"
            )
        record = JobRecord(
            id=document.id,
            analyst=document.analyst,
            name=document.name,
            purpose=job.purpose,
            problem=STUDY,
            dataset=job.dataset or "",
            parts=dict.fromkeys(roster, "asked"),
            least_sites=len(roster),
            trains=False,
            silent_seconds=0.0,
            submitted=time.time(),
        )
        if isinstance(job, Job):
            record.problem = job.terms.problem_name
            record.least_sites = job.terms.min_sites or job.terms.sites
            record.trains = job.terms.method.trains or job.terms.method.may_train
            record.silent_seconds = job.timeouts.join + 2 * job.timeouts.round + _SPARE_SECONDS
        return record

    def _files(self, job: JobRecord) -> Iterator[tuple[str, bytes]]:
        if job.removed:
            raise InputError(f"{job.removed} has removed the files of job {job.id}")
        # One that failed may have no folder, or one from before that.
        if job.status in ("failed", "cancelled", "approved", "withdrawn"):
            result = Result(
                status="approved" if job.status == "approved" else "failed",
                message=job.message,
                job_id=job.id,
                submitted=moment(job.submitted),
                finished=moment(job.finished) if job.finished else None,
            )
            yield "result.json", json.dumps(summary(result), indent=2).encode()
            return
        folder = self._queue.out / job.id
        for path in (folder / name for name in run_files(folder)):
            if path.is_file():
                with path.open("rb") as file:
                    while piece := file.read(_PIECE_BYTES):
                        yield path.name, piece


def _whose(role: str, name: str) -> tuple[str, list[str]]:
    """The condition on the jobs that a caller may see, and its values."""
    return ("TRUE", []) if role == "server" else (f"{ANALYST} = ? AND {KEPT}", [name])


# The calls that sites make: the one that they hold open, and a session for each job.


_GREETING_SECONDS = 30.0
_SINGLE_JOB = (
    "this server runs a standing federation; a site joins that with `fedsp client --config"
    " site.yaml`"
)


class _Attendance(NamedTuple):
    instance: str
    host: str
    dismiss: Callable[[grpc.StatusCode, str], None]


class SiteCalls:
    """The calls that sites make."""

    def __init__(self, queue: Queue, federation: Callable[[], Federation]) -> None:
        self._queue = queue
        self._federation = federation
        self._attending: dict[str, _Attendance] = {}
        self._sessions: dict[asyncio.Task[Any], str] = {}
        self.datasets: dict[str, pb.SiteInfo] = {}  # with its version

    def shut_out(self, federation: Federation) -> None:
        for site in self._attending.keys() - set(federation.sites):
            denied = f"{site} is no longer among the federation's sites; ask its operator"
            self._attending[site].dismiss(grpc.StatusCode.PERMISSION_DENIED, denied)
        for session, site in self._sessions.items():
            if site not in federation.sites:
                session.cancel()

    async def attend(self, _: object, context: Any) -> None:
        site = await self._site(context)
        try:
            first = await asyncio.wait_for(context.read(), _GREETING_SECONDS)
        except TimeoutError:
            return
        if not isinstance(first, pb.SiteMessage):
            return
        if first.hello.revision != REVISION:
            older = site if first.hello.revision < REVISION else "the server"
            reason = f"{older} runs an older fedsp; upgrade fedsp at {older}"
            log.warning(reason)
            await context.abort(grpc.StatusCode.ABORTED, reason)
        if holder := self._attending.get(site):
            taken = f"a client of {site} is connected from {holder.host}; run one for each site"
            if holder.instance != first.hello.instance:
                await context.abort(grpc.StatusCode.ALREADY_EXISTS, taken)
            taken = "another client with a copy of this state has taken over; run one for each site"
            holder.dismiss(grpc.StatusCode.ABORTED, taken)
        outbox = Outbox()
        dismissal = []

        def dismiss(code: grpc.StatusCode, reason: str) -> None:
            dismissal.append((code, reason))
            reading.cancel()
            outbox.close()

        own = self._attending[site] = _Attendance(
            first.hello.instance, channels.peer_host(context), dismiss
        )
        log.info(f"{site} has connected from {own.host}")
        self.datasets[site] = pb.SiteInfo(version=printable(first.hello.version, 40))
        reading = asyncio.create_task(self._read(site, context, outbox))
        try:
            await context.send_initial_metadata([(channels.ATTENDED, str(REVISION))])
            held = set(first.hello.open_jobs)
            self._queue.attend(site, lambda notice: outbox.send([notice.SerializeToString()]), held)
            await outbox.drain(context.write)
        finally:
            reading.cancel()
            if self._attending.get(site) is own:
                del self._attending[site]
                self.datasets[site].ClearField("datasets")
                self._queue.leave(site)
                log.info(f"{site} has disconnected")
        if dismissal:
            await context.abort(*dismissal[0])

    async def _read(self, site: str, context: Any, outbox: Outbox) -> None:
        try:
            while isinstance(message := await context.read(), pb.SiteMessage):
                if message.HasField("datasets"):
                    self.datasets[site].ClearField("datasets")
                    self.datasets[site].datasets.extend(message.datasets.datasets)
                elif message.HasField("receipt"):
                    self._queue.keep_receipt(site, message.receipt)
                elif message.HasField("part"):
                    self._queue.hear(site, message.part)
        except channels.BROKEN:
            pass
        finally:
            outbox.close()

    async def session(self, _: object, context: Any) -> None:
        """Pass frames both ways between a site and its job's process."""
        job_id = dict(context.invocation_metadata()).get(channels.JOB_HEADER)
        if job_id is None:
            refusal = fedsp_pb2.Frame(refusal=fedsp_pb2.Refusal(message=_SINGLE_JOB))
            return await context.write(encode(refusal)[0])
        site = await self._site(context)
        pipe = None
        if running := self._queue.running.get(job_id):
            with contextlib.suppress(OSError):  # a timeout is one
                await asyncio.wait_for(running.is_listening.wait(), _GREETING_SECONDS)
                if running.port:
                    pipe = await worker.dial(running.port, running.secret, Caller.of(context, True))
        if pipe is None:
            return await context.abort(grpc.StatusCode.UNAVAILABLE, "the job is not running now")
        upward = asyncio.create_task(_pass_up(context, pipe))
        self._sessions[upward] = site
        try:
            with contextlib.closing(pipe.writer), contextlib.suppress(*channels.BROKEN):
                while (raw := await pipe.read()) is not None:
                    await context.write(raw)
        finally:
            upward.cancel()
            del self._sessions[upward]

    async def _site(self, context: Any) -> str:
        try:
            return caller_of(context, self._federation(), "site")[1]
        except DeniedError as error:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
            raise


async def _pass_up(context: Any, pipe: worker.Pipe) -> None:
    try:
        while isinstance(raw := await context.read(), bytes):
            await pipe.write(raw)
    except channels.BROKEN:
        pass
    finally:
        with contextlib.suppress(OSError, RuntimeError):
            pipe.writer.write_eof()
