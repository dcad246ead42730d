"""Certificates: a party's kit, its dates, and the authority that issues it."""

import codecs
import hashlib
import json
import logging
import secrets
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import (
    CertificatePublicKeyTypes,
    PrivateKeyTypes,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedsp.core.errors import FedspError, InputError, ProtocolError, quoted
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.wire.address import ip_of

log = logging.getLogger("fedsp")
T = TypeVar("T")

# The dates of certificates, and what to do about them.


RENEWAL = timedelta(days=30)  # a warning comes this far ahead, and `provision` then renews
_RENEW = (
    "run the same `fedsp provision` command again, and copy that party's folder in renewals.d over"
    " its own"
)
_REPLACE = "run `fedsp provision` with a new --out, and give every party its new kit"


def now() -> datetime:
    return datetime.now(UTC)


def moment(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def lapse(certificate: x509.Certificate, authority: x509.Certificate) -> str | None:
    """Why a party's certificate does not hold now, in words that follow "its" or "whose"."""
    for which, name, remedy in _chain(certificate, authority):
        if now() > which.not_valid_after_utc:
            fault = f"expired on {moment(which.not_valid_after_utc)}"
        elif now() < which.not_valid_before_utc:
            fault = f"is not valid until {moment(which.not_valid_before_utc)}"
        else:
            continue
        return (
            f"{name} {fault}, and this machine's clock says {moment(now())}; correct the clock if"
            f" it is wrong, or else {remedy}"
        )
    return None


def coming_lapse(certificate: x509.Certificate, authority: x509.Certificate) -> str | None:
    for which, name, remedy in _chain(certificate, authority):
        if now() + RENEWAL >= which.not_valid_after_utc:
            return f"{name} expires on {moment(which.not_valid_after_utc)}; before then, {remedy}"
    return None


def _chain(
    certificate: x509.Certificate, authority: x509.Certificate
) -> list[tuple[x509.Certificate, str, str]]:
    return [(authority, "CA's certificate", _REPLACE), (certificate, "certificate", _RENEW)]


# A party's kit: the authority's certificate, and the party's own with its key.


FORMAT = 1
SERVICE = "fedsp-server"  # the server's name in every manifest
AUTHORITY = "ca.pem"
CERTIFICATE = "cert.pem"
KEY = "key.pem"
LATER_KEY = "key-{}.pem"
MANIFEST = "kit.json"
_MOST_BYTES = 1 << 20
_KITS = {"server": "a server's", "site": "a site's", "analyst": "an analyst's"}


def peer_host_name(site: str) -> str:
    """The name under which neighbours know a site, wherever it runs."""
    return f"{hashlib.sha256(site.encode()).hexdigest()[:32]}.site.invalid"


def subject(certificate: x509.Certificate | x509.CertificateSigningRequest) -> tuple[str, str]:
    """The role, `server`, `site` or `analyst`, and the name."""
    role, name = (
        "".join(str(part.value) for part in certificate.subject.get_attributes_for_oid(oid))
        for oid in (NameOID.ORGANIZATIONAL_UNIT_NAME, NameOID.COMMON_NAME)
    )
    return role, name


def hosts_of(certificate: x509.Certificate) -> list[str]:
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return [str(name.value) for name in names]


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def fingerprint(key: CertificatePublicKeyTypes) -> str:
    """The SHA-256 of a public key."""
    public = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(public).hexdigest()


def version_of(path: Path) -> tuple[int, ...]:
    """What changes with a file's content, its owner or its mode."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _parsed(path: Path, parse: Callable[[bytes], T]) -> T:
    try:
        with path.open("rb") as file:
            return parse(file.read(_MOST_BYTES).removeprefix(codecs.BOM_UTF8))
    except PermissionError:
        remedy = "give the kit's folder and all in it to the user who runs it, as by `chown -R`"
        raise InputError(f"{path}: Permission denied; {remedy}") from None
    except OSError as error:
        remedy = "--kit needs a folder from `fedsp provision`"
        if path.name == KEY:
            remedy = "a party that made its own key keeps it in the folder of `fedsp request`"
        raise InputError(f"{path}: {error.strerror}; {remedy}") from None
    except (ValueError, TypeError, KeyError, RecursionError, UnsupportedAlgorithm):
        raise InputError(f"{path}: this file of the kit is damaged; copy it again") from None


def read_key(path: Path) -> PrivateKeyTypes:
    return _parsed(path, lambda raw: serialization.load_pem_private_key(raw, None))


def read_certificate(path: Path) -> x509.Certificate:
    return _parsed(path, x509.load_pem_x509_certificate)


def key_for(certificate: x509.Certificate, folder: Path) -> tuple[Path, ec.EllipticCurvePrivateKey]:
    """The key that a certificate is for. `request --replace` leaves several in a folder."""
    faults = []
    for path in [folder / KEY, *sorted(folder.glob(LATER_KEY.format("*")))]:
        try:
            key = read_key(path)
        except InputError as error:
            faults.append(error)
            continue
        if (
            isinstance(key, ec.EllipticCurvePrivateKey)
            and key.public_key() == certificate.public_key()
        ):
            return path, key
    if faults:
        raise faults[-1]
    raise InputError(f"{folder}: {KEY} does not belong to {CERTIFICATE}; copy the kit again")


class Kit:
    """A party's credentials, which follow the renewals that are copied into its folder.

    They are checked on loading, because gRPC reports every fault as a closed socket. gRPC gets
    what was parsed here, as it is less patient with what an editor adds to a file.
    """

    def __init__(self, folder: str | Path, role: str | None = None) -> None:
        if Path(folder) == Path():  # which a message could not name
            folder = Path.cwd()
        self.folder = Path(folder)
        self._version = self._files_version()
        self._authority = read_certificate(self.folder / AUTHORITY)
        self.certificate = read_certificate(self.folder / CERTIFICATE)
        if _parsed(self.folder / MANIFEST, lambda raw: json.loads(raw)["format"] > FORMAT):
            raise InputError(f"{folder}: was made by a newer fedsp; upgrade")
        if not is_issued_by(self.certificate, self._authority):
            raise InputError(
                f"{folder}: its certificate was issued by another CA; get a new kit from"
                " `fedsp provision`"
            )
        self.require_in_date()
        self.key_path, self._key = key_for(self.certificate, self.folder)
        found, self.name = subject(self.certificate)
        if role and found != role:
            raise InputError(
                f"{folder}: is {_KITS.get(found, 'no')} kit, and {_KITS[role]} is needed"
            )
        self.authority_pem = self._authority.public_bytes(_PEM)
        self.certificate_pem = self.certificate.public_bytes(_PEM)
        self.key_pem = key_bytes(self._key)

    def refresh(self) -> None:
        """Take up a renewal. Until its files are all there and sound, the earlier ones hold."""
        version = self._files_version()
        if version == self._version or not self.folder.is_dir():
            return
        self._version = version
        try:
            renewed = Kit(self.folder)
        except InputError as error:
            log.warning(f"{error}. The earlier certificate is used until then")
            return
        is_same_party = renewed.certificate.subject == self.certificate.subject
        if not is_same_party or renewed.authority_pem != self.authority_pem:
            log.warning(f"{self.folder}: now holds another party's kit; put the earlier one back")
        elif renewed.certificate != self.certificate:
            vars(self).update(vars(renewed))
            end = moment(self.certificate.not_valid_after_utc)
            log.info(f"{self.folder}: took up a new certificate, which holds until {end}")

    def _files_version(self) -> list[tuple[int, ...]]:
        return [version_of(self.folder / name) for name in (AUTHORITY, CERTIFICATE, KEY, MANIFEST)]

    def require_in_date(self) -> None:
        if fault := lapse(self.certificate, self._authority):
            raise InputError(f"{self.folder}: its {fault}")

    def coming_lapse(self) -> str | None:
        return coming_lapse(self.certificate, self._authority)

    def lapse_of(self, certificate_der: bytes) -> str | None:
        """Why another party's certificate does not hold now."""
        return lapse(x509.load_der_x509_certificate(certificate_der), self._authority)

    @property
    def certificate_der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message, ec.ECDSA(hashes.SHA256()))

    def verify(
        self,
        name: str,
        certificate_der: bytes,
        message: bytes,
        signature: bytes,
        role: str = "site",
        what: str = "masking key",
    ) -> None:
        try:
            certificate = x509.load_der_x509_certificate(certificate_der)
            key = certificate.public_key()
            is_genuine = is_issued_by(certificate, self._authority)
            if not is_genuine or subject(certificate) != (role, name):
                raise ValueError
            if not isinstance(key, ec.EllipticCurvePublicKey):
                raise ValueError
            key.verify(signature, message, ec.ECDSA(hashes.SHA256()))
        except (ValueError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
            raise ProtocolError(f"passed on a {what} that {quoted(name)} did not sign") from None
        if fault := lapse(certificate, self._authority):
            raise FedspError(f"cannot accept the {what} of {quoted(name)}: its {fault}")


# The certificate authority of one federation, and the kits that it issues.


KIT_DAYS = 825
_AUTHORITY_DAYS = 7305
BACKDATING = timedelta(days=1)  # of each certificate, as clocks differ
_PEM = serialization.Encoding.PEM


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_bytes(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def party_name(role: str, name: str) -> x509.Name:
    unit = x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, role)
    return x509.Name([unit, x509.NameAttribute(NameOID.COMMON_NAME, name)])


class Authority:
    """A federation's certificate authority."""

    def __init__(self, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> None:
        self.key = key
        self.certificate = certificate

    @classmethod
    def create(cls) -> "Authority":
        key = new_key()
        name = party_name("authority", f"fedsp {secrets.token_hex(8)}")
        builder = _builder(name, name, key.public_key(), _AUTHORITY_DAYS, is_authority=True)
        return cls(key, builder.sign(key, hashes.SHA256()))

    def issue(
        self, folder: Path, name: str, hosts: Sequence[str] = (), days: float = KIT_DAYS
    ) -> None:
        """Write a kit with a new key, and keep no record. It is the server's if it has `hosts`."""
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        key = new_key()
        write_bytes(folder / KEY, key_bytes(key))
        certificate = self.certify(
            "server" if hosts else "site", name, key.public_key(), hosts, days
        )
        for file, content in self.public_files(certificate).items():
            write_bytes(folder / file, content, PUBLIC)

    def certify(
        self,
        role: str,
        name: str,
        public_key: ec.EllipticCurvePublicKey,
        hosts: Sequence[str] = (),
        days: float = KIT_DAYS,
    ) -> x509.Certificate:
        names: list[x509.GeneralName] = [
            x509.DNSName(host) if (address := ip_of(host)) is None else x509.IPAddress(address)
            for host in hosts or [peer_host_name(name)]
        ]
        usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return (
            _builder(party_name(role, name), self.certificate.subject, public_key, days)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def public_files(self, certificate: x509.Certificate) -> dict[str, bytes]:
        """All of a kit's credentials but its key."""
        role, name = subject(certificate)
        return {
            AUTHORITY: self.certificate.public_bytes(_PEM),
            MANIFEST: json.dumps({"format": FORMAT, "role": role, "name": name}).encode() + b"\n",
            CERTIFICATE: certificate.public_bytes(_PEM),
        }


def _builder(
    name: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    days: float,
    is_authority: bool = False,
) -> x509.CertificateBuilder:
    start = now()
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, name, key, x509.random_serial_number())
        .not_valid_before(start - BACKDATING)
        .not_valid_after(start + timedelta(days=days))
        .add_extension(
            x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True
        )
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
