"""The shapes of a federation. Code asks for a trait, and does not compare a shape's name."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

Shape = Literal["data", "players", "graph", "barycenter"]


class ShapeTraits(NamedTuple):
    words: str
    split: str  # of the problems that it takes
    server_adds: bool = False  # so it may be a site, and masks can hide the terms of its sums
    sites_own_blocks: bool = False  # each answers for one block, and is told only that
    is_peer_to_peer: bool = False
    sites_see_parts: bool = False  # z at a site lacks the other sites' local blocks
    certifies_cost: bool = False  # its sites start from their data, and bound a transport cost
    why_all_are_needed: str = ""


_MAY_FALL_APART = "a graph may fall apart without a site, and its sites hold the state"
SHAPES: dict[Shape, ShapeTraits] = {
    "data": ShapeTraits("a data split with no `graph`", "data", server_adds=True),
    "players": ShapeTraits(
        "a player split",
        "players",
        sites_own_blocks=True,
        why_all_are_needed="a game without one of its players is another game",
    ),
    "graph": ShapeTraits(
        "a job with a `graph`",
        "data",
        is_peer_to_peer=True,
        sites_see_parts=True,
        why_all_are_needed=_MAY_FALL_APART,
    ),
    "barycenter": ShapeTraits(
        "a barycenter",
        "barycenter",
        is_peer_to_peer=True,
        certifies_cost=True,
        why_all_are_needed=_MAY_FALL_APART,
    ),
}


def shape_of(split: str, has_graph: bool) -> Shape | None:
    """None if the split cannot have a graph."""
    fitting = [shape for shape, traits in SHAPES.items() if traits.split == split]
    return next((s for s in fitting if SHAPES[s].is_peer_to_peer or not has_graph), None)


class Budget(Struct, frozen=True, kw_only=True):
    """The job's `privacy`."""

    epsilon: Annotated[float, Meta(ge=1e-3, le=1000)]
    delta: Annotated[float, Meta(ge=1e-15, le=0.01)]


class Plan(Budget, frozen=True, kw_only=True):
    """A budget, spread over so many Gaussian steps. In each, every row counts with this chance."""

    steps: Annotated[int, Meta(ge=1, le=100_000)]
    sampling: Annotated[float, Meta(gt=0, le=1)] = 1.0
