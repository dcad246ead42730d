"""What `provision` puts into each party's folder, and into the rehearsal beside them."""

import base64
import re
import shlex
import shutil
import signal
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import yaml

from fedsp.cli.arguments import parser
from fedsp.job.parse import load_job
from fedsp.provision import STATE_TO_MOVE
from fedsp.provision.demos import COMPOSED, deploy_files
from fedsp.provision.parties import extras
from fedsp.wire.kit import Kit, hosts_of
from support import ROOT, files_in, write_job
from testbed.processes import ORACLES
from testbed.runs import command, game_job

UNIT = ROOT / "deploy/fedsp@.service"
NAMES = ["1e3", "010", "no", "../up", 'it\'s "$HOME"', "<b>", "server", "state.d"]
TABLES = {"problem": "auc", "sites": ["north", "south"], "server_is_site": False}
STANDING = {"sites": ["north", "south"], "analysts": ["ana"]}


def provision(job, *arguments, out="kits"):
    code, output = command("provision", write_job(job), "--host", "hub", "--out", out, *arguments)
    assert code == 0, output
    return output


def composed(folder):
    return yaml.safe_load(Path(folder, "compose.yaml").read_text())


def service_in(folder):
    (service,) = composed(folder)["services"].values()
    return service


def objects(kind, *paths):
    documents = (d for path in paths for d in yaml.safe_load_all(Path(path).read_text()))
    return [document for document in documents if document["kind"] == kind]


def kubernetes_files():
    return [*Path("kits").rglob("kubernetes*.yaml"), *ROOT.glob("deploy/kubernetes*.yaml")]


