"""A run over gRPC, a run in process and a run whose replies are shuffled all give the same bits."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fedsp
from fedsp.client.session import Phase
from fedsp.job.catalog import METHODS
from fedsp.launch.runs import MemoryLink
from support import ROOT, Wiretap, outcome, pooled, real_data, save_arrays, summary, write_job
from testbed.processes import ORACLES
from testbed.relay import free_port
from testbed.runs import game_job, games, run
from testbed.site_oracles import BLOCKS, long_vectors, player

STOP = {"max_rounds": 40, "tolerance": 1e-8}


def over_grpc(job, inputs, server_is_site):
    address = f"127.0.0.1:{free_port()}"
    with ThreadPoolExecutor(len(inputs)) as pool:
        sites = [
            pool.submit(fedsp.join, address, insecure=True, name=f"site-{k + 1}", wait=30, **given)
            for k, given in enumerate(inputs)
            if k or not server_is_site
        ]
        own = inputs[0] if server_is_site else {}
        result = fedsp.serve(job, address, insecure=True, out="grpc", **own)
        return result, [site.result(30) for site in sites]


@pytest.mark.parametrize(
    ("shape", "method"), [(shape, method) for shape in METHODS for method in METHODS[shape]]
)
def test_grpc_gives_the_bits_of_a_run_in_process(shape, method):
    job = game_job(method, stop=STOP, graph="ring" if shape == "graph" else None)
    job["secure_aggregation"] = shape == "data"  # as `serve` has it, and `run` does not
    oracles = games()
    if shape == "players":
        job |= {"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}, "sites": 2}
        oracles = [player(1), player(2)]
    if shape == "barycenter":
        files = save_arrays(np.random.default_rng(0).random((3, 5)))
        job, inputs = job | {"problem": "barycenter"}, [{"data": file} for file in files]
        run(job, *files, out="out")
    else:
        inputs = [{"oracle": oracle} for oracle in oracles]
        run(job, oracles=oracles, out="out")
    whole, parts = over_grpc(job, inputs, shape == "data")
    assert outcome("grpc") == outcome()
    for k, part in enumerate(parts):
        assert list(part.solution) == (["xy"[k]] if shape == "players" else list(whole.solution))
        assert all(np.array_equal(whole.solution[name], v) for name, v in part.solution.items())


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_vectors_of_several_chunks_between_real_processes(processes, masked):
    job = game_job({"name": "gda", "step": 0.5}, secure_aggregation=masked, stop={"max_rounds": 4})
    job["problem"] = {"name": "custom", "blocks": {"x": {"size": 300_000}}}
    oracles = [long_vectors(k) for k in (1, 2, 3)]
    result = run(job, oracles=oracles, out="local")
    answer = -np.mean([oracle(0) for oracle in oracles], axis=0)
    np.testing.assert_allclose(result.solution["x"], answer * 7 / 8, atol=1e-12)
    inputs = "--oracle", f"{ORACLES}:long_vectors", "--data", 1, 2, 3
    processes.fedsp("run", write_job(job), *inputs, "--out", "out", "--processes", 1).ends(3)
    assert outcome() == outcome("local")


@pytest.mark.parametrize("method", ["auto", "proxskip"])
def test_replies_come_late_twice_and_in_another_order(method, monkeypatch):
    job = game_job(method, 5, stop=STOP, server_is_site=False)
    run(job, oracles=games(5), out="orderly")
    deliver, held, old, dice = MemoryLink.to_server, [], [], random.Random(0)

    def shuffled(link, frames):
        if link.session.phase is not Phase.STARTED:
            return deliver(link, frames)
        held.append((link, frames))
        if len(held) == 5:
            messages, old[:], held[:] = 2 * held + old, held, []
            for message_frames in dice.sample(messages, len(messages)):
                deliver(*message_frames)

    monkeypatch.setattr(MemoryLink, "to_server", shuffled)
    run(job, oracles=games(5), out="out")
    assert outcome() == outcome("orderly")


def test_a_broadcast_is_serialised_once(monkeypatch):
    tap = Wiretap(monkeypatch)
    result = run(game_job("gda", 5, stop=STOP, server_is_site=False), oracles=games(5))
    assert len({id(data.obj) for _, _, data, _ in tap.tasks}) == result.rounds


@pytest.mark.slow
@pytest.mark.parametrize(("method", "rounds"), [("{name: svogs, step: 1}", 600), ("auto", 12)])
def test_a9a_on_ten_processes(processes, method, rounds):
    job, data = ROOT / "examples" / "robust-regression.yaml", real_data("a9a")
    processes.fedsp("run", job, "--data", data, "--set", f"method={method}", "--out", "out").ends(0)
    assert summary()["rounds"] + summary()["check_rounds"] <= rounds
    assert (
        pooled.regression_residual(*pooled.read_libsvm(data), np.load("out/solution.npz")) <= 1e-6
    )


def test_svogs_needs_no_step_on_a9a():
    job = {"problem": {"name": "robust-regression", "radius_x": 2, "radius_y": 0.05}, "sites": 10}
    result = run(job | {"method": "svogs"}, real_data("a9a"))
    assert result.status == "converged" and result.rounds <= 60
