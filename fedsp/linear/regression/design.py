"""A regression's columns: products of a table's encoded columns, standardised."""

from functools import cached_property

import numpy as np

from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.form import Effects, Errors
from fedsp.core.method import Exchanges, Request
from fedsp.core.vectors import Layout, Matrix, Vector, from_triangle, triangle
from fedsp.linear.design import INTERCEPT, Design, by_class, column_names
from fedsp.linear.families import ALL_FAMILIES, Family
from fedsp.linear.problem import Tabular
from fedsp.linear.products import ModelColumns, Product, model_columns, multiplied
from fedsp.linear.rows import EncodedRows
from fedsp.problems.base import Summarise
from fedsp.tables.encode import raw_features, raw_targets
from fedsp.tables.model_frame import Analysis
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Schema
from fedsp.tables.table import Table

_TIED = 1e-10  # of the longest time
_BINARY_SCALE = 0.5  # a rare category's effect is no larger for being rare


class RegressionDesign(Design, frozen=True, dict=True):
    """The schema's arrays are the means and deviations of the table's encoded columns.

    Where those do not give them, the means and deviations of the model's columns follow.
    """

    is_reduced: bool = False  # no column follows from the others by its categories alone

    @cached_property
    def columns(self) -> ModelColumns:
        schema = self.schema
        options = self.options
        if schema.sparse:
            names = column_names((), schema.width, schema.zero_based)
            products = tuple(Product(name, (k,)) for k, name in enumerate(names))
            return ModelColumns(products, (), None, {})
        has_baseline = self.has_intercept or self.family.has_events
        is_penalised = not self.has_references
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
        """The layout of the sums of the model's columns less the products of their factors' means,
        and of the squares.
        """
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
        products = self.columns.products
        arrays = self.schema.arrays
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
        encoded = self.encoded(table, is_held_out)
        columns = self.columns
        features = multiplied(encoded, columns.products)
        (centres, scales) = self.scaling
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
        """The coefficients in the data's own units.

        Where a baseline replaces the intercept, one is added that scores the mean row as 0.
        """
        centres, scales = (each[:, None] for each in self.scaling)
        table = x.reshape(*x.shape[:-1], -1, len(self.classes) or 1)
        if self.classes and self.has_references:
            table = table - table[..., :1]
        slopes = table[..., : scales.size, :] / scales
        intercept = table[..., scales.size :, :].sum(axis=-2) - (slopes * centres).sum(axis=-2)
        return np.concatenate([slopes, intercept[..., None, :]], -2) if self.is_centred else slopes

    def estimates(self, x: Vector) -> Vector:
        """The coefficients in the data's own units, in the order of `names`."""
        table = self.coefficients(x)
        table[self.width :] += self.target_shift
        return table.ravel()


class RegressionKeys(Tabular, frozen=True):
    """The keys of a regression in a job, and the family and the design that follow from them."""

    loss: str | None = None
    site_effects: Effects = "partial"
    errors: Errors | None = None  # None is the model's own, widened for counts that vary more
    intercept: bool = True

    def __post_init__(self) -> None:
        if (loss := self.loss) is not None and loss not in ALL_FAMILIES:
            raise ValueError(
                f"the loss {quoted(loss)} is unknown; {suggestion(loss, ALL_FAMILIES)}"
            )

    @property
    def family(self) -> Family:
        """The family, only where the job names the loss. Otherwise the design has it."""
        assert self.loss is not None
        return ALL_FAMILIES[self.loss]

    @property
    def models_rates(self) -> bool:
        return self.loss is not None and self.family.least_target == 0

    def family_for(self, schema: Schema) -> Family:
        by_target = "softmax" if schema.has_classes else "logistic" if schema.labels else "squared"
        return ALL_FAMILIES[self.loss or by_target]

    def design(self, schema: Schema, options: DataOptions) -> RegressionDesign:
        has_references = self.site_effects != "partial"
        return RegressionDesign(
            schema, options, self.family_for(schema), self.intercept, has_references
        )


def _with_exact_ties(times: Vector) -> Vector:
    """Times that differ only by rounding, as differences of decimals do, become equal."""
    distinct, places = np.unique(times, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > _TIED * distinct.max(initial=0.0)
    return distinct[is_first][is_first.cumsum() - 1][places]


# Finding a combination of a model's terms that rests on too few rows.
#
# Such as `stage` and its square, where one patient alone has a third stage. No cell is small, and
# yet
# the fit gives that patient's outcome. Some rows have a combination to themselves exactly if their
# block of the hat matrix has an eigenvalue of 1.


_NEARLY_ALL = 0.99  # of a combination's sum of squares
_COLLINEAR = 1e-13  # an eigenvalue of the Gram matrix, over the largest
_PART_OF_IT = 0.05  # a term's weight in the combination, over the largest


class OwnColumns:
    """A site's rows of the model's columns, less their means where it has its own intercept."""

    def __init__(self, rows: EncodedRows, has_own_intercept: bool, min_rows: int) -> None:
        self._few = min_rows - 1
        self._columns = np.column_stack([rows.features, np.full(rows.count, rows.has_intercept)])
        self._own_share = 0.0  # what the site's intercept adds to each entry of the hat matrix
        if has_own_intercept and rows.count:
            self._columns -= self._columns.mean(axis=0)
            # A tiny site's intercept rests on few rows, but it never leaves the site.
            self._own_share = 1 / rows.count if rows.count > self._few else 0.0

    def gram(self) -> Vector:
        return triangle(self._columns.T @ self._columns)

    def isolating_terms(self, basis: Vector) -> Vector:
        """1 for each term of a combination that a few of these rows have to themselves."""
        whitening = basis.reshape(self._columns.shape[1], -1)
        whitened = self._columns @ whitening
        leverages = np.einsum("ij,ij->i", whitened, whitened) + self._own_share
        for row in np.flatnonzero(leverages * self._few >= _NEARLY_ALL):
            closeness = np.abs(whitened @ whitened[row] + self._own_share)
            closeness[row] = np.inf
            few = whitened[np.argsort(-closeness)[: self._few]]
            shares, combinations = np.linalg.eigh(few @ few.T + self._own_share)
            if shares[-1] >= _NEARLY_ALL:
                weights = np.abs(whitening @ (combinations[:, -1] @ few))
                return (weights > _PART_OF_IT * weights.max()).astype(float)
        return np.zeros(len(whitening))


def require_shared_terms(design: RegressionDesign, sites: int) -> Exchanges[None]:
    schema = design.schema
    everyone = dict.fromkeys(range(sites), 1.0)
    size = design.width + 1
    packed = size * (size + 1) // 2
    gram = yield Request(Summarise(schema, gram=True), schema.arrays, packed, everyone)
    vectors = (*schema.arrays, _whitening(from_triangle(gram)).ravel())
    found = yield Request(Summarise(schema, isolating=True), vectors, size, everyone)
    if found.max() > 0.5:
        names = [*(product.name for product in design.columns.products), INTERCEPT]
        terms = [quoted(name) for name, sites in zip(names, found, strict=True) if sites > 0.5]
        raise InputError(
            f"what the model learns from {listed(terms)} would rest on fewer than"
            f" {schema.min_rows} rows; take a term out, or widen data.filter"
        )


def _whitening(gram: Matrix) -> Matrix:
    """Columns times it are orthonormal, or 0 where they are collinear."""
    sizes, axes = np.linalg.eigh(gram)
    return axes / np.sqrt(np.where(sizes > _COLLINEAR * sizes[-1], sizes, np.inf))
