"""The search for a zero of F: accelerated steps while they make progress, and safe ones else."""

import math
from typing import Any, Literal, Protocol, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.method import Exchanges, Measured, Verdict
from fedsp.core.records import State, stored
from fedsp.core.space import Space
from fedsp.core.vectors import Matrix, Vector, dot, norm
from fedsp.solvers.slopes import BACKTRACK, Scale

# What the search needs of a model of F. A model's state passes explicitly, as a method's does.


class Estimates:
    """Part of a model's state."""

    __slots__ = ()

    def parameters(self) -> dict[str, Any]:
        """What the model has estimated, for the result."""
        return {}


M = TypeVar("M", bound=Estimates)


class Settings(Struct, frozen=True, kw_only=True):
    """What can be tuned. `auto` has its own, and `local` has those of every inner solve."""

    memory: int  # the differences that Anderson acceleration keeps
    memory_bytes: int
    patience: int  # accelerated steps in which the merit must halve
    safe_steps: int  # in the first safe phase
    long_step: float  # a step over the safe one, with constraints; twice that with F₁
    max_growth: tuple[float, float]  # a move over the shortest: without constraints, and with
    max_extrapolation: float  # in plain moves


@stored
class Setbacks(State, frozen=True):
    """How often acceleration has failed. A model takes shorter steps as these grow."""

    failures: int = 0
    restarts: int = 0  # only in stored states


class ModelStatus(Struct, frozen=True):
    """What a model says of its own progress."""

    best: Vector
    merit: float  # it falls to 0 at a solution
    epoch: int = 0  # merits can be compared only while this stays the same
    is_lost: bool = False
    has_jump: bool = False  # the last step found that the server's own oracle jumps


@stored
class Trial(State, frozen=True):
    """The solution u of a local model, and an element of ∂ψ(u)."""

    point: Vector
    normal: Vector
    has_jump: bool = False  # the solve ended early, as the model is not continuous


class Model(Protocol[M]):
    """A model of F, which proposes the search's next point."""

    def begin(self, z: Vector, scale: Scale) -> M:
        """The state of a search from z, in variables of these units."""

    def accelerated_step(self, m: M, setbacks: Setbacks) -> Exchanges[M]:
        """Evaluate the next point, and choose the one after it without a guarantee."""

    def status(self, m: M) -> ModelStatus:
        """The best point so far, and how good it is."""

    def scale(self, m: M) -> Scale:
        """The units of the variables that it works in."""
        return 1.0

    def slope(self, m: M) -> float:
        """The slope of F in those units, or 0 if it is not known."""
        return 0.0

    def jacobian(self, m: M) -> Matrix | None:
        return None


class CurvedModel(Model[M], Protocol[M]):
    """A model with curvature.

    It knows derivatives, so the length of its step says how far the solution is.
    """

    def judge(self, m: M, found: Measured) -> Exchanges[Verdict]:
        """Estimate the error at a point whose residual is small."""


class SafeModel(Model[M], Protocol[M]):
    """A model that can also take safe steps.

    It also supplies the safeguard's steps.
    """

    space: Space
    settings: Settings

    def observe(self, m: M, value: Vector, setbacks: Setbacks) -> M:
        """Take F at the point that it wants next, if it can use that."""
        return m

    def seems_uneven(self, m: M) -> bool:
        """Whether its first value of F suggests that the variables' units differ."""
        return False

    def end_fast_phase(self, m: M) -> tuple[M, float, bool]:
        """End a fast phase. Give a safe weight λ, and say whether the phase halved the merit."""

    def solve(self, m: M, anchor: Vector, weight: float) -> Exchanges[tuple[M, Trial] | None]:
        """Roughly solve the local model at the anchor with the weight λ, if F is defined there."""

    def measure(self, m: M, trial: Trial) -> Exchanges[tuple[M, Vector, float] | None]:
        """F at the trial point if it is defined, and the slope of what the model left out."""

    def resume(self, m: M, origin: Vector, weight: float, setbacks: Setbacks) -> M:
        """Begin a fast phase after safe steps of this weight."""


# The steps that make `auto` converge on every monotone problem.
#
# Let u be any feasible point and V an element of (F + ∂ψ)(u). Monotonicity puts every solution in
# the half-space ⟨V, · − u⟩ ≤ 0, so moving the anchor towards that half-space never takes it further
# from any solution, however roughly u was found (Solodov and Svaiter's hybrid projection). A u that
# solves the local model with a weight λ above the coupling makes the move a fixed fraction of
# ‖anchor − u‖, which gives convergence.


