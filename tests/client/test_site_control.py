"""What a site can insist on, and its record of what it sent."""

import numpy as np
import pytest

import fedsp
from support.audited import JOB, audited, take_part
from testbed.site_oracles import BLOCKS, Game, player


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
