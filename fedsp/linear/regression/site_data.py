"""A site's rows for a regression: those that pass the filter, as the formula's variables."""

import logging
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.result import Result
from fedsp.core.site import Site, SiteOracle, no_value
from fedsp.core.vectors import Vector
from fedsp.linear.regression.cohort import Cohort, Exclusions
from fedsp.linear.regression.design import OwnColumns, RegressionKeys
from fedsp.linear.regression.effects import RowLosses, SiteLoss, likelihood_of, own_fit
from fedsp.linear.regression.estimates import own_coefficients
from fedsp.linear.regression.gains import Rivals, with_own_gains
from fedsp.linear.site_data import TableData
from fedsp.problems.base import Extras, Place, Source
from fedsp.tables.doubts import Doubt
from fedsp.tables.formula import Node
from fedsp.tables.model_frame import (
    Analysis,
    Evaluator,
    doubts_about_analysis,
    inputs,
    is_seldom_met,
    model_frame,
    open_inputs,
    passing,
    word_tests,
)
from fedsp.tables.names import is_named_as_identifier, name_key
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema, table_profile
from fedsp.tables.signs import Scale, doubts_about, scale_of, without_repeats
from fedsp.tables.table import Column, Table, open_table, present_levels, without_missing

log = logging.getLogger("fedsp")

_HIGHEST_CODE = 4  # a target with no higher value may be classes, or a stray code
_NEARLY_ALL = 0.95
# Numbers that may be two classes. Other numbers are never sent as labels.
CLASS_CODES = ({"0", "1"}, {"1", "2"}, {"-1", "1"})


