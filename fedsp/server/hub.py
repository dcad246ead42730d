"""Where links meet the driver. It does no I/O: links hand it frames, from any thread."""

import contextlib
import ctypes
import logging
import math
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NoReturn

from fedsp.core.errors import (
    DivergenceError,
    FedspError,
    InputError,
    OracleError,
    ProtocolError,
    ResourceError,
    UndefinedError,
    listed,
    printable,
)
from fedsp.server.links import (
    Chunk,
    JobOffer,
    Link,
    LinkLostError,
    Ruling,
    SiteSlot,
    SitesMissing,
    claimed_slot,
    contested,
    judge,
    left_out,
    replaced,
    taken,
    took_over,
)
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, REVISION, VERSION, decode, encode, is_relayed

log = logging.getLogger("fedsp")


_BACKLOG = 2  # chunks held per site; the rest waits in the network
_SLOWEST_LINK = 10_000  # bytes a second, for the time that the final answer is given
_FAILURES = {
    pb.Failure.KIND_INPUT: InputError,
    pb.Failure.KIND_RESOURCE: ResourceError,
    pb.Failure.KIND_DIVERGED: DivergenceError,
    pb.Failure.KIND_ORACLE: OracleError,
    pb.Failure.KIND_UNDEFINED: UndefinedError,
}


