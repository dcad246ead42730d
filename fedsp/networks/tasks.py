"""What a site does with minibatches: a gradient, a private gradient, or local steps."""

import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from fedsp.core.codecs import FLOAT32, FLOAT64, POINT, Channel, Channels, Codec
from fedsp.core.errors import UndefinedError
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Plan, Request, Task
from fedsp.core.records import Count, NonNegative
from fedsp.core.site import FiniteSum, NetworkGradients, Site
from fedsp.core.vectors import Indices, Layout, Vector, Vector32, is_finite
from fedsp.networks.adam import adam_walk, optimistic_walk
from fedsp.privacy.accounting import PrivateTask, Release, clipped_sum

log = logging.getLogger("fedsp")


# What a site does with minibatches: it finds a gradient, or it takes some steps alone.


_SETTLING = 30  # rounds, after which BatchNorm's running statistics are those of all the sites
_KEPT = 0.9  # of those statistics, at each step from then on
_ROOTS = Channel("roots", is_logarithmic=True)
_PER_ROOT = Channel(unit=3)  # as the steps divide by the roots, which are the fourth vector


def pace_of_statistics(iteration: int, sites: int, steps: float) -> float:
    """The share by which a pass that stands for so many steps moves BatchNorm's shared statistics.

    It is 0 while each batch is normalised by its own.
    """
    return 1 - _KEPT**steps if iteration >= _SETTLING and sites > 1 else 0.0


def gradient_layout(size: int, sites: int) -> Layout:
    """`change` is the gradient and then the buffers' change. A site fills in its own loss only."""
    return Layout(change=size, losses=sites)


def gradient_channels(form: Form) -> Channels:
    """Buffers are never rounded: a variance must stay positive, and a counter whole."""
    stop = None if form.training is None else form.training.trainable
    return Channels([POINT._replace(stop=stop)], Channel(stop=stop))


