import json
import os
import pty
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from fedsp.launch.demos import DEMOS
from support import files_in, rows_of, summary, write_job
from testbed.processes import ORACLES
from testbed.runs import command, game_job

GAME = "--oracle", f"{ORACLES}:game", "--data", 1, 2, 3
NAMES = ["<img src=x onerror=alert(1)>", "=SUM(A1)", "../up", 'it\'s "$HOME"', "1e3"]


class Page(HTMLParser):
    def __init__(self, path="out/report.html"):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("name", DEMOS)
def test_each_demo_leaves_the_outputs_of_the_contract(name):
    assert command("demo", name, "--out", "out", "--in-process")[0] == 0
    keys = "format status message method parameters rounds check_rounds residual gap messages"
    assert {*keys.split(), "bytes_up", "bytes_down", "oracle_calls", "seconds"} <= summary().keys()
    history = rows_of("out/history.csv")
    assert [int(row["round"]) for row in history] == list(range(1, summary()["rounds"] + 1))
    assert int(history[-1]["bytes_up"]) == summary()["bytes_up"]
    assert all(np.isfinite(array).all() for array in np.load("out/solution.npz").values())
    tags = Page().tags
    assert "polyline" in dict(tags) and "script" not in dict(tags)
    addresses = [a[key] for _, a in tags for key in ("src", "href") if key in a]
    assert all(each.startswith("data:") or each in os.listdir("out") for each in addresses)


def test_a_terminal_gets_a_live_display(processes):
    screen, terminal = pty.openpty()
    process = processes.start(
        "sh",
        "-c",
        'exec "$0" -m fedsp demo 2>"$1"',
        sys.executable,
        os.ttyname(terminal),
        env=os.environ | {"TERM": "xterm"},
    )
    process.ends(0, "converged")
    shown = os.read(screen, 1 << 16)
    os.close(screen), os.close(terminal)
    assert b"mutual TLS" in shown and b"\x1b[" in shown and process.group_is_gone()


def test_tolerance_0_runs_to_the_limit_without_checks():
    write_job(game_job("extragradient", stop={"tolerance": 0, "max_rounds": 25}))
    assert command("run", "job.yaml", *GAME, "--out", "out", "--in-process")[0] == 3
    assert [summary()[key] for key in ("status", "rounds", "check_rounds")] == ["max_rounds", 25, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.yaml"], "absent.yaml: no such file"),
        (["run", "job.yaml", "--data", "absent.csv"], "absent.csv: no such file"),
        (["run", "job.yaml", "--data", "bad.csv", "--in-process"], "bad.csv, line 3"),
        (["run", "job.yaml", "--data", *["bad.csv"] * 3], "3 --data files for 2 sites"),
        (["run", "job.yaml"], "needs --data FILE"),
        (["run", "job.yaml", "--dta", "x"], "unrecognized arguments"),
        (["demo", "hospital"], "did you mean 'hospitals'"),
        (["init", "job.yaml"], "job.yaml exists"),
        (["predict", ".", "--data", "bad.csv"], "holds no model.json"),
        (
            ["compare", "job.yaml", "--data", "bad.csv", "--methods", "auto,dm"],
            "dm is for a player",
        ),
        (["client", "--server", "nowhere", "--insecure"], "HOST:PORT"),
    ],
)
def test_bad_input_gets_one_message(arguments, message):
    write_job({"problem": "auc", "sites": 2})
    Path("bad.csv").write_text("a,y\n1,0\noops,1\n")
    code, output = command(*arguments)
    assert code == 2 and message in output and output.count("error:") == 1


def test_compare():
    write_job(game_job({"name": "gda", "step": 0.3}))
    code, output = command("compare", "job.yaml", *GAME, "--methods", "auto,gda", "--out", "out")
    auto, gda = rows_of("out/compare.csv")
    assert code == 0 and int(auto["rounds"]) < int(gda["rounds"]) == summary("out/gda")["rounds"]
    assert summary("out/gda")["parameters"]["step"] == 0.3 and "oracle_calls" in output
    assert Image.open("out/compare.png").width > 1000


def test_init_and_check():
    assert command("init")[0] == 0
    Path("rows.csv").write_text("age;ward;ill\n61,5;east;yes\n47;west;no\n")
    code, output = command("check", "job.yaml", "--data", "rows.csv")
    assert code == 0 and "from 47 to 61.5" in output and "east (1), west (1)" in output


