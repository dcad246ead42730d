"""What an agent is asked about the shared resources.

Every reply is a term of a sum, and is free of units, as masks need.
"""

import hashlib

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from fedsp.core.errors import InputError, ProtocolError, quoted
from fedsp.core.method import Task
from fedsp.core.records import NonNegative, Positive, State, stored
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Vector, triangle
from fedsp.markets.allocation.resources import Resources
from fedsp.markets.planner import Leeway, Planner, Query

MOST_DERIVATIVES = 1_000  # entries; the sensitivity has the square of this many numbers
_RUNAWAY = 1e12  # times its first size; a use that grows so far has no optimum
_REACH = 10.0  # in sizes of a use: what a bound covers if it cannot cover all plans
_FAINT = 1e-7  # of a price: a penalty that keeps a plan finite, and changes its cost no more
_NOTHING = 1e-9  # of its own least cost: what its solver cannot tell from 0
_MOST_BLUNDERS = 30  # a solver that is good enough makes a few, in the last rounds
_JITTER = 0.2  # of a rank, so that agents who are alike do not all move at once
_NO_GAIN = 1e-6  # of what a use is worth


@stored
class AgentPlan(State, frozen=True):
    """An agent's last answer, and the anchor that it was drawn towards."""

    anchor: Vector
    use: Vector
    cost: float
    variables: Vector  # the solver's
    scale: Vector  # the size of a use, by resource
    first_scale: Vector
    blunders: int = 0  # answers that an earlier one of its own would have beaten
    integers: Vector | None = None  # once it has fixed them
    rank: float = 0.0  # how urgently it would choose them, if at all
    has_moved: bool = False  # since the best plan was set, so that it does not try that again
    best: "AgentPlan | None" = None  # its part in the best whole plans so far


def planner_for(site: Site, plan: AgentPlan | None) -> Planner:
    """The agent's model, with whatever integers it has fixed."""
    planner = site.oracle.need(Planner)
    return planner if plan is None or plan.integers is None else planner.fixed(plan.integers)


class SuggestScales(Task, frozen=True):
    """The logarithms of a typical use, price and cost, by resource, where the model tells."""

    discloses = "the order of size of its uses, prices and costs, and whether it has integers"

    @staticmethod
    def layout(resources: Resources) -> Layout:
        return Layout(logs=(3, resources.count), counts=(3, resources.count), integer=())

    def vector_sizes(self, site: Site) -> list[int]:
        return []

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        planner = site.oracle.need(Planner)
        sizes = planner.typical()
        return state, self.layout(Resources(site.space)).pack(
            logs=np.log(np.where(sizes > 0, sizes, 1.0)),
            counts=sizes > 0,
            integer=planner.has_integers,
        )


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
            costs=6,
            paying=(),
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
        planner = planner_for(site, state)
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
        dissent = response.use * resources.is_agreed * pull
        costs = [response.cost, abs(response.cost), penalty, np.abs(price) @ np.abs(response.use)]
        costs += [dissent.sum(), np.abs(dissent).sum()]
        parts: dict[str, ArrayLike] = {
            "use": response.use / spread(common),
            "give": planner.is_used * spread(weight / common),
            "costs": np.array(costs) / unit,
            "paying": abs(response.cost) > _NOTHING * planner.least_cost,
            "peaks": peaks / common,
            "pulls": (resources.peaks(pull) / window) ** 2,
            "users": resources.peaks(planner.is_used.astype(float)),
        }
        if self.sensitivity:
            slopes = planner.sensitivity(query, response, self.smoothing)
            roots = spread(np.sqrt(window / common))
            parts["drift"] = slopes @ pull / spread(common)
            parts["sensitivity"] = triangle(roots[:, None] * resources.mirrored(slopes) * roots)
        plan = AgentPlan(
            anchor=anchor,
            use=response.use,
            cost=response.cost,
            variables=response.variables,
            scale=np.maximum(peaks, common),
            first_scale=first,
        )
        if state is not None:
            plan = replace(
                plan,
                blunders=state.blunders + planner.is_beaten(query, response, state.use, state.cost),
                integers=state.integers,
                has_moved=state.has_moved,
                best=state.best,
            )
        if plan.blunders >= _MOST_BLUNDERS:
            raise InputError(
                f"its function's answers are inaccurate: in {plan.blunders} rounds, its answer of"
                " the round before would have been better. Make its solver accurate to about nine"
                " digits, and return the cost without the terms of price and rho"
            )
        return plan, self.layout(resources).pack(**parts)


