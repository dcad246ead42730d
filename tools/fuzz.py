"""Mutated inputs for fedsp's own parsers. Each must be taken, or refused with fedsp's own error."""

import argparse
import contextlib
import gzip
import hashlib
import io
import logging
import random
import re
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import fedsp
from benchmarks.measure import print_table
from fedsp.client.ledger import Ledger
from fedsp.client.records import Records
from fedsp.job.parse import load_job
from fedsp.launch.runs import MemoryLink, run_in_process
from fedsp.problems.base import Source
from fedsp.storage import container
from fedsp.tables.declared import read_declared
from fedsp.tables.options import DataOptions, Declared
from fedsp.tables.table import open_table

Attempt = Callable[[random.Random], object]

_TOKENS = (
    *b'-1 0 1e999 nan null true [] {} "" " , ; : . 1,5 NA Total =A1 99999999999999999999'.split(),
    *(b"\n", b"\r", b"\t", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"\xff" * 9 + b"\x01", b"[" * 3000),
)
ROWS = pd.DataFrame({"age": np.arange(30.0, 60), "ward": list("abc") * 10, "ill": [0, 1] * 15})


def mutated(dice: random.Random, raw: bytes) -> bytes:
    for _ in range(dice.choice([1, 1, 2, 5])):
        start = dice.randrange(len(raw) + 1)
        stop = start + dice.choice([0, 1, 1, 1, 4, 30, len(raw)])
        if dice.random() < 0.3 and (word := re.compile(rb'"[^"]*"|[\w.]+').search(raw, start)):
            start, stop = word.span()
        other = dice.randrange(len(raw) + 1)
        pieces = (
            b"",
            dice.randbytes(1),
            dice.choice(_TOKENS),
            raw[other : other + dice.randrange(40)],
        )
        raw = raw[:start] + dice.choice(pieces) + raw[stop:]
    return raw


def frames(folder: Path) -> Attempt:
    """One frame of a real run is changed on its way, in either direction."""
    ROWS.to_csv(path := folder / "rows.csv", index=False)
    waits = {"timeouts": {"join": 0.001, "round": 0.001}, "stop": {"max_rounds": 4}, "sites": 2}
    jobs = [
        load_job({"problem": "worst-site", "server_is_site": False, **waits, **keys})
        for keys in (
            {"data": {"holdout": 0.3}},
            {"secure_aggregation": True},
            {"method": "local-eg"},
        )
    ]

    def attempt(dice: random.Random) -> object:
        countdown = iter(range(dice.randrange(40), -(10**6), -1))

        def tampering(deliver: Callable[..., None]) -> Callable[..., None]:
            return lambda link, sent: deliver(
                link, [raw if next(countdown) else mutated(dice, bytes(raw)) for raw in sent]
            )

        ways = {way: tampering(getattr(MemoryLink, way)) for way in ("send", "to_server")}
        with (
            mock.patch.multiple(MemoryLink, **ways),
            mock.patch("fedsp.server.coordinator._LINGER", 0),
        ):
            return run_in_process(dice.choice(jobs), [Source(str(path))] * 2, None)

    return attempt


def checkpoints(folder: Path) -> Attempt:
    """The checksum is mended, or no change would get past it."""
    fedsp.run({"problem": "worst-site", "sites": 2}, ROWS, out=folder / "out")
    sound = max((folder / "out/checkpoints").iterdir()).read_bytes()[:-32]

    def attempt(dice: random.Random) -> object:
        raw = mutated(dice, sound)
        (folder / "changed").write_bytes(raw + hashlib.sha256(raw).digest())
        with contextlib.suppress(container.DamagedError):
            return container.read(folder / "changed")

    return attempt


def tables(folder: Path) -> Attempt:
    ROWS.to_excel(workbook := io.BytesIO(), index=False)
    plain = ROWS.to_csv(index=False).encode()
    sound = [
        *(plain, plain, gzip.compress(plain), plain.decode().encode("utf-16"), workbook.getvalue()),
        b"Ward list\n\n" + ROWS.to_csv(sep=";", decimal=",", quoting=2).encode(),
        ROWS.to_csv(sep=" ", header=False, index=False).encode(),
        pd.concat([ROWS] * 300).to_csv(index=False).encode(),  # long enough for the fast reader
        b"+1 1:0.5 3:2\n-1 2:1e-3 # note\n" * 5,
        ROWS.to_parquet(),
    ]
    columns = {"age": Declared(range=(0, 99)), "ill": Declared(values=("0", "1"))}

    def attempt(dice: random.Random) -> object:
        (path := folder / "table").write_bytes(mutated(dice, dice.choice(sound)))
        if dice.random() < 0.2:
            return read_declared(str(path), DataOptions(target="ill", columns=columns), None)
        return open_table(str(path), DataOptions()).take(slice(None))

    return attempt


def ledger(folder: Path) -> Attempt:
    Ledger(Records(folder, is_marked=False)).charge(
        "key", 1.0, run="ab", job="auc", epsilon=1.0, delta=1e-6
    )
    sound = (folder / "ledger.json").read_bytes()

    def attempt(dice: random.Random) -> None:
        (folder / "ledger.json").write_bytes(mutated(dice, sound))
        assert all(
            0 <= total < np.inf for total in Ledger(Records(folder, is_marked=False)).totals()
        )

    return attempt


def fuzz(attempt: Attempt, seeds: range, seconds: float) -> tuple[int, int]:
    """Count the inputs and the kinds of crash. The first of each kind is printed with its seed."""
    end, kinds, tried = time.monotonic() + seconds, set(), 0
    for seed in seeds:
        if time.monotonic() > end:
            break
        tried += 1
        try:
            with contextlib.suppress(fedsp.FedspError):
                attempt(random.Random(seed))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if (kind := (type(error), place.filename, place.lineno)) not in kinds:
                kinds.add(kind)
                print(f"seed {seed}:", traceback.format_exc(limit=-4), flush=True)
    return tried, len(kinds)


PARSERS = {parser.__name__: parser for parser in (frames, checkpoints, tables, ledger)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARSERS, default=list(PARSERS))
    parser.add_argument("--seconds", type=float, default=600, help="for each parser")
    parser.add_argument("--seed", type=int, default=0, help="of the first input")
    arguments, rows = parser.parse_args(), []
    logging.getLogger("fedsp").setLevel(logging.CRITICAL)
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            attempt = PARSERS[name](Path(folder))
            rows.append([name, *fuzz(attempt, range(arguments.seed, 10**9), arguments.seconds)])
    print_table(["Parser", "inputs", "kinds of crash"], rows)
    raise SystemExit(any(row[-1] for row in rows))


if __name__ == "__main__":
    main()
