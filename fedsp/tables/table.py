"""A site's table: typed columns of numbers or categories, not yet encoded."""

import logging
import re
from collections.abc import Callable, Sequence
from itertools import filterfalse, islice
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, listed, quoted
from fedsp.core.vectors import Indices, Vector
from fedsp.tables import numbers
from fedsp.tables.cells import UNCALCULATED, Cells, Origin, row_identities
from fedsp.tables.doubts import Doubt
from fedsp.tables.frames import Frame
from fedsp.tables.names import (
    code_key,
    is_named_as_identifier,
    is_yes_or_no,
    level_key,
    may_be_different_codes,
    meaning_among,
    name_keys,
    positions_among,
    tells_codes_apart,
)
from fedsp.tables.opening import libsvm_rows, open_grid, parse_libsvm
from fedsp.tables.options import DataOptions, Reading
from fedsp.tables.sheet import LISTS_CODES, Sheet, leave_out_extra_rows

log = logging.getLogger("fedsp")


# From a column of cells to numbers or categories.


_PADDED = re.compile(r"0\d+", re.ASCII)
PERSONAL = re.compile(
    r"(?:^|[\W_]|first|last|sur|full)name$|e-?mail|phone|address|^(?:patient|subject|person)$", re.I
)
SUBJECT = re.compile(
    r"(?:record|patient|pat|subject|u?subj|participant|person|case|customer)[\W_]?(?:id|nr|no|key)"
    r"|(?:patient|subject|participant)(?:[\W_]?(?:num|number|nbr))?|id|pid|mrn",
    re.I,
)
_SERIAL_ROWS = 50  # fewer consecutive numbers may well be a designed series
FEW_CATEGORIES = 100  # so many need no sign that they are categories
NEARLY_ALL = 0.8  # of the rows: a column with so many different values names its rows
_BEYOND_LIMIT = (
    "is a limit of measurement, not a number; give it a value with data.recode, such as half of a"
    " lower limit, or list the column in data.categorical or data.drop"
)
_MEASURED = re.compile(r"year|month|week|day|time|\bage\b|dose", re.I)


class Column(Struct, frozen=True, eq=False):
    """One column of a table, as numbers or as the codes of categories."""

    name: str
    values: Vector  # NaN where missing; in a text column, the position in `levels`
    levels: tuple[str, ...] = ()
    gap_words: tuple[str, ...] = ()  # text such as NA that a text column holds as gaps
    padded: bool = False  # whole numbers were written with leading zeros
    typed_as_categories: bool = False  # in a DataFrame, although it holds numbers
    is_declared: bool = False  # the job lists its levels, whichever of them the rows hold
    is_verbatim: bool = False  # its levels match only letter for letter
    merged: tuple[str, ...] = ()  # two spellings of one level that may be two codes
    holds_none: bool = False  # among numbers, where it is read as a gap
    has_own_gaps: bool = False  # data.missing_values says what its gaps are

    @property
    def present(self) -> Vector:
        return self.values[~np.isnan(self.values)]

    def take(self, rows: Indices | slice) -> "Column":
        return replace(self, values=self.values[rows])

    def places_among(self, agreed: Sequence[str]) -> dict[int, int | None]:
        """Where each category is among the agreed ones, by its code."""
        codes = list(range(len(self.levels)))
        if not self.is_declared and len(set(map(is_yes_or_no, self.levels))) > 1:
            # The sites agreed without the categories of rows that were left out.
            codes = np.unique(self.present).astype(int).tolist()
        found = positions_among([self.levels[code] for code in codes], agreed, self.is_verbatim)
        return dict(zip(codes, found, strict=True))

    @property
    def gap_may_be_code(self) -> bool:
        """Whether NA stands among codes such as EU and AS."""
        are_codes = all(re.fullmatch("[A-Z]{2,4}", level) for level in self.levels)
        return "NA" in self.gap_words and are_codes and any(len(v) == 2 for v in self.levels)

    @property
    def identifies_rows(self) -> bool:
        """Whole numbers that never repeat, and are named, counted or as long as identifiers are."""
        first = self.values[:1000]
        values = self.values
        if self.levels or values.size < 5 or (first != np.round(first)).any():
            return False
        if np.unique(first).size < first.size:
            return False
        low = values.min()
        high = values.max()
        is_serial = high - low < values.size or (low >= 1e6 and high < 2 * low)
        is_serial &= not _MEASURED.search(self.name)
        is_likely = is_named_as_identifier(self.name) or (values.size >= _SERIAL_ROWS and is_serial)
        return bool(is_likely and np.unique(values).size == values.size)


