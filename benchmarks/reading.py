"""Reading a large table, from the file to the matrix of features, beside pandas reading it.

Each figure comes from a new process, with its imports done first. Memory needs Linux's /proc.

    python -m benchmarks.reading [ROWS ...] [--beside CHECKOUT]

With --beside it is compared with another checkout of fedsp, imports included.
"""

import argparse
import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table

COLUMNS = 10
REPEATS = 3


def write_files(folder: Path, rows: int) -> list[Path]:
    import polars as pl

    random = np.random.default_rng(0)
    numbers = pl.DataFrame({f"x{k}": random.standard_normal(rows) for k in range(COLUMNS - 1)})
    numbers = numbers.with_columns(y=random.integers(0, 2, rows))
    mixed = numbers.with_columns(
        x0=random.integers(18, 90, rows),
        x1=pl.Series(["female", "male"]).gather(random.integers(0, 2, rows)),
        x2=pl.when(pl.col("x2") < 1.5).then("x2"),
        x3=random.integers(0, 5, rows),
        y=pl.Series(["no", "yes"]).gather(numbers["y"]),
    )
    writers: dict[str, Callable[[Path], None]] = {
        "CSV, 5 decimals": lambda path: numbers.write_csv(path, float_precision=5),
        "CSV, 17 digits": numbers.write_csv,
        "CSV with text and gaps": lambda path: mixed.write_csv(path, float_precision=2),
        "Parquet": numbers.write_parquet,
        "Parquet with text and gaps": mixed.write_parquet,
    }
    for name, write in writers.items():
        write(folder / name)
    return [folder / name for name in writers]


def by_fedsp(path: str) -> list[float]:
    """Seconds to the table, seconds to the matrix, and the peak of memory over the matrix."""
    from msgspec.structs import replace

    from fedsp.tables.agreement import agree_on_tables
    from fedsp.tables.encode import features_of, statistic, summary
    from fedsp.tables.options import DataOptions
    from fedsp.tables.schema import table_profile
    from fedsp.tables.signs import doubts_about
    from fedsp.tables.table import open_table, without_missing

    options = DataOptions(missing="mean" if "gaps" in Path(path).name else "error")
    before, began = resident("VmRSS"), time.perf_counter()
    table = without_missing(open_table(path, options).take(slice(None)), options)
    read = time.perf_counter() - began
    list(doubts_about(table, options))
    schema = agree_on_tables({"site": table_profile(table, options, True)}, options)
    if options.missing == "mean":
        schema = replace(schema, arrays=(statistic(summary(table, schema), schema),))
    size = features_of(table, schema, options).nbytes
    return [read, time.perf_counter() - began, (resident("VmHWM") - before) / size]


def from_cold(path: str) -> list[float]:
    """Seconds to the table with whatever that imports, and the whole process's peak of memory."""
    from fedsp.tables.options import DataOptions
    from fedsp.tables.table import open_table

    began = time.perf_counter()
    open_table(path, DataOptions())
    return [time.perf_counter() - began, resident("VmHWM")]


def by_pandas(path: str) -> list[float]:
    import pandas as pd

    began = time.perf_counter()
    (pd.read_csv if "CSV" in Path(path).name else pd.read_parquet)(path)
    return [time.perf_counter() - began]


def resident(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure_here(reader: str, path: str) -> None:
    if reader == "cold":
        print(json.dumps(from_cold(path)))
        return
    for module in ("pyarrow.dataset", "pyarrow.parquet"):
        importlib.import_module(module)
    print(json.dumps((by_pandas if reader == "pandas" else by_fedsp)(path)))


def measured(reader: str, path: Path) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, __file__, "--one", reader, path]))


def compared(reader: str, path: Path) -> list[str]:
    runs = [measured(reader, path) + measured("pandas", path) for _ in range(REPEATS)]
    read, whole, memory, theirs = np.median(runs, axis=0)
    return [f"{figure:.2f}" for figure in (whole, theirs, read / theirs, whole / theirs, memory)]


def beside(checkout: str, sizes: list[int]) -> None:
    def cold(folder: str | Path, path: Path) -> list[float]:
        command = [sys.executable, __file__, "--one", "cold", path]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return json.loads(subprocess.check_output(command, env=environment))

    lines = []
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            for path in write_files(Path(folder), rows):
                here = Path(__file__).parents[1]
                runs = [cold(here, path) + cold(checkout, path) for _ in range(REPEATS)]
                seconds, peak, their_seconds, their_peak = np.median(runs, axis=0)
                figures = seconds, seconds / their_seconds, peak / their_peak
                lines.append([path.name, f"{rows:,}", *(f"{figure:.2f}" for figure in figures)])
    print_table(["File", "Rows", "Seconds", "Time / theirs", "Memory / theirs"], lines)


def main(sizes: list[int]) -> None:
    lines = []
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            paths = write_files(Path(folder), rows)
            lines += [[path.name, f"{rows:,}", *compared("fedsp", path)] for path in paths]
    ratios = ["To the table / pandas", "To the matrix / pandas", "Memory / matrix"]
    print_table(["File", "Rows", "fedsp, s", "pandas, s", *ratios], lines)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure_here(*sys.argv[2:])
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("rows", type=int, nargs="*", default=[750_000, 3_000_000])
        parser.add_argument("--beside", metavar="CHECKOUT")
        given = parser.parse_args()
        beside(given.beside, given.rows) if given.beside else main(given.rows)
