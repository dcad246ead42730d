"""report.html: one page that needs no network and no script. The answer comes first."""

import base64
import math
import statistics
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from fedsp.core.errors import number
from fedsp.core.result import Result
from fedsp.job.spec import Terms
from fedsp.problems.findings import (
    Cell,
    Diagonal,
    Dots,
    Findings,
    Intervals,
    Lines,
    TextTable,
    fixed,
)
from fedsp.report.curves import read_curve
from fedsp.version import __version__

# The coordinates of the report's plots.


LEFT = 70
TOP = 12
WIDTH = 630
HEIGHT = 230
_NAMES_WIDTH = 170
_ROW = 26
_FOREST_LEFT = 210
_FOREST_WIDTH = 320


def lines(chart: Lines) -> dict[str, Any]:
    def level(value: float) -> float:
        return math.log10(max(value, 1e-17)) if chart.is_logarithmic else value

    levels = [
        level(v)
        for values in chart.series.values()
        for v in values
        if v is not None and math.isfinite(v)
    ]
    ticks = _ticks(min(levels, default=0), max(levels, default=1), chart.is_logarithmic)
    first = min(chart.places)
    last = max(chart.places)
    across = [tick for tick in _ticks(first, last, True) if first <= tick <= last]
    x = _scale(first, last, LEFT, WIDTH)
    y = _scale(ticks[0], ticks[-1], TOP + HEIGHT, -HEIGHT)
    labels = [(f"1e{t:g}" if t else "1") if chart.is_logarithmic else number(t, 4) for t in ticks]
    series = {}
    for name, values in chart.series.items():
        points = zip(chart.places, values, strict=True)
        series[name] = [
            (x(p), y(level(v))) for p, v in points if v is not None and math.isfinite(v)
        ]
    return {
        "series": series,
        "levels": list(zip(map(y, ticks), labels, strict=True)),
        "places": [(x(tick), f"{tick:,.0f}") for tick in across],
    }


def dots(chart: Dots) -> dict[str, Any]:
    known = [value for values in chart.series.values() for value in values if value is not None]
    ticks = _ticks(min(known, default=0), max(known, default=1), False)
    x = _scale(ticks[0], ticks[-1], _NAMES_WIDTH, LEFT + WIDTH - _NAMES_WIDTH - 10)
    rows = [TOP + _ROW * (k + 0.5) for k in range(len(chart.names))]
    names = [_shortened(name, 23) for name in chart.names]
    return {
        "bottom": TOP + _ROW * len(rows),
        "left": _NAMES_WIDTH,
        "names": list(zip(rows, names, strict=True)),
        "ticks": [(x(tick), number(tick, 4)) for tick in ticks],
        "series": {
            name: [(x(v), y) for v, y in zip(values, rows, strict=True) if v is not None]
            for name, values in chart.series.items()
        },
    }


def intervals(chart: Intervals) -> dict[str, Any]:
    """An interval that is far wider than the rest runs off the plot."""

    def shown(value: float) -> str:
        return number(value, 3) if chart.decimals is None else fixed(value, chart.decimals)

    level = math.log10 if chart.is_logarithmic else float
    rows = [[None if v is None else level(v) for v in row[1:]] for row in chart.rows]
    middles = [0.0, *(middle or 0.0 for middle, _, _ in rows)]
    ends = [end for row in rows for end in row if end is not None]
    slack = 1.5 * statistics.median([(h or 0) - (low or 0) for _, low, h in rows])
    low = max(min(0, *ends), min(middles) - slack)
    high = min(max(0, *ends), max(middles) + slack)
    ticks = _ratio_ticks(low, high) if chart.is_logarithmic else _ticks(low, high, False)
    low = min(low, level(ticks[0]))
    high = max(high, level(ticks[-1]))
    x = _scale(low, high, _FOREST_LEFT, _FOREST_WIDTH)
    marks = []
    for k, ((name, *given), row) in enumerate(zip(chart.rows, rows, strict=True)):
        places = [None if v is None else x(min(max(v, low), high)) for v in row]
        middle, *bounds = (shown(v) for v in given if v is not None)
        text = f"{middle} ({' to '.join(bounds)})" if bounds else middle
        is_clear = bool(bounds) and (row[1] or 0) * (row[2] or 0) > 0
        marks.append((TOP + _ROW * (k + 0.5), _shortened(name, 24), *places, text, is_clear))
    return {
        "bottom": TOP + _ROW * len(rows),
        "marks": marks,
        "none": x(0.0),
        "ticks": [(x(level(tick)), number(tick, 3)) for tick in ticks],
    }


def diagonal(chart: Diagonal) -> dict[str, Any]:
    values = [value for point in chart.points for value in point]
    ticks = _ticks(min(values), max(values), False)
    x = _scale(ticks[0], ticks[-1], 210, 300)
    y = _scale(ticks[0], ticks[-1], TOP + 300, -300)
    return {
        "ticks": [(x(tick), y(tick), number(tick, 4)) for tick in ticks],
        "points": [(x(across), y(up)) for across, up in chart.points],
    }


def _shortened(name: str, most: int) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def _ratio_ticks(low: float, high: float) -> Sequence[float]:
    """Round ratios whose logarithms lie in a range."""
    if high - low < 0.7:
        return [tick for tick in _ticks(10**low, 10**high, False) if tick > 0]
    steps = (1, 2, 5) if high - low < 2.5 else (1,)
    powers = range(math.floor(low), math.ceil(high) + 1)
    ticks = [m * 10.0**p for p in powers for m in steps if low <= p + math.log10(m) <= high]
    return ticks[:: 1 + len(ticks) // 8]


def _scale(low: float, high: float, origin: float, length: float) -> Callable[[float], float]:
    return lambda value: round(origin + length * (value - low) / ((high - low) or 1.0), 1)


def _ticks(low: float, high: float, are_whole: bool) -> Sequence[float]:
    """Round numbers that enclose the range."""
    span = max(high - low, 1e-3 * abs(high), 1.0 if are_whole else 1e-300) if high or low else 1.0
    power = 10.0 ** math.floor(math.log10(span / 6))
    step = max(next(m * power for m in (1, 2, 5, 10) if span <= 7 * m * power), are_whole)
    first = math.floor(low / step)
    return [k * step for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


# report.html: one page that needs no network and no script. The answer comes first.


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
        **{f.__name__: f for f in (lines, dots, intervals, diagonal)},
    }
    return pages.get_template("report.html.j2")


def report_page(terms: Terms, result: Result, history: Path, findings: Findings | None) -> str:
    described = terms.describe()
    points = read_curve(history, 600)
    rounds = [p.rounds for p in points]
    curve = {terms.measure: [p.residual for p in points]}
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
