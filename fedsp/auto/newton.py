"""A model of F from its Jacobian: Josephy's Newton method, damped where F bends.

Each step solves the linearised variational inequality with a proximal weight of merit/radius,
so that the step is about as long as the radius at most, and the weight vanishes with the merit.
"""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.core.affine import solve_affine
from fedsp.core.errors import DivergenceError
from fedsp.core.method import Context, Exchanges, Measured, Verdict
from fedsp.core.records import State, stored
from fedsp.core.space import Space, backward_errors, cost_weights, natural_scale, natural_sizes
from fedsp.core.vectors import Matrix, Vector, norm, peak
from fedsp.solvers.derivatives import RELATIVE_STEP, linearise
from fedsp.solvers.diagnosis import NO_SOLUTION
from fedsp.solvers.loop import CurvedModel, Estimates, ModelStatus, Setbacks
from fedsp.solvers.players import KnownConstraints, confine
from fedsp.solvers.slopes import BACKTRACK, Scale, TrustRadius
from fedsp.solvers.stopping import relative_error

# F linearised at a point, in units of its own.


_LONGEST_STEP = 2e3  # with this, a difference spans at most a fiftieth of the point
_SMALL_ENTRY = 1e-2  # of its natural size; a smaller entry is judged as if it were this large
_NEGLIGIBLE = 1e-8  # of the entries that it is coupled to, in balanced units; likewise
_OWN_STEP = 1e2  # larger others do not lengthen a difference beyond this, over the entry's size
_SMALL = 1e-3  # of the start, or of 1; a smaller point says little of the sizes
_OTHERS = 0.1  # an entry counts as at least this share of the others


@stored
class Tangent(State, frozen=True):
    """F linearised at a point, in balanced units."""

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
        value = self.weighted(self.value)
        jacobian = self.weighted(self.jacobian)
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


# A model of F from its Jacobian: Josephy's Newton method, damped where F bends.


_LEAST_DAMPING = 1e-11  # where solutions form a set, it picks the nearest
_REJECTIONS = 10  # in a row, after which curvature is given up
_CONFINEMENTS = 30  # rounds in one step that may ask players for constraints
# Of the point in one step; the second once F has proved linear
_GROWTH = 20.0
_LINEAR_GROWTH = 1e12
# Of the radius, and of the merit
_SHRINKAGE = 0.5
_STRONG_SHRINKAGE = 0.2
_MUCH_WORSE = 10.0
_RADIUS_GROWTH = 3.0
_SYMMETRIC = 1e-3  # in a balanced Jacobian
# Shares of a step
_ENOUGH_DESCENT = 0.6
_LEAST_SHRINKAGE = 0.1
# A step is endless if it goes `_FAR` times an entry's size, and the linearised problem still keeps
# `_UNSOLVED` of the merit. So many such steps, each so much longer, show that there is no solution.
_FAR = 1e4
_UNSOLVED = 0.01
_FRUITLESS_STEPS = 6
_ENDLESS_GROWTH = 1e2
_GOOD_GAIN = 1e-4  # after it, the old Jacobian will do for one more step
_FAST_GAIN = 0.1  # after it, more digits are cheap
# What F may differ from the model by: of the merit, or of the point
_LINEAR = 1e-3
_NOISE = 1e-13
# a merit this near 0, or the next one, is as small as it gets
_ROUNDING = 1e-14
_NO_GAIN = 30.0
# Where the linearised problem could not be solved
_RETRY_DAMPING = 1e-6
_RETRY_FACTOR = 300.0
_CONTRACTION = 0.75


@stored
class Newton(State, Estimates, frozen=True):
    """The state of Newton's model."""

    point: Vector  # where F is wanted next
    base: Tangent | None = None  # the last point that was accepted
    radius: float = math.inf
    damping: float = 0.0  # of the step to `point`
    gain: float = 1.0  # the factor by which the last accepted step cut the merit
    rejections: int = 0  # in a row
    constraints: KnownConstraints = KnownConstraints()
    first_scale: Vector | None = None  # the units of `merit`, which must not change
    merit: float = math.inf
    first: Tangent | None = None  # without its Jacobian
    fruitless: int = 0  # steps in a row that went ever further out, for no gain
    is_endless: bool = False  # the step to `point` is one of those


