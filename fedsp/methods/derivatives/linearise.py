"""Rounds that fetch derivatives of F with its value."""

import math
from functools import partial
from typing import Literal

import numpy as np

from fedsp.codecs.rounding import POINT, Channel, Channels
from fedsp.errors import OracleError, ProtocolError, UndefinedError
from fedsp.geometry.form import Form
from fedsp.geometry.space import Space
from fedsp.methods.base import Context, Exchanges, Measured, Poll, Request, Task
from fedsp.methods.capabilities import Jacobian, JacobianDiagonal
from fedsp.methods.derivatives.differences import jacobian_by_differences, stiffness_by_probes
from fedsp.methods.evaluate import evaluate, joined, own_residual, poll_players
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site, refuse_overflow
from fedsp.methods.views import scattered_sum, seen_sizes, views
from fedsp.vectors import Matrix, Vector, from_triangle, triangle

Tolerated = Literal["nothing", "undefined", "errors"]


class Linearise(Task, frozen=True):
    """Reply 0, Fᵢ(vectors[0]), and given steps for differences as vectors[1], its Jacobian.

    Where the oracle fails in a way that is tolerated, reply 1 and zeros.
    """

    discloses = "its gradient at points that the server chooses"
    tolerated: Tolerated = "nothing"

    @staticmethod
    def layout(form: Form, columns: int, is_player: bool, size: int) -> Layout:
        """Without a Jacobian, `columns` is 0."""
        own = {"residual": (), "status": ()} if is_player else {}
        return Layout(failed=(), value=size, jacobian=packed_size(form, size, columns), **own)

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 + sum(steps.size for steps in vectors[1:])

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return len(vectors) > 1

    def channels(self, form: Form, count: int) -> Channels | None:
        return Channels([POINT], Channel("value", start=1)) if count == 1 else None

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        z, *steps = vectors
        is_player = site.entries is not None
        layout = self.layout(site.form, z.size if steps else 0, is_player, site.own.size)
        try:
            value = site(z) if steps or is_player else site.in_passing(z)
            if self.tolerated != "nothing":
                refuse_overflow(value)
            jacobian = _packed(site, _jacobian(site, z, value, *steps)) if steps else ()
        except OracleError as error:
            wanted = "undefined" if isinstance(error, UndefinedError) else "errors"
            if self.tolerated not in (wanted, "errors"):
                raise
            return state, layout.pack(failed=True)
        own = own_residual(site, z, value) if is_player else {}
        return state, layout.pack(value=value, jacobian=jacobian, **own)


class MeasureStiffness(Task, frozen=True):
    """Reply Fᵢ at the vector, and about the diagonal of its Jacobian; 0 where that is unknown."""

    discloses = "its gradient, and its curvature along each variable"

    @staticmethod
    def layout(size: int) -> Layout:
        return Layout(value=size, diagonal=size)

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 2

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (z,) = vectors
        value = site(z)
        if exact := site.oracle.find(JacobianDiagonal):
            site.calls += 1
            diagonal = exact.at(z)
        else:
            diagonal = stiffness_by_probes(site, site.space.project, z, value, site.random(0))
        return state, self.layout(z.size).pack(value=value, diagonal=diagonal)


class Dependence(Task, frozen=True):
    """Reply 1 for each variable that Fᵢ depends on near vectors[0], given steps as vectors[1]."""

    discloses = "which variables its gradient depends on"
    summed = "plainly"

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return True

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        z, steps = vectors
        return state, _jacobian(site, z, site(z), steps).any(axis=0).astype(float)


def _jacobian(site: Site, z: Vector, value: Vector, steps: Vector) -> Matrix:
    if site.form.jacobian_shows_rows or site.form.worst_of is not None:
        raise ProtocolError("asked for a Jacobian that would show more than this job needs")
    if site.oracle.find(Jacobian):
        return site.jacobian(z)
    return jacobian_by_differences(site, z, value, np.abs(steps))


def packed_size(form: Form, rows: int, columns: int) -> int:
    return rows * columns if form.maximised is None else columns * (columns + 1) // 2


def _signs(form: Form, space: Space) -> Matrix:
    return np.c_[space.spread(-1 if b.name in (form.maximised or ()) else 1 for b in space.blocks)]


def _packed(site: Site, jacobian: Matrix) -> Vector:
    if site.form.maximised is None:
        return jacobian.ravel()
    return triangle(_signs(site.form, site.space) * jacobian)


def linearise(
    context: Context, z: Vector, steps: Vector | None, tolerated: Tolerated
) -> Exchanges[tuple[Measured, Matrix | None] | None]:
    """One round for F(z) and, given steps, its Jacobian. None where an oracle is undefined."""
    task, form, space = Linearise(tolerated), context.form, context.space
    vectors, columns = ((z,), 0) if steps is None else ((z, steps), z.size)
    layout = partial(task.layout, form, columns, context.has_players)
    if context.has_players:
        replies = yield from poll_players(context, task, vectors, layout)
    elif context.network is not None:
        layouts = list(map(layout, seen_sizes(context)))
        packed = yield Poll(task, views(context, z), [each.size for each in layouts])
        replies = list(map(Layout.unpack, layouts, packed))
    else:
        replies = [layout(z.size).unpack((yield Request(task, vectors, layout(z.size).size)))]
    if any(reply["failed"] for reply in replies):
        return None
    values = [reply["value"] for reply in replies]
    value = np.concatenate(values) if context.network is None else scattered_sum(context, values)
    own = [reply["residual"] for reply in replies if context.has_players]
    measured = Measured(z, math.hypot(*own) if own else space.residual(z, value), value)
    if steps is None:
        return measured, None
    if form.maximised is None:
        return measured, joined(replies, "jacobian").reshape(z.size, z.size)
    return measured, _signs(form, space) * from_triangle(replies[0]["jacobian"])


def can_try(context: Context) -> bool:
    """Built-in problems are defined everywhere, and a small client fails where its oracle does."""
    return context.form.is_custom and not context.lacking("Linearise")


def try_evaluate(context: Context, z: Vector, may_fail: bool) -> Exchanges[Vector | None]:
    """One round for F(z), or None where an oracle is undefined."""
    if not (may_fail and can_try(context)):
        return (yield from evaluate(context, z))
    found = yield from linearise(context, z, None, "undefined")
    if found is None:
        return None
    yield found[0]
    return found[0].value


def measure_stiffness(context: Context, z: Vector) -> Exchanges[tuple[Vector, Vector]]:
    """One round of a data split for F(z) and the diagonal of its Jacobian."""
    layout = MeasureStiffness.layout(z.size)
    total = yield Request(MeasureStiffness(), (z,), layout.size)
    value, stiffness = layout.unpack(total).values()
    yield Measured(z, context.space.residual(z, value), value)
    return value, stiffness


def singles_out_a_site(context: Context, z: Vector, steps: Vector) -> Exchanges[bool]:
    """Whether a column of the summed Jacobian would be one masked site's own."""
    masked = dict.fromkeys(range(context.own is not None, context.sites), 1.0)
    counts = yield Request(Dependence(), (z, steps), z.size, masked)
    return bool((np.round(counts) == 1).any())
