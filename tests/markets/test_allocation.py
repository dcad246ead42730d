"""Agents with their own models, against a pooled solve of the same models."""

import cvxpy as cp
import numpy as np
import pytest

import fedsp
from fedsp.agents import Agent
from support import real_data, total_rounds
from support.allocations import KINDS, MERIT_ORDER, agent, job
from testbed.agent_models import home, homes, plant, pooled, power_flow, traffic


def solve(resources, agents, **keys):
    return fedsp.run(job(resources, len(agents), **keys), oracle=agents)


def mixed(kinds, seed, units=(1, 1, 1), money=1):
    """A resource with each kind of bound. The last agent does not use the first."""
    random, agents, totals = np.random.default_rng(seed), [], np.zeros((3, 3))
    for k, kind in enumerate(kinds, 1):
        x, maps = cp.Variable(4), random.normal(size=(3, 3, 4))
        maps[0] *= k < len(kinds)
        cost, constraints = KINDS[kind](x, random.normal(size=4))
        uses = {n: u * m @ x for n, u, m in zip("abc", units, maps, strict=True) if m.any()}
        agents.append(agent(money * cost, constraints, **uses))
        totals += maps @ np.full(4, 0.5)
    (a, b, c), slack = totals * np.c_[list(units)], 0.2 * units[2]
    band = {"at_least": (c - slack).tolist(), "at_most": (c + slack).tolist()}
    return {"a": {"equal": a.tolist()}, "b": {"at_most": b.tolist()}, "c": band}, agents


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_reaches_the_pooled_optimum(kind):
    resources, agents = mixed([kind, "linear", kind], seed=len(kind))
    least, prices = pooled(resources, agents)
    result = solve(resources, agents)
    assert total_rounds(result) <= 60
    assert result.objective == pytest.approx(least, rel=2e-6)
    assert result.objective - least <= result.gap + 1e-8 < 1e-5
    assert sum(site.objective for site in result.sites.values()) == pytest.approx(result.objective)
    for name, bounds in resources.items():
        total = sum(each.uses[name].value for each in agents if name in each.uses)
        np.testing.assert_allclose(result.solution[name], total, atol=1e-8)
        assert (total <= np.add(bounds.get("at_most", bounds.get("equal")), 1e-5)).all()
        assert (total >= np.add(bounds.get("at_least", bounds.get("equal", -np.inf)), -1e-5)).all()
        np.testing.assert_allclose(result.solution[f"{name}_price"], prices[name], atol=1e-3)
    assert (result.solution["b_price"] >= 0).all()


def test_units_change_neither_the_answer_nor_the_rounds():
    """The runs go round for round until the solvers' own errors show, and then differ by chance."""
    kinds, units, differences = ["linear", "ball", "quadratic"], [(), ((1e6, 1e-4, 1e3), 1e-5)], []
    for seed in range(5):
        plain, scaled = (solve(*mixed(kinds, seed, *u), stop={"tolerance": 1e-3}) for u in units)
        assert total_rounds(plain) == total_rounds(scaled)
        plain, scaled = (solve(*mixed(kinds, seed, *u)) for u in units)
        differences.append(abs(total_rounds(plain) - total_rounds(scaled)))
        assert scaled.objective == pytest.approx(1e-5 * plain.objective, rel=2e-6)
        prices = scaled.solution["a_price"] * 1e11
        np.testing.assert_allclose(prices, plain.solution["a_price"], 1e-3)
    assert np.median(differences) <= 2


@pytest.mark.parametrize(("seed", "works", "limit"), [(0, 1e6, 1.2e6), (2, 0, 1e9)])
def test_a_huge_agent_or_a_huge_bound_costs_few_rounds(seed, works, limit):
    random = np.random.default_rng(seed)
    agents = [home(random, 8) for _ in range(6)]
    use, bought, sold = (cp.Variable(8, nonneg=True) for _ in range(3))
    if works:
        shifts = [use >= 0.3 * works, use <= 1.5 * works, cp.sum(use) == 8 * works]
        agents.append(Agent(cp.Problem(cp.Minimize(0), shifts), {"power": use}))
    cost = 3 * (random.uniform(0.1, 0.3, 8) @ bought - 0.05 * cp.sum(sold))
    grid = cp.Problem(cp.Minimize(cost), [bought <= limit, sold <= limit])
    agents.append(Agent(grid, {"power": sold - bought}))
    resources = {"power": {"size": 8, "equal": 0}}
    job = {"problem": {"name": "allocation", "resources": resources}, "sites": len(agents)}
    result = fedsp.run(job | {"stop": {"max_rounds": 50}}, oracle=agents)
    assert result.status == "converged" and total_rounds(result) <= (35 if works else 50)
    assert result.objective == pytest.approx(pooled(resources, agents)[0], rel=1e-6)


