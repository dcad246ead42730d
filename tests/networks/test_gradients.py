"""A site's gradient is that of plain PyTorch, and the sites' losses add up to the pooled one."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest

import fedsp
from fedsp.privacy.accounting import clipped_sum

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402
from torch.utils.data import IterableDataset, TensorDataset  # noqa: E402

from fedsp.networks.pytorch import row_checks  # noqa: E402
from fedsp.networks.pytorch.batches import seeded  # noqa: E402
from fedsp.pytorch import Learner, load  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs", "ignore::DeprecationWarning")

CLASS_WEIGHTS = torch.tensor([1.0, 5, 0.5])


class Checkpointed(nn.Module):
    def __init__(self, is_reentrant, middle=None):
        super().__init__()
        self.first, self.is_reentrant = nn.Linear(4, 5), is_reentrant
        self.rest = nn.Sequential(middle or nn.Dropout(0.2), nn.Tanh(), nn.Linear(5, 3))

    def forward(self, x):
        if self.is_reentrant is None:
            return self.rest(self.first(x))
        return checkpoint(self.rest, self.first(x), use_reentrant=self.is_reentrant)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.unused = nn.LSTM(2, 3, batch_first=True), nn.Linear(1, 1)

    def forward(self, x):
        return self.cell(x.reshape(-1, 2, 2))[0][:, -1]


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 3))
    model[2].weight = model[0].weight
    return model


def penalised(model):
    parameters = list(model.parameters())
    return lambda output, y: F.cross_entropy(output, y) + sum(p.square().sum() for p in parameters)


MODULES = {
    "checkpointed": lambda: Checkpointed(False),
    "reentrant": lambda: Checkpointed(True),
    "recurrent": Recurrent,
    "tied": tied,
    "batch norm": lambda: nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3)),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)),
    "scripted": lambda: torch.jit.script(nn.Sequential(nn.Linear(4, 3))),
}
LOSSES = {
    "penalty": penalised,
    "class weights": lambda model: nn.CrossEntropyLoss(CLASS_WEIGHTS, label_smoothing=0.1),
    "ignored": lambda model: lambda o, y: F.nll_loss(o.log_softmax(1), y, ignore_index=1),
    "margin": lambda model: nn.MultiMarginLoss(weight=CLASS_WEIGHTS),
}


def rows(count=24, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 4, generator=generator)
    return TensorDataset(inputs, torch.randint(3, (count,), generator=generator))


def ours(learner, x, **options):
    out = np.empty_like(x)
    return learner.gradient(x, np.arange(learner.rows), 5, 1.0, out, **options), out


def moved(learner):
    """Other weights than the module's, which are then put in a copy of it."""
    x, trainable = learner.first_weights(), learner.weights.trainable
    size = sum(p.numel() for p in trainable.values())
    x[:size] += np.random.default_rng(0).normal(0, 0.3, size).astype(np.float32)
    twin = copy.deepcopy(learner.model)
    parameters = [p for name, p in twin.named_parameters() if name in trainable]
    nn.utils.vector_to_parameters(torch.tensor(x[:size]), parameters)
    return x, twin, parameters


def assert_backward_gives(found, loss, parameters):
    loss.backward()
    wanted = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
    wanted = nn.utils.parameters_to_vector(wanted).detach()
    assert found[0] == pytest.approx(loss.item(), rel=1e-5)
    np.testing.assert_allclose(found[1][: len(wanted)], wanted, rtol=1e-4, atol=2e-6)


def fit(learners, rounds=300, **method):
    job = {"problem": {"name": "network", "fairness": 0}, "sites": len(learners), "method": method}
    return fedsp.run(job | {"stop": {"max_rounds": rounds}}, oracle=learners)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("module", MODULES)
