"""ProxSkip-VIP-FL (Zhang, Choudhury, Stich and Loizou, Algorithms 2 and 4).

The server flips all coins up to the next communication and sends them once, so a skipped step
sends nothing. Algorithm 2's line 11 runs at the start of the next task, when the mean has arrived.
"""

import math
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.codecs import POINT, Channel, Channels
from fedsp.core.evaluate import evaluate, step_for
from fedsp.core.form import Form
from fedsp.core.method import Context, Exchanges, Method, Permit, Request, Shape, Task
from fedsp.core.records import Count, CountOrZero, Positive, Probability, State, stored
from fedsp.core.site import Site, require_bounded
from fedsp.core.vectors import Vector
from fedsp.solvers.constants import MeasureConstants, site_constants

_RAREST = 0.005  # the default probability where a site shows no strong monotonicity
_RAREST_CIRCLING = 0.2
_STEADY = 1000  # iterations for which a shrinking step stays near its first value


@stored
class Variates(State, frozen=True):
    """A site's point and control variate in ProxSkip."""

    control: Vector  # hᵢ
    local: Vector  # x̂ᵢ
    snapshot: Vector | None = None  # wᵢ
    snapshot_value: Vector | None = None


class SkipSteps(Task, frozen=True):
    """Take local steps from the vector and reply x̂ᵢ − (step/probability)·hᵢ."""

    discloses = "the points that its local steps reach"
    iteration: int
    steps: Count
    step: Positive
    probability: Probability
    batch: CountOrZero = 0  # 0 for the full operator
    variance_reduced: bool = False
    refresh_at: tuple[int, ...] = ()

    def channels(self, form: Form, count: int) -> Channels | None:
        return Channels([POINT], Channel("last point"))

    def perform(self, site: Site, state: Variates | None, *vectors: Vector) -> tuple[Any, Vector]:
        (x,) = vectors
        s = state or Variates(control=np.zeros_like(x), local=x)
        control = s.control + self.probability / self.step * (x - s.local)  # line 11
        snapshot = s.snapshot
        snapshot_value = s.snapshot_value
        if self.variance_reduced and snapshot is None:
            snapshot = x
            snapshot_value = site(x)
        random = site.random(self.iteration)
        refreshes = set(self.refresh_at)
        for t in range(self.steps):
            if not self.batch:
                estimate = site(x)
            else:
                terms = random.integers(site.terms, size=self.batch)
                estimate = site.sample(x, terms)
                if snapshot is not None and snapshot_value is not None:
                    estimate = estimate - site.sample(snapshot, terms) + snapshot_value
                    if t in refreshes:
                        snapshot = x
                        snapshot_value = site(x)
            x = require_bounded(x - self.step * (estimate - control))  # line 4
        kept = Variates(control=control, local=x, snapshot=snapshot, snapshot_value=snapshot_value)
        return kept, x - self.step / self.probability * control  # line 6


@stored
class ProxSkipState(State, frozen=True):
    """The server's state in ProxSkip."""

    point: Vector
    iteration: int
    step: float
    probability: float
    refresh: float
    mean: Vector | float = 0.0  # of the points after each communication
    shrinks: bool = False  # the step falls like 1/√iteration


class ProxSkip(Method[ProxSkipState], frozen=True):
    """Local steps with control variates, and averaging when a shared coin says so."""

    measures_itself = False
    needs_curvature = averages_instead = sites_keep_state = True
    estimator: Literal["full", "minibatch", "svrg"] = "full"
    step: Positive | None = None  # γ
    probability: Probability | None = None  # p
    refresh: Probability | None = None  # q, the chance of a new snapshot at each local step
    batch: Count = 1
    output: Literal["last", "average"] = "last"

    @property
    def _batch(self) -> int:
        return 0 if self.estimator == "full" else self.batch

    def permits(self, shape: Shape) -> list[Permit]:
        return [Permit(task, batch=self._batch) for task in (SkipSteps, MeasureConstants)]

    def start(self, context: Context) -> Exchanges[ProxSkipState]:
        z = context.space.start()
        value = yield from evaluate(context, z)
        step = self.step or 0.0
        rate = 0.0
        svrg = self.estimator == "svrg"
        if not (self.step and self.probability and (self.refresh or not svrg)):
            constants = yield from site_constants(context, z, self._batch)
            step = step or step_for(constants.cocoercivity, 1 / 6 if svrg else 1 / 2, z, value)
            rate = step * constants.monotonicity
        # Without curvature the iterates circle the solution, and their mean misses it by a
        # distance that grows with the length of a round's move.
        circles = self.output == "average" and not rate
        rarest = _RAREST_CIRCLING if circles else _RAREST
        probability = self.probability or min(1.0, max(math.sqrt(rate), rarest))
        refresh = self.refresh or min(1.0, max(2 * rate, _RAREST))
        return ProxSkipState(z, 1, step, probability, refresh, shrinks=circles and not self.step)

    def advance(self, context: Context, state: ProxSkipState) -> Exchanges[ProxSkipState]:
        random = context.random(state.iteration)
        svrg = self.estimator == "svrg"
        steps = min(int(random.geometric(state.probability)), limits.LOCAL_STEPS)
        coins = np.flatnonzero(random.random(steps) < state.refresh).tolist() if svrg else []
        step = state.step / math.sqrt(1 + state.shrinks * state.iteration / _STEADY)
        task = SkipSteps(
            state.iteration, steps, step, state.probability, self._batch, svrg, tuple(coins)
        )
        mean = yield Request(task, (state.point,), state.point.size)  # line 7
        point = context.space.prox(mean, step / state.probability)
        if self.output == "average":
            state = replace(state, mean=state.mean + (point - state.mean) / state.iteration)
        return replace(state, point=point, iteration=state.iteration + 1)

    def check(self, context: Context, state: ProxSkipState) -> Exchanges[None]:
        yield from evaluate(context, state.point if isinstance(state.mean, float) else state.mean)

    def parameters(self, state: ProxSkipState) -> dict[str, Any]:
        refresh = state.refresh if self.estimator == "svrg" else None
        return {"step": state.step, "probability": state.probability, "refresh": refresh}
