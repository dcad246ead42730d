"""SVOGS: stochastic variance-reduced optimistic gradient sliding (Zhou, Ye and Luo, Algorithm 1).

Sites keep no state: a sampled site gets the three points that line 6 needs. With
`regularization` λ the method solves F(z) + λ(z − z⁰), as in the paper's section 5.3.
"""

import math
from collections import Counter
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import Evaluate, evaluate, probe_similarity, secant, step_for
from fedsp.core.method import Context, Exchanges, Method, Permit, Request, Shape, quietly
from fedsp.core.records import Count, NonNegative, Positive, Probability, State, stored
from fedsp.core.vectors import Vector, norm
from fedsp.solvers.local import Inner, resolve

# Asking a few sites for an unbiased estimate, as SVOGS and TPAPP do.


Points = tuple[Vector, ...]


def require_hidden(batch: int | None, masked: bool) -> None:
    if masked and batch == 1:
        raise ValueError("a masked sum over a batch of 1 is one site's own value; use 2 or more")


def draw_sites(context: Context, random: "np.random.Generator", batch: int) -> dict[int, float]:
    """The sites drawn, each with a share whose expectation is its weight."""
    weights = context.weights
    first = int(context.own is not None)
    while True:
        drawn = Counter(random.choice(context.sites, batch, p=weights).tolist())
        if not context.masked or sum(site >= first for site in drawn) != 1:
            break
    shares = {site: count / batch for site, count in sorted(drawn.items())}
    if context.masked:  # a group with one masked site was drawn again, so make up for that
        own = weights[0] * first
        accepted = 1 - np.sum((own + weights[first:]) ** batch - own**batch)
        for site in shares.keys() - range(first):
            shares[site] *= float(accepted / (1 - (own + weights[site]) ** (batch - 1)))
    return shares


def sampled_difference(
    context: Context, drawn: dict[int, float], factors: tuple[float, ...], points: Points
) -> Exchanges[Vector]:
    """One round with the sites drawn, for an estimate of Σₖ factors[k]·(F − F₁)(points[k])."""
    total = math.fsum(drawn.values())
    shares = {site: share / total for site, share in drawn.items()}
    sampled = yield Request(Evaluate(factors), points, points[0].size, shares)
    for factor, z in zip(factors, points, strict=True):
        sampled = sampled - factor * context.own_value(z)
    return total * sampled


# SVOGS: stochastic variance-reduced optimistic gradient sliding (Zhou, Ye and Luo, Algorithm 1).


_STEP_TIMES_SIMILARITY = 0.5  # the theorems' 1/32 is far too timid
# The steepest directions of F − F₁ are soon solved, so δ fades until they show again.
_FADING = 0.8
_FAINTEST = 0.03  # of the largest δ seen


@stored
class SvogsState(State, frozen=True):
    """The server's state in SVOGS."""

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
    """Stochastic variance-reduced optimistic gradient sliding."""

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
        """Whether its snapshots measure the answer.

        With regularization, the snapshot of least residual is not where the method ends.
        """
        return self.output == "last" and not self.regularization

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Evaluate, samples_sites=True)]

    def require(self, sites: int, masked: bool) -> None:
        require_hidden(self.batch, masked)

    def start(self, context: Context) -> Exchanges[SvogsState]:
        z, value, similarity = yield from probe_similarity(context)
        difference = value - context.own_value(z)
        size = math.sqrt(context.sites)
        mu = self.mu + self.regularization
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
        alpha = self._momentum(s)
        gamma = self._gamma(s)
        mixed = (1 - gamma) * s.point + gamma * s.snapshot  # line 4
        drawn = draw_sites(context, random, s.batch)  # line 5
        factors = (1 + alpha, -1.0, -alpha)
        points = (s.point, s.snapshot_before, s.point_before)
        sampled = yield from sampled_difference(context, drawn, factors, points)
        s = self._seen(s, sampled, (1 + alpha) * s.point - points[1] - alpha * points[2])
        # Lines 6 and 7
        v = mixed - s.step * (s.difference + sampled)
        step = s.step
        if self.regularization:
            pull = step * self.regularization
            v = (v + pull * context.space.start()) / (1 + pull)
            step = step / (1 + pull)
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
        rate = s.step * (self.mu + self.regularization)
        gamma = self._gamma(s)
        bounds = rate / (6 * (1 - gamma) or 1.0), s.probability * rate / (2 * gamma + rate)
        return 1 - min(bounds)

    def parameters(self, state: SvogsState) -> dict[str, Any]:
        chosen = {"step": state.step, "batch": state.batch, "probability": state.probability}
        return chosen | {"gamma": self._gamma(state), "momentum": self._momentum(state)}
