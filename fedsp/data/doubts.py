"""Signs in one site's table that it may be misread. None is an error, as honest files have them."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedsp.data.columns import Column
from fedsp.data.options import DataOptions
from fedsp.data.origin import mixed
from fedsp.data.table import Table
from fedsp.errors import listed, quoted
from fedsp.vectors import Indices, Vector, pieces

# What each kind of doubt says of a column, or of the table, and the key that settles it
KINDS = {
    "empty": "is empty, so all of it is filled in",
    "identifier": "looks like an identifier of rows, but is fitted; list it in data.drop",
    "padded": (
        "has leading zeros, as codes do, but is fitted as a quantity;"
        " list it in data.categorical or data.drop"
    ),
    "categories": "holds numbers, so it is fitted as a quantity; list it in data.categorical",
    "na": "holds NA among other codes, and that is read as a gap; data.missing_values changes that",
    "code": (
        "holds a number that lies far from the rest and may stand for a gap, but it is fitted;"
        " list it in data.missing_values"
    ),
    "none": (
        "holds None but no 0, and None is read as a gap; if it means 0, give it {None: 0} in"
        " data.recode, and otherwise list it in data.missing_values"
    ),
    "case": (
        "holds codes that differ only in case or spacing, and they are read as one category;"
        " to keep them apart, list the column in data.verbatim"
    ),
    "hidden": (
        "has hidden or filtered rows, and they are fitted; set data.hidden_rows to drop, or to keep"
    ),
    "subjects": (
        "names the same subject in several rows, but each row counts as a subject, so standard"
        " errors are too small; set data.repeated_rows to drop, or to keep"
    ),
    "merged": (
        "has categories of too few rows there, which count as (other) or as its commonest;"
        " with masks over three sites or more, only their totals would matter"
    ),
    "withheld": (
        "has values of too few rows there, and those rows are left out;"
        " with masks over three sites or more, only their totals would matter"
    ),
    "thinned": (
        "left out a few rows at random, as the job's rows would differ in too few from the whole"
        " table or an earlier job's; the estimates move a little"
    ),
    "absent": (
        "gives no rows, as it has too few, in all or of one outcome;"
        " with masks over three sites or more, only their totals would matter"
    ),
    "copies": (
        "has many rows that are copies of others, so standard errors are too small;"
        " set data.repeated_rows to drop, or to keep"
    ),
}
_GAP_CODE = re.compile(r"9+[5-9]?(?:\.9+)?|8{2,}|7{2,}|6{3,}")
_FAR = 2.0  # ranges of the other values away from them
_FAR_AMOUNT = 30.0  # for amounts that are mostly 0, such as capital gains, whose tails are long
_MOST_CODES = 4  # as in 997, 998 and 999
_COPIES = 1 / 3  # of the rows; real tables of measurements can have a fifth
_CHANCE_COPIES = 0.01
_MEASURED_VALUES = 15  # in one column at least, or rows may well agree
_FEWEST_ROWS = 10
_ROWS_IN_CACHE = 1 << 14


class Doubt(NamedTuple):
    """The kind and the column may leave the site. The example stays."""

    kind: str
    column: str = ""
    example: str = ""

    def told(self, where: str) -> str:
        fault, semicolon, remedy = KINDS[self.kind].partition(";")
        column = f"column {quoted(self.column)} " if self.column else ""
        example = f" ({self.example})" if self.example else ""
        return f"{where}: {column}{fault}{example}{semicolon}{remedy}"


def told_doubts(by_site: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Each doubt once, with the sites that have it. It comes as a kind, a space and a column."""
    doubting: dict[str, list[str]] = {}
    for site, doubts in by_site.items():
        for doubt in doubts:
            doubting.setdefault(doubt, []).append(site)
    for doubt, sites in doubting.items():
        kind, _, column = doubt.partition(" ")
        if kind in KINDS:
            yield Doubt(kind, column).told(listed(sites))


def doubts_about(table: Table, options: DataOptions) -> Iterator[Doubt]:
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
        if (code := gap_code(column.values)) is not None:
            rows = np.count_nonzero(column.values == code)
            yield Doubt("code", column.name, f"{code:g} in {rows:,} of {table.count:,} rows")
    if options.repeated_rows is None and table.count >= _FEWEST_ROWS:
        yield from _repeats(table)


def _unsuited(column: Column) -> str | None:
    if column.values.size >= 20 and np.isnan(column.values[0]) and not column.present.size:
        return "empty"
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
            is_amount = high >= 100 and 2 * np.count_nonzero(rest) < rest.size
            is_far = top >= 9 and top - high > (_FAR_AMOUNT if is_amount else _FAR) * (high - low)
            is_odd = is_far or (is_sole_negative and np.unique(rest).size > 2)  # not so −1, 1, 2
            if is_odd and high > low and rest.size >= _FEWEST_ROWS / 2:
                return float(code)
    return None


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


def rows_checksum(table: Table) -> int:
    """Equal at sites that hold the same rows, in any order, and too short to give them away."""
    hashes = _row_hashes(table)
    kinds = table.count if table.sparse is not None else np.unique(hashes[:10_000]).size
    if kinds < _FEWEST_ROWS:  # so few kinds of rows may agree by chance
        return 0
    parts = [hashes.sum().tobytes()]
    if table.sparse is not None:
        parts += [np.sort(table.sparse.indices).tobytes(), np.sort(table.sparse.data).tobytes()]
    return int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:4])
