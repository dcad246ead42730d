"""Threads, devices, the same bits on them, and where the time goes."""

import gc
import json
import os
import subprocess
import sys
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.core import parallel
from fedsp.core.limits import BLAS_IS_LIMITED
from fedsp.networks.learning import ServerStep
from fedsp.server.exchange import Exchange
from support import outcome, write_job

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

from fedsp.core.sets import Box  # noqa: E402
from fedsp.core.space import Block, Space  # noqa: E402
from fedsp.networks import adam  # noqa: E402
from fedsp.networks.local_steps import Course  # noqa: E402
from fedsp.networks.pytorch import device as devices  # noqa: E402
from fedsp.networks.pytorch import walk, weights  # noqa: E402
from fedsp.pytorch import Learner, MinMax, TorchOracle  # noqa: E402
from support.networks import CUDA, DEVICES, blobs, module, train  # noqa: E402


def run(sites, rounds, out=None, problem="network", **method):
    job = {"problem": problem, "sites": len(sites), "stop": {"max_rounds": rounds}}
    return fedsp.run(job | {"method": method}, oracle=sites, out=out)


def site_of(problem, model, rows, loss=F.cross_entropy, **options):
    if problem == "network":
        return Learner(model, rows, loss, **options)
    return MinMax({"net": model}, lambda b: loss(model(b[0]), b[1]), dataset=rows, **options)


# Threads


@pytest.mark.parametrize(
    ("variables", "present", "processes", "wanted"),
    [
        ({BLAS_IS_LIMITED: "1"}, 1, 1, 12),  # as the commands leave it
        ({BLAS_IS_LIMITED: "1"}, 1, 5, 2),
        ({BLAS_IS_LIMITED: "1"}, 1, 40, 1),
        ({BLAS_IS_LIMITED: "1"}, 3, 2, 3),  # the site's file chose
        ({"OMP_NUM_THREADS": "20"}, 20, 2, 20),
        ({}, 64, 1, 12),  # in a container, where PyTorch sees all of the host's cores
        ({}, 4, 2, 2),
    ],
)
def test_a_site_has_its_share_of_the_cores(monkeypatch, variables, present, processes, wanted):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(devices, "usable_cores", lambda: 12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: present)
    assert devices.usual_threads(processes) == wanted


@pytest.mark.parametrize("problem", ["network", "minmax"])
def test_a_resumed_run_keeps_its_threads_and_the_callers_are_put_back(problem, monkeypatch):
    def threads_in_rounds(usual, rounds):
        seen = set()

        def loss(output, target):
            seen.update([torch.get_num_threads()] * (len(target) == 50))
            return F.cross_entropy(output, target)

        site = site_of(problem, module(), blobs(0), loss)
        monkeypatch.setattr(site, "usual_threads", lambda processes: usual)
        run([site], rounds, "out", problem, batch=50)
        return seen

    before = torch.get_num_threads()
    assert threads_in_rounds(3, 2) == threads_in_rounds(2, 4) == {3}
    assert torch.get_num_threads() == before and not torch.are_deterministic_algorithms_enabled()


SITE = """
import torch
from fedsp.pytorch import Learner

def make(name):
    def loss(output, target):
        open(name, "w").write(str(torch.get_num_threads()))
        return torch.nn.functional.cross_entropy(output, target)
    return Learner(torch.nn.Linear(2, 2), [(torch.ones(2), 1)] * 8, loss)
"""


