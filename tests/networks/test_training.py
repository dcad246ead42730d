"""The methods for noisy oracles: their steps, local steps, BatchNorm, games and the examples."""

import os
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.networks import adam
from support import ROOT, outcome

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from benchmarks import images  # noqa: E402
from benchmarks.rivals import accuracies  # noqa: E402
from fedsp.pytorch import Learner, TorchOracle, load  # noqa: E402
from support.networks import blobs, train  # noqa: E402

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def fit(learners, rounds, **method):
    job = {"problem": {"name": "network", "fairness": 0}, "sites": len(learners), "method": method}
    return fedsp.run(job | {"stop": {"max_rounds": rounds}}, oracle=learners)


@pytest.mark.parametrize("xp", [np, torch], ids=["numpy", "torch"])
@pytest.mark.parametrize("rule", [adam.FOR_NETWORKS, adam.FOR_GAMES])
def test_the_direction_is_that_of_pytorchs_adam_once_the_biases_have_gone(xp, rule):
    random, x = np.random.default_rng(0), torch.zeros(5, dtype=torch.double)
    theirs = torch.optim.NAdam([x], 1.0, (0.9, 0.99), momentum_decay=1e3)
    if not rule.is_nesterov:
        theirs = torch.optim.Adam([x], 1.0, (0.5, 0.99))
    moments = adam.Moments(xp.zeros(5), xp.zeros(5))
    for k in range(1, 101):
        gradient = random.normal(size=5).astype(np.float32)
        x.zero_().grad = torch.tensor(gradient).double()
        theirs.step()
        direction = xp.asarray(gradient)
        rule.direction(xp, direction, moments, moments, xp.zeros(5), k)
    np.testing.assert_allclose(-direction * rule.correction(k), x, rtol=1e-3)


def test_the_default_step_spares_a_steep_trained_network_that_a_usual_step_wrecks():
    torch.manual_seed(0)
    teacher, inputs = nn.Linear(500, 1), torch.randn(2, 400, 500)
    targets = (teacher(inputs) + 0.01 * torch.randn(2, 400, 1)).detach()
    sites = [TensorDataset(*pair) for pair in zip(inputs, targets, strict=True)]
    learners = [Learner(teacher, site, nn.functional.mse_loss) for site in sites]
    assert max(fit(learners, 15).site_losses.values()) < 2e-4  # the noise alone is 1e-4
    assert max(fit(learners, 15, step=0.01).site_losses.values()) > 5e-4


@pytest.mark.slow
def test_local_steps_reach_the_pooled_fit_of_unlike_sites_in_fewer_rounds():
    torch.manual_seed(0)
    inputs = torch.randn(2, 50, 3) * torch.tensor([1, 1.5])[:, None, None]
    targets = inputs @ torch.tensor([[[3.0], [0], [1]], [[1.0], [-2], [1]]])
    wanted = np.linalg.lstsq(inputs.flatten(0, 1).numpy(), targets.numpy().ravel(), rcond=None)[0]
    model, sites = nn.Linear(3, 1, bias=False), map(TensorDataset, inputs, targets)
    learners = [Learner(model, site, nn.functional.mse_loss) for site in sites]
    alone, local = (fit(learners, 110, local_steps=k).solution["weight"][0] for k in (1, 15))
    assert np.abs(local - wanted).max() < 0.02 and np.abs(alone - wanted).max() > 0.3


def test_local_steps_continue_to_the_same_bits_under_masks():
    def run(rounds, out, masked=True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(0.1), nn.Linear(5, 3))
        model[0].bias.requires_grad_(False)  # BatchNorm leaves it a gradient of rounding alone
        return train([model] * 3, rounds, out, {"local_steps": 2}, secure_aggregation=masked)

    masked, plain = run(36, "whole"), run(36, None, False)
    run(7, "out"), run(36, "out")
    assert outcome() == outcome("whole")
    np.testing.assert_allclose(masked.solution["0.weight"], plain.solution["0.weight"], atol=1e-4)


def test_batch_norm_learns_the_pooled_statistics_of_sites_with_one_class_each():
    torch.manual_seed(0)
    inputs = torch.randn(2, 200, 4) + torch.tensor([-1.0, 2])[:, None, None]
    labels = torch.arange(2)[:, None].expand(2, 200)
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 2))
    load(model, fit([Learner(model, s) for s in map(TensorDataset, inputs, labels)], 110)).eval()
    pooled = inputs.flatten(0, 1)
    torch.testing.assert_close(model[0].running_var, pooled.var(0), rtol=0.02, atol=0)
    assert (model(pooled).argmax(1) == labels.flatten()).double().mean() > 0.97


def test_a_renormalised_loss_is_that_of_eval_mode():
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 3))
    learner, (points, labels) = Learner(model, blobs(0)), blobs(0).tensors
    x = learner.first_weights()
    found = learner.gradient(x, np.arange(200), 0, 1.0, np.empty_like(x), 0.1)
    wanted = nn.functional.cross_entropy(model.eval()(points), labels).item()
    assert found == pytest.approx(wanted, rel=1e-5)


