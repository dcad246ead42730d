"""The server's half of a description: the stage that turns the sites' sums into `cohort`."""

import math
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.errors import InputError, listed, quoted
from fedsp.core.method import Exchanges, Remark
from fedsp.core.vectors import Matrix, Vector
from fedsp.linear.describe import quartiles
from fedsp.linear.describe.hiding import Mask, hidden_counts, is_dominated, is_few, with_complements
from fedsp.linear.describe.sums import CODES, DescribeColumns, Outline, SiteColumns, Stage
from fedsp.problems.base import StageInput, summed
from fedsp.tables.schema import OTHER

Cohort = dict[str, Any]

QUERIES = 4 + quartiles.STEPS
_COARSE_DIGITS = 3  # of a deviation
_ROUNDING = 1e-12  # a smaller deviation than this share of the mean is that of a constant


class _Moments(NamedTuple):
    """For each scope and each column of numbers. NaN stands for what is hidden or undefined."""

    means: Matrix
    deviations: Matrix


def described(run: StageInput, outline: Outline) -> Exchanges[Cohort]:
    if run.context.queries_left < QUERIES:
        raise InputError(f"describe takes {QUERIES} queries, which a site's max_queries forbids")
    least = run.schema.min_rows
    numeric = outline.numeric
    are_codes = (yield from _ask(run, "kinds", len(numeric))) < 0.5
    total = yield from _ask(run, "counts", outline.counts.size, are_codes)
    sums = outline.counts.unpack(total)
    counts = np.rint(sums["cells"])
    hidden = np.hstack([hidden_counts(counts[:, at], least) for at in outline.cells])
    is_partial = sums["hides_cells"] > 0.5
    hidden |= is_partial
    moments = yield from _moments(run, outline, sums, are_codes, hidden)

    def count_up_to(lows: Matrix, width: float) -> Exchanges[Matrix]:
        found = yield from _ask(run, "ranks", lows.size * quartiles.EDGES, lows, np.array(width))
        return found.reshape(*lows.shape, -1)

    values = np.rint(sums["values"])
    found = yield from quartiles.quartiles(values.ravel(), least, count_up_to)
    omitting = [numeric[j] for j in np.flatnonzero(sums["omits_values"] > 0.5)]
    if names := [quoted(outline.features[k].name) for k in omitting]:
        yield Remark(
            f"the figures of {listed(names)} lack the values of a site that has only a few"
        )

    scopes: list[Cohort] = [
        {"fitted": round(rows), "columns": {}} for rows in sums["rows"].tolist()
    ]
    for k, (feature, at) in enumerate(zip(outline.features, outline.cells, strict=True)):
        j = None if feature.levels else numeric.index(k)
        for s, scope in enumerate(scopes):
            cells = zip(counts[s, at].tolist(), hidden[s, at], strict=True)
            *shown, missing = (None if is_hidden else round(count) for count, is_hidden in cells)
            column: Cohort = {"kind": "categories", "missing": missing}
            if missing is None and not s:  # in a group it would tell which one has them
                last = at.stop - 1
                column["few_missing"] = bool(is_few(counts[s, last], least) & ~is_partial[s, last])
            if j is None:
                column["counts"] = dict(zip(feature.levels, shown, strict=True))
            else:
                column |= _numbers(moments, s, j, found[s * len(numeric) + j])
                if are_codes[j] and (values[0, j] or hidden[0, at].any()):
                    named = _named_codes(counts[0, at], hidden[0, at], shown, least)
                    column |= {"kind": "codes", "counts": named}
                elif are_codes[j]:
                    column["kind"] = "empty"
            scope["columns"][feature.name] = column
    return _whole(run, outline, sums, scopes)


def _ask(run: StageInput, stage: Stage, size: int, *vectors: Any) -> Exchanges[Vector]:
    if not size:  # there is no column of numbers
        return np.zeros(0)
    flat = tuple(np.ravel(vector).astype(float) for vector in vectors)
    return (yield from summed(run, DescribeColumns(stage), flat, size))


