"""Private rows are vectorised, and no bit of a row's gradient depends on its company."""

import numpy as np
import pytest
from scipy import stats

import fedsp
from fedsp.privacy.accounting import Noise, with_noise
from support import Wiretap

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.networks.pytorch import per_row  # noqa: E402
from fedsp.pytorch import Learner  # noqa: E402
from support.networks import DEVICES  # noqa: E402

SLOTS = 8


def cancelling():
    """Both outputs are one huge sum in two orders, so rounding decides the gradient."""
    first = nn.Linear(8, 32)
    last = nn.Linear(32, 2, bias=False)
    for tensor in (first.weight, first.bias):
        tensor.data[16:] = tensor.data[:16]
    last.weight.data[0] *= 1e10
    last.weight.data[1] = last.weight.data[0].roll(16)
    return nn.Sequential(first, nn.ReLU(), last)


def convolving():
    image = nn.Unflatten(1, (2, 2, 2))
    layers = nn.Conv2d(2, 4, 3, padding=1), nn.GroupNorm(2, 4), nn.Tanh(), nn.MaxPool2d(2)
    return nn.Sequential(image, *layers, nn.Flatten(), nn.Linear(4, 2))


def tied():
    model = nn.Sequential(nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 8), nn.Linear(8, 2))
    model[2].weight = model[0].weight
    return model


@pytest.fixture
def watched(monkeypatch):
    """Row k takes slot k. The list gets each row that is taken alone."""
    alone = []
    take_alone = per_row.RowsApart._alone
    monkeypatch.setattr(per_row, "draw_layers", lambda rows, _: [{k: k for k in rows.tolist()}])
    monkeypatch.setattr(
        per_row.RowsApart, "_alone", lambda *given: alone.append(given[2]) or take_alone(*given)
    )
    return alone


def gradients_of(learner, rows):
    found = learner.row_gradients(learner.first_weights(), np.array(rows), SLOTS)
    return np.concatenate([each.gradients for each in found])


def table():
    torch.manual_seed(0)
    return torch.randn(SLOTS, 8), torch.randint(2, (SLOTS,))


def by_backward(model, loss, inputs, targets):
    device = next(model.parameters()).device
    wanted = []
    for row, target in zip(inputs.to(device), targets.to(device), strict=True):
        gradients = torch.autograd.grad(loss(model(row[None]), target[None]), model.parameters())
        wanted.append(nn.utils.parameters_to_vector(gradients).cpu())
    return np.stack(wanted)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("build", [convolving, tied])
def test_a_vectorised_gradient_is_that_of_backward(build, device, watched):
    inputs, targets = table()
    model = build().to(device)
    found = gradients_of(Learner(model, TensorDataset(inputs, targets)), range(SLOTS))
    wanted = by_backward(model, F.cross_entropy, inputs, targets)
    np.testing.assert_allclose(found, wanted, atol=1e-5 if device == "cpu" else 5e-3)
    assert not watched


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("build", [cancelling, convolving])
def test_no_company_changes_a_bit_of_a_rows_gradient(build, device, watched):
    inputs, targets = table()
    rows = list(zip(inputs, targets, strict=True))
    learner = Learner(build().to(device), rows)
    wanted = gradients_of(learner, [0])[0]
    for other in (
        (inputs[1], targets[1]),
        (1e30 * inputs[1], targets[1]),
        (torch.nan * inputs[1], targets[1]),
        (inputs[1], torch.tensor(9)),
    ):
        rows[1:] = [other] * (SLOTS - 1)
        assert gradients_of(learner, range(SLOTS))[0].tobytes() == wanted.tobytes()
    assert wanted.any() and not watched


@pytest.mark.parametrize("odd", [(torch.ones(3), 1), (torch.ones(8).double(), 1), None], ids=str)
def test_a_row_of_another_form_leaves_the_others_as_they_were(odd, watched):
    inputs, targets = table()
    rows = list(zip(inputs, targets, strict=True))
    model = cancelling()
    wanted = gradients_of(Learner(model, rows), range(1, SLOTS))
    found = gradients_of(Learner(model, [odd, *rows[1:]]), range(SLOTS))
    assert not found[0].any() and found[1:].tobytes() == wanted.tobytes()


def test_a_batch_that_fails_is_taken_again_with_each_row_in_its_slot(monkeypatch, watched):
    inputs, targets = table()
    learner = Learner(cancelling(), TensorDataset(inputs, targets))
    wanted = gradients_of(learner, range(1, SLOTS))
    in_slots = per_row.RowsApart._in_slots

    def failing(self, x, rows):
        if torch.equal(rows[0].inputs[0], inputs[0]):
            raise RuntimeError("a kernel does not like this row")
        return in_slots(self, x, rows)

    monkeypatch.setattr(per_row.RowsApart, "_in_slots", failing)
    found = gradients_of(learner, range(SLOTS))
    assert not found[0].any() and found[1:].tobytes() == wanted.tobytes() and not watched


