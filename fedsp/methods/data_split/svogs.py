"""SVOGS: stochastic variance-reduced optimistic gradient sliding (Zhou, Ye and Luo, Algorithm 1).

Sites keep no state: a sampled site gets the three points that line 6 needs. With
`regularization` λ the method solves F(z) + λ(z − z⁰), as in the paper's section 5.3.
"""

import math
from typing import Any, Literal

from msgspec.structs import replace

from fedsp.methods.base import Context, Exchanges, Method, Permit, quietly
from fedsp.methods.data_split.sampling import draw_sites, require_hidden, sampled_difference
from fedsp.methods.evaluate import Evaluate, evaluate, probe_similarity, secant, step_for
from fedsp.methods.shapes import Shape
from fedsp.methods.solvers.local import Inner, resolve
from fedsp.records import Count, NonNegative, Positive, Probability, State, stored
from fedsp.vectors import Vector, norm

_STEP_TIMES_SIMILARITY = 0.5  # the theorems' 1/32 is far too timid
# The steepest directions of F − F₁ are soon solved, so δ fades until they show again.
_FADING = 0.8
_FAINTEST = 0.03  # of the largest δ seen


@stored
class SvogsState(State, frozen=True):
    point: Vector  # zᵏ
    point_before: Vector
    snapshot: Vector  # wᵏ
    snapshot_before: Vector
    difference: Vector  # (F − F₁) at `measured_at`
    measured_at: Vector
    similarity: float
    step: float
    batch: int
    probability: float
    stale: bool = False  # whether `measured_at` is no longer wᵏ⁻¹
    refreshed: bool = False  # whether wᵏ differs from wᵏ⁻¹
    iteration: int = 0
    steepest: float = 0.0  # the largest δ seen; `similarity` is the one in use
    mean: Vector | float = 0.0  # of the uᵏ


class SVOGS(Method[SvogsState], frozen=True):
    measures_late = True
    optional_keys = ("bits", "inner")
    step: Positive | None = None  # η
    batch: Count | None = None  # b
    probability: Probability | None = None  # p
    gamma: Probability | None = None  # γ, by default p; or p/10 if p is left out too
    momentum: NonNegative | None = None  # α
    mu: NonNegative = 0.0  # above 0, the strongly monotone setting of Theorem 2
    regularization: NonNegative = 0.0
    output: Literal["last", "average"] = "last"
    inner: Inner = None

    @property
    def measures_itself(self) -> bool:
        """With regularization, the snapshot of least residual is not where the method ends."""
        return self.output == "last" and not self.regularization

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Evaluate, samples_sites=True)]

    def require(self, sites: int, masked: bool) -> None:
        require_hidden(self.batch, masked)

    def start(self, context: Context) -> Exchanges[SvogsState]:
        z, value, similarity = yield from probe_similarity(context)
        difference = value - context.own_value(z)
        size, mu = math.sqrt(context.sites), self.mu + self.regularization
        if mu:
            size = min(size, max(1.0, similarity / mu))
        return SvogsState(
            point=z,
            point_before=z,
            snapshot=z,
            snapshot_before=z,
            difference=difference,
            measured_at=z,
            similarity=similarity,
            step=self.step or step_for(similarity, _STEP_TIMES_SIMILARITY, z, value),
            batch=self.batch or max(math.ceil(size), 2 if context.masked else 1),
            probability=self.probability or min(0.3, 3 / size),
        )

    def advance(self, context: Context, state: SvogsState) -> Exchanges[SvogsState]:
        s = state
        if s.stale:
            w = s.snapshot_before
            asking = evaluate(context, w)
            value = yield from (asking if self.measures_itself else quietly(asking))
            difference = value - context.own_value(w)
            s = self._seen(s, difference - s.difference, w - s.measured_at)
            s = replace(s, difference=difference, measured_at=w)
        random = context.random(s.iteration)
        refresh = bool(random.random() < s.probability)
        alpha, gamma = self._momentum(s), self._gamma(s)
        mixed = (1 - gamma) * s.point + gamma * s.snapshot  # line 4
        drawn = draw_sites(context, random, s.batch)  # line 5
        factors, points = (1 + alpha, -1.0, -alpha), (s.point, s.snapshot_before, s.point_before)
        sampled = yield from sampled_difference(context, drawn, factors, points)
        s = self._seen(s, sampled, (1 + alpha) * s.point - points[1] - alpha * points[2])
        v, step = mixed - s.step * (s.difference + sampled), s.step  # lines 6 and 7
        if self.regularization:
            pull = step * self.regularization
            v, step = (v + pull * context.space.start()) / (1 + pull), step / (1 + pull)
        u = resolve(context.own, context.space, v, step, s.point, self.inner)  # line 8
        return replace(
            s,
            point=u,  # line 9
            point_before=s.point,
            snapshot=u if refresh else s.snapshot,  # line 10
            snapshot_before=s.snapshot,
            stale=s.refreshed,
            refreshed=refresh,
            iteration=s.iteration + 1,
            mean=0.0 if self.output == "last" else s.mean + (u - s.mean) / (s.iteration + 1),
        )

    def check(self, context: Context, state: SvogsState) -> Exchanges[None]:
        yield from evaluate(context, state.point if isinstance(state.mean, float) else state.mean)

    def _seen(self, s: SvogsState, rise: Vector, run: Vector) -> SvogsState:
        similarity = secant(norm(rise), norm(run), s.point)
        if self.step or not similarity:
            return s
        steepest = max(s.steepest, s.similarity, similarity)
        similarity = max(similarity, _FADING * s.similarity, _FAINTEST * steepest)
        step = _STEP_TIMES_SIMILARITY / similarity
        return replace(s, similarity=similarity, steepest=steepest, step=step)

    def _gamma(self, s: SvogsState) -> float:
        return self.gamma or self.probability or s.probability / 10

    def _momentum(self, s: SvogsState) -> float:
        if self.momentum is not None:
            return self.momentum
        rate, gamma = s.step * (self.mu + self.regularization), self._gamma(s)
        bounds = rate / (6 * (1 - gamma) or 1.0), s.probability * rate / (2 * gamma + rate)
        return 1 - min(bounds)

    def parameters(self, state: SvogsState) -> dict[str, Any]:
        chosen = {"step": state.step, "batch": state.batch, "probability": state.probability}
        return chosen | {"gamma": self._gamma(state), "momentum": self._momentum(state)}
