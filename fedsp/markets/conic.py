"""A conic program as a planner: Clarabel solves it, and its KKT system gives the sensitivity."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fedsp.core.errors import InputError, OracleError
from fedsp.core.vectors import Indices, Matrix, Vector, peak
from fedsp.markets.cones import Cones
from fedsp.markets.planner import Planner, Query, Response, bound_nearby
from fedsp.markets.scaling import far_bounds, natural_scales, without_residues

SOLVED = ("Solved", "AlmostSolved")
# Each attempt's tolerance, and the one that it may settle for. Small penalties need many digits.
# Next is how far a step may go towards a boundary: shorter steps get past a stall. Last is whether
# Clarabel rescales the rows, which undoes the shrinking of a far bound.
_ATTEMPTS = (
    (1e-12, 1e-9, 0.99, True),
    (1e-9, 1e-7, 0.99, True),
    (1e-9, 1e-7, 0.8, True),
    (1e-9, 1e-7, 0.99, False),
    (1e-7, 1e-6, 0.5, True),
)
_REGULARISATION = 1e-11  # for redundant equalities, and variables that nothing depends on
_LEAST_SLACK = 1e-10
_DEAR = 1e4  # times the prices: a higher cost would hide those from the solver
_CEILINGS = (1e2, 1e5, 1e10)  # times the prices: what such costs are lowered to, in turn
_AT_BOUND = 1e-9  # in the scale of the rows that a variable is in
_UNREACHED = 1e5  # in typical uses; a bound beyond this is at first left out
_NOISE = 1e-10  # in a variable's own scale: what the solver leaves of a 0
_SLIVER = 1e-3
_FOLLOWING = 0.1  # a scale with a steeper slope in the hints is not the program's own
_FAR = 100.0  # in typical uses; a bound beyond this must not set the solver's sense of size


Unpack = Callable[[Vector], list[tuple[str, Vector]]]  # the named variables, from all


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
    ceiling: float  # under which it was made easier
    cheapened: Indices  # the variables whose cost has been lowered
    leeways: Vector  # how far from its bound each of those may be, and count as on it
    left_out: Indices  # the rows of far bounds


def _cheapest_bounds(program: Program) -> Vector:
    """The bound that each variable's cost pushes it against, or NaN if it has none of its own."""
    zero, nonnegative = program.cones[:2]
    rows = sparse.csr_array(program.A)[zero : zero + nonnegative]
    limits = program.b[zero : zero + nonnegative]
    signs = np.sign(program.c)
    # The two rows of an absolute value add up to a bound.
    holding = sparse.csr_array((sparse.diags(signs) @ rows.T) < 0, dtype=float)
    pairs = holding[np.diff(holding.indptr) == 2]
    rows = sparse.csr_array(sparse.vstack([rows, pairs @ rows]))
    rows.eliminate_zeros()
    limits = np.concatenate([limits, pairs @ limits])
    alone = np.flatnonzero(np.diff(rows.indptr) == 1)
    columns = rows.indices[rows.indptr[alone]]
    factors = rows.data[rows.indptr[alone]]
    holds = factors * signs[columns] < 0
    bounds = np.full(signs.size, np.nan)
    np.fmax.at(bounds, columns[holds], (signs[columns] * limits[alone] / factors)[holds])
    return signs * bounds


def _influences(A: Any) -> Vector:
    """Each variable's largest coefficient in the rows that it shares with others, or else 1."""
    rows = sparse.csr_array(A)
    shared = rows[np.diff(rows.indptr) > 1].tocoo()
    peaks = np.zeros(A.shape[1])
    np.maximum.at(peaks, shared.col, np.abs(shared.data))
    return np.where(peaks > 0, peaks, 1.0)


