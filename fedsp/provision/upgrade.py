"""Taking over a folder of kits from a release whose CA kept no record.

Its manifests tell who had a kit, even one that has been handed out. Its Compose file kept each
site's state in a Docker volume, which only the user can find and move.
"""

import base64
import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml
from cryptography import x509

from fedsp.job.roster import dns_label, slug
from fedsp.provision import STATE, STATE_TO_MOVE
from fedsp.provision.parties import REHEARSAL_STATES
from fedsp.provision.register import Entry, Register
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.wire import kit

log = logging.getLogger("fedsp")

_UNREADABLE = (OSError, ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError)
_STEP = 'the changelog\'s step "A party is one folder"'


def take_over(register: Register, out: Path, holders: Sequence[tuple[str, str, str]]) -> None:
    for certificate in _in_secrets(out / "kubernetes.yaml"):
        role, name = kit.subject(certificate)
        if kit.is_issued_by(certificate, register.authority.certificate):
            register.adopt(name if role == "server" else slug(name), certificate)
    volumes = _volumes_in(out / "compose.yaml")
    for folder, role, name in holders:
        if role == "site" and (volume := f"fedsp-{dns_label(name)}-state") in volumes:
            register.record.parties.setdefault(folder, Entry(role, name))
            _mark(out / REHEARSAL_STATES / folder, f"the Docker volume *_{volume}")
            if (out / folder).is_dir():
                _mark(out / folder / STATE, f"the Docker volume *_{volume}")
        elif folder not in register.record.parties:
            log.warning(
                f"this CA has kept no record so far, and {name} counts as new; if it has a kit"
                " already, do not hand out the second"
            )
    if volumes:
        log.warning(f"the sites' state is no longer kept in Docker volumes; see {_STEP}")
        if (out / "server").is_dir() and any((out / "out.d").glob("*")):
            _mark(out / "server" / STATE, "out.d, beside the kits")


def _in_secrets(path: Path) -> Iterator[x509.Certificate]:
    with contextlib.suppress(*_UNREADABLE):
        for document in yaml.safe_load_all(path.read_bytes()):
            if document["kind"] == "Secret" and (pem := document["data"].get(kit.CERTIFICATE)):
                yield x509.load_pem_x509_certificate(base64.b64decode(pem))


def _volumes_in(path: Path) -> list[str]:
    with contextlib.suppress(*_UNREADABLE):
        return list(yaml.safe_load(path.read_bytes())["volumes"])
    return []


def _mark(state: Path, place: str) -> None:
    """Keep a container from starting on an empty state, and so with new budgets."""
    state.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not any(state.iterdir()):
        note = f"an earlier release kept this party's state in {place}; move it here by {_STEP}\n"
        write_bytes(state / STATE_TO_MOVE, note.encode(), PUBLIC)