class Noisy:
    """A finite sum whose mean is z ↦ matrix·z − offset."""

    terms = 64

    def __init__(self, matrix, offset, seed):
        noise = np.random.default_rng(seed).normal(0, 0.3, (self.terms, len(offset)))
        self.matrix, self.offsets = matrix, offset + noise - noise.mean(axis=0)

    def __call__(self, z):
        return self.sample(z, np.arange(self.terms))

    def sample(self, z, indices):
        return self.matrix @ z - self.offsets[indices].mean(axis=0)


def play(oracles, blocks, local_steps, **keys):
    job = {"problem": {"name": "custom", "blocks": blocks}, "sites": len(oracles), **keys}
    job |= {"method": {"batch": 8, "local_steps": local_steps}, "stop": {"max_rounds": 600}}
    result = fedsp.run(job, oracle=oracles)
    assert result.message == "trained for 600 rounds" and result.residual is None
    return np.concatenate(list(result.solution.values()))


@pytest.mark.parametrize(("local_steps", "masked"), [(1, False), (3, True)])
def test_a_noisy_bilinear_game_converges(local_steps, masked):
    turn, wanted = np.kron([[0, 1], [-1, 0]], [[2, 0.5], [0.5, 1]]), np.array([3, -2, 1, 4])
    oracles = [Noisy((1 + k / 4) * turn, turn @ wanted + k, k + 1) for k in (-1, 0, 1)]
    blocks = {"x": {"size": 2}, "y": {"size": 2}}
    found = play(oracles, blocks, local_steps, secure_aggregation=masked)
    np.testing.assert_allclose(found, wanted, atol=0.05)


@pytest.mark.parametrize("local_steps", [1, 3])
def test_sets_and_l1_are_respected(local_steps):
    blocks = {"x": {"size": 2, "l1": 1}, "y": {"size": 3, "set": "simplex"}}
    oracles = [Noisy(np.eye(5), np.array([3, 0.4, 1, 0.6, -1]), k) for k in range(2)]
    found = play(oracles, blocks, local_steps)
    np.testing.assert_allclose(found, [2, 0, 0.7, 0.3, 0], atol=0.03)
    assert found[2:].min() >= 0 and found[2:].sum() == pytest.approx(1, abs=1e-12)


def test_a_torch_oracle_takes_minibatches():
    rows = TensorDataset(torch.arange(4.0))
    oracle = TorchOracle(lambda b, x: ((x - b[0]) ** 2).mean() / 2, {"x": 1}, dataset=rows)
    assert oracle.terms == 4 and oracle(np.zeros(1)) == -1.5
    assert oracle.sample(np.zeros(1), np.array([2, 3])) == -2.5
    assert not hasattr(TorchOracle(lambda x: x.sum(), {"x": 1}), "sample")


@pytest.mark.slow
def test_the_gan_example_matches_the_pooled_mean_and_covariance():
    example = ROOT / "examples" / "gan"
    result = fedsp.run(f"{example}.yaml", list("012"), oracle=f"{example}.py:make")
    spread, clouds = result.solution["spread"].reshape(2, 2), np.array([[1, 2, 3], [-2, -1, -1.5]])
    np.testing.assert_allclose(result.solution["centre"], clouds.mean(axis=1), atol=0.05)
    wanted = np.cov(clouds, bias=True) + 0.49 * np.eye(2)
    np.testing.assert_allclose(spread.T @ spread, wanted, atol=0.1)
    assert "Warning" not in result.message


@pytest.mark.slow
@pytest.mark.skipif(not FASHION.is_dir(), reason="set FASHION_MNIST to that data set's folder")
def test_the_fashion_example_is_the_same_in_one_process_and_in_several():
    example = ROOT / "examples" / "fashion"
    for out in ("whole", "out"):
        result = fedsp.run(
            f"{example}.yaml",
            [FASHION / shop for shop in "012"],
            oracle=f"{example}.py:make",
            out=out,
            in_process=out == "whole",
            overrides=["stop.max_rounds=40"],
        )
    assert outcome() == outcome("whole")
    assert result.evaluation["answer"]["all"]["accuracy"] > 0.7


@pytest.mark.slow
@pytest.mark.skipif(not FASHION.is_dir(), reason="set FASHION_MNIST to that data set's folder")
def test_local_steps_do_not_swing_where_each_site_has_one_class():
    """With no shortening of their steps, the loss ends near 2 and one class is lost."""
    sites = images.one_class_each(FASHION, 0)
    job = {"problem": "network", "sites": 10, "method": {"local_steps": 8}}
    learners = [Learner(sites.build(), rows) for rows in sites.train]
    result = fedsp.run(job | {"stop": {"max_rounds": 60}}, oracle=learners)
    mean, worst = accuracies(load(sites.build(), result), sites)
    assert mean > 0.77 and worst > 0.4
