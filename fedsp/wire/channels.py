"""gRPC for dialling and listening: its settings, its event loop, proxies and heartbeats."""

import asyncio
import base64
import contextlib
import functools
import ipaddress
import logging
import os
import re
import socket
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

import grpc

from fedsp.core import limits
from fedsp.core.errors import InputError, printable
from fedsp.wire.address import Address, ip_of

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")
T = TypeVar("T")


# The HTTP proxy that the environment names. It is chosen here, so that it can be announced.


_NAMING = ("grpc_proxy", "https_proxy", "http_proxy")  # in gRPC's order
_EXEMPTING = ("no_grpc_proxy", "no_proxy", "NO_PROXY")
_REFUSED = re.compile(r"Tunnel connection failed: ((\d+).*)")  # all that http.client tells
_ADVICE = {
    403: "ask its administrator to allow CONNECT to that host and port",
    407: "give it a valid user and password, as in http://USER:PASSWORD@HOST:PORT",
}


class ProxyError(Exception):
    """The proxy opened no tunnel."""


class Proxy(NamedTuple):
    """An HTTP proxy that the environment names."""

    variable: str
    url: str  # may hold a password, so it is never shown
    address: Address

    def __str__(self) -> str:
        return f"the proxy {self.address} from {self.variable}"

    def tunnel(self, target: Address, seconds: float) -> socket.socket:
        """Ask for what gRPC asks for, to learn the answer that it keeps to itself."""
        direct = f"or add {target.host} to {_first_set(_EXEMPTING) or 'no_proxy'} to dial directly"
        import http.client

        headers = {}
        if user := urlsplit(self.url).netloc.rpartition("@")[0]:
            headers["Proxy-Authorization"] = (
                f"Basic {base64.b64encode(unquote(user).encode()).decode()}"
            )
        connection = http.client.HTTPConnection(*self.address, timeout=seconds)
        connection.set_tunnel(*target, headers=headers)
        try:
            connection.connect()
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            if not (status := _REFUSED.fullmatch(str(error))):
                reason = (getattr(error, "strerror", None) or "no answer").lower()
                raise ProxyError(f"{self} fails: {reason}; mend it, {direct}") from None
            advice = _ADVICE.get(int(status[2]), f"check that it can reach {target}")
            answer = printable(status[1], 80)
            raise ProxyError(f"{self} answers {answer}; {advice}, {direct}") from None
        return connection.sock


def proxy_for(target: Address) -> Proxy | None:
    variable = _first_set(_NAMING)
    if variable is None or not os.environ[variable] or target.is_loopback or _is_exempt(target):
        return None
    return _announced(variable, os.environ[variable], target)


@functools.cache
def _announced(variable: str, url: str, target: Address) -> Proxy | None:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "http" and parts.hostname:
            proxy = Proxy(variable, url, Address(parts.hostname, parts.port or 443))  # as gRPC does
            log.info(f"dialling {target} through {proxy}")
            return proxy
    log.warning(f"{variable} is not of the form http://HOST:PORT, so {target} is dialled directly")
    return None


def _first_set(variables: tuple[str, ...]) -> str | None:
    return next((name for name in variables if name in os.environ), None)


def _is_exempt(target: Address) -> bool:
    """Whether the environment exempts a host from the proxy.

    It must exempt all that gRPC does, which takes any ending of the name for a match.
    """
    host = target.host.lower()
    address = ip_of(target.host)
    for entry in os.environ.get(_first_set(_EXEMPTING) or "no_proxy", "").lower().split(","):
        if (entry := entry.strip()) and (entry == "*" or host.endswith(entry)):
            return True
        with contextlib.suppress(ValueError):
            if address is not None and address in ipaddress.ip_network(entry, strict=False):
                return True
    return False


# gRPC's settings, for dialling and for listening.


SESSION = "/fedsp.v1.Federation/Session"
STATUS = "/fedsp.v1.Federation/Status"
LINK = "/fedsp.v1.Peer/Link"
STANDING = "/fedsp.v1.Standing/"
ATTENDED = "fedsp-attended"  # the server's revision, once it has let a standing site in
JOB_HEADER = "fedsp-job"  # of a session in a standing federation
IDLE_SECONDS = 200  # for which an unused connection is kept; NAT gateways forget one after 240
BROKEN = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)

