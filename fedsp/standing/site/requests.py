"""A site's requests, and its steward's decisions. Commands and the page share them by SQLite.

reading → asked → approved → answered
             ↘ declined ↙      or failed, or ended (by the server, with no answer)
"""

import time
from collections.abc import Iterable
from typing import Any

from msgspec import Struct

from fedsp.client.ledger import Ledger
from fedsp.client.permissions import Permissions
from fedsp.client.queries import QueryBudget
from fedsp.errors import FedspError, InputError, listed, moment, quoted
from fedsp.job.spec import Job
from fedsp.standing.site.settings import SiteSettings
from fedsp.standing.submission import Document, document_of
from fedsp.storage.database import Database, the_one
from fedsp.wire import standing_pb2 as pb

BY_RULES = "by rules.approve"


class Request(Struct, kw_only=True):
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

    @property
    def is_open(self) -> bool:
        return self.state in ("reading", "asked", "approved")

    @property
    def is_approved_by_rules(self) -> bool:
        return (self.state, self.reason) == ("approved", BY_RULES)

    def become(self, state: str, reason: str = "") -> None:
        self.state, self.reason = state, reason
        self.history.append((time.time(), f"{state}: {reason}" if reason else state))

    def plain(self) -> dict[str, Any]:
        """For --json."""
        return {
            "id": self.id,
            "status": self.state,
            **{key: getattr(self, key) for key in ("analyst", "name", "problem", "dataset")},
            "received": moment(self.received),
            "reason": self.reason,
            "request": self.words,
            "history": [f"{moment(at)} {event}" for at, event in self.history],
        }


class Requests(Database[Request]):
    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings.state / "requests.sqlite", Request)
        self.settings = settings

    def document(self, request_id: str) -> Document:
        return document_of(pb.Submission.FromString(self.submission(request_id)))

    def awaiting(self) -> list[Request]:
        return [request for request in self.open_records() if request.state == "asked"]

    def move(self, request_id: str, before: Iterable[str], state: str, reason: str = "") -> Request:
        """Change its state if that is still one of `before`, and return it as it then is."""
        with self.transaction():
            request = self._find(request_id)
            if request.state in before:
                request.become(state, reason)
                self.save(request)
        return request

    def approve(self, ids: Iterable[str]) -> list[Request]:
        """All of them, or none."""
        with self.transaction():
            requests = [self._find(each) for each in ids]
            for request in requests:
                if request.state not in ("asked", "approved"):
                    raise InputError(
                        f"request {request.id} awaits no decision: it is {request.state}"
                    )
                if objection := self.objection(request, self.document(request.id).loaded()):
                    raise InputError(f"request {request.id} breaks this site's rules: {objection}")
                if request.state == "asked":
                    request.become("approved", "by the steward")
                    self.save(request)
        return requests

    def decline(self, ids: Iterable[str], reason: str | None) -> list[Request]:
        """For one that was approved, this withdraws the approval."""
        with self.transaction():
            requests = [self._find(each) for each in ids]
            for request in requests:
                if request.is_open:
                    what = "withdrew the approval" if request.state == "approved" else "said no"
                    request.become("declined", reason or f"its steward {what}")
                    self.save(request)
                elif request.state != "declined":
                    raise InputError(f"request {request.id} is over: it is {request.state}")
        return requests

    def objection(self, request: Request, job: Job) -> str:
        """Which of the site's rules forbids the job, if one does. It reads no data."""
        settings = self.settings
        terms = job.terms
        rules = settings.rules_for(request.dataset)
        dataset = settings.datasets.get(request.dataset)
        if rules.analysts is not None and request.analyst not in rules.analysts:
            return f"it takes no jobs from {request.analyst} (rules.analysts)"
        if rules.problems is not None and request.problem not in rules.problems:
            return (
                f"it takes only the problems {listed(list(rules.problems))}, not {request.problem}"
            )
        if dataset is None:
            return f"it has no data set {quoted(request.dataset)}; see `fedsp datasets`"
        if (dataset.oracle is not None) != terms.problem.takes_oracle:
            kind = "an oracle" if dataset.oracle else "a file"
            return f"{quoted(request.dataset)} is {kind}, which {request.problem} does not take"
        policy = settings.policy(job)
        try:
            settings.claim_budgets(request.dataset)
            policy.accept(terms)
            policy.with_local_reader_keys(terms, dataset.reader)
            Permissions(terms, 0, policy, 0)
            if policy.queries is not None and not policy.queries.left:
                return f"it has spent its rules.max_queries of {policy.queries.most:,}"
            if policy.ledger is not None:
                self._require_affordable(request, policy.ledger)
        except FedspError as error:
            return str(error)
        return ""

    def _require_affordable(self, request: Request, ledger: Ledger) -> None:
        """Jobs that are approved and have not begun count too, so none fails halfway for that."""
        charged = {entry.run for entry in ledger.entries.values()}
        promised = [
            other
            for other in self.open_records()
            if other.state == "approved"
            and other.dataset in self.settings.datasets
            and self.settings.records(other.dataset).budgets == ledger.folder
            and other.id not in {request.id, *charged}
        ]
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
