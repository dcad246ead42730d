"""Provisioning kits, and dialling with them."""

from support import write_job
from testbed.processes import ORACLES
from testbed.runs import command, game_job


def provision(*arguments, sites=2, out="kits", **keys):
    write_job(game_job(sites=sites, server_is_site=False, **keys))
    code, output = command("provision", "job.yaml", "--host", "127.0.0.1", "--out", out, *arguments)
    assert code == 0, output


def dial(port, *trust, host="127.0.0.1"):
    inputs = "--oracle", f"{ORACLES}:game", "--data", 1, "--wait", 15
    return command("client", "--server", f"{host}:{port}", *inputs, *trust)
