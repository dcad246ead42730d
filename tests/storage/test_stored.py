"""Checkpoints that released code wrote, and the names that they depend on."""

import importlib.util
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from fedsp.core.records import STORED as CLASSES
from fedsp.core.records import State
from fedsp.storage import container, migrations
from support import ROOT
from testbed import job_spread
from testbed.runs import flat

STORED = ROOT / "tests" / "stored"
SPREAD = sorted(STORED.glob("spread-*/*/*.ckpt"))
PINNED = dict(line.split(":") for line in (STORED / "tags.txt").read_text().splitlines())
_RELEASED_TAGS = 54  # the first lines of tags.txt


def subclasses(base):
    return {base}.union(*map(subclasses, base.__subclasses__()))


def test_every_state_has_a_tag():
    own = {kind for kind in subclasses(State) - {State} if kind.__module__.startswith("fedsp.")}
    assert own == set(CLASSES.values())


def test_every_stored_name_is_still_read():
    """To rename or drop a class or a field, add a step to the migrations."""
    migrated = set()
    for tag, fields in PINNED.items():
        stored = {"state": tag, "fields": dict.fromkeys(fields.split())}
        migrations.migrate(stored, 1)
        assert stored["fields"].keys() <= set(CLASSES[stored["state"]].__struct_fields__), tag
        migrated.add(stored["state"])
    assert CLASSES.keys() <= migrated, "add the new class at the end of stored/tags.txt"


def test_the_stored_checkpoints_hold_every_released_tag():
    text = b"".join(path.read_bytes() for path in SPREAD)
    found = {tag.decode() for tag in re.findall(rb'"state": "(\w+)"', text)}
    assert found >= set(list(PINNED)[:_RELEASED_TAGS])


@pytest.mark.parametrize("path", SPREAD, ids=lambda path: f"{path.parent.name}-{int(path.stem)}")
def test_a_released_run_goes_on_as_if_never_stopped(path, caplog):
    name, position = path.parent.name, int(path.stem)
    if name == "network" and not importlib.util.find_spec("torch"):
        pytest.skip("it needs PyTorch")
    caplog.set_level("INFO", "fedsp")
    Path("out/checkpoints").mkdir(parents=True)
    shutil.copy(path, "out/checkpoints")
    if name == "private":  # its rounds are a term of the job, and its noise cannot be repeated
        point = container.read(path).outcome.final.progress.point
        return np.testing.assert_array_equal(flat(job_spread.run(name, position, "out")), point)
    resumed, whole = (job_spread.run(name, position + 60, out) for out in ("out", None))
    assert f"at round {position}" in caplog.text or "already finished" in caplog.text
    slack = 0.05 if name in ("kinked", "noisy") else 1e-4  # these two amplify rounding
    np.testing.assert_allclose(flat(resumed), flat(whole), atol=slack)


def written(value):
    with open("one.ckpt", "wb") as file:
        container.write(file, value)
    return Path("one.ckpt")


def test_a_users_class_may_share_a_name_with_ours():
    class Progress(State, frozen=True):
        mine: int

    assert container.read(written(Progress(mine=3))).mine == 3
    assert container.read(SPREAD[0]).snapshot.progress.rounds == int(SPREAD[0].stem)