def test_the_gradient_is_that_of_backward(module, loss):
    torch.manual_seed(0)
    model, data = MODULES[module](), rows()
    before = copy.deepcopy(model.state_dict())
    learner = Learner(model, data, LOSSES[loss](model))
    x, twin, _ = moved(learner)
    if module == "scripted":  # whose copies are no leaves
        twin = nn.Sequential(nn.Linear(4, 3))
        nn.utils.vector_to_parameters(torch.tensor(x), twin.parameters())
    found = ours(learner, x)
    torch.manual_seed(5)
    wanted = LOSSES[loss](twin)(twin(data.tensors[0]), data.tensors[1])
    assert_backward_gives(found, wanted, list(twin.parameters()))
    assert all(torch.equal(before[name], t) for name, t in model.state_dict().items())
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("loss", LOSSES)
def test_micro_batches_give_the_whole_batchs_gradient(loss):
    model, sizes = tied(), []
    model.register_forward_pre_hook(lambda module, inputs: sizes.append(len(inputs[0])))
    learner = Learner(model, rows(23), LOSSES[loss](model), test=rows(40))
    whole = ours(learner, x := learner.first_weights())
    sizes.clear()
    parts = ours(learner, x, at_once=2)
    assert parts[0] == pytest.approx(whole[0], rel=1e-5)
    np.testing.assert_allclose(parts[1], whole[1], atol=1e-5)
    fit([learner], 12, batch=8, micro_batch=2)
    assert max(sizes) == 2


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpointing_does_not_change_a_renormalised_gradient(is_reentrant):
    found = []
    for choice in (None, is_reentrant):
        torch.manual_seed(0)
        learner = Learner(Checkpointed(choice, nn.BatchNorm1d(5)), rows())
        found.append(ours(learner, learner.first_weights(), pace=0.3)[1][:-1])  # not the counter
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"weight": CLASS_WEIGHTS}, {"ignore_index": 2}, {"reduction": "sum"}], ids=str
)
def test_pytorchs_own_losses_reach_the_pooled_fit(options):
    """With no input, the fit is each class's share of the counted weight."""
    counts, loss = torch.tensor([[40, 2, 18], [2, 10, 3]]), nn.CrossEntropyLoss(**options)
    labels = [torch.arange(3).repeat_interleave(site) for site in counts]
    sets = [TensorDataset(torch.zeros(len(y), 1), y) for y in labels]
    model = nn.Linear(1, 3)
    result = fit([Learner(model, each, loss, test=each) for each in sets], step=0.1)
    mass = counts.sum(0) * options.get("weight", 1.0)
    if "ignore_index" in options:
        mass[2] = 0
    np.testing.assert_allclose(
        load(model, result).bias.softmax(0).detach(), mass / mass.sum(), atol=0.005
    )
    pooled = loss(model(torch.zeros(75, 1)), torch.cat(labels)).item()
    pooled /= 75 if "reduction" in options else 1
    assert result.evaluation["answer"]["all"]["loss"] == pytest.approx(pooled, rel=1e-5)
    assert "Warning" not in result.message


def own_gradient(learner, x, row, at_once):
    (found,) = learner.row_gradients(x, np.array([row]), at_once)
    return found


@pytest.mark.parametrize("at_once", [1, 64])
def test_class_weights_survive_the_clipping_of_private_rows(at_once):
    data = TensorDataset(torch.full((3, 1), 100.0), torch.arange(3))
    learner = Learner(nn.Linear(1, 3), data, nn.CrossEntropyLoss(CLASS_WEIGHTS))
    each = [own_gradient(learner, np.zeros(6, np.float32), k, at_once) for k in range(3)]
    added = [clipped_sum(gradients, 1.0, importances) for _, gradients, importances in each]
    np.testing.assert_allclose(np.linalg.norm(added, axis=1), CLASS_WEIGHTS / 5, rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "is_mean"),
    [
        (lambda o, y: F.mse_loss(o[:, 0], y.float()).sqrt(), False),
        (
            lambda o, y: (F.cross_entropy(o, y, reduction="none") * (y + 1)).sum() / (y + 1).sum(),
            False,
        ),
        (lambda o, y: F.cross_entropy(o, y, CLASS_WEIGHTS) + 10 * o.square().mean(), False),
        (lambda o, y: F.cross_entropy(o, y, reduction="none") * (y + 1), True),
        (lambda o, y: F.cross_entropy(o + torch.randn_like(o), y), True),
    ],
)
def test_a_loss_that_is_no_mean_over_rows_is_warned_of(loss, is_mean):
    torch.manual_seed(0)
    message = fit([Learner(tied(), rows(40), loss)], 1).message
    assert ("at site-1, the loss of a batch is not the mean" not in message) == is_mean


