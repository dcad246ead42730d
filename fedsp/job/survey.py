"""What each column of some files is good for, judged from its name and its cells."""

import re
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError
from fedsp.tables import numbers
from fedsp.tables.cells import UNCALCULATED
from fedsp.tables.formula import Node
from fedsp.tables.model_frame import EVENT_WORDS
from fedsp.tables.names import is_named_as_identifier, level_key, meaning_among, name_key, name_keys
from fedsp.tables.sheet import Sheet
from fedsp.tables.table import (
    FEW_CATEGORIES,
    NEARLY_ALL,
    PERSONAL,
    Column,
    present_levels,
    typed_column,
)

_FEW = 20  # values, for a column to be taken as categories when it is in doubt
_ROWS_PER_CATEGORY = 3  # at least, for a draft to keep a column with very many
_FEW_CODES = 12
_ROWS_PER_CODE = 5
_CODED = re.compile(r"code|region|ward|site|cent(?:er|re)|hospital|country|type|group|zip", re.I)
_COUNTED = re.compile(r"^(?:n|num|no)[\W_]|number|count\b|\bage\b|year|days|dose|score|times", re.I)
_TEMPORAL = re.compile(r"(?:^|[\W_])(?:date|dob|timestamp|datetime)(?:$|[\W_])", re.I)


class Finding(Struct, frozen=True):
    """A column and what it needs. Each reason is empty where it does not apply."""

    name: str  # as a job refers to it
    drop: str = ""
    categorical: str = ""
    gap_words: tuple[str, ...] | None = None  # for data.missing_values
    values: tuple[str, ...] = ()  # the different ones, or more than a text column may have
    is_text: bool = False
    gaps: int = 0
    rows: int = 0
    verbatim: bool = False
    recode: dict[str, str] = {}  # for limits of measurement
    gap_spellings: tuple[str, ...] = ()


def survey(sheets: Sequence[Sheet]) -> list[Finding]:
    """What each column of the files is good for, in the order of the first file's columns."""
    found: dict[str, list[Finding]] = {}
    for sheet in sheets:
        seen = {""}
        for k, (name, key) in enumerate(zip(sheet.names, name_keys(sheet.names), strict=True)):
            if key in seen:
                fault = "repeats a name" if name else "has no name"
                finding = Finding(str(k + 1), drop=f"the column with this number {fault}")
            else:
                is_numbered = not sheet.named and name == f"column {k + 1}"
                finding = replace(_judged(sheet, k), name=str(k + 1) if is_numbered else name)
            seen.add(key)
            found.setdefault(key if finding.name == name else finding.name, []).append(finding)
    return [_combined(findings, len(sheets)) for findings in found.values()]


def with_codes_as_categories(found: Finding) -> Finding:
    """The finding, with a few whole numbers taken as categories.

    For a feature. Categories are right for codes and for a short scale alike.
    """
    count = len(found.values)
    most = FEW_CATEGORIES if _CODED.search(found.name) else _FEW_CODES
    if found.drop or found.gap_words is not None or found.recode or not 2 <= count <= most:
        return found
    if not found.is_text:
        are_whole = all(value.removeprefix("-").isdecimal() for value in found.values)
        if not are_whole or _COUNTED.search(found.name) or found.rows < _ROWS_PER_CODE * count:
            return found
        if count > 2 or found.gaps:
            reason = "a few whole numbers, as codes are; remove this if they are a quantity"
            found = replace(found, categorical=reason)
    if found.gaps and found.gap_spellings:  # no mean of categories is one of them
        return replace(found, gaps=0, recode=dict.fromkeys(found.gap_spellings, "unknown"))
    return found


