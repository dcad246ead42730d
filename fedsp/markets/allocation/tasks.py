"""What an agent is asked about the shared resources. Every reply is a term of a sum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core.errors import InputError, ProtocolError, listed, quoted
from fedsp.core.method import Task
from fedsp.core.records import NonNegative, Positive, State, stored
from fedsp.core.sets import Box
from fedsp.core.site import Site
from fedsp.core.space import Space
from fedsp.core.vectors import Layout, Matrix, Vector, triangle

# What the methods ask of an agent's model. Vectors have an entry for each entry of a resource.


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


class Planner(ABC):
    """An agent's model, ready to be solved at any prices. An answer depends on its query alone."""

    sizes: Sequence[int]  # of the resources
    is_used: NDArray[np.bool_]  # by entry
    numbers: tuple[Vector, ...]  # that change when the model does
    shapes: Mapping[str, tuple[int, ...]] = MappingProxyType({})  # of its uses, where it knows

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

    def typical(self) -> Matrix:
        """By resource, the sizes that the model suggests of a use, a price and a cost; or 0."""
        return np.zeros((3, len(self.sizes)))

    def sensitivity(self, query: Query, response: Response, smoothing: float) -> Matrix:
        """−∂use/∂price, by differences.

        A planner that knows its constraints may loosen those that bind by `smoothing`·`scale`,
        so that the slope anticipates a kink that lies so near.
        """
        rows = np.zeros((query.price.size, query.price.size))
        for entry in np.flatnonzero(self.is_used):
            step = _DIFFERENCE * query.rho[entry] * query.scale[entry]
            price = query.price.copy()
            price[entry] += step
            moved = self.respond(Query(price, query.anchor, query.rho, query.scale))
            rows[entry] = (response.use - moved.use) / step
        return (rows + rows.T) / 2

    def named(self, variables: Vector) -> list[tuple[str, Vector]]:
        """The plan's named variables. A model that holds variables takes these values."""
        return []


def bound_nearby(price: Vector, near: Query, response: Response, cost: float) -> float:
    """`Planner.least` from one response, as its last term's gradient is a subgradient."""
    moved = response.use - near.anchor
    slope = near.rho * moved
    return float(cost + price @ response.use + slope @ moved - np.abs(slope) @ near.scale)


# The shared resources, as the methods see them.


_NO_LIMIT = 1e15


