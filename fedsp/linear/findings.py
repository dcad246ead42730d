"""What a linear model has learnt: its standard errors, and the sections of its report."""

from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.auto.policy import obstacle
from fedsp.core.errors import listed, number, quoted
from fedsp.core.files import spreadsheet
from fedsp.core.method import Exchanges, Remark, quietly
from fedsp.core.result import Result
from fedsp.core.vectors import Matrix, Vector
from fedsp.linear.design import Design
from fedsp.linear.held_out import evaluation
from fedsp.linear.model import FittedModel, fitted
from fedsp.linear.problem import Tabular
from fedsp.problems.base import Arrays, Reporter, ReportInput, StageInput, StageOutput
from fedsp.problems.findings import (
    Cell,
    Dots,
    Findings,
    Section,
    TextTable,
    block_sections,
    is_finished,
)
from fedsp.solvers.derivatives import Metric, expand_blend, expand_each
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Schema

# What a model on tables has learnt, and for whom it is better or worse.


P = TypeVar("P", bound=Tabular)
Evaluation = dict[str, dict[str, Any]]

MODEL_NAMES = {"answer": "Federated model", "alone": "Going alone", "pooled": "Pooled model"}
_FIGURES = {"accuracy": "Accuracy", "rmse": "RMSE", "auc": "AUC", "loss": "Loss", "r2": "R²"}
_COLUMNS = {"standard_error": "Standard error", "low": "95% from", "high": "to", "p_value": "p"}
_LOPSIDED = 0.9
_MOST_NAMED = 80  # characters of sites' names in a sentence
_NOTICEABLE = 0.01  # a relative difference in loss

KEPT_AT_SITES = (
    "Held-out figures stay at the sites: each that has such rows finds them in its own report."
)
NONE_HELD_OUT = (
    "No rows were held out, so nothing here says how well it predicts. To see that, set"
    " data.holdout or give --test."
)
RIVALS = {
    "Going alone": "The model that each site could fit from its own rows only.",
    "Pooled model": "One model for all, which weighs every row alike and ignores its site.",
}
_ROUGH = "With few rows these figures are rough. A blank is undefined, as AUC is with one class."
_REFERENCE = "A row with 0 and no standard error is the reference for the others of its column."


class TableReporter(Reporter[P]):
    """The stages, files and report of a linear model."""

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        return [evaluation(run, self.problem.family)] if run.schema.held_out else []

    def shaped(self, schema: Schema, solution: Arrays) -> Arrays:
        shape = (-1, len(schema.labels)) if schema.has_classes else (-1,)
        return solution | {"x": solution["x"].reshape(shape)}

    def model(self, run: ReportInput) -> FittedModel:
        dropped = (*run.options.drop, *filter(None, [self.problem.grouped_by]))
        design = self.problem.design(run.schema, replace(run.options, drop=dropped))
        return fitted(design, run.result, run.reader)

    def files(self, run: ReportInput) -> dict[str, bytes]:
        model = self.model(run)
        files = {"model.json": msgspec.json.encode(model) + b"\n"}
        if model.features:
            files["solution.csv"] = spreadsheet(coefficient_rows(model, run.result)).encode()
        return files

    def findings(self, run: ReportInput) -> Findings:
        model = self.model(run)
        result = run.result
        worst_of = self.problem.form(run.schema, np.ones(1)).worst_of
        fairness = worst_of.fairness if worst_of else 0.0
        part = "group" if self.problem.grouped_by else "site"
        sections = []
        names = {}
        lead = [KEPT_AT_SITES if result.privacy else NONE_HELD_OUT]
        if result.evaluation and is_finished(result):
            lead = verdicts(result.evaluation, fairness, part)
            sections.append(held_out_section(result.evaluation, fairness))
            if rivals := _models(result.evaluation, fairness).keys() & RIVALS.keys():
                names = {MODEL_NAMES["answer"]: "The one model that this job fitted for all sites."}
                names |= {name: words for name, words in RIVALS.items() if name in rivals}
        if model.features:
            sections.append(coefficient_section(model, result))
            sections += self.adversary(run)
        else:
            sections += block_sections(result.solution, "The solution")
        losses = result.site_losses or result.group_losses
        if losses and not result.privacy:  # such losses are clipped and noisy
            lead += lopsided(losses, result.solution["q"], part, fairness)
            sections.append(training_section(losses, result.solution["q"], part, fairness))
        return Findings(
            f"A model of {model.target} from {run.schema.rows:,} rows", lead, sections, names
        )

    def adversary(self, run: ReportInput) -> list[Section]:
        """The blocks besides the model. The weights q have a section of their own."""
        others = {name: a for name, a in run.result.solution.items() if name not in ("x", "q")}
        return block_sections(others, "The other blocks")

    def runaway(self, schema: Schema, options: DataOptions, growth: Vector) -> str:
        names = self.problem.design(schema, options).names
        order = np.argsort(-growth, kind="stable")
        growing = listed([quoted(names[k]) for k in order if growth[k] > 0.2 * growth.max()])
        return (
            f"the classes are separated by {growing}, whose coefficients grow without bound;"
            " set problem.l2 above 0, or merge rare categories with data.recode"
        )


