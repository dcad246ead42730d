"""What a standing site does about each job: check it, put it to its steward, and take part.

It believes nothing that the server says of a job but its phase. All of it runs on the event loop.
What a worker or the server reports is first noted in memory, and `_advance` then stores it. So if
the disk is full, the next review does the same again, and nothing is dropped.
"""

import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from fedsp.client.policy import Approval
from fedsp.client.standing.budgets import RESTORED, expected_queries
from fedsp.client.standing.requests import BY_RULES, OPEN, Request, Requests
from fedsp.client.standing.settings import SiteSettings
from fedsp.client.standing.words import Preview, described, study_described
from fedsp.client.standing.worker import Answer, Charged, Order, Spare, read_for, take_part
from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, UnreachableError, printable
from fedsp.job.spec import Job
from fedsp.standing import host
from fedsp.standing.jobs import STUDY
from fedsp.standing.settings import MOST_RUNNING_JOBS
from fedsp.standing.study import Study
from fedsp.standing.submission import Document, require_signed_arrays, verified
from fedsp.standing.workers import Died, Failed, Worker
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")

MOST_DEATHS = 4  # of one job's process, each soon after its start
_SOON_SECONDS = 60.0
_MOST_READERS = 2
_FAREWELL_SECONDS = 2.0  # for the run itself to say why it failed
_READING_SECONDS = 60.0  # then the request is shown without what the file holds
# Where the server's word for a state differs
_PARTS = {"reading": "asked", "ended": "failed", "withdrawn": "declined", "expired": "declined"}
_IN_ITS_LOG = "its own log says why"  # since why it failed may quote the data


@dataclass
class _Activity:
    """What is under way for one open request. Its lasting state is the `Request`'s."""

    told: pb.Part | None = None  # what the server last heard
    is_running: bool = False  # at the server
    has_answer: bool = False  # at the server
    progress: str = ""  # the server's word on why it waits
    trouble: str = ""  # this site's own word
    is_being_read: bool = False
    started: float = 0.0  # its process
    deaths: int = 0
    # Not yet stored
    queries: int = 0
    seconds: float = 0.0
    preview: Preview | None = None
    outcome: Answer | Failed | None = None
    ending: pb.JobNotice | None = None


