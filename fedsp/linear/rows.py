"""A site's rows as numbers, and the linear algebra of a model on them."""

from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.vectors import Indices, Matrix, Oracle, Vector

_ROWS_AT_ONCE = 1 << 16
_BY_ROW = ("features", "targets", "groups", "offsets", "events")


class EncodedRows(Struct, frozen=True, eq=False, dict=True):
    """Coefficients have a row per feature, the intercept's last, and a column per output."""

    features: Any  # dense or sparse
    targets: Vector
    has_intercept: bool = False
    outputs: int = 1
    groups: Indices | None = None
    offsets: Vector | None = None  # added to the scores
    events: Vector | None = None  # 1 where the target is the time of an event, and 0 if censored
    chosen: Indices | None = None  # their places, if they are only some of the site's

    @property
    def count(self) -> int:
        return self.targets.size

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return (self.features.shape[1] + self.has_intercept) * self.outputs

    def take(self, chosen: Indices | None) -> "EncodedRows":
        if chosen is None:
            return self
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        taken = {name: values[chosen] for name, values in by_row.items() if values is not None}
        return replace(self, **taken, chosen=chosen)

    @cached_property
    def _transposed(self) -> Any:
        return self.features.T

    def scores(self, x: Vector) -> Vector:
        width = self.features.shape[1]
        table = x if self.outputs == 1 else x.reshape(-1, self.outputs)
        scores = self.features @ table[:width] + table[width:].sum(axis=0)
        return scores if self.offsets is None else (scores.T + self.offsets).T

    def gradient(self, slopes: Vector) -> Vector:
        """The gradient in the coefficients, of a sum whose terms have these slopes in
        the scores.
        """
        gradient = self._transposed @ slopes
        return np.append(gradient, slopes.sum(axis=0)) if self.has_intercept else gradient.ravel()

    def weighted_gram(self, weights: Vector) -> Matrix:
        """Σ weightⱼ·aⱼaⱼᵀ, where aⱼ ends in a 1 if there is an intercept."""
        features = self.features
        width = self.features.shape[1]
        gram = np.zeros((width + self.has_intercept,) * 2)
        for start in range(0, self.count, _ROWS_AT_ONCE):  # so that no copy of all rows is made
            some = slice(start, start + _ROWS_AT_ONCE)
            rows = features[some] if self.count > _ROWS_AT_ONCE else features
            part = rows.T @ (rows * weights[some, None])
            gram[:width, :width] += part if isinstance(part, np.ndarray) else part.toarray()
        if self.has_intercept:
            gram[width] = gram[:, width] = np.append(weights @ features, weights.sum())
        return gram

    def mean(self, weights: Vector) -> Vector:
        """The mean of weightⱼ·aⱼ."""
        return self._transposed @ weights / self.count

    def gram(self, weights: Vector) -> Matrix:
        """The mean of weightⱼ·aⱼaⱼᵀ."""
        return self.weighted_gram(weights / self.count)

    def second_moment(self, weights: Vector) -> Oracle:
        """x ↦ gram(weights)·x: by a stored matrix or by two products, as is cheaper."""
        a = self.features
        dense = isinstance(self.features, np.ndarray)
        if self.chosen is not None or a.shape[1] ** 2 > (2 * a.size if dense else 6 * a.nnz):
            return lambda x: self.mean(weights * (a @ x))
        return self.gram(weights).dot

    def mean_squares(self) -> Vector:
        """The mean square of each feature, and then of the intercept's column of ones."""
        a = self.features
        squares = np.einsum("ij,ij->j", a, a) if isinstance(a, np.ndarray) else (a * a).sum(axis=0)
        return np.append(squares / self.count, np.ones(int(self.has_intercept)))
