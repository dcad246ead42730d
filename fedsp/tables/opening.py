"""Telling a table's format by its content, and choosing its reader."""

import contextlib
import io
import re
from collections.abc import Callable
from functools import partial
from typing import IO, Any, NoReturn

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted
from fedsp.core.files import decode, head_of_large_file, read_bytes
from fedsp.core.vectors import Indices, Vector
from fedsp.tables.cells import Grid
from fedsp.tables.frames import Frame, frame_grid, is_labelled, labelled_grid, parquet_grid
from fedsp.tables.options import DataOptions, Reading
from fedsp.tables.text import find_grid, text_rows
from fedsp.tables.workbook import workbook_rows

# LIBSVM files: a label, then index:value pairs. They stay sparse.


_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_PAIR = rf"\d++:{_NUMBER}"
_LINE = re.compile(rf"{_NUMBER}(?:\s++{_PAIR})*+", re.ASCII)
_IGNORED = re.compile(r"#.*|\bqid:\d+")
_SIGNATURE = re.compile(
    r"^[ \t]*[^\s,;:#]+[ \t]+(?:qid|-?\d+):[^\s;]*(?:[ \t]+\S+:\S*)*(?:[ \t]*#.*)?[ \t]*$", re.M
)
_TIME = re.compile(r"(?![-+]?\d{1,4}\s)\S+\s+\d\d?:\d\d|\S+\s+\d\d?:\d\d:\d\d")
_BATCH = 20_000
HEAD_BYTES = 1 << 22  # enough to tell the format by


def is_libsvm(text: str) -> bool:
    head = text[:HEAD_BYTES]
    if ":" not in head or not (found := _SIGNATURE.search(head)):
        return False
    # A time of day also looks like index:value.
    row, first = (_IGNORED.sub("", line).strip() for line in (found[0], _first_row(head)))
    if _LINE.fullmatch(first):
        return True
    return (":" in first or row.count(":") > 1) and not _TIME.match(row)


def _first_row(head: str) -> str:
    found = re.search(r"^[ \t]*[^\s#].*", head, re.M)
    return found[0] if found else ""


def libsvm_rows(text: str) -> list[tuple[int, str]]:
    """Each row's line and text. Sites that share a file then parse only their own."""
    if "#" in text or "qid" in text:
        text = _IGNORED.sub("", text)
    return [(k, row) for k, line in enumerate(text.split("\n"), 1) if (row := line.strip())]


def parse_libsvm(rows: list[tuple[int, str]], path: str) -> tuple[Any, Vector, Indices]:
    """A CSR matrix whose column k is index k, the labels, and each row's line."""
    from scipy.sparse import csr_array

    for line, row in rows:
        if not _LINE.fullmatch(row):
            _refuse(path, line, row)
    lines = np.array([line for line, _ in rows])
    counts = np.array([row.count(":") for _, row in rows])
    batches = (
        " ".join(row for _, row in rows[k : k + _BATCH]) for k in range(0, len(rows), _BATCH)
    )
    flat = np.concatenate([np.array(b.replace(":", " ").split(), dtype=float) for b in batches])
    starts = np.concatenate([[0], counts.cumsum()])
    at_labels = 2 * starts[:-1] + np.arange(len(rows))
    pairs = np.delete(flat, at_labels)
    indices = pairs[::2]
    values = pairs[1::2].copy()

    def line_of(entry: int) -> str:
        return f"{path}, line {lines[np.searchsorted(starts, entry, 'right') - 1]}"

    if indices.max(initial=0) > limits.DIMENSION:
        where = line_of(int(np.argmax(indices > limits.DIMENSION)))
        raise InputError(f"{where}: an index is above the limit of {limits.DIMENSION:,}")
    if not np.isfinite(flat).all():
        row_index = np.searchsorted(at_labels, np.argmin(np.isfinite(flat)), "right") - 1
        raise InputError(f"{path}, line {lines[row_index]}: a number is too large")
    shape = (len(rows), int(indices.max(initial=0)) + 1)
    matrix = csr_array((values, indices.astype(np.int32), starts), shape=shape)
    matrix.sort_indices()
    repeats = np.setdiff1d(np.flatnonzero(np.diff(matrix.indices) == 0) + 1, starts)
    if repeats.size:
        raise InputError(f"{line_of(repeats[0])}: index {matrix.indices[repeats[0]]} appears twice")
    return matrix, flat[at_labels], lines


def _refuse(path: str, line: int, row: str) -> NoReturn:
    label, *pairs = row.split()
    word = label
    expected = "a numeric label"
    if re.fullmatch(_NUMBER, label, re.ASCII):
        word = next((pair for pair in pairs if not re.fullmatch(_PAIR, pair, re.ASCII)), row)
        expected = "index:value"
    raise InputError(
        f"{path}, line {line}: found {quoted(word)} where LIBSVM has {expected}; correct the line",
        private=quoted(word),
    )


# Telling a table's format by its content, and choosing its reader.


_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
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
    from fedsp.tables.large_csv import scan_grid

    return scan_grid(opener, head, path, options)
