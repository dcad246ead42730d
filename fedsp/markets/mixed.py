"""A conic program with integer variables, as a planner.

It answers prices with the integers relaxed or fixed, which Clarabel solves. To choose them it uses
outer approximation (Duran and Grossmann, 1986): HiGHS solves a linear program with integers, and
each convex solve at those integers adds tangents to it. A linear model needs one such pass.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fedsp.core.errors import InputError, OracleError
from fedsp.core.vectors import Indices, Vector, peak
from fedsp.markets.cones import Cones
from fedsp.markets.conic import SOLVED, ConicPlanner, Program, Scaled, Unpack, clarabel_solution
from fedsp.markets.planner import Leeway, Planner, Query

_WHOLE = 1e-5  # the furthest that a relaxed variable lies from the integer that it stands for
_GAP = 2e-4  # of what the agent's use is worth, at which HiGHS and the outer approximation stop
_NODES = 1_000  # of HiGHS's tree. A limit on time would make a replay differ.
_PASSES = 20  # of the outer approximation
_FEASIBILITY = 1e-9  # HiGHS's usual 1e-6 lets through integers that Clarabel finds infeasible
_MOST_ZOOM = 1e6
_HIGHEST_COST = 1e6  # for HiGHS, which takes a cost below 1e-7 for none
_ROUNDING = 1e-12  # of a constant, beside the terms that cancel in it


class MixedPlanner(ConicPlanner):
    """A conic program some of whose variables must be integers."""

    has_integers = True

    def __init__(
        self,
        program: Program,
        sizes: Sequence[int],
        unpack: Unpack,
        integers: Indices,
    ) -> None:
        super().__init__(program, sizes, unpack)
        self._integers = integers
        self.numbers = (*self.numbers, integers.astype(float))
        self._with_values = lru_cache(2)(self._substituted)

    def describe(self) -> str:
        return (
            f"The model is feasible, and convex but for {self._integers.size:,} integer"
            f" variables. {self._compiled()}"
        )

    def _with_program(self, program: Program, unpack: Unpack) -> ConicPlanner:
        return MixedPlanner(program, self.sizes, unpack, self._integers)

    def is_whole(self, variables: Vector) -> bool:
        values = variables[self._integers]
        return bool(np.abs(values - values.round()).max() <= _WHOLE)

    def named(self, variables: Vector) -> list[tuple[str, Vector]]:
        if self.is_whole(variables):
            variables = variables.copy()
            variables[self._integers] = variables[self._integers].round() + 0.0
        return super().named(variables)

    def fixed(self, integers: Vector) -> Planner:
        return self._with_values(integers.tobytes())

    def choose(self, near: Query, leeway: Leeway) -> tuple[Vector, float]:
        integers, value, _ = self._search(near, leeway)
        if integers is None and value == np.inf:
            raise InputError("its model is infeasible: no whole plan meets its own constraints")
        if integers is None:
            raise OracleError(
                f"HiGHS found no whole plan of its model within {_NODES:,} nodes; bound its"
                " integer variables, and keep any big M near the size that it stands for"
            )
        return integers, value

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        relaxed = super().least(price, near, with_cost)
        if not with_cost:
            return relaxed
        return max(relaxed, self._search(Query(price, near.anchor, 0 * price, near.scale))[2])

    def _substituted(self, values: bytes) -> Planner:
        """The integers keep their columns, and each is tied to its value alone."""
        P, c, offset, A, b, cones, uses, entries = self.program
        x = np.zeros(c.size)
        x[self._integers] = np.frombuffer(values)
        is_free = np.ones(c.size)
        is_free[self._integers] = 0
        free = sparse.diags(is_free)
        left = b - A @ x
        left[np.abs(left) <= _ROUNDING * (abs(A) @ np.abs(x))] = 0
        A = sparse.csr_array(A @ free)
        A.eliminate_zeros()
        # A row of integers alone has been met, and would leave Clarabel no interior.
        is_kept = np.diff(A.indptr) > 0
        is_kept[cones.zero + cones.nonnegative :] = True
        ties = sparse.identity(c.size, format="csr")[self._integers]
        curvature = sparse.csc_array(free @ P @ free)
        curvature.eliminate_zeros()
        program = Program(
            curvature,
            is_free * (c + P @ x),
            offset + float(x @ (P @ x / 2 + c)),
            sparse.csc_array(sparse.vstack([ties, A[is_kept]])),
            np.concatenate([x[self._integers], left[is_kept]]),
            cones._replace(
                zero=self._integers.size + int(is_kept[: cones.zero].sum()),
                nonnegative=int(is_kept[cones.zero :][: cones.nonnegative].sum()),
            ),
            uses,
            entries,
        )
        return ConicPlanner(program, self.sizes, self.named)

    def _search(
        self, near: Query, leeway: Leeway | None = None
    ) -> tuple[Vector | None, float, float]:
        """The best integers found, their cost + price·use + fines, and a lower bound on that."""
        for scaled in self.easiest_first(near):
            x, value, bound = self._whole_minimum(scaled, near, leeway)
            if self.is_exact(scaled, x):
                break
        if x is None:
            return None, value, bound
        # The plan's own cost has what was taken off the dear ones.
        program = self.program
        dear = scaled.cheapened
        lowered = scaled.unit * scaled.c[dear] / scaled.columns[dear]
        constant = program.offset + (program.c[dear] - lowered) @ self._cheapest[dear]
        constant += near.price[program.entries] @ near.anchor[program.entries]
        return x[self._integers].round() + 0.0, float(constant + value), float(constant + bound)

    def _whole_minimum(
        self, scaled: Scaled, near: Query, leeway: Leeway | None
    ) -> tuple[Vector | None, float, float]:
        """`_minimum` in the model's own units, apart from the cost's constant."""
        program = self.program
        cones = program.cones
        if leeway is not None:
            scaled, cones = _with_fines(scaled, program, leeway)
        # HiGHS must see the integers in their own unit, and one of them must count for something.
        zoom = float(np.clip(scaled.columns[self._integers].max(), 1, _MOST_ZOOM))
        scaled = scaled._replace(
            P=scaled.P / zoom,
            b=scaled.b * zoom,
            columns=scaled.columns / zoom,
            unit=scaled.unit / zoom,
        )
        units = np.ones(scaled.c.size)
        units[self._integers] = 1 / scaled.columns[self._integers]
        stretch = sparse.diags(units)
        P = sparse.csc_array(stretch @ scaled.P @ stretch)
        P.eliminate_zeros()
        gap = _GAP * float(np.abs(near.price * near.anchor).sum()) / scaled.unit
        found, value, bound = _minimum(
            P,
            scaled.c * units,
            sparse.csr_array(scaled.A @ stretch),
            scaled.b,
            cones,
            self._integers,
            gap,
        )
        if found is not None:
            found = scaled.origin + scaled.columns * (units * found)[: program.c.size]
        return found, scaled.unit * value, scaled.unit * bound


def _with_fines(scaled: Scaled, program: Program, leeway: Leeway) -> tuple[Scaled, Cones]:
    """Two more variables for each use: how far it rises, and falls, beyond its leeway."""
    cones, uses, entries = program[-3:]
    size = scaled.columns[uses]
    extra = 2 * uses.size
    picks = sparse.identity(scaled.c.size, format="csr")[uses]
    beyond = -sparse.identity(extra)
    A = sparse.csr_array(scaled.A)
    rows = [
        [A[: cones.zero], None],
        [sparse.vstack([picks, -picks]), beyond],
        [None, beyond],
        [A[cones.zero :], None],
    ]
    room = np.concatenate([leeway.rise[entries] / size, leeway.fall[entries] / size])
    fines = np.concatenate([leeway.rise_fine[entries] * size, leeway.fall_fine[entries] * size])
    grown = scaled._replace(
        P=sparse.block_diag([scaled.P, sparse.csc_array((extra, extra))]),
        c=np.concatenate([scaled.c, fines / scaled.unit]),
        A=sparse.bmat(rows),
        b=np.insert(scaled.b, cones.zero, np.concatenate([room, np.zeros(extra)])),
    )
    return grown, cones._replace(nonnegative=cones.nonnegative + 2 * extra)


def _minimum(
    P: Any, c: Vector, A: Any, b: Vector, cones: Cones, integers: Indices, gap: float
) -> tuple[Vector | None, float, float]:
    """Minimise xᵀPx/2 + c·x with b − Ax in the cones and some of x whole. P is a triangle.

    Return x, the value and a lower bound. With no x found, the value is infinite if there is
    none, and otherwise NaN.
    """
    master = _Master(P, c, A, b, cones, integers, gap)
    if master.is_exact:
        return master.solve()
    ties = sparse.identity(c.size, format="csr")[integers]
    tied = sparse.csc_array(sparse.vstack([ties, A]))
    tied_cones = cones._replace(zero=cones.zero + integers.size).for_clarabel()
    best = None
    least = np.inf
    bound = -np.inf
    tried = set()
    found = clarabel_solution(P, c, sparse.csc_array(A), b, cones.for_clarabel())
    for _ in range(_PASSES):
        if found is None:
            break
        master.add_tangents(found)
        x, value, lower = master.solve()
        if x is None:
            return (None, value, bound) if best is None else (best, least, bound)
        values = x[integers]
        bound = max(bound, lower)
        if values.tobytes() in tried or least - bound <= gap:
            break
        tried.add(values.tobytes())
        found = clarabel_solution(P, c, tied, np.concatenate([values, b]), tied_cones)
        if found is not None and str(found.status) in SOLVED and found.obj_val < least:
            best = np.array(found.x)
            least = found.obj_val
    return best, np.nan if best is None else least, bound


class _Master:
    """The linear program with integers that lies below a convex one.

    Each group of variables that P connects has one more variable, for its part of xᵀPx/2.
    """

    def __init__(
        self, P: Any, c: Vector, A: Any, b: Vector, cones: Cones, integers: Indices, gap: float
    ) -> None:
        import highspy

        self._P = sparse.csr_array(P + sparse.triu(P, 1).T)
        self._A = A
        self._b = b
        self._integers = integers
        self._linear = cones.zero + cones.nonnegative
        self._cones = _memberships(cones.numbers()[self._linear :])
        curved = np.flatnonzero(self._P.diagonal())
        groups = connected_components(self._P, directed=False)[1][curved]
        self._groups = _memberships(groups) @ sparse.identity(c.size, format="csr")[curved]
        parts = self._groups.shape[0]
        self.is_exact = not parts and self._linear == b.size
        # The cost is multiplied by this, to lift its least terms as far as its largest allow.
        least = np.abs(c[c != 0]).min(initial=1)
        self._gain = max(1.0, min(1 / least, _HIGHEST_COST / (peak(c) or 1)))
        self._highs = highs = highspy.Highs()
        highs.silent()
        for option, value in (
            ("mip_abs_gap", self._gain * gap),
            ("mip_max_nodes", _NODES),
            ("mip_feasibility_tolerance", _FEASIBILITY),
        ):
            highs.setOptionValue(option, value)
        size = c.size + parts
        highs.addVars(size, np.repeat([-np.inf, 0.0], [c.size, parts]), np.full(size, np.inf))
        highs.changeColsCost(
            size, np.arange(size), self._gain * np.concatenate([c, np.ones(parts)])
        )
        highs.changeColsIntegrality(integers.size, integers, np.ones(integers.size, np.uint8))
        upper = b[: self._linear]
        self._add(
            A[: self._linear], upper, np.where(np.arange(upper.size) < cones.zero, upper, -np.inf)
        )

    def add_tangents(self, found: Any) -> None:
        """From Clarabel's solution, or its proof that there is none."""
        # A multiplier z lies in the dual cone, so z·(b − Ax) ≥ 0 wherever b − Ax is in the cone.
        z = np.array(found.z)[len(found.z) - self._b.size + self._linear :]
        cuts = self._cones @ sparse.diags(z)
        self._add(cuts @ self._A[self._linear :], cuts @ self._b[self._linear :])
        if str(found.status) in SOLVED:
            x = np.array(found.x)
            slopes = self._groups @ sparse.diags(self._P @ x)
            parts = sparse.identity(slopes.shape[0])
            self._add(sparse.hstack([slopes, -parts]), slopes @ x / 2)

    def solve(self) -> tuple[Vector | None, float, float]:
        import highspy

        highs = self._highs
        highs.run()
        info = highs.getInfo()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None, np.inf, -np.inf
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return None, np.nan, -np.inf
        x = np.array(highs.getSolution().col_value)[: self._A.shape[1]]
        x[self._integers] = x[self._integers].round() + 0.0
        bound = info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else -np.inf
        return x, info.objective_function_value / self._gain, bound / self._gain

    def _add(self, rows: Any, upper: Vector, lower: Vector | float = -np.inf) -> None:
        rows = sparse.csr_array(rows)
        if not upper.size:
            return
        peaks = abs(rows).max(axis=1).toarray().ravel()
        peaks[peaks == 0] = 1
        rows = sparse.csr_array(sparse.diags(1 / peaks) @ rows)
        starts = rows.indptr[:-1]
        self._highs.addRows(
            upper.size, lower / peaks, upper / peaks, rows.nnz, starts, rows.indices, rows.data
        )


def _memberships(groups: Indices) -> Any:
    """A matrix with a row for each group, which adds up its members."""
    kinds, rows = np.unique(groups, return_inverse=True)
    places = (rows, np.arange(groups.size))
    return sparse.csr_array((np.ones(groups.size), places), shape=(kinds.size, groups.size))
