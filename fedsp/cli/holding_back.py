"""What `check` says that a site with an owner of its own would send, and would hold back."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fedsp.client.policy import Policy
from fedsp.client.rules import rules_from_flags
from fedsp.client.work import Work
from fedsp.data.schema import OTHER, Profile
from fedsp.errors import FedspError, listed
from fedsp.job.spec import Terms
from fedsp.problems.base import RowGuard, SiteData
from fedsp.problems.tables.site_data import TableData
from fedsp.problems.tables.small_cells.cells import level_counts
from fedsp.problems.tables.small_cells.decision import Profiles, decide
from fedsp.problems.tables.small_cells.screening import Screening
from fedsp.problems.tables.tabular import Tabular
from fedsp.vectors import Vector


class Rehearsal(Policy):
    """A site's default rules for the job as `fedsp server` would run it. It stores nothing."""

    def __init__(self, served: Terms, min_rows: int | None) -> None:
        super().__init__(rules_from_flags(min_rows=min_rows))
        self.served = served

    def row_guard(self, terms: Terms) -> RowGuard:
        return super().row_guard(self.served)

    def require_rows(self, terms: Terms, data: SiteData[Any]) -> None:
        """`held_back` does that, as `run` would not."""


def words_that_leave(told: Profile, data: TableData[Any]) -> list[str]:
    """`told` is the site's first profile."""
    names = ", ".join(map(repr, [*(feature.name for feature in told.features), told.target]))
    lines = ["These words will go to the server:", f"  the columns' names: {names}"]
    named = {feature.name: feature.levels for feature in told.features}
    named[told.target] = told.labels
    table = data.fitted
    if table.group:
        named[table.group.name] = told.groups
    for column, levels in named.items():
        if words := [repr(level) for level in levels if level != OTHER]:
            lines.append(f"  in {column}: {', '.join(words)}")
    for each in (*table.columns, table.target, table.group):
        if each is None or not each.levels:
            continue
        counts = zip(each.levels, level_counts(each), strict=True)
        rare = [f"{level!r} ({n})" for level, n in counts if 0 < n < data.min_rows]
        if rare:
            lines.append(
                f"Fewer than {data.min_rows} rows hold these in {each.name}: {listed(rare)}"
            )
    return lines


def held_back(policy: Rehearsal, works: Mapping[str, Work]) -> list[str]:
    """What real sites would make of the job. Under a stated --min-rows, a refusal is an error."""
    try:
        notes = list(_notes(policy, works))
    except FedspError as error:
        if policy.rules.min_rows is not None:
            raise
        return ["", f"Sites with owners of their own would refuse this job: {error}"]
    heading = "Sites with owners of their own would hold some of this back:"
    return ["", heading, *(f"  {note}" for note in notes)] if notes else []


def _notes(policy: Rehearsal, works: Mapping[str, Work]) -> Iterator[str]:
    terms = policy.served
    Policy(rules_from_flags(min_rows=policy.rules.min_rows, require_masks=False)).accept(terms)
    for work in works.values():
        Policy.require_rows(policy, terms, work.data)
    guard = next(iter(works.values())).place.guard
    if guard.min_rows == 1 or not isinstance(terms.problem, Tabular):
        return
    if guard.is_pooled and len(works) < terms.sites:  # the other sites' rows decide
        return

    def count(screening: Screening) -> Vector:
        return np.sum([work.data.count_cells(screening.text()) for work in works.values()], axis=0)

    def settle(screening: Screening) -> Profiles:
        for work in works.values():
            work.adopt(screening.text())
        return {label: work.data.profile for label, work in works.items()}

    profiles = {label: work.first_profile for label, work in works.items()}
    decision = decide(terms.problem, terms.data, profiles, count, settle)
    yield from decision.warnings
    for label, last in decision.profiles.items():
        if lost := profiles[label].rows - last.rows:
            yield f"{label}: {lost:,} of its {profiles[label].rows:,} rows would be left out"
