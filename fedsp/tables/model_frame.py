"""A table as a formula sees it: the rows that pass the filter, and a column per variable."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted
from fedsp.core.vectors import Matrix, Vector
from fedsp.tables import numbers
from fedsp.tables.doubts import Doubt
from fedsp.tables.formula import (
    COMPARISONS,
    CONDITIONS,
    SPLINES,
    Formula,
    Node,
    Term,
    label,
    labels,
    parse_condition,
    parse_formula,
)
from fedsp.tables.frames import Frame
from fedsp.tables.names import Lookup, exact_key, level_key, name_key
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature
from fedsp.tables.sheet import Sheet
from fedsp.tables.table import Column, Table, open_rows, table_in

# An expression's value in each row. NaN is a gap, and a condition on a gap is unknown.


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "negative": np.negative, "log": np.log, "sqrt": np.sqrt, "exp": np.exp, "abs": np.abs,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "I": np.positive, "offset": np.positive,
}  # fmt: skip
_LARGEST = 1e100  # squares of more would overflow


class Evaluator:
    """Evaluates expressions on a table's rows.

    `key` is the job's key, for messages.
    """

    def __init__(self, table: Table, key: str) -> None:
        self.table = table
        self.key = key
        self._columns = (table.target, *table.columns)
        self._lookup = Lookup([column.name for column in self._columns])

    def column(self, name: str) -> Column:
        if (place := self._lookup.get(name)) is None:
            raise InputError(f"{self.table.path}: no column {quoted(name)} for {self.key}")
        return self._columns[place]

    def values(self, node: Node) -> Vector:
        """Infinity marks a row in which the expression is undefined."""
        kind = node.kind
        parts = node.parts
        if kind == "number":
            return np.full(self.table.count, float(node.value))
        if kind == "name":
            return self._numbers(self.column(node.value))
        if kind == "text":
            raise InputError(f"{self.key}: compare {node} with a column, by ==, != or in")
        if kind == "missing":
            is_name = parts[0].kind == "name"
            found = self.column(parts[0].value).values if is_name else self.values(parts[0])
            return np.isnan(found).astype(float)
        if kind == "in" or (kind in ("==", "!=") and any(p.kind == "text" for p in parts)):
            is_among = self._is_among(*sorted(parts, key=lambda part: part.kind == "text"))
            return 1 - is_among if kind == "!=" else is_among
        if kind == "not":
            return 1 - self._truth(parts[0])
        if kind in ("and", "or"):
            truths = np.array(list(map(self._truth, parts)))
            decisive = float(kind == "or")
            return np.where((truths == decisive).any(axis=0), decisive, truths.max(axis=0))
        operands = np.array(list(map(self.values, parts)))
        function = _ARITHMETIC[kind]
        with np.errstate(all="ignore"):
            found = reduce(function, operands) if parts[1:] else function(operands[0])
        if kind in COMPARISONS:
            return np.where(np.isfinite(operands).all(axis=0), found, np.nan)
        is_defined = (np.abs(found) < _LARGEST) & np.isfinite(operands).all(axis=0)
        return np.where(np.isnan(operands).any(axis=0), np.nan, np.where(is_defined, found, np.inf))

    def defined(self, node: Node) -> Vector:
        if (is_undefined := np.isinf(values := self.values(node))).any():
            row = int(is_undefined.argmax())
            raise InputError(
                f"{self.table.where(row)}: {node} is undefined or too large; change it in"
                f" {self.key}, or leave such rows out with data.filter",
                details=[self.table.line(row)],
            )
        return values

    def _truth(self, node: Node) -> Vector:
        if node.kind not in CONDITIONS:
            raise InputError(f"{self.key}: {node} is no condition; compare it, as in {node} == 1")
        return self.values(node)

    def _numbers(self, column: Column) -> Vector:
        """Categories that are numbers, such as codes, can be computed with."""
        if not column.levels:
            return column.values
        if not all(map(numbers.is_number, column.levels)):
            raise InputError(
                f"{self.table.path}: column {quoted(column.name)} holds text, so {self.key} can"
                " only compare it with text in quotation marks"
            )
        return _by_level(column, [float(level_key(level)) for level in column.levels])

    def _is_among(self, subject: Node, *members: Node) -> Vector:
        words = [member.value for member in members]
        if subject.kind == "name" and (column := self.column(subject.value)).levels:
            places = column.places_among(words)
            return _by_level(column, [places.get(k) is not None for k in range(len(column.levels))])
        values = self.values(subject)
        if not all(map(numbers.is_number, words)) and np.isfinite(values).any():
            fault = f"{subject} holds numbers, and {self.key} compares it with text"
            raise InputError(f"{self.table.path}: {fault}")
        wanted = [float(level_key(word)) for word in words if numbers.is_number(word)]
        return np.where(np.isfinite(values), np.isin(values, wanted), np.nan)


def spline_knots(spline: Node) -> Vector:
    """Its knots in order, with a B-spline's bounds at the ends."""
    return np.array([float(knot.value) for knot in spline.parts[2:]])


