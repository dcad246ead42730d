"""A standing federation under the faults of a year: each job has its answer, or the true cause."""

import contextlib
import json
import os
import shutil
import signal
import time
import urllib.request
from pathlib import Path

import pytest

import fedsp
from fedsp.client.standing.settings import load_site
from fedsp.core.errors import InputError
from fedsp.standing import host
from fedsp.standing.jobs import JobRecord
from fedsp.storage import database
from fedsp.storage.database import Database
from support import summary
from support.patients import patients
from testbed.faults import Limit, full, read_only, save_in_pieces, small_disk
from testbed.federation import Federation
from testbed.processes import Processes, until
from testbed.relay import Relay, free_port
from testbed.runs import flat, game_job
from tools import chaos_standing

slow = pytest.mark.slow
ENDLESS = game_job("gda", stop={"tolerance": 0, "max_rounds": 10**9})
TABLE = {"problem": "regression", "data": {"formula": "stay ~ age"}}
PRIVATE = {
    "problem": "worst-site",
    "privacy": {"epsilon": 1, "delta": 1e-6},
    "data": {"target": "sex", "columns": {"age": {"range": [20, 99]}, "sex": {"values": [*"fm"]}}},
    "stop": {"max_rounds": 4},
}


@pytest.fixture
def stack():
    with contextlib.ExitStack() as opened:
        yield opened


@pytest.fixture
def federation(stack):
    """Its parties end before any disk or limit that a test has put into `stack` is taken away."""
    with Processes() as processes:
        made = Federation(processes, "federation")
        for k in (1, 2):
            patients(k).to_csv(made.folder / f"{k}/table.csv", index=False)
        yield made
        assert not [p.output for p in made.parties.values() if "Traceback" in p.output]


def with_oracle(federation, code, site="site-2", **rules):
    """`own` is the site's usual oracle, and the code defines `oracle` in its place."""
    head = "import itertools, os, time, own_2\nown, calls = own_2.game(0), itertools.count()"
    tail = "oracle.fingerprint = '1'\nmake = lambda _: oracle"
    (federation.folder / "odd.py").write_text(f"{head}\n{code}\n{tail}\n")
    federation.configure(site, {"game": {"oracle": "odd.py:make"}}, **rules)


HELD = """
def oracle(z):
    for _ in range(3000 * (next(calls) > 2)):
        if os.path.exists("go"):
            break
        time.sleep(0.02)
    return own(z)
"""


