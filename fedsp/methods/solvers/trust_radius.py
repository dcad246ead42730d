"""Backing away from where a nonlinear F steepens sharply, or is undefined."""

import math
from collections.abc import Callable

from fedsp.methods.base import Exchanges
from fedsp.methods.site import MODEST
from fedsp.records import State, stored
from fedsp.vectors import Vector, norm, peak

# F(z). The flag allows None for a point where F is undefined, in place of an error.
Evaluator = Callable[[Vector, bool], Exchanges[Vector | None]]
BACKTRACK = 0.25  # what is left of a step that went too far
_NEAR = 1e-8  # relative to the point
_STEEPER, _SAME_SLOPE = 10.0, 1.5  # ratios of two slopes
_SHRINKAGE, _GROWTH = 3.0, 1.5  # of the radius, after a bad step and a good one
_SHORTEST, _LONGEST = 1e-12, 20.0  # a step, relative to the point


def can_shorten(known: Vector, undefined: Vector) -> bool:
    """Not if F fails so near to a known point that the oracle is to blame, and not the step."""
    return peak(undefined - known) > _NEAR * (1 + peak(known))


def try_step(ask: Evaluator, known: Vector, value: Vector, z: Vector) -> Exchanges[Vector | None]:
    """F(z), or None if it is undefined and a shorter step from `known` may mend that."""
    found = yield from ask(z, norm(value) < MODEST)
    return found if found is not None or can_shorten(known, z) else (yield from ask(z, False))


@stored
class TrustRadius(State, frozen=True):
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
        """Also shorten a step to `growth` times z's size, past which an oracle may overflow."""
        step, size = proposal - z, 1 + peak(z)
        excess = peak(step) / min(max(self.length, _SHORTEST * size), growth * size)
        return z + step / excess if excess > 1 else proposal
