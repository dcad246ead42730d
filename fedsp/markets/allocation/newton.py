"""The proximal point method on the agents' plans, with Newton's method on the prices inside it.

Each agent is drawn towards an anchor, so that its use is a continuous function of the prices even
if its costs are linear. Newton steps then balance the totals. Once the balance is good beside the
distance from the anchors, the anchors move to the plans, and the penalties change.
"""

import numpy as np
from msgspec.structs import replace

from fedsp.core.method import Context, Exchanges
from fedsp.core.records import State, stored
from fedsp.core.vectors import Matrix, Vector, norm, peak
from fedsp.markets.allocation.resources import Resources
from fedsp.markets.allocation.rounds import Assessment, Scales, Totals, propose
from fedsp.markets.allocation.tasks import Propose

_BALANCED = 0.5  # the Newton decrement, over the distance from the anchors, at which they move
_TIGHTENING = 30  # that share halves in so many moves, so that the errors cannot go on adding up
_CHANGE = 4.0  # the most by which a move changes a window or shrinks a scale
_SMOOTHING = 0.3  # of the imbalance: how near a kink must be for the slopes to anticipate it
_PATIENCE = 14  # rounds without a move, after which the windows widen
_NARROWEST = 1e-7  # of the prices; a narrower window would magnify the solvers' errors
_LAGGING = 1e-2  # the least worth of one resource's window beside another's
_SMALLEST = 1e-6  # of the suggested scale, for a resource that nobody wants
_DAMPING = 1e-3  # at first, as a share of `give`; at 1, a step is that of ADMM
_LEAST = 1e-9  # of the damping and of the smoothing
_SUFFICIENT = 1e-4  # Armijo's constant
_SHORTEST = 1e-2  # of a rejected step, for the next try
_ROUNDING = 1e-10  # of the costs; a smaller gain cannot be told from the solvers' errors


@stored
class NewtonState(State, frozen=True):
    """The server's state in Newton's method on the prices."""

    accepted: Totals
    moved_at: Vector  # the prices when the anchors last moved
    retry: Vector | None = None  # a shorter step, after one that was rejected
    damping: float = _DAMPING
    smoothing: float = _SMOOTHING
    steps: int = 0  # since the anchors moved or the windows widened
    moves: int = 0


def begin(
    context: Context, last: Totals | None, price: Vector, window: Vector, scale: Vector
) -> Exchanges[tuple[NewtonState, Totals]]:
    """The first round, with the anchors at the plans that the agents hold, or else at 0."""
    task = Propose(moves_anchor=last is not None, sensitivity=True, smoothing=_SMOOTHING)
    totals = yield from propose(context, task, last, price, window, scale)
    return NewtonState(accepted=totals, moved_at=price), totals


def step(
    context: Context, state: NewtonState, scales: Scales
) -> Exchanges[tuple[NewtonState, Totals]]:
    """One round. Return the next state, and the totals of the plans that the agents now hold."""
    resources = scales.resources(context)
    here = state.accepted
    judged = Assessment(resources, scales, here)
    if state.steps >= _PATIENCE * (1 + state.moves / _TIGHTENING):
        window = np.maximum(_CHANGE * here.window, resources.peaks(here.price - state.moved_at))
        window = np.minimum(window, np.maximum(judged.price_size, here.window))
        totals = yield from propose(
            context, _task(resources, state), here, here.price, window, here.scale
        )
        return replace(state, accepted=totals, retry=None, steps=0), totals
    if state.retry is not None:
        return (yield from _try(context, resources, state, state.retry))
    bound = _sides(resources, here)[0]
    change = _newton_step(resources, here, state.damping, here.use - bound)
    share = _BALANCED / (1 + state.moves / _TIGHTENING)
    is_balanced = change @ (here.use - bound) <= share**2 * 2 * here.penalty
    # Near the end, work on whichever of the two errors is left.
    is_priced = judged.mispricing <= context.tolerance < judged.imbalance
    if is_priced or not (is_balanced or judged.imbalance <= context.tolerance / 10):
        return (yield from _try(context, resources, state, change))
    # The new anchors would carry the plans on by their drift, so the prices move to offset it.
    assert here.drift is not None
    change = _newton_step(resources, here, state.damping, here.drift + (here.use - bound) / _CHANGE)
    scale = np.maximum.reduce(
        [here.peaks / here.users, here.scale / _CHANGE, _SMALLEST * scales.use]
    )
    # A window as wide as the prices' recent travel has the kinks that matter inside it.
    travel = resources.peaks(here.price - state.moved_at)
    window = np.clip(travel, here.window / _CHANGE, here.window * _CHANGE)
    window = np.maximum(window, _NARROWEST * judged.price_size)
    window = np.maximum(window, _LAGGING * (window * scale).max() / scale)
    distance = np.sqrt(2 * here.penalty / (here.give @ resources.spread(here.window**2)))
    task = Propose(
        moves_anchor=True, sensitivity=True, smoothing=float(state.smoothing * share * distance)
    )
    price = _moved(resources, here, change)
    totals = yield from propose(context, task, here, price, window, scale)
    moved = replace(state, accepted=totals, moved_at=here.price, steps=0, moves=state.moves + 1)
    return moved, totals


