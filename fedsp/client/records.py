"""What a site keeps beyond its jobs: its counts of queries, its used rows, and its audit log."""

import base64
import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

from fedsp.client.rules import as_flag
from fedsp.core.errors import FedspError, InputError, ProtocolError
from fedsp.core.vectors import Indices, Vector
from fedsp.problems.base import UsedRows
from fedsp.storage.database import Connection
from fedsp.storage.files import (
    budget_lock,
    folder_of,
    leave_mark,
    make_folder,
    open_private,
    write_bytes,
    write_error,
)
from fedsp.tables.cells import Hashes
from fedsp.wire import fedsp_pb2 as pb

# Where a site keeps what outlasts its jobs: its budgets, and the rows that they have used.
#
# To lose one of these files would renew a budget. So each has a mark elsewhere in the site's state,
# and a file that is marked and missing stops the site.


_MARKS = "begun"
ROWS = "rows.sqlite"


class Records(NamedTuple):
    """The folders in which a site keeps what outlasts its jobs.

    With no `state`, all of it lasts as long as the process.
    """

    state: Path | None = None
    shared_budgets: Path | None = None  # where other jobs' processes spend from them too
    rows_only: Path | None = None  # for the rows alone, where there is no `state`
    is_marked: bool = True

    @classmethod
    def of_user(cls, site: str, data: object) -> "Records":
        """Records in the user's state folder, for a client with no --state, which must still know
        what its earlier jobs used.
        """
        where = os.path.abspath(data) if isinstance(data, str) else ""
        name = hashlib.sha256(os.fsencode(f"{site}\0{where}")).hexdigest()[:16]
        return cls(rows_only=platformdirs.user_state_path("fedsp") / name)

    @property
    def budgets(self) -> Path | None:
        return self.shared_budgets or self.state

    @property
    def rows(self) -> Path | None:
        folder = self.state or self.rows_only
        return folder and folder / ROWS

    def has_begun(self, path: Path) -> bool:
        mark = self._mark(path)
        return path.exists() or (mark is not None and mark.exists())

    def folders_in(self, parent: Path) -> set[Path]:
        """The folders of budgets in a site's state.

        Those that are there, and those that were.
        """
        places = filter(None, (parent, self._mark(parent)))
        return {parent / found.name for place in places for found in place.glob("*")}

    def require_kept(self, path: Path) -> None:
        """Raise if the file has been lost, and mark it if it is there."""
        if (mark := self._mark(path)) is None:
            return
        is_kept = path.exists() and path.stat().st_size > 0
        if is_kept and not mark.exists():
            leave_mark(mark)
        elif mark.exists() and not is_kept:
            raise InputError(
                f"{path} is missing or empty, so what this site has given out is unknown; restore"
                f" it from a backup, or delete {mark} to begin anew",
                details=[folder_of(path), folder_of(mark)],
            )

    def _mark(self, path: Path) -> Path | None:
        if self.state is None or not self.is_marked:
            return None
        return self.state.joinpath(_MARKS, path.relative_to(self.state))


# A site's record of what it sent: one line of JSON for each message, written before it leaves.


FORMAT = 1
_LINE_START = b'{"format":'


