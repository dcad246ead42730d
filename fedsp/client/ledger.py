"""A site's ledger of privacy: what it has spent, and the noisy replies that it has given."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct

from fedsp.client.records import Records
from fedsp.client.rules import as_flag
from fedsp.errors import FedspError, InputError
from fedsp.records import NonNegative
from fedsp.storage.atomic import write_bytes
from fedsp.storage.locks import budget_lock
from fedsp.storage.store import CheckpointStore, DiskStore

FORMAT = 1
FILE = "ledger.json"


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
                    " a backup"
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
            if so_far + more > most * (1 + 1e-9):
                raise FedspError(
                    f"this job's {name} of {more:g} would take the site past its"
                    f" {self._named('max_' + name)} of {most:g}, as it has spent {so_far:g}; lower"
                    f" privacy.{name}"
                )

    def charge(self, key: str, cost: float, **first: Any) -> None:
        """`first` has the fields of the run's entry, in case it is new."""
        with budget_lock(self._shared):
            if self._shared:
                self._read()
            self.require_affordable(key, first["epsilon"], first["delta"])
            self._charge(key, cost, first)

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
