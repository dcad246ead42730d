"""The job that `fedsp init --data` drafts for some tables, with the reason for each choice."""

import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.data.extra_rows import further_headers, leave_out_extra_rows
from fedsp.data.names import name_key, usual_negative
from fedsp.data.options import READER_KEYS, DataOptions
from fedsp.data.sheet import Sheet
from fedsp.data.survey import Finding, survey, with_codes_as_categories
from fedsp.data.table import LibsvmFile, open_rows, present_levels
from fedsp.errors import InputError, listed, printable, quoted
from fedsp.job.survival import event_key, time_and_event
from fedsp.job.template import EXAMPLES, ON_TABLES, job_text
from fedsp.problems.tables.families import FAMILIES
from fedsp.vectors import Vector

_CLASS_NAMES = ("target", "label", "class", "outcome", "diagnosis", "species")
# The likeliest first
_TARGET_NAMES = (
    *_CLASS_NAMES,
    *("y", "response", "survived", "died", "death", "dead", "mortality", "readmitted", "disease"),
    *("churn", "default", "event", "status", "result", "price"),
)
_MOST_CLASSES = 20
_CASE = "some of its codes differ only in case; remove this if they mean the same"
_WITH_LOSSES = ("regression", "worst-site")
_BARE = re.compile(r"(?!(?i:null|true|false|yes|no|on|off)$)[^\W\d]\w*(?:[ .-]\w+)*|[1-9]\d*|0")


def drafted_job(problem: str, paths: Sequence[str], options: DataOptions) -> str:
    if problem not in ON_TABLES:
        raise InputError(f"--data drafts a job for {listed(list(ON_TABLES))}, not for {problem}")
    opened = [open_rows(path, options) for path in paths]
    sheets = [sheet for sheet in opened if isinstance(sheet, Sheet)]
    if len({sheet.named for sheet in sheets}) > 1 or 0 < len(sheets) < len(paths):
        raise InputError("the files must all have a header, all have none, or all be LIBSVM")
    if sheets:
        extra = {further_headers(sheet, range(len(sheet.names))) for sheet in sheets}
        if extra != {0} and len(extra) == 1 and not options.header_rows:
            return drafted_job(problem, paths, replace(options, header_rows=1 + extra.pop()))
        target, lines = _table_keys(sheets, options, problem == "regression")
    else:
        tables = [rows.take(slice(None)) for rows in opened if isinstance(rows, LibsvmFile)]
        values = {value: None for table in tables for value in present_levels(table.target)}
        target, lines = Finding("label", values=tuple(values)), []
    keys = EXAMPLES[problem]
    holdout = _line("  holdout: 0.2", "the share of rows that is kept back to judge the model")
    if problem in _WITH_LOSSES:
        loss, reason = _loss(target)
        if any(line.startswith("  event:") for line in lines):
            loss, reason = "cox", "the target is the time to an event"
        keys = _line(f"  loss: {loss}", reason) + keys.split("\n", 1)[1]
    elif len(target.values) > 2 and (problem == "auc" or target.is_text):
        reason = "a guess; the target's other values are the positive class"
        lines.append(_line(f"  negative: {_yaml(target.values[0])}", reason))
    if negative := usual_negative(target.values):
        lines.append(
            _line(f"  negative: {_yaml(negative)}", "so that the other class is predicted")
        )
    return job_text(problem, keys + "\ndata:\n" + "".join([*lines, holdout]), _sites(paths))


NOT_PUBLIC = (
    "the ranges and values in this draft were read off real rows, so they are not public and the"
    " guarantee does not cover them; replace them with what is known anyway before the job"
    " leaves this site"
)