def _moved(resources: Resources, here: Totals, change: Vector) -> Vector:
    """The prices after a step. One that the step takes to its cap is exactly there."""
    price = here.price + change
    is_capped = np.abs(price) >= (1 - _ROUNDING) * resources.cap
    return np.where(is_capped, np.copysign(resources.cap, price), price)


def _task(resources: Resources, state: NewtonState) -> Propose:
    here = state.accepted
    excess = here.use - resources.target(here.price, here.use)
    smoothing = state.smoothing * peak(excess / here.give / resources.spread(here.window))
    return Propose(sensitivity=True, smoothing=smoothing)


def _try(
    context: Context, resources: Resources, state: NewtonState, change: Vector
) -> Exchanges[tuple[NewtonState, Totals]]:
    """A line search on the concave dual function, of one trial in each round."""
    here = state.accepted
    state = replace(state, steps=state.steps + 1)
    price = _moved(resources, here, change)
    task = _task(resources, state)
    there = yield from propose(context, task, here, price, here.window, here.scale)
    bound = _sides(resources, here)[0]
    first, last = (float(change @ (each.use - bound)) for each in (here, there))
    gain = there.cost - here.cost + there.penalty - here.penalty
    gain += float(here.price @ (there.use - here.use)) + last
    if resources.agrees.all():  # the function is that of the conjugate costs
        gain = here.cost + here.dissent - there.cost - there.dissent + there.penalty - here.penalty
    # With both kinds of resource it is a saddle, and only its slopes tell of progress.
    is_saddle = resources.agrees.any() and not resources.agrees.all()
    size = here.gross_cost + resources.peaks(here.price) @ here.peaks
    if is_saddle or first < _ROUNDING * size:
        gain = (first + last) / 2
    before, after = (
        norm((each.use - resources.target(each.price, each.use)) / np.sqrt(here.give))
        for each in (here, there)
    )
    if gain > _SUFFICIENT * first or last >= 0 or first <= 0 or after < before / 2:
        return _adapted(replace(state, accepted=there), last / first if first > 0 else 0.0), there
    # The tangents at the two ends meet at the kink. If it is still curved there, stop short.
    beyond = min(max((first - gain) / (first - last), 0.0), 1.0)
    length = 1 - beyond
    assert there.sensitivity is not None
    if change @ there.sensitivity @ change > (first - last) / 2:
        length += min(beyond, length) * (first + last) / (first - last)
    return replace(state, retry=change * min(max(length, _SHORTEST), 0.9)), there


