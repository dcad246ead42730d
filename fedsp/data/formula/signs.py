"""Signs that a filter, an event or a formula does not mean in a table what its author meant."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fedsp.data.columns import Column
from fedsp.data.doubts import Doubt
from fedsp.data.formula.frame import Analysis
from fedsp.data.formula.syntax import Node
from fedsp.data.formula.values import Evaluator
from fedsp.data.names import level_key
from fedsp.data.table import Table
from fedsp.errors import quoted

_CENSORING = re.compile(r"cnsr|cens(?:or|$|[\W_])", re.I)
_ALIKE = 0.8  # difflib's ratio
# In so many rows of so few categories, a word that never occurs is more likely a slip than chance.
_MANY_ROWS = 30
_FEW_CATEGORIES = 3


class WordTest(NamedTuple):
    """A condition that compares a column with words."""

    column: str
    words: tuple[str, ...]


def word_tests(analysis: Analysis) -> list[WordTest]:
    roots = (analysis.filter, analysis.event, analysis.formula.response, analysis.formula.right)
    tests = []
    for node in (part for root in roots if root for part in root.walk()):
        names = [part.value for part in node.parts if part.kind == "name"]
        words = tuple(part.value for part in node.parts if part.kind == "text")
        if names and words:
            tests.append(WordTest(names[0], words))
    return tests


def is_seldom_met(test: WordTest, table: Table, min_rows: int) -> bool:
    column = Evaluator(table, "data.formula").column(test.column)
    return bool(column.levels) and sum(_rows_by_word(column, test.words).values()) < min_rows


def doubts_about_analysis(table: Table, analysis: Analysis) -> Iterator[Doubt]:
    """`table` has the rows before the filter."""
    evaluator = Evaluator(table, "data.formula")
    if (event := analysis.event) and _is_censoring(event, evaluator):
        yield Doubt("censored", event.value)
    tests = word_tests(analysis)
    for name in dict.fromkeys(test.column for test in tests):
        words = [word for test in tests if test.column == name for word in test.words]
        if example := _respelling(evaluator.column(name), words):
            yield Doubt("word", name, example)


def _is_censoring(event: Node, evaluator: Evaluator) -> bool:
    if event.kind != "name" or not _CENSORING.search(event.value):
        return False
    return "censored" not in map(level_key, evaluator.column(event.value).levels)


def _rows_by_word(column: Column, words: Iterable[str]) -> dict[str, int]:
    words = list(words)
    counts = np.bincount(column.present.astype(np.intp), minlength=len(column.levels))
    rows = dict.fromkeys(words, 0)
    for code, place in column.places_among(words).items():
        if place is not None:
            rows[words[place]] += int(counts[code])
    return rows


def _respelling(column: Column, words: list[str]) -> str:
    """An example of a word that the column seems to spell otherwise."""
    if not column.levels:
        return ""
    words = list(dict.fromkeys(words))
    absent = [word for word, rows in _rows_by_word(column, words).items() if not rows]
    places = column.places_among(words)
    held = np.unique(column.present).astype(int).tolist()
    others = [column.levels[code] for code in held if places.get(code) is None]
    for word in absent:
        if alike := [level for level in others if _are_alike(level_key(word), level_key(level))]:
            return f"{quoted(alike[0])} for {quoted(word)}?"
    is_short_list = 2 <= len(others) <= _FEW_CATEGORIES and column.present.size >= _MANY_ROWS
    if absent == words and is_short_list:
        return f"it has {' and '.join(map(quoted, others))}"
    return ""


def _are_alike(word: str, level: str) -> bool:
    if re.search(r"\d", word) and re.search(r"\d", level):  # codes are alike by design
        return False
    is_short_for = word.startswith(level) or level.startswith(word)
    return is_short_for or difflib.SequenceMatcher(None, word, level).ratio() >= _ALIKE
