"""Differential privacy's arithmetic: accounting by dp-accounting, and noise by OpenDP."""

import importlib
import math
from functools import cache
from typing import Any

import numpy as np

from fedsp.errors import InputError
from fedsp.methods.shapes import Plan
from fedsp.vectors import Vector

_GRID = 2.0**-22  # of the sensitivity: the farthest that rounding to whole numbers moves a vector
_MARGIN = 1.001  # on the noise: for that, for sums of floats, and for the Gaussian being discrete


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
        relation, interval = accounting.NeighboringRelation.REPLACE_ONE, plan.epsilon / 5000
        return float(
            accounting.pld.PLDAccountant(relation, interval)
            .compose(step, plan.steps)
            .get_epsilon(plan.delta)
        )

    enough, too_little = float(unsampled), max(0.1, unsampled * plan.sampling / 4)
    while enough > 1.005 * too_little:
        middle = math.sqrt(enough * too_little)
        enough, too_little = (
            (middle, too_little) if epsilon(middle) <= plan.epsilon else (enough, middle)
        )
    return enough


def with_noise(value: Vector, sensitivity: float, multiplier: float) -> Vector:
    """Round to a fine grid, and add discrete Gaussian noise from the system's secret randomness.

    Floating-point noise would leave gaps in what can come out, and those give the input away.
    """
    dp, unit = library("opendp.prelude"), _GRID * sensitivity / math.sqrt(value.size)
    dp.enable_features("contrib")
    whole = dp.vector_domain(dp.atom_domain(T="i64"), size=value.size)
    gaussian = dp.m.make_gaussian(
        whole, dp.l2_distance(T=float), _MARGIN * multiplier * sensitivity / unit
    )
    return unit * np.array(gaussian(np.round(value / unit).astype(np.int64)), dtype=float)
