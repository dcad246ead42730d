"""Where a party is, and whether it is reached with a kit or with --insecure."""

import ipaddress
import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fedsp.core.errors import FedspError, InputError, quoted

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit

log = logging.getLogger("fedsp")


# HOST:PORT, as people type it.


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def bare_host(self) -> str:
        """The host as a certificate names it, without the final dot of a name in full."""
        return self.host.removesuffix(".")

    @property
    def is_loopback(self) -> bool:
        address = ip_of(self.host)
        return self.bare_host == "localhost" if address is None else address.is_loopback

    @property
    def is_wildcard(self) -> bool:
        address = ip_of(self.host)
        return address is not None and address.is_unspecified


def ip_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_host(text: str) -> bool:
    label = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}"
    return ip_of(text) is not None or bool(re.fullmatch(rf"{label}(\.{label})*\.?", text))


def parse_address(text: str, flag: str) -> Address:
    host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not is_host(host) or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise InputError(f"{flag} {quoted(text)}: write it as HOST:PORT, such as 127.0.0.1:7600")
    return Address(host, int(port))


def dialable(text: str, flag: str) -> Address:
    address = parse_address(text, flag)
    if address.is_wildcard:
        raise InputError(
            f"{flag} {text}: {address.host} is an address to listen on, not one to dial;"
            " give the machine's host name or IP address"
        )
    return address


# The choice between a kit and --insecure. Only a kit loads the cryptography.


class RefusedError(FedspError):
    """Two parties do not accept each other, and will not until one of them is mended."""


def credentials(kit: str | Path | None, insecure: bool, role: str | None) -> "Kit | None":
    if (kit is None) != insecure:
        raise InputError("give either --kit DIR, from `fedsp provision`, or --insecure")
    if kit is None:
        log.warning(
            "--insecure: traffic is not encrypted, and anyone who can connect can claim any name"
        )
        return None
    from fedsp.wire.kit import Kit

    loaded = Kit(kit, role)
    if warning := loaded.coming_lapse():
        log.warning(f"{loaded.folder}: its {warning}")
    return loaded


def required_kit(kit: str | Path | None, role: str | None) -> "Kit":
    if kit is None:
        raise InputError(
            "a standing federation needs --kit DIR, as sites check who signed each job"
        )
    loaded = credentials(kit, False, role)
    assert loaded is not None
    return loaded
