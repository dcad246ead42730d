"""The screening that the server and the sites share, and what the counts say of it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, ProtocolError, quoted
from fedsp.core.vectors import Indices, Layout, Vector
from fedsp.tables.schema import Feature

# A column of numbers has a cell for the rows that differ from each of these usual codes, and one
# for those that differ from the site's median.
CODES = (-1.0, 0.0, 1.0, 2.0)
# The powers of 2 by which the values of a formula's parts are counted. Masked sums hold no others.
MAGNITUDES = range(-100, 90)
# One thinning leaves out about so many times `min_rows` rows, so that it seldom takes a second.
_THINNING = 1.4
_HIDDEN = 0.1  # all other rows together must count for this share of the most extreme one
# A job's first sets. Then come both sides of each condition or bend, and the clipped rows.
FITTED, HELD_OUT, BOTH, FIRST_CONDITION = range(4)
WHOLE_TABLE = ""  # the key of the one earlier set that no site stores


class Screening(Struct, frozen=True, kw_only=True):
    """What the sites count, and what they do about small counts."""

    min_rows: int
    # The features, the target and the group. Each with words ends in "(other)", unless declared.
    columns: tuple[Feature, ...]
    target: int
    outcomes: tuple[int, ...]  # the target, and a survival model's event
    crossed: tuple[tuple[int, ...], ...] = ()  # columns that the model multiplies
    marks: tuple[str, ...] = ()
    indices: int = 0  # of a sparse table
    parts: int = 0  # of a formula, that compute numbers
    sets: int = FIRST_CONDITION
    earlier: tuple[str, ...] = (WHOLE_TABLE,)

    merged: dict[int, int] = {}  # by column, the category that takes in its "(other)"
    withheld: tuple[int, ...] = ()  # the cells whose rows are left out
    thinned: dict[int, float] = {}  # by set, the share of its rows that is left out

    # Once it is settled:
    held: tuple[tuple[bool, ...], ...] = ()  # by column, whether any site has each category
    keys: tuple[str, ...] = ()  # under which the sites remember each set
    totals: tuple[int, ...] = ()  # each set's rows at all sites

    def text(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def from_text(cls, text: str) -> "Screening":
        try:
            screening = msgspec.json.decode(text, type=cls)
            is_bounded = screening.cell_count <= limits.CELLS + 2 * limits.DIMENSION
        except (msgspec.MsgspecError, IndexError):
            is_bounded = False
        if not is_bounded:
            raise ProtocolError("sent an invalid screening")
        return screening

    def blocks(self) -> Iterator[tuple[str, tuple[int, ...], int]]:
        """The cells in order: each block's kind, its columns and its number of cells."""
        yield "rows", (), 1
        for k in range(len(self.columns)):
            yield "column", (k,), self._width(k)
        for columns in self.crossed:
            yield "crossed", columns, math.prod(map(self._width, columns))
        yield "marks", (), len(self.marks)
        yield "indices", (), 2 * self.indices
        yield "held out", (), 1
        for k in range(self.target, len(self.columns)):
            yield "held out", (k,), self._width(k)

    def cells_of(self, kind: str, *columns: int) -> slice:
        start = 0
        for its_kind, its_columns, size in self.blocks():
            if (its_kind, its_columns) == (kind, columns):
                break
            start += size
        return slice(start, start + size)

    def column_cells(self) -> list[slice]:
        """`cells_of` each column."""
        ends = np.cumsum([1, *map(self._width, range(len(self.columns)))]).tolist()
        return list(map(slice, ends, ends[1:]))

    def held_words(self, column: int) -> tuple[str, ...]:
        """The categories that some site is left with, once it is settled."""
        return tuple(compress(self.columns[column].levels, self.held[column]))

    def scarce_outcome(self, small: Indices, counts: Vector) -> str | None:
        """An outcome that would no longer vary without its small cells."""
        places = self.column_cells()
        for k in self.outcomes:
            is_hit = ((small >= places[k].start) & (small < places[k].stop)).any()
            has_spare_class = self.columns[k].levels and np.count_nonzero(counts[places[k]]) > 2
            if is_hit and not has_spare_class:
                return self.columns[k].name
        return None

    def names_behind(self, cells: Iterable[int]) -> list[str]:
        """The columns, products or marks to which these cells of fitted rows belong."""
        blocks = list(self.blocks())
        ends = np.cumsum([size for _, _, size in blocks])
        names = []
        for cell in cells:
            kind, columns, size = blocks[block := int(np.searchsorted(ends, cell, "right"))]
            if kind == "marks":
                names.append(self.marks[cell - ends[block] + size])
            elif kind == "indices":
                names.append("an index")
            elif kind in ("column", "crossed"):
                names.append(":".join(self.columns[k].name for k in columns))
        return list(dict.fromkeys(names))

    @property
    def cell_count(self) -> int:
        return sum(size for _, _, size in self.blocks())

    @property
    def layout(self) -> Layout:
        """The layout of a site's counts. One with no `min_rows` fills only `cells`."""
        pairs = (self.sets, len(self.earlier))
        return Layout(
            cells=self.cell_count,
            guarded=self.cell_count,
            magnitudes=(self.parts, 2, 1 + len(MAGNITUDES)),
            sizes=self.sets,
            digests=self.sets,
            added=pairs,
            removed=pairs,
            reworded=len(self.earlier),
            earlier_sizes=len(self.earlier),
            earlier_totals=len(self.earlier),
            earlier_sites=len(self.earlier),
        )

    def _width(self, column: int) -> int:
        return len(self.columns[column].levels) or len(CODES) + 1


