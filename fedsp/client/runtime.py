"""Running a client: dialling the server, and serving its sessions on the calling thread."""

import asyncio
import contextlib
import logging
import queue
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fedsp.client.peers import GrpcPeers
from fedsp.client.policy import SiteSetup
from fedsp.client.session import Session
from fedsp.core.errors import FedspError, InputError, UnreachableError, printable, quoted
from fedsp.core.result import Result
from fedsp.report.outputs import require_writable
from fedsp.storage.files import locked, write_bytes
from fedsp.wire import channels, health
from fedsp.wire.address import Address, RefusedError
from fedsp.wire.channels import HEARTBEAT, HEARTBEAT_OFFER, HEARTBEAT_SECONDS, Outbox

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")


# One attempt at a stream to the server. It reports to a listener, on the listener's own thread.


_CLOSING_SECONDS = 10.0  # for the server to take the last message and close


class Listener(Protocol):
    """What a stream reports to."""

    post: Callable[..., None]  # runs a function on the listener's thread

    def opened(self, send: Callable[[Sequence[bytes]], None]) -> None: ...
    def received(self, raw: bytes) -> None: ...
    def closed(self, status: str) -> None: ...


class LoopStream:
    """A stream to the server on the background loop, which carries hundreds of streams cheaply.

    It needs no heartbeats, as only `fedsp run` packs sites so, and on loopback.
    """

    def __init__(self, to: Listener, server: Address, kit: "Kit | None", pause: float) -> None:
        self._outbox = Outbox()
        self._attempt = channels.spawn(self._carry(to, server, kit, pause))

    def hang_up(self) -> None:
        self._outbox.close()

    def cancel(self) -> None:
        self._attempt.cancel()

    async def _carry(self, to: Listener, server: Address, kit: "Kit | None", pause: float) -> None:
        await asyncio.sleep(pause)
        status = ""
        try:
            async with channels.dial(server, kit) as channel:
                call: Any = channel.stream_stream(channels.SESSION)()
                await call.wait_for_connection()
                to.post(to.opened, self._outbox.send)
                writing = asyncio.create_task(self._write(call))
                try:
                    while isinstance(raw := await call.read(), bytes):
                        to.post(to.received, raw)
                        del raw
                finally:
                    writing.cancel()
        except channels.BROKEN as error:
            status = channels.status_of(error)
        finally:
            to.post(to.closed, status)

    async def _write(self, call: Any) -> None:
        await self._outbox.drain(call.write)
        with contextlib.suppress(*channels.BROKEN):
            await call.done_writing()
        await asyncio.sleep(_CLOSING_SECONDS)
        call.cancel()


class BlockingStream:
    """A stream to the server for a process with one site.

    The listener's thread reads, which saves a third of a round.
    """

    def __init__(
        self,
        to: Listener,
        server: Address,
        kit: "Kit | None",
        pause: float,
        has_other_news: Callable[[], bool],
        job_id: str,
        channel: Any = None,
    ) -> None:
        time.sleep(pause)
        self._to = to
        self._has_other_news = has_other_news
        self._outbox: queue.SimpleQueue[Sequence[bytes] | None] = queue.SimpleQueue()
        self._is_beating = False
        self._channel = channel or channels.dial_blocking(server, kit)
        session: Any = self._channel.stream_stream(channels.SESSION)
        job = [(channels.JOB_HEADER, job_id)] if job_id else []
        self._call = session(self._frames(), metadata=(*HEARTBEAT_OFFER, *job))
        self._deadline = threading.Timer(_CLOSING_SECONDS, self._call.cancel)
        self._deadline.daemon = True
        to.post(to.opened, self._outbox.put)
        to.post(self._read_here)

    def hang_up(self) -> None:
        if self._deadline.ident is None:
            self._outbox.put(None)
            self._deadline.start()

    def cancel(self) -> None:
        self._deadline.cancel()
        self._outbox.put(None)
        self._channel.close()

    def _frames(self) -> Iterator[bytes]:
        while True:
            try:
                frames = self._outbox.get(timeout=HEARTBEAT_SECONDS)
            except queue.Empty:
                frames = [HEARTBEAT] * self._is_beating
            if frames is None:
                return
            yield from frames
            frames = ()  # do not hold a sent vector

    def _heard(self) -> Iterator[bytes]:
        """The server's frames. After the last, the listener is told that the stream has closed."""
        status = ""
        try:
            for raw in self._call:
                if raw == HEARTBEAT:
                    self._is_beating = True
                else:
                    yield raw
        except channels.BROKEN as error:
            status = channels.status_of(error)
        self._to.post(self._to.closed, status)

    def _read_here(self) -> None:
        for raw in self._heard():
            self._to.received(raw)
            if self._has_other_news():
                threading.Thread(target=self._read_aside, daemon=True).start()
                return

    def _read_aside(self) -> None:
        for raw in self._heard():
            self._to.post(self._to.received, raw)


