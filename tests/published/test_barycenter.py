from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import fedsp
from support import real_data, save_arrays, summary, write_job
from testbed.instances import barycenter_value, gaussians, grid_cost, random_histograms
from testbed.runs import run


def solve(histograms, tolerance=1e-6, max_rounds=10_000, problem=None, out=None, **keys):
    job = {
        "problem": {"name": "barycenter", **(problem or {})},
        "sites": len(histograms),
        "stop": {"tolerance": tolerance, "max_rounds": max_rounds},
    }
    return run(job | keys, *save_arrays(histograms), out=out)


def true_gap(result, histograms, cost, weights=None):
    masses = histograms.reshape(len(histograms), -1)
    masses = masses / masses.sum(axis=1, keepdims=True)
    reached = barycenter_value(masses, cost, weights, result.solution["x"])
    return reached - barycenter_value(masses, cost, weights)


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["ring", "complete"])
def test_rounds_on_instance_g(graph):
    early = solve(gaussians(), 0, 250, graph=graph)
    assert true_gap(early, gaussians(), grid_cost(30)) <= 1e-8
    certified = solve(gaussians(), 1e-8, graph=graph)
    assert certified.status == "converged" and certified.rounds + certified.check_rounds <= 2500
    assert certified.objective == pytest.approx(0.025716857436142, abs=1e-8)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(2,), (7,), (2, 3)]),
    st.integers(1, 4),
    st.sampled_from([1, 10, 60, 300]),
    st.sampled_from(["auto", "dmp", "adcwb"]),
    st.booleans(),
)
def test_the_certified_gap_is_never_below_the_true_one(
    seed, shape, sites, rounds, method, own_cost
):
    random = np.random.default_rng(seed)
    histograms = random.random((sites, *shape)) ** 4
    histograms[histograms < 0.2 * histograms.reshape(sites, -1).max(axis=1).min()] = 0
    weights, cost = random.uniform(0.1, 1, sites), grid_cost(*shape)
    problem = {"weights": weights}
    if own_cost:
        cost, problem["cost"] = 7 * random.random(cost.shape), "cost.npy"
        np.save("cost.npy", cost)
    result = solve(histograms, 1e-9, rounds, problem, method=method, graph="path")
    assert result.solution["x"].sum() == pytest.approx(1) and result.solution["x"].min() >= 0
    assert true_gap(result, histograms, cost, weights) <= result.gap + 1e-10


@pytest.mark.slow
def test_the_papers_method_closes_the_gap():
    histograms = np.eye(5)[[0, 2, 4]] + 0.05
    gaps = [
        true_gap(solve(histograms, 0, rounds, method="dmp"), histograms, grid_cost(5))
        for rounds in (400, 6000)
    ]
    assert gaps[1] < min(gaps[0] / 3, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40,), (6, 6)], ids=str)
def test_auto_on_random_histograms(shape):
    histograms = random_histograms(7, 5, *shape)
    assert true_gap(solve(histograms, 0, 250), histograms, grid_cost(*shape)) <= 2e-6


def test_adcwb_finds_the_entropic_barycenter():
    import ot

    histograms, method = random_histograms(0, 3, 6), {"name": "adcwb", "regularization": 0.05}
    expected = ot.bregman.barycenter(histograms.T, grid_cost(6), 0.05, stopThr=1e-12)
    result = solve(histograms, 0, 300, method=method, graph="path")
    np.testing.assert_allclose(result.solution["x"], expected, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [{}, {"name": "dmp", "step": 0.02}, {"name": "adcwb", "regularization": 0.01}],
    ids=str,
)
def test_chebyshev_gossip(method):
    histograms = random_histograms(0, 4, 4)
    result = solve(histograms, 0, 400, method=method | {"chebyshev": True}, graph="path")
    assert true_gap(result, histograms, grid_cost(4)) < (0.01 if method else 1e-6)
    assert result.consensus < 0.02
    assert result.oracle_calls == 4 * (400 // 2 + result.check_rounds)  # two swaps a product


@pytest.mark.parametrize(("weights", "peak"), [([1, 1], 4), ([3, 1], 2)])
def test_spikes_at_both_ends_give_one_spike_between(weights, peak):
    result = solve(np.eye(9)[[0, 8]], 1e-8, problem={"weights": weights})
    np.testing.assert_allclose(result.solution["x"], np.eye(9)[peak], atol=1e-5)


def test_images_that_are_not_square():
    for name, corner in (("a.png", (0, 0)), ("b.png", (2, 6))):
        pixels = np.zeros((3, 7), np.uint8)
        pixels[corner] = 200
        Image.fromarray(pixels).save(name)
    result = run({"problem": "barycenter", "sites": 2}, "a.png", "b.png", out="out")
    assert result.status == "converged" and result.solution["x"].sum() == pytest.approx(1)
    assert np.argwhere(np.asarray(Image.open("out/solution.png"))).tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("second", "message"),
    [([0, 0, 0], "needs some mass"), ([1, -1, 1], "no negative entry"), ([1, 1], "shape")],
)
def test_a_bad_histogram_names_its_site(second, message):
    with pytest.raises(fedsp.InputError, match=message) as refusal:
        solve([np.ones(3), np.array(second)])
    assert "site-2" in str(refusal.value)


@pytest.mark.slow
def test_ten_letters_as_ten_processes_on_a_ring(processes):
    messages = sorted(Path(real_data("notmnist-b")).glob("*.png"))[:10]
    write_job({"problem": "barycenter", "sites": 10, "graph": "ring", "stop": {"tolerance": 1e-4}})
    processes.fedsp("run", "job.yaml", "--data", *messages, "--out", "out").ends(0)
    assert summary()["gap"] <= 1e-4
    ink = np.asarray(Image.open("out/solution.png")) > 100
    gaps, _ = ndimage.label(np.pad(~ink, 1, constant_values=True))
    holes = [np.argwhere(gaps == k) for k in range(2, gaps.max() + 1)]
    upper, lower = (hole for hole in holes if len(hole) > 10)  # a B has two, one above the other
    assert upper[:, 0].max() < lower[:, 0].min() and ink[:, 5].all()