@pytest.mark.parametrize("loss", [F.mse_loss, nn.L1Loss(), lambda o, y: ((y - o) ** 2).mean()])
def test_an_output_that_broadcasts_against_its_target_is_refused(loss):
    data = TensorDataset(torch.randn(9, 4), torch.randn(9))
    with pytest.raises(fedsp.InputError, match=r"shape \(9, 1\) and the target \(9,\).*squeeze"):
        fit([Learner(nn.Linear(4, 1), data, loss)], 1)
    assert fit([Learner(nn.Linear(4, 1), data, lambda o, y: loss(o[:, 0], y))], 1).rounds == 1


def test_an_iterable_data_set_is_refused_even_with_a_length():
    class Stream(IterableDataset):
        def __len__(self):
            return 3

        def __iter__(self):
            return iter(rows(3))

    with pytest.raises(fedsp.InputError, match=r"IterableDataset.*list\(dataset\)"):
        Learner(tied(), Stream())


@pytest.mark.slow
def test_a_checkpointed_language_model_is_trained_and_scored_by_the_token():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=6, n_embd=8, n_layer=2, n_head=2, n_positions=6)
    model = transformers.GPT2LMHeadModel(config).train()
    model.gradient_checkpointing_enable()
    tokens = torch.randint(6, (10, 6))
    labels = tokens.masked_fill(torch.arange(6) > torch.arange(10)[:, None] // 2 + 1, -100)
    data = [
        {"text": "unused", "input_ids": row.tolist(), "labels": y.tolist()}
        for row, y in zip(tokens, labels, strict=True)
    ]
    learner = Learner(model, data, test=data)
    x, twin, parameters = moved(learner)
    found = ours(learner, x)
    torch.manual_seed(5)
    assert_backward_gives(found, twin(tokens, labels=labels).loss, parameters)
    result = fit([Learner(model, part, test=part) for part in (data[:3], data[3:])], 3, batch=4)
    pooled = load(model, result).eval()(tokens, labels=labels)
    hits = (pooled.logits.argmax(2)[:, :-1] == labels[:, 1:]).sum() / (labels[:, 1:] >= 0).sum()
    wanted = {"rows": 10, "loss": pooled.loss.item(), "accuracy": hits.item()}
    assert result.evaluation["answer"]["all"] == pytest.approx(wanted, rel=1e-5)
    assert "mean of its rows" not in result.message


@pytest.mark.slow
def test_peft_classifiers_may_differ_in_their_unused_head():
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}

    def learner(site):
        torch.manual_seed(0)
        model = transformers.BertForSequenceClassification(
            transformers.BertConfig(vocab_size=9, intermediate_size=8, **sizes)
        )
        nn.init.constant_(model.classifier.bias, site)
        model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS"))
        data = [{"input_ids": [k % 2 + 1, 3], "label": k % 2} for k in range(8)]
        return Learner(model, data, test=data)

    assert fit([learner(0), learner(1)], 60).evaluation["answer"]["all"]["accuracy"] == 1


def test_apples_generator_is_seeded_and_put_back(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda: "before")
    monkeypatch.setattr(torch.mps, "manual_seed", calls.append)
    monkeypatch.setattr(torch.mps, "set_rng_state", calls.append)
    with seeded(7, SimpleNamespace(type="mps")):
        assert calls == [7]
    assert calls == [7, "before"]


def test_a_private_rows_bad_number_never_reaches_a_kernel(monkeypatch):
    """On CUDA the kernel would assert, and every later row would fail."""
    reached, kernel = [], torch._C._nn.cross_entropy_loss
    monkeypatch.setattr(
        torch._C._nn, "cross_entropy_loss", lambda *a: reached.append(int(a[1])) or kernel(*a)
    )
    learner = Learner(nn.Linear(4, 3), TensorDataset(torch.ones(3, 4), torch.tensor([0, 7, 2])))
    found = list(learner.row_gradients(learner.first_weights(), np.arange(3), at_once=1))
    assert reached == [0, 0, 2] and not found[1].gradients.any()
    assert [np.isnan(each.losses[0]) for each in found] == [False, True, False]

    def broken(device):
        raise RuntimeError("device-side assert triggered")

    monkeypatch.setattr(torch.cuda, "synchronize", broken)
    with pytest.raises(fedsp.FedspError, match="broken the CUDA context"):
        row_checks.require_working(SimpleNamespace(type="cuda"))
