"""Small allocations, and agents of each kind."""

import cvxpy as cp
import numpy as np

from fedsp.agents import Agent


def job(resources, sites, **keys):
    return {"problem": {"name": "allocation", "resources": resources}, "sites": sites, **keys}


def agent(cost, constraints=(), **uses):
    return Agent(cp.Problem(cp.Minimize(cost), list(constraints)), uses)


KINDS = {
    "linear": lambda x, c: (c @ x, [x >= 0, x <= 1, cp.sum(x) <= 2.5]),
    "quadratic": lambda x, c: (c @ x + cp.square(x[0] - x[1]), [x >= 0, x <= 1]),
    "unlimited": lambda x, c: (np.abs(c) @ x, [x >= 0]),
    "ball": lambda x, c: (c @ x, [cp.norm(x - 0.5) <= 1]),
    "logarithm": lambda x, c: (cp.sum(x) - np.abs(c) @ cp.log(x), []),
    "power": lambda x, c: (c @ x + cp.sum(cp.power(x, 1.5, approx=False)), []),
    "eigenvalue": lambda x, c: (c @ x + cp.lambda_max(cp.diag(x) + 0.1), [x >= 0, x <= 1]),
}


MERIT_ORDER = {"power": {"equal": [-3, -12, -25]}}
