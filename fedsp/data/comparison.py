"""Comparing the sites' numbers, to find another unit, another coding, or 0 written for a gap.

A site's part is a few coarse figures per column, and it is compared with the sum of the others'
parts. Each site compares itself, so that this works under masks.
"""

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from fedsp.data import numbers
from fedsp.data.columns import Column
from fedsp.data.doubts import Doubt
from fedsp.data.names import level_key
from fedsp.data.signs import gap_code, is_gap_code
from fedsp.errors import number
from fedsp.vectors import Indices, Vector

_FEWEST_VALUES = 10
_FEWEST_OF_A_CODE = 5
_LARGEST_LOG = 700
_SAMPLE = 20_000  # rows, evenly spread
# Codes are consecutive whole numbers, or −1 and 1: the lowest, and how many there are
_CODINGS = [(low, count) for low in (-1, 0, 1) for count in range(2, 7)]
_END_SHARE = 0.05  # of the rows hold the lowest code, and as many the highest
_NO_ZEROS, _MANY_ZEROS = 1, 2
_RARE, _COMMON = 0.01, 0.2  # shares of zeros
# A unit differs if typical values are so many times apart, and by so many summed deviations of
# their logarithms, while those deviations, which no unit changes, are within such a factor. Red and
# white wines' sulphur dioxide is 3.6 times apart, by 1.2 deviations.
_UNIT_RULES = ((2.0, 1.5, 2.0), (6.0, 0.75, 2.0), (20.0, 1.5, 10.0))
_TWO_CAMPS = 0.4  # kurtosis less squared skewness less 1, which is 0 for two points exactly
_CAMP_SITES = 4
# For new rows: their median is so many deviations from the fitted ones, if they are many, or few.
_FAR_OUT, _FAR_OUT_FEW = 3.0, 7.0
# A target is noise if R² is this low at one site and this high at the others: itself, and in
# deviations of chance.
_NO_SIGNAL, _CHANCE_DEVIATIONS = 0.01, 2.5
_CLEAR_SIGNAL, _CLEAR_DEVIATIONS = 0.08, 7.0
_MANY_SITES, _OUTLYING = 6, 4.0  # among so many, one lies this many deviations out by nature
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
    values, fewest = values[~np.isnan(values)], max(_FEWEST_VALUES, min_rows)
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
    logs, zeros = np.log(np.abs(values[is_measured])), 0
    if is_blank.sum() >= max(_COMMON * values.size, _FEWEST_OF_A_CODE, min_rows):
        zeros = _MANY_ZEROS
    elif is_blank.mean() < _RARE and distinct.size > _FEWEST_VALUES and logs.std() < 1:
        zeros = _NO_ZEROS  # a measurement that stays clear of 0
    if logs.size < fewest or distinct.size <= _FEWEST_OF_A_CODE:
        return Scale(zeros=zeros)
    return Scale(round(float(logs.mean()), 2), float(f"{logs.std():.2g}"), zeros)


def _coding(distinct: Vector, counts: Indices, fewest: int) -> int:
    low, size = distinct[0], distinct.size
    codes = [-1, 1] if (low, size) == (-1, 2) else low + np.arange(size)
    is_filled = min(counts[0], counts[-1]) >= max(fewest, _END_SHARE * counts.sum())
    is_coding = (low, size) in _CODINGS and np.array_equal(distinct, codes) and is_filled
    return 1 + _CODINGS.index((low, size)) if is_coding else 0


def differences(name: str, scale: Scale, totals: Vector) -> Iterator[Doubt]:
    """`totals` is the sum of all sites' summands, this one's among them."""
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
    return bool(is_clear and is_absent and math.log(own.noise) > log_noise)


def _other_typical_value(scale: Scale, others: Vector) -> float | None:
    if not scale.summand()[_SCALED] or others[_SCALED] < 0.5:
        return None
    mean, square, deviation = others[[_LOGS, _SQUARES, _DEVIATIONS]] / others[_SCALED]
    between = math.sqrt(max(square - mean**2, 0))
    times = _OUTLYING if others[_SCALED] >= _MANY_SITES else _MAJORITY
    is_odd = abs(scale.log_mean - mean) > times * between
    return math.exp(mean) if is_odd and _is_apart(scale, mean, deviation) else None


def _other_camp(scale: Scale, totals: Vector) -> float | None:
    """Where the sites fall into two camps, neither has a majority to differ from."""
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
