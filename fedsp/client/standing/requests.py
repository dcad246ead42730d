"""A site's requests, and its steward's decisions. Commands and the page share them by SQLite.

reading → asked → approved → answered
             ↘ declined ↙      or failed, or ended (by the server, with no answer)
"""

import json
import re
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from msgspec import Struct

from fedsp.client.ledger import Ledger
from fedsp.client.policy import Permissions
from fedsp.client.records import QueryBudget
from fedsp.client.standing.settings import SiteSettings
from fedsp.core.errors import FedspError, InputError, listed, moment, quoted
from fedsp.job.spec import Job, disclosures, permits_of
from fedsp.standing.submission import Document, document_of
from fedsp.storage.database import Database, the_one
from fedsp.tables.schema import Profile
from fedsp.wire import standing_pb2 as pb

BY_RULES = "by rules.approve"


# The states of an open request, and those that it may take next. All others are final: declined,
# failed (here), ended (at the server) and answered.
_NEXT = {
    "reading": ("asked", "approved", "declined", "ended", "answered"),
    "asked": ("approved", "declined", "ended", "answered"),
    "approved": ("reading", "declined", "failed", "ended", "answered"),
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

    @property
    def is_open(self) -> bool:
        return self.state in OPEN

    @property
    def is_approved_by_rules(self) -> bool:
        return (self.state, self.reason) == ("approved", BY_RULES)

    def become(self, state: str, reason: str = "") -> None:
        assert state in _NEXT[self.state]
        self.state = state
        self.reason = reason
        self.history.append((time.time(), f"{state}: {reason}" if reason else state))

    def plain(self) -> dict[str, Any]:
        """The request as plain values, for --json."""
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
    """A site's database of requests."""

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
        """Approve some requests: all of them, or none."""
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
        """Decline some requests.

        For one that was approved, this withdraws the approval.
        """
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


# A request in plain words, for the steward who decides on it.


_MOST_NAMES = 200
_MOST_SETTINGS = 3000  # characters


class Preview(NamedTuple):
    """What the site found on reading its own file as the job would. None of it has left."""

    profile: Profile | None = None
    fault: str = ""


def described(document: Document, job: Job, preview: Preview, budget: str) -> dict[str, str]:
    terms = job.terms
    profile = preview.profile
    has_held_out = bool(terms.data.holdout or (profile and profile.held_out))
    rest = {key: value for key, value in document.job.items() if key != "data"}
    words = {
        "Who asks": f"{document.analyst}, who signed it at {moment(document.time)}",
        "What for": (
            f"{terms.problem_name}, solved by {terms.method_name}, on the data set {job.dataset} at"
            f" {listed(list(job.roster), 20)}"
        ),
        "Columns": _columns(job, profile) if terms.problem.takes_test else "",
        "Rows": _rows(job, profile) if terms.problem.takes_test else "the whole data set",
        "How the file is handled": _in_words(document.job.get("data") or {})[1:-1],
        "What leaves": _numbered(disclosures(terms, has_held_out)),
        "Masks": _masks(job),
        "Also sent, never masked": _in_the_clear(job, profile),
        "Cost": _cost(job, budget),
        "Trouble": preview.fault and f"the job would fail here: {preview.fault}",
        "The job": ", ".join(f"{key}: {_shortened(_in_words(v))}" for key, v in rest.items()),
    }
    return {heading: text for heading, text in words.items() if text}


def _numbered(items: list[str]) -> str:
    return "; ".join(f"({k}) {item}" for k, item in enumerate(items, 1))


def _shortened(text: str) -> str:
    more = len(text) - _MOST_SETTINGS
    return f"{text[:_MOST_SETTINGS]} … and {more:,} more characters" if more > 0 else text


def _in_words(value: Any) -> str:
    """A value as a job file's flow style has it. Text that could pass for more keys is quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_in_words(k)}: {_in_words(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_words, value))}]"
    is_plain = isinstance(value, str) and re.fullmatch(r"[\w.+-]+", value)
    return value if is_plain else json.dumps(value)


def _columns(job: Job, profile: Profile | None) -> str:
    options = job.terms.describe()["data"]
    if profile and profile.features:
        names = listed([feature.name for feature in profile.features], _MOST_NAMES)
        used = f"{profile.target}, explained by {names}"
    elif options.get("columns"):
        used = listed(list(options["columns"]), _MOST_NAMES)
    else:
        used = "all" + (f" but {listed(options['drop'], _MOST_NAMES)}" if options["drop"] else "")
    if formula := options.get("formula"):
        return f"those in {formula}" + (f"; here that is {used}" if profile else "")
    return used


def _rows(job: Job, profile: Profile | None) -> str:
    options = job.terms.describe()["data"]
    words = f"those with {options['filter']}" if options.get("filter") else "all rows"
    if options["missing"] == "drop":
        words += ", less any with a missing value"
    if profile:
        words += f": {profile.rows:,} to fit"
        words += f", and {profile.held_out:,} held out to score" if profile.held_out else ""
    return words


def _masks(job: Job) -> str:
    terms = job.terms
    if terms.secure_aggregation:
        count = terms.min_sites or terms.sites
        words = f"the replies are masked, so the server sees only sums over {count} sites or more"
        if count == 2:
            words += "; the other site can subtract its own part, and so sees this one's sums"
        if any(permit.samples_sites for permit in permits_of(terms, False)):
            words = (
                "the replies are masked, but the server weighs its sums, or picks two sites for one"
            )
        elif terms.problem.weighs_sites:
            words += "; but with `fairness` it sees each site's loss, and can put all weight on one"
        return words
    if terms.is_peer_to_peer:
        return "not masked: the server sees this site's own replies, and its neighbours its swaps"
    return "not masked: the server sees this site's own replies"


def _in_the_clear(job: Job, profile: Profile | None) -> str:
    if not job.terms.problem.takes_test:
        return "the size of the data, its weight, a hash of it, and the text of any error"
    words = "the numbers of rows, the columns' names, a hash of the data, and the text of any error"
    if profile is None or job.terms.data.columns:
        return words if job.terms.data.columns else f"{words}; the categories and classes"
    named = {feature.name: feature.levels for feature in profile.features}
    named |= {profile.target: profile.labels, "the groups": profile.groups}
    lists = [
        f"{name}: {listed(list(values), _MOST_NAMES)}" for name, values in named.items() if values
    ]
    return f"{words}; and the values of {'; '.join(lists)}" if lists else words


def _cost(job: Job, budget: str) -> str:
    words = (
        "a round costs about one query, or with second derivatives one for each variable, and only"
        f" rounds that are run are charged. It may run {job.stop.max_rounds:,} at most"
    )
    if usual := job.terms.problem.reporter.usual_cost:
        words += f"; {usual}"
    if plan := job.terms.privacy:
        words = f"ε {plan.epsilon:g} and δ {plan.delta:g}, over {plan.steps} rounds of a query each"
    return f"{words}. Spent so far on this data set: {budget}"
