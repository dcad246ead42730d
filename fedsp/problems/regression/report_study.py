"""The parts of a regression's report that a paper needs: the estimates, and the cohort."""

import math
import re
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from fedsp.data.options import DataOptions
from fedsp.errors import listed, number
from fedsp.problems.findings import Cell, Intervals, Section, TextTable
from fedsp.problems.regression.design import RegressionDesign
from fedsp.problems.tables.design import by_class
from fedsp.result import Result

if TYPE_CHECKING:
    from fedsp.problems.regression.problem import Regression

_PLOTTED, _SITE_COLUMNS = 30, 4
_SPLINE = re.compile(r"\b(?P<kind>rcs|bs)\((?P<variable>.*)\)\[(?P<part>\d+)\]")
_EFFECTS = {
    "partial": "Each site has coefficients of its own, drawn towards shared ones.",
    "intercepts": "The slopes are shared, and each site has its own {}.",
    "none": "It is the ordinary fit on the pooled rows.",
}
_ERRORS = {"model": "the model's own", "robust": "robust", "clustered": "clustered by site"}
_NOT_SHRUNK = (
    "These estimates come from a fit with no penalty, in which each site has its own intercept or"
    " baseline. The model that predicts is shrunk, and differs by site."
)
_SPLINES = (
    "A spline's parts make one curve together, and mean little apart; `fedsp predict` on rows that"
    " differ only in its variable gives that curve."
)
_NOT_SHOWN = "not shown"  # a count from which a small one would follow
_COUNTS = {
    "read": "Rows read",
    "excluded_by_filter": "Excluded by the filter",
    "excluded_as_repeats": "Excluded as repeats",
    "excluded_for_gaps": "Excluded for missing values",
    "excluded_for_privacy": "Left out to protect single rows",
    "held_out": "Held out",
    "fitted": "Rows fitted",
    "events": "Events",
}


def estimate_lead(result: Result, design: RegressionDesign, problem: "Regression") -> list[str]:
    if result.evaluation and problem.site_effects == "partial":
        return []
    own = "baseline hazard" if design.family.has_events else "intercept"
    lead = [_EFFECTS[problem.site_effects].format(own)]
    if cohort := result.cohort:
        events = "" if cohort["events"] is None else f", with {cohort['events']:,} events"
        whole = "" if cohort["read"] is None else f"Of {cohort['read']:,} rows read, "
        lead.append(f"{whole}{cohort['fitted']:,} rows were fitted{events}.")
    return lead


def estimate_section(
    result: Result, design: RegressionDesign, problem: "Regression"
) -> list[Section]:
    if not (known := result.coefficients):
        rows = list(
            zip(design.names, design.estimates(result.solution["x"].ravel()).tolist(), strict=True)
        )
        return [Section("Coefficients", [TextTable(["Column", "Coefficient"], rows, digits=4)])]
    has_ratios = any("ratio" in entry for entry in known.values())
    has_own = any("own" in entry for entry in known.values())
    ratio = f"{'shared ' * has_own}{design.family.ratio if has_ratios else 'effect'}".capitalize()
    titles = {
        "own": "Yours",
        "estimate": "Shared" if has_own else "Estimate",
        "standard_error": "Standard error",
    }
    if has_ratios:
        titles |= {"ratio": ratio, "ratio_low": "95% from", "ratio_high": "to"}
    else:
        titles |= {"low": "95% from", "high": "to"}
    titles = {
        key: title
        for key, title in (titles | {"p_value": "p"}).items()
        if any(key in e for e in known.values())
    }
    table = [
        [name, *(_shown(key, entry.get(key)) for key in titles)] for name, entry in known.items()
    ]
    items = [
        *_forest(known, design, ratio, has_ratios),
        TextTable(["Column", *titles.values()], table, digits=4),
    ]
    return [
        Section(
            "Estimates, in the data's own units",
            [*items, " ".join(_notes(result, design, problem))],
        )
    ]


def _shown(key: str, value: float | None) -> Cell:
    if key != "p_value" or value is None:
        return value
    return "< 0.001" if value < 1e-3 else f"{value:.3f}"


def _forest(
    known: dict[str, Any], design: RegressionDesign, what: str, has_ratios: bool
) -> list[Any]:
    """A quantity's effect is for a round step of about its spread, so that the rows compare."""
    rows, classes = [], design.classes
    for product, scale in zip(design.columns.products, design.scaling[1], strict=True):
        power = 10.0 ** math.floor(math.log10(scale))
        step = (
            1.0
            if 0.4 < scale < 2
            else power * max(m for m in (1, 2, 5) if m <= 1.2 * scale / power)
        )
        for name in by_class([product.name], classes):
            entry = known.get(name, {})
            if entry.get("low") is None or _SPLINE.search(product.name):  # its parts mean little
                continue
            ends = [step * entry[key] for key in ("estimate", "low", "high")]
            shown = [math.exp(min(max(end, -99), 99)) for end in ends] if has_ratios else ends
            rows.append((name if step == 1 else f"{name}, per {number(step)}", *shown))
    plot = Intervals(f"{what}, with its 95% interval", rows[:_PLOTTED], has_ratios)  # type: ignore[arg-type]
    more = [f"The plot has the first {_PLOTTED} of {len(rows):,}."] if rows[_PLOTTED:] else []
    return [plot, *more] if rows else []


