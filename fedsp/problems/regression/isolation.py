"""Finding a combination of a model's terms that rests on too few rows.

Such as `stage` and its square, where one patient alone has a third stage. No cell is small, and yet
the fit gives that patient's outcome. Some rows have a combination to themselves exactly if their
block of the hat matrix has an eigenvalue of 1.
"""

import numpy as np

from fedsp.errors import InputError, listed, quoted
from fedsp.methods.base import Exchanges, Request
from fedsp.problems.base import Summarise
from fedsp.problems.regression.design import RegressionDesign
from fedsp.problems.tables.design import INTERCEPT
from fedsp.problems.tables.rows import EncodedRows
from fedsp.vectors import Matrix, Vector, from_triangle, triangle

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
