"""`allocation` against a pooled solve and tuned ADMM, and `market` over many periods.

    python -m benchmarks.agents homes 8x24 30x96 --seeds 10 [--admm] [--masks]
    python -m benchmarks.agents grids DATA [--admm]     # the folder with pglib/ and sioux-falls/
    python -m benchmarks.agents server 1000x24 [--masks]    # over gRPC
    python -m benchmarks.agents market 200 2000 --seeds 3
    python -m benchmarks.agents whole plants:8 tight:8 curved:8 pumps:8 --seeds 10
    python -m benchmarks.agents fits hinge:4 quantile:16 cvar:64 [--admm]
    python -m benchmarks.agents horizon 8x96
    python -m benchmarks.agents sizes 1000

Rounds include the check rounds. Seconds are CPU time, of all parties together.
"""

import argparse
import logging
import math
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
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


def megabytes(result):
    return (result.bytes_up + result.bytes_down) / 1e6


def costs(result, seconds):
    rounds = result.rounds + result.check_rounds
    limit = "" if result.status != "max_rounds" else f" (stopped at {result.residual:.0e})"
    return f"{rounds} rounds{limit}, {megabytes(result):.2f} MB, {seconds:.1f} s"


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


def whole(arguments):
    from testbed import agent_models as models

    kinds = {
        "plants": models.commitment,
        "tight": partial(models.commitment, slack=False),
        "curved": partial(models.commitment, quadratic=True),
        "pumps": models.heat_pumps,
    }
    for name in arguments.inputs:
        kind, count = name.split(":")
        rows = []
        for seed in range(arguments.seeds):
            resources, agents = kinds[kind](int(count), 24, seed)
            try:
                result, seconds = run(resources, agents, arguments.masks)
            except fedsp.InputError as error:
                print(f"{name} seed {seed}: {error}")
                continue
            bound = result.objective - result.gap
            least = bound  # HiGHS takes no quadratic cost with integers
            if kind != "curved":
                least = pooled_whole(f"{name}:{seed}", resources, agents)
            over = 100 * (result.objective / least - 1)
            rows.append([over, result.rounds + result.check_rounds, megabytes(result), seconds])
            print(
                f"{name} seed {seed}: {result.status}, {costs(result, seconds)}; cost {over:+.2f}%,"
                f" bound {100 * (bound / least - 1):+.3f}%"
            )
        print(f"{name}, % over, rounds, MB and seconds: {spread(rows)}")


def pooled_whole(name, resources, agents):
    """HiGHS's best within 0.01% or 60 s. It is kept, as it takes longer than all the rest."""
    from testbed.agent_models import pooled

    kept = Path(tempfile.gettempdir(), f"fedsp-pooled-{name}")
    if not kept.exists():
        best, _ = pooled(resources, agents, solver="HIGHS", time_limit=60)
        if not all(rule.value(1e-5) for agent in agents for rule in agent.problem.constraints):
            return math.nan  # it had found no plans by then
        kept.write_text(str(best))
    return float(kept.read_text())


def spread(rows):
    """Each column's median and largest."""
    return ", ".join(
        f"{np.median(each):.3g} (at most {max(each):.3g})" for each in np.array(rows).T
    )


def fits(arguments):
    from testbed import agent_models as models

    for name in arguments.inputs:
        kind, count = name.split(":")
        rows = []
        for seed in range(arguments.seeds):
            resources, agents, loss = models.fit(kind, int(count), seed)
            least, _ = models.pooled(resources, agents)
            result, seconds = run(resources, agents, arguments.masks, stop={"max_rounds": 300})
            error = loss(result.solution["w"]) / least - 1
            rows.append([error, result.rounds + result.check_rounds, megabytes(result), seconds])
            if arguments.admm and not seed:
                print(f"{name}: {costs(result, seconds)}")
                print(tuned_admm(resources, agents, 0.03, arguments.masks, arguments.admm))
        print(f"{name}, error, rounds, MB and seconds: {spread(rows)}")


def horizon(arguments):
    from testbed import agent_models as models

    count, intervals = map(int, arguments.inputs[0].split("x"))
    for seed in range(arguments.seeds):
        problems = models.horizon(count, intervals + 2, seed)
        problem, last, rows = next(problems), None, []
        for interval in range(intervals + 1):
            if models.pooled(*problem, solver="HIGHS")[0] == math.inf:
                print(f"seed {seed}: the pooled problem of interval {interval} is infeasible")
                break
            cold, _ = run(*problem, arguments.masks)
            warm = run(*problem, arguments.masks, start=last, shift=1)[0] if last else cold
            assert math.isclose(warm.objective, cold.objective, rel_tol=1e-5, abs_tol=1e-5)
            rounds = [each.rounds + each.check_rounds for each in (cold, warm)]
            rows.append([*rounds, rounds[1] / rounds[0]])
            last = warm
            problem = problems.send([s.solution["level"][0] for s in [*last.sites.values()][:-1]])
        print(f"cold rounds, warm rounds and their ratio: {spread(rows[1:])}")


def sizes(arguments):
    from testbed import agent_models as models

    outcomes = Counter()
    for seed in range(int(arguments.inputs[0])):
        resources, agents, least, size = models.odd_sizes(seed)
        try:
            result, _ = run(resources, agents, arguments.masks, stop={"max_rounds": 80})
        except fedsp.FedspError as error:
            outcomes[re.sub(r"[\d.e+-]{3,}", "", str(error))[:60]] += 1
            continue
        total = sum(site.solution["r"] for site in result.sites.values())
        is_right = math.isclose(result.objective, least, rel_tol=1e-5) and total.max() < 1e-5 * size
        is_wrong = result.status == "converged" and not is_right
        outcomes[f"WRONG, seed {seed}" if is_wrong else result.status] += 1
    print(dict(outcomes))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.stdout.reconfigure(line_buffering=True)
    commands = {
        each.__name__: each
        for each in (homes, grids, server, sites, market, whole, fits, horizon, sizes)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--masks", action="store_true")
    parser.add_argument("--admm", type=int, nargs="?", const=ADMM_ROUNDS, metavar="MOST_ROUNDS")
    chosen = parser.parse_args()
    commands[chosen.command](chosen)
