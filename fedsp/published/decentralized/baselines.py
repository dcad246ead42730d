"""The rivals for barycenters: ADCWB, and iterative Bregman projections."""

import math
from typing import Any, Literal

import numpy as np
from msgspec.structs import asdict, replace

from fedsp.core.method import Context, Exchanges, PeerTask, Permit, Request, Shape, Swaps, Task
from fedsp.core.records import Count, Fraction, Positive, State, stored
from fedsp.core.site import Site, require_bounded
from fedsp.core.vectors import Vector
from fedsp.published.decentralized.barycenter import (
    CERTIFYING,
    BarycenterMethod,
    BarycenterState,
    Transport,
)
from fedsp.published.decentralized.gossip import chebyshev_gossip

# ADCWB (Dvurechensky, Dvinskikh, Gasnikov, Uribe and Nedić), with exact gradients and max C = 1.
#
# It is the accelerated gradient method on the dual of the entropic barycenter problem. The dual's
# gradient at a site is the marginal of its soft plan, and its smoothness is L = λmax(W)/γ = 1/γ.


@stored
class DualState(State, frozen=True):
    """A site's state in ADCWB."""

    point: Vector  # the last marginal, or the α-weighted mean of them all
    potential: Vector  # η
    leader: Vector  # ζ
    total: float = 0.0  # the sum of the α so far, in units of 1/L


class DualSteps(PeerTask, frozen=True):
    """Take some accelerated dual steps of ADCWB."""

    discloses = "to its neighbours, its marginals or potentials"
    iterations: Count
    regularization: Positive
    step: Positive
    least: Fraction = 0.0
    average: bool = False

    def converse(self, site: Site, state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        zeros = np.zeros(site.space.size)
        transport = site.oracle.need(Transport)
        s = state or DualState(point=site.space.start(), potential=zeros, leader=zeros)
        for _ in range(self.iterations):
            alpha = (1 + math.sqrt(1 + 4 * s.total)) / 2  # α² = total + α
            share = alpha / (s.total + alpha)
            between = s.potential + share * (s.leader - s.potential)  # λ
            site.calls += 1
            x = np.exp(transport.log_soft_marginal(between, 1 / self.regularization))
            spread = yield from chebyshev_gossip(site, x, self.least)
            leader = require_bounded(s.leader + alpha * self.step * spread)
            point = s.point + share * (x - s.point) if self.average else x
            potential = s.potential + share * (leader - s.potential)
            s = DualState(point, potential, leader, s.total + alpha)
        return s, np.empty(0)


class ADCWB(BarycenterMethod, frozen=True):
    """Accelerated dual ascent for the entropic barycenter."""

    regularization: Positive = 1e-3  # γ, as a share of the largest cost
    step: Positive | None = None  # 1/L, by default γ
    output: Literal["last", "average"] = "last"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(DualSteps), *CERTIFYING]

    def batch(self, state: BarycenterState, iterations: int) -> DualSteps:
        gamma = self.regularization
        average = self.output == "average"
        return DualSteps(iterations, gamma, self.step or gamma, self.accelerated(state), average)

    def parameters(self, state: BarycenterState) -> dict[str, Any]:
        return {"step": self.batch(state, 1).step}


# Iterative Bregman projections (Benamou, Carlier, Cuturi, Nenna and Peyré), in logarithms.
#
# Each site's plan is scaled to its own histogram, and then to the geometric mean of all plans'
# marginals. That mean needs every site, so a round goes through the server and not over the graph.


@stored
class Scaling(State, frozen=True):
    """A site's state in iterative Bregman projections."""

    point: Vector  # the plan's marginal
    log_point: Vector
    potential: Vector


class BregmanStep(Task, frozen=True):
    """Scale the plan to the marginal whose logarithm is given, if one is, and reply its next."""

    discloses = "its marginals, to the server"
    regularization: Positive

    def perform(self, site: Site, state: Any, *vectors: Vector) -> tuple[Any, Vector]:
        potential = np.zeros(site.space.size)
        if state is not None:
            (log_mean,) = vectors
            potential = state.potential + self.regularization * (state.log_point - log_mean)
        site.calls += 1
        logs = site.oracle.need(Transport).log_soft_marginal(potential, 1 / self.regularization)
        return Scaling(np.exp(logs), logs, potential), logs


@stored
class IbpState(BarycenterState, frozen=True):
    """The server's state in iterative Bregman projections."""

    log_mean: Vector | None = None


class IBP(BarycenterMethod, frozen=True):
    """Iterative Bregman projections for the entropic barycenter."""

    regularization: Positive = 1e-3  # γ, as a share of the largest cost

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(BregmanStep, regularization=self.regularization), *CERTIFYING]

    def require(self, sites: int, masked: bool) -> None:
        if self.chebyshev:
            raise ValueError("ibp takes its means at the server, not by gossip; remove chebyshev")

    def start(self, context: Context) -> Exchanges[BarycenterState]:
        return IbpState(**asdict((yield from super().start(context))))

    def advance(self, context: Context, state: BarycenterState) -> Exchanges[BarycenterState]:
        assert isinstance(state, IbpState)
        vectors = () if state.log_mean is None else (state.log_mean,)
        log_mean = yield Request(BregmanStep(self.regularization), vectors, state.size)
        return replace(state, rounds=state.rounds + 1, log_mean=log_mean)
