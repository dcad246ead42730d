"""The cells of a site's table, in the order of a screening's blocks."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.core import limits
from fedsp.core.errors import InputError, ProtocolError, quoted
from fedsp.core.vectors import Indices, Matrix, Vector
from fedsp.linear.small_cells.screening import CODES, MAGNITUDES, Screening
from fedsp.tables.declared import clipping_marks
from fedsp.tables.formula import CONDITIONS, SPLINES, Node
from fedsp.tables.model_frame import Analysis, Evaluator, inputs
from fedsp.tables.names import name_keys, position_of
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import OTHER, Feature, is_negative
from fedsp.tables.table import Column, Table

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
    """The cells of a sparse table.

    For each index of a sparse table: the rows that have it, and then those that lack it.
    """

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
    """The column with its rare categories merged, for a site that totals do not protect.

    Its fitted rows decide which categories are rare.
    """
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
    """The column in the agreed categories.

    `rest` is the category of the words that no site has named.
    """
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
    if not table.target.name:  # a description hides what rests on rare numbers, and keeps the rows
        values |= {k: np.full(table.count, np.nan) for k in values if not columns[k].levels}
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


# The parts of a formula that could single out a few rows.


_ZERO = Node("number", value="0")
_COMPUTING_NOTHING = ("name", "number", "text", "I", "C", "offset", *SPLINES)


class FormulaParts(NamedTuple):
    """The parts of a formula that could single out a few rows."""

    conditions: list[Node]
    required: list[Node]  # the conditions that refuse the job unless they hold in enough rows
    bends: list[Node]  # a spline's knots, the kinks of `abs` and filled gaps, as conditions
    computed: list[Node]  # every step of its arithmetic
    clipped: list[str]  # the marks of the rows past either end of each declared range
    by: str | None = None  # a column each of whose groups gets all the figures of a job

    @classmethod
    def of(cls, options: DataOptions, has_rates: bool = False) -> "FormulaParts":
        """A model of rates weighs each row by e to the power of its offsets."""
        analysis = Analysis.of(options)
        variables = [v for v in (*analysis.variables(()), analysis.formula.response) if v]
        nodes = [part for v in (*variables, analysis.event) if v for part in v.walk()]
        conditions = _distinct([node for node in nodes if node.kind in CONDITIONS])
        outer = [node for variable in variables for node in _down_to_conditions(variable)]
        bends = _distinct([bend for node in outer for bend in _bends(node)])
        if options.missing == "mean":
            bends += _distinct([gap for variable in variables for gap in _lent_gaps(variable)])
        if len(conditions) + len(bends) > limits.CONDITIONS:
            raise InputError(
                f"data.formula has more than {limits.CONDITIONS} conditions and knots, the limit"
                " where sites count their rows; take some out"
            )
        # Were these refused only for one row or more, the refusal would tell of that row.
        required = [node for node in conditions if node in outer or inputs([node])[1:]]
        skipped = (*_COMPUTING_NOTHING, *CONDITIONS)
        computed = [node for node in outer if node.kind not in skipped and inputs([node])]
        offsets = tuple(node.parts[0] for node in variables if node.kind == "offset")
        if has_rates and offsets:
            computed.append(Node("exp", (Node("+", offsets),) if offsets[1:] else offsets))
        return cls(conditions, required, bends, _distinct(computed), clipping_marks(options))

    @property
    def split_count(self) -> int:
        """The number of sets of rows that they make."""
        return 2 * (len(self.conditions) + len(self.bends)) + len(self.clipped) + self.group_count

    @property
    def group_count(self) -> int:
        """The sets that are kept for the groups, which are not known until the words are agreed."""
        return limits.DESCRIBED_GROUPS + 1 if self.by else 0

    def groups(self, table: Table) -> list[Rows]:
        """The rows of each of those sets, in a table that has the agreed words."""
        place = position_of(self.by, [column.name for column in table.columns]) if self.by else None
        codes = np.full(table.count, np.nan) if place is None else table.columns[place].values
        return [codes == k for k in range(self.group_count)]

    def sides(self, table: Table) -> dict[Node, tuple[Rows, Rows]]:
        """Where each condition or bend holds, and where it does not."""
        evaluator = Evaluator(table, "data.formula")
        truths = {node: evaluator.values(node) for node in (*self.conditions, *self.bends)}
        return {node: (truth == 1, truth == 0) for node, truth in truths.items()}

    def values(self, table: Table) -> list[Vector]:
        return list(map(Evaluator(table, "data.formula").values, self.computed))


def marks_of(sides: dict[Node, tuple[Rows, Rows]]) -> dict[str, Rows]:
    """Both sides of each condition, and the rows between two on the same column."""
    marks = {}
    for node, (holds, fails) in sides.items():
        marks[str(node)] = holds
        marks[f"not {node}"] = fails
    for one, other in combinations(sides, 2):
        if set(inputs([one])) & set(inputs([other])):
            marks[f"{one}, but not {other}"] = sides[one][0] & sides[other][1]
            marks[f"{other}, but not {one}"] = sides[other][0] & sides[one][1]
    return marks


def magnitudes(values: Vector) -> Matrix:
    """Histograms, by powers of 2, of the values' sizes and of their distances from the median."""
    values = values[np.isfinite(values)]
    histograms = np.zeros((2, 1 + len(MAGNITUDES)))
    for k, centre in enumerate([0.0, np.sort(values)[values.size // 2]] if values.size else []):
        distances = np.abs(values - centre)
        bins = np.clip(np.frexp(distances)[1] - MAGNITUDES.start, 1, len(MAGNITUDES))
        histograms[k] = np.bincount(bins * (distances > 0), minlength=histograms.shape[1])
    return histograms


def _distinct(nodes: list[Node]) -> list[Node]:
    return list(dict.fromkeys(nodes))


def _down_to_conditions(node: Node) -> Iterator[Node]:
    yield node
    for part in () if node.kind in CONDITIONS else node.parts:
        yield from _down_to_conditions(part)


def _bends(node: Node) -> list[Node]:
    knots: tuple[Node, ...] = ()
    if node.kind == "abs":
        knots = (_ZERO,)
    elif node.kind in SPLINES:  # a B-spline's first and last knots are its bounds
        knots = node.parts[2:] if node.kind == "rcs" else node.parts[3:-1]
    return [Node(">", (node.parts[0], knot)) for knot in knots]


def _lent_gaps(variable: Node) -> list[Node]:
    """For each of several columns in it, the rows in which only the others have a gap."""
    columns = [Node("name", value=name) for name in inputs([variable])]
    if len(columns) < 2:
        return []
    lacks = Node("missing", (variable.parts[0] if variable.kind in SPLINES else variable,))
    return [Node("and", (lacks, Node("not", (Node("missing", (c,)),)))) for c in columns]
