"""Reading large, regular CSV with Arrow, a block of lines at a time and every cell as text.

It gives what `text.find_grid` gives for the whole text, or else None.
"""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import count, islice
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.core.errors import InputError
from fedsp.core.vectors import Indices, Vector
from fedsp.tables import numbers
from fedsp.tables.cells import Cells, Grid, in_threads
from fedsp.tables.frames import in_numpy
from fedsp.tables.options import DataOptions
from fedsp.tables.text import filled, find_grid, text_rows

HEAD_ROWS = 400  # more than the layout depends on
BLOCK_BYTES = 1 << 21
_FEWEST_ROWS = HEAD_ROWS - 100
_ROOM = 1.1  # times the rows that the first block promises
_MINUS, _ZERO = b"-0"
# A point that cannot be grouping thousands
_PROOF = r"\.(?:\d{0,2}$|\d{4}|\d*[eE])|\d{4}\.|^-?0\."
_SPACE_BEFORE_QUOTE = re.compile(r' +"')


class _IrregularError(Exception):
    """Arrow would not read the file as `text.py` does."""


def scan_grid(
    opener: Callable[[], IO[bytes]], head: str, path: str, options: DataOptions
) -> Grid | None:
    """The grid of a large CSV file, or None if it is not regular.

    `opener` gives the file as UTF-8. `head` is its first lines: all, or a million characters.
    """
    if head.count("\n") < _FEWEST_ROWS:
        return None
    try:
        all_rows, separator = text_rows(head, path, options)
        rows = list(islice(all_rows, HEAD_ROWS))
        start = find_grid(rows, separator, path, options)
    except InputError:
        return None
    width = len(rows[-1][1])
    kept = len(start.columns)
    is_regular = not start.faults and max(filled(cells) for _, cells in rows[:100]) == kept
    if not is_regular or start.lines.size < _FEWEST_ROWS or separator not in tuple(",;|\t"):
        return None
    proven = set().union(*(numbers.proven_marks(cells.texts) for cells in start.columns))
    mark = options.decimal or ("," if proven == {","} else ".")
    body = _Body(opener, int(start.lines[0]), separator, width)

    def spelt(k: int) -> Cells:
        column = _Column(k, None)
        body.read([column])
        return column.cells(None)

    gathered = [_Column(k, mark) for k in range(width)]
    try:
        lines = body.read(gathered)
        columns = [column.cells(cache(partial(spelt, column.k))) for column in gathered]
    except (_IrregularError, pa.ArrowInvalid):
        return None
    if any(cells.plain is not None or any(cells.texts) for cells in columns[kept:]):
        return None
    return _without_empty_rows(replace(start, lines=lines, columns=columns[:kept]))


def _without_empty_rows(grid: Grid) -> Grid:
    if not all("" in cells.texts for cells in grid.columns):
        return grid
    used = np.zeros(grid.lines.size, bool)
    for cells in grid.columns:
        used |= cells.places != cells.texts.index("")
    if used.all():
        return grid
    rows = np.flatnonzero(used)
    return replace(grid, lines=grid.lines[rows], columns=[c.take(rows) for c in grid.columns])


class _Piece(NamedTuple):
    """A column's cells in one block."""

    plain: Vector | None = None
    texts: Sequence[str] = ()
    codes: NDArray[Any] | None = None


class _Column:
    """Gathers a column's pieces. With no decimal mark, it keeps even numbers as text."""

    def __init__(self, k: int, mark: str | None) -> None:
        self.k = k
        self._mark = mark
        self._rows = 0
        self._places: dict[str, int] = defaultdict(count().__next__)
        self._plain: Vector | None = None
        self._codes: NDArray[np.int32] | None = None
        self._samples: dict[bool, str] = {}  # by whether it proves the mark

    def piece(self, cells: pa.StringArray) -> _Piece:
        is_plain = _may_be_plain(cells)
        if self._mark is None or not is_plain.any():
            return _Piece(None, *_coded(cells))
        chosen = cells if is_plain.all() else cells.filter(_mask(is_plain))
        if (values := self._numbers(chosen)) is None:
            return _Piece(None, *_coded(cells))
        if is_plain.all():
            return _Piece(values)
        plain = np.zeros(len(cells))
        plain[is_plain] = values
        codes = np.full(len(cells), -1)
        texts, codes[~is_plain] = _coded(cells.filter(_mask(~is_plain)))
        return _Piece(plain, texts, codes)

    def _numbers(self, cells: pa.StringArray) -> Vector | None:
        """The cells as numbers.

        None unless all are finite numbers with the column's mark, and no grouping.
        """
        pointed = cells
        needs_text = self._mark == "," or True not in self._samples
        text = cells.buffers()[2].to_pybytes() if needs_text else b""
        if self._mark == ",":
            if b"." in text:
                return None
            swapped = pa.py_buffer(text.replace(b",", b"."))
            pointed = pa.Array.from_buffers(
                pa.string(), len(cells), [*cells.buffers()[:2], swapped]
            )
        try:
            values = in_numpy(pointed.cast(pa.float64()), np.nan)
        except pa.ArrowInvalid:
            return None
        if True not in self._samples and (self._mark or "").encode() in text:
            for is_proof, pattern in ((False, r"\."), (True, _PROOF)):
                for rows in (slice(HEAD_ROWS), slice(None)):  # the first few seldom fail
                    if is_proof not in self._samples:
                        found = cells[rows].filter(pc.match_substring_regex(pointed[rows], pattern))
                        self._samples |= {is_proof: found[0].as_py()} if len(found) else {}
        return values if np.isfinite(values).all() else None

    def add(self, piece: _Piece, size: int, expected: int) -> None:
        rows = slice(self._rows, self._rows + size)
        self._rows += size
        if piece.plain is not None:
            self._plain = _with_room(self._plain, float, self._rows, expected)
            self._plain[rows] = piece.plain
        if piece.codes is not None:  # counted from 1 for now, so that unwritten rows are plain
            places = np.array([*map(self._places.__getitem__, piece.texts), -1], np.int32) + 1
            self._codes = _with_room(self._codes, np.int32, self._rows, expected)
            self._codes[rows] = places.take(piece.codes)

    def cells(self, spell: Callable[[], Cells] | None) -> Cells:
        texts = Cells.of(map(_stripped, self._places))
        codes = None
        if self._codes is not None:
            written = _with_room(self._codes, np.int32, self._rows, 0)[: self._rows]
            codes = np.append(np.int32(-1), texts.places)[written]
        self._codes = None
        self._places = {}
        if self._plain is None or self._mark is None:
            return Cells(texts.texts, codes)
        plain = _with_room(self._plain, float, self._rows, 0)[: self._rows]
        return Cells(texts.texts, codes, plain, spell, self._mark, tuple(self._samples.values()))


