"""The rivals of the SVOGS paper: sliding, partial participation, and compression."""

import math
from typing import Annotated, Any, TypeVar

from msgspec import Meta
from msgspec.structs import replace

from fedsp.core.codecs import Channel, Channels
from fedsp.core.errors import ProtocolError
from fedsp.core.evaluate import Evaluate, evaluate, probe, probe_similarity, secant, step_for
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Measured, Method, Permit, Request, Shape, Task
from fedsp.core.records import Count, NonNegative, Positive, Probability, State, stored
from fedsp.core.site import Site
from fedsp.core.vectors import Vector, norm
from fedsp.published.svogs.method import draw_sites, require_hidden, sampled_difference
from fedsp.solvers.local import Inner, resolve

# Extragradient sliding (Kovalev, Beznosikov, Borodich, Gasnikov and Scutari).
#
# With G = F − F₁:  u solves F₁(u) + G(z) + (u − z)/θ = 0 at the server, and
# z ← z + 2ημ(u − z) − ηF(u). An iteration costs two rounds.


@stored
class EgsState(State, frozen=True):
    """The server's state in extragradient sliding."""

    point: Vector
    step: float
    similarity: float


class EGS(Method[EgsState], frozen=True):
    """Extragradient sliding."""

    optional_keys = ("bits", "inner")
    step: Positive | None = None  # θ, by default 1/(2δ) for the largest δ seen
    outer_step: Positive | None = None  # η, by default min(1/(4μ), θ/2)
    mu: NonNegative = 0.0
    inner: Inner = None

    def start(self, context: Context) -> Exchanges[EgsState]:
        z, value, similarity = yield from probe_similarity(context)
        step = self.step or step_for(similarity, 0.5, z, value)
        return EgsState(point=z, step=step, similarity=similarity)

    def advance(self, context: Context, state: EgsState) -> Exchanges[EgsState]:
        z = state.point
        theta = state.step
        eta = self._outer_step(state)
        value = yield from evaluate(context, z)
        shift = value - context.own_value(z)
        u = resolve(context.own, context.space, z - theta * shift, theta, z, self.inner)
        ahead = yield from evaluate(context, u)
        change = ahead - context.own_value(u) - shift
        if not context.space.is_free:  # F(u) plus the normal that held u back in its own problem
            ahead = change + (z - u) / theta
        moved = context.space.project(z + 2 * eta * self.mu * (u - z) - eta * ahead)
        if self.step:
            return replace(state, point=moved)
        similarity = max(state.similarity, secant(norm(change), norm(u - z), z))
        point = z if theta * similarity > 1 else moved  # too long for what it revealed
        return EgsState(point, step_for(similarity, 0.5, z, value), similarity)

    def _outer_step(self, state: EgsState) -> float:
        return self.outer_step or 1 / max(4 * self.mu, 2 / state.step)

    def parameters(self, state: EgsState) -> dict[str, Any]:
        return {"step": state.step, "outer_step": self._outer_step(state)}


# The Three Pillars Algorithm with Partial Participation (Beznosikov, Takáč and Gasnikov).
#
# With G = F − F₁:  u solves F₁(u) + G(w) + (u − z − τ(w − z))/γ = 0 at the server; then
# z ← Π(u + γ(Gᵢ(w) − Gᵢ(u))) for a drawn site i; and with probability p, w ← z, which all evaluate.


@stored
class TpappState(State, frozen=True):
    """The server's state in TPAPP."""

    point: Vector  # z
    snapshot: Vector  # w
    difference: Vector | None  # G(w), once it has been asked for
    iteration: int
    similarity: float
    step: float
    batch: int
    probability: float


