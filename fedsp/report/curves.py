"""A run's history as curves, and several methods' curves side by side."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from fedsp.problems.findings import Curve, Curves

# A run's history as curves, thinned so that a long run takes no more memory than a short one.


class Measurement(Struct, frozen=True):
    """What a run had reached at one round."""

    rounds: int  # checks included
    residual: float
    bytes: int
    oracle_calls: int
    gap: float | None = None
    distance: float | None = None  # to a solution that `compare` was given


def read_curve(history: Path, most: int = 2000) -> list[Measurement]:
    points: list[Measurement] = []
    stride = 1
    seen = 0
    last = None
    try:
        with open(history, newline="") as file:
            for row in csv.DictReader(file):
                if not row["residual"] or not math.isfinite(float(row["residual"])):
                    continue
                sent = sum(int(row[key]) for key in ("bytes_up", "bytes_down", "bytes_peers"))
                rounds = int(row["round"]) + int(row["check_rounds"])
                calls = int(row["oracle_calls"])
                gap = float(row["gap"]) if row["gap"] else None
                last = Measurement(rounds, float(row["residual"]), sent, calls, gap)
                if seen % stride == 0:
                    points.append(last)
                seen += 1
                if len(points) > most:
                    points = points[::2]
                    stride = 2 * stride
    except (OSError, ValueError, TypeError, KeyError):
        pass  # the run never began, or someone edited the file: draw what there is
    return points if last is None or points[-1] is last else [*points, last]


# Several methods side by side, each as the median of its runs with a band for their range.


Run = Mapping[str, Sequence[float | None]]  # a run's measurements, by column

AXES = {
    "rounds": "rounds, checks included",
    "bytes": "bytes",
    "oracle_calls": "oracle calls",
    "modelled_seconds": "modelled seconds",
}
_FLOOR = 1e-17  # of what is drawn
_PANEL_WIDTH = 420


def comparison(curves: Mapping[str, Sequence[Run]], axis: str, measure: str, words: str) -> Curves:
    """Each method's `measure` against one of `AXES`."""
    series = {}
    for name, runs in curves.items():
        across, levels = _aligned(runs, axis, measure)
        band = (levels.min(0).tolist(), levels.max(0).tolist()) if len(levels) > 1 else None
        series[name] = Curve(across.tolist(), np.median(levels, axis=0).tolist(), band)
    return Curves(AXES[axis], words, series, is_logarithmic=True, is_logarithmic_across=True)


def plot(curves: Mapping[str, Sequence[Run]], measures: Mapping[str, str]) -> bytes:
    """A PNG with a row of panels for each measure, which maps a column to its name in words."""
    from fedsp.report.drawing import png
    from fedsp.report.figures import drawings

    return png(
        [
            [drawings(comparison(curves, axis, *measure), _PANEL_WIDTH)[0] for axis in AXES]
            for measure in measures.items()
        ]
    )


def _aligned(runs: Sequence[Run], axis: str, measure: str) -> tuple[Any, Any]:
    """All runs at the same places. One that has ended keeps its last level."""
    pairs = [np.array([run[axis], run[measure]], dtype=float) for run in runs]
    pairs = [pair[:, (pair[0] > 0) & np.isfinite(pair[1])] for pair in pairs]
    if not (pairs := [pair for pair in pairs if pair.size]):
        return np.zeros(0), np.zeros((1, 0))
    across = np.unique(np.concatenate([pair[0] for pair in pairs]))
    logs = [np.interp(across, x, np.log(np.maximum(y, _FLOOR))) for x, y in pairs]
    return across, np.exp(logs)
