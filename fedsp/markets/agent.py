"""An agent's own model: a CVXPY problem, or a plain function."""

import importlib.util
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fedsp.core.errors import InputError, UndefinedError, listed, quoted, suggestion
from fedsp.core.vectors import Vector, is_finite
from fedsp.markets.allocation.tasks import Planner, Query, Response, bound_nearby
from fedsp.markets.conic import Cones, ConicPlanner, Program

# An agent with a solver of its own, as a plain function.


_DROWNING = 1e9  # prices so many times higher leave the agent's own cost no say


class FunctionPlanner(Planner):
    """`answer(price, anchor, rho)` returns `(use, cost)`. All but `cost` are by resource."""

    def __init__(self, answer: Callable[..., Any], sizes: Mapping[str, int]) -> None:
        self._answer = answer
        self._sizes = sizes
        self.sizes = list(sizes.values())
        zeros = np.zeros(sum(self.sizes))
        uses, cost = self._ask(Query(zeros, zeros, zeros + 1, zeros + 1))
        self._names = set(uses)
        self.is_used = np.repeat([name in uses for name in sizes], self.sizes)
        self.numbers = (*uses.values(), np.array([cost]))

    def describe(self) -> str:
        return "The agent is a function, whose model fedsp cannot check for convexity."

    def respond(self, query: Query) -> Response:
        uses, cost = self._ask(query)
        if set(uses) != self._names:
            raise InputError("its function must return the same resources every time")
        parts = [uses.get(name, np.zeros(size)) for name, size in self._sizes.items()]
        return Response(np.concatenate(parts), cost)

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        factor = 1.0 if with_cost else _DROWNING
        best = self.respond(Query(factor * price, near.anchor, factor * near.rho, near.scale))
        return bound_nearby(price, near, best, with_cost * best.cost)

    def _ask(self, query: Query) -> tuple[dict[str, Vector], float]:
        ends = np.cumsum(self.sizes)[:-1]
        arguments = (
            dict(zip(self._sizes, np.split(vector.copy(), ends), strict=True))
            for vector in (query.price, query.anchor, query.rho)
        )
        returned = self._answer(*arguments)
        try:
            given, cost = returned
            uses = {name: np.array(use, float).ravel() for name, use in given.items()}
            cost = float(cost)
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                "its function must return (use, cost): a dictionary of arrays by resource, and a"
                " number"
            ) from None
        for name, use in uses.items():
            require_resource(name, use.size, self._sizes)
        if not all(map(is_finite, (*uses.values(), np.array([cost])))):
            raise UndefinedError("its function returned NaN or infinity")
        return uses, cost


def require_resource(name: object, size: int, sizes: Mapping[str, int]) -> None:
    shown = quoted(name := str(name))
    if name not in sizes:
        raise InputError(
            f"it uses {shown}, which is no resource of the job; {suggestion(name, sizes)}"
        )
    if size != sizes[name]:
        raise InputError(
            f"its use of {shown} has {size:,} entries; the resource has {sizes[name]:,}"
        )


# An agent's CVXPY model, and its compilation into a conic program.


# Of a matrix with ones on its diagonal: what saving it with few digits, and float64 itself, can do
# to an eigenvalue
_ROUNDED = 1e-4
_EXACT = 1e-13


class Agent:
    """A convex model that stays at its site, and what it takes of the shared resources.

    `problem` is a `cvxpy.Problem`, whose objective is the agent's own cost or, with `Maximize`,
    its utility. `uses` maps the names of resources to affine expressions; supply is negative use.
    `public` names the resources in which it consents to being the only user of an entry, whose
    total is then its own use. Each run compiles the model once, with the values that its
    parameters have then.
    """

    def __init__(self, problem: Any, uses: Mapping[str, Any], public: Iterable[str] = ()) -> None:
        self.problem = problem
        self.uses = uses
        self.public = (public,) if isinstance(public, str) else tuple(public)


def require_cvxpy(who: str) -> None:
    if importlib.util.find_spec("cvxpy") is None:
        raise InputError(f"{who} needs CVXPY; install it with: pip install 'fedsp[agents]'")


def compiled(agent: Agent, sizes: Mapping[str, int]) -> ConicPlanner:
    """Raise InputError if the model is not one that prices can coordinate."""
    import cvxpy

    problem = agent.problem
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"an Agent takes a cvxpy.Problem, not {type(problem).__name__}")
    uses = _uses(agent.uses, sizes)
    use = cvxpy.Variable(sum(sizes[name] for name in uses))
    cost = problem.objective.expr * (-1 if isinstance(problem.objective, cvxpy.Maximize) else 1)
    link = use == cvxpy.hstack(list(uses.values()))
    whole = cvxpy.Problem(cvxpy.Minimize(cost), [*problem.constraints, link])
    _require_convex(problem, whole)
    try:
        data, chain, inverse = whole.get_problem_data(
            cvxpy.CLARABEL, ignore_dpp=True, solver_opts={}
        )
    except (cvxpy.SolverError, ValueError) as error:
        raise InputError(f"CVXPY cannot compile its model: {error}", private=str(error)) from None
    program = _program(
        data,
        inverse[-1]["offset"],
        use,
        np.repeat([n in uses for n in sizes], list(sizes.values())),
    )
    named = [v for v in whole.variables() if v.name() != f"var{v.id}"]

    def unpack(x: Vector) -> list[tuple[str, Vector]]:
        found = SimpleNamespace(status="Solved", obj_val=0.0, solve_time=0.0, iterations=0)
        found.x = x
        found.z = np.zeros(program.b.size)
        whole.unpack_results(found, chain, inverse)
        for constraint in whole.constraints:  # the zeros are no multipliers of the plan
            for multiplier in constraint.dual_variables:
                multiplier.save_value(None)
        return [(variable.name(), _dense(variable.value)) for variable in named]

    planner = ConicPlanner(program, list(sizes.values()), unpack)
    planner.shapes = {
        name: tuple(side for side in getattr(given, "shape", ()) if side > 1)
        for name, given in agent.uses.items()
    }
    return planner


