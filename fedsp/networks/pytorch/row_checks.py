"""What keeps one private row from reaching another: refused layers, and a watch on calls."""

from typing import Any

from fedsp.core.errors import InputError, OracleError, quoted
from fedsp.networks.pytorch.batches import import_torch, tensors_in
from fedsp.networks.pytorch.objective import class_loss

# The functions that rows may go through together. Whether one of them raises depends on the shapes
# and types of its arguments and not on their values, once the watch has put indices in range.
_TOTAL = frozenset(
    """
    get len bool dim ndimension size numel is_floating_point is_complex is_contiguous getitem
    to type_as float double half bfloat16 long clone contiguous detach view view_as reshape flatten
    unflatten squeeze unsqueeze transpose permute movedim t expand expand_as repeat cat stack chunk
    split unbind pad roll flip tril triu zeros ones arange tensor zeros_like ones_like rand_like
    randn_like add radd iadd sub rsub isub mul rmul imul div rdiv truediv rtruediv itruediv neg pow
    abs square sqrt rsqrt exp log log1p sin cos erf clamp maximum minimum where masked_fill eq ne lt
    le gt ge invert and or sum mean var std amax amin norm logsumexp matmul bmm addmm einsum linear
    conv1d conv2d conv3d conv_transpose1d conv_transpose2d embedding scaled_dot_product_attention
    multi_head_attention_forward relu relu6 leaky_relu elu selu gelu silu mish glu tanh sigmoid
    hardtanh hardswish hardsigmoid softplus logsigmoid softmax log_softmax normalize layer_norm
    rms_norm group_norm instance_norm batch_norm dropout dropout1d dropout2d max_pool1d max_pool2d
    max_pool3d avg_pool1d avg_pool2d avg_pool3d adaptive_avg_pool1d adaptive_avg_pool2d
    cross_entropy nll_loss binary_cross_entropy binary_cross_entropy_with_logits mse_loss l1_loss
    smooth_l1_loss huber_loss
    """.split()  # noqa: SIM905
)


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


class RowWatch:
    """Finds a row's class weight, and puts its numbers in range before a kernel asserts on them.

    It reads no value, so it works under `vmap` too. A row that was out of range is not `is_valid`.
    """

    def __init__(self, device: Any) -> None:
        torch = import_torch()
        # The class weight over the largest; a batch of one divides it out.
        self.importance = torch.ones((), device=device)
        self.is_valid = torch.ones((), dtype=torch.bool, device=device)

    def __call__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        functional = import_torch().nn.functional
        if call := class_loss(function, args, kwargs):
            is_ignored = call.targets == call.counting.ignored
            classes = self._within(call.targets.masked_fill(is_ignored, 0), call.classes - 1)
            args = (args[0], call.targets.where(is_ignored, classes), *args[2:])
            if (weights := kwargs.get("weight")) is not None and call.is_mean:
                weights = weights.detach().float()
                counted = weights[classes.long().reshape(-1)] * ~is_ignored.reshape(-1)
                share = counted.sum() / (~is_ignored).sum() / weights.max()
                self.importance = share.nan_to_num(0).clamp(0, 1).to(self.importance.device)
        elif function is functional.embedding:
            args = (self._within(args[0], len(args[1]) - 1), *args[1:])
        elif function is functional.binary_cross_entropy:
            args = (self._within(args[0], 1), self._within(args[1], 1), *args[2:])
        return function(*args, **kwargs)

    def _within(self, values: Any, most: int) -> Any:
        is_within = (values >= 0) & (values <= most)
        self.is_valid = self.is_valid & is_within.all().to(self.is_valid.device)
        return values.masked_fill(~is_within, 0)


class NotVectorisedError(Exception):
    """The module or its loss does something that rows must not do together."""


class VectorisedWatch(RowWatch):
    """Also refuses any call that one row's values could make fail for all."""

    def __init__(self, device: Any, parameters: list[Any]) -> None:
        super().__init__(device)
        self._parameters = set(map(id, parameters))

    def __call__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        indexes_by_tensor = name == "getitem" and any(True for _ in tensors_in(args[1:]))
        if name not in _TOTAL or indexes_by_tensor or kwargs.get("rounding_mode"):
            raise NotVectorisedError(f"it calls {name}")
        # `functional_call` does not reach these, so their gradient would be lost.
        if any(id(tensor) in self._parameters for tensor in tensors_in((args, kwargs))):
            raise NotVectorisedError("it keeps a reference to a parameter")
        return super().__call__(function, args, kwargs)


def require_working(device: Any) -> None:
    """After a failed assertion on CUDA every later row would fail too, unbounded by any clip."""
    if device.type == "cuda":
        try:
            import_torch().cuda.synchronize(device)
        except RuntimeError as error:
            raise OracleError(
                "a row has broken the CUDA context; find it by running the module on the CPU"
            ) from error
