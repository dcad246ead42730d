"""`auto` and `admm` for an allocation. They differ only in how they choose the next prices."""

from typing import Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import number
from fedsp.core.method import Context, Exchanges, JobTraits, Method, Permit, Remark, Shape
from fedsp.core.records import Positive, State, stored
from fedsp.core.vectors import Vector
from fedsp.markets.allocation import admm, newton, whole
from fedsp.markets.allocation.resources import Resources
from fedsp.markets.allocation.rounds import Assessment, Checks, Scales, Totals, suggested_scales
from fedsp.markets.allocation.tasks import (
    MOST_DERIVATIVES,
    Commit,
    Propose,
    Rank,
    Regret,
    SuggestScales,
)

_EXPECTED_ROUNDS = 60  # of Newton's method, which a site's cap on queries must allow
_WARM = 0.02  # the first window, as a share of prices that are already about right

Search = newton.NewtonState | admm.ADMMState


@stored
class AllocationState(State, frozen=True):
    """The server's state in an allocation."""

    scales: Scales
    search: Search
    last: Totals  # of the plans that the agents hold
    checks: Checks
    commitment: whole.Commitment | None = None  # where agents have integers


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
            Permit(Rank),
            Permit(Commit),
            Permit(Propose, curvature=self.has_curvature),
        ]

    @property
    def has_curvature(self) -> bool:
        return False

    def begin(
        self, context: Context, last: Totals | None, price: Vector, window: Vector, scale: Vector
    ) -> Exchanges[tuple[Search, Totals]]:
        return (yield from admm.begin(context, last, price, window, scale, self.fixed_rho))

    def start(self, context: Context) -> Exchanges[AllocationState]:
        resources = Resources(context.space)
        scales = yield from suggested_scales(context, resources)
        price = resources.allowed((context.space.start() / resources.point_units)[resources.size :])
        sizes = resources.peaks(price)
        window = np.where(sizes > 0, _WARM * sizes, scales.price)
        search, last = yield from self.begin(context, None, price, window, scales.use)
        yield Assessment(resources, scales, last).event()
        return AllocationState(
            scales=scales,
            search=search,
            last=last,
            checks=Checks(feasible_to=scales.worth),
            commitment=whole.Commitment(left=scales.integer_agents)
            if scales.integer_agents
            else None,
        )

    def advance(self, context: Context, state: AllocationState) -> Exchanges[AllocationState]:
        scales = state.scales
        checks = state.checks
        commitment = state.commitment
        judged = Assessment(scales.resources(context), scales, state.last)
        if commitment is not None and commitment.is_settled(judged, context.tolerance):
            return (yield from self._commit(context, state, commitment, judged))
        if commitment is None:
            checks = yield from judged.check_gap(context, checks)
        else:
            commitment = replace(commitment, steps=commitment.steps + 1)
        as_fixed = commitment is not None and commitment.level is not None
        if scales.cap is None or judged.resources.agrees.any():
            checks = yield from judged.check_feasible(context, checks, as_fixed)
        search: Search
        if isinstance(state.search, newton.NewtonState):
            search, last = yield from newton.step(context, state.search, scales)
        else:
            search, last = yield from admm.step(
                context, state.search, scales, state.last, self.fixed_rho
            )
        yield Assessment(judged.resources, scales, last).event()
        return replace(state, search=search, last=last, checks=checks, commitment=commitment)

    def _commit(
        self,
        context: Context,
        state: AllocationState,
        commitment: whole.Commitment,
        judged: Assessment,
    ) -> Exchanges[AllocationState]:
        """Some agents choose their integers, and the search for prices begins again."""
        commitment, last = yield from whole.step(context, commitment, state.scales, judged)
        scales = replace(state.scales, cap=commitment.cap)
        resources = scales.resources(context)
        price = resources.allowed(last.price)
        search, last = yield from self.begin(context, last, price, commitment.window, last.scale)
        yield Assessment(resources, scales, last).event()
        return replace(state, scales=scales, search=search, last=last, commitment=commitment)

    def check(self, context: Context, state: AllocationState) -> Exchanges[None]:
        judged = Assessment(Resources(context.space), state.scales, state.last)
        if state.commitment is None:
            yield from judged.certify(context)
            return
        bound = max(state.commitment.bound, (yield from judged.lower_bound(context)))
        fault = "are not yet whole" if state.commitment.left else "may not yet meet the bounds"
        yield Remark(f"the plans {fault}; no whole ones cost less than {number(bound)}", True)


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
        self, context: Context, last: Totals | None, price: Vector, window: Vector, scale: Vector
    ) -> Exchanges[tuple[Search, Totals]]:
        obstacle = ""
        if price.size > MOST_DERIVATIVES:
            obstacle = f"the resources have more than {MOST_DERIVATIVES:,} entries"
        elif context.queries_left < _EXPECTED_ROUNDS * (1 + price.size):
            obstacle = "a site limits its queries"
        if self.curvature and not obstacle:
            return (yield from newton.begin(context, last, price, window, scale))
        if self.curvature:
            yield Remark(f"{obstacle}, so auto used ADMM, which takes more rounds")
        return (yield from admm.begin(context, last, price, window, scale, None))
