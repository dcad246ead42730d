"""The process in which a standing site takes part in a job, or reads a file for its steward."""

import asyncio
import contextlib
import logging
import queue
from collections.abc import Callable
from typing import Any, NamedTuple

from fedsp.client.policy import Approval, SiteSetup
from fedsp.client.records import AuditLog, Records, Scorings
from fedsp.client.runtime import run_client
from fedsp.client.standing.requests import Preview
from fedsp.client.standing.settings import Dataset, SiteSettings
from fedsp.client.work import Work
from fedsp.core.errors import FedspError
from fedsp.standing.settings import file_version
from fedsp.standing.submission import document_of, with_arrays
from fedsp.standing.workers import Parent, Worker
from fedsp.storage.files import locked
from fedsp.tables.options import DataOptions, Reading
from fedsp.tables.sheet import Sheet
from fedsp.tables.table import open_rows
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.channels import IDLE_SECONDS
from fedsp.wire.kit import Kit

# What a site does in a process of its own: take part in a job, or read a file for its steward.


_PREDECESSOR_SECONDS = 30.0  # for the process of a client that crashed to let go of the folder


def take_part(
    parent: Parent,
    settings: SiteSettings,
    submitted: bytes,
    approval: Approval | None,
    channel: Any = None,
) -> str:
    """Return how the run ended."""
    submission = pb.Submission.FromString(submitted)
    document = document_of(submission)
    job = document.loaded()
    kit = Kit(settings.kit, "site")
    dataset = settings.datasets[job.dataset or ""]
    folder = settings.job_folder(document.id)
    with locked(folder, "state", _PREDECESSOR_SECONDS):
        policy = settings.policy(with_arrays(submission, folder))
        policy.audit = AuditLog(folder / "audit.jsonl") if settings.audit_log else None
        policy.scorings = Scorings(folder / "scorings.json")
    policy.approval = approval
    setup = SiteSetup(
        kit.name,
        dataset.source(job),
        kit,
        state=folder,
        policy=policy,
        reader=dataset.reader,
        job_id=document.id,
        channel=channel,
    )
    return run_client([setup], settings.server, job.timeouts.join).message


class Order(NamedTuple):
    """The job in which a spare process is to take part."""

    submitted: bytes
    approval: Approval | None


def stand_by(parent: Parent, settings: SiteSettings) -> str | None:
    """Connect to the server, and then take part in the job that the parent names."""
    channel = channels.dial_blocking(settings.server, Kit(settings.kit, "site"))
    status: Any = channel.unary_unary(channels.STATUS)
    handshake = status.future(b"", timeout=channels.IDLE_SECONDS)  # any call makes it connect
    orders: queue.SimpleQueue[Order] = queue.SimpleQueue()
    parent.listen(orders.put)
    submitted, approval = orders.get()  # the parent ends this process if none comes
    handshake.cancel()
    return take_part(parent, settings, submitted, approval, channel)


def read_for(parent: Parent, settings: SiteSettings, submitted: bytes, name: str) -> Preview:
    logging.getLogger("fedsp").setLevel(logging.ERROR)  # the run itself will warn
    job = document_of(pb.Submission.FromString(submitted)).loaded()
    dataset = settings.datasets[job.dataset or ""]
    policy = settings.policy(job)
    policy.records = Records()  # so that a request leaves no trace before it is approved
    try:
        work = Work(job.terms, dataset.source(job), job.roster.index(name), dataset.reader, policy)
        work.data.require_no_doubts()
    except FedspError as error:
        return Preview(fault=str(error))
    return Preview(work.first_profile)


def read_columns(parent: Parent, dataset: Dataset) -> list[str]:
    """The names of a data set's columns.

    As for a server that is not trusted, so that no first row passes for a header.
    """
    options = DataOptions().with_reader(dataset.reader)
    reading = Reading.of(
        options,
        own_keys=tuple(dataset.reader),
        offered=dataset.columns,
        own_renames=options.rename,
    )
    sheet = open_rows(dataset.data or "", reading)
    return list(filter(None, sheet.names)) if isinstance(sheet, Sheet) and sheet.named else []


# A site's process for its next job, started and connected before that job comes.
#
# Jobs come in series, and a new process with its TLS handshake would add three round trips to each.


_DELAY_SECONDS = 0.5  # so that it does not compete with the start of the job before it


class Spare:
    """A process for the site's next job, started and connected before that comes.

    All of it runs on the event loop.
    """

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
            worker = self._worker
            self._worker = None
        self.discard()
        self._timer = asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._start, settings)
        if worker is not None:
            worker.label = label
            worker.ended = ended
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