class Regret(Task, frozen=True):
    """How much less than for its last plan the agent could pay at these prices, in `unit`."""

    discloses = "how much it could save at given prices by another plan"
    unit: Positive
    with_cost: bool = True  # or only price·use counts
    as_fixed: bool = False  # only plans with the integers that it has fixed count

    @staticmethod
    def layout() -> Layout:
        return Layout(regret=(), unknown=())

    def vector_sizes(self, site: Site) -> list[int]:
        return [Resources(site.space).size]

    def perform(
        self, site: Site, state: AgentPlan | None, *vectors: Vector
    ) -> tuple[AgentPlan, Vector]:
        state = _held(state)
        site.calls += 1
        planner = planner_for(site, state if self.as_fixed else None)
        found = regret(site, planner, state, vectors[0], self.unit, self.with_cost) / self.unit
        # An inaccurate solver must not be taken to prove that the bounds cannot be met.
        is_known = found < 1 / _FAINT**2 and (self.with_cost or not state.blunders)
        return state, self.layout().pack(regret=found if is_known else 0.0, unknown=not is_known)


def regret(
    site: Site,
    planner: Planner,
    plan: AgentPlan,
    price: Vector,
    unit: float,
    with_cost: bool = True,
) -> float:
    """What an agent would save by its best plan at the prices.

    `unit` is about what an entry of a use is worth. Infinite if the solver cannot tell, and
    negative if its plan is a relaxed one that no whole plan matches.
    """
    scale = Resources(site.space).spread(plan.scale)
    near = Query(price, plan.use, _FAINT * unit / scale**2, _REACH * scale)
    least = planner.least(price, near, with_cost)
    return float(with_cost * plan.cost + price @ plan.use - least)


def _held(state: AgentPlan | None) -> AgentPlan:
    if state is None:
        raise ProtocolError("asked about a plan before there was one")
    return state


# Making plans whole. The vectors are the prices, and the four parts of a `Leeway`.


class _IntegerTask(Task, frozen=True):
    def vector_sizes(self, site: Site) -> list[int]:
        return [Resources(site.space).size] * (1 + len(Leeway._fields))

    @staticmethod
    def _choice(site: Site, plan: AgentPlan, vectors: tuple[Vector, ...]) -> tuple[Vector, float]:
        price = vectors[0]
        leeway = Leeway(*vectors[1:])
        if min(part.min() for part in leeway) < 0:
            raise ProtocolError("sent a leeway that is negative")
        site.calls += 1
        near = Query(price, plan.use, 0 * price, Resources(site.space).spread(plan.scale))
        return site.oracle.need(Planner).choose(near, leeway)


class Rank(_IntegerTask, frozen=True):
    """The moments of the agents' ranks, from which the server picks a threshold for `Commit`.

    An agent that has not fixed its integers ranks by what its use is worth. With `again`, one that
    has ranks by what other integers would save it.
    """

    discloses = "whether it would fix or change its integer variables, and what that is worth"
    unit: Positive
    again: bool = False
    # With `again`: the present plans are the best so far, or else all go back to those that are.
    is_best: bool = False
    attempt: int = 0

    @staticmethod
    def layout() -> Layout:
        return Layout(count=(), ranks=(), squares=(), fractional=())

    def perform(
        self, site: Site, state: AgentPlan | None, *vectors: Vector
    ) -> tuple[AgentPlan, Vector]:
        plan = _held(state)
        planner = site.oracle.need(Planner)
        if self.again and self.is_best:
            plan = replace(plan, has_moved=False, best=None)
            plan = replace(plan, best=plan)
        elif self.again:
            plan = replace(_held(plan.best), has_moved=plan.has_moved, best=plan.best)
        worth = 0.0
        if planner.has_integers and plan.integers is None:
            worth = self.unit * _NO_GAIN + float(np.abs(plan.use) @ vectors[3])
        elif planner.has_integers and self.again and not plan.has_moved:
            integers, least = self._choice(site, plan, vectors)
            gain = plan.cost + float(vectors[0] @ plan.use) - least
            is_new = bool((integers != plan.integers).any())
            worth = gain if is_new and gain > _NO_GAIN * self.unit else 0.0
        rank = worth / self.unit * (1 + _JITTER * self._secret_draw(site, planner))
        return replace(plan, rank=rank), self.layout().pack(
            count=rank > 0,
            ranks=rank,
            squares=rank**2,
            fractional=not planner.is_whole(plan.variables),
        )

    def _secret_draw(self, site: Site, planner: Planner) -> float:
        """From its model, so that a replay draws the same and the server cannot."""
        digest = hashlib.sha256(b"".join(part.tobytes() for part in planner.numbers)).digest()
        return np.random.default_rng([site.index, self.attempt, *digest]).random()


class Commit(_IntegerTask, frozen=True):
    """An agent whose rank is above the threshold fixes its integers anew. Reply 1 if so."""

    discloses = "whether it has fixed its integer variables"
    threshold: NonNegative

    def perform(
        self, site: Site, state: AgentPlan | None, *vectors: Vector
    ) -> tuple[AgentPlan, Vector]:
        plan = _held(state)
        if plan.rank <= self.threshold:
            return plan, np.zeros(1)
        integers, _ = self._choice(site, plan, vectors)
        return replace(plan, integers=integers, rank=0.0, has_moved=True), np.ones(1)
