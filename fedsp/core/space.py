"""The feasible set of a problem, a product of named blocks, and the units that it implies."""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np
from msgspec import Struct

from fedsp.core import limits
from fedsp.core.sets import (
    Box,
    ConvexSet,
    Everywhere,
    L1Ball,
    L2Ball,
    Polyhedron,
    Projected,
    Simplex,
    as_polyhedron,
    shrink,
)
from fedsp.core.vectors import Indices, Matrix, Vector, norm, peak

# The feasible set of a problem: a product of named blocks.


class Block(Struct, frozen=True):
    """A named part of the variables, with its set."""

    name: str
    size: int
    set: ConvexSet = Everywhere()
    l1: float = 0.0
    owner: int | None = None  # the player or site that this block belongs to, if any
    unit: float = 1.0  # the likely size of its entries beside other blocks', as a hint to `auto`
    most_in_all: int = limits.DIMENSION  # variables in a space that has such a block

    @property
    def is_free(self) -> bool:
        return isinstance(self.set, Everywhere) and not self.l1

    @property
    def is_separable(self) -> bool:
        """Whether each entry may take a step of its own."""
        return isinstance(self.set, Everywhere | Box)

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        # Shrinking first is exact for boxes and balls; on a simplex the penalty is constant.
        if self.l1 and np.any(step) and not isinstance(self.set, Simplex):
            v = shrink(v, step * self.l1)
        return self.set.project(v)

    def residual(self, z: Vector, value: Vector) -> Vector:
        """z − prox(z − value). Where z can be huge, rounding must not turn this into 0."""
        if isinstance(self.set, Everywhere | Box):
            free = np.clip(z, value - self.l1, value + self.l1) if self.l1 else value
            if isinstance(self.set, Everywhere):
                return free
            return np.minimum(np.maximum(free, z - self.set.upper), z - self.set.lower)
        moved = z - value
        is_lost = (moved == z) & isinstance(self.set, Projected | Polyhedron)
        return z - self.prox(moved, 1.0) + np.where(is_lost, value, 0.0)


class Space:
    """Blocks laid end to end in one flat vector."""

    def __init__(self, blocks: Iterable[Block], origin: Vector | None = None) -> None:
        # The job's `start`, if it has one
        self.blocks = tuple(blocks)
        self.origin = origin
        ends = list(accumulate(block.size for block in self.blocks))
        self.size = ends[-1]
        limits.require_dimension(self.size, "the problem", self.blocks[0].most_in_all)
        self.parts = [(b, slice(e - b.size, e)) for b, e in zip(self.blocks, ends, strict=True)]
        self._bound = [(block, part) for block, part in self.parts if not block.is_free]

    @property
    def is_free(self) -> bool:
        return not self._bound

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        """The prox of step × (penalties and constraints). A vector step must be `evened`."""
        if not self._bound:
            return v
        result = v.copy()
        for block, part in self._bound:
            length = step
            if isinstance(step, np.ndarray):
                length = step[part] if block.is_separable else float(step[part.start])
            result[part] = block.prox(v[part], length)
        return result

    def project(self, v: Vector) -> Vector:
        return self.prox(v, 0.0)

    def descend(self, z: Vector, value: Vector, step: float | Vector) -> Vector:
        moved = value * -step
        moved += z
        return self.prox(moved, step)

    def start(self) -> Vector:
        return self.project(np.zeros(self.size) if self.origin is None else self.origin)

    def evened(self, scale: Vector) -> Vector:
        """The scales, with one value for each block whose projection needs that.

        A projection that ties entries together needs one scale for its block: the least.
        """
        evened = scale.copy()
        for block, part in self._bound:
            if not block.is_separable:
                evened[part] = scale[part].min()
        return evened

    def mapping_norm(self, z: Vector, value: Vector, scale: Vector) -> float:
        """The residual in the variables z/scale, which does not depend on their units."""
        if self.is_free:
            return norm(value * scale)
        scale = self.evened(scale)
        return norm((self.descend(z, value, scale * scale) - z) / scale)

    def residuals(self, z: Vector, value: Vector) -> Vector:
        """z − prox(z − F(z))."""
        if not self._bound:
            return value
        difference = value.copy()
        for block, part in self._bound:
            difference[part] = block.residual(z[part], value[part])
        return difference

    def residual(self, z: Vector, value: Vector) -> float:
        return norm(self.residuals(z, value))

    def spread(self, per_block: Iterable[float]) -> Vector:
        """Repeat one number per block over that block's entries."""
        return np.repeat(np.fromiter(per_block, float), [block.size for block in self.blocks])

    def units(self) -> Vector | float:
        units = [block.unit for block in self.blocks]
        return 1.0 if min(units) == max(units) else self.spread(units)

    def block_norms(self, v: Vector) -> Vector:
        return np.array([norm(v[part]) for _, part in self.parts])

    def seen_by(self, site: int) -> tuple["Space", Indices]:
        """The shared blocks and the site's own, and where their entries lie in the whole."""
        parts = [(block, part) for block, part in self.parts if block.owner in (None, site)]
        entries = np.concatenate([np.arange(part.start, part.stop) for _, part in parts])
        origin = None if self.origin is None else self.origin[entries]
        return Space((block for block, _ in parts), origin), entries

    def shared_entries(self) -> Indices:
        return np.flatnonzero(self.spread(block.owner is None for block in self.blocks))

    def named(self, z: Vector) -> dict[str, Vector]:
        """One array per name. A block that each site has a copy of gets a row per site."""
        pieces: dict[str, list[Vector]] = {}
        for block, part in self.parts:
            pieces.setdefault(block.name, []).append(z[part])
        return {name: np.stack(rows) if rows[1:] else rows[0] for name, rows in pieces.items()}


