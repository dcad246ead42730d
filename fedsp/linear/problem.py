"""What the definitions of problems on rows of features and a target share."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.method import Exchanges, Request
from fedsp.core.site import SiteOracle
from fedsp.linear.design import Design
from fedsp.linear.families import Family, Squared
from fedsp.linear.held_out import CountRanks, SumFigures
from fedsp.linear.rows import EncodedRows
from fedsp.linear.small_cells.cells import FormulaParts
from fedsp.problems.base import Place, Problem, Summarise
from fedsp.tables.agreement import agree_on_tables
from fedsp.tables.declared import declared_schema
from fedsp.tables.encode import statistic
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Profile, Schema
from fedsp.tables.signs import TOTALS


class Tabular(Problem, frozen=True):
    """A problem on rows of features and a target, whose block `x` is a linear model.

    Its `site_data` is a `TableData`, and its `reporter_class` a `TableReporter`.
    """

    tasks = (SumFigures, CountRanks)
    takes_test = True

    @property
    def family(self) -> Family:
        return Squared()

    @property
    def grouped_by(self) -> str | None:
        return None

    @property
    def leans_on_worst_site(self) -> bool:
        return False

    def design(self, schema: Schema, options: DataOptions) -> Design:
        return Design(schema, options, self.family)

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        """The mean of the terms of some rows."""
        raise NotImplementedError

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        if not options.columns:
            many = self.family.target == "classes"
            return agree_on_tables(profiles, options, many, group=self.grouped_by)
        rows = sum(profile.rows for profile in profiles.values())
        schema = declared_schema(options, self.grouped_by, self.family.target, rows)
        return replace(schema, held_out=sum(profile.held_out for profile in profiles.values()))

    def require_narrow(self, profile: Profile, options: DataOptions) -> None:
        """Raise if one site's table alone makes the model too wide."""

    def crossed_columns(
        self, features: Sequence[Feature], options: DataOptions
    ) -> tuple[tuple[int, ...], ...]:
        """The places of columns whose combinations get sums. The target and the group are last."""
        return ()

    def formula_parts(self, options: DataOptions) -> FormulaParts:
        return FormulaParts.of(options)

    def takes_start(self, schema: Schema) -> bool:
        """Whether a job's `start` is safe to use.

        Under a curved loss, a point far out gives weight to only the few rows beyond it.
        """
        return schema.min_rows == 1 or self.design(schema, DataOptions()).family.has_dispersion

    def summaries(self, options: DataOptions) -> int:
        """How many passes of federation-wide statistics it needs."""
        if options.columns:
            return 0
        return 2 if options.standardize else int(options.missing == "mean")

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        everyone = dict.fromkeys(range(sites), 1.0)
        if size := TOTALS * len(schema.compared):
            totals = yield Request(Summarise(schema, scales=True), (), size, everyone)
            schema = replace(schema, totals=tuple(totals.tolist()))
            if sites > 1 and not self.summaries(options):  # any further request has them compare
                yield Request(Summarise(schema, scales=True), (), size, everyone)
        if schema.groups:
            counts = yield Request(Summarise(schema, True), (), len(schema.groups), everyone)
            if empty := np.array(schema.groups)[counts < 0.5].tolist():
                fault = f"no site has a row of the group {quoted(empty[0])}"
                raise InputError(f"{fault}; take it off data.columns")
            schema = replace(schema, group_rows=tuple(round(count) for count in counts))
        for _ in range(self.summaries(options)):
            total = yield Request(Summarise(schema), schema.arrays, 2 * schema.width + 2, everyone)
            schema = replace(schema, arrays=(*schema.arrays, statistic(total, schema)))
        return schema

    def target_spread(self, schema: Schema) -> float | None:
        """The target's standard deviation, if it is known.

        On standardised features, coefficients are about this large.
        """
        is_known = self.family.has_dispersion and len(schema.arrays) > 1
        return float(schema.arrays[1][-1]) if is_known else None
