"""Firms choose a schedule over many periods, and sell at `price` − `slope`·total in each.

The unknown is not the schedules but the markdown m: how far below `price` a firm's marginal sale
is paid, with the price of the limit. Each firm supplies rᵢ(price − m), by a quadratic program,
and F(m) = min(m/slope, limit) − Σ rᵢ is monotone and 0 at the Nash equilibrium. That is a sum over
sites, so masks hide its terms.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedsp.core import limits
from fedsp.core.errors import InputError, listed, number
from fedsp.core.evaluate import Evaluate
from fedsp.core.files import spreadsheet
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Remark, Request
from fedsp.core.records import Finite, NonNegative, Positive
from fedsp.core.result import Result
from fedsp.core.settings import Setting
from fedsp.core.site import Jacobian, Site, SiteOracle
from fedsp.core.space import Block
from fedsp.core.vectors import Matrix, Vector, dot
from fedsp.markets.allocation.problem import planner_of, with_variables
from fedsp.markets.firms import Firm, PlannedFirm, each_period, firm_from, read_plants, read_series
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    Reporter,
    ReportInput,
    SiteData,
    Source,
)
from fedsp.problems.custom import made
from fedsp.problems.findings import Findings, Lines, Section, TextTable, is_finished, tidy
from fedsp.problems.game import own_findings
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema

_COLUMNS = {
    "quantity": "Your quantity",
    "total": "Total",
    "price": "Price",
    "limit_price": "Price of the limit",
}


class FirmData(SiteData["Market"]):
    """A firm of a market, at its site."""

    has_own_result = True

    def load(self, source: Source) -> Profile:
        slopes = self.problem.series()[1]
        self.firm = (
            self._read(source, slopes) if source.oracle is None else self._made(source, slopes)
        )
        self.arrays = self.firm.numbers
        return Profile()

    def _read(self, source: Source, slopes: Vector) -> Firm:
        index, sharing = source.shard
        plants = source.read(lambda path: read_plants(path, self.options, sharing > 1))
        if len(plants) != sharing:
            raise InputError(
                f"{source.path}: describes {len(plants)} firms for {sharing} sites;"
                " give one --data per firm, or one file with a row per firm"
            )
        try:
            return firm_from(plants[index], slopes)
        except InputError as error:  # it may quote a cost
            raise InputError(f"its file is refused: {error}", private=str(error)) from None

    def _made(self, source: Source, slopes: Vector) -> Firm:
        from fedsp.markets.agent import Agent

        agent = made(source, self.place.seed)
        name = "quantity"
        if isinstance(agent, Agent) and isinstance(agent.uses, Mapping) and len(agent.uses) == 1:
            (name,) = agent.uses  # a market has one product, whatever the firm calls it
        planner = planner_of(agent, {name: slopes.size})
        if planner.has_integers:
            raise InputError(
                "its model has integer or boolean variables, with which a market need have no"
                " equilibrium; relax them, or use the problem allocation"
            )
        return PlannedFirm(planner, slopes, planner.describe(), planner.numbers)

    def describe(self) -> str:
        return self.firm.description

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        excess = _Excess(self.firm, *self.problem.series(), place.sites)
        return SiteOracle(excess, Jacobian(excess.jacobian))

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        answer = told.solution
        firm = self.firm
        plan = firm.supply(self.problem.series()[0] - answer["markdown"], firm.slopes)
        own = told.changed(
            solution=with_variables({"quantity": plan.use + 0.0, **answer}, firm.variables(plan))
        )
        if not is_finished(told):  # at such prices the market would not buy what the firms offer
            return own
        return own.changed(
            profit=dot(answer["price"], plan.use) - plan.cost + 0.0,
            deviation_gain=firm.best_deviation(plan, answer["price"], answer["limit_price"]),
        )


class MarketReporter(Reporter["Market"]):
    """The report of a market: its prices, and at a site its schedule."""

    meaning = "The schedules are a Nash equilibrium."

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        (price, slope, limit) = self.problem.series()
        markdown = blocks["markdown"]
        total = np.clip(tidy(markdown / slope), 0, limit)
        scarcity = np.maximum(markdown - slope * limit, 0)
        return {"total": total, "price": price - slope * total, "limit_price": scarcity, **blocks}

    def files(self, run: ReportInput) -> dict[str, bytes]:
        names = [name for name in _COLUMNS if name in run.result.solution]
        rows = zip(
            range(1, self.problem.periods + 1),
            *(run.result.solution[n].tolist() for n in names),
            strict=True,
        )
        return {"solution.csv": spreadsheet([["period", *names], *rows]).encode()}

    def findings(self, run: ReportInput) -> Findings:
        answer = {
            n: tidy(run.result.solution[n]).tolist() for n in _COLUMNS if n in run.result.solution
        }
        periods = list(range(1, self.problem.periods + 1))
        limit = self.problem.series()[2]
        binding = [
            str(t)
            for t, total in zip(periods, answer["total"], strict=True)
            if total >= limit[t - 1] * (1 - 1e-9)
        ]
        lead = [
            f"The firms sell {number(sum(answer['total']))} in all, at prices from"
            f" {number(min(answer['price']), 4)} to {number(max(answer['price']), 4)}."
        ]
        amounts = {_COLUMNS[name]: answer[name] for name in ("total", "quantity") if name in answer}
        prices = {"Price": answer["price"]}
        if np.isfinite(limit).any():
            where = f"in {len(binding)} of {self.problem.periods} periods: {listed(binding, 12)}"
            lead.append(f"The limit binds {where if binding else 'in no period'}.")
            amounts["Limit"] = [None if np.isinf(most) else most for most in limit.tolist()]
            prices[_COLUMNS["limit_price"]] = answer["limit_price"]
        else:
            del answer["limit_price"]
        plots = [
            Lines("period", up, periods, lines)
            for up, lines in (("quantity", amounts), ("price", prices))
        ]
        table = TextTable(
            ["Period", *map(_COLUMNS.__getitem__, answer)],
            list(zip(periods, *answer.values(), strict=True)),
        )
        note = "Each firm's own schedule and profit are only in the report at its site."
        items: list[Any] = [*plots[: 2 * (self.problem.periods > 1)], table, note]
        return Findings(
            "The market's Nash equilibrium",
            lead + own_findings(run.result),
            [Section("By period", items)],
        )


class Market(Problem, frozen=True, kw_only=True):
    """Firms that choose schedules over many periods, and sell at each period's price."""

    site_data = FirmData
    reporter_class = MarketReporter
    is_secretive = True
    may_take_oracle = True
    price: Finite | tuple[Finite, ...]
    slope: Positive | tuple[Positive, ...] = 1.0
    limit: NonNegative | tuple[NonNegative | None, ...] | None = None

    @classmethod
    def with_files(cls, settings: Setting, folder: str, options: DataOptions) -> Setting:
        entries = dict(settings.value)
        for key in ("price", "slope", "limit"):
            name = entries[key].value if key in entries else None
            if isinstance(name, str) and any(c.isalpha() and c not in "eE" for c in name):
                beside = os.path.join(folder, name)
                entries[key] = read_series(beside if os.path.exists(beside) else name, key, options)
        return Setting(entries, settings.where)

    @property
    def periods(self) -> int:
        return max(
            len(s) if isinstance(s, tuple) else 1 for s in (self.price, self.slope, self.limit)
        )

    def series(self) -> tuple[Vector, Vector, Vector]:
        found = []
        for key in ("price", "slope", "limit"):
            try:
                found.append(each_period(getattr(self, key), self.periods, np.inf))
            except ValueError as error:
                raise ValueError(f"{key} {error}") from None
        return found[0], found[1], found[2]

    def require(self, sites: int, graph: bool) -> None:
        if graph:
            raise ValueError("a graph would show each firm's schedule to its neighbours; remove it")
        if self.periods > limits.POLYHEDRON_SIZE:
            raise ValueError(f"a market is limited to {limits.POLYHEDRON_SIZE:,} periods")
        self.series()

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("markdown", self.periods)]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(maximised=(), has_one_unit=True, is_well_conditioned=True)

    def opening(self, context: Context) -> Exchanges[None]:
        """Raise if the firms cannot meet the market's limits at any price.

        At prices below every cost each firm makes its least, in all periods at once.
        """
        price, slope, limit = self.series()
        if not context.masked and context.sites > 1:
            yield Remark("without secure_aggregation, the server sees each firm's schedule", True)
        if np.isinf(limit).all():
            return
        capped = np.isfinite(limit)
        low = np.full(price.size, 1e3 * (1 + np.abs(price).max() + (slope * limit)[capped].max()))
        excess = yield Request(Evaluate(), (low,), low.size)
        if (
            over := np.flatnonzero(capped & (excess < -1e-8 * (1 + np.where(capped, limit, 0))))
        ).size:
            raise InputError(
                f"the limit cannot be met in period {listed([str(t + 1) for t in over])}: the least"
                " that the firms can make together is more; raise it, or lower their minimums"
            )


class _Excess:
    """Demand, less what all firms would supply if they were like this one."""

    def __init__(self, firm: Firm, price: Vector, slope: Vector, limit: Vector, firms: int) -> None:
        self.firm = firm
        self._price = price
        self._slope = slope
        self._limit = limit
        self._firms = firms

    def __call__(self, markdown: Vector) -> Vector:
        demand = np.minimum(markdown / self._slope, self._limit)
        return demand - self._firms * self.firm.supply(self._price - markdown, self.firm.slopes).use

    def jacobian(self, markdown: Vector) -> Matrix:
        demand = np.diag((markdown / self._slope < self._limit) / self._slope)
        return demand + self._firms * self.firm.response(self._price - markdown)
