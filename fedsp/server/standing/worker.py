"""One job in its own process, run by the same coordinator as a single job.

The sites' sessions reach it from the server's process over loopback, after a secret that only the
two of them know. Each message there is its length in 4 bytes, and then its bytes.
"""

import asyncio
import contextlib
import hmac
import json
import threading
import time
from pathlib import Path
from typing import NamedTuple

from fedsp.core.errors import FedspError
from fedsp.core.result import Result
from fedsp.server.coordinator import Coordinator
from fedsp.server.service import Caller, carry
from fedsp.standing.submission import with_arrays
from fedsp.standing.workers import Parent
from fedsp.storage.files import locked
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb

_PREDECESSOR_SECONDS = 30.0  # for the process of a server that crashed to let go of the folder
_REPORT_SECONDS = 0.25
_IDLE_REPORT_SECONDS = 2.0
_SILENCE_SECONDS = 8.0  # a link that works carries a heartbeat every second
_MOST_BREAKS = 2  # with no new round between them; a site that restarts breaks its link once
_HEADER_BYTES = 4096
_HEADER_SECONDS = 10.0
_RESTORED = (
    "{site} already has this job's answer, and the server has lost it, as when it is restored from"
    " an older copy; ask that site for its files, or submit the job again"
)


class GiveUp(NamedTuple):
    """The queue's order to go on without a site, or with none named, to end the run."""

    site: str | None
    reason: str


class Answered(NamedTuple):
    """The queue's word that a site says it has this job's answer."""

    site: str


class Listening(NamedTuple):
    """The worker's word that sessions may connect."""

    port: int


class Status(NamedTuple):
    """The worker's word on its progress."""

    reply: bytes  # a StatusReply
    idle_seconds: float = 0.0  # since a site last answered
    stalled: tuple[str, ...] = ()  # sites whose link is silent, missing or keeps breaking


class Finished(NamedTuple):
    """The worker's word that there is an answer. It comes again once the sites have been told."""

    status: str
    message: str
    told: list[str]  # the sites that have the answer
    left_out: list[str]


class Pipe:
    """A session's frames over a local socket, read and written as gRPC's context does."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self.writer = writer

    async def read(self, most: int = 2**32) -> bytes | None:
        with contextlib.suppress(asyncio.IncompleteReadError, OSError):
            if (size := int.from_bytes(await self._reader.readexactly(4), "little")) <= most:
                return await self._reader.readexactly(size)
        return None

    async def write(self, raw: bytes) -> None:
        if not self.writer.is_closing():
            with contextlib.suppress(OSError):  # the reading end reports it
                self.writer.write(len(raw).to_bytes(4, "little") + raw)
                await self.writer.drain()


async def dial(port: int, secret: str, caller: Caller) -> Pipe:
    pipe = Pipe(*await asyncio.open_connection("127.0.0.1", port))
    await pipe.write(secret.encode() + json.dumps(caller).encode())
    return pipe


def run_job(
    parent: Parent, job_id: str, submitted: float, submission: bytes, out: Path, secret: str
) -> Finished:
    with locked(out, "--out", _PREDECESSOR_SECONDS):
        job = with_arrays(pb.Submission.FromString(submission), out)
        coordinator = Coordinator(job, out, job_id, submitted)
        hub = coordinator.hub
        has_result = threading.Event()
        if coordinator.checkpointer.outcome is not None:
            has_result.set()

        async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with contextlib.closing(writer), contextlib.suppress(TimeoutError):
                pipe = Pipe(reader, writer)
                header = await asyncio.wait_for(pipe.read(_HEADER_BYTES), _HEADER_SECONDS) or b""
                if hmac.compare_digest(header[: len(secret)], secret.encode()):
                    await carry(hub, pipe, Caller(*json.loads(header[len(secret) :])))

        def obey(order: GiveUp | Answered) -> None:
            match order:
                case Answered(site) if not has_result.is_set():
                    hub.abort(FedspError(_RESTORED.format(site=site)))
                case GiveUp(None, reason):
                    hub.abort(FedspError(reason))
                case GiveUp(str(site), reason):
                    hub.give_up(site, reason)

        def announce(result: Result) -> None:
            has_result.set()
            parent.tell(Finished(result.status, result.message, [], result.left_out))

        coordinator.on_result = announce
        parent.listen(obey)
        listener = channels.wait_for(asyncio.start_server(accept, "127.0.0.1", 0, backlog=4096))
        parent.tell(Listening(listener.sockets[0].getsockname()[1]))
        threading.Thread(target=_report, args=[parent, coordinator], daemon=True).start()
        result = coordinator.run({})
        told = [slot.name for slot in hub.slots if slot.name not in hub.awaited()]
        return Finished(result.status, result.message, told, result.left_out)


def _report(parent: Parent, coordinator: Coordinator) -> None:
    """Tell of each step forward, and between them of whom the job waits for."""
    slots = coordinator.hub.slots
    furthest = (-1, -1)
    moved_at = time.monotonic()
    told_at = moved_at
    breaks: dict[str, int] = {}
    while True:
        time.sleep(_REPORT_SECONDS)
        status = coordinator.status()
        now = time.monotonic()
        reached = (status.rounds, coordinator.exchange.progress.messages)
        if reached > furthest:
            furthest = reached
            moved_at = now
            breaks = {slot.name: slot.breaks for slot in slots}
        elif now - told_at < _IDLE_REPORT_SECONDS:
            continue
        stalled = tuple(
            slot.name
            for slot in coordinator.hub.slots
            if slot.breaks - breaks[slot.name] >= _MOST_BREAKS
            or (now - max(slot.heard, moved_at) > _SILENCE_SECONDS and not slot.paused)
        )
        parent.tell(Status(status.SerializeToString(), now - moved_at, stalled))
        told_at = now
