"""`min_sites`: the answer of the sites that remain."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

import fedsp
from fedsp.job.parse import load_job, parse_terms
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support import Wiretap, rows_of, summary, write_job
from support.lost_sites import QUICK, run_losing
from support.patients import labelled, patients
from testbed.processes import until
from testbed.runs import flat, game_job, games
from testbed.site_oracles import BLOCKS, pooled_solution


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("after", [0, 3, 6, 9])
def test_the_answer_is_that_of_the_remaining_sites(after, masked):
    frames = labelled([patients(k, 150, k / 2) for k in range(3)])
    frames[1].loc[:9, "ward"] = "annex"  # the lost site takes a category with it
    job = {"problem": "worst-site", "sites": list("abc"), "data": {"standardize": True}}
    expected = fedsp.run(job | {"sites": list("ac")}, frames[::2])
    sources = [Source(Frame(frame, "rows")) for frame in frames]
    result = run_losing(job | QUICK | {"secure_aggregation": masked}, sources, "b", after, "out")
    assert result.status == "converged" and result.left_out == summary()["left_out"] == ["b"]
    np.testing.assert_allclose(flat(result), flat(expected), atol=1e-4)
    assert (
        list(result.site_losses) == ["a", "c"] and len(rows_of("out/history.csv")) == result.rounds
    )
    assert (
        "lacks the data of b" in result.message
        and "lacks the data of b" in Path("out/report.html").read_text()
    )


@pytest.mark.parametrize(
    ("method", "after"),
    [("auto", 6), ("auto", 7), ("extragradient", 7), ("extragradient", 8), ("proxskip", 8)],
)
def test_under_masks_no_point_is_answered_by_two_rosters(method, after, monkeypatch):
    tap, job = (
        Wiretap(monkeypatch),
        game_job(method, secure_aggregation=True, stop={"tolerance": 1e-9}) | QUICK,
    )
    result = run_losing(job, [Source(oracle=game) for game in games()], "site-3", after)
    np.testing.assert_allclose(flat(result), pooled_solution(2), atol=1e-6)
    rosters = []
    for site, frame, data, _ in tap.down:
        if site == "site-1" and frame.HasField("keys"):
            rosters.append(set())
        elif site == "site-1" and frame.HasField("task"):
            rosters[-1].add(bytes(data)[:48])
    assert len(rosters) == 2 and all(rosters) and not rosters[0] & rosters[1]


def test_a_rerun_takes_a_site_back_and_without_it_changes_nothing():
    job, sources = game_job() | QUICK, [Source(oracle=game) for game in games()]
    first = run_losing(job, sources, "site-3", 0, "out")
    again = run_losing(job, sources, "site-3", 0, "out")
    assert (again.rounds, again.left_out) == (first.rounds, ["site-3"])
    back = run_losing(job, sources, None, 0, "out")
    assert back.left_out == [] and back.rounds > first.rounds and "lacks" not in back.message
    np.testing.assert_allclose(flat(back), pooled_solution(3), atol=1e-6)


def test_too_few_sites_end_the_run_and_min_sites_may_then_be_set():
    job, sources = game_job("extragradient") | QUICK, [Source(oracle=game) for game in games()]
    with pytest.raises(fedsp.FedspError, match="timed out waiting for site-3"):
        run_losing(job | {"min_sites": 3}, sources, "site-3", 9, "out")
    np.testing.assert_allclose(
        flat(run_losing(job, sources, "site-3", 0, "out")), pooled_solution(2), atol=1e-4
    )


def test_a_sites_pin_decides():
    served = load_job(game_job() | QUICK).only((0, 2)).terms
    told = parse_terms(json.loads(json.dumps(served.describe())), "the server's job")
    assert told.difference(load_job(game_job() | QUICK).terms) is None
    assert "min_sites" in told.difference(load_job(game_job(server_is_site=False)).terms)
    with pytest.raises(fedsp.InputError, match="more sites than min_sites allows"):
        parse_terms(served.describe() | {"sites": 1, "present": [0]}, "the server's job")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            {
                "problem": {"name": "custom", "split": "players", "blocks": BLOCKS},
                "sites": 2,
                "min_sites": 1,
            },
            "another game",
        ),
        ({"problem": {"name": "market", "price": 9}}, "another game"),
        ({"graph": "ring"}, "fall apart"),
        ({"secure_aggregation": True}, "at least 3"),
        ({"min_sites": 4}, "more than the 3 sites"),
    ],
    ids=str,
)
def test_where_a_site_cannot_be_spared(change, reason):
    with pytest.raises(fedsp.InputError, match=f"min_sites: .*{reason}"):
        load_job(game_job(min_sites=2) | change)


@pytest.mark.parametrize(
    "fate", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.slow)]
)
def test_a_real_site_leaves_for_good(processes, fate):
    keys = {"secure_aggregation": True, "timeouts": {"round": 4}, "stop": {"tolerance": 1e-9}}
    write_job(game_job("extragradient") | QUICK | keys), Path("gate").touch()
    server = processes.server()
    clients = [
        processes.client(k, "--job", "job.yaml", oracle="gated" if k == 3 else "game")
        for k in (1, 2, 3)
    ]
    until(Path("held").exists)
    clients[2].send_signal(fate)
    assert (
        "lacks the data of site-3"
        in server.ends(0, "site-3 missed timeouts.round").splitlines()[-2]
    )
    clients[0].ends(0, "lacks the data of site-3")
    np.testing.assert_allclose(
        np.concatenate(list(np.load("out/solution.npz").values())), pooled_solution(2), atol=1e-6
    )
