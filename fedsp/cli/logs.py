"""Log lines on standard error: plain, as JSON, or marked for the `fedsp run` that reads them."""

import json
import logging
import sys
from dataclasses import dataclass
from datetime import UTC, datetime

from fedsp.core.errors import ERROR_MARK, WARNING_MARK, printable

# Seconds between them, which double
_FIRST_REMINDER = 10.0
_LAST_REMINDER = 600.0
_MOST_REMEMBERED = 1000


@dataclass
class _Repeats:
    first: float
    last: float
    shown: float
    count: int = 1
    pause: float = _FIRST_REMINDER


class _Lines(logging.Handler):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._style = style
        self._warnings: dict[str, _Repeats] = {}

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        message = printable(record.getMessage(), 5000)
        if level == "warning" and self._style != "managed":  # there the reader counts them
            reminder = self._reminder(message, record.created)
            if reminder is None:
                return
            message += reminder
        if self._style == "json":
            time = datetime.fromtimestamp(record.created, UTC).isoformat()
            line = json.dumps(
                {"time": time, "level": level, "message": message, **getattr(record, "fields", {})}
            )
        elif self._style == "managed":
            line = (ERROR_MARK if level == "error" else WARNING_MARK) + message
        else:
            line = message if level == "info" else f"{level}: {message}"
        # Looked up each time, because the live display stands in for it.
        print(line, file=sys.stderr, flush=True)

    def _reminder(self, message: str, now: float) -> str | None:
        """What to add to a warning, or None to hold it back: many sites may say the same."""
        seen = self._warnings.pop(message, None)
        if len(self._warnings) >= _MOST_REMEMBERED:
            del self._warnings[next(iter(self._warnings))]
        if seen is None or now - seen.last > _LAST_REMINDER:
            self._warnings[message] = _Repeats(now, now, now)
            return ""
        self._warnings[message] = seen
        seen.last = now
        seen.count = seen.count + 1
        if now - seen.shown < seen.pause:
            return None
        seen.shown = now
        seen.pause = min(2 * seen.pause, _LAST_REMINDER)
        since = datetime.fromtimestamp(seen.first, UTC)
        return f" (this goes on: {seen.count:,} times since {since:%Y-%m-%d %H:%M:%S} UTC)"


def configure(style: str) -> None:
    logger = logging.getLogger("fedsp")
    logger.handlers = [_Lines(style)]
    logger.propagate = False
    logger.setLevel(logging.WARNING if style == "managed" else logging.INFO)
