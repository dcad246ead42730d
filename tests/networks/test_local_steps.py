"""A network's local steps, whose sites keep state: across crashes, releases and deployments."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.core.space import Block, Space
from fedsp.networks import adam
from fedsp.networks.local_steps import Course, SiteAdam
from support import ROOT, Source, rows_of
from support.crashes import World
from testbed.federation import Federation

torch = pytest.importorskip("torch")

from fedsp.pytorch import Learner  # noqa: E402
from support.networks import DEVICES, blobs, module, train  # noqa: E402


@pytest.mark.parametrize(("victim", "moment"), [("server", 17), ("b", 14)])
@pytest.mark.parametrize("device", DEVICES)
def test_a_crash_changes_no_bit(device, victim, moment):
    job = {"problem": "network", "sites": ["a", "b"], "method": {"local_steps": 2, "batch": 16}}
    job |= {"stop": {"max_rounds": 8}, "checkpoint": {"every_seconds": 0}}
    sources = [Source(oracle=Learner(module().to(device), blobs(k))) for k in range(2)]
    calm = World(job, sources).run()
    world = World(job, sources, victim, moment)
    assert world.run() == calm and world.crashed


def test_a_run_of_the_release_goes_on_from_its_last_point():
    """That release's sites kept no state. It stopped after 20 rounds of this job."""
    Path("out/checkpoints").mkdir(parents=True)
    shutil.copy(ROOT / "tests/stored/local-steps-729c574.ckpt", "out/checkpoints/000000000020.ckpt")
    result = train(rounds=22, out="out", method={"local_steps": 8})
    assert (result.status, result.rounds) == ("trained", 22)
    assert float(rows_of("out/history.csv")[20]["mean_loss"]) < 0.85  # it began at 1.1


def test_a_clip_bounds_each_local_step():
    def moved(clip):
        model = module()
        method = {"local_steps": 3, "step": 0.1, "clip": clip}
        found = train([model] * 3, 3, method=method).solution["0.weight"]
        return np.abs(found - model[0].weight.detach().numpy()).max()

    assert 0 < moved(1e-10) < 0.02 * moved(10.0)  # Adam undoes any clip above its own 1e-8


SITE = """
from fedsp.pytorch import Learner
from support.networks import blobs, module

def make(name):
    return Learner(module().to({device!r}), blobs(int(name or {site})))
"""


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_standing_sites_take_local_steps_as_those_of_run_do(device, processes):
    federation = Federation(processes, "federation")
    for k, site in enumerate(federation.sites):
        code = f"import sys\nsys.path += {[str(ROOT), str(ROOT / 'tests')]}"
        (federation.folder / f"{k}.py").write_text(code + SITE.format(device=device, site=k))
        federation.configure(site, {"blobs": {"oracle": f"{k}.py:make"}})
    job = {"problem": "network", "sites": 2, "method": {"local_steps": 3}}
    job |= {"stop": {"max_rounds": 6}, "server_is_site": False, "secure_aggregation": True}
    submitted = federation.start().ready().submit(job, "blobs")
    alone = fedsp.run(job, ["0", "1"], oracle=f"{federation.folder / '0.py'}:make")
    assert all(np.array_equal(submitted.solution[n], array) for n, array in alone.solution.items())
    assert submitted.timing["sites"] > 0


@pytest.mark.parametrize("is_cautious", [False, True])
def test_a_correction_as_large_as_the_gradient_halves_a_networks_step(is_cautious):
    """The loss is linear and its gradient is 1. With c − cᵢ = −1/2, Adam has seen only 1/2."""
    learner = Learner(torch.nn.Linear(1, 1, bias=False), [(torch.ones(1), 0)], lambda o, _: o)
    learner.reduction()
    one = np.ones(1, np.float32)
    before = SiteAdam(gradient=one, momentum=one / 2, squares=one / 4, steps=10_000)
    course = Course(
        space=Space([Block("weight", 1)]),
        common=one / 2,
        rule=adam.FOR_NETWORKS,
        is_cautious=is_cautious,
        lengths=[(1, 0.1)],
        clip=0.0,
        batches=[np.arange(1)] * 3,
        seed=0,
        pace=0.0,
        weight=1.0,
    )
    learner.walk(one, before, course, np.empty_like(one), move := np.empty_like(one))
    assert move == pytest.approx(-0.15 if is_cautious else -0.3, rel=1e-4)
