"""`auto` for a table under `privacy`: a few good steps, as each one spends budget.

One noisy Gram matrix gives coordinates in which the loss curves alike in all directions. Steps with
momentum follow in those, and the answer is the mean of the later points.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.core.form import WorstOf
from fedsp.core.method import (
    Context,
    Exchanges,
    JobTraits,
    Method,
    Permit,
    Plan,
    Remark,
    Request,
    Shape,
    Trained,
)
from fedsp.core.records import State, stored
from fedsp.core.vectors import Matrix, Vector, from_triangle
from fedsp.privacy import statistics
from fedsp.privacy.accounting import noise_multiplier
from fedsp.privacy.statistics import (
    PrivateGradient,
    PrivateGram,
    PrivateWeightedGradient,
    gram_costs,
    step_costs,
)

_MOMENTUM = 0.5
_LEAST_COEFFICIENT = 2e-3  # a site refuses a masked sum in which the others hardly count
_NOTICEABLE_DAMPING = 1.5
_SHRUNK = (
    "the noise is large for so few rows, so this fit is shrunk: its coefficients are too small,"
    " and its chances too even; more rows, fewer columns or a larger epsilon would help"
)


@stored
class Whitened(State, frozen=True):
    """The server's state in a private fit."""

    whitening: Matrix
    typical: float  # the length of a whitened row
    counts: Vector  # of rows, by site or, with noise, by group
    x: Vector
    velocity: Vector
    q: Vector
    mean: Vector
    loss: float = 0.0  # the last mean loss seen
    steps: int = 0
    gram: Matrix | None = None  # the mean of aaᵀ, less its noise
    gradient: Vector | None = None  # the last one, whitened
    least_curvature: float = 0.0  # raised when a step overshoots


