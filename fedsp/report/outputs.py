"""A run's files: writing them, and making room for them."""

import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from fedsp.core.errors import InputError
from fedsp.core.result import Result, summary
from fedsp.core.vectors import Vector
from fedsp.job.spec import Job, Terms
from fedsp.problems.base import ReportInput
from fedsp.storage.files import Content, move_aside, write_together
from fedsp.tables.schema import Schema

_ANSWER_FILES = ("solution.npz", "solution.csv", "solution.png", "model.json")
_RESULT_FILES = ("result.json", "report.html", *_ANSWER_FILES)
_HISTORY_START = b"round,residual,"
_FETCHED_FILES = (*_RESULT_FILES, "history.csv")
Scope = Literal["result", "fetched", "all"]
_NAMES: dict[Scope, tuple[str, ...]] = {
    "result": _RESULT_FILES,
    "fetched": _FETCHED_FILES,
    "all": (*_FETCHED_FILES, "tensorboard", "sites", "checkpoints"),
}
_ATTACHMENT = re.compile(r"report-(?:figure|table)-[0-9]{1,6}[a-z0-9-]{0,60}\.(?:svg|csv|png)")


def is_run_file(name: str, scope: Scope = "fetched") -> bool:
    """Whether a run may leave a file of this name. No such name leads out of its folder."""
    return name in _NAMES[scope] or bool(_ATTACHMENT.fullmatch(name))


def run_files(folder: Path, scope: Scope = "fetched") -> list[str]:
    """The names of what a run has left in a folder, with its report's figures and tables.

    "result" is what a site gets too, "fetched" adds the history, and "all" the folders.
    """
    try:
        return sorted(name for name in os.listdir(folder) if is_run_file(name, scope))
    except (FileNotFoundError, NotADirectoryError):
        return []


def stale_attachments(folder: Path, kept: Iterable[str]) -> list[str]:
    """The figures and tables of an earlier report, apart from those that a new one has too."""
    return sorted(set(filter(_ATTACHMENT.fullmatch, run_files(folder))).difference(kept))


def write_outputs(
    out: Path,
    terms: Terms,
    schema: Schema | None,
    result: Result,
    reader: Mapping[str, Any] | None = None,
    job: Job | None = None,
) -> None:
    """Write a result and its report. Only the server has the `job`, and only a site a `reader`."""
    from fedsp.report.run_page import report_files

    history = out / "history.csv"
    has_answer = schema is not None and bool(result.solution)
    files = {}
    findings = None
    reporter = terms.problem.reporter
    if schema and has_answer:
        run = ReportInput(schema, terms.data, result, history, reader or {})
        files = reporter.files(run)
        findings = reporter.findings(run)
    contents: dict[str, Content] = {**files, **report_files(terms, result, history, findings, job)}
    if has_answer:
        contents["solution.npz"] = partial(_write_arrays, result.solution)
    contents["result.json"] = json.dumps(summary(result), indent=2).encode() + b"\n"
    stale = [name for name in _ANSWER_FILES if name not in contents]
    write_together(out, contents, [*stale, *stale_attachments(out, contents)])


def _write_arrays(arrays: dict[str, Vector], file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():  # savez reserves some names for itself
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)


def with_model(
    terms: Terms, schema: Schema | None, result: Result, reader: Mapping[str, Any] | None = None
) -> Result:
    """The result with its fitted model, so that `fedsp.predict` needs no folder."""
    if schema is None or not (result.solution and schema.target):
        return result
    files = terms.problem.reporter.files(
        ReportInput(schema, terms.data, result, reader=reader or {})
    )
    return result.changed(_model=files["model.json"])


def require_writable(folder: Path, flag: str) -> None:
    """Find out before the first round, not after the last."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
        for path in (folder / name for name in _RESULT_FILES):
            if path.is_dir():
                raise IsADirectoryError(0, f"{path.name} is a folder")
    except OSError as error:
        remedy = f"correct that, or give another {flag}"
        raise InputError(f"cannot write in {folder}: {error.strerror}; {remedy}") from None


def make_room(out: Path, inputs: Iterable[object], fresh: bool) -> None:
    """Move aside what a run would write over before its end. Its own inputs must stay put."""
    scope: Scope = "all" if fresh else "fetched"
    names = (*_NAMES[scope], *run_files(out, scope))
    for path in (Path(each).resolve() for each in inputs if isinstance(each, str)):
        if taken := [name for name in names if path.is_relative_to((out / name).resolve())]:
            raise InputError(
                f"the run would write over its own input, in {out / taken[0]}; give another --out"
            )
    if fresh:
        move_aside(out, run_files(out, "all"))
    elif (history := out / "history.csv").is_file():
        with history.open("rb") as file:
            header = file.read(len(_HISTORY_START))
        is_resumed = (out / "checkpoints").is_dir() and _HISTORY_START.startswith(header)
        if header and not is_resumed:
            move_aside(out, [history.name])
