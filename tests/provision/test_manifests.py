import re
import shlex
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from fedsp.cli.arguments import parser
from fedsp.core.errors import InputError
from fedsp.job.parse import load_job
from fedsp.provision.parties import extras, parties
from fedsp.wire.kit import Kit, hosts_of
from support import ROOT, outcome, summary, write_job
from support.namespaces import Hosts
from testbed.processes import ORACLES
from testbed.runs import command, game_job
from testbed.site_oracles import pooled_solution

DEMOS = {
    "robust-regression": ROOT / "deploy/compose.yaml",
    "cournot": ROOT / "deploy/compose.cournot.yaml",
    "community": ROOT / "deploy/compose.community.yaml",
    "barycenter": ROOT / "deploy/compose.barycenter.yaml",
}
KUBERNETES = [
    Path(folder, f"kubernetes{kind}.yaml")
    for folder in (ROOT / "deploy", "kits")
    for kind in ("", "-results")
]
UNIT = ROOT / "deploy/fedsp@.service"
NAMES = ["1e3", "010", "no", "../up", 'it\'s "$HOME"', "<b>", "server"]


def provision(job, *arguments):
    code, output = command(
        "provision", write_job(job), "--host", "hub", "--out", "kits", *arguments
    )
    assert code == 0, output
    return output


def commands_in(path):
    """Each container's arguments and restart policy."""
    for document in yaml.safe_load_all(Path(path).read_text()):
        for service in document.get("services", {}).values():
            words = service["command"]
            yield shlex.split(words) if isinstance(words, str) else words, service.get("restart")
        if document.get("kind") == "Job":
            pod = document["spec"]["template"]["spec"]
            yield pod["containers"][0]["args"], pod["restartPolicy"]


@pytest.mark.parametrize(
    "path",
    [*DEMOS.values(), ROOT / "deploy/kubernetes.yaml", "kits/compose.yaml", "kits/kubernetes.yaml"],
    ids=lambda path: "/".join(Path(path).parts[-2:]),
)
def test_manifests_dial_certified_names_and_restart_no_finished_job(path):
    provision({"problem": "auc", "sites": NAMES})
    everyone = [(words, restart) for words, restart in commands_in(path) if words[0] != "demo"]
    assert len(everyone) > 3
    for words, restart in everyone:
        arguments = parser().parse_args(words)
        assert arguments.supervised and restart in ("on-failure:10", "Never")
        if words[0] == "client":
            assert arguments.server.split(":")[0] in hosts_of(Kit("kits/server").certificate)


def test_a_supervised_run_that_stops_at_its_limit_exits_0():
    write_job(game_job("gda", 1, stop={"max_rounds": 3}))
    serve = "server", "job.yaml", "--listen", "127.0.0.1:0", "--insecure", "--out", "out"
    serve += "--oracle", f"{ORACLES}:game", "--data", 1
    assert (command(*serve)[0], command(*serve, "--supervised")[0]) == (3, 0)


def objects(kind, *paths):
    documents = (d for path in paths for d in yaml.safe_load_all(Path(path).read_text()))
    return [document for document in documents if document["kind"] == kind]


def test_each_supervisor_is_told_what_the_exit_codes_mean(processes):
    provision(game_job(sites=1, server_is_site=False))
    waiting = processes.server("--supervised")
    waiting.says("listening")
    waiting.send_signal(signal.SIGTERM)
    waiting.ends(143)
    serve = "server", "job.yaml", "--listen", "127.0.0.1:0", "--insecure", "--supervised", "--out"
    failed = command(*serve, "out", "--set", "timeouts.join=0.01", "--set", "sites=2")[0]
    serve += "own", "--set", "server_is_site=true", "--oracle", f"{ORACLES}:game", "--data", 1
    finished, changed = command(*serve)[0], command(*serve, "--set", "seed=5")[0]
    assert (finished, failed, changed) == (0, 1, 2)

    unit = dict(re.findall(r"^(\w+)=(.*)", UNIT.read_text(), re.M))
    assert unit["Restart"] == "on-failure" and unit["RestartPreventExitStatus"] == str(changed)
    assert unit["SuccessExitStatus"] == unit["RestartForceExitStatus"] == str(waiting.returncode)
    for job in objects("Job", *KUBERNETES):
        evicted, refused = job["spec"]["podFailurePolicy"]["rules"]
        assert evicted["action"] == "Ignore" and "DisruptionTarget" in str(evicted)
        assert refused == {
            "action": "FailJob",
            "onExitCodes": {"operator": "In", "values": [changed]},
        }


