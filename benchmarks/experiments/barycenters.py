"""Ten Gaussians on five graphs, random histograms, and letters B, with POT on the pooled data."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import ot
from matplotlib.figure import Figure

import fedsp
from benchmarks.experiments.common import Bench
from benchmarks.measure import print_table
from fedsp.core.vectors import Matrix
from fedsp.sweep.trial import in_words
from fedsp.sweep.tuning import Axis, Settings, tuned
from fedsp.tables.arrays import read_array
from fedsp.tables.options import DataOptions
from testbed.instances import barycenter_value, gaussians, grid_cost, random_histograms

GRAPHS = {
    "complete": "complete",
    "star": "star",
    "ring": "ring",
    "random, 0.5": {"random": 0.5},
    "random, 0.4": {"random": 0.4},
}
ROUNDS = 250


class Instance:
    def __init__(self, bench: Bench, name: str, histograms: Matrix) -> None:
        self.path, self.sites = bench.save(name, histograms), len(histograms)
        cost = grid_cost(*histograms.shape[1:])
        self.optimum = barycenter_value(histograms.reshape(self.sites, -1), cost)

    def job(self, graph: str, rounds: int, tolerance: float = 0.0) -> dict[str, Any]:
        stop = {"tolerance": tolerance, "max_rounds": rounds}
        return {"problem": "barycenter", "sites": self.sites, "graph": GRAPHS[graph], "stop": stop}

    def solve(self, graph: str, method: Settings, rounds: int = ROUNDS) -> fedsp.Result:
        return fedsp.run(self.job(graph, rounds) | {"method": method}, self.path)

    def gap(self, graph: str, method: Settings, rounds: int = ROUNDS) -> float:
        """The true one: the objective is the exact transport cost at the answer."""
        objective = self.solve(graph, method, rounds).objective
        return math.inf if objective is None else abs(objective - self.optimum)


def images(data: Path) -> Matrix:
    files = sorted((data / "notmnist-b").glob("*.png"))[:10]
    masses = np.array([read_array(str(file), DataOptions()) for file in files])
    return masses / masses.sum(axis=(1, 2), keepdims=True)


def dmp_times(g: Instance, graph: str, factor: float) -> Settings:
    """`dmp` with a multiple of the paper's step, which depends on the graph."""
    return {"name": "dmp", "step": factor * g.solve(graph, {"name": "dmp"}, 2).parameters["step"]}


def rivals(g: Instance, graph: str) -> None:
    def row(method: Settings, best: Settings) -> list[str]:
        result = g.solve(graph, method)
        sent = result.bytes_up + result.bytes_down + result.bytes_peers
        gaps = abs(result.objective - g.optimum), g.gap(graph, best)
        keys = {key: value for key, value in best.items() if key != "name"}
        return [
            method["name"],
            *(f"{gap:.0e}" for gap in gaps),
            f"{sent / 1e6:.2g}",
            in_words(keys),
        ]

    rows = [row({"name": "auto"}, {"name": "auto"})]
    ranges = {
        "dmp": {"step": Axis(dmp_times(g, graph, 32)["step"])},
        "adcwb": {"step": Axis(0.03), "regularization": Axis(1e-3)},
        "ibp": {"regularization": Axis(1e-3)},
    }
    for name, axes in ranges.items():
        best = tuned(lambda m, _: (math.inf, g.gap(graph, m)), {"name": name}, axes, (2,))
        variants = [best]
        if name != "ibp":
            variants += [best | {"output": "average"}]
            variants += [best | {"chebyshev": True}] * (graph != "complete")
        rows.append(row({"name": name}, min(variants, key=lambda m: g.gap(graph, m))))
    print_table([f"Gaussians, {graph}", "untuned", "tuned", "MB", "settings"], rows)


def dmp_steps(g: Instance) -> None:
    factors = (1, 16)
    gaps = [g.gap("complete", dmp_times(g, "complete", factor), 2000) for factor in factors]
    rows = [["last iterate", *(f"{gap:.0e}" for gap in gaps)]]
    print_table(["dmp after 2,000 rounds", *(f"{c} × the paper's step" for c in factors)], rows)


def regularizations(g: Instance, out: Path) -> None:
    """The paper's Figure 2: IBP gets rounds in proportion to 1/γ, and ADCWB to 1/√γ."""
    gammas, figure = (1e-1, 1e-2, 1e-3, 1e-4), Figure(figsize=(4.5, 3.6), layout="constrained")
    axes, rows = figure.subplots(), []
    for name, scale, power in (("ibp", 0.2, 1), ("adcwb", 20, 0.5)):
        runs = [({"name": name, "regularization": x}, round(scale / x**power)) for x in gammas]
        gaps = [g.gap("complete", *each) for each in runs]
        axes.loglog(gammas, gaps, "o-", label=name)
        rows.append([name, *(f"{x:.0e} ({n:,})" for x, (_, n) in zip(gaps, runs, strict=True))])
    axes.set(xlabel="regularization", ylabel="true gap")
    axes.legend()
    figure.savefig(out / "barycenters-figure-2.png", dpi=120)
    print_table(["Gap (rounds)", *(f"γ = {gamma:g}" for gamma in gammas)], rows)


def auto_elsewhere(bench: Bench) -> None:
    """None of these was used to choose the constants of `auto`."""
    halved = images(bench.data)[5:].reshape(5, 14, 2, 14, 2).sum(axis=(2, 4))
    cases = {
        "10 random, 30 bins": random_histograms(10, 10, 30),
        "10 random and uneven, 50 bins": random_histograms(11, 10, 50, power=4),
        "5 random, 100 bins": random_histograms(12, 5, 100),
        "5 random, 8 × 8": random_histograms(13, 5, 8, 8),
        "5 letters B, 14 × 14": halved,
    }
    rows = []
    for name, histograms in cases.items():
        instance = Instance(bench, "case", histograms)
        rows.append([name, *(f"{instance.gap(graph, {}):.1e}" for graph in ("complete", "ring"))])
    print_table(["auto", "complete", "ring"], rows)


def letters(bench: Bench) -> None:
    masses, cost = images(bench.data), grid_cost(28, 28)
    job = {"problem": "barycenter", "sites": 10, "graph": "ring"}
    stop = {"tolerance": 1e-4, "max_rounds": 1000}
    result = fedsp.run(job | {"stop": stop}, bench.save("letters", masses))
    rows = [[f"auto, certified to {result.gap:.0e}", result.rounds, f"{result.objective:.6f}"]]
    with warnings.catch_warnings(action="ignore"):  # POT warns when it stops at its limit
        x = ot.bregman.convolutional_barycenter2d(
            masses, 4e-4, method="sinkhorn_log", numItermax=1000
        )
    mean = np.mean([ot.emd2(x.ravel() / x.sum(), image.ravel(), cost) for image in masses])
    rows.append(["POT, pooled, regularisation 4e-4", "", f"{mean:.6f}"])
    print_table(["Ten letters B on a ring", "rounds", "mean transport cost"], rows)


def run(bench: Bench) -> None:
    g = Instance(bench, "gaussians", gaussians())
    rivals(g, "complete")
    rivals(g, "ring")
    dmp_steps(g)
    regularizations(g, bench.out)
    groups = []
    for graph in GRAPHS:
        method = {graph: dmp_times(g, graph, 32)}
        groups += bench.compare(g.job(graph, 2 * ROUNDS, 1e-12), method, data=g.path, seeds=(0,))
    bench.draw("barycenters-figure-1", groups, "gap")


def run_more(bench: Bench) -> None:
    auto_elsewhere(bench)
    letters(bench)
