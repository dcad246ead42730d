"""`compare`."""

import contextlib
from argparse import Namespace
from typing import Any

from fedsp.cli.running import default_out, watching
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.settings import parse_yaml
from fedsp.sweep.cluster import dask_executor
from fedsp.sweep.findings import verdicts
from fedsp.sweep.sweep import Sweep
from fedsp.sweep.trial import TimeModel, best_groups, text_table


def compare(arguments: Namespace) -> int:
    given = {key: getattr(arguments, key) for key in TimeModel._fields}
    sweep = Sweep(
        arguments.job,
        arguments.data,
        arguments.oracle,
        _methods(arguments.methods, arguments.grid),
        overrides=arguments.set,
        seeds=arguments.seeds,
        tune=arguments.tune,
        by=arguments.by,
        cut=arguments.cut,
        solution=arguments.solution,
        times=TimeModel(**{key: value for key, value in given.items() if value is not None}),
    )
    out = arguments.out or default_out(sweep.job, arguments, "compare-")
    with dask_executor(arguments.dask) if arguments.dask else contextlib.nullcontext() as executor:
        rows = sweep.run(executor, out, watching(arguments))
    print(text_table(rows, sweep.by))
    if len(sweep.seeds) > 1:
        print(f"figures are medians of {len(sweep.seeds)} seeds, with their range in brackets")
    print(*verdicts(rows), sep="\n")
    print(f"the table is {out / 'compare.csv'}; open {out / 'report.html'}")
    return int(any(group.status == "failed" for group in best_groups(rows, sweep.by).values()))


def _methods(names: str, grids: list[str]) -> dict[str, dict[str, Any]]:
    methods: dict[str, Any] = {name: {} for name in filter(None, map(str.strip, names.split(",")))}
    if not methods:
        raise InputError("--methods needs names, such as auto,extragradient")
    for grid in grids:
        place, equals, values = grid.partition("=")
        (name, _, key) = place.strip().rpartition(".")
        where = f"--grid {grid[:80]}"
        if not (equals and name and key and values):
            raise InputError(f"{where}: write it as METHOD.KEY=A,B, such as gda.step=0.1,0.3,1")
        if name not in methods:
            fault = f"{quoted(name)} is not among --methods; {suggestion(name, methods)}"
            raise InputError(f"{where}: {fault}")
        methods[name][key] = parse_yaml(f"[{values}]", where, lines=False).plain()
    return methods
