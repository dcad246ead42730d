"""The jobs that the chaos benchmark disturbs, and their sites' data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from testbed.instances import market

ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Trial:
    keys: dict[str, Any]
    inputs: Callable[[Path, int], list[str]]  # the flags of site k, whose file it may write
    share: float  # of all faults
    round_trip: float = 0.0  # slows a short run, so that faults land inside it
    margin: int = 3  # rounds before the end in which no fault begins
    absent: int = 0  # sites that never come


def _oracle(name: str) -> Callable[[Path, int], list[str]]:
    return lambda _, k: ["--data", str(k), "--oracle", f"{ROOT / name}"]


def _table(folder: Path, k: int) -> list[str]:
    random = np.random.default_rng(k)
    age, dose, sex = random.uniform(30, 90, 400), random.uniform(0, 900, 400), ["f", "m"] * 200
    ill = (age - 60) / 15 + k * (dose - 450) / 600 + random.logistic(size=400) > 0
    table = pd.DataFrame({"age": age, "dose": dose, "sex": sex, "ill": ill * 1})
    table.to_csv(folder / f"{k}.csv", index=False)
    return ["--data", f"{k}.csv"]


def _firm(folder: Path, k: int) -> list[str]:
    (folder / f"{k}.yaml").write_text(yaml.safe_dump(market(3, 24)[1][k - 1]))
    return ["--data", f"{k}.yaml"]


def learner(data: str) -> object:
    import torch

    from fedsp.pytorch import Learner

    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(5, 16), torch.nn.Dropout(), torch.nn.Linear(16, 2))
    rows = torch.randn(300, 5) + int(data)
    return Learner(model, torch.utils.data.TensorDataset(rows, (rows[:, 0] > rows[:, 1]).long()))


def _long(oracle: str = "slow", **keys: Any) -> Trial:
    blocks = {"x": {"size": 30}, "y": {"size": 30}}
    split = "players" if oracle == "slow_player" else "data"
    keys["problem"] = {"name": "custom", "split": split, "blocks": blocks}
    keys["stop"] = {"tolerance": 0, "max_rounds": 300}
    return Trial(keys, _oracle(f"benchmarks/oracles.py:{oracle}"), 0.08, margin=60)


_MASKS = {"secure_aggregation": True}
_PROXSKIP = {"name": "proxskip", "probability": 0.5}
_SCORED = {"problem": "worst-site", "data": {"holdout": 0.25}}
_COLUMNS = {"age": {"range": [30, 90]}, "dose": {"range": [0, 900]}, "ill": {"values": [0, 1]}}
_PRIVATE = {
    "data": {"target": "ill", "columns": _COLUMNS},
    "privacy": {"epsilon": 1, "delta": 1e-6},
}
TRIALS = {
    "curvature and evaluation": Trial(_SCORED, _table, 0.1, 0.15, margin=0),
    "groups, masked": Trial(
        _SCORED | _MASKS | {"problem": {"name": "worst-site", "group": "sex"}}, _table, 0.1, 0.15, 0
    ),
    "market": Trial({"problem": market(3, 24)[0]}, _firm, 0.1, 0.15),
    "private": Trial({"problem": "worst-site", **_PRIVATE}, _table, 0.06, 0.1),
    "a lost site": Trial(
        {"problem": "worst-site", "sites": 4, "min_sites": 3, "timeouts": {"join": 10}} | _MASKS,
        _table,
        0.04,
        0.15,
        absent=1,
    ),
    "network": Trial(
        {"problem": "network", "stop": {"max_rounds": 60}},
        _oracle("tools/chaos_jobs.py:learner"),
        0.04,
        0.05,
        6,
    ),
    "minmax": Trial(
        {"problem": "minmax", "stop": {"max_rounds": 60}},
        _oracle("examples/clouds.py:make"),
        0.02,
        0.05,
        6,
    ),
    "auto": _long(method="auto"),
    "svogs, masked": _long(method="svogs", **_MASKS),
    "proxskip": _long(method=_PROXSKIP),
    "proxskip, masked": _long(method=_PROXSKIP, **_MASKS),
    "dm": _long("slow_player", method={"name": "dm", "step": 0.3}, sites=2),
    "dmp on a ring": _long(method="dmp", graph="ring"),
    "auto on a path": _long(method="auto", graph="path"),
}
