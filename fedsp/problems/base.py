"""A problem in three parts: its definition, a site's data, and what it makes of its answer."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from msgspec import Struct

from fedsp.core.errors import InputError, ProtocolError
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Poll, Request, Task
from fedsp.core.result import Result
from fedsp.core.settings import Setting
from fedsp.core.site import FiniteSum, Site, SiteOracle
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Indices, Matrix, Vector
from fedsp.problems.findings import Findings, block_sections
from fedsp.problems.oracle_files import python_files
from fedsp.tables.cells import Hashes
from fedsp.tables.frames import Frame
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema

log = logging.getLogger("fedsp")
T = TypeVar("T")


P = TypeVar("P", bound="Problem")
Split = Literal["data", "players", "barycenter"]
Arrays = dict[str, Vector]
Extras = list[Vector]  # what the stages found for the sites


class Source(Struct, frozen=True, eq=False):
    """Where one site's data comes from."""

    path: str | Frame | None = None
    oracle: Any = None  # `file.py:make`, or the callable itself
    shard: tuple[int, int] = (0, 1)  # this site's place among those that share the file
    cache: dict[Any, Any] = {}  # msgspec makes a new one each time
    test: "Source | None" = None  # of its held-out rows
    choose_rows: Callable[[Any], Indices] | None = None  # of a shared table, in place of a run
    reader: dict[str, Any] = {}  # the site's keys under the job's `read`
    processes: int = 1  # of the run's sites, among which this machine's cores are shared

    def read(self, reader: Callable[[Any], T]) -> T:
        """Sites that share a file and a process read it once."""
        if self.path is None:
            raise InputError("this problem needs a file; give --data FILE")
        if self.shard[1] == 1:
            return reader(self.path)
        if self.path not in self.cache:
            self.cache[self.path] = reader(self.path)
        return self.cache[self.path]

    def files(self) -> list[str]:
        """Those that it is known to read: its data, its held-out rows, and its oracle's code."""
        location = self.oracle.rpartition(":")[0] if isinstance(self.oracle, str) else ""
        code = map(str, python_files(location).values())
        found = [self.path, self.test and self.test.path, *code]
        return [path for path in found if isinstance(path, str) and os.path.isfile(path)]

    def rows_of(self, table: Any) -> slice | Indices:
        return self.choose_rows(table) if self.choose_rows else self.rows(table.count)

    def rows(self, count: int) -> slice:
        """This site's rows, as numpy.array_split cuts them."""
        index, sites = self.shard
        if count < sites:
            fault = f"{count} rows for {sites} sites leave a site with no rows"
            raise InputError(f"{self.path}: {fault}")
        size, extra = divmod(count, sites)
        start = index * size + min(index, extra)
        return slice(start, start + size + (index < extra))


class UsedRows(NamedTuple):
    """A set of rows that a job gave sums over."""

    rows: int  # a bit for each, at its place in the site's memory
    total: int  # its rows at all sites
    wording: str  # a digest of the keys that selected it
    is_pointed: bool  # those keys could aim at one person's value


class RowMemory(Protocol):
    """What a site remembers of the rows that its jobs have used."""

    def places(self, identities: Hashes) -> Indices:
        """Each row's place. One that is new gets the next."""

    def sets(self) -> dict[str, UsedRows]: ...

    def remember(self, sets: Mapping[str, UsedRows]) -> None: ...


class RowGuard(NamedTuple):
    """How a site keeps single rows out of a job on tables."""

    min_rows: int = 1
    is_pooled: bool = False  # enough other sites hide its part in every sum
    memory: RowMemory | None = None  # where `min_rows` is above 1


class Place(Struct, frozen=True):
    """A site's place in the federation."""

    index: int
    sites: int
    weight: float = 1.0
    first_row: int = 0
    seed: int = 0
    on_roster: int = 0  # its index, were no site left out
    is_private: bool = False
    is_masked: bool = False
    is_noisy: bool = False  # the method takes minibatches only
    rows_at_once: int = 256  # the most that a network is given at a time
    has_own_owner: bool = False  # as opposed to a site that the server's user runs
    guard: RowGuard = RowGuard()


