"""One run of a sweep. It takes and returns plain values, so any executor can carry it."""

import contextlib
import json
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from fedsp.core.errors import FedspError, InputError
from fedsp.core.result import Result
from fedsp.core.vectors import Vector, norm
from fedsp.job.spec import Job
from fedsp.job.start import Start
from fedsp.launch.runs import Watch, run_in_process
from fedsp.report.curves import Measurement, read_curve
from fedsp.server.coordinator import Coordinator
from fedsp.server.history import Progress
from fedsp.sweep.inputs import Inputs
from fedsp.sweep.tuning import Score, Settings

Row = dict[str, Any]

_FROM_RESULT = (
    *("status", "message", "parameters", "rounds", "check_rounds", "messages", "oracle_calls"),
    *("bytes_up", "bytes_down", "bytes_peers", "residual", "error_estimate", "gap", "consensus"),
    *("objective", "seconds"),
)
_SPACING = 1.01  # of a curve's points in rounds, so that a long run keeps only some hundreds


class Trial(NamedTuple):
    """One run of a sweep: a method, its settings and a seed."""

    label: str
    name: str
    settings: Settings
    seed: int
    max_rounds: int | None = None  # if fewer than the job's
    folder: Path | None = None  # for the run's own files

    def job(self, inputs: Inputs) -> Job:
        job = inputs.loaded(self.name, self.settings, [f"seed={self.seed}"])
        rounds = min(self.max_rounds or job.stop.max_rounds, job.stop.max_rounds)
        return replace(job, stop=replace(job.stop, max_rounds=rounds))


def run_trial(inputs: Inputs, trial: Trial, watch: Watch | None = None) -> Row:
    """The counts and the curve. A run that fails is a row too, unless the input is at fault."""
    job = trial.job(inputs)
    recorder = _Recorder(inputs.solution)

    @contextlib.contextmanager
    def recording(coordinator: Coordinator) -> Iterator[None]:
        recorder.attach(coordinator)
        with watch(coordinator) if watch else contextlib.nullcontext():
            yield

    try:
        has_files = trial.folder is not None
        result = run_in_process(job, inputs.sources(job), trial.folder, recording, False, has_files)
    except InputError:
        raise
    except FedspError as error:
        result = Result(status="failed", message=str(error))
    row = {key: getattr(result, key) for key in _FROM_RESULT}
    row["bytes"] = result.bytes_up + result.bytes_down + result.bytes_peers
    row["distance"] = recorder.distance_of(result)
    points = recorder.points
    rounds = result.rounds + result.check_rounds
    if trial.folder is not None:  # it may have been resumed
        first = points[0].rounds if points else rounds
        points[:0] = [p for p in read_curve(trial.folder / "history.csv") if p.rounds < first]
    if result.residual is not None and result.status != "diverged":
        counts = row["bytes"], result.oracle_calls, result.gap, row["distance"]
        points = [p for p in points if p.rounds < rounds]
        points.append(Measurement(rounds, result.residual, *counts))
    curve = {key: [asdict(p)[key] for p in points] for key in Measurement.__struct_fields__}
    return row | {"curve": curve}


class _Recorder:
    def __init__(self, solution: Start | None) -> None:
        self.points: list[Measurement] = []
        self._solution = solution
        self._target = np.zeros(0)

    def attach(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        coordinator.history.observer = self._observe

    def distance_of(self, result: Result) -> float | None:
        if self._solution is None or not result.solution:
            return None
        return self._distance(self._point(Start("", result.solution, is_earlier_answer=True)))

    def _observe(self, p: Progress, residual: float | None, gap: float | None) -> None:
        rounds = p.rounds + p.check_rounds
        is_due = not self.points or rounds >= _SPACING * self.points[-1].rounds
        if is_due and residual is not None and math.isfinite(residual):
            sent = p.bytes_up + p.bytes_down + p.bytes_peers
            gap = gap and float(gap)
            counts = sent, p.oracle_calls, gap, self._distance(p.point)
            self.points.append(Measurement(rounds, float(residual), *counts))

    def _distance(self, point: Vector | None) -> float | None:
        """Over the blocks that the solution names."""
        if self._solution is None or point is None:
            return None
        if not self._target.size:
            self._target = self._point(self._solution)
        return float(norm((point - self._target)[~np.isnan(self._target)]))

    def _point(self, blocks: Start) -> Vector:
        job = self._coordinator.job
        identity = self._coordinator.checkpointer.identity
        assert identity is not None
        space = job.space(identity.schema)
        blocks = blocks.for_columns(identity.schema.features)
        with as_solution():
            return blocks.point(space, job.block_names(space), math.nan)


@contextlib.contextmanager
def as_solution() -> Iterator[None]:
    """Read a known solution.

    A solution is given like a job's `start`, and its errors must not speak of that key.
    """
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(" start:", "").replace(" start.", " ")) from None


# Medians and spread over seeds, the cost model, and the tables.


