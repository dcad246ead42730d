"""`ledger`: what a site has spent of its privacy."""

import json
from argparse import Namespace

import msgspec

from fedsp.client.ledger import Ledger
from fedsp.client.records import Records
from fedsp.errors import InputError, printable


def ledger(arguments: Namespace) -> int:
    if not arguments.state.is_dir():
        raise InputError(f"{arguments.state}: no such folder; give the client's --state")
    books = Ledger(Records(arguments.state, is_marked=False))
    (epsilon, delta), runs = books.totals(), list(books.entries.values())
    if arguments.json:
        print(json.dumps({"epsilon": epsilon, "delta": delta, "runs": msgspec.to_builtins(runs)}))
        return 0
    for entry in runs:
        line = f"{entry.time}  epsilon {entry.epsilon:g}  delta {entry.delta:g}  {entry.job}"
        print(printable(f"{line} (run {entry.run}, {entry.answered} replies)"))
    print(
        f"spent in all: epsilon {epsilon:g}, delta {delta:g}, on {len(runs)}"
        f" run{'s' * (len(runs) != 1)}"
    )
    return 0
