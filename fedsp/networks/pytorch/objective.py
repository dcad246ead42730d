"""A module and its loss, called on a batch in PyTorch's way or in Hugging Face's."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fedsp.core.errors import InputError
from fedsp.networks.pytorch.batches import (
    Batch,
    Batches,
    import_torch,
    in_eval_mode,
    in_pieces,
    intercepting,
    tensors_in,
)


class Objective:
    def __init__(self, model: Any, loss: Callable[[Any, Any], Any] | None) -> None:
        self.model = model
        self.loss = loss
        self._takes_labels = _takes(model, "labels")

    def __call__(self, batch: Batch) -> tuple[Any, Any]:
        """The loss, and the module's output."""
        if self.has_own_loss(batch):
            return self._own_loss(batch)
        output = self.output(batch)
        return self.loss_of(output, batch.targets), output

    def modules(self) -> list[Any]:
        """Those of the model, and of a loss that is one."""
        is_module = isinstance(self.loss, import_torch().nn.Module)
        roots: list[Any] = [self.model, self.loss] if is_module else [self.model]
        return [module for root in roots for module in root.modules()]

    def has_own_loss(self, batch: Batch) -> bool:
        is_offered = self._takes_labels or batch.targets is None
        return batch.is_dictionary and self.loss is None and is_offered

    def output(self, batch: Batch) -> Any:
        inputs = batch.inputs
        if isinstance(inputs, Mapping):
            return _logits(self.model(**inputs))
        return _logits(self.model(*inputs) if isinstance(inputs, tuple) else self.model(inputs))

    def loss_of(self, output: Any, targets: Any) -> Any:
        return (self.loss or import_torch().nn.functional.cross_entropy)(output, targets).mean()

    def _own_loss(self, batch: Batch) -> tuple[Any, Any]:
        labels = {} if batch.targets is None else {"labels": batch.targets}
        returned = self.model(**batch.inputs, **labels)
        loss: Any
        if isinstance(returned, Mapping):
            loss = returned.get("loss")
            output = returned.get("logits")
        elif isinstance(returned, tuple | list):
            loss = returned[0]
            output = returned[1] if len(returned) > 1 else None
        else:
            loss = getattr(returned, "loss", returned)
            output = getattr(returned, "logits", None)
        if not import_torch().is_tensor(loss) or loss.numel() > 1:
            raise InputError(
                "the rows are dictionaries, and the module returned no loss for them; give them"
                " `labels`, or give the Learner a `loss`"
            )
        return loss.mean(), output


def _logits(output: Any) -> Any:
    return getattr(output, "logits", output)


def _takes(model: Any, name: str) -> bool:
    try:
        parameters = inspect.signature(model.forward).parameters.values()
    except (TypeError, ValueError):  # as for some TorchScript
        return False
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters)


# How a loss combines the rows of a batch, found by trying it on some.
#
# Sites' losses add up to the pooled loss only if each is a mean over rows. PyTorch's cross-entropy
# is a mean over *mass* instead: the class weights of the targets that it does not ignore. Dividing
# a batch's sum by the mass that the site's rows have on average makes it a mean over rows again.


TRIED_ROWS = 32
# Where reading rows may be slow. An error in their mean mass cancels in the pooled gradient.
_WEIGHED_ROWS = 1024
# For float32 on a CPU, and for all else
_TOLERANCE = 2e-4
_COARSE_TOLERANCE = 2e-2


class Counting(NamedTuple):
    """Which targets count in a cross-entropy, and for how much."""

    class_weights: Any
    ignored: int
    is_shifted: bool = False  # as in a language model, where nothing predicts the first token

    def counted(self, targets: Any) -> Any:
        targets = (targets[..., 1:] if self.is_shifted else targets).long()
        targets = targets if targets.is_cpu else targets.cpu()
        return targets[targets != self.ignored]

    def mass(self, targets: Any) -> float:
        counted = self.counted(targets)
        if self.class_weights is None:
            return float(counted.numel())
        return float(self.class_weights[counted].sum())


class Reduction(NamedTuple):
    counting: Counting | None = None
    row_mass: float = 1.0  # the mean over the site's rows
    is_sum: bool = False
    is_unknown: bool = False  # neither a mean nor a sum
    broadcast: str = ""  # the shapes of an output and a target that the loss crosses

    def mass(self, batch: Batch) -> float:
        return batch.rows if self.counting is None else self.counting.mass(batch.targets)

    def mean(self, loss: Any, batch: Batch) -> Any:
        return loss / batch.rows if self.is_sum else loss


class ClassLoss(NamedTuple):
    """A call of `cross_entropy` or `nll_loss` on class numbers."""

    targets: Any
    classes: int
    counting: Counting
    is_mean: bool


