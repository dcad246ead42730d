"""Signs in one site's table that it may be misread."""

import hashlib
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fedsp.data.columns import Column
from fedsp.data.doubts import Doubt, Note
from fedsp.data.options import DataOptions
from fedsp.data.origin import mixed
from fedsp.data.table import Table
from fedsp.errors import quoted
from fedsp.vectors import Indices, Vector, pieces

_GAP_CODE = re.compile(r"9+[5-9]?(?:\.9+)?|8{2,}|7{2,}|6{3,}")
_FAR = 2.0  # ranges of the other values away from them
_FAR_AMOUNT = 30.0  # for amounts that are mostly 0, such as capital gains, whose tails are long
# Among fewer rows, one or two negative numbers may be chance, as in a change of weight.
_SIGN_ROWS, _CODE_ROWS = 50, 3
_MOST_CODES = 4  # as in 997, 998 and 999
_COPIES = 1 / 3  # of the rows; real tables of measurements can have a fifth
_CHANCE_COPIES = 0.01
_MEASURED_VALUES = 15  # in one column at least, or rows may well agree
_FEWEST_ROWS = 10
_HEAP_SHARE = 0.03  # of the rows hold a code that lies just past the other values
_HEAP_HEIGHT = 5  # times as many as hold each of the next few values
_EMPTY_ROWS = 20  # with fewer, a column may be empty by chance
_BUCKETS = 8  # of rows, each with a checksum, so that two files still match if a few rows differ
_BUCKET_ROWS = 5
_ROWS_IN_CACHE = 1 << 14


def doubts_about(table: Table, options: DataOptions) -> Iterator[Doubt]:
    yield from table.doubts
    if table.hidden_rows:
        yield Doubt("hidden", example=f"{table.hidden_rows:,} rows")
    if options.columns:
        return
    for column in table.columns:
        if kind := _unsuited(column):
            example = f'{{{quoted(column.name)}: [""]}} makes it a category' if kind == "na" else ""
            yield Doubt(kind, column.name, example)
    for column in filter(None, (*table.columns, table.target, table.group)):
        if column.merged:
            yield Doubt("case", column.name, " and ".join(map(quoted, column.merged)))
        if column.has_own_gaps or column.levels:
            continue
        if column.holds_none and _counts_from_one(column.present):
            yield Doubt("none", column.name)
        if (code := gap_code(column.values) or _heaped_code(column.values)) is not None:
            rows = np.count_nonzero(column.values == code)
            yield Doubt("code", column.name, f"{code:g} in {rows:,} of {table.count:,} rows")
    if options.repeated_rows is None and table.count >= _FEWEST_ROWS:
        yield from _repeats(table)


def notes_about(table: Table) -> Iterator[Note]:
    for column in table.columns if table.count >= _EMPTY_ROWS else ():
        if np.isnan(column.values[0]) and not column.present.size:
            yield Note("empty", column.name)


def _unsuited(column: Column) -> str | None:
    if column.identifies_rows:
        return "identifier"
    if column.padded:
        return "padded"
    if column.typed_as_categories:
        return "categories"
    return "na" if column.gap_may_be_code else None


def _counts_from_one(values: Vector) -> bool:
    """Whether 0 would be the next value down, as it is for a count and not for an age."""
    low = values.min(initial=np.inf)
    return bool(low > 0 and (low == 1 or (low < np.inf and low <= values.max() / 20)))


def gap_code(values: Vector) -> float | None:
    """A value such as 999 or −9 that lies far from all the others."""
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        if values.size < _FEWEST_ROWS or not is_gap_code(extreme.reduce(values)):
            continue
        rest, code = sign * values[~np.isnan(values)], None
        for _ in range(_MOST_CODES):
            top = rest.max()
            if not (is_gap_code(sign * top) and top > 0 and (rest := rest[rest < top]).size):
                break
            code, high, low = code or sign * top, rest.max(), rest.min()
            is_sole_negative = sign < 0 and high <= 0 and (top > 1 or high < 0)
            is_sole_negative &= rest.size >= _SIGN_ROWS or np.sum(values == code) >= _CODE_ROWS
            is_amount = high >= 100 and 2 * np.count_nonzero(rest) < rest.size
            is_far = top >= 9 and top - high > (_FAR_AMOUNT if is_amount else _FAR) * (high - low)
            is_odd = is_far or (is_sole_negative and np.unique(rest).size > 2)  # not so −1, 1, 2
            if is_odd and high > low and rest.size >= _FEWEST_ROWS / 2:
                return float(code)
    return None


