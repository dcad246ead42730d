"""From a chart of a problem's findings to a drawing of a given width.

Type keeps its size at any width. What does not fit is wrapped, and the drawing grows downwards.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fedsp.core.errors import number
from fedsp.core.vectors import Matrix, Vector
from fedsp.problems.findings import (
    Chart,
    Curve,
    Curves,
    Diagonal,
    Dots,
    Heatmap,
    Intervals,
    Lines,
    fixed,
    grey_png,
)
from fedsp.report.axes import Axis, axis_for, levels_of
from fedsp.report.drawing import (
    INK,
    LINE_HEIGHT,
    Anchor,
    Area,
    Dot,
    Drawing,
    Mark,
    Pixels,
    Point,
    Stroke,
    Text,
    text_width,
    wrapped,
)

WIDE = 700  # a screen, or a page of A4
NARROW = 340  # a phone

# They can be told apart on white and on black. After the colours, the dashes change.
COLOURS = (
    *("#2f74c8", "#d67a00", "#2e9660", "#cf4436", "#9764c0"),
    *("#97764d", "#d1609f", "#7f8790", "#9a9a1c", "#17a0b0"),
)
_DASHES = ((), (7, 4), (2, 3), (9, 3, 2, 3))
_GREY = "#7f8790"
_MOST_IN_LEGEND = len(COLOURS) * len(_DASHES)
_FEW_POINTS = 40  # of a line, which are then marked
_GAP = 10
_FAINT = 0.15


def drawings(chart: Chart, width: int, tallest: float = math.inf) -> list[Drawing]:
    """The chart, in several parts if it has a row for each name and would be too tall."""
    match chart:
        case Lines():
            series = {name: Curve(chart.places, values) for name, values in chart.series.items()}
            curves = Curves(chart.across, chart.up, series, chart.is_logarithmic)
            named = list(zip(chart.places, chart.labels, strict=False))
            return [_curves(curves, width, named, _FEW_POINTS)]
        case Curves():
            return [_curves(chart, width, [], 0)]
        case Diagonal():
            return [_diagonal(chart, width)]
        case Heatmap():
            return [_heatmap(chart, width)]
        case Dots():
            return _by_name(_dot_rows(chart), width, tallest)
        case Intervals():
            return _by_name(_interval_rows(chart), width, tallest)


def description(chart: Chart) -> str:
    """What a chart shows, in a few words."""
    if isinstance(chart, Dots | Intervals | Heatmap):
        return chart.axis
    return f"{chart.up} by {chart.across}" if chart.across else chart.up


class _Sheet:
    """A drawing that is filled from the top. `y` is how far it has got."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.y = 4.0
        self.marks: list[Mark] = []

    def lines(self, lines: Sequence[str], x: float, top: float, anchor: Anchor) -> None:
        for k, line in enumerate(lines):
            self.marks.append(Text((x, top + LINE_HEIGHT * (k + 0.5)), line, anchor))

    def write(self, text: str, x: float = 0.0, anchor: Anchor = "start") -> None:
        """Add a paragraph. One about a middle moves sideways if it needs the room."""
        lines = wrapped(text, self.width) if text else []
        if anchor == "middle":
            half = max(map(text_width, lines), default=0.0) / 2
            x = min(max(x, half), self.width - half)
        self.lines(lines, x, self.y, anchor)
        self.y += LINE_HEIGHT * len(lines) + 4

    def legend(self, names: Sequence[str], sample: Callable[[int, Point], Mark]) -> None:
        if len(names) < 2:
            return
        indent = 32
        x = 0.0
        height = 0.0
        for k, name in enumerate(names[:_MOST_IN_LEGEND]):
            lines = wrapped(name, self.width - indent)
            length = indent + max(map(text_width, lines))
            if x + length > self.width:
                self.y += height
                x = height = 0.0
            self.marks.append(sample(k, (x + 13, self.y + LINE_HEIGHT / 2)))
            self.lines(lines, x + indent, self.y, "start")
            x += length + _GAP
            height = max(height, LINE_HEIGHT * len(lines) + 2)
        self.y += height + 4
        if more := len(names[_MOST_IN_LEGEND:]):
            self.write(f"and {more:,} more")

    def guide(self, start: Point, end: Point) -> None:
        self.marks.append(Stroke([start, end], INK, 1, 0.6, (4, 3)))

    def axis_below(self, axis: Axis, title: str, left: float, right: float) -> None:
        self.marks.append(Stroke([(left, self.y), (right, self.y)], INK, 1, 0.6))
        height = 0.0
        for level, label in axis.ticks:
            x = axis.places(level, left, right)
            self.marks.append(Stroke([(x, self.y), (x, self.y + 4)], INK, 1, 0.6))
            lines = label.split("\n")
            half = max(map(text_width, lines)) / 2
            self.lines(lines, min(max(x, half), self.width - half), self.y + 6, "middle")
            height = max(height, LINE_HEIGHT * len(lines))
        self.y += height + _GAP
        self.write(title, (left + right) / 2, "middle")

    def drawing(self, description: str) -> Drawing:
        return Drawing(description, self.width, self.y, self.marks)


