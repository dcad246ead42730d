"""One job that a site has accepted. It outlasts the connections over which it is carried."""

import hashlib
import json
import logging
import math
import re
import struct
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from fedsp.client.policy import Permissions, SiteSetup, reader_keys
from fedsp.client.work import Work
from fedsp.core.codecs import References
from fedsp.core.errors import FedspError, InputError, ProtocolError
from fedsp.core.files import file_version
from fedsp.core.records import State, stored
from fedsp.core.site import Site
from fedsp.core.vectors import Vector
from fedsp.job.parse import parse_terms
from fedsp.job.spec import text_digest
from fedsp.storage.container import CheckpointStore, DiskStore
from fedsp.storage.files import write_bytes
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import REVISION, Message, schema_from, to_fields

log = logging.getLogger("fedsp")


# A site's state at each position that it can go back to.


@stored
class KeptState(State, frozen=True):
    """A method's state, with what the site itself keeps beside it."""

    state: Any
    references: References | None
    history: str = ""


class States:
    """A site's states at the positions that it can go back to."""

    def __init__(self, store: CheckpointStore, may_replay: bool) -> None:
        self.store = store
        self.current = None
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
        self.current = state
        self._held = {position: state}
        self._position = position
        self.references = None
        self.history = ""
        if isinstance(state, KeptState):
            self.current = state.state
            self.references = state.references
            self.history = state.history

    def go_back(self, position: int) -> None:
        if not position:  # the data may be read anew, and then no stored state holds
            self.store.keep(())
        if not position or position in self._held:
            self.restore(position, self._held.get(position))
            return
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


# One job that a site has accepted. It outlasts the connections over which it is carried.


