"""A run's history as curves, and several methods' curves side by side."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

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


Curve = Mapping[str, Sequence[float | None]]  # a run's measurements, by column

AXES = {
    "rounds": "rounds, checks included",
    "bytes": "bytes",
    "oracle_calls": "oracle calls",
    "modelled_seconds": "modelled seconds",
}
_FLOOR = 1e-17  # of what is drawn


def plot(curves: Mapping[str, Sequence[Curve]], measures: Mapping[str, str]) -> bytes:
    """A row of panels for each measure, which maps a column to its name in words."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 3.6 * len(measures)), layout="constrained")
    panels: Any = figure.subplots(len(measures), len(AXES), sharey="row", squeeze=False)
    for row, (measure, words) in zip(panels, measures.items(), strict=True):
        for panel, axis in zip(row, AXES, strict=True):
            draw(panel, curves, axis, measure)
        row[0].set_ylabel(words)
    panels[0, -1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return file.getvalue()


def draw(panel: Any, curves: Mapping[str, Sequence[Curve]], axis: str, measure: str) -> None:
    for k, (name, runs) in enumerate(curves.items()):
        across, levels = _aligned(runs, axis, measure)
        style = {"color": f"C{k}", "linewidth": 2.6 if name == "auto" else 1.4}
        label = name.replace("$", r"\$")
        dashes = "--" if k >= 10 else "-"
        panel.loglog(across, np.median(levels, axis=0), dashes, label=label, **style)
        if len(levels) > 1:
            panel.fill_between(across, levels.min(0), levels.max(0), color=f"C{k}", alpha=0.2, lw=0)
    panel.set_xlabel(AXES[axis])
    panel.grid(alpha=0.3)


def _aligned(runs: Sequence[Curve], axis: str, measure: str) -> tuple[Any, Any]:
    """All runs at the same places. One that has ended keeps its last level."""
    pairs = [np.array([run[axis], run[measure]], dtype=float) for run in runs]
    pairs = [pair[:, (pair[0] > 0) & np.isfinite(pair[1])] for pair in pairs]
    if not (pairs := [pair for pair in pairs if pair.size]):
        return np.zeros(0), np.zeros((1, 0))
    across = np.unique(np.concatenate([pair[0] for pair in pairs]))
    logs = [np.interp(across, x, np.log(np.maximum(y, _FLOOR))) for x, y in pairs]
    return across, np.exp(logs)
