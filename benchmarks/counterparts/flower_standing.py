"""A logistic regression by Newton's method, by `flwr run` on a standing Flower 1.42 deployment.

Usage: flower_standing.py ROUND_TRIP ROUNDS SITE.csv...
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import flower  # noqa: F401  (its settings keep Flower on loopback)

sys.path.append(str(Path(__file__).resolve().parents[2]))
from testbed.relay import Relay, free_port

_PROJECT = """
[project]
name = "newton"
version = "1.0.0"
[tool.flwr.app]
publisher = "fedsp"
[tool.flwr.app.components]
serverapp = "newton:server"
clientapp = "newton:client"
"""
_APP = """
import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

server = ServerApp()
client = ClientApp()

@client.train()
def derivatives(message, context):
    (x,) = message.content["arrays"].to_numpy_ndarrays()
    table = np.loadtxt(context.node_config["file"], delimiter=",", skiprows=1, dtype=str)
    table = table[:, [all(c.lstrip("-")[:1].isdigit() for c in column) for column in table.T]]
    rows, ill = np.column_stack([table[:, :-1].astype(float), np.ones(len(table))]), table[:, -1]
    risks = 1 / (1 + np.exp(-rows @ np.resize(x, rows.shape[1])))
    sums = [(risks - ill.astype(float)) @ rows, rows.T * (risks * (1 - risks)) @ rows]
    return Message(RecordDict({{"arrays": ArrayRecord(sums)}}), reply_to=message)

@server.main()
def main(grid, context):
    x, nodes = np.zeros(1), list(grid.get_node_ids())
    assert len(nodes) == {sites}
    for _ in range({rounds}):
        content = RecordDict({{"arrays": ArrayRecord([x])}})
        replies = grid.send_and_receive([Message(content, node, "train") for node in nodes])
        sums = [reply.content["arrays"].to_numpy_ndarrays() for reply in replies]
        gradient, hessian = map(sum, zip(*sums))
        x = x - np.linalg.lstsq(hessian, gradient, rcond=None)[0]
    np.save({answer!r}, x)
"""


def main(round_trip: str, rounds: str, *files: str) -> None:
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ["FLWR_HOME"] = str(home)
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

        def start(*words: object) -> None:
            command = [*map(str, words), "--insecure", "--host", "127.0.0.1"]
            process = subprocess.Popen(command, cwd=home, start_new_session=True)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)

        port = free_port()
        link = f"127.0.0.1:{stack.enter_context(Relay(port, float(round_trip))).port}"
        start("flower-superlink", "--port", port)
        for file in files:
            node = "--port", free_port(), "--node-config", f"file='{file}'"
            start("flower-supernode", "--superlink", link, *node)
        (home / "config.toml").write_text(
            f'[superlink]\ndefault = "own"\n[superlink.own]\naddress = "{link}"\ninsecure = true\n'
        )
        (app := home / "newton").mkdir()
        (app / "pyproject.toml").write_text(_PROJECT)
        answer = home / "answer.npy"
        code = _APP.format(sites=len(files), rounds=rounds, answer=str(answer))
        (app / "newton.py").write_text(code)
        time.sleep(30)  # for all to connect
        for turn in ("the first job", "a further job"):
            began = time.monotonic()
            subprocess.run(["flwr", "run", app, "own"], check=True, timeout=120)
            while not answer.exists():
                assert time.monotonic() < began + 300, "no answer"
                time.sleep(0.05)
            print(f"Flower, {turn}: {rounds} rounds in {time.monotonic() - began:.1f} s")
            answer.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
