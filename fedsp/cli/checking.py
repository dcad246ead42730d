"""`check`: what a site would make of its file or oracle, with no server."""

import logging
from argparse import Namespace
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.cli.holding_back import Rehearsal, held_back, words_that_leave
from fedsp.client.policy import reader_keys
from fedsp.client.work import Work
from fedsp.data.faults import Faults
from fedsp.data.schema import Schema
from fedsp.data.table import Column, Table, gap_advice
from fedsp.errors import InputError, listed, printable, quoted, suggestion
from fedsp.job.parse import load_job
from fedsp.job.spec import Job
from fedsp.launch.sources import namesakes, require_inputs
from fedsp.methods.diagnostics.monotone import is_monotone, sign_evidence, sign_warning
from fedsp.problems.base import Source
from fedsp.problems.custom import OracleData
from fedsp.problems.networks.site_data import LearnerData
from fedsp.problems.tables.site_data import TableData, review_together
from fedsp.vectors import Vector
from fedsp.wire import fedsp_pb2 as pb

log = logging.getLogger("fedsp")


def check(arguments: Namespace) -> int:
    job = load_job(arguments.job, arguments.set)
    terms, name = job.terms, arguments.name or job.roster[0]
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
    profiles, faults = {}, Faults()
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
        values, indices = table.sparse.data, table.sparse.indices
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
        ("target ", table.target),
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
    site, random = work.start(pb.Start(weight=1.0), Schema(), origin), np.random.default_rng(0)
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
