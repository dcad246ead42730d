"""What users stored with 729c574 still opens, and its parties are told to upgrade."""

import io
import json
import os
import subprocess
import tarfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import yaml

import fedsp
from fedsp.client.ledger import Ledger
from fedsp.client.records import Records, Scorings
from fedsp.core.errors import FedspError
from fedsp.job.parse import load_job
from fedsp.job.spec import text_digest
from fedsp.standing.jobs import JobRecord
from fedsp.standing.submission import verified
from fedsp.storage.database import Database
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit
from support import ROOT, summary, write_job
from support.owners import serve
from testbed import job_spread
from testbed.federation import Federation
from testbed.runs import command, game_job

RELEASE = "729c574"
SITES = ["north", "south", "east"]
DATA = [f"{site}.csv" for site in SITES]


@pytest.fixture
def stored():
    with tarfile.open(ROOT / "tests" / "stored" / f"{RELEASE}.tar.gz") as archive:
        archive.extractall(filter="data")


def job_in(name):
    return yaml.safe_load(Path(f"{name}.yaml").read_text())


AS_RELEASED = {"l2": 0.01, "errors": "model"}  # left out, these now mean something else


def test_the_digests_of_jobs_are_as_they_were(stored):
    """They name a ledger's entries, a run's default folder and a sweep's rows."""
    for name, digest in json.loads(Path("digests.json").read_text()).items():
        job = name if name.endswith(".yaml") else job_spread.JOBS[name][0]
        problem = load_job(job).terms.problem
        stated = [
            f"problem.{k}={v}" for k, v in AS_RELEASED.items() if getattr(problem, k, 0) is None
        ]
        assert text_digest(load_job(job, stated).terms.describe())[:16] == digest, name


@pytest.mark.parametrize(
    ("name", "version"), [("worst-site", 1), ("softmax", 2), ("regression", 3)]
)
def test_each_format_of_a_model_predicts_as_it_did(stored, name, version):
    folder = Path("runs", name)
    assert json.loads((folder / "model.json").read_text())["format"] == version
    found = fedsp.predict(folder, "north.csv")
    for column, values in json.loads((folder / "predictions.json").read_text()).items():
        assert found[column][:5].tolist() == pytest.approx(values)
    before = np.load(folder / "solution.npz")["x"]
    np.testing.assert_array_equal(fedsp.run(f"{name}.yaml", DATA, out=folder).solution["x"], before)


def test_an_allocation_goes_on(stored):
    result = fedsp.run(
        "allocation.yaml", ["1", "2", "3"], oracle="homes.py:make", out="runs/allocation"
    )
    np.testing.assert_allclose(result.solution["power_price"], [1, 2 / 3], atol=1e-5)


def test_a_finished_run_of_a_server_opens_with_its_answer(stored):
    before = summary("served/finished")
    result = serve(job_in("regression"), DATA, "served/finished", state="new")
    assert (result.rounds, result.coefficients) == (before["rounds"], before["coefficients"])
    assert "its stored answer" in result.message


def test_a_stopped_one_goes_on_under_masks_and_small_cells(stored):
    result = serve(job_in("regression"), DATA, "served/stopped", state="new")
    assert "went on from its last point" in result.message and result.cohort["sites"] == {}
    stored_model = json.loads(Path("served/finished/model.json").read_text())
    found = json.loads(result._model)["coefficients"]
    assert found == pytest.approx(stored_model["coefficients"], abs=5e-3)


def test_a_private_run_goes_on_with_no_second_charge(stored):
    result = serve(job_in("private"), DATA, "served/private", max_epsilon=1, max_queries=500)
    assert result.rounds == 25
    ledger = Ledger(Records(Path("state/north")))
    assert ledger.totals() == (1, 1e-6) and len(ledger.entries) == 1
    assert json.loads(Path("state/north/queries.json").read_text())["queries"] > 20
    with pytest.raises(FedspError, match="has spent 1"):
        serve(job_in("private"), DATA, max_epsilon=1)


def test_the_kits_and_both_databases_open(stored, monkeypatch):
    monkeypatch.setattr("fedsp.wire.kit.now", lambda: datetime(2027, 1, 3, tzinfo=UTC))
    jobs = Database(Path("standing/server/jobs.sqlite"), JobRecord)
    assert len(jobs.everything()) == 2
    for job in jobs.everything():
        submission = pb.Submission.FromString(jobs.submission(job.id))
        assert verified(submission, Kit("kits/north", "site")).loaded().dataset == "patients"
    said = command("requests", "--all", "--config", "north.yaml")[1]
    assert said.count("answered") == 2 and "of 5,000 queries, ε 1 and δ 1e-06" in said
    (path,) = Path("standing/north/jobs").glob("*/scorings.json")
    Scorings(path).spend("SumGains", "a second")
    with pytest.raises(FedspError, match="more often"):
        Scorings(path).spend("SumGains", "a third")


def test_a_sweep_is_not_run_again(stored, monkeypatch):
    monkeypatch.setattr("fedsp.sweep.runner.run_trial", None)
    methods = {"auto": {}, "extragradient": {}}
    keys = {
        "methods": methods,
        "seeds": 2,
        "out": "sweep",
        "overrides": ["stop.max_rounds=20", "problem.l2=0.01"],
    }
    assert len(fedsp.compare("worst-site.yaml", DATA, **keys)) == 4


def test_a_run_whose_file_an_earlier_release_read_otherwise_opens(stored):
    Path("north.csv").write_text(Path("north.csv").read_text() + "50,f,low,1\n")
    before = np.load("runs/worst-site/solution.npz")["x"]
    result = fedsp.run("worst-site.yaml", DATA, out="runs/worst-site")
    np.testing.assert_array_equal(result.solution["x"], before)
    assert "north has changed or is now read otherwise" in result.message


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The environment in which a process runs the release's code."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "fedsp"], capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout does not have the released commit")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}


@pytest.mark.slow
def test_an_older_party_to_a_single_job_is_told_to_upgrade(processes, release):
    write_job(game_job(sites=1, server_is_site=False))
    server = processes.server()
    processes.client(1, env=release).ends(1, "site-1 runs an older fedsp; upgrade")
    processes.client(1).ends(0)
    server.ends(0)
    words = "--listen", f"127.0.0.1:{processes.port}", "--insecure", "--out", "old"
    server = processes.fedsp("server", "job.yaml", *words, env=release)
    processes.client(1).ends(1, "the server runs an older fedsp")
    server.ends(1, "upgrade")


@pytest.mark.slow
def test_an_older_standing_site_or_analyst_is_told_to_upgrade(processes, release):
    federation = Federation(processes, "federation").start("server")
    config = federation.folder / "site-1.yaml"
    processes.fedsp("client", "--config", config, env=release).ends(1, "upgrade fedsp at site-1")
    job = federation.write("job.yaml", federation.job(game_job()))
    words = "submit", job, "--server", federation.address, "--kit", federation.kit("ana")
    processes.fedsp(*words, env=release).ends(2, "the analyst runs an older fedsp")
