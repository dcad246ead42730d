"""Scoring a network on held-out rows, during its training and after it."""

import math
from typing import Any

import numpy as np

from fedsp.core.codecs import FLOAT32, POINT, Channels, Codec
from fedsp.core.errors import UndefinedError
from fedsp.core.form import Form, Trainable
from fedsp.core.method import Context, Exchanges, Scored, Task
from fedsp.core.records import CountOrZero
from fedsp.core.site import HeldOut, NetworkGradients, Score, Site
from fedsp.core.vectors import Layout, Vector, Vector32
from fedsp.networks.tasks import Settings, add_up

# The fewest iterations between two scorings, and for a large set, how many for each batch of it.
# A test set chooses nothing, so it gets less of the work.
_SPACING = {"validation": (5, 1), "test": (10, 4)}
_GAME_SPACING = 10


class ScoreNetwork(Task, frozen=True):
    """Reply sums over the site's test or validation rows, for the model in the vector."""

    discloses = "its held-out loss, accuracy and metrics, as the training goes"
    summed = "plainly"
    validation: bool = False
    metrics: CountOrZero = 0

    @property
    def vector_codec(self) -> Codec:
        return FLOAT32

    @property
    def layout(self) -> Layout:
        count = self.metrics
        return Layout(
            rows=(), loss=(), hits=(), guesses=(), mass=(), metrics=count, metric_rows=count
        )

    def channels(self, form: Form, count: int) -> Channels | None:
        stop = form.training.trainable if form.training else None
        return Channels([POINT._replace(stop=stop, is_kept=False)], None)

    def perform(self, site: Site, state: object, *vectors: Any) -> tuple[object, Vector]:
        (x,) = vectors
        part: HeldOut = "validation" if self.validation else "test"
        score = site.oracle.need(NetworkGradients).score(x, part, self.metrics > 0)
        if not math.isfinite(score.loss) and self.validation:
            raise UndefinedError(f"its loss on the {part} rows is NaN or infinite")
        return state, self.packed(score if score.rows >= site.least_terms else Score())

    def packed(self, score: Score) -> Vector:
        """A figure that is not finite at a site, as an AUC may be, counts no rows there."""
        if not math.isfinite(score.loss):
            score = score._replace(mass=0.0, loss=0.0)
        sums = {"rows": score.rows, "hits": score.hits, "guesses": score.guesses}
        values = np.array(list(score.metrics.values()) or [np.nan] * self.metrics)
        rows = score.rows * np.isfinite(values)
        weighted = rows * np.where(rows, values, 0)
        return self.layout.pack(
            loss=score.loss, mass=score.mass, metrics=weighted, metric_rows=rows, **sums
        )

    def mean_loss(self, reply: Vector) -> float | None:
        sums = self.layout.unpack(reply)
        mass = sums["mass"]
        return float(sums["loss"] / mass) if mass else None

    def mean_metrics(self, reply: Vector) -> list[float | None]:
        """Over several sites, a metric is the mean of theirs by rows."""
        sums = self.layout.unpack(reply)
        pairs = zip(sums["metrics"], sums["metric_rows"], strict=True)
        return [float(total / rows) if rows else None for total, rows in pairs]


def review(
    context: Context, form: Trainable, settings: Settings, x: Vector32, steps: int, is_last: bool
) -> Exchanges[None]:
    """Score the answer so far if that is due, which never depends on the rounds that are left."""
    part = form.scored_part
    rows = form.validation_rows or form.test_rows
    least, per_batch = _SPACING[part]
    batches = per_batch * rows / (context.sites * settings.batch)
    spacing = math.ceil(max(least, batches) / settings.local_steps)
    if form.players:  # its scores choose nothing
        spacing = max(spacing, _GAME_SPACING)
    is_due = not steps % spacing
    if is_last:  # the last model is a candidate too
        is_due = part == "validation" and not is_due
    elif part == "test":  # a curve must not use up the queries that the training needs
        is_due &= context.queries_left > settings.local_steps * context.rounds_left + 2
    if not (rows and is_due) or context.privacy is not None:
        return
    task = ScoreNetwork(part == "validation", len(form.metrics))
    reply = yield add_up(context, task, (x,), task.layout.size)
    if form.players:
        named = zip(form.held_out_columns, task.mean_metrics(reply), strict=True)
        yield Scored(x, None, part, {name: mean for name, mean in named if mean is not None})
    elif (loss := task.mean_loss(reply)) is not None:
        yield Scored(x, loss, part)
