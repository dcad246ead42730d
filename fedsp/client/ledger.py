"""Privacy at a site: the noise on its replies, and the ledger of what that has spent."""

import hashlib
import json
import logging
import math
import secrets
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct

from fedsp.client.records import Records
from fedsp.client.rules import as_flag
from fedsp.core.errors import FedspError, InputError, ProtocolError
from fedsp.core.method import Task
from fedsp.core.records import NonNegative
from fedsp.core.site import Site
from fedsp.core.vectors import Vector
from fedsp.job.spec import Terms
from fedsp.privacy.accounting import PrivateTask, library, noise_multiplier, with_noise
from fedsp.storage.container import CheckpointStore, DiskStore
from fedsp.storage.files import budget_lock, folder_of, write_bytes

log = logging.getLogger("fedsp")


# A site's ledger of privacy: what it has spent, and the noisy replies that it has given.


FORMAT = 1
FILE = "ledger.json"
_ROUNDING = 1e-9  # of a sum of budgets


class Entry(Struct, kw_only=True):
    """One run. Its whole budget is charged before its first reply."""

    time: str
    run: str
    job: str  # in words
    epsilon: NonNegative
    delta: NonNegative
    used: NonNegative = 0.0  # of the plan's steps
    answered: int = 0  # requests


class Ledger:
    """`most` limits the totals of ε and δ. Unless it is shared, the caller holds the folder."""

    def __init__(
        self,
        records: Records,
        most: tuple[float, float] | None = None,
        named: Callable[[str], str] = as_flag,
    ) -> None:
        self.folder = records.budgets
        self.entries: dict[str, Entry] = {}
        self._records = records
        self._shared = records.shared_budgets
        self._most = most
        self._named = named
        self._in_memory: dict[str, CheckpointStore] = {}
        self._read()

    def _read(self) -> None:
        if self.folder is not None:
            self._records.require_kept(self.folder / FILE)
        if self.folder is not None and (path := self.folder / FILE).exists():
            try:
                stored = json.loads(path.read_bytes())
                if stored["format"] > FORMAT:
                    raise InputError(f"{path}: was written by a newer fedsp; upgrade")
                self.entries = msgspec.convert(stored["runs"], dict[str, Entry])
            except (
                OSError,
                ValueError,
                TypeError,
                KeyError,
                RecursionError,
                msgspec.ValidationError,
            ):
                raise InputError(
                    f"{path} is damaged, so what this site has spent is unknown; restore it from"
                    " a backup",
                    details=[folder_of(path)],
                ) from None

    def totals(self) -> tuple[float, float]:
        """ε and δ over all runs, by plain addition."""
        return sum(e.epsilon for e in self.entries.values()), sum(
            e.delta for e in self.entries.values()
        )

    def require_affordable(
        self, key: str, epsilon: float, delta: float, promised: tuple[float, float] = (0, 0)
    ) -> None:
        if self._most is None or key in self.entries:
            return
        spent = [total + more for total, more in zip(self.totals(), promised, strict=True)]
        for name, so_far, more, most in zip(
            ("epsilon", "delta"), spent, (epsilon, delta), self._most, strict=True
        ):
            if so_far + more > most * (1 + _ROUNDING):
                raise FedspError(
                    f"this job's {name} of {more:g} would take the site past its"
                    f" {self._named('max_' + name)} of {most:g}, as it has spent {so_far:g}; lower"
                    f" privacy.{name}"
                )

    def charge(self, key: str, cost: float, **first: Any) -> None:
        """Record a private step before its reply leaves.

        `first` has the fields of the run's entry, in case it is new.
        """
        with budget_lock(self._shared):
            if self._shared:
                self._read()
            self.require_affordable(key, first["epsilon"], first["delta"])
            self._charge(key, cost, first)

    def raise_to(self, epsilon: float, delta: float) -> bool:
        """Count at least so much as spent, and say whether that is more than before."""
        with budget_lock(self._shared):
            self._read()
            known = self.totals()
            if is_more := epsilon > known[0] * (1 + _ROUNDING) or delta > known[1] * (
                1 + _ROUNDING
            ):
                lost = {
                    "epsilon": max(epsilon - known[0], 0.0),
                    "delta": max(delta - known[1], 0.0),
                }
                words = {"run": "", "job": "jobs that a restored copy of this ledger lacked"}
                self._charge(secrets.token_hex(8), 0.0, lost | words)
        return is_more

    def _charge(self, key: str, cost: float, first: dict[str, Any]) -> None:
        entry = self.entries.get(key) or Entry(
            time=datetime.now(UTC).isoformat(timespec="seconds"), **first
        )
        entries = self.entries | {
            key: msgspec.structs.replace(entry, used=entry.used + cost, answered=entry.answered + 1)
        }
        if self.folder is not None:
            text = json.dumps({"format": FORMAT, "runs": msgspec.to_builtins(entries)}, indent=2)
            self.folder.mkdir(parents=True, exist_ok=True)
            write_bytes(self.folder / FILE, text.encode())
            self._records.require_kept(self.folder / FILE)
        self.entries = entries

    def replies(self, key: str) -> CheckpointStore:
        if self.folder is None:
            return self._in_memory.setdefault(key, CheckpointStore())
        return DiskStore(self.folder / f"replies-{key}")


