"""Batch renormalisation (Ioffe, 2017), for sites whose rows are unlike each other's.

A site's own batch statistics give its classes away, so a network learns to rely on them, and then
fails in eval mode. Here the output is that of the running statistics, which all sites share. The
gradient still passes through the batch's own, without which training drifts and blows up.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from fedsp.networks.pytorch.batches import import_torch, intercepting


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

    @contextlib.contextmanager
    def backward(self) -> Iterator[None]:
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
            yield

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


def pace_of_a_piece(pace: float, pieces: int) -> float:
    """The pace at which so many micro-batches together move the statistics as one batch would."""
    return 1 - (1 - pace) ** (1 / pieces) if pieces > 1 else pace
