"""A standing federation, as its analysts, stewards and operator use it."""

import json
import signal
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.core import limits
from fedsp.standing.analyst import Analyst
from fedsp.standing.submission import signed
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import dialable
from fedsp.wire.kit import Kit
from support import outcome, save_table, summary
from support.marked_table import marked_table
from testbed.federation import Federation
from testbed.instances import random_histograms
from testbed.processes import Processes, until
from testbed.relay import Relay
from testbed.runs import command, flat, game_job, games, run
from testbed.site_oracles import BLOCKS, Game, player

TABLE = {"problem": "worst-site", "data": {"holdout": 0.25}, "secure_aggregation": True}
ENDLESS = game_job("gda", stop={"tolerance": 0, "max_rounds": 10**9})
HELD = """
import itertools, os, time
def held(_):
    own, calls = game(_), itertools.count()
    def oracle(z):
        for _ in range(6000 * (next(calls) > 400)):
            time.sleep(0.02 * (waits := not os.path.exists("go")))
            if not waits:
                break
        return own(z)
    return oracle
"""


def export(federation, seed=0):
    random = np.random.default_rng(seed)
    return [
        save_table(
            federation.folder / f"{k}/table.csv",
            random.normal(size=(80, 2)),
            random.random(80) < 0.5,
        )
        for k in (1, 2)
    ]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Processes() as processes:
        federation = Federation(processes, tmp_path_factory.mktemp("standing"))
        export(federation)
        yield federation.start().ready()
        assert not [p.output for p in federation.parties.values() if "Traceback" in p.output]


@pytest.fixture
def federation(running):
    yield running
    for site in running.sites:
        running.configure(site)


def alone(job, *data, **more):
    return run(job | {"sites": 2, "server_is_site": False}, *data, **more)


def test_a_study_of_several_analyses(federation):
    """One test, so that one worker of the suite starts the parties."""
    for step in (
        a_submitted_job_gives_the_bits_of_a_single_run,
        the_steward_decides,
        the_rules_decline_without_the_steward,
        analysts_have_only_their_own_jobs,
        pages_answer_only_their_owner,
    ):
        step(federation)
        federation.configure("site-1")


def a_submitted_job_gives_the_bits_of_a_single_run(federation):
    for seed in (0, 1):  # the second is a new export
        files = export(federation, seed)
        result, wanted = federation.submit(TABLE, "table", out="out"), alone(TABLE, *files)
        assert flat(result).tolist() == flat(wanted).tolist() and result.rounds == wanted.rounds
        assert fedsp.predict(result, files[0]).keys() == fedsp.predict("out", files[0]).keys()
    assert Path("out/earlier-1/report.html").exists() and summary()["status"] == "converged"
    until(lambda: len(list(federation.folder.glob("1/state/jobs/*/report.html"))) >= 2)
    offered = json.loads(federation.analyst("datasets", "--json")[1])
    tables = [next(d for d in site["datasets"] if d["name"] == "table") for site in offered]
    assert [table["columns"] for table in tables] == [["f0", "f1", "target"], []]


def the_steward_decides(federation):
    federation.configure("site-1", approve="ask")
    yes, also, no = (federation.detach(TABLE | {"seed": k}, "table") for k in range(3))
    words = federation.request(yes)["request"]
    assert "ana" in words["Who asks"] and words["Columns"].endswith("target. Related to: f0, f1.")
    assert "60 to fit" in words["Rows"] and "are masked" in words["What leaves"]
    federation.request(also), federation.request(no)
    assert federation.info(yes)["status"] == "waiting"
    assert not (federation.folder / "1/state/jobs" / yes).exists()
    assert federation.steward("approve", yes, "ffff")[0] == 2 and federation.request(yes)
    assert federation.steward("approve", yes, also[:8])[0] == 0
    assert federation.steward("decline", no, "--reason", "no consent")[0] == 0
    assert [federation.analyst("fetch", each, "--out", each)[0] for each in (yes, also, no)] == [
        0,
        0,
        1,
    ]
    assert (summary(no)["status"], summary(no)["message"]) == (
        "failed",
        "site-1 declined: no consent",
    )
    assert federation.request(yes, status="answered") and federation.steward("approve", no)[0] == 2
    endless = federation.detach(ENDLESS)
    federation.request(endless), federation.steward("approve", endless)
    federation.reaches(endless, "running", "round")
    federation.steward("withdraw", endless)
    federation.reaches(endless, "failed", "site-1 declined: its steward withdrew")