def private_job(problem: str, paths: Sequence[str], options: DataOptions) -> str:
    sheets = [sheet for path in paths if isinstance(sheet := open_rows(path, options), Sheet)]
    if problem not in _WITH_LOSSES or len(sheets) < len(paths):
        raise InputError(
            "--private drafts a regression or worst-site job, from tables with columns"
        )
    target, lines = _table_keys(sheets, options)
    (loss, reason), columns = _loss(target), []
    has_classes = FAMILIES[loss].target != "number"
    for found in survey(sheets):
        if found.name != target.name and found.drop:
            continue
        if found.is_text or found.categorical or (found.name == target.name and has_classes):
            declared = {"values": sorted(found.values)}
        else:
            values = np.concatenate([s.numbers(s.find([found.name], "")[0]) for s in sheets])
            declared = {"range": _round_range(values[np.isfinite(values)])}
        columns.append(f"    {_yaml(found.name)}: {_yaml(declared)}\n")
    kept = [line for line in lines if line.strip().split(":")[0] in ("target", *READER_KEYS)]
    separator = {";": ";", "|": "|", "\t": "tab", " ": "space"}.get(sheets[0].separator)
    if separator and not sheets[0].named and options.separator is None:
        kept.append(_line(f"  separator: {_yaml(separator)}", "there is no header to tell it"))
    keys = _line(f"  loss: {loss}", reason)
    if problem == "regression":
        keys += _line("  site_effects: none", "privacy covers only the pooled fit")
    else:
        keys += _line(
            "  fairness: 0", "more spends budget on sites' losses, and leans on small ones"
        )
        keys += _line("  l2: 1e-4", "on columns that are scaled to [0, 1]")
    keys += f"\nprivacy: {{epsilon: 1.0, delta: 1e-6}}\n\ndata:\n{''.join(kept)}"
    keys += "".join(f"  # {line}\n" for line in textwrap.wrap(f"Warning: {NOT_PUBLIC}.", 90))
    return job_text(problem, f"{keys}  columns:\n{''.join(columns)}", _sites(paths))


def _round_range(values: Vector) -> list[Any]:
    """Round numbers around nearly all of the values. A wide range wastes the budget."""
    low, high = np.quantile(values, (0.005, 0.995))
    low, high = (values.min(), values.max()) if low == high else (low, high)
    step = 10.0 ** math.floor(math.log10((high - low) / 2 or 1))
    ends = math.floor(low / step) * step, math.ceil(high / step) * step + step * (low == high)
    return [int(end) if end == int(end) else float(f"{end:.12g}") for end in ends]


def _table_keys(
    sheets: list[Sheet], options: DataOptions, takes_events: bool = False
) -> tuple[Finding, list[str]]:
    for sheet in sheets:
        leave_out_extra_rows(sheet, range(len(sheet.names)))
        sheet.faults.raise_any(sheet.path)
    findings = survey(sheets)
    target, reason = _target(findings, sheets[0], options.target)
    events = []
    if pair := time_and_event(findings):
        if takes_events and (options.target is None or target is pair[0]):
            target, reason = (
                pair[0],
                "a time, which has its event; init's --target drafts for another",
            )
            events = [
                _line(f"  event: {_yaml(event_key(pair[1]))}", "a guess: check which rows have one")
            ]
        elif target is pair[1]:
            leak = replace(pair[0], drop="the time of the event would give the target away")
            findings = [leak if finding is pair[0] else finding for finding in findings]
    event = pair[1] if pair and events else None
    findings = [f if f is target or f is event else with_codes_as_categories(f) for f in findings]
    dropped = [finding for finding in findings if finding.drop and finding is not target]
    used = [finding for finding in findings if not finding.drop or finding is target]
    if len(used) < 2:
        raise _too_few(sheets[0], findings)
    lines = [_line(f"  target: {_yaml(target.name)}", reason), *events]
    lines += _section("drop", [(f"- {_yaml(f.name)}", f.drop) for f in dropped])
    codes = [(f"- {_yaml(f.name)}", f.categorical) for f in used if f.categorical]
    why = {True: "NA looks like one of its codes", False: "these stand among numbers"}
    with_words = [f for f in used if f.gap_words is not None]
    words = [(f"{_yaml(f.name)}: {_yaml(f.gap_words)}", why[f.is_text]) for f in with_words]
    lines += _section("categorical", codes) + _section("missing_values", words)
    lines += _section("verbatim", [(f"- {_yaml(f.name)}", _CASE) for f in used if f.verbatim])
    if bounds := {f.name: f.recode | options.recode.get(f.name, {}) for f in used if f.recode}:
        reason = "a gap among categories is one too; a lower limit of measurement counts as half"
        lines.append(_line(f"  recode: {_yaml(options.recode | bounds)}", reason))
        options = replace(options, recode={})
    if gaps := [f"{quoted(f.name)} ({f.gaps:,})" for f in used if f.gaps]:
        lines.append(_line("  missing: mean", f"fills the gaps in {listed(gaps, 4)}; or drop"))
    for key in READER_KEYS:
        if (value := getattr(options, key)) != getattr(DataOptions(), key):
            reason = "only the first holds names" if key == "header_rows" else "as given with --set"
            lines.append(_line(f"  {key}: {_yaml(value)}", reason))
    return target, lines