class Resources:
    """The shared resources, as the methods see them.

    A point has a block for each resource's total, in its bounds, and then one for its prices.
    """

    def __init__(self, space: Space) -> None:
        blocks = space.blocks[: len(space.blocks) // 2]
        self.names = [b.name for b in blocks]
        self.sizes = [b.size for b in blocks]
        self.count = len(blocks)
        self.size = space.size // 2
        self._starts = np.cumsum(self.sizes) - self.sizes
        boxes = [block.set for block in blocks if isinstance(block.set, Box)]
        self.lower = np.concatenate([box.lower for box in boxes])
        self.upper = np.concatenate([box.upper for box in boxes])

    def spread(self, by_resource: Vector) -> Vector:
        return np.repeat(by_resource, self.sizes)

    def peaks(self, by_entry: Vector) -> Vector:
        """The largest size of an entry, for each resource."""
        return np.maximum.reduceat(np.abs(by_entry), self._starts)

    @property
    def limit_sizes(self) -> Vector:
        """The largest size of a bound, for each resource. One such as 1e20 stands for none."""
        sizes = np.abs([self.lower, self.upper])
        return self.peaks(np.where(sizes < _NO_LIMIT, sizes, 0.0).max(axis=0))

    def allowed(self, price: Vector) -> Vector:
        """The nearest prices that are 0 where they would need a bound that is not there."""
        least, most = (np.where(np.isinf(b), 0.0, np.inf) for b in (self.lower, self.upper))
        return np.clip(price, -least, most) + 0.0

    def target(self, price: Vector, total: Vector) -> Vector:
        """The nearest totals that are in equilibrium with these prices."""
        free = np.clip(total, self.lower, self.upper)
        return np.where(price > 0, self.upper, np.where(price < 0, self.lower, free))

    def worth(self, price: Vector) -> float:
        """The most that totals within the bounds are worth at prices that are `allowed`."""
        return float(price @ self.target(price, np.zeros(self.size)))

    def described(self, is_chosen: Vector) -> str:
        """Some entries in words. They are counted from 1."""
        parts = []
        for name, chosen in zip(self.names, np.split(is_chosen, self._starts[1:]), strict=True):
            numbers = [str(entry + 1) for entry in np.flatnonzero(chosen)]
            noun = "entry" if len(numbers) == 1 else "entries"
            if numbers:
                where = "" if chosen.size == 1 else f" ({noun} {listed(numbers, 12)})"
                parts.append(quoted(name) + where)
        return " and ".join(parts)


# What an agent is asked. Every reply is a term of a sum, and is free of units, as masks need.


MOST_DERIVATIVES = 1_000  # entries; the sensitivity has the square of this many numbers
_RUNAWAY = 1e12  # times its first size; a use that grows so far has no optimum
_REACH = 10.0  # in sizes of a use: what a bound covers if it cannot cover all plans
_FAINT = 1e-7  # of a price: a penalty that keeps a plan finite, and changes its cost no more


@stored
class AgentPlan(State, frozen=True):
    """An agent's last answer, and the anchor that it was drawn towards."""

    anchor: Vector
    use: Vector
    cost: float
    variables: Vector  # the solver's
    scale: Vector  # the size of a use, by resource
    first_scale: Vector


class SuggestScales(Task, frozen=True):
    """The logarithms of a typical use, price and cost, by resource, where the model tells."""

    discloses = "the order of size of its uses, prices and costs"

    @staticmethod
    def layout(resources: Resources) -> Layout:
        return Layout(logs=(3, resources.count), counts=(3, resources.count))

    def vector_sizes(self, site: Site) -> list[int]:
        return []

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        sizes = site.oracle.need(Planner).typical()
        layout = self.layout(Resources(site.space))
        return state, layout.pack(logs=np.log(np.where(sizes > 0, sizes, 1.0)), counts=sizes > 0)


class Propose(Task, frozen=True):
    """The plan that minimises cost + price·use + Σ rho·(use − anchor)²/2.

    The vectors are the prices, and by resource a window and a scale. rho is the window over the
    agent's own scale, so a window is the change of price that would move a free use by its size.
    """

    discloses = "its use and cost at given prices and, if allowed, how its use changes with them"
    moves_anchor: bool = False  # to the last plan, first
    equal_penalties: bool = False  # a large agent takes the common scale for its own
    sensitivity: bool = False
    smoothing: NonNegative = 0.0

    def layout(self, resources: Resources) -> Layout:
        size = resources.size
        count = resources.count
        return Layout(
            use=size,
            give=size,
            costs=3,
            peaks=count,
            pulls=count,
            users=count,
            drift=size if self.sensitivity else 0,
            sensitivity=size * (size + 1) // 2 if self.sensitivity else 0,
        )

    def vector_sizes(self, site: Site) -> list[int]:
        resources = Resources(site.space)
        if self.sensitivity and resources.size > MOST_DERIVATIVES:
            raise ProtocolError("asked for a sensitivity that is too large")
        return [resources.size, resources.count, resources.count]

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return self.sensitivity

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 + self.sensitivity * Resources(site.space).size

    def perform(
        self, site: Site, state: AgentPlan | None, *vectors: Vector
    ) -> tuple[AgentPlan, Vector]:
        planner = site.oracle.need(Planner)
        resources = Resources(site.space)
        (price, window, common) = vectors
        spread = resources.spread
        if not min(window.min(), common.min()) > 0:
            raise ProtocolError("sent a window or a scale that is not positive")
        anchor = np.zeros(price.size)
        if state is not None:
            anchor = state.use if self.moves_anchor else state.anchor
        own = np.maximum(resources.peaks(anchor), common)
        if not anchor.any():  # at the common size, a supplier of many would hardly move
            own = np.maximum(planner.typical()[0], common)
        weight = common if self.equal_penalties else own
        query = Query(price, anchor, spread(window / weight), spread(own))
        response = planner.respond(query)
        site.calls += 1
        peaks = resources.peaks(response.use)
        first = np.maximum(peaks, common) if state is None else state.first_scale
        if (peaks > _RUNAWAY * first).any():
            name = quoted(resources.names[np.argmax(peaks / first)])
            raise InputError(
                f"its model is unbounded: its use of {name} grows without end as the total cost"
                " falls; bound it"
            )
        pull = query.rho * (response.use - anchor)
        unit = (window * common).max()
        penalty = pull @ (response.use - anchor) / 2
        parts = {
            "use": response.use / spread(common),
            "give": planner.is_used * spread(weight / common),
            "costs": np.array([response.cost, abs(response.cost), penalty]) / unit,
            "peaks": peaks / common,
            "pulls": (resources.peaks(pull) / window) ** 2,
            "users": resources.peaks(planner.is_used.astype(float)),
        }
        if self.sensitivity:
            slopes = planner.sensitivity(query, response, self.smoothing)
            roots = spread(np.sqrt(window / common))
            parts["drift"] = slopes @ pull / spread(common)
            parts["sensitivity"] = triangle(roots[:, None] * slopes * roots)
        plan = AgentPlan(
            anchor=anchor,
            use=response.use,
            cost=response.cost,
            variables=response.variables,
            scale=np.maximum(peaks, common),
            first_scale=first,
        )
        return plan, self.layout(resources).pack(**parts)


class Regret(Task, frozen=True):
    """How much less than for its last plan the agent could pay at these prices, in `unit`."""

    discloses = "how much it could save at given prices by another plan"
    unit: Positive
    with_cost: bool = True  # or only price·use counts

    @staticmethod
    def layout() -> Layout:
        return Layout(regret=(), unknown=())

    def vector_sizes(self, site: Site) -> list[int]:
        return [Resources(site.space).size]

    def perform(
        self, site: Site, state: AgentPlan | None, *vectors: Vector
    ) -> tuple[AgentPlan, Vector]:
        if state is None:
            raise ProtocolError("asked about a plan before there was one")
        site.calls += 1
        found = regret(site, state, vectors[0], self.unit, self.with_cost) / self.unit
        is_known = found < 1 / _FAINT**2
        return state, self.layout().pack(regret=found if is_known else 0.0, unknown=not is_known)


def regret(
    site: Site, plan: AgentPlan, price: Vector, unit: float, with_cost: bool = True
) -> float:
    """What an agent would save by its best plan at the prices.

    `unit` is about what an entry of a use is worth. Infinite if the solver cannot tell.
    """
    scale = Resources(site.space).spread(plan.scale)
    near = Query(price, plan.use, _FAINT * unit / scale**2, _REACH * scale)
    least = site.oracle.need(Planner).least(price, near, with_cost)
    return max(0.0, float(with_cost * plan.cost + price @ plan.use - least))
