"""Telling a header from a row of data. A header's cells leave the site as the columns' names."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

from fedsp.data import numbers
from fedsp.data.delimited import Row
from fedsp.data.names import level_key, name_key
from fedsp.data.options import DataOptions
from fedsp.errors import InputError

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
    """`skipped` has the rows above the table, where a server's `skip` passed over them."""
    (line, first), below = rows[0], rows[1:_COMPARED_ROWS]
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
    """As pandas does for columns with no names. Distances along a line begin so too."""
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
        low, high = min(values), max(values)
        if low <= value <= high:
            return _Sign.DATA
        is_far = max(low - value, value - high) > _FAR * (high - low)
        return _Sign.NEW if is_far and len(column) >= _FEWEST_NUMBERS else _Sign.NONE
    is_repeating = 2 * sum(count == 1 for count in counts.values()) < len(column)
    return _Sign.NEW if is_repeating else _Sign.NONE


def _is_clearly_header(cells: Sequence[str], signs: list[_Sign], is_named: list[bool]) -> bool:
    if _counts_from(0, cells) or _counts_from(1, cells):
        return True
    words, data = signs.count(_Sign.WORD), signs.count(_Sign.DATA)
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
    """Unlike a title, it fills the table's width with such values as the table holds."""
    width = max((sum(map(bool, row)) for _, row in below), default=0)
    signs = _signs(cells, below)
    unlike = signs.count(_Sign.WORD) + signs.count(_Sign.NEW)
    return 2 * sum(map(bool, cells)) > width and signs.count(_Sign.DATA) > unlike
