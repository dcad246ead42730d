"""Decentralized Mirror-Prox and its sliding form (Rogozin et al., Algorithms 1 and 4)."""

import math
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import secant, step_for
from fedsp.core.method import Context, Exchanges, Method, PeerTask, Permit, Poll, Shape, Swaps
from fedsp.core.mirror import Mirror, natural_geometry, usable_geometry
from fedsp.core.records import Count, Fraction, NonNegative, Positive, Probability, State, stored
from fedsp.core.site import Site, require_bounded
from fedsp.core.vectors import Vector, norm
from fedsp.published.decentralized.gossip import (
    Collect,
    batch_rounds,
    chebyshev_degree,
    chebyshev_gossip,
    chebyshev_least,
    check_mean,
    measure,
)
from fedsp.solvers.constants import MeasureConstants, site_constants

# Decentralized Mirror-Prox (Rogozin et al., Algorithm 1), in the form of a variational inequality.
#
# Each site holds its copy zᵢ of the variables and a multiplier sᵢ for the shared ones. Mirror-Prox
# runs on  (Fᵢ(zᵢ) + γ(Ws)ᵢ, −γ(Wz)ᵢ),  so an iteration is two swaps. Local blocks are not sent.


@stored
class Replica(State, frozen=True):
    """A site's copy of the variables, with its multiplier."""

    point: Vector
    theta: Vector  # zᵢ, in mirror coordinates
    multiplier: Vector
    averaged: int = 0


def first_replica(site: Site, mirror: Mirror) -> Replica:
    z = site.space.start()
    multiplier = np.zeros(site.space.shared_entries().size)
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
        mirror = Mirror(site.space, self.geometry)
        gamma = self.coupling
        slope = 0.0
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
        task = self.batch(state, iterations)[0]
        rounds = iterations * swaps
        slopes = yield Poll(task, (), [1] * context.sites, rounds)
        steepest = float(np.max(slopes))
        lipschitz = steepest if steepest > 1.05 * state.lipschitz else state.lipschitz
        return replace(state, lipschitz=lipschitz, rounds=state.rounds + rounds)

    def check(self, context: Context, state: ConsensusState) -> Exchanges[None]:
        return check_mean(context)


class DMP(Gossiping, frozen=True):
    """Decentralized Mirror-Prox."""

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
        lipschitz = state.lipschitz
        least = state.least if self.chebyshev else 1.0
        coupling = self.coupling or lipschitz
        whole = (lipschitz + np.hypot(lipschitz, 2 * coupling)) / 2  # the joint operator's L
        step = self.step or 0.9 / float(whole)
        average = self.output == "average"
        task = MirrorSteps(iterations, step, coupling, state.geometry, min(least, 1.0), average)
        return task, 2 * chebyshev_degree(least)

    def parameters(self, state: ConsensusState) -> dict[str, Any]:
        task, _ = self.batch(state, 1)
        return {"step": task.step, "coupling": task.coupling, "geometry": task.geometry}


# Sliding (Rogozin et al., Algorithm 4): two oracle calls per iteration, however many swaps.
#
# A = (Fᵢ, 0) and B = (γWs, −γWz + αs). With α > 0, as in the paper, the sites agree only up to
# ‖Wz‖ = α‖s‖/γ, which is at most α·M/(γ²λ) for M = ‖(Fᵢ(zᵢ))ᵢ‖ and W's least positive eigenvalue λ.


class SlidingSteps(PeerTask, frozen=True):
    """Run iterations of Algorithm 4, and reply the steepest slope of Fᵢ that they met."""

    discloses = "to its neighbours, its points and multipliers"
    iterations: Count
    inner_steps: Count
    step: Positive
    coupling: Positive
    regularization: NonNegative
    least: Fraction = 0.0
    average: bool = False

    def converse(
        self, site: Site, state: Replica | None, *vectors: Vector
    ) -> Swaps[tuple[Any, Vector]]:
        s = state or first_replica(site, Mirror(site.space, "euclidean"))
        slope = 0.0
        for _ in range(self.iterations):
            z = require_bounded(s.theta)
            value = site(z)
            u, multiplier = yield from self._resolve(site, z - self.step * value, s)  # lines 2, 3
            change = value - site(u)
            slope = max(slope, secant(norm(change), norm(u - z), z))
            moved = site.space.project(u + self.step * change)  # lines 4 and 5
            point = s.point + (u - s.point) / (s.averaged + 1) if self.average else u
            s = Replica(point=point, theta=moved, multiplier=multiplier, averaged=s.averaged + 1)
        return s, np.array([slope])

    def _resolve(self, site: Site, target: Vector, s: Replica) -> Swaps[tuple[Vector, Vector]]:
        """Problem (72) by forward-backward-forward steps. Only W's part is taken forward."""
        z = s.theta
        multiplier = s.multiplier
        strength = self.step * self.coupling
        t = 0.9 / strength
        damping = 1 + t + t * self.step * self.regularization
        for _ in range(self.inner_steps):
            pull, spread = yield from consensus_terms(site, z, multiplier, self.least)
            moved = (z + t * (target - strength * pull)) / (1 + t)
            u = site.space.prox(moved, t * self.step / (1 + t))
            dual = (multiplier + t * (s.multiplier + strength * spread)) / damping
            pull_ahead, spread_ahead = yield from consensus_terms(site, u, dual, self.least)
            z = u - t * strength * (pull_ahead - pull)
            multiplier = dual + t * strength * (spread_ahead - spread)
        return site.space.project(z), multiplier


class Sliding(Gossiping, frozen=True):
    """Decentralized Mirror-Prox with sliding, which saves oracle calls."""

    step: Positive | None = None  # η, by default 1/(2L)
    coupling: Positive | None = None  # γ, by default L/√λ
    regularization: NonNegative = 0.0  # α
    inner_steps: Count | None = None
    chebyshev: bool = False
    output: Literal["last", "average"] = "last"

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(SlidingSteps), Permit(Collect), Permit(MeasureConstants, batch=0)]

    def batch(self, state: ConsensusState, iterations: int) -> tuple[SlidingSteps, int]:
        step = self.step or 0.5 / state.lipschitz
        least = min(state.least, 1.0) if self.chebyshev else 0.0
        gap = chebyshev_least(least) or state.least
        coupling = self.coupling or state.lipschitz / math.sqrt(gap)
        inner = self.inner_steps or min(math.ceil(1 + 2 * step * coupling), 10_000)
        average = self.output == "average"
        task = SlidingSteps(iterations, inner, step, coupling, self.regularization, least, average)
        return task, 2 * inner * chebyshev_degree(least)

    def parameters(self, state: ConsensusState) -> dict[str, Any]:
        task, _ = self.batch(state, 1)
        return {"step": task.step, "coupling": task.coupling, "inner_steps": task.inner_steps}
