"""The problem `allocation`: the least total cost of agents whose uses of resources are bounded."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, ProtocolError, listed, number, quoted, suggestion
from fedsp.core.files import spreadsheet
from fedsp.core.method import Exchanges, Request
from fedsp.core.records import Finite
from fedsp.core.result import Result
from fedsp.core.sets import Box
from fedsp.core.site import Site, SiteOracle, no_value
from fedsp.core.space import Block
from fedsp.core.vectors import Vector, peak
from fedsp.markets.allocation.tasks import AgentPlan, Planner, Query, Resources, regret
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    Reporter,
    ReportInput,
    SiteData,
    Source,
    Summarise,
    digest,
)
from fedsp.problems.custom import guarded, made
from fedsp.problems.findings import Cell, Findings, Lines, Section, TextTable
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema, Tensor

# The report of an allocation: totals and prices at the server, and at a site its own plan too.


# After a resource's name, in a solution
PRICE = "_price"
TOTAL = "_total"
_SHOWN = 200  # rows of a table; solution.csv has all
_PLOTTED = 8  # resources, or variables
_NEGLIGIBLE = 1e-5  # of the largest number beside it


class AllocationReporter(Reporter["Allocation"]):
    """The report of an allocation: its totals and prices, and at a site its plan."""

    meaning = (
        "So the plans meet the bounds together, and their total cost is within the gap of the"
        " least."
    )

    def files(self, run: ReportInput) -> dict[str, bytes]:
        rows: list[Any] = []
        for name in self.problem.resources:
            columns = self._columns(name, run.result)
            rows += [[name, *row] for row in zip(*columns.values(), strict=True)]
        return {"solution.csv": spreadsheet([["resource", *columns], *rows]).encode()}

    def findings(self, run: ReportInput) -> Findings:
        result = run.result
        names = list(self.problem.resources)
        lead = list(_own_lead(result))
        if result.bill is None and result.objective is not None:
            gap = "" if result.gap is None else f", within {number(result.gap, 2)} of the least"
            is_met = result.status == "converged"
            lead.append(f"The total cost is {number(result.objective)}{gap if is_met else ''}.")
        lead += [self._summary(name, result) for name in names[:_PLOTTED]]
        sections = [self._section(name, result, k < _PLOTTED) for k, name in enumerate(names)]
        if result.bill is None:
            lead.append("Each agent's plan, cost and bill are only in the report at its site.")
            return Findings("Prices and totals", lead, sections)
        shared = {name + suffix for name in names for suffix in ("", PRICE, TOTAL)}
        own = {name: array for name, array in result.solution.items() if name not in shared}
        return Findings(
            f"{result.site}: your plan" if result.site else "Your plan",
            lead,
            sections + _variable_sections(own),
        )

    def _columns(self, name: str, result: Result) -> dict[str, list[Any]]:
        answer = result.solution
        box = self.problem.resources[name].box
        total = answer.get(name + TOTAL, answer[name])
        price = answer[name + PRICE]
        own = {"use": answer[name]} if name + TOTAL in answer else {}
        slack = _NEGLIGIBLE * peak(total)
        kinds = [box.lower == box.upper, (price > 0) | (total >= box.upper - slack)]
        kinds.append((price < 0) | (total <= box.lower + slack))
        numbers = {
            **own,
            "total": total,
            "at_least": box.lower,
            "at_most": box.upper,
            "price": price,
        }
        return {
            "entry": list(range(1, total.size + 1)),
            **{key: _cells(v) for key, v in numbers.items()},
            "binds": np.select(kinds, ["equal", "at_most", "at_least"], "").tolist(),
        }

    def _summary(self, name: str, result: Result) -> str:
        columns = self._columns(name, result)
        low, high = (number(end(_rounded(columns["price"])), 4) for end in (min, max))
        text = f"The price of “{name}” " + (
            f"is {low}." if low == high else f"runs from {low} to {high}."
        )
        if set(columns["binds"]) == {"equal"}:
            is_balance = result.status == "converged" and not any(columns["at_most"])
            return f"{text} What is taken and given adds up to 0." if is_balance else text
        binding = [str(k) for k, kind in enumerate(columns["binds"], 1) if kind]
        if not binding or len(columns["binds"]) == 1:
            return f"{text} {'Its bound binds' if binding else 'No bound on it binds'}."
        share = f"{len(binding)} of {len(columns['binds'])} entries"
        return f"{text} A bound binds in {share}: {listed(binding, 12)}."

    def _section(self, name: str, result: Result, is_plotted: bool) -> Section:
        columns = self._columns(name, result)
        # What a balance leaves over is rounding beside the amounts that it balances.
        if result.status == "converged":
            met = zip(
                columns["total"],
                columns["binds"],
                columns["at_least"],
                columns["at_most"],
                strict=True,
            )
            columns["total"] = [
                t if not kind else high if kind == "at_most" else low for t, kind, low, high in met
            ]
        columns |= {key: _rounded(columns[key]) for key in ("use", "price") if key in columns}
        columns = {key: cells for key, cells in columns.items() if set(cells) != {None}}
        titles = {key: key.replace("_", " ").capitalize() for key in columns} | {"use": "Your use"}
        entries = columns["entry"]
        items = list[Any]()
        if is_plotted and len(entries) > 1:
            amounts = ["use"] if "use" in columns else []
            if not amounts and set(columns["binds"]) != {"equal"}:
                amounts = [
                    k
                    for k in ("total", "at_least", "at_most")
                    if None not in columns.get(k, [None])
                ]
            for up, keys in (("amount", amounts), ("price", ["price"])):
                if keys:
                    items.append(Lines("entry", up, entries, {titles[k]: columns[k] for k in keys}))
        columns["binds"] = [kind.replace("_", " ") for kind in columns["binds"]]
        if set(columns["binds"]) == {"equal"}:
            shown = ["entry", "use", "total", "price"] + ["at_most"] * (
                result.status != "converged"
            )
            columns = {k: columns[k] for k in shown if k in columns}
            titles["at_most"] = "Must be"
        rows = list(zip(*columns.values(), strict=True))
        items.append(TextTable([titles[key] for key in columns], rows[:_SHOWN], total=len(rows)))
        return Section(name, items)


def _own_lead(result: Result) -> Iterator[str]:
    if result.bill is None or result.objective is None:
        return
    paid = "you pay" if result.bill >= 0 else "you are paid"
    yield (
        f"Your own cost is {number(result.objective, 4)}, and at the prices {paid}"
        f" {number(abs(result.bill), 4)}."
        f" Together that is {number(result.objective + result.bill, 4)}."
    )
    if result.deviation_gain is not None:
        gain = result.deviation_gain
        saving = f"more than {number(gain, 2)}" if gain else "anything"
        yield f"No other plan would save you {saving} at these prices, by this site's own check."


def _variable_sections(variables: dict[str, Vector]) -> list[Section]:
    """One table for the variables of each size."""
    tables = []
    for size in sorted({array.size for array in variables.values()}):
        alike = {
            name: _rounded(np.real(a).ravel()) for name, a in variables.items() if a.size == size
        }
        rows: list[tuple[Cell, ...]] = list(
            zip(range(1, _SHOWN + 1), *alike.values(), strict=False)
        )
        if size == 1:
            tables.append(TextTable(["Variable", "Value"], [(n, v[0]) for n, v in alike.items()]))
        else:
            tables.append(TextTable(["Entry", *alike], rows, total=size))
    return [Section("Your variables", tables)] if tables else []


def _cells(values: Any) -> list[float | None]:
    return [None if np.isinf(value) else value + 0.0 for value in values.tolist()]


def _rounded(values: Any) -> list[float]:
    """Show as 0 what is within the solver's error of it."""
    array = np.asarray(values, float)
    return np.where(np.abs(array) <= _NEGLIGIBLE * peak(array), 0.0, array).tolist()


