"""Every data-split method on every problem kind, against answers found another way."""

import numpy as np
import pytest

import fedsp
from fedsp.job.catalog import METHODS
from support import Wiretap, pooled, save_arrays, save_table, total_rounds
from testbed.instances import affine, game_value, policeman, quadratic_terms, with_spectrum
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS, pooled_solution

SLOW = ("tpapp", "tpa", "omasha", "proxskip", "local-eg", "egs", "paus-r")
DRIFTING = ("local-gda", "local-eg")  # they end near the solution, not at it


def rows(count=240):
    random = np.random.default_rng(1)
    features = random.standard_normal((count, 3))
    return features, features @ [0.5, -0.3, 0.2] + 0.5 * random.standard_normal(count)


def quadratic_game():
    jacobians, offsets = quadratic_terms(sites=3, terms=10, size=3)
    np.savez("game.npz", J=jacobians, q=offsets)
    answer = np.linalg.solve(jacobians.mean(axis=0), -offsets.mean(axis=0))
    return "quadratic-game", ["game.npz"], lambda r: np.abs(flat(r) - answer).max()


def matrix_game():
    random = np.random.default_rng(0)
    matrices = random.standard_normal((4, 5)) + 0.03 * random.standard_normal((3, 4, 5))
    a = matrices.mean(axis=0)
    value = game_value(a)
    return "matrix-game", save_arrays(matrices), lambda r: (r.solution["x"] @ a).max() - value


def robust_regression():
    problem = {"name": "robust-regression", "radius_x": 0.6, "radius_y": 0.05, "l2_y": 0}
    data = [save_table("rows.csv", rows()[0], rows()[1] + 1)]
    table = rows()[0], rows()[1] + 1
    return problem, data, lambda r: pooled.regression_residual(*table, r.solution, 0.6)


def robust_least_squares():
    features, targets = rows(18)
    answer = np.linalg.lstsq(features, targets, rcond=None)[0]
    data = [save_table("rows.csv", features, targets)]
    return "robust-least-squares", data, lambda r: np.abs(r.solution["x"] - answer).max()


def worst_site():
    features, labels = rows()[0], np.sign(rows()[1])
    tables = list(zip(np.split(features, 3), np.split(labels, 3), strict=True))
    answer, _ = pooled.worst_site_model(tables, 0.1)
    data = [save_table("rows.csv", features, labels)]
    return {"name": "worst-site", "l2": 0.1}, data, lambda r: np.abs(r.solution["x"] - answer).max()


def auc():
    """The pooled fit is ridge regression on the differences of all pairs from the two classes."""
    features, positive = rows()[0], rows()[1] > 0.2
    pairs = (features[positive][:, None] - features[~positive]).reshape(-1, 3)
    ridge = 1e-3 / (2 * positive.mean() * (1 - positive.mean())) * np.eye(3)
    answer = np.linalg.solve(pairs.T @ pairs / len(pairs) + ridge, pairs.mean(axis=0))
    data = [save_table("rows.csv", features, positive)]
    return "auc", data, lambda r: np.abs(r.solution["x"] - answer).max()


@pytest.mark.parametrize(
    "method",
    [pytest.param(m, marks=pytest.mark.slow) if m in SLOW else m for m in METHODS["data"]],
)
@pytest.mark.parametrize(
    "instance",
    [quadratic_game, matrix_game, robust_regression, robust_least_squares, worst_site, auc],
)
def test_every_method_on_every_problem(method, instance):
    problem, data, error = instance()
    job = {"problem": problem, "sites": 3, "method": method, "stop": {"max_rounds": 30_000}}
    if method in DRIFTING:  # and the nearer, the fewer their local steps
        job |= {"method": {"name": method, "local_steps": 2}, "stop": {"tolerance": 0.03}}
    if method == "proxskip" and instance in (matrix_game, worst_site):  # only its mean converges
        result = run(job | {"stop": {"tolerance": 0.02}}, *data)
        assert result.status == "converged" and result.parameters["output"] == "average"
        assert error(result) < 0.04
        with pytest.raises(fedsp.InputError, match="remove this key to get the average"):
            run(job | {"method": {"name": method, "output": "last"}}, *data)
        return
    if METHODS["data"][method].needs_curvature and instance in (matrix_game, worst_site):
        with pytest.raises(fedsp.InputError, match=r"linear in a block; use auto"):
            run(job, *data)
        return
    result = run(job, *data)
    assert result.status == "converged"
    assert error(result) < (0.04 if method in DRIFTING else 1e-4)


@pytest.mark.parametrize("server_is_site", [True, False])
@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        *((name, 1e-2 if name in DRIFTING else 1e-6) for name in METHODS["data"]),
        ({"name": "svogs", "mu": 0.3}, 1e-6),
        ({"name": "egs", "mu": 0.3}, 1e-6),
        ({"name": "catalyst-eg", "momentum": 0.3}, 1e-6),
        ({"name": "paus", "output": "average"}, 1e-2),
        ({"name": "paus", "geometry": "l_a"}, 1e-6),
        ({"name": "paus-r", "geometry": "l_a"}, 1e-6),
        ({"name": "local-gda", "batch": 2}, 0.1),
        ({"name": "local-eg", "batch": 2}, 0.1),
    ],
    ids=str,
)
def test_every_method_on_a_custom_game(method, accuracy, server_is_site):
    stop = {"tolerance": 1e-8, "max_rounds": 10_000 if accuracy < 1e-3 else 400}
    result = run(game_job(method, stop=stop, server_is_site=server_is_site), oracles=games())
    np.testing.assert_allclose(flat(result), pooled_solution(3), atol=accuracy)


