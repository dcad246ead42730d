"""A site's rules hold when its files are cut short, lost or changed."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fedsp
from fedsp.agents import Agent
from fedsp.client.policy import Approval
from fedsp.client.records import Records
from fedsp.client.standing.agenda import Agenda
from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import SiteFile, load_site
from fedsp.core.errors import FedspError
from fedsp.job.parse import load_job
from fedsp.problems.base import Source
from fedsp.standing.submission import document_of, signed, with_arrays
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit
from support.marked_patients import hospitals, regression, saved
from support.mock_server import MockServer
from support.owners import serve
from testbed.federation import Federation
from testbed.runs import game_job
from testbed.site_oracles import Game

SITE = """\
server: 127.0.0.1:1
kit: kit
state: state
datasets:
  stroke:
    data: stroke.csv
    columns: [age, dead]
    rules: {max_queries: 900}
rules:
  approve: auto
  min_rows: 20
  max_epsilon: 0.25
"""


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr("fedsp.standing.settings.QUIET_SECONDS", 0.0)


def rewritten(file, text):
    """In place, as an editor or `cat` may."""
    Path("site.yaml").write_text(text)
    os.utime("site.yaml", ns=(1, file.version[0] + 1))
    file.refresh()
    return file.current.datasets.get("stroke")


def test_no_beginning_of_a_sites_file_loosens_its_rules(at_once):
    Path("site.yaml").write_text(SITE)
    file = SiteFile(Path("site.yaml"))
    for end in range(len(SITE) + 1):
        if (dataset := rewritten(file, SITE[:end])) is None:
            continue
        rules = dataset.rules
        assert (rules.min_rows, rules.max_epsilon, rules.max_queries) == (20, 0.25, 900), SITE[:end]
        assert dataset.columns == ("age", "dead")


def test_a_rule_can_still_be_changed_or_taken_out(at_once):
    Path("site.yaml").write_text(SITE)
    file = SiteFile(Path("site.yaml"))
    assert rewritten(file, SITE.replace("  min_rows: 20\n", "")).rules.min_rows is None
    Path("draft").write_text(SITE.replace("  max_epsilon: 0.25\n", ""))
    Path("draft").replace("site.yaml")  # a file that is put in place is whole
    assert file.refresh() and file.current.rules.max_epsilon is None


def test_a_changed_file_must_rest_before_it_holds(monkeypatch):
    Path("site.yaml").write_text(SITE.replace("auto", "ask"))
    file = SiteFile(Path("site.yaml"))
    assert rewritten(file, SITE).rules.approve == "ask" and file.is_settling
    monkeypatch.setattr("fedsp.standing.settings.QUIET_SECONDS", 0.0)
    assert file.refresh() and file.current.rules.approve == "auto"


@pytest.mark.parametrize("name", ["queries.json", "ledger.json", "rows.sqlite"])
@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_lost_record_gives_no_new_budget(name, lose):
    files, job = saved(hospitals()), regression()
    if name == "ledger.json":
        columns = {"age": {"range": [30, 99]}, "ill": {"values": [0, 1]}}
        job |= {"data": {"target": "ill", "columns": columns}, "stop": {"max_rounds": 2}}
        job |= {"privacy": {"epsilon": 1, "delta": 1e-6}}
    serve(job, files, max_queries=1000)
    lose(Path("state/site-1", name))
    with pytest.raises(FedspError, match=f"{name} is missing.*restore it|only its own log"):
        serve(job, files, max_queries=1000)


def test_a_record_may_be_found_by_several_at_once():
    records = Records(Path("state"))
    Path("state").mkdir()
    with ThreadPoolExecutor(4) as pool:
        for k in range(50):
            (path := Path(f"state/{k}.json")).write_text("{}")
            list(pool.map(records.require_kept, [path] * 4))
            path.unlink()
            assert records.has_begun(path)


def spend(name):
    settings = load_site("site.yaml")
    settings.claim_budgets(name)
    policy = settings.policy(load_job(game_job(dataset=name, secure_aggregation=True)))
    policy.accept(policy.pinned.terms)
    policy.queries.spend(10)
    return policy.queries.spent


def test_a_new_name_for_a_data_set_gives_no_new_budget():
    def offer(datasets):
        head = SITE[: SITE.index("datasets")]
        Path("site.yaml").write_text(f"{head}datasets: {datasets}\nrules: {{max_queries: 99}}\n")

    offer("{a: {data: a.csv}, twin: {data: ./a.csv}, other: {data: other.csv}}")
    assert [spend("a"), spend("twin"), spend("other")] == [10, 20, 10]
    offer("{b: {data: a.csv}, other: {data: new-export.csv}}")
    assert [spend("b"), spend("other")] == [30, 20]
    offer("{c: {data: c.csv}, other: {data: other.csv}}")
    with pytest.raises(FedspError, match=r"budgets of 'a' belong to no data set.*`budget: a`"):
        spend("c")
    offer("{c: {data: c.csv, budget: a}, d: {data: d.csv, budget: d}}")
    assert [spend("c"), spend("d")] == [40, 10]


def test_an_approval_does_not_cover_an_export_that_has_shrunk():
    table = hospitals()[0]
    job = regression() | {"sites": 2}
    for rows, failure in ((75, ""), (40, "fewer rows than its steward was shown")):
        table[:rows].to_csv("rows.csv", index=False)
        approval = Approval(frozenset(["age", "sex", "f", "m", "ill", "0", "1"]), 80)
        said = MockServer(Source("rows.csv"), approval=approval).welcome(job).failure
        assert failure in said and bool(said) == bool(failure)


@pytest.fixture
def federation(processes):
    return Federation(processes, ".")


def heard(submission, agenda=None):
    settings, parts = load_site("site-1.yaml"), []
    settings.state.mkdir(exist_ok=True)
    agenda = Agenda(Requests(settings), Kit(settings.kit))
    agenda.connect(parts.append)
    agenda.hear(pb.JobNotice(job=document_of(submission).id, submission=submission))
    return parts[-1]


def test_a_job_that_the_rules_approved_is_asked_about_once_they_say_ask(federation):
    submission = signed(federation.job(game_job()), (), Kit(federation.kit("ana")))
    assert heard(submission).state == "approved"
    federation.configure(
        "site-1", {"game": {"oracle": "own_1.py:game", "rules": {"approve": "ask"}}}
    )
    assert heard(submission).state == "asked"
    assert federation.steward("approve", document_of(submission).id)[0] == 0
    assert heard(submission).state == "approved"


def test_a_site_checks_the_start_against_the_analysts_signature(federation):
    job = federation.job(game_job("dmp", graph="path", start={"x": 1}))
    kit = Kit(federation.kit("ana"))
    genuine, forged = signed(job, (), kit), signed(job, (), kit)
    forged.arrays = signed(job | {"start": {"x": 2}}, (), kit).arrays
    assert "not the one that its analyst signed" in heard(forged).reason
    assert heard(genuine).state == "approved"
    for origin, is_taken in (
        ([1, 1, 1, 0, 0, 0], True),
        ([2, 2, 2, 0, 0, 0], False),
        (None, False),
    ):
        server = MockServer(Source(oracle=Game(1)))
        server.session.setup.policy = load_site("site-1.yaml").policy(with_arrays(genuine, Path()))
        start = {
            "weight": 0.5,
            "has_origin": bool(origin),
            "neighbours": [{"index": 1, "name": "site-2"}],
        }
        server.welcome(job).send(*filter(None, [origin and [*map(float, origin)]]), start=start)
        assert ("another start or cost" not in server.failure) == is_taken, server.failure


def test_a_site_checks_the_cost_too(federation):
    np.save("cost.npy", 1 - np.eye(3))
    np.save("mine.npy", np.ones(3))
    job = federation.job({"problem": {"name": "barycenter", "cost": "cost.npy"}}, "table")
    pinned = with_arrays(signed(job, (), Kit(federation.kit("ana"))), Path("1"))
    for cost, is_taken in ((1 - np.eye(3), True), (np.eye(3), False)):
        server = MockServer(Source("mine.npy"))
        server.session.setup.policy = load_site("site-1.yaml").policy(pinned)
        start = {
            "weight": 0.5,
            "schema": {"shape": [3]},
            "neighbours": [{"index": 1, "name": "site-2"}],
        }
        server.welcome(job).send(cost.ravel(), start=start)
        assert ("another start or cost" not in server.failure) == is_taken, server.failure


def test_only_their_owner_can_read_results_and_databases(federation):
    serve(regression(holdout=0.3), saved(hospitals()), "out")
    Path("1/state").mkdir()
    Path("1/state/requests.sqlite").touch(0o644)  # as an earlier release left it
    federation.steward("requests")
    files = [p for f in ("out", "state", "1/state") for p in Path(f).rglob("*") if p.is_file()]
    assert len(files) > 20 and not [p for p in files if stat.S_IMODE(p.stat().st_mode) & 0o077]


@pytest.mark.slow
def test_a_pages_token_is_in_no_log(federation):
    federation.start("server", "site-1")
    for name in ("server", "site-1"):
        token = federation.page(name).partition("token=")[2]
        assert len(token) > 20 and token not in federation.parties[name].output


def test_an_agent_is_alone_on_an_entry_only_by_its_consent():
    def agents(**consent):
        for k in range(3):
            use = cp.Variable(2)
            uses = {"power": use} | ({"line": cp.hstack([use[0], 0])} if not k else {})
            problem = cp.Problem(cp.Minimize(cp.sum_squares(use - k - 1)))
            yield Source(oracle=Agent(problem, uses, **consent))

    resources = {"power": {"at_most": [4, 5]}, "line": {"at_most": [9, 9]}}
    job = {"problem": {"name": "allocation", "resources": resources}}
    with pytest.raises(
        FedspError, match=r"site-1: no other agent uses .*'line'.*public=\['line'\]"
    ):
        serve(job, list(agents()), "refused")
    assert [int(path.stem) for path in Path("refused/checkpoints").iterdir()] == [0]
    assert serve(job, list(agents(public=["line"]))).status == "converged"
    own = [source.oracle for source in agents()]
    assert fedsp.run(job | {"sites": 3}, oracle=own).status == "converged"
