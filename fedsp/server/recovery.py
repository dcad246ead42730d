"""Recovery is one mechanism: go back to the newest position that every party holds, and replay.

The server and the sites hold their last two positions in memory, so a broken link costs at most two
iterations. They also store positions from time to time, which is what a crash goes back to.
"""

import contextlib
import json
import logging
import math
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, listed
from fedsp.core.records import State, stored
from fedsp.core.space import Space
from fedsp.core.vectors import Vector
from fedsp.job.parse import parse_terms
from fedsp.job.spec import Job, Stop
from fedsp.job.start import Start
from fedsp.problems.base import Problem
from fedsp.server.exchange import Exchange
from fedsp.server.history import History, Progress, Snapshot
from fedsp.server.links import LinkLostError
from fedsp.storage.container import DiskStore
from fedsp.tables.schema import Schema

log = logging.getLogger("fedsp")


class LocalSite(Protocol):
    """A site inside the server's process. The server's checkpoints hold its state."""

    def evaluate(self, z: Vector) -> Vector: ...
    def state_at(self, position: int) -> Any: ...
    def restore(self, position: int, state: Any) -> None: ...


@stored
class Outcome(State, frozen=True):
    """How a run ended."""

    status: str
    cause: str
    tolerance: float
    max_rounds: int
    final: Snapshot  # which may lie inside an iteration
    found: str = "{}"  # JSON: the fields of the result that the problem gave
    for_sites: tuple[Vector, ...] = ()
    patience: int | None = None  # if that is what ended it
    finished: float | None = None  # when, for a job that was submitted

    def stands(self, stop: Stop) -> bool:
        """Whether a run with these limits would do no more."""
        if self.status == "converged":
            progress = self.final.progress
            is_near = self.tolerance <= stop.tolerance or (progress.error or 0) <= stop.tolerance
            return progress.residual <= stop.tolerance > 0 and is_near
        if self.status == "feasible":
            return self.tolerance <= stop.tolerance
        if self.status == "trained" and self.patience:
            return (stop.patience or math.inf) <= self.patience
        if self.status == "trained":
            return stop.max_rounds <= self.max_rounds
        if self.status == "max_rounds":
            return stop.max_rounds <= self.max_rounds and stop.tolerance == self.tolerance
        return True


@stored
class Identity(State, frozen=True):
    """What a run is: its terms, its sites' data and its schema. A resumed run must match it."""

    run: str
    terms: str
    fingerprints: tuple[str, ...]
    schema: Schema
    origin: Progress  # at position 0
    start: str = ""  # a digest
    present: tuple[int, ...] = ()  # as in the terms
    point: Vector | None = None  # where this roster began, if it took over from another
    query_allowance: float = math.inf  # the least that any site had left at the start
    is_from_earlier_release: bool = False  # which may have read the same files otherwise
    weights: tuple[float, ...] = ()  # the sites' own, where small cells changed them


@stored
class Checkpoint(State, frozen=True):
    """What the server stores at one position."""

    identity: Identity
    snapshot: Snapshot
    local_sites: tuple[tuple[int, Any], ...] = ()
    durable: tuple[int, ...] = ()  # the sites that have stored a state on disk
    outcome: Outcome | None = None


