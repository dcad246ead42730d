"""A trained network's figures on held-out rows, and its report."""

import contextlib
import csv
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedsp.core.errors import number
from fedsp.core.method import Exchanges, Poll
from fedsp.core.result import Result
from fedsp.core.site import HeldOut
from fedsp.core.vectors import Vector
from fedsp.networks.held_out import ScoreNetwork
from fedsp.networks.tasks import add_up
from fedsp.problems.base import Arrays, Reporter, ReportInput, StageInput, StageOutput
from fedsp.problems.findings import Findings, Lines, Section, TextTable
from fedsp.tables.schema import Schema

# The losses and the weights of a training run, by round.


_POINTS = 300
_CURVE_PREFIXES = ("q_", "test_", "validation_")

Curves = dict[str, dict[int, float]]  # column → round → value


def training_sections(run: ReportInput, fairness: float) -> list[Section]:
    sections = []
    curves = read_curves(run)
    for part in ("validation", "test"):
        if len(held_out := curves.get(f"{part}_loss", {})) > 1:
            training = {k: curves["mean_loss"].get(k, math.nan) for k in held_out}
            note = (
                f"The {part} loss is lowest at round {min(held_out, key=held_out.__getitem__):,}."
            )
            if part == "test":
                note += " Nothing was chosen by it."
            plot = plotted("loss", {part.title(): held_out, "Training": training})
            sections.append(Section(f"{part.title()} loss by round", [plot, note]))
    if len(mean := curves.get("mean_loss", {})) > 1:
        plot = plotted("loss", {"Mean": mean, "Worst site": curves["worst_loss"]})
        note = "These are losses on each round's minibatches, so they are noisy."
        sections.append(Section("Loss by round", [plot, note]))
    if (named := run.result.site_losses) and fairness:
        last = list(run.result.solution.values())[-1].tolist()
        rows = list(zip(named, named.values(), last, strict=False))
        table = TextTable(["Site", "Last loss", "Weight"], rows, True, 3)
        weights = _weights(curves, list(named)) if len(mean) > 1 else {}
        plots = [plotted("weight", weights)] if weights else []
        note = "Weight moves to the sites whose loss is high."
        sections.append(Section("The sites' weights q", [note, *plots, table]))
    return sections


def timing_sections(result: Result) -> list[Section]:
    """Where the time of a mean round went."""
    if not (timing := result.timing):
        return []
    parts = {"The sites' work": timing["sites"], "The wire": timing["wire"]}
    if timing["wire"] is None:
        parts = {"The sites' work and the wire": timing["sites"]}
    parts["The server"] = timing["server"]
    rows = [(name, 1e3 * seconds) for name, seconds in parts.items()]
    notes = [f"A round took {number(1e3 * sum(parts.values()), 3)} ms on average."]
    if advice := timing["advice"]:
        notes.append(f"{advice[0].upper()}{advice[1:]}.")
    table = TextTable(["Part", "Milliseconds"], rows, True, 3)
    return [Section("Where the time goes", [" ".join(notes), table])]


def _weights(curves: Curves, present: list[str]) -> Curves:
    """The columns are by place on the whole roster. Those of lost sites end early."""
    last = max(curves["mean_loss"])
    places = sorted(int(n[2:]) for n, curve in curves.items() if n[:2] == "q_" and last in curve)
    return {name: curves[f"q_{place}"] for name, place in zip(present, places, strict=False)}


