"""Training PyTorch modules."""

import copy
from pathlib import Path

import numpy as np
import pytest

import fedsp
from support import Wiretap, outcome, rows_of, summary

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.pytorch import Learner, load  # noqa: E402
from support.networks import blobs, module, train  # noqa: E402


def test_fairness_lifts_the_worst_site_and_the_figures_are_the_loaded_modules():
    fair, plain = train(rounds=200, out="out"), train(rounds=200, fairness=0)
    assert (fair.status, fair.rounds, fair.residual, fair.error_estimate) == (
        "trained",
        200,
        None,
        None,
    )
    worst = [result.evaluation["answer"]["worst"]["accuracy"] for result in (fair, plain)]
    assert worst[0] > worst[1] + 0.15
    model = load(module(seed=9), "out").eval()
    for k, found in enumerate(fair.evaluation["answer"]["sites"].values()):
        points, labels = blobs(k, 400, 1).tensors
        assert found["accuracy"] == pytest.approx(
            (model(points).argmax(1) == labels).double().mean().item()
        )
        assert found["loss"] == pytest.approx(
            nn.functional.cross_entropy(model(points), labels).item(), rel=1e-5
        )
    last = rows_of("out/history.csv")[-1]
    assert float(last["worst_loss"]) >= float(last["mean_loss"]) and float(last["q_3"]) > 1 / 3
    page = Path("out/report.html").read_text()
    assert "Loss by round" in page and "weights q" in page and "Residual" not in page


@pytest.mark.parametrize("masked", [False, True])
def test_more_rounds_continue_to_the_same_bits(masked):
    keys = {"secure_aggregation": masked, "server_is_site": False}
    train(rounds=12, out="whole", **keys)
    train(rounds=5, out="out", **keys)
    train([module(seed=7)] * 3, rounds=12, out="out", in_process=False, **keys)
    assert outcome() == outcome("whole")
    assert bool(summary()["evaluation"]["answer"]["sites"]) != masked
    assert list(summary("out/sites/b")["evaluation"]["answer"]["sites"]) == ["b"]


def test_the_first_sites_weights_are_the_start_and_no_module_is_changed():
    models = [module(seed=k) for k in range(3)]
    before = copy.deepcopy(models[0].state_dict())
    for masked in (False, True):
        result = train(models, rounds=1, secure_aggregation=masked)
        for name, tensor in before.items():
            assert np.array_equal(result.solution[name], tensor) and torch.equal(
                models[0].state_dict()[name], tensor
            )


def test_frozen_parameters_stay_and_buffers_travel_as_float32(monkeypatch):
    def partly_frozen():
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Linear(4, 500), nn.Linear(500, 5), nn.BatchNorm1d(5), nn.Linear(5, 3)
        )
        model[:2].requires_grad_(False)
        return model

    tap, model = Wiretap(monkeypatch), partly_frozen()
    result = train([partly_frozen() for _ in range(3)], fairness=0)
    assert {len(data) for _, f, data, _ in tap.tasks if f.task.HasField("minibatch")} == {
        4 * (10 + 18 + 11 + 1)
    }
    everything = torch.cat([blobs(k).tensors[0] for k in range(3)])
    load(model, result)
    torch.testing.assert_close(
        model[2].running_mean, model[:2](everything).mean(0), atol=0.03, rtol=0
    )
    assert "0.weight" not in result.solution and model[2].num_batches_tracked > 0


def test_a_module_that_differs_is_named():
    with pytest.raises(
        fedsp.InputError, match=r"'0.weight' has shape \(8, 4\) at c but \(16, 4\) at a"
    ):
        train([module(), module(), module(8)])
    models = [module(seed=k) for k in (0, 1, 0)]
    for model in models:
        model[0].requires_grad_(False)
    with pytest.raises(fedsp.InputError, match=r"frozen '0\.weight' has other values at b"):
        train(models)
    with pytest.raises(fedsp.InputError, match=r"has shape \(16, 4\) in the result"):
        load(module(8), train(rounds=1))


@pytest.mark.parametrize("kind", [tuple, dict])
def test_inputs_may_be_tuples_or_dictionaries(kind):
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(4, 3)

        def forward(self, left, right):
            return type("Output", (), {"logits": self.head(torch.cat([left, right], 1))})

    def rows(site):
        parts = [((x[:2], x[2:]), y) for x, y in blobs(site)]
        return [
            ({"right": r, "left": left} if kind is dict else (left, r), y) for (left, r), y in parts
        ]

    learners = [Learner(Pair(), rows(k), test=rows(k)) for k in range(2)]
    result = fedsp.run(
        {"problem": "network", "sites": 2, "stop": {"max_rounds": 150}}, oracle=learners
    )
    assert result.evaluation["answer"]["all"]["accuracy"] > 0.85


def test_a_nan_names_its_site_and_keeps_the_last_good_model():
    calls = iter(range(100))

    def loss(output, target):
        is_late = len(target) == 200 and next(calls) >= 5  # smaller batches only examine the loss
        return nn.functional.cross_entropy(output, target) * (np.nan if is_late else 1)

    job = {"problem": "network", "sites": ["a", "b"], "stop": {"max_rounds": 5}}
    good = fedsp.run(job, oracle=[Learner(module(), blobs(k)) for k in range(2)])
    with pytest.raises(fedsp.FedspError, match="b: its loss or its gradient is NaN"):
        learners = [Learner(module(), blobs(0)), Learner(module(), blobs(1), loss)]
        fedsp.run(job | {"stop": {"max_rounds": 50}}, oracle=learners, out="out")
    assert summary()["status"] == "failed"
    assert np.array_equal(np.load("out/solution.npz")["0.weight"], good.solution["0.weight"])


def test_an_empty_data_set_is_refused():
    with pytest.raises(fedsp.InputError, match="is empty"):
        Learner(module(), TensorDataset(torch.zeros(0, 4), torch.zeros(0)))
