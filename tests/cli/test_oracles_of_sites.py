"""`--oracle`, once for all sites or once for each."""

from pathlib import Path

import numpy as np
import pytest

from support import write_job
from testbed.runs import command

JOB = {
    "problem": {"name": "custom", "blocks": {"x": {"size": 1}}},
    "sites": ["north", "south", "grid"],
}
ORACLES = """
def from_file(path):
    return lambda z: z - float(open(path).read())

def fixed(path):
    assert path is None
    return lambda z: z - 30
"""


@pytest.mark.parametrize("how", [["--in-process"], []])
def test_each_site_has_its_own_and_one_needs_no_file(how):
    for name, text in {"own.py": ORACLES, "north.txt": "1", "south.txt": "5"}.items():
        Path(name).write_text(text)
    oracles = [f"--oracle=own.py:{name}" for name in ("from_file", "from_file", "fixed")]
    words = "run", write_job(JOB), "--out", "out", *how, "--data", "south.txt", "north.txt"
    assert "2 oracles for 3 sites" in command(*words, *oracles[:2])[1]
    code, said = command(*words, *oracles)
    assert code == 0, said
    assert np.load("out/solution.npz")["x"] == pytest.approx(12, abs=1e-4)


@pytest.mark.parametrize("words", [["check", "job.yaml"], ["client", "--server", "127.0.0.1:1"]])
def test_a_command_for_one_site_refuses_several(words):
    code, said = command(*words, "--oracle", "a.py:make", "--oracle", "b.py:make")
    assert code == 2 and "--oracle only once" in said


def test_sites_in_one_process_do_not_take_each_others_module():
    for k, site in enumerate(JOB["sites"]):
        Path(site).mkdir()
        Path(site, "centre_of_site.py").write_text(f"VALUE = {k}")
        Path(site, "own.py").write_text(
            "from centre_of_site import VALUE\nmake = lambda _: lambda z: z - VALUE"
        )
    oracles = [f"--oracle={site}/own.py:make" for site in JOB["sites"]]
    code, said = command("run", write_job(JOB), "--in-process", *oracles)
    assert code == 2 and "would be one module" in said
