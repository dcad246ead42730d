"""Signs that a table is misread, in its own values and beside the other sites'."""

import hashlib
import math
import re
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core.errors import number, quoted
from fedsp.core.vectors import Indices, Vector, pieces
from fedsp.tables import numbers
from fedsp.tables.cells import mixed
from fedsp.tables.doubts import Doubt, Note
from fedsp.tables.names import level_key
from fedsp.tables.options import DataOptions
from fedsp.tables.table import Column, Table

# Signs in one site's table that it may be misread.


_GAP_CODE = re.compile(r"9+[5-9]?(?:\.9+)?|8{2,}|7{2,}|6{3,}")
_FAR = 2.0  # ranges of the other values away from them
_FAR_AMOUNT = 30.0  # for amounts that are mostly 0, such as capital gains, whose tails are long
# Among fewer rows, one or two negative numbers may be chance, as in a change of weight.
_SIGN_ROWS = 50
_CODE_ROWS = 3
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
        rest = sign * values[~np.isnan(values)]
        code = None
        for _ in range(_MOST_CODES):
            top = rest.max()
            if not (is_gap_code(sign * top) and top > 0 and (rest := rest[rest < top]).size):
                break
            code = code or sign * top
            high = rest.max()
            low = rest.min()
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
    """Checksums of all rows, and then of each bucket. They are too short to give a row away.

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


# Comparing the sites' numbers, to find another unit, another coding, or 0 written for a gap.
#
# A site's part is a few coarse figures per column, and it is compared with the sum of the others'
# parts. Each site compares itself, so that this works under masks.


_FEWEST_VALUES = 10
_FEWEST_OF_A_CODE = 5
_LARGEST_LOG = 700
_SAMPLE = 20_000  # rows, evenly spread
# Codes are consecutive whole numbers, or −1 and 1: the lowest, and how many there are
_CODINGS = [(low, count) for low in (-1, 0, 1) for count in range(2, 7)]
_END_SHARE = 0.05  # of the rows hold the lowest code, and as many the highest
_NO_ZEROS = 1
_MANY_ZEROS = 2
# Shares of zeros
_RARE = 0.01
_COMMON = 0.2
# A unit differs if typical values are so many times apart, and by so many summed deviations of
# their logarithms, while those deviations, which no unit changes, are within such a factor. Red and
# white wines' sulphur dioxide is 3.6 times apart, by 1.2 deviations.
_UNIT_RULES = ((2.0, 1.5, 2.0), (6.0, 0.75, 2.0), (20.0, 1.5, 10.0))
_TWO_CAMPS = 0.4  # kurtosis less squared skewness less 1, which is 0 for two points exactly
_CAMP_SITES = 4
# For new rows: their median is so many deviations from the fitted ones, if they are many, or few.
_FAR_OUT = 3.0
_FAR_OUT_FEW = 7.0
# A target is noise if R² is this low at one site and this high at the others: itself, and in
# deviations of chance.
_NO_SIGNAL = 0.01
_CHANCE_DEVIATIONS = 2.5
_CLEAR_SIGNAL = 0.08
_CLEAR_DEVIATIONS = 7.0
_APART_DEVIATIONS = 3.0  # between two correlations, each of which varies by about 1/√rows
# Among so many, one lies this many deviations out by nature
_MANY_SITES = 6
_OUTLYING = 4.0
_ZERO_FREE_SHARE = 0.7  # of the other sites, apart from those with many zeros too
_MAJORITY = 1.1  # above 1, most of the other sites lie together and away from this one
# What is summed: over sites with a scale, 1 and the moments; then counts of sites
_SCALED, _LOGS, _SQUARES, _CUBES, _FOURTHS, _DEVIATIONS = range(6)
_ZERO_FREE, _ZERO_HEAVY, _FITTED, _EXPLAINED, _LOG_NOISE, _FIRST_CODING = range(6, 12)
TOTALS = _FIRST_CODING + len(_CODINGS)


class Signal(NamedTuple):
    """How well a site's own features explain its target. All is 0 where that is not known."""

    explained: float = 0.0  # adjusted R²
    noise: float = 0.0  # the variance that is left
    chance: float = 0.0  # the deviation of `explained`, were there no signal; it stays at the site
    rows: int = 0  # likewise


