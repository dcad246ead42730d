"""Finding the table in a file's rows: past the title, with or without a header."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile

import numpy as np

from fedsp.data import numbers
from fedsp.data.cells import Cells, Grid
from fedsp.data.delimited import Row
from fedsp.data.faults import Faults
from fedsp.data.header import has_header
from fedsp.data.names import is_named_as_identifier
from fedsp.data.options import DataOptions
from fedsp.errors import InputError, listed


def find_grid(
    rows: list[Row], separator: str, path: str, options: DataOptions, numbers_only: bool = False
) -> Grid:
    skipped = list(takewhile(lambda row: row[0] <= (options.skip or 0), rows))
    if not (rows := rows[len(skipped) :]):
        raise InputError(f"{path}: has no rows of data")
    start = _title_rows(rows) if options.skip is None else 0
    notes = [
        f"{path}, line {line}: skipped as a title; data.skip overrides that"
        for line, _ in rows[:start]
    ]
    rows, header, faults = rows[start:], None, Faults()
    if options.header_rows and options.header is not False:
        del rows[1 : options.header_rows]
    if not options.columns and options.header is not False and _has_row_names(rows):
        rows[0] = rows[0][0], ("", *rows[0][1])
    rows, margin = _rectangular(rows, separator, path, faults, options)
    if has_header(rows, [(k, cells[margin:]) for k, cells in skipped], path, options, numbers_only):
        header = rows.pop(0)[1]
    if not rows:
        raise InputError(f"{path}: has a header but no rows of data")
    columns = [Cells.of(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    lines = np.array([line for line, _ in rows])
    return Grid(header, lines, columns, separator, notes=notes, faults=faults)


def filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(numbers.is_number, cells))


def _has_row_names(rows: list[Row]) -> bool:
    """R's write.table numbers the rows, and gives that column no cell in the header."""
    (_, header), *below = rows
    if _has_number(header) or is_named_as_identifier(header[0]) or len(below) < 2:
        return False
    if not all(len(cells) == len(header) + 1 and cells[0].isdecimal() for _, cells in below):
        return False
    names = [int(cells[0]) for _, cells in below]
    return all(a < b for a, b in pairwise(names))


def _title_rows(rows: list[Row]) -> int:
    width = max(filled(cells) for _, cells in rows[-100:] + rows[:100])
    for start in range(len(rows) - 1):
        cells, below = rows[start][1], rows[start + 1][1]
        first = next(cell for cell in cells if cell)
        is_text = not numbers.is_number(first) and not numbers.is_missing(first)
        above_header = filled(below) > filled(cells) and not _has_number(below)
        alone = 2 * filled(cells) <= width and not _has_number(cells)
        is_title = first.startswith("# ") or (is_text and (alone or above_header))
        if not is_title or filled(cells) >= width:
            return start
    return len(rows) - 1


def _rectangular(
    rows: list[Row], separator: str, path: str, faults: Faults, options: DataOptions
) -> tuple[list[Row], int]:
    """Rows of one width, and how many empty columns were cut off at their left.

    With declared columns none are cut off, as one row could then change how all are read.
    """
    trims = not options.columns
    if trims or options.header is False:
        width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    else:
        rows, width = _padded_to_header(rows), len(rows[0][1])
    while trims and width > 1 and not any(any(cells[width - 1 : width]) for _, cells in rows):
        width -= 1
    ragged = {line: len(cells) for line, cells in rows if len(cells) < width or any(cells[width:])}
    if ragged:
        first, *others = ragged
        also = f" (see also line {listed(list(map(str, others)), 5)})" if others else ""
        faults.append(
            InputError(
                f"{path}, line {first}: has {ragged[first]} cells where other rows have"
                f" {width}{also}; correct the line, or set data.separator or data.skip"
            )
        )
        if first == rows[0][0] or 3 * len(ragged) > len(rows):  # the rest would mislead
            faults.raise_any()
        rows = [row for row in rows if row[0] not in ragged]
    start = 0
    while trims and separator == "cell" and not any(cells[start] for _, cells in rows):
        start += 1
    return [(line, cells[start:width]) for line, cells in rows], start


def _padded_to_header(rows: list[Row]) -> list[Row]:
    """A row may leave out the unnamed cells that end the header."""
    header = rows[0][1]
    named = max(k + 1 for k, cell in enumerate(header) if cell)
    return [
        (line, cells if len(cells) < named else cells + ("",) * (len(header) - len(cells)))
        for line, cells in rows
    ]
