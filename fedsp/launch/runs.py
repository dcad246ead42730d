"""The ways to run a job: as its server, or with all of its sites on this machine."""

import contextlib
import logging
import math
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from fedsp.client.outbound import Peers
from fedsp.client.policy import SiteSetup
from fedsp.client.session import Session
from fedsp.core.errors import FedspError, InputError, ResourceError
from fedsp.core.result import Result, read_result
from fedsp.job import plugins
from fedsp.job.roster import slug
from fedsp.job.spec import Job
from fedsp.launch.children import Children, planned_setups
from fedsp.launch.sources import require_inputs
from fedsp.problems.base import Source
from fedsp.report.outputs import make_room, require_writable
from fedsp.server.coordinator import Coordinator
from fedsp.server.hub import Hub, Watchdog
from fedsp.storage.files import locked
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address, credentials

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")


# Sites inside the server's process. They speak the same frames as remote ones, through memory.


class MemoryNetwork:
    """Runs deliveries one after another, so that no site is entered while it works."""

    def __init__(self, hub: Hub, watchdog: Watchdog | None = None) -> None:
        self.hub = hub
        self.watchdog = watchdog or Watchdog(math.inf)
        self.sessions: dict[str, Session] = {}
        self._pending: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()
        self._busy = False

    def attach(self, session: Session) -> "MemoryLink":
        link = self.link_for(session)
        session.peers = MemoryPeers(self, session)
        self.sessions[session.setup.name] = session
        with np.errstate(all="ignore"):
            self.post(session.open, link.to_server)
        return link

    def link_for(self, session: Session) -> "MemoryLink":
        return MemoryLink(self, session)

    def post(self, step: Callable[..., None], *arguments: Any) -> None:
        self._pending.append((step, arguments))
        if self._busy:
            return
        try:
            self._busy = True
            while self._pending:
                step, arguments = self._pending.popleft()
                step(*arguments)
        finally:
            self._pending.clear()
            self._busy = False


class MemoryLink:
    """A link between the hub and a site in the same process."""

    certified: str | None = None
    host = ""

    def __init__(self, network: MemoryNetwork, session: Session) -> None:
        self.network = network
        self.session = session

    def to_server(self, frames: Sequence[bytes]) -> None:
        for frame in frames:
            self.network.hub.receive(self, frame)

    def send(self, frames: Sequence[bytes]) -> None:
        for frame in frames:
            self.network.post(self._deliver, frame)

    def _deliver(self, frame: bytes) -> None:
        self.network.watchdog.begin(self.session.setup.name)
        self.session.receive(frame)
        self.network.watchdog.end()

    def close(self) -> None:
        pass

    def resume(self) -> None:
        pass


class MemoryPeers(Peers):
    """Links between neighbours in the same process."""

    def __init__(self, network: MemoryNetwork, session: Session) -> None:
        self._network = network
        self._session = session
        self._epoch = self._index = 0
        self._names: dict[int, str] = {}

    def listen(self) -> str:
        return ""

    def arrange(self, epoch: int, index: int, neighbours: Sequence[pb.Neighbour]) -> None:
        self._epoch = epoch
        self._index = index
        self._names = {neighbour.index: neighbour.name for neighbour in neighbours}

    def connect(self) -> None:
        self._network.post(self._session.linked, self._epoch)

    def send(self, neighbour: int, frames: Sequence[bytes]) -> None:
        for frame in frames:
            self._network.post(
                self._network.sessions[self._names[neighbour]].hear, self._epoch, self._index, frame
            )


# The ways to run a job: as its server, or with all of its sites on this machine.


Watch = Callable[[Coordinator], contextlib.AbstractContextManager[object]]

_ONE_PROCESS_EACH = 32  # with more sites than this, a few processes hold many each
_PACKED_PROCESSES = 4


def run_in_process(
    job: Job,
    sources: Sequence[Source],
    out: Path | None,
    watch: Watch | None = None,
    fresh: bool = False,
    wants_findings: bool = True,
) -> Result:
    with contextlib.ExitStack() as stack:
        coordinator = _opened(stack, job, sources, out, watch, fresh)
        return _run(coordinator, sources, launched=True, wants_findings=wants_findings)


def run_server(
    job: Job,
    source: Source,
    out: Path | None,
    listen: Address,
    kit_folder: Path | None,
    insecure: bool,
    watch: Watch | None = None,
    fresh: bool = False,
) -> Result:
    from fedsp.server.service import serving

    given = source.path is not None or source.oracle is not None
    if job.terms.server_is_site and not given:
        raise InputError(
            f"the server holds the data of {job.roster[0]}; give it --data or --oracle, or put"
            " `server_is_site: false` in the job"
        )
    if job.terms.server_is_site:
        source = replace(source, reader=job.read.get(job.roster[0], {}))
        require_inputs(job, [source.path] if source.path else [], source.oracle)
    elif given:
        log.warning("the server is no site in this job, so it does not use --data or --oracle")
    kit = credentials(kit_folder, insecure, "server")
    with contextlib.ExitStack() as stack:
        coordinator = _opened(stack, job, [source], out, watch, fresh)
        port = stack.enter_context(serving(coordinator.hub, coordinator.status, listen, kit))
        log.info(f"listening on {Address(listen.host, port)}")
        return _run(coordinator, [source] * job.terms.server_is_site, launched=False)


