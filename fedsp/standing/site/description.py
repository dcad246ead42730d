"""A request in plain words, for the steward who decides on it."""

import json
import re
from typing import Any, NamedTuple

from fedsp.data.schema import Profile
from fedsp.errors import listed, moment
from fedsp.job.permits import disclosures, permits_of
from fedsp.job.spec import Job
from fedsp.standing.submission import Document

_MOST_NAMES = 200
_MOST_SETTINGS = 3000  # characters


class Preview(NamedTuple):
    """What the site found on reading its own file as the job would. None of it has left."""

    profile: Profile | None = None
    fault: str = ""


def described(document: Document, job: Job, preview: Preview, budget: str) -> dict[str, str]:
    terms, profile = job.terms, preview.profile
    has_held_out = bool(terms.data.holdout or (profile and profile.held_out))
    rest = {key: value for key, value in document.job.items() if key != "data"}
    words = {
        "Who asks": f"{document.analyst}, who signed it at {moment(document.time)}",
        "What for": (
            f"{terms.problem_name}, solved by {terms.method_name}, on the data set {job.dataset} at"
            f" {listed(list(job.roster), 20)}"
        ),
        "Columns": _columns(job, profile) if terms.problem.takes_test else "",
        "Rows": _rows(job, profile) if terms.problem.takes_test else "the whole data set",
        "How the file is handled": _in_words(document.job.get("data") or {})[1:-1],
        "What leaves": _numbered(disclosures(terms, has_held_out)),
        "Masks": _masks(job),
        "Also sent, never masked": _in_the_clear(job, profile),
        "Cost": _cost(job, budget),
        "Trouble": preview.fault and f"the job would fail here: {preview.fault}",
        "The job": ", ".join(f"{key}: {_shortened(_in_words(v))}" for key, v in rest.items()),
    }
    return {heading: text for heading, text in words.items() if text}


def _numbered(items: list[str]) -> str:
    return "; ".join(f"({k}) {item}" for k, item in enumerate(items, 1))


def _shortened(text: str) -> str:
    more = len(text) - _MOST_SETTINGS
    return f"{text[:_MOST_SETTINGS]} … and {more:,} more characters" if more > 0 else text


def _in_words(value: Any) -> str:
    """As a job file's flow style has it. Text that could pass for more keys is quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_in_words(k)}: {_in_words(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_words, value))}]"
    is_plain = isinstance(value, str) and re.fullmatch(r"[\w.+-]+", value)
    return value if is_plain else json.dumps(value)


def _columns(job: Job, profile: Profile | None) -> str:
    options = job.terms.describe()["data"]
    if profile and profile.features:
        names = listed([feature.name for feature in profile.features], _MOST_NAMES)
        used = f"{profile.target}, explained by {names}"
    elif options.get("columns"):
        used = listed(list(options["columns"]), _MOST_NAMES)
    else:
        used = "all" + (f" but {listed(options['drop'], _MOST_NAMES)}" if options["drop"] else "")
    if formula := options.get("formula"):
        return f"those in {formula}" + (f"; here that is {used}" if profile else "")
    return used


def _rows(job: Job, profile: Profile | None) -> str:
    options = job.terms.describe()["data"]
    words = f"those with {options['filter']}" if options.get("filter") else "all rows"
    if options["missing"] == "drop":
        words += ", less any with a missing value"
    if profile:
        words += f": {profile.rows:,} to fit"
        words += f", and {profile.held_out:,} held out to score" if profile.held_out else ""
    return words


def _masks(job: Job) -> str:
    terms = job.terms
    if terms.secure_aggregation:
        count = terms.min_sites or terms.sites
        words = f"the replies are masked, so the server sees only sums over {count} sites or more"
        if count == 2:
            words += "; the other site can subtract its own part, and so sees this one's sums"
        if any(permit.samples_sites for permit in permits_of(terms, False)):
            words = (
                "the replies are masked, but the server weighs its sums, or picks two sites for one"
            )
        elif getattr(terms.problem, "fairness", 0):
            words += "; but with `fairness` it sees each site's loss, and can put all weight on one"
        return words
    if terms.is_peer_to_peer:
        return "not masked: the server sees this site's own replies, and its neighbours its swaps"
    return "not masked: the server sees this site's own replies"


def _in_the_clear(job: Job, profile: Profile | None) -> str:
    if not job.terms.problem.takes_test:
        return "the size of the data, its weight, a hash of it, and the text of any error"
    words = "the numbers of rows, the columns' names, a hash of the data, and the text of any error"
    if profile is None or job.terms.data.columns:
        return words if job.terms.data.columns else f"{words}; the categories and classes"
    named = {feature.name: feature.levels for feature in profile.features}
    named |= {profile.target: profile.labels, "the groups": profile.groups}
    lists = [
        f"{name}: {listed(list(values), _MOST_NAMES)}" for name, values in named.items() if values
    ]
    return f"{words}; and the values of {'; '.join(lists)}" if lists else words


def _cost(job: Job, budget: str) -> str:
    words = (
        "a round costs about one query, or with second derivatives one for each variable, and only"
        f" rounds that are run are charged. It may run {job.stop.max_rounds:,} at most"
    )
    if usual := job.terms.problem.reporter.usual_cost:
        words += f"; {usual}"
    if plan := job.terms.privacy:
        words = f"ε {plan.epsilon:g} and δ {plan.delta:g}, over {plan.steps} rounds of a query each"
    return f"{words}. Spent so far on this data set: {budget}"
