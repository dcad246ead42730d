"""Curves for TensorBoard. Its format for scalars is so small that no library is needed."""

import struct
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fedsp.storage.atomic import open_private

_PREFIX = "events.out.tfevents."
_CASTAGNOLI = 0x82F63B78


def _table_entry(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ (_CASTAGNOLI if byte & 1 else 0)
    return byte


_CRC_TABLE = list(map(_table_entry, range(256)))


class EventFile:
    """A new file, in place of any earlier ones in the folder."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        for earlier in folder.glob(f"{_PREFIX}*.fedsp"):
            earlier.unlink()
        path = folder / f"{_PREFIX}{time.time_ns()}.fedsp"
        self._file = open(path, "wb", buffering=0, opener=open_private)  # noqa: SIM115
        self._write(_field(3, b"brain.Event:2"))  # Event.file_version
        self._write(_field(7, b"\x08\x01"))  # SessionLog.START: a reader drops what it has shown

    def add(self, step: int, scalars: Mapping[str, float]) -> None:
        values = (  # Summary.Value.tag and simple_value
            _field(1, _field(1, name.encode()) + b"\x15" + np.float32(value).tobytes())
            for name, value in scalars.items()
        )
        self._write(b"\x10" + _varint(step) + _field(5, b"".join(values)))  # step and summary

    def close(self) -> None:
        self._file.close()

    def _write(self, fields: bytes) -> None:
        """One Event, as a TFRecord."""
        event = b"\x09" + struct.pack("<d", time.time()) + fields
        length = struct.pack("<Q", len(event))
        self._file.write(length + _checksum(length) + event + _checksum(event))


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _checksum(data: bytes) -> bytes:
    """CRC-32C, masked as TFRecord has it."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc = _CRC_TABLE[(crc ^ byte) & 255] ^ crc >> 8
    crc ^= 0xFFFFFFFF
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
