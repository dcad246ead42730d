"""Models of F for `WorstOf` problems, which minimise the worst of several losses."""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.core.affine import solve_affine
from fedsp.core.form import WorstOf
from fedsp.core.method import Context, Exchanges, Measured, Verdict
from fedsp.core.records import State, stored
from fedsp.core.sets import simplex_above
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Matrix, Vector, dot, from_triangle, norm
from fedsp.solvers.derivatives import Expansion, Metric, expand_blend, expand_each
from fedsp.solvers.loop import CurvedModel, Estimates, ModelStatus, Setbacks
from fedsp.solvers.slopes import Scale
from fedsp.solvers.stopping import relative_error

# A model for `WorstOf` problems: minimise the worst of the losses' quadratic models.
#
# The step is halved while the true objective has not fallen, so this converges from anywhere.


LEAST_FRACTION = 1e-6  # of a step, below which curvature is given up
# The share of its promise that a step must keep
_ARMIJO = 1e-4
_DUAL_ARMIJO = 0.1
ROUNDING = 1e-13  # of a loss
# The shrinkage, error and gain of a runaway
_STEADY = 0.8
_RUNAWAY = (1e-3, 0.2)
_NO_GAIN = 1e-9
_FAST = 0.1  # after such shrinkage, more digits are cheap
_FIRST_BARRIER = 1e-3
_LAST_BARRIER = 1e-16
_BARRIER_FALL = 30.0
_DUAL_STEPS = 200
_HALVINGS = 30
_TO_BOUNDARY = 0.995
_RIDGE = 1e-14
_CENTRAL = 100.0  # how far a slack may stray from the central path
# Such a weight, of a loss that is so much better, is 0
_NO_WEIGHT = 1e-9
_BETTER = 1e-6


@stored
class NewtonStep(State, frozen=True):
    """A Newton step in x, and what it promises."""

    x: Vector
    step: Vector
    scale: Vector
    objective: float
    gain: float
    shrinkage: float = 0.0  # its length over that of the step before
    fraction: float = 1.0  # of it that is being tried

    def next_x(self) -> Vector:
        return self.x + self.fraction * self.step

    def is_kept_by(self, objective: float) -> bool:
        promised = _ARMIJO * self.fraction * self.gain
        return objective <= self.objective - promised + ROUNDING * abs(self.objective)

    def followed(self, following: "NewtonStep") -> "NewtonStep":
        return replace(following, shrinkage=norm(following.step) / (norm(self.step) or 1.0))

    def verdict(self, context: Context, form: WorstOf, drift: float = 0.0) -> Verdict:
        """How far the step says that the point is from the solution.

        `drift` is how far x may yet move, relative to its size, for other reasons.
        """
        z = np.append(self.x, context.space.start()[form.size :])
        rest = np.zeros(form.shares.size)
        step = np.append(self.step, rest)
        scale = np.append(self.scale, rest + np.inf)
        error = drift + relative_error(context.space, z, step, scale)
        # Ever the same step, for ever less gain:
        if (
            not form.l2
            and self.shrinkage > _STEADY
            and _RUNAWAY[0] < error < _RUNAWAY[1]
            and self.gain < _NO_GAIN
        ):
            growth = np.abs(self.step) / (np.abs(self.x) + np.abs(self.step) + 1e-300)
            return Verdict(error, runaway=growth)
        return Verdict(error, self.shrinkage < _FAST and not drift)


@stored
class Minimax(State, Estimates, frozen=True):
    """The state of the model of the worst loss."""

    point: Vector
    descent: NewtonStep | None = None


