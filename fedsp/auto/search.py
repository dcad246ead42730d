"""`auto` for the data and the player split: which model of F the search uses, and when."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from fedsp.auto import policy
from fedsp.auto.newton import NewtonModel, difference_steps
from fedsp.auto.policy import SimilarModel
from fedsp.auto.responses import ResponseModel
from fedsp.auto.worst_of import DualAscentModel, MinimaxModel
from fedsp.core.errors import InputError, listed
from fedsp.core.evaluate import evaluate, starting_point
from fedsp.core.method import (
    SHAPES,
    Context,
    Exchanges,
    Measured,
    Method,
    Permit,
    Remark,
    Restart,
    Shape,
    Task,
    Verdict,
)
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector
from fedsp.solvers.derivatives import (
    Dependence,
    Linearise,
    MeasureStiffness,
    Quadratics,
    measure_stiffness,
    singles_out_a_site,
    try_evaluate,
)
from fedsp.solvers.diagnosis import (
    JUMPS,
    NOISY,
    Fading,
    block_at_no_minimum,
    faded,
    is_noisy,
    jacobian_remark,
    probe_far_out,
    probe_roughness,
)
from fedsp.solvers.loop import CurvedModel, SafeModel, Search, SearchState
from fedsp.solvers.players import Confine, Respond, project_privately
from fedsp.solvers.secants import SecantModel
from fedsp.solvers.slopes import Scale, scale_from
from fedsp.solvers.stopping import is_unstable_start, probed_verdict

_EPISODES = 3  # of curvature
_NEW_UNITS = 8  # how often the stopping test may start the search again in other units
_DOUBTED_STALLS = (2, 4, 8)  # after which it asks whether there is a solution at all
_CAPPED = Remark("auto went on without curvature, to keep within a site's cap on queries")
_UNMASKED = Remark(
    "auto ran without curvature, because only one site depends on some variable and masks would"
    " not hide that column of its Jacobian"
)


@stored
class AutoState(State, frozen=True):
    """The server's state in `auto`."""

    point: Vector  # the best so far
    search: SearchState
    steps: int = 0
    curved_steps: int = 0
    episodes: int = 0  # of curvature that may still begin
    curvature_at: float = math.inf  # the step at which the next one does, at the latest
    is_scaled: bool = False  # the diagonal of the Jacobian is known, or cannot be
    new_units: int = 0
    past: Vector | float = 0.0  # how large each entry of the best point has been
    fading: Fading | None = None


