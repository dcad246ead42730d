"""The one way out of a site. A reply is authorised, made noisy, encoded, masked and audited."""

import hashlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fedsp.client.policy import SiteSetup
from fedsp.client.run import Run
from fedsp.core.codecs import (
    FLOAT32,
    WHOLE_WORD,
    Channel,
    Grid,
    References,
    Rounding,
    Words,
    block_count,
    peaks,
)
from fedsp.core.errors import (
    DivergenceError,
    FedspError,
    InputError,
    OracleError,
    ProtocolError,
    ResourceError,
    UndefinedError,
    printable,
)
from fedsp.core.method import Finished, Swaps, Task, resume
from fedsp.core.site import NetworkGradients, Site
from fedsp.core.vectors import Vector, is_finite
from fedsp.job.plugins import is_plugin
from fedsp.problems.custom import guarded
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, Assembler, Message, encode, encode_lazily

if TYPE_CHECKING:
    from fedsp.client.masks import Masker


# A site's end of the codec of `bits`.


class RoundedReply:
    """A site's rounded reply to one task.

    Without masks it is one message. With them it is two, between which the grid is agreed.
    """

    def __init__(self, rounding: Rounding, channel: Channel, value: Any) -> None:
        self.rounding = rounding
        self._channel = channel
        self._value = value
        self._change = rounding.change(channel, channel.rounded(value))
        self._peaks = np.zeros(0)

    def plain(self) -> tuple[Words, Any]:
        """The words, and the numbers that they tell the server."""
        channel = self._channel
        words, change = self.rounding.pack(channel, self._change, self._value)
        told = self.rounding.moved(channel, change)
        return words, channel.joined(told, channel.spared(self._value))

    def first_half(self) -> Vector:
        """The blocks' peaks and the spared entries, whose sums the server needs first."""
        self._peaks = peaks(self._change)
        return np.concatenate([self._peaks, self._channel.spared(self._value)])

    def second_half(self, words: Vector, terms: int, share: float) -> Any:
        change = self._change
        grid = Grid(self.rounding.bits, terms)
        bounds = FLOAT32.decode(words, block_count(change.size))
        if not (np.isfinite(bounds) & (bounds >= share * self._peaks)).all():
            raise ProtocolError("sent bounds for a sum that do not hold this site's part")
        integers = grid.encode(change, bounds, self.rounding.random(self._channel), share)
        if self._channel.reference:
            decoded = grid.decode(integers, bounds, change.size, change.dtype)
            self.rounding.moved(self._channel, decoded / share)
        return integers


def rounding_for(run: Run, order: pb.Task, task: Task, vectors: int) -> Rounding | None:
    if not order.HasField("rounding"):
        return None
    bits = order.rounding.bits
    channels = task.channels(run.work.site.form, vectors)
    if channels is None or bits not in (run.terms.method.rounding_bits, WHOLE_WORD):
        raise ProtocolError("asked for other rounding than the job has")
    references = run.states.references or References()
    seed = (run.terms.seed, 1 + run.index)
    return Rounding(bits, channels, references, order.rounding.is_shared, seed)


# Performing a plug-in's task, whose mistakes must be named and whose reply must be paid for.


def perform(task: Task, site: Site, state: Any, vectors: list[Any]) -> tuple[Any, Vector]:
    what = f"the task {type(task).__name__}"
    try:
        returned = guarded(what, task.perform, site, state, *vectors)
    except OracleError as error:
        if not str(error).startswith(what):  # the oracle's own failure
            raise
        raise FedspError(str(error), private=error.private) from error.__cause__
    try:
        state, reply = returned if isinstance(returned, tuple) else ()
        return state, np.array(reply, task.reply_codec.dtype).ravel()
    except (TypeError, ValueError):
        raise FedspError(f"{what} must return the site's next state and an array") from None


def queries_in(reply: Vector, site: Site) -> int:
    """A long reply could hold this many values of Fᵢ, whatever its task declares."""
    return math.ceil(reply.size / site.own.size)


# A task during which a site swaps vectors with its neighbours. It never blocks.


_MOST_AHEAD = 8  # a neighbour needs this site's vector to go on, so it is never far ahead


