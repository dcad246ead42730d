"""From delimited text to a grid of cells: its rows, its title and its header."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import chain, islice, pairwise, takewhile

import numpy as np

from fedsp.core import limits
from fedsp.core.errors import Faults, InputError, listed
from fedsp.tables import numbers
from fedsp.tables.cells import Cells, Grid
from fedsp.tables.names import is_named_as_identifier, level_key, name_key
from fedsp.tables.options import DataOptions

# From CSV-like text to rows of cells.


# A line number and its cells. They are tuples, which the garbage collector stops visiting.
Row = tuple[int, tuple[str, ...]]

_NAMED = {"tab": "\t", "space": " ", "none": "\x1f"}
_MOST_LINES = 21  # of one row
CHECKED_LINES = 50  # of those that are skipped


def text_rows(text: str, path: str, options: DataOptions) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and the separator. See `DataOptions.checks_skipped_rows`."""
    skip = options.skip or 0
    separator = _NAMED.get(options.separator or "", options.separator)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator = separator or declared[1]
        skip = max(skip, 1)
    above = text.split("\n", skip)[:skip] if options.checks_skipped_rows else []
    if skip:
        text = "\n" * skip + "".join(text.split("\n", skip)[skip:])
    if options.columns and not separator:  # no row may change how the others are read
        header = "" if options.header is False else text.lstrip("\n").partition("\n")[0]
        separator = _guess_separator(header, path) if header else ","
    separator = separator or _guess_separator(text, path)
    return chain(_each_alone(above, separator), _split(text, separator, path)), separator


def _each_alone(lines: list[str], separator: str) -> Iterator[Row]:
    """A title's quotation marks need not be in order."""
    for number, line in list(enumerate(lines, 1))[-CHECKED_LINES:]:
        with contextlib.suppress(InputError):
            yield from ((number, cells) for _, cells in _split(line, separator, ""))


