"""`auto` for `minmax`: the usual search without rows, and corrected local steps with them."""

from typing import Any

import numpy as np

from fedsp.auto.search import Auto, AutoState
from fedsp.core.errors import DivergenceError, InputError, listed, quoted, suggestion
from fedsp.core.form import Trainable
from fedsp.core.method import Context, Exchanges, JobTraits, Permit, Shape, Trained
from fedsp.core.parallel import each_block
from fedsp.core.records import Count, Positive, State, stored
from fedsp.core.vectors import Vector, Vector32, dot32
from fedsp.networks import adam, held_out
from fedsp.networks.games import FARTHEST
from fedsp.networks.local_steps import CorrectedSteps, reply_layout
from fedsp.networks.method import NO_GRADIENT
from fedsp.networks.tasks import FirstWeights, Settings, add_up, first_weights

_BATCH = 128
_LOCAL_STEPS = 10
_STEP = 1e-3
_AVERAGED = 20  # the answer is a mean over about the last tenth of the points
# Adam moves an entry by at most its step, so a player that is far from home would never arrive.
# One that keeps going one way at this share of that speed gets a longer step, until it turns.
_STEADY_SPEED = 0.2
_ONE_WAY = 0.9  # the cosine between two moves
_LONGER = 1.2
_SHORTER = 0.7
# Players circle each other, the more so as c is a round old. Every so many rounds the point goes
# halfway back to where they began, which cuts across the circle (Chavdarova et al., 2021).
_LOOKAHEAD = 4


@stored
class Contest(State, frozen=True):
    """The server's state while a game trains."""

    point: Vector32
    mean: Vector32  # of the recent points: the answer
    anchor: Vector32  # the point after the last look ahead
    common: Vector32  # c, the mean of the sites' last gradients
    move: Vector32  # the last, of the trainable entries
    lengths: Vector  # Adam's step, by player
    players: tuple[str, ...]
    unmoved: tuple[str, ...]  # the players whose gradient has always been 0
    steps: int = 0


class MinMaxAuto(Auto, frozen=True):
    """The default method for `minmax`. Only the sites know whether there are rows to train on."""

    may_train = sites_keep_state = True
    optional_keys = ("bits", "batch", "step", "local_steps", "micro_batch")
    batch: Count | None = None
    step: Positive | dict[str, Positive] | None = None
    local_steps: Count | None = None
    micro_batch: Count | None = None

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        return job.has_modules and job.method_name == "auto"

    @property
    def settings(self) -> Settings:
        return Settings(self.batch or _BATCH, None, self.local_steps or _LOCAL_STEPS)

    @property
    def rows_at_once(self) -> int:
        return min(self.settings.batch, self.micro_batch or self.settings.batch)

    def permits(self, shape: Shape) -> list[Permit]:
        settings = self.settings
        steps = Permit(CorrectedSteps, batch=settings.batch, local_steps=settings.local_steps)
        return [*super().permits(shape), steps, Permit(FirstWeights)]

    def start(self, context: Context) -> Exchanges[Any]:
        if (form := context.form.training) is None:
            if self.batch or self.step or self.local_steps or self.micro_batch:
                raise InputError(
                    "batch, step, local_steps and micro_batch are for training, and the sites'"
                    " MinMax has no `dataset`; remove them"
                )
            return (yield from super().start(context))
        players = tuple(name for name, _ in form.players)
        lengths = np.array([given or _STEP for given in self._given_steps(players)])
        x = _projected(context, (yield from first_weights(context)))
        zeros = np.zeros(form.trainable, np.float32)
        return Contest(x, x, x, zeros, zeros, lengths, players, unmoved=players)

    def advance(self, context: Context, state: Any) -> Exchanges[Any]:
        if (form := context.form.training) is None:
            return (yield from super().advance(context, state))
        return (yield from self._round(context, form, state))

    def review(self, context: Context, state: Any, is_last: bool) -> Exchanges[None]:
        if (form := context.form.training) and state.steps:
            settings = self.settings
            yield from held_out.review(context, form, settings, state.mean, state.steps, is_last)

    def fault_of_training(self, state: Any) -> str:
        if state.unmoved == state.players:
            return NO_GRADIENT
        if state.unmoved:
            return f"for {listed(list(map(quoted, state.unmoved)))}, {NO_GRADIENT}"
        return ""

    def parameters(self, state: AutoState | Contest) -> dict[str, Any]:
        if not isinstance(state, Contest):
            return super().parameters(state)
        steps = dict(zip(state.players, state.lengths.tolist(), strict=True))
        return {
            "batch": self.settings.batch,
            "step": steps,
            "local_steps": self.settings.local_steps,
        }

    def _given_steps(self, players: tuple[str, ...]) -> list[float | None]:
        if not isinstance(self.step, dict):
            return [self.step] * len(players)
        if unknown := self.step.keys() - players:
            name = min(unknown)
            raise InputError(
                f"method.step: {quoted(name)} is no player; {suggestion(name, players)}"
            )
        return list(map(self.step.get, players))

    def _round(self, context: Context, form: Trainable, s: Contest) -> Exchanges[Contest]:
        settings = self.settings
        k = s.steps + 1
        task = CorrectedSteps(
            step=s.steps,
            batch=settings.batch,
            weights=tuple(context.weights.tolist()),
            local_steps=settings.local_steps,
            lengths=tuple(s.lengths.tolist()),
        )
        layout = reply_layout(form, s.point.size, context.sites)
        total = layout.unpack((yield add_up(context, task, (s.point, s.common), layout.size)))
        point = np.empty_like(s.point)
        each_block(np.add, s.point, total["move"], point)
        point = _projected(context, point)
        anchor = s.anchor
        if not k % _LOOKAHEAD:
            anchor = point = _projected(context, adam.towards(anchor, point, 0.5))
        mean = adam.towards(s.mean, point, _AVERAGED / (k + _AVERAGED - 1))
        losses = dict(zip(form.loss_columns, total["losses"].tolist(), strict=True))
        yield Trained(mean, None, context.weights, losses)

        move = total["move"][: form.trainable]
        lengths = s.lengths.copy()
        unmoved = []
        start = 0
        given = self._given_steps(s.players)
        for place, (name, size) in enumerate(form.players):
            part = slice(start, start + size)
            start = part.stop
            if name in s.unmoved and not total["gradient"][part].any():
                unmoved.append(name)
            if given[place] is None:
                lengths[place] = _next_length(
                    lengths[place], move[part], s.move[part], settings.local_steps
                )
        if lengths.max() > FARTHEST:
            name = quoted(s.players[lengths.argmax()])
            raise DivergenceError(f"{name} grew without end, as if it had the wrong sign")
        return Contest(
            point=point,
            mean=mean,
            anchor=anchor,
            common=total["gradient"],
            move=move,
            lengths=lengths,
            players=s.players,
            unmoved=tuple(unmoved),
            steps=k,
        )


def _projected(context: Context, x: Any) -> Vector32:
    """The nearest point of the sets, which rounding may have left."""
    return context.space.project(x).astype(np.float32, copy=False)


def _next_length(length: float, move: Vector32, earlier: Vector32, steps: int) -> float:
    """A player's next step, from its moves in the last two rounds."""
    onward = dot32(move, earlier)
    is_fast = onward > move.size * (_STEADY_SPEED * steps * length) ** 2
    if is_fast and onward > _ONE_WAY * (dot32(move, move) * dot32(earlier, earlier)) ** 0.5:
        return length * _LONGER
    return max(_STEP, length * _SHORTER)
