"""`allocation` against a pooled solve and tuned ADMM, and `market` over many periods.

    python -m benchmarks.agents homes 8x24 30x96 --seeds 10 [--admm] [--masks]
    python -m benchmarks.agents grids DATA [--admm]     # the folder with pglib/ and sioux-falls/
    python -m benchmarks.agents server 1000x24 [--masks]    # over gRPC
    python -m benchmarks.agents market 200 2000 --seeds 3

Rounds include the check rounds. Seconds are CPU time, of all parties together.
"""

import argparse
import logging
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

import fedsp

ADMM_ROUNDS = 3000
ADMM_RATIO = 10**0.5  # between the penalties that are tried


def run(resources, agents, masks=False, **keys):
    job = {"problem": {"name": "allocation", "resources": resources}, "sites": len(agents)}
    began = time.process_time()
    result = fedsp.run(job | {"secure_aggregation": masks, **keys}, oracle=agents)
    return result, time.process_time() - began


def costs(result, seconds):
    rounds = result.rounds + result.check_rounds
    limit = "" if result.status == "converged" else f" (stopped at {result.residual:.0e})"
    megabytes = (result.bytes_up + result.bytes_down) / 1e6
    return f"{rounds} rounds{limit}, {megabytes:.2f} MB, {seconds:.1f} s"


def tuned_admm(resources, agents, rho, masks, most):
    """Walk along the penalties from `rho` while they get better, and try the adaptive rule too.

    A run is cut off once it has taken as many rounds as the best so far.
    """
    tried = {}

    def score(step):
        if step not in tried:
            done = [each.rounds for each, _ in tried.values() if each.status == "converged"]
            method = {"name": "admm", "rho": None if step is None else rho * ADMM_RATIO**step}
            stop = {"max_rounds": min([most, *done])}
            tried[step] = run(resources, agents, masks, method=method, stop=stop)
        result = tried[step][0]
        return (0, result.rounds) if result.status == "converged" else (1, result.residual)

    best = 0
    while (better := min((best, best - 1, best + 1), key=score)) != best:
        best = better
    best = min((best, None), key=score)
    penalty = "adaptive" if best is None else f"{rho * ADMM_RATIO**best:.2g}"
    return f"  ADMM, the best of {len(tried)} (rho {penalty}): {costs(*tried[best])}"


def homes(arguments):
    from testbed import agent_models as models

    for size in arguments.inputs:
        for seed in range(arguments.seeds):
            resources, agents = models.homes(*map(int, size.split("x")), seed)
            least, _ = models.pooled(resources, agents, solver="HIGHS")
            if least == math.inf:
                print(f"{size} seed {seed}: the pooled problem is infeasible")
                continue
            result, seconds = run(resources, agents, arguments.masks)
            error, imbalance = result.objective / least - 1, np.abs(result.solution["power"]).max()
            print(
                f"{size} seed {seed}: {costs(result, seconds)}; cost {error:+.0e},"
                f" imbalance {imbalance:.0e} kW"
            )
            if arguments.admm:
                rho = 0.03 * 24 / resources["power"]["size"]
                print(tuned_admm(resources, agents, rho, arguments.masks, arguments.admm))


def grids(arguments):
    from testbed import agent_models as models

    data = Path(arguments.inputs[0])
    for path in sorted(data.glob("pglib/*.m")):
        _, prices = models.pooled(*models.power_flow(path))
        for unit, name in ((1, "MW"), (1e6, "W")):
            result, seconds = run(*models.power_flow(path, unit), arguments.masks)
            error = np.abs(unit * result.solution["power_price"] / prices["power"] - 1).max()
            print(f"{path.stem} in {name}: {costs(result, seconds)}; each price within {error:.0e}")
        if arguments.admm:
            print(tuned_admm(*models.power_flow(path), 0.3, arguments.masks, arguments.admm))
    network = models.traffic(data / "sioux-falls")
    result, seconds = run(*network, arguments.masks)
    published = np.loadtxt(data / "sioux-falls/sf_flow.tntp", skiprows=1)[:, 2]
    error = np.abs(result.sites["site-5"].solution["road"] / published + 1).max()
    print(f"Sioux Falls: {costs(result, seconds)}; each flow within {error:.0e}")
    if arguments.admm:
        print(tuned_admm(*network, 1e-3, arguments.masks, arguments.admm))


def server(arguments):
    """This process is the server alone, so its memory is the server's. A child has all agents."""
    from testbed.relay import free_port

    for size in arguments.inputs:
        count, periods = map(int, size.split("x"))
        address = f"127.0.0.1:{free_port()}"
        problem = {"name": "allocation", "resources": {"power": {"size": periods, "equal": 0}}}
        job = {"problem": problem, "sites": count + 1, "timeouts": {"join": 3600, "round": 3600}}
        job["secure_aggregation"] = arguments.masks
        with subprocess.Popen([sys.executable, __file__, "sites", size, address]) as child:
            try:
                result = fedsp.serve(job, address, insecure=True)
            except BaseException:
                child.kill()
                raise
        own, sites = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        print(
            f"{size}: {costs(result, own.ru_utime + own.ru_stime)} and"
            f" {own.ru_maxrss / 1024:.0f} MB at the server;"
            f" {(sites.ru_utime + sites.ru_stime) / (count + 1):.2f} s per agent;"
            f" gap {result.gap / result.objective:.0e} of the cost"
        )


def sites(arguments):
    from fedsp.client.policy import SiteSetup
    from fedsp.client.runtime import run_client
    from fedsp.problems.base import Source
    from fedsp.wire.address import Address
    from testbed import agent_models as models

    size, address = arguments.inputs
    _, agents = models.homes(*map(int, size.split("x")))
    setups = [SiteSetup(f"site-{k}", Source(oracle=each)) for k, each in enumerate(agents, 1)]
    run_client(setups, Address("127.0.0.1", int(address.split(":")[1])), 3600.0)


def market(arguments):
    from testbed import instances

    for seed in range(arguments.seeds):
        for periods in map(int, arguments.inputs):
            problem, plants = instances.market(4, periods, seed)
            with tempfile.TemporaryDirectory() as folder:
                files = [Path(folder, f"{k}.yaml") for k in range(4)]
                for file, plant in zip(files, plants, strict=True):
                    file.write_text(yaml.safe_dump(plant))
                began = time.process_time()
                result = fedsp.run({"problem": problem, "sites": 4}, files)
            seconds = time.process_time() - began
            total = sum(site.solution["quantity"] for site in result.sites.values())
            error = math.dist(total, result.solution["total"]) / np.linalg.norm(total)
            print(
                f"{periods} periods, seed {seed}: {costs(result, seconds)}; adds up to {error:.0e}"
            )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.stdout.reconfigure(line_buffering=True)
    commands = {each.__name__: each for each in (homes, grids, server, sites, market)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--masks", action="store_true")
    parser.add_argument("--admm", type=int, nargs="?", const=ADMM_ROUNDS, metavar="MOST_ROUNDS")
    chosen = parser.parse_args()
    commands[chosen.command](chosen)
