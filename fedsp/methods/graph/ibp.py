"""Iterative Bregman projections (Benamou, Carlier, Cuturi, Nenna and Peyré), in logarithms.

Each site's plan is scaled to its own histogram, and then to the geometric mean of all plans'
marginals. That mean needs every site, so a round goes through the server and not over the graph.
"""

from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from fedsp.geometry.transport import Transport
from fedsp.methods.base import Context, Exchanges, Permit, Request, Task
from fedsp.methods.graph.certificate import CERTIFYING, BarycenterMethod, BarycenterState
from fedsp.methods.shapes import Shape
from fedsp.methods.site import Site
from fedsp.records import Positive, State, stored
from fedsp.vectors import Vector


@stored
class Scaling(State, frozen=True):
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
    log_mean: Vector | None = None


class IBP(BarycenterMethod, frozen=True):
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
