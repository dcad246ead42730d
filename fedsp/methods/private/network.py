"""A network's private minibatch: a secret sample of rows, each with its gradient clipped."""

import logging
import os

import numpy as np

from fedsp.codecs.floats import FLOAT32, Codec
from fedsp.codecs.rounding import Channels
from fedsp.geometry.form import Form
from fedsp.methods.capabilities import NetworkGradients
from fedsp.methods.private.release import PrivateTask, Release, clipped_sum
from fedsp.methods.shapes import Plan
from fedsp.methods.site import Site
from fedsp.methods.training.operations import gradient_channels, gradient_layout
from fedsp.records import NonNegative
from fedsp.vectors import Vector, Vector32

log = logging.getLogger("fedsp")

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
        (x,), form = vectors, site.form.training
        assert form is not None
        network = site.oracle.need(NetworkGradients)
        draws = np.frombuffer(os.urandom(8 * network.rows), np.uint64) / 2.0**64
        chosen = np.flatnonzero(draws < plan.sampling)
        total, is_any_finite = np.zeros(form.trainable + 1), False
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
        (total,), size = noisy, site.space.size
        mean = total / (plan.sampling * site.oracle.need(NetworkGradients).rows)
        layout = gradient_layout(size, len(self.weights))
        reply = np.zeros(layout.size, np.float32)
        change, losses = layout.unpack(reply).values()
        change[: mean.size - 1] = self.weights[site.index] * mean[:-1]
        losses[site.index] = mean[-1] * _LARGEST_LOSS / _LOSS_LENGTH
        return reply  # type: ignore[return-value]
