"""The sites of a job, and the graph between them."""

import hashlib
import re
from itertools import combinations
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from fedsp.core import limits
from fedsp.core.errors import listed, quoted, suggestion
from fedsp.core.form import Graph
from fedsp.core.records import Probability
from fedsp.core.settings import Setting, convert

# What `fedsp provision` keeps beside the sites' folders
_RESERVED = (
    "server",
    "authority",
    "data.d",
    "out.d",
    "state.d",
    "renewals.d",
    "server-job.yaml",
    "compose.yaml",
    "kubernetes.yaml",
    "kubernetes-results.yaml",
    "oracle.py",
)


class _Graph(Struct, frozen=True, kw_only=True):
    random: Probability | None = None
    edges: tuple[tuple[str, str], ...] | None = None


def slug(name: str) -> str:
    """A site's name as a folder's: itself if that is safe, and otherwise a unique stand-in."""
    if re.fullmatch(r"\w[\w.-]*(?: [\w.-]+)*", name) and name.lower() not in _RESERVED:
        return name
    return dns_label(name)


def dns_label(name: str) -> str:
    """A site's name as a host's or a container's."""
    if re.fullmatch(r"[a-z]([a-z0-9-]{0,28}[a-z0-9])?", name) and name not in _RESERVED:
        return name
    stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[:16].strip("-")
    return f"site-{stem}-{hashlib.sha256(name.encode()).hexdigest()[:10]}".replace("--", "-")


def parse_roster(setting: Setting, key: str = "sites") -> tuple[str, ...]:
    if not isinstance(setting.value, list):
        count: int = convert(setting, Annotated[int, Meta(ge=1, le=limits.SITES)], key)  # type: ignore[arg-type]
        return tuple(f"site-{k}" for k in range(1, count + 1))
    if not 1 <= len(setting.value) <= limits.SITES:
        raise setting.error(key, f"needs between 1 and {limits.SITES:,} names")
    names: dict[str, str] = {}
    for item in setting.value:
        name = convert(item, str, key)
        if not name.strip() or not name.isprintable() or len(name.encode()) > limits.NAME_BYTES:
            raise item.error(
                key, f"{quoted(name)} must be printable and at most {limits.NAME_BYTES} bytes"
            )
        if name.casefold() in names:  # folders may not tell cases apart
            raise item.error(key, f"the name {quoted(name)} is repeated")
        names[name.casefold()] = name
    return tuple(names.values())


def parse_graph(setting: Setting, roster: tuple[str, ...], seed: int) -> Graph:
    size = len(roster)
    if size > limits.GRAPH_SITES:
        raise setting.error("graph", f"has {size:,} sites; the limit is {limits.GRAPH_SITES:,}")
    if not isinstance(setting.value, dict):
        name: str = convert(setting, Literal["ring", "path", "star", "complete"], "graph")  # type: ignore[arg-type]
        if name == "complete":
            return Graph(size, combinations(range(size), 2))
        ends = range(0 if name == "ring" else 1, size)
        return Graph(size, ((0 if name == "star" else (k - 1) % size, k) for k in ends))
    graph = convert(setting, _Graph, "graph")
    if (graph.random is None) == (graph.edges is None):
        raise setting.error("graph", "give either random or edges")
    if graph.random is None:
        network = Graph(size, (_edge(setting, edge, roster) for edge in graph.edges or ()))
    else:
        random = np.random.default_rng([seed, size])
        for _ in range(100):
            linked = np.argwhere(np.triu(random.random((size, size)) < graph.random, 1))
            network = Graph(size, ((a, b) for a, b in linked.tolist()))
            if not network.unreachable():
                break
    if apart := network.unreachable():
        remedy = "add edges" if graph.random is None else "raise the probability"
        names = listed([roster[site] for site in apart])
        raise setting.error(
            "graph", f"is disconnected: {roster[0]} is not connected to {names}; {remedy}"
        )
    return network


def _edge(setting: Setting, edge: tuple[str, str], roster: tuple[str, ...]) -> tuple[int, int]:
    def position(name: str) -> int:
        if name in roster:
            return roster.index(name)
        raise setting.error(
            "graph.edges", f"{quoted(name)} is not a site; {suggestion(name, roster)}"
        )

    return position(edge[0]), position(edge[1])
