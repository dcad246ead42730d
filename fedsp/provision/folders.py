"""Writing a layout into the parties' folders, and its rehearsal beside them.

Only folders that are still here are written to. Nothing that a user has edited is lost, and a
site's own settings are never touched.
"""

import contextlib
import hashlib
import shutil
from pathlib import Path

from fedsp.core.errors import InputError
from fedsp.provision import DATA, STATE, compose, kubernetes, systemd
from fedsp.provision.parties import SITE_FILE, Layout, Party, is_data
from fedsp.provision.yaml_text import comment, to_yaml
from fedsp.storage.files import PUBLIC, write_bytes, write_public, write_together
from fedsp.wire import kit, revocations

COMPOSE = "compose.yaml"
PAGE = "compose.page.yaml"
KUBERNETES = "kubernetes.yaml"
HELPERS = "kubernetes-results.yaml"
_GENERATED = "Written by `fedsp provision`, which moves this file aside if you edit it.\n"
_OVERRIDE = "Put changes of your own in compose.override.yaml, which Compose adds to this file."
_PUBLIC_FILES = (kit.AUTHORITY, kit.CERTIFICATE, kit.MANIFEST, revocations.FILE)


def write_layout(out: Path, layout: Layout) -> None:
    rehearsed = []
    for party in layout.parties:
        (out / compose.rehearsal_state(party)).mkdir(parents=True, exist_ok=True, mode=0o700)
        folder = out / party.folder
        if folder.is_dir():
            fill(folder, party)
            files = _files_in(folder, party)
            _write_own_manifests(folder, layout, party, files)
            rehearsed += kubernetes.objects(layout, party, files, is_rehearsal=True)
    helpers = [kubernetes.helper_pod(layout, party, is_rehearsal=True) for party in layout.parties]
    header = f"{_GENERATED}It rehearses all parties in one place.\n"
    manifests = {
        COMPOSE: comment(header + _OVERRIDE) + to_yaml(compose.for_all(layout, out)),
        KUBERNETES: comment(header) + to_yaml(*rehearsed),
        HELPERS: comment(_GENERATED) + to_yaml(*helpers),
    }
    write_together(out, manifests, public=[COMPOSE, HELPERS])  # the other holds keys


def fill(folder: Path, party: Party) -> None:
    """Give a party's folder all but its credentials and its manifests."""
    (folder / STATE).mkdir(exist_ok=True, mode=0o700)
    if party.has_data:
        (folder / DATA).mkdir(exist_ok=True, mode=0o700)
    for name, content in party.settings.items():
        if name != SITE_FILE:
            _update(folder / name, content)
        elif not (folder / name).exists():
            write_bytes(folder / name, content, PUBLIC)
    for name, source in party.files.items():
        _copy(source, folder / name)


def _update(path: Path, content: bytes) -> None:
    """An edit to the server's copy of its settings holds until the operator's own file changes."""
    version = hashlib.sha256(content).hexdigest()[:12]
    header = comment(f"`fedsp provision` replaces this copy once its source changes ({version}).")
    if not path.is_file() or header.strip() not in path.read_bytes():
        write_public(path, header + content)


def _copy(source: Path, target: Path) -> None:
    if source.resolve() == target.resolve():
        return
    if not source.is_dir():
        with source.open("rb") as original:
            write_together(target.parent, {target.name: lambda f: shutil.copyfileobj(original, f)})
    elif target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{source}: holds the kits, and so every key; give a folder of data alone")
    else:
        shutil.copytree(source, target, dirs_exist_ok=True)


def _files_in(folder: Path, party: Party) -> dict[str, bytes]:
    """What Kubernetes must be given of a folder. The key is among it only if it lies here."""
    names = [*_PUBLIC_FILES, *party.settings, *(n for n in party.files if not is_data(n))]
    files = {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}
    with contextlib.suppress(InputError):
        _, key = kit.key_for(kit.read_certificate(folder / kit.CERTIFICATE), folder)
        files[kit.KEY] = kit.key_bytes(key)
    return files


def _write_own_manifests(
    folder: Path, layout: Layout, party: Party, files: dict[str, bytes]
) -> None:
    name = layout.project(party)
    steps = [f"{_GENERATED}The names of its objects begin with NAME, which is {name}."]
    if party.is_server:
        steps.append(f"Its Service is {kubernetes.service_name(layout, party, False)}.")
    if kit.KEY not in files:
        steps.append(f"First: kubectl create secret generic {name}-key --from-file {kit.KEY}")
    objects = kubernetes.objects(layout, party, files, is_rehearsal=False)
    manifests = {
        COMPOSE: comment(_GENERATED + _OVERRIDE) + to_yaml(compose.for_one(layout, party)),
        KUBERNETES: comment("\n".join(steps)) + to_yaml(*objects),
        HELPERS: comment(_GENERATED) + to_yaml(kubernetes.helper_pod(layout, party, False)),
        systemd.ARGUMENTS_FILE: systemd.arguments_file(layout, party),
    }
    if party.is_standing:
        usage = f"For its page: docker compose -f {COMPOSE} -f {PAGE} up -d"
        manifests[PAGE] = comment(_GENERATED + usage) + to_yaml(compose.with_page(layout, party))
    write_together(folder, manifests, public=manifests.keys() - {KUBERNETES})
