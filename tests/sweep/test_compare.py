"""`compare` as an experiment: grids, seeds, tuning, cuts, executors and resuming."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.job import plugins
from fedsp.job.catalog import METHODS
from fedsp.sweep import runner
from fedsp.sweep.cluster import dask_executor
from fedsp.sweep.inputs import parse_cut
from fedsp.sweep.trial import run_trial
from support import ROOT, rows_of, save_table, write_job
from testbed.processes import ORACLES
from testbed.relay import free_port
from testbed.runs import command, flat, game_job, games, run
from testbed.site_oracles import Game, pooled_solution

JOB = game_job(stop={"max_rounds": 150})
GAME = ["--oracle", f"{ORACLES}:game", "--data", 1, 2, 3]
GRID = {"svogs": {}, "gda": {"step": [0.3, 0.9, 5]}}
EXAMPLE = ROOT / "examples/error_feedback.py"


@pytest.fixture(autouse=True)
def own_catalog(monkeypatch):
    monkeypatch.setitem(METHODS, "data", dict(METHODS["data"]))
    monkeypatch.setattr(plugins, "_LOADED", {})


@pytest.fixture
def trials(monkeypatch):
    """Those that are really run. Plots take most of the time, so there are none."""
    seen, real = [], runner.run_trial
    monkeypatch.setattr(runner, "run_trial", lambda *a: seen.append(a[1]) or real(*a))
    monkeypatch.setattr("fedsp.sweep.sweep.plot", lambda *_: b"")
    monkeypatch.setattr("fedsp.report.page.page_files", lambda *_: {})
    return seen


def timeless(rows):
    return [row | {"seconds": 0} for row in rows]


def test_each_row_is_the_run_of_its_settings_and_seed(caplog):
    exact = dict(zip("xy", np.split(pooled_solution(3), 2), strict=True))
    rows = fedsp.compare(JOB, oracle=games(), methods=GRID, seeds=2, solution=exact)
    assert [(row["method"], row["settings"].get("step"), row["seed"]) for row in rows] == [
        (name, step, seed)
        for name, step in (("svogs", None), ("gda", 0.3), ("gda", 0.9), ("gda", 5))
        for seed in (0, 1)
    ]
    for row in rows[:4]:
        keys = {"method": {"name": row["method"], **row["settings"]}, "seed": row["seed"]}
        alone, curve = run(JOB | keys, oracles=games()), row["curve"]
        assert all(row[k] == getattr(alone, k) for k in ("rounds", "bytes_up", "oracle_calls"))
        error = np.linalg.norm(flat(alone) - pooled_solution(3))
        assert row["distance"] == curve["distance"][-1] == pytest.approx(error)
        assert curve["distance"][0] == pytest.approx(np.linalg.norm(pooled_solution(3)))
        rounds, calls = alone.rounds + alone.check_rounds, alone.oracle_calls
        seconds = 0.05 * rounds + (alone.bytes_up + alone.bytes_down) / 6.25e6 + 1e-4 * calls / 3
        assert row["modelled_seconds"] == pytest.approx(seconds)
    assert rows[-1]["status"] == "diverged" and "edge" not in caplog.text


def test_an_edge_is_a_warning_unless_the_range_of_the_key_ends_there(caplog):
    fedsp.compare(JOB, oracle=games(), methods={"gda": [{"step": 0.2}, {"step": np.float64(0.4)}]})
    assert "gda is on the edge of its grid, at step 0.4" in caplog.text
    caplog.clear()
    grid = {"proxskip": {"step": 0.2, "probability": [0.99, 1]}}
    rows = fedsp.compare(JOB, oracle=games(), methods=grid, by="oracle_calls", seeds=[3])
    assert rows[1]["oracle_calls"] <= rows[0]["oracle_calls"] and "probability 1" not in caplog.text


def test_tuning_leaves_the_grid_and_never_sees_a_reported_seed(trials):
    """On F(z) = diag(1, 3)z − 1 the best step of gda is 2/(1 + 3)."""
    job = {"problem": {"name": "custom", "blocks": {"x": {"size": 2}}}, "sites": 1}
    oracle = [lambda z: [1, 3] * z - 1]
    rows = fedsp.compare(job, oracle=oracle, methods={"gda": {"step": [0.0625]}}, seeds=2, tune=1)
    assert [row["settings"] for row in rows] == [{"step": 0.5}] * 2
    assert [trial.seed for trial in trials[-2:]] == [0, 1]
    assert {trial.seed for trial in trials[:-2]} == {2}


def test_the_command_takes_settings_grids_and_seeds():
    given = ["compare", write_job(game_job()), *GAME, "--methods", "auto,gda,svogs", "--out", "out"]
    grid = ["--grid", "svogs.batch=1,2", "--seeds", 3]
    code, output = command(*given, "--set", "method.step=0.3", *grid)
    assert code == 0 and "method.step does not apply to auto" in output and "run 12 of 12" in output
    rows, summary = rows_of("out/compare.csv"), rows_of("out/summary.csv")
    assert [row["settings"] for row in summary[1:3]] == [
        '{"step": 0.3}',
        '{"step": 0.3, "batch": 1}',
    ]
    rounds = sorted(int(row["rounds"]) for row in rows[9:12])
    assert [float(summary[3][f"rounds_{k}"]) for k in ("min", "median", "max")] == rounds
    assert f"{rounds[1]} ({rounds[0]}–{rounds[2]})" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "method.stp=1"], "none of gda has such a key"),
        (["--grid", "gda.stp=1"], "did you mean 'step'"),
        (["--grid", "gda.step=1,-1"], "gda: method.step"),
        (["--grid", "gad.step=1"], "not among --methods"),
        (["--grid", "step"], "METHOD.KEY=A,B"),
        (["--tune", 1], "tune needs a grid"),
        (["--cut", "sorted"], "a problem on tables"),
        (["--cut", "dirichlet:0"], "ALPHA above 0"),
        (["--solution", "none.npz"], "solution: there is no none.npz"),
        (["--seeds", 10**9], "a count from 1"),
        (["--bandwidth", 0], "bandwidth must be above 0"),
    ],
)
def test_a_mistake_stops_it_before_any_run(flags, message, trials):
    code, output = command("compare", write_job(JOB), *GAME, "--methods", "gda", *flags)
    assert code == 2 and message in output and not trials


def test_a_stopped_sweep_resumes_and_changed_data_is_run_again(trials, monkeypatch):
    def compare(oracles):
        return fedsp.compare(JOB, oracle=oracles, methods=GRID, seeds=2, out="out")

    def stop_at_the_third(*arguments, real=runner.run_trial):
        if len(trials) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "run_trial", stop_at_the_third)
        compare(games())
    resumed = compare(games())
    assert len(trials) == 8
    assert timeless(resumed) == timeless(fedsp.compare(JOB, oracle=games(), methods=GRID, seeds=2))
    next(Path("out/rows").iterdir()).write_text("{")
    assert timeless(compare(games())) == timeless(resumed) and len(trials) == 17
    assert compare([Game(k) for k in (4, 5, 6)])[0]["residual"] != resumed[0]["residual"]


def test_an_edited_plugin_is_run_again(trials):
    found = []
    for text in (EXAMPLE.read_text(), EXAMPLE.read_text().replace("z - move", "z - 2 * move")):
        Path("mine.py").write_text(text)
        plugins._LOADED.clear()  # as in a new process
        plugins.load(["mine.py"])
        found += fedsp.compare(JOB, oracle=games(), methods=["error-feedback"], out="out")
    assert found[0]["residual"] != found[1]["residual"]


def test_a_run_that_fails_is_a_row(caplog):
    def oracle(z):
        return np.where(abs(z) < 5, z - 1, np.nan)

    job = {"problem": {"name": "custom", "blocks": {"x": {"size": 1}}}, "sites": 1}
    rows = fedsp.compare(job, oracle=[oracle], methods={"gda": {"step": [0.5, 9]}})
    assert [row["status"] for row in rows] == ["converged", "failed"] and "NaN" in caplog.text


def test_threads_give_the_same_rows():
    with ThreadPoolExecutor(2) as pool:
        rows = fedsp.compare(JOB, oracle=games(), methods=GRID, executor=pool)
    assert timeless(rows) == timeless(fedsp.compare(JOB, oracle=games(), methods=GRID))


@pytest.mark.slow
def test_other_processes_load_the_plugin():
    plugins.load([str(EXAMPLE)])
    keys = {"oracle": games(), "methods": ["error-feedback"], "seeds": 2}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = fedsp.compare(JOB, executor=pool, **keys)
        with pytest.raises(fedsp.InputError, match="cannot be sent to another process"):
            fedsp.compare(JOB, oracle=[lambda z: z] * 3, methods=["gda"], executor=pool)
    assert timeless(rows) == timeless(fedsp.compare(JOB, **keys))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows():
    distributed = pytest.importorskip("distributed")
    given = ["compare", write_job(JOB), *GAME, "--plugin", EXAMPLE, "--seeds", 2]
    given += ["--methods", "svogs,error-feedback"]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        code, output = command(*given, "--dask", cluster.scheduler_address, "--out", "there")
    assert code == 0 and command(*given, "--out", "here")[0] == 0, output
    assert timeless(rows_of("there/compare.csv")) == timeless(rows_of("here/compare.csv"))


@pytest.mark.parametrize(
    ("cut", "least", "most"),
    [
        ("shuffled", 0, 0.1),
        ("dirichlet:1000", 0, 0.1),
        ("dirichlet:0.1", 0.2, 1),
        ("sorted", 0.45, 1),
    ],
)
def test_a_cut_deals_every_row_once(cut, least, most):
    labels = np.arange(2000.0) % 2
    parts = parse_cut(cut).rows(labels, 10, seed=0)
    assert sorted(np.concatenate(parts)) == list(range(2000))
    assert least <= np.std([labels[part].mean() for part in parts]) <= most


@pytest.mark.parametrize("name", ["rows.csv", "rows.svm"])
def test_a_cut_keeps_the_pooled_answer_and_makes_the_sites_unlike(name):
    features = np.random.default_rng(0).normal(size=(400, 3))
    targets = features @ [1.0, 0.5, 0]
    save_table("rows.csv", features, targets)
    lines = (f"{t} 1:{a} 2:{b} 3:{c}\n" for t, (a, b, c) in zip(targets, features, strict=True))
    Path("rows.svm").write_text("".join(lines))
    job = {"problem": {"name": "robust-regression", "l2_x": 0.1, "l2_y": 2}, "sites": 4}
    keys = {"methods": ["smmds"], "solution": run(job | {"sites": 1}, name)}
    cuts = ["shuffled", "sorted", "dirichlet:1", *["sorted:f0"] * name.endswith("csv")]
    alike, *unlike = (fedsp.compare(job, name, cut=cut, **keys)[0] for cut in cuts)
    assert all(row["distance"] < 1e-4 and row["rounds"] > alike["rounds"] for row in unlike)


def test_a_cut_finds_its_column_among_those_of_a_formula():
    rows = np.random.default_rng(0).normal(size=(90, 3))
    save_table("rows.csv", rows[:, :2], rows[:, 2])
    problem = {"name": "regression", "site_effects": "none"}
    job = {"problem": problem, "data": {"formula": "f1 ~ f0"}, "sites": 3}
    keys = {"methods": ["auto"], "solution": run(job | {"sites": 1}, "rows.csv")}
    assert fedsp.compare(job, "rows.csv", cut="sorted:f0", **keys)[0]["distance"] < 1e-6
    for cut, message in (("sorted", "name its column"), ("sorted:target", "uses no column")):
        with pytest.raises(fedsp.InputError, match=message):
            fedsp.compare(job, "rows.csv", cut=cut, **keys)


def test_calls_have_one_unit():
    class Counting(Game):
        worth = 0.0

        def __call__(self, z):
            Counting.worth += 1
            return self.matrix @ z + self.offset

        def sample(self, z, indices):
            Counting.worth += len(indices) / self.terms
            return super().sample(z, indices)

        def __init__(self, site):
            super().__init__(site)
            self.matrix, self.jacobian = self.jacobian, self.derivative

        def derivative(self, z):
            Counting.worth += z.size
            return self.matrix

    for method in ("auto", {"name": "proxskip", "estimator": "svrg"}):
        Counting.worth = 0.0
        result = run(JOB | {"method": method}, oracles=[Counting(k) for k in (1, 2, 3)])
        assert result.oracle_calls == int(Counting.worth) > 20


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "worker, with no retry", "scheduler"])
def test_a_dask_cluster_that_dies_gives_a_message_and_the_sweep_resumes(victim, processes, trials):
    pytest.importorskip("distributed")
    address = f"127.0.0.1:{free_port()}"
    python = sys.executable, "-m"
    retries = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(int(victim == "worker"))}
    scheduler = processes.start(
        *python,
        "distributed.cli.dask_scheduler",
        "--host",
        address,
        "--no-dashboard",
        env=os.environ | retries,
    )
    flags = "--host", "127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads", "1"
    processes.start(*python, "distributed.cli.dask_worker", address, *flags)
    dying = scheduler.pid if victim == "scheduler" else "os.getpid()"
    Path("fragile.py").write_text(
        "import os, pathlib, time\n"
        "here = pathlib.Path(__file__).parent\n"
        "def make(_):\n"
        "    def oracle(z):\n"
        "        if list(here.glob('out/rows/*.json')) and not (here / 'mended').exists():\n"
        f"            os.kill({dying}, 9)\n"
        "            time.sleep(60)\n"
        "        time.sleep(0.005)\n"
        "        return z - 1\n"
        "    return oracle\n"
    )
    job = {"problem": {"name": "custom", "blocks": {"x": {"size": 2}}}, "sites": 2}
    keys = {
        "oracle": "fragile.py:make",
        "methods": {"gda": {"step": 0.5}},
        "seeds": 4,
        "out": "out",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "run_trial", run_trial)
        with dask_executor(address, 8) as executor, pytest.raises(fedsp.FedspError, match="resume"):
            fedsp.compare(job, executor=executor, **keys)
    Path("mended").touch()
    assert [row["status"] for row in fedsp.compare(job, **keys)] == ["converged"] * 4
    assert 0 < len(trials) < 4
