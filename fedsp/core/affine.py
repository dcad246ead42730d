"""Variational inequalities with an affine operator, solved whatever their condition.

Without constraints that is one linear system. With them it is Mehrotra's primal-dual interior-point
method, which needs the matrix to be monotone but not symmetric. Libraries for quadratic programs
do need symmetry, or strong monotonicity, and have no balls.
"""

import warnings
from collections.abc import Callable

import numpy as np

from fedsp.core.sets import L1Ball, L2Ball, Simplex, as_polyhedron
from fedsp.core.space import Space
from fedsp.core.vectors import Matrix, Vector, is_finite, norm

# A space's sets and penalties as constraints on a step d, for the point z + scale·d.


class Constraints:
    """A space's sets and penalties, as constraints on a step d.

    They bind x = (d, t), where t bounds the magnitudes that an l1 term needs.

    In the order of `values`: bounds on d; then |z + scale·d| ≤ scale·t, from above and from below;
    then the general rows, of which the last are Euclidean balls. Each holds where it is ≤ 0.
    """

    def __init__(self, space: Space, z: Vector, scale: Vector) -> None:
        size = z.size
        self._z = z
        self._scale = scale
        counted = space.spread(
            isinstance(b.set, L1Ball) or (b.l1 > 0 and not isinstance(b.set, Simplex))
            for b in space.blocks
        )
        self.paired = np.flatnonzero(counted)
        self.width = size + self.paired.size
        self.costs = (space.spread(block.l1 for block in space.blocks) * scale)[self.paired]
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        self.balls: list[tuple[slice, float]] = []
        rows: list[Vector] = []
        rooms: list[float] = []
        equal: list[bool] = []

        def add(entries: slice, row: Vector, room: float, is_equality: bool) -> None:
            if length := norm(row):
                rows.append(np.zeros(self.width))
                rows[-1][entries] = row / length
                rooms.append(room / length)
                equal.append(is_equality)

        for block, part in space.parts:
            if flat := as_polyhedron(block.set, block.size):
                self.lower[part] = flat.lower
                self.upper[part] = flat.upper
                for row, limit, kind in zip(flat.rows, flat.limits, flat.is_equality, strict=True):
                    add(part, row * scale[part], limit - row.dot(z[part]), kind)
            elif isinstance(block.set, L1Ball):
                first = size + int(np.searchsorted(self.paired, part.start))
                add(slice(first, first + block.size), scale[part], block.set.radius, False)
            else:
                assert isinstance(block.set, L2Ball)
                if block.set.radius:
                    self.balls.append((part, block.set.radius))
                else:
                    self.lower[part] = self.upper[part] = 0.0
        for entry in np.flatnonzero(is_fixed := self.lower == self.upper):
            add(slice(entry, entry + 1), scale[[entry]], self.lower[entry] - z[entry], True)
        matrix = np.reshape(rows, (-1, self.width))
        room = np.array(rooms)
        kinds = np.array(equal, bool)
        self.equalities = matrix[kinds]
        self.targets = room[kinds]
        self._rows = matrix[~kinds]
        self._rooms = room[~kinds]
        low, high = (np.flatnonzero(np.isfinite(b) & ~is_fixed) for b in (self.lower, self.upper))
        self.bounded = np.concatenate([low, high])
        self.signs = np.repeat([-1.0, 1.0], [low.size, high.size])
        self.bounds = np.concatenate([self.lower[low], self.upper[high]])
        self._gaps = self.signs * (self.bounds - z[self.bounded]) / scale[self.bounded]
        ends = np.cumsum([self.bounded.size, self.paired.size, self.paired.size]).tolist()
        self.parts = [slice(a, b) for a, b in zip([0, *ends], [*ends, None], strict=True)]

    def start(self) -> Vector:
        return np.append(np.zeros(self._z.size), np.abs(self._z / self._scale)[self.paired])

    def values(self, x: Vector) -> Vector:
        d = x[: self._z.size]
        t = x[self._z.size :]
        point = self._z + self._scale * d
        paired = (self._z / self._scale + d)[self.paired]
        balls = [
            (point[part].dot(point[part]) - r * r) / (2 * r * self._scale[part].max())
            for part, r in self.balls
        ]
        bounds = self.signs * d[self.bounded] - self._gaps
        return np.concatenate(
            [bounds, paired - t, -paired - t, self._rows @ x - self._rooms, balls]
        )

    def general_rows(self, x: Vector) -> Matrix:
        normals = np.zeros((len(self.balls), self.width))
        for normal, (part, r) in zip(normals, self.balls, strict=True):
            scale = self._scale[part]
            normal[part] = (self._z[part] + scale * x[part]) * scale / (r * scale.max())
        return np.concatenate([self._rows, normals])

    def curvatures(self) -> Matrix:
        """The diagonal of each ball's second derivative."""
        curvatures = np.zeros((len(self.balls), self._z.size))
        for row, (part, r) in zip(curvatures, self.balls, strict=True):
            row[part] = self._scale[part] ** 2 / (r * self._scale[part].max())
        return curvatures

    def along(self, move: Vector, general: Matrix) -> Vector:
        """How fast the values change along a move."""
        paired = move[self.paired]
        t = move[self._z.size :]
        bounds = self.signs * move[self.bounded]
        return np.concatenate([bounds, paired - t, -paired - t, general @ move])

    def pull(self, multipliers: Vector, general: Matrix) -> Vector:
        """The transpose of `along`."""
        bounds, above, below, rest = (multipliers[part] for part in self.parts)
        total = rest @ general + np.bincount(self.bounded, self.signs * bounds, self.width)
        total[self.paired] += above - below
        total[self._z.size :] -= above + below
        return total


