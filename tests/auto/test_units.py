"""`auto` in any units: no wrong answer is `converged`, and a lack of solutions is said soon."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsp
from fedsp.tables import encode
from support import PLAIN, save_arrays, total_rounds
from testbed import units
from testbed.instances import affine
from testbed.runs import flat, run

METHODS = pytest.mark.parametrize("method", ["auto", PLAIN], ids=["curved", "plain"])


@settings(max_examples=25)
@given(st.integers(0, 999))
def test_a_change_of_units_changes_neither_the_answer_nor_the_rounds(seed):
    (_, usual, _), (status, rounds, error) = units.solved(seed, 0), units.solved(seed, 6)
    if units.instance(seed).solution is None:
        assert status in ("refused", "diverged") and rounds <= 25
    else:
        assert error < 1e-4 and rounds <= 1.5 * usual + 3


@pytest.mark.parametrize("seed", [20, 30, 50, 100, 110, 23, 45, 63])
def test_without_curvature_no_unit_passes_off_a_wrong_answer(seed):
    status, _, error = units.solved(seed, 6, method=PLAIN)
    assert status != "converged" or error < 1e-3


@pytest.mark.parametrize("seed", [525, 890])
def test_a_search_that_has_run_off_is_no_proof_that_there_is_no_solution(seed):
    assert units.solved(seed, 6, method=PLAIN)[0] not in ("refused", "diverged")


def dispatch(unit, share, method, demand=1000, **keys):
    """Five plants with linear costs. `unit` is 1 for MW, and 1e6 for W."""
    costs, capacities = np.array([[14, 15, 30, 40, 10], [40, 170, 520, 200, 600]])
    blocks = {
        f"g{k}": {"size": 1, "set": {"box": [0, c * unit * share]}}
        for k, c in enumerate(capacities)
    }
    shared = {"load": {"coefficients": dict.fromkeys(blocks, 1), "equal": demand * unit * share}}
    oracles = [lambda z, cost=cost: [cost / unit] for cost in costs]
    return fedsp.solve(oracles, blocks, split="players", shared=shared, method=method, **keys)


@METHODS
@pytest.mark.parametrize(
    ("unit", "share"), [(1, 1), (1e6, 1), (1e6, 1e-3), (1e6, 1e-2), (1e6, 0.1)]
)
def test_a_dispatch_is_the_same_in_watts(unit, share, method):
    result = dispatch(unit, share, method, max_rounds=400)
    assert result.status == "converged" or method == PLAIN
    if result.status == "converged":
        np.testing.assert_allclose(flat(result) / unit / share, [40, 170, 190, 0, 600], atol=0.1)
        assert result.prices["load"] * unit == pytest.approx(-30, rel=1e-3)


@METHODS
@pytest.mark.parametrize("sizes", [[2], [1, 1]])
def test_a_faint_constant_force_moves_its_variable_all_the_way(sizes, method):
    blocks = {f"b{k}": {"size": size, "set": {"box": [0, 1e4]}} for k, size in enumerate(sizes)}
    result = fedsp.solve([lambda z: [z[0] - 1000, -1e-7]], blocks, method=method)
    assert total_rounds(result) < 100 and flat(result) == pytest.approx([1000, 1e4])


@METHODS
@pytest.mark.parametrize("others", [0, 2])
def test_an_operator_that_only_fades_has_no_solution(others, method):
    oracles = [lambda z: np.append(np.exp(z[0]), 3 * z[1:] - 1)]
    result = fedsp.solve(oracles, {"x": {"size": 1 + others}}, method=method, max_rounds=250)
    assert result.status == "diverged" and "no solution" in result.message
    assert result.rounds < 200


@METHODS
def test_a_solution_that_is_far_down_a_fading_slope_is_found(method):
    result = fedsp.solve([lambda z: np.exp(z) - 1e-15], {"x": {"size": 1}}, method=method)
    assert total_rounds(result) and flat(result) == pytest.approx(np.log(1e-15), rel=1e-3)


@METHODS
@pytest.mark.parametrize("split", ["data", "players"])
def test_demand_above_capacity_is_said_soon(split, method):
    halves = [lambda z: [1, 2] - z[2:], lambda z: [z[0] + z[1] - 3]]
    oracles = halves if split == "players" else [lambda z: np.append(*(half(z) for half in halves))]
    blocks = {"x": {"size": 2, "set": {"box": [0, 1]}}, "price": {"size": 1}}
    result = fedsp.solve(oracles, blocks, split=split, method=method, max_rounds=160)
    assert result.status == "diverged" and "no solution" in result.message
    assert result.rounds <= (8 if method == "auto" else 150)


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_a_block_whose_solution_is_zero_needs_no_unit(seed, method):
    random = np.random.default_rng(seed)
    a, x, shift = random.normal(size=(4, 4)), random.normal(size=4), random.normal(size=8)
    jacobian, offset = np.block([[0 * a, a.T], [-a, 0 * a]]), np.append(np.zeros(4), a @ x)
    oracles = [affine(jacobian, offset + shift), affine(jacobian, offset - shift)]
    result = fedsp.solve(oracles, {"x": {"size": 4}, "y": {"size": 4}}, method=method)
    assert total_rounds(result) < 40
    np.testing.assert_allclose(flat(result), np.append(x, 0 * x), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e-12, 1e14])
def test_the_unit_of_a_payoff_does_not_matter(unit):
    files = save_arrays([unit * np.array([[2.0, -1], [-1, 1]])])
    result = run({"problem": "matrix-game", "sites": 1}, *files)
    assert total_rounds(result) <= 3 and flat(result) == pytest.approx([0.4, 0.6] * 2)


def murphy(x):
    price = (5000 / x.sum()) ** (1 / 1.1)
    own = np.array([10, 8, 6, 4, 2]) + (x / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return own - price + x * price / (1.1 * x.sum())


@pytest.mark.parametrize("method", ["extragradient", "ogda", "auto"])
def test_a_huge_value_at_zero_does_not_make_the_start_a_solution(method):
    blocks = {"q": {"size": 5, "set": {"box": [1e-6, None]}}}
    result = fedsp.solve([murphy], blocks, method=method, start={"q": 10}, max_rounds=3000)
    assert total_rounds(result) and flat(result) == pytest.approx(
        [36.93, 41.82, 43.71, 42.66, 39.18], abs=0.05
    )


def test_only_a_min_max_problem_is_called_merely_stationary():
    def message(jacobian, offset, region=None):
        result = fedsp.solve(
            [affine(np.array(jacobian), offset)], {"x": {"size": 2, "set": region}}
        )
        return f"{result.status}: {result.message}"

    assert "stationary" not in message([[1, 5], [0, 1]], [-6, -1], {"box": [0, None]})
    assert "stationary" not in message([[1, 2], [2, 1]], [-1, 1], {"box": [0, None]})
    assert message([[1, 2], [2, 1]], [-3, -3]).startswith("stationary: the point is")


@pytest.mark.parametrize("server_is_site", [True, False])
def test_a_noisy_oracle_is_named_and_the_advice_works(server_is_site):
    random = np.random.default_rng(0)
    oracles = [lambda x, k=k: x - k + 0.3 * random.normal(size=3) for k in range(3)]
    problem = {"name": "custom", "blocks": {"x": {"size": 3}}}
    job = {"problem": problem, "sites": 3, "server_is_site": server_is_site}
    job["stop"] = {"max_rounds": 300}
    message = fedsp.run(job, oracle=oracles).message
    assert "noisy" in message and "non-smooth" not in message
    trained = fedsp.run(job | {"method": {"batch": 1}}, oracle=oracles)
    assert flat(trained) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("server_is_site", [True, False])
def test_a_non_smooth_oracle_is_named_and_costs_the_server_little(server_is_site):
    random = np.random.default_rng(0)

    def deviations(a):
        b = a.sum(axis=1) + random.laplace(size=len(a))
        return lambda x: np.sign(a @ x - b) @ a / len(a)

    oracles = [deviations(random.normal(size=(200, 5))) for _ in range(3)]
    problem = {"name": "custom", "blocks": {"x": {"size": 5}}}
    job = {"problem": problem, "sites": 3, "server_is_site": server_is_site}
    result = fedsp.run(
        job | {"stop": {"max_rounds": 150 if server_is_site else 400}}, oracle=oracles
    )
    assert "non-smooth" in result.message and result.oracle_calls < 80 * result.rounds
    assert flat(result) == pytest.approx(1, abs=0.2)


def test_a_wide_table_of_indicators_needs_little_curvature_and_stays_sparse(monkeypatch):
    random, kinds = np.random.default_rng(0), []
    codes = random.integers(0, 60, (900, 10))
    table = ("v" + pd.DataFrame(codes).astype(str)).add_prefix("c")
    table = table.assign(y=(codes[:, 0] + random.normal(0, 20, 900) > 30) * 1)
    sparse = encode._sparse
    monkeypatch.setattr(encode, "_sparse", lambda *a: kinds.append(1) or sparse(*a))
    job = {"problem": "worst-site", "sites": 3, "data": {"holdout": 0.2}}
    result = fedsp.run(job, table)
    assert kinds and total_rounds(result) and result.parameters["curvature_rounds"] <= 2
    monkeypatch.setattr(encode, "_SPARSE_WIDTH", 10**6)
    dense = fedsp.run(job | {"method": {"curvature": True}}, table)
    np.testing.assert_allclose(result.solution["x"], dense.solution["x"], atol=1e-3)
    assert result.evaluation["answer"]["all"] == pytest.approx(
        dense.evaluation["answer"]["all"], abs=1e-2
    )
