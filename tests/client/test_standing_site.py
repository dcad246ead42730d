"""A standing site against a server that lies, and the files that set a federation up."""

import json
import time
from pathlib import Path

import msgspec
import numpy as np
import pytest

import fedsp
from fedsp.cli.analyst import _progress
from fedsp.client.ledger import Ledger
from fedsp.client.masks import RelayedPeers
from fedsp.client.policy import Approval
from fedsp.client.records import Records
from fedsp.client.standing.agenda import Agenda
from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import load_site
from fedsp.job.parse import load_job
from fedsp.problems.base import Source
from fedsp.server.standing.queue import Queue, Running
from fedsp.server.standing.worker import Finished
from fedsp.standing.jobs import JobRecord
from fedsp.standing.settings import WatchedFile, load_federation
from fedsp.standing.submission import Document, document_of, signed
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit
from support.marked_table import EVALUATE, marked_table, table_job
from support.mock_server import MockServer
from testbed.federation import Federation
from testbed.processes import until
from testbed.runs import command, game_job
from testbed.site_oracles import Game


@pytest.fixture
def federation(processes):
    return Federation(processes, ".")


def offered(federation, submission, job_id=None):
    """What site 1 answers."""
    settings, parts = load_site("site-1.yaml"), []
    settings.state.mkdir(exist_ok=True)
    agenda = Agenda(Requests(settings), Kit(settings.kit))
    agenda.connect(parts.append)
    agenda.hear(pb.JobNotice(job=job_id or document_of(submission).id, submission=submission))
    return parts[-1]


def running_job(**changes):
    keys = {"id": "a", "analyst": "ana", "name": "", "problem": "", "dataset": "", "trains": False}
    keys |= {"parts": {"site-1": "approved"}, "least_sites": 1, "silent_seconds": 1, "submitted": 0}
    return JobRecord(**keys | changes, status="running")


def test_the_server_cannot_speak_for_an_analyst(federation, monkeypatch):
    job, kit = federation.job(game_job()), Kit(federation.kit("ana"))
    genuine = signed(job, (), kit)
    altered = pb.Submission.FromString(genuine.SerializeToString())
    altered.document = genuine.document.replace(b'"auto"', b'"gda"')
    forged = [altered]
    for name in ("server", "site-2", "bo"):
        impostor = Kit(federation.kit(name))
        impostor.name = "ana"
        forged.append(signed(job, (), impostor))
    for submission in forged:
        assert "signature" in offered(federation, submission).reason
    assert offered(federation, genuine, "f" * 16).state == "declined"
    assert offered(federation, genuine).state == "approved"
    fresh, later = signed(job, (), kit), time.time() + 15 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    assert "too old" in offered(federation, fresh).reason


def test_an_approval_covers_one_run_and_is_not_used_twice(federation):
    submission = signed(federation.job(game_job()), (), Kit(federation.kit("ana")))
    job_id = offered(federation, submission).job
    Requests(load_site("site-1.yaml")).move(job_id, ["approved"], "answered")
    assert offered(federation, submission).state == "answered"
    server = MockServer(Source(oracle=Game(1)))
    server.session.setup.job_id = job_id
    assert "another run than the one that was approved" in server.welcome(game_job()).failure


@pytest.mark.parametrize(
    "keys",
    [{"start": "secret.npz"}, {"problem": {"name": "market", "price": "secret.csv"}}],
    ids=["start", "price"],
)
def test_a_submitted_job_opens_no_file(keys):
    Path("secret.csv").write_text("price\n80\n")
    job = game_job(server_is_site=False, dataset="game") | keys
    with pytest.raises(fedsp.InputError, match=r"as arrays|expected a number"):
        Document(id="0" * 16, analyst="ana", time=0, name="", job=job, arrays="").loaded()


def test_an_analyst_cannot_make_a_row_the_header(federation):
    frame, settings = marked_table("1/table.csv"), load_site("site-1.yaml")
    job = table_job(data={"skip": 7, "header": True, "target": "5", "drop": []}, dataset="table")
    server = MockServer(Source("1/table.csv"))
    server.session.setup.policy = settings.policy(load_job(job))
    assert server.welcome(job).failure and frame.name[6].encode() not in b"".join(server.raw)
    federation.configure("site-1", min_rows=5)
    submission = signed(federation.job(job, "table"), (), Kit(federation.kit("ana")))
    assert "only from its own `read`: skip: 7" in offered(federation, submission).reason


@pytest.mark.parametrize(
    "keys", [{"rename": {"age": "dose", "dose": "age"}}, {"scale": {"age": 9}}]
)
def test_the_server_cannot_change_how_a_signed_job_reads_the_file(federation, keys):
    marked_table("1/table.csv")
    federation.configure("site-1", require_masks=False)
    dropped, replies = {"drop": ["name", "dose"]}, []
    signed_job = load_job(table_job(data=dropped, dataset="table"))
    for data in (dropped, dropped | keys):
        server = MockServer(Source("1/table.csv"))
        server.session.setup.policy = load_site("site-1.yaml").policy(signed_job)
        server.welcome(table_job(data=data, dataset="table")).start()
        replies.append(server.task(EVALUATE, np.full(server.size, 0.01)).tolist())
    assert replies[0] == replies[1] and any(replies[0])


def test_an_answer_with_a_lost_site_waits_until_the_others_have_it(federation):
    Path("jobs").mkdir(exist_ok=True)
    queue = Queue(Path("jobs"), load_federation("federation.yaml"))
    job = running_job(parts=dict.fromkeys(federation.sites, "approved"))
    queue.database.add(job, b"")
    queue._heard(job, Running(), Finished("converged", "", [], ["site-2"]))
    assert job.is_unfinished


