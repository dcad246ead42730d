"""What people do around a run, and what they are told."""

import json
import logging
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from fedsp.cli.logs import configure
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.rules import NO_RULES
from fedsp.client.session import Session
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryNetwork
from fedsp.problems.base import Source
from fedsp.server.hub import Hub
from fedsp.server.links import JobOffer, SitesMissing
from fedsp.server.service import serving
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address
from support import write_job
from support.running import federation, finish, prepare, server
from testbed.processes import until
from testbed.relay import Relay, free_port
from testbed.runs import command, game_job
from testbed.site_oracles import Game


@pytest.mark.slow
def test_a_clone_is_refused_and_both_are_told_why(processes):
    """Site 2 is deep in its oracle, and site 3 has nothing to do."""
    expected = prepare()
    parties, clones = federation(processes), []
    for k in (2, 3):
        shutil.copytree(f"s{k}", f"clone{k}")
        clones.append(processes.client(k, "--state", f"clone{k}"))
    for clone in clones:
        clone.ends(1, "refused this client", "a copy of the same --state", seconds=15)
    assert finish(*parties) == expected
    assert all("with a copy of this --state" in party.output for party in parties[1:])
    assert "cloned machine" in parties[0].output and "replaying" not in parties[0].output


@pytest.mark.slow
def test_a_restarted_client_takes_over_from_a_stream_that_nobody_closed(processes):
    expected = prepare(checkpoint={"every_seconds": 0})
    with Relay(processes.port) as relay:
        first, second, third = federation(processes, relay.port)
        relay.stall()  # as when its machine loses power
        second.kill(), second.wait(), Path("gate").unlink()
        again = processes.client(2, "--state", "s2")
        again.says("took over from a silent one")
        assert time.monotonic() - again.began < 12  # gRPC would need 20 s
        assert finish(first, again, third) == expected


@pytest.mark.slow
def test_a_site_that_misses_the_answer_is_named_and_gets_it_later(processes):
    prepare("auto", gate=False)
    with Relay(processes.port) as relay:
        relay.allow = lambda _, piece: not relay.cuts and b"converged" not in piece
        first, absent = server(processes), processes.client(2, "--state", "s2", port=relay.port)
        processes.client(3).ends(0)
        first.ends(0, "warning: site-2 did not confirm the final answer", "same command again")
        relay.allow = lambda _, piece: True
        second = server(processes)
        absent.ends(0, "converged")
        assert "site-2 did not" not in second.ends(0)
    assert np.array_equal(np.load("s2/solution.npz")["x"], np.load("out/solution.npz")["x"])


def seated(hub, k):
    return MemoryNetwork(hub).attach(
        Session(SiteSetup(f"site-{k}", Source(oracle=Game(k)), policy=Policy(NO_RULES)))
    )


def test_status_says_for_how_long_each_site_is_awaited():
    hub = Hub(JobOffer(load_job(game_job(server_is_site=False))), "1", resumable=False)
    seated(hub, 1)
    leaving = seated(hub, 3)
    until(lambda: hub.awaited_seconds()["site-2"] > 1)
    hub.drop(leaving)

    def status():
        waits = hub.awaited_seconds()
        return pb.StatusReply(
            phase="running", awaited=waits, awaited_seconds=waits.values(), detail="loss 0.5"
        )

    with serving(hub, status, Address("127.0.0.1", 0), None) as port:
        asking = "status", "--server", f"127.0.0.1:{port}", "--insecure"
        told, line = json.loads(command(*asking, "--json")[1].splitlines()[-1]), command(*asking)[1]
    longer, shorter = told["awaited_seconds"]
    assert told["awaited"] == ["site-2", "site-3"] and longer - shorter > 0.99
    assert re.search(r"round 0, loss 0.5; waiting for site-2 \(\d+ s\), site-3", line)


def test_a_time_out_names_the_key_that_applies():
    hub = Hub(JobOffer(load_job(game_job(sites=2, server_is_site=False))), "1", resumable=False)

    def missed(wait, *arguments):
        with pytest.raises(SitesMissing) as caught:
            wait(*arguments, time.monotonic())
        key = caught.value.what.removeprefix("missed ")
        assert f"raise {key}," in str(caught.value)
        return key, [slot.name for slot in caught.value.slots]

    seated(hub, 1)
    assert missed(hub.assemble) == ("timeouts.join", ["site-2"])
    link = seated(hub, 2)
    hub.assemble(time.monotonic())
    assert missed(hub.gather, hub.slots[:1]) == ("timeouts.round", ["site-1"])  # before round 1
    hub.started = True
    hub.drop(link)
    assert missed(hub.assemble) == ("timeouts.round", ["site-2"])


def test_a_warning_that_repeats_says_since_when(capsys):
    configure("text")
    for second in range(35):
        for text in ("one", "another"):
            fields = {"levelname": "WARNING", "levelno": logging.WARNING, "created": 60 + second}
            logging.getLogger("fedsp").handle(logging.makeLogRecord(fields | {"msg": text}))
    assert capsys.readouterr().err.splitlines()[::2] == [
        "warning: one",
        "warning: one (this goes on: 11 times since 1970-01-01 00:01:00 UTC)",
        "warning: one (this goes on: 31 times since 1970-01-01 00:01:00 UTC)",
    ]


@pytest.mark.slow
def test_changed_data_is_not_answered_with_the_finished_runs_result(processes):
    write_job(game_job(sites=1, server_is_site=False))
    client = processes.client(1, "--state", "state")
    processes.server().ends(0), client.ends(0)
    before = Path("out/result.json").read_bytes()
    client = processes.client(1, "--data", 7)
    client.says("waiting for the server")
    assert "converged" not in processes.server().ends(2, "oracle of site-1 has changed")
    assert Path("out/result.json").read_bytes() == before


def test_a_second_job_on_one_state_moves_the_first_answer_aside():
    address = f"127.0.0.1:{free_port()}"
    for problem, given in (
        ("auc", {"data": pd.DataFrame({"a": range(12), "y": [0, 1] * 6})}),
        (game_job()["problem"], {"oracle": Game(1)}),
    ):
        with ThreadPoolExecutor() as pool:
            pool.submit(fedsp.join, address, insecure=True, name="site-1", state="state", **given)
            fedsp.serve(
                {"problem": problem, "sites": 1, "server_is_site": False}, address, insecure=True
            )
    assert Path("state/earlier-1/model.json").exists() and not Path("state/model.json").exists()
    assert "alpha" in np.load("state/earlier-1/solution.npz") and "y" in np.load(
        "state/solution.npz"
    )


def test_an_out_that_cannot_be_written_is_found_before_round_one():
    Path("out/result.json").mkdir(parents=True)
    with pytest.raises(fedsp.InputError, match="cannot write in out"):
        fedsp.solve([lambda z: 1 / 0], {"x": {"size": 1}}, out="out")
