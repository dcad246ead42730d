"""Agents with integer variables, against HiGHS on the pooled program, or against enumeration."""

import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fedsp
from fedsp.core.result import EXIT_CODES
from fedsp.problems.base import Source
from support.allocations import agent, job
from support.crashes import World
from testbed.agent_models import commitment, heat_pumps, pooled


def solve(resources, agents, out=None, **keys):
    return fedsp.run(job(resources, len(agents), **keys), oracle=agents, out=out)


def require_whole_and_bounded(result, agents, least, within):
    assert EXIT_CODES[result.status] == 0 and result.rounds + result.check_rounds <= 250
    assert result.objective - result.gap <= least * (1 + 1e-7) <= result.objective * (1 + 2e-4)
    assert result.objective <= least * (1 + within)
    for each in agents:
        assert all(np.max(rule.violation()) < 1e-5 for rule in each.problem.constraints)
        integers = [v.value for v in each.problem.variables() if v.attributes["boolean"]]
        assert all(set(values) <= {0, 1} for values in integers)


@pytest.mark.parametrize(("seed", "slack"), [(20, True), (21, False)])
def test_plants_are_committed_nearly_as_well_as_pooled(seed, slack):
    resources, agents = commitment(6, 8, seed, slack)
    least, _ = pooled(resources, agents, solver="HIGHS")
    result = solve(resources, agents, "out")
    require_whole_and_bounded(result, agents, least, 0.03)
    made = sum(each.uses["power"].value for each in agents)
    np.testing.assert_allclose(made, resources["power"]["equal"], rtol=1e-5)
    assert result.status == "feasible"
    assert "every on/off" in Path("out/report.html").read_text()
    again = solve(resources, agents, "out")
    assert (again.status, again.objective) == ("feasible", result.objective)
    own, price = result.sites["site-1"], result.solution["power_price"]
    selfish = cp.Minimize(agents[0].problem.objective.expr + price @ agents[0].uses["power"])
    best = cp.Problem(selfish, agents[0].problem.constraints).solve(solver="HIGHS")
    assert own.objective + own.bill - best <= own.deviation_gain + 1e-6


@pytest.mark.slow
def test_pumps_keep_to_a_limit_that_nobody_can_make_up_for():
    resources, agents = heat_pumps(5, 24, seed=20)
    least, _ = pooled(resources, agents, solver="HIGHS", mip_max_nodes=500)
    result = solve(resources, agents)
    assert result.status == "feasible" and result.objective - result.gap <= least
    assert result.objective <= 1.03 * least
    assert sum(each.uses["power"].value for each in agents).max() <= 12 + 1e-6


def test_a_bound_that_the_waves_leave_broken_is_mended():
    resources, agents = commitment(8, 24, 1, slack=False)
    assert solve(resources, agents).status == "feasible"


@pytest.mark.parametrize("curve", [cp.square, cp.exp, lambda x: cp.norm(cp.hstack([x, 1]))])
def test_curved_costs_with_integers(curve):
    counts = [cp.Variable(integer=True) for _ in range(3)]
    wishes = [2.6, 1.3, 3.4]
    costs = [curve(wish - n) + 0.3 * n for n, wish in zip(counts, wishes, strict=True)]
    agents = [agent(c, [n >= 0, n <= 4], p=n) for c, n in zip(costs, counts, strict=True)]
    result = solve({"p": {"at_most": 5.5}}, agents)
    assert sum(n.value for n in counts) <= 5 and all(
        n.value == round(n.value.item()) for n in counts
    )
    values = []
    for plan in itertools.product(range(5), repeat=3):
        for n, value in zip(counts, plan, strict=True):
            n.value = value
        values += [sum(cost.value for cost in costs)] * (sum(plan) <= 5)
    assert result.objective == pytest.approx(min(values), rel=1e-5)
    assert result.objective - result.gap <= min(values)


def test_plans_that_the_relaxation_makes_whole_have_converged():
    picks = [cp.Variable(2, boolean=True) for _ in range(2)]
    costs = np.array([[1, 4], [2, 9]])
    agents = [agent(c @ x, [cp.sum(x) == 1], slot=x) for c, x in zip(costs, picks, strict=True)]
    result = solve({"slot": {"size": 2, "at_most": 1}}, agents)
    assert result.status == "converged" and result.objective == pytest.approx(6)


def test_it_is_soon_said_that_no_whole_plans_were_found():
    agents = [agent(on, p=2 * on) for on in (cp.Variable(boolean=True) for _ in range(3))]
    with pytest.raises(fedsp.InputError, match=r"no whole plans were found .* 'p'"):
        solve({"p": {"equal": 3}}, agents, stop={"max_rounds": 150})


def test_a_run_that_stops_while_relaxed_says_so():
    result = solve(*commitment(4, 6), stop={"max_rounds": 5})
    assert result.status == "max_rounds" and "not yet whole" in result.message
    assert result.gap is None


def test_a_market_refuses_integers():
    firms = [agent(0, quantity=cp.Variable(2, boolean=True))] * 2
    with pytest.raises(fedsp.InputError, match="integer or boolean"):
        fedsp.run({"problem": {"name": "market", "price": [5, 6]}, "sites": 2}, oracle=firms)


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "site-2"])
def test_a_crash_changes_no_bit(victim):
    resources, agents = commitment(4, 4, seed=2)
    resources["power"]["cost"] = {"quadratic": 1e-3}
    keys = job(resources, 5, checkpoint={"every_seconds": 0})
    sources = [Source(oracle=each) for each in agents]
    calm = World(keys, sources).run()
    for moment in (40, 75, 110):
        world = World(keys, sources, victim, moment * (5 if victim == "server" else 1))
        assert world.run() == calm and world.crashed


def test_integers_in_the_millions_add_up_exactly():
    counts = [cp.Variable(integer=True) for _ in range(3)]
    agents = [agent((k + 1) * n, [n >= 0, n <= 5e6], p=n) for k, n in enumerate(counts)]
    result = solve({"p": {"equal": 7_000_001}}, agents)
    assert sum(n.value for n in counts) == 7_000_001
    assert result.objective == pytest.approx(9_000_002, rel=1e-3)
