"""A standing site's budgets: what a job will take of them, and the receipt that guards them.

A site signs what it has spent and which studies it has withdrawn, and leaves that with the server.
If it is restored from a backup, it is given the receipt back, and so does not spend the same again.
The server can withhold a receipt, but cannot write one.
"""

import contextlib
import logging
import math

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from fedsp.client import ledger
from fedsp.client.ledger import Ledger
from fedsp.client.records import QUERIES_FILE, QueryBudget
from fedsp.client.standing.settings import SiteSettings
from fedsp.core.errors import FedspError, InputError, ProtocolError, listed
from fedsp.core.files import file_version
from fedsp.job.spec import Job
from fedsp.linear.describe.cohort import QUERIES as DESCRIBE_QUERIES
from fedsp.linear.products import model_columns
from fedsp.storage.files import write_bytes
from fedsp.tables.model_frame import Analysis
from fedsp.tables.schema import Profile, named_levels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")

RESTORED = "restored"  # in the state, until the steward has approved a private job since
_PURPOSE = b"fedsp receipt 1\0"
_PRIVATE_GRADIENT = 3  # queries: its point, its whitening and its factors
# Replies with second derivatives in a usual job on tables, by its site effects or its problem
_NEWTON_STEPS = {"partial": 11, "worst-site": 16}
_USUAL_STEPS = 7
_SCORING_STEPS = 8  # for the rivals on held-out rows, which a cap leaves out
_SCREENINGS = 3  # counts of a table's cells


def certain_queries(job: Job) -> int | None:
    """The least that a job will take, if it runs a set number of rounds."""
    terms = job.terms
    rounds = job.stop.max_rounds
    if terms.problem_name == "describe":
        return _SCREENINGS + DESCRIBE_QUERIES
    if terms.privacy is not None and terms.problem.takes_test:
        return 1 + _PRIVATE_GRADIENT * (rounds - 1)
    is_set = terms.privacy or (terms.method.trains and not job.stop.patience)
    return rounds if is_set or not job.stop.tolerance else None


def _step_queries(job: Job, profile: Profile) -> int:
    """What a reply with second derivatives costs, as far as this site's own categories tell."""
    features = [replace(each, levels=named_levels(each.levels)) for each in profile.features]
    width = sum(max(1, len(feature.levels) - 1) for feature in features)
    if job.terms.problem_name == "regression":
        analysis = Analysis.of(job.terms.data)
        with contextlib.suppress(InputError):  # which the run will tell
            width = len(model_columns(analysis, features, {}, True, False).products)
    classes = len(named_levels(profile.labels))
    return 1 + (1 + width) * (classes if classes > 2 else 1)


def _fitting_steps(job: Job) -> int:
    kind = getattr(job.terms.problem, "site_effects", job.terms.problem_name)
    return min(_NEWTON_STEPS.get(kind, _USUAL_STEPS), job.stop.max_rounds)


def expected_queries(job: Job, profile: Profile | None) -> int | None:
    """About what a job will take, if that can be told."""
    if (certain := certain_queries(job)) is not None:
        return certain
    if profile is None or not profile.features or not job.terms.has_curvature:
        return None
    steps = _fitting_steps(job) + _SCORING_STEPS * bool(profile.held_out)
    return steps * _step_queries(job, profile)


def fewest_queries(job: Job, profile: Profile) -> int:
    """What a job must have left to begin. Only a regression needs its second derivatives."""
    if job.terms.problem_name != "regression" or job.terms.privacy is not None:
        return 1
    return _fitting_steps(job) * _step_queries(job, profile)


def require_room(budget: QueryBudget, queries: int, promised: int = 0) -> None:
    """Raise if a job that needs so many queries could not finish."""
    if not budget.left:
        raise FedspError(f"it has spent its rules.max_queries of {budget.most:,}")
    if queries > 1 and queries > (left := max(0, budget.left - promised)):
        raise FedspError(
            f"the job needs about {queries:,} queries, and {left:,} of its rules.max_queries are"
            " left; ask for fewer rounds or variables, or for a larger budget"
        )


class _Spent(Struct, frozen=True):
    queries: int = 0
    epsilon: float = 0.0
    delta: float = 0.0


class _Statement(Struct, frozen=True):
    spent: dict[str, _Spent] = {}
    withdrawn: set[str] = set()  # the ids of studies


class Receipts:
    """Writes a site's receipts, and holds it to the one that the server gives back."""

    def __init__(self, kit: Kit) -> None:
        self._kit = kit
        self._versions: object = None
        self._known: dict[str, _Spent] = {}
        self.withdrawn: set[str] = set()

    def honour(self, settings: SiteSettings, receipt: pb.Receipt) -> None:
        """Count as spent all that the receipt does."""
        self._versions = None
        raised = []
        statement = self._verified(receipt)
        self.withdrawn = statement.withdrawn
        for name, spent in statement.spent.items():
            self._known[name] = spent
            records = settings.budgets_named(name)
            with contextlib.suppress(InputError):  # a damaged file stops its data set anyway
                has_more_queries = QueryBudget(1, records).raise_to(spent.queries)
                if Ledger(records).raise_to(spent.epsilon, spent.delta) or has_more_queries:
                    raised.append(name)
        if raised:
            write_bytes(settings.state / RESTORED, b"")
            log.warning(
                f"this site's state is older than its last receipt, so it has counted again what"
                f" was spent on {listed(raised)} since. The next private job waits for its steward"
            )

    def news(self, settings: SiteSettings, withdrawn: set[str]) -> pb.Receipt | None:
        """A new receipt, if anything has been spent or withdrawn since the last."""
        budgets = settings.budgets_by_name()
        folders = [records.budgets for records in budgets.values() if records.budgets]
        versions = {
            f / n: file_version(f / n) for f in folders for n in (QUERIES_FILE, ledger.FILE)
        }
        has_withdrawn = not withdrawn <= self.withdrawn
        self.withdrawn |= withdrawn
        if versions == self._versions and not has_withdrawn:
            return None
        self._versions = versions
        before = dict(self._known)
        for name, records in budgets.items():
            with contextlib.suppress(InputError):
                now = _Spent(QueryBudget(1, records).spent, *Ledger(records).totals())
                last = astuple(self._known.get(name, _Spent()))
                if math.fsum(astuple(now)):
                    self._known[name] = _Spent(*map(max, astuple(now), last))
        if self._known == before and not has_withdrawn:
            return None
        document = msgspec.json.encode(_Statement(self._known, self.withdrawn))
        signature = self._kit.sign(_PURPOSE + document)
        certificate = self._kit.certificate_der
        return pb.Receipt(document=document, signature=signature, certificate=certificate)

    def _verified(self, receipt: pb.Receipt) -> _Statement:
        self._known = {}
        if not receipt.document:
            return _Statement()
        message = _PURPOSE + receipt.document
        try:
            self._kit.verify(self._kit.name, receipt.certificate, message, receipt.signature)
        except ProtocolError:
            log.warning("the server gave back a receipt that this site did not sign")
            return _Statement()
        except FedspError:
            pass  # its certificate has expired since
        return msgspec.json.decode(receipt.document, type=_Statement)