class MinimaxModel(CurvedModel[Minimax]):
    """A model that minimises the worst of the losses' quadratic expansions."""

    def __init__(self, context: Context, form: WorstOf) -> None:
        self.context = context
        self.form = form

    def begin(self, z: Vector, scale: Scale) -> Minimax:
        return Minimax(point=z)

    def status(self, m: Minimax) -> ModelStatus:
        if m.descent is None:
            return ModelStatus(m.point, math.inf)
        best = np.append(m.descent.x, m.point[self.form.size :])
        return ModelStatus(best, m.descent.gain, is_lost=m.descent.fraction < LEAST_FRACTION)

    def accelerated_step(self, m: Minimax, setbacks: Setbacks) -> Exchanges[Minimax]:
        form = self.form
        last = m.descent
        x, q = np.split(m.point, [form.size])
        found = yield from expand_each(self.context, form, m.point)
        objective = form.objective(x, found.losses)
        if last is not None and not last.is_kept_by(objective):
            descent = replace(last, fraction=last.fraction / 2)
        else:
            descent, q = _minimise_worst_model(form, x, q, found)
            descent = descent if last is None else last.followed(descent)
        return Minimax(point=np.append(descent.next_x(), q), descent=descent)

    def judge(self, m: Minimax, found: Measured) -> Exchanges[Verdict]:
        yield from ()
        if m.descent is None or not np.array_equal(m.descent.x, found.point[: self.form.size]):
            return Verdict()
        return m.descent.verdict(self.context, self.form)


def _minimise_worst_model(
    form: WorstOf, x: Vector, q: Vector, found: Expansion
) -> tuple[NewtonStep, Vector]:
    """The dual is concave in q. Follow its central path, on which every Hessian has some weight."""
    count = form.shares.size
    metric = Metric(form, (form.shares + 1 / count) / 2 @ found.hessians)

    def dual(q: Vector, metric: Metric = metric) -> tuple[float, Vector, Vector]:
        """Its value, the best step at q, and the models' values there."""
        weights = form.weights(q)
        gradient = weights @ found.gradients + form.penalties * x
        step = -metric.solve(weights @ found.hessians, gradient[None])[0]
        products = 2 * np.outer(step, step) - np.diag(step * step)
        changes = found.gradients @ step + found.hessians @ products[np.triu_indices(x.size)] / 2
        return weights.dot(found.losses) + gradient.dot(step) / 2, step, found.losses + changes

    fairness = form.fairness
    q = np.full(count, 1 / count) if fairness else q  # without fairness, q must stay where it is
    value, step, losses = dual(q)
    size = float(np.abs(found.losses).max()) or 1.0
    barrier = fairness * max(np.ptp(losses), _FIRST_BARRIER * size) / count
    slacks = barrier / np.maximum(q, 1e-300)
    floor = _LAST_BARRIER * size
    for _ in range(_DUAL_STEPS if fairness else 0):
        slopes = found.gradients + np.array([from_triangle(h) @ step for h in found.hessians])
        hessian = fairness**2 * slopes @ metric.solve(form.weights(q) @ found.hessians, slopes).T
        ascent = fairness * (losses - losses.max()) + barrier / q
        move = _along_simplex(hessian + np.diag(slacks / q), ascent)
        promised = move.dot(ascent)
        length = _TO_BOUNDARY / max((-move / q).max(), _TO_BOUNDARY)
        before = value + barrier * np.log(q).sum() - _RIDGE * size
        for _ in range(_HALVINGS):
            trial = q + length * move
            value, step, losses = dual(trial / trial.sum())
            if value + barrier * np.log(trial).sum() >= before + _DUAL_ARMIJO * length * promised:
                break
            length /= 2
        slacks = (barrier - slacks * move) / q
        q = trial / trial.sum()
        slacks = np.clip(slacks, barrier / q / _CENTRAL, _CENTRAL * barrier / q)
        if barrier <= floor:
            break
        if promised <= barrier:
            barrier = max(barrier / _BARRIER_FALL, floor)
    objective = form.objective(x, found.losses)
    promise = form.objective(x + step, losses)
    q = np.where((q < _NO_WEIGHT) & (losses < losses.max() - _BETTER * size), 0.0, q)
    if not form.weights(q).all():  # what only the better-served losses depend on need not move
        _, shorter, losses = dual(q, Metric(form, form.weights(q) @ found.hessians))
        if form.objective(x + shorter, losses) <= promise + ROUNDING * size:
            step = shorter
    return NewtonStep(x, step, metric.scale, objective, max(objective - promise, 0.0)), q / q.sum()


