"""What writing a report costs, beside drawing one figure with Matplotlib.

python -m benchmarks.reports
"""

import importlib
import io
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import fedsp
from benchmarks.measure import print_table
from fedsp.launch.demos import DEMOS
from fedsp.report.outputs import run_files, write_outputs


def milliseconds(work: Callable[[], object], repeats: int = 21) -> str:
    """The median of the CPU times."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return f"{1000 * statistics.median(times):.0f}"


def one_figure() -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"svg.fonttype": "none"}):
        figure = Figure(figsize=(7, 3), layout="constrained")
        figure.subplots().plot(range(10))
        figure.savefig(io.BytesIO(), format="svg")


def main() -> None:
    job, tables = DEMOS["hospitals"]()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.yaml").write_text(job)
        for site, content in tables.items():
            (folder / f"{site}.csv").write_bytes(content)
        with mock.patch("fedsp.server.coordinator.write_outputs") as written:
            files = [folder / f"{site}.csv" for site in tables]
            fedsp.run(folder / "job.yaml", files, out=folder / "out")
        writing = milliseconds(
            partial(write_outputs, *written.call_args[0], **written.call_args[1])
        )
        count = sum(name.endswith(".svg") for name in run_files(folder / "out"))
    importing = milliseconds(partial(importlib.import_module, "matplotlib.figure"), 1)
    rows = [
        [f"all files of the demo `hospitals`, with {count} figures", writing],
        ["importing Matplotlib, in each process", importing],
        ["one figure with Matplotlib", milliseconds(one_figure)],
    ]
    print_table(["Work", "ms"], rows)


if __name__ == "__main__":
    main()
