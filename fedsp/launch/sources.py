"""Which data each site gets, where one user gives all of it."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from fedsp.core.errors import InputError
from fedsp.job.spec import Job
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame

log = logging.getLogger("fedsp")

Input = str | Frame
T = TypeVar("T")


def sources_for(
    job: Job, data: Sequence[Input], oracle: Any, test: Sequence[Input] = ()
) -> list[Source]:
    """Each site's source of data.

    `oracle` is one for all sites, or a list with one per site.
    """
    sites = job.terms.sites
    cache = dict[Any, Any]()
    require_inputs(job, [*data, *test] if data else (), oracle)
    oracles = oracles_for(job, oracle)
    if job.read and len(data) < sites:
        raise InputError("`read` gives keys to single sites, so give one --data for each site")
    paths = files_for(job, data, "--data", oracle is not None)
    held_out = files_for(job, test, "--test", oracle is not None)

    def shard(given: Sequence[Input], k: int) -> tuple[int, int]:
        return (k, sites) if len(given) == 1 and oracles[k] is None else (0, 1)

    sources = []
    for k in range(sites):
        rows = None if held_out[k] is None else Source(held_out[k], None, shard(test, k), cache)
        reader = job.read.get(job.roster[k], {})
        sources.append(Source(paths[k], oracles[k], shard(data, k), cache, rows, reader=reader))
    if job.terms.problem.takes_test and job.terms.data.repeated_rows != "keep":
        _require_different(data)
    return sources


def oracles_for(job: Job, oracle: Any) -> list[Any]:
    """Each site's oracle, from one for all sites or a list with one for each."""
    sites = job.terms.sites
    oracles = list(oracle) if isinstance(oracle, list | tuple) else [oracle] * sites
    if len(oracles) != sites:
        raise InputError(
            f"{len(oracles)} oracles for {sites} sites; give one for all, or one per site in the"
            " order of `sites`"
        )
    return oracles


def files_for(job: Job, given: Sequence[T], flag: str, has_oracles: bool) -> list[T | None]:
    """Each site's file, from none, one for all sites, or one for each.

    A file that is named after a site goes to it. The others keep their order. An oracle may need no
    file, so there several files may leave sites out, if each is named after its own.
    """
    sites = job.terms.sites
    if len(given) <= 1:
        return [given[0] if given else None] * sites
    names = namesakes(job, given)
    is_ambiguous = any(name and names.count(name) > 1 for name in names)
    if len(given) != sites and (is_ambiguous or not has_oracles or not all(names)):
        other = ", or name each after its site" if has_oracles else ""
        raise InputError(
            f"{len(given)} {flag} files for {sites} sites; give one for all, or one per site{other}"
        )
    if is_ambiguous:
        return list(given)
    by_name = dict(zip(names, given, strict=True))
    others = (path for name, path in zip(names, given, strict=True) if name is None)
    return [by_name[site] if site in by_name else next(others, None) for site in job.roster]


def namesakes(job: Job, paths: Sequence[object]) -> list[str | None]:
    """The site that each file is named after, as south is for South.csv.gz."""
    sites = {name.casefold(): name for name in job.roster}
    return [
        sites.get(Path(path).name.partition(".")[0].casefold()) if isinstance(path, str) else None
        for path in paths
    ]


def _require_different(data: Sequence[Input]) -> None:
    paths = Counter(os.path.realpath(path) for path in data if isinstance(path, str))
    for path, count in paths.most_common(1):
        if count > 1:
            raise InputError(
                f"{os.path.basename(path)} is given to {count} sites, so its rows would count"
                " again; correct --data, or set data.repeated_rows to keep"
            )


def one_source(data: Input | None, oracle: Any, test: Input | None) -> Source:
    require_files([test] if oracle is not None else [data, test])
    return Source(data, oracle, test=None if test is None else Source(test))


def require_inputs(job: Job, data: Sequence[object], oracle: object) -> None:
    name = job.terms.problem_name
    takes_oracle = job.terms.problem.takes_oracle
    takes_oracle |= job.terms.problem.may_take_oracle and oracle is not None
    if takes_oracle != (oracle is not None):
        needed = (
            "needs --oracle file.py:make"
            if oracle is None
            else "has its own oracle; remove --oracle"
        )
        raise InputError(f"the problem {name} {needed}")
    if not takes_oracle and not data:
        raise InputError(f"the problem {name} needs --data FILE")
    require_files(() if takes_oracle else data)


def require_files(paths: Sequence[object]) -> None:
    for path in paths:
        if isinstance(path, str) and not os.path.exists(path):
            raise InputError(f"{path}: no such file; check the path")