def _heaped_code(values: Vector) -> float | None:
    """A top value such as 99 that far more rows hold than the values just below it."""
    if not values.size or not (top := np.fmax.reduce(values)) > 9 or not is_gap_code(top):
        return None
    rows = np.count_nonzero(values == top)
    if rows < max(_HEAP_SHARE * values.size, _FEWEST_ROWS / 2):
        return None
    counts = np.unique(values[values < top], return_counts=True)[1]
    is_heap = counts.size >= _FEWEST_ROWS and rows > _HEAP_HEIGHT * counts[-5:].mean()
    return float(top) if is_heap else None


def is_gap_code(value: float) -> bool:
    return value in (-1, -7, -8) or bool(_GAP_CODE.fullmatch(f"{abs(value):.12g}"))


def _repeats(table: Table) -> Iterator[Doubt]:
    if table.subjects is not None:
        known = table.subjects.present
        subjects = np.unique(known).size
        if _FEWEST_ROWS / 2 <= subjects < known.size:
            example = f"{subjects:,} in {known.size:,} rows"
            yield Doubt("subjects", table.subjects.name, example)
            return
    if table.sparse is not None:
        return
    first = _first_of_each(_row_hashes(table))
    if (copies := table.count - first.size) > _COPIES * table.count:
        columns = (*table.columns, table.target)
        counts = [np.unique(column.values[first], return_counts=True)[1] for column in columns]
        # The chance that a row equals some other, were the columns independent
        chance = first.size * np.prod([((each / first.size) ** 2).sum() for each in counts])
        if chance < _CHANCE_COPIES and max(map(len, counts)) >= _MEASURED_VALUES:
            yield Doubt("copies", example=f"{copies:,} of {table.count:,}")


def without_repeats(table: Table) -> Table:
    """The first row of each subject, or where none are named, of each set of equal rows."""
    if table.subjects is None:
        return table if table.sparse is not None else table.take(_first_of_each(_row_hashes(table)))
    codes = table.subjects.values
    return table.take(np.union1d(_first_of_each(codes), np.flatnonzero(np.isnan(codes))))


def _first_of_each(values: NDArray[np.generic]) -> Indices:
    ordered = np.sort(values)
    if (ordered[1:] != ordered[:-1]).all():  # the usual case, which needs no slower sort
        return np.arange(values.size)
    return np.sort(np.unique(values, return_index=True)[1])


def _row_hashes(table: Table) -> NDArray[np.uint64]:
    hashes = np.zeros(table.count, np.uint64)
    columns = sorted((*table.columns, table.target), key=lambda column: column.name)
    for rows in pieces(table.count, _ROWS_IN_CACHE):
        for column in columns:
            hashes[rows] = mixed(hashes[rows], column.values[rows].view(np.uint64))
    return hashes


def row_checksums(table: Table) -> tuple[int, ...]:
    """Of all rows, and then of each bucket. They are too short to give a row away.

    One is 0 where so few kinds of rows may agree with another site's by chance.
    """
    hashes = _row_hashes(table)
    if table.sparse is not None:
        parts = hashes.sum(), np.sort(table.sparse.indices), np.sort(table.sparse.data)
        return (_checksum(*parts) if table.count >= _FEWEST_ROWS else 0,)
    first = np.unique(hashes[:10_000])
    kinds = np.bincount(_buckets(first), minlength=_BUCKETS)
    sums = np.zeros(_BUCKETS, np.uint64)
    np.add.at(sums, _buckets(hashes), hashes)
    # Where rows repeat a lot, sites hold the same kinds anyway.
    is_varied = 2 * first.size > hashes[:10_000].size
    by_bucket = (
        _checksum(total) if is_varied and count >= _BUCKET_ROWS else 0
        for total, count in zip(sums, kinds, strict=True)
    )
    return _checksum(sums.sum()) if first.size >= _FEWEST_ROWS else 0, *by_bucket


def _buckets(hashes: NDArray[np.uint64]) -> Indices:
    return (hashes % np.uint64(_BUCKETS)).astype(np.intp)


def _checksum(*parts: np.generic | NDArray[np.generic]) -> int:
    return int.from_bytes(hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()[:4])