def _along_simplex(matrix: Vector, right: Vector) -> Vector:
    """The v with Σv = 0 for which matrix·v − right is constant."""
    scale = matrix.diagonal() ** -0.5
    border = scale / norm(scale)
    system = np.block([[matrix * scale[:, None] * scale, border[:, None]], [border, np.zeros(1)]])
    system[np.diag_indices(scale.size)] += _RIDGE
    return scale * np.linalg.solve(system, np.append(scale * right, 0.0))[:-1]


# A model for `WorstOf` problems under masks, which never sees one site's gradient.
#
# At fixed weights q, Newton steps on the summed Hessian find the best x. The losses there are the
# gradient of the dual, which is concave in q, and BFGS climbs it.


_TINY = 1e-9  # of a loss, or of a move of the weights
_LOSS_ERROR = 0.02  # of the gap
# a weight over its last, and a rise of its loss over the gap
_LOWERED = 0.7
_SHOT_UP = 10.0
_GAP_SHARE = 0.25  # of the tolerance
_SMALL_WEIGHT = 0.01  # of an equal share
# Where the dual shows no curvature, the estimate falls so much
_FLAT = 1e-15
_FLATTENING = 4.0
_FLOOR_DECAY = 0.8
_FALL = 1e-12  # of the dual, beyond rounding
_KEPT = (0.01, 0.1)  # the share of a weight that one step leaves: near the answer, and far off
_DAMPING = 1e-10


@stored
class DualPoint(State, frozen=True):
    """The dual at q."""

    q: Vector
    x: Vector
    value: float
    losses: Vector
    curvature: Matrix  # BFGS's estimate of how the losses fall as q rises
    floors: Vector  # for each loss, a weight at which it was seen to shoot up
    sensitivity: float = 0.0  # the most that x has moved, relative to its size, per move of q

    @property
    def gap(self) -> float:
        return float(self.losses.max() - self.q.dot(self.losses))


@stored
class DualAscent(State, Estimates, frozen=True):
    """The state of the model for masked sums."""

    point: Vector
    inner: NewtonStep | None = None  # at the point's q
    dual: DualPoint | None = None
    verdict_at: tuple[NewtonStep, float] | None = None  # at the last point, if its x was the best
    merit: float = math.inf
    losses: Vector | None = None  # where `inner` was worked out
    helps_all: bool = False  # the step to there raised no site's loss


