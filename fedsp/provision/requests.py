"""Signing requests, by which a party gets a certificate for a key that never leaves it."""

import codecs
import itertools
import textwrap
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedsp.core import limits
from fedsp.core.errors import InputError
from fedsp.core.files import read_bytes
from fedsp.storage.files import PUBLIC, locked, write_bytes
from fedsp.wire import kit

FILE = "request.pem"
_SPOKEN_DIGITS = 32  # 128 bits, which nobody can match with another key


class Request(NamedTuple):
    """A key, and the party that asks for it to be certified."""

    path: str
    name: str | None  # None stands for the server, as a site may be called "server"
    key: ec.EllipticCurvePublicKey

    @property
    def fingerprint(self) -> str:
        """For two people to compare by telephone."""
        return " ".join(textwrap.wrap(kit.fingerprint(self.key)[:_SPOKEN_DIGITS], 4))


def make_request(folder: Path, name: str | None, replace: bool = False) -> Request:
    """Write a key that stays here, and a signing request that travels."""
    if name is not None and not (
        name.isprintable() and 0 < len(name.encode()) <= limits.NAME_BYTES
    ):
        raise InputError(f"a party's name must be printable and at most {limits.NAME_BYTES} bytes")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with locked(folder, "--out"):
        if (folder / kit.KEY).exists() and not replace:
            raise InputError(
                f"{folder} already holds a key; give another --out, or --replace for a new key"
            )
        # The old key serves until the new one's certificate comes.
        names = itertools.chain([kit.KEY], map(kit.LATER_KEY.format, itertools.count(2)))
        path = next(folder / each for each in names if not (folder / each).exists())
        key = kit.new_key()
        subject = kit.party_name("site" if name else "server", name or "server")
        request = x509.CertificateSigningRequestBuilder(subject).sign(key, hashes.SHA256())
        write_bytes(path, kit.key_bytes(key))
        write_bytes(folder / FILE, request.public_bytes(serialization.Encoding.PEM), PUBLIC)
    return Request(str(folder / FILE), name, key.public_key())


def read_request(path: str) -> Request:
    """Only the name and the key count. The role and any hosts are the operator's to give."""
    try:
        request = x509.load_pem_x509_csr(read_bytes(path, 1 << 20).removeprefix(codecs.BOM_UTF8))
        key = request.public_key()
        role, name = kit.subject(request)
        if not request.is_signature_valid or not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InputError(f"{path}: is not a signing request from `fedsp request`") from None
    return Request(path, None if role == "server" else name, key)
