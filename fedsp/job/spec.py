"""A validated job: the terms that sites are told, and the tasks that it needs of them."""

import hashlib
import json
import math
from functools import cache
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.auto.search import Auto
from fedsp.core.errors import InputError
from fedsp.core.evaluate import Evaluate, OwnStart, Play
from fedsp.core.form import Graph
from fedsp.core.method import SHAPES, Method, Permit, Plan, Shape, ShapeTraits
from fedsp.core.records import NonNegative
from fedsp.core.site import NetworkGradients, Site
from fedsp.core.space import Space
from fedsp.job.start import Start
from fedsp.networks.method import Training
from fedsp.problems.base import Problem
from fedsp.solvers.derivatives import Linearise
from fedsp.solvers.players import Confine
from fedsp.tables.options import READER_KEYS, DataOptions
from fedsp.tables.schema import Schema

# A validated job.


Purpose = Annotated[str, Meta(max_length=2000)]
Seconds = Annotated[float, Meta(gt=0, le=10_000_000)]


class Stop(Struct, frozen=True, kw_only=True):
    """The job's `stop`."""

    tolerance: NonNegative = 1e-6
    max_rounds: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    patience: Annotated[int, Meta(ge=1, le=10**12)] | None = None  # validations without a gain


class Timeouts(Struct, frozen=True, kw_only=True):
    """The job's `timeouts`, in seconds."""

    join: Seconds = 300.0
    round: Seconds = 600.0


class Checkpointing(Struct, frozen=True, kw_only=True):
    """The job's `checkpoint`."""

    every_seconds: NonNegative = 30.0


class Terms(Struct, frozen=True, kw_only=True):
    """The part of a job that decides the answer. Sites are told this, and may pin it."""

    problem_name: str
    problem: Problem
    method_name: str
    method: Method[Any]
    shape: Shape
    data: DataOptions
    sites: int
    server_is_site: bool
    secure_aggregation: bool
    seed: int
    roster_digest: str
    graph_digest: str
    privacy: Plan | None = None
    min_sites: int | None = None
    # While some sites are left out, `sites` counts the others. These are their places among all.
    present: tuple[int, ...] = ()
    everyone: int = 0

    @property
    def traits(self) -> ShapeTraits:
        return SHAPES[self.shape]

    @property
    def is_peer_to_peer(self) -> bool:
        return self.traits.is_peer_to_peer

    @property
    def has_curvature(self) -> bool:
        """Whether the server may ask for sums of second derivatives."""
        return self.traits.server_adds and bool(getattr(self.method, "curvature", False))

    @property
    def sites_keep_state(self) -> bool:
        return self.method.has_site_state or self.privacy is not None

    def trains(self, schema: Schema | None) -> bool:
        """Whether the run measures no residual, and ends when its rounds are used up."""
        return self.method.trains or (schema is not None and schema.trains)

    def plan_at(self, site: Site) -> Plan:
        """A network's site samples its rows, at a rate that follows from their public number."""
        assert self.privacy is not None
        if not isinstance(self.method, Training):
            return replace(self.privacy, sampling=1.0)
        rows = site.oracle.need(NetworkGradients).rows
        return replace(
            self.privacy, sampling=min(1.0, (self.method.batch or max(256, rows / 5)) / rows)
        )

    @property
    def measure(self) -> str:
        """What the tolerance applies to, in words."""
        return "certified gap" if self.traits.certifies_cost else "residual"

    def describe(self) -> dict[str, Any]:
        """Plain values that `parse_terms` reads back. They hold no path."""
        problem = {"name": self.problem_name, **_described(self.problem)}
        if problem.get("cost"):
            problem["cost"] = "given"
        described = {
            "problem": problem,
            "method": {"name": self.method_name, **_described(self.method)},
            "data": _described(self.data),
            **{key: getattr(self, key) for key in PLAIN_TERMS},
        }
        described |= {key: getattr(self, key) for key in OPTIONAL_TERMS if getattr(self, key)}
        return msgspec.json.decode(msgspec.json.encode(described))

    def whole(self) -> "Terms":
        return replace(self, sites=self.everyone or self.sites, present=(), everyone=0)

    def difference(self, other: "Terms") -> str | None:
        """The first key on which two jobs differ, with both values, this one's first."""
        mine, theirs = (
            _flat(_without_reader_keys(terms.whole().describe())) for terms in (self, other)
        )
        if self.privacy is None:  # so that a run can go on after a device ran out of memory
            mine.pop("method.micro_batch", None)
            theirs.pop("method.micro_batch", None)
        for key in mine | theirs:
            if mine.get(key) != theirs.get(key):
                if key.endswith("_digest"):
                    return f"the {key.removesuffix('_digest')} differs"
                if key == "privacy.steps" and key in mine and key in theirs:
                    return (
                        f"stop.max_rounds is {mine[key]}, not {theirs[key]}, and `privacy` spreads"
                        " its whole budget over that many rounds, so none can be added later"
                    )
                return f"{key} is {json.dumps(mine.get(key))}, not {json.dumps(theirs.get(key))}"
        return None if list(mine) == list(theirs) else "the order of the blocks differs"