class Checkpointer:
    """Stores the server's positions, and chooses the one to go back to."""

    def __init__(self, job: Job, out: Path | None, history: History, run: str = "") -> None:
        self.job = job
        self.history = history
        self.store = None if out is None else DiskStore(out / "checkpoints")
        self.local_sites: Mapping[int, LocalSite] = {}
        self.identity: Identity | None = None
        self.outcome: Outcome | None = None
        self.was_masked: bool | None = None  # the stored run, where the job leaves that open
        self._final_states: tuple[tuple[int, Any], ...] = ()  # of the local sites, with that
        self.stored = Progress()  # the newest, for another roster or reading to go on from
        self._recent: list[Snapshot] = []
        self._common: list[int] = []  # positions that every party has stored
        self._durable: tuple[int, ...] = ()
        self._stateful = job.terms.method.has_site_state
        self._saved_at = time.monotonic()
        self._open_newest(may_start_over=bool(run))
        self.run = self.identity.run if self.identity else run or secrets.token_hex(8)

    def _open_newest(self, may_start_over: bool) -> None:
        """A submitted job may start over, as its folder can hold no other run."""
        if self.store is None or not (positions := self.store.positions()):
            return
        folder = self.store.folder.parent
        newest = next(filter(None, map(self.store.load, reversed(positions))), None)
        if newest is None and may_start_over:
            self.store.keep(set())
            return
        if newest is None:
            raise InputError(f"every checkpoint in {folder} is damaged; start again with --fresh")
        stored = parse_terms(json.loads(newest.identity.terms), str(folder))
        stored = replace(stored, min_sites=self.job.terms.min_sites)
        if not self.job.states_masks:  # their default depends on the command and on the release
            self.was_masked = stored.secure_aggregation
            if stored.privacy is not None:  # the sites' ledgers know the run by its terms
                self.job = self.job.with_masks(self.was_masked)
            stored = replace(stored, secure_aggregation=self.job.terms.secure_aggregation)
        if newest.identity.is_from_earlier_release:
            self.job = _with_stored_defaults(self.job, stored.problem)
        difference = self.job.terms.difference(stored)
        start = self.job.start
        if newest.identity.start != (start.digest() if start else ""):
            difference = difference or "the start differs"
        if difference:
            raise InputError(
                f"cannot resume the run in {folder}, because the job has changed: {difference};"
                " undo that, or start again with --fresh"
            )
        self.identity = newest.identity
        self._durable = newest.durable
        if newest.outcome and newest.outcome.stands(self.job.stop):
            self.outcome = newest.outcome
            self._final_states = newest.local_sites
        self.stored = (newest.outcome.final if newest.outcome else newest.snapshot).progress

    def restore_finished(self) -> None:
        """Give the local sites the states with which a finished run ended."""
        for site, state in self._final_states:
            if site in self.local_sites:
                self.local_sites[site].restore(self.stored.rounds, state)

    def begin_again(self, identity: Identity) -> None:
        """Start a new run from a stored point, with another roster or reading, for which no earlier
        state holds.
        """
        self.identity = identity
        self.outcome = None
        self.stored = identity.origin
        self._recent = []
        self._common = []
        self._durable = ()
        self.was_masked = None
        if self.store is not None:
            self._write(Snapshot(progress=identity.origin))
            self.store.keep({identity.origin.rounds})

    def choose(self, exchange: Exchange) -> Snapshot:
        """Find the newest position that all parties hold, and forget those after it."""
        assert self.identity is not None
        stored = self.store.positions() if self.store else []
        held, everywhere = self._survey(exchange, stored)
        in_memory = {snapshot.progress.rounds: snapshot for snapshot in self._recent}
        chosen = Snapshot(progress=self.identity.origin)
        for position in sorted({*in_memory, *stored} - {0}, reverse=True):
            lacking = {site for site, positions in held.items() if position not in positions}
            if position in in_memory and not lacking:
                chosen = in_memory[position]
                break
            if self.store and position in stored and lacking <= self.local_sites.keys():
                loaded: Checkpoint | None = self.store.load(position)
                if loaded is not None and lacking <= dict(loaded.local_sites).keys():
                    for site, state in loaded.local_sites:
                        if site in lacking:
                            self.local_sites[site].restore(position, state)
                    chosen = loaded.snapshot
                    break
        position = exchange.position = chosen.progress.rounds
        if stored and not self._recent and (chosen.state is not None or not position):
            log.info(f"resuming from the checkpoint at round {position}")
        self._common = [p for p in everywhere if p <= position][-2:]
        first = not self._recent
        self._recent = [chosen]
        if self.store and (first or position < max(stored, default=0)):
            self._write(chosen)  # it clears any outcome, before the history is cut back
            self.store.keep({*self._common, position})
        return chosen

    def _survey(
        self, exchange: Exchange, stored: list[int]
    ) -> tuple[dict[int, set[int]], list[int]]:
        if not self._stateful:
            return {}, stored
        slots = exchange.hub.slots
        answers = exchange.ask_each("holdings", {slot: {"survey": {}} for slot in slots})
        for site in self._durable:
            link = slots[site].link
            if link is not None and not (any(answers[site].positions) or answers[site].may_replay):
                exchange.hub.refuse(
                    link,
                    f"{slots[site].name} has lost the state that it stored for this run."
                    " Start it with"
                    " its earlier --state folder; or add --replay,"
                    " and all sites repeat the run from"
                    " round 0, to the same answer",
                )
                raise LinkLostError(f"{slots[site].name} has lost its state")
        kept = [set(a.stored) for site, a in enumerate(answers) if site not in self.local_sites]
        everywhere = [p for p in stored if not p or all(p in positions for positions in kept)]
        return {site: set(answer.positions) for site, answer in enumerate(answers)}, everywhere

    def reach(self, snapshot: Snapshot, exchange: Exchange) -> None:
        exchange.position = snapshot.progress.rounds
        self.stored = snapshot.progress
        self._recent = [*self._recent[-1:], snapshot] if self._stateful else [snapshot]
        if time.monotonic() - self._saved_at >= self.job.checkpoint.every_seconds:
            self.commit(exchange)

    def commit(self, exchange: Exchange, outcome: Outcome | None = None) -> None:
        """Store the newest position everywhere: at the sites first, and then here."""
        if self.store is None:
            return
        snapshot = self._recent[-1]
        position = snapshot.progress.rounds
        diverged = outcome is not None and outcome.status == "diverged"  # and so never goes on
        if self._stateful and snapshot.state is not None and not diverged:
            body = {"checkpoint": {"position": position, "keep": self.store.positions()}}
            answers = exchange.ask_each("ready", dict.fromkeys(exchange.hub.slots, body))
            self._durable = tuple(site for site, ready in enumerate(answers) if ready.durable)
        self._write(snapshot, outcome)
        self._common = sorted({*self._common, position})[-2:]
        self.store.keep(self._common)
        self._saved_at = time.monotonic()

    def rescue(self) -> None:
        """Store what is in memory without asking the sites, which do the same as they stop."""
        if self.store is not None and self._recent:
            for snapshot in self._recent:
                self._write(snapshot)
            self.store.keep({*self._common, *(s.progress.rounds for s in self._recent)})

    def _write(self, snapshot: Snapshot, outcome: Outcome | None = None) -> None:
        assert self.store is not None and self.identity is not None
        position = snapshot.progress.rounds
        has_begun = position and snapshot.state is not None
        local_sites = self.local_sites.items() if self._stateful and has_begun else ()
        checkpoint = Checkpoint(
            identity=self.identity,
            snapshot=snapshot,
            local_sites=tuple(
                (site, local_site.state_at(position)) for site, local_site in local_sites
            ),
            durable=self._durable,
            outcome=outcome,
        )
        self.history.sync()
        self.store.save(position, checkpoint)


