"""Rounds that fetch derivatives with the value of F: Jacobians, or each loss's Hessian."""

import math
from functools import partial
from typing import Literal

import numpy as np
from msgspec import Struct

from fedsp.core.codecs import POINT, Channel, Channels
from fedsp.core.errors import OracleError, ProtocolError, UndefinedError
from fedsp.core.evaluate import (
    evaluate,
    joined,
    own_residual,
    poll_players,
    scattered_sum,
    seen_sizes,
    views,
)
from fedsp.core.form import Form, WorstOf
from fedsp.core.method import Context, Exchanges, Measured, Poll, Request, Task
from fedsp.core.sets import Box, ConvexSet, Everywhere, L1Ball, L2Ball, Polyhedron, Simplex
from fedsp.core.site import Jacobian, JacobianDiagonal, LossModels, Site, refuse_overflow
from fedsp.core.space import Space
from fedsp.core.vectors import Layout, Matrix, Oracle, Vector, from_triangle, norm, triangle

# Derivatives of a site's oracle from its values alone.


RELATIVE_STEP = 1e-4  # long enough to keep a direction 1e8 times weaker than the stiffest
_SAMPLES = 3
_PASSES = 8


def jacobian_by_differences(site: Site, z: Vector, value: Vector, steps: Vector) -> Matrix:
    """One call per variable, at points of the feasible set wherever its shape allows that."""
    regions = site.regions()
    base = np.concatenate([_inside(region, z[part]) for region, part in regions])
    if not np.array_equal(base, z):
        value = site(base)
    jacobian = np.zeros((value.size, z.size))
    for region, part in regions:
        for entry in range(part.stop - part.start):
            column = part.start + entry
            for moved, length, is_feasible in _nudges(region, base[part], entry, steps[column]):
                point = base.copy()
                point[part] = moved
                try:
                    jacobian[:, column] = (site(point) - value) / length
                    break
                except OracleError as error:  # try the other side of the edge of its domain
                    if is_feasible and not isinstance(error, UndefinedError):
                        raise
    return jacobian


def _inside(region: ConvexSet, v: Vector) -> Vector:
    """A point just inside the set, from which to take differences.

    On a ball's surface no coordinate need lead inwards, so start from just below it.
    """
    if not isinstance(region, L1Ball | L2Ball):
        return v
    inner = 1 - 2 * RELATIVE_STEP
    return inner * region.project(v / inner) if _leaves(region, v / inner) else v


def _leaves(region: ConvexSet, v: Vector) -> bool:
    if isinstance(region, Polyhedron):  # its projection is a quadratic program
        excess = (region.rows @ v - region.limits) / (np.linalg.norm(region.rows, axis=1) + 1e-300)
        faults = (
            np.where(region.is_equality, np.abs(excess), excess),
            region.lower - v,
            v - region.upper,
        )
        return bool(np.concatenate(faults).max() > 1e-12 * norm(v))
    return norm(region.project(v) - v) > 1e-12 * norm(v)


def _nudges(
    region: ConvexSet, v: Vector, entry: int, step: float
) -> list[tuple[Vector, float, bool]]:
    """Points to try in turn, each with its distance along the entry and whether it is feasible."""
    if isinstance(region, Simplex):  # towards a vertex, which is the same to a step within it
        moved = (1 - RELATIVE_STEP) * v
        moved[entry] += RELATIVE_STEP
        return [(moved, RELATIVE_STEP, True)]
    if isinstance(region, L1Ball | L2Ball):
        step = min(step, RELATIVE_STEP * region.radius)
    nudges = []
    for length in (step, -step):
        moved = v.copy()
        moved[entry] += length
        if isinstance(region, Box):
            moved = region.project(moved)
        is_feasible = isinstance(region, Everywhere | Box) or not _leaves(region, moved)
        if moved[entry] != v[entry]:
            nudges.append((moved, moved[entry] - v[entry], is_feasible))
    return sorted(nudges, key=lambda nudge: (not nudge[2], abs(nudge[1]) < step / 2))


def stiffness_by_probes(
    oracle: Oracle, project: Oracle, z: Vector, value: Vector, random: "np.random.Generator"
) -> Vector:
    """About the diagonal of the Jacobian, from a few random directions; 0 where none shows.

    It scales the variables until all rows respond alike (Bradley and Murray's equilibration).
    """
    scale = np.ones(z.size)
    length = RELATIVE_STEP * (1 + np.abs(z).max())
    for _ in range(_PASSES):
        squares = np.zeros(z.size)
        reach = length / scale.max()
        for _ in range(_SAMPLES):
            direction = scale * random.choice((-reach, reach), z.size)
            try:
                squares += np.square(oracle(project(z + direction)) - value)
            except UndefinedError:  # z is at the edge of the oracle's domain
                return np.zeros(z.size)
        responses = scale * np.sqrt(squares / _SAMPLES) / reach
        seen = responses[responses > 0]
        if not seen.size or seen.max() < 100 * np.quantile(seen, 0.02):
            level = np.median(seen) if seen.size else 0.0
            return np.where(responses > 0, level / scale**2, 0.0)
        scale /= np.sqrt(np.where(responses > 0, responses, np.median(seen)))
    return np.where(responses > 0, scale**-2.0, 0.0)


# Rounds that fetch derivatives of F with its value.


