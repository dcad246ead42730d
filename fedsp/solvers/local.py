"""The search on a problem that one party holds whole, which costs no rounds."""

import contextlib
from collections.abc import Callable
from typing import Literal

from fedsp.core.errors import UndefinedError
from fedsp.core.method import Exchanges, pump
from fedsp.core.space import Space
from fedsp.core.vectors import Oracle, Vector, norm
from fedsp.solvers.loop import Search, Settings, Trial
from fedsp.solvers.secants import MEMORY_BYTES, SecantModel
from fedsp.solvers.slopes import Sample, Scale, has_jump

# The inner solver of the sliding methods' papers.


_MOST_STEPS = 10_000
_SAFETY = 0.7  # the most that a step times the Lipschitz constant along it may be
_ROUNDING = 1e-15


def extragradient(operator: Oracle, space: Space, u: Vector, step: float, gain: float) -> Vector:
    """Run from u until the residual has fallen by this factor.

    The papers take the step from the Lipschitz constant. Here it shrinks where it proves too long.
    """
    value = operator(u)
    first = None
    for _ in range(_MOST_STEPS):
        half = space.descend(u, value, step)
        if (run := norm(half - u)) <= _ROUNDING * norm(u):
            break
        ahead = operator(half)
        if step * (rise := norm(ahead - value)) > _SAFETY * run:
            step = min(_SAFETY * run / rise, _SAFETY * step)
            continue
        first = first or run / step
        u = space.descend(u, ahead, step)
        if run / step <= gain * first:
            break
        value = operator(u)
    return u


# The search on a problem that one party holds whole, which costs no rounds.


Inner = Literal["secants", "extragradient"] | None  # None stands for secants

CALLS = 2000
_INNER_GAIN = 1e-3  # by which `resolve` shrinks its residual
_JUMP_TESTS = (40, 160, 640)  # a solve that takes so many calls may have met a jump
# The published methods' figures depend on these. To tune `auto`, see `search.policy`.
_SETTINGS = Settings(
    memory=60, memory_bytes=MEMORY_BYTES // 2, patience=30, safe_steps=20, long_step=5.0,
    max_growth=(100, 5), max_extrapolation=1e3,
)  # fmt: skip


def solve_locally(
    operator: Oracle,
    space: Space,
    start: Sample,
    goal: Callable[[float, Vector], float],
    strength: float,
    scale: Scale = 1.0,
    calls: int = CALLS,
    stops_at_jumps: bool = False,
) -> Trial:
    """Solve a strongly monotone problem.

    `goal` maps the residual at the start, and the best point so far, to a residual that suffices.
    """

    def evaluate(z: Vector, may_fail: bool) -> Exchanges[Vector | None]:
        yield from ()
        with contextlib.suppress(*[UndefinedError] if may_fail else []):
            return operator(z)
        return None

    model = SecantModel(space, _SETTINGS, evaluate)
    searcher = Search(model)
    s = searcher.begin_at(start.z, start.value, scale)
    first = 0.0
    slope = -1.0
    jumps = False
    for call in range(calls):
        s = pump(searcher.advance(s), lambda event: None)
        m = s.model
        best = s.model.best or start
        if m.tuning.slope != slope:
            first = model.merit(m, start)
            slope = m.tuning.slope
        if m.merit <= max(goal(first, best.z), _ROUNDING * slope * norm(best.z / m.scale)):
            break
        is_tested = stops_at_jumps and call in _JUMP_TESTS
        if jumps := is_tested and has_jump(operator, space, best.z, best.value * m.scale**2):
            break
    step = m.scale**2 / (slope or strength)
    u = space.descend(best.z, best.value, step)
    return Trial(point=u, normal=(best.z - u) / step - best.value, has_jump=jumps)


def resolve(
    own: Oracle | None, space: Space, v: Vector, step: float, z: Vector, inner: Inner = None
) -> Vector:
    """The u with v − u ∈ step·(F₁ + ∂ψ)(u), searched for from z."""
    if own is None:
        return space.prox(v, step)

    def operator(u: Vector) -> Vector:
        return own(u) + (u - v) / step

    if inner == "extragradient":
        return extragradient(operator, space, z, step, _INNER_GAIN)
    start = Sample(z=z, value=operator(z), own=None)
    return solve_locally(
        operator, space, start, lambda first, _: _INNER_GAIN * first, 1 / step
    ).point
