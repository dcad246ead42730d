"""The classical methods: descent-ascent, extragradient, optimistic steps and Catalyst."""

import math
from typing import Any

from msgspec.structs import replace

from fedsp.core.evaluate import evaluate, forward, probe, secant, starting_point, step_for
from fedsp.core.method import Context, Exchanges, Method, S
from fedsp.core.records import Count, Fraction, Positive, State, stored
from fedsp.core.vectors import Vector, dot, norm

# Gradient descent-ascent and the extragradient method, for the data and the player split.


@stored
class Descent(State, frozen=True):
    """The server's state in a method with one step size."""

    point: Vector
    step: float
    lipschitz: float = 0.0
    cocoercivity: float = 0.0
    before: Vector | None = None
    value_before: Vector | None = None


class StepMethod(Method[S], frozen=True):
    """A method that estimates only its step."""

    def parameters(self, state: Any) -> dict[str, Any]:
        return {"step": state.step}


class GDA(StepMethod[Descent], frozen=True):
    """z ← prox(z − step·F(z)). The default step is 1/ℓ, for the cocoercivity ℓ lately seen."""

    needs_curvature = True
    step: Positive | None = None

    def start(self, context: Context) -> Exchanges[Descent]:
        if self.step:
            return Descent(point=(yield from starting_point(context)), step=self.step)
        z, value, near, near_value = yield from probe(context)
        first = Descent(point=near, step=0.0, before=z, value_before=value)
        return _adapted(first, near_value, near)

    def advance(self, context: Context, state: Descent) -> Exchanges[Descent]:
        value, moved = yield from forward(context, state.point, state.point, state.step)
        return Descent(point=moved, step=self.step) if self.step else _adapted(state, value, moved)


def _adapted(state: Descent, value: Vector, moved: Vector) -> Descent:
    assert state.before is not None and state.value_before is not None
    rise = value - state.value_before
    run = state.point - state.before
    slope = secant(norm(rise), norm(run), state.point)
    lipschitz = max(state.lipschitz, slope)
    seen = dot(rise, rise) / dot(rise, run) if slope and dot(rise, run) > 0 else 0.0
    # An old estimate fades, so that one odd pair of points does not slow the whole run.
    cocoercivity = min(max(0.98 * state.cocoercivity, seen, lipschitz), 1e3 * lipschitz)
    step = step_for(cocoercivity, 1.0, state.point, value)
    return Descent(moved, step, lipschitz, cocoercivity, before=state.point, value_before=value)


class Extragradient(StepMethod[Descent], frozen=True):
    """u = prox(z − step·F(z)); z ← prox(z − step·F(u)). The default step is 0.9/L."""

    step: Positive | None = None

    def start(self, context: Context) -> Exchanges[Descent]:
        if self.step:
            return Descent(point=(yield from starting_point(context)), step=self.step)
        z, value, near, near_value = yield from probe(context)
        lipschitz = secant(norm(near_value - value), norm(near - z), z)
        return Descent(point=z, step=step_for(lipschitz, 0.9, z, value), lipschitz=lipschitz)

    def advance(self, context: Context, state: Descent) -> Exchanges[Descent]:
        z = state.point
        value, u = yield from forward(context, z, z, state.step)
        ahead, moved = yield from forward(context, u, z, state.step)
        if self.step:
            return Descent(point=moved, step=self.step)
        lipschitz = max(state.lipschitz, secant(norm(ahead - value), norm(u - z), z))
        if state.step * lipschitz > 1:  # the step was too long for what it revealed
            moved = z
        return Descent(point=moved, step=step_for(lipschitz, 0.9, z, value), lipschitz=lipschitz)


# Optimistic gradient descent-ascent, at one round per iteration.


class OGDA(StepMethod[Descent], frozen=True):
    """z ← prox(z − step·(2F(z) − F(z_before))). The default step is 0.45/L."""

    step: Positive | None = None

    def start(self, context: Context) -> Exchanges[Descent]:
        if self.step:
            return Descent(point=context.space.start(), step=self.step)
        _, _, near, value = yield from probe(context)
        return Descent(point=context.space.start(), step=0.0, before=near, value_before=value)

    def advance(self, context: Context, state: Descent) -> Exchanges[Descent]:
        z = state.point
        lipschitz = state.lipschitz
        value = yield from evaluate(context, z)
        direction = value
        if state.before is not None and state.value_before is not None:
            direction = 2 * value - state.value_before
            rise = norm(value - state.value_before)
            run = norm(z - state.before)
            lipschitz = max(lipschitz, secant(rise, run, z))
        step = self.step or step_for(lipschitz, 0.45, z, value)
        moved = context.space.descend(z, direction, step)
        return Descent(point=moved, step=step, lipschitz=lipschitz, before=z, value_before=value)


# Catalyst around extragradient, for the data and the player split.
#
# An outer iteration runs `inner_steps` extragradient steps on F(z) + κ(z − c). The next centre c is
# the point reached, extrapolated by `momentum` times its move since the outer iteration before.


@stored
class CatalystState(State, frozen=True):
    """The server's state in Catalyst."""

    point: Vector
    centre: Vector
    reached: Vector  # by the last outer iteration
    lipschitz: float
    steps: int = 0  # since then


class CatalystEG(Method[CatalystState], frozen=True):
    """Catalyst's acceleration around the extragradient method."""

    step: Positive | None = None  # by default 0.9/(L + κ), for the largest L seen
    regularization: Positive | None = None  # κ, by default L/10
    inner_steps: Count | None = None  # by default 1/(step·κ), which cuts the error about e-fold
    momentum: Fraction = 0.0  # it helps only where F is nearly a gradient

    def start(self, context: Context) -> Exchanges[CatalystState]:
        z, value, near, near_value = yield from probe(context)
        step = step_for(secant(norm(near_value - value), norm(near - z), z), 1.0, z, value)
        return CatalystState(point=z, centre=z, reached=z, lipschitz=1 / step)

    def advance(self, context: Context, state: CatalystState) -> Exchanges[CatalystState]:
        s = state
        z = state.point
        (step, kappa, inner_steps) = self._settings(state)
        value, u = yield from forward(context, z, z - step * kappa * (z - s.centre), step)
        ahead, moved = yield from forward(context, u, z - step * kappa * (u - s.centre), step)
        slope = secant(norm(ahead - value), norm(u - z), z)
        if not self.step:
            s = replace(s, lipschitz=max(s.lipschitz, slope))
            if step * (slope + kappa) > 1:  # the step was too long for what it revealed
                return s
        if s.steps + 1 < inner_steps:
            return replace(s, point=moved, steps=s.steps + 1)
        centre = moved + self.momentum * (moved - s.reached)
        point = context.space.project(centre) if self.momentum else moved
        return replace(s, point=point, centre=centre, reached=moved, steps=0)

    def _settings(self, state: CatalystState) -> tuple[float, float, int]:
        kappa = self.regularization or state.lipschitz / 10
        step = self.step or 0.9 / (state.lipschitz + kappa)
        return step, kappa, self.inner_steps or math.ceil(1 / max(step * kappa, 1e-6))

    def parameters(self, state: CatalystState) -> dict[str, Any]:
        step, kappa, inner_steps = self._settings(state)
        return {"step": step, "regularization": kappa, "inner_steps": inner_steps}
