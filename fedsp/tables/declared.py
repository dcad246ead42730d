"""Tables whose columns the job declares. Each cell is read by itself, whatever the other rows hold.

So no row can change how another is read, or whether the file is, which privacy relies on.
"""

from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.vectors import Vector
from fedsp.tables import numbers
from fedsp.tables.agreement import union
from fedsp.tables.doubts import Doubt
from fedsp.tables.frames import Frame
from fedsp.tables.names import level_key, name_keys, position_of, positions_among
from fedsp.tables.opening import open_grid
from fedsp.tables.options import DataOptions, Declared
from fedsp.tables.schema import Feature, Schema
from fedsp.tables.sheet import Sheet
from fedsp.tables.table import Column, Table

_MANY_CLIPPED = 0.05  # of the rows

TargetKind = Literal["number", "two classes", "classes"]


class Oddities(Struct, frozen=True):
    """How many of a column's values do not fit its declaration. They stay at the site."""

    clipped: int
    unknown: int  # gaps, text among numbers, and values that are not listed


def roles(options: DataOptions, group: str | None) -> tuple[list[str], str, str | None]:
    """The declared names of the features, the target and the group. It may raise ValueError."""
    names = list(options.columns)

    def known(name: str | None) -> str | None:
        return None if (k := position_of(name or "", names)) is None else names[k]

    if len(set(name_keys(list(map(_called, names))))) < len(names):
        raise ValueError("data.columns names one column twice; remove one of the two")
    target = known(options.target)
    grouping = known(group)
    if target is None or (group and grouping is None):
        key = "data.target" if target is None else "problem.group"
        raise ValueError(f"{key} must name one of data.columns")
    if grouping and (grouping == target or not options.columns[grouping].values):
        raise ValueError("problem.group needs a column with `values` that is not the target")
    if not (features := [name for name in options.columns if name not in (target, grouping)]):
        raise ValueError("data.columns needs a feature besides the target")
    return features, target, grouping


def declared_schema(options: DataOptions, group: str | None, kind: TargetKind, rows: int) -> Schema:
    """The schema that follows from declared columns.

    Its arrays scale each column to [0, 1], and centre the target. It may raise ValueError.
    """
    names, target, grouping = roles(options, group)
    columns = options.columns
    labels = options.columns[target].values
    if bool(labels) == (kind == "number"):
        raise ValueError(
            f"this loss needs {'a `range`' if labels else '`values`'} for the target in"
            " data.columns"
        )
    if kind == "two classes":
        if len(labels) != 2 and not options.negatives:
            raise ValueError(
                "the target has more than two values; set data.negative, or use loss: softmax"
            )
        places = positions_among(labels, options.negatives or union({"": labels})[:1])
        negative = [v for v, place in zip(labels, places, strict=True) if place is not None]
        if not 0 < len(negative) < len(labels):
            raise ValueError("data.negative must be some, and not all, of the target's `values`")
        labels = " or ".join(negative), " or ".join(v for v in labels if v not in negative)
    ranges = [
        columns[n].range or (0.0, 1.0)
        for n in (*names, target)
        for _ in (n != target and columns[n].values) or [0]
    ]
    lows, highs = np.array(ranges).T
    return Schema(
        rows=rows,
        shape=(len(columns),),
        features=tuple(
            Feature(name=_called(n), levels=columns[n].values, numeric=not columns[n].values)
            for n in names
        ),
        target=_called(target),
        labels=labels,
        named=_has_header(options),
        arrays=(np.append(lows[:-1], (lows[-1] + highs[-1]) / 2), highs - lows),
        groups=columns[grouping].values if grouping else (),
        has_classes=kind == "classes",
    )


def read_declared(
    source: str | Frame, options: DataOptions, group: str | None, with_target: bool = True
) -> tuple[Table, dict[str, Oddities]]:
    """Read the declared columns of a file.

    A gap is the middle of the range, or no category. Rows that lack a target stay, as NaN.
    """
    options = replace(options, header=_has_header(options), skip=options.skip or 0)
    grid = open_grid(source, options)
    assert not isinstance(grid, str)  # declared columns are never taken for LIBSVM
    sheet = Sheet(grid, str(source), options)
    if len(sheet.columns) == 1 < len(options.columns):
        raise InputError(
            f"{sheet.path}: has only one column; with data.columns the rows give no hint of the"
            " layout, so set data.separator, or data.skip for lines above the table"
        )
    sheet.faults.raise_any(sheet.path)
    names, target, grouping = roles(options, group)
    columns = {}
    oddities = {}
    for name in names + [n for n in (target, grouping) if n and with_target]:
        declared = options.columns[name]
        values = _values(sheet, _position(sheet, name), declared)
        unknown = int(np.isnan(values).sum())
        if declared.range:
            within = np.clip(values, *declared.range)
            if sheet.origin is not None:
                for side, is_beyond in (("below", values < within), ("above", values > within)):
                    sheet.origin.edits[_called(name), f"{side} its range"] = sheet.lines[is_beyond]
            oddities[name] = Oddities(int((within != values).sum()) - unknown, unknown)
            gap = np.nan if name == target else float(np.mean(declared.range))
            values = np.where(np.isnan(within), gap, within)
        else:
            oddities[name] = Oddities(0, unknown)
        columns[name] = Column(_called(name), values, declared.values, is_declared=True)
        if 2 * unknown > values.size:
            sheet.doubts.append(Doubt("unread", _called(name)))
        elif (clipped := oddities[name].clipped) > _MANY_CLIPPED * values.size:
            sheet.doubts.append(Doubt("clipped", _called(name), f"in {clipped:,} rows"))
    table = Table(
        sheet.path,
        sheet.lines,
        columns.get(target, Column(target, np.empty(0))),
        tuple(columns[name] for name in names),
        named=sheet.named,
        unit=sheet.unit,
        negatives=options.negatives,
        group=columns.get(grouping or ""),
        hidden_rows=sheet.hidden_rows,
        doubts=tuple(sheet.doubts),
        origin=sheet.origin,
    )
    return table, oddities


def clipping_marks(options: DataOptions) -> list[str]:
    """The names of the edits that `read_declared` makes."""
    ranged = [_called(name) for name, declared in options.columns.items() if declared.range]
    return [f"{name} = {side} its range" for name in ranged for side in ("below", "above")]


def _position(sheet: Sheet, name: str) -> int:
    try:
        return sheet.find([name], "data.columns")[0]
    except InputError as error:
        if sheet.named and not all(sheet.names):
            raise InputError(
                f"{sheet.path}: no column {quoted(name)} in a first line that has gaps; if that is"
                " a title, set data.skip"
            ) from error
        raise


def _values(sheet: Sheet, k: int, declared: Declared) -> Vector:
    cells = sheet.columns[k].as_text()
    if declared.values:
        places = [
            positions_among([text], declared.values, k in sheet.verbatim)[0] for text in cells.texts
        ]
        return cells.spread(np.array(places, float))
    mark = sheet.options.decimal or "."
    gaps = set(map(level_key, sheet.own_gaps(k) or ()))
    parsed = np.array([numbers.parse_numbers([text], mark)[0] for text in cells.texts])
    is_gap = [level_key(text) in gaps for text in cells.texts] if gaps else False
    return cells.spread(sheet.scaled(k, np.where(np.isinf(parsed) | is_gap, np.nan, parsed)))


def _has_header(options: DataOptions) -> bool:
    by_number = all(map(str.isdecimal, options.columns)) or any(map(str.isdecimal, options.rename))
    return not by_number if options.header is None else options.header


def _called(name: str) -> str:
    return f"column {name}" if name.isdecimal() else name