def small_cells(counts: dict[str, Vector], least: int) -> Indices:
    return np.flatnonzero((counts["guarded"] > 0) & (counts["guarded"] < least))


def near_sets(counts: dict[str, Vector], least: int) -> Indices:
    """The sets that differ from an earlier one in too few rows.

    A corrected row is both added and removed, so only the larger number counts. No difference at
    all is too little where a filter was reworded: or the rule itself would tell whether one person
    meets a condition.
    """
    totals = counts["earlier_totals"] / np.maximum(counts["earlier_sites"], 1)
    at_absent_sites = np.maximum(totals - counts["earlier_sizes"], 0)
    differences = np.maximum(counts["added"], counts["removed"] + at_absent_sites)
    is_near = (differences < least) & ((differences > 0) | (counts["reworded"] > 0))
    return np.flatnonzero(is_near.any(axis=1) & (counts["sizes"] > 0))


def tightened(screening: Screening, counts: dict[str, Vector], least: int) -> Screening | None:
    """The screening that withholds the small cells, or else thins a set. None if it need not."""
    if (small := small_cells(counts, least)).size:
        if set(screening.withheld).issuperset(small.tolist()):
            raise InputError("a site has not left out the rows of a small cell; upgrade its fedsp")
        return replace(
            screening, withheld=tuple(np.union1d(screening.withheld, small).astype(int).tolist())
        )
    if not (near := near_sets(counts, least)).size:
        return None
    first = int(near[0])  # thinning one set often moves the others too
    share = screening.thinned.get(first, 0.0) + _THINNING * least / counts["sizes"][first]
    return replace(screening, thinned=screening.thinned | {first: float(share)})


def require_spread(parts: Sequence[object], counts: dict[str, Vector], least: int) -> None:
    """Raise if in some part of a formula a few rows hold nearly all of the size or the spread."""
    for part, histograms in zip(parts, counts["magnitudes"], strict=True):
        if any(_is_dominated(histogram, least) for histogram in histograms):
            raise InputError(
                f"data.formula: fewer than {least} rows hold nearly all of {quoted(str(part))}, so"
                " its sums would show them; use a milder function, or cut it into categories"
            )


def _is_dominated(histogram: Vector, least: int) -> bool:
    """Whether a few rows hold nearly all of a histogram of magnitudes.

    Its first bin counts the zeros.
    """
    sizes = np.append(0.0, np.exp2(np.array(MAGNITUDES, float)))[::-1]
    rows = histogram[::-1]
    if not (rows @ sizes):
        return False
    if histogram[-1] or not histogram[2:].any():  # past either end, nothing can be told
        return True
    few = min(least, max(2, int(rows.sum()) // 2)) - 1  # a tiny site has half on either side
    others = np.diff(np.maximum(rows.cumsum() - few, 0), prepend=0)
    return bool(others @ sizes < _HIDDEN * sizes[np.flatnonzero(rows)[0]])
