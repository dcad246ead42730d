"""ADMM for the sharing problem (Boyd, Parikh, Chu, Peleato and Eckstein, 2011, section 7.3)."""

import numpy as np

from fedsp.core.method import Context, Exchanges
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector
from fedsp.markets.allocation.rounds import Assessment, Scales, Totals, propose
from fedsp.markets.allocation.tasks import Propose

_UNEVEN = 10.0  # one residual over the other, at which the penalty changes; section 3.4.1
_LEVEL = 30.0  # the imbalance over the mispricing at which they count as level
_CHANGE = 2.0
_SPACING = 0.1  # of the rounds so far, between changes, so that the penalty settles
_SMALLEST = 1e-6  # of the suggested scale, for a resource that nobody wants


@stored
class ADMMState(State, frozen=True):
    """The server's state in ADMM."""

    multiplier: Vector
    rounds: int = 1
    balanced_at: int = 1


def begin(
    context: Context,
    last: Totals | None,
    price: Vector,
    window: Vector,
    scale: Vector,
    rho: float | None,
) -> Exchanges[tuple[ADMMState, Totals]]:
    task = Propose(moves_anchor=last is not None, equal_penalties=bool(rho))
    window = window if rho is None else rho * scale
    totals = yield from propose(context, task, last, price, window, scale)
    return ADMMState(multiplier=price), totals


def step(
    context: Context, state: ADMMState, scales: Scales, last: Totals, rho: float | None
) -> Exchanges[tuple[ADMMState, Totals]]:
    """One iteration of ADMM.

    With no `rho`, the penalties follow the agents' sizes, and keep the two residuals level.
    """
    resources = scales.resources(context)
    window = last.window
    scale = last.scale
    wanted = last.use + last.give * state.multiplier
    multiplier = (wanted - np.clip(wanted, resources.lower, resources.upper)) / last.give
    multiplier = resources.allowed(multiplier)
    # The pull of the mean imbalance on each agent is the same as this change of its prices.
    price = resources.allowed(2 * multiplier - state.multiplier)
    balanced_at = state.balanced_at
    if rho is None and state.rounds >= (1 + _SPACING) * balanced_at:
        judged = Assessment(resources, scales, last)
        balanced_at = state.rounds
        scale = np.maximum.reduce(
            [last.peaks / last.users, scale / _CHANGE, _SMALLEST * scales.use]
        )
        if judged.imbalance > _UNEVEN * _LEVEL * judged.mispricing:
            window = window * _CHANGE
        elif _LEVEL * judged.mispricing > _UNEVEN * judged.imbalance:
            window = window / _CHANGE
    task = Propose(moves_anchor=True, equal_penalties=bool(rho))
    totals = yield from propose(context, task, last, price, window, scale)
    return ADMMState(
        multiplier=multiplier, rounds=state.rounds + 1, balanced_at=balanced_at
    ), totals