class Scale(NamedTuple):
    """What a site tells of one column. All is 0 where too few rows stand behind it."""

    log_mean: float = 0.0  # of the sizes of the values that are not 0
    log_deviation: float = 0.0
    zeros: float = 0.0
    coding: float = 0.0  # its place in `_CODINGS`, from 1
    signal: Signal = Signal()  # of a target

    def summand(self) -> Vector:
        part = np.zeros(TOTALS)
        if 0 < self.log_deviation < _LARGEST_LOG and abs(self.log_mean) < _LARGEST_LOG:
            part[: _DEVIATIONS + 1] = *(self.log_mean ** np.arange(5)), self.log_deviation
        part[[_ZERO_FREE, _ZERO_HEAVY]] = self.zeros == _NO_ZEROS, self.zeros == _MANY_ZEROS
        if self.signal.noise > 0:
            part[_FITTED : _LOG_NOISE + 1] = 1, self.signal.explained, math.log(self.signal.noise)
        part[_FIRST_CODING:] = self.coding == np.arange(1, len(_CODINGS) + 1)
        return part


def scale_of(column: Column, min_rows: int = 1) -> Scale:
    values = column.values[:: max(1, column.values.size // _SAMPLE)]
    values = values[~np.isnan(values)]
    fewest = max(_FEWEST_VALUES, min_rows)
    if values.size < fewest or not all(map(numbers.is_number, column.levels)):
        return Scale()
    if column.levels:
        values = np.array([float(level_key(v)) for v in column.levels])[values.astype(int)]
    distinct, counts = np.unique(values, return_counts=True)
    if coding := _coding(distinct, counts, max(_FEWEST_OF_A_CODE, min_rows)):
        return Scale(coding=coding)
    if column.levels:
        return Scale()
    is_blank = values == 0
    if distinct.size == 1 and is_gap_code(distinct[0]):
        is_blank[:] = True
    is_measured = ~is_blank if (code := gap_code(values)) is None else ~is_blank & (values != code)
    logs = np.log(np.abs(values[is_measured]))
    zeros = 0
    if is_blank.sum() >= max(_COMMON * values.size, _FEWEST_OF_A_CODE, min_rows):
        zeros = _MANY_ZEROS
    elif is_blank.mean() < _RARE and distinct.size > _FEWEST_VALUES and logs.std() < 1:
        zeros = _NO_ZEROS  # a measurement that stays clear of 0
    if logs.size < fewest or distinct.size <= _FEWEST_OF_A_CODE:
        return Scale(zeros=zeros)
    return Scale(round(float(logs.mean()), 2), float(f"{logs.std():.2g}"), zeros)


def _coding(distinct: Vector, counts: Indices, fewest: int) -> int:
    low = distinct[0]
    size = distinct.size
    codes = [-1, 1] if (low, size) == (-1, 2) else low + np.arange(size)
    is_filled = min(counts[0], counts[-1]) >= max(fewest, _END_SHARE * counts.sum())
    is_coding = (low, size) in _CODINGS and np.array_equal(distinct, codes) and is_filled
    return 1 + _CODINGS.index((low, size)) if is_coding else 0


def differences(name: str, scale: Scale, totals: Vector) -> Iterator[Doubt]:
    """The ways in which a site's column differs from the others'.

    `totals` is the sum of all sites' summands, this one's among them.
    """
    others = totals - scale.summand()
    needed = max(others[_ZERO_HEAVY], 1, _ZERO_FREE_SHARE * (others[_SCALED] - others[_ZERO_HEAVY]))
    if scale.zeros == _MANY_ZEROS and others[_ZERO_FREE] > needed - 0.01:
        yield Doubt("zeros", name)
    if typical := _other_typical_value(scale, others) or _other_camp(scale, totals):
        own = math.exp(scale.log_mean)
        yield Doubt("unit", name, f"typically {number(own, 2)}, against {number(typical, 2)}")
    if theirs := _other_coding(scale, others):
        yield Doubt("coding", name, f"{_codes(*_CODINGS[int(scale.coding) - 1])}, against {theirs}")
    if _is_noise(scale.signal, others):
        yield Doubt("noise", name)


def _is_noise(own: Signal, others: Vector) -> bool:
    """Whether the site is the hardest one, and shows nothing of what the others show clearly."""
    if not own.noise > 0 or others[_FITTED] < 0.5:
        return False
    explained, log_noise = others[[_EXPLAINED, _LOG_NOISE]] / others[_FITTED]
    is_clear = explained > max(_CLEAR_SIGNAL, _CLEAR_DEVIATIONS * own.chance)
    is_absent = own.explained < max(_NO_SIGNAL, _CHANCE_DEVIATIONS * own.chance)
    gap = math.sqrt(max(explained, 0)) - math.sqrt(max(own.explained, 0))
    is_apart = gap * math.sqrt(own.rows) > _APART_DEVIATIONS
    return bool(is_clear and is_absent and is_apart and math.log(own.noise) > log_noise)


def _other_typical_value(scale: Scale, others: Vector) -> float | None:
    if not scale.summand()[_SCALED] or others[_SCALED] < 0.5:
        return None
    mean, square, deviation = others[[_LOGS, _SQUARES, _DEVIATIONS]] / others[_SCALED]
    between = math.sqrt(max(square - mean**2, 0))
    times = _OUTLYING if others[_SCALED] >= _MANY_SITES else _MAJORITY
    is_odd = abs(scale.log_mean - mean) > times * between
    return math.exp(mean) if is_odd and _is_apart(scale, mean, deviation) else None


def _other_camp(scale: Scale, totals: Vector) -> float | None:
    """The typical value of the other camp of sites, if it is another unit.

    Where the sites fall into two camps, neither has a majority to differ from.
    """
    if not scale.summand()[_SCALED] or totals[_SCALED] < _CAMP_SITES - 0.5:
        return None
    mean, square, cube, fourth, deviation = totals[_LOGS : _DEVIATIONS + 1] / totals[_SCALED]
    if (variance := square - mean**2) < 0.01:  # too near for any unit
        return None
    skewness = (cube - 3 * mean * square + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4) / variance**2
    if kurtosis - skewness**2 - 1 > _TWO_CAMPS or (scale.log_mean - mean) * skewness < 0:
        return None  # only the smaller camp is doubted
    side = math.copysign(math.sqrt(skewness**2 + 4), mean - scale.log_mean)
    other = mean + math.sqrt(variance) * (skewness + side) / 2
    return math.exp(other) if _is_apart(scale, other, deviation) else None


def _is_apart(scale: Scale, log_mean: float, log_deviation: float) -> bool:
    gap = abs(scale.log_mean - log_mean)
    spread = scale.log_deviation + log_deviation
    return abs(log_mean) < _LARGEST_LOG and any(
        gap > max(math.log(ratio), times * spread)
        and 1 / shape < log_deviation / scale.log_deviation < shape
        for ratio, times, shape in _UNIT_RULES
    )


def _other_coding(scale: Scale, others: Vector) -> str | None:
    if scale.coding not in range(1, len(_CODINGS) + 1):
        return None
    sites = dict(zip(_CODINGS, np.round(others[_FIRST_CODING:]), strict=True))
    low, count = own = _CODINGS[int(scale.coding) - 1]
    rival = max(((each, count) for each in (-1, 0, 1) if each != low), key=sites.__getitem__)
    # Where some site has the codes of both, the two only lack a code each.
    is_part = sites.get((min(low, rival[0]), count + 1))
    return _codes(*rival) if sites[rival] > sites[own] and not is_part else None


def _codes(low: int, count: int) -> str:
    return "-1/1" if (low, count) == (-1, 2) else "/".join(str(low + k) for k in range(count))


class Usual(Struct, frozen=True, omit_defaults=True):
    """What a column was like over all sites, for a model to hold new rows against."""

    log_mean: float = 0.0
    log_deviation: float = 0.0
    codes: tuple[int, int] | None = None  # the lowest and the highest

    @classmethod
    def of(cls, totals: Vector) -> "Usual | None":
        if totals[_SCALED] > 0.5:
            mean, square, within = totals[[_LOGS, _SQUARES, _DEVIATIONS]] / totals[_SCALED]
            deviation = math.sqrt(max(square - mean**2, 0) + within**2)
            return cls(round(float(mean), 2), round(deviation, 2))
        codings = list(compress(_CODINGS, totals[_FIRST_CODING:] > 0.5))
        if not codings:
            return None
        highest = max(max(low + count - 1, 1) for low, count in codings)
        return cls(codes=(min(low for low, _ in codings), highest))

    def misfit(self, values: Vector) -> str:
        """How the values lie far outside it, if they do."""
        if self.codes is not None:
            is_outside = (values < self.codes[0]) | (values > self.codes[1])
            if values.size < _FEWEST_VALUES or is_outside.mean() <= _COMMON:
                return ""
            return f"often lies outside {self.codes[0]} to {self.codes[1]}, the fitted codes"
        if not (sizes := np.abs(values[values != 0])).size:
            return ""
        typical = float(np.median(sizes))
        times = _FAR_OUT if sizes.size >= _FEWEST_VALUES else _FAR_OUT_FEW
        if abs(math.log(typical) - self.log_mean) <= max(math.log(2), times * self.log_deviation):
            return ""
        fitted = number(math.exp(self.log_mean), 2)
        return f"is typically {number(typical, 2)}, but was {fitted} in the fitted rows"
