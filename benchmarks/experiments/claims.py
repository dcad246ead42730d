"""Each paper's main claim, on problems whose constants are set: what the rounds follow."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.experiments.common import Bench, custom
from benchmarks.experiments.paus import theory_steps
from benchmarks.measure import print_table
from fedsp.sweep.trial import Group
from testbed.instances import TwoPlayers, affine, policeman, with_spectrum

SIZE = 20
SEEDS = (1, 2, 3)
CLOSE = 1e-3  # to a solution at distance 1 from the start. A residual would depend on L.
GAP = 0.02
Costs = dict[str, tuple[float, float]]  # each method's rounds, checks included, and bytes


def costs(groups: Sequence[Group], measure: str = "distance", goal: float = CLOSE) -> Costs:
    def first(curve: dict[str, Any], column: str) -> float:
        pairs = zip(curve[column], curve[measure], strict=True)
        return next((x for x, y in pairs if y is not None and y <= goal), math.inf)

    def median(group: Group, column: str) -> float:
        return statistics.median(first(row["curve"], column) for row in group.rows)

    return {group.method: (median(group, "rounds"), median(group, "bytes")) for group in groups}


def unit(array: np.ndarray) -> np.ndarray:
    return array / np.linalg.norm(array, 2)


def similar_sites(sites: int, smoothness: float, similarity: float) -> tuple[list, dict]:
    """F has curvatures from μ = 1 to L, and each site adds a rotation of norm δ. Those cancel."""
    random = np.random.default_rng(0)
    common = with_spectrum(random, np.geomspace(1, smoothness, SIZE))
    noise, solution = random.normal(size=(sites // 2, SIZE, SIZE)), unit(random.normal(size=SIZE))
    turns = [sign * similarity * unit(each - each.T) for each in noise for sign in (1, -1)]
    return [affine(common + turn, -common @ solution) for turn in turns], {"x": solution}


def sliding(bench: Bench, smoothness: float = 100, similarity: float = 6) -> Costs:
    oracles, solution = similar_sites(10, smoothness, similarity)
    job = custom([SIZE], 10, 3000, tolerance=CLOSE / smoothness / 2)
    methods = {"svogs": {}, "smmds": {}, "extragradient": {"step": 0.9 / smoothness}}
    return costs(bench.compare(job, methods, oracle=oracles, solution=solution, seeds=SEEDS))


def skipping(bench: Bench, smoothness: float) -> Costs:
    """With the theorems' settings. The sites' own solutions lie far apart."""
    random, step = np.random.default_rng(0), 1 / (2 * smoothness)
    jacobians = [with_spectrum(random, np.geomspace(1, smoothness, SIZE))] * 4
    solution, shifts = unit(random.normal(size=SIZE)), random.normal(size=(4, SIZE))
    offsets = shifts - shifts.mean(axis=0) - jacobians[0] @ solution
    job = custom([SIZE], 4, 10_000, tolerance=CLOSE / smoothness / 2)
    methods = {"proxskip": {"step": step, "probability": step**0.5}, "gda": {"step": 2 * step}}
    keys = {"oracle": list(map(affine, jacobians, offsets)), "solution": {"x": solution}}
    return costs(bench.compare(job, methods, seeds=SEEDS, **keys))


def bregman(bench: Bench, smoothness: float = 2, similarity: float = 0.2) -> Costs:
    """L and δ are the largest entries of A and of A − A₁. The steps are the theorems'."""
    games = policeman()
    mean, noise = games.mean(axis=0), games - games.mean(axis=0)
    games = smoothness * mean / np.abs(mean).max() + similarity * noise / np.abs(noise[0]).max()
    path, steps, groups = bench.save("scaled", games), theory_steps(games), []
    for name in ("paus", "mirror-prox"):
        stop = {"tolerance": 1e-15, "max_rounds": math.ceil(10 / (steps[name] * GAP))}
        job, keys = {"problem": "matrix-game", "sites": 5, "stop": stop}, {"output": "average"}
        groups += bench.compare(job, {name: {"step": steps[name], **keys}}, data=path)
    return costs(groups, "gap", GAP)


def decoupling(bench: Bench, smoothness: float = 100, coupling: float = 3) -> Costs:
    random = np.random.default_rng(0)
    a, c = (with_spectrum(random, np.geomspace(1, smoothness, SIZE)) for _ in range(2))
    b, solution = coupling * unit(random.normal(size=(SIZE, SIZE))), random.normal(size=2 * SIZE)
    jacobian, solution = np.block([[a, b], [-b.T, c]]), unit(solution)
    job = custom([SIZE] * 2, 2, 3000, split="players", tolerance=CLOSE / smoothness / 2)
    methods = {"dm": {}, "extragradient": {"step": 0.9 / np.linalg.norm(jacobian, 2)}}
    keys = {"solution": dict(zip("xy", np.split(solution, 2), strict=True))}
    oracles = TwoPlayers(jacobian, -jacobian @ solution, SIZE).oracles
    return costs(bench.compare(job, methods, oracle=oracles, **keys))


def gossiping(bench: Bench, sites: int) -> Costs:
    """On a ring, χ grows as the square of the sites."""
    oracles, solution = similar_sites(sites, 2, 1)
    job = custom([SIZE], sites, 10_000, graph="ring", tolerance=CLOSE / 4)
    methods = {"dmp": {}, "dmp, chebyshev": {"name": "dmp", "chebyshev": True}}
    return costs(bench.compare(job, methods, oracle=oracles, solution=solution))


# For each paper: the experiment, its argument, that argument's name in words, and its values
CLAIMS: dict[str, list[tuple[Callable[..., Costs], str, str, Sequence[float]]]] = {
    "svogs": [
        (sliding, "smoothness", "L, with δ = 6", (10, 100, 1000)),
        (sliding, "similarity", "δ, with L = 100", (2, 6, 18)),
    ],
    "proxskip": [(skipping, "smoothness", "L", (10, 100, 1000))],
    "paus": [
        (bregman, "smoothness", "L, with δ = 0.2", (1, 2, 4)),
        (bregman, "similarity", "δ, with L = 2", (0.05, 0.2, 0.8)),
    ],
    "decoupled": [
        (decoupling, "smoothness", "own curvature, with coupling 3", (10, 100, 1000)),
        (decoupling, "coupling", "coupling, with own curvature 100", (3, 9, 27)),
    ],
    "dmp": [(gossiping, "sites", "sites on a ring", (4, 8, 12))],
}


def run(bench: Bench) -> None:
    for paper, panels in CLAIMS.items():
        rows = []
        figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
        row_of_axes = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
        for axes, (experiment, key, words, values) in zip(row_of_axes, panels, strict=True):
            found = [experiment(bench, **{key: value}) for value in values]
            varied = f"{words}: {', '.join(f'{value:,}' for value in values)}"
            for name in found[0]:
                axes.loglog(values, [each[name][0] for each in found], "o-", label=name)
                rows.append([varied, name, *(_cell(*each[name]) for each in found)])
                varied = ""
            axes.set(xlabel=words, ylabel="rounds, checks included")
            axes.set_xticks(values, [f"{value:,}" for value in values])
            axes.set_xticks([], minor=True)
            axes.legend()
        figure.savefig(bench.out / f"claim-{paper}.png", dpi=120)
        print_table(["What varies", "method", "least", "middle", "largest"], rows)


def _cell(rounds: float, sent: float) -> str:
    return f"{rounds:,.0f} ({sent / 1e3:,.0f} kB)" if math.isfinite(rounds) else "not reached"
