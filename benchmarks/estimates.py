"""The bias and the coverage of a regression's default estimates, in simulated trials.

Sites differ in their intercepts and in how many they treat. The treatment's true effect is 0.5.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import fedsp
from benchmarks.measure import print_table

EFFECT = 0.5
SIZES = ((4, 150), (30, 20), (150, 4))


def trial(loss: str, sites: int, rows: int, seed: int) -> list[pd.DataFrame]:
    random = np.random.default_rng([seed, sites])
    level = np.repeat(random.normal(0, 0.7, sites), rows)
    size = level.size
    treated = random.random(size) < 1 / (1 + np.exp(-level / 2))
    age = random.normal(size=size)
    score = level + EFFECT * treated + 0.4 * age
    time = random.exponential(np.exp(-score))
    end = random.exponential(3, size)
    outcome = {
        "logistic": (score + random.logistic(size=size) > 0) * 1,
        "poisson": random.poisson(np.exp(score)),
        "squared": score + random.normal(size=size),
        "cox": np.minimum(time, end),
    }[loss]
    arm = np.where(treated, "drug", "control")
    table = pd.DataFrame({"arm": arm, "age": age, "y": outcome, "died": (time < end) * 1})
    return [table[k * rows : (k + 1) * rows] for k in range(sites)]


def estimate(loss: str, sites: int, rows: int, seed: int) -> tuple[float, bool]:
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    data = {"formula": "y ~ arm + age", "event": "died" if loss == "cox" else None}
    job = {"problem": {"name": "regression", "loss": loss}, "sites": sites}
    result = fedsp.run(job | {"data": data}, trial(loss, sites, rows, seed))
    entry = result.coefficients["arm=drug"]
    return entry["estimate"], entry["low"] <= EFFECT <= entry["high"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials
    lines = []
    with ProcessPoolExecutor() as pool:
        for loss in ("logistic", "poisson", "squared", "cox"):
            cells = []
            for sites, rows in SIZES:
                found = [pool.submit(estimate, loss, sites, rows, seed) for seed in range(trials)]
                mean, coverage = np.mean([each.result() for each in found], axis=0)
                cells.append(f"{mean / EFFECT - 1:+.1%}, {coverage:.1%}")
            lines.append([loss, *cells])
    print_table(["Bias, and coverage", *(f"{s} sites of {r}" for s, r in SIZES)], lines)


if __name__ == "__main__":
    main()
