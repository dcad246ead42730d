"""The exchanges that both methods are made of, and what their sums say about the answer."""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.method import Assessed, Context, Exchanges, Remark, Request, Task
from fedsp.core.records import State, stored
from fedsp.core.site import Site, SiteOracle, no_value
from fedsp.core.vectors import Layout, Matrix, Vector, from_triangle
from fedsp.markets.allocation.couplings import PublicCost
from fedsp.markets.allocation.resources import Resources
from fedsp.markets.allocation.tasks import AgentPlan, Propose, Regret, SuggestScales

# The residual is the largest of three shares, each over its own allowance.
_IMBALANCE = 0.1  # of all that the agents take and give
_MISPRICING = 20.0  # of the largest price
_DISAGREEMENT = 1.0  # of the largest entry of a value that is agreed on
_CANCELLING = 1e-2  # of the gross costs and payments, which stands in for a net cost near 0
_NO_COST = 1e-4  # of what the models suggest, which stands in where nothing costs anything
_NOTHING = 1e-9  # of the same: gross costs that the solvers cannot tell from 0
_CHEAP = 1e-2  # of the dearest resource's worth: a cheaper one's prices are judged against this
_SUSPECT = 30.0  # test for infeasibility whenever the prices have grown so much
_NOISE = 1e-7  # of a sum of payments: what the solvers' errors could add to it
_MINOR = 1e-2  # of the largest price: a lower one has no part in an infeasibility
_ELSEWHERE = 10.0  # in its own sizes: how far from the common value another could lie


@stored
class Scales(State, frozen=True):
    """The sizes that the models suggest for one agent's use and for a price, by resource."""

    use: Vector
    price: Vector
    integer_agents: int = 0
    cap: Vector | None = None  # on the prices, while plans are made whole

    def resources(self, context: Context) -> Resources:
        return Resources(context.space, self.cap)

    @property
    def worth(self) -> float:
        return float((self.use * self.price).max())


@stored
class Totals(State, frozen=True):
    """A round's question, and the sums over the agents of their answers, in the user's units."""

    price: Vector
    window: Vector
    scale: Vector
    use: Vector
    give: Vector  # Σ 1/rho over the agents who use an entry, which bounds the sensitivity
    cost: float
    gross_cost: float
    penalty: float
    peaks: Vector  # Σ of each agent's largest entry
    users: Vector
    mispricing: Vector  # no plan is the best for prices further than this from `price`
    drift: Vector | None = None  # Σ sensitivity·rho·(use − anchor)
    sensitivity: Matrix | None = None
    is_paid_for: bool = False  # some agent's cost is not negligible by its own measure
    payments: float = math.inf  # Σ |price·use|, entry by entry
    gross_dissent: float = 0.0  # the next, without its terms' signs
    dissent: float = 0.0  # Σ own price·(own value − common value), where agents agree
    supplier: AgentPlan | None = None  # the server's own plan, where totals have a public cost

    @property
    def stated_use(self) -> Vector:
        """The totals of the sites alone."""
        return self.use if self.supplier is None else self.use - self.supplier.use


@stored
class Checks(State, frozen=True):
    """When the agents are next asked for their regrets."""

    feasible_to: float  # the worth of a use at which infeasibility is next tested
    # After a gap that was too wide, it is worked out again once either of these is reached.
    imbalance: float = math.inf
    mispricing: float = math.inf


def _added(
    context: Context, task: Task, layout: Layout, supplier: AgentPlan | None, *vectors: Vector
) -> Exchanges[tuple[dict[str, Any], AgentPlan | None]]:
    """The sum of the replies, the server's own among them, and the server's plan after that."""
    request = Request(task, vectors, layout.size, is_check=not isinstance(task, Propose))
    total = context.sites * (yield request)  # the sites weigh the same
    resources = Resources(context.space)
    if resources.has_cost.any():
        site = Site(SiteOracle(no_value, PublicCost(resources)), context.space)
        supplier, reply = task.perform(site, supplier, *vectors)
        total = total + reply
    return layout.unpack(total), supplier