class Hub:
    """The meeting point of the sites' links and the driver."""

    def __init__(self, offer: JobOffer, run: str, resumable: bool) -> None:
        self.slots = [SiteSlot(index, name) for index, name in enumerate(offer.roster)]
        self.fingerprints: Mapping[str, str] = {}  # once pinned, the data may not change
        self.reread: set[str] = set()  # sites whose data differs from an earlier release's reading
        self.accepts_rereading = False
        self.unfit: dict[str, FedspError] = {}  # why each was last refused, once the run had begun
        self.started = False  # from then on, a site that rejoins wrongly harms only itself
        self.mendable: Collection[str] = ()  # sites for which that holds from the first
        self._by_name = {slot.name: slot for slot in self.slots}
        self._by_link: dict[Link, SiteSlot] = {}
        self._welcome = pb.Welcome(
            version=VERSION,
            revision=REVISION,
            run=run,
            chunk_bytes=CHUNK_BYTES,
            resumable=resumable,
            patience=offer.timeouts.join,
        )
        self._offer = offer
        self._changed = threading.Condition()
        self._awaited: set[SiteSlot] = set(self.slots)
        self._since = time.monotonic()  # when the present wait began
        self._round_seconds = offer.timeouts.round
        self._joining = True
        self._failure: FedspError | None = None
        self._gone: dict[str, str] = {}  # why, by site
        self._lost: LinkLostError | None = None
        self._final_id = 0  # of the message that ends the run
        self._last_id = secrets.randbits(61) + 1  # so that no two servers' ids meet

    # What links call

    def receive(self, link: Link, raw: bytes) -> bool:
        """Take a frame. False asks the link to read no more until it is resumed."""
        with self._changed:
            slot = self._by_link.get(link)
            if slot is not None:
                slot.heard = time.monotonic()
            try:
                frame, data = decode(raw)
                body = frame.WhichOneof("body")
                if slot is None:
                    self._admit(link, frame)
                elif body == "failure":
                    self._failed(slot, frame.failure)
                elif body == "sealed":
                    self._pass_on(slot, frame)
                elif body == "profile" and slot.profile is None:
                    self._profiled(slot, frame.profile)
                elif slot.accepts(frame, body, data):
                    slot.inbox.append(Chunk(frame, data, len(raw)))
                    self._arrived(slot, not self._joining)
                    slot.paused = len(slot.inbox) >= _BACKLOG
                    return not slot.paused
            except ProtocolError as error:
                self.refuse(link, f"{slot.name if slot else 'a client'} {error}")
            except FedspError as error:
                self.abort(error)
            return True

    def heartbeat(self, link: Link) -> None:
        if slot := self._by_link.get(link):
            slot.heard = time.monotonic()

    def drop(self, link: Link) -> None:
        with self._changed:
            if slot := self._by_link.pop(link, None):
                slot.told |= self._acknowledged(slot)
                slot.attach(None)
                slot.breaks += 1
                if self._joining and slot not in self._awaited:
                    slot.left = time.monotonic()
                    self._awaited.add(slot)
                self._lost = LinkLostError(f"the link to {slot.name} broke")
                self._changed.notify_all()

    def refuse(self, link: Link, reason: str) -> None:
        log.warning(f"refused a client: {reason}")
        self._turn_away(link, reason)

    def _turn_away(self, link: Link, reason: str, retry: bool = False) -> None:
        self.drop(link)
        link.send(encode(pb.Frame(refusal=pb.Refusal(message=reason, retry=retry))))
        link.close()

    def abort(self, error: FedspError) -> None:
        with self._changed:
            self._failure = self._failure or error
            self._changed.notify_all()

    def _admit(self, link: Link, frame: pb.Frame) -> None:
        join = frame.join
        slot = claimed_slot(link, frame, self._by_name)
        if slot not in self.slots:
            self.refuse(link, left_out(slot))
            return
        try:
            tasks = self._offer.known_tasks(join)
        except ProtocolError as error:
            self.refuse(link, f"{slot.name} {error}")
            return
        holder = slot.link
        is_another = join.process != slot.process
        if holder is not None and not self._vacate(slot, holder, link, join):
            return
        slot.attach(link)
        self._by_link[link] = slot
        slot.instance = join.instance
        slot.process = join.process
        slot.known_tasks = tasks
        slot.heard = time.monotonic()
        self._greet(slot, link)
        if holder is not None and holder.host and is_another:
            self._notify(slot, took_over(holder))

    def announce_finished(self) -> None:
        """Have each Welcome say that the run is over, for a run that had ended before this server
        started, and before any site joins.
        """
        self._welcome.finished = True

    def _greet(self, slot: SiteSlot, link: Link) -> None:
        self._welcome.index = slot.index
        self._welcome.terms = self._offer.terms
        link.send(encode(pb.Frame(welcome=self._welcome)))

    def _vacate(self, slot: SiteSlot, holder: Link, claimant: Link, join: pb.Join) -> bool:
        """Turn one of two links away, and say whether the slot is then free."""
        rivals = len(slot.rivals)
        ruling = judge(slot, join, time.monotonic())
        if len(slot.rivals) != rivals:
            self._notify(slot, contested(slot, join, claimant))
        if ruling is Ruling.TAKE_OVER:  # only a holder that is another, living process reads this
            self._turn_away(holder, replaced(slot, claimant))
        elif ruling is Ruling.ASK_AGAIN:
            self._turn_away(claimant, taken(slot, join), retry=True)
        else:
            self.refuse(claimant, taken(slot, join))
        return ruling is Ruling.TAKE_OVER

    def _notify(self, slot: SiteSlot, message: str) -> None:
        if slot.known_tasks is None and slot.link is not None and slot.link.host:
            slot.link.send(encode(pb.Frame(notice=pb.Notice(message=message))))

    def _pass_on(self, sender: SiteSlot, frame: pb.Frame) -> None:
        if frame.sealed.site >= len(self.slots) or not is_relayed(sender.profile):
            raise ProtocolError("sent a sealed frame out of place")
        receiver = self.slots[frame.sealed.site]
        frame.sealed.site = sender.index
        if receiver.link is not None and is_relayed(receiver.profile):
            receiver.link.send(encode(frame))

    def _profiled(self, slot: SiteSlot, profile: pb.Profile) -> None:
        if not 0 < profile.weight < math.inf:
            raise ProtocolError("gave a weight that is not a positive number")
        pinned = self.fingerprints.get(slot.name, profile.fingerprint)
        if pinned != profile.fingerprint and self.accepts_rereading:
            self.reread.add(slot.name)
        elif pinned != profile.fingerprint:
            problem = (
                f"the data or oracle of {slot.name} has changed since this run began; restore it,"
                " or start again with --fresh"
            )
            self._unfit(slot, InputError(f"cannot resume: {problem}"))
            return
        slot.profile = profile
        self.unfit.pop(slot.name, None)
        self._arrived(slot, self._joining)

    def _failed(self, slot: SiteSlot, failure: pb.Failure) -> None:
        message = f"{slot.name}: {printable(failure.message)}"
        if failure.kind == pb.Failure.KIND_LINK:
            self._lost = self._lost or LinkLostError(message, between_peers=True)
            self._changed.notify_all()
            return
        error = _FAILURES.get(failure.kind, FedspError)(message)
        if failure.kind not in (pb.Failure.KIND_DIVERGED, pb.Failure.KIND_UNDEFINED):
            slot.failed_at = slot.asked  # those two answer a task, which may be an earlier one
        if isinstance(error, ResourceError) and not (self._outlasts(slot) and slot.profile is None):
            self.give_up(slot.name, str(error))
            return
        if slot.profile is None:
            self._unfit(slot, error)
        else:
            self.abort(error)

    def give_up(self, name: str, reason: str) -> None:
        """The site will not come back, so nothing waits for it any longer."""
        with self._changed:
            self._gone.setdefault(name, str(self.unfit.get(name, reason)))
            self._changed.notify_all()

    def _unfit(self, slot: SiteSlot, error: FedspError) -> None:
        assert slot.link is not None
        self.unfit[slot.name] = error
        if self._outlasts(slot):
            self.refuse(slot.link, str(error))
        else:
            self.abort(error)

    def _outlasts(self, slot: SiteSlot) -> bool:
        """Whether the run waits for a site that is unfit to join to be mended."""
        return self.started or slot.name in self.mendable

    def _arrived(self, slot: SiteSlot, counts: bool) -> None:
        if counts:
            self._awaited.discard(slot)
        if not self._awaited or self._final_id:
            self._changed.notify_all()

    # What the driver calls

    def next_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def assemble(self, deadline: float) -> list[pb.Profile]:
        """Wait until every site is connected. Breaks before this moment are then forgotten."""
        with self._changed:
            self._joining = True
            self._awaited = {s for s in self.slots if s.profile is None}
            self._since = time.monotonic()
            if self.started:
                self._wait(deadline, "timeouts.round", "to come back")
            else:
                self._wait(deadline, "timeouts.join", "to join")
            self._joining = False
            self._lost = None
            return [slot.profile for slot in self.slots if slot.profile is not None]

    def change_roster(self, offer: JobOffer) -> None:
        """Go on with another roster. Those who stay are welcomed again, to their new places."""
        with self._changed:
            before = self.slots
            self.slots = [self._by_name[name] for name in offer.roster]
            self._offer = offer
            self._joining = True
            for index, slot in enumerate(self.slots):
                slot.index = index
            for slot in before:
                if (link := slot.link) is None:
                    continue
                if slot not in self.slots:
                    self._turn_away(link, left_out(slot))
                elif slot.profile is None:  # its profile for the old terms may be on its way
                    self.drop(link)
                    link.close()
                else:
                    slot.profile = None
                    slot.expect(self.next_id(), "", 0)
                    self._resume(slot)
                    self._greet(slot, link)

    def post(
        self,
        message_id: int,
        answer: str,
        messages: Sequence[tuple[SiteSlot, Sequence[bytes], int]],
    ) -> None:
        """Send each site its frames, and expect an answer of so many words."""
        with self._changed:
            if self._lost:  # a site that is already back has not been started
                raise self._lost
            self._since = time.monotonic()
            links = [slot.link if slot.profile is not None else None for slot, _, _ in messages]
            for slot, _, words in messages:
                if slot.profile is not None:
                    slot.expect(message_id, answer, words)
                    self._resume(slot)
        # Last first, so that the server's own site works while the others do.
        for link, (_, frames, _) in zip(reversed(links), reversed(messages), strict=True):
            if link is not None:
                link.send(frames)

    def gather(self, slots: Sequence[SiteSlot], deadline: float) -> list[Chunk]:
        """The next frame from each site."""
        with self._changed:
            self._awaited = {slot for slot in slots if not slot.inbox}
            self._wait(deadline, "timeouts.round", "to reply")
            for slot in slots:
                self._resume(slot)
            return [slot.inbox.popleft() for slot in slots]

    def _resume(self, slot: SiteSlot) -> None:
        if slot.paused and slot.link is not None:
            slot.paused = False
            slot.link.resume()

    def require_no_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _wait(self, deadline: float, key: str, purpose: str) -> None:
        while True:
            self.require_no_failure()
            if self._gone and (gone := [s for s in self.slots if s.name in self._gone]):
                raise SitesMissing(gone, "; ".join(self._gone[slot.name] for slot in gone))
            if self._lost and not self._joining:
                raise self._lost
            if not self._awaited:
                return
            if time.monotonic() >= deadline:
                raise SitesMissing.late(self._awaited_slots(), key, purpose)
            # Short, because a signal that lands on another thread does not end the wait.
            self._changed.wait(min(deadline - time.monotonic(), 0.5))

    def _awaited_slots(self) -> list[SiteSlot]:
        with self._changed:
            return sorted(self._awaited, key=lambda slot: slot.index)

    def awaited(self) -> list[str]:
        return [slot.name for slot in self._awaited_slots()]

    def awaited_seconds(self) -> dict[str, float]:
        """For how long each awaited site has been, in roster order."""
        with self._changed:
            now = time.monotonic()
            return {s.name: now - max(self._since, s.left) for s in self._awaited_slots()}

    # The end of the run

    def _acknowledged(self, slot: SiteSlot) -> bool:
        return 0 < self._final_id <= slot.asked and bool(slot.inbox)

    def deliver_result(
        self,
        finish: Callable[[SiteSlot, int], Sequence[bytes]],
        linger: float,
        patience: float,
        anyone: bool,
    ) -> None:
        """Tell every site. Wait `linger` seconds for absent ones, and `patience` for slow ones.

        The answer goes only to sites whose data is that of the run. A failure goes to `anyone`.
        A long answer is given more time, up to that of a round.
        """
        final_id = self.next_id()
        sent = 0
        self._since = last_connected = time.monotonic()
        self._final_id = final_id
        self._joining = False
        self.started = True
        while True:
            with self._changed:
                self._awaited = {s for s in self.slots if not (s.told or self._acknowledged(s))}
                due = [s for s in self._awaited if s.link is not None and s.asked != final_id]
                due = [s for s in due if anyone or s.profile is not None]
                links = [slot.link for slot in due]
                for slot in due:
                    slot.expect(final_id, "ready", 0)
                    self._resume(slot)
                now = time.monotonic()
                end = self._since + patience + min(sent / _SLOWEST_LINK, self._round_seconds)
                if any(slot.link for slot in self._awaited):
                    last_connected = now
                else:
                    end = min(max(end, self._since + linger), last_connected + linger)
                if not due and (all(s.failed_at == final_id for s in self._awaited) or now > end):
                    break
                if not due:
                    self._changed.wait(0.05)
            for slot, link in zip(due, links, strict=True):
                assert link is not None
                message_frames = finish(slot, final_id)
                sent += 0 if anyone else sum(map(len, message_frames))
                link.send(message_frames)
        if not anyone and (silent := [name for name in self.awaited() if name not in self.unfit]):
            log.warning(
                f"{listed(silent, 50)} did not confirm the final answer. To deliver it to"
                " a site that lacks it, start its client, and then run this same command again"
            )