def test_homes_take_few_rounds_and_could_do_no_better_alone():
    resources, agents = homes(8, 24, seed=3)
    least, _ = pooled(resources, agents)
    result = solve(resources, agents)
    assert total_rounds(result) <= 40 and result.objective == pytest.approx(least, rel=1e-6)
    home, own, price = agents[0], result.sites["site-1"], result.solution["power_price"]
    assert set(own.solution) >= {"power", "power_total", "solar", "car", "level"}
    assert set(result.solution) == {"power", "power_price"} and result.bill is None
    np.testing.assert_allclose(own.solution["power"], home.uses["power"].value, atol=1e-9)
    assert own.objective == pytest.approx(home.problem.objective.value)
    assert own.bill == pytest.approx(price @ own.solution["power"])
    selfish = cp.Minimize(home.problem.objective.expr + price @ home.uses["power"])
    best = cp.Problem(selfish, home.problem.constraints).solve(solver="HIGHS")
    assert own.objective + own.bill - best - 1e-9 <= own.deviation_gain < 1e-5


@pytest.mark.parametrize("supply", [8.0, 1e9])
def test_logarithmic_utilities_share_in_proportion(supply):
    shares = [cp.Variable(name="rate") for _ in range(2)]
    agents = [
        Agent(cp.Problem(cp.Maximize(weight * cp.log(x))), {"link": x})
        for weight, x in zip((1, 3), shares, strict=True)
    ]
    result = solve({"link": {"at_most": supply}}, agents)
    assert total_rounds(result) <= 25
    assert [x.value for x in shares] == pytest.approx([supply / 4, 3 * supply / 4], rel=1e-4)
    assert result.solution["link_price"] == pytest.approx(4 / supply, rel=1e-4)
    assert result.sites["site-1"].objective == pytest.approx(-np.log(shares[0].value))


def test_a_fifth_power_of_large_numbers_is_solved():
    flows = [cp.Variable() for _ in range(2)]
    roads = [agent(x + 3e-18 * cp.power(x, 5), road=x) for x in flows]
    result = solve({"road": {"equal": 3e4}}, roads)
    assert result.solution["road_price"] == pytest.approx(-1 - 15e-18 * 1.5e4**4, rel=1e-4)


def test_a_cost_of_nothing_converges():
    x, y = cp.Variable(2), cp.Variable(2)
    boxes = [agent(0, [v >= 0, v <= 2], p=v) for v in (x, y)]
    assert total_rounds(solve({"p": {"equal": [3, 1]}}, boxes)) <= 20
    np.testing.assert_allclose(x.value + y.value, [3, 1], atol=1e-6)
    content = [agent(cp.sum_squares(x - 1), p=x), agent(cp.norm1(y - 2), p=y)]
    result = solve({"p": {"at_most": [30, None]}}, content)
    assert total_rounds(result) <= 20 and not result.solution["p_price"].any()


@pytest.mark.parametrize(
    "method", ["auto", "admm", {"name": "admm", "rho": 3}, {"curvature": False}], ids=str
)
def test_plain_functions_beside_a_model_find_the_merit_order(method):
    made = cp.Variable(3, nonneg=True)
    agents = [plant(10, 10), plant(20, 10), agent(35 * cp.sum(made), power=-made)]
    result = solve(MERIT_ORDER, agents, method=method)
    assert total_rounds(result) <= (40 if method == "auto" else 400)
    np.testing.assert_allclose(result.solution["power_price"], [10, 20, 35], rtol=1e-4)
    np.testing.assert_allclose(result.sites["site-2"].solution["power"], [0, -2, -10], atol=1e-4)


def test_many_entries_go_without_derivatives():
    result = solve({"power": {"size": 1001, "equal": -12}}, [plant(10, 10), plant(20, 10)])
    assert "used ADMM" in result.message and result.status == "converged"
    np.testing.assert_allclose(result.solution["power_price"], 20, rtol=1e-4)


def test_a_stopped_run_goes_on_and_a_finished_one_keeps_its_plans():
    def run(out, **stop):
        return fedsp.run(job(MERIT_ORDER, 3, stop=stop), oracle=agents, out=out)

    agents = [plant(10, 10), plant(20, 10), plant(35, 10)]
    whole, stopped = run(None), run("out", max_rounds=4)
    assert stopped.status == "max_rounds"
    uses = sum(site.solution["power"] for site in stopped.sites.values())
    np.testing.assert_allclose(uses, stopped.solution["power"])
    for result in (run("out"), run("out")):
        assert (result.rounds, result.objective) == (whole.rounds, whole.objective)
        for name, site in result.sites.items():
            assert np.array_equal(site.solution["power"], whole.sites[name].solution["power"])


