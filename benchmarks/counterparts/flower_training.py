"""Ten sites with one class each, in Flower 1.42. The model is saved beside the history.

Usage: flower_training.py HISTORY FOLDER ROUNDS TUNING, where TUNING is a rivals.Tuning in JSON
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

sys.path.insert(0, str(Path(__file__).parents[2]))

from benchmarks.counterparts.flower import run_server
from benchmarks.images import one_class, two_layers
from benchmarks.rivals import Tuning, train_locally

MODEL = two_layers(0)


def weights() -> list[Any]:
    return [parameter.detach().numpy().copy() for parameter in MODEL.parameters()]


def take(arrays: list[Any]) -> None:
    for parameter, array in zip(MODEL.parameters(), arrays, strict=True):
        parameter.data.copy_(torch.from_numpy(array))


def site(address: str, label: int, folder: Path, rounds: int, tuning: Tuning) -> None:
    from flwr import client

    rows = one_class(folder, label)
    torch.manual_seed(label)

    class Site(client.NumPyClient):
        def fit(self, parameters: Any, config: Any) -> Any:
            take(parameters)
            train_locally(MODEL, rows, tuning, (config["round"] - 1) / rounds)
            return weights(), len(rows), {}

    client.start_client(server_address=address, client=Site().to_client(), insecure=True)


def serve(history: str, rounds: int, tuning: Tuning) -> None:
    def start_sites(address: str) -> list[subprocess.Popen[bytes]]:
        command = [sys.executable, __file__, "site", address]
        return [subprocess.Popen([*command, str(k), *sys.argv[2:]]) for k in range(10)]

    settings: dict[str, Any] = {"on_fit_config_fn": lambda k: {"round": k}}
    if tuning.eta:
        settings |= {"eta": tuning.eta, "tau": tuning.tau}
    strategy = "FedAdam" if tuning.eta else "FedAvg"
    take(run_server(history, 10, rounds, start_sites, weights(), strategy, **settings))
    torch.save(MODEL.state_dict(), Path(history).with_name("model.pt"))


if __name__ == "__main__":
    folder, rounds, tuning = (
        Path(sys.argv[-3]),
        int(sys.argv[-2]),
        Tuning(*json.loads(sys.argv[-1])),
    )
    if sys.argv[1] == "site":
        site(sys.argv[2], int(sys.argv[3]), folder, rounds, tuning)
    else:
        serve(sys.argv[1], rounds, tuning)
