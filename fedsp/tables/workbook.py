"""From an .xlsx workbook to rows of cells."""

import io
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import compress, repeat
from typing import Any

from fedsp.core.errors import InputError, listed, quoted
from fedsp.tables.cells import UNCALCULATED
from fedsp.tables.numbers import is_number
from fedsp.tables.options import DataOptions
from fedsp.tables.text import CHECKED_LINES, Row

log = logging.getLogger("fedsp")

_MANY_CELLS = 20_000_000
_EMPTIEST = 100  # cells that a sheet of that many may span for each that holds something
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
_ROW_TAG = re.compile(rb"<(?:\w+:)?row\b([^>]*)>")
_ROW_NUMBER = re.compile(rb"""\br=["'](\d+)""")
_HIDDEN = re.compile(rb"""\bhidden=["'](?:1|true)""")
_AGGREGATE = re.compile(
    r"=(?:SUM|AVERAGE|COUNTA?|SUBTOTAL)\((?:\d+,)?"
    r"\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+\)"
    r"|=SUBTOTAL\(\d+,\w*\[[^\[\]@#]+\]\)",  # as in the totals row of an Excel table
    re.I,
)


def workbook_rows(raw: bytes, path: str, options: DataOptions) -> tuple[list[Row], frozenset[int]]:
    """The rows, and the lines that are hidden or filtered out, unless the options settle those."""
    import openpyxl

    def opened(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)

    try:
        with warnings.catch_warnings(action="ignore"):
            # openpyxl gives either the formulas or their stored values.
            book = opened(True)
            formulas = opened(False) if _has_formulas(raw) else None
            chosen = [sheet for sheet in book.worksheets if options.sheet in (None, sheet.title)]
            for are_visible in (True, False):  # a hidden sheet counts only if there is no other
                filled = {
                    sheet.title: rows
                    for sheet in chosen
                    if (sheet.sheet_state == "visible") == are_visible
                    and (rows := list(_rows(sheet, formulas, path, options)))
                    and rows[-1][0] > (options.skip or 0)
                }
                if filled:
                    break
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through
        raise InputError(
            f"{path}: not a readable workbook ({error}); save it as .xlsx",
            private=str(error) or None,
        ) from None
    if not chosen:
        names = listed([quoted(name) for name in book.sheetnames])
        raise InputError(
            f"{path}: no sheet {quoted(options.sheet or '')}; data.sheet may be {names}"
        )
    tables = [name for name, rows in filled.items() if not _is_prose(rows)]
    if len(tables) == 1 < len(filled):
        log.warning(f"{path}: read the sheet {quoted(tables[0])}, as the others hold only notes")
        filled = {tables[0]: filled[tables[0]]}
    names = listed([quoted(name) for name in filled])
    if len(filled) > 1:
        raise InputError(f"{path}: several sheets hold data; set data.sheet to one of {names}")
    if filled and not are_visible and options.sheet is None:
        log.warning(f"{path}: only the hidden sheet {names} holds data, so that is read")
    rows = next(iter(filled.values()), [])
    width = max((len(cells) for _, cells in rows), default=0)
    if rows:
        widest = next(line for line, cells in rows if len(cells) == width)
        _require_compact(len(rows) * width, sum(len(cells) for _, cells in rows), path, widest)
    rows = [(line, cells + ("",) * (width - len(cells))) for line, cells in rows]
    if not rows or options.hidden_rows == "keep":
        return rows, frozenset()
    hidden = _hidden_lines(raw, book[next(iter(filled))])
    if options.hidden_rows == "drop":
        return [row for row in rows if row[0] not in hidden], frozenset()
    return rows, hidden


def _require_compact(spanned: int, filled: int, path: str, line: int) -> None:
    """Raise if a stray cell far to the right makes the sheet huge, and nearly all empty."""
    if spanned > max(_MANY_CELLS, _EMPTIEST * filled):
        raise InputError(
            f"{path}, line {line}: has a cell far to the right of the table; delete the columns"
            " beyond the table, or save it as CSV"
        )


def _hidden_lines(raw: bytes, sheet: Any) -> frozenset[int]:
    """openpyxl keeps no row's attributes when it streams a sheet."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        text = archive.read(sheet._worksheet_path)
    hidden = set()
    line = 0
    for attributes in _ROW_TAG.findall(text) if _HIDDEN.search(text) else ():
        line = int(found[1]) if (found := _ROW_NUMBER.search(attributes)) else line + 1
        if _HIDDEN.search(attributes):
            hidden.add(line)
    return frozenset(hidden)


def _is_prose(rows: list[Row]) -> bool:
    return all(sum(map(bool, cells)) == 1 and not any(map(is_number, cells)) for _, cells in rows)


def _has_formulas(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = (name for name in archive.namelist() if name.endswith(".xml"))
        return any(_FORMULA_TAG.search(archive.read(name)) for name in parts)


def _rows(sheet: Any, formulas: Any, path: str, options: DataOptions) -> Iterator[Row]:
    def cells_of(sheet: Any) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()  # the stated size may lie
        return sheet.iter_rows()

    typed_rows = repeat(()) if formulas is None else cells_of(formulas[sheet.title])
    spanned = filled = 0
    for line, (stored, typed) in enumerate(zip(cells_of(sheet), typed_rows, strict=False), 1):
        if line <= (options.skip or 0) - (CHECKED_LINES if options.checks_skipped_rows else 0):
            continue
        if _is_totals_row(typed):
            log.warning(f"{path}, line {line}: left out, as its formulas total the other rows")
            continue
        cells = ["" if cell.value is None else _shown(cell.value, options) for cell in stored]
        for k, cell in enumerate(typed[: len(stored)]):
            # A formula that gave empty text is stored with the type "str".
            is_empty = stored[k].value is None and stored[k].data_type != "str"
            if cell.data_type == "f" and is_empty:
                cells[k] = UNCALCULATED + str(getattr(cell.value, "text", cell.value))
        end = next(compress(range(len(cells), 0, -1), reversed(cells)), 0)
        spanned += len(cells)
        filled += len(cells) - cells.count("")
        _require_compact(spanned, filled, path, line)
        if end:
            yield line, tuple(cells[:end])


def _is_totals_row(typed: Sequence[Any]) -> bool:
    """Some formula sums up its own column, and no number was typed in."""

    def sums_up(cell: Any) -> bool:
        found = cell.data_type == "f" and _AGGREGATE.fullmatch(str(cell.value))
        return bool(found and (found["column"] or cell.column_letter) == cell.column_letter)

    return any(map(sums_up, typed)) and not any(isinstance(c.value, int | float) for c in typed)


def _shown(value: object, options: DataOptions) -> str:
    text = str(value).strip()
    if isinstance(value, float) and re.search(r"\.\d{3}$", text):
        text += "0"  # a true number must never look like grouped thousands
    return text.replace(".", options.decimal or ".") if isinstance(value, float) else text
