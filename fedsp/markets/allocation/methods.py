"""`auto` and `admm` for an allocation. They differ only in how they choose the next prices."""

from typing import Literal

import numpy as np

from fedsp.core.method import Context, Exchanges, JobTraits, Method, Permit, Remark, Shape
from fedsp.core.records import Positive, State, stored
from fedsp.core.vectors import Vector
from fedsp.markets.allocation import newton
from fedsp.markets.allocation.rounds import (
    Assessment,
    Checks,
    Scales,
    Totals,
    propose,
    suggested_scales,
)
from fedsp.markets.allocation.tasks import (
    MOST_DERIVATIVES,
    Propose,
    Regret,
    Resources,
    SuggestScales,
)

# ADMM for the sharing problem (Boyd, Parikh, Chu, Peleato and Eckstein, 2011, section 7.3).


_UNEVEN = 10.0  # one residual over the other, at which the penalty changes; section 3.4.1
_LEVEL = 30.0  # the imbalance over the mispricing at which they count as level
_CHANGE = 2.0
_SPACING = 0.1  # of the rounds so far, between changes, so that the penalty settles
_SMALLEST = 1e-6  # of the suggested scale, for a resource that nobody wants


@stored
class ADMMState(State, frozen=True):
    """The server's state in ADMM."""

    multiplier: Vector
    rounds: int = 1
    balanced_at: int = 1


def begin(
    context: Context, scales: Scales, price: Vector, rho: float | None
) -> Exchanges[tuple[ADMMState, Totals]]:
    window = scales.price if rho is None else rho * scales.use
    totals = yield from propose(
        context, Propose(equal_penalties=bool(rho)), price, window, scales.use
    )
    return ADMMState(multiplier=price), totals


def step(
    context: Context, state: ADMMState, scales: Scales, last: Totals, rho: float | None
) -> Exchanges[tuple[ADMMState, Totals]]:
    """One iteration of ADMM.

    With no `rho`, the penalties follow the agents' sizes, and keep the two residuals level.
    """
    resources = Resources(context.space)
    window = last.window
    scale = last.scale
    wanted = last.use + last.give * state.multiplier
    multiplier = (wanted - np.clip(wanted, resources.lower, resources.upper)) / last.give
    # The pull of the mean imbalance on each agent is the same as this change of its prices.
    price = resources.allowed(2 * multiplier - state.multiplier)
    balanced_at = state.balanced_at
    if rho is None and state.rounds >= (1 + _SPACING) * balanced_at:
        judged = Assessment(resources, scales, last)
        balanced_at = state.rounds
        scale = np.maximum.reduce(
            [last.peaks / last.users, scale / _CHANGE, _SMALLEST * scales.use]
        )
        if judged.imbalance > _UNEVEN * _LEVEL * judged.mispricing:
            window = window * _CHANGE
        elif _LEVEL * judged.mispricing > _UNEVEN * judged.imbalance:
            window = window / _CHANGE
    task = Propose(moves_anchor=True, equal_penalties=bool(rho))
    totals = yield from propose(context, task, price, window, scale)
    return ADMMState(
        multiplier=multiplier, rounds=state.rounds + 1, balanced_at=balanced_at
    ), totals


# `auto` and `admm` for an allocation. They differ only in how they choose the next prices.


_EXPECTED_ROUNDS = 60  # of Newton's method, which a site's cap on queries must allow

Search = newton.NewtonState | ADMMState


@stored
class AllocationState(State, frozen=True):
    """The server's state in an allocation."""

    scales: Scales
    search: Search
    last: Totals  # of the plans that the agents hold
    checks: Checks


class PriceMethod(Method[AllocationState], frozen=True):
    """A check comes before a round, so a run ends on plans that the sites have stored."""

    sites_keep_state = True
    evaluates = False
    estimates_error = True
    measures_late = True

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.has_agents

    @property
    def fixed_rho(self) -> float | None:
        return None

    def require(self, sites: int, masked: bool) -> None:
        if self.bits is not None:
            raise ValueError("bits would round the plans, which must balance exactly; remove it")

    def permits(self, shape: Shape) -> list[Permit]:
        return [
            Permit(SuggestScales),
            Permit(Regret),
            Permit(Propose, curvature=self.has_curvature),
        ]

    @property
    def has_curvature(self) -> bool:
        return False

    def begin(
        self, context: Context, scales: Scales, price: Vector
    ) -> Exchanges[tuple[Search, Totals]]:
        return (yield from begin(context, scales, price, self.fixed_rho))

    def start(self, context: Context) -> Exchanges[AllocationState]:
        resources = Resources(context.space)
        scales = yield from suggested_scales(context, resources)
        price = resources.allowed(context.space.start()[resources.size :])
        search, last = yield from self.begin(context, scales, price)
        yield Assessment(resources, scales, last).event()
        checks = Checks(feasible_to=scales.worth)
        return AllocationState(scales=scales, search=search, last=last, checks=checks)

    def advance(self, context: Context, state: AllocationState) -> Exchanges[AllocationState]:
        resources = Resources(context.space)
        scales = state.scales
        checks = yield from Assessment(resources, scales, state.last).check(context, state.checks)
        search: Search
        if isinstance(state.search, newton.NewtonState):
            search, last = yield from newton.step(context, state.search, scales)
        else:
            search, last = yield from step(
                context, state.search, scales, state.last, self.fixed_rho
            )
        yield Assessment(resources, scales, last).event()
        return AllocationState(scales=scales, search=search, last=last, checks=checks)

    def check(self, context: Context, state: AllocationState) -> Exchanges[None]:
        return Assessment(Resources(context.space), state.scales, state.last).certify(context)


class ADMM(PriceMethod, frozen=True):
    """The alternating direction method of multipliers, for the sharing problem."""

    rho: Positive | None = None  # the same for all agents and resources; left out, it adapts

    @property
    def fixed_rho(self) -> float | None:
        return self.rho


class AllocationAuto(PriceMethod, frozen=True):
    """Proximal Newton; or ADMM, where the agents cannot send their sensitivities."""

    curvature: Literal["auto"] | bool = "auto"

    @property
    def has_curvature(self) -> bool:
        return bool(self.curvature)

    def begin(
        self, context: Context, scales: Scales, price: Vector
    ) -> Exchanges[tuple[Search, Totals]]:
        obstacle = ""
        if price.size > MOST_DERIVATIVES:
            obstacle = f"the resources have more than {MOST_DERIVATIVES:,} entries"
        elif context.queries_left < _EXPECTED_ROUNDS * (1 + price.size):
            obstacle = "a site limits its queries"
        if self.curvature and not obstacle:
            return (yield from newton.begin(context, scales, price))
        if self.curvature:
            yield Remark(f"{obstacle}, so auto used ADMM, which takes more rounds")
        return (yield from begin(context, scales, price, None))