def test_systemd_knows_every_line_of_the_unit(processes):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    Path("party.service").write_text(UNIT.read_text().replace("/opt/fedsp/bin/fedsp", "/bin/true"))
    assert "party.service" not in processes.start(
        "systemd-analyze", "verify", "./party.service"
    ).ends(0)


def test_pods_meet_the_restricted_standard_and_results_outlast_them():
    provision({"problem": "auc", "sites": NAMES}, "--data", *NAMES)
    jobs, fetching = objects("Job", *KUBERNETES), objects("Pod", *KUBERNETES)
    for pod in [job["spec"]["template"]["spec"] for job in jobs] + [p["spec"] for p in fetching]:
        whole, (container,) = pod["securityContext"], pod["containers"]
        assert whole["runAsNonRoot"] and whole["runAsUser"]
        assert whole["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        kinds = {key for volume in pod["volumes"] for key in volume}
        assert kinds <= {"name", "secret", "configMap", "emptyDir", "persistentVolumeClaim"}
    claims = {
        c["metadata"]["name"] for c in objects("PersistentVolumeClaim", "kits/kubernetes.yaml")
    }
    held = [pod["spec"]["volumes"][0]["persistentVolumeClaim"] for pod in fetching]
    assert {claim["claimName"] for claim in held} == claims and all(c["readOnly"] for c in held)


def services():
    return list(yaml.safe_load(Path("kits/compose.yaml").read_text())["services"].values())


def test_rootless_docker_can_replace_the_user():
    provision({"problem": "auc", "sites": 2})
    owner = Path("kits/server/key.pem").stat()
    assert {s["user"] for s in services()} == {f"${{FEDSP_USER:-{owner.st_uid}:{owner.st_gid}}}"}


@pytest.mark.parametrize(
    ("start", "source", "target"),
    [("a.npz", "a.npz", "start.npz"), ("old", "old/solution.npz", "start/solution.npz")],
)
def test_a_start_reaches_the_server_alone(start, source, target):
    provision(game_job(start=start))
    server, *clients = services()
    mounts = {volume["target"]: volume["source"] for volume in server["volumes"]}
    assert mounts[f"/srv/data/{target}"] == f"./../{source}" and source not in str(clients)
    assert load_job("kits/server-job.yaml").start.path == f"/srv/data/{target.split('/')[0]}"


def test_a_cost_reaches_the_server():
    provision({"problem": {"name": "barycenter", "cost": "c.npy"}, "sites": 3, "graph": "ring"})
    mounts = {volume["target"]: volume["source"] for volume in services()[0]["volumes"]}
    assert mounts[load_job("kits/server-job.yaml").terms.problem.cost] == "./../c.npy"


def test_each_site_gets_its_own_test_rows():
    job = load_job({"problem": "auc", "sites": 2})
    for party, name in zip(parties(job, Path(), [], None, ["a.csv", "b.csv"]), "ab", strict=True):
        assert party.arguments[-2:] == ["--test", "/srv/data/test.csv"]
        assert party.files["test.csv"] == Path(f"{name}.csv")
    with pytest.raises(InputError, match="1 --test files for 2 sites"):
        parties(job, Path(), [], None, ["a.csv"])


def test_a_network_takes_an_oracle_and_a_market_carries_its_prices():
    job = load_job({"problem": "network", "sites": 2, "server_is_site": False})
    server, *clients = parties(job, Path(), [], "net.py:make")
    assert "--oracle" not in server.arguments
    assert [client.files for client in clients] == [{"oracle.py": Path("net.py")}] * 2
    Path("prices.csv").write_text("price\n80\n95.5\n")
    provision({"problem": {"name": "market", "price": "prices.csv"}, "sites": 2})
    Path("prices.csv").unlink()
    served = load_job("kits/server-job.yaml").terms
    assert served.problem.price == (80, 95.5) and served.secure_aggregation


def test_the_extras_that_a_job_needs_are_named():
    Path("rows.sav").touch(), Path("rows.csv").touch()
    assert extras("auc", {}, ["rows.csv"]) == []
    assert extras("network", {"privacy": {}}, ["far.dta"]) == ["torch", "privacy", "readstat"]
    said = provision(
        {"problem": "auc", "sites": 2}, "--data", "rows.sav", "rows.csv", "--image", "a b"
    )
    assert "--build-arg EXTRAS=readstat -t 'a b' ." in said


def test_names_stay_text_and_each_client_mounts_only_its_own():
    provision({"problem": "auc", "sites": NAMES, "server_is_site": False}, "--image", "1e3")
    text = Path("kits/compose.yaml").read_text()
    services = list(yaml.safe_load(text)["services"].values())
    sources = [volume["source"] for service in services for volume in service["volumes"]]
    assert len(set(sources)) == len(sources) and not any("../" in source for source in sources)
    assert [Kit(Path("kits", s["volumes"][0]["source"])).name for s in services[1:]] == NAMES
    assert 'image: "1e3"' in text and not re.search(r"(?<!\$)\$HOME", text)
    assert '- "010"' in Path("kits/server-job.yaml").read_text()
    assert sorted(path.name for path in Path().iterdir()) == ["job.yaml", "kits"]


@pytest.mark.slow
def test_manifests_fit_their_published_schemas(processes):
    for checker in ("check_jsonschema", "kubernetes_validate"):
        pytest.importorskip(checker, reason="it comes with the dev extra")
    provision({"problem": "auc", "sites": NAMES, "graph": "ring"})
    tools, composed = Path(sys.executable).parent, [*DEMOS.values(), "kits/compose.yaml"]
    processes.start(
        tools / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *composed
    ).ends(0)
    processes.start(tools / "kubernetes-validate", "--strict", *KUBERNETES).ends(0)


@pytest.mark.slow
@pytest.mark.parametrize("demo", DEMOS)
def test_a_compose_demo_converges_through_a_partition(processes, demo):
    hosts = Hosts(processes, DEMOS[demo])
    hosts.start("setup").ends(0)
    _, *early, last = hosts.services
    server, *clients = map(hosts.start, early)
    for client in clients:
        client.says("has joined")
    hosts.connect(early[-1], False)
    clients.append(hosts.start(last))
    clients[-2].says("lost the server")
    hosts.connect(early[-1], True)
    for party in (server, *clients):
        party.ends(0, "converged")
    masks = ["--set", "secure_aggregation=true"] * (demo == "robust-regression")  # as `server` has
    command("demo", demo, "--in-process", "--out", "out", *masks)
    assert outcome("volumes/results") == outcome()


@pytest.mark.slow
def test_the_compose_file_of_a_users_own_job(processes):
    Path("own.py").write_text(
        Path(ORACLES).read_text() + "\nmake = lambda p: Game(open(p).read())\n"
    )
    for k in "123":
        Path(k).write_text(k)
    Path("earlier").mkdir()
    np.savez("earlier/solution.npz", x=np.ones(3))
    job = game_job("dmp", graph="ring", stop={"tolerance": 1e-9}, start="earlier")
    provision(job, "--oracle", "own.py:make", "--data", 1, 2, 3)
    hosts = Hosts(processes, "kits/compose.yaml")
    for party in list(map(hosts.start, hosts.services)):
        party.ends(0, "converged")
    assert summary("kits/out.d")["bytes_peers"] > 0
    np.testing.assert_allclose(np.load("kits/out.d/solution.npz")["x"], pooled_solution(3)[:3])
