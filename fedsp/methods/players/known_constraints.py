"""Learning as much of the players' private sets as the server's proposals run into."""

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.polyhedron import Polyhedron, as_polyhedron, bounded_by
from fedsp.geometry.space import Space
from fedsp.methods.base import Context, Exchanges, Task
from fedsp.methods.evaluate import joined, poll_players
from fedsp.methods.layout import Layout
from fedsp.methods.site import Site
from fedsp.records import State, stored
from fedsp.vectors import Indices, Matrix, Vector

_UNUSED, _INEQUALITY, _EQUALITY = 0.0, 1.0, 2.0  # the kinds of a row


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
        (block,), v = site.own.blocks, site.own_part(vectors[0])
        flat = as_polyhedron(block.set, block.size)
        layout, is_known = self.layout(v.size), flat is not None or not site.has_private_set
        reply = layout.pack(point=site.own.project(v), is_polyhedron=is_known)
        if self.walls and flat is not None and site.has_private_set:
            active = _active_rows(flat, v)[: v.size]
            layout.unpack(reply)["rows"][: len(active)] = active
        return state, reply


def _active_rows(region: Polyhedron, v: Vector) -> Matrix:
    _, multipliers = region.minimise(np.ones(v.size), -v)
    at_bounds, at_rows = multipliers[: v.size], multipliers[v.size :]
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
