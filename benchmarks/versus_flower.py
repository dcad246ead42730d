"""One logistic model in fedsp and in Flower, over a 50 ms link, to within 1e-4 of the pooled loss.

Both get the same standardised columns. Flower's settings are searched in a simulation of its
arithmetic, for the fewest seconds, and the best are then run in Flower itself.
"""

import argparse
import itertools
import json
import logging
import math
import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import fedsp
from benchmarks.measure import print_table
from benchmarks.raw import over_a_link
from benchmarks.tables import adult_frames, heart_frames, worst_site
from fedsp.sweep.tuning import Axis, Score, Settings, tuned
from testbed.relay import Relay, free_port

L2, CLOSE, ROUND_TRIP = 0.01, 1e-4, 0.05
Sites = list[np.ndarray]  # rows with a last column of ones, each times its label of −1 or 1


def standardised(frame: pd.DataFrame, labels: pd.Series, owners: np.ndarray) -> Sites:
    a = pd.get_dummies(frame, dtype=float)
    a = ((a - a.mean()) / a.std()).fillna(0).assign(one=1.0).to_numpy()
    signed = a * np.where(labels, 1.0, -1.0)[:, None]
    return [np.ascontiguousarray(signed[owners == owner]) for owner in np.unique(owners)]


def heart(data: Path) -> Sites:
    rows = pd.concat(frames := heart_frames(data), ignore_index=True)
    owners = np.repeat(range(4), list(map(len, frames)))
    return standardised(rows.drop(columns="num"), rows.num > 0, owners)


def adult(data: Path) -> Sites:
    """Three sites, by years of education."""
    rows = adult_frames(data)[0]
    owners = np.digitize(rows.years, [10, 13])
    return standardised(rows.drop(columns="income"), rows.income == ">50K", owners)


def loss(sites: Sites, x: np.ndarray) -> float:
    total = sum(np.logaddexp(0, -rows @ x).sum() for rows in sites)
    return total / sum(map(len, sites)) + L2 / 2 * x @ x


def gradient(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    return L2 * x - expit(-(rows @ x)) @ rows / len(rows)


def simulated(sites: Sites, goal: float, settings: Settings, most: int) -> Score:
    """The rounds to the goal, and how far above it the run ends."""
    x = mean = square = np.zeros(sites[0].shape[1])
    for count in range(1, most + 1):
        ends = []
        for rows in sites:
            ends.append(x)
            for _ in range(settings["local_steps"]):
                ends[-1] = ends[-1] - settings["step"] * gradient(rows, ends[-1])
        move = np.average(ends, 0, list(map(len, sites))) - x
        if "eta" in settings:
            beta = settings["beta_1"]
            mean, square = beta * mean + (1 - beta) * move, 0.99 * square + 0.01 * move**2
            unbiased = np.sqrt(1 - 0.99 ** (count + 1)) / (1 - beta ** (count + 1))
            move = settings["eta"] * unbiased * mean / (np.sqrt(square) + settings["tau"])
        if (excess := loss(sites, x := x + move) - goal) <= 0:
            return count, excess
    return math.inf, excess


def fastest(sites: Sites, goal: float, server: dict[str, Axis]) -> Settings:
    """The best of searches from several starts, each of which ends on no edge of its grid."""
    x, largest = np.zeros(sites[0].shape[1]), max(sites, key=len)
    step_seconds = min(timeit.repeat(lambda: gradient(largest, x), number=1, repeat=20))

    def trial(settings: Settings, enough: float) -> Score:
        if "step" not in settings:  # Flower has no default for the sites' training
            return math.inf, math.inf
        each = ROUND_TRIP + settings["local_steps"] * step_seconds
        rounds, excess = simulated(sites, goal, settings, max(1, int(min(enough, 5) / each)))
        return rounds * each, excess

    starts = itertools.product((0.5, 2.0, 6.0), (1, 4))
    found = [
        tuned(trial, {"l2": L2}, {"step": Axis(step), "local_steps": Axis(count, 1)} | server)
        for step, count in starts
    ]
    best = min(found, key=lambda settings: trial(settings, math.inf))
    return best | {"rounds": simulated(sites, goal, best, 100)[0]}


def in_flower(python: str, sites: Sites, goal: float, settings: Settings) -> list[object]:
    port, script = free_port(), Path(__file__).parent / "counterparts/flower_fit.py"
    with tempfile.TemporaryDirectory() as folder, Relay(port, ROUND_TRIP) as relay:
        paths = [Path(folder, f"{k}.npy") for k in range(len(sites))]
        for path, rows in zip(paths, sites, strict=True):
            np.save(path, rows)
        command = [python, script, str(port), str(relay.port), json.dumps(settings), *paths]
        ran = subprocess.run(command, capture_output=True, check=True, timeout=600)
    found = json.loads(ran.stdout.splitlines()[-1])
    assert loss(sites, np.array(found["x"])) <= goal
    return [settings["rounds"], round(sum(relay.passed.values()) / 1e3), f"{found['seconds']:.2f}"]


def in_fedsp(sites: Sites, goal: float) -> list[object]:
    frames = [pd.DataFrame(rows[:, :-1] * rows[:, -1:]).add_prefix("c") for rows in sites]
    frames = [frame.assign(y=rows[:, -1]) for frame, rows in zip(frames, sites, strict=True)]
    for rounds in range(1, 30):
        job = worst_site(len(sites), fairness=0, l2=L2)
        job |= {"server_is_site": False, "stop": {"max_rounds": rounds}}
        if loss(sites, fedsp.run(job, frames).solution["x"]) <= goal:
            break
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.parquet") for k in range(len(sites))]
        for path, frame in zip(paths, frames, strict=True):
            frame.to_parquet(path)
        found = over_a_link(job, paths, ROUND_TRIP)
    exchanges = found["rounds"] + found["check_rounds"]
    return [exchanges, round(found["relayed"] / 1e3), f"{found['seconds']:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with adult/ and heart/")
    parser.add_argument("--flower", metavar="PYTHON", required=True, help="it has flwr==1.42.0")
    arguments, rows = parser.parse_args(), []
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    adam = {"eta": Axis(1.0), "tau": Axis(0.3), "beta_1": Axis(0.5, high=0.99)}
    for table in (heart, adult):
        sites = table(arguments.data)
        pooled, start = np.concatenate(sites), np.zeros(sites[0].shape[1])
        least = minimize(lambda x, a: (loss([a], x), gradient(a, x)), start, (pooled,), jac=True)
        goal = least.fun + CLOSE
        rows.append([table.__name__, "fedsp", *in_fedsp(sites, goal), ""])
        for name, server in (("FedAvg", {}), ("FedAdam", adam)):
            settings = fastest(sites, goal, server)
            found = in_flower(arguments.flower, sites, goal, settings)
            rows.append([table.__name__, name, *found, settings])
    print_table(["Table", "", "rounds", "kB", "seconds", "settings"], rows)


if __name__ == "__main__":
    main()
