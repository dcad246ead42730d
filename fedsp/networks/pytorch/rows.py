"""What a `Learner` and a `MinMax` share: a module's weights, its rows, and its local steps."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from fedsp.core.errors import InputError, quoted
from fedsp.core.site import HeldOut
from fedsp.core.vectors import Indices, Matrix, Vector32
from fedsp.networks.local_steps import Course, SiteAdam
from fedsp.networks.pytorch.batches import Batches, each_tensor, seeded, tensors_in
from fedsp.networks.pytorch.device import Kernels, to_device, usual_threads
from fedsp.networks.pytorch.walk import walk
from fedsp.networks.pytorch.weights import Weights, digest
from fedsp.tables.schema import Tensor

AT_ONCE = 256  # rows, unless the job says otherwise
_FINGERPRINTED_ROWS = 64
_MOST_METRICS = 32


class ModuleWithRows:
    """A site's module, with its rows to train on and those that it holds out."""

    own_code: str  # what an error in the user's code is blamed on
    scores_in_pieces = True  # or else all held-out rows at once
    weights: Weights
    batches: Batches
    rows = 0
    test_rows = 0
    validation_rows = 0

    def __init__(
        self, metrics: Mapping[str, Callable[..., Any]] | None, deterministic: bool
    ) -> None:
        self.kernels = Kernels(deterministic)
        self.metrics = _checked(metrics)
        self._held_out: dict[HeldOut, Batches] = {}

    def _take_rows(
        self, dataset: Any, validation: Any, test: Any, collate: Any, kind: type[Batches] = Batches
    ) -> None:
        self.batches = kind(dataset, "the data set", collate)
        if test is not None:
            self._held_out["test"] = kind(test, "the test set", collate)
        if isinstance(validation, numbers.Real):
            if not 0 < float(validation) < 1:
                raise InputError(f"validation is {validation}; give a share between 0 and 1")
            self.batches, self._held_out["validation"] = self.batches.split(float(validation))
        elif validation is not None:
            self._held_out["validation"] = kind(validation, "the validation set", collate)
        counts = {part: batches.rows for part, batches in self._held_out.items()}
        self.rows = self.batches.rows
        self.test_rows = counts.get("test", 0)
        self.validation_rows = counts.get("validation", 0)

    def tensors(self) -> tuple[Tensor, ...]:
        return self.weights.described()

    def rows_digest(self, is_private: bool) -> str:
        """A digest of rows from all over the data."""
        with seeded(0):
            sets = self.batches, *self._held_out.values()
            return digest(tensors_in([s.spread(_FINGERPRINTED_ROWS, is_private) for s in sets]))

    def first_weights(self) -> Vector32:
        return self.weights.vector()

    def usual_threads(self, processes: int) -> int:
        return usual_threads(processes)

    def walk(
        self,
        x: Vector32,
        before: SiteAdam | None,
        course: Course,
        mean_gradient: Vector32,
        move: Vector32,
        at_once: int = AT_ONCE,
    ) -> tuple[SiteAdam, Matrix]:
        find_gradient = partial(self._step_gradient, pace=course.pace, at_once=at_once)
        return walk(self.weights, find_gradient, x, before, course, mean_gradient, move)

    def _step_gradient(self, indices: Indices, out: Any, *, pace: float, at_once: int) -> Any:
        """Fill `out` with the gradient at the held point, and return each player's loss."""
        raise NotImplementedError

    def _moved(self, value: Any) -> Any:
        """Some of a batch, with its tensors on the module's device."""
        return each_tensor(value, partial(to_device, device=self.weights.device))


def _checked(metrics: Any) -> dict[str, Callable[..., Any]]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or len(metrics) > _MOST_METRICS:
        raise InputError(f"metrics must be a dictionary of at most {_MOST_METRICS} functions")
    for name, metric in metrics.items():
        if not (isinstance(name, str) and name and callable(metric)) or name in ("rows", "loss"):
            raise InputError(
                f"the metric {quoted(str(name))} needs a function, under a name other than rows and"
                " loss"
            )
    return dict(metrics)