def _split(text: str, separator: str, path: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    taken: list[str] = []  # the lines of the row at hand
    reader = _reader(_noted(lines, taken), separator)
    line = 1
    try:
        for cells in reader:
            if len(cells) > limits.TABLE_COLUMNS:
                raise InputError(
                    f"{path}, line {line}: more than {limits.TABLE_COLUMNS:,} columns; "
                    "use LIBSVM or .npy for data this wide"
                )
            if len(taken) > 1 and not _is_one_row(taken, separator):
                raise csv.Error("a quotation mark is never closed")
            if any(stripped := tuple(map(str.strip, cells))):
                yield line, stripped
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; check its quotation marks") from None


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _noted(lines: Iterable[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line


def _is_one_row(lines: list[str], separator: str) -> bool:
    """A stray quotation mark swallows the rows after it, up to the next one or the file's end."""
    if len(lines) > _MOST_LINES:
        return False
    if not any(map(str.strip, lines[1:])):
        return True
    unpadded = (re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line) for line in lines)
    try:
        next(_reader(unpadded, separator, strict=True))
    except csv.Error:
        return False
    return True


def _guess_separator(text: str, path: str) -> str:
    """The separator that cuts most lines into the same number of cells. A comma loses a tie."""
    head = text[: 1 << 20]
    scores = {}
    for separator in "\t;|, ":
        try:
            widths = [len(cells) for _, cells in islice(_split(head, separator, path), 100)]
        except InputError:
            widths = [line.count(separator) + 1 for line in head.split("\n", 100)[:100] if line]
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (1, 0)
        scores[separator] = count / len(widths) if width > 1 else 0.0
    best = max("\t;|,", key=scores.__getitem__)
    if scores[best] == 0:
        return " " if scores[" "] else _NAMED["none"]
    return best


# Telling a header from a row of data. A header's cells leave the site as the columns' names.


_COMPARED_ROWS = 200
_FEWEST_NUMBERS = 5  # for their range to say anything
_FAR = 3  # ranges away from the numbers below it, a number is no longer one of them


class _Sign(Enum):
    """What a cell says of its row, beside the cells below it."""

    WORD = auto()  # above numbers
    NEW = auto()  # unlike the values below, which repeat or lie close together
    DATA = auto()  # one of the values below, or within their range
    NONE = auto()


def has_header(
    rows: list[Row], skipped: list[Row], path: str, options: DataOptions, numbers_only: bool
) -> bool:
    """Whether the first row is a header.

    `skipped` has the rows above the table, where a server's `skip` passed over them.
    """
    (line, first) = rows[0]
    below = rows[1:_COMPARED_ROWS]
    is_stated = options.header is not None or bool(options.header_rows)
    if options.header is False or not (is_stated or _has_names(rows, path, options, numbers_only)):
        return False
    layout = [key for key in _LAYOUT_KEYS if getattr(options, key) is not None]
    theirs = [key for key in dict.fromkeys(("header", *layout)) if not options.is_own(key)]
    # Neither declared columns nor a file that is refused for having no rows sends any names.
    if options.columns or not below or (is_stated and not theirs):
        return True
    signs = _signs(first, below)
    is_named = [name_key(cell) in _names_in_job(options) for cell in first]
    is_clear = _is_clearly_header(first, signs, is_named)
    if not (is_stated or is_clear) and _is_data(signs, any(is_named) and not theirs):
        return False
    if theirs and (not is_clear or any(_is_table_row(cells, below) for _, cells in skipped)):
        given = " ".join(f"--set data.{key}=…" for key in theirs if key != "header")
        raise InputError(
            f"{path}, line {line}: may be a row of data, so its cells will not be sent as names;"
            f" if it is the header, give this site --job, or --set data.header=true {given}".strip()
        )
    return True


_LAYOUT_KEYS = ("skip", "header_rows", "separator", "encoding", "sheet")


def _names_in_job(options: DataOptions) -> set[str]:
    given = (options.target, *options.rename)
    return {name_key(name) for name in given if name and not name.isdecimal()}


def _has_names(rows: list[Row], path: str, options: DataOptions, numbers_only: bool) -> bool:
    """Whether the first row has text where the others have numbers, or no numbers at all."""
    line, first = rows[0]

    def is_gap(cell: str) -> bool:
        return numbers.is_missing(cell) or numbers.is_missing_number(cell)

    above_numbers = [
        cell
        for k, cell in enumerate(first)
        if not is_gap(cell)
        and any(numbers.is_number(cells[k]) for _, cells in rows[1:_COMPARED_ROWS])
    ]
    numeric = sum(map(numbers.is_number, above_numbers or first))
    if not numeric:
        return True
    if numeric >= len(above_numbers) and not _may_number_columns(rows, numbers_only):
        return False
    if _names_in_job(options) & set(map(name_key, first)):
        return True
    raise InputError(
        f"{path}, line {line}: may be a header, or data with a cell that is not a number;"
        " correct it, or set data.header to true or false"
    )


def _may_number_columns(rows: list[Row], numbers_only: bool) -> bool:
    """Whether the first row may only number the columns.

    As pandas does for columns with no names. Distances along a line begin so too.
    """
    first = rows[0][1]
    if not numbers_only:
        return _counts_from(0, first)
    below = [cell for _, cells in rows[1:2] for cell in cells]
    if first == ("0", "1"):
        return any("." in cell for cell in below)
    return _counts_from(0, first) and bool(below) and below[:2] != ["1", "0"]


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return len(cells) > 2 and list(cells) == [str(start + k) for k in range(len(cells))]


def _signs(cells: Sequence[str], below: list[Row]) -> list[_Sign]:
    return [
        _sign(cell, [row[k] for _, row in below if k < len(row)]) for k, cell in enumerate(cells)
    ]


def _sign(cell: str, column: list[str]) -> _Sign:
    if numbers.is_missing_code(cell):
        return _Sign.NONE
    counts = Counter(column)
    if cell in counts:
        return _Sign.DATA
    if found := [text for text in counts if numbers.is_number(text)]:
        if not numbers.is_number(cell):
            return _Sign.NONE if numbers.is_bound(cell) else _Sign.WORD
        value, *values = (float(level_key(text)) for text in (cell, *found))
        low = min(values)
        high = max(values)
        if low <= value <= high:
            return _Sign.DATA
        is_far = max(low - value, value - high) > _FAR * (high - low)
        return _Sign.NEW if is_far and len(column) >= _FEWEST_NUMBERS else _Sign.NONE
    is_repeating = 2 * sum(count == 1 for count in counts.values()) < len(column)
    return _Sign.NEW if is_repeating else _Sign.NONE


def _is_clearly_header(cells: Sequence[str], signs: list[_Sign], is_named: list[bool]) -> bool:
    if _counts_from(0, cells) or _counts_from(1, cells):
        return True
    words = signs.count(_Sign.WORD)
    data = signs.count(_Sign.DATA)
    if not words and any(mark in cell for cell in cells for mark in ",;|\t"):
        return False  # a wrong separator may have left several cells in one
    # A column may hold its own name, as "smoker" does. The target's seldom does.
    target = signs[is_named.index(True) if any(is_named) else -1]
    lead = words + signs.count(_Sign.NEW) - data
    if target in (_Sign.WORD, _Sign.NEW):
        return lead >= 0
    return lead > 0 and bool(words or not data)


def _is_data(signs: list[_Sign], is_named_by_owner: bool) -> bool:
    data = signs.count(_Sign.DATA)
    return data > 0 and data >= signs.count(_Sign.WORD) and not is_named_by_owner


def _is_table_row(cells: Sequence[str], below: list[Row]) -> bool:
    """Whether a skipped line is a row of the table.

    Unlike a title, it fills the table's width with such values as the table holds.
    """
    width = max((sum(map(bool, row)) for _, row in below), default=0)
    signs = _signs(cells, below)
    unlike = signs.count(_Sign.WORD) + signs.count(_Sign.NEW)
    return 2 * sum(map(bool, cells)) > width and signs.count(_Sign.DATA) > unlike


# Finding the table in a file's rows: past the title, with or without a header.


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
    rows = rows[start:]
    header = None
    faults = Faults()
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
        cells = rows[start][1]
        below = rows[start + 1][1]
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
    """The rows, each as long as the header.

    A row may leave out the unnamed cells that end the header.
    """
    header = rows[0][1]
    named = max(k + 1 for k, cell in enumerate(header) if cell)
    return [
        (line, cells if len(cells) < named else cells + ("",) * (len(header) - len(cells)))
        for line, cells in rows
    ]
