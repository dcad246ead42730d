"""Whether a point with a small residual is near a solution.

The residual is ruled by the stiffest direction of F. The length of the Newton step is not, and
without a Jacobian a few Krylov steps give a part of it, and so a lower estimate.
"""

import math
from collections.abc import Callable

import numpy as np

from fedsp.core.evaluate import Play, ask_players, forward, joined
from fedsp.core.method import (
    Context,
    Exchanges,
    Measured,
    Remark,
    Task,
    Verdict,
    allowed_error,
    quietly,
)
from fedsp.core.space import Space, backward_errors, extents, steps_of, tied
from fedsp.core.vectors import Matrix, Vector, dot, norm, peak, pieces
from fedsp.solvers.secants import MEMORY_BYTES
from fedsp.solvers.slopes import Scale

# Judging each entry of a point in its own units, from values of F alone.
#
# A norm over all entries is ruled by those in the largest units. Here each row of F is compared
# with
# its own force, which is how much it changes when all entries change by their own sizes.


Evaluator = Callable[[Vector], Exchanges[Vector]]

_PROBES = 4
_ENTRY_PROBE = 1e-4  # of each entry's size
_ENTRY_ROUNDING = 1e-10  # an entry counts as at least this share of its block, and of its own past
_VANISHING = 1e-3  # of its past; such an entry may be on its way to 0
_VANISHED = 1e-8  # what may be left of a row once such entries are 0
_STUCK = 0.1  # an entry with such an error has hardly begun to move
_STRETCH = 1e3  # and so is taken to be this much larger than it is


