"""Training networks with the defaults, beside rivals that are tuned on the test rows."""

import argparse
import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import fedsp
from benchmarks import images, rounds
from benchmarks.images import Federation
from benchmarks.measure import FEDSP, measure, print_table
from benchmarks.rivals import Tuning, accuracies, pooled, simulated
from fedsp.pytorch import Learner, load

HERE = Path(__file__).parent
SCORES = ["Mean accuracy", "Worst site's"]
FEDAVG = [Tuning(rate, 1, 256) for rate in (0.3, 0.6, 1.2)]
FEDAVG += [Tuning(rate, 5, 32) for rate in (0.03, 0.1, 0.3, 0.6)] + [Tuning(0.03, 20, 32)]
FEDADAM = [Tuning(0.1, 1, 256, eta, 1e-3) for eta in (0.01, 0.03, 0.06, 0.12)]
FEDADAM += [Tuning(0.1, 1, 256, eta, 1e-5) for eta in (0.005, 0.01, 0.02, 0.03)]
FEDADAM += [Tuning(0.003, 5, 64, 0.01, 1e-4), Tuning(0.03, 5, 64, 0.01)]
FEDAVG_LOCAL = [Tuning(rate, steps, 64) for rate in (0.1, 0.2, 0.4) for steps in (30, 120)]
FEDAVG_CNN = [Tuning(rate, 4, 64) for rate in (0.03, 0.1, 0.3)]
FEDAVG_CNN += [Tuning(rate, 16, 32) for rate in (0.03, 0.1, 0.3, 0.6)]


def trained(federation: Federation, count: int, **method: Any) -> Any:
    model = federation.build()
    job = {"problem": "network", "sites": len(federation.train), "stop": {"max_rounds": count}}
    sites = [Learner(model, rows) for rows in federation.train]
    return load(model, fedsp.run(job | {"method": method}, oracle=sites))


def row(name: object, model: Any, federation: Federation) -> list[str]:
    cells = [str(name), *(f"{score:.3f}" for score in accuracies(model, federation))]
    print(*cells, file=sys.stderr, flush=True)  # a table can take minutes
    return cells


def classes(options: argparse.Namespace) -> None:
    sites = (images.one_class_each(options.folder, seed) for seed in range(5))
    rows = [row(f"seed {seed}", trained(f, 300), f) for seed, f in enumerate(sites)]
    print_table(["One class each, 300 rounds", *SCORES], rows)


def local(options: argparse.Namespace) -> None:
    runs = [(60, {}), (60, {"batch": 2048}), (60, {"local_steps": 8}), (120, {}), (180, {})]
    for build, chosen in ((images.four_unlike, runs), (images.one_class_each, runs[0:3:2])):
        sites = build(options.folder, 0)
        rows = [row(f"{n} rounds {keys}", trained(sites, n, **keys), sites) for n, keys in chosen]
        print_table([build.__name__, *SCORES], rows)


def sent(federation: Federation, count: int, masked: bool = False, **method: Any) -> list[float]:
    """The two accuracies, and the megabytes both ways."""
    model = federation.build()
    job = {"problem": "network", "sites": len(federation.train), "stop": {"max_rounds": count}}
    job |= {"method": method, "server_is_site": False, "secure_aggregation": masked}
    result = fedsp.run(job, oracle=[Learner(model, rows) for rows in federation.train])
    found = [
        *accuracies(load(model, result), federation),
        (result.bytes_up + result.bytes_down) / 1e6,
    ]
    print(count, masked, method, found, result.message, file=sys.stderr, flush=True)
    return found


def print_means(title: str, runs: dict[str, list[list[float]]]) -> None:
    means = {name: np.mean(found, axis=0) for name, found in runs.items()}
    first = next(iter(means.values()))[2]
    rows = [
        [n, f"{a:.4f}", f"{w:.4f}", f"{b:.1f}", f"{b / first:.3f}"]
        for n, (a, w, b) in means.items()
    ]
    print_table([title, *SCORES, "MB", "Share of the bytes"], rows)


def bits(options: argparse.Namespace) -> None:
    keys = [{}, {"bits": 8}, {"bits": 8, "masked": True}, {"bits": 4}]
    runs: dict[str, list[list[float]]] = {}
    for seed in range(options.seeds):
        sites = images.one_class_each(options.folder, seed)
        for each in keys:
            runs.setdefault(str(each), []).append(sent(sites, 300, **each))
    print_means("One class each, 300 rounds", runs)


