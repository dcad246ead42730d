"""Markets against their pooled quadratic program, and the bilinear game over seeds."""

import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

import fedsp
from benchmarks.measure import print_table
from testbed.instances import game_q, market, pooled_market


def market_row(firms: int, periods: int, seeds: int) -> list[object]:
    rounds, errors, seconds = [], [], []
    for seed in range(seeds):
        problem, plants = market(firms, periods, seed)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "firms.yaml").write_text(yaml.safe_dump(plants))
            began = time.monotonic()
            result = fedsp.run({"problem": problem, "sites": firms}, Path(folder, "firms.yaml"))
        seconds.append(time.monotonic() - began)
        assert result.status == "converged", result.message
        found = [site.solution["quantity"] for site in result.sites.values()]
        errors.append(np.abs(found - pooled_market(problem, plants)[0]).max())
        rounds.append(result.rounds + result.check_rounds)
    spread = f"{min(rounds)} to {max(rounds)}"
    return [f"{firms} × {periods}", seeds, spread, f"{max(errors):.0e}", f"{max(seconds):.1f}"]


def bilinear_row(private: bool) -> list[object]:
    counts = []
    for game in (game_q(seed, curvature=0) for seed in range(20)):
        oracles, blocks = game.oracles, game.blocks
        for oracle, block in zip(oracles, blocks.values(), strict=True) if private else ():
            oracle.set = block.pop("set")
        result = fedsp.solve(oracles, blocks, split="players")
        assert result.status == "converged", result.message
        counts.append(result.rounds + result.check_rounds)
    return ["private" if private else "in the job", int(np.median(counts)), max(counts)]


if __name__ == "__main__":
    sizes = (4, 24, 10), (20, 24, 10), (200, 24, 3), (20, 168, 4)
    header = ["Firms × periods", "seeds", "rounds", "largest error", "most seconds"]
    print_table(header, [market_row(*size) for size in sizes])
    print_table(
        ["Bilinear Q, with the box", "median", "most"], [bilinear_row(False), bilinear_row(True)]
    )