class Operation(Struct, frozen=True):
    """Its reply is weighted by the site's entry of `weights`."""

    step: int  # with the seed and the site, it decides all draws
    batch: int
    weights: tuple[float, ...]
    local_steps: int

    @property
    def queries(self) -> int:
        return 1

    def vector_codecs(self, count: int) -> list[Codec]:
        return [FLOAT32] * count

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size]

    def channels(self, form: Form) -> Channels:
        return gradient_channels(form)

    def perform(self, site: Site, *vectors: Any) -> Any:
        random = site.random(self.step)
        weight = self.weights[site.index]
        if (form := site.form.training) is None:
            return self._of_game(site, random, weight, *(v.astype(float) for v in vectors))
        network = site.oracle.need(NetworkGradients)
        # In the pooled mean, a site counts for its rows' mass and not for their number.
        weight += (1 - form.fairness) * site.weight * (network.relative_mass - 1)
        return self._of_network(site, random, weight, *vectors)

    def _of_game(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        raise NotImplementedError

    def _of_network(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        raise NotImplementedError

    def _terms(self, site: Site, random: "np.random.Generator") -> Indices | None:
        return self._rows(site.terms, random) if site.oracle.find(FiniteSum) else None

    def _rows(self, count: int, random: "np.random.Generator") -> Indices:
        return random.choice(count, min(count, self.batch), replace=False)


class Gradient(Operation, frozen=True):
    """The mean of Fᵢ at the vector over `local_steps` minibatches."""

    def _of_game(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        z = site.space.project(v[0])
        count = self.local_steps
        return (
            weight / count * sum(_value(site, z, self._terms(site, random)) for _ in range(count))
        )

    def _of_network(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        (x,) = v
        network = site.oracle.need(NetworkGradients)
        count = min(self.local_steps, -(-network.rows // self.batch))
        pace = pace_of_statistics(self.step, len(self.weights), self.local_steps)
        layout = gradient_layout(x.size, len(self.weights))
        reply = np.empty(layout.size, np.float32)
        change, losses = layout.unpack(reply).values()
        losses[:] = 0
        for k in range(count):
            rows = self._rows(network.rows, random)
            seed = int(random.integers(2**62))
            out = np.empty_like(x) if k else change
            losses[site.index] += network.gradient(x, rows, seed, weight / count, out, pace) / count
            if k:
                change += out
        site.calls += count
        return reply


class Walk(Operation, frozen=True):
    """The move of `local_steps` steps from the first vector, which the others steer.

    For a network they are the pooled gradient, Adam's momentum and roots, and the step's length.
    For a game they are the pooled value, the steps and the roots.
    """

    @property
    def queries(self) -> int:
        return self.local_steps

    def vector_codecs(self, count: int) -> list[Codec]:
        return [FLOAT32, FLOAT32, FLOAT32, FLOAT32, FLOAT64][:count]

    def vector_sizes(self, site: Site) -> list[int]:
        size = site.space.size
        form = site.form.training
        return [size] * 4 if form is None else [size, *[form.trainable] * 3, 1]

    def channels(self, form: Form) -> Channels:
        third = _PER_ROOT if form.training else Channel("steps", is_logarithmic=True)
        return Channels([*gradient_channels(form).vectors, _PER_ROOT, third, _ROOTS], Channel())

    def _of_game(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        x = site.space.project(v[0])  # rounding may have left the sets

        def difference(y: Vector) -> Vector:
            terms = self._terms(site, random)
            return _value(site, y, terms) - _value(site, x, terms)

        return weight * optimistic_walk(difference, self.local_steps, site.space, x, *v[1:])

    def _of_network(self, site: Site, random: "np.random.Generator", weight: float, *v: Any) -> Any:
        (x, *steering, step) = v
        network = site.oracle.need(NetworkGradients)
        y = x.copy()
        here = np.empty_like(x)
        there = np.empty_like(x)

        def difference(moved: Vector32) -> Vector32:
            rows = self._rows(network.rows, random)
            seed = int(random.integers(2**62))
            y[: moved.size] = x[: moved.size] + moved
            network.gradient(y, rows, seed, 1.0, there)
            network.gradient(x, rows, seed, 1.0, here)
            site.calls += 2
            return (there - here)[: moved.size]

        return weight * adam_walk(difference, self.local_steps, float(step[0]), *steering)


def _value(site: Site, z: Vector, terms: Indices | None) -> Vector:
    return site(z) if terms is None else site.sample(z, terms)


# A site's tasks in training, as the protocol has them. Vectors are float32 here.


class FirstWeights(Task, frozen=True):
    """The first site replies its module's weights, and any other zeros."""

    discloses = "its network's weights before training"
    summed = "plainly"
    reads_data = False
    exact: bool = False  # as float64, which a masked sum carries without rounding

    @property
    def reply_codec(self) -> Codec:
        return FLOAT64 if self.exact else FLOAT32

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Any]:
        network = site.oracle.need(NetworkGradients)
        weights = np.zeros(site.space.size, np.float32) if site.index else network.first_weights()
        return state, weights.astype(float) if self.exact else weights


class TrainingTask(Task, frozen=True):
    """Work on minibatches, whose reply is float32 and is weighted by the site itself."""

    summed = "plainly"
    step: int
    batch: Count
    weights: tuple[NonNegative, ...]

    @property
    def reply_codec(self) -> Codec:
        return FLOAT32

    @property
    def site_weights(self) -> Sequence[float]:
        return self.weights


def require_finite(reply: Any) -> None:
    if not is_finite(reply):
        raise UndefinedError("its loss or its gradient is NaN or infinite")


class Minibatch(TrainingTask, frozen=True):
    """Carries a `Gradient` or a `Walk`. The released protocol has this one message for both."""

    discloses = "gradients and losses of minibatches of its rows"
    local_steps: Count = 1

    @classmethod
    def carrying(cls, operation: Operation) -> "Minibatch":
        step = operation.step
        if operation.local_steps > 1:
            step = 2 * step + isinstance(operation, Walk)
        return cls(step, operation.batch, operation.weights, operation.local_steps)

    @property
    def operation(self) -> Operation:
        """The reverse of `carrying`. The step, as it was sent, seeds the draws."""
        kind = Walk if self.local_steps > 1 and self.step % 2 else Gradient
        return kind(self.step, self.batch, self.weights, self.local_steps)

    def vector_codecs(self, count: int) -> list[Codec]:
        return self.operation.vector_codecs(count)

    def vector_sizes(self, site: Site) -> list[int] | None:
        return self.operation.vector_sizes(site)

    def channels(self, form: Form, count: int) -> Channels | None:
        return self.operation.channels(form)

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return self.operation.queries

    def perform(self, site: Site, state: object, *vectors: Any) -> tuple[object, Any]:
        reply = self.operation.perform(site, *vectors)
        require_finite(reply)
        return state, reply.astype(np.float32, copy=False)


class Settings(NamedTuple):
    """The job's keys, with their defaults."""

    batch: int
    step: float | None
    local_steps: int
    weight_decay: float = 0.0
    clip: float | None = None

    def task(self, kind: type[Operation], iteration: int, weights: Vector) -> Minibatch:
        operation = kind(iteration, self.batch, tuple(weights.tolist()), self.local_steps)
        return Minibatch.carrying(operation)


def first_weights(context: Context) -> Exchanges[Vector32]:
    """The start: the job's, with the first site's weights for whatever that leaves out."""
    asked = dict.fromkeys(range(context.sites if context.masked else 1), 1.0)
    x = yield Request(FirstWeights(context.masked), (), context.space.size, asked)
    if (given := context.space.origin) is not None:
        x = np.where(np.isnan(given), x, given)
    return x.astype(np.float32, copy=False)


def add_up(context: Context, task: Task, vectors: tuple[Any, ...], size: int) -> Request:
    """The task holds the weights, so the replies are only added."""
    return Request(task, vectors, size, dict.fromkeys(range(context.sites), 1.0))


# A network's private minibatch: a secret sample of rows, each with its gradient clipped.


# A row adds a vector of length at most 1: its gradient, and then its loss.
_LOSS_LENGTH = 0.2
_GRADIENT_LENGTH = (1 - _LOSS_LENGTH**2) ** 0.5
_LARGEST_LOSS = 5.0


class PrivateMinibatch(PrivateTask, frozen=True):
    """Reply as to Minibatch. Buffers do not change, as nothing bounds what a row does to them."""

    weights: tuple[NonNegative, ...]

    @property
    def reply_codec(self) -> Codec:
        return FLOAT32

    @property
    def site_weights(self) -> tuple[float, ...]:
        return self.weights

    def channels(self, form: Form, count: int) -> Channels | None:
        return gradient_channels(form)

    def releases(self, site: Site, plan: Plan, *vectors: Vector32) -> list[Release]:  # type: ignore[override]
        (x,) = vectors
        form = site.form.training
        assert form is not None
        network = site.oracle.need(NetworkGradients)
        draws = np.frombuffer(os.urandom(8 * network.rows), np.uint64) / 2.0**64
        chosen = np.flatnonzero(draws < plan.sampling)
        total = np.zeros(form.trainable + 1)
        is_any_finite = False
        for losses, gradients, importances in network.row_gradients(x, chosen):
            total[:-1] += clipped_sum(gradients, _GRADIENT_LENGTH, importances)
            total[-1] += np.clip(np.nan_to_num(losses) / _LARGEST_LOSS, 0, 1).sum() * _LOSS_LENGTH
            is_any_finite |= bool(np.isfinite(losses).any())
        if chosen.size and not is_any_finite:
            log.warning(
                "no row of this minibatch has a finite loss; try the module with `fedsp check`"
            )
        return [Release(total, 2.0, 1.0)]

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        (total,) = noisy
        size = site.space.size
        mean = total / (plan.sampling * site.oracle.need(NetworkGradients).rows)
        layout = gradient_layout(size, len(self.weights))
        reply = np.zeros(layout.size, np.float32)
        change, losses = layout.unpack(reply).values()
        change[: mean.size - 1] = self.weights[site.index] * mean[:-1]
        losses[site.index] = mean[-1] * _LARGEST_LOSS / _LOSS_LENGTH
        return reply  # type: ignore[return-value]
