"""A whole comparison: its grids, its tuning on other seeds, its runs and its files."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import FedspError, InputError, listed, quoted, suggestion
from fedsp.core.files import spreadsheet
from fedsp.core.settings import parse_yaml
from fedsp.job.parse import JobSource, job_settings
from fedsp.job.roster import slug
from fedsp.job.start import parse_start
from fedsp.launch.runs import Watch
from fedsp.launch.sources import Input
from fedsp.problems.findings import Section
from fedsp.report.curves import plot
from fedsp.report.outputs import require_writable, stale_attachments
from fedsp.storage.files import locked, write_together
from fedsp.sweep.findings import findings, rankings
from fedsp.sweep.inputs import Inputs, parse_cut
from fedsp.sweep.runner import Runner
from fedsp.sweep.trial import (
    COSTS,
    Group,
    Row,
    TimeModel,
    Trial,
    as_solution,
    best_groups,
    run_table,
    summary_table,
)
from fedsp.sweep.tuning import Axis, Score, Settings, tuned

log = logging.getLogger("fedsp")


# The settings to try for each method.


MOST_RUNS = 100_000
_NEARBY = 1e-3  # how far past an edge a value is tried, to see whether the key's range ends there


class Grid(NamedTuple):
    """The settings to try for one method."""

    label: str
    name: str  # of the method
    points: list[Settings]  # validated, with the types of their keys
    axes: dict[str, Axis | None]  # the keys that were given a list, or a range for the tuner


def split_overrides(overrides: Sequence[str]) -> tuple[list[str], Settings]:
    """The job's overrides, and the keys that `--set method.KEY` gives to all methods."""
    rest = []
    shared = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        section, _, name = key.strip().partition(".")
        if equals and section == "method" and name not in ("", "name"):
            shared[name] = parse_yaml(text, f"--set {key}", lines=False).plain()
        else:
            rest.append(override)
    return rest, shared


def grids_for(inputs: Inputs, methods: Any, shared: Settings) -> list[Grid]:
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: {} for name in methods}
    if not methods or not isinstance(methods, Mapping):
        raise InputError('methods: give names with their settings, such as {"gda": {"step": 0.1}}')
    grids = [_grid(inputs, str(label), given or {}, shared) for label, given in methods.items()]
    for key in shared:
        lacking = [grid.label for grid in grids if key not in grid.points[0]]
        if len(lacking) == len(grids):
            raise InputError(f"--set method.{key}: none of {listed(lacking)} has such a key")
        if lacking:
            log.warning(f"--set method.{key} does not apply to {listed(lacking)}")
    return grids


def is_valid(inputs: Inputs, name: str, settings: Settings) -> bool:
    try:
        inputs.loaded(name, settings)
    except InputError:
        return False
    return True


def edges(inputs: Inputs, grid: Grid, best: Settings) -> list[str]:
    """The keys whose best value is the least or largest tried, though they could go further."""
    found = []
    for key in grid.axes:
        tried = {point[key] for point in grid.points if is_number(point.get(key))}
        value = best.get(key)
        if len(tried) > 1 and value and value in (min(tried), max(tried)):
            outward = 1 if value == max(tried) else -1
            beyond = value + outward * (1 if isinstance(value, int) else _NEARBY * abs(value))
            if is_valid(inputs, grid.name, best | {key: beyond}):
                found.append(key)
    return found


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _grid(inputs: Inputs, label: str, given: Any, shared: Settings) -> Grid:
    parts = given if isinstance(given, list | tuple) else [given]
    names = {part.get("name", label) if isinstance(part, Mapping) else None for part in parts}
    if len(names) != 1 or not isinstance(name := names.pop(), str):
        raise InputError(f"methods: {quoted(label)} needs one method's keys and their values")
    points = []
    axes = dict[str, Axis | None]()
    for part in parts:
        choices = {key: _choices(value) for key, value in part.items() if key != "name"}
        if not 0 < math.prod(map(len, choices.values())) <= MOST_RUNS:
            raise InputError(f"{label}: a grid needs from 1 to {MOST_RUNS:,} points")
        points += [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]
        axes |= {key: None for key in choices if _is_list(part[key]) or len(parts) > 1}
        axes |= {key: value for key, value in part.items() if isinstance(value, Axis)}
    base = _own_settings(inputs, name)
    with contextlib.suppress(InputError):  # it may need one of them
        known = inputs.loaded(name, base | points[0]).terms.method.__struct_encode_fields__
        shared = {key: value for key, value in shared.items() if key in known}
    typed = {}
    for point in (base | shared | point for point in points):
        values = msgspec.to_builtins(inputs.loaded(name, point).terms.method)
        settings = msgspec.json.encode({key: values[key] for key in point})
        typed[settings] = msgspec.json.decode(settings)
    return Grid(label, name, list(typed.values()), axes)


