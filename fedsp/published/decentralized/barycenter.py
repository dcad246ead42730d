"""Mirror-Prox for Wasserstein barycenters, and the bounds that certify any such method."""

import math
import os
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import FedspError
from fedsp.core.method import (
    Certified,
    Context,
    Exchanges,
    Method,
    PeerTask,
    Permit,
    Poll,
    Request,
    Shape,
    Swaps,
    Task,
)
from fedsp.core.mirror import log_normalised
from fedsp.core.records import Count, Fraction, Positive, State, stored
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Matrix, Vector, norm
from fedsp.published.decentralized.gossip import (
    batch_rounds,
    chebyshev_degree,
    chebyshev_gossip,
    chebyshev_least,
)

# Optimal transport to one histogram, under a cost whose largest entry is 1.


def log_sum_exp(values: Matrix, axis: int) -> Vector:
    top = np.maximum(values.max(axis=axis, keepdims=True), -1e300)  # a row may be all −∞
    # Clipping avoids the slow path of exp for results that underflow.
    total = np.exp(np.maximum(values - top, -60.0)).sum(axis=axis)
    return np.log(total) + top.squeeze(axis)


class Transport:
    """Row j of a plan says how the mass of the histogram's j-th occupied bin is spread."""

    def __init__(self, histogram: Matrix, cost: Matrix | None = None) -> None:
        self.shape = histogram.shape
        self.size = histogram.size
        self.support = np.flatnonzero(histogram)
        self.masses = histogram.ravel()[self.support]
        self._cost = cost
        diameter = sum((length - 1) ** 2 for length in self.shape) or 1
        steps = [np.arange(length, dtype=float) for length in self.shape]
        self._axes = [np.subtract.outer(step, step) ** 2 / diameter for step in steps]

    @cached_property
    def costs(self) -> Matrix:
        """A row per occupied bin j, holding C[:, j]."""
        if self._cost is not None:
            return np.ascontiguousarray(self._cost.T[self.support])
        sources = np.unravel_index(self.support, self.shape)
        targets = np.unravel_index(np.arange(self.size), self.shape)
        parts = zip(self._axes, sources, targets, strict=True)
        return np.sum([axis[np.ix_(source, target)] for axis, source, target in parts], axis=0)

    @cached_property
    def resolution(self) -> float:
        """The typical cost of a bin's cheapest move. It is the same at every site."""
        if self._cost is None:
            return min((float(axis[0, 1]) for axis in self._axes if len(axis) > 1), default=1.0)
        extra = self._cost - self._cost.min(axis=0)
        return float(np.median(np.min(extra, axis=0, where=extra > 0, initial=1.0)))

    def soft_plan(self, potential: Vector, sharpness: float) -> Matrix:
        logits = -sharpness * (self.costs + potential)
        return np.exp(logits - log_sum_exp(logits, 1)[:, None])

    def log_soft_marginal(self, potential: Vector, sharpness: float) -> Vector:
        """The logarithm of masses·soft_plan, accurate however small. On a grid, axis by axis."""
        if self._cost is not None or len(self.shape) == 1:
            logits = -sharpness * (self.costs + potential)
            return log_sum_exp(logits + (np.log(self.masses) - log_sum_exp(logits, 1))[:, None], 0)
        sources = np.full(self.size, -np.inf)
        totals = self._log_blur(-sharpness * potential, sharpness)
        sources[self.support] = np.log(self.masses) - totals[self.support]
        return self._log_blur(sources, sharpness) - sharpness * potential

    def _log_blur(self, logs: Vector, sharpness: float) -> Vector:
        grid = logs.reshape(self.shape)
        for axis in self._axes:  # each pass sums out the first axis and appends its image
            grid = log_sum_exp(grid[..., None] - sharpness * axis[:, None, :], 0)
        return grid.ravel()

    def lower_bound(self, potential: Vector) -> float:
        """A number d with OT(x, histogram) ≥ d − ⟨potential, x⟩ for every x."""
        return float(self.masses.dot((self.costs + potential).min(axis=1)))

    def distance(self, x: Vector) -> float:
        """OT(x, histogram), by the network simplex."""
        for backend in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW"):  # POT would import each
            os.environ.setdefault(f"POT_BACKEND_DISABLE_{backend}", "1")
        from ot import emd

        plan, log = emd(self.masses, x, self.costs, numItermax=100_000_000, log=True)
        if log["warning"]:
            raise FedspError(f"its exact transport failed: {log['warning']}")
        # Mass that the solver left unplaced through rounding is charged at the largest cost.
        unplaced = np.abs(plan.sum(axis=0) - x).sum() + np.abs(plan.sum(axis=1) - self.masses).sum()
        return float(np.vdot(plan, self.costs) + unplaced)


