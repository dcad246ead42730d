"""A site's rows, read but not yet encoded: features, and a target."""

import logging
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp import limits
from fedsp.data.cells import Cells
from fedsp.data.columns import SUBJECT, subject_column, typed_column
from fedsp.data.columns import Column as Column
from fedsp.data.doubts import Doubt
from fedsp.data.extra_rows import leave_out_extra_rows
from fedsp.data.frames import Frame
from fedsp.data.libsvm import libsvm_rows, parse_libsvm
from fedsp.data.names import meaning_among, name_keys
from fedsp.data.opening import open_grid
from fedsp.data.options import DataOptions, Reading
from fedsp.data.origin import Origin, row_identities
from fedsp.data.sheet import Sheet
from fedsp.errors import InputError, listed, quoted
from fedsp.vectors import Indices

log = logging.getLogger("fedsp")


class Table(Struct, frozen=True, eq=False):
    path: str
    lines: Indices
    target: Column
    columns: tuple[Column, ...] = ()
    sparse: Any = None  # the features of a LIBSVM file, in place of `columns`
    named: bool = False
    width: int = 0  # of the file, dropped columns included
    unit: str = "line"  # what `lines` counts
    negatives: tuple[str, ...] = ()  # the labels in data.negative
    group: Column | None = None
    subjects: Column | None = None  # whose row it is, if a column says so
    hidden_rows: int = 0  # of a workbook, among those that were read
    unused_recodes: tuple[bool, ...] = ()
    doubts: tuple[Doubt, ...] = ()  # those that arose in reading it
    origin: Origin | None = None  # at a site that guards its rows

    @property
    def count(self) -> int:
        return self.lines.size

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}"

    def line(self, row: int) -> str:
        """The part of `where` that stays at the site."""
        return self.where(row).removeprefix(self.path)

    def take(self, rows: Indices | slice) -> "Table":
        return replace(
            self,
            lines=self.lines[rows],
            target=self.target.take(rows),
            columns=tuple(column.take(rows) for column in self.columns),
            group=self.group and self.group.take(rows),
            subjects=self.subjects and self.subjects.take(rows),
            sparse=None if self.sparse is None else self.sparse[rows],
        )


class LibsvmFile(Struct, frozen=True, eq=False):
    """Rows that are parsed as they are taken."""

    path: str
    rows: list[tuple[int, str]]
    negatives: tuple[str, ...] = ()
    has_origin: bool = False

    @property
    def count(self) -> int:
        return len(self.rows)

    def take(self, rows: Indices | slice) -> Table:
        taken = self.rows[rows] if isinstance(rows, slice) else [self.rows[k] for k in rows]
        matrix, labels, lines = parse_libsvm(taken, self.path)
        target = Column("label", labels)
        table = Table(self.path, lines, target, sparse=matrix, negatives=self.negatives)
        if not self.has_origin:
            return table
        texts = Cells.of(text for _, text in taken)
        return replace(table, origin=Origin(lines, row_identities([texts], len(taken))))


def open_rows(source: str | Frame, options: DataOptions) -> LibsvmFile | Sheet:
    found = open_grid(source, options)
    if isinstance(found, str):
        reading = Reading.of(options)
        if reading.offered is not None:
            raise InputError(
                f"{source}: LIBSVM has no named columns; remove the site's list of them"
            )
        has_origin = reading.watched_recodes is not None
        return LibsvmFile(str(source), libsvm_rows(found), options.negatives, has_origin)
    return Sheet(found, str(source), options)


def open_table(
    source: str | Frame, options: DataOptions, two_classes: bool = False, group: str | None = None
) -> Table | LibsvmFile:
    """An error names all of the file's problems; with `two_classes`, a third label among them."""
    sheet = open_rows(source, options)
    if isinstance(sheet, LibsvmFile):
        if options.drop or options.categorical or options.target or group:
            raise InputError(
                f"{source}: LIBSVM has no named columns; remove data.target, drop, categorical"
                " and problem.group"
            )
        return sheet
    return table_in(sheet, two_classes, group)


def table_in(sheet: Sheet, two_classes: bool = False, group: str | None = None) -> Table:
    options = sheet.options
    kept, faults = _kept_columns(sheet), sheet.faults
    grouping = _required(sheet, [group], "problem.group") if group else []
    last = [k for k in kept if k not in grouping][-1:]
    target = _required(sheet, [options.target], "data.target") if options.target else last
    categorical = {*_required(sheet, list(options.categorical), "data.categorical"), *grouping}
    categorical.update(_verbatim_columns(sheet))
    if grouping and (grouping == target or not set(kept) - {*grouping, *target}):
        raise InputError(f"{sheet.path}: needs a target and a feature besides problem.group")
    if isinstance(options.missing_values, dict):
        used = [name for name in options.missing_values if name not in options.drop]
        _required(sheet, used, "data.missing_values")
    leave_out_extra_rows(sheet, [k for k in kept if k not in categorical])
    columns = {}
    for k in dict.fromkeys(kept + target + grouping):
        with faults.noted():
            columns[k] = typed_column(sheet, k, k in categorical)
    labels = columns.pop(target[0], None) if target else None
    groups = columns.pop(grouping[0], None) if grouping else None
    table = Table(
        sheet.path,
        sheet.lines,
        labels or Column("", np.zeros(sheet.lines.size)),
        tuple(columns.values()),
        named=sheet.named,
        width=len(sheet.names),
        unit=sheet.unit,
        negatives=options.negatives,
        group=groups,
        subjects=None if group and SUBJECT.fullmatch(group) else subject_column(sheet),
        hidden_rows=sheet.hidden_rows,
        unused_recodes=sheet.unused_recodes([*kept, *target, *grouping]),
        doubts=tuple(sheet.doubts),
        origin=sheet.origin,
    )
    # Each site checks its own rows for these later. They are added to save the user an attempt.
    if options.missing == "error" and (faults or two_classes):
        with faults.noted():
            without_missing(table, options)
    if faults and two_classes and not options.negatives:
        with faults.noted():
            two_labels(table)
    faults.raise_any(sheet.path)
    return table