class Peers(Protocol):
    """A site's links to its neighbours. They call the session back on its own thread."""

    def listen(self) -> str: ...
    def arrange(self, epoch: int, index: int, neighbours: Sequence[pb.Neighbour]) -> None: ...
    def connect(self) -> None: ...
    def send(self, neighbour: int, frames: Sequence[bytes]) -> None: ...
    def unseal(self, sealed: pb.Sealed) -> None:
        raise ProtocolError("passed on a sealed frame to a site that has links of its own")


class Conversation:
    """One epoch's traffic with the neighbours."""

    def __init__(self, epoch: int, start: pb.Start, size: int, chunk_bytes: int) -> None:
        self.epoch = epoch
        self.names = {neighbour.index: neighbour.name for neighbour in start.neighbours}
        self.task_id = self.messages = self.bytes = 0
        self._assemblers = {index: Assembler(chunk_bytes, 2 * size) for index in self.names}
        self._inboxes: dict[int, deque[Message]] = {index: deque() for index in self.names}
        self._swaps: Swaps[tuple[Any, Vector]] | None = None
        self._expected: Sequence[int] | None = None
        self._size = 0

    def begin(self, task_id: int, swaps: Swaps[tuple[Any, Vector]] | None) -> None:
        self.task_id = task_id
        self._swaps = swaps
        self._expected = None
        self.messages = self.bytes = 0

    def hear(self, neighbour: int, raw: bytes) -> None:
        message = self._assemblers[neighbour].feed(raw)
        if message is not None:
            if len(message.vectors) != 1 or len(self._inboxes[neighbour]) >= _MOST_AHEAD:
                raise ProtocolError("sent a swap out of turn")
            self._inboxes[neighbour].append(message)

    def advance(self, send: Callable[[list[int], Vector], int]) -> tuple[Any, Vector] | None:
        """Go on as far as the vectors at hand allow. At the end, return the state and the reply."""
        while self._swaps is not None and all(self._inboxes[k] for k in self._expected or ()):
            received = None if self._expected is None else [self._take(k) for k in self._expected]
            swap = resume(self._swaps, received)
            if isinstance(swap, Finished):
                self._swaps = None
                return swap.value
            if not self.names.keys() >= {*swap.to, *swap.expect}:
                raise ProtocolError("named a site that is no neighbour")
            if swap.to:
                if not is_finite(swap.vector):
                    raise DivergenceError("the iterates overflowed")
                self.bytes += send(list(swap.to), swap.vector) * len(swap.to)
                self.messages += len(swap.to)
            self._expected = swap.expect
            self._size = swap.vector.size
        return None

    def _take(self, neighbour: int) -> Vector:
        frame, (vector,) = self._inboxes[neighbour].popleft()
        if frame.id != self.task_id or vector.size != self._size or not is_finite(vector):
            raise FedspError(
                f"its neighbour {self.names[neighbour]} sent a vector that does not fit"
            )
        return vector


# The one way out of a site. A reply is authorised, made noisy, encoded, masked and audited.


Send = Callable[[Sequence[bytes]], None]

_FAILURE_KINDS = {
    ResourceError: pb.Failure.KIND_RESOURCE,
    InputError: pb.Failure.KIND_INPUT,
    DivergenceError: pb.Failure.KIND_DIVERGED,
    UndefinedError: pb.Failure.KIND_UNDEFINED,
    OracleError: pb.Failure.KIND_ORACLE,
    FedspError: pb.Failure.KIND_OTHER,
}


class _Stopwatch(threading.local):
    """The time spent on the latest task. Sites on one thread take turns, so theirs adds up."""

    _task = 0
    _spent = 0.0
    _began = 0.0

    def start(self, task: int) -> None:
        self._spent = self._spent if task == self._task else 0.0
        self._task = task
        self._began = time.monotonic()

    def stop(self) -> float:
        self._spent += time.monotonic() - self._began
        return self._spent


_STOPWATCH = _Stopwatch()