def the_rules_decline_without_the_steward(federation):
    for rules, dataset, reason in (
        ({"analysts": ["bo"]}, "game", "no jobs from ana"),
        ({"problems": ["auc"]}, "game", "only the problems auc"),
        ({}, "game", "insists on masks"),
        ({"max_epsilon": 1}, "game", "rules.max_epsilon"),
        ({}, "../1/table.csv", "no data set"),
        ({}, "table", "is a file"),
    ):
        federation.configure("site-1", approve="ask", **rules)
        with pytest.raises(fedsp.FedspError, match=f"site-[12] declined: .*{reason}"):
            federation.submit(game_job(secure_aggregation=reason != "insists on masks"), dataset)


def analysts_have_only_their_own_jobs(federation):
    endless = federation.detach(ENDLESS)
    federation.reaches(endless, "running", "round")
    assert federation.submit(game_job()).status == "converged"  # it is not held up
    for verb in ("fetch", "cancel", "remove", "jobs"):
        assert federation.analyst(verb, endless, name="bo")[0] == 2
    assert json.loads(federation.analyst("jobs", "--json", name="bo")[1]) == []
    assert (
        "analyst's is needed"
        in federation.analyst("submit", federation.folder / "job.yaml", name="site-1")[1]
    )
    assert "is none" in federation.analyst("jobs", name="site-1")[1]
    assert federation.analyst("remove", endless)[0] == 2
    assert federation.analyst("cancel", endless)[0] == 0
    assert federation.info(endless)["status"] == "cancelled"
    federation.request(endless, status="failed")
    until(lambda: federation.analyst("remove", endless)[0] == 0)
    assert not (federation.folder / "jobs" / endless).exists()
    federation.write("federation.yaml", {"sites": federation.sites, "analysts": ["ana"]})
    assert federation.info(endless)["removed"] == "ana"  # the operator still has its record
    until(lambda: "bo is not among" in federation.analyst("jobs", name="bo")[1])
    federation.write("federation.yaml", {"sites": federation.sites, "analysts": ["ana", "bo"]})


