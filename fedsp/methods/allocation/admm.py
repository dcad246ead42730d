"""ADMM for the sharing problem (Boyd, Parikh, Chu, Peleato and Eckstein, 2011, section 7.3)."""

import numpy as np

from fedsp.methods.allocation.resources import Resources
from fedsp.methods.allocation.rounds import Assessment, Scales, Totals, propose
from fedsp.methods.allocation.tasks import Propose
from fedsp.methods.base import Context, Exchanges
from fedsp.records import State, stored
from fedsp.vectors import Vector

_UNEVEN = 10.0  # one residual over the other, at which the penalty changes; section 3.4.1
_LEVEL = 30.0  # the imbalance over the mispricing at which they count as level
_CHANGE = 2.0
_SPACING = 0.1  # of the rounds so far, between changes, so that the penalty settles
_SMALLEST = 1e-6  # of the suggested scale, for a resource that nobody wants


@stored
class ADMMState(State, frozen=True):
    multiplier: Vector
    rounds: int = 1
    balanced_at: int = 1


def begin(
    context: Context, scales: Scales, price: Vector, rho: float | None
) -> Exchanges[tuple[ADMMState, Totals]]:
    window = scales.price if rho is None else rho * scales.use
    totals = yield from propose(
        context, Propose(equal_penalties=bool(rho)), price, window, scales.use
    )
    return ADMMState(multiplier=price), totals


def step(
    context: Context, state: ADMMState, scales: Scales, last: Totals, rho: float | None
) -> Exchanges[tuple[ADMMState, Totals]]:
    """With no `rho`, the penalties follow the agents' sizes, and keep the two residuals level."""
    resources, window, scale = Resources(context.space), last.window, last.scale
    wanted = last.use + last.give * state.multiplier
    multiplier = (wanted - np.clip(wanted, resources.lower, resources.upper)) / last.give
    # The pull of the mean imbalance on each agent is the same as this change of its prices.
    price = resources.allowed(2 * multiplier - state.multiplier)
    balanced_at = state.balanced_at
    if rho is None and state.rounds >= (1 + _SPACING) * balanced_at:
        judged, balanced_at = Assessment(resources, scales, last), state.rounds
        scale = np.maximum.reduce(
            [last.peaks / last.users, scale / _CHANGE, _SMALLEST * scales.use]
        )
        if judged.imbalance > _UNEVEN * _LEVEL * judged.mispricing:
            window = window * _CHANGE
        elif _LEVEL * judged.mispricing > _UNEVEN * judged.imbalance:
            window = window / _CHANGE
    task = Propose(moves_anchor=True, equal_penalties=bool(rho))
    totals = yield from propose(context, task, price, window, scale)
    return ADMMState(
        multiplier=multiplier, rounds=state.rounds + 1, balanced_at=balanced_at
    ), totals
