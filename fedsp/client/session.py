"""A site's connection to the server. Frames go in and come out; the caller does the I/O."""

import enum
import json
import logging
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fedsp.client.outbound import Conversation, Outbound, Peers, Send
from fedsp.client.policy import SiteSetup
from fedsp.client.run import Run
from fedsp.core.codecs import FLOAT32
from fedsp.core.errors import (
    DivergenceError,
    FedspError,
    InputError,
    ProtocolError,
    ResourceError,
    printable,
)
from fedsp.core.method import PeerTask
from fedsp.core.result import Result, from_summary
from fedsp.core.vectors import Vector
from fedsp.job.spec import text_digest
from fedsp.report.outputs import run_files, with_model, write_outputs
from fedsp.storage.files import move_aside, write_bytes
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import MOST_NETWORK_WORDS, REVISION, VERSION, Assembler, Message, schema_from

log = logging.getLogger("fedsp")

_FOLDERS = re.compile(r"(?<![\w.)])(?:[A-Z]:\\|/)(?:[^/\\:;,'\"\n]+[/\\])+")  # of an absolute path


# The phases of a site's connection, and the messages that lead from each to the next.


class Phase(enum.Enum):
    """Where a site's connection stands in the protocol."""

    JOINING = "before its Welcome"
    WELCOMED = "before Start"
    REJOINED = "before a new Start"  # to a run that this site has been in
    KEY_OFFERED = "before the masking keys"
    STARTED = "during the rounds"
    FAILED = "after a failure"


# The server begins again with one of these whenever any site's link has broken.
_BEGINNINGS = {
    "welcome": Phase.WELCOMED,
    "rekey": Phase.KEY_OFFERED,
    "survey": Phase.WELCOMED,
    "summarise": Phase.WELCOMED,
    "screen": Phase.WELCOMED,
    "start": Phase.STARTED,
}
_ROUNDS = dict.fromkeys(("connect", "task", "checkpoint"), Phase.STARTED)

# Refusal, Notice, Sealed and Finish may come in any phase. None drops a message: it was meant for
# the link before this one, or the site has failed. Any other message is the server's mistake.
TRANSITIONS: dict[Phase, dict[str, Phase | None]] = {
    Phase.JOINING: {"welcome": Phase.WELCOMED},
    Phase.WELCOMED: {**_BEGINNINGS},
    Phase.REJOINED: {**_BEGINNINGS, **dict.fromkeys((*_ROUNDS, "keys"))},
    Phase.KEY_OFFERED: {
        "welcome": Phase.WELCOMED,
        "rekey": Phase.KEY_OFFERED,
        "keys": Phase.WELCOMED,
    },
    Phase.STARTED: {**_BEGINNINGS, **_ROUNDS},
    Phase.FAILED: dict.fromkeys((*_BEGINNINGS, *_ROUNDS, "keys")),
}


# The end of a run at a site: the result that it is told, what it adds to it, and its files.


def ended(setup: SiteSetup, run: Run | None, finish: pb.Finish, vectors: list[Vector]) -> Result:
    """The files are written before the server is told that the answer has arrived."""
    last = len(vectors) - finish.extras
    first = last - len(finish.blocks)
    schema = schema_from(finish.schema, vectors[:first])
    told = json.loads(finish.summary) | {
        "status": finish.status,
        "message": printable(finish.message),
    }
    blocks: list[Any] = (
        list(map(FLOAT32.decode, vectors[first:last], finish.narrow_sizes)) or vectors[first:last]
    )
    result = from_summary(told, dict(zip(finish.blocks, blocks, strict=True)))
    if run is None or not result.solution:
        return result
    work = run.work
    terms = run.terms
    own = None
    result = result.changed(solution=terms.problem.reporter.shaped(schema, result.solution))
    if setup.wants_findings and work.data.has_own_result:
        if finish.unchecked and run.profile.lacks_record:
            raise InputError(
                "the run has finished, and this site has no record of the data that it had then;"
                " start it with its earlier --state folder, or have the server start again with"
                " --fresh"
            )
        site = work.site_for_result(schema)
        site.final_state = run.states.kept_at(result.rounds)
        own = work.data.own_result(site, setup.name, result, vectors[last:])
    # Without masks, the server's own report has the warnings of the sites that its user runs.
    if work.data.warnings and (own or terms.secure_aggregation or not setup.same_owner):
        own = (own or result).changed(warnings=work.data.warnings)
    reader = setup.source.reader | setup.reader
    # Where one user runs all sites, only what the server's own files lack is worth a folder.
    if (folder := setup.out or setup.state) and (own or not setup.same_owner):
        _claim(folder, run.id)
        write_outputs(folder, terms, schema, own or result, reader)
    if own or not setup.same_owner:
        return with_model(terms, schema, own or result, reader)
    return result


def _claim(folder: Path, run: str) -> None:
    """Another run's answer is moved aside whole, so that it is neither lost nor mixed with this."""
    mark = folder / "run-id"
    if not (mark.is_file() and mark.read_bytes() == run.encode()):
        move_aside(folder, (*run_files(folder, "result"), mark.name))
        folder.mkdir(parents=True, exist_ok=True)
        write_bytes(mark, run.encode())