def verdicts(evaluation: Evaluation, fairness: float, part: str) -> list[str]:
    """The sentences that open a report: how good the model is, and for whom.

    `part` is what the worst is taken over: "site" or "group".
    """
    answer = evaluation["answer"]
    lead = []
    if overall := answer["all"]:
        names = {"accuracy": "accuracy", "auc": "AUC", "rmse": "RMSE", "r2": "R²"}
        known = [f"{names[n]} {number(overall[n], 3)}" for n in names if overall.get(n) is not None]
        figures = " and ".join(known) or "no defined figure"
        lead.append(f"On {overall['rows']:,} held-out rows, the federated model has {figures}.")
    if "alone" not in evaluation:
        return lead
    sides: dict[str, list[str]] = {"better": [], "about the same": [], "worse": []}
    for site, own in answer["sites"].items():
        if own["rows"]:
            sides[_compared(own["loss"], evaluation["alone"]["sites"][site]["loss"])].append(site)
    if parts := for_whom(sides):
        lead.append(f"Compared with going alone, by held-out loss, it is {parts}.")
    if not fairness or (worst := answer.get("worst", {}).get("loss")) is None:
        return lead
    plain = evaluation["pooled"]["worst"]["loss"]
    mean, pooled = (number(evaluation[m]["all"]["loss"], 4) for m in ("answer", "pooled"))
    losses = f"the worst {part}'s held-out loss is {number(worst, 4)}"
    losses += f", against {number(plain, 4)} under the pooled model"
    if _compared(worst, plain) == "better":
        return [*lead, f"Fairness helped: {losses}. Over all rows it is {mean}, against {pooled}."]
    return [*lead, f"Fairness bought nothing here: {losses}. With fairness 0 you get that one."]


def for_whom(sides: dict[str, list[str]]) -> str:
    """Such as "better for north, east; worse for 12 sites"."""

    def named(sites: list[str]) -> str:
        names = ", ".join(sites)
        return f"{len(sites):,} sites" if sites[1:] and len(names) > _MOST_NAMED else names

    return "; ".join(f"{side} for {named(sites)}" for side, sites in sides.items() if sites)


def _compared(loss: float, other: float) -> str:
    if abs(loss - other) <= _NOTICEABLE * max(loss, other):
        return "about the same"
    return "better" if loss < other else "worse"


def _models(evaluation: Evaluation, fairness: float) -> Evaluation:
    """The models to show, by their names. With no fairness the pooled one is the answer."""
    return {MODEL_NAMES[m]: each for m, each in evaluation.items() if fairness or m != "pooled"}


def held_out_section(evaluation: Evaluation, fairness: float) -> Section:
    models = _models(evaluation, fairness)
    answer = evaluation["answer"]
    scopes = {"All rows": [each["all"] for each in models.values()]} if answer["all"] else {}
    for kind, label in (("sites", "{}"), ("groups", "Group {}")):
        for name in answer[kind]:
            scopes[label.format(name)] = [each[kind][name] for each in models.values()]
    chief, *others = (name for name in _FIGURES if name in next(iter(scopes.values()))[0])
    shown = list(scopes)[:40]
    better = "lower" if chief in ("rmse", "loss") else "higher"
    series = {model: [scopes[s][k][chief] for s in shown] for k, model in enumerate(models)}
    axis = f"{_FIGURES[chief]} on held-out rows; {better} is better"
    items: list[Any] = [Dots(axis, shown, series)]
    if len(scopes) > len(shown):
        items.append(f"The plot has the first {len(shown)} of {len(scopes):,}.")
    for name in (chief, *others):
        rows = [[s, each[0]["rows"], *(m[name] for m in each)] for s, each in scopes.items()]
        items.append(TextTable([_FIGURES[name], "Rows", *models], rows, digits=4))
    if "pooled" in evaluation:
        items.append(_ROUGH)
    if not answer["sites"]:
        items.append("Masks keep each site's own figures at that site, in its copy of this report.")
    return Section("How good is it, and for whom?", items)


def coefficient_rows(model: FittedModel, result: Result) -> list[Sequence[Cell]]:
    """A header, and then a row per coefficient."""
    if model.classes and not result.coefficients:
        by_class = zip(model.row_names, model.table().tolist(), strict=True)
        return [["name", *model.labels], *([name, *row] for name, row in by_class)]
    keys = _COLUMNS if result.coefficients else ()
    known = result.coefficients or {}
    rows = [[n, value, *map(known.get(n, {}).get, keys)] for n, value in model.named_coefficients()]
    return [["name", "coefficient", *keys], *rows]


def coefficient_section(model: FittedModel, result: Result) -> Section:
    (_, *header), *rows = coefficient_rows(model, result)
    notes = []
    if model.classes:
        notes.append(f"The class of {model.target} with the highest score is the prediction.")
    elif model.labels:
        low, high = (f"“{label}”" for label in model.labels)
        notes.append(f"A higher score points to {model.target}: {high}, and a lower one to {low}.")
    if result.coefficients:
        header = ["Coefficient", *_COLUMNS.values()]
        notes = [*notes, _REFERENCE]
    elif not model.classes:
        header = ["Coefficient"]
    table = TextTable(["Column", *map(str, header)], rows, digits=4)
    return Section("Coefficients, in the data's own units", [*notes, table])


