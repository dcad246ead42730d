"""Decentralized Mirror-Prox for barycenters (Rogozin et al., Algorithm 3), with max C = 1.

The listing is corrected in two ways: the gradient in x is −2q[:n] + Wz, and each block's step is
α times that block's squared radius. A plan has rows only for bins that hold mass.
"""

import math
from typing import Any, Literal

import numpy as np

from fedsp.geometry.mirror import log_normalised
from fedsp.geometry.transport import Transport
from fedsp.methods.base import PeerTask, Permit, Swaps
from fedsp.methods.graph.certificate import CERTIFYING, BarycenterMethod, BarycenterState
from fedsp.methods.graph.gossip import chebyshev_gossip
from fedsp.methods.shapes import Shape
from fedsp.methods.site import Site
from fedsp.records import Count, Fraction, Positive, State, stored
from fedsp.vectors import Matrix, Vector


@stored
class Saddle(State, frozen=True):
    log_plan: Matrix  # p
    log_x: Vector
    target_dual: Vector  # q[:n]
    source_dual: Vector  # q[n:]
    multiplier: Vector  # z


@stored
class TransportState(State, frozen=True):
    point: Vector  # the half-step x: the last, or the mean of them all
    potential: Vector  # likewise Wz, which bounds the optimum from below
    saddle: Saddle
    steps: int = 0


class TransportSteps(PeerTask, frozen=True):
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
        plan, x = np.exp(at.log_plan), np.exp(at.log_x)
        mixed = yield from chebyshev_gossip(site, np.concatenate([x, at.multiplier]), self.least)
        spread, pull = mixed[: x.size], mixed[x.size :]
        gradient = transport.costs + 2 * (at.target_dual + at.source_dual[:, None])
        targets, sources = plan.sum(axis=0) - x, plan.sum(axis=1) - transport.masses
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
    products = 2
    step: Positive | None = None  # α, by default the paper's 1/(16mχ√(2n ln n))
    output: Literal["last", "average"] | None = None

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(TransportSteps), *CERTIFYING]

    def _alpha(self, s: BarycenterState) -> float:
        root = math.sqrt(2 * s.size * math.log(max(s.size, 2)))
        return self.step or self.spectral_gap(s) / (16 * s.sites * root)

    def batch(self, state: BarycenterState, iterations: int) -> TransportSteps:
        n, scaled = state.size, self._alpha(state) * state.sites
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
