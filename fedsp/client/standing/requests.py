"""A site's requests, and its steward's decisions. Commands and the page share them by SQLite.

reading → asked → approved → answered
     declined ↙        ↘ withdrawn, failed, or ended (by the server, with no answer)

A study is a request too. It stays approved until it is withdrawn or has expired.
"""

import time
from collections.abc import Iterable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from fedsp.client.ledger import Ledger
from fedsp.client.policy import Permissions
from fedsp.client.records import QueryBudget
from fedsp.client.standing.budgets import RESTORED, certain_queries, require_room
from fedsp.client.standing.settings import SiteSettings
from fedsp.client.standing.words import DETAILS
from fedsp.core.errors import FedspError, InputError, listed, moment, quoted
from fedsp.job.spec import Job
from fedsp.standing.jobs import STUDY, duration
from fedsp.standing.study import Study
from fedsp.standing.submission import Document, document_of
from fedsp.storage.database import Database, the_one
from fedsp.wire import standing_pb2 as pb

BY_RULES = "by rules.approve"
_IS_STUDY = f"json_extract(record, '$.problem') = '{STUDY}'"
_ADDITIONS = f"CREATE INDEX IF NOT EXISTS studies ON records (is_open) WHERE {_IS_STUDY};"


# The states of an open request, and those that it may take next. All others are final: declined,
# withdrawn, failed (here), ended (at the server), expired and answered.
_NEXT = {
    "reading": ("asked", "approved", "declined", "ended", "answered"),
    "asked": ("approved", "declined", "ended", "answered"),
    "approved": ("reading", "declined", "withdrawn", "failed", "ended", "expired", "answered"),
}
OPEN = tuple(_NEXT)


class Request(Struct, kw_only=True):
    """A job as it was put to this site, with what has become of it."""

    id: str
    analyst: str
    name: str
    problem: str
    dataset: str
    received: float
    state: str = "reading"  # its file, to say what would leave
    reason: str = ""
    epsilon: float = 0.0
    delta: float = 0.0
    words: dict[str, str] = {}  # what the steward is shown, by heading
    shown: list[str] | None = None  # the names and categories among them, if the file was read
    rows: int = 0  # to fit, likewise
    history: list[tuple[float, str]] = []
    public_reason: str = ""  # why it failed, where the server may be told
    study_id: str = ""  # of the study under which it was approved
    is_running: bool = False
    progress: str = ""  # why it has been waiting for long
    outcome: str = ""  # the status of its result
    expected_queries: int | None = None
    queries: int = 0  # that it was charged, where there is a cap
    seconds: float = 0.0  # that the site has worked on it

    @property
    def is_open(self) -> bool:
        return self.state in OPEN

    @property
    def is_study(self) -> bool:
        return self.problem == STUDY

    @property
    def stage(self) -> str:
        """Its state, as a steward would put it."""
        if self.state == "approved" and not self.is_study:
            return "running" if self.is_running else "waiting"
        return self.outcome or self.state

    @property
    def cost(self) -> str:
        """What it has taken so far."""
        parts = [f"ε {self.epsilon:g}"] * bool(self.epsilon and self.seconds)
        parts += [f"{self.queries:,} queries"] * bool(self.queries)
        return ", ".join(parts + [duration(self.seconds)] * bool(self.seconds))

    @property
    def is_approved_by_rules(self) -> bool:
        return (self.state, self.reason) == ("approved", BY_RULES)

    def become(self, state: str, reason: str = "") -> None:
        assert state in _NEXT[self.state]
        self.state = state
        self.reason = reason
        self.is_running = False
        self.progress = ""
        self.history.append((time.time(), f"{state}: {reason}" if reason else state))

    def plain(self) -> dict[str, Any]:
        """The request as plain values, for --json."""
        return {
            "id": self.id,
            "status": self.state,
            **{key: getattr(self, key) for key in ("analyst", "name", "problem", "dataset")},
            "received": moment(self.received),
            "reason": self.reason,
            **{key: getattr(self, key) for key in ("stage", "progress", "queries", "seconds")},
            "history": [f"{moment(at)} {event}" for at, event in self.history],
        }


