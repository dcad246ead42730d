"""An attack on `privacy`: plant a row, and bound ε from below by telling two tables apart.

The attacker is the server. It knows every other row, and spends the whole budget on the request
that the planted row moves most. The bound holds with 95% confidence.
"""

import argparse
import math
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.measure import print_table
from fedsp.client import ledger
from fedsp.client.ledger import Ledger
from fedsp.client.records import Records
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.privacy.accounting import noise_multiplier
from fedsp.privacy.statistics import PrivateGradient
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb

DELTA = 1e-6


def scores(epsilon: float, planted_label: int, runs: int) -> np.ndarray:
    """For each run, the sum of all that the site replied, along the planted row."""
    columns = {"dose": {"range": [0, 1]}, "ill": {"values": [0, 1]}}
    job = {"problem": "worst-site", "sites": 1, "data": {"target": "ill", "columns": columns}}
    job |= {"privacy": {"epsilon": epsilon, "delta": DELTA}, "stop": {"max_rounds": 5}}
    terms = load_job(job).terms
    rows = pd.DataFrame({"dose": [1.0] + [0.2] * 20, "ill": [planted_label] + [0, 1] * 10})
    work = Work(terms, Source(Frame(rows, "rows")), 0, {})
    site, vectors = work.start(pb.Start(weight=1.0), Schema(rows=21)), [np.zeros(2)]
    vectors += [100 * np.eye(2).ravel(), np.ones(1)]
    found = np.zeros(runs)
    for run in range(runs):
        rules = ledger.Guard(terms, "ab", 0, Ledger(Records()))
        for step in range(5):
            found[run] += rules.answer(PrivateGradient(step, 1.0), site, vectors).sum()
    return found


def lower_bound(epsilon: float, runs: int) -> float:
    """Half of the runs choose the threshold, and the other half test it."""
    high, low = scores(epsilon, 0, runs), scores(epsilon, 1, runs)

    def bound(threshold: float, half: slice) -> float:
        hits, slips = ((side[half] > threshold).sum() for side in (high, low))
        count = high[half].size
        least_hits = stats.beta.ppf(0.025, hits, count - hits + 1) if hits else 0.0
        most_slips = stats.beta.ppf(0.975, slips + 1, count - slips) if slips < count else 1.0
        return math.log(max((least_hits - DELTA) / most_slips, 1.0))

    first, second = slice(runs // 2), slice(runs // 2, None)
    candidates = np.quantile(low[first], 1 - np.geomspace(0.5, 2 / runs, 20))
    return bound(max(candidates, key=lambda threshold: bound(threshold, first)), second)


def with_a_tenth_of_the_noise(epsilon: float, runs: int) -> float:
    with mock.patch.object(ledger, "noise_multiplier", lambda plan: noise_multiplier(plan) / 10):
        return lower_bound(epsilon, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="for each of the two tables")
    runs = parser.parse_args().runs
    rows = [[e, lower_bound(e, runs), with_a_tenth_of_the_noise(e, runs)] for e in (1.0, 2.0)]
    header = ["ε claimed", "ε shown", "with a tenth of the noise"]
    print_table(header, [[f"{value:.2f}" for value in row] for row in rows])
    raise SystemExit(not all(honest <= claim < broken for claim, honest, broken in rows))


if __name__ == "__main__":
    main()
