"""From a job file, a dictionary or the server's description to a validated job."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct
from msgspec.structs import asdict, replace

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.files import decode, read_bytes
from fedsp.core.method import SHAPES, Budget, JobTraits, Method, Plan, Shape, shape_of
from fedsp.core.settings import Setting, convert, entries_of, from_python, parse_yaml
from fedsp.job.catalog import PROBLEMS, choose
from fedsp.job.plugins import load_installed
from fedsp.job.roster import parse_graph, parse_roster
from fedsp.job.spec import (
    OPTIONAL_TERMS,
    PLAIN_TERMS,
    Checkpointing,
    Job,
    Purpose,
    Stop,
    Terms,
    Timeouts,
    text_digest,
)
from fedsp.job.start import parse_start
from fedsp.problems.base import Problem
from fedsp.tables.options import READER_KEYS, DataOptions

JobSource = str | os.PathLike[str] | Mapping[str, Any]

_Sites = Annotated[int, Meta(ge=1, le=limits.SITES)]
_PRIVATE_TABLE_ROUNDS = 25
_TRAINING_ROUNDS = 300  # training has no other end, so the usual limit would all be used
_GAME_ROUNDS = 400
_PRIVATE_TRAINING_ROUNDS = 100


class _Plain(Struct, frozen=True, kw_only=True):
    server_is_site: bool = True
    secure_aggregation: bool = False
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    stop: Stop = Stop()
    timeouts: Timeouts = Timeouts()
    checkpoint: Checkpointing = Checkpointing()
    data: DataOptions = DataOptions()
    privacy: Budget | None = None
    min_sites: _Sites | None = None
    shift: Annotated[int, Meta(ge=0, le=limits.RESOURCE_ENTRIES)] = 0  # of the `start`
    # Only a standing federation reads these.
    dataset: str | None = None
    purpose: Purpose = ""
    study: str | None = None


class _Described(Struct, frozen=True, kw_only=True):
    shape: Shape
    sites: Annotated[int, Meta(ge=1, le=limits.SITES)]
    server_is_site: bool
    secure_aggregation: bool
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    roster_digest: str
    graph_digest: str
    data: DataOptions
    privacy: Plan | None = None
    min_sites: _Sites | None = None
    present: tuple[Annotated[int, Meta(ge=0, le=limits.SITES)], ...] = ()
    everyone: Annotated[int, Meta(ge=0, le=limits.SITES)] = 0


def job_settings(source: JobSource, overrides: Iterable[str]) -> Setting:
    if isinstance(source, Mapping):
        root = from_python(source, "the job")
    else:
        path = os.fspath(source)
        root = parse_yaml(decode(read_bytes(path, limits.JOB_BYTES), path), path)
    for override in overrides:
        _override(root, override)
    return root


def load_job(source: JobSource, overrides: Iterable[str] = (), across_owners: bool = False) -> Job:
    """Read and validate a job.

    `across_owners` is for sites with owners of their own, where masks are the default.
    """
    arrays = None
    if isinstance(source, Mapping):  # a start may be long, and need not become settings
        arrays = source.get("start")
        source = {k: v for k, v in source.items() if k != "start"}
    root = job_settings(source, overrides)
    job = job_from(root, "" if isinstance(source, Mapping) else os.path.dirname(source), arrays)
    if across_owners and not job.states_masks and can_be_masked(job.terms):
        return job.with_masks(True)
    return job


def can_be_masked(terms: Terms) -> bool:
    """Whether the job's shape, method and number of sites allow `secure_aggregation`."""
    masked = replace(terms, secure_aggregation=True)
    nowhere = Setting(None, "")
    try:
        _require_consistent(masked, nowhere, nowhere, nowhere, nowhere)
        _require_can_lose_sites(masked, nowhere)
    except InputError:
        return False
    return True