class StageInput(Struct, frozen=True, eq=False, kw_only=True):
    """A run whose rounds are over, as its later stages see it."""

    context: Context
    schema: Schema
    options: DataOptions
    roster: Sequence[str]
    status: str
    point: Vector
    losses: Vector | None
    has_curvature: bool


class StageOutput(Struct, frozen=True, eq=False):
    """What a stage adds to the result, and what `SiteData.own_result` needs besides."""

    fields: dict[str, Any] = {}
    for_sites: tuple[Vector, ...] = ()


class ReportInput(Struct, frozen=True, eq=False):
    """A run's result, at the server or at a site."""

    schema: Schema
    options: DataOptions
    result: Result
    history: Path | None = None
    reader: Mapping[str, Any] = {}  # at a site, its own keys


def digest(*parts: Matrix | str) -> bytes:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).data)
    return hashed.digest()


def mean_of_terms(on: Callable[[Indices | None], SiteOracle], terms: int) -> SiteOracle:
    """An oracle that is the mean of terms which can be sampled.

    `on` gives the oracle of the mean of the chosen terms, or with None of all.
    """
    return on(None).extended(FiniteSum(terms, lambda z, chosen: on(chosen).value(z)))


class Summarise(Task, frozen=True):
    """Reply statistics from which the sites agree on a schema.

    It comes before the sites have an oracle, so `SiteData` answers it.
    """

    discloses = "each column's count, sum and spread"
    summed = "plainly"
    schema: Schema
    groups: bool = False
    scales: bool = False
    cells: bool = False
    gram: bool = False
    isolating: bool = False


class SiteData(Generic[P]):
    """A site's data for one problem, once read. Of all this, only its profile leaves as it is."""

    arrays: tuple[Matrix, ...] = ()  # the data, where it is just that
    has_own_result = False
    may_be_records = False  # its array came from a table with named columns

    def __init__(self, problem: P, source: Source, options: DataOptions, place: Place) -> None:
        self.problem = problem
        self.place = place
        self.options = options
        self.warnings: list[str] = []  # for the site's own report
        self.profile = self.load(source)

    def load(self, source: Source) -> Profile:
        """Read and keep the data, and return what the server is told of it."""
        raise NotImplementedError

    def describe(self) -> str:
        """What `fedsp check` says of it."""
        text = "shape {}, from {:.6g} to {:.6g}, sum {:.6g}"
        return "; ".join(text.format(a.shape, a.min(), a.max(), a.sum()) for a in self.arrays)

    def fingerprint(self) -> tuple[bytes, int]:
        """A digest that changes when the data does, and the oracle calls that it took."""
        return digest(*self.arrays), 0

    @property
    def row_count(self) -> int:
        return self.profile.rows

    def require_rows(self, least: int) -> None:
        """Raise if the site has fewer rows than any value must rest on."""
        if self.row_count < least:
            raise too_few_rows(least, f"it has {self.row_count:,} rows", "it cannot take part")

    def first_profile(self) -> Profile:
        """What the server is told before anything is agreed."""
        return self.profile

    def count_cells(self, screening: str) -> Vector:
        """The site's part in finding the small cells of a table."""
        raise ProtocolError("asked for counts that the job does not need")

    def adopt(self, screening: str) -> bool:
        """Keep to a settled screening from now on, and say whether that changed anything."""
        return False

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        """The site's part in `Problem.agreement`."""
        raise ProtocolError("asked for statistics that the job does not need")

    def scales(self, schema: Schema) -> Vector:
        """The site's part in the totals with which each site compares itself."""
        raise ProtocolError("asked for statistics that the job does not need")

    def leverage(self, schema: Schema, basis: Vector | None) -> Vector:
        """The site's part in finding terms of a regression that single out a few rows."""
        raise ProtocolError("asked for statistics that the job does not need")

    def review(self, schema: Schema) -> None:
        """Raise if the totals over all sites cast doubt on this one's data."""

    def require_no_doubts(self) -> None:
        """Raise if the data may be misread. A run that has finished does not ask."""

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        """Fᵢ, scaled so that the weighted mean over the sites is F."""
        raise NotImplementedError

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        """The result with what only this site may know, if there is any such thing."""
        return None


