"""From the matrices of an agent's model, whichever tool wrote it, to its planner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fedsp.core.errors import InputError
from fedsp.core.vectors import Indices, Vector
from fedsp.markets.cones import Cones
from fedsp.markets.conic import ConicPlanner, Program, Unpack
from fedsp.markets.mixed import MixedPlanner

# Of a matrix with ones on its diagonal: what saving it with few digits, and float64 itself, can do
# to an eigenvalue
_ROUNDED = 1e-4
_EXACT = 1e-13


def planner_of_program(
    program: Program,
    sizes: Mapping[str, int],
    unpack: Unpack,
    integers: Indices,
) -> ConicPlanner:
    if integers.size:
        return MixedPlanner(program, list(sizes.values()), unpack, integers)
    return ConicPlanner(program, list(sizes.values()), unpack)


def linked_program(
    P: Any,
    c: Vector,
    offset: float,
    A: Any,
    b: Vector,
    cones: Cones,
    uses: Indices,
    entries: Indices,
) -> Program:
    """A program in which one row defines each use. Entries that are always 0 count as unused."""
    links = A.indices[A.indptr[uses]]
    counts = (np.bincount(A.indices)[links] > 1) | (b[links] != 0)
    counts[0] |= not counts.any()
    return Program(_convex(P), c, offset, A, b, cones, uses[counts], entries[counts])


def _convex(P: Any) -> Any:
    """The cost's Hessian, less any downward curvature that rounding gave it.

    `psd_wrap` makes CVXPY take a matrix on trust.
    """
    count, groups = connected_components(P, directed=False)
    is_bent_down = (P.diagonal() < 0).any()
    for group in np.flatnonzero(np.bincount(groups, minlength=count) > 1):
        entries = np.flatnonzero(groups == group)
        block = P[entries][:, entries].toarray()
        sizes = np.maximum(block.diagonal(), _ROUNDED * np.abs(block).max())
        units = np.sqrt(np.outer(sizes, sizes))
        values, axes = np.linalg.eigh(block / units)
        is_bent_down |= values[0] < -_ROUNDED
        if values[0] < -_EXACT:
            lift = units * ((axes * np.maximum(-values, 0)) @ axes.T)
            places = np.repeat(entries, entries.size), np.tile(entries, entries.size)
            P = P + sparse.csc_array((lift.ravel(), places), shape=P.shape)
    if is_bent_down:
        raise InputError(
            "its cost is not convex: its quadratic part, such as a matrix in `psd_wrap`, has a"
            " negative eigenvalue; correct that matrix"
        )
    return P
