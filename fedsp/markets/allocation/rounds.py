"""The exchanges that both methods are made of, and what their sums say about the answer."""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError
from fedsp.core.method import Assessed, Context, Exchanges, Remark, Request, Task
from fedsp.core.records import State, stored
from fedsp.core.vectors import Layout, Matrix, Vector, from_triangle
from fedsp.markets.allocation.tasks import Propose, Regret, Resources, SuggestScales

# The residual is the largest of three shares, each over its own allowance.
_IMBALANCE = 0.1  # of all that the agents take and give
_MISPRICING = 20.0  # of the largest price
_CANCELLING = 1e-2  # of the gross costs and payments, which stands in for a net cost near 0
_NO_COST = 1e-4  # of what the models suggest, which stands in where nothing costs anything
_NOTHING = 1e-9  # of the same: gross costs that the solvers cannot tell from 0
_CHEAP = 1e-2  # of the dearest resource's worth: a cheaper one's prices are judged against this
_SUSPECT = 30.0  # test for infeasibility whenever the prices have grown so much
_NOISE = 1e-7  # of a sum of payments: what the solvers' errors could add to it
_MINOR = 1e-2  # of the largest price: a lower one has no part in an infeasibility


@stored
class Scales(State, frozen=True):
    """The sizes that the models suggest for one agent's use and for a price, by resource."""

    use: Vector
    price: Vector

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


@stored
class Checks(State, frozen=True):
    """When the agents are next asked for their regrets."""

    feasible_to: float  # the worth of a use at which infeasibility is next tested
    # After a gap that was too wide, it is worked out again once either of these is reached.
    imbalance: float = math.inf
    mispricing: float = math.inf


def _added(
    context: Context, task: Task, layout: Layout, *vectors: Vector
) -> Exchanges[dict[str, Any]]:
    request = Request(task, vectors, layout.size, is_check=not isinstance(task, Propose))
    return layout.unpack(context.sites * (yield request))  # the sites weigh the same


def suggested_scales(context: Context, resources: Resources) -> Exchanges[Scales]:
    """Geometric means. Where no model tells, the bounds or the other resources do."""
    if not context.masked and context.sites > 1:
        yield Remark("without secure_aggregation, the server sees each agent's use and cost", True)
    sums = yield from _added(context, SuggestScales(), SuggestScales.layout(resources))
    is_told = sums["counts"] > 0.5
    use, price, cost = np.exp(sums["logs"] / np.maximum(sums["counts"], 1))
    shares = resources.limit_sizes / context.sites
    use = np.where(is_told[0] | (shares == 0), use, shares)
    worths = np.where(is_told[1], use * price, is_told[2] * cost)
    return Scales(use=use, price=np.where(worths > 0, worths, worths.max() or use.min()) / use)


def propose(
    context: Context, task: Propose, price: Vector, window: Vector, scale: Vector
) -> Exchanges[Totals]:
    resources = Resources(context.space)
    sums = yield from _added(context, task, task.layout(resources), price, window, scale)
    spread = resources.spread
    slopes = None
    drift = None
    roots = spread(np.sqrt(scale / window))
    if task.sensitivity:
        slopes = roots[:, None] * from_triangle(sums["sensitivity"]) * roots
        drift = sums["drift"] * spread(scale)
    cost, gross_cost, penalty = (sums["costs"] * (window * scale).max()).tolist()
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
        self.unit = max(float((prices * use).max()), _NO_COST * scales.worth)
        self.price_size = np.maximum(prices, _CHEAP * self.unit / use)
        gross = totals.gross_cost + float(prices @ totals.peaks)
        self.cost_size = max(abs(totals.cost), _CANCELLING * gross)
        if gross <= _NOTHING * scales.worth:
            self.cost_size = _NO_COST * scales.worth
        excess = totals.use - resources.target(price, totals.use)
        self.excess_cost = float(np.abs(price) @ np.abs(excess))
        self.imbalance = max(
            float((resources.peaks(excess) / self.volume).max()) / _IMBALANCE,
            self.excess_cost / self.cost_size,
        )
        self.mispricing = float((totals.mispricing / self.price_size).max()) / _MISPRICING
        self.residual = max(self.imbalance, self.mispricing)

    def event(self, gap: float | None = None) -> Assessed:
        totals = self.totals
        residual = max(self.residual, (gap or 0.0) / self.cost_size)
        return Assessed(
            np.concatenate([totals.use, totals.price]), min(residual, 1.0), totals.cost, gap
        )

    def certify(self, context: Context) -> Exchanges[None]:
        """Bound how far the plans are from the best.

        By weak duality, the cost is above the least by at most the regrets and the excess.
        """
        regret = yield from self._regret(context, self.totals.price, with_cost=True)
        yield self.event(regret + self.excess_cost if math.isfinite(regret) else None)

    def check(self, context: Context, checks: Checks) -> Exchanges[Checks]:
        """Whatever is due of the two checks. Either may end the run."""
        is_better = self.imbalance < checks.imbalance or self.mispricing < checks.mispricing
        if context.tolerance and self.residual <= context.tolerance and is_better:
            yield from self.certify(context)
            return replace(checks, imbalance=self.imbalance / 2, mispricing=self.mispricing / 2)
        if self.unit > _SUSPECT * checks.feasible_to:
            yield from self._require_feasible(context)
            return replace(checks, feasible_to=self.unit)
        return checks

    def _require_feasible(self, context: Context) -> Exchanges[None]:
        """Farkas's lemma: at some prices, even the cheapest uses cost more than the bounds do."""
        resources = self.resources
        totals = self.totals
        worths = np.abs(totals.price) * resources.spread(self.volume)
        beyond = totals.use - np.clip(totals.use, resources.lower, resources.upper)
        is_dear = worths > _MINOR * worths.max()
        losses = totals.price * beyond
        is_unmet = is_dear & (losses > _MINOR * losses.max())
        # The fewer entries suffice, the better the message.
        for is_kept in [is_unmet, worths > 0][: 1 + (worths[~is_unmet] > 0).any()]:
            price = totals.price * is_kept
            excess = price @ totals.use - resources.worth(price) - _NOISE * worths.sum()
            if excess > 0 and excess > (yield from self._regret(context, price, with_cost=False)):
                raise InputError(
                    f"the bounds on {resources.described(is_kept & is_dear)} cannot be met: the"
                    " agents have no plans that keep to them together; loosen them, or the agents'"
                    " own constraints"
                )

    def _regret(self, context: Context, price: Vector, with_cost: bool) -> Exchanges[float]:
        sums = yield from _added(context, Regret(self.unit, with_cost), Regret.layout(), price)
        return math.inf if sums["unknown"] > 0 else float(sums["regret"]) * self.unit
