"""An oracle from a PyTorch loss."""

import math
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.vectors import Indices, Vector
from fedsp.networks.pytorch.batches import Batches, each_tensor, import_torch, seeded


class TorchOracle:
    """F for `loss(**blocks)`, with the sign of each block in `maximize` turned for you.

    `blocks` gives each block's shape, in the job's order; the loss gets float64 tensors of those
    shapes. With `player`, the oracle returns only that block of F. `weight` is the site's weight,
    such as its number of rows.

    With a `dataset`, the loss is `loss(batch, **blocks)`, the mean over a batch of its rows, whose
    floats are float64 too. What it draws from PyTorch's generator depends only on those rows.
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        blocks: Mapping[str, int | Sequence[int]],
        *,
        maximize: str | Collection[str] = (),
        player: str | None = None,
        weight: float = 1.0,
        dataset: Any = None,
    ) -> None:
        torch = import_torch()
        self._torch = torch
        self._loss = loss
        self.weight = weight
        self._shapes = {name: np.atleast_1d(shape).tolist() for name, shape in blocks.items()}
        self._maximized = {maximize} if isinstance(maximize, str) else set(maximize)
        self._wanted = list(blocks) if player is None else [player]
        if unknown := self._maximized.union(self._wanted) - blocks.keys():
            name = min(unknown)
            raise InputError(f"{quoted(name)} is not a block; {suggestion(name, blocks)}")
        self._batches = None if dataset is None else Batches(dataset, "the data set", None)
        if self._batches is not None:
            self.terms = self._batches.rows
            self.sample = self._sample

    def __call__(self, z: Vector) -> Vector:
        return self._value(z) if self._batches is None else self._sample(z, np.arange(self.terms))

    def _sample(self, z: Vector, indices: Indices) -> Vector:
        assert self._batches is not None
        with seeded(zlib.crc32(indices.tobytes())):
            batch = self._batches.collated(indices)
            return self._value(
                z, each_tensor(batch, lambda t: t.double() if t.is_floating_point() else t)
            )

    def _value(self, z: Vector, *batch: Any) -> Vector:
        torch = self._torch
        shapes = self._shapes
        parts = torch.tensor(z).split([math.prod(shape) for shape in shapes.values()])
        with torch.enable_grad():
            tensors = {
                n: p.reshape(shapes[n]).detach().requires_grad_()
                for n, p in zip(shapes, parts, strict=True)
            }
            wanted = [tensors[name] for name in self._wanted]
            loss = self._loss(*batch, **tensors)
            gradients = torch.autograd.grad(loss, wanted, materialize_grads=True)
        signs = [-1.0 if name in self._maximized else 1.0 for name in self._wanted]
        return np.concatenate(
            [s * g.numpy().ravel() for s, g in zip(signs, gradients, strict=True)]
        )
