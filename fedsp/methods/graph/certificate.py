"""Bounds on a barycenter's objective, and the server half that the barycenter methods share."""

import math
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.transport import Transport
from fedsp.methods.base import (
    Certified,
    Context,
    Exchanges,
    Method,
    PeerTask,
    Permit,
    Poll,
    Request,
    Task,
)
from fedsp.methods.graph.gossip import batch_rounds, chebyshev_degree, chebyshev_least
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.records import State, stored
from fedsp.vectors import Vector, norm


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
    rounds: int
    size: int
    sites: int
    least: float


class BarycenterMethod(Method[BarycenterState], frozen=True):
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
        offer, costs = OfferBound.layout(state.size), TransportCost.layout
        mean = offer.unpack((yield Request(OfferBound(), (), offer.size)))
        x, lower = np.maximum(mean["point"], 0.0), float(mean["bound"] - mean["potential"].max())
        x /= x.sum()
        upper, square = costs.unpack((yield Request(TransportCost(), (x,), costs.size))).values()
        yield Certified(x, float(upper), lower, math.sqrt(square))