def is_alive(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@slow
def test_a_job_that_ended_unwatched_is_not_passed_off_as_new(federation):
    with_oracle(federation, HELD)
    federation.start().ready()
    words = "submit", federation.write("job.yaml", federation.job(game_job())), "--out", "out"
    first = federation.processes.fedsp(
        *words, "--server", federation.address, "--kit", federation.kit("ana")
    )
    first.says("waiting for site-2")
    (job,) = json.loads(federation.analyst("jobs", "--json")[1])
    first.kill()
    Path("go").touch()
    federation.reaches(job["id"], "converged")
    code, said = federation.analyst(*words)
    assert code == 2 and f"fedsp fetch {job['id']}" in said and job["submitted"] in said
    fetched = fedsp.fetch(job["id"], federation.address, kit=federation.kit("ana"), out="out")
    assert (fetched.job_id, fetched.submitted) == (job["id"], job["submitted"])
    assert federation.analyst(*words)[0] == 0 and summary()["job_id"] != job["id"]
    latest = federation.state("site-1") / "latest/game"
    until(lambda: summary(latest)["job_id"] == summary()["job_id"])
    assert summary(latest)["finished"] == summary()["finished"] >= summary()["submitted"]
    assert summary()["job_id"] in (latest / "report.html").read_text()
    (federation.state("server") / job["id"] / "solution.npz").write_bytes(b"PK")
    assert "solution.npz of job" in federation.analyst("fetch", job["id"])[1]


@slow
def test_a_wait_names_its_party_and_edits_of_settings_leave_the_job_alone(federation):
    with_oracle(federation, HELD)
    port = free_port()
    federation.options["server"] = ["--metrics", port]
    federation.start().ready()
    job = federation.detach(game_job())
    federation.reaches(job, "running", "waiting for site-2")
    save_in_pieces(federation.folder / "federation.yaml", "- site-2")
    save_in_pieces(federation.folder / "site-1.yaml", "  game:")
    (federation.folder / "own_1.py").write_text("raise ValueError('a new export')")
    text = (federation.folder / "site-1.yaml").read_text()
    (federation.folder / "site-1.yaml").write_text(text + "  analysts: [ana]\n")
    info = federation.reaches(job, "running", "waiting for site-2, 1")
    assert (info["cause"], info["awaited"]) == ("working", ["site-2"])
    until(lambda: "waiting for site-2" in federation.steward("requests", "--all")[1])
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    metrics = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert 'fedsp_wait_seconds{cause="working",site="site-2"} 1' in metrics
    assert 'fedsp_certificate_expiry_timestamp_seconds{party="site-1"}' in metrics
    parties = json.loads(federation.analyst("status", "--json")[1])["parties"]
    assert all(p["version"] == fedsp.__version__ and p["expires"] for p in parties[:3])
    Path("go").touch()
    federation.reaches(job, "converged")


@slow
def test_a_link_that_stalls_is_not_taken_for_an_absent_site(federation, stack):
    relay = stack.enter_context(Relay(federation.processes.port))
    address, federation.address = federation.address, f"127.0.0.1:{relay.port}"
    federation.configure("site-2")
    federation.address = address
    federation.start().ready()
    relay.stalls_new = True  # the site's standing connection goes on working
    job = federation.detach(game_job(timeouts={"join": 14}))
    federation.reaches(job, "running", "link to site-2 stalls")
    federation.parties["site-2"].says("link to site-2 stalls")
    assert "bring the site back" not in federation.reaches(job, "failed", "stalls")["message"]


@slow
@pytest.mark.parametrize("party", ["server", "site-2"])
def test_a_full_disk_ends_a_job_with_its_error_and_then_all_is_well(federation, stack, party):
    stack.enter_context(small_disk(federation.state(party)))
    federation.start().ready()
    job = federation.detach(ENDLESS | {"checkpoint": {"every_seconds": 0.05}, "method": "proxskip"})
    federation.reaches(job, "running", "round")
    with full(federation.state(party)):
        message = federation.reaches(job, "failed", "No space left")["message"]
        assert party in message and str(federation.folder) not in message
        assert federation.analyst("fetch", job)[0] == 1
        federation.request(job, "site-2", "failed")
        with full_again(federation.state(party)), pytest.raises(fedsp.FedspError, match="space"):
            federation.submit(game_job())
    federation.crash(party)
    assert federation.submit(game_job()).status == "converged"
    assert federation.info(job)["message"] == message
    federation.stop(party)
    with read_only(federation.state(party)):
        federation.start(party).parties[party].ends(1, "Read-only file system")


def full_again(folder):
    """Also the room that the party has kept in reserve."""
    return full(folder, "more")


@slow
def test_a_site_that_is_short_of_memory_or_tasks_says_so_at_once(federation, stack):
    memory, tasks = (stack.enter_context(Limit(name)) for name in ("memory", "pids"))
    memory.set(400_000_000)
    federation.prefixes["site-2"] = [*memory.prefix, *tasks.prefix]
    with_oracle(federation, "oracle = lambda z: own(z) + len(b'x' * 600_000_000)")
    federation.start().ready()
    with pytest.raises(fedsp.FedspError, match=r"site-2 failed: it ran out of memory.* 400 MB"):
        federation.submit(game_job())
    assert "out of memory" in federation.steward("requests", "--all", site="site-2")[1]
    assert federation.submit(TABLE, "table").status == "converged"
    federation.stop("site-2")
    tasks.set(20)
    federation.start("site-2").ready()
    with pytest.raises(fedsp.FedspError, match=r"site-2 failed: .*limit of 20 tasks"):
        federation.submit(TABLE, "table")
    federation.stop("site-2")
    tasks.set(10)
    federation.start("site-2").parties["site-2"].ends(2, "only 10 tasks")


def test_where_one_process_would_take_the_container_with_it_the_room_is_known(monkeypatch):
    files = {"memory.max": "400", "memory.oom.group": "1", "memory.stat": "file 9\nanon 150\n"}
    files |= {"memory.events": "oom 3\noom_kill 2\n", "pids.max": "max", "own": "0::/pod\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    monkeypatch.setattr(host, "_GROUPS", Path())
    monkeypatch.setattr(host, "_MEMBERSHIP", Path("own"))
    assert host.memory_before_all_are_killed() == 250 and host.Shortages.so_far() == (2, 0)
    assert host.has_room_for_jobs(1000)


POOLED = """
import concurrent.futures, subprocess
def twice(x):
    return 2 * x
def oracle(z):
    if not next(calls):
        with concurrent.futures.ProcessPoolExecutor(1) as pool:
            assert pool.submit(twice, 2).result() == 4
        child = subprocess.Popen(["sleep", "100"])
        with open("pids", "a") as file:
            print(os.getpid(), child.pid, file=file)
    return own(z)
"""


@slow
def test_an_oracle_may_have_processes_and_none_survives(federation, monkeypatch):
    temporary = Path("t" * 90).absolute()
    temporary.mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    with_oracle(federation, POOLED)
    federation.start().ready()
    shutil.rmtree(temporary)
    assert federation.submit(game_job()).status == "converged"
    until(lambda: not any(map(is_alive, Path("pids").read_text().split())))
    job = federation.detach(ENDLESS)
    federation.reaches(job, "running", "round")
    worker, child = map(int, Path("pids").read_text().split()[-2:])
    os.kill(worker, signal.SIGSTOP)
    federation.crash("site-2")
    until(lambda: not (is_alive(worker) or is_alive(child)), 5)
    until(lambda: len(Path("pids").read_text().split()) == 6)
    assert federation.info(job)["status"] == "running"


@slow
def test_a_restored_site_gets_no_budget_back(federation):
    federation.configure("site-1", max_epsilon=2.5, max_queries=1000)
    federation.start().ready()
    federation.submit(PRIVATE, "table")
    state = federation.state("site-1")
    federation.stop("site-1")
    shutil.copytree(state, "backup", symlinks=True)
    federation.start("site-1").ready()
    spent = federation.submit(PRIVATE, "table").job_id
    assert federation.request(spent, status="answered")["queries"] == 10
    time.sleep(1.5)  # for the receipt
    federation.stop("site-1")
    shutil.rmtree(state)
    shutil.copytree("backup", state, symlinks=True)
    federation.start("site-1").parties["site-1"].says("older than its last receipt")
    assert "table: 20 of 1,000 queries, ε 2 of 2.5" in federation.steward("requests", "--all")[1]
    with pytest.raises(fedsp.FedspError, match=r"past its rules.max_epsilon"):
        federation.submit(PRIVATE, "table")
    small = PRIVATE | {"privacy": {"epsilon": 0.2, "delta": 1e-6}}
    words = federation.request(job := federation.detach(small, "table"))["request"]
    assert (
        words["Cost"].startswith("ε 0.2, of 0.5 left")
        and "about 10 queries, of 980" in words["Cost"]
    )
    federation.steward("approve", job)
    assert "Restored" in words and federation.submit(small, "table").status == "trained"


@slow
def test_a_site_that_is_refused_threads_while_it_redials_comes_back(federation, stack):
    tasks = stack.enter_context(Limit("pids"))
    federation.prefixes["site-2"] = tasks.prefix
    site = federation.start().ready().parties["site-2"]
    federation.stop("server")
    site.says("waiting for the server")
    time.sleep(1)
    tasks.set(1)
    time.sleep(3)  # longer than any pause between its attempts
    tasks.set("max")
    federation.start("server")
    until(lambda: site.output.count("has joined") == 2, 20)


@slow
def test_a_job_starts_over_if_a_party_has_lost_all_its_checkpoints(federation):
    job = game_job(
        "proxskip", stop={"tolerance": 0, "max_rounds": 1500}, checkpoint={"every_seconds": 0.05}
    )
    undisturbed = federation.start().ready().submit(job)
    state = federation.state("site-2")
    federation.stop("site-2")
    shutil.copytree(state, "backup", symlinks=True)
    job_id = federation.start("site-2").ready().detach(job)
    until(lambda: len(list(federation.state("server").glob(f"{job_id}/**/*.ckpt"))) > 1)
    federation.stop("site-2")
    shutil.rmtree(state)
    shutil.copytree("backup", state, symlinks=True)
    assert federation.info(job_id)["status"] == "running"
    federation.start("site-2").reaches(job_id, "max_rounds")
    other = federation.detach(job)
    folder = federation.state("server") / other
    until(lambda: list(folder.rglob("*.ckpt")))
    federation.stop("server")
    for file in folder.rglob("*.ckpt"):
        file.write_bytes(file.read_bytes()[:100])
    federation.start("server").parties["server"].says("listening")
    federation.reaches(other, "max_rounds")
    for each in (job_id, other):
        result = fedsp.fetch(each, federation.address, kit=federation.kit("ana"))
        assert flat(result).tolist() == flat(undisturbed).tolist()


@slow
def test_a_restored_server_ends_a_finished_job_truthfully(federation):
    with_oracle(federation, HELD)
    federation.start().ready()
    job = federation.detach(game_job())
    federation.reaches(job, "running", "waiting for site-2")
    federation.stop("server")
    shutil.copytree(federation.state("server"), "backup")
    Path("go").touch()
    federation.start("server").parties["server"].says("converged")
    federation.request(job, "site-1", "answered"), federation.request(job, "site-2", "answered")
    federation.stop("server")
    shutil.rmtree(federation.state("server"))
    shutil.copytree("backup", federation.state("server"))
    federation.start("server").parties["server"].says("listening")
    federation.reaches(job, "failed", "restored from an older copy")


DIES_AT_THE_END = """
from fedsp.client import session
ended = session.ended
def dying(*arguments):
    if not os.path.exists("go"):
        raise fedsp.core.errors.ResourceError("cannot write result.json: No space left")
    return ended(*arguments)
import fedsp
session.ended, oracle = dying, lambda z: own(z)
"""


@slow
def test_an_answer_that_a_site_did_not_get_is_announced(federation):
    with_oracle(federation, DIES_AT_THE_END)
    federation.start().ready()
    job = federation.submit(game_job()).job_id
    info = federation.reaches(job, "converged", "site-2 did not get the answer")
    assert info["unanswered"] == ["site-2"]
    assert "site-2 did not get the answer" in federation.analyst("fetch", job)[1]
    assert "No space left" in federation.request(job, "site-2", "failed")["reason"]


@pytest.mark.parametrize(
    ("before", "after", "is_stricter"),
    [("[a, b]", "[b, a, c]", False), ("[a, b]", "[a]", True)],
)
def test_only_fewer_columns_start_a_running_job_again(before, after, is_stricter):
    def dataset(columns):
        text = f"server: hub:1\nkit: .\nstate: s\ndatasets: {{d: {{data: f, columns: {columns}}}}}"
        Path("site.yaml").write_text(text)
        return load_site("site.yaml").datasets["d"]

    assert dataset(after).is_stricter_than(dataset(before)) == is_stricter


@slow
def test_damaged_files_stop_only_what_they_concern(federation):
    federation.configure("site-1", max_queries=5000)
    federation.start().ready()
    assert federation.submit(game_job()).status == "converged"
    state = federation.state("site-1")
    (state / "datasets/game/queries.json").write_text('{"format": 1, "que')
    with pytest.raises(fedsp.FedspError, match=r"declined: queries.json is damaged"):
        federation.submit(game_job())
    assert federation.submit(TABLE, "table").status == "converged"
    (state / "requests.sqlite").unlink()
    federation.parties["site-1"].ends(2, "requests.sqlite is missing")
    assert "requests.sqlite is missing" in federation.steward("approve", "a")[1]


@slow
def test_a_long_history_comes_in_pages(federation):
    ids = federation.add_history(130, 4_000)
    federation.start("server").parties["server"].says("listening")
    assert "--all lists the others" in federation.analyst("jobs")[1]
    assert [line[:16] for line in federation.analyst("jobs", "--all")[1].splitlines()] == ids
    assert "removed 130" in federation.analyst("remove", "--older-than", 1)[1]
    assert "no jobs" in federation.analyst("jobs")[1]


def test_a_database_that_was_emptied_is_no_fresh_start():
    with contextlib.closing(Database(Path("jobs.sqlite"), JobRecord)) as live:
        Path("jobs.sqlite").write_bytes(b"")
        with pytest.raises(InputError, match=r"jobs.sqlite is missing or empty"):
            live.require_present()
    Path("jobs.sqlite").write_bytes(b"")
    with pytest.raises(InputError, match=r"jobs.sqlite is missing or empty"):
        Database(Path("jobs.sqlite"), JobRecord)


@pytest.mark.parametrize(("kind", "mode"), [("nfs4", "delete"), ("ext4", "wal")])
def test_a_network_volume_gets_no_write_ahead_log(monkeypatch, kind, mode):
    Path("mounts").write_text(f"a / xfs rw 0 0\nb {Path.cwd()} {kind} rw 0 0\n")
    monkeypatch.setattr(database, "_MOUNTS", Path("mounts"))
    assert Database(Path("jobs.sqlite"), JobRecord).rows("PRAGMA journal_mode") == [(mode,)]


@slow
def test_a_few_seeded_faults_of_every_quick_kind():
    outcomes = chaos_standing.trial(Path("chaos").absolute(), jobs=12, seed=1, stalls=False)
    assert outcomes["same bits"] and not [name for name in outcomes if name.isupper()], outcomes
