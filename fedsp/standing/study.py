"""A study: a purpose, columns and an end date that a steward approves once for many jobs."""

import time
from datetime import date
from typing import Annotated

from msgspec import Meta, Struct

from fedsp.core.errors import listed, quoted
from fedsp.core.settings import Setting, convert
from fedsp.job.roster import parse_roster
from fedsp.job.spec import Job, Purpose
from fedsp.tables.formula import Node
from fedsp.tables.model_frame import Analysis, inputs
from fedsp.tables.names import name_key


class Study(Struct, frozen=True, kw_only=True):
    """The content of a study's file."""

    study: Annotated[str, Meta(min_length=1, max_length=100)]
    purpose: Purpose
    sites: tuple[str, ...]
    dataset: str
    columns: tuple[str, ...] | None = None  # or else all that the data set offers
    until: str  # its last day, in UTC

    def __post_init__(self) -> None:
        try:
            is_date = date.fromisoformat(self.until).isoformat() == self.until
        except ValueError:
            is_date = False
        if not is_date:
            raise ValueError(f"until must be a date such as 2027-06-30, not {quoted(self.until)}")
        if not self.purpose.strip() or self.columns == ():
            raise ValueError("a study needs a `purpose`, and `columns` cannot be empty")

    @property
    def is_over(self) -> bool:
        return time.strftime("%Y-%m-%d", time.gmtime(time.time())) > self.until

    def excess(self, job: Job) -> str:
        """How a job goes beyond the study, if it does.

        This only decides whether the steward is asked. The site's reader enforces the columns.
        """
        if self.is_over:
            return f"it ended on {self.until}"
        if job.dataset != self.dataset:
            return f"that is on the data set {self.dataset}"
        # With fewer sites, the difference between two jobs would be one site's own sums.
        if set(job.roster) != set(self.sites) or job.terms.min_sites:
            return f"that needs all of {listed(list(self.sites), 20)}, and no other site"
        if self.columns is None:
            return ""
        if not job.terms.problem.takes_test:
            return f"{job.terms.problem_name} does not read a table by its columns"
        approved = set(map(name_key, self.columns))
        named = [name for names in named_columns(job).values() for name in names]
        others = [name for name in named if name_key(name) not in approved]
        return f"that lacks the columns {listed(list(dict.fromkeys(others)))}" if others else ""


def is_study(keys: object) -> bool:
    return isinstance(keys, dict) and "study" in keys and "problem" not in keys


def study_from(root: Setting) -> Study:
    if (sites := root.value.get("sites")) is not None:
        names = [Setting(name, sites.where) for name in parse_roster(sites)]
        root = Setting(root.value | {"sites": Setting(names, sites.where)}, root.where)
    return convert(root, Study, "")


def named_columns(job: Job) -> dict[str, list[str]]:
    """The columns that a job on tables names, by their part in it. It may use all others too."""
    options = job.terms.data
    problem = job.terms.problem
    analysis = Analysis.of(options)
    target = [Node("name", value=options.target)] if options.target else []
    outcome = inputs([*target, analysis.formula.response, analysis.event])
    splits = [getattr(problem, key, None) for key in ("group", "by")]
    groups = [name for name in splits if isinstance(name, str)]
    others = [*inputs([analysis.formula.right]), *options.columns, *options.categorical]
    others += getattr(problem, "columns", ())  # of `describe`
    return {
        "outcome": outcome,
        "groups": groups,
        "predictors": [name for name in dict.fromkeys(others) if name not in (*outcome, *groups)],
        "filter": inputs([analysis.filter]),
    }
