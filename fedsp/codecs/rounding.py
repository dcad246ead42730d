"""The codec of `bits`. Both ends of an exchange make a `Rounding`, and so stay in step.

What changes little between rounds travels as its difference from a *reference*: the last value that
both ends decoded. The next difference includes this one's rounding error, which is error feedback,
and the error shrinks as the method converges. Anything else is rounded at random, without bias.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fedsp.codecs.fixed_point import INTEGER, Words
from fedsp.codecs.floats import FLOAT32, Codec, codec_of
from fedsp.codecs.grid import WHOLE_WORD, Grid, block_count, peaks
from fedsp.errors import ProtocolError
from fedsp.records import State, stored
from fedsp.vectors import Vector, Vector32


class Channel(NamedTuple):
    """How one vector of a task may be rounded."""

    reference: str = ""  # the name of the reference, if it has one. Its first value is sent whole.
    start: int = 0  # only the entries from here
    stop: int | None = None  # to here are rounded, which spares flags, losses and counters
    is_kept: bool = True  # whether it becomes the reference
    is_logarithmic: bool = False  # for positive numbers of all sizes
    unit: int | None = None  # the task's vector by which it is divided, entry by entry

    def rounded(self, v: Any) -> Any:
        return v[self.start : self.stop]

    def spared(self, v: Any) -> Any:
        return np.concatenate([v[: self.start], v[v.size if self.stop is None else self.stop :]])

    def count(self, size: int) -> int:
        """Of the rounded entries."""
        return len(range(size)[self.start : self.stop])

    def joined(self, rounded: Any, spared: Any) -> Any:
        parts = spared[: self.start], rounded, spared[self.start :]
        return np.concatenate(parts, dtype=rounded.dtype) if spared.size else rounded


POINT = Channel("point")


class Channels(NamedTuple):
    """Of a task's vectors and of its reply. None stands for one that is never rounded."""

    vectors: Sequence[Channel | None]
    reply: Channel | None


@stored
class References(State, frozen=True):
    """At the server, a reply's reference is the weighted sum of the sites'."""

    names: tuple[str, ...] = ()
    vectors: tuple[Vector, ...] = ()
    exchanges: int = 0  # which seeds the next rounding


class Packing:
    """A rounded vector's words: its blocks' bounds, its spared entries, and its integers."""

    def __init__(self, bits: int, channel: Channel, size: int, codec: Codec) -> None:
        self.grid, self.count, self._codec = Grid(bits), channel.count(size), codec
        self._blocks, self._spared = block_count(self.count), size - self.count
        self.head_size = self._blocks + self._spared
        self.head_words = FLOAT32.words(self._blocks) + codec.words(self._spared)
        self.words = self.head_words + self.grid.words(self.count)

    def pack(self, bounds: Vector32, spared: Any, integers: Words) -> Words:
        head = b"".join([*FLOAT32.encode(bounds), *self._codec.encode(spared)])
        return np.concatenate([np.frombuffer(head, INTEGER), integers])

    def head(self, words: Any) -> tuple[Vector32, Any]:
        """The bounds and the spared entries."""
        cut = FLOAT32.words(self._blocks)
        spared = self._codec.decode(words[cut : self.head_words], self._spared)
        return FLOAT32.decode(words[:cut], self._blocks), spared


def split_peaks(first: Vector, count: int) -> list[Vector]:
    """A masked reply's first part: the peaks of so many rounded entries, and the spared ones."""
    return np.split(first, [block_count(count)])


