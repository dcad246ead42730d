"""Held-out rows while a network trains, the optimiser's settings, and a run's warnings."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from sklearn.metrics import f1_score

import fedsp
from fedsp.core import parallel
from fedsp.core.form import Form, Trainable
from fedsp.core.method import Context, Trained
from fedsp.core.space import Block, Space
from fedsp.networks import adam
from fedsp.networks.learning import Learning, ServerStep
from fedsp.problems.base import Source
from fedsp.server.history import History, Progress
from fedsp.server.scoring import TrainingMonitor
from support import load_job, outcome, rows_of
from support.lost_sites import QUICK, run_losing

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.pytorch import Learner, load  # noqa: E402
from support.networks import blobs, module  # noqa: E402


def noisy(seed, count):
    """One of many columns tells the label, so that a few rows are soon learnt by heart."""
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 15, generator=generator)
    return TensorDataset(
        inputs, (inputs[:, 0] > 0.7 * torch.randn(count, generator=generator)).long()
    )


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(15, 30), nn.Tanh(), nn.Linear(30, 2))


def overfit(part, out=None, stop=None, metrics=None, **keys):
    sites = [
        Learner(wide(), noisy(k, 40), **{part: noisy(9 + k, 50)}, metrics=metrics) for k in range(3)
    ]
    job = {"problem": "network", "sites": 3, "stop": {"max_rounds": 80} | (stop or {}), **keys}
    return fedsp.run(job, oracle=sites, out=out)


def curve(column, out="out"):
    rows = rows_of(f"{out}/history.csv")
    return {int(row["round"]): float(row[column]) for row in rows if row[column]}


@pytest.mark.parametrize("masked", [False, True])
def test_the_answer_is_the_model_that_did_best_on_the_validation_rows(masked):
    metrics = {"f1": lambda logits, labels: f1_score(labels, logits.argmax(1))}
    metrics |= {"undefined": lambda *_: np.nan, "error": lambda _, labels: labels.sum()}
    result = overfit("validation", "out", metrics=metrics, secure_aggregation=masked)
    losses, model = curve("validation_loss"), load(wide(), "out")
    assert result.rounds == 80 and result.best_round == min(losses, key=losses.get) < 60
    sets = [noisy(9 + k, 50).tensors for k in range(3)]
    loss = np.mean([nn.functional.cross_entropy(model(x), y).item() for x, y in sets])
    assert loss == pytest.approx(losses[result.best_round], rel=1e-5) and loss < 0.8 * losses[80]
    f1, found = [f1_score(y, model(x).argmax(1)) for x, y in sets], result.evaluation["validation"]
    assert found["all"]["f1"] == pytest.approx(np.mean(f1)) and found["all"]["undefined"] is None
    own = result.sites["site-2"].evaluation["validation"]["sites"]
    assert list(own) == ["site-2"] and own["site-2"]["f1"] == pytest.approx(f1[1])
    if not masked:
        assert found["worst"]["f1"] == pytest.approx(min(f1))
        assert found["worst"]["error"] == max(y.sum() for _, y in sets)
    assert "Validation loss by round" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_patience_ends_the_run_and_more_of_it_continues_to_the_same_bits():
    short = overfit("validation", "out", {"patience": 2})
    assert short.status == "trained" and short.rounds == short.best_round + 10
    assert overfit("validation", "out", {"patience": 2, "max_rounds": 99}).rounds == short.rounds
    overfit("validation", "out", {"max_rounds": short.rounds + 3})
    longer = overfit("validation", "out", {"patience": 4})
    overfit("validation", "whole", {"patience": 4})
    assert longer.rounds == short.rounds + 10 and outcome() == outcome("whole")
    assert overfit("validation", None, {"max_rounds": 7}).best_round == 7
    with pytest.raises(fedsp.InputError, match=r"stop\.patience counts validations"):
        overfit("test", None, {"patience": 2})


def test_a_test_set_shows_overfitting_and_chooses_nothing():
    result, losses = overfit("test", "out"), curve("test_loss")
    job = {"problem": "network", "sites": 3, "stop": {"max_rounds": 80}}
    blind = fedsp.run(job, oracle=[Learner(wide(), noisy(k, 40)) for k in range(3)])
    assert np.array_equal(result.solution["0.weight"], blind.solution["0.weight"])
    assert result.best_round is None and result.bytes_down == blind.bytes_down
    assert f"at round {min(losses, key=losses.get)} and has risen" in result.message
    assert "overfitted" not in overfit("test", None, {"max_rounds": 20}).message


def test_a_share_of_the_rows_is_kept_from_training():
    seen = {True: set(), False: set()}
    model = nn.Linear(1, 2)
    learner = Learner(model, [(torch.tensor([k / 1]), k % 2) for k in range(20)], validation=0.25)
    learner.reduction()
    model.register_forward_pre_hook(lambda m, x: seen[m.training].update(x[0].ravel().tolist()))
    fedsp.run({"problem": "network", "sites": 1, "stop": {"max_rounds": 5}}, oracle=[learner])
    assert len(seen[False]) == 5 and seen[True] == set(range(20)) - seen[False]
    private = {"problem": "network", "sites": 1, "privacy": {"epsilon": 1, "delta": 1e-6}}
    with pytest.raises(fedsp.InputError, match="remove `validation`"):
        fedsp.run(private, oracle=[learner])
    for share in (0, 1, 0.99, True):
        with pytest.raises(fedsp.InputError, match="validation"):
            Learner(model, blobs(0, 8), validation=share)


def test_a_running_tensorboard_follows_a_run_that_goes_back_and_continues():
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    overfit("validation", "out", {"max_rounds": 7})
    shutil.copytree("out/checkpoints", "at-7")
    overfit("validation", "out", {"max_rounds": 12})
    running = reader.EventAccumulator("out/tensorboard").Reload()
    shutil.rmtree("out/checkpoints")  # as after a crash
    shutil.copytree("at-7", "out/checkpoints")
    overfit("validation", "out", {"max_rounds": 20})
    for events in (running.Reload(), reader.EventAccumulator("out/tensorboard").Reload()):
        for tag, column in (("loss/validation", "validation_loss"), ("weight/q_2", "q_2")):
            assert [event.step for event in events.Scalars(tag)] == list(curve(column))
            assert {e.step: e.value for e in events.Scalars(tag)} == pytest.approx(curve(column))


def test_decay_and_clipping_are_those_of_pytorch():
    """NAdam corrects its first steps a little differently, and so the tolerance is loose."""
    model, data = wide(), noisy(0, 40)
    method = {"step": 0.01, "weight_decay": 3, "clip": 1e-8}  # so short that it shortens the steps
    job = {"problem": "network", "sites": 1, "method": method, "stop": {"max_rounds": 40}}
    found = fedsp.run(job, oracle=[Learner(model, data)]).solution["0.weight"]
    options = {"momentum_decay": 1e3, "decoupled_weight_decay": True}
    optimiser = torch.optim.NAdam(model.parameters(), 1, (0.9, 0.99), weight_decay=3, **options)
    mean = 0
    for k in range(1, 41):
        mean += (model[0].weight.detach() - mean) * 10 / (k + 9)
        optimiser.param_groups[0]["lr"] = 0.01 * min(k / 10, 1) / (1 + k / 300) ** 0.5
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(data.tensors[0]), data.tensors[1]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1e-8)
        optimiser.step()
    np.testing.assert_allclose(found, mean, atol=1e-3)


def test_a_large_networks_momentum_takes_half_the_room_and_nearly_the_same_steps():
    size = parallel.BLOCK + 1001
    random = np.random.default_rng(0)
    zeros = np.zeros(size, np.float32)
    whole = Learning(point=zeros, mean=zeros, momentum=zeros, squares=zeros, q=np.ones(1))
    halved = replace(whole, momentum=adam.halved_zeros(size))

    def stepped(state, gradient):
        parallel.Sweep(size, step := ServerStep(state)).finish(gradient)
        return replace(state, momentum=step.momentum, squares=step.squares, steps=state.steps + 1)

    for _ in range(20):
        gradient = random.normal(1, 1, size).astype(np.float32)
        halved = stepped(halved, other := gradient.copy())
        whole = stepped(whole, gradient)
    assert halved.momentum.size == (size + 1) // 2
    assert np.abs(other - gradient).max() < 0.02 * np.abs(gradient).mean()


def test_a_site_with_random_labels_is_named():
    def message(is_random, fairness=1, **data):
        sets = [noisy(k, 300) for k in range(3)]
        for k, (inputs, labels) in enumerate(each.tensors for each in sets):
            labels[:] = inputs[:, 1].sin() ** 2 > 0.5 if is_random and k == 1 else inputs[:, 0] > 0
        job = {"problem": {"name": "network", "fairness": fairness}, "sites": list("abc")}
        job["data"] = data
        torch.manual_seed(0)
        return fedsp.run(job, oracle=[Learner(nn.Linear(15, 2), each) for each in sets]).message

    with pytest.raises(fedsp.InputError, match="'b' has learnt nothing"):
        message(True)
    assert "'b' has taken" in (text := message(True, confirm=["b"])) and "problem.fairness" in text
    assert "Warning" not in message(False) + message(True, 0)


def test_a_lost_site_keeps_its_column_and_returns_only_if_rounds_are_left():
    def run(rounds, lost):
        job = {"problem": "network", "sites": list("abc"), "stop": {"max_rounds": rounds}} | QUICK
        sources = [Source(oracle=Learner(module(), blobs(k), test=blobs(k))) for k in range(3)]
        return run_losing(job, sources, lost, 8, "out")

    run(12, "a")
    before = outcome()
    last = rows_of("out/history.csv")[-1]
    assert last["q_1"] == "" and float(last["q_3"]) == pytest.approx(
        np.load("out/solution.npz")["q"][1]
    )
    again = run(12, None)
    assert again.left_out == ["a"] and "raise stop.max_rounds" in again.message
    assert outcome() == before
    more = run(20, None)
    assert more.left_out == [] and "a came back only after round 12" in more.message


def test_a_held_out_loss_that_is_not_finite_ends_the_run_only_if_it_would_choose(caplog):
    broken, job = noisy(1, 9), {"problem": "network", "sites": 1, "stop": {"max_rounds": 11}}
    broken.tensors[0][3] = np.nan
    result = fedsp.run(job, oracle=[Learner(wide(), noisy(0, 9), test=broken)])
    assert result.evaluation["answer"]["all"]["loss"] is None and "test rows is NaN" in caplog.text
    with pytest.raises(fedsp.FedspError, match="site-1: its loss on the validation rows is NaN"):
        fedsp.run(job, oracle=[Learner(wide(), noisy(0, 9), validation=broken)])


@pytest.mark.parametrize(("usual", "is_stopped"), [(0.8, False), (2.0, True)])
def test_one_bad_round_does_not_make_a_sites_labels_noise(usual, is_stopped):
    context = Context(
        Space([Block("x", 1)]), np.full(3, 1 / 3), form=Form(training=Trainable(1, 1.0))
    )
    job = load_job({"problem": "network", "sites": 3})
    monitor = TrainingMonitor(job, context, Progress(), History(None))
    for losses in [[2.0, 2.0, 2.0]] + [[0.4, 0.4, usual]] * 30:
        monitor.trained(Trained(None, np.array(losses), context.weights))
    with pytest.raises(fedsp.InputError) if is_stopped else contextlib.nullcontext():
        monitor.trained(Trained(None, np.array([0.4, 0.4, 2.0]), np.array([0.1, 0.1, 0.8])))
