"""PAUS and PAUS-R (Beznosikov, Dvinskikh, Semenov and Gasnikov), and their two special cases.

An iteration costs two rounds, because F(uᵏ) can be asked for only once uᵏ is known. In the
Euclidean geometry PAUS is SMMDS. Without F₁ it takes the steps of Mirror-Prox.
"""

import math
from typing import Any, ClassVar, Literal

from msgspec.structs import replace

from fedsp.core.evaluate import evaluate, probe, secant, step_for
from fedsp.core.method import Context, Exchanges, Method
from fedsp.core.mirror import Geometry, Mirror, natural_geometry, usable_geometry
from fedsp.core.records import Count, Positive, State, stored
from fedsp.core.vectors import Oracle, Vector, dot
from fedsp.solvers.local import Inner, resolve

_INNER_STEPS = 3000
_INNER_ACCURACY = 1e-3


@stored
class PausState(State, frozen=True):
    """The server's state in PAUS."""

    point: Vector  # the last uᵏ, or the mean of them all
    theta: Vector  # zᵏ, in mirror coordinates
    centre: Vector
    geometry: Geometry
    step: float
    similarity: float
    own_lipschitz: float
    monotonicity: float = math.inf
    mean: Vector | float = 0.0
    averaged: int = 0


class _Proximal(Method[PausState], frozen=True):
    """Algorithm 1. The default step is `fraction`/δ, for the largest δ seen so far."""

    fraction: ClassVar[float] = 0.9
    step: Positive | None = None  # γ
    output: Literal["last", "average"] = "last"

    @property
    def measures_itself(self) -> bool:
        return self.output == "last"

    def chosen_geometry(self, context: Context) -> Geometry:
        return "euclidean"

    def own(self, context: Context) -> Oracle | None:
        return context.own

    def start(self, context: Context) -> Exchanges[PausState]:
        z, value, near, near_value = yield from probe(context)
        geometry = yield from usable_geometry(context.space, self.chosen_geometry(context))
        own = self.own(context)
        mirror = Mirror(context.space, geometry, z)
        change = near_value - value
        own_change = own(near) - own(z) if own else 0 * z
        run = mirror.norm(near - z)
        rise = max(mirror.dual_norm(change - own_change), 1e-3 * mirror.dual_norm(change))
        similarity = secant(rise, run, z)
        step = self.step or step_for(similarity, self.fraction, z, value)
        own_lipschitz = secant(mirror.dual_norm(own_change), run, z)
        return PausState(z, mirror.lift(z), z, geometry, step, similarity, own_lipschitz)

    def advance(self, context: Context, state: PausState) -> Exchanges[PausState]:
        s = state
        own = self.own(context)
        mirror = Mirror(context.space, s.geometry, s.centre)
        z = mirror.point(s.theta)
        value = yield from evaluate(context, z)
        if own is None:
            shift = value
            theta = mirror.descend(s.theta, value, s.step)
        else:
            shift = value - own(z)
            theta, s = self.solve_inner(context, mirror, s, own, shift)  # line 4
        u = mirror.point(theta)
        ahead = yield from evaluate(context, u)
        change = (ahead - own(u) if own else ahead) - shift
        run = mirror.norm(u - z)
        similarity = max(s.similarity, secant(mirror.dual_norm(change), run, z))
        if not self.step and s.step * similarity > 1:  # too long for what it revealed: go again
            return replace(s, similarity=similarity, step=self.fraction / similarity)
        if own is None:
            following = mirror.descend(s.theta, ahead, s.step)
        else:
            following = mirror.project(theta - s.step * change)  # line 5
        mean = s.mean + (u - s.mean) / (s.averaged + 1)
        curvature = secant(dot(ahead - value, u - z), run, z)
        return replace(
            s,
            point=u if self.measures_itself else mean,
            theta=following,
            similarity=similarity,
            step=self.step or step_for(similarity, self.fraction, z, value),
            monotonicity=min(s.monotonicity, curvature / run) if curvature else s.monotonicity,
            mean=mean,
            averaged=s.averaged + 1,
        )

    def solve_inner(
        self, context: Context, mirror: Mirror, s: PausState, own: Oracle, shift: Vector
    ) -> tuple[Vector, PausState]:
        """Composite Mirror-Prox (Theorem 3.6), with L₁ raised whenever a step shows it too low."""
        theta = s.theta
        lipschitz = s.own_lipschitz
        v = mirror.point(theta)
        z = mirror.point(theta)
        for _ in range(_INNER_STEPS):
            eta = 1 / max(2 * s.step * lipschitz, 0.01)
            blend = (eta * s.theta + theta) / (1 + eta)
            step = s.step * eta / (1 + eta)
            value = own(v)
            half = mirror.point(mirror.descend(blend, value + shift, step))
            half_value = own(half)
            run = mirror.norm(half - v)
            seen = secant(mirror.dual_norm(half_value - value), run, v)
            if seen > 1.5 * lipschitz:
                lipschitz = seen
                continue
            theta = mirror.descend(blend, half_value + shift, step)
            v = mirror.point(theta)
            enough = _INNER_ACCURACY * min(eta, 1.0) * mirror.norm(v - z)
            if run <= max(enough, 1e-15 * mirror.norm(v)):
                break
        return theta, replace(s, own_lipschitz=lipschitz)

    def parameters(self, state: PausState) -> dict[str, Any]:
        return {"step": state.step, "geometry": state.geometry}


class PAUS(_Proximal, frozen=True):
    """Bregman proximal steps on the server's own data, corrected by the others'."""

    geometry: Geometry | None = None  # by default entropy if every block is a simplex

    def chosen_geometry(self, context: Context) -> Geometry:
        return self.geometry or natural_geometry(context.space)


class MirrorProx(PAUS, frozen=True):
    """Mirror-Prox, which asks all sites at every step."""

    def own(self, context: Context) -> Oracle | None:
        return None


class SMMDS(_Proximal, frozen=True):
    """PAUS in the Euclidean distance."""

    fraction = 0.5
    optional_keys = ("bits", "inner")
    inner: Inner = None

    def solve_inner(
        self, context: Context, mirror: Mirror, s: PausState, own: Oracle, shift: Vector
    ) -> tuple[Vector, PausState]:
        v = s.theta - s.step * shift
        return resolve(own, context.space, v, s.step, s.theta, self.inner), s


class PAUSR(_Proximal, frozen=True):
    """Algorithm 2: restart from the mean, and centre the geometry there, every K iterations."""

    geometry: Literal["euclidean", "l_a"] = "euclidean"
    restart: Count | None = None  # K, by default 2/(γμ) for the least μ seen, and at most 100

    def chosen_geometry(self, context: Context) -> Geometry:
        return self.geometry

    def advance(self, context: Context, state: PausState) -> Exchanges[PausState]:
        s = yield from super().advance(context, state)
        if s.averaged < self._period(s) or isinstance(s.mean, float):
            return s
        theta = Mirror(context.space, s.geometry, s.mean).lift(s.mean)
        return replace(s, theta=theta, centre=s.mean, mean=0.0, averaged=0)

    def _period(self, s: PausState) -> int:
        return self.restart or max(2, math.ceil(2 / max(s.step * s.monotonicity, 0.02)))

    def parameters(self, state: PausState) -> dict[str, Any]:
        return super().parameters(state) | {"restart": self._period(state)}