class Requests(Database[Request]):
    """A site's database of requests."""

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings.state / "requests.sqlite", Request, _ADDITIONS)
        self.settings = settings

    def document(self, request_id: str) -> Document:
        return document_of(pb.Submission.FromString(self.submission(request_id)))

    def awaiting(self) -> list[Request]:
        return [request for request in self.open_records() if request.state == "asked"]

    def withdrawn_studies(self) -> set[str]:
        ended = self.everything(f"is_open = FALSE AND {_IS_STUDY}")
        return {study.id for study in ended if study.state == "withdrawn"}

    def edit(self, request_id: str, **changes: Any) -> None:
        with self.transaction():
            request = self._find(request_id)
            if (changed := replace(request, **changes)) != request:
                self.save(changed)

    def study_of(self, request: Request) -> Study | None:
        """The study that holds a job to its columns, if one does."""
        return self.document(request.study_id).study if request.study_id else None

    def covering(self, request: Request, job: Job) -> tuple[str, str]:
        """The id of an approved study that the job keeps within. Or else no id, and why not."""
        excess = f"this site has approved no such study of {request.analyst}'s"
        studies = self.everything(f"is_open IN (FALSE, TRUE) AND {_IS_STUDY}")  # so by its index
        named = [s for s in studies if (s.name, s.analyst) == (job.study, request.analyst)]
        for other in named:
            if other.state in ("withdrawn", "expired"):
                excess = f"that study is {other.state} here: {other.reason}"
        for other in named:
            study = self.document(other.id).study if other.state == "approved" else None
            if study is not None and not (excess := study.excess(job)):
                return other.id, ""
        return "", excess

    def move(self, request_id: str, before: Iterable[str], state: str, reason: str = "") -> Request:
        """Change its state if that is still one of `before`, and return it as it then is."""
        with self.transaction():
            request = self._find(request_id)
            if request.state in before:
                request.become(state, reason)
                self.save(request)
        return request

    def approve(self, ids: Iterable[str]) -> list[Request]:
        """Approve some requests: all of them, or none."""
        with self.transaction():
            requests = [self._find(each) for each in ids]
            for request in requests:
                if request.state not in ("asked", "approved"):
                    raise InputError(
                        f"request {request.id} awaits no decision: it is {request.state}"
                    )
                if objection := self.objection(request):
                    raise InputError(f"request {request.id} breaks this site's rules: {objection}")
                if request.state == "asked":
                    request.become("approved", "by the steward")
                    self.save(request)
        if any(request.epsilon for request in requests):
            (self.settings.state / RESTORED).unlink(missing_ok=True)
        return requests

    def decline(self, ids: Iterable[str], reason: str | None) -> list[Request]:
        """Decline some requests.

        For one that was approved, this withdraws the approval.
        """
        with self.transaction():
            requests = [self._find(each) for each in ids]
            for request in requests:
                if request.state == "approved":
                    request.become("withdrawn", reason or "its steward withdrew the approval")
                elif request.is_open:
                    request.become("declined", reason or "its steward said no")
                elif request.state not in ("declined", "withdrawn"):
                    raise InputError(f"request {request.id} is over: it is {request.stage}")
                self.save(request)
        return requests

    def objection(self, request: Request, job: Job | None = None) -> str:
        """Which of the site's rules forbids a job or a study, if one does. It reads no data."""
        settings = self.settings
        rules = settings.rules_for(request.dataset)
        dataset = settings.datasets.get(request.dataset)
        if rules.analysts is not None and request.analyst not in rules.analysts:
            return f"it takes no jobs from {request.analyst} (rules.analysts)"
        if rules.problems is not None and request.problem not in (STUDY, *rules.problems):
            return (
                f"it takes only the problems {listed(list(rules.problems))}, not {request.problem}"
            )
        if dataset is None:
            return f"it has no data set {quoted(request.dataset)}; see `fedsp datasets`"
        if request.is_study:
            return ""
        try:
            job = job or self.document(request.id).loaded()
        except InputError:
            return "the site no longer names the plug-in of its method"
        terms = job.terms
        if (dataset.oracle is not None) != terms.problem.takes_oracle:
            kind = "an oracle" if dataset.oracle else "a file"
            return f"{quoted(request.dataset)} is {kind}, which {request.problem} does not take"
        policy = settings.policy(job)
        try:
            settings.claim_budgets(request.dataset)
            policy.accept(terms)
            policy.with_local_reader_keys(terms, dataset.reader)
            Permissions(terms, 0, policy, 0)
            if policy.queries is not None and not settings.job_folder(request.id).exists():
                promised = sum(other.expected_queries or 0 for other in self._promised(request))
                require_room(policy.queries, certain_queries(job) or 1, promised)
            if policy.ledger is not None:
                self._require_affordable(request, policy.ledger)
        except FedspError as error:
            return error.public
        return ""

    def _promised(self, request: Request) -> list[Request]:
        """The other approved jobs that will spend from its budgets."""
        budgets = self.settings.records(request.dataset).budgets
        return [
            replace(other, expected_queries=max(0, (other.expected_queries or 0) - other.queries))
            for other in self.open_records()
            if other.state == "approved"
            and other.id != request.id
            and other.dataset in self.settings.datasets
            and self.settings.records(other.dataset).budgets == budgets
        ]

    def _require_affordable(self, request: Request, ledger: Ledger) -> None:
        """Jobs that are approved and have not begun count too, so none fails halfway for that."""
        charged = {entry.run for entry in ledger.entries.values()}
        promised = [other for other in self._promised(request) if other.id not in charged]
        if request.id not in charged:
            more = sum(other.epsilon for other in promised), sum(other.delta for other in promised)
            ledger.require_affordable("", request.epsilon, request.delta, more)

    def budgets(self) -> dict[str, str]:
        """What each data set has spent, in words."""
        spent = {}
        for name in self.settings.datasets:
            try:
                spent[name] = self._spent(name)
            except InputError as error:
                spent[name] = str(error)
        return spent

    def words(self, request: Request) -> dict[str, str]:
        """What the steward is shown, by heading, with the details last."""
        cost = self._cost_in_words(request) if request.state == "asked" else ""
        words = request.words | ({"Cost": cost} if cost else {})
        return dict(sorted(words.items(), key=lambda item: item[0] in DETAILS))

    def _cost_in_words(self, request: Request) -> str:
        """What a job would cost, beside what is left at this moment."""
        if request.is_study or request.dataset not in self.settings.datasets:
            return ""
        rules = self.settings.rules_for(request.dataset)
        records = self.settings.records(request.dataset)
        parts = []
        try:
            if request.epsilon:
                most = rules.max_epsilon
                left = None if most is None else max(0, most - Ledger(records).totals()[0])
                parts.append(f"ε {request.epsilon:g}{_of(left)} and δ {request.delta:g}")
            cap = rules.max_queries
            queries_left = None if cap is None else QueryBudget(cap, records).left
        except InputError as error:
            return str(error)
        count = request.expected_queries
        number = "an unknown number of" if count is None else f"about {count:,}"
        parts.append(f"{number} queries{_of(queries_left) or ', on which this site sets no limit'}")
        if count and queries_left is not None and count > queries_left:
            parts.append("so it may be refused, or spend them all and fail")
        return "; ".join(parts)

    def _spent(self, dataset: str) -> str:
        rules = self.settings.rules_for(dataset)
        records = self.settings.records(dataset)
        parts = []
        if rules.max_queries is not None:
            queries = QueryBudget(rules.max_queries, records)
            parts.append(f"{queries.spent:,} of {queries.most:,} queries")
        epsilon, delta = Ledger(records).totals()
        if rules.max_epsilon is not None:
            parts += [
                f"ε {epsilon:g} of {rules.max_epsilon:g}",
                f"δ {delta:g} of {rules.max_delta:g}",
            ]
        elif epsilon:
            parts.append(f"ε {epsilon:g} and δ {delta:g}, with no limit")
        return ", ".join(parts) or "not counted, as no budget is set"

    def _find(self, prefix: str) -> Request:
        return the_one(self.starting_with(prefix), prefix, "`fedsp requests --all` lists them")


def _of(left: float | None) -> str:
    return "" if left is None else f", of {left:,.10g} left"
