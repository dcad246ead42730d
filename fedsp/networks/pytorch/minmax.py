"""Players and their losses as one site of the problem `minmax`."""

import contextlib
import io
import json
import math
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.sets import Box
from fedsp.core.site import HeldOut, Score
from fedsp.core.space import Space
from fedsp.core.vectors import Indices, Vector, Vector32
from fedsp.networks.minmax.steps import MEMORY, MOMENTUM, TINY, Course, SiteAdam, Walked
from fedsp.networks.pytorch.batches import (
    Batches,
    WholeBatches,
    each_tensor,
    import_torch,
    in_eval_mode,
    intercepting,
    seeded,
    tensors_in,
)
from fedsp.networks.pytorch.objective import TRIED_ROWS
from fedsp.networks.pytorch.rows import AT_ONCE, ModuleWithRows
from fedsp.networks.pytorch.weights import Renormaliser, Weights, one_module


class MinMax(ModuleWithRows):
    """A site's part of a min-max problem or a game among PyTorch modules and parameters.

    `loss(batch)`, or `loss()` without a `dataset`, returns one number, which the players in
    `maximize` raise and the others lower, or a dictionary of each player's own loss to lower.
    `sets` keeps players within sets, written as in a job. The players are not changed.

    With a `dataset` the job trains on minibatches, and otherwise it is solved to its tolerance.
    Each of `metrics` is called as `metric(batch)`, on all of `validation` or `test` at once.
    Each of `pictures` returns an image for the site's own report, from the trained players.
    """

    def __init__(
        self,
        players: Mapping[str, Any],
        loss: Callable[..., Any],
        *,
        maximize: str | Collection[str] = (),
        sets: Mapping[str, Any] | None = None,
        dataset: Any = None,
        validation: Any = None,
        test: Any = None,
        metrics: Mapping[str, Callable[[Any], Any]] | None = None,
        collate: Callable[[list[Any]], Any] | None = None,
        pictures: Mapping[str, Callable[[], Any]] | None = None,
    ) -> None:
        super().__init__(metrics)
        if not isinstance(players, Mapping) or not players:
            raise InputError('give the players by name, as in MinMax({"net": net}, loss)')
        self.model = one_module(players)
        self.loss = loss
        self.pictures = dict(pictures or {})
        self._parameters = _parameters_by_player(self.model, players)
        self.players = tuple(self._parameters)  # in the order of their entries in the vector
        maximised = {maximize} if isinstance(maximize, str) else set(maximize)
        sets = sets or {}
        if unknown := maximised.union(sets) - players.keys():
            name = min(unknown)
            raise InputError(f"{quoted(name)} is not a player; {suggestion(name, players)}")
        self.maximised = tuple(name for name in self.players if name in maximised)
        self.sets = tuple(
            json.dumps(sets.get(name), default=lambda array: array.tolist(), sort_keys=True)
            for name in self.players
        )
        if dataset is not None:
            self._take_rows(dataset, validation, test, collate, WholeBatches)
        elif validation is not None or test is not None:
            raise InputError("`validation` and `test` need a `dataset` to train on; give one")
        if self.metrics and not self._held_out:
            raise InputError("`metrics` are found on held-out rows; give `validation` or `test`")
        self.has_own_losses = False
        self.draws = False  # whether the loss draws random numbers

    # What the problem `minmax` calls

    def prepare(self, trains: bool) -> None:
        """Try the loss once, and choose what travels: buffers do only in training."""
        torch = import_torch()
        self.weights = Weights(self.model, None, are_buffers_constant=not trains)

        def first_pass() -> None:
            batch = self._batch(self.batches.evenly(TRIED_ROWS) if self.rows else None)
            before = _generators(self.weights.device)
            returned = self.loss(*batch)
            self.draws = _generators(self.weights.device) != before
            self.has_own_losses = isinstance(returned, Mapping)
            self._require_usable(returned)

        with seeded(0, self.weights.device), torch.enable_grad():
            self.weights.initialise(first_pass)

    def value(self, z: Vector, indices: Indices | None = None) -> Vector:
        """F on some rows or all: in float64, so that any tolerance can be met."""
        torch = import_torch()
        device = self.weights.device
        if indices is None and self.rows:
            indices = np.arange(self.rows)
        # Apple's MPS has no float64.
        promoting = contextlib.nullcontext() if device.type == "mps" else intercepting(_in_float64)
        with (
            seeded(seed_of(z, indices), device),
            self.weights.holding(z.copy(), is_exact=device.type != "mps"),
            torch.enable_grad(),
        ):
            batch = self._batch(indices)
            with promoting:
                losses = self._losses(batch)
            return torch.cat([g.cpu() for g in self._gradients(losses)]).double().numpy()

    def walk(self, x: Vector32, adam: SiteAdam, course: Course) -> Walked:
        """Local steps of Adam from x. Each player's entries stay on its device meanwhile."""
        torch = import_torch()
        y = x.copy()
        losses = np.zeros(len(self.players))
        with seeded(course.seed, self.weights.device), self.weights.holding(y), torch.enable_grad():
            walkers = self._walkers(y, adam, course)
            for count, rows in enumerate(course.batches, adam.steps + 1):
                renormaliser = Renormaliser(self.model, course.pace)
                with renormaliser.forward():
                    found = self._losses(self._batch(rows))
                with renormaliser.backward():
                    gradients = self._gradients(found)
                for walker, gradient, loss in zip(walkers, gradients, found, strict=True):
                    walker.step(gradient, loss, count)
            move = np.empty_like(x)
            self.weights.write_changes(x, 1.0, move)

        def joined(tensors: Iterable[Any]) -> Vector32:
            return torch.cat([tensor.cpu() for tensor in tensors]).numpy()

        steps = len(course.batches)
        size = adam.gradient.size
        move[:size] = joined(walker.point for walker in walkers) - x[:size]
        losses[:] = [float(walker.loss) / steps for walker in walkers]
        following = SiteAdam(
            gradient=joined(walker.total / steps for walker in walkers),
            momentum=joined(walker.momentum for walker in walkers),
            squares=joined(walker.squares for walker in walkers),
            steps=adam.steps + steps,
        )
        return Walked(following, move, losses)

    def score(self, x: Vector32, part: HeldOut, metrics: bool, at_once: int = AT_ONCE) -> Score:
        """The first player's loss and the metrics, on all held-out rows at once."""
        if (batches := self._held_out.get(part)) is None:
            return Score()
        with (
            seeded(0, self.weights.device),
            self.weights.holding(x.copy()),
            in_eval_mode(self.model),
            import_torch().enable_grad(),  # for a loss with a gradient penalty
        ):
            batch = self._batch(np.arange(batches.rows), batches)
            loss = float(self._losses(batch)[0].detach())
            with import_torch().no_grad():
                asked = self.metrics if metrics else {}
                values = {name: float(metric(*batch)) for name, metric in asked.items()}
        return Score(batches.rows, batches.rows, batches.rows * loss, metrics=values)

    def drawn(self, x: Vector32) -> dict[str, bytes]:
        """Each picture as a PNG, from values of 0 to 1 in the shape (H, W) or (3, H, W)."""
        from PIL import Image

        torch = import_torch()
        files = {}
        with seeded(0, self.weights.device), self.weights.holding(x), in_eval_mode(self.model):
            for name, draw in self.pictures.items():
                shades = torch.as_tensor(draw()).detach().cpu().float().clamp(0, 1).squeeze()
                pixels = (255 * (shades.movedim(0, -1) if shades.ndim > 2 else shades)).byte()
                file = io.BytesIO()
                Image.fromarray(pixels.numpy()).save(file, "PNG")
                files[name] = file.getvalue()
        return files

    def _batch(self, indices: Indices | None, batches: Batches | None = None) -> tuple[Any, ...]:
        """The arguments of the loss."""
        if indices is None:
            return ()
        collated = (batches or self.batches).collated(indices)
        return (each_tensor(collated, lambda tensor: tensor.to(self.weights.device)),)

    def _losses(self, batch: tuple[Any, ...]) -> list[Any]:
        """The loss that each player lowers."""
        returned = self.loss(*batch)
        if self.has_own_losses:
            return [returned[name] for name in self.players]
        return [-returned if name in self.maximised else returned for name in self.players]

    def _gradients(self, losses: Sequence[Any]) -> list[Any]:
        """Each player's gradient of its own loss, as one flat tensor."""
        torch = import_torch()
        groups = list(self._parameters.values())
        if self.has_own_losses:
            found = [
                torch.autograd.grad(loss, group, retain_graph=True, materialize_grads=True)
                for loss, group in zip(losses, groups, strict=True)
            ]
            return [_flat(gradients) for gradients in found]
        # With one loss, one pass serves all: the others' is the first player's, or its negative.
        everyone = [parameter for group in groups for parameter in group]
        each = iter(torch.autograd.grad(losses[0], everyone, materialize_grads=True))
        flats = [_flat([next(each) for _ in group]) for group in groups]
        raises = [name in self.maximised for name in self.players]
        return [f if own == raises[0] else f.neg_() for f, own in zip(flats, raises, strict=True)]

    def _walkers(self, y: Vector32, adam: SiteAdam, course: Course) -> list["_Walker"]:
        walkers = []
        blocks = iter(course.space.blocks)
        start = 0
        for group, length in zip(self._parameters.values(), course.lengths, strict=True):
            space = Space(next(blocks) for _ in group)
            part = slice(start, start + space.size)
            correction = course.common[part] - adam.gradient[part]
            vectors = y[part], correction, adam.momentum[part], adam.squares[part]
            walkers.append(_Walker(group, space, length, *vectors))
            start = part.stop
        return walkers

    def _require_usable(self, returned: Any) -> None:
        torch = import_torch()
        if self.has_own_losses and self.maximised:
            raise InputError("each player lowers its own loss in the dictionary; remove `maximize`")
        if self.has_own_losses and set(returned) != set(self.players):
            raise InputError(
                f"the losses are those of {listed(list(map(str, returned)))}, and the players are"
                f" {listed(list(self.players))}; return one for each"
            )
        for name, group in self._parameters.items():
            loss = returned[name] if self.has_own_losses else returned
            if not torch.is_tensor(loss) or loss.numel() != 1:
                raise InputError("a loss must be a tensor of one number; take its `.mean()`")
            is_attached = loss.requires_grad
            if is_attached and self.has_own_losses:
                found = torch.autograd.grad(loss, group, retain_graph=True, allow_unused=True)
                is_attached = any(gradient is not None for gradient in found)
            if not is_attached:
                raise InputError(
                    f"the loss of {quoted(name)} does not depend on its parameters; check that it"
                    " uses the players given to MinMax, without `detach` or `no_grad`"
                )


