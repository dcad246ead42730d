"""What a regression has found: its stages, its files, and the sections of its report."""

import math
import re
from typing import Any

import msgspec
from msgspec.structs import replace

from fedsp.core.errors import listed, number, quoted
from fedsp.core.files import spreadsheet
from fedsp.core.method import Exchanges
from fedsp.core.result import Result
from fedsp.core.vectors import Vector
from fedsp.linear.families import Metrics
from fedsp.linear.findings import MODEL_NAMES, NONE_HELD_OUT, RIVALS, TableReporter, for_whom
from fedsp.linear.model import FittedModel, fitted
from fedsp.linear.regression.cohort import cohort
from fedsp.linear.regression.design import RegressionDesign, RegressionKeys
from fedsp.linear.regression.estimate_findings import estimate_sections
from fedsp.linear.regression.estimates import estimates
from fedsp.linear.regression.gains import FEWEST_ROWS, gains
from fedsp.problems.base import ReportInput, StageInput, StageOutput
from fedsp.problems.findings import (
    Cell,
    Diagonal,
    Findings,
    Intervals,
    Section,
    TextTable,
    fixed,
    is_finished,
)
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Schema

# The parts of a regression's report that rest on held-out rows.


_FIGURES = {"loss": "Loss", "auc": "AUC", "concordance": "Concordance", "accuracy": "Accuracy"}
_FIGURES |= {"rmse": "RMSE", "r2": "R²"}
_PLOTTED_SITES = 40
_METHOD = (
    "A gain is how much lower the federated model's loss is than the other's, on the same held-out"
    " rows. The loss is the error of the predictions: for classes it is the log loss, and for"
    " squared errors it is half their mean. Lines are 95% intervals, and are grey where they"
    f" include zero. A site with under {FEWEST_ROWS} held-out rows has none. Large sites gain"
    " little, as they already have most of what there is to learn. The other models are tuned as"
    " the federated one is."
)
_CHANCE = "Among many sites, about one interval in twenty misses the truth by chance."
_IF_WORSE = (
    "One draw of held-out rows can say “worse” by chance. If other seeds say it too, that site"
    " does better to go alone."
)
_MASKED = "Masks keep each site's own figures at that site, in its copy of this report."


def percents(rival: Metrics) -> tuple[float, float | None, float | None] | None:
    """The gain over a rival and its interval, in hundredths of the rival's loss."""
    if not rival.get("loss") or rival["gain"] is None:
        return None
    gain, low, high = (rival[key] for key in ("gain", "gain_low", "gain_high"))
    scale = 100 / rival["loss"]
    return gain * scale, low and low * scale, high and high * scale


def verdict(rival: Metrics) -> str:
    """Never "better" or "worse" where the interval includes zero."""
    if rival["gain_low"] is None or rival["gain_low"] <= 0 <= rival["gain_high"]:
        return "not clearly different"
    return "better" if rival["gain_low"] > 0 else "worse"


def _compared(rival: Metrics, other: str) -> str:
    if (found := percents(rival)) is None:
        return f"cannot be compared with {other}"
    gain, low, high = found
    side = verdict(rival)
    change = f"its loss is {_change(gain)}"
    if low is None or high is None:
        return f"is not clearly different from {other}: {change}, on too few rows to tell"
    ends = f"{_change(high)} to {_change(low)}"
    if side != "not clearly different":  # both are on one side, and the smaller comes first
        near, far = sorted((low, high), key=abs)
        ends = f"{fixed(abs(near), 1)}% to {_change(far)}"
    link = "from" if side.endswith("different") else "than"
    return f"is {side} {link} {other}: {change} (95% interval: {ends})"


def _change(gain: float) -> str:
    return f"{fixed(abs(gain), 1)}% {'lower' if gain >= 0 else 'higher'}"


def gain_lead(result: Result) -> list[str]:
    if not (figures := result.evaluation) or not is_finished(result):
        return []
    alone = figures["alone"]
    pooled = figures["pooled"]
    lead = []
    if own := alone["sites"].get(result.site):
        compared = _compared(own, "going alone")
        lead.append(f"On your {own['rows']:,} held-out rows, the federated model {compared}.")
    overall = _compared(alone["all"], "going alone")
    lead.append(
        f"On all sites' {alone['all']['rows']:,} held-out rows, the federated model {overall}."
    )
    if result.site:
        return [*lead, _IF_WORSE] if own and verdict(own) == "worse" else lead
    lead.append(f"It {_compared(pooled['all'], 'the pooled model')}.")
    sides: dict[str, list[str]] = {"better": [], "worse": [], "not clearly different": []}
    for site, each in alone["sites"].items():
        sides[verdict(each)] += [site] if each["rows"] else []
    if verdicts := for_whom(sides):
        lead.append(f"Compared with going alone, it is {verdicts}.")
    return [*lead, _IF_WORSE] if sides["worse"] else lead


