"""Signs that a run is not what it seems: F is not monotone, has no zero, or hides an error."""

import math
from collections.abc import Sequence

import numpy as np

from fedsp.core.errors import DivergenceError, quoted
from fedsp.core.evaluate import secant
from fedsp.core.method import Context, Exchanges, Finished, Measured, Remark, allowed_error, resume
from fedsp.core.records import State, stored
from fedsp.core.sets import Box, Everywhere, Simplex
from fedsp.core.space import Block, Space, balanced_scale, extents
from fedsp.core.vectors import EPSILON, Matrix, Vector, dot, norm, peak
from fedsp.solvers.derivatives import can_try, linearise
from fedsp.solvers.players import project_privately
from fedsp.solvers.slopes import search_for_jump
from fedsp.solvers.stopping import relative_error

# Noticing that F is not monotone, which in a custom oracle usually means a wrong sign.


Pair = tuple[Vector, Vector]  # a point, and F there
_HELD = 1e-4  # of the terms in its row of F; a smaller push may be rounding
_CONCAVE = 0.02  # of the largest entry
_SYMMETRIC = 1e-2  # of the largest entry


def sign_evidence(space: Space, pairs: list[Pair], earlier: Vector | None = None) -> Vector | None:
    """The least cosine of ΔF and Δz as they are, and then with each block's sign turned."""
    (z, value) = pairs[0]
    rows = [] if earlier is None else [earlier]
    for other, other_value in pairs[1:]:
        run = other - z
        rise = other_value - value
        if secant(1.0, norm(run), 1e3 * z) and norm(rise) > 1e-6 * norm(value):
            by_block = np.array([dot(run[part], rise[part]) for _, part in space.parts])
            rows.append((by_block.sum() - 2 * np.append(0, by_block)) / (norm(run) * norm(rise)))
    return np.min(rows, axis=0) if rows else None


def is_monotone(evidence: Vector | None) -> bool:
    return evidence is None or evidence[0] > -0.01


def sign_warning(space: Space, evidence: Vector | None, what: str) -> str:
    """A warning that a block's sign may be wrong.

    Only if turning one block's sign mends all that was seen: F may be merely not convex.
    """
    if evidence is None or is_monotone(evidence) or not (mends := evidence[1:] > -1e-6).any():
        return ""
    suspect = space.blocks[np.flatnonzero(mends)[-1]].name
    return (
        f"{what} is not monotone, so the answer may be no saddle point."
        f" Check the sign of block {quoted(suspect)}:"
        " for min over x and max over y, the oracle must return (∇ₓf, −∇ᵧf)"
    )


def _among_free_moves(space: Space, found: Measured, jacobian: Matrix) -> Matrix:
    """The Jacobian in balanced units, along the directions that the sets leave open."""
    scale = balanced_scale(jacobian)
    # F holds these entries against their bounds, so the curvature in them does not matter.
    is_held = space.spread(isinstance(block.set, Box) for block in space.blocks) > 0
    is_held &= space.descend(found.point, found.value, space.evened(scale) ** 2) == found.point
    is_held &= np.abs(found.value) > _HELD * (np.abs(jacobian) @ np.abs(found.point))
    directions = np.diag(np.where(is_held, 0.0, scale))
    for block, part in space.parts:
        if isinstance(block.set, Simplex):  # only moves within it count
            directions[part] -= directions[part].mean(axis=0)
    return directions.T @ jacobian @ directions


def block_at_no_minimum(context: Context, found: Measured, jacobian: Matrix) -> str | None:
    """A block whose owner would gain by a small move, although F is 0."""
    space = context.space
    reduced = _among_free_moves(space, found, jacobian)
    if not (context.has_players or _is_from_a_function(space, reduced)):
        return None
    for block, part in space.parts:
        own = reduced[part, part]
        is_open = isinstance(block.set, Box | Everywhere)  # other sets curve, or hide their faces
        if is_open and np.linalg.eigvalsh(own + own.T)[0] < -_CONCAVE * np.abs(reduced).max():
            return block.name
    return None


