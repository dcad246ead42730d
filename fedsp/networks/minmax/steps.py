"""A site's local steps in a game: Adam along Fᵢ(y) − cᵢ + c.

cᵢ is the mean of the site's own values in the last round, and c the sites' mean of those, as in
ProxSkip. So each site follows the federation's F, however unlike the others it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.codecs import BLOCK, POINT, Channel, Channels
from fedsp.core.errors import ProtocolError
from fedsp.core.form import Form, Trainable
from fedsp.core.records import Count, Positive, State, stored
from fedsp.core.site import NetworkGradients, Site
from fedsp.core.space import Space
from fedsp.core.vectors import Indices, Layout, Vector, Vector32
from fedsp.networks.tasks import TrainingTask, pace_of_statistics, require_finite

MOMENTUM = 0.5  # more makes the players circle each other
MEMORY = 0.99  # of the squares
TINY = 1e-8


@stored
class SiteAdam(State, frozen=True):
    """What a site keeps between rounds."""

    gradient: Vector32  # cᵢ
    momentum: Vector32
    squares: Vector32
    steps: int = 0


class Course(NamedTuple):
    """What decides a round's local steps, beside the point and the site's state."""

    space: Space
    common: Vector32  # c
    lengths: Sequence[float]  # by player
    batches: Sequence[Indices]
    seed: int
    pace: float  # of BatchNorm's shared statistics, or 0 to use each batch's own


class Walked(NamedTuple):
    """The outcome of a round's local steps."""

    adam: SiteAdam
    move: Vector32
    losses: Vector  # by player


class Walks(NamedTuple):
    """The capability of a site that takes local steps itself, on its own device."""

    walk: Callable[[Vector32, SiteAdam, Course], Walked]


def reply_layout(form: Trainable, size: int) -> Layout:
    """The padding keeps `bits` from rounding a small move at the scale of a large gradient."""
    padding = -form.trainable % BLOCK
    return Layout(gradient=form.trainable, padding=padding, move=size, losses=len(form.players))


class CorrectedSteps(TrainingTask, frozen=True):
    """Take local steps from the first vector. The second is c."""

    discloses = "its players' moves, mean gradients and losses on minibatches of its rows"
    local_steps: Count
    lengths: tuple[Positive, ...]

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size, _game(site.form).trainable]

    def channels(self, form: Form, count: int) -> Channels:
        game = _game(form)
        before_buffers = reply_layout(game, game.trainable).size - len(game.players)
        return Channels(
            [POINT._replace(stop=game.trainable), Channel()], Channel(stop=before_buffers)
        )

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return self.local_steps

    def perform(self, site: Site, state: SiteAdam | None, *vectors: Any) -> tuple[SiteAdam, Any]:
        x, common = vectors
        form = _game(site.form)
        if len(self.lengths) != len(form.players) or len(self.weights) <= site.index:
            raise ProtocolError("sent local steps for other players or sites than the job's")
        if state is None:
            zeros = np.zeros_like(common)
            state = SiteAdam(zeros, zeros, zeros)
        random = site.random(self.step)
        rows = site.oracle.need(NetworkGradients).rows
        batch = min(rows, self.batch)
        course = Course(
            space=site.space,
            common=common,
            lengths=self.lengths,
            batches=[random.choice(rows, batch, replace=False) for _ in range(self.local_steps)],
            seed=int(random.integers(2**62)),
            pace=pace_of_statistics(self.step, len(self.weights), 1 / self.local_steps),
        )
        walked = site.oracle.need(Walks).walk(x, state, course)
        site.calls += self.local_steps
        layout = reply_layout(form, x.size)
        reply = np.zeros(layout.size, np.float32)
        parts = layout.unpack(reply)
        parts["gradient"][:] = walked.adam.gradient
        parts["move"][:] = walked.move
        parts["losses"][:] = walked.losses
        require_finite(reply)
        reply *= self.weights[site.index]
        return walked.adam, reply


def _game(form: Form) -> Trainable:
    if form.training is None:
        raise ProtocolError("sent local steps, and this site has no rows")
    return form.training
