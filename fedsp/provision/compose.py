"""Parties as a Compose file: one alone in its own folder, or all on one host."""

import os
from pathlib import Path
from typing import Any

from fedsp.provision import STATE
from fedsp.provision.parties import (
    HEALTH_FILE,
    MOUNT,
    PAGE_PORT,
    REHEARSAL_RESULTS,
    REHEARSAL_STATES,
    Layout,
    Party,
)
from fedsp.provision.yaml_text import literal

_RESTARTS = 10
_STOPPING = "30s"  # for running jobs to store their state
_LOGGING = {"driver": "json-file", "options": {"max-size": "10m", "max-file": "5"}}
_HEALTH = {"test": ["CMD", "test", "-e", HEALTH_FILE], "interval": "5s", "retries": 2}
# Compose cannot look up who owns the folder, so fedsp starts as root and becomes that user.
_AS_OWNER = {"user": "0:0", "cap_add": ["SETUID", "SETGID"]}


def service(layout: Layout, party: Party, is_rehearsal: bool) -> dict[str, Any]:
    """What a party's service has, wherever its folder and its state come from."""
    environment = layout.environment(party, is_rehearsal)
    return {
        "image": literal(layout.image),
        "command": list(map(literal, layout.arguments(party, is_rehearsal))),
        "working_dir": MOUNT,
        "environment": environment,
        "restart": "unless-stopped" if party.is_standing else f"on-failure:{_RESTARTS}",
        "stop_grace_period": _STOPPING,
        "healthcheck": _HEALTH,
        "logging": _LOGGING,
        "read_only": True,
        "tmpfs": ["/tmp"],
        "security_opt": ["no-new-privileges:true"],
        "cap_drop": ["ALL"],
    }


def for_one(layout: Layout, party: Party) -> dict[str, Any]:
    volumes = [_bind(".", MOUNT), _bind(f"./{STATE}", f"{MOUNT}/{STATE}", is_writable=True)]
    own = service(layout, party, is_rehearsal=False) | _AS_OWNER | {"volumes": volumes}
    if party.is_server:
        own |= _published(layout)
    return {"name": layout.project(party), "services": {party.label: own}}


def with_page(layout: Layout, party: Party) -> dict[str, Any]:
    """What to add to a standing party's own file, to open its page to its host's loopback."""
    port = f"${{FEDSP_PAGE:-{PAGE_PORT}}}"
    arguments = map(literal, layout.arguments(party, is_rehearsal=False))
    added = {
        "command": [*arguments, "--web", port],
        "environment": {"FEDSP_PAGE_HOST": "0.0.0.0"},  # the container's; Docker forwards to it
        "ports": [f"127.0.0.1:{port}:{port}"],
    }
    return {"services": {party.label: added}}


def for_all(layout: Layout, out: Path) -> dict[str, Any]:
    """The rehearsal, which leaves the kits as they are, and reads the operator's own files."""

    def rehearsed(party: Party) -> dict[str, Any]:
        volumes = [
            _bind(f"./{party.folder}", MOUNT),
            _bind(f"./{rehearsal_state(party)}", f"{MOUNT}/{STATE}", is_writable=True),
        ]
        for name, path in party.files.items():
            source = os.path.join(".", os.path.relpath(path.resolve(), out.resolve()))
            volumes.append(_bind(source, f"{MOUNT}/{name}"))
        own = service(layout, party, is_rehearsal=True) | _AS_OWNER | {"volumes": volumes}
        return own | _published(layout) if party.is_server and party.is_standing else own

    services = {party.label: rehearsed(party) for party in layout.parties}
    return {"name": f"fedsp-{layout.tag}", "services": services}


def rehearsal_state(party: Party) -> str:
    return REHEARSAL_RESULTS if party.is_server else f"{REHEARSAL_STATES}/{party.folder}"


def _published(layout: Layout) -> dict[str, Any]:
    return {"ports": [f"{layout.server.port}:{layout.server.port}"]}


def _bind(source: str, target: str, is_writable: bool = False) -> dict[str, Any]:
    return {
        "type": "bind",
        "source": literal(source),
        "target": literal(target),
        "read_only": not is_writable,
        "bind": {"create_host_path": False},  # an empty state would be a new budget
    }