class _Body(NamedTuple):
    """The lines below the header."""

    opener: Callable[[], IO[bytes]]
    first_line: int
    separator: str
    width: int

    def read(self, columns: Sequence[_Column]) -> Indices:
        """Fill the columns, and give the line of each row."""

        def pieces_of(text: bytes) -> tuple[int, float, list[_Piece]]:
            table = self._parsed(text)
            pieces = [column.piece(table.column(column.k).chunk(0)) for column in columns]
            return table.num_rows, table.num_rows / len(text), pieces

        total = 0
        with self.opener() as file:
            size = file.seek(0, io.SEEK_END)
            for rows, rows_per_byte, pieces in in_threads(pieces_of, self._blocks(file)):
                for column, piece in zip(columns, pieces, strict=True):
                    column.add(piece, rows, int(_ROOM * size * rows_per_byte))
                total += rows
        pa.default_memory_pool().release_unused()
        return self.first_line + np.arange(total)

    def _blocks(self, file: IO[bytes]) -> Iterator[bytes]:
        file.seek(0)
        for _ in range(self.first_line - 1):
            file.readline()
        while text := file.read(BLOCK_BYTES) + file.readline():
            yield text

    def _parsed(self, text: bytes) -> pa.Table:
        """A row for each line, so that errors can name it."""
        if b"\0" in text or b"\x1a" in text or (b'"' in text and text.count(b'"') % 2):
            raise _IrregularError
        names = [str(k) for k in range(self.width)]
        table = pa.csv.read_csv(
            pa.BufferReader(text),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            pa.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            memory_pool=pa.system_memory_pool(),  # Arrow's own keeps tens of megabytes a thread
        )
        if table.num_rows != text.count(b"\n") + (not text.endswith(b"\n")):
            raise _IrregularError
        return table if table.column(0).num_chunks == 1 else table.combine_chunks()


def _may_be_plain(cells: pa.StringArray) -> NDArray[np.bool_]:
    """Whether each begins and ends as -1.5 does. Arrow takes 007 and .5 too, which tell more."""
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1)
    starts = ends[:-1]
    ends = ends[1:]
    if not ends[-1]:
        return np.zeros(len(cells), bool)
    text = np.frombuffer(data, np.uint8, ends[-1])
    is_plain = (ends > starts) & _is_digit(text.take(ends - 1))
    if not is_plain.any():
        return is_plain
    starts = starts + (text.take(starts, mode="clip") == _MINUS)
    first = text.take(starts, mode="clip")
    is_padded = (
        (first == _ZERO) & (starts + 1 < ends) & _is_digit(text.take(starts + 1, mode="clip"))
    )
    return is_plain & _is_digit(first) & ~is_padded


def _is_digit(characters: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return characters - np.uint8(_ZERO) < 10


def _mask(is_chosen: NDArray[np.bool_]) -> pa.BooleanArray:
    """`pa.array` would import pandas."""
    bits = pa.py_buffer(np.packbits(is_chosen, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), is_chosen.size, [None, bits])


def _coded(cells: pa.StringArray) -> tuple[list[str], NDArray[Any]]:
    coded = cells.dictionary_encode()
    return coded.dictionary.to_pylist(), in_numpy(coded.indices, -1)


def _stripped(cell: str) -> str:
    if _SPACE_BEFORE_QUOTE.match(cell) or "\r" in cell or len(cell) >= csv.field_size_limit():
        raise _IrregularError
    return cell.strip()


def _with_room(array: NDArray[Any] | None, kind: Any, needed: int, expected: int) -> NDArray[Any]:
    """Zeros cost no memory until they are written."""
    if array is not None and array.size >= needed:
        return array
    larger = np.zeros(max(expected, needed if array is None else needed * 3 // 2), kind)
    if array is not None:
        larger[: array.size] = array
    return larger
