"""A conic program as a planner: Clarabel solves it, and its KKT system gives the sensitivity."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fedsp.core.errors import InputError, OracleError
from fedsp.core.vectors import Indices, Matrix, Vector, peak
from fedsp.markets.planner import Planner, Query, Response, bound_nearby

# The cones of a conic program, and how firmly each holds a solution in place.


_ROOT_HALF = 0.5**0.5
_TINY = 1e-12  # keeps a slack off a cone's tip, where its boundary has no derivative

# A curved cone is g(s) ≥ 0 for a concave g. This gives g, its gradient and its Hessian, by cone.
Boundary = Callable[[Matrix], tuple[Vector, Matrix, Matrix]]


class Cones(NamedTuple):
    """The cones of a conic program, in Clarabel's order."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]
    general_power: list[list[float]]

    def for_clarabel(self) -> list[Any]:
        import clarabel

        return [
            clarabel.ZeroConeT(self.zero),
            clarabel.NonnegativeConeT(self.nonnegative),
            *map(clarabel.SecondOrderConeT, self.second_order),
            *map(clarabel.PSDTriangleConeT, self.semidefinite),
            *(clarabel.ExponentialConeT() for _ in range(self.exponential)),
            *map(clarabel.PowerConeT, self.power),
            *(clarabel.GenPowerConeT(powers, 1) for powers in self.general_power),
        ]

    def numbers(self) -> Indices:
        """The number of each row's cone."""
        sizes = np.concatenate(list(self._sizes().values())).astype(int)
        return np.repeat(np.arange(sizes.size), sizes)

    def rotation(self) -> Any:
        """Turns a second-order cone's first two rows into their sum and difference, and back.

        CVXPY writes x·y ≥ ‖u‖² in that way, and x and y may differ greatly in size.
        """
        firsts = self._firsts("second_order")
        size = sum(map(sum, self._sizes().values()))
        diagonal = np.ones(size)
        diagonal[firsts] = _ROOT_HALF
        diagonal[firsts + 1] = -_ROOT_HALF
        above = sparse.csr_array((diagonal[firsts], (firsts, firsts + 1)), shape=(size, size))
        return above + above.T + sparse.diags(diagonal)

    def symmetries(self) -> Any:
        """The changes of scale that map the cones to themselves, as logarithms by rotated row.

        Each cone may grow as a whole, and most curved ones may also stretch.
        """
        numbers = self.numbers()
        pairs = np.concatenate([self._firsts("second_order"), self._firsts("power")])
        alpha = np.concatenate([np.full(len(self.second_order), 0.5), self.power])
        lasts = self._firsts("exponential") + 2
        each = sparse.identity(numbers.size, format="csc")
        stretches = each[:, pairs] @ sparse.diags(1 - alpha) - each[:, pairs + 1] @ sparse.diags(
            alpha
        )
        whole = sparse.identity(numbers[-1] + 1, format="csr")[numbers]
        return sparse.hstack([whole, stretches, each[:, lasts]]).tocsr()

    def shrinking(self, logs: Vector) -> Any:
        """Divides rotated rows by such scales. An exponential cone that stretches also shears."""
        firsts = self._firsts("exponential")
        factors = np.exp(-logs)
        shears = (logs[firsts] - logs[firsts + 2]) * factors[firsts]
        shearing = sparse.csr_array((shears, (firsts, firsts + 1)), shape=(logs.size, logs.size))
        return shearing + sparse.diags(factors)

    def stiffness(self, s: Vector, z: Vector, slack: float) -> Iterator[tuple[Indices, Matrix]]:
        """−∂z/∂s for all curved cones but general power cones, as stacks of blocks and rows.

        It is the boundary's curvature times the multiplier, and across the boundary the
        multiplier over the distance from it, as in an interior-point method.
        """
        for rows, boundary in self._curved():
            value, gradient, hessian = boundary(s[rows])
            multiplier = np.linalg.norm(z[rows], axis=1) / np.linalg.norm(gradient, axis=1)
            across = gradient[:, :, None] * gradient[:, None]
            across /= (np.maximum(value, 0) + slack)[:, None, None]
            yield rows, multiplier[:, None, None] * (across - hessian)
        for first, side in zip(self._firsts("semidefinite"), self.semidefinite, strict=True):
            rows = first + np.arange(side * (side + 1) // 2)
            yield rows[None], _semidefinite(s[rows], z[rows], side, slack)[None]

    def _curved(self) -> Iterator[tuple[Indices, Boundary]]:
        for size in np.unique(self.second_order).astype(int):
            firsts = self._firsts("second_order")[np.equal(self.second_order, size)]
            yield firsts[:, None] + np.arange(size), _second_order
        if self.exponential:
            yield self._firsts("exponential")[:, None] + np.arange(3), _exponential
        if self.power:
            yield (
                self._firsts("power")[:, None] + np.arange(3),
                partial(_power, np.array(self.power)),
            )

    def _sizes(self) -> dict[str, list[int]]:
        return {
            "linear": [1] * (self.zero + self.nonnegative),
            "second_order": self.second_order,
            "semidefinite": [side * (side + 1) // 2 for side in self.semidefinite],
            "exponential": [3] * self.exponential,
            "power": [3] * len(self.power),
            "general_power": [len(powers) + 1 for powers in self.general_power],
        }

    def _firsts(self, kind: str) -> Indices:
        """The first row of each cone of a kind."""
        sizes = self._sizes()
        before = sum(sum(sizes[other]) for other in list(sizes)[: list(sizes).index(kind)])
        return np.cumsum([before, *sizes[kind]])[:-1]


def _semidefinite(s: Vector, z: Vector, side: int, slack: float) -> Matrix:
    """Each entry by itself, in the axes that S and Z share. Triangles have √2 off the diagonal."""
    i, j = np.tril_indices(side)
    weights = np.where(i == j, 1.0, _ROOT_HALF)
    difference = np.zeros((side, side))
    difference[i, j] = (s - z) * weights
    values, axes = np.linalg.eigh(difference)
    slacks = np.maximum(values, 0) + slack
    multipliers = np.maximum(-values, 0)
    turn = axes[i][:, i] * axes[j][:, j] + axes[i][:, j] * axes[j][:, i]
    turn /= 2 * weights[:, None] * weights
    return turn * ((multipliers[i] + multipliers[j]) / (slacks[i] + slacks[j])) @ turn.T


def _second_order(s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """t − ‖u‖."""
    length = np.linalg.norm(s[:, 1:], axis=1) + _TINY
    unit = s[:, 1:] / length[:, None]
    size = s.shape[1]
    hessian = np.zeros((len(s), size, size))
    hessian[:, 1:, 1:] = unit[:, :, None] * unit[:, None] - np.eye(size - 1)
    gradient = np.column_stack([np.ones(len(s)), -unit])
    return s[:, 0] - length, gradient, hessian / length[:, None, None]


def _exponential(s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """y·log(z/y) − x."""
    x = s[:, 0]
    (y, z) = np.maximum(s[:, 1:].T, _TINY)
    gradient = np.column_stack([-np.ones(len(s)), np.log(z / y) - 1, y / z])
    bent = np.column_stack([0 * y, 1 / y, -1 / z])
    return y * np.log(z / y) - x, gradient, -y[:, None, None] * bent[:, :, None] * bent[:, None]


def _power(alpha: Vector, s: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """xᵅ·y¹⁻ᵅ − |z|."""
    (x, y) = np.maximum(s[:, :2].T, _TINY)
    z = s[:, 2]
    mean = x**alpha * y ** (1 - alpha)
    gradient = np.column_stack([alpha * mean / x, (1 - alpha) * mean / y, -np.copysign(1, z)])
    bent = np.column_stack([1 / x, -1 / y, 0 * z])
    depth = alpha * (1 - alpha) * mean
    return mean - np.abs(z), gradient, -depth[:, None, None] * bent[:, :, None] * bent[:, None]


# Scales that bring a conic program's numbers near 1, whatever units it was written in.
#
# This is Curtis and Reid's scaling (1972), with the constants as one more column and the costs as
# one more row. A change of units only shifts the logarithms that it fits, so it is undone exactly.


_REWEIGHTINGS = 4
_OUTLIER = 2.0  # a logarithm further from the fit counts less: rounding error, or a big M
_NO_LIMIT = 3e8
_RESIDUE = 1e-8  # of the median constant
_HINT = 1e-5  # the weight of a hint, which so decides only what the program leaves open
_RIDGE = 1e-12  # and this, what the hints leave open too


class Scales(NamedTuple):
    """Logarithms. Each has a column for the fit, and one for its slope in each hint's logarithm."""

    columns: Matrix
    rows: Matrix
    cost: Vector


def without_residues(b: Vector) -> Vector:
    """The constants, less those that are 0 but for rounding, as sin π and an empty store are."""
    sizes = np.abs(b[b != 0])
    usual = np.median(sizes[sizes < _NO_LIMIT**2]) if (sizes < _NO_LIMIT**2).any() else 0.0
    return np.where(np.abs(b) < _RESIDUE * usual, 0.0, b)


def far_bounds(b: Vector, bounds: slice, fitted: Callable[[Vector], Scales]) -> Indices:
    """The rows whose bound stands for no limit, as 1e20 does, and so says nothing of sizes.

    They are far beyond the scales that the program has without the bounds that 0 meets.
    """
    loose = np.arange(b.size)[bounds][b[bounds] > 0]
    if not loose.size:
        return loose
    without = b.copy()
    without[loose] = 0
    rows = fitted(without).rows[loose, 0]
    return loose[np.log(b[loose]) - rows > np.log(_NO_LIMIT)]


def natural_scales(
    P: Any, c: Vector, A: Any, b: Vector, rows: Any, columns: Indices, hinted: Indices
) -> Scales:
    """x is divided by its columns' scales, each row by its own, and the cost by the last.

    `rows` gives the rows' logarithms from free parameters. Columns with the same number in
    `columns` share a scale. The `hinted` ones will be given hints of their size.
    """
    A = sparse.coo_array(A)
    P = sparse.coo_array(P)
    unknowns = c.size + rows.shape[1] + 1
    picks = sparse.identity(unknowns, format="csr")
    column = picks[columns]
    row = (rows @ picks[c.size : -1]).tocsr()
    constants = np.flatnonzero(b)
    costs = np.flatnonzero(c)
    # Each number asks that log|number| + the logs of its columns − the log of its row be 0.
    parts = [column[A.col] - row[A.row], -row[constants], column[costs] - picks[0 * costs - 1]]
    design = sparse.vstack([*parts, column[P.row] + column[P.col] - picks[0 * P.row - 1]]).tocsr()
    logs = np.log(np.abs(np.concatenate([A.data, b[constants], c[costs], P.data])))
    hints = column[hinted]
    weights = np.ones(logs.size)
    for _ in range(_REWEIGHTINGS):
        weighted = design.T @ sparse.diags(weights)
        normal = weighted @ design + _HINT * hints.T @ hints + _RIDGE * picks
        factors = splu(normal.tocsc(), "COLAMD", 0.0, options={"SymmetricMode": True})
        fit = factors.solve(-(weighted @ logs))
        weights = 1 / (1 + ((design @ fit + logs) / _OUTLIER) ** 2)
    found = np.column_stack([fit, factors.solve(_HINT * hints.T.toarray())])
    return Scales(column @ found, row @ found, found[-1])


# A conic program as a planner: Clarabel solves it, and its KKT system gives the sensitivity.


SOLVED = ("Solved", "AlmostSolved")
# Each attempt's tolerance, and the one that it may settle for. Small penalties need many digits.
# Last is how far a step may go towards a boundary: shorter steps get past a stall.
_ATTEMPTS = ((1e-12, 1e-9, 0.99), (1e-9, 1e-7, 0.99), (1e-9, 1e-7, 0.8), (1e-7, 1e-6, 0.5))
_REGULARISATION = 1e-11  # for redundant equalities, and variables that nothing depends on
_LEAST_SLACK = 1e-10
_FOLLOWING = 0.1  # a scale with a steeper slope in the hints is not the program's own
_FAR = 100.0  # in typical uses; a bound beyond this must not set the solver's sense of size


class Program(NamedTuple):
    """Minimise xᵀPx/2 + c·x + offset, with b − Ax in the cones. x[uses] are these `entries`."""

    P: Any
    c: Vector
    offset: float
    A: Any
    b: Vector
    cones: Cones
    uses: Indices
    entries: Indices


class Scaled(NamedTuple):
    """One query's program. Its variables are (x − origin)/columns, and its cost is in `unit`."""

    P: Any
    c: Vector
    A: Any
    b: Vector
    origin: Vector
    columns: Vector
    unit: float


def clarabel_solution(P: Any, c: Vector, A: Any, b: Vector, cones: list[Any]) -> Any:
    """Clarabel's answer, as accurate as it can make it. None if it only broke down."""
    import clarabel

    found = None
    for wanted, enough, step in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = wanted
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = enough
        settings.reduced_tol_feas = enough
        settings.max_step_fraction = step
        # A solver that is updated remembers its first data, and a replay would differ.
        try:
            found = clarabel.DefaultSolver(P, c, A, b, cones, settings).solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which no module exports
                raise
            continue
        if str(found.status) in (*SOLVED, "PrimalInfeasible", "DualInfeasible"):
            break
    return found


class ConicPlanner(Planner):
    """A conic program that answers prices with plans."""

    def __init__(
        self,
        program: Program,
        sizes: Sequence[int],
        unpack: Callable[[Vector], list[tuple[str, Vector]]],
    ) -> None:
        self.program = program
        self.sizes = sizes
        self._unpack = unpack
        P, c, _, A, b, cones, uses, entries = program
        resources = np.repeat(np.arange(len(sizes)), sizes)[entries]
        alike = np.arange(c.size)
        alike[uses] = uses[np.searchsorted(resources, resources)]
        self._used, self._firsts = np.unique(resources, return_index=True)
        self._rotation = cones.rotation()
        self._rotated = self._rotation @ A, self._rotation @ b
        rows, constants = self._rotated
        fitted = partial(
            natural_scales,
            P,
            c,
            rows,
            rows=cones.symmetries(),
            columns=alike,
            hinted=uses[self._firsts],
        )
        telling = without_residues(constants)
        telling[far_bounds(telling, slice(cones.zero, cones.zero + cones.nonnegative), fitted)] = 0
        self._scales = fitted(telling)
        self._balanced = lru_cache(1)(self._balance)
        self._cones = cones.for_clarabel()
        self.is_used = np.isin(np.arange(sum(sizes)), entries)
        self.numbers = (P.data, P.indices, c, np.array([program.offset]), A.data, A.indices, b)

    def describe(self) -> str:
        return f"The model is convex and feasible. {self._compiled()}"

    def _compiled(self) -> str:
        P, c, _, _, b, cones, _, _ = self.program
        kind = "quadratic" if P.nnz else "linear"
        kind = kind if cones.zero + cones.nonnegative == b.size else "conic"
        return (
            f"It compiles to a {kind} program with {c.size:,} variables and {b.size:,} constraints."
        )

    def typical(self) -> Matrix:
        columns, _, cost = self._scales
        use = columns[self.program.uses[self._firsts]]
        typical = super().typical()
        has_cost = self.program.c.any() or self.program.P.nnz > 0
        for row, logs in enumerate([use, cost - use, cost + 0 * use][: 3 if has_cost else 1]):
            follows_hints = np.abs(logs[:, 1:]).sum(axis=1) > _FOLLOWING
            typical[row, self._used] = np.where(follows_hints, 0.0, np.exp(logs[:, 0]))
        return typical

    def respond(self, query: Query) -> Response:
        status, response, _ = self._solve(query)
        if status not in SOLVED:
            raise self._failure(status, query)
        return response

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        status, best, gap = self._solve(Query(price, near.anchor, 0 * price, near.scale), with_cost)
        # With a bound such as 1e9 for "no limit", a price's last digit would be worth a fortune.
        is_far = with_cost and (np.abs(best.use - near.anchor) > _FAR * near.scale).any()
        if status in SOLVED and not is_far:
            return float(with_cost * best.cost + price @ best.use) - gap
        status, best, gap = self._solve(Query(price, near.anchor, near.rho, near.scale), with_cost)
        if status not in SOLVED:
            return -np.inf
        return bound_nearby(price, near, best, with_cost * best.cost) - gap

    def sensitivity(
        self, query: Query, response: Response, smoothing: float, firming: Vector | None = None
    ) -> Matrix:
        cones, uses, entries = self.program[-3:]
        if cones.general_power:
            return super().sensitivity(query, response, smoothing)
        scaled = self.scaled(query)
        (s, z) = response.constraints
        reach = np.median(query.scale[entries] / scaled.columns[uses])
        slack = max(smoothing * reach, _LEAST_SLACK)
        force = 1e-30
        if firming is not None:
            force += np.median(firming[entries] * scaled.columns[uses]) / scaled.unit
        linear = cones.zero + cones.nonnegative
        # Eliminate the curved cones' multipliers; the linear rows stay, so that none fills in.
        A = scaled.A.tocoo()
        P = scaled.P.tocoo()
        parts = [(P.row, P.col, P.data), (P.col, P.row, P.data * (P.row != P.col))]
        for rows, blocks in cones.stiffness(s, z, slack):
            part = scaled.A.tocsr()[rows.ravel()]
            places = np.arange(len(blocks) + 1)
            held = (part.T @ sparse.bsr_array((blocks, places[:-1], places)) @ part).tocoo()
            parts.append((held.row, held.col, held.data))
        size = scaled.c.size
        kept = A.row < linear
        compliance = (np.abs(s[:linear]) + slack) / np.maximum(z[:linear], force)
        compliance[: cones.zero] = _REGULARISATION
        diagonal = np.concatenate([np.full(size, _REGULARISATION), -compliance])
        rows = size + A.row[kept]
        columns = A.col[kept]
        every = np.arange(diagonal.size)
        parts += [(rows, columns, A.data[kept]), (columns, rows, A.data[kept])]
        rows, columns, values = map(
            np.concatenate, zip(*parts, (every, every, diagonal), strict=True)
        )
        factors = splu(sparse.csc_array((values, (rows, columns))))
        pushes = np.zeros((diagonal.size, uses.size), order="F")
        pushes[uses, np.arange(uses.size)] = scaled.columns[uses] / scaled.unit
        moves = factors.solve(pushes)[uses] * scaled.columns[uses, None]
        sensitivity = np.zeros((query.price.size, query.price.size))
        sensitivity[np.ix_(entries, entries)] = (moves + moves.T) / 2
        return sensitivity

    def named(self, variables: Vector) -> list[tuple[str, Vector]]:
        return self._unpack(variables)

    def _balance(self, hints: tuple[float, ...]) -> Scaled:
        """The program in its natural scales, given the logarithms of the uses' sizes."""
        P, c, _, _, _, cones, uses, _ = self.program
        columns, rows = (logs @ np.array([1.0, *hints]) for logs in self._scales[:2])
        columns = np.exp(columns)
        shrinking = cones.shrinking(rows)
        A, b = (self._rotation @ (shrinking @ part) for part in self._rotated)
        # Ones keep a place on the diagonal for each penalty, so a query only rewrites numbers.
        places = sparse.csc_array((np.ones(uses.size), (uses, uses)), shape=P.shape)
        P = sparse.triu(sparse.diags(columns) @ P @ sparse.diags(columns) + places).tocsc()
        return Scaled(P, c * columns, (A @ sparse.diags(columns)).tocsc(), b, 0 * c, columns, 1.0)

    def scaled(self, query: Query, with_cost: bool = True) -> Scaled:
        cones, uses, entries = self.program[-3:]
        hints = np.log(query.scale[entries[self._firsts]]).round()
        P, c, A, b, origin, columns, _ = self._balanced(tuple(hints))
        size = min(1.0, _FAR * float(np.median(query.scale[entries] / columns[uses])))
        origin = origin.copy()
        columns = size * columns
        origin[uses] = query.anchor[entries]
        b = b / size - A @ (origin / columns)
        A = A.copy()
        shrink = np.ones(b.size)
        bounds = slice(cones.zero, cones.zero + cones.nonnegative)
        shrink[bounds] = np.maximum(b[bounds] / _FAR, 1.0)
        A.data /= shrink[A.indices]
        P = P.copy()
        c = with_cost * size * c
        P.data *= with_cost * size**2
        c[uses] = query.price[entries] * columns[uses]
        P.data[P.indptr[uses]] = query.rho[entries] * columns[uses] ** 2
        numbers = np.abs(np.concatenate([c, P.data]))
        unit = max(np.median(numbers[numbers > 0]), numbers.max() / _FAR) if numbers.any() else 1.0
        P.data /= unit
        return Scaled(P, c / unit, A, b / shrink, origin, columns, unit)

    def _solve(self, query: Query, with_cost: bool = True) -> tuple[str, Response, float]:
        """The solver's status, its answer, and its own duality gap."""
        program = self.program
        scaled = self.scaled(query, with_cost)
        found = clarabel_solution(*scaled[:4], self._cones)
        if found is None:
            return "it broke down", Response(query.anchor, np.inf), 0.0
        status = str(found.status)
        x = scaled.origin + scaled.columns * np.array(found.x)
        use = np.zeros(query.price.size)
        use[program.entries] = x[program.uses]
        cost = float(x @ (program.P @ x / 2 + program.c) + program.offset)
        gap = scaled.unit * max(0.0, found.obj_val - found.obj_val_dual)
        return status, Response(use, cost, x, (np.array(found.s), np.array(found.z))), gap

    def _failure(self, status: str, query: Query) -> Exception:
        if "PrimalInfeasible" in status:
            return InputError("its model is infeasible: no plan meets its own constraints")
        if "DualInfeasible" in status:
            return InputError(
                "its model is unbounded: its cost falls without end while its use stays the same;"
                " bound its variables"
            )
        return OracleError(
            f"its solver failed ({status}) at prices up to {peak(query.price):.3g}; if its model"
            " has numbers of very different sizes, bring them closer"
        )