class Agenda:
    """Moves each request through its states, as the server, the steward and the workers speak."""

    def __init__(self, requests: Requests, kit: Kit) -> None:
        self._requests = requests
        self._kit = kit
        self.send: Callable[[pb.Part], None] = lambda part: None
        self.workers: dict[str, Worker] = {}
        self.spare = Spare()
        self.is_stopping = False
        self.fault = ""  # why the last review could not be stored, and must be done again
        self._activities: dict[str, _Activity] = defaultdict(_Activity)

    def connect(self, send: Callable[[pb.Part], None]) -> list[str]:
        """Return the jobs that it holds open."""
        self.send = send
        for activity in self._activities.values():
            activity.is_running = False
        return [request.id for request in self._requests.open_records()]

    def hear(self, notice: pb.JobNotice) -> None:
        request = self._requests.get(notice.job)
        has_ended = notice.phase == pb.JobNotice.PHASE_ENDED
        if request is None and not has_ended:
            try:
                request = self._receive(notice)
            except Exception as error:  # no job, however odd, may stop the site
                log.warning(f"declined a job that it cannot trust, read or store: {error}")
                reason = error.public if isinstance(error, FedspError) else str(error)
                self.send(pb.Part(job=notice.job, state="declined", reason=printable(reason, 500)))
        if request is None:
            return
        activity = self._activities[request.id]
        activity.is_running = notice.phase == pb.JobNotice.PHASE_RUNNING and request.is_open
        activity.has_answer = notice.has_answer
        if has_ended:
            self._end(request, notice)
        else:
            activity.told = None
            progress = printable(notice.message, 500)
            if progress and progress != activity.progress and activity.is_running:
                log.warning(f"job {request.id}: the server says: {progress}")
            activity.progress = progress
        self._guarded(self._advance, request)

    def review(self) -> None:
        """Look at every open request again, as after a decision or the end of a process."""
        ids = {*self._activities, *(each.id for each in self._requests.open_records())}
        requests = filter(None, map(self._requests.get, ids))
        by_age = sorted(requests, key=lambda request: request.received)
        if all([self._guarded(self._advance, request) for request in by_age]):  # noqa: C419
            self.fault = ""

    def apply_rules(self, before: SiteSettings) -> None:
        """Hold the open requests to settings that have changed.

        A job at work starts again only if it could now do what is forbidden, as that reads its
        file anew.
        """
        now = self._requests.settings
        for request in self._requests.open_records():
            if objection := self._requests.objection(request):
                self._requests.move(request.id, [request.state], "declined", objection)
            elif request.state == "approved" and request.id in self.workers:
                dataset = now.datasets[request.dataset]
                earlier = before.datasets.get(request.dataset, dataset)
                if dataset.is_stricter_than(earlier) or now.audit_log > before.audit_log:
                    self.workers[request.id].stop()
        self.review()

    def decline_forbidden(self) -> None:
        """At the start: the rules, or the release, may have changed while the client was down."""
        for request in self._requests.awaiting():
            if objection := self._requests.objection(request):
                self._requests.move(request.id, [request.state], "declined", objection)

    def _guarded(self, step: Callable[[Request], None], request: Request) -> bool:
        try:
            step(request)
        except FedspError as error:
            if str(error) != self.fault:
                log.warning(str(error))
            self.fault = str(error)
            self._activities[request.id].trouble = error.public
            self._tell(request)
            return False
        return True

    # A new request

    def _receive(self, notice: pb.JobNotice) -> Request:
        try:
            document = verified(notice.submission, self._kit)
        except InputError:
            raise
        except FedspError:
            raise FedspError("it does not bear a valid signature of an analyst's") from None
        if document.id != notice.job or time.time() - document.time > limits.APPROVAL_DAYS * 86400:
            raise FedspError("its signature is for another job, or too old; submit it again")
        if len(self._requests.open_records()) >= limits.OPEN_JOBS:
            raise FedspError(f"it has {limits.OPEN_JOBS} open requests, which is the limit")
        try:
            asked = document.study or document.loaded()
        except InputError as error:
            raise FedspError(
                f"{error}; the site may need a newer fedsp, or `plugins` in its file"
            ) from None
        job = asked if isinstance(asked, Job) else None
        if self._kit.name not in (asked.sites if isinstance(asked, Study) else asked.roster):
            raise FedspError("it is not among the job's sites")
        if job and not job.terms.traits.server_adds:  # or else it is sent neither start nor cost
            require_signed_arrays(notice.submission, document)
        plan = job.terms.privacy if job else None
        request = Request(
            id=document.id,
            analyst=document.analyst,
            name=asked.study if isinstance(asked, Study) else document.name,
            problem=job.terms.problem_name if job else STUDY,
            dataset=asked.dataset or "",
            received=time.time(),
            epsilon=plan.epsilon if plan else 0.0,
            delta=plan.delta if plan else 0.0,
        )
        if objection := self._requests.objection(request, job):
            request.become("declined", objection)
            notice.ClearField("submission")  # so that one who is not let in cannot fill the disk
        else:
            self._describe(request, document, asked, Preview())
            self._approve_unasked(request, job)
        self._requests.add(request, notice.submission.SerializeToString())
        if request.state != "reading":
            log.info(f"request {request.id} from {request.analyst} is {request.history[-1][1]}")
        return request

    def _describe(
        self, request: Request, document: Document, asked: Job | Study, preview: Preview
    ) -> None:
        if isinstance(asked, Study):
            request.words = study_described(document, asked, preview)
            return
        excess = self._requests.covering(request, asked)[1] if asked.study else ""
        request.words = described(document, asked, preview, excess)
        request.expected_queries = expected_queries(asked, preview.profile)

    def _approve_unasked(self, request: Request, job: Job | None) -> None:
        if job is not None and job.study:
            request.study_id = self._requests.covering(request, job)[0]
        if request.epsilon and (self._requests.settings.state / RESTORED).exists():
            request.words["Restored"] = (
                "This site was restored from an older copy. It has counted again what it had spent,"
                " as far as the server's receipt tells; check that before you approve."
            )
        elif job is not None and request.study_id:
            request.become("approved", f"within the study {job.study}, {request.study_id}")
        elif self._approves_by_rules(request):
            request.become("approved", BY_RULES)

    def _approves_by_rules(self, request: Request) -> bool:
        return self._requests.settings.rules_for(request.dataset).approve == "auto"

    # An open request

    def _advance(self, request: Request) -> None:
        activity = self._activities[request.id]
        request = self._stored_news(request, activity)
        if (
            request.state == "asked"
            and "Study" in request.words
            and "Restored" not in request.words
        ):
            request = self._within_later_study(request)
        if (change := self._change_due(request)) is not None:
            request = self._requests.move(request.id, [request.state], *change)
            if request.id in self.workers:
                self.workers[request.id].stop()
        worker = self.workers.get(request.id)
        if not request.is_open and worker:
            worker.kill()
        elif request.is_open and not (worker or self.is_stopping):
            self._start_if_due(request, activity)
            request = self._requests.get(request.id) or request
        if request.state == "approved":
            is_running = request.id in self.workers
            if (is_running, activity.progress) != (request.is_running, request.progress):
                self._requests.edit(request.id, is_running=is_running, progress=activity.progress)
        activity.trouble = ""
        self._tell(request)
        if not (request.is_open or worker):
            del self._activities[request.id]

    def _within_later_study(self, request: Request) -> Request:
        """A job may come before its study has been approved."""
        with self._requests.transaction(), contextlib.suppress(InputError):
            job = self._requests.document(request.id).loaded()
            request = self._requests.get(request.id) or request
            if request.state == "asked" and (study_id := self._requests.covering(request, job)[0]):
                request = replace(request, study_id=study_id, shown=None)
                request.become("approved", f"within the study {job.study}, {study_id}")
                self._requests.save(request)
        return request

    def _change_due(self, request: Request) -> tuple[str, str] | None:
        """The state and the reason that time, the rules or its study now call for."""
        requests = self._requests
        if not request.is_open:
            return None
        if request.is_approved_by_rules and not self._approves_by_rules(request):
            return "reading", ""
        if request.is_study and request.state == "approved":
            study = requests.document(request.id).study
            return (
                ("expired", f"its last day was {study.until}") if study and study.is_over else None
            )
        parent = requests.get(request.study_id) if request.study_id else None
        if parent and parent.state != "approved" and request.state == "approved":
            if parent.is_open:  # it is put to the steward again, and so is this
                requests.edit(request.id, study_id="")
                return "reading", ""
            return "withdrawn", f"its study {parent.name} is no longer approved"
        is_old = time.time() - request.received > limits.APPROVAL_DAYS * 86400
        if is_old and not requests.settings.job_folder(request.id).exists():
            return "declined", f"it did not begin within {limits.APPROVAL_DAYS} days"
        return None

    def _tell(self, request: Request) -> None:
        activity = self._activities[request.id]
        state = _PARTS.get(request.state, request.state)
        part = pb.Part(job=request.id, state=state)
        if isinstance(activity.outcome, Failed):  # even if the disk is too full to record it
            part.state = "failed"
            part.reason = activity.outcome.public or _IN_ITS_LOG
        elif state == "failed":
            part.reason = request.public_reason or _IN_ITS_LOG
        else:
            part.reason = request.reason if state == "declined" else activity.trouble
        if part != activity.told:
            self.send(part)
            activity.told = part

    def _end(self, request: Request, notice: pb.JobNotice) -> None:
        activity = self._activities[request.id]
        if (worker := self.workers.get(request.id)) and activity.ending is None:
            # With the answer, it may still be working out the site's own figures.
            seconds = _FAREWELL_SECONDS
            with contextlib.suppress(InputError):  # its plug-in has been withdrawn
                if notice.has_answer:
                    seconds = self._requests.document(request.id).loaded().timeouts.round
            worker.stop(seconds)
        if not (request.is_study and notice.has_answer):
            activity.ending = notice

    def _stored_news(self, request: Request, activity: _Activity) -> Request:
        """Store what its processes and the server have reported, and return it as it then is."""
        is_idle = request.id not in self.workers
        ending = activity.ending if is_idle else None
        if not (activity.preview or activity.outcome or ending or (is_idle and activity.seconds)):
            return request
        with self._requests.transaction():
            request = self._requests.get(request.id) or request
            request.queries += activity.queries
            request.seconds += activity.seconds
            if activity.preview and request.state == "reading":
                self._ask_steward(request, activity.preview)
            if activity.outcome and request.state == "approved":
                self._conclude(request, activity.outcome)
            if ending and request.state in OPEN:
                self._close(request, ending)
            self._requests.save(request)
        activity.queries = 0
        activity.seconds = 0.0
        activity.preview = activity.outcome = None
        return request

    def _ask_steward(self, request: Request, preview: Preview) -> None:
        document = self._requests.document(request.id)
        warning = {key: text for key, text in request.words.items() if key == "Restored"}
        self._describe(request, document, document.study or document.loaded(), preview)
        request.words |= warning
        request.shown = sorted(preview.profile.words) if preview.profile else None
        request.rows = preview.profile.rows if preview.profile else 0
        if preview.fault:  # a mended file may hold anything
            request.shown = []
        request.become("asked")
        log.info(f"request {request.id} from {request.analyst} awaits `fedsp approve`")

    def _conclude(self, request: Request, outcome: Answer | Failed) -> None:
        if isinstance(outcome, Failed):
            reason = outcome.message
            if self._activities[request.id].has_answer:
                reason = _unanswered(request, reason.partition("; ")[0])  # as no remedy holds
            request.become("failed", reason)
            request.public_reason = outcome.public
            return
        request.become("answered", outcome.message)
        request.outcome = outcome.status
        settings = self._requests.settings
        folder = settings.job_folder(request.id)
        if (folder / "result.json").exists():
            _link(settings.latest_folder(request.dataset), folder)
        log.info(f"job {request.id}: {outcome.message}; see {folder}")

    def _close(self, request: Request, notice: pb.JobNotice) -> None:
        message = printable(notice.message, 500)
        if (self._requests.settings.job_folder(request.id) / "result.json").exists():
            request.become("answered", message)
            return
        if notice.has_answer and request.state == "approved":
            message = _unanswered(request, message)
            log.warning(f"job {request.id}: {message}")
        request.become("ended", message)
        request.public_reason = f"the server had ended it before: {message}"

    # Its processes

    def _start_if_due(self, request: Request, activity: _Activity) -> None:
        readers = sum(self._activities[each].is_being_read for each in self.workers)
        is_to_be_read = request.state == "reading" and readers < _MOST_READERS
        is_to_run = request.state == "approved" and activity.is_running and not request.is_study
        if not (is_to_be_read or is_to_run) or len(self.workers) >= MOST_RUNNING_JOBS:
            return
        if not host.has_room_for_jobs(1):
            if not self.workers:  # or else it waits for one of those to end
                activity.preview = Preview(fault=host.too_few_tasks())
                activity.outcome = Failed.of_host(host.too_few_tasks()) if is_to_run else None
                self._stored_news(request, activity)
            return
        if is_to_be_read:
            self._read(request, activity)
        else:
            self._take_part(request, activity)

    def _take_part(self, request: Request, activity: _Activity) -> None:
        def heard(charged: Charged) -> None:
            activity.queries += charged.queries

        settings = self._requests.settings
        study = self._requests.study_of(request)
        order = Order(
            self._requests.submission(request.id),
            None if request.shown is None else Approval(frozenset(request.shown), request.rows),
            study.columns if study else None,
        )
        label = f"job {request.id}"
        ended = partial(self._took_part, request.id)
        if worker := self.spare.take(settings, label, ended, heard):
            worker.tell(order)
        self.workers[request.id] = worker or Worker(
            label, take_part, (settings, order), ended, heard
        )
        activity.started = time.monotonic()

    def _read(self, request: Request, activity: _Activity) -> None:
        settings = self._requests.settings
        dataset = settings.datasets.get(request.dataset)
        if dataset is None or dataset.oracle is not None:  # no code runs before the approval
            activity.preview = Preview()
            self._stored_news(request, activity)
            return
        arguments = settings, self._requests.submission(request.id), self._kit.name
        ended = partial(self._was_read, request.id)
        self.workers[request.id] = Worker(f"job {request.id}", read_for, arguments, ended)
        self.workers[request.id].stop(_READING_SECONDS)
        activity.is_being_read = True

    def _was_read(self, request_id: str, outcome: Preview | Failed | Died | None) -> None:
        del self.workers[request_id]
        activity = self._activities[request_id]
        activity.is_being_read = False
        if isinstance(outcome, Failed):
            activity.preview = Preview(fault=outcome.message)
        elif not self.is_stopping:
            activity.preview = outcome if isinstance(outcome, Preview) else Preview()
        self.review()

    def _took_part(self, request_id: str, outcome: Answer | Failed | Died | None) -> None:
        del self.workers[request_id]
        activity = self._activities[request_id]
        lived = time.monotonic() - activity.started
        activity.seconds += lived
        if isinstance(outcome, Died):
            activity.deaths = activity.deaths + 1 if lived < _SOON_SECONDS else 1
            log.warning(f"job {request_id}: its process {outcome.how}")
            if activity.deaths >= MOST_DEATHS:
                outcome = Failed.of_host(
                    f"its process {outcome.how}, {activity.deaths} times running"
                )
        if isinstance(outcome, Failed) and outcome.kind is UnreachableError:
            log.warning(f"job {request_id}: {outcome.message}")
            activity.is_running = False
        elif isinstance(outcome, Answer | Failed):
            activity.outcome = outcome
            if isinstance(outcome, Failed):
                log.warning(f"job {request_id}: {outcome.message}")
        self.review()


def _unanswered(request: Request, cause: str) -> str:
    return f"this site did not get the answer; ask {request.analyst} for it ({cause})"


def _link(link: Path, folder: Path) -> None:
    """A relative link, so that it holds in a copy of the state. Windows may allow none."""
    with contextlib.suppress(OSError):
        link.parent.mkdir(exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(Path("..", folder.parent.name, folder.name), target_is_directory=True)
