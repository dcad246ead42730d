"""An experiment as a call of `fedsp.compare`, with its table and its figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import fedsp
from benchmarks.measure import print_table
from fedsp.report.curves import plot
from fedsp.sweep.trial import Group, grouped, in_words
from fedsp.sweep.tuning import Axis

Methods = Mapping[str, Mapping[str, Any]]
AUTO = {"auto": {}, "auto, no curvature": {"name": "auto", "curvature": False}}
SEEDS = (1, 2, 3, 4, 5)  # that are reported. Tuning takes the next two.
_RANDOM = ("svogs", "tpapp", "tpa", "omasha", "proxskip")


@dataclass(frozen=True)
class Bench:
    data: Path
    out: Path  # for the figures, and the generated inputs
    retune: bool = False

    def compare(
        self,
        job: dict[str, Any],
        methods: Methods,
        *,
        seeds: Sequence[int] = SEEDS,
        tune: bool = False,
        **keys: Any,
    ) -> list[Group]:
        """An `Axis` begins at the setting to use, or where the tuner starts."""
        rows = []
        for label, settings in methods.items():
            is_random = settings.get("name", label) in _RANDOM or "batch" in settings
            has_axes = any(isinstance(value, Axis) for value in settings.values())
            rows += fedsp.compare(
                job,
                methods={label: settings},
                seeds=seeds if is_random else seeds[:1],
                tune=1 + is_random if has_axes and (tune or self.retune) else 0,
                **keys,
            )
        return grouped(rows)

    def save(self, name: str, array: Any) -> str:
        """As an input file. A dictionary becomes a .npz."""
        if isinstance(array, dict):
            np.savez(path := self.out / f"{name}.npz", **array)
        else:
            np.save(path := self.out / f"{name}.npy", array)
        return str(path)

    def draw(self, name: str, groups: Sequence[Group], *measures: str) -> None:
        labels = [group.method for group in groups]
        curves = {
            g.method if labels.count(g.method) == 1 else f"{g.method}, {in_words(g.settings)}": [
                row["curve"] for row in g.rows
            ]
            for g in groups
        }
        shown = {measure: measure for measure in measures or ["residual"]}
        (self.out / f"{name}.png").write_bytes(plot(curves, shown))


def custom(sizes: Sequence[int], sites: int, rounds: int, **keys: Any) -> dict[str, Any]:
    """A job on free blocks x and y."""
    blocks = {name: {"size": size} for name, size in zip("xy", sizes, strict=False)}
    problem = {"name": "custom", "blocks": blocks, "split": keys.pop("split", "data")}
    stop = {"max_rounds": rounds, "tolerance": keys.pop("tolerance", 1e-6)}
    return {"problem": problem, "sites": sites, "stop": stop, **keys}


def rounds_cell(group: Group) -> str:
    """Rounds; or, in square brackets, the residual at the limit."""
    cost, residual = group.score("rounds")
    if np.isfinite(cost):
        return group.shown("rounds")
    return f"[{residual:.0e}]" if np.isfinite(residual) else "diverges"


def megabytes(group: Group, figure: str = "bytes") -> str:
    size = group.spread(figure)[0] / 1e6
    return f"{size:,.0f}" if size >= 100 else f"{size:.3g}"


def print_costs(title: str, groups: Sequence[Group]) -> None:
    rows = [
        [
            g.method,
            rounds_cell(g),
            round(g.spread("check_rounds")[0]),
            megabytes(g),
            megabytes(g, "bytes_up"),
            round(g.spread("oracle_calls")[0]),
            in_words(g.settings),
        ]
        for g in groups
    ]
    print_table([title, "rounds", "checks", "MB", "MB up", "oracle calls", "settings"], rows)


def print_side_by_side(title: str, cases: Mapping[str, Sequence[Group]]) -> None:
    """A column for each case, with rounds and bytes."""
    rows = [
        [groups[0].method, *(f"{rounds_cell(g)}; {megabytes(g)} MB" for g in groups)]
        for groups in zip(*cases.values(), strict=True)
    ]
    print_table([title, *cases], rows)