# Adds the noise of `privacy` to a site's replies, and charges them to its ledger.


_KEPT_BYTES = 64 << 20  # of replies; the server stores every round, so it never goes far back
_KEPT_REPLIES = 4


def ledger_key(terms: Terms, run: str, index: int) -> str:
    described = json.dumps([run, index, terms.describe()], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()  # whole: the server picks `run`


class Guard:
    """What adds the noise and charges the ledger for one run of a job with `privacy`."""

    def __init__(self, terms: Terms, run: str, index: int, ledger: Ledger) -> None:
        assert terms.privacy is not None
        library("opendp"), library("dp_accounting")
        self.key = ledger_key(terms, run, index)
        self.terms = terms
        self._run = run
        self._ledger = ledger
        ledger.require_affordable(self.key, terms.privacy.epsilon, terms.privacy.delta)

    def answer(self, task: Task, site: Site, vectors: list[Vector]) -> Vector:
        if not task.reads_data:
            return task.perform(site, None)[1]
        if not isinstance(task, PrivateTask):
            raise ProtocolError(f"sent the task {type(task).__name__}, which adds no noise")
        asked = hashlib.sha256(repr(task).encode())
        for vector in vectors:
            asked.update(vector.tobytes())
        replies = self._ledger.replies(self.key)
        entry = self._ledger.entries.get(self.key)
        answered, used = (entry.answered, entry.used) if entry else (0, 0.0)
        if task.step < answered:
            earlier = replies.load(task.step) if task.step in replies.positions() else None
            if earlier is None or earlier[0] != asked.hexdigest():
                fault = "too long ago" if earlier is None else "for another request"
                raise ProtocolError(f"asked again for step {task.step}, which was answered {fault}")
            return earlier[1]
        if task.step > answered:
            raise ProtocolError(
                f"asked for step {task.step}, and this site has answered {answered}; if it has lost"
                " its --state, the run cannot go on without new noise"
            )
        plan = self.terms.plan_at(site)
        multiplier = noise_multiplier(plan)
        ahead = task.noise_ahead(site, multiplier)
        releases = task.releases(site, plan, *vectors)
        cost = math.fsum(release.cost for release in releases)
        if used + cost > plan.steps * (1 + 1e-9):
            raise ProtocolError("asked for more than the job's privacy budget allows")
        noisy = [
            with_noise(r.value, r.sensitivity, multiplier / math.sqrt(r.cost), ahead)
            for r in releases
        ]
        reply = task.reply(site, plan, noisy)
        # In this order a crash wastes nothing: a reply that was not charged has not left.
        replies.save(task.step, (asked.hexdigest(), reply))
        self._ledger.charge(
            self.key,
            cost,
            run=self._run,
            job=self._in_words(),
            epsilon=plan.epsilon,
            delta=plan.delta,
        )
        replies.keep(
            range(task.step + 1 - max(_KEPT_REPLIES, _KEPT_BYTES // reply.nbytes), task.step + 1)
        )
        return reply

    def _in_words(self) -> str:
        terms = self.terms
        target = f" of {terms.data.target}" if terms.data.target else ""
        return f"{terms.problem_name}{target} on {terms.sites} sites"
