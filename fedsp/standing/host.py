"""The limits that a container or a service sets on memory and tasks, read from Linux's cgroups.

Elsewhere there are none, and every count is 0.
"""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from fedsp.core.errors import InputError

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# Threads count as tasks, and gRPC aborts a process that cannot start its own.
TASKS_OF_A_PARTY = 16
_TASKS_ADVISED = 128  # as gRPC and BLAS start more on more cores
TASKS_OF_A_JOB = 12


def _read(controller: str, *names: str, key: str = "") -> int | None:
    """A number of this process's group, by the first of its names that is there."""
    with contextlib.suppress(OSError):
        groups = dict(line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines())
        root = _GROUPS / controller if controller in groups else _GROUPS
        own = root / groups.get(controller, groups.get("", "")).lstrip("/")
        # A container sees its own group as the root.
        paths = ((own if own.is_dir() else root) / name for name in names)
        if path := next(filter(Path.exists, paths), None):
            found = re.search(rf"^{key} ?(\d+)$", path.read_text(), re.MULTILINE)
            return int(found[1]) if found else None
    return None


def memory_bytes() -> int | None:
    """The container's memory, or else the machine's."""
    if sys.platform != "linux":
        return None
    else:
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return min(machine, _read("memory", "memory.max", "memory.limit_in_bytes") or machine)


def memory_before_all_are_killed() -> int | None:
    """The bytes that are free, where passing the limit kills the whole group, as in Kubernetes."""
    limit = _read("memory", "memory.max")
    if limit is None or not _read("memory", "memory.oom.group"):
        return None
    return limit - (_read("memory", "memory.stat", key="anon") or 0)


def has_room_for_jobs(count: int) -> bool:
    limit = _read("pids", "pids.max")
    return limit is None or limit - (_read("pids", "pids.current") or 0) >= count * TASKS_OF_A_JOB


def too_few_tasks() -> str:
    limit = _read("pids", "pids.max")
    where = "its system" if limit is None else f"its container's limit of {limit:,} tasks"
    return f"{where} leaves no room for the job's threads; raise that limit"


def require_tasks() -> None:
    limit = _read("pids", "pids.max")
    if limit is not None and limit < TASKS_OF_A_PARTY:
        raise InputError(
            f"this container may have only {limit} tasks, and threads count as tasks; allow it at"
            f" least {_TASKS_ADVISED}"
        )


def too_little_memory() -> str:
    size = memory_bytes()
    limit = "" if size is None else f", of which it has {size / 1e6:,.0f} MB"
    return f"it ran out of memory{limit}; give it more, or use a smaller problem"


class Shortages(NamedTuple):
    """How often the system has enforced each limit. A rise tells why a process died."""

    memory: int
    tasks: int

    @classmethod
    def so_far(cls) -> "Shortages":
        memory = _read("memory", "memory.events", "memory.oom_control", key="oom_kill")
        return cls(memory or 0, _read("pids", "pids.events", key="max") or 0)
