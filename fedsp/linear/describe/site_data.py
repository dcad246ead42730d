"""A site's rows for a description: all that pass the filter, with their gaps and with no target."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError
from fedsp.core.result import Result
from fedsp.core.site import Site, SiteOracle, no_value
from fedsp.linear.describe.cohort import as_seen_by
from fedsp.linear.describe.sums import Outline, SiteColumns
from fedsp.linear.site_data import TableData
from fedsp.problems.base import Extras, Place, Source
from fedsp.tables import numbers
from fedsp.tables.cells import Cells
from fedsp.tables.doubts import Doubt, Note
from fedsp.tables.frames import Frame
from fedsp.tables.model_frame import Analysis, doubts_about_analysis, inputs, passing, text_inputs
from fedsp.tables.schema import Profile, Schema
from fedsp.tables.sheet import Sheet
from fedsp.tables.signs import doubts_about, without_repeats
from fedsp.tables.table import (
    FEW_CATEGORIES,
    NEARLY_ALL,
    PERSONAL,
    SUBJECT,
    Column,
    Table,
    open_rows,
    table_in,
)

if TYPE_CHECKING:
    from fedsp.linear.describe.problem import Describe  # noqa: F401

_STAND_IN = "(no target)"
_SAMPLE = 1000  # of a column's different texts
_FEWEST_NAMES = 20  # fewer different words may be categories, even with a row each


class DescribedData(TableData["Describe"]):
    """A site's rows for a description. Its target has no name and no values."""

    def load(self, source: Source) -> Profile:
        if source.test is not None:
            raise InputError("describe holds no rows out; remove --test")
        profile = super().load(source)
        self.has_own_result = self.min_rows > 1
        return profile

    def read(self, source: Source) -> Table:
        analysis = Analysis.of(self.options)
        whole, wanted, self._skipped, by = source.read(self._opened)
        own = whole.take(source.rows_of(whole))
        self._rows_read = own.count
        self._found_doubts = list(doubts_about_analysis(own, analysis))
        passed = passing(own, analysis.filter)
        if self.options.repeated_rows == "drop":
            passed = without_repeats(passed)
        is_lacking = np.zeros(passed.count, bool)
        for column in passed.columns:
            is_needed = self.options.missing == "drop" and column.name not in self._skipped
            if column.name == by or (is_needed and column.name in wanted):
                is_lacking |= np.isnan(column.values)
        self._inputs = passed.take(np.flatnonzero(~is_lacking))
        known = {c.name: c for c in self._inputs.columns if c.name not in self._skipped}
        blank = self._inputs.target.values
        columns = tuple(known.get(name, Column(name, blank)) for name in wanted)
        return replace(self._inputs, columns=columns)

    def _opened(self, path: str | Frame) -> tuple[Table, list[str], list[str], str | None]:
        """The columns that are read; and the names of those asked for, those skipped, and `by`."""
        options = self.options
        if not isinstance(sheet := open_rows(path, options), Sheet):
            raise InputError(f"{path}: LIBSVM has no named columns to describe")
        condition = Analysis.of(options).filter
        by = sheet.find(filter(None, [self.problem.by]), "problem.by")
        filtered = sheet.find(inputs([condition]), "data.filter")
        dropped = sheet.find(options.drop, "data.drop", required=False)
        chosen = sheet.find(self.problem.columns, "problem.columns")
        offered = [k for k, name in enumerate(sheet.names) if name and k not in dropped]
        if not (wanted := list(dict.fromkeys([*(chosen or offered), *by]))):
            raise InputError(f"{path}: has no column left to describe; check data.drop")
        coded = sheet.find([*options.categorical, *text_inputs([condition])], "data.categorical")
        kept = {*by, *coded, *sheet.find(options.confirm, "", required=False)}
        sheet.note_absent(options.drop, "data.drop")

        sheet.names.append(_STAND_IN)  # as a table must have a target
        sheet.columns.append(Cells([""], np.zeros(sheet.lines.size, np.int32)))
        skipped = [k for k in wanted if k not in kept and _names_or_dates_rows(sheet, k)]
        used = {*wanted}.difference(skipped).union(filtered) or {*wanted[:1]}
        unused = [str(k + 1) for k in range(len(sheet.names) - 1) if k not in used]
        sheet.options = replace(
            options,
            target=_STAND_IN,
            missing="mean",
            drop=tuple(unused),
            categorical=tuple(sheet.names[k] for k in (*coded, *by) if k in used),
        )
        table = table_in(sheet)
        keys = {c.name for c in table.columns if c.identifies_rows}
        skipped += [k for k in wanted if k not in kept and sheet.names[k] in keys]
        names = [[sheet.names[k] for k in places] for places in (wanted, skipped, by)]
        table = replace(table, target=Column("", table.target.values))
        return table, names[0], names[1], next(iter(names[2]), None)

    def inputs_of(self, table: Table) -> Table:
        rows = self._inputs.take(np.flatnonzero(np.isin(self._inputs.lines, table.lines)))
        return replace(rows, columns=tuple(c for c in rows.columns if c.name not in self._skipped))

    def notes(self, table: Table) -> list[Note]:
        return [Note("undescribed", name) for name in self._skipped]

    def doubts(self, table: Table) -> Iterator[Doubt]:
        yield from doubts_about(table, self.options)
        yield from self._found_doubts

    def compared(self) -> list[Column]:
        return list(self.fitted.columns)

    def current_profile(self) -> Profile:
        profile = super().current_profile()
        return replace(profile, weight=max(profile.rows, 1))  # the filter may leave no row

    def require_screened_rows(self) -> None:
        """A site with no row can still take part."""

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        outline = Outline.of(schema, self.problem.by)
        excluded = self._rows_read - self.fitted.count
        return SiteOracle(no_value, SiteColumns(outline, self.fitted, excluded, self.own_min_rows))

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        cohort = told.cohort and as_seen_by(site.oracle.need(SiteColumns), told.cohort)
        return told.changed(cohort=cohort)


def _names_or_dates_rows(sheet: Sheet, k: int) -> bool:
    """Whether a column holds identifiers, names, free text or dates, which have no description."""
    name = sheet.names[k]
    if SUBJECT.fullmatch(name):
        return True
    with contextlib.suppress(InputError):  # reported when the column is read
        if not np.isfinite(sheet.numbers(k)).any():
            texts = [
                text for text in sheet.columns[k].texts[:_SAMPLE] if not numbers.is_missing(text)
            ]
            rows = int(np.isinf(sheet.numbers(k)).sum())
            most = min(NEARLY_ALL * rows, FEW_CATEGORIES if PERSONAL.search(name) else rows)
            are_names = len(sheet.columns[k].texts) > max(most, _FEWEST_NAMES)
            return are_names or 2 * sum(map(bool, map(numbers.is_date, texts))) > len(texts)
    return False
