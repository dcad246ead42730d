"""Robust regression: the paper's problems (12) and (13), on a9a and w8a."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from benchmarks.experiments.common import AUTO, Bench, Methods, print_costs
from benchmarks.measure import print_table
from fedsp.core.vectors import Matrix, Vector
from fedsp.sweep.trial import Group
from fedsp.sweep.tuning import Axis

PROBLEMS = {"(12)": {"radius_x": 2, "radius_y": 0.05}, "(13)": {"l2_x": 0.1, "l2_y": 1}}
LIMIT = 2000


class Shard:
    """The oracle of `robust-regression`, kept in memory so that no run reads the file again."""

    def __init__(self, rows: Matrix, targets: Vector, keys: dict[str, float]) -> None:
        self.weight, self.width = rows.shape
        self.rows, self.keys = rows, keys
        self.gram = rows.T @ rows / self.weight if self.weight > self.width else None
        self.mean, self.moment = rows.mean(axis=0), targets @ rows / self.weight
        self.level = targets.mean()

    def __call__(self, z: Vector) -> Vector:
        x, y, rows = z[: self.width], z[self.width :], self.rows
        shift = x.dot(y)
        error = self.mean.dot(x) + shift - self.level
        curved = rows.dot(x).dot(rows) / self.weight if self.gram is None else self.gram.dot(x)
        in_x = curved + shift * self.mean - self.moment + error * y + self.keys.get("l2_x", 0) * x
        return np.concatenate([in_x, self.keys.get("l2_y", 0) * y - error * x])


def in_memory(path: Path, keys: dict[str, float], sites: int) -> tuple[dict[str, Any], list[Shard]]:
    sparse, targets = load_svmlight_file(str(path))
    rows, cuts = sparse.toarray(), np.array_split(np.arange(targets.size), sites)
    blocks: dict[str, Any] = {name: {"size": rows.shape[1]} for name in "xy"}
    if "radius_x" in keys:
        blocks["x"]["set"] = {"l1_ball": keys["radius_x"]}
        blocks["y"]["set"] = {"l2_ball": keys["radius_y"]}
    problem = {"name": "custom", "blocks": blocks}
    job = {"problem": problem, "sites": sites, "stop": {"max_rounds": LIMIT}}
    return job, [Shard(rows[cut], targets[cut], keys) for cut in cuts]


def sampling(step: float, batch: int, sites: int, probability: float) -> dict[str, Axis]:
    chance = Axis(probability, high=1)
    return {"step": Axis(step), "batch": Axis(batch, 1, sites), "probability": chance}


# svogs and tpa as tuned on seeds 6 and 7, and the others on seed 0
ON_10_SITES = {
    "svogs, untuned": {"name": "svogs"},
    "svogs": sampling(50.4, 10, 10, 0.564) | {"gamma": Axis(0.02, high=1)},
    "tpapp": sampling(3.16, 10, 10, 0.2) | {"momentum": Axis(0.025, high=1)},
    "tpa": {"step": Axis(2.83)},
    "smmds": {"step": Axis(6.32)},
    "egs": {"step": Axis(4.47), "outer_step": Axis(6.89)},
    "extragradient": {"step": Axis(0.2)},
}
ON_500_SITES = {
    "svogs, untuned": {"name": "svogs"},
    "svogs": sampling(14.3, 30, 500, 0.141) | {"gamma": Axis(0.005), "momentum": Axis(0.125)},
    "tpapp": sampling(0.894, 60, 500, 0.2) | {"momentum": Axis(0.05, high=1)},
    "smmds": {"step": Axis(1.06)},
    "egs": {"step": Axis(0.975), "outer_step": Axis(1.62)},
}
UNTUNED = {name: {} for name in ("svogs", "tpapp", "smmds", "egs", "extragradient")}
SHORT_LIMIT = 400


def compare(
    bench: Bench, name: str, problem: str, sites: int, rivals: Methods, **keys: Any
) -> list[Group]:
    path, stop = bench.data / name, {"stop": {"max_rounds": keys.pop("limit", LIMIT)}}
    built_in = {"problem": {"name": "robust-regression", **PROBLEMS[problem]}, "sites": sites}
    job, shards = in_memory(path, PROBLEMS[problem], sites)
    groups = bench.compare(built_in, AUTO, data=path)
    groups += bench.compare(job | stop, rivals, oracle=shards, **keys)
    bench.draw(f"svogs-{name}-{problem[1:-1]}-{sites}", groups)
    return groups


def inner_solvers(bench: Bench, groups: list[Group]) -> None:
    job, shards = in_memory(bench.data / "a9a", PROBLEMS["(12)"], 10)
    rows = []
    for usual in (g for g in groups if g.method in ("svogs", "tpapp", "smmds", "egs")):
        method = {usual.method: usual.settings | {"inner": "extragradient"}}
        (theirs,) = bench.compare(job, method, oracle=shards, seeds=(1,))
        first = usual.rows[0], theirs.rows[0]
        rows.append([usual.method, *(r[key] for r in first for key in ("rounds", "oracle_calls"))])
    print_table(["seed 1", "secants: rounds", "calls", "extragradient: rounds", "calls"], rows)


def in_detail(bench: Bench) -> None:
    groups = compare(bench, "a9a", "(12)", 10, ON_10_SITES)
    print_costs("a9a, (12), 10 sites", groups)
    inner_solvers(bench, groups)
    job, shards = in_memory(bench.data / "a9a", PROBLEMS["(12)"], 10)
    omasha = {"omasha": {"step": Axis(0.1)}}
    print_costs("omasha", bench.compare(job, omasha, oracle=shards, seeds=(1,)))


def other_instances(bench: Bench) -> None:
    for name, problem in (("a9a", "(13)"), ("w8a", "(12)"), ("w8a", "(13)")):
        groups = compare(bench, name, problem, 10, UNTUNED, limit=SHORT_LIMIT, seeds=(1, 2, 3))
        print_costs(f"{name}, {problem}, 10 sites, untuned", groups)


def many_sites(bench: Bench) -> None:
    print_costs(
        "a9a, (12), 500 sites", compare(bench, "a9a", "(12)", 500, ON_500_SITES, seeds=(1, 2, 3))
    )


def run(bench: Bench) -> None:
    in_detail(bench)
    other_instances(bench)
    many_sites(bench)
