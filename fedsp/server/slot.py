"""One site as the server sees it, and the rules for what it may send."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fedsp.errors import FedspError, ProtocolError, listed
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, require_chunk


class Link(Protocol):
    """A stream to one process. No method may block."""

    certified: str | None  # the name in its certificate
    host: str

    def send(self, frames: Sequence[bytes]) -> None: ...
    def close(self) -> None: ...
    def resume(self) -> None: ...


class Chunk(NamedTuple):
    frame: pb.Frame
    data: bytes | memoryview
    size: int  # on the wire


class LinkLostError(Exception):
    """A link broke. All parties go back to a state that all of them hold."""

    def __init__(self, message: str, between_peers: bool = False) -> None:
        super().__init__(message)
        self.between_peers = between_peers


class SitesMissing(FedspError):
    """Sites are lost to the run. `what` says in a few words what they did."""

    def __init__(self, slots: Sequence["SiteSlot"], message: str, what: str = "") -> None:
        super().__init__(message)
        self.slots, self.what = list(slots), what or f"cannot go on ({message})"

    @classmethod
    def late(cls, slots: Sequence["SiteSlot"], key: str, purpose: str) -> "SitesMissing":
        """`key` is the job's key that set the deadline, such as `timeouts.round`."""
        message = (
            f"timed out waiting for {listed([slot.name for slot in slots], 50)} {purpose}; bring"
            f" the site back or raise {key}, and run the same command to resume"
        )
        return cls(slots, message, f"missed {key}")


class SiteSlot:
    def __init__(self, index: int, name: str) -> None:
        self.index, self.name = index, name
        self.link: Link | None = None
        self.instance = ""
        self.process = ""
        self.known_tasks: frozenset[str] | None = None  # of a client that is not fedsp's own
        self.heard = 0.0  # when its last frame or pulse came
        self.left = 0.0  # when its last link broke
        self.rivals: dict[str, float] = {}  # when each other claimant first met this link
        self.profile: pb.Profile | None = None
        self.inbox: deque[Chunk] = deque()
        self.paused = False
        self.told = False  # it has acknowledged the end of the run
        self.asked = 0  # the id of the last message sent
        self.failed_at = 0  # the id of the last message that it answered with a failure
        self._answer, self._words, self._chunk = "", 0, 0

    def knows(self, task: str) -> bool:
        return self.known_tasks is None or task in self.known_tasks

    def attach(self, link: Link | None) -> None:
        self.link, self.profile, self.paused = link, None, False
        self.rivals.clear()
        self.expect(0, "", 0)

    def expect(self, message_id: int, answer: str, words: int) -> None:
        self.asked, self._answer, self._words, self._chunk = message_id, answer, words, 0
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