def typed_column(sheet: Sheet, k: int, categorical: bool) -> Column:
    cells = sheet.columns[k]
    suspects = cells.texts if UNCALCULATED in "".join(cells.texts) else ()
    if formula := next((text for text in suspects if text.startswith(UNCALCULATED)), None):
        raise sheet.error(cells.first_row(formula), k, "")
    if categorical or k in sheet.verbatim:
        return _text_column(sheet, k)
    values = sheet.numbers(k)
    is_number = np.isfinite(values)
    if is_number.any():
        if not is_number.all() and np.isinf(values).any():
            raise _mixed(sheet, k, np.flatnonzero(np.isinf(values)))
        are_whole = not (values > np.floor(values)).any()
        is_padded = are_whole and any(map(_PADDED.fullmatch, cells.texts))
        return Column(
            sheet.names[k],
            values,
            padded=is_padded,
            typed_as_categories=cells.are_categories,
            holds_none=not {"None", "none", "NONE"}.isdisjoint(cells.texts),
            has_own_gaps=sheet.own_gaps(k) is not None,
        )
    is_gap = sheet.gap_test(k, numbers.is_missing_code)
    is_empty = all(map(is_gap, cells.texts)) and not np.isinf(values).any()
    if is_empty:
        return Column(sheet.names[k], values)
    _refuse_quantities(sheet, k)
    return _text_column(sheet, k)


def _mixed(sheet: Sheet, k: int, rows: Indices) -> InputError:
    cells = sheet.columns[k].as_text()
    if numbers.list_of_codes(cells.texts):
        return sheet.error(int(rows[0]), k, LISTS_CODES)
    if numbers.is_bound(cells.text_at(int(rows[0])) or ""):
        # Taking these for gaps would lose just the lowest or highest values, and bias the fit.
        return sheet.error(int(rows[0]), k, _BEYOND_LIMIT)
    more = f" (nor are {rows.size - 1:,} more, up to {sheet.unit} {sheet.lines[rows[-1]]})"
    more = more if rows.size > 1 else ""
    own = "" if sheet.own_gaps(k) is None else " (which replaces the usual words for a gap)"
    return sheet.error(
        int(rows[0]),
        k,
        f"is not a number like the others{more}; correct it, add it to"
        f" data.missing_values{own}, or list the column in data.drop or data.categorical",
        more,
    )


def _refuse_quantities(sheet: Sheet, k: int) -> None:
    """Refuse a column that is mostly dates or numbers with units. A few may be categories."""
    cells = sheet.columns[k]
    is_gap = sheet.gap_test(k, numbers.is_missing)
    texts = [text for text in cells.texts[: 10 * FEW_CATEGORIES] if not is_gap(text)]
    found = list(filter(numbers.looks_like_quantity, texts))
    if found and 2 * len(found) >= len(texts):
        kind = "is a date or a time" if numbers.is_date(found[0]) else "is not a plain number"
        remedy = "write it as a number, or list the column in data.drop or data.categorical"
        raise sheet.error(cells.first_row(found[0]), k, f"{kind}; {remedy}")


