"""A model for `WorstOf` problems: minimise the worst of the losses' quadratic models.

The step is halved while the true objective has not fallen, so this converges from anywhere.
"""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.form import WorstOf
from fedsp.methods.base import Context, Exchanges, Measured, Verdict
from fedsp.methods.derivatives.quadratics import Expansion, Metric, expand_each
from fedsp.methods.diagnostics.stopping import relative_error
from fedsp.methods.solvers.model import CurvedModel, Estimates, ModelStatus, Setbacks
from fedsp.methods.solvers.slopes import Scale
from fedsp.records import State, stored
from fedsp.vectors import Vector, from_triangle, norm

LEAST_FRACTION = 1e-6  # of a step, below which curvature is given up
_ARMIJO, _DUAL_ARMIJO = 1e-4, 0.1  # the share of its promise that a step must keep
ROUNDING = 1e-13  # of a loss
_STEADY, _RUNAWAY, _NO_GAIN = 0.8, (1e-3, 0.2), 1e-9  # the shrinkage, error and gain of a runaway
_FAST = 0.1  # after such shrinkage, more digits are cheap
_FIRST_BARRIER, _LAST_BARRIER, _BARRIER_FALL = 1e-3, 1e-16, 30.0
_DUAL_STEPS, _HALVINGS = 200, 30
_TO_BOUNDARY = 0.995
_RIDGE = 1e-14
_CENTRAL = 100.0  # how far a slack may stray from the central path
_NO_WEIGHT, _BETTER = 1e-9, 1e-6  # such a weight, of a loss that is so much better, is 0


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
        """`drift` is how far x may yet move, relative to its size, for other reasons."""
        z, rest = np.append(self.x, context.space.start()[form.size :]), np.zeros(form.shares.size)
        step, scale = np.append(self.step, rest), np.append(self.scale, rest + np.inf)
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
    point: Vector
    descent: NewtonStep | None = None


class MinimaxModel(CurvedModel[Minimax]):
    def __init__(self, context: Context, form: WorstOf) -> None:
        self.context, self.form = context, form

    def begin(self, z: Vector, scale: Scale) -> Minimax:
        return Minimax(point=z)

    def status(self, m: Minimax) -> ModelStatus:
        if m.descent is None:
            return ModelStatus(m.point, math.inf)
        best = np.append(m.descent.x, m.point[self.form.size :])
        return ModelStatus(best, m.descent.gain, is_lost=m.descent.fraction < LEAST_FRACTION)

    def accelerated_step(self, m: Minimax, setbacks: Setbacks) -> Exchanges[Minimax]:
        form, last = self.form, m.descent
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
    metric = Metric(form, (form.shares + 1 / q.size) / 2 @ found.hessians)

    def dual(q: Vector, metric: Metric = metric) -> tuple[float, Vector, Vector]:
        """Its value, the best step at q, and the models' values there."""
        weights = form.weights(q)
        gradient = weights @ found.gradients + form.penalties * x
        step = -metric.solve(weights @ found.hessians, gradient[None])[0]
        products = 2 * np.outer(step, step) - np.diag(step * step)
        changes = found.gradients @ step + found.hessians @ products[np.triu_indices(x.size)] / 2
        return weights.dot(found.losses) + gradient.dot(step) / 2, step, found.losses + changes

    fairness, count = form.fairness, q.size
    q = np.full(count, 1 / count) if fairness else q
    value, step, losses = dual(q)
    size = float(np.abs(found.losses).max()) or 1.0
    barrier = fairness * max(np.ptp(losses), _FIRST_BARRIER * size) / count
    slacks, floor = barrier / np.maximum(q, 1e-300), _LAST_BARRIER * size
    for _ in range(_DUAL_STEPS if fairness and count > 1 else 0):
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
        if promised <= barrier and barrier <= floor:
            break
        if promised <= max(barrier, floor):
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
