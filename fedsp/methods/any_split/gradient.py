"""Gradient descent-ascent and the extragradient method, for the data and the player split."""

from typing import Any

from fedsp.methods.base import Context, Exchanges, Method, S
from fedsp.methods.evaluate import forward, probe, secant, starting_point, step_for
from fedsp.records import Positive, State, stored
from fedsp.vectors import Vector, dot, norm


@stored
class Descent(State, frozen=True):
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
    rise, run = value - state.value_before, state.point - state.before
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
