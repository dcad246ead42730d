"""Extragradient sliding (Kovalev, Beznosikov, Borodich, Gasnikov and Scutari).

With G = F − F₁:  u solves F₁(u) + G(z) + (u − z)/θ = 0 at the server, and
z ← z + 2ημ(u − z) − ηF(u). An iteration costs two rounds.
"""

from typing import Any

from msgspec.structs import replace

from fedsp.methods.base import Context, Exchanges, Method
from fedsp.methods.evaluate import evaluate, probe_similarity, secant, step_for
from fedsp.methods.solvers.local import Inner, resolve
from fedsp.records import NonNegative, Positive, State, stored
from fedsp.vectors import Vector, norm


@stored
class EgsState(State, frozen=True):
    point: Vector
    step: float
    similarity: float


class EGS(Method[EgsState], frozen=True):
    optional_keys = ("bits", "inner")
    step: Positive | None = None  # θ, by default 1/(2δ) for the largest δ seen
    outer_step: Positive | None = None  # η, by default min(1/(4μ), θ/2)
    mu: NonNegative = 0.0
    inner: Inner = None

    def start(self, context: Context) -> Exchanges[EgsState]:
        z, value, similarity = yield from probe_similarity(context)
        step = self.step or step_for(similarity, 0.5, z, value)
        return EgsState(point=z, step=step, similarity=similarity)

    def advance(self, context: Context, state: EgsState) -> Exchanges[EgsState]:
        z, theta, eta = state.point, state.step, self._outer_step(state)
        value = yield from evaluate(context, z)
        shift = value - context.own_value(z)
        u = resolve(context.own, context.space, z - theta * shift, theta, z, self.inner)
        ahead = yield from evaluate(context, u)
        change = ahead - context.own_value(u) - shift
        if not context.space.is_free:  # F(u) plus the normal that held u back in its own problem
            ahead = change + (z - u) / theta
        moved = context.space.project(z + 2 * eta * self.mu * (u - z) - eta * ahead)
        if self.step:
            return replace(state, point=moved)
        similarity = max(state.similarity, secant(norm(change), norm(u - z), z))
        point = z if theta * similarity > 1 else moved  # too long for what it revealed
        return EgsState(point, step_for(similarity, 0.5, z, value), similarity)

    def _outer_step(self, state: EgsState) -> float:
        return self.outer_step or 1 / max(4 * self.mu, 2 / state.step)

    def parameters(self, state: EgsState) -> dict[str, Any]:
        return {"step": state.step, "outer_step": self._outer_step(state)}
