"""A server and its clients as real processes."""

from pathlib import Path

from fedsp.job.parse import can_be_masked, load_job
from support import outcome, write_job
from testbed.processes import ORACLES, until
from testbed.runs import game_job, games, run

SKIPPING = {"name": "proxskip", "step": 0.25, "probability": 0.5}


def prepare(method=SKIPPING, gate=True, **keys):
    """Write a job for three sites, and return what an undisturbed run of it leaves."""
    job = game_job(method, **{"checkpoint": {"every_seconds": 0.05}} | keys)
    job.setdefault("secure_aggregation", can_be_masked(load_job(job).terms))  # as a server has it
    run(job, oracles=games(), out="undisturbed")
    write_job(job)
    if gate:
        Path("gate").touch()
    return outcome("undisturbed")


def server(processes, *arguments):
    return processes.server("--oracle", f"{ORACLES}:game", "--data", 1, *arguments)


def federation(processes, port=None):
    """Site 2 holds at its gate, early in the run."""
    started = [
        server(processes),
        processes.client(2, "--state", "s2", "--no-require-masks", oracle="gated", port=port),
        processes.client(3, "--state", "s3", "--no-require-masks"),
    ]
    until(Path("held").exists)
    return started


def finish(*parties):
    Path("gate").unlink(missing_ok=True)
    for party in parties:
        party.ends(0)
    return outcome()