# Sites at work over gRPC. Oracles run on the calling thread.


_LONGEST_PAUSE = 1.0
_TAKEN_SECONDS = 35.0  # by then the server has found a silent stream dead
_REMINDER_SECONDS = 60.0
_DENIED = "PERMISSION_DENIED: "


class _Dialler:
    """One site's stream to the server, dialled again whenever it breaks."""

    def __init__(
        self, session: Session, server: Address, wait: float, post: Callable[..., None], alone: bool
    ) -> None:
        self.session = session
        self.server = server
        self.post = post
        self.done = False
        self._wait = wait
        self._since = time.monotonic()
        self._alone = alone
        self._pause = 0.0
        self._obstacle = ""
        self._said = 0.0
        self._limit = "--wait"  # what set the wait
        self._taken_since: float | None = None
        self._dial()

    def _dial(self) -> None:
        session = self.session
        setup = self.session.setup
        self._heard = False
        channel = setup.channel
        setup.channel = None
        way = (self, self.server, setup.kit, self._pause * random.uniform(0.5, 1))
        self.stream = (
            BlockingStream(*way, lambda: session.has_neighbours, setup.job_id, channel)
            if self._alone
            else LoopStream(*way)
        )
        self._pause = min(max(2 * self._pause, 0.05), _LONGEST_PAUSE)

    def opened(self, send: Callable[[Sequence[bytes]], None]) -> None:
        self.session.open(send)
        self.hang_up_if_ended()

    def received(self, raw: bytes) -> None:
        session = self.session
        session.receive(raw)
        if not self._heard and session.refusal is None and session.error is None:
            log.info(f"{session.setup.name} has joined the run at {self.server}")
            self._report_health(True)
            self._pause = 0.0
            self._obstacle = ""
            self._taken_since = None
        self._heard = True
        self.hang_up_if_ended()

    def hang_up_if_ended(self) -> None:
        if self.session.result is not None or self.session.error is not None:
            self.stream.hang_up()

    def closed(self, status: str) -> None:
        self.stream.cancel()
        self._report_health(False)
        session = self.session
        now = time.monotonic()
        if session.result is None and session.error is None:
            try:
                self._require_reason_to_redial(now, status)
                self._dial()
                return
            except FedspError as error:
                session.error = error
        self.done = True

    def _report_health(self, is_connected: bool) -> None:
        if not self.session.setup.job_id:  # a standing site's health is not that of one job
            health.report(is_connected)

    def _require_reason_to_redial(self, now: float, status: str) -> None:
        refusal = self.session.refusal
        self.session.refusal = None
        if refusal is not None:
            self._refused(printable(refusal.message), refusal.retry, now)
        elif status.startswith(_DENIED):
            self._refused(status.removeprefix(_DENIED), False, now)
        elif self._heard:
            self._since = now
            if patience := self.session.patience:
                self._wait = patience
                self._limit = "the job's timeouts.join"
            log.warning(
                f"lost the server at {self.server} ({_explained(status)});"
                f" trying again for {self._wait:g} s"
            )
        else:
            self._unanswered(now, status)

    def _refused(self, reason: str, may_retry: bool, now: float) -> None:
        if may_retry and self._taken_since is None:
            self._taken_since = now
            log.warning(f"{reason}. Waiting to see whether that one still runs")
        if not may_retry or now - (self._taken_since or now) > _TAKEN_SECONDS:
            raise RefusedError(f"the server refused this client: {reason}")
        self._pause = _LONGEST_PAUSE

    def _unanswered(self, now: float, status: str) -> None:
        from fedsp.wire.diagnose import diagnose

        obstacle = diagnose(self.server, self.session.setup.kit, status)
        waited = now - self._since
        if waited > self._wait:
            raise UnreachableError(
                f"gave up on the server at {self.server} after {self._wait:g} s ({obstacle});"
                f" check that it runs, or raise {self._limit}, and start this client again"
            )
        if obstacle != self._obstacle:
            log.info(f"waiting for the server at {self.server} ({obstacle})")
        elif now - self._said > _REMINDER_SECONDS:
            log.info(
                f"still waiting for the server at {self.server} after {waited:.0f} s ({obstacle})"
            )
        else:
            return
        self._obstacle = obstacle
        self._said = now