def _notes(result: Result, design: RegressionDesign, problem: "Regression") -> list[str]:
    schema, notes = design.schema, []
    reduced = replace(design, has_references=True)
    if design.classes:
        notes.append(f"Each class is compared with “{schema.labels[0]}”.")
    elif design.family.target == "two classes":
        negative, positive = schema.labels
        notes.append(f"The model predicts {schema.target} = “{positive}”, against “{negative}”.")
    if references := [f"{name} = {level}" for name, level in reduced.columns.references.items()]:
        notes.append(f"The references are {listed(references, 30)}.")
    if any(_SPLINE.search(product.name) for product in design.columns.products):
        notes.append(_SPLINES)
    errors = _ERRORS[problem.errors or "model"]
    notes.append(
        f"Standard errors are {errors}. The deviance is {number(result.deviance or 0, 7)}."
    )
    if not (spread := result.site_spread):
        return notes
    parts = [
        f"{number(v, 2)} in {k}"
        for k, v in zip(("the intercept", "a standardised slope"), spread.values(), strict=True)
        if v
    ]
    return [
        *notes,
        _NOT_SHRUNK,
        f"There, sites differ by a standard deviation of {' and '.join(parts)}.",
    ]


def cohort_section(result: Result, options: DataOptions) -> list[Section]:
    if not (cohort := result.cohort):
        return []
    sites = cohort["sites"]
    scopes = [("All sites", cohort), *(sites.items() if len(sites) <= _SITE_COLUMNS else ())]
    counts = {key: title for key, title in _COUNTS.items() if _is_listed(cohort, key)}
    rows: list[Any] = [
        [title, *(_count(each, key) for _, each in scopes)] for key, title in counts.items()
    ]
    for name, overall in cohort["columns"].items():
        spline = _SPLINE.fullmatch(name)
        if spline and (spline["kind"], spline["part"]) != ("rcs", "1"):  # the variable itself
            continue
        for level in overall.get("counts", ()):
            rows.append(
                [
                    f"{name} = {level}",
                    *(_share(e["columns"][name], level, e["fitted"]) for _, e in scopes),
                ]
            )
        if "mean" in overall:
            describe = _ones if _is_binary(overall, cohort["fitted"]) else _mean
            cells = [describe(each["columns"][name], each["fitted"]) for _, each in scopes]
            rows.append([spline["variable"] if spline else name, *cells])
        if overall["missing"] != 0:
            rows.append([f"{name}: missing", *(_missing(each, name) for _, each in scopes)])
    items: list[Any] = [TextTable(["", *(name for name, _ in scopes)], rows)]
    items.append("Of the fitted rows: counts (shares), and means (standard deviations).")
    if options.filter:
        items.append(f"The filter keeps the rows with {options.filter}")
    if len(sites) > _SITE_COLUMNS:
        by_site = [[name, *(_count(each, key) for key in counts)] for name, each in sites.items()]
        items.append(TextTable(["Site", *counts.values()], by_site))
    return [Section("The cohort", items)]


def _is_listed(cohort: dict[str, Any], key: str) -> bool:
    if key == "events":  # which a loss may lack
        return bool(cohort[key])
    return key == "fitted" or cohort.get(key, 0) != 0


def _count(cohort: dict[str, Any], key: str) -> Cell:
    if (count := cohort.get(key, 0)) is not None:
        return count
    return f"fewer than {cohort['min_rows']}" if key in cohort.get("few", ()) else _NOT_SHOWN


def _missing(cohort: dict[str, Any], name: str) -> Cell:
    column = cohort["columns"][name]
    if column["missing"] is not None:
        return column["missing"]
    return f"fewer than {cohort['min_rows']}" if column.get("few_missing") else _NOT_SHOWN


def _share(column: dict[str, Any], level: str, fitted: int) -> str:
    if (count := column["counts"][level]) is None:
        return _NOT_SHOWN
    return f"{count:,} ({count / max(fitted - (column['missing'] or 0), 1):.0%})"


def _is_binary(column: dict[str, Any], rows: int) -> bool:
    """Only a column of 0 and 1 has this spread about its mean."""
    if column["missing"] is None:
        return False
    count, mean, spread = rows - column["missing"], column["mean"], column["sd"]
    return bool(spread) and math.isclose(spread**2 * (count - 1), count * mean * (1 - mean))


def _ones(column: dict[str, Any], rows: int) -> str:
    mean = column["mean"]
    if mean is None or column["missing"] is None:
        return _mean(column, rows)
    return f"{mean * (rows - column['missing']):z,.0f} ({mean:z.0%})"


def _mean(column: dict[str, Any], rows: int) -> str:
    if column["mean"] is None:
        return ""
    spread = "" if column["sd"] is None else f" ({number(column['sd'], 3)})"
    return number(column["mean"], 4) + spread
