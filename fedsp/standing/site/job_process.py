"""What a site does in a process of its own: take part in a job, or read a file for its steward."""

import logging
import queue
from typing import Any

from fedsp.client.audit import AuditLog
from fedsp.client.policy import Approval
from fedsp.client.records import Records
from fedsp.client.scorings import Scorings
from fedsp.client.setup import SiteSetup
from fedsp.client.work import Work
from fedsp.data.options import DataOptions, Reading
from fedsp.data.sheet import Sheet
from fedsp.data.table import open_rows
from fedsp.errors import FedspError
from fedsp.launch.joining import run_client
from fedsp.standing.site.description import Preview
from fedsp.standing.site.settings import Dataset, SiteSettings
from fedsp.standing.submission import document_of, with_arrays
from fedsp.standing.workers import Parent
from fedsp.storage.store import locked
from fedsp.trust.kit import Kit
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb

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
    job, kit = document.loaded(), Kit(settings.kit, "site")
    dataset, folder = settings.datasets[job.dataset or ""], settings.job_folder(document.id)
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


def stand_by(parent: Parent, settings: SiteSettings) -> str | None:
    """Connect to the server, and then take part in the job that the parent names."""
    channel = channels.dial_blocking(settings.server, Kit(settings.kit, "site"))
    status: Any = channel.unary_unary(channels.STATUS)
    handshake = status.future(b"", timeout=channels.IDLE_SECONDS)  # any call makes it connect
    orders: queue.SimpleQueue[tuple[bytes, Approval | None]] = queue.SimpleQueue()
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
    """As for a server that is not trusted, so that no first row passes for a header."""
    options = DataOptions().with_reader(dataset.reader)
    reading = Reading.of(
        options,
        own_keys=tuple(dataset.reader),
        offered=dataset.columns,
        own_renames=options.rename,
    )
    sheet = open_rows(dataset.data or "", reading)
    return list(filter(None, sheet.names)) if isinstance(sheet, Sheet) and sheet.named else []
