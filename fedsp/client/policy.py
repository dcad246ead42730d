"""How a site holds a job to its rules, with the budgets and the audit log that outlast a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec.structs import replace

from fedsp import limits
from fedsp.client.audit import AuditLog
from fedsp.client.guard import Guard, ledger_key
from fedsp.client.ledger import Ledger
from fedsp.client.queries import QueryBudget
from fedsp.client.records import Records
from fedsp.client.rules import Rules, as_flag
from fedsp.client.scorings import Scorings
from fedsp.client.used_rows import StoredRowMemory
from fedsp.data.options import READER_KEYS
from fedsp.data.schema import Profile
from fedsp.errors import FedspError, InputError
from fedsp.job.parse import can_be_masked
from fedsp.job.permits import hides_in_totals
from fedsp.job.spec import Job, Terms
from fedsp.problems.base import RowGuard, SiteData

_LEAST_SHARE_APPROVED = 0.9  # of the rows that a steward was shown; exports do shrink a little


class Approval(NamedTuple):
    """What a steward was shown of the site's file."""

    words: frozenset[str]
    rows: int = 0


@dataclass
class Policy:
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
        """For data whose cells are not screened."""
        is_own_choice = self.pinned is not None and not self.is_signed
        if data.may_be_records and self.rules.min_rows is None and not is_own_choice:
            raise InputError(
                f"its file is a table with named columns, which {terms.problem_name} would show"
                f" cell by cell; if it holds no records, set {self.named('min_rows')} to 1"
            )
        least = self.rules.least_rows(terms.problem)
        if least == 1 or data.place.guard.min_rows > 1:
            return
        if not data.row_count:
            needs = "a problem with rows, or an oracle with `terms`"
            raise InputError(f"{self.named('min_rows')} needs {needs}; remove it")
        data.require_rows(least)

    def require_as_approved(self, profile: Profile) -> None:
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
