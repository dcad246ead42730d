"""report.html: one page that needs no network and no script. The answer comes first."""

import base64
import math
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from fedsp.errors import number
from fedsp.job.spec import Terms
from fedsp.problems.findings import Cell, Findings, Lines, TextTable
from fedsp.report import charts
from fedsp.report.curves import read_curve
from fedsp.result import Result
from fedsp.version import __version__

_MOST_ROWS = 200
_TROUBLES = {
    "max_rounds": "Stopped before converging",
    "stationary": "Stationary, and no solution",
    "diverged": "Diverged",
    "failed": "Failed",
}


def readable_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


@cache
def report_template() -> jinja2.Template:
    loader = jinja2.PackageLoader("fedsp.report", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    pages.filters |= {
        "bytes": readable_bytes,
        "kind": lambda item: type(item).__name__,
        "base64": lambda raw: base64.b64encode(raw).decode(),
        "cells": _cells,
        **{f.__name__: f for f in (charts.lines, charts.dots, charts.intervals, charts.diagonal)},
    }
    return pages.get_template("report.html.j2")


def report_page(terms: Terms, result: Result, history: Path, findings: Findings | None) -> str:
    described, points = terms.describe(), read_curve(history, 600)
    rounds, curve = [p.rounds for p in points], {terms.measure: [p.residual for p in points]}
    federation = ("sites", "server_is_site", "secure_aggregation", "seed")
    return report_template().render(
        version=__version__,
        terms=terms,
        result=result,
        findings=findings or Findings(terms.problem_name),
        guarantee=result.privacy and _guarantee(**result.privacy),
        trouble=_TROUBLES.get(result.status),
        notes=[s for s in result.message.split(". ") if s.startswith(("Note:", "Warning:"))],
        curve=points[1:] and Lines("rounds, checks included", terms.measure, rounds, curve, True),
        settings={
            "Problem": described["problem"],
            "Method": {"name": result.method, **result.parameters},
            "Data": described["data"] if terms.problem.takes_test else {},
            "Federation": {key: described[key] for key in federation},
        },
    )


def _guarantee(epsilon: float, delta: float) -> str:
    factor = f"{math.exp(epsilon):.3g}" if epsilon < 20 else f"e^{epsilon:g}"
    return (
        f"This run is differentially private with ε = {epsilon:g} and δ = {delta:g}: had any one"
        " row of a site been different, nothing that the site sent would have been more than"
        f" {factor} times as likely, apart from a chance of {delta:g}."
    )


def _cells(table: TextTable) -> dict[str, Any]:
    def shown(cell: Cell) -> str:
        if isinstance(cell, float):
            return number(cell, table.digits)
        return f"{cell:,}" if isinstance(cell, int) else cell or ""

    lasts = [float(row[-1] or 0) if table.has_bars else 0.0 for row in table.rows]
    largest = max(map(abs, lasts), default=0.0) or 1.0
    rows = [
        (list(map(shown, row)), 100 * last / largest)
        for row, last in zip(table.rows[:_MOST_ROWS], lasts, strict=False)
    ]
    return {"rows": rows, "total": table.total or len(table.rows)}
