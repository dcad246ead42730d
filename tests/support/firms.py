"""Firms as players."""

from pathlib import Path

COSTS, CAPACITIES = [10, 15, 20, 25, 30], [15, 15, 30, 30, 30]


def firms(costs=COSTS, capacities=CAPACITIES):
    for k, firm in enumerate(zip(costs, capacities, strict=True)):
        Path(f"{k}.yaml").write_text("cost: {}\ncapacity: {}\n".format(*firm))
    return [f"{k}.yaml" for k in range(len(costs))]
