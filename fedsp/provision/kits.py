"""A folder of kits. Running again adds what is missing and keeps the rest byte for byte."""

import logging
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.files import read_bytes
from fedsp.job.parse import load_job
from fedsp.job.roster import slug
from fedsp.launch.demos import DEMOS
from fedsp.storage.files import PUBLIC, locked, move_aside, write_bytes, write_public
from fedsp.wire import kit
from fedsp.wire.address import Address, ip_of, is_host
from fedsp.wire.kit import Authority, new_key, party_name, write_key

log = logging.getLogger("fedsp")


_PEM = serialization.Encoding.PEM


def provision(
    out: Path,
    roster: Sequence[str],
    hosts: Sequence[str],
    requests: Sequence[str] = (),
    analysts: Sequence[str] = (),
) -> None:
    for host in hosts:
        if not is_host(host) or Address(host, 0).is_wildcard:
            raise InputError(
                f"--host {quoted(host)}: give the name or IP address that sites dial,"
                " such as hub.example.org"
            )
    signed = dict(_read_request(path, [*roster, *analysts]) for path in requests)
    authority = _authority(out)
    _ensure(
        authority,
        out / "server",
        "server",
        [*(str(ip_of(host) or host) for host in hosts), kit.SERVICE],
    )
    for name in roster:
        _ensure(authority, out / slug(name), name, (), signed.get(name))
    for name in analysts:
        _ensure(authority, out / slug(name), name, (), signed.get(name), "analyst")


def _authority(out: Path) -> Authority:
    folder = out / "authority"
    if not (folder / kit.AUTHORITY).exists() and not any(out.glob(f"*/{kit.CERTIFICATE}")):
        authority = Authority.create()
        folder.mkdir(mode=0o700, exist_ok=True)
        write_key(folder / "ca-key.pem", authority.key)
        write_bytes(folder / kit.AUTHORITY, authority.certificate.public_bytes(_PEM), PUBLIC)
    try:
        key = serialization.load_pem_private_key((folder / "ca-key.pem").read_bytes(), None)
        certificate = x509.load_pem_x509_certificate((folder / kit.AUTHORITY).read_bytes())
        assert isinstance(key, ec.EllipticCurvePrivateKey)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{folder}: the CA of these kits is missing or damaged; restore it, or start a new"
            " federation with another --out"
        ) from None
    if fault := kit.lapse(certificate, certificate):
        raise InputError(f"{folder.parent}: its {fault}")
    if warning := kit.coming_lapse(certificate, certificate):
        log.warning(f"{folder.parent}: its {warning}")
    return Authority(key, certificate)


def _ensure(
    authority: Authority,
    folder: Path,
    name: str,
    hosts: Sequence[str],
    requested: ec.EllipticCurvePublicKey | None = None,
    role: str = "site",
) -> None:
    path = folder / kit.CERTIFICATE
    if not path.exists():
        move_aside(folder, [kit.AUTHORITY, kit.MANIFEST, *([] if requested else [kit.KEY])])
        authority.issue(folder, name, hosts, requested, role=role)
        return
    try:
        old = x509.load_pem_x509_certificate(path.read_bytes())
        old.verify_directly_issued_by(authority.certificate)
        key = old.public_key()
        assert isinstance(key, ec.EllipticCurvePublicKey)
        assert kit.subject(old) == ("server" if hosts else role, name)
    except Exception:  # cryptography has several ways of saying no
        raise InputError(
            f"{path}: is not this CA's certificate for {quoted(name)} in this role;"
            " remove its folder"
        ) from None
    known = kit.hosts_of(old) if hosts else []
    if requested is not None and requested != key:
        log.warning(
            f"{name} has a new key. Its earlier kit works until it expires; to shut that out,"
            " rename the site"
        )
        (folder / kit.KEY).unlink(missing_ok=True)
    elif set(hosts) <= set(known) and _lasts(old):
        return
    authority.issue(
        folder, name, list(dict.fromkeys([*known, *hosts])), requested or key, role=role
    )
    log.info(f"issued a new certificate for {name}; copy {folder} again")


def _lasts(certificate: x509.Certificate) -> bool:
    start = certificate.not_valid_before_utc
    end = certificate.not_valid_after_utc
    return start <= kit.now() < end - kit.RENEWAL


def make_request(folder: Path, name: str) -> Path:
    """Write a key that stays here, and a signing request that travels."""
    if not name.isprintable() or not 0 < len(name.encode()) <= limits.NAME_BYTES:
        raise InputError(f"a site's name must be printable and at most {limits.NAME_BYTES} bytes")
    with locked(folder, "--out"):
        if (folder / kit.KEY).exists():
            raise InputError(f"{folder} already holds a key; give another --out")
        key = new_key()
        request = x509.CertificateSigningRequestBuilder(party_name("site", name)).sign(
            key, hashes.SHA256()
        )
        write_bytes(folder / "request.pem", request.public_bytes(_PEM), PUBLIC)
        write_key(folder / kit.KEY, key)
    return folder / "request.pem"


def _read_request(path: str, roster: Sequence[str]) -> tuple[str, ec.EllipticCurvePublicKey]:
    try:
        request = x509.load_pem_x509_csr(read_bytes(path, 1 << 20))
        key = request.public_key()
        (_, name) = kit.subject(request)
        if not request.is_signature_valid or not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path}: is not a signing request from `fedsp request`") from None
    if name not in roster:
        raise InputError(
            f"{path}: asks for {quoted(name)}, which is not on the roster;"
            f" {suggestion(name, roster)}"
        )
    return name, key


# A demo laid out for Compose: one folder per party, with its kit and its own files.


def prepare_demo(name: str, out: Path) -> None:
    job, files = DEMOS[name]()
    with locked(out, "--out"):
        provision(out, list(files), [])
        write_public(out / "server" / "job.yaml", job.encode())
        server_is_site = load_job(out / "server" / "job.yaml").terms.server_is_site
        for k, (site, content) in enumerate(files.items()):
            write_public(out / ("server" if server_is_site and not k else site) / "input", content)
