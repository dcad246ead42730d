"""Stochastic min-max: Popov's optimistic steps, scaled entry by entry, and then averaged.

    anchor ← prox(anchor − scale·F(point)),   point ← prox(anchor − scale·F(point))

Looking ahead damps rotation, and the mean removes the noise. The scale is the farthest that the
block has moved, over the root of the summed squares of the changes in F. So it grows to suit the
problem's units, and falls with noise or with a step that overshoots.
"""

import numpy as np

from fedsp.core.errors import DivergenceError
from fedsp.core.method import Context, Exchanges, Trained
from fedsp.core.records import State, stored
from fedsp.core.space import Space
from fedsp.core.vectors import Vector
from fedsp.networks.tasks import Gradient, Settings, Walk, add_up

_FIRST_REACH = 0.01
FARTHEST = 1e15  # so that a point and its square fit float32
_STEADY = 0.01  # the weight of F beside its changes, which bounds the step where F is constant
_DECAY = 100  # steps, after which a given step falls as 1/√steps
_AVERAGED = 4


@stored
class Playing(State, frozen=True):
    point: Vector  # where the sites are asked next
    anchor: Vector
    first: Vector
    mean: Vector  # of the points at which every site's value was finite: the answer
    value: Vector  # the last F
    squares: Vector  # by entry, the mean square of the changes in F
    reach: Vector  # by block, the farthest from the first point, as a root mean square
    steps: int = 0
    step: float = 0.0  # the last and longest


def start(context: Context) -> Playing:
    z = context.space.start()
    reach = np.full(len(context.space.blocks), _FIRST_REACH)
    zeros = np.zeros_like(z)
    return Playing(point=z, anchor=z, first=z, mean=z, value=zeros, squares=zeros, reach=reach)


def advance(context: Context, settings: Settings, s: Playing) -> Exchanges[Playing]:
    space = context.space
    k = s.steps + 1
    local = settings.local_steps
    z = s.point.astype(np.float32)
    summed = yield add_up(context, settings.task(Gradient, s.steps, context.weights), (z,), z.size)
    mean = s.mean + (s.point - s.mean) * (_AVERAGED / (k + _AVERAGED - 1))
    yield Trained(mean, None, context.weights)

    value = summed.astype(float)
    surprise = (value - s.value) ** 2 + _STEADY * value * value
    squares = s.squares + (surprise - s.squares) / k
    # An entry whose F has been about 0 so far must not leap when that changes.
    roots = np.sqrt(squares + 1e-4 * space.spread(_block_means(space, squares))) + 1e-12
    if settings.step is None:
        steps = space.spread(s.reach / (k * local) ** 0.5)
    else:
        steps = np.full(z.size, settings.step / (1 + k * local / _DECAY) ** 0.5)
    if local == 1:
        scale = space.evened(steps / roots)
        anchor = space.descend(s.anchor, value, scale)
        point = space.descend(anchor, value, scale)
    else:
        steering = z, summed, steps.astype(np.float32), roots.astype(np.float32)
        moved = yield add_up(
            context, settings.task(Walk, s.steps, context.weights), steering, z.size
        )
        anchor = point = space.project(s.point + moved)
    reach = np.maximum(s.reach, np.sqrt(_block_means(space, (anchor - s.first) ** 2)))
    if not reach.max() < FARTHEST:
        raise DivergenceError("the iterates grew without end, as if a block had the wrong sign")
    return Playing(
        point=point,
        anchor=anchor,
        first=s.first,
        mean=mean,
        value=value,
        squares=squares,
        reach=reach,
        steps=k,
        step=float(steps.max()),
    )


def _block_means(space: Space, v: Vector) -> Vector:
    return np.array([v[part].mean() for _, part in space.parts])