def _adapted(state: NewtonState, left: float) -> NewtonState:
    """The settings for the next step.

    After a step that left this share of the slope: bolder only if it fell short.
    """
    damping = state.damping
    smoothing = state.smoothing
    if state.retry is not None:
        damping *= _CHANGE
    elif left > -1 / 4:
        damping /= 10 if left > 1 / 2 else 3
    if state.retry is not None or left < 0:
        smoothing *= _CHANGE
    elif left > 1 / 3:
        smoothing /= 3
    return replace(
        state,
        retry=None,
        damping=min(max(damping, _LEAST), 1.0),
        smoothing=min(max(smoothing, _LEAST), _SMOOTHING),
    )


def _sides(resources: Resources, here: Totals) -> tuple[Vector, Vector, Vector]:
    """The bound that each price stands for, and the least and the most by which it may change.

    A price of 0 takes the nearer bound. No step takes a price past 0, unless its bounds are equal.
    """
    lower = resources.lower
    upper = resources.upper
    price = here.price
    is_upper = np.where(price == 0, upper - here.use <= here.use - lower, price > 0)
    bound = np.where(is_upper, upper, lower)
    floor = np.where((is_upper & (lower < upper)) | np.isinf(bound), 0.0, -resources.cap)
    ceiling = np.where((~is_upper & (lower < upper)) | np.isinf(bound), 0.0, resources.cap)
    return np.where(np.isinf(bound), here.use, bound), floor - price, ceiling - price


def _newton_step(resources: Resources, here: Totals, damping: float, excess: Vector) -> Vector:
    """Solve (sensitivity + damping·give)·d = excess, as far as the floor and the ceiling allow."""
    assert here.sensitivity is not None
    _, floor, ceiling = _sides(resources, here)
    roots = np.sqrt(here.give)
    slopes = here.sensitivity / roots[:, None] / roots
    pull = excess / roots
    # Agreed values are free, and are eliminated. What is left is symmetric.
    free = resources.is_agreed
    held = ~free
    free_slopes = _damped(slopes[free][:, free], damping)
    alone = np.linalg.solve(free_slopes, pull[free])
    following = np.linalg.solve(free_slopes, slopes[free][:, held])
    across = slopes[held][:, free]
    curvature = _damped(slopes[held][:, held], damping) - across @ following
    step = np.zeros(pull.size)
    if held.any():
        lower = (floor * roots)[held]
        upper = (ceiling * roots)[held]
        step[held] = _box_minimum(curvature, pull[held] - across @ alone, lower, upper)
    step[free] = alone - following @ step[held]
    inside = np.clip(step / roots, floor, ceiling)
    return np.where(
        step <= floor * roots, floor, np.where(step >= ceiling * roots, ceiling, inside)
    )


def _damped(slopes: Matrix, damping: float) -> Matrix:
    values, axes = np.linalg.eigh(slopes)
    return (axes * (np.clip(values, 0, 1) + damping)) @ axes.T  # errors may leave that range


def _box_minimum(curvature: Matrix, pull: Vector, lower: Vector, upper: Vector) -> Vector:
    """The least dᵀ·curvature·d/2 − pull·d in a box that holds 0.

    This is the primal active-set method, so each step is feasible and no worse than the last.
    """
    from scipy.linalg import cho_factor, cho_solve

    d = np.zeros(pull.size)
    is_held = ((lower == 0) & (pull <= 0)) | ((upper == 0) & (pull >= 0))
    for _ in range(10 * pull.size):
        free = ~is_held
        move = np.zeros(pull.size)
        if free.any():
            move[free] = cho_solve(
                cho_factor(curvature[free][:, free]), (pull - curvature @ d)[free]
            )
        edge = np.where(move > 0, upper, lower)
        room = np.divide(edge - d, move, out=np.full(d.size, np.inf), where=move != 0)
        if room.min() < 1:
            is_blocked = room == room.min()
            d = np.where(is_blocked, edge, d + room.min() * move)
            is_held = is_held | is_blocked
            continue
        d = d + move
        inward = (pull - curvature @ d) * (1.0 * (d < upper) - (d > lower)) * is_held
        if inward.max() <= _ROUNDING * peak(pull[free] if free.any() else pull):
            break
        is_held &= inward < inward.max() / 10
    return d
