"""Whether a site's features tell anything of its target.

A model that must be fair to a site whose labels are noise ends up predicting nothing for anyone.
"""

import math

import numpy as np

from fedsp.data.columns import Column
from fedsp.data.comparison import Signal
from fedsp.data.schema import is_negative
from fedsp.data.table import Table
from fedsp.vectors import Matrix

_MOST_ROWS = 5_000  # evenly spread
_MOST_COLUMNS = 300
_ROWS_PER_COLUMN = 3  # at least


def signal_of(table: Table, has_classes: bool) -> Signal:
    """From a plain least-squares fit to the site's own rows."""
    table = table.take(slice(None, None, max(1, math.ceil(table.count / _MOST_ROWS))))
    width = sum(len(column.levels) or 1 for column in table.columns)
    if not 0 < width <= min(_MOST_COLUMNS, table.count / _ROWS_PER_COLUMN):
        return Signal()
    features = np.hstack([_centred(column, bool(column.levels)) for column in table.columns])
    target = table.target
    if table.negatives:
        target = Column(target.name, is_negative(target, table.negatives).astype(float))
    targets = _centred(target, has_classes)
    if not (total := float(np.sum(targets**2))):
        return Signal()
    features /= np.where((sizes := np.abs(features).max(axis=0)) > 0, sizes, 1)
    solved, _, rank, _ = np.linalg.lstsq(features, targets, rcond=None)
    noise = float(np.sum((targets - features @ solved) ** 2)) / (table.count - rank - 1)
    explained = 1 - noise * (table.count - 1) / total
    # What R² shows by chance has about this deviation.
    chance = math.sqrt(2 * max(int(rank), 1)) / table.count
    return Signal(round(explained, 2), float(f"{noise:.2g}"), chance)


def _centred(column: Column, is_categorical: bool) -> Matrix:
    values = column.values[:, None]
    if is_categorical:
        values = (values == np.unique(column.present)).astype(float)
    return np.nan_to_num(values - (np.nanmean(values, axis=0) if column.present.size else 0))