def _judged(sheet: Sheet, k: int) -> Finding:
    name = sheet.names[k]
    texts = sheet.columns[k].texts
    filled = [text for text in texts[:1000] if not numbers.is_missing(text)]
    if any(text.startswith(UNCALCULATED) for text in texts):
        return Finding(name, drop="formulas with no stored value; save it again in a spreadsheet")
    if 2 * sum(map(numbers.is_date, filled)) > len(filled):
        return Finding(name, drop="dates or times")
    try:
        column = typed_column(sheet, k, False)
    except InputError:
        return _irregular(sheet, k)
    spellings = tuple(
        filter(numbers.is_missing if column.levels else numbers.is_missing_number, texts)
    )
    found = replace(_described(column), gap_spellings=spellings)
    distinct = len(present_levels(column))
    is_varied = distinct > _FEW or 2 * distinct > max(column.present.size, 4)
    if column.identifies_rows or (is_named_as_identifier(name) and _is_key(column)):
        return replace(found, drop="identifiers")
    if _TEMPORAL.search(name) and distinct > 2:
        return replace(found, drop="dates or times")
    if column.levels and is_varied and PERSONAL.search(name):
        return replace(found, drop="names or contact details")
    if column.levels and distinct > 4 and distinct > NEARLY_ALL * column.present.size:
        return replace(found, drop="names or identifiers: nearly every row has its own text")
    if column.padded:
        if is_varied and _ROWS_PER_CATEGORY * distinct > column.present.size:
            return replace(found, drop="codes with leading zeros, too many for categories")
        return replace(found, categorical="codes with leading zeros", is_text=True)
    if column.merged:
        return replace(found, verbatim=True)
    if column.gap_may_be_code:
        return replace(found, gap_words=("",), values=(*found.values, "NA"))
    return found


def _is_key(column: Column) -> bool:
    """Identifiers may repeat, as a patient's does over visits; but so do counts."""
    is_count = re.search(r"(?i:no|nr|number|index)\.?$", column.name)
    is_whole = not (column.present % 1).any()
    return not is_count and is_whole and len(present_levels(column)) > _FEW


def _described(column: Column) -> Finding:
    values = tuple(present_levels(column))
    gaps = int(np.isnan(column.values).sum())
    return Finding(
        column.name, values=values, is_text=bool(column.levels), gaps=gaps, rows=column.values.size
    )


def _irregular(sheet: Sheet, k: int) -> Finding:
    """A column that cannot be read as it is."""
    name = sheet.names[k]
    texts = sheet.columns[k].as_text().texts
    if numbers.list_of_codes(texts):
        return Finding(name, drop="lists of several codes; give each code a column to use them")
    values = sheet.numbers(k)  # only the user can settle a doubt about the decimal mark
    words = [text for text in texts if not numbers.is_number(text)]
    odd = [word for word in words if not numbers.is_missing_number(word)]
    is_mixed = bool(np.isfinite(values).any())
    has_digits = re.search(r"\d", "".join(odd))
    if is_mixed and odd and all(map(numbers.is_bound, odd)):
        recode = {bound: numbers.stand_in(bound) for bound in odd}
        is_gap = np.isnan(values)
        return replace(
            _described(Column(name, values[np.isfinite(values) | is_gap])), recode=recode
        )
    if is_mixed and len(odd) <= 2 and not has_digits and len(texts) - len(words) > 5:
        found = _described(Column(name, np.where(np.isinf(values), np.nan, values)))
        return replace(found, gap_words=tuple(words))
    if len(texts) <= _FEW and 2 * len(texts) <= values.size:
        found = _described(typed_column(sheet, k, True))
        return replace(found, categorical="a few values, not all of them plain numbers")
    if is_mixed:
        return Finding(name, drop="a mix of numbers and text")
    if 2 * sum(map(numbers.looks_like_quantity, odd[:1000])) >= len(odd[:1000]):
        return Finding(name, drop="numbers with units; remove the units to use them")
    return Finding(name, drop="names, identifiers or free text: too many values for categories")


