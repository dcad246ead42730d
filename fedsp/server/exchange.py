"""One exchange with the sites. Replies are added in roster order, whatever order they come in."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fedsp.core.codecs import (
    FLOAT64,
    INTEGER,
    LEAST_UNIT,
    WHOLE_WORD,
    Codec,
    Grid,
    Packing,
    References,
    Rounding,
    Words,
    split_peaks,
)
from fedsp.core.errors import DivergenceError, FedspError, ProtocolError, UndefinedError, printable
from fedsp.core.form import Form
from fedsp.core.method import Event, Poll, Request, Task
from fedsp.core.vectors import EPSILON, Vector, Vector32, is_finite
from fedsp.job.spec import Job
from fedsp.server.history import Progress
from fedsp.server.hub import Hub
from fedsp.server.links import Chunk, SiteSlot
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, encode, encode_lazily, size_of, task_fields

# Adding rounded replies as they stream in. Masked ones first agree on a grid.


class WordStreams:
    """The replies of several sites, read in step and in pieces of any length."""

    def __init__(self, chunks: Iterator[tuple[int, list[Chunk]]]) -> None:
        self._chunks = chunks
        self._unread = self._next()

    def take(self, count: int) -> list[Words]:
        pieces = []
        while count > self._unread[0].size:
            pieces.append(self._unread)
            count = count - self._unread[0].size
            self._unread = self._next()
        last = [words[:count] for words in self._unread]
        self._unread = [words[count:] for words in self._unread]
        return list(map(np.concatenate, zip(*pieces, last, strict=True))) if pieces else last

    def _next(self) -> list[Words]:
        return [np.frombuffer(part.data, INTEGER) for part in next(self._chunks)[1]]


def add_plain(
    streams: WordStreams, shares: Sequence[float], packing: Packing, change: Any, spared: Any
) -> None:
    """Add replies that are not masked.

    Each reply has bounds of its own.
    """
    heads = list(map(packing.head, streams.take(packing.head_words)))
    for share, (bounds, own) in zip(shares, heads, strict=True):
        if not (is_finite(bounds.astype(float)) and is_finite(own)):
            raise ProtocolError("replied with NaN or infinity")
        spared += share * own
    for piece in packing.grid.pieces(change.size):
        replies = zip(shares, heads, streams.take(piece.word_count), strict=True)
        values = (s * packing.grid.values(words, head[0], piece) for s, head, words in replies)
        change[piece.numbers] += sum(values)


def add_masked(streams: WordStreams, grid: Grid, bounds: Vector32, change: Any) -> None:
    """The words wrap around, and so their masks cancel."""
    for piece in grid.pieces(change.size):
        first, second, *others = streams.take(piece.word_count)
        total = first + second
        for words in others:
            total += words
        change[piece.numbers] += grid.values(total, bounds, piece)


# One exchange with the sites. Replies are added in roster order, whatever order they come in.


_CHUNK_WORDS = CHUNK_BYTES // 8
_SHORT = 1 << 14  # numbers in a reply; beyond this, a second pass over each would show
_LONG = 1 << 15  # numbers, from which a masked sum saves more in words than a second trip costs
_MOST_NAMED = 20  # of the operations that sites say are not deterministic

OnProgress = Callable[[Any, int], None]


class Exchange:
    """The server's way of asking the sites and adding their replies."""

    def __init__(self, hub: Hub, job: Job) -> None:
        self.hub = hub
        self.terms = job.terms
        self.seconds = job.timeouts.round
        self.weights: list[float] = []
        self.progress = Progress()  # where traffic is counted
        self.form = Form()
        self.position = 0
        self._deadline = 0.0
        self.has_rounded = False  # in the last exchange
        self.site_seconds = 0.0  # in the last exchange, of the slowest site that told its time

    def ask_each(
        self,
        answer: str,
        bodies: Mapping[SiteSlot, dict[str, Any]],
        vectors: Callable[[SiteSlot], Sequence[Vector]] = lambda slot: (),
    ) -> list[Any]:
        """An exchange that is no round. Return each site's answer."""
        message_id = self.hub.next_id()
        messages = [
            (s, encode(pb.Frame(id=message_id, **body), vectors(s)), 0)
            for s, body in bodies.items()
        ]
        self.hub.post(message_id, answer, messages)
        parts = self.hub.gather(list(bodies), time.monotonic() + self.seconds)
        return [getattr(part.frame, answer) for part in parts]

    def carry(self, event: Event, bits: int | None = None) -> Any:
        """Send a request, and return its answer.

        With `bits`, a task that allows it is rounded.
        """
        self.has_rounded = False
        self.site_seconds = 0.0
        if isinstance(event, Poll):
            return self._poll(event)
        assert isinstance(event, Request)
        rounding = self._rounding(event, bits)
        total = self._add_up(event, rounding)
        if rounding is not None and bits:
            self.progress.references = rounding.references
            self.has_rounded = True
        return total

    def _rounding(self, request: Request, bits: int | None) -> Rounding | None:
        if not bits and self.terms.secure_aggregation and request.reply_size >= _LONG:
            is_known = all(slot.knows("ScaledSum") for slot in self.hub.slots)
            bits = WHOLE_WORD if is_known and request.task.reply_codec is FLOAT64 else None
        if not bits or not (channels := request.task.channels(self.form, len(request.vectors))):
            return None
        is_shared = request.sample is None or request.task.summed == "plainly"
        references = self.progress.references or References()
        return Rounding(bits, channels, references, is_shared, (self.terms.seed, 0))

    def _add_up(self, request: Request, rounding: Rounding | None) -> Vector:
        sample = request.sample
        size = request.reply_size
        codec = request.task.reply_codec
        slots = self.hub.slots if sample is None else [self.hub.slots[site] for site in sample]
        shares = self.weights if sample is None else list(sample.values())
        _require_known(request.task, slots)
        task = task_fields(request.task)
        plain = len(slots)
        if self.terms.secure_aggregation:
            plain = int(self._is_own(slots[0]))
            task["mask"] = {}
            if sample is not None:
                task["mask"] = {"group": list(sample)[plain:], "coefficients": shares[plain:]}
        if rounding is None:
            self._send(
                task, request.vectors, slots, plain, codec.words(size), codec.masked_words(size)
            )
            return self._sum(slots, shares[:plain], size, codec, request.on_progress)
        task["rounding"] = {"bits": rounding.bits, "is_shared": rounding.is_shared}
        vectors = rounding.encode_vectors(request.vectors)
        if rounding.reply is None or not rounding.rounds_reply:
            self._send(task, vectors, slots, plain, codec.words(size), codec.masked_words(size))
            total = self._sum(slots, shares[:plain], size, codec)
            rounding.keep_reply(total)
            return total
        channel = rounding.reply
        packing = Packing(rounding.bits, channel, size, codec)
        self._send(
            task, vectors, slots, plain, packing.words, FLOAT64.masked_words(packing.head_size)
        )
        change = np.zeros(packing.count, codec.dtype)
        spared = np.zeros(size - packing.count)
        if plain:
            streams = WordStreams(self._chunks(slots[:plain], packing.words))
            add_plain(streams, shares[:plain], packing, change, spared)
        if masked := slots[plain:]:
            peaks, own = split_peaks(self._sum(masked, [], packing.head_size, FLOAT64), change.size)
            spared += own
            self._add_scaled(masked, Grid(rounding.bits, len(masked)), peaks, change)
        if not is_finite(change):
            raise DivergenceError("the sum of the replies overflowed")
        return channel.joined(rounding.moved(channel, change), spared)

    def _add_scaled(self, slots: list[SiteSlot], grid: Grid, peaks: Vector, change: Any) -> None:
        """The second half of a masked exchange. Each site's peaks were cut off at the last unit."""
        bounds = grid.bounds(peaks * (1 + 1e-12) + len(slots) * LEAST_UNIT)
        words = grid.words(change.size)
        self._send({"scaled_sum": {}}, [bounds], slots, 0, 0, words)
        add_masked(WordStreams(self._chunks(slots, words)), grid, bounds, change)

    def _send(
        self,
        task: dict[str, Any],
        vectors: Sequence[Any],
        slots: list[SiteSlot],
        plain: int,
        plain_words: int,
        masked_words: int,
    ) -> None:
        """The first `plain` sites reply with no mask."""
        message_id = self.hub.next_id()
        frames = self._frames(message_id, task, vectors)
        words = [plain_words] * plain + [masked_words] * (len(slots) - plain)
        self._post(message_id, list(zip(slots, [frames] * len(slots), words, strict=True)))

    def _sum(
        self,
        slots: list[SiteSlot],
        shares: list[float],
        size: int,
        codec: Codec,
        on_progress: OnProgress | None = None,
    ) -> Vector:
        """The sites without a share have applied their own, and a mask."""
        plain = slots[: len(shares)]
        if not (masked := slots[len(shares) :]):
            return self._plain_sum(plain, shares, size, codec, on_progress)
        total = self._plain_sum(plain, shares, size, codec, None)
        for start, parts in self._chunks(masked, codec.masked_words(size)):
            codec.add_masked(total, start, [part.data for part in parts])
            if on_progress is not None:
                on_progress(total, (start + _CHUNK_WORDS) // codec.exact_sum.words)
        return total

    def _poll(self, poll: Poll) -> list[Vector]:
        slots = self.hub.slots
        message_id = self.hub.next_id()
        encoded: dict[tuple[Task, int], Sequence[bytes]] = {}
        messages = []
        for slot, size in zip(slots, poll.reply_sizes, strict=True):
            task = poll.tasks if isinstance(poll.tasks, Task) else poll.tasks[slot.index]
            vectors = poll.vectors if isinstance(poll.vectors, tuple) else poll.vectors[slot.index]
            _require_known(task, [slot])
            if (task, id(vectors)) not in encoded:
                encoded[task, id(vectors)] = self._frames(message_id, task_fields(task), vectors)
            messages.append((slot, encoded[task, id(vectors)], size))
        self._post(message_id, messages)
        replies = [np.empty(size) for size in poll.reply_sizes]
        for start in range(0, max(1, *poll.reply_sizes), _CHUNK_WORDS):
            due = [slot for slot in slots if start < max(1, replies[slot.index].size)]
            for slot, part in zip(due, self._gather(due), strict=True):
                replies[slot.index][start : start + _CHUNK_WORDS] = _finite(slot, part)
        return replies

    def _plain_sum(
        self,
        slots: list[SiteSlot],
        shares: list[float],
        size: int,
        codec: Codec,
        on_progress: OnProgress | None,
    ) -> Vector:
        if not slots:
            return np.zeros(size, codec.dtype)
        total = np.empty(size, codec.dtype)
        for start, parts in self._chunks(slots, codec.words(size)):
            if not is_finite(codec.add(total, start, [part.data for part in parts], shares)):
                for slot, part in zip(slots, parts, strict=True):
                    _finite(slot, part, codec)
                raise DivergenceError("the sum of the replies overflowed")
            is_judged = self.terms.method.estimates_error and size <= _SHORT
            if codec is FLOAT64 and (is_judged or self.progress.initial is None):
                _drop_rounding(total[start:], [np.frombuffer(part.data) for part in parts], shares)
            if on_progress is not None:
                on_progress(total, (start + _CHUNK_WORDS) * codec.per_word)
        return total

    def _is_own(self, slot: SiteSlot) -> bool:
        return self.terms.server_is_site and not slot.index

    def _frames(
        self, message_id: int, task: dict[str, Any], vectors: Sequence[Vector]
    ) -> Sequence[bytes]:
        return encode_lazily(
            pb.Frame(id=message_id, task=pb.Task(position=self.position, **task)), vectors
        )

    def _post(self, message_id: int, messages: list[tuple[SiteSlot, Sequence[bytes], int]]) -> None:
        self.hub.post(message_id, "reply", messages)
        for slot, frames, _ in messages:
            if not self._is_own(slot):
                self.progress.messages += 2
                self.progress.bytes_down += size_of(frames)
        self._deadline = time.monotonic() + self.seconds

    def _chunks(self, slots: list[SiteSlot], words: int) -> Iterator[tuple[int, list[Chunk]]]:
        for start in range(0, max(words, 1), _CHUNK_WORDS):
            yield start, self._gather(slots)

    def _gather(self, slots: list[SiteSlot]) -> list[Chunk]:
        parts = self.hub.gather(slots, self._deadline)
        progress = self.progress
        charged = 0
        for slot, part in zip(slots, parts, strict=True):
            reply = part.frame.reply
            charged = max(charged, reply.queries)
            progress.oracle_calls += reply.calls
            if 0 < reply.part_of_call < 1:
                whole, progress.part_of_call = divmod(progress.part_of_call + reply.part_of_call, 1)
                progress.oracle_calls += int(whole)
            self.site_seconds = max(self.site_seconds, reply.seconds)
            if reply.nondeterministic:
                self._note_nondeterministic(reply.nondeterministic)
            progress.messages += reply.peer_messages
            progress.bytes_peers += reply.peer_bytes
            progress.bytes_up += 0 if self._is_own(slot) else part.size
        progress.queries += charged
        if progress.calls_by_site is not None and len(slots) == len(self.hub.slots):
            calls = [min(part.frame.reply.calls, 2**40) for part in parts]
            progress.calls_by_site = progress.calls_by_site + calls
        return parts

    def _note_nondeterministic(self, names: Sequence[str]) -> None:
        known = {*self.progress.nondeterministic, *(printable(name, 100) for name in names)}
        self.progress.nondeterministic = tuple(sorted(known)[:_MOST_NAMED])


def _require_known(task: Task, slots: list[SiteSlot]) -> None:
    name = type(task).__name__
    for slot in slots:
        if not slot.knows(name):
            raise FedspError(
                f"the job needs the task {name}, which the client at {slot.name} does not list;"
                " upgrade that client, or choose another method"
            )


def _finite(slot: SiteSlot, part: Chunk, codec: Codec = FLOAT64) -> Vector:
    values = np.frombuffer(part.data, codec.dtype)
    if not is_finite(values):
        raise UndefinedError(f"{slot.name} replied with NaN or infinity")
    return values


def _drop_rounding(total: Vector, terms: list[Vector], shares: list[float]) -> None:
    """Set to 0 what is only the rounding of a sum.

    Where the terms cancel, what is left must not pass for a small force in some small unit.
    """
    window = total[: terms[0].size]
    sizes = sum(share * np.abs(term) for share, term in zip(shares, terms, strict=True))
    window[np.abs(window) <= 8 * EPSILON * sizes] = 0.0
