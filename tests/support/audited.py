"""A site that takes part with an audit log."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fedsp
from testbed.relay import free_port
from testbed.runs import game_job
from testbed.site_oracles import Game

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
