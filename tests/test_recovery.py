"""Crash each party at every point of a short run, in process, and get the same bits."""

import itertools
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import chaos
from agent_models import plant
from fedsp.client.policy import SiteSetup
from fedsp.client.session import Session
from fedsp.job.catalog import METHODS
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryLink, MemoryNetwork
from fedsp.problems.base import Source
from fedsp.server.coordinator import Coordinator
from fedsp.tables.frames import Frame
from site_oracles import BLOCKS, bent, player
from support import game_job, games, outcome
from test_models import labelled, patients


class Crash(BaseException):
    pass


class Link(MemoryLink):
    def to_server(self, frames):
        self.network.point(self.session.setup.name)
        if self.network.links[self.session.setup.name] is self:
            super().to_server(frames)

    def send(self, frames):
        self.network.point("server")
        super().send(frames)


class World(MemoryNetwork):
    """Sites that outlive the server. The victim dies at its n-th message or step on disk."""

    def __init__(self, job, sources, victim=None, n=0):
        self.job, self.sources = load_job(job), sources
        self.victim, self.countdown, self.crashed = victim, n, False
        self.remote_sites = self.job.roster[self.job.terms.server_is_site :]
        self.links, self.acting, self.remote = {}, "server", {}

    def point(self, party=None):
        if (party or self.acting) == self.victim and not self.crashed:
            self.countdown -= 1
            if self.countdown < 0:
                self.crashed = True
                raise Crash

    def link_for(self, session):
        self.links[session.setup.name] = Link(self, session)
        return self.links[session.setup.name]

    def post(self, step, *arguments):
        super().post(self._as_site, step, arguments)

    def _as_site(self, step, arguments):
        session = getattr(step.__self__, "session", step.__self__)  # a link delivers to its own
        name = session.setup.name
        if self.sessions[name] is not session:
            return
        before, self.acting = self.acting, name if name in self.remote else "server"
        try:
            step(*arguments)
        except Crash:
            if self.victim == "server":
                raise
            self.hub.drop(self.links[name])
            self.remote[name] = self._session(name, Path("state", name))
            self.attach(self.remote[name])
        finally:
            self.acting = before

    def _session(self, name, state=None):
        source = self.sources[self.job.roster.index(name)]
        return Session(SiteSetup(name, source, state=state, same_owner=state is None))

    def run(self):
        self.remote = {name: self._session(name, Path("state", name)) for name in self.remote_sites}
        Path("out").mkdir()
        try:
            self._serve()
        except Crash:
            self._serve()
        found, self.victim = outcome(), None
        assert all(s.result.status == found[1]["status"] != "failed" for s in self.remote.values())
        for folder in ("out", "state"):
            shutil.rmtree(folder, ignore_errors=True)
        return found

    def _serve(self):
        coordinator = Coordinator(self.job, Path("out"))
        super().__init__(coordinator.hub)
        own = [self._session(self.job.roster[0])] if self.job.terms.server_is_site else []
        for session in (*own, *self.remote.values()):
            self.attach(session)
        coordinator.run(dict(enumerate(own)))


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
    monkeypatch.setattr("fedsp.report.page.report_page", lambda *_: "")  # which is most of the time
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