class EntryCheck:
    """A check of each entry of a point in its own units.

    It learns the forces from every probe that goes through `ask`.
    """

    def __init__(
        self, context: Context, evaluate: Evaluator, found: Measured, past: Vector | float
    ):
        self.context = context
        self.evaluate = evaluate
        self.z = found.point
        self.value = found.value
        space = context.space
        sizes = np.abs(found.point)
        self.is_vanishing = (sizes > 0) & (sizes < _VANISHING * past)
        floors = _ENTRY_ROUNDING * space.spread(peak(sizes[part]) for _, part in space.parts)
        sizes = np.maximum(sizes, floors + _ENTRY_ROUNDING * past * (sizes > 0) + 1e-100)
        self.sizes = tied(space, sizes)
        self.forces = np.abs(found.value) + space.spread(block.l1 for block in space.blocks)
        self.errors = np.zeros(space.size)

    def ask(self, u: Vector) -> Exchanges[Vector]:
        value = yield from self.evaluate(u)
        if share := peak((u - self.z) / self.sizes):
            self.forces = np.maximum(self.forces, np.abs(value - self.value) / share)
        return value

    def error(self, enough: float) -> Exchanges[float]:
        """The largest backward error. It probes only while that is too large."""
        probes = int(min(_PROBES, self.context.queries_left // 4 - 1))
        if probes < 1:
            return 0.0
        self.errors = yield from self._errors()
        if peak(self.errors) > enough and self.is_vanishing.any():
            # A row whose terms all tend to 0 has no force. It is solved by making them 0.
            u = self.context.space.project(np.where(self.is_vanishing, 0.0, self.z))
            value = yield from quietly(self.evaluate(u))
            self.errors[np.abs(value) < _VANISHED * np.abs(self.value)] = 0.0
        for probe in range(probes):
            if peak(self.errors) <= enough:
                break
            yield from quietly(self.ask(self._nudged(probe)))
            self.errors = np.minimum(self.errors, (yield from self._errors()))
        return peak(self.errors)

    def _nudged(self, seed: int) -> Vector:
        """A point near this one.

        Each entry moves at random, away from a bound that it is at.
        """
        space = self.context.space
        z = self.z
        run = _ENTRY_PROBE * self.sizes * self.context.random(seed).uniform(-1, 1, z.size)
        ahead = space.project(z + run)
        behind = space.project(z - run)
        return space.project(np.where(np.abs(ahead - z) >= np.abs(behind - z), ahead, behind))

    def scale(self) -> Vector | None:
        """Units for a new search, if the old ones have left some entry stuck."""
        if not (is_stuck := self.errors > _STUCK).any():
            return None
        space = self.context.space
        most = peak(self.sizes * self.forces)
        wanted = np.maximum(_STRETCH * self.sizes, most / np.maximum(self.forces, 1e-100))
        sizes = np.where(is_stuck, np.minimum(wanted, extents(space)), self.sizes)
        return np.sqrt(steps_of(space, sizes, self.forces))

    def _errors(self) -> Exchanges[Vector]:
        space = self.context.space
        z = self.z
        errors = backward_errors(space, z, self.value, self.sizes, self.forces)
        if not self.context.has_private_sets:
            return errors
        # Only a player can take its step, which is one number for its whole block.
        sizes, forces = (_by_block(space, each) for each in (self.sizes, self.forces))
        tasks: list[Task] = [Play(s / f if f else 0.0) for s, f in zip(sizes, forces, strict=True)]
        replies = yield from quietly(ask_players(self.context, tasks, (z,), Play.layout))
        moves = np.abs(joined(replies, "moved") - z) / space.spread(sizes)
        is_own = space.spread(range(len(sizes))) < self.context.sites
        return np.where(is_own, moves, errors)


def _by_block(space: Space, v: Vector) -> list[float]:
    return [peak(v[part]) for _, part in space.parts]


# Whether a point with a small residual is near a solution.


_THOROUGH = 64  # variables; up to here, the Krylov steps may span them all
_PROBE = 1e-5
_DESCENTS = 10
_NEAR_ZERO = 1e-3  # of the way come
_ROUNDING = 1e-13
_RIDGE = 1e-9
_NO_NEW_DIRECTION = 1e-10
_BYTES_PER_PROBE = 128  # for each variable, so that the check takes a part of the memory
# The estimate's growth in a step, and the steps that it may last
_FASTEST = 10.0
_FORESEEN = 4
# The residual left, or the error, at which probing ends
_EXPLAINED = 1e-6
_HOPELESS = 0.1
# Relative to the point
_STILL = 1e-9
_NUDGE = 1e-3
_LEAST_NUDGE = 1e-6
# Cosines of ΔF and Δz
_FALLING = -0.01
_RISING = 0.1
_STABLE = -1e-6  # the least eigenvalue, over the largest entry
_PLAYERS = 3  # whose blocks are tried


def relative_error(space: Space, z: Vector, step: Vector, scale: Scale) -> float:
    """The step over the answer's size, in the user's units or in balanced ones, whichever is more.

    An answer near 0 is measured against the way that the run has come.
    """
    travelled = z - space.start()
    sizes = [
        max(norm(z / unit), _NEAR_ZERO * norm(travelled / unit), 1e-300) for unit in (1.0, scale)
    ]
    return min(max(norm(step) / sizes[0], norm(step / scale) / sizes[1]), 1e100)


class Unchecked(Verdict, frozen=True):
    """No query is left to check the error with, so the residual alone decides."""

    def suffices(self, tolerance: float) -> bool:
        return True


def probed_verdict(
    context: Context, evaluate: Evaluator, found: Measured, scale: Scale, slope: float, past: Scale
) -> Exchanges[tuple[Verdict, Vector | None]]:
    """The verdict without a Jacobian, and better units if the search needs them.

    `past` is how large each entry has been.
    """
    check = EntryCheck(context, evaluate, found, past)
    verdict = yield from krylov_verdict(context, check.ask, found, scale, slope)
    if context.form.worst_of is not None or not verdict.suffices(context.tolerance):
        return verdict, None
    error = yield from check.error(allowed_error(context.tolerance))
    return (
        (verdict, None)
        if Verdict(error).suffices(context.tolerance)
        else (Verdict(error), check.scale())
    )


def krylov_verdict(
    context: Context, evaluate: Evaluator, found: Measured, scale: Scale, slope: float
) -> Exchanges[Verdict]:
    """GMRES on the gradient mapping, by differences. `slope` is that of F, or 0 if unknown."""
    space = context.space
    z = found.point
    probes = min(context.queries_left / 2 - 1, _THOROUGH)  # the search may need the other half
    if probes < 2:
        yield Remark("the answer's error was not checked, to keep within a site's cap on queries")
        return Unchecked()
    size = max(norm(z / scale), _NEAR_ZERO * norm((z - space.start()) / scale)) or 1.0
    if not slope:
        u = space.project(z + _PROBE * size * scale * _unit(context.random(0).normal(size=z.size)))
        rise = norm(((yield from quietly(evaluate(u))) - found.value) * scale)
        slope = rise / norm((u - z) / scale) if rise else 1.0

    def mapping(u: Vector, value: Vector | None = None) -> Exchanges[Vector]:
        if context.has_private_sets:
            return u - (yield from quietly(forward(context, u, u, 1 / slope)))[1]
        value = (yield from quietly(evaluate(u))) if value is None else value
        if space.is_free:
            return value * scale / slope
        return (u - space.descend(u, value, scale**2 / slope)) / scale

    residual = yield from mapping(z, found.value)
    if norm(residual) <= _ROUNDING * size:
        return Verdict(norm(residual) / size)
    basis = [-_unit(residual)]
    runs = []
    rises = []
    error = 0.0
    for _ in range(max(2, min(z.size, int(probes), MEMORY_BYTES // (_BYTES_PER_PROBE * z.size)))):
        sides = (space.project(z + way * size * scale * basis[-1]) for way in (_PROBE, -_PROBE))
        u = max(sides, key=lambda side: round(norm((side - z) / scale) / (_PROBE * size), 3))
        runs.append((u - z) / scale / (_PROBE * size))
        rises.append(((yield from mapping(u)) - residual) / (_PROBE * size))
        step, unexplained = _least_squares(runs, rises, residual)
        before = error
        error = relative_error(space, z, space.project(z + scale * step) - z, scale)
        # In many variables, stop once the estimate could grow like this for long and stay small.
        growth = min(error / before, _FASTEST) if before else math.inf
        is_steady = z.size > _THOROUGH and error * growth**_FORESEEN < allowed_error(
            context.tolerance
        )
        following = rises[-1]
        for direction in 2 * basis:
            following = following - dot(direction, following) * direction
        if (
            is_steady
            or unexplained < _EXPLAINED
            or error > _HOPELESS
            or not norm(following) > _NO_NEW_DIRECTION
        ):
            break
        basis.append(_unit(following))
    return Verdict(error)


def _least_squares(
    runs: list[Vector], rises: list[Vector], residual: Vector
) -> tuple[Vector, float]:
    """The combination of runs that best cancels the residual, and the share of it that is left."""
    triangle = np.empty((0, len(rises) + 1))
    for part in pieces(residual.size):  # all at once would copy the columns three times
        rows = np.array([column[part] for column in (*rises, residual)]).T
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, rows]), mode="r"))
    ridge = _RIDGE * np.eye(len(runs))
    system = np.concatenate([triangle[:, :-1], ridge])
    mix = np.linalg.lstsq(system, np.append(-triangle[:, -1], 0 * ridge[0]), rcond=None)[0]
    step = sum((share * run for share, run in zip(mix, runs, strict=True)), 0 * residual)
    return step, norm(triangle @ np.append(mix, 1.0)) / norm(residual)


def is_unstable_start(
    context: Context, evaluate: Evaluator, found: Measured, jacobian: Matrix | None
) -> Exchanges[bool]:
    """Whether variables that never left the start could improve by leaving it together.

    Descent from a random nudge looks for a point where ⟨ΔF, Δz⟩ < 0, which is proof.
    """
    space = context.space
    z = found.point
    value = found.value
    size = 1 + np.abs(z).max()
    still = (np.abs(z - space.start()) <= _STILL * size) & (np.abs(value) <= _STILL)
    still &= space.spread(block.l1 for block in space.blocks) == 0
    groups = [still]
    if context.has_players:  # a player answers only for its own block
        owners = space.spread(range(len(space.blocks)))
        groups = [still & (owners == owner) for owner in np.unique(owners[still])[:_PLAYERS]]
    for group in groups:
        if not group.any() or (jacobian is not None and _is_stable(jacobian[group][:, group])):
            continue
        nudge = group * context.random(0).normal(size=z.size)
        slope = 0.0
        for _ in range(int(min(_DESCENTS, context.queries_left))):
            u = space.project(z + _NUDGE * size * nudge / np.abs(nudge).max())
            run = u - z
            rise = (yield from quietly(evaluate(u))) - value
            falls = dot(rise, run) < _FALLING * norm(rise * (run != 0)) * norm(run)
            if falls and norm(run) > _LEAST_NUDGE * size:
                return True
            run = group * run
            rise = group * rise
            if not (rise.any() and run.any()):
                break
            slope = max(
                slope, dot(rise, rise) / max(dot(rise, run), _RISING * norm(rise) * norm(run))
            )
            nudge = run - rise / slope
            if norm(nudge) < _NUDGE * norm(run):
                break
    return False


def _is_stable(jacobian: Matrix) -> bool:
    """Clearly so: a variable that F ignores to first order may matter at the second."""
    least = np.linalg.eigvalsh(jacobian + jacobian.T)[0]
    return bool(least >= _STABLE * np.abs(jacobian).max() and jacobian.any(axis=0).all())


def _unit(v: Vector) -> Vector:
    return v / norm(v)
