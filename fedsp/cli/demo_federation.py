"""`demo federation`: a server and four hospitals that stay up on this machine, with their pages."""

import contextlib
import os
import shlex
import socket
import subprocess
import sys
import time
import webbrowser
from argparse import Namespace
from pathlib import Path

from fedsp.cli.arguments import refuse_flags
from fedsp.core.errors import FedspError, InputError, Stopped
from fedsp.launch.demos import DEMOS
from fedsp.provision.kits import provision
from fedsp.standing.analyst import Analyst
from fedsp.standing.submission import signed
from fedsp.standing.web import ADDRESS_FILE
from fedsp.storage.files import locked, write_together
from fedsp.wire.address import Address
from fedsp.wire.kit import Kit

_ANALYST = "methods-unit"
_STARTING_SECONDS = 120.0


def demo_federation(arguments: Namespace) -> int:
    refuse_flags(
        arguments, ["in_process", "insecure", "set", "fresh", "prepare"], "not in this demo"
    )
    out = arguments.out
    with socket.create_server(("127.0.0.1", 0)) as probe:
        server = Address("127.0.0.1", probe.getsockname()[1])
    with locked(out, "--out"), contextlib.ExitStack() as stack, contextlib.suppress(Stopped):
        sites = _write_files(out, server)
        serving = ["server", out / "federation.yaml", "--listen", server, "--out", out / "jobs"]
        commands: dict[str, list[object]] = {"server": [*serving, "--kit", out / "kits" / "server"]}
        commands |= {site: ["client", "--config", out / site / "site.yaml"] for site in sites}
        files = {site: out / site / "state" / ADDRESS_FILE for site in sites}
        files = {"server": out / "jobs" / ADDRESS_FILE} | files
        for file in files.values():
            file.unlink(missing_ok=True)  # that of a demo which was killed
        parties = {
            name: _start(stack, words, out / f"{name}.log") for name, words in commands.items()
        }
        pages = {name: _page(parties[name], files[name], out / f"{name}.log") for name in parties}
        kit = Kit(out / "kits" / _ANALYST)
        Analyst(server, kit).detach(signed(out / "job.yaml", (), kit))
        print("A federation is running, and these are its pages:")
        for name, page in pages.items():
            print(f"  {name:<7} {page}")
        submitting = ["fedsp", "submit", out / "job.yaml", "--server", server, "--kit", kit.folder]
        print(
            f"A job awaits the steward of {sites[0]}; the other sites accept by their rules."
            " Approve it on that page, and then open its report on the server's.\n"
            f"To submit one yourself, which {sites[0]} must approve too:"
            f" {shlex.join(map(str, submitting))}\nCtrl-C stops it all.",
            flush=True,
        )
        if sys.stdout.isatty() and (sys.platform != "linux" or "DISPLAY" in os.environ):
            for name in ("server", sites[0]):
                webbrowser.open(pages[name])
        while not (ended := [name for name, each in parties.items() if each.poll() is not None]):
            time.sleep(0.5)
        raise FedspError(f"the demo's {ended[0]} has stopped; see {out / ended[0]}.log")
    return 0


def _write_files(out: Path, server: Address) -> list[str]:
    job, tables = DEMOS["hospitals"]()
    sites = list(tables)
    files = {
        "federation.yaml": f"sites: [{', '.join(sites)}]\nanalysts: [{_ANALYST}]\n".encode(),
        "job.yaml": f"{job}dataset: patients\n".encode(),
    }
    if (out / "job.yaml").exists() and not (out / "jobs" / "jobs.sqlite").exists():
        raise InputError(f"{out} is not this demo's; give another --out")
    for site, table in tables.items():
        files[f"{site}/patients.csv"] = table
        files[f"{site}/site.yaml"] = (
            f"server: {server}\nkit: ../kits/{site}\nstate: state\n"
            "datasets:\n  patients: {data: patients.csv, show_columns: true}\n"
            f"rules:\n  approve: {'ask' if site == sites[0] else 'auto'}\n"
            "  max_queries: 10000\n"
        ).encode()
    (out / "kits").mkdir(exist_ok=True)
    provision(out / "kits", sites, [server.host], (), [_ANALYST])
    for name, content in files.items():
        write_together((out / name).parent, {Path(name).name: content})
    return sites


def _start(stack: contextlib.ExitStack, words: list[object], path: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "fedsp", *map(str, words), "--web", "0"]
    with path.open("ab") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    stack.callback(_end, process)
    return process


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(15)
    process.kill()


def _page(process: subprocess.Popen[bytes], address: Path, log: Path) -> str:
    deadline = time.monotonic() + _STARTING_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if address.exists():
            return address.read_text().strip()
        time.sleep(0.1)
    raise FedspError(f"a party of the demo did not start; see {log}")
