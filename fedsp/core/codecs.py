"""How numbers travel and are added: as floats, as exact integers under masks, or rounded."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedsp.core.errors import DivergenceError, ProtocolError
from fedsp.core.records import State, stored
from fedsp.core.vectors import Matrix, Vector, Vector32

# Exact sums of numbers written as integers in two's complement, in little-endian 64-bit words.


Words = NDArray[np.int64]

INTEGER = np.dtype("<i8")
WORDS_AT_ONCE = 4096 * 3  # words at a time, which keeps the work in cache
LEAST_UNIT = 2.0**-96  # of a sum of float64

_LIMB_UNITS = LEAST_UNIT * 2.0 ** (32 * np.arange(6))


class OneWordSum:
    """Exact sums for float32: one word per number, in units of 2⁻³⁶."""

    words = 1

    def __init__(self, first: Words) -> None:
        self._total = first.copy()

    @staticmethod
    def integers(v: Vector | Vector32, terms: int) -> Words:
        """The integers of one of so many terms, whose sum then cannot wrap around."""
        _require_below(v, 2.0**26 / terms)
        return np.rint(v * 2.0**36).astype(INTEGER)

    def add(self, words: Words, sign: np.ufunc = np.add) -> None:
        sign(self._total, words, self._total)

    def total(self) -> Words:
        return self._total

    def floats(self) -> Vector:
        return self._total.astype(np.float64) * 2.0**-36


class PackedSum(OneWordSum):
    """Exact sums for words that already hold integers."""

    @staticmethod
    def integers(v: Any, terms: int) -> Words:
        return v


class ThreeWordSum:
    """Exact sums for float64: three words per number, lowest first, in units of 2⁻⁹⁶.

    Words are added modulo 2⁶⁴. The sums of their upper halves then tell what must be carried.
    """

    words = 3

    def __init__(self, first: Words) -> None:
        self._wrapped = first.copy()
        self._upper = _upper_halves(first)

    @staticmethod
    def integers(v: Vector | Vector32, terms: int) -> Words:
        _require_below(v, 2.0**84)  # 2,000 of them cannot wrap around
        fractions, exponents = np.frexp(np.trunc(v * 2.0**96))
        mantissas = (fractions * 2.0**53).astype(INTEGER)
        shifts = exponents.astype(INTEGER) - 53
        words = np.empty((v.size, 3), INTEGER)
        for word in words.T:  # NumPy defines shifts past 63 bits: they leave only the sign
            left = np.maximum(shifts, 0)
            word[:] = (mantissas << left) >> (left - shifts)
            shifts -= 64
        return words.reshape(-1)

    def add(self, words: Words, sign: np.ufunc = np.add) -> None:
        sign(self._wrapped, words, self._wrapped)
        sign(self._upper, _upper_halves(words), self._upper)

    def total(self) -> Words:
        """Modulo 2¹⁹². Nothing may be added after this."""
        words = self._wrapped
        upper = self._upper
        for k in (0, 1):
            lower = words[k::3] - (upper[k::3] << 32)
            words[k + 1 :: 3] += (upper[k::3] + (lower >> 32)) >> 32
        return words

    def floats(self) -> Vector:
        words = self.total().reshape(-1, 3).T.copy()
        sign = words[2] >> 63
        carry = -sign
        magnitude = np.zeros(sign.size)
        for word, (low, high) in zip(words, _LIMB_UNITS.reshape(3, 2), strict=True):
            word ^= sign  # with the carry, this negates the negative numbers
            word += carry
            carry &= word == 0
            magnitude += (word & 0xFFFFFFFF) * low
            magnitude += _upper_halves(word) * high
        return magnitude * (sign | 1)


def _upper_halves(words: Words) -> Words:
    return (words.view("<u8") >> np.uint64(32)).view(INTEGER)


def _require_below(v: Vector | Vector32, largest: float) -> None:
    if not np.abs(v).max(initial=0) < largest:
        raise DivergenceError(f"a value is past {largest:.1e}, the range of masked sums")


# The codecs of plain floating-point numbers. A codec encodes, adds and decodes.


Buffer = bytes | memoryview


class Codec(NamedTuple):
    """A vector travels as whole words of 8 bytes. Zeros fill the last one."""

    dtype: np.dtype[Any]
    exact_sum: type[OneWordSum] | type[ThreeWordSum]  # what it becomes under masks
    cipher: Literal["chacha20", "aes"]  # of its masks

    @property
    def per_word(self) -> int:
        return 8 // self.dtype.itemsize

    def words(self, size: int) -> int:
        return -(-size // self.per_word)

    def masked_words(self, size: int) -> int:
        return self.exact_sum.words * size

    def encode(self, v: Any) -> list[Buffer]:
        data = np.ascontiguousarray(v, self.dtype).data.cast("B")
        return [data, bytes(len(data) % 8)]

    def decode(self, words: Vector, size: int) -> Any:
        if words.size != self.words(size):
            raise ProtocolError(f"sent {words.size} words for a vector of {size} numbers")
        return words.view(self.dtype)[:size]

    def add(self, total: Any, start: int, chunks: Sequence[Buffer], shares: list[float]) -> Any:
        """Write the weighted sum of chunks that begin at word `start`. Return that part."""
        window = total[self.per_word * start :][: len(chunks[0]) // self.dtype.itemsize]
        first, *others = (np.frombuffer(chunk, self.dtype, window.size) for chunk in chunks)
        are_equal = min(shares) == max(shares)
        np.multiply(first, 1.0 if are_equal else shares[0], out=window)
        for share, value in zip(shares[1:], others, strict=True):
            window += value if are_equal else share * value
        if are_equal and shares[0] != 1:
            window *= shares[0]
        return window

    def add_masked(self, total: Any, start: int, chunks: Sequence[Buffer]) -> None:
        """Add to `total` the exact sum of masked chunks, in which the masks cancel."""
        first, *others = (np.frombuffer(chunk, INTEGER) for chunk in chunks)
        for at in range(0, first.size, WORDS_AT_ONCE):
            exact = self.exact_sum(first[at : at + WORDS_AT_ONCE])
            for words in others:
                exact.add(words[at : at + WORDS_AT_ONCE])
            values = exact.floats()
            total[(start + at) // self.exact_sum.words :][: values.size] += values


FLOAT64 = Codec(np.dtype("<f8"), ThreeWordSum, "chacha20")
FLOAT32 = Codec(np.dtype("<f4"), OneWordSum, "aes")
PACKED = Codec(INTEGER, PackedSum, "aes")


def codec_of(v: Any) -> Codec:
    return FLOAT32 if v.dtype == np.float32 else PACKED if v.dtype == INTEGER else FLOAT64


# Numbers as small integers: each block of 256 is rounded to a grid that spans its bound.
#
# A word holds several integers as its digits, in a base that leaves room for their sum. Adding
# words
# thus adds the integers, and a mask on the word hides them all.


BLOCK = 256
WHOLE_WORD = 64
_PIECE = 1 << 15  # about so many numbers at a time, which keeps the work in cache
_LARGEST = 2.0**126


class Piece(NamedTuple):
    """A stretch of a vector's blocks, which is rounded at once."""

    numbers: slice
    blocks: slice
    words: slice

    @property
    def word_count(self) -> int:
        return self.words.stop - self.words.start


