"""The calls that sites make: the one that they hold open, and a session for each job."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import grpc

from fedsp.server.service import Caller
from fedsp.standing.server import job_process
from fedsp.standing.server.access import DeniedError, caller_of
from fedsp.standing.server.queue import Queue
from fedsp.standing.settings import Federation
from fedsp.wire import channels, fedsp_pb2
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.frames import REVISION, encode
from fedsp.wire.outbox import Outbox

log = logging.getLogger("fedsp")

_GREETING_SECONDS = 30.0
_SINGLE_JOB = (
    "this server runs a standing federation; a site joins that with `fedsp client --config"
    " site.yaml`"
)


class _Attendance(NamedTuple):
    instance: str
    host: str
    dismiss: Callable[[grpc.StatusCode, str], None]


class SiteCalls:
    def __init__(self, queue: Queue, federation: Callable[[], Federation]) -> None:
        self._queue, self._federation = queue, federation
        self._attending: dict[str, _Attendance] = {}
        self._sessions: dict[asyncio.Task[Any], str] = {}
        self.datasets: dict[str, list[pb.Dataset]] = {}

    def shut_out(self, federation: Federation) -> None:
        for site in self._attending.keys() - set(federation.sites):
            denied = f"{site} is no longer among the federation's sites; ask its operator"
            self._attending[site].dismiss(grpc.StatusCode.PERMISSION_DENIED, denied)
        for session, site in self._sessions.items():
            if site not in federation.sites:
                session.cancel()

    async def attend(self, _: object, context: Any) -> None:
        site = await self._site(context)
        try:
            first = await asyncio.wait_for(context.read(), _GREETING_SECONDS)
        except TimeoutError:
            return
        if not isinstance(first, pb.SiteMessage):
            return
        if first.hello.revision != REVISION:
            older = site if first.hello.revision < REVISION else "the server"
            reason = f"{older} runs an older fedsp; upgrade fedsp at {older}"
            log.warning(reason)
            await context.abort(grpc.StatusCode.ABORTED, reason)
        if holder := self._attending.get(site):
            taken = f"a client of {site} is connected from {holder.host}; run one for each site"
            if holder.instance != first.hello.instance:
                await context.abort(grpc.StatusCode.ALREADY_EXISTS, taken)
            taken = "another client with a copy of this state has taken over; run one for each site"
            holder.dismiss(grpc.StatusCode.ABORTED, taken)
        outbox, dismissal = Outbox(), []

        def dismiss(code: grpc.StatusCode, reason: str) -> None:
            dismissal.append((code, reason))
            reading.cancel()
            outbox.close()

        own = self._attending[site] = _Attendance(
            first.hello.instance, channels.peer_host(context), dismiss
        )
        log.info(f"{site} has connected from {own.host}")
        reading = asyncio.create_task(self._read(site, context, outbox))
        try:
            await context.send_initial_metadata([(channels.ATTENDED, str(REVISION))])
            held = set(first.hello.open_jobs)
            self._queue.attend(site, lambda notice: outbox.send([notice.SerializeToString()]), held)
            await outbox.drain(context.write)
        finally:
            reading.cancel()
            if self._attending.get(site) is own:
                del self._attending[site]
                self.datasets.pop(site, None)
                self._queue.leave(site)
                log.info(f"{site} has disconnected")
        if dismissal:
            await context.abort(*dismissal[0])

    async def _read(self, site: str, context: Any, outbox: Outbox) -> None:
        try:
            while isinstance(message := await context.read(), pb.SiteMessage):
                if message.HasField("datasets"):
                    self.datasets[site] = list(message.datasets.datasets)
                elif message.HasField("part"):
                    self._queue.hear(site, message.part)
        except channels.BROKEN:
            pass
        finally:
            outbox.close()

    async def session(self, _: object, context: Any) -> None:
        """Pass frames both ways between a site and its job's process."""
        job_id = dict(context.invocation_metadata()).get(channels.JOB_HEADER)
        if job_id is None:
            refusal = fedsp_pb2.Frame(refusal=fedsp_pb2.Refusal(message=_SINGLE_JOB))
            return await context.write(encode(refusal)[0])
        site, pipe = await self._site(context), None
        if running := self._queue.running.get(job_id):
            with contextlib.suppress(OSError):  # a timeout is one
                await asyncio.wait_for(running.is_listening.wait(), _GREETING_SECONDS)
                if running.port:
                    pipe = await job_process.dial(
                        running.port, running.secret, Caller.of(context, True)
                    )
        if pipe is None:
            return await context.abort(grpc.StatusCode.UNAVAILABLE, "the job is not running now")
        upward = asyncio.create_task(_pass_up(context, pipe))
        self._sessions[upward] = site
        try:
            with contextlib.closing(pipe.writer), contextlib.suppress(*channels.BROKEN):
                while (raw := await pipe.read()) is not None:
                    await context.write(raw)
        finally:
            upward.cancel()
            del self._sessions[upward]

    async def _site(self, context: Any) -> str:
        try:
            return caller_of(context, self._federation(), "site")[1]
        except DeniedError as error:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
            raise


async def _pass_up(context: Any, pipe: job_process.Pipe) -> None:
    try:
        while isinstance(raw := await context.read(), bytes):
            await pipe.write(raw)
    except channels.BROKEN:
        pass
    finally:
        with contextlib.suppress(OSError, RuntimeError):
            pipe.writer.write_eof()
