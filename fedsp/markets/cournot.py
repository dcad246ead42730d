"""Firms choose quantities qᵢ and sell at one price, `price` − `slope`·Σq.

Firm i pays cost·q + quadratic_cost·q², and can make up to its capacity. Its file holds these.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.errors import InputError, number
from fedsp.core.records import NonNegative, Positive
from fedsp.core.result import Result
from fedsp.core.sets import Box
from fedsp.core.settings import convert
from fedsp.core.site import Jacobian, PrivateSet, Site, SiteOracle
from fedsp.core.space import Block
from fedsp.core.vectors import Vector
from fedsp.markets.firms import firms_by_row, open_file
from fedsp.problems.base import Extras, ReportInput, Source, Split, digest
from fedsp.problems.findings import Findings, Section, TextTable, tidy
from fedsp.problems.game import (
    Game,
    GameReporter,
    PlayerData,
    SharedConstraints,
    own_findings,
    shared_findings,
)
from fedsp.tables.schema import Profile


class Firm(Struct, frozen=True, kw_only=True):
    """A Cournot firm's costs and capacity."""

    cost: NonNegative
    capacity: NonNegative | None = None
    quadratic_cost: NonNegative = 0.0


class FirmData(PlayerData["Cournot"]):
    """A firm at its site."""

    def load(self, source: Source) -> Profile:
        keys = Firm.__struct_fields__
        firms = source.read(lambda path: firms_by_row(open_file(path, self.options), keys))
        if len(firms) != source.shard[1]:
            raise InputError(
                f"{source.path}: describes {len(firms)} firms for {source.shard[1]} sites;"
                " give one --data per firm, or one file with a row per firm"
            )
        self.firm: Firm = convert(firms[source.shard[0]], Firm, "")
        return Profile(private_set=True)

    def describe(self) -> str:
        return repr(self.firm)

    def fingerprint(self) -> tuple[bytes, int]:
        return digest(repr((self.firm.cost, self.firm.capacity, self.firm.quadratic_cost))), 0

    def own_oracle(self) -> SiteOracle:
        firm = self.firm
        market = self.problem
        index = self.place.index

        def marginal_loss(z: Vector) -> Vector:
            revenue = market.price - market.slope * (z.sum() + z[index])
            return np.array([firm.cost + 2 * firm.quadratic_cost * z[index] - revenue])

        def jacobian(z: Vector) -> Vector:
            row = np.full(z.size, market.slope)
            row[index] += market.slope + 2 * firm.quadratic_cost
            return row[None]

        capacity = Box(0.0, math.inf if firm.capacity is None else firm.capacity)
        return SiteOracle(marginal_loss, Jacobian(jacobian), PrivateSet(capacity))

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        if (own := super().own_result(site, name, told, extras)) is None:
            return None
        quantities = extras[0][: self.place.sites]
        market = self.problem
        mine = quantities[site.index]
        price = market.price - market.slope * quantities.sum()
        margin = price - self.firm.cost - self.firm.quadratic_cost * mine
        return own.changed(profit=float(margin * mine) + 0.0)


class CournotReporter(GameReporter["Cournot"]):
    """The report of a Cournot game."""

    meaning = "The quantities are a Nash equilibrium."

    def findings(self, run: ReportInput) -> Findings:
        (lead, shared) = shared_findings(run.result)
        result = run.result
        quantities = tidy(np.concatenate(list(result.solution.values()))).tolist()
        if result.profit is None and result.oracle_calls_by_player:  # the server knows them all
            total = sum(quantities)
            price = self.problem.price - self.problem.slope * total
            lead.insert(0, f"The firms sell {number(total)} in all, at a price of {number(price)}.")
        rows = list(zip(result.solution, quantities, strict=True))
        section = Section("Quantities", [TextTable(["Firm", "Quantity"], rows, True)])
        return Findings("A Nash equilibrium", lead + own_findings(result), [section, *shared])


class Cournot(Game, frozen=True):
    """Firms that choose quantities, and sell at one price."""

    site_data = FirmData
    reporter_class = CournotReporter
    names_blocks_after_sites = True
    price: Positive = 100.0
    slope: Positive = 1.0

    @property
    def split(self) -> Split:
        return "players"

    def for_roster(self, roster: tuple[str, ...]) -> "Cournot":
        """Coefficients by the sites' names become coefficients by their positions."""
        places = {name: str(k) for k, name in enumerate(roster)}
        shared = {}
        for name, spec in self.shared.items():
            SharedConstraints({name: spec}, dict.fromkeys(roster, 1))  # it refuses other names
            by_place = {places[site]: c for site, c in spec.coefficients.items()}
            shared[name] = replace(spec, coefficients=by_place)
        return replace(self, shared=shared)

    def decisions(self, sites: int) -> list[Block]:
        return [Block(str(k), 1, Box(0.0, math.inf), owner=k) for k in range(sites)]