def test_check_warns_of_the_wrong_sign():
    write_job(
        {"problem": {"name": "custom", "blocks": {"x": {"size": 1}, "y": {"size": 1}}}, "sites": 1}
    )
    Path("signs.py").write_text(
        "def right(_): return lambda z: [z[0] + z[1], z[1] - z[0]]\n"
        "def wrong(_): return lambda z: [z[0] + z[1], z[0] - z[1]]\n"
    )
    assert "sign of block 'y'" in command("check", "job.yaml", "--oracle", "signs.py:wrong")[1]
    assert "It is monotone" in command("check", "job.yaml", "--oracle", "signs.py:right")[1]


def test_users_names_stay_text(processes):
    header = ",".join('"{}"'.format(name.replace('"', '""')) for name in [*NAMES[:4], "y"])
    np.savetxt(
        "rows.csv", np.random.default_rng(0).random((40, 5)), "%f", ",", header=header, comments=""
    )
    write_job(
        {"problem": {"name": "worst-site", "loss": "squared"}, "sites": NAMES, "graph": "star"}
    )
    processes.fedsp("run", "job.yaml", "--data", "rows.csv", "--out", "out", "--processes", 1).ends(
        0
    )
    page = Page()
    assert "img" not in dict(page.tags) and all(name in page.texts for name in NAMES)
    assert [row["name"] for row in rows_of("out/solution.csv")][:4] == [
        NAMES[0],
        "'=SUM(A1)",
        *NAMES[2:4],
    ]
    assert sorted(os.listdir()) == ["job.yaml", "out", "rows.csv"] and not Path("out/up").exists()
    assert len(os.listdir("out/sites")) == 5
    assert list(json.loads(Path("out/result.json").read_text())["site_losses"]) == NAMES


def test_an_unfinished_demo_is_kept_and_its_model_needs_force():
    command("demo", "hospitals", "--out", "out", "--in-process", "--set", "stop.max_rounds=2")
    before = files_in("out")
    assert command("demo", "cournot", "--out", "out")[0] == 2 and files_in("out") == before
    predict = "predict", "out", "--data", "out/input/west.csv"
    code, output = command(*predict)
    assert code == 2 and "did not finish" in output and command(*predict, "--force")[0] == 0
    assert "check the path" in command(*predict, "--force", "--out", "no/such.csv")[1]


def hospitals():
    job, tables = DEMOS["hospitals"]()
    Path("job.yaml").write_text(job)
    for name, content in tables.items():
        Path(f"{name}.csv").write_bytes(content)
    return [f"{name}.csv" for name in tables]


def test_check_holds_out_the_rows_of_the_site_that_the_file_is_named_after():
    hospitals()
    check = "check", "job.yaml", "--data", "south.csv"
    assert command(*check)[1] == command(*check, "--name", "south")[1]
    assert "450 rows to fit, and 450 held out, if this is the site south" in command(*check)[1]
    assert "if this is the site west" in command(*check, "--name", "west")[1]


def test_files_go_to_the_sites_that_they_are_named_after():
    north, south, *others = hospitals()
    run = "run", "job.yaml", "--in-process", "--fresh", "--out", "out", "--data"
    command(*run, north, south, *others)
    in_order = summary()["cohort"]["sites"]
    assert command(*run, *others, south, north)[0] == 0
    assert summary()["cohort"]["sites"] == in_order and in_order["north"] != in_order["south"]


def test_the_terminal_gives_the_gain_and_the_shared_model_is_named_as_such():
    said = command("run", "job.yaml", "--in-process", "--out", "out", "--data", *hospitals())[1]
    alone = summary()["evaluation"]["alone"]["all"]
    assert f"going alone: its loss is {alone['gain'] / alone['loss']:.1%} lower (95%" in said
    assert "Shared odds ratio" in Page("out/sites/south/report.html").texts
    assert "Odds ratio" in Page().texts
    scoring = "--data", "south.csv", "--out", "scores.csv"
    assert "that all sites share" in command("predict", "out", *scoring)[1]
    assert "that south has" in command("predict", "out/sites/south", *scoring)[1]


def test_the_saddle_demo_sets_auto_beside_the_published_methods():
    assert command("demo", "saddle", "--out", "out", "--in-process")[0] == 0
    runs = {row["method"]: row for row in rows_of("out/compare/compare.csv")}
    assert [row["status"] for row in runs.values()] == ["converged"] * 4
    assert int(runs["auto"]["rounds"]) == summary()["rounds"] < int(runs["svogs"]["rounds"])
    assert "proxskip" in Path("out/report.html").read_text()
