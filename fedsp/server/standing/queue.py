"""The jobs of a standing server, from submission to delivery. All of it runs on the event loop.

`standing.jobs` has the table of a job's statuses.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, listed, printable
from fedsp.core.result import ANSWERED
from fedsp.server.links import BRING_BACK
from fedsp.server.standing.worker import Answered, Finished, GiveUp, Listening, Status, run_job
from fedsp.standing import host
from fedsp.standing.jobs import LONG_SECONDS, MOST_DELIVERIES, STUDY, Cause, JobRecord
from fedsp.standing.settings import Federation
from fedsp.standing.submission import document_of
from fedsp.standing.workers import Died, Failed, Worker
from fedsp.storage.database import ANALYST, KEPT, SUBMITTED, Database
from fedsp.wire import fedsp_pb2
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.frames import status_line

log = logging.getLogger("fedsp")

MOST_CRASHES = 3  # of a job's process, with no new round between them
_FAREWELL_SECONDS = 5.0  # for a job that was ended to tell its sites
_NAMED = 8  # sites, in a message
_SLOW_SECONDS = 4.0  # without an answer, after which a running job says whom it waits for
_ADDITIONS = f"""
CREATE INDEX IF NOT EXISTS by_analyst ON records ({ANALYST}) WHERE {KEPT};
CREATE INDEX IF NOT EXISTS by_age ON records ({SUBMITTED}) WHERE {KEPT};
CREATE TABLE IF NOT EXISTS receipts (site TEXT PRIMARY KEY, receipt BLOB);
"""
# A single job's remedies, which do not hold for one that was submitted
_RESUMING = re.compile(
    r"run the same command (again|to resume)"
    r"|restore it, or (have the server )?start again with --fresh"
)

Notify = Callable[[pb.JobNotice], None]


class Running:
    """A job's process, and how to reach it."""

    worker: Worker

    def __init__(self) -> None:
        self.secret = secrets.token_hex(16)
        self.port = 0
        self.is_listening = asyncio.Event()
        self.progress = ""
        self.awaited: list[str] = []  # if it has been slow
        self.stalled: tuple[str, ...] = ()
        self.heard = time.monotonic()  # of its last step forward
        self.first_round: int | None = None