def alike(profiles: Mapping[str, Profile], field: str, called: str) -> Any:
    """The value of a field that must be the same in all sites' profiles."""
    values = {site: getattr(profile, field) for site, profile in profiles.items()}
    first_site, first = next(iter(values.items()))
    for site, value in values.items():
        if value != first:
            raise InputError(
                f"{called} is {json.dumps(value)} at {site} but {json.dumps(first)} at"
                f" {first_site}; all sites need the same"
            )
    return first


def too_few_rows(least: int, fault: str, remedy: str) -> InputError:
    """The error for a job that breaks a site's `min_rows`.

    The server is told of the rule, and not of what broke it.
    """
    message = f"this site's min_rows of {least} is not met: {fault}; {remedy}"
    return InputError(message, private=fault)


class Reporter(Generic[P]):
    """What a problem makes of its answer: the later stages, the result's arrays and the report."""

    meaning = "So it solves the problem that pooling the data would pose."

    def __init__(self, problem: P) -> None:
        self.problem = problem

    def runaway(self, schema: Schema, options: DataOptions, growth: Vector) -> str:
        """Why the answer improves without end, given how fast each variable grows."""
        return "the problem has no solution"

    def headline(self, schema: Schema) -> str:
        """What a finished run's message says, for a problem that has no residual to speak of."""
        return ""

    def outcome(self, run: StageInput) -> StageOutput:
        """What the answer says by itself, however the run ended."""
        return StageOutput()

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        """The exchanges that follow a run with an answer."""
        return []

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        """The arrays of the result, from the variables and a training run's weights q."""
        return blocks

    def shaped(self, schema: Schema, solution: Arrays) -> Arrays:
        """The same arrays, which travel flat, in the shapes that the user expects."""
        return solution

    def files(self, run: ReportInput) -> dict[str, bytes]:
        """What goes beside solution.npz."""
        return {}

    def findings(self, run: ReportInput) -> Findings:
        return Findings("The solution", sections=block_sections(run.result.solution, "Variables"))