def _target(findings: list[Finding], sheet: Sheet, given: str | None) -> tuple[Finding, str]:
    if given is not None:
        chosen = findings[sheet.find([given], "--target")[0]]
        if len(chosen.values) < 2:
            fault = chosen.drop or "it has only one value"
            raise InputError(f"{sheet.path}: {quoted(given)} cannot be the target ({fault})")
        return chosen, "as given with --target"
    usable = {name_key(f.name): f for f in findings if not f.drop and len(f.values) > 1}
    for name in _TARGET_NAMES:
        if name in usable and not (name == "y" and "z" in usable):  # which is a coordinate
            return usable[name], "a guess from its name; init's --target drafts for another"
    suited = [f for f in usable.values() if not f.is_text or len(f.values) <= _MOST_CLASSES]
    if not usable:
        raise _too_few(sheet, findings)
    reason = "a guess: the last column that suits; init's --target drafts for another"
    return (suited or list(usable.values()))[-1], reason


def _too_few(sheet: Sheet, findings: list[Finding]) -> InputError:
    left_out = listed([f"{quoted(f.name)} ({f.drop})" for f in findings if f.drop])
    return InputError(
        f"{sheet.path}: needs a target that varies and at least one feature"
        + (f", but these cannot be used: {left_out}" if left_out else "; check data.separator")
    )


def _loss(target: Finding) -> tuple[str, str]:
    count, shown = len(target.values), listed(list(map(quoted, target.values)), 4)
    if count == 2:
        return "logistic", f"the target has two classes: {shown}"
    are_codes = count <= _MOST_CLASSES and all(value.isdecimal() for value in target.values)
    if target.is_text or (are_codes and name_key(target.name) in _CLASS_NAMES):
        return "softmax", f"the target has {count} classes: {shown}"
    hint = "; softmax if its values are classes" if are_codes else ""
    return "squared", f"the target is a quantity{hint}"


def _sites(paths: Sequence[str]) -> str:
    if len(paths) == 1:
        return _line("sites: 2", "names, or a count; one file is cut into a part for each")[:-1]
    names = [Path(path).stem.lower() for path in paths]
    are_fit = all(re.fullmatch(r"[a-z][a-z0-9-]{0,40}[a-z0-9]", name) for name in names)
    sites = names if are_fit and len({"server", *names}) > len(names) else len(paths)
    return _line(f"sites: {_yaml(sites)}", "one for each file, in the same order")[:-1]


def _section(key: str, entries: list[tuple[str, str]]) -> list[str]:
    lines = [_line(f"    {entry}", reason) for entry, reason in entries]
    return [f"  {key}:\n", *lines] if lines else []


def _line(setting: str, comment: str) -> str:
    return f"{setting:25} # {printable(comment)}\n"


def _yaml(value: Any) -> str:
    """On one line. Users' text is quoted and escaped wherever YAML could make more of it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    return value if _BARE.fullmatch(value) else f'"{"".join(map(_escaped, value))}"'


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    # The job's reader straightens curly quotation marks.
    is_safe = character.isprintable() and character not in "“”"
    return character if is_safe else f"\\U{ord(character):08x}"
