"""F linearised at a point, in units of its own."""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.affine import solve_affine
from fedsp.geometry.space import Space
from fedsp.geometry.units import backward_errors, cost_weights, natural_scale, natural_sizes
from fedsp.methods.derivatives.differences import RELATIVE_STEP
from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector, norm, peak

_LONGEST_STEP = 2e3  # with this, a difference spans at most a fiftieth of the point
_SMALL_ENTRY = 1e-2  # of its natural size; a smaller entry is judged as if it were this large
_NEGLIGIBLE = 1e-8  # of the entries that it is coupled to, in balanced units; likewise
_OWN_STEP = 1e2  # larger others do not lengthen a difference beyond this, over the entry's size
_SMALL = 1e-3  # of the start, or of 1; a smaller point says little of the sizes
_OTHERS = 0.1  # an entry counts as at least this share of the others


@stored
class Tangent(State, frozen=True):
    z: Vector
    value: Vector
    jacobian: Matrix
    scale: Vector
    sizes: Vector | float = 0.0
    weights: Vector | None = None  # of the rows, where players count their costs in unlike units

    def at(self, u: Vector) -> Vector:
        return self.value + self.jacobian @ (u - self.z)

    def length(self, step: Vector) -> float:
        return norm(step / self.scale)

    def strength(self, value: Vector) -> float:
        """The length of a value of F."""
        return norm(self.weighted(value) * self.scale)

    def weighted(self, rows: Vector) -> Vector:
        return rows if self.weights is None else (self.weights * rows.T).T

    def merit(self, space: Space, z: Vector, value: Vector) -> float:
        """The residual at any point, in these units."""
        return self._space(space).mapping_norm(z, self.weighted(value), self.scale)

    def solved(self, space: Space, damping: float) -> Vector | None:
        value, jacobian = self.weighted(self.value), self.weighted(self.jacobian)
        return solve_affine(self._space(space), self.z, value, jacobian, self.scale, damping)

    def entry_sizes(self) -> Vector:
        couplings = np.abs(self.weighted(self.jacobian))
        floor = _NEGLIGIBLE * self.scale**2 * (np.maximum(couplings, couplings.T) @ np.abs(self.z))
        return np.maximum(np.abs(self.z), np.maximum(_SMALL_ENTRY * self.sizes, floor + 1e-300))

    def backward_error(self, space: Space) -> float:
        sizes = self.entry_sizes()
        forces = np.abs(self.value) + np.abs(self.jacobian) @ sizes
        forces += space.spread(block.l1 for block in space.blocks)
        return peak(backward_errors(space, self.z, self.value, sizes, forces))

    def _space(self, space: Space) -> Space:
        """A weight applies to a player's penalty too."""
        if (weights := self.weights) is None:
            return space
        return Space(replace(b, l1=b.l1 * weights[part.start]) for b, part in space.parts)


def tangent_at(
    space: Space, z: Vector, value: Vector, jacobian: Matrix, first: Tangent | None
) -> Tangent:
    """F vanishes near a solution, so its size is taken at the first point, as far as is linear."""
    has_players = space.blocks[0].owner is not None
    weights = cost_weights(space, jacobian) if has_players else None
    here = Tangent(z, value, jacobian, np.ones(z.size), weights=weights)
    first = first or here
    forces = here.weighted(np.minimum(np.abs(first.value), np.abs(here.at(first.z))))
    slopes = here.weighted(jacobian)
    sizes = natural_sizes(space, first.z, forces, slopes)
    scale = natural_scale(np.maximum(sizes, np.abs(z)), forces, slopes)
    return replace(here, scale=scale, sizes=sizes)


def difference_steps(space: Space, z: Vector, before: Tangent | None) -> Vector:
    """A fixed fraction of each variable's size, which is its own or else that of the others."""
    if before is None:
        return RELATIVE_STEP * np.where(z == 0, 1.0, np.maximum(np.abs(z), _SMALL))
    size = max(before.length(z), before.length(z - before.z), _SMALL * before.length(space.start()))
    others = before.scale * size / math.sqrt(z.size) if size else np.ones(z.size)
    own = _OWN_STEP * np.maximum(before.entry_sizes(), np.abs(z))
    others = np.minimum(
        others, np.minimum(own, 1 + peak(z)) if np.any(before.sizes) else 1 + peak(z)
    )
    # A variable that has far to go needs a longer step, or rounding hides its column.
    others = np.maximum(others, np.minimum(before.sizes, _LONGEST_STEP * (1 + peak(z))))
    return RELATIVE_STEP * np.maximum(np.abs(z), _OTHERS * others)
