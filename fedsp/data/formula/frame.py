"""A site's table as a formula sees it: the rows that pass the filter, and a column per variable."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.data.formula.lookup import Lookup, exact_key
from fedsp.data.formula.syntax import CONDITIONS, Node, parse_condition
from fedsp.data.formula.terms import SPLINES, Formula, label, labels, parse_formula
from fedsp.data.formula.values import Evaluator
from fedsp.data.frames import Frame
from fedsp.data.names import level_key, name_key
from fedsp.data.options import DataOptions
from fedsp.data.schema import Feature
from fedsp.data.sheet import Sheet
from fedsp.data.table import Column, Table, open_rows, table_in
from fedsp.errors import InputError, quoted
from fedsp.vectors import Vector

EVENT_WORDS = dict.fromkeys(
    ("1", "yes", "y", "true", "t", "dead", "died", "deceased", "event"), 1.0
)
EVENT_WORDS |= dict.fromkeys(("0", "no", "n", "false", "f", "alive", "living", "censored"), 0.0)


class Analysis(NamedTuple):
    """The job's formula, filter and event, parsed."""

    formula: Formula
    filter: Node | None
    event: Node | None

    @classmethod
    def of(cls, options: DataOptions) -> "Analysis":
        """It may raise ValueError, which begins with the key."""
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

    def variables(self, columns: Sequence[str]) -> list[Node]:
        """Those in the model, each once. `columns` are what a dot may stand for."""
        spent = set(map(Lookup(columns).get, inputs([self.formula.response, self.event])))
        terms = self.formula.expanded([name for k, name in enumerate(columns) if k not in spent])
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
    """Those that they take as categories."""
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
    for name in options.drop:
        if not sheet.find([name], "data.drop", False):
            sheet.lacks(name, "data.drop", options.drop)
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
    evaluator, columns = Evaluator(table, "data.formula"), []
    for variable in variables:
        if variable.kind in ("name", "C"):
            columns.append(evaluator.column(label(variable)))
        elif variable.kind in SPLINES:
            columns += map(Column, labels(variable), evaluator.spline(variable))
        else:
            columns.append(Column(label(variable), evaluator.defined(variable)))
    return columns


def model_frame(table: Table, analysis: Analysis, variables: Sequence[Node]) -> Table:
    """The event, if there is one, is the last column."""
    columns, response = derived(table, variables), analysis.formula.response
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
