"""What a site does with minibatches: a gradient, or a private gradient. Vectors are float32."""

import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.codecs import FLOAT32, FLOAT64, POINT, Channel, Channels, Codec
from fedsp.core.errors import UndefinedError
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Plan, Request, Task
from fedsp.core.records import Count, NonNegative
from fedsp.core.site import NetworkGradients, Site
from fedsp.core.vectors import Indices, Layout, Vector, Vector32, is_finite
from fedsp.privacy.accounting import Noise, PrivateTask, Release, clipped_sum

log = logging.getLogger("fedsp")

_SETTLING = 30  # rounds, after which BatchNorm's running statistics are those of all the sites
_KEPT = 0.9  # of those statistics, at each step from then on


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
    step: int  # with the seed and the site, it decides all draws
    batch: Count
    weights: tuple[NonNegative, ...]

    @property
    def reply_codec(self) -> Codec:
        return FLOAT32

    @property
    def site_weights(self) -> Sequence[float]:
        return self.weights

    def draw(self, rows: int, random: "np.random.Generator") -> Indices:
        """One minibatch of so many rows."""
        return random.choice(rows, min(rows, self.batch), replace=False)


def network_weight(site: Site, weights: Sequence[float]) -> float:
    """The site's factor. In the pooled mean it counts for its rows' mass, not for their number."""
    assert site.form.training is not None
    surplus = site.oracle.need(NetworkGradients).relative_mass - 1
    return weights[site.index] + (1 - site.form.training.fairness) * site.weight * surplus


def require_finite(reply: Any) -> None:
    if not is_finite(reply):
        raise UndefinedError("its loss or its gradient is NaN or infinite")


class Minibatch(TrainingTask, frozen=True):
    """Reply a network's gradient on one minibatch, its buffers' change, and its loss."""

    discloses = "gradients and losses of minibatches of its rows"

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size]

    def channels(self, form: Form, count: int) -> Channels:
        return gradient_channels(form)

    def perform(self, site: Site, state: object, *vectors: Any) -> tuple[object, Any]:
        (x,) = vectors
        network = site.oracle.need(NetworkGradients)
        random = site.random(self.step)
        rows = self.draw(network.rows, random)
        seed = int(random.integers(2**62))
        weight = network_weight(site, self.weights)
        pace = pace_of_statistics(self.step, len(self.weights), 1)
        layout = gradient_layout(x.size, len(self.weights))
        reply = np.empty(layout.size, np.float32)
        change, losses = layout.unpack(reply).values()
        losses[:] = 0
        losses[site.index] = network.gradient(x, rows, seed, weight, change, pace)
        site.calls += 1
        require_finite(reply)
        return state, reply


class Settings(NamedTuple):
    """The job's keys, with their defaults."""

    batch: int
    step: float | None
    local_steps: int
    weight_decay: float = 0.0
    clip: float | None = None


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
_SENSITIVITY = 2.0  # as one such vector may be replaced by its opposite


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

    def noise_ahead(self, site: Site, multiplier: float) -> Noise:
        assert site.form.training is not None
        return Noise(site.form.training.trainable + 1, _SENSITIVITY, multiplier)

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
        return [Release(total, _SENSITIVITY, 1.0)]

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