class Queue:
    """The open jobs of a standing server, and their processes."""

    def __init__(self, out: Path, federation: Federation) -> None:
        self.out = out
        self.federation = federation
        self.database = Database(out / "jobs.sqlite", JobRecord, _ADDITIONS)
        self.open = {job.id: job for job in self.database.open_records()}
        self.running: dict[str, Running] = {}
        self.sites: dict[str, Notify] = {}  # those that are connected
        self.is_stopping = False
        self.obstacles: Mapping[str, str] = {}  # why a site's key is turned away
        self.ended = Counter[str]()  # by status, since the server started
        self._changes: dict[str, asyncio.Event] = {}
        self._troubles: dict[tuple[str, str], str] = {}  # that a site has reported, by job and site
        self._announced: dict[str, Cause] = {}  # to a job's sites
        self._unsaved: dict[str, JobRecord] = {}
        self._receipts: dict[str, bytes] = {}  # likewise
        self._disk_fault = ""
        for job in self.open.values():
            if job.status == "running":
                job.become("queued")
                job.note("the server has started again, and will resume it")
        self.change_federation(federation)

    def current(self, job: JobRecord) -> JobRecord:
        """A record from the database, or the later one that is held here."""
        return self.open.get(job.id) or self._unsaved.get(job.id, job)

    # Analysts

    def add(self, job: JobRecord, submission: pb.Submission) -> None:
        job.note(f"submitted by {job.analyst}")
        job.cause = self._cause(job)
        self.database.add(job, submission.SerializeToString())
        self.open[job.id] = job
        log.info(f"job {job.id}: {job.analyst} asks for {job.problem} on {job.dataset}")
        for site in job.parts:
            self._notify(job, site, True)

    def end(self, job: JobRecord, status: str, message: str, is_bad_input: bool = False) -> None:
        if job.status == "approved" and status == "cancelled":
            self._end_study(job, status, message)
        if not job.is_unfinished:
            return
        job.become(status)
        self.ended[status] += 1
        job.message = message
        job.is_bad_input = is_bad_input
        job.note(message if message.startswith(status) else f"{status}: {message}")
        log.info(f"job {job.id}: {job.history[-1][1]}")
        is_cut_short = status in ("failed", "cancelled")
        if is_cut_short and (running := self.running.get(job.id)):
            running.worker.tell(GiveUp(None, message))
            running.worker.stop(_FAREWELL_SECONDS)
        self._changed(job, tells_sites=is_cut_short or job.problem == STUDY)

    def _end_study(self, study: JobRecord, status: str, message: str) -> None:
        study.status = status
        study.message = message
        study.note(message)
        self._changed(study, tells_sites=True)

    def remove(self, job: JobRecord, who: str) -> None:
        """Delete its files and its submission. Its record stays, for the operator."""
        if job.is_unfinished or job.status == "approved" or job.id in self.running:
            raise InputError(f"job {job.id} has not ended; cancel it first, or wait a moment")
        job.give_up_delivery(job.owed, f"{who} removed it first")
        shutil.rmtree(self.out / job.id, ignore_errors=True)
        job.removed = job.removed or who
        job.note(f"removed by {who}")
        self.database.drop_submission(job)
        if job.id in self.open:
            self._changed(job, tells_sites=True)

    def info(self, job: JobRecord, with_history: bool = False) -> pb.JobInfo:
        running = self.running.get(job.id)
        return job.info(running.progress if running else "", with_history)

    def next_change(self, job: JobRecord) -> asyncio.Event:
        return self._changes.setdefault(job.id, asyncio.Event())

    # Sites

    def attend(self, site: str, notify: Notify, held: set[str]) -> None:
        found = self.database.rows("SELECT receipt FROM receipts WHERE site = ?", site)
        receipt = self._receipts.get(site, found[0][0] if found else b"")
        notify(pb.JobNotice(receipt=pb.Receipt.FromString(receipt)))
        self.sites[site] = notify
        for job_id in held - self.open.keys():
            notice = pb.JobNotice(job=job_id, phase=pb.JobNotice.PHASE_ENDED)
            notice.message = "the server has no record of it"
            if (job := self.database.get(job_id)) and site in job.parts:
                notice.message = self.current(job).message
                notice.has_answer = self.current(job).has_answer
            notify(notice)
        for job in self.open.values():
            if site in job.parts:
                self._notify(job, site, job.id not in held)
                self._explain(job)

    def leave(self, site: str) -> None:
        del self.sites[site]
        for job in self.open.values():
            self._explain(job)

    def keep_receipt(self, site: str, receipt: pb.Receipt) -> None:
        if receipt.ByteSize() <= limits.JOB_BYTES:
            self._receipts[site] = receipt.SerializeToString()

    def hear(self, site: str, part: pb.Part) -> None:
        job = self.open.get(part.job)
        state = part.state
        reason = printable(part.reason, 500)
        if job is None and state == "declined" and (stored := self.database.get(part.job)):
            study = self.current(stored)
            if study.status == "approved" and site in study.parts:
                study.parts[site] = state
                self._end_study(study, "withdrawn", f"withdrawn by {site}: {reason}")
        if job is not None and job.parts.get(site) in ("asked", "approved"):
            self._troubles.pop((job.id, site), None)
            if state in ("declined", "failed"):
                self._lose(job, site, state, reason or "no reason was given")
            elif state != job.parts[site] and state in ("asked", "approved", "answered"):
                job.parts[site] = state
                if state == "approved":
                    job.note(f"{site} approved it")
                if state == "answered" and (running := self.running.get(job.id)):
                    running.worker.tell(Answered(site))
                self._changed(job)
            if state == "approved" and reason:
                self._troubles[job.id, site] = reason
            if job.problem == STUDY and len(job.sites_that("approved")) == len(job.parts):
                self.end(job, "approved", f"approved by {listed(list(job.parts), 20)}")
        self.schedule()

    def _lose(self, job: JobRecord, site: str, state: str, reason: str) -> None:
        if site in job.owed:
            job.give_up_delivery([site], reason)
        job.parts[site] = state
        job.reasons[site] = reason
        message = f"{site} {state}: {reason}"
        running = self.running.get(job.id)
        remaining = job.sites_that("asked", "approved")
        if state == "failed" and running:  # which may know a better reason, or go on without
            running.worker.tell(GiveUp(site, message))
        elif state == "declined" or len(remaining) < job.least_sites:
            self.end(job, "failed", message)
        self._changed(job)

    # The server itself

    def change_federation(self, federation: Federation) -> None:
        self.federation = federation
        for job in list(self.open.values()):
            if job.analyst not in federation.analysts:
                self.end(job, "cancelled", f"{job.analyst} is no longer in the federation")
            for site in set(job.sites_that("asked", "approved")) - set(federation.sites):
                self._lose(job, site, "failed", "it is no longer in the federation")

    def end_jobs_of(self, name: str, reason: str) -> None:
        """End an analyst's unfinished jobs, or a site's part in them."""
        for job in list(self.open.values()):
            if job.analyst == name:
                self.end(job, "cancelled", f"cancelled for {name}: {reason}")
            if name in job.sites_that("asked", "approved"):
                self._lose(job, name, "failed", reason)

    def tick(self) -> None:
        """Do whatever the passing of time calls for."""
        self._save()
        self.enforce_deadlines()
        self.schedule()
        for job in self.open.values():
            self._explain(job)

    def enforce_deadlines(self) -> None:
        for job in list(self.open.values()):
            running = self.running.get(job.id)
            if running and time.monotonic() - running.heard > job.silent_seconds:
                self.end(job, "failed", f"it made no progress for {job.silent_seconds:,.0f} s")
                running.worker.kill()
            elif not running and time.time() - job.history[-1][0] > limits.APPROVAL_DAYS * 86400:
                late = f"it was still {self.info(job).message} after {limits.APPROVAL_DAYS} days"
                job.give_up_delivery(job.owed, f"it stayed away for {limits.APPROVAL_DAYS} days")
                self.end(job, "failed", late)
                self._changed(job, tells_sites=True)

    def schedule(self) -> None:
        """Trainings take half of the places at most, so that they cannot hold up short fits."""
        room = self.federation.running_jobs
        for job in list(self.open.values()):
            if job.id not in self.running and (lost := job.sites_lacking):  # while it last ran
                reason = job.reasons.get(lost[0], "its own log says why")
                self.end(job, "failed", f"{listed(lost)} failed: {reason}")
                continue
            if self.is_stopping or len(self.running) >= room:
                return
            trainings = sum(self.open[k].trains for k in self.running.keys() & self.open.keys())
            if job.id in self.running or (job.trains and trainings >= room // 2):
                continue
            here = [site for site in job.sites_that("approved") if site in self.sites]
            needed = job.least_sites - len(job.sites_that("answered")) if job.is_unfinished else 1
            if job.status != "waiting" and job.problem != STUDY and len(here) >= needed:
                self._start(job)

    def _start(self, job: JobRecord) -> None:
        if not host.has_room_for_jobs(1):
            if not self.running:
                self.end(job, "failed", f"the server failed: {host.too_few_tasks()}")
            return
        running = Running()
        submission = self.database.submission(job.id)
        memory = host.memory_bytes()
        running.worker = Worker(
            f"job {job.id}",
            run_job,
            (job.id, job.submitted, submission, self.out / job.id, running.secret),
            partial(self._ended, job),
            partial(self._heard, job, running),
            self.federation.job_gigabytes or (memory and memory / 2e9),
        )
        for site in job.sites_that("answered")[:1]:
            running.worker.tell(Answered(site))
        self.running[job.id] = running
        if job.is_unfinished:
            job.become("running")
            job.note("started")
        else:
            job.deliveries += 1
        self._changed(job, tells_sites=True)

    def _heard(self, job: JobRecord, running: Running, word: Listening | Status | Finished) -> None:
        if isinstance(word, Listening):
            running.port = word.port
            running.is_listening.set()
        elif isinstance(word, Status):
            self._progressed(job, running, word)
        elif not word.left_out:
            # Its analyst need not wait while the sites are told, if they can be told later too.
            self._finished(job, word)

    def _progressed(self, job: JobRecord, running: Running, word: Status) -> None:
        status = fedsp_pb2.StatusReply.FromString(word.reply)
        running.heard = time.monotonic() - word.idle_seconds
        if status.phase not in ("joining", "running", "recovering"):
            return  # it has ended, and its sites are leaving
        if status.phase == "running":
            running.progress = status_line(status, with_awaited=False)
            if running.first_round is None:
                running.first_round = status.rounds
            elif status.rounds > running.first_round:
                job.crashes = 0
        running.awaited = list(status.awaited) if word.idle_seconds >= _SLOW_SECONDS else []
        running.stalled = word.stalled
        self._explain(job)
        self._wake(job)

    def _finished(self, job: JobRecord, outcome: Finished) -> None:
        job.parts |= dict.fromkeys(outcome.told, "answered")
        job.parts |= dict.fromkeys(outcome.left_out, "failed")
        self.end(job, outcome.status, outcome.message)
        if outcome.left_out:  # opening it again would take those sites back, and change it
            job.give_up_delivery(job.owed, "it was away when the job ended without another site")

    def _ended(self, job: JobRecord, outcome: Finished | Failed | Died | None) -> None:
        self.running.pop(job.id).is_listening.set()
        if isinstance(outcome, Finished):
            self._finished(job, outcome)
        elif isinstance(outcome, Failed):
            is_bad_input = issubclass(outcome.kind, InputError)
            self.end(job, "failed", _failure(job, outcome), is_bad_input)
        elif job.is_unfinished and not self.is_stopping:
            how = outcome.how if outcome else "was stopped"
            job.crashes = job.crashes + 1
            job.become("queued")
            job.note(f"its process {how}")
            if job.crashes >= MOST_CRASHES:
                self.end(job, "failed", f"its process at the server {how}, {job.crashes} times")
        if job.status in ANSWERED and job.deliveries >= MOST_DELIVERIES:
            job.give_up_delivery(job.sites_that("approved"), f"{MOST_DELIVERIES} tries have failed")
        self._changed(job, tells_sites=not self.is_stopping)
        self.schedule()

    # Why a job waits

    def _cause(self, job: JobRecord) -> Cause | None:
        """The first thing that would have to change for the job to go on."""
        running = self.running.get(job.id)
        is_waiting = job.status == "waiting"
        concerned = job.sites_that("asked") if is_waiting else job.sites_that("approved")
        if running is not None:
            concerned = [*dict.fromkeys([*running.stalled, *running.awaited])]
        absent = tuple(site for site in concerned if site not in self.sites)
        why = next((f"{s}: {self.obstacles[s]}" for s in absent if s in self.obstacles), "")
        if is_waiting:
            away = f"not connected: {listed(list(absent))}" if absent else ""
            return Cause("approval", tuple(concerned), time.time(), why or away)
        if absent:
            return Cause("absent", absent, time.time(), why)
        if running is None:
            return Cause("turn", (), time.time())
        since = time.time() - (time.monotonic() - running.heard)
        for site in concerned:
            if trouble := self._troubles.get((job.id, site)):
                return Cause("trouble", (site,), since, trouble)
        if running.stalled:
            return Cause("stalled", running.stalled, since)
        return Cause("working", tuple(concerned), since) if concerned else None

    def _explain(self, job: JobRecord) -> None:
        """Bring a job's cause up to date. Its sites are told of one that has lasted."""
        before = job.cause
        cause = self._cause(job) if job.is_unfinished else None
        if before and cause and before.kind == cause.kind:
            cause = replace(cause, since=before.since)
        job.cause = cause
        if cause != before:
            self._wake(job)
        lasting = cause if cause and cause.seconds >= LONG_SECONDS else None
        told = self._announced.get(job.id)
        if _in_brief(lasting) == _in_brief(told):
            return
        self._announced.pop(job.id, None)
        if lasting is not None:
            self._announced[job.id] = lasting
            log.info(f"job {job.id}: {lasting}")
        for site in job.parts if job.is_unfinished else ():
            self._notify(job, site, False)

    def _changed(self, job: JobRecord, tells_sites: bool = False) -> None:
        if job.status in ("waiting", "queued"):
            is_approved = len(job.sites_that("approved", "answered")) >= job.least_sites
            job.become("queued" if is_approved else "waiting")
        if not job.is_open and job.id not in self.running:
            self.open.pop(job.id, None)
            for site in job.parts if self._troubles else ():
                self._troubles.pop((job.id, site), None)
        self._explain(job)
        for site in job.parts if tells_sites else ():
            self._notify(job, site, False)
        self._wake(job)
        self._unsaved[job.id] = job
        self._save()

    def _save(self) -> None:
        """What cannot be written now stays here, and is tried again at each tick."""
        try:
            self.database.require_present()
            for job in list(self._unsaved.values()):
                self.database.save(job)
                del self._unsaved[job.id]
            for site, receipt in list(self._receipts.items()):
                self.database.rows("INSERT OR REPLACE INTO receipts VALUES (?, ?)", site, receipt)
                del self._receipts[site]
            self._disk_fault = ""
        except FedspError as error:
            if str(error) != self._disk_fault:
                log.warning(str(error))
            self._disk_fault = str(error)

    @property
    def can_write(self) -> bool:
        return not self._disk_fault

    def _wake(self, job: JobRecord) -> None:
        with contextlib.suppress(KeyError):
            self._changes.pop(job.id).set()

    def _notify(self, job: JobRecord, site: str, with_submission: bool) -> None:
        if (notify := self.sites.get(site)) is None:
            return
        notice = pb.JobNotice(job=job.id, has_answer=job.has_answer)
        is_delivering = job.id in self.running and job.status not in ("failed", "cancelled")
        if not (job.is_unfinished or site in job.owed or is_delivering):
            notice.phase = pb.JobNotice.PHASE_ENDED
            notice.message = job.message
        elif job.id in self.running:
            notice.phase = pb.JobNotice.PHASE_RUNNING
        if cause := self._announced.get(job.id):
            notice.message = str(replace(cause, since=time.time()))
        if with_submission and job.is_unfinished and job.parts[site] in ("asked", "approved"):
            notice.submission.ParseFromString(self.database.submission(job.id))
            if notice.submission.arrays and not _sites_get_arrays(notice.submission):
                notice.submission.ClearField("arrays")
        notify(notice)


def _in_brief(cause: Cause | None) -> object:
    """What a site need be told of. Among hundreds, one more that approves is no news."""
    return cause and (cause.kind, cause.sites if len(cause.sites) <= _NAMED else (), cause.detail)


def _failure(job: JobRecord, outcome: Failed) -> str:
    """The message of a job whose process has failed, with a remedy that holds here."""
    message, is_late, _ = outcome.message.partition(BRING_BACK)
    if is_late:
        cause = job.cause
        remedy = cause.remedy if cause else "submit the job again"
        return f"{message}; {'its link stalls: ' * bool(cause and cause.kind == 'stalled')}{remedy}"
    if outcome.public:
        message = f"the server failed: {outcome.public}"
    return _RESUMING.sub("submit it again", message)


def _sites_get_arrays(submission: pb.Submission) -> bool:
    """Whether the job's start or cost reaches its sites, which then check them."""
    try:
        return not document_of(submission).loaded().terms.traits.server_adds
    except InputError:  # its plug-in has been withdrawn
        return True