# Charts with two axes.


class _Frame(NamedTuple):
    """The rectangle between two axes."""

    across: Axis
    up: Axis
    left: float
    right: float
    top: float
    bottom: float

    def points(self, across: Vector, up: Vector) -> Matrix:
        x = self.across.places(across, self.left, self.right)
        return np.column_stack([x, self.up.places(up, self.bottom, self.top)])


def _framed(sheet: _Sheet, chart: Curves | Diagonal, across: Axis, up: Axis) -> _Frame:
    """Draw the axes with their titles, below what the sheet has."""
    sheet.write(chart.up)
    left = max(text_width(label) for _, label in up.ticks) + _GAP
    right = sheet.width - 2 * _GAP
    height = right - left if isinstance(chart, Diagonal) else 140 + sheet.width / 7
    frame = _Frame(across, up, left, right, sheet.y + _GAP, sheet.y + _GAP + height)
    for level, label in up.ticks:
        y = up.places(level, frame.bottom, frame.top)
        sheet.marks.append(Stroke([(left, y), (right, y)], INK, 1, _FAINT))
        sheet.marks.append(Text((left - 7, y), label, "end"))
    sheet.y = frame.bottom
    has_names = any("\n" in label for _, label in across.ticks)
    sheet.axis_below(
        across if has_names else across.fitting(right - left), chart.across, left, right
    )
    return frame