def gain_section(result: Result) -> Section:
    figures: Any = result.evaluation
    sites = {name: own["rows"] for name, own in figures["answer"]["sites"].items() if own["rows"]}
    ranked = (
        sorted(sites, key=lambda name: -sites[name]) if len(sites) > _PLOTTED_SITES else list(sites)
    )
    scopes = [(name, {m: figures[m]["sites"][name] for m in MODEL_NAMES}) for name in ranked]
    scopes.insert(
        len(scopes) if result.site else 0,
        ("All sites", {m: figures[m]["all"] for m in MODEL_NAMES}),
    )
    items: list[Any] = []
    for rival, words in (("alone", "going alone"), ("pooled", "the pooled model")):
        gains = [(name, percents(each[rival])) for name, each in scopes[: _PLOTTED_SITES + 1]]
        if rows := [(name, *gain) for name, gain in gains if gain]:
            items.append(Intervals(f"Gain over {words}, in % of held-out loss", rows, decimals=1))
    if len(sites) > _PLOTTED_SITES:
        items.append(f"The plots have the {_PLOTTED_SITES} largest of the {len(sites):,} sites.")
    items.append(f"{_METHOD} {_CHANCE}" if len(sites) > 10 else _METHOD)
    for key in (key for key in _FIGURES if key in figures["answer"]["all"]):
        table = [
            [name, each["answer"]["rows"], *(m[key] for m in each.values())]
            for name, each in scopes
        ]
        items.append(TextTable([_FIGURES[key], "Rows", *MODEL_NAMES.values()], table, digits=4))
    return Section(
        "Who gains, and by how much?", items if sites or result.site else [*items, _MASKED]
    )


def calibration_section(result: Result, design: RegressionDesign) -> list[Section]:
    if len(groups := result.calibration or []) < 2:
        return []
    what = "share of right classes" if design.classes else f"mean of {design.schema.target}"
    if design.family.has_events:
        what = "events per row"
    elif design.family.target == "two classes":
        what = f"share of “{design.schema.labels[1]}”"
    plot = Diagonal(
        f"Predicted {what}", "Observed", [(g["predicted"], g["observed"]) for g in groups]
    )
    rows = sum(group["rows"] for group in groups)
    predicted, observed = (
        sum(g[key] * g["rows"] for g in groups) / rows for key in ("predicted", "observed")
    )
    whose = "your" if result.site in (result.evaluation or {})["answer"]["sites"] else "the"
    note = (
        f"Each point is a group of {whose} held-out rows with similar scores, and should lie near"
        f" the line. In all, {number(predicted, 3)} was predicted and {number(observed, 3)} seen."
    )
    if design.family.has_events:
        note += " The baseline hazard is that of each site's fitted rows, up to their longest time."
    return [Section("Calibration", [plot, note])]


# What was fitted, and to whom.


