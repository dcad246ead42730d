"""Findings as report.html, which needs no network and no script, and the files that it links to."""

import base64
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import jinja2

from fedsp.core.errors import number
from fedsp.core.files import spreadsheet
from fedsp.problems.findings import (
    Cell,
    Chart,
    Curves,
    Facts,
    Findings,
    Heatmap,
    Item,
    Picture,
    Shown,
    TextTable,
)
from fedsp.report.drawing import svg
from fedsp.report.figures import NARROW, WIDE, description, drawings
from fedsp.version import __version__

Tone = Literal["good", "doubtful", "bad"]

_MOST_ROWS = 200
_TALLEST = 800  # pixels of a figure that fit on a printed page
# Widths of tables, in characters
_ON_A_PHONE = 34
_ON_A_PAGE = 86
_WRAPPED_TEXT = 20  # what a column of words needs, however long they are
_NUMBER = re.compile(r"[-−<\d][\d\s.,%()e+−–-]*")


class Heading(NamedTuple):
    """What a page opens with, besides its findings' title and lead."""

    tone: Tone
    origin: str = ""  # which job it is, and of when
    warnings: Sequence[str] = ()  # about the data


@cache
def report_template() -> jinja2.Template:
    loader = jinja2.PackageLoader("fedsp.report", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return pages.get_template("report.html.j2")


def page_files(findings: Findings, heading: Heading) -> dict[str, bytes]:
    """The page and its figures and tables, by the names of their files."""
    layout = _Layout()
    sections = [
        (section.title, [layout.block(item, section.title) for item in section.items])
        for section in findings.sections
    ]
    page = report_template().render(
        findings=findings, heading=heading, sections=sections, version=__version__
    )
    return layout.files | {"report.html": page.encode(errors="replace")}


class _Layout:
    """Turns items into what the template shows. It numbers them, and keeps their files."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._counts = {"figure": 0, "table": 0}

    def block(self, item: Item, title: str) -> dict[str, Any]:
        if isinstance(item, str):
            return {"kind": "text", "text": item}
        if isinstance(item, Facts):
            return {"kind": "facts", "facts": item}
        if isinstance(item, TextTable):
            rows = [[c.value if isinstance(c, Shown) else c for c in row] for row in item.rows]
            return {
                "kind": "table",
                "parts": list(_table_parts(item)),
                "shown": min(len(item.rows), _MOST_ROWS),
                "saved": len(item.rows),
                "total": item.total or len(item.rows),
                **self._attached("table", title, csv=spreadsheet([item.header, *rows])),
            }
        if isinstance(item, Picture):
            return {
                "kind": "picture",
                "description": item.description,
                "png": base64.b64encode(item.png).decode(),
                **self._attached("figure", item.description, png=item.png),
            }
        wide = list(map(svg, drawings(item, WIDE, _TALLEST)))
        contents = {"svg": svg(drawings(item, WIDE)[0]) if wide[1:] else "".join(wide)}
        if numbers := _numbers(item):
            contents["csv"] = spreadsheet(numbers)
        return {
            "kind": "figure",
            "wide": wide,
            "narrow": list(map(svg, drawings(item, NARROW))),
            **self._attached("figure", description(item), **contents),
        }

    def _attached(self, kind: str, title: str, **contents: str | bytes) -> dict[str, Any]:
        self._counts[kind] += 1
        count = self._counts[kind]
        plain = unicodedata.normalize("NFKD", title.partition(",")[0]).encode("ascii", "ignore")
        words = re.findall("[a-z0-9]+", plain.decode().lower())
        stem = "-".join(["report", kind, str(count), *words])[:60].rstrip("-")
        links = {}
        for ending, content in contents.items():
            name = links[ending.upper()] = f"{stem}.{ending}"
            self.files[name] = (
                content.encode(errors="replace") if isinstance(content, str) else content
            )
        return {"label": f"{kind.title()} {count}", "links": links}


def _numbers(chart: Chart) -> list[Sequence[object]]:
    """What a figure shows, for the kinds whose numbers no table has."""
    if isinstance(chart, Heatmap):
        return chart.values.tolist()
    if not isinstance(chart, Curves):
        return []
    rows: list[Sequence[object]] = [("series", chart.across, chart.up, "low", "high")]
    for name, curve in chart.series.items():
        band = curve.band or [[None] * len(curve.places)] * 2
        rows += [(name, *point) for point in zip(curve.places, curve.values, *band, strict=True)]
    return rows


def _table_parts(table: TextTable) -> Iterator[dict[str, Any]]:
    """The table, in parts that each fit across a page. All of them have the first column."""

    def shown(cell: Cell) -> str:
        if isinstance(cell, float):
            return number(cell, table.digits)
        if isinstance(cell, Shown):
            return cell.text
        return f"{cell:,}" if isinstance(cell, int) else cell or ""

    rows = [list(map(shown, row)) for row in table.rows[:_MOST_ROWS]]
    columns = []
    widths = []
    for k, title in enumerate(table.header):
        cells = [row[k] for row in rows]
        is_text = not k or not any(map(_NUMBER.fullmatch, cells))
        longest = max(map(len, [*cells, *title.split(), ""]))
        widths.append(2 + (min(longest, _WRAPPED_TEXT) if is_text else longest))
        word = max((len(word) for cell in (title, *cells) for word in cell.split()), default=0)
        unbroken = min(word, _WRAPPED_TEXT - 4) if is_text else 0
        columns.append({"title": title, "place": k, "is_text": is_text, "unbroken": unbroken})

    groups: list[list[int]] = [[0]]
    for k in range(1, len(columns)):
        if sum(widths[j] for j in (*groups[-1], k)) > _ON_A_PAGE:
            groups.append([0])
        groups[-1].append(k)
    lasts = [float(row[-1] or 0) for row in table.rows[:_MOST_ROWS] if table.has_bars]  # type: ignore[arg-type]
    largest = max(map(abs, lasts), default=0.0) or 1.0
    for group in groups:
        yield {
            "columns": [columns[k] for k in group],
            "rows": rows,
            "bars": [100 * last / largest for last in lasts] if group is groups[-1] else [],
            "is_broad": sum(widths[k] for k in group) > _ON_A_PHONE and len(group) > 2,
        }