# Variational inequalities with an affine operator, solved whatever their condition.


_ITERATIONS = 120
_ACCURACY = 1e-8  # of the step
_ROUNDING = 1e-15  # of the point


def solve_affine(
    space: Space, z: Vector, value: Vector, jacobian: Matrix, scale: Vector, damping: float
) -> Vector | None:
    """The u with 0 ∈ value + (jacobian + damping/scale²)(u − z) + ∂ψ(u), or None on failure."""
    matrix = jacobian * scale[:, None] * scale + damping * np.eye(z.size)
    if space.is_free:
        step = scale * _factorised(matrix)(value * scale)
        return z - step if is_finite(step) else None
    constraints = Constraints(space, z, scale)
    u = _followed(_CentralPath(constraints, matrix, value * scale), z, scale)
    if u is None:  # F need not be monotone, as in robust regression
        matrix = matrix + _lacking_curvature(matrix, constraints.equalities[:, : z.size])
        u = _followed(_CentralPath(constraints, matrix, value * scale), z, scale)
    return None if u is None else space.project(u)


def _lacking_curvature(matrix: Matrix, equalities: Matrix) -> Matrix:
    """The least that makes the matrix monotone along the equalities."""
    along = np.eye(len(matrix)) - np.linalg.pinv(equalities) @ equalities
    curvatures, axes = np.linalg.eigh(along @ (matrix + matrix.T) @ along / 2)
    return axes * np.maximum(-curvatures, 0) @ axes.T


def _followed(path: "_CentralPath", z: Vector, scale: Vector) -> Vector | None:
    size = norm(z / scale) + norm(path.offset)
    best = None
    least = np.inf
    waited = 0
    for _ in range(_ITERATIONS):
        d = path.x[: z.size]
        waited = waited + 1
        error = path.error()
        rounding = _ROUNDING * (size + norm(d)) + 1e-150
        near = _ACCURACY * norm(d) + rounding
        if error < least:
            best = path.snapped(z + scale * d, 10 * near)
            least = error
            waited = 0
        # Where solutions form a set, rounding moves the point along it for ever.
        if not rounding < error < np.inf or waited > (4 if least <= near else 25):
            break
        if path.advance() <= near and error <= near:
            return path.snapped(z + scale * path.x[: z.size], 10 * near)
    return best if least <= 1e-7 * size else None


def _factorised(matrix: Matrix) -> Callable[[Vector], Vector]:
    from scipy.linalg import lu_factor, lu_solve

    with warnings.catch_warnings(action="ignore"):  # a singular matrix shows in the answer
        factors = lu_factor(matrix, check_finite=False)
    return lambda right: lu_solve(factors, right, check_finite=False)


