"""Seeded SIGKILLs and link cuts over real processes. No bit of any result may change."""

import argparse
import contextlib
import csv
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.measure import FEDSP, print_table
from testbed.relay import Relay, free_port
from tools.chaos_jobs import TRIALS, Trial

_PATIENCE = 90.0  # without progress, after which a run counts as hung
_KINDS = ("server kills", "client kills", "cuts")


class Federation(contextlib.ExitStack):
    def __init__(self, folder: Path, trial: Trial) -> None:
        super().__init__()
        job = {"sites": 3, "checkpoint": {"every_seconds": 0.1}, **trial.keys}
        job["server_is_site"], self.is_private = False, "privacy" in job
        folder.mkdir()
        (folder / "job.yaml").write_text(json.dumps(job))
        self.folder, port = folder, free_port()
        self._log = self.enter_context((folder / "log").open("w"))
        provision = ["provision", "job.yaml", "--host", "127.0.0.1", "--out", "kits"]
        assert self._start(provision).wait(60) == 0
        present = range(job["sites"] - trial.absent)
        self.relays = [self.enter_context(Relay(port, trial.round_trip)) for _ in present]
        self.commands = [
            f"server job.yaml --listen 127.0.0.1:{port} --kit kits/server --out out".split()
        ]
        for k, relay in enumerate(self.relays, 1):
            words = f"client --server 127.0.0.1:{relay.port} --kit kits/site-{k} --state state-{k}"
            self.commands.append([*words.split(), *trial.inputs(folder, k)])
        self.parties = [self._start(words) for words in self.commands]

    def _start(self, words: list[str]) -> subprocess.Popen[bytes]:
        party = subprocess.Popen(
            [*FEDSP, *words], cwd=self.folder, stdout=self._log, stderr=self._log
        )
        self.callback(party.wait)
        self.callback(party.kill)
        return party

    def kill(self, k: int) -> None:
        self.parties[k].kill()
        self.parties[k].wait()
        self.parties[k] = self._start(self.commands[k])

    def reach(self, rounds: int) -> None:
        history, deadline = self.folder / "out/history.csv", time.monotonic() + _PATIENCE
        while not history.exists() or history.read_bytes().count(b"\n") <= rounds:
            if time.monotonic() > deadline:
                raise SystemExit(
                    f"hung before round {rounds}:\n{(self.folder / 'log').read_text()}"
                )
            time.sleep(0.005)

    def outcome(self) -> object:
        codes, out = [party.wait(_PATIENCE) for party in self.parties], self.folder / "out"
        with (out / "history.csv").open() as file:
            history = [row | {"seconds": ""} for row in csv.DictReader(file)]
        result = json.loads((out / "result.json").read_text()) | {"seconds": 0, "timing": None}
        self.rounds = result["rounds"]
        if self.is_private:  # the noise differs between runs, and what it costs must not
            ledgers = map(Path.read_text, sorted(self.folder.glob("state-*/ledger.json")))
            runs = [run for text in ledgers for run in json.loads(text)["runs"].values()]
            return codes, self.rounds, [(r["epsilon"], r["used"], r["answered"]) for r in runs]
        return codes, (out / "solution.npz").read_bytes(), result, history


def disturb(federation: Federation, dice: random.Random, faults: int, last: int) -> Counter[str]:
    done: Counter[str] = Counter()
    for rounds in sorted(dice.sample(range(1, last + 1), min(last, (faults + 1) // 2))):
        federation.reach(rounds)
        # The second fault of a pair often lands while the first is being mended.
        for pause in (dice.uniform(0, 0.02), dice.uniform(0, 0.1)):
            time.sleep(pause)
            fault = dice.choice(_KINDS)
            site = dice.randrange(len(federation.relays))
            if fault == "cuts":
                federation.relays[site].cut()
            else:
                federation.kill(0 if fault == "server kills" else site + 1)
            done[fault] += 1
    return done


def survives(trial: Trial, dice: random.Random, faults: int) -> tuple[Counter[str], bool]:
    """A short job is run again until it has had its faults."""
    done: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        with Federation(Path(folder, "calm"), trial) as calm:
            expected = calm.outcome()
        while (so_far := done.total()) < faults:
            with Federation(Path(folder, str(so_far)), trial) as wild:
                done += disturb(wild, dice, faults - so_far, calm.rounds - trial.margin)
                if wild.outcome() != expected:
                    print((wild.folder / "log").read_text())
                    return done, False
    return done, True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="over all jobs")
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--seed", type=int, default=0)
    arguments, rows = parser.parse_args(), []
    for name in arguments.only:
        dice, trial = random.Random(f"{name} {arguments.seed}"), TRIALS[name]
        done, is_same = survives(trial, dice, round(trial.share * arguments.faults))
        rows.append([name, *(done[kind] for kind in _KINDS), "yes" if is_same else "NO"])
        print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Job", *_KINDS, "same bits"], rows)
    raise SystemExit(any(row[-1] == "NO" for row in rows))


if __name__ == "__main__":
    main()