# Bounds on a barycenter's objective, and the server half that the barycenter methods share.


class OfferBound(Task, frozen=True):
    """Reply the site's xᵢ, its potential uᵢ, and Σⱼ yⱼ·minₖ(Cₖⱼ + uᵢₖ)."""

    discloses = "its estimate of the barycenter, and its potential"

    @staticmethod
    def layout(size: int) -> Layout:
        return Layout(point=size, potential=size, bound=())

    def perform(self, site: Site, state: Any, *vectors: Vector) -> tuple[Any, Vector]:
        x = state.point if state else site.space.start()
        u = state.potential if state else np.zeros_like(x)
        site.calls += 1
        bound = site.oracle.need(Transport).lower_bound(u)
        return state, self.layout(x.size).pack(point=x, potential=u, bound=bound)


class TransportCost(Task, frozen=True):
    """Reply OT(x, the site's histogram) for the vector x, and ‖xᵢ − x‖²."""

    discloses = "the cost of transport from its histogram"
    layout = Layout(cost=(), square=())

    def perform(self, site: Site, state: Any, *vectors: Vector) -> tuple[Any, Vector]:
        (x,) = vectors
        site.calls += 1
        square = norm(state.point - x) ** 2 if state else 0.0
        return state, self.layout.pack(cost=site.oracle.need(Transport).distance(x), square=square)


CERTIFYING = Permit(OfferBound), Permit(TransportCost)


@stored
class BarycenterState(State, frozen=True):
    """The server's state in any method for barycenters."""

    rounds: int
    size: int
    sites: int
    least: float


