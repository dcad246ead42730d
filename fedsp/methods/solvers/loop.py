"""The search: accelerated steps while they make progress, and safe steps when they do not.

When a model's merit stops halving, a growing number of safe steps follow (see `safeguard`). The
safeguard's anchor jumps to a fast phase's point only if that phase halved the merit. Curvature is
tried and the variables are rescaled a bounded number of times. So either
the merit halves for ever or the safe steps run undisturbed, and the search converges for every
monotone, Lipschitz F that has a solution.
"""

import math
from typing import Any, Literal

from msgspec.structs import replace

from fedsp.methods.base import Exchanges
from fedsp.methods.solvers.model import CurvedModel, Model, ModelStatus, SafeModel, Setbacks, Trial
from fedsp.methods.solvers.safeguard import Safeguard
from fedsp.methods.solvers.slopes import Scale
from fedsp.methods.solvers.trust_radius import BACKTRACK
from fedsp.records import State, stored
from fedsp.vectors import Vector

_PATIENCE_GROWTH, _PATIENT_FAILURES = 1.3, 10  # with each failure, up to so many
_SAFE_GROWTH, _COUNTED_FAILURES = 1.5, 60  # likewise, of a safe phase


@stored
class StallCounter(State, frozen=True):
    """Counts the accelerated steps since the merit last halved."""

    goal: float = math.inf
    waited: int = 0
    epoch: int = 0

    def after(self, now: ModelStatus) -> "StallCounter":
        if now.merit < self.goal or now.epoch != self.epoch:
            return StallCounter(goal=now.merit / 2, epoch=now.epoch)
        return replace(self, waited=self.waited + 1)


@stored
class SafePhase(State, frozen=True):
    """A phase of safe steps."""

    left: int
    began_at: Vector  # the anchor
    trial: Trial | None = None


@stored
class SearchState(State, frozen=True):
    model: Any
    origin: Vector
    is_curved: bool = False
    stall: StallCounter = StallCounter()
    setbacks: Setbacks = Setbacks()
    guard: Safeguard | None = None
    safe_phase: SafePhase | None = None

    @property
    def phase(self) -> Literal["curvature", "accelerated", "safe"]:
        """Curvature gives way to acceleration, and that takes turns with safe steps."""
        return "curvature" if self.is_curved else "safe" if self.safe_phase else "accelerated"


class Search:
    def __init__(self, plain: SafeModel[Any], curved: CurvedModel[Any] | None = None) -> None:
        self.plain, self.curved, self.settings = plain, curved, plain.settings

    def model(self, s: SearchState) -> Model[Any]:
        return self.curved if s.is_curved and self.curved else self.plain

    def status(self, s: SearchState) -> ModelStatus:
        return self.model(s).status(s.model)

    def begin(self, z: Vector, scale: Scale, is_curved: bool = False) -> SearchState:
        model = self.curved if is_curved and self.curved else self.plain
        return SearchState(model=model.begin(z, scale), origin=z, is_curved=is_curved)

    def begin_at(self, z: Vector, value: Vector, scale: Scale) -> SearchState:
        """Where F is known already."""
        s = self.begin(z, scale)
        return replace(s, model=self.plain.observe(s.model, value, s.setbacks))

    def advance(self, s: SearchState) -> Exchanges[SearchState]:
        if s.safe_phase is not None:
            return (yield from self._safe_half_step(s, s.safe_phase))
        model = self.model(s)
        m = yield from model.accelerated_step(s.model, s.setbacks)
        now = model.status(m)
        s = replace(s, model=m, stall=s.stall.after(now))
        patience = self.settings.patience * _PATIENCE_GROWTH ** min(
            s.setbacks.failures, _PATIENT_FAILURES
        )
        if s.stall.waited <= patience and not now.is_lost:
            return s
        return self.without_curvature(s) if s.is_curved else self._begin_safe_phase(s, now.best)

    def without_curvature(self, s: SearchState) -> SearchState:
        return self.begin(self.status(s).best, self.model(s).scale(s.model))

    def _begin_safe_phase(self, s: SearchState, best: Vector) -> SearchState:
        m, weight, has_halved = self.plain.end_fast_phase(s.model)
        guard, failures = s.guard or Safeguard(anchor=s.origin, weight=weight), s.setbacks.failures
        if has_halved or s.guard is None:
            guard = guard.restarted(best)
        phase = SafePhase(
            int(self.settings.safe_steps * _SAFE_GROWTH ** min(failures, _COUNTED_FAILURES)),
            guard.anchor,
        )
        setbacks = Setbacks(failures + 1)
        return SearchState(m, s.origin, setbacks=setbacks, guard=guard, safe_phase=phase)

    def _safe_half_step(self, s: SearchState, phase: SafePhase) -> Exchanges[SearchState]:
        assert s.guard is not None
        plain, trial, scale = self.plain, phase.trial, self.plain.scale(s.model)
        if trial is None:
            solved = yield from plain.solve(s.model, s.guard.anchor, s.guard.weight)
            if solved is None:
                return replace(s, guard=s.guard.restarted(self.status(s).best))
            return replace(s, model=solved[0], safe_phase=replace(phase, trial=solved[1]))
        measured = yield from plain.measure(s.model, trial)
        if measured is None:
            guard = replace(s.guard, weight=s.guard.weight / BACKTRACK)
            return replace(s, guard=guard, safe_phase=replace(phase, trial=None))
        m, value, coupling = measured
        guard = s.guard.stepped(plain.space, trial.point, value + trial.normal, coupling, scale**2)
        if phase.left > 1:
            phase = SafePhase(left=phase.left - 1, began_at=phase.began_at)
            return replace(s, model=m, guard=guard, safe_phase=phase)
        m = plain.resume(m, s.origin, guard.weight, s.setbacks)
        # What the safeguard has gained is measured in the old units.
        kept = guard if plain.scale(m) is scale else None
        return replace(s, model=m, guard=kept, safe_phase=None)
