"""What evaluations reveal about F: its slope, how far to trust a step, and whether it jumps."""

import math
from collections.abc import Callable, Generator

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import UndefinedError
from fedsp.core.evaluate import secant
from fedsp.core.method import Exchanges, pump
from fedsp.core.records import State, stored
from fedsp.core.site import MODEST
from fedsp.core.space import Space
from fedsp.core.vectors import Matrix, Oracle, Vector, dot, norm, peak

# What successive evaluations reveal about F: its slope, and how much of it F₁ explains.


Scale = Vector | float  # the search works in the variables z / scale

_REMEMBERED = 200
_USEFUL = 0.7  # F₁ is used only if it takes away this much of the slope
# Bounds on one rescaling: of a block, and of an entry's ΔF²
_LEAST_FACTOR = 0.01
_WEAKEST = 1e-12
# Spreads of factors that are worth a new start
_UNEVEN_ENTRIES = 5.0
_UNEVEN_DIAGONAL = 10.0
_FEWEST_SAMPLED = 30
_MOST_SAMPLED = 10_000
_DECILES = (0.1, 0.9)
_UNEVEN_VALUES = 100.0


@stored
class Sample(State, frozen=True):
    """A point, and F there."""

    z: Vector
    value: Vector
    own: Vector | None


@stored
class Slopes(State, frozen=True):
    """What pairs of values have shown of the slope of F."""

    products: Matrix | None = None  # a row per step of unit length: ‖ΔF‖², ⟨ΔF, ΔF₁⟩, ‖ΔF₁‖²
    squares: Vector | float = 0.0  # the sum of ΔF², entry by entry

    def after(self, before: Sample, here: Sample, scale: Scale) -> "Slopes":
        per_unit = secant(1.0, norm((here.z - before.z) / scale), here.z / scale)
        if not per_unit:
            return self
        change = (here.value - before.value) * (scale * per_unit)
        row = np.array([[dot(change, change), 0.0, 0.0]])
        if here.own is not None:
            assert before.own is not None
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
        relative = np.maximum(np.sqrt(distances / (distances.max() or 1.0)), _LEAST_FACTOR)
        factors = space.spread(np.where(distances > 0, relative, 1.0))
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


# Backing away from where a nonlinear F steepens sharply, or is undefined.


# F(z). The flag allows None for a point where F is undefined, in place of an error.
Evaluator = Callable[[Vector, bool], Exchanges[Vector | None]]
BACKTRACK = 0.25  # what is left of a step that went too far
_NEAR = 1e-8  # relative to the point
# Ratios of two slopes
_STEEPER = 10.0
_SAME_SLOPE = 1.5
# Of the radius, after a bad step and a good one
_SHRINKAGE = 3.0
_GROWTH = 1.5
# a step, relative to the point
_SHORTEST = 1e-12
_LONGEST = 20.0


def can_shorten(known: Vector, undefined: Vector) -> bool:
    """Whether a step at which the oracle failed may be tried again, shorter.

    Not if F fails so near to a known point that the oracle is to blame, and not the step.
    """
    return peak(undefined - known) > _NEAR * (1 + peak(known))


def try_step(ask: Evaluator, known: Vector, value: Vector, z: Vector) -> Exchanges[Vector | None]:
    """F(z), or None if it is undefined and a shorter step from `known` may mend that."""
    found = yield from ask(z, norm(value) < MODEST)
    return found if found is not None or can_shorten(known, z) else (yield from ask(z, False))


@stored
class TrustRadius(State, frozen=True):
    """How far a step may go, after F has steepened or been undefined."""

    length: float = math.inf  # of a step in any one variable, once F has steepened
    steep_slope: float = 0.0  # what the last step met, if it was rejected for that

    def is_steepening(self, slope: float, known_slope: float) -> bool:
        """Whether the slope is far above all seen, unless a longer step showed the same one."""
        return (
            slope > _STEEPER * known_slope > 0
            and not slope / _SAME_SLOPE < self.steep_slope < _SAME_SLOPE * slope
        )

    def backed_off(self, step: Vector, slope: float) -> "TrustRadius":
        """Shrink the radius after two rejected steps in a row."""
        return TrustRadius(peak(step) if self.steep_slope else self.length, slope)

    def after(self, before: Vector, here: Vector, was_bad: bool) -> "TrustRadius":
        if was_bad and self.length < math.inf:
            return TrustRadius(length=peak(here - before) / _SHRINKAGE)
        return TrustRadius(length=_GROWTH * self.length)

    def limited(self, z: Vector, proposal: Vector, growth: float = _LONGEST) -> Vector:
        """The step, cut to the radius.

        Also shorten a step to `growth` times z's size, past which an oracle may overflow.
        """
        step = proposal - z
        size = 1 + peak(z)
        excess = peak(step) / min(max(self.length, _SHORTEST * size), growth * size)
        return z + step / excess if excess > 1 else proposal


# Telling an operator that jumps, such as a subgradient of |x|, from one that is merely steep.


_SPAN = 1e-3  # of the point's size
_HALVINGS = 16
_LASTING = 1e-2  # the share of the change that must outlast them; a smooth F keeps 1e-5


def has_jump(operator: Oracle, space: Space, z: Vector, direction: Vector) -> bool:
    try:
        return pump(search_for_jump(space, z, direction), operator)
    except UndefinedError:
        return False


def search_for_jump(space: Space, z: Vector, direction: Vector) -> Generator[Vector, Vector, bool]:
    """Whether F jumps near z. It yields each point at which it needs F.

    It bisects a short segment through z, always keeping the half in which F changes more.
    """
    reach = _SPAN * norm(z) / (norm(direction) or 1.0) * direction
    a = space.project(z - reach)
    b = space.project(z + reach)
    at_a = yield a
    at_b = yield b
    least = _LASTING * norm(at_b - at_a)
    for _ in range(_HALVINGS):
        middle = (a + b) / 2
        value = yield middle
        if norm(value - at_a) > norm(at_b - value):
            b = middle
            at_b = value
        else:
            a = middle
            at_a = value
        if norm(at_b - at_a) <= least:
            return False
    return True
