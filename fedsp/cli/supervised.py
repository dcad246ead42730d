"""A party that a manifest starts from its own folder, which `FEDSP_FOLDER` names.

Nobody watches such a party, and its supervisor knows only how to start it again. So it becomes the
folder's owner, finds its own data file, and after an error that a restart would only repeat, it
waits for the folder to be mended. This module runs as root, and so imports little.
"""

import contextlib
import ctypes
import logging
import math
import os
import re
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from itertools import filterfalse
from pathlib import Path

from fedsp.core.errors import InputError, OracleError, ResourceError, Stopped, listed
from fedsp.core.files import file_version
from fedsp.provision import DATA, FOLDER_VARIABLE, FRESH, JOB_FILES, STATE, STATE_TO_MOVE, TEST
from fedsp.wire import health
from fedsp.wire.address import RefusedError

log = logging.getLogger("fedsp")

_LOOK_SECONDS = 0.25
_IDLING = 50  # times as long as a look took, so that a folder of many files costs little
_FEDSPS_OWN = re.compile(  # at the top of a party's folder
    rf"{STATE}|.*\.pem|(kit|revoked)\.json|(compose|kubernetes).*\.yaml|systemd\.env"
)
_REST_SECONDS = 2.0  # for which a changed folder must rest, as a copy takes time
_ELSEWHERE_SECONDS = 600.0  # then it tries again, as another party or a disk may have been mended
_ONE_OWNER = "give this party's folder and all in it to one user, as by `chown -R`"
_FRESH_HERE = f"by `touch {STATE}/{FRESH}` in the server's folder and a restart of every party"
_AGAIN = 75  # the exit code of a party that is to be started again, as in sysexits.h
_CAPABILITY_VERSION = 0x20080522  # of Linux's capset


def in_folder(command: Callable[[Namespace], int], arguments: Namespace) -> int:
    """Run a command as the owner of the party's folder, and if it is the party, look after it."""
    folder = Path(os.environ[FOLDER_VARIABLE])
    if sys.platform == "linux":
        _become_owner(folder)
    if not getattr(arguments, "supervised", False):
        return command(arguments)
    if sys.platform == "linux":
        if os.getuid() == 0:
            log.warning(
                "this party runs as root, who owns its folder; unless Docker is rootless, give the"
                " folder to another user, as by `chown -R 10001:10001`"
            )
        if os.getpid() == 1 and (code := _act_as_init(folder)) is not None:
            return code
    health.report(False)
    has_changed = threading.Event()
    try:
        return _looked_after(command, arguments, folder, has_changed)
    except Stopped:
        if has_changed.is_set():
            return _AGAIN
        raise


def _looked_after(
    command: Callable[[Namespace], int],
    arguments: Namespace,
    folder: Path,
    has_changed: threading.Event,
) -> int:
    as_started = _snapshot(folder)
    state = folder / STATE
    given = ""
    try:
        _require_state(state)
        if (state / FRESH).exists():
            arguments.fresh = True
        has_data = getattr(arguments, "data", None) == DATA
        if has_data or _mounted_files(folder):
            _restart_on_change(folder, has_changed)
        if has_data:
            given = _find_data(folder / DATA, arguments)
        return command(arguments)
    except PermissionError as error:
        log.error(f"{error.filename}: {error.strerror}; {_ONE_OWNER}")
        seconds = math.inf
    except (InputError, OracleError, RefusedError, ResourceError) as error:
        is_raised = isinstance(error, OracleError | ResourceError)
        log.error(str(error).replace("with --fresh", _FRESH_HERE) + given * is_raised)
        is_elsewhere = isinstance(error, RefusedError | ResourceError)
        seconds = _ELSEWHERE_SECONDS if is_elsewhere else math.inf
    log.info(
        "waiting for a change in this party's folder; if the fault lies elsewhere, restart this"
        " party once that is mended"
    )
    # The mending may have come before the error. Only the state has changed by the party's doing.
    now = _snapshot(folder)
    _await_change(folder, as_started | {state: now.get(state, 0)}, seconds)
    return _AGAIN


if sys.platform == "linux":

    def _become_owner(folder: Path) -> None:
        if os.geteuid() != 0:
            return
        owner = folder.stat()
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
        # Root keeps its capabilities through that, so they are given up by name.
        header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION, 0)
        if ctypes.CDLL(None, use_errno=True).capset(header, (ctypes.c_uint32 * 6)()):
            raise OSError(ctypes.get_errno(), "cannot give up root's capabilities")

    def _act_as_init(folder: Path) -> int | None:
        """Fork the party, in which this returns None. Pass signals on, and reap its orphans.

        Docker's own init would stay root without the capability to signal another user. And Docker
        counts restarts, so a mended party is forked again, unless its mounts may be stale.
        """
        handlers = {each: signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)}
        is_stopping = False

        def pass_on(number: int, _: object) -> None:
            nonlocal is_stopping
            is_stopping = True
            with contextlib.suppress(ProcessLookupError):
                os.kill(party, number)

        while party := os.fork():
            for number in handlers:
                signal.signal(number, pass_on)
            ended = 0
            while ended != party:
                ended, status = os.wait()
            code = os.waitstatus_to_exitcode(status)
            if code != _AGAIN or is_stopping or _mounted_files(folder):
                return code if code >= 0 else 128 - code
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return None


