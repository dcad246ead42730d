"""Running fedsp in this process: its commands, and a small game."""

import contextlib
import io
import signal
from pathlib import Path

import numpy as np

from fedsp.cli import main
from fedsp.job.parse import load_job
from fedsp.launch import runs
from fedsp.launch.sources import sources_for
from fedsp.problems.base import Source
from testbed.site_oracles import BLOCKS, Game


def run(job, *data, oracles=None, out=None):
    job = load_job(job)
    if oracles is None:
        sources = sources_for(job, list(map(str, data)), None)
    else:
        sources = [Source(oracle=oracle) for oracle in oracles]
    return runs.run_in_process(job, sources, out and Path(out))


def game_job(method="auto", sites=3, **keys):
    return {
        "problem": {"name": "custom", "blocks": BLOCKS},
        "sites": sites,
        "method": method,
        **keys,
    }


def games(sites=3):
    return [Game(k) for k in range(1, sites + 1)]


def command(*arguments):
    """Run the command line in this process. Return its exit code and all that it printed."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            code = main(list(map(str, arguments)))
    except SystemExit as exit:
        code = exit.code
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return code, printed.getvalue()


def flat(result):
    return np.concatenate([array.ravel() for array in result.solution.values()])
