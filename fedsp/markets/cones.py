"""The cones of a conic program, and how firmly each holds a solution in place."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fedsp.core.vectors import Indices, Matrix, Vector

_ROOT_HALF = 0.5**0.5
_TINY = 1e-12  # keeps a slack off a cone's tip, where its boundary has no derivative

# A curved cone is g(s) ≥ 0 for a concave g. This gives g, its gradient and its Hessian, by cone.
Boundary = Callable[[Matrix], tuple[Vector, Matrix, Matrix]]


class Cones(NamedTuple):
    """The cones of a conic program, in Clarabel's order."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]
    general_power: list[list[float]]

    def for_clarabel(self) -> list[Any]:
        import clarabel

        return [
            clarabel.ZeroConeT(self.zero),
            clarabel.NonnegativeConeT(self.nonnegative),
            *map(clarabel.SecondOrderConeT, self.second_order),
            *map(clarabel.PSDTriangleConeT, self.semidefinite),
            *(clarabel.ExponentialConeT() for _ in range(self.exponential)),
            *map(clarabel.PowerConeT, self.power),
            *(clarabel.GenPowerConeT(powers, 1) for powers in self.general_power),
        ]

    def numbers(self) -> Indices:
        """The number of each row's cone."""
        sizes = np.concatenate(list(self._sizes().values())).astype(int)
        return np.repeat(np.arange(sizes.size), sizes)

    def rotation(self) -> Any:
        """Turns a second-order cone's first two rows into their sum and difference, and back.

        CVXPY writes x·y ≥ ‖u‖² in that way, and x and y may differ greatly in size.
        """
        firsts = self._firsts("second_order")
        size = sum(map(sum, self._sizes().values()))
        diagonal = np.ones(size)
        diagonal[firsts] = _ROOT_HALF
        diagonal[firsts + 1] = -_ROOT_HALF
        above = sparse.csr_array((diagonal[firsts], (firsts, firsts + 1)), shape=(size, size))
        return above + above.T + sparse.diags(diagonal)

    def symmetries(self) -> Any:
        """The changes of scale that map the cones to themselves, as logarithms by rotated row.

        Each cone may grow as a whole, and most curved ones may also stretch.
        """
        numbers = self.numbers()
        pairs = np.concatenate([self._firsts("second_order"), self._firsts("power")])
        alpha = np.concatenate([np.full(len(self.second_order), 0.5), self.power])
        lasts = self._firsts("exponential") + 2
        each = sparse.identity(numbers.size, format="csc")
        stretches = each[:, pairs] @ sparse.diags(1 - alpha) - each[:, pairs + 1] @ sparse.diags(
            alpha
        )
        whole = sparse.identity(numbers[-1] + 1, format="csr")[numbers]
        return sparse.hstack([whole, stretches, each[:, lasts]]).tocsr()

    def shrinking(self, logs: Vector) -> Any:
        """Divides rotated rows by such scales. An exponential cone that stretches also shears."""
        firsts = self._firsts("exponential")
        factors = np.exp(-logs)
        shears = (logs[firsts] - logs[firsts + 2]) * factors[firsts]
        shearing = sparse.csr_array((shears, (firsts, firsts + 1)), shape=(logs.size, logs.size))
        return shearing + sparse.diags(factors)

    def stiffness(self, s: Vector, z: Vector, slack: float) -> Iterator[tuple[Indices, Matrix]]:
        """−∂z/∂s for all curved cones but general power cones, as stacks of blocks and rows.

        It is the boundary's curvature times the multiplier, and across the boundary the
        multiplier over the distance from it, as in an interior-point method.
        """
        for rows, boundary in self._curved():
            value, gradient, hessian = boundary(s[rows])
            multiplier = np.linalg.norm(z[rows], axis=1) / np.linalg.norm(gradient, axis=1)
            across = gradient[:, :, None] * gradient[:, None]
            across /= (np.maximum(value, 0) + slack)[:, None, None]
            yield rows, multiplier[:, None, None] * (across - hessian)
        for first, side in zip(self._firsts("semidefinite"), self.semidefinite, strict=True):
            rows = first + np.arange(side * (side + 1) // 2)
            yield rows[None], _semidefinite(s[rows], z[rows], side, slack)[None]

    def _curved(self) -> Iterator[tuple[Indices, Boundary]]:
        for size in np.unique(self.second_order).astype(int):
            firsts = self._firsts("second_order")[np.equal(self.second_order, size)]
            yield firsts[:, None] + np.arange(size), _second_order
        if self.exponential:
            yield self._firsts("exponential")[:, None] + np.arange(3), _exponential
        if self.power:
            yield (
                self._firsts("power")[:, None] + np.arange(3),
                partial(_power, np.array(self.power)),
            )

    def _sizes(self) -> dict[str, list[int]]:
        return {
            "linear": [1] * (self.zero + self.nonnegative),
            "second_order": self.second_order,
            "semidefinite": [side * (side + 1) // 2 for side in self.semidefinite],
            "exponential": [3] * self.exponential,
            "power": [3] * len(self.power),
            "general_power": [len(powers) + 1 for powers in self.general_power],
        }

    def _firsts(self, kind: str) -> Indices:
        """The first row of each cone of a kind."""
        sizes = self._sizes()
        before = sum(sum(sizes[other]) for other in list(sizes)[: list(sizes).index(kind)])
        return np.cumsum([before, *sizes[kind]])[:-1]


def _semidefinite(s: Vector, z: Vector, side: int, slack: float) -> Matrix:
    """Each entry by itself, in the axes that S and Z share. Triangles have √2 off the diagonal."""
    i, j = np.tril_indices(side)
    weights = np.where(i == j, 1.0, _ROOT_HALF)
    difference = np.zeros((side, side))
    difference[i, j] = (s - z) * weights
    values, axes = np.linalg.eigh(difference)
    slacks = np.maximum(values, 0) + slack
    multipliers = np.maximum(-values, 0)
    turn = axes[i][:, i] * axes[j][:, j] + axes[i][:, j] * axes[j][:, i]
    turn /= 2 * weights[:, None] * weights
    return turn * ((multipliers[i] + multipliers[j]) / (slacks[i] + slacks[j])) @ turn.T


def _second_order(s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """t − ‖u‖."""
    length = np.linalg.norm(s[:, 1:], axis=1) + _TINY
    unit = s[:, 1:] / length[:, None]
    size = s.shape[1]
    hessian = np.zeros((len(s), size, size))
    hessian[:, 1:, 1:] = unit[:, :, None] * unit[:, None] - np.eye(size - 1)
    gradient = np.column_stack([np.ones(len(s)), -unit])
    return s[:, 0] - length, gradient, hessian / length[:, None, None]


def _exponential(s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """y·log(z/y) − x."""
    x = s[:, 0]
    (y, z) = np.maximum(s[:, 1:].T, _TINY)
    gradient = np.column_stack([-np.ones(len(s)), np.log(z / y) - 1, y / z])
    bent = np.column_stack([0 * y, 1 / y, -1 / z])
    return y * np.log(z / y) - x, gradient, -y[:, None, None] * bent[:, :, None] * bent[:, None]


def _power(alpha: Vector, s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """xᵅ·y¹⁻ᵅ − |z|."""
    (x, y) = np.maximum(s[:, :2].T, _TINY)
    z = s[:, 2]
    mean = x**alpha * y ** (1 - alpha)
    gradient = np.column_stack([alpha * mean / x, (1 - alpha) * mean / y, -np.copysign(1, z)])
    bent = np.column_stack([1 / x, -1 / y, 0 * z])
    depth = alpha * (1 - alpha) * mean
    return mean - np.abs(z), gradient, -depth[:, None, None] * bent[:, :, None] * bent[:, None]