@pytest.mark.slow
@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
def test_the_command_gives_its_sites_all_cores_with_nothing_set(names):
    Path("own.py").write_text(SITE)
    job = write_job({"problem": "network", "sites": len(names), "stop": {"max_rounds": 2}})
    environment = {name: v for name, v in os.environ.items() if not name.endswith("NUM_THREADS")}
    command = [sys.executable, "-m", "fedsp", "run", job, "--oracle", "own.py:make", "--data"]
    subprocess.run([*command, *names], env=environment, check=True, timeout=120)
    share = max(1, parallel.usable_cores() // len(names))
    assert [int(Path(name).read_text()) for name in names] == [share] * len(names)


@pytest.mark.parametrize("keys", [{}, {"secure_aggregation": True}])
def test_the_servers_bits_depend_neither_on_its_threads_nor_on_stepping_early(monkeypatch, keys):
    def trained(cores):
        monkeypatch.setattr(parallel, "usable_cores", lambda: cores)
        parallel._pool.cache_clear()
        models = [module(hidden=parallel.BLOCK // 3)] * 3
        return train(models, 3, method={"batch": 4}, has_test=False, **keys).solution

    early = []
    offer = parallel.Sweep.offer
    monkeypatch.setattr(parallel.Sweep, "offer", lambda *a: offer(*a) or early.extend(a[0]._begun))
    overlapped = trained(5)
    monkeypatch.setattr(parallel.Sweep, "offer", lambda *_: None)
    assert early and all(np.array_equal(overlapped[n], array) for n, array in trained(1).items())


# Devices


@pytest.mark.parametrize("problem", ["network", "minmax"])
def test_local_steps_copy_nothing_to_the_host(problem, monkeypatch):
    """A tensor on PyTorch's meta device has no values, so that any reading of one raises."""
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Linear(5, 3))
    site = site_of(problem, model, blobs(0))
    site.reduction(8) if problem == "network" else site.prepare(True)
    x = site.first_weights()
    size = site.weights.size
    monkeypatch.setattr(weights, "_fits_float32", lambda buffer: True)
    model.to("meta")
    if problem == "minmax":
        site._parameters = {"net": list(model.parameters())}
    site.weights = weights.Weights(site.model, None)
    copied = []
    monkeypatch.setattr(walk, "to_host", lambda tensor, out: copied.append(tensor.numel()))
    course = Course(
        space=Space([Block("weights", size, Box(-1.0, 1.0))]),
        common=x[:size],
        rule=adam.FOR_NETWORKS,
        is_cautious=True,
        lengths=[(size, 0.1)],
        clip=1.0,
        batches=[np.arange(16)] * 3,
        seed=0,
        pace=0.1,
        weight=1.0,
    )
    state = None
    for _ in range(2):
        state, _ = site.walk(x, state, course, np.empty(size), np.empty_like(x), 8)
    assert copied == [size, x.size, 3] * 2  # the mean gradient, the move and the losses
    assert state.squares.tensor.is_meta and state.gradient.tensor.is_meta


def images(site, device):
    generator = torch.Generator().manual_seed(site)
    inputs = torch.randn(256, 3, 16, 16, generator=generator)
    return TensorDataset(inputs.to(device), (inputs[:, 0].mean((1, 2)) > 0).long().to(device))


def convolving(device):
    torch.manual_seed(0)
    first = nn.Conv2d(3, 15, 3), nn.BatchNorm2d(15), nn.ReLU(), nn.Dropout(0.1)
    rest = nn.Conv2d(15, 16, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(576, 2)
    return nn.Sequential(*first, *rest).to(device, memory_format=torch.channels_last)


def attending(device):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(16, 1, 32, batch_first=True)
    return nn.Sequential(nn.Flatten(1, 2), layer, nn.Flatten(), nn.Linear(768, 2)).to(device)


@pytest.mark.parametrize("device", [CUDA])
@pytest.mark.parametrize("build", [convolving, attending])
@pytest.mark.parametrize(("problem", "steps"), [("network", 1), ("network", 3), ("minmax", 3)])
def test_a_resumed_run_on_a_gpu_has_the_bits_of_a_whole_one(problem, steps, build, device):
    def trained(rounds, out):
        """One site's rows are on the host, and the other's on the device."""
        sets = images(0, "cpu"), images(1, device)
        sites = [site_of(problem, build(device), rows) for rows in sets]
        return run(sites, rounds, out, problem, local_steps=steps, batch=128)

    assert trained(36, "whole").nondeterministic is None
    trained(33, "out")
    trained(36, "out")
    assert outcome() == outcome("whole")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_single_sites_local_steps_are_those_of_pytorchs_adam(device, dtype):
    inputs, targets = (tensor.to(device) for tensor in blobs(0).tensors)
    inputs = inputs.to(dtype)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 3)).to(device, dtype)
    site = site_of("minmax", model, TensorDataset(inputs, targets))
    found = run([site], 1, None, "minmax", step=0.01, batch=200, micro_batch=70).solution
    optimiser = torch.optim.Adam(model.parameters(), 0.01, (0.5, 0.99))
    for _ in range(10):
        optimiser.zero_grad()
        F.cross_entropy(model(inputs), targets).backward()
        optimiser.step()
    for name, wanted in model.state_dict().items():
        np.testing.assert_allclose(found[f"net.{name}"], wanted.cpu(), atol=1e-5)


@pytest.mark.parametrize("device", DEVICES)
def test_an_operation_with_no_deterministic_kernel_is_named_and_the_training_goes_on(device):
    def loss(output, target):
        output.new_zeros(1).put_(target[:1] * 0, output[0, :1].detach())
        return F.cross_entropy(output, target)

    def result(**options):
        return run([Learner(module().to(device), blobs(0), loss, **options)], 2)

    named = result()
    assert named.status == "trained" and named.nondeterministic == ["put_"]
    assert "no deterministic kernel for put_" in named.message
    assert result(deterministic=False).nondeterministic is None


class Putting(nn.Linear):
    def forward(self, rows):
        rows = rows.clone().put_(torch.tensor([0]), rows[0, :1])
        return F.linear(rows, self.weight, self.bias)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_such_an_operation_is_named_in_torchscript_too():
    assert run([Learner(torch.jit.script(Putting(4, 3)), blobs(0))], 2).nondeterministic == ["put_"]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("problem", ["network", "minmax"])
def test_a_run_that_is_out_of_memory_goes_on_with_a_micro_batch(problem, device):
    calls = []

    def loss(output, target):
        calls.extend([0] * (len(target) > 50))
        if len(target) > 50 and len(calls) > 6:
            torch.empty(2**50, device=device)
        return F.cross_entropy(output, target)

    def trained(**method):
        site = site_of(problem, module().to(device), blobs(0), loss)
        return run([site], 6, "out", problem, batch=100, local_steps=2, **method)

    with pytest.raises(fedsp.FedspError, match=r"site-1: .*out of memory.*micro_batch to 50"):
        trained()
    first_rounds = Path("out/history.csv").read_text().splitlines()[:4]
    assert trained(micro_batch=50).status == "trained"
    assert Path("out/history.csv").read_text().splitlines()[:4] == first_rounds


@pytest.mark.parametrize("device", [CUDA])
def test_an_oracles_blocks_go_to_the_device_of_its_loss(device):
    target = torch.tensor([1.0, 2.0], device=device)
    oracle = TorchOracle(lambda x: (x - target).square().sum(), {"x": 2})
    assert fedsp.solve([oracle], {"x": {"size": 2}}).solution["x"] == pytest.approx([1, 2])


# Where the time goes


def test_sites_that_take_turns_count_as_work_and_not_as_the_wire():
    def loss(output, target):
        time.sleep(0.01)
        return F.cross_entropy(output, target)

    run([Learner(module(), blobs(k), loss) for k in range(3)], 3, "out")
    summary = json.loads(Path("out/result.json").read_text())
    timing = summary["timing"]
    assert timing["sites"] >= 0.03 and min(timing["wire"], timing["server"]) > 0
    assert 3 * (timing["sites"] + timing["wire"] + timing["server"]) <= summary["seconds"]
    assert "Where the time goes" in Path("out/report.html").read_text()


def test_a_slow_wire_gets_its_remedies(monkeypatch):
    from fedsp.launch.runs import MemoryLink

    send = MemoryLink.send
    monkeypatch.setattr(MemoryLink, "send", lambda *given: time.sleep(0.1) or send(*given))
    timing = run([Learner(module(), blobs(0))], 2, "out").timing
    assert timing["wire"] >= 0.1 and "local_steps" in timing["advice"]
    assert "set method.bits to 8" in Path("out/report.html").read_text()


@pytest.mark.parametrize("steps", [1, 2])
def test_the_server_frees_each_rounds_vectors_without_the_garbage_collector(steps, monkeypatch):
    sums = []
    plain_sum = Exchange._plain_sum

    def watched(*given):
        sums.append(weakref.ref(total := plain_sum(*given)))
        assert sum(each() is not None for each in sums) <= 5
        return total

    monkeypatch.setattr(Exchange, "_plain_sum", watched)
    moments = []
    make = ServerStep.__init__
    monkeypatch.setattr(
        ServerStep, "__init__", lambda step, s: make(step, s) or moments.append(weakref.ref(step))
    )
    gc.disable()
    try:
        run([Learner(module(), blobs(0))], 12, local_steps=steps)
        assert len(sums) > 12 and sum(each() is not None for each in moments) <= 1
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_server_that_is_no_site_does_not_load_pytorch_though_it_is_installed():
    Path("own.py").write_text(SITE)
    job = {"problem": "network", "sites": 1, "server_is_site": False, "stop": {"max_rounds": 2}}
    program = (
        "import sys, fedsp"
        f"\nfedsp.run({job}, ['a'], oracle='own.py:make', out='out', in_process=False)"
        "\nassert 'torch' not in sys.modules"
        "\nimport tensorboardX; tensorboardX.SummaryWriter('own').add_scalar('a', 1)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
    assert list(Path("out/tensorboard").iterdir())
