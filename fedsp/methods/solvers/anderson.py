"""Type-II Anderson acceleration of a fixed-point map."""

import numpy as np

from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector, norm, pieces

MEMORY_BYTES = 256 << 20
_RIDGE = 1e-13
_STACKED_SIZE = 4096  # below this, one matrix product beats a loop over the stored vectors

Rows = tuple[Matrix, ...]
_STEADY, _UNEXPLAINED = 0.2, 0.9  # in a drift, the residual hardly changes and no mix cancels it
_LONGEST_STRIDE = 1e6


def affordable(memory: int, size: int, budget: int) -> int:
    """The number of differences to keep: two vectors each, within `budget` bytes."""
    return max(2, min(memory, size + 1, budget // (16 * size)))


@stored
class Anderson(State, frozen=True):
    """Recent differences of the map's residual and of its image, scaled to unit residuals."""

    residual: Vector | None = None
    image: Vector | None = None
    residual_changes: Rows = ()
    image_changes: Rows = ()
    gram: Matrix | None = None
    stride: float = 1.0

    def extrapolate(
        self, image: Vector, residual: Vector, memory: int
    ) -> tuple["Anderson", Vector]:
        """Record T(z) and T(z) − z, and propose the next z."""
        change = residual if self.residual is None else residual - self.residual
        if self.image is None or not (length := norm(change)) > 0:
            return Anderson(residual=residual, image=image), image
        change /= length
        changes = _appended(self.residual_changes, change, memory)
        images = _appended(self.image_changes, (image - self.image) / length, memory)
        column, overlaps = _products(changes, change, residual)
        gram = np.empty((column.size, column.size))
        if self.gram is not None:
            gram[:-1, :-1] = self.gram[1 - column.size :, 1 - column.size :]
        gram[-1] = gram[:, -1] = column
        ridged = gram + _RIDGE * np.eye(column.size)
        mix = np.linalg.solve(ridged, overlaps).astype(float)
        proposal, stride = _less(image, mix, images), 1.0
        if length < _STEADY * norm(residual):
            # A residual that nothing reduces is a drift towards the next kink, so speed it up.
            drift = _less(residual, mix, changes)
            if norm(drift) > _UNEXPLAINED * norm(residual):
                stride = min(2 * self.stride, _LONGEST_STRIDE)
                proposal += (stride - 1) * drift
        return Anderson(residual, image, changes, images, gram, stride), proposal


def _appended(stored: Rows, row: Vector, memory: int) -> Rows:
    """Short rows share one matrix. Long ones stay apart, so that none is ever copied."""
    if row.size < _STACKED_SIZE:
        return (np.concatenate([*stored, row[None]])[-memory:],)
    return (*stored, row[None])[-memory:]


def _less(v: Vector, mix: Vector, stored: Rows) -> Vector:
    """v minus a combination of the stored rows."""
    if len(stored) == 1:
        return v - mix.dot(stored[0])
    result = v.copy()
    for part in pieces(v.size):
        piece = result[part]
        for share, (row,) in zip(mix, stored, strict=True):
            piece -= share * row[part]
    return result


def _products(stored: Rows, *vectors: Vector) -> Matrix:
    """Of each vector with the stored rows."""
    if len(stored) == 1:
        return np.array([stored[0].dot(v) for v in vectors])
    products = np.zeros((len(vectors), len(stored)))
    for part in pieces(vectors[0].size):
        products += np.transpose([[row[part].dot(v[part]) for v in vectors] for (row,) in stored])
    return products
