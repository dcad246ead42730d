"""Noticing that the points run off, because the problem has no solution."""

import numpy as np

from fedsp.errors import DivergenceError
from fedsp.geometry.units import extents
from fedsp.methods.base import Context, Exchanges, Measured
from fedsp.methods.derivatives.linearise import can_try, linearise
from fedsp.records import State, stored
from fedsp.vectors import Vector, dot, norm, peak

NO_SOLUTION = "there seems to be no solution, as the points run off while F does not let up"
_FADED = 1e-20  # no constant that small can matter in a sum with the terms that F began with
_FADING = 1e-3
_STILL = 1e-3  # a smaller relative move is none
_FAR = (1e12, 1e15)  # two distances along a ray; the problem's numbers must be smaller than these
_ASIDE = 1e-3  # a smaller share of the ray is taken for an error in it


@stored
class Fading(State, frozen=True):
    """Follows the points whose residual was small and whose error was not."""

    z: Vector
    value: Vector
    fallen: Vector | float = 1.0  # each entry of F, while it has kept pushing its variable outwards
    is_stuck: bool = False  # it was fading, and the search has stopped following it


def faded(last: Fading | None, found: Measured) -> Fading:
    """Raise DivergenceError if F only tends to 0 at infinity, as exp(x) does."""
    z, value = found.point, found.value
    if last is None:
        return Fading(z, value)
    is_still = np.abs(z - last.z) <= _STILL * np.abs(z)
    is_fading = (np.abs(z) > np.abs(last.z)) & (value * z < 0) & (last.value * z < 0)
    fallen = np.where(is_fading, last.fallen * value / np.where(is_fading, last.value, 1.0), 1.0)
    fallen = np.where(is_still & ~is_fading, last.fallen, fallen)
    if fallen.min() < _FADED:
        raise DivergenceError(
            "there seems to be no solution, as F only fades as the points run off"
        )
    return Fading(z, value, fallen, bool(is_still.all() and fallen.min() < _FADING))


def probe_far_out(context: Context, z: Vector) -> Exchanges[None]:
    """Raise DivergenceError if F pushes outwards along the residual, as far as numbers go.

    A monotone F has every solution on the side of a point that its residual there pushes to. The
    residual of a stalled search tends to the direction in which that never ends, if there is one.
    """
    space = context.space
    is_open = np.isinf(extents(space))
    if not (can_try(context) and is_open.any()) or context.has_private_sets:
        return
    if context.queries_left < 4 * len(_FAR) or not (found := (yield from _residual(context, z))):
        return
    ray, pushes = -found[1] * is_open, []
    ray = np.where(np.abs(ray) > _ASIDE * peak(ray), ray, 0.0) / (peak(ray) or 1.0)
    ray[space.project(z + _FAR[0] * ray) * ray < _FAR[0] * ray**2 / 2] = 0.0  # towards a bound
    if peak(z * (ray == 0)) > _FAR[0]:  # beside these entries, no point on the ray is far out
        return
    u = z
    for distance in (_FAR[0], *_FAR):  # the first only shows where the other entries go
        u = space.project(np.where(ray != 0, z + distance * ray, u))
        if not (found := (yield from _residual(context, u))):
            return
        value, residual = found
        if not dot(residual, ray) < 0:
            return
        pushes.append(norm(residual))
        u = space.project(np.where(ray != 0, u, u - value))
    if -dot(residual, ray) > norm(residual) * norm(ray) / 2 and pushes[-1] < 2 * pushes[-2]:
        raise DivergenceError(NO_SOLUTION)


def _residual(context: Context, z: Vector) -> Exchanges[tuple[Vector, Vector] | None]:
    """F and the residual, where F is defined."""
    found = yield from linearise(context, z, None, "errors")
    return found and (found[0].value, context.space.residuals(z, found[0].value))
