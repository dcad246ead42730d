"""Making plans whole, where agents have integer variables.

1. The allocation is solved with the integers relaxed. At its prices, the agents' integer programs
   bound the least cost from below.
2. In waves, the largest agents that are left fix their integers. Each is fined for straying from
   its relaxed use. After each wave the prices are found again, so that the others make up for it.
3. Those who would gain most by other integers try them. The plans are kept if they are better.
4. The prices are found to the job's tolerance, with the best integers.

Meanwhile the prices are capped, so that a bound that is broken is a cost that 3 can lower. The
server picks agents by a threshold on their ranks, of which it knows only the mean and the spread.
"""

import math
from statistics import NormalDist

import numpy as np
from msgspec.structs import replace

from fedsp.core.method import Context, Exchanges, Request
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector
from fedsp.markets.allocation.couplings import PublicCost
from fedsp.markets.allocation.rounds import Assessment, Scales, Totals
from fedsp.markets.allocation.tasks import Commit, Rank
from fedsp.markets.planner import Leeway

_RELAXED = 1e-4  # the residual to which the relaxed allocation is solved
_ROUGH = 1e-2  # and the one after a wave
_JUDGED = 1e-3  # and the one at which whole plans are compared
_LONGEST = 25  # rounds for either of those two
_WAVE = 0.35  # of the agents that are left
_MOVERS = 0.25  # of those who would gain, at first
_CAP = 10.0  # times the relaxed prices
_WINDOW = 0.3  # of the same, when the search for prices begins again
_FINE = 2.0  # of the same, for straying the way that the bounds forbid
_STRICT = 100.0  # times that, for passing a limit once all have fixed their integers
_REACH = 100.0  # in volumes of a resource: the leeway where it has no bound
_NUDGE = 0.05  # for straying the other way, so that no plan is unbounded
_PATIENCE = 4  # attempts in a row that do not improve the plans
_STUBBORN = 6  # likewise, while a bound is broken
_NEAR = 1e-3  # a gap, as a share of the cost, that is not worth more rounds
_EFFORT = 205  # rounds, after which plans that meet the bounds are taken
_GAIN = 1e-4  # of the cost: a smaller one may be the solvers' error
_BROKEN = 1e-7  # of a resource's volume


@stored
class Commitment(State, frozen=True):
    """How far the plans are from being whole and final."""

    left: int  # agents that have not fixed their integers
    bound: float = -math.inf  # on the least cost
    level: Vector | None = None  # the size of the relaxed prices, by resource
    cap: Vector | None = None
    best: Totals | None = None  # of the best whole plans
    best_cost: float = math.inf  # with its fines
    misses: int = 0  # attempts since those
    steps: int = 0  # rounds since the search for prices last began
    spent: int = 0  # rounds before that
    is_final: bool = False

    @property
    def window(self) -> Vector:
        assert self.level is not None
        return _WINDOW * self.level

    def is_settled(self, judged: Assessment, tolerance: float) -> bool:
        """Whether the prices are good enough for the next step."""
        if self.is_final:
            return judged.residual <= tolerance
        if self.level is None:
            return judged.residual <= _RELAXED
        return judged.residual <= (_ROUGH if self.left else _JUDGED) or self.steps >= _LONGEST


def step(
    context: Context, state: Commitment, scales: Scales, judged: Assessment
) -> Exchanges[tuple[Commitment, Totals]]:
    """Act on settled prices. Return the totals from which to go on, unless the run ends."""
    totals = judged.totals
    state = replace(state, steps=0, spent=state.spent + state.steps + 3)
    if state.level is None:
        sizes = judged.resources.peaks(totals.price)
        level = np.where(sizes > 0, judged.price_size, scales.price)
        bound = yield from judged.lower_bound(context)
        state = replace(state, bound=bound, level=level, cap=_CAP * level)
    if state.left:
        return (yield from _wave(context, state, judged)), totals
    if state.is_final and not _is_broken(judged):
        bound = max(state.bound, (yield from judged.lower_bound(context)))
        gap = max(totals.cost - bound, 0.0) + judged.excess_cost
        yield judged.event(gap if math.isfinite(gap) else None, is_last=True)
    is_best = state.is_final or state.best is None
    if state.best is not None and not is_best:
        held = (_is_broken(Assessment(judged.resources, scales, state.best)), state.best_cost)
        is_best = (_is_broken(judged), judged.fined_cost + _GAIN * judged.cost_size) < held
    if is_best:
        state = replace(state, best=totals, best_cost=judged.fined_cost, misses=0, is_final=False)
    else:
        state = replace(state, misses=state.misses + 1)
    best = Assessment(judged.resources, scales, state.best or totals)
    return (yield from _improve(context, state, best, is_best)), best.totals