class _CentralPath:
    """The point x, slacks s > 0, and multipliers: y > 0 of inequalities and w of equalities."""

    def __init__(self, constraints: Constraints, matrix: Matrix, offset: Vector) -> None:
        self.constraints = constraints
        self.matrix = matrix
        self.offset = offset
        self.curvatures = constraints.curvatures()
        self.x = constraints.start()
        self.w = np.zeros(constraints.targets.size)
        values = constraints.values(self.x)
        force = max(np.abs(offset).max(), constraints.costs.max(initial=0), values.max(initial=0))
        force = max(force, np.abs(constraints.targets).max(initial=0)) or 1e-100
        self.s = np.maximum(-values, force)
        self.y = force * force / self.s

    def error(self) -> float:
        """The largest fault in the conditions for a solution."""
        c = self.constraints
        x = self.x
        faults = c.values(x) + self.s, c.equalities @ x - c.targets, np.minimum(self.s, self.y)
        return float(np.abs(np.concatenate([self._imbalance(c.general_rows(x)), *faults])).max())

    def advance(self) -> float:
        """Take one step. Return an estimate of how far the point was from the solution."""
        s = self.s
        y = self.y
        size = self.offset.size
        balls = len(self.curvatures)
        direction = self._newton_system()
        move, ds, dy, dw = direction(np.zeros(s.size), 0.0)
        length = min(1.0, self._room(ds, dy))
        # With a blocked direction, a short one proves nothing.
        left = norm(move[:size]) if length > 0.3 else np.inf
        if s.size:
            mean = s.dot(y) / s.size
            centring = ((s + length * ds).dot(y + length * dy) / s.size / mean) ** 3
            second = np.zeros(s.size)
            second[s.size - balls :] = self.curvatures @ (length * move[:size]) ** 2 / 2
            # A predictor that is soon blocked gives a misleading second-order term.
            goal = min(centring, 0.9) * mean - ds * dy * (1.0 if length > 0.1 else length)
            move, ds, dy, dw = direction(goal, second)
            length = min(1.0, max(0.95, min(1 - centring, 0.999)) * self._room(ds, dy))
        self.x = self.x + length * move
        self.w = self.w + length * dw
        self.s = s + length * ds
        self.y = y + length * dy
        return left

    def snapped(self, u: Vector, near: float) -> Vector:
        """Put the entries that have all but reached a bound, or 0, exactly there."""
        c = self.constraints
        is_active = self.s <= np.minimum(near, self.y)
        bounds, above, below, _ = (is_active[part] for part in c.parts)
        u[c.paired[above & below]] = 0.0
        u[c.bounded[bounds]] = c.bounds[bounds]
        return u

    def _imbalance(self, general: Matrix) -> Vector:
        c = self.constraints
        d = self.x[: self.offset.size]
        forces = np.append(self.offset + self.matrix @ d, c.costs)
        return forces + c.pull(self.y, general) + self.w @ c.equalities

    def _room(self, ds: Vector, dy: Vector) -> float:
        return 1 / max(float(np.concatenate([-ds / self.s, -dy / self.y]).max(initial=0)), 1e-9)

    def _newton_system(
        self,
    ) -> Callable[[Vector, Vector | float], tuple[Vector, Vector, Vector, Vector]]:
        """The map from the goal for s·y, and the balls' second-order terms, to the moves of x, s,
        y, w.

        Bounds and magnitudes are eliminated. General rows stay, which keeps the system accurate.
        """
        c = self.constraints
        x = self.x
        s = self.s
        y = self.y
        size = self.offset.size
        general = c.general_rows(x)
        last = c.parts[-1]
        rows = np.concatenate([general, c.equalities])
        imbalance = self._imbalance(general)
        violation = c.values(x) + s
        bounds, above, below, rest = ((y / s)[part] for part in c.parts)
        both = above + below
        lean = (above - below) / (above + below)
        from_balls = y[y.size - len(self.curvatures) :] @ self.curvatures
        diagonal = np.bincount(c.bounded, bounds, size) + from_balls
        diagonal[c.paired] += 4 * above * below / both
        on_d = rows[:, :size].copy()
        on_t = rows[:, size:]
        on_d[:, c.paired] += on_t * lean
        give = np.append(1 / rest, np.full(self.w.size, 1e-15 / max(1.0, diagonal.max())))
        corner = -np.diag(give) - (on_t / both) @ on_t.T
        solve = _factorised(np.block([[self.matrix + np.diag(diagonal), on_d.T], [on_d, corner]]))

        def direction(
            goal: Vector, second: Vector | float
        ) -> tuple[Vector, Vector, Vector, Vector]:
            excess = violation + second
            shift = (goal + y * excess) / s - y
            eliminated = shift.copy()
            eliminated[last] = 0.0
            right = -imbalance - c.pull(eliminated, general)
            in_d = right[:size]
            in_t = right[size:]
            in_d[c.paired] += lean * in_t
            lower = np.append(-shift[last] / rest, c.targets - c.equalities @ x)
            found = solve(np.append(in_d, lower - on_t @ (in_t / both)))
            d = found[:size]
            forces = found[size:]
            move = np.append(d, (in_t - forces @ on_t) / both + lean * d[c.paired])
            rates = c.along(move, general)
            ds = -excess - rates
            dy = shift + y / s * rates
            dy[last] = forces[: rest.size]
            ds[last] = (goal[last] - s[last] * (y[last] + dy[last])) / y[last]
            return move, ds, dy, forces[rest.size :]

        return direction