# The deadline of a site inside the server's process, whose oracle runs on the driver's thread.


_LOOKS_PER_DEADLINE = 4
_PATIENCE = 5.0  # seconds for which an interrupted oracle may stay in compiled code


class _Overdue(BaseException):
    """Like KeyboardInterrupt, it passes through user code."""


class Watchdog:
    """The deadline of the sites inside the server's process."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        # Called from another thread, if the oracle takes no notice of being interrupted
        self.if_stuck: Callable[[FedspError], None] = lambda error: None
        self._busy: tuple[str, float] | None = None  # a site's name, and since when
        self._error: FedspError | None = None

    def begin(self, site: str) -> None:
        self._busy = site, time.monotonic()

    def end(self) -> None:
        self._busy = None

    @contextlib.contextmanager
    def watching(self, has_local_sites: bool) -> Iterator[None]:
        """The block raises FedspError once a site has been busy for too long."""
        if not has_local_sites:
            yield
            return
        ended = threading.Event()
        with _interruptible() as interrupt:
            thread = threading.Thread(target=self._watch, args=[ended, interrupt], daemon=True)
            thread.start()
            try:
                yield
            except _Overdue:
                assert self._error is not None
                raise self._error from None
            finally:
                ended.set()
                thread.join()

    def _watch(self, ended: threading.Event, interrupt: Callable[[], object]) -> None:
        while not ended.wait(min(1.0, self.seconds / _LOOKS_PER_DEADLINE)):
            if (busy := self._busy) and time.monotonic() - busy[1] > self.seconds:
                self._error = FedspError(
                    f"timed out waiting for {busy[0]}, which runs in the server's process, to"
                    " reply; mend its oracle or raise timeouts.round, and run again to resume"
                )
                interrupt()
                if not ended.wait(_PATIENCE):
                    self.if_stuck(self._error)
                return


@contextlib.contextmanager
def _interruptible() -> Iterator[Callable[[], object]]:
    """Yield what raises `_Overdue` in this thread. Only a signal also ends a sleep or a read."""
    ident = threading.get_ident()
    if sys.platform != "win32" and threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGUSR2, _raise_overdue)
        try:
            yield lambda: signal.pthread_kill(ident, signal.SIGUSR2)
        finally:
            signal.signal(signal.SIGUSR2, before or signal.SIG_DFL)
    else:
        raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
        yield lambda: raise_in(ctypes.c_ulong(ident), ctypes.py_object(_Overdue))


def _raise_overdue(*_: object) -> NoReturn:
    raise _Overdue
