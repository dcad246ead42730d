"""Certificates: a party's kit, its dates, and the authority that issues it."""

import hashlib
import json
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedsp.core.errors import FedspError, InputError, ProtocolError, quoted
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.wire.address import ip_of

# The dates of certificates, and what to do about them.


RENEWAL = timedelta(days=30)  # a warning comes this far ahead, and `provision` then renews
_RENEW = "run the same `fedsp provision` command again, and give that party its kit again"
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
MANIFEST = "kit.json"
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


class Kit:
    """Checked on loading, because gRPC reports every fault as a closed socket."""

    def __init__(self, folder: str | Path, role: str | None = None) -> None:
        self.folder = Path(folder)
        self.authority_pem, self.certificate_pem, self.key_pem = (
            self._read(name) for name in (AUTHORITY, CERTIFICATE, KEY)
        )
        try:
            newer = json.loads(self._read(MANIFEST))["format"] > FORMAT
            self._authority = x509.load_pem_x509_certificate(self.authority_pem)
            self.certificate = x509.load_pem_x509_certificate(self.certificate_pem)
            key = serialization.load_pem_private_key(self.key_pem, None)
        except (ValueError, TypeError, KeyError, UnsupportedAlgorithm):
            raise InputError(
                f"{folder}: a file of this kit is damaged; copy the kit again"
            ) from None
        if newer:
            raise InputError(f"{folder}: was made by a newer fedsp; upgrade")
        if not is_issued_by(self.certificate, self._authority):
            raise InputError(
                f"{folder}: its certificate was issued by another CA; get a new kit from"
                " `fedsp provision`"
            )
        self.require_in_date()
        if (
            not isinstance(key, ec.EllipticCurvePrivateKey)
            or key.public_key() != self.certificate.public_key()
        ):
            raise InputError(
                f"{folder}: {KEY} does not belong to {CERTIFICATE}; copy the kit again"
            )
        self._key = key
        found, self.name = subject(self.certificate)
        if role and found != role:
            raise InputError(
                f"{folder}: is {_KITS.get(found, 'no')} kit, and {_KITS[role]} is needed"
            )

    def _read(self, name: str) -> bytes:
        try:
            return (self.folder / name).read_bytes()
        except OSError as error:
            raise InputError(
                f"{self.folder / name}: {error.strerror};"
                " --kit needs a folder from `fedsp provision`"
            ) from None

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
_PEM = serialization.Encoding.PEM


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def write_key(path: Path, key: ec.EllipticCurvePrivateKey) -> None:
    plain = serialization.NoEncryption()
    write_bytes(path, key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain))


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
        self,
        folder: Path,
        name: str,
        hosts: Sequence[str] = (),
        public_key: ec.EllipticCurvePublicKey | None = None,
        days: float = KIT_DAYS,
        role: str = "site",
    ) -> None:
        """Write a kit: the server's if `hosts` are given. With `public_key` it gets no new key."""
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if public_key is None:
            key = new_key()
            write_key(folder / KEY, key)
            public_key = key.public_key()
        role = "server" if hosts else role
        names: list[x509.GeneralName] = [
            x509.DNSName(host) if (address := ip_of(host)) is None else x509.IPAddress(address)
            for host in hosts or [peer_host_name(name)]
        ]
        usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _builder(party_name(role, name), self.certificate.subject, public_key, days)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )
        manifest = {"format": FORMAT, "role": role, "name": name}
        write_bytes(folder / AUTHORITY, self.certificate.public_bytes(_PEM), PUBLIC)
        write_bytes(folder / MANIFEST, json.dumps(manifest).encode() + b"\n", PUBLIC)
        write_bytes(folder / CERTIFICATE, certificate.public_bytes(_PEM), PUBLIC)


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
        .not_valid_before(start - timedelta(days=1))  # clocks differ
        .not_valid_after(start + timedelta(days=days))
        .add_extension(
            x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True
        )
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
