"""The stage that describes the rows: those read, excluded and fitted, and what they hold.

A count that rests on too few rows is hidden, and so is any other from which it would follow.
"""

from typing import Any, NamedTuple

import numpy as np

from fedsp.core.method import Exchanges, Task
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Vector
from fedsp.linear.regression.design import RegressionDesign
from fedsp.problems.base import RowGuard, StageInput, StageOutput, gathered
from fedsp.tables.encode import raw_features, raw_targets
from fedsp.tables.table import Table

_ROUNDING = 1e-12


class Exclusions(NamedTuple):
    """How many rows a site read, and left out for each reason."""

    read: int
    by_filter: int = 0
    as_repeats: int = 0
    for_gaps: int = 0
    for_privacy: int = 0  # in small cells, or at random


_REASONS = Exclusions._fields[1:]
_EXCLUDED = [f"excluded_{reason}" for reason in _REASONS]


def _layout(design: RegressionDesign) -> Layout:
    """`present`, `sums` and `squares` are by encoded column, target last, about the means.

    Where sites guard their rows, the last two have an entry for each reason to exclude and for
    each column's missing values: such a site's count, and 1 if that is too small for it alone.
    """
    width = design.schema.width + 1
    guarded = len(_REASONS) + width if design.schema.screening else 0
    return Layout(
        **dict.fromkeys((*Exclusions._fields, "fitted"), ()),
        classes=len(design.schema.labels),
        present=width,
        sums=width,
        squares=width,
        guarded=guarded,
        is_few=guarded,
    )


class Cohort(NamedTuple):
    """A site's rows, as the stage that describes them sees them."""

    design: RegressionDesign
    fitted: Table
    exclusions: Exclusions
    guard: RowGuard

    def sums(self) -> Vector:
        schema = self.design.schema
        features = raw_features(self.fitted, schema)
        targets = raw_targets(self.fitted, schema)
        values = np.column_stack([features.toarray() if schema.sparse else features, targets])
        values -= schema.arrays[0]
        codes = range(len(schema.labels)) if schema.has_classes else (-1, 1)[: len(schema.labels)]
        present = np.sum(~np.isnan(values), axis=0)
        guarded = {}
        if schema.screening and self.guard.min_rows > 1:
            counts = np.append(self.exclusions[1:], self.fitted.count - present)
            is_few = (counts > 0) & (counts < self.guard.min_rows) & (not self.guard.is_pooled)
            guarded = {"guarded": counts, "is_few": is_few}
        return _layout(self.design).pack(
            **self.exclusions._asdict(),
            **guarded,
            fitted=self.fitted.count,
            classes=[np.sum(targets == code) for code in codes],
            present=present,
            sums=np.nansum(values, axis=0),
            squares=np.nansum(values**2, axis=0),
        )

    def beside(self, overall: dict[str, Any], name: str) -> dict[str, Any]:
        """The cohort for the site's own result: its part, and the totals that it may see."""
        own = _described(self.design, self.sums(), 1)
        return _without_small_rests(overall, own) | {"sites": {name: own}}


class DescribeCohort(Task, frozen=True):
    """Reply the counts of rows, and each column's count, sum and sum of squares."""

    discloses = "how many rows it read and left out, and the figures of the cohort table"
    summed = "plainly"

    def vector_sizes(self, site: Site) -> list[int]:
        return []

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        return state, site.oracle.need(Cohort).sums()


def cohort(run: StageInput, design: RegressionDesign) -> Exchanges[StageOutput]:
    total, by_site = yield from gathered(run, DescribeCohort(), (), _layout(design).size)
    least = run.schema.min_rows
    sites = {name: _described(design, reply, least) for name, reply in by_site.items()}
    return StageOutput({"cohort": _described(design, total, least) | {"sites": sites}})


def _described(design: RegressionDesign, reply: Vector, least: int) -> dict[str, Any]:
    schema = design.schema
    parts = _layout(design).unpack(reply)
    read, *excluded, fitted = (round(float(parts[n])) for n in (*Exclusions._fields, "fitted"))
    totals = parts["sums"] + np.rint(parts["present"]) * schema.arrays[0]
    events = None
    if design.columns.event is not None:
        events = totals[design.columns.event]
    elif len(schema.labels) == 2:
        events = parts["classes"][1]
    elif design.family.ratio and not schema.labels:
        events = totals[-1]
    described = {
        "read": read,
        "excluded": sum(excluded),
        **dict(zip(_EXCLUDED, excluded, strict=True)),
        "held_out": read - sum(excluded) - fitted,
        "fitted": fitted,
        "events": None if events is None else round(float(events)),
        "columns": _columns(design, parts, totals, fitted),
    }
    return _with_few_hidden(described, design, parts, least) if least > 1 else described


