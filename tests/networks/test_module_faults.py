"""PyTorch code that once gave a wrong answer in silence."""

import numpy as np
import pytest

import fedsp

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.pytorch import Learner, TorchOracle, load  # noqa: E402

ONE = {"size": 1}
NETWORK = {"problem": "network", "sites": 2, "stop": {"max_rounds": 120}}


def test_sites_with_rows_weigh_by_them():
    def site(values, **options):
        rows = TensorDataset(values)
        return TorchOracle(
            lambda b, x: (b[0] - x).square().mean(), {"x": 1}, dataset=rows, **options
        )

    values = torch.full((30, 1), 4.0), torch.zeros(90, 1)
    assert fedsp.solve(list(map(site, values)), {"x": ONE}).solution["x"] == pytest.approx(1)
    even = [site(each, weight=1) for each in values]
    assert fedsp.solve(even, {"x": ONE}).solution["x"] == pytest.approx(2)


def saddle(u, v):
    return (u - 3).square().sum() - (v + 1).square().sum()


def test_blocks_go_by_name_and_the_result_says_which_were_maximised():
    oracle = TorchOracle(saddle, {"v": 2, "u": 1}, maximize="v")
    result = fedsp.solve([oracle], {"u": ONE, "v": {"size": 2}})
    assert result.solution["u"] == pytest.approx(3) and result.solution["v"] == pytest.approx(-1)
    assert result.maximised == ["v"]
    assert fedsp.solve([oracle], {"a": {"size": 2}, "b": ONE}).maximised == ["a"]
    with pytest.raises(fedsp.InputError, match="same names and sizes"):
        fedsp.solve([oracle], {"u": {"size": 2}, "w": ONE})


def test_a_forgotten_maximize_shows():
    alone = TorchOracle(lambda u, v: (u - v).square().sum() + u @ u, {"u": 1, "v": 1})
    assert "maximised over no block" in fedsp.solve([alone], {"u": ONE, "v": ONE}).message
    signed = TorchOracle(saddle, {"u": 1, "v": 1}, maximize="v")
    with pytest.raises(fedsp.InputError, match="`maximize` is"):
        fedsp.solve([signed, alone], {"u": ONE, "v": ONE})


@pytest.mark.parametrize(
    "fill",
    [
        lambda layer, w: nn.utils.vector_to_parameters(w, layer.parameters()),
        lambda layer, w: layer.weight.data.copy_(w),
        lambda layer, w: layer.load_state_dict({"weight": w[None]}),
    ],
)
def test_a_block_that_is_copied_into_a_module_is_refused(fill):
    layer = nn.Linear(2, 1, bias=False).double()

    def loss(w):
        fill(layer, w)
        return (layer(torch.ones(2).double()) - 5).square().sum() + w @ w

    with pytest.raises(fedsp.FedspError, match="gradient is lost"):
        fedsp.solve([TorchOracle(loss, {"w": 2})], {"w": {"size": 2}})


def test_a_loss_that_draws_is_not_solved_for_one_draw():
    rows = TensorDataset(torch.zeros(6, 1))
    oracle = TorchOracle(
        lambda _, x: (x - 4 + torch.randn(1)).square().sum(), {"x": 1}, dataset=rows
    )
    torch.manual_seed(0)
    result = fedsp.solve([oracle, oracle], {"x": ONE}, max_rounds=200)
    assert result.status == "max_rounds" and "noisy" in result.message
    assert oracle.sample(np.zeros(1), np.arange(3)) == oracle.sample(np.zeros(1), np.arange(3))


def rows(seed, offset=0.0):
    inputs = torch.randn(200, 3, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(inputs + offset, (inputs[:, 1] > inputs[:, 2]).long())


def accuracy(model, data):
    return float((model.eval()(data.tensors[0]).argmax(1) == data.tensors[1]).float().mean())


class Centre(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(3))
        self.is_set = False

    def forward(self, inputs):
        if self.training and not self.is_set:
            self.shift.data.copy_(inputs.mean(0))
            self.is_set = True
        return inputs - self.shift


def test_a_module_that_sets_its_parameters_from_its_first_rows_starts_there():
    def build():
        torch.manual_seed(0)
        return nn.Sequential(Centre(), nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 2))

    models = build(), build()
    sites = [Learner(model, rows(k, 300)) for k, model in enumerate(models)]
    assert accuracy(load(build(), fedsp.run(NETWORK, oracle=sites)), rows(7, 300)) > 0.95
    assert not models[0][0].shift.any()


class Range(nn.Module):
    """As an observer for quantisation, it begins with no size and an infinite range."""

    def __init__(self):
        super().__init__()
        self.register_buffer("least", torch.tensor([]))
        self.register_buffer("most", torch.tensor(-torch.inf))

    def forward(self, inputs):
        if self.training:
            self.least.resize_(3).copy_(inputs.amin(0))
            self.most.copy_(torch.maximum(self.most, inputs.max()))
        return (inputs - self.least) / self.most


def test_buffers_that_begin_unset_are_trained_and_the_users_own_are_left():
    def build():
        torch.manual_seed(0)
        return nn.Sequential(Range(), nn.Linear(3, 2))

    models = build(), build()
    result = fedsp.run(NETWORK, oracle=[Learner(m, rows(k)) for k, m in enumerate(models)])
    assert accuracy(load(build(), result), rows(7)) > 0.9
    assert models[1][0].most == -torch.inf and not models[1][0].least.numel()


def test_an_unsaved_buffer_must_be_alike_at_all_sites():
    def site(seed):
        model = nn.Linear(3, 2)
        model.register_buffer("mixing", torch.full((3,), float(seed)), persistent=False)
        return Learner(model, rows(seed))

    with pytest.raises(fedsp.InputError, match="the buffer 'mixing' has other values"):
        fedsp.run(NETWORK, oracle=[site(0), site(1)])


def test_load_refuses_other_frozen_weights(tmp_path):
    def build(seed):
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Linear(4, 2))

    job = NETWORK | {"stop": {"max_rounds": 2}}
    fedsp.run(job, oracle=[Learner(build(0), rows(k)) for k in range(2)], out=tmp_path)
    same = load(build(0), tmp_path)
    with pytest.raises(fedsp.InputError, match=r"the frozen '0\.weight' has other values"):
        load(build(1), tmp_path)
    assert torch.equal(load(build(1), tmp_path, check_frozen=False)[1].bias, same[1].bias)
