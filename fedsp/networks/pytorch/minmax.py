"""Players and their losses as one site of the problem `minmax`."""

import contextlib
import io
import json
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.site import HeldOut, Score
from fedsp.core.vectors import Indices, Vector, Vector32
from fedsp.networks.pytorch.batches import (
    Batches,
    WholeBatches,
    import_torch,
    in_eval_mode,
    in_pieces,
    intercepting,
    seeded,
    tensors_in,
)
from fedsp.networks.pytorch.objective import TRIED_ROWS
from fedsp.networks.pytorch.renormalise import Renormaliser, pace_of_a_piece
from fedsp.networks.pytorch.rows import ModuleWithRows
from fedsp.networks.pytorch.weights import Weights, one_module


class MinMax(ModuleWithRows):
    """A site's part of a min-max problem or a game among PyTorch modules and parameters.

    `loss(batch)`, or `loss()` without a `dataset`, returns one number, which the players in
    `maximize` raise and the others lower, or a dictionary of each player's own loss to lower.
    `sets` keeps players within sets, written as in a job. The players are not changed.

    With a `dataset` the job trains on minibatches, and otherwise it is solved to its tolerance.
    Each of `metrics` is called as `metric(batch)`, on all of `validation` or `test` at once.
    Each of `pictures` returns an image for the site's own report, from the trained players.
    `deterministic` is as for a `Learner`.
    """

    own_code = "its loss or data set"
    scores_in_pieces = False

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
        deterministic: bool = True,
    ) -> None:
        super().__init__(metrics, deterministic)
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
            return (
                torch.cat([g.to_dense().cpu().ravel() for g in self._gradients(losses)])
                .double()
                .numpy()
            )

    def _step_gradient(self, indices: Indices, out: Any, *, pace: float, at_once: int) -> Any:
        torch = import_torch()
        parts = in_pieces(indices, at_once)
        total: Any = 0.0
        for part in parts:
            renormaliser = Renormaliser(self.model, pace_of_a_piece(pace, len(parts)))
            with renormaliser.forward():
                losses = self._losses(self._batch(part))
            with renormaliser.backward():
                gradients = self._gradients(losses)
            share = part.size / indices.size
            gradient = out if part is parts[0] else torch.empty_like(out)
            self.weights.join(gradients, gradient)
            if len(parts) > 1:
                gradient *= share
            if gradient is not out:
                out += gradient
            total = total + share * torch.cat([loss.detach().to(out).ravel() for loss in losses])
        return total

    def score(self, x: Vector32, part: HeldOut, metrics: bool) -> Score:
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
        return (self._moved((batches or self.batches).collated(indices)),)

    def _losses(self, batch: tuple[Any, ...]) -> list[Any]:
        """The loss that each player lowers."""
        returned = self.loss(*batch)
        if self.has_own_losses:
            return [returned[name] for name in self.players]
        return [-returned if name in self.maximised else returned for name in self.players]

    def _gradients(self, losses: Sequence[Any]) -> list[Any]:
        """Each parameter's gradient of its own player's loss."""
        torch = import_torch()
        groups = self._parameters.values()
        if self.has_own_losses:
            found = (
                torch.autograd.grad(loss, group, retain_graph=True, materialize_grads=True)
                for loss, group in zip(losses, groups, strict=True)
            )
            return [gradient for gradients in found for gradient in gradients]
        # With one loss, one pass serves all: the others' is the first player's, or its negative.
        everyone = [parameter for group in groups for parameter in group]
        gradients = torch.autograd.grad(losses[0], everyone, materialize_grads=True)
        raises = [name in self.maximised for name, group in self._parameters.items() for _ in group]
        return [g if own == raises[0] else -g for g, own in zip(gradients, raises, strict=True)]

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
