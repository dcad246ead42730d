"""The problem `network`: one neural network that is fair to the worst-served site."""

import logging
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, ResourceError, listed, quoted
from fedsp.core.form import Form, Trainable
from fedsp.core.method import Exchanges, Request
from fedsp.core.records import Fraction
from fedsp.core.result import Result
from fedsp.core.site import HeldOut, NetworkGradients, Score, Site, SiteOracle, no_value
from fedsp.core.space import Block
from fedsp.core.vectors import Indices, Matrix, Vector, Vector32
from fedsp.networks.findings import SCOPES, NetworkReporter, figures
from fedsp.networks.held_out import ScoreNetwork
from fedsp.networks.local_steps import Course, SiteAdam, Walks
from fedsp.problems.base import (
    Extras,
    Place,
    Problem,
    SiteData,
    Source,
    Summarise,
    digest,
    too_few_rows,
)
from fedsp.problems.custom import guarded, made
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema, Tensor

log = logging.getLogger("fedsp")


# A site's `Learner`, as the methods and the server see it.


NO_MEAN = (
    "the loss of a batch is not the mean of its rows' losses, so the answer may differ from that of"
    " the pooled rows; divide by the number of rows, and by nothing else that depends on the batch"
)
_MOST_THREADS = 1024  # that a server can ask of a site
# PyTorch's own class of error covers only some of the ways in which a device is found full.
_OUT_OF_MEMORY = re.compile("out of memory|ALLOC_FAILED|can't allocate memory")
_MORE_MEMORY = "free its device or use a larger one"


class LearnerData(SiteData[Any]):
    """A module and its rows at a site."""

    _row_mass = 1.0

    def load(self, source: Source) -> Profile:
        self.learner = learner = made(source, self.place.seed)
        if not hasattr(learner, "row_gradients"):
            raise InputError(
                f"the oracle is {type(learner).__name__}; a network needs a fedsp.pytorch.Learner"
            )
        self.network = GuardedNetwork(learner, self.place)
        self.has_own_result = bool(learner.test_rows or learner.validation_rows)
        is_no_mean = False
        if self.place.is_private:
            learner.require_rows_apart()
            if learner.validation_rows:
                raise InputError(
                    "with `privacy`, no figure of held-out rows may reach the server; remove"
                    " `validation`, or give those rows as `test`"
                )
        else:
            self._row_mass, is_no_mean = self._examined()
        return Profile(
            weight=learner.rows,
            rows=learner.rows,
            held_out=learner.test_rows,
            tensors=learner.tensors(),
            validation_rows=learner.validation_rows,
            metrics=tuple(learner.metrics),
            weighs_rows=self._row_mass != 1,
            loss_is_no_mean=is_no_mean,
            threads=(learner.usual_threads(source.processes),),
        )

    def _examined(self) -> tuple[float, bool]:
        found = self.network.in_pieces(self.learner.reduction)
        if found.broadcast:
            raise InputError(
                f"the output has shape {found.broadcast}, so the loss compares each row's output"
                " with every row's target; give both one shape, as with `output.squeeze(-1)`"
            )
        if found.is_unknown:
            log.warning(NO_MEAN)
        return found.row_mass, found.is_unknown

    def require_rows(self, least: int) -> None:
        super().require_rows(least)
        if 0 < (rows := self.profile.validation_rows) < least:
            raise too_few_rows(least, f"it has {rows:,} rows to validate on", "give it more")

    def fingerprint(self) -> tuple[bytes, int]:
        """The weights are the run's, and so are not in it."""
        return self._digest(in_use(self.profile.tensors)), 0

    def _digest(self, tensors: tuple[Tensor, ...]) -> bytes:
        rows = guarded("its data set", self.learner.rows_digest, self.place.is_private)
        tensors = tuple(t for t in tensors if t.kind != "unsaved")  # stored digests lack these
        return digest(f"{self.profile.rows} {self.profile.held_out} {tensors} {rows}")

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        return np.array([self.profile.rows * self._row_mass])

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        if schema.arrays:
            self.network.relative_mass = self._row_mass / float(schema.arrays[0][0])
        elif self.profile.weighs_rows:
            log.warning(
                "the loss weighs or ignores targets, and this run counts the sites by their rows;"
                " for the pooled mean, have every party upgrade, and start again with --fresh"
            )
        self._keep_threads(schema, place)
        return SiteOracle(no_value, self.network, Walks(self.network.walk))

    def _keep_threads(self, schema: Schema, place: Place) -> None:
        """Use as many as when the run began, as the order of PyTorch's sums depends on them."""
        (usual,) = self.profile.threads
        kept = schema.threads[place.index] if len(schema.threads) == place.sites else usual
        if not schema.threads:  # it was stored by a release that trained on one thread
            kept = 1
        if kept != usual:
            log.info(f"the run began with {kept} threads here, and keeps them in place of {usual}")
        self.learner.kernels.threads = min(max(kept, 1), _MOST_THREADS)

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        x = np.concatenate([array.ravel() for array in told.solution.values()])
        x = x[: site.space.size].astype(np.float32)
        evaluation = dict(told.evaluation or {})
        task = ScoreNetwork(metrics=len(self.profile.metrics))
        for part, scope in SCOPES.items():
            if (score := self.network.score(x, part, True)).rows:
                own = figures(task, task.packed(score), self.profile.metrics)
                others = evaluation.get(scope, {"all": {}, "worst": {}, "groups": {}})
                evaluation[scope] = others | {"sites": {name: own}}
        return told.changed(evaluation=evaluation)

    def describe(self) -> str:
        profile = self.profile
        x = self.network.first_weights()
        rows = np.arange(min(profile.rows, 8))
        loss = self.network.gradient(x, rows, 0, 1.0, np.empty_like(x))
        trainable, buffers, frozen = (
            sum(math.prod(t.shape) for t in profile.tensors if t.kind == kind)
            for kind in ("trainable", "buffer", "frozen")
        )
        validating = (
            f", {profile.validation_rows:,} to validate on" if profile.validation_rows else ""
        )
        return (
            f"The learner has {profile.rows:,} rows{validating} and {profile.held_out:,} to test"
            f" on. Its first rows' loss is {loss:.4g}.\nIts module has {trainable:,} trainable"
            f" numbers, {buffers:,} in buffers and {frozen:,} frozen."
        )


