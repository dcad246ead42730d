"""The report of a description: the columns at a glance, and a study's first table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fedsp.core.errors import listed, number
from fedsp.core.method import Exchanges
from fedsp.core.vectors import Vector
from fedsp.linear.describe.cohort import Cohort, described
from fedsp.linear.describe.sums import Outline
from fedsp.problems.base import Arrays, Reporter, ReportInput, StageInput, StageOutput
from fedsp.problems.findings import Cell, Findings, Item, Section, TextTable
from fedsp.tables.schema import Schema

if TYPE_CHECKING:
    from fedsp.linear.describe.problem import Describe  # noqa: F401

_NOT_SHOWN = "not shown"
_KINDS = "Codes are whole numbers from −1 to 9, which may be categories or quantities."
_SHARES = "Shares are of the rows that have a value."
_HIDDEN = (
    "A figure that would rest on fewer than {0} rows is not shown, nor is one from which it would"
    " follow. Quartiles are rounded, so that none rests on a single row."
)


class DescribeReporter(Reporter["Describe"]):
    """The stage and the report of a description."""

    meaning = "Nothing was fitted."

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        return [self._described(run)]

    def _described(self, run: StageInput) -> Exchanges[StageOutput]:
        cohort = yield from described(run, Outline.of(run.schema, self.problem.by))
        return StageOutput({"cohort": cohort, "status": "converged", "residual": None, "gap": None})

    def headline(self, schema: Schema) -> str:
        return f"described {len(schema.features):,} columns of {schema.rows:,} rows"

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        return {"rows": np.array([float(schema.rows)])}

    def findings(self, run: ReportInput) -> Findings:
        if not (cohort := run.result.cohort):
            return Findings("A description")
        columns = cohort["columns"]
        lead = []
        if cohort["excluded"]:
            causes = ["fail the filter"] * bool(run.options.filter)
            causes += [f"have no {cohort['by']['column']}"] if "by" in cohort else []
            causes += ["have a missing value"] * (run.options.missing == "drop")
            why = f", as they {' or '.join(causes)}" if causes else ""
            counts = f"Of {cohort['read']:,} rows read, {cohort['excluded']:,} were left out"
            lead.append(f"{counts}{why}.")
        if run.options.filter:
            lead.append(f"The filter keeps the rows with {run.options.filter}.")
        if gaps := [name for name, column in columns.items() if column["missing"] != 0]:
            verb = "may be" if all(columns[name]["missing"] is None for name in gaps) else "are"
            lead.append(f"Values {verb} missing in {listed(gaps)}, so a model needs data.missing.")
        else:
            lead.append("No value is missing in the rows that are described.")
        hidden = [_HIDDEN.format(cohort["min_rows"])] if cohort["min_rows"] > 1 else []
        title = "The cohort" + (f", by {cohort['by']['column']}" if "by" in cohort else "")
        overview: list[Item] = [_overview(cohort), " ".join([_KINDS, *hidden])]
        sections = [
            Section("The columns", overview),
            Section(title, [_first_table(cohort), _SHARES]),
        ]
        return Findings(f"{len(columns):,} columns of {cohort['fitted']:,} rows", lead, sections)


def column_lines(cohort: Cohort) -> Iterator[str]:
    """The columns at a glance, for a terminal."""
    for name, column in cohort["columns"].items():
        parts = [column["kind"]]
        if "counts" in column:
            parts[0] += f" {listed(list(column['counts']))}"
        elif column["quartiles"]:
            first, third = column["quartiles"]
            parts.append(f"quartiles {first:g}, {column['median']:g} and {third:g}")
        if missing := _missing(column, cohort):
            parts.append(f"missing: {missing}")
        yield f"{name}: {'; '.join(parts)}"


def _overview(cohort: Cohort) -> TextTable:
    rows = []
    for name, column in cohort["columns"].items():
        first, third = column.get("quartiles") or (None, None)
        figures = [first, column.get("median"), third]
        categories = len(column["counts"]) if "counts" in column else None
        rows.append([name, column["kind"], _missing(column, cohort), categories, *figures])
    header = [
        "Column",
        "Kind",
        "Missing",
        "Categories",
        "Lower quartile",
        "Median",
        "Upper quartile",
    ]
    return TextTable(header, rows)


def _first_table(cohort: Cohort) -> TextTable:
    by = cohort.get("by", {"column": None, "groups": {}})
    scopes = [cohort, *by["groups"].values()]
    rows: list[list[Cell]] = [["Rows", *(scope["fitted"] for scope in scopes)]]
    for name in cohort["columns"]:
        if name != by["column"]:
            each = [dict(_entries(name, scope, cohort)) for scope in scopes]
            rows += [[title, *(entries.get(title) for entries in each)] for title in each[0]]
    header = ["", "All rows", *(f"{by['column']} = {group}" for group in by["groups"])]
    return TextTable(header, rows)


def _entries(name: str, scope: Cohort, cohort: Cohort) -> Iterator[tuple[str, Cell]]:
    """A column's lines of the first table, for one scope."""
    column = scope["columns"][name]
    present = max(scope["fitted"] - (column["missing"] or 0), 1)
    for level, count in column.get("counts", {}).items():
        yield (
            f"{name} = {level}",
            _NOT_SHOWN if count is None else f"{count:,} ({count / present:.0%})",
        )
    if column["kind"] == "numbers":
        absent = None if column["missing"] == scope["fitted"] else _NOT_SHOWN
        spread = [] if column["sd"] is None else [number(column["sd"], 3)]
        yield f"{name}, mean (SD)", _with_brackets(column["mean"], spread) or absent
        quartiles = [number(each, 4) for each in column["quartiles"] or ()]
        yield f"{name}, median (quartiles)", _with_brackets(column["median"], quartiles) or absent
    if cohort["columns"][name]["missing"] != 0:
        yield f"{name}, missing", _missing(column, cohort)


def _with_brackets(value: float | None, others: list[str]) -> str | None:
    if value is None:
        return None
    return number(value, 4) + (f" ({' to '.join(others)})" if others else "")


def _missing(column: dict[str, Any], cohort: Cohort) -> Cell:
    if column["missing"] is not None:
        return column["missing"]
    return f"fewer than {cohort['min_rows']}" if column.get("few_missing") else _NOT_SHOWN
