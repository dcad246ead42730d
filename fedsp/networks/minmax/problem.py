"""The problem `minmax`: what a site makes of its `MinMax`, what all agree on, and the report."""

import base64
import json
import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, listed, quoted
from fedsp.core.form import Form, Trainable
from fedsp.core.method import Exchanges, Request
from fedsp.core.result import Result
from fedsp.core.sets import Box, ConvexSet, Everywhere
from fedsp.core.site import FiniteSum, Site, SiteOracle, no_value
from fedsp.core.space import Block
from fedsp.core.vectors import Vector
from fedsp.networks.findings import (
    NetworkReporter,
    figures_table,
    plotted,
    read_curves,
    timing_sections,
)
from fedsp.networks.held_out import ScoreNetwork
from fedsp.networks.local_steps import Walks
from fedsp.networks.problem import GuardedNetwork, LearnerData, schema_of_modules
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    ReportInput,
    Source,
    Summarise,
    alike,
    digest,
)
from fedsp.problems.custom import made, parse_set
from fedsp.problems.findings import Findings, Picture, Section, block_sections
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema, Tensor

_PLAIN_NAME = re.compile(r"\w[\w .@%-]*")  # it heads a column of history.csv


class PlayersData(LearnerData):
    """The players, their loss and their rows at a site."""

    def load(self, source: Source) -> Profile:
        self.learner = game = made(source, self.place.seed)
        if not hasattr(game, "players"):
            raise InputError(
                f"the oracle is {type(game).__name__}; minmax needs a fedsp.pytorch.MinMax"
            )
        trains = bool(game.rows) and self.place.is_noisy
        self.network = GuardedNetwork(game, self.place)
        self.network.call(game.prepare, trains)
        if game.draws and not game.rows:
            raise InputError(
                "the loss draws random numbers, so it cannot be solved to a tolerance; draw them"
                " once outside it and turn dropout off, or give MinMax a `dataset` to train on"
            )
        self.has_own_result = bool(game.test_rows or game.validation_rows or game.pictures)
        return Profile(
            weight=game.rows or 1.0,
            rows=game.rows,
            held_out=game.test_rows,
            validation_rows=game.validation_rows,
            tensors=game.tensors(),
            metrics=tuple(game.metrics),
            players=game.players,
            maximised=game.maximised,
            sets=game.sets,
            has_own_losses=game.has_own_losses,
            trains=trains,
            threads=(game.usual_threads(source.processes),),
        )

    def fingerprint(self) -> tuple[bytes, int]:
        """The rows stand for the loss, or without any its gradient at one point, to six digits."""
        profile = self.profile
        roles = f"{profile.maximised} {profile.sets}"
        if profile.rows:
            return digest(roles, self._digest(profile.tensors).hex()), 0
        z = 0.1 + 0.05 * np.cos(np.arange(self.network.first_weights().size))
        value = self.network.call(self.learner.value, z)
        return digest(roles, value.astype(np.float32)), 1

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        first = self.learner.weights.vector(is_exact=True)
        return np.zeros_like(first) if self.place.index else first

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        game = self.learner
        self._keep_threads(schema, place)
        if self.profile.trains:
            return SiteOracle(no_value, self.network, Walks(self.network.walk))
        value = partial(self.network.call, game.value)
        terms = [FiniteSum(game.rows, value)] if game.rows else []
        return SiteOracle(value, self.network, *terms)

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        result = super().own_result(site, name, told, extras) or told
        x = np.concatenate([array.ravel() for array in told.solution.values()], dtype=np.float32)
        drawn = self.network.call(self.learner.drawn, x, what="its pictures")
        pictures = {title: base64.b64encode(png).decode() for title, png in drawn.items()}
        return result.changed(pictures=pictures or None)

    def describe(self) -> str:
        profile = self.profile
        sizes = _sizes(profile.players, profile.tensors)
        roles = [
            f"{name}, with {size:,} numbers, {'raises' if name in profile.maximised else 'lowers'}"
            f" {'its own' if profile.has_own_losses else 'the'} loss."
            for name, size in sizes.items()
        ]
        return "\n".join([f"The game has {profile.rows:,} rows.", *roles])