def status_of(url, data=None, **headers):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, data, headers), timeout=20) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def pages_answer_only_their_owner(federation):
    federation.configure("site-1", approve="ask")
    job = federation.request(federation.detach(game_job()))["id"]
    for page in map(federation.page, ("server", "site-1")):
        assert [status_of(page), status_of(page[:-1]), status_of(page.split("?")[0])] == [
            200,
            403,
            403,
        ]
        assert status_of(page, Host="example.org") == 400
    decide, form = page.replace("/?", "/decide?"), f"approve={job}".encode()
    assert status_of(decide.split("?")[0], form) == 403
    assert status_of(decide, form, Origin="http://example.org") == 403
    assert status_of(f"{decide}&approve={job}") == 405 and federation.request(job)
    assert status_of(decide, form) == 200
    federation.reaches(job, "converged")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "dataset"),
    [
        (game_job("proxskip", secure_aggregation=True), "game"),
        (game_job("dmp", graph="path", stop={"max_rounds": 60}), "game"),
        (game_job(graph="path", start={"x": [1, 2, 3]}), "game"),
        ({"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}}, "player"),
    ],
    ids=["masks", "dmp", "graph", "players"],
)
def test_every_shape_works(federation, job, dataset):
    oracles = [{"game": Game, "player": player}[dataset](k) for k in (1, 2)]
    assert (
        flat(federation.submit(job, dataset)).tolist() == flat(alone(job, oracles=oracles)).tolist()
    )


@pytest.mark.slow
def test_the_files_that_a_job_names_are_read_by_its_analyst_alone(federation):
    for site, histogram in zip(federation.sites, random_histograms(0, 2, 6), strict=True):
        np.save(federation.folder / f"{site}.npy", histogram)
        federation.configure(site, {"shapes": {"data": f"{site}.npy"}})
    np.save("cost.npy", np.abs(np.subtract.outer(range(6), range(6))))
    job = {"problem": {"name": "barycenter", "cost": "cost.npy"}, "stop": {"tolerance": 1e-3}}
    wanted = alone(job, *(federation.folder / f"{site}.npy" for site in federation.sites))
    assert flat(federation.submit(job, "shapes")).tolist() == flat(wanted).tolist()


@pytest.mark.slow
def test_budgets_count_across_jobs_that_run_at_once(federation):
    federation.configure("site-1", {"capped": {"oracle": "own_1.py:game"}}, max_queries=150)
    federation.configure("site-2", {"capped": {"oracle": "own_2.py:game"}})
    job = game_job("gda", stop={"tolerance": 0, "max_rounds": 100})
    ids = [federation.detach(job, "capped") for _ in range(3)]
    codes = sorted(federation.analyst("fetch", each, "--out", each)[0] for each in ids)
    assert codes == [1, 1, 3]
    assert "needs about 100 queries" in federation.info(ids[2])["message"]
    assert "capped: 100 of 150 queries" in federation.steward("requests", "--all")[1]
    assert "player: 0 of 150" in federation.steward("requests", "--all")[1]

    federation.configure("site-1", max_epsilon=1.5)
    columns = {"f0": {"range": [-4, 4]}, "f1": {"range": [-4, 4]}, "target": {"values": [0, 1]}}
    private = {"problem": "worst-site", "privacy": {"epsilon": 1, "delta": 1e-6}}
    private |= {"data": {"target": "target", "columns": columns}, "stop": {"max_rounds": 3}}
    first, second = (federation.detach(private, "table") for _ in range(2))
    (
        federation.reaches(second, "failed", "past its rules.max_epsilon"),
        federation.reaches(first, "trained"),
    )
    assert "ε 1 of 1.5" in federation.steward("requests", "--all")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("__import__('time').sleep(600)", "timed out waiting for site-2"),
        ("__import__('os')._exit(9)", "site-2"),
        ("bytearray(2**60)", "site-2: its oracle raised MemoryError"),
    ],
)
def test_a_job_that_goes_wrong_harms_no_other(federation, body, reason):
    code = f"bad = lambda z: {body}\nbad.fingerprint = '1'\nmake = lambda _: bad\n"
    (federation.folder / "bad.py").write_text(code)
    federation.configure("site-2", {"game": {"oracle": "bad.py:make"}})
    bad = federation.detach(game_job(timeouts={"round": 3}))
    assert federation.submit(TABLE, "table").status == "converged"
    federation.reaches(bad, "failed", reason)


@pytest.mark.slow
def test_an_approval_does_not_cover_a_file_that_the_steward_could_not_be_shown(processes):
    federation = Federation(processes, "federation")
    federation.configure("site-1", approve="ask")
    own, frame = federation.folder / "1/table.csv", marked_table(federation.folder / "2/table.csv")
    frame.drop(columns="ill").to_csv(own, index=False)
    federation.start().ready()
    job = federation.detach(
        {"problem": "auc", "data": {"target": "ill", "drop": ["name"]}}, "table"
    )
    assert "Trouble" in federation.request(job)["request"]
    frame.to_csv(own, index=False)
    federation.steward("approve", job)
    federation.reaches(job, "failed", "was not shown")


@pytest.mark.slow
def test_a_job_can_be_removed_as_soon_as_it_has_returned(federation):
    for seed in range(4):
        federation.submit(game_job(seed=seed))
        newest = max(
            json.loads(federation.analyst("jobs", "--json")[1]), key=lambda j: j["submitted"]
        )
        assert federation.analyst("remove", newest["id"])[0] == 0


