"""The certificate authority of one federation, and the kits that it issues."""

import json
import secrets
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedsp.storage.atomic import PUBLIC, write_bytes
from fedsp.trust import kit, validity
from fedsp.trust.address import ip_of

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
    def __init__(self, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> None:
        self.key, self.certificate = key, certificate

    @classmethod
    def create(cls) -> "Authority":
        key, name = new_key(), party_name("authority", f"fedsp {secrets.token_hex(8)}")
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
            write_key(folder / kit.KEY, key)
            public_key = key.public_key()
        role = "server" if hosts else role
        names: list[x509.GeneralName] = [
            x509.DNSName(host) if (address := ip_of(host)) is None else x509.IPAddress(address)
            for host in hosts or [kit.peer_host_name(name)]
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
        manifest = {"format": kit.FORMAT, "role": role, "name": name}
        write_bytes(folder / kit.AUTHORITY, self.certificate.public_bytes(_PEM), PUBLIC)
        write_bytes(folder / kit.MANIFEST, json.dumps(manifest).encode() + b"\n", PUBLIC)
        write_bytes(folder / kit.CERTIFICATE, certificate.public_bytes(_PEM), PUBLIC)


def _builder(
    name: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    days: float,
    is_authority: bool = False,
) -> x509.CertificateBuilder:
    now = validity.now()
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
        .not_valid_before(now - timedelta(days=1))  # clocks differ
        .not_valid_after(now + timedelta(days=days))
        .add_extension(
            x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True
        )
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
