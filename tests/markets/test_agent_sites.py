"""Agents at their own sites: what leaves, what is kept, and markets of agents."""

import base64
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import fedsp
from fedsp.agents import Agent
from fedsp.core.codecs import ThreeWordSum
from fedsp.core.settings import from_python
from fedsp.markets.agent import compiled
from fedsp.markets.firms import firm_from
from fedsp.markets.planner import Planner, Query
from fedsp.problems.base import Source
from support import rows_of, total_rounds, write_job
from support.allocations import KINDS, MERIT_ORDER, agent, job
from support.markets import saved, schedules
from support.mock_server import MockServer
from testbed.agent_models import homes, plant
from testbed.instances import market, pooled_market
from testbed.relay import free_port
from testbed.runs import command


@pytest.fixture
def impatient(monkeypatch):
    """A finished server does not wait long for sites that stay away."""
    monkeypatch.setattr("fedsp.server.coordinator._LINGER", 1.5)


def across_hosts(job, *sites):
    """Each site is the keywords of `join`, or None if it stays away. Return all futures."""
    address = f"127.0.0.1:{free_port()}"
    with ThreadPoolExecutor(len(sites) + 1) as pool:
        return [pool.submit(fedsp.serve, job, address, insecure=True, out="out")] + [
            pool.submit(fedsp.join, address, insecure=True, name=f"site-{k}", **keys)
            for k, keys in enumerate(sites, 1)
            if keys
        ]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sensitivity_is_the_derivative_of_the_response(kind):
    random, x = np.random.default_rng(1), cp.Variable(4)
    cost, constraints = KINDS[kind](x, random.normal(size=4))
    planner = compiled(agent(cost, constraints, p=random.normal(size=(3, 4)) @ x), {"p": 3})
    query = Query(random.normal(size=3), 3 * random.normal(size=3), np.full(3, 2.0), np.ones(3))
    response = planner.respond(query)
    by_differences = Planner.sensitivity(planner, query, response, 0.0)
    assert np.abs(by_differences).max() > 0.1
    np.testing.assert_allclose(planner.sensitivity(query, response, 0.0), by_differences, atol=0.02)


def test_no_plan_or_cost_leaves_its_site_unmasked():
    resources, agents = homes(2, 6, seed=2)
    sites = [{"oracle": each, "audit_log": f"audit-{k}"} for k, each in enumerate(agents)]
    result, *own = (each.result() for each in across_hosts(job(resources, 3), *sites))
    words = []
    for k in range(3):
        entries = list(map(json.loads, Path(f"audit-{k}").read_text().splitlines()))
        replies = [entry for entry in entries if entry["vectors"]]
        assert all(e["masked"] for e in replies) and replies.pop(0)["task"] == "Summarise"
        assert len(replies) == total_rounds(result)
        assert {e["fields"].get("calls", "1") for e in replies} == {"1"}
        said = {key for e in entries for key in e["fields"] if e["message"] != "join"}
        assert said <= {
            "weight",
            "revision",
            "public_key",
            "calls",
            "durable",
            "positions",
            "stored",
        }
        sent = np.frombuffer(b"".join(base64.b64decode(e["vectors"][0]) for e in replies), np.uint8)
        assert np.bincount(sent).max() < 1.5 * sent.size / 256  # as noise is
        last = [entry for entry in replies if entry["task"] == "Propose"][-1]
        words.append(np.frombuffer(base64.b64decode(last["vectors"][0]), "<i8"))
    # These are the replies that held the plans: alone each is noise, and together they balance.
    assert all(np.median(np.abs(ThreeWordSum(each).floats())) > 1e25 for each in words)
    total = ThreeWordSum(words[0])
    for each in words[1:]:
        total.add(each)
    assert np.abs(total.floats()[:6]).max() < 1e-6 < np.abs(own[0].solution["power"]).max()


def test_a_site_gives_no_sensitivity_unless_the_job_allows_it():
    def asked(method):
        server = MockServer(Source(oracle=plant(1, 5)))
        server.welcome(job(MERIT_ORDER, 2, method=method)).keys().start()
        return server.task({"propose": {"sensitivity": True}}, np.ones(3), [1.0], [1.0]), server

    assert asked("auto")[0] is not None
    for reply, server in map(asked, ("admm", {"curvature": False})):
        assert reply is None and "curvature" in server.failure


@pytest.mark.slow
def test_a_site_that_comes_back_after_the_end_has_its_plan_only_with_its_state(impatient):
    agents = [plant(10, 20), plant(20, 20)]
    sites = [{"oracle": each, "state": f"state-{k}"} for k, each in enumerate(agents)]
    first = across_hosts(job(MERIT_ORDER, 2), *sites)[1].result()
    _, kept, lost = across_hosts(job(MERIT_ORDER, 2), sites[0], {"oracle": agents[1]})
    assert np.array_equal(kept.result().solution["power"], first.solution["power"])
    assert "--state" in str(lost.exception())


MODEL = """
import cvxpy as cp
from fedsp.agents import Agent

def make(kind):
    x = cp.Variable(3, integer=kind == "whole")
    return Agent(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0]), uses={"power": -x})
"""


def test_check_judges_a_model_offline():
    Path("model.py").write_text(MODEL)
    check = "check", write_job(job(MERIT_ORDER, 2)), "--oracle", "model.py:make"
    code, output = command(*check)
    assert code == 0 and "linear program" in output and "It uses power" in output
    code, output = command(*check, "--data", "whole")
    assert code == 0 and "3 integer variables" in output


