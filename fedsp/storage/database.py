"""SQLite files, and records in them: each is JSON, beside the submission that it is about."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from fedsp.core.errors import InputError, ResourceError, quoted
from fedsp.storage.files import PRIVATE, write_error

FORMAT = 1
_BUSY_SECONDS = 30.0
_TABLES = """
CREATE TABLE IF NOT EXISTS records (id TEXT PRIMARY KEY, is_open INTEGER, record TEXT);
CREATE INDEX IF NOT EXISTS open_records ON records (is_open) WHERE is_open;
CREATE TABLE IF NOT EXISTS submissions (id TEXT PRIMARY KEY, submission BLOB);
"""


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
            remedy = "free some space, or correct its permissions"
            raise ResourceError(f"cannot use {self.path}: {error}; {remedy}") from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged ({error}); restore it from a backup"
            ) from None


class Database(Connection, Generic[R]):
    """The records of a standing server or site."""

    def __init__(self, path: Path, kind: type[R]) -> None:
        super().__init__(path, f"PRAGMA journal_mode = WAL; {_TABLES}", FORMAT)
        self._decoder = msgspec.json.Decoder(kind)

    def add(self, record: R, submission: bytes) -> None:
        with self.transaction():
            self.rows("INSERT INTO submissions VALUES (?, ?)", record.id, submission)
            self.rows("INSERT INTO records VALUES (?, ?, ?)", record.id, *_columns(record))

    def save(self, record: R) -> None:
        self.rows(
            "UPDATE records SET is_open = ?, record = ? WHERE id = ?", *_columns(record), record.id
        )

    def remove(self, record_id: str) -> None:
        with self.transaction():
            self.rows("DELETE FROM records WHERE id = ?", record_id)
            self.rows("DELETE FROM submissions WHERE id = ?", record_id)

    def get(self, record_id: str) -> R | None:
        return next(iter(self._records("WHERE id = ?", record_id)), None)

    def starting_with(self, prefix: str) -> list[R]:
        return self._records("WHERE id >= ? AND id < ?", prefix, prefix + "~")

    def open_records(self) -> list[R]:
        return self._records("WHERE is_open ORDER BY rowid")

    def newest(self, most: int = -1) -> list[R]:
        """Oldest first."""
        return self._records("ORDER BY rowid DESC LIMIT ?", most)[::-1]

    def submission(self, record_id: str) -> bytes:
        return self.rows("SELECT submission FROM submissions WHERE id = ?", record_id)[0][0]

    def outside_changes(self) -> int:
        """A number that changes whenever another connection has written."""
        return self.rows("PRAGMA data_version")[0][0]

    def _records(self, clause: str, *values: Any) -> list[R]:
        rows = self.rows(f"SELECT record FROM records {clause}", *values)
        return [self._decoder.decode(text) for (text,) in rows]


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
