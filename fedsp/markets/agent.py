"""An agent, and the compilation of its CVXPY model into a conic program."""

import copy
import importlib.util
import os
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from fedsp.core.errors import InputError, listed, quoted
from fedsp.core.vectors import Indices, Vector
from fedsp.markets.cones import Cones
from fedsp.markets.conic import ConicPlanner, Program
from fedsp.markets.model_file import FileModel
from fedsp.markets.planner import require_resource
from fedsp.markets.programs import linked_program, planner_of_program


class Agent:
    """A model that stays at its site, and what it takes of the shared resources.

    `problem` is a `cvxpy.Problem`, whose objective is the agent's own cost or, with `Maximize`,
    its utility. `uses` maps the names of resources to affine expressions; supply is negative use.
    `public` names the resources in which it consents to being the only user of an entry, whose
    total is then its own use. Each run compiles the model once, with the values that its
    parameters have then. It must be convex, apart from any integer or Boolean variables.
    """

    def __init__(self, problem: Any, uses: Mapping[str, Any], public: Iterable[str] = ()) -> None:
        self.problem = problem
        self.uses = uses
        self.public = (public,) if isinstance(public, str) else tuple(public)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], uses: Mapping[str, Any], public: Iterable[str] = ()
    ) -> "Agent":
        """An agent whose model is an MPS or LP file, as Pyomo, linopy, PuLP and JuMP write them.

        `uses` gives each resource a list with a row for each entry. A row maps names of the file's
        variables to their coefficients, as in `{"power": [{"made_1": -1}, {"made_2": -1}]}`.
        """
        return cls(FileModel(os.fspath(path)), uses, public)


def require_cvxpy(who: str) -> None:
    if importlib.util.find_spec("cvxpy") is None:
        raise InputError(f"{who} needs CVXPY; install it with: pip install 'fedsp[agents]'")


def compiled(agent: Agent, sizes: Mapping[str, int]) -> ConicPlanner:
    """Raise InputError if the model is not one that prices can coordinate."""
    problem = agent.problem
    if not isinstance(agent.uses, Mapping) or not agent.uses:
        raise InputError(f"`uses` must map one or more of {listed(list(sizes))} to expressions")
    if isinstance(problem, FileModel):
        return problem.planner(agent.uses, sizes)
    import cvxpy

    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"an Agent takes a cvxpy.Problem, not {type(problem).__name__}")
    uses = _uses(agent.uses, sizes)
    use = cvxpy.Variable(sum(sizes[name] for name in uses))
    cost = problem.objective.expr * (-1 if isinstance(problem.objective, cvxpy.Maximize) else 1)
    link = use == cvxpy.hstack(list(uses.values()))
    whole = cvxpy.Problem(cvxpy.Minimize(cost), [*problem.constraints, link])
    _require_convex(problem, whole)
    try:
        data, chain, inverse = whole.get_problem_data(_target(), ignore_dpp=True, solver_opts={})
    except (cvxpy.SolverError, ValueError) as error:
        raise InputError(f"CVXPY cannot compile its model: {error}", private=str(error)) from None
    stacked = data["param_prob"].x
    booleans = np.array(stacked.boolean_idx, int).ravel()
    integers = np.union1d(booleans, np.array(stacked.integer_idx, int).ravel())
    first_use = data["param_prob"].var_id_to_col[use.id]
    program = _program(
        _with_unit_bounds(data, booleans),
        inverse[-1]["offset"],
        first_use + np.arange(use.size),
        np.repeat([n in uses for n in sizes], list(sizes.values())),
    )
    named = [v for v in whole.variables() if v.name() != f"var{v.id}"]

    def unpack(x: Vector) -> list[tuple[str, Vector]]:
        found = SimpleNamespace(status="Solved", obj_val=0.0, solve_time=0.0, iterations=0)
        found.x = x
        found.z = np.zeros(data["b"].size)
        whole.unpack_results(found, chain, inverse)
        for constraint in whole.constraints:  # the zeros are no multipliers of the plan
            for multiplier in constraint.dual_variables:
                multiplier.save_value(None)
        return [(variable.name(), _dense(variable.value)) for variable in named]

    planner = planner_of_program(program, sizes, unpack, integers)
    planner.shapes = {
        name: tuple(side for side in getattr(given, "shape", ()) if side > 1)
        for name, given in agent.uses.items()
    }
    return planner


def _target() -> Any:
    """Clarabel's form of a program, for models with integer variables too."""
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    keys = {
        "MIP_CAPABLE": True,
        "MI_SUPPORTED_CONSTRAINTS": CLARABEL.SUPPORTED_CONSTRAINTS,
        "name": lambda self: "FEDSP",
    }
    return type("Target", (CLARABEL,), keys)()


def _with_unit_bounds(data: dict[str, Any], booleans: Indices) -> dict[str, Any]:
    """The program with 0 ≤ x ≤ 1 for its Boolean variables, which CVXPY leaves to a solver."""
    dims = copy.copy(data["dims"])
    picks = sparse.identity(data["c"].size, format="csr")[booleans]
    A = sparse.csr_array(data["A"])
    A = sparse.vstack([A[: dims.zero], -picks, picks, A[dims.zero :]])
    b = np.insert(data["b"], dims.zero, np.repeat([0.0, 1.0], booleans.size))
    dims.nonneg += 2 * booleans.size
    return data | {"A": A, "b": b, "dims": dims}


def _uses(given: Any, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Flat, and in the order of the job's resources."""
    import cvxpy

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
    faults = [f"constraint {k + 1}" for k, c in enumerate(problem.constraints) if not c.is_dcp()]
    if faults := faults if problem.objective.is_dcp() else ["the objective", *faults]:
        raise InputError(
            f"its model is not convex by CVXPY's rules (DCP), in {listed(faults)}; rewrite that"
        )
    if any(parameter.value is None for parameter in whole.parameters()):
        raise InputError("a parameter of its model has no value; set it before the run")


def _program(data: Any, offset: float, uses: Indices, is_used: Any) -> Program:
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
    general = getattr(dims, "pnd", [])  # older releases of CVXPY rewrite these cones
    cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d, general)
    return linked_program(P, c, float(offset), A, b, cones, uses, np.flatnonzero(is_used))


def _dense(value: Any) -> Vector:
    return np.array(value.toarray() if sparse.issparse(value) else value, ndmin=1)
