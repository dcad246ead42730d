"""The cells of a site's table, in the order of a screening's blocks."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.data.columns import Column
from fedsp.data.names import name_keys
from fedsp.data.schema import OTHER, Feature, is_negative
from fedsp.data.table import Table
from fedsp.errors import InputError, ProtocolError, quoted
from fedsp.problems.tables.small_cells.screening import CODES, Screening
from fedsp.vectors import Indices, Vector

Rows = NDArray[np.bool_]


class Cells(Protocol):
    """Some cells, by their places in a screening."""

    def tally(self, kept: Rows, counts: Vector) -> None:
        """Write each one's number of kept rows into its place."""

    def rows_in(self, is_chosen: Rows) -> Rows:
        """The rows of those that are chosen."""


class Partition(NamedTuple):
    """Cells that share no row."""

    codes: NDArray[Any]  # each row's cell from 1, or 0 for none
    places: Indices

    def tally(self, kept: Rows, counts: Vector) -> None:
        if self.codes.dtype == bool:
            counts[self.places] = np.count_nonzero(self.codes & kept)
        else:
            counts[self.places] = np.bincount(self.codes[kept], minlength=self.places.size + 1)[1:]

    def rows_in(self, is_chosen: Rows) -> Rows:
        if not is_chosen[self.places].any():
            return np.zeros(self.codes.size, bool)
        return np.append(False, is_chosen[self.places])[self.codes.astype(np.intp)]


class SparseCells(NamedTuple):
    """For each index of a sparse table: the rows that have it, and then those that lack it."""

    has: Any  # 1 where a row has an index
    places: slice

    def tally(self, kept: Rows, counts: Vector) -> None:
        having = self.has.T @ kept.astype(float)
        counts[self.places] = np.append(having, kept.sum() - having)

    def rows_in(self, is_chosen: Rows) -> Rows:
        having, lacking = np.split(is_chosen[self.places].astype(float), 2)
        return (self.has @ having > 0) | (self.has @ lacking < lacking.sum())


class TableCells:
    """All of a site's cells. Rows are numbered through the fitted ones, and then the held-out."""

    def __init__(
        self, fitted: Table, held_out: Table, marks: Mapping[str, Rows], screening: Screening
    ) -> None:
        self.fitted = _in_agreed_words(fitted, screening)
        self.held_out = _in_agreed_words(held_out, screening)
        self._cells = [
            list(_fitted_cells(self.fitted, marks, screening)),
            list(_held_out_cells(self.held_out, screening)),
        ]
        self._size = screening.cell_count

    def counts(self, kept: Rows) -> Vector:
        counts = np.zeros(self._size)
        for cells, rows in zip(self._cells, np.split(kept, [self.fitted.count]), strict=True):
            for each in cells:
                each.tally(rows, counts)
        return counts

    def rows_in(self, chosen: Sequence[int]) -> Rows:
        is_chosen = np.zeros(self._size, bool)
        is_chosen[list(chosen)] = True
        found = np.zeros(self.fitted.count + self.held_out.count, bool)
        for cells, rows in zip(self._cells, np.split(found, [self.fitted.count]), strict=True):
            for each in cells if chosen else ():
                rows |= each.rows_in(is_chosen)
        return found


def level_counts(column: Column) -> Indices:
    return np.bincount(column.present.astype(np.intp), minlength=len(column.levels))


def relabelled(column: Column, levels: Sequence[str], places: Sequence[int]) -> Column:
    """The column in other categories. `places` has the new one of each present one."""
    codes = np.fmin(column.values, len(places)).astype(np.intp)
    values = np.array([*places, np.nan])[codes]
    return replace(column, values=values, levels=tuple(levels))


def as_text(column: Column) -> Column:
    """A column of classes that are numbers, as one of words."""
    if column.levels:
        return column
    distinct = np.unique(column.present)
    codes = np.where(np.isnan(column.values), np.nan, np.searchsorted(distinct, column.values))
    return replace(column, values=codes, levels=tuple(f"{v + 0.0:.15g}" for v in distinct))


def without_rare_categories(column: Column, fitted: Column, least: int) -> Column:
    """For a site that totals do not protect. Its fitted rows decide which categories are rare."""
    counts = level_counts(fitted)
    common = [level for level, n in zip(fitted.levels, counts, strict=True) if n >= least]
    rest = len(common)
    if common and counts[counts < least].sum() < least:
        rest = common.index(fitted.levels[counts.argmax()])
    found = column.places_among(common)
    places = [found.get(code) for code in range(len(column.levels))]
    known = [rest if place is None else place for place in places]
    return relabelled(column, [*common, OTHER], known)


