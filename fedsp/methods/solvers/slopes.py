"""What successive evaluations reveal about F: its slope, and how much of it F₁ explains."""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.space import Space
from fedsp.methods.evaluate import secant
from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector, dot, norm

Scale = Vector | float  # the search works in the variables z / scale

_REMEMBERED = 200
_USEFUL = 0.7  # F₁ is used only if it takes away this much of the slope
_LEAST_FACTOR, _WEAKEST = 0.01, 1e-12  # bounds on one rescaling: of a block, and of an entry's ΔF²
_UNEVEN_ENTRIES, _UNEVEN_DIAGONAL = 5.0, 10.0  # spreads of factors that are worth a new start
_FEWEST_SAMPLED, _MOST_SAMPLED = 30, 10_000
_DECILES, _UNEVEN_VALUES = (0.1, 0.9), 100.0


@stored
class Sample(State, frozen=True):
    z: Vector
    value: Vector
    own: Vector | None


@stored
class Slopes(State, frozen=True):
    products: Matrix | None = None  # a row per step of unit length: ‖ΔF‖², ⟨ΔF, ΔF₁⟩, ‖ΔF₁‖²
    squares: Vector | float = 0.0  # the sum of ΔF², entry by entry

    def after(self, before: Sample, here: Sample, scale: Scale) -> "Slopes":
        per_unit = secant(1.0, norm((here.z - before.z) / scale), here.z / scale)
        if not per_unit:
            return self
        change = (here.value - before.value) * (scale * per_unit)
        row = np.array([[dot(change, change), 0.0, 0.0]])
        if before.own is not None and here.own is not None:
            own = (here.own - before.own) * (scale * per_unit)
            row[0, 1:] = dot(change, own), dot(own, own)
        if self.products is not None:
            row = np.concatenate([self.products[1 - _REMEMBERED :], row])
        return replace(self, products=row, squares=self.squares + change * change)

    def coupling(self, share: float) -> float:
        """The steepest slope seen of F − share·F₁."""
        if self.products is None:
            return 0.0
        return math.sqrt(max(0.0, float(self.products.dot((1, -2 * share, share**2)).max())))

    def share(self) -> float:
        """The multiple of F₁ that stands in for F: 1, a least-squares fit, or else 0."""
        if self.products is None:
            return 0.0
        _, mixed, own = self.products.sum(axis=0)
        for candidate in (1.0, float(max(mixed, 0) / own)) if own else ():
            if self.coupling(candidate) <= _USEFUL * self.coupling(0.0):
                return candidate
        return 0.0

    def rescaling(self, space: Space, travelled: Vector) -> Vector | None:
        """Factors that even out the variables, or None if they are even enough.

        A block that has far to go gets long steps. So does an entry that F hardly responds to,
        unless a projection ties it to the rest of its block.
        """
        distances = space.block_norms(travelled)
        by_block = np.ones(distances.size)
        if distances.max() > 0:
            relative = np.maximum(np.sqrt(distances / distances.max()), _LEAST_FACTOR)
            by_block = np.where(distances > 0, relative, 1.0)
        factors = space.spread(by_block)
        for block, part in space.parts:
            if block.is_separable and isinstance(self.squares, np.ndarray):
                squares = self.squares[part]
                by_entry = np.maximum(squares / (squares.max() or 1.0), _WEAKEST) ** -0.25
                if by_entry.max() > _UNEVEN_ENTRIES:
                    factors[part] *= by_entry / np.exp(np.log(by_entry).mean())
        return factors if factors.max() > 2 * factors.min() else None


def is_uneven(value: Vector) -> bool:
    """Whether the entries of F differ in size far more than chance would have them."""
    sizes = np.abs(value[:: 1 + value.size // _MOST_SAMPLED])
    if np.count_nonzero(sizes) < _FEWEST_SAMPLED:
        return False
    low, high = np.quantile(sizes[sizes > 0], _DECILES)
    return bool(high > _UNEVEN_VALUES * low)


def scale_from(space: Space, stiffness: Vector, hint: Scale) -> Scale:
    """Units from the diagonal of the Jacobian; or the hint itself, if they are about the same."""
    is_known = stiffness > 0
    if not is_known.any():
        return hint
    factors = np.where(is_known, stiffness, 1.0) ** -0.5 / hint
    factors = np.where(is_known, factors, np.median(factors[is_known]))
    factors = space.evened(factors)
    return hint if factors.max() < _UNEVEN_DIAGONAL * factors.min() else hint * factors
