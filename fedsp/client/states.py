"""A site's state at each position that it can go back to."""

from typing import Any

from fedsp.codecs.rounding import References
from fedsp.errors import ProtocolError
from fedsp.records import State, stored
from fedsp.storage.store import CheckpointStore
from fedsp.wire import fedsp_pb2 as pb


@stored
class KeptState(State, frozen=True):
    """A method's state, with what the site itself keeps beside it."""

    state: Any
    references: References | None
    history: str = ""


class States:
    def __init__(self, store: CheckpointStore, may_replay: bool) -> None:
        self.store, self.current = store, None
        self.references: References | None = None  # in a job with `bits`
        self.history = ""  # under masks, a digest of the requests that led to the state
        self._may_replay = may_replay
        self._held: dict[int, Any] = {0: None}
        self._position = 0

    def at(self, position: int) -> Any:
        """The state at a position. A new one begins with the current state."""
        if position > self._position:
            now: Any = self.current
            if self.references is not None or self.history:
                now = KeptState(state=now, references=self.references, history=self.history)
            self._held = {self._position: self._held[self._position], position: now}
            self._position = position
        if position not in self._held:
            raise ProtocolError(f"went back to position {position} without a Start")
        return self._held[position]

    def restore(self, position: int, state: Any) -> None:
        self.current, self._held, self._position = state, {position: state}, position
        self.references, self.history = None, ""
        if isinstance(state, KeptState):
            self.current, self.references, self.history = (
                state.state,
                state.references,
                state.history,
            )

    def go_back(self, position: int) -> None:
        if not position:  # the data may be read anew, and then no stored state holds
            self.store.keep(())
        if not position or position in self._held:
            return self.restore(position, self._held.get(position))
        stored = self.store.load(position) if position in self.store.positions() else None
        if stored is None:
            raise ProtocolError(f"asked for position {position}, which this site does not hold")
        self.restore(position, stored[0])

    def kept_at(self, position: int) -> Any:
        """The state at a position, or None if this site does not hold it."""
        state = self._held.get(position)
        if position not in self._held and position in self.store.positions():
            state = (stored := self.store.load(position)) and stored[0]
        return state.state if isinstance(state, KeptState) else state

    def holdings(self) -> pb.Holdings:
        present = self.store.positions()
        stored = [position for position in present if self.store.load(position) is not None]
        # A damaged checkpoint is no mistake of the user's, so going further back needs no consent.
        consent = self._may_replay or bool(present)
        return pb.Holdings(
            positions=sorted({*stored, *self._held}), stored=stored, may_replay=consent
        )

    def save(self, position: int, keep: list[int]) -> None:
        self.store.save(position, (self.at(position),))
        self.store.keep({position, *keep})

    def rescue(self) -> None:
        for position, state in self._held.items():
            if position and self.store.durable:
                self.store.save(position, (state,))