def _required(sheet: Sheet, names: list[str], key: str) -> list[int]:
    found = []
    for name in names:
        with sheet.faults.noted():
            found += sheet.find([name], key)
    return found


def _verbatim_columns(sheet: Sheet) -> list[int]:
    """The server must know them too, and it knows a column with a header only by its name."""
    found = _required(sheet, list(sheet.options.verbatim), "data.verbatim")
    for k in found:
        if not sheet.options.is_verbatim(sheet.names[k]):
            sheet.faults.append(InputError(f"data.verbatim: give column {k + 1} by its name"))
    return found


def _kept_columns(sheet: Sheet) -> list[int]:
    path, drop = sheet.path, sheet.options.drop
    dropped = set(sheet.find(drop, "data.drop", required=False)) | sheet.barred
    for name in drop:  # a column that only some sites have is what `drop` is for
        if not sheet.find([name], "data.drop", required=False):
            sheet.lacks(name, "data.drop", drop)
    if 0 not in dropped and _is_row_index(sheet):
        log.warning(f"{path}: left out column 1, which has no name and only numbers the rows")
        dropped.add(0)
    kept = [k for k in range(len(sheet.names)) if k not in dropped]
    if len(kept) < 2:
        raise InputError(
            f"{path}: needs a target and at least one feature, but has {len(kept)} column;"
            " check data.separator and data.drop"
        )
    seen = {""}
    for k, key in zip(kept.copy(), name_keys([sheet.names[k] for k in kept]), strict=True):
        if key in seen:
            fault = f"repeats the name {quoted(sheet.names[k])}" if key else "has no name"
            remedy = f"name it, or leave it out with data.drop: [{k + 1}]"
            sheet.faults.append(InputError(f"{path}: column {k + 1} {fault}; {remedy}"))
            kept.remove(k)
        seen.add(key)
    return kept


def _is_row_index(sheet: Sheet) -> bool:
    """As pandas and R write it."""
    cells = sheet.columns[0]
    if sheet.names[0] or cells.samples or not all(map(str.isdecimal, cells.texts)):
        return False
    if cells.plain is None:
        return len(cells.texts) == sheet.lines.size
    values = np.sort(sheet.numbers(0))
    return bool(values[0] >= 0 and not (values % 1).any() and np.diff(values).all())


def present_levels(column: Column) -> list[str]:
    """All of a text column's. Of numbers, only enough to show that they are too many classes."""
    values = np.unique(column.present)[: None if column.levels else limits.CLASSES + 1]
    return [column.levels[int(v)] if column.levels else f"{v + 0.0:.15g}" for v in values]


def two_labels(table: Table) -> tuple[str, ...]:
    present = present_levels(table.target)
    if len(set(map(meaning_among(present), present))) > 2:
        shown = listed([quoted(label) for label in present], 5)
        remedy = "name the negative class with data.negative, and all others are positive"
        if not table.target.levels:
            remedy = (
                "for events out of trials, give each trial a row with 0 or 1; to fit whether it is"
                " anything but one value, give that as data.negative"
            )
        raise InputError(
            f"{table.path}: the target {quoted(table.target.name)} has more than two values"
            f" ({shown}); {remedy}",
            private=shown,
        )
    return tuple(present)


def gap_advice(column: Column) -> str:
    return f'to make it a category, set data.missing_values: {{{quoted(column.name)}: [""]}}'


def without_missing(table: Table, options: DataOptions) -> Table:
    """Apply `data.missing`. Gaps that are to be filled with means stay, for now."""
    strict = (table.target,) if options.missing == "mean" else (*table.columns, table.target)
    strict += (table.group,) if table.group else ()
    incomplete, with_gaps = np.zeros(table.count, bool), []
    for column in strict:
        if (gaps := np.isnan(column.values)).any():
            incomplete |= gaps
            with_gaps.append((int(gaps.argmax()), column))
    if not with_gaps:
        return table
    if options.missing == "error":
        (row, first), *others = sorted(with_gaps, key=lambda gap: gap[0])
        also = f", also in {listed([quoted(c.name) for _, c in others])}" if others else ""
        remedy = "set data.missing to mean or drop"
        if any(column.gap_words for _, column in with_gaps):
            remedy += ", or data.missing_values if a word for a gap is really a category"
        if any(column.holds_none for _, column in with_gaps):
            remedy += ", or data.recode if None means 0"
        count = f" ({incomplete.sum():,} rows have gaps{also})"
        raise InputError(
            f"{table.where(row)}: no value for {quoted(first.name)}{count}; {remedy}",
            details=[table.line(row), count],
        )
    needed = "a target or a group" if table.group else "a target"
    lacking = needed if options.missing == "mean" else "a value"
    if incomplete.all():
        raise InputError(
            f"{table.path}: every row lacks {lacking}; try data.drop, or data.missing: mean"
        )
    log.warning(
        f"{table.path}: left out {incomplete.sum():,} of {incomplete.size:,} rows that lack"
        f" {lacking}"
    )
    return table.take(np.flatnonzero(~incomplete))