def lopsided(losses: dict[str, float], q: Vector, part: str, fairness: float) -> list[str]:
    if len(losses) < 2 or (weight := fairness * q.max()) < _LOPSIDED:
        return []
    return [
        f"Nearly all of the weight, {weight:.0%}, fell on {list(losses)[int(q.argmax())]}, so this"
        f" is close to that {part}'s own model. Its outcomes may just be harder to predict. For the"
        " best model at each site, use the problem regression."
    ]


def training_section(losses: dict[str, float], q: Vector, part: str, fairness: float) -> Section:
    title = f"Each {part}'s loss on the fitted rows"
    weights = dict(zip(losses, q, strict=True))
    ranked = sorted(losses.items(), key=lambda each: -each[1])
    if not fairness:
        return Section(title, [TextTable([part.title(), "Mean loss"], ranked, True)])
    rows: list[Any] = [[name, f"{weights[name]:.1%}", loss] for name, loss in ranked]
    note = f"Fairness weighs the worst of these. A {part} with weight 0 does better than those."
    return Section(title, [note, TextTable([part.title(), "Weight", "Mean loss"], rows, True)])


# The stage that gives an unpenalised regression its standard errors.


Coefficients = dict[str, dict[str, float | None]]

_CONFIDENCE = 0.95


def inference(run: StageInput, design: Design) -> Exchanges[StageOutput]:
    context = run.context
    form = run.context.form.worst_of
    rows = run.schema.rows
    assert form is not None
    if (reason := obstacle(context, True)) or not run.has_curvature:
        reason = reason or "the job asks for no curvature"
        yield Remark(f"there are no standard errors, because {reason}")
        return StageOutput()
    is_blended = context.masked and form.by_site
    is_squared = design.family.has_dispersion
    expand = expand_blend if is_blended else expand_each
    names = design.names
    found = yield from quietly(expand(context, form, run.point))
    hessian = found.hessians[0] if is_blended else form.shares @ found.hessians
    metric = Metric(form, hessian)
    change = design.to_own_units()
    inverse = metric.solve(hessian, np.eye(form.size))
    inverse -= (flat := metric.flat_directions * metric.scale[:, None]) @ flat.T
    freedom = rows - (form.size - flat.shape[1])
    spread = 2 * rows * form.shares.dot(found.losses) / max(freedom, 1) if is_squared else 1.0
    is_collinear = _is_undetermined(change, metric)
    if is_collinear.any():
        shown = listed([quoted(names[k]) for k in np.flatnonzero(is_collinear)])
        yield Remark(
            f"the columns {shown} are collinear, so their coefficients are not determined and"
            " have no standard errors; list one of them in data.drop",
            is_warning=True,
        )
    kept = np.flatnonzero(change.any(axis=1))
    table, _ = coefficient_table(
        [names[k] for k in kept],
        change[kept] @ run.point[: form.size],
        change[kept] @ inverse @ change[kept].T * (spread / rows),
        is_collinear[kept],
        freedom if is_squared else None,
    )
    return StageOutput({"coefficients": table})


def coefficient_table(
    names: list[str],
    estimates: Vector,
    covariance: Matrix,
    is_undetermined: NDArray[np.bool_],
    freedom: int | None,
) -> tuple[Coefficients, Vector]:
    """Each estimate with its interval; and the standard errors, which are 0 where there is none."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    errors[is_undetermined | (freedom is not None and freedom <= 0)] = 0.0
    table = {
        name: {"estimate": float(estimate), **interval(estimate, error, freedom)}
        for name, estimate, error in zip(names, estimates, errors, strict=True)
    }
    return table, errors


def interval(estimate: float, error: float, freedom: float | None) -> dict[str, float | None]:
    """An estimate's standard error, 95% interval and p-value.

    By Student's t, or with no `freedom` the normal. An error of 0 stands for none.
    """
    from scipy import special

    keys = ("standard_error", "low", "high", "p_value")
    tail = (1 + _CONFIDENCE) / 2
    if not error > 0:
        return dict.fromkeys(keys)
    ratio = -abs(estimate) / error
    margin = error * (special.stdtrit(freedom, tail) if freedom else special.ndtri(tail))
    chance = special.stdtr(freedom, ratio) if freedom else special.ndtr(ratio)
    figures = error, estimate - margin, estimate + margin, 2 * chance
    return dict(zip(keys, map(float, figures), strict=True))


def _is_undetermined(change: Matrix, metric: Metric) -> NDArray[np.bool_]:
    """Whether a coefficient changes along a direction in which the loss is flat."""
    scaled = change * metric.scale
    along = np.linalg.norm(scaled @ metric.flat_directions, axis=1)
    return along > 1e-5 * np.linalg.norm(scaled, axis=1)