def clarabel_solution(P: Any, c: Vector, A: Any, b: Vector, cones: list[Any]) -> Any:
    """Clarabel's answer, as accurate as it can make it. None if it only broke down."""
    import clarabel

    found = None
    for wanted, enough, step, rescales in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = wanted
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = enough
        settings.reduced_tol_feas = enough
        settings.max_step_fraction = step
        settings.equilibrate_enable = rescales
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
        unpack: Unpack,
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
        linear = cones.zero + cones.nonnegative
        telling = np.concatenate([without_residues(constants[:linear]), constants[linear:]])
        telling[far_bounds(telling, slice(cones.zero, linear), fitted)] = 0
        self._scales = fitted(telling)
        self._fit_apart = partial(fitted, telling, columns=np.arange(c.size), hinted=uses[:0])
        self._balanced = lru_cache(1)(self._balance)
        self._cones = cones.for_clarabel()
        self._cheapest = _cheapest_bounds(program)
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

    def entry_sizes(self) -> Vector:
        sizes = super().entry_sizes()
        sizes[self.program.entries] = self._fit_apart().columns[self.program.uses, 0]
        return sizes

    def in_units(self, units: Vector) -> Planner:
        factors = np.ones(self.program.c.size)
        factors[self.program.uses] = units[self.program.entries]
        A = sparse.csc_array(self.program.A @ sparse.diags(factors))
        planner = self._with_program(
            self.program._replace(A=A), lambda x: self._unpack(factors * x)
        )
        planner.shapes = self.shapes
        return planner

    def _with_program(self, program: Program, unpack: Unpack) -> "ConicPlanner":
        return ConicPlanner(program, self.sizes, unpack)

    @cached_property
    def least_cost(self) -> float:
        columns = np.exp(self._scales.columns[:, 0])
        P, c = self.program[:2]
        terms = np.abs(np.concatenate([c * columns, P.diagonal() * columns**2]))
        return float(terms[terms > 0].min(initial=np.inf))

    def respond(self, query: Query) -> Response:
        status, response, _ = self._solve(query)
        if status not in SOLVED:
            raise self._failure(status, query)
        return response

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        status, best, gap = self._solve(Query(price, near.anchor, 0 * price, near.scale), with_cost)
        # With a bound such as 1e9 for "no limit", a price's last digit would be worth a fortune.
        is_far = with_cost and (np.abs(best.use - near.anchor) > _FAR * near.scale).any()
        bound = float(with_cost * best.cost + price @ best.use) - gap
        is_solved = status in SOLVED
        if is_solved and not is_far:
            return bound
        status, close, gap = self._solve(Query(price, near.anchor, near.rho, near.scale), with_cost)
        if status not in SOLVED:
            return -np.inf
        nearby = bound_nearby(price, near, close, with_cost * close.cost) - gap
        # Such a fortune is a sliver of what the far plan costs. A real saving is of that size.
        change = abs(best.cost - close.cost)
        is_real = is_solved and _SLIVER * change < nearby - bound < change / _SLIVER
        return bound if is_real else nearby

    def sensitivity(
        self, query: Query, response: Response, smoothing: float, firming: Vector | None = None
    ) -> Matrix:
        cones, uses, entries = self.program[-3:]
        if cones.general_power:
            return super().sensitivity(query, response, smoothing)
        s, z, ceiling = response.constraints
        scaled = self.scaled(query, ceiling=ceiling.item())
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

    def _balance(self, hints: tuple[float, ...]) -> tuple[Any, ...]:
        """P, c, A and b in their natural scales, then the columns' scales and their influences.

        The hints are the logarithms of the uses' sizes.
        """
        P, c, _, _, _, cones, uses, _ = self.program
        columns, rows = (logs @ np.array([1.0, *hints]) for logs in self._scales[:2])
        columns = np.exp(columns)
        shrinking = cones.shrinking(rows)
        A, b = (self._rotation @ (shrinking @ part) for part in self._rotated)
        # Ones keep a place on the diagonal for each penalty, so a query only rewrites numbers.
        places = sparse.csc_array((np.ones(uses.size), (uses, uses)), shape=P.shape)
        P = sparse.triu(sparse.diags(columns) @ P @ sparse.diags(columns) + places).tocsc()
        A = (A @ sparse.diags(columns)).tocsc()
        return P, c * columns, A, b, columns, _influences(A)

    def scaled(self, query: Query, with_cost: bool = True, ceiling: float = np.inf) -> Scaled:
        """The program of a query.

        Under a finite `ceiling` it is made easier: far bounds are left out, and a cost far above
        the prices, such as that of shedding load, is lowered. `is_exact` says if that mattered.
        """
        cones, uses, entries = self.program[-3:]
        hints = np.log(query.scale[entries[self._firsts]]).round()
        P, c, A, b, columns, influences = self._balanced(tuple(hints))
        size = min(1.0, _FAR * float(np.median(query.scale[entries] / columns[uses])))
        origin = np.zeros(c.size)
        columns = size * columns
        origin[uses] = query.anchor[entries]
        b = b / size - A @ (origin / columns)
        A = A.copy()
        shrink = np.ones(b.size)
        bounds = slice(cones.zero, cones.zero + cones.nonnegative)
        shrink[bounds] = np.maximum(b[bounds] / _FAR, 1.0)
        is_left_out = (shrink > _UNREACHED / _FAR) & (ceiling < np.inf)
        A.data /= np.where(is_left_out, np.inf, shrink)[A.indices]
        P = P.copy()
        c = with_cost * size * c
        P.data *= with_cost * size**2
        c[uses] = query.price[entries] * columns[uses]
        P.data[P.indptr[uses]] = query.rho[entries] * columns[uses] ** 2
        costs = np.abs(c) / influences
        prices = max(peak(c[uses]), peak(P.data[P.indptr[uses]]))
        prices = prices or costs[costs > 0].min(initial=np.inf)
        dear = np.flatnonzero((costs > max(_DEAR, ceiling) * prices) & ~np.isnan(self._cheapest))
        c[dear] = np.copysign(ceiling * prices * influences[dear], c[dear])
        numbers = np.abs(np.concatenate([c, P.data]))
        unit = max(np.median(numbers[numbers > 0]), numbers.max() / _FAR) if numbers.any() else 1.0
        P.data /= unit
        leeways = _AT_BOUND * columns[dear] / np.minimum(influences[dear], 1)
        left_out = np.flatnonzero(is_left_out)
        return Scaled(
            P, c / unit, A, b / shrink, origin, columns, unit, ceiling, dear, leeways, left_out
        )

    def easiest_first(self, query: Query, with_cost: bool = True) -> Iterator[Scaled]:
        """The programs to solve until one `is_exact`. The last is the query's own."""
        for ceiling in _CEILINGS:
            scaled = self.scaled(query, with_cost, ceiling)
            yield scaled
            if not scaled.cheapened.size:  # so a higher ceiling would give the same program
                break
        yield self.scaled(query, with_cost)

    def is_exact(self, scaled: Scaled, x: Vector | None) -> bool:
        """Whether what was made easier had no part in this answer, or in there being none."""
        dear = scaled.cheapened
        rows = scaled.left_out
        if not (dear.size or rows.size):
            return True
        if x is None:
            return False
        is_unpaid = np.abs(x - self._cheapest)[dear] <= scaled.leeways
        return bool(is_unpaid.all() and (self.program.A @ x <= self.program.b)[rows].all())

    def _solve(self, query: Query, with_cost: bool = True) -> tuple[str, Response, float]:
        """The solver's status, its answer, and its own duality gap."""
        program = self.program
        for scaled in self.easiest_first(query, with_cost):
            found = clarabel_solution(*scaled[:4], self._cones)
            status = "it broke down" if found is None else str(found.status)
            x = scaled.origin + scaled.columns * np.array(found.x if found else 0.0)
            if self.is_exact(scaled, x if status in SOLVED else None):
                break
        if found is None:
            return status, Response(query.anchor, np.inf), 0.0
        x[scaled.cheapened] = self._cheapest[scaled.cheapened]
        use = np.zeros(query.price.size)
        use[program.entries] = x[program.uses]
        cost = float(x @ (program.P @ x / 2 + program.c) + program.offset)
        x[np.abs(x) < _NOISE * scaled.columns] = 0.0
        gap = scaled.unit * max(0.0, found.obj_val - found.obj_val_dual)
        constraints = np.array(found.s), np.array(found.z), np.array(scaled.ceiling)
        return status, Response(use, cost, x, constraints), gap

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
            " has numbers of very different sizes, bring them closer, and if the cost can fall"
            " without end, bound its variables"
        )
