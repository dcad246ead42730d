"""The round in which players respond to each other, and what it shows of their private sets."""

import math
from collections.abc import Iterable
from typing import Literal, cast

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.errors import DivergenceError, UndefinedError
from fedsp.core.evaluate import (
    UNDEFINED,
    ask_players,
    joined,
    own_residual,
    poll_players,
    probe_step,
    secant,
)
from fedsp.core.method import Context, Exchanges, Task
from fedsp.core.records import Positive, State, stored
from fedsp.core.sets import Polyhedron, as_polyhedron, bounded_by
from fedsp.core.site import Site, refuse_overflow, require_bounded
from fedsp.core.space import Space
from fedsp.core.vectors import Indices, Layout, Matrix, Oracle, Vector, dot, norm
from fedsp.solvers.derivatives import stiffness_by_probes
from fedsp.solvers.local import solve_locally
from fedsp.solvers.slopes import Sample, Scale, is_uneven, scale_from

# Solvers for a player's own problem: G(u) + λ(u − v) + ∂ψ(u) ∋ 0, with the others fixed.
#
# Each returns u and an element s of ∂ψ(u), aiming at ‖G(u) + λ(u − v) + s‖ ≤ ρλ‖u − v‖.


_STEPS = 20_000


class OwnProblem(Struct, frozen=True):
    """A player's regularised problem, with the others' decisions held fixed."""

    oracle: Oracle
    space: Space
    centre: Vector  # v
    centre_value: Vector  # G(v)
    weight: float  # λ
    ratio: float  # ρ

    def __call__(self, u: Vector) -> Vector:
        return self.oracle(u) + self.weight * (u - self.centre)

    def solved(self, u: Vector, total: Vector, lipschitz: float) -> bool:
        enough = self.ratio * self.weight * norm(u - self.centre)
        return norm(total) <= max(enough, 1e-15 * lipschitz * norm(u))

    def slope(self) -> float:
        v = self.centre
        value = self.centre_value
        near = self.space.descend(v, value, probe_step(v, value))
        return max(secant(norm(self(near) - value), norm(near - v), v), self.weight)


def fista(problem: OwnProblem) -> tuple[Vector, Vector]:
    """Accelerated steps with backtracking and restart, which need G to be a gradient."""
    x = y = problem.centre
    value = problem.centre_value
    lipschitz = problem.slope()
    t = 1.0
    for _ in range(_STEPS):
        u = problem.space.descend(y, value, 1 / lipschitz)
        at_u = problem(u)
        run = u - y
        rise = at_u - value
        # A convex gradient is cocoercive, so only another operator needs a far shorter step.
        if secant(1.0, norm(run), u) and dot(rise, rise) > lipschitz * dot(rise, run) * (1 + 1e-6):
            if lipschitz * norm(run) > 16 * norm(rise):
                break
            lipschitz *= 2
            continue
        normal = -lipschitz * run - value
        if problem.solved(u, at_u + normal, lipschitz):
            return u, normal
        if norm(u - problem.centre) * problem.weight > 1e3 * norm(problem.centre_value + normal):
            break
        t = 1.0 if dot(run, u - x) < 0 else t
        before = t
        t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = u + (before - 1) / t * (u - x)
        x = u
        value = problem(y) if before > 1 else at_u
    return anchored_extragradient(problem)


def arm(problem: OwnProblem) -> tuple[Vector, Vector]:
    """Accumulative regularisation with its fixed schedule (the paper's Algorithm 4)."""
    lipschitz = _largest_slope(problem)
    accuracy = 2 * problem.ratio * problem.weight / 3
    stages = 2 + max(0, math.ceil(math.log(1.5 * lipschitz / accuracy, 4)))
    w = anchor = problem.centre
    normal = 0 * w
    sigma_before = 0.0
    for k in range(1, stages + 1):
        sigma = 4.0 ** (k - 3) * 2 * accuracy / 3
        anchor = anchor + (1 - sigma_before / sigma) * (w - anchor)
        y = w
        t = 1.0
        step = 1 / (lipschitz + sigma)
        for _ in range(min(math.ceil(16 * math.sqrt(lipschitz / sigma)), _STEPS)):
            value = problem(y) + sigma * (y - anchor)
            x = problem.space.descend(y, value, step)
            normal = (y - x) / step - value
            before = t
            t = (1 + math.sqrt(1 + 4 * t * t)) / 2
            y = x + (before - 1) / t * (x - w)
            w = x
        sigma_before = sigma
    # The schedule holds for a global L, and only the slope at the centre is known.
    return (w, normal) if problem.solved(w, problem(w) + normal, lipschitz) else fista(problem)


