"""What `auto` pays for its rounds: bytes, CPU time, and seconds over a link of 50 ms and 50 Mbit/s.

python -m benchmarks.costs DATA
"""

import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedsp
from benchmarks.measure import print_table

REGRESSION = {"name": "robust-regression", "radius_x": 2, "radius_y": 0.05}


def jobs(data: Path) -> Iterator[tuple[str, dict[str, Any], Any]]:
    for name, sites in (("a9a", 10), ("mushrooms", 10), ("w8a", 10), ("a9a", 50), ("a9a", 500)):
        yield f"{name}, {sites} sites", {"problem": REGRESSION, "sites": sites}, data / name
    random = np.random.default_rng(0)
    codes, effects = random.integers(0, 95, (10_000, 20)), random.normal(size=(20, 95)) / 2
    is_ill = effects[np.arange(20), codes].sum(axis=1) + random.logistic(size=10_000) > 0
    table = ("v" + pd.DataFrame(codes).astype(str)).add_prefix("c").assign(y=is_ill * 1)
    yield "10,000 rows, 1,900 indicators", {"problem": "worst-site", "sites": 3}, table
    for classes in (5, 50):
        rows = random.normal(size=(5000, 20))
        scores = rows @ random.normal(size=(20, classes)) / 2 + random.gumbel(size=(5000, classes))
        table = (
            pd.DataFrame(rows).add_prefix("f").assign(y=[f"c{k}" for k in scores.argmax(axis=1)])
        )
        problem = {"name": "worst-site", "loss": "softmax"}
        yield f"softmax, {classes} classes", {"problem": problem, "sites": 3}, table


def main(data: str) -> None:
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    rows = []
    for name, job, table in jobs(Path(data)):
        began = time.process_time()
        result = fedsp.run(job, table)
        assert result.status == "converged", result.message
        rounds, sent = result.rounds + result.check_rounds, result.bytes_up + result.bytes_down
        figures = sent / 1e6, 0.05 * rounds + sent * 8 / 50e6, time.process_time() - began
        rows.append(
            [name, rounds, result.parameters["curvature_rounds"], *(f"{f:.1f}" for f in figures)]
        )
    print_table(["Job", "rounds", "with curvature", "MB", "link seconds", "CPU seconds"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
