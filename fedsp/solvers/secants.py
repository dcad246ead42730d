"""A model of F from its values alone, at one value per round and with no constants.

At z it solves  u ↦ θF₁(u) + (F − θF₁)(z) + λ(u − z)  and calls the answer T(z). Here θ is 0;
`similar` adds the server's own oracle F₁. A fast phase accelerates T, with a small λ.
"""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import PROBE, probe_step, secant
from fedsp.core.method import Exchanges
from fedsp.core.records import State, stored
from fedsp.core.space import Space
from fedsp.core.vectors import Matrix, Vector, norm, peak, pieces
from fedsp.solvers.loop import (
    LEAST_COUPLING,
    MARGIN,
    Estimates,
    ModelStatus,
    SafeModel,
    Setbacks,
    Settings,
    Trial,
)
from fedsp.solvers.slopes import (
    BACKTRACK,
    Evaluator,
    Sample,
    Scale,
    Slopes,
    TrustRadius,
    is_uneven,
    try_step,
)

# Type-II Anderson acceleration of a fixed-point map.


MEMORY_BYTES = 256 << 20
_RIDGE = 1e-13
_STACKED_SIZE = 4096  # below this, one matrix product beats a loop over the stored vectors

Rows = tuple[Matrix, ...]
# In a drift, the residual hardly changes and no mix cancels it
_STEADY = 0.2
_UNEXPLAINED = 0.9
_LONGEST_STRIDE = 1e6


