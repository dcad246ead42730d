"""A file's cells by column, whatever its format, before anything is made of them."""

import os
import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.core.errors import Faults
from fedsp.core.vectors import Indices, Vector
from fedsp.tables import numbers

T = TypeVar("T")


# Starts the cell of a formula that has no stored value. No file's text can hold it.
UNCALCULATED = "\0"


class Cells(Struct, frozen=True, eq=False):
    """One column. Each different text is held once, and plain numbers need not be text at all."""

    texts: list[str]  # in the order of their first rows
    codes: NDArray[np.int32] | None  # each row's place in `texts`, or −1 where it is in `plain`
    plain: Vector | None = None
    spell: Callable[[], "Cells"] | None = None  # gives the same column with no `plain`
    mark: str = "."  # the decimal mark with which `plain` was read
    samples: tuple[str, ...] = ()  # of `plain`: they say as much about the mark as all of it
    are_categories: bool = False  # by the type of a DataFrame's column

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Cells":
        places: dict[str, int] = defaultdict(count().__next__)
        codes = np.fromiter(map(places.__getitem__, cells), np.int32)
        return cls(list(places), codes)

    @classmethod
    def coded(cls, texts: Sequence[str], codes: NDArray[Any]) -> "Cells":
        """A column from texts that may repeat."""
        distinct = cls.of(texts)
        return cls(distinct.texts, distinct.places[codes])

    @property
    def places(self) -> NDArray[np.int32]:
        """`codes`, written out even where every row is plain."""
        if self.codes is not None:
            return self.codes
        assert self.plain is not None
        return np.broadcast_to(np.int32(-1), self.plain.shape)

    def in_order_of_rows(self) -> "Cells":
        """The column with its texts in the order of their first rows.

        Of a column with no `plain`: only the texts that some row holds.
        """
        used = list(dict.fromkeys(self.places[:1000].tolist()))
        if len(used) < len(self.texts):
            used = list(dict.fromkeys(self.places.tolist()))
        renumbered = np.zeros(len(self.texts), np.int32)
        renumbered[used] = np.arange(len(used))
        return Cells([self.texts[k] for k in used], renumbered[self.places])

    def as_text(self) -> "Cells":
        return self if self.spell is None else self.spell()

    def text_at(self, row: int) -> str | None:
        """A row's text.

        None for a plain number.
        """
        code = self.places[row]
        return None if code < 0 else self.texts[code]

    def first_row(self, text: str) -> int:
        return int((self.places == self.texts.index(text)).argmax())

    def rows_with(self, chosen: Sequence[bool]) -> NDArray[np.bool_]:
        """Which rows hold one of the chosen texts."""
        return np.array([*chosen, False])[self.places]

    def spread(self, values: Vector) -> Vector:
        """A value for each row, given one for each text."""
        if self.plain is None:
            return values.take(self.places)
        if not self.texts:
            return self.plain
        result = self.plain.copy()
        rows = np.flatnonzero(self.places >= 0)
        result[rows] = values[self.places[rows]]
        return result

    def take(self, rows: Indices) -> "Cells":
        taken = self
        if self.codes is not None:
            codes = self.codes[rows]
            used = np.bincount(codes + 1, minlength=len(self.texts) + 1)[1:] > 0
            texts = [text for text, is_used in zip(self.texts, used, strict=True) if is_used]
            renumbered = np.append(used.cumsum() - 1, -1).astype(np.int32)
            taken = replace(self, texts=texts, codes=renumbered[codes])
        if self.plain is None or (spell := self.spell) is None:
            return taken
        return replace(taken, plain=self.plain[rows], spell=lambda: spell().take(rows))


class Grid(Struct, frozen=True, eq=False):
    """A file's cells by column, with its header and each row's line."""

    header: Sequence[str] | None
    lines: Indices
    columns: list[Cells]
    separator: str = "cell"
    unit: str = "line"  # what `lines` counts
    notes: Sequence[str] = ()  # warnings for the user
    hidden_lines: frozenset[int] = frozenset()  # of a workbook
    faults: Faults = field(default_factory=Faults)  # of lines that are left out


# Where a table's rows came from: who each row is, and which rows a job's keys have edited.
#
# A site needs both to see that two jobs differ in only a few rows. A row is known by a hash of its
# cells as the file has them, so it stays the same under any job, and in the next export.


Hashes = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Origin(Struct, frozen=True, eq=False):
    """The identities and the edits of all the rows of one file."""

    lines: Indices
    identities: Hashes
    # For each value that data.recode or data.missing_values names, by column: its lines
    edits: dict[tuple[str, str], Indices] = {}

    def identities_at(self, lines: Indices) -> Hashes:
        return self.identities[np.searchsorted(self.lines, lines)]


def mixed(hashes: Hashes, values: Hashes | np.uint64) -> Hashes:
    """The hashes with one more value folded into each."""
    folded = (hashes + values) * _GOLDEN
    folded ^= folded >> np.uint64(32)
    return folded


def row_identities(columns: Sequence[Cells], count: int) -> Hashes:
    """A different number for each row. Equal rows are told apart by their order."""
    hashes = np.zeros(count, np.uint64)
    for cells in columns:
        hashes = mixed(hashes, (cells.spread(_as_numbers(cells.texts)) + 0.0).view(np.uint64))
    order = np.argsort(hashes, kind="stable")
    ordered = hashes[order]
    copies = np.empty(count, np.uint64)
    copies[order] = np.arange(count) - np.searchsorted(ordered, ordered)
    return mixed(hashes, copies)


def _as_numbers(texts: list[str]) -> Vector:
    """A number for each cell that depends on neither data.decimal nor data.encoding."""
    values = numbers.parse_numbers(texts, ".")
    rest = np.flatnonzero(~np.isfinite(values))
    values[rest] = numbers.parse_numbers([texts[k] for k in rest], ",")
    for k in np.flatnonzero(~np.isfinite(values)):
        values[k] = zlib.crc32(texts[k].encode("ascii", "ignore"))
    return values


# Sharing the reading of a large file among a few threads. NumPy and Arrow release the GIL.


R = TypeVar("R")

_MOST_THREADS = 4


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Results in order. Unlike `Executor.map`, it takes only a few items ahead."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
