"""federation.yaml, and watching a file of settings for changes."""

import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct

from fedsp.core.errors import InputError, quoted
from fedsp.core.records import Positive
from fedsp.core.settings import Setting, convert, entries_of
from fedsp.job import plugins
from fedsp.job.parse import job_settings
from fedsp.job.roster import parse_roster

log = logging.getLogger("fedsp")

T = TypeVar("T")
MOST_RUNNING_JOBS = 32


class Federation(Struct, frozen=True, kw_only=True):
    """The content of federation.yaml."""

    sites: tuple[str, ...]
    analysts: tuple[str, ...]
    running_jobs: Annotated[int, Meta(ge=2, le=MOST_RUNNING_JOBS)] = 8
    job_gigabytes: Positive | None = None  # of memory; by default half of the machine's
    plugins: tuple[str, ...] = ()


def is_federation(path: str, overrides: Iterable[str] = ()) -> bool:
    keys = job_settings(path, overrides).value
    return isinstance(keys, dict) and "problem" not in keys and "analysts" in keys


def load_federation(path: str | Path, overrides: Iterable[str] = ()) -> Federation:
    root = job_settings(path, overrides)
    entries = entries_of(root, "", Federation.__struct_fields__)
    for key in {"sites", "analysts"} & entries.keys():
        if entries[key].value not in (None, []):
            names = parse_roster(entries[key], key)
            entries[key].value = [Setting(name, entries[key].where) for name in names]
    federation = convert(root, Federation, "")
    sites = {name.casefold() for name in federation.sites}
    if both := [name for name in federation.analysts if name.casefold() in sites]:
        raise entries["analysts"].error(
            "analysts", f"{quoted(both[0])} is a site; give it another name"
        )
    return federation


def open_federation(path: str | Path, overrides: Iterable[str] = ()) -> Federation:
    """Read a federation's file for its server, which from now on knows the plug-ins that it names
    and no others.
    """
    federation = load_federation(path, overrides)
    plugins.load_only(plugins.located(each, Path(path).parent) for each in federation.plugins)
    return federation


def file_version(path: str | Path) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_mtime_ns, status.st_size, status.st_ino


class WatchedFile(Generic[T]):
    """A file's settings. While the file has a mistake in it, the last good ones hold."""

    def __init__(self, path: str | Path, load: Callable[[str | Path], T]) -> None:
        self.path = path
        self.version = file_version(path)
        self._load = load
        self.current = load(path)

    def refresh(self) -> bool:
        """Whether the settings have changed."""
        if (version := file_version(self.path)) == self.version:
            return False
        self.version = version
        before = self.current
        try:
            self.current = self.reloaded()
        except InputError as error:
            log.warning(f"{error}. The earlier settings hold until that is mended")
        return self.current != before

    def reloaded(self) -> T:
        return self._load(self.path)
