"""The keys that a CA has ended, as its server finds them in its kit.

gRPC checks no revocation list, so fedsp does. It goes by public key, as a renewed certificate has a
new serial number and the old key.
"""

from collections.abc import Iterable
from pathlib import Path

import msgspec
from cryptography import x509
from msgspec import Struct

from fedsp.core.errors import InputError
from fedsp.core.files import decode, read_bytes
from fedsp.wire.kit import fingerprint, subject

FILE = "revoked.json"
_FORMAT = 1
_MOST_BYTES = 16 << 20


class Revocation(Struct, frozen=True, order=True, omit_defaults=True):
    """One key of a party, or all of its certificates from before the CA kept a record."""

    name: str
    key: str = ""  # a fingerprint
    before: int = 0  # seconds since 1970, to compare with the start of a certificate


class _File(Struct):
    format: int
    revoked: list[Revocation]


def is_revoked(certificate: x509.Certificate, revoked: Iterable[Revocation]) -> bool:
    role, name = subject(certificate)
    key = fingerprint(certificate.public_key())
    start = certificate.not_valid_before_utc.timestamp()
    return role != "server" and any(
        each.key == key or (each.name == name and start < each.before) for each in revoked
    )


def encoded(revoked: Iterable[Revocation]) -> bytes:
    return msgspec.json.format(msgspec.json.encode(_File(_FORMAT, sorted(revoked)))) + b"\n"


def read(folder: Path) -> set[Revocation]:
    path = folder / FILE
    if not path.exists():
        return set()
    text = decode(read_bytes(str(path), _MOST_BYTES), str(path))
    try:
        content = msgspec.json.decode(text, type=_File)
    except (msgspec.MsgspecError, RecursionError):
        raise InputError(f"{path}: is damaged; copy it again from renewals.d/server") from None
    if content.format > _FORMAT:
        raise InputError(f"{path}: was made by a newer fedsp; upgrade")
    return set(content.revoked)