def test_kernels_that_mix_slots_are_found_out_on_made_up_rows(monkeypatch, watched):
    in_slots = per_row.RowsApart._in_slots

    def mixing(self, x, rows):
        found = in_slots(self, x, rows)
        return found._replace(gradients=found.gradients + 0 * np.roll(found.gradients, 1, 0))

    monkeypatch.setattr(per_row.RowsApart, "_in_slots", mixing)
    gradients_of(Learner(tied(), TensorDataset(*table())), range(SLOTS))
    assert len(watched) == SLOTS


def penalised(model):
    weight = model[0].weight
    return lambda output, y: F.cross_entropy(output, y) + weight.square().sum()


def may_raise(model):
    return lambda output, y: torch.linalg.cholesky(1 + output[:, :1].abs()).sum()


def branching(model):
    return lambda output, y: F.cross_entropy(output, y) * (2 if y else 1)


@pytest.mark.parametrize("loss", [penalised, may_raise, branching])
def test_what_cannot_be_vectorised_is_taken_row_by_row(loss, watched):
    inputs, targets = table()
    model = tied()
    found = gradients_of(Learner(model, TensorDataset(inputs, targets), loss(model)), range(SLOTS))
    np.testing.assert_allclose(found, by_backward(model, loss(model), inputs, targets), atol=1e-5)
    assert len(watched) == SLOTS


def test_a_token_out_of_range_spoils_only_its_own_row(watched):
    model = nn.Sequential(nn.Embedding(5, 2), nn.Flatten(), nn.Linear(4, 2))
    tokens = torch.tensor([[0, 4], [5, 1], [-1, 2]])
    found = gradients_of(Learner(model, TensorDataset(tokens, torch.ones(3).long())), range(3))
    assert found.any(axis=1).tolist() == [True, False, False] and not watched


@pytest.mark.parametrize("collate", [None, torch.utils.data.default_collate])
def test_a_row_that_seeds_the_generator_chooses_no_other_rows_dropout(collate, watched):
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            torch.manual_seed(index)
            return super().__getitem__(index)

    model = nn.Sequential(nn.Linear(8, 64), nn.Dropout(), nn.Linear(64, 2))
    learner = Learner(model, Augmented(*table()), collate=collate)
    first, second = (gradients_of(learner, range(SLOTS)) for _ in range(2))
    assert (first != second).any(axis=1).all() and bool(watched) == bool(collate)


@pytest.mark.parametrize("collate", [None, torch.utils.data.default_collate])
def test_an_attribute_that_a_row_sets_reaches_no_other(collate, watched):
    class Remembering(nn.Linear):
        def forward(self, rows):
            output = super().forward(rows + getattr(self, "last", 0))
            self.last = rows.detach()
            return output

    model = Remembering(8, 2)
    learner = Learner(model, TensorDataset(*table()), collate=collate)
    assert gradients_of(learner, range(SLOTS))[1].tobytes() == gradients_of(learner, [1]).tobytes()
    assert not hasattr(model, "last")


def test_a_hook_on_a_parameter_holds(watched):
    model = nn.Linear(8, 2, bias=False)
    model.weight.register_hook(lambda gradient: gradient * (torch.arange(8) < 3))
    found = gradients_of(Learner(model, TensorDataset(*table())), range(SLOTS)).reshape(-1, 8)
    assert found[:, :3].all() and not found[:, 3:].any()


def test_each_row_draws_its_slot_whatever_the_others_draw():
    def slots_of(rows):
        layers = per_row.draw_layers(np.arange(rows), 4)
        assert sorted(row for layer in layers for row in layer.values()) == list(range(rows))
        return {row: slot for layer in layers for slot, row in layer.items()}

    pairs = np.bincount([4 * (s := slots_of(2))[0] + s[1] for _ in range(2000)], minlength=16)
    assert stats.chisquare(pairs).pvalue > 1e-7


def test_the_blocks_of_noise_are_independent_and_each_entry_keeps_its_place():
    value = 1e3 * np.arange(2048.0)
    noise = (with_noise(value, 1.0, 2.0) - value) / 2
    assert stats.kstest(noise, "norm").pvalue > 1e-7
    assert np.abs(np.corrcoef(noise.reshape(4, -1)) - np.eye(4)).max() < 0.25


def test_noise_that_was_drawn_ahead_is_used_once_and_only_for_its_purpose():
    zeros = np.zeros(600)
    too_little = Noise(600, 1.0, 1e-3)
    assert with_noise(zeros, 1.0, 1.0, too_little).std() > 0.8
    assert with_noise(zeros, 1.0, 1e-3, too_little).std() == pytest.approx(1e-3, rel=0.2)
    with pytest.raises(IndexError):
        with_noise(zeros, 1.0, 1e-3, too_little)


def test_a_private_site_tells_neither_its_time_nor_its_kernels(monkeypatch):
    tap = Wiretap(monkeypatch)
    job = {"problem": "network", "sites": 1, "stop": {"max_rounds": 2}}
    job["privacy"] = {"epsilon": 1, "delta": 1e-6}
    result = fedsp.run(job, oracle=[Learner(tied(), TensorDataset(*table()))])
    told = {field.name for _, frame, *_ in tap.replies for field, _ in frame.reply.ListFields()}
    assert told == {"calls"} and result.timing["wire"] is None
