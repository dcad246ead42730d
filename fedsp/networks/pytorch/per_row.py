"""Each row's own gradient, for differential privacy.

The guarantee needs a row's gradient to be the same, to its last bit, whichever other rows are in
the sample: the server can choose weights at which rounding decides the whole gradient. So rows go
through `vmap` in batches of one fixed size. Each draws its slot in secret, whatever the others
draw, and zeros fill the empty slots. Kernels, and the order of every sum, are then the same for a
row in any company.

Whether a row is vectorised depends on its own shapes, the module and the weights, and on no other
row. A row that is not is a batch of its own.
"""

import contextlib
import logging
import os
import secrets
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.vectors import Indices, Vector, Vector32
from fedsp.networks.pytorch.batches import (
    Batch,
    Batches,
    import_torch,
    intercepting,
    reseed,
    seeded,
    tensors_in,
)
from fedsp.networks.pytorch.device import Kernels, to_device
from fedsp.networks.pytorch.objective import Objective
from fedsp.networks.pytorch.row_checks import (
    NotVectorisedError,
    RowWatch,
    VectorisedWatch,
    require_working,
)
from fedsp.networks.pytorch.weights import Weights

log = logging.getLogger("fedsp")

_MOST_SLOTS = 64
_LEAST_SLOTS = 8  # with fewer, the padding costs more than vectorising saves
_NUMBERS_AT_ONCE = 1 << 24  # in the gradients of a batch


class RowGradients(NamedTuple):
    """For some rows. One that counts for nothing has a loss of NaN and a gradient of zeros."""

    losses: Vector
    gradients: Vector32
    importances: Vector  # from 0 to 1

    @classmethod
    def of_nothing(cls, size: int) -> "RowGradients":
        return cls(np.full(1, np.nan), np.zeros((1, size), np.float32), np.zeros(1))


