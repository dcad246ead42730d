"""A module's tensors as one float32 vector: the trainable parameters, and then the buffers."""

import contextlib
import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, quoted
from fedsp.core.result import Result, read_result
from fedsp.core.vectors import Vector32
from fedsp.networks.pytorch.batches import ONE_AT_A_TIME, import_torch, intercepting
from fedsp.tables.schema import Tensor


class Weights:
    def __init__(self, model: Any, loss: Any) -> None:
        self._model = model
        kept = model.state_dict().keys()
        buffers = {name: b for name, b in model.named_buffers() if name in kept}
        self.trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._buffers = {name: b for name, b in buffers.items() if _fits_float32(b)}
        self._travelling = self.trainable | self._buffers
        everything = dict(model.named_parameters()) | buffers
        self._frozen = {name: t for name, t in everything.items() if name not in self._travelling}
        if not self.trainable:
            raise InputError("the module has no trainable parameter; unfreeze some")
        self.device = next(iter(self.trainable.values())).device
        roots = [part for part in (model, loss) if isinstance(part, import_torch().nn.Module)]
        modules = dict.fromkeys(module for root in roots for module in root.modules())
        self._tables = [t for m in modules for t in (m._parameters, m._buffers)]

    def described(self) -> tuple[Tensor, ...]:
        kinds = {"trainable": self.trainable, "buffer": self._buffers, "frozen": self._frozen}
        with ONE_AT_A_TIME:
            return tuple(
                Tensor(
                    name=name,
                    shape=tuple(t.shape),
                    kind=kind,
                    digest=digest([t]) if kind == "frozen" else "",
                )
                for kind, tensors in kinds.items()
                for name, t in tensors.items()
            )

    def vector(self) -> Vector32:
        with ONE_AT_A_TIME:
            parts = [t.detach().cpu().float().numpy().ravel() for t in self._travelling.values()]
            return np.concatenate(parts)

    @contextlib.contextmanager
    def holding(self, x: Vector32, copies_all: bool = False) -> Iterator[None]:
        """Meanwhile the module's own tensors hold x. They stay the same objects, so that a loss
        or a checkpointed layer that refers to them sees x too.

        With `copies_all`, nothing that is written to any tensor meanwhile outlasts it.
        """
        values = {id(own): _like(part, own) for own, part in self._parts(x)}
        values |= {id(buffer): values[id(buffer)].clone() for buffer in self._buffers.values()}
        tensors = {id(tensor): tensor for tensor in self._travelling.values()}
        with ONE_AT_A_TIME:
            tables = [dict(table) for table in self._tables]
            for tensor in (t for table in tables for t in table.values()) if copies_all else ():
                if tensor is not None and id(tensor) not in tensors:
                    tensors[id(tensor)] = tensor
                    values[id(tensor)] = tensor.detach().clone()
            before = [(tensor, tensor.data, tensor.grad) for tensor in tensors.values()]
            try:
                for key, tensor in tensors.items():
                    tensor.grad = None
                    tensor.data = values[key]
                yield
            finally:
                for tensor, data, gradient in before:
                    tensor.grad = None
                    tensor.data = data
                    tensor.grad = gradient
                for table, own in zip(self._tables, tables, strict=True):
                    for name, tensor in own.items():  # a module may replace a buffer, or add one
                        table[name] = tensor
                    for name in set(table.keys()) - own.keys():
                        del table[name]

    def write_changes(self, x: Vector32, weight: float, out: Vector32) -> None:
        """While holding x: the parameters' gradients, and the buffers' changes times `weight`."""
        now = dict(self._model.named_buffers()) if self._buffers else {}
        places = zip(self._travelling, self._parts(x), self._parts(out), strict=True)
        for name, (own, before), (_, place) in places:
            if name in self._buffers:
                change = now.get(name, own).detach().float() - _like(before, own).float()
                place.copy_((weight * change).reshape(-1))
            elif own.grad is None:
                place.zero_()
            else:
                place.copy_(own.grad.to_dense().reshape(-1))

    def _parts(self, x: Vector32) -> Iterator[tuple[Any, Any]]:
        tensors = self._travelling.values()
        parts = import_torch().from_numpy(x).split([tensor.numel() for tensor in tensors])
        return zip(tensors, parts, strict=True)