def block_count(size: int) -> int:
    return -(-size // BLOCK)


def peaks(v: Vector | Vector32) -> Vector:
    """The largest size of an entry in each block."""
    starts = np.arange(0, v.size, BLOCK)
    return np.maximum(np.maximum.reduceat(v, starts), -np.minimum.reduceat(v, starts)).astype(float)


class Grid:
    """How blocks of numbers are rounded to small integers.

    For one of so many terms of a sum. The bounds are then those of the sum.
    """

    def __init__(self, bits: int, terms: int = 1) -> None:
        slack = terms if terms > 1 else 0  # each term's rounding may add 1 to the sum
        self.per_word = 64 // min(bits + slack.bit_length(), 64)
        self._width = 64 // self.per_word
        self._levels = 2**62 if self.per_word == 1 else 2 ** (self._width - 1) - 1 - slack
        self._shifts = self._width * np.arange(self.per_word, dtype=INTEGER)

    def words(self, size: int) -> int:
        return -(-size // self.per_word)

    def bounds(self, peaks: Vector) -> Vector32:
        """The bound of each block.

        At least the peaks. With a word each they are powers of 2, so that scaling is exact.
        """
        if not peaks.max(initial=0) < _LARGEST:
            raise DivergenceError(f"a value is past {_LARGEST:.1e}, the range of rounded numbers")
        if self.per_word == 1:
            peaks = np.ldexp(1.0, np.frexp(peaks)[1], where=peaks > 0, out=np.zeros_like(peaks))
        near = peaks.astype(np.float32)
        return np.where(near < peaks, np.nextafter(near, np.float32(np.inf)), near)

    def pieces(self, size: int) -> Iterator[Piece]:
        length = _PIECE // (BLOCK * self.per_word) * BLOCK * self.per_word
        for start in range(0, size, length):
            stop = min(start + length, size)
            blocks = slice(start // BLOCK, block_count(stop))
            yield Piece(slice(start, stop), blocks, slice(self.words(start), self.words(stop)))

    def encode(
        self, v: Any, bounds: Vector32, random: "np.random.Generator | None", factor: float = 1.0
    ) -> Words:
        """The words of factor·v.

        Rounding at random has no bias; without `random` it is to the nearest.
        """
        scales = np.zeros(bounds.size)
        np.divide(factor * self._levels, bounds, out=scales, where=bounds > 0, dtype=float)
        words = np.empty(self.words(v.size), INTEGER)
        for piece in self.pieces(v.size):
            scaled = _rows(v[piece.numbers], BLOCK) * scales[piece.blocks, None]
            if random is None:
                np.rint(scaled, out=scaled)
            else:
                np.floor(scaled + random.random(scaled.shape), out=scaled)
                np.clip(scaled, -self._levels, self._levels, out=scaled)
            integers = scaled.reshape(-1)[: piece.numbers.stop - piece.numbers.start]
            if self.per_word > 1:
                integers = _rows(integers.astype(INTEGER), self.per_word) @ (1 << self._shifts)
            words[piece.words] = integers
        return words

    def values(self, words: Words, bounds: Vector32, piece: Piece) -> Vector:
        """The numbers of one piece, from its words."""
        size = piece.numbers.stop - piece.numbers.start
        integers = words
        if self.per_word > 1:
            half = 1 << self._width - 1  # added to each digit, so that none borrows from the next
            raised = words + (half << self._shifts).sum()
            integers = ((raised[:, None] >> self._shifts) & (2 * half - 1)).reshape(-1) - half
        steps = bounds[piece.blocks, None].astype(float) / self._levels
        return (_rows(integers[:size], BLOCK) * steps).reshape(-1)[:size]

    def decode(self, words: Words, bounds: Vector32, size: int, dtype: Any) -> Any:
        v = np.empty(size, dtype)
        for piece in self.pieces(size):
            v[piece.numbers] = self.values(words[piece.words], bounds, piece)
        return v


def _rows(v: Any, length: int) -> Matrix:
    """Zeros fill the last."""
    if spare := -v.size % length:
        v = np.concatenate([v, np.zeros(spare, v.dtype)])
    return v.reshape(-1, length)


# The codec of `bits`. Both ends of an exchange make a `Rounding`, and so stay in step.
#
# What changes little between rounds travels as its difference from a *reference*: the last value
# that
# both ends decoded. The next difference includes this one's rounding error, which is error
# feedback,
# and the error shrinks as the method converges. Anything else is rounded at random, without bias.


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
        """The number of the rounded entries."""
        return len(range(size)[self.start : self.stop])

    def joined(self, rounded: Any, spared: Any) -> Any:
        parts = spared[: self.start], rounded, spared[self.start :]
        return np.concatenate(parts, dtype=rounded.dtype) if spared.size else rounded


POINT = Channel("point")


class Channels(NamedTuple):
    """The channels of a task's vectors and of its reply.

    None stands for one that is never rounded.
    """

    vectors: Sequence[Channel | None]
    reply: Channel | None


@stored
class References(State, frozen=True):
    """What each channel last decoded, from which its next vector travels as a difference.

    At the server, a reply's reference is the weighted sum of the sites'.
    """

    names: tuple[str, ...] = ()
    vectors: tuple[Vector, ...] = ()
    exchanges: int = 0  # which seeds the next rounding


class Packing:
    """A rounded vector's words: its blocks' bounds, its spared entries, and its integers."""

    def __init__(self, bits: int, channel: Channel, size: int, codec: Codec) -> None:
        self.grid = Grid(bits)
        self.count = channel.count(size)
        self._codec = codec
        self._blocks = block_count(self.count)
        self._spared = size - self.count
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
    """One end of the codec of `bits`.

    For one exchange. Only one that goes to all sites (`is_shared`) may move the references.
    """

    def __init__(
        self,
        bits: int,
        channels: Channels,
        references: References,
        is_shared: bool,
        seed: Sequence[int],
    ) -> None:
        if bits == WHOLE_WORD:  # which loses nothing, and only shortens a masked reply
            channels = Channels((), channels.reply)
            is_shared = False
        self.bits = bits
        self.is_shared = is_shared
        self._channels = channels
        self._known = dict(zip(references.names, references.vectors, strict=True))
        self._exchanges = references.exchanges
        self._seed = seed
        self.reply = channels.reply
        if self.reply is not None and not is_shared:  # the server knows only the sum over all
            self.reply = self.reply._replace(reference="")
        self.rounds_reply = self.reply is not None and not self._is_first(self.reply)

    @property
    def references(self) -> References:
        """The references, as the exchange leaves them."""
        names = tuple(self._known)
        vectors = tuple(self._known.values())
        exchanges = self._exchanges + (self.reply is not None)  # so scoring changes no draw
        return References(names=names, vectors=vectors, exchanges=exchanges)

    def encode_vectors(self, vectors: Sequence[Any]) -> list[Any]:
        sent = list(vectors)
        decoded = list(vectors)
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
        """Keep a reply as the reference, for one that travelled whole."""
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
