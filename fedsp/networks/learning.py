"""Adam on the weighted minibatch gradients, and exponentiated steps on the sites' weights q.

The step follows Polyak's rule, the loss over its slope, in Adam's geometry. A large or pretrained
network is steep beside its loss, so it gets the short steps that it needs.
"""

import numpy as np

from fedsp.core import limits
from fedsp.core.form import Trainable
from fedsp.core.method import Context, Exchanges, Task, Trained
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector, Vector32
from fedsp.networks import adam
from fedsp.networks.tasks import (
    Gradient,
    PrivateMinibatch,
    Settings,
    Walk,
    add_up,
    first_weights,
    gradient_layout,
)

_POLYAK = 3.0  # above 1, as the entries' slopes are mostly noise and do not add up
_LONGEST_STEP = 0.02
_LONGEST_PRIVATE_STEP = 0.01
_WARM_UP = 50  # steps, in which a new head learns and the slope shows itself
_SHORT_WARM_UP = 10  # for a step that was given, or rounds that cost privacy
_DECAY = 300  # steps, after which the length falls as 1/√steps
_LOCAL_SHARE = 0.5  # of the step, as a site's curvature is not the mean's
_Q_STEP = 0.008
_AVERAGED = 10  # the answer is a mean over about the last tenth of the points


@stored
class Learning(State, frozen=True):
    point: Vector32  # where the sites are asked next
    mean: Vector32  # of the recent points at which every site's loss was finite: the answer
    momentum: Vector32  # of a large network, two bfloat16 to an entry
    squares: Vector32
    q: Vector
    steps: int = 0
    loss: float = 0.0  # the weighted loss, smoothed
    first_loss: float = 0.0
    step: float = 0.0  # before its warm-up and decay


def start(context: Context, form: Trainable, settings: Settings) -> Exchanges[Learning]:
    x = yield from first_weights(context)
    zeros = np.zeros(form.trainable, np.float32)
    q = np.full(context.sites, 1 / context.sites)
    is_large = form.trainable > limits.DIMENSION and settings.local_steps == 1
    momentum = adam.halved_zeros(form.trainable) if is_large else zeros
    return Learning(point=x, mean=x, momentum=momentum, squares=zeros, q=q)


def advance(
    context: Context, form: Trainable, settings: Settings, s: Learning
) -> Exchanges[Learning]:
    k = s.steps + 1
    size = s.point.size
    n = form.trainable
    local = settings.local_steps
    weights = (1 - form.fairness) * context.weights + form.fairness * s.q
    task: Task = settings.task(Gradient, s.steps, weights)
    if context.privacy is not None:
        task = PrivateMinibatch(s.steps, tuple(weights.tolist()))
    layout = gradient_layout(size, context.sites)
    total = layout.unpack((yield add_up(context, task, (s.point,), layout.size)))
    gradient = total["change"][:n]
    losses = total["losses"].astype(float)
    if context.privacy is not None:
        losses = np.maximum(losses, 0)
    loss = s.loss + (float(weights.dot(losses)) - s.loss) * max(1 / k, 0.1)
    first_loss = s.first_loss or loss
    mean = adam.towards(s.mean, s.point, _AVERAGED / (k + _AVERAGED - 1))
    yield Trained(mean, losses, s.q)

    # A loss that has grown past its first value is no reason for longer steps.
    height = abs(min(loss, abs(first_loss)))
    point = total["change"]  # the next point takes the sum's place, which saves a copy
    point[n:] += s.point[n:]
    if settings.clip is not None:
        adam.clip(gradient, settings.clip)
    if local == 1:
        momentum, squares, slope = adam.turn(gradient, s.momentum, s.squares, k)
        step, share = _step(context, settings, height, slope, k)
        for new, old in adam.blocks(gradient, s.point[:n]):
            new *= -step * share / adam.bias(k)
            new += old
    else:
        squares, roots, slope = adam.remember(gradient, s.squares, k)
        step, share = _step(context, settings, height, slope, k * local)
        steering = s.point, gradient, s.momentum, roots, np.array([step * share])
        moved = yield add_up(context, settings.task(Walk, s.steps, weights), steering, n)
        np.add(s.point[:n], moved, out=point[:n])
        momentum = moved * roots / -max(step * share * local, 1e-30)  # that of the mean step
    if settings.weight_decay:  # apart from the gradient, as in AdamW
        shrinking = 1 - max(0.0, 1 - step * share * settings.weight_decay) ** local
        for new, old in adam.blocks(point[:n], s.point[:n]):
            new -= shrinking * old
    return Learning(
        point=point,
        mean=mean,
        momentum=momentum,
        squares=squares,
        q=_reweighted(s.q, losses, _Q_STEP * min(local, 2)),
        steps=k,
        loss=loss,
        first_loss=first_loss,
        step=step,
    )


def _step(
    context: Context, settings: Settings, height: float, slope: float, steps: int
) -> tuple[float, float]:
    """The step, and the share of it to take now. Neither depends on the rounds that are left."""
    slope = max(slope, 1e-30)
    warm_up = _SHORT_WARM_UP
    if settings.step is not None:
        step = settings.step
    elif context.privacy is not None:  # each row's gradient is clipped to 1, whatever its loss
        step = min(_LONGEST_PRIVATE_STEP, _POLYAK / slope)
    else:
        step = min(_LONGEST_STEP, _POLYAK * height / slope)
        warm_up = _WARM_UP
        step *= _LOCAL_SHARE if settings.local_steps > 1 else 1
    return step, min(steps / warm_up, 1) / (1 + steps / _DECAY) ** 0.5


def _reweighted(q: Vector, losses: Vector, step: float) -> Vector:
    q = q * np.exp(step * np.clip(losses / (np.abs(losses).mean() or 1.0), -10, 10))
    q = np.maximum(q / q.sum(), 1e-6 / q.size)  # so that a site's weight can come back
    return q / q.sum()
