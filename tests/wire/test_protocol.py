import contextlib
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsp
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.rules import NO_RULES
from fedsp.client.session import Session
from fedsp.core.errors import ProtocolError
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryLink, MemoryNetwork
from fedsp.problems.base import Source
from fedsp.server.coordinator import Coordinator
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import Assembler, decode, encode
from support import ROOT, Wiretap, write_job
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import Game, long_vectors

BODIES = [field.name for field in pb.Frame.DESCRIPTOR.oneofs[0].fields]
frames = st.builds(
    lambda body, **fields: pb.Frame(**({body: {}} if body else {}), **fields).SerializeToString(),
    st.sampled_from([None, *(body for body in BODIES if body != "failure")]),
    id=st.sampled_from([0, 1, 2**64 - 1]),
    chunk=st.integers(0, 2),
    sizes=st.lists(st.sampled_from([0, 1, 6, 2**32 - 1]), max_size=2),
    data=st.sampled_from([b"", b"odd", bytes(8), bytes(48)]),
)
junk = st.one_of(st.binary(max_size=40), frames)


@given(st.lists(st.lists(st.floats(), max_size=20), max_size=4), st.sampled_from([24, 48, 240]))
def test_vectors_survive_chunking(lists, chunk_bytes):
    vectors, assembler = [np.array(v) for v in lists], Assembler(chunk_bytes)
    sent = encode(pb.Frame(id=7, swap={}), vectors, chunk_bytes)
    for raw in sent:  # protobuf itself must read the same
        assert pb.Frame.FromString(raw).data == bytes(decode(raw)[1])
    *partial, message = [assembler.feed(raw) for raw in sent]
    assert not any(partial) and message.frame.id == 7
    assert [v.tobytes() for v in message.vectors] == [v.tobytes() for v in vectors]


@settings(max_examples=300)
@given(st.lists(junk, max_size=4))
def test_the_codec_refuses_or_decodes(sent):
    assembler = Assembler(24)
    with contextlib.suppress(ProtocolError):
        for message in filter(None, map(assembler.feed, sent)):
            assert [v.size for v in message.vectors] == list(message.frame.sizes)


class Stranger:
    certified, host = None, ""

    def __init__(self):
        self.heard, self.closed = [], False

    def send(self, sent):
        self.heard += [decode(raw)[0] for raw in sent]

    def close(self):
        self.closed = True


JOB = game_job("proxskip", stop={"max_rounds": 8}, server_is_site=False, timeouts={"round": 2})


def disturbed(disturb, at):
    """Run the job, and call `disturb` before site 2's message number `at`."""
    coordinator, counter = Coordinator(load_job(JOB), None), iter(range(1000))

    class Link(MemoryLink):
        def to_server(self, sent):
            if self.session.setup.name == "site-2" and next(counter) == at:
                disturb(coordinator.hub, self)
            if not getattr(self, "closed", False):
                super().to_server(sent)

        def close(self):  # a refused site dials again
            self.closed = True
            network.attach(self.session)

    network = MemoryNetwork(coordinator.hub)
    network.link_for = lambda session: Link(network, session)
    for k, game in enumerate(games(), 1):
        network.attach(
            Session(SiteSetup(f"site-{k}", Source(oracle=game), policy=Policy(NO_RULES)))
        )
    return coordinator.run({})


@given(junk, st.integers(2, 10), st.booleans())
def test_a_malformed_or_untimely_message_leaves_the_run_alone(raw, at, from_stranger):
    stranger = Stranger()
    if not from_stranger:
        with contextlib.suppress(ProtocolError):  # a site may end the run, by saying so
            raw = b"" if decode(raw)[0].HasField("failure") else raw
    result = disturbed(lambda hub, link: hub.receive(stranger if from_stranger else link, raw), at)
    assert flat(result).tolist() == flat(run(JOB, oracles=games())).tolist()
    assert not from_stranger or (stranger.closed and stranger.heard[0].refusal.message)


def test_another_version_is_refused_at_join():
    stranger, join = Stranger(), pb.Frame(join={"version": 2, "name": "site-1"})
    disturbed(lambda hub, _: hub.receive(stranger, join.SerializeToString()), 4)
    assert "protocol version 2" in stranger.heard[0].refusal.message


@pytest.mark.parametrize(("value", "fault"), [([np.nan] * 6, "NaN"), ([1.0] * 5, "the wrong size")])
def test_the_server_itself_checks_a_reply(value, fault):
    def reply(hub, link):
        frame = pb.Frame(id=hub.slots[1].asked, reply={})
        hub.receive(link, encode(frame, [np.array(value)])[0])

    with pytest.raises(fedsp.FedspError, match=f"site-2 replied with {fault}"):
        disturbed(reply, 4)


@given(junk, st.integers(0, 5))
def test_a_site_survives_whatever_the_server_sends(raw, at):
    with pytest.MonkeyPatch.context() as patch:
        tap = Wiretap(patch)
        run(JOB, oracles=games())
    script = [
        pb.Frame(data=bytes(data)).SerializeToString() + frame.SerializeToString()
        for site, frame, data, _ in tap.down
        if site == "site-1"
    ]
    session, said = (
        Session(SiteSetup("site-1", Source(oracle=Game(1)), policy=Policy(NO_RULES))),
        [],
    )
    session.open(said.extend)
    for message in [*script[:at], raw]:
        session.receive(message)
    assert (session.error is None) or decode(said[-1])[0].failure.message


def test_a_client_that_imports_nothing_of_fedsp(processes):
    shutil.copy(ROOT / "fedsp/wire/fedsp_pb2.py", ".")  # CI checks that this is protoc's output
    job = game_job("svogs", 2, server_is_site=False, stop={"tolerance": 1e-3})
    job["secure_aggregation"] = False  # it does not list Mask
    write_job(job | {"problem": {"name": "custom", "blocks": {"x": {"size": 300_000}}}})
    server, script = processes.server(), ROOT / "tests/support/foreign_client.py"
    server.says("listening")
    foreign = processes.start(
        sys.executable, script, ".", f"127.0.0.1:{processes.port}", "site-2", 2
    )
    processes.client(1, "--no-require-masks", oracle="long_vectors").ends(0)
    server.ends(0), foreign.ends(0, "converged x")
    answer = -(long_vectors(1)(0) + long_vectors(2)(0)) / 2
    np.testing.assert_allclose(np.load("out/solution.npz")["x"], answer, atol=0.01)