class RegressionData(TableData[RegressionKeys]):
    """A site's rows for a regression."""

    def load(self, source: Source) -> Profile:
        self.analysis = Analysis.of(self.options)
        self.exclusions = list[Exclusions]()
        self.inputs: list[Table] = []  # what a formula reads, from the site's file and its --test
        self._found_doubts: list[Doubt] = []
        self._unused_words: tuple[bool, ...] = ()
        self._filter_scales: dict[str, Scale] = {}
        profile = super().load(source)
        self.has_own_result = True
        self._rows_read = self.fitted.count
        self._held_out_read = self.held_out.count if self.held_out and not source.test else 0
        return profile

    def current_profile(self) -> Profile:
        profile = super().current_profile()
        weight = max(profile.rows, 1)  # the filter may leave no row
        has_few_codes = not self.options.columns and _has_few_codes(self.fitted.target)
        return replace(
            profile, weight=weight, unused_words=self._unused_words, has_few_codes=has_few_codes
        )

    @property
    def has_classes(self) -> bool:
        return super().has_classes if self.problem.loss else bool(self.fitted.target.levels)

    def table_profile(self, table: Table) -> Profile:
        options = self.options
        target = table.target
        if self.problem.loss is not None and self.problem.family.target != "number":
            return super().table_profile(table)
        if self.problem.loss is not None:
            if target.levels or options.negatives:
                raise InputError(
                    f"{table.path}: the loss {self.problem.loss} needs numbers, but the target"
                    f" {quoted(target.name)} is read as classes; choose another loss or target"
                )
            return table_profile(table, options, False)
        is_coded = any(set(present_levels(target)) <= codes for codes in CLASS_CODES)
        many = bool(target.levels) and not options.negatives
        return table_profile(table, options, is_coded, many)

    def read(self, source: Source) -> Table:
        options = self.options
        variables = list[Node]()
        if options.columns:
            self.exclusions.append(Exclusions((table := super().read(source)).count))
            return table
        whole: Any
        if has_formula := bool(options.formula or options.filter or options.event):
            whole, variables = source.read(lambda path: open_inputs(path, options))
        else:
            whole = source.read(lambda path: open_table(path, _with_references(options)))
        own = whole.take(source.rows_of(whole))
        if has_formula and not self.inputs:
            self._inspect(own)
        passed = passing(own, self.analysis.filter)
        table = distinct = without_repeats(passed) if options.repeated_rows == "drop" else passed
        if has_formula:
            self.inputs.append(distinct)
            table = model_frame(distinct, self.analysis, variables)
        table = self._without_gaps(table, variables)
        left = [each.count for each in (own, passed, distinct, table)]
        self.exclusions.append(Exclusions(own.count, *(a - b for a, b in pairwise(left))))
        if not table.count:
            log.warning(f"{table.path}: no row passes the filter and has the values needed")
        least = self.problem.family.least_target if self.problem.loss else -np.inf
        if (is_low := table.target.values < least).any():
            row = int(is_low.argmax())
            raise InputError(
                f"{table.where(row)}: {self.problem.loss} needs a target of at least {least:g}",
                details=[table.line(row)],
            )
        return table

    def inputs_of(self, table: Table) -> Table:
        if not self.inputs:
            return table
        inputs = self.inputs[-1 if table is self.held_out else 0]
        return inputs.take(np.flatnonzero(np.isin(inputs.lines, table.lines)))

    def doubts(self, table: Table) -> Iterator[Doubt]:
        named = set(map(name_key, inputs([self.analysis.formula.right])))
        fitted = {name_key(column.name) for column in table.columns}
        for doubt in doubts_about(self.inputs_of(table), self.options):
            is_as_it_is = name_key(doubt.column) in fitted
            if doubt.kind == "identifier" and name_key(doubt.column) in named:
                continue  # whoever names it means its numbers
            if is_as_it_is or doubt.kind not in ("identifier", "padded", "categories"):
                yield doubt
        if table is not self.held_out:
            yield from self._found_doubts
            is_open = self.problem.loss is None and not self.options.negatives
            if is_open and self.analysis.formula.offsets and _may_be_counts(table.target):
                yield Doubt("counts", table.target.name)

    def scale(self, column: Column) -> Scale:
        if name_key(column.name) in self._of_any_size:
            return Scale()
        # A filter would hide how its own columns are coded.
        if (unfiltered := self._filter_scales.get(column.name)) is not None:
            return unfiltered
        return super().scale(column)

    @cached_property
    def _of_any_size(self) -> set[str]:
        """Counts have no unit. A site's own baseline absorbs that of times and of exposures."""
        formula = self.analysis.formula
        problem = self.problem
        if not problem.models_rates:
            return set()
        exposures = inputs(formula.offsets) if problem.site_effects != "none" else []
        return set(map(name_key, [self.inputs_of(self.fitted).target.name, *exposures]))

    def _inspect(self, own: Table) -> None:
        """Keep what only the rows before the filter show."""
        self._found_doubts = list(doubts_about_analysis(own, self.analysis))
        tests = word_tests(self.analysis)
        self._unused_words = tuple(is_seldom_met(test, own, self.min_rows) for test in tests)
        for column in map(Evaluator(own, "data.filter").column, inputs([self.analysis.filter])):
            is_key = is_named_as_identifier(column.name) or column.identifies_rows
            scale = Scale() if is_key else scale_of(column, self.min_rows)
            self._filter_scales[column.name] = scale._replace(zeros=0)

    def _without_gaps(self, table: Table, variables: list[Node]) -> Table:
        """The rows that have every value that the model needs.

        No mean can stand in for an event or an offset. A site may be left with no row.
        """
        if self.options.missing == "error":
            return without_missing(table, self.options)
        exact = {str(variable) for variable in variables if variable.kind == "offset"}
        exact |= {table.columns[-1].name} if self.analysis.event else set()
        needed = [c for c in table.columns if self.options.missing == "drop" or c.name in exact]
        is_lacking = np.any([np.isnan(c.values) for c in (table.target, *needed)], axis=0)
        if count := int(is_lacking.sum()):
            log.warning(
                f"{table.path}: left out {count:,} of {table.count:,} rows that lack a value"
            )
        return table.take(np.flatnonzero(~is_lacking)) if count else table

    def require_screened_rows(self) -> None:
        """A site with no row can still take part."""

    def _all_exclusions(self) -> Exclusions:
        held_out = self.held_out.count if self.held_out and self._held_out_read else 0
        lost = self._rows_read + self._held_out_read - self.fitted.count - held_out
        return self.exclusions[0]._replace(for_privacy=lost)

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        if len(schema.arrays) == 2 and not groups:
            return self.problem.design(schema, self.options).summary(self.fitted)
        return super().summarise(schema, groups)

    def leverage(self, schema: Schema, basis: Vector | None) -> Vector:
        rows = self.problem.design(schema, self.options).encode(self.fitted)
        columns = OwnColumns(rows, self.problem.site_effects != "none", self.min_rows)
        return columns.gram() if basis is None else columns.isolating_terms(basis)

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        self.design = design = self.problem.design(schema, self.options)
        rows = design.encode(self.fitted)
        test = rows.take(np.empty(0, int))
        if self.held_out and self.held_out.count:
            test = self._with_known_labels(design.encode(self.held_out, True), self.held_out.path)
        return SiteOracle(
            no_value,
            RowLosses(design.family, rows),
            Rivals(design.family, rows, test, 0, self.own_min_rows),
            Cohort(design, self.fitted, self._all_exclusions(), place.guard),
        )

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        form = likelihood_of(site)
        z = np.concatenate([a.ravel() for a in told.solution.values()])
        x = z[: form.size] + own_fit(site.oracle.need(SiteLoss), form, form.effects, z).effects
        rivals = site.oracle.need(Rivals)
        targets = site.oracle.need(RowLosses).encoded.targets
        if form.effects == "intercepts" and form.has_classes and np.unique(targets).size == 1:
            log.warning(
                f"{self.fitted.path}: all its rows are of one class, so its own model gives the"
                " others no chance; to predict, use site_effects: partial"
            )
        if told.evaluation and rivals.rows.count and extras:
            told = with_own_gains(site, name, told, [z, *extras], self.design.target_shift)
        cohort = told.cohort and site.oracle.need(Cohort).beside(told.cohort, name)
        return told.changed(
            solution=told.solution | {"x": x.reshape(told.solution["x"].shape)},
            coefficients=own_coefficients(self.design, form, x, told.coefficients),
            cohort=cohort,
            site=name,
        )


def _with_references(options: DataOptions) -> DataOptions:
    """A column with a reference holds categories, even if they are numbers."""
    return replace(options, categorical=(*options.categorical, *options.reference))


def _has_few_codes(target: Column) -> bool:
    values = target.present
    if target.levels or not values.size or (values % 1).any():
        return False
    is_coded = values.min() >= -1 and values.max() <= _HIGHEST_CODE
    return bool(is_coded or np.isin(values, (0, 1)).mean() >= _NEARLY_ALL)


def _may_be_counts(target: Column) -> bool:
    values = target.present
    if target.levels or (values % 1).any() or (values < 0).any():
        return False
    return not any(set(present_levels(target)) <= codes for codes in CLASS_CODES)
