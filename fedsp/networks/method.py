"""The methods that train on minibatches: for a `custom` game, and for a network."""

from typing import Any

from fedsp.core.method import Context, Exchanges, JobTraits, Method, Permit, Shape
from fedsp.core.records import Count, NonNegative, Positive
from fedsp.networks import games, held_out, learning
from fedsp.networks.games import GameSteps, Playing
from fedsp.networks.learning import Learning
from fedsp.networks.local_steps import CorrectedSteps
from fedsp.networks.tasks import FirstWeights, Minibatch, PrivateMinibatch, Settings

NO_GRADIENT = (
    "every gradient was 0, as in a network of zeros; start from random weights, and check that the"
    " loss depends on them"
)
_BATCH = 256
_FOR_NOISE = {"batch", "step", "local_steps"}
_FOR_NETWORKS = {"micro_batch", "weight_decay", "clip"}


class Training(Method[Any], frozen=True):
    """`auto` for a `custom` game whose method has keys for minibatches."""

    trains = True
    optional_keys = ("bits", *_FOR_NETWORKS)
    batch: Count | None = None
    step: Positive | None = None
    local_steps: Count | None = None
    micro_batch: Count | None = None
    weight_decay: NonNegative | None = None
    clip: Positive | None = None

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        asks_for_it = job.problem == "custom" and job.method_keys & _FOR_NOISE
        is_noisy = asks_for_it and job.method_name == "auto" and not job.has_local_blocks
        if is_noisy and (keys := job.method_keys & _FOR_NETWORKS):
            raise ValueError(f"{min(keys)} is only for the problem `network`; remove it")
        return bool(is_noisy)

    @property
    def settings(self) -> Settings:
        batch = self.batch or _BATCH
        local_steps = self.local_steps or 1
        return Settings(batch, self.step, local_steps, self.weight_decay or 0.0, self.clip)

    @property
    def rounding_bits(self) -> int | None:
        return None if self.bits == 32 else self.bits  # which is float32, as it is

    def permits(self, shape: Shape) -> list[Permit]:
        settings = self.settings
        return [Permit(GameSteps, batch=settings.batch, local_steps=settings.local_steps)]

    def start(self, context: Context) -> Exchanges[Any]:
        yield from ()
        return games.start(context)

    def advance(self, context: Context, state: Any) -> Exchanges[Any]:
        return games.advance(context, self.settings, state)

    def fault_of_training(self, state: Learning | Playing) -> str:
        return "" if not state.steps or state.squares.any() else NO_GRADIENT

    def parameters(self, state: Learning | Playing) -> dict[str, Any]:
        step = self.step or state.step or None
        settings = self.settings
        return {"batch": settings.batch, "step": step, "local_steps": settings.local_steps}


class NetworkTraining(Training, frozen=True):
    """`auto` for the problem `network`."""

    @classmethod
    def supports(cls, job: JobTraits) -> bool:
        if job.needs_training and job.is_private and "local_steps" in job.method_keys:
            raise ValueError(
                "with `privacy`, each step must pass through the noise; remove local_steps"
            )
        return job.needs_training

    @property
    def _steps_at_sites(self) -> bool:
        return self.settings.local_steps > 1

    @property
    def has_site_state(self) -> bool:
        return self._steps_at_sites or super().has_site_state

    @property
    def continues_earlier_releases(self) -> bool:
        return not self._steps_at_sites  # whose sites kept no state

    @property
    def rows_at_once(self) -> int:
        return min(self.settings.batch, self.micro_batch or self.settings.batch)

    def permits(self, shape: Shape) -> list[Permit]:
        settings = self.settings
        work = Permit(Minibatch, batch=settings.batch)
        if self._steps_at_sites:
            work = Permit(
                CorrectedSteps,
                batch=settings.batch,
                local_steps=settings.local_steps,
                clip=settings.clip or 0.0,
            )
        return [work, Permit(PrivateMinibatch), Permit(FirstWeights)]

    def start(self, context: Context) -> Exchanges[Learning]:
        assert context.form.training is not None
        return learning.start(context, context.form.training, self.settings)

    def advance(self, context: Context, state: Learning) -> Exchanges[Learning]:
        assert context.form.training is not None
        one_round = learning.local_round if self._steps_at_sites else learning.one_step
        return one_round(context, context.form.training, self.settings, state)

    def review(self, context: Context, state: Learning, is_last: bool) -> Exchanges[None]:
        if (form := context.form.training) and state.steps:
            settings = self.settings
            yield from held_out.review(context, form, settings, state.mean, state.steps, is_last)
