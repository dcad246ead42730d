"""Progress while a run goes, and its outcome. A thread polls for it, so rounds pay nothing."""

import argparse
import contextlib
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedsp.cli import STOPPED
from fedsp.core.errors import Stopped, printable, quoted
from fedsp.core.result import EXIT_CODES, Result, summary
from fedsp.wire.frames import status_line

if TYPE_CHECKING:
    from fedsp.wire import fedsp_pb2 as pb

log = logging.getLogger("fedsp")


@contextlib.contextmanager
def progress(status: Callable[[], "pb.StatusReply"], style: str) -> Iterator[None]:
    ended = threading.Event()

    def watch(show: Callable[[str, "pb.StatusReply"], None], seconds: float, step: float) -> None:
        before = None
        while not ended.wait(seconds):
            now = status()
            show(status_line(now, before == now.rounds or now.phase != "running", step), now)
            before = now.rounds

    with contextlib.ExitStack() as stack:
        # A notebook runs commands in a terminal that cannot redraw a line.
        if style == "text" and sys.stderr.isatty() and "JPY_PARENT_PID" not in os.environ:
            from rich.console import Console
            from rich.text import Text

            spinner = stack.enter_context(
                Console(stderr=True).status("starting", refresh_per_second=8)
            )
            thread = threading.Thread(
                target=watch, args=[lambda line, _: spinner.update(Text(line)), 0.2, 1.0]
            )
        else:
            thread = threading.Thread(target=watch, args=[_plain_lines(), 2.0, 60.0])
        thread.daemon = True
        thread.start()
        stack.callback(thread.join, 1.0)
        stack.callback(ended.set)
        yield


def _plain_lines() -> Callable[[str, "pb.StatusReply"], None]:
    shown = ""

    def show(line: str, status: "pb.StatusReply") -> None:
        nonlocal shown
        if line != shown and status.phase not in EXIT_CODES:
            residual = status.residual if status.HasField("residual") else None
            fields = {"phase": status.phase, "rounds": status.rounds, "residual": residual}
            log.info(line, extra={"fields": fields})
        shown = line

    return show


def announce(result: Result, out: Path | None, arguments: argparse.Namespace) -> int:
    """Say how the run ended, and return its exit code."""
    if arguments.log_format == "json":
        log.info(result.message, extra={"fields": summary(result)})
    elif result.status == "diverged":
        log.error(result.message)
    else:
        print(result.message)
        if result.positive_class is not None:
            print(f"  its scores are for the class {quoted(result.positive_class)}")
        sizes = [array.size for array in result.solution.values()]
        if result.cohort and "rows" in result.solution:
            _print_columns(result.cohort)
        elif len(sizes) == sum(sizes) <= 12:
            for name, array in result.solution.items():
                print(f"  {name} = {array.item() + 0.0:.6g}")
        for name, price in list((result.prices or {}).items())[:12]:
            print(f"  the price of {name} = {price:.6g}")
        evaluation = result.evaluation if not EXIT_CODES[result.status] else None
        for model, scopes in (evaluation or {}).items():
            shown = scopes["all"] or next(iter(scopes["sites"].values()))
            figures = [
                f"{name} {v:.4g}"
                for name, v in shown.items()
                if isinstance(v, float) and not name.startswith("gain")
            ]
            print(f"  held out, {model}: {', '.join(figures)}")
        if evaluation and "gain" in (evaluation.get("alone", {}).get("all") or {}):
            from fedsp.linear.regression.findings import gain_lead

            for sentence in gain_lead(result):
                print(f"  {printable(sentence, 10**6)}")
        if out is not None:
            report = out / "report.html"
            print(f"results are in {out}" + (f"; open {report}" if report.exists() else ""))
            if (out / "sites").is_dir():
                print(f"each site's own are in {out / 'sites'}")
    return 0 if getattr(arguments, "supervised", False) else EXIT_CODES[result.status]


def _print_columns(cohort: dict[str, Any]) -> None:
    """What `describe` has found, a line for each column."""
    from fedsp.linear.describe.findings import column_lines

    for line in column_lines(cohort):
        print(f"  {printable(line)}")


@contextlib.contextmanager
def stopping_quietly(arguments: argparse.Namespace) -> Iterator[None]:
    """Treat a signal as success, for a party that stays up: a signal is its usual end, and no
    error.
    """
    try:
        yield
    except Stopped:
        log.info("stopped by a signal; its jobs resume when it is started again")
        raise SystemExit(STOPPED if arguments.supervised else 0) from None
