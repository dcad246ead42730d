"""Running a client."""

import contextlib
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fedsp.client.runtime import take_part
from fedsp.client.session import Session
from fedsp.client.setup import SiteSetup
from fedsp.errors import FedspError, InputError, quoted
from fedsp.report.outputs import require_writable
from fedsp.result import Result
from fedsp.storage.atomic import write_bytes
from fedsp.storage.store import locked
from fedsp.trust.address import Address

if TYPE_CHECKING:
    from fedsp.trust.kit import Kit


def site_name(kit: "Kit | None", name: str | None) -> str:
    if kit is None and not name:
        raise InputError("--insecure needs --name, the site's name on the roster")
    if kit is not None and name not in (None, kit.name):
        raise InputError(
            f"{kit.folder} is the kit of {quoted(kit.name)}, not of {quoted(name or '')};"
            " remove --name"
        )
    return kit.name if kit is not None else name or ""


def run_client(
    setups: Sequence[SiteSetup],
    server: Address,
    wait: float,
    listen: Address | None = None,
    advertise: Address | None = None,
) -> Result:
    """Return the first site's result."""
    with contextlib.ExitStack() as stack:
        for setup in setups:
            if setup.state is not None:
                stack.enter_context(locked(setup.state, "--state", 4.0))
                setup.instance = instance_in(setup.state)
                require_writable(setup.state, "--state")
            if setup.out not in (None, setup.state) and setup.out and not setup.same_owner:
                with locked(setup.out, "--out"):
                    require_writable(setup.out, "--out")
        sessions = [Session(setup) for setup in setups]
        result = take_part(sessions, server, wait, listen, advertise)[0]
        if result.status == "failed":
            raise FedspError(f"the run failed: {result.message}")
        return result


def instance_in(state: Path) -> str:
    """With it, a restarted client takes over from its own dead stream at once."""
    if not (path := state / "instance").is_file():
        write_bytes(path, secrets.token_hex(8).encode())
    return path.read_bytes()[:64].decode(errors="replace")