def anchored_extragradient(problem: OwnProblem) -> tuple[Vector, Vector]:
    """Forward-backward-forward steps, pulled to an anchor that moves as the residual halves."""
    z = anchor = u = problem.centre
    lipschitz = problem.slope()
    k = 0
    goal = math.inf
    normal = 0 * z
    for _ in range(_STEPS):
        step = 0.7 / lipschitz
        origin = z + (anchor - z) / (k + 2)
        value = problem(z)
        u = problem.space.descend(origin, value, step)
        at_u = problem(u)
        normal = (origin - u) / step - value
        seen = secant(norm(at_u - value), norm(u - z), u)
        if seen > 1.2 * lipschitz:
            lipschitz = seen
            continue
        if problem.solved(u, at_u + normal, lipschitz):
            break
        z = u - step * (at_u - value)
        k = k + 1
        if norm(at_u + normal) <= goal:
            anchor = z
            k = 0
            goal = norm(at_u + normal) / 2
    return u, normal


def search(problem: OwnProblem) -> tuple[Vector, Vector]:
    """The engine of `auto`, which suits any monotone G."""
    start = Sample(z=problem.centre, value=problem.centre_value, own=None)
    space = problem.space
    scale = cast(Scale, 1.0)
    if is_uneven(start.value):
        random = np.random.default_rng(0)
        stiffness = stiffness_by_probes(problem, space.project, start.z, start.value, random)
        scale = scale_from(space, stiffness, 1.0)
        scale = scale / np.min(scale)  # so that the scaled residual bounds the true one
    slack = problem.ratio * problem.weight / 2
    v = start.z
    weight = problem.weight
    found = solve_locally(
        problem, space, start, lambda _, u: slack * norm(u - v), weight, scale, stops_at_jumps=True
    )
    return found.point, found.normal


def _largest_slope(problem: OwnProblem) -> float:
    """Power iteration, with a margin."""
    v = problem.centre
    reach = 1e-4 * (1 + norm(problem.centre))
    direction = problem.centre_value + 1e-3 * (norm(problem.centre_value) or 1.0)
    slope = 0.0
    for _ in range(20):
        moved = v + reach * direction / (norm(direction) or 1.0)
        direction = problem(moved) - problem.centre_value
        slope = max(slope, norm(direction) / reach)
    return 1.2 * max(slope, problem.weight)


SOLVERS = {"fista": fista, "arm": arm, "extragradient": anchored_extragradient, "search": search}


# The round in which every player responds to the others' decisions.


Inner = Literal["fista", "arm", "extragradient", "search"]
Weights = Iterable[float]  # one per player


class Respond(Task, frozen=True):
    """Solve the player's own problem near the vector v, with the others fixed there."""

    discloses = "its best responses to points that the server chooses"
    weight: Positive
    ratio: Positive
    inner: Inner
    is_bold: bool = False  # where the oracle is undefined, say so in the reply

    @staticmethod
    def layout(size: int) -> Layout:
        return Layout(value=size, point=size, normal=size, gradient=size, residual=(), status=())

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 2  # its gradient at the vector, and at its response

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        try:
            return state, self._reply(site, *vectors)
        except (UndefinedError, DivergenceError):
            if not self.is_bold:
                raise
            return state, self.layout(site.own.size).pack(status=UNDEFINED)

    def _reply(self, site: Site, v: Vector) -> Vector:
        value = site(v)
        if self.is_bold:
            refuse_overflow(value)

        def oracle(u: Vector) -> Vector:
            return site(site.with_own(v, require_bounded(u)))

        problem = OwnProblem(oracle, site.own, site.own_part(v), value, self.weight, self.ratio)
        u, normal = SOLVERS[self.inner](problem)
        parts = {"value": value, "point": u, "normal": normal, "gradient": oracle(u)}
        return self.layout(u.size).pack(**parts, **own_residual(site, v, value))


class Response(Struct, frozen=True):
    """The players' responses in one round."""

    centre: Vector  # v
    point: Vector  # z: each player's answer to v
    normal: Vector  # an element of ∂ψ(z)
    gradient: Vector  # each player's block of F at its own answer and the others' v

    def coupling(self, value: Vector, scale: Vector | float = 1.0) -> float:
        """The slope of F across players, given F(z), in the variables z/scale."""
        rise = (value - self.gradient) * scale
        run = (self.point - self.centre) / scale
        return secant(norm(rise), norm(run), self.point / scale)


