"""Decentralized Mirror-Prox (Rogozin et al., Algorithm 1), in the form of a variational inequality.

Each site holds its copy zᵢ of the variables and a multiplier sᵢ for the shared ones. Mirror-Prox
runs on  (Fᵢ(zᵢ) + γ(Ws)ᵢ, −γ(Wz)ᵢ),  so an iteration is two swaps. Local blocks are not sent.
"""

from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.mirror import Mirror, natural_geometry
from fedsp.methods.base import Context, Exchanges, Method, PeerTask, Permit, Poll, Swaps
from fedsp.methods.derivatives.constants import MeasureConstants, site_constants
from fedsp.methods.evaluate import secant, step_for
from fedsp.methods.graph.consensus_check import Collect, check_mean, measure
from fedsp.methods.graph.gossip import batch_rounds, chebyshev_degree, chebyshev_gossip
from fedsp.methods.shapes import Shape
from fedsp.methods.site import Site, require_bounded
from fedsp.methods.solvers.distances import usable_geometry
from fedsp.records import Count, Positive, Probability, State, stored
from fedsp.vectors import Vector, norm


@stored
class Replica(State, frozen=True):
    point: Vector
    theta: Vector  # zᵢ, in mirror coordinates
    multiplier: Vector
    averaged: int = 0


def first_replica(site: Site, mirror: Mirror) -> Replica:
    z, multiplier = site.space.start(), np.zeros(site.space.shared_entries().size)
    return Replica(point=z, theta=mirror.lift(z), multiplier=multiplier)


def consensus_terms(
    site: Site, z: Vector, multiplier: Vector, least: float
) -> Swaps[tuple[Vector, Vector]]:
    """(Ws)ᵢ laid out like z, and (Wz)ᵢ. Below 1, `least` asks for Chebyshev gossip."""
    shared = site.space.shared_entries()
    mixed = yield from chebyshev_gossip(site, np.concatenate([z[shared], multiplier]), least)
    pull = np.zeros_like(z)
    pull[shared] = mixed[shared.size :]
    return pull, mixed[: shared.size]


class MirrorSteps(PeerTask, frozen=True):
    """Run iterations of Algorithm 1, and reply the steepest slope of Fᵢ that they met."""

    discloses = "to its neighbours, its points and multipliers"
    iterations: Count
    step: Positive
    coupling: Positive
    geometry: Literal["euclidean", "entropy"]
    least: Probability = 1.0
    average: bool = False

    def converse(
        self, site: Site, state: Replica | None, *vectors: Vector
    ) -> Swaps[tuple[Any, Vector]]:
        mirror, gamma, slope = Mirror(site.space, self.geometry), self.coupling, 0.0
        s = state or first_replica(site, mirror)
        for _ in range(self.iterations):
            z = require_bounded(mirror.point(s.theta))
            pull, spread = yield from consensus_terms(site, z, s.multiplier, self.least)  # line 2
            value = site(z)
            half = mirror.point(mirror.descend(s.theta, value + gamma * pull, self.step))  # line 3
            half_multiplier = s.multiplier + self.step * gamma * spread
            pull, spread = yield from consensus_terms(site, half, half_multiplier, self.least)  # 4
            ahead = site(half)
            slope = max(slope, secant(norm(ahead - value), norm(half - z), z))
            s = Replica(  # line 5
                point=s.point + (half - s.point) / (s.averaged + 1) if self.average else half,
                theta=mirror.descend(s.theta, ahead + gamma * pull, self.step),
                multiplier=s.multiplier + self.step * gamma * spread,
                averaged=s.averaged + 1,
            )
        return s, np.array([slope])


@stored
class ConsensusState(State, frozen=True):
    """The server's state in a graph. The iterates are at the sites."""

    lipschitz: float
    least: float  # the least positive eigenvalue of W
    rounds: int = 0
    geometry: Literal["euclidean", "entropy"] = "euclidean"


class Gossiping(Method[ConsensusState], frozen=True):
    """What `dmp` and `dmp-sliding` share: the estimate of L, batches of iterations, and checks."""

    measures_itself = False
    sites_keep_state = True

    def start(self, context: Context) -> Exchanges[ConsensusState]:
        assert context.network is not None
        z = context.space.start()
        value = yield from measure(context, z)
        found = yield from site_constants(context, z)
        lipschitz = 1 / step_for(found.lipschitz, 1.0, z, value)
        return ConsensusState(lipschitz=lipschitz, least=context.network.gossip(context.weights)[1])

    def batch(self, state: ConsensusState, iterations: int) -> tuple[PeerTask, int]:
        """The task for so many iterations, and the swaps in each."""
        raise NotImplementedError

    def advance(self, context: Context, state: ConsensusState) -> Exchanges[ConsensusState]:
        _, swaps = self.batch(state, 1)
        iterations = context.fit(max(1, batch_rounds(state.rounds) // swaps), swaps)
        task, rounds = self.batch(state, iterations)[0], iterations * swaps
        slopes = yield Poll(task, (), [1] * context.sites, rounds)
        steepest = float(np.max(slopes))
        lipschitz = steepest if steepest > 1.05 * state.lipschitz else state.lipschitz
        return replace(state, lipschitz=lipschitz, rounds=state.rounds + rounds)

    def check(self, context: Context, state: ConsensusState) -> Exchanges[None]:
        return check_mean(context)


class DMP(Gossiping, frozen=True):
    step: Positive | None = None  # α
    coupling: Positive | None = None  # γ, by default L
    geometry: Literal["euclidean", "entropy"] | None = None
    chebyshev: bool = False
    output: Literal["last", "average"] = "last"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(MirrorSteps), Permit(Collect), Permit(MeasureConstants, batch=0)]

    def start(self, context: Context) -> Exchanges[ConsensusState]:
        state = yield from super().start(context)
        simplices = natural_geometry(context.space) == "entropy"
        asked = self.geometry or ("entropy" if simplices else "euclidean")
        return replace(state, geometry=(yield from usable_geometry(context.space, asked)))

    def batch(self, state: ConsensusState, iterations: int) -> tuple[MirrorSteps, int]:
        lipschitz, least = state.lipschitz, state.least if self.chebyshev else 1.0
        coupling = self.coupling or lipschitz
        whole = (lipschitz + np.hypot(lipschitz, 2 * coupling)) / 2  # the joint operator's L
        step, average = self.step or 0.9 / float(whole), self.output == "average"
        task = MirrorSteps(iterations, step, coupling, state.geometry, min(least, 1.0), average)
        return task, 2 * chebyshev_degree(least)

    def parameters(self, state: ConsensusState) -> dict[str, Any]:
        task, _ = self.batch(state, 1)
        return {"step": task.step, "coupling": task.coupling, "geometry": task.geometry}
