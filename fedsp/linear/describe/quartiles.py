"""Quartiles from sums: the server narrows in on a rank by asking how many values lie below edges.

Edges are evenly spaced in the inverse hyperbolic sine of the values, which is like a logarithm
that has a sign. So the search needs no range, and no site is asked for its least or largest value.
"""

import math
from collections.abc import Callable

import numpy as np

from fedsp.core.method import Exchanges
from fedsp.core.vectors import Matrix, Vector

SHARES = (0.25, 0.5, 0.75)
RANKS = 4 * len(SHARES)  # for each, the two on either side of it and the ends of a run around it
EDGES = 15  # within a bracket
STEPS = 9  # they leave a bracket of 4e-9 of its value
_TINY = 1e-25  # smaller values are like 0
_WIDTH = 256.0  # of the first bracket, which reaches from −1e30 to 1e30


def positions(values: Vector) -> Vector:
    """Values on the scale of the edges."""
    return np.arcsinh(np.clip(values, -1 / _TINY**2, 1 / _TINY**2) / _TINY)


def edges(lows: Matrix, width: float) -> Matrix:
    return lows[..., None] + width * np.arange(1, EDGES + 1) / (EDGES + 1)


def in_runs(values: Vector, least: int) -> Vector:
    """The values in order, each as the mean of a run of at least so many neighbours."""
    ordered = np.sort(values)
    if least == 1 or not values.size:
        return ordered
    runs = np.arange(values.size) * max(values.size // least, 1) // values.size
    return (np.bincount(runs, ordered) / np.bincount(runs))[runs]


def quartiles(
    rows: Vector, least: int, count_up_to: Callable[[Matrix, float], Exchanges[Matrix]]
) -> Exchanges[list[list[float | None]]]:
    """The three quartiles of each of some sets of values, which have so many `rows`.

    `count_up_to` gives the numbers of values up to the `edges` of brackets, by set and by rank.
    """
    exact = np.outer(np.maximum(rows - 1, 0), SHARES)  # ranks from 0, as in R and NumPy
    below = np.floor(exact)
    above = np.ceil(exact)
    ranks = np.stack([below, above, below - least // 2, above + least // 2], axis=-1)
    lows = np.full((rows.size, RANKS), -_WIDTH / 2)
    width = _WIDTH
    for _ in range(STEPS if rows.size else 0):
        counts = yield from count_up_to(lows, width)
        width /= EDGES + 1
        lows = lows + width * (np.rint(counts) <= ranks.reshape(*lows.shape, 1)).sum(axis=-1)
    ends = _TINY * np.sinh([lows, lows + width])
    values = np.reshape(list(map(_roundest, *ends.reshape(2, -1).tolist())), ranks.shape)

    def quartile(j: int, k: int) -> float | None:
        share = SHARES[k]
        if not rows[j] or (least > 1 and min(share, 1 - share) * rows[j] < least):
            return None  # it would lie among the few least or largest
        lower, upper, first, last = values[j, k].tolist()
        value = lower + (upper - lower) * float(exact[j, k] - below[j, k])
        return _blurred(value, last - first) if least > 1 else value

    return [[quartile(j, k) for k in range(len(SHARES))] for j in range(rows.size)]


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits in a bracket, which is the value if that has few."""
    if low <= 0 <= high:
        return 0.0
    middle = (low + high) / 2
    candidates = (float(f"{middle:.{digits}e}") for digits in range(17))
    return next((each for each in candidates if low <= each <= high), middle)


def _blurred(value: float, span: float) -> float:
    """A quartile, rounded so far that it is no more one row's than its neighbours' in the span."""
    if span <= 0:
        return value
    power = 10.0 ** math.floor(math.log10(span / 2))
    step = next(m * power for m in (1, 2, 5, 10) if m * power >= span / 2 * (1 - 1e-6))
    return float(f"{step * round(value / step):.12g}")
