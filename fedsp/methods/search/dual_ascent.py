"""A model for `WorstOf` problems under masks, which never sees one site's gradient.

At fixed weights q, Newton steps on the summed Hessian find the best x. The losses there are the
gradient of the dual, which is concave in q, and BFGS climbs it.
"""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.affine import solve_affine
from fedsp.geometry.form import WorstOf
from fedsp.geometry.polyhedron import simplex_above
from fedsp.geometry.space import Block, Space
from fedsp.methods.base import Context, Exchanges, Measured, Verdict
from fedsp.methods.derivatives.quadratics import Metric, expand_blend
from fedsp.methods.diagnostics.stopping import relative_error
from fedsp.methods.search.minimax import LEAST_FRACTION, ROUNDING, NewtonStep
from fedsp.methods.solvers.model import CurvedModel, Estimates, ModelStatus, Setbacks
from fedsp.methods.solvers.slopes import Scale
from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector, dot, norm

_TINY = 1e-9  # of a loss, or of a move of the weights
_LOSS_ERROR = 0.02  # of the gap
_LOWERED, _SHOT_UP = 0.7, 10.0  # a weight over its last, and a rise of its loss over the gap
_GAP_SHARE = 0.25  # of the tolerance
_SMALL_WEIGHT = 0.01  # of an equal share
_FLAT, _FLATTENING = 1e-15, 4.0  # where the dual shows no curvature, the estimate falls so much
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
    point: Vector
    inner: NewtonStep | None = None  # at the point's q
    dual: DualPoint | None = None
    verdict_at: tuple[NewtonStep, float] | None = None  # at the last point, if its x was the best
    merit: float = math.inf
    losses: Vector | None = None  # where `inner` was worked out
    helps_all: bool = False  # the step to there raised no site's loss


class DualAscentModel(CurvedModel[DualAscent]):
    def __init__(self, context: Context, form: WorstOf) -> None:
        self.context, self.form = context, form

    def begin(self, z: Vector, scale: Scale) -> DualAscent:
        return DualAscent(z)

    def status(self, m: DualAscent) -> ModelStatus:
        best = m.point if m.dual is None else np.append(m.dual.x, m.dual.q)
        return ModelStatus(
            best, m.merit, is_lost=m.inner is not None and m.inner.fraction < LEAST_FRACTION
        )

    def accelerated_step(self, m: DualAscent, setbacks: Setbacks) -> Exchanges[DualAscent]:
        form, last = self.form, m.inner
        x, q = np.split(m.point, [form.size])
        found = yield from expand_blend(self.context, form, m.point)
        objective = float(form.weights(q).dot(found.losses) + form.penalty(x))
        if last is not None and not last.is_kept_by(objective):
            inner = replace(last, fraction=last.fraction / 2)
            return replace(m, point=np.append(inner.next_x(), q), inner=inner, verdict_at=None)
        metric, gradient = Metric(form, found.hessians[0]), found.gradients[0] + form.penalties * x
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
        gap = self.form.fairness * m.dual.gap if drift and m.dual else 0.0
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
        run, fall, curvature = q - last.q, last.losses - losses, last.curvature
        fall = fall - q.dot(fall)  # a change of all losses alike moves no weight
        seen, expected = dot(run, fall), curvature @ run
        if seen > _FLAT * losses.max() * norm(run):
            if seen < dot(run, expected) and not last.sensitivity:
                factor = seen / dot(run, expected)
                curvature, expected = factor * curvature, factor * expected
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
        size, closeness = at.q.size, at.gap / at.losses.max()
        least = np.maximum(at.q * np.clip(closeness, *_KEPT), np.sqrt(at.q * at.floors))
        scale = np.maximum(at.curvature.diagonal(), 1e-100) ** -0.5
        ascent = at.losses.max() - at.losses
        space = Space([Block("q", size, simplex_above(least, size))])
        q = solve_affine(space, at.q, ascent, at.curvature, scale, _DAMPING)
        return at.q if q is None else q / q.sum()
