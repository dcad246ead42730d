"""The server's half: damped Newton steps in the shared coefficients, and in the variances."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import DivergenceError
from fedsp.core.form import Likelihood
from fedsp.core.method import (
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
from fedsp.core.records import State, stored
from fedsp.core.vectors import Matrix, Vector, from_triangle, norm
from fedsp.linear.regression.effects import LOG_RANGE, ROUNDING, ProfileLoss, variances

# The sum of the sites' replies, with the shared penalty: a quadratic model of the objective.


_FLAT = 1e-11  # a curvature below this share of the largest, or of the usual, is none


class Expansion:
    """A quadratic model of the objective, from the sum of the sites' replies.

    `free` are the entries of x that the objective decides, and the matrices cover only those.
    """

    def __init__(self, form: Likelihood, z: Vector, sums: dict[str, Any]) -> None:
        self.form = form
        self.sums = sums
        self.free = slice(form.slopes if form.effects == "intercepts" else form.size)
        slopes = 1 / variances(form, z)[2] if form.is_penalised else 0.0
        self.precisions = np.where(form.is_intercept, form.intercept_precision, slopes)
        self.offset = z[: form.size] - form.start  # from the centre of the penalty
        self.objective = float(sums["objective"]) + self.precisions.dot(self.offset**2) / 2
        self.gradient = sums["gradient"] + self.precisions * self.offset
        self.whole_hessian = from_triangle(sums["hessian"]) + np.diag(self.precisions)
        self.hessian = self.whole_hessian[self.free, self.free]
        self.inverse, self.flat_directions = pseudo_inverse(self.hessian, form)

    def step(self) -> Vector:
        """Newton's, which leaves flat directions alone."""
        step = np.zeros(self.form.size)
        free = self.free
        rest = slice(self.free.stop, None)
        step[free] = -self.inverse @ self.gradient[free]
        rows = self.whole_hessian[rest]
        inverse, _ = pseudo_inverse(rows[:, rest], self.form)
        step[rest] = -inverse @ (self.gradient[rest] + rows @ step)
        return step


def pseudo_inverse(hessian: Matrix, form: Likelihood) -> tuple[Matrix, Matrix]:
    """The inverse of a Hessian, with the directions that it leaves out: collinear columns, or a
    likelihood at its limit.
    """
    if form.is_penalised:  # only softmax's common shift is flat, and sizes may differ widely
        scale = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0) ** -0.5
        curvatures, axes = np.linalg.eigh(hessian * scale * scale[:, None])
        axes = axes * scale[:, None]
        is_flat = curvatures < _FLAT
    else:
        curvatures, axes = np.linalg.eigh(hessian)
        is_flat = curvatures < _FLAT * curvatures.max(initial=form.rows / 10)
    kept = axes[:, ~is_flat]
    return kept / curvatures[~is_flat] @ kept.T, axes[:, is_flat]


# Choosing the variances by the marginal likelihood, so that no rows are held out for tuning.
#
# Fellner and Schall's update multiplies each variance by its effects' sum of squares over their
# degrees of freedom (Wood and Fasiolo, 2017). That crawls where a variance is small, so this takes
# Newton steps on the logarithm of that ratio.


# The weight of the first guesses, in degrees of freedom. It keeps a variance off 0, and keeps a few
# tiny sites from passing noise off as differences in their slopes.
_PRIOR_FREEDOM = np.array([0.1, 0.5, 0.1])
_SLOPES = 0.005, 2.0  # the range in which the derivative of the logarithm is believed
_LEAST_DISPERSION = 1e-20  # of an exact fit, over the target's variance


def dispersion(model: Expansion, step: Vector) -> float:
    form = model.form
    if form.target_spread is None:
        return 1.0
    least = model.objective + model.gradient.dot(step) / 2
    return max(2 * least / max(form.rows - form.intercepts, 1), _LEAST_DISPERSION * form.unit**2)


