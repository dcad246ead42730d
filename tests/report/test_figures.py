"""What a figure shows, read back from its SVG."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from fedsp.problems.findings import Curve, Curves, Diagonal, Dots, Intervals, Lines
from fedsp.report.drawing import png, svg, text_width, wrapped
from fedsp.report.figures import COLOURS, NARROW, WIDE, drawings
from support.reports import marks_of


def figure(chart, width=WIDE):
    (drawing,) = drawings(chart, width)
    return svg(drawing)


def lines_in(text, colour=COLOURS[0]):
    lines = marks_of(text, "polyline", stroke=colour)
    return [np.array([p.split(",") for p in line.get("points").split()], float) for line in lines]


def ticks_in(text, axis, labels):
    places = {mark.text: float(mark.get(axis)) for mark in marks_of(text, "text")}
    return [places[label] for label in labels]


@pytest.mark.parametrize("gap", [None, np.nan, np.inf])
def test_a_gap_breaks_the_line_and_a_lone_value_is_still_seen(gap):
    values = [5, 5, gap, gap, 7, 6, gap, 9] + [gap] * 60
    text = figure(Lines("hour", "kW", range(len(values)), {"limit": values}))
    assert [len(line) for line in lines_in(text)] == [2, 2]
    assert len(marks_of(text, "circle")) == 1


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_places_go_by_their_labels(width):
    hours = [f"{hour:02}:00" for hour in range(24)]
    text = figure(Lines("", "kW", range(1, 25), {"use": np.arange(24.0)}, labels=hours), width)
    shown = [mark for mark in marks_of(text, "text") if mark.text in hours]
    (line,) = lines_in(text)
    assert len(shown) >= 4
    for mark in shown[1:-1]:
        assert float(mark.get("x")) == pytest.approx(line[hours.index(mark.text), 0], abs=0.1)


def test_an_interval_lies_where_the_axis_says_and_needs_no_style_sheet():
    text = figure(Intervals("ratio", [("a", 1.0, 0.5, 2.0), ("b", 5.0, 2.0, 10.0)], True))
    (clear,) = lines_in(text)
    assert clear[:, 0] == pytest.approx(ticks_in(text, "x", ["2", "10"]), abs=0.1)
    assert "class=" not in text and "style" not in text


def test_an_interval_that_runs_off_the_plot_ends_in_an_arrow():
    rows = [("a", 1.0, 0.5, 1.5), ("b", 2.0, 1.5, 2.5), ("wild", 1.0, -1e6, 1e6)]
    text = figure(Intervals("effect", rows))
    assert len(marks_of(text, "polygon")) == 2 and "1,000,000" in text


def test_a_million_points_keep_their_one_spike_in_a_small_file():
    values = np.zeros(10**6)
    values[123_457] = 8
    text = figure(Lines("entry", "use", np.arange(values.size), {"use": values}))
    (line,) = lines_in(text)
    (top,) = ticks_in(text, "y", ["8"])
    assert len(text) < 50_000 and line[:, 1].min() == pytest.approx(top, abs=5)


def test_many_rows_are_cut_into_pages_that_share_an_axis():
    chart = Dots("loss", [f"site {k}" for k in range(90)], {"model": np.arange(90.0)})
    parts = drawings(chart, WIDE, tallest=800)
    assert len(parts) > 1 and max(part.height for part in parts) < 900
    assert sum(len(marks_of(svg(part), "circle")) for part in parts) == 90
    assert len({tuple(ticks_in(svg(part), "x", ["0", "40"])) for part in parts}) == 1


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=200))
def test_wrapping_loses_no_character(name):
    lines = wrapped(name, 100)
    assert "".join(lines) == name and max(map(text_width, lines)) <= 100 + 13


NUMBERS = st.lists(st.none() | st.floats(), min_size=1, max_size=5)


@given(NUMBERS, st.text(), st.booleans(), st.sampled_from([WIDE, NARROW]))
def test_any_numbers_and_names_give_valid_svg(values, name, is_logarithmic, width):
    known = [value or 0.0 for value in values]
    for chart in (
        Lines(name, name, known, {name: values, "other": known}, is_logarithmic),
        Dots(name, [name] * len(values), {name: values}),
        Intervals(
            name, [(name, k, v, v) for k, v in zip(known, values, strict=True)], is_logarithmic
        ),
        Diagonal(name, name, list(zip(known, known[::-1], strict=True))),
    ):
        text = figure(chart, width)
        places = [mark.get("points") for mark in marks_of(text, "polyline")]
        assert places and "nan" not in "".join(places) and "inf" not in "".join(places)


def test_a_png_has_the_same_curves_with_their_dashes():
    series = {str(k): Curve([0, 1], [k, k]) for k in range(11)}
    (drawing,) = drawings(Curves("x", "y", series), WIDE)
    pixels = np.asarray(Image.open(io.BytesIO(png([[drawing]]))))
    _, _, solid, dashed = (2 * line for line in lines_in(svg(drawing)))

    def share_in_blue(line):
        (left, y), (right, _) = line.astype(int)
        return (pixels[y, left:right] == (0x2F, 0x74, 0xC8)).all(axis=1).mean()

    assert share_in_blue(solid) > 0.98 and 0.5 < share_in_blue(dashed) < 0.8