class _Walker:
    """One player during local steps: its entries and Adam's, in float32 on its device."""

    def __init__(self, group: list[Any], space: Space, length: float, *vectors: Vector32) -> None:
        torch = import_torch()
        on_device = (torch.tensor(vector, device=group[0].device) for vector in vectors)
        self.point, self._correction, self.momentum, self.squares = on_device
        self.total = torch.zeros_like(self.point)
        self.loss: Any = 0.0
        self._length = length
        self._bound = [(b.set, self.point[part]) for b, part in space.parts if not b.is_free]
        self._copies = []  # the parameters that cannot be views of the point
        for own, (_, part) in zip(group, space.parts, strict=True):
            view = self.point[part].view(own.shape)
            if (own.dtype, own.device) == (view.dtype, view.device):
                own.data = view
            else:
                self._copies.append((own.data, view))

    def step(self, gradient: Any, loss: Any, count: int) -> None:
        self.loss = self.loss + loss.detach().float()
        self.total += gradient
        direction = gradient.float().add_(self._correction)
        self.momentum.lerp_(direction, 1 - MOMENTUM)
        self.squares.mul_(MEMORY).addcmul_(direction, direction, value=1 - MEMORY)
        young = math.sqrt(1 - MEMORY**count)
        length = self._length * young / (1 - MOMENTUM**count)
        self.point.addcdiv_(self.momentum, self.squares.sqrt().add_(TINY * young), value=-length)
        for region, entries in self._bound:
            if isinstance(region, Box):
                entries.clamp_(entries.new_tensor(region.lower), entries.new_tensor(region.upper))
            else:
                entries.copy_(entries.new_tensor(region.project(entries.cpu().double().numpy())))
        for own, view in self._copies:
            own.copy_(view)


