"""Issuing, renewing and revoking the parties' keys.

A party's folder is made once, with its first certificate. Whatever it needs later goes into
`renewals.d`, to be copied over that folder, and also into the folder itself if that is still here.
Running again with nothing to do changes no byte.
"""

import contextlib
import logging
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from msgspec import Struct

from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.job.roster import slug
from fedsp.provision import upgrade
from fedsp.provision.register import Entry, Register
from fedsp.provision.requests import Request, read_request
from fedsp.storage.files import PRIVATE, PUBLIC, move_aside, write_bytes
from fedsp.wire import kit, revocations
from fedsp.wire.address import Address, ip_of, is_host

log = logging.getLogger("fedsp")

SERVER = "server"
RENEWALS = "renewals.d"
_TAG_DIGITS = 8


class Holder(NamedTuple):
    """A party, as the CA knows it."""

    folder: str
    role: str
    name: str


class Issued(Struct):
    """What one run has done. Parties go by the names of their folders."""

    tag: str  # of the CA, which tells one study's containers from another's
    own_keys: bool
    made: list[str] = []
    renewed: list[str] = []
    waiting: list[Holder] = []  # for a key of their own
    refusals: list[InputError] = []  # of requests. All else was done, revocations above all.


def provision(
    out: Path,
    roster: Sequence[str],
    hosts: Sequence[str],
    requests: Sequence[str] = (),
    analysts: Sequence[str] = (),
    *,
    own_keys: bool = False,
    renew: Sequence[str] = (),
    revoke: Sequence[str] = (),
) -> Issued:
    hosts = [*map(_certifiable, hosts), kit.SERVICE]
    holders = [
        Holder(SERVER, "server", SERVER),
        *(Holder(slug(name), "site", name) for name in roster),
        *(Holder(slug(name), "analyst", name) for name in analysts),
    ]
    asked = _by_folder(list(map(read_request, requests)), holders)
    register = Register(out)
    _adopt_kits(register, out, holders)
    if register.is_upgrading:
        upgrade.take_over(register, out, holders)
    renewing = {_named("--renew", name, holders).folder for name in renew}
    revoking = _revoke(register, out, revoke, holders)
    register.record.own_keys |= own_keys
    issuer = _Issuer(register, out, hosts)
    for holder in holders:
        may_make_key = not register.record.own_keys and holder.folder not in revoking
        issuer.serve(holder, asked.get(holder.folder), holder.folder in renewing, may_make_key)
    register.save()
    _warn_of_retired(register, holders)
    return issuer.issued


def _certifiable(host: str) -> str:
    if not is_host(host) or Address(host, 0).is_wildcard:
        raise InputError(
            f"--host {quoted(host)}: give the name or IP address that sites dial,"
            " such as hub.example.org"
        )
    return str(ip_of(host) or Address(host, 0).bare_host)


def _by_folder(requests: list[Request], holders: list[Holder]) -> dict[str, Request]:
    folders: dict[str | None, str] = {each.name: each.folder for each in holders[1:]}
    folders[None] = SERVER
    found: dict[str, Request] = {}
    for request in requests:
        if request.name not in folders:
            name = request.name or ""
            raise InputError(
                f"{request.path}: asks for {quoted(name)}, which is not on the roster;"
                f" {suggestion(name, [each.name for each in holders[1:]])}"
            )
        first = found.setdefault(folders[request.name], request)
        if first.key != request.key:
            raise InputError(f"{first.path} and {request.path} ask for one party; sign only one")
    return found


def _named(flag: str, name: str, holders: Sequence[Holder]) -> Holder:
    """The party with a folder of that name, or else with that name."""
    known = {each.name: each for each in holders} | {each.folder: each for each in holders}
    if name not in known:
        raise InputError(f"{flag} {quoted(name)}: is no party; {suggestion(name, list(known))}")
    return known[name]


def _adopt_kits(register: Register, out: Path, holders: list[Holder]) -> None:
    """Record the certificates that lie here, and refuse a folder or a name that is another's."""
    found = {path.parent.name: path for path in out.glob(f"*/{kit.CERTIFICATE}")}
    folders = {each.folder for each in holders}
    for folder, path in found.items():
        try:
            certificate = kit.read_certificate(path)
        except InputError:
            continue  # it is written again from the record
        role, name = kit.subject(certificate)
        is_in_place = folder == (SERVER if role == "server" else slug(name))
        if is_in_place and kit.is_issued_by(certificate, register.authority.certificate):
            register.adopt(folder, certificate)
        elif folder in folders:
            raise InputError(f"{path}: is not this CA's certificate for that party; move it away")
    for folder, role, name in holders:
        entry = register.record.parties.get(folder)
        if entry and (entry.role, entry.name) != (role, name):
            raise InputError(
                f"{quoted(name)} cannot have a kit in this role, as this CA has issued one to the"
                f" {entry.role} {quoted(entry.name)}; give it another name"
            )


def _revoke(register: Register, out: Path, names: Sequence[str], holders: list[Holder]) -> set[str]:
    parties = register.record.parties
    retired = [Holder(folder, entry.role, entry.name) for folder, entry in parties.items()]
    others = [each for each in (*holders, *retired) if each.role != "server"]
    if SERVER in names and all(each.name != SERVER for each in others):
        raise InputError(
            "--revoke server: sites check no revocations, so a leaked server key needs a new CA;"
            " provision to another --out, and give every party its new kit"
        )
    revoking = [_named("--revoke", name, others) for name in names]
    for folder, role, name in revoking:
        if folder not in parties and not register.record.complete_from:
            raise InputError(f"--revoke {quoted(name)}: no key has been certified for it")
        register.revoke(parties.setdefault(folder, Entry(role, name)))
    register.save()
    for holder in revoking:
        shutil.rmtree(out / RENEWALS / holder.folder, ignore_errors=True)
    return {holder.folder for holder in revoking}