class NewtonModel(CurvedModel[Newton]):
    """A model of F by its Jacobian, whose linearised problem gives each step."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.space = context.space

    def begin(self, z: Vector, scale: Scale) -> Newton:
        return Newton(point=z)

    def status(self, m: Newton) -> ModelStatus:
        best = m.point if m.base is None else m.base.z
        return ModelStatus(best, m.merit, is_lost=m.rejections > _REJECTIONS)

    def scale(self, m: Newton) -> Scale:
        return 1.0 if m.base is None else self.space.evened(m.base.scale)

    def jacobian(self, m: Newton) -> Matrix | None:
        return None if m.base is None else m.base.weighted(m.base.jacobian)

    def accelerated_step(self, m: Newton, setbacks: Setbacks) -> Exchanges[Newton]:
        base = m.base
        z = m.point
        known = m.constraints.around(self.space)
        keeps_jacobian = m.gain < _GOOD_GAIN and not m.rejections  # for one more step
        steps = None if keeps_jacobian else difference_steps(self.space, z, base)
        may_fail = base is not None
        found = yield from linearise(self.context, z, steps, "undefined" if may_fail else "nothing")
        if found is None:
            assert base is not None
            if m.fruitless >= _FRUITLESS_STEPS // 2:  # F overflows further out
                raise DivergenceError(NO_SOLUTION)
            radius = base.length(z - base.z) * BACKTRACK
            return replace(_rejected(m, radius), point=base.z + (z - base.z) * BACKTRACK)
        measured, jacobian = found
        if jacobian is not None:
            here = tangent_at(known, z, measured.value, jacobian, m.first or base)
            if self.context.form.has_one_unit:  # where F is flat, balancing would step far out
                here = replace(here, scale=np.full(z.size, (m.first or here).scale.min()))
        else:
            assert base is not None
            here = replace(base, z=z, value=measured.value)
        first = m.first or replace(base or here, jacobian=np.empty((0, 0)))
        size = here.merit(known, first.z, first.value) + here.length(first.z)
        yield replace(measured, scaled=here.merit(known, z, here.value) / (size or 1.0))
        m = replace(m, first=first)
        if base is None:
            return (
                yield from self._stepped(replace(m, base=here, first_scale=here.scale), _GROWTH)
            )
        old, new = (base.merit(known, at.z, at.value) for at in (base, here))
        length = base.length(z - base.z)
        surprise = base.strength(here.value - base.at(z))
        is_linear = surprise <= max(m.damping * length, _LINEAR * old, _NOISE * base.length(z))
        descent = _descent(known, base, here)
        is_better = new < old or is_linear or descent > _ENOUGH_DESCENT
        if not (is_better or _contracts(known, base, here, m.damping)):
            shrinkage = _SHRINKAGE if new < _MUCH_WORSE * old else _STRONG_SHRINKAGE
            if descent:  # at a kink, as in a market, go back to where the potential is least
                shrinkage = max(_LEAST_SHRINKAGE, min(descent, _SHRINKAGE))
            radius = shrinkage * min(length, m.radius)
            return (yield from self._stepped(_rejected(m, radius), _GROWTH))
        m = replace(
            m,
            fruitless=m.fruitless + 1
            if m.is_endless and is_linear and new > _UNSOLVED * old
            else 0,
        )
        if m.fruitless == _FRUITLESS_STEPS:
            raise DivergenceError(NO_SOLUTION)
        growth = 1.0 if m.rejections else _RADIUS_GROWTH
        if m.radius == math.inf and not is_linear and new > old / 2:
            # A longer step could land on a plateau, where the merit is lower and shows no way back.
            m = replace(m, radius=length / _RADIUS_GROWTH)
        radius = growth * max(m.radius * here.length(z - base.z) / (length or 1.0), 1e-100)
        # A Jacobian that was not renewed is renewed next time.
        gain = 1.0 if keeps_jacobian or not old else new / old
        m = replace(m, base=here, radius=radius if length else m.radius, gain=gain, rejections=0)
        return (yield from self._stepped(m, _LINEAR_GROWTH if is_linear else _GROWTH))

    def judge(self, m: Newton, found: Measured) -> Exchanges[Verdict]:
        base = m.base
        if base is None or not np.array_equal(base.z, found.point):
            return Verdict()
        u: Vector | None = m.point
        learnt = m.constraints
        if m.damping > _LEAST_DAMPING or m.rejections:
            u, learnt = yield from self._solved(base, _LEAST_DAMPING, learnt)
        if u is None:
            return Verdict()
        known = learnt.around(self.space)
        size = base.length(base.z)
        here, there = (base.merit(known, v, base.at(v)) for v in (base.z, u))
        backward = base.backward_error(known)
        if here <= min(_LEAST_DAMPING * size, max(_ROUNDING * size, _NO_GAIN * there)):
            # The step is rounding, or a drift within a set of solutions.
            return Verdict(backward)
        error = relative_error(self.space, base.z, u - base.z, base.scale)
        by_entry = max(backward, peak((u - base.z) / base.entry_sizes()))
        if Verdict(by_entry).suffices(self.context.tolerance):
            return Verdict(error, m.gain < _FAST_GAIN)
        return Verdict(max(error, by_entry))

    def _stepped(self, m: Newton, growth: float) -> Exchanges[Newton]:
        base = m.base
        known = m.constraints.around(self.space)
        assert base is not None and m.first_scale is not None
        damping = max(base.merit(known, base.z, base.value) / m.radius, _LEAST_DAMPING)
        u, learnt = yield from self._solved(base, damping, m.constraints)
        while u is None and damping < 1:
            damping = max(_RETRY_FACTOR * damping, _RETRY_DAMPING)
            u, learnt = yield from self._solved(base, damping, learnt)
        if u is None:
            return replace(m, rejections=_REJECTIONS + 1)
        known = learnt.around(self.space)
        merit = min(m.merit, known.mapping_norm(base.z, base.value, m.first_scale))
        distance = peak((u - base.z) / np.maximum(np.abs(base.z), _FAR * base.sizes + 1e-300))
        is_endless = (
            distance > 1
            and base.merit(known, u, base.at(u)) > base.merit(known, base.z, base.value) * _UNSOLVED
        )
        if is_endless:
            u = base.z + (u - base.z) * min(1.0, _ENDLESS_GROWTH / distance)
        m = replace(m, point=TrustRadius().limited(base.z, u, growth), is_endless=is_endless)
        return replace(m, damping=damping, constraints=learnt, merit=merit)

    def _solved(
        self, at: Tangent, damping: float, learnt: KnownConstraints
    ) -> Exchanges[tuple[Vector | None, KnownConstraints]]:
        """The step. Where sets are private, it is solved again until it shows no new constraint."""
        for _ in range(_CONFINEMENTS):
            u = at.solved(learnt.around(self.space), damping)
            before = learnt.count
            if u is None or not self.context.private_blocks:
                break
            if self.context.queries_left <= max(block.size for block in self.space.blocks):
                return None, learnt
            u, learnt = yield from confine(self.context, u, learnt)
            if learnt.count == before:
                break
        return u, learnt


def _rejected(m: Newton, radius: float) -> Newton:
    return replace(m, radius=radius, rejections=m.rejections + 1)


def _contracts(known: Space, base: Tangent, here: Tangent, damping: float) -> bool:
    """Deuflhard's test: the old Jacobian would next take a shorter step.

    It passes a long step down a curved valley, which the merit would refuse.
    """
    u = replace(base, z=here.z, value=here.value).solved(known, damping)
    return u is not None and base.length(u - here.z) < _CONTRACTION * base.length(here.z - base.z)


def _descent(space: Space, base: Tangent, here: Tangent) -> float:
    """For a gradient F, the share of the step at which its potential seems least; else 0."""
    step = here.z - base.z
    first = base.value.dot(step)
    last = here.value.dot(step)
    balanced = base.jacobian * base.scale[:, None] * base.scale
    is_gradient = space.is_free and np.abs(balanced - balanced.T).max() < _SYMMETRIC
    return float(first / (first - max(last, 0.0))) if is_gradient and first < 0 else 0.0