def _moments(
    run: StageInput, outline: Outline, sums: dict[str, Vector], are_codes: Mask, hidden: Mask
) -> Exchanges[_Moments]:
    least = run.schema.min_rows
    rows = np.rint(sums["values"])
    means = sums["sums"] / np.maximum(rows, 1)
    squares = yield from _ask(run, "squares", rows.size, are_codes, means, np.ones(rows.size))
    variances = np.maximum(squares.reshape(rows.shape), 0) / np.maximum(rows, 1)
    variances[variances <= (_ROUNDING * means) ** 2] = 0.0
    is_hidden = (sums["hides_sums"] > 0.5) | is_few(rows, least)
    if least > 1:
        units = np.sqrt(np.where(variances > 0, variances, 1.0))
        fourths = yield from _ask(run, "fourths", rows.size, are_codes, means, units)
        is_hidden |= is_dominated(rows, fourths.reshape(rows.shape), least)
    cells = outline.cells
    for j, k in enumerate(outline.numeric):
        shows_count = are_codes[j] & hidden[:, cells[k]].any(axis=1)
        is_hidden[:, j] = with_complements(is_hidden[:, j] | shows_count)
    deviations = np.sqrt(variances * rows / np.maximum(rows - 1, 1))
    # An exact mean of whole numbers gives away how many there are.
    is_coarse = np.array([hidden[:, cells[k].stop - 1].any() for k in outline.numeric], bool)
    for at in map(tuple, np.argwhere(is_coarse & (deviations > 0))):
        decimals = _COARSE_DIGITS - 1 - math.floor(math.log10(deviations[at]))
        means[at] = round(means[at], decimals)
        deviations[at] = round(deviations[at], decimals)
    return _Moments(
        np.where(is_hidden | (rows < 1), np.nan, means),
        np.where(is_hidden | (rows < 2), np.nan, deviations),
    )


def _numbers(moments: _Moments, scope: int, column: int, found: list[float | None]) -> Cohort:
    mean, deviation = (float(each[scope, column]) for each in moments)
    first, median, third = found
    return {
        "kind": "numbers",
        "mean": None if np.isnan(mean) else mean,
        "sd": None if np.isnan(deviation) else deviation,
        "median": median,
        "quartiles": None if first is None else [first, third],
    }


def _named_codes(overall: Vector, hidden: Mask, shown: list[int | None], least: int) -> Cohort:
    """The counts of the codes that enough rows have. To name a rare one would give an extreme."""
    named = {str(code): shown[k] for k, code in enumerate(CODES) if overall[k] >= least}
    has_others = any(hidden[k] and overall[k] < least for k in range(len(CODES)))
    return named | {OTHER: None} if has_others else named


def _whole(
    run: StageInput, outline: Outline, sums: dict[str, Vector], scopes: list[Cohort]
) -> Cohort:
    least = run.schema.min_rows
    whole, *groups = scopes
    excluded = round(float(sums["excluded"]))
    # Were 0 shown, a hidden count would tell that someone fails the filter.
    is_small = least > 1 and excluded < least and bool(excluded or run.options.filter)
    counts: Cohort = {"read": whole["fitted"] + excluded, "excluded": excluded}
    if is_small or sums["hides_excluded"] > 0.5:
        counts = dict.fromkeys(counts)
    cohort = counts | whole | {"min_rows": least, "sites": {}}
    if by := outline.by:
        for group in groups:
            del group["columns"][by.name]
        cohort["by"] = {"column": by.name, "groups": dict(zip(by.levels, groups, strict=True))}
    return cohort


def as_seen_by(site: SiteColumns, cohort: Cohort) -> Cohort:
    """The cohort without the totals that, less the site's own, would rest on few rows of others."""
    least = cohort["min_rows"]
    outline = site.outline
    scopes = [cohort, *cohort.get("by", {}).get("groups", {}).values()]
    kinds = [cohort["columns"][outline.features[k].name]["kind"] for k in outline.numeric]
    own = site.cell_counts(np.array(kinds) == "codes")

    def tells(total: int | None, part: float) -> bool:
        return total is not None and 0 < total - part < least

    telling = set()
    for scope, counts in zip(scopes, own, strict=True):
        for feature, at in zip(outline.features, outline.cells, strict=True):
            if (column := scope["columns"].get(feature.name)) is None:
                continue
            *cells, missing = counts[at]
            mine = dict(zip(feature.levels or map(str, CODES), cells, strict=False))
            pairs = [(total, mine.get(name, 0)) for name, total in column.get("counts", {}).items()]
            present = None if column["missing"] is None else scope["fitted"] - column["missing"]
            pairs += [(column["missing"], missing), (present, sum(cells))]
            if any(tells(*pair) for pair in pairs):
                telling.add(feature.name)

    def without_those(scope: Cohort) -> Cohort:
        columns = dict(scope["columns"])
        for name in telling & columns.keys():
            columns[name] = columns[name] | dict.fromkeys(
                columns[name].keys() & {"missing", "mean", "sd"}
            )
            if "counts" in columns[name]:
                columns[name]["counts"] = dict.fromkeys(columns[name]["counts"])
        return scope | {"columns": columns}

    shown = without_those(cohort)
    if tells(cohort["excluded"], site.excluded):
        shown |= {"read": None, "excluded": None}
    if by := cohort.get("by"):
        groups = {name: without_those(group) for name, group in by["groups"].items()}
        shown["by"] = by | {"groups": groups}
    return shown
