"""Writing files whole, under a lock on their folder, and never over the user's own."""

import contextlib
import errno
import hashlib
import itertools
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import BinaryIO

from fedsp.core.errors import FedspError, InputError, ResourceError, listed

log = logging.getLogger("fedsp")


# Writing a file whole or not at all.


_HELD_OPEN_SECONDS = 2.0
# What a run leaves rests on private data. Only what other users must read is public.
PRIVATE = 0o600
PUBLIC = 0o644
Content = bytes | Callable[[BinaryIO], None]


def write_error(path: Path, error: OSError) -> FedspError:
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return InputError(f"cannot write {path}: {error.strerror}; check the path")
    return ResourceError(
        f"cannot write {path}: {error.strerror}; free some space or correct its permissions, and"
        " run the same command again",
        details=[folder_of(path)],
    )


def folder_of(path: Path) -> str:
    """The part of a path in a message that other parties have no need of."""
    return str(path).removesuffix(path.name)


def open_private(path: str, flags: int) -> int:
    """An `opener` for files that only their owner may read."""
    return os.open(path, flags, PRIVATE)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from error


@contextlib.contextmanager
def replacing(path: Path, mode: int = PRIVATE) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, on disk, only if the block succeeds."""
    draft = path.with_name(path.name + ".part")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, path)
        _sync_folder(path.parent)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _rename(draft: Path, path: Path) -> None:
    if sys.platform == "win32":
        # It cannot replace a file that is open, as in a virus scanner.
        deadline = time.monotonic() + _HELD_OPEN_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(PermissionError):
                os.replace(draft, path)
                return
            time.sleep(0.05)
        raise FedspError(
            f"cannot replace {path}; close the program that has it open or correct its"
            " permissions, and run the same command again"
        )
    else:
        os.replace(draft, path)


def _sync_folder(folder: Path) -> None:
    if sys.platform != "win32":  # which cannot
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write_bytes(path: Path, content: bytes, mode: int = PRIVATE) -> None:
    with replacing(path, mode) as file:
        file.write(content)


def leave_mark(path: Path) -> None:
    """An empty file, which several processes may make at once."""
    make_folder(path.parent)
    try:
        path.touch(PRIVATE)
    except OSError as error:
        raise write_error(path, error) from error


def write_new(path: Path, content: Content, mode: int) -> None:
    """A draft on disk, in place of any that a crash left."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            content(file)
        file.flush()
        os.fsync(file.fileno())


# Writing into a folder that may hold the user's own files, none of which is ever replaced.


_WRITTEN = ".fedsp-written"  # by name, the digest of each file as fedsp left it


def write_together(
    folder: Path,
    files: Mapping[str, Content],
    stale: Iterable[str] = (),
    public: Collection[str] = (),
) -> None:
    """Write the files and remove the stale ones. Any that the user made or edited are moved aside.

    Nothing is touched until every file is on disk. The last one then goes first and comes last, so
    that whoever sees it finds the rest to match.
    """
    drafts = {name: folder / f".{name}.new" for name in files}
    name = ""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_new(drafts[name], content, PUBLIC if name in public else PRIVATE)
        digests = {name: _digest(draft) for name, draft in drafts.items()}
        written = _written(folder)
        present = [each for each in (*files, *stale) if (folder / each).is_file()]
        move_aside(
            folder,
            [n for n in present if _digest(folder / n) not in (written.get(n), digests.get(n))],
        )
        for old in (name, *stale):
            (folder / old).unlink(missing_ok=True)
        names = list(drafts)
        for group in filter(None, (names[:-1], names[-1:])):
            for name in group:
                _rename(drafts[name], folder / name)
            _sync_folder(folder)
        # If a crash loses this, files are only moved aside without need.
        with open(folder / _WRITTEN, "w", encoding="utf-8", opener=open_private) as file:
            json.dump(written | digests, file)
    except OSError as error:
        raise write_error(folder / name, error) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def write_public(path: Path, content: bytes) -> None:
    write_together(path.parent, {path.name: content}, public=[path.name])


def move_aside(folder: Path, names: Iterable[str]) -> None:
    """Put these files in a new folder of their own. Nothing else is touched."""
    if not (present := [name for name in names if os.path.lexists(folder / name)]):
        return
    aside = next(f for k in itertools.count(1) if not (f := folder / f"earlier-{k}").exists())
    try:
        aside.mkdir()
        for name in present:
            (folder / name).rename(aside / name)
    except OSError as error:
        raise write_error(aside, error) from error
    log.info(f"moved the earlier {listed(present)} to {aside}")


def altered(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of a folder's files that are no longer as `write_together` left them."""
    written = _written(folder)
    return [n for n in names if n in written and _digest(folder / n) != written[n]]


def _written(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _WRITTEN).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# Holding a folder against other processes. The system lets go when one dies, however it dies.


_BUDGET_SECONDS = 60.0
_LOCK = ".fedsp-lock"


@contextmanager
def locked(folder: Path, flag: str, patience: float = 2.0) -> Iterator[None]:
    """Make the folder and hold it. `patience` is for a predecessor that is on its way out."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / _LOCK, mode=PRIVATE).acquire(patience)
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another fedsp process; stop that one, or give another {flag}"
        ) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            raise write_error(folder, error) from error
        raise InputError(
            f"cannot use {folder} as a folder: {error.strerror}; give another {flag}"
        ) from None
    with lock:
        yield


def budget_lock(folder: Path | None) -> AbstractContextManager[object]:
    """A lock for budgets that several processes spend from.

    None stands for one that is not shared.
    """
    return nullcontext() if folder is None else _held(folder / "budgets.lock")


@contextmanager
def _held(path: Path) -> Iterator[None]:
    import filelock

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path).acquire(_BUDGET_SECONDS, poll_interval=0.002)
    except OSError as error:  # a timeout is one
        raise FedspError(
            f"cannot lock {path}: {error.strerror or 'another job holds it'}"
        ) from None
    with lock:
        yield
