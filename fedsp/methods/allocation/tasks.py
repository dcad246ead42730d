"""What an agent is asked. Every reply is a term of a sum, and is free of units, as masks need."""

import numpy as np

from fedsp.errors import InputError, ProtocolError, quoted
from fedsp.methods.allocation.planner import Planner, Query
from fedsp.methods.allocation.resources import Resources
from fedsp.methods.base import Task
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.records import NonNegative, Positive, State, stored
from fedsp.vectors import Vector, triangle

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
        sizes, layout = site.oracle.need(Planner).typical(), self.layout(Resources(site.space))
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
        size, count = resources.size, resources.count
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
        planner, resources = site.oracle.need(Planner), Resources(site.space)
        (price, window, common), spread = vectors, resources.spread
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
        pull, unit = query.rho * (response.use - anchor), (window * common).max()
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
    """`unit` is about what an entry of a use is worth. Infinite if the solver cannot tell."""
    scale = Resources(site.space).spread(plan.scale)
    near = Query(price, plan.use, _FAINT * unit / scale**2, _REACH * scale)
    least = site.oracle.need(Planner).least(price, near, with_cost)
    return max(0.0, float(with_cost * plan.cost + price @ plan.use - least))