def respond(
    context: Context, v: Vector, weights: Weights, ratio: float, inner: Inner, is_bold: bool = False
) -> Exchanges[Response]:
    """One round. With `is_bold`, an undefined oracle raises here, and does not end its site."""
    tasks: list[Task] = [Respond(float(weight), ratio, inner, is_bold) for weight in weights]
    replies = yield from ask_players(context, tasks, (v,), Respond.layout)
    return Response(v, *(joined(replies, part) for part in ("point", "normal", "gradient")))


# Learning as much of the players' private sets as the server's proposals run into.


# The kinds of a row
_UNUSED = 0.0
_INEQUALITY = 1.0
_EQUALITY = 2.0


class Confine(Task, frozen=True):
    """Reply the projection of the player's block, and 1 if its set is a polyhedron.

    With `walls`, then as many rows (normal, limit, kind) as the block has entries: the
    constraints that held the projection back.
    """

    discloses = "projections onto its own set"
    walls: bool = False

    def layout(self, size: int) -> Layout:
        return Layout(point=size, is_polyhedron=(), rows=(size if self.walls else 0, size + 2))

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return 1 + site.own.size if self.walls else 1

    def discloses_curvature(self, vectors: list[Vector]) -> bool:
        return self.walls

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        (block,) = site.own.blocks
        v = site.own_part(vectors[0])
        flat = as_polyhedron(block.set, block.size)
        layout = self.layout(v.size)
        is_known = flat is not None or not site.has_private_set
        reply = layout.pack(point=site.own.project(v), is_polyhedron=is_known)
        if self.walls and flat is not None and site.has_private_set:
            active = _active_rows(flat, v)[: v.size]
            layout.unpack(reply)["rows"][: len(active)] = active
        return state, reply


def _active_rows(region: Polyhedron, v: Vector) -> Matrix:
    _, multipliers = region.minimise(np.ones(v.size), -v)
    at_bounds = multipliers[: v.size]
    at_rows = multipliers[v.size :]
    signs = np.sign(at_bounds)
    limits = np.where(signs > 0, region.upper, -region.lower)
    kinds = np.where(region.lower == region.upper, _EQUALITY, _INEQUALITY)
    general = [region.rows, region.limits, np.where(region.is_equality, _EQUALITY, _INEQUALITY)]
    bounds = np.column_stack([np.diag(signs), limits, kinds])[at_bounds != 0]
    return np.concatenate([bounds, np.column_stack(general)[at_rows != 0]])


@stored
class KnownConstraints(State, frozen=True):
    """Constraints that players have named: a matrix of rows (normal, limit, kind) per player."""

    owners: Indices = np.empty(0, np.intp)
    rows: tuple[Matrix, ...] = ()

    def around(self, space: Space) -> Space:
        """The feasible set as far as it is known."""
        blocks = list(space.blocks)
        for owner, rows in zip(self.owners.tolist(), self.rows, strict=True):
            block = blocks[owner]
            known = as_polyhedron(block.set, block.size) or bounded_by(-np.inf, np.inf, block.size)
            known = known.with_rows(rows[:, :-2], rows[:, -2], rows[:, -1] == _EQUALITY)
            blocks[owner] = replace(block, set=known.simplified())
        return Space(blocks, space.origin)

    def extended(self, news: list[Matrix]) -> "KnownConstraints":
        known = dict(zip(self.owners.tolist(), self.rows, strict=True))
        for owner, rows in enumerate(news):
            if len(rows):
                known[owner] = np.unique(np.concatenate([known.get(owner, rows), rows]), axis=0)
        return KnownConstraints(owners=np.array(list(known), np.intp), rows=tuple(known.values()))

    @property
    def count(self) -> int:
        return sum(map(len, self.rows))


def project_privately(context: Context, v: Vector) -> Exchanges[tuple[Vector, bool]]:
    """One round for the projection of v, and whether every private set is a polyhedron."""
    replies = yield from poll_players(context, Confine(), (v,), Confine().layout)
    return joined(replies, "point"), all(reply["is_polyhedron"] for reply in replies)


def confine(
    context: Context, v: Vector, known: KnownConstraints
) -> Exchanges[tuple[Vector, KnownConstraints]]:
    """One round for the projection of v, and the constraints that are active there."""
    replies = yield from poll_players(context, Confine(True), (v,), Confine(True).layout)
    active = [reply["rows"][reply["rows"][:, -1] != _UNUSED] for reply in replies]
    return joined(replies, "point"), known.extended(active)
