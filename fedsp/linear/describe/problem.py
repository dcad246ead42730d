"""The definition of `describe`, and its method, which has nothing to solve."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted
from fedsp.core.method import Assessed, Context, Exchanges, JobTraits, Method
from fedsp.core.space import Block
from fedsp.linear.describe.findings import DescribeReporter
from fedsp.linear.describe.site_data import DescribedData
from fedsp.linear.describe.sums import DescribeColumns, Outline
from fedsp.linear.problem import Tabular
from fedsp.linear.small_cells.cells import FormulaParts
from fedsp.problems.base import Problem
from fedsp.tables.agreement import agree_on_tables
from fedsp.tables.doubts import Note
from fedsp.tables.model_frame import Analysis
from fedsp.tables.names import name_key
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema


class Describe(Tabular, frozen=True):
    """Each column's kind, missing values, categories and quartiles, in all and by group."""

    site_data = DescribedData
    reporter_class = DescribeReporter
    tasks = (DescribeColumns,)  # type: ignore[assignment]
    by: Annotated[str, Meta(min_length=1)] | None = None
    columns: tuple[str, ...] = ()  # by default all

    def for_data(self, options: DataOptions, is_private: bool) -> Problem:
        for key in ("formula", "event", "negative", "reference", "holdout", "columns"):
            if getattr(options, key):
                raise ValueError(
                    f"data.{key} is for a model, and describe fits none; remove it. To describe"
                    " only some columns, list them in problem.columns"
                )
        Analysis.of(options)  # it refuses a filter that is not valid
        return self

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        if not (with_rows := {site: p for site, p in profiles.items() if p.rows}):
            raise InputError("no site has a row to describe; check data.filter and problem.by")
        schema = agree_on_tables(with_rows, options, allows_empty=True)
        notes = [Note.unpacked(note) for profile in profiles.values() for note in profile.notes]
        skipped = {name_key(note.column) for note in notes if note.kind == "undescribed"}
        features = tuple(each for each in schema.features if name_key(each.name) not in skipped)
        if not features:
            raise InputError("every column holds identifiers, names or dates; describe another")
        schema = replace(schema, features=features)
        outline = Outline.of(schema, self.by)
        if self.by and outline.by is None:
            raise InputError(f"problem.by: give the column {quoted(self.by)} by its name")
        if outline.scopes > 1 + limits.DESCRIBED_GROUPS:
            raise InputError(
                f"problem.by: {quoted(self.by or '')} has more than {limits.DESCRIBED_GROUPS}"
                " values; choose another column, or merge them with data.recode"
            )
        if outline.scopes * len(features) > limits.DESCRIBED_COLUMNS:
            raise InputError(
                f"describe is limited to {limits.DESCRIBED_COLUMNS:,} columns, each counted again"
                " for each group; list fewer in problem.columns"
            )
        return schema

    def formula_parts(self, options: DataOptions) -> FormulaParts:
        return FormulaParts.of(options)._replace(by=self.by)

    def summaries(self, options: DataOptions) -> int:
        return 0

    def takes_start(self, schema: Schema) -> bool:
        return False

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("rows", 1)]


class NoRounds(Method[Any], frozen=True):
    """It ends at its start, and leaves all the work to the problem's stages."""

    evaluates = False

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.problem == "describe"

    def start(self, context: Context) -> Exchanges[Any]:
        yield Assessed(context.space.start(), 0.0, math.inf, 0.0, is_last=True)
