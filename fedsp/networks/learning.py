"""Adam on the weighted minibatch gradients, and exponentiated steps on the sites' weights q.

The step follows Polyak's rule, the loss over its slope, in Adam's geometry. A large or pretrained
network is steep beside its loss, so it gets the short steps that it needs.

The server takes Adam's step, unless the sites take several each (`local_steps`).
"""

import math

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.form import Trainable
from fedsp.core.method import Context, Exchanges, Task, Trained
from fedsp.core.parallel import Sweep, each_block
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector, Vector32, dot32
from fedsp.networks import adam
from fedsp.networks.local_steps import CorrectedSteps, reply_layout
from fedsp.networks.tasks import (
    Minibatch,
    PrivateMinibatch,
    Settings,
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
# c is a round old, which can set unlike sites swinging. So a loss that jumps by this factor halves
# the chosen step of local steps, which then grows back.
_JUMP = 1.25
_REGROWTH = 1.05
_LEAST_TRUST = 0.1  # as a small batch's loss also jumps by chance
_Q_STEP = 0.008
_AVERAGED = 10  # the answer is a mean over about the last tenth of the points


@stored
class Learning(State, frozen=True):
    point: Vector32  # where the sites are asked next
    mean: Vector32  # of the recent points at which every site's loss was finite: the answer
    momentum: Vector32  # of a large network, two bfloat16 to an entry; empty with local steps
    squares: Vector32
    q: Vector
    steps: int = 0
    loss: float = 0.0  # the weighted loss, smoothed
    first_loss: float = 0.0
    step: float = 0.0  # before its warm-up and decay
    common: Vector32 | None = None  # c, for local steps
    trust: float = 1.0  # the share of the chosen step that local steps take
    recent_loss: float = 0.0  # for that, the weighted loss of the last few rounds


def start(context: Context, form: Trainable, settings: Settings) -> Exchanges[Learning]:
    x = yield from first_weights(context)
    zeros = np.zeros(form.trainable, np.float32)
    q = np.full(context.sites, 1 / context.sites)
    if settings.local_steps > 1:
        return Learning(point=x, mean=x, momentum=zeros[:0], squares=zeros, q=q, common=zeros)
    is_large = form.trainable > limits.DIMENSION
    momentum = adam.halved_zeros(form.trainable) if is_large else zeros
    return Learning(point=x, mean=x, momentum=momentum, squares=zeros, q=q)


class ServerStep:
    """The part of the server's step that needs no total, and so is done as the gradient arrives.

    It turns the gradient into Adam's direction, in place, and makes the next moments and mean.
    """

    def __init__(self, s: Learning) -> None:
        self._state = s
        self.momentum = np.empty_like(s.momentum)
        self.squares = np.empty_like(s.squares)
        self.mean = np.empty_like(s.mean)
        self._average(slice(s.squares.size, None))  # the buffers, which have no gradient

    def __call__(self, gradient: Vector32, block: slice) -> float:
        """Return the block's sum of roots."""
        s = self._state
        is_halved = s.momentum.size < s.squares.size
        before = adam.from_halves(s.momentum, block) if is_halved else s.momentum[block]
        old = adam.Moments(before, s.squares[block])
        new = adam.Moments(before if is_halved else self.momentum[block], self.squares[block])
        roots = self.mean[block]  # borrowed until the mean is written
        adam.FOR_NETWORKS.direction(np, gradient[block], old, new, roots, s.steps + 1)
        total = float(roots.sum())
        if is_halved:
            adam.to_halves(new.momentum, self.momentum, block)
        self._average(block)
        return total

    def _average(self, block: slice) -> None:
        s = self._state
        adam.blend(self.mean[block], s.mean[block], s.point[block], _newest_share(s))


def one_step(
    context: Context, form: Trainable, settings: Settings, s: Learning
) -> Exchanges[Learning]:
    """A round in which the sites find the gradient, and the server steps."""
    k = s.steps + 1
    weights = _weights(context, form, s)
    task: Task = Minibatch(s.steps, settings.batch, weights)
    if context.privacy is not None:
        task = PrivateMinibatch(s.steps, weights)
    layout = gradient_layout(s.point.size, context.sites)
    stepping = ServerStep(s)
    sweep = Sweep(form.trainable, stepping)
    request = add_up(context, task, (s.point,), layout.size)
    if settings.clip is None:  # which needs the whole gradient first
        request = replace(request, on_progress=sweep.offer)
    total = layout.unpack((yield request))
    point = total["change"]  # the next point takes the sum's place, which saves a copy
    if settings.clip is not None:
        _clip(point[: form.trainable], settings.clip)
    roots = sweep.finish(point)
    losses = total["losses"].astype(float)
    if context.privacy is not None:
        losses = np.maximum(losses, 0)
    yield Trained(stepping.mean, losses, s.q)

    following = _after_round(context, settings, s, weights, losses, adam.slope(roots, k))
    length = _length(context, settings, following)
    factor = -length * adam.FOR_NETWORKS.correction(k)
    _move(point, factor, s.point, form.trainable, _shrinking(settings, length))
    return replace(
        following,
        point=point,
        mean=stepping.mean,
        momentum=stepping.momentum,
        squares=stepping.squares,
    )


def local_round(
    context: Context, form: Trainable, settings: Settings, s: Learning
) -> Exchanges[Learning]:
    """A round in which the sites step. In the first their steps have no length: it measures c."""
    k = s.steps + 1
    weights = _weights(context, form, s)
    length = _length(context, settings, s)
    task = CorrectedSteps(
        step=s.steps,
        batch=settings.batch,
        weights=weights,
        local_steps=settings.local_steps,
        lengths=(length,),
        clip=settings.clip or 0.0,
    )
    layout = reply_layout(form, s.point.size, context.sites)
    squares = np.empty_like(s.squares)

    def remember(gradient: Vector32, block: slice) -> float:
        roots = np.empty_like(squares[block])
        adam.remember(np, gradient[block], s.squares[block], squares[block], roots, k)
        return float(roots.sum())

    sweep = Sweep(squares.size, remember)
    request = add_up(context, task, (s.point, s.common), layout.size)
    total = layout.unpack((yield replace(request, on_progress=sweep.offer)))
    slope = adam.slope(sweep.finish(total["gradient"]), k)
    point = total["move"]
    _move(point, 1.0, s.point, form.trainable, _shrinking(settings, length))
    mean = adam.towards(s.mean, point, _newest_share(s))
    losses = total["losses"].astype(float)
    yield Trained(mean, losses, s.q)

    if context.sites > 1:
        s = _with_trust(s, float(np.dot(weights, losses)))
    following = _after_round(context, settings, s, weights, losses, slope)
    return replace(following, point=point, mean=mean, squares=squares, common=total["gradient"])


def _with_trust(s: Learning, loss: float) -> Learning:
    has_jumped = s.steps and loss - s.recent_loss > (_JUMP - 1) * abs(s.recent_loss)
    trust = max(s.trust / 2, _LEAST_TRUST) if has_jumped else min(s.trust * _REGROWTH, 1.0)
    return replace(s, trust=trust, recent_loss=(s.recent_loss + loss) / 2 if s.steps else loss)


def _weights(context: Context, form: Trainable, s: Learning) -> tuple[float, ...]:
    return tuple(((1 - form.fairness) * context.weights + form.fairness * s.q).tolist())


def _newest_share(s: Learning) -> float:
    return _AVERAGED / (s.steps + _AVERAGED)


def _clip(gradient: Vector32, longest: float) -> None:
    """In place, as `torch.nn.utils.clip_grad_norm_` does."""
    if (length := math.sqrt(dot32(gradient, gradient))) > longest:
        each_block(lambda block: np.multiply(block, longest / length, out=block), gradient)


def _shrinking(settings: Settings, length: float) -> float:
    """The share by which a round's weight decay shrinks the weights, as in AdamW."""
    return 1 - max(0.0, 1 - length * settings.weight_decay) ** settings.local_steps


def _move(change: Vector32, factor: float, x: Vector32, trainable: int, shrinking: float) -> None:
    """Overwrite `change` with the next point. The buffers' change is taken as it is."""

    def move(new: Vector32, old: Vector32) -> None:
        new *= factor
        new += old
        if shrinking:
            new -= shrinking * old

    each_block(move, change[:trainable], x[:trainable])
    change[trainable:] += x[trainable:]


def _after_round(
    context: Context,
    settings: Settings,
    s: Learning,
    weights: tuple[float, ...],
    losses: Vector,
    slope: float,
) -> Learning:
    """The state with this round's count, loss, weights q and step, and still the old vectors."""
    k = s.steps + 1
    loss = s.loss + (float(np.dot(weights, losses)) - s.loss) * max(1 / k, 0.1)
    first_loss = s.first_loss or loss
    # A loss that has grown past its first value is no reason for longer steps.
    height = abs(min(loss, abs(first_loss)))
    if settings.step is not None:
        step = settings.step
    elif context.privacy is not None:  # each row's gradient is clipped to 1, whatever its loss
        step = min(_LONGEST_PRIVATE_STEP, _POLYAK / slope)
    else:
        step = s.trust * min(_LONGEST_STEP, _POLYAK * height / slope)
    q = _reweighted(s.q, losses, _Q_STEP * min(settings.local_steps, 2))
    return replace(s, q=q, steps=k, loss=loss, first_loss=first_loss, step=step)


def _length(context: Context, settings: Settings, s: Learning) -> float:
    """The step after its warm-up and decay. Neither depends on the rounds that are left."""
    steps = s.steps * settings.local_steps
    is_chosen = settings.step is None and context.privacy is None
    warm_up = _WARM_UP if is_chosen else _SHORT_WARM_UP
    return s.step * min(steps / warm_up, 1) / (1 + steps / _DECAY) ** 0.5


def _reweighted(q: Vector, losses: Vector, step: float) -> Vector:
    q = q * np.exp(step * np.clip(losses / (np.abs(losses).mean() or 1.0), -10, 10))
    q = np.maximum(q / q.sum(), 1e-6 / q.size)  # so that a site's weight can come back
    return q / q.sum()
