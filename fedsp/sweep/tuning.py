"""Tuning a method's settings, on a grid that grows until its best point is inside."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

Settings = dict[str, Any]
Score = tuple[float, float]  # the cost to converge, or infinity; and then the residual reached
Scoring = Callable[[Settings, float], Score]  # it may give up once the cost is past the number

FACTORS = (2, 2**0.5)
_DIVERGED = 1e3  # times the first residual
_MOST_SHORTENINGS = 8
_LEAST_GAIN = 0.95  # of the residual, where neither run converged


@dataclass(frozen=True)
class Axis:
    """A key's first value and its range. Whole numbers stay whole."""

    start: float
    low: float = 0.0
    high: float = math.inf
    from_one: bool = False  # for a momentum, what matters is its distance from 1

    def moved(self, value: float, factor: float) -> float:
        scaled = 1 - (1 - value) / factor if self.from_one else value * factor
        kept = min(max(scaled, self.low), self.high)
        if isinstance(self.start, int):
            return math.ceil(kept) if factor > 1 else math.floor(kept)
        return float(f"{kept:.3g}")


def tuned(
    scoring: Scoring,
    fixed: Settings,
    axes: Mapping[str, Axis],
    factors: tuple[float, ...] = FACTORS,
) -> Settings:
    """Settings that beat `fixed` alone and, by each factor, every neighbour in the range.

    The first axis should be the step.
    """
    best = {key: axis.moved(axis.start, 1) for key, axis in axes.items()}
    score = scoring(fixed | best, math.inf)
    seen = [best]
    step = next(iter(axes))
    # From a point that diverges, no neighbour would tell the way.
    while not score[1] < _DIVERGED and len(seen) < _MOST_SHORTENINGS:
        seen.append(best := best | {step: axes[step].moved(best[step], 1 / 4)})
        score = scoring(fixed | best, math.inf)
    for factor in factors:
        before = None
        while best is not before:
            before = best
            for move in _moves(list(axes), factor):
                while True:
                    point = best | {key: axes[key].moved(best[key], f) for key, f in move.items()}
                    if point in seen:
                        break
                    seen.append(point)
                    if not _beats(found := scoring(fixed | point, score[0]), score):
                        break
                    best = point
                    score = found
    return fixed | best if score <= scoring(fixed, score[0]) else fixed


def _beats(found: Score, score: Score) -> bool:
    """Ties and slight gains in the residual would lead along a plateau for ever."""
    return found[0] < score[0] or (math.isinf(score[0]) and found[1] < _LEAST_GAIN * score[1])


def _moves(keys: list[str], factor: float) -> Iterator[dict[str, float]]:
    """Along each axis; then a longer step, with whatever might make it safe."""
    for key in keys:
        yield from ({key: factor}, {key: 1 / factor})
    for key in keys[1:]:
        yield from ({keys[0]: factor, key: factor}, {keys[0]: factor, key: 1 / factor})
