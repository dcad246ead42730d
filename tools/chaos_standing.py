"""Jobs of mixed kinds on a standing federation, under seeded faults of its disks and hosts.

    python -m tools.chaos_standing --jobs 200       # as root, on Linux with cgroups of version 1

Each job must have the bits of an undisturbed run, or fail with the cause of a fault that it met.
None may hang, no budget may be refunded, and no site may lack an answer unannounced. An outcome in
capitals breaks one of these.
"""

import argparse
import contextlib
import json
import random
import re
import shutil
import tempfile
import time
from collections import Counter
from functools import cache
from pathlib import Path

import fedsp
from fedsp.launch.demos import DEMOS
from fedsp.standing.jobs import UNFINISHED
from testbed.faults import Limit, full, read_only, save_in_pieces, small_disk
from testbed.federation import Federation
from testbed.processes import Processes, until
from testbed.relay import Relay
from testbed.runs import flat, game_job, games, run

_PATIENCE = 120.0  # seconds, after which a job counts as hung
_BATCH = 2  # jobs that meet each fault
_STORED = {"checkpoint": {"every_seconds": 0.05}}
_LONG = {"stop": {"tolerance": 0, "max_rounds": 150}, **_STORED}
_KINDS = [
    (game_job("proxskip", 2, secure_aggregation=True, **_LONG), "game"),
    (game_job("svogs", 2, secure_aggregation=False, **_LONG), "game"),
    (game_job("dmp", 2, graph="path", **_LONG), "game"),
    (game_job("auto", 2, secure_aggregation=True), "game"),
    ({"problem": "auc", "sites": 2, "secure_aggregation": True, **_STORED}, "table"),
]