def run_processes(
    job: Job,
    sources: Sequence[Source],
    out: Path,
    secure: bool,
    processes: int | None,
    watch: Watch | None = None,
    fresh: bool = False,
) -> Result:
    """Sites whose data or code only this process has stay in it, and still use gRPC."""
    from fedsp.server.service import serving

    remote = range(job.terms.server_is_site, job.terms.sites)
    folders = {name: _site_folder(out, name) for name in job.roster}
    with contextlib.ExitStack() as stack:
        coordinator = _opened(stack, job, sources, out, watch, fresh)
        kits = (
            Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fedsp-")))
            if secure
            else None
        )
        kit = _throwaway_kits(kits, job, remote) if kits else None
        children = Children(coordinator.hub.abort, log.warning)
        stack.callback(lambda: children.end(2.0 if coordinator.phase != "failed" else 0.0))
        port = stack.enter_context(
            serving(coordinator.hub, coordinator.status, Address("127.0.0.1", 0), kit)
        )
        plans = [
            {
                "name": job.roster[k],
                "kit": kits and str(kits / str(k)),
                "state": str(folders[job.roster[k]]) if job.terms.sites_keep_state else None,
                "out": str(folders[job.roster[k]]),
                "path": sources[k].path,
                "oracle": sources[k].oracle,
                "shard": sources[k].shard,
                "reader": sources[k].reader,
                "test": test and {"path": test.path, "shard": test.shard},
            }
            for k in remote
            for test in [sources[k].test]
        ]
        inputs = [each for s in sources for each in (s.path, s.oracle, s.test and s.test.path)]
        plugin = plugins.origin(method := type(job.terms.method))
        is_own_problem = not type(job.terms.problem).__module__.startswith("fedsp.")
        can_load = not is_own_problem and (plugin or not plugins.is_plugin(method))
        if can_load and all(isinstance(each, str | None) for each in inputs):
            usual = len(plans) if len(plans) <= _ONE_PROCESS_EACH else _PACKED_PROCESSES
            count = min(len(plans), processes or usual)
            common = {"server": f"127.0.0.1:{port}", "plugins": [plugin] if plugin else []}
            sharing = count + job.terms.server_is_site  # the processes that compute side by side
            sources = [replace(source, processes=sharing) for source in sources]
            plans = [plan | {"processes": sharing} for plan in plans]
            children.start([common | {"sites": plans[k::count]} for k in range(count)])
        elif plans:
            thread = threading.Thread(
                target=_serve_sites, args=[plans, port, coordinator], daemon=True
            )
            thread.start()
            stack.callback(thread.join, 5.0)
        result = _run(coordinator, sources[: job.terms.server_is_site], launched=True)
    kept = {
        name: f for name, f in folders.items() if result.solution and (f / "result.json").exists()
    }
    return result.changed(sites={name: read_result(folder) for name, folder in kept.items()})


def _serve_sites(plans: list[dict[str, Any]], port: int, coordinator: Coordinator) -> None:
    from fedsp.client.runtime import run_client

    try:
        run_client(planned_setups(plans), Address("127.0.0.1", port), 30.0)
    except FedspError as error:
        coordinator.hub.abort(error)


def _site_folder(out: Path, name: str) -> Path:
    return out / "sites" / slug(name)


def _throwaway_kits(folder: Path, job: Job, remote: range) -> "Kit":
    from fedsp.wire.kit import Authority, Kit

    authority = Authority.create()
    authority.issue(folder / "server", "server", ["127.0.0.1"])
    for k in remote:
        authority.issue(folder / str(k), job.roster[k])
    return Kit(folder / "server")


def _opened(
    stack: contextlib.ExitStack,
    job: Job,
    sources: Sequence[Source],
    out: Path | None,
    watch: Watch | None,
    fresh: bool,
) -> Coordinator:
    job = replace(job, start=job.start and job.start.loaded())  # it may lie in `out`
    if out is not None:
        stack.enter_context(locked(out, "--out"))
        require_writable(out, "--out")
        inputs = [each.path for source in sources for each in (source, source.test) if each]
        make_room(out, inputs, fresh)
    coordinator = Coordinator(job, out)
    if watch is not None:
        stack.enter_context(watch(coordinator))
    return coordinator


def _run(
    coordinator: Coordinator, sources: Sequence[Source], launched: bool, wants_findings: bool = True
) -> Result:
    """Run with the first sites of the roster in this process, as the server's user's own."""
    out = coordinator.out
    setups = [
        SiteSetup(
            name,
            source,
            out=out and _site_folder(out, name),
            wants_findings=wants_findings,
            replay=True,
            same_owner=True,
        )
        for name, source in zip(coordinator.job.roster, sources, strict=False)
    ]
    return run_with_sites(coordinator, setups, launched)


def run_with_sites(
    coordinator: Coordinator, setups: Sequence[SiteSetup], launched: bool = True
) -> Result:
    """Run with these sites, the first of the roster, in this process."""
    network = MemoryNetwork(coordinator.hub, coordinator.watchdog)
    sessions = list(map(Session, setups))
    for session in sessions:
        network.attach(session)
        if session.error is not None and not isinstance(session.error, ResourceError):
            break
    try:
        result = coordinator.run(dict(enumerate(sessions)), launched)
    except FedspError as error:  # so that a Python caller sees the oracle's own traceback
        raise error from next((s.error.__cause__ for s in sessions if s.error), error.__cause__)
    sessions = [session for session in sessions if session.setup.name not in result.left_out]
    if unsaved := next((session.error for session in sessions if session.error), None):
        raise unsaved
    keeping = [
        s for s in sessions if s.setup.wants_findings and s.run and s.run.work.data.has_own_result
    ]
    return result.changed(
        sites={s.setup.name: s.result for s in keeping if s.result and s.result.solution}
    )
