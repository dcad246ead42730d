"""Models, as people write them, that once gave a wrong answer or none."""

import cvxpy as cp
import numpy as np
import pytest

import fedsp
from fedsp.agents import Agent
from fedsp.markets.agent import compiled
from support.allocations import job
from testbed.agent_models import odd_sizes, plant, pooled


def run(resource, *models):
    agents = [Agent(cp.Problem(cp.Minimize(c), rules), {"r": use}) for c, rules, use in models]
    problem = {"name": "allocation", "resources": {"r": resource}}
    return fedsp.run({"problem": problem, "sites": 2, "stop": {"max_rounds": 80}}, oracle=agents)


@pytest.mark.parametrize("none", [1e10, 1e17, 1e20, 1e30])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_a_bound_that_stands_for_none_changes_nothing(none, unit):
    x, y = cp.Variable(2), cp.Variable(2)
    wide = cp.sum_squares(x / unit - [3, 1]), [x <= none, x >= -none], x
    result = run({"at_most": [2 * unit, 9 * unit]}, wide, (cp.sum_squares(y / unit - 1), [], y))
    assert result.status == "converged"
    assert result.objective == pytest.approx(2, rel=1e-5)  # each gives up 1 of the first entry
    assert result.solution["r"] == pytest.approx([2 * unit, 2 * unit], rel=1e-4)


def test_dear_load_shedding_that_is_never_used_does_not_stall():
    made, own, shed = (cp.Variable(3, nonneg=True) for _ in range(3))
    plant = 2 * cp.sum(made), [made <= 4], -made
    town = 5 * cp.sum(own) + 1e8 * cp.sum(shed), [own <= 9], np.array([3, 5, 7]) - own - shed
    result = run({"size": 3, "equal": 0}, plant, town)
    assert result.status == "converged"
    assert result.objective == pytest.approx(2 * 11 + 5 * 4, rel=1e-5)


def shedding_homes(cost, form, limit, has_switches):
    """Homes with batteries, behind a supplier who can always deliver."""
    random, agents = np.random.default_rng(5), []
    for _ in range(3):
        charge, shed = cp.Variable(5), cp.Variable(5, name="shed")
        is_on = cp.Variable(5, boolean=has_switches, bounds=None if has_switches else [0, 1])
        rules = [cp.abs(charge) <= 1, cp.cumsum(charge) >= 0, cp.sum(is_on) == 2]
        rules += [shed >= 0] * (form is cp.sum) + [shed <= limit] * bool(limit)
        own = 0.005 * cp.norm1(charge) + cost * cp.sum(form(shed))
        use = random.uniform(1, 3, 5) + charge + 2 * is_on - shed
        agents.append(Agent(cp.Problem(cp.Minimize(own), rules), {"r": use}))
    cheap, dear = cp.Variable((2, 5), nonneg=True)
    supply = cp.Minimize(random.uniform(0.1, 0.4, 5) @ cheap + cp.sum(dear))
    agents.append(Agent(cp.Problem(supply, [cheap <= 9]), {"r": -cheap - dear}))
    return {"r": {"size": 5, "equal": 0}}, agents


@pytest.mark.parametrize("has_switches", [False, True])
@pytest.mark.parametrize(
    ("cost", "form", "limit"),
    [(1e8, cp.sum, 1e9), (1e12, cp.sum, None), (1e12, cp.pos, 1e20), (1e20, cp.abs, None)],
)
def test_a_cost_that_is_never_paid_changes_no_answer_and_no_bound(cost, form, limit, has_switches):
    least, _ = pooled(*shedding_homes(10, form, None, has_switches), solver="HIGHS", mip_rel_gap=0)
    resources, agents = shedding_homes(cost, form, limit, has_switches)
    result = fedsp.run(job(resources, 4, stop={"max_rounds": 80}), oracle=agents)
    assert result.status in ("converged", "feasible")
    assert result.objective - result.gap <= least * (1 + 1e-7)
    assert result.objective == pytest.approx(least, rel=0.02 if has_switches else 1e-5)


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("dear", [1e6, 1e12])
def test_a_dear_cost_that_must_be_paid_counts_in_full(dear, is_whole):
    made, shed = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    own = cp.Variable(2, integer=is_whole)
    town = dear * cp.sum(shed) + 3 * cp.sum(own), [own >= 0, own <= 9, shed >= [0, 1] - own / 18]
    result = run({"equal": [0, 0]}, (cp.sum(made), [], -made), (*town, 12 - own))
    least = dear / 2 + 3 * 9 + 3 + 12
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert result.objective - result.gap <= least * (1 + 1e-8)


