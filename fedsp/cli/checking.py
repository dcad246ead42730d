"""`check`: what a site would make of its file or oracle, with no server."""

import logging
from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.client.policy import Policy, reader_keys
from fedsp.client.rules import rules_from_flags
from fedsp.client.work import Work
from fedsp.core.errors import Faults, FedspError, InputError, listed, printable, quoted, suggestion
from fedsp.core.vectors import Vector
from fedsp.job.parse import load_job
from fedsp.job.spec import Job, Terms
from fedsp.launch.sources import namesakes, require_inputs
from fedsp.linear.problem import Tabular
from fedsp.linear.site_data import TableData, review_together
from fedsp.linear.small_cells.cells import level_counts
from fedsp.linear.small_cells.screening import Screening
from fedsp.linear.small_cells.server import Profiles, decide
from fedsp.networks.problem import LearnerData
from fedsp.problems.base import RowGuard, SiteData, Source
from fedsp.problems.custom import OracleData
from fedsp.solvers.diagnosis import is_monotone, sign_evidence, sign_warning
from fedsp.tables.schema import Profile, Schema, named_levels
from fedsp.tables.table import Column, Table, gap_advice
from fedsp.wire import fedsp_pb2 as pb

log = logging.getLogger("fedsp")


# What `check` says that a site with an owner of its own would send, and would hold back.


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
    """Lines that list the names and categories which a site would send.

    `told` is the site's first profile.
    """
    names = ", ".join(map(repr, [*(f.name for f in told.features), *filter(None, [told.target])]))
    lines = ["These words will go to the server:", f"  the columns' names: {names}"]
    named = {feature.name: feature.levels for feature in told.features}
    named[told.target] = told.labels
    table = data.fitted
    if table.group:
        named[table.group.name] = told.groups
    for column, levels in named.items():
        if words := list(map(repr, named_levels(levels))):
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


# `check`: what a site would make of its file or oracle, with no server.


def check(arguments: Namespace) -> int:
    job = load_job(arguments.job, arguments.set)
    terms = job.terms
    name = arguments.name or job.roster[0]
    if name not in job.roster:
        raise InputError(
            f"--name {quoted(name)} is not on the roster; {suggestion(name, job.roster)}"
        )
    print(
        f"The job is valid: {terms.problem_name} by {terms.method_name} on {terms.sites:,} sites."
    )
    if not arguments.data and not arguments.oracle:
        return 0
    require_inputs(job, arguments.data, arguments.oracle)
    profiles = {}
    faults = Faults()
    served = load_job(arguments.job, arguments.set, across_owners=True).terms
    policy = Rehearsal(served, arguments.min_rows)
    works = {}
    terms = replace(terms, secure_aggregation=False)  # these files are all here
    paths = arguments.data or [None]
    for k, (path, site) in enumerate(zip(paths, namesakes(job, paths), strict=True)):
        with faults.noted():
            index = (job.roster.index(name) + k) % terms.sites
            if site and not arguments.name:
                index = job.roster.index(site)
            source = Source(path, arguments.oracle, reader=job.read.get(job.roster[index], {}))
            work = Work(terms, source, index, reader_keys(terms, {}), policy)
            label = f"{path} (again)" if str(path) in profiles else str(path)
            works[label] = work
            profiles[label] = work.data.profile
            print("", *(printable(line, 10**6) for line in _lines(job, work, path)), sep="\n")
            work.data.require_no_doubts()
    if len(profiles) > 1 and not faults:
        with faults.noted():
            schema = terms.problem.agree(profiles, terms.data)
            review_together([work.data for work in works.values()], schema)
            if schema.positive_class is not None:
                print(f"\nThe class to be predicted is {quoted(schema.positive_class)}.")
            if schema.warnings:
                print("\nThe files can be fitted together, but read the warnings first.")
            else:
                print("\nThe files agree with each other.")
    elif isinstance(terms.problem, Tabular) and not faults:
        with faults.noted():
            terms.problem.require_narrow(work.data.profile, terms.data)
    if not faults:
        with faults.noted():
            print(*(printable(line, 10**6) for line in held_back(policy, works)), sep="\n")
    for fault in faults:
        log.error(str(fault))
    return InputError.exit_code if faults else 0