def suggested_scales(context: Context, resources: Resources) -> Exchanges[Scales]:
    """Geometric means. Where no model tells, the bounds or the other resources do."""
    if not context.masked and context.sites > 1:
        yield Remark("without secure_aggregation, the server sees each agent's use and cost", True)
    sums, _ = yield from _added(context, SuggestScales(), SuggestScales.layout(resources), None)
    is_told = sums["counts"] > 0.5
    use, price, cost = np.exp(sums["logs"] / np.maximum(sums["counts"], 1))
    shares = resources.limit_sizes / context.sites
    use = np.where(is_told[0] | (shares == 0), use, shares)
    worths = np.where(is_told[1], use * price, is_told[2] * cost)
    return Scales(
        use=use,
        price=np.where(worths > 0, worths, worths.max() or use.min()) / use,
        integer_agents=round(float(sums["integer"])),
    )


def propose(
    context: Context,
    task: Propose,
    last: Totals | None,
    price: Vector,
    window: Vector,
    scale: Vector,
) -> Exchanges[Totals]:
    """One round. `last` are the totals of the plans that the agents hold, if they have any."""
    resources = Resources(context.space)
    supplier = last.supplier if last else None
    layout = task.layout(resources)
    sums, supplier = yield from _added(context, task, layout, supplier, price, window, scale)
    spread = resources.spread
    slopes = None
    drift = None
    roots = spread(np.sqrt(scale / window))
    if task.sensitivity:
        slopes = roots[:, None] * resources.mirrored(from_triangle(sums["sensitivity"])) * roots
        drift = sums["drift"] * spread(scale)
    cost, gross_cost, penalty, payments, dissent, gross_dissent = (
        sums["costs"] * (window * scale).max()
    ).tolist()
    return Totals(
        price=price,
        window=window,
        scale=scale,
        use=sums["use"] * spread(scale),
        give=np.maximum(sums["give"], 1.0) * roots**2,
        cost=cost,
        gross_cost=gross_cost,
        penalty=penalty,
        peaks=sums["peaks"] * scale,
        users=np.maximum(sums["users"].round(), 1.0),
        mispricing=np.sqrt(sums["pulls"]) * window,
        drift=drift,
        sensitivity=slopes,
        is_paid_for=bool(sums["paying"] > 0.5),
        payments=payments,
        dissent=dissent,
        gross_dissent=gross_dissent,
        supplier=supplier,
    )