class TPAPP(Method[TpappState], frozen=True):
    """The Three Pillars Algorithm with partial participation."""

    measures_late = True
    optional_keys = ("bits", "inner")
    step: Positive | None = None  # γ, by default √p/(4δ) for the largest δ seen
    probability: Probability | None = None  # p, by default 1/n
    momentum: Probability | None = None  # τ, by default p
    batch: Count | None = None  # by default one site, or two with masks
    inner: Inner = None

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Evaluate, samples_sites=True)]

    def require(self, sites: int, masked: bool) -> None:
        require_hidden(self.batch, masked)

    def start(self, context: Context) -> Exchanges[TpappState]:
        z, value, similarity = yield from probe_similarity(context)
        probability = self.probability or 1 / context.sites
        step = self.step or step_for(similarity, math.sqrt(probability) / 4, z, value)
        difference = value - context.own_value(z)
        batch = self.batch or 1 + context.masked
        return TpappState(z, z, difference, 0, similarity, step, batch, probability)

    def advance(self, context: Context, state: TpappState) -> Exchanges[TpappState]:
        s = state
        z = state.point
        w = state.snapshot
        difference = state.difference
        if difference is None:
            difference = (yield from evaluate(context, w)) - context.own_value(w)
        random = context.random(s.iteration)
        tau = self.momentum or s.probability
        refresh = random.random() < s.probability
        v = z + tau * (w - z) - s.step * difference
        u = resolve(context.own, context.space, v, s.step, z, self.inner)
        drawn = draw_sites(context, random, s.batch)
        correction = yield from sampled_difference(context, drawn, (1.0, -1.0), (w, u))
        z = context.space.project(u + s.step * correction)
        similarity = secant(norm(correction), norm(w - u), u)
        if not self.step and similarity > s.similarity:
            s = replace(s, similarity=similarity, step=math.sqrt(s.probability) / (4 * similarity))
        s = replace(s, point=z, difference=difference, iteration=s.iteration + 1)
        return replace(s, snapshot=z, difference=None) if refresh else s

    def parameters(self, state: TpappState) -> dict[str, Any]:
        p = state.probability
        tau = self.momentum or state.probability
        return {"step": state.step, "probability": p, "momentum": tau, "batch": state.batch}


# Two methods that compress the sites' corrections to a snapshot w: TPA and OMASHA.
#
# Their compressor Q is the unbiased rounding of `bits`. What the server sends travels whole, and so
# do the values at w, which all sites give with probability p.


S = TypeVar("S", bound=State)

_BITS = 8
_WHOLE_BITS = 64
_STEP_FRACTION = 0.25  # of √p/δ in TPA, and of 1/L in OMASHA


class Correction(Task, frozen=True):
    """Reply Σₖ factors[k]·Fᵢ(vectors[k]), less one further vector if there is one."""

    discloses = Evaluate.discloses
    factors: Annotated[tuple[float, ...], Meta(min_length=1, max_length=3)]
    is_rounded: bool = True

    def channels(self, form: Form, count: int) -> Channels | None:
        return Channels([None] * count, Channel()) if self.is_rounded else None

    def queries(self, site: Site, vectors: list[Vector]) -> int:
        return len(self.factors)

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        count = len(self.factors)
        if len(vectors) not in (count, count + 1):
            raise ProtocolError("Correction needs one vector per factor, and at most one more")
        _, total = Evaluate(self.factors).perform(site, state, *vectors[:count])
        return state, total - vectors[-1] if vectors[count:] else total


def _whole_value(context: Context, w: Vector) -> Exchanges[Vector]:
    value: Vector = yield Request(Correction((1.0,), is_rounded=False), (w,), w.size)
    yield Measured(w, context.space.residual(w, value), value)
    return value


class _Compressed(Method[S], frozen=True):
    measures_late = True
    step: Positive | None = None
    probability: Probability | None = None  # p, by default bits/64: both parts then cost alike

    @property
    def rounding_bits(self) -> int:
        return self.bits or _BITS

    @property
    def chance(self) -> float:
        return self.probability or self.rounding_bits / _WHOLE_BITS

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(Correction)]

    def parameters(self, state: Any) -> dict[str, Any]:
        return {"step": state.step, "probability": self.chance, "bits": self.rounding_bits}


@stored
class TpaState(State, frozen=True):
    """The server's state in the Three Pillars Algorithm."""

    point: Vector  # z
    snapshot: Vector  # w
    value: Vector | None  # F(w), once it has been asked for
    step: float
    similarity: float
    iteration: int = 0