class MinMaxReporter(NetworkReporter):
    """The players' answer, and their losses and metrics by round."""

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        return blocks

    def findings(self, run: ReportInput) -> Findings:
        schema = run.schema
        result = run.result
        raising = result.maximised or []
        lowering = listed([name for name in schema.players if name not in raising]) or "no player"
        lead = f"The loss is lowered by {lowering}, and raised by {listed(raising) or 'no player'}."
        if result.maximised is None:
            lead = "Each player lowers a loss of its own."
        sections = [
            Section(title, [Picture(title, base64.b64decode(png))])
            for title, png in (result.pictures or {}).items()
        ]
        for scope, title in (
            ("answer", "On the test rows"),
            ("validation", "On the validation rows"),
        ):
            if found := (result.evaluation or {}).get(scope):
                note = f"The loss is that of {schema.players[0]}."
                sections.append(Section(title, [figures_table(found), note]))
        curves = {name: curve for name, curve in read_curves(run).items() if len(curve) > 1}
        losses = {n: curves.pop(f"{n}_loss") for n in schema.players if f"{n}_loss" in curves}
        for name, curve in curves.items():
            title = name.replace("_", " ")
            sections.append(Section(f"{title} by round", [plotted(title, {title: curve})]))
        if losses:
            note = "In a game, a loss need not fall as the answer improves."
            sections.append(Section("Each player's loss by round", [plotted("loss", losses), note]))
        shown = {
            name: np.ravel(array)
            for name, array in result.solution.items()
            if name in schema.players or not schema.trains
        }
        if shown:
            sections += block_sections(shown, "Variables")
        sections += timing_sections(result)
        return Findings(f"A game of {' and '.join(schema.players)}", [lead], sections)


class MinMax(Problem, frozen=True):
    """A min-max problem or a game among modules. Each site's oracle is a `fedsp.pytorch.MinMax`."""

    site_data = PlayersData
    reporter_class = MinMaxReporter
    takes_oracle = has_modules = True
    tasks = (ScoreNetwork,)

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        players = alike(profiles, "players", "the order of the players")
        if len({profile.rows > 0 for profile in profiles.values()}) > 1:
            lacking = listed([site for site, profile in profiles.items() if not profile.rows])
            raise InputError(f"MinMax has no `dataset` at {lacking}; give all sites one, or none")
        schema = replace(
            schema_of_modules(profiles),
            players=players,
            maximised=alike(profiles, "maximised", "`maximize`"),
            sets=alike(profiles, "sets", "`sets`"),
            has_own_losses=alike(
                profiles, "has_own_losses", "whether each player has its own loss"
            ),
            trains=alike(profiles, "trains", "whether it trains"),
        )
        for name in (*players, *schema.metrics):
            if not _PLAIN_NAME.fullmatch(name):
                raise InputError(f"name {quoted(name)} with letters, digits, spaces and _")
        return schema

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        """Unless it trains, the one array is the first site's values, which are the start."""
        if schema.trains:
            return schema
        size = sum(block.size for block in self.blocks(schema, sites))
        first = yield Request(Summarise(schema), (), size, dict.fromkeys(range(sites), 1.0))
        return replace(schema, arrays=(first,))

    def first_point(self, schema: Schema) -> Vector | None:
        return schema.arrays[0] if schema.arrays else None

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        most = limits.NETWORK_DIMENSION if schema.trains else limits.DIMENSION
        return [
            Block(tensor.name, math.prod(tensor.shape), _set(schema, tensor), most_in_all=most)
            for tensor in schema.tensors
        ]

    def form(self, schema: Schema, weights: Vector) -> Form:
        if not schema.trains:
            return Form(is_custom=True)
        sizes = _sizes(schema.players, schema.tensors)
        training = Trainable(
            trainable=sum(sizes.values()),
            fairness=0.0,
            validation_rows=schema.validation_rows,
            test_rows=schema.held_out,
            players=tuple(sizes.items()),
            metrics=schema.metrics,
        )
        return Form(training=training)


def _player(tensor: Tensor) -> str | None:
    """The player that chooses a tensor. A buffer has none."""
    return tensor.name.partition(".")[0] if tensor.kind == "trainable" else None


def _sizes(players: tuple[str, ...], tensors: tuple[Tensor, ...]) -> dict[str, int]:
    return {
        name: sum(math.prod(t.shape) for t in tensors if _player(t) == name) for name in players
    }


def _set(schema: Schema, tensor: Tensor) -> ConvexSet:
    """A tensor's set: its player's, which for several tensors must bound each entry alike."""
    player = _player(tensor)
    given: Any = json.loads(schema.sets[schema.players.index(player)]) if player else None
    if given is None:
        return Everywhere()
    where = f"the set of {quoted(str(player))}"
    region = parse_set(given, math.prod(tensor.shape), 0.0, where)
    if sum(_player(t) == player for t in schema.tensors) > 1 and not isinstance(region, Box):
        raise InputError(f"{where} must be a box, as it has several tensors")
    return region
