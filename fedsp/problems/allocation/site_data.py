"""An agent at its site: its compiled model, and the result that only it is given."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fedsp.data.schema import Profile, Schema
from fedsp.errors import InputError, ProtocolError, listed, quoted, suggestion
from fedsp.methods.allocation.planner import Planner, Query
from fedsp.methods.allocation.resources import Resources
from fedsp.methods.allocation.tasks import AgentPlan, regret
from fedsp.methods.capabilities import SiteOracle, no_value
from fedsp.methods.site import Site
from fedsp.problems.allocation.findings import PRICE, TOTAL
from fedsp.problems.base import Arrays, Extras, Place, SiteData, Source, digest
from fedsp.problems.user_oracle import guarded, made
from fedsp.result import Result
from fedsp.vectors import Vector, peak

if TYPE_CHECKING:
    from fedsp.problems.allocation.problem import Allocation  # noqa: F401


def planner_of(agent: Any, sizes: Mapping[str, int]) -> Planner:
    """Solve it once too, so that a model with no answer is refused before round 1."""
    from fedsp.agents.function import FunctionPlanner
    from fedsp.agents.model import Agent, compiled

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
        return Profile(avoids_being_alone=bool(self._is_private.any()))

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
        resources, solution = Resources(site.space), {}
        uses = np.split(plan.use + 0.0, np.cumsum(resources.sizes)[:-1])
        for resource, use in zip(resources.names, uses, strict=True):
            solution[resource], solution[resource + TOTAL] = use, told.solution[resource]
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