def _wave(context: Context, state: Commitment, judged: Assessment) -> Exchanges[Commitment]:
    movers = max(1.0, _WAVE * state.left)
    vectors = _offer(state, judged, movers)
    sums = yield from _ranks(context, Rank(judged.unit, attempt=state.spent), vectors)
    share = movers / state.left if sums["fractional"] > 0.5 else 1.0
    moved = yield from _move(context, sums, share, vectors)
    return replace(state, left=state.left - moved)


def _improve(
    context: Context, state: Commitment, best: Assessment, is_best: bool
) -> Exchanges[Commitment]:
    """Go back to the best plans, and have some agents try other integers, if that is worthwhile."""
    is_broken = _is_broken(best)
    vectors = _offer(state, best, 1.0)
    task = Rank(best.unit, again=True, is_best=is_best, attempt=state.spent)
    sums = yield from _ranks(context, task, vectors)
    is_near = state.best_cost - state.bound <= _NEAR * best.cost_size
    is_done = is_near or state.misses >= _PATIENCE or state.spent >= _EFFORT
    assert state.level is not None
    is_stuck = sums["count"] < 0.5 or (state.misses >= _STUBBORN if is_broken else is_done)
    if is_stuck and is_broken and state.cap is not None and (state.cap <= _CAP * state.level).all():
        return replace(state, cap=_CAP**2 * state.cap, best=None)
    if is_stuck:
        # Dearer prices may yet meet the bounds. If none do, the test of feasibility says so.
        return replace(state, is_final=True, cap=None if is_broken else state.cap)
    yield from _move(context, sums, _MOVERS / 2**state.misses, vectors)
    return state


def _is_broken(judged: Assessment) -> bool:
    resources = judged.resources
    totals = judged.totals
    beyond = resources.target(totals.price, totals.use) - resources.within(totals.price, totals.use)
    return bool((resources.peaks(beyond) > _BROKEN * judged.volume).any())


def _offer(state: Commitment, judged: Assessment, movers: float) -> tuple[Vector, ...]:
    """The prices, and the leeway of each of so many agents who move at once."""
    assert state.level is not None
    resources = judged.resources
    totals = judged.totals
    total = totals.stated_use
    level = resources.spread(state.level)
    fine = _FINE * np.maximum(np.abs(totals.price), level)
    far = _REACH * resources.spread(judged.volume)
    rise = np.clip(resources.stated.upper - total, 0, far) / movers
    fall = np.clip(total - resources.stated.lower, 0, far) / movers
    scarcity = totals.price - PublicCost(resources).marginal(total)
    is_balance = resources.stated.lower == resources.stated.upper
    if not state.left:  # nobody who is still relaxed can make way
        fine = np.where(is_balance, fine, _STRICT * fine)
    # Less of what is scarce is welcome, and is only nudged, so that a tie changes no plan.
    least = np.where(is_balance, 0.0, _NUDGE * level)
    rise = np.where(scarcity < -least, 0.0, rise)
    fall = np.where(scarcity > least, 0.0, fall)
    rise_fine = np.where(scarcity < -least, _NUDGE * level, fine)
    fall_fine = np.where(scarcity > least, _NUDGE * level, fine)
    # Where agents agree, they are fined at their own prices' size for leaving the common value.
    own_prices = _FINE * resources.spread(judged.volume)
    leeway = Leeway(
        rise,
        fall,
        np.where(resources.is_agreed, own_prices, rise_fine),
        np.where(resources.is_agreed, own_prices, fall_fine),
    )
    return totals.price, *leeway


def _ranks(
    context: Context, task: Rank, vectors: tuple[Vector, ...]
) -> Exchanges[dict[str, float]]:
    layout = task.layout()
    total = context.sites * (yield Request(task, vectors, layout.size, is_check=True))
    return {name: float(value) for name, value in layout.unpack(total).items()}


def _move(
    context: Context, sums: dict[str, float], share: float, vectors: tuple[Vector, ...]
) -> Exchanges[int]:
    """Have about this share of the ranked agents commit, and at least one. Return how many did."""
    count = round(sums["count"])
    mean = sums["ranks"] / count
    spread = math.sqrt(max(sums["squares"] / count - mean**2, 0.0))
    share = max(share, 1 / count)
    highest = mean + spread * NormalDist().inv_cdf(1 - share) if share < 1 else 0.0
    for threshold in (max(highest, 0.0), mean, 0.0):
        request = Request(Commit(threshold), vectors, 1, is_check=True)
        if moved := round(context.sites * (yield request)[0]):
            break
    return moved
