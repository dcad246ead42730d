"""Parties as Kubernetes objects: one alone, or all in one namespace.

A pod sees the same folder as a Compose service does. Its public files come from a ConfigMap, its
key from a Secret, and its `data` and `state` from volumes. Over those lie two objects that only the
party makes, with its settings and its renewals, so that applying a manifest again undoes neither.
"""

import base64
import gzip
import hashlib
import json
import logging
import re
from collections.abc import Mapping
from typing import Any

from fedsp.core.errors import InputError
from fedsp.provision import DATA, STATE
from fedsp.provision.parties import (
    HEALTH_FILE,
    HEALTH_PORT,
    MOUNT,
    PAGE_PORT,
    PEER_PORT,
    USER,
    Layout,
    Party,
)
from fedsp.provision.yaml_text import literal, to_yaml
from fedsp.wire import kit

log = logging.getLogger("fedsp")

Object = dict[str, Any]

_PARTY = "fedsp/party"
_HELPER_SECONDS = 3600
_PACKED_FROM = 100_000  # bytes of settings, which fedsp also reads as gzip
_ANNOTATION_BYTES = 250_000  # `kubectl apply` keeps a copy of each object in an annotation
_NEVER = 10**6  # failures of a probe
_FAILURE_POLICY = {
    "rules": [
        # An eviction is no failure of the job, and bad usage is not mended by a restart.
        {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
        {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [InputError.exit_code]}},
    ]
}


def name_of(layout: Layout, party: Party, is_rehearsal: bool) -> str:
    """The name that a party's objects begin with."""
    return party.label if is_rehearsal else layout.project(party)


def service_name(layout: Layout, party: Party, is_rehearsal: bool) -> str:
    """A server's Service is named like its host, so that sites in its cluster can dial that too."""
    first = layout.server.host.partition(".")[0]
    if not is_rehearsal and re.fullmatch(r"[a-z]([a-z0-9-]*[a-z0-9])?", first):
        return first
    return name_of(layout, party, is_rehearsal)


def objects(
    layout: Layout, party: Party, files: Mapping[str, bytes], is_rehearsal: bool
) -> list[Object]:
    """All of one party's objects. `files` are those of its folder, but for its data and state."""
    name = name_of(layout, party, is_rehearsal)
    # A key of a ConfigMap cannot be any path.
    keys = {path: _key_for(path) for path in files if path != kit.KEY}
    found = [_config_map(name, party, {keys[path]: files[path] for path in keys})]
    if kit.KEY in files:  # or else the party makes this Secret itself
        found.append(
            _object("v1", "Secret", f"{name}-key", data={kit.KEY: _base64(files[kit.KEY])})
        )
    items = [{"key": key, "path": path} for path, key in keys.items()]
    public = {"name": f"{name}-kit"} | (
        {} if list(keys) == list(keys.values()) else {"items": items}
    )
    sources: list[Object] = [
        {"configMap": public},
        {"secret": {"name": f"{name}-key"}},
        {"configMap": {"name": f"{name}-settings", "optional": True}},
        {"secret": {"name": f"{name}-renewal", "optional": True}},
    ]
    return found + workload(layout, party, sources, is_rehearsal)


def workload(
    layout: Layout, party: Party, sources: list[Object], is_rehearsal: bool
) -> list[Object]:
    """A party's volumes, its Service and what runs it. Later `sources` lie over earlier ones."""
    name = name_of(layout, party, is_rehearsal)
    found = [_claim(f"{name}-{folder}") for folder in _claimed(party)]
    if party.is_server or (party.has_neighbours and is_rehearsal):
        service = {
            "selector": {_PARTY: name},
            "ports": [{"port": layout.server.port if party.is_server else PEER_PORT}],
            "publishNotReadyAddresses": True,  # a neighbour is dialled as soon as it has joined
        }
        label = service_name(layout, party, is_rehearsal)
        found.append(_object("v1", "Service", label, spec=service))
    template = {
        "metadata": {"labels": {_PARTY: name}},
        "spec": _pod(layout, party, sources, is_rehearsal),
    }
    return [*found, (_deployment if party.is_standing else _job)(name, template)]


def helper_pod(layout: Layout, party: Party, is_rehearsal: bool) -> Object:
    """`kubectl cp` needs a running container, so this one holds a party's volumes and sleeps."""
    name = name_of(layout, party, is_rehearsal)
    volumes = {
        folder: (f"/srv/{folder}", _claiming(f"{name}-{folder}")) for folder in _claimed(party)
    }
    spec = _restricted(layout.image, {"command": ["sleep", str(_HELPER_SECONDS)]}, volumes, DATA)
    # A volume may be mounted on only one node.
    beside = {"weight": 100, "podAffinityTerm": _pods_of(name, "kubernetes.io/hostname")}
    spec["affinity"] = {
        "podAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [beside]}
    }
    pod = _object("v1", "Pod", f"{name}-results", spec=spec | {"terminationGracePeriodSeconds": 0})
    pod["metadata"]["labels"]["fedsp/results"] = name
    return pod