def load(model: Any, result: Result | str | os.PathLike[str]) -> Any:
    """Fill the module's parameters and buffers from a `Result` or its folder, and return it."""
    torch = import_torch()
    solution = (result if isinstance(result, Result) else read_result(Path(result))).solution
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    arrays = dict(list(solution.items())[:-1])  # the last is the sites' weights
    if not arrays:
        raise InputError("this result holds no network; give the result of a `network` job")
    for name, array in arrays.items():
        if name not in own or tuple(own[name].shape) != array.shape:
            mine = f"shape {tuple(own[name].shape)}" if name in own else "no such name"
            raise InputError(
                f"{quoted(name)} has shape {array.shape} in the result, and the module has"
                f" {mine}; build it as the sites did"
            )
    with torch.no_grad():
        for name, array in arrays.items():
            own[name].copy_(_like(torch.tensor(array), own[name]))
    return model


def digest(tensors: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for tensor in tensors:
        hashed.update(
            tensor.detach().cpu().contiguous().reshape(-1).view(import_torch().uint8).numpy().data
        )
    return hashed.hexdigest()[:32]


def _like(flat: Any, own: Any) -> Any:
    """Counters, such as BatchNorm's, travel as floats."""
    values = flat if own.is_floating_point() else flat.round()
    return values.reshape(own.shape).to(own.device, own.dtype)


def _fits_float32(buffer: Any) -> bool:
    """A mask of infinities or a table of large integers is a constant, and is compared instead."""
    if buffer.is_complex() or not buffer.numel():
        return False
    largest = buffer.cpu().double().abs().max()  # Apple's MPS has no float64
    return bool(largest < (1e30 if buffer.is_floating_point() else 2**24))


# Batch renormalisation (Ioffe, 2017), for sites whose rows are unlike each other's.
#
# A site's own batch statistics give its classes away, so a network learns to rely on them, and then
# fails in eval mode. Here the output is that of the running statistics, which all sites share. The
# gradient still passes through the batch's own, without which training drifts and blows up.


class Renormaliser:
    """For one forward and backward pass. `pace` is the share by which the statistics move."""

    def __init__(self, model: Any, pace: float) -> None:
        norm = import_torch().nn.modules.batchnorm._BatchNorm
        self._pace = pace
        modules = model.modules() if pace else ()
        self._layers = [layer for layer in modules if isinstance(layer, norm) and layer.training]
        self._corrections: dict[int, list[tuple[Any, Any, Any]]] = defaultdict(list)  # by layer
        self._is_recomputing = False

    @contextlib.contextmanager
    def forward(self) -> Iterator[None]:
        """It intercepts the function and not the layers, whose subclasses often do more."""
        with intercepting(self._call) if self._layers else contextlib.nullcontext():
            yield

    def backward(self, loss: Any) -> None:
        """Gradient checkpointing runs layers again, and they must give what they gave before."""
        self._is_recomputing = True
        watching = contextlib.ExitStack()

        def resume(*_: Any) -> None:  # PyTorch suspends interception inside `backward`
            watching.enter_context(self.forward())

        def suspend(*_: Any) -> None:
            watching.close()

        with contextlib.ExitStack() as hooks, watching:
            for layer in self._layers:
                hooks.enter_context(layer.register_forward_pre_hook(resume))
                hooks.enter_context(layer.register_forward_hook(suspend, always_call=True))
            loss.backward()

    def _call(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        is_batch_norm = function is import_torch().nn.functional.batch_norm
        return (self._batch_norm if is_batch_norm else function)(*args, **kwargs)

    def _batch_norm(
        self,
        input: Any,
        running_mean: Any,
        running_var: Any,
        weight: Any = None,
        bias: Any = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> Any:
        plain = import_torch().nn.functional.batch_norm
        if not (training and momentum) or running_mean is None:
            return plain(input, running_mean, running_var, weight, bias, training, momentum, eps)
        with import_torch().no_grad():
            ratio, shift = self._correction(input, running_mean, running_var, eps)
        if weight is not None:
            ratio = weight * ratio
            shift = weight * shift
        shift = shift if bias is None else shift + bias
        return plain(input, None, None, ratio, shift, True, 0.0, eps)

    def _correction(self, input: Any, running_mean: Any, running_var: Any, eps: float) -> Any:
        torch = import_torch()
        earlier = self._corrections[id(running_mean)]
        mean = torch.zeros_like(running_mean)
        variance = torch.zeros_like(running_var)
        torch.nn.functional.batch_norm(input, mean, variance, training=True, momentum=1.0)
        if self._is_recomputing and earlier:  # a layer may have been used on several inputs
            return min(earlier, key=lambda use: float((use[0] - mean).abs().sum()))[1:]
        variance *= 1 - input.shape[1] / input.numel()  # it was the unbiased estimate
        deviation = (running_var + eps).sqrt()
        offset = mean - running_mean
        earlier.append((mean, (variance + eps).sqrt() / deviation, offset / deviation))
        running_mean += self._pace * offset
        running_var += self._pace * (variance + offset * offset - running_var)  # between sites too
        return earlier[-1][1:]
