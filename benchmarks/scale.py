"""Many sites and long vectors. Each figure is a ratio within one run."""

import argparse
from collections.abc import Callable
from pathlib import Path

from benchmarks.measure import FEDSP, Figures, measure, print_table
from benchmarks.rounds import HERE, trivial_job

JOB = HERE.parent / "examples" / "robust-regression.yaml"


def regression(a9a: Path, sites: int, *flags: object) -> Figures:
    command = [*FEDSP, "run", JOB, "--data", a9a, "--set", f"sites={sites}", *flags]
    return measure(lambda out: [*command, "--out", out])


def live(a9a: Path) -> None:
    shared = "--insecure", "--processes", 4
    full = "--set", "method={name: gda, step: 0.01}", "--set", "stop={tolerance: 0, max_rounds: 60}"
    few, many = (regression(a9a, sites, *shared, *full).round_ms for sites in (50, 500))
    rows: list[list[object]] = [
        ["a full round, ms", f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}"]
    ]
    for method in ("auto", "svogs"):
        runs = [regression(a9a, sites, *shared, "--set", f"method={method}") for sites in (50, 500)]
        rows.append([method, *(f"{f.rounds} rounds, {f.seconds:.1f} s" for f in runs), ""])
    print_table(["a9a, a connection per site", "50 sites", "500 sites", "ratio"], rows)


def in_process(a9a: Path) -> None:
    rows = []
    for sites in (10, 1000, 10_000):
        f = regression(a9a, sites, "--in-process")
        rows.append([sites, f.rounds, f"{f.round_ms:.0f}", f"{f.seconds:.1f}", round(f.server_mib)])
    print_table(["Sites in process", "rounds of auto", "ms per round", "seconds", "MiB"], rows)


def memory(_: Path) -> None:
    rows = [
        [clients, size, round(measure(trivial_job(clients, size, 10, "--insecure")).server_mib)]
        for clients, size in ((4, 10**6), (16, 10**6), (4, 4 * 10**6), (16, 4 * 10**6))
    ]
    print_table(["Clients", "dimension", "server MiB"], rows)


def dimension(_: Path) -> None:
    def command(own: bool) -> Callable[[Path], list[object]]:
        def in_folder(out: Path) -> list[object]:
            (out / "job.yaml").write_text(
                "problem: {name: custom, blocks: {x: {size: 500000}, y: {size: 500000}}}\n"
                f"sites: 4\nserver_is_site: {own}\n"
            )
            inputs = "--oracle", f"{HERE / 'oracles.py'}:large", "--data", 1, 2, 3, 4
            return [*FEDSP, "run", out / "job.yaml", *inputs, "--out", out]

        return in_folder

    rows = []
    for own in (True, False):
        f = measure(command(own))
        rows.append(
            [
                "yes" if own else "no",
                f.rounds,
                f"{f.seconds:.0f}",
                round(f.server_mib),
                round(f.client_mib),
            ]
        )
    print_table(
        [
            "Dimension 1,000,000: server is a site",
            "rounds of auto",
            "seconds",
            "server MiB",
            "client MiB",
        ],
        rows,
    )


PARTS = {part.__name__: part for part in (live, in_process, memory, dimension)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds a9a")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    for name in arguments.only:
        PARTS[name](arguments.data / "a9a")


if __name__ == "__main__":
    main()
