"""From a data set to minibatches, and running the user's PyTorch code under a seed."""

import contextlib
import copy
import logging
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.errors import InputError
from fedsp.core.vectors import Indices

log = logging.getLogger("fedsp")


# Importing PyTorch, and running the user's code under a seed or under watch.


Handler = Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]  # function, args, kwargs

ONE_AT_A_TIME = threading.RLock()  # the generators are global, and sites may share a module


def import_torch() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError("PyTorch is not installed; install fedsp with its `torch` extra") from None
    return torch


@contextlib.contextmanager
def seeded(seed: int, device: Any = None) -> Iterator[None]:
    """Dropout and a data set's transforms draw from global generators. They are put back after."""
    torch = import_torch()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with ONE_AT_A_TIME, torch.random.fork_rng(list(devices)), contextlib.ExitStack() as restoring:
        restoring.callback(random.setstate, random.getstate())
        restoring.callback(np.random.set_state, np.random.get_state())
        if device is not None and device.type == "mps":  # `fork_rng` covers the CPU and CUDA
            restoring.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        reseed(seed, device)
        yield


def reseed(seed: int, device: Any = None) -> None:
    """Set the global generators, within `seeded`."""
    torch = import_torch()
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    if device is not None and device.type == "mps":
        torch.mps.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextlib.contextmanager
def in_eval_mode(model: Any) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, is_training in modes.items():
            module.training = is_training


def intercepting(handle: Handler) -> AbstractContextManager[Any]:
    """Meanwhile every call of a PyTorch function on this thread goes to `handle`."""
    return _intercepting_mode()(handle)


@cache
def _intercepting_mode() -> Any:
    class Intercepting(import_torch().overrides.TorchFunctionMode):  # type: ignore[misc]
        def __init__(self, handle: Handler) -> None:
            super().__init__()
            self.handle = handle

        def __torch_function__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return self.handle(function, args, kwargs or {})

    return Intercepting


# From a data set to minibatches. A row is (input, target), or a dictionary with `labels`.


class Batch(NamedTuple):
    inputs: Any  # a tensor, or a tuple or a dictionary of them
    targets: Any  # None for a dictionary without `labels`
    rows: int
    is_dictionary: bool = False  # so it follows Hugging Face's conventions

    def changed(self, change: Callable[[Any], Any]) -> "Batch":
        inputs, targets = each_tensor((self.inputs, self.targets), change)
        return self._replace(inputs=inputs, targets=targets)

    def part(self, start: int, stop: int) -> "Batch":
        return self.changed(lambda tensor: tensor[start:stop])._replace(rows=stop - start)


