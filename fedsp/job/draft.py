"""The jobs that `fedsp init` writes: a commented example, or a draft for some tables."""

import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, listed, printable, quoted
from fedsp.core.vectors import Vector
from fedsp.job.survey import Finding, event_key, survey, time_and_event, with_codes_as_categories
from fedsp.linear.families import FAMILIES
from fedsp.tables.names import name_key, usual_negative
from fedsp.tables.options import READER_KEYS, DataOptions
from fedsp.tables.sheet import Sheet, further_headers, leave_out_extra_rows
from fedsp.tables.table import LibsvmFile, open_rows, present_levels

# The commented job that `fedsp init` writes.


_TABLE = """
data:
  # target: outcome       # a column's name, or its number from 1; by default the last
  # negative: healthy     # the negative class, or a list, if the target has more than two values
  drop: []                # columns to leave out, such as identifiers
  missing: error          # or mean, or drop
  holdout: 0.2            # the share of rows that is kept back to judge the model
"""

ON_TABLES = ("regression", "worst-site", "robust-regression", "robust-least-squares", "auc")

EXAMPLES = {
    "regression": """\
  # loss: logistic        # or squared, softmax, poisson or cox; by default it suits the target
  site_effects: partial   # to predict; for estimates with intervals, intercepts or none
""",
    "describe": """\
  # by: arm               # a column by which to split the table
  # columns: [age, sex]   # by default all
""",
    "worst-site": """\
  loss: logistic          # or squared, or softmax
  fairness: 1             # 1 serves the worst site best; 0 is the ordinary pooled fit
  l2: 1e-4                # small, as it acts in the columns' own units, and on the intercept
  intercept: true
""",
    "robust-regression": """\
  radius_x: 2             # the l1 norm of the model is at most this
  radius_y: 0.05          # and the shift of the rows is at most this long
""",
    "robust-least-squares": "  penalty: 3              # above 1\n",
    "network": """\
  fairness: 1             # 1 serves the worst site best; 0 weighs every row alike
  # Each site gives --oracle file.py:make, which returns a fedsp.pytorch.Learner.
""",
    "minmax": "  # Each site gives --oracle file.py:make, which returns a fedsp.pytorch.MinMax.\n",
    "auc": "  l2: 0.001\n",
    "matrix-game": "  # Each site's --data is a matrix, as CSV or .npy.\n",
    "quadratic-game": "  # Each site's --data is an .npz file with arrays J and q.\n",
    "cournot": """\
  price: 100              # the price is this, minus slope times the total quantity
  slope: 1                # each firm's --data holds its `cost` and `capacity`
""",
    "market": """\
  price: [80, 95, 120]    # by period, or a file; firms get this, minus slope times the total
  slope: 1
  # limit: 70             # on the total
  # Each firm's --data has `cost`, and may have quadratic_cost, capacity, minimum, ramp and energy.
""",
    "allocation": """\
  resources:              # bounds on the sum of the agents' uses: one number, or one per entry
    power: {size: 24, equal: 0}
    line: {size: 24, at_least: -50, at_most: 50}
  # Each site gives --oracle file.py:make, which returns a fedsp.agents.Agent.
""",
    "barycenter": """\
  # weights: [2, 1]       # by default equal
  # cost: cost.csv        # by default the squared distance on the grid
""",
    "custom": """\
  split: data             # with players, the k-th site owns the k-th block
  blocks:                 # each site gives --oracle file.py:make
    x: {size: 20}
    y: {size: 20, set: simplex}   # or {box: [0, 1]}, {l1_ball: 2}, {l2_ball: 0.05}
""",
}


_STOPS = {"network": "  max_rounds: 300", "minmax": "  max_rounds: 400"}
_FEDERATION = """\
server_is_site: true      # in a data split, the server holds the first site's data
secure_aggregation: false # true hides each site's reply from the server; it needs 2 other sites
"""


def job_template(problem: str) -> str:
    keys = EXAMPLES[problem] + (_TABLE if problem in ON_TABLES else "")
    return job_text(problem, keys, "sites: [north, south]     # names, or a count")


def job_text(problem: str, keys: str, sites: str) -> str:
    stop = _STOPS.get(problem, "  tolerance: 1e-6\n  max_rounds: 10000")
    return f"""\
# A fedsp job. Only `problem` and `sites` are required.

problem:
  name: {problem}
{keys}
{sites}
{"" if problem in ("market", "allocation") else _FEDERATION}
method: auto              # has nothing to tune
stop:
{stop}
timeouts:                 # seconds
  join: 300
  round: 600
"""


# The job that `fedsp init --data` drafts for some tables, with the reason for each choice.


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
        target = Finding("label", values=tuple(values))
        lines = []
    keys = EXAMPLES[problem]
    holdout = _line("  holdout: 0.2", "the share of rows that is kept back to judge the model")
    if problem in _WITH_LOSSES:
        loss, reason = _loss(target)
        if any(line.startswith("  event:") for line in lines):
            loss = "cox"
            reason = "the target is the time to an event"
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
    (loss, reason) = _loss(target)
    columns = []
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
            target = pair[0]
            reason = "a time, which has its event; init's --target drafts for another"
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
    count = len(target.values)
    shown = listed(list(map(quoted, target.values)), 4)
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
    """A value as YAML, on one line.

    Users' text is quoted and escaped wherever YAML could make more of it.
    """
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
