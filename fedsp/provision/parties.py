"""What each party runs, and which files it needs, whichever system starts it.

A party works in its own folder, so all paths in its arguments and its job start from there.
"""

import json
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct

from fedsp.core.errors import InputError, quoted
from fedsp.job.roster import dns_label, slug
from fedsp.job.spec import Job
from fedsp.launch.sources import files_for, oracles_for
from fedsp.problems.oracle_files import python_files
from fedsp.provision import DATA, FOLDER_VARIABLE, JOB_FILES, STATE, TEST
from fedsp.provision.yaml_text import to_yaml
from fedsp.standing.settings import Federation
from fedsp.wire import health
from fedsp.wire.address import Address
from fedsp.wire.kit import SERVICE

log = logging.getLogger("fedsp")

PORT = 7600
HEALTH_PORT = 7601
PEER_PORT = 7602
PAGE_PORT = 7680
MOUNT = "/srv/kit"  # of the party's folder, in a container
HEALTH_FILE = "/tmp/fedsp-healthy"
USER = 10001  # the image's
REHEARSAL_STATES = "state.d"
REHEARSAL_RESULTS = "out.d"
SITE_FILE = "site.yaml"
_WAIT_SECONDS = 86400  # for the server, as people start their parties when they get to it
_OWN_ORACLE = "oracle.py:make"

_SITE = """\
# Paths are relative to this file. Changes to the data sets and the rules hold without a restart.
server: {server}
kit: .
state: state
datasets:
  main: {{data: data.csv}}  # or oracle: "file.py:make"
  # Each may also have columns, rules, test, read and show_columns
rules:
  approve: ask  # auto accepts whatever the other rules allow
  # Also problems, analysts, min_rows, require_masks, max_queries, max_epsilon and max_delta
"""


class Party(Struct, frozen=True, kw_only=True):
    """A server or a site: one folder, and one container."""

    label: str  # its service, and its host name in a rehearsal
    folder: str  # among the kits
    settings: dict[str, bytes] = {}  # the file that says what it does, under its name
    files: dict[str, Path] = {}  # the operator's own, by where their copies go in the folder
    inputs: list[str] = []  # the arguments that name a single job's data and oracle
    is_standing: bool = False
    has_neighbours: bool = False

    @property
    def is_server(self) -> bool:
        return self.label == SERVICE

    @property
    def has_data(self) -> bool:
        is_standing_site = self.is_standing and not self.is_server
        return is_standing_site or DATA in self.inputs or any(map(is_data, self.files))

    def arguments(self, server: Address, is_rehearsal: bool = False) -> list[str]:
        """Those of its `fedsp` command."""
        if self.is_server:
            words = ["server", *self.settings, "--listen", f"0.0.0.0:{server.port}"]
            words += ["--kit", ".", "--out", STATE]
        elif self.is_standing:
            words = ["client", "--config", SITE_FILE]
        else:
            words = ["client", "--server", str(server), "--kit", ".", "--state", STATE]
            words += ["--wait", str(_WAIT_SECONDS)]
        if self.has_neighbours:
            words += ["--listen", f"0.0.0.0:{PEER_PORT}"]
            words += ["--advertise", f"{self.label}:{PEER_PORT}"] if is_rehearsal else []
        return [*words, *self.inputs, "--supervised"]


class Layout(Struct, frozen=True, kw_only=True):
    """All that the manifests of one study are made from."""

    parties: list[Party]
    server: Address  # as sites dial it
    image: str
    tag: str  # of the CA

    def project(self, party: Party) -> str:
        """A name that no party of another study has, wherever its folder lies."""
        return f"{party.label}-{self.tag}"

    def arguments(self, party: Party, is_rehearsal: bool) -> list[str]:
        return party.arguments(self.rehearsal_server if is_rehearsal else self.server, is_rehearsal)

    def environment(self, party: Party, is_rehearsal: bool) -> dict[str, str]:
        variables = {FOLDER_VARIABLE: MOUNT, health.VARIABLE: HEALTH_FILE}
        if is_rehearsal and party.is_standing and not party.is_server:
            variables["FEDSP_SERVER"] = str(self.rehearsal_server)
        return variables

    @property
    def rehearsal_server(self) -> Address:
        return Address(SERVICE, self.server.port)


def is_data(name: str) -> bool:
    """Whether a file of a party's folder lies in its `data`."""
    return name.startswith(f"{DATA}/")


def takes_oracle(job: Job, oracle: object) -> bool:
    problem = job.terms.problem
    return problem.takes_oracle or (problem.may_take_oracle and oracle is not None)


