"""A site's process for its next job, started and connected before that job comes.

Jobs come in series, and a new process with its TLS handshake would add three round trips to each.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from fedsp.standing.settings import file_version
from fedsp.standing.site.job_process import stand_by
from fedsp.standing.site.settings import SiteSettings
from fedsp.standing.workers import Worker
from fedsp.wire.channels import IDLE_SECONDS

_DELAY_SECONDS = 0.5  # so that it does not compete with the start of the job before it


class Spare:
    """All of it runs on the event loop."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._settings: SiteSettings | None = None
        self._files: list[tuple[int, ...]] = []
        self._timer: asyncio.TimerHandle | None = None

    def take(
        self, settings: SiteSettings, label: str, ended: Callable[[Any], None]
    ) -> Worker | None:
        """The process, if one was started under these settings and files. Another follows."""
        worker = None
        if settings is self._settings and _files_of(settings) == self._files:
            worker, self._worker = self._worker, None
        self.discard()
        self._timer = asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._start, settings)
        if worker is not None:
            worker.label, worker.ended = label, ended
        return worker

    def discard(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._worker is not None:
            self._worker.kill()
        self._worker = None

    def _start(self, settings: SiteSettings) -> None:
        def forget(_: object) -> None:
            if self._worker is worker:
                self._worker = None

        self._files = _files_of(settings)
        with contextlib.suppress(OSError, EOFError):  # the job's own start will say so
            worker = self._worker = Worker("a spare process", stand_by, (settings,), forget)
            self._settings = settings
            self._timer = asyncio.get_running_loop().call_later(IDLE_SECONDS, self.discard)


def _files_of(settings: SiteSettings) -> list[tuple[int, ...]]:
    """The versions of those that a process reads at its start."""
    return list(map(file_version, [*settings.plugins, *sorted(map(str, settings.kit.glob("*")))]))
