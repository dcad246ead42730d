"""A process for each job, so that its failure, hang or exhausted memory harms nothing else."""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from fedsp.core.errors import FedspError, Stopped
from fedsp.job import plugins

log = logging.getLogger("fedsp")

_STOPPING_SECONDS = 5.0  # for a process to store its state
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


class Failed(NamedTuple):
    """A process's last message, if its function raised."""

    kind: type[FedspError]
    message: str


class _Logged(NamedTuple):
    level: int
    text: str


class _Ended(NamedTuple):
    outcome: Any


class Parent:
    """What a worker's function has of the process that started it."""

    def __init__(self, pipe: Any) -> None:
        self._pipe = pipe
        self._lock = threading.Lock()
        self._hearing = threading.Lock()
        self._early: list[Any] = []  # what came before there was a listener
        self._listener: Callable[[Any], None] = self._early.append

    def tell(self, message: object) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._pipe.send(message)

    def listen(self, listener: Callable[[Any], None]) -> None:
        with self._hearing:
            self._listener = listener
            for message in self._early:
                listener(message)

    def read_until_gone(self) -> NoReturn:
        with contextlib.suppress(EOFError, OSError):
            while True:
                message = self._pipe.recv()
                with self._hearing:
                    self._listener(message)
        os._exit(1)  # as in a crash, from which the next parent's worker resumes


class Worker:
    """Runs `function(parent, *arguments)`. Make it on the event loop, where the callbacks run.

    `ended` gets the function's value, a `Failed`, or None if the process was killed or stopped.
    """

    def __init__(
        self,
        label: str,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        ended: Callable[[Any], None],
        heard: Callable[[Any], None] = lambda message: None,
        gigabytes: float | None = None,
    ) -> None:
        self.label = label
        self.ended = ended
        self._heard = heard
        self._loop = asyncio.get_running_loop()
        self._timers = list[asyncio.TimerHandle]()
        self._pipe, theirs = _context().Pipe()
        self._process = _context().Process(
            target=_main, args=(theirs, gigabytes, plugins.in_use(), function, arguments)
        )
        with theirs:
            self._process.start()
        self._lock = threading.Lock()
        self._is_over = False
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def tell(self, message: Any) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._pipe.send(message)

    def stop(self, after: float = 0.0) -> None:
        """Ask it to stop in so many seconds, and kill it if it does not."""
        self._timers += [
            self._loop.call_later(after, self._signal, "terminate"),
            self._loop.call_later(after + _STOPPING_SECONDS, self.kill),
        ]

    def kill(self) -> None:
        self._signal("kill")

    def wait(self) -> None:
        """Wait for the process to end, from another thread, after `stop`."""
        self._reader.join(2 * _STOPPING_SECONDS)

    def _signal(self, how: str) -> None:
        with self._lock:
            if not self._is_over:
                getattr(self._process, how)()

    def _read(self) -> None:
        outcome = None
        with contextlib.suppress(EOFError, OSError):
            # An oracle's own child may hold the pipe open, so the process is watched too.
            while self._pipe in wait([self._pipe, self._process.sentinel]):
                match self._pipe.recv():
                    case _Ended(outcome):
                        break
                    case _Logged(level, text):
                        log.log(level, f"{self.label}: {text}")
                    case message:
                        self._loop.call_soon_threadsafe(self._heard, message)
        self.kill()  # whatever it was going to do, it has done
        self._process.join()
        with self._lock:
            self._is_over = True
            self._pipe.close()
            self._process.close()
        self._loop.call_soon_threadsafe(self._finish, outcome)

    def _finish(self, outcome: Any) -> None:
        for timer in self._timers:
            timer.cancel()
        self.ended(outcome)


def _context() -> Any:
    return multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")


def warm_up(module: str) -> None:
    """Workers are forked from a process that has the module loaded, and so start at once."""
    if sys.platform != "win32":
        os.environ["PYTHONSAFEPATH"] = "1"  # a `random.py` in the working folder must not load
        _context().set_forkserver_preload(["fedsp.cli", module, "fedsp.standing.preload"])
        first = _context().Process(target=int)
        first.start()
        first.join()
        first.close()
        del os.environ["PYTHONSAFEPATH"]


class _ToParent(logging.Handler):
    def __init__(self, parent: Parent) -> None:
        super().__init__()
        self._parent = parent

    def emit(self, record: logging.LogRecord) -> None:
        self._parent.tell(_Logged(record.levelno, record.getMessage()))


def _main(
    pipe: Any,
    gigabytes: float | None,
    named: list[str],
    function: Callable[..., Any],
    arguments: Any,
) -> None:
    parent = Parent(pipe)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    signal.signal(signal.SIGTERM, _stop)
    log.handlers = [_ToParent(parent)]
    log.propagate = False
    log.setLevel(logging.WARNING)
    threading.Thread(target=parent.read_until_gone, daemon=True).start()
    _limit_memory(gigabytes)
    outcome: Any = None
    try:
        plugins.load(named)
        outcome = function(parent, *arguments)
    except FedspError as error:
        outcome = Failed(type(error), str(error))
    except MemoryError:
        outcome = Failed(FedspError, "it ran out of memory; use a smaller problem")
    except Exception as error:
        outcome = Failed(FedspError, f"it met an unexpected {error!r}")
    except Stopped:
        pass
    sys.stdout.flush()
    parent.tell(_Ended(outcome))
    os._exit(0)


def _stop(*_: object) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor and the parent may both send it
    raise Stopped


def _limit_memory(gigabytes: float | None) -> None:
    """Limit this process's memory.

    On Linux, the system then ends this process before any other.
    """
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        if gigabytes is not None:
            with contextlib.suppress(ValueError, OSError, OverflowError):  # it has a lower one
                resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)


def half_of_memory() -> float | None:
    """Half of the memory, in gigabytes: of the container's, or else of the machine's."""
    if sys.platform != "linux":
        return None
    else:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        with contextlib.suppress(OSError, ValueError):
            size = min(size, int(_CGROUP_LIMIT.read_text()))
        return size / 2e9
