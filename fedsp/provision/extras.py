"""The optional dependencies that a job needs, so that its image can be built with them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def extras(
    problem: str, settings: Mapping[str, Any], files: Iterable[str], has_oracle: bool = False
) -> list[str]:
    paths = list(map(Path, files))
    needs = {
        "torch": problem == "network",
        "agents": problem == "allocation" or (problem == "market" and has_oracle),
        "privacy": settings.get("privacy") is not None,
        "readstat": any(path.suffix.lower() in (".sav", ".zsav", ".dta") for path in paths),
    }
    return [extra for extra, is_needed in needs.items() if is_needed]
