"""A method of one's own: loaded by name, and run like any other under a site's rules."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import yaml

import fedsp
from fedsp import extend
from fedsp.core import method as base
from fedsp.job import plugins
from fedsp.job.catalog import METHODS
from fedsp.job.parse import load_job, parse_terms
from support import ROOT, outcome, summary, write_job
from testbed.federation import Federation
from testbed.processes import ORACLES, until
from testbed.relay import free_port
from testbed.runs import command, flat, game_job, games, run
from testbed.site_oracles import Game, pooled_solution

EXAMPLE = str(ROOT / "examples/error_feedback.py")
GAME = ["--oracle", f"{ORACLES}:game", "--data", 1, 2, 3]


@pytest.fixture(autouse=True)
def own_catalog(monkeypatch):
    for shape in METHODS:
        monkeypatch.setitem(METHODS, shape, dict(METHODS[shape]))


class Point(extend.State):
    point: np.ndarray


class Sampled(extend.Task):
    discloses = "gradients of minibatches"
    batch: int
    copies: int
    fault: str

    def perform(self, site, state, z):
        if self.fault == "raise":
            raise KeyError("a cell")
        value = np.tile(site.sample(z, np.arange(self.batch)), self.copies)
        return value if self.fault == "no state" else (state, value)


class Stepping(extend.Method):
    tasks = (Sampled,)
    batch: int = 4
    copies: int = 1
    fault: str = ""

    def start(self, context):
        yield from extend.evaluate(context, z := context.space.start())
        return Point(z)

    def advance(self, context, state):
        z, task = state.point, Sampled(self.batch, self.copies, self.fault)
        value = yield extend.Request(task, (z,), z.size * self.copies)
        return Point(z - 0.4 * value[: z.size])


def serve(method, **rules):
    extend.register("stepping")(Stepping)
    address, stop = f"127.0.0.1:{free_port()}", {"tolerance": 0, "max_rounds": 4}
    job = game_job({"name": "stepping", **method}, 1, server_is_site=False, stop=stop)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(fedsp.join, address, insecure=True, name="site-1", oracle=Game(1), **rules)
        return fedsp.serve(job, address, insecure=True)


def test_the_example_runs_across_processes_with_masks(processes):
    assert len(Path(EXAMPLE).read_text().splitlines()) < 60
    job = game_job("error-feedback", secure_aggregation=True, stop={"tolerance": 1e-8})
    given = ["run", write_job(job), *GAME, "--plugin", EXAMPLE]
    processes.fedsp(*given, "--out", "out", "--processes", 1).ends(0)
    found = np.concatenate(list(np.load("out/solution.npz").values()))
    assert np.allclose(found, pooled_solution(3), atol=1e-6)
    assert command(*given, "--in-process", "--out", "here")[0] == 0
    assert outcome("out")[0] == outcome("here")[0]
    counts = summary()
    assert counts["oracle_calls"] == 3 * (1 + counts["rounds"] + counts["check_rounds"])


def test_a_stopped_run_resumes_with_the_sites_errors():
    plugins.load([EXAMPLE])
    whole = game_job("error-feedback", stop={"tolerance": 0, "max_rounds": 30})
    run(whole | {"stop": {"tolerance": 0, "max_rounds": 12}}, oracles=games(), out="out")
    resumed, straight = run(whole, oracles=games(), out="out"), run(whole, oracles=games())
    assert flat(resumed).tobytes() == flat(straight).tobytes()


@pytest.mark.parametrize("masked", [False, True])
def test_bits_round_its_task(masked):
    class Value(extend.Task):
        discloses = "its gradient"

        def perform(self, site, state, z):
            return state, site(z)

    @extend.register("descent")
    class Descent(Stepping):
        tasks = (Value,)

        def advance(self, context, state):
            return Point(state.point - 0.5 * (yield extend.Request(Value(), (state.point,), 2000)))

    target, keys = np.linspace(1, 2, 2000), {"secure_aggregation": masked}
    whole, rounded = (
        fedsp.solve([lambda z: z - target] * 3, {"x": {"size": 2000}}, method=method, **keys)
        for method in ("descent", {"name": "descent", "bits": 8})
    )
    assert np.allclose(rounded.solution["x"], target, atol=1e-5)
    assert rounded.bytes_up < 0.6 * whole.bytes_up


def test_a_site_that_names_no_plugin_refuses(processes):
    write_job(game_job("error-feedback", 1, server_is_site=False))
    server = processes.server("--plugin", EXAMPLE)
    processes.client(1).ends(2, "'error-feedback' is unknown", "--plugin")
    server.ends(2, "site-1", "is unknown")


@pytest.mark.slow
def test_a_standing_site_runs_it_while_its_file_names_it(processes):
    def name_in(file):
        keys = yaml.safe_load(Path(file).read_text())
        federation.write(file, keys | {"plugins": [os.path.relpath(EXAMPLE)]})

    federation = Federation(processes, ".", ["site-1"])
    name_in("federation.yaml")
    name_in("site-1.yaml")
    federation.start().ready()
    job = write_job(federation.job(game_job("error-feedback")))
    code, said = federation.analyst("submit", job, "--plugin", EXAMPLE, "--out", "out")
    assert code == 0, said
    found = np.concatenate(list(np.load("out/solution.npz").values()))
    assert np.allclose(found, pooled_solution(1), atol=1e-4)
    endless = game_job("error-feedback", stop={"tolerance": 0, "max_rounds": 10**9})
    federation.reaches(running := federation.detach(endless), "running")
    federation.configure("site-1")
    federation.reaches(running, "failed", "no longer names the plug-in")
    federation.reaches(federation.detach(endless), "failed", "`plugins` in its file")


@pytest.mark.slow
def test_a_standing_sites_next_job_runs_the_plug_in_as_it_is_then(processes):
    federation = Federation(processes, ".", ["site-1"])
    for file, copy in (("federation.yaml", "theirs.py"), ("site-1.yaml", "ours.py")):
        Path(copy).write_text(Path(EXAMPLE).read_text())
        federation.write(file, yaml.safe_load(Path(file).read_text()) | {"plugins": [copy]})
    with open("ours.py", "a") as plugin:
        plugin.write("open('loads', 'a').write('.')\n")
    federation.start().ready()
    job = write_job(federation.job(game_job("error-feedback")))
    assert federation.analyst("submit", job, "--plugin", "theirs.py", "--out", "a")[0] == 0
    until(lambda: Path("loads").stat().st_size >= 3)  # the site, that job and the spare process
    Path("ours.py").write_text("raise RuntimeError('edited')")
    assert federation.analyst("submit", job, "--plugin", "theirs.py", "--out", "b")[0] != 0


def test_an_entry_point_loads_for_ones_own_job_and_not_for_a_servers(monkeypatch):
    Path("site/mine-1.dist-info").mkdir(parents=True)
    Path("site/mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("site/mine-1.dist-info/entry_points.txt").write_text("[fedsp.plugins]\nmine = mine\n")
    Path("site/mine.py").write_text(Path(EXAMPLE).read_text())
    monkeypatch.syspath_prepend(os.path.abspath("site"))
    monkeypatch.setattr(plugins, "_LOADED", {})
    terms = load_job(game_job("error-feedback")).terms
    assert plugins.origin(type(terms.method)) == "mine"
    plugins.load_only([])
    with pytest.raises(fedsp.InputError, match="is unknown"):
        parse_terms(terms.describe(), "the server's job")
    plugins.load(["mine"])
    assert parse_terms(terms.describe(), "the server's job") == terms
    del sys.modules["mine"]


def test_a_long_reply_is_charged_by_its_length():
    serve({"copies": 5}, max_queries=100, audit_log="audit", state="state")
    entries = [json.loads(line) for line in Path("audit").read_text().splitlines()]
    charged = [(e["task"], e["queries"]) for e in entries if e["message"] == "reply"]
    assert charged == [("Evaluate", 1), *[("Sampled", 5)] * 3, ("Evaluate", 1)]
    assert json.loads(Path("state/queries.json").read_text())["queries"] == 17
    with pytest.raises(fedsp.FedspError, match="cap of 10 queries"):
        serve({"copies": 5}, max_queries=10)


def test_min_rows_holds_for_its_batches():
    with pytest.raises(fedsp.FedspError, match="min_rows of 3, and the job takes minibatches"):
        serve({"batch": 2}, min_rows=3)


def test_a_task_that_the_method_does_not_list_is_refused(monkeypatch):
    monkeypatch.setattr(Stepping, "tasks", ())
    with pytest.raises(fedsp.FedspError, match=r"Sampled.*which this job does not need"):
        serve({})


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", r"Sampled raised KeyError: \(value withheld\) \(test_plugins.py, line"),
        ("no state", "must return the site's next state and an array"),
    ],
)
def test_a_mistake_in_a_task_is_named(fault, message):
    with pytest.raises(fedsp.FedspError, match=message):
        serve({"fault": fault})


def test_it_is_refused_under_privacy():
    plugins.load([EXAMPLE])
    job = {"problem": "worst-site", "sites": 2, "method": "error-feedback"}
    with pytest.raises(fedsp.InputError, match="`privacy` has no method but auto"):
        load_job(job | {"privacy": {"epsilon": 1, "delta": 1e-6}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such file"),
        ("", "registers no method"),
        ("\n1 / 0", "ZeroDivisionError: division by zero (mine.py, line 2)"),
        ("def f(:", "SyntaxError"),
        ("from fedsp.extend import *\nregister('auto')(Method)", "'auto' exists"),
        ("from fedsp.extend import *\n@register\nclass M(Method): pass", "write it as"),
        ("from fedsp.extend import *\n@register('m')\nclass M(Method): tasks = Task,", "discloses"),
    ],
)
def test_a_bad_plugin_gets_one_message(text, message):
    if text is not None:
        Path("mine.py").write_text(text)
    code, output = command("run", write_job(game_job()), *GAME, "--plugin", "mine.py")
    assert code == 2 and message in output and output.count("\n") == 1


def test_a_method_put_into_the_catalog_by_a_program_runs_over_grpc():
    class Descent(base.Method[Point], frozen=True):
        def start(self, context):
            return self.advance(context, Point(context.space.start()))

        def advance(self, context, state):
            return Point(state.point - 0.4 * (yield from extend.evaluate(context, state.point)))

    METHODS["data"]["descent"] = Descent
    result = fedsp.run(game_job("descent"), ["1", "2", "3"], oracle=GAME[1], in_process=False)
    assert np.allclose(flat(result), pooled_solution(3), atol=1e-4)
