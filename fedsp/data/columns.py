"""From a column of cells to numbers or categories."""

import re
from collections.abc import Callable, Sequence
from itertools import filterfalse, islice

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp import limits
from fedsp.data import numbers
from fedsp.data.cells import UNCALCULATED
from fedsp.data.names import (
    code_key,
    is_named_as_identifier,
    is_yes_or_no,
    level_key,
    may_be_different_codes,
    positions_among,
    tells_codes_apart,
)
from fedsp.data.sheet import LISTS_CODES, Sheet
from fedsp.errors import InputError
from fedsp.vectors import Indices, Vector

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
        first, values = self.values[:1000], self.values
        if self.levels or values.size < 5 or (first != np.round(first)).any():
            return False
        if np.unique(first).size < first.size:
            return False
        low, high = values.min(), values.max()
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
    cells, is_gap = sheet.columns[k], sheet.gap_test(k, numbers.is_missing)
    texts = [text for text in cells.texts[: 10 * FEW_CATEGORIES] if not is_gap(text)]
    found = list(filter(numbers.looks_like_quantity, texts))
    if found and 2 * len(found) >= len(texts):
        kind = "is a date or a time" if numbers.is_date(found[0]) else "is not a plain number"
        remedy = "write it as a number, or list the column in data.drop or data.categorical"
        raise sheet.error(cells.first_row(found[0]), k, f"{kind}; {remedy}")


def _text_column(sheet: Sheet, k: int) -> Column:
    cells, is_gap = sheet.columns[k].as_text(), sheet.gap_test(k, numbers.is_missing)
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
    name, remedy = sheet.names[k], "leave it out with data.drop"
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