class DualAscentModel(CurvedModel[DualAscent]):
    """A model that alternates Newton steps in x with ascent in the sites' weights."""

    def __init__(self, context: Context, form: WorstOf) -> None:
        self.context = context
        self.form = form

    def begin(self, z: Vector, scale: Scale) -> DualAscent:
        return DualAscent(z)

    def status(self, m: DualAscent) -> ModelStatus:
        best = m.point if m.dual is None else np.append(m.dual.x, m.dual.q)
        return ModelStatus(
            best, m.merit, is_lost=m.inner is not None and m.inner.fraction < LEAST_FRACTION
        )

    def accelerated_step(self, m: DualAscent, setbacks: Setbacks) -> Exchanges[DualAscent]:
        form = self.form
        last = m.inner
        x, q = np.split(m.point, [form.size])
        found = yield from expand_blend(self.context, form, m.point)
        objective = float(form.weights(q).dot(found.losses) + form.penalty(x))
        if last is not None and not last.is_kept_by(objective):
            inner = replace(last, fraction=last.fraction / 2)
            return replace(m, point=np.append(inner.next_x(), q), inner=inner, verdict_at=None)
        metric = Metric(form, found.hessians[0])
        gradient = found.gradients[0] + form.penalties * x
        step = -metric.solve(found.hessians[0], gradient[None])[0]
        gain = max(-dot(gradient, step) / 2, 0.0)
        inner = NewtonStep(x=x, step=step, scale=metric.scale, objective=objective, gain=gain)
        inner = inner if last is None else last.followed(inner)
        gap = form.fairness * float(found.losses.max() - q.dot(found.losses))
        helps_all = m.losses is not None and bool((found.losses <= m.losses + _TINY * gap).all())
        m = replace(m, merit=min(m.merit, gain + gap), losses=found.losses, helps_all=helps_all)
        # The losses are off by about √(gain × objective), which must not hide their differences.
        if gain * objective > max(_LOSS_ERROR * gap, ROUNDING * objective) ** 2 or not gap:
            m = replace(m, verdict_at=None if gap else (inner, 0.0))
            return replace(m, point=np.append(inner.next_x(), q), inner=inner)
        if (before := m.dual) is not None:
            shot_up = (q < _LOWERED * before.q) & (
                found.losses > before.losses.max() + _SHOT_UP * before.gap
            )
            if shot_up.any():  # it says nothing of the dual's curvature nearby
                here = replace(before, floors=np.where(shot_up, q, before.floors))
                return DualAscent(np.append(here.x, self._ascent(here)), dual=here, merit=m.merit)
        here = self._dual_point(m.dual, q, inner, objective - gain, found.losses)
        if m.dual is not None and self._has_overshot(m.dual, here):
            here = replace(m.dual, curvature=here.curvature)
            point = np.append(here.x, here.q + (self._ascent(here) - here.q) / 2)
            return replace(m, point=point, inner=None, dual=here, verdict_at=None)
        following = self._ascent(here)
        moved = here.sensitivity * norm(following - q)
        drift = moved if m.dual else math.sqrt(abs(gap / objective))
        point = np.append(here.x, following)
        return replace(m, point=point, inner=None, dual=here, verdict_at=(inner, drift))

    def judge(self, m: DualAscent, found: Measured) -> Exchanges[Verdict]:
        yield from ()
        if m.verdict_at is None:
            # Where classes are separated, no x is ever the best for these weights, or for any.
            inner = m.inner if m.helps_all else None
            runaway = inner.verdict(self.context, self.form).runaway if inner else None
            return Verdict(runaway=runaway)
        inner, drift = m.verdict_at
        verdict = inner.verdict(self.context, self.form, drift)
        # The worst loss moves with the first power of the error in q.
        gap = self.form.fairness * m.dual.gap if m.dual else 0.0
        is_wide = gap > self.context.tolerance * inner.objective * _GAP_SHARE
        return replace(verdict, is_strict=True) if is_wide else verdict

    def _dual_point(
        self, last: DualPoint | None, q: Vector, inner: NewtonStep, value: float, losses: Vector
    ) -> DualPoint:
        x = inner.next_x()
        if last is None:  # as for exponentiated steps, which at most double a weight
            spread = max(float(np.ptp(losses)), _TINY * losses.max())
            curvature = np.diag(spread / np.maximum(q, _SMALL_WEIGHT / q.size))
            return DualPoint(q, x, value, losses, curvature, 0 * q)
        run = q - last.q
        fall = last.losses - losses
        curvature = last.curvature
        fall = fall - q.dot(fall)  # a change of all losses alike moves no weight
        seen = dot(run, fall)
        expected = curvature @ run
        if seen > _FLAT * losses.max() * norm(run):
            if seen < dot(run, expected) and not last.sensitivity:
                factor = seen / dot(run, expected)
                curvature = factor * curvature
                expected = factor * expected
            curvature = curvature + np.outer(fall, fall) / seen
            curvature = curvature - np.outer(expected, expected) / dot(run, expected)
        else:
            curvature = curvature / _FLATTENING
        moved = relative_error(Space([Block("x", x.size)]), x, x - last.x, inner.scale)
        sensitivity = max(last.sensitivity / 2, moved / max(norm(run), _TINY), 1e-100)
        floors = np.minimum(last.floors, q) * _FLOOR_DECAY
        return DualPoint(q, x, value, losses, curvature, floors, sensitivity)

    def _has_overshot(self, last: DualPoint, here: DualPoint) -> bool:
        return here.value < last.value - _FALL * abs(last.value) and here.gap > last.gap

    def _ascent(self, at: DualPoint) -> Vector:
        """A fit without some site can be far worse there, so no weight falls to 0 at once."""
        size = at.q.size
        closeness = at.gap / at.losses.max()
        least = np.maximum(at.q * np.clip(closeness, *_KEPT), np.sqrt(at.q * at.floors))
        scale = np.maximum(at.curvature.diagonal(), 1e-100) ** -0.5
        ascent = at.losses.max() - at.losses
        space = Space([Block("q", size, simplex_above(least, size))])
        q = solve_affine(space, at.q, ascent, at.curvature, scale, _DAMPING)
        return at.q if q is None else q / q.sum()
