"""Catalyst around extragradient, for the data and the player split.

An outer iteration runs `inner_steps` extragradient steps on F(z) + κ(z − c). The next centre c is
the point reached, extrapolated by `momentum` times its move since the outer iteration before.
"""

import math
from typing import Any

from msgspec.structs import replace

from fedsp.methods.base import Context, Exchanges, Method
from fedsp.methods.evaluate import forward, probe, secant, step_for
from fedsp.records import Count, Fraction, Positive, State, stored
from fedsp.vectors import Vector, norm


@stored
class CatalystState(State, frozen=True):
    point: Vector
    centre: Vector
    reached: Vector  # by the last outer iteration
    lipschitz: float
    steps: int = 0  # since then


class CatalystEG(Method[CatalystState], frozen=True):
    step: Positive | None = None  # by default 0.9/(L + κ), for the largest L seen
    regularization: Positive | None = None  # κ, by default L/10
    inner_steps: Count | None = None  # by default 1/(step·κ), which cuts the error about e-fold
    momentum: Fraction = 0.0  # it helps only where F is nearly a gradient

    def start(self, context: Context) -> Exchanges[CatalystState]:
        z, value, near, near_value = yield from probe(context)
        step = step_for(secant(norm(near_value - value), norm(near - z), z), 1.0, z, value)
        return CatalystState(point=z, centre=z, reached=z, lipschitz=1 / step)

    def advance(self, context: Context, state: CatalystState) -> Exchanges[CatalystState]:
        s, z, (step, kappa, inner_steps) = state, state.point, self._settings(state)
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
