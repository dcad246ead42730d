"""A standing site, from start to stop. It dials the server, and opens no port."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import grpc
from msgspec.structs import replace

from fedsp.client.runtime import instance_in
from fedsp.client.standing.agenda import Agenda
from fedsp.client.standing.budgets import Receipts
from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import SiteFile
from fedsp.client.standing.worker import read_columns
from fedsp.core.errors import FedspError, ResourceError, printable
from fedsp.core.files import file_version
from fedsp.standing import host
from fedsp.standing.analyst import NOT_STANDING
from fedsp.standing.workers import Failed, Worker, warm_up
from fedsp.storage.files import locked
from fedsp.version import __version__
from fedsp.wire import channels, health
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import RefusedError, required_kit
from fedsp.wire.channels import Outbox
from fedsp.wire.diagnose import diagnose
from fedsp.wire.frames import REVISION
from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")

_TICK_SECONDS = 0.2  # at most so long passes before a decision takes effect
_LONGEST_PAUSE = 2.0
_COLUMN_SECONDS = 60.0
_REVIEW_SECONDS = 60.0  # between looks for a study or an approval that has run out


class StandingSite:
    """A site that stays connected to its server, and follows its file of settings."""

    def __init__(self, file: SiteFile, kit: Kit) -> None:
        self._file = file
        self._kit = kit
        self._first = file.current
        self.requests = Requests(file.current)
        self._agenda = Agenda(self.requests, kit)
        self._outbox: Outbox | None = None
        self._changes = -1
        self._reviewed = 0.0
        self._receipts = Receipts(kit)
        self._has_receipt = False  # from the server, on this connection
        self._columns: dict[str, tuple[object, list[str]]] = {}  # with the export that has them
        self._column_reader: Worker | None = None
        self._offered: pb.DatasetList | None = None
        self.link = "connecting"

    async def stay_connected(self) -> NoReturn:
        server = self._first.server
        pause = 0.0
        self._guarded(self._agenda.decline_forbidden)
        while True:
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            try:
                await self._attend()
                obstacle = "it closed the stream"
            except ResourceError as error:  # it takes no job until its budgets are right
                obstacle = str(error)
                self.link = "connecting"
                pause = _LONGEST_PAUSE
            except channels.BROKEN as error:
                obstacle = await self._obstacle(error)
            finally:
                self._outbox = None
                health.report(False)
            pause = 0.1 if self.link == "connected" else min(2 * pause + 0.1, _LONGEST_PAUSE)
            if (state := f"waiting for the server at {server} ({obstacle})") != self.link:
                log.warning(state)
            self.link = state

    async def _attend(self) -> None:
        outbox = self._outbox = Outbox()
        held = self._agenda.connect(lambda part: self._send(part=part))
        instance = instance_in(self._first.state)
        self._has_receipt = False
        hello = pb.SiteHello(
            instance=instance, open_jobs=held, revision=REVISION, version=__version__
        )
        self._send(hello=hello)
        async with channels.dial(self._first.server, self._kit) as channel:
            call: Any = channel.stream_stream(channels.STANDING + "Attend")()
            writing = asyncio.create_task(outbox.drain(call.write))
            try:
                revision = dict(tuple(await call.initial_metadata())).get(channels.ATTENDED)
                if revision not in (None, str(REVISION)):
                    raise RefusedError(
                        "the server runs an older fedsp; upgrade fedsp at the server"
                    )
                if revision is not None:
                    self.link = "connected"
                    health.report(True)
                    self._offered = None
                    log.info(f"{self._kit.name} has joined the federation at {self._first.server}")
                    self._offer()
                while isinstance(raw := await call.read(), bytes):
                    while self._file.is_settling:
                        await asyncio.sleep(_TICK_SECONDS)
                    self._refresh()
                    notice = pb.JobNotice.FromString(raw)
                    if notice.HasField("receipt"):
                        self._honour(notice.receipt)
                    else:
                        self._guarded(self._agenda.hear, notice)
            finally:
                writing.cancel()

    async def _obstacle(self, error: Any) -> str:
        """Raise if waiting cannot help."""
        code = error.code() if hasattr(error, "code") else None
        if code is grpc.StatusCode.ABORTED:
            raise RefusedError(f"the server says: {printable(error.details())}")
        if code is grpc.StatusCode.UNIMPLEMENTED:
            raise RefusedError(f"the server at {self._first.server} {NOT_STANDING}")
        if code in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.ALREADY_EXISTS):
            return printable(error.details())
        status = channels.status_of(error)
        return await asyncio.to_thread(diagnose, self._first.server, self._kit, status)

    def _send(self, **body: Any) -> None:
        if self._outbox is not None:
            self._outbox.send([pb.SiteMessage(**body).SerializeToString()])

    async def tick(self) -> None:
        if self._file.is_settling:
            return
        self._refresh()
        self.requests.require_present()
        changes = self.requests.outside_changes()
        is_due = self._agenda.fault or time.monotonic() - self._reviewed > _REVIEW_SECONDS
        if is_due or changes != self._changes:
            self._changes = changes
            self._reviewed = time.monotonic()
            self._guarded(self._agenda.review)
        if self._has_receipt and self._outbox is not None:
            self._guarded(self._leave_receipt)
        self._offer()

    def _honour(self, receipt: pb.Receipt) -> None:
        self._receipts.honour(self.requests.settings, receipt)
        for study in filter(None, map(self.requests.get, self._receipts.withdrawn)):
            reason = "its steward had withdrawn it before this site was restored"
            self.requests.move(study.id, ["approved"], "withdrawn", reason)
        self._has_receipt = True
        self._changes = -1

    def _leave_receipt(self) -> None:
        withdrawn = self.requests.withdrawn_studies()
        for study in withdrawn - self._receipts.withdrawn:
            self._send(part=pb.Part(job=study, state="declined", reason="its steward withdrew it"))
        if receipt := self._receipts.news(self.requests.settings, withdrawn):
            self._send(receipt=receipt)

    def _refresh(self) -> None:
        before = self.requests.settings
        if self._file.refresh():
            first = self._first
            now = self._file.current
            if (now.server, now.kit, now.state) != (first.server, first.kit, first.state):
                log.warning("a new server, kit or state takes effect when this client is restarted")
            self.requests.settings = replace(
                now, server=first.server, kit=first.kit, state=first.state
            )
            log.info("the site's file has changed, and holds from now on")
            has_all = before.datasets.items() <= now.datasets.items()
            is_alike = (now.rules, now.audit_log) == (before.rules, before.audit_log)
            if not (is_alike and has_all and set(before.plugins) <= set(now.plugins)):
                self._guarded(self._agenda.apply_rules, before)

    def _guarded(self, step: Callable[..., None], *arguments: Any) -> None:
        try:
            step(*arguments)
        except FedspError as error:  # such as a full disk, which the next notice or tick outlasts
            self._changes = -1
            log.warning(str(error))

    def _offer(self) -> None:
        """Tell the server of the data sets, and read the columns of a new export."""
        offer = pb.DatasetList()
        for name, dataset in self.requests.settings.datasets.items():
            entry = offer.datasets.add(name=name, kind="oracle" if dataset.oracle else "data")
            if dataset.show_columns and dataset.data and not dataset.oracle:
                export = dataset, file_version(dataset.data)
                known, columns = self._columns.get(name, (None, []))
                entry.columns.extend(columns)
                if known != export and self._column_reader is None:
                    ended = partial(self._took_columns, name, export)
                    self._column_reader = Worker(name, read_columns, (dataset,), ended)
                    self._column_reader.stop(_COLUMN_SECONDS)
        if offer != self._offered and self.link == "connected":
            self._offered = offer
            self._send(datasets=offer)

    def _took_columns(self, name: str, export: object, outcome: object) -> None:
        if isinstance(outcome, Failed):
            log.warning(f"cannot show the columns of {name}: {outcome.message}")
        self._column_reader = None
        self._columns[name] = export, outcome if isinstance(outcome, list) else []

    async def stop(self) -> list[Callable[[], None]]:
        """Ask each job to store its state, and return how to wait for them."""
        self._agenda.is_stopping = True
        self._agenda.spare.discard()
        workers = list(filter(None, [*self._agenda.workers.values(), self._column_reader]))
        for worker in workers:
            worker.stop()
        return [worker.wait for worker in workers]


def run_standing_site(path: Path, web: int | None) -> NoReturn:
    host.require_tasks()
    file = SiteFile(path)
    kit = required_kit(file.current.kit, "site")
    for name, dataset in file.current.datasets.items():
        if dataset.oracle is None and not file_version(dataset.data or ""):
            log.warning(f"{path}: the data set {name} has no file yet: {dataset.data}")
    with contextlib.ExitStack() as stack:
        stack.enter_context(locked(file.current.state, "state", 4.0))
        site = StandingSite(file, kit)
        warm_up("fedsp.client.standing.worker")
        stack.callback(lambda: [wait() for wait in channels.wait_for(site.stop())])
        if web is not None:
            from fedsp.client.standing.page import site_page

            stack.enter_context(
                site_page(kit.name, lambda: site.requests.settings, lambda: site.link, web)
            )
        attending = channels.spawn(site.stay_connected())
        stack.callback(attending.cancel)
        while not attending.done():
            channels.spawn(site.tick()).result()
            time.sleep(_TICK_SECONDS)
        attending.result()
    raise AssertionError("a site stays up until it is stopped or fails")
