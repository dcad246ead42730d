"""Jobs at sites with owners of their own, which keep their default rules. All in this process."""

import json
from pathlib import Path

from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.records import Records
from fedsp.client.rules import Rules
from fedsp.job.parse import load_job
from fedsp.launch.runs import run_with_sites
from fedsp.problems.base import Source
from fedsp.server.coordinator import Coordinator


def serve(job, sources, out=None, columns=None, state="state", **rules):
    """As `fedsp server` with a client for each source. The sites keep their state between jobs."""
    job = load_job({"sites": len(sources), "server_is_site": False} | job, across_owners=True)
    setups = []
    for k, (name, source) in enumerate(zip(job.roster, sources, strict=True)):
        folder = Path(state, name)
        folder.mkdir(parents=True, exist_ok=True)
        source = source if isinstance(source, Source) else Source(str(source))
        policy = Policy(Rules(**rules), Records(folder), columns)
        is_servers = job.terms.server_is_site and not k
        setups.append(SiteSetup(name, source, state=folder, policy=policy, same_owner=is_servers))
    if out is not None:
        Path(out).mkdir(exist_ok=True)
    return run_with_sites(Coordinator(job, out and Path(out)), setups)


def text_of(result):
    return json.dumps([result.message, result.warnings, result.cohort, result.coefficients])