_SITE_COLUMNS = 4
_SPLINE = re.compile(r"\b(?P<kind>rcs|bs)\((?P<variable>.*)\)\[(?P<part>\d+)\]")
_EFFECTS = {
    "partial": "Each site has coefficients of its own, drawn towards shared ones.",
    "intercepts": "The slopes are shared, and each site has its own {}.",
    "none": "It is the ordinary fit on the pooled rows.",
}
_FEDERATED = {
    "partial": (
        "What this job fitted to predict with. Each site has its own version of it, which has"
        " learnt from the other sites and is the one that scores its rows."
    ),
    "intercepts": "What this job fitted: the shared estimates, with each site's own {}.",
    "none": "What this job fitted: the ordinary fit on all rows, with no penalty.",
}
_SHARED = (
    "The effects that all sites have in common, with their intervals. They come from a second fit,"
    " with no penalty and each site's own {}, so they differ from the federated model's."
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


def _own_part(design: RegressionDesign) -> str:
    return "baseline hazard" if design.family.has_events else "intercept"


def model_names(
    result: Result, design: RegressionDesign, problem: RegressionKeys
) -> dict[str, str]:
    """What the report calls each model, if it has more than one."""
    has_second_fit = problem.site_effects == "partial" and result.coefficients
    if not (is_finished(result) and (result.evaluation or has_second_fit)):
        return {}
    names = {MODEL_NAMES["answer"]: _FEDERATED[problem.site_effects].format(_own_part(design))}
    if result.evaluation:
        names |= RIVALS
    if has_second_fit:
        names["Shared estimates"] = _SHARED.format(_own_part(design))
    return names


def estimate_lead(result: Result, design: RegressionDesign, problem: RegressionKeys) -> list[str]:
    if result.evaluation and problem.site_effects == "partial":
        return []
    lead = [_EFFECTS[problem.site_effects].format(_own_part(design))]
    if cohort := result.cohort:
        events = "" if cohort["events"] is None else f", with {cohort['events']:,} events"
        whole = "" if cohort["read"] is None else f"Of {cohort['read']:,} rows read, "
        lead.append(f"{whole}{cohort['fitted']:,} rows were fitted{events}.")
    return lead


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
    """Whether a described column holds only 0 and 1.

    Only a column of 0 and 1 has this spread about its mean.
    """
    if column["missing"] is None:
        return False
    count = rows - column["missing"]
    mean = column["mean"]
    spread = column["sd"]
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


# What a regression has found: its stages, its model's file, and the outline of its report.


class RegressionReporter(TableReporter[RegressionKeys]):
    """The stages, files and report of a regression."""

    meaning = "So it is what the same model would give if all rows were in one place."

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        design = self.problem.design(run.schema, run.options)
        stages = [cohort(run, design)]
        if run.status == "converged":
            stages.append(estimates(run, design))
        return [*stages, gains(run, design)] if run.schema.held_out else stages

    def model(self, run: ReportInput) -> FittedModel:
        design = self.problem.design(run.schema, run.options)
        model = fitted(design, run.result, run.reader)
        columns = design.columns
        if columns.event is not None:  # the last feature, which new rows need not have
            model = replace(
                model, features=model.features[:-1], fill=model.fill and model.fill[:-1]
            )
        own = {"products": columns.products, "offsets": columns.offsets, "site": run.result.site}
        return replace(model, **own)

    def files(self, run: ReportInput) -> dict[str, bytes]:
        model = self.model(run)
        in_model = dict(model.named_coefficients())
        known = run.result.coefficients or {name: {} for name in in_model}
        # At a site, `estimate` is the shared model's.
        own = {
            name: entry.get("own", entry.get("estimate", in_model.get(name)))
            for name, entry in known.items()
        }
        keys = list(dict.fromkeys(key for entry in known.values() for key in entry if key != "own"))
        rows = [[name, own[name], *map(entry.get, keys)] for name, entry in known.items()]
        table = spreadsheet([["name", "coefficient", *keys], *rows])
        return {"model.json": msgspec.json.encode(model) + b"\n", "solution.csv": table.encode()}

    def findings(self, run: ReportInput) -> Findings:
        design = self.problem.design(run.schema, run.options)
        result = run.result
        is_for_prediction = self.problem.site_effects == "partial"
        lead = gain_lead(result)
        sections = list[Section]()
        if result.evaluation and is_finished(result):
            sections += gain_section(result), *calibration_section(result, design)
        elif is_for_prediction:
            lead = [NONE_HELD_OUT]
        study = [
            *estimate_sections(result, design, self.problem),
            *cohort_section(result, run.options),
        ]
        about = estimate_lead(result, design, self.problem)
        if is_for_prediction or result.site:
            lead = lead + about
            sections = sections + study
        else:
            lead = about + lead
            sections = study + sections
        whose = f"{result.site}: a" if result.site else "A"
        title = f"{whose} model of {run.schema.target} from {run.schema.rows:,} rows"
        return Findings(title, lead, sections, model_names(result, design, self.problem))

    def runaway(self, schema: Schema, options: DataOptions, growth: Vector) -> str:
        design = self.problem.design(schema, options)
        slopes = growth[: design.width * (len(design.classes) or 1)]
        names = [
            quoted(n) for n, g in zip(design.names, slopes, strict=False) if g > 0.2 * slopes.max()
        ]
        return (
            f"the classes are separated by {listed(names) or 'the sites'}, so the coefficients grow"
            " without bound; take out any column that gives the outcome away, or use"
            " site_effects: partial"
        )