def _columns(
    design: RegressionDesign, parts: dict[str, Vector], totals: Vector, fitted: int
) -> dict[str, Any]:
    schema = design.schema
    present = np.rint(parts["present"])
    shift = parts["sums"] / np.maximum(present, 1)
    variation = np.maximum(parts["squares"] - shift * parts["sums"], 0)
    spreads = np.sqrt(variation / np.maximum(present - 1, 1))

    def numbers(k: int) -> dict[str, Any]:
        mean = float(schema.arrays[0][k] + shift[k]) if present[k] else None
        if mean and abs(mean) < _ROUNDING * abs(shift[k]):  # the sums are about the overall mean
            mean = 0.0
        spread = float(spreads[k]) if present[k] > 1 else None
        return {"mean": mean, "sd": spread, "missing": fitted - int(present[k])}

    def counted(names: tuple[str, ...], counts: Vector) -> dict[str, Any]:
        named = dict(zip(names, map(round, counts.tolist()), strict=False))
        return {"counts": named, "missing": fitted - sum(named.values())}

    target = counted(schema.labels, parts["classes"]) if schema.labels else numbers(-1)
    columns = {schema.target: target}
    for feature, place in zip(schema.features, _first_places(design), strict=False):
        columns[feature.name] = (
            counted(feature.levels, totals[place:]) if feature.levels else numbers(place)
        )
    return columns


def _first_places(design: RegressionDesign) -> list[int]:
    """The place of each feature among the encoded columns."""
    return np.cumsum([0, *(len(f.levels) or 1 for f in design.schema.features)]).tolist()


def _with_few_hidden(
    described: dict[str, Any], design: RegressionDesign, parts: dict[str, Vector], least: int
) -> dict[str, Any]:
    """`few` lists the exclusions that are hidden for being few, and not for what they give away."""
    counts = np.rint(parts["guarded"])
    is_few = ((counts > 0) & (counts < least)) | (parts["is_few"] > 0.5)
    # Were 0 shown, a hidden count would tell that someone fails the filter.
    is_few[0] |= bool(design.options.filter) and counts[0] < least
    few = [key for key, is_hidden in zip(_EXCLUDED, is_few, strict=False) if is_hidden]
    hidden = [*few, "read", "excluded", "excluded_for_privacy"] if few else []
    if described["excluded_for_privacy"]:  # the reasons would show how near an earlier job is
        hidden = ["read", "excluded", *(key for key in _EXCLUDED if described[key] or key in few)]
    for feature, place in zip(design.schema.features, _first_places(design), strict=False):
        if is_few[len(_REASONS) + place]:
            column = described["columns"][feature.name]
            column |= {"missing": None, "few_missing": column["missing"] < least}
            if levels := column.get("counts"):
                levels[min(levels, key=levels.get)] = None
    few = [key for key in few if described[key] < least]
    return described | dict.fromkeys(hidden) | {"min_rows": least, "few": few}


def _without_small_rests(overall: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Hide the totals that, less the site's own, would count a few rows of the other sites."""
    least = overall.get("min_rows", 1)

    def tells(total: int | None, part: int | None) -> bool:
        return total is not None and part is not None and 0 < total - part < least

    shown = overall | {"columns": dict(overall["columns"])}
    if any(tells(overall.get(key), own[key]) for key in _EXCLUDED):
        shown |= dict.fromkeys(("read", "excluded", *_EXCLUDED))
    if tells(overall["events"], own["events"]):
        shown["events"] = None
    for name, column in overall["columns"].items():
        mine = own["columns"][name]
        pairs = [(n, mine["counts"][level]) for level, n in column.get("counts", {}).items()]
        if any(tells(*pair) for pair in [*pairs, (column["missing"], mine["missing"])]):
            shown["columns"][name] = column | {"missing": None}
            if "counts" in column:
                shown["columns"][name]["counts"] = dict.fromkeys(column["counts"])
    return shown