def job_from(root: Setting, folder: str | None, arrays: Any = None) -> Job:
    """Validate a job's settings.

    `folder` is where the files that it names lie. With None, it opens no file.
    """
    if isinstance(root.value, dict) and "study" in root.value and "problem" not in root.value:
        raise root.error("", "with no `problem` this is a study; send it with `fedsp submit`")
    entries = entries_of(
        root,
        "",
        ("problem", "sites", "method", "graph", "start", "read", *_Plain.__struct_fields__),
    )
    for key in ("problem", "sites"):
        if key not in entries:
            raise root.error("", f"the key {key} is required; `fedsp init` writes an example")
    roster = parse_roster(entries["sites"])
    plain = _part(root, _Plain)
    problem_name, problem = _problem(entries["problem"], folder, plain.data)
    problem = _for_data(problem, plain, root)
    try:
        problem = problem.for_roster(roster)
    except ValueError as error:
        raise entries["problem"].error("problem", str(error)) from None
    if problem.is_secretive:
        if "server_is_site" in entries and plain.server_is_site:
            raise entries["server_is_site"].error(
                "server_is_site", f"the server of a {problem_name} holds no site; remove this key"
            )
        is_masked = plain.secure_aggregation if "secure_aggregation" in entries else len(roster) > 1
        plain = replace(plain, server_is_site=False, secure_aggregation=is_masked)
    graph = entries.get("graph", Setting(None, root.where))
    if (shape := shape_of(problem.split, graph.value is not None)) is None:
        raise graph.error("graph", "players talk through the server; remove this key")
    traits = SHAPES[shape]
    network = None
    if traits.is_peer_to_peer:
        network = parse_graph(replace(graph, value=graph.value or "complete"), roster, plain.seed)
    method_setting = entries.get("method", Setting("auto", root.where))
    if folder is not None:  # the job is this party's own
        load_installed(_named(method_setting, "method", "auto")[0])
    method_name, method = _method(
        method_setting, shape, problem_name, problem, plain.privacy is not None
    )
    plan = None
    stop = plain.stop
    has_budget = "max_rounds" in (getattr(entries.get("stop"), "value", None) or ())
    if problem.needs_training and not has_budget:
        stop = replace(stop, max_rounds=_TRAINING_ROUNDS)
    elif method.may_train and not has_budget:
        stop = replace(stop, max_rounds=_GAME_ROUNDS)
    if plain.privacy is not None:  # the noise depends on the number of rounds, so that is a term
        steps = stop.max_rounds if has_budget else _PRIVATE_TRAINING_ROUNDS
        if not problem.needs_training:
            steps = max(2, min(steps, _PRIVATE_TABLE_ROUNDS))
        plan = convert(
            from_python({**asdict(plain.privacy), "steps": steps}, entries["privacy"].where),
            Plan,
            "privacy",
        )
        stop = replace(stop, max_rounds=steps)
    terms = Terms(
        problem_name=problem_name,
        problem=problem,
        method_name=method_name,
        method=method,
        shape=shape,
        data=plain.data,
        sites=len(roster),
        server_is_site=plain.server_is_site and traits.server_adds,
        secure_aggregation=plain.secure_aggregation,
        seed=plain.seed,
        roster_digest=text_digest(roster),
        privacy=plan,
        min_sites=None if plain.min_sites == len(roster) else plain.min_sites,
        graph_digest=text_digest(network.neighbours) if network else "",
    )
    _require_consistent(
        terms,
        entries["problem"],
        method_setting,
        entries.get("secure_aggregation", root),
        entries.get("privacy", entries.get("data", root)),
    )
    _require_can_lose_sites(terms, entries.get("min_sites", root))
    if folder is None and "start" in entries:
        raise entries["start"].error("start", "must come as arrays, beside the job")
    start = parse_start(entries.get("start", arrays), root.where, folder or "")
    if start is not None and traits.certifies_cost:
        raise InputError(
            f"{start.where}: start: a barycenter's sites start from their own histograms; remove it"
        )
    if plain.shift and not problem.is_secretive:
        raise entries["shift"].error("shift", "is for the periods of an allocation or a market")
    return Job(
        start=start and replace(start, shift=plain.shift),
        dataset=plain.dataset,
        purpose=plain.purpose,
        study=plain.study,
        read=_readers(entries["read"], roster) if "read" in entries else {},
        states_masks="secure_aggregation" in entries,
        terms=terms,
        roster=roster,
        network=network,
        stop=stop,
        timeouts=plain.timeouts,
        # A round that is replayed must be one whose replies the sites still hold.
        checkpoint=Checkpointing(every_seconds=0) if plan else plain.checkpoint,
    )


