"""The Python interface. Each call blocks, and works inside a running event loop too."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.records import AuditLog, Records
from fedsp.client.rules import rules_from_flags
from fedsp.core.errors import InputError
from fedsp.core.result import Result
from fedsp.core.vectors import Vector
from fedsp.job.parse import JobSource, load_job, reader_settings
from fedsp.launch.sources import Input, one_source, sources_for
from fedsp.problems.base import Source
from fedsp.tables.frames import as_input
from fedsp.tables.options import DataOptions
from fedsp.wire.address import dialable, parse_address

_Location = str | os.PathLike[str]
_Data = Any  # a path, or a pandas or Polars DataFrame
_Oracle = Callable[[Vector], Any]


def solve(
    oracles: Sequence[_Oracle],
    blocks: Mapping[str, Mapping[str, Any]],
    *,
    method: str | Mapping[str, Any] = "auto",
    tolerance: float = 1e-6,
    max_rounds: int = 10_000,
    split: str = "data",
    graph: str | Mapping[str, Any] | None = None,
    server_is_site: bool = True,
    secure_aggregation: bool = False,
    seed: int = 0,
    shared: Mapping[str, Mapping[str, Any]] | None = None,
    start: Mapping[str, Any] | _Location | Result | None = None,
    out: _Location | None = None,
) -> Result:
    """Solve a `custom` problem in this process, with one oracle per site.

    An oracle maps z (flat float64, blocks in order) to Fᵢ(z), or with `split="players"` to the
    player's own block of F. The other arguments are the job's keys of the same names. With `out`,
    the run writes its files there and can be resumed. A run that fails raises `FedspError`.

    >>> oracle = lambda z: [z[0] + z[1] - 3, z[1] - z[0] - 1]
    >>> solve([oracle], {"x": {"size": 1}, "y": {"size": 1}}).solution["y"].round(4)
    array([2.])
    """
    from fedsp.launch.runs import run_in_process

    if callable(oracles):
        raise InputError("`oracles` is a list with one callable per site")
    sources = [Source(oracle=oracle) for oracle in oracles]
    job = {
        "problem": {"name": "custom", "split": split, "blocks": blocks, "shared": shared or {}},
        "sites": len(sources),
        "method": method,
        "stop": {"tolerance": tolerance, "max_rounds": max_rounds},
        "graph": graph,
        "server_is_site": server_is_site,
        "secure_aggregation": secure_aggregation,
        "seed": seed,
        "start": start,
    }
    return run_in_process(load_job(job), sources, _path(out), wants_findings=out is not None)


def run(
    job: JobSource,
    data: _Data | Sequence[_Data] | None = None,
    *,
    test: _Data | Sequence[_Data] | None = None,
    oracle: Any = None,
    out: _Location | None = None,
    in_process: bool = True,
    fresh: bool = False,
    overrides: Sequence[str] = (),
) -> Result:
    """Do what `fedsp run` does. `job` is a file or a dictionary, and `overrides` is `--set`.

    `data` and `test` are paths or DataFrames: one for all sites, or a list with one per site.
    `oracle` is `"file.py:make"`, or a list with each site's oracle or `Learner`. Without `out`,
    nothing is kept.
    """
    from fedsp.launch import runs

    loaded = load_job(job, overrides)
    sources = sources_for(loaded, _inputs(data, "data"), oracle, _inputs(test, "test"))
    if in_process:
        return runs.run_in_process(loaded, sources, _path(out), fresh=fresh)
    with tempfile.TemporaryDirectory(prefix="fedsp-") as scratch:
        return runs.run_processes(loaded, sources, Path(out or scratch), True, None, fresh=fresh)


def compare(
    job: JobSource,
    data: _Data | Sequence[_Data] | None = None,
    *,
    oracle: Any = None,
    methods: Mapping[str, Any] | Sequence[str],
    seeds: int | Sequence[int] = 1,
    executor: Executor | None = None,
    tune: int = 0,
    by: str = "rounds",
    cut: str | None = None,
    solution: Mapping[str, Any] | _Location | Result | None = None,
    latency: float = 0.05,
    bandwidth: float = 50e6,
    call_seconds: float = 1e-4,
    out: _Location | None = None,
    overrides: Sequence[str] = (),
) -> list[dict[str, Any]]:
    """Do what `fedsp compare` does, and return a dictionary for each run.

    `methods` maps names to settings, in which a list is a grid. With `tune`, each grid is tuned on
    that many other seeds first. With `out`, the sweep writes its files there and can be resumed.
    """
    from fedsp.sweep.sweep import Sweep
    from fedsp.sweep.trial import TimeModel

    sweep = Sweep(
        job,
        _inputs(data, "data"),
        oracle,
        methods,
        overrides=overrides,
        seeds=seeds,
        tune=tune,
        by=by,
        cut=cut,
        solution=solution,
        times=TimeModel(latency, bandwidth, call_seconds),
    )
    return sweep.run(executor, _path(out))


def predict(
    result: Result | _Location, rows: _Data, *, overrides: Sequence[str] = (), force: bool = False
) -> dict[str, NDArray[Any]]:
    """Apply a fitted model to new rows. Return the columns that `fedsp predict` writes, by name.

    `result` is a `Result` or its folder, and `overrides` says how the file of rows was saved.
    `force` goes on with an unfinished model, or a column far outside what was fitted.
    """
    from fedsp.linear.model import predictions, read_model

    model = read_model(result if isinstance(result, Result) else Path(result))
    return predictions(model, as_input(rows, "rows"), reader_settings(overrides), force)


def serve(
    job: JobSource,
    listen: str,
    *,
    kit: _Location | None = None,
    insecure: bool = False,
    data: _Data | None = None,
    test: _Data | None = None,
    oracle: Any = None,
    out: _Location | None = None,
    fresh: bool = False,
    overrides: Sequence[str] = (),
) -> Result:
    """Do what `fedsp server` does. `job` is a file or a dictionary, and `overrides` is `--set`.

    `oracle` is `"file.py:make"` or the oracle itself. Without `out`, nothing is written.
    """
    from fedsp.launch.runs import run_server

    source = _source(data, oracle, test)
    address = parse_address(listen, "--listen")
    loaded = load_job(job, overrides, across_owners=True)
    return run_server(loaded, source, _path(out), address, _path(kit), insecure, fresh=fresh)


def join(
    server: str,
    *,
    kit: _Location | None = None,
    insecure: bool = False,
    name: str | None = None,
    data: _Data | None = None,
    test: _Data | None = None,
    oracle: Any = None,
    state: _Location | None = None,
    out: _Location | None = None,
    listen: str | None = None,
    advertise: str | None = None,
    job: JobSource | None = None,
    require_masks: bool | None = None,
    max_queries: int | None = None,
    max_epsilon: float | None = None,
    max_delta: float = 1e-4,
    min_rows: int | None = None,
    columns: Sequence[str] | None = None,
    audit_log: _Location | None = None,
    replay: bool = False,
    wait: float = 300.0,
    overrides: Sequence[str] = (),
) -> Result:
    """Do what `fedsp client` does, and return the part of the answer that this site is told."""
    from fedsp.client.runtime import run_client, site_name
    from fedsp.wire.address import credentials

    address = dialable(server, "--server")
    keys = credentials(_path(kit), insecure, "site")
    if data is None and oracle is None:
        raise InputError("a site needs --data FILE, or --oracle file.py:make")
    if max_epsilon is not None and (state is None or not max_epsilon >= 0):
        raise InputError(
            "--max-epsilon needs a number, and --state DIR to keep the site's ledger in"
        )
    pinned = None if job is None else load_job(job, across_owners=True)
    audit = None if audit_log is None else AuditLog(Path(audit_log))
    rules = rules_from_flags(
        require_masks=require_masks,
        min_rows=min_rows,
        max_queries=max_queries,
        max_epsilon=max_epsilon,
        max_delta=max_delta,
    )
    site = site_name(keys, name)
    source = _source(data, oracle, test)
    records = Records(_path(state)) if state else Records.of_user(site, source.path)
    offered = None if columns is None else tuple(columns)
    setup = SiteSetup(
        name=site,
        source=source,
        kit=keys,
        state=_path(state),
        out=_path(out),
        policy=Policy(rules=rules, records=records, pinned=pinned, audit=audit, columns=offered),
        reader=_own_keys(pinned.read.get(site, {}) if pinned else {}, overrides),
        replay=replay,
    )
    return run_client(
        [setup],
        address,
        wait,
        parse_address(listen, "--listen") if listen else None,
        dialable(advertise, "--advertise") if advertise else None,
    )


def submit(
    job: JobSource,
    server: str,
    *,
    kit: _Location,
    out: _Location | None = None,
    overrides: Sequence[str] = (),
    wait: float = 300.0,
    fresh: bool = False,
) -> Result:
    """Do what `fedsp submit` does. A job that fails or is declined raises `FedspError`.

    `wait` is for a server that cannot be reached. Without `out`, nothing is written.
    """
    from fedsp.standing.analyst import Analyst, announce_waiting
    from fedsp.standing.submission import signed
    from fedsp.wire.address import required_kit

    keys = required_kit(_path(kit), "analyst")
    analyst = Analyst(dialable(server, "--server"), keys, wait)
    return analyst.submit(signed(job, overrides, keys), _path(out), announce_waiting, fresh)


def fetch(
    job_id: str, server: str, *, kit: _Location, out: _Location | None = None, wait: float = 300.0
) -> Result:
    """Do what `fedsp fetch` does: wait for a job that was submitted, and return its result."""
    from fedsp.standing.analyst import Analyst, announce_waiting
    from fedsp.wire.address import required_kit

    analyst = Analyst(dialable(server, "--server"), required_kit(_path(kit), None), wait)
    return analyst.result(job_id, _path(out), announce_waiting)


def _inputs(given: Any, name: str) -> list[Input]:
    if isinstance(given, list | tuple):
        return [as_input(each, f"{name}[{k}]") for k, each in enumerate(given)]
    return [] if given is None else [as_input(given, name)]


def _source(data: Any, oracle: Any, test: Any) -> Source:
    return one_source(
        None if data is None else as_input(data, "data"),
        oracle,
        None if test is None else as_input(test, "test"),
    )


def _path(location: _Location | None) -> Path | None:
    return None if location is None else Path(location)


def _own_keys(in_job: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    given = reader_settings(overrides)
    options = DataOptions().with_reader(in_job).with_reader(given)
    return {key: getattr(options, key) for key in in_job | given}
