"""Which link may speak for a site of the roster."""

import enum
import json
from collections.abc import Mapping

from fedsp.errors import ProtocolError, quoted
from fedsp.job.spec import Job
from fedsp.server.slot import Link, SiteSlot
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import REVISION, VERSION

_ONE_CLIENT = "run one client for each site"
_SILENCE_SECONDS = 3.0  # a client that lives sends a pulse every second
_IN_FLIGHT_SECONDS = 2.0  # for which frames may still arrive from one that was killed
_MOST_RIVALS = 16


def claimed_slot(link: Link, first: pb.Frame, slots: Mapping[str, SiteSlot]) -> SiteSlot:
    """The slot that a link's first frame asks for, if it has a right to it."""
    join = first.join
    if not first.HasField("join"):
        raise ProtocolError("did not begin with Join")
    if join.version != VERSION:
        raise ProtocolError(
            f"speaks protocol version {join.version} and the server {VERSION}; upgrade the older"
        )
    if link.certified is not None and link.certified != join.name:
        raise ProtocolError(
            f"claims to be {quoted(join.name)} with the certificate of {quoted(link.certified)}"
        )
    if join.name not in slots:
        raise ProtocolError(
            f"is named {quoted(join.name)}, which is not on the job's roster of sites"
        )
    return slots[join.name]


class JobOffer:
    """All that the hub knows of a job."""

    def __init__(self, job: Job) -> None:
        self.roster = job.roster
        self.timeouts = job.timeouts
        self.terms = json.dumps(job.terms.describe())
        self._is_masked = job.terms.secure_aggregation
        self._is_on_tables = job.terms.problem.takes_test

    def known_tasks(self, join: pb.Join) -> frozenset[str] | None:
        """The tasks that a client performs, or None for fedsp's own. Raise if it cannot join."""
        if join.revision == REVISION:
            return None
        if join.revision > REVISION:
            raise ProtocolError("runs a newer fedsp than the server; upgrade fedsp at the server")
        tasks = frozenset(["Evaluate", *join.tasks])
        if join.revision or (self._is_on_tables and "Summarise" not in tasks):
            raise ProtocolError(f"runs an older fedsp; upgrade fedsp at {join.name}")
        if self._is_masked and "Mask" not in tasks:
            raise ProtocolError(
                f"cannot mask its replies; upgrade the client at {join.name}, or give the job"
                " `secure_aggregation: false`"
            )
        return tasks


def left_out(slot: SiteSlot) -> str:
    return (
        f"{slot.name} was lost, and the run went on without it; to take it back, start"
        " all clients and run the server's command again"
    )


class Ruling(enum.Enum):
    """On a claim to a slot that another link holds."""

    TAKE_OVER = enum.auto()
    ASK_AGAIN = enum.auto()
    REFUSE = enum.auto()


def judge(slot: SiteSlot, join: pb.Join, now: float) -> Ruling:
    """A holder that shows life keeps its slot. Only its own --state may take it sooner than gRPC
    finds the link dead."""
    assert slot.link is not None
    silent = now - slot.heard > _SILENCE_SECONDS and not slot.paused
    if _shares_state(slot, join) and (silent or slot.process in ("", join.process)):
        return Ruling.TAKE_OVER  # a holder that names no process sends no pulses either
    if not slot.link.host:
        return Ruling.REFUSE
    if len(slot.rivals) > _MOST_RIVALS:
        slot.rivals.clear()
    first_asked = slot.rivals.setdefault(join.process or join.instance, now)
    return Ruling.REFUSE if slot.heard > first_asked + _IN_FLIGHT_SECONDS else Ruling.ASK_AGAIN


def _shares_state(slot: SiteSlot, join: pb.Join) -> bool:
    return bool(join.instance) and join.instance == slot.instance


# What the claimant and the holder are told, if the holder stays and if it goes


def taken(slot: SiteSlot, join: pb.Join) -> str:
    assert slot.link is not None
    start = f"the name {quoted(slot.name)} is taken by"
    if not slot.link.host:
        return f"{start} the server's own site"
    start += f" a client that is connected from {slot.link.host}"
    if _shares_state(slot, join):
        return f"{start} with a copy of the same --state, as on a cloned machine; {_ONE_CLIENT}"
    return f"{start}; {_ONE_CLIENT}"


def contested(slot: SiteSlot, join: pb.Join, claimant: Link) -> str:
    copy = " with a copy of this --state" if _shares_state(slot, join) else ""
    return (
        f"a second client at {claimant.host} claims to be {slot.name}{copy}, and is refused while"
        f" this one runs; {_ONE_CLIENT}"
    )


def took_over(holder: Link) -> str:
    return (
        f"this client took over from a silent one at {holder.host} with the same --state. If that"
        f" one still runs, as on a cloned machine, it is refused; {_ONE_CLIENT}"
    )


def replaced(slot: SiteSlot, claimant: Link) -> str:
    return (
        f"a client at {claimant.host} has taken over as {slot.name} with a copy of the same"
        f" --state, as on a cloned machine; {_ONE_CLIENT}"
    )
