"""Baselines with local steps: Local GDA, Local extragradient and FedGDA-GT."""

import math
from typing import Any, ClassVar

from msgspec.structs import replace

from fedsp.core.codecs import POINT, Channel, Channels
from fedsp.core.evaluate import evaluate, step_for
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Method, Permit, Request, Shape, Task
from fedsp.core.records import Count, CountOrZero, Positive, State, stored
from fedsp.core.site import Site, require_bounded
from fedsp.core.vectors import Vector, norm
from fedsp.published.gradient import StepMethod
from fedsp.solvers.constants import MeasureConstants, site_constants


class LocalSteps(Task, frozen=True):
    """Take prox steps from vectors[0] and reply the site's own part of the last point.

    A second vector is F(vectors[0]), and each step then uses Fᵢ(·) − Fᵢ(vectors[0]) + vectors[1].
    A player moves its own block only. With `lazy` the prox only says where to evaluate, and is left
    to the server: a mean of projections would be biased however short the step.
    """

    discloses = "the points that its local steps reach"
    iteration: int
    steps: Count
    step: Positive
    batch: CountOrZero = 0
    extragradient: bool = False
    lazy: bool = False

    def channels(self, form: Form, count: int) -> Channels | None:
        return Channels([POINT, Channel("pooled value")][:count], Channel("last point"))

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        start, *tracked = vectors
        random = site.random(self.iteration) if self.batch else None
        correction = tracked[0] - site(start) if tracked else 0.0

        def value(u: Vector) -> Vector:
            if random is not None:
                return site.sample(u, random.integers(site.terms, size=self.batch)) + correction
            return site(site.with_own(start, u)) + correction

        z = unbound = site.own_part(start)
        for k in range(1, self.steps + 1):
            origin, length = (unbound, k * self.step) if self.lazy else (z, self.step)
            if self.extragradient:
                z = site.own.prox(origin - self.step * value(z), length)
            unbound = require_bounded(origin - self.step * value(z))
            z = site.own.prox(unbound, length)
        return state, unbound if self.lazy else z


@stored
class LocalState(State, frozen=True):
    """The server's state in a method with local steps."""

    point: Vector
    iteration: int
    step: float
    decay: float = 0.0
    halved_at: Vector | None = None
    since_halving: int = 0


class LocalGDA(Method[LocalState], frozen=True):
    """Average the sites' points after `local_steps` steps on their own operators.

    Unlike sites drift apart, so a constant step ends near the solution and not at it. A step that
    is left out therefore shrinks like 1/iteration, and halves whenever the point has settled.
    """

    measures_itself = False
    needs_curvature = True
    extragradient: ClassVar[bool] = False
    step: Positive | None = None
    local_steps: Count = 10
    batch: Count | None = None

    def permits(self, shape: Shape) -> list[Permit]:
        batch = self.batch or 0
        steps = Permit(LocalSteps, steps=self.local_steps, batch=batch)
        return [steps, Permit(MeasureConstants, batch=batch)]

    def start(self, context: Context) -> Exchanges[LocalState]:
        z = context.space.start()
        value = yield from evaluate(context, z)
        if self.step:
            return LocalState(point=z, iteration=1, step=self.step)
        found = yield from site_constants(context, z, self.batch or 0)
        constant = found.lipschitz if self.extragradient else found.cocoercivity
        step = step_for(constant, 0.5, z, value)
        decay = max(step * found.monotonicity * self.local_steps / 2, 1e-3)
        return LocalState(point=z, iteration=1, step=step, decay=decay, halved_at=z)

    def advance(self, context: Context, state: LocalState) -> Exchanges[LocalState]:
        step = state.step / (1 + state.decay * (state.iteration - 1))
        task = LocalSteps(
            state.iteration, self.local_steps, step, self.batch or 0, self.extragradient, lazy=True
        )
        mean = yield Request(task, (state.point,), state.point.size)
        z = context.space.prox(mean, self.local_steps * step)
        count = state.since_halving + 1
        s = replace(state, point=z, iteration=state.iteration + 1, since_halving=count)
        if s.halved_at is None or count * norm(z - state.point) >= 0.2 * norm(z - s.halved_at):
            return s
        return replace(s, step=s.step / 2, halved_at=z, since_halving=0)

    def parameters(self, state: LocalState) -> dict[str, Any]:
        return {"step": state.step, "decay": state.decay}


class LocalEG(LocalGDA, frozen=True):
    """Local GDA with extragradient steps."""

    needs_curvature = False
    extragradient = True


class FedGDAGT(StepMethod[LocalState], frozen=True):
    """Local steps with gradient tracking (Sun and Wei), which removes the drift."""

    needs_curvature = True
    step: Positive | None = None
    local_steps: Count = 10

    def permits(self, shape: Shape) -> list[Permit]:
        steps = Permit(LocalSteps, steps=self.local_steps, batch=0)
        return [steps, Permit(MeasureConstants, batch=0)]

    def start(self, context: Context) -> Exchanges[LocalState]:
        z = context.space.start()
        if self.step:
            return LocalState(point=z, iteration=1, step=self.step)
        value = yield from evaluate(context, z)
        found = yield from site_constants(context, z)
        step = step_for(found.cocoercivity, 1 / math.sqrt(self.local_steps), z, value)
        return LocalState(point=z, iteration=1, step=step)

    def advance(self, context: Context, state: LocalState) -> Exchanges[LocalState]:
        value = yield from evaluate(context, state.point)
        task = LocalSteps(state.iteration, self.local_steps, state.step)
        mean = yield Request(task, (state.point, value), value.size)
        return replace(state, point=context.space.project(mean), iteration=state.iteration + 1)