class AuditLog:
    """A file with a line of JSON for each message that leaves the site."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._last_kind = ""
        try:
            self._require_a_log()
            self._append(b"")
        except OSError as error:
            raise InputError(f"--audit-log {path}: {error.strerror}") from None

    def record(
        self, to: str, frame: pb.Frame, vectors: Sequence[Vector], masked: bool, **more: Any
    ) -> None:
        from google.protobuf.json_format import MessageToDict

        kind = frame.WhichOneof("body") or ""
        if kind == self._last_kind == "join":  # still dialling
            return
        self._last_kind = kind
        entry = {
            "format": FORMAT,
            "time": datetime.now(UTC).isoformat(),
            "to": to,
            "message": kind,
            "id": str(frame.id),
            "fields": MessageToDict(getattr(frame, kind), preserving_proto_field_name=True),
            **more,
            "masked": masked,
            "vectors": [
                base64.b64encode(v.data).decode() if masked else v.tolist() for v in vectors
            ],
        }
        try:
            self._append(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise write_error(self.path, error) from error

    def _require_a_log(self) -> None:
        if not self.path.is_file():
            return
        with contextlib.suppress(PermissionError), open(self.path, "rb") as file:
            start = file.readline(len(_LINE_START)).rstrip(b"\n")
            if not _LINE_START.startswith(start):
                raise InputError(f"--audit-log {self.path} holds something else; give another name")

    def _append(self, line: bytes) -> None:
        """Whole or not at all. A line that a crash tore is ended first, and so stands alone."""
        with open(self.path, "ab", 0, opener=open_private) as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            rest = memoryview(b"\n" + line if size and self._is_torn() else line)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(size)
                raise

    def _is_torn(self) -> bool:
        with contextlib.suppress(PermissionError), open(self.path, "rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() != b"\n"
        return False


# A site's cap on queries. In a folder, the count outlasts runs and restarts.


QUERIES_FILE = "queries.json"


class QueryBudget:
    """A site's cap on queries, with what has been spent of it."""

    def __init__(self, most: int, records: Records, named: Callable[[str], str] = as_flag) -> None:
        self.most = most
        self.spent = 0
        self.on_charge: Callable[[int], None] = lambda queries: None
        self._records = records
        self._shared = records.shared_budgets
        self._path = records.budgets and records.budgets / QUERIES_FILE
        self._rule = named("max_queries")
        self._read()

    @property
    def left(self) -> int:
        return max(0, self.most - self.spent)

    def spend(self, queries: int, is_optional: bool = False) -> None:
        """Charge some queries, or raise if they would pass the cap.

        `is_optional` says that the reply is curvature, which the job could do without.
        """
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
        self._write(self.spent + queries)
        self.on_charge(queries)

    def raise_to(self, spent: int) -> bool:
        """Count at least so many as spent, and say whether that is more than before."""
        with budget_lock(self._shared):
            self._read()
            if is_more := spent > self.spent:
                self._write(spent)
        return is_more

    def _write(self, spent: int) -> None:
        self.spent = spent
        if self._path is not None:
            write_bytes(self._path, json.dumps({"format": FORMAT, "queries": spent}).encode())
            self._records.require_kept(self._path)

    def _read(self) -> None:
        if self._path is not None:
            self._records.require_kept(self._path)
        try:
            if self._path is not None and self._path.exists():
                self.spent = int(json.loads(self._path.read_bytes())["queries"])
        except (OSError, ValueError, TypeError, KeyError):
            assert self._path is not None
            raise InputError(
                f"{self._path} is damaged; restore it from a backup",
                details=[folder_of(self._path)],
            ) from None


# How often a site has scored models on its held-out rows. Each new one would tell more of them.


MOST_SCORINGS = 2  # a run needs one, and another after its roster has changed


class Scorings:
    """How often a site has scored models on its held-out rows.

    With a file, the count outlasts the process.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._requests = dict[str, list[str]]()
        try:
            if path is not None and path.exists():
                self._requests = dict(json.loads(path.read_bytes())["requests"])
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{path} is damaged; submit the job again") from None

    def spend(self, task: str, request: str) -> None:
        """Count one scoring, or raise if the run has had all that it may.

        A request that is made again, as in a replay, counts once.
        """
        if request in (known := self._requests.setdefault(task, [])):
            return
        if len(known) >= MOST_SCORINGS:
            raise ProtocolError("asked for held-out figures more often than a run needs")
        known.append(request)
        if self._path is not None:
            stored = {"format": FORMAT, "requests": self._requests}
            write_bytes(self._path, json.dumps(stored).encode())


# A site's memory of the rows that its jobs have used, in SQLite.
#
# It holds a hash of each row that the site has ever read, and each set as a bit for each hash.


_TABLES = """
CREATE TABLE IF NOT EXISTS identities (hashes BLOB);
CREATE TABLE IF NOT EXISTS sets (
    key TEXT PRIMARY KEY, rows BLOB, total INTEGER, wording TEXT, is_pointed INTEGER
);
"""


class StoredRowMemory(Connection):
    """Several jobs' processes may share its file. With none, it lasts as long as this one."""

    def __init__(self, path: Path | None) -> None:
        if path is not None:
            make_folder(path.parent)
        super().__init__(path, _TABLES, FORMAT)

    def places(self, identities: Hashes) -> Indices:
        with self.transaction():
            chunks = self.rows("SELECT hashes FROM identities ORDER BY rowid")
            known = np.frombuffer(b"".join(chunk for (chunk,) in chunks), "<u8")
            new = np.setdiff1d(identities, known, assume_unique=True)
            if new.size:
                self.rows("INSERT INTO identities VALUES (?)", new.astype("<u8").tobytes())
        everyone = np.concatenate([known, new])
        order = np.argsort(everyone, kind="stable")
        return order[np.searchsorted(everyone[order], identities)]

    def sets(self) -> dict[str, UsedRows]:
        return {
            key: UsedRows(int.from_bytes(rows, "little"), total, wording, bool(is_pointed))
            for key, rows, total, wording, is_pointed in self.rows("SELECT * FROM sets")
        }

    def remember(self, sets: Mapping[str, UsedRows]) -> None:
        with self.transaction():
            for key, (rows, *rest) in sets.items():
                bits = rows.to_bytes((rows.bit_length() + 7) // 8, "little")
                self.rows("INSERT OR IGNORE INTO sets VALUES (?, ?, ?, ?, ?)", key, bits, *rest)