def spline_basis(spline: Node, x: Vector) -> Matrix:
    """A row for each function of the basis, at these values of its variable."""
    degree = int(spline.parts[1].value)
    knots = spline_knots(spline)
    if spline.kind == "rcs":  # Harrell's basis: cubic between the knots, and linear outside
        cubes = np.maximum(x - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
        shares = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
        return np.vstack([x, cubes[:-2] - shares * cubes[-2] + (shares - 1) * cubes[-1]])
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, "edge")
    return BSpline(padded, np.eye(padded.size - degree - 1), degree)(x).T[1:]


def _by_level(column: Column, each: list[Any]) -> Vector:
    return np.array([*each, np.nan])[np.fmin(column.values, len(each)).astype(np.intp)]


# A site's table as a formula sees it: the rows that pass the filter, and a column per variable.


EVENT_WORDS = dict.fromkeys(
    ("1", "yes", "y", "true", "t", "dead", "died", "deceased", "event"), 1.0
)
EVENT_WORDS |= dict.fromkeys(("0", "no", "n", "false", "f", "alive", "living", "censored"), 0.0)


class TooWideError(InputError):
    """A regression has more coefficients than its limit."""

    def __init__(self, *_: object) -> None:  # pickling passes the message
        super().__init__(
            f"the model has more than {limits.REGRESSION_COEFFICIENTS:,} coefficients, the limit"
            " for regression; take fewer columns or products, or use worst-site with fairness: 0"
        )


class Analysis(NamedTuple):
    """The job's formula, filter and event, parsed."""

    formula: Formula
    filter: Node | None
    event: Node | None

    @classmethod
    def of(cls, options: DataOptions) -> "Analysis":
        """Parse a job's formula, filter and event.

        It may raise ValueError, which begins with the key.
        """
        found = []
        for key, parse in (
            ("formula", parse_formula),
            ("filter", parse_condition),
            ("event", _event),
        ):
            text = getattr(options, key)
            try:
                found.append(parse(text) if text or key == "formula" else None)
            except ValueError as error:
                raise ValueError(f"data.{key} {error}") from None
        return cls(*found)  # type: ignore[arg-type]

    def terms(self, others: Sequence[str]) -> list[Term]:
        """The model's terms, once the columns that a dot stands for are known."""
        try:
            return self.formula.expanded(others)
        except ValueError:  # all else was found when it was parsed
            raise TooWideError from None

    def variables(self, columns: Sequence[str]) -> list[Node]:
        """The variables of the model, each once. `columns` are what a dot may stand for."""
        spent = set(map(Lookup(columns).get, inputs([self.formula.response, self.event])))
        terms = self.terms([name for k, name in enumerate(columns) if k not in spent])
        return list({exact_key(label(v)): v for term in terms for v in term}.values())

    def plain_columns(self, features: Sequence[Feature]) -> list[str]:
        """The features of a model frame that are columns of the file, apart from the event."""
        computed = [v for v in self.formula.variables if v.parts and v.kind != "C"]
        taken = {name_key(n) for v in filter(None, (*computed, self.event)) for n in labels(v)}
        return [feature.name for feature in features if name_key(feature.name) not in taken]

    def variables_behind(self, features: Sequence[Feature]) -> list[Node]:
        return self.variables(self.plain_columns(features))


def _event(text: str) -> Node:
    is_condition = any(sign in text for sign in "=<>[")
    return parse_condition(text) if is_condition else Node("name", value=text.strip("`"))


def inputs(nodes: Iterable[Node | None]) -> list[str]:
    """The names of the columns that they read."""
    names = (n.value for node in nodes if node for n in node.walk() if n.kind == "name")
    return list(dict.fromkeys(names))


def text_inputs(nodes: Iterable[Node | None]) -> list[str]:
    """The names of the columns that they take as categories."""
    within = [part for node in nodes if node for part in node.walk()]
    compared = [n for n in within if any(part.kind == "text" for part in n.parts)]
    parts = [part for n in compared + [n for n in within if n.kind == "C"] for part in n.parts]
    return [part.value for part in parts if part.kind == "name"]


