"""The server's half: tightening a screening until the sites' summed counts show nothing small."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import Faults, InputError, listed, quoted
from fedsp.core.vectors import Vector
from fedsp.linear.problem import Tabular
from fedsp.linear.small_cells.cells import FormulaParts
from fedsp.linear.small_cells.screening import (
    FIRST_CONDITION,
    WHOLE_TABLE,
    Screening,
    require_spread,
    small_cells,
    tightened,
)
from fedsp.tables.agreement import agreed_features, merging_for, require_same_layout
from fedsp.tables.declared import roles
from fedsp.tables.doubts import told_notes
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import OTHER, Feature, Profile

Profiles = Mapping[str, Profile]
Counts = dict[str, Vector]

_MOST_COUNTS = 200  # exchanges; an ordinary job takes one to three


class Decision(NamedTuple):
    """A settled screening, with what it leaves and what the analyst must be told."""

    screening: Screening
    profiles: Profiles  # of the rows that are left
    warnings: list[str]


def decide(
    problem: Tabular,
    options: DataOptions,
    profiles: Profiles,
    count: Callable[[Screening], Vector],
    settle: Callable[[Screening], Profiles],
) -> Decision:
    """Tighten a screening until no count is small.

    `count` adds up the sites' counts. `settle` has them apply a screening.
    """
    warnings: list[str] = []
    parts = problem.formula_parts(options)
    screening = _first_screening(problem, options, profiles, parts, warnings)
    own_keys: set[str] = set()
    for _ in range(_MOST_COUNTS):
        counts = screening.layout.unpack(np.rint(count(screening)))
        if (tighter := _next_screening(screening, counts)) is not None:
            screening = tighter
            continue
        _require_enough(screening, parts, counts)
        settled = _settled(screening, counts)
        own_keys.update(settled.keys)
        last = settle(settled)
        # Of two jobs that settle at once, at least one finds the other's sets here.
        unseen = _remembered(last) - own_keys - set(screening.earlier)
        if not unseen:
            warnings += _warnings(settled, options)
            warnings += told_notes({site: profile.held_back for site, profile in last.items()})
            return Decision(settled, last, warnings)
        screening = replace(screening, earlier=(*screening.earlier, *sorted(unseen)))
    raise InputError("the sites keep finding small cells; take fewer columns or products")


def _first_screening(
    problem: Tabular,
    options: DataOptions,
    profiles: Profiles,
    parts: FormulaParts,
    warnings: list[str],
) -> Screening:
    least = max(profile.min_rows for profile in profiles.values())
    if sum(profile.rows for profile in profiles.values()) < least:
        raise _too_few_rows(least)
    with_rows = {site: profile for site, profile in profiles.items() if profile.rows}
    first = next(iter(with_rows.values()))
    if options.columns:
        features, outcome_and_group = _declared_columns(problem, options, with_rows)
    else:
        features, outcome_and_group = _named_columns(problem, options, with_rows, warnings)
    target = len(features)
    outcomes = (target, target - 1) if options.event else (target,)
    widest = max(profile.shape[0] for profile in with_rows.values()) if first.sparse else -1
    screening = Screening(
        min_rows=least,
        columns=(*features, *outcome_and_group),
        target=target,
        outcomes=outcomes if outcome_and_group[0].name else (),  # a description has no target
        crossed=problem.crossed_columns(features, options),
        marks=tuple(dict.fromkeys(mark for p in profiles.values() for mark in p.marks)),
        indices=widest + 1,
        parts=len(parts.computed),
        sets=FIRST_CONDITION + parts.split_count,
        earlier=tuple(sorted(_remembered(profiles) | {WHOLE_TABLE})),
    )
    if screening.cell_count - 2 * screening.indices > limits.CELLS:
        raise InputError(
            f"the sites would have to count more than {limits.CELLS:,} cells; take fewer columns"
            " or products"
        )
    return screening


def _named_columns(
    problem: Tabular, options: DataOptions, profiles: Profiles, warnings: list[str]
) -> tuple[list[Feature], list[Feature]]:
    """The features, and then the target and the group, with the words that any site names."""
    require_same_layout(profiles)
    merging = merging_for(profiles, options, warnings)
    faults = Faults()
    features = agreed_features(profiles, merging, faults)
    faults.raise_any()
    first = next(iter(profiles.values()))
    labels = {site: profile.labels for site, profile in profiles.items()}
    has_words = any(p.min_rows > 1 and OTHER in p.labels for p in profiles.values())
    classes = merging.levels(labels, first.target) if has_words else ()
    others = [Feature(name=first.target, levels=classes)]
    if group := problem.grouped_by:
        groups = {site: profile.groups for site, profile in profiles.items()}
        others.append(Feature(name=group, levels=merging.levels(groups, group)))
    return list(map(_ending_in_other, features)), list(map(_ending_in_other, others))


def _ending_in_other(column: Feature) -> Feature:
    if not column.levels or OTHER in column.levels:
        return column
    return replace(column, levels=(*column.levels, OTHER))


def _declared_columns(
    problem: Tabular, options: DataOptions, profiles: Profiles
) -> tuple[list[Feature], list[Feature]]:
    schema = problem.agree(profiles, options)
    _, target, group = roles(options, problem.grouped_by)
    classes = () if options.negatives else options.columns[target].values
    others = [Feature(name=schema.target, levels=classes)]
    if group:
        others.append(Feature(name=group, levels=schema.groups))
    return list(schema.features), others


def _remembered(profiles: Profiles) -> set[str]:
    return {key for profile in profiles.values() for key in profile.remembered}


def _next_screening(screening: Screening, counts: Counts) -> Screening | None:
    """Merge before anything is withheld, as that costs no row."""
    least = screening.min_rows
    if counts["cells"][0] < least:
        raise _too_few_rows(least)
    small = small_cells(counts, least)
    merged = {}
    for k, cells in enumerate(screening.column_cells()):
        levels = screening.columns[k].levels
        can_merge = k != screening.target and len(levels) > 1 and levels[-1] == OTHER
        if can_merge and cells.stop - 1 in small and k not in screening.merged:
            merged[k] = int(counts["cells"][cells][:-1].argmax())
    if merged:
        return replace(screening, merged=screening.merged | merged)
    if outcome := screening.scarce_outcome(small, counts["cells"]):
        raise _scarce(outcome, least)
    return tightened(screening, counts, least)


def _require_enough(screening: Screening, parts: FormulaParts, counts: Counts) -> None:
    """Raise if the job rests on too few rows to be run at all.

    Each refusal is the same for no row as for a few, or it would tell of those few.
    """
    least = screening.min_rows
    for k, cells in enumerate(screening.column_cells()):
        column = screening.columns[k]
        found = counts["cells"][cells]
        if k in screening.outcomes[:1]:
            # Among numbers, a code that no row differs from is the only one.
            if np.count_nonzero(found) < 2 if column.levels else not found[:-1].all():
                raise _scarce(column.name, least)
        elif screening.outcomes and column.levels[-1:] == (OTHER,) and not found[:-1].any():
            raise InputError(
                f"column {quoted(column.name)} has no category of which a site has {least} rows,"
                " as if it held names; list it in data.drop, or leave it out of data.formula"
            )
    marks = dict(zip(screening.marks, counts["cells"][screening.cells_of("marks")], strict=True))
    for condition in parts.required:
        if not marks.get(str(condition)):
            raise InputError(
                f"data.formula: {quoted(str(condition))} holds in fewer than {least} rows; widen"
                " it, or take it out"
            )
    require_spread(parts.computed, counts, least)


def _settled(screening: Screening, counts: Counts) -> Screening:
    held = tuple(
        tuple((counts["cells"][cells] > 0).tolist()) if column.levels else ()
        for column, cells in zip(screening.columns, screening.column_cells(), strict=True)
    )
    totals = tuple(map(int, counts["sizes"]))
    keys = tuple(
        hashlib.sha256(f"{digest:.0f} {total}".encode()).hexdigest()[:16]
        for digest, total in zip(counts["digests"], totals, strict=True)
    )
    return replace(screening, held=held, keys=keys, totals=totals)


def _warnings(screening: Screening, options: DataOptions) -> Iterator[str]:
    """What the analyst must know of how the rows differ from those that they asked for."""
    least = screening.min_rows
    for k, column in enumerate(screening.columns):
        rare = f"the categories of column {quoted(column.name)} of which no site has {least} rows"
        if k in screening.merged:
            commonest = quoted(column.levels[screening.merged[k]])
            yield f"{rare} have fewer than {least} in all, and are counted with {commonest}"
        elif column.levels[-1:] == (OTHER,) and screening.held[k][-1] and not options.columns:
            yield f"{rare} are merged as {OTHER}"
    if names := screening.names_behind(screening.withheld):
        yield (
            f"a few rows are left out, as fewer than {least} share their value of"
            f" {listed(list(map(quoted, names)))}"
        )
    if any(cell >= screening.cells_of("held out").start for cell in screening.withheld):
        yield (
            f"a few held-out rows are not scored, as fewer than {least} are of their class or"
            " group; hold out more"
        )
    if screening.thinned:
        yield (
            "a few rows are left out at random, as the job's rows would otherwise differ in fewer"
            f" than {least} from the whole table or from an earlier job's"
        )


def _too_few_rows(least: int) -> InputError:
    return InputError(
        f"fewer than {least} rows are left to fit, or of some outcome at each site; widen"
        " data.filter, or check data.missing"
    )


def _scarce(outcome: str, least: int) -> InputError:
    return InputError(
        f"fewer than {least} rows differ from the rest in the outcome {quoted(outcome)}; widen"
        " data.filter, add sites, or choose another outcome"
    )
