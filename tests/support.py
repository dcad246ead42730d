"""Running jobs in this process, and reading what they leave."""

import contextlib
import csv
import io
import json
import signal
from pathlib import Path

import numpy as np
import pytest
import yaml

from fedsp.cli import main
from fedsp.job.parse import load_job
from fedsp.launch import runs
from fedsp.launch import runs as local
from fedsp.launch.sources import sources_for
from fedsp.problems.base import Source
from fedsp.wire.frames import decode
from site_oracles import BLOCKS, Game

ROOT = Path(__file__).parents[1]
PLAIN = {"name": "auto", "curvature": False}
REGRESSION = {"name": "robust-regression", "radius_x": 2, "radius_y": 0.05}


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return str(path)


def run(job, *data, oracles=None, out=None):
    job = load_job(job)
    if oracles is None:
        sources = sources_for(job, list(map(str, data)), None)
    else:
        sources = [Source(oracle=oracle) for oracle in oracles]
    return runs.run_in_process(job, sources, out and Path(out))


def game_job(method="auto", sites=3, **keys):
    return {
        "problem": {"name": "custom", "blocks": BLOCKS},
        "sites": sites,
        "method": method,
        **keys,
    }


def games(sites=3):
    return [Game(k) for k in range(1, sites + 1)]


def write_job(job, path="job.yaml"):
    Path(path).write_text(yaml.safe_dump(job, sort_keys=False))
    return path


def command(*arguments):
    """Run the command line in this process. Return its exit code and all that it printed."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            code = main(list(map(str, arguments)))
    except SystemExit as exit:
        code = exit.code
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return code, printed.getvalue()


def flat(result):
    return np.concatenate([array.ravel() for array in result.solution.values()])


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
    return Path(out, "solution.npz").read_bytes(), summary(out) | {"seconds": 0}, history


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
            monkeypatch.setattr(local.MemoryLink, name, self._tapped(name, seen))

    @staticmethod
    def _tapped(name, seen):
        carry = getattr(local.MemoryLink, name)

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