# An agent at its site: its compiled model, and the result that only it is given.


def planner_of(agent: Any, sizes: Mapping[str, int]) -> Planner:
    """Solve it once too, so that a model with no answer is refused before round 1."""
    from fedsp.markets.agent import Agent, FunctionPlanner, compiled

    if not isinstance(agent, Agent):
        if not callable(agent):
            raise InputError(
                f"its oracle is {type(agent).__name__}; return a fedsp.agents.Agent, or a function"
                " of a price, an anchor and rho"
            )
        return FunctionPlanner(partial(guarded, "its function", agent), sizes)
    planner: Planner = guarded("compiling its model", compiled, agent, sizes)
    use, price = (np.repeat(np.where(s > 0, s, 1.0), planner.sizes) for s in planner.typical()[:2])
    planner.respond(Query(0 * use, 0 * use, price / use, use))
    return planner


def with_variables(solution: Arrays, variables: list[tuple[str, Vector]]) -> Arrays:
    """A variable whose name is taken gets underscores after it."""
    solution = dict(solution)
    for name, value in variables:
        while name in solution and not (
            value.shape == solution[name].shape
            and np.allclose(value, solution[name], 1e-6, 1e-9 * peak(solution[name]))
        ):
            name += "_"
        solution.setdefault(name, value)
    return solution


