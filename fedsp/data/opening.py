"""Telling a table's format by its content, and choosing its reader."""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import IO

from msgspec.structs import replace

from fedsp.data.cells import Grid
from fedsp.data.delimited import text_rows
from fedsp.data.files import decode, head_of_large_file, read_bytes
from fedsp.data.frames import Frame, frame_grid, parquet_grid
from fedsp.data.labelled import is_labelled, labelled_grid
from fedsp.data.layout import find_grid
from fedsp.data.libsvm import HEAD_BYTES, is_libsvm
from fedsp.data.options import DataOptions, Reading
from fedsp.data.workbook import workbook_rows
from fedsp.errors import InputError

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SCANNED_FROM = 1 << 20  # characters, from which Arrow repays its import


def open_grid(source: str | Frame, options: DataOptions) -> Grid | str:
    """A table's cells, or the text of a LIBSVM file."""
    if isinstance(source, Frame):
        return frame_grid(source)
    if grid := _streamed(source, options):
        return grid
    raw = read_bytes(source)
    if raw.startswith((b"\x93NUMPY", b"\x89PNG")):
        raise InputError(f"{source}: this problem needs a table: CSV, .xlsx, Parquet or LIBSVM")
    if raw.startswith((_ZIP, _OLD_WORKBOOK)) or _is_parquet(raw) or is_labelled(raw):
        return grid_in(raw, source, options)
    text = decode(raw, source, options.encoding, Reading.of(options).is_private)
    del raw
    if _is_libsvm(text, options):
        return text
    if len(text) > SCANNED_FROM:
        head = text[: text.rfind("\n", 0, HEAD_BYTES) + 1]
        if grid := _scanned(partial(io.BytesIO, text.encode()), head, source, options):
            return grid
    return _text_grid(text, source, options)


def grid_in(raw: bytes, path: str, options: DataOptions, numbers_only: bool = False) -> Grid:
    if raw.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: an old or encrypted workbook; save it as .xlsx or CSV")
    if _is_parquet(raw):
        return parquet_grid(path, raw)
    if is_labelled(raw):
        return labelled_grid(raw, path, options)
    if raw.startswith(_ZIP):
        rows, hidden = workbook_rows(raw, path, options)
        grid = find_grid(rows, "cell", path, options, numbers_only)
        return replace(grid, hidden_lines=hidden)
    return _text_grid(decode(raw, path, options.encoding), path, options, numbers_only)


def _is_libsvm(text: str, options: DataOptions) -> bool:
    return options.separator is None and not options.columns and is_libsvm(text)


def _is_parquet(raw: bytes) -> bool:
    """A CSV file may start with a column called PAR1, but holds no NUL."""
    return raw.startswith(b"PAR1") and b"\0" in raw[:4096]


def _text_grid(text: str, path: str, options: DataOptions, numbers_only: bool = False) -> Grid:
    rows, separator = text_rows(text, path, options)
    return find_grid(list(rows), separator, path, options, numbers_only)


def _streamed(path: str, options: DataOptions) -> Grid | None:
    """A large file of Parquet or of regular UTF-8 text is never in memory as a whole."""
    raw = head_of_large_file(path, HEAD_BYTES)
    if _is_parquet(raw):
        return parquet_grid(path)
    if not raw or b"\0" in raw or (options.encoding or "utf-8").lower() not in ("utf-8", "utf8"):
        return None
    with contextlib.suppress(UnicodeDecodeError):
        head = raw[: raw.rfind(b"\n") + 1].decode("utf-8-sig").replace("\r\n", "\n")
        if "\r" not in head and not _is_libsvm(head, options):
            return _scanned(lambda: open(path, "rb"), head, path, options)
    return None


def _scanned(
    opener: Callable[[], IO[bytes]], head: str, path: str, options: DataOptions
) -> Grid | None:
    from fedsp.data.scan import scan_grid

    return scan_grid(opener, head, path, options)
