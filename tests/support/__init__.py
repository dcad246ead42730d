"""Running jobs in this process, and reading what they leave."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from fedsp.cli import main as main
from fedsp.job.parse import load_job as load_job
from fedsp.launch import runs
from fedsp.launch.sources import sources_for as sources_for
from fedsp.problems.base import Source as Source
from fedsp.wire.frames import decode
from testbed.runs import command as command
from testbed.runs import flat as flat
from testbed.runs import game_job as game_job
from testbed.runs import games as games
from testbed.runs import run as run
from testbed.site_oracles import BLOCKS as BLOCKS
from testbed.site_oracles import Game as Game

ROOT = Path(__file__).parents[2]
PLAIN = {"name": "auto", "curvature": False}
REGRESSION = {"name": "robust-regression", "radius_x": 2, "radius_y": 0.05}


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return str(path)


def write_job(job, path="job.yaml"):
    Path(path).write_text(yaml.safe_dump(job, sort_keys=False))
    return path


def total_rounds(result):
    assert result.status == "converged", result.message
    return result.rounds + result.check_rounds


def summary(out="out"):
    return json.loads(Path(out, "result.json").read_text())


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def outcome(out="out"):
    """All that a run leaves, apart from times."""
    history = [row | {"seconds": ""} for row in rows_of(Path(out, "history.csv"))]
    timeless = summary(out) | {
        "seconds": 0,
        "timing": None,
        "job_id": None,
        "submitted": None,
        "finished": None,
    }
    return Path(out, "solution.npz").read_bytes(), timeless, history


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def save_arrays(arrays):
    paths = [f"site-{k}.npy" for k in range(1, len(arrays) + 1)]
    for path, array in zip(paths, arrays, strict=True):
        np.save(path, array)
    return paths


def save_table(path, features, targets):
    header = ",".join([f"f{k}" for k in range(features.shape[1])] + ["target"])
    np.savetxt(path, np.column_stack([features, targets]), "%.17g", ",", header=header, comments="")
    return path


class Wiretap:
    """Records (site, frame, data, size on the wire) for each frame of in-process runs."""

    def __init__(self, monkeypatch):
        self.up, self.down = [], []
        for name, seen in (("to_server", self.up), ("send", self.down)):
            monkeypatch.setattr(runs.MemoryLink, name, self._tapped(name, seen))

    @staticmethod
    def _tapped(name, seen):
        carry = getattr(runs.MemoryLink, name)

        def tapped(link, frames):
            seen.extend((link.session.setup.name, *decode(raw), len(raw)) for raw in frames)
            carry(link, frames)

        return tapped

    @property
    def tasks(self):
        return [entry for entry in self.down if entry[1].HasField("task")]

    @property
    def replies(self):
        return [entry for entry in self.up if entry[1].HasField("reply")]
