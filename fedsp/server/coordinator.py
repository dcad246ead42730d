"""One run at the server, from the first join to the delivery of its result."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import (
    FedspError,
    InputError,
    OracleError,
    ProtocolError,
    Stopped,
    listed,
    moment,
)
from fedsp.core.method import Context
from fedsp.core.result import Result
from fedsp.core.space import Space
from fedsp.core.vectors import Vector
from fedsp.job.spec import Job
from fedsp.report.outputs import write_outputs
from fedsp.server import assembly, scoring
from fedsp.server.assembly import recheck
from fedsp.server.conclusion import conclude, finish_messages
from fedsp.server.driver import Driver, run_stages
from fedsp.server.exchange import Exchange
from fedsp.server.history import History, Snapshot
from fedsp.server.hub import Hub, Watchdog
from fedsp.server.links import JobOffer, LinkLostError, SitesMissing
from fedsp.server.recovery import Checkpointer, Identity, LocalSite, Outcome, carried_on
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import is_relayed

log = logging.getLogger("fedsp")

_LINGER = 5.0  # seconds for which an ended run waits for sites that are reconnecting
_FRUITLESS_BREAKS = 200


class Coordinator:
    """The caller holds the lock on `out`, and connects the sites to `hub`."""

    def __init__(
        self, job: Job, out: Path | None, run: str = "", submitted: float | None = None
    ) -> None:
        """At a standing server, `run` is the id of the job that was then `submitted`."""
        self.out = out
        self._submitted = submitted
        self.phase = "joining"
        self.history = History(out / "history.csv" if out else None)
        self.checkpointer = Checkpointer(job, out, self.history, run)
        job = self.whole = self.checkpointer.job
        self.job = job  # of the sites that remain
        self.hub = Hub(JobOffer(job), self.checkpointer.run, resumable=out is not None)
        self.exchange = Exchange(self.hub, job)
        self.watchdog = Watchdog(job.timeouts.round)  # of the sites in this process
        self.on_result: Callable[[Result], None] = lambda result: None  # before sites are told
        self._local_sites: dict[str, LocalSite] = {}
        self._driver: Driver | None = None
        self._deadline = time.monotonic() + job.timeouts.join
        self._furthest = self._breaks = 0
        self._is_unchecked = False  # the answer is a stored one, and today's data may differ
        if self.checkpointer.outcome is not None:
            self.hub.announce_finished()
        self._pin_data()

    def _pin_data(self) -> None:
        if identity := self.checkpointer.identity:
            roster = self.whole.only(identity.present).roster
            self.hub.fingerprints = dict(zip(roster, identity.fingerprints, strict=True))
            self.hub.reread = set()
            self.hub.accepts_rereading = identity.is_from_earlier_release

    def status(self) -> pb.StatusReply:
        progress = self.exchange.progress
        detail = scoring.in_words(progress)
        if self.job.terms.measure != "residual" and math.isfinite(progress.residual):
            detail = f"{self.job.terms.measure} {progress.residual:.2e}"
        residual = min(progress.residual, progress.estimate)  # players may go unmeasured for long
        if not (self.job.stop.tolerance or self.job.terms.method.measures_itself):
            residual = progress.estimate  # with no checks, only the start has been measured
        waits = self.hub.awaited_seconds()
        return pb.StatusReply(
            phase=self.phase,
            rounds=progress.rounds,
            residual=residual if math.isfinite(residual) else None,
            detail=detail,
            awaited=waits,
            awaited_seconds=waits.values(),
            sites=len(self.hub.slots),
            connected=sum(slot.link is not None for slot in self.hub.slots),
        )

    def run(self, local_sites: Mapping[int, LocalSite], launched: bool = False) -> Result:
        """Raise if the run fails. `launched` says that the sites start and stop with the server."""
        self.checkpointer.local_sites = local_sites
        self._local_sites = {self.whole.roster[k]: site for k, site in local_sites.items()}
        try:
            outcome = finished = self._stored_outcome()
            if outcome is None:
                with np.errstate(all="ignore"), self.watchdog.watching(bool(local_sites)):
                    outcome = self._until_done()
            else:
                log.info("this run has already finished; no more rounds are needed")
                if launched:  # so that changed data is not answered with the old result
                    self._assemble()
                self.hub.started = True
                self.hub.require_no_failure()
                self.checkpointer.restore_finished()
                identity = self.checkpointer.identity
                assert identity is not None
                final = outcome.final.progress
                self._is_unchecked = not recheck(self.job, identity, final, self.exchange, _LINGER)
        except FedspError as error:
            self._fail(str(error), isinstance(error, InputError), 0.0 if launched else _LINGER)
            raise
        except (KeyboardInterrupt, Stopped):  # sites are not told, and wait for the next server
            self._fail("stopped by a signal; run the same command to resume", False, None)
            raise
        finally:
            self.history.close()
        result = self._result(outcome)
        self._write(result)
        self.on_result(result)
        self._tell(
            result, outcome.for_sites, _LINGER, max(_LINGER, min(self.job.timeouts.round, 60.0))
        )
        if finished and self.hub.reread:
            note = (
                f"{_reread_note(sorted(self.hub.reread))}; this is its stored answer, and"
                " --fresh gives today's"
            )
            log.warning(note)
            result = result.changed(message=f"{result.message}. Note: {note}")
            self._write(result)
        if finished and self.hub.unfit:  # the old answer must not pass for that of the new data
            raise next(iter(self.hub.unfit.values()))
        return result

    def _stored_outcome(self) -> Outcome | None:
        """The stored outcome: that of a finished run, unless a site that it lacked is back."""
        outcome = self.checkpointer.outcome
        identity = self.checkpointer.identity
        if outcome is None or identity is None or not identity.present:
            return outcome
        earlier = self.whole.only(identity.present)
        if earlier.terms.trains(identity.schema):  # no round is left to learn from that site
            self._use_roster(earlier)
            return outcome
        try:
            self.hub.assemble(self._deadline)
        except SitesMissing as missing:
            absent = {slot.name for slot in missing.slots}
            if absent >= set(earlier.left_out) or not self._can_spare(missing):
                self._use_roster(earlier)
                return outcome
            self._go_on_without(missing)
        return None

    def _can_spare(self, missing: SitesMissing) -> bool:
        least = self.job.terms.min_sites
        if self.job.terms.server_is_site and any(not slot.index for slot in missing.slots):
            return False
        return least is not None and len(self.job.roster) - len(missing.slots) >= least

    def _go_on_without(self, missing: SitesMissing) -> None:
        lost = [slot.name for slot in missing.slots]
        log.warning(f"{listed(lost, 50)} {missing.what}, so the run goes on without")
        staying = set(self.job.roster) - set(lost)
        self._use_roster(
            self.whole.only(tuple(k for k, n in enumerate(self.whole.roster) if n in staying))
        )

    def _use_roster(self, job: Job) -> None:
        self.job = job
        self.exchange.terms = job.terms
        self.checkpointer.local_sites = {
            k: self._local_sites[name]
            for k, name in enumerate(job.roster)
            if name in self._local_sites
        }
        self._deadline = time.monotonic() + (
            job.timeouts.round if self.hub.started else job.timeouts.join
        )
        self.hub.change_roster(JobOffer(job))

    def _assemble(self) -> list[pb.Profile]:
        profiles = self.hub.assemble(self._deadline)
        if self.checkpointer.identity:
            assembly.require_same_cost(self.job, profiles, self.checkpointer.identity)
        return profiles

    def _until_done(self) -> Outcome:
        while True:
            try:
                return self._attempt()
            except ProtocolError as error:
                raise FedspError(f"a site {error}") from error
            except LinkLostError as lost:
                self._recover_from(lost)
            except SitesMissing as missing:
                if not self._can_spare(missing):
                    raise
                self._go_on_without(missing)
            except (OracleError, InputError) as error:
                raise self._with_why_no_site_is_spared(error) from error.__cause__

    def _with_why_no_site_is_spared(self, error: FedspError) -> FedspError:
        lost = listed(list(self.job.left_out), 50)
        if isinstance(error, InputError) and lost:
            return FedspError(
                f"the run cannot go on without {lost}, as at the other sites {error}. Or bring"
                f" back {lost}, and run the same command to resume"
            )
        if isinstance(error, OracleError) and self.job.terms.min_sites:
            why = "min_sites leaves no site out for an error that the point may have caused"
            return type(error)(f"{error}; {why}")
        return error

    def _identity(self, profiles: list[pb.Profile]) -> Identity:
        job = self.job
        checkpointer = self.checkpointer
        known = checkpointer.identity
        reread = sorted(self.hub.reread)
        is_alike = not reread and checkpointer.was_masked in (None, job.terms.secure_aggregation)
        if known is not None and known.is_from_earlier_release:
            is_alike &= job.terms.method.continues_earlier_releases
        if known is not None and known.present == job.terms.present and is_alike:
            return known
        identity = assembly.identify(job, checkpointer.run, profiles, self.exchange)
        if known is not None:
            last = self._driver.progress if self._driver else checkpointer.stored
            identity = carried_on(job, identity, known, last)
            self._driver = None
            if reread:
                identity.origin.remarks = (
                    f"{_reread_note(reread)}; it went on from its last point",
                )
                log.warning(identity.origin.remarks[0])
            checkpointer.begin_again(identity)
        checkpointer.identity = identity
        self._pin_data()
        return identity

    def _attempt(self) -> Outcome:
        job = self.job
        checkpointer = self.checkpointer
        exchange = self.exchange
        profiles = self._assemble()
        if job.terms.secure_aggregation or any(map(is_relayed, profiles)):
            assembly.exchange_keys(job, self.whole, exchange)
        identity = self._identity(profiles)
        if math.isinf(identity.query_allowance):  # a site may have been given a cap since
            caps = [p.queries_left for p in profiles if p.HasField("queries_left")]
            identity = replace(identity, query_allowance=min(caps, default=math.inf))
            checkpointer.identity = identity
        schema = identity.schema
        start = checkpointer.choose(exchange)
        space = job.space(schema)
        if identity.point is not None:
            space = Space(space.blocks, identity.point)
        position = 0 if start.state is None else start.progress.rounds
        assembly.start_sites(job, profiles, identity, space, exchange, position)
        weights = np.array(exchange.weights)
        if self.hub.started and self._driver is not None:
            log.info(f"all sites are back; replaying from round {start.progress.rounds}")
        self.hub.started = True
        self.phase = "running"
        context = Context(
            space,
            weights,
            shape=job.terms.shape,
            seed=job.terms.seed,
            own=self._own if job.terms.server_is_site else None,
            masked=job.terms.secure_aggregation,
            network=job.network,
            private_blocks=schema.private_set or job.terms.problem.has_local_blocks,
            form=job.terms.problem.form(schema, weights),
            privacy=job.terms.privacy,
            price_player=job.terms.problem.price_player(space, job.terms.sites),
            tolerance=job.stop.tolerance,
            known_tasks={s.name: s.known_tasks for s in self.hub.slots if s.known_tasks},
            query_allowance=identity.query_allowance,
        )
        driver = self._driver = Driver(job, schema, context, exchange, self.history, start)
        del start  # a large model's state must not outlive its round
        status, cause = driver.run(lambda snapshot: checkpointer.reach(snapshot, exchange))
        found, for_sites = run_stages(driver, status)
        outcome = Outcome(
            found=found,
            finished=self._submitted and time.time(),
            for_sites=for_sites,
            status=status,
            cause=cause,
            tolerance=job.stop.tolerance,
            max_rounds=job.stop.max_rounds,
            patience=job.stop.patience if driver.monitor.is_out_of_patience else None,
            final=Snapshot(progress=driver.progress, state=driver.state),
        )
        checkpointer.commit(exchange, outcome)
        return outcome

    def _own(self, z: Vector) -> Vector:
        assert self._driver is not None
        self.watchdog.begin(self.job.roster[0])
        try:
            return self._driver.scorer.own_value(self.checkpointer.local_sites[0].evaluate, z)
        finally:
            self.watchdog.end()

    def _recover_from(self, lost: LinkLostError) -> None:
        rounds = self.exchange.progress.rounds
        self._breaks = 1 if rounds > self._furthest else self._breaks + 1
        self._furthest = max(self._furthest, rounds)
        if self.phase == "running":
            self.phase = "recovering"
            self._deadline = time.monotonic() + self.job.timeouts.round
        if self._breaks > _FRUITLESS_BREAKS or time.monotonic() > self._deadline:
            raise FedspError(
                f"{lost}, again and again; mend that and run the same command to resume"
            )
        log.warning(f"{lost}; waiting to go on")
        if lost.between_peers:
            time.sleep(0.2)  # if the neighbour has died, its own link is about to say so

    def _result(self, outcome: Outcome) -> Result:
        identity = self.checkpointer.identity
        job = self.whole.only(identity.present) if identity else self.job
        result = conclude(job, self._schema, outcome)
        self.phase = result.status
        if self._submitted is None:
            return result
        return result.changed(
            job_id=self.checkpointer.run,
            submitted=moment(self._submitted),
            finished=moment(outcome.finished or time.time()),
        )

    @property
    def _schema(self) -> Schema | None:
        return self.checkpointer.identity.schema if self.checkpointer.identity else None

    def _write(self, result: Result) -> None:
        if self.out is not None:
            was_masked = self.checkpointer.was_masked
            job = self.job if was_masked is None else self.job.with_masks(was_masked)
            write_outputs(self.out, job.terms, self._schema, result, job=job)

    def _tell(
        self, result: Result, extras: tuple[Vector, ...], linger: float, patience: float
    ) -> None:
        messages = finish_messages(self.job, self._schema, result, extras, self._is_unchecked)
        self.hub.deliver_result(messages, linger, patience, anyone=result.status == "failed")

    def _fail(self, message: str, refused: bool, linger: float | None) -> None:
        driver = self._driver
        final = Snapshot(progress=self.exchange.progress, state=driver.state if driver else None)
        result = self._result(
            Outcome(status="failed", cause=message, tolerance=0.0, max_rounds=0, final=final)
        )
        # An earlier run's files stay as they are until this one has begun.
        earlier = self.out is not None and (self.out / "result.json").exists()
        if driver is not None or not (earlier or (refused and self.checkpointer.identity)):
            for step in (self.checkpointer.rescue, lambda: self._write(result)):
                with contextlib.suppress(FedspError):  # the first failure is the one to report
                    step()
        if linger is None:
            return
        if own := [name for name in self._local_sites if f"{name}: " in message]:
            # Its error may quote its data, and the other sites may have other owners.
            result = result.changed(message=f"{own[0]} failed, and the server's log says why")
        self._tell(result, (), min(linger, 2.0), min(linger, 2.0))


def _reread_note(sites: list[str]) -> str:
    return (
        f"an earlier release began this run, and the data of {listed(sites)} has changed or is now"
        " read otherwise"
    )
