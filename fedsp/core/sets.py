"""Closed convex sets and their Euclidean projections, from boxes to polyhedra."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core.errors import FedspError
from fedsp.core.vectors import Matrix, Vector, is_finite, norm

# Closed convex sets and their Euclidean projections.


class ConvexSet(Struct, frozen=True, eq=False):
    """A closed convex set, known by its Euclidean projection."""

    def project(self, v: Vector) -> Vector:
        raise NotImplementedError


class Everywhere(ConvexSet, frozen=True):
    """The whole space."""

    def project(self, v: Vector) -> Vector:
        return v


class Box(ConvexSet, frozen=True):
    """The points between lower and upper bounds."""

    lower: float | Vector
    upper: float | Vector

    def project(self, v: Vector) -> Vector:
        return np.minimum(np.maximum(v, self.lower), self.upper)


class Simplex(ConvexSet, frozen=True):
    """The points whose entries are at least 0 and add up to 1."""

    def project(self, v: Vector) -> Vector:
        return _onto_simplex(v, 1.0)


class L1Ball(ConvexSet, frozen=True):
    """The points whose absolute values add up to at most a radius."""

    radius: float

    def project(self, v: Vector) -> Vector:
        magnitudes = np.abs(v)
        if magnitudes.sum() <= self.radius:
            return v
        return np.copysign(_onto_simplex(magnitudes, self.radius), v)


class L2Ball(ConvexSet, frozen=True):
    """The points within a Euclidean distance of 0."""

    radius: float

    def project(self, v: Vector) -> Vector:
        length = norm(v)
        return v if length <= self.radius else v * (self.radius / length)


class Projected(ConvexSet, frozen=True):
    """A set known only by the projection that its owner supplies."""

    projection: Callable[[Vector], Vector]

    def project(self, v: Vector) -> Vector:
        return self.projection(v)


class Intersection(ConvexSet, frozen=True):
    """The intersection of sets.

    By Dykstra's method, which ends at once if one set's projection lies in the other.
    """

    first: ConvexSet
    second: ConvexSet

    def project(self, v: Vector) -> Vector:
        z = v
        first_push = 0 * v
        second_push = 0 * v
        for _ in range(20_000):
            between = self.first.project(z + first_push)
            first_push = z + first_push - between
            moved = self.second.project(between + second_push)
            second_push = between + second_push - moved
            is_still = norm(moved - z) <= 1e-13 * norm(v) or z is v
            z = moved
            if is_still and not norm(z - between) > 1e-13 * max(norm(v), norm(z)):
                break
        return z


def shrink(v: Vector, amount: float | Vector) -> Vector:
    """The prox of amount·‖·‖₁."""
    return np.copysign(np.maximum(np.abs(v) - amount, 0.0), v)


def _onto_simplex(v: Vector, mass: float) -> Vector:
    shifted = v - v.max()  # keeps the mass exact when the entries dwarf it
    candidates = np.sort(shifted[shifted >= -mass])[::-1]
    if not candidates.size:  # only NaN compares false everywhere
        return shifted
    thresholds = (candidates.cumsum() - mass) / np.arange(1, candidates.size + 1)
    projection: Vector = np.maximum(shifted - thresholds.max(), 0.0)
    return projection


def rows_onto_simplex(rows: Matrix) -> Matrix:
    """Project every row onto the probability simplex."""
    shifted = rows - rows.max(axis=1, keepdims=True)
    # Only entries within 1 of a row's largest can stay positive, and they are usually few.
    width = int((shifted > -1.0).sum(axis=1).max())
    largest = -np.sort(-shifted, axis=1)[:, :width]
    thresholds = (largest.cumsum(axis=1) - 1.0) / np.arange(1, width + 1)
    shifted -= thresholds.max(axis=1, keepdims=True)
    projection: Matrix = np.maximum(shifted, 0.0, out=shifted)
    return projection


# Sets given by bounds and linear constraints, and quadratic programs over them.


_EQUALITY = 5  # DAQP's code
_INFEASIBLE = (-1, -6)  # DAQP's exit flags for constraints, and for equalities, that conflict
_FAILURES = {-2: "went round in a cycle", -4: "reached its limit of iterations"}
_INFINITY = 1e30
_TOLERANCES = (1e-13, 1e-10, 1e-7)  # relative; rounding can make a thin set look empty


class EmptySetError(FedspError):
    """No point meets the constraints."""


class Polyhedron(ConvexSet, frozen=True):
    """lower ≤ z ≤ upper and rows·z ≤ limits, with equality where `is_equality`."""

    lower: Vector
    upper: Vector
    rows: Matrix
    limits: Vector
    is_equality: NDArray[np.bool_]

    def project(self, v: Vector) -> Vector:
        return self.minimise(np.ones(v.size), -v)[0] if is_finite(v) else v

    def minimise(self, curvatures: Vector, slopes: Vector) -> tuple[Vector, Vector]:
        """The least Σ curvatures·z²/2 + slopes·z, and the multipliers of bounds and rows."""
        import daqp

        roots = np.sqrt(curvatures)
        rows = self.rows / roots
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1.0
        upper = np.concatenate([self.upper * roots, self.limits / lengths])
        least = np.where(self.is_equality, self.limits / lengths, -np.inf)
        lower = np.concatenate([self.lower * roots, least])
        # DAQP's tolerances are absolute, so the problem is brought to size 1.
        size = max(np.abs(slopes / roots).max(), lower.max(), -upper.min(), 1e-100)
        senses = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
        for tolerance in _TOLERANCES:
            z, _, flag, found = daqp.solve(
                np.eye(roots.size),
                slopes / roots / size,
                np.ascontiguousarray(rows / lengths[:, None]),
                np.minimum(upper / size, _INFINITY),
                np.maximum(lower / size, -_INFINITY),
                senses.copy(),
                primal_tol=tolerance,
                dual_tol=1e-14,
                iter_limit=100 * upper.size + 1000,
            )
            if flag > 0:
                multipliers = found["lam"] * size * np.concatenate([roots, 1 / lengths])
                z = np.clip(z * size / roots, self.lower, self.upper)
                at_bounds = multipliers[: z.size]
                z = np.where(at_bounds > 0, self.upper, np.where(at_bounds < 0, self.lower, z))
                return z, multipliers
        if flag in _INFEASIBLE:
            raise EmptySetError("no point meets all of its constraints")
        raise FedspError(
            f"the solver for linear constraints {_FAILURES.get(flag, f'failed with code {flag}')},"
            " although the set may have points; remove constraints that nearly repeat others"
        )

    def is_empty(self) -> bool:
        try:
            self.project(np.zeros(self.lower.size))
        except EmptySetError:
            return True
        return bool((self.lower > self.upper).any())

    def simplified(self) -> ConvexSet:
        """The same set, with rows of one entry turned into bounds, which are far cheaper."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        is_single = np.count_nonzero(self.rows, axis=1) == 1
        for k in np.flatnonzero(is_single):
            entry = np.flatnonzero(self.rows[k])[0]
            bound = self.limits[k] / self.rows[k, entry]
            if self.rows[k, entry] > 0 or self.is_equality[k]:
                upper[entry] = min(upper[entry], bound)
            if self.rows[k, entry] < 0 or self.is_equality[k]:
                lower[entry] = max(lower[entry], bound)
        if is_single.all():
            return Box(lower, upper)
        kept = ~is_single
        return Polyhedron(lower, upper, self.rows[kept], self.limits[kept], self.is_equality[kept])

    def with_rows(
        self, rows: Matrix, limits: Vector, is_equality: NDArray[np.bool_]
    ) -> "Polyhedron":
        rows = np.concatenate([self.rows, rows])
        limits = np.append(self.limits, limits)
        is_equality = np.append(self.is_equality, is_equality)
        return Polyhedron(self.lower, self.upper, rows, limits, is_equality)


def bounded_by(lower: float | Vector, upper: float | Vector, size: int) -> Polyhedron:
    zeros = np.zeros(size)
    none = np.empty(0)
    return Polyhedron(zeros + lower, zeros + upper, np.empty((0, size)), none, none > 0)


def simplex_above(least: float | Vector, size: int) -> Polyhedron:
    ones = np.ones((1, size))
    return bounded_by(least, np.inf, size).with_rows(ones, np.ones(1), np.ones(1, bool))


def as_polyhedron(region: ConvexSet, size: int) -> Polyhedron | None:
    """The set as bounds and linear constraints.

    None for a set that is curved, has too many faces, or is known only by its projection.
    """
    if isinstance(region, Everywhere):
        return bounded_by(-np.inf, np.inf, size)
    if isinstance(region, Box):
        return bounded_by(region.lower, region.upper, size)
    if isinstance(region, Simplex):
        return simplex_above(0.0, size)
    return region if isinstance(region, Polyhedron) else None