Tolerated = Literal["nothing", "undefined", "errors"]


class Linearise(Task, frozen=True):
    """Reply 0, Fᵢ(vectors[0]), and given steps for differences as vectors[1], its Jacobian.

    Where the oracle fails in a way that is tolerated, reply 1 and zeros.
    """

    discloses = "its gradient at points that the server chooses"
    tolerated: Tolerated = "nothing"

    @staticmethod
    def layout(form: Form, columns: int, is_player: bool, size: int) -> Layout:
        """The parts of the reply.

        Without a Jacobian, `columns` is 0.
        """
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
    task = Linearise(tolerated)
    form = context.form
    space = context.space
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


# The round in which sites describe their losses to second order, for `WorstOf` problems.


class Quadratics(Task, frozen=True):
    """Reply, for each loss that the site has a part in: its value, gradient and Hessian in x.

    `blended` is for masks: reply the site's loss in its own slot, and then the gradient and the
    Hessian times the site's weight in the objective, so that their sums show no single site's.
    """

    discloses = "its losses with their gradients and Hessians"
    blended: bool = False

    def layout(self, form: WorstOf) -> Layout:
        """The layout of the whole reply if it is blended, and otherwise of each loss's part."""
        size = form.size
        losses = form.shares.size if self.blended else ()
        return Layout(losses=losses, gradients=size, hessians=size * (size + 1) // 2)

    def cost(self, form: WorstOf) -> int:
        """The cost in queries: each Hessian stands for a gradient at as many points as x has
        entries.
        """
        return (1 if self.blended or form.by_site else form.shares.size) * (1 + form.size)

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 if site.form.worst_of is None else self.cost(site.form.worst_of)

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return True

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (z,) = vectors
        form = site.form.worst_of
        if form is None:
            raise ProtocolError("asked for the losses of a problem that has none")
        site.calls += 1 + form.size
        rows = site.checked(site.oracle.need(LossModels).at(z[: form.size]).ravel(), z)
        if not self.blended:
            return state, rows
        weight = form.weights(z[form.size :])[site.index]
        loss, *derivatives = Quadratics().layout(form).unpack(rows).values()
        gradient, hessian = (weight * each for each in derivatives)
        slots = np.where(np.arange(form.shares.size) == site.index, loss, 0.0)
        reply = self.layout(form).pack(losses=slots, gradients=gradient, hessians=hessian)
        return state, reply / site.weight


class Expansion(Struct, frozen=True, eq=False):
    """The losses near x. Hessians are triangles, a row each."""

    losses: Vector
    gradients: Matrix
    hessians: Matrix


def expand_each(context: Context, form: WorstOf, z: Vector) -> Exchanges[Expansion]:
    """One round for every loss, with its own gradient and Hessian."""
    count = form.shares.size
    layout = Quadratics().layout(form)
    if form.by_site:
        rows = np.array((yield Poll(Quadratics(), (z,), [layout.size] * count)))
    else:
        rows = (yield Request(Quadratics(), (z,), count * layout.size)).reshape(count, -1)
    losses, gradients, hessians = layout.unpack(rows).values()
    yield _measured(context, form, z, losses, form.weights(z[form.size :]) @ gradients)
    return Expansion(losses.copy(), gradients, hessians)


def expand_blend(context: Context, form: WorstOf, z: Vector) -> Exchanges[Expansion]:
    """All the losses, with one gradient and one Hessian: those of their weighted sum."""
    layout = Quadratics(True).layout(form)
    total = yield Request(Quadratics(True), (z,), layout.size)
    losses, gradient, hessian = layout.unpack(total).values()
    yield _measured(context, form, z, losses, gradient)
    return Expansion(losses.copy(), gradient[None], hessian[None])


def _measured(
    context: Context, form: WorstOf, z: Vector, losses: Vector, slope: Vector
) -> Measured:
    value = np.append(slope + form.penalties * z[: form.size], -form.fairness * losses)
    return Measured(z, context.space.residual(z, value), value, losses=losses.copy())


class Metric:
    """Units for x in which a reference Hessian has a diagonal of 1, and its flat directions.

    Collinear columns make directions flat. Steps leave those alone.
    """

    def __init__(self, form: WorstOf, reference: Vector) -> None:
        self._penalties = form.penalties
        hessian = from_triangle(reference)
        diagonal = hessian.diagonal() + self._penalties
        self.scale = np.where(diagonal > 1e-280, diagonal, 1.0) ** -0.5
        self._flat: Matrix | float = 0.0
        self.flat_directions = np.empty((form.size, 0))
        if self._penalties.min() * self.scale.min() ** 2 < 1e-10:
            curvatures, axes = np.linalg.eigh(self._scaled(hessian))
            self.flat_directions = axes[:, curvatures < 1e-13 * max(curvatures[-1], 1.0)]
            self._flat = self.flat_directions @ self.flat_directions.T

    def solve(self, hessian: Vector, right: Matrix) -> Matrix:
        """(H + l2)⁻¹ times each row."""
        matrix = self._scaled(from_triangle(hessian)) + self._flat
        matrix[np.diag_indices_from(matrix)] += 1e-14
        return np.linalg.solve(matrix, (right * self.scale).T).T * self.scale

    def _scaled(self, hessian: Matrix) -> Matrix:
        return (hessian + np.diag(self._penalties)) * self.scale[:, None] * self.scale
