"""The protocol's messages: to frames and back, and to typed structs and back."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from google.protobuf.message import DecodeError
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.codecs import FLOAT64, codec_of
from fedsp.core.errors import FedspError, ProtocolError, listed, printable
from fedsp.core.vectors import Vector
from fedsp.job.plugins import is_plugin
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.fedsp_pb2 import Frame, Profile

# Messages to frames and back. Vectors are copied once each way.


VERSION = 1
REVISION = 4  # of fedsp's own parties, which work only with their like
CHUNK_BYTES = (1 << 20) // 24 * 24  # whole numbers, masked or not
WORD = FLOAT64.dtype
RELAYED = "relayed"  # the address of a site whose swaps go through the server
MOST_WORDS = 4 * limits.DIMENSION + 16
MOST_NETWORK_WORDS = 2 * limits.NETWORK_DIMENSION + (1 << 20)  # four vectors of float32

_DATA_TAG = b"\x0a"


class Message(NamedTuple):
    """A frame with its vectors."""

    frame: Frame
    vectors: list[Vector]


def encode(
    frame: Frame, vectors: Sequence[Any] = (), chunk_bytes: int = CHUNK_BYTES
) -> list[bytes]:
    """Write `data` by hand, and first, so that protobuf never copies it."""
    if len(vectors) == 1 and vectors[0].dtype == WORD and vectors[0].nbytes <= chunk_bytes:
        frame.sizes.append(vectors[0].size)  # as in most rounds
        return [b"".join(_parts([vectors[0].tobytes()], vectors[0].nbytes, frame))]
    return list(LazyFrames(frame, vectors, chunk_bytes))


class LazyFrames(Sequence[bytes]):
    """A message's frames, each made as it is sent. Its vectors must not change until then.

    A model is so never held twice, and its first chunk leaves before its last is copied.
    """

    def __init__(self, frame: Frame, vectors: Sequence[Any], chunk_bytes: int) -> None:
        frame.sizes.extend([codec_of(v).words(v.size) for v in vectors])
        self._parts: list[list[Any]] = []  # of each frame
        pieces: list[Any] = []
        room = chunk_bytes
        for rest in (part for v in vectors if v.size for part in codec_of(v).encode(v)):
            while rest:
                if not room:
                    self._parts.append(_parts(pieces, chunk_bytes, frame))
                    frame = Frame(id=frame.id, chunk=len(self._parts))
                    pieces = []
                    room = chunk_bytes
                pieces.append(rest[:room])
                rest = rest[room:]
                room = room - len(pieces[-1])
        self._parts.append(_parts(pieces, chunk_bytes - room, frame))
        self.size = sum(len(part) for parts in self._parts for part in parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, chunk: Any) -> Any:
        return b"".join(self._parts[chunk])


def encode_lazily(
    frame: Frame, vectors: Sequence[Any], chunk_bytes: int = CHUNK_BYTES
) -> Sequence[bytes]:
    """As `encode`, but lazily for a model's long vectors, which nothing writes to meanwhile."""
    is_model = all(v.dtype == np.float32 for v in vectors)
    if is_model and sum(v.nbytes for v in vectors) > chunk_bytes:
        return LazyFrames(frame, vectors, chunk_bytes)
    return encode(frame, vectors, chunk_bytes)


def size_of(frames: Sequence[bytes]) -> int:
    """The bytes of a message."""
    return frames.size if isinstance(frames, LazyFrames) else sum(map(len, frames))


