"""`provision`, `request` and `status`."""

import functools
import json
import operator
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from fedsp.cli.arguments import refuse_flags
from fedsp.core.errors import FedspError, printable
from fedsp.job.parse import job_settings, load_job
from fedsp.provision import kits
from fedsp.provision.manifests import ROOTLESS, STANDING_FOLDER, compose, kubernetes, results_pod
from fedsp.provision.parties import (
    PORT,
    Party,
    extras,
    job_files,
    parties,
    standing_parties,
    takes_oracle,
    to_yaml,
    write_site_files,
)
from fedsp.standing.settings import is_federation, load_federation
from fedsp.storage.files import locked, write_public, write_together
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address, credentials, dialable
from fedsp.wire.frames import status_line
from fedsp.wire.kit import SERVICE, hosts_of

_GENERATED = b"# Written by `fedsp provision`, which moves this file aside if you edit it.\n"


def _write_manifests(out: Path, everyone: list[Party], served: bytes, image: str) -> None:
    (out / "out.d").mkdir(exist_ok=True)
    files = {
        "compose.yaml": _GENERATED + to_yaml(compose(everyone, out, image)),
        "kubernetes.yaml": _GENERATED + to_yaml(*kubernetes(everyone, served, image)),
    }
    write_together(out, files, public=["compose.yaml"])  # the other holds the keys


def _provision_federation(arguments: Namespace) -> int:
    refuse_flags(arguments, ["data", "test", "oracle"], "each site names its own in its site.yaml")
    federation = load_federation(arguments.job, arguments.set)
    out = arguments.out
    served = _GENERATED + to_yaml(job_settings(arguments.job, arguments.set).plain())
    with locked(out, "--out"):
        kits.provision(out, federation.sites, arguments.host, arguments.sign, federation.analysts)
        write_site_files(out, federation, arguments.host[0])
        write_public(out / STANDING_FOLDER / "job.yaml", served)
        _write_manifests(out, standing_parties(federation, out), served, arguments.image)
    server = Address(arguments.host[0], PORT)
    print(f"The kits are in {out}. Give each party its own folder, and nobody {out / 'authority'}.")
    print(
        f"  fedsp server {shlex.quote(arguments.job)} --listen 0.0.0.0:{PORT} --kit KIT --out DIR"
    )
    print("  fedsp client --config KIT/site.yaml      (at each site: a draft, to name its data in)")
    print(f"  fedsp submit JOB --server {server} --kit KIT")
    print(f"For containers there are {out / 'compose.yaml'} and {out / 'kubernetes.yaml'}.")
    return 0


def provision(arguments: Namespace) -> int:
    if is_federation(arguments.job, arguments.set):
        return _provision_federation(arguments)
    job = load_job(arguments.job, arguments.set)
    out = arguments.out
    test = arguments.test
    everyone = parties(job, out, arguments.data, arguments.oracle, test)
    settings = job_settings(arguments.job, arguments.set).plain()
    if job.terms.problem_name == "market":  # with the series that were read from files
        settings["problem"] = job.terms.describe()["problem"]
    for file in job_files(job):
        *parents, key = file.key
        functools.reduce(operator.getitem, parents, settings)[key] = file.value
    with locked(out, "--out"):
        kits.provision(out, job.roster, arguments.host, arguments.sign)
        copy = _GENERATED + to_yaml(settings)
        write_public(out / "server-job.yaml", copy)
        _write_manifests(out, everyone, copy, arguments.image)
        pods = to_yaml(*(results_pod(party.label, arguments.image) for party in everyone))
        write_public(out / "kubernetes-results.yaml", _GENERATED + pods)
    print(f"The kits are in {out}. Give each party its own folder, and nobody {out / 'authority'}.")
    oracle = " --oracle SPEC" if takes_oracle(job, arguments.oracle) else ""
    inputs = f"{oracle} --data FILE{' --test FILE' if test else ''}"
    own = inputs if job.terms.server_is_site else ""
    print(f"  fedsp server JOB --listen 0.0.0.0:{PORT} --kit KIT --out DIR{own}")
    print(
        f"  fedsp client --server {Address(arguments.host[0], PORT)} --kit KIT --state DIR{inputs}"
    )
    print(f"For containers there are {out / 'compose.yaml'} and {out / 'kubernetes.yaml'}.")
    print(f"With rootless Docker, start them by `{ROOTLESS}`.")
    if needed := ",".join(
        extras(job.terms.problem_name, settings, [*arguments.data, *test], bool(arguments.oracle))
    ):
        print(f"This job needs fedsp[{needed}]. On a host without it, from the project's root:")
        print(f"  pip install '.[{needed}]'")
        print(
            f"  docker build -f deploy/Dockerfile --build-arg EXTRAS={needed}"
            f" -t {shlex.quote(arguments.image)} ."
        )
    return 0


def request(arguments: Namespace) -> int:
    path = kits.make_request(arguments.out, arguments.name)
    print(
        f"Send {path} to whoever runs `fedsp provision --sign`."
        f" Put the files that come back in {arguments.out}."
    )
    return 0


def status(arguments: Namespace) -> int:
    from fedsp.wire import channels
    from fedsp.wire.diagnose import diagnose

    address = dialable(arguments.server, "--server")
    kit = credentials(arguments.kit, arguments.insecure, None)
    # With its own kit the server's operator may dial it by any name, such as localhost.
    name = SERVICE if kit and SERVICE in hosts_of(kit.certificate) else None

    async def ask() -> Any:
        async with channels.dial(address, kit, name) as channel:
            call: Any = channel.unary_unary(channels.STATUS)
            return await call(b"", timeout=10)

    try:
        reply = pb.StatusReply.FromString(channels.wait_for(ask()))
    except channels.BROKEN as error:
        refused = "PERMISSION_DENIED" in str(error)
        reason = (
            "this kit is not on its roster"
            if refused
            else diagnose(address, kit, channels.status_of(error), name)
        )
        raise FedspError(f"no status from the server at {address}: {reason}") from None
    if arguments.json:
        fields = {field.name: getattr(reply, field.name) for field in reply.DESCRIPTOR.fields}
        residual = reply.residual if reply.HasField("residual") else None
        waits = [round(seconds, 3) for seconds in reply.awaited_seconds]
        plain = {"awaited": list(reply.awaited), "awaited_seconds": waits, "residual": residual}
        print(json.dumps(fields | plain))
    else:
        print(printable(status_line(reply)))
    return 0
