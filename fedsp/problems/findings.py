"""What a problem has to say about its answer. `report` lays it out."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from fedsp.core.result import EXIT_CODES, Result
from fedsp.core.vectors import Matrix, Vector

_MOST_DECIMALS = 8  # with more, or with more digits than that before the point, an exponent is used


class Shown(Struct, frozen=True):
    """A number with the text that a page shows for it. A table's file has the number."""

    value: float
    text: str


Cell = str | int | float | Shown | None


class TextTable(Struct, frozen=True):
    """A table for a report."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    has_bars: bool = False  # for the last column; they would mislead across different units
    digits: int = 6
    total: int = 0  # the number of rows, if only some are given


class Dots(Struct, frozen=True):
    """A row per name, with a dot for each series."""

    axis: str
    names: Sequence[str]
    series: Mapping[str, Sequence[float | None]]


class Lines(Struct, frozen=True):
    """A plot of lines for a report."""

    across: str
    up: str
    places: Sequence[float]
    series: Mapping[str, Sequence[float | None]]  # None leaves a break in the line
    is_logarithmic: bool = False
    labels: Sequence[str] = ()  # of the places, if they have names


class Curve(Struct, frozen=True):
    """A line at places of its own, with the lower and upper edges of a band around it."""

    places: Sequence[float]
    values: Sequence[float | None]
    band: tuple[Sequence[float], Sequence[float]] | None = None


class Curves(Struct, frozen=True):
    """A plot of curves. Their numbers are saved beside the report."""

    across: str
    up: str
    series: Mapping[str, Curve]
    is_logarithmic: bool = False
    is_logarithmic_across: bool = False
    guide: float | None = None  # a level to mark, such as that of no effect


class Intervals(Struct, frozen=True):
    """A forest plot: a row per name, with an estimate and, where it is known, its interval."""

    axis: str
    rows: Sequence[tuple[str, float, float | None, float | None]]
    is_logarithmic: bool = False  # then the line of no effect is at 1, and otherwise at 0
    decimals: int | None = None  # by default three digits


class Diagonal(Struct, frozen=True):
    """Points that should lie on the line y = x."""

    across: str
    up: str
    points: Sequence[tuple[float, float]]


class Heatmap(Struct, frozen=True, eq=False):
    """A grid of numbers of at least 0, as shades of grey with their scale."""

    axis: str
    values: Matrix


class Picture(Struct, frozen=True):
    """A picture for a report."""

    description: str
    png: bytes


class Facts(Struct, frozen=True):
    """Named values: a few in large type, or under a title a list of them."""

    values: Mapping[str, str]
    title: str = ""


Chart = Dots | Lines | Curves | Intervals | Diagonal | Heatmap
Item = str | TextTable | Facts | Picture | Chart


class Section(Struct, frozen=True):
    """A titled part of a report."""

    title: str
    items: Sequence[Item]


class Findings(Struct, frozen=True):
    """What a problem says of its answer: a title, some opening sentences, and sections."""

    title: str
    lead: Sequence[str] = ()  # the answer in plain sentences, if the run has finished
    sections: Sequence[Section] = ()
    names: Mapping[str, str] = {}  # what each name that the report uses stands for


def is_finished(result: Result) -> bool:
    """Whether a run has its answer. Nothing may be concluded from any other."""
    return EXIT_CODES.get(result.status) == 0


def grey_png(values: Matrix) -> bytes:
    """A pixel for each number, from black for 0 to white for the largest."""
    from PIL import Image

    shades = np.round(255 * np.maximum(values, 0) / (values.max() or 1))
    file = io.BytesIO()
    Image.fromarray(shades.astype(np.uint8)).save(file, "PNG")
    return file.getvalue()


def tidy(values: Vector, size: float = 0.0) -> Vector:
    """Show as 0 what is rounding beside the largest value, or beside `size`."""
    return np.where(np.abs(values) <= 1e-9 * max(size, np.abs(values).max(initial=0)), 0.0, values)


def fixed(value: float, decimals: int) -> str:
    """A number with fixed decimals.

    With more decimals where these would hide which side of 0 it lies on.
    """
    if abs(value) >= 10**_MOST_DECIMALS or decimals > _MOST_DECIMALS:
        return f"{value:z.2e}".replace("-", "−")
    while value and not round(value, decimals) and decimals < 4:
        decimals += 1
    return f"{value:z,.{decimals}f}".replace("-", "−")


def block_sections(solution: Mapping[str, Vector], title: str) -> list[Section]:
    """Any solution: its blocks, each by its largest entries."""
    if len(solution) > 1 and all(array.size == 1 for array in solution.values()):
        values = tidy(np.concatenate(list(solution.values())))
        pairs = list(zip(solution, values.tolist(), strict=True))
        return [Section(title, [TextTable(["Name", "Value"], pairs, True)])]
    tables = []
    for name, array in list(solution.items())[:8]:
        flat = tidy(array.ravel())
        largest = np.sort(np.argsort(-np.abs(flat), kind="stable")[:12])
        rows = [(f"{name}[{k}]", float(flat[k])) for k in largest]
        tables.append(TextTable([f"Block {name}", "Value"], rows, True, total=flat.size))
    return [Section(title, tables)] if tables else []
