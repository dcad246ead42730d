"""Whether held-out outcomes match what the model expected, from sums over bins of its score."""

import numpy as np

from fedsp.vectors import Matrix, Vector

BINS = 128
_POINTS, _ROWS_IN_A_POINT = 10, 20
_SHORTEST_RUN = 5


def binned(scores: Vector, expected: Vector, seen: Vector, min_rows: int) -> Matrix:
    """For each bin: its rows, and the sums of what was expected and seen.

    Rows go into bins in runs of neighbours, so that no bin holds only a few of a site's.
    """
    order, runs = (
        np.argsort(scores, kind="stable"),
        max(scores.size // max(min_rows, _SHORTEST_RUN), 1),
    )
    run = np.arange(scores.size) * runs // max(scores.size, 1)
    middles = (np.bincount(run, scores[order]) / np.bincount(run))[run]
    bins = np.minimum((1 + np.tanh(middles / 4)) / 2 * BINS, BINS - 1).astype(np.intp)
    parts = np.ones(scores.size), expected[order], seen[order]
    return np.transpose([np.bincount(bins, part, BINS) for part in parts])


def calibration_points(bins: Matrix, shift: float, min_rows: int = 1) -> list[dict[str, float]]:
    """Up to ten groups of about equal size, from the lowest scores to the highest."""
    counts = np.rint(bins[:, 0])
    count = np.clip(counts.sum() // _ROWS_IN_A_POINT, 1, _POINTS)
    places = (counts.cumsum() - counts / 2) * count // max(counts.sum(), 1)
    groups: list[Vector] = []
    for place in np.unique(places[counts > 0]):
        sums = bins[places == place].sum(axis=0)
        # Beside a crowded bin, a group may be left with a few rows.
        if groups and min(sums[0], groups[-1][0]) < min_rows - 0.5:
            sums += groups.pop()
        groups.append(sums)
    return [
        {"rows": round(rows), "predicted": expected / rows + shift, "observed": seen / rows + shift}
        for rows, expected, seen in np.reshape(groups, (-1, 3)).tolist()
    ]