def _require_state(state: Path) -> None:
    if not os.access(state, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"{state}: cannot be written; {_ONE_OWNER}")
    if (mark := state / STATE_TO_MOVE).exists():
        raise InputError(
            f"{mark}: {mark.read_text('utf-8').strip()}. Then delete this file, as also if the"
            " party never ran in Compose"
        )


def _find_data(folder: Path, arguments: Namespace) -> str:
    """A site's file keeps its own name. An oracle may need none, or be given the whole folder.

    Return what to add to that oracle's error.
    """
    found = _entries(folder)
    held = listed([path.name for path in found]) if found else "no file"
    given = ""
    if closed := [path for path in found if not os.access(path, os.R_OK)]:
        raise InputError(f"{closed[0]}: cannot be read; {_ONE_OWNER}")
    if len(found) == 1:
        arguments.data = str(found[0])
    elif arguments.oracle:
        arguments.data = str(folder) if found else None
        given = (
            f". It was given {arguments.data}, as {DATA}/ holds {held}; if it reads one file, put"
            " only that there"
        )
    else:
        raise InputError(
            f"{folder}: holds {held}; put this site's one file in its folder's {DATA}/"
        )
    found = _entries(folder / TEST)
    if len(found) > 1:
        raise InputError(f"{folder / TEST}: holds {len(found)} files; leave one there")
    arguments.test = str(found[0]) if found else None
    return given


def _entries(folder: Path) -> list[Path]:
    """What a user has put in a folder."""
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give it to the folder's owner") from None
    return [folder / name for name in names if _is_input(name) and name not in (TEST, JOB_FILES)]


def _restart_on_change(folder: Path, has_changed: threading.Event) -> None:
    """Stop a single job's party once its files change, so that it starts again with the new ones.

    It may have read the old ones while it waited for the others. And a file that is mounted by
    itself stays the old one until the container starts again.
    """
    mounted = _mounted_files(folder)

    def version() -> object:
        return {path: file_version(path) for path in _inputs(folder)}, _mounted_files(folder)

    def watch(first: object) -> None:
        is_stale = _mounted_files(folder) != mounted or any(
            s.endswith("//deleted") for s in mounted
        )
        while not is_stale:
            began = time.monotonic()
            is_stale = version() != first
            time.sleep(_LOOK_SECONDS + _IDLING * (time.monotonic() - began))
        log.warning("a file that this party reads has been replaced or added, so it starts again")
        has_changed.set()
        os.kill(os.getpid(), signal.SIGTERM)

    while any(0 <= time.time() - path.stat().st_mtime < _REST_SECONDS for path in _inputs(folder)):
        time.sleep(_LOOK_SECONDS)  # it may still be being copied in
    threading.Thread(target=watch, args=[version()], daemon=True).start()


def _inputs(folder: Path) -> list[Path]:
    """All files in a party's folder that its job or its oracle might read."""
    found = []
    for parent, folders, files in os.walk(folder):
        for names in (folders, files):
            names[:] = filter(_is_input, names)
            if Path(parent) == folder:
                names[:] = filterfalse(_FEDSPS_OWN.fullmatch, names)
        found += [Path(parent, name) for name in files]
    return list(filter(Path.exists, found))


def _is_input(name: str) -> bool:
    """Editors, file systems, Python and fedsp add things of their own."""
    is_added = name in ("__pycache__", "lost+found", "Thumbs.db")
    return not (is_added or name.startswith((".", "~$", "earlier-")))


def _mounted_files(folder: Path) -> list[str]:
    """The present names, on the host, of files that are mounted into the folder one by one."""
    with contextlib.suppress(OSError):
        mounts = map(
            str.split, Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
        )
        return [
            source
            for _, _, _, source, target, *_ in mounts
            if target.startswith(f"{folder}/") and not os.path.isdir(target)
        ]
    return []


def _await_change(folder: Path, first: dict[Path, int], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while (seen := _snapshot(folder)) == first and time.monotonic() < deadline:
        time.sleep(_REST_SECONDS / 2)
    while first != seen:
        first = seen
        time.sleep(_REST_SECONDS)
        seen = _snapshot(folder)


def _snapshot(folder: Path) -> dict[Path, int]:
    """When each thing near the top of the folder last changed, in content, owner or mode."""
    times = {}
    with contextlib.suppress(OSError):
        for pattern in ("*", "*/*", f"{DATA}/*/*"):
            for path in (folder, *folder.glob(pattern)):
                if path.parent != folder / STATE:  # where another process may be at work
                    times[path] = path.lstat().st_ctime_ns
    return times