def _parts(pieces: list[Any], length: int, frame: Frame) -> list[Any]:
    return [_data_prefix(length), *pieces, frame.SerializeToString()]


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
        self.chunk_bytes = chunk_bytes
        self.most_words = most_words
        self._first: Frame | None = None
        self._words = np.empty(0)
        self._chunk = 0

    def feed(self, raw: bytes) -> Message | None:
        frame, data = decode(raw)
        if self._first is None:
            sizes = frame.sizes[:]
            words = sum(sizes)
            if frame.chunk or words > self.most_words or len(sizes) > limits.SITES:
                raise ProtocolError("sent a message that starts wrongly or is too large")
            if len(sizes) == 1 and len(data) == 8 * words:  # as in most rounds
                return Message(frame, [np.frombuffer(data, WORD).copy()])
            self._first = frame
            self._words = np.empty(words)
            self._chunk = 0
        elif frame.id != self._first.id or frame.chunk != self._chunk:
            raise ProtocolError("sent the frames of a message out of order")
        is_last = require_chunk(data, self._chunk, self._words.size, self.chunk_bytes)
        start = self._chunk * self.chunk_bytes // 8
        self._words[start : start + len(data) // 8] = np.frombuffer(data, WORD)
        self._chunk += 1
        if not is_last:
            return None
        first = self._first
        words_left = self._words
        vectors = []
        self._first = None
        self._words = np.empty(0)
        for size in first.sizes:
            vectors.append(words_left[:size])
            words_left = words_left[size:]
        return Message(first, vectors)


def is_relayed(profile: Profile | None) -> bool:
    return profile is not None and profile.address == RELAYED


# Structs to the protocol's messages of the same name and fields, and back with validation.


T = TypeVar("T", bound=Struct)

_TASK_KINDS = {f.message_type.name: f.name for f in pb.Task.DESCRIPTOR.fields if f.message_type}


@cache
def _shared_fields(kind: type[Struct]) -> list[str]:
    on_wire = getattr(pb, kind.__name__).DESCRIPTOR.fields_by_name
    return [name for name in kind.__struct_fields__ if name in on_wire]


def to_fields(struct: Struct) -> dict[str, Any]:
    values = {name: getattr(struct, name) for name in _shared_fields(type(struct))}
    return {
        n: to_fields(v) if isinstance(v, Struct) else msgspec.to_builtins(v)
        for n, v in values.items()
    }


def from_message(message: Any, kind: type[T]) -> T:
    try:
        if isinstance(message, pb.PluginTask):
            return msgspec.json.decode(message.fields, type=kind)
        values = {}
        for name in _shared_fields(kind):
            value = getattr(message, name)
            is_single = isinstance(value, int | float | str)
            values[name] = value if is_single else [_plain(v) for v in value]
        return msgspec.convert(values, kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ProtocolError(f"sent an invalid {kind.__name__}: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, pb.Feature):
        return {"name": value.name, "levels": list(value.levels), "numeric": value.numeric}
    if isinstance(value, pb.Tensor):
        return {
            "name": value.name,
            "shape": list(value.shape),
            "kind": value.kind,
            "digest": value.digest,
        }
    return value


def task_fields(task: Struct) -> dict[str, Any]:
    name = type(task).__name__
    if not is_plugin(type(task)):
        return {_TASK_KINDS[name]: to_fields(task)}

    def number(value: Any) -> Any:
        if not isinstance(value, np.generic):
            raise FedspError(
                f"a field of the task {name} holds {type(value).__name__}; fields take numbers,"
                " text and tuples, and arrays go among the request's vectors"
            )
        return value.item()

    fields = msgspec.json.encode(task, enc_hook=number).decode()
    return {"plugin_task": {"name": name, "fields": fields}}


def task_name(kind: type) -> str:
    """A plug-in's task cannot pass for one of the protocol's own."""
    return f"{kind.__name__} of a plug-in" if is_plugin(kind) else kind.__name__


def body_name(body: Any) -> str:
    """The `task_name` of a task's message."""
    if isinstance(body, pb.PluginTask):
        return f"{printable(body.name, 100)} of a plug-in"
    return type(body).__name__


def task_body(task: pb.Task) -> Any:
    if (kind := task.WhichOneof("kind")) is None:
        raise ProtocolError("sent a task that this site does not know; upgrade it")
    return getattr(task, kind)


def schema_from(message: pb.Schema, arrays: list[Vector]) -> Schema:
    return replace(from_message(message, Schema), arrays=tuple(arrays))


# A run's status in one line.


def status_line(status: pb.StatusReply, with_awaited: bool = True, step: float = 1.0) -> str:
    """Waits are rounded down to a multiple of `step` seconds, and left out while below it."""
    if status.phase == "standing":
        absent = f"; not connected: {listed(list(status.awaited))}" if status.awaited else ""
        return (
            f"a standing federation: {status.connected} of {status.sites} sites connected{absent}"
        )
    line = f"round {status.rounds:,}"
    if status.detail:
        line += f", {status.detail}"
    elif status.HasField("residual"):
        line += f", residual {status.residual:.2e}"
    # A site that is connected but still reads its file is awaited, and so is not yet counted.
    is_assembling = status.phase in ("joining", "recovering")
    ready = min(status.connected, status.sites - is_assembling * len(status.awaited))
    sites = (
        f"{status.phase}: {ready} of {status.sites} sites"
        f" {'ready' if is_assembling else 'connected'}"
    )
    if status.phase != "running":
        line = f"{sites}, {line}" if status.rounds else sites
    if with_awaited and status.awaited:
        waits = dict(zip(status.awaited, status.awaited_seconds, strict=False))
        names = [name + _duration(waits.get(name, 0) // step * step) for name in status.awaited]
        line += f"; waiting for {listed(names)}"
    return line


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f" ({seconds:.0f} s)" if seconds else ""
    return f" ({seconds // 60:,.0f} min)"