def write_files(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def test_the_files_in_deploy_are_not_stale():
    for name, content in deploy_files().items():
        stale = "run `python -m fedsp.provision.demos deploy`"
        assert (ROOT / "deploy" / name).read_bytes() == content, stale


@pytest.mark.parametrize("job", [TABLES, STANDING], ids=["single", "standing"])
def test_a_folder_holds_nothing_of_another_party_and_writes_only_its_state(job):
    provision(job)
    for own, other in (("south", "north"), ("north", "server"), ("server", "south")):
        content = b"".join(files_in(f"kits/{own}").values())
        for key in (Path("kits", other, "key.pem"), Path("kits/authority/ca-key.pem")):
            assert key.read_bytes() not in content
            assert base64.b64encode(key.read_bytes()) not in content
        mounts = {v["source"]: v["read_only"] for v in service_in(f"kits/{own}")["volumes"]}
        assert mounts == {".": True, "./state": False} and Path("kits", own, "state").is_dir()
        assert ("ports" in service_in(f"kits/{own}")) == (own == "server")
    rehearsed = [v for s in composed("kits")["services"].values() for v in s["volumes"]]
    written = [volume["source"] for volume in rehearsed if not volume["read_only"]]
    assert written == ["./out.d", "./state.d/north", "./state.d/south"]


def test_two_studies_in_folders_of_one_name_share_no_project_and_no_object():
    names = []
    for out in ("a/kits", "b/kits"):
        provision(STANDING, out=out)
        names += [composed(Path(out, folder))["name"] for folder in ("", "server", "south")]
        claims = objects("PersistentVolumeClaim", f"{out}/south/kubernetes.yaml")
        names += [claim["metadata"]["name"] for claim in claims]
    assert len(set(names)) == len(names)
    Path("a/kits").rename("renamed")
    provision(STANDING, out="renamed")
    assert composed("renamed/south")["name"] == names[2]


def test_names_stay_text_and_each_site_dials_a_certified_host():
    provision(TABLES | {"sites": NAMES}, "--image", "1e3", "--port", 7700)
    text = Path("kits/compose.yaml").read_text()
    server, *sites = composed("kits")["services"].values()
    folders = [Path("kits", site["volumes"][0]["source"]) for site in sites]
    assert [Kit(folder).name for folder in folders] == NAMES
    assert 'image: "1e3"' in text and not re.search(r"(?<!\$)\$HOME", text)
    assert list(load_job("kits/server/job.yaml").roster) == NAMES
    dialled = {
        parser().parse_args(service["command"]).server
        for service in (*sites, *map(service_in, folders))
    }
    assert dialled == {"hub:7700", "fedsp-server:7700"}
    assert {"hub", "fedsp-server"} <= set(hosts_of(Kit("kits/server").certificate))
    assert parser().parse_args(server["command"]).listen == "0.0.0.0:7700"
    assert sorted(path.name for path in Path().iterdir()) == ["job.yaml", "kits"]


def test_each_site_gets_its_own_oracle_with_what_that_imports_and_no_more():
    write_files(
        {
            "a/home.py": "import numpy, tariff\ndef make(_):\n    from parts.battery import size",
            "a/tariff.py": "import importlib\nimportlib.import_module('late')",
            "a/late.py": "import tariff",
            "a/parts/battery.py": "from . import cells\nfrom .chemistry import wear",
            "a/parts/cells.py": "",
            "a/parts/chemistry/__init__.py": "from ..losses import *",
            "a/parts/losses.py": "",
            "a/parts/unused.py": "",
            "a/secrets_of_south.py": "",
            "grids/__init__.py": "",
            "grids/big.py": "",
        }
    )
    job = game_job(sites=2, server_is_site=False)
    provision(job, "--oracle", "a/home.py:make", "--oracle", "grids.big:build")
    first, second = (
        {path.relative_to(folder).as_posix() for path in folder.rglob("*.py")}
        for folder in (Path("kits/site-1"), Path("kits/site-2"))
    )
    parts = {f"parts/{name}.py" for name in ("battery", "cells", "chemistry/__init__", "losses")}
    assert first == {"home.py", "tariff.py", "late.py", *parts}
    assert second == {"grids/__init__.py", "grids/big.py"}
    assert parser().parse_args(service_in("kits/site-2")["command"]).oracle == "grids.big:build"
    (job,) = objects("Job", "kits/site-1/kubernetes.yaml")
    source = job["spec"]["template"]["spec"]["volumes"][0]["projected"]["sources"][0]
    assert first < {item["path"] for item in source["configMap"]["items"]}
    words = "provision", "job.yaml", "--host", "hub", "--out", "kits", *["--oracle", "a.py:f"] * 3
    assert "3 oracles for 2 sites" in command(*words)[1]


def test_files_go_to_their_own_sites():
    write_files({"south.csv": "s", "north.csv": "n", "held/a.csv": "a", "held/b.csv": "b"})
    job = TABLES | {"read": {"south": {"decimal": ",", "separator": ";"}}}
    provision(job, "--data", "south.csv", "north.csv", "--test", "held/a.csv", "held/b.csv")
    found = {path.as_posix(): path.read_text() for path in Path("kits").rglob("*.csv")}
    assert found == {
        "kits/north/data/north.csv": "n",
        "kits/north/data/test.d/a.csv": "a",
        "kits/south/data/south.csv": "s",
        "kits/south/data/test.d/b.csv": "b",
    }
    reading = parser().parse_args(service_in("kits/south")["command"]).set
    assert load_job(TABLES, reading).terms.data.decimal == ","


@pytest.mark.parametrize("start", ["a.npz", "old"])
def test_a_start_reaches_the_server_alone(start):
    Path("old/sites").mkdir(parents=True)
    np.savez("a.npz", x=np.ones(3))
    shutil.copy("a.npz", "old/solution.npz")
    shutil.copy("a.npz", "old/sites/private.npz")
    provision(game_job(start=start))
    (copy,) = Path("kits").rglob("*.npz")
    Path("kits/server").rename("moved")
    assert copy.parts[1] == "server"
    assert load_job("moved/job.yaml").start.loaded().blocks["x"].tolist() == [1, 1, 1]


def test_the_files_that_a_problem_names_travel_with_the_server():
    np.save("c.npy", np.ones((2, 2)))
    write_files({"prices.csv": "price\n80\n95.5\n", "hours.txt": "night\nday\n"})
    power = {"size": 2, "equal": 0, "labels": "hours.txt"}
    jobs = {
        "cost": {"problem": {"name": "barycenter", "cost": "c.npy"}, "sites": 3, "graph": "ring"},
        "price": {"problem": {"name": "market", "price": "prices.csv"}, "sites": 2},
        "labels": {"problem": {"name": "allocation", "resources": {"power": power}}, "sites": 2},
    }
    wanted = {out: load_job(job).terms.describe() for out, job in jobs.items()}
    for out, job in jobs.items():
        provision(job, out=out)
    for name in ("c.npy", "prices.csv", "hours.txt"):
        Path(name).unlink()
    assert np.load(load_job("cost/server/job.yaml").terms.problem.cost).shape == (2, 2)
    for out in ("price", "labels"):
        assert load_job(f"{out}/server/job.yaml").terms.describe() == wanted[out]


def test_an_edit_to_the_servers_federation_holds_until_its_source_changes():
    provision(STANDING)
    served = Path("kits/server/federation.yaml")
    served.write_text(served.read_text().replace("[ana]", "[]"))
    provision(STANDING, "--renew", "south")
    assert yaml.safe_load(served.read_text())["analysts"] == []
    provision(STANDING | {"analysts": ["bo"]})
    assert yaml.safe_load(served.read_text())["analysts"] == ["bo"]


def test_the_extras_that_a_job_needs_are_named():
    assert extras("auc", {}, ["rows.csv"]) == []
    assert extras("network", {"privacy": {}}, ["far.dta"]) == ["torch", "privacy", "readstat"]
    said = provision(TABLES, "--data", "rows.sav", "rows.csv", "--image", "a b")
    assert "--build-arg EXTRAS=readstat -t 'a b' ." in said


def test_kubernetes_can_be_given_a_new_image_and_a_long_job():
    prices = np.random.default_rng(0).uniform(50, 99, 30_000).round(6).tolist()
    job = game_job(start={"x": prices})
    job["problem"] = {"name": "custom", "blocks": {"x": {"size": len(prices)}}}
    jobs = []
    for image in ("fedsp:1", "fedsp:2", "fedsp:2"):
        provision(job, "--image", image)
        jobs += objects("Job", "kits/server/kubernetes.yaml")
    assert jobs[0]["metadata"]["name"] != jobs[1]["metadata"]["name"] and jobs[1] == jobs[2]
    (public,) = objects("ConfigMap", "kits/server/kubernetes.yaml")
    assert len(str(public)) < 2**18 < Path("kits/server/job.yaml").stat().st_size
    Path("mounted.yaml").write_bytes(base64.b64decode(public["binaryData"]["job.yaml"]))
    assert load_job("mounted.yaml").start.blocks["x"].tolist() == prices


def test_pods_meet_the_restricted_standard():
    provision(TABLES)
    pods = [job["spec"]["template"] for job in objects("Job", *kubernetes_files())]
    for pod in (each["spec"] for each in pods + objects("Pod", *kubernetes_files())):
        whole, (container,) = pod["securityContext"], pod["containers"]
        assert whole["runAsNonRoot"] and whole["runAsUser"]
        assert whole["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        kinds = {key for volume in pod["volumes"] for key in volume}
        assert kinds <= {"name", "projected", "emptyDir", "persistentVolumeClaim"}


def test_a_supervised_run_that_stops_at_its_limit_exits_0():
    write_job(game_job("gda", 1, stop={"max_rounds": 3}))
    serve = "server", "job.yaml", "--listen", "127.0.0.1:0", "--insecure", "--out", "out"
    serve += "--oracle", f"{ORACLES}:game", "--data", 1
    assert (command(*serve)[0], command(*serve, "--supervised")[0]) == (3, 0)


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
    for job in objects("Job", *kubernetes_files()):
        evicted, refused = job["spec"]["podFailurePolicy"]["rules"]
        assert evicted["action"] == "Ignore" and "DisruptionTarget" in str(evicted)
        assert refused["onExitCodes"] == {"operator": "In", "values": [changed]}


def test_systemd_is_given_the_words_of_the_compose_file(processes):
    name = 'it\'s a "$x".py'
    Path(name).write_text("def make(path): ...")
    provision(game_job(sites=1, server_is_site=False), "--oracle", f"{name}:make")
    # A shell takes the quotes off such a line as systemd does.
    line = processes.start("sh", "-c", '. kits/site-1/systemd.env; printf %s "$ARGUMENTS"').ends(0)
    words = [word.replace("$$", "$") for word in service_in("kits/site-1")["command"]]
    assert shlex.split(line) == words and f"./{name}:make" in words


def test_systemd_knows_every_line_of_the_unit(processes):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    Path("party.service").write_text(UNIT.read_text().replace("/opt/fedsp/bin/fedsp", "/bin/true"))
    said = processes.start("systemd-analyze", "verify", "./party.service").ends(0)
    assert "party.service" not in said


def test_kits_of_the_last_release_keep_their_keys_and_do_not_start_on_an_empty_state():
    with tarfile.open(ROOT / "tests/stored/729c574.tar.gz") as archive:
        archive.extractall(filter="data")
    Path("kits/east").rename("handed-out")
    certificate = base64.b64encode(Path("handed-out/cert.pem").read_bytes()).decode()
    write_job({"kind": "Secret", "data": {"cert.pem": certificate}}, "kits/kubernetes.yaml")
    write_job({"volumes": {"fedsp-south-state": {}}}, "kits/compose.yaml")
    key = Path("kits/south/key.pem").read_bytes()
    words = "provision", "federation.yaml", "--host", "127.0.0.1", "--out", "kits"
    code, said = command(*words, "--renew", "east")
    assert code == 0 and "Docker volumes" in said, said
    assert Path("kits/south/key.pem").read_bytes() == key and not Path("kits/east").exists()
    shutil.copytree("kits/renewals.d/east", "handed-out", dirs_exist_ok=True)
    assert Kit("handed-out").name == "east"
    for state in ("kits/state.d/south", "kits/south/state"):
        assert "fedsp-south-state" in Path(state, STATE_TO_MOVE).read_text()
    Path("kits/state.d/south", STATE_TO_MOVE).unlink()
    command(*words)
    assert not any(Path("kits/state.d/south").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("job", [{"problem": "auc", "sites": NAMES, "graph": "ring"}, STANDING])
def test_manifests_fit_their_published_schemas(processes, job):
    for checker in ("check_jsonschema", "kubernetes_validate"):
        pytest.importorskip(checker, reason="it comes with the dev extra")
    provision(job)
    tools = Path(sys.executable).parent
    files = [*(ROOT / "deploy" / name for name in COMPOSED), *Path("kits").rglob("compose*.yaml")]
    schema = "--builtin-schema", "vendor.compose-spec"
    processes.start(tools / "check-jsonschema", *schema, *files).ends(0)
    processes.start(tools / "kubernetes-validate", "--strict", *kubernetes_files()).ends(0)
