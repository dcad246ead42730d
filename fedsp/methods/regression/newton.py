"""The server's half: damped Newton steps in the shared coefficients, and in the variances."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from msgspec.structs import replace

from fedsp.errors import DivergenceError
from fedsp.geometry.form import Likelihood
from fedsp.methods.base import (
    Context,
    Exchanges,
    JobTraits,
    Measured,
    Method,
    Permit,
    Request,
    Shape,
    Verdict,
)
from fedsp.methods.regression.effects import LOG_RANGE, ROUNDING, ProfileLoss
from fedsp.methods.regression.expansion import Expansion
from fedsp.methods.regression.variances import dispersion, variance_steps
from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector, norm

_LONGEST_STEP = 5.0  # in a standardised coefficient, unless it has already come further
_TRUSTED_STEP = 0.5  # within this, the quadratic model is good enough to tune the variances by
_VARIANCE_STEP = 1.5  # the longest in a logarithm, halved whenever a step overshoots
_SETTLED = 1e-3  # variances that would change by less than this share are final
_MOST_TUNINGS = 14  # and so they are after this many changes
_SHRINKING = 0.5  # where outcomes are separated, each step cuts the curvature by more than this
_UNDIMINISHED = 0.85  # and the next step is at least this share of the last
_STRETCH = 25.0  # such a step is made this much longer, which ends where the curvature vanishes
_STRETCH_WAIT = 3  # steps after one that failed
_PERFECT = 1e-7  # a mean loss at which all outcomes are separated
_EXACT, _SMALL = 1e-14, 1e-5  # errors that are rounding: always, and if they no longer halve
_STAGE_TOLERANCE, _STAGE_ROUNDS = 1e-5, 40


@stored
class LikelihoodSearch(State, frozen=True):
    point: Vector  # the next to try
    last: Vector | None = None  # the last that was accepted
    objective: float = np.inf  # there; infinite if the variances have changed since
    hessian: Matrix | None = None
    plain_point: Vector | None = None  # what to try if a stretched step fails
    stretch_wait: int = 0  # steps until one may be stretched again
    variance_step: Vector | None = None  # the last
    radius: float = _VARIANCE_STEP
    tunings: int = 0
    error: float = np.inf  # of `last`
    is_stalled: bool = False


class LikelihoodNewton(Method[LikelihoodSearch], frozen=True):
    estimates_error, evaluates = True, False
    curvature: ClassVar[bool] = True

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.problem == "regression" and not job.is_private

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(ProfileLoss, curvature=True)]

    def start(self, context: Context) -> Exchanges[LikelihoodSearch]:
        z, form = context.space.start().copy(), _form(context)
        if context.space.origin is None:
            z[: form.size] = form.start
        return self.advance(context, LikelihoodSearch(point=z))

    def advance(self, context: Context, state: LikelihoodSearch) -> Exchanges[LikelihoodSearch]:
        form = _form(context)
        task, everyone = ProfileLoss(form.effects), dict.fromkeys(range(context.sites), 1.0)
        total = yield Request(task, (state.point,), task.layout(form).size, everyone)
        state, measured = newton_step(form, state, total)
        if measured is not None:
            yield measured
        return state

    def knows_error(self, state: LikelihoodSearch) -> bool:
        return True

    def confirm(
        self, context: Context, state: LikelihoodSearch, found: Measured
    ) -> Exchanges[tuple[LikelihoodSearch, Verdict]]:
        yield from ()
        form = _form(context)
        if form.has_classes and not form.is_penalised and state.objective < _PERFECT * form.rows:
            return state, Verdict(runaway=np.abs(found.point))
        return state, Verdict(state.error, is_strict=not state.is_stalled)


def _form(context: Context) -> Likelihood:
    assert context.form.likelihood is not None
    return context.form.likelihood


def newton_step(
    form: Likelihood, s: LikelihoodSearch, total: Vector
) -> tuple[LikelihoodSearch, Measured | None]:
    """From the sum of the replies at `s.point`. A point that is rejected is not measured."""
    z, sums = s.point, ProfileLoss(form.effects).layout(form).unpack(total)
    model = None if sums["overflowed"] > 0.5 else Expansion(form, z, sums)
    if model is None or model.objective > s.objective + ROUNDING * (s.objective + form.unit**2):
        return _shortened(form, s), None
    step, is_quadratic = model.step(), form.target_spread is not None
    length, change = np.abs(step).max() / form.unit, np.zeros(z.size - form.size)
    error = np.abs(step).max() / max(np.abs(model.offset).max(), 1e-2 * form.unit)
    s = replace(s, plain_point=None, is_stalled=bool(s.error / 2 < error < _SMALL))
    is_exact = error < _EXACT or s.is_stalled
    residual = 0.0 if is_exact else norm(model.whole_hessian @ step) / form.rows
    if form.is_penalised and s.tunings < _MOST_TUNINGS:
        if is_quadratic or length < _TRUSTED_STEP:
            s, change, shift = _tuned(model, s, step)
            step = step + shift
        if s.tunings < _MOST_TUNINGS:
            error, residual = 1.0, residual + form.unit * norm(change)
    if not is_quadratic:
        step *= min(1.0, max(_LONGEST_STEP, np.abs(model.offset).max()) / (length or 1.0))
        if not form.is_penalised and (extra := _stretch(model, s, step)).any():
            s, step = replace(s, plain_point=z + step), step + extra
    value = np.append(model.gradient / form.rows, -change)
    return replace(
        s,
        point=z + np.append(step, change),
        last=z,
        objective=np.inf if change.any() else model.objective,
        hessian=None if form.is_penalised or is_quadratic else model.hessian,
        error=float(error),
        stretch_wait=max(s.stretch_wait - 1, 0),
    ), Measured(z, residual, value)


def _shortened(form: Likelihood, s: LikelihoodSearch) -> LikelihoodSearch:
    if s.plain_point is not None:
        return replace(s, point=s.plain_point, plain_point=None, stretch_wait=_STRETCH_WAIT)
    if s.last is not None:
        return replace(s, point=s.last + (s.point - s.last) / 4)
    if np.array_equal(s.point[: form.size], form.start):
        raise DivergenceError("the loss overflows at the start; rescale the target or the offset")
    return LikelihoodSearch(point=np.append(form.start, 0 * s.point[form.size :]))


def _tuned(
    model: Expansion, s: LikelihoodSearch, step: Vector
) -> tuple[LikelihoodSearch, Vector, Vector]:
    """The change in the variances' logarithms, and the further step in x that it calls for."""
    z, form = s.point, model.form
    plain, newton, moves = variance_steps(model, z, step, radius := s.radius)
    # Newton's step rests on sums that are only right near the best x.
    is_near = -model.gradient.dot(step) < form.size * dispersion(model, step)
    change, last = newton if is_near else plain, s.variance_step
    if is_near and last is not None and change.dot(last) < -last.dot(last) / 2:
        radius = np.abs(last).max() / 2
        change = change * min(1.0, radius / np.abs(change).max())
    change = np.clip(z[form.size :] + change, -LOG_RANGE, LOG_RANGE) - z[form.size :]
    if is_near and np.abs(change).max() < _SETTLED:
        return replace(s, tunings=_MOST_TUNINGS), 0 * change, 0 * step
    s = replace(s, variance_step=change, radius=float(radius), tunings=s.tunings + 1)
    shift = np.clip(change, -1, 1) @ moves
    return s, change, shift


