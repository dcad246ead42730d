"""An axis of a figure: its range, its round ticks, and where a value lies along it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.vectors import Vector
from fedsp.report.drawing import text_width

_FLOOR = 1e-17  # where a logarithmic axis puts 0
_LARGEST = 1e290  # so that the length of a range is finite
_FLAT = 1e-6  # a range that is narrower than this share of its values is drawn as one value
_MOST_TICKS = 7
_BETWEEN_LABELS = 10


class Axis(NamedTuple):
    """A range with its ticks. On a logarithmic axis they are logarithms, and called levels."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]  # each a level and its label

    def places(self, levels: Any, start: float, end: float) -> Any:
        """Where levels lie if the axis runs from `start` to `end`. Others stop at its ends."""
        shares = (np.asarray(levels, float) - self.low) / (self.high - self.low)
        return start + (end - start) * np.clip(shares, 0, 1)

    def fitting(self, length: float) -> "Axis":
        """The axis with only so many of its ticks that their labels fit side by side."""
        places = self.places([level for level, _ in self.ticks], 0, length)
        sides = [(x, text_width(text) / 2) for x, (_, text) in zip(places, self.ticks, strict=True)]
        for stride in range(1, len(sides) + 1):
            # A line of no effect, or a zero, keeps its label.
            first = next((k for k, (level, _) in enumerate(self.ticks) if not level), 0) % stride
            pairs = pairwise(sides[first::stride])
            if all(b - a >= left + right + _BETWEEN_LABELS for (a, left), (b, right) in pairs):
                return self._replace(ticks=self.ticks[first::stride])
        return self


def levels_of(values: Any, is_logarithmic: bool = False) -> Vector:
    """The values as an axis measures them, with NaN for None and for what is not finite."""
    array = np.array(values, float)
    array = np.clip(np.where(np.isfinite(array), array, np.nan), -_LARGEST, _LARGEST)
    return (
        np.log10(np.maximum(np.where(array <= 0, _FLOOR, array), 1 / _LARGEST))
        if is_logarithmic
        else array
    )


def axis_for(
    levels: Any, is_logarithmic: bool = False, is_whole: bool = False, is_tight: bool = False
) -> Axis:
    """An axis that holds the levels. It ends at round numbers, or if it `is_tight` at the data."""
    known = np.asarray(levels, float)
    known = known[~np.isnan(known)]
    low = float(known.min()) if known.size else 0.0
    high = float(known.max()) if known.size else 1.0
    size = 1.0 if is_logarithmic or abs(high) < 1 / _LARGEST else abs(high)
    if high - low <= _FLAT * size:
        margin = max(0.05 * size, float(is_whole))
        low -= margin
        high += margin
    if is_logarithmic:
        values = _round_ratios(low, high)
        ticks = list(zip(map(math.log10, values), _labels(values, True), strict=True))
    else:
        values = _round_numbers(low, high, is_whole)
        ticks = list(zip(values, _labels(values, False), strict=True))
    if not is_tight:
        return Axis(min(low, ticks[0][0]), max(high, ticks[-1][0]), ticks)
    slack = 1e-9 * (high - low)
    return Axis(low, high, [tick for tick in ticks if low - slack <= tick[0] <= high + slack])


def _round_numbers(low: float, high: float, is_whole: bool) -> list[float]:
    """Evenly spaced numbers that enclose a range."""
    span = high - low
    power = 10.0 ** math.floor(math.log10(span / _MOST_TICKS))
    step = next(m * power for m in (1, 2, 5, 10, 20) if span <= (_MOST_TICKS - 1) * m * power)
    step = max(step, float(is_whole))
    ends = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    return [k * step for k in range(ends[0], ends[1] + 1)]


def _round_ratios(low: float, high: float) -> list[float]:
    """Round numbers whose logarithms enclose a range."""
    if high - low < 0.7:
        return [tick for tick in _round_numbers(10**low, 10**high, False) if tick > 0]
    if high - low > 2.2:
        return [10.0 ** min(max(power, -307), 308) for power in _round_numbers(low, high, True)]
    powers = range(math.floor(low), math.ceil(high) + 1)
    values = [m * 10.0**power for power in powers for m in (1, 2, 5)]
    first = max(k for k, value in enumerate(values) if math.log10(value) <= low + 1e-9)
    last = min(k for k, value in enumerate(values) if math.log10(value) >= high - 1e-9)
    return values[first : last + 1]


def _labels(values: list[float], is_logarithmic: bool) -> list[str]:
    sizes = [abs(value) for value in values if value]
    if max(sizes) < (1e5 if is_logarithmic else 1e8) and min(sizes) > 9e-4:
        texts = [f"{value + 0.0:,.10g}" for value in values]
    else:
        texts = [
            np.format_float_scientific(value, 7, trim="-", exp_digits=1).replace(".e", "e")
            if value not in (0, 1)
            else f"{value:z.0f}"
            for value in values
        ]
    return [text.replace("+", "").replace("-", "−") for text in texts]
