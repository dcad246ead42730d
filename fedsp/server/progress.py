"""What the driver has counted and measured. A checkpoint holds it beside the method's state."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from fedsp.codecs.rounding import References
from fedsp.methods.capabilities import HeldOut
from fedsp.methods.diagnostics.monotone import Pair
from fedsp.records import State, stored
from fedsp.vectors import Indices, Vector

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
class Progress(State, frozen=False):  # type: ignore[misc]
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
    held_out: HeldOutCurve | None = None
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

    @property
    def best_round(self) -> int | None:
        """That of the point to return, if validation chose it."""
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