def _combined(findings: list[Finding], files: int) -> Finding:
    first = findings[0]
    spellings = [value for finding in findings for value in finding.values]
    meaning = meaning_among(spellings)
    values = tuple({meaning(value): value for value in spellings}.values())
    kinds = {finding.is_text for finding in findings if finding.values}
    words = [finding.gap_words for finding in findings if finding.gap_words is not None]
    categorical = next(filter(None, (finding.categorical for finding in findings)), "")
    reasons = [finding.drop for finding in findings]
    if len(findings) < files:
        reasons.append("not in every file; data.rename can match it to another")
    if not values:
        reasons.append("empty")
    if len(kinds) > 1 and not categorical:
        reasons.append("text in one file and numbers in another; data.recode can match them")
    most = max(FEW_CATEGORIES, sum(each.rows for each in findings) // _ROWS_PER_CATEGORY)
    if True in kinds and len(values) > min(most, limits.CATEGORIES):
        reasons.append("too many values for categories")
    gap_words = None
    if words:
        usual = numbers.USUAL_GAPS if files > 1 and True not in kinds else ()
        gap_words = tuple({level_key(w) or w: w for own in (usual, *words) for w in own}.values())
    return Finding(
        first.name,
        drop=next(filter(None, reasons), ""),
        categorical=categorical,
        gap_words=gap_words,
        values=values,
        is_text=True in kinds,
        gaps=sum(finding.gaps for finding in findings),
        rows=sum(finding.rows for finding in findings),
        gap_spellings=tuple(dict.fromkeys(s for each in findings for s in each.gap_spellings)),
        verbatim=any(finding.verbatim for finding in findings),
        recode={old: new for finding in findings for old, new in finding.recode.items()},
    )


# Recognising a time with its event among a table's columns, for `fedsp init`.


_SPAN = "(?:time|days?|weeks?|months?|years?)"
_OF = "(?:surv(?:ival)?|os|pfs|dfs|rfs|fu|followup|event|death|obs)"
_TIME = re.compile(
    f"t|td|[sr]?time|{_SPAN}|duration|followup|survival|survt|lenfol|aval|time{_SPAN}"
    f"|{_OF}{_SPAN}+|{_SPAN}(?:to)?{_OF}"
)
_EVENT = re.compile(
    f"e|delta|fu?stat|cnsr|(?:{_OF}|vital)?(?:event|status|died|dead|death|relapse|cens(?:or(?:ed)?)?)"
)
_MOST_STATES = 3  # as in censored, transplanted and dead


def time_and_event(columns: Sequence[Finding]) -> tuple[Finding, Finding] | None:
    usable = [(re.sub(r"\W", "", name_key(c.name)), c) for c in columns if not c.drop]
    times = [c for name, c in usable if _TIME.fullmatch(name) and _may_be_times(c)]
    events = [
        c for name, c in usable if _EVENT.fullmatch(name) and 2 <= len(c.values) <= _MOST_STATES
    ]
    return (times[0], events[0]) if times and events else None


def _may_be_times(column: Finding) -> bool:
    are_numbers = not column.is_text and all(map(numbers.is_number, column.values))
    return are_numbers and len(column.values) > 2 and min(map(float, column.values)) >= 0


def event_key(column: Finding) -> str:
    """The column's name where its values speak for themselves, and otherwise a condition."""
    name = Node("name", value=column.name)
    is_censoring = bool(re.search("censored$|cnsr", name_key(column.name)))
    low, *_, high = sorted(column.values, key=lambda v: (EVENT_WORDS.get(level_key(v), 0.5), v))
    if not column.is_text:
        low, *_, high = sorted(column.values, key=float)
    is_plain = len(column.values) == 2 and not re.search("cens|cnsr", name_key(column.name))
    if is_plain and [EVENT_WORDS.get(level_key(v)) for v in (low, high)] == [0, 1]:
        return column.name
    value = low if is_censoring else high
    return f"{name} == {Node('text' if column.is_text else 'number', value=value)}"
