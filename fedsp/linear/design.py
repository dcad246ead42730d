"""A linear model's columns: their names, how rows are encoded, and their units."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from fedsp.core.site import BoundedRows
from fedsp.core.vectors import Indices, Matrix, Vector
from fedsp.linear.families import Family
from fedsp.linear.rows import EncodedRows
from fedsp.tables.encode import features_of, group_places, raw_targets, scaling
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Schema
from fedsp.tables.table import Table

INTERCEPT = "(intercept)"


def column_names(features: Sequence[Feature], width: int, zero_based: bool) -> list[str]:
    names = [f"{f.name}={v}" if v else f.name for f in features for v in f.levels or [""]]
    return names or [f"index {k + (not zero_based)}" for k in range(width)]


def by_class(names: list[str], classes: Sequence[str]) -> list[str]:
    return [f"{name} [{label}]" for name in names for label in classes] or names


class Design(Struct, frozen=True):
    """How a table's rows become a linear model's columns, and its coefficients their units."""

    schema: Schema
    options: DataOptions
    family: Family
    has_intercept: bool = False
    has_references: bool = False  # the first category of each text column is left out

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes that have coefficients of their own."""
        return self.schema.labels if self.schema.has_classes else ()

    @property
    def width(self) -> int:
        """The number of the model's columns, without the intercept."""
        return self.schema.width

    @property
    def is_centred(self) -> bool:
        return bool(self.options.standardize or self.options.columns) and not self.schema.sparse

    @property
    def target_shift(self) -> float:
        """Centred features cannot fit a mean, so without an intercept the target is centred too."""
        is_shifted = self.family.has_dispersion and self.is_centred
        is_shifted &= bool(self.options.columns) or not self.has_intercept
        return float(self.schema.arrays[0][-1]) if is_shifted else 0.0

    @property
    def references(self) -> Indices:
        """The places of the indicators that are left out.

        Each text column's first indicator. Without an intercept, one column keeps it.
        """
        features = self.schema.features if self.has_references else ()
        starts = np.cumsum([0, *(len(feature.levels) or 1 for feature in features)])
        firsts = [start for start, f in zip(starts, features, strict=False) if f.levels]
        return np.array(firsts[not self.has_intercept :], np.intp)

    @property
    def names(self) -> list[str]:
        names = column_names(self.schema.features, self.schema.width, self.schema.zero_based)
        return by_class(names + [INTERCEPT] * (self.has_intercept or self.is_centred), self.classes)

    def encode(self, table: Table, is_held_out: bool = False) -> EncodedRows:
        schema = self.schema
        options = self.options
        features = features_of(table, schema, options, is_held_out)
        if isinstance(features, np.ndarray):
            features[:, self.references] = 0.0
        elif (references := self.references).size:  # to assign would store a zero in every row
            features.data[np.isin(features.indices, references)] = 0.0
        targets = raw_targets(table, schema, is_held_out and not options.columns)
        targets = np.where(np.isnan(table.target.values), np.nan, targets - self.target_shift)
        outputs = len(self.classes) or 1
        groups = group_places(table, schema)
        return EncodedRows(features, targets, self.has_intercept, outputs, groups)

    def coefficients(self, x: Matrix) -> Matrix:
        """Map coefficients from the variables as solved, along the last axis, to the data's own
        units.

        The map is linear. Rows are columns of data, and then the intercept.
        """
        width = self.schema.width
        (centre, scale) = scaling(self.schema, self.options)
        table = x.reshape(*x.shape[:-1], -1, len(self.classes) or 1)
        if self.classes and self.has_references:  # as is the first class
            table = table - table[..., :1]
        slopes = table[..., :width, :] / np.reshape(scale, (-1, 1))
        slopes[..., self.references, :] = 0.0
        if not (self.has_intercept or self.is_centred):
            return slopes
        at_centre = (slopes * np.reshape(centre, (-1, 1))).sum(axis=-2)
        intercept = table[..., width:, :].sum(axis=-2) - at_centre
        return np.concatenate([slopes, intercept[..., None, :]], axis=-2)

    def to_own_units(self) -> Matrix:
        """`coefficients` as a matrix."""
        size = (self.width + self.has_intercept) * (len(self.classes) or 1)
        return self.coefficients(np.eye(size)).reshape(size, -1).T


# A site's rows as the private tasks see them: of bounded length, and each apart from the rest.


def largest_square(schema: Schema, intercept: bool) -> float:
    """The greatest squared length of a row of declared columns.

    A number is in [0, 1], and a text column sets at most one indicator.
    """
    return float(len(schema.features) + intercept)


class Bounded(BoundedRows):
    """A site's rows as the private tasks see them."""

    def __init__(self, family: Family, rows: EncodedRows, schema: Schema) -> None:
        ones = np.ones((rows.count, int(rows.has_intercept)))
        self.features = np.clip(np.column_stack([rows.features, ones]), 0, 1)
        self.part_count = len(schema.groups) or 1
        self.largest_square = largest_square(schema, rows.has_intercept)
        parts = np.zeros(rows.count, np.intp) if rows.groups is None else rows.groups
        self.parts = np.where(np.isnan(rows.targets), self.part_count, parts)
        self._family = family
        self._rows = EncodedRows(self.features, np.nan_to_num(rows.targets), False, rows.outputs)

    def terms(self, x: Vector) -> tuple[Vector, Matrix]:
        losses, slopes = self._family.terms(self._rows.scores(x), self._rows)
        return losses, slopes.reshape(losses.size, -1)