class Run:
    """Making one applies the site's rules to the job, and then reads the data."""

    def __init__(self, setup: SiteSetup, welcome: pb.Welcome) -> None:
        policy = setup.policy
        same_owner = setup.same_owner
        if welcome.revision != REVISION:
            raise FedspError("the server runs an older fedsp than this site; upgrade it there")
        terms = parse_terms(json.loads(welcome.terms), "the server's job")
        if not re.fullmatch("[0-9a-f]{1,64}", welcome.run) or welcome.index >= terms.sites:
            raise ProtocolError("sent an invalid Welcome")
        if setup.job_id not in ("", welcome.run):
            raise ProtocolError("began another run than the one that was approved")
        policy.accept(terms, welcome.run, welcome.index)
        if same_owner:
            reader = reader_keys(terms, setup.reader)
        else:
            terms, reader = policy.with_local_reader_keys(terms, setup.reader)
        self.id = welcome.run
        self.index = welcome.index
        self.terms = terms
        self._welcome = welcome
        self.guard = policy.guard(terms, self.id, self.index)
        if self.guard is not None and policy.records.budgets is None and not same_owner:
            log.warning("without --state, a restart forgets the noise that this site has sent")
        # The job decides, not a message: the server cannot ask for one reply in the clear.
        is_servers_own = same_owner and terms.server_is_site and not self.index
        self.is_masked = terms.secure_aggregation and not is_servers_own
        if (job := policy.pinned) and job.only(terms.present).roster[self.index] != setup.name:
            raise ProtocolError("gave this site another place than the pinned job's roster has")
        self.work = Work(terms, setup.source, self.index, reader, None if same_owner else policy)
        # A standing site reads its files as the job begins, and `run` waits for nobody.
        files = [] if same_owner or setup.job_id else setup.source.files()
        self._versions = {path: file_version(path) for path in files}
        if not welcome.finished:
            self.work.data.require_no_doubts()
        self.permissions = Permissions(terms, self.index, policy, self.work.data.profile.held_out)
        least = policy.rules.least_rows(terms.problem)
        self._least_rows = least if least > 1 else 0
        self._signed = policy.pinned if policy.is_signed else None
        self._terms_digest = self._start_digest = hashlib.sha256(welcome.terms.encode()).digest()
        policy.require_as_approved(self.work.first_profile)
        self.profile = pb.Profile(**to_fields(self.work.first_profile))
        if welcome.resumable:
            self._add_fingerprint()
            if (terms.problem.is_secretive or terms.privacy) and not same_owner:
                self._keep_fingerprint_here(setup.state or setup.out)
        self.states = States(self._store(setup.state), setup.replay)

    def is_that_of(self, welcome: pb.Welcome) -> bool:
        known = self._welcome
        return (known.run, known.terms, known.index) == (welcome.run, welcome.terms, welcome.index)

    def start(self, start: pb.Start, vectors: list[Vector]) -> Site:
        self._require_todays_files(is_resumed=bool(start.position))
        arrays = vectors
        origin = vectors.pop() if start.has_origin else None
        needs_digest = self.is_masked or self.profile.held_out
        told = arrays if origin is None else [*arrays, origin]
        digest = _chained(self._terms_digest, start.schema, told) if needs_digest else b""
        self.permissions.start(start, digest)
        schema = schema_from(start.schema, arrays)
        self._require_as_signed(schema, origin)
        self.work.require_screened(schema.screening)
        weight = self.work.data.profile.weight
        if schema.screening and not math.isclose(start.weight * start.total_weight, weight):
            raise InputError(
                "cannot resume: it no longer knows which rows it left out; restore its --state, or"
                " have the server start again with --fresh"
            )
        if self.is_masked:
            # All sites have the same total only if their shares are in proportion to their weights.
            total = start.total_weight
            if not weight <= total < math.inf:
                raise ProtocolError("gave this site a share outside 0 to 1")
            start.weight = weight / total
            digest = hashlib.sha256(digest + struct.pack("<d", total)).digest()
        if needs_digest and digest != self._start_digest:
            self.work.forget_site()
            self._start_digest = digest
        site = self.work.start(start, schema, origin)
        site.least_terms = self._least_rows
        if self.terms.method.has_site_state:
            self.states.go_back(start.position)
        return site

    def _require_todays_files(self, is_resumed: bool) -> None:
        """Raise if a file was corrected while this site waited for the run to begin."""
        versions = self._versions
        self._versions = {}
        for path, version in versions.items():
            if not is_resumed and file_version(path) != version:
                raise InputError(
                    f"{path} has changed since this site read it; start this client again"
                )

    def screened_profile(self, screening: str) -> pb.Profile:
        self.work.adopt(screening)
        return pb.Profile(**to_fields(self.work.data.profile))

    def _require_as_signed(self, schema: Schema, origin: Vector | None) -> None:
        """Raise unless the server has sent the `start` and the `cost` that the analyst signed."""
        if (job := self._signed) is None or self.terms.traits.server_adds:
            return
        space = job.space(schema)
        signed = space.origin
        if signed is not None and self.terms.traits.sites_see_parts:
            signed = signed[space.seen_by(self.index)[1]]
        pairs = [(origin, signed)] if origin is not None or signed is not None else []
        if self.terms.traits.certifies_cost:
            costs = job.terms.problem.agree({"": self.work.data.profile}, job.terms.data).arrays
            pairs += zip_longest(schema.arrays, costs)
        if not all(np.array_equal(*pair) for pair in pairs):  # type: ignore[arg-type]
            raise ProtocolError("sent another start or cost than the analyst signed")

    def request_digest(self, request: Message, decoded: Sequence[Vector] = ()) -> bytes:
        """A digest of all that decides a reply but the site's data.

        Masks cancel only if it is the same.
        """
        task = request.frame.task
        before = self._terms_digest if task.HasField("summarise") else self._start_digest
        # A rounded vector travels as a change, so its words alone do not say what it is.
        return _chained(before, task, [*request.vectors, *decoded])

    def _store(self, state: Path | None) -> CheckpointStore:
        folder = f"{self.id}-{self.index}"
        if self.terms.present:
            folder += f"-{text_digest(self.terms.present)[:8]}"
        return CheckpointStore() if state is None else DiskStore(state / folder)

    def _add_fingerprint(self) -> None:
        digest, self.profile.calls = self.work.data.fingerprint()
        salt = f"{self.id} {float(self.profile.weight)!r} ".encode()
        self.profile.fingerprint = hashlib.sha256(salt + digest).hexdigest()[:32]

    def _keep_fingerprint_here(self, state: Path | None) -> None:
        """Compare the data's fingerprint with the site's own record, and withhold it.

        The server could test guesses against it, so the site compares it itself.
        """
        today = self.profile.fingerprint
        self.profile.ClearField("fingerprint")
        self.profile.lacks_record = self._welcome.finished and self.terms.problem.is_secretive
        if state is None:
            return
        # By place and terms too, or the server could learn whether they change a row.
        path = state / f"{self.id}-{self.index}-{text_digest(self.terms.describe())}.fingerprint"
        known = path.read_bytes().decode(errors="replace") if path.exists() else None
        if known is None and self.profile.lacks_record:
            return
        self.profile.lacks_record = False
        if known not in (None, today):
            raise InputError(
                "cannot resume: its data has changed since this run began; restore it, or have the"
                " server start again with --fresh"
            )
        if known != today:
            state.mkdir(parents=True, exist_ok=True)
            write_bytes(path, today.encode())


def _chained(before: bytes, message: pb.Schema | pb.Task, vectors: list[Vector]) -> bytes:
    fields = message.SerializeToString(deterministic=True)
    hashed = hashlib.sha256(before + hashlib.sha256(fields).digest())
    for vector in vectors:
        hashed.update(vector.size.to_bytes(8, "little"))
        hashed.update(np.ascontiguousarray(vector).data)
    return hashed.digest()
