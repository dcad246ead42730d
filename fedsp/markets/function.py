"""An agent with a solver of its own, as a plain function."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, UndefinedError
from fedsp.core.vectors import Vector, is_finite
from fedsp.markets.planner import Planner, Query, Response, bound_nearby, require_resource

_ACCURACY = 1e-8  # of a cost and a payment together
_DROWNING = 1e9  # prices so many times higher leave the agent's own cost no say


class FunctionPlanner(Planner):
    """`answer(price, anchor, rho)` returns `(use, cost)`. All but `cost` are by resource."""

    def __init__(self, answer: Callable[..., Any], sizes: Mapping[str, int]) -> None:
        self._units: Vector | float = 1.0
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

    def in_units(self, units: Vector) -> Planner:
        planner = copy.copy(self)
        planner._units = units
        return planner

    def respond(self, query: Query) -> Response:
        units = self._units
        own = Query(query.price / units, query.anchor * units, query.rho / units**2, query.scale)
        uses, cost = self._ask(own)
        if set(uses) != self._names:
            raise InputError("its function must return the same resources every time")
        parts = [uses.get(name, np.zeros(size)) for name, size in self._sizes.items()]
        return Response(np.concatenate(parts) / units, cost)

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        factor = 1.0 if with_cost else _DROWNING
        best = self.respond(Query(factor * price, near.anchor, factor * near.rho, near.scale))
        return bound_nearby(price, near, best, with_cost * best.cost)

    def is_beaten(self, query: Query, response: Response, use: Vector, cost: float) -> bool:
        """A convex cost lies above the tangent that an exact answer implies."""
        slope = -query.price - query.rho * (response.use - query.anchor)
        shortfall = response.cost + slope @ (use - response.use) - cost
        size = abs(cost) + (np.abs(query.price) + query.rho * query.scale) @ query.scale
        return bool(shortfall > _ACCURACY * size)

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
