"""No command writes over a file that the user made or edited."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from support import write_job
from testbed.runs import command

JOB = {"problem": "regression", "sites": 2}
MINE = "name,note\nmine,keep\n"


@pytest.fixture(autouse=True)
def rows():
    values = np.random.default_rng(0).normal(size=(60, 2))
    pd.DataFrame(values, columns=["a", "y"]).to_csv("rows.csv", index=False)
    Path("out").mkdir()


def kept(name):
    return [path for path in Path("out").rglob(name) if path.read_bytes() == MINE.encode()]


@pytest.mark.parametrize("name", ["history.csv", "solution.csv", "solution.png", "report.html"])
@pytest.mark.parametrize("has_run", [False, True])
def test_a_run_moves_them_aside_and_none_of_its_own(name, has_run):
    if has_run:
        fedsp.run(JOB, "rows.csv", out="out")
        fedsp.run(JOB, "rows.csv", out="out")
        assert not list(Path("out").rglob("earlier-*"))
    Path("out", name).write_text(MINE)
    assert fedsp.run(JOB, "rows.csv", out="out").status == "converged"
    assert kept(name) == [Path("out/earlier-1", name)]


def test_a_run_refuses_to_write_over_its_input():
    before = Path("rows.csv").rename("out/history.csv").read_bytes()
    with pytest.raises(fedsp.InputError, match="its own input"):
        fedsp.run(JOB, "out/history.csv", out="out")
    assert Path("out/history.csv").read_bytes() == before


def test_predict_replaces_only_predictions():
    fedsp.run(JOB, "rows.csv", out="out")
    predict = "predict", "out", "--data", "rows.csv", "--out"
    Path("table.csv").write_text(MINE)
    for name in ("table.csv", "out/model.json", "rows.csv"):
        before = Path(name).read_bytes()
        assert command(*predict, name)[0] == 2 and Path(name).read_bytes() == before
    assert command(*predict, "scores.csv")[0] == command(*predict, "scores.csv")[0] == 0


@pytest.mark.parametrize("name", ["compose.yaml", "site-2/compose.yaml", "site-2/key.pem"])
def test_provision_keeps_them(name):
    words = "provision", write_job(JOB), "--host", "hub.test", "--out", "out", "--data"
    Path("out", name).parent.mkdir(exist_ok=True)
    Path("out", name).write_text(MINE)
    for _ in range(2):
        assert command(*words, "a.csv", "b.csv")[0] == 0
    assert len(kept(Path(name).name)) == len(list(Path("out").rglob("earlier-*"))) == 1


def test_a_sweep_keeps_them():
    Path("out/summary.csv").write_text(MINE)
    fedsp.compare(
        JOB | {"problem": {"name": "robust-regression", "l2_y": 9}},
        "rows.csv",
        methods=["auto"],
        out="out",
    )
    assert kept("summary.csv")


def test_an_audit_log_is_added_to_no_other_file():
    with pytest.raises(fedsp.InputError, match="holds something else"):
        fedsp.join("127.0.0.1:1", insecure=True, name="a", data="rows.csv", audit_log="rows.csv")
