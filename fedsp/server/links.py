"""One site as the server sees it: which link may speak for it, and what that may send."""

import enum
import json
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from fedsp.core.errors import FedspError, ProtocolError, listed, quoted
from fedsp.job.spec import Job
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, REVISION, VERSION, require_chunk

# One site as the server sees it, and the rules for what it may send.


class Link(Protocol):
    """A stream to one process. No method may block."""

    certified: str | None  # the name in its certificate
    host: str

    def send(self, frames: Sequence[bytes]) -> None: ...
    def close(self) -> None: ...
    def resume(self) -> None: ...


class Chunk(NamedTuple):
    """One piece of a site's reply."""

    frame: pb.Frame
    data: bytes | memoryview
    size: int  # on the wire


class LinkLostError(Exception):
    """A link broke. All parties go back to a state that all of them hold."""

    def __init__(self, message: str, between_peers: bool = False) -> None:
        super().__init__(message)
        self.between_peers = between_peers


BRING_BACK = "; bring the site back"  # the remedy where no better cause is known


class SitesMissing(FedspError):
    """Sites are lost to the run. `what` says in a few words what they did."""

    def __init__(self, slots: Sequence["SiteSlot"], message: str, what: str = "") -> None:
        super().__init__(message)
        self.slots = list(slots)
        self.what = what or f"cannot go on ({message})"

    @classmethod
    def late(cls, slots: Sequence["SiteSlot"], key: str, purpose: str) -> "SitesMissing":
        """The error for sites that have missed a deadline.

        `key` is the job's key that set the deadline, such as `timeouts.round`.
        """
        message = (
            f"timed out waiting for {listed([slot.name for slot in slots], 50)} {purpose}"
            f"{BRING_BACK} or raise {key}, and run the same command to resume"
        )
        return cls(slots, message, f"missed {key}")


class SiteSlot:
    """One site's place at the server, with its link and its pending reply."""

    def __init__(self, index: int, name: str) -> None:
        self.index = index
        self.name = name
        self.link: Link | None = None
        self.instance = ""
        self.process = ""
        self.known_tasks: frozenset[str] | None = None  # of a client that is not fedsp's own
        self.heard = 0.0  # when its last frame or heartbeat came
        self.left = 0.0  # when its last link broke
        self.breaks = 0  # of its links
        self.rivals: dict[str, float] = {}  # when each other claimant first met this link
        self.profile: pb.Profile | None = None
        self.inbox: deque[Chunk] = deque()
        self.paused = False
        self.told = False  # it has acknowledged the end of the run
        self.asked = 0  # the id of the last message sent
        self.failed_at = 0  # the id of the last message that it answered with a failure
        self._answer = ""
        self._words = 0
        self._chunk = 0

    def knows(self, task: str) -> bool:
        return self.known_tasks is None or task in self.known_tasks

    def attach(self, link: Link | None) -> None:
        self.link = link
        self.profile = None
        self.paused = False
        self.rivals.clear()
        self.expect(0, "", 0)

    def expect(self, message_id: int, answer: str, words: int) -> None:
        self.asked = message_id
        self._answer = answer
        self._words = words
        self._chunk = 0
        self.inbox.clear()

    def accepts(self, frame: pb.Frame, body: str | None, data: bytes | memoryview) -> bool:
        """Whether this is the next frame awaited, and not a late or repeated one."""
        if not 0 < frame.id <= self.asked:
            raise ProtocolError(f"sent {body or 'data'} that nobody asked for")
        if frame.id < self.asked or frame.chunk < self._chunk:
            return False
        if frame.chunk > self._chunk or body != (None if frame.chunk else self._answer):
            raise ProtocolError(f"sent {body or 'data'} out of order")
        if not frame.chunk and sum(frame.sizes[:]) != self._words:
            raise FedspError(
                f"{self.name} replied with the wrong size: {sum(frame.sizes)} numbers,"
                f" not {self._words}"
            )
        if frame.chunk * CHUNK_BYTES >= max(8 * self._words, 1):
            raise ProtocolError("sent more frames than its message has")
        require_chunk(data, frame.chunk, self._words, CHUNK_BYTES)
        self._chunk += 1
        return True


# Which link may speak for a site of the roster.


_ONE_CLIENT = "run one client for each site"
_SILENCE_SECONDS = 3.0  # a client that lives sends a heartbeat every second
_IN_FLIGHT_SECONDS = 2.0  # for which frames may still arrive from one that was killed
_MOST_RIVALS = 16


