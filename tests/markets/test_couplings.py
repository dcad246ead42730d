"""Agreed values, public costs, warm starts and labels, against a pooled solve."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fedsp
from fedsp.problems.base import Source
from support import rows_of, total_rounds, write_job
from support.allocations import agent, job
from support.crashes import World
from testbed.agent_models import fit, home, horizon, plant, pooled


def solve(resources, agents, out=None, **keys):
    return fedsp.run(job(resources, len(agents), **keys), oracle=agents, out=out)


@pytest.mark.parametrize("kind", ["hinge", "quantile", "cvar"])
def test_a_fit_that_is_not_smooth_is_the_pooled_one(kind):
    resources, agents, loss = fit(kind, 3, seed=20, rows=30, size=8)
    least, _ = pooled(resources, agents)
    result = solve(resources, agents)
    assert result.status == "converged" and total_rounds(result) <= 60
    assert loss(result.solution["w"]) == pytest.approx(least, rel=1e-5)
    assert set(result.solution) == {"w"}
    own_prices = [site.solution["w_price"] for site in result.sites.values()]
    assert np.abs(sum(own_prices)).max() < 1e-6 * np.abs(own_prices).max()


def test_the_bytes_of_a_round_grow_as_the_sites_do():
    few, many = (solve(*fit("hinge", n, rows=5)[:2], stop={"max_rounds": 2}) for n in (3, 12))
    assert many.bytes_up == pytest.approx(4 * few.bytes_up, rel=0.01)


def designers(seed):
    """Each agent's use of power depends on a design that all must share."""
    random, agents = np.random.default_rng(seed), []
    for _ in range(3):
        design, made = cp.Variable(3), cp.Variable(2, nonneg=True)
        cost = cp.norm1(design - random.normal(size=3)) + cp.sum_squares(made)
        use = 3 + random.normal(size=(2, 3)) @ design - made
        agents.append(agent(cost, [made <= 3 + design[0]], power=use, design=design))
    power = {"size": 2, "at_most": 4, "cost": {"linear": 0.2, "quadratic": 0.01}}
    return {"power": power, "design": {"size": 3, "agree": True}}, agents


@pytest.mark.parametrize(("seed", "method"), [(0, "auto"), (1, "auto"), (2, "auto"), (0, "admm")])
def test_agents_share_a_total_and_agree_on_a_value_at_once(seed, method):
    resources, agents = designers(seed)
    least, _ = pooled(resources, agents)
    result = solve(resources, agents, "out", method=method)
    assert total_rounds(result) <= (60 if method == "auto" else 600)
    assert result.objective == pytest.approx(least, rel=1e-5)
    for each in agents:
        np.testing.assert_allclose(each.uses["design"].value, result.solution["design"], atol=1e-5)
    assert [row["resource"] for row in rows_of("out/solution.csv")].count("design") == 3


@pytest.mark.parametrize("size", [0.0, 1e-6, 1e6])
def test_the_median_is_agreed_on_in_any_unit(size):
    values = [cp.Variable() for _ in range(3)]
    wishes = np.array([-1.0, 0, 2]) if size == 0 else size * np.array([1.0, 2, 7])
    agents = [agent(cp.abs(x - wish), m=x) for x, wish in zip(values, wishes, strict=True)]
    result = solve({"m": {"agree": True}}, agents, stop={"max_rounds": 60})
    assert result.status == "converged"
    assert result.solution["m"] == pytest.approx(wishes[1], abs=1e-5 * wishes[2])


def test_an_entry_that_a_model_holds_at_zero_binds_the_others():
    x, y = cp.Variable(2), cp.Variable()
    agents = [agent(cp.sum_squares(x - 4), w=x), agent(cp.square(y), w=cp.hstack([y, 0]))]
    result = solve({"w": {"size": 2, "agree": True}}, agents)
    np.testing.assert_allclose(result.solution["w"], [2, 0], atol=1e-4)


def test_agents_who_cannot_agree_are_told():
    x, y = cp.Variable(), cp.Variable()
    agents = [agent(cp.square(x), [x >= 2], w=x), agent(cp.square(y), [y <= 1], w=y)]
    with pytest.raises(fedsp.InputError, match="cannot agree on 'w'"):
        solve({"w": {"agree": True}}, agents, stop={"max_rounds": 100})


def test_agents_agree_on_integers():
    picks = [cp.Variable(2, integer=True) for _ in range(3)]
    wishes = [[1.2, 4.0], [2.1, 3.3], [3.4, 1.1]]
    agents = [agent(cp.sum_squares(x - w), n=x) for x, w in zip(picks, wishes, strict=True)]
    result = solve({"n": {"size": 2, "agree": True}}, agents)
    assert all(x.value.tolist() == [2, 3] for x in picks)
    np.testing.assert_allclose(result.solution["n"], [2, 3], atol=1e-5)


TARIFF = [0.1, 0.12, 0.2, 0.3, 0.4, 0.25]