def _with_stored_defaults(job: Job, stored: Problem) -> Job:
    """The job with a stored run's defaults.

    A key that the job leaves out keeps the value that the run's own release gave it.
    """
    problem = job.terms.problem
    if type(problem) is not type(stored):
        return job
    open_keys = [key for key in problem.open_keys if getattr(problem, key) is None]
    problem = replace(problem, **{key: getattr(stored, key) for key in open_keys})
    return replace(job, terms=replace(job.terms, problem=problem))


# Going on with another roster, or a corrected reading: a new run, from the last answer.


_CARRIED = (
    "check_rounds",
    "messages",
    "bytes_up",
    "bytes_down",
    "oracle_calls",
    "seconds",
    "evaluation_bytes",
)


def carried_on(job: Job, new: Identity, old: Identity, last: Progress) -> Identity:
    """The new roster's identity, with the counts so far and a point to start from."""
    counts = {name: getattr(last, name) for name in _CARRIED}
    # A reference above 0 also spares the round at z = 0, which the old roster has answered.
    origin = Progress(
        rounds=min(last.rounds, job.stop.max_rounds - 1), reference=last.initial or 1e-300, **counts
    )
    if job.terms.trains(new.schema) and old.present:
        places = new.present or range(len(job.roster))
        if back := [n for n, k in zip(job.roster, places, strict=True) if k not in old.present]:
            origin.warning = (
                f"{listed(back)} came back only after round {origin.rounds:,}, so the answer may"
                " still serve others better; if so, raise stop.max_rounds"
            )
    space = job.space(new.schema)
    z = space.start()
    if last.point is not None:
        before = Space(job.terms.problem.blocks(old.schema, len(old.fingerprints)))
        earlier = Start("the last answer", before.named(last.point), is_earlier_answer=True)
        with contextlib.suppress(InputError):  # the model has gained or lost a category
            z = space.project(earlier.point(space, job.block_names(space)))
    elif job.terms.problem.has_modules:
        return replace(new, origin=origin)
    return replace(
        new, origin=origin, point=_moved(space, z) if job.terms.secure_aggregation else z
    )


def _moved(space: Space, z: Vector) -> Vector:
    """Two rosters' sums at one point would differ by just the lost site's answer.

    The draw is not from the job's seed, so that a third roster, or a rerun, does not repeat it.
    """
    sizes = np.where(z == 0, 1e-3, np.abs(z))
    return z + 0.01 * (space.project(z + sizes * np.random.default_rng().normal(size=z.size)) - z)
