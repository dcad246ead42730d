"""Scales that bring a conic program's numbers near 1, whatever units it was written in.

This is Curtis and Reid's scaling (1972), with the constants as one more column and the costs as
one more row. A change of units only shifts the logarithms that it fits, so it is undone exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fedsp.core.vectors import Indices, Matrix, Vector

_REWEIGHTINGS = 4
_OUTLIER = 2.0  # a logarithm further from the fit counts less: rounding error, or a big M
_NO_LIMIT = 3e8
_RESIDUE = 1e-8  # of the median constant
_HINT = 1e-5  # the weight of a hint, which so decides only what the program leaves open
_RIDGE = 1e-12  # and this, what the hints leave open too


class Scales(NamedTuple):
    """Logarithms. Each has a column for the fit, and one for its slope in each hint's logarithm."""

    columns: Matrix
    rows: Matrix
    cost: Vector


def without_residues(b: Vector) -> Vector:
    """The constants, less those that are 0 but for rounding, as sin π and an empty store are."""
    sizes = np.abs(b[b != 0])
    usual = np.median(sizes[sizes < _NO_LIMIT**2]) if (sizes < _NO_LIMIT**2).any() else 0.0
    return np.where(np.abs(b) < _RESIDUE * usual, 0.0, b)


def far_bounds(b: Vector, bounds: slice, fitted: Callable[[Vector], Scales]) -> Indices:
    """The rows whose bound stands for no limit, as 1e20 does, and so says nothing of sizes.

    They are far beyond the scales that the program has without the bounds that 0 meets.
    """
    loose = np.arange(b.size)[bounds][b[bounds] > 0]
    if not loose.size:
        return loose
    without = b.copy()
    without[loose] = 0
    rows = fitted(without).rows[loose, 0]
    return loose[np.log(b[loose]) - rows > np.log(_NO_LIMIT)]


def natural_scales(
    P: Any, c: Vector, A: Any, b: Vector, rows: Any, columns: Indices, hinted: Indices
) -> Scales:
    """x is divided by its columns' scales, each row by its own, and the cost by the last.

    `rows` gives the rows' logarithms from free parameters. Columns with the same number in
    `columns` share a scale. The `hinted` ones will be given hints of their size.
    """
    A = sparse.coo_array(A)
    P = sparse.coo_array(P)
    unknowns = c.size + rows.shape[1] + 1
    picks = sparse.identity(unknowns, format="csr")
    column = picks[columns]
    row = (rows @ picks[c.size : -1]).tocsr()
    constants = np.flatnonzero(b)
    costs = np.flatnonzero(c)
    # Each number asks that log|number| + the logs of its columns − the log of its row be 0.
    parts = [column[A.col] - row[A.row], -row[constants], column[costs] - picks[0 * costs - 1]]
    design = sparse.vstack([*parts, column[P.row] + column[P.col] - picks[0 * P.row - 1]]).tocsr()
    logs = np.log(np.abs(np.concatenate([A.data, b[constants], c[costs], P.data])))
    hints = column[hinted]
    weights = np.ones(logs.size)
    for _ in range(_REWEIGHTINGS):
        weighted = design.T @ sparse.diags(weights)
        normal = weighted @ design + _HINT * hints.T @ hints + _RIDGE * picks
        factors = splu(normal.tocsc(), "COLAMD", 0.0, options={"SymmetricMode": True})
        fit = factors.solve(-(weighted @ logs))
        weights = 1 / (1 + ((design @ fit + logs) / _OUTLIER) ** 2)
    found = np.column_stack([fit, factors.solve(_HINT * hints.T.toarray())])
    return Scales(column @ found, row @ found, found[-1])
