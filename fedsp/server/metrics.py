"""Prometheus metrics. They are read when scraped, so a round pays nothing for them."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Gauge, start_http_server

from fedsp.core.errors import InputError
from fedsp.server.coordinator import Coordinator
from fedsp.wire.address import Address

# Gauges, not counters: they go back when the run does.
_COUNTS = {
    "rounds": "Rounds so far",
    "check_rounds": "Exchanges made only to test for stopping",
    "messages": "Round messages",
    "bytes_up": "Bytes from sites to the server",
    "bytes_down": "Bytes from the server to sites",
    "bytes_peers": "Bytes between neighbours",
    "oracle_calls": "Oracle calls at all sites",
    "residual": "The least residual measured",
}


@contextlib.contextmanager
def exporting(coordinator: Coordinator, address: Address) -> Iterator[None]:
    registry = CollectorRegistry()

    def count(name: str, meaning: str) -> None:
        gauge = Gauge(f"fedsp_{name}", meaning, registry=registry)
        gauge.set_function(lambda: getattr(coordinator.exchange.progress, name))

    for name, meaning in _COUNTS.items():
        count(name, meaning)
    connected = Gauge("fedsp_sites_connected", "Sites connected", registry=registry)
    connected.set_function(lambda: coordinator.status().connected)
    awaited = Gauge("fedsp_sites_awaited", "Sites that the server waits for", registry=registry)
    awaited.set_function(lambda: len(coordinator.hub.awaited()))
    with serving(registry, address):
        yield


@contextlib.contextmanager
def serving(registry: CollectorRegistry, address: Address) -> Iterator[None]:
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise InputError(f"--metrics: cannot listen on {address}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
