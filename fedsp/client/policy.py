"""How a site holds a job to its rules, and each task to the job."""

import hashlib
import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec.structs import replace

from fedsp.client.ledger import Guard, Ledger, ledger_key
from fedsp.client.records import AuditLog, QueryBudget, Records, Scorings, StoredRowMemory
from fedsp.client.rules import NO_RULES, Rules, as_flag
from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, ProtocolError, quoted
from fedsp.core.method import Permit, Task
from fedsp.core.site import Site
from fedsp.core.vectors import Vector
from fedsp.job.parse import can_be_masked
from fedsp.job.spec import Job, Terms, hides_in_totals, permits_of
from fedsp.problems.base import RowGuard, SiteData, Source
from fedsp.tables.options import READER_KEYS
from fedsp.tables.schema import Profile
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import body_name, from_message, task_body, task_name

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit


# How a site holds a job to its rules, with the budgets and the audit log that outlast a run.


_LEAST_SHARE_APPROVED = 0.9  # of the rows that a steward was shown; exports do shrink a little


class Approval(NamedTuple):
    """What a steward was shown of the site's file."""

    words: frozenset[str]
    rows: int = 0


@dataclass
class Policy:
    """A site's rules, with the budgets and records by which it enforces them."""

    rules: Rules = field(default_factory=Rules)
    records: Records = field(default_factory=Records)
    columns: tuple[str, ...] | None = None  # the only ones that a job may read
    named: Callable[[str], str] = as_flag  # a rule, as this site's owner writes it
    pinned: Job | None = None
    # A signed job is an analyst's: its reader's keys are not trusted, and it comes with its arrays.
    is_signed: bool = False
    approval: Approval | None = None
    audit: AuditLog | None = None
    scorings: Scorings = field(default_factory=Scorings)
    # Raises if the job, on data like this, could not finish within the cap on queries
    require_room: Callable[[Profile], None] = lambda profile: None
    # Opened with the first run
    queries: QueryBudget | None = None
    ledger: Ledger | None = None
    has_private_run: bool = False

    def accept(self, terms: Terms, run: str = "", index: int = 0) -> None:
        """Raise if the rules forbid the job, and open the budgets that it spends from."""
        rules = self.rules
        if rules.max_epsilon is not None and terms.privacy is None:
            rule = self.named("max_epsilon")
            raise FedspError(f"this site has a {rule}, and the job has no `privacy`")
        if rules.max_queries is not None and self.queries is None:
            self.queries = QueryBudget(rules.max_queries, self.records, self.named)
        if terms.privacy is not None and self.ledger is None:
            most = None if rules.max_epsilon is None else (rules.max_epsilon, rules.max_delta)
            self.ledger = Ledger(self.records, most, self.named)

        # A run that has been charged goes on as it began, for other terms would be charged again.
        is_charged = self.ledger and ledger_key(terms, run, index) in self.ledger.entries
        if terms.privacy is not None and not is_charged:
            self._require_real_privacy(terms, terms.privacy.epsilon)
        self._require_pinned(terms, keeps_masks=bool(is_charged))
        if not terms.secure_aggregation:
            self._require_no_need_of_masks(terms, bool(is_charged))
        if terms.problem.answers_by_row and rules.least_rows(terms.problem) > 1:
            raise FedspError(
                f"the answer of {terms.problem_name} has an entry for each row, so it would show"
                " every value of the target; use the problem regression"
            )
        if self.columns is not None and not terms.problem.takes_test:
            raise FedspError(f"it offers columns of a table, which {terms.problem_name} cannot use")

    def _require_pinned(self, terms: Terms, keeps_masks: bool) -> None:
        if (job := self.pinned) is None:
            return
        if not job.states_masks and (keeps_masks or self.rules.require_masks is False):
            job = job.with_masks(terms.secure_aggregation)
        if difference := terms.difference(job.terms):
            raise FedspError(
                f"the server's job is not the one that this site pinned with --job: {difference}"
            )

    def _require_real_privacy(self, terms: Terms, epsilon: float) -> None:
        """Noise takes the place of `min_rows`, so there must be some."""
        is_own_choice = self.rules.max_epsilon is not None or (self.pinned and not self.is_signed)
        is_guarded = self.rules.least_rows(terms.problem) > 1
        if epsilon > limits.EPSILON and is_guarded and not is_own_choice:
            raise FedspError(
                f"an epsilon above {limits.EPSILON:g} would not hide this site's rows; lower it, or"
                f" ask the site to set {self.named('max_epsilon')}"
            )

    def _require_no_need_of_masks(self, terms: Terms, is_charged: bool) -> None:
        if self.rules.require_masks:
            raise FedspError(
                "this site insists on masks, and the job lacks `secure_aggregation: true`"
            )
        if self.rules.require_masks is None and not is_charged and can_be_masked(terms):
            waiver = "rules.require_masks: false" if self.is_signed else "--no-require-masks"
            raise FedspError(
                "this site insists on masks where a job can have them; remove `secure_aggregation:"
                f" false`, or ask the site to set {waiver}"
            )

    def with_local_reader_keys(
        self, terms: Terms, own: Mapping[str, Any]
    ) -> tuple[Terms, dict[str, Any]]:
        """The terms, and the reader's keys that are this site's own choice.

        A server that chose how a file is read could make any row its header.
        """
        if self.pinned is not None:  # `accept` does not compare these keys
            pinned = {key: getattr(self.pinned.terms.data, key) for key in READER_KEYS}
            terms = replace(terms, data=replace(terms.data, **pinned))
            if not self.is_signed:
                return terms, reader_keys(terms, own)
        asked: dict[str, object] = {}
        if terms.privacy is not None or (self.rules.min_rows or 1) > 1:
            for key, harmless in (("skip", 0), ("header_rows", 1)):
                if (value := getattr(terms.data, key) or 0) > harmless:
                    asked[key] = value
        # Codes in place of labels would make the rows look new to the site's memory.
        if not terms.data.value_labels and self.rules.least_rows(terms.problem) > 1:
            asked["value_labels"] = "false"
        if foreign := [key for key in asked if key not in own]:
            key = foreign[0]
            source = (
                f"--job or from --set data.{key}=" if not self.is_signed else f"`read`: {key}: "
            )
            raise FedspError(
                f"this site guards its rows, so it takes data.{key} only from its own"
                f" {source}{asked[key]}"
            )
        return terms, dict(own)

    def guard(self, terms: Terms, run: str, index: int) -> Guard | None:
        """What adds the noise, for a job with `privacy`."""
        if terms.privacy is None or self.ledger is None:
            return None
        guard = Guard(terms, run, index, self.ledger)
        self.has_private_run = True
        return guard

    def row_guard(self, terms: Terms) -> RowGuard:
        """How a table's small cells are dealt with. Under `privacy` the noise does that."""
        least = self.rules.least_rows(terms.problem)
        if least == 1 or terms.privacy is not None or not terms.problem.takes_test:
            return RowGuard()
        path = self.records.rows
        if path is not None:
            self.records.require_kept(path)
        memory = StoredRowMemory(path)
        if path is not None:
            self.records.require_kept(path)
        return RowGuard(least, hides_in_totals(terms), memory)

    def require_rows(self, terms: Terms, data: SiteData[Any]) -> None:
        """Raise unless there are enough rows, for data whose cells are not screened."""
        is_own_choice = self.pinned is not None and not self.is_signed
        if data.may_be_records and self.rules.min_rows is None and not is_own_choice:
            raise InputError(
                f"its file is a table with named columns, which {terms.problem_name} would show"
                f" cell by cell; if it holds no records, set {self.named('min_rows')} to 1"
            )
        least = self.rules.least_rows(terms.problem)
        if least == 1 or data.place.guard.min_rows > 1:
            return
        is_game_without_rows = terms.problem.has_modules and not data.row_count
        if is_game_without_rows and self.rules.min_rows is None:
            return
        if not data.row_count:
            needs = "a problem with rows, or an oracle with `terms`"
            raise InputError(f"{self.named('min_rows')} needs {needs}; remove it")
        data.require_rows(least)

    def require_as_approved(self, profile: Profile) -> None:
        self.require_room(profile)
        if self.approval is None:
            return
        if not profile.words <= self.approval.words:
            fault = "columns or categories that its steward was not shown"
        elif profile.rows < _LEAST_SHARE_APPROVED * self.approval.rows:
            fault = "fewer rows than its steward was shown"
        else:
            return
        raise FedspError(f"its file now has {fault}; submit the job again")


