"""Which counts and means of a description rest on too few rows, or would give such a one away."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsp.core.vectors import Matrix, Vector

Mask = NDArray[np.bool_]

# A few ordinary values seldom have a kurtosis above this, and their mean is shown.
_HEAVY_TAILED = 5.0
_ONE_ROW = 1.5  # as an effective number of rows


def is_few(counts: Any, least: int) -> Mask:
    return (counts > 0) & (counts < least)


def hidden_counts(counts: Matrix, least: int) -> Mask:
    """The cells to hide, of a column's counts for all rows and then for each group.

    The totals of groups and of values are known. So a value is hidden in all groups or in none,
    and never alone: further ones join it, rarest first, until together they are enough in each.
    """
    hidden = np.zeros(counts.shape, bool)
    for scopes in (slice(0, 1), slice(1, None)):
        table = counts[scopes]
        chosen = hidden[0] | is_few(table, least).any(axis=0)
        for value in np.argsort(counts[0], kind="stable") if chosen.any() else ():
            if chosen.sum() > 1 and not is_few(table[:, chosen].sum(axis=1), least).any():
                break
            chosen[value] |= counts[0, value] > 0
        hidden[scopes] = chosen
    return hidden


def is_dominated(rows: Vector, fourths: Vector, least: int) -> Mask:
    """Whether a few outliers hold most of the spread, so that mean and deviation would show them.

    `fourths` are sums of the fourth powers of standardised values. Then rows²/fourths is the
    effective number of rows behind the variance.
    """
    fewest = np.minimum(least - 0.5, np.maximum(_ONE_ROW, rows / _HEAVY_TAILED))
    return rows**2 < fewest * fourths


def with_complements(hidden: Mask) -> Mask:
    """The scopes whose means to hide. One group's would follow from the others' and the whole's."""
    return np.append(hidden[0], np.full(hidden.size - 1, hidden.any()))