def claimed_slot(link: Link, first: pb.Frame, slots: Mapping[str, SiteSlot]) -> SiteSlot:
    """The slot that a link's first frame asks for, if it has a right to it."""
    join = first.join
    if not first.HasField("join"):
        raise ProtocolError("did not begin with Join")
    if join.version != VERSION:
        raise ProtocolError(
            f"speaks protocol version {join.version} and the server {VERSION}; upgrade the older"
        )
    if link.certified is not None and link.certified != join.name:
        raise ProtocolError(
            f"claims to be {quoted(join.name)} with the certificate of {quoted(link.certified)}"
        )
    if join.name not in slots:
        raise ProtocolError(
            f"is named {quoted(join.name)}, which is not on the job's roster of sites"
        )
    return slots[join.name]


class JobOffer:
    """All that the hub knows of a job."""

    def __init__(self, job: Job) -> None:
        self.roster = job.roster
        self.timeouts = job.timeouts
        self.terms = json.dumps(job.terms.describe())
        self._is_masked = job.terms.secure_aggregation
        self._is_on_tables = job.terms.problem.takes_test

    def known_tasks(self, join: pb.Join) -> frozenset[str] | None:
        """The tasks that a client performs, or None for fedsp's own. Raise if it cannot join."""
        if join.revision == REVISION:
            return None
        if join.revision > REVISION:
            raise ProtocolError("runs a newer fedsp than the server; upgrade fedsp at the server")
        tasks = frozenset(["Evaluate", *join.tasks])
        if join.revision or (self._is_on_tables and "Summarise" not in tasks):
            raise ProtocolError(f"runs an older fedsp; upgrade fedsp at {join.name}")
        if self._is_masked and "Mask" not in tasks:
            raise ProtocolError(
                f"cannot mask its replies; upgrade the client at {join.name}, or give the job"
                " `secure_aggregation: false`"
            )
        return tasks


def left_out(slot: SiteSlot) -> str:
    return (
        f"{slot.name} was lost, and the run went on without it; to take it back, start"
        " all clients and run the server's command again"
    )


class Ruling(enum.Enum):
    """The decision on a claim to a slot that another link holds."""

    TAKE_OVER = enum.auto()
    ASK_AGAIN = enum.auto()
    REFUSE = enum.auto()


def judge(slot: SiteSlot, join: pb.Join, now: float) -> Ruling:
    """Rule on a claim to a slot.

    A holder that shows life keeps its slot. Only its own --state may take it sooner than gRPC
    finds the link dead.
    """
    assert slot.link is not None
    silent = now - slot.heard > _SILENCE_SECONDS and not slot.paused
    if _shares_state(slot, join) and (silent or slot.process in ("", join.process)):
        return Ruling.TAKE_OVER  # a holder that names no process sends no heartbeats either
    if not slot.link.host:
        return Ruling.REFUSE
    if len(slot.rivals) > _MOST_RIVALS:
        slot.rivals.clear()
    first_asked = slot.rivals.setdefault(join.process or join.instance, now)
    return Ruling.REFUSE if slot.heard > first_asked + _IN_FLIGHT_SECONDS else Ruling.ASK_AGAIN


def _shares_state(slot: SiteSlot, join: pb.Join) -> bool:
    return bool(join.instance) and join.instance == slot.instance


# What the claimant and the holder are told, if the holder stays and if it goes


def taken(slot: SiteSlot, join: pb.Join) -> str:
    assert slot.link is not None
    start = f"the name {quoted(slot.name)} is taken by"
    if not slot.link.host:
        return f"{start} the server's own site"
    start += f" a client that is connected from {slot.link.host}"
    if _shares_state(slot, join):
        return f"{start} with a copy of the same --state, as on a cloned machine; {_ONE_CLIENT}"
    return f"{start}; {_ONE_CLIENT}"


def contested(slot: SiteSlot, join: pb.Join, claimant: Link) -> str:
    copy = " with a copy of this --state" if _shares_state(slot, join) else ""
    return (
        f"a second client at {claimant.host} claims to be {slot.name}{copy}, and is refused while"
        f" this one runs; {_ONE_CLIENT}"
    )


def took_over(holder: Link) -> str:
    return (
        f"this client took over from a silent one at {holder.host} with the same --state. If that"
        f" one still runs, as on a cloned machine, it is refused; {_ONE_CLIENT}"
    )


def replaced(slot: SiteSlot, claimant: Link) -> str:
    return (
        f"a client at {claimant.host} has taken over as {slot.name} with a copy of the same"
        f" --state, as on a cloned machine; {_ONE_CLIENT}"
    )
