"""A file that is there while a party is healthy: while a server listens, or a site is connected.

A container's probe looks for it, which costs far less than starting Python.
"""

import contextlib
import os
from pathlib import Path

VARIABLE = "FEDSP_HEALTH_FILE"


def report(is_healthy: bool) -> None:
    if path := os.environ.get(VARIABLE):
        with contextlib.suppress(OSError):  # the probe then fails, and the work goes on
            if is_healthy:
                Path(path).touch()
            else:
                Path(path).unlink()