def test_the_last_line_of_progress_before_a_stall_is_shown(monkeypatch):
    said = []
    monkeypatch.setattr("fedsp.cli.analyst.log.info", lambda line, extra: said.append(line))
    monkeypatch.setattr("fedsp.cli.analyst._PROGRESS_SECONDS", 0.2)
    with _progress() as show:
        for message in ("joining", "round 1", "round 2; waiting for south"):
            show(pb.JobInfo(id="j", status="running", message=message))
        until(lambda: "job j: round 2; waiting for south" in said, 10)
    assert said[0] == "job j: joining"


def test_a_new_category_does_not_leave_on_an_earlier_approval():
    frame = marked_table()
    shown = MockServer(Source("rows.csv")).welcome(table_job()).session.run.work.data.profile.words
    for wards, is_refused in ((["east"] * 60, False), (["east", "isolation"] * 30, True)):
        frame.assign(ward=wards).to_csv("rows.csv", index=False)
        server = MockServer(Source("rows.csv"), approval=Approval(shown)).welcome(table_job())
        assert ("was not shown" in server.failure) == is_refused


def test_an_approval_lapses_and_an_odd_job_stops_nothing(federation, monkeypatch):
    monkeypatch.setattr("fedsp.standing.submission._as_text", lambda keys: keys)
    job = federation.job({"problem": "auc", "data": {"drop": [1]}}, "table")
    submission = signed(job, (), Kit(federation.kit("ana")))
    assert offered(federation, submission).state == "approved"
    later = time.time() + 15 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    assert "within 14 days" in offered(federation, submission).reason


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, "queued"),
        ({"analyst": "gone"}, "cancelled"),
        ({"parts": {"site-1": "failed"}}, "failed"),
    ],
    ids=str,
)
def test_what_a_restart_makes_of_a_job_that_ran(federation, changes, status):
    settings = load_federation("federation.yaml")
    Queue(Path(), settings).database.add(running_job(**changes), b"")
    queue = Queue(Path(), settings)
    queue.enforce_deadlines(), queue.schedule()
    assert queue.open.get("a", queue.database.get("a")).status == status


def test_a_submission_from_a_newer_release_says_so(federation):
    submission = signed(federation.job(game_job()), (), Kit(federation.kit("ana")))
    job_id = document_of(submission).id
    submission.document = msgspec.json.encode(json.loads(submission.document) | {"format": 99})
    assert "newer fedsp" in offered(federation, submission, job_id).reason


def test_two_jobs_cannot_spend_one_epsilon():
    one, other = (Ledger(Records(None, Path("shared")), (1.5, 1e-4)) for _ in range(2))
    entry = {"run": "", "job": "", "epsilon": 1.0, "delta": 1e-6}
    one.charge("a", 1.0, **entry)
    with pytest.raises(fedsp.FedspError, match="past its --max-epsilon"):
        other.charge("b", 1.0, **entry)
    assert Ledger(Records(Path("shared"))).totals() == (1, 1e-6)


def test_the_server_can_neither_read_nor_alter_a_relayed_swap():
    job = game_job("dmp", 2, graph="path")
    pair = [MockServer(Source(oracle=Game(k + 1)), k) for k in (0, 1)]
    for server in pair:
        server.session.peers = RelayedPeers(server.session)
        server.welcome(job).rekey()
    for k, server in enumerate(pair):
        server.keys([each.key for each in pair])
        server.start(neighbours=[{"index": 1 - k, "name": f"site-{2 - k}"}])
    pair[0].session.peers.send(1, [b"a gradient"])
    sealed = pair[0].heard[-1].frame.sealed
    assert b"gradient" not in sealed.content
    sealed.site, sealed.content = 0, sealed.content[::-1]
    assert "altered" in pair[1].send(sealed=sealed).failure


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("approve: auto", "aprove: auto", r"line \d+: rules: unknown key 'aprove'"),
        ("approve: auto", "max_epsilon:", "rules.max_epsilon: has no value"),
        ("approve: auto", "problems: [regresion]", "'regresion' is unknown"),
        ("show_columns: true", "read: {target: y}", "read: unknown key 'target'"),
        ("data: 1/table.csv", "test: x", "needs `data: FILE`"),
    ],
)
def test_a_mistake_in_a_sites_file_is_named_and_changes_no_rule(federation, old, new, message):
    file, path = WatchedFile("site-1.yaml", load_site), Path("site-1.yaml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(fedsp.InputError, match=message):
        load_site(path)
    assert not file.refresh() and file.current.rules.approve == "auto"


def test_a_name_has_one_role(federation):
    with pytest.raises(fedsp.InputError, match="'site-1' is a site"):
        load_federation(federation.write("f.yaml", {"sites": 2, "analysts": ["site-1"]}))
    federation.write("f.yaml", {"sites": ["ana"], "analysts": ["cy"]})
    assert "in this role" in command("provision", "f.yaml", "--host", "hub", "--out", "kits")[1]
    Path("site-1.yaml").write_text(
        Path("site-1.yaml").read_text().replace("kits/site-1", "kits/ana")
    )
    assert (
        "an analyst's kit, and a site's is needed"
        in command("client", "--config", "site-1.yaml")[1]
    )


def test_flags_that_would_be_ignored_are_refused(federation):
    assert "remove --min-rows" in command("client", "--config", "site-1.yaml", "--min-rows", 5)[1]
    serve = "server", "federation.yaml", "--listen", "127.0.0.1:0", "--out", "jobs"
    assert "remove --insecure" in command(*serve, "--insecure")[1]


def test_a_store_from_a_newer_release_is_left_alone(federation):
    settings = load_site("site-1.yaml")
    settings.state.mkdir()
    Requests(settings)._db.execute("PRAGMA user_version = 2")
    assert "newer fedsp" in federation.steward("requests")[1]
