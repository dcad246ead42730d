"""gRPC's settings, for dialling and for listening."""

import asyncio
import re
import socket
import sys
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import grpc

from fedsp import limits
from fedsp.errors import InputError, printable
from fedsp.trust.address import Address
from fedsp.wire.proxy import proxy_for

if TYPE_CHECKING:
    from fedsp.trust.kit import Kit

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
    # A peer is pinged once no byte has come from it for 10 s; outbox.py says why that is rare.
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
    return _channel(grpc.aio, address, kit, expected_name)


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
            pairs = [(kit.key_pem, kit.certificate_pem)]
            credentials = grpc.ssl_server_credentials(
                pairs, kit.authority_pem, require_client_auth=True
            )
            port = server.add_secure_port(str(address), credentials)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or "the port is in use"
        raise InputError(
            f"cannot listen on {address}: {reason}; choose another address or port"
        ) from None
    await server.start()
    return server, port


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
