"""One neural network that is fair to the worst-served site, with `fairness` as for tables.

Each site's oracle is a `fedsp.pytorch.Learner`. Nothing here imports PyTorch.
"""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from fedsp import limits
from fedsp.data.options import DataOptions
from fedsp.data.schema import Profile, Schema, Tensor
from fedsp.errors import InputError, listed, quoted
from fedsp.geometry.form import Form, Trainable
from fedsp.geometry.space import Block
from fedsp.methods.base import Exchanges, Request
from fedsp.methods.training.held_out import ScoreNetwork
from fedsp.problems.base import Problem, Summarise
from fedsp.problems.networks.findings import NetworkReporter
from fedsp.problems.networks.site_data import NO_MEAN, LearnerData, in_use
from fedsp.records import Fraction
from fedsp.vectors import Vector


class Network(Problem, frozen=True):
    site_data, reporter_class = LearnerData, NetworkReporter
    takes_oracle = needs_training = True
    tasks = (ScoreNetwork,)
    fairness: Fraction = 1.0

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        first_site, first = next(iter(profiles.items()))
        for site, profile in profiles.items():
            if fault := _difference(profile.tensors, first.tensors, site, first_site):
                raise InputError(f"the modules differ: {fault}; build them alike")
        cautions = []
        if doubted := [site for site, profile in profiles.items() if profile.loss_is_no_mean]:
            cautions.append(f"at {listed(doubted)}, {NO_MEAN}")
        return Schema(
            rows=sum(profile.rows for profile in profiles.values()),
            held_out=sum(profile.held_out for profile in profiles.values()),
            tensors=tuple(tensor for tensor in first.tensors if tensor.kind != "frozen"),
            validation_rows=sum(profile.validation_rows for profile in profiles.values()),
            metrics=_metrics(profiles),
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
    known, own = {t.name: t for t in in_use(theirs)}, {t.name: t for t in in_use(mine)}
    for name in known | own:
        a, b, called = own.get(name), known.get(name), quoted(name, 200)
        if a is None or b is None:
            return f"{site} {'lacks' if a is None else 'has'} {called}, unlike {other}"
        if a.shape != b.shape:
            return f"{called} has shape {a.shape} at {site} but {b.shape} at {other}"
        if a.kind != b.kind:
            return f"{called} is {a.kind} at {site} but {b.kind} at {other}"
        if a.digest != b.digest:
            return f"the frozen {called} has other values at {site} than at {other}"
    if list(own) != list(known):
        return f"{site} has its parameters in another order than {other}"
    return ""
