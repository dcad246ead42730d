"""The commands and their flags."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from fedsp.cli.standing_arguments import add_standing, amount
from fedsp.core.errors import InputError
from fedsp.version import __version__

_EXIT_CODES = (
    "exit codes: 0 converged, feasible or trained, 1 failed or diverged, 2 bad input or usage,"
    " 3 stopped short"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see `{self.prog} --help`\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 65536:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port")
    return int(text)


class _Once(argparse.Action):
    """A flag of which the last would otherwise silently win."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"this command takes {flag} only once")
        setattr(namespace, self.dest, value)


class _OnceOrForEach(argparse.Action):
    """A flag whose value is a list if it is repeated."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if (earlier := getattr(namespace, self.dest)) is not None:
            value = [*earlier, value] if isinstance(earlier, list) else [earlier, value]
        setattr(namespace, self.dest, value)


_DEFAULTS = {"wait": 300, "max_delta": 1e-4}
_FLAGS: dict[str, dict[str, Any]] = {
    "job": {"metavar": "JOB", "help": "the job file"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "override a key of the job",
    },
    "--data": {"metavar": "FILE", "help": "this site's file"},
    "--test": {"metavar": "FILE", "help": "rows of this site's to evaluate the model on"},
    "--min-rows": {
        "type": _positive,
        "metavar": "N",
        "help": "the fewest rows on which a value may rest; by default 5, and 1 turns it off",
    },
    "--fresh": {
        "action": "store_true",
        "help": "start again, and move an earlier run in --out aside",
    },
    "--oracle": {
        "action": _Once,
        "metavar": "SPEC",
        "help": "for a custom problem: file.py:make or package.module:make",
    },
    "--plugin": {
        "action": "append",
        "default": [],
        "metavar": "FILE",
        "help": "load a method of your own: file.py, or the name of an entry point",
    },
    "--out": {
        "metavar": "DIR",
        "type": Path,
        "help": "where results go; a run found there is resumed",
    },
    "--server": {"metavar": "HOST:PORT", "required": True, "help": "the server's address"},
    "--kit": {"metavar": "DIR", "type": Path, "help": "this party's folder from `fedsp provision`"},
    "--insecure": {"action": "store_true", "help": "no TLS: nothing is encrypted or authenticated"},
    "--in-process": {"action": "store_true", "help": "use no network and no other process"},
    "--supervised": {
        "action": "store_true",
        "help": "exit 0 once the run has ended, and 143 when stopped by a signal",
    },
    "--metrics": {
        "metavar": "[HOST:]PORT",
        "help": "serve Prometheus metrics; the host defaults to 127.0.0.1",
    },
    "--web": {
        "type": int,
        "metavar": "PORT",
        "help": "in a standing federation: serve this party's page on 127.0.0.1",
    },
    "--config": {"metavar": "FILE", "type": Path, "required": True, "help": "the site's file"},
    "--json": {"action": "store_true", "help": "print JSON"},
    "--wait": {
        "type": _positive,
        "default": _DEFAULTS["wait"],
        "metavar": "SECONDS",
        "help": "for the server to start; by default 300",
    },
    "--log-format": {
        "choices": ["text", "json"],
        "default": "text",
        "help": "of the lines on standard error",
    },
}
_SWEEP_FLAGS: dict[str, dict[str, Any]] = {
    "--grid": {
        "action": "append",
        "default": [],
        "metavar": "METHOD.KEY=A,B",
        "help": "one method's setting, or several values to try",
    },
    "--seeds": {"type": _positive, "default": 1, "metavar": "N", "help": "run each with N seeds"},
    "--tune": {
        "type": _positive,
        "default": 0,
        "metavar": "N",
        "help": "tune the keys of --grid on N other seeds, and report only the best settings",
    },
    "--by": {
        "choices": ["rounds", "bytes", "oracle_calls", "modelled_seconds"],
        "default": "rounds",
        "help": "the cost by which settings are best",
    },
    "--cut": {
        "metavar": "HOW",
        "help": "cut one table by shuffled, sorted[:COLUMN] or dirichlet:ALPHA[:COLUMN]",
    },
    "--solution": {"metavar": "PATH", "help": "a .npz file or a run, to report the distance to"},
    "--latency": {"type": amount, "metavar": "SECONDS", "help": "of a round; by default 0.05"},
    "--bandwidth": {"type": amount, "metavar": "BITS", "help": "a second; by default 50e6"},
    "--call-seconds": {"type": amount, "metavar": "SECONDS", "help": "by default 1e-4"},
    "--dask": {"metavar": "ADDRESS", "help": "run on the Dask cluster with this scheduler"},
}
_MANY_FILES: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "FILE"}

_MANY_NAMES: dict[str, Any] = _MANY_FILES | {"metavar": "NAME"}
_ORACLES: dict[str, Any] = {
    "action": _OnceOrForEach,
    "metavar": "SPEC",
    "help": "file.py:make or package.module:make; once for all sites, or once for each in order",
}


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="fedsp",
        description="Solve min-max problems and games across parties who cannot pool their data.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"fedsp {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(handler: str, summary: str, *flags: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            handler.split(".")[1], help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(handler=handler)
        for flag in (*flags, "--log-format"):
            sub.add_argument(flag, **_FLAGS[flag])
        return sub

    demo = command(
        "running.demo",
        "run a small job on generated data",
        "--out",
        "--in-process",
        "--insecure",
        "--set",
        "--fresh",
    )
    names = (
        "robust-regression (the default), saddle, hospitals, federation, community, market,"
        " cournot, barycenter, svogs or proxskip"
    )
    demo.add_argument("name", metavar="NAME", nargs="?", default="robust-regression", help=names)
    demo.add_argument(
        "--prepare", action="store_true", help="only write each party's kit and files to --out"
    )

    init = command("files.init", "write a commented job file")
    init.add_argument(
        "file", metavar="FILE", nargs="?", default="job.yaml", type=Path, help="by default job.yaml"
    )
    init.add_argument(
        "--problem", default="regression", metavar="NAME", help="by default regression"
    )
    init.add_argument("--data", help="draft a job that runs on these tables", **_MANY_FILES)
    init.add_argument("--target", metavar="COLUMN", help="with --data; by default one is proposed")
    saved: dict[str, Any] = {"help": "how the files were saved, such as data.decimal=,"}
    init.add_argument("--set", **_FLAGS["--set"] | saved)

    init.add_argument(
        "--private", action="store_true", help="draft `privacy` and the columns that it needs"
    )

    check = command(
        "checking.check",
        "show how a site's file or oracle is read, offline",
        "job",
        "--oracle",
        "--set",
    )
    check.add_argument(
        "--data", help="one site's file, or several to see whether they agree", **_MANY_FILES
    )
    check.add_argument("--min-rows", **_FLAGS["--min-rows"])
    check.add_argument(
        "--name", help="which site this is; by default the file's namesake, or else the first"
    )

    shared = "one for all sites, which is cut into shards, or one per site"
    run = command(
        "running.run",
        "run a job with all sites on this machine",
        "job",
        "--out",
        "--set",
        "--in-process",
        "--insecure",
        "--metrics",
        "--fresh",
    )
    run.add_argument("--oracle", **_ORACLES)
    run.add_argument("--data", help=shared, **_MANY_FILES)
    run.add_argument(
        "--test", help="rows to evaluate the model on, given like --data", **_MANY_FILES
    )
    run.add_argument(
        "--processes", type=_positive, metavar="N", help="share N client processes among the sites"
    )

    compare = command(
        "comparing.compare",
        "run several methods on one job, over settings and seeds",
        "job",
        "--oracle",
        "--out",
        "--set",
    )
    compare.add_argument("--data", help=shared, **_MANY_FILES)
    compare.add_argument("--methods", required=True, metavar="A,B,C", help="names of methods")
    for flag, keys in _SWEEP_FLAGS.items():
        compare.add_argument(flag, **keys)

    predict = command("files.predict", "apply a fitted model to new rows", "--set")
    predict.add_argument(
        "result", metavar="RESULT", type=Path, help="the --out folder of a run or a client"
    )
    predict.add_argument("--data", required=True, metavar="FILE", help="the new rows")
    predict.add_argument(
        "--out", metavar="FILE", type=Path, help="a CSV file; by default standard output"
    )
    predict.add_argument(
        "--force",
        action="store_true",
        help="go on with an unfinished model, or a column far outside what was fitted",
    )

    provision = command(
        "deploying.provision", "make each party's folder, and renew or revoke keys", "job", "--set"
    )
    provision.add_argument(
        "--host",
        action="append",
        required=True,
        metavar="NAME",
        help="a name or address of the server; sites dial the first",
    )
    provision.add_argument("--port", type=_port, default=7600, help="the server's; by default 7600")
    provision.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="gets DIR/server and DIR/<site name>"
    )
    provision.add_argument("--sign", help="requests from `fedsp request`", **_MANY_FILES)
    provision.add_argument(
        "--own-keys", action="store_true", help="make no party's key, now or in later runs"
    )
    provision.add_argument("--renew", help="certify a party's present key again", **_MANY_NAMES)
    provision.add_argument("--revoke", help="end all of a party's keys so far", **_MANY_NAMES)
    provision.add_argument("--oracle", **_ORACLES)
    provision.add_argument("--data", help="each site's file, to copy to its folder", **_MANY_FILES)
    provision.add_argument("--test", help="each site's held-out rows, likewise", **_MANY_FILES)
    provision.add_argument(
        "--image", default="fedsp:local", help="for the manifests; by default fedsp:local"
    )

    request = command("deploying.request", "make a party's own key, and a request to sign it")
    request.add_argument("name", metavar="NAME", nargs="?", help="a site's or an analyst's")
    request.add_argument("--for-server", action="store_true", help="in place of a name")
    request.add_argument("--replace", action="store_true", help="make a new key beside an old one")
    request.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="becomes the party's folder"
    )

    server = command(
        "running.server",
        "run the rounds of a job, or with a federation's file stay up for many",
        "job",
        "--web",
        "--kit",
        "--insecure",
        "--data",
        "--oracle",
        "--set",
        "--metrics",
        "--supervised",
        "--test",
        "--fresh",
    )
    server.add_argument("--listen", required=True, metavar="HOST:PORT", help="such as 0.0.0.0:7600")
    server.add_argument("--out", required=True, **_FLAGS["--out"])
    server.add_argument(
        "--health", metavar="HOST:PORT", help="also serve gRPC health checks here, without TLS"
    )

    client = command(
        "client.client",
        "take part in a run as one site, or with --config stay up for many",
        "--web",
        "--wait",
        "--kit",
        "--insecure",
        "--data",
        "--test",
        "--oracle",
        "--supervised",
    )
    way = client.add_mutually_exclusive_group(required=True)
    for flag in ("--server", "--config"):
        way.add_argument(flag, **{k: v for k, v in _FLAGS[flag].items() if k != "required"})
    client.add_argument("--name", help="the site's name, with --insecure")
    client.add_argument(
        "--state", metavar="DIR", type=Path, help="where the site keeps its checkpoints"
    )
    client.add_argument(
        "--out", metavar="DIR", type=Path, help="where the final model goes; by default --state"
    )
    client.add_argument(
        "--listen", metavar="HOST:PORT", help="in a graph: where neighbours connect"
    )
    client.add_argument(
        "--advertise", metavar="HOST:PORT", help="in a graph: the address that they dial"
    )
    reading: dict[str, Any] = {"help": "how this site's file was saved, such as data.decimal=,"}
    client.add_argument("--set", **_FLAGS["--set"] | reading)
    client.add_argument("--job", metavar="JOB", help="refuse any other job than this one")
    client.add_argument(
        "--require-masks",
        action=argparse.BooleanOptionalAction,
        help="refuse any job without masks, or none; by default one that could have them",
    )
    client.add_argument(
        "--columns", nargs="+", metavar="NAME", help="the only columns that a job may read"
    )
    client.add_argument(
        "--max-queries", type=_positive, metavar="N", help="answer at most N queries"
    )
    client.add_argument(
        "--max-epsilon",
        type=amount,
        metavar="E",
        help="refuse a job without privacy, or past this total over all runs",
    )
    client.add_argument(
        "--max-delta",
        type=amount,
        default=_DEFAULTS["max_delta"],
        metavar="D",
        help="the same for delta, with --max-epsilon; by default 1e-4",
    )
    client.add_argument("--min-rows", **_FLAGS["--min-rows"])
    client.add_argument(
        "--audit-log", metavar="FILE", type=Path, help="append everything sent to this file"
    )
    client.add_argument(
        "--replay", action="store_true", help="having lost its state, let the run start over"
    )
    client.add_argument("--managed", action="store_true", help=argparse.SUPPRESS)

    ledger = command(
        "steward.ledger", "show what a site has spent of its privacy, and on which jobs"
    )
    ledger.add_argument("--state", required=True, type=Path, metavar="DIR", help="the client's")
    ledger.add_argument("--json", **_FLAGS["--json"])

    status = command(
        "deploying.status",
        "show a server's round, residual and whom it awaits",
        "--server",
        "--kit",
        "--insecure",
    )
    status.add_argument("--json", **_FLAGS["--json"])
    add_standing(command)
    for name in ("check", "run", "compare", "server", "client", "submit"):
        commands.choices[name].add_argument("--plugin", **_FLAGS["--plugin"])
    return root


def refuse_flags(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Raise for flags that this use of the command would otherwise ignore in silence."""
    for name in names:
        value = getattr(arguments, name)
        is_off = value is False and name != "require_masks"  # whose False is a flag too
        if not is_off and value not in (None, [], _DEFAULTS.get(name)):
            raise InputError(f"remove --{name.replace('_', '-')}: {reason}")
