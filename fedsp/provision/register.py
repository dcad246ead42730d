"""A federation's CA, with its record of every key that it has certified or revoked.

The parties' folders are handed out and may be gone, so only this record tells who has a key.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec import Struct

from fedsp.core.errors import InputError
from fedsp.provision.parties import REHEARSAL_RESULTS
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.wire import kit
from fedsp.wire.kit import Authority, fingerprint
from fedsp.wire.revocations import Revocation

log = logging.getLogger("fedsp")

FOLDER = "authority"
_KEY = "ca-key.pem"
_RECORD = "issued.json"
_FORMAT = 1


class Entry(Struct):
    """What the CA has issued to one party."""

    role: str
    name: str
    pem: str = ""  # its newest certificate, unless an earlier release issued it and it is gone
    keys: list[str] = []  # the fingerprints of all that it has had
    is_revoked: bool = False  # until it gets another key

    @property
    def certificate(self) -> x509.Certificate | None:
        """The newest, unless it is revoked or unknown."""
        if self.is_revoked or not self.pem:
            return None
        return x509.load_pem_x509_certificate(self.pem.encode())

    def note(self, certificate: x509.Certificate, is_newest: bool = True) -> None:
        if (key := fingerprint(certificate.public_key())) not in self.keys:
            self.keys.append(key)
        if is_newest:
            self.pem = certificate.public_bytes(Encoding.PEM).decode()
            self.is_revoked = False


class Record(Struct):
    """The content of issued.json."""

    format: int = _FORMAT
    parties: dict[str, Entry] = {}  # by the name of each one's folder
    revoked: list[Revocation] = []
    own_keys: bool = False  # once it is asked for, it holds in later runs
    # For a CA that is older than its record: certificates that start earlier may be missing here
    complete_from: int = 0


class Register:
    """The CA of a folder of kits, which is made on first use, and its record."""

    def __init__(self, out: Path) -> None:
        self._path = out / FOLDER / _RECORD
        signs = [out / FOLDER / kit.AUTHORITY, out / REHEARSAL_RESULTS]  # of an earlier CA
        if not (any(map(Path.exists, signs)) or any(out.glob(f"*/{kit.CERTIFICATE}"))):
            _create(out / FOLDER)
        self.authority = _authority_in(out / FOLDER)
        self.is_upgrading = not self._path.exists()
        if self.is_upgrading:
            self.record = Record(complete_from=int((kit.now() - kit.BACKDATING).timestamp()))
        else:
            self.record = _record_in(self._path)

    def save(self) -> None:
        content = _encoded(self.record)
        if not self._path.exists() or self._path.read_bytes() != content:
            write_bytes(self._path, content)

    def adopt(self, folder: str, certificate: x509.Certificate) -> None:
        """Take note of one of this CA's certificates that was found, and may be unknown."""
        entry = self.record.parties.setdefault(folder, Entry(*kit.subject(certificate)))
        if (entry.role, entry.name) == kit.subject(certificate):
            entry.note(certificate, is_newest=not entry.pem and not entry.is_revoked)

    def certify(
        self,
        folder: str,
        role: str,
        name: str,
        key: ec.EllipticCurvePublicKey,
        hosts: Sequence[str],
    ) -> None:
        entry = self.record.parties.setdefault(folder, Entry(role, name))
        entry.note(self.authority.certify(role, name, key, hosts))

    def revoke(self, entry: Entry) -> None:
        ended = {Revocation(entry.name, key) for key in entry.keys}
        if self.record.complete_from:
            ended.add(Revocation(entry.name, before=self.record.complete_from))
        self.record.revoked = sorted({*self.record.revoked, *ended})
        entry.is_revoked = True

    def objection_to(self, key: ec.EllipticCurvePublicKey) -> str | None:
        """Why a key that is not a party's present one may not become it."""
        wanted = fingerprint(key)
        if any(each.key == wanted for each in self.record.revoked):
            return "its key has been revoked"
        for entry in self.record.parties.values():
            if wanted in entry.keys:
                return f"its key was certified before, for {entry.name}"
        return None


def _create(folder: Path) -> None:
    authority = Authority.create()
    folder.mkdir(mode=0o700, exist_ok=True)
    write_bytes(folder / _KEY, kit.key_bytes(authority.key))
    write_bytes(folder / _RECORD, _encoded(Record()))
    write_bytes(folder / kit.AUTHORITY, authority.certificate.public_bytes(Encoding.PEM), PUBLIC)


def _authority_in(folder: Path) -> Authority:
    try:
        key = kit.read_key(folder / _KEY)
        certificate = kit.read_certificate(folder / kit.AUTHORITY)
    except InputError:
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(
            f"{folder}: the CA of these kits is missing, damaged or unreadable; restore it, or"
            " start a new federation with another --out"
        )
    if fault := kit.lapse(certificate, certificate):
        raise InputError(f"{folder.parent}: its {fault}")
    if warning := kit.coming_lapse(certificate, certificate):
        log.warning(f"{folder.parent}: its {warning}")
    return Authority(key, certificate)


def _encoded(record: Record) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record)) + b"\n"


def _record_in(path: Path) -> Record:
    try:
        record = msgspec.json.decode(path.read_text("utf-8-sig"), type=Record)
        for entry in record.parties.values():
            _ = entry.certificate
    except (ValueError, RecursionError, msgspec.MsgspecError):
        raise InputError(f"{path}: the CA's record is damaged; restore it from a backup") from None
    if record.format > _FORMAT:
        raise InputError(f"{path}: was made by a newer fedsp; upgrade")
    return record