def test_a_far_bound_that_is_reached_holds():
    x, y = cp.Variable(2), cp.Variable(2)
    far = cp.Variable()
    dealer = cp.sum_squares(x - 1) - 1e-7 * far, [far <= 1e7, far >= cp.sum(x)], x
    result = run({"at_most": [1, 1]}, dealer, (cp.sum_squares(y), [], y))
    assert result.objective == pytest.approx(-1, rel=1e-5)


def test_a_variable_that_is_not_used_is_exactly_zero():
    made, diesel, own = (cp.Variable(3, nonneg=True) for _ in range(3))
    plant = cp.sum(made) + 3 * cp.sum(diesel), [made <= 20], -made - diesel
    run({"size": 3, "equal": 0}, plant, (cp.sum_squares(own - 5), [], own))
    assert not diesel.value.any() and made.value == pytest.approx(4.5, rel=1e-4)


def test_a_finite_set_is_not_relaxed():
    x, y = cp.Variable(1), cp.Variable(1)
    stepped = cp.sum_squares(x - 1), [cp.FiniteSet(x, [0, 3])], x
    result = run({"at_most": 5}, stepped, (cp.sum_squares(y), [], y))
    assert result.objective == pytest.approx(1, rel=1e-5) and x.value == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("residue", [1e-16, 1e-12])
def test_constants_that_are_zero_but_for_rounding_do_not_set_the_scales(residue):
    def scales(zero):
        level, flow = cp.Variable(6, nonneg=True), cp.Variable(6)
        rules = [level == zero + cp.cumsum(flow), level <= 5, flow <= [2, 2, zero, zero, 2, 2]]
        return compiled(Agent(cp.Problem(cp.Minimize(0), rules), {"r": flow}), {"r": 6}).typical()

    np.testing.assert_allclose(scales(residue), scales(0.0))


@pytest.mark.parametrize("digits", [0, 2])
def test_a_function_that_rounds_its_answers_is_told_so(digits):
    def rough(cost):
        def answer(*query):
            use = plant(cost, 10)(*query)[0]["power"].round(digits)
            return {"power": use}, -cost * use.sum()

        return answer

    resources = {"power": {"equal": [-3.3333, -12.1234, -25.5]}}
    with pytest.raises(fedsp.InputError, match="answers are inaccurate"):
        fedsp.run(job(resources, 3), oracle=[rough(10), rough(20), rough(35)])


@pytest.mark.parametrize("seed", range(8))
def test_bounds_and_unpaid_costs_up_to_1e30_change_nothing(seed):
    resources, agents, least, _ = odd_sizes(seed)
    result = fedsp.run(job(resources, 3, stop={"max_rounds": 80}), oracle=agents)
    assert result.status == "converged" and result.objective == pytest.approx(least, 1e-5)


def test_matrices_of_two_shapes_are_refused():
    x, y = cp.Variable((4, 2)), cp.Variable((2, 4))
    with pytest.raises(fedsp.InputError, match="transpose"):
        run({"size": 8, "equal": 0}, (cp.sum_squares(x), [], x), (cp.sum_squares(y - 1), [], y))


def with_matrix(matrix):
    x = cp.Variable(3, nonneg=True)
    supplier = cp.quad_form(x, cp.psd_wrap(matrix)), [], -x
    return run({"size": 3, "equal": 0}, supplier, (0, [], np.array([2.0, 1, 4])))


def test_a_matrix_that_is_taken_on_trust_must_be_convex():
    with pytest.raises(fedsp.InputError, match="not convex"):
        with_matrix(np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]]))


def test_a_singular_matrix_that_was_rounded_is_solved():
    factor = np.array([1, 2 / 3, 1 / 7])
    matrix = np.outer(factor, factor).round(6)
    assert np.linalg.eigvalsh(matrix)[0] < -1e-8
    result = with_matrix(matrix)
    assert result.status == "converged"
    assert result.objective == pytest.approx((factor @ [2, 1, 4]) ** 2, rel=1e-5)


def test_a_solver_that_panics_is_tried_again(monkeypatch):
    import clarabel

    real = clarabel.DefaultSolver

    def fragile(*arguments):
        if arguments[-1].tol_feas < 1e-10:
            raise type("PanicException", (BaseException,), {})
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", fragile)
    x, y = cp.Variable(1), cp.Variable(1)
    result = run({"at_most": 2}, (cp.sum_squares(x - 3), [], x), (cp.sum_squares(y - 1), [], y))
    assert result.objective == pytest.approx(2, rel=1e-4)


def test_a_gigawatt_in_watts_is_solved():
    made = cp.Variable(1)
    station = 2.5758442e-05 * cp.sum(made), [made >= 0, made <= 1.182e9], -made
    result = run({"equal": 0}, station, (0, [], np.array([7e8])))
    assert result.solution["r_price"] == pytest.approx(2.5758442e-05, rel=1e-4)
