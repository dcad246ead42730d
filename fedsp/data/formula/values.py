"""An expression's value in each row. NaN is a gap, and a condition on a gap is unknown."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from fedsp.data import numbers
from fedsp.data.formula.lookup import Lookup
from fedsp.data.formula.syntax import COMPARISONS, CONDITIONS, Node
from fedsp.data.names import level_key
from fedsp.data.table import Column, Table
from fedsp.errors import InputError, quoted
from fedsp.vectors import Matrix, Vector

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "negative": np.negative, "log": np.log, "sqrt": np.sqrt, "exp": np.exp, "abs": np.abs,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "I": np.positive, "offset": np.positive,
}  # fmt: skip
_LARGEST = 1e100  # squares of more would overflow


class Evaluator:
    """`key` is the job's key, for messages."""

    def __init__(self, table: Table, key: str) -> None:
        self.table, self.key = table, key
        self._columns = (table.target, *table.columns)
        self._lookup = Lookup([column.name for column in self._columns])

    def column(self, name: str) -> Column:
        if (place := self._lookup.get(name)) is None:
            raise InputError(f"{self.table.path}: no column {quoted(name)} for {self.key}")
        return self._columns[place]

    def values(self, node: Node) -> Vector:
        """Infinity marks a row in which the expression is undefined."""
        kind, parts = node.kind, node.parts
        if kind == "number":
            return np.full(self.table.count, float(node.value))
        if kind == "name":
            return self._numbers(self.column(node.value))
        if kind == "text":
            raise InputError(f"{self.key}: compare {node} with a column, by ==, != or in")
        if kind == "missing":
            is_name = parts[0].kind == "name"
            found = self.column(parts[0].value).values if is_name else self.values(parts[0])
            return np.isnan(found).astype(float)
        if kind == "in" or (kind in ("==", "!=") and any(p.kind == "text" for p in parts)):
            is_among = self._is_among(*sorted(parts, key=lambda part: part.kind == "text"))
            return 1 - is_among if kind == "!=" else is_among
        if kind == "not":
            return 1 - self._truth(parts[0])
        if kind in ("and", "or"):
            truths, decisive = np.array(list(map(self._truth, parts))), float(kind == "or")
            return np.where((truths == decisive).any(axis=0), decisive, truths.max(axis=0))
        operands, function = np.array(list(map(self.values, parts))), _ARITHMETIC[kind]
        with np.errstate(all="ignore"):
            found = reduce(function, operands) if parts[1:] else function(operands[0])
        if kind in COMPARISONS:
            return np.where(np.isfinite(operands).all(axis=0), found, np.nan)
        is_defined = (np.abs(found) < _LARGEST) & np.isfinite(operands).all(axis=0)
        return np.where(np.isnan(operands).any(axis=0), np.nan, np.where(is_defined, found, np.inf))

    def defined(self, node: Node) -> Vector:
        if (is_undefined := np.isinf(values := self.values(node))).any():
            row = int(is_undefined.argmax())
            raise InputError(
                f"{self.table.where(row)}: {node} is undefined or too large; change it in"
                f" {self.key}, or leave such rows out with data.filter",
                details=[self.table.line(row)],
            )
        return values

    def spline(self, node: Node) -> Matrix:
        """A row for each function of the basis."""
        x, degree = self.defined(node.parts[0]), int(node.parts[1].value)
        knots = np.array([float(knot.value) for knot in node.parts[2:]])
        if node.kind == "rcs":  # Harrell's basis: cubic between the knots, and linear outside
            cubes = np.maximum(x - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
            shares = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
            return np.vstack([x, cubes[:-2] - shares * cubes[-2] + (shares - 1) * cubes[-1]])
        from scipy.interpolate import BSpline

        padded = np.pad(knots, degree, "edge")
        return BSpline(padded, np.eye(padded.size - degree - 1), degree)(x).T[1:]

    def _truth(self, node: Node) -> Vector:
        if node.kind not in CONDITIONS:
            raise InputError(f"{self.key}: {node} is no condition; compare it, as in {node} == 1")
        return self.values(node)

    def _numbers(self, column: Column) -> Vector:
        """Categories that are numbers, such as codes, can be computed with."""
        if not column.levels:
            return column.values
        if not all(map(numbers.is_number, column.levels)):
            raise InputError(
                f"{self.table.path}: column {quoted(column.name)} holds text, so {self.key} can"
                " only compare it with text in quotation marks"
            )
        return _by_level(column, [float(level_key(level)) for level in column.levels])

    def _is_among(self, subject: Node, *members: Node) -> Vector:
        words = [member.value for member in members]
        if subject.kind == "name" and (column := self.column(subject.value)).levels:
            places = column.places_among(words)
            return _by_level(column, [places.get(k) is not None for k in range(len(column.levels))])
        values = self.values(subject)
        if not all(map(numbers.is_number, words)) and np.isfinite(values).any():
            fault = f"{subject} holds numbers, and {self.key} compares it with text"
            raise InputError(f"{self.table.path}: {fault}")
        wanted = [float(level_key(word)) for word in words if numbers.is_number(word)]
        return np.where(np.isfinite(values), np.isin(values, wanted), np.nan)


def _by_level(column: Column, each: list[Any]) -> Vector:
    return np.array([*each, np.nan])[np.fmin(column.values, len(each)).astype(np.intp)]
