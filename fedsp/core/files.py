"""A user's file to bytes and to text, and rows to text that a spreadsheet can safely open."""

import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted

# From a path to bytes and to text: the one place that unpacks and decodes.


_JUDGED_AFTER = 1 << 30
_BLANKS = b' \t\r\n,;|"\0'  # the last is half of each in UTF-16
_SUSPECT_RATIO = 50  # real tables seldom pack so well, and so are not searched for blanks
_MOST_BLANK_LINES = 1 << 21  # a spreadsheet may save all its million rows
_MOST_BLANK_BYTES = 256 << 20


def read_bytes(path: str, limit: int = limits.UNPACKED_BYTES) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise _too_large(path, limit)
            raw = _bounded(_pieces(file), path, limit)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    try:
        stream = io.BytesIO(raw)
        packed = _unpacker(raw, stream, path, limit)
        if packed is None:
            return raw
        pieces = _unless_blank(_pieces(packed), path, len(raw))
        return _bounded(pieces, path, limit, lambda: stream.tell() / len(raw))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(f"{path}: the archive is damaged ({e}); copy it again") from None


def file_version(path: str | os.PathLike[str]) -> tuple[int, ...]:
    """What changes when a file is written or replaced. It is empty where there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_mtime_ns, status.st_size, status.st_ino


def head_of_large_file(path: str, size: int) -> bytes:
    """The first bytes of a file that is longer than that, and that can be read twice."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path) and size < os.path.getsize(path) <= limits.UNPACKED_BYTES:
            with open(path, "rb") as file:
                return file.read(size)
    return b""


def _unpacker(
    raw: bytes, stream: IO[bytes], path: str, limit: int
) -> IO[bytes] | io.BufferedIOBase | None:
    if raw.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    if re.match(rb"BZh\d(1AY|\x17rE)", raw):
        return bz2.BZ2File(stream)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(stream)
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        members = [
            m
            for m in archive.infolist()
            if m.filename[-1:] not in "/" and "__MACOSX" not in m.filename
        ]
        if sum(member.file_size for member in members) > limit:
            raise _too_large(path, limit)
        if len(members) == 1 and not members[0].filename.endswith(".npy"):
            return archive.open(members[0])
    return None


def _pieces(stream: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    while piece := stream.read(1 << 22):
        yield piece


def _unless_blank(pieces: Iterable[bytes], path: str, packed_size: int) -> Iterator[bytes]:
    """An archive's pieces. It raises once they have proved to be mostly blank lines."""
    size = blank_lines = blank_bytes = 0
    for piece in pieces:
        size += len(piece)
        if size > _SUSPECT_RATIO * packed_size:
            content = len(piece.translate(None, _BLANKS))
            blank_lines += max(0, max(piece.count(b"\n"), piece.count(b"\r")) - content)
            blank_bytes += len(piece) if 1000 * content < len(piece) else 0
        if blank_lines > _MOST_BLANK_LINES or blank_bytes > _MOST_BLANK_BYTES:
            raise InputError(f"{path}: unpacks to millions of blank lines or cells; remove them")
        yield piece


def _bounded(
    stream: Iterable[bytes],
    path: str,
    limit: int,
    share_read: Callable[[], float] = lambda: 1.0,
) -> bytes:
    """An archive does not state its size, so that is judged from its first gigabyte."""
    pieces = []
    size = 0
    for piece in stream:
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            raise _too_large(path, limit)
        if size > _JUDGED_AFTER and size > limit * share_read():
            raise InputError(
                f"{path}: seems to unpack to {size / share_read() / 2**20:,.0f} MiB, and the"
                f" limit is {limit >> 20:,} MiB; if it is smaller, unpack it first"
            )
    return b"".join(pieces)


def _too_large(path: str, limit: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {limit >> 20:,} MiB")


def decode(raw: bytes, path: str, encoding: str | None = None, is_lenient: bool = False) -> str:
    """Text with plain line ends. If it `is_lenient`, a bad byte only spoils its own cell."""
    try:
        text = raw.decode(
            encoding or json.detect_encoding(raw), "replace" if is_lenient else "strict"
        )
    except LookupError:
        raise InputError(
            f"data.encoding: {quoted(encoding or '')} is not a text encoding"
        ) from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}, line {raw.count(10, 0, error.start) + 1}: is not {encoding or 'UTF-8'} text;"
            " save it as UTF-8, or give a table's code page as data.encoding, such as cp1252"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{path}, line {line}: holds a NUL character; save it as CSV or .xlsx")
    return text


# CSV that is safe to open in a spreadsheet.


def spreadsheet(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return text.getvalue()