def parse_terms(described: Any, where: str) -> Terms:
    root = from_python(described, where)
    entries = entries_of(root, "", ("problem", "method", "data", *OPTIONAL_TERMS, *PLAIN_TERMS))
    plain = _part(root, _Described)
    problem_name, problem = _problem(entries.get("problem", root))
    problem = _for_data(problem, plain, root)
    if problem.split != SHAPES[plain.shape].split:
        raise root.error("shape", "does not suit the problem")
    method_name, method = _method(
        entries.get("method", root), plain.shape, problem_name, problem, plain.privacy is not None
    )
    terms = Terms(
        problem_name=problem_name,
        problem=problem,
        method_name=method_name,
        method=method,
        **asdict(plain),
    )
    _require_consistent(terms, root, root, root, root)
    _require_can_lose_sites(terms, root)
    places = tuple(sorted(set(terms.present)))
    if (places or terms.everyone) and not (
        places == terms.present
        and terms.sites == len(places) >= (terms.min_sites or terms.everyone)
        and places[-1] < terms.everyone
    ):
        raise root.error("present", "leaves out more sites than min_sites allows")
    return terms


def reader_settings(overrides: Iterable[str]) -> dict[str, Any]:
    """A site's own `--set data.…` keys, which say how its file was saved."""
    root = Setting({}, "--set")
    for override in overrides:
        _override(root, override)
    return reader_from(entries_of(root, "", ("data",)).get("data", Setting({}, "--set")), "data")