_BOTH_ENDS = [
    ("grpc.max_receive_message_length", limits.FRAME_BYTES),
    ("grpc.enable_channelz", 0),
    # A peer is pinged once no byte has come from it for 10 s; heartbeats make that rare.
    # Pings come from gRPC's own threads, so a busy oracle does not look like a dead link.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # This is TCP_USER_TIMEOUT, which finds a dead link that is too full to take a ping.
    ("grpc.keepalive_timeout_ms", 30_000),
    # A window that grows by itself is measured by pings, which a slow link answers too late. It
    # also lets every site park its whole reply in the server's memory.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.max_frame_size", 1 << 20),
]
_LISTENING = [
    ("grpc.so_reuseport", 0),
    ("grpc.http2.lookahead_bytes", 2 << 20),
    ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.server.max_pending_requests", limits.SITES),
    ("grpc.server.max_pending_requests_hard_limit", 2 * limits.SITES),
]


def dial(address: Address, kit: "Kit | None", expected_name: str | None = None) -> grpc.aio.Channel:
    _idle_channel()
    return _channel(grpc.aio, address, kit, expected_name)


@functools.cache
def _idle_channel() -> grpc.Channel:
    """A channel that is never used, and stays open.

    gRPC ends its threads with its last channel. If it is then refused new ones, even for a moment,
    it never connects again.
    """
    return grpc.insecure_channel("dns:///localhost")


def dial_blocking(
    address: Address, kit: "Kit | None", expected_name: str | None = None
) -> grpc.Channel:
    return _channel(grpc, address, kit, expected_name)


def _channel(flavour: Any, address: Address, kit: "Kit | None", expected_name: str | None) -> Any:
    options: list[tuple[str, Any]] = [
        *_BOTH_ENDS,
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.http2.lookahead_bytes", 8 << 20),
        ("grpc.enable_retries", 0),
        ("grpc.client_idle_timeout_ms", 1000 * IDLE_SECONDS),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.min_reconnect_backoff_ms", 10_000),  # which is the time allowed for connecting
    ]
    proxy = proxy_for(address)
    options.append(("grpc.http_proxy", proxy.url) if proxy else ("grpc.enable_http_proxy", 0))
    target = f"dns:///{address}"  # or a host named `unix` would be taken for a path
    if kit is None:
        return flavour.insecure_channel(target, options)
    kit.refresh()
    if expected_name:
        options.append(("grpc.ssl_target_name_override", expected_name))
    credentials = grpc.ssl_channel_credentials(kit.authority_pem, kit.key_pem, kit.certificate_pem)
    return flavour.secure_channel(target, credentials, options)