@pytest.mark.slow
def test_a_further_job_needs_no_new_connection(processes):
    federation = Federation(processes, "federation").start("server")
    federation.parties["server"].says("listening")
    relay = processes.enter_context(Relay(processes.port))
    federation.address = f"127.0.0.1:{relay.port}"
    for site in federation.sites:
        federation.configure(site)
    first = federation.start(*federation.sites).ready().submit(game_job())
    until(lambda: relay.connections >= 1 + 3 * 2)  # each site's own, its job's, and its next job's
    relay.refuse_more()
    assert flat(federation.submit(game_job(), wait=1)).tolist() == flat(first).tolist()


@pytest.mark.slow
def test_crashes_change_no_bit_and_run_no_job_twice(processes):
    federation = Federation(processes, "federation")
    federation.configure("site-1", {"game": {"oracle": "own_1.py:held"}})
    with open(federation.folder / "own_1.py", "a") as file:  # it stalls until it is let go
        file.write(HELD)
    federation.start().ready()
    job = game_job("proxskip", stop={"tolerance": 0, "max_rounds": 300}, secure_aggregation=True)
    job |= {"checkpoint": {"every_seconds": 0.05}}
    words = "submit", federation.write("job.yaml", federation.job(job)), "--out", "out"
    words += "--server", federation.address, "--kit", federation.kit("ana")
    first = processes.fedsp(*words)
    first.says("round ")
    first.send_signal(signal.SIGKILL)
    second = processes.fedsp(*words)
    for name in ("server", "site-2"):
        federation.crash(name)
        federation.parties[name].says("has joined" if name != "server" else "site-2 has connected")
    Path("go").touch()
    second.ends(3)
    alone(job, oracles=games(2), out="alone")
    second.says("taking up job")
    assert outcome() == outcome("alone")
    assert len(json.loads(federation.analyst("jobs", "--json")[1])) == 1
    federation.write("federation.yaml", {"sites": ["site-1"], "analysts": ["ana"]})
    federation.parties["site-2"].says("no longer among the federation's sites")
    with pytest.raises(fedsp.InputError, match="'site-2' is not in the federation"):
        federation.submit(game_job())
    with pytest.raises(fedsp.FedspError, match="runs a standing federation"):
        fedsp.join(federation.address, kit=federation.kit("site-1"), oracle=Game(1))
    for party in federation.parties.values():
        party.send_signal(signal.SIGTERM)
        party.ends(0, "stopped by a signal")
        until(party.group_is_gone)


@pytest.mark.slow
def test_the_queue_has_a_limit(federation):
    federation.configure("site-1", approve="ask")
    kit = Kit(federation.kit("bo"))
    analyst, job = Analyst(dialable(federation.address, ""), kit), federation.job(game_job())
    ids = [analyst.detach(signed(job, (), kit)) for _ in range(limits.OPEN_JOBS_EACH)]
    with pytest.raises(fedsp.FedspError, match="bo has 100 unfinished jobs"):
        analyst.detach(signed(job, (), kit))
    federation.analyst("cancel", *ids, name="bo")
    with pytest.raises(fedsp.FedspError, match="may submit 120 jobs a minute"):
        for _ in range(90):
            analyst.ask("Cancel", [analyst.detach(signed(job, (), kit))], pb.JobList)
    assert federation.analyst("remove", "--older-than", 0, name="bo")[0] == 0


@pytest.mark.slow
def test_the_demo_leaves_a_federation_running(processes):
    demo = processes.fedsp("demo", "federation", "--out", "demo")
    demo.says("Ctrl-C")
    site = "--config", "demo/north/site.yaml"
    (request,) = until(lambda: json.loads(command("requests", "--json", *site)[1]))
    command("approve", request["id"], *site)
    until(Path("demo/jobs", request["id"], "report.html").exists)
    demo.send_signal(signal.SIGINT)
    demo.ends(0)
    until(demo.group_is_gone)