class Batches:
    def __init__(self, dataset: Any, what: str, collate: Callable[..., Any] | None) -> None:
        if isinstance(dataset, import_torch().utils.data.IterableDataset):
            raise InputError(
                f"{what} is an IterableDataset, and minibatches are drawn by the rows' numbers, so"
                " that a run can repeat them; give `list(dataset)`, or a Dataset with `__getitem__`"
            )
        if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
            hint = "; give its `.dataset`" if hasattr(dataset, "dataset") else ""
            raise InputError(
                f"{what} is {type(dataset).__name__}, which has no length and no rows by"
                f" number{hint}"
            )
        if not len(dataset):
            raise InputError(f"{what} is empty; a site needs at least one row")
        self._dataset = dataset
        self._what = what
        self.collate = collate
        self.rows = len(dataset)
        self._chosen: Indices | None = None
        self._host_targets: Any = None

    @property
    def is_in_memory(self) -> bool:
        return type(self._dataset) is import_torch().utils.data.TensorDataset and not self.collate

    def split(self, share: float) -> tuple["Batches", "Batches"]:
        """The rest, and that share of the rows. The draw depends only on their number."""
        count = max(1, round(share * self.rows))
        if count >= self.rows:
            raise InputError(f"a validation of {share:g} leaves no row to train on; lower it")
        order = np.random.default_rng(0).permutation(self.rows)
        return self._only(np.sort(order[count:])), self._only(np.sort(order[:count]))

    def _only(self, chosen: Indices) -> "Batches":
        part = copy.copy(self)
        part._chosen = chosen
        part.rows = chosen.size
        return part

    def collated(self, indices: Indices) -> Any:
        torch = import_torch()
        dataset = self._dataset
        indices = indices if self._chosen is None else self._chosen[indices]
        if self.is_in_memory:
            return dataset[torch.from_numpy(indices)]
        rows = [dataset[k] for k in indices.tolist()]
        if self.collate is not None:
            return self.collate(rows)
        if isinstance(rows[0], Mapping):
            return {key: self._stacked(key, [row[key] for row in rows]) for key in rows[0]}
        return torch.utils.data.default_collate(rows)

    def with_host_targets(self, batch: Batch, indices: Indices) -> Batch:
        """The batch of these rows with its targets on the host, without waiting for a GPU."""
        if not self.is_in_memory or batch.targets.is_cpu:
            return batch
        if self._host_targets is None:
            self._host_targets = self._dataset.tensors[1].cpu()
        indices = indices if self._chosen is None else self._chosen[indices]
        return batch._replace(targets=self._host_targets[indices])

    def _stacked(self, key: str, values: list[Any]) -> Any:
        """PyTorch's own collation would turn rows of token numbers into columns."""
        torch = import_torch()
        if isinstance(values[0], str):
            return values
        tensors = list(map(torch.as_tensor, values))
        if len({tensor.shape for tensor in tensors}) > 1:
            raise InputError(
                f"the rows of {self._what} differ in the length of {key!r}; pad them, or give a"
                " `collate` such as transformers.DataCollatorWithPadding"
            )
        return torch.stack(tensors)

    def evenly(self, count: int) -> Indices:
        """Distinct rows from all over the data."""
        return np.linspace(0, self.rows - 1, min(count, self.rows)).astype(int)

    def spread(self, count: int, is_private: bool) -> list[Any]:
        """Under privacy a row that raises is passed over, as failing would tell of it."""
        indices = np.linspace(0, self.rows - 1, count).astype(int)
        if not is_private:
            return [self.take(indices)]
        found = []
        for row in np.unique(indices):
            try:
                found.append(self.take(np.array([row])))
            except Exception as error:
                log.warning(f"row {row} of {self._what} counts for nothing: {error!r}")
        return found

    def take(self, indices: Indices) -> Batch:
        batch = self.collated(indices)
        if isinstance(batch, Mapping):
            inputs = {key: value for key, value in batch.items() if not _is_text(value)}
            name = "labels" if "labels" in inputs else "label"
            targets = inputs.pop(name, None)
            return Batch(inputs, targets, indices.size, is_dictionary=True)
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise InputError(
                f"{self._what} must yield (input, target), or dictionaries with `labels`; put"
                " several inputs in a tuple or a dictionary"
            )
        return Batch(batch[0], batch[1], indices.size)


def _is_text(column: Any) -> bool:
    """A tokenised data set usually keeps its text, which the model does not take."""
    return isinstance(column, list | tuple) and all(isinstance(cell, str) for cell in column)


def in_pieces(indices: Indices, most: int) -> list[Indices]:
    """Of about equal size, as BatchNorm cannot take a last piece of one row."""
    return np.array_split(indices, -(-indices.size // most))


def each_tensor(value: Any, change: Callable[[Any], Any]) -> Any:
    if import_torch().is_tensor(value):
        return change(value)
    if isinstance(value, Mapping):
        return {key: each_tensor(part, change) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return tuple(each_tensor(part, change) for part in value)
    return value


def tensors_in(value: Any) -> Iterator[Any]:
    found: list[Any] = []
    each_tensor(value, found.append)
    return iter(found)


class WholeBatches(Batches):
    """Rows of any form, for a loss that takes the batch as it is collated."""

    def take(self, indices: Indices) -> Batch:
        return Batch(self.collated(indices), None, indices.size)
