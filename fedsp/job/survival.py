"""Recognising a time with its event among a table's columns, for `fedsp init`."""

import re
from collections.abc import Sequence

from fedsp.data import numbers
from fedsp.data.formula.frame import EVENT_WORDS
from fedsp.data.formula.syntax import Node
from fedsp.data.names import level_key, name_key
from fedsp.data.survey import Finding

_SPAN = "(?:time|days?|weeks?|months?|years?)"
_OF = "(?:surv(?:ival)?|os|pfs|dfs|rfs|fu|followup|event|death|obs)"
_TIME = re.compile(
    f"t|td|[sr]?time|{_SPAN}|duration|followup|survival|survt|lenfol|aval|time{_SPAN}"
    f"|{_OF}{_SPAN}+|{_SPAN}(?:to)?{_OF}"
)
_EVENT = re.compile(
    f"e|delta|fu?stat|cnsr|(?:{_OF}|vital)?(?:event|status|died|dead|death|relapse|cens(?:or(?:ed)?)?)"
)
_MOST_STATES = 3  # as in censored, transplanted and dead


def time_and_event(columns: Sequence[Finding]) -> tuple[Finding, Finding] | None:
    usable = [(re.sub(r"\W", "", name_key(c.name)), c) for c in columns if not c.drop]
    times = [c for name, c in usable if _TIME.fullmatch(name) and _may_be_times(c)]
    events = [
        c for name, c in usable if _EVENT.fullmatch(name) and 2 <= len(c.values) <= _MOST_STATES
    ]
    return (times[0], events[0]) if times and events else None


def _may_be_times(column: Finding) -> bool:
    are_numbers = not column.is_text and all(map(numbers.is_number, column.values))
    return are_numbers and len(column.values) > 2 and min(map(float, column.values)) >= 0


def event_key(column: Finding) -> str:
    """The column's name where its values speak for themselves, and otherwise a condition."""
    name, is_censoring = (
        Node("name", value=column.name),
        bool(re.search("censored$|cnsr", name_key(column.name))),
    )
    low, *_, high = sorted(column.values, key=lambda v: (EVENT_WORDS.get(level_key(v), 0.5), v))
    if not column.is_text:
        low, *_, high = sorted(column.values, key=float)
    is_plain = len(column.values) == 2 and not re.search("cens|cnsr", name_key(column.name))
    if is_plain and [EVENT_WORDS.get(level_key(v)) for v in (low, high)] == [0, 1]:
        return column.name
    value = low if is_censoring else high
    return f"{name} == {Node('text' if column.is_text else 'number', value=value)}"
