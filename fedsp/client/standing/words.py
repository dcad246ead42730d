"""A request in plain words, for the steward who decides on it."""

import json
import re
from typing import Any, NamedTuple

from fedsp.core.errors import listed, moment
from fedsp.job.spec import Job, disclosures, permits_of
from fedsp.standing.study import Study, named_columns
from fedsp.standing.submission import Document
from fedsp.tables.model_frame import Analysis
from fedsp.tables.names import name_key
from fedsp.tables.schema import Profile

# The headings that a steward need not read to decide
DETAILS = ("Sent in each round", "Also sent, never masked", "How the file is handled", "The job")
_MOST_NAMES = 200
_MOST_SETTINGS = 3000  # characters
_ALWAYS_SET = (
    "data",
    "purpose",
    "study",
    "sites",
    "dataset",
    "server_is_site",
    "secure_aggregation",
)
_AIMS = {
    "regression": "fit one regression to the rows of all the sites",
    "describe": "count and summarise the columns over all the sites",
    "worst-site": "fit one model that serves the worst-served site well",
    "network": "train one neural network on the rows of all the sites",
    "allocation": "find the agents' plans with the least total cost, and prices",
    "market": "find the equilibrium of a market among the firms",
}


class Preview(NamedTuple):
    """What the site found on reading its own file as the job would. None of it has left."""

    profile: Profile | None = None
    fault: str = ""
    offered: tuple[str, ...] = ()  # the data set's columns, for a study


def described(document: Document, job: Job, preview: Preview, excess: str) -> dict[str, str]:
    """By heading. `excess` says why the job is not within the study that it names."""
    terms = job.terms
    profile = preview.profile
    on_tables = terms.problem.takes_test
    has_held_out = bool(terms.data.holdout or (profile and profile.held_out))
    rest = {key: value for key, value in document.job.items() if key not in _ALWAYS_SET}
    aim = _AIMS.get(terms.problem_name, f"solve the problem {terms.problem_name}")
    stays = "No row leaves this site" if terms.problem.has_rows else "Its data and code stay here"
    if terms.problem.answers_by_row:
        stays = "The answer has an entry for each row"
    words = {
        "Who asks": _asker(document),
        "Why": job.purpose or "The analyst gave no purpose.",
        "What": f"To {aim}, with the data set {job.dataset} at {listed(list(job.roster), 20)}.",
        "Study": _within(job, excess),
        "Columns": _columns(job, profile) if on_tables else "",
        "Rows": _rows(job, profile) if on_tables else "",
        "What leaves": f"{stays}. It sends figures worked out from them; {_masks(job)}.",
        "Trouble": preview.fault and f"The job would fail here: {preview.fault}",
        "Sent in each round": _numbered(disclosures(terms, has_held_out)),
        "Also sent, never masked": _in_the_clear(job, profile),
        "How the file is handled": _in_words(document.job.get("data") or {})[1:-1],
        "The job": ", ".join(f"{key}: {_shortened(_in_words(v))}" for key, v in rest.items()),
    }
    return {heading: text for heading, text in words.items() if text}


def study_described(document: Document, study: Study, preview: Preview) -> dict[str, str]:
    today = f", which today are {listed(list(preview.offered), _MOST_NAMES)}"
    columns = f"All that the data set offers{today if preview.offered else ''}."
    if study.columns is not None:
        columns = f"{listed(list(study.columns), len(study.columns))}. No job reads another."
    words = {
        "Who asks": _asker(document),
        "Why": study.purpose,
        "What": (
            f"A study of the data set {study.dataset} at {listed(list(study.sites), 20)}. If you"
            f" approve it, {document.analyst}'s jobs within it run without asking you, until"
            f" {study.until} or until you withdraw it."
        ),
        "Columns": columns,
        "What leaves": (
            "What each job works out, under this site's rules on masks, small groups and budgets."
            " Each job is listed in the history."
        ),
        "Trouble": preview.fault and f"Its jobs would fail here: {preview.fault}",
    }
    return {heading: text for heading, text in words.items() if text}


def _asker(document: Document) -> str:
    return f"{document.analyst}, who signed it at {moment(document.time)}"


def _within(job: Job, excess: str) -> str:
    if job.study is None:
        return ""
    return f"It names the study {job.study}" + (f", but {excess}." if excess else ".")


def _numbered(items: list[str]) -> str:
    return "; ".join(f"({k}) {item}" for k, item in enumerate(items, 1))


def _shortened(text: str) -> str:
    more = len(text) - _MOST_SETTINGS
    return f"{text[:_MOST_SETTINGS]} … and {more:,} more characters" if more > 0 else text


def _in_words(value: Any) -> str:
    """A value as a job file's flow style has it. Text that could pass for more keys is quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_in_words(k)}: {_in_words(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_words, value))}]"
    is_plain = isinstance(value, str) and re.fullmatch(r"[\w.+-]+", value)
    return value if is_plain else json.dumps(value, ensure_ascii=not str(value).isprintable())


def _columns(job: Job, profile: Profile | None) -> str:
    options = job.terms.data
    named = named_columns(job)
    outcome = named["outcome"] or ([profile.target] if profile and profile.target else [])
    predictors = named["predictors"]
    others = ""
    has_dot = any(node.kind == "." for node in Analysis.of(options).formula.right.walk())
    if has_dot and profile and profile.features:
        taken = set(map(name_key, (*outcome, *named["groups"], options.event or "")))
        predictors = [f.name for f in profile.features if name_key(f.name) not in taken]
    elif has_dot and not options.columns:
        but = f" but {listed(list(options.drop), _MOST_NAMES)}" if options.drop else ""
        others = f"All other columns{but}."
    parts = {
        "The outcome": outcome,
        "Related to" if outcome else "Used": predictors,
        "Split by": named["groups"],
        "To choose the rows": named["filter"],
    }
    sentences = [f"{part}: {listed(names, _MOST_NAMES)}." for part, names in parts.items() if names]
    return " ".join(filter(None, [*sentences, others]))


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
    if terms.privacy is not None:
        return "noise is added to them here, so that the server learns little of any one row"
    if terms.secure_aggregation:
        count = terms.min_sites or terms.sites
        words = f"they are masked, so the server sees only sums over {count} sites or more"
        if count == 2:
            words += "; the other site can subtract its own part, and so sees this one's sums"
        if any(permit.samples_sites for permit in permits_of(terms, False)):
            words = "they are masked, but the server weighs its sums, or picks two sites for one"
        elif terms.problem.weighs_sites:
            words += "; but with `fairness` it sees each site's loss, and can put all weight on one"
        return words
    if terms.is_peer_to_peer:
        return (
            "they are not masked, so the server sees this site's own, and its neighbours its swaps"
        )
    return "they are not masked, so the server sees this site's own"


def _in_the_clear(job: Job, profile: Profile | None) -> str:
    if job.terms.problem.is_secretive:
        return "the shape of what it uses, and the text of any error"
    if not job.terms.problem.takes_test:
        return "the size of the data, its weight, a hash of it, and the text of any error"
    words = "the numbers of rows, the columns' names, a hash of the data, and the text of any error"
    if job.terms.privacy is not None:
        words = "the number of rows, and the columns that the job declares"
    if profile is None or job.terms.data.columns:
        return words if job.terms.data.columns else f"{words}; the categories and classes"
    named = {feature.name: feature.levels for feature in profile.features}
    named |= {profile.target: profile.labels, "the groups": profile.groups}
    lists = [
        f"{name}: {listed(list(values), _MOST_NAMES)}" for name, values in named.items() if values
    ]
    return f"{words}; and the values of {'; '.join(lists)}" if lists else words
