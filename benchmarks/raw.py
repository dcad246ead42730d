"""Tables as people have them, and badly scaled problems: rounds, bytes, seconds and accuracy."""

import argparse
import json
import logging
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedsp
from benchmarks.measure import FEDSP, measure, print_table
from benchmarks.tables import heart_files, worst_site
from testbed.instances import ill_conditioned
from testbed.relay import Relay, free_port

HEART = {"negative": 0, "missing": "mean"}
_LIMIT = 1000


def jobs(data: Path, folder: Path) -> Iterator[tuple[str, dict[str, Any], list[Path]]]:
    def written(name: str, parts: list[str]) -> list[Path]:
        paths = [folder / f"{name}-{k}" for k in range(len(parts))]
        for path, text in zip(paths, parts, strict=True):
            path.write_text(text)
        return paths

    yield "heart", worst_site(4, HEART), heart_files(data)
    wines = [data / f"winequality-{colour}.csv" for colour in ("red", "white")]
    yield "wine", worst_site(2, loss="squared"), wines
    districts = pd.read_csv(data / "housing.csv").groupby("ocean_proximity")
    prices = worst_site(5, {"target": "median_house_value", "missing": "mean"}, loss="squared")
    yield "housing", prices, written("housing", [part.to_csv(index=False) for _, part in districts])
    lines = (data / "adult/adult.data").read_text().splitlines(keepends=True)
    parts = ["".join(v for v in lines if ("Doctorate" in v) == side) for side in (True, False)]
    yield "Adult", worst_site(2, {"missing_values": [""]}), written("adult", parts)


def over_a_link(job: dict[str, Any], files: list[Path], round_trip: float) -> dict[str, Any]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder, Relay(port, round_trip) as relay:
        Path(folder, "job.yaml").write_text(json.dumps(job))
        commands = [["server", "job.yaml", "--listen", f"127.0.0.1:{port}", "--out", "out"]]
        for k, file in enumerate(files, 1):
            flags = f"client --server 127.0.0.1:{relay.port} --name site-{k} --data"
            commands.append([*flags.split(), str(file.resolve())])
        quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        parties = [subprocess.Popen([*FEDSP, *words, "--insecure"], **quiet) for words in commands]
        try:
            assert all(party.wait(900) in (0, 3) for party in parties)
        finally:
            for party in parties:
                party.kill()
        result = json.loads(Path(folder, "out/result.json").read_text())
    return result | {"relayed": sum(relay.passed.values())}


def curvature(data: Path) -> None:
    rows = []
    ways = {
        "curvature": {},
        "curvature, masked": {"secure_aggregation": True},
        "none": {"method": {"name": "auto", "curvature": False}},
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, job, files in jobs(data, Path(folder)):
            for way, keys in ways.items():
                keys = job | keys | {"server_is_site": False, "stop": {"max_rounds": _LIMIT}}
                near, far = (over_a_link(keys, files, delay) for delay in (0.0, 0.05))
                rounds = f"{near['rounds'] + near['check_rounds']:,}"
                rounds += f" ({near['residual']:.0e})" * (near["status"] != "converged")
                kilobytes = round((near["bytes_up"] + near["bytes_down"]) / 1e3)
                seconds = (f"{result['seconds']:.2f}" for result in (near, far))
                rows.append([name, way, rounds, kilobytes, *seconds])
    print_table(["Table", "", "rounds", "kB", "seconds", "seconds at 50 ms"], rows)


def conditioning(_: Path) -> None:
    rounds, errors = [], []
    for problem in map(ill_conditioned, range(200)):
        result = fedsp.solve(
            problem.oracles,
            problem.blocks,
            split=problem.split,
            max_rounds=300,
            server_is_site=False,
        )
        if result.status == "converged":
            rounds.append(result.rounds + result.check_rounds)
            errors.append(problem.error(result.solution))
    header = ["Converged, of 200", "median rounds", "most", "largest error"]
    print_table(header, [[len(rounds), int(np.median(rounds)), max(rounds), f"{max(errors):.0e}"]])


def held_out(data: Path) -> None:
    job = worst_site(4, HEART | {"holdout": 0.33, "standardize": True})
    runs = [fedsp.run(job | {"seed": seed}, heart_files(data)).evaluation for seed in range(20)]

    def spread(model: str, scope: str) -> str:
        values = [run[model][scope]["accuracy"] for run in runs]
        return f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}"

    rows = [[model, spread(model, "all"), spread(model, "worst")] for model in runs[0]]
    print_table(["Heart, accuracy", "all rows", "the worst site"], rows)


def adult(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.yaml")
        job.write_text(json.dumps(worst_site(3, {"missing_values": [""]}, group="10")))
        files = "--data", data / "adult/adult.data", "--test", data / "adult/adult.test"
        began = time.monotonic()
        subprocess.run([*FEDSP, "run", job, *files, "--out", Path(folder, "out")], check=True)
    print_table(["Adult by sex", "seconds"], [["fedsp run", f"{time.monotonic() - began:.1f}"]])


def wide(_: Path) -> None:
    """Too wide for curvature. It uses no key that the first release lacks, so it runs there too."""
    with tempfile.TemporaryDirectory() as folder:
        rows = np.random.default_rng(0).normal(size=(600, 5001))
        rows[:, -1] = rows[:, :20].sum(axis=1) > 0
        np.savetxt(table := Path(folder, "wide.csv"), rows, "%.3f", ",")
        (job := Path(folder, "job.yaml")).write_text(json.dumps(worst_site(3)))
        f = measure(lambda out: [*FEDSP, "run", job, "--data", table, "--out", out])
    print_table(
        ["5,000 columns: rounds", "seconds", "server MiB", "client MiB"],
        [[f.rounds, f"{f.seconds:.1f}", round(f.server_mib), round(f.client_mib)]],
    )


PARTS = {part.__name__: part for part in (curvature, conditioning, held_out, adult, wide)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    for name in arguments.only:
        PARTS[name](arguments.data)


if __name__ == "__main__":
    main()
