"""A Dask cluster as an executor, and telling when an executor has broken down."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from fedsp.core.errors import FedspError, InputError


class DaskExecutor(Executor):
    """Dask's own executor, which would wait for ever for a worker, with a way to end that."""

    def __init__(self, client: Any, seconds: float) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._seconds = seconds
        self._workerless_since: float | None = None

    def submit(self, fn: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        self._require_scheduler()
        return self._executor.submit(fn, *arguments, **keywords)

    def require_workers(self) -> None:
        """Raise if the scheduler is silent, or has had no worker for too long."""
        self._require_scheduler()
        try:
            workers = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=self._seconds
            )
        except (OSError, AttributeError):  # a timeout is the first, and a closed client the second
            raise BrokenExecutor("the scheduler does not answer") from None
        now = time.monotonic()
        self._workerless_since = None if workers else self._workerless_since or now
        if now - (self._workerless_since or now) > self._seconds:
            raise BrokenExecutor(f"no worker has been there for {self._seconds:g} s")

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise BrokenExecutor("the scheduler does not answer")


def is_breakdown(error: Exception) -> bool:
    """Whether an error is the executor's own, and not a trial's. Dask raises no BrokenExecutor."""
    is_dasks = type(error).__module__.partition(".")[0] == "distributed"
    return is_dasks or isinstance(error, BrokenExecutor | CancelledError)


@contextlib.contextmanager
def dask_executor(address: str, seconds: float = 30.0) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs Dask; install it with `pip install 'fedsp[dask]'`") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL + 1)  # fedsp tells of a loss
    try:
        client = Client(address, timeout=seconds, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask {address}: no scheduler answers there ({error})") from None
    try:
        try:
            client.wait_for_workers(1, timeout=seconds)
        except TimeoutError:
            raise FedspError(f"--dask {address}: no worker has joined; start one") from None
        yield DaskExecutor(client, seconds)
    finally:
        with contextlib.suppress(OSError):  # the scheduler may be gone
            client.close(timeout=2)
