"""A standing server's Prometheus metrics. They are read when scraped."""

import shutil
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import datetime

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from fedsp.server.metrics import serving
from fedsp.server.standing.queue import Queue
from fedsp.standing.jobs import UNFINISHED
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import Address


def exporting_federation(
    queue: Queue, sites: Callable[[], pb.SiteList], address: Address
) -> AbstractContextManager[None]:
    async def snapshot() -> list[Metric]:
        return [*_of_jobs(queue), *_of_parties(sites())]

    class OnTheLoop(Collector):
        def collect(self) -> list[Metric]:
            return channels.wait_for(snapshot())

    registry = CollectorRegistry()
    registry.register(OnTheLoop())
    return serving(registry, address)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"fedsp_{name}", meaning, labels=labels)


def _of_jobs(queue: Queue) -> Iterator[Metric]:
    jobs = _gauge("jobs", "Unfinished jobs", "status")
    counts = Counter(job.status for job in queue.open.values())
    for status in UNFINISHED:
        jobs.add_metric([status], counts[status])
    ended = CounterMetricFamily("fedsp_jobs_ended", "Since the server started", labels=["status"])
    for status, count in queue.ended.items():
        ended.add_metric([status], count)
    longest: dict[tuple[str, str], float] = {}
    for cause in filter(None, (job.cause for job in queue.open.values())):
        for site in cause.sites or [""]:
            longest[cause.kind, site] = max(cause.seconds, longest.get((cause.kind, site), 0.0))
    waits = _gauge("wait_seconds", "The longest wait of any job", "cause", "site")
    for labels, seconds in longest.items():
        waits.add_metric(labels, seconds)
    yield from (jobs, ended, waits)
    yield GaugeMetricFamily("fedsp_database_writable", "0 while it is not", queue.can_write)
    yield GaugeMetricFamily(
        "fedsp_disk_free_bytes", "Under --out", shutil.disk_usage(queue.out).free
    )


def _of_parties(listing: pb.SiteList) -> Iterator[Metric]:
    connected = _gauge("site_connected", "1 while it is", "site", "version")
    for site in listing.sites:
        connected.add_metric([site.name, site.version], site.connected)
    expiries = _gauge("certificate_expiry_timestamp_seconds", "As last seen", "party")
    for party in (*listing.sites, *listing.others):
        if party.expires:
            expiries.add_metric([party.name], datetime.fromisoformat(party.expires).timestamp())
    yield from (connected, expiries)
