"""Crash each party at every point of a short run, in process, and get the same bits."""

import itertools
import os
import random

import numpy as np
import pandas as pd
import pytest

from fedsp.job.catalog import METHODS
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support.crashes import World
from support.patients import labelled, patients
from testbed.agent_models import plant
from testbed.runs import game_job, games
from testbed.site_oracles import BLOCKS, bent, player
from tools import chaos


def case(shape, method):
    if shape == "table":  # its columns are agreed before the rounds, and it is scored after them
        job = {"problem": {"name": "worst-site", "group": "sex"}, "sites": 2, "method": method}
        job["data"] = {"holdout": 0.3, "standardize": True}
        frames = labelled([patients(k, 40, k) for k in (0, 1)])
        return job, [Source(Frame(frame, "rows")) for frame in frames], 2
    if shape == "market":
        firms = Frame(pd.DataFrame({"cost": [5, 9], "ramp": [1, 2]}), "firms")
        job = {"problem": {"name": "market", "price": [20, 40], "limit": 12}, "sites": 2}
        return job, [Source(firms, None, (k, 2)) for k in (0, 1)], 3
    if shape == "allocation":
        job = {"problem": {"name": shape, "resources": {"power": {"equal": [-3, -12]}}}, "sites": 2}
        return job | {"method": method}, [Source(oracle=plant(cost, 10)) for cost in (1, 2)], 4
    if shape == "players":
        job = {"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}, "sites": 2}
        return job | {"method": method}, [Source(oracle=bent(player(k))) for k in (1, 2)], 5
    if shape == "barycenter":
        np.save("masses.npy", [[3.0, 1, 0], [0, 1, 2]])
        job = {"problem": "barycenter", "sites": 2, "method": method}
        return (
            job,
            [Source("masses.npy", None, (k, 2)) for k in (0, 1)],
            4 if method == "ibp" else 24,
        )
    sites = 3 if shape == "masked" else 2
    job = game_job(method, sites, secure_aggregation=shape == "masked")
    sources = [Source(oracle=bent(game) if method == "auto" else game) for game in games(sites)]
    if shape == "graph":
        return job | {"graph": "ring"}, sources, 7 if method == "auto" else 24
    return job, sources, 6


CASES = [(shape, method) for shape, methods in METHODS.items() for method in methods]
CASES += [
    ("data", {"name": "proxskip", "estimator": "svrg"}),
    ("data", {"name": "auto", "curvature": False}),
    ("players", {"name": "auto", "curvature": False}),
    ("masked", "auto"),
    ("masked", "svogs"),
    ("masked", "proxskip"),
    ("table", "auto"),
    ("market", "auto"),
    ("allocation", "auto"),
    ("masked", "tpapp"),
    ("data", {"name": "proxskip", "bits": 4}),
    ("masked", {"name": "svogs", "bits": 8}),
    ("data", {"name": "svogs", "output": "average"}),
]
QUICK = [(shape, "auto") for shape in ("data", "players", "graph", "masked")]
CASES = [case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow) for case in CASES]


@pytest.mark.parametrize(("shape", "method"), CASES, ids=str)
def test_a_crash_at_every_point_changes_nothing(shape, method, monkeypatch):
    job, sources, rounds = case(shape, method)
    job |= {"stop": {"tolerance": 1e-12, "max_rounds": rounds}, "checkpoint": {"every_seconds": 0}}
    job |= {"timeouts": {"join": 2, "round": 2}}
    world = World(job, sources)

    def disk_step(step):
        def interrupted(*arguments, **options):
            world.point()
            return step(*arguments, **options)

        return interrupted

    monkeypatch.setattr(os, "fsync", lambda _: None)
    for name in ("replace", "unlink", "ftruncate"):
        monkeypatch.setattr(os, name, disk_step(getattr(os, name)))
    monkeypatch.setattr("fedsp.report.run_page.report_files", lambda *_: {})  # most of the time
    expected = world.run()
    for victim in ("server", *world.remote_sites):
        for n in itertools.count():
            world = World(job, sources, victim, n)
            assert world.run() == expected, (victim, n)
            if not world.crashed:
                break
        assert n > 4


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_real_kills_and_cuts_change_no_bit_of_a_network():
    pytest.importorskip("torch")
    faults, is_same = chaos.survives(chaos.TRIALS["network"], random.Random(0), 3)
    assert is_same and faults.total() >= 3