class Rig(contextlib.ExitStack):
    """A federation whose parties have small disks. The second site has limits, and a relay."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.memory, self.tasks = (self.enter_context(Limit(name)) for name in ("memory", "pids"))
        for state in ("jobs", "2/state"):
            self.enter_context(small_disk(folder / state, 64))
        self.federation = federation = Federation(self.enter_context(Processes()), folder)
        self.relay = self.enter_context(Relay(federation.processes.port))
        direct = federation.address
        for k, table in enumerate(list(DEMOS["saddle"]()[1].values())[:2], 1):
            federation.address = direct if k == 1 else f"127.0.0.1:{self.relay.port}"
            federation.configure(f"site-{k}", require_masks=False, min_rows=1, max_queries=10**9)
            (folder / f"{k}/table.csv").write_bytes(table)
        federation.address = direct
        federation.prefixes["site-2"] = [*self.memory.prefix, *self.tasks.prefix]
        federation.start().ready()
        self.backups = {"server": folder / "server.old", "site-2": folder / "site.old"}

    def restart(self, name: str) -> None:
        self.federation.start(name).parties[name].says(
            "listening" if name == "server" else "joined"
        )

    def spent(self) -> int:
        """The queries that the second site counts."""
        files = self.federation.state("site-2").glob("datasets/*/queries.json")
        return sum(json.loads(file.read_text())["queries"] for file in files)

    # Each fault returns the words of the causes that it may give a job.

    def kill(self, party: str) -> str:
        self.federation.parties[party].kill()
        self.federation.parties[party].wait()
        self.restart(party)
        return ""

    def full_disk(self, party: str) -> str:
        with full(self.federation.state(party)):
            time.sleep(1)
        return "No space left|disk is full"

    def read_only_disk(self, party: str) -> str:
        self.federation.stop(party)
        with read_only(self.federation.state(party)):
            self.federation.start(party).parties[party].ends(1, "Read-only")
        self.restart(party)
        return ""

    def file_in_pieces(self, party: str) -> str:
        name, cut = ("federation", "- site-2") if party == "server" else (party, "  game:")
        save_in_pieces(self.federation.folder / f"{name}.yaml", cut)
        return ""

    def cut_checkpoint(self, party: str) -> str:
        self.federation.stop(party)
        stored = sorted(
            self.federation.state(party).rglob("*.ckpt"), key=lambda f: f.stat().st_mtime
        )
        for file in stored[-1:]:
            file.write_bytes(file.read_bytes()[:100])
        self.restart(party)
        return ""

    def older_copy(self, party: str) -> str:
        """Every other time it takes the copy, and in between it goes back to it."""
        state, backup = self.federation.state(party), self.backups[party]
        self.federation.stop(party)
        if backup.exists():
            for each in state.iterdir():
                shutil.rmtree(each) if each.is_dir() else each.unlink()
            shutil.copytree(backup, state, symlinks=True, dirs_exist_ok=True)
            shutil.rmtree(backup)
        else:
            shutil.copytree(state, backup, symlinks=True)
        self.restart(party)
        return "older copy|not the id of a job|no longer has"

    def little_memory(self, party: str) -> str:
        with contextlib.suppress(OSError):  # it may not shrink so far at this moment
            self.memory.set(self.memory.in_use() - 4_000_000)
        time.sleep(1)
        self.memory.set(-1)
        return "out of memory"

    def few_tasks(self, party: str) -> str:
        self.tasks.set(self.tasks.in_use())
        time.sleep(1)
        self.tasks.set("max")
        return "threads"

    def stalled_link(self, party: str) -> str:
        self.relay.stall()
        return ""


_FAULTS = [
    "kill",
    "full_disk",
    "read_only_disk",
    "file_in_pieces",
    "cut_checkpoint",
    "older_copy",
    "little_memory",
    "few_tasks",
    "stalled_link",
]


def outcome(rig: Rig, job_id: str, expected: list[float], causes: str) -> str:
    federation = rig.federation

    def ended() -> dict | None:
        if federation.parties["site-2"].poll() is not None:  # as its supervisor would
            rig.restart("site-2")
        code, said = federation.analyst("jobs", job_id, "--json", name="server")
        if code:
            return {"status": "failed", "message": said} if code == 2 else None
        info = json.loads(said)[0]
        is_told = info["status"] == "failed" or "approved" not in info["sites"].values()
        return info if info["status"] not in UNFINISHED and is_told else None

    try:
        info = until(ended, _PATIENCE)
    except AssertionError:
        print(federation.info(job_id))
        return "HUNG"
    if info["status"] == "failed":
        found = causes and re.search(causes, info["message"])
        print(*[info["message"]] * (not found), end="")
        return f"failed: {found[0]}" if found else "WRONG CAUSE"
    result = fedsp.fetch(job_id, federation.address, kit=federation.kit("ana"))
    if flat(result).tolist() != expected:
        return "OTHER BITS"
    for site in set(federation.sites) - set(info["unanswered"]):
        is_kept = (federation.state(site) / "jobs" / job_id / "result.json").exists()
        if not is_kept and "older copy" not in causes:
            return "LOST UNANNOUNCED"
    return "same bits"


def trial(folder: Path, jobs: int, seed: int, stalls: bool = True) -> Counter[str]:
    """A stall lasts until gRPC gives the link up, which takes 40 s."""
    dice, outcomes, faults = random.Random(seed), Counter(), []

    @cache
    def undisturbed(kind: int) -> list[float]:
        job, dataset = _KINDS[kind]
        tables = [folder / f"{k}/table.csv" for k in (1, 2)] * (dataset == "table")
        oracles = None if tables else games(2)
        return flat(run(job | {"server_is_site": False}, *tables, oracles=oracles)).tolist()

    with Rig(folder) as rig:
        for _ in range(jobs // _BATCH):
            faults = faults or dice.sample(_FAULTS[: None if stalls else -1], len(_FAULTS) - 1)
            fault, party = faults.pop(), dice.choice(["server", "site-2"])
            kinds = [dice.randrange(len(_KINDS)) for _ in range(_BATCH)]
            spent = rig.spent()
            ids = [rig.federation.detach(*_KINDS[kind]) for kind in kinds]
            time.sleep(dice.uniform(0, 0.6))
            causes = getattr(rig, fault)(party)
            found = [
                outcome(rig, each, undisturbed(k), causes)
                for each, k in zip(ids, kinds, strict=True)
            ]
            found += ["REFUNDED"] * (rig.spent() < spent)
            print(f"{fault} at {party}: {', '.join(found)}", flush=True)
            outcomes.update(found)
            rig.federation.analyst("remove", "--older-than", 0)
            for done in rig.federation.state("site-2").glob("jobs/*/report*"):
                done.unlink()  # for room
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        counts = trial(Path(scratch), arguments.jobs, arguments.seed)
    print(dict(counts))
    raise SystemExit(any(map(str.isupper, counts)))
