"""Bringing a checkpoint of an earlier release up to date.

A step changes the decoded JSON of one stored state, before any class is built. So classes carry
their present names and fields, and know nothing of earlier formats.
"""

from collections.abc import Callable
from typing import Any

# {"state": its class, "fields": its values by name}
Stored = dict[str, Any]


def _to_format_2(stored: Stored) -> None:
    """The first `auto` had other states, so its run begins again at its best point."""
    if stored["state"] not in ("Search", "Bargain"):
        return
    fields = stored["fields"]
    best = fields.get("best")
    stored["state"] = "Restart"
    stored["fields"] = {"point": fields["point"] if best is None else best["fields"]["z"]}


# The tags of formats 1 to 3 that were not their classes' names
_CLASSES = {
    "Accelerating": "DualState",
    "Allocating": "AllocationState",
    "AllocationChecks": "Checks",
    "AllocationScales": "Scales",
    "AllocationTotals": "Totals",
    "Averaging": "TransportState",
    "Blend": "DualAscent",
    "Cooling": "Annealing",
    "Copy": "Replica",
    "Course": "AutoState",
    "Detour": "SafePhase",
    "Foothold": "DualPoint",
    "Inquiry": "SearchState",
    "Polishing": "PrimalDual",
    "PriceNewton": "NewtonState",
    "Reach": "TrustRadius",
    "Referee": "ConsensusState",
    "SharingADMM": "ADMMState",
    "Swapped": "BarycenterState",
    "Walls": "KnownConstraints",
    "Watch": "StallCounter",
    "WithReferences": "KeptState",
}
# By class, the old and the new name of a field. None stands for one that is gone.
_FIELDS: dict[str, dict[str, str | None]] = {
    "BarycenterState": {"revision": None},
    "Checkpoint": {"residents": "local_sites"},
    "DualAscent": {"foothold": "dual"},
    "Schema": {"needs_totals": None, "totals": None},
    "DualPoint": {"bend": "curvature", "cliffs": "floors"},
    "IbpState": {"revision": None},
    "Newton": {"walls": "constraints", "misses": "rejections"},
    "SearchState": {"detour": "safe_phase", "watch": "stall"},
    "Secants": {"reach": "radius", "is_spent": "is_evaluated"},
    "Setbacks": {"fresh_starts": "restarts"},
    "StallCounter": {"yardstick": "epoch"},
    "TrustRadius": {"wall": "steep_slope"},
}


def _to_format_4(stored: Stored) -> None:
    name = stored["state"] = _CLASSES.get(stored["state"], stored["state"])
    renamed = _FIELDS.get(str(name), {})
    fields = {renamed.get(key, key): value for key, value in stored["fields"].items()}
    fields.pop(None, None)
    if name == "Identity":
        fields["is_from_earlier_release"] = True
    stored["fields"] = fields


# By the format that each leads to
STEPS: dict[int, Callable[[Stored], None]] = {2: _to_format_2, 4: _to_format_4}


def migrate(tree: Any, version: int) -> None:
    """Update, in place, every state in a tree that was stored in this format."""
    for target, step in STEPS.items():
        if version < target:
            _apply(step, tree)


def _apply(step: Callable[[Stored], None], item: Any) -> None:
    if isinstance(item, list):
        for part in item:
            _apply(step, part)
    elif isinstance(item, dict) and "state" in item:
        step(item)
        _apply(step, list(item["fields"].values()))
