"""Each row's own gradient, for differential privacy."""

import secrets
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, OracleError, quoted
from fedsp.core.vectors import Indices, Vector, Vector32, pieces
from fedsp.networks.pytorch.batches import Batch, import_torch, intercepting, seeded
from fedsp.networks.pytorch.objective import Objective, class_loss
from fedsp.networks.pytorch.weights import Weights

_NUMBERS_AT_ONCE = 1 << 22


def require_rows_apart(model: Any) -> None:
    norms = import_torch().nn.modules.batchnorm
    for name, module in model.named_modules():
        is_batch_norm = isinstance(module, norms._BatchNorm)
        tracks = getattr(module, "track_running_stats", False)
        if (is_batch_norm and (module.training or not tracks)) or (tracks and module.training):
            raise InputError(
                f"the layer {quoted(name)} ({type(module).__name__}) mixes rows, so privacy cannot"
                " bound what one row changes; replace it with GroupNorm or LayerNorm, or put it in"
                " eval mode with public statistics"
            )
        if getattr(module, "max_norm", None) is not None:
            raise InputError(
                f"the layer {quoted(name)} has a max_norm, by which one row rewrites the weights"
                " that others see; remove it for a job with `privacy`"
            )


def row_gradients(
    objective: Objective,
    weights: Weights,
    take: Callable[[Indices], Batch],
    x: Vector32,
    indices: Indices,
) -> Iterator[tuple[Vector, Vector32, Vector]]:
    """Each row's loss, gradient and importance, for some rows at a time. A row is its own batch.

    Vectorising would be faster, but a row's rounding would then depend on its company, and the
    server can choose weights at which rounding decides the whole gradient.
    """
    trainable = sum(parameter.numel() for parameter in weights.trainable.values())
    count = max(1, _NUMBERS_AT_ONCE // x.size)
    for rows in (indices[part] for part in pieces(indices.size, count)):
        losses = np.full(rows.size, np.nan)
        gradients = np.zeros((rows.size, x.size), np.float32)
        importances = np.zeros(rows.size)
        with seeded(secrets.randbits(62), weights.device), import_torch().enable_grad():
            for k in range(rows.size):
                try:
                    # What a row writes in any tensor, even an unset one, must not reach the next.
                    with weights.holding(x.copy(), copies_all=True):
                        batch = take(rows[k : k + 1])
                        watch = _RowWatch()
                        with intercepting(watch):
                            loss, _ = objective(batch)
                        loss.backward()
                        weights.write_changes(x, 1.0, gradients[k])
                        losses[k] = float(loss.detach())
                        importances[k] = watch.importance
                except Exception:  # it counts for nothing, as an error would tell the server of it
                    gradients[k] = 0
                    _require_working(weights.device)
        yield losses, gradients[:, :trainable], importances


class _RowWatch:
    """Finds a row's class weight, and checks its numbers before a GPU's kernel asserts on them."""

    def __init__(self) -> None:
        self.importance = 1.0  # the class weight over the largest; a batch of one divides it out

    def __call__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        functional = import_torch().nn.functional
        if call := class_loss(function, args, kwargs):
            counted = call.counting.counted(call.targets)
            class_weights = call.counting.class_weights
            _require_within(counted, call.classes - 1)
            if class_weights is not None and call.is_mean:
                share = float(class_weights[counted].mean() / class_weights.max())
                self.importance = min(share, 1.0) if share > 0 else 0.0
        elif function is functional.embedding:
            _require_within(args[0], len(args[1]) - 1)
        elif function is functional.binary_cross_entropy:
            _require_within(args[0], 1)
            _require_within(args[1], 1)
        return function(*args, **kwargs)


def _require_within(values: Any, most: int) -> None:
    if not bool(((values >= 0) & (values <= most)).all()):
        raise ValueError(f"a value lies outside 0 to {most}")


def _require_working(device: Any) -> None:
    """After a failed assertion on CUDA every later row would fail too, unbounded by any clip."""
    if device.type == "cuda":
        try:
            import_torch().cuda.synchronize(device)
        except RuntimeError as error:
            raise OracleError(
                "a row has broken the CUDA context; find it by running the module on the CPU"
            ) from error