def plotted(up: str, curves: Curves) -> Lines:
    """Means over runs of rounds, so that a long history makes no larger a page."""
    rounds = sorted({k for curve in curves.values() for k in curve})
    width = max(1, len(rounds) // _POINTS)

    def means(values: list[float]) -> list[float]:
        return np.reshape(values[: len(values) // width * width], (-1, width)).mean(1).tolist()

    series = {name: means([c.get(k, math.nan) for k in rounds]) for name, c in curves.items()}
    return Lines("round", up, means(list(map(float, rounds))), series)


def read_curves(run: ReportInput) -> Curves:
    curves: Curves = defaultdict(dict)
    with (
        contextlib.suppress(OSError, ValueError, TypeError, AttributeError),
        open(run.history or "", newline="") as file,
    ):
        for row in csv.DictReader(file):
            for name, cell in row.items():
                if cell and (name.endswith("_loss") or name.startswith(_CURVE_PREFIXES)):
                    curves[name][int(row["round"])] = float(cell)
    return curves


# A trained network's figures on held-out rows, and its report.


Figures = dict[str, Any]

SCOPES: dict[HeldOut, str] = {"test": "answer", "validation": "validation"}  # in `evaluation`
_HIGHER_IS_WORSE = re.compile("loss|err|mse|mae|mape|nll|brier|perplexity|^(wer|cer|ece)$", re.I)


class NetworkReporter(Reporter[Any]):
    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        return [_evaluation(run)] if run.schema.held_out or run.schema.validation_rows else []

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        return blocks | {"(q)" if "q" in blocks else "q": np.asarray(q, np.float32)}

    def shaped(self, schema: Schema, solution: Arrays) -> Arrays:
        return solution | {t.name: solution[t.name].reshape(t.shape) for t in schema.tensors}

    def findings(self, run: ReportInput) -> Findings:
        evaluation = run.result.evaluation or {}
        sections = []
        lead = ["No site has a test set, so nothing here says how well it predicts."]
        if found := evaluation.get("answer"):
            lead = _in_words(found, "held-out")
            sections.append(Section("How good is it, and for whom?", [figures_table(found)]))
        if found := evaluation.get("validation"):
            lead = lead if sections else _in_words(found, "validation")
            note = "These rows chose the model, so they flatter it a little."
            sections.append(Section("On the validation rows", [note, figures_table(found)]))
        if (best := run.result.best_round) is not None:
            lead.append(
                f"It is the model of round {best:,}, which did best on the validation rows."
            )
        size = sum(math.prod(t.shape) for t in run.schema.tensors if t.kind == "trainable")
        title = f"A network of {size:,} trainable parameters, from {run.schema.rows:,} rows"
        sections += training_sections(run, self.problem.fairness)
        return Findings(title, lead, sections + timing_sections(run.result))


def figures(task: ScoreNetwork, reply: Vector, metrics: Sequence[str]) -> Figures:
    """The rows, loss, accuracy and metrics that a reply adds up to."""
    sums = task.layout.unpack(reply)
    accuracy = float(sums["hits"] / sums["guesses"]) if sums["guesses"] else None
    found = {
        "rows": round(float(sums["rows"])),
        "loss": task.mean_loss(reply),
        "accuracy": accuracy,
    }
    return found | dict(zip(metrics, task.mean_metrics(reply), strict=False))


def _evaluation(run: StageInput) -> Exchanges[StageOutput]:
    context = run.context
    schema = run.schema
    evaluation = {}
    point: Any = run.point.astype(np.float32, copy=False)  # a game that is solved has float64
    for part, scope in SCOPES.items():
        if not (schema.held_out if part == "test" else schema.validation_rows):
            continue
        task = ScoreNetwork(part == "validation", len(schema.metrics))
        replies = list[Vector]()
        if context.masked:
            total = yield add_up(context, task, (point,), task.layout.size)
        else:
            replies = yield Poll(task, (point,), [task.layout.size] * context.sites)
            total = np.sum(replies, axis=0)
        overall, *each = (figures(task, reply, schema.metrics) for reply in (total, *replies))
        if overall["rows"]:
            sites = dict(zip(run.roster, each, strict=False))
            worst = _worst(each, overall)
            evaluation[scope] = {"all": overall, "worst": worst, "sites": sites, "groups": {}}
    return StageOutput({"evaluation": evaluation or None})


def _worst(sites: list[Figures], like: Figures) -> Figures:
    """Each figure where it is worst, and the rows of the site with the largest loss."""
    worst = {}
    for name in like:
        known = [site[name] for site in sites if site[name] is not None]
        worst[name] = (max if _HIGHER_IS_WORSE.search(name) else min)(known, default=None)
    largest = max(sites, key=lambda site: site["loss"] or 0.0, default={"rows": None})
    return worst | {"rows": largest["rows"]}


def _scopes(found: dict[str, Any]) -> dict[str, Figures]:
    scopes = {"All rows": found["all"], **found["sites"]}
    return {name: each for name, each in scopes.items() if each.get("rows")}


def _in_words(found: dict[str, Any], kind: str) -> list[str]:
    widest = next(iter(_scopes(found).values()))
    chief = "loss" if widest["accuracy"] is None else "accuracy"
    if widest[chief] is None:
        return [f"The loss is not defined on the {widest['rows']:,} {kind} rows."]
    lead = [f"On {widest['rows']:,} {kind} rows, its {chief} is {number(widest[chief], 3)}."]
    if (worst := found["worst"].get(chief)) is not None:
        lead.append(f"At the worst site it is {number(worst, 3)}.")
    return lead


def figures_table(found: dict[str, Any]) -> TextTable:
    scopes = _scopes(found)
    known = (key for each in scopes.values() for key, value in each.items() if value is not None)
    columns = list(dict.fromkeys(known))
    rows = [[name, *map(each.get, columns)] for name, each in scopes.items()]
    header = [key.title() if key in ("rows", "loss", "accuracy") else key for key in columns]
    return TextTable(["Site", *header], rows, True, 4)
