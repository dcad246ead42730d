"""The process from which a party's workers are forked, with the modules already loaded.

It does what multiprocessing's fork server cannot. It needs no file, which a cleaner of temporary
folders could take away. And it outlives its party by a moment, to end each worker's whole process
group, so that neither a stuck worker nor an oracle's own child survives. It is for POSIX only.
"""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.reduction import recv_handle, send_handle
from typing import Any, NamedTuple, NoReturn

_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from fedsp.standing.nursery import serve;"
    " serve(int(sys.argv[1]), sys.argv[2].split())"
)
_LOADING_SECONDS = 120.0


class Exited(NamedTuple):
    """The last message on a worker's pipe. A negative code is the signal that killed it."""

    code: int


class Nursery:
    """The party's end. It starts another nursery if one has died."""

    def __init__(self) -> None:
        self.modules: Sequence[str] = ()
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def fork(self, main: Callable[[Any], None], pipe: Any) -> int:
        """Run `main(pipe)` in a new process group, and return its number. It may raise OSError."""
        with self._lock:
            self.start()
            self._control.send(main)
            send_handle(self._control, pipe.fileno(), 0)
            return self._answer()

    def start(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self._control, theirs = multiprocessing.Pipe()
        words = [str(theirs.fileno()), " ".join(self.modules), *sys.path]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *words],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._answer()

    def _answer(self) -> int:
        assert self._process is not None
        try:
            answer = self._control.recv() if self._control.poll(_LOADING_SECONDS) else None
        except EOFError:
            answer = None
        if answer is None:
            self._process.kill()
            self._process.wait()
            raise ChildProcessError(0, "the process that starts them has died")
        if isinstance(answer, OSError):
            raise answer
        return answer


def signal_group(leader: int, number: int) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, number)


if sys.platform != "win32":

    def serve(handle: int, modules: list[str]) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # its party decides when the workers stop
        control = Connection(handle)
        for module in modules:
            importlib.import_module(module)
        gc.freeze()  # or a worker's first collection would copy every page that it shares
        alarm, ringing = socket.socketpair()
        ringing.setblocking(False)
        signal.set_wakeup_fd(ringing.fileno())
        signal.signal(signal.SIGCHLD, lambda *_: None)
        pipes: dict[int, Connection] = {}
        with contextlib.suppress(EOFError, OSError):
            control.send(0)
            while True:
                ready = wait([control, alarm])
                if alarm in ready:
                    alarm.recv(4096)
                    _reap(pipes)
                if control in ready:
                    control.send(_forked(control, pipes, [control, alarm, ringing]))
        for leader in pipes:
            signal_group(leader, signal.SIGKILL)
        os._exit(0)

    def _forked(control: Connection, pipes: dict[int, Connection], own: list[Any]) -> int | OSError:
        main = control.recv()
        pipe = Connection(recv_handle(control))
        os.set_inheritable(pipe.fileno(), False)
        try:
            child = os.fork()
        except OSError as error:
            pipe.close()
            return error
        if child:
            with contextlib.suppress(OSError):  # whichever of the two comes first
                os.setpgid(child, child)
            pipes[child] = pipe
            return child
        try:
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (*own, *pipes.values()):
                each.close()
            main(pipe)
        finally:
            os._exit(1)

    def _reap(pipes: dict[int, Connection]) -> None:
        for leader in list(pipes):
            ended, status = os.waitpid(leader, os.WNOHANG)
            if ended:
                signal_group(leader, signal.SIGKILL)
                with pipes.pop(leader) as pipe, contextlib.suppress(OSError):
                    pipe.send(Exited(os.waitstatus_to_exitcode(status)))
