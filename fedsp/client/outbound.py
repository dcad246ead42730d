"""The one way out of a site. A reply is authorised, made noisy, encoded, masked and audited."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from fedsp.client import plugin_tasks
from fedsp.client.conversation import Conversation, Peers
from fedsp.client.rounded_reply import RoundedReply, rounding_for
from fedsp.client.run import Run
from fedsp.client.setup import SiteSetup
from fedsp.codecs.grid import WHOLE_WORD
from fedsp.codecs.rounding import Rounding
from fedsp.errors import (
    DivergenceError,
    FedspError,
    InputError,
    OracleError,
    ProtocolError,
    ResourceError,
    UndefinedError,
    printable,
)
from fedsp.job.plugins import is_plugin
from fedsp.methods.base import Task
from fedsp.vectors import Vector
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, Message, encode

if TYPE_CHECKING:
    from fedsp.client.masks import Masker

Send = Callable[[Sequence[bytes]], None]

_FAILURE_KINDS = {
    ResourceError: pb.Failure.KIND_RESOURCE,
    InputError: pb.Failure.KIND_INPUT,
    DivergenceError: pb.Failure.KIND_DIVERGED,
    UndefinedError: pb.Failure.KIND_UNDEFINED,
    OracleError: pb.Failure.KIND_ORACLE,
    FedspError: pb.Failure.KIND_OTHER,
}


class Outbound:
    """For one connection."""

    def __init__(self, setup: SiteSetup, send: Send) -> None:
        self._setup, self._policy, self._send = setup, setup.policy, send
        self.chunk_bytes = CHUNK_BYTES
        self.masker: Masker | None = None
        self._mask: tuple[Masker, float, bytes] | None = None  # its coefficient and digest too
        self._charge: dict[str, Any] = {}  # of the task in hand, for the audit log
        self._rounding: Rounding | None = None  # of the task in hand
        self._unfinished: tuple[RoundedReply, Sequence[int]] | None = None  # and its masks' group

    def authorise(self, run: Run, message: Message) -> tuple[Task, list[Any]]:
        """The task and its vectors, once it is allowed and its queries are paid for."""
        task, site = run.permissions.task(message.frame.task), run.work.site
        self._unfinished = None
        self._rounding = rounding_for(run, message.frame.task, task, len(message.vectors))
        vectors = run.work.decoded(task, message.vectors, self._rounding)
        run.permissions.require(task, site, vectors)
        self._prepare_mask(run, message, task, site.weight, vectors if self._rounding else ())
        has_key = "curvature" in run.terms.method.__struct_fields__
        is_optional = has_key and task.discloses_curvature(vectors)
        self._spend(type(task).__name__, task.queries(site, vectors), is_optional)
        return task, vectors

    def answer(self, run: Run, request: pb.Frame, task: Task, vectors: list[Any]) -> None:
        site, states = run.work.site, run.states
        self._bind_to_history(run, request.task)
        if run.guard is not None:  # even a count of calls could tell of a row
            calls, value = 1.0, run.guard.answer(task, site, vectors)
        elif is_plugin(type(task)):
            states.current, value = plugin_tasks.perform(task, site, states.current, vectors)
            calls = site.calls
            self._spend_up_to(plugin_tasks.queries_in(value, site))
        else:
            states.current, value = task.perform(site, states.current, *vectors)
            calls = site.calls
        if (rounding := self._rounding) is None:
            return self._reply(request, calls, value)
        if rounding.reply is None or not rounding.rounds_reply:
            rounding.keep_reply(value)
            self._reply(request, calls, value)
        elif self._mask is None:
            words, told = RoundedReply(rounding, rounding.reply, value).plain()
            self._reply(request, calls, told, words)
        else:
            reply = RoundedReply(rounding, rounding.reply, value)
            self._unfinished = reply, request.task.mask.group
            return self._reply(request, calls, reply.first_half())
        _keep(run, rounding)

    def scaled_sum(self, run: Run, message: Message) -> None:
        """The second half of a rounded and masked reply. It is sent once."""
        if self._unfinished is None or self._mask is None:
            raise ProtocolError("sent ScaledSum out of place")
        (reply, group), (masker, share, digest), frame = self._unfinished, self._mask, message.frame
        self._unfinished, self._charge = None, {"task": "ScaledSum", "queries": 0}
        terms = len(group) or run.terms.sites - run.terms.server_is_site
        words = reply.second_half(message.vectors[0], terms, share)
        masked = masker.mask(words, frame.id, group, digest + run.request_digest(message))
        self.say(pb.Frame(id=frame.id, reply=pb.Reply()), [masked], True)
        _keep(run, reply.rounding)

    def summarise(self, run: Run, message: Message) -> None:
        """The one task that comes before the site has an oracle and a weight."""
        frame, vectors = message
        self._prepare_mask(run, message, None, 1.0)
        # Without masks the scales come with the profile, so they are no query with them either.
        self._spend("Summarise", _queries_for(frame.task.summarise, vectors))
        self._reply(frame, 0, run.work.summarise(frame.task.summarise, vectors))

    def swap(self, talk: Conversation, peers: Peers, neighbours: list[int], vector: Vector) -> int:
        """Send a vector to neighbours, and return its bytes."""
        self._spend("Swap", 1)
        frame = pb.Frame(id=talk.task_id, swap=pb.Swap())
        frames = encode(frame, [vector], self.chunk_bytes)
        for neighbour in neighbours:
            self.audit(talk.names[neighbour], frame, [vector])
            peers.send(neighbour, frames)
        return sum(map(len, frames))

    def relay(self, sealed: pb.Sealed) -> None:
        """A frame of a swap, which `swap` has audited."""
        self._send(encode(pb.Frame(sealed=sealed)))

    def fail(self, error: FedspError, is_private: bool) -> None:
        kind = next(kind for cause, kind in _FAILURE_KINDS.items() if isinstance(error, cause))
        message = str(error) if self._setup.same_owner else error.public
        if is_private and not self._setup.same_owner:  # its words could tell of a row
            kind = pb.Failure.KIND_OTHER
            message = "cannot go on; with `privacy`, only its own log says why"
        self.say(pb.Frame(failure=pb.Failure(kind=kind, message=printable(message))))

    def say(self, frame: pb.Frame, vectors: Sequence[Vector] = (), masked: bool = False) -> None:
        self.audit("server", frame, vectors, masked)
        self._send(encode(frame, vectors, self.chunk_bytes))

    def audit(
        self, to: str, frame: pb.Frame, vectors: Sequence[Vector] = (), masked: bool = False
    ) -> None:
        if self._policy.audit is not None:
            charge = self._charge if frame.HasField("reply") else {}
            self._policy.audit.record(to, frame, vectors, masked, **charge)

    def _spend(self, task: str, queries: int, is_optional: bool = False) -> None:
        self._charge = {"task": task, "queries": queries}
        if self._policy.queries is not None:
            self._policy.queries.spend(queries, is_optional)

    def _spend_up_to(self, queries: int) -> None:
        """Raise the charge of the task in hand."""
        if (more := queries - self._charge["queries"]) > 0:
            self._spend(self._charge["task"], more)
            self._charge["queries"] = queries

    def _prepare_mask(
        self,
        run: Run,
        request: Message,
        task: Task | None,
        weight: float,
        decoded: Sequence[Vector] = (),
    ) -> None:
        self._mask = None
        if run.is_masked:
            if self.masker is None:
                raise ProtocolError("sent a task before the masking keys")
            share = run.permissions.coefficient(request.frame.task.mask, task, weight)
            self._mask = self.masker, share, run.request_digest(request, decoded)

    def _bind_to_history(self, run: Run, task: pb.Task) -> None:
        """A reply rests on the site's state too, so masks cancel only after the same requests."""
        if self._mask is None or not run.terms.method.has_site_state:
            return
        masker, share, digest = self._mask
        digest = hashlib.sha256(bytes.fromhex(run.states.history) + digest).digest()
        self._mask = masker, share, digest
        if len(task.mask.group) in (0, run.terms.sites - run.terms.server_is_site):
            run.states.history = digest.hex()

    def _reply(self, request: pb.Frame, calls: float, value: Vector, words: Any = None) -> None:
        """`words` stand for the value on the wire, if it is rounded."""
        if self._mask is not None:
            (masker, share, digest), group = self._mask, request.task.mask.group
            value = masker.mask(value if share == 1 else share * value, request.id, group, digest)
        answer = pb.Frame()  # setting fields is quicker than passing them
        answer.id, answer.reply.calls = request.id, int(calls)
        if part := calls % 1:
            answer.reply.part_of_call = part
        if self._policy.queries is not None:
            answer.reply.queries = self._charge["queries"]
        self.audit("server", answer, [value], self._mask is not None)
        self._send(encode(answer, [value if words is None else words], self.chunk_bytes))


def _keep(run: Run, rounding: Rounding) -> None:
    if rounding.bits != WHOLE_WORD:
        run.states.references = rounding.references


def _queries_for(request: pb.Summarise, vectors: Sequence[Vector]) -> int:
    if request.gram:  # as for a Hessian
        return 1 + math.prod(request.schema.shape)
    return 0 if request.scales or request.isolating else max(1, len(vectors))
