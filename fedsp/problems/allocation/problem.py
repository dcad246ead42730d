"""Minimise the sum of the agents' costs, with bounds on the sums of their uses.

The answer is the saddle point of the Lagrangian: each plan minimises its cost + price·use.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp import limits
from fedsp.data.options import DataOptions
from fedsp.data.schema import Profile, Schema
from fedsp.errors import quoted
from fedsp.geometry.sets import Box
from fedsp.geometry.space import Block
from fedsp.methods.base import Exchanges, Request
from fedsp.problems.allocation.findings import PRICE, TOTAL, AllocationReporter
from fedsp.problems.allocation.site_data import AgentData
from fedsp.problems.base import Problem, Summarise
from fedsp.records import Finite

Bound = Finite | tuple[Finite | None, ...] | None


class Resource(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Each bound is one number, or one per entry, where null is no bound."""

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
            for taken in {name + PRICE, name + TOTAL} & self.resources.keys():
                raise ValueError(
                    f"the result needs the name {quoted(taken)} for {quoted(name)}; rename one"
                )

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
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
