"""`auto` for barycenters, at one swap per iteration.

Phase 1 makes the sites' entropic marginals agree while the temperature falls, with momentum.
Phase 2 removes the entropy's bias by a primal-dual method with Halpern anchoring and restarts.
"""

from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.method import PeerTask, Permit, Shape, Swaps
from fedsp.core.records import Count, CountOrZero, Fraction, State, stored
from fedsp.core.sets import rows_onto_simplex
from fedsp.core.site import Site
from fedsp.core.vectors import Matrix, Vector
from fedsp.published.decentralized.barycenter import (
    CERTIFYING,
    BarycenterMethod,
    BarycenterState,
    Transport,
)
from fedsp.published.decentralized.gossip import chebyshev_gossip

# How fast the temperature 1/t falls in barycenter `auto`, and the momentum that follows it.


HORIZON = 250  # the steps in which a fitted schedule reaches its goal
_CONTRAST = 35.0
_SHARPEST = 7e4  # beyond this, so few steps cannot follow
_FIRST_RATE = 40.0


class Schedule(Struct, frozen=True):
    """The inverse temperature and the momentum at each step.

    At step k, t = linear·k + cube·k³, and the momentum is k/(k + friction).
    """

    linear: float
    cube: float
    friction: float
    foresight: float  # the share of the momentum that is applied before the marginal is taken
    relaxation: float  # with momentum near 1, it is stable below 4/(1 + 2·foresight)

    def sharpness(self, k: int) -> float:
        return self.linear * k + self.cube * k * min(k, HORIZON) ** 2


def fitted_schedule(resolution: float) -> Schedule:
    """Aim at a t that just tells neighbouring bins apart.

    Less leaves the answer blurred. More freezes the plans before the sites agree.
    """
    rate = min(_CONTRAST / resolution, _SHARPEST) / HORIZON
    linear = min(rate, _FIRST_RATE)
    cube = (rate - linear) / HORIZON**2
    return Schedule(linear, cube, friction=6, foresight=0.5, relaxation=1.9)


# `auto` for barycenters, at one swap per iteration.


_TAU = 0.5
_SMALL = 256  # bins; above this, phase 2's dense plans cost far more than phase 1's steps


@stored
class Annealing(State, frozen=True):
    """A site's state while the entropic marginals are brought to agree."""

    point: Vector
    potential: Vector
    before: Vector
    steps: int = 0
    earlier: Vector | float = 0.0  # t·u at four fifths of the phase


@stored
class PrimalDual(State, frozen=True):
    """A site's state in the primal-dual phase, which removes the entropy's bias."""

    point: Vector
    potential: Vector
    plan: Matrix
    dual: Vector
    anchor_plan: Matrix
    anchor_dual: Vector
    steps: int = 0
    since_restart: int = 0


class BarycenterSteps(PeerTask, frozen=True):
    """Take some iterations of barycenter `auto`, with a swap in each."""

    discloses = "to its neighbours, its marginals or potentials"
    iterations: Count
    cooling_steps: CountOrZero
    least: Fraction = 0.0

    def converse(self, site: Site, state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        zeros = np.zeros(site.space.size)
        transport = site.oracle.need(Transport)
        s = state or Annealing(point=site.space.start(), potential=zeros, before=zeros)
        schedule = fitted_schedule(transport.resolution)
        for _ in range(self.iterations):
            site.calls += 1
            if isinstance(s, Annealing) and s.steps >= self.cooling_steps:
                s = _first_primal_dual(transport, s, schedule)
            if isinstance(s, Annealing):
                s = yield from self._anneal(site, s, schedule)
            else:
                s = yield from _primal_dual_step(site, s, self.least)
        return s, np.empty(0)

    def _anneal(self, site: Site, s: Annealing, schedule: Schedule) -> Swaps[Annealing]:
        k = s.steps + 1
        t = schedule.sharpness(k)
        momentum = k / (k + schedule.friction) * (s.potential - s.before)
        ahead = s.potential + schedule.foresight * momentum
        log_x = site.oracle.need(Transport).log_soft_marginal(ahead, t)
        spread = yield from chebyshev_gossip(site, log_x, self.least)
        u = s.potential + momentum + schedule.relaxation * spread / t
        earlier = t * u if k == 4 * self.cooling_steps // 5 else s.earlier
        return Annealing(np.exp(log_x), u, before=s.potential, steps=k, earlier=earlier)


def _first_primal_dual(transport: Transport, s: Annealing, schedule: Schedule) -> PrimalDual:
    t = schedule.sharpness(s.steps)
    t_earlier = schedule.sharpness(4 * s.steps // 5)
    plan = transport.soft_plan(s.potential, t)
    u = (t * s.potential - s.earlier) / (t - t_earlier or 1.0)  # extrapolated to t = ∞
    return PrimalDual(s.point, u, plan=plan, dual=u, anchor_plan=plan, anchor_dual=u)


def _primal_dual_step(site: Site, s: PrimalDual, least: float) -> Swaps[PrimalDual]:
    transport = site.oracle.need(Transport)
    roots = np.sqrt(transport.masses)
    rates = np.minimum(1e6, 1 / (roots * roots.sum()))
    plan = rows_onto_simplex(s.plan - _TAU * rates[:, None] * (transport.costs + s.dual))
    x = transport.masses.dot(plan)
    spread = yield from chebyshev_gossip(site, 2 * x - transport.masses.dot(s.plan), least)
    u = s.dual + spread / _TAU
    k = s.since_restart + 1
    s = replace(s, point=x, potential=u, steps=s.steps + 1)
    if k >= max(10, 0.2 * s.steps):
        return replace(s, plan=plan, dual=u, anchor_plan=plan, anchor_dual=u, since_restart=0)
    plan = (k * (2 * plan - s.plan) + s.anchor_plan) / (k + 1)
    dual = (k * (2 * u - s.dual) + s.anchor_dual) / (k + 1)
    return replace(s, plan=plan, dual=dual, since_restart=k)


class BarycenterAuto(BarycenterMethod, frozen=True):
    """The default method for a barycenter."""

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(BarycenterSteps), *CERTIFYING]

    def batch(self, state: BarycenterState, iterations: int) -> BarycenterSteps:
        cooling_steps = HORIZON if state.size <= _SMALL else 1000
        least = self.accelerated(state)
        return BarycenterSteps(iterations, cooling_steps, least)

    def parameters(self, state: BarycenterState) -> dict[str, Any]:
        return {"cooling_steps": self.batch(state, 1).cooling_steps}