def open_inputs(source: str | Frame, options: DataOptions) -> tuple[Table, list[Node]]:
    """The columns that the analysis reads, so that no other can spoil it, and its variables."""
    if not isinstance(sheet := open_rows(source, options), Sheet):
        raise InputError(f"{source}: LIBSVM has no names for a formula, a filter or an event")
    formula, condition, event = analysis = Analysis.of(options)
    for key, nodes in (
        ("formula", [formula.response, formula.right]),
        ("filter", [condition]),
        ("event", [event]),
    ):
        sheet.find(inputs(nodes), f"data.{key}")
    dropped = sheet.find(options.drop, "data.drop", False)
    sheet.note_absent(options.drop, "data.drop")
    kept = [k for k, name in enumerate(sheet.names) if name and k not in dropped]
    last = [k for k in kept if k not in sheet.find(inputs([event]), "")][-1:] or [0]
    given = inputs([formula.response]) or [options.target or sheet.names[last[0]]]
    (target,) = sheet.find(given[:1], "data.target")
    variables = analysis.variables(
        [sheet.names[k] for k in kept if k != target or formula.response]
    )
    nodes = [*variables, formula.response, condition, event]
    used = {target, *sheet.find(inputs(nodes), "")}
    coded = [*options.categorical, *options.reference, *text_inputs(nodes)]
    sheet.options = replace(
        options,
        target=sheet.names[target],
        drop=tuple(str(k + 1) for k in range(len(sheet.names)) if k not in used),
        categorical=tuple(
            name
            for name in coded
            if set(sheet.find([name], "data.categorical or data.reference")) <= used
        ),
    )
    table = table_in(sheet)
    if options.repeated_rows == "drop" and table.subjects is None:
        table = replace(table, subjects=Column("row", _row_kinds(sheet)))
    return table, variables


def _row_kinds(sheet: Sheet) -> Vector:
    """A number for each different row. Rows are copies only if their unused cells agree too."""
    texts = [column.as_text() for column in sheet.columns]
    codes = [cells.spread(np.arange(len(cells.texts), dtype=float)) for cells in texts]
    return np.unique(np.transpose(codes), axis=0, return_inverse=True)[1].ravel().astype(float)


def passing(table: Table, condition: Node | None) -> Table:
    """A row in which the condition is unknown, for a gap, does not pass."""
    if condition is None:
        return table
    return table.take(np.flatnonzero(Evaluator(table, "data.filter").values(condition) == 1))


def derived(table: Table, variables: Iterable[Node]) -> list[Column]:
    evaluator = Evaluator(table, "data.formula")
    columns = []
    for variable in variables:
        if variable.kind in ("name", "C"):
            columns.append(evaluator.column(label(variable)))
        elif variable.kind in SPLINES:
            columns += map(
                Column,
                labels(variable),
                spline_basis(variable, evaluator.defined(variable.parts[0])),
            )
        else:
            columns.append(Column(label(variable), evaluator.defined(variable)))
    return columns


def model_frame(table: Table, analysis: Analysis, variables: Sequence[Node]) -> Table:
    """The event, if there is one, is the last column."""
    columns = derived(table, variables)
    response = analysis.formula.response
    if analysis.event is not None:
        columns.append(_events(table, analysis.event))
    target = derived(table, [response])[0] if response else table.target
    return replace(table, columns=tuple(columns), target=target, width=len(columns) + 1)


def input_features(
    variables: Sequence[Node], options: DataOptions, features: Sequence[Feature]
) -> tuple[Feature, ...]:
    """The columns that new rows need for a fitted model's variables."""
    texts = [*text_inputs(variables), *options.categorical, *(f.name for f in features if f.levels)]
    coded = set(map(name_key, texts))
    names = {exact_key(name): name for name in inputs(variables)}.values()
    return tuple(Feature(name=n, levels=("",) if name_key(n) in coded else ()) for n in names)


def _events(table: Table, event: Node) -> Column:
    evaluator = Evaluator(table, "data.event")
    if event.kind in CONDITIONS:
        return Column(label(event), evaluator.values(event))
    column = evaluator.column(event.value)
    values = column.values
    if column.levels:
        meanings = [EVENT_WORDS.get(level_key(level), -1.0) for level in column.levels]
        values = np.array([*meanings, np.nan])[np.fmin(values, len(meanings)).astype(np.intp)]
    if (is_odd := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
        raise InputError(
            f"{table.where(int(is_odd.argmax()))}: {quoted(column.name)} is neither 0 nor 1, nor"
            f" yes or no; say in data.event which rows have one, as in {event} == 2",
            details=[table.line(int(is_odd.argmax()))],
        )
    return Column(column.name, values)


# Signs that a filter, an event or a formula does not mean in a table what its author meant.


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
    """Doubts about the words and the event that a job names.

    `table` has the rows before the filter.
    """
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