def jacobian_remark(context: Context, found: Measured, jacobian: Matrix) -> Remark | None:
    """`sign_warning`, from the Jacobian at the answer."""
    space = context.space
    reduced = _among_free_moves(space, found, jacobian)

    def least(turned: Block | None) -> float:
        signed = space.spread(-1 if b is turned else 1 for b in space.blocks)[:, None] * reduced
        return float(np.linalg.eigvalsh(signed + signed.T)[0] / (np.abs(reduced).max() or 1.0))

    if (as_given := least(None)) > -_CONCAVE:
        return None
    suspects = [least(block) + 1e-3 if len(space.blocks) <= 8 else -1.0 for block in space.blocks]
    if warning := sign_warning(space, np.array([as_given, *suspects]), "F"):
        return Remark(warning, is_warning=True)
    # An operator that is no gradient of a min-max problem has no other solution than this.
    if context.has_players or not _is_from_a_function(space, reduced):
        return None
    return Remark("F is not monotone at the answer, which is therefore only a stationary point")


def _is_from_a_function(space: Space, jacobian: Matrix) -> bool:
    """Whether each pair of blocks is symmetric or skew, and each block symmetric in itself."""
    starts = [part.start for _, part in space.parts]
    allowed = _SYMMETRIC * np.abs(jacobian).max()
    symmetric, skew = (
        np.maximum.reduceat(np.maximum.reduceat(np.abs(rest), starts), starts, axis=1) <= allowed
        for rest in (jacobian - jacobian.T, jacobian + jacobian.T)
    )
    return bool(symmetric.diagonal().all() and (symmetric | skew).all())


# Noticing that the points run off, because the problem has no solution.


NO_SOLUTION = "there seems to be no solution, as the points run off while F does not let up"
_FADED = 1e-20  # no constant that small can matter in a sum with the terms that F began with
_FADING = 1e-3
_STILL = 1e-3  # a smaller relative move is none
_FAR = (1e12, 1e15)  # two distances along a ray; the problem's numbers must be smaller than these
_ASIDE = 1e-3  # a smaller share of the ray is taken for an error in it


@stored
class Fading(State, frozen=True):
    """Follows the points whose residual was small and whose error was not."""

    z: Vector
    value: Vector
    fallen: Vector | float = 1.0  # each entry of F, while it has kept pushing its variable outwards
    is_stuck: bool = False  # it was fading, and the search has stopped following it


def faded(last: Fading | None, found: Measured) -> Fading:
    """Raise DivergenceError if F only tends to 0 at infinity, as exp(x) does."""
    z = found.point
    value = found.value
    if last is None:
        return Fading(z, value)
    is_still = np.abs(z - last.z) <= _STILL * np.abs(z)
    is_fading = (np.abs(z) > np.abs(last.z)) & (value * z < 0) & (last.value * z < 0)
    fallen = np.where(is_fading, last.fallen * value / np.where(is_fading, last.value, 1.0), 1.0)
    fallen = np.where(is_still & ~is_fading, last.fallen, fallen)
    if fallen.min() < _FADED:
        raise DivergenceError(
            "there seems to be no solution, as F only fades as the points run off"
        )
    return Fading(z, value, fallen, bool(is_still.all() and fallen.min() < _FADING))


def probe_far_out(context: Context, z: Vector) -> Exchanges[None]:
    """Raise DivergenceError if F pushes outwards along the residual, as far as numbers go.

    A monotone F has every solution on the side of a point that its residual there pushes to. The
    residual of a stalled search tends to the direction in which that never ends, if there is one.
    """
    space = context.space
    is_open = np.isinf(extents(space))
    if not (can_try(context) and is_open.any()) or context.has_private_sets:
        return
    if context.queries_left < 4 * len(_FAR) or not (found := (yield from _residual(context, z))):
        return
    ray = -found[1] * is_open
    pushes = []
    ray = np.where(np.abs(ray) > _ASIDE * peak(ray), ray, 0.0) / (peak(ray) or 1.0)
    ray[space.project(z + _FAR[0] * ray) * ray < _FAR[0] * ray**2 / 2] = 0.0  # towards a bound
    if peak(z * (ray == 0)) > _FAR[0]:  # beside these entries, no point on the ray is far out
        return
    u = z
    for distance in (_FAR[0], *_FAR):  # the first only shows where the other entries go
        u = space.project(np.where(ray != 0, z + distance * ray, u))
        if not (found := (yield from _residual(context, u))):
            return
        value, residual = found
        if not dot(residual, ray) < 0:
            return
        pushes.append(norm(residual))
        u = space.project(np.where(ray != 0, u, u - value))
    if -dot(residual, ray) > norm(residual) * norm(ray) / 2 and pushes[-1] < 2 * pushes[-2]:
        raise DivergenceError(NO_SOLUTION)