COSTS = ("rounds", "bytes", "oracle_calls", "modelled_seconds")
_FIGURES = (
    *("rounds", "check_rounds", "residual", "bytes", "oracle_calls", "seconds"),
    *("modelled_seconds", "distance"),
)


_SOLVED = ("converged", "feasible")


class TimeModel(NamedTuple):
    """The seconds of a run whose traffic shares one link, and whose sites share the calls."""

    latency: float = 0.05  # of a round trip
    bandwidth: float = 50e6  # in bits a second
    call_seconds: float = 1e-4

    def applied(self, row: Row, sites: int) -> Row:
        def seconds(rounds: int, sent: int, calls: int) -> float:
            working = calls * self.call_seconds / sites
            return rounds * self.latency + 8 * sent / self.bandwidth + working

        curve = row["curve"]
        rounds = row["rounds"] + row["check_rounds"]
        times = list(map(seconds, curve["rounds"], curve["bytes"], curve["oracle_calls"]))
        total = seconds(rounds, row["bytes"], row["oracle_calls"])
        return row | {"modelled_seconds": total, "curve": curve | {"modelled_seconds": times}}


class Group(NamedTuple):
    """The runs of one method with the same settings."""

    method: str
    settings: Settings
    rows: list[Row]

    def score(self, cost: str) -> Score:
        costs = [row[cost] if row["status"] in _SOLVED else math.inf for row in self.rows]
        residuals = [
            math.inf if row["residual"] is None or row["status"] == "diverged" else row["residual"]
            for row in self.rows
        ]
        return statistics.median(costs), statistics.median(residuals)

    def spread(self, figure: str) -> tuple[Any, Any, Any]:
        """The median, the least and the largest."""
        known = [r[figure] for r in self.rows if r["status"] != "failed" and r[figure] is not None]
        return (statistics.median(known), min(known), max(known)) if known else (None, None, None)

    @property
    def status(self) -> str:
        statuses = [row["status"] for row in self.rows]
        if len(set(statuses)) == 1:
            return statuses[0]
        return ", ".join(f"{statuses.count(each)} {each}" for each in sorted(set(statuses)))

    def shown(self, figure: str) -> str:
        """Such as `45 (31–58)`."""
        median, least, largest = (
            "" if value is None else figure_text(value, type(self.spread(figure)[1]) is int)
            for value in self.spread(figure)
        )
        has_range = least != largest and figure in (*COSTS, "all_rounds")
        return f"{median} ({least}–{largest})" if has_range else median


def grouped(rows: Sequence[Row]) -> list[Group]:
    groups: dict[tuple[str, str], Group] = {}
    for row in rows:
        key = row["method"], json.dumps(row["settings"])
        groups.setdefault(key, Group(row["method"], row["settings"], [])).rows.append(row)
    return list(groups.values())


def best_groups(rows: Sequence[Row], cost: str) -> dict[str, Group]:
    best: dict[str, Group] = {}
    for group in grouped(rows):
        best[group.method] = min(best.get(group.method, group), group, key=lambda g: g.score(cost))
    return best


def in_words(settings: Settings) -> str:
    texts = (
        f"{v:g}" if isinstance(v, float) else json.dumps(v).strip('"') for v in settings.values()
    )
    return ", ".join(f"{key} {text}" for key, text in zip(settings, texts, strict=True))


def figure_text(value: float, is_count: bool) -> str:
    return f"{value:,.0f}" if is_count else f"{value:.3g}"


def run_table(rows: Sequence[Row]) -> list[Sequence[object]]:
    columns = ("method", "status", *_FIGURES, "seed")
    body = [[*(row[key] for key in columns), json.dumps(row["settings"])] for row in rows]
    return [(*columns, "settings"), *body]


def summary_table(rows: Sequence[Row], cost: str) -> list[Sequence[object]]:
    best = best_groups(rows, cost)
    figures = [f"{figure}_{part}" for figure in _FIGURES for part in ("median", "min", "max")]
    table: list[Sequence[object]] = [("method", "settings", "best", "status", "runs", *figures)]
    for g in grouped(rows):
        spreads = [value for figure in _FIGURES for value in g.spread(figure)]
        is_best = best[g.method].settings == g.settings
        table.append((g.method, json.dumps(g.settings), is_best, g.status, len(g.rows), *spreads))
    return table


def text_table(rows: Sequence[Row], cost: str) -> str:
    """The summary as text, for a terminal. A star marks the best of a method's settings."""
    groups = grouped(rows)
    best = best_groups(rows, cost)
    figures = [figure for figure in _FIGURES if any(row[figure] is not None for row in rows)]
    cells = [("method", "status", *figures, "settings")]
    for g in groups:
        has_rivals = sum(other.method == g.method for other in groups) > 1
        star = " *" if has_rivals and best[g.method].settings == g.settings else ""
        cells.append((g.method + star, g.status, *map(g.shown, figures), in_words(g.settings)))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = "<<" + ">" * len(figures) + "<"
    lines = ("  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells)
    return "\n".join(lines)