def reader_keys(terms: Terms, own: Mapping[str, Any]) -> dict[str, Any]:
    """For a site that trusts the terms: all the reader's keys, as its own."""
    options = terms.data.with_reader(own)
    return {key: getattr(options, key) for key in READER_KEYS}


# What a site brings to a run.


@dataclass
class SiteSetup:
    """What a site brings to a run: its name, data, kit, folders and policy."""

    name: str
    source: Source
    kit: "Kit | None" = None
    state: Path | None = None
    out: Path | None = None  # for its results; by default `state`
    policy: Policy = field(default_factory=Policy)
    reader: dict[str, Any] = field(default_factory=dict)
    wants_findings: bool = True  # what only it can work out at the end; that may take oracle calls
    replay: bool = False
    job_id: str = ""  # in a standing federation: the one run that it may join
    channel: Any = None  # to the server, if one is open already; the first stream takes it
    same_owner: bool = False  # the server's user owns this data too, so errors may quote it
    instance: str = field(default_factory=lambda: secrets.token_hex(8))
    process: str = field(default_factory=lambda: secrets.token_hex(8))  # never stored

    def __post_init__(self) -> None:
        if self.same_owner:
            self.policy = Policy(NO_RULES, Records(self.state or self.out, is_marked=False))


# What a site will do in one run, worked out from the job that it accepted. It refuses all else.


