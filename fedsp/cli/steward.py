"""`requests`, `approve`, `decline` and `withdraw`."""

import json
import textwrap
from argparse import Namespace

from fedsp.errors import moment, printable
from fedsp.standing.site.requests import Requests
from fedsp.standing.site.settings import load_site


def _requests(arguments: Namespace) -> Requests:
    settings = load_site(arguments.config)
    settings.state.mkdir(parents=True, exist_ok=True)  # the client may not have started yet
    return Requests(settings)


def requests(arguments: Namespace) -> int:
    stored = _requests(arguments)
    found = stored.newest() if arguments.all else stored.awaiting()
    if arguments.json:
        print(json.dumps([request.plain() for request in found]))
        return 0
    for request in found:
        line = f"{request.id}  {moment(request.received)}  {request.state:<8}  {request.name}"
        print(printable(f"{line}: {request.problem} on {request.dataset}, from {request.analyst}"))
        words = {"Outcome": request.reason} if arguments.all else request.words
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
    for request in _requests(arguments).approve(arguments.ids):
        print(printable(f"approved {request.id}: {request.name}, from {request.analyst}"))
    return 0


def decline(arguments: Namespace) -> int:
    for request in _requests(arguments).decline(arguments.ids, arguments.reason):
        print(printable(f"declined {request.id}: {request.reason}"))
    return 0


withdraw = decline
