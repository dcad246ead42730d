"""What a standing site does about each job: check it, put it to its steward, and take part.

It believes nothing that the server says of a job but its phase. All of it runs on the event loop.
"""

import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fedsp.client.policy import Approval
from fedsp.client.standing.requests import BY_RULES, OPEN, Preview, Request, Requests, described
from fedsp.client.standing.worker import Order, Spare, read_for, take_part
from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, ResourceError, UnreachableError, printable
from fedsp.job.spec import Job
from fedsp.standing.settings import MOST_RUNNING_JOBS
from fedsp.standing.submission import Document, require_signed_arrays, verified
from fedsp.standing.workers import Failed, Worker
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")

MOST_STARTS = 20  # of one job's process, while this client is up
_MOST_READERS = 2
_FAREWELL_SECONDS = 2.0  # for the run itself to say why it failed
_READING_SECONDS = 60.0  # then the request is shown without what the file holds
_PARTS = {"reading": "asked", "ended": "failed"}  # where the server's word differs


@dataclass
class _Activity:
    """What is under way for one open request. Its lasting state is the `Request`'s."""

    told: str | None = None  # its state, as the server last heard it
    is_running: bool = False  # at the server
    is_being_read: bool = False
    starts: int = 0  # of its process
    ending: pb.JobNotice | None = None  # that came while its process was at work


