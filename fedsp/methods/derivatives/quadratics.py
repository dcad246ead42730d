"""The round in which sites describe their losses to second order, for `WorstOf` problems."""

import numpy as np
from msgspec import Struct

from fedsp.errors import ProtocolError
from fedsp.geometry.form import WorstOf
from fedsp.methods.base import Context, Exchanges, Measured, Poll, Request, Task
from fedsp.methods.capabilities import LossModels
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.vectors import Matrix, Vector, from_triangle


class Quadratics(Task, frozen=True):
    """Reply, for each loss that the site has a part in: its value, gradient and Hessian in x.

    `blended` is for masks: reply the site's loss in its own slot, and then the gradient and the
    Hessian times the site's weight in the objective, so that their sums show no single site's.
    """

    discloses = "its losses with their gradients and Hessians"
    blended: bool = False

    def layout(self, form: WorstOf) -> Layout:
        """Of the whole reply if it is blended, and otherwise of each loss's part."""
        size, losses = form.size, form.shares.size if self.blended else ()
        return Layout(losses=losses, gradients=size, hessians=size * (size + 1) // 2)

    def cost(self, form: WorstOf) -> int:
        """In queries: each Hessian stands for a gradient at as many points as x has entries."""
        return (1 if self.blended or form.by_site else form.shares.size) * (1 + form.size)

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 if site.form.worst_of is None else self.cost(site.form.worst_of)

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return True

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (z,), form = vectors, site.form.worst_of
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
    count, layout = form.shares.size, Quadratics().layout(form)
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
