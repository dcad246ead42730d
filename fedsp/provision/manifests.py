"""Parties as a Compose file, and as Kubernetes objects."""

import base64
import os
import posixpath
import sys
from pathlib import Path
from typing import Any

from fedsp.core.errors import InputError
from fedsp.provision.parties import (
    DATA,
    HEALTH_PORT,
    JOB,
    KIT,
    PORT,
    STATE,
    Party,
    literal,
    relative,
)
from fedsp.wire import kit

# A Compose file in which each party mounts only its own kit and data.


STANDING_FOLDER = "data.d/server"  # no site's folder has that name
ROOTLESS = "FEDSP_USER=0:0 docker compose up"


def _user() -> str:
    """The owner of the keys, who alone may read them. Rootless Docker calls that user 0."""
    owner = "10001:10001"  # the image's
    if sys.platform != "win32":
        owner = f"{os.getuid()}:{os.getgid()}"
    return f"${{FEDSP_USER:-{owner}}}"


def compose(parties: list[Party], out: Path, image: str) -> dict[str, Any]:
    def mount(source: Path, target: str, read_only: bool = True) -> dict[str, Any]:
        return {
            "type": "bind",
            "source": literal(relative(source, out)),
            "target": literal(target),
            "read_only": read_only,
            "bind": {"create_host_path": False},
        }

    def service(party: Party) -> dict[str, Any]:
        volumes = [
            mount(party.kit, KIT),
            *(mount(path, f"{DATA}/{name}".rstrip("/")) for name, path in party.files.items()),
        ]
        if party.is_server:
            job = mount(out / "server-job.yaml", JOB)
            if party.is_standing:  # its folder, so that the server sees a new file
                job = mount(out / STANDING_FOLDER, posixpath.dirname(JOB))
            volumes += [job, mount(out / "out.d", STATE, read_only=False)]
        else:
            volumes.append({"type": "volume", "source": f"{party.label}-state", "target": STATE})
        return {
            "image": literal(image),
            "command": [literal(argument) for argument in party.arguments],
            "user": _user(),
            "restart": "unless-stopped" if party.is_standing else "on-failure:10",
            "read_only": True,
            "tmpfs": ["/tmp"],
            "cap_drop": ["ALL"],
            "volumes": volumes,
            # Analysts dial it from outside. Processes of jobs need an init to reap them.
            **({"init": True} if party.is_standing else {}),
            **({"ports": [f"{PORT}:{PORT}"]} if party.is_standing and party.is_server else {}),
        }

    return {
        "services": {party.label: service(party) for party in parties},
        "volumes": {f"{party.label}-state": {} for party in parties if not party.is_server},
    }


# Kubernetes objects: for each party a Job or a Deployment, a Secret with its kit, and volumes.


_USER = 10001  # the image's
_FETCHING_SECONDS = 3600
_FAILURE_POLICY = {
    "rules": [
        # An eviction is no failure of the job, and bad input is not mended by a restart.
        {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
        {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [InputError.exit_code]}},
    ]
}


def kubernetes(parties: list[Party], job: bytes, image: str) -> list[dict[str, Any]]:
    objects = [_object("v1", "ConfigMap", "fedsp-job", data={"job.yaml": job.decode()})]
    for party in parties:
        if (party.kit / kit.KEY).exists():  # else the site alone has its key
            names = (kit.AUTHORITY, kit.CERTIFICATE, kit.KEY, kit.MANIFEST)
            files = {
                name: base64.b64encode((party.kit / name).read_bytes()).decode() for name in names
            }
            objects.append(_object("v1", "Secret", f"{party.label}-kit", data=files))
        claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
        objects.append(_object("v1", "PersistentVolumeClaim", f"{party.label}-state", spec=claim))
        if party.port:
            service = {"selector": {"fedsp/party": party.label}, "ports": [{"port": party.port}]}
            objects.append(_object("v1", "Service", party.label, spec=service))
        template = {
            "metadata": {"labels": {"fedsp/party": party.label}},
            "spec": _pod(party, image),
        }
        objects.append((_deployment if party.is_standing else _job)(party.label, template))
    return objects


def _job(label: str, template: dict[str, Any]) -> dict[str, Any]:
    spec = {"backoffLimit": 10, "podFailurePolicy": _FAILURE_POLICY, "template": template}
    return _object("batch/v1", "Job", label, spec=spec)


def _deployment(label: str, template: dict[str, Any]) -> dict[str, Any]:
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},  # two pods must never share a state
        "selector": {"matchLabels": {"fedsp/party": label}},
        "template": template | {"spec": template["spec"] | {"restartPolicy": "Always"}},
    }
    return _object("apps/v1", "Deployment", label, spec=spec)


def results_pod(label: str, image: str) -> dict[str, Any]:
    """`kubectl cp` needs a running container, so this one holds a party's results and sleeps."""
    claim = {"persistentVolumeClaim": {"claimName": f"{label}-state", "readOnly": True}}
    sleeping = {"command": ["sleep", str(_FETCHING_SECONDS)]}
    spec = _restricted(image, sleeping, {"state": (STATE, claim)})
    pod = _object("v1", "Pod", f"{label}-results", spec=spec | {"terminationGracePeriodSeconds": 0})
    pod["metadata"]["labels"]["fedsp/results"] = label
    return pod


def _object(version: str, kind: str, name: str, **body: Any) -> dict[str, Any]:
    metadata = {"name": name, "labels": {"app.kubernetes.io/name": "fedsp"}}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _pod(party: Party, image: str) -> dict[str, Any]:
    volumes: dict[str, tuple[str, dict[str, Any]]] = {
        "kit": (KIT, {"secret": {"secretName": f"{party.label}-kit", "defaultMode": 0o440}}),
        "state": (STATE, {"persistentVolumeClaim": {"claimName": f"{party.label}-state"}}),
        "scratch": ("/tmp", {"emptyDir": {}}),
    }
    if party.files:
        volumes["data"] = (
            DATA,
            {"persistentVolumeClaim": {"claimName": f"{party.label}-data", "readOnly": True}},
        )
    probes = {}
    if party.is_server:
        volumes["job"] = (posixpath.dirname(JOB), {"configMap": {"name": "fedsp-job"}})
        probe = {"grpc": {"port": HEALTH_PORT}, "periodSeconds": 5, "timeoutSeconds": 5}
        probes = {"readinessProbe": probe, "livenessProbe": probe | {"failureThreshold": 24}}
    running = {
        "args": [literal(argument) for argument in party.arguments],
        "resources": {"requests": {"cpu": "250m", "memory": "256Mi"}},
    }
    return _restricted(image, running | probes, volumes)


def _restricted(
    image: str, running: dict[str, Any], volumes: dict[str, tuple[str, dict[str, Any]]]
) -> dict[str, Any]:
    """A pod of one container that meets the `restricted` Pod Security Standard."""
    container = {
        "name": "fedsp",
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        **running,
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [{"name": name, "mountPath": path} for name, (path, _) in volumes.items()],
    }
    return {
        "restartPolicy": "Never",  # a failure policy requires it, and the Job makes a new pod
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "runAsGroup": _USER,
            "fsGroup": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [{"name": name, **source} for name, (_, source) in volumes.items()],
    }
