"""An oracle from a PyTorch loss."""

import contextlib
import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.vectors import Indices, Vector
from fedsp.networks.pytorch.batches import (
    Batches,
    each_tensor,
    import_torch,
    intercepting,
    seeded,
    tensors_in,
)
from fedsp.networks.pytorch.minmax import seed_of


class TorchOracle:
    """F for `loss(**blocks)`, with the sign of each block in `maximize` turned for you.

    `blocks` gives each block's shape, under the job's name for it; the loss gets float64 tensors of
    those shapes, on the GPU if its own tensors are. With `player`, the oracle returns only that
    block of F. `weight` is the site's weight: by default its rows, or 1 without a `dataset`.

    With a `dataset`, the loss is `loss(batch, **blocks)`, the mean over a batch of its rows, whose
    floats are float64 too. What it draws from PyTorch's generator is new at each point.
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        blocks: Mapping[str, int | Sequence[int]],
        *,
        maximize: str | Collection[str] = (),
        player: str | None = None,
        weight: float | None = None,
        dataset: Any = None,
    ) -> None:
        torch = import_torch()
        self._torch = torch
        self._loss = loss
        self._player = player
        self._is_examined = False
        self._device: Any = None  # of the blocks, if not the CPU
        self._shapes = {name: np.atleast_1d(shape).tolist() for name, shape in blocks.items()}
        self._maximized = {maximize} if isinstance(maximize, str) else set(maximize)
        self._wanted = list(blocks) if player is None else [player]
        if unknown := self._maximized.union(self._wanted) - blocks.keys():
            name = min(unknown)
            raise InputError(f"{quoted(name)} is not a block; {suggestion(name, blocks)}")
        self._batches = None if dataset is None else Batches(dataset, "the data set", None)
        self.weight = 1.0 if weight is None else weight
        if self._batches is not None:
            self.terms = self._batches.rows
            self.sample = self._sample
            self.weight = self.terms if weight is None else weight

    def arranged(self, sizes: Mapping[str, int]) -> tuple["TorchOracle", tuple[str, ...]]:
        """The oracle for a job's blocks, and those of them that it maximises.

        Blocks go by name, or by place if the job has other names for all that differ.
        """
        names = list(sizes) if sizes.keys() == self._shapes.keys() else list(self._shapes)
        own = {name: math.prod(self._shapes[name]) for name in names}
        is_shifted = any(a != b and a in sizes for a, b in zip(own, sizes, strict=False))
        if is_shifted or list(own.values()) != list(sizes.values()):
            raise InputError(
                f"the oracle's blocks have the sizes {own}, and the job's {dict(sizes)}; give both"
                " the same names and sizes"
            )
        arranged = copy.copy(self)
        arranged._shapes = {name: self._shapes[name] for name in names}
        arranged._wanted = names if self._player is None else [self._player]
        if self._batches is not None:
            arranged.sample = arranged._sample
        in_job = dict(zip(names, sizes, strict=True))
        return arranged, tuple(in_job[name] for name in names if name in self._maximized)

    def __call__(self, z: Vector) -> Vector:
        return self._value(z) if self._batches is None else self._on_rows(z, np.arange(self.terms))

    def _sample(self, z: Vector, indices: Indices) -> Vector:
        with seeded(seed_of(z, indices)):
            return self._on_rows(z, indices)

    def _on_rows(self, z: Vector, indices: Indices) -> Vector:
        assert self._batches is not None
        batch = self._batches.collated(indices)
        return self._value(
            z, each_tensor(batch, lambda t: t.double() if t.is_floating_point() else t)
        )

    def _value(self, z: Vector, *batch: Any) -> Vector:
        """The first call is watched. If it fails beside tensors on a GPU, the blocks go there."""
        if self._is_examined:
            return self._gradient(z, batch, contextlib.nullcontext())
        watch = _CopyWatch()
        try:
            value = self._gradient(z, batch, intercepting(watch))
        except RuntimeError:
            if watch.device is None:
                raise
            self._device = watch.device
            value = self._gradient(z, batch, intercepting(_CopyWatch()))
        self._is_examined = True
        return value

    def _gradient(self, z: Vector, batch: Any, watching: AbstractContextManager[Any]) -> Vector:
        torch = self._torch
        shapes = self._shapes
        if self._device is not None:
            batch = each_tensor(batch, lambda tensor: tensor.to(self._device))
        parts = torch.tensor(z, device=self._device).split(
            [math.prod(shape) for shape in shapes.values()]
        )
        with torch.enable_grad():
            tensors = {
                n: p.reshape(shapes[n]).detach().requires_grad_()
                for n, p in zip(shapes, parts, strict=True)
            }
            wanted = [tensors[name] for name in self._wanted]
            with watching:
                loss = self._loss(*batch, **tensors)
            gradients = torch.autograd.grad(loss, wanted, materialize_grads=True)
        signs = [-1.0 if name in self._maximized else 1.0 for name in self._wanted]
        return np.concatenate(
            [s * g.cpu().numpy().ravel() for s, g in zip(signs, gradients, strict=True)]
        )


class _CopyWatch:
    """A watch on a loss that copies a block into a module, which cuts the gradient off."""

    def __init__(self) -> None:
        self._parameters_data: list[Any] = []
        self.device: Any = None  # the first that the loss used, other than the CPU

    def __call__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        torch = import_torch()
        for tensor in tensors_in((args, kwargs)):
            if self.device is None and not tensor.is_cpu:
                self.device = tensor.device
        is_parameter = bool(args) and isinstance(args[0], torch.nn.Parameter)
        is_copy = function is torch.Tensor.copy_ and args[1].requires_grad
        if is_copy:
            is_parameter |= any(args[0] is data for data in self._parameters_data)
        if is_parameter and (is_copy or function == torch.Tensor.data.__set__):
            raise InputError(
                "the loss copies its blocks into a module's parameters, so their gradient is lost;"
                " use torch.func.functional_call, or give the module to fedsp.pytorch.MinMax"
            )
        returned = function(*args, **kwargs)
        if is_parameter and function == torch.Tensor.data.__get__:
            self._parameters_data.append(returned)
        return returned
