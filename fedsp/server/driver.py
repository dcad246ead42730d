"""The one loop that runs every method: its rounds, its checks and its end."""

import copy
import json
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from fedsp.auto.search import Auto
from fedsp.core.errors import DivergenceError, OracleError, UndefinedError
from fedsp.core.evaluate import evaluate
from fedsp.core.method import (
    Assessed,
    Certified,
    Context,
    Estimated,
    Event,
    Exchanges,
    Measured,
    Poll,
    Remark,
    Request,
    Scored,
    Solve,
    Trained,
    intercept,
    pump,
)
from fedsp.core.result import ANSWERED
from fedsp.core.vectors import Vector
from fedsp.job.spec import Job, Stop
from fedsp.problems.base import StageInput, StageOutput
from fedsp.server.exchange import Exchange
from fedsp.server.history import TRAFFIC, History, Progress, RoundTimes, Snapshot
from fedsp.server.scoring import Scorer, TrainingMonitor
from fedsp.server.timing import RoundClock
from fedsp.solvers.diagnosis import cold_residual
from fedsp.tables.schema import Schema


class _EndError(Exception):
    def __init__(self, status: str, cause: str = "") -> None:
        self.status = status
        self.cause = cause


class Driver:
    """The loop that runs a method, checks it, and decides when it ends."""

    def __init__(
        self,
        job: Job,
        schema: Schema,
        context: Context,
        exchange: Exchange,
        history: History,
        start: Snapshot,
    ) -> None:
        self.job = job
        self.terms = job.terms
        self.stop = job.stop
        self.method = job.terms.method
        self.trains = job.terms.trains(schema)
        self.schema = schema
        self.context = context
        self.exchange = exchange
        self.history = history
        self.progress = copy.copy(start.progress)
        self.state = start.state
        self.scorer = Scorer(job.terms, schema, context, self.progress, history)
        self.monitor = TrainingMonitor(job, context, self.progress, history)
        context.queries_spent = self.progress.queries
        self._clock = RoundClock()
        self._began = time.monotonic() - self.progress.seconds

    def run(self, reached: Callable[[Snapshot], None]) -> tuple[str, str]:
        """Iterate from the snapshot. Return the status, and its cause if that needs saying."""
        exchange = self.exchange
        progress = self.progress
        exchange.progress = progress
        exchange.form = self.context.form
        self.history.rewind(progress.rounds, self.monitor.columns)
        try:
            try:
                self._iterate(reached)
            except _EndError as end:
                if end.status == "max_rounds" and self.trains:
                    end.cause = self.method.fault_of_training(self.state)
                    end.status = "stationary" if end.cause else "trained"
                    self._record()
                    self._review(is_last=True)
                elif end.status == "max_rounds":
                    self._measure_last()
                raise
        except _EndError as end:
            ending = end.status, end.cause
        except DivergenceError as error:
            ending = "diverged", str(error)
        except OracleError as error:
            if progress.point is None and self.context.form.is_custom:
                where = (
                    "0, or the nearest feasible point"
                    if self.context.space.origin is None
                    else "`start`"
                )
                raise type(error)(
                    f"{error} at the start, which is {where}; if it is not defined there, give the"
                    " job a `start` where it is"
                ) from error.__cause__
            if not isinstance(error, UndefinedError):
                raise
            if self.scorer.latest < 1e3:
                if not self.context.form.is_custom:
                    raise
                raise UndefinedError(
                    f"{error}; if it is defined only on part of the space, make that the `set`"
                ) from error.__cause__
            ending = (
                "diverged",
                f"the residual grew {self.scorer.latest:.0e}-fold, and then {error}",
            )
        self.scorer.judge_signs()
        self.monitor.conclude(self.schema.cautions)
        self._record()
        if ending[0] in ("converged", "feasible"):
            self.history.count_last_check(progress)
        return ending

    def _iterate(self, reached: Callable[[Snapshot], None]) -> Any:
        method = self.method
        context = self.context
        progress = self.progress
        position = progress.rounds
        self._stop_if_solved()
        if self.state is None:
            self.drive(self.terms.problem.opening(context), "check_rounds")
        is_warm = context.space.origin is not None
        if self.state is None and self.trains:  # its start takes no step
            self.state = self.drive(method.start(context), "check_rounds")
        elif self.state is None and is_warm and method.evaluates and not progress.reference:
            measuring = cold_residual(context, method.estimates_error)
            progress.reference = self.drive(measuring, "check_rounds")
        while not context.cut_short:
            if self.monitor.is_out_of_patience:
                raise _EndError("trained")
            context.rounds_left = self.stop.max_rounds - progress.rounds
            fresh = self.state is None
            self.state = self.drive(
                method.start(context) if fresh else method.advance(context, self.state)
            )
            if context.cut_short:
                break
            if self.trains:
                self._review(is_last=False)
            elif self.stop.tolerance:
                self._check(is_due=progress.rounds >= progress.next_check, fresh=fresh)
            if progress.rounds > position:
                self._record()
                position = progress.rounds
                reached(Snapshot(progress=copy.copy(progress), state=self.state))
        raise _EndError("max_rounds")

    def _review(self, is_last: bool) -> None:
        with self.progress.evaluating():
            reviewing = self.method.review(self.context, self.state, is_last)
            pump(reviewing, partial(self._answer, "evaluation_rounds", self.method.rounding_bits))

    def _check(self, is_due: bool, fresh: bool) -> None:
        """Checks are spaced out, so that they stay a small share of the exchanges."""
        method = self.method
        progress = self.progress
        before = self.progress.check_rounds
        is_unmeasured = not method.measures_itself or progress.estimate <= self.stop.tolerance
        if is_due and is_unmeasured and not fresh and self.scorer.candidate is None:
            self._measure()
        if is_due or method.knows_error(self.state):
            self._confirm()
        self.scorer.candidate = None
        if spent := progress.check_rounds - before:
            progress.next_check = progress.rounds + max(3, progress.rounds // 10, spent)

    def _measure(self) -> None:
        own = self.method.check(self.context, self.state)
        self.drive(own or evaluate(self.context, self.state.point), "check_rounds")

    def _confirm(self) -> None:
        if (found := self.scorer.candidate) is None:
            return
        judged = replace(found, residual=self.scorer.relative(found.residual))
        confirming = self.method.confirm(self.context, self.state, judged)
        self.state, verdict = self.drive(confirming, "check_rounds")
        if verdict.error is not None:
            self.scorer.accept(found, None if verdict.is_unstable else verdict.error)
        if verdict.is_unstable:
            raise _EndError("stationary", verdict.unstable_block)
        if verdict.runaway is not None:
            raise _EndError(
                "unbounded",
                self.terms.problem.reporter.runaway(self.schema, self.terms.data, verdict.runaway),
            )
        if verdict.suffices(self.stop.tolerance):
            if self.progress.residual > self.stop.tolerance:  # rounding, in the job's units
                self.progress.residual = found.scaled
            raise _EndError("converged")
        if not self.progress.initial:  # the start only looked like a solution, in the job's units
            self.progress.initial = None
            self.progress.residual = math.inf

    def _measure_last(self) -> None:
        """The point returned must be one that was measured."""
        progress = self.progress
        itself = self.method.measures_itself
        may_be_better = self.method.measures_late or progress.estimate < progress.residual
        if self.state is not None and (not itself or may_be_better):
            if not itself and progress.initial:
                progress.residual = math.inf
            self._measure()
            if self.stop.tolerance:
                self._confirm()
        if (
            progress.references is not None
            and progress.point is not None
            and progress.error is None
        ):
            progress.residual = math.inf  # it may have come from rounded values
            self.drive(evaluate(self.context, progress.point), "check_rounds")

    def drive(self, events: Exchanges[Any], counter: str = "rounds") -> Any:
        """Carry out the exchanges, and count them under this name. Checks are never rounded."""
        bits = self.method.rounding_bits if counter == "rounds" else None
        return pump(events, partial(self._answer, counter, bits))

    def _answer(self, counter: str, bits: int | None, event: Event) -> Any:
        scorer = self.scorer
        if isinstance(event, Request | Poll):
            return self._ask(event, counter, bits)
        if isinstance(event, Measured) and bits and self._is_doubtful(event):
            self.drive(evaluate(self.context, event.point), "check_rounds")
        elif isinstance(event, Measured):
            scorer.measured(event)
            self._stop_if_solved()
        elif isinstance(event, Certified):
            scorer.certified(event)
            self._stop_if_solved()
        elif isinstance(event, Assessed):
            scorer.assessed(event)
            if event.gap is not None and event.residual <= self.stop.tolerance > 0:
                raise _EndError("converged")
            if event.is_last:
                raise _EndError("feasible")
        elif isinstance(event, Estimated):
            scorer.estimated(event.residual)
        elif isinstance(event, Trained):
            self.monitor.trained(event)
        elif isinstance(event, Scored):
            self.monitor.scored(event)
        elif isinstance(event, Remark):
            scorer.remark(event)
        return None

    def _is_doubtful(self, event: Measured) -> bool:
        """Rounded values cannot show that the run has converged."""
        if not (self.exchange.has_rounded and self.progress.initial):
            return False
        return self.scorer.relative(event.residual) <= self.stop.tolerance

    def _ask(self, event: Request | Poll, counter: str, bits: int | None) -> Any:
        progress = self.progress
        cost = event.rounds if isinstance(event, Poll) else 1
        if counter == "rounds" and isinstance(event, Request) and event.is_check:
            counter = "check_rounds"
        if counter == "rounds":
            if progress.rounds + cost > self.stop.max_rounds:
                raise _EndError("max_rounds")
            self._record()
        self._clock.ask()
        answer = self.exchange.carry(event, bits)
        self._clock.answered()
        if self.trains and counter == "rounds":
            times = progress.times or RoundTimes()
            progress.times = self._clock.with_last_round(times, self.exchange.site_seconds)
        self.context.queries_spent = progress.queries
        setattr(progress, counter, getattr(progress, counter) + cost)
        return answer

    def _record(self) -> None:
        self.progress.seconds = time.monotonic() - self._began
        self.history.catch_up(self.progress)

    def _stop_if_solved(self) -> None:
        """The rule of a method that does not estimate its error."""
        tolerance = self.stop.tolerance
        if tolerance and self.progress.residual <= tolerance and not self.method.estimates_error:
            self.scorer.doubt()
            raise _EndError("converged")


# What follows the rounds: the problem's own stages, carried by the same driver.
#
# They belong to the last iteration, so after a crash they are replayed with it.


def run_stages(driver: Driver, status: str) -> tuple[str, tuple[Vector, ...]]:
    """Return the fields of the result that they found, as JSON, and the vectors for the sites."""
    job = driver.job
    progress = driver.progress
    context = driver.context
    if progress.point is None:
        return "{}", ()
    run = StageInput(
        context=context,
        schema=driver.schema,
        options=job.terms.data,
        roster=job.roster,
        status=status,
        point=progress.point,
        losses=progress.losses,
        has_curvature=job.terms.has_curvature,
    )
    found = [job.terms.problem.reporter.outcome(run)]
    stages = (
        job.terms.problem.reporter.stages(run) if status in ANSWERED and not context.privacy else []
    )
    with progress.evaluating():
        for stage in stages:
            solving = intercept(
                stage, Solve, lambda event: _solved(driver, event, run.has_curvature)
            )
            found.append(driver.drive(solving, "evaluation_rounds"))
    found.append(StageOutput({"evaluation_bytes": progress.evaluation_bytes}))
    fields = {name: value for each in found for name, value in each.fields.items()}
    return json.dumps(fields), tuple(vector for each in found for vector in each.for_sites)


def _solved(driver: Driver, event: Solve, has_curvature: bool) -> tuple[Vector, bool]:
    """A second problem on the same sites, by `auto`, with the job's own limits."""
    job = driver.job
    context = copy.copy(driver.context)
    main = driver.progress
    stop = replace(job.stop, tolerance=job.stop.tolerance or Stop().tolerance)
    terms = replace(job.terms, method_name="auto", method=Auto(curvature=has_curvature and "auto"))
    context.space = event.space
    context.form = event.form
    context.shape = "data"
    context.tolerance = stop.tolerance
    context.cut_short = False
    start = Snapshot(progress=Progress(reference=main.initial or 0.0))
    context.query_allowance -= main.queries
    job = replace(job, terms=terms, stop=stop)
    inner = Driver(job, driver.schema, context, driver.exchange, History(None), start)
    try:
        status, _ = inner.run(lambda snapshot: None)
    finally:
        driver.exchange.progress = main
    main.evaluation_rounds += inner.progress.rounds + inner.progress.check_rounds
    for name in (*TRAFFIC, "queries"):
        setattr(main, name, getattr(main, name) + getattr(inner.progress, name))
    point = inner.progress.point
    return event.space.start() if point is None else point, status == "converged"
