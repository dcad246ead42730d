"""What the search needs of a model of F. A model's state passes explicitly, as a method's does."""

from typing import Any, Protocol, TypeVar

from msgspec import Struct

from fedsp.geometry.space import Space
from fedsp.methods.base import Exchanges, Measured, Verdict
from fedsp.methods.solvers.slopes import Scale
from fedsp.records import State, stored
from fedsp.vectors import Matrix, Vector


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
        """Of F in those units, or 0 if it is not known."""
        return 0.0

    def jacobian(self, m: M) -> Matrix | None:
        return None


class CurvedModel(Model[M], Protocol[M]):
    """It knows derivatives, so the length of its step says how far the solution is."""

    def judge(self, m: M, found: Measured) -> Exchanges[Verdict]:
        """Estimate the error at a point whose residual is small."""


class SafeModel(Model[M], Protocol[M]):
    """It also supplies the safeguard's steps."""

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
