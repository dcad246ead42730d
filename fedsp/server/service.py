"""The server's gRPC service: it carries frames between the network and the hub."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import grpc

from fedsp.server.hub import Hub
from fedsp.wire import channels, health
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address
from fedsp.wire.channels import HEARTBEAT, Outbox, offers_heartbeats

if TYPE_CHECKING:
    from fedsp.server.gate import Gate
    from fedsp.wire.kit import Kit

_GREETING_SECONDS = 30


class Caller(NamedTuple):
    """Who is at the other end of a stream."""

    certified: str | None  # the name in its certificate
    host: str
    heartbeats: bool

    @classmethod
    def of(cls, context: Any, secure: bool) -> "Caller":
        name = (channels.certified_name(context) or "") if secure else None
        return cls(name, channels.peer_host(context), offers_heartbeats(context))


class _Stream(Outbox):
    def __init__(self, context: Any, caller: Caller) -> None:
        super().__init__()
        self.certified, self.host, self._heartbeats = caller
        self._context = context
        self._room = asyncio.Event()
        self._closed = False
        if self._heartbeats:
            self.start_is_beating()

    def resume(self) -> None:
        channels.call_soon(self._room.set)

    def close(self) -> None:
        self._closed = True
        super().close()

    async def read_into(self, hub: Hub) -> None:
        try:
            raw = await asyncio.wait_for(self._context.read(), _GREETING_SECONDS)
            if raw == HEARTBEAT:  # or a stream could be held open without a Join
                hub.receive(self, raw)
            while isinstance(raw, bytes) and not self._closed:
                self._room.clear()
                if raw == HEARTBEAT and self._heartbeats:
                    hub.heartbeat(self)
                elif not hub.receive(self, raw):
                    await self._room.wait()
                del raw
                raw = await self._context.read()
        except (TimeoutError, *channels.BROKEN):
            pass
        finally:
            hub.drop(self)
            self.close()


async def carry(hub: Hub, context: Any, caller: Caller) -> None:
    """One site's session, for as long as it lasts. `context` reads and writes its frames."""
    stream = _Stream(context, caller)
    reading = asyncio.create_task(stream.read_into(hub))
    try:
        await stream.drain(context.write)
    finally:
        reading.cancel()
        hub.drop(stream)


@contextlib.contextmanager
def serving(
    hub: Hub, status: Callable[[], pb.StatusReply], address: Address, kit: "Kit | None"
) -> Iterator[int]:
    """Serve until the block ends, and yield the port."""

    async def session(_: object, context: Any) -> None:
        await carry(hub, context, Caller.of(context, kit is not None))

    async def report(_: object, context: Any) -> bytes:
        name = channels.certified_name(context)
        if kit is not None and name != kit.name and all(name != slot.name for slot in hub.slots):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "this kit is not on its roster")
        return status().SerializeToString()

    handlers: dict[str, Any] = {
        channels.SESSION: grpc.stream_stream_rpc_method_handler(session),
        channels.STATUS: grpc.unary_unary_rpc_method_handler(report),
    }
    gate = None
    if kit is not None:
        from fedsp.server.gate import Gate

        gate = Gate(kit, lambda name, reason: hub.give_up(name, f"{name}: {reason}"))
    with listening(address, kit, handlers, gate) as port:
        yield port


@contextlib.contextmanager
def listening(
    address: Address, kit: "Kit | None", handlers: dict[str, Any], gate: "Gate | None" = None
) -> Iterator[int]:
    """Serve gRPC at an address.

    With no handlers, this serves health checks alone.
    """
    with contextlib.ExitStack() as stack:
        if gate is not None:
            handlers = {path: gate.guarding(handler) for path, handler in handlers.items()}
            stack.callback(channels.spawn(gate.watch()).cancel)
        server, port = channels.wait_for(channels.listen(address, kit, handlers, health=True))
        stack.callback(lambda: channels.wait_for(server.stop(0.2)))
        if handlers:
            health.report(True)
            stack.callback(health.report, False)
        yield port