class RowsApart:
    """A module's gradient on each of its rows, such that no row changes another's."""

    def __init__(
        self, objective: Objective, weights: Weights, batches: Batches, kernels: Kernels
    ) -> None:
        self._objective = objective
        self._weights = weights
        self._batches = batches
        self._kernels = kernels
        self._first = weights.vector()  # which is public
        self._isolates: dict[tuple[str, int], bool] = {}  # by a row's form and the slots

    def gradients(self, x: Vector32, indices: Indices, at_once: int) -> Iterator[RowGradients]:
        """Some rows at a time, in no particular order."""
        slots = self._slots(at_once)
        verdicts: dict[str, bool] = {}  # by form, at x
        for layer in draw_layers(indices, slots):
            with self._kernels.leniently(), seeded(0, self._weights.device):
                found = list(self._of_layer(x, layer, slots, verdicts))
            yield from found

    def _draw_anew(self) -> None:
        """A row that seeds a generator, or draws more from it, must not choose another's draws."""
        reseed(secrets.randbits(62), self._weights.device)

    @contextlib.contextmanager
    def _leaving_no_trace(self, x: Vector32) -> Iterator[None]:
        """The module holds x. Its tensors and attributes are put back, whatever a row writes."""
        attributes = [(vars(part), dict(vars(part))) for part in self._objective.modules()]
        try:
            with self._weights.holding(x.copy(), copies_all=True):
                yield
        finally:
            for present, before in attributes:
                present.clear()
                present.update(before)

    def _slots(self, at_once: int) -> int:
        """Rows that need a `collate` differ in shape, and each shape would cost a whole batch."""
        scripted = import_torch().jit.ScriptModule  # whose calls cannot be watched
        is_scripted = any(isinstance(part, scripted) for part in self._objective.modules())
        slots = min(_MOST_SLOTS, at_once, _NUMBERS_AT_ONCE // self._weights.size)
        has_hooks = any(p._backward_hooks for p in self._weights.trainable.values())  # vmap skips
        is_unfit = is_scripted or has_hooks or self._batches.collate
        return 1 if is_unfit or slots < _LEAST_SLOTS else slots

    def _of_layer(
        self, x: Vector32, layer: dict[int, int], slots: int, verdicts: dict[str, bool]
    ) -> Iterator[RowGradients]:
        by_form: dict[str, dict[int, Batch]] = defaultdict(dict)
        for slot, index in layer.items():
            try:
                self._draw_anew()
                row = self._batches.take(np.array([index]))
                by_form[_form(row)][slot] = row
            except Exception:  # it counts for nothing, as an error would tell the server of it
                yield RowGradients.of_nothing(self._weights.size)
        for form, rows in by_form.items():
            if form not in verdicts:
                example = next(iter(rows.values()))
                verdicts[form] = slots > 1 and bool(form) and self._can_vectorise(x, example, slots)
            if verdicts[form]:
                yield from self._together(x, rows, slots)
            else:
                yield from (self._alone(x, row) for row in rows.values())

    def _can_vectorise(self, x: Vector32, example: Batch, slots: int) -> bool:
        """Of the example, only the form is used."""
        key = _form(example), slots
        try:
            padding = example.changed(import_torch().zeros_like)
            if key not in self._isolates:
                self._isolates[key] = self._keeps_slots_apart(padding, slots)
            if self._isolates[key]:
                self._in_slots(x, [padding] * slots)
            return self._isolates[key]
        except Exception as error:
            log.debug(f"private rows are taken one at a time: {error}")
            return False

    def _keeps_slots_apart(self, padding: Batch, slots: int) -> bool:
        """Try this device's kernels on made-up rows: NaN and 1e30 must change no bit beside them.

        A convolution by Fourier transforms, for one, may pack two rows into one complex number.
        """
        torch = import_torch()

        def filled(fill: Any) -> Batch:
            return padding.changed(lambda t: fill(t) if t.is_floating_point() else t)

        def bits(rows: list[Batch]) -> list[bytes]:
            with seeded(0, self._weights.device):
                losses, gradients, _ = self._in_slots(self._first, rows)
            return [a.tobytes() + b.tobytes() for a, b in zip(losses, gradients, strict=True)]

        with seeded(0, self._weights.device):
            usual = [filled(torch.rand_like) for _ in range(slots)]
        wanted = bits(usual)
        for value in (torch.nan, 1e30):
            wild = filled(lambda t, value=value: torch.zeros_like(t) + value)
            for parity in (0, 1):
                found = bits([row if k % 2 == parity else wild for k, row in enumerate(usual)])
                if found[parity::2] != wanted[parity::2]:
                    return False
        return True

    def _together(self, x: Vector32, rows: dict[int, Batch], slots: int) -> Iterator[RowGradients]:
        """If the batch fails, each row is tried in its own slot with nothing but padding."""
        padding = next(iter(rows.values())).changed(import_torch().zeros_like)
        try:
            self._draw_anew()
            found = self._in_slots(x, [rows.get(slot, padding) for slot in range(slots)])
        except Exception:
            require_working(self._weights.device)
            if len(rows) == 1:
                yield RowGradients.of_nothing(self._weights.size)
                return
            for slot, row in rows.items():
                yield from self._together(x, {slot: row}, slots)
        else:
            yield RowGradients._make(part[list(rows)] for part in found)

    def _in_slots(self, x: Vector32, rows: list[Batch]) -> RowGradients:
        """One call of `vmap`, in which each row is a batch of one."""
        torch = import_torch()
        weights = self._weights
        distinct = {id(row): row for row in rows}  # most are the one padding
        leaves = {key: list(tensors_in((row.inputs, row.targets))) for key, row in distinct.items()}
        columns = zip(*(leaves[id(row)] for row in rows), strict=True)
        stacked = [to_device(torch.stack(column), weights.device) for column in columns]
        own = list(weights.trainable.values())
        caller = _module_for(self._objective)

        def loss_of(parameters: dict[str, Any], tensors: list[Any]) -> tuple[Any, Any]:
            each = iter(tensors)
            row = rows[0].changed(lambda _: next(each))
            watch = VectorisedWatch(weights.device, own)
            loss = torch.func.functional_call(caller, parameters, (row, watch))
            return loss, (loss, watch.importance, watch.is_valid)

        per_row = torch.func.grad(loss_of, has_aux=True)
        with self._leaving_no_trace(x):
            parameters = {f"model.{name}": p.detach() for name, p in weights.trainable.items()}
            vectorised = torch.func.vmap(per_row, (None, 0), randomness="different")
            gradients, figures = vectorised(parameters, stacked)
        flat = [g.reshape(len(rows), -1).to(weights.home).float() for g in gradients.values()]
        return _on_host(torch.cat(flat, 1), *figures)

    def _alone(self, x: Vector32, row: Batch) -> RowGradients:
        torch = import_torch()
        weights = self._weights
        try:
            self._draw_anew()
            with self._leaving_no_trace(x), torch.enable_grad():
                watch = RowWatch(weights.device)
                row = row.changed(partial(to_device, device=weights.device))
                with intercepting(watch):
                    loss, _ = self._objective(row)
                loss.backward()
                gradient = torch.empty(weights.size, device=weights.home)
                weights.take_gradients(gradient)
                figures = loss.detach(), watch.importance, watch.is_valid
                return _on_host(gradient[None], *(figure[None] for figure in figures))
        except Exception:  # it counts for nothing
            require_working(weights.device)
            return RowGradients.of_nothing(weights.size)


def draw_layers(indices: Indices, slots: int) -> list[dict[int, int]]:
    """Give each row a secret slot of its own drawing. Each batch then maps slots to rows."""
    drawn = np.frombuffer(os.urandom(8 * indices.size), np.uint64) % np.uint64(slots)
    layers: dict[int, dict[int, int]] = defaultdict(dict)
    taken = [0] * slots
    for index, slot in zip(indices.tolist(), drawn.tolist(), strict=True):
        layers[taken[slot]][slot] = index
        taken[slot] += 1
    return list(layers.values())


def _form(row: Batch) -> str:
    """All of a row but its values. It is empty for a row that holds more than tensors."""

    def described(value: Any) -> Any:
        if import_torch().is_tensor(value):
            return value.shape, value.dtype, value.device, value.layout
        if isinstance(value, Mapping):
            return {key: described(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return tuple(map(described, value))
        if value is not None:
            raise NotVectorisedError
        return None

    try:
        return repr((described(row.inputs), described(row.targets), row.is_dictionary))
    except NotVectorisedError:
        return ""


def _module_for(objective: Objective) -> Any:
    """A module around the model and its loss, so that `functional_call` covers both."""

    class Watched(import_torch().nn.Module):  # type: ignore[misc]
        def forward(self, row: Batch, watch: RowWatch) -> Any:
            with intercepting(watch):
                return objective(row)[0]

    watched = Watched()
    watched.model = objective.model
    return watched


def _on_host(gradients: Any, losses: Any, importances: Any, are_valid: Any) -> RowGradients:
    found = RowGradients(
        losses.detach().cpu().double().numpy().copy(),
        gradients.detach().cpu().numpy(),
        importances.cpu().double().numpy().copy(),
    )
    are_invalid = ~are_valid.cpu().numpy()
    found.losses[are_invalid] = np.nan
    found.gradients[are_invalid] = 0
    return found