def _explained(status: str) -> str:
    if "RST_STREAM" in status or "status: 413" in status:  # the stream, but not its connection
        return (
            f"{status}; a reverse proxy may limit a stream's size or time, as nginx does by"
            " client_max_body_size"
        )
    return status or "it closed the stream"


def take_part(
    sessions: Sequence[Session],
    server: Address,
    wait: float,
    listen: Address | None = None,
    advertise: Address | None = None,
) -> list[Result]:
    """Work until the run ends, and raise if it fails for any of the sites."""
    events: queue.SimpleQueue[tuple[Session, Callable[..., None], Any]] = queue.SimpleQueue()
    default = Address("127.0.0.1" if server.is_loopback else "0.0.0.0", 0)

    def connected(session: Session) -> _Dialler:
        def post(step: Callable[..., None], *arguments: Any) -> None:
            events.put((session, step, arguments))

        alone = len(sessions) == 1
        dialler = _Dialler(session, server, wait, post, alone)
        if session.setup.job_id:
            from fedsp.client.masks import RelayedPeers

            session.peers = RelayedPeers(session)
        else:
            session.peers = peers = GrpcPeers(session, post, listen or default, advertise, alone)
            cleanup.callback(peers.close)
        cleanup.callback(lambda: dialler.stream.cancel())
        cleanup.callback(_rescue, session)
        return dialler

    with contextlib.ExitStack() as cleanup, np.errstate(all="ignore"):
        active = {session: connected(session) for session in sessions}
        while active:
            try:
                session, step, arguments = events.get(timeout=0.5)  # so that signals get through
            except queue.Empty:
                continue
            step(*arguments)
            del arguments
            if dialler := active.get(session):
                dialler.hang_up_if_ended()
                if dialler.done and session.error is not None:
                    raise session.error
                if dialler.done:
                    del active[session]
    return [session.result for session in sessions if session.result is not None]


def _rescue(session: Session) -> None:
    if session.run and (session.result is None or session.result.status == "failed"):
        try:
            session.run.states.rescue()
        except FedspError as error:
            log.warning(str(error))


# Running a client.


def site_name(kit: "Kit | None", name: str | None) -> str:
    if kit is None and not name:
        raise InputError("--insecure needs --name, the site's name on the roster")
    if kit is not None and name not in (None, kit.name):
        raise InputError(
            f"{kit.folder} is the kit of {quoted(kit.name)}, not of {quoted(name or '')};"
            " remove --name"
        )
    return kit.name if kit is not None else name or ""


def run_client(
    setups: Sequence[SiteSetup],
    server: Address,
    wait: float,
    listen: Address | None = None,
    advertise: Address | None = None,
) -> Result:
    """Return the first site's result."""
    with contextlib.ExitStack() as stack:
        for setup in setups:
            if setup.state is not None:
                stack.enter_context(locked(setup.state, "--state", 4.0))
                setup.instance = instance_in(setup.state)
                require_writable(setup.state, "--state")
            if setup.out not in (None, setup.state) and setup.out and not setup.same_owner:
                with locked(setup.out, "--out"):
                    require_writable(setup.out, "--out")
        sessions = [Session(setup) for setup in setups]
        result = take_part(sessions, server, wait, listen, advertise)[0]
        if result.status == "failed":
            raise FedspError(f"the run failed: {result.message}")
        return result


def instance_in(state: Path) -> str:
    """The random name that a state folder gives its client.

    With it, a restarted client takes over from its own dead stream at once.
    """
    if not (path := state / "instance").is_file():
        write_bytes(path, secrets.token_hex(8).encode())
    return path.read_bytes()[:64].decode(errors="replace")