def variance_steps(
    model: Expansion, z: Vector, step: Vector, radius: float
) -> tuple[Vector, Vector, Matrix]:
    """At x + step: Fellner and Schall's step, Newton's, and how x moves with each logarithm."""
    form = model.form
    inverse = model.inverse
    s = variances(model.form, z)
    # For each variance: the effects' squares, their degrees of freedom, and the two matrices of
    # second derivatives that are known as the average and the expected information.
    squares, freedom, average, expected = np.zeros(3), np.zeros(3), *np.zeros((2, 3, 3))
    pulls = np.zeros((3, form.size))
    shared = model.precisions * ~form.is_intercept
    force = shared * (model.offset + step)
    left = np.diag(shared) - shared[:, None] * inverse * shared
    pulls[2] = shared * force
    squares[2] = force.dot(force)
    freedom[2] = left.trace()
    average[2, 2] = force.dot(shared * force)
    expected[2, 2] = np.sum(left**2)
    if form.effects == "partial":
        sums = model.sums
        kinds = np.array([form.is_intercept, ~form.is_intercept])
        sandwiches = np.array([from_triangle(each) for each in sums["sandwiches"]])
        solved = inverse @ sandwiches
        curvatures = model.hessian.diagonal() - model.precisions
        pulls[:2] = sums["pulls"] + sandwiches @ step
        squares[:2] = np.maximum(sums["squares"] + (sums["pulls"] + pulls[:2]) @ step, 0)
        freedom[:2] = np.maximum(kinds @ curvatures - np.einsum("jaa->j", solved), 0)
        average[:2, :2] = sums["products"]
        # ΣWEWEW would take three more matrices from each site. `spread` gives it for equal sites.
        spread = pseudo_inverse(model.hessian - np.diag(model.precisions), form)[0] @ sandwiches
        expected[:2, :2] = np.einsum("jaa,ia->ij", sandwiches, kinds)
        expected[:2, :2] += np.einsum("iab,jba->ij", solved, solved - 2 * spread)
        expected[2, :2] = expected[:2, 2] = np.einsum("jab,ab,a->j", solved, inverse, shared**2)
    moves = pulls @ inverse
    average -= moves @ pulls.T
    phi = dispersion(model, step)
    prior = _PRIOR_FREEDOM * np.exp(-z[form.size :])
    squares = s * squares / phi
    freedom = s * freedom
    pairs = np.outer(s, s)
    above = squares + prior
    below = freedom + _PRIOR_FREEDOM
    rise = np.diag(squares - prior) - 2 * pairs * average / phi
    if form.target_spread is not None:
        rise += np.outer(squares, squares) / max(form.rows - form.intercepts, 1)
    fall = (np.diag(freedom) - pairs * expected) / below[:, None] - rise / above[:, None]
    plain = np.log(above / below)
    scale = np.sqrt(below)
    balanced = fall * scale[:, None] / scale
    slopes, axes = np.linalg.eigh((balanced + balanced.T) / 2)
    for least in np.geomspace(_SLOPES[0], 1.0, 30):  # at 1 it is no longer than the plain step
        newton = axes @ (axes.T @ (plain * scale) / np.clip(slopes, least, _SLOPES[1])) / scale
        if np.abs(newton).max() <= radius:
            break
    return plain, newton, s[:, None] * moves


# The server's half: damped Newton steps in the shared coefficients, and in the variances.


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
# Errors that are rounding: always, and if they no longer halve
_EXACT = 1e-14
_SMALL = 1e-5
_STAGE_TOLERANCE = 1e-5
_STAGE_ROUNDS = 40


@stored
class LikelihoodSearch(State, frozen=True):
    """The server's state in a regression."""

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
    """Damped Newton steps in the shared coefficients and in the variances."""

    estimates_error = True
    evaluates = False
    curvature: ClassVar[bool] = True

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.problem == "regression" and not job.is_private

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(ProfileLoss, curvature=True)]

    def start(self, context: Context) -> Exchanges[LikelihoodSearch]:
        z = context.space.start().copy()
        form = _form(context)
        if context.space.origin is None:
            z[: form.size] = form.start
        return self.advance(context, LikelihoodSearch(point=z))

    def advance(self, context: Context, state: LikelihoodSearch) -> Exchanges[LikelihoodSearch]:
        form = _form(context)
        task = ProfileLoss(form.effects)
        everyone = dict.fromkeys(range(context.sites), 1.0)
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
    """One step, from the sum of the replies at `s.point`.

    A point that is rejected is not measured.
    """
    z = s.point
    sums = ProfileLoss(form.effects).layout(form).unpack(total)
    model = None if sums["overflowed"] > 0.5 else Expansion(form, z, sums)
    if model is None or model.objective > s.objective + ROUNDING * (s.objective + form.unit**2):
        return _shortened(form, s), None
    step = model.step()
    is_quadratic = form.target_spread is not None
    length = np.abs(step).max() / form.unit
    change = np.zeros(z.size - form.size)
    error = np.abs(step).max() / max(np.abs(model.offset).max(), 1e-2 * form.unit)
    s = replace(s, plain_point=None, is_stalled=bool(s.error / 2 < error < _SMALL))
    is_exact = error < _EXACT or s.is_stalled
    residual = 0.0 if is_exact else norm(model.whole_hessian @ step) / form.rows
    if form.is_penalised and s.tunings < _MOST_TUNINGS:
        if is_quadratic or length < _TRUSTED_STEP:
            s, change, shift = _tuned(model, s, step)
            step = step + shift
        if s.tunings < _MOST_TUNINGS:
            error = 1.0
            residual = residual + form.unit * norm(change)
    if not is_quadratic:
        step *= min(1.0, max(_LONGEST_STEP, np.abs(model.offset).max()) / (length or 1.0))
        if not form.is_penalised and (extra := _stretch(model, s, step)).any():
            s = replace(s, plain_point=z + step)
            step = step + extra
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
    z = s.point
    form = model.form
    plain, newton, moves = variance_steps(model, z, step, radius := s.radius)
    # Newton's step rests on sums that are only right near the best x.
    is_near = -model.gradient.dot(step) < form.size * dispersion(model, step)
    change = newton if is_near else plain
    last = s.variance_step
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
    """What to add to a step along directions in which the outcomes are separated.

    Where a category's outcomes are all alike, Newton would gain only a factor of e a round.
    """
    extra = np.zeros(step.size)
    free = model.free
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