class PrivateFit(Method[Whitened], frozen=True):
    """The default method for a table under `privacy`."""

    trains = True

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.is_private and job.problem in ("regression", "worst-site")

    def permits(self, shape: Shape) -> list[Permit]:
        gradients = (PrivateGradient, PrivateWeightedGradient)  # fairness weighs the sites
        return [Permit(PrivateGram), *(Permit(task, samples_sites=True) for task in gradients)]

    def start(self, context: Context) -> Exchanges[Whitened]:
        yield from ()
        form = _form(context)
        empty = np.empty(0)
        z = context.space.start()
        x = z[: form.size]
        q = np.maximum(z[form.size :], 1e-3 / form.shares.size)
        return Whitened(
            whitening=empty, typical=0.0, counts=empty, x=x, velocity=0 * x, q=q / q.sum(), mean=x
        )

    def advance(self, context: Context, state: Whitened) -> Exchanges[Whitened]:
        s = yield from (self._stepped if state.steps else self._whitened)(context, state)
        return replace(s, steps=s.steps + 1)

    def _whitened(self, context: Context, s: Whitened) -> Exchanges[Whitened]:
        form = _form(context)
        bounds = context.form.bounds
        plan = _plan(context)
        assert bounds is not None
        groups = 0 if form.by_site else form.shares.size
        layout = PrivateGram.layout(bounds.width, groups)
        everyone = dict.fromkeys(range(context.sites), 1.0)
        total = layout.unpack((yield Request(PrivateGram(0), (), layout.size, everyone)))
        for_gram, for_counts = gram_costs(plan, groups > 1)
        noise = noise_multiplier(plan) * math.sqrt(2 * context.sites)
        deviation = noise * bounds.largest_square / math.sqrt(2 * for_gram) / bounds.rows
        curvatures, axes = np.linalg.eigh(from_triangle(total["gram"]) / bounds.rows)
        # Noise of this deviation in each entry makes eigenvalues up to 2√width times as large.
        floor = deviation * math.sqrt(bounds.width)
        known = np.maximum(curvatures - floor / 2, 0)
        scales = (known + floor + form.l2 / bounds.curvature) ** -0.5
        counts = form.shares * bounds.rows
        if groups > 1:
            counts = np.maximum(total["counts"], max(1.0, noise / math.sqrt(for_counts)))
        typical = math.sqrt(max(known.dot(scales**2), 1e-3))
        yield Trained(np.append(s.x, s.q), None, s.q)
        gram = (axes * known) @ axes.T
        return replace(s, whitening=axes * scales, typical=typical, counts=counts, gram=gram)

    def _stepped(self, context: Context, s: Whitened) -> Exchanges[Whitened]:
        form = _form(context)
        bounds = context.form.bounds
        plan = _plan(context)
        assert bounds is not None
        shares = s.counts / s.counts.sum()
        weights = replace(form, shares=shares).weights(s.q)
        per_row = weights / s.counts
        is_squared = bounds.target_range > 0
        slope = 1.0
        loss_clip = 2.5 * math.log(max(bounds.outputs, 2)) + 1
        if is_squared:  # slopes are errors, whose size the losses show
            slope = math.sqrt(2 * s.loss) if s.loss else bounds.target_range / 4
            loss_clip = min((3 * slope) ** 2, bounds.target_range**2) / 2
        needs_losses = is_squared or form.fairness > 0
        # By site, the server's coefficients weigh the rows. By group, the sites' factors do.
        most = float(per_row.max())
        factors = np.ones(1) if form.by_site else per_row / most
        coefficients = (
            np.maximum(per_row / most, _LEAST_COEFFICIENT)
            if form.by_site
            else np.ones(context.sites)
        )
        # The deviation of each entry of the mean gradient, at radius 1
        noise = 2 * s.typical * noise_multiplier(plan) * most * float(np.linalg.norm(coefficients))
        noise /= math.sqrt(step_costs(plan, needs_losses)[0])
        step = _next_step(context, s, noise)
        task = step.task(
            s.steps, slope * step.radius * s.typical, loss_clip if needs_losses else 0.0
        )
        layout = task.layout(form)
        vectors = (s.x, s.whitening.ravel(), factors)
        sample = dict(enumerate(coefficients.tolist()))
        total = layout.unpack((yield Request(task, vectors, layout.size, sample)))
        gradient = most * total["gradient"].reshape(bounds.width, -1)
        gradient += step.weight * form.l2 * s.whitening.T @ s.x.reshape(bounds.width, -1)
        curvature = max(step.curvature, step.damping, s.least_curvature)
        if (
            step.damping
            and s.gradient is not None
            and statistics.has_overshot(gradient.ravel(), s.gradient, step.radius * noise)
        ):
            s = replace(s, least_curvature=min(2 * curvature, bounds.curvature))
            curvature = max(curvature, s.least_curvature)
        # The whitening is that of all rows alike, and so too bold where a few of them weigh much.
        length = 1 / curvature / math.sqrt(weights.dot(weights / shares))
        velocity = _MOMENTUM * s.velocity - length * (s.whitening @ gradient).ravel()
        x = s.x + velocity
        q = s.q
        losses = None
        if needs_losses:
            losses = total["losses"] / s.counts / (coefficients if form.by_site else 1)
            losses = np.clip(losses, 0, loss_clip)
            noises = (
                noise_multiplier(plan) * loss_clip / math.sqrt(step_costs(plan, True)[1]) / s.counts
            )
            noises *= 1.0 if form.by_site else math.sqrt(2 * context.sites)
            level = max(float(shares.dot(losses)), loss_clip / 50, 1e-8 * bounds.target_range**2)
            # A loss that is mostly noise moves no weight.
            q = q * np.exp(form.fairness * (losses - q.dot(losses)) / (level + 4 * noises))
            s = replace(s, loss=max(float(weights.dot(losses)), level) if is_squared else 0.0)
        if s.steps == plan.steps - 1 and step.caveat:
            yield Remark(step.caveat, is_warning=True)
        averaged = max(1, s.steps - (plan.steps - 1) // 2)
        mean = s.mean + (x - s.mean) / averaged
        yield Trained(np.append(mean, q / q.sum()), losses, q / q.sum())
        return replace(
            s, x=x, velocity=velocity, q=q / q.sum(), mean=mean, gradient=gradient.ravel()
        )


class _Step(NamedTuple):
    task: type[PrivateGradient]
    radius: float
    curvature: float  # the inverse of the step's length
    weight: float = 1.0  # of a typical row, and so of the penalty
    damping: float = 0.0
    caveat: str = ""  # for the user, if the fit ends on such a step


def _next_step(context: Context, s: Whitened, noise: float) -> _Step:
    form = _form(context)
    bounds = context.form.bounds
    assert bounds is not None
    is_squared = bounds.target_range > 0
    curvature = 1.5 * bounds.curvature if is_squared else bounds.curvature
    if s.gram is None:  # a site answers a step only once, so a replay must ask for the same
        caveat = (
            "an earlier fedsp began this fit, which can be biased; --fresh spends the budget anew"
        )
        return _Step(PrivateGradient, 1.0 if is_squared else 0.5, curvature, caveat=caveat)
    mean_noise = noise / math.sqrt(_plan(context).steps / 2)  # over the steps that are averaged
    if is_squared:
        radius = statistics.radius_for(bounds.rows**-0.5, mean_noise, 1.0)
        caveat = "the noise made this fit clip large errors, so it is biased if they are skewed"
        return _Step(PrivateGradient, radius, curvature, caveat=caveat if radius < 2 else "")
    chances = statistics.chances_at(s.x.reshape(bounds.width, -1), s.gram)
    least = statistics.LEAST_RADIUS
    radius = statistics.radius_for(math.sqrt(chances.curvature / bounds.rows), mean_noise, least)
    weight = chances.weight(radius)
    damping = statistics.damping(radius * noise, s.typical)
    penalty = form.l2 * float((s.whitening**2).sum(axis=0).max())
    # Half of Newton's step, as momentum doubles it
    curvature = max(2 * chances.curvature * weight, penalty)
    caveat = _SHRUNK if damping > _NOTICEABLE_DAMPING * curvature else ""
    return _Step(PrivateWeightedGradient, radius, curvature, weight, damping, caveat)


def _form(context: Context) -> WorstOf:
    assert context.form.worst_of is not None
    return context.form.worst_of


def _plan(context: Context) -> Plan:
    assert context.privacy is not None
    return context.privacy