def seed_of(z: Vector, indices: Indices | None) -> int:
    """A seed for a loss's own draws: new at each point, and the same when a run is repeated."""
    return zlib.crc32(b"" if indices is None else indices.tobytes(), zlib.crc32(z.tobytes()))


def _parameters_by_player(root: Any, players: Mapping[str, Any]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    owners: dict[int, str] = {}
    for name, parameter in root.named_parameters(remove_duplicate=False):
        player = name.partition(".")[0]
        if not parameter.requires_grad or owners.get(id(parameter)) == player:
            continue
        if (owner := owners.setdefault(id(parameter), player)) != player:
            raise InputError(
                f"{quoted(name)} belongs to {quoted(owner)} too; give it to one player"
            )
        found.setdefault(player, []).append(parameter)
    for name in players:
        if not str(name).isidentifier():
            raise InputError(f"name the player {quoted(str(name))} with letters, digits and _")
        if name not in found:
            raise InputError(f"the player {quoted(name)} has no trainable parameter; unfreeze some")
    return found


def _flat(gradients: Sequence[Any]) -> Any:
    device = gradients[0].device
    return import_torch().cat([g.to_dense().reshape(-1).to(device) for g in gradients])


def _generators(device: Any) -> list[bytes]:
    """The states of the generators that a loss may draw from."""
    torch = import_torch()
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(torch.get_device_module(device).get_rng_state(device))
    return [state.numpy().tobytes() for state in states]


def _in_float64(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call a function of PyTorch's, with its float32 constants raised to the players' float64."""
    torch = import_torch()
    name = getattr(function, "__name__", "")
    is_in_place = name.startswith(("__i", "__set")) or (name[-1:] == "_" and name[-2:] != "__")
    types = {tensor.dtype for tensor in tensors_in((args, kwargs)) if tensor.is_floating_point()}
    if is_in_place or len(types) < 2:
        return function(*args, **kwargs)

    def raised(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(raised, value))
        return value.double() if torch.is_tensor(value) and value.is_floating_point() else value

    return function(*map(raised, args), **{key: raised(value) for key, value in kwargs.items()})