OPTIONAL_TERMS = ("privacy", "min_sites", "present", "everyone")
PLAIN_TERMS = (
    "shape",
    "sites",
    "server_is_site",
    "secure_aggregation",
    "seed",
    "roster_digest",
    "graph_digest",
)


class Job(Struct, frozen=True, kw_only=True):
    """A validated job: its terms, and what only the server needs to know."""

    terms: Terms
    roster: tuple[str, ...]
    network: Graph | None
    stop: Stop
    timeouts: Timeouts
    checkpoint: Checkpointing
    start: Start | None = None
    left_out: tuple[str, ...] = ()
    dataset: str | None = None
    purpose: str = ""  # for the stewards
    study: str | None = None  # that they may have approved
    read: dict[str, dict[str, Any]] = {}  # by site, its own reader's keys
    states_masks: bool = False  # or else `secure_aggregation` is the command's default

    def with_masks(self, is_masked: bool) -> "Job":
        return replace(self, terms=replace(self.terms, secure_aggregation=is_masked))

    def only(self, present: tuple[int, ...]) -> "Job":
        """The job of the sites at these places. No places stand for all."""
        if len(present) in (0, len(self.roster)):
            return self
        terms = replace(self.terms, sites=len(present), present=present, everyone=len(self.roster))
        roster = tuple(self.roster[k] for k in present)
        left_out = tuple(name for name in self.roster if name not in roster)
        return replace(self, terms=terms, roster=roster, left_out=left_out)

    def space(self, schema: Schema) -> Space:
        problem = self.terms.problem
        first = problem.first_point(schema)
        space = Space(problem.blocks(schema, self.terms.sites), first)
        if self.start is None or not problem.takes_start(schema):
            return space
        try:
            problem.require_start(() if self.start.is_earlier_answer else self.start.blocks)
        except ValueError as error:
            raise InputError(f"{self.start.where}: start: {error}") from None
        rest = math.nan if problem.has_modules else 0.0  # for the first site's weights
        point = self.start.for_columns(schema.features).point(space, self.block_names(space), rest)
        if first is not None:
            point = np.where(np.isnan(point), first, point)
        return Space(space.blocks, point)

    def block_names(self, space: Space) -> list[str]:
        names = [block.name for block in space.blocks]
        by_site = self.terms.problem.names_blocks_after_sites
        return [*self.roster, *names[len(self.roster) :]] if by_site else names


def text_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