# A site's connection to the server. Frames go in and come out; the caller does the I/O.


class Session:
    """`open` begins each connection anew. The run that it carries stays."""

    def __init__(self, setup: SiteSetup) -> None:
        self.setup = setup
        self.phase = Phase.JOINING
        self.peers: Peers | None = None
        self.run: Run | None = None
        self.outbound = Outbound(setup, lambda frames: None)
        self.patience = 0.0  # seconds for which the server wants it to keep dialling
        # How it ended
        self.result: Result | None = None
        self.error: FedspError | None = None
        self.refusal: pb.Refusal | None = None
        self._assembler = Assembler()
        self._conversation: Conversation | None = None
        self._connect_id = 0

    @property
    def has_neighbours(self) -> bool:
        return self.peers is not None and self.run is not None and self.run.terms.is_peer_to_peer

    # What the transport calls

    def open(self, send: Send) -> None:
        setup = self.setup
        self.outbound = Outbound(setup, send)
        self._assembler = Assembler()
        self.refusal = self._conversation = None
        self.phase = Phase.JOINING if self.error is None else Phase.FAILED
        join = pb.Join(
            version=VERSION,
            name=setup.name,
            instance=setup.instance,
            process=setup.process,
            revision=REVISION,
        )
        self._guarded(self.outbound.say, pb.Frame(join=join))

    def receive(self, raw: bytes) -> None:
        self._guarded(self._receive, raw)

    def hear(self, epoch: int, neighbour: int, raw: bytes) -> None:
        if (talk := self._conversation) is not None and talk.epoch == epoch:
            try:
                talk.hear(neighbour, raw)
            except ProtocolError as error:
                self.link_broke(epoch, f"its neighbour {talk.names[neighbour]} {error}")
                return
            self._guarded(self._converse)

    def linked(self, epoch: int) -> None:
        if self._conversation is not None and self._conversation.epoch == epoch:
            self._guarded(self._ready, self._connect_id)

    def link_broke(self, epoch: int, reason: str) -> None:
        if self._conversation is not None and self._conversation.epoch == epoch:
            self._conversation = None
            failure = pb.Failure(kind=pb.Failure.KIND_LINK, message=reason)
            self._guarded(self.outbound.say, pb.Frame(failure=failure))

    # What the server calls on a site in its own process

    def evaluate(self, z: Vector) -> Vector:
        try:
            return self._run.work.site(z)
        except FedspError as error:
            raise type(error)(f"{self.setup.name}: {error}") from error.__cause__

    def state_at(self, position: int) -> Any:
        return self._run.states.at(position)

    def restore(self, position: int, state: Any) -> None:
        self._run.states.restore(position, state)

    @property
    def _run(self) -> Run:
        assert self.run is not None
        return self.run

    def _guarded(self, step: Callable[..., None], *arguments: Any) -> None:
        try:
            step(*arguments)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            log.debug("a message could not be carried out", exc_info=True)
            cause = repr(error)  # which may quote a cell
            self._fail(
                FedspError(f"could not carry out the server's message: {cause}", private=cause)
            )
        except MemoryError:
            self._fail(
                ResourceError("ran out of memory; use a smaller problem or a larger machine")
            )
        except ProtocolError as error:
            self._fail(FedspError(f"the server {error}"))
        except FedspError as error:
            self._fail(error)

    def _fail(self, error: FedspError) -> None:
        self._conversation = None
        if self.setup.job_id:  # an analyst knows a data set by its name, and not where it lies
            error.details += tuple(_FOLDERS.findall(error.public))
        if not isinstance(error, DivergenceError):  # after which the server still sends the result
            self.error = self.error or error
            self.phase = Phase.FAILED
        try:
            self.outbound.fail(error, self.setup.policy.has_private_run)
        except FedspError:  # nothing leaves without its line in the audit log
            self.error = self.error or error
            self.phase = Phase.FAILED

    def _ready(self, message_id: int) -> None:
        durable = self.run is not None and self.run.states.store.durable
        self.outbound.say(pb.Frame(id=message_id, ready=pb.Ready(durable=durable)))

    def _receive(self, raw: bytes) -> None:
        if (message := self._assembler.feed(raw)) is None:
            return
        frame = message.frame
        body = message.frame.WhichOneof("body") or "data"
        if body == "task" and frame.task.HasField("summarise"):
            body = "summarise"
        if body == "refusal":
            self.refusal = frame.refusal
        elif body == "notice":
            log.warning(f"the server says: {printable(frame.notice.message)}")
        elif body == "sealed" and self.peers is not None:
            self.peers.unseal(frame.sealed)
        elif body == "finish":
            self._finish(message)
        elif body not in TRANSITIONS[self.phase]:
            raise ProtocolError(f"sent {body} out of place, {self.phase.value}")
        elif (phase := TRANSITIONS[self.phase][body]) is not None:
            self.phase = phase
            _HANDLERS[body](self, message)

    def _welcome(self, message: Message) -> None:
        welcome = message.frame.welcome
        policy = self.setup.policy
        if welcome.chunk_bytes % 24 or not welcome.chunk_bytes:
            raise ProtocolError("sent an invalid Welcome")
        self._assembler.chunk_bytes = self.outbound.chunk_bytes = welcome.chunk_bytes
        self.patience = welcome.patience
        self.outbound.masker = None
        if self.run is not None and self.run.is_that_of(welcome):
            self.phase = Phase.REJOINED
        elif policy.has_private_run:  # or the server could renew the budget at will
            raise ProtocolError("began another run; to take part in it, start this client again")
        else:
            self.run = Run(self.setup, welcome)
            if self.peers is not None and self.has_neighbours:
                self.run.profile.address = self.peers.listen()
        if self.run.terms.problem.has_modules:
            self._assembler.most_words = MOST_NETWORK_WORDS
        if policy.queries is not None:
            self.run.profile.queries_left = policy.queries.left
        self.outbound.say(pb.Frame(profile=self.run.profile))

    def _rekey(self, message: Message) -> None:
        from fedsp.client.masks import Masker

        masker = Masker(self._run.id, message.frame.id, self._run.index, self.setup.kit)
        self.outbound.masker = masker
        self.outbound.say(pb.Frame(id=message.frame.id, key=masker.offer()))

    def _keys(self, message: Message) -> None:
        keys = message.frame.keys
        terms = self._run.terms
        masker = self.outbound.masker
        roster = list(keys.roster)
        everyone = list(keys.everyone or keys.roster)
        is_agreed = (
            text_digest(everyone) == terms.roster_digest
            and roster == ([everyone[k] for k in terms.present] or everyone)
            and roster[self._run.index] == self.setup.name
        )
        if masker is None or not is_agreed:
            raise ProtocolError("sent masking keys for another roster")
        masker.accept(keys, int(terms.server_is_site))
        self._ready(message.frame.id)

    def _survey(self, message: Message) -> None:
        self._conversation = None
        self.outbound.say(pb.Frame(id=message.frame.id, holdings=self._run.states.holdings()))

    def _summarise(self, message: Message) -> None:
        self.outbound.summarise(self._run, message)

    def _screen(self, message: Message) -> None:
        profile = self._run.screened_profile(message.frame.screen.screening)
        if (queries := self.setup.policy.queries) is not None:
            profile.queries_left = queries.left
        self.outbound.say(pb.Frame(id=message.frame.id, profile=profile))

    def _start(self, message: Message) -> None:
        run = self._run
        epoch = message.frame.id
        start = message.frame.start
        site = run.start(start, message.vectors)
        if self.peers is not None and self.has_neighbours:
            chunk_bytes = self.outbound.chunk_bytes
            self._conversation = Conversation(epoch, start, site.space.size, chunk_bytes)
            self.peers.arrange(epoch, run.index, start.neighbours)
        self._ready(epoch)

    def _connect(self, message: Message) -> None:
        self._connect_id = message.frame.id
        if self.peers is not None and self._conversation is not None:
            self.peers.connect()

    def _checkpoint(self, message: Message) -> None:
        checkpoint = message.frame.checkpoint
        self._run.states.save(checkpoint.position, list(checkpoint.keep))
        self._ready(message.frame.id)

    def _task(self, message: Message) -> None:
        run = self._run
        frame = message.frame
        if frame.task.HasField("scaled_sum"):
            self.outbound.scaled_sum(run, message)
            return
        task, vectors = self.outbound.authorise(run, message)
        if run.terms.method.has_site_state:
            run.states.at(frame.task.position)
        run.work.site.calls = 0
        if not isinstance(task, PeerTask):
            self.outbound.answer(run, frame, task, vectors)
        elif self._conversation is not None:
            swaps = task.converse(run.work.site, run.states.current, *vectors)
            self._conversation.begin(frame.id, swaps)
            self._converse()

    def _converse(self) -> None:
        run = self._run
        talk = self._conversation
        assert talk and self.peers
        if finished := talk.advance(partial(self.outbound.swap, talk, self.peers)):
            run.states.current, value = finished
            reply = pb.Reply(
                calls=round(run.work.site.calls), peer_messages=talk.messages, peer_bytes=talk.bytes
            )
            self.outbound.say(pb.Frame(id=talk.task_id, reply=reply), [value])

    def _finish(self, message: Message) -> None:
        self._conversation = None
        try:
            self.result = ended(self.setup, self.run, message.frame.finish, message.vectors)
        except Exception as error:
            if not self.setup.policy.has_private_run or self.setup.same_owner:
                raise
            # Scoring reads held-out rows, so the server must not learn whether it worked.
            self.error = FedspError(f"could not score or store the answer: {error}")
        self._ready(message.frame.id)


_HANDLERS: dict[str, Callable[[Session, Message], None]] = {
    "welcome": Session._welcome,
    "rekey": Session._rekey,
    "keys": Session._keys,
    "survey": Session._survey,
    "summarise": Session._summarise,
    "screen": Session._screen,
    "start": Session._start,
    "connect": Session._connect,
    "checkpoint": Session._checkpoint,
    "task": Session._task,
}
