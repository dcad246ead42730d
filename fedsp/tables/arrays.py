"""Arrays of numbers: from .npy, .npz, pictures, or a table that holds nothing else."""

import io
import math
import warnings
import zipfile
import zlib
from typing import IO, NamedTuple

import numpy as np

from fedsp.core.errors import InputError, listed
from fedsp.core.files import read_bytes
from fedsp.core.vectors import Matrix
from fedsp.tables.frames import Frame
from fedsp.tables.options import DataOptions
from fedsp.tables.sheet import Sheet


class Array(NamedTuple):
    """An array of numbers, and what its file looked like."""

    values: Matrix
    has_named_columns: bool = False  # two or more


def open_array(path: str | Frame, options: DataOptions) -> Array:
    if isinstance(path, Frame):
        return _all_numbers(Sheet(path, str(path), options))
    raw = read_bytes(path)
    if raw.startswith(b"\x93NUMPY"):
        return Array(_npy(io.BytesIO(raw), len(raw), path))
    if raw.startswith(b"\x89PNG"):
        return Array(_picture(raw, path))
    return _all_numbers(Sheet(raw, path, options, numbers_only=True))


def read_array(path: str | Frame, options: DataOptions) -> Matrix:
    return open_array(path, options).values


def _all_numbers(sheet: Sheet) -> Array:
    dropped = sheet.find(sheet.options.drop, "data.drop")
    columns = {k: sheet.numbers(k) for k in range(len(sheet.names)) if k not in dropped}
    for k, values in columns.items():
        if not np.isfinite(values).all():
            problem = "is not a number; correct it, or list the column in data.drop"
            raise sheet.error(int(np.isfinite(values).argmin()), k, problem)
    if not columns:
        raise InputError(f"{sheet.path}: data.drop leaves no column")
    return Array(np.column_stack(list(columns.values())), sheet.named and len(columns) > 1)


def read_npz(path: str | Frame, names: tuple[str, ...]) -> list[Matrix]:
    wanted = " and ".join(names)
    if isinstance(path, Frame):
        raise InputError(f"{path}: this problem needs an .npz file with arrays {wanted}")
    try:
        with zipfile.ZipFile(io.BytesIO(read_bytes(path))) as archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
            if not members.keys() >= set(names):
                raise InputError(
                    f"{path}: needs arrays {wanted}, but holds {listed(list(members))}"
                )
            return [
                _npy(archive.open(members[name]), members[name].file_size, f"{path}, array {name}")
                for name in names
            ]
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(f"{path}: not an .npz file; save {wanted} with numpy.savez") from None


def _npy(stream: IO[bytes], size: int, where: str) -> Matrix:
    formats = np.lib.format
    try:
        old = formats.read_magic(stream) == (1, 0)
        shape, _, kind = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            stream
        )
        if kind.kind not in "biuf":
            raise InputError(f"{where}: holds {kind} values; save real numbers")
        if math.prod(shape) * kind.itemsize > size:  # before NumPy allocates what the header claims
            raise ValueError("it is shorter than its header says")
        stream.seek(0)
        array = np.ascontiguousarray(formats.read_array(stream, allow_pickle=False), dtype=float)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{where}: damaged ({error}); save it again") from None
    if not array.size:
        raise InputError(f"{where}: has no rows")
    if not np.isfinite(array).all():
        raise InputError(f"{where}: holds NaN or infinity; correct it")
    return array


def _picture(raw: bytes, path: str) -> Matrix:
    """Brightness is mass, and what is transparent has none."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning):
            picture = Image.open(io.BytesIO(raw), formats=["PNG"])
            if picture.mode.startswith("I"):
                return np.asarray(picture, dtype=float)
            grey = np.asarray(picture.convert("RGBA").convert("LA"), dtype=float)
    except (OSError, SyntaxError, Image.DecompressionBombError, Warning) as error:
        raise InputError(f"{path}: not a usable PNG ({error})") from None
    return grey[..., 0] * (grey[..., 1] / 255)