def _own_settings(inputs: Inputs, name: str) -> Settings:
    """The job's own method keeps its settings."""
    job = inputs.job
    if isinstance(job, Mapping):
        job = {key: value for key, value in job.items() if key == "method"}
    keys = job_settings(job, inputs.overrides).plain()
    own = keys.get("method") if isinstance(keys, dict) else None
    if not isinstance(own, dict) or own.get("name", "auto") != name:
        return {}
    return {key: value for key, value in own.items() if key != "name"}


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _choices(value: Any) -> Sequence[Any]:
    if isinstance(value, Axis):
        return [value.start]
    return value if _is_list(value) else [value]


# A whole comparison: its grids, its tuning on other seeds, its runs and its files.


class Sweep:
    """Making one checks every setting, so that no mistake shows only after hours of runs."""

    def __init__(
        self,
        job: JobSource,
        data: Sequence[Input],
        oracle: Any,
        methods: Any,
        *,
        overrides: Sequence[str] = (),
        seeds: int | Sequence[int] = 1,
        tune: int = 0,
        by: str = "rounds",
        cut: str | None = None,
        solution: Any = None,
        times: TimeModel = TimeModel(),  # noqa: B008
    ) -> None:
        if by not in COSTS:
            raise InputError(f"by: {quoted(str(by))} is no cost; {suggestion(str(by), COSTS)}")
        if not (times.bandwidth > 0 and all(0 <= each < math.inf for each in times)):
            raise InputError("bandwidth must be above 0, and latency and call_seconds at least 0")
        with as_solution():
            known = parse_start(solution, "solution", "")
            known = known and known.loaded()
        rest, shared = split_overrides(overrides)
        self.inputs = Inputs(job, rest, data, oracle, parse_cut(cut) if cut else None, known)
        self.grids = grids_for(self.inputs, methods, shared)
        self.by = by
        self._times = times
        self.job = self.inputs.loaded(self.grids[0].name, self.grids[0].points[0])
        self.seeds = _seeds(seeds, self.job.terms.seed, "seeds")
        self.tuning_seeds = _seeds(tune, max(self.seeds) + 1, "tune") if tune else ()
        points = sum(len(grid.points) for grid in self.grids)
        if points * max(len(self.seeds), len(self.tuning_seeds)) > MOST_RUNS:
            raise InputError(f"a sweep is limited to {MOST_RUNS:,} runs; use fewer seeds or points")
        if tune and not any(grid.axes for grid in self.grids):
            raise InputError("tune needs a grid, which says what keys to tune and where to begin")
        self.inputs.sources(self.job)

    def run(
        self, executor: Executor | None, out: Path | None, watch: Watch | None = None
    ) -> list[Row]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(_each_warning_once())
            if out is not None:
                stack.enter_context(locked(out, "--out"))
                require_writable(out, "--out")
            runner = Runner(self.inputs, executor, out, watch)
            trials = []
            for grid in self.grids:
                is_tuned = self.tuning_seeds and grid.axes
                points = [self._tuned(runner, grid)] if is_tuned else grid.points
                own = _trials(grid, points, self.seeds)
                if out is not None and executor is None and len(own) == 1:
                    own = [own[0]._replace(folder=out / slug(grid.label))]
                trials += own
            rows = self._timed(runner.rows(trials))
            if all(row["status"] == "failed" for row in rows):
                raise FedspError(rows[0]["message"])
            self._warn(rows)
            if out is not None:
                self._write(rows, out)
        return rows

    def _timed(self, rows: list[Row]) -> list[Row]:
        return [self._times.applied(row, self.job.terms.sites) for row in rows]

    def _tuned(self, runner: Runner, grid: Grid) -> Settings:
        """The grid's best point on the tuning seeds, and from there its best neighbours."""

        def rows(points: list[Settings], most: int | None = None) -> list[Row]:
            trials = [t._replace(max_rounds=most) for t in _trials(grid, points, self.tuning_seeds)]
            return self._timed(runner.rows(trials, "tuning"))

        def scoring(settings: Settings, enough: float) -> Score:
            if not is_valid(self.inputs, grid.name, settings):
                return math.inf, math.inf
            most = math.ceil(enough) if self.by == "rounds" and enough < math.inf else None
            return Group(grid.label, settings, rows([settings], most)).score(self.by)

        best = grid.points[0]
        if len(grid.points) > 1:
            best = best_groups(rows(grid.points), self.by)[grid.label].settings
        axes = {k: axis or Axis(best[k]) for k, axis in grid.axes.items() if is_number(best.get(k))}
        fixed = {key: value for key, value in best.items() if key not in axes}
        return tuned(scoring, fixed, axes) if axes else best

    def _warn(self, rows: list[Row]) -> None:
        best = best_groups(rows, self.by)
        for grid in self.grids:
            settings = best[grid.label].settings
            if keys := not self.tuning_seeds and edges(self.inputs, grid, settings):
                values = listed([f"{key} {settings[key]:g}" for key in keys])
                log.warning(
                    f"the best run of {grid.label} is on the edge of its grid, at {values}; widen"
                    " the grid, or tune it"
                )
        for row in rows:
            if row["status"] == "failed":
                log.warning(f"a run of {row['method']} failed: {row['message']}")

    def _write(self, rows: list[Row], out: Path) -> None:
        from fedsp.report.page import Heading, page_files
        from fedsp.report.run_page import settings_facts

        best = best_groups(rows, self.by)
        curves = {label: [row["curve"] for row in group.rows] for label, group in best.items()}
        measures = {"residual": self.job.terms.measure}
        if self.inputs.solution is not None:
            measures["distance"] = "distance to the solution"
        found = findings(rows, self.job, self.by, self.tuning_seeds, measures)
        settings = [
            settings_facts("Problem", self.job.terms.describe()["problem"]),
            settings_facts("Modelled seconds", self._times._asdict()),
        ]
        if cut := self.inputs.cut:
            settings.append(settings_facts("Cut", {k: v for k, v in cut._asdict().items() if v}))
        found = replace(found, sections=[*found.sections, Section("Settings", settings)])
        files = {
            **page_files(found, Heading("good" if rankings(rows) else "doubtful")),
            "compare.csv": spreadsheet(run_table(rows)).encode(),
            "summary.csv": spreadsheet(summary_table(rows, self.by)).encode(),
            "compare.png": plot(curves, measures),
        }
        write_together(out, files, stale_attachments(out, files))


def _trials(grid: Grid, points: list[Settings], seeds: Sequence[int]) -> list[Trial]:
    return [Trial(grid.label, grid.name, point, seed) for point in points for seed in seeds]


def _seeds(given: Any, first: int, name: str) -> Sequence[int]:
    """The seeds: so many from `first`, or those of a list."""
    with contextlib.suppress(TypeError, AttributeError):
        seeds = range(first, first + given) if isinstance(given, int) else given
        if 0 < len(seeds) <= MOST_RUNS and all(0 <= seed.__index__() < 2**63 for seed in seeds):
            return list(dict.fromkeys(map(int, seeds)))
    raise InputError(f"{name}: give a count from 1 to {MOST_RUNS:,}, or a list of whole numbers")


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every run would repeat what it finds in the data."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_repeat = record.levelno == logging.WARNING and record.getMessage() in seen
        seen.add(record.getMessage() if record.levelno == logging.WARNING else "")
        return not is_repeat

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