def _text_column(sheet: Sheet, k: int) -> Column:
    cells = sheet.columns[k].as_text()
    is_gap = sheet.gap_test(k, numbers.is_missing)
    texts = list(islice(filterfalse(is_gap, cells.texts), 2 * limits.CATEGORIES))
    key: Callable[[str], str] = str if k in sheet.verbatim else level_key
    if key is not str and tells_codes_apart(texts):
        key = code_key
    keys = {text: key(text) for text in texts}
    spellings = {each: text for text, each in reversed(keys.items())}
    _require_categories(sheet, k, len(spellings), len(texts) == 2 * limits.CATEGORIES)
    places = {each: place for place, each in enumerate(sorted(spellings))}
    codes = np.array([places[keys[c]] if c in keys else np.nan for c in cells.texts], float)
    words = [c for c in cells.texts if c and c not in keys and sheet.own_gaps(k) is None]
    pairs = ((spellings[each], text) for text, each in keys.items() if spellings[each] != text)
    return Column(
        sheet.names[k],
        cells.spread(codes),
        tuple(spellings[each] for each in places),
        tuple(words) if places else (),
        is_verbatim=k in sheet.verbatim,
        merged=next((pair for pair in pairs if may_be_different_codes(*pair)), ()),
    )


def _require_categories(sheet: Sheet, k: int, count: int, has_more: bool) -> None:
    """Categories leave the site as words, so a column of names must not pass for them."""
    name = sheet.names[k]
    remedy = "leave it out with data.drop"
    if count <= FEW_CATEGORIES and not has_more:
        return
    if count > limits.CATEGORIES or has_more:
        fault = f"more than {limits.CATEGORIES:,} different values"
    elif count > NEARLY_ALL * sheet.lines.size:
        fault = f"more than {FEW_CATEGORIES} different values, and nearly every row has its own"
    elif PERSONAL.search(name) or SUBJECT.fullmatch(name):
        fault = f"more than {FEW_CATEGORIES} different values, and is called like one of people"
        remedy += ", or if it is not, give it another name with data.rename"
    else:
        return
    raise InputError(f"{sheet.path}: text {sheet.called(k)} has {fault}; {remedy}")


def subject_column(sheet: Sheet) -> Column | None:
    """The column that says whose row it is, with a number for each subject."""
    k = next((k for k, name in enumerate(sheet.names) if SUBJECT.fullmatch(name)), None)
    if k is None:
        return None
    cells = sheet.columns[k].as_text() if any(sheet.columns[k].texts) else sheet.columns[k]
    codes = [np.nan if numbers.is_missing(text) else j for j, text in enumerate(cells.texts)]
    return Column(sheet.names[k], cells.spread(np.array(codes, float)))


# A site's rows, read but not yet encoded: features, and a target.


class Table(Struct, frozen=True, eq=False):
    """A site's rows, read but not yet encoded."""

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
    kept = _kept_columns(sheet)
    faults = sheet.faults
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
    for name in dict.fromkeys(names):
        with sheet.faults.noted():
            found += sheet.find([name], key)
    return found


def _verbatim_columns(sheet: Sheet) -> list[int]:
    """The places of the columns in data.verbatim.

    The server must know them too, and it knows a column with a header only by its name.
    """
    found = _required(sheet, list(sheet.options.verbatim), "data.verbatim")
    for k in dict.fromkeys(found):
        if not sheet.options.is_verbatim(sheet.names[k]):
            sheet.faults.append(InputError(f"data.verbatim: give column {k + 1} by its name"))
    return found


def _kept_columns(sheet: Sheet) -> list[int]:
    path = sheet.path
    drop = sheet.options.drop
    dropped = set(sheet.find(drop, "data.drop", required=False)) | sheet.barred
    sheet.note_absent(drop, "data.drop")  # a column that only some sites have is what it is for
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
    """Whether the first column only numbers the rows, as pandas and R write it."""
    cells = sheet.columns[0]
    if sheet.names[0] or cells.samples or not all(map(str.isdecimal, cells.texts)):
        return False
    if cells.plain is None:
        return len(cells.texts) == sheet.lines.size
    values = np.sort(sheet.numbers(0))
    return bool(values[0] >= 0 and not (values % 1).any() and np.diff(values).all())


def present_levels(column: Column) -> list[str]:
    """The different values that a column holds.

    All of a text column's. Of numbers, only enough to show that they are too many classes.
    """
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
    incomplete = np.zeros(table.count, bool)
    with_gaps = []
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
