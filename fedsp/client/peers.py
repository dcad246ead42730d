"""Links to a site's neighbours over gRPC: one stream per edge, made anew for each epoch."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import grpc

from fedsp.client.outbound import Peers
from fedsp.core.errors import FedspError, ProtocolError
from fedsp.wire import channels
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address, dialable
from fedsp.wire.channels import HEARTBEAT, HEARTBEAT_OFFER, Outbox, offers_heartbeats
from fedsp.wire.frames import decode, encode

if TYPE_CHECKING:
    from fedsp.client.session import Session

_DIAL_SECONDS = 15.0  # then the server is told why, and has all sites try again until its deadline
_LONGEST_PAUSE = 1.0


class _Epoch:
    def __init__(self, number: int, index: int, neighbours: Sequence[pb.Neighbour]) -> None:
        self.number = number
        self.callers = {n.name: n for n in neighbours if n.index < index}
        self.callees = [n for n in neighbours if n.index > index]
        self.outboxes = {n.index: Outbox() for n in neighbours}
        self.tasks: set[asyncio.Task[Any]] = set()

    def end(self) -> None:
        for task in self.tasks:
            task.cancel()


class GrpcPeers(Peers):
    """Links to a site's neighbours, with a gRPC stream for each."""

    def __init__(
        self,
        session: "Session",
        post: Callable[..., None],
        listen: Address,
        advertise: Address | None,
        heartbeats: bool,
    ) -> None:
        self._metadata = HEARTBEAT_OFFER if heartbeats else ()
        self._session = session
        self._post = post
        self._kit = session.setup.kit
        self._listen = listen
        self._advertise = advertise
        self._server: grpc.aio.Server | None = None
        self._epoch = _Epoch(0, 0, [])

    def listen(self) -> str:
        if self._server is None:
            handlers: dict[str, Any] = {
                channels.LINK: grpc.stream_stream_rpc_method_handler(self._accept)
            }
            self._server, port = channels.wait_for(
                channels.listen(self._listen, self._kit, handlers)
            )
            self._listen = Address(self._listen.host, port)
        if self._advertise is None and self._listen.is_wildcard:
            return f":{self._listen.port}"
        return str(self._advertise or self._listen)

    def arrange(self, epoch: int, index: int, neighbours: Sequence[pb.Neighbour]) -> None:
        old = self._epoch
        self._epoch = _Epoch(epoch, index, neighbours)
        channels.call_soon(old.end)

    def connect(self) -> None:
        for neighbour in self._epoch.callees:
            self._session.outbound.audit(neighbour.name, self._hello(self._epoch))
        channels.spawn(self._dial_all(self._epoch))

    def send(self, neighbour: int, frames: Sequence[bytes]) -> None:
        self._epoch.outboxes[neighbour].send(frames)

    def close(self) -> None:
        self.arrange(0, 0, [])
        if self._server is not None:
            channels.wait_for(self._server.stop(0))

    def _hello(self, epoch: _Epoch) -> pb.Frame:
        return pb.Frame(hello=pb.Hello(name=self._session.setup.name, epoch=epoch.number))

    async def _dial_all(self, epoch: _Epoch) -> None:
        """Every edge has one dialler, so once all diallers are answered the graph is whole."""
        greeted = [asyncio.Event() for _ in epoch.callees]
        for neighbour, event in zip(epoch.callees, greeted, strict=True):
            epoch.tasks.add(asyncio.create_task(self._dial(epoch, neighbour, event)))
        epoch.tasks.add(asyncio.current_task())  # type: ignore[arg-type]
        for event in greeted:
            await event.wait()
        self._post(self._session.linked, epoch.number)

    async def _dial(self, epoch: _Epoch, neighbour: pb.Neighbour, greeted: asyncio.Event) -> None:
        expected = None
        if self._kit is not None:
            from fedsp.wire.kit import peer_host_name

            expected = peer_host_name(neighbour.name)
        seconds = min(_DIAL_SECONDS, self._session.patience or _DIAL_SECONDS)
        pause = 0.05
        status = ""
        try:
            address = dialable(neighbour.address, "address")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds) as limit:
                    while True:
                        async with channels.dial(address, self._kit, expected) as channel:
                            call: Any = channel.stream_stream(channels.LINK)(
                                metadata=self._metadata
                            )
                            if not (status := await self._greet(epoch, neighbour, call)):
                                limit.reschedule(None)
                                greeted.set()
                                return await self._carry(epoch, neighbour, call)
                        await asyncio.sleep(pause)
                        pause = min(2 * pause, _LONGEST_PAUSE)
            from fedsp.wire.diagnose import diagnose

            obstacle = await asyncio.to_thread(
                diagnose, address, self._kit, status, expected, "the site"
            )
            advice = f"({obstacle}); check that site's --listen and --advertise, and its firewall"
        except FedspError as error:
            advice = f"({error})"
        reason = f"cannot reach its neighbour {neighbour.name} at {neighbour.address} {advice}"
        self._post(self._session.link_broke, epoch.number, reason)

    async def _greet(self, epoch: _Epoch, neighbour: pb.Neighbour, call: Any) -> str:
        """What went wrong, if anything did."""
        try:
            await call.wait_for_connection()
            await call.write(encode(self._hello(epoch))[0])
            if _greeting(await call.read()) == (neighbour.name, epoch.number):
                return ""
        except channels.BROKEN as error:
            return channels.status_of(error) or "the call broke"
        except ProtocolError:
            pass
        return "another site answered"

    async def _accept(self, _: object, context: Any) -> None:
        try:
            name, number = _greeting(await asyncio.wait_for(context.read(), _DIAL_SECONDS))
        except (TimeoutError, ProtocolError):
            name = ""
            number = 0
        epoch = self._epoch
        genuine = self._kit is None or channels.certified_name(context) == name
        if not genuine or number != epoch.number or name not in epoch.callers:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "not a neighbour of this site")
        neighbour = epoch.callers.pop(name)
        epoch.tasks.add(asyncio.current_task())  # type: ignore[arg-type]
        self._session.outbound.audit(name, self._hello(epoch))
        await context.write(encode(self._hello(epoch))[0])
        if offers_heartbeats(context):
            epoch.outboxes[neighbour.index].start_is_beating()
        await self._carry(epoch, neighbour, context)

    async def _carry(self, epoch: _Epoch, neighbour: pb.Neighbour, stream: Any) -> None:
        outbox = epoch.outboxes[neighbour.index]
        status = ""
        writing = asyncio.create_task(outbox.drain(stream.write))
        try:
            while isinstance(raw := await stream.read(), bytes):
                if raw == HEARTBEAT:
                    outbox.start_is_beating()
                else:
                    self._post(self._session.hear, epoch.number, neighbour.index, raw)
        except channels.BROKEN as error:
            status = channels.status_of(error)
        finally:
            writing.cancel()
            reason = f"the link to its neighbour {neighbour.name} broke"
            reason += f" ({status})" if status else ""
            self._post(self._session.link_broke, epoch.number, reason)


def _greeting(raw: object) -> tuple[str, int]:
    hello = decode(raw)[0].hello if isinstance(raw, bytes) else pb.Hello()
    return hello.name, hello.epoch
