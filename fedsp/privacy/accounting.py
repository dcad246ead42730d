"""The arithmetic of differential privacy, and the base of the tasks whose replies get noise."""

import importlib
import math
from functools import cache
from typing import Any

import numpy as np
from msgspec import Struct

from fedsp.core.errors import InputError, ProtocolError
from fedsp.core.method import Plan, Task
from fedsp.core.parallel import Sweep
from fedsp.core.site import Site
from fedsp.core.vectors import Matrix, Vector, Vector32

# Differential privacy's arithmetic: accounting by dp-accounting, and noise by OpenDP.


_GRID = 2.0**-22  # of the sensitivity: the farthest that rounding to whole numbers moves a vector
_MARGIN = 1.001  # on the noise: for that, for sums of floats, and for the Gaussian being discrete
_DRAWN_AT_ONCE = 512  # numbers, which take some milliseconds


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            "a job with `privacy` needs an extra; pip install 'fedsp[privacy]'"
        ) from None


@cache
def noise_multiplier(plan: Plan) -> float:
    """The deviation of one step's noise, over the farthest that replacing a row moves its value."""
    accounting = library("dp_accounting")
    # Gaussian steps compose exactly: n of them are one whose noise is 1/√n of theirs.
    unsampled = accounting.get_sigma_gaussian(plan.epsilon, plan.delta) * math.sqrt(plan.steps)
    if plan.sampling == 1:
        return float(unsampled)

    def epsilon(multiplier: float) -> float:
        # The library's unit is a row's length, which is half of what replacing it can change.
        step = accounting.PoissonSampledDpEvent(
            plan.sampling, accounting.GaussianDpEvent(2 * multiplier)
        )
        relation = accounting.NeighboringRelation.REPLACE_ONE
        interval = plan.epsilon / 5000
        return float(
            accounting.pld.PLDAccountant(relation, interval)
            .compose(step, plan.steps)
            .get_epsilon(plan.delta)
        )

    enough = float(unsampled)
    too_little = max(0.1, unsampled * plan.sampling / 4)
    while enough > 1.005 * too_little:
        middle = math.sqrt(enough * too_little)
        enough, too_little = (
            (middle, too_little) if epsilon(middle) <= plan.epsilon else (enough, middle)
        )
    return enough


class Noise:
    """One draw of discrete Gaussian noise, from OpenDP and the system's secret randomness.

    It depends on no row, so it begins at once, on all cores, and the rows can be read meanwhile.
    Its entries are independent, so they are drawn in blocks. It is never stored, and is used once.
    """

    def __init__(self, size: int, sensitivity: float, multiplier: float) -> None:
        self.purpose = size, sensitivity, multiplier
        self._unit = _GRID * sensitivity / math.sqrt(size)
        scale = _MARGIN * multiplier * sensitivity / self._unit
        dp = library("opendp.prelude")
        dp.enable_features("contrib")

        def draw(_: None, block: slice) -> Any:
            zeros = np.zeros(block.stop - block.start, np.int64)
            whole = dp.vector_domain(dp.atom_domain(T="i64"), size=zeros.size)
            return dp.m.make_gaussian(whole, dp.l2_distance(T=float), scale)(zeros)

        self._drawing = [Sweep(size, draw, _DRAWN_AT_ONCE)]  # until it is used
        self._drawing[0].offer(None, size)

    def added_to(self, value: Vector) -> Vector:
        noise = np.concatenate(self._drawing.pop().finish(None))
        return self._unit * (np.round(value / self._unit).astype(np.int64) + noise)


def with_noise(
    value: Vector, sensitivity: float, multiplier: float, ahead: Noise | None = None
) -> Vector:
    """Round to a fine grid, and add noise in whole steps of it: `ahead`, if that was drawn for it.

    Floating-point noise would leave gaps in what can come out, and those give the input away.
    """
    purpose = value.size, sensitivity, multiplier
    return (ahead if ahead and ahead.purpose == purpose else Noise(*purpose)).added_to(value)


# The base of private tasks. They give exact statistics, to which the client adds noise.


class Release(Struct, frozen=True, eq=False):
    """An exact statistic, with how far one row can move it."""

    value: Vector
    sensitivity: float  # the farthest that replacing one row can move the value
    cost: float  # in steps of the plan


class PrivateTask(Task, frozen=True):
    """A task whose reply gets noise.

    Only `releases` may read the rows. `reply` gets its values with the noise added.
    """

    discloses = "sums over its rows, with the noise of the job's `privacy`"
    summed = "plainly"
    adds_noise = True
    step: int  # each is answered once

    def noise_ahead(self, site: Site, multiplier: float) -> Noise | None:
        """Begin the noise of a task with one release, which costs one step."""
        return None

    def releases(self, site: Site, plan: Plan, *vectors: Vector) -> list[Release]:
        raise NotImplementedError

    def reply(self, site: Site, plan: Plan, noisy: list[Vector]) -> Vector:
        raise NotImplementedError

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        raise ProtocolError("sent a private task in a job without privacy")


def clipped_sum(rows: Matrix | Vector32, bound: float, factors: Vector | float = 1.0) -> Vector:
    """The sum of the rows, each cut to the bound and then scaled. One not finite counts as 0."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float))
    is_finite = np.isfinite(lengths)
    scales = factors * bound / np.maximum(lengths, bound)
    rows, scales = (rows, scales) if is_finite.all() else (rows[is_finite], scales[is_finite])
    return np.einsum("i,ij->j", scales, rows, dtype=float)
