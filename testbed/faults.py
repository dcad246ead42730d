"""Real faults of a disk and a host, for parties that a test has started. They need root."""

import contextlib
import secrets
import subprocess
import time
from pathlib import Path

import pytest

from testbed.processes import until


@contextlib.contextmanager
def small_disk(folder, megabytes=24):
    folder.mkdir(parents=True, exist_ok=True)
    mounting = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if subprocess.run(mounting, capture_output=True).returncode:
        pytest.skip("cannot mount a tmpfs")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextlib.contextmanager
def full(folder, name="filler"):
    """On a `small_disk` only."""
    assert folder.is_mount()
    filler = folder / name
    with contextlib.suppress(OSError), filler.open("wb", 0) as file:
        for _ in range(20_000):
            file.write(bytes(4096))
    try:
        yield
    finally:
        filler.unlink()


@contextlib.contextmanager
def read_only(folder):
    """On a `small_disk` that no process is writing to."""
    subprocess.run(["mount", "-o", "remount,ro", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["mount", "-o", "remount,rw", folder], check=True)


def save_in_pieces(path, cut_at):
    text = path.read_text()
    cut = text.index(cut_at)
    with path.open("w") as file:
        file.write(text[:cut])
        file.flush()
        time.sleep(1)
        file.write(text[cut:])


class Limit:
    """A cgroup of version 1 inside this process's own, as a container's limit is."""

    def __init__(self, controller):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        own = dict(line.split(":", 2)[1:] for line in lines).get(controller, "/none")
        self._folder = Path("/sys/fs/cgroup", controller, own[1:], f"fedsp-{secrets.token_hex(4)}")
        self._file = {"memory": "memory.limit_in_bytes", "pids": "pids.max"}[controller]
        try:
            self._folder.mkdir()
        except OSError:
            pytest.skip("cannot make a cgroup of version 1")
        self.prefix = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', self._folder / "cgroup.procs"]

    def set(self, most):
        (self._folder / self._file).write_text(str(most))

    def in_use(self):
        name = self._file.replace("limit", "usage").replace("max", "current")
        return int((self._folder / name).read_text())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        until(lambda: not (self._folder / "cgroup.procs").read_text())
        self._folder.rmdir()
