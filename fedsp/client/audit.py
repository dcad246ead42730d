"""A site's record of what it sent: one line of JSON for each message, written before it leaves."""

import base64
import contextlib
import json
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fedsp.errors import InputError
from fedsp.storage.atomic import open_private, write_error
from fedsp.vectors import Vector
from fedsp.wire import fedsp_pb2 as pb

FORMAT = 1
_LINE_START = b'{"format":'


class AuditLog:
    def __init__(self, path: Path) -> None:
        self.path, self._last_kind = path, ""
        try:
            self._require_a_log()
            self._append(b"")
        except OSError as error:
            raise InputError(f"--audit-log {path}: {error.strerror}") from None

    def record(
        self, to: str, frame: pb.Frame, vectors: Sequence[Vector], masked: bool, **more: Any
    ) -> None:
        from google.protobuf.json_format import MessageToDict

        kind = frame.WhichOneof("body") or ""
        if kind == self._last_kind == "join":  # still dialling
            return
        self._last_kind = kind
        entry = {
            "format": FORMAT,
            "time": datetime.now(UTC).isoformat(),
            "to": to,
            "message": kind,
            "id": str(frame.id),
            "fields": MessageToDict(getattr(frame, kind), preserving_proto_field_name=True),
            **more,
            "masked": masked,
            "vectors": [
                base64.b64encode(v.data).decode() if masked else v.tolist() for v in vectors
            ],
        }
        try:
            self._append(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise write_error(self.path, error) from error

    def _require_a_log(self) -> None:
        if not self.path.is_file():
            return
        with contextlib.suppress(PermissionError), open(self.path, "rb") as file:
            start = file.readline(len(_LINE_START)).rstrip(b"\n")
            if not _LINE_START.startswith(start):
                raise InputError(f"--audit-log {self.path} holds something else; give another name")

    def _append(self, line: bytes) -> None:
        """Whole or not at all. A line that a crash tore is ended first, and so stands alone."""
        with open(self.path, "ab", 0, opener=open_private) as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            rest = memoryview(b"\n" + line if size and self._is_torn() else line)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(size)
                raise

    def _is_torn(self) -> bool:
        with contextlib.suppress(PermissionError), open(self.path, "rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() != b"\n"
        return False
