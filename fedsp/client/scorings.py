"""How often a site has scored models on its held-out rows. Each new one would tell more of them."""

import json
from pathlib import Path

from fedsp.errors import InputError, ProtocolError
from fedsp.storage.atomic import write_bytes

FORMAT = 1
MOST_SCORINGS = 2  # a run needs one, and another after its roster has changed


class Scorings:
    """With a file, the count outlasts the process."""

    def __init__(self, path: Path | None = None) -> None:
        self._path, self._requests = path, dict[str, list[str]]()
        try:
            if path is not None and path.exists():
                self._requests = dict(json.loads(path.read_bytes())["requests"])
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{path} is damaged; submit the job again") from None

    def spend(self, task: str, request: str) -> None:
        """A request that is made again, as in a replay, counts once."""
        if request in (known := self._requests.setdefault(task, [])):
            return
        if len(known) >= MOST_SCORINGS:
            raise ProtocolError("asked for held-out figures more often than a run needs")
        known.append(request)
        if self._path is not None:
            stored = {"format": FORMAT, "requests": self._requests}
            write_bytes(self._path, json.dumps(stored).encode())
