"""Vectors: their types, a few reductions, and the layouts that name the parts of a reply."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fedsp.core.parallel import each_block

# The vector type and the few reductions that every layer uses.


Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Vector32 = NDArray[np.float32]  # for noisy oracles
Indices = NDArray[np.intp]
Oracle = Callable[[Vector], Vector]

EPSILON = 2.0**-52
HUGE = 1e60  # far past any real iterate, and its cube is still finite
_PIECE = 1 << 15
_LONG = 1 << 22  # numbers, from which one pass over a vector is worth several threads


def dot(a: Vector, b: Vector) -> float:
    return float(a.dot(b))


def norm(a: Vector) -> float:
    return math.sqrt(a.dot(a))


def dot32(a: Vector32, b: Vector32) -> float:
    """In float64, on all cores, and with bits that do not depend on their number."""
    return sum(each_block(lambda u, v: float(np.einsum("i,i", u, v, dtype=float)), a, b))


def peak(v: Vector) -> float:
    """The largest size of an entry, with no temporary vector."""
    return float(max(v.max(), -v.min()))


def pieces(size: int, length: int = _PIECE) -> list[slice]:
    """Consecutive parts of a long vector. By default each fits the cache."""
    return [slice(start, start + length) for start in range(0, size, length)]


def is_finite(a: Vector | Vector32) -> bool:
    if a.size > _LONG:
        return all(each_block(lambda block: np.isfinite(block).all(), a))
    return math.isfinite(a.dot(a)) or bool(np.isfinite(a).all())  # the first test is faster


def triangle(symmetric: Matrix) -> Vector:
    """The entries on and above the diagonal, by rows."""
    return symmetric[np.triu(np.ones(symmetric.shape, bool))]


def from_triangle(entries: Vector) -> Matrix:
    size = math.isqrt(2 * entries.size)
    matrix = np.empty((size, size))
    upper = np.triu(np.ones((size, size), bool))
    matrix[upper] = matrix.T[upper] = entries
    return matrix


# The named parts of a reply. A task's two halves share one layout, so neither counts offsets.


class Layout:
    """Parts end to end, in the order given. A shape is a length, a tuple, or () for a number.

    >>> layout = Layout(loss=(), gradient=2)
    >>> layout.unpack(layout.pack(gradient=[3, 4]))["gradient"]
    array([3., 4.])
    """

    def __init__(self, **shapes: int | tuple[int, ...]) -> None:
        self._parts: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.size = 0
        for name, given in shapes.items():
            shape = given if isinstance(given, tuple) else (given,)
            end = self.size + math.prod(shape)
            self._parts[name] = (slice(self.size, end), shape)
            self.size = end

    def pack(self, **parts: ArrayLike) -> Vector:
        """The parts as one vector.

        A part that is left out is zeros.
        """
        packed = np.zeros(self.size)
        for name, part in parts.items():
            packed[self._parts[name][0]] = np.ravel(part)
        return packed

    def unpack(self, packed: Any) -> dict[str, Any]:
        """Views of the parts, along the last axis. Writing to them fills `packed` in place."""
        return {
            name: packed[..., place].reshape((*packed.shape[:-1], *shape))
            for name, (place, shape) in self._parts.items()
        }