def _warn_of_retired(register: Register, holders: list[Holder]) -> None:
    folders = {each.folder for each in holders}
    for folder, entry in register.record.parties.items():
        if folder not in folders and not entry.is_revoked:
            log.warning(
                f"{entry.name} is not listed, but its key would work if that name came back; if it"
                f" has left for good, add --revoke {folder}"
            )


class _Issuer:
    """Gives each party in turn what it lacks."""

    def __init__(self, register: Register, out: Path, hosts: list[str]) -> None:
        self._register = register
        self._out = out
        self._hosts = hosts
        authority = kit.fingerprint(register.authority.certificate.public_key())
        self.issued = Issued(authority[:_TAG_DIGITS], register.record.own_keys)

    def serve(
        self, holder: Holder, request: Request | None, renew: bool, may_make_key: bool
    ) -> None:
        entry = self._register.record.parties.get(holder.folder)
        present = entry.certificate if entry else None
        hosts = self._hosts_for(holder, present)
        secret = None
        key = self._accepted(holder, request, present)
        if key is None and present is not None:
            if renew or not _is_good(present, hosts):
                key = _key_of(present)
        elif key is None and entry and not entry.is_revoked:
            if renew:
                lost = self._out / holder.folder / kit.CERTIFICATE
                remedy = f"copy it from the party's folder to {lost}"
                fault = f"--renew {holder.folder}: its certificate is older than the CA's record"
                self.issued.refusals.append(InputError(f"{fault}; {remedy}"))
        elif key is None and may_make_key:
            secret = kit.new_key()
            key = secret.public_key()
        elif key is None:
            self.issued.waiting.append(holder)
        if key is not None:
            self._register.certify(*holder, key, hosts)
        self._deliver(holder, secret, is_first=entry is None, is_renewed=key is not None)

    def _hosts_for(self, holder: Holder, present: x509.Certificate | None) -> list[str]:
        if holder.role != "server":
            return []
        return list(dict.fromkeys([*(kit.hosts_of(present) if present else []), *self._hosts]))

    def _accepted(
        self, holder: Holder, request: Request | None, present: x509.Certificate | None
    ) -> ec.EllipticCurvePublicKey | None:
        """The new key that a request asks for, unless it is refused."""
        if request is None or (present is not None and request.key == present.public_key()):
            return None
        if objection := self._register.objection_to(request.key):
            remedy = "have that party run `fedsp request --replace`, and sign its new request"
            self.issued.refusals.append(InputError(f"{request.path}: {objection}; {remedy}"))
            return None
        log.info(f"signed the key of {holder.name}, whose fingerprint is {request.fingerprint}")
        if present is not None and holder.role != "server":
            log.warning(
                f"the earlier key of {holder.name} works until it expires; --revoke"
                f" {holder.folder} ends all of its keys so far, before any --sign beside it"
            )
        return request.key

    def _deliver(
        self,
        holder: Holder,
        secret: ec.EllipticCurvePrivateKey | None,
        is_first: bool,
        is_renewed: bool,
    ) -> None:
        entry = self._register.record.parties.get(holder.folder)
        if entry is None or entry.is_revoked:
            return
        folder = self._out / holder.folder
        renewal = self._out / RENEWALS / holder.folder
        certificate = entry.certificate
        files = self._register.authority.public_files(certificate) if certificate else {}
        if secret is not None:
            files[kit.KEY] = kit.key_bytes(secret)
        if holder.role == "server" and (revoked := self._register.record.revoked):
            files[revocations.FILE] = revocations.encoded(revoked)
            is_renewed |= not _holds(renewal / revocations.FILE, files[revocations.FILE])
        if is_first:
            move_aside(folder, [name for name in files if (folder / name).is_file()])
            _put(folder, files)
            self.issued.made.append(holder.folder)
            return
        if is_renewed:
            _put(renewal, files)
            self.issued.renewed.append(holder.folder)
        if certificate is not None and is_renewed:
            _discard_other_key(renewal, certificate)
        if folder.is_dir():
            if (renewal / kit.KEY).exists():
                files[kit.KEY] = (renewal / kit.KEY).read_bytes()
            _put(folder, files)
            if certificate is not None and is_renewed:
                _discard_other_key(folder, certificate)


def _discard_other_key(folder: Path, certificate: x509.Certificate) -> None:
    """The operator keeps no key that a party has replaced by its own."""
    with contextlib.suppress(InputError):
        if kit.read_key(folder / kit.KEY).public_key() != certificate.public_key():
            (folder / kit.KEY).unlink()


def _key_of(certificate: x509.Certificate) -> ec.EllipticCurvePublicKey:
    key = certificate.public_key()
    assert isinstance(key, ec.EllipticCurvePublicKey)
    return key


def _is_good(certificate: x509.Certificate, hosts: list[str]) -> bool:
    """Whether a certificate names these hosts, and is not due for renewal."""
    start = certificate.not_valid_before_utc
    end = certificate.not_valid_after_utc
    return set(hosts) <= set(kit.hosts_of(certificate)) and start <= kit.now() < end - kit.RENEWAL


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _put(folder: Path, files: Mapping[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    # The certificate comes last, so that whoever sees it finds its key.
    for name in sorted(files, key=lambda name: name == kit.CERTIFICATE):
        if not _holds(folder / name, files[name]):
            write_bytes(folder / name, files[name], PRIVATE if name == kit.KEY else PUBLIC)
