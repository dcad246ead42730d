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
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from fedsp.core.errors import FedspError, ResourceError, Stopped
from fedsp.job import plugins
from fedsp.standing import host
from fedsp.standing.nursery import Exited, Nursery, signal_group

log = logging.getLogger("fedsp")

_STOPPING_SECONDS = 5.0  # for a process to store its state
_WATCHING_SECONDS = 2.0
_KILLED = -9
_nursery = Nursery()


class Failed(NamedTuple):
    """The end of a process that another try would not mend."""

    kind: type[FedspError]
    message: str
    public: str = ""  # the cause, where it is the host's and so tells nothing of the data

    @classmethod
    def of_host(cls, cause: str) -> "Failed":
        return cls(ResourceError, cause, cause)


class Died(NamedTuple):
    """The end of a process that nobody here asked to stop, for no known reason. It may pass."""

    how: str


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
        signal_group(os.getpid(), -_KILLED)
        os._exit(1)  # as in a crash, from which the next parent's worker resumes


class Worker:
    """Runs `function(parent, *arguments)`. Make it on the event loop, where the callbacks run.

    `ended` gets the function's value, a `Failed`, a `Died`, or None if it was told to stop. A
    process that cannot be started has failed.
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
        self.heard = heard
        self._loop = asyncio.get_running_loop()
        self._timers = list[asyncio.TimerHandle]()
        self._lock = threading.Lock()
        self._is_over = threading.Event()
        self._was_stopped = False
        self._shortages = host.Shortages.so_far()
        self._pid = 0
        try:
            self._start()
            self.tell((gigabytes, plugins.in_use(), function, arguments))
            threading.Thread(target=self._read, daemon=True).start()
            self._watch_tasks()
        except (OSError, RuntimeError) as error:
            self.kill()
            self._is_over.set()
            failed = Failed.of_host(f"it cannot start a process for the job ({error})")
            self._loop.call_soon(self._finish, self._explained(failed))

    def _start(self) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            if sys.platform == "win32":
                process = multiprocessing.get_context("spawn").Process(target=_main, args=[theirs])
                process.start()
                self._pid = process.pid or 0
            else:
                self._pid = _nursery.fork(_main, theirs)

    def tell(self, message: Any) -> None:
        with self._lock, contextlib.suppress(OSError):
            if not self._is_over.is_set():
                self._pipe.send(message)

    def stop(self, after: float = 0.0) -> None:
        """Ask it to stop in so many seconds, and kill it if it does not."""
        self._timers += [
            self._loop.call_later(after, self._signal, signal.SIGTERM),
            self._loop.call_later(after + _STOPPING_SECONDS, self.kill),
        ]

    def kill(self) -> None:
        self._signal(signal.SIGTERM if sys.platform == "win32" else -_KILLED)

    def wait(self) -> None:
        """Wait for the process to end, from another thread, after `stop`."""
        self._is_over.wait(2 * _STOPPING_SECONDS)

    def _signal(self, number: int) -> None:
        self._was_stopped = True
        if self._pid and not self._is_over.is_set():
            with contextlib.suppress(OSError):
                os.kill(self._pid, number)

    def _read(self) -> None:
        outcome: _Ended | None = None
        code: int | None = None
        # A process that is killed in the middle of a message leaves bytes that mean anything.
        with contextlib.suppress(Exception):
            while code is None:
                match self._pipe.recv():
                    case Exited() as exited:
                        code = exited.code
                    case _Ended() as ended:
                        outcome = ended
                    case _Logged(level, text):
                        log.log(level, f"{self.label}: {text}")
                    case message:
                        self._loop.call_soon_threadsafe(self._hear, message)
        if code is None:
            signal_group(self._pid, -_KILLED)
        self._is_over.set()
        with self._lock:
            self._pipe.close()
        ending = outcome.outcome if outcome else Died(_how(code))
        self._loop.call_soon_threadsafe(self._finish, self._explained(ending, code))

    def _watch_tasks(self) -> None:
        """A process that was refused a thread may hang, and say nothing."""
        if host.Shortages.so_far().tasks > self._shortages.tasks:
            signal_group(self._pid, -_KILLED)
        elif not self._is_over.is_set():
            self._loop.call_later(_WATCHING_SECONDS, self._watch_tasks)

    def _hear(self, message: Any) -> None:
        self.heard(message)

    def _explained(self, outcome: Any, code: int | None = None) -> Any:
        """A failure or a death, as one for want of memory or tasks if the system says so."""
        if self._was_stopped and isinstance(outcome, Died):
            return None
        if not isinstance(outcome, Failed | Died):
            return outcome
        now = host.Shortages.so_far()
        if code == _KILLED and now.memory > self._shortages.memory:
            return Failed.of_host(host.too_little_memory())
        if now.tasks > self._shortages.tasks:
            return Failed.of_host(host.too_few_tasks())
        return outcome

    def _finish(self, outcome: Any) -> None:
        for timer in self._timers:
            timer.cancel()
        self.ended(outcome)


def _how(code: int | None) -> str:
    if code is None:
        return "was killed"
    return f"was killed by signal {-code}" if code < 0 else f"exited with the code {code}"


def warm_up(module: str) -> None:
    """Workers are forked from a process that has the module loaded, and so start at once."""
    _nursery.modules = ["fedsp.cli", module, "fedsp.standing.preload"]
    if sys.platform != "win32":
        _nursery.start()


class _ToParent(logging.Handler):
    def __init__(self, parent: Parent) -> None:
        super().__init__()
        self._parent = parent

    def emit(self, record: logging.LogRecord) -> None:
        self._parent.tell(_Logged(record.levelno, record.getMessage()))


def _main(pipe: Any) -> None:
    gigabytes, named, function, arguments = pipe.recv()
    parent = Parent(pipe)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    signal.signal(signal.SIGTERM, _stop)
    log.handlers = [_ToParent(parent)]
    log.propagate = False
    log.setLevel(logging.WARNING)
    multiprocessing.set_start_method(None, force=True)  # an oracle's pool gets the usual one
    outcome: Any = None
    try:
        threading.Thread(target=parent.read_until_gone, daemon=True).start()
        _limit_memory(gigabytes)
        plugins.load(named)
        outcome = function(parent, *arguments)
    except ResourceError as error:
        outcome = Failed(ResourceError, str(error), error.public)
    except OSError as error:
        outcome = Failed(ResourceError, f"the system says: {error}", error.strerror or "")
    except FedspError as error:
        outcome = Failed(type(error), str(error))
    except MemoryError:
        outcome = Failed.of_host(host.too_little_memory())
    except Exception as error:
        outcome = Failed(FedspError, f"it met an unexpected {error!r}")
    except Stopped:
        pass
    with contextlib.suppress(OSError):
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
        limits = [] if gigabytes is None else [int(gigabytes * 1e9)]
        if (free := host.memory_before_all_are_killed()) is not None:
            pages = int(Path("/proc/self/statm").read_text().split()[5])  # of data, so far
            limits.append(pages * resource.getpagesize() + free)
        with contextlib.suppress(ValueError, OSError, OverflowError):  # none, or it has a lower one
            resource.setrlimit(resource.RLIMIT_DATA, (min(limits),) * 2)
