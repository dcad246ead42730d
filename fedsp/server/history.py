"""What a run has counted and measured: in a checkpoint, in history.csv and for TensorBoard."""

import contextlib
import importlib.util
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from fedsp.core.codecs import References
from fedsp.core.records import State, stored
from fedsp.core.site import HeldOut
from fedsp.core.vectors import Indices, Vector
from fedsp.solvers.diagnosis import Pair
from fedsp.storage.files import PRIVATE, write_error

# What the driver has counted and measured. A checkpoint holds it beside the method's state.


TRAFFIC = ("messages", "bytes_up", "bytes_down", "oracle_calls")


@stored
class HeldOutCurve(State, frozen=True):
    """A training run's losses on validation rows, or on test rows if there are none."""

    part: HeldOut
    last: float
    best: float
    best_round: int
    misses: int = 0  # scorings since the best


@stored
class RoundTimes(State, frozen=True):
    """Where the seconds of a training's rounds went."""

    rounds: int = 0
    sites: float = 0.0  # the work of each round's slowest
    wire: float = 0.0  # the rest of the wait for the sum
    server: float = 0.0  # between the sum and the next request


@stored
class Progress(State, frozen=False):  # type: ignore[misc]
    """What the driver has counted and measured."""

    rounds: int = 0
    check_rounds: int = 0
    evaluation_rounds: int = 0
    evaluation_bytes: int = 0
    messages: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    bytes_peers: int = 0
    oracle_calls: int = 0
    part_of_call: float = 0.0  # what samples have added since the last whole call
    calls_by_site: Indices | None = None  # for players
    queries: int = 0  # the sum over the exchanges of the most that a site with a cap was charged
    seconds: float = 0.0
    next_check: int = 0
    initial: float | None = None  # the residual at the start, before division
    reference: float = 0.0  # the residual without the job's `start`, which `initial` is at least
    estimate: float = math.inf
    # The point to return, and what was measured there
    point: Vector | None = None
    residual: float = math.inf
    error: float | None = None
    gap: float | None = None
    losses: Vector | None = None
    q: Vector | None = None  # of a training run
    mean_loss: float | None = None
    first_loss: float | None = None
    lowest_losses: Vector | None = None  # each site's so far
    held_out: HeldOutCurve | None = None
    figures: tuple[tuple[str, float], ...] = ()  # a game's last, by their columns in the history
    consensus: float | None = None
    upper: float = math.inf
    lower: float = 0.0
    # For the warning that F is not monotone
    earlier: Pair | None = None
    earlier_own: Pair | None = None
    signs: Vector | None = None
    own_signs: Vector | None = None
    warning: str = ""
    remarks: tuple[str, ...] = ()
    trail: tuple[Pair, ...] = ()  # the first and the last points, for doubts about the answer
    references: References | None = None  # of `bits`
    times: RoundTimes | None = None
    nondeterministic: tuple[str, ...] = ()  # PyTorch's operations, as the sites named them

    @property
    def best_round(self) -> int | None:
        """The round of the point to return, if validation chose it."""
        curve = self.held_out
        return curve.best_round if curve and curve.part == "validation" else None

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Traffic meanwhile is counted apart, so that the other counts stay those of the rounds."""
        before = {name: getattr(self, name) for name in TRAFFIC}
        yield
        sent = self.bytes_up + self.bytes_down
        self.evaluation_bytes += sent - before["bytes_up"] - before["bytes_down"]
        for name, count in before.items():
            setattr(self, name, count)


@stored
class Snapshot(State, frozen=True):
    """The server between two iterations. Its position is its count of rounds."""

    progress: Progress
    state: Any = None


# Curves for TensorBoard


_PREFIX = "events.out.tfevents."


@cache
def _tensorboardx() -> tuple[Any, Any]:
    """Its modules of events and of records, without running the package's own `__init__`.

    That imports PyTorch wherever it is installed, which would add 450 MiB to a server.
    """
    names = "tensorboardX.proto.event_pb2", "tensorboardX.record_writer"
    with contextlib.ExitStack() as forgetting:
        if "tensorboardX" not in sys.modules and (spec := importlib.util.find_spec("tensorboardX")):
            sys.modules["tensorboardX"] = importlib.util.module_from_spec(spec)
            forgetting.callback(_forget, "tensorboardX")
        events, records = map(importlib.import_module, names)
    return events, records


def _forget(package: str) -> None:
    """So that the user's own import of it finds the whole package."""
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]