class Problem(Struct, frozen=True, kw_only=True):
    """A definition. Its fields are its keys in a job, and are all that the server sends."""

    site_data: ClassVar[type[SiteData[Any]]]
    reporter_class: ClassVar[type[Reporter[Any]]] = Reporter
    tasks: ClassVar[tuple[type[Task], ...]] = ()  # of its stages

    is_linear_in_a_block: ClassVar[bool] = False
    names_blocks_after_sites: ClassVar[bool] = False
    # Its sites hold a few numbers that a hash would give away. The server is none of them.
    is_secretive: ClassVar[bool] = False
    needs_training: ClassVar[bool] = False  # its only method is `auto` for noisy oracles
    has_modules: ClassVar[bool] = False  # its sites are PyTorch's, and the first one's is the start
    has_agents: ClassVar[bool] = False  # its sites answer prices with plans
    takes_oracle: ClassVar[bool] = False
    may_take_oracle: ClassVar[bool] = False  # in place of a file
    takes_test: ClassVar[bool] = False
    open_keys: ClassVar[tuple[str, ...]] = ()  # whose defaults have changed between releases
    answers_by_row: ClassVar[bool] = False  # its answer has an entry for each row

    @property
    def has_rows(self) -> bool:
        """Whether its data is rows, each of which may be a person."""
        return self.takes_test or self.has_modules

    @property
    def shows_each_site(self) -> bool:
        """Whether its result tells of single sites, with masks too."""
        return False

    @property
    def has_local_blocks(self) -> bool:
        """Whether some block of the variables has a separate copy at each site of a graph."""
        return False

    @property
    def cost_file(self) -> str | None:
        """The file of costs that its keys name, which only the job's author has."""
        return None

    @property
    def weighs_sites(self) -> bool:
        """Whether the server chooses each site's weight, from its loss."""
        return False

    @property
    def split(self) -> Split:
        return "data"

    @property
    def reporter(self) -> Reporter[Any]:
        return self.reporter_class(self)

    def read(self, source: Source, options: DataOptions, place: Place) -> SiteData[Any]:
        if source.test is not None and not self.takes_test:
            raise InputError("--test is only for problems on tables; remove it")
        return self.site_data(self, source, options, place)

    @classmethod
    def with_files(cls, settings: Setting, folder: str, options: DataOptions) -> Setting:
        """Its keys in a job file, with the files that they name found or read."""
        return settings

    def for_roster(self, roster: tuple[str, ...]) -> "Problem":
        """The problem without the sites' names, which sites are not told.

        It may raise ValueError.
        """
        return self

    def for_data(self, options: DataOptions, is_private: bool) -> "Problem":
        """The problem with what follows from the job's `data` filled in.

        It may raise ValueError.
        """
        for key in ("formula", "filter", "event", "reference"):
            if getattr(options, key):
                raise ValueError(f"data.{key} is only for the problem regression; remove it")
        return self

    def require(self, sites: int, graph: bool) -> None:
        """Raise ValueError if the settings do not suit such a federation."""

    def require_declared(self, options: DataOptions, is_private: bool) -> None:
        """Raise ValueError if it cannot have `data.columns`, or `privacy`."""
        if is_private and not self.needs_training:
            raise ValueError(
                "needs a problem in which a site can bound what one row changes, and those are"
                " regression, worst-site and network; remove it"
            )
        if options.columns:
            raise ValueError("data.columns is only for regression and worst-site; remove it")

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        """The schema that all sites will use, or an InputError that says how they differ."""
        first_site, first = next(iter(profiles.items()))
        for site, profile in profiles.items():
            if profile.shape != first.shape:
                raise InputError(
                    f"the data has shape {profile.shape} at {site} but {first.shape} at"
                    f" {first_site}; all sites need the same"
                )
        return Schema(shape=first.shape, private_set=any(p.private_set for p in profiles.values()))

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        """The stage before the rounds: complete the schema with statistics of all sites."""
        yield from ()
        return schema

    def takes_start(self, schema: Schema) -> bool:
        """Whether a job's `start` is safe to use."""
        return True

    def require_start(self, names: Collection[str]) -> None:
        """Raise ValueError if a `start` that was written by hand has a block that is of no use."""

    def first_point(self, schema: Schema) -> Vector | None:
        """Where to start without a job's `start`, if the sites have agreed on that."""
        return None

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        raise NotImplementedError

    def form(self, schema: Schema, weights: Vector) -> Form:
        """A site knows only its own entry of the weights."""
        return Form()

    def price_player(self, space: Space, sites: int) -> Site | None:
        """The player whose block no site owns, if there is one."""
        return None

    def opening(self, context: Context) -> Exchanges[None]:
        """Checks that come before round 1."""
        yield from ()

    def objective_unit(self, schema: Schema) -> float:
        """What turns the bounds that a method certifies into the user's units."""
        return 1.0

    def gap(self, schema: Schema, value: Vector) -> float | None:
        """The duality gap at a point, from F there, where that is known."""
        return None

    def losses(self, schema: Schema, value: Vector) -> Vector | None:
        """Each site's loss at a point, from F there, where F discloses it."""
        return None


# One exchange of a stage, whose replies add up.


def summed(
    run: StageInput, task: Task, vectors: tuple[Vector, ...], size: int
) -> Exchanges[Vector]:
    return (yield Request(task, vectors, size, dict.fromkeys(range(run.context.sites), 1.0)))


def gathered(
    run: StageInput, task: Task, vectors: tuple[Vector, ...], size: int
) -> Exchanges[tuple[Vector, dict[str, Vector]]]:
    """The sum, and each site's reply unless there are masks."""
    if run.context.masked:
        return (yield from summed(run, task, vectors, size)), {}
    replies = yield Poll(task, vectors, [size] * run.context.sites)
    return np.sum(replies, axis=0), dict(zip(run.roster, replies, strict=True))
