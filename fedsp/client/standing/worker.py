"""The process in which a standing site takes part in a job, or reads a file for its steward."""

import asyncio
import logging
import queue
from collections.abc import Callable
from typing import Any, NamedTuple

from fedsp.client.policy import Approval, SiteSetup
from fedsp.client.records import AuditLog, QueryBudget, Records, Scorings
from fedsp.client.runtime import run_client
from fedsp.client.standing.budgets import fewest_queries, require_room
from fedsp.client.standing.settings import Dataset, SiteSettings
from fedsp.client.standing.words import Preview
from fedsp.client.work import Work
from fedsp.core.errors import FedspError, InputError, ResourceError, listed
from fedsp.core.files import file_version
from fedsp.standing import host
from fedsp.standing.submission import document_of, with_arrays
from fedsp.standing.workers import Parent, Worker
from fedsp.storage.files import locked
from fedsp.tables.names import name_key
from fedsp.tables.options import DataOptions, Reading
from fedsp.tables.sheet import Sheet
from fedsp.tables.table import open_rows
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.channels import IDLE_SECONDS
from fedsp.wire.kit import Kit

_PREDECESSOR_SECONDS = 30.0  # for the process of a client that crashed to let go of the folder


class Order(NamedTuple):
    """The job in which a process is to take part."""

    submitted: bytes
    approval: Approval | None
    columns: tuple[str, ...] | None  # of its study


class Charged(NamedTuple):
    """The worker's word that it has spent queries."""

    queries: int


class Answer(NamedTuple):
    """How a run ended."""

    status: str
    message: str


def take_part(parent: Parent, settings: SiteSettings, order: Order, channel: Any = None) -> Answer:
    submission = pb.Submission.FromString(order.submitted)
    document = document_of(submission)
    job = document.loaded()
    try:
        kit = Kit(settings.kit, "site")
    except InputError as error:  # as when it has expired, which the analyst may know
        raise ResourceError(str(error), details=[f"{settings.kit}: "]) from None
    if (dataset := settings.datasets.get(job.dataset or "")) is None:
        raise ResourceError("it no longer offers the job's data set")
    folder = settings.job_folder(document.id)
    is_new = not folder.exists()
    with locked(folder, "state", _PREDECESSOR_SECONDS):
        policy = settings.policy(with_arrays(submission, folder), order.columns)
        policy.audit = AuditLog(folder / "audit.jsonl") if settings.audit_log else None
        policy.scorings = Scorings(folder / "scorings.json")
    policy.approval = order.approval
    if (most := dataset.rules.max_queries) is not None:
        budget = policy.queries = QueryBudget(most, policy.records, policy.named)
        budget.on_charge = lambda queries: parent.tell(Charged(queries))
        if is_new:
            policy.require_room = lambda profile: require_room(budget, fewest_queries(job, profile))
    setup = SiteSetup(
        kit.name,
        dataset.source(job),
        kit,
        state=folder,
        policy=policy,
        reader=dataset.reader,
        job_id=document.id,
        channel=channel,
        replay=True,  # if the job's state is gone, the site was restored from before it
    )
    result = run_client([setup], settings.server, job.timeouts.join)
    return Answer(result.status, result.message)


def stand_by(parent: Parent, settings: SiteSettings) -> Answer:
    """Connect to the server, and then take part in the job that the parent names."""
    channel = channels.dial_blocking(settings.server, Kit(settings.kit, "site"))
    status: Any = channel.unary_unary(channels.STATUS)
    handshake = status.future(b"", timeout=channels.IDLE_SECONDS)  # any call makes it connect
    orders: queue.SimpleQueue[Order] = queue.SimpleQueue()
    parent.listen(orders.put)
    order = orders.get()  # the parent ends this process if none comes
    handshake.cancel()
    return take_part(parent, settings, order, channel)


def read_for(parent: Parent, settings: SiteSettings, submitted: bytes, name: str) -> Preview:
    logging.getLogger("fedsp").setLevel(logging.ERROR)  # the run itself will warn
    document = document_of(pb.Submission.FromString(submitted))
    if (study := document.study) is not None:
        dataset = settings.datasets[study.dataset]
        offered = tuple(read_columns(parent, dataset))
        keys = set(map(name_key, offered))
        lacking = [name for name in study.columns or () if name_key(name) not in keys]
        fault = f"the data set offers no {listed(lacking)}" if lacking else ""
        return Preview(fault=fault, offered=offered)
    job = document.loaded()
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
        self,
        settings: SiteSettings,
        label: str,
        ended: Callable[[Any], None],
        heard: Callable[[Any], None],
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
            worker.heard = heard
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
        if host.has_room_for_jobs(2):
            worker = self._worker = Worker("a spare process", stand_by, (settings,), forget)
            self._settings = settings
            self._timer = asyncio.get_running_loop().call_later(IDLE_SECONDS, self.discard)


def _files_of(settings: SiteSettings) -> list[tuple[int, ...]]:
    """The versions of those that a process reads at its start."""
    return list(map(file_version, [*settings.plugins, *sorted(map(str, settings.kit.glob("*")))]))
