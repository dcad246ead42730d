"""A party that is started from its folder, as each manifest starts it, but with no container."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import fedsp
from fedsp.provision import STATE_TO_MOVE
from support import save_table, write_job
from testbed.processes import ORACLES, until
from testbed.relay import free_port
from testbed.runs import command, game_job

pytestmark = pytest.mark.slow
AGAIN = 75


def export(path, intercept):
    x = np.random.default_rng(0).normal(size=(50, 1))
    save_table("export.csv", x, intercept + 2 * x[:, 0] + 0.1 * np.cos(np.arange(50)))
    Path("export.csv").replace(path)


@pytest.fixture
def start(processes):
    job = {"problem": "regression", "sites": ["south"], "data": {"target": "target"}}
    write_job(job | {"server_is_site": False})
    words = "--host", "127.0.0.1", "--port", processes.port, "--out", "kits"
    assert command("provision", "job.yaml", *words)[0] == 0

    def started(name):
        folder = Path("kits", name).absolute()
        (service,) = yaml.safe_load((folder / "compose.yaml").read_text())["services"].values()
        words = [word.replace("0.0.0.0", "127.0.0.1") for word in service["command"]]
        variables = {"FEDSP_FOLDER": str(folder), "FEDSP_HEALTH_FILE": os.path.abspath(name)}
        return processes.fedsp(*words, cwd=folder, env=os.environ | variables)

    return started


def test_each_fault_of_a_folder_is_told_once_and_waits_to_be_mended(start):
    Path("kits/south/state", STATE_TO_MOVE).write_text("it lies elsewhere")
    shutil.move("kits/south/key.pem", "key.pem")
    mendings = {
        "it lies elsewhere": Path("kits/south/state", STATE_TO_MOVE).unlink,
        "data: holds no file": lambda: [export(f"kits/south/data/{n}.csv", 0) for n in "ab"],
        "data: holds a.csv": Path("kits/south/data/b.csv").unlink,
        "key.pem: No such file": lambda: shutil.move("key.pem", "kits/south"),
    }
    for fault, mend in mendings.items():
        site = start("south")
        site.says("waiting for a change")
        assert site.poll() is None and not Path("south").exists()
        mend()
        assert site.wait(30) == AGAIN and site.output.count(fault) == 1
    server = start("server")
    until(Path("server").exists)
    start("south").ends(0, "converged")
    server.ends(0)
    assert not Path("server").exists()


def test_the_server_waits_while_a_site_mends_its_file(start):
    Path("kits/south/data/rows.csv").write_text("f0,other\n1,2\n")
    server, site = start("server"), start("south")
    site.says("waiting for a change")
    server.says("south: ")
    export("kits/south/data/rows.csv", 0)
    site.ends(AGAIN, "has been replaced")
    start("south").ends(0, "converged")
    server.ends(0, "converged")


def test_new_data_gets_no_old_answer_and_is_solved_once_the_operator_says_so(start):
    export("kits/south/data/rows.csv", 0)
    for party in (start("server"), start("south")):
        party.ends(0, "converged")
    export("kits/south/data/rows.csv", 5)
    server, site = start("server"), start("south")
    server.says("`touch state/fresh`")
    server.says("waiting for a change")
    Path("kits/server/state/fresh").touch()
    server.ends(AGAIN)
    site.terminate()
    site.wait(30)
    for party in (start("server"), start("south")):
        party.ends(0, "converged")
    Path("origin.csv").write_text("f0\n0\n")
    for folder, intercept in (("state", 5), ("state/earlier-1", 0)):
        (found,) = fedsp.predict(f"kits/server/{folder}", "origin.csv")["prediction"]
        assert found == pytest.approx(intercept, abs=0.1)
    assert not Path("kits/server/state/fresh").exists()


@pytest.mark.parametrize(
    ("files", "told"),
    [
        ([], "It was given None, as data/ holds no file"),
        (["a", "b"], "as data/ holds a"),
        (["a"], "'1;SECRET' to float64 at row 0, column 1. (plant.py, line 3)"),
    ],
)
def test_an_oracle_that_cannot_read_its_file_tells_its_owner_alone(start, processes, files, told):
    Path("plant.py").write_text("import numpy\ndef make(path):\n    numpy.loadtxt(path or [0])\n")
    write_job(game_job(sites=["south"], server_is_site=False))
    words = f"provision job.yaml --host 127.0.0.1 --port {processes.port} --out kits".split()
    assert "has no function 'mkae'" in command(*words, "--oracle", "plant.py:mkae")[1]
    command(*words, "--oracle", "plant.py:make")
    for name in files:
        Path("kits/south/data", name).write_text("1;SECRET")
    server = start("server")
    start("south").says(told)
    server.says("(plant.py, line 3)")
    assert "SECRET" not in server.output and server.poll() is None


@pytest.mark.parametrize("name", ["data/seed", "data/deep/seed", "tariff.txt", "site_oracles.py"])
def test_an_oracle_that_was_started_before_its_file_came_starts_again(start, name):
    write_job(game_job(sites=["south"], server_is_site=False))
    words = "--host", "127.0.0.1", "--port", free_port(), "--out", "kits"
    command("provision", "job.yaml", *words, "--oracle", f"{ORACLES}:game")
    site = start("south")
    site.says("waiting for the server")
    Path("kits/south", name).parent.mkdir(parents=True, exist_ok=True)
    Path("kits/south", name).write_text("1")
    site.ends(AGAIN, "replaced or added")


def test_an_export_that_is_corrected_while_its_site_waits_is_the_one_used(start):
    export("kits/south/data/rows.csv", 0)
    site = start("south")
    site.says("waiting for the server")
    export("kits/south/data/rows.csv", 5)
    site.ends(AGAIN, "has been replaced")
    for party in (start("server"), start("south")):
        party.ends(0, "converged")
    Path("origin.csv").write_text("f0\n0\n")
    (intercept,) = fedsp.predict("kits/server/state", "origin.csv")["prediction"]
    assert intercept == pytest.approx(5, abs=0.1)
