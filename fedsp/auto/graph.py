"""`auto` on a graph: the most central site runs the search, over a spanning tree.

A point travels down the tree and partial sums of F travel up, so one value of F costs twice the
tree's height in rounds, and far fewer values are needed than gossip needs iterations. Local blocks
must stay at their sites, so with those `auto` is `dmp`.
"""

import math
from typing import Any, Literal, cast

import numpy as np

from fedsp.auto.policy import SETTINGS, SimilarModel
from fedsp.core.method import (
    Context,
    Estimated,
    Exchanges,
    JobTraits,
    PeerTask,
    Permit,
    Poll,
    Request,
    Restart,
    Shape,
    Swap,
    Swaps,
)
from fedsp.core.records import State, stored
from fedsp.core.site import Site
from fedsp.core.vectors import Indices, Vector
from fedsp.published.decentralized.gossip import Collect, ProbesError, measure
from fedsp.published.decentralized.method import DMP, ConsensusState
from fedsp.solvers.loop import Search, SearchState


@stored
class RootState(State, frozen=True):
    """The state of the site that runs the search."""

    point: Vector  # the point with the least residual so far
    residual: float
    search: SearchState | Restart


class Relay(PeerTask, frozen=True):
    """Pass one point down and one sum up. The root replies the residual there, the others 0."""

    discloses = "to a neighbour, its gradient added to those of the sites below it"
    root: bool
    parent: int
    children: tuple[int, ...]

    def converse(self, site: Site, state: Any, *vectors: Vector) -> Swaps[tuple[Any, Vector]]:
        if not self.root:
            (z,) = yield Swap(site.space.start(), [], [self.parent])
            yield Swap((yield from self._summed(site, z)), [self.parent], [])
            return None, np.zeros(1)
        best, residual = (state.point, state.residual) if state else (site.space.start(), math.inf)

        def evaluate(z: Vector, may_fail: bool) -> Any:
            nonlocal best, residual
            total = yield from self._summed(site, z)
            if (here := site.space.residual(z, total)) <= residual:
                best = z
                residual = here
            return total

        searcher = Search(SimilarModel(site.space, SETTINGS, evaluate, site))
        search = state.search if state else None
        if not isinstance(search, SearchState):
            search = searcher.begin(best, site.space.units())
        search = yield from cast(Swaps[SearchState], searcher.advance(search))
        return RootState(point=best, residual=residual, search=search), np.array([residual])

    def _summed(self, site: Site, z: Vector) -> Swaps[Vector]:
        yield Swap(z, self.children, [])
        total = site.weight * site(z)
        for part in (yield Swap(z, [], self.children)):
            total = total + part
        return total


@stored
class Tree(State, frozen=True):
    """A spanning tree of the graph, along which points go down and sums come up."""

    root: int
    parents: Indices
    height: int


class GraphAuto(ProbesError[Tree], frozen=True):
    """The default method on a graph."""

    sites_keep_state = True
    curvature: Literal["auto"] | bool = "auto"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Relay), Permit(Collect)]

    def require(self, sites: int, masked: bool) -> None:
        if self.curvature is True:
            raise ValueError("curvature needs a server that leads, and a graph has none; remove it")

    def start(self, context: Context) -> Exchanges[Tree]:
        assert context.network is not None
        yield from measure(context, context.space.start())
        root = context.network.centre()
        parents, height = context.network.tree(root)
        ordered = np.array([parents[site] for site in range(context.sites)])
        return Tree(root=root, parents=ordered, height=height)

    def advance(self, context: Context, state: Tree) -> Exchanges[Tree]:
        tasks = []
        for site, parent in enumerate(state.parents.tolist()):
            children = [c for c in np.flatnonzero(state.parents == site).tolist() if c != site]
            tasks.append(Relay(site == state.root, parent, tuple(children)))
        replies = yield Poll(tasks, (), [1] * context.sites, max(1, 2 * state.height))
        yield Estimated(float(replies[state.root][0]))
        return state

    def check(self, context: Context, state: Tree) -> Exchanges[None]:
        z = yield Request(Collect(), (), context.space.size, {state.root: 1.0})
        yield from measure(context, context.space.project(z))

    def parameters(self, state: Tree) -> dict[str, Any]:
        return {"root": state.root + 1, "height": state.height}


class LocalAuto(DMP, ProbesError[ConsensusState], frozen=True):
    """`auto` with local blocks: `dmp`, with the stopping test of `auto`."""

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.has_local_blocks and job.method_name == "auto"
