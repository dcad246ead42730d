"""Messages to frames and back. Vectors are copied once each way."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from fedsp import limits
from fedsp.codecs.floats import FLOAT64, codec_of
from fedsp.errors import ProtocolError
from fedsp.vectors import Vector
from fedsp.wire.fedsp_pb2 import Frame, Profile

VERSION = 1
REVISION = 4  # of fedsp's own parties, which work only with their like
CHUNK_BYTES = (1 << 20) // 24 * 24  # whole numbers, masked or not
WORD = FLOAT64.dtype
RELAYED = "relayed"  # the address of a site whose swaps go through the server
MOST_WORDS = 4 * limits.DIMENSION + 16
MOST_NETWORK_WORDS = 2 * limits.NETWORK_DIMENSION + (1 << 20)  # four vectors of float32

_DATA_TAG = b"\x0a"


class Message(NamedTuple):
    frame: Frame
    vectors: list[Vector]


def encode(
    frame: Frame, vectors: Sequence[Any] = (), chunk_bytes: int = CHUNK_BYTES
) -> list[bytes]:
    """Write `data` by hand, and first, so that protobuf never copies it."""
    if len(vectors) == 1 and vectors[0].dtype == WORD and vectors[0].nbytes <= chunk_bytes:
        frame.sizes.append(vectors[0].size)  # as in most rounds
        return [_framed([vectors[0].tobytes()], vectors[0].nbytes, frame)]
    frame.sizes.extend([codec_of(v).words(v.size) for v in vectors])
    frames: list[bytes] = []
    pieces: list[Any] = []
    room = chunk_bytes
    for rest in (part for v in vectors if v.size for part in codec_of(v).encode(v)):
        while rest:
            if not room:
                frames.append(_framed(pieces, chunk_bytes, frame))
                frame, pieces, room = Frame(id=frame.id, chunk=len(frames)), [], chunk_bytes
            pieces.append(rest[:room])
            rest, room = rest[room:], room - len(pieces[-1])
    frames.append(_framed(pieces, chunk_bytes - room, frame))
    return frames


def _framed(pieces: list[Any], length: int, frame: Frame) -> bytes:
    return b"".join([_data_prefix(length), *pieces, frame.SerializeToString()])


@lru_cache(maxsize=64)
def _data_prefix(length: int) -> bytes:
    if not length:
        return b""
    prefix = bytearray(_DATA_TAG)
    while length > 127:
        prefix.append(length & 127 | 128)
        length >>= 7
    return bytes([*prefix, length])


def decode(raw: bytes) -> tuple[Frame, bytes | memoryview]:
    """The frame, and a view of its data."""
    try:
        if raw.startswith(_DATA_TAG):
            length = 0
            for used, byte in enumerate(raw[1:5]):
                length |= (byte & 127) << 7 * used
                end = used + 2 + length
                if byte < 128 and end <= len(raw):
                    frame = Frame.FromString(raw[end:])
                    return frame, frame.data or memoryview(raw)[used + 2 : end]
                if byte < 128:
                    break
        frame = Frame.FromString(raw)
    except DecodeError:
        raise ProtocolError("sent bytes that are not a frame") from None
    return frame, frame.data


def require_chunk(data: bytes | memoryview, chunk: int, words: int, chunk_bytes: int) -> bool:
    """Check a chunk's length, and say whether it is the last."""
    left = 8 * words - chunk * chunk_bytes
    if len(data) != min(left, chunk_bytes):
        raise ProtocolError(
            f"sent a chunk of {len(data)} bytes in place of {min(left, chunk_bytes)}"
        )
    return left <= chunk_bytes


class Assembler:
    """Joins the frames of one stream into messages."""

    def __init__(self, chunk_bytes: int = CHUNK_BYTES, most_words: int = MOST_WORDS) -> None:
        self.chunk_bytes, self.most_words = chunk_bytes, most_words
        self._first: Frame | None = None
        self._words, self._chunk = np.empty(0), 0

    def feed(self, raw: bytes) -> Message | None:
        frame, data = decode(raw)
        if self._first is None:
            sizes = frame.sizes[:]
            words = sum(sizes)
            if frame.chunk or words > self.most_words or len(sizes) > limits.SITES:
                raise ProtocolError("sent a message that starts wrongly or is too large")
            if len(sizes) == 1 and len(data) == 8 * words:  # as in most rounds
                return Message(frame, [np.frombuffer(data, WORD).copy()])
            self._first, self._words, self._chunk = frame, np.empty(words), 0
        elif frame.id != self._first.id or frame.chunk != self._chunk:
            raise ProtocolError("sent the frames of a message out of order")
        is_last = require_chunk(data, self._chunk, self._words.size, self.chunk_bytes)
        start = self._chunk * self.chunk_bytes // 8
        self._words[start : start + len(data) // 8] = np.frombuffer(data, WORD)
        self._chunk += 1
        if not is_last:
            return None
        first, words_left, vectors = self._first, self._words, []
        self._first, self._words = None, np.empty(0)
        for size in first.sizes:
            vectors.append(words_left[:size])
            words_left = words_left[size:]
        return Message(first, vectors)


def is_relayed(profile: Profile | None) -> bool:
    return profile is not None and profile.address == RELAYED
