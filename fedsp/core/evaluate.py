"""Evaluating F across the sites, which also measures the residual."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from fedsp.core.codecs import POINT, Channel, Channels
from fedsp.core.errors import ProtocolError, UndefinedError
from fedsp.core.form import Form
from fedsp.core.method import Context, Estimated, Exchanges, Measured, Poll, Request, Task
from fedsp.core.records import NonNegative
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Vector, norm

# The `status` in a player's reply: of the point in its set, or that its oracle failed there
INSIDE = 0.0
OUTSIDE = 1.0
UNDEFINED = -1.0
PROBE = 1e-3  # a short step, relative to the point
_ROUNDING = 1e-11  # of a projection

Tasks = Task | list[Task]  # one for all players, or one each
Replies = list[dict[str, Any]]


class Evaluate(Task, frozen=True):
    """Reply Σₖ factors[k]·Fᵢ(vectors[k])."""

    discloses = "its gradient at points that the server chooses"
    factors: Annotated[tuple[float, ...], Meta(min_length=1, max_length=4)] = (1.0,)

    def channels(self, form: Form, count: int) -> Channels | None:
        return Channels([POINT] * count, Channel("value" if self.factors == (1.0,) else ""))

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        if len(vectors) != len(self.factors):
            raise ProtocolError("Evaluate needs one factor per vector")
        if self.factors == (1.0,):
            return state, site.in_passing(vectors[0])
        total = np.zeros(site.own.size)
        for factor, z in zip(self.factors, vectors, strict=True):
            total += factor * site(z)
        return state, total


class Play(Task, frozen=True):
    """A player's value at vectors[0], and its own prox step from vectors[-1] along that value."""

    discloses = "its gradient, and its step along it, at points that the server chooses"
    step: NonNegative

    @staticmethod
    def layout(size: int) -> Layout:
        return Layout(value=size, moved=size, residual=(), status=())

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        value = site(vectors[0])
        own = own_residual(site, vectors[0], value)
        moved = site.own.descend(site.own_part(vectors[-1]), value, self.step)
        return state, self.layout(value.size).pack(value=value, moved=moved, **own)


class OwnStart(Task, frozen=True):
    """The projection of the start onto a player's own set."""

    discloses = "the point of its own set that is nearest to the start"

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        return state, site.own.start()


def own_residual(site: Site, z: Vector, value: Vector) -> dict[str, float]:
    """The `residual` and `status` that end a player's reply."""
    mine = site.own_part(z)
    is_outside = norm(site.own.project(mine) - mine) > _ROUNDING * norm(mine)
    return {"residual": site.own.residual(mine, value), "status": OUTSIDE if is_outside else INSIDE}


def poll_players(
    context: Context, task: Tasks, vectors: tuple[Vector, ...], layout: Callable[[int], Layout]
) -> Exchanges[Replies]:
    """One round for a reply per block, laid out by its size. The server answers for the prices."""
    layouts = [layout(block.size) for block in context.space.blocks]
    count = context.sites
    remote, last = (task, task) if isinstance(task, Task) else (task[:count], task[-1])
    replies = yield Poll(remote, vectors, [each.size for each in layouts[:count]])
    if context.price_player is not None:
        replies = [*replies, last.perform(context.price_player, None, *vectors)[1]]
    return [each.unpack(reply) for each, reply in zip(layouts, replies, strict=True)]


def joined(replies: Replies, part: str) -> Vector:
    return np.concatenate([reply[part] for reply in replies])


def ask_players(
    context: Context, task: Tasks, vectors: tuple[Vector, ...], layout: Callable[[int], Layout]
) -> Exchanges[Replies]:
    """Poll for replies that hold F(vectors[0]), and report the residual there."""
    replies = yield from poll_players(context, task, vectors, layout)
    statuses = {float(reply["status"]) for reply in replies}
    if UNDEFINED in statuses:
        raise UndefinedError("a player's oracle returned NaN or infinity")
    residual = math.hypot(*(r["residual"] for r in replies))
    value = joined(replies, "value")
    yield Measured(vectors[0], residual, value) if statuses == {INSIDE} else Estimated(residual)
    return replies


def starting_point(context: Context) -> Exchanges[Vector]:
    if context.has_private_sets:
        replies = yield from poll_players(context, OwnStart(), (), lambda size: Layout(point=size))
        return joined(replies, "point")
    return context.space.start()


def evaluate(context: Context, z: Vector) -> Exchanges[Vector]:
    """One round that returns F(z), for a feasible z."""
    if context.has_players:
        return (yield from forward(context, z, z, 0.0))[0]
    value: Vector = yield Request(Evaluate(), (z,), z.size)
    yield Measured(z, context.space.residual(z, value), value)
    return value


def forward(
    context: Context, at: Vector, origin: Vector, step: float
) -> Exchanges[tuple[Vector, Vector]]:
    """One round that returns F(at) and prox(origin − step·F(at)), whoever holds the sets."""
    if context.has_players:
        vectors = (at,) if origin is at else (at, origin)
        replies = yield from ask_players(context, Play(step), vectors, Play.layout)
        return joined(replies, "value"), joined(replies, "moved")
    value = yield from evaluate(context, at)
    return value, context.space.descend(origin, value, step)


def probe_step(z: Vector, value: Vector) -> float:
    """A step along `value` that is short, whatever the scale of F."""
    return PROBE * (1 + norm(z)) / (norm(value) or 1.0)


def probe(context: Context) -> Exchanges[tuple[Vector, Vector, Vector, Vector]]:
    """The start, F there, a point nearby and F there: the first look at F's constants."""
    z = yield from starting_point(context)
    value = yield from evaluate(context, z)
    if context.has_private_sets:
        _, near = yield from forward(context, z, z, probe_step(z, value))
    else:
        near = context.space.descend(z, value, probe_step(z, value))
    return z, value, near, (yield from evaluate(context, near))


def probe_similarity(context: Context) -> Exchanges[tuple[Vector, Vector, float]]:
    """The start, F there, and a first look at δ, the Lipschitz constant of F − F₁."""
    z, value, near, near_value = yield from probe(context)
    change = near_value - value - (context.own_value(near) - context.own_value(z))
    rise = max(norm(change), 1e-4 * norm(near_value - value))
    return z, value, secant(rise, norm(near - z), z)


def secant(rise: float, run: float, z: Vector) -> float:
    """rise/run, or 0 where the run is so short beside z that the rise is rounding error."""
    return rise / run if run > 1e-9 * norm(z) and run > 1e-100 else 0.0


def step_for(constant: float, fraction: float, z: Vector, value: Vector) -> float:
    """fraction/constant; or, where F showed no slope yet, a step of about the size of z."""
    return fraction / constant if constant > 0 else 1e3 * probe_step(z, value)


# What each site of a graph sees of z: the shared blocks, and its own local ones.


def views(context: Context, z: Vector) -> tuple[Vector, ...] | list[tuple[Vector, ...]]:
    """z as the sites see it: in a graph, without the other sites' local blocks."""
    if context.network is None or not context.private_blocks:
        return (z,)
    return [(z[context.space.seen_by(site)[1]],) for site in range(context.sites)]


def scattered_sum(context: Context, parts: list[Vector]) -> Vector:
    """The weighted sum of vectors that each cover only the blocks that one site sees."""
    total = np.zeros(context.space.size)
    for site, part in enumerate(parts):
        total[context.space.seen_by(site)[1]] += context.weights[site] * part
    return total


def seen_sizes(context: Context) -> list[int]:
    return [context.space.seen_by(site)[1].size for site in range(context.sites)]
