"""A site's memory of the rows that its jobs have used, in SQLite.

It holds a hash of each row that the site has ever read, and each set as a bit for each hash.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fedsp.data.origin import Hashes
from fedsp.problems.base import UsedRows
from fedsp.storage.atomic import make_folder
from fedsp.storage.database import Connection
from fedsp.vectors import Indices

FORMAT = 1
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