def _uses(given: Any, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Flat, and in the order of the job's resources."""
    import cvxpy

    if not isinstance(given, Mapping) or not given:
        raise InputError(f"`uses` must map one or more of {listed(list(sizes))} to expressions")
    uses = {}
    for name, value in given.items():
        where = f"uses[{quoted(str(name))}]"
        try:
            use = cvxpy.hstack(value) if isinstance(value, list | tuple) else value
            use = use if isinstance(use, cvxpy.Expression) else cvxpy.Constant(np.array(use, float))
        except (TypeError, ValueError):
            raise InputError(f"{where} is {type(value).__name__}, not an expression") from None
        require_resource(name, use.size, sizes)
        if not use.is_affine() or use.is_complex():
            raise InputError(
                f"{where} is not real and affine; give a variable here, and bound it by the"
                " expression in the model's constraints"
            )
        uses[name] = cvxpy.reshape(use, (use.size,), order="C")
    return {name: uses[name] for name in sizes if name in uses}


def _require_convex(problem: Any, whole: Any) -> None:
    """The messages quote no part of the model, since the server sees them."""
    from cvxpy.constraints import FiniteSet

    if whole.is_mixed_integer() or any(isinstance(c, FiniteSet) for c in whole.constraints):
        raise InputError(
            "its model has integer or boolean variables, or a FiniteSet, for which no prices need"
            " exist that balance the resources; relax them, or fix their values"
        )
    faults = [f"constraint {k + 1}" for k, c in enumerate(problem.constraints) if not c.is_dcp()]
    if faults := faults if problem.objective.is_dcp() else ["the objective", *faults]:
        raise InputError(
            f"its model is not convex by CVXPY's rules (DCP), in {listed(faults)}; rewrite that"
        )
    if any(parameter.value is None for parameter in whole.parameters()):
        raise InputError("a parameter of its model has no value; set it before the run")


def _program(data: Any, offset: float, use: Any, is_used: Any) -> Program:
    dims = data["dims"]
    c = data["c"]
    b = data["b"].copy()
    A = sparse.csr_array(data["A"])
    P = sparse.csc_array(data.get("P", (c.size, c.size)))
    # A bound of infinity becomes the row 0 ≤ 1.
    is_void = np.zeros(b.size, bool)
    is_void[dims.zero :][: dims.nonneg] = b[dims.zero :][: dims.nonneg] == np.inf
    A = sparse.csc_array(sparse.diags(1.0 - is_void) @ A)
    b[is_void] = 1.0
    if not all(np.isfinite(numbers).all() for numbers in (A.data, P.data, b, c, offset)):
        raise InputError("its model holds NaN or infinity; check the data that it was built from")
    A.eliminate_zeros()
    P.eliminate_zeros()
    P = _convex(P)
    general = getattr(dims, "pnd", [])  # older releases of CVXPY rewrite these cones
    cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d, general)
    uses = data["param_prob"].var_id_to_col[use.id] + np.arange(use.size)
    links = A.indices[A.indptr[uses]]  # the one row that defines each entry of the use
    counts = (np.bincount(A.indices)[links] > 1) | (b[links] != 0)
    counts[0] |= not counts.any()
    return Program(P, c, float(offset), A, b, cones, uses[counts], np.flatnonzero(is_used)[counts])


def _convex(P: Any) -> Any:
    """The cost's Hessian, less any downward curvature that rounding gave it.

    `psd_wrap` makes CVXPY take a matrix on trust.
    """
    count, groups = connected_components(P, directed=False)
    is_bent_down = (P.diagonal() < 0).any()
    for group in np.flatnonzero(np.bincount(groups, minlength=count) > 1):
        entries = np.flatnonzero(groups == group)
        block = P[entries][:, entries].toarray()
        sizes = np.maximum(block.diagonal(), _ROUNDED * np.abs(block).max())
        units = np.sqrt(np.outer(sizes, sizes))
        values, axes = np.linalg.eigh(block / units)
        is_bent_down |= values[0] < -_ROUNDED
        if values[0] < -_EXACT:
            lift = units * ((axes * np.maximum(-values, 0)) @ axes.T)
            places = np.repeat(entries, entries.size), np.tile(entries, entries.size)
            P = P + sparse.csc_array((lift.ravel(), places), shape=P.shape)
    if is_bent_down:
        raise InputError(
            "its cost is not convex: a matrix in `psd_wrap` or `assume_PSD` has a negative"
            " eigenvalue; correct that matrix"
        )
    return P


def _dense(value: Any) -> Vector:
    return np.array(value.toarray() if sparse.issparse(value) else value, ndmin=1)