class BarycenterMethod(Method[BarycenterState], frozen=True):
    """The server half that all methods for barycenters share."""

    measures_itself = evaluates = False
    sites_keep_state = True
    products: ClassVar[int] = 1  # with W, in one iteration
    chebyshev: bool = False

    def accelerated(self, state: BarycenterState) -> float:
        """What a task needs for Chebyshev gossip, or 0 for plain gossip."""
        return min(state.least, 1.0) if self.chebyshev else 0.0

    def spectral_gap(self, state: BarycenterState) -> float:
        """The least positive eigenvalue of the gossip in use."""
        return chebyshev_least(self.accelerated(state)) or state.least

    def batch(self, state: BarycenterState, iterations: int) -> PeerTask:
        raise NotImplementedError

    def start(self, context: Context) -> Exchanges[BarycenterState]:
        yield from ()
        assert context.network is not None
        _, least = context.network.gossip(context.weights)
        return BarycenterState(0, context.space.size, context.sites, least)

    def advance(self, context: Context, state: BarycenterState) -> Exchanges[BarycenterState]:
        swaps = self.products * chebyshev_degree(self.accelerated(state))
        iterations = context.fit(max(1, batch_rounds(state.rounds) // swaps), swaps)
        rounds = iterations * swaps
        yield Poll(self.batch(state, iterations), (), [0] * context.sites, rounds)
        return replace(state, rounds=state.rounds + rounds)

    def check(self, context: Context, state: BarycenterState) -> Exchanges[None]:
        offer = OfferBound.layout(state.size)
        costs = TransportCost.layout
        mean = offer.unpack((yield Request(OfferBound(), (), offer.size)))
        x = np.maximum(mean["point"], 0.0)
        lower = float(mean["bound"] - mean["potential"].max())
        x /= x.sum()
        upper, square = costs.unpack((yield Request(TransportCost(), (x,), costs.size))).values()
        yield Certified(x, float(upper), lower, math.sqrt(square))


# Decentralized Mirror-Prox for barycenters (Rogozin et al., Algorithm 3), with max C = 1.
#
# The listing is corrected in two ways: the gradient in x is −2q[:n] + Wz, and each block's step is
# α times that block's squared radius. A plan has rows only for bins that hold mass.


@stored
class Saddle(State, frozen=True):
    """A point of the saddle problem that defines a barycenter."""

    log_plan: Matrix  # p
    log_x: Vector
    target_dual: Vector  # q[:n]
    source_dual: Vector  # q[n:]
    multiplier: Vector  # z


@stored
class TransportState(State, frozen=True):
    """A site's state in Mirror-Prox for barycenters."""

    point: Vector  # the half-step x: the last, or the mean of them all
    potential: Vector  # likewise Wz, which bounds the optimum from below
    saddle: Saddle
    steps: int = 0


class TransportSteps(PeerTask, frozen=True):
    """Take some iterations of Mirror-Prox for barycenters."""

    discloses = "to its neighbours, its marginals or potentials"
    iterations: Count
    plan_step: Positive  # βₚ
    point_step: Positive  # βₓ
    dual_step: Positive  # η
    multiplier_step: Positive  # θ
    least: Fraction = 0.0
    last: bool = False

    def converse(self, site: Site, state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        s = state or _first(site.oracle.need(Transport))
        for _ in range(self.iterations):
            half, _ = yield from self._step(site, s.saddle, s.saddle)  # line 4
            saddle, pull = yield from self._step(site, s.saddle, half)  # line 5
            share = 1.0 if self.last else 1 / (s.steps + 1)
            point = s.point + share * (np.exp(half.log_x) - s.point)
            s = TransportState(
                point, s.potential + share * (pull - s.potential), saddle, s.steps + 1
            )
        return s, np.empty(0)

    def _step(self, site: Site, origin: Saddle, at: Saddle) -> Swaps[tuple[Saddle, Vector]]:
        transport = site.oracle.need(Transport)
        site.calls += 1
        plan = np.exp(at.log_plan)
        x = np.exp(at.log_x)
        mixed = yield from chebyshev_gossip(site, np.concatenate([x, at.multiplier]), self.least)
        spread = mixed[: x.size]
        pull = mixed[x.size :]
        gradient = transport.costs + 2 * (at.target_dual + at.source_dual[:, None])
        targets = plan.sum(axis=0) - x
        sources = plan.sum(axis=1) - transport.masses
        moved = Saddle(
            log_plan=log_normalised(origin.log_plan - self.plan_step * gradient),
            log_x=log_normalised(origin.log_x - self.point_step * (pull - 2 * at.target_dual)),
            target_dual=np.clip(origin.target_dual + self.dual_step * targets, -1, 1),
            source_dual=np.clip(origin.source_dual + self.dual_step * sources, -1, 1),
            multiplier=origin.multiplier + self.multiplier_step * spread,
        )
        return moved, pull


def _first(transport: Transport) -> TransportState:
    zeros = np.zeros(transport.size)
    log_plan = log_normalised(np.zeros_like(transport.costs))
    saddle = Saddle(log_plan, log_normalised(zeros), zeros, 0 * transport.masses, zeros)
    return TransportState(point=np.exp(saddle.log_x), potential=zeros, saddle=saddle)


class BarycenterDMP(BarycenterMethod, frozen=True):
    """Decentralized Mirror-Prox for barycenters."""

    products = 2
    step: Positive | None = None  # α, by default the paper's 1/(16mχ√(2n ln n))
    output: Literal["last", "average"] | None = None

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(TransportSteps), *CERTIFYING]

    def _alpha(self, s: BarycenterState) -> float:
        root = math.sqrt(2 * s.size * math.log(max(s.size, 2)))
        return self.step or self.spectral_gap(s) / (16 * s.sites * root)

    def batch(self, state: BarycenterState, iterations: int) -> TransportSteps:
        n = state.size
        scaled = self._alpha(state) * state.sites
        entropy = scaled * math.log(max(n, 2))
        return TransportSteps(
            iterations,
            plan_step=2 * entropy,
            point_step=entropy,
            dual_step=2 * scaled * n,
            multiplier_step=8 * scaled * n / self.spectral_gap(state) ** 2,
            least=self.accelerated(state),
            last=self.output != "average",
        )

    def parameters(self, state: BarycenterState) -> dict[str, Any]:
        return {"step": self._alpha(state), "output": self.output or "last"}
