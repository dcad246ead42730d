"""What follows the rounds: the problem's own stages, carried by the same driver.

They belong to the last iteration, so after a crash they are replayed with it.
"""

import copy
import json

from msgspec.structs import replace

from fedsp.job.spec import Stop
from fedsp.methods.base import Solve
from fedsp.methods.pump import intercept
from fedsp.methods.search.auto import Auto
from fedsp.problems.base import StageInput, StageOutput
from fedsp.result import ANSWERED
from fedsp.server.driver import Driver
from fedsp.server.history import History
from fedsp.server.progress import TRAFFIC, Progress, Snapshot
from fedsp.vectors import Vector


def run_stages(driver: Driver, status: str) -> tuple[str, tuple[Vector, ...]]:
    """Return the fields of the result that they found, as JSON, and the vectors for the sites."""
    job, progress, context = driver.job, driver.progress, driver.context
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
    job, context, main = driver.job, copy.copy(driver.context), driver.progress
    stop = replace(job.stop, tolerance=job.stop.tolerance or Stop().tolerance)
    terms = replace(job.terms, method_name="auto", method=Auto(curvature=has_curvature and "auto"))
    context.space, context.form, context.shape = event.space, event.form, "data"
    context.tolerance, context.cut_short = stop.tolerance, False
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
