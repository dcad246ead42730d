"""The commands of a standing federation's analysts and stewards, and their flags."""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any


def amount(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")


def add_standing(command: Callable[..., argparse.ArgumentParser]) -> None:
    dialling = "--server", "--kit"
    ids: dict[str, Any] = {"metavar": "ID", "help": "a job's id, or its beginning"}
    summary = "send a job or a study to a standing federation, and wait for its result"
    submit = command("analyst.submit", summary, "job", *dialling, "--set", "--wait")
    fetch = command(
        "analyst.fetch", "wait for a submitted job, and get its files", *dialling, "--wait"
    )
    for sub in (submit, fetch):
        sub.add_argument("--out", metavar="DIR", type=Path, help="where the results go")
    submit.add_argument("--detach", action="store_true", help="print the job's id, and do not wait")
    submit.add_argument(
        "--fresh", action="store_true", help="do not carry on with an earlier submission"
    )
    fetch.add_argument("id", **ids)
    jobs = command(
        "analyst.jobs", "list your jobs, or give some with their history", *dialling, "--json"
    )
    jobs.add_argument("ids", nargs="*", **ids)
    jobs.add_argument("--all", action="store_true", help="not only the newest 50")
    command("analyst.cancel", "end submitted jobs", *dialling).add_argument("ids", nargs="+", **ids)
    remove = command("analyst.remove", "delete jobs that have ended from the server", *dialling)
    remove.add_argument("ids", nargs="*", **ids)
    remove.add_argument("--older-than", type=amount, metavar="DAYS", help="in place of ids")
    command("analyst.datasets", "list the data sets that the sites offer", *dialling, "--json")

    requests = command(
        "steward.requests", "show the jobs that await this site", "--config", "--json"
    )
    requests.add_argument(
        "--all", action="store_true", help="all that it ever had, and its budgets"
    )
    command("steward.approve", "let jobs or studies run at this site", "--config").add_argument(
        "ids", nargs="+", **ids
    )
    for name, summary in (
        ("decline", "refuse jobs"),
        ("withdraw", "stop jobs or studies that were approved"),
    ):
        refusing = command(f"steward.{name}", f"{summary} at this site", "--config")
        refusing.add_argument("ids", nargs="+", **ids)
        refusing.add_argument("--reason", metavar="TEXT", help="for the analyst")
