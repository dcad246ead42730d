"""A standing server, from start to stop."""

import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

import grpc

from fedsp.core.errors import FedspError, InputError
from fedsp.server.gate import Gate
from fedsp.server.service import listening
from fedsp.server.standing.calls import AnalystCalls, DeniedError, SiteCalls, caller_of
from fedsp.server.standing.queue import Queue
from fedsp.standing.host import require_tasks
from fedsp.standing.settings import Federation, FederationFile
from fedsp.standing.workers import warm_up
from fedsp.storage.files import locked
from fedsp.wire import channels, fedsp_pb2
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import Address
from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")

_TICK_SECONDS = 0.5
_CODES = {
    DeniedError: grpc.StatusCode.PERMISSION_DENIED,
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    FedspError: grpc.StatusCode.FAILED_PRECONDITION,
}


class StandingServer:
    """A server that stays up, and follows its federation's file."""

    def __init__(self, file: FederationFile, out: Path, kit: Kit) -> None:
        self._file = file
        self.queue = Queue(out, file.current)
        self.gate = Gate(kit, self.queue.end_jobs_of, memory=out)
        self.for_sites = SiteCalls(self.queue, self.federation)
        self.for_analysts = AnalystCalls(self.queue, kit, self.federation, self.for_sites.datasets)
        self.queue.obstacles = self.gate.obstacles
        self.for_analysts.expiries = self.gate.expiries

    def federation(self) -> Federation:
        """The federation, as its file has it now."""
        if self._file.refresh():
            log.info("the federation's file has changed")
            self.queue.change_federation(self._file.current)
            self.for_sites.shut_out(self._file.current)
        return self._file.current

    def handlers(self) -> dict[str, Any]:
        calls = self.for_analysts
        read = pb.JobIds.FromString
        unary = {
            "ListJobs": calls.list_jobs,
            "Cancel": calls.cancel,
            "Remove": calls.remove,
            "ListSites": calls.list_sites,
        }
        standing = {
            "Attend": grpc.stream_stream_rpc_method_handler(
                self.for_sites.attend, pb.SiteMessage.FromString
            ),
            "Submit": _streaming(calls.submit, pb.Submission.FromString),
            "Follow": _streaming(calls.follow, read),
            **{name: _unary(call, read) for name, call in unary.items()},
        }
        return {
            **{channels.STANDING + name: handler for name, handler in standing.items()},
            channels.SESSION: grpc.stream_stream_rpc_method_handler(self.for_sites.session),
            channels.STATUS: _unary(self._status, None),
        }

    async def _status(self, _: bytes, context: Any) -> fedsp_pb2.StatusReply:
        caller_of(context, self.federation(), "analyst", "site", "server")
        sites = self._file.current.sites
        here = self.queue.sites
        return fedsp_pb2.StatusReply(
            phase="standing",
            sites=len(sites),
            connected=len(here),
            awaited=[site for site in sites if site not in here],
        )

    async def tick(self) -> None:
        try:
            self.federation()
            self.queue.tick()
        except FedspError as error:
            log.warning(str(error))

    async def stop(self) -> list[Callable[[], None]]:
        """Ask each job to store its state, and return how to wait for them."""
        self.queue.is_stopping = True
        for running in self.queue.running.values():
            running.worker.stop()
        return [running.worker.wait for running in self.queue.running.values()]


def run_standing_server(
    path: str,
    overrides: Iterable[str],
    out: Path,
    listen: Address,
    kit: Kit,
    web: int | None,
    metrics: Address | None,
) -> NoReturn:
    require_tasks()
    file = FederationFile(path, overrides)
    with contextlib.ExitStack() as stack:
        stack.enter_context(locked(out, "--out"))
        server = StandingServer(file, out.absolute(), kit)
        warm_up("fedsp.server.standing.worker")
        port = stack.enter_context(listening(listen, kit, server.handlers(), server.gate))
        stack.callback(lambda: [wait() for wait in channels.wait_for(server.stop())])
        if web is not None:
            from fedsp.server.standing.page import server_page

            stack.enter_context(server_page(server.queue, server.for_analysts.sites, web))
        if metrics is not None:
            from fedsp.server.standing.metrics import exporting_federation

            stack.enter_context(
                exporting_federation(server.queue, server.for_analysts.sites, metrics)
            )
        log.info(f"listening on {Address(listen.host, port)} for sites and analysts")
        while True:
            channels.spawn(server.tick()).result()
            time.sleep(_TICK_SECONDS)


async def _refuse(context: Any, error: FedspError) -> None:
    await context.abort(
        next(c for kind, c in _CODES.items() if isinstance(error, kind)), str(error)[:1000]
    )


def _unary(call: Callable[[Any, Any], Awaitable[Any]], read: Any) -> Any:
    async def answer(request: Any, context: Any) -> Any:
        try:
            return (await call(request, context)).SerializeToString()
        except FedspError as error:
            await _refuse(context, error)

    return grpc.unary_unary_rpc_method_handler(answer, read)


def _streaming(call: Callable[[Any, Any], AsyncIterator[Any]], read: Any) -> Any:
    async def answer(request: Any, context: Any) -> None:
        try:
            with contextlib.suppress(*channels.BROKEN):
                async for message in call(request, context):
                    await context.write(message.SerializeToString())
        except FedspError as error:
            await _refuse(context, error)

    return grpc.unary_stream_rpc_method_handler(answer, read)