def tenth(options: argparse.Namespace) -> None:
    """FedAvg is tuned for each budget. It sends one float32 model each way in a round."""
    chosen = [(300, {}), (56, {"bits": 8, "local_steps": 16}), (108, {"bits": 4, "local_steps": 8})]
    chosen += [(292, {"bits": 3}), (144, {"bits": 3, "local_steps": 5})]
    runs: dict[str, list[list[float]]] = {}
    for seed in range(options.seeds):
        sites = images.four_unlike(options.folder, seed)
        for count, keys in chosen:
            runs.setdefault(f"{count} rounds {keys}", []).append(sent(sites, count, **keys))
        size = 8e-6 * len(sites.train) * sum(p.numel() for p in sites.build().parameters())
        for count, tuning in itertools.product((30, 60), FEDAVG_LOCAL):
            found = [*accuracies(simulated(sites, tuning, count), sites), count * size]
            runs.setdefault(f"{count} rounds, {tuning}", []).append(found)
    print_means("Dirichlet(0.5)", runs)


def cnn(options: argparse.Namespace) -> None:
    sites = images.dirichlet(options.folder, 0)
    rows = [row("fedsp", trained(sites, 100), sites)]
    rows += [row(tuning, simulated(sites, tuning, 100), sites) for tuning in FEDAVG_CNN]
    print_table(["BatchNorm on Dirichlet(0.1), 100 rounds", *SCORES], rows)


def finetune(options: argparse.Namespace) -> None:
    sites = images.pretrained(options.folder, 0)
    rows = [row("fedsp, 60 rounds", trained(sites, 60), sites)]
    rates = 3e-3, 1e-2, 3e-2, 0.1, 0.3
    rows += [row(f"pooled at {rate:g}", pooled(sites, rate), sites) for rate in rates]
    print_table(["ResNet-18's last stage and head", *SCORES], rows)


def flower(options: argparse.Namespace) -> None:
    """Each grid is searched in the simulation, and its best for the worst site is run in Flower."""
    sites, rows = images.one_class_each(options.folder, 0), []

    def timed(name: object, command: Callable[[Path], Sequence[object]], read: Any) -> None:
        with tempfile.TemporaryDirectory() as kept:  # `measure` removes its own folder

            def keeping(out: Path) -> Sequence[object]:
                (out / "history.csv").symlink_to(Path(kept, "history.csv"))
                return command(Path(kept))

            figures = measure(keeping)
            times = f"{figures.round_ms:.0f}", f"{figures.seconds:.0f}"
            rows.append([*row(name, read(Path(kept)), sites), *times])

    def ours(out: Path) -> list[object]:
        job = "problem: network\nsites: 10\nserver_is_site: false\nstop: {max_rounds: 300}\n"
        (out / "job.yaml").write_text(job)
        data = ["--data", *(options.folder / str(label) for label in range(10))]
        oracle = ["--oracle", f"{HERE / 'images.py'}:site_of_one_class"]
        return [*FEDSP, "run", out / "job.yaml", *oracle, *data, "--out", out, "--insecure"]

    def saved(out: Path) -> Any:
        model = sites.build()
        model.load_state_dict(torch.load(out / "model.pt"))
        return model

    timed("fedsp", ours, lambda out: load(sites.build(), out))
    for grid in (FEDAVG, FEDADAM):
        tried = {tuning: row(tuning, simulated(sites, tuning, 300), sites) for tuning in grid}
        print_table(["Simulated, 300 rounds", *SCORES], list(tried.values()))
        best = max(grid, key=lambda tuning: tried[tuning][2])
        script = options.flower, HERE / "counterparts" / "flower_training.py"
        rest = options.folder, 300, json.dumps(best)
        timed(best, lambda out, s=script, r=rest: [*s, out / "history.csv", *r], saved)
    print_table(["Ten processes, 300 rounds", *SCORES, "ms per round", "seconds"], rows)


def speed(options: argparse.Namespace) -> None:
    for size in ("module", "masked"):
        rounds.compare(size, options.repeats)


def main() -> None:
    parts = {
        part.__name__: part for part in (classes, local, bits, tenth, cnn, finetune, flower, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with Fashion-MNIST's four .gz files")
    parser.add_argument("parts", nargs="+", choices=parts, help="finetune needs timm")
    parser.add_argument("--flower", metavar="PYTHON", help="with flwr==1.42.0 and PyTorch")
    parser.add_argument("--repeats", type=int, default=3, help="of the timings of `speed`")
    parser.add_argument("--seeds", type=int, default=3, help="of `bits` and `tenth`")
    options = parser.parse_args()
    if "flower" in options.parts and not options.flower:
        parser.error("the part `flower` needs --flower")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
