"""The demos in containers: their parties' folders, and the files in `deploy/` that start them.

`python -m fedsp.provision.demos deploy` writes those files again.
"""

import sys
from pathlib import Path
from typing import Any

import yaml
from msgspec.structs import replace

from fedsp.job.parse import load_job
from fedsp.launch.demos import DEMOS, ORACLES
from fedsp.provision import DATA, STATE, compose, kubernetes, systemd
from fedsp.provision.folders import fill
from fedsp.provision.kits import provision
from fedsp.provision.parties import MOUNT, PORT, USER, Layout, Party, extras, job_parties
from fedsp.provision.register import FOLDER as AUTHORITY
from fedsp.provision.yaml_text import comment, to_yaml
from fedsp.storage.files import locked, write_public
from fedsp.wire.address import Address
from fedsp.wire.kit import SERVICE

_INPUT = "input"
_PARTIES = "/srv/parties"
_GENERATED = "Written by `python -m fedsp.provision.demos deploy`."
# By the name of each Compose file: its demo, and what that shows
COMPOSED = {
    "compose.yaml": ("robust-regression", "Robust regression on four sites."),
    "compose.svogs.yaml": ("svogs", "SVOGS asks a sample of its clients in each round."),
    "compose.proxskip.yaml": ("proxskip", "ProxSkip communicates only when its coin says so."),
    "compose.cournot.yaml": ("cournot", "Five firms, each with its own cost, find an equilibrium."),
    "compose.community.yaml": ("community", "Five homes with batteries share one transformer."),
    "compose.barycenter.yaml": ("barycenter", "Four sites on a ring average their pictures."),
}
_KUBERNETES = f"""\
The hospitals demo. Its pods wait until you have made the Secrets that hold their folders:

  fedsp demo hospitals --prepare --out parties
  for party in server south east west; do
    kubectl create secret generic fedsp-$party-kit --from-file parties/$party
  done
  kubectl apply -f deploy/kubernetes.yaml

kubernetes-results.yaml fetches the results. {_GENERATED}"""
_RESULTS = f"""\
A pod that holds the demo's results for an hour, for when the server's Job has ended:

  kubectl apply -f deploy/kubernetes-results.yaml
  kubectl wait --for condition=Ready pod/fedsp-server-results
  kubectl cp fedsp-server-results:/srv/state results
  kubectl delete pod fedsp-server-results

{_GENERATED}"""


def _layout(name: str) -> Layout:
    text, _ = DEMOS[name]()
    settings = yaml.safe_load(text)
    job = load_job(settings)
    needed = extras(job.terms.problem_name, settings, [])
    # Its one small file lies beside a party's keys, so that one Secret can hold them all.
    parties = [
        replace(party, inputs=[_INPUT if word == DATA else word for word in party.inputs])
        for party in job_parties(job, settings, oracle=ORACLES.get(name))
    ]
    image = f"fedsp:{'-'.join(needed) or 'local'}"
    return Layout(parties=parties, server=Address(SERVICE, PORT), image=image, tag=name)


def prepare_demo(name: str, out: Path) -> None:
    """Write each party's folder, with its generated data."""
    _, tables = DEMOS[name]()
    parties = _layout(name).parties
    with locked(out, "--out"):
        provision(out, list(tables), [])
        for party in parties:
            fill(out / party.folder, party)
        holders = [party for party in parties if party.inputs]
        for party, content in zip(holders, tables.values(), strict=True):
            write_public(out / party.folder / _INPUT, content)


def _composed(name: str) -> dict[str, Any]:
    layout = _layout(name)

    def state(party: Party) -> str:
        return "results" if party.is_server else f"{party.folder}-state"

    mounts = {AUTHORITY: AUTHORITY}
    for party in layout.parties:
        mounts |= {party.folder: party.folder, state(party): f"{party.folder}/{STATE}"}
    _, _, tag = layout.image.partition(":")
    preparing = f"fedsp demo {name} --prepare --out {_PARTIES}"
    services: dict[str, Any] = {
        "setup": {
            "image": layout.image,
            "build": {
                "context": "..",
                "dockerfile": "deploy/Dockerfile",
                "args": ["BASE", *([] if tag == "local" else [f"EXTRAS={tag}"])],
            },
            "user": "0:0",
            "entrypoint": ["sh", "-c", f"{preparing} && chown -R {USER}:{USER} {_PARTIES}"],
            "network_mode": "none",
            "volumes": [f"{volume}:{_PARTIES}/{path}" for volume, path in mounts.items()],
        }
    }
    for party in layout.parties:
        services[party.label] = compose.service(layout, party, is_rehearsal=True) | {
            "pull_policy": "never",  # `setup` builds it, once for all
            "depends_on": {"setup": {"condition": "service_completed_successfully"}},
            "volumes": [f"{party.folder}:{MOUNT}:ro", f"{state(party)}:{MOUNT}/{STATE}"],
        }
    return {"name": f"fedsp-{name}", "services": services, "volumes": {v: {} for v in mounts}}


def deploy_files() -> dict[str, bytes]:
    files = {"fedsp@.service": comment(_GENERATED) + systemd.UNIT.encode()}
    for file, (name, summary) in COMPOSED.items():
        option = "" if file == "compose.yaml" else f" -f {file}"
        header = (
            f"{summary}\nIn this folder: docker compose{option} up\n"
            "`setup` writes each party's folder to a volume that only that party mounts.\n"
        )
        files[file] = comment(header + _GENERATED) + to_yaml(_composed(name))
    layout = _layout("hospitals")
    objects = []
    for party in layout.parties:
        sources = [{"secret": {"name": f"{party.label}-kit"}}]
        objects += kubernetes.workload(layout, party, sources, is_rehearsal=True)
    helper = kubernetes.helper_pod(layout, layout.parties[0], is_rehearsal=True)
    files["kubernetes.yaml"] = comment(_KUBERNETES) + to_yaml(*objects)
    files["kubernetes-results.yaml"] = comment(_RESULTS) + to_yaml(helper)
    return files


if __name__ == "__main__":
    for file, content in deploy_files().items():
        Path(sys.argv[1], file).write_bytes(content)