# Keys that a description leaves out while they are at their defaults, by the class that has them.
# Descriptions are hashed into the names of ledgers' entries, runs' folders and sweeps' rows, so a
# key never leaves this table, and every new key joins it.
_OMITTED_AT_DEFAULT = {
    "Method": ("bits",),
    "Auto": ("curvature",),
    "GraphAuto": ("curvature",),
    "BarycenterMethod": ("chebyshev",),
    "BarycenterDMP": ("output",),
    "Sliding": ("chebyshev", "output"),
    "SVOGS": ("output", "inner"),
    "ProxSkip": ("output",),
    "SMMDS": ("inner",),
    "EGS": ("inner",),
    "TPAPP": ("inner",),
    "Training": ("batch", "step", "local_steps", "micro_batch", "weight_decay", "clip"),
    "MinMaxAuto": ("batch", "step", "local_steps", "micro_batch"),
    "WorstSite": ("fairness", "group"),
    "Game": ("shared",),
    "DataOptions": (
        *("missing_values", "rename", "recode", "header_rows", "holdout", "columns", "verbatim"),
        *("repeated_rows", "scale", "hidden_rows", "value_labels", "confirm"),
        *("formula", "filter", "event", "reference"),
    ),
}


_fields = cache(msgspec.structs.fields)  # which evaluates each annotation


def _described(part: Problem | Method[Any] | DataOptions) -> dict[str, Any]:
    """The keys of one section of a job, as plain values."""
    described = msgspec.to_builtins(part)
    bases = type(part).__mro__
    optional = {key for base in bases for key in _OMITTED_AT_DEFAULT.get(base.__name__, ())}
    for field in _fields(type(part)):
        default = (
            field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        )
        if field.encode_name in optional and getattr(part, field.name) == default:
            del described[field.encode_name]
    return described


def _without_reader_keys(described: dict[str, Any]) -> dict[str, Any]:
    data = {key: value for key, value in described["data"].items() if key not in READER_KEYS}
    if data.get("repeated_rows") == "keep":  # which only settles a doubt
        del data["repeated_rows"]
    return described | {"data": data}


def _flat(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


# What a job needs of a site: every task that its server may send.


_CROWD = 3  # of two sites, each can subtract its own part


def permits_of(terms: Terms, has_held_out: bool) -> list[Permit]:
    method = terms.method
    traits = terms.traits
    permits = [*method.permits(terms.shape), *map(Permit, terms.problem.tasks)]
    if method.evaluates and not method.trains:
        permits.append(Permit(Linearise))
        if traits.sites_own_blocks:
            permits += Permit(Play), Permit(OwnStart), Permit(Confine)
        else:
            permits.append(Permit(Evaluate, factors=(1.0,)))
        if has_held_out and terms.problem.takes_test:  # `auto` finds the pooled fit to compare
            permits += Auto(curvature=terms.has_curvature).permits(terms.shape)
    if terms.privacy is None:
        return [permit for permit in permits if not permit.task.adds_noise]
    return [permit for permit in permits if permit.task.adds_noise or not permit.task.reads_data]


def disclosures(terms: Terms, has_held_out: bool) -> list[str]:
    """What the job's replies tell of a site, in words."""
    words = [
        f"{permit.task.discloses}, with the derivatives there"
        if permit.curvature and permit.task in (Linearise, Confine)
        else permit.task.discloses
        for permit in permits_of(terms, has_held_out)
        if has_held_out or not permit.task.scores_models
    ]
    if terms.problem.takes_test and terms.privacy is None:  # before the rounds, by Summarise
        words.append("each column's count, sum and spread, and its typical size or coding")
    words = list(dict.fromkeys(words))
    return [each for each in words if not any(other.startswith(f"{each},") for other in words)]


def hides_in_totals(terms: Terms) -> bool:
    """Whether every sum is over so many masked sites that none can take out another's part."""
    masked = (terms.min_sites or terms.sites) - terms.server_is_site
    samples_sites = any(permit.samples_sites for permit in permits_of(terms, False))
    is_shown = terms.problem.shows_each_site or samples_sites
    return terms.secure_aggregation and masked >= _CROWD and not is_shown
