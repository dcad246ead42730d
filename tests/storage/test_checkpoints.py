import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.storage import container
from fedsp.storage.files import locked
from support import ROOT, files_in, outcome, save_table, summary
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import Game, pooled_solution


def partly(method="proxskip", rounds=12, out="out", oracles=None, **keys):
    stop = {"max_rounds": rounds, "tolerance": keys.pop("tolerance", 1e-10)}
    job = game_job(method, stop=stop, checkpoint={"every_seconds": 0}, **keys)
    return run(job, oracles=oracles or games(), out=out)


def checkpoints():
    return sorted(Path("out/checkpoints").iterdir())


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ({"name": "auto", "curvature": False}, {"server_is_site": False}),
        ("svogs", {}),
        ("proxskip", {}),
        ("dmp", {"graph": "ring"}),
    ],
)
def test_raising_a_limit_continues_the_run(method, keys):
    whole = partly(method, 5000, "whole", tolerance=1e-5, **keys)
    assert partly(method, 5, **keys).status == "max_rounds"
    assert partly(method, 5000, tolerance=1e-3, **keys).status == "converged"
    assert partly(method, 5000, tolerance=1e-5, **keys).rounds == whole.rounds
    assert outcome() == outcome("whole")
    assert len(checkpoints()) <= 2


def test_a_finished_run_asks_no_more():
    first, calls = partly("auto", 100), []
    counting = [lambda z, game=game: calls.append(z) or game(z) for game in games()]
    before = outcome()
    assert partly("auto", 100, oracles=counting).rounds == first.rounds
    assert outcome() == before and len(calls) == 3  # one each, to see that the data is the same


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:-40] + bytes(40), lambda b: b""]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, caplog):
    caplog.set_level("INFO", "fedsp")
    partly(rounds=30, out="whole"), partly()
    before, newest = checkpoints()
    newest.write_bytes(damage(newest.read_bytes()))
    partly(rounds=30)
    assert f"{newest} is damaged" in caplog.text
    assert f"resuming from the checkpoint at round {int(before.stem)}" in caplog.text
    assert outcome() == outcome("whole")


def test_a_full_disk_is_named_and_keeps_the_last_good_checkpoint(monkeypatch):
    partly(rounds=30, out="whole"), partly()
    good = files_in("out/checkpoints")

    def full(file, value):
        file.write(b"fedsp checkpoint 1\n{")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(fedsp.FedspError, match="No space left"):
        patch.setattr(container, "write", full)
        partly(rounds=30)
    assert files_in("out/checkpoints") == good
    partly(rounds=30)
    assert outcome() == outcome("whole")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"method": "svogs"}, 'method.name is "svogs", not "proxskip"'),
        ({"method": {"name": "proxskip", "step": 0.1}}, "method.step is 0.1"),
        ({"seed": 1}, "seed is 1, not 0"),
        ({"problem": {"name": "custom", "blocks": {"z": {"size": 6}}}}, "problem.blocks"),
        ({"oracles": [Game(1), Game(7), Game(3)]}, "oracle of site-2 has changed"),
    ],
)
def test_a_changed_job_is_refused_and_nothing_is_overwritten(change, reason):
    partly()
    before = files_in("out")
    with pytest.raises(fedsp.InputError, match=reason):
        partly(rounds=30, **change)
    assert files_in("out") == before


def test_changed_rows_are_refused_even_after_convergence():
    features = np.random.default_rng(0).standard_normal((20, 2))
    job = {"problem": {"name": "robust-regression", "radius_y": 0.1}, "sites": 2}
    run(job, save_table("rows.csv", features, features[:, 0]), out="out")
    before, features[-1, 1] = files_in("out"), 5
    with pytest.raises(fedsp.InputError, match="of site-2 has changed"):
        run(job, save_table("rows.csv", features, features[:, 0]), out="out")
    assert files_in("out") == before


def test_a_folder_in_use_is_refused():
    with locked(Path("out"), "--out"), pytest.raises(fedsp.InputError, match="in use by another"):
        partly()
    assert list(files_in("out")) == [Path("out/.fedsp-lock")]


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT", container.FORMAT + 1)
        partly()
    with pytest.raises(fedsp.InputError, match="newer fedsp; upgrade"):
        partly(rounds=30)


def test_a_failed_run_is_reported_and_resumes():
    def flaky(z):
        if next(calls) == 20:
            raise OSError("the database is away")
        return Game(2)(z)

    calls = iter(range(10**6))
    with pytest.raises(fedsp.FedspError, match="site-2: its oracle raised OSError: the database"):
        partly(rounds=30, oracles=[Game(1), flaky, Game(3)])
    assert summary()["status"] == "failed"
    partly(rounds=30, out="whole"), partly(rounds=30)
    assert outcome() == outcome("whole")


STORED = ROOT / "tests" / "stored"


def stored_name(folder):
    return f"{folder.parent.name}-{folder.name}"


def stored_job(method, rounds, out):
    """How the folders in tests/stored were made, with 8 rounds, or 1 where 8 would converge."""
    sites = games()
    for k, game in enumerate(sites):
        game.fingerprint = k
    graph = "ring" if method == "dmp" else None
    stop = {"max_rounds": rounds, "tolerance": 1e-11}
    return run(
        game_job(method, stop=stop, graph=graph, server_is_site=False), oracles=sites, out=out
    )


@pytest.mark.parametrize("folder", sorted(STORED.glob("checkpoint-*/*")), ids=stored_name)
def test_stored_checkpoints_of_every_format_resume(folder, caplog):
    caplog.set_level("INFO", "fedsp")
    shutil.copytree(folder, "out/checkpoints")
    np.testing.assert_allclose(flat(stored_job(folder.name, 2000, "out")), pooled_solution(3))
    assert "resuming from the checkpoint at round " in caplog.text and "round 0" not in caplog.text
