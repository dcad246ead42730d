"""A regression's columns: products of a table's encoded columns, standardised."""

from functools import cached_property

import numpy as np

from fedsp.data.encode import raw_features, raw_targets
from fedsp.data.formula.frame import Analysis
from fedsp.data.formula.products import ModelColumns, Product, model_columns, multiplied
from fedsp.data.table import Table
from fedsp.methods.layout import Layout
from fedsp.problems.tables.design import INTERCEPT, Design, by_class, column_names
from fedsp.problems.tables.rows import EncodedRows
from fedsp.vectors import Matrix, Vector

_TIED = 1e-10  # of the longest time
_BINARY_SCALE = 0.5  # a rare category's effect is no larger for being rare


class RegressionDesign(Design, frozen=True, dict=True):
    """The schema's arrays are the means and deviations of the table's encoded columns.

    Where those do not give them, the means and deviations of the model's columns follow.
    """

    is_reduced: bool = False  # no column follows from the others by its categories alone

    @cached_property
    def columns(self) -> ModelColumns:
        schema, options = self.schema, self.options
        if schema.sparse:
            names = column_names((), schema.width, schema.zero_based)
            products = tuple(Product(name, (k,)) for k, name in enumerate(names))
            return ModelColumns(products, (), None, {})
        has_baseline, is_penalised = (
            self.has_intercept or self.family.has_events,
            not self.has_references,
        )
        analysis = Analysis.of(options)
        return model_columns(
            analysis,
            schema.features,
            options.reference,
            has_baseline,
            is_penalised,
            self.is_reduced,
        )

    @property
    def width(self) -> int:
        return len(self.columns.products)

    @property
    def names(self) -> list[str]:
        names = [each.name for each in self.columns.products]
        return by_class(names + [INTERCEPT] * self.is_centred, self.classes)

    @property
    def is_centred(self) -> bool:
        return self.has_intercept or self.family.has_events

    @property
    def target_shift(self) -> float:
        is_shifted = self.family.has_dispersion and self.has_intercept
        return float(self.schema.arrays[0][-1]) if is_shifted else 0.0

    @property
    def needs_own_statistics(self) -> bool:
        """Declared columns have ranges in place of statistics."""
        return bool(self.options.columns) or any(p.factors[1:] for p in self.columns.products)

    @property
    def sums(self) -> Layout:
        """Of the model's columns less the products of their factors' means, and of the squares."""
        return Layout(sums=self.width, squares=self.width)

    def summary(self, table: Table) -> Vector:
        deviations = multiplied(self.encoded(table), self.columns.products) - self._at_means
        return self.sums.pack(sums=deviations.sum(axis=0), squares=(deviations**2).sum(axis=0))

    def statistics(self, total: Vector) -> tuple[Vector, Vector]:
        shift, squares = self.sums.unpack(total / self.schema.rows).values()
        variances = squares - shift**2
        return self._at_means + shift, np.sqrt(np.where(variances > 1e-13 * squares, variances, 1))

    @property
    def _at_means(self) -> Vector:
        return multiplied(self.schema.arrays[0][None], self.columns.products)[0]

    @cached_property
    def scaling(self) -> tuple[Vector, Vector]:
        """What is subtracted from each of the model's columns, and what it is divided by."""
        products, arrays = self.columns.products, self.schema.arrays
        means, deviations = arrays[2:] or (self._at_means, multiplied(arrays[1][None], products)[0])
        is_text = [bool(f.levels) for f in self.schema.features for _ in f.levels or [""]]
        is_binary = np.isclose(deviations**2, means * (1 - means), rtol=1e-6, atol=0)
        if is_text:
            is_binary |= np.array([all(is_text[k] for k in p.factors) for p in products], bool)
        scales = np.where(is_binary, _BINARY_SCALE, deviations)
        return (means, scales) if self.is_centred else (0 * means, np.hypot(means, scales))

    def encoded(self, table: Table, is_held_out: bool = False) -> Matrix:
        """The table's own columns, with a column per category and means in the gaps."""
        found = raw_features(table, self.schema, self.schema.arrays[0][:-1], is_held_out)
        return found.toarray() if self.schema.sparse else found

    def encode(self, table: Table, is_held_out: bool = False) -> EncodedRows:
        encoded, columns = self.encoded(table, is_held_out), self.columns
        features, (centres, scales) = multiplied(encoded, columns.products), self.scaling
        features -= centres
        features /= scales
        targets = raw_targets(table, self.schema, is_held_out and not self.options.columns)
        if self.family.has_events:
            targets = _with_exact_ties(targets)
        return EncodedRows(
            features,
            targets - self.target_shift,
            self.has_intercept,
            len(self.classes) or 1,
            offsets=encoded[:, columns.offsets].sum(axis=1) if columns.offsets else None,
            events=None if columns.event is None else encoded[:, columns.event].copy(),
        )

    def coefficients(self, x: Matrix) -> Matrix:
        """Where a baseline replaces the intercept, one is added that scores the mean row as 0."""
        centres, scales = (each[:, None] for each in self.scaling)
        table = x.reshape(*x.shape[:-1], -1, len(self.classes) or 1)
        if self.classes and self.has_references:
            table = table - table[..., :1]
        slopes = table[..., : scales.size, :] / scales
        intercept = table[..., scales.size :, :].sum(axis=-2) - (slopes * centres).sum(axis=-2)
        return np.concatenate([slopes, intercept[..., None, :]], -2) if self.is_centred else slopes

    def estimates(self, x: Vector) -> Vector:
        """In the order of `names`."""
        table = self.coefficients(x)
        table[self.width :] += self.target_shift
        return table.ravel()


def _with_exact_ties(times: Vector) -> Vector:
    """Times that differ only by rounding, as differences of decimals do, become equal."""
    distinct, places = np.unique(times, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > _TIED * distinct.max(initial=0.0)
    return distinct[is_first][is_first.cumsum() - 1][places]
