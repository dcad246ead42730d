"""`demo`, `run` and `server`."""

import contextlib
import itertools
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from fedsp.cli.arguments import refuse_flags
from fedsp.cli.display import announce, progress, stopping_quietly
from fedsp.core.errors import FedspError, InputError, quoted, suggestion
from fedsp.job.parse import load_job
from fedsp.job.spec import Job, text_digest
from fedsp.launch import runs
from fedsp.launch.sources import one_source, sources_for
from fedsp.provision import FOLDER_VARIABLE, FRESH, STATE
from fedsp.server.coordinator import Coordinator
from fedsp.standing import host
from fedsp.standing.settings import is_federation
from fedsp.wire.address import Address, parse_address, required_kit

log = logging.getLogger("fedsp")


def default_out(job: Job, arguments: Namespace, prefix: str = "") -> Path:
    """The same command finds the same folder, and so resumes."""
    inputs = [
        job.terms.describe(),
        [os.path.abspath(path) for path in [*arguments.data, *getattr(arguments, "test", ())]],
        arguments.oracle,
        *([job.start.path or job.start.digest()] if job.start else []),
    ]
    return Path("runs", f"{prefix}{Path(arguments.job).stem}-{text_digest(inputs)[:8]}")


def watching(arguments: Namespace) -> runs.Watch:
    @contextlib.contextmanager
    def watch(coordinator: Coordinator) -> Iterator[None]:
        coordinator.watchdog.if_stuck = _exit_at_once
        with contextlib.ExitStack() as stack:
            if FOLDER_VARIABLE in os.environ:
                job = coordinator.job
                coordinator.hub.mendable = job.roster[job.terms.server_is_site :]
                Path(os.environ[FOLDER_VARIABLE], STATE, FRESH).unlink(missing_ok=True)
            if address := _metrics(arguments):
                from fedsp.server.metrics import exporting

                stack.enter_context(exporting(coordinator, address))
            if text := getattr(arguments, "health", None):
                from fedsp.server.service import listening

                stack.enter_context(listening(parse_address(text, "--health"), None, {}))
            stack.enter_context(progress(coordinator.status, arguments.log_format))
            yield

    return watch


def _metrics(arguments: Namespace) -> Address | None:
    if not (text := getattr(arguments, "metrics", None)):
        return None
    return parse_address(text if ":" in text else f"127.0.0.1:{text}", "--metrics")


def _exit_at_once(error: FedspError) -> None:
    log.error(str(error))
    os._exit(error.exit_code)


def run(arguments: Namespace) -> int:
    job = load_job(arguments.job, arguments.set)
    sources = sources_for(job, arguments.data, arguments.oracle, arguments.test)
    out = arguments.out or default_out(job, arguments)
    terms = job.terms
    watch = watching(arguments)
    network = "over gRPC" if arguments.insecure else "over gRPC with mutual TLS"
    link = "in process" if arguments.in_process else network
    log.info(
        f"solving {terms.problem_name} by {terms.method_name} on {terms.sites:,}"
        f" site{'s' * (terms.sites > 1)}, {link}"
    )
    if arguments.in_process:
        result = runs.run_in_process(job, sources, out, watch, arguments.fresh)
    else:
        if arguments.insecure:
            log.warning(
                "--insecure: other users of this machine can read the traffic and join the run"
            )
        result = runs.run_processes(
            job, sources, out, not arguments.insecure, arguments.processes, watch, arguments.fresh
        )
    return announce(result, out, arguments)


def _standing_server(arguments: Namespace) -> NoReturn:
    from fedsp.server.service import listening
    from fedsp.server.standing.service import run_standing_server

    refuse_flags(arguments, ["data", "oracle", "test"], "a standing server holds no data")
    refuse_flags(arguments, ["plugin"], "list it under `plugins` in the federation's file")
    refuse_flags(arguments, ["fresh"], "it is for a single job")
    refuse_flags(arguments, ["insecure"], "sites check by its kit who signed each job")
    kit = required_kit(arguments.kit, "server")
    address = parse_address(arguments.listen, "--listen")
    with contextlib.ExitStack() as stack, stopping_quietly(arguments):
        if arguments.health:
            stack.enter_context(listening(parse_address(arguments.health, "--health"), None, {}))
        run_standing_server(
            arguments.job,
            arguments.set,
            arguments.out,
            address,
            kit,
            arguments.web,
            _metrics(arguments),
        )


def server(arguments: Namespace) -> int:
    if is_federation(arguments.job, arguments.set):
        _standing_server(arguments)
    refuse_flags(arguments, ["web"], "only a standing federation's server has a page")
    host.require_tasks()
    job = load_job(arguments.job, arguments.set, across_owners=True)
    address = parse_address(arguments.listen, "--listen")
    source = one_source(arguments.data, arguments.oracle, arguments.test)
    result = runs.run_server(
        job,
        source,
        arguments.out,
        address,
        arguments.kit,
        arguments.insecure,
        watching(arguments),
        arguments.fresh,
    )
    return announce(result, arguments.out, arguments)


def demo(arguments: Namespace) -> int:
    from fedsp.launch.demos import DEMOS, ORACLES, RIVALS, write_demo
    from fedsp.markets.agent import require_cvxpy

    name = arguments.name
    if name not in (names := [*DEMOS, "federation"]):
        raise InputError(f"there is no demo {quoted(name)}; {suggestion(name, names)}")
    folders = (Path("runs", f"demo-{name}-{k}") for k in itertools.count(1))
    arguments.out = arguments.out or next(folder for folder in folders if not folder.exists())
    if name == "federation":
        from fedsp.cli.demo_federation import demo_federation

        return demo_federation(arguments)
    if arguments.prepare:
        from fedsp.provision.demos import prepare_demo

        prepare_demo(name, arguments.out)
        return 0
    if name in ORACLES:
        require_cvxpy(f"the demo {name}")
    arguments.job, arguments.data = write_demo(name, arguments.out / "input")
    arguments.oracle = ORACLES.get(name)
    arguments.processes = None
    arguments.test = []
    code = run(arguments)
    if name in RIVALS and not code:
        from fedsp.cli.demo_rivals import set_beside_rivals

        set_beside_rivals(arguments, RIVALS[name])
    return code
