"""What all runs of a sweep share: the job, its data and a known solution."""

import contextlib
import importlib
import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.client.policy import reader_keys
from fedsp.client.work import Work
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.vectors import Indices, Vector
from fedsp.job import plugins
from fedsp.job.parse import JobSource, load_job
from fedsp.job.spec import Job
from fedsp.job.start import Start
from fedsp.launch.sources import Input, sources_for
from fedsp.problems.base import Source
from fedsp.sweep.tuning import Settings
from fedsp.tables.names import position_of
from fedsp.tables.table import LibsvmFile, Table

# Ways to cut one table into sites that are alike, or unlike.


_MOST_CLASSES = 20  # a column with more values is taken by its deciles
_LEAST_ROWS = 2  # that each site gets, whatever its shares
_STREAM = 2**32  # of random numbers, which no site or method uses


class Cut(NamedTuple):
    """A way to cut one table into sites."""

    kind: str
    column: str = ""  # by default the target
    concentration: float = 0.0

    def values(self, whole: Table | LibsvmFile) -> Vector:
        """The values of its column, in every row of the file. Categories are numbered."""
        table = whole if isinstance(whole, Table) else whole.take(slice(None))
        if not self.column:
            return table.target.values
        columns = [table.target, *table.columns, *([table.group] if table.group else [])]
        names = [column.name for column in columns]
        if (place := position_of(self.column, names)) is None:
            fault = f"the job uses no column {quoted(self.column)}"
            raise InputError(f"cut: {fault}; {suggestion(self.column, filter(None, names))}")
        return columns[place].values

    def rows(self, values: Vector, sites: int, seed: int) -> list[Indices]:
        """Each site's rows, in the order of the file."""
        if values.size < _LEAST_ROWS * sites:
            raise InputError(f"cut: {values.size:,} rows are too few for {sites:,} sites")
        random = np.random.default_rng([seed, _STREAM])
        order = random.permutation(values.size)
        if self.kind == "sorted":
            order = order[np.argsort(values[order], kind="stable")]
        if self.kind != "dirichlet":
            return [np.sort(part) for part in np.array_split(order, sites)]
        first, rest = np.split(order, [_LEAST_ROWS * sites])
        parts = [[part] for part in np.split(first, sites)]
        classes = _classes(values)[rest]
        for members in (rest[classes == each] for each in np.unique(classes)):
            shares = random.dirichlet(np.full(sites, self.concentration))
            ends = np.rint(shares.cumsum()[:-1] * members.size).astype(int)
            for part, taken in zip(parts, np.split(members, ends), strict=True):
                part.append(taken)
        return [np.sort(np.concatenate(part)) for part in parts]


def parse_cut(text: str) -> Cut:
    kind, _, rest = text.partition(":")
    if text == "shuffled" or kind == "sorted":
        return Cut(kind, rest)
    number, _, column = rest.partition(":")
    with contextlib.suppress(ValueError):
        if kind == "dirichlet" and 0 < float(number) < math.inf:
            return Cut(kind, column, float(number))
    raise InputError(
        f"cut {quoted(text)}: write shuffled, sorted[:COLUMN] or dirichlet:ALPHA[:COLUMN], with an"
        " ALPHA above 0"
    )


def _classes(values: Vector) -> Indices:
    levels, codes = np.unique(values, return_inverse=True)
    if levels.size <= _MOST_CLASSES:
        return codes
    return np.searchsorted(np.nanquantile(values, np.arange(1, 10) / 10), values)


# What all runs of a sweep share: the job, its data and a known solution.


@dataclass
class Inputs:
    """What all runs of a sweep share.

    It can be pickled for a worker, which reads the files itself.
    """

    job: JobSource
    overrides: Sequence[str]
    data: Sequence[Input]
    oracle: Any
    cut: Cut | None = None
    solution: Start | None = None
    named: set[str] = field(default_factory=set)  # plug-ins
    modules: set[str] = field(default_factory=set)  # that register methods when imported

    def __getstate__(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        oracle = self.oracle
        if isinstance(oracle, str):
            location, colon, name = oracle.rpartition(":")
            oracle = plugins.located(location) + colon + name
        data = list(map(_absolute, self.data))
        return state | {"job": _absolute(self.job), "data": data, "oracle": oracle}

    def loaded(self, name: str, settings: Settings, more: Iterable[str] = ()) -> Job:
        """The job with this method. It notes what a worker must load to know the method."""
        plugins.load(self.named)
        for module in self.modules:
            importlib.import_module(module)
        try:
            method = "method=" + json.dumps({"name": name, **settings}, default=_number)
            job = load_job(self.job, [*self.overrides, method, *more])
        except TypeError as error:
            raise InputError(
                f"{name}: a setting must be a number, text or a list: {error}"
            ) from None
        except InputError as error:  # the user wrote no such --set
            raise InputError(str(error).replace(f"--set {method[:80]}", name)) from None
        if plugin := plugins.origin(kind := type(job.terms.method)):
            self.named.add(plugin)
        elif plugins.is_plugin(kind) and kind.__module__ != "__main__":
            self.modules.add(kind.__module__)
        return job

    def sources(self, job: Job) -> list[Source]:
        sources = self._uncut(job)
        if self.cut is None:
            return sources
        if len(self.data) != 1 or not job.terms.problem.takes_test:
            raise InputError("cut needs a problem on tables, and one file for all its sites")
        cut = self.cut
        parts = list[Indices]()
        if job.terms.data.formula and not cut.column and cut.kind != "shuffled":
            raise InputError("cut: with a formula, name its column, as in sorted:age")

        def choose(site: int, whole: Any) -> Indices:
            if not parts:
                parts.extend(cut.rows(cut.values(whole), len(sources), job.terms.seed))
            return parts[site]

        return [replace(each, choose_rows=partial(choose, k)) for k, each in enumerate(sources)]

    def fingerprints(self, job: Job) -> list[str]:
        """The fingerprints of the sites' data before any cut, as a resumed run would
        compare them.
        """
        if "fingerprints" not in self._read:
            reader = reader_keys(job.terms, {})
            sites = (Work(job.terms, each, k, reader) for k, each in enumerate(self._uncut(job)))
            self._read["fingerprints"] = [
                f"{site.data.profile.weight!r} {site.data.fingerprint()[0].hex()}" for site in sites
            ]
        return self._read["fingerprints"]

    @cached_property
    def _read(self) -> dict[str, Any]:
        """What this process has read, for its later runs."""
        return {}

    def _uncut(self, job: Job) -> list[Source]:
        if "sources" not in self._read:
            self._read["sources"] = sources_for(job, self.data, self.oracle)
        return self._read["sources"]


def _absolute(given: Any) -> Any:
    is_path = isinstance(given, str | os.PathLike)
    return os.path.abspath(given) if is_path and os.path.exists(given) else given


def _number(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"this is {type(value).__name__}")
    return value.tolist()
