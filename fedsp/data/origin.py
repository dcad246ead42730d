"""Where a table's rows came from: who each row is, and which rows a job's keys have edited.

A site needs both to see that two jobs differ in only a few rows. A row is known by a hash of its
cells as the file has them, so it stays the same under any job, and in the next export.
"""

import zlib
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.data import numbers
from fedsp.data.cells import Cells
from fedsp.vectors import Indices, Vector

Hashes = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Origin(Struct, frozen=True, eq=False):
    """Of all the rows of one file."""

    lines: Indices
    identities: Hashes
    # For each value that data.recode or data.missing_values names, by column: its lines
    edits: dict[tuple[str, str], Indices] = {}

    def identities_at(self, lines: Indices) -> Hashes:
        return self.identities[np.searchsorted(self.lines, lines)]


def mixed(hashes: Hashes, values: Hashes | np.uint64) -> Hashes:
    """The hashes with one more value folded into each."""
    folded = (hashes + values) * _GOLDEN
    folded ^= folded >> np.uint64(32)
    return folded


def row_identities(columns: Sequence[Cells], count: int) -> Hashes:
    """A different number for each row. Equal rows are told apart by their order."""
    hashes = np.zeros(count, np.uint64)
    for cells in columns:
        hashes = mixed(hashes, (cells.spread(_as_numbers(cells.texts)) + 0.0).view(np.uint64))
    order = np.argsort(hashes, kind="stable")
    ordered = hashes[order]
    copies = np.empty(count, np.uint64)
    copies[order] = np.arange(count) - np.searchsorted(ordered, ordered)
    return mixed(hashes, copies)


def _as_numbers(texts: list[str]) -> Vector:
    """A number for each cell that depends on neither data.decimal nor data.encoding."""
    values = numbers.parse_numbers(texts, ".")
    rest = np.flatnonzero(~np.isfinite(values))
    values[rest] = numbers.parse_numbers([texts[k] for k in rest], ",")
    for k in np.flatnonzero(~np.isfinite(values)):
        values[k] = zlib.crc32(texts[k].encode("ascii", "ignore"))
    return values
