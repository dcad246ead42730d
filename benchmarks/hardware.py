"""A round of training at one site, beside a plain PyTorch loop and bare gRPC for the same bytes.

`cpu` and `gpu` each print one table. The contenders take turns, and no setting is made for fedsp
but the batch. The ResNets need torchvision, GPT-2 transformers, and `private` Opacus.
"""

import argparse
import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import FEDSP, measure, print_table

COUNTERPARTS = Path(__file__).resolve().parent / "counterparts"
PLAIN = COUNTERPARTS / "plain_pytorch.py"
Command = Callable[[Path], Sequence[object]]


class Case(NamedTuple):
    work: str  # of plain_pytorch.py
    numbers: int  # that travel
    batch: int
    rounds: int
    local_steps: int = 1
    is_private: bool = False


CASES = {
    "wide": Case("wide", 11_999_142, 256, 24),
    "wide-local": Case("wide", 11_999_142, 256, 9, local_steps=16),
    "private": Case("small", 9_098, 256, 40, is_private=True),
    "resnet18": Case("resnet18", 11_191_262, 32, 16),
    "resnet50": Case("resnet50", 23_581_695, 256, 24),
    "gpt2": Case("gpt2", 124_439_808, 16, 11),
    "resnet50-local": Case("resnet50", 23_581_695, 256, 10, local_steps=16),
}
GROUPS = {"cpu": ["wide", "wide-local", "private"], "gpu": ["resnet50", "gpt2", "resnet50-local"]}


def contenders(case: Case, release: str | None) -> dict[str, Command]:
    def ours(out: Path) -> list[object]:
        method = f"batch: {case.batch}"
        method += f", local_steps: {case.local_steps}" if case.local_steps > 1 else ""
        (out / "job.yaml").write_text(
            f"problem: network\nsites: 1\nserver_is_site: false\nmethod: {{{method}}}\n"
            f"stop: {{max_rounds: {case.rounds}}}\n"
            + "privacy: {epsilon: 3, delta: 1.0e-6}\n"
            * case.is_private
        )
        site = "--oracle", f"{PLAIN}:site", "--data", case.work
        return [*FEDSP, "run", out / "job.yaml", *site, "--out", out, "--insecure"]

    def plain(out: Path) -> list[object]:
        sizes = case.work, case.rounds, case.local_steps
        return [sys.executable, PLAIN, out / "history.csv", *sizes, *["opacus"] * case.is_private]

    def bare(out: Path) -> list[object]:
        vectors = 2 if case.local_steps > 1 else 1  # each way; two float32 make a word
        sizes = 1, vectors * case.numbers // 2, case.rounds
        return [sys.executable, COUNTERPARTS / "bare_grpc.py", out / "history.csv", *sizes]

    commands: dict[str, Command] = {"plain": plain, "bare": bare, "fedsp": ours}
    if release and case.local_steps == 1:  # its local steps took two rounds, and other bytes
        earlier = "env", "--chdir", release, f"PYTHONPATH={release}"
        commands["earlier"] = lambda out: [*earlier, *ours(out)]
    return commands


def compare(name: str, repeats: int, release: str | None) -> list[str]:
    commands = contenders(CASES[name], release)
    turns = [{who: measure(c) for who, c in commands.items()} for _ in range(repeats)]

    def ms(who: str) -> str:
        return f"{statistics.median(turn[who].round_ms for turn in turns):,.0f}"

    def ratios(who: str) -> str:
        if who not in commands:
            return ""
        found = [t[who].round_ms / (t["plain"].round_ms + t["bare"].round_ms) for t in turns]
        return f"{ms(who)} ms, {statistics.median(found):.2f} ({min(found):.2f}–{max(found):.2f})"

    peaks = (max(t[who].server_mib for t in turns) for who in list(commands)[2:])
    row = [name, ms("plain"), ms("bare"), ratios("fedsp"), ratios("earlier")]
    row.append(", ".join(f"{peak:,.0f}" for peak in peaks))
    print(*row, sep=" | ", file=sys.stderr, flush=True)  # a table can take minutes
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*GROUPS, *CASES])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--release", metavar="FOLDER", help="a checkout of an earlier fedsp")
    options = parser.parse_args()
    names = [name for given in options.cases for name in GROUPS.get(given, [given])]
    rows = [compare(name, options.repeats, options.release) for name in names]
    header = ["Case", "Plain or Opacus, ms", "Bare gRPC, ms", "fedsp, and over their sum"]
    print_table([*header, "The earlier fedsp", "Server's peak, MiB"], rows)


if __name__ == "__main__":
    main()
