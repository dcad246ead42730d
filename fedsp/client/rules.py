"""A site's rules. A client's flags and a standing site's file both build them."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.records import NonNegative
from fedsp.job.catalog import PROBLEMS
from fedsp.problems.base import Problem

_Whole = Annotated[int, Meta(ge=1, le=10**15)]


class Rules(Struct, frozen=True, kw_only=True):
    """What a site insists on. The first three are only for a standing site."""

    approve: Literal["ask", "auto"] = "ask"
    problems: tuple[str, ...] | None = None
    analysts: tuple[str, ...] | None = None
    min_rows: _Whole | None = None
    require_masks: bool | None = None  # None asks for them wherever the job could have them
    max_queries: _Whole | None = None
    max_epsilon: NonNegative | None = None
    max_delta: NonNegative = 1e-4

    def __post_init__(self) -> None:
        if unknown := [name for name in self.problems or () if name not in PROBLEMS]:
            hint = suggestion(unknown[0], PROBLEMS)
            raise ValueError(f"the problem {quoted(unknown[0])} is unknown; {hint}")

    def least_rows(self, problem: Problem) -> int:
        """The fewest rows on which a value may rest. An oracle's terms count only if it is set."""
        return self.min_rows or (limits.MIN_ROWS if problem.has_rows else 1)


# For sites whose data belongs to the server's user
NO_RULES = Rules(min_rows=1, require_masks=False)


def rules_from_flags(**flags: Any) -> Rules:
    try:
        return msgspec.convert(flags, Rules)
    except msgspec.ValidationError as error:
        raise InputError(f"a rule of this site's is invalid: {error}") from None


def as_flag(rule: str) -> str:
    """A rule's name as a client's user writes it."""
    return "--" + rule.replace("_", "-")


def as_key(rule: str) -> str:
    """A rule's name in a standing site's file."""
    return f"rules.{rule}"
