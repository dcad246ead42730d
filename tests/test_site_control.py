"""What a site can insist on, and its record of what it sent."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fedsp
from relay import free_port
from site_oracles import BLOCKS, Game, player
from support import game_job

JOB = game_job("extragradient", 2, server_is_site=False, stop={"max_rounds": 10})


def take_part(served=JOB, oracle=Game, **rules):
    """Site 1 has the rules. Return the server's result."""
    address = f"127.0.0.1:{free_port()}"
    with ThreadPoolExecutor(2) as pool:
        for k, own in ((1, rules), (2, {"require_masks": False})):
            common = {"insecure": True, "name": f"site-{k}", "oracle": oracle(k), "wait": 5}
            pool.submit(fedsp.join, address, **common, **own)
        return fedsp.serve(served, address, insecure=True)


def audited(message):
    entries = map(json.loads, Path("audit").read_text().splitlines())
    return [entry for entry in entries if entry["message"] == message]


def test_a_pinned_job_may_differ_only_in_when_it_stops():
    assert take_part(job=JOB | {"stop": {"max_rounds": 3}}).rounds == 10
    with pytest.raises(fedsp.FedspError, match=r"site-1: .* pinned with --job: method.name"):
        take_part(job=JOB | {"method": "gda"}, audit_log="audit")
    assert not audited("profile") and not audited("reply")


def test_a_site_insists_on_masks():
    with pytest.raises(fedsp.FedspError, match="site-1: this site insists on masks"):
        take_part(JOB | {"secure_aggregation": False})
    ring = JOB | {"method": "dmp", "graph": "ring"}  # which cannot have them
    with pytest.raises(fedsp.FedspError, match="site-1: this site insists on masks"):
        take_part(ring, require_masks=True)
    take_part(audit_log="audit")
    assert [entry["masked"] for entry in audited("reply")] == [True] * 10


def test_the_cap_on_queries_outlasts_a_restart():
    take_part(max_queries=14, state="state")
    with pytest.raises(fedsp.FedspError, match="site-1: this site has reached its cap of 14"):
        take_part(max_queries=14, state="state", audit_log="audit")
    assert len(audited("reply")) == 4


@pytest.mark.parametrize("shape", ["data", "players", "graph"])
def test_the_audit_log_holds_all_that_was_sent(shape):
    changes = {
        "players": {"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}},
        "graph": {"method": "dmp", "graph": "ring"},
    }
    oracle = player if shape == "players" else Game
    served = JOB | {"secure_aggregation": False} | changes.get(shape, {})
    result = take_part(served, oracle, require_masks=False, audit_log="audit")
    replies, swaps, first = audited("reply"), audited("swap"), oracle(1)(np.zeros(6)).tolist()
    assert 2 * (2 * len(replies) + len(swaps)) == result.messages
    assert replies[0]["vectors"][0][: len(first)] == first
    assert {entry["to"] for entry in swaps} == ({"site-2"} if shape == "graph" else set())