def _readers(setting: Setting, roster: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    by_site = entries_of(setting, "read", roster)
    return {site: reader_from(keys, f"read.{site}") for site, keys in by_site.items()}


def reader_from(setting: Setting, key: str) -> dict[str, Any]:
    given = entries_of(setting, key, READER_KEYS)
    options = convert(setting, DataOptions, key)
    return {name: getattr(options, name) for name in given}


def _part(root: Setting, kind: Any) -> Any:
    entries = {key: entry for key, entry in root.value.items() if key in kind.__struct_fields__}
    return convert(Setting(entries, root.where), kind, "")


def _override(root: Setting, override: str) -> None:
    key, equals, text = override.partition("=")
    where = f"--set {override[:80]}"
    names = key.strip().split(".")
    if not equals or not all(names):
        raise InputError(f"{where}: write it as KEY=VALUE, such as stop.tolerance=1e-8")
    parent = root
    for depth, name in enumerate(names):
        if isinstance(parent.value, str) and depth == 1 and names[0] in ("problem", "method"):
            parent.value = {"name": Setting(parent.value, parent.where)}
        if not isinstance(parent.value, dict):
            parent.value = {}
        parent = parent.value.setdefault(name, Setting(None, where))
    # A lone separator is not valid YAML, and yet is what people type.
    parent.value = text if text in (",", "|") else parse_yaml(text, where, lines=False).value
    parent.where = where


def _named(setting: Setting, key: str, default: str | None = None) -> tuple[str, Setting]:
    if not isinstance(setting.value, dict):
        return convert(setting, str, key), Setting({}, setting.where)
    rest = {name: entry for name, entry in setting.value.items() if name != "name"}
    if "name" in setting.value:
        return convert(setting.value["name"], str, f"{key}.name"), Setting(rest, setting.where)
    if default is None:
        raise setting.error(key, "the key name is required")
    return default, Setting(rest, setting.where)


def with_files_read(root: Setting, folder: str) -> Setting:
    """The problem's keys, with the files that they name found or read."""
    name, rest = _named(root.value["problem"], "problem")
    read = PROBLEMS[name].with_files(rest, folder, _part(root, _Plain).data)
    return Setting({"name": Setting(name, root.where), **read.value}, root.where)


def _problem(
    setting: Setting, folder: str | None = None, options: DataOptions | None = None
) -> tuple[str, Problem]:
    name, rest = _named(setting, "problem")
    if name not in PROBLEMS:
        raise setting.error("problem", f"{quoted(name)} is unknown; {suggestion(name, PROBLEMS)}")
    if (
        folder is not None and options is not None
    ):  # a site never opens a file that the server names
        rest = PROBLEMS[name].with_files(rest, folder, options)
    return name, convert(rest, PROBLEMS[name], "problem")


def _for_data(problem: Problem, plain: _Plain | _Described, root: Setting) -> Problem:
    try:
        return problem.for_data(plain.data, plain.privacy is not None)
    except ValueError as error:
        named = re.match(r"data\.(\w+)", str(error))
        at = root.value["data"].value.get(named[1]) if named else None
        raise (at or root.value["problem"]).error("", str(error)) from None


def _method(
    setting: Setting, shape: Shape, problem_name: str, problem: Problem, is_private: bool
) -> tuple[str, Method[Any]]:
    name, rest = _named(setting, "method", "auto")
    linear = problem.is_linear_in_a_block
    traits = JobTraits(
        problem=problem_name,
        shape=shape,
        is_private=is_private,
        needs_training=problem.needs_training,
        is_linear_in_a_block=linear,
        has_local_blocks=problem.has_local_blocks,
        has_agents=problem.has_agents,
        has_modules=problem.has_modules,
        method_name=name,
        method_keys=frozenset(rest.value),
    )
    try:
        kind = choose(traits)
    except ValueError as error:
        raise setting.error("method", str(error)) from None
    if linear and kind.averages_instead:
        output = rest.value.setdefault("output", Setting("average", rest.where))
        if output.value == "last":
            raise output.error(
                "method.output",
                f"the last point of {name} does not converge on {problem_name}, which is linear in"
                " a block; remove this key to get the average",
            )
    return name, convert(rest, kind, "method")


def _require_consistent(
    terms: Terms, problem: Setting, method: Setting, masks: Setting, privacy: Setting
) -> None:
    try:
        terms.problem.require_declared(terms.data, terms.privacy is not None)
    except ValueError as error:
        raise privacy.error("privacy" if terms.privacy else "data", str(error)) from None
    try:
        terms.problem.require(terms.sites, terms.traits.sites_see_parts)
    except ValueError as error:
        raise problem.error("problem", str(error)) from None
    try:
        terms.method.require(terms.sites, terms.secure_aggregation)
    except ValueError as error:
        raise method.error("method", str(error)) from None
    if terms.method.bits and not terms.traits.server_adds:
        raise method.error(
            "method.bits",
            f"rounds the terms of the server's sums, and {terms.traits.words} has none; remove it",
        )
    if terms.data.holdout and not terms.problem.takes_test:
        raise problem.error("data.holdout", f"needs a problem on tables, not {terms.problem_name}")
    if not terms.secure_aggregation:
        return
    if not terms.traits.server_adds:
        fault = f"hides terms of the server's sums, and {terms.traits.words} has none; remove it"
    elif terms.sites - terms.server_is_site < 2:
        fault = (
            "needs at least two sites besides the server, or a sum would be one site's own value"
        )
    elif terms.sites > limits.MASKED_SITES:
        fault = f"is limited to {limits.MASKED_SITES:,} sites"
    else:
        return
    raise masks.error("secure_aggregation", fault)


def _require_can_lose_sites(terms: Terms, setting: Setting) -> None:
    if (least := terms.min_sites) is None:
        return
    if why := SHAPES["players" if terms.problem.is_secretive else terms.shape].why_all_are_needed:
        fault = f"{why}; remove it"
    elif terms.privacy is not None:
        fault = (
            "another roster would repeat rounds, and `privacy` has no budget for that; remove it"
        )
    elif least > (terms.everyone or terms.sites):
        fault = f"is more than the {terms.sites} sites of the job"
    elif terms.secure_aggregation and least - terms.server_is_site < 2:
        fault = (
            f"masks need two sites besides the server; make it at least {2 + terms.server_is_site}"
        )
    else:
        return
    raise setting.error("min_sites", fault)
