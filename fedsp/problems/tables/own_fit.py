"""The fit that a site could make from its own rows alone."""

import numpy as np

from fedsp.geometry.form import WorstOf
from fedsp.methods.derivatives.quadratics import Metric
from fedsp.problems.tables.families import Family
from fedsp.problems.tables.rows import EncodedRows
from fedsp.vectors import Vector, dot, triangle

_NEWTON_SIZE = 1500  # with more coefficients, a Hessian costs more than it saves


def ridge_fit(family: Family, rows: EncodedRows, form: WorstOf) -> Vector:
    """Where the classes are separated and `l2` is 0, it stops once the loss is all but 0."""

    l2 = form.penalties

    def objective(x: Vector, scale: Vector | float = 1.0) -> tuple[float, Vector]:
        losses, slopes = family.terms(rows.scores(x := scale * x), rows)
        gradient = rows.gradient(slopes) / losses.size + l2 * x
        return losses.mean() + form.penalty(x), scale * gradient

    x = np.zeros(rows.size)
    if rows.size > _NEWTON_SIZE:
        from scipy.optimize import minimize

        squares = np.repeat(rows.mean_squares(), rows.outputs) + l2
        scale = np.where(squares > 0, squares, 1.0) ** -0.5
        options = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-10}
        return scale * minimize(objective, x, (scale,), "L-BFGS-B", True, options=options).x
    value = objective(x)
    first = value[0]
    for _ in range(60):
        hessian = triangle(family.hessian(rows.scores(x), rows)) / rows.count
        step = -Metric(form, hessian).solve(hessian, value[1][None])[0]
        if -dot(step, value[1]) <= 1e-14 * first:
            return x + step
        for _ in range(40):
            if (trial := objective(x + step))[0] <= value[0]:
                x, value = x + step, trial
                break
            step = step / 2
    return x
