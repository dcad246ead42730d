import numpy as np
import pytest
from scipy.optimize import lsq_linear

import fedsp
from support import PLAIN, total_rounds
from support.firms import CAPACITIES, COSTS, firms
from testbed.instances import TwoPlayers, affine, game_q, worst_case_bilinear
from testbed.runs import flat, run


def solve(game, **options):
    return fedsp.solve(game.oracles, game.blocks, split="players", **options)


def residual(game, z):
    def at(u):
        moved = u - game.jacobian @ u - game.offset
        return np.linalg.norm(u - (np.clip(moved, *game.box) if game.box else moved))

    return at(z) / at(0 * z)


def cournot_equilibrium(costs=COSTS, capacities=CAPACITIES):
    """The game has a quadratic potential, so bounded least squares finds its equilibrium."""
    root = np.linalg.cholesky(np.eye(len(costs)) + 1)
    right = np.linalg.solve(root, 100 - np.array(costs))
    return lsq_linear(root.T, right, (0, capacities), "bvls").x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("coupling", "curvature", "target"), [(1, 1, 40), (10, 1, 90), (1, 0, 600)]
)
def test_rounds_of_auto(seed, coupling, curvature, target):
    game = game_q(seed, coupling, curvature)
    assert total_rounds(solve(game)) <= 3
    result = solve(game, method=PLAIN)
    assert total_rounds(result) <= target
    assert residual(game, flat(result)) == pytest.approx(result.residual, rel=1e-3)


def test_rounds_of_auto_on_cournot():
    result = run({"problem": "cournot", "sites": 5}, *firms())
    assert total_rounds(result) <= 8
    assert list(result.solution) == list(result.oracle_calls_by_player)
    assert sum(result.oracle_calls_by_player.values()) == result.oracle_calls


@pytest.mark.parametrize("method", ["auto", "dm", "extragradient", "decoupled-gda"])
def test_cournot_with_binding_capacities_and_a_firm_priced_out(method):
    costs, capacities = [*COSTS, 90], [*CAPACITIES, 5]
    job = {"problem": "cournot", "sites": 6, "method": method, "stop": {"tolerance": 1e-9}}
    result = run(job, *firms(costs, capacities))
    np.testing.assert_allclose(flat(result), cournot_equilibrium(costs, capacities), atol=1e-6)
    assert flat(result)[[0, 1, 5]] == pytest.approx([15, 15, 0], abs=1e-6)


def test_rounds_of_dm_with_nothing_given():
    assert total_rounds(solve(game_q(), method="dm")) <= 400


@pytest.mark.slow
def test_own_curvature_costs_extragradient_rounds_but_not_dm():
    def game(factor):
        a, b = np.diag([0.1, 0.3, 1, 2]), np.random.default_rng(0).standard_normal((4, 4)) / 4
        steeper = a * [1, 1, factor, factor]
        return TwoPlayers(np.block([[steeper, b], [-b.T, a]]), np.ones(8), 4)

    def rounds(factor, method):
        return total_rounds(solve(game(factor), method=method, tolerance=1e-4, max_rounds=10**5))

    dm = {"name": "dm", "step": 1 / (2 * np.linalg.norm(game(1).jacobian[:4, 4:], 2))}
    assert rounds(100, dm) < 1.5 * rounds(1, dm)
    assert rounds(100, "extragradient") > 10 * rounds(1, "extragradient")


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["fista", "arm", "extragradient"])
@pytest.mark.parametrize("accuracy", [0.3, 0.03])
def test_theorem_2_bounds_the_rounds_to_a_duality_gap(inner, accuracy):
    """2 + 4·L·Dx·Dy/ε rounds suffice, with λ = 2, αx = L·Dy/Dx and αy = L·Dx/Dy."""
    random, (dx, dy) = np.random.default_rng(0), (1.0, 2.0)
    b, offset = random.standard_normal((4, 4)), random.standard_normal(8)
    b /= np.linalg.norm(b, 2)
    game = TwoPlayers(np.block([[0 * b, b], [-b.T, 0 * b]]), offset, 4)
    blocks = {n: {"size": 4, "set": {"l2_ball": d}} for n, d in (("x", dx), ("y", dy))}
    method = {"name": "dm", "step": 0.5, "alpha": [dy / dx, dx / dy], "output": "average"}
    result = fedsp.solve(
        game.oracles,
        blocks,
        split="players",
        method=method | {"inner": inner},
        tolerance=0,
        max_rounds=int(2 + 4 * dx * dy / accuracy),
    )
    value = game.jacobian @ flat(result) + offset
    gap = offset @ flat(result) + dx * np.linalg.norm(value[:4]) + dy * np.linalg.norm(value[4:])
    assert -1e-12 <= gap <= accuracy


@pytest.mark.parametrize(
    "method", ["auto", "dm", {"name": "dm", "inner": "extragradient"}, "extragradient"], ids=str
)
@pytest.mark.parametrize("coupling", [0, 0.5])
def test_three_players_whose_own_operators_are_no_gradients(method, coupling):
    random = np.random.default_rng(0)
    noise, own = random.standard_normal((6, 6)), np.kron(np.eye(3), [[0.5, 2], [-2, 0.5]])
    jacobian, offset = own + coupling * (noise - noise.T), random.standard_normal(6)
    oracles = [affine(jacobian[k : k + 2], offset[k : k + 2]) for k in (0, 2, 4)]
    blocks = {name: {"size": 2} for name in "abc"}
    result = fedsp.solve(oracles, blocks, split="players", method=method, tolerance=1e-9)
    np.testing.assert_allclose(flat(result), np.linalg.solve(jacobian, -offset), atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "dm", "extragradient", "decoupled-gda"])
def test_a_private_set_and_an_l1_penalty(method):
    """x minimises (x − 5)²/2 + xy/4 on [1, 2]; y maximises xy/4 − (y − 1)²/2 − |y|."""

    def first(z):
        return [z[0] - 5 + z[1] / 4]

    first.set = {"box": [1, 2]}
    oracles, blocks = (
        [first, lambda z: [z[1] - 1 - z[0] / 4]],
        {"x": {"size": 1}, "y": {"size": 1, "l1": 1}},
    )
    result = fedsp.solve(oracles, blocks, split="players", method=method, tolerance=1e-9)
    assert result.status == "converged"
    np.testing.assert_allclose(flat(result), [2, 0.5], atol=1e-7)


def test_the_papers_worst_case():
    game = worst_case_bilinear(21)
    assert np.linalg.norm(game.solution) == pytest.approx(1)
    np.testing.assert_allclose(flat(solve(game, tolerance=1e-8)), game.solution, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "dm", "extragradient", "decoupled-gda"])
def test_a_game_with_no_equilibrium_is_not_called_converged(method):
    oracles = [lambda z: [1.5 + np.sin(z[0] - z[1])], lambda z: [z[1] - 3 * z[0]]]
    blocks = {"x": {"size": 1}, "y": {"size": 1}}
    result = fedsp.solve(oracles, blocks, split="players", method=method, max_rounds=60)
    assert result.status in ("max_rounds", "diverged")


def test_arm_where_the_slope_at_the_start_misleads():
    oracles = [lambda z: [50 * np.tanh(5 * z[0] - 15) + z[1]], lambda z: [z[1] - z[0]]]
    blocks, method = (
        {"x": {"size": 1}, "y": {"size": 1}},
        {"name": "dm", "step": 0.5, "inner": "arm"},
    )
    assert total_rounds(fedsp.solve(oracles, blocks, split="players", method=method)) < 100
