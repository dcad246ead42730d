"""Agents from the MPS and LP files that PuLP and Pyomo write."""

import gzip
from pathlib import Path

import numpy as np
import pulp
import pyomo.environ as pyo
import pytest

import fedsp
from fedsp.agents import Agent
from support.allocations import job
from testbed.agent_models import plant

# A plant of 4 to 10 units, at 20 each and 30 for each hour on. The other plant costs 35.
DEMAND = {"power": {"equal": [-1, -6, -15]}}
LEAST = 35 + (30 + 120) + (30 + 200 + 175)


def by_pulp(path):
    """It maximises, which PuLP's MPS files say only in a comment."""
    model = pulp.LpProblem("plant", pulp.LpMaximize)
    made = [pulp.LpVariable(f"made_{t}", 0) for t in (1, 2, 3)]
    on = [pulp.LpVariable(f"on_{t}", cat="Binary") for t in (1, 2, 3)]
    model += -20 * pulp.lpSum(made) - 30 * pulp.lpSum(on)
    for x, is_on in zip(made, on, strict=True):
        model += x <= 10 * is_on
        model += x >= 4 * is_on
    (model.writeMPS if path.endswith("mps") else model.writeLP)(path)
    return [{x.name: -1} for x in made]


def by_pyomo(path, square=0):
    model = pyo.ConcreteModel()
    model.made = pyo.Var([1, 2, 3], within=pyo.NonNegativeReals)
    model.on = pyo.Var([1, 2, 3], within=pyo.Binary)
    model.most = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.made[t] <= 10 * m.on[t])
    model.least = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.made[t] >= 4 * m.on[t])
    cost = sum(20 * model.made[t] + 30 * model.on[t] for t in (1, 2, 3))
    model.cost = pyo.Objective(expr=cost + square * (model.made[2] + model.made[3]) ** 2)
    model.write(path, io_options={"symbolic_solver_labels": True})
    return [{f"made({t})": -1} for t in (1, 2, 3)]


def solve(path, rows, out=None):
    agents = [Agent.from_file(path, uses={"power": rows}), plant(35, 20)]
    return fedsp.run(job(DEMAND, 2), oracle=agents, out=out)


@pytest.mark.parametrize("path", ["plant.mps", "plant.lp"])
@pytest.mark.parametrize("tool", [by_pulp, by_pyomo])
def test_each_tool_and_format_gives_the_best_plan(tool, path):
    rows = tool(path)
    result = solve(path, rows, "out")
    assert result.objective == pytest.approx(LEAST, rel=1e-5)
    own = result.sites["site-1"].solution
    np.testing.assert_allclose([own[name].item() for (name,) in rows], [0, 6, 10], atol=1e-4)
    assert ">made<" in Path("out/sites/site-1/report.html").read_text()


def test_a_quadratic_cost_is_read():
    result = solve("plant.lp", by_pyomo("plant.lp", square=0.1))
    assert result.objective == pytest.approx(LEAST + 0.1 * 16**2, rel=1e-5)


def test_a_file_as_windows_or_gzip_saves_it_gives_the_same():
    rows = by_pulp("plant.lp")
    text = Path("plant.lp").read_text().replace("\n", "\r\n")
    Path("PLANT.LP.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert solve("PLANT.LP.gz", rows).objective == pytest.approx(LEAST, rel=1e-5)


@pytest.mark.parametrize("path", ["plant.mps", "plant.lp"])
def test_a_file_that_is_cut_short_is_refused(path):
    rows = by_pulp(path)
    Path(path).write_text("".join(Path(path).read_text().splitlines(keepends=True)[:-3]))
    with pytest.raises(fedsp.InputError, match="cut short"):
        solve(path, rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"made1": -1}] * 3, "no variable 'made1'; did you mean 'made_1'"),
        ([{"made_1": -1}], "has 1 entries; the resource has 3"),
        (["made_1"] * 3, "a dictionary for each entry"),
    ],
)
def test_uses_that_do_not_fit_are_named(rows, message):
    by_pulp("plant.lp")
    with pytest.raises(fedsp.InputError, match=message):
        solve("plant.lp", rows)