_RELAXATION = 1.5
_SHORTEST_EPOCH = 20
LEAST_COUPLING = 1e-3  # of the largest seen; one step may show none by chance
MARGIN = 1.5  # of a safe λ over the coupling
_EPOCH_SHARE = 0.3  # of all steps so far, between two restarts


@stored
class Safeguard(State, frozen=True):
    """The state of the hybrid projection steps, which converge on any monotone problem."""

    anchor: Vector
    weight: float  # λ, the inverse of the step
    steps: int = 0
    epoch_steps: int = 0
    total: float = 0.0
    anchor_sum: Vector | None = None
    normal_sum: Vector | None = None

    def restarted(self, anchor: Vector) -> "Safeguard":
        return Safeguard(anchor=anchor, weight=self.weight, steps=self.steps)

    def stepped(
        self, space: Space, u: Vector, normal: Vector, coupling: float, metric: Vector | float = 1.0
    ) -> "Safeguard":
        """Take one step, given V (`normal`) at u and the coupling seen between anchor and u."""
        direction = metric * normal
        square = dot(normal, direction)
        if not square > 0:
            return self.restarted(u)
        length = dot(normal, self.anchor - u) / square
        if not length > 0:
            return replace(self, weight=min(max(2 * self.weight, MARGIN * coupling), 1e100))
        moved = Safeguard(
            anchor=space.project(self.anchor - _RELAXATION * length * direction),
            weight=max(self.weight / 2, MARGIN * coupling, 1e-100),
            steps=self.steps + 1,
            epoch_steps=self.epoch_steps + 1,
            total=self.total + length,
            anchor_sum=_plus(self.anchor_sum, length * self.anchor),
            normal_sum=_plus(self.normal_sum, length * normal),
        )
        if moved.epoch_steps < max(_SHORTEST_EPOCH, _EPOCH_SHARE * moved.steps):
            return moved
        # Where the iterates circle, as in bilinear games, their mean is far better than the last.
        assert moved.anchor_sum is not None and moved.normal_sum is not None
        circling = norm(moved.normal_sum) < moved.total * norm(normal)
        return moved.restarted(moved.anchor_sum / moved.total if circling else moved.anchor)


def _plus(total: Vector | None, term: Vector) -> Vector:
    return term if total is None else total + term


# The search: accelerated steps while they make progress, and safe steps when they do not.
#
# When a model's merit stops halving, a growing number of safe steps follow (see `safeguard`). The
# safeguard's anchor jumps to a fast phase's point only if that phase halved the merit. Curvature is
# tried and the variables are rescaled a bounded number of times. So either
# the merit halves for ever or the safe steps run undisturbed, and the search converges for every
# monotone, Lipschitz F that has a solution.


# With each failure, up to so many
_PATIENCE_GROWTH = 1.3
_PATIENT_FAILURES = 10
# Likewise, of a safe phase
_SAFE_GROWTH = 1.5
_COUNTED_FAILURES = 60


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
    """The state of the search."""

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
    """Accelerated steps of a model while they make progress, and safe ones otherwise."""

    def __init__(self, plain: SafeModel[Any], curved: CurvedModel[Any] | None = None) -> None:
        self.plain = plain
        self.curved = curved
        self.settings = plain.settings

    def model(self, s: SearchState) -> Model[Any]:
        return self._model(s.is_curved)

    def status(self, s: SearchState) -> ModelStatus:
        return self.model(s).status(s.model)

    def begin(self, z: Vector, scale: Scale, is_curved: bool = False) -> SearchState:
        model = self._model(is_curved)
        return SearchState(model=model.begin(z, scale), origin=z, is_curved=is_curved)

    def begin_at(self, z: Vector, value: Vector, scale: Scale) -> SearchState:
        """A first state at a point where F is known already."""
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

    def _model(self, is_curved: bool) -> Model[Any]:
        model = self.curved if is_curved else self.plain
        assert model is not None
        return model

    def _begin_safe_phase(self, s: SearchState, best: Vector) -> SearchState:
        m, weight, has_halved = self.plain.end_fast_phase(s.model)
        guard = s.guard or Safeguard(anchor=s.origin, weight=weight)
        failures = s.setbacks.failures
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
        plain = self.plain
        trial = phase.trial
        scale = self.plain.scale(s.model)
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
