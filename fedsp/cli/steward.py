"""`requests`, `approve`, `decline`, `withdraw` and `ledger`: a site's own commands."""

import json
import textwrap
from argparse import Namespace

import msgspec

from fedsp.client.ledger import Ledger
from fedsp.client.records import Records
from fedsp.client.standing.requests import Requests
from fedsp.client.standing.settings import SiteSettings, load_site, state_only
from fedsp.core.errors import InputError, moment, printable

# `requests`, `approve`, `decline` and `withdraw`.


def _requests(settings: SiteSettings) -> Requests:
    settings.state.mkdir(parents=True, exist_ok=True)  # the client may not have started yet
    return Requests(settings)


def requests(arguments: Namespace) -> int:
    stored = _requests(load_site(arguments.config))
    found = stored.everything() if arguments.all else stored.awaiting()
    if arguments.json:
        print(json.dumps([each.plain() | {"request": stored.words(each)} for each in found]))
        return 0
    for request in found:
        line = f"{request.id}  {moment(request.received)}  {request.stage:<9}  {request.name}"
        print(printable(f"{line}: {request.problem} on {request.dataset}, from {request.analyst}"))
        words = stored.words(request)
        if arguments.all:
            folder = stored.settings.job_folder(request.id)
            words = {
                "Outcome": request.progress or request.reason,
                "Cost": request.cost,
                "Files": str(folder) if (folder / "result.json").exists() else "",
            }
        for heading, text in words.items():
            if text:
                paragraph = printable(f"{heading}: {text}", 10**6)
                print(textwrap.fill(paragraph, 100, initial_indent="  ", subsequent_indent="    "))
    if arguments.all:
        for dataset, spent in stored.budgets().items():
            print(printable(f"spent on {dataset}: {spent}"))
    elif found:
        print(f"Decide with `fedsp approve ID --config {arguments.config}`, or `fedsp decline`.")
    else:
        print("no request awaits a decision")
    return 0


def approve(arguments: Namespace) -> int:
    for request in _requests(load_site(arguments.config)).approve(arguments.ids):
        print(printable(f"approved {request.id}: {request.name}, from {request.analyst}"))
    return 0


def decline(arguments: Namespace) -> int:
    stored = _requests(state_only(arguments.config))  # no mistake may keep a steward from this
    for request in stored.decline(arguments.ids, arguments.reason):
        print(printable(f"{request.state} {request.id}: {request.reason}"))
    return 0


withdraw = decline


# `ledger`: what a site has spent of its privacy.


def ledger(arguments: Namespace) -> int:
    if not arguments.state.is_dir():
        raise InputError(f"{arguments.state}: no such folder; give the client's --state")
    books = Ledger(Records(arguments.state, is_marked=False))
    (epsilon, delta) = books.totals()
    runs = list(books.entries.values())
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
