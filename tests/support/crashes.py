"""Parties in one process that can be crashed at any point."""

import shutil
from pathlib import Path

from fedsp.client.policy import SiteSetup
from fedsp.client.session import Session
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryLink, MemoryNetwork
from fedsp.server.coordinator import Coordinator
from support import outcome


class Crash(BaseException):
    pass


class Link(MemoryLink):
    def to_server(self, frames):
        self.network.point(self.session.setup.name)
        if self.network.links[self.session.setup.name] is self:
            super().to_server(frames)

    def send(self, frames):
        self.network.point("server")
        super().send(frames)


class World(MemoryNetwork):
    """Sites that outlive the server. The victim dies at its n-th message or step on disk."""

    def __init__(self, job, sources, victim=None, n=0):
        self.job, self.sources = load_job(job), sources
        self.victim, self.countdown, self.crashed = victim, n, False
        self.remote_sites = self.job.roster[self.job.terms.server_is_site :]
        self.links, self.acting, self.remote = {}, "server", {}

    def point(self, party=None):
        if (party or self.acting) == self.victim and not self.crashed:
            self.countdown -= 1
            if self.countdown < 0:
                self.crashed = True
                raise Crash

    def link_for(self, session):
        self.links[session.setup.name] = Link(self, session)
        return self.links[session.setup.name]

    def post(self, step, *arguments):
        super().post(self._as_site, step, arguments)

    def _as_site(self, step, arguments):
        session = getattr(step.__self__, "session", step.__self__)  # a link delivers to its own
        name = session.setup.name
        if self.sessions[name] is not session:
            return
        before, self.acting = self.acting, name if name in self.remote else "server"
        try:
            step(*arguments)
        except Crash:
            if self.victim == "server":
                raise
            self.hub.drop(self.links[name])
            self.remote[name] = self._session(name, Path("state", name))
            self.attach(self.remote[name])
        finally:
            self.acting = before

    def _session(self, name, state=None):
        source = self.sources[self.job.roster.index(name)]
        return Session(SiteSetup(name, source, state=state, same_owner=state is None))

    def run(self):
        self.remote = {name: self._session(name, Path("state", name)) for name in self.remote_sites}
        Path("out").mkdir()
        try:
            self._serve()
        except Crash:
            self._serve()
        found, self.victim = outcome(), None
        assert all(s.result.status == found[1]["status"] != "failed" for s in self.remote.values())
        for folder in ("out", "state"):
            shutil.rmtree(folder, ignore_errors=True)
        return found

    def _serve(self):
        coordinator = Coordinator(self.job, Path("out"))
        super().__init__(coordinator.hub)
        own = [self._session(self.job.roster[0])] if self.job.terms.server_is_site else []
        for session in (*own, *self.remote.values()):
            self.attach(session)
        coordinator.run(dict(enumerate(own)))
