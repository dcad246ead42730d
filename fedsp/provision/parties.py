"""What each container runs and needs, whichever system starts it."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from msgspec import Struct

from fedsp.core.errors import InputError
from fedsp.job.roster import dns_label, slug
from fedsp.job.spec import Job
from fedsp.standing.settings import Federation
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.wire.address import Address
from fedsp.wire.kit import SERVICE

PORT = 7600
HEALTH_PORT = 7601
PEER_PORT = 7602
KIT = "/srv/kit"
STATE = "/srv/state"
DATA = "/srv/data"
JOB = "/srv/job/job.yaml"


class Party(Struct, frozen=True):
    """What one container runs, and what it needs."""

    label: str  # its host name
    kit: Path
    arguments: list[str]
    files: dict[str, Path]  # by their names in DATA
    port: int | None
    is_standing: bool = False  # it never ends, and all of DATA is the folder in files[""]

    @property
    def is_server(self) -> bool:
        return self.label == SERVICE


class JobFile(NamedTuple):
    """A file that the job names, which the server alone reads."""

    key: tuple[str, ...]
    value: str  # for that key in the container
    name: str  # in DATA
    source: Path


def job_files(job: Job) -> list[JobFile]:
    found = []
    if cost := job.terms.problem.cost_file:
        found.append(JobFile(("problem", "cost"), f"{DATA}/cost", "cost", Path(cost)))
    if job.start is not None and job.start.path is not None:
        start = Path(job.start.path)
        if start.is_dir() or not (start.exists() or start.suffix == ".npz"):
            # Only the answer, as such a folder may hold the sites' own states too
            answer = "solution.npz"
            found.append(JobFile(("start",), f"{DATA}/start", f"start/{answer}", start / answer))
        else:
            found.append(JobFile(("start",), f"{DATA}/start.npz", "start.npz", start))
    return found


def takes_oracle(job: Job, oracle: str | None) -> bool:
    problem = job.terms.problem
    return problem.takes_oracle or (problem.may_take_oracle and oracle is not None)


def _suffix(path: Path) -> str:
    return path.suffix if re.fullmatch(r"\.\w+", path.suffix) else ""


def parties(
    job: Job, out: Path, data: Sequence[str], oracle: str | None, test: Sequence[str] = ()
) -> list[Party]:
    terms = job.terms
    custom = takes_oracle(job, oracle)
    for flag, paths in (("--data", data), ("--test", test)):
        if len(paths) not in (0, terms.sites) and not (custom and len(paths) == 1):
            raise InputError(
                f"{len(paths)} {flag} files for {terms.sites} sites; give one per site, in roster"
                " order"
            )

    def inputs(site: int) -> tuple[list[str], dict[str, Path]]:
        arguments = []
        files = {}
        if not data and not custom:
            arguments += ["--data", f"{DATA}/input"]
            files["input"] = out / "data.d" / slug(job.roster[site])
        for flag, stem, paths in (("--data", "input", data), ("--test", "test", test)):
            if paths:
                path = Path(paths[site % len(paths)])
                arguments += [flag, f"{DATA}/{stem}{_suffix(path)}"]
                files[stem + _suffix(path)] = path
        if custom:
            location, _, function = (oracle or f"{out / 'oracle.py'}:make").rpartition(":")
            if location.endswith(".py"):
                files["oracle.py"] = Path(location)
                location = f"{DATA}/oracle.py"
            arguments += ["--oracle", f"{location}:{function}"]
        return arguments, files

    arguments, files = inputs(0) if terms.server_is_site else ([], {})
    files |= {file.name: file.source for file in job_files(job)}
    serving = ["server", JOB, "--listen", f"0.0.0.0:{PORT}", "--health", f"0.0.0.0:{HEALTH_PORT}"]
    arguments = [*serving, "--kit", KIT, "--out", STATE, "--supervised", *arguments]
    everyone = [Party(SERVICE, out / "server", arguments, files, PORT)]
    for site in range(terms.server_is_site, terms.sites):
        label = f"fedsp-{dns_label(job.roster[site])}"
        (arguments, files) = inputs(site)
        joining = [
            "client",
            "--server",
            f"{SERVICE}:{PORT}",
            "--kit",
            KIT,
            "--state",
            STATE,
            "--supervised",
        ]
        if job.network:
            arguments += ["--listen", f"0.0.0.0:{PEER_PORT}", "--advertise", f"{label}:{PEER_PORT}"]
        port = PEER_PORT if job.network else None
        everyone.append(
            Party(label, out / slug(job.roster[site]), joining + arguments, files, port)
        )
    return everyone


def relative(path: Path, folder: Path) -> str:
    return os.path.join(".", os.path.relpath(path, folder))


def literal(text: str) -> str:
    """Compose and Kubernetes both expand `$`."""
    return text.replace("$", "$$")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # Other parsers take `1e3` for a number and `y` for true, so only plain words go bare.
        bare = re.fullmatch(r"[A-Za-z/][\w./-]+", data, re.ASCII)
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if bare else '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def to_yaml(*documents: Any) -> bytes:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=1 << 20).encode()


# The optional dependencies that a job needs, so that its image can be built with them.


def extras(
    problem: str, settings: Mapping[str, Any], files: Iterable[str], has_oracle: bool = False
) -> list[str]:
    paths = list(map(Path, files))
    needs = {
        "torch": problem in ("network", "minmax"),
        "agents": problem == "allocation" or (problem == "market" and has_oracle),
        "privacy": settings.get("privacy") is not None,
        "readstat": any(path.suffix.lower() in (".sav", ".zsav", ".dta") for path in paths),
    }
    return [extra for extra, is_needed in needs.items() if is_needed]


# The parties of a standing federation, and the file that each site starts from.


_SITE = """\
# Paths are relative to this file. Changes to the data sets and the rules hold without a restart.
server: {server}
kit: {kit}
state: {state}
datasets:
  main: {{data: data.csv}}  # or oracle: "file.py:make"
  # Each may also have columns, rules, test, read and show_columns