class Auto(Method[AutoState], frozen=True):
    """The default method for a data split or for players."""

    estimates_error = True
    curvature: Literal["auto"] | bool = "auto"

    def permits(self, shape: Shape) -> list[Permit]:
        curved: list[type[Task]] = [Linearise, Quadratics, Dependence]
        permits = [Permit(MeasureStiffness)]
        if SHAPES[shape].sites_own_blocks:
            curved = [Linearise, Confine]
            permits = [Permit(Respond)]
        return permits + [Permit(task, curvature=True) for task in curved if self.curvature]

    def start(self, context: Context) -> Exchanges[AutoState]:
        return (yield from self.advance(context, (yield from self._first_state(context, None))))

    def advance(self, context: Context, state: AutoState | Restart) -> Exchanges[AutoState]:
        s = state
        if isinstance(s, Restart):
            s = yield from self._first_state(context, s.point)
        if context.lacking("Linearise") and (s.episodes or s.search.is_curved or not s.is_scaled):
            s = yield from self._first_state(context, s.point)  # a smaller client took over
        is_stalled = s.search.phase == "safe" and s.episodes == _EPISODES
        if s.steps >= s.curvature_at or (
            is_stalled and policy.has_earned_a_round(context, s.steps)
        ):
            s = yield from self._with_curvature(context, s, s.point)
        if s.search.is_curved and not self._affords(context, is_beginning=False):
            yield _CAPPED
            s = replace(s, search=_search(context, s).without_curvature(s.search))
        if _can_scale(context, s) and policy.wants_scaling(context, _search(context, s), s.search):
            return (yield from _scaled(context, s))
        return (yield from _stepped(context, s))

    def knows_error(self, state: AutoState) -> bool:
        return isinstance(state, AutoState) and state.search.is_curved

    def confirm(
        self, context: Context, state: AutoState, found: Measured
    ) -> Exchanges[tuple[AutoState, Verdict]]:
        s = state
        verdict = Verdict(0.0)
        units = None
        if found.value.any():
            if (
                s.episodes
                and not s.search.is_curved
                and policy.has_earned_a_round(context, s.steps)
            ):
                s = yield from self._with_curvature(context, s, found.point)
                s = (yield from _stepped(context, s)) if s.search.is_curved else s
            verdict, units = yield from _judged(context, s, found)
            if s.search.is_curved and not state.search.is_curved:  # more digits are one step away
                verdict = replace(verdict, is_strict=True)
        if verdict.suffices(context.tolerance):
            return s, (yield from _with_stability(context, s, found, verdict))
        if context.form.is_custom:
            s = replace(s, fading=(fading := faded(s.fading, found)))
            if fading.is_stuck and not s.search.is_curved:
                units = _search(context, s).plain.scale(s.search.model)  # its slope is out of date
        if units is not None and s.new_units < _NEW_UNITS and not context.has_private_sets:
            s = replace(s, new_units=s.new_units + 1, is_scaled=True)
            s = replace(s, search=_search(context, s).begin(found.point, units))
        return (yield from _scaled(context, s)) if _can_scale(context, s) else s, verdict

    def parameters(self, state: AutoState) -> dict[str, Any]:
        if not isinstance(state, AutoState):
            return {}
        phases = state.search.setbacks.failures
        found = state.search.model.parameters()
        return found | {"safe_phases": phases, "curvature_rounds": state.curved_steps}

    def _first_state(self, context: Context, z: Vector | None) -> Exchanges[AutoState]:
        obstacle = policy.obstacle(context, self.curvature is True)
        if context.has_private_sets and not obstacle and self.curvature:
            z = context.space.start() if z is None else z
            z, is_flat = yield from project_privately(context, z)
            obstacle = "" if is_flat else "a player's own set is curved, or known only by `project`"
        elif z is None:
            z = yield from starting_point(context)
        if obstacle and self.curvature is True:
            raise InputError(f"method.curvature cannot be true, because {obstacle}; remove it")
        if (lacking := context.lacking("Linearise")) and self.curvature:
            yield Remark(f"auto ran without curvature, which {listed(lacking)} cannot give")
        is_scaled = bool(lacking) or context.has_players
        search = _search(context, None).begin(z, context.space.units())
        s = AutoState(z, search, is_scaled=is_scaled, past=np.abs(z))
        if obstacle or not self.curvature:
            return s
        first = 0 if self.curvature is True else policy.first_curvature_step(context)
        return replace(s, episodes=_EPISODES, curvature_at=first)

    def _affords(self, context: Context, is_beginning: bool) -> bool:
        return self.curvature is True or policy.affords_curvature(context, is_beginning)

    def _with_curvature(self, context: Context, s: AutoState, z: Vector) -> Exchanges[AutoState]:
        s = replace(s, curvature_at=math.inf)
        refusal = None
        is_first = s.episodes == _EPISODES and self.curvature is not True
        if not self._affords(context, is_beginning=True):
            refusal = _CAPPED
        elif is_first and context.masked and context.form.is_custom:
            steps = difference_steps(context.space, z, None)
            refusal = _UNMASKED if (yield from singles_out_a_site(context, z, steps)) else None
        if refusal is not None:
            yield refusal
            return replace(s, episodes=0)
        search = _search(context, s).begin(z, 1.0, is_curved=True)
        return replace(s, search=search, episodes=s.episodes - 1)