def _in_agreed_words(table: Table, screening: Screening) -> Table:
    """The table with its columns in the screening's order, and with its categories."""
    own = dict(zip(name_keys([c.name for c in table.columns]), table.columns, strict=True))
    features = screening.columns[: screening.target]
    keys = name_keys([feature.name for feature in features])
    if own.keys() != set(keys):
        raise ProtocolError("sent columns that are not those of this site's file")
    columns = [*(own[key] for key in keys), table.target, *filter(None, [table.group])]
    agreed = [
        _in_words(column, feature, screening.merged.get(k, len(feature.levels) - 1))
        for k, (column, feature) in enumerate(zip(columns, screening.columns, strict=True))
    ]
    return replace(
        table,
        columns=tuple(agreed[: screening.target]),
        target=agreed[screening.target],
        group=table.group and agreed[-1],
    )


def _in_words(column: Column, agreed: Feature, rest: int) -> Column:
    """`rest` is the category of the words that no site has named."""
    if column.is_declared or not agreed.levels:
        return column
    if column.present.size and not column.levels:
        raise InputError(
            f"column {quoted(column.name)} holds numbers here but text at other sites;"
            " make them alike with data.recode"
        )
    found = column.places_among(agreed.levels[:-1])
    places = [found.get(code) for code in range(len(column.levels))]
    return relabelled(column, agreed.levels, [rest if k is None else k for k in places])


def _fitted_cells(table: Table, marks: Mapping[str, Rows], screening: Screening) -> Iterator[Cells]:
    sides = _all_sides(table, screening)
    yield _single(np.ones(table.count, bool), 0)
    for k, cells in enumerate(screening.column_cells()):
        yield from _crossed([sides[k]], cells.start)
    for crossed in screening.crossed:
        yield from _crossed(
            [sides[k] for k in crossed], screening.cells_of("crossed", *crossed).start
        )
    for place, name in enumerate(screening.marks, screening.cells_of("marks").start):
        if name in marks:
            yield _single(marks[name], place)
    if table.sparse is not None:
        has = (table.sparse != 0).astype(float)
        has.resize((table.count, screening.indices))
        yield SparseCells(has, screening.cells_of("indices"))


def _held_out_cells(table: Table, screening: Screening) -> Iterator[Cells]:
    """Held-out rows give sums only in all, by class and by group."""
    sides = _all_sides(table, screening, screening.target)
    yield _single(np.ones(table.count, bool), screening.cells_of("held out").start)
    for k, side in sides.items():
        yield from _crossed([side], screening.cells_of("held out", k).start)


# One column's cells: partitions of the rows, each with its codes and its number of cells
_Sides = list[tuple[NDArray[Any], int]]


def _all_sides(table: Table, screening: Screening, first: int = 0) -> dict[int, _Sides]:
    columns = [*table.columns, table.target, *filter(None, [table.group])]
    values = {k: column.values for k, column in enumerate(columns) if k >= first}
    if table.negatives:
        values[screening.target] = is_negative(table.target, table.negatives).astype(float)
    return {k: _sides(values[k], len(screening.columns[k].levels)) for k in values}


def _sides(values: Vector, levels: int) -> _Sides:
    if levels:
        return [(np.nan_to_num(values + 1).astype(np.int32), levels)]
    is_present = ~np.isnan(values)
    present = values[is_present]
    median = np.partition(present, present.size // 2)[present.size // 2] if present.size else 0.0
    return [(is_present & (values != usual), 1) for usual in (*CODES, median)]


def _crossed(factors: list[_Sides], start: int) -> Iterator[Partition]:
    """The cells of each combination of the factors' own."""
    for (codes, size), *others in product(*factors):
        for other, other_size in others:
            if size == other_size == 1:
                codes = (codes > 0) & (other > 0)
            else:
                codes = (
                    ((codes.astype(np.int32) - 1) * other_size + other) * (codes > 0) * (other > 0)
                )
            size *= other_size
        yield Partition(codes, np.arange(start, start + size))
        start += size


def _single(rows: Rows, place: int) -> Partition:
    return Partition(rows, np.array([place]))
