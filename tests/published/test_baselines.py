"""IBP, TPA and OMASHA against their rules, and the papers' inner solver against an exact one."""

import numpy as np
import ot
import pytest

import fedsp
from fedsp.core.sets import Box
from fedsp.core.space import Block, Space
from fedsp.solvers.local import resolve
from support import Wiretap, save_arrays
from testbed.instances import affine, grid_cost, random_histograms
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS, pooled_solution

STEP, CHANCE, STEPS = 0.3, 0.4, 12


def asked_points(monkeypatch, name):
    """The vectors of each rounded correction, with 32 bits and the default momentum."""
    tap, method = Wiretap(monkeypatch), {"name": name, "step": STEP, "probability": CHANCE}
    stop = {"tolerance": 0, "max_rounds": 3 * STEPS}
    run(game_job(method | {"bits": 32}, stop=stop), oracles=games())
    tasks = [(frame.task, data) for site, frame, data, _ in tap.tasks if site == "site-2"]
    return [np.frombuffer(d).reshape(-1, 6) for t, d in tasks if t.correction.is_rounded][:STEPS]


def mean_value(z):
    return np.mean([game(z) for game in games()], axis=0)


def is_refreshed(k):
    return np.random.default_rng([0, 0, k]).random() < CHANCE


def test_tpa_follows_its_rule(monkeypatch):
    own, z = games()[0], np.zeros(6)
    w, expected = z, []
    for k in range(1, STEPS + 1):
        v = z + CHANCE * (w - z) - STEP * (mean_value(w) - own(w))
        u = np.linalg.solve(np.eye(6) + STEP * own.jacobian, v - STEP * own.offset)
        expected.append([w, u, own(w) - own(u)])
        correction = mean_value(w) - own(w) - mean_value(u) + own(u)
        z, w = u + STEP * correction, z if is_refreshed(k) else w
    np.testing.assert_allclose(asked_points(monkeypatch, "tpa"), expected, atol=1e-3)


def test_omasha_follows_its_rule(monkeypatch):
    z = z_before = w = w_before = np.zeros(6)
    expected = []
    for k in range(STEPS):
        expected.append([z, w_before, z_before])
        moved = z + CHANCE * (w - z) - STEP * (2 * mean_value(z) - mean_value(z_before))
        z, z_before, w, w_before = moved, z, z if is_refreshed(k) else w, w
    np.testing.assert_allclose(asked_points(monkeypatch, "omasha"), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["tpa", "omasha"])
def test_their_replies_are_a_quarter_of_whole_ones_and_the_answer_is_exact(name):
    random = np.random.default_rng(0)
    slopes, offsets = random.uniform(1, 2, (3, 2000)), random.normal(size=(3, 2000))
    oracles = [lambda z, a=a, b=b: a * z - b for a, b in zip(slopes, offsets, strict=True)]
    result = fedsp.solve(oracles, {"x": {"size": 2000}}, method=name, tolerance=1e-9)
    np.testing.assert_allclose(flat(result), offsets.sum(0) / slopes.sum(0), atol=1e-7)
    assert result.bytes_up < 0.3 * result.rounds * 2 * 8 * 2000


def test_ibp_finds_the_entropic_barycenter():
    histograms, method = random_histograms(0, 3, 6), {"name": "ibp", "regularization": 0.05}
    job = {"problem": "barycenter", "sites": 3, "method": method}
    result = run(job | {"stop": {"tolerance": 0, "max_rounds": 200}}, *save_arrays(histograms))
    expected = ot.bregman.barycenter(histograms.T, grid_cost(6), 0.05, stopThr=1e-12)
    np.testing.assert_allclose(flat(result), expected, atol=1e-8)


def test_extragradient_solves_the_inner_problem_on_a_box():
    slopes, v = np.geomspace(0.1, 30, 8), np.linspace(-9, 9, 8)
    space, own = Space([Block("x", 8, Box(-1, 1))]), affine(np.diag(slopes), np.ones(8))
    found = resolve(own, space, v, 0.5, np.zeros(8), "extragradient")
    np.testing.assert_allclose(found, np.clip((v - 0.5) / (1 + 0.5 * slopes), -1, 1), atol=0.02)


@pytest.mark.parametrize("name", ["svogs", "smmds", "egs", "tpapp", "tpa"])
def test_the_inner_solver_changes_the_calls_and_hardly_the_rounds(name):
    usual, theirs = (
        fedsp.solve(games(), BLOCKS, method={"name": name, **keys})
        for keys in ({}, {"inner": "extragradient"})
    )
    np.testing.assert_allclose(flat(theirs), pooled_solution(3), atol=1e-4)
    assert theirs.oracle_calls > usual.oracle_calls and "inner" not in usual.parameters
    assert theirs.rounds == pytest.approx(usual.rounds, rel=0.25)
