"""Decoupled GDA (Zindari et al.): each player takes gradient steps with the others held fixed."""

import numpy as np
from msgspec.structs import replace

from fedsp.core.evaluate import evaluate, starting_point, step_for
from fedsp.core.method import Context, Exchanges, Permit, Poll, Shape
from fedsp.core.records import Count, Positive
from fedsp.published.gradient import StepMethod
from fedsp.published.proxskip.baselines import LocalState, LocalSteps
from fedsp.solvers.constants import MeasureConstants, site_constants


class DecoupledGDA(StepMethod[LocalState], frozen=True):
    """Each player takes local gradient steps against the others' last decisions.

    It converges only where the players are weakly coupled.
    """

    measures_itself = False
    needs_curvature = True
    step: Positive | None = None
    local_steps: Count = 10

    def permits(self, shape: Shape) -> list[Permit]:
        steps = Permit(LocalSteps, steps=self.local_steps, batch=0)
        return [steps, Permit(MeasureConstants, batch=0)]

    def start(self, context: Context) -> Exchanges[LocalState]:
        z = yield from starting_point(context)
        value = yield from evaluate(context, z)
        if self.step:
            return LocalState(point=z, iteration=1, step=self.step)
        own = yield from site_constants(context, z)
        # With many players, a whole round's move is kept short, or they overshoot together.
        fraction = 1.0 if context.sites <= 2 else 2 / (context.sites * self.local_steps)
        return LocalState(point=z, iteration=1, step=step_for(own.cocoercivity, fraction, z, value))

    def advance(self, context: Context, state: LocalState) -> Exchanges[LocalState]:
        task = LocalSteps(state.iteration, self.local_steps, state.step)
        blocks = yield Poll(task, (state.point,), [block.size for block in context.space.blocks])
        return replace(state, point=np.concatenate(blocks), iteration=state.iteration + 1)
