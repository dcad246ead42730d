"""Checkpoints by position, in a folder or in memory."""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fedsp.errors import InputError
from fedsp.storage import container
from fedsp.storage.atomic import replacing, write_error
from fedsp.storage.locks import lock_for

log = logging.getLogger("fedsp")


class CheckpointStore:
    """In memory: enough to outlast another party's crash."""

    durable = False

    def __init__(self) -> None:
        self._kept: dict[int, Any] = {}

    def positions(self) -> list[int]:
        return sorted(self._kept)

    def load(self, position: int) -> Any:
        """What was saved, or None if it is damaged."""
        return self._kept[position]

    def save(self, position: int, value: Any) -> None:
        self._kept[position] = value

    def keep(self, positions: Collection[int]) -> None:
        self._kept = {p: value for p, value in self._kept.items() if p in positions}


class DiskStore(CheckpointStore):
    durable = True

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def positions(self) -> list[int]:
        stems = (path.stem for path in self.folder.glob("*.ckpt"))
        return sorted(int(stem) for stem in stems if stem.isdecimal())

    def load(self, position: int) -> Any:
        try:
            return container.read(self._path(position))
        except container.DamagedError as error:
            log.warning(f"the checkpoint {self._path(position)} is damaged ({error}); skipping it")
            return None

    def save(self, position: int, value: Any) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(self.folder, error) from error
        with replacing(self._path(position)) as file:
            container.write(file, value)

    def keep(self, positions: Collection[int]) -> None:
        for position in self.positions():
            if position not in positions:
                self._path(position).unlink()
        for draft in self.folder.glob("*.ckpt.part"):
            draft.unlink()

    def _path(self, position: int) -> Path:
        return self.folder / f"{position:012}.ckpt"


@contextmanager
def locked(folder: Path, flag: str, patience: float = 2.0) -> Iterator[None]:
    """Make the folder and hold it. The system lets go when the process dies, however it dies."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            attempt = lock_for(folder, stack)
            deadline = time.monotonic() + patience  # a predecessor may be on its way out
            while not attempt():
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{folder} is in use by another fedsp process; stop that one,"
                        f" or give another {flag}"
                    )
                time.sleep(0.05)
        except OSError as error:
            raise InputError(
                f"cannot use {folder} as a folder: {error.strerror}; give another {flag}"
            ) from None
        yield