def _residual(context: Context, z: Vector) -> Exchanges[tuple[Vector, Vector] | None]:
    """F and the residual, where F is defined."""
    found = yield from linearise(context, z, None, "errors")
    return found and (found[0].value, context.space.residuals(z, found[0].value))


# Signs, in the points that a run measured anyway, that its small residual misleads.


TRAIL = 4  # the last points kept, besides the first


def suspected_error(context: Context, trail: Sequence[Pair]) -> float | None:
    """The relative error if it seems large, infinity if it may be anything, and otherwise None."""
    space = context.space
    z = trail[-1][0]
    first, *residuals = (space.residuals(*pair) for pair in trail)
    if not residuals or norm(last := residuals[-1]) <= 1e-13 * norm(first):
        return None
    travelled = z - trail[0][0]
    is_unexplored = abs(dot(travelled, last)) < 1e-6 * norm(travelled) * norm(last)
    if is_unexplored or abs(dot(first, last) / dot(last, last) - 1) < 0.2:
        return math.inf  # what is left was there at the start, and no step has touched it
    runs = np.array([u - z for u, _ in trail[1:-1]]).reshape(-1, z.size)
    if not runs.any():
        return None
    mixes, lengths, axes = np.linalg.svd(runs, full_matrices=False)
    kept = lengths > max(1e-6 * lengths[0], 1e-13 * norm(z))
    slopes = (mixes[:, kept] / lengths[kept]).T @ (np.array(residuals[:-1]) - last)
    step = np.linalg.lstsq(slopes.T, -last, rcond=1e-9)[0] @ axes[kept]
    error = relative_error(space, z, space.project(z + step) - z, 1.0)
    return error if error > 10 * allowed_error(context.tolerance) else None


# The residual that a run would have begun with, had the job given no `start`.


_NEARBY = (1.0, 0.5, 1.5)  # times the start
_LEEWAY = 10.0


def cold_residual(context: Context, checks_error: bool) -> Exchanges[float]:
    """The residual that a run would have begun with, had the job given no `start`.

    It is at most ten times the residual near the start, which stands in if F fails at 0.

    F may be huge at 0, as a price is where nothing is sold. Any start would then seem a solution
    to a method that does not check its error.
    """
    cold = yield from _residual_from_default(context, np.zeros(context.space.size))
    nearby = 0.0
    if cold is None:
        return (yield from _residual_from_default(context, context.space.start() / 2)) or 0.0
    for factor in () if checks_error else _NEARBY:
        found = yield from _residual_from_default(context, factor * context.space.start())
        nearby = max(nearby, _LEEWAY * (found or 0.0))
        if nearby >= cold:
            break
    return min(cold, nearby or np.inf)


def _residual_from_default(context: Context, v: Vector) -> Exchanges[float | None]:
    z = context.space.project(v)
    if context.has_private_sets:
        z, _ = yield from project_privately(context, z)
    found = yield from linearise(context, z, None, "errors")
    return found and found[0].residual


# Why a search stalls: F may be noisy, or it may jump.


_PROBE_QUERIES = 20
_REPEATABLE = 1e-4  # of F's size; sums on threads or a GPU differ by less
NOISY = Remark(
    "the oracle is noisy, as it gave two values at one point, so the residual cannot fall to 0; set"
    " method.batch or method.local_steps to train on it, or draw its random numbers only once"
)
JUMPS = Remark(
    "the oracle looks non-smooth, as its value jumps, and then the residual need not fall to 0;"
    " smooth the loss (Huber's for |x|), or give an l1 penalty as the block's `l1`"
)


def is_noisy(first: Vector, second: Vector) -> bool:
    """Whether two values of F at one point differ by more than rounding."""
    return norm(first - second) > _REPEATABLE * norm(first) + EPSILON**0.5


def probe_roughness(context: Context, z: Vector) -> Exchanges[None]:
    """Remark on an F that is noisy or jumps near z, for up to 20 rounds."""
    if not can_try(context) or context.network or context.queries_left < 2 * _PROBE_QUERIES:
        return
    if not (first := (yield from _residual(context, z))):
        return
    if (second := (yield from _residual(context, z))) and is_noisy(first[0], second[0]):
        yield NOISY
        return
    if context.has_private_sets or context.own:  # the server's own oracle shows its jumps sooner
        return
    search = search_for_jump(context.space, z, first[1])
    point = resume(search, None)
    while not isinstance(point, Finished):
        if not (found := (yield from _residual(context, point))):
            return
        point = resume(search, found[0])
    if point.value:
        yield JUMPS
