"""Two more ways to be coupled, each written as a planner so that the methods need not know.

A public cost of a total is an agent that the server plays. Agreeing on a value is sharing a
resource, with the parts of use and price exchanged.
"""

import numpy as np
from msgspec.structs import replace

from fedsp.core.vectors import Matrix, Vector
from fedsp.markets.allocation.resources import Resources
from fedsp.markets.planner import Leeway, Planner, Query, Response

_FIRMING = 0.3  # of the smoothing
_FAR = 100.0  # in the sizes that a bound must cover; a limit beyond this stands for none
_LEAST_SLACK = 1e-10  # of a use


class PublicCost(Planner):
    """Supplies each total t that has a public cost, within its bounds. Its use is −t."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self.sizes = resources.sizes
        self.is_used = resources.has_cost
        self._linear, self._quadratic = resources.costs()
        self._lower = np.where(self.is_used, resources.stated.lower, 0.0)
        self._upper = np.where(self.is_used, resources.stated.upper, 0.0)

    def describe(self) -> str:
        return "The public cost of the totals."

    def marginal(self, total: Vector) -> Vector:
        return self._linear + 2 * self._quadratic * total

    def typical(self) -> Matrix:
        resources = self._resources
        use = resources.limit_sizes * resources.peaks(self.is_used.astype(float))
        price = resources.peaks(self.marginal(resources.spread(use)))
        return np.array([use, price, use * price])

    def respond(self, query: Query) -> Response:
        total = np.clip(self._wanted(query), self._lower, self._upper)
        return Response(-total, self._cost(total))

    def sensitivity(
        self, query: Query, response: Response, smoothing: float, firming: Vector | None = None
    ) -> Matrix:
        curvature = 2 * self._quadratic + query.rho
        beyond = np.abs(self._wanted(query) + response.use)
        slack = max(smoothing, _LEAST_SLACK) * query.scale
        return np.diag((self._lower < self._upper) / (curvature * (1 + beyond / slack)))

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        slope = price - with_cost * self._linear
        curvature = 2 * with_cost * self._quadratic
        here = -near.anchor
        is_flat = curvature == 0
        reach = _FAR * near.scale
        lower = np.where(is_flat & (self._lower < here - reach), here - near.scale, self._lower)
        upper = np.where(is_flat & (self._upper > here + reach), here + near.scale, self._upper)
        ends = np.where(slope > 0, upper, lower)
        total = np.clip(np.divide(slope, curvature, out=ends, where=~is_flat), lower, upper)
        return with_cost * self._cost(total) - float(price @ total)

    def _wanted(self, query: Query) -> Vector:
        """The best total, were there no bounds."""
        pull = query.price - self._linear - query.rho * query.anchor
        return pull / (2 * self._quadratic + query.rho)

    def _cost(self, total: Vector) -> float:
        return float((self._linear + self._quadratic * total) @ total)


class Agreeing(Planner):
    """An agent that must choose some entries x equal to a common value z.

    In those entries it is asked with z for a price, and answers with its own price y for a use:
    x minimises cost + anchor·x + (x − z)²/(2·rho), and y = anchor + (x − z)/rho. That is the
    usual response of the cost's conjugate. So the methods find the z at which the y add up to 0,
    and Newton's method becomes the semismooth Newton augmented Lagrangian method.
    """

    def __init__(self, model: Planner, resources: Resources) -> None:
        self._model = model
        self._resources = resources
        self.sizes = model.sizes
        self.numbers = model.numbers
        self.has_integers = model.has_integers
        # An entry that its model holds at 0 is no use of a total, but is a choice of a value.
        is_named = np.isin(resources.names, list(model.shapes))
        is_named |= resources.peaks(model.is_used.astype(float)) > 0
        self._is_swapped = np.repeat(resources.agrees & is_named, resources.sizes)
        self.is_used = model.is_used | self._is_swapped

    def describe(self) -> str:
        return self._model.describe()

    @property
    def least_cost(self) -> float:
        return self._model.least_cost

    def typical(self) -> Matrix:
        typical = self._model.typical()
        return np.where(self._resources.agrees, typical[[1, 0, 2]], typical)

    def respond(self, query: Query) -> Response:
        response = self._model.respond(self._swapped(query))
        own_price = query.anchor + (response.use - query.price) / query.rho
        return replace(response, use=self._either(own_price, response.use))

    def sensitivity(
        self, query: Query, response: Response, smoothing: float, firming: Vector | None = None
    ) -> Matrix:
        value = query.price + query.rho * (response.use - query.anchor)
        chosen = replace(response, use=self._either(value, response.use))
        # Its curvature comes from the constraints that bind, so it anticipates those that do not.
        firming = self._either(_FIRMING * smoothing * query.scale, 0.0)
        slopes = self._model.sensitivity(self._swapped(query), chosen, 0.0, firming)
        rows = self._either(1 / query.rho, 1.0)
        columns = self._either(-1 / query.rho, 1.0)
        return np.diag(self._either(rows, 0.0)) + rows[:, None] * slopes * columns

    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        """At its own prices, which are the anchor."""
        inner = self._around(replace(near, price=price))
        return self._model.least(inner.price, inner, with_cost)

    def is_beaten(self, query: Query, response: Response, use: Vector, cost: float) -> bool:
        return not self._is_swapped.any() and self._model.is_beaten(query, response, use, cost)

    def named(self, variables: Vector) -> list[tuple[str, Vector]]:
        return self._model.named(variables)

    def choose(self, near: Query, leeway: Leeway) -> tuple[Vector, float]:
        return self._model.choose(self._around(near), leeway)

    def fixed(self, integers: Vector) -> Planner:
        return Agreeing(self._model.fixed(integers), self._resources)

    def is_whole(self, variables: Vector) -> bool:
        return self._model.is_whole(variables)

    def _either(self, swapped: Vector, usual: Vector | float) -> Vector:
        return np.where(self._is_swapped, swapped, usual)

    def _swapped(self, query: Query) -> Query:
        resources = self._resources
        size = np.maximum(resources.spread(resources.peaks(query.price)), query.rho * query.scale)
        return Query(
            self._either(query.anchor, query.price),
            self._either(query.price, query.anchor),
            self._either(1 / query.rho, query.rho),
            self._either(size, query.scale),
        )

    def _around(self, near: Query) -> Query:
        """The same neighbourhood for the model, with a penalty that is worth as little."""
        resources = self._resources
        sizes = np.maximum(resources.peaks(near.price), self._model.typical()[0])
        size = resources.spread(np.where(sizes > 0, sizes, 1.0))
        return Query(
            self._either(near.anchor, near.price),
            self._either(near.price, near.anchor),
            self._either(near.rho * (near.scale / size) ** 2, near.rho),
            self._either(size, near.scale),
        )
