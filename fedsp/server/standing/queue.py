"""The jobs of a standing server, from submission to delivery. All of it runs on the event loop.

`standing.jobs` has the table of a job's statuses.
"""

import asyncio
import contextlib
import logging
import secrets
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, listed, printable
from fedsp.core.result import ANSWERED
from fedsp.server.standing.worker import Finished, GiveUp, Listening, Status, run_job
from fedsp.standing.jobs import MOST_DELIVERIES, JobRecord
from fedsp.standing.settings import Federation
from fedsp.standing.submission import document_of
from fedsp.standing.workers import Failed, Worker, half_of_memory
from fedsp.storage.database import Database
from fedsp.wire import fedsp_pb2
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.frames import status_line

log = logging.getLogger("fedsp")

MOST_CRASHES = 3  # of a job's process, with no new round between them
_FAREWELL_SECONDS = 5.0  # for a job that was ended to tell its sites

Notify = Callable[[pb.JobNotice], None]


class Running:
    """A job's process, and how to reach it."""

    worker: Worker

    def __init__(self) -> None:
        self.secret = secrets.token_hex(16)
        self.port = 0
        self.is_listening = asyncio.Event()
        self.progress = "starting"
        self.heard = time.monotonic()
        self.first_round: int | None = None


class Queue:
    """The open jobs of a standing server, and their processes."""

    def __init__(self, out: Path, federation: Federation) -> None:
        self.out = out
        self.federation = federation
        self.database = Database(out / "jobs.sqlite", JobRecord)
        self.open = {job.id: job for job in self.database.open_records()}
        self.running: dict[str, Running] = {}
        self.sites: dict[str, Notify] = {}  # those that are connected
        self.is_stopping = False
        self._changes: dict[str, asyncio.Event] = {}
        for job in self.open.values():
            if job.status == "running":
                job.become("queued")
                job.note("the server has started again, and will resume it")
        self.change_federation(federation)

    # Analysts

    def add(self, job: JobRecord, submission: pb.Submission) -> None:
        job.note(f"submitted by {job.analyst}")
        self.database.add(job, submission.SerializeToString())
        self.open[job.id] = job
        log.info(f"job {job.id}: {job.analyst} asks for {job.problem} on {job.dataset}")
        for site in job.parts:
            self._notify(job, site, True)

    def end(self, job: JobRecord, status: str, message: str, is_bad_input: bool = False) -> None:
        if not job.is_unfinished:
            return
        job.become(status)
        job.message = message
        job.is_bad_input = is_bad_input
        job.note(message if message.startswith(status) else f"{status}: {message}")
        log.info(f"job {job.id}: {job.history[-1][1]}")
        is_cut_short = status in ("failed", "cancelled")
        if is_cut_short and (running := self.running.get(job.id)):
            running.worker.tell(GiveUp(None, message))
            running.worker.stop(_FAREWELL_SECONDS)
        self._changed(job, tells_sites=is_cut_short)

    def remove(self, job: JobRecord) -> None:
        if job.is_unfinished or job.id in self.running:
            raise InputError(f"job {job.id} has not ended; cancel it first, or wait a moment")
        job.deliveries = MOST_DELIVERIES
        self._changed(job, tells_sites=True)
        shutil.rmtree(self.out / job.id, ignore_errors=True)
        self.database.remove(job.id)

    def info(self, job: JobRecord, with_history: bool = False) -> pb.JobInfo:
        absent = [site for site in job.sites_that("asked", "approved") if site not in self.sites]
        progress = f"; not connected: {listed(absent)}" if absent else ""
        if running := self.running.get(job.id):
            progress = running.progress
        elif job.status == "queued":
            progress = f"waiting for its sites{progress}" if absent else "waiting for its turn"
        return job.info(progress, with_history)

    def next_change(self, job: JobRecord) -> asyncio.Event:
        return self._changes.setdefault(job.id, asyncio.Event())

    # Sites

    def attend(self, site: str, notify: Notify, held: set[str]) -> None:
        self.sites[site] = notify
        for job_id in held - self.open.keys():
            message = (
                job.message if (job := self.database.get(job_id)) and site in job.parts else ""
            )
            notify(pb.JobNotice(job=job_id, phase=pb.JobNotice.PHASE_ENDED, message=message))
        for job in self.open.values():
            if site in job.parts:
                self._notify(job, site, job.id not in held)
                self._wake(job)

    def leave(self, site: str) -> None:
        del self.sites[site]
        for job in self.open.values():
            self._wake(job)

    def hear(self, site: str, part: pb.Part) -> None:
        job = self.open.get(part.job)
        state = part.state
        if job is not None and job.parts.get(site) in ("asked", "approved"):
            if state in ("declined", "failed"):
                self._lose(job, site, state, printable(part.reason, 500) or "no reason was given")
            elif state != job.parts[site] and state in ("asked", "approved", "answered"):
                job.parts[site] = state
                if state == "approved":
                    job.note(f"{site} approved it")
                self._changed(job)
        self.schedule()

    def _lose(self, job: JobRecord, site: str, state: str, reason: str) -> None:
        job.parts[site] = state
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

    def enforce_deadlines(self) -> None:
        for job in list(self.open.values()):
            running = self.running.get(job.id)
            if running and time.monotonic() - running.heard > job.silent_seconds:
                self.end(job, "failed", f"it made no progress for {job.silent_seconds:,.0f} s")
                running.worker.kill()
            elif not running and time.time() - job.history[-1][0] > limits.APPROVAL_DAYS * 86400:
                late = f"it was still {self.info(job).message} after {limits.APPROVAL_DAYS} days"
                job.deliveries = MOST_DELIVERIES
                self.end(job, "failed", late)
                self._changed(job, tells_sites=True)

    def schedule(self) -> None:
        """Trainings take half of the places at most, so that they cannot hold up short fits."""
        room = self.federation.running_jobs
        for job in list(self.open.values()):
            if job.id not in self.running and (lost := job.sites_lacking):  # while it last ran
                self.end(job, "failed", f"{listed(lost)} failed: its own log says why")
                continue
            if self.is_stopping or len(self.running) >= room:
                return
            trainings = sum(self.open[k].trains for k in self.running.keys() & self.open.keys())
            if job.id in self.running or (job.trains and trainings >= room // 2):
                continue
            here = [site for site in job.sites_that("approved") if site in self.sites]
            needed = job.least_sites - len(job.sites_that("answered")) if job.is_unfinished else 1
            if job.status != "waiting" and len(here) >= needed:
                self._start(job)

    def _start(self, job: JobRecord) -> None:
        running = Running()
        arguments = job.id, self.database.submission(job.id), self.out / job.id, running.secret
        try:
            running.worker = Worker(
                f"job {job.id}",
                run_job,
                arguments,
                partial(self._ended, job),
                partial(self._heard, job, running),
                self.federation.job_gigabytes or half_of_memory(),
            )
        except (OSError, EOFError) as error:
            log.warning(f"cannot start a process for job {job.id} yet: {error}")
            return
        self.running[job.id] = running
        if job.is_unfinished:
            job.become("running")
            job.note("started")
        else:
            job.deliveries += 1
        self._changed(job, tells_sites=True)

    def _heard(self, job: JobRecord, running: Running, word: Listening | Status | Finished) -> None:
        running.heard = time.monotonic()
        if isinstance(word, Listening):
            running.port = word.port
            running.is_listening.set()
        elif isinstance(word, Status):
            self._progressed(job, running, fedsp_pb2.StatusReply.FromString(word.reply))
        elif not word.left_out:
            # Its analyst need not wait while the sites are told, if they can be told later too.
            self._finished(job, word)

    def _progressed(self, job: JobRecord, running: Running, status: fedsp_pb2.StatusReply) -> None:
        running.progress = status_line(status, status.phase != "running", 60.0)
        if status.phase == "running" and running.first_round is None:
            running.first_round = status.rounds
        elif status.phase == "running" and status.rounds > (running.first_round or 0):
            job.crashes = 0
        self._wake(job)

    def _finished(self, job: JobRecord, outcome: Finished) -> None:
        job.parts |= dict.fromkeys(outcome.told, "answered")
        job.parts |= dict.fromkeys(outcome.left_out, "failed")
        if outcome.left_out:  # opening it again would take those sites back, and change it
            job.deliveries = MOST_DELIVERIES
        self.end(job, outcome.status, outcome.message)

    def _ended(self, job: JobRecord, outcome: Finished | Failed | None) -> None:
        self.running.pop(job.id).is_listening.set()
        if isinstance(outcome, Finished):
            self._finished(job, outcome)
        elif isinstance(outcome, Failed):
            message = outcome.message.replace("run the same command to resume", "submit it again")
            self.end(job, "failed", message, issubclass(outcome.kind, InputError))
        elif job.is_unfinished and not self.is_stopping:
            job.crashes = job.crashes + 1
            job.become("queued")
            job.note("its process was killed")
            if job.crashes >= MOST_CRASHES:
                self.end(job, "failed", "its process keeps being killed, as for want of memory")
        self._changed(job, tells_sites=not self.is_stopping)
        self.schedule()

    def _changed(self, job: JobRecord, tells_sites: bool = False) -> None:
        if job.status in ("waiting", "queued"):
            is_approved = len(job.sites_that("approved", "answered")) >= job.least_sites
            job.become("queued" if is_approved else "waiting")
        if not job.is_open and job.id not in self.running:
            self.open.pop(job.id, None)
        for site in job.parts if tells_sites else ():
            self._notify(job, site, False)
        self._wake(job)
        try:
            self.database.save(job)
        except FedspError as error:  # after a restart the job is run, or opened, again
            log.warning(str(error))

    def _wake(self, job: JobRecord) -> None:
        with contextlib.suppress(KeyError):
            self._changes.pop(job.id).set()

    def _notify(self, job: JobRecord, site: str, with_submission: bool) -> None:
        if (notify := self.sites.get(site)) is None:
            return
        notice = pb.JobNotice(job=job.id)
        is_delivering = job.id in self.running and job.status not in ("failed", "cancelled")
        if not (job.is_unfinished or site in job.owed or is_delivering):
            notice.phase = pb.JobNotice.PHASE_ENDED
            notice.message = job.message
            notice.has_answer = job.status in ANSWERED
        elif job.id in self.running:
            notice.phase = pb.JobNotice.PHASE_RUNNING
        if with_submission and job.is_unfinished and job.parts[site] in ("asked", "approved"):
            notice.submission.ParseFromString(self.database.submission(job.id))
            if notice.submission.arrays and not _sites_get_arrays(notice.submission):
                notice.submission.ClearField("arrays")
        notify(notice)


def _sites_get_arrays(submission: pb.Submission) -> bool:
    """Whether the job's start or cost reaches its sites, which then check them."""
    try:
        return not document_of(submission).loaded().terms.traits.server_adds
    except InputError:  # its plug-in has been withdrawn
        return True
