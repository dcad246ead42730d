"""The result of a run, and what each site is told of it."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np

from fedsp.core.errors import listed, number, quoted
from fedsp.core.result import ANSWERED, Result, summary
from fedsp.core.space import Space
from fedsp.core.vectors import Vector
from fedsp.job.spec import Job
from fedsp.report.outputs import with_model
from fedsp.server.history import Progress, Snapshot
from fedsp.server.links import SiteSlot
from fedsp.server.recovery import Outcome
from fedsp.server.scoring import in_words
from fedsp.server.timing import mean_round
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import encode, to_fields


def conclude(job: Job, schema: Schema | None, outcome: Outcome) -> Result:
    terms = job.terms
    status = outcome.status
    final = outcome.final
    p = outcome.final.progress
    parameters = {
        key: value
        for key, value in msgspec.to_builtins(terms.method).items()
        if value is not None or key not in terms.method.optional_keys
    }
    if final.state is not None:
        parameters |= terms.method.parameters(final.state)
    solution: dict[str, Vector] = {}
    if schema is not None and p.point is not None:
        space = Space(terms.problem.blocks(schema, terms.sites))
        solution = space.named(p.point)
        if terms.problem.names_blocks_after_sites:
            solution = dict(zip(job.block_names(space), solution.values(), strict=True))
        solution = terms.problem.reporter.shaped(
            schema, terms.problem.reporter.solution(schema, solution, p.q)
        )

    def by_site(values: Any) -> dict[str, Any] | None:
        return None if values is None else dict(zip(job.roster, values.tolist(), strict=True))

    result = Result(
        status="diverged" if status == "unbounded" else status,
        message=_message(job, schema, status, outcome.cause, final),
        method=terms.method_name,
        parameters=msgspec.json.decode(msgspec.json.encode(parameters, enc_hook=float)),
        rounds=p.rounds,
        best_round=p.best_round,
        check_rounds=p.check_rounds,
        evaluation_rounds=p.evaluation_rounds,
        residual=float(p.residual) if math.isfinite(p.residual) else None,
        error_estimate=p.error,
        gap=p.gap,
        consensus=p.consensus,
        objective=p.upper if math.isfinite(p.upper) else None,
        site_losses=None if schema and schema.groups else by_site(p.losses),
        maximised=_maximised(schema),
        player_losses=_player_losses(schema, p),
        frozen={t.name: t.digest for t in schema.frozen} if schema and schema.frozen else None,
        privacy={"epsilon": plan.epsilon, "delta": plan.delta} if (plan := terms.privacy) else None,
        left_out=list(job.left_out),
        positive_class=schema.positive_class if schema else None,
        warnings=list(schema.warnings) if schema else [],
        messages=p.messages,
        bytes_up=p.bytes_up,
        bytes_down=p.bytes_down,
        bytes_peers=p.bytes_peers,
        oracle_calls=p.oracle_calls,
        oracle_calls_by_player=by_site(p.calls_by_site),
        seconds=p.seconds,
        timing=mean_round(terms, p.times),
        nondeterministic=list(p.nondeterministic) or None,
        solution=solution,
    ).changed(**json.loads(outcome.found))
    return with_model(terms, schema, result)


def _maximised(schema: Schema | None) -> list[str] | None:
    """The blocks that raise the loss, if the sites have one loss and have said so."""
    if schema is None or not schema.players or schema.has_own_losses:
        return None
    return list(schema.maximised)


def _player_losses(schema: Schema | None, progress: Progress) -> dict[str, float] | None:
    figures = dict(progress.figures)
    if schema is None or not figures:
        return None
    return {name: figures[f"{name}_loss"] for name in schema.players}


def _message(job: Job, schema: Schema | None, status: str, cause: str, final: Snapshot) -> str:
    p = final.progress
    trains = job.terms.trains(schema)
    reached = f"{job.terms.measure} {p.residual:.2e} after {p.rounds:,} rounds"
    headline = schema and job.terms.problem.reporter.headline(schema)
    if headline and status in ("converged", "feasible"):
        message = headline
    elif status == "converged":
        message = f"converged: {reached}"
    elif status == "feasible":
        message = f"feasible after {p.rounds:,} rounds: the plans are whole and meet the bounds"
        if p.gap is not None:
            message += (
                f", and their cost of {number(p.upper)} is within {number(p.gap, 2)} of the least"
            )
    elif status == "max_rounds":
        remedy = "; raise stop.max_rounds and run again to continue" if job.stop.tolerance else ""
        if p.residual <= job.stop.tolerance and job.terms.method.estimates_error:
            found = "not known to be small" if p.error is None else f"estimated at {p.error:.0e}"
            reached += f", but an error that is {found}"
        message = f"stopped at the limit, with {reached}{remedy}"
    elif status == "trained":
        message = f"trained for {p.rounds:,} rounds"
        if job.terms.privacy is not None:
            message += (
                f", with epsilon {job.terms.privacy.epsilon:g} and delta"
                f" {job.terms.privacy.delta:g}"
            )
        elif p.losses is not None:
            message += (
                f": the last mean loss is {p.mean_loss:.4g}, and the worst site's"
                f" {p.losses.max():.4g}"
            )
        elif p.figures:
            message += f": {in_words(p)}"
        if p.held_out and p.best_round is not None:
            message += (
                f". The answer is the model of round {p.best_round:,}, with the lowest validation"
                f" loss, {p.held_out.best:.4g}"
            )
    elif status == "stationary" and trains:
        message = f"nothing was learnt in {p.rounds:,} rounds: {cause}"
    elif status == "stationary" and cause:
        message = (
            f"the point is stationary without being a solution: block {quoted(cause)} would gain by"
            " a small move; check the signs of F, or give the job another `start`"
        )
    elif status == "stationary":
        message = (
            "the start is stationary without being a solution: F is 0 in variables that never left"
            " it, and they would gain by leaving together, as in a network of zeros; give the job"
            " a `start` that is random"
        )
    elif status == "unbounded":
        message = f"there is no finite answer: {cause}"
    elif status == "diverged":
        remedy = "lower method.step, or use method: auto"
        if trains:
            remedy = "lower method.step, or scale the loss or the data down"
        elif job.terms.method_name == "auto":
            remedy = "check that the problem is monotone and has a solution"
        if job.terms.method.rounding_bits:
            remedy = f"raise method.bits, {remedy}"
        message = f"diverged after {p.rounds:,} rounds: {cause}; {remedy}"
    else:
        return cause
    if (maximised := _maximised(schema)) is not None:
        names = listed(list(map(quoted, maximised))) if maximised else "no block"
        message += f". It maximised over {names}"
    notes = [f"Note: {text}" for text in p.remarks]
    if p.nondeterministic:
        notes.append(
            f"Note: PyTorch has no deterministic kernel for {listed(list(p.nondeterministic))}, so"
            " another run, or a resumed one, may end with other bits"
        )
    if p.warning:
        notes.append(f"Warning: {p.warning}")
    if job.left_out:
        notes.append(f"Warning: the answer lacks the data of {listed(list(job.left_out), 50)}")
        if trains:
            notes[-1] += "; to go on with all sites, raise stop.max_rounds and run again"
    return ". ".join([message, *notes])


def finish_messages(
    job: Job,
    schema: Schema | None,
    result: Result,
    extras: Sequence[Vector],
    is_unchecked: bool = False,
) -> Callable[[SiteSlot, int], Sequence[bytes]]:
    """The frames that tell each site the result.

    A player is told its own block only, and no site another's local blocks or figures.
    """
    told = summary(result) | {"oracle_calls_by_player": None, "site_losses": None}
    told["warnings"] = []
    if result.cohort:
        told["cohort"] = result.cohort | {"sites": {}}
    if result.evaluation:
        told["evaluation"] = {m: scopes | {"sites": {}} for m, scopes in result.evaluation.items()}
    solution = list(result.solution.items()) if schema and result.status in ANSWERED else []
    has_local_blocks = job.terms.problem.has_local_blocks
    traits = job.terms.traits
    messages = list[bytes]()
    is_personal = traits.sites_own_blocks or has_local_blocks

    def message_frames(slot: SiteSlot, message_id: int) -> Sequence[bytes]:
        if messages and not (is_personal or slot.known_tasks):
            return messages
        mine = solution[slot.index : slot.index + 1] if traits.sites_own_blocks else solution
        own = [a[slot.index] if has_local_blocks and a.ndim > 1 else a.ravel() for _, a in mine]
        finish = pb.Finish(
            status=result.status,
            message=result.message,
            summary=json.dumps(told),
            unchecked=is_unchecked,
            blocks=[name for name, _ in mine],
            narrow_sizes=[a.size for a in own if a.dtype == np.float32],
            extras=len(extras) if mine and slot.known_tasks is None else 0,
        )
        arrays: Sequence[Vector] = ()
        if schema is not None and mine:
            finish.schema.CopyFrom(pb.Schema(**to_fields(schema)))
            arrays = () if traits.certifies_cost else schema.arrays
        frame = pb.Frame(id=message_id, finish=finish)
        frames = encode(frame, [*arrays, *own, *extras[: finish.extras]])
        messages[:] = () if slot.known_tasks else frames
        return frames

    return message_frames
