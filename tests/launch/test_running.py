"""What goes wrong during a run, with real processes and real gRPC."""

import itertools
import os
import shutil
import signal
import socket
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from support import outcome, summary, write_job
from support.running import federation, finish, prepare, server
from testbed.processes import ORACLES, reach_round, until
from testbed.relay import Relay, free_port
from testbed.runs import command, game_job, run
from testbed.site_oracles import Game, pooled_solution


def test_the_link_resets_before_or_after_a_reply_arrives(processes):
    expected, pieces = prepare(stop={"tolerance": 1e-12}), itertools.count(1)
    with Relay(processes.port) as relay:
        parties = federation(processes, relay.port)

        def allow(direction, _):  # a reply is lost, then the task after one that arrived, and so on
            return direction != ("up", "down")[relay.cuts % 2] or next(pieces) % 15 > 0

        relay.allow = allow
        relay.cut()
        assert finish(*parties) == expected
        assert relay.cuts > 3


@pytest.mark.slow
def test_a_silent_link_is_noticed_and_long_local_work_is_not(processes):
    """Site 2 works for longer than the link may be silent, while site 3's link really is."""
    expected = prepare()
    with Relay(processes.port) as relay:
        parties = [
            server(processes),
            processes.client(2, oracle="gated"),
            processes.client(3, port=relay.port),
        ]
        until(Path("held").exists)
        relay.stall()
        parties[2].says("lost the server")
        time.sleep(2)
        assert finish(*parties) == expected
    assert "lost the server" not in parties[1].output


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_client_restarts_under_the_same_name(processes, number):
    expected = prepare(checkpoint={"every_seconds": 0 if number == signal.SIGKILL else 30})
    first, second, third = federation(processes)
    third.send_signal(number)
    third.wait(20)
    assert finish(first, second, processes.client(3, "--state", "s3")) == expected
    assert "replaying from round" in first.output and "from round 0" not in first.output


def test_a_client_that_lost_its_state_is_told_what_to_do(processes):
    expected = prepare(checkpoint={"every_seconds": 0})
    first, second, third = federation(processes)
    third.kill(), third.wait(), shutil.rmtree("s3"), Path("gate").unlink()
    processes.client(3, "--state", "s3").ends(1, "has lost the state", "--replay")
    assert finish(first, second, processes.client(3, "--state", "s3", "--replay")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_the_server_dies_and_then_restarts_on_a_finished_run(processes, masked):
    expected = prepare(checkpoint={"every_seconds": 0}, secure_aggregation=masked)
    first, *clients = federation(processes)
    first.kill(), first.wait()
    Path("out/checkpoints/000000099999.ckpt.part").write_bytes(b"fedsp checkpoint 1\n{")
    second = server(processes)
    assert finish(second, *clients) == expected
    assert "resuming from the checkpoint at round" in second.output
    if not masked:
        server(processes).ends(0, "already finished", "converged")
        assert outcome() == expected


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["freezes", "all die"])
def test_the_deadline_names_the_awaited_and_leaves_the_run_resumable(processes, fate):
    expected = prepare(timeouts={"round": 2})
    first, *clients = federation(processes)
    if fate == "all die":
        for client in clients:
            client.kill()
    first.ends(1, "timed out waiting for site-2", "timeouts.round")
    assert summary()["status"] == "failed"
    assert ("site-3" in summary()["message"]) == (fate == "all die")
    Path("gate").unlink()
    for client in clients:
        client.kill(), client.wait()
    again = [processes.client(k, "--state", f"s{k}") for k in (2, 3)]
    assert finish(server(processes), *again) == expected


def test_the_join_deadline_names_the_absent():
    write_job(game_job(server_is_site=False, timeouts={"join": 0.2}))
    code, output = command(
        "server", "job.yaml", "--listen", "127.0.0.1:0", "--insecure", "--out", "out"
    )
    assert code == 1 and "site-1, site-2, site-3 to join" in output and "timeouts.join" in output
    assert summary()["status"] == "failed"


@pytest.mark.slow
def test_strangers_and_doubles_are_answered_and_leave_the_run_alone(processes):
    expected = prepare()
    parties = federation(processes)
    stranger, double = processes.client(9), processes.client(3)
    with socket.create_connection(("127.0.0.1", processes.port)) as noise:
        noise.sendall(b"GET / HTTP/1.0\r\n\r\n")
    code, status = command("status", "--server", f"127.0.0.1:{processes.port}", "--insecure")
    assert (
        code == 0 and "round" in status and "residual" in status and "waiting for site-2" in status
    )
    stranger.ends(1, "'site-9', which is not on the job's roster")
    double.ends(1, "'site-3' is taken")
    assert "still runs" in double.output  # said on the first refusal, not after the last
    parties[2].says("a second client at 127.0.0.1 claims to be site-3, and is refused")
    assert finish(*parties) == expected
    assert "replaying" not in parties[0].output


def test_a_client_that_was_reconnecting_exits_when_the_run_ends(processes):
    expected = prepare("auto", gate=False)
    with Relay(processes.port) as relay:
        relay.allow = lambda _, piece: relay.cuts > 0 or b"converged" not in piece
        parties = server(processes), processes.client(2, port=relay.port), processes.client(3)
        assert finish(*parties) == expected
        assert relay.cuts == 1 and "converged" in parties[1].output


def test_a_client_starts_before_the_server(processes):
    expected = prepare("auto", gate=False)
    clients = [processes.client(k) for k in (2, 3)]
    clients[0].says(f"waiting for the server at 127.0.0.1:{processes.port}")
    assert finish(server(processes), *clients) == expected


