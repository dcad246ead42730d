"""`auto` and `admm` for an allocation. They differ only in how they choose the next prices."""

from typing import Literal

from fedsp.methods.allocation import admm, newton
from fedsp.methods.allocation.resources import Resources
from fedsp.methods.allocation.rounds import Assessment, Checks, Scales, Totals, suggested_scales
from fedsp.methods.allocation.tasks import MOST_DERIVATIVES, Propose, Regret, SuggestScales
from fedsp.methods.base import Context, Exchanges, JobTraits, Method, Permit, Remark, Shape
from fedsp.records import Positive, State, stored
from fedsp.vectors import Vector

_EXPECTED_ROUNDS = 60  # of Newton's method, which a site's cap on queries must allow

Search = newton.NewtonState | admm.ADMMState


@stored
class AllocationState(State, frozen=True):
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
        return (yield from admm.begin(context, scales, price, self.fixed_rho))

    def start(self, context: Context) -> Exchanges[AllocationState]:
        resources = Resources(context.space)
        scales = yield from suggested_scales(context, resources)
        price = resources.allowed(context.space.start()[resources.size :])
        search, last = yield from self.begin(context, scales, price)
        yield Assessment(resources, scales, last).event()
        checks = Checks(feasible_to=scales.worth)
        return AllocationState(scales=scales, search=search, last=last, checks=checks)

    def advance(self, context: Context, state: AllocationState) -> Exchanges[AllocationState]:
        resources, scales = Resources(context.space), state.scales
        checks = yield from Assessment(resources, scales, state.last).check(context, state.checks)
        search: Search
        if isinstance(state.search, newton.NewtonState):
            search, last = yield from newton.step(context, state.search, scales)
        else:
            search, last = yield from admm.step(
                context, state.search, scales, state.last, self.fixed_rho
            )
        yield Assessment(resources, scales, last).event()
        return AllocationState(scales=scales, search=search, last=last, checks=checks)

    def check(self, context: Context, state: AllocationState) -> Exchanges[None]:
        return Assessment(Resources(context.space), state.scales, state.last).certify(context)


class ADMM(PriceMethod, frozen=True):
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
        return (yield from admm.begin(context, scales, price, None))
