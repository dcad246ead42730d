"""The problem `allocation`: the least total cost of agents whose uses of resources are bounded."""

import os
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, ProtocolError, listed, quoted, suggestion
from fedsp.core.files import decode, read_bytes
from fedsp.core.method import Exchanges, Request
from fedsp.core.result import Result
from fedsp.core.settings import Setting
from fedsp.core.site import Site, SiteOracle, no_value
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Vector, peak
from fedsp.markets.allocation.couplings import Agreeing
from fedsp.markets.allocation.findings import AllocationReporter
from fedsp.markets.allocation.resources import PRICE, TOTAL, Resource, Resources
from fedsp.markets.allocation.tasks import AgentPlan, regret
from fedsp.markets.function import FunctionPlanner
from fedsp.markets.planner import Leeway, Planner, Query
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    SiteData,
    Source,
    Summarise,
    digest,
)
from fedsp.problems.custom import guarded, made
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema, Tensor

# The doublings by which an entry must differ from its resource's usual size to get a unit of its
# own. A total's entries mostly share one, and a value's, such as coefficients, mostly do not.
_TOTALS_APART = 6
_VALUES_APART = 2
_MOST_DOUBLINGS = 60

# An agent at its site: its compiled model, and the result that only it is given.


def planner_of(agent: Any, sizes: Mapping[str, int]) -> Planner:
    """Solve it once too, so that a model with no answer is refused before round 1."""
    from fedsp.markets.agent import Agent, compiled

    if not isinstance(agent, Agent):
        if not callable(agent):
            raise InputError(
                f"its oracle is {type(agent).__name__}; return a fedsp.agents.Agent, or a function"
                " of a price, an anchor and rho"
            )
        return FunctionPlanner(partial(guarded, "its function", agent), sizes)
    planner: Planner = guarded("compiling its model", compiled, agent, sizes)
    use, price = (np.repeat(np.where(s > 0, s, 1.0), planner.sizes) for s in planner.typical()[:2])
    found = planner.respond(Query(0 * use, 0 * use, price / use, use))
    if planner.has_integers:
        planner.choose(
            Query(0 * use, found.use, 0 * use, use), Leeway(0 * use, 0 * use, price, price)
        )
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
        model = planner_of(agent, sizes)
        resources = Resources(Space(self.problem.blocks(Schema(), 1)))
        self._model = model
        self._resources = resources
        self.planner = self._coupled(model)
        self.arrays = model.numbers
        public = list(getattr(agent, "public", ()))
        if unknown := [str(name) for name in public if name not in sizes]:
            hint = suggestion(unknown[0], sizes)
            raise InputError(
                f"its `public` names {quoted(unknown[0])}, which is no resource; {hint}"
            )
        is_public = np.repeat([name in public for name in sizes], list(sizes.values()))
        self._is_private = self.planner.is_used & ~is_public & self.place.has_own_owner
        matrices = [Tensor(n, shape, "use") for n, shape in model.shapes.items() if shape[1:]]
        return Profile(tensors=tuple(matrices))

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        """Which entries it uses, which of those it can size, and their sizes beside its median."""
        sizes = self._model.entry_sizes()
        for part in self._resources.split(sizes).values():
            if not np.isnan(part).all():
                part -= np.nanmedian(part)
        is_sized = ~np.isnan(sizes)
        doublings = np.where(is_sized, sizes / np.log(2), 0.0).round()
        return np.concatenate([self.planner.is_used, is_sized, doublings])

    def _coupled(self, model: Planner) -> Planner:
        return Agreeing(model, self._resources) if self._resources.agrees.any() else model

    def describe(self) -> str:
        return f"{self.planner.describe()} It uses {listed(self._used)}."

    def fingerprint(self) -> tuple[bytes, int]:
        return digest(*self.arrays, *self._used), 0

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        if schema.arrays:
            self._require_company(schema.arrays[0])
        units = self.problem.units(schema)
        self.planner = self._coupled(
            self._model.in_units(units) if (units != 1).any() else self._model
        )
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
        added, common_units = np.split(resources.point_units, 2)
        solution = {}
        common = []
        for resource, use in resources.split(plan.use * added + 0.0).items():
            if self.problem.resources[resource].agree:
                solution[resource] = told.solution[resource]
                solution[resource + PRICE] = use
                common.append(told.solution[resource])
            else:
                solution[resource] = use
                solution[resource + TOTAL] = told.solution[resource]
                solution[resource + PRICE] = told.solution[resource + PRICE]
                common.append(told.solution[resource + PRICE])
        price = np.concatenate(common) / common_units
        unit = float((resources.peaks(price) * plan.scale).max()) or abs(plan.cost) or 1.0
        gain = max(0.0, regret(site, self.planner, plan, price, unit))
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

    @classmethod
    def with_files(cls, settings: Setting, folder: str, options: DataOptions) -> Setting:
        """`labels` may name a text file, with a label on each line."""
        given = settings.value.get("resources")
        if given is None or not isinstance(given.value, dict):
            return settings
        resources = {name: _with_labels(each, folder) for name, each in given.value.items()}
        return Setting(
            settings.value | {"resources": Setting(resources, given.where)}, settings.where
        )

    def require_start(self, names: Collection[str]) -> None:
        for name, resource in self.resources.items():
            total, common = (block.name for block in resource.blocks(name))
            if total in names:
                raise ValueError(
                    f"{quoted(total)} is a sum over the agents' plans, and cannot be given; start"
                    f" from {quoted(common)}"
                )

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
        return Schema()

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        """The arrays are the number of agents that can use each entry, and its unit."""
        everyone = dict.fromkeys(range(sites), 1.0)
        sums = yield Request(Summarise(schema), (), 3 * sum(self.sizes.values()), everyone)
        users, counts, doublings = np.split(sums, 3)
        means = (doublings / np.maximum(counts, 1)).round().clip(-_MOST_DOUBLINGS, _MOST_DOUBLINGS)
        agrees = np.repeat([each.agree for each in self.resources.values()], [*self.sizes.values()])
        is_apart = np.abs(means) >= np.where(agrees, _VALUES_APART, _TOTALS_APART)
        return replace(schema, arrays=(users, 2.0 ** (means * is_apart)))

    def units(self, schema: Schema) -> Vector:
        """The unit in which the methods count each entry: a power of 2, and mostly 1."""
        size = sum(self.sizes.values())
        units = schema.arrays[1] if schema.arrays[1:] else np.ones(size)
        if units.size != size or not (np.abs(np.log2(units)) <= _MOST_DOUBLINGS).all():
            raise ProtocolError("sent units that do not fit")
        return units

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        units = np.split(self.units(schema), np.cumsum([*self.sizes.values()])[:-1])
        named = zip(self.resources.items(), units, strict=True)
        pairs = [resource.blocks(name, own) for (name, resource), own in named]
        return [total for total, _ in pairs] + [common for _, common in pairs]


def _with_labels(resource: Setting, folder: str) -> Setting:
    labels = resource.value.get("labels") if isinstance(resource.value, dict) else None
    if labels is None or not isinstance(labels.value, str):
        return resource
    beside = os.path.join(folder, labels.value)
    path = beside if os.path.exists(beside) else labels.value
    lines = decode(read_bytes(path, limits.JOB_BYTES), path).strip().split("\n")
    read = [Setting(line.strip(), f"{path}, line {k}") for k, line in enumerate(lines, 1)]
    return Setting(resource.value | {"labels": Setting(read, labels.where)}, resource.where)
