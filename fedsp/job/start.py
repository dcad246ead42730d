"""The job's `start`: numbers for each block, or the file or earlier result that holds them."""

import contextlib
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.files import read_bytes
from fedsp.core.result import Result
from fedsp.core.settings import Setting, convert
from fedsp.core.space import Space
from fedsp.core.vectors import Vector
from fedsp.tables.arrays import read_npz
from fedsp.tables.names import level_key, name_keys
from fedsp.tables.schema import Feature


class Start(Struct, frozen=True, eq=False):
    """A job's `start`, as numbers by block or as the file that holds them."""

    where: str
    blocks: dict[str, Vector] = {}
    path: str | None = None  # read only by the server: a site that pins the job does not have it
    is_earlier_answer: bool = False  # so blocks that no longer fit are no mistake
    features: tuple[Feature, ...] = ()  # of an earlier model
    shift: int = 0  # entries by which a receding horizon has moved on

    def loaded(self) -> "Start":
        """With its file read, and shifted. What falls off the front returns at the end."""
        start = self._read()
        if not self.shift:
            return start
        blocks = {name: np.roll(array, -self.shift) for name, array in start.blocks.items()}
        return replace(start, blocks=blocks, shift=0)

    def _read(self) -> "Start":
        if self.path is None:
            return self
        is_folder = os.path.isdir(self.path)
        path = os.path.join(self.path, "solution.npz") if is_folder else self.path
        if not os.path.isfile(path):
            raise InputError(
                f"{self.where}: start: there is no {path}; give a .npz file, or the --out folder of"
                " a run that has an answer"
            )
        names = _names_in(path)
        blocks = dict(zip(names, read_npz(path, names), strict=True))
        model = Path(self.path, "model.json")
        features = _features(read_bytes(str(model))) if model.is_file() else ()
        return Start(path, blocks, None, is_folder, features)

    def for_columns(self, features: Sequence[Feature]) -> "Start":
        """An earlier model's coefficients go to the columns of the same names. Others get 0."""
        x = self.blocks.get("x")
        old = _columns(self.features)
        if x is None or not (old and features) or len(x) - len(old) not in (0, 1):
            return self
        by_name = dict(zip(old, x, strict=False))
        moved = [by_name.get(column, 0 * x[0]) for column in _columns(features)]
        return replace(self, blocks=self.blocks | {"x": np.array([*moved, *x[len(old) :]])})

    def digest(self) -> str:
        hashed = hashlib.sha256()
        for name, array in sorted(self.blocks.items()):
            hashed.update(f"{name!r} {array.size} ".encode() + array.tobytes())
        return hashed.hexdigest()

    def point(self, space: Space, names: Sequence[str], rest: float = 0.0) -> Vector:
        """The start as a point of the space.

        `names` has the user's name for each block. One that is left out gets `rest`.
        """
        z = np.full(space.size, rest)
        used = False
        for name, array in self.blocks.items():
            parts = [
                part for (_, part), known in zip(space.parts, names, strict=True) if known == name
            ]
            size = parts[0].stop - parts[0].start if parts else 0
            if parts and array.size in (size, size * len(parts), 1 - self.is_earlier_answer):
                rows = array.reshape(-1, size) if array.size > 1 else array.reshape(1, 1)
                for k, part in enumerate(parts):
                    z[part] = rows[k % len(rows)]
                    used = True
            elif not self.is_earlier_answer or name == names[0]:
                fault = (
                    f"has {array.size:,} numbers, and the block {size:,}; give that many, or one"
                    if parts
                    else (
                        "is not a block;"
                        f" {suggestion(name, filter(str.isprintable, dict.fromkeys(names)))}"
                    )
                )
                raise InputError(f"{self.where}: start: {quoted(name)} {fault}")
        if self.blocks and not used:
            wanted = listed(list(map(quoted, filter(str.isprintable, dict.fromkeys(names)))))
            raise InputError(f"{self.where}: start: holds none of the blocks {wanted}")
        return z


class _Model(Struct):
    features: tuple[Feature, ...] = ()


def _features(model: bytes | None) -> tuple[Feature, ...]:
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(model or b"{}", type=_Model).features
    return ()


def _columns(features: Sequence[Feature]) -> list[tuple[str, str]]:
    columns = []
    for key, feature in zip(name_keys([f.name for f in features]), features, strict=True):
        levels = list(map(level_key, feature.levels or [""]))
        columns += [
            (key, v) for v in (levels if len(set(levels)) == len(levels) else feature.levels)
        ]
    return columns


def parse_start(given: Any, where: str, folder: str) -> Start | None:
    """Read a start from a setting, or from Python: a dictionary of arrays, a path or a `Result`."""
    if isinstance(given, Result):
        return Start(
            where, dict(given.solution), is_earlier_answer=True, features=_features(given._model)
        )
    if isinstance(given, Setting):
        where = given.where
        given = given.value
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        beside = os.path.join(folder, given)
        return Start(where, path=beside if os.path.exists(beside) else os.fspath(given))
    if not isinstance(given, Mapping):
        raise InputError(
            f"{where}: start: give numbers by block, such as {{x: [0.5, 2], y: 1}}, or a .npz"
            " file, or an earlier --out folder"
        )
    return Start(
        where, {str(name): _numbers(v, f"start.{name}", where) for name, v in given.items()}
    )


def _numbers(given: Any, key: str, where: str) -> Vector:
    def leaves(setting: Setting) -> Any:
        if isinstance(setting.value, list):
            return [leaves(item) for item in setting.value]
        return convert(setting, float, key)

    try:
        array = np.array(leaves(given) if isinstance(given, Setting) else given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not (array.size and np.isfinite(array).all()):
        where = given.where if isinstance(given, Setting) else where
        raise InputError(f"{where}: {key}: expected one finite number, or a list of them")
    return array


def _names_in(path: str) -> tuple[str, ...]:
    import io
    import zipfile

    try:
        members = zipfile.ZipFile(io.BytesIO(read_bytes(path))).namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{path}: is not a .npz file; save the start with numpy.savez") from None
    return tuple(name.removesuffix(".npy") for name in members)
