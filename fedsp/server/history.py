"""history.csv: a row per round, flushed as the run goes. A training run's go to TensorBoard too."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from fedsp.server.progress import Progress
from fedsp.server.tensorboard import EventFile
from fedsp.storage.atomic import PRIVATE, write_error

_HEADER = (
    "round,residual,gap,consensus,check_rounds,"
    "messages,bytes_up,bytes_down,bytes_peers,oracle_calls,seconds"
)
_USUAL_COLUMNS = _HEADER.count(",") + 1
_CURVES = "tensorboard"
_MEASURED = _HEADER.split(",").index("check_rounds")  # the columns before the counts
_LONGEST_ROW = 4096


class History:
    """A row waits until the next round begins, because what it measured is known only then."""

    def __init__(self, path: Path | None, extra: Sequence[str] = ()) -> None:
        self._path, self._handle = path, -1
        self._rows = 0
        self._all_columns = self._columns = list(extra)  # those after the usual ones
        self._events: EventFile | None = None
        self.extra: dict[str, float] = {}  # by column
        self.measured: tuple[float | None, ...] = (None, None, None)  # residual, gap, consensus
        # Told the residual and the gap of each row, whether or not there is a file
        self.observer: Callable[[Progress, float | None, float | None], None] | None = None

    def rewind(self, rounds: int) -> None:
        self._rows, self.measured, self.extra = rounds, (None, None, None), {}
        if self._path is None:
            return
        try:
            self.close()
            self._handle = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, PRIVATE)
            if self._all_columns:
                self._columns, self._events = (
                    self._all_columns,
                    EventFile(self._path.parent / _CURVES),
                )
            with open(self._handle, "rb", closefd=False) as file:
                lines = size = 0
                while rounds and lines <= rounds and (line := file.readline()).endswith(b"\n"):
                    self._read_again(lines, line)
                    lines, size = lines + 1, size + len(line)
            os.ftruncate(self._handle, size)
        except OSError as error:
            raise write_error(self._path, error) from error
        # Rows that were deleted from the file cannot be known again.
        header = b"" if lines else ",".join([_HEADER, *self._columns]).encode() + b"\n"
        self._write(header + self._blank_rows(max(lines, 1), rounds + 1))

    def _read_again(self, row: int, line: bytes) -> None:
        if self._events is None:
            return
        cells = line.decode(errors="replace").strip().split(",")[_USUAL_COLUMNS:]
        if not row:  # an earlier release may have begun the file, with fewer columns
            self._columns = cells
            return
        with contextlib.suppress(ValueError):
            self._draw(row, {n: float(c) for n, c in zip(self._columns, cells, strict=False) if c})

    def _draw(self, row: int, values: dict[str, float]) -> None:
        if self._events is not None and values:
            self._events.add(row, {_tag(column): value for column, value in values.items()})

    def catch_up(self, progress: Progress) -> None:
        p, measured = progress, self.measured
        if p.rounds <= self._rows:
            return
        first, self._rows, self.measured = self._rows + 1, p.rounds, (None, None, None)
        if self.observer is not None:
            self.observer(p, measured[0], measured[1])
        if self._path is not None:
            shown = ",".join(["" if value is None else repr(float(value)) for value in measured])
            row = f"{p.rounds},{shown},{_counts(p)}"
            values = {name: float(self.extra[name]) for name in self._columns if name in self.extra}
            row = ",".join([row, *(str(values.get(name, "")) for name in self._columns)]) + "\n"
            self._write(self._blank_rows(first, p.rounds) + row.encode())
            try:
                self._draw(p.rounds, values)
            except OSError as error:
                raise write_error(self._path.parent / _CURVES, error) from error
        self.extra = {}

    def count_last_check(self, progress: Progress) -> None:
        """For a run that ends on a check made after its last row was written."""
        if self._path is None or not self._rows:
            return
        try:
            with open(self._handle, "rb", closefd=False) as file:
                file.seek(max(0, (size := file.seek(0, os.SEEK_END)) - _LONGEST_ROW))
                last = file.read().splitlines(keepends=True)[-1]
            cells = last.decode(errors="replace").split(",")
            if len(cells) == _USUAL_COLUMNS and cells[_MEASURED] != str(progress.check_rounds):
                os.ftruncate(self._handle, size - len(last))
                self._write(f"{','.join(cells[:_MEASURED])},{_counts(progress)}\n".encode())
        except OSError as error:
            raise write_error(self._path, error) from error

    def sync(self) -> None:
        try:
            if self._path is not None and self._handle >= 0:
                os.fsync(self._handle)
        except OSError as error:
            raise write_error(self._path or Path(), error) from error

    def close(self) -> None:
        if self._handle >= 0:
            os.close(self._handle)
            self._handle = -1
        if self._events is not None:
            self._events.close()
            self._events = None

    def _blank_rows(self, start: int, stop: int) -> bytes:
        """For the swaps inside a batch, of which the server hears nothing."""
        commas = b"," * (_USUAL_COLUMNS + len(self._columns) - 1)
        return b"".join([b"%d%b\n" % (k, commas) for k in range(start, stop)])

    def _write(self, rows: bytes) -> None:
        try:
            while rows:
                rows = rows[os.write(self._handle, rows) :]
        except OSError as error:
            raise write_error(self._path or Path(), error) from error


def _counts(p: Progress) -> str:
    return (
        f"{p.check_rounds},{p.messages},{p.bytes_up},{p.bytes_down},{p.bytes_peers},"
        f"{p.oracle_calls},{p.seconds:.6f}"
    )


def _tag(column: str) -> str:
    """TensorBoard groups curves by what comes before the slash."""
    return (
        f"loss/{column.removesuffix('_loss')}" if column.endswith("_loss") else f"weight/{column}"
    )