def _key_for(path: str) -> str:
    if re.fullmatch(r"\w[\w.-]*", path, re.ASCII):
        return path
    return f"file-{hashlib.sha256(path.encode()).hexdigest()[:16]}"


def _config_map(name: str, party: Party, files: dict[str, bytes]) -> Object:
    body: dict[str, dict[str, str]] = {}
    for key, content in files.items():
        if key in party.settings and len(content) > _PACKED_FROM:
            content = gzip.compress(content, mtime=0)
        try:
            text = content.decode()
            body.setdefault("data", {})[key] = text
        except UnicodeDecodeError:
            body.setdefault("binaryData", {})[key] = _base64(content)
    config_map = _object("v1", "ConfigMap", f"{name}-kit", **body)
    if len(json.dumps(body)) > _ANNOTATION_BYTES:
        log.warning(
            f"the ConfigMap {name}-kit is large, so Kubernetes needs `kubectl apply --server-side`,"
            " and takes 1 MiB at most"
        )
    return config_map


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _claimed(party: Party) -> list[str]:
    return [STATE, DATA] if party.has_data else [STATE]


def _claim(name: str) -> Object:
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    return _object("v1", "PersistentVolumeClaim", name, spec=spec)


def _claiming(name: str) -> Object:
    # Only a mount is read-only. A read-only claim would not be given to the pod's group.
    return {"persistentVolumeClaim": {"claimName": name}}


def _job(name: str, template: Object) -> Object:
    """A Job cannot be changed, so another template makes another Job, which waits for the first."""
    anywhere = _pods_of(name, "kubernetes.io/os")
    alone = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [anywhere]}}
    template["spec"]["affinity"] = alone
    version = hashlib.sha256(to_yaml(template)).hexdigest()[:6]
    spec = {"backoffLimit": 10, "podFailurePolicy": _FAILURE_POLICY, "template": template}
    job = _object("batch/v1", "Job", f"{name}-{version}", spec=spec)
    job["metadata"]["labels"][_PARTY] = name
    return job


def _deployment(name: str, template: Object) -> Object:
    template["spec"]["restartPolicy"] = "Always"
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},  # two pods must never share a state
        "selector": {"matchLabels": {_PARTY: name}},
        "template": template,
    }
    return _object("apps/v1", "Deployment", name, spec=spec)


def _pods_of(name: str, within: str) -> Object:
    return {"labelSelector": {"matchLabels": {_PARTY: name}}, "topologyKey": within}


def _object(version: str, kind: str, name: str, **body: Any) -> Object:
    metadata = {"name": name, "labels": {"app.kubernetes.io/name": "fedsp"}}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _pod(layout: Layout, party: Party, sources: list[Object], is_rehearsal: bool) -> Object:
    name = name_of(layout, party, is_rehearsal)
    volumes: dict[str, tuple[str, Object]] = {
        "kit": (MOUNT, {"projected": {"sources": sources, "defaultMode": 0o440}}),
        "scratch": ("/tmp", {"emptyDir": {}}),
    }
    for folder in _claimed(party):
        volumes[folder] = f"{MOUNT}/{folder}", _claiming(f"{name}-{folder}")
    arguments = layout.arguments(party, is_rehearsal)
    if party.is_standing:  # on the pod's loopback, which only `kubectl port-forward` reaches
        arguments += ["--web", str(PAGE_PORT)]
    timing = {"periodSeconds": 5, "timeoutSeconds": 5}
    healthy = {"exec": {"command": ["test", "-e", HEALTH_FILE]}, **timing}
    probes = {"readinessProbe": healthy}
    if party.is_server:
        port = HEALTH_PORT + (layout.server.port == HEALTH_PORT)
        arguments += ["--health", f"0.0.0.0:{port}"]
        # A server that waits for its folder to be mended has not started, and is left to wait.
        probes["startupProbe"] = healthy | {"failureThreshold": _NEVER}
        probes["livenessProbe"] = {"grpc": {"port": port}, "failureThreshold": 24, **timing}
    environment = layout.environment(party, is_rehearsal)
    running = {
        "args": list(map(literal, arguments)),
        "workingDir": MOUNT,
        "env": [{"name": variable, "value": value} for variable, value in environment.items()],
        "resources": {"requests": {"cpu": "250m", "memory": "256Mi"}},
    }
    return _restricted(layout.image, running | probes, volumes, STATE)


def _restricted(
    image: str, running: Object, volumes: dict[str, tuple[str, Object]], writable: str
) -> Object:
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
        "volumeMounts": [
            {"name": name, "mountPath": path, "readOnly": name not in (writable, "scratch")}
            for name, (path, _) in volumes.items()
        ],
    }
    return {
        "restartPolicy": "Never",  # a failure policy requires it, and the Job makes a new pod
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,  # which would set variables named FEDSP_SERVER_*
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [{"name": name, **source} for name, (_, source) in volumes.items()],
    }
