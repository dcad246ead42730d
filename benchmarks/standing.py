"""A standing federation: a further job's time, jobs under kills, idle sites and a long history.

    python -m benchmarks.standing latency [--flower PYTHON]
    python -m benchmarks.standing kills [--jobs N] [--kills N]
    python -m benchmarks.standing idle
    python -m benchmarks.standing history

It reads Linux's /proc.
"""

import argparse
import asyncio
import json
import logging
import os
import random
import statistics
import sys
import tempfile
import time
import timeit
import urllib.request
from pathlib import Path

import numpy as np

import fedsp
from benchmarks.measure import print_table
from fedsp.launch.demos import DEMOS
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import dialable
from fedsp.wire.kit import Kit
from testbed.federation import Federation
from testbed.processes import Processes, until
from testbed.relay import Relay
from testbed.runs import flat, game_job, games, run

ROUND_TRIP = 0.05


def latency(processes: Processes, arguments: argparse.Namespace) -> None:
    """The sites and the analyst each reach the server through a relay."""
    _, tables = DEMOS["hospitals"]()
    federation = Federation(processes, "federation", list(tables)[:4])
    relay = processes.enter_context(Relay(processes.port, ROUND_TRIP))
    federation.start("server")
    federation.address = f"127.0.0.1:{relay.port}"
    for k, site in enumerate(federation.sites, 1):
        federation.configure(site, require_masks=False)
        (federation.folder / f"{k}/table.csv").write_bytes(tables[site])
    federation.start(*federation.sites).ready()
    rows = []
    for effects, masks in (("partial", False), ("partial", True), ("none", False)):
        job = {
            "problem": {"name": "regression", "site_effects": effects},
            "data": {"target": "ill"},
        }
        job |= {"secure_aggregation": masks}
        exchanges, seconds = counted_exchanges(federation, job), []
        for _ in range(arguments.repeats + 1):
            began = time.monotonic()
            result = federation.submit(job, "table")
            seconds.append(time.monotonic() - began)
        took, label = statistics.median(seconds[1:]), f"`{effects}`{', masked' if masks else ''}"
        rows.append(
            [label, result.rounds, exchanges, f"{took:.2f}", f"{took / exchanges / ROUND_TRIP:.2f}"]
        )
    print_table(["", "rounds", "exchanges", "seconds", "× their round trips"], rows)
    if arguments.flower:
        script = Path(__file__).parent / "counterparts" / "flower_standing.py"
        files = [federation.folder / f"{k}/table.csv" for k in range(1, 5)]
        flower = processes.start(arguments.flower, script, ROUND_TRIP, result.rounds, *files)
        assert flower.wait(900) == 0, flower.output
        print(
            *(line for line in flower.output.splitlines() if line.startswith("Flower, ")), sep="\n"
        )


def counted_exchanges(federation: Federation, job: dict) -> int:
    """The messages that one site answers in a single run of the job, from Welcome to Finish."""
    from fedsp.launch.runs import MemoryLink

    count, send = 0, MemoryLink.send

    def counting(link: MemoryLink, frames: list[bytes]) -> None:
        nonlocal count
        count += link.session.setup.name == "site-1"
        send(link, frames)

    MemoryLink.send = counting
    files = [federation.folder / f"{k}/table.csv" for k in range(1, 5)]
    run(job | {"sites": 4, "server_is_site": False}, *files)
    MemoryLink.send = send
    return count


def usage(pid: int) -> list[int]:
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    mib, threads = int(status["VmRSS"].split()[0]) // 1024, int(status["Threads"])
    return [mib, threads, len(os.listdir(f"/proc/{pid}/fd"))]


_SUBMITTER = """
import json, re, sys, time, fedsp
from pathlib import Path
address, kit, jobs = sys.argv[1], sys.argv[2], json.loads(Path(sys.argv[3]).read_text())
for out, job in jobs.items():
    while not Path(out, "result.json").exists():
        try:
            fedsp.submit(job, address, kit=kit, out=out)
        except fedsp.FedspError as error:
            if ended := re.search("fedsp fetch ([0-9a-f]+)", str(error)):
                fedsp.fetch(ended[1], address, kit=kit, out=out)
            elif "a minute" not in str(error):
                raise
            else:
                time.sleep(5)
"""


