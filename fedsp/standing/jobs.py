"""What the server stores of a job: each site's part in it, and its history."""

import time

from msgspec import Struct

from fedsp.core.errors import listed, moment
from fedsp.core.result import ANSWERED
from fedsp.wire import standing_pb2 as pb

# The statuses of a job that has not ended, and those of them that it may take next. From any it may
# end: as failed, as cancelled, or with the status of its result.
UNFINISHED = {
    "waiting": ("waiting", "queued"),  # for its stewards
    "queued": ("waiting", "queued", "running"),  # for its sites to connect, and for room
    "running": ("queued",),  # which it is again if its process dies
}
MOST_DELIVERIES = 3  # further tries, for a site that missed the answer
_MOST_EVENTS = 200  # besides one for each site
STUDY = "study"  # in place of a problem
LONG_SECONDS = 10.0  # a wait, before anyone is told how long it is

# Each kind of wait, in words
_WAITS = {
    "approval": "waiting for {sites} to approve",
    "absent": "waiting for {sites} to connect",
    "turn": "waiting for its turn",
    "trouble": "waiting for {sites}",
    "stalled": "the job's link to {sites} stalls",
    "working": "waiting for {sites}",
}
_REMEDIES = {
    "absent": "start that site's client, and submit the job again",
    "stalled": (
        "the site itself is connected, so a VPN or firewall may drop large packets (lower its MTU),"
        " or the job's process there is stopped"
    ),
    "working": "it is connected and still at work; mend its oracle, or raise the job's timeouts",
}


class Cause(Struct, frozen=True):
    """Why a job waits. The analyst, the stewards, the pages and the metrics all read this."""

    kind: str
    sites: tuple[str, ...] = ()
    since: float = 0.0
    detail: str = ""  # which tells nothing of the data

    @property
    def seconds(self) -> float:
        return time.time() - self.since

    @property
    def remedy(self) -> str:
        return self.detail or _REMEDIES.get(self.kind, "")

    def __str__(self) -> str:
        words = _WAITS[self.kind].format(sites=listed(list(self.sites)))
        if self.seconds >= LONG_SECONDS:
            words += f", {duration(self.seconds)}"
        why = self.remedy if self.kind == "stalled" else self.detail
        return f"{words}; {why}" if why else words


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= LONG_SECONDS else f"{seconds:.1f} s"


class JobRecord(Struct, kw_only=True):
    """What the server stores of a job."""

    id: str
    analyst: str
    name: str
    problem: str
    dataset: str
    parts: dict[str, str]  # as in the protocol's Part.state
    least_sites: int
    trains: bool
    silent_seconds: float  # after which its process is taken to hang
    submitted: float
    status: str = "waiting"
    message: str = ""
    is_bad_input: bool = False
    crashes: int = 0
    deliveries: int = 0
    history: list[tuple[float, str]] = []
    purpose: str = ""
    cause: Cause | None = None
    finished: float | None = None
    unanswered: list[str] = []  # sites that took part, and will not get the answer
    reasons: dict[str, str] = {}  # of the sites that declined or failed
    removed: str | None = None  # by whom

    @property
    def is_unfinished(self) -> bool:
        return self.status in UNFINISHED

    @property
    def owed(self) -> list[str]:
        """The sites that took part, and lack the answer."""
        has_answer = self.status in ANSWERED and self.deliveries < MOST_DELIVERIES
        return self.sites_that("approved") if has_answer else []

    @property
    def has_answer(self) -> bool:
        return self.status in ANSWERED or self.status in ("approved", "withdrawn")

    @property
    def is_open(self) -> bool:
        return self.is_unfinished or bool(self.owed)

    @property
    def sites_lacking(self) -> list[str]:
        """The sites that have failed, if it cannot be finished without them."""
        failed = self.sites_that("failed")
        return (
            failed
            if self.is_unfinished and len(self.parts) - len(failed) < self.least_sites
            else []
        )

    def become(self, status: str) -> None:
        assert self.is_unfinished
        assert status not in UNFINISHED or status in UNFINISHED[self.status]
        self.status = status
        if not self.is_unfinished:
            self.cause = None
            self.finished = time.time()

    def give_up_delivery(self, sites: list[str], why: str) -> None:
        for site in sites:
            self.parts[site] = "failed"
            self.unanswered.append(site)
            self.note(f"{site} did not get the answer: {why}")

    def sites_that(self, *states: str) -> list[str]:
        return [site for site, state in self.parts.items() if state in states]

    def note(self, event: str) -> None:
        self.history.append((time.time(), event))
        if len(self.history) > _MOST_EVENTS + len(self.parts):
            del self.history[1]

    def info(self, progress: str, with_history: bool = False) -> pb.JobInfo:
        """`progress` is that of its rounds, if it is running."""
        cause = self.cause
        message = self.message
        if self.is_unfinished:
            message = "; ".join(filter(None, (progress, str(cause or "")))) or "starting"
        elif self.unanswered:
            message += f". Warning: {listed(self.unanswered)} did not get the answer"
        return pb.JobInfo(
            id=self.id,
            status=self.status,
            analyst=self.analyst,
            name=self.name,
            problem=self.problem,
            dataset=self.dataset,
            message=message,
            sites=self.parts,
            submitted=moment(self.submitted),
            history=[f"{moment(at)} {event}" for at, event in self.history if with_history],
            is_bad_input=self.is_bad_input,
            cause=cause.kind if cause else "",
            awaited=cause.sites if cause else (),
            since=moment(cause.since) if cause else "",
            finished=moment(self.finished) if self.finished else "",
            unanswered=self.unanswered,
            removed=self.removed,
            purpose=self.purpose,
        )