class Assessment:
    """How far a round's plans and prices are from an equilibrium."""

    def __init__(self, resources: Resources, scales: Scales, totals: Totals) -> None:
        self.resources = resources
        self.totals = totals
        price = totals.price
        # A scale that some model suggested must not excuse breaking a bound that is far smaller.
        limits = resources.limit_sizes
        least = np.where(limits > 0, np.minimum(totals.scale, limits), totals.scale)
        self.volume = np.maximum(totals.peaks, least)
        prices = resources.peaks(price)
        use = self.volume / totals.users
        # Nor must one agent's dear option make the others' costs pass for nothing.
        worth = min(scales.worth, totals.gross_cost) if totals.is_paid_for else scales.worth
        self.unit = max(float((prices * use).max()), _NO_COST * worth)
        self.price_size = np.maximum(prices, _CHEAP * self.unit / use)
        gross = totals.gross_cost + min(float(prices @ totals.peaks), totals.payments)
        self.cost_size = max(abs(totals.cost), _CANCELLING * gross)
        if gross <= _NOTHING * worth:
            self.cost_size = _NO_COST * worth
        excess = totals.use - resources.target(price, totals.use)
        self.excess_cost = float(np.abs(price) @ np.abs(excess))
        self.imbalance = max(
            float((resources.peaks(excess) / self.volume).max()) / _IMBALANCE,
            self.excess_cost / self.cost_size,
        )
        allowance = np.where(resources.agrees, _DISAGREEMENT, _MISPRICING)
        self.mispricing = float((totals.mispricing / self.price_size / allowance).max())
        self.mispricing = max(self.mispricing, totals.gross_dissent / self.cost_size)
        self.excess_cost += totals.gross_dissent
        self.residual = max(self.imbalance, self.mispricing)

    def event(self, gap: float | None = None, is_last: bool = False) -> Assessed:
        totals = self.totals
        point = np.concatenate([totals.stated_use, totals.price]) * self.resources.point_units
        residual = max(self.residual, (gap or 0.0) / self.cost_size)
        return Assessed(point, min(residual, 1.0), totals.cost, gap, is_last)

    @property
    def fined_cost(self) -> float:
        """The cost, with what is out of balance or beyond a bound valued at the prices."""
        totals = self.totals
        return totals.cost + float(totals.price @ totals.use) - self.resources.worth(totals.price)

    def lower_bound(self, context: Context) -> Exchanges[float]:
        """On the least cost, by weak duality. It holds with integers too."""
        regret = yield from self._regret(context, Regret(self.unit), self.totals.price)
        return self.fined_cost - regret

    def certify(self, context: Context) -> Exchanges[None]:
        """Bound how far the plans are from the best.

        By weak duality, the cost is above the least by at most the regrets and the excess.
        """
        regret = yield from self._regret(context, Regret(self.unit), self.totals.price)
        yield self.event(abs(regret) + self.excess_cost if math.isfinite(regret) else None)

    def check_gap(self, context: Context, checks: Checks) -> Exchanges[Checks]:
        """Work out the gap if that is due, which may end the run."""
        is_better = self.imbalance < checks.imbalance or self.mispricing < checks.mispricing
        if not (context.tolerance and self.residual <= context.tolerance and is_better):
            return checks
        yield from self.certify(context)
        return replace(checks, imbalance=self.imbalance / 2, mispricing=self.mispricing / 2)

    def check_feasible(self, context: Context, checks: Checks, as_fixed: bool) -> Exchanges[Checks]:
        """Test for infeasibility if that is due. `as_fixed` takes the integers as they stand."""
        if self.unit <= _SUSPECT * checks.feasible_to:
            return checks
        if (is_unmet := (yield from self._unmet(context, as_fixed))) is not None:
            raise InputError(_impossible(self.resources, is_unmet, as_fixed))
        return replace(checks, feasible_to=self.unit)

    def _unmet(self, context: Context, as_fixed: bool) -> Exchanges[Vector | None]:
        """Farkas's lemma: at some prices, even the cheapest uses cost more than the bounds do."""
        resources = self.resources
        totals = self.totals
        is_agreed = resources.is_agreed
        sizes = np.where(is_agreed, resources.spread(self.price_size), np.abs(totals.price))
        worths = sizes * resources.spread(self.volume)
        beyond = totals.use - np.clip(totals.use, resources.lower, resources.upper)
        is_dear = worths > _MINOR * worths.max()
        losses = totals.price * beyond * ~is_agreed
        is_unmet = is_agreed | (is_dear & (losses > _MINOR * losses.max()))
        # The agents' own prices cancel only so far, and the value could lie anywhere near.
        noise = _NOISE * worths.sum() + _ELSEWHERE * (sizes * is_agreed) @ np.abs(totals.use)
        task = Regret(self.unit, with_cost=False, as_fixed=as_fixed)
        # The fewer entries suffice, the better the message.
        for is_kept in [is_unmet, worths > 0][: 1 + (worths[~is_unmet] > 0).any()]:
            price = totals.price * is_kept
            excess = price @ totals.use - resources.worth(price) - noise
            may_be = excess > 0 or is_agreed.any()
            if may_be and excess > (yield from self._regret(context, task, price)):
                return is_kept & is_dear
        return None

    def _regret(self, context: Context, task: Regret, price: Vector) -> Exchanges[float]:
        sums, _ = yield from _added(context, task, task.layout(), self.totals.supplier, price)
        return math.inf if sums["unknown"] > 0 else float(sums["regret"]) * self.unit


def _impossible(resources: Resources, is_unmet: Vector, as_fixed: bool) -> str:
    """The message for bounds that cannot be met, or values that cannot be agreed on."""
    bounded = resources.described(is_unmet * ~resources.is_agreed)
    is_disputed = resources.peaks(1.0 * is_unmet * resources.is_agreed) > 0
    disputed = " and ".join(map(quoted, np.array(resources.names)[is_disputed].tolist()))
    if as_fixed:
        aims = [f"meet the bounds on {bounded}"] * bool(bounded)
        aims += [f"agree on {disputed}"] * bool(disputed)
        return (
            f"no whole plans were found that {' and '.join(aims)}. Plans with the integers relaxed"
            " do, so whole ones may exist; loosen the bounds, or add an agent who makes up the"
            " difference at a high cost"
        )
    if not bounded:
        return (
            f"the agents cannot agree on {disputed}: no value meets the constraints of them all;"
            " loosen those"
        )
    return (
        f"the bounds on {bounded} cannot be met: the agents have no plans that keep to them"
        " together; loosen them, or the agents' own constraints"
    )