def _line(k: int, points: Sequence[Point]) -> Stroke:
    dashes = _DASHES[k // len(COLOURS) % len(_DASHES)]
    return Stroke(points, COLOURS[k % len(COLOURS)], 2, 1, dashes)


def _curves(
    chart: Curves, width: int, named_places: list[tuple[float, str]], most_marked: int
) -> Drawing:
    curves = list(chart.series.values())
    places = [levels_of(curve.places, chart.is_logarithmic_across) for curve in curves]
    heights = [
        [levels_of(each, chart.is_logarithmic) for each in (curve.values, *(curve.band or ()))]
        for curve in curves
    ]
    guide = levels_of([] if chart.guide is None else [chart.guide], chart.is_logarithmic)
    up = axis_for(np.hstack([guide, *(y for each in heights for y in each)]), chart.is_logarithmic)
    everywhere = np.hstack([[], *places])
    is_whole = not chart.is_logarithmic_across and bool((everywhere % 1 == 0).all())
    across = axis_for(everywhere, chart.is_logarithmic_across, is_whole, is_tight=True)
    if named_places:
        across = across._replace(ticks=_named_ticks(named_places, width))

    sheet = _Sheet(width)
    sheet.legend(
        list(chart.series), lambda k, at: _line(k, [(at[0] + d, at[1]) for d in (-13, 13)])
    )
    frame = _framed(sheet, chart, across, up)
    for y in up.places(guide, frame.bottom, frame.top):
        sheet.guide((frame.left, y), (frame.right, y))
    for k, (x, (y, *band)) in enumerate(zip(places, heights, strict=True)):
        colour = COLOURS[k % len(COLOURS)]
        if band and x.size > 1:
            edges = np.vstack([frame.points(x, band[0]), frame.points(x, band[1])[::-1]])
            sheet.marks.append(Area(edges[~np.isnan(edges).any(axis=1)].tolist(), colour, 0.2))
        for run in _unbroken(frame.points(x, y), width):
            if len(run) > 1:
                sheet.marks.append(_line(k, run))
            if len(run) == 1 or x.size < most_marked:
                sheet.marks += [Dot(point, 2, colour) for point in run]
    return sheet.drawing(description(chart))


def _named_ticks(named: list[tuple[float, str]], width: int) -> list[tuple[float, str]]:
    """Evenly spaced places, as many as their names leave room for."""
    sample = named[:: 1 + len(named) // width]
    room = min(max(text_width(name) for _, name in sample), width / 4) + 1
    stride = math.ceil(len(named) * (1.5 * room + _GAP) / width)
    return [(place, "\n".join(wrapped(name, room))) for place, name in named[::stride]]


def _unbroken(points: Matrix, width: int) -> Iterator[list[Point]]:
    """The stretches of a line between its gaps.

    Of more points than pixels, each pixel keeps its lowest and highest. It is a gap if all are.
    """
    if len(points) > 4 * width:
        starts = np.linspace(0, len(points), width, endpoint=False, dtype=np.intp)
        extremes = [each.reduceat(points[:, 1], starts) for each in (np.fmin, np.fmax)]
        points = np.column_stack([np.repeat(points[starts, 0], 2), np.ravel(extremes, "F")])
    is_known = ~np.isnan(points).any(axis=1)
    edges = np.flatnonzero(np.diff(is_known, prepend=False, append=False))
    for start, end in edges.reshape(-1, 2):
        yield points[start:end].tolist()


def _diagonal(chart: Diagonal, width: int) -> Drawing:
    levels = levels_of(chart.points).reshape(-1, 2)
    axis = axis_for(levels)
    sheet = _Sheet(min(width, NARROW + 60))
    frame = _framed(sheet, chart, axis, axis)
    sheet.guide((frame.left, frame.bottom), (frame.right, frame.top))
    points = frame.points(*levels[~np.isnan(levels).any(axis=1)].T).tolist()
    sheet.marks += [Dot(point, 4, COLOURS[0]) for point in points]
    return sheet.drawing(description(chart))


def _heatmap(chart: Heatmap, width: int) -> Drawing:
    sheet = _Sheet(min(width, NARROW + 60))
    rows, columns = chart.values.shape
    height = sheet.width * min(max(rows / columns, 0.2), 1.5)
    sheet.marks.append(Pixels((0, sheet.y), (sheet.width, height), grey_png(chart.values)))
    sheet.y += height + _GAP
    sheet.marks.append(Pixels((0, sheet.y), (sheet.width, 12), grey_png(np.arange(256.0)[None])))
    sheet.y += 12
    scale = axis_for([0, chart.values.max()], is_tight=True).fitting(0.8 * sheet.width)
    sheet.axis_below(scale, chart.axis, 0, sheet.width)
    return sheet.drawing(description(chart))


# Charts with a row for each name.


class _Rows(NamedTuple):
    """What such a chart has, apart from where it all goes."""

    title: str
    axis: Axis
    names: Sequence[str]
    levels: Matrix  # a row for each name
    marks: Callable[[int, Vector, float], list[Mark]]  # from a row's index, its places and its y
    figures: Sequence[str] = ()  # at the end of each row
    legend: Sequence[str] = ()
    has_guide: bool = False  # at the level 0


def _symbol(k: int, centre: Point) -> Mark:
    """A disc, a diamond or a ring, which show through each other and need no colour."""
    colour = COLOURS[k % len(COLOURS)]
    if k % 3 != 1:
        return Dot(centre, 7.5 if k % 3 else 5.5, colour, is_ring=bool(k % 3))
    x, y = centre
    return Area([(x, y - 5), (x + 5, y), (x, y + 5), (x - 5, y)], colour)


def _dot_rows(chart: Dots) -> _Rows:
    def marks(row: int, places: Vector, y: float) -> list[Mark]:
        return [_symbol(k, (x, y)) for k, x in enumerate(places) if not math.isnan(x)]

    levels = levels_of(list(chart.series.values())).T
    return _Rows(chart.axis, axis_for(levels), chart.names, levels, marks, (), list(chart.series))


def _interval_rows(chart: Intervals) -> _Rows:
    """An interval that is far wider than the rest ends in an arrow at the edge."""
    levels = levels_of([row[1:] for row in chart.rows], chart.is_logarithmic)
    middles = np.append(levels[:, 0], 0.0)
    slack = 1.5 * np.median(np.nan_to_num(levels[:, 2] - levels[:, 1]))
    near = np.clip(np.append(levels, 0.0), np.nanmin(middles) - slack, np.nanmax(middles) + slack)
    axis = axis_for(near, chart.is_logarithmic)

    def marks(row: int, places: Vector, y: float) -> list[Mark]:
        middle, left, right = places
        _, low, high = levels[row]
        colour = COLOURS[0] if low > 0 or high < 0 else _GREY
        found: list[Mark] = [] if math.isnan(middle) else [Dot((middle, y), 4, colour)]
        if not math.isnan(low + high):
            found.append(Stroke([(left, y), (right, y)], colour, 2))
        for x, back, is_cut in ((left, 7, low < axis.low), (right, -7, high > axis.high)):
            if is_cut:
                found.append(Area([(x, y), (x + back, y - 4), (x + back, y + 4)], colour))
        return found

    def shown(value: float) -> str:
        return number(value, 3) if chart.decimals is None else fixed(value, chart.decimals)

    figures = []
    for _, *given in chart.rows:
        middle, *ends = (shown(value) for value in given if value is not None)
        figures.append(f"{middle} ({' to '.join(ends)})" if ends else middle)
    names = [row[0] for row in chart.rows]
    return _Rows(chart.axis, axis, names, levels, marks, figures, has_guide=True)


def _by_name(rows: _Rows, width: int, tallest: float) -> list[Drawing]:
    """Where there is room, names stand to the left of the plot. Otherwise each is above its row."""
    figure_room = min(max(map(text_width, rows.figures), default=0.0) + _GAP, 0.55 * width)
    longest = max(map(text_width, rows.names), default=0.0) + 1
    is_stacked = width - figure_room - min(longest, 0.4 * width) < 220
    name_room = width - figure_room if is_stacked else min(longest, 0.4 * width)
    left = _GAP if is_stacked else name_room + 1.5 * _GAP
    right = width - _GAP - (0 if is_stacked else figure_room)
    axis = rows.axis.fitting(right - left)
    places = axis.places(rows.levels, left, right)

    def grid(sheet: _Sheet, top: float, bottom: float) -> None:
        for x in axis.places([level for level, _ in axis.ticks], left, right):
            sheet.marks.append(Stroke([(x, top), (x, bottom)], INK, 1, _FAINT))
        if rows.has_guide:
            x = axis.places(0.0, left, right)
            sheet.guide((x, top), (x, bottom))

    parts = []
    row = 0
    while row < len(rows.names):
        sheet = _Sheet(width)
        sheet.legend(rows.legend, _symbol)
        top = sheet.y
        while row < len(rows.names) and (sheet.y == top or sheet.y < tallest):
            name = wrapped(rows.names[row], name_room)
            figure = wrapped(rows.figures[row], figure_room) if rows.figures else []
            height = LINE_HEIGHT * max(len(name), len(figure))
            if is_stacked:
                sheet.lines(name, 0, sheet.y + height - LINE_HEIGHT * len(name), "start")
                sheet.lines(figure, width, sheet.y + height - LINE_HEIGHT * len(figure), "end")
                y = sheet.y + height + _GAP
                grid(sheet, y - 9, y + 9)
                sheet.y = y + 14
            else:
                y = sheet.y + height / 2 + 4
                sheet.lines(name, name_room, y - LINE_HEIGHT * len(name) / 2, "end")
                sheet.lines(figure, width, y - LINE_HEIGHT * len(figure) / 2, "end")
                sheet.y += height + 8
            if not rows.has_guide:
                sheet.marks.append(Stroke([(left, y), (right, y)], INK, 1, _FAINT, (2, 4)))
            sheet.marks += rows.marks(row, places[row], y)
            row += 1
        if not is_stacked:
            grid(sheet, top, sheet.y)
        sheet.axis_below(axis, rows.title, left, right)
        parts.append(sheet.drawing(rows.title))
    return parts
