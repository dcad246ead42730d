"""The parties of a standing federation, and the file that each site starts from."""

import json
from pathlib import Path

from fedsp.job.roster import dns_label, slug
from fedsp.provision.parties import DATA, HEALTH_PORT, JOB, KIT, PORT, STATE, Party
from fedsp.standing.settings import Federation
from fedsp.storage.atomic import PUBLIC, write_bytes
from fedsp.trust.address import Address
from fedsp.trust.kit import SERVICE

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
    """In a container it is all that the site reads. A mounted file would not show a new export."""
    return out / "data.d" / slug(site)


def write_site_files(out: Path, federation: Federation, host: str) -> None:
    """One in its kit, and one for its container. A site's own edits are kept."""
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