def job_parties(
    job: Job,
    settings: dict[str, Any],
    data: Sequence[str] = (),
    oracle: str | list[str] | None = None,
    test: Sequence[str] = (),
) -> list[Party]:
    """The parties of a single job. `settings` are the job's keys, with its series read in."""
    terms = job.terms
    has_oracles = takes_oracle(job, oracle)
    if oracle is not None and not has_oracles:
        raise InputError(f"the problem {terms.problem_name} has its own oracle; remove --oracle")
    for flag, paths in (("--data", data), ("--test", test)):
        if len(paths) == 1 < terms.sites and not has_oracles:
            raise InputError(f"1 {flag} files for {terms.sites} sites; give one per site")
    each_site = zip(
        files_for(job, data, "--data", has_oracles),
        files_for(job, test, "--test", has_oracles),
        oracles_for(job, oracle) if oracle else [None] * terms.sites,
        strict=True,
    )
    sites = [
        _site(name, *given, has_oracles, bool(job.network))
        for name, given in zip(job.roster, each_site, strict=True)
    ]
    for name, site in zip(job.roster, sites, strict=True):
        if name in job.read and not (terms.server_is_site and site is sites[0]):
            for key, value in settings["read"][name].items():  # a client has no job file
                site.inputs.extend(["--set", f"data.{key}={json.dumps(value)}"])
    files = _files_of_job(job, settings)
    own = sites.pop(0) if terms.server_is_site else Party(label="", folder="")
    server = Party(
        label=SERVICE,
        folder="server",
        settings={"job.yaml": to_yaml(settings)},
        files=own.files | files,
        inputs=own.inputs,
    )
    return [server, *sites]


def _site(
    name: str,
    data: str | None,
    test: str | None,
    oracle: str | None,
    has_oracle: bool,
    has_neighbours: bool,
) -> Party:
    files = {}
    for folder, path in ((DATA, data), (f"{DATA}/{TEST}", test)):
        if path is not None and Path(path).exists():
            files[f"{folder}/{os.path.basename(os.path.abspath(path))}"] = Path(path)
        elif path is not None:
            log.warning(f"{path}: no such file, so {name} must put its own in {folder}/")
    inputs = ["--data", DATA]
    if has_oracle:
        location, _, function = (oracle or _OWN_ORACLE).rpartition(":")
        if not location or not function.isidentifier():
            remedy = "write it as file.py:make or package.module:make"
            raise InputError(f"--oracle {quoted(oracle or '')}: {remedy}")
        code = _code(location) if oracle else {}
        if location.endswith(".py"):
            if not code:
                log.warning(f"{name} must put its oracle in its folder, as {Path(location).name}")
            elif not _may_define(Path(location), function):
                raise InputError(f"{location} has no function {quoted(function)}; check --oracle")
            location = f"./{Path(location).name}"  # as a file's name may begin with a dash
        files |= code
        inputs += ["--oracle", f"{location}:{function}"]
    return Party(
        label=f"fedsp-{dns_label(name)}",
        folder=slug(name),
        files=files,
        inputs=inputs,
        has_neighbours=has_neighbours,
    )


def _may_define(module: Path, name: str) -> bool:
    """Whether a file mentions a name, or imports all of another's. It is not run here."""
    return bool(re.search(rf"\b{name}\b|\bimport \*".encode(), module.read_bytes()))


def _code(location: str) -> dict[str, Path]:
    if location.startswith("fedsp.") and not location.endswith(".py"):
        return {}
    code = python_files(location)
    for name, path in code.items():
        if name.startswith((f"{STATE}/", f"{DATA}/")):
            raise InputError(
                f"{path}: a party's folder has its own {DATA}/ and {STATE}/; rename that package"
            )
    return code


def _files_of_job(job: Job, settings: dict[str, Any]) -> dict[str, Path]:
    """The files that the server alone reads. `settings` are changed to name their copies."""
    files = {}
    folder = f"{DATA}/{JOB_FILES}"
    if cost := job.terms.problem.cost_file:
        name = f"{folder}/cost{Path(cost).suffix}"
        settings["problem"]["cost"] = name
        files[name] = Path(cost)
    if job.start is not None and job.start.path is not None:
        start = Path(job.start.path)
        if start.is_dir() or not (start.exists() or start.suffix == ".npz"):
            # Only the answer, as such a folder may hold the sites' own states too
            settings["start"] = f"{folder}/start"
            files[f"{folder}/start/solution.npz"] = start / "solution.npz"
        else:
            settings["start"] = f"{folder}/start.npz"
            files[f"{folder}/start.npz"] = start
    for name, path in list(files.items()):
        if not path.exists():
            log.warning(f"{path}: no such file, so the server must be given it as {name}")
            del files[name]
    return files


def standing_parties(
    federation: Federation, settings: dict[str, Any], beside: Path, server: Address
) -> list[Party]:
    """The parties of a standing federation, whose file lies in the folder `beside`."""
    files: dict[str, Path] = {}
    for k, plugin in enumerate(federation.plugins):
        if plugin.endswith(".py"):
            files |= _code(str(beside / plugin))
            settings["plugins"][k] = Path(plugin).name
    served = {"federation.yaml": to_yaml(settings)}
    draft = {SITE_FILE: _SITE.format(server=json.dumps(str(server))).encode()}
    return [
        Party(label=SERVICE, folder="server", settings=served, files=files, is_standing=True),
        *(
            Party(
                label=f"fedsp-{dns_label(site)}",
                folder=slug(site),
                settings=draft,
                is_standing=True,
            )
            for site in federation.sites
        ),
    ]


def extras(
    problem: str, settings: Mapping[str, Any], files: Iterable[str], has_oracle: bool = False
) -> list[str]:
    """The optional dependencies that a job needs, so that its image can be built with them."""
    paths = list(map(Path, files))
    needs = {
        "torch": problem in ("network", "minmax"),
        "agents": problem == "allocation" or (problem == "market" and has_oracle),
        "privacy": settings.get("privacy") is not None,
        "readstat": any(path.suffix.lower() in (".sav", ".zsav", ".dta") for path in paths),
    }
    return [extra for extra, is_needed in needs.items() if is_needed]
