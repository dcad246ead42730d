"""The site's half: naming its common words, counting its cells, and applying a screening."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import ProtocolError
from fedsp.core.vectors import Indices, Vector
from fedsp.linear.small_cells.cells import (
    FormulaParts,
    Rows,
    TableCells,
    as_text,
    level_counts,
    magnitudes,
    marks_of,
    without_rare_categories,
)
from fedsp.linear.small_cells.screening import (
    WHOLE_TABLE,
    Screening,
    require_spread,
    small_cells,
    tightened,
)
from fedsp.problems.base import RowGuard, RowMemory, UsedRows
from fedsp.tables.cells import mixed
from fedsp.tables.doubts import Note
from fedsp.tables.model_frame import Analysis, inputs
from fedsp.tables.names import is_usual_label, name_key
from fedsp.tables.options import Reading
from fedsp.tables.schema import OTHER, Feature, Profile, is_negative, named_levels
from fedsp.tables.table import Column, Table

# A job's sets of rows, beside those that the site remembers of earlier jobs.


_DIGEST_BYTES = 5  # so that the sum over all sites is still exact in a float


class RowSets:
    """A job's sets of rows, beside those of earlier jobs.

    Each set says which of the tables' rows, end to end, belong to it.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        sets: list[Rows],
        options: Reading,
        memory: RowMemory,
        is_selective: bool,
    ) -> None:
        self._sets = sets
        self._first_group = len(sets)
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

    def set_groups(self, groups: list[Rows]) -> None:
        """Have these as the last sets."""
        self._sets[self._first_group :] = groups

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


# The site's half: naming its common words, counting its cells, and applying a screening.


class SiteRows(NamedTuple):
    """A site's rows for one job."""

    fitted: Table
    held_out: Table  # which may have no row
    inputs: Table  # the fitted rows, with the file's own columns in place of a formula's
    has_classes: bool


class Screened(NamedTuple):
    """The rows that a screening leaves, in the agreed words."""

    fitted: Table
    held_out: Table
    notes: list[Note]  # what the site did by itself, of which the analyst must be told


