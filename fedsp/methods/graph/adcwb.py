"""ADCWB (Dvurechensky, Dvinskikh, Gasnikov, Uribe and Nedić), with exact gradients and max C = 1.

It is the accelerated gradient method on the dual of the entropic barycenter problem. The dual's
gradient at a site is the marginal of its soft plan, and its smoothness is L = λmax(W)/γ = 1/γ.
"""

import math
from typing import Any, Literal

import numpy as np

from fedsp.geometry.transport import Transport
from fedsp.methods.base import PeerTask, Permit, Swaps
from fedsp.methods.graph.certificate import CERTIFYING, BarycenterMethod, BarycenterState
from fedsp.methods.graph.gossip import chebyshev_gossip
from fedsp.methods.shapes import Shape
from fedsp.methods.site import Site, require_bounded
from fedsp.records import Count, Fraction, Positive, State, stored
from fedsp.vectors import Vector


@stored
class DualState(State, frozen=True):
    point: Vector  # the last marginal, or the α-weighted mean of them all
    potential: Vector  # η
    leader: Vector  # ζ
    total: float = 0.0  # the sum of the α so far, in units of 1/L


class DualSteps(PeerTask, frozen=True):
    discloses = "to its neighbours, its marginals or potentials"
    iterations: Count
    regularization: Positive
    step: Positive
    least: Fraction = 0.0
    average: bool = False

    def converse(self, site: Site, state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        zeros, transport = np.zeros(site.space.size), site.oracle.need(Transport)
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
    regularization: Positive = 1e-3  # γ, as a share of the largest cost
    step: Positive | None = None  # 1/L, by default γ
    output: Literal["last", "average"] = "last"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(DualSteps), *CERTIFYING]

    def batch(self, state: BarycenterState, iterations: int) -> DualSteps:
        gamma, average = self.regularization, self.output == "average"
        return DualSteps(iterations, gamma, self.step or gamma, self.accelerated(state), average)

    def parameters(self, state: BarycenterState) -> dict[str, Any]:
        return {"step": self.batch(state, 1).step}
