"""A site's cap on queries. In a folder, the count outlasts runs and restarts."""

import json
from collections.abc import Callable

from fedsp.client.records import Records
from fedsp.client.rules import as_flag
from fedsp.errors import FedspError, InputError
from fedsp.storage.atomic import write_bytes
from fedsp.storage.locks import budget_lock

FORMAT = 1
FILE = "queries.json"


class QueryBudget:
    def __init__(self, most: int, records: Records, named: Callable[[str], str] = as_flag) -> None:
        self.most = most
        self.spent = 0
        self._records = records
        self._shared = records.shared_budgets
        self._path = records.budgets and records.budgets / FILE
        self._rule = named("max_queries")
        self._read()

    @property
    def left(self) -> int:
        return max(0, self.most - self.spent)

    def spend(self, queries: int, is_optional: bool = False) -> None:
        """`is_optional` says that the reply is curvature, which the job could do without."""
        with budget_lock(self._shared):
            if self._shared:
                self._read()
            self._spend(queries, is_optional)

    def _spend(self, queries: int, is_optional: bool) -> None:
        if queries > self.left:
            remedy = "; `curvature: false` asks for no such reply" if is_optional else ""
            cost = f" (this reply counts as {queries:,}{remedy})" if queries > 1 else ""
            raise FedspError(
                f"this site has reached its cap of {self.most:,} queries; it must raise"
                f" {self._rule} for the run to go on{cost}"
            )
        self.spent += queries
        if self._path is not None:
            write_bytes(self._path, json.dumps({"format": FORMAT, "queries": self.spent}).encode())
            self._records.require_kept(self._path)

    def _read(self) -> None:
        if self._path is not None:
            self._records.require_kept(self._path)
        try:
            if self._path is not None and self._path.exists():
                self.spent = int(json.loads(self._path.read_bytes())["queries"])
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{self._path} is damaged; restore it from a backup") from None