@pytest.mark.parametrize("method", ["dm", "dmp", "dmp-sliding", "decoupled-gda"])
def test_a_method_of_another_shape_is_refused(method):
    with pytest.raises(fedsp.InputError, match=r"is for .*; use auto, svogs"):
        run(game_job(method), oracles=games())


def test_paus_needs_a_fiftieth_of_the_rounds_of_mirror_prox():
    job, data = {"problem": "matrix-game", "sites": 5}, save_arrays(policeman())
    rounds = total_rounds(run(job | {"method": "paus"}, *data))
    baseline = run(job | {"method": "mirror-prox", "stop": {"max_rounds": 50 * rounds}}, *data)
    assert baseline.status == "max_rounds"


def test_regularised_svogs_solves_the_regularised_problem():
    method, sites = {"name": "svogs", "regularization": 0.5}, games()
    result = run(game_job(method, stop={"max_rounds": 300}), oracles=sites)
    jacobian = np.mean([g.jacobian for g in sites], axis=0) + 0.5 * np.eye(6)
    answer = np.linalg.solve(jacobian, -np.mean([g.offset for g in sites], axis=0))
    np.testing.assert_allclose(flat(result), answer, atol=1e-5)
    assert result.status == "max_rounds"  # the residual is that of the problem as it was posed


@pytest.mark.parametrize(
    ("method", "graph"), [("paus", None), ("mirror-prox", None), ("dmp", "ring")]
)
@pytest.mark.parametrize("region", [None, "simplex"])
def test_entropy_names_the_blocks_that_are_no_simplex(method, graph, region, caplog):
    blocks, method = BLOCKS | {"x": {"size": 3, "set": region}}, {"name": method}
    result = fedsp.solve(
        games(), blocks, method=method | {"geometry": "entropy"}, graph=graph, max_rounds=5
    )
    names = "'y'" if region else "'x', 'y'"
    assert f"needs a block with a simplex, so the steps in {names} are Euclidean" in caplog.text
    assert result.parameters["geometry"] == ("entropy" if region else "euclidean")


def test_svogs_contacts_only_the_sites_that_it_sampled(monkeypatch):
    tap, calls, sites = Wiretap(monkeypatch), np.zeros(12), games(12)

    def counted(k):
        def oracle(z):
            calls[k] += 1
            return sites[k](z)

        return oracle

    job = game_job({"name": "svogs", "batch": 3}, 12, server_is_site=False)
    result = run(job, oracles=[counted(k) for k in range(12)])
    asked, points = {}, np.zeros(12)
    for site, frame, _, _ in tap.tasks:
        asked.setdefault((frame.id, len(frame.sizes)), []).append(site)
        points[int(site[5:]) - 1] += len(frame.sizes)
    sampled = [names for (_, vectors), names in asked.items() if vectors == 3]
    assert len(asked) == total_rounds(result) and len(sampled) > 0.7 * len(asked)
    assert all(len(set(names)) == len(names) <= 3 for names in sampled)
    assert calls.tolist() == points.tolist() and calls.sum() == result.oracle_calls
    assert result.bytes_down == sum(size for *_, size in tap.tasks)
    assert result.bytes_up == sum(size for *_, size in tap.replies)
    assert result.messages == len(tap.tasks) + len(tap.replies)


def test_proxskip_sends_nothing_on_a_skipped_step(monkeypatch):
    tap = Wiretap(monkeypatch)
    method = {"name": "proxskip", "step": 0.1, "probability": 0.1}
    result = run(game_job(method, stop={"tolerance": 0, "max_rounds": 101}), oracles=games())
    tasks = [frame.task for site, frame, _, _ in tap.tasks if site == "site-2"]
    steps = [task.skip_steps.steps for task in tasks if task.HasField("skip_steps")]
    calls = [frame.reply.calls for site, frame, _, _ in tap.replies if site == "site-2"]
    assert len(tasks) == len(calls) == result.rounds + result.check_rounds == 102
    assert calls[1:-1] == steps and 700 < sum(steps) < 1300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "accuracy"), [("full", 1e-8), ("svrg", 1e-8), ("minibatch", 0.5)]
)
def test_proxskip_on_the_papers_game(estimator, accuracy):
    jacobians, offsets = quadratic_terms()
    np.savez("game.npz", J=jacobians, q=offsets)
    answer = np.linalg.solve(jacobians.mean(axis=0), -offsets.mean(axis=0))
    method = {"name": "proxskip", "estimator": estimator}
    if estimator == "minibatch":  # the neighbourhood shrinks with the step
        method |= {"step": 0.01, "batch": 20}
    job = {"problem": "quadratic-game", "sites": 20, "method": method}
    result = run(
        job | {"stop": {"tolerance": 3e-9, "max_rounds": 30 if estimator == "minibatch" else 1000}},
        "game.npz",
    )
    assert np.linalg.norm(flat(result) - answer) < accuracy * np.linalg.norm(answer)


def test_proxskip_halves_the_rounds_of_extragradient_on_an_ill_conditioned_game():
    random, oracles = np.random.default_rng(0), []
    a, c = (with_spectrum(random, np.logspace(-2, 0, 3)) for _ in range(2))
    for _ in range(4):
        b = 0.03 * random.standard_normal((3, 3))
        jacobian = np.block([[a, b], [-b.T, c]]) * random.uniform(0.5, 1.5)
        oracles.append(affine(jacobian, random.standard_normal(6)))
    skipping, plain = (
        fedsp.solve(oracles, BLOCKS, method=m) for m in ("proxskip", "extragradient")
    )
    assert total_rounds(skipping) < total_rounds(plain) / 2


def test_a_minibatch_needs_a_finite_sum():
    with pytest.raises(fedsp.InputError, match="not a finite sum"):
        fedsp.solve([lambda z: z + 1], BLOCKS, method={"name": "proxskip", "estimator": "svrg"})
