"""Rows among a table's data that are not data: a second header, and totals."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fedsp.data import numbers
from fedsp.data.cells import UNCALCULATED, Cells
from fedsp.data.doubts import Doubt
from fedsp.data.sheet import Sheet
from fedsp.errors import InputError, listed
from fedsp.vectors import Indices, Vector

log = logging.getLogger("fedsp")

_TOTAL = re.compile(
    r"\b(?:(?:sub|sous-)?tota(?:ls?|le|al|ux)|sum|summe|suma|somme|(?:ins)?gesamt(?:ergebnis)?"
    r"|razem|итого|всего|合計|合计|总计)\b|^(?:all|overall|average|avg|mean|mittelwert|moyenne)\W*$",
    re.I,
)
_MOST_HEADERS = 4


def leave_out_extra_rows(sheet: Sheet, columns: Sequence[int]) -> None:
    """`columns` are those that may hold quantities. A second header is noted as a fault."""
    if extra := further_headers(sheet, columns):
        rows = extra + (sheet.options.header_rows or 1)
        remedy = f"to skip it and keep the names, set data.header_rows to {rows}"
        fault = f"{sheet.where(0)}: is a second header, with text above the numbers"
        sheet.faults.append(
            InputError(f"{fault}; {'remove it' if sheet.unit == 'row' else remedy}")
        )
        sheet.leave_out(range(extra))
    totals = _labelled_totals(sheet, columns) or _unlabelled_total(sheet, columns)
    if totals:
        lines = listed([str(sheet.lines[row]) for row in totals])
        log.warning(
            f"{sheet.path}, {sheet.unit} {lines}: left out as a total of the other rows, not data"
        )
        sheet.leave_out(totals)


def _quantities(sheet: Sheet, columns: Sequence[int]) -> Iterator[Vector]:
    for k in columns:
        with contextlib.suppress(InputError):  # reported when the column is read
            yield sheet.numbers(k)


def _is_only_once(cells: Cells, row: int) -> bool:
    return np.count_nonzero(cells.places == cells.places[row]) == 1


def further_headers(sheet: Sheet, columns: Sequence[int]) -> int:
    def is_words(row: int) -> bool:
        texts = (sheet.columns[k].text_at(row) for k in columns)
        return not any(
            text is None
            or text.startswith(UNCALCULATED)
            or numbers.is_number(text)
            or numbers.looks_like_quantity(text)
            for text in texts
        )

    most = min(_MOST_HEADERS, sheet.lines.size - 1) if sheet.named else 0
    count = next((row for row in range(most + 1) if not is_words(row)), 0)
    if not count or count == sheet.lines.size:
        return 0
    above_numbers = [
        np.isinf(values[:count])
        for values in _quantities(sheet, columns)
        if np.isfinite(values[count:]).any()
    ]
    found = np.sum(above_numbers, axis=0) if above_numbers else np.zeros(count)
    # One word above numbers may be a slip, unless nothing in its row occurs again.
    is_clear = found[0] > 1 or all(_is_only_once(sheet.columns[k], 0) for k in columns)
    return int(np.flatnonzero(found)[-1]) + 1 if found[0] and is_clear else 0


def _labelled_totals(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Rows with a label such as Total whose numbers add up. The word alone may be a category."""
    last = sheet.lines.size - 1
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        ends = [cells.text_at(row) or "" for row in (0, last)]
        if len(cells.texts) > 10_000 and not any(map(_TOTAL.search, ends)):
            continue
        if numbers.are_plain(cells.texts):
            continue
        is_label = [bool(_TOTAL.search(text)) for text in cells.texts]
        if not any(is_label):
            continue
        marked = np.flatnonzero(cells.rows_with(is_label))
        alone = [row for row in (last, 0) if row in marked and _is_only_once(cells, row)]
        for rows in (marked, *(np.array([row]) for row in alone)):
            if _add_up(list(_quantities(sheet, columns)), rows):
                return rows.tolist()
        if last in alone and last > 2:
            sheet.doubts.append(
                Doubt("total", name or "column 1", f"{sheet.unit} {sheet.lines[last]}")
            )
    return []


def _add_up(quantities: list[Vector], rows: Indices) -> bool:
    """Whether each row is in some column a sum, or is in every column the mean."""
    is_sum, means = False, []
    for values in quantities:
        stated, data = values[rows], np.where(np.isfinite(values), values, 0.0)
        data[rows] = 0
        if not np.isfinite(stated).any() or np.count_nonzero(data) < 2:
            continue
        sections = np.diff(data.cumsum()[rows], prepend=0)
        sums = _near(stated, sections) | _near(stated, data.sum())
        is_mean = _near(stated, data.sum() / np.isfinite(np.delete(values, rows)).sum(), 0.01)
        if np.abs(stated).max() > np.abs(data).max():
            is_sum |= bool(sums.any() and (sums | is_mean).all())
        means.append(bool(is_mean.all()))
    return is_sum or (rows.size == 1 and len(means) > 1 and all(means))


def _unlabelled_total(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """The last row, if each of its numbers is the sum of its column."""
    last, proofs = sheet.lines.size - 1, 0
    for values in _quantities(sheet, columns):
        if np.isfinite(values[last]):
            if not _near(values[last], np.sum(values[:last], where=np.isfinite(values[:last]))):
                return []
            data = np.abs(values[:last][np.isfinite(values[:last])])
            proofs += bool(np.count_nonzero(data) >= 5 and abs(values[last]) > data.max())
    return [last] if proofs > 1 else []


def _near(stated: Vector, exact: Vector | float, rounding: float = 0.001) -> NDArray[np.bool_]:
    return np.abs(stated - exact) <= rounding * np.abs(exact)
