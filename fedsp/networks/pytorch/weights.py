"""A module's tensors as one float32 vector: the trainable parameters, and then the buffers."""

import contextlib
import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.result import Result, read_result
from fedsp.core.vectors import Vector32
from fedsp.networks.pytorch.batches import ONE_AT_A_TIME, import_torch
from fedsp.networks.pytorch.device import to_device, to_host
from fedsp.tables.schema import Tensor

_ALIGNMENT = 16  # bytes, without which a GPU's fastest kernels cannot read a tensor


class Held(NamedTuple):
    """The parameters that could not be views of the vector that a module holds."""

    copies: list[Any]
    entries: list[Any]  # of the vector

    def follow(self) -> None:
        """Bring them up to date, after the vector has changed."""
        if self.copies:
            import_torch()._foreach_copy_(self.copies, self.entries)


class Weights:
    """A module's tensors: those that travel, and the constants, which sites only compare.

    With `are_buffers_constant`, only the trainable parameters travel.
    """

    def __init__(self, model: Any, loss: Any, are_buffers_constant: bool = False) -> None:
        self._model = model
        self._saved = model.state_dict().keys()
        self._tensors = dict(model.named_parameters()) | dict(model.named_buffers())
        self._are_buffers_constant = are_buffers_constant
        self.trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not self.trainable:
            raise InputError("the module has no trainable parameter; unfreeze some")
        self.device = next(iter(self.trainable.values())).device  # where batches go
        sizes = Counter[Any]()
        for parameter in self.trainable.values():
            sizes[parameter.device] += parameter.numel()
        self.home = sizes.most_common(1)[0][0]  # where the whole vector goes
        self.size = sizes.total()  # of its trainable part
        roots = [part for part in (model, loss) if isinstance(part, import_torch().nn.Module)]
        modules = dict.fromkeys(module for root in roots for module in root.modules())
        self._shapes: list[Any] = []  # of the tensors that travel
        self._tables = [t for m in modules for t in (m._parameters, m._buffers)]
        self._initialised: dict[str, Any] = {}  # as the module's first pass left them
        self._written: list[Any] = []  # buffers that do not travel, and that a pass changes
        self._choose_travellers()

    def _choose_travellers(self) -> None:
        self._buffers = {
            name: buffer
            for name, buffer in self._model.named_buffers()
            if name in self._saved and not self._are_buffers_constant
            if _fits_float32(self._first(name))
        }
        self._travelling = self.trainable | self._buffers
        self._shapes = [self._first(name).shape for name in self._travelling]

    def _first(self, name: str) -> Any:
        return self._initialised.get(name, self._tensors[name])

    def initialise(self, first_pass: Callable[[], object]) -> None:
        """Start from what a first pass makes of the module, if it initialises itself from data.

        ActNorm sets its parameters so, and an observer for quantisation its range. The module's
        own tensors are left as they are.
        """
        buffers = dict(self._model.named_buffers())
        constants = {name: b for name, b in buffers.items() if name not in self._travelling}
        self._written = list(constants.values())
        with self.holding(self.vector()):
            first_pass()
            now = self.trainable | dict(self._model.named_buffers())
            after = {name: now[name].detach().clone() for name in now.keys() & self._tensors}
        changed = {n for n, t in after.items() if digest([t]) != digest([self._tensors[n]])}
        if changed & (self.trainable.keys() | (constants.keys() & self._saved)):
            self._initialised = {name: after[name] for name in changed}
            self._choose_travellers()
        self._written = [constants[n] for n in changed & constants.keys() - self._travelling.keys()]

    def described(self) -> tuple[Tensor, ...]:
        travelling = [
            Tensor(
                name,
                tuple(self._first(name).shape),
                "buffer" if name in self._buffers else "trainable",
            )
            for name in self._travelling
        ]
        with ONE_AT_A_TIME:
            constants = [
                Tensor(
                    name,
                    tuple(t.shape),
                    "frozen" if name in self._saved else "unsaved",
                    digest([t]),
                )
                for name, t in self._tensors.items()
                if name not in self._travelling
            ]
        return (*travelling, *constants)

    def vector(self, is_exact: bool = False) -> Any:
        """The first values of what travels, in float32, or with `is_exact` in float64."""
        dtype = import_torch().float64 if is_exact else import_torch().float32
        with ONE_AT_A_TIME:
            firsts = (self._first(name).detach().cpu() for name in self._travelling)
            return np.concatenate([t.to(dtype).numpy().ravel() for t in firsts])

    @contextlib.contextmanager
    def holding(self, x: Any, copies_all: bool = False, is_exact: bool = False) -> Iterator[Held]:
        """Meanwhile the module's own tensors hold x. They stay the same objects, so that a loss
        or a checkpointed layer that refers to them sees x too.

        With `copies_all`, nothing that is written to any tensor meanwhile outlasts it. With
        `is_exact`, the parameters take the type of x, and otherwise they keep their own.
        """
        values = {}
        held = Held([], [])
        parts = self.parts(to_device(x, self.home))
        for (name, own), part in zip(self._travelling.items(), parts, strict=True):
            may_change = bool(self._initialised) or name in self._buffers
            if is_exact:
                value = part.to(own.device, copy=may_change)
            else:
                value = _copy_for(own, part) if may_change or not _suits(own, part) else part
            if value is not part and name in self.trainable:
                held.copies.append(value)
                held.entries.append(part)
            values[id(own)] = value
        values |= {id(own): own.clone() for own in self._written}
        tensors = {id(own): own for own in (*self._travelling.values(), *self._written)}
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
                yield held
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

    def buffers(self) -> Any:
        """The present values of the buffers that travel, as one float32 tensor."""
        torch = import_torch()
        now = dict(self._model.named_buffers()) if self._buffers else {}
        each = (now.get(name, own).detach() for name, own in self._buffers.items())
        flat = [buffer.to(self.home, torch.float32).reshape(-1) for buffer in each]
        return torch.cat(flat) if flat else torch.empty(0, device=self.home)

    def take_gradients(self, out: Any) -> None:
        """Move the parameters' gradients into a flat tensor."""
        self.join([parameter.grad for parameter in self.trainable.values()], out)
        for parameter in self.trainable.values():
            parameter.grad = None

    def join(self, gradients: Sequence[Any], out: Any) -> None:
        """Lay one gradient for each parameter end to end in `out`. None stands for zeros."""
        flat = [
            out.new_zeros(own.numel()) if gradient is None else gradient.to_dense().to(out).ravel()
            for own, gradient in zip(self.trainable.values(), gradients, strict=True)
        ]
        import_torch().cat(flat, out=out)

    def write_changes(self, first_buffers: Any, weight: float, out: Vector32) -> None:
        """While holding x: the parameters' gradients, and the buffers' changes times `weight`."""
        torch = import_torch()
        is_here = self.home.type == "cpu"
        flat = torch.from_numpy(out) if is_here else first_buffers.new_empty(out.size)
        self.take_gradients(flat[: self.size])
        flat[self.size :] = weight * (self.buffers() - first_buffers)
        if not is_here:
            to_host(flat, out)

    def parts(self, x: Any) -> list[Any]:
        """For each tensor that travels, a view of its entries in a flat tensor."""
        shapes = self._shapes
        parts = x.split([shape.numel() for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def one_module(players: Mapping[str, Any]) -> Any:
    """A module whose children and parameters are the players, under their names."""
    nn = import_torch().nn
    root = nn.Module()
    for name, player in players.items():
        if not isinstance(player, nn.Module | nn.Parameter):
            raise InputError(
                f"the player {quoted(str(name))} is {type(player).__name__}; give an nn.Module or"
                " an nn.Parameter"
            )
        # Past `add_module`, which refuses such names as `train`
        (root._modules if isinstance(player, nn.Module) else root._parameters)[name] = player
    return root


def load(model: Any, result: Result | str | os.PathLike[str], check_frozen: bool = True) -> Any:
    """Fill a module's parameters and buffers from a `Result` or its folder, and return it.

    For a `minmax` job, give a dictionary of any of its players. What was frozen must be as it was
    at the sites, unless `check_frozen` is False.
    """
    torch = import_torch()
    result = result if isinstance(result, Result) else read_result(Path(result))
    arrays = dict(result.solution)
    frozen = result.frozen or {}
    root = model
    if isinstance(model, Mapping):
        root = one_module(model)
        known = dict.fromkeys(name.partition(".")[0] for name in arrays)
        if unknown := model.keys() - known.keys():
            name = min(unknown)
            raise InputError(f"the result has no player {quoted(name)}; {suggestion(name, known)}")
        arrays = {name: a for name, a in arrays.items() if name.partition(".")[0] in model}
        frozen = {name: d for name, d in frozen.items() if name.partition(".")[0] in model}
    elif result.maximised is not None or result.player_losses is not None:
        raise InputError('this result holds players; name them, as in load({"net": net}, result)')
    else:
        arrays = dict(list(arrays.items())[:-1])  # the last is the sites' weights
    if not arrays:
        raise InputError("this result holds no network; give the result of a `network` job")
    buffers = dict(root.named_buffers())
    own = dict(root.named_parameters()) | buffers
    for name, array in arrays.items():
        is_unsized = name in buffers and buffers[name].numel() <= 1  # as an observer's, until used
        if not is_unsized and (name not in own or tuple(own[name].shape) != array.shape):
            mine = f"shape {tuple(own[name].shape)}" if name in own else "no such name"
            raise InputError(
                f"{quoted(name)} has shape {array.shape} in the result, and the module has"
                f" {mine}; build it as the sites did"
            )
    for name, expected in frozen.items() if check_frozen else ():
        if name in own and digest([own[name]]) != expected:
            raise InputError(
                f"the frozen {quoted(name, 200)} has other values or another type than at the"
                " sites; build it from the same seed or file, or give check_frozen=False"
            )
    with torch.no_grad():
        for name, array in arrays.items():
            if name in buffers:
                own[name].resize_(array.shape)
            own[name].copy_(_like(torch.tensor(array), own[name]))
    return model


def digest(tensors: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for given in tensors:
        tensor = (
            given
            if given.layout == import_torch().strided
            else given.to_sparse().coalesce().values()
        )
        hashed.update(
            tensor.detach().cpu().contiguous().reshape(-1).view(import_torch().uint8).numpy().data
        )
    return hashed.hexdigest()[:32]


def _like(values: Any, own: Any) -> Any:
    """Counters, such as BatchNorm's, travel as floats."""
    return (values if own.is_floating_point() else values.round()).to(own.device, own.dtype)


def _suits(own: Any, entries: Any) -> bool:
    """Whether a view of the vector can stand for a tensor, and be as fast."""
    is_aligned = entries.is_cpu or not entries.data_ptr() % _ALIGNMENT
    is_alike = own.dtype == entries.dtype and own.device == entries.device
    return is_alike and is_aligned and own.is_contiguous()


def _copy_for(own: Any, entries: Any) -> Any:
    """A copy in a tensor's type and on its device, and in its layout, such as channels last."""
    if own.shape != entries.shape:  # a buffer that its first pass resized
        return _like(entries, own).clone()
    values = entries if own.is_floating_point() else entries.round()
    return import_torch().empty_like(own, requires_grad=False).copy_(values)


def _fits_float32(buffer: Any) -> bool:
    """A mask of infinities or a table of large integers is a constant, and is compared instead."""
    if buffer.is_complex() or not buffer.numel():
        return False
    largest = buffer.cpu().double().abs().max()  # Apple's MPS has no float64
    return bool(largest < (1e30 if buffer.is_floating_point() else 2**24))