class AgentData(SiteData["Allocation"]):
    """An agent at its site."""

    has_own_result = True

    def load(self, source: Source) -> Profile:
        agent = made(source, self.place.seed)
        sizes = self.problem.sizes
        self.planner = planner_of(agent, sizes)
        self.arrays = self.planner.numbers
        public = list(getattr(agent, "public", ()))
        if unknown := [str(name) for name in public if name not in sizes]:
            hint = suggestion(unknown[0], sizes)
            raise InputError(
                f"its `public` names {quoted(unknown[0])}, which is no resource; {hint}"
            )
        is_public = np.repeat([name in public for name in sizes], list(sizes.values()))
        self._is_private = self.planner.is_used & ~is_public & self.place.has_own_owner
        matrices = [
            Tensor(n, shape, "use") for n, shape in self.planner.shapes.items() if shape[1:]
        ]
        return Profile(avoids_being_alone=bool(self._is_private.any()), tensors=tuple(matrices))

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        return self.planner.is_used.astype(float)

    def describe(self) -> str:
        return f"{self.planner.describe()} It uses {listed(self._used)}."

    def fingerprint(self) -> tuple[bytes, int]:
        return digest(*self.arrays, *self._used), 0

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        if schema.arrays:
            self._require_company(schema.arrays[0])
        return SiteOracle(no_value, self.planner)

    def _require_company(self, users: Vector) -> None:
        """Raise if the total of some entry would be this agent's own use."""
        sizes = self.problem.sizes
        if users.size != self._is_private.size:
            raise ProtocolError("sent a wrong number of counts of users")
        owners = np.repeat(list(sizes), list(sizes.values()))
        if alone := list(dict.fromkeys(owners[self._is_private & (users < 1.5)].tolist())):
            raise InputError(
                f"no other agent uses some entry of {listed(list(map(quoted, alone)))}, so its"
                " total would be this agent's own use; add an agent that does, or have this one"
                f" consent with Agent(..., public={alone})"
            )

    @property
    def _used(self) -> list[str]:
        firsts = np.cumsum(self.planner.sizes)[:-1]
        parts = zip(self.problem.resources, np.split(self.planner.is_used, firsts), strict=True)
        return [name for name, is_used in parts if is_used.any()]

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        if not isinstance(plan := site.final_state, AgentPlan):
            raise InputError(
                "the run has finished, and this site no longer has its plan; start it with the"
                " --state folder that it had then, or have the server start again with --fresh"
            )
        resources = Resources(site.space)
        solution = {}
        uses = np.split(plan.use + 0.0, np.cumsum(resources.sizes)[:-1])
        for resource, use in zip(resources.names, uses, strict=True):
            solution[resource] = use
            solution[resource + TOTAL] = told.solution[resource]
            solution[resource + PRICE] = told.solution[resource + PRICE]
        price = np.concatenate([solution[resource + PRICE] for resource in resources.names])
        unit = float((resources.peaks(price) * plan.scale).max()) or abs(plan.cost) or 1.0
        gain = regret(site, plan, price, unit)
        return told.changed(
            solution=with_variables(solution, self.planner.named(plan.variables)),
            objective=plan.cost + 0.0,
            bill=float(price @ plan.use) + 0.0,
            deviation_gain=gain if np.isfinite(gain) else None,
            site=name,
        )


