"""The base of private tasks. They give exact statistics, to which the client adds noise."""

import numpy as np
from msgspec import Struct

from fedsp.errors import ProtocolError
from fedsp.methods.base import Task
from fedsp.methods.shapes import Plan
from fedsp.methods.site import Site
from fedsp.vectors import Matrix, Vector, Vector32


class Release(Struct, frozen=True, eq=False):
    value: Vector
    sensitivity: float  # the farthest that replacing one row can move the value
    cost: float  # in steps of the plan


class PrivateTask(Task, frozen=True):
    """Only `releases` may read the rows. `reply` gets its values with the noise added."""

    discloses = "sums over its rows, with the noise of the job's `privacy`"
    summed = "plainly"
    adds_noise = True
    step: int  # each is answered once

    def releases(self, site: Site, plan: Plan, *vectors: Vector) -> list[Release]:
        raise NotImplementedError

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        raise NotImplementedError

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        raise ProtocolError("sent a private task in a job without privacy")


def clipped_sum(rows: Matrix | Vector32, bound: float, factors: Vector | float = 1.0) -> Vector:
    """The sum of the rows, each cut to the bound and then scaled. One not finite counts as 0."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float))
    is_finite, scales = np.isfinite(lengths), factors * bound / np.maximum(lengths, bound)
    rows, scales = (rows, scales) if is_finite.all() else (rows[is_finite], scales[is_finite])
    return np.einsum("i,ij->j", scales, rows, dtype=float)