def _lines(job: Job, work: Work, path: str | None) -> list[str]:
    if isinstance(data := work.data, TableData):
        first, *others = _table_lines(data.fitted, data.profile.labels)
        if data.held_out:
            first += (
                f" to fit, and {data.held_out.count:,} held out, if this is the site"
                f" {job.roster[work.place.index]} (see --name)"
            )
        return [first, *others, *_what_leaves(work, data)]
    if isinstance(data, LearnerData):
        return data.describe().splitlines()
    if isinstance(data, OracleData):
        return _oracle_lines(work, _origin(job, work.place.index))
    return [f"{path}: {data.describe()}" if path else data.describe()]


def _what_leaves(work: Work, data: TableData[Any]) -> list[str]:
    if oddities := data.oddities:
        found = [
            f"  {name}: {odd.clipped:,} clipped, {odd.unknown:,} missing or unlisted"
            for name, odd in oddities.items()
            if odd.clipped or odd.unknown
        ]
        return [
            "Values that do not fit data.columns, which only this site sees:",
            *(found or ["  none"]),
            "No word of this file leaves the site.",
        ]
    return words_that_leave(work.first_profile, data)


def _origin(job: Job, site: int) -> Vector | None:
    space = replace(job, start=job.start and job.start.loaded()).space(Schema())
    return space.seen_by(site)[0].origin if job.terms.shape == "graph" else space.origin


def _table_lines(table: Table, labels: tuple[str, ...]) -> list[str]:
    lines = [f"{table.path}: {table.lines.size:,} rows"]
    if table.sparse is not None:
        values = table.sparse.data
        indices = table.sparse.indices
        lines.append(f"  LIBSVM: {values.size:,} values")
        if values.size:
            lines[-1] += (
                f" with indices {indices.min()} to {indices.max()} and sum {values.sum():.6g}"
            )
    elif not table.named:
        lines.append("  no header, so columns go by their numbers")
    width = max(len(column.name) for column in (*table.columns, table.target))
    for role, column in [
        *(("feature", c) for c in table.columns),
        *(("group  ", c) for c in [table.group] if c),
        *(("target ", c) for c in [table.target] if c.name),  # a description has none
    ]:
        lines.append(f"  {role} {column.name:{width}}  {_column_line(column)}")
        if column.gap_words:
            words = " or ".join(map(quoted, column.gap_words))
            lines.append(f"{'':{width + 12}}{words} is read as a gap; {gap_advice(column)}")
    return [*lines, f"  classes here: {', '.join(labels)}"] if labels else lines


def _column_line(column: Column) -> str:
    present = column.present
    missing = column.values.size - present.size
    gaps = f"; {missing:,} missing" if missing else ""
    if column.levels:
        counts = np.bincount(present.astype(int), minlength=len(column.levels))
        levels = [f"{level} ({n:,})" for level, n in zip(column.levels, counts, strict=True)]
        return f"text: {listed(levels)}{gaps}"
    if not present.size:
        return "empty"
    return (
        f"numbers from {present.min():.6g} to {present.max():.6g}, mean {present.mean():.6g}{gaps}"
    )


def _oracle_lines(work: Work, origin: Vector | None) -> list[str]:
    site = work.start(pb.Start(weight=1.0), Schema(), origin)
    random = np.random.default_rng(0)
    z = site.space.start()
    points = [z] + [site.space.project(z + 0.1 * random.standard_normal(z.size)) for _ in range(30)]
    # A player is monotone only in its own block, so the others stay put.
    pairs = [(site.own_part(u), site(site.with_own(z, site.own_part(u)))) for u in points]
    evidence = sign_evidence(site.own, pairs)
    warning = sign_warning(site.own, evidence, "the oracle")
    verdict = (
        f"It is {'' if is_monotone(evidence) else 'not '}monotone on {len(pairs) - 1} random"
        " pairs of points."
    )
    return [
        f"The oracle maps {z.size:,} numbers to {site.own.size:,},"
        f" with weight {work.data.profile.weight:g}.",
        f"Warning: {warning}." if warning else verdict,
    ]
