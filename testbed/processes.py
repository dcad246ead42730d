"""Real fedsp processes, each ended by the test that started it."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from testbed.relay import free_port

ORACLES = str(Path(__file__).with_name("site_oracles.py"))


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            assert not os.getenv("CI"), f"CI must install {program}"
            pytest.skip(f"{program} is not installed")


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def reach_round(rounds, out="out"):
    history = Path(out, "history.csv")
    until(lambda: history.exists() and history.read_text().count("\n") > rounds)


class Process(subprocess.Popen):
    def __init__(self, command, **options):
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.began = time.monotonic()
        super().__init__(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=self.log,
            stderr=self.log,
            process_group=0,
            **options,
        )

    @property
    def output(self):
        return os.pread(self.log.fileno(), 1 << 20, 0).decode()

    def says(self, text):
        until(lambda: self.poll() is not None or text in self.output)
        assert text in self.output, self.output

    def ends(self, code, *texts, seconds=90):
        try:
            self.wait(seconds)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"still running:\n{self.output}") from None
        assert self.returncode == code, self.output
        assert "Traceback" not in self.output, self.output
        for text in texts:
            assert text in self.output, self.output
        return self.output

    def group_is_gone(self):
        try:
            os.killpg(self.pid, 0)
        except ProcessLookupError:
            return True
        return False


class Processes(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.port = free_port()

    def start(self, *command, **options):
        process = Process(command, **options)
        self.callback(_end, process)
        return process

    def fedsp(self, *arguments, **options):
        return self.start(sys.executable, "-m", "fedsp", *arguments, **options)

    def server(self, *arguments, kit=None):
        trust = ["--kit", kit] if kit else ["--insecure"]
        address = f"127.0.0.1:{self.port}"
        return self.fedsp(
            "server", "job.yaml", "--listen", address, "--out", "out", *trust, *arguments
        )

    def client(self, k, *arguments, oracle="game", port=None, kit=None, host="127.0.0.1", env=None):
        """Site k, with an oracle from site_oracles.py."""
        trust = ["--kit", kit] if kit else ["--insecure", "--name", f"site-{k}"]
        inputs = ["--oracle", f"{ORACLES}:{oracle}", "--data", k] if oracle else []
        return self.fedsp(
            "client",
            "--server",
            f"{host}:{port or self.port}",
            *trust,
            *inputs,
            *arguments,
            env=env,
        )


def _end(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    process.log.close()
