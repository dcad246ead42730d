"""`provision`, `request` and `status`."""

import json
import logging
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fedsp.cli.arguments import refuse_flags
from fedsp.core.errors import FedspError, InputError, listed, printable
from fedsp.job.parse import job_settings, load_job, with_files_read
from fedsp.provision import kits
from fedsp.provision.folders import write_layout
from fedsp.provision.parties import Layout, Party, extras, job_parties, standing_parties
from fedsp.provision.register import FOLDER as AUTHORITY
from fedsp.provision.requests import make_request
from fedsp.standing.settings import is_federation, load_federation
from fedsp.storage.files import locked
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address, credentials, dialable
from fedsp.wire.frames import status_line
from fedsp.wire.kit import SERVICE, hosts_of

log = logging.getLogger("fedsp")


def provision(arguments: Namespace) -> int:
    server = Address(arguments.host[0], arguments.port)
    root = job_settings(arguments.job, arguments.set)
    beside = os.path.dirname(arguments.job)
    if is_federation(arguments.job, arguments.set):
        refuse_flags(arguments, ["data", "test", "oracle"], "each site names its own in site.yaml")
        federation = load_federation(arguments.job, arguments.set)
        parties = standing_parties(federation, root.plain(), Path(beside), server)
        return _provision(arguments, parties, server, federation.sites, federation.analysts)
    job = load_job(arguments.job, arguments.set)
    settings = root.plain()
    if isinstance(settings["problem"], dict):  # with the series and labels that it has in files
        settings["problem"] = with_files_read(root, beside).plain()
    parties = job_parties(job, settings, arguments.data, arguments.oracle, arguments.test)
    code = _provision(arguments, parties, server, job.roster)
    if isinstance(arguments.oracle, list) and len(set(arguments.oracle)) > 1:
        for site, oracle in zip(job.roster, arguments.oracle, strict=True):
            print(f"{site} runs {oracle}")
    if job.network:
        print("Neighbours dial each other. Where hosts cannot, use a standing federation.")
    files = [*arguments.data, *arguments.test]
    if needed := ",".join(extras(job.terms.problem_name, settings, files, bool(arguments.oracle))):
        print(f"This job needs fedsp[{needed}]. On a host without it, from the project's root:")
        print(f"  pip install '.[{needed}]'")
        print(
            f"  docker build -f deploy/Dockerfile --build-arg EXTRAS={needed}"
            f" -t {shlex.quote(arguments.image)} ."
        )
    return code


def _provision(
    arguments: Namespace,
    parties: list[Party],
    server: Address,
    sites: Sequence[str],
    analysts: Sequence[str] = (),
) -> int:
    out = arguments.out
    with locked(out, "--out"):
        issued = kits.provision(
            out,
            sites,
            arguments.host,
            arguments.sign,
            analysts,
            own_keys=arguments.own_keys,
            renew=arguments.renew,
            revoke=arguments.revoke,
        )
        write_layout(
            out, Layout(parties=parties, server=server, image=arguments.image, tag=issued.tag)
        )
    if issued.made:
        _announce_folders(out, issued.made, parties, server, bool(analysts))
    for folder in issued.renewed:
        print(f"Copy all of {out / kits.RENEWALS / folder} over that party's folder.")
    if arguments.revoke:
        print("A revocation holds once the server has those files. Nothing needs a restart.")
    if issued.waiting:
        print(f"These have no key yet: {listed([each.name for each in issued.waiting], 50)}.")
        print("Each runs `fedsp request`, and you give its request to --sign.")
        if not issued.own_keys:
            print("Or run this again without --revoke, which makes new keys here.")
    if not (issued.made or issued.renewed or issued.waiting):
        print(f"No party needs a new certificate. The manifests in {out} are up to date.")
    if parties[0].is_standing and issued.made and not (out / kits.SERVER).is_dir():
        print("The server lets in those whom the federation.yaml in its own folder lists.")
    for refusal in issued.refusals:
        log.error(str(refusal))
    return InputError.exit_code if issued.refusals else 0


def _announce_folders(
    out: Path, made: list[str], parties: list[Party], server: Address, has_analysts: bool
) -> None:
    print(f"New folders are in {out}: {listed(made, 50)}.")
    print(f"Give each party its own, and nobody {out / AUTHORITY}.")
    if parties[0].is_standing:
        print("A site names its data in the site.yaml there.")
    else:
        print("A site's file goes in the data/ there.")
    print("In its folder, a server or a site starts by `docker compose up -d`. Without containers:")
    for party in parties[:2]:
        words = party.arguments(server)
        if party.inputs:
            words[words.index("--data") + 1] = "FILE"
        print(f"  fedsp {shlex.join(word for word in words if word != '--supervised')}")
    if has_analysts:
        print(f"An analyst runs\n  fedsp submit JOB --server {server} --kit KIT")
    print(f"{out / 'compose.yaml'} rehearses all parties on this host.")
    if sys.platform != "win32" and os.getuid() == 0:
        log.warning(
            "root owns these folders, and a container runs as its folder's owner; give each to"
            " another user, as by `chown -R`"
        )


def request(arguments: Namespace) -> int:
    if (arguments.name is None) != arguments.for_server:
        raise InputError("give either the NAME of a site or an analyst, or --for-server")
    made = make_request(arguments.out, arguments.name, arguments.replace)
    print(f"Send {made.path} to whoever runs `fedsp provision --sign`, which must show")
    print(f"this fingerprint too: {made.fingerprint}")
    print(f"Copy all that comes back into {arguments.out}.")
    return 0


def status(arguments: Namespace) -> int:
    from fedsp.cli import analyst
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
        said = channels.status_of(error)
        reason = said.partition(": ")[2] if refused else diagnose(address, kit, said, name)
        raise FedspError(f"no status from the server at {address}: {reason}") from None
    parties = analyst.parties(arguments) if reply.phase == "standing" else []
    if arguments.json:
        fields = {field.name: getattr(reply, field.name) for field in reply.DESCRIPTOR.fields}
        residual = reply.residual if reply.HasField("residual") else None
        waits = [round(seconds, 3) for seconds in reply.awaited_seconds]
        plain = {"awaited": list(reply.awaited), "awaited_seconds": waits, "residual": residual}
        print(json.dumps(fields | plain | {"parties": parties}))
    else:
        print(printable(status_line(reply)), *map(analyst.party_line, parties), sep="\n")
    return 0