class Agenda:
    """Moves each request through its states, as the server, the steward and the workers speak."""

    def __init__(self, requests: Requests, kit: Kit) -> None:
        self._requests = requests
        self._kit = kit
        self.send: Callable[[pb.Part], None] = lambda part: None
        self.workers: dict[str, Worker] = {}
        self.spare = Spare()
        self.is_stopping = False
        self._activities: dict[str, _Activity] = defaultdict(_Activity)

    def connect(self, send: Callable[[pb.Part], None]) -> list[str]:
        """Return the jobs that it holds open."""
        self.send = send
        for activity in self._activities.values():
            activity.is_running = False
        return [request.id for request in self._requests.open_records()]

    def hear(self, notice: pb.JobNotice) -> None:
        request = self._requests.get(notice.job)
        if notice.phase == pb.JobNotice.PHASE_ENDED:
            if request:
                self._activities[request.id].is_running = False
                self._close(notice)
            return
        if request is None:
            try:
                request = self._receive(notice)
            except ResourceError:
                raise
            except Exception as error:  # no job, however odd, may stop the site
                reason = printable(str(error), 500)
                log.warning(f"declined a job that it cannot trust or read: {reason}")
                self.send(pb.Part(job=notice.job, state="declined", reason=reason))
                return
        activity = self._activities[request.id]
        activity.is_running = notice.phase == pb.JobNotice.PHASE_RUNNING and request.is_open
        activity.told = None
        self._advance(request)

    def review(self) -> None:
        """Look at every open request again, after a decision of the steward's, or a change of the
        rules.
        """
        told = [key for key, activity in self._activities.items() if activity.told]
        ids = {*told, *self.workers, *(each.id for each in self._requests.open_records())}
        requests = filter(None, map(self._requests.get, ids))
        for request in sorted(requests, key=lambda request: request.received):
            self._advance(request)

    def apply_rules(self) -> None:
        """Hold the open requests to rules that have changed.

        A job that is at work starts again, and so comes under the new rules too.
        """
        for request in self._requests.open_records():
            if objection := self._objection(request):
                self._requests.move(request.id, [request.state], "declined", objection)
            elif request.state == "approved" and request.id in self.workers:
                self.workers[request.id].stop()
        self.review()

    def _objection(self, request: Request) -> str | None:
        try:
            return self._requests.objection(request, self._requests.document(request.id).loaded())
        except InputError:
            return "the site no longer names the plug-in of its method"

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
            job = document.loaded()
        except InputError as error:
            raise FedspError(
                f"{error}; the site may need a newer fedsp, or `plugins` in its file"
            ) from None
        if self._kit.name not in job.roster:
            raise FedspError("it is not among the job's sites")
        if not job.terms.traits.server_adds:  # or else the site is sent neither start nor cost
            require_signed_arrays(notice.submission, document)
        request = self._request(document, job)
        if objection := self._requests.objection(request, job):
            request.become("declined", objection)
            request.words = {}  # so that an analyst who is not let in cannot fill the disk
            notice.ClearField("submission")
        elif self._approves_by_rules(request):
            request.become("approved", BY_RULES)
        self._requests.add(request, notice.submission.SerializeToString())
        if request.state != "reading":
            log.info(f"request {request.id} from {request.analyst} is {request.history[-1][1]}")
        return request

    def _request(self, document: Document, job: Job, preview: Preview = Preview()) -> Request:  # noqa: B008
        plan = job.terms.privacy
        budget = self._requests.budgets().get(job.dataset or "", "nothing")
        return Request(
            id=document.id,
            analyst=document.analyst,
            name=document.name,
            problem=job.terms.problem_name,
            dataset=job.dataset or "",
            received=time.time(),
            epsilon=plan.epsilon if plan else 0.0,
            delta=plan.delta if plan else 0.0,
            words=described(document, job, preview, budget),
        )

    def _approves_by_rules(self, request: Request) -> bool:
        return self._requests.settings.rules_for(request.dataset).approve == "auto"

    def _advance(self, request: Request) -> None:
        if request.is_approved_by_rules and not self._approves_by_rules(request):
            request = self._requests.move(request.id, ["approved"], "reading")
            if worker := self.workers.get(request.id):
                worker.stop()
        if self._has_lapsed(request):
            lapsed = f"it did not begin within {limits.APPROVAL_DAYS} days"
            request = self._requests.move(request.id, [request.state], "declined", lapsed)
        worker = self.workers.get(request.id)
        state = _PARTS.get(request.state, request.state)
        activity = self._activities[request.id]
        if activity.told != state:
            # Why it failed may quote the data. The run's own message has what may be said.
            reason = request.reason if state == "declined" else "its own log says why"
            self.send(
                pb.Part(
                    job=request.id,
                    state=state,
                    reason=reason if state in ("declined", "failed") else "",
                )
            )
            activity.told = state
        if not request.is_open:
            if worker:
                worker.kill()
            else:
                del self._activities[request.id]
        elif worker or self.is_stopping or len(self.workers) >= MOST_RUNNING_JOBS:
            return
        elif request.state == "reading" and self._readers < _MOST_READERS:
            self._read(request)
        elif request.state == "approved" and activity.is_running:
            self._take_part(request)

    @property
    def _readers(self) -> int:
        return sum(self._activities[request_id].is_being_read for request_id in self.workers)

    def _take_part(self, request: Request) -> None:
        ended = partial(self._took_part, request.id)
        shown = request.shown
        approval = None if shown is None else Approval(frozenset(shown), request.rows)
        if worker := self.spare.take(self._requests.settings, f"job {request.id}", ended):
            self.workers[request.id] = worker
            self._activities[request.id].starts += 1
            worker.tell(Order(self._requests.submission(request.id), approval))
        else:
            self._start(request, take_part, self._took_part, approval)

    def _has_lapsed(self, request: Request) -> bool:
        is_old = time.time() - request.received > limits.APPROVAL_DAYS * 86400
        has_begun = self._requests.settings.job_folder(request.id).exists()
        return request.is_open and is_old and not has_begun

    def _read(self, request: Request) -> None:
        dataset = self._requests.settings.datasets.get(request.dataset)
        if dataset is None or dataset.oracle is not None:  # no code runs before the approval
            self._was_read(request.id, None)
            return
        if worker := self._start(request, read_for, self._was_read, self._kit.name):
            self._activities[request.id].is_being_read = True
            worker.stop(_READING_SECONDS)

    def _start(self, request: Request, function: Any, ended: Any, *more: Any) -> Worker | None:
        arguments = self._requests.settings, self._requests.submission(request.id), *more
        self._activities[request.id].starts += 1
        try:
            worker = Worker(f"job {request.id}", function, arguments, partial(ended, request.id))
        except (OSError, EOFError) as error:
            ended(request.id, Failed(FedspError, f"cannot start a process for it: {error}"))
            return None
        self.workers[request.id] = worker
        return worker

    def _was_read(self, request_id: str, outcome: Preview | Failed | None) -> None:
        self.workers.pop(request_id, None)
        self._activities[request_id].is_being_read = False
        document = self._requests.document(request_id)
        preview = Preview(fault=outcome.message) if isinstance(outcome, Failed) else outcome
        preview = preview or Preview()
        words = self._request(document, document.loaded(), preview).words
        with self._requests.transaction():
            request = self._requests.get(request_id)
            if request and request.state == "reading" and not self.is_stopping:
                request.words = words
                request.shown = sorted(preview.profile.words) if preview.profile else None
                request.rows = preview.profile.rows if preview.profile else 0
                if preview.fault:  # a mended file may hold anything
                    request.shown = []
                request.become("asked")
                self._requests.save(request)
                log.info(f"request {request.id} from {request.analyst} awaits `fedsp approve`")
        self._after_work(request_id)

    def _took_part(self, request_id: str, outcome: str | Failed | None) -> None:
        self.workers.pop(request_id, None)
        if isinstance(outcome, str):
            self._requests.move(request_id, ["approved"], "answered", outcome)
            log.info(
                f"job {request_id}: {outcome}; see {self._requests.settings.job_folder(request_id)}"
            )
        elif outcome is not None and outcome.kind is UnreachableError:
            self._activities[request_id].is_running = False
        elif outcome is not None or self._activities[request_id].starts >= MOST_STARTS:
            reason = outcome.message if outcome else "its process keeps being killed"
            self._requests.move(request_id, ["approved"], "failed", reason)
            log.warning(f"job {request_id}: {reason}")
        self._after_work(request_id)

    def _after_work(self, request_id: str) -> None:
        if ending := self._activities[request_id].ending:
            self._close(ending)
        self.review()

    def _close(self, notice: pb.JobNotice) -> None:
        request_id = notice.job
        message = printable(notice.message, 500)
        if worker := self.workers.get(request_id):
            if self._activities[request_id].ending is None:
                self._activities[request_id].ending = notice
                # With the answer, it may still be working out the site's own figures.
                seconds = _FAREWELL_SECONDS
                with contextlib.suppress(InputError):  # its plug-in has been withdrawn
                    if notice.has_answer:
                        seconds = self._requests.document(request_id).loaded().timeouts.round
                worker.stop(seconds)
            return
        has_answer = (self._requests.settings.job_folder(request_id) / "result.json").exists()
        state = "answered" if has_answer else "ended"
        self._requests.move(request_id, OPEN, state, message)
        self._activities.pop(request_id, None)