def class_loss(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> ClassLoss | None:
    functional = import_torch().nn.functional
    if function is not functional.cross_entropy and function is not functional.nll_loss:
        return None
    (scores, targets) = args[:2]
    weights = kwargs.get("weight")
    if targets.is_floating_point():
        return None
    weights = None if weights is None else weights.detach().cpu().double()
    counting = Counting(weights, kwargs.get("ignore_index", -100))
    classes = scores.shape[min(1, scores.ndim - 1)]
    return ClassLoss(targets, classes, counting, kwargs.get("reduction", "mean") == "mean")


def examine(objective: Objective, batch: Batch, batches: Batches, at_once: int) -> Reduction:
    """`batch` is some rows of `batches`, on the module's device."""
    calls: list[ClassLoss] = []
    crossed: list[str] = []
    output: Any = None if objective.has_own_loss(batch) else objective.output(batch)

    def watch(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if (call := class_loss(function, args, kwargs)) and call.is_mean:
            calls.append(call)
        if _crosses(function, args, output, batch.targets):
            crossed.append(f"{tuple(output.shape)} and the target {tuple(batch.targets.shape)}")
            raise _CrossedError
        return function(*args, **kwargs)

    try:
        with intercepting(watch):
            if output is None:
                output = objective(batch)[1]
            else:
                objective.loss_of(output, batch.targets)
    except _CrossedError:
        return Reduction(broadcast=crossed[0])
    is_coarse = any(t.element_size() < 4 or not t.is_cpu for t in tensors_in(output))
    output = None  # which frees its graph
    counting = _counting(calls[0], batch.targets) if calls else None
    found = _tried(objective, batch, counting, _COARSE_TOLERANCE if is_coarse else _TOLERANCE)
    if found.counting is None:
        return found
    rows = batches.evenly(batches.rows if batches.is_in_memory else _WEIGHED_ROWS)
    mass = math.fsum(found.mass(batches.take(piece)) for piece in in_pieces(rows, at_once))
    return found._replace(row_mass=(mass or 1.0) / rows.size)


class _CrossedError(Exception):
    pass


def _crosses(function: Any, args: tuple[Any, ...], output: Any, targets: Any) -> bool:
    """Whether this call would compare every row's output with every row's target."""
    torch = import_torch()
    name = getattr(function, "__name__", "").strip("_")
    is_entrywise = name.endswith("_loss") or name in ("sub", "rsub", "mul", "div", "truediv")
    if not (is_entrywise and all(map(torch.is_tensor, (output, targets, *args[:2])))):
        return False
    shapes = {(a.requires_grad, a.shape) for a in args[:2]}
    if shapes != {(True, output.shape), (False, targets.shape)} or output.shape == targets.shape:
        return False
    is_alike = output.squeeze().shape == targets.squeeze().shape and output.numel() > 1
    return is_alike and 1 in (output.shape[-1], targets.shape[-1]) and name != "nll_loss"


def _counting(call: ClassLoss, targets: Any) -> Counting | None:
    """The call's counting as it applies to a batch's targets, if those are what it was given."""
    torch = import_torch()
    if not torch.is_tensor(targets):
        return None
    plain = call.counting
    shifted = call.counting._replace(is_shifted=True)
    is_as_given = torch.equal(call.targets.flatten().long(), targets.flatten().long())
    given = plain.counted(call.targets)
    candidates = [plain] if is_as_given or targets.ndim < 2 else [shifted, plain]
    return next((c for c in candidates if torch.equal(c.counted(targets), given)), None)


def _tried(
    objective: Objective, batch: Batch, counting: Counting | None, tolerance: float
) -> Reduction:
    """Compare the loss of a batch with those of its parts. If that cannot be done, trust it."""
    trusted = Reduction(counting)
    rows = batch.rows
    tensors = tensors_in((batch.inputs, batch.targets))
    if rows < 2 or any(tensor.shape[:1] != (rows,) for tensor in tensors):
        return trusted
    cuts = sorted({0, min(2, rows // 2), rows // 2, rows})
    parts = [batch.part(start, stop) for start, stop in itertools.pairwise(cuts)]
    parts = [part for part in parts if trusted.mass(part)]
    loss: Callable[[Batch], float] = lambda part: float(objective(part)[0])  # noqa: E731
    try:
        with in_eval_mode(objective.model), import_torch().no_grad():
            whole = loss(batch)
            each = list(map(loss, parts))
            total = math.fsum(trusted.mass(p) * value for p, value in zip(parts, each, strict=True))
            if not abs(total - trusted.mass(batch) * whole) > tolerance * abs(total):
                return trusted
            if math.isclose(whole, math.fsum(each), rel_tol=tolerance):
                return Reduction(is_sum=True)
            is_random = not math.isclose(whole, loss(batch), rel_tol=tolerance / 100)
    except Exception:  # some modules and losses work only in training mode, or on whole batches
        return trusted
    return trusted if is_random else Reduction(is_unknown=True)