class Rounding:
    """For one exchange. Only one that goes to all sites (`is_shared`) may move the references."""

    def __init__(
        self,
        bits: int,
        channels: Channels,
        references: References,
        is_shared: bool,
        seed: Sequence[int],
    ) -> None:
        if bits == WHOLE_WORD:  # which loses nothing, and only shortens a masked reply
            channels, is_shared = Channels((), channels.reply), False
        self.bits, self.is_shared, self._channels = bits, is_shared, channels
        self._known = dict(zip(references.names, references.vectors, strict=True))
        self._exchanges, self._seed = references.exchanges, seed
        self.reply = channels.reply
        if self.reply is not None and not is_shared:  # the server knows only the sum over all
            self.reply = self.reply._replace(reference="")
        self.rounds_reply = self.reply is not None and not self._is_first(self.reply)

    @property
    def references(self) -> References:
        """As the exchange leaves them."""
        names, vectors = tuple(self._known), tuple(self._known.values())
        exchanges = self._exchanges + (self.reply is not None)  # so scoring changes no draw
        return References(names=names, vectors=vectors, exchanges=exchanges)

    def encode_vectors(self, vectors: Sequence[Any]) -> list[Any]:
        sent, decoded = list(vectors), list(vectors)
        for k, channel in self._in_order():
            v = _transformed(channel, channel.rounded(vectors[k]), decoded)
            if self._is_first(channel):
                self._keep(channel, v)
                continue
            change = self.change(channel, v)
            sent[k], rounded = self.pack(channel, change, vectors[k], k)
            decoded[k] = _restored(channel, self.moved(channel, rounded), decoded)
        return sent

    def decode_vectors(
        self, words: list[Vector], sizes: list[int], codecs: list[Codec]
    ) -> list[Any]:
        decoded: dict[int, Any] = {}
        for k, channel in self._in_order():
            if self._is_first(channel):
                decoded[k] = codecs[k].decode(words[k], sizes[k])
                self._keep(channel, _transformed(channel, channel.rounded(decoded[k]), decoded))
                continue
            packing = Packing(self.bits, channel, sizes[k], codecs[k])
            if words[k].size != packing.words:
                raise ProtocolError(f"sent {words[k].size} words in place of {packing.words}")
            bounds, spared = packing.head(words[k])
            integers = words[k][packing.head_words :].view(INTEGER)
            change = packing.grid.decode(integers, bounds, packing.count, codecs[k].dtype)
            v = _restored(channel, self.moved(channel, change), decoded)
            decoded[k] = channel.joined(v, spared)
        each = enumerate(zip(words, sizes, codecs, strict=True))
        return [decoded[k] if k in decoded else c.decode(w, size) for k, (w, size, c) in each]

    def keep_reply(self, value: Any) -> None:
        """For one that travelled whole."""
        if self.reply is not None:
            self._keep(self.reply, self.reply.rounded(value))

    def change(self, channel: Channel, v: Any) -> Any:
        return v - self._known[channel.reference] if channel.reference else v

    def moved(self, channel: Channel, change: Any) -> Any:
        """The value that a decoded change stands for."""
        v = self._known[channel.reference] + change if channel.reference else change
        self._keep(channel, v)
        return v

    def pack(self, channel: Channel, change: Any, whole: Any, place: int = 0) -> tuple[Words, Any]:
        """The words, and the change as the other end will decode it."""
        packing = Packing(self.bits, channel, whole.size, codec_of(whole))
        bounds = packing.grid.bounds(peaks(change))
        integers = packing.grid.encode(change, bounds, self.random(channel, place))
        decoded = packing.grid.decode(integers, bounds, change.size, whole.dtype)
        return packing.pack(bounds, channel.spared(whole), integers), decoded

    def random(self, channel: Channel, place: int = 0) -> "np.random.Generator | None":
        """Error feedback needs the least error, and a word per number has none to speak of."""
        if channel.reference or self.bits == WHOLE_WORD:
            return None
        return np.random.default_rng([*self._seed, self._exchanges, 1 + place])

    def _in_order(self) -> list[tuple[int, Channel]]:
        rounded = [(k, c) for k, c in enumerate(self._channels.vectors) if c is not None]
        return sorted(rounded, key=lambda each: each[1].unit is not None)

    def _is_first(self, channel: Channel) -> bool:
        return bool(channel.reference) and channel.reference not in self._known

    def _keep(self, channel: Channel, v: Any) -> None:
        if channel.reference and channel.is_kept and self.is_shared:
            self._known[channel.reference] = v.copy()  # its owner may write to it


def _transformed(channel: Channel, v: Any, decoded: Any) -> Any:
    v = v if channel.unit is None else v / decoded[channel.unit]
    return np.log(v) if channel.is_logarithmic else v


def _restored(channel: Channel, v: Any, decoded: Any) -> Any:
    v = np.exp(v) if channel.is_logarithmic else v
    return v if channel.unit is None else v * decoded[channel.unit]
