"""The Three Pillars Algorithm with Partial Participation (Beznosikov, Takáč and Gasnikov).

With G = F − F₁:  u solves F₁(u) + G(w) + (u − z − τ(w − z))/γ = 0 at the server; then
z ← Π(u + γ(Gᵢ(w) − Gᵢ(u))) for a drawn site i; and with probability p, w ← z, which all evaluate.
"""

import math
from typing import Any

from msgspec.structs import replace

from fedsp.methods.base import Context, Exchanges, Method, Permit
from fedsp.methods.data_split.sampling import draw_sites, require_hidden, sampled_difference
from fedsp.methods.evaluate import Evaluate, evaluate, probe_similarity, secant, step_for
from fedsp.methods.shapes import Shape
from fedsp.methods.solvers.local import Inner, resolve
from fedsp.records import Count, Positive, Probability, State, stored
from fedsp.vectors import Vector, norm


@stored
class TpappState(State, frozen=True):
    point: Vector  # z
    snapshot: Vector  # w
    difference: Vector | None  # G(w), once it has been asked for
    iteration: int
    similarity: float
    step: float
    batch: int
    probability: float


class TPAPP(Method[TpappState], frozen=True):
    measures_late = True
    optional_keys = ("bits", "inner")
    step: Positive | None = None  # γ, by default √p/(4δ) for the largest δ seen
    probability: Probability | None = None  # p, by default 1/n
    momentum: Probability | None = None  # τ, by default p
    batch: Count | None = None  # by default one site, or two with masks
    inner: Inner = None

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Evaluate, samples_sites=True)]

    def require(self, sites: int, masked: bool) -> None:
        require_hidden(self.batch, masked)

    def start(self, context: Context) -> Exchanges[TpappState]:
        z, value, similarity = yield from probe_similarity(context)
        probability = self.probability or 1 / context.sites
        step = self.step or step_for(similarity, math.sqrt(probability) / 4, z, value)
        difference, batch = value - context.own_value(z), self.batch or 1 + context.masked
        return TpappState(z, z, difference, 0, similarity, step, batch, probability)

    def advance(self, context: Context, state: TpappState) -> Exchanges[TpappState]:
        s, z, w, difference = state, state.point, state.snapshot, state.difference
        if difference is None:
            difference = (yield from evaluate(context, w)) - context.own_value(w)
        random, tau = context.random(s.iteration), self.momentum or s.probability
        refresh = random.random() < s.probability
        v = z + tau * (w - z) - s.step * difference
        u = resolve(context.own, context.space, v, s.step, z, self.inner)
        drawn = draw_sites(context, random, s.batch)
        correction = yield from sampled_difference(context, drawn, (1.0, -1.0), (w, u))
        z = context.space.project(u + s.step * correction)
        similarity = secant(norm(correction), norm(w - u), u)
        if not self.step and similarity > s.similarity:
            s = replace(s, similarity=similarity, step=math.sqrt(s.probability) / (4 * similarity))
        s = replace(s, point=z, difference=difference, iteration=s.iteration + 1)
        return replace(s, snapshot=z, difference=None) if refresh else s

    def parameters(self, state: TpappState) -> dict[str, Any]:
        p, tau = state.probability, self.momentum or state.probability
        return {"step": state.step, "probability": p, "momentum": tau, "batch": state.batch}