class Outbound:
    """What authorises, performs and sends a site's replies, for one connection."""

    def __init__(self, setup: SiteSetup, send: Send) -> None:
        self._setup = setup
        self._policy = setup.policy
        self._send = send
        self.chunk_bytes = CHUNK_BYTES
        self.masker: Masker | None = None
        self._mask: tuple[Masker, float, bytes] | None = None  # its coefficient and digest too
        self._charge: dict[str, Any] = {}  # of the task in hand, for the audit log
        self._rounding: Rounding | None = None  # of the task in hand
        self._unfinished: tuple[RoundedReply, Sequence[int]] | None = None  # and its masks' group

    def authorise(self, run: Run, message: Message) -> tuple[Task, list[Any]]:
        """The task and its vectors, once it is allowed and its queries are paid for."""
        _STOPWATCH.start(message.frame.id)
        task = run.permissions.task(message.frame.task)
        site = run.work.site
        self._unfinished = None
        self._rounding = rounding_for(run, message.frame.task, task, len(message.vectors))
        vectors = run.work.decoded(task, message.vectors, self._rounding)
        run.permissions.require(task, site, vectors)
        self._prepare_mask(run, message, task, site.weight, vectors if self._rounding else ())
        has_key = "curvature" in run.terms.method.__struct_fields__
        is_optional = has_key and task.discloses_curvature(vectors)
        self._spend(type(task).__name__, task.queries(site, vectors), is_optional)
        return task, vectors

    def answer(self, run: Run, request: pb.Frame, task: Task, vectors: list[Any]) -> None:
        site = run.work.site
        states = run.states
        self._bind_to_history(run, request.task)
        if run.guard is not None:  # even a count of calls could tell of a row
            calls = 1.0
            value = run.guard.answer(task, site, vectors)
        elif is_plugin(type(task)):
            states.current, value = perform(task, site, states.current, vectors)
            calls = site.calls
            self._spend_up_to(queries_in(value, site))
        else:
            states.current, value = task.perform(site, states.current, *vectors)
            calls = site.calls
        if (rounding := self._rounding) is None:
            self._reply(run, request, calls, value)
            return
        if rounding.reply is None or not rounding.rounds_reply:
            rounding.keep_reply(value)
            self._reply(run, request, calls, value)
        elif self._mask is None:
            words, told = RoundedReply(rounding, rounding.reply, value).plain()
            self._reply(run, request, calls, told, words)
        else:
            reply = RoundedReply(rounding, rounding.reply, value)
            self._unfinished = reply, request.task.mask.group
            self._reply(run, request, calls, reply.first_half())
            return
        _keep(run, rounding)

    def scaled_sum(self, run: Run, message: Message) -> None:
        """The second half of a rounded and masked reply. It is sent once."""
        if self._unfinished is None or self._mask is None:
            raise ProtocolError("sent ScaledSum out of place")
        (reply, group) = self._unfinished
        (masker, share, digest) = self._mask
        frame = message.frame
        self._unfinished = None
        self._charge = {"task": "ScaledSum", "queries": 0}
        terms = len(group) or run.terms.sites - run.terms.server_is_site
        words = reply.second_half(message.vectors[0], terms, share)
        masked = masker.mask(words, frame.id, group, digest + run.request_digest(message))
        self.say(pb.Frame(id=frame.id, reply=pb.Reply()), [masked], True)
        _keep(run, reply.rounding)

    def summarise(self, run: Run, message: Message) -> None:
        """The one task that comes before the site has an oracle and a weight."""
        frame, vectors = message
        self._prepare_mask(run, message, None, 1.0)
        # Without masks the scales come with the profile, so they are no query with them either.
        self._spend("Summarise", _queries_for(frame.task.summarise, vectors))
        self._reply(run, frame, 0, run.work.summarise(frame.task.summarise, vectors))

    def swap(self, talk: Conversation, peers: Peers, neighbours: list[int], vector: Vector) -> int:
        """Send a vector to neighbours, and return its bytes."""
        self._spend("Swap", 1)
        frame = pb.Frame(id=talk.task_id, swap=pb.Swap())
        frames = encode(frame, [vector], self.chunk_bytes)
        for neighbour in neighbours:
            self.audit(talk.names[neighbour], frame, [vector])
            peers.send(neighbour, frames)
        return sum(map(len, frames))

    def relay(self, sealed: pb.Sealed) -> None:
        """A frame of a swap, which `swap` has audited."""
        self._send(encode(pb.Frame(sealed=sealed)))

    def fail(self, error: FedspError, is_private: bool) -> None:
        kind = next(kind for cause, kind in _FAILURE_KINDS.items() if isinstance(error, cause))
        message = str(error) if self._setup.same_owner else error.public
        if is_private and not self._setup.same_owner:  # its words could tell of a row
            kind = pb.Failure.KIND_OTHER
            message = "cannot go on; with `privacy`, only its own log says why"
        self.say(pb.Frame(failure=pb.Failure(kind=kind, message=printable(message))))

    def say(self, frame: pb.Frame, vectors: Sequence[Vector] = (), masked: bool = False) -> None:
        self.audit("server", frame, vectors, masked)
        self._send(encode(frame, vectors, self.chunk_bytes))

    def audit(
        self, to: str, frame: pb.Frame, vectors: Sequence[Vector] = (), masked: bool = False
    ) -> None:
        if self._policy.audit is not None:
            charge = self._charge if frame.HasField("reply") else {}
            self._policy.audit.record(to, frame, vectors, masked, **charge)

    def _spend(self, task: str, queries: int, is_optional: bool = False) -> None:
        self._charge = {"task": task, "queries": queries}
        if self._policy.queries is not None:
            self._policy.queries.spend(queries, is_optional)

    def _spend_up_to(self, queries: int) -> None:
        """Raise the charge of the task in hand."""
        if (more := queries - self._charge["queries"]) > 0:
            self._spend(self._charge["task"], more)
            self._charge["queries"] = queries

    def _prepare_mask(
        self,
        run: Run,
        request: Message,
        task: Task | None,
        weight: float,
        decoded: Sequence[Vector] = (),
    ) -> None:
        self._mask = None
        if run.is_masked:
            if self.masker is None:
                raise ProtocolError("sent a task before the masking keys")
            share = run.permissions.coefficient(request.frame.task.mask, task, weight)
            self._mask = self.masker, share, run.request_digest(request, decoded)

    def _bind_to_history(self, run: Run, task: pb.Task) -> None:
        """A reply rests on the site's state too, so masks cancel only after the same requests."""
        if self._mask is None or not run.terms.method.has_site_state:
            return
        masker, share, digest = self._mask
        digest = hashlib.sha256(bytes.fromhex(run.states.history) + digest).digest()
        self._mask = masker, share, digest
        if len(task.mask.group) in (0, run.terms.sites - run.terms.server_is_site):
            run.states.history = digest.hex()

    def _reply(
        self, run: Run, request: pb.Frame, calls: float, value: Vector, words: Any = None
    ) -> None:
        """`words` stand for the value on the wire, if it is rounded."""
        if self._mask is not None:
            (masker, share, digest) = self._mask
            group = request.task.mask.group
            value = masker.mask(value if share == 1 else share * value, request.id, group, digest)
        answer = pb.Frame()  # setting fields is quicker than passing them
        answer.id = request.id
        answer.reply.calls = int(calls)
        if part := calls % 1:
            answer.reply.part_of_call = part
        if self._policy.queries is not None:
            answer.reply.queries = self._charge["queries"]
        if run.guard is None and run.work.place.is_noisy and not request.task.HasField("summarise"):
            answer.reply.seconds = _STOPWATCH.stop()
            if network := run.work.site.oracle.find(NetworkGradients):
                answer.reply.nondeterministic.extend(sorted(network.nondeterministic))
        self.audit("server", answer, [value], self._mask is not None)
        self._send(encode_lazily(answer, [value if words is None else words], self.chunk_bytes))


def _keep(run: Run, rounding: Rounding) -> None:
    if rounding.bits != WHOLE_WORD:
        run.states.references = rounding.references


def _queries_for(request: pb.Summarise, vectors: Sequence[Vector]) -> int:
    if request.gram:  # as for a Hessian
        return 1 + math.prod(request.schema.shape)
    return 0 if request.scales or request.isolating else max(1, len(vectors))
