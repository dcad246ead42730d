"""The client processes of `fedsp run`: started, restarted after a crash, and always ended."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fedsp.client.policy import SiteSetup
from fedsp.core.errors import ERROR_MARK, WARNING_MARK, FedspError, InputError
from fedsp.core.settings import from_python
from fedsp.job.parse import reader_from
from fedsp.problems.base import Source
from fedsp.wire.address import credentials

_MOST_RESTARTS = 20


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[int]:
    """Ctrl-C is for the parent alone. Start a child in this block, with the flags it yields."""
    if sys.platform == "win32":
        yield subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # a child inherits it
        try:
            yield 0
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Child:
    def __init__(self, plan: dict[str, Any], relay: Callable[["_Child", str], None]) -> None:
        self.plan = plan
        self._relay = relay
        self.restarts = 0
        self.error = ""
        self.start()

    def start(self) -> None:
        # -P: a user's `random.py` in the working folder must not shadow the standard library.
        command = [sys.executable, "-P", "-m", "fedsp", "client", "--managed"]
        command += ["--server", self.plan["server"]]
        environment = dict(os.environ)
        if (home := str(Path(__file__).parents[2])) == sys.path[0]:
            environment["PYTHONPATH"] = os.pathsep.join(
                filter(None, [home, os.getenv("PYTHONPATH")])
            )
        with _deaf_to_ctrl_c() as flags:
            self.process = subprocess.Popen(
                [*command, f"--name={self.plan['sites'][0]['name']}"],
                stdin=subprocess.PIPE,  # its end tells the child that the parent is gone
                stderr=subprocess.PIPE,
                env=environment,
                bufsize=0,
                creationflags=flags,
            )
        self.reader = threading.Thread(target=self._converse, args=[self.process], daemon=True)
        self.reader.start()

    def _converse(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None and process.stderr is not None
        with contextlib.suppress(OSError), process.stdin, process.stderr:
            process.stdin.write(json.dumps(self.plan).encode() + b"\n")
            for line in process.stderr:
                self._relay(self, line.decode(errors="replace"))


class Children:
    """The client processes of one run, which are started again if they crash."""

    def __init__(self, abort: Callable[[FedspError], None], warn: Callable[[str], None]) -> None:
        self._abort = abort
        self._warn = warn
        self._children: list[_Child] = []
        self._ending = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def start(self, plans: list[dict[str, Any]]) -> None:
        for plan in plans:
            self._children.append(_Child(plan, self._relay))
        self._watcher.start()

    def end(self, grace: float) -> None:
        self._ending.set()
        if self._watcher.is_alive():
            self._watcher.join()
        processes = [child.process for child in self._children]
        for seconds, stop in ((grace, subprocess.Popen.terminate), (3.0, subprocess.Popen.kill)):
            deadline = time.monotonic() + seconds
            for process in processes:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(max(0.0, deadline - time.monotonic()))
            for process in processes:
                stop(process)
        for process in processes:
            process.wait()

    def _relay(self, child: _Child, line: str) -> None:
        if line.startswith(ERROR_MARK):
            child.error = line.removeprefix(ERROR_MARK).strip()
        elif not line.startswith(WARNING_MARK):
            sys.stderr.write(line)
        elif not self._ending.is_set():
            self._warn(line.removeprefix(WARNING_MARK).strip())

    def _watch(self) -> None:
        while not self._ending.wait(0.1):
            for child in self._children:
                code = child.process.poll()
                name = child.plan["sites"][0]["name"]
                if code is not None and code < 0 and child.restarts < _MOST_RESTARTS:
                    self._warn(f"the process of {name} died of signal {-code}; starting it again")
                    child.restarts += 1
                    child.start()
                elif code:
                    child.reader.join(1.0)
                    kind = InputError if code == InputError.exit_code else FedspError
                    self._abort(
                        kind(f"{name}: {child.error or f'its process ended with status {code}'}")
                    )
                    return


# Sites as `fedsp run` describes them to its client processes.


def planned_setups(plans: list[dict[str, Any]]) -> list[SiteSetup]:
    cache: dict[Any, Any] = {}

    def source(plan: dict[str, Any]) -> Source:
        test = source(plan["test"]) if plan.get("test") else None
        reader = reader_from(from_python(plan.get("reader", {}), "the job"), "read")
        shard = tuple(plan["shard"])
        sharing = plan.get("processes", 1)
        oracle = plan.get("oracle")
        return Source(plan["path"], oracle, shard, cache, test, reader=reader, processes=sharing)

    return [
        SiteSetup(
            name=plan["name"],
            source=source(plan),
            kit=plan["kit"] and credentials(plan["kit"], False, "site"),
            state=plan["state"] and Path(plan["state"]),
            out=Path(plan["out"]),
            replay=True,
            same_owner=True,
        )
        for plan in plans
    ]