def affordable(memory: int, size: int, budget: int) -> int:
    """The number of differences to keep: two vectors each, within `budget` bytes."""
    return max(2, min(memory, size + 1, budget // (16 * size)))


@stored
class Anderson(State, frozen=True):
    """Recent differences of the map's residual and of its image, scaled to unit residuals."""

    residual: Vector | None = None
    image: Vector | None = None
    residual_changes: Rows = ()
    image_changes: Rows = ()
    gram: Matrix | None = None
    stride: float = 1.0

    def extrapolate(
        self, image: Vector, residual: Vector, memory: int
    ) -> tuple["Anderson", Vector]:
        """Record T(z) and T(z) − z, and propose the next z."""
        change = residual if self.residual is None else residual - self.residual
        if self.image is None or not (length := norm(change)) > 0:
            return Anderson(residual=residual, image=image), image
        change /= length
        changes = _appended(self.residual_changes, change, memory)
        images = _appended(self.image_changes, (image - self.image) / length, memory)
        column, overlaps = _products(changes, change, residual)
        gram = np.empty((column.size, column.size))
        if self.gram is not None:
            gram[:-1, :-1] = self.gram[1 - column.size :, 1 - column.size :]
        gram[-1] = gram[:, -1] = column
        ridged = gram + _RIDGE * np.eye(column.size)
        mix = np.linalg.solve(ridged, overlaps).astype(float)
        proposal = _less(image, mix, images)
        stride = 1.0
        if length < _STEADY * norm(residual):
            # A residual that nothing reduces is a drift towards the next kink, so speed it up.
            drift = _less(residual, mix, changes)
            if norm(drift) > _UNEXPLAINED * norm(residual):
                stride = min(2 * self.stride, _LONGEST_STRIDE)
                proposal += (stride - 1) * drift
        return Anderson(residual, image, changes, images, gram, stride), proposal


def _appended(stored: Rows, row: Vector, memory: int) -> Rows:
    """Short rows share one matrix. Long ones stay apart, so that none is ever copied."""
    if row.size < _STACKED_SIZE:
        return (np.concatenate([*stored, row[None]])[-memory:],)
    return (*stored, row[None])[-memory:]


def _less(v: Vector, mix: Vector, stored: Rows) -> Vector:
    """v minus a combination of the stored rows."""
    if len(stored) == 1:
        return v - mix.dot(stored[0])
    result = v.copy()
    for part in pieces(v.size):
        piece = result[part]
        for share, (row,) in zip(mix, stored, strict=True):
            piece -= share * row[part]
    return result


def _products(stored: Rows, *vectors: Vector) -> Matrix:
    """The products of each vector with the stored rows."""
    if len(stored) == 1:
        return np.array([stored[0].dot(v) for v in vectors])
    products = np.zeros((len(vectors), len(stored)))
    for part in pieces(vectors[0].size):
        products += np.transpose([[row[part].dot(v[part]) for v in vectors] for (row,) in stored])
    return products


# Anderson acceleration of a map T, with limits on what it may propose.


_STAGNANT = 0.01  # a proposal over the plain move


@stored
class Momentum(State, frozen=True):
    """Anderson acceleration of a map T, with limits on what it may propose."""

    anderson: Anderson = Anderson()
    plain: Vector | None = None  # the T(z) that the last proposal was extrapolated from
    shortest: float = math.inf
    longest: float = 0.0

    def propose(
        self, z: Vector, image: Vector, scale: Scale, memory: int, growth: float, limit: float
    ) -> tuple["Momentum", Vector]:
        """Given T(z), the next z. A move `growth` times the shortest undoes the last proposal."""
        move = (image - z) / scale
        length = norm(move)
        if self.plain is not None and length > growth * self.shortest:
            return replace(self, plain=None, anderson=Anderson()), self.plain
        anderson, proposal = self.anderson.extrapolate(image, move, memory)
        longest = max(self.longest, length)
        jump = norm((proposal - z) / scale)
        if not jump >= _STAGNANT * length:  # stagnation, as in the first step on a bilinear game
            proposal = image
        elif jump > limit * longest:
            proposal = z + (proposal - z) * (limit * longest / jump)
        plain = None if anderson.gram is None else image
        shortest = min(self.shortest, length)
        return Momentum(anderson, plain, shortest, longest), proposal


# A model of F from its values alone, at one value per round and with no constants.


_RESCALINGS = 12
# Of the local model's solution
_SAFE_ACCURACY = 1e-2
_FAST_ACCURACY = 1e-5
# a merit over the best
_BAD = 3.0
_OVERSHOT = 10.0
_ALIKE = 1e-5  # the least coupling that is assumed, over the slope


@stored
class Tuning(State, frozen=True):
    """The settings of a secant model."""

    slope: float = 0.0  # of F
    share: float = 0.0  # θ
    coupling: float = 0.0  # the slope of F − θF₁
    weight: float = 0.0  # λ
    count: int = 0


@stored
class Secants(State, Estimates, frozen=True):
    """The state of a secant model."""

    point: Vector  # where F is wanted next
    scale: Scale
    is_evaluated: bool = False  # the next point is worked out only if it is needed
    last: Sample | None = None
    best: Sample | None = None
    merit: float = math.inf  # of the best
    entry: Sample | None = None  # the best when this fast phase began
    slopes: Slopes = Slopes()
    tuning: Tuning = Tuning()
    momentum: Momentum = Momentum()
    radius: TrustRadius = TrustRadius()

    def parameters(self) -> dict[str, Any]:
        t = self.tuning
        found = {"step": 1 / t.weight if t.weight else None, "lipschitz": t.slope}
        return found | {"similarity": t.coupling, "server_share": t.share}


class SecantModel(SafeModel[Secants]):
    """A model of F from its values alone."""

    def __init__(self, space: Space, settings: Settings, evaluate: Evaluator) -> None:
        self.space = space
        self.settings = settings
        self.evaluate = evaluate
        self.memory = affordable(settings.memory, space.size, settings.memory_bytes)

    def sample(self, z: Vector, value: Vector) -> Sample:
        return Sample(z=z, value=value, own=None)

    def local_step(self, m: Secants, at: Sample, weight: float, within: float) -> Trial:
        """T(z), to this relative accuracy."""
        pull = weight / m.scale**2
        u = self.space.descend(at.z, at.value, 1 / pull)
        return Trial(point=u, normal=pull * (at.z - u) - at.value)

    def begin(self, z: Vector, scale: Scale) -> Secants:
        return Secants(point=z, scale=scale)

    def status(self, m: Secants) -> ModelStatus:
        return ModelStatus(m.point if m.best is None else m.best.z, m.merit, m.tuning.count)

    def scale(self, m: Secants) -> Scale:
        return m.scale

    def slope(self, m: Secants) -> float:
        return m.tuning.slope

    def seems_uneven(self, m: Secants) -> bool:
        return m.best is not None and m.slopes.products is None and is_uneven(m.best.value)

    def merit(self, m: Secants, at: Sample | None) -> float:
        """The norm of the gradient mapping at step 1/slope, which scales with F."""
        assert at is not None
        if self.space.is_free:
            return norm(at.value * m.scale)
        step = 1 / m.tuning.slope if m.tuning.slope else _short_step(m, at) / PROBE
        moved = self.space.descend(at.z, at.value, m.scale**2 * step)
        return norm((moved - at.z) / m.scale) / step

    def accelerated_step(self, m: Secants, setbacks: Setbacks) -> Exchanges[Secants]:
        if m.is_evaluated:
            m = self._accelerated(m)
        value = yield from self._value(m, m.point)
        if value is not None:
            return self.observe(m, value, setbacks)
        assert m.last is not None
        step = (m.point - m.last.z) * BACKTRACK
        return replace(m, point=m.last.z + step, radius=TrustRadius(length=peak(step)))

    def observe(self, m: Secants, value: Vector, setbacks: Setbacks) -> Secants:
        """Take F(m.point)."""
        here = self.sample(m.point, value)
        before = m.last
        if before is None:
            near = self.space.descend(here.z, value, m.scale**2 * _short_step(m, here))
            return replace(m, last=here, best=here, entry=here, point=near)
        after, was_bad = self._noted(m, here)
        slope = after.slopes.coupling(0.0)
        if was_bad and m.radius.is_steepening(slope, m.slopes.coupling(0.0)):
            step = (here.z - before.z) * BACKTRACK
            return replace(m, point=before.z + step, radius=m.radius.backed_off(step, slope))
        return self._arrived(after, here, setbacks)

    def end_fast_phase(self, m: Secants) -> tuple[Secants, float, bool]:
        weight = MARGIN * m.tuning.coupling
        has_halved = m.merit <= self.merit(m, m.entry) / 2
        return replace(m, momentum=Momentum()), weight or m.tuning.weight, has_halved

    def solve(
        self, m: Secants, anchor: Vector, weight: float
    ) -> Exchanges[tuple[Secants, Trial] | None]:
        if (value := (yield from self._value(m, anchor))) is None:
            return None
        m, _ = self._noted(m, here := self.sample(anchor, value))
        return m, self.local_step(m, here, weight, _SAFE_ACCURACY)

    def measure(self, m: Secants, trial: Trial) -> Exchanges[tuple[Secants, Vector, float] | None]:
        if (value := (yield from self._value(m, trial.point))) is None:
            return None
        anchor = m.last
        here = self.sample(trial.point, value)
        assert anchor is not None
        change = here.value - anchor.value
        if here.own is not None:
            assert anchor.own is not None
            change = change - m.tuning.share * (here.own - anchor.own)
        seen = secant(norm(change * m.scale), norm((here.z - anchor.z) / m.scale), here.z / m.scale)
        return self._noted(m, here)[0], here.value, max(seen, LEAST_COUPLING * m.tuning.coupling)

    def resume(self, m: Secants, origin: Vector, weight: float, setbacks: Setbacks) -> Secants:
        here = m.last
        best = m.best
        slope = m.tuning.slope
        assert here is not None and best is not None
        factors = None
        if setbacks.failures <= _RESCALINGS and slope:
            factors = m.slopes.rescaling(self.space, (here.z - origin) / m.scale)
        if factors is None:
            m = replace(m, tuning=replace(m.tuning, weight=0.0), entry=best, last=best)
            return self._arrived(m, best, setbacks)
        scale = m.scale * factors
        point = self.space.descend(here.z, here.value, (scale / factors.max()) ** 2 / slope)
        m = Secants(point, scale, tuning=Tuning(slope=slope), radius=m.radius)
        return replace(m, last=here, best=here, entry=here)

    def _value(self, m: Secants, z: Vector) -> Exchanges[Vector | None]:
        if m.last is None:
            return (yield from self.evaluate(z, False))
        return (yield from try_step(self.evaluate, m.last.z, m.last.value, z))

    def _noted(self, m: Secants, here: Sample) -> tuple[Secants, bool]:
        """Learn from a new value, and say whether it is much worse than the best."""
        assert m.last is not None
        merit = self.merit(m, here)
        was_bad = merit > _BAD * m.merit
        radius = m.radius.after(m.last.z, here.z, was_bad)
        m = replace(m, last=here, slopes=m.slopes.after(m.last, here, m.scale), radius=radius)
        return replace(m, best=here, merit=merit) if merit < m.merit else m, was_bad

    def _arrived(self, m: Secants, here: Sample, setbacks: Setbacks) -> Secants:
        if not m.tuning.weight or m.slopes.coupling(m.tuning.share) > 2 * m.tuning.coupling:
            m = self._tuned(m, here, setbacks)
            assert m.best is not None
            if self.merit(m, here) > _OVERSHOT * m.merit:
                here = m.best  # where F steepens, going on from an overshoot overshoots further
        return replace(m, last=here, is_evaluated=True)

    def _accelerated(self, m: Secants) -> Secants:
        here = m.last
        assert here is not None
        image = self.local_step(m, here, m.tuning.weight, _FAST_ACCURACY).point
        # Without kinks, a long move still teaches Anderson something true.
        growth = self.settings.max_growth[not self.space.is_free]
        limit = self.settings.max_extrapolation
        momentum, proposal = m.momentum.propose(here.z, image, m.scale, self.memory, growth, limit)
        point = m.radius.limited(here.z, self.space.project(proposal))
        return replace(m, point=point, is_evaluated=False, momentum=momentum)

    def _tuned(self, m: Secants, here: Sample, setbacks: Setbacks) -> Secants:
        slope = m.slopes.coupling(0.0)
        share = m.slopes.share()
        coupling = max(m.slopes.coupling(share), _ALIKE * slope)
        length = self.settings.long_step * (2 if share else 1)
        if setbacks.failures % 2 or (self.space.is_free and not share):  # odd: long steps failed
            length = 1.0
        weight = coupling / length if coupling else PROBE / _short_step(m, here)
        count = m.tuning.count + bool(coupling)
        tuning = Tuning(slope=slope, share=share, coupling=coupling, weight=weight, count=count)
        m = replace(m, tuning=tuning, momentum=Momentum())
        return replace(m, merit=self.merit(m, m.best))  # the merit depends on the slope


def _short_step(m: Secants, at: Sample) -> float:
    return probe_step(at.z / m.scale, at.value * m.scale)
