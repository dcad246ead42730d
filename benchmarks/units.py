"""Does `auto` care about units? Seeded problems with known answers, each in units of its own.

python -m benchmarks.units [COUNT]
"""

import logging
import sys
from collections import Counter

from benchmarks.measure import print_table
from testbed.units import instance, solved


def main(count: int = 1000) -> None:
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    counts: dict[bool, Counter[str]] = {True: Counter(), False: Counter()}
    for seed in range(count):
        is_solvable, usual = instance(seed).solution is not None, solved(seed, 0)[1]
        for curvature, seen in counts.items():
            status, rounds, error = solved(seed, 6, method={"curvature": curvature and "auto"})
            seen["solvable" if is_solvable else "unsolvable"] += 1
            seen["converged, over 1e-3 off"] += status == "converged" and error > 1e-3
            seen["solved"] += error <= 1e-3
            seen["within 3 rounds of unit scale"] += error <= 1e-3 and rounds <= usual + 3
            seen["said to have no solution"] += (
                status in ("refused", "diverged") and not is_solvable
            )
            seen["wrongly said so"] += status in ("refused", "diverged") and is_solvable
    rows = [[name, counts[True][name], counts[False][name]] for name in counts[True]]
    print_table([f"Of {count:,} problems", "with curvature", "without"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
