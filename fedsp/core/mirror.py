"""Bregman geometries: Euclidean, entropy on simplices, and the l_a norm of PAUS-R.

A point is held in mirror coordinates θ = ∇w(z), where w generates the distance. Entropy steps
thus stay in the log domain, and a weighted sum of divergences is a divergence from the mean θ.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeVar

import numpy as np

from fedsp.core.errors import listed, quoted
from fedsp.core.method import Exchanges, Remark
from fedsp.core.sets import Box, L1Ball, L2Ball, Polyhedron, Simplex
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Vector, norm

# The l_a geometry: w(z) = ‖z − centre‖ₐ² / (2(a − 1)), with a = 2 ln d / (2 ln d − 1).


class PowerNorm:
    """The geometry of an l_a norm."""

    def __init__(self, block: Block, centre: Vector) -> None:
        self.block = block
        self.centre = centre
        self.dual_order = 2 * math.log(block.size)
        self.order = self.dual_order / (self.dual_order - 1)

    def lift(self, z: Vector) -> Vector:
        return _half_square_gradient(z - self.centre, self.order) / (self.order - 1)

    def point(self, theta: Vector) -> Vector:
        z = self.centre + (self.order - 1) * _half_square_gradient(theta, self.dual_order)
        return self.block.set.project(z)  # removes rounding only

    def settle(self, theta: Vector, step: float) -> Vector:
        """Minimise w(z) − ⟨θ, z⟩ + step·l1·‖z‖₁ over the block's set.

        Once r = ‖z − centre‖ₐ is fixed the problem separates by coordinate, up to one multiplier
        for the set. So two nested scalar equations give the answer.
        """
        if self.block.is_free:
            return theta
        penalty = step * self.block.l1
        reach = (self.order - 1) * (float(np.linalg.norm(theta, self.dual_order)) + 1e-300)
        reach += penalty * self.block.size

        def excess(radius: float) -> float:
            offset = self._at_radius(theta, penalty, radius) - self.centre
            return float(np.linalg.norm(offset, self.order)) - radius

        if excess(1e-12 * reach) <= 0:
            return np.zeros_like(theta)
        radius = _root(excess, 1e-12 * reach, 2 * reach)
        return self.lift(self._at_radius(theta, penalty, radius))

    def _at_radius(self, theta: Vector, penalty: float, radius: float) -> Vector:
        region = self.block.set
        slope = (self.order - 1) / radius

        def unbounded(shifted: Vector) -> Vector:
            # No offset of the answer exceeds its norm, so the cap only prevents overflow.
            scaled = np.minimum(np.abs(shifted) * slope, 1e6)
            return self.centre + np.copysign(radius * scaled ** (self.dual_order - 1), shifted)

        def penalised(weight: float) -> Vector:
            above = unbounded(theta - weight)
            below = unbounded(theta + weight)
            return np.maximum(above, 0.0) + np.minimum(below, 0.0)

        if isinstance(region, Simplex):
            margin = 1 / slope

            def on_orthant(shift: float) -> Vector:
                return np.maximum(unbounded(theta - shift), 0.0)

            low = float(theta.min()) - margin
            high = float(theta.max()) + margin
            return on_orthant(_root(lambda shift: float(on_orthant(shift).sum()) - 1, low, high))
        z = penalised(penalty)
        if isinstance(region, L1Ball) and np.abs(z).sum() > region.radius:
            high = penalty + float(np.abs(theta).max()) + 1 / slope
            size = region.radius
            return penalised(_root(lambda w: np.abs(penalised(w)).sum() - size, penalty, high))
        return region.project(z) if isinstance(region, Box) else z


def _half_square_gradient(v: Vector, order: float) -> Vector:
    """The gradient of ‖v‖²/2 in the norm of the given order."""
    largest = float(np.abs(v).max())
    if largest == 0:
        return np.zeros_like(v)
    length = largest * float(np.linalg.norm(v / largest, order))
    return np.copysign(length * (np.abs(v) / length) ** (order - 1), v)


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    if falling(low) <= 0:
        return low
    if falling(high) >= 0:
        return high
    return float(brentq(falling, low, high, xtol=1e-15 * (high - low), disp=False))


# Bregman geometries: Euclidean, entropy on simplices, and the l_a norm of PAUS-R.


Geometry = Literal["euclidean", "entropy", "l_a"]


class _Euclidean:
    order = 2.0

    def __init__(self, block: Block) -> None:
        self.block = block

    def lift(self, z: Vector) -> Vector:
        return z

    def point(self, theta: Vector) -> Vector:
        return theta

    def settle(self, theta: Vector, step: float) -> Vector:
        return self.block.prox(theta, step)


class _Entropy:
    order = 1.0

    def lift(self, z: Vector) -> Vector:
        return np.log(np.maximum(z, 1e-300))

    def point(self, theta: Vector) -> Vector:
        return np.exp(theta)

    def settle(self, theta: Vector, step: float) -> Vector:
        return log_normalised(theta)


def log_normalised(logits: Vector) -> Vector:
    """The logarithm of softmax(logits)."""
    shifted: Vector = logits - logits.max()
    return shifted - math.log(np.exp(shifted).sum())


def natural_geometry(space: Space) -> Geometry:
    simplices = all(isinstance(block.set, Simplex) for block in space.blocks)
    return "entropy" if simplices else "euclidean"


def suits(geometry: Geometry, block: Block) -> bool:
    if geometry == "l_a":
        return block.size > 2 and not isinstance(block.set, L2Ball | Polyhedron)
    return geometry == "euclidean" or isinstance(block.set, Simplex)


class Mirror:
    """One geometry per block. A block that does not suit the one asked for is Euclidean."""

    def __init__(self, space: Space, geometry: Geometry, centre: Vector | None = None) -> None:
        self._parts: list[tuple[_Euclidean | _Entropy | PowerNorm, slice]] = []
        for block, part in space.parts:
            if geometry == "entropy" and suits(geometry, block):
                self._parts.append((_Entropy(), part))
            elif geometry == "l_a" and suits(geometry, block):
                origin = np.zeros(block.size) if centre is None else centre[part]
                self._parts.append((PowerNorm(block, origin), part))
            else:
                self._parts.append((_Euclidean(block), part))

    def lift(self, z: Vector) -> Vector:
        return np.concatenate([kind.lift(z[part]) for kind, part in self._parts])

    def point(self, theta: Vector) -> Vector:
        return np.concatenate([kind.point(theta[part]) for kind, part in self._parts])

    def descend(self, theta: Vector, value: Vector, step: float) -> Vector:
        """argmin over Z of step·(⟨value, z⟩ + penalties) + V(z, θ), in mirror coordinates."""
        return self._settle(theta - step * value, step)

    def project(self, theta: Vector) -> Vector:
        return self._settle(theta, 0.0)

    def _settle(self, theta: Vector, step: float) -> Vector:
        return np.concatenate([kind.settle(theta[part], step) for kind, part in self._parts])

    def norm(self, v: Vector) -> float:
        return math.hypot(*(_order_norm(v[part], kind.order) for kind, part in self._parts))

    def dual_norm(self, v: Vector) -> float:
        return math.hypot(*(_dual_norm(v[part], kind) for kind, part in self._parts))


def _order_norm(v: Vector, order: float) -> float:
    return norm(v) if order == 2 else float(np.linalg.norm(v, order))


def _dual_norm(v: Vector, kind: _Euclidean | _Entropy | PowerNorm) -> float:
    if kind.order == 1:  # a constant added to every entry does not move a point on a simplex
        return float(v.max() - v.min()) / 2
    return _order_norm(v, kind.order / (kind.order - 1))


# Which distance a mirror method uses, with a remark where it is not the one asked for.


G = TypeVar("G", bound=Geometry)

_NEEDS = {"entropy": "a simplex", "l_a": "three entries or more, and no l2 ball or linear set"}


def usable_geometry(space: Space, asked: G) -> Exchanges[G | Literal["euclidean"]]:
    unsuited = [block for block in space.blocks if not suits(asked, block)]
    if unsuited:
        names = listed(list(dict.fromkeys(quoted(block.name) for block in unsuited)))
        yield Remark(
            f"geometry {asked} needs a block with {_NEEDS[asked]}, so the steps in {names} are"
            " Euclidean"
        )
    return "euclidean" if len(unsuited) == len(space.blocks) else asked
