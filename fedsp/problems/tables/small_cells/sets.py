"""A job's sets of rows, beside those that the site remembers of earlier jobs."""

import hashlib
import json
from collections.abc import Sequence

import numpy as np

from fedsp.data.formula.frame import Analysis, inputs
from fedsp.data.names import name_key
from fedsp.data.options import Reading
from fedsp.data.origin import mixed
from fedsp.data.table import Table
from fedsp.problems.base import RowMemory, UsedRows
from fedsp.problems.tables.small_cells.cells import Rows
from fedsp.problems.tables.small_cells.screening import WHOLE_TABLE, Screening
from fedsp.vectors import Indices, Vector

_DIGEST_BYTES = 5  # so that the sum over all sites is still exact in a float


class RowSets:
    """Each set says which of the tables' rows, end to end, belong to it."""

    def __init__(
        self,
        tables: Sequence[Table],
        sets: list[Rows],
        options: Reading,
        memory: RowMemory,
        is_selective: bool,
    ) -> None:
        self._sets = sets
        self._memory = memory
        self._is_selective = is_selective
        self._wording, self._is_pointed = _wording(options)

        origins = [(table.origin, table.lines) for table in tables if table.origin is not None]
        used = np.concatenate([origin.identities_at(lines) for origin, lines in origins])
        whole = np.unique(np.concatenate([origin.identities for origin, _ in origins]))
        places = memory.places(whole)
        self._places = places[np.searchsorted(whole, used)]
        self._whole = _bitset(places)

        # The seed is the data, which only the site knows. So a repeated job loses the same rows.
        self._secret = hashlib.sha256(whole.tobytes() + self._wording.encode()).digest()
        seed = np.frombuffer(hashlib.sha256(self._secret + used.tobytes()).digest(), np.uint64)
        self._lots = mixed(mixed(used, seed[0]), seed[1]) / 2.0**64
        self._earlier: dict[str, UsedRows] = {}

    def recall(self) -> tuple[str, ...]:
        """Look up the earlier sets that share a row with this table, and return their keys."""
        sets = self._memory.sets()
        self._earlier = {key: used for key, used in sets.items() if used.rows & self._whole}
        if self._is_selective:  # other jobs tell how many rows the table has
            self._earlier[WHOLE_TABLE] = UsedRows(self._whole, 0, "", False)
        return tuple(self._earlier)

    def remember(self, kept: Rows, screening: Screening) -> None:
        sets = zip(screening.keys, self._bitsets(kept), screening.totals, strict=True)
        self._memory.remember(
            {
                key: UsedRows(rows, total, self._wording, self._is_pointed)
                for key, rows, total in sets
                if rows
            }
        )

    def thinned(self, screening: Screening) -> Rows:
        """The rows that the screening leaves out at random."""
        gone = np.zeros(self._lots.size, bool)
        for k, share in screening.thinned.items():
            gone |= self._sets[k] & (self._lots < share)
        return gone

    def compare(self, kept: Rows, screening: Screening, counts: dict[str, Vector]) -> None:
        """Fill in the counts of how the kept sets differ from the earlier ones."""
        if not self._earlier.keys() >= set(screening.earlier):
            self.recall()
        bitsets = self._bitsets(kept)
        for k, rows in enumerate(bitsets):
            hashed = hashlib.sha256(self._secret + f"{rows:x}".encode()).digest()
            counts["sizes"][k] = rows.bit_count()
            counts["digests"][k] = int.from_bytes(hashed[:_DIGEST_BYTES]) if rows else 0
        for j, key in enumerate(screening.earlier):
            if (used := self._earlier.get(key)) is None:
                counts["added"][:, j] = counts["sizes"]
                continue
            size = used.rows.bit_count()
            shared = np.array([(rows & used.rows).bit_count() for rows in bitsets])
            is_pointed = self._is_pointed or used.is_pointed
            counts["added"][:, j] = counts["sizes"] - shared
            counts["removed"][:, j] = size - shared
            counts["reworded"][j] = is_pointed and used.wording != self._wording
            counts["earlier_sizes"][j] = size
            counts["earlier_totals"][j] = used.total
            counts["earlier_sites"][j] = 1

    def _bitsets(self, kept: Rows) -> list[int]:
        return [_bitset(self._places[rows & kept]) for rows in self._sets]


def _wording(options: Reading) -> tuple[str, bool]:
    """A digest of how the job selects rows, and whether that could aim at one person's value.

    It could where a filter is joined by a second column, in itself or in an edit.
    """
    condition = Analysis.of(options).filter
    recodes = options.watched_recodes or {}
    text = json.dumps([str(condition), recodes, options.missing_values], sort_keys=True)
    named = [*inputs([condition]), *recodes, *(options.missing_values or ())]
    is_pointed = condition is not None and len(set(map(name_key, named))) > 1
    return hashlib.sha256(text.encode()).hexdigest(), is_pointed


def _bitset(places: Indices) -> int:
    bits = np.zeros(places.max(initial=0) + 1, bool)
    bits[places] = True
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