def _stretch(model: Expansion, s: LikelihoodSearch, step: Vector) -> Vector:
    """Where a category's outcomes are all alike, Newton would gain only a factor of e a round."""
    extra, free = np.zeros(step.size), model.free
    if s.hessian is None or s.last is None or s.stretch_wait or not s.hessian.size:
        return extra
    curvatures, axes = np.linalg.eigh(model.inverse)
    kept = curvatures > 1e-14 * curvatures[-1]
    basis = axes[:, kept] * np.sqrt(curvatures[kept])  # in which the Hessian is the identity
    before, rotation = np.linalg.eigh(basis.T @ s.hessian @ basis)
    is_shrinking = before * _SHRINKING > 1
    directions = basis @ rotation[:, is_shrinking]
    now, last = np.array([step[free], (s.point - s.last)[free]]) @ model.hessian @ directions
    is_steady = np.abs(before[~is_shrinking] - 1).max(initial=0) < 0.5
    if is_steady and now.dot(last) > _UNDIMINISHED * last.dot(last):
        extra[free] = _STRETCH * directions @ now
    return extra


def ridge_fit(form: Likelihood, ask: Callable[[Vector], Exchanges[Vector]]) -> Exchanges[Vector]:
    """One model for all the rows that `ask` covers, with a penalty tuned in the same way."""
    form = replace(form, effects="none", is_penalised=True)
    s = LikelihoodSearch(point=np.append(form.start, np.zeros(3)))
    for _ in range(_STAGE_ROUNDS):
        s, _ = newton_step(form, s, (yield from ask(s.point)))
        if s.error < _STAGE_TOLERANCE:
            break
    return (s.point if s.last is None else s.last)[: form.size]


def fitted_point(
    form: Likelihood, start: Vector, ask: Callable[[Vector], Exchanges[Vector]], most: float
) -> Exchanges[Vector | None]:
    """An unpenalised fit. None if it takes over `most` rounds, or separates all outcomes."""
    s = LikelihoodSearch(point=start)
    for _ in range(int(min(most, _STAGE_ROUNDS))):
        s, _ = newton_step(form, s, (yield from ask(s.point)))
        if form.has_classes and s.objective < _PERFECT * form.rows:
            return None
        if s.error < _STAGE_TOLERANCE or form.target_spread is not None:
            return s.point  # one more of Newton's steps, which squares the error
    return None
