"""A site's half of a description: counts and sums, for all its rows and for each group.

A *scope* is all rows, or one group's. A site that totals do not protect holds back whatever rests
on few of its own rows, and says only that it did.
"""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from fedsp.core.errors import ProtocolError
from fedsp.core.method import Task
from fedsp.core.site import Site
from fedsp.core.vectors import Indices, Layout, Matrix, Vector
from fedsp.linear.describe import quartiles
from fedsp.linear.describe.hiding import Mask, hidden_counts, is_dominated, is_few, with_complements
from fedsp.tables.names import Lookup
from fedsp.tables.schema import Feature, Schema
from fedsp.tables.table import Column, Table

CODES = range(-1, 10)  # a column with no other values is counted by them too

Stage = Literal["kinds", "counts", "squares", "fourths", "ranks"]


class Outline(NamedTuple):
    """The columns and the groups of a description, and so the layouts of its replies.

    A column has a cell for each category, or for each of `CODES` and one for other numbers. Its
    last cell is for missing values.
    """

    features: tuple[Feature, ...]
    by: Feature | None

    @classmethod
    def of(cls, schema: Schema, by: str | None) -> "Outline":
        place = Lookup([feature.name for feature in schema.features]).get(by) if by else None
        return cls(schema.features, None if place is None else schema.features[place])

    @property
    def scopes(self) -> int:
        return 1 + (len(self.by.levels) if self.by else 0)

    @property
    def numeric(self) -> list[int]:
        """The places of the columns of numbers."""
        return [k for k, feature in enumerate(self.features) if not feature.levels]

    @property
    def cells(self) -> list[slice]:
        sizes = (1 + (len(feature.levels) or len(CODES) + 1) for feature in self.features)
        ends = np.cumsum([0, *sizes]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def sets(self) -> tuple[int, int]:
        """The shape of what there is for each scope and each column of numbers."""
        return self.scopes, len(self.numeric)

    @property
    def counts(self) -> Layout:
        cells = (self.scopes, self.cells[-1].stop)
        return Layout(
            excluded=(),
            hides_excluded=(),
            rows=self.scopes,
            cells=cells,
            hides_cells=cells,
            values=self.sets,
            sums=self.sets,
            hides_sums=self.sets,
            omits_values=len(self.numeric),
        )


class SiteColumns:
    """A site's rows, in the agreed columns. `least` is 1 where totals protect it."""

    def __init__(self, outline: Outline, table: Table, excluded: int, least: int) -> None:
        self.outline = outline
        self.excluded = excluded
        self._least = least
        lookup = Lookup([column.name for column in table.columns])
        self._values = []
        for feature in outline.features:
            if (place := lookup.get(feature.name)) is None:
                raise ProtocolError("sent columns that are not those of this site's file")
            self._values.append(_agreed(table.columns[place], feature))
        self._scopes = [np.ones(table.count, bool)]
        if by := outline.by:
            groups = self._values[outline.features.index(by)]
            self._scopes += [groups == k for k in range(len(by.levels))]

    def reply(self, stage: Stage, vectors: tuple[Vector, ...]) -> Vector:
        if stage == "kinds":
            columns = (self._values[k] for k in self.outline.numeric)
            return np.array([not np.isin(v[~np.isnan(v)], CODES).all() for v in columns], float)
        if stage == "ranks":
            lows, (width,) = vectors
            edges = quartiles.edges(lows.reshape(-1, quartiles.RANKS), width)
            pairs = zip(self._positions, edges, strict=True)
            return np.ravel([own.searchsorted(at, "right") for own, at in pairs]).astype(float)
        are_codes = vectors[0] > 0.5
        counts = self.cell_counts(are_codes)
        hidden = np.hstack([hidden_counts(counts[:, at], self._least) for at in self.outline.cells])
        is_withheld = self._withheld_sums(hidden, are_codes)
        if stage == "counts":
            return self._counts(counts, hidden, is_withheld)
        power = 2 if stage == "squares" else 4
        parts = zip(self._sets, *vectors[1:], strict=True)
        sums = np.array([np.sum(((v - mean) / unit) ** power) for v, mean, unit in parts])
        return np.where(is_withheld.ravel(), 0.0, sums)

    def cell_counts(self, are_codes: Mask) -> Matrix:
        """For each scope, the rows in each cell."""
        is_coded = dict(zip(self.outline.numeric, are_codes, strict=True))
        counts = []
        for k, (values, cells) in enumerate(zip(self._values, self.outline.cells, strict=True)):
            size = cells.stop - cells.start
            places = values
            if k in is_coded:
                is_code = np.isin(values, CODES) & is_coded[k]
                places = np.where(is_code, values - CODES.start, len(CODES))
            codes: Indices = np.where(np.isnan(values), size - 1, places).astype(np.intp)
            counts.append([np.bincount(codes[scope], minlength=size) for scope in self._scopes])
        return np.hstack(counts).astype(float)

    def _counts(self, counts: Matrix, hidden: Mask, is_withheld: Mask) -> Vector:
        shape = self.outline.sets
        values = np.reshape([each.size for each in self._sets], shape)
        present = [np.sum(~np.isnan(self._values[k])) for k in self.outline.numeric]
        hides_excluded = 0 < self.excluded < self._least
        return self.outline.counts.pack(
            excluded=0 if hides_excluded else self.excluded,
            hides_excluded=hides_excluded,
            rows=np.sum(self._scopes, axis=1),
            cells=np.where(hidden, 0.0, counts),
            hides_cells=hidden,
            values=values,
            sums=np.where(is_withheld, 0.0, np.reshape([each.sum() for each in self._sets], shape)),
            hides_sums=is_withheld,
            omits_values=values[0] < present,
        )

    @cached_property
    def _parts(self) -> list[list[Vector]]:
        """For each group, or else for all rows: each column's values, unless they are few."""
        parts = []
        for scope in self._scopes[1:] or self._scopes:
            columns = (self._values[k][scope] for k in self.outline.numeric)
            present = (values[~np.isnan(values)] for values in columns)
            parts.append([v[:0] if is_few(v.size, self._least) else v for v in present])
        return parts

    def _by_scope(self, parts: list[list[Vector]]) -> list[Vector]:
        whole = [np.concatenate(column) for column in zip(*parts, strict=True)]
        return [*whole, *(values for part in parts for values in part if self.outline.by)]

    @cached_property
    def _sets(self) -> list[Vector]:
        """The values of each scope and column, in the order of `Outline.sets`."""
        return self._by_scope(self._parts)

    @cached_property
    def _positions(self) -> list[Vector]:
        """Likewise, in order and in runs, so that no edge can part one row from the rest."""
        runs = [[quartiles.in_runs(values, self._least) for values in part] for part in self._parts]
        return [np.sort(quartiles.positions(values)) for values in self._by_scope(runs)]

    def _withheld_sums(self, hidden: Mask, are_codes: Mask) -> Mask:
        """Where a mean would show an outlier, or a hidden count of a code."""
        withheld = np.zeros(self.outline.sets, bool)
        if self._least == 1:
            return withheld
        rows = np.array([values.size for values in self._sets])
        fourths = np.array([_standard_fourths(values) for values in self._sets])
        dominated = is_dominated(rows, fourths, self._least).reshape(withheld.shape)
        cells = self.outline.cells
        for j, k in enumerate(self.outline.numeric):
            shows_count = are_codes[j] & hidden[:, cells[k]].any(axis=1)
            withheld[:, j] = with_complements(dominated[:, j] | shows_count)
        return withheld


def _standard_fourths(values: Vector) -> float:
    spread = values.std() if values.size else 0.0
    return float(np.sum(((values - values.mean()) / spread) ** 4)) if spread else 0.0


def _agreed(column: Column, feature: Feature) -> Vector:
    """A column's numbers, or the places of its categories among the agreed ones."""
    if not feature.levels:
        return column.values
    places = column.places_among(feature.levels)
    known = np.array([*map(places.get, range(len(column.levels))), None], float)
    return known[np.fmin(column.values, len(column.levels)).astype(np.intp)]


class DescribeColumns(Task, frozen=True):
    """Reply the sums of one stage.

    All but `kinds` and `ranks` are told which columns hold codes. `squares` and `fourths` also
    take a mean and a unit for each set, and `ranks` the lower ends of brackets and their width.
    """

    discloses = (
        "for each column: the counts of its categories and missing values, its sum and spread, and"
        " how many values lie below points that the server chooses"
    )
    summed = "plainly"
    stage: Stage

    def vector_sizes(self, site: Site) -> list[int]:
        scopes, columns = site.oracle.need(SiteColumns).outline.sets
        moments = [columns, scopes * columns, scopes * columns]
        ranks = [scopes * columns * quartiles.RANKS, 1]
        sizes = {"counts": [columns], "squares": moments, "fourths": moments, "ranks": ranks}
        return sizes.get(self.stage, [])

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        return state, site.oracle.need(SiteColumns).reply(self.stage, vectors)
