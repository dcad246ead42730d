"""A validated job."""

import hashlib
import json
import math
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.data.options import READER_KEYS, DataOptions
from fedsp.data.schema import Schema
from fedsp.geometry.graph import Graph
from fedsp.geometry.space import Space
from fedsp.job.start import Start
from fedsp.methods.base import Method
from fedsp.methods.capabilities import NetworkGradients
from fedsp.methods.shapes import SHAPES, Plan, Shape, ShapeTraits
from fedsp.methods.site import Site
from fedsp.methods.training.auto import Training
from fedsp.problems.base import Problem
from fedsp.records import NonNegative

Seconds = Annotated[float, Meta(gt=0, le=10_000_000)]


class Stop(Struct, frozen=True, kw_only=True):
    tolerance: NonNegative = 1e-6
    max_rounds: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    patience: Annotated[int, Meta(ge=1, le=10**12)] | None = None  # validations without a gain


class Timeouts(Struct, frozen=True, kw_only=True):
    join: Seconds = 300.0
    round: Seconds = 600.0


class Checkpointing(Struct, frozen=True, kw_only=True):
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
    terms: Terms
    roster: tuple[str, ...]
    network: Graph | None
    stop: Stop
    timeouts: Timeouts
    checkpoint: Checkpointing
    start: Start | None = None
    left_out: tuple[str, ...] = ()
    dataset: str | None = None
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
        space = Space(self.terms.problem.blocks(schema, self.terms.sites))
        if self.start is None or not self.terms.problem.takes_start(schema):
            return space
        rest = (
            math.nan if self.terms.problem.needs_training else 0.0
        )  # for the first site's weights
        start = self.start.for_columns(schema.features)
        return Space(space.blocks, start.point(space, self.block_names(space), rest))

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
    "WorstSite": ("fairness", "group"),
    "Game": ("shared",),
    "DataOptions": (
        *("missing_values", "rename", "recode", "header_rows", "holdout", "columns", "verbatim"),
        *("repeated_rows", "scale", "hidden_rows", "value_labels", "confirm"),
        *("formula", "filter", "event", "reference"),
    ),
}


def _described(part: Problem | Method[Any] | DataOptions) -> dict[str, Any]:
    """The keys of one section of a job, as plain values."""
    described = msgspec.to_builtins(part)
    bases = type(part).__mro__
    optional = {key for base in bases for key in _OMITTED_AT_DEFAULT.get(base.__name__, ())}
    for field in msgspec.structs.fields(part):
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
