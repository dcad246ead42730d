"""A model of F for players: each solves its own problem near the point, with the others fixed."""

import math
from functools import partial
from typing import Any

from msgspec.structs import replace

from fedsp.auto.policy import SETTINGS
from fedsp.core.errors import UndefinedError
from fedsp.core.evaluate import evaluate, probe_step, secant
from fedsp.core.method import Context, Exchanges
from fedsp.core.records import State, stored
from fedsp.core.site import MODEST
from fedsp.core.vectors import Vector, norm
from fedsp.solvers.derivatives import can_try, try_evaluate
from fedsp.solvers.loop import (
    LEAST_COUPLING,
    MARGIN,
    Estimates,
    ModelStatus,
    SafeModel,
    Setbacks,
    Trial,
)
from fedsp.solvers.players import Response, respond
from fedsp.solvers.secants import Momentum, affordable
from fedsp.solvers.slopes import BACKTRACK, Scale, can_shorten, try_step

_MAX_EXTRAPOLATION = 1e6  # in plain moves
_LOST = 5e3  # a merit over the least
# The factor is for where an oracle is undefined
_FIRST_WEIGHT = 1e-4
_RETRY_FACTOR = 100.0
# Of a player's own solution
_SAFE_ACCURACY = 0.05
_FAST_ACCURACY = 1e-3
_GROWTH_AT_KINKS = 2.0  # a move over the shortest
# λ over the coupling; or over the safe λ, if there is none
_FAST_WEIGHT = 0.6
_UNCOUPLED = 1e-6


@stored
class Responses(State, Estimates, frozen=True):
    """The state of the model of best responses."""

    point: Vector  # what the players respond to next
    best: Vector  # a joint response, and so always feasible
    merit: float = math.inf  # of the best
    entry: float = math.inf  # that, when this fast phase began
    latest: float = math.inf
    least: float = math.inf  # in this fast phase
    coupling: float = 0.0
    weight: float = 0.0  # λ
    momentum: Momentum = Momentum()
    gradient: Vector | None = None  # of the response that a safe step is about to measure
    answered: Vector | None = None  # the last point that the players could respond to

    def parameters(self) -> dict[str, Any]:
        return {"coupling": self.coupling}


class ResponseModel(SafeModel[Responses]):
    """A model of F for players, each of which solves its own problem near the point."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.space = context.space
        self.settings = SETTINGS

    def begin(self, z: Vector, scale: Scale) -> Responses:
        return Responses(point=z, best=z)

    def status(self, m: Responses) -> ModelStatus:
        return ModelStatus(m.best, m.least, is_lost=m.latest > _LOST * m.least)

    def accelerated_step(self, m: Responses, setbacks: Setbacks) -> Exchanges[Responses]:
        if not m.weight:  # one safe step shows the coupling
            weight = _FIRST_WEIGHT / probe_step(
                m.point, (yield from evaluate(self.context, m.point))
            )
            while True:
                solved = yield from self.solve(m, m.point, weight)
                if measured := solved and (yield from self.measure(*solved)):
                    return self.resume(measured[0], m.point, weight, setbacks)
                weight *= _RETRY_FACTOR
        response = yield from self._respond(m, m.point, m.weight, _FAST_ACCURACY)
        if response is None:
            assert m.answered is not None
            return replace(m, point=m.answered + BACKTRACK * (m.point - m.answered))
        m = replace(m, answered=m.point)
        z = response.point
        # The players' own terms are known at z, and the rest is at most coupling × move.
        merit = norm(response.gradient + response.normal) + m.coupling * norm(z - m.point)
        if merit < m.merit:
            m = replace(m, best=z, merit=merit)
        has_kinks = self.context.private_blocks or not self.space.is_free
        memory = affordable(SETTINGS.memory, z.size, SETTINGS.memory_bytes)
        limit = _MAX_EXTRAPOLATION
        growth = _GROWTH_AT_KINKS if has_kinks else math.inf
        momentum, proposal = m.momentum.propose(m.point, z, 1.0, memory, growth, limit)
        point = self.space.project(proposal)
        return replace(m, point=point, momentum=momentum, latest=merit, least=min(m.least, merit))

    def end_fast_phase(self, m: Responses) -> tuple[Responses, float, bool]:
        return m, MARGIN * m.coupling or m.weight, m.merit <= m.entry / 2

    def solve(
        self, m: Responses, anchor: Vector, weight: float
    ) -> Exchanges[tuple[Responses, Trial] | None]:
        if (response := (yield from self._respond(m, anchor, weight, _SAFE_ACCURACY))) is None:
            return None
        trial = Trial(point=response.point, normal=response.normal)
        return replace(m, point=anchor, answered=anchor, gradient=response.gradient), trial

    def measure(
        self, m: Responses, trial: Trial
    ) -> Exchanges[tuple[Responses, Vector, float] | None]:
        assert m.gradient is not None
        z = trial.point
        ask = partial(try_evaluate, self.context)
        if (value := (yield from try_step(ask, m.point, m.gradient, z))) is None:
            return None
        seen = secant(norm(value - m.gradient), norm(z - m.point), z)
        if (merit := norm(value + trial.normal)) < m.merit:
            m = replace(m, best=z, merit=merit)
        following = replace(m, point=z, answered=z, gradient=None, coupling=max(m.coupling, seen))
        return following, value, max(seen, LEAST_COUPLING * m.coupling)

    def resume(self, m: Responses, origin: Vector, weight: float, setbacks: Setbacks) -> Responses:
        """Take up accelerated steps again from the last point, as the best may be where the last
        phase stuck.
        """
        weight = max(_FAST_WEIGHT * m.coupling, _UNCOUPLED * weight)
        m = replace(m, entry=m.merit, latest=math.inf, least=math.inf)
        return replace(m, weight=weight, momentum=Momentum(), gradient=None)

    def _respond(
        self, m: Responses, v: Vector, weight: float, ratio: float
    ) -> Exchanges[Response | None]:
        """One round of the players' responses to v.

        None if an oracle is undefined at v, and a shorter step may mend that.
        """
        context = self.context
        weights = [weight] * len(self.space.blocks)
        is_bold = can_try(context) and m.merit < MODEST
        is_bold = is_bold and m.answered is not None and can_shorten(m.answered, v)
        try:
            return (yield from respond(context, v, weights, ratio, "search", is_bold))
        except UndefinedError:
            if not is_bold:
                raise
            return None