async def listen(
    address: Address, kit: "Kit | None", handlers: dict[str, Any], health: bool = False
) -> tuple[grpc.aio.Server, int]:
    """Start a server for the methods given by their full paths, and return it with its port."""
    server = grpc.aio.server(options=[*_BOTH_ENDS, *_LISTENING])
    for path, handler in handlers.items():
        _, service, method = path.split("/")
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service, {method: handler})]
        )
    if health:
        from grpc_health.v1 import health as checks
        from grpc_health.v1 import health_pb2, health_pb2_grpc

        servicer = checks.aio.HealthServicer()
        await servicer.set("fedsp.v1.Federation", health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    try:
        _require_free(address)
        if kit is None:
            port = server.add_insecure_port(str(address))
        else:
            port = server.add_secure_port(str(address), _renewing_credentials(kit))
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or "the port is in use"
        raise InputError(
            f"cannot listen on {address}: {reason}; choose another address or port"
        ) from None
    await server.start()
    return server, port


def _renewing_credentials(kit: "Kit") -> grpc.ServerCredentials:
    """A listener's credentials, for which gRPC asks again before each handshake."""
    served = b""

    def if_renewed() -> Any:
        nonlocal served
        kit.refresh()
        if kit.certificate_pem == served:
            return None
        served = kit.certificate_pem
        return grpc.ssl_server_certificate_configuration([(kit.key_pem, served)], kit.authority_pem)

    return grpc.dynamic_ssl_server_credentials(
        if_renewed(), if_renewed, require_client_authentication=True
    )


def _require_free(address: Address) -> None:
    """gRPC hides the reason, and makes do with IPv6 alone when the IPv4 port is taken."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    with socket.socket(family) as probe:
        if sys.platform != "win32":  # where it would let the probe share a port in use
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(tuple(address))


def certified_name(context: Any) -> str | None:
    names = context.auth_context().get("x509_common_name")
    return names[0].decode("utf-8", "replace") if names else None


def peer_host(context: Any) -> str:
    return unquote(context.peer()).partition(":")[2].rpartition(":")[0].strip("[]")


def status_of(error: Exception) -> str:
    """gRPC's own account of a broken call."""
    call: Any = error
    if not hasattr(call, "details"):
        return ""
    details = re.sub(
        r"^failed to connect to all addresses; last error: \w+: ", "", call.details() or ""
    )
    return printable(f"{call.code().name}: {details}", 200)


# The process's one event loop. All gRPC runs on it, so callers may block, or have their own.


_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None
_calls: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()
_woken = False


def _running() -> asyncio.AbstractEventLoop:
    global _loop
    with _lock:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            # Otherwise gRPC closes its poller when its last object is freed, on whichever thread,
            # and the loop may then print a traceback for an event that was on its way.
            _loop.call_soon(grpc.aio.init_grpc_aio)
            threading.Thread(target=_loop.run_forever, name="fedsp-grpc", daemon=True).start()
        return _loop


def spawn(coroutine: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(coroutine, _running())


def wait_for(coroutine: Coroutine[Any, Any, T], seconds: float = 30.0) -> T:
    return spawn(coroutine).result(seconds)


def call_soon(function: Callable[..., None], *arguments: Any) -> None:
    """Run a function on the loop. A burst of calls, such as a broadcast, wakes it once."""
    global _woken
    _calls.append((function, arguments))
    if not _woken:
        _woken = True
        try:
            _running().call_soon_threadsafe(_run_calls)
        except BaseException:  # a signal must not leave later calls waiting for ever
            _woken = False
            raise


def _run_calls() -> None:
    global _woken
    _woken = False
    while _calls:
        function, arguments = _calls.popleft()
        function(*arguments)


# The writing end of a stream, and the heartbeats that keep a slow link from being taken for dead.
#
# gRPC pings a peer from which no byte has come for a while, and cuts the link if the answer is
# late.
# On a slow link it always is, as the ping queues behind the vector being sent. So an end with
# nothing
# to write sends heartbeats, which need no answer: the sender hears those, the receiver hears the
# vector,
# and only a link that is really silent is pinged.


HEARTBEAT = b""
HEARTBEAT_SECONDS = 1.0
# The dialler offers heartbeats in its metadata, and sends none until it has heard one.
HEARTBEAT_OFFER = (("fedsp-pulse", "1"),)


def offers_heartbeats(context: Any) -> bool:
    return any(tuple(pair) in HEARTBEAT_OFFER for pair in context.invocation_metadata())


class Outbox:
    """Any thread may send. One task on the loop writes, in order."""

    def __init__(self) -> None:
        self._queue: asyncio.Queue[Sequence[bytes] | None] = asyncio.Queue()
        self._timer: asyncio.TimerHandle | None = None
        self._wrote = self._drained = False

    def send(self, frames: Sequence[bytes]) -> None:
        call_soon(self._queue.put_nowait, frames)

    def close(self) -> None:
        """End the stream once all that was sent is written."""
        call_soon(self._queue.put_nowait, None)

    def start_is_beating(self) -> None:
        """Call it on the loop, any number of times."""
        if self._timer is None:
            self._queue.put_nowait([HEARTBEAT])
            self._tick()

    def _tick(self) -> None:
        if not self._wrote and self._queue.empty():
            self._queue.put_nowait([HEARTBEAT])
        self._wrote = False
        if not self._drained:
            self._timer = asyncio.get_running_loop().call_later(HEARTBEAT_SECONDS, self._tick)

    async def drain(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        try:
            while (frames := await self._queue.get()) is not None:
                for frame in frames:
                    self._wrote = frame != HEARTBEAT
                    await write(frame)
                frames = frame = b""  # type: ignore[assignment]  # do not hold a sent vector
        except BROKEN:
            pass  # the reading end reports it
        finally:
            self._drained = True