@pytest.mark.parametrize(
    "keys",
    [
        {"cost": {"linear": TARIFF}},
        {"cost": {"linear": TARIFF}, "at_most": 5, "at_least": -1},
        {"cost": {"linear": 0.2, "quadratic": 0.01}, "at_most": 1e20},
        {"cost": {"quadratic": TARIFF}, "at_most": [3, 9, 9, None, 3, 9]},
    ],
)
def test_a_public_cost_needs_no_further_party(keys):
    random = np.random.default_rng(4)
    agents = [home(random, 6) for _ in range(4)]
    limit = keys.get("at_most", 1e3)
    finite = np.minimum(np.nan_to_num(np.array(limit, float), nan=1e3), 1e3)
    least, _ = pooled({"power": keys | {"at_most": finite}}, agents)
    result = solve({"power": {"size": 6, **keys}}, agents)
    assert total_rounds(result) <= 45 and result.objective == pytest.approx(least, rel=2e-6)
    total = sum(each.uses["power"].value for each in agents)
    np.testing.assert_allclose(result.solution["power"], total, atol=1e-7)
    assert (total <= finite + 1e-5).all()


def test_the_bounds_of_a_total_with_a_cost_can_be_impossible():
    resources = {"power": {"at_most": -30, "cost": {"linear": 1}, "labels": ["noon"]}}
    with pytest.raises(fedsp.InputError, match="bounds on 'power' cannot be met"):
        solve(resources, [plant(10, 10), plant(20, 10)])


@pytest.mark.slow
def test_a_crash_changes_no_bit():
    resources, agents = designers(3)
    keys = job(resources, 3, checkpoint={"every_seconds": 0})
    sources = [Source(oracle=each) for each in agents]
    calm = World(keys, sources).run()
    for victim, moment in (("server", 70), ("site-1", 25)):
        world = World(keys, sources, victim, moment)
        assert world.run() == calm and world.crashed


def test_the_next_interval_is_cheaper_from_shifted_prices():
    problems, cold, warm = horizon(4, 5, seed=20), [], []
    last = solve(*next(problems))
    for _ in range(3):
        problem = problems.send([s.solution["level"][0] for s in [*last.sites.values()][:-1]])
        cold.append(solve(*problem))
        warm.append(last := solve(*problem, start=last, shift=1))
        assert last.objective == pytest.approx(cold[-1].objective, rel=1e-5)
    assert sum(map(total_rounds, warm)) < 0.8 * sum(map(total_rounds, cold))


def test_a_start_far_from_the_prices_still_converges():
    start = {"power_price": [900, 0.01]}
    result = solve({"power": {"equal": [-5, -15]}}, [plant(20, 10), plant(35, 10)], start=start)
    assert total_rounds(result) <= 60
    np.testing.assert_allclose(result.solution["power_price"], [20, 35], rtol=1e-4)


def test_a_start_for_a_total_is_refused():
    with pytest.raises(fedsp.InputError, match="start from 'power_price'"):
        solve({"power": {"equal": -5}}, [plant(20, 10), plant(35, 10)], start={"power": -5})


def test_labels_come_from_a_file_as_it_was_saved():
    Path("hours.txt").write_bytes("\ufeff06:00\r\n=Noon\r\n18:00\r\n\r\n".encode())
    power = {"at_most": [-3, -12, 5], "unit": "kW", "labels": "hours.txt"}
    fedsp.run(write_job(job({"power": power}, 2)), oracle=[plant(9, 9)] * 2, out="out")
    assert [row["label"] for row in rows_of("out/solution.csv")] == ["06:00", "'=Noon", "18:00"]
    page = Path("out/report.html").read_text()
    assert "A bound binds at 06:00, =Noon." in page and "per kW" in page
    with pytest.raises(fedsp.InputError, match="3 labels for 2 entries"):
        solve({"power": power | {"at_most": [1, 2]}}, [plant(9, 9)] * 2)


@pytest.mark.parametrize("units", [[1, 5e4, 1e-3], [1, 40, 3e4]])
def test_a_fit_on_columns_in_unlike_units_is_the_pooled_one(units):
    random, agents, common, loss = np.random.default_rng(5), [], cp.Variable(3), 0
    for _ in range(3):
        rows = np.column_stack([np.ones(40), random.normal(1, 0.4, (40, 2))])
        target = rows @ [1, 2, 3] + random.standard_t(3, 40)
        own = cp.Variable(3)
        agents.append(agent(cp.norm1(rows * units @ own - target), w=own))
        loss += cp.norm1(rows @ common - target)
    least = cp.Problem(cp.Minimize(loss)).solve(solver="HIGHS")
    result = solve({"w": {"size": 3, "agree": True}}, agents)
    common.value = result.solution["w"] * units
    assert total_rounds(result) <= 60 and loss.value == pytest.approx(least, rel=1e-5)
    again = solve({"w": {"size": 3, "agree": True}}, agents, start=result)
    np.testing.assert_allclose(again.solution["w"], result.solution["w"], rtol=1e-3)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("block", [1e3, 3e6, 2e7])
def test_entries_of_one_total_may_differ_greatly_in_size(block, whole):
    picks = [cp.Variable(2, boolean=whole) for _ in range(3)]
    agents = [
        agent(-(5 + k) * cp.sum(x), [x >= 0, x <= 1], p=cp.multiply([block, 1], x))
        for k, x in enumerate(picks)
    ]
    result = solve({"p": {"at_most": [2 * block, 2], "cost": {"linear": [1 / block, 0]}}}, agents)
    assert result.objective == pytest.approx(-26 + 2, rel=1e-5)
    np.testing.assert_allclose(result.solution["p"], [2 * block, 2], rtol=1e-5)
    own = result.sites["site-3"]
    np.testing.assert_allclose(own.solution["p"], [block, 1], rtol=1e-5)
    assert own.bill == pytest.approx(result.solution["p_price"] @ [block, 1], rel=1e-5)
