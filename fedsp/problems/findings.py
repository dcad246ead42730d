"""What a problem has to say about its answer. `report` lays it out."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from fedsp.core.vectors import Vector

Cell = str | int | float | None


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


class Picture(Struct, frozen=True):
    """A picture for a report."""

    description: str
    png: bytes


class Section(Struct, frozen=True):
    """A titled part of a report."""

    title: str
    items: Sequence[str | TextTable | Dots | Lines | Intervals | Diagonal | Picture]


class Findings(Struct, frozen=True):
    """What a problem says of its answer: a title, some opening sentences, and sections."""

    title: str
    lead: Sequence[str] = ()  # the answer, in plain sentences
    sections: Sequence[Section] = ()


def tidy(values: Vector, size: float = 0.0) -> Vector:
    """Show as 0 what is rounding beside the largest value, or beside `size`."""
    return np.where(np.abs(values) <= 1e-9 * max(size, np.abs(values).max(initial=0)), 0.0, values)


def fixed(value: float, decimals: int) -> str:
    """A number with fixed decimals.

    With more decimals where these would hide which side of 0 it lies on.
    """
    while value and not round(value, decimals) and decimals < 4:
        decimals += 1
    return f"{value:z.{decimals}f}".replace("-", "−")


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