class EventFile:
    """A new file of TensorBoard's events, which goes on from the end of a round.

    Earlier files stay, as a running TensorBoard may be reading them. It drops what they hold of
    later rounds when it reads that a session starts there.
    """

    def __init__(self, folder: Path, rounds: int) -> None:
        self._events, records = _tensorboardx()
        folder.mkdir(exist_ok=True)
        earlier = [path.name.split(".")[-2] for path in folder.glob(f"{_PREFIX}*.fedsp")]
        self.is_first = not earlier
        # A reader takes files in the order of their names, and the clock may have been set back.
        stamp = max([time.time_ns(), *(int(each) + 1 for each in earlier if each.isdecimal())])
        path = folder / f"{_PREFIX}{stamp}.fedsp"
        path.touch(PRIVATE)
        self._records = records.RecordWriter(str(path.absolute()))
        self._write(file_version="brain.Event:2")
        first_round = 0 if self.is_first else rounds + 1
        self._write(step=first_round, session_log={"status": self._events.SessionLog.START})

    def add(self, step: int, scalars: Mapping[str, float]) -> None:
        values = [{"tag": name, "simple_value": value} for name, value in scalars.items()]
        self._write(step=step, summary={"value": values})

    def close(self) -> None:
        self._records.close()

    def _write(self, **fields: Any) -> None:
        event = self._events.Event(wall_time=time.time(), **fields)
        self._records.write(event.SerializeToString())
        self._records.flush()


# history.csv: a row per round, flushed as the run goes. A training run's go to TensorBoard too.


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

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._handle = -1
        self._rows = 0
        self._columns: list[str] = []  # those after the usual ones
        self._events: EventFile | None = None
        self.extra: dict[str, float] = {}  # by column
        self.measured: tuple[float | None, ...] = (None, None, None)  # residual, gap, consensus
        # Told the residual and the gap of each row, whether or not there is a file
        self.observer: Callable[[Progress, float | None, float | None], None] | None = None

    def rewind(self, rounds: int, columns: Sequence[str] = ()) -> None:
        """Go back to the end of a round. `columns` are those that a training run adds."""
        self._rows = rounds
        self.measured = (None, None, None)
        self.extra = {}
        if self._path is None:
            return
        try:
            self.close()
            self._handle = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, PRIVATE)
            if columns:
                self._columns = list(columns)
                self._events = EventFile(self._path.parent / _CURVES, rounds)
            with open(self._handle, "rb", closefd=False) as file:
                lines = size = 0
                while rounds and lines <= rounds and (line := file.readline()).endswith(b"\n"):
                    self._read_again(lines, line)
                    lines = lines + 1
                    size = size + len(line)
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
        elif self._events.is_first:
            named = zip(self._columns, cells, strict=False)
            with contextlib.suppress(ValueError):
                self._draw(row, {name: float(cell) for name, cell in named if cell})

    def _draw(self, row: int, values: dict[str, float]) -> None:
        if self._events is not None and values:
            self._events.add(row, {_tag(column): value for column, value in values.items()})

    def catch_up(self, progress: Progress) -> None:
        p = progress
        measured = self.measured
        if p.rounds <= self._rows:
            return
        first = self._rows + 1
        self._rows = p.rounds
        self.measured = (None, None, None)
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
        """Correct the last row's counts, for a run that ends on a check made after its last row was
        written.
        """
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
        """Rows for the swaps inside a batch, of which the server hears nothing."""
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
    if column.endswith("_loss"):
        return f"loss/{column.removesuffix('_loss')}"
    return f"weight/{column}" if column.startswith("q_") else f"metric/{column}"
