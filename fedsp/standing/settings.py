"""federation.yaml, and watching a file of settings for changes."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.files import file_version
from fedsp.core.records import Positive
from fedsp.core.settings import Setting, convert, entries_of
from fedsp.job import plugins
from fedsp.job.parse import job_settings
from fedsp.job.roster import parse_roster

log = logging.getLogger("fedsp")

T = TypeVar("T")
MOST_RUNNING_JOBS = 32
QUIET_SECONDS = 2.0  # for which a changed file must rest, as it may be saved in pieces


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


class WatchedFile(Generic[T]):
    """A file's settings. While the file has a mistake in it, the last good ones hold.

    The beginning of a valid file is often valid too, so a change holds once the file has rested.
    """

    def __init__(self, path: str | Path, load: Callable[[str | Path], T]) -> None:
        self.path = path
        self.version = file_version(path)
        self._seen = self.version
        self._changed_at = 0.0
        self._load = load
        self.current = load(path)

    @property
    def is_settling(self) -> bool:
        """Whether the file has changed, and what it will say is not known yet."""
        if (version := file_version(self.path)) != self._seen:
            self._seen = version
            self._changed_at = time.monotonic()
        return self._seen != self.version and time.monotonic() - self._changed_at < QUIET_SECONDS

    def refresh(self) -> bool:
        """Whether the settings have changed."""
        if self.is_settling or self._seen == self.version:
            return False
        self.version = self._seen
        before = self.current
        try:
            self.current = self.reloaded()
        except InputError as error:
            log.warning(f"{error}. The earlier settings hold until that is mended")
        return self.current != before

    def reloaded(self) -> T:
        return self._load(self.path)


class FederationFile(WatchedFile[Federation]):
    """A federation as its file changes. A new name holds at once, since that ends nothing."""

    def __init__(self, path: str | Path, overrides: Iterable[str] = ()) -> None:
        self._overrides = list(overrides)
        super().__init__(path, lambda path: open_federation(path, self._overrides))
        self._peeked = self.version

    def refresh(self) -> bool:
        if not self.is_settling or self._seen == self._peeked:
            return super().refresh()
        self._peeked = self._seen
        before = self.current
        with contextlib.suppress(InputError):
            now = load_federation(self.path, self._overrides)
            if set(now.sites) >= set(before.sites) and set(now.analysts) >= set(before.analysts):
                self.current = replace(before, sites=now.sites, analysts=now.analysts)
        return self.current != before
