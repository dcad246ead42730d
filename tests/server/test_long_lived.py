"""Faults that a process which stays up cannot afford."""

import gzip
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.rules import NO_RULES
from fedsp.client.session import Session
from fedsp.core import files
from fedsp.core.settings import parse_yaml
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryNetwork
from fedsp.problems.base import Source
from fedsp.server.coordinator import Coordinator
from fedsp.tables.frames import Frame
from support import files_in
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import Game, pooled_solution


def failing_later(game, fault, calls=3):
    left = iter(range(calls))
    return lambda z: game(z) if next(left, None) is not None else fault()


def spin():
    for _ in range(10**9):
        pass


@pytest.mark.parametrize("method", ["extragradient", "svogs"])
def test_a_hang_in_the_servers_own_oracle_names_the_site(method):
    oracles = [failing_later(Game(1), lambda: time.sleep(100)), *games()[1:]]
    with pytest.raises(fedsp.FedspError, match="timed out waiting for site-1"):
        run(game_job(method, timeouts={"round": 0.5}), oracles=oracles, out="out")
    assert run(game_job(method), oracles=games(), out="out").status == "converged"


def test_so_does_one_on_another_thread():
    def running():
        with pytest.raises(fedsp.FedspError, match="timed out waiting for site-1") as caught:
            run(game_job(sites=1, timeouts={"round": 0.5}), oracles=[lambda z: spin()])
        errors.append(caught.value)

    errors, thread = [], threading.Thread(target=running)
    thread.start(), thread.join(60)
    assert errors


def test_a_full_disk_leaves_a_finished_runs_files():
    resource = pytest.importorskip("resource")
    run(game_job(), oracles=games(), out="out")
    before, limit = files_in("out"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limit[1]))
    try:
        with pytest.raises(fedsp.FedspError, match="cannot write"):
            run(game_job(), oracles=games(), out="out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert files_in("out") == before


def test_a_site_that_cannot_store_the_answer_is_not_waited_for(monkeypatch):
    def full_disk(*_):
        raise fedsp.FedspError("cannot write its result")

    monkeypatch.setattr("fedsp.client.session.ended", full_disk)
    coordinator = Coordinator(load_job(game_job(sites=1)), None)
    session = Session(SiteSetup("site-1", Source(oracle=Game(1)), same_owner=True))
    MemoryNetwork(coordinator.hub).attach(session)
    monkeypatch.setattr(coordinator.hub._changed, "wait", pytest.fail)
    assert coordinator.run({0: session}).status == "converged"
    assert coordinator.hub.awaited() == ["site-1"] and "cannot write" in str(session.error)


def raising(error):
    def fault():
        raise error

    return fault


@pytest.mark.parametrize("method", ["auto", "proxskip"])
@pytest.mark.parametrize("error", [MemoryError(), OSError("the share is gone")], ids=repr)
def test_a_site_without_memory_is_left_out(method, error):
    oracles = [Game(1), failing_later(Game(9), raising(error)), Game(2)]
    job = game_job(method, min_sites=2, stop={"tolerance": 1e-8}, checkpoint={"every_seconds": 0})
    result = run(job, oracles=oracles, out="out")
    assert result.left_out == ["site-2"]
    np.testing.assert_allclose(flat(result), pooled_solution(2), atol=1e-5)


@pytest.mark.parametrize(
    ("site", "error", "advice"),
    [
        (0, MemoryError(), "site-1: .*MemoryError"),
        (1, ValueError(), "min_sites leaves no site out"),
    ],
)
def test_otherwise_the_run_says_why_not(site, error, advice):
    oracles = games()
    oracles[site] = failing_later(oracles[site], raising(error))
    with pytest.raises(fedsp.FedspError, match=advice) as caught:
        run(game_job(min_sites=2), oracles=oracles)
    assert site or "`start`" not in str(caught.value)


def test_a_column_that_only_the_lost_site_filled():
    random = np.random.default_rng(0)
    frames = [pd.DataFrame(random.normal(size=(40, 3)), columns=list("aby")) for _ in range(2)]
    job = {"problem": {"name": "worst-site", "loss": "squared"}, "data": {"missing": "mean"}}
    job |= {"sites": 3, "min_sites": 2, "server_is_site": False, "timeouts": {"join": 0.1}}
    coordinator = Coordinator(load_job(job), None)
    network = MemoryNetwork(coordinator.hub)
    for k, frame in enumerate(frames, 1):
        network.attach(
            Session(
                SiteSetup(
                    f"site-{k}", Source(Frame(frame.assign(b=np.nan), "t")), policy=Policy(NO_RULES)
                )
            )
        )
    with pytest.raises(fedsp.FedspError, match=r"cannot go on without site-3.*'b'.*bring back"):
        coordinator.run({}, launched=True)


def test_a_job_of_millions_of_values_is_refused_before_it_is_parsed():
    Path("job.yaml").write_text("problem: {name: market, price: [" + "1," * 1_900_000 + "@")
    with pytest.raises(fedsp.InputError, match="more than 1,000,000 values"):
        load_job("job.yaml")


def test_a_file_past_the_limit_is_refused_before_it_is_read(monkeypatch):
    with open("sparse.csv", "wb") as file:
        file.truncate(17 << 30)
    with pytest.raises(fedsp.InputError, match="larger than the limit of 16,384 MiB"):
        fedsp.run({"problem": "auc", "sites": 1}, "sparse.csv")
    monkeypatch.setattr(files, "_JUDGED_AFTER", 8 << 20)
    member = gzip.compress(b"1,2\n" * 2**22)
    Path("big.gz").write_bytes(member * 1100)
    with pytest.raises(fedsp.InputError, match=r"seems to unpack to .* limit is 1,024 MiB"):
        files.read_bytes("big.gz", 1 << 30)
    Path("small.gz").write_bytes(member * 2)
    assert len(files.read_bytes("small.gz", 1 << 30)) == 2**25


def test_a_long_job_reads_as_a_short_one():
    text = 'a: [1, "~", ~, 010]\nb:\n  c: no\n'
    long = parse_yaml(text + "#" * 200_000, "job")
    assert long == parse_yaml(text, "job")
    with pytest.raises(fedsp.InputError, match=r"nested too deeply|nesting depth"):
        parse_yaml("[" * 200_000, "job")
