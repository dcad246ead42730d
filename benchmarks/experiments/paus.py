"""Policeman and burglar, on five sites: the last iterate, and the paper's Figure 2."""

import numpy as np

from benchmarks.experiments.common import AUTO, Bench, print_costs
from benchmarks.measure import print_table
from fedsp.sweep.tuning import Axis
from testbed.instances import policeman

JOB = {"problem": "matrix-game", "sites": 5}
RIVALS = {
    "paus": {"step": Axis(30.3)},
    "paus-r": {"step": Axis(2.73), "restart": Axis(100, 1)},
    "smmds": {"step": Axis(3.37)},
    "egs": {"step": Axis(3.0), "outer_step": Axis(3.0)},
    "mirror-prox": {"step": Axis(2.14)},
    "extragradient": {"step": Axis(0.43)},
    "ogda": {"step": Axis(0.215)},
}
MULTIPLES = (0.5, 1, 2, 4, 8)


def theory_steps(games: np.ndarray) -> dict[str, float]:
    """1/δ or 1/L, each in the norm of its method's geometry."""
    mean = games.mean(axis=0)
    return {
        "paus": 1 / np.abs(mean - games[0]).max(),
        "smmds": 1 / np.linalg.norm(mean - games[0], 2),
        "mirror-prox": 1 / np.abs(mean).max(),
    }


def run(bench: Bench) -> None:
    path = bench.save("policeman", games := policeman())
    groups = bench.compare(JOB, {**AUTO, **RIVALS}, data=path)
    print_costs("Policeman and burglar", groups)
    bench.draw("paus-last", groups, "gap")
    rows, job = [], JOB | {"stop": {"tolerance": 1e-15, "max_rounds": 60}}
    for name, step in theory_steps(games).items():
        grid = {name: {"step": [c * step for c in MULTIPLES], "output": "average"}}
        groups = bench.compare(job, grid, data=path)
        rows.append([name, *(f"{group.spread('gap')[0]:.1e}" for group in groups)])
        bench.draw(f"paus-figure-2-{name}", groups, "gap")
    print_table(["Gap of the average after 60 rounds", *(f"c = {c}" for c in MULTIPLES)], rows)
