"""What the methods ask of an agent's model. Vectors have an entry for each entry of a resource."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core.errors import InputError, ProtocolError, quoted, suggestion
from fedsp.core.vectors import Matrix, Vector

_DIFFERENCE = 1e-4  # of a typical use: far above a solver's error, and short of most kinks
_NOTHING = np.empty(0)


class Query(Struct, frozen=True, eq=False):
    """Minimise cost + price·use + Σ rho·(use − anchor)²/2."""

    price: Vector
    anchor: Vector
    rho: Vector
    scale: Vector  # about how large a use is


class Response(Struct, frozen=True, eq=False):
    """An agent's answer to some prices."""

    use: Vector
    cost: float
    variables: Vector = _NOTHING  # the solver's, which stay at the site
    constraints: tuple[Vector, ...] = ()  # their slacks and multipliers


class Leeway(NamedTuple):
    """How far a use may rise and fall from its anchor, and what each unit beyond that costs."""

    rise: Vector
    fall: Vector
    rise_fine: Vector
    fall_fine: Vector


class Planner(ABC):
    """An agent's model, ready to be solved at any prices. An answer depends on its query alone.

    If the model has integer variables, it answers with them relaxed.
    """

    sizes: Sequence[int]  # of the resources
    is_used: NDArray[np.bool_]  # by entry
    numbers: tuple[Vector, ...]  # that change when the model does
    shapes: Mapping[str, tuple[int, ...]] = MappingProxyType({})  # of its uses, where it knows
    has_integers = False

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def respond(self, query: Query) -> Response: ...

    @abstractmethod
    def least(self, price: Vector, near: Query, with_cost: bool = True) -> float:
        """A lower bound on cost + price·use, or on price·use alone.

        Where there is none, the solver cannot tell, or the best use is far away, it covers the
        uses within `near.scale` of `near.anchor`, at a loss that `near.rho` sets.
        """

    @property
    def least_cost(self) -> float:
        """About the least that any term of its cost comes to, where it can tell."""
        return np.inf

    def typical(self) -> Matrix:
        """By resource, the sizes that the model suggests of a use, a price and a cost; or 0."""
        return np.zeros((3, len(self.sizes)))

    def entry_sizes(self) -> Vector:
        """The logarithm of the size that the model suggests for each entry; NaN if none."""
        return np.full(self.is_used.size, np.nan)

    def in_units(self, units: Vector) -> "Planner":
        """The same model, with each entry of its use counted in so many of its own units."""
        raise NotImplementedError

    def sensitivity(
        self, query: Query, response: Response, smoothing: float, firming: Vector | None = None
    ) -> Matrix:
        """−∂use/∂price, by differences.

        A planner that knows its constraints may loosen those that bind by `smoothing`·`scale`,
        so that the slope anticipates a kink that lies so near. Likewise it may let the others hold
        back with a force of `firming`, which is in the unit of the prices.
        """
        rows = np.zeros((query.price.size, query.price.size))
        for entry in np.flatnonzero(self.is_used):
            step = _DIFFERENCE * query.rho[entry] * query.scale[entry]
            price = query.price.copy()
            price[entry] += step
            moved = self.respond(Query(price, query.anchor, query.rho, query.scale))
            rows[entry] = (response.use - moved.use) / step
        return (rows + rows.T) / 2

    def is_beaten(self, query: Query, response: Response, use: Vector, cost: float) -> bool:
        """Whether an earlier answer shows this one to be inaccurate, where fedsp cannot vouch."""
        return False

    def named(self, variables: Vector) -> list[tuple[str, Vector]]:
        """The plan's named variables. A model that holds variables takes these values."""
        return []

    def choose(self, near: Query, leeway: Leeway) -> tuple[Vector, float]:
        """The integers of the whole plan with the least cost + price·use + fines, and that sum."""
        raise ProtocolError("asked for integers, which this model does not have")

    def fixed(self, integers: Vector) -> "Planner":
        """The convex model that is left when the integer variables have these values."""
        return self

    def is_whole(self, variables: Vector) -> bool:
        return True


def bound_nearby(price: Vector, near: Query, response: Response, cost: float) -> float:
    """`Planner.least` from one response, as its last term's gradient is a subgradient."""
    moved = response.use - near.anchor
    slope = near.rho * moved
    return float(cost + price @ response.use + slope @ moved - np.abs(slope) @ near.scale)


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
