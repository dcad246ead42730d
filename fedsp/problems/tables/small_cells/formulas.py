"""The parts of a formula that could single out a few rows."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fedsp import limits
from fedsp.data.declared import clipping_marks
from fedsp.data.formula.frame import Analysis, inputs
from fedsp.data.formula.syntax import CONDITIONS, Node
from fedsp.data.formula.terms import SPLINES
from fedsp.data.formula.values import Evaluator
from fedsp.data.options import DataOptions
from fedsp.data.table import Table
from fedsp.errors import InputError
from fedsp.problems.tables.small_cells.cells import Rows
from fedsp.problems.tables.small_cells.screening import MAGNITUDES
from fedsp.vectors import Matrix, Vector

_ZERO = Node("number", value="0")
_COMPUTING_NOTHING = ("name", "number", "text", "I", "C", "offset", *SPLINES)


class FormulaParts(NamedTuple):
    conditions: list[Node]
    required: list[Node]  # the conditions that refuse the job unless they hold in enough rows
    bends: list[Node]  # a spline's knots, the kinks of `abs` and filled gaps, as conditions
    computed: list[Node]  # every step of its arithmetic
    clipped: list[str]  # the marks of the rows past either end of each declared range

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
        return 2 * (len(self.conditions) + len(self.bends)) + len(self.clipped)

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