class TPA(_Compressed[TpaState], frozen=True):
    """The Three Pillars Algorithm (Beznosikov, Takáč and Gasnikov). With Gᵢ = Fᵢ − F₁:

    u solves F₁(u) + G(w) + (u − z − τ(w − z))/γ = 0 at the server, and the next z is
    Π(u + γ·mean Q(Gᵢ(w) − Gᵢ(u))). With probability p, the z before it becomes w.
    """

    optional_keys = ("inner",)
    momentum: Probability | None = None  # τ, by default p
    inner: Inner = None

    def start(self, context: Context) -> Exchanges[TpaState]:
        z, value, similarity = yield from probe_similarity(context)
        step = self.step or step_for(similarity, self._fraction, z, value)
        return TpaState(z, z, value, step, similarity)

    def advance(self, context: Context, state: TpaState) -> Exchanges[TpaState]:
        s = state
        z = state.point
        w = state.snapshot
        value = (yield from _whole_value(context, w)) if s.value is None else s.value
        own = context.own_value(w)
        v = z + (self.momentum or self.chance) * (w - z) - s.step * (value - own)
        u = resolve(context.own, context.space, v, s.step, z, self.inner)
        vectors = (w, u, own - context.own_value(u)) if context.own else (w, u)
        correction = yield Request(Correction((1.0, -1.0)), vectors, z.size)
        moved = context.space.project(u + s.step * correction)
        similarity = secant(norm(correction), norm(w - u), u)
        if not self.step and similarity > s.similarity:
            s = replace(s, similarity=similarity, step=self._fraction / similarity)
        s = replace(s, point=moved, value=value, iteration=s.iteration + 1)
        refresh = context.random(s.iteration).random() < self.chance
        return replace(s, snapshot=z, value=None) if refresh else s

    @property
    def _fraction(self) -> float:
        return _STEP_FRACTION * math.sqrt(self.chance)

    def parameters(self, state: TpaState) -> dict[str, Any]:
        return super().parameters(state) | {"momentum": self.momentum or self.chance}


@stored
class OmashaState(State, frozen=True):
    """The server's state in Optimistic MASHA."""

    point: Vector  # zᵏ
    point_before: Vector
    snapshot: Vector  # wᵏ
    snapshot_before: Vector
    value: Vector | None  # F(wᵏ⁻¹), once it has been asked for
    step: float
    lipschitz: float
    refreshed: bool = False  # whether wᵏ differs from wᵏ⁻¹
    iteration: int = 0


class OMASHA(_Compressed[OmashaState], frozen=True):
    """Optimistic MASHA (Beznosikov and Gasnikov).

    Δ = F(wᵏ⁻¹) + mean Q(Fᵢ(zᵏ) − Fᵢ(wᵏ⁻¹) + α(Fᵢ(zᵏ) − Fᵢ(zᵏ⁻¹))), and
    zᵏ⁺¹ = prox(zᵏ + p(wᵏ − zᵏ) − ηΔ). With probability p, wᵏ⁺¹ = zᵏ.
    """

    momentum: NonNegative = 1.0  # α

    def start(self, context: Context) -> Exchanges[OmashaState]:
        z, value, near, near_value = yield from probe(context)
        lipschitz = secant(norm(near_value - value), norm(near - z), z)
        step = self.step or step_for(lipschitz, _STEP_FRACTION, z, value)
        return OmashaState(z, z, z, z, value, step, lipschitz)

    def advance(self, context: Context, state: OmashaState) -> Exchanges[OmashaState]:
        s = state
        z = state.point
        w = state.snapshot_before
        alpha = self.momentum
        value = (yield from _whole_value(context, w)) if s.value is None else s.value
        task = Correction((1 + alpha, -1.0, -alpha))
        correction = yield Request(task, (z, w, s.point_before), z.size)
        lipschitz = secant(norm(correction), norm((1 + alpha) * z - w - alpha * s.point_before), z)
        if not self.step and lipschitz > s.lipschitz:
            s = replace(s, lipschitz=lipschitz, step=_STEP_FRACTION / lipschitz)
        mixed = z + self.chance * (s.snapshot - z)
        refresh = bool(context.random(s.iteration).random() < self.chance)
        return replace(
            s,
            point=context.space.descend(mixed, value + correction, s.step),
            point_before=z,
            snapshot=z if refresh else s.snapshot,
            snapshot_before=s.snapshot,
            value=None if s.refreshed else value,
            refreshed=refresh,
            iteration=s.iteration + 1,
        )