def in_use(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """peft trains a copy of a new head, and keeps the random original, which never runs."""
    trained = {t.name.split(".modules_to_save.")[0] for t in tensors if t.kind == "trainable"}

    def is_replaced(tensor: Tensor) -> bool:
        head, is_original, _ = tensor.name.partition(".original_module.")
        return tensor.kind == "frozen" and bool(is_original) and head in trained

    return tuple(tensor for tensor in tensors if not is_replaced(tensor))


class GuardedNetwork(NetworkGradients):
    """The user's code, run with the site's kernels. An error in it names its place."""

    def __init__(self, learner: Any, place: Place) -> None:
        self._learner = learner
        self.rows = learner.rows
        self.nondeterministic = learner.kernels.nondeterministic
        self._at_once = place.rows_at_once
        self._scores: dict[HeldOut, tuple[object, Score]] = {}  # the last, with what was asked
        # They leave without noise at any time, so under privacy no row may have touched them.
        self._first = learner.first_weights().copy if place.is_private else learner.first_weights

    def call(
        self, work: Callable[..., Any], *arguments: Any, what: str = "", remedy: str = _MORE_MEMORY
    ) -> Any:
        """An error says that `what` raised it. `remedy` is for a lack of memory."""
        what = what or self._learner.own_code
        try:
            return guarded(what, self._learner.kernels.run, work, *arguments)
        except FedspError as error:
            if not _OUT_OF_MEMORY.search(str(error.__cause__)):
                raise
            message = f"{what} ran out of memory; {remedy}, and run again to continue"
            raise ResourceError(message) from error.__cause__

    def in_pieces(self, work: Callable[..., Any], *arguments: Any, what: str = "") -> Any:
        """As `call`, for work whose last argument is the most rows to take at once."""
        remedy = _MORE_MEMORY
        if (fewer := min(self._at_once, self.rows) // 2) > 0:
            remedy = f"set method.micro_batch to {fewer:,} or less"
        return self.call(work, *arguments, self._at_once, what=what, remedy=remedy)

    def first_weights(self) -> Vector32:
        return self._first()

    def gradient(
        self, x: Vector32, rows: Indices, seed: int, factor: float, out: Vector32, pace: float = 0.0
    ) -> float:
        return self.in_pieces(self._learner.gradient, x, rows, seed, factor, out, pace)

    def walk(
        self,
        x: Vector32,
        state: SiteAdam | None,
        course: Course,
        gradient: Vector32,
        move: Vector32,
    ) -> tuple[SiteAdam, Matrix]:
        return self.in_pieces(self._learner.walk, x, state, course, gradient, move)

    def row_gradients(
        self, x: Vector32, rows: Indices
    ) -> Iterator[tuple[Vector, Vector32, Vector]]:
        return self._learner.row_gradients(x, rows, self._at_once)

    def score(self, x: Vector32, part: HeldOut, with_metrics: bool) -> Score:
        asked = zlib.crc32(x.data), with_metrics and bool(self._learner.metrics)
        if part not in self._scores or self._scores[part][0] != asked:
            what = f"its module, metrics or {part} set"
            call = self.in_pieces if self._learner.scores_in_pieces else self.call
            self._scores[part] = asked, call(self._learner.score, x, part, with_metrics, what=what)
            if not math.isfinite(self._scores[part][1].loss):
                log.warning(f"the loss on this site's {part} rows is NaN or infinite")
        return self._scores[part][1]


# One neural network that is fair to the worst-served site, with `fairness` as for tables.
#
# Each site's oracle is a `fedsp.pytorch.Learner`. Nothing here imports PyTorch.


class Network(Problem, frozen=True):
    site_data = LearnerData
    reporter_class = NetworkReporter
    takes_oracle = needs_training = has_modules = True
    tasks = (ScoreNetwork,)
    fairness: Fraction = 1.0

    @property
    def weighs_sites(self) -> bool:
        return self.fairness > 0

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        cautions = []
        if doubted := [site for site, profile in profiles.items() if profile.loss_is_no_mean]:
            cautions.append(f"at {listed(doubted)}, {NO_MEAN}")
        return replace(
            schema_of_modules(profiles),
            weighs_rows=any(profile.weighs_rows for profile in profiles.values()),
            cautions=tuple(cautions),
        )

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        """The one array is the mean mass of a row, over all sites."""
        if not schema.weighs_rows:
            return schema
        mass = yield Request(Summarise(schema), (), 1, dict.fromkeys(range(sites), 1.0))
        return replace(schema, arrays=(mass / schema.rows,))

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        most = limits.NETWORK_DIMENSION
        return [Block(t.name, math.prod(t.shape), most_in_all=most) for t in schema.tensors]

    def form(self, schema: Schema, weights: Vector) -> Form:
        size = sum(math.prod(t.shape) for t in schema.tensors if t.kind == "trainable")
        return Form(
            training=Trainable(size, self.fairness, schema.validation_rows, schema.held_out)
        )


def schema_of_modules(profiles: Mapping[str, Profile]) -> Schema:
    """What sites with the same modules agree on, or an InputError that says how those differ."""
    first_site, first = next(iter(profiles.items()))
    for site, profile in profiles.items():
        if fault := _difference(profile.tensors, first.tensors, site, first_site):
            raise InputError(f"the modules differ: {fault}; build them alike")
    return Schema(
        rows=sum(profile.rows for profile in profiles.values()),
        held_out=sum(profile.held_out for profile in profiles.values()),
        tensors=tuple(tensor for tensor in first.tensors if not tensor.digest),
        frozen=tuple(tensor for tensor in in_use(first.tensors) if tensor.digest),
        validation_rows=sum(profile.validation_rows for profile in profiles.values()),
        metrics=_metrics(profiles),
        threads=tuple(count for profile in profiles.values() for count in profile.threads[:1]),
    )


def _metrics(profiles: Mapping[str, Profile]) -> tuple[str, ...]:
    named = {site: p.metrics for site, p in profiles.items() if p.held_out or p.validation_rows}
    first_site, first = next(iter(named.items()), ("", ()))
    for site, names in named.items():
        if names != first:
            raise InputError(
                f"the metrics are {list(names)} at {site} but {list(first)} at {first_site}; give"
                " all sites the same, in the same order"
            )
    return first


def _difference(mine: tuple[Tensor, ...], theirs: tuple[Tensor, ...], site: str, other: str) -> str:
    known = {t.name: t for t in in_use(theirs)}
    own = {t.name: t for t in in_use(mine)}
    for name in known | own:
        a = own.get(name)
        b = known.get(name)
        called = quoted(name, 200)
        if a is None or b is None:
            return f"{site} {'lacks' if a is None else 'has'} {called}, unlike {other}"
        if a.shape != b.shape:
            return f"{called} has shape {a.shape} at {site} but {b.shape} at {other}"
        if a.kind != b.kind:
            return f"{called} is {a.kind} at {site} but {b.kind} at {other}"
        if a.digest != b.digest:
            kind = "buffer" if a.kind == "unsaved" else "frozen"
            return f"the {kind} {called} has other values at {site} than at {other}"
    if list(own) != list(known):
        return f"{site} has its parameters in another order than {other}"
    return ""