@pytest.mark.parametrize("shortfall", [1, 1e-4])
def test_bounds_that_cannot_be_met_are_named(shortfall):
    x, y = cp.Variable(3), cp.Variable(3)
    agents = [agent(cp.sum_squares(x - 4), [x >= 1], p=x, w=cp.sum(x)), agent(0, [y >= 1], p=y)]
    with pytest.raises(fedsp.InputError, match=r"bounds on 'p' \(entry 2\) cannot be met"):
        solve({"p": {"at_most": [5, 2 - shortfall, 5]}, "w": {"at_most": 100}}, agents)


def test_a_high_price_is_not_taken_for_a_bound_that_cannot_be_met():
    shed, made = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    town = agent(1e6 * cp.sum(shed), p=np.array([1.0, 3]) - shed)
    result = solve(
        {"p": {"size": 2, "equal": 0}}, [town, agent(cp.sum(made), [made <= 2], p=-made)]
    )
    assert result.objective == pytest.approx(1e6 + 3)


X, WHOLE = cp.Variable(2), cp.Variable(2, integer=True)
FAULTS = {
    "model is infeasible": agent(0, [X >= 1, cp.sum(X) <= 1], p=X),
    "model is unbounded: its cost": agent(cp.sum(X), p=np.ones(2)),
    "model is unbounded: its use of 'p'": agent(-cp.sum(X), p=X),
    "not convex .* the objective": agent(-cp.norm(X), p=X),
    "not convex .* constraint 2": agent(0, [X <= 3, cp.norm(X) >= 1], p=X),
    "no whole plan meets": agent(0, [WHOLE >= 0.2, WHOLE <= 0.8], p=WHOLE),
    "not real and affine": agent(0, p=cp.square(X)),
    "has 1 entries; the resource has 2": agent(0, p=X[0]),
    "'pp', which is no resource.* did you mean 'p'": agent(0, pp=X),
    "`uses` must map": agent(cp.norm(X)),
    "parameter of its model has no value": agent(cp.Parameter(2) @ X, p=X),
    "NaN": agent(0, [np.array([1, np.nan]) >= X], p=X),
    "takes a cvxpy.Problem": Agent("cost", {"p": X}),
    "return a fedsp.agents.Agent": 3,
    r"must return \(use, cost\)": lambda price, anchor, rho: price["p"],
}


@pytest.mark.parametrize("message", FAULTS)
def test_an_agent_that_cannot_work_is_named(message):
    y = cp.Variable(2)
    agents = [agent(cp.sum_squares(y), [y <= np.inf], p=y), FAULTS[message]]
    with pytest.raises(fedsp.InputError, match=f"site-2.*{message}"):
        solve({"p": {"size": 2, "at_least": 0}}, agents)


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ({"p": {"size": 2}}, "give `equal`, or"),
        ({"p": {"equal": 0, "at_most": 1}}, "give `equal`, or"),
        ({"p": {"size": 3, "at_most": [1, 2]}}, "has 2 numbers for 3 entries"),
        ({"p": {"at_least": [0, 3], "at_most": 2}}, "above at_most in entry 2"),
        ({"p": {"equal": 0}, "p_price": {"equal": 0}}, "needs the name 'p_price'"),
        ({"p": {"size": 10**9, "equal": 0}}, "size"),
        ({}, "resources"),
    ],
)
def test_resources_that_make_no_sense_are_refused(resources, message):
    with pytest.raises(fedsp.InputError, match=message):
        solve(resources, [plant(1, 1)] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e6], ids=["MW", "W"])
@pytest.mark.parametrize("case", ["case5_pjm", "case24_ieee_rts_api"])
def test_nodal_prices_are_those_of_the_pooled_power_flow(case, unit):
    path = real_data(f"pglib/{case}.m")
    _, prices = pooled(*power_flow(path))
    result = solve(*power_flow(path, unit))
    assert total_rounds(result) <= 40
    np.testing.assert_allclose(unit * result.solution["power_price"], prices["power"], rtol=1e-4)


@pytest.mark.slow
def test_sioux_falls_has_the_published_flows():
    result = solve(*traffic(real_data("sioux-falls")))
    published = np.loadtxt(real_data("sioux-falls/sf_flow.tntp"), skiprows=1)[:, 2]
    np.testing.assert_allclose(-result.sites["site-5"].solution["road"], published, rtol=1e-4)
