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

    @property
    def is_unfinished(self) -> bool:
        return self.status in UNFINISHED

    @property
    def owed(self) -> list[str]:
        """The sites that took part, and lack the answer."""
        has_answer = self.status in ANSWERED and self.deliveries < MOST_DELIVERIES
        return self.sites_that("approved") if has_answer else []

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

    def sites_that(self, *states: str) -> list[str]:
        return [site for site, state in self.parts.items() if state in states]

    def note(self, event: str) -> None:
        self.history.append((time.time(), event))
        if len(self.history) > _MOST_EVENTS + len(self.parts):
            del self.history[1]

    def info(self, progress: str, with_history: bool = False) -> pb.JobInfo:
        message = self.message if not self.is_unfinished else progress
        if self.status == "waiting":
            message = f"waiting for {listed(self.sites_that('asked'))} to approve{progress}"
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
        )
