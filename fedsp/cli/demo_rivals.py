"""A demo's second half: published methods on the same job, beside `auto` in its report."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from fedsp.core.result import read_result
from fedsp.problems.findings import Findings, Lines, Section, TextTable, block_sections
from fedsp.report.outputs import stale_attachments
from fedsp.report.run_page import report_files
from fedsp.storage.files import write_together
from fedsp.sweep.sweep import Sweep

_SHOWN_ROUNDS = 200
_UNTUNED = (
    "No method is tuned: each estimates its parameters from the data. "
    "auto saves rounds by sending second derivatives, so compare the bytes too."
)


def set_beside_rivals(arguments: Namespace, rivals: Sequence[str]) -> None:
    """Run the demo's job with each rival, in this process, and rewrite its report."""
    out = arguments.out
    sweep = Sweep(arguments.job, arguments.data, None, ["auto", *rivals], overrides=arguments.set)
    rows = sweep.run(None, out / "compare")
    columns = "method", "status", "rounds", "bytes"
    table = TextTable(
        [column.title() for column in columns], [[row[key] for key in columns] for row in rows]
    )
    rounds = np.arange(1, _SHOWN_ROUNDS + 1)
    curves = {
        row["method"]: np.interp(
            rounds, row["curve"]["rounds"], row["curve"]["residual"], right=np.nan
        ).tolist()
        for row in rows
    }
    plot = Lines(
        "rounds, checks included", "residual", rounds.tolist(), curves, is_logarithmic=True
    )
    result = read_result(out)
    sections = [
        Section("auto beside published methods", [table, plot, _UNTUNED]),
        *block_sections(result.solution, "Variables"),
    ]
    lead = f"Four sites reached the saddle point of their pooled rows in {result.rounds:,} rounds."
    findings = Findings("A min-max problem across sites", [lead], sections)
    files = report_files(sweep.job.terms, result, out / "history.csv", findings, sweep.job)
    write_together(out, files, stale_attachments(out, files))
