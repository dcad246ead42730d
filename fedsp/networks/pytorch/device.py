"""How a site computes: on how many threads, with which kernels, and what crosses to its device.

The bits of a run depend on PyTorch's threads and kernels, which are settings of the whole process.
So they are set for each piece of a site's work, and put back after it.
"""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from fedsp.core.limits import BLAS_IS_LIMITED
from fedsp.core.parallel import usable_cores
from fedsp.core.vectors import Vector32
from fedsp.networks.pytorch.batches import ONE_AT_A_TIME, import_torch

T = TypeVar("T")

# How PyTorch names an operation that is not deterministic, in an error or in a warning
_COMPLAINT = re.compile(
    r"(.+?) (?:does not have a deterministic implementation|defaults to a non-deterministic)"
    r"|.* not deterministic because it uses (CuBLAS)"
)
_WARN = 1  # PyTorch's "deterministic debug modes"
_RAISE = 2


def usual_threads(processes: int) -> int:
    """The threads of a site that shares its machine with so many processes, its own included."""
    present: int = import_torch().get_num_threads()
    if "OMP_NUM_THREADS" in os.environ or (_is_limited() and present > 1):  # the user has chosen
        return present
    usual = usable_cores() if _is_limited() else min(present, usable_cores())
    return max(1, usual // processes)


def _is_limited() -> bool:
    """The commands hold NumPy's BLAS to one thread, by a variable that PyTorch reads too."""
    return BLAS_IS_LIMITED in os.environ


class Kernels:
    """A site's choice of threads, and of deterministic kernels where PyTorch has them."""

    def __init__(self, deterministic: bool) -> None:
        self.threads: int | None = None  # as they are, until the run begins
        self.nondeterministic: set[str] = set()  # the operations that had no such kernel
        self._is_deterministic = deterministic
        if deterministic:
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Call `work`, which must be safe to call twice.

        Attention is deterministic only where PyTorch is told to raise, and not merely to warn. So
        that comes first, and a site settles for warnings once some operation has raised.
        """
        if not self.nondeterministic:
            try:
                with self._chosen(_RAISE):
                    return work(*arguments)
            except RuntimeError as error:
                if not self._note(error):
                    raise
        with self.leniently():
            return work(*arguments)

    @contextlib.contextmanager
    def leniently(self) -> Iterator[None]:
        """Meanwhile an operation with no deterministic kernel is noted, and goes on."""
        with self._chosen(_WARN), warnings.catch_warnings():
            show = warnings.showwarning

            def note_or_show(message: Any, *rest: Any) -> None:
                if not self._note(message):
                    show(message, *rest)

            warnings.filterwarnings("always", _COMPLAINT.pattern)
            warnings.showwarning = note_or_show  # type: ignore[assignment]
            yield

    def _note(self, complaint: object) -> bool:
        # TorchScript puts its own traceback first.
        if found := _COMPLAINT.match(str(complaint).rpartition("RuntimeError: ")[2]):
            self.nondeterministic.add(found[1] or found[2])
        return bool(found)

    @contextlib.contextmanager
    def _chosen(self, mode: int) -> Iterator[None]:
        torch = import_torch()
        with ONE_AT_A_TIME, contextlib.ExitStack() as restoring:
            if self.threads not in (None, present := torch.get_num_threads()):
                torch.set_num_threads(self.threads)
                if not _is_limited():  # or PyTorch would make its pool of threads in every round
                    restoring.callback(torch.set_num_threads, present)
            if self._is_deterministic:
                before = torch.get_deterministic_debug_mode()
                restoring.callback(torch.set_deterministic_debug_mode, before)
                torch.set_deterministic_debug_mode(mode)
                for owner, name in (
                    (torch.backends.cudnn, "benchmark"),  # which picks kernels by the clock
                    (torch.utils.deterministic, "fill_uninitialized_memory"),  # which is slow
                ):
                    restoring.callback(setattr, owner, name, getattr(owner, name))
                    setattr(owner, name, False)
            yield


# Between the host and the device. On CUDA, pinned memory makes a copy several times as fast, and
# lets the host go on meanwhile. PyTorch keeps that memory for the next time.


def to_device(values: Any, device: Any) -> Any:
    """A tensor or a NumPy array on a device. On the CPU it shares its memory with `values`."""
    tensor = import_torch().as_tensor(values)
    if device.type == "cuda" and tensor.is_cpu and not tensor.is_sparse:
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def to_host(tensor: Any, out: Any) -> None:
    """Copy a tensor into a NumPy array."""
    torch = import_torch()
    if tensor.is_cuda:
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor)
    torch.from_numpy(out).copy_(tensor)


class Resident:
    """A vector of a site's state that stays on its device. Only a checkpoint fetches it."""

    def __init__(self, tensor: Any) -> None:
        self.tensor = tensor

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Vector32:
        return self.tensor.cpu().numpy()

    @staticmethod
    def on(kept: "Resident | Vector32", device: Any) -> Any:
        """The tensor of a state, which is a NumPy array if it was read from a checkpoint."""
        return to_device(kept.tensor if isinstance(kept, Resident) else kept, device)
