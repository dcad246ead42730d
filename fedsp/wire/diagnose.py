"""Why a server or a neighbour cannot be reached, which gRPC does not say."""

import contextlib
import socket
import ssl
from typing import TYPE_CHECKING

from fedsp.wire.address import Address, RefusedError
from fedsp.wire.channels import ProxyError, proxy_for

if TYPE_CHECKING:
    from fedsp.wire.kit import Kit

# OpenSSL's X509_V_ERR codes
_OUT_OF_DATE = (9, 10)
_WRONG_NAME = (62, 64)
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
_SECONDS = 3.0


def diagnose(
    address: Address,
    kit: "Kit | None",
    status: str = "",
    expected_name: str | None = None,
    party: str = "the server",
) -> str:
    """Raise if waiting cannot help. Otherwise say what is in the way for now.

    `status` is gRPC's account, which is all there is once the connection itself is found sound.
    """
    who = f"{party} at {address}"
    name = expected_name or address.bare_host
    unexplained = "it is not taking calls yet" + (f"; gRPC says {status}" if status else "")
    if kit is not None:
        kit.refresh()
        kit.require_in_date()  # it may have lapsed since it was loaded
    try:
        with (
            _connect(address) as plain,
            _context(kit).wrap_socket(plain, server_hostname=name) as secure,
        ):
            if secure.version() is None:  # ssl skips the handshake on a socket already reset
                return unexplained
            if kit is None:
                raise RefusedError(f"{who} requires TLS; use --kit in place of --insecure")
            return _rejection(kit) if _hangs_up(secure) else unexplained
    except ssl.SSLCertVerificationError as error:
        assert kit is not None
        raise RefusedError(f"{who} {_mistrust(error, address, name, kit)}") from None
    except ssl.SSLError as error:
        if kit is not None and error.reason in _NOT_TLS:
            raise RefusedError(
                f"{who} does not use TLS; start it with --kit, or this client with --insecure"
            ) from None
        return unexplained
    except ProxyError as error:
        return str(error)
    except OSError as error:
        return (error.strerror or "no answer").lower()


def _connect(address: Address) -> socket.socket:
    proxy = proxy_for(address)
    return proxy.tunnel(address, _SECONDS) if proxy else socket.create_connection(address, _SECONDS)


def _context(kit: "Kit | None") -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    if kit is None:  # only to see the handshake; nothing is sent
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    else:
        context.load_verify_locations(cadata=kit.authority_pem.decode())
        context.load_cert_chain(kit.folder / "cert.pem", kit.key_path)
    return context


def _hangs_up(secure: ssl.SSLSocket) -> bool:
    """Whether the other end closes the connection after the handshake.

    In TLS 1.3 our certificate is judged after the handshake. If it passes, HTTP/2 begins.
    """
    try:
        return not secure.recv(1)
    except OSError as error:
        return not isinstance(error, TimeoutError)


def _rejection(kit: "Kit") -> str:
    from fedsp.wire.kit import moment, now

    own = kit.certificate
    start = moment(own.not_valid_before_utc)
    end = moment(own.not_valid_after_utc)
    return (
        f"it hangs up on this kit's certificate, which holds from {start} to {end}; this machine's"
        f" clock says {moment(now())}, so check the clocks at both ends"
    )


def _mistrust(error: ssl.SSLCertVerificationError, address: Address, name: str, kit: "Kit") -> str:
    if error.verify_code in _OUT_OF_DATE:
        with (
            contextlib.suppress(OSError, ProxyError, ValueError),
            _connect(address) as plain,
            _context(None).wrap_socket(plain, server_hostname=name) as unchecked,
        ):
            if lapse := kit.lapse_of(unchecked.getpeercert(binary_form=True) or b""):
                return f"cannot be trusted: its {lapse}"
        return (
            f"cannot be trusted ({error.verify_message}); check this machine's clock, or renew"
            " that party's kit with `fedsp provision`"
        )
    if error.verify_code in _WRONG_NAME and name != address.bare_host:
        return "has the certificate of another party; check the address"
    if error.verify_code in _WRONG_NAME:
        return (
            f"has a certificate for another host name than {address.host}; dial a name that was"
            f" provisioned, or run `fedsp provision` again with --host {address.host}"
        )
    return (
        f"is not trusted by this kit's CA ({error.verify_message}); both kits must come from the"
        " same `fedsp provision` folder"
    )
