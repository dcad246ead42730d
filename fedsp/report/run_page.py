"""A run's report: the problem's findings, and then how they were computed and at what cost."""

import json
import math
from pathlib import Path
from typing import Any

from fedsp.core.errors import listed
from fedsp.core.result import Result
from fedsp.job.spec import Job, Terms
from fedsp.problems.findings import Facts, Findings, Item, Lines, Section, TextTable, is_finished
from fedsp.report.curves import read_curve
from fedsp.report.page import Heading, page_files

_TROUBLES = {
    "max_rounds": "Stopped before converging",
    "stationary": "Stationary, and no solution",
    "diverged": "Diverged",
    "failed": "Failed",
}
_NO_ANSWER = "The figures below are of its last point, which is not yet an answer."
_LONGEST_SETTING = 300
_CURVE_POINTS = 600


def report_files(
    terms: Terms, result: Result, history: Path, findings: Findings | None, job: Job | None = None
) -> dict[str, bytes]:
    """report.html and the files that it links to.

    A lead draws conclusions, so that of an unfinished run is left out.
    """
    findings = findings or Findings(terms.problem_name)
    title = findings.title
    if is_finished(result):
        sentences = result.message.split(". ")
        notes = [f"{each}." for each in sentences if each.startswith(("Note:", "Warning:"))]
        lead = [*findings.lead, *notes]
        heading = Heading("good")
    else:
        title = f"{_TROUBLES.get(result.status, 'Unfinished')}: {terms.problem_name}"
        lead = [f"{result.message[:1].upper()}{result.message[1:]}."]
        lead += [_NO_ANSWER] if findings.sections else []
        heading = Heading("doubtful" if result.status == "max_rounds" else "bad")
    if result.privacy:
        lead.append(_guarantee(**result.privacy))
    sections = [
        *findings.sections,
        _computation(terms, result, job),
        *_convergence(terms, history),
        *_graph(job),
        _settings(terms, result, job),
    ]
    heading = heading._replace(origin=_origin(result, job), warnings=result.warnings)
    return page_files(Findings(title, lead, sections, findings.names), heading)


def readable_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _origin(result: Result, job: Job | None) -> str:
    parts = [f"Job {result.job_id}"] if result.job_id else []
    for event, when in (("submitted", result.submitted), ("finished", result.finished)):
        if when:
            parts.append(f"{event} {when.replace('T', ' ').replace('Z', ' UTC')}")
    text = ", ".join(parts)
    purpose = f"Its purpose: {job.purpose}" if job and job.purpose else ""
    return ". ".join(filter(None, [text[:1].upper() + text[1:], purpose]))


def _guarantee(epsilon: float, delta: float) -> str:
    factor = f"{math.exp(epsilon):.3g}" if epsilon < 20 else f"e^{epsilon:g}"
    return (
        f"This run is differentially private with ε = {epsilon:g} and δ = {delta:g}: had any one"
        " row of a site been different, nothing that the site sent would have been more than"
        f" {factor} times as likely, apart from a chance of {delta:g}."
    )


def _computation(terms: Terms, result: Result, job: Job | None) -> Section:
    sites = f"{terms.sites:,} site{'s' * (terms.sites > 1)}"
    how = f"The problem is {terms.problem_name} across {sites}, and the method {result.method}."
    if result.status == "converged":
        how += " It met the tolerance." * (result.residual is not None)
        how += f" {terms.problem.reporter.meaning}"
    elif result.status == "feasible":
        how += " The plans are whole and meet the bounds, and the gap bounds what they could save."
    accuracy = {
        terms.measure.capitalize(): result.residual,
        "Tolerance": job.stop.tolerance if job and result.residual is not None else None,
        "Estimated relative error": result.error_estimate,
        "Duality gap": None if terms.traits.certifies_cost else result.gap,
        "Distance from consensus": result.consensus,
    }
    facts = {name: f"{value:.3g}" for name, value in accuracy.items() if value is not None}
    facts |= {"Rounds": f"{result.rounds:,}", "Checks": f"{result.check_rounds:,}"}
    note = (
        "A round is one exchange between the parties, and a check one that only tests whether to"
        " stop. An oracle call is one gradient over one site's data."
    )
    if result.evaluation_rounds:
        facts["Rounds to evaluate"] = f"{result.evaluation_rounds:,}"
        note += " Rounds to evaluate work out this report's figures."
    facts |= {
        "Time in rounds": f"{result.seconds:.2f} s",
        "Messages": f"{result.messages:,}",
        "Oracle calls": f"{result.oracle_calls:,}",
    }
    traffic = {
        "Rounds, server to sites": result.bytes_down,
        "Rounds, sites to server": result.bytes_up,
        "Between neighbours": result.bytes_peers,
        "To evaluate": result.evaluation_bytes,
    }
    traffic = {"All traffic": sum(traffic.values())} | {n: v for n, v in traffic.items() if v}
    note += " Traffic is counted from round 1 until the result is known, without TLS."
    amounts = {name: readable_bytes(count) for name, count in traffic.items()}
    return Section("How it was computed", [how, Facts(facts), Facts(amounts), note])


def _convergence(terms: Terms, history: Path) -> list[Section]:
    if len(points := read_curve(history, _CURVE_POINTS)) < 2:
        return []
    note = "The residual is 1 at the start and 0 at a solution."
    if terms.traits.certifies_cost:
        note = "The certified gap bounds how far the answer's cost is from the least possible."
    rounds = [point.rounds for point in points]
    series = {terms.measure: [point.residual for point in points]}
    plot = Lines("rounds, checks included", terms.measure, rounds, series, is_logarithmic=True)
    return [Section("Convergence", [note, plot])]


def _graph(job: Job | None) -> list[Section]:
    if job is None or job.network is None:
        return []
    neighbours = job.network.neighbours
    sites = len(neighbours)
    degrees = sorted(map(len, neighbours))
    links = sum(degrees) // 2
    if degrees[0] == sites - 1:
        return [Section("The graph", [f"The graph is complete: all {sites:,} sites are linked."])]
    kind = "graph"  # which is connected
    if degrees[0] == degrees[-1] == 2:
        kind = "ring"
    elif links == sites - 1:
        kind = "star" if degrees[-1] == links else "path" if degrees[-1] == 2 else "tree"
    rows = [
        (name, len(others), listed([job.roster[k] for k in others], 12))
        for name, others in zip(job.roster, neighbours, strict=True)
    ]
    note = f"Sites swap vectors only with their neighbours, in a {kind} of {links:,} links."
    return [Section("The graph", [note, TextTable(["Site", "Links", "Neighbours"], rows)])]


def _settings(terms: Terms, result: Result, job: Job | None) -> Section:
    described = terms.describe()
    federation = ("sites", "server_is_site", "secure_aggregation", "seed")
    groups = {
        "Problem": described["problem"],
        "Method": {"name": result.method, **result.parameters},
        "Data": described["data"] if terms.problem.takes_test else {},
        "Stop": {"tolerance": job.stop.tolerance, "max_rounds": job.stop.max_rounds} if job else {},
        "Federation": {key: described[key] for key in federation},
    }
    items: list[Item] = [settings_facts(title, keys) for title, keys in groups.items() if keys]
    return Section("Settings", items)


def settings_facts(title: str, settings: dict[str, Any]) -> Facts:
    """The keys that are set, with their values as a job would write them."""

    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.6g}"
        if isinstance(value, str):
            return value
        text = json.dumps(value, ensure_ascii=False)
        return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}…"

    known = {key: value for key, value in settings.items() if value not in (None, [], {})}
    return Facts({key: shown(value) for key, value in known.items()}, title)
