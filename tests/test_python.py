import asyncio
import doctest
import sys
import threading

import numpy as np
import pytest

import fedsp
import fedsp.api
from support import ROOT
from testbed.relay import free_port
from testbed.runs import flat, game_job, games
from testbed.site_oracles import BLOCKS, Game, pooled_solution


def test_the_public_names():
    assert fedsp.__all__ == [
        "FedspError",
        "InputError",
        "Result",
        "__version__",
        "compare",
        "fetch",
        "join",
        "predict",
        "run",
        "serve",
        "solve",
        "submit",
    ]
    assert doctest.testmod(fedsp.api) == (0, 2)


def test_inside_a_running_event_loop():
    async def notebook():
        address, site = f"127.0.0.1:{free_port()}", {"name": "site-2", "oracle": Game(2)}
        threading.Thread(
            target=fedsp.join, args=[address], kwargs=site | {"insecure": True}
        ).start()
        served = fedsp.serve(game_job(sites=2), address, insecure=True, oracle=Game(1))
        return fedsp.solve(games(2), BLOCKS), served

    solved, served = asyncio.run(notebook())
    assert flat(solved).tolist() == flat(served).tolist()
    np.testing.assert_allclose(flat(solved), pooled_solution(2), atol=1e-5)


def test_an_oracle_may_overwrite_its_argument_and_reuse_its_result():
    def careless(game, result):
        def oracle(z):
            result[:], z[:] = game(z), np.nan
            return result

        return oracle

    result = fedsp.solve([careless(game, np.empty(6)) for game in games()], BLOCKS)
    assert flat(result).tolist() == flat(fedsp.solve(games(), BLOCKS)).tolist()


def test_an_oracles_exception_keeps_its_traceback():
    with pytest.raises(fedsp.FedspError, match="site-1: its oracle raised KeyError") as failure:
        fedsp.solve([lambda z: {}["x"]], BLOCKS)
    assert isinstance(failure.value.__cause__, KeyError)


def test_a_run_warns_of_the_wrong_sign():
    result = fedsp.solve([lambda z: Game(1)(z) * [1, 1, 1, -1, -1, -1]], BLOCKS, max_rounds=30)
    assert "not monotone" in result.message


def test_the_two_agents_example(processes):
    agents = processes.start(sys.executable, ROOT / "examples/two_agents.py")
    agents.ends(0, "seller is told p = 4.0000", "buyer is told q = 2.0000")


def test_a_client_imports_only_what_it_uses(processes):
    script = "import sys, fedsp.cli.client; print(*sys.modules)"
    loaded = processes.start(sys.executable, "-c", script).ends(0).split()
    assert not {"scipy", "matplotlib", "rich", "cryptography", "jinja2", "fedsp.server"} & set(
        loaded
    )


@pytest.mark.parametrize("split", ["data", "players"])
def test_an_oracle_from_a_pytorch_loss(split):
    pytest.importorskip("torch")
    from fedsp.pytorch import TorchOracle

    def loss(x, y):
        return ((x - 1) ** 2).sum() + x.sum() * y[0] - y[0] ** 2

    players = ["x", "y"] if split == "players" else [None]
    oracles = [TorchOracle(loss, {"x": (2, 2), "y": 1}, maximize="y", player=p) for p in players]
    result = fedsp.solve(oracles, {"x": {"size": 4}, "y": {"size": 1}}, split=split, tolerance=1e-9)
    np.testing.assert_allclose(flat(result), [0.5] * 4 + [1], atol=1e-7)