def _stepped(context: Context, s: AutoState) -> Exchanges[AutoState]:
    search = _search(context, s)
    was_curved = s.search.is_curved
    following = yield from search.advance(s.search)
    status = search.status(following)
    stalls = following.setbacks.failures
    if stalls > s.search.setbacks.failures and stalls in _DOUBTED_STALLS:
        yield from probe_far_out(context, status.best)
    if stalls and not s.search.setbacks.failures:
        yield from probe_roughness(context, status.best)
    if status.has_jump:
        values = context.own_value(status.best), context.own_value(status.best)
        yield NOISY if is_noisy(*values) else JUMPS
    s = replace(
        s, search=following, point=status.best, past=np.maximum(s.past, np.abs(status.best))
    )
    s = replace(s, steps=s.steps + 1, curved_steps=s.curved_steps + was_curved)
    if was_curved and not following.is_curved:
        s = replace(s, is_scaled=s.is_scaled or context.form.worst_of is None)
        return replace(s, curvature_at=policy.next_curvature_step(s.steps)) if s.episodes else s
    return s


def _judged(
    context: Context, s: AutoState, found: Measured
) -> Exchanges[tuple[Verdict, Scale | None]]:
    search = _search(context, s)
    m = s.search.model
    if s.search.is_curved and search.curved is not None:
        return (yield from search.curved.judge(m, found)), None
    ask = partial(evaluate, context)
    scale = search.plain.scale(m)
    slope = search.plain.slope(m)
    return (yield from probed_verdict(context, ask, found, scale, slope, s.past))


def _with_stability(
    context: Context, s: AutoState, found: Measured, verdict: Verdict
) -> Exchanges[Verdict]:
    """A custom F need not be monotone, so a point where it vanishes need not be a solution."""
    if not context.form.is_custom:
        return verdict
    jacobian = _search(context, s).model(s.search).jacobian(s.search.model)
    if (yield from is_unstable_start(context, partial(evaluate, context), found, jacobian)):
        return replace(verdict, is_unstable=True)
    if jacobian is not None and (remark := jacobian_remark(context, found, jacobian)):
        yield remark
    if jacobian is not None and (block := block_at_no_minimum(context, found, jacobian)):
        return replace(verdict, is_unstable=True, unstable_block=block)
    return verdict


def _can_scale(context: Context, s: AutoState) -> bool:
    """Whether the sites' caps leave room to measure the Jacobian's diagonal.

    That round costs two queries.
    """
    return not (s.is_scaled or s.search.is_curved) and context.queries_left > 2


def _scaled(context: Context, s: AutoState) -> Exchanges[AutoState]:
    """One round that also gets the diagonal of the Jacobian, and so the variables' units."""
    search = _search(context, s)
    is_first = not s.steps
    value, stiffness = yield from measure_stiffness(context, s.point)
    s, old = replace(s, is_scaled=True, steps=s.steps + 1), search.plain.scale(s.search.model)
    scale = scale_from(context.space, stiffness, old)
    if scale is old and not is_first:
        return s
    return replace(s, search=search.begin_at(s.point, np.array(value), scale))


def _search(context: Context, s: AutoState | None) -> Search:
    space = context.space
    ask = partial(try_evaluate, context)
    worst_of = context.form.worst_of
    plain: SafeModel[Any] = SecantModel(space, policy.SETTINGS, ask)
    if context.has_players and not (s and s.new_units):  # responses know only the job's units
        plain = ResponseModel(context)
    elif context.own:
        plain = SimilarModel(space, policy.SETTINGS, ask, context.own)
    curved: CurvedModel[Any] = NewtonModel(context)
    if worst_of is not None:
        is_hidden = context.masked and worst_of.by_site
        curved = (DualAscentModel if is_hidden else MinimaxModel)(context, worst_of)
    return Search(plain, curved)