# In a sampled sum, this site's coefficient over the others' together. An honest draw passes it only
# if this site and the server's own hold over 99.9% of the weight.
MOST_DOMINANCE = 1000


class Permissions:
    """The tasks that a site will perform in one run, and with which settings."""

    def __init__(self, terms: Terms, index: int, policy: Policy, held_out: int) -> None:
        self._terms = terms
        self._index = index
        self._policy = policy
        self._held_out = held_out
        self._permits = self._by_task(bool(held_out))
        self._last: tuple[object, Task, list[Permit]] | None = None
        self._points: set[bytes] | None = set()  # that the rounds asked about; None if unknown
        self._schema = b""
        least = policy.rules.least_rows(terms.problem)
        for permit in (permit for each in self._permits.values() for permit in each):
            if 0 < permit.fixed.get("batch", 0) < least:
                raise FedspError(
                    f"this site has a min_rows of {least:,}, and the job takes minibatches of"
                    f" {permit.fixed['batch']:,}; raise method.batch"
                )

    def start(self, start: pb.Start, schema: bytes) -> None:
        """Check the neighbours, and note where the run begins. `schema` is a digest."""
        given = sorted((neighbour.index, neighbour.name) for neighbour in start.neighbours)
        if (job := self._policy.pinned) is not None and job.network is not None:
            if given != [(k, job.roster[k]) for k in job.network.neighbours[self._index]]:
                raise ProtocolError("named other neighbours than the pinned job's graph has")
        elif given and not self._terms.is_peer_to_peer:
            raise ProtocolError("named neighbours in a job that has no graph")
        if not 0 < start.weight <= 1:
            raise ProtocolError("gave this site a share outside 0 to 1")
        if start.schema.held_out:
            self._permits = self._by_task(True)
            self._last = None
        is_first = not self._schema
        if schema != self._schema:  # under another, the same point is another model
            self._schema = schema
            self._points = set()
        if start.position and is_first:  # this process has missed the earlier rounds
            self._points = None

    def task(self, order: pb.Task) -> Task:
        """The task, if the job has one like it."""
        body = task_body(order)
        name = body_name(body)
        if self._last is None or self._last[0] != (name, body.SerializeToString()):
            if name not in self._permits:
                raise ProtocolError(f"sent the task {name}, which this job does not need")
            task = from_message(body, self._permits[name][0].task)
            if not (permits := [p for p in self._permits[name] if _covers(p, task)]):
                fixed = self._permits[name][0].fixed
                key = next(key for key, value in fixed.items() if getattr(task, key) != value)
                raise ProtocolError(
                    f"sent {name} with {key} {quoted(str(getattr(task, key)))}, and the job has"
                    f" {fixed[key]}"
                )
            self._last = (name, body.SerializeToString()), task, permits  # most rounds repeat it
        return self._last[1]

    def require(self, task: Task, site: Site, vectors: list[Any]) -> None:
        """Check what the last `task` asks for, given its vectors."""
        assert self._last is not None
        if task.discloses_curvature(vectors) and not any(p.curvature for p in self._last[2]):
            raise ProtocolError("asked for curvature, which the job does not allow")
        if self._held_out and task.scores_models:
            self._require_own_models(task, vectors)
        elif self._held_out and self._points is not None and vectors:
            self._points.add(_digest(vectors[0]))
        if self._terms.secure_aggregation and task.site_weights:
            self._require_fair(task.site_weights, site)

    def coefficient(self, mask: pb.Mask, task: Task | None, weight: float) -> float:
        """This site's factor in a masked sum. `task` is None for Summarise."""
        group = list(mask.group)
        shares = list(mask.coefficients)
        is_plain = task is None or task.summed == "plainly"
        if not group and (task is None or not is_plain):
            return weight
        everyone = list(range(self._terms.server_is_site, self._terms.sites))
        if is_plain and group == everyone and shares == [1.0] * len(group):
            return 1.0
        if task and self._last and any(permit.samples_sites for permit in self._last[2]):
            by_site = dict(zip(group, shares, strict=True))
            own = by_site.pop(self._index, 0.0)
            if all(0 < s <= 1 for s in shares) and 0 < own <= MOST_DOMINANCE * sum(
                by_site.values()
            ):
                return own
        raise ProtocolError("asked for a sum with other sites or coefficients than the job needs")

    def _by_task(self, has_held_out: bool) -> dict[str, list[Permit]]:
        permits = defaultdict(list)
        for permit in permits_of(self._terms, has_held_out):
            permits[task_name(permit.task)].append(permit)
        return dict(permits)

    def _require_own_models(self, task: Task, vectors: list[Vector]) -> None:
        models = tuple(map(_digest, vectors))
        if self._points is not None and not self._points.issuperset(models):
            raise ProtocolError("asked for held-out figures of a model that this run did not reach")
        request = hashlib.sha256(b"".join([self._schema, repr(task).encode(), *models]))
        self._policy.scorings.spend(type(task).__name__, request.hexdigest())

    def _require_fair(self, weights: Sequence[float], site: Site) -> None:
        """Training's weights are the sites' shares of the rows, moved by `fairness` at most."""
        fairness = site.form.training.fairness if site.form.training else 0.0
        moved = weights[self._index] - (1 - fairness) * site.weight
        if not (math.isclose(math.fsum(weights), 1) and -1e-9 <= moved <= fairness + 1e-9):
            raise ProtocolError("gave the sites other weights than the job's fairness allows")


def _covers(permit: Permit, task: Task) -> bool:
    return all(getattr(task, key) == value for key, value in permit.fixed.items())


def _digest(vector: Vector) -> bytes:
    return hashlib.blake2b(vector.data, digest_size=16).digest()