# Minimise the sum of the agents' costs, with bounds on the sums of their uses.
#
# The answer is the saddle point of the Lagrangian: each plan minimises its cost + price·use.


Bound = Finite | tuple[Finite | None, ...] | None


class Resource(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One shared resource of a job.

    Each bound is one number, or one per entry, where null is no bound.
    """

    size: Annotated[int, Meta(ge=1, le=limits.RESOURCE_ENTRIES)] | None = None
    equal: Bound = None
    at_least: Bound = None
    at_most: Bound = None

    def __post_init__(self) -> None:
        given = {
            k: v for k in ("equal", "at_least", "at_most") if (v := getattr(self, k)) is not None
        }
        if not given or ("equal" in given and len(given) > 1):
            raise ValueError("give `equal`, or one or both of `at_least` and `at_most`")
        for key, bound in given.items():
            if isinstance(bound, tuple) and len(bound) not in (1, self.entries):
                raise ValueError(
                    f"{key} has {len(bound)} numbers for {self.entries} entries; give that many,"
                    " or one"
                )
        if (crossed := np.flatnonzero(self.box.lower > self.box.upper)).size:
            raise ValueError(f"at_least is above at_most in entry {crossed[0] + 1}; correct one")

    @property
    def entries(self) -> int:
        lists = [b for b in (self.equal, self.at_least, self.at_most) if isinstance(b, tuple)]
        return self.size or max([1, *map(len, lists)])

    @property
    def box(self) -> Box:
        sides = (self.at_least, self.at_most) if self.equal is None else (self.equal, self.equal)
        lower, upper = (np.zeros(self.entries) + np.array(side, float) for side in sides)
        return Box(
            np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        )


class Allocation(Problem, frozen=True, kw_only=True):
    """The least total cost of agents whose uses of resources are bounded."""

    site_data = AgentData
    reporter_class = AllocationReporter
    is_secretive = True
    takes_oracle = True
    has_agents = True
    resources: dict[str, Resource]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: resource.entries for name, resource in self.resources.items()}

    def require(self, sites: int, graph: bool) -> None:
        if graph:
            raise ValueError("a graph would show each agent's plan to its neighbours; remove it")
        if not 0 < len(self.resources) <= limits.RESOURCES:
            raise ValueError(f"give from 1 to {limits.RESOURCES:,} resources")
        if sum(self.sizes.values()) > limits.RESOURCE_ENTRIES:
            raise ValueError(f"the resources are limited to {limits.RESOURCE_ENTRIES:,} entries")
        for name in self.resources:
            if not name or not name.isprintable() or len(name.encode()) > limits.NAME_BYTES:
                raise ValueError(
                    f"{quoted(name)} cannot name a resource; use 1 to {limits.NAME_BYTES} printable"
                    " characters"
                )
            if taken := {name + PRICE, name + TOTAL} & self.resources.keys():
                raise ValueError(
                    f"the result needs the name {quoted(min(taken))} for {quoted(name)}; rename one"
                )

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        firsts: dict[str, tuple[str, Tensor]] = {}
        for site, profile in profiles.items():
            for use in profile.tensors:
                other, first = firsts.setdefault(use.name, (site, use))
                if use.shape != first.shape:
                    raise InputError(
                        f"the use of {quoted(use.name)} has shape {use.shape} at {site} but"
                        f" {first.shape} at {other}, so their entries would not match; transpose or"
                        " reshape one"
                    )
        return Schema(counts_users=any(p.avoids_being_alone for p in profiles.values()))

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        """The one array is the number of agents that can use each entry."""
        if not schema.counts_users:
            return schema
        everyone = dict.fromkeys(range(sites), 1.0)
        users = yield Request(Summarise(schema), (), sum(self.sizes.values()), everyone)
        return replace(schema, arrays=(users,))

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        totals = [Block(name, each.entries, each.box) for name, each in self.resources.items()]
        return totals + [Block(block.name + PRICE, block.size) for block in totals]
