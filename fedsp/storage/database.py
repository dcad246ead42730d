"""SQLite files, and records in them: each is JSON, beside the submission that it is about."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from fedsp.core.errors import InputError, ResourceError, quoted
from fedsp.storage.files import PRIVATE, folder_of, leave_mark, write_bytes, write_error

FORMAT = 1
_BUSY_SECONDS = 30.0
_TABLES = """
CREATE TABLE IF NOT EXISTS records (id TEXT PRIMARY KEY, is_open INTEGER, record TEXT);
CREATE INDEX IF NOT EXISTS open_records ON records (is_open) WHERE is_open;
CREATE TABLE IF NOT EXISTS submissions (id TEXT PRIMARY KEY, submission BLOB);
"""
# A record that its user has removed stays, for the operator.
KEPT = "json_extract(record, '$.removed') IS NULL"
ANALYST = "json_extract(record, '$.analyst')"
SUBMITTED = "json_extract(record, '$.submitted')"
PAGE = 50  # records
_RESERVE_BYTES = 2 << 20  # given up when the disk is full, so that this can still be recorded
_MOUNTS = Path("/proc/self/mounts")
_NETWORK_VOLUMES = ("nfs", "cifs", "smb", "9p", "fuse", "virtiofs", "ceph", "lustre", "afs", "gpfs")


class Record(Protocol):
    """What a database stores: a job or a request."""

    id: str

    @property
    def is_open(self) -> bool: ...


R = TypeVar("R", bound=Record)


class Connection:
    """Any thread may use it, and several processes may share its file. None keeps it in memory."""

    def __init__(self, path: Path | None, tables: str, version: int) -> None:
        self.path = path
        self._lock = threading.RLock()
        if path is not None:
            _make_private(path)
        with self._translated():
            self._db = sqlite3.connect(
                path or ":memory:", _BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > version:
                raise InputError(f"{path}: was written by a newer fedsp; upgrade")
            if not found:
                self._db.executescript(f"{tables} PRAGMA user_version = {version};")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """A block in which the database is this thread's alone.

        No other thread or process writes between this block's reads and writes.
        """
        with self._lock, self._translated():
            self._db.execute("BEGIN IMMEDIATE")
            with self._db:  # commits, or rolls back
                yield

    def rows(self, statement: str, *values: Any) -> list[Any]:
        with self._lock, self._translated():
            return self._db.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            self._make_room()
            raise ResourceError(
                f"cannot use {self.path}: {error}; free some space, or correct its permissions",
                details=[folder_of(self.path or Path())],
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged ({error}); restore it from a backup",
                details=[folder_of(self.path or Path())],
            ) from None

    def _make_room(self) -> None:
        """Called when a write has failed."""


class Database(Connection, Generic[R]):
    """The records of a standing server or site."""

    def __init__(self, path: Path, kind: type[R], additions: str = "") -> None:
        """`additions` are further tables and indexes, made where they are not there yet."""
        self._file = path
        self._reserve = path.with_name(f".{path.stem}.reserve")
        mark = path.with_name(f".{path.stem}.begun")
        self._lost = InputError(
            f"{path} is missing or empty, and held this party's history; restore it from a backup,"
            f" or delete {mark} to begin anew",
            details=[folder_of(path)] * 2,
        )
        if mark.exists() and not (path.exists() and path.stat().st_size):
            raise self._lost
        super().__init__(path, _TABLES, FORMAT)
        # A write-ahead log needs memory that all who open it share, which no network volume has.
        self.rows(f"PRAGMA journal_mode = {'DELETE' if _is_on_network(path) else 'WAL'}")
        with self._translated():
            self._db.executescript(additions)
        if not mark.exists():
            leave_mark(mark)
        self._inode = path.stat().st_ino
        self._decoder = msgspec.json.Decoder(kind)

    def require_present(self) -> None:
        """Raise if the file has been deleted, emptied or replaced. SQLite would not notice."""
        if not self._file.exists():
            raise self._lost
        status = self._file.stat()
        if status.st_ino != self._inode or not status.st_size:
            raise self._lost

    def add(self, record: R, submission: bytes) -> None:
        self.require_present()
        if not self._reserve.exists():
            write_bytes(self._reserve, os.urandom(_RESERVE_BYTES))  # which no disk can compress
        with self.transaction():
            self.rows("INSERT INTO submissions VALUES (?, ?)", record.id, submission)
            self.rows("INSERT INTO records VALUES (?, ?, ?)", record.id, *_columns(record))

    def _make_room(self) -> None:
        with contextlib.suppress(OSError):
            self._reserve.unlink()

    def save(self, record: R) -> None:
        self.rows(
            "UPDATE records SET is_open = ?, record = ? WHERE id = ?", *_columns(record), record.id
        )

    def drop_submission(self, record: R) -> None:
        with self.transaction():
            self.save(record)
            self.rows("DELETE FROM submissions WHERE id = ?", record.id)

    def get(self, record_id: str) -> R | None:
        return next(iter(self._records("WHERE id = ?", record_id)), None)

    def starting_with(self, prefix: str, condition: str = "TRUE", *values: Any) -> list[R]:
        """Two at most, which is enough to tell that a prefix is too short."""
        clause = f"INDEXED BY sqlite_autoindex_records_1 WHERE id >= ? AND id < ? AND {condition}"
        return self._records(f"{clause} LIMIT 2", prefix, prefix + "~", *values)

    def open_records(self) -> list[R]:
        return self._records("INDEXED BY open_records WHERE is_open ORDER BY rowid")

    def page(self, before: str = "", condition: str = "TRUE", *values: Any) -> list[R]:
        """The newest that came before the record with this id, newest first."""
        last = self.rows("SELECT rowid FROM records WHERE id = ?", before) or [[2**62]]
        clause = f"WHERE rowid < ? AND {condition} ORDER BY rowid DESC LIMIT {PAGE}"
        return self._records(clause, last[0][0], *values)

    def some(self, condition: str, *values: Any) -> list[R]:
        """A page of those that meet a condition, in any order."""
        return self._records(f"WHERE {condition} LIMIT {PAGE}", *values)

    def everything(self, condition: str = "TRUE") -> list[R]:
        return self._records(f"WHERE {condition} ORDER BY rowid")

    def submission(self, record_id: str) -> bytes:
        return self.rows("SELECT submission FROM submissions WHERE id = ?", record_id)[0][0]

    def outside_changes(self) -> int:
        """A number that changes whenever another connection has written."""
        return self.rows("PRAGMA data_version")[0][0]

    def _records(self, clause: str, *values: Any) -> list[R]:
        rows = self.rows(f"SELECT record FROM records {clause}", *values)
        return [self._decoder.decode(text) for (text,) in rows]


def _is_on_network(path: Path) -> bool:
    if not _MOUNTS.exists():
        return path.resolve().drive.startswith("\\\\")
    lines = map(str.split, _MOUNTS.read_text(errors="replace").splitlines())
    kinds = {Path(place.replace(r"\040", " ")): kind for _, place, kind, *_ in lines}
    nearest = next(filter(kinds.__contains__, path.resolve().parents), None)
    return nearest is not None and kinds[nearest].startswith(_NETWORK_VOLUMES)


def _make_private(path: Path) -> None:
    """SQLite gives its journals the mode of the file itself."""
    try:
        if not path.exists():  # to open and close it would drop this process's locks on it
            path.touch(PRIVATE)
        for each in path.parent.glob(f"{path.name}*"):
            with contextlib.suppress(PermissionError, FileNotFoundError):
                each.chmod(PRIVATE)
    except OSError as error:
        raise write_error(path, error) from error


def _columns(record: Record) -> tuple[bool, str]:
    return record.is_open, msgspec.json.encode(record).decode()


def the_one(found: list[R], prefix: str, hint: str) -> R:
    """The record whose id the user has typed, or typed the beginning of."""
    if len(found) != 1 or not prefix:
        fault = "is the beginning of several ids" if found else "is not the id of a job here"
        raise InputError(f"{quoted(prefix)} {fault}; {hint}")
    return found[0]
