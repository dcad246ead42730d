"""A site's local steps, for a network or a game among modules: Adam along Fᵢ(y) − cᵢ + c.

cᵢ is the mean of the site's own values in the last round, and c the sites' mean of those, as in
SCAFFOLD and ProxSkip. So each site follows the federation's F, however unlike the others it is, at
one gradient a step. The steps themselves are taken on the site's device, by `pytorch.walk`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.codecs import BLOCK, POINT, Channel, Channels
from fedsp.core.errors import ProtocolError
from fedsp.core.form import Form, Trainable
from fedsp.core.records import Count, NonNegative, State, stored
from fedsp.core.site import NetworkGradients, Site
from fedsp.core.space import Space
from fedsp.core.vectors import Indices, Layout, Matrix, Vector, Vector32
from fedsp.networks import adam
from fedsp.networks.tasks import TrainingTask, network_weight, pace_of_statistics, require_finite


@stored
class SiteAdam(State, frozen=True):
    """What a site keeps between rounds. Its vectors stay on its device until they are stored."""

    gradient: Any  # cᵢ
    momentum: Any
    squares: Any
    steps: int = 0


class Course(NamedTuple):
    """What decides a round's local steps, beside the point and the site's state."""

    space: Space
    common: Vector32  # c
    rule: adam.Adam
    # Whether a large c − cᵢ shortens the steps. It is a round old, so where sites are very unlike,
    # a network's long momentum would otherwise swing about the answer.
    is_cautious: bool
    lengths: Sequence[tuple[int, float]]  # for each player, its number of entries and its step
    clip: float  # the greatest norm of a corrected gradient, or 0 for any
    batches: Sequence[Indices]
    seed: int
    pace: float  # of BatchNorm's shared statistics, or 0 to use each batch's own
    weight: float  # of the site


class Walks(NamedTuple):
    """The capability of a site that takes local steps itself, on its own device.

    `walk(x, state, course, gradient, move)` fills the last two with cᵢ and the move, each times the
    site's weight. It returns the next state, and each player's loss, in a row for each step.
    """

    walk: Callable[[Vector32, SiteAdam | None, Course, Vector32, Vector32], tuple[SiteAdam, Matrix]]


def reply_layout(form: Trainable, size: int, sites: int) -> Layout:
    """A game has a loss for each player, and a network one for each site.

    The padding keeps `bits` from rounding a small move at the scale of a large gradient.
    """
    padding = -form.trainable % BLOCK
    losses = len(form.players) or sites
    return Layout(gradient=form.trainable, padding=padding, move=size, losses=losses)


class CorrectedSteps(TrainingTask, frozen=True):
    """Take local steps from the first vector. The second is c."""

    discloses = "its moves, mean gradients and losses on minibatches of its rows"
    local_steps: Count
    lengths: tuple[NonNegative, ...]  # by player; a network has one
    clip: NonNegative = 0.0

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size, _training(site.form).trainable]

    def channels(self, form: Form, count: int) -> Channels:
        trainable = _training(form).trainable
        before_buffers = trainable + -trainable % BLOCK + trainable
        return Channels([POINT._replace(stop=trainable), Channel()], Channel(stop=before_buffers))

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return self.local_steps

    def perform(self, site: Site, state: SiteAdam | None, *vectors: Any) -> tuple[SiteAdam, Any]:
        x, common = vectors
        form = _training(site.form)
        course = self._course(site, form, common)
        layout = reply_layout(form, x.size, len(self.weights))
        reply = np.empty(layout.size, np.float32)
        gradient, padding, move, losses = layout.unpack(reply).values()
        state, own_losses = site.oracle.need(Walks).walk(x, state, course, gradient, move)
        site.calls += self.local_steps
        padding[:] = 0
        if form.players:
            losses[:] = course.weight * own_losses.mean(axis=0)
        else:
            losses[:] = 0
            losses[site.index] = own_losses[0, 0]  # at x, which all sites share
        require_finite(reply)
        return state, reply

    def _course(self, site: Site, form: Trainable, common: Vector32) -> Course:
        sizes = [size for _, size in form.players] or [form.trainable]
        if len(self.lengths) != len(sizes) or len(self.weights) <= site.index:
            raise ProtocolError("sent local steps for other players or sites than the job's")
        random = site.random(self.step)
        rows = site.oracle.need(NetworkGradients).rows
        return Course(
            space=site.space,
            common=common,
            rule=adam.FOR_GAMES if form.players else adam.FOR_NETWORKS,
            is_cautious=not form.players,
            lengths=list(zip(sizes, self.lengths, strict=True)),
            clip=self.clip,
            batches=[self.draw(rows, random) for _ in range(self.local_steps)],
            seed=int(random.integers(2**62)),
            pace=pace_of_statistics(self.step, len(self.weights), 1 / self.local_steps),
            weight=network_weight(site, self.weights),
        )


def _training(form: Form) -> Trainable:
    if form.training is None:
        raise ProtocolError("sent local steps, and this site has no rows")
    return form.training
