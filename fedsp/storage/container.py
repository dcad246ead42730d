"""Checkpoints: their format, and the store that keeps them by position."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fedsp.core.errors import InputError
from fedsp.core.records import STORED, State
from fedsp.storage.files import replacing, write_error
from fedsp.storage.migrations import migrate

log = logging.getLogger("fedsp")


# The checkpoint format: a magic line with the version, JSON, raw arrays, and SHA-256 of it all.


FORMAT = 4
_MAGIC = b"fedsp checkpoint "
_PIECE = 1 << 20
_KINDS = {"f": "<f8", "i": "<i8", "s": "<f4"}


class DamagedError(Exception):
    """A checkpoint's bytes do not match its checksum or its format."""


def write(file: BinaryIO, value: Any) -> None:
    arrays: list[Any] = []
    numbered: dict[int, int] = {}  # states share arrays, and each is stored once

    def plain(item: Any) -> Any:
        if isinstance(item, State):
            fields = {name: plain(getattr(item, name)) for name in item.__struct_fields__}
            return {"state": _stored_name(type(item)), "fields": fields}
        if hasattr(item, "__array__") and not isinstance(item, np.generic):
            if id(item) not in numbered:
                numbered[id(item)] = len(arrays)
                array = np.asarray(item)  # which fetches one that lives on a GPU
                arrays.append(np.ascontiguousarray(array, _KINDS[_kind(array)]))
            return {"array": numbered[id(item)]}
        if isinstance(item, tuple):
            return [plain(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    tree = plain(value)
    header = json.dumps({"value": tree, "arrays": [[_kind(a), a.shape] for a in arrays]})
    checksum = hashlib.sha256()
    for piece in (b"%b%d\n%b\n" % (_MAGIC, FORMAT, header.encode()), *(a.data for a in arrays)):
        checksum.update(piece)
        file.write(piece)
    file.write(checksum.digest())
    arrays.clear()  # `plain` refers to itself, and would keep them until the next collection


def _kind(array: Any) -> str:
    return "s" if array.dtype == np.float32 else array.dtype.kind


def read(path: Path) -> Any:
    """The state in a checkpoint's file.

    The file is read twice, first for its checksum, so that only its arrays are ever held.
    """
    try:
        with path.open("rb") as file:
            _require_whole(file)
            file.seek(len(_MAGIC))
            if (version := int(file.readline())) > FORMAT:
                raise InputError(f"{path}: was written by a newer fedsp; upgrade")
            header = json.loads(file.readline())
            arrays = [
                np.fromfile(file, _KINDS[kind], math.prod(shape)).reshape(shape)
                for kind, shape in header["arrays"]
            ]
        migrate(header["value"], version)
        return _built(header["value"], arrays, _users_classes(State) | STORED)
    except OSError as error:
        raise DamagedError(error.strerror) from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(f"{path}: this fedsp cannot read it ({error!r}); upgrade") from None


def _require_whole(file: BinaryIO) -> None:
    checksum = hashlib.sha256()
    end = file.seek(0, os.SEEK_END) - 32
    file.seek(0)
    is_ours = file.read(len(_MAGIC)) == _MAGIC
    file.seek(0)
    for start in range(0, end, _PIECE):
        checksum.update(file.read(min(_PIECE, end - start)))
    if not is_ours or checksum.digest() != file.read():
        raise DamagedError("its checksum is wrong")


def _stored_name(kind: type[State]) -> str:
    if STORED.get(kind.__name__) is kind:
        return kind.__name__
    return f"{kind.__module__}.{kind.__qualname__}"


def _users_classes(base: type[State]) -> dict[str, Callable[..., State]]:
    """Users' own classes. Up to format 2 they were stored under their bare names."""
    found: dict[str, Callable[..., State]] = {}
    for kind in base.__subclasses__():
        found |= _users_classes(kind)
        if STORED.get(kind.__name__) is not kind:
            found |= {kind.__name__: kind, _stored_name(kind): kind}
    return found


def _built(item: Any, arrays: list[Any], states: Mapping[str, Callable[..., State]]) -> Any:
    if isinstance(item, list):
        return tuple(_built(part, arrays, states) for part in item)
    if not isinstance(item, dict):
        return item
    if "array" in item:
        return arrays[item["array"]]
    fields = {name: _built(part, arrays, states) for name, part in item["fields"].items()}
    return states[item["state"]](**fields)


# Checkpoints by position, in a folder or in memory.


class CheckpointStore:
    """Checkpoints by position, in memory: enough to outlast another party's crash."""

    durable = False

    def __init__(self) -> None:
        self._kept: dict[int, Any] = {}

    def positions(self) -> list[int]:
        return sorted(self._kept)

    def load(self, position: int) -> Any:
        """What was saved, or None if it is damaged."""
        return self._kept[position]

    def save(self, position: int, value: Any) -> None:
        self._kept[position] = value

    def keep(self, positions: Collection[int]) -> None:
        self._kept = {p: value for p, value in self._kept.items() if p in positions}


class DiskStore(CheckpointStore):
    """Checkpoints by position, in a folder."""

    durable = True

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def positions(self) -> list[int]:
        stems = (path.stem for path in self.folder.glob("*.ckpt"))
        return sorted(int(stem) for stem in stems if stem.isdecimal())

    def load(self, position: int) -> Any:
        try:
            return read(self._path(position))
        except DamagedError as error:
            log.warning(f"the checkpoint {self._path(position)} is damaged ({error}); skipping it")
            return None

    def save(self, position: int, value: Any) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(self.folder, error) from error
        with replacing(self._path(position)) as file:
            write(file, value)

    def keep(self, positions: Collection[int]) -> None:
        for position in self.positions():
            if position not in positions:
                self._path(position).unlink()
        for draft in self.folder.glob("*.ckpt.part"):
            draft.unlink()

    def _path(self, position: int) -> Path:
        return self.folder / f"{position:012}.ckpt"