rules:
  approve: ask  # auto accepts whatever the other rules allow
  # Also problems, analysts, min_rows, require_masks, max_queries, max_epsilon and max_delta
"""


def site_folder(out: Path, site: str) -> Path:
    """The folder of a standing site's files.

    In a container it is all that the site reads. A mounted file would not show a new export.
    """
    return out / "data.d" / slug(site)


def write_site_files(out: Path, federation: Federation, host: str) -> None:
    """Write each site's first site.yaml.

    One in its kit, and one for its container. A site's own edits are kept.
    """
    for site in federation.sites:
        for folder, values in (
            (out / slug(site), (Address(host, PORT), ".", "state")),
            (site_folder(out, site), (Address(SERVICE, PORT), KIT, STATE)),
        ):
            if not (folder / "site.yaml").exists():
                server, kit, state = (json.dumps(str(value)) for value in values)
                folder.mkdir(parents=True, exist_ok=True)
                write_bytes(
                    folder / "site.yaml",
                    _SITE.format(server=server, kit=kit, state=state).encode(),
                    PUBLIC,
                )


def standing_parties(federation: Federation, out: Path) -> list[Party]:
    serving = ["server", JOB, "--listen", f"0.0.0.0:{PORT}", "--health", f"0.0.0.0:{HEALTH_PORT}"]
    serving += ["--kit", KIT, "--out", STATE, "--supervised"]
    joining = ["client", "--config", f"{DATA}/site.yaml", "--supervised"]
    return [
        Party(SERVICE, out / "server", serving, {}, PORT, True),
        *(
            Party(
                f"fedsp-{dns_label(site)}",
                out / slug(site),
                joining,
                {"": site_folder(out, site)},
                None,
                True,
            )
            for site in federation.sites
        ),
    ]
