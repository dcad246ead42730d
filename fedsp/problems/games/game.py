"""What problems with players, or with shared constraints, have in common."""

from typing import Any, ClassVar, TypeVar

import numpy as np

from fedsp import limits
from fedsp.data.schema import Schema
from fedsp.errors import number
from fedsp.geometry.space import Block, Space
from fedsp.methods.base import Context, Exchanges
from fedsp.methods.capabilities import Jacobian, SiteOracle
from fedsp.methods.site import Site
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    Reporter,
    ReportInput,
    SiteData,
    StageInput,
    StageOutput,
)
from fedsp.problems.findings import Findings, block_sections
from fedsp.problems.games.deviation import deviation_bound
from fedsp.problems.games.feasibility import require_feasible
from fedsp.problems.games.shared import PRICES, SharedConstraints, SharedSpec, shared_findings
from fedsp.result import Result
from fedsp.vectors import Vector

G = TypeVar("G", bound="Game")


class PlayerData(SiteData[G]):
    def own_oracle(self) -> SiteOracle:
        """Without the terms of the shared constraints."""
        raise NotImplementedError

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        if (shared := self.problem.constraints(place.sites)) is None:
            return self.own_oracle()
        if self.problem.split != "players":
            return shared.with_prices(self.own_oracle(), None)
        _, entries = Space(self.problem.decisions(place.sites)).parts[place.index]
        return shared.with_prices(self.own_oracle(), entries)

    @property
    def has_own_result(self) -> bool:  # type: ignore[override]
        return self.problem.split == "players"

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        (z,), gain = extras, deviation_bound(site, extras[0])
        if gain is not None and (shared := self.problem.constraints(self.place.sites)):
            gain += abs(float(z[shared.size :] @ shared.slack(z)))  # it may also use up the slack
        return told.changed(deviation_gain=gain)


class GameReporter(Reporter[G]):
    def outcome(self, run: StageInput) -> StageOutput:
        shared = self.problem.constraints(run.context.sites)
        for_sites = (run.point,) if self.problem.split == "players" else ()
        return StageOutput(shared.fields(run.point) if shared else {}, for_sites)

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        return {name: array + 0.0 for name, array in blocks.items() if name != PRICES}

    def findings(self, run: ReportInput) -> Findings:
        (lead, shared), solution = shared_findings(run.result), run.result.solution
        if self.problem.split != "players":
            return Findings("The solution", lead, [*block_sections(solution, "Variables"), *shared])
        sections = [*block_sections(solution, "Decisions"), *shared]
        return Findings("A Nash equilibrium", lead + own_findings(run.result), sections)


class Game(Problem, frozen=True, kw_only=True):
    reporter_class: ClassVar[type[Reporter[Any]]] = GameReporter
    shared: dict[str, SharedSpec] = {}  # noqa: RUF012

    @property
    def is_linear_in_a_block(self) -> bool:  # type: ignore[override]
        return bool(self.shared)

    def decisions(self, sites: int) -> list[Block]:
        """The blocks, without the prices."""
        raise NotImplementedError

    def constraints(self, sites: int) -> SharedConstraints | None:
        if not self.shared:
            return None
        return SharedConstraints(self.shared, {b.name: b.size for b in self.decisions(sites)})

    def require(self, sites: int, graph: bool) -> None:
        if len(self.shared) * sum(block.size for block in self.decisions(sites)) > limits.DIMENSION:
            raise ValueError(f"shared is limited to {limits.DIMENSION:,} coefficients")
        self.constraints(sites)

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        shared = self.constraints(sites)
        return self.decisions(sites) + ([shared.block] if shared else [])

    def price_player(self, space: Space, sites: int) -> Site | None:
        if self.split != "players" or (shared := self.constraints(sites)) is None:
            return None
        oracle = SiteOracle(shared.slack, Jacobian(shared.slack_jacobian))
        entries = np.arange(shared.size, space.size)
        return Site(oracle, space, index=sites, own=Space(space.blocks[-1:]), entries=entries)

    def opening(self, context: Context) -> Exchanges[None]:
        if shared := self.constraints(context.sites):
            yield from require_feasible(context, shared)


def own_findings(result: Result) -> list[str]:
    """In a site's own report; the server's only says what an equilibrium is."""
    if (gain := result.deviation_gain) is None:
        is_converged = result.status == "converged"
        return ["No player gains by changing only its own decision."] if is_converged else []
    profit = [] if result.profit is None else [f"Your profit is {number(result.profit)}."]
    return [*profit, f"By changing only your own decision you could gain at most {gain:.2g}."]
