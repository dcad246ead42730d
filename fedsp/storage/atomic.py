"""Writing a file whole or not at all."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from fedsp.errors import FedspError, InputError, ResourceError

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
        " run the same command again"
    )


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
        put_in_place(draft, path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def put_in_place(draft: Path, path: Path) -> None:
    if sys.platform == "win32":
        # It cannot sync a folder, nor replace a file that is open, as in a virus scanner.
        deadline = time.monotonic() + _HELD_OPEN_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(PermissionError):
                return os.replace(draft, path)
            time.sleep(0.05)
        raise FedspError(
            f"cannot replace {path}; close the program that has it open or correct its"
            " permissions, and run the same command again"
        )
    else:
        os.replace(draft, path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: Path, content: bytes, mode: int = PRIVATE) -> None:
    with replacing(path, mode) as file:
        file.write(content)


def write_new(path: Path, content: Content, mode: int) -> None:
    """A draft on disk, in place of any that a crash left."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        file.write(content) if isinstance(content, bytes) else content(file)
        file.flush()
        os.fsync(file.fileno())
