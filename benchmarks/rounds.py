"""What a round costs in fedsp, in bare gRPC and in Flower. The contenders take turns."""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.measure import FEDSP, Figures, measure, medians, print_table

HERE = Path(__file__).resolve().parent
Command = Callable[[Path], Sequence[object]]
SIZES = {  # clients, dimension, rounds
    "small": (8, 246, 600),
    "large": (4, 1_000_000, 30),
    "masked": (4, 1_000_000, 30),
    "module": (4, 11_000_000, 20),
}


def trivial_job(clients: int, dimension: int, rounds: int, *flags: str) -> Command:
    def command(out: Path) -> list[object]:
        (out / "job.yaml").write_text(
            f"problem: {{name: custom, blocks: {{x: {{size: {dimension}}}}}}}\n"
            f"sites: {clients}\nserver_is_site: false\nmethod: {{name: gda, step: 0.001}}\n"
            f"stop: {{tolerance: 0, max_rounds: {rounds}}}\n"
        )
        oracle = f"{HERE / 'oracles.py'}:trivial"
        return [*FEDSP, "run", out / "job.yaml", "--oracle", oracle, "--out", out, *flags]

    return command


def free_network(clients: int, dimension: int, rounds: int, *flags: str) -> Command:
    def command(out: Path) -> list[object]:
        (out / "job.yaml").write_text(
            f"problem: network\nsites: {clients}\nserver_is_site: false\n"
            f"stop: {{max_rounds: {rounds}}}\n"
        )
        sites = ["--oracle", f"{HERE / 'oracles.py'}:FreeLearner", "--data", *[dimension] * clients]
        return [*FEDSP, "run", out / "job.yaml", *sites, "--out", out, *flags]

    return command


def provisioned(out: Path) -> Path:
    (out / "job.yaml").write_text("problem: matrix-game\nsites: 1\nserver_is_site: false\n")
    command = [*FEDSP, "provision", out / "job.yaml", "--host", "127.0.0.1", "--out", out / "kits"]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    return out / "kits"


def contenders(name: str, flower: str | None, release: str | None = None) -> dict[str, Command]:
    clients, dimension, rounds = size = SIZES[name]

    def counterpart(python: str, script: str, words: int = dimension) -> Command:
        path = HERE / "counterparts" / script
        return lambda out: [python, path, out / "history.csv", clients, words, rounds]

    bare_float32 = counterpart(sys.executable, "bare_grpc.py", dimension // 2)  # the same bytes
    if name == "module":
        return {"bare gRPC": bare_float32, "fedsp": free_network(*size, "--insecure")}
    if name == "masked":
        masks = "--insecure", "--set", "secure_aggregation=true"
        return {
            "bare gRPC": counterpart(sys.executable, "bare_grpc.py"),
            "bare gRPC, float32's bytes": bare_float32,
            "fedsp, float32 masks": free_network(*size, *masks),
            "fedsp, float64 masks": trivial_job(*size, *masks),
        }
    bare = counterpart(sys.executable, "bare_grpc.py")
    commands = {
        "bare gRPC": bare,
        "fedsp": trivial_job(*size, "--insecure"),
        "bare gRPC, mutual TLS": lambda out: [*bare(out), provisioned(out)],
        "fedsp, mutual TLS": trivial_job(*size),
        "fedsp, TLS and masks": trivial_job(*size, "--set", "secure_aggregation=true"),
    }
    for label in ("fedsp", "fedsp, TLS and masks") if release else ():
        earlier = ["env", "--chdir", release, f"PYTHONPATH={release}"]
        commands[f"{label}, earlier"] = lambda out, own=commands[label], e=earlier: [*e, *own(out)]
    return commands | ({"Flower": counterpart(flower, "flower.py")} if flower else {})


def compare(name: str, repeats: int, flower: str | None = None, release: str | None = None) -> None:
    commands = contenders(name, flower, release)
    runs: dict[str, list[Figures]] = {contender: [] for contender in commands}
    for _ in range(repeats):
        for contender, command in commands.items():
            runs[contender].append(measure(command))
    figures = {contender: medians(repeats) for contender, repeats in runs.items()}

    def ratios(contender: str) -> str:
        """Each turn's time over that of bare gRPC in the same turn: the median, and the range."""
        pairs = zip(runs[contender], runs["bare gRPC"], strict=True)
        found = [own.round_ms / bare.round_ms for own, bare in pairs]
        return f"{statistics.median(found):.2f} ({min(found):.2f}–{max(found):.2f})"

    title = "{} clients × {:,} numbers".format(*SIZES[name])
    print_table(
        [title, "ms per round", "× bare gRPC", "first round, s", "client MiB", "server MiB"],
        [
            [
                contender,
                f"{f.round_ms:.2f}",
                ratios(contender),
                f"{f.first_round:.2f}",
                round(f.client_mib),
                round(f.server_mib),
            ]
            for contender, f in figures.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flower", metavar="PYTHON", help="an interpreter that has flwr==1.42.0")
    parser.add_argument("--release", metavar="FOLDER", help="a checkout of an earlier fedsp")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--size", choices=SIZES, help="by default small and large")
    arguments = parser.parse_args()
    for name in [arguments.size] if arguments.size else ["small", "large"]:
        compare(name, arguments.repeats, arguments.flower, arguments.release)


if __name__ == "__main__":
    main()