def test_the_demo_has_a_report_for_the_server_and_one_for_each_home():
    assert command("demo", "community", "--in-process", "--out", "out")[0] == 0
    page, own = (Path(f, "report.html").read_text() for f in ("out", "out/sites/home-1"))
    assert "The total cost is" in page and "Your" not in page
    assert "A bound binds at 00:00" in page and "kW" in page
    assert "you pay" in own and "No other plan" in own and "stored" in own
    plans = [np.load(path)["power"] for path in Path("out/sites").glob("*/solution.npz")]
    assert len(plans) == 6 and np.abs(sum(plans)).max() < 1e-5
    assert np.load("out/sites/transformer/solution.npz")["bought"].max() == pytest.approx(8)


def test_the_table_says_which_bounds_bind():
    x, y = cp.Variable(3), cp.Variable(3)
    agents = [agent(cp.sum_squares(v - [-4, 0, 4]), **{"=a": v}) for v in (x, y)]
    fedsp.run(job({"=a": {"size": 3, "at_least": -2, "at_most": 2}}, 2), oracle=agents, out="out")
    rows = rows_of("out/solution.csv")
    assert [row["binds"] for row in rows] == ["at_least", "", "at_most"]
    assert [float(row["price"]) for row in rows] == pytest.approx([-6, 0, 6], rel=1e-4)
    assert not rows[0]["resource"].startswith("=")


def test_a_server_needs_no_cvxpy(processes):
    script = "import sys, fedsp.launch.runs, fedsp.agents; assert 'cvxpy' not in sys.modules"
    processes.start(sys.executable, "-c", script).ends(0)


def firm(plant, periods):
    q = cp.Variable(periods, name="output")
    limits = [q >= plant.get("minimum", 0), q <= plant["capacity"]]
    limits += [cp.abs(cp.diff(q)) <= plant["ramp"]] if "ramp" in plant else []
    limits += [cp.sum(q) <= plant["energy"]] if "energy" in plant else []
    cost = np.array(plant["cost"]) @ q + plant.get("quadratic_cost", 0) * cp.sum_squares(q)
    return Agent(cp.Problem(cp.Minimize(cost), limits), {"quantity": q})


def test_a_market_of_agents_has_the_same_equilibrium():
    problem, plants = market(4, 24, 1)
    result = fedsp.run({"problem": problem, "sites": 4}, oracle=[firm(p, 24) for p in plants])
    assert total_rounds(result) <= 40
    np.testing.assert_allclose(schedules(result), pooled_market(problem, plants)[0], atol=1e-4)
    own = result.sites["site-1"]
    np.testing.assert_allclose(own.solution["output"], own.solution["quantity"], atol=1e-7)
    assert own.deviation_gain < 1e-4


def test_a_long_market_sends_no_jacobian():
    problem, plants = market(4, 300, 2)
    result = fedsp.run({"problem": problem, "sites": 4}, saved(plants))
    assert total_rounds(result) <= 100 and result.parameters["curvature_rounds"] == 0
    np.testing.assert_allclose(schedules(result), pooled_market(problem, plants)[0], atol=1e-3)


@pytest.mark.slow
def test_a_firm_that_edits_its_costs_after_the_end_gets_no_schedule(impatient):
    market_job = {"problem": {"name": "market", "price": [80, 95]}, "sites": 2}
    firms = [{"data": file} for file in saved([{"cost": 10}, {"cost": 25}])]
    first, again = (across_hosts(market_job, *firms)[1].result() for _ in range(2))
    assert np.array_equal(again.solution["quantity"], first.solution["quantity"])
    stored = Path("out/result.json").read_bytes()
    saved([{"cost": 12}])
    for party in across_hosts(market_job, *firms):
        assert "data has changed since this run finished" in str(party.exception())
    assert Path("out/result.json").read_bytes() == stored
    for _ in range(2):  # a new folder must not come to vouch for the edited file
        _, alone = across_hosts(market_job, firms[0] | {"state": "new"})
        assert "no record of the data" in str(alone.exception())


def test_a_firm_is_refused_just_when_a_linear_program_finds_no_schedule():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(40):
        least, ramp, energy = random.integers(0, 6, 4), *random.integers((0, 8), (4, 22)).tolist()
        most, changes = least + random.integers(0, 5, 4), np.diff(np.eye(4), axis=0)
        rows, limits = np.vstack([changes, -changes, np.ones(4)]), [ramp] * 6 + [energy]
        is_feasible = linprog(np.zeros(4), rows, limits, bounds=np.c_[least, most]).success
        keys = {"cost": 1, "minimum": least, "capacity": most, "ramp": ramp, "energy": energy}
        with nullcontext() if is_feasible else pytest.raises(fedsp.InputError, match="no schedule"):
            firm_from(from_python(keys, "firm"), np.ones(4))
        verdicts.add(is_feasible)
    assert verdicts == {True, False}


def test_provision_asks_for_the_extra_and_mounts_the_model():
    Path("model.py").write_text(MODEL)
    arguments = "--host", "hub", "--out", "kits", "--oracle", "model.py:make"
    for problem in (job(MERIT_ORDER, 2), {"problem": {"name": "market", "price": 9}, "sites": 2}):
        code, output = command("provision", write_job(problem), *arguments)
        assert code == 0 and "EXTRAS=agents" in output
        assert Path("kits/compose.yaml").read_text().count("model.py:make") == 2
