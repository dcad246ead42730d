"""`converged` can be trusted, and `start`."""

import numpy as np
import pytest

import fedsp
from support import PLAIN, save_arrays, summary, total_rounds, write_job
from testbed.instances import affine, game_value, with_spectrum
from testbed.processes import ORACLES
from testbed.runs import command, flat, game_job, games, run
from testbed.site_oracles import BLOCKS, bent, player, pooled_solution

PAIR = {"x": {"size": 1}, "y": {"size": 1}}


def stiff(turned, ratio=1e6):
    spectrum = np.array([ratio, 1.0])
    jacobian = with_spectrum(np.random.default_rng(1), spectrum) if turned else np.diag(spectrum)
    return affine(jacobian, -jacobian.sum(axis=1))


@pytest.mark.parametrize("method", ["auto", PLAIN], ids=str)
@pytest.mark.parametrize("shape", ["data", "dataless", "players", "graph"])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("ratio", [1e6, 1e8])
def test_a_stiff_direction_does_not_hide_a_weak_one(ratio, turned, shape, method):
    whole = stiff(turned, ratio)
    oracles = (
        [lambda z: whole(z)[:1], lambda z: whole(z)[1:]] if shape == "players" else [whole] * 2
    )
    keys = {
        "dataless": {"server_is_site": False},
        "players": {"split": "players"},
        "graph": {"graph": "path"},
    }
    result = fedsp.solve(oracles, PAIR, method=method, max_rounds=2000, **keys.get(shape, {}))
    assert result.status == "converged" and result.error_estimate <= 1e-4
    np.testing.assert_allclose(flat(result), 1, atol=2e-4)


def test_a_run_cut_short_says_that_the_error_is_large():
    result = fedsp.solve(
        [stiff(False, 1e8)], PAIR, method=PLAIN, server_is_site=False, max_rounds=3
    )
    assert result.status == "max_rounds" and result.residual < 1e-6
    assert "but an error that is" in result.message


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("method", [{"name": "gda", "step": 1e-8}, "extragradient"], ids=str)
def test_a_published_method_warns_where_its_rule_misleads(method, turned):
    result = fedsp.solve([stiff(turned, 1e8)], PAIR, method=method)
    assert result.status == "converged" and abs(flat(result) - 1).max() > 0.01
    assert "may be far off" in result.message
    assert "Warning" not in fedsp.solve(games(), BLOCKS, method="extragradient").message


def network(width, activation):
    """The gradient of a two-layer network's squared loss."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(40, 3))
    targets = np.tanh(rows @ [1, -2, 0.5]) + 1

    def gradient(z):
        inner, outer = z[: 3 * width].reshape(3, width), z[3 * width : -1]
        hidden = np.tanh(rows @ inner) if activation == "tanh" else np.maximum(rows @ inner, 0)
        errors = (hidden @ outer + z[-1] - targets) / 40
        slopes = 1 - hidden**2 if activation == "tanh" else hidden > 0
        in_inner = rows.T @ (np.outer(errors, outer) * slopes)
        return np.concatenate([in_inner.ravel(), errors @ hidden, [errors.sum()]])

    return [gradient], {"w": {"size": 4 * width + 1}}


@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("width", [3, 1000])
def test_a_network_of_zeros_is_no_solution(width, activation):
    result = fedsp.solve(*network(width, activation), out="out")
    assert result.status == summary()["status"] == "stationary"
    assert "`start`" in result.message


def test_a_variable_that_nothing_depends_on_is_no_fault():
    result = fedsp.solve([lambda z: [z[0] - 2, 0, z[2] ** 3]], {"x": {"size": 3}})
    assert result.status == "converged" and flat(result) == pytest.approx([2, 0, 0])


@pytest.mark.parametrize("method", ["auto", PLAIN], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_reaching_a_set_of_solutions_is_enough(seed, method):
    random = np.random.default_rng(seed)
    payoffs = np.repeat(np.repeat(random.integers(-2, 3, (4, 4)), 2, axis=0), 3, axis=1) * 1.0
    result = run({"problem": "matrix-game", "sites": 1, "method": method}, *save_arrays([payoffs]))
    assert result.status == "converged"
    assert (result.solution["x"] @ payoffs).max() == pytest.approx(game_value(payoffs), abs=1e-5)
    low_rank = random.normal(size=(6, 2))
    line = affine(low_rank @ low_rank.T, low_rank @ [1, 2])
    assert total_rounds(fedsp.solve([line], BLOCKS, method=method)) < 40


@pytest.mark.parametrize("shape", ["data", "players", "graph"])
def test_the_first_point_is_the_start_projected(shape):
    seen = []

    def watched(oracle):
        return lambda z: seen.append(z.copy()) or oracle(z)

    blocks = {"x": {"size": 3, "set": {"box": [0, 2]}}, "y": {"size": 3}}
    oracles = map(watched, [player(1), player(2)] if shape == "players" else games(2))
    keys = {"players": {"split": "players"}, "graph": {"graph": "path"}}.get(shape, {})
    result = fedsp.solve(list(oracles), blocks, start={"x": [1, 5, -1], "y": 7}, **keys)
    assert result.status == "converged"
    assert next(z for z in seen if z.any()).tolist() == [1, 2, 0, 7, 7, 7]


@pytest.mark.parametrize("method", ["auto", PLAIN, "extragradient", "svogs"], ids=str)
def test_a_warm_start_needs_next_to_no_rounds(method):
    cold = fedsp.solve(list(map(bent, games())), BLOCKS, out="cold", tolerance=1e-8)
    np.savez("start.npz", **cold.solution)
    for start in (cold, "cold", "start.npz"):
        warm = fedsp.solve(list(map(bent, games())), BLOCKS, method=method, start=start)
        assert warm.status == "converged" and warm.rounds == 1


@pytest.mark.parametrize("fault", [lambda z: np.log(z), lambda z: [1 / float(z[0]) * 0]])
def test_an_oracle_that_is_undefined_at_zero_points_to_start(fault):
    oracles, blocks = [lambda z: z - 1 + fault(z)], {"x": {"size": 1}}
    with pytest.raises(
        fedsp.FedspError, match=r"site-1: .* at the start, .*give the job a `start`"
    ):
        fedsp.solve(oracles, blocks, out="cold")
    assert flat(fedsp.solve(oracles, blocks, start={"x": 3}, out="out")) == pytest.approx(1)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("{z: 1}", "start: 'z' is not a block"),
        ("{x: [1, 2]}", "'x' has 2 numbers, and the block 3"),
        ("{x: [1, two, 3]}", "start.x: expected a number"),
        ("{x: .inf}", "finite"),
        ("nowhere", "there is no nowhere"),
        ("job.yaml", "not a .npz file"),
        ("[1, 2]", "give numbers by block"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, message):
    inputs = "--oracle", f"{ORACLES}:game", "--data", 1, 2, 3, "--in-process"
    code, printed = command("run", write_job(game_job()), *inputs, "--set", f"start={start}")
    assert code == 2 and message in printed


def test_a_changed_start_is_not_resumed():
    np.testing.assert_allclose(
        flat(fedsp.solve(games(), BLOCKS, start={"x": 1}, out="out")), pooled_solution(3)
    )
    with pytest.raises(fedsp.InputError, match="the start differs"):
        fedsp.solve(games(), BLOCKS, start={"x": 2}, out="out")