def test_a_client_waits_no_longer_than_it_is_told(processes):
    processes.client(2, "--wait", 1).ends(1, "gave up on the server")


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        ("raises", "raised ZeroDivisionError"),
        ("nan", "returned NaN"),
        ("short", "returned the wrong size"),
    ],
)
def test_a_faulty_oracle_is_named(processes, oracle, message):
    write_job(game_job("gda", 2))
    started = processes.fedsp(
        "run", "job.yaml", "--oracle", f"{ORACLES}:{oracle}", "--data", 1, 2, "--out", "out"
    )
    assert started.ends(1, f"error: site-2: its oracle {message}").count("error:") == 1
    assert summary()["status"] == "failed" and started.group_is_gone()


def test_a_site_with_no_rows_is_named(processes):
    Path("a.csv").write_text("a,b\n1,2\n"), Path("b.csv").write_text("a,b\n")
    write_job({"problem": "robust-regression", "sites": 2})
    processes.fedsp("run", "job.yaml", "--data", "a.csv", "b.csv").ends(
        2, "site-2: b.csv", "no rows"
    )


def test_a_bad_cell_of_the_servers_own_file_is_told_to_no_other_site(processes):
    rows = "".join(f"{k % 11},{k % 7}\n" for k in range(60))
    Path("1.csv").write_text(f"x,y\n{rows}1,SECRET\n")
    Path("2.csv").write_text(f"x,y\n{rows}")
    write_job({"problem": "regression", "sites": 2, "data": {"target": "y"}})
    site = processes.client(2, "--data", "2.csv", oracle=None)
    site.says("waiting for the server")
    processes.server("--data", "1.csv").ends(2, "SECRET")
    assert "SECRET" not in site.ends(1, "site-1 failed")


def test_a_file_that_is_corrected_while_its_site_waits_is_not_used_as_it_was(processes):
    rows = "x,y\n" + "".join(f"{k % 11},{k % 7}\n" for k in range(60))
    Path("1.csv").write_text(rows)
    Path("2.csv").write_text("x,y\n" + "".join(f"{k % 13},{k % 5}\n" for k in range(70)))
    write_job(
        {"problem": "regression", "sites": 2, "server_is_site": False, "data": {"target": "y"}}
    )
    hub = processes.server()
    processes.client(1, "--data", "1.csv", oracle=None).says("has joined")
    Path("1.csv").write_text(rows + "3,4\n")
    processes.client(2, "--data", "2.csv", oracle=None)
    hub.ends(2, "site-1: 1.csv has changed since this site read it")


def test_a_taken_port_is_named():
    write_job(game_job(server_is_site=False))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        code, output = command(
            "server", "job.yaml", "--listen", address, "--insecure", "--out", "out"
        )
    assert code == 2 and f"cannot listen on {address}" in output


@pytest.mark.parametrize(
    "method",
    ["gda", "extragradient", "ogda", "mirror-prox", "proxskip", "local-gda", "fedgda-gt", "dmp"],
)
def test_a_step_far_too_large_diverges(method):
    write_job(game_job({"name": method, "step": 1e3}, graph="ring" if method == "dmp" else None))
    arguments = "--oracle", f"{ORACLES}:game", "--data", 1, 2, 3, "--out", "out", "--in-process"
    code, output = command("run", "job.yaml", *arguments)
    assert (code, summary()["status"]) == (1, "diverged") and "lower method.step" in output


@pytest.mark.slow
def test_memory_stays_flat_over_10000_rounds():
    game, calls, sizes = Game(1), itertools.count(), []

    def oracle(z):
        if next(calls) in (1000, 9900):
            sizes.append(tracemalloc.get_traced_memory()[0])
        return game(z)

    job = game_job({"name": "gda", "step": 1e-4}, 1, server_is_site=False, stop={"tolerance": 0})
    tracemalloc.start()
    try:
        assert run(job, oracles=[oracle], out="out").rounds == 10_000
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50_000


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process_and_resumes(processes, number):
    expected = prepare(checkpoint={"every_seconds": 30})
    arguments = "run", "job.yaml", "--oracle", f"{ORACLES}:gated", "--data", 1, 2, 3, "--out", "out"
    first = processes.fedsp(*arguments)
    until(Path("held").exists)
    if number == signal.SIGINT:
        os.killpg(first.pid, number)  # as a terminal does
        first.ends(1, "run the same command to resume")
        assert first.group_is_gone()
    else:
        first.kill(), first.wait()
    Path("gate").unlink()
    second = processes.fedsp(*arguments)
    assert finish(second) == expected
    assert number == signal.SIGKILL or "at round 0" not in second.output


@pytest.mark.slow
@pytest.mark.parametrize("victim", [1, 2])
def test_a_peer_is_killed(processes, victim):
    expected = prepare("dmp", graph="path", checkpoint={"every_seconds": 0})

    def peer(k):
        return processes.client(k, "--state", f"s{k}", oracle="gated" if k == 3 else "game")

    referee, peers = processes.server(), {k: peer(k) for k in (1, 2, 3)}
    until(Path("held").exists), reach_round(2)
    peers[victim].kill(), peers[victim].wait()
    peers[victim] = peer(victim)
    assert finish(referee, *peers.values()) == expected
    answer = np.load("out/solution.npz")
    np.testing.assert_allclose(np.append(answer["x"], answer["y"]), pooled_solution(3), atol=1e-5)


@pytest.mark.slow
def test_an_unreachable_neighbour_is_named_at_the_deadline(processes):
    write_job(game_job("dmp", 2, graph="ring", timeouts={"join": 4}))
    processes.client(1), processes.client(2, "--advertise", f"127.0.0.1:{free_port()}")
    processes.server().ends(
        1, "site-1: cannot reach its neighbour site-2", "connection refused", "--advertise"
    )