def kills(processes: Processes, arguments: argparse.Namespace) -> None:
    """Kills fall in the first two thirds of the jobs. The rest show what a party accumulates."""
    analysts, dice = ("ana", "bo", "cy"), random.Random(0)
    federation = Federation(processes, "federation", analysts=analysts)
    for site in federation.sites:
        federation.configure(site, require_masks=False)
    federation.start().ready()
    kinds = [
        game_job(method, 2, stop={"max_rounds": 30}, secure_aggregation=masks, server_is_site=False)
        for method in ("auto", "proxskip")
        for masks in (False, True)
    ]
    jobs = {f"out/{k}": kinds[k % len(kinds)] | {"seed": k} for k in range(arguments.jobs)}

    def submitter(name: str) -> object:
        own = list(jobs.items())[analysts.index(name) :: len(analysts)]
        Path(name).write_text(json.dumps({out: federation.job(job) for out, job in own}))
        return processes.start(
            sys.executable, "-c", _SUBMITTER, federation.address, federation.kit(name), name
        )

    def done() -> int:
        for name, process in submitters.items():
            assert process.poll() in (None, 0), f"{name}: {process.output}"
        return len(list(Path("out").glob("*/result.json")))

    submitters = {name: submitter(name) for name in analysts}
    for k in range(arguments.kills):
        until(lambda k=k: done() >= k * len(jobs) * 2 // 3 // arguments.kills, 600)
        time.sleep(dice.uniform(0, 0.5))
        if (name := dice.choice([*federation.parties, *analysts])) in analysts:
            submitters[name].kill()
            submitters[name].wait()
            submitters[name] = submitter(name)
        else:
            federation.crash(name)
    rows = []
    for share in (0.75, 0.875, 1):
        until(lambda share=share: done() >= share * len(jobs), 1800)
        rows += [
            [name, done(), *usage(federation.parties[name].pid)] for name in ("server", "site-1")
        ]
    print_table(["party", "after jobs", "MiB", "threads", "descriptors"], sorted(rows))
    same = sum(
        np.array_equal(
            np.concatenate(list(np.load(f"{out}/solution.npz").values())),
            flat(run(job, oracles=games(2))),
        )
        for out, job in jobs.items()
    )
    known = json.loads(federation.analyst("jobs", "--json", name="server")[1])
    time.sleep(15)  # for answers that a site missed
    answers = [len(list(federation.folder.glob(f"{k}/state/jobs/*/result.json"))) for k in (1, 2)]
    print(f"{len(jobs)} jobs, {arguments.kills} kills: the server ran {len(known)}, the sites hold")
    print(f"{answers} answers, and {same} have the bits of an undisturbed single run")


def idle(processes: Processes, arguments: argparse.Namespace) -> None:
    """Each site is a connection of its own from this process, which says what a client says."""
    federation = Federation(processes, "federation", [f"site-{k}" for k in range(1, 501)])
    server = federation.start("server").parties["server"]
    server.says("listening")

    async def attend(site: str) -> None:
        async with channels.dial(
            dialable(federation.address, ""), Kit(federation.kit(site))
        ) as link:
            call = link.stream_stream(channels.STANDING + "Attend")()
            for body in (
                {"hello": {"instance": site}},
                {"datasets": {"datasets": [{"name": "a"}]}},
            ):
                await call.write(pb.SiteMessage(**body).SerializeToString())
            await asyncio.wait_for(call.read(), 600)

    def cpu_seconds() -> float:
        fields = Path(f"/proc/{server.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    attending = []
    for site in federation.sites:
        attending.append(channels.spawn(attend(site)))
        time.sleep(0.02)
    until(lambda: server.output.count("has connected") == len(attending), 300)
    before, began = cpu_seconds(), time.monotonic()
    time.sleep(60)
    share = (cpu_seconds() - before) / (time.monotonic() - began)
    assert "disconnected" not in server.output
    print(f"500 idle sites: {share:.1%} of a core, and {usage(server.pid)[0]} MiB, at the server")


def history(processes: Processes, arguments: argparse.Namespace) -> None:
    """Each command, beside itself with a hundredth of the history."""
    rows = []
    for count, sites in ((100_000, 2), (2_000, 500)):
        few, many = (_timed_commands(processes, n, sites) for n in (count // 100, count))
        rows += [
            [
                f"{count:,} × {sites}",
                name,
                f"{1e3 * many[name]:.0f}",
                f"{many[name] / few[name]:.2f}",
            ]
            for name in few
        ]
    print_table(["Jobs × sites", "", "ms", "× a hundredth"], rows)


def _timed_commands(outer: Processes, count: int, sites: int) -> dict[str, float]:
    with Processes() as processes:
        federation = Federation(processes, f"{count}-{sites}")
        ids = iter(federation.add_history(count, sites)[::-1])
        federation.start().ready()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        commands = {
            "`jobs`": lambda: federation.analyst("jobs"),
            "`status`": lambda: federation.analyst("status"),
            "`remove ID`": lambda: federation.analyst("remove", next(ids)),
            "the server's page": lambda: direct.open(federation.page("server")).read(),
            "a site's page": lambda: direct.open(federation.page("site-1")).read(),
            "a new job": lambda: federation.submit(game_job()),
        }
        return {
            name: statistics.median(timeit.repeat(command, number=1, repeat=9))
            for name, command in commands.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["latency", "kills", "idle", "history"])
    parser.add_argument("--flower", metavar="PYTHON", help="an interpreter that has flwr==1.42.0")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--kills", type=int, default=200)
    arguments = parser.parse_args()
    logging.getLogger(fedsp.__name__).setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, Processes() as processes:
        os.chdir(folder)
        globals()[arguments.what](processes, arguments)


if __name__ == "__main__":
    main()
