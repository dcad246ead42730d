"""A module and a data set as one site of the problem `network`."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, quoted
from fedsp.core.site import HeldOut, Score
from fedsp.core.vectors import Indices, Vector, Vector32, pieces
from fedsp.networks.pytorch import per_row, row_checks
from fedsp.networks.pytorch.batches import (
    Batch,
    Batches,
    each_tensor,
    import_torch,
    in_eval_mode,
    in_pieces,
    seeded,
)
from fedsp.networks.pytorch.objective import TRIED_ROWS, Counting, Objective, Reduction, examine
from fedsp.networks.pytorch.renormalise import Renormaliser, pace_of_a_piece
from fedsp.networks.pytorch.rows import AT_ONCE, ModuleWithRows
from fedsp.networks.pytorch.weights import Weights

log = logging.getLogger("fedsp")


# A module's loss, accuracy and own metrics on held-out rows.


Metric = Callable[[Any, Any], Any]

_IGNORED = -100  # PyTorch's default `ignore_index`


def score(
    objective: Objective,
    reduction: Reduction,
    batches: Iterable[Batch],
    metrics: Mapping[str, Metric],
) -> Score:
    """A metric such as F1 is no mean over batches, so each gets all the outputs at once."""
    rows = 0
    mass = 0.0
    loss = 0.0
    hits = 0.0
    guesses = 0.0
    outputs = []
    targets = []
    with in_eval_mode(objective.model), import_torch().no_grad():
        for batch in batches:
            value, output = objective(batch)
            rows += batch.rows
            if batch_mass := reduction.mass(batch):  # or the loss is 0 over 0
                mass += batch_mass
                loss += batch_mass * float(reduction.mean(value, batch))
            right, made = _hits(output, batch, reduction.counting or Counting(None, _IGNORED))
            hits = hits + right
            guesses = guesses + made
            if metrics:
                outputs.append(each_tensor(output, lambda tensor: tensor.cpu()))
                targets.append(batch.changed(lambda tensor: tensor.cpu()).targets)
        whole = (_joined(outputs, 0), _joined(targets, _IGNORED)) if metrics else ()
        values = {name: float(metric(*whole)) for name, metric in metrics.items()}
    return Score(rows, mass, loss, hits, guesses, values)


def _joined(parts: list[Any], padding: int) -> Any:
    """Batches end to end. Sequences are padded to the longest."""
    torch = import_torch()
    first = parts[0]
    if isinstance(first, Mapping):
        return {key: _joined([part[key] for part in parts], padding) for key in first}
    if isinstance(first, tuple):
        return tuple(_joined(list(column), padding) for column in zip(*parts, strict=True))
    if not torch.is_tensor(first):
        return None
    parts = list(map(torch.atleast_1d, parts))
    if len({part.shape[1:] for part in parts}) == 1:
        return torch.cat(parts)
    return torch.nn.utils.rnn.pad_sequence([row for part in parts for row in part], True, padding)


def _hits(output: Any, batch: Batch, counting: Counting) -> tuple[float, float]:
    """The right guesses and all guesses, where the target is a class; otherwise 0 and 0."""
    torch = import_torch()
    targets = batch.targets
    if not (torch.is_tensor(output) and torch.is_tensor(targets)) or targets.is_floating_point():
        return 0, 0
    if output.ndim != targets.ndim + 1:
        return 0, 0
    fits_last = output.shape[:-1] == targets.shape
    fits_second = output.shape[2:] == targets.shape[1:]
    if fits_last and (batch.is_dictionary or counting.is_shifted or not fits_second):
        output = output.movedim(-1, 1)
    elif not fits_second:
        return 0, 0
    if output.shape[1] < 2:
        return 0, 0
    guesses = output.argmax(1)
    if counting.is_shifted:
        guesses = guesses[..., :-1]
        targets = targets[..., 1:]
    is_counted = (targets >= 0) & (targets != counting.ignored)
    return float(((guesses == targets) & is_counted).sum()), float(is_counted.sum())


# A module and a data set as one site of the problem `network`.


class Learner(ModuleWithRows):
    """A row of `dataset` is (input, target), and `loss(output, target)` is a batch's mean.

    A row may also be a dictionary with `labels`, for a module that returns its own loss. The module
    is used in the mode and on the device that it is in, and is not changed. An output with `logits`
    stands for those. `collate` makes a batch of rows.

    `validation`, a share of the rows or a data set, chooses the model; `test` only scores it.
    Each of `metrics` is called as `metric(outputs, targets)` on all of such a set.

    With `deterministic`, a run has the same bits each time, on a GPU too. False allows PyTorch's
    fastest kernels.
    """

    own_code = "its module or data set"

    def __init__(
        self,
        model: Any,
        dataset: Any,
        loss: Callable[[Any, Any], Any] | None = None,
        test: Any = None,
        *,
        collate: Callable[[list[Any]], Any] | None = None,
        validation: Any = None,
        metrics: Mapping[str, Metric] | None = None,
        deterministic: bool = True,
    ) -> None:
        torch = import_torch()
        if not isinstance(model, torch.nn.Module):
            raise InputError(f"the model is {type(model).__name__}, not a torch.nn.Module")
        self.model = model
        self.loss = loss or torch.nn.functional.cross_entropy
        super().__init__(metrics, deterministic)
        self._take_rows(dataset, validation, test, collate)
        self.weights = Weights(model, loss)
        self.objective = Objective(model, loss)
        self._reductions: dict[int, Reduction] = {}
        _warn_of_own_parameters(loss, model)

    # What the problem `network` calls. A vector is the trainable parameters and then the buffers,
    # and `at_once` is the most rows that the module is given at a time.

    def reduction(self, at_once: int = AT_ONCE) -> Reduction:
        """It reads rows, so nothing that leaves under privacy may depend on it."""
        if (count := min(at_once, TRIED_ROWS)) not in self._reductions:
            weights = self.weights
            torch = import_torch()
            with seeded(0, weights.device), torch.enable_grad():
                batch = self.take(self.batches.evenly(count))

                def examined() -> None:
                    self._reductions[count] = examine(self.objective, batch, self.batches, at_once)

                if self._reductions:
                    with weights.holding(weights.vector()):
                        examined()
                else:
                    weights.initialise(examined)
        return self._reductions[count]

    def gradient(
        self,
        x: Vector32,
        indices: Indices,
        seed: int,
        weight: float,
        out: Vector32,
        pace: float = 0.0,
        at_once: int = AT_ONCE,
    ) -> float:
        """Return the loss. `out` gets its gradient and the buffers' changes, times `weight`.

        With a `pace`, BatchNorm normalises by its running statistics, and moves them by that share.
        """
        self.reduction(at_once)  # which is found at the first weights, and so before x is held
        with (
            seeded(seed, self.weights.device),
            self.weights.holding(x),
            import_torch().enable_grad(),
        ):
            first_buffers = self.weights.buffers()
            loss = self._backward(indices, weight, pace, at_once)
            self.weights.write_changes(first_buffers, weight, out)
        return float(loss)

    def _step_gradient(self, indices: Indices, out: Any, *, pace: float, at_once: int) -> Any:
        loss = self._backward(indices, 1.0, pace, at_once)
        self.weights.take_gradients(out)
        return loss.reshape(1)

    def _backward(self, indices: Indices, weight: float, pace: float, at_once: int) -> Any:
        """Add `weight` times these rows' gradient to the parameters', and return their loss."""
        reduction = self.reduction(at_once)
        parts = in_pieces(indices, at_once)
        total = import_torch().zeros((), device=self.weights.home)
        for part in parts:
            batch = self.batches.take(part)
            mass = reduction.mass(self.batches.with_host_targets(batch, part))
            if share := mass / (indices.size * reduction.row_mass):
                batch = batch.changed(self._moved)
                renormaliser = Renormaliser(self.model, pace_of_a_piece(pace, len(parts)))
                with renormaliser.forward():
                    loss = reduction.mean(self.objective(batch)[0], batch)
                with renormaliser.backward():
                    (weight * share * loss).backward()
                total += share * loss.detach().to(total)
        return total

    def score(
        self, x: Vector32, part: HeldOut = "test", metrics: bool = True, at_once: int = AT_ONCE
    ) -> Score:
        if (batches := self._held_out.get(part)) is None:
            return Score()
        reduction = self.reduction(at_once)
        rows = np.arange(batches.rows)
        cuts = pieces(rows.size, 1 if reduction.broadcast else at_once)  # one row crosses nothing
        with seeded(0, self.weights.device), self.weights.holding(x):
            taken = (self.take(rows[cut], batches) for cut in cuts)
            return score(self.objective, reduction, taken, self.metrics if metrics else {})

    def row_gradients(
        self, x: Vector32, indices: Indices, at_once: int = AT_ONCE
    ) -> Iterator[tuple[Vector, Vector32, Vector]]:
        return self._rows_apart.gradients(x, indices, at_once)

    @cached_property
    def _rows_apart(self) -> per_row.RowsApart:
        return per_row.RowsApart(self.objective, self.weights, self.batches, self.kernels)

    def require_rows_apart(self) -> None:
        row_checks.require_rows_apart(self.model)

    def take(self, indices: Indices, batches: Batches | None = None) -> Batch:
        return (batches or self.batches).take(indices).changed(self._moved)


def _warn_of_own_parameters(loss: Any, model: Any) -> None:
    if isinstance(loss, import_torch().nn.Module):
        known = set(map(id, model.parameters()))
        for name, parameter in loss.named_parameters():
            if parameter.requires_grad and id(parameter) not in known:
                log.warning(f"the loss's {quoted(name)} is not trained; make it part of the module")
