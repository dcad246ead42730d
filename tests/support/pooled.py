"""What pooled data gives, computed with nothing of fedsp."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, minimize
from scipy.special import expit


def read_libsvm(path):
    lines = [line.split() for line in Path(path).read_text().splitlines()]
    entries = [(j, *pair.split(":")) for j, line in enumerate(lines) for pair in line[1:]]
    rows, columns, values = np.array(entries, dtype=float).T
    shape = len(lines), int(columns.max())
    features = sparse.csr_array((values, (rows.astype(int), columns.astype(int) - 1)), shape)
    return features, np.array([float(line[0]) for line in lines])


def onto_l1_ball(v, radius):
    if np.abs(v).sum() <= radius:
        return v
    cut = brentq(
        lambda t: np.maximum(np.abs(v) - t, 0).sum() - radius, 0, np.abs(v).max(), xtol=1e-15
    )
    return np.sign(v) * np.maximum(np.abs(v) - cut, 0)


def onto_simplex(v):
    cut = brentq(lambda t: np.maximum(v - t, 0).sum() - 1, v.min() - 2, v.max(), xtol=1e-15)
    return np.maximum(v - cut, 0)


def regression_residual(features, targets, solution, radius_x=2, radius_y=0.05):
    def at(x, y):
        errors = features @ x + x @ y - targets
        moved_x = x - features.T @ errors / errors.size - errors.mean() * y
        moved_y = y + errors.mean() * x
        moved_y *= min(1, radius_y / (np.linalg.norm(moved_y) or 1))
        return np.linalg.norm(np.append(x - onto_l1_ball(moved_x, radius_x), y - moved_y))

    return at(solution["x"], solution["y"]) / at(0 * solution["x"], 0 * solution["y"])


def worst_site_model(tables, l2, loss="logistic"):
    """Minimise t + (l2/2)‖x‖² with every site's loss at most t. Return x and the losses."""

    def losses(x):
        scores = [(a @ x[:-1] + x[-1], b) for a, b in tables]
        if loss == "squared":
            return np.array([np.mean((s - b) ** 2) / 2 for s, b in scores])
        return np.array([np.logaddexp(0, -b * s).mean() for s, b in scores])

    start = np.zeros(tables[0][0].shape[1] + 1)
    found = minimize(
        lambda v: v[-1] + l2 / 2 * v[:-1] @ v[:-1],
        np.append(start, losses(start).max()),
        jac="3-point",
        constraints={"type": "ineq", "fun": lambda v: v[-1] - losses(v[:-1])},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return found.x[:-1], losses(found.x[:-1])


def worst_site_bounds(tables, l2, loss, x, q):
    """The objective at x, and a lower bound on its least value: the least mean under weights q."""
    tables = [(np.column_stack([a, np.ones(len(b))]), b) for a, b in tables]

    def losses(x):
        if loss == "squared":
            return np.array([np.mean((a @ x - b) ** 2) / 2 for a, b in tables])
        return np.array([np.logaddexp(0, -b * (a @ x)).mean() for a, b in tables])

    best = np.zeros(x.size)
    for _ in range(30):
        gradient, hessian = l2 * best, l2 * np.eye(x.size)
        for weight, (a, b) in zip(q, tables, strict=True):
            chances = expit(-b * (a @ best))
            slopes = a @ best - b if loss == "squared" else -b * chances
            bends = np.ones(len(b)) if loss == "squared" else chances * (1 - chances)
            gradient = gradient + weight * slopes @ a / len(b)
            hessian = hessian + weight * (a.T * bends) @ a / len(b)
        best = best - np.linalg.solve(hessian, gradient)
    return losses(x).max() + l2 / 2 * x @ x, q @ losses(best) + l2 / 2 * best @ best
