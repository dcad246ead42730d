"""The manifests on a real Docker engine. `.ci/containers` runs these."""

import contextlib
import json
import os
import re
import secrets
import shutil
import sys
import tarfile
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from fedsp.provision.demos import COMPOSED
from support import ROOT, rows_of, save_table, summary, write_job
from support.containers import HAS_IMAGES, Network, Project, docker
from testbed.processes import ORACLES, until
from testbed.relay import free_port
from testbed.runs import command, game_job
from testbed.site_oracles import pooled_solution

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(600),
    pytest.mark.skipif(not HAS_IMAGES, reason="`.ci/containers` runs these, with Docker"),
]
SERVER = "fedsp-server"
ROUNDS = 1000
# A file named `slow` holds a job back, so that a test can disturb it on any machine.
SLOW_GAME = """
import os, time
from site_oracles import Game

def make(path):
    game = Game(int(open(path).read()))
    return lambda z: time.sleep(0.25 * os.path.exists("slow")) or game(z)
"""


@pytest.fixture
def network(processes):
    return Network(processes)


def run_script(processes, script, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = processes.start("sh", "-ec", script, env=os.environ | {"PATH": path} | variables)
    return shell.ends(0, seconds=400)


def provision(file, *words):
    code, said = command("provision", file, "--host", SERVER, "--out", "kits", *words)
    assert code == 0, said


@pytest.mark.parametrize("file", COMPOSED)
def test_a_demo_gives_the_answer_of_one_process(processes, file):
    def remove_volumes():
        docker("compose", "-f", ROOT / "deploy" / file, "-p", network.name, "down", "--volumes")

    processes.callback(remove_volumes)
    network = Network(processes)
    demo = Project(network, ROOT / "deploy", "-p", network.name, file=file)
    demo.compose("up", "--detach")
    demo.ends(SERVER)
    demo.compose("cp", f"{SERVER}:/srv/kit/state", Path("results").absolute())
    name, _ = COMPOSED[file]
    assert command("demo", name, "--in-process", "--out", "out")[0] == 0
    assert summary("results")["status"] == "converged"
    for block, wanted in np.load("out/solution.npz").items():
        np.testing.assert_allclose(np.load("results/solution.npz")[block], wanted, atol=1e-3)


def test_the_guide_runs_as_it_stands(processes, network):
    page = (ROOT / "docs/guides/hosts.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S))
    # All hosts are this one. On the test's network the server has its service's name.
    hosts = f"--host {SERVER} --host 127.0.0.1 --port {processes.port}"
    script = script.replace("--host hub.example.org", hosts)
    script = script.replace("hub.example.org:7600", f"127.0.0.1:{processes.port}")
    script = script.replace("-f compose.page.yaml", f"-f compose.page.yaml -f {network.file}")
    files = f"compose.yaml:{network.file}"
    run_script(processes, script, COMPOSE_FILE=files, FEDSP_PAGE=str(free_port()))
    # Hydro alone serves the first hour, and gas sets the price in the others.
    prices = np.load("server/state/earlier-1/solution.npz")["power_price"]
    np.testing.assert_allclose(prices, [0.2, 0.6, 0.6], atol=1e-4)
    np.testing.assert_allclose(np.load("server/state/solution.npz")["power_price"], 0.6, atol=1e-4)
    assert summary("fit")["status"] == "converged"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"methods-unit" in direct.open(Path("east/state/page.url").read_text().strip()).read()


def test_a_rehearsal_runs_a_graph_on_the_files_as_they_now_are(network):
    shutil.copy(ORACLES, "site_oracles.py")
    Path("own.py").write_text(SLOW_GAME)
    for name, seed in zip("abc", "129", strict=True):
        Path(name).write_text(seed)
    write_job(game_job("dmp", graph="ring", stop={"tolerance": 1e-9}, server_is_site=False))
    provision("job.yaml", "--oracle", "own.py:make", "--data", *"abc")
    rehearsal = Project(network, "kits")
    rehearsal.compose("up", "--detach", "fedsp-site-3")
    rehearsal.says("waiting for the server", "fedsp-site-3")
    rehearsal.says("this party runs as root", "fedsp-site-3")
    Path("corrected").write_text("3")
    Path("corrected").replace("c")
    rehearsal.compose("up", "--detach")
    rehearsal.ends(SERVER)
    assert summary("kits/out.d")["bytes_peers"] > 0 and not any(Path("kits").glob("*/state/*"))
    np.testing.assert_allclose(np.load("kits/out.d/solution.npz")["x"], pooled_solution(3)[:3])


def test_an_unreadable_key_is_told_once_and_restarts_nothing(network):
    provision(write_job({"sites": 1, "analysts": ["ana"]}))
    site = Project(network, "kits/site-1").give_to(2001)
    os.chown("kits/site-1/key.pem", 2002, 2002)
    site.compose("up", "--detach")
    site.says("waiting for a change")
    until(lambda: site.inspect()["State"]["Health"]["Status"] == "unhealthy")
    assert site.inspect()["RestartCount"] == 0
    assert site.compose("logs").count("key.pem: Permission denied; give") == 1
    site.give_to(2001)
    site.says("waiting for the server")


def test_mending_a_file_again_and_again_uses_up_no_restart(network):
    write_job({"problem": "regression", "sites": ["south"], "server_is_site": False})
    provision("job.yaml", "--set", "data.target=target")
    server, site = (Project(network, f"kits/{name}").give_to(2001) for name in ("server", "south"))
    for party in (server, site):
        party.compose("up", "--detach")
    for column in ("first", "second"):
        Path("kits/south/data/rows.csv").write_text(f"f0,{column}\n1,2\n")
        site.says(f"choose from f0, {column}")
    x = np.random.default_rng(0).normal(size=(50, 1))
    save_table("kits/south/data/rows.csv", x, x[:, 0] + np.cos(np.arange(50)))
    server.ends(SERVER)
    assert server.inspect()["RestartCount"] == site.inspect()["RestartCount"] == 0


class Hosts:
    """A standing federation whose parties are separate projects, under separate users."""

    def __init__(self, processes, network):
        self.network = network
        self.port = processes.port
        write_job({"sites": 3, "analysts": ["ana"]}, "federation.yaml")
        self.provision()
        self.parties = {}
        for k, name in enumerate(("server", "site-1", "site-2", "site-3")):
            folder = Path("kits", name).rename(name)
            if k:
                shutil.copy(ORACLES, folder)
                (folder / "own.py").write_text(SLOW_GAME)
                (folder / "seed").write_text(str(k))
                text = (folder / "site.yaml").read_text()
                text = text.replace("data: data.csv", 'data: seed, oracle: "own.py:make"')
                text = text.replace("approve: ask", "approve: auto\n  max_queries: 1000000")
                (folder / "site.yaml").write_text(text)
            self.parties[name] = Project(network, folder).give_to(2000 + k)
            self.parties[name].compose("up", "--detach")

    def provision(self, *words):
        provision("federation.yaml", "--host", "127.0.0.1", "--port", self.port, *words)

    def analyst(self, *words):
        return command(*words, "--server", f"127.0.0.1:{self.port}", "--kit", "kits/ana")

    def submit(self, job):
        code, said = self.analyst("submit", write_job(job | {"dataset": "main"}), "--detach")
        assert code == 0, said
        return said.split()[-1]

    def info(self, job):
        code, said = self.analyst("jobs", job, "--json")
        return {"status": "", "message": said} if code else json.loads(said[said.index("[") :])[0]

    def goes_on(self, job):
        def rounds():
            time.sleep(0.2)
            found = re.match(r"round ([\d,]+)", self.info(job)["message"])
            return int(found[1].replace(",", "")) if found else 0

        first = until(rounds, 120)
        until(lambda: rounds() > first, 120)

    def spent(self, site):
        folder = self.parties[site].folder
        (path,) = folder.glob("state/datasets/main/queries.json")
        return json.loads(path.read_text())["queries"]


@pytest.fixture
def hosts(processes, network):
    return Hosts(processes, network)


def test_a_job_keeps_its_bits_through_moves_a_kill_and_a_partition(hosts):
    job = game_job("gda", stop={"tolerance": 0, "max_rounds": ROUNDS}, server_is_site=False)
    calm = hosts.submit(job)
    assert hosts.analyst("fetch", calm, "--out", "calm")[0] == 3
    assert hosts.spent("site-1") == ROUNDS
    Path("site-1/slow").touch()
    troubled = hosts.submit(job)
    for k, (name, party) in enumerate(hosts.parties.items()):
        hosts.goes_on(troubled)
        party.compose("stop")
        assert party.inspect()["State"]["ExitCode"] == 143  # and so it took the signal
        shutil.copytree(party.folder, f"elsewhere/{k}", symlinks=True)
        party.folder.rename(f"gone-{k}")
        hosts.parties[name] = Project(hosts.network, f"elsewhere/{k}").give_to(3000 + k)
        hosts.parties[name].compose("up", "--detach")
    hosts.goes_on(troubled)
    hosts.parties["server"].compose("kill")
    hosts.parties["server"].compose("up", "--detach")
    hosts.goes_on(troubled)
    cut_off = hosts.parties["site-2"]
    docker("network", "disconnect", hosts.network.name, cut_off.container())
    hosts.parties["server"].says("site-2 has disconnected")
    until(lambda: cut_off.inspect()["State"]["Health"]["Status"] == "unhealthy")
    docker("network", "connect", hosts.network.name, cut_off.container())
    (hosts.parties["site-1"].folder / "slow").unlink()
    assert hosts.analyst("fetch", troubled, "--out", "troubled")[0] == 3
    assert Path("troubled/solution.npz").read_bytes() == Path("calm/solution.npz").read_bytes()
    histories = [
        [row["residual"] for row in rows_of(f"{out}/history.csv")] for out in ("calm", "troubled")
    ]
    assert histories[0] == histories[1]
    # A round that is asked again after a break counts again.
    assert all(2 * ROUNDS <= hosts.spent(f"site-{k}") < 2.2 * ROUNDS for k in (1, 2, 3))
    listing = cut_off.compose(
        "exec", "fedsp-site-2", "fedsp", "requests", "--all", "--config", "site.yaml"
    )
    assert calm in listing and troubled in listing
    assert {path.stat().st_uid for path in cut_off.folder.rglob("*")} == {3002}


def test_a_site_is_confined_and_is_shut_out_within_seconds(hosts):
    endless = game_job("gda", stop={"tolerance": 0, "max_rounds": 10**5}, server_is_site=False)
    Path("site-1/slow").touch()
    with_it = hosts.submit(endless)
    without = hosts.submit(endless | {"sites": 2})
    hosts.goes_on(with_it)

    site = hosts.parties["site-3"]
    running = docker("top", site.container(), "-o", "pid,args").splitlines()
    own = [line.split()[0] for line in running if "/opt/fedsp/bin/python" in line]
    assert len(own) >= 3  # its init, the site itself, and the job's process
    for pid in own:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # a spare may have ended
            status = Path("/proc", pid, "status").read_text()
            assert "Uid:\t2003\t2003\t2003" in status and f"CapPrm:\t{'0' * 16}" in status
    inside = "exec", "--user", "2003", site.container()
    writable = docker(*inside, "find", "/srv", "/opt", "/etc", "-writable", "-prune", check=False)
    assert [line for line in writable.splitlines() if line.startswith("/")] == ["/srv/kit/state"]
    assert docker(*inside, "find", "/srv", "-name", "*key.pem").split() == ["/srv/kit/key.pem"]

    hosts.provision("--revoke", "site-3", "--renew", "server")
    shutil.copytree("kits/renewals.d/server", "server", dirs_exist_ok=True)
    began = time.monotonic()
    site.says("its key has been revoked")
    print(f"shut out after {time.monotonic() - began:.1f} s")
    until(lambda: hosts.info(with_it)["status"] == "failed")
    hosts.goes_on(without)
    hosts.parties["server"].says("took up a new certificate")
    assert all(party.inspect()["RestartCount"] == 0 for party in hosts.parties.values())


def test_the_changelogs_step_moves_a_releases_volume(processes):
    with tarfile.open(ROOT / "tests/stored/729c574.tar.gz") as archive:
        archive.extractall(filter="data")
    project = f"fedsp-test-{secrets.token_hex(4)}"
    volume = f"{project}_fedsp-south-state"
    processes.callback(docker, "volume", "rm", volume)
    network = Network(processes)
    mounts = "-v", f"{volume}:/srv/state", "-v", f"{Path.cwd()}/standing/south:/old:ro"
    docker(
        "run", "--rm", "-u", 0, *mounts, "--entrypoint", "cp", "fedsp:local", "-r", "/old/.", "."
    )
    write_job({"volumes": {"fedsp-south-state": {}}}, "kits/compose.yaml")
    Path("kits/data.d/south").mkdir(parents=True)
    Path("kits/data.d/south/site.yaml").write_text(
        'server: "fedsp-server:7600"\nkit: "/srv/kit"\nstate: "/srv/state"\n'
        "datasets: {main: {data: data.csv}}\n"
    )
    before = json.loads(command("requests", "--all", "--json", "--config", "south.yaml")[1])
    provision("federation.yaml")
    rehearsal = Project(network, "kits")
    rehearsal.compose("up", "--detach", "fedsp-south")
    rehearsal.says("an earlier release kept this party's state", "fedsp-south")

    changes = (ROOT / "CHANGELOG.md").read_text().partition("### A party is one folder")[2]
    step = re.search(r"^```sh\n(.*?)^```", changes, re.M | re.S)[1]
    run_script(processes, step, site="south", project=project)
    rehearsal.says("waiting for the server", "fedsp-south")
    asking = "fedsp", "requests", "--all", "--json", "--config", "site.yaml"
    after = json.loads(rehearsal.compose("exec", "fedsp-south", *asking))
    assert [request["id"] for request in after] == [request["id"] for request in before] != []
