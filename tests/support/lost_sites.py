"""Runs that lose a site."""

from pathlib import Path

from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.rules import NO_RULES
from fedsp.client.session import Session
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryLink, MemoryNetwork
from fedsp.server.coordinator import Coordinator

QUICK = {"timeouts": {"join": 0.2, "round": 0.2}, "server_is_site": False, "min_sites": 2}


def run_losing(job, sources, lost, after, out=None):
    """In process. The lost site falls silent after so many messages, or never comes at all."""

    class Link(MemoryLink):
        def to_server(self, frames):
            self.sent = getattr(self, "sent", 0) + 1
            if self.session.setup.name != lost or self.sent <= after:
                super().to_server(frames)

    if out:
        Path(out).mkdir(exist_ok=True)
    coordinator = Coordinator(load_job(job), out and Path(out))
    network = MemoryNetwork(coordinator.hub)
    network.link_for = lambda session: Link(network, session)
    for name, source in zip(coordinator.job.roster, sources, strict=True):
        network.attach(Session(SiteSetup(name, source, replay=True, policy=Policy(NO_RULES))))
    return coordinator.run({})