class Screen:
    """A site with no `min_rows` has one too, which only counts."""

    def __init__(
        self, rows: SiteRows, parts: FormulaParts, options: Reading, guard: RowGuard
    ) -> None:
        self._least = guard.min_rows
        self._is_alone = guard.min_rows > 1 and not guard.is_pooled
        self._is_declared = bool(options.columns)
        self._has_words = rows.has_classes and not options.negatives and not options.columns
        self._fitted = self._prepared(rows.fitted, rows.fitted)
        self._held_out = self._prepared(rows.held_out, rows.fitted)
        self._merged = [
            Note("merged", column.name)
            for column in (*rows.fitted.columns, rows.fitted.group)
            if self._is_alone and column and self._has_rare_words(column)
        ]

        self._parts = parts
        self._computed = self._parts.values(rows.inputs)
        sides = self._parts.sides(rows.inputs)
        edits = _edited_rows(rows.inputs)
        self._marks = marks_of(sides) | edits | _negative_rows(rows.fitted)

        self._sets: RowSets | None = None
        if guard.memory is not None:
            is_fitted = np.repeat([True, False], [rows.fitted.count, rows.held_out.count])
            sets = [is_fitted, ~is_fitted, np.ones_like(is_fitted)]
            splits = [side for node in (*parts.conditions, *parts.bends) for side in sides[node]]
            splits += [edits.get(mark, np.zeros(rows.fitted.count, bool)) for mark in parts.clipped]
            sets += [np.pad(split, (0, rows.held_out.count)) for split in splits]
            is_selective = bool(options.filter or edits)
            tables = [rows.fitted, rows.held_out]
            self._sets = RowSets(tables, sets, options, guard.memory, is_selective)

    def first_profile(self, profile: Profile) -> Profile:
        """The site's profile, with only the words of enough rows."""
        table = self._fitted
        told = replace(self._with_rules(profile), marks=tuple(self._marks))
        if self._is_declared:  # declared columns send no words
            return told
        features = tuple(
            replace(feature, levels=self._named(column)) if column.levels else feature
            for feature, column in zip(profile.features, table.columns, strict=True)
        )
        return replace(
            told,
            features=features,
            labels=self._named(table.target, is_outcome=True) if self._has_words else (),
            groups=self._named(table.group) if table.group else (),
        )

    def counts(self, screening: Screening) -> Vector:
        """The reply from which the server learns, in sum, what is still too small."""
        cells = self._cells(screening)
        kept, _ = self._kept(cells, screening)
        return self._counts(cells, kept, screening)

    def apply(self, screening: Screening) -> Screened:
        """The rows that a settled screening leaves. The site remembers them before it answers."""
        if len(screening.keys) != screening.sets:
            raise ProtocolError("sent a screening that is not settled")
        cells = self._cells(screening)
        kept, notes = self._kept(cells, screening)
        if self._sets is not None:
            self._sets.remember(kept, screening)
        fitted, held_out = map(np.flatnonzero, np.split(kept, [self._fitted.count]))
        return Screened(cells.fitted.take(fitted), cells.held_out.take(held_out), notes)

    def last_profile(self, profile: Profile, screened: Screened, screening: Screening) -> Profile:
        """The profile that a site sends once the screening is settled.

        That of the screened rows. It lists all agreed words, whichever of them the site has.
        """
        done = tuple(note.packed() for note in screened.notes)
        told = replace(self._with_rules(profile), held_back=done)
        if self._is_declared:
            return told
        words = [screening.held_words(k) for k in range(len(screening.columns))]
        features = tuple(
            Feature(name=feature.name, levels=levels) if levels else feature
            for feature, levels in zip(profile.features, words, strict=False)
        )
        labels = words[screening.target] or profile.labels
        if (table := screened.fitted).negatives:
            labels = tuple(label if self._may_name(table, label) else OTHER for label in labels)
        return replace(
            told, features=features, labels=labels, groups=words[-1] if table.group else ()
        )

    # Words

    def _with_rules(self, profile: Profile) -> Profile:
        remembered = () if self._sets is None else self._sets.recall()
        return replace(profile, min_rows=self._least, remembered=remembered)

    def _named(self, column: Column, is_outcome: bool = False) -> tuple[str, ...]:
        """A rare outcome such as "yes" tells of no one, and may be common over all sites."""
        named = [
            level
            for level, rows in zip(column.levels, level_counts(column), strict=True)
            if rows >= self._least or (rows and is_outcome and is_usual_label(level))
        ]
        return (*named_levels(named), OTHER)

    def _may_name(self, table: Table, label: str) -> bool:
        is_public = label in table.negatives or is_usual_label(label)
        return is_public or is_negative(table.target, [label]).sum() >= self._least

    def _has_rare_words(self, column: Column) -> bool:
        if column.is_declared or not column.levels:
            return False
        counts = level_counts(column)
        return bool(counts[counts < self._least].any())

    def _prepared(self, table: Table, fitted: Table) -> Table:
        """The table with classes as words, and at a site that stands alone with no
        rare category.
        """
        if self._has_words:
            table = replace(table, target=as_text(table.target))
        if not self._is_alone:
            return table

        def common(column: Column, own: Column) -> Column:
            if column.is_declared or not own.levels:
                return column
            return without_rare_categories(column, own, self._least)

        columns = tuple(map(common, table.columns, fitted.columns))
        group = table.group and fitted.group and common(table.group, fitted.group)
        return replace(table, columns=columns, group=group)

    # Rows

    def _cells(self, screening: Screening) -> TableCells:
        """The cells in a screening's words, which also decide a description's groups."""
        cells = TableCells(self._fitted, self._held_out, self._marks, screening)
        if self._sets is not None:
            self._sets.set_groups(self._parts.groups(cells.fitted))
        return cells

    def _kept(self, cells: TableCells, screening: Screening) -> tuple[Rows, list[Note]]:
        """The rows that the screening leaves, and at a site that stands alone its own counts."""
        kept = self._left_by(cells, screening)
        notes = list(self._merged)
        while self._is_alone:
            counts = screening.layout.unpack(self._counts(cells, kept, screening))
            counts["earlier_totals"][:] = 0  # other sites' rows cannot hide this one's
            if self._lacks_outcomes(screening, counts):
                return np.zeros_like(kept), [Note("absent")]
            if (tighter := tightened(screening, counts, self._least)) is None:
                require_spread(self._parts.computed, counts, self._least)
                break
            newly = set(tighter.withheld).difference(screening.withheld)
            notes += [Note("withheld", name) for name in screening.names_behind(sorted(newly))]
            notes += [] if newly else [Note("thinned")]
            screening = tighter
            kept = self._left_by(cells, screening)
        return kept, list(dict.fromkeys(notes))

    def _left_by(self, cells: TableCells, screening: Screening) -> Rows:
        if self._sets is None:
            return ~cells.rows_in(())
        return ~(cells.rows_in(screening.withheld) | self._sets.thinned(screening))

    def _counts(self, cells: TableCells, kept: Rows, screening: Screening) -> Vector:
        reply = np.zeros(screening.layout.size)
        counts = screening.layout.unpack(reply)
        counts["cells"][:] = cells.counts(kept)
        if self._sets is not None:
            counts["guarded"][:] = counts["cells"]
            for k, values in enumerate(self._computed):
                counts["magnitudes"][k] = magnitudes(values[kept[: values.size]])
            self._sets.compare(kept, screening, counts)
        return reply

    def _lacks_outcomes(self, screening: Screening, counts: dict[str, Vector]) -> bool:
        """Whether to give no rows. To leave out only the few cases would bias the fit."""
        is_short = counts["cells"][0] < self._least
        small = small_cells(counts, self._least)
        return bool(is_short or screening.scarce_outcome(small, counts["cells"]))


def _edited_rows(table: Table) -> dict[str, Rows]:
    """The rows that hold each value which the job's keys change, in the columns that it uses."""
    edits = table.origin.edits if table.origin else {}
    used = {name_key(c.name) for c in (*table.columns, table.target, table.group) if c}
    return {
        f"{column} = {value}": np.isin(table.lines, lines)
        for (column, value), lines in edits.items()
        if name_key(column) in used
    }


def _negative_rows(table: Table) -> dict[str, Rows]:
    """Each label of data.negative, as two jobs could differ in a rare one."""
    labels = table.negatives if len(table.negatives) > 1 else ()
    return {f"{table.target.name} = {x}": is_negative(table.target, [x]) for x in labels}
