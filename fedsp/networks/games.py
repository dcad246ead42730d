"""Stochastic min-max: Popov's optimistic steps, scaled entry by entry, and then averaged.

    anchor ← prox(anchor − scale·F(point)),   point ← prox(anchor − scale·F(point))

Looking ahead damps rotation, and the mean removes the noise. The scale is the farthest that the
block has moved, over the root of the summed squares of the changes in F. So it grows to suit the
problem's units, and falls with noise or with a step that overshoots.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fedsp.core.codecs import POINT, Channel, Channels
from fedsp.core.errors import DivergenceError
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Trained
from fedsp.core.records import Count, State, stored
from fedsp.core.site import FiniteSum, Site
from fedsp.core.space import Space
from fedsp.core.vectors import Indices, Vector
from fedsp.networks.tasks import Settings, TrainingTask, add_up, require_finite

_FIRST_REACH = 0.01
FARTHEST = 1e15  # so that a point and its square fit float32
_STEADY = 0.01  # the weight of F beside its changes, which bounds the step where F is constant
_DECAY = 100  # steps, after which a given step falls as 1/√steps
_AVERAGED = 4
_CAUTION = 0.1  # in local steps, the weight of each squared difference beside the server's squares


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
    weights = tuple(context.weights.tolist())
    task = GameSteps(s.steps if local == 1 else 2 * s.steps, settings.batch, weights, local)
    summed = yield add_up(context, task, (z,), z.size)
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
        task = GameSteps(task.step + 1, settings.batch, weights, local)
        moved = yield add_up(context, task, steering, z.size)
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


class GameSteps(TrainingTask, frozen=True):
    """Reply the mean of Fᵢ over `local_steps` minibatches, or the move of so many steps.

    With local steps the two alternate. From x, with the federation's value c there, a site at y
    follows c + Fᵢ(y) − Fᵢ(x). Both Fᵢ are on one minibatch, so their noise mostly cancels. A
    solution is thus a fixed point however unlike the sites are, and they need keep nothing.
    """

    discloses = "values of its operator on minibatches of its terms"
    local_steps: Count

    @property
    def _moves(self) -> bool:
        return self.local_steps > 1 and self.step % 2 == 1

    def vector_sizes(self, site: Site) -> list[int]:
        return [site.space.size] * (4 if self._moves else 1)

    def channels(self, form: Form, count: int) -> Channels:
        per_root = Channel(unit=3)  # as the steps divide c by the roots
        steps = Channel("steps", is_logarithmic=True)
        roots = Channel("roots", is_logarithmic=True)
        return Channels([POINT, per_root, steps, roots] if self._moves else [POINT], Channel())

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return self.local_steps if self._moves else 1

    def perform(self, site: Site, state: object, *vectors: Any) -> tuple[object, Any]:
        x, *steering = (vector.astype(float) for vector in vectors)
        x = site.space.project(x)  # rounding may have left the sets
        random = site.random(self.step)
        has_terms = site.oracle.find(FiniteSum) is not None
        count = self.local_steps
        batches = (self.draw(site.terms, random) if has_terms else None for _ in range(count))
        weight = self.weights[site.index]
        reply: Any
        if self._moves:
            reply = weight * _optimistic_move(site, x, batches, *steering)
        else:
            reply = weight / count * sum(_value(site, x, terms) for terms in batches)
        require_finite(reply)
        return state, reply.astype(np.float32)


def _optimistic_move(
    site: Site,
    x: Vector,
    batches: Iterable[Indices | None],
    common: Vector,
    steps: Vector,
    roots: Vector,
) -> Vector:
    """The server's optimistic steps, carried on. Large differences shorten them."""
    space = site.space
    anchor = x
    value = common
    squares = roots * roots
    scale = space.evened(steps / roots)
    for terms in batches:
        point = space.descend(anchor, value, scale)
        change = _value(site, point, terms) - _value(site, x, terms)
        squares = squares + _CAUTION * change * change
        value = common + change
        scale = space.evened(steps / np.sqrt(squares))
        anchor = space.descend(anchor, value, scale)
    return anchor - x


def _value(site: Site, z: Vector, terms: Indices | None) -> Any:
    return site(z) if terms is None else site.sample(z, terms)