# Units that a problem gives itself: from its sets, the size of F, and the Jacobian.
#
# An entry's *size* is how large it is likely to be. Its *force* is the sum of the sizes of the
# terms
# in its row of F. Both change with the user's units, so F/force and z/size do not.


_SIZE_PASSES = 3  # each reaches the entries that are one more row away from a term that is not 0
_RUIZ_PASSES = 12
_UNLIKE_COSTS = 10.0  # players' costs that differ by less than this factor are in one unit
_MONOTONE = -1e-6  # the least eigenvalue that still counts, in a balanced Jacobian


def extents(space: Space) -> Vector:
    """About how far each entry can move within its set, which may be infinitely far."""
    found = np.full(space.size, np.inf)
    for block, part in space.parts:
        if isinstance(block.set, L1Ball | L2Ball):
            found[part] = block.set.radius
        elif flat := as_polyhedron(block.set, block.size):
            cuts = _ratios(np.abs(flat.limits)[:, None], np.abs(flat.rows), 0.0).max(
                axis=0, initial=0
            )
            found[part] = np.minimum(flat.upper - flat.lower, np.where(cuts > 0, cuts, np.inf))
    return np.where(found > 0, found, np.inf)


def natural_sizes(space: Space, z: Vector, value: Vector, jacobian: Matrix) -> Vector:
    """The least change in each entry that matters to some row of F, within its set.

    Taking the least keeps the rounding in a Jacobian from making an entry look large.
    """
    slopes = _couplings(jacobian)
    widths = extents(space)
    sizes = np.abs(z)
    for _ in range(_SIZE_PASSES):
        forces = np.abs(value) + slopes @ sizes
        reach = np.minimum(_ratios(forces[:, None], slopes, np.inf).min(axis=0), widths)
        sizes = np.maximum(np.abs(z), np.where(np.isfinite(reach), reach, 0.0))
    # An entry that nothing holds back gets as much of the cost as the one that has most.
    most = peak(sizes * forces)
    return np.where(sizes > 0, sizes, _ratios(np.array(most), forces, 1.0))


def natural_scale(sizes: Vector, value: Vector, jacobian: Matrix) -> Vector:
    """Units in which z is as large as F, and each row of the Jacobian has a largest entry of 1."""
    slopes = _couplings(jacobian)
    return equilibrated(slopes, np.sqrt(_ratios(sizes, np.abs(value) + slopes @ sizes, np.nan)))


def equilibrated(slopes: Matrix, scale: Vector) -> Vector:
    """Ruiz's passes, which keep the balance between two sides that only their coupling ties."""
    is_known = np.isfinite(scale)
    scale = np.where(is_known, scale, np.median(scale[is_known]) if is_known.any() else 1.0)
    for _ in range(_RUIZ_PASSES):
        largest = scale * (slopes * scale).max(axis=1)
        scale = scale / np.sqrt(np.where(largest > 0, largest, 1.0))
    return scale


def least_curvature(jacobian: Matrix) -> float:
    """The least eigenvalue of the symmetric part, once balanced. Below 0, F is not monotone."""
    balanced = balanced_matrix(jacobian)
    return float(np.linalg.eigvalsh(balanced + balanced.T)[0])


def balanced_matrix(jacobian: Matrix) -> Matrix:
    scale = balanced_scale(jacobian)
    return jacobian * scale[:, None] * scale


def balanced_scale(jacobian: Matrix) -> Vector:
    return equilibrated(_couplings(jacobian), np.ones(len(jacobian)))


def cost_weights(space: Space, jacobian: Matrix) -> Vector | None:
    """A factor per player that brings the costs to one unit, if that makes F more nearly monotone.

    It moves no equilibrium. In one unit, two players tend to matter alike to each other.
    """
    starts = [part.start for _, part in space.parts]
    effects = np.maximum.reduceat(np.maximum.reduceat(np.abs(jacobian), starts), starts, axis=1)
    is_mutual = (effects > 0) & (effects.T > 0)
    logs = np.log(np.where(is_mutual, effects, 1.0))
    laplacian = np.diag(is_mutual.sum(axis=1)) - is_mutual
    weights = np.exp(np.linalg.lstsq(laplacian, (logs.T - logs).sum(axis=1), rcond=None)[0])
    if weights.max() < _UNLIKE_COSTS * weights.min():
        return None
    weights = space.spread(weights)
    as_given = least_curvature(jacobian)
    is_better = as_given < min(_MONOTONE, least_curvature(weights[:, None] * jacobian))
    return weights if is_better else None


def backward_errors(
    space: Space, z: Vector, value: Vector, sizes: Vector, forces: Vector
) -> Vector:
    """By what share of its force each row of F must change to make z a solution.

    For an entry that F pushes towards a bound, it is at most the distance there over its size.
    """
    return np.abs(space.descend(z, value, steps_of(space, sizes, forces)) - z) / tied(space, sizes)


def steps_of(space: Space, sizes: Vector, forces: Vector) -> Vector:
    """The step for each entry.

    With these, a row of F that is as large as its force moves its entry by its size.
    """
    return _ratios(tied(space, sizes), tied(space, forces), 1.0)


def tied(space: Space, v: Vector) -> Vector:
    """Entries that a projection ties together share their largest."""
    return -space.evened(-v)


def _couplings(jacobian: Matrix) -> Matrix:
    return np.maximum(np.abs(jacobian), np.abs(jacobian.T))


def _ratios(above: Vector, below: Vector, otherwise: float) -> Vector:
    """above/below where both are positive."""
    is_known = (above > 0) & (below > 0)
    with np.errstate(over="ignore"):
        return np.divide(above, below, out=np.full(is_known.shape, otherwise), where=is_known)
