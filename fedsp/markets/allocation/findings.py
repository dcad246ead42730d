"""The report of an allocation: totals and prices at the server, and at a site its own plan too."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fedsp.core.errors import listed, number
from fedsp.core.files import spreadsheet
from fedsp.core.result import Result
from fedsp.core.vectors import Vector, peak
from fedsp.markets.allocation.resources import PRICE, TOTAL, Resource
from fedsp.problems.base import Arrays, Reporter, ReportInput
from fedsp.problems.findings import Cell, Findings, Lines, Section, TextTable
from fedsp.tables.schema import Schema

if TYPE_CHECKING:
    from fedsp.markets.allocation.problem import Allocation  # noqa: F401

_SHOWN = 200  # rows of a table; solution.csv has all
_PLOTTED = 8  # resources, or variables
_NEGLIGIBLE = 1e-5  # of the largest number beside it
_MET = ("converged", "feasible")  # the statuses under which the plans meet the bounds
_INDEXED = re.compile(r"(.+?)[_(\[](\d{1,9})[_)\]]?")  # as modelling tools name made[3] in a file
_WITH_INTEGERS = (
    "The prices are those of one more unit with every on/off or whole-number decision held as it"
    " is. They need not cover fixed costs such as start-ups, so an agent might gain by deciding"
    " otherwise. Each agent's own report says by how much."
)


class AllocationReporter(Reporter["Allocation"]):
    """The report of an allocation: its totals and prices, and at a site its plan."""

    meaning = (
        "So the plans meet the bounds together, and their total cost is within the gap of the"
        " least."
    )

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        """Where agents agree, their own prices add up to 0, which tells nothing."""
        sums = {name + PRICE for name, each in self.problem.resources.items() if each.agree}
        return {name: array for name, array in blocks.items() if name not in sums}

    def files(self, run: ReportInput) -> dict[str, bytes]:
        tables = {name: table.columns for name, table in self._tables(run.result).items()}
        header = list(dict.fromkeys(key for columns in tables.values() for key in columns))
        rows = [
            [name, *(columns[key][k] if key in columns else None for key in header)]
            for name, columns in tables.items()
            for k in range(len(columns["entry"]))
        ]
        return {"solution.csv": spreadsheet([["resource", *header], *rows]).encode()}

    def findings(self, run: ReportInput) -> Findings:
        result = run.result
        tables = list(self._tables(result).values())
        is_met = result.status in _MET
        lead = []
        if is_met and result.bill is None:
            lead.append(_total_cost(result))
        elif is_met:
            lead += _own_lead(result, tables)
        lead += [table.summary() for table in tables[:_PLOTTED] if is_met]
        lead += [_WITH_INTEGERS] * (result.status == "feasible")
        sections = [table.section(k < _PLOTTED) for k, table in enumerate(tables)]
        if result.bill is None:
            lead.append("Each agent's plan, cost and bill are only in the report at its site.")
            has_totals = not all(table.resource.agree for table in tables)
            return Findings(
                "Prices and totals" if has_totals else "What was agreed", lead, sections
            )
        shared = {table.name + suffix for table in tables for suffix in ("", PRICE, TOTAL)}
        own = {name: array for name, array in result.solution.items() if name not in shared}
        return Findings(
            f"{result.site}: your plan" if result.site else "Your plan",
            lead,
            _variable_sections(_gathered(own), tables) + sections,
        )

    def _tables(self, result: Result) -> dict[str, "_Table"]:
        return {name: _Table(name, each, result) for name, each in self.problem.resources.items()}


class _Table:
    """One resource's part of a result, with a row for each entry."""

    def __init__(self, name: str, resource: Resource, result: Result) -> None:
        self.name = name
        self.resource = resource
        self._is_met = result.status in _MET
        self.places = list(range(1, resource.entries + 1))
        self.names: list[Cell] = [*(resource.labels or self.places)]
        self.columns: dict[str, list[Any]] = {"entry": self.places}
        if resource.labels:
            self.columns["label"] = self.names
        answer = result.solution
        if resource.agree:
            self.columns["value"] = _cells(answer[name])
            if name + PRICE in answer:
                self.columns["price"] = _cells(answer[name + PRICE])
            return
        box = resource.box
        total = answer.get(name + TOTAL, answer[name])
        price = answer[name + PRICE]
        if name + TOTAL in answer:
            self.columns["use"] = _cells(answer[name])
        numbers = {"total": total, "at_least": box.lower, "at_most": box.upper, "price": price}
        self.columns |= {key: _cells(values) for key, values in numbers.items()}
        slack = _NEGLIGIBLE * peak(total)
        scarcity = price * (resource.cost is None)
        kinds = [
            box.lower == box.upper,
            (scarcity > 0) | (total >= box.upper - slack),
            (scarcity < 0) | (total <= box.lower + slack),
        ]
        self.columns["binds"] = np.select(kinds, ["equal", "at_most", "at_least"], "").tolist()

    def in_units(self, text: str) -> str:
        return f"{text} ({self.resource.unit})" if self.resource.unit else text

    def amount(self, value: float) -> str:
        return f"{number(value, 4)} {self.resource.unit}".strip()

    def summary(self) -> str:
        columns = self.columns
        if self.resource.agree:
            values = [self.amount(value) for value in _rounded(columns["value"])]
            return f"The agents agree that “{self.name}” is {listed(values, 6)}."
        low, high = (number(end(_rounded(columns["price"])), 4) for end in (min, max))
        span = f"is {low}" if low == high else f"runs from {low} to {high}"
        per = f" per {self.resource.unit}" if self.resource.unit else ""
        text = f"The price of “{self.name}” {span}{per}."
        binds = columns["binds"]
        if set(binds) == {"equal"}:
            is_balance = not any(columns["at_most"])
            return f"{text} What is taken and given adds up to 0." if is_balance else text
        binding = [str(name) for name, kind in zip(self.names, binds, strict=True) if kind]
        if not binding or len(binds) == 1:
            return f"{text} {'Its bound binds' if binding else 'No bound on it binds'}."
        where = "at" if self.resource.labels else f"in {len(binding)} of {len(binds)} entries:"
        return f"{text} A bound binds {where} {listed(binding, 12)}."

    def plot(self, up: str, series: Mapping[str, list[Any]]) -> Lines:
        labels = self.resource.labels
        return Lines("" if labels else "entry", up, self.places, series, labels=labels)

    def section(self, is_plotted: bool) -> Section:
        columns = {key: cells for key, cells in self.columns.items() if set(cells) != {None}}
        del columns["entry"]
        columns.pop("label", None)
        binds = columns.get("binds", [])
        is_balance = set(binds) == {"equal"}
        if binds and self._is_met:  # what is left over is rounding beside the amounts
            columns["total"] = [
                columns["at_most" if kind == "equal" else kind][k] if kind else total
                for k, (total, kind) in enumerate(zip(columns["total"], binds, strict=True))
            ]
        columns |= {k: _rounded(columns[k]) for k in ("use", "price", "value") if k in columns}
        titles = {key: key.replace("_", " ").capitalize() for key in columns} | {"use": "Your use"}
        if self.resource.agree:
            titles["price"] = "Your own price"
        if is_balance:
            titles["at_most"] = "Must be"
            hidden = ("at_least", "binds", "at_most" if self._is_met else "")
            columns = {key: cells for key, cells in columns.items() if key not in hidden}
        elif binds:
            columns["binds"] = [kind.replace("_", " ") for kind in binds]
        items = list[Any]()
        if is_plotted and len(self.places) > 1:
            totals = [] if is_balance else ["total", "at_least", "at_most"]
            amounts = {titles[k]: columns[k] for k in ("value", "use", *totals) if k in columns}
            if amounts:
                items.append(self.plot(self.resource.unit or "amount", amounts))
            if not self.resource.agree:
                per = f"price per {self.resource.unit}" if self.resource.unit else "price"
                items.append(self.plot(per, {"Price": columns["price"]}))
        header = [
            titles[key] if key in ("price", "binds") else self.in_units(titles[key])
            for key in columns
        ]
        rows = list(zip(self.names, *columns.values(), strict=True))
        first = "" if self.resource.labels else "Entry"
        items.append(TextTable([first, *header], rows[:_SHOWN], total=len(rows)))
        return Section(self.name, items)


def _total_cost(result: Result) -> str:
    within = "" if result.gap is None else f", within {number(result.gap, 2)} of the least"
    return f"The total cost is {number(result.objective or 0.0)}{within}."


def _own_lead(result: Result, tables: list[_Table]) -> Iterator[str]:
    assert result.bill is not None and result.objective is not None
    used = [table for table in tables if any(table.columns.get("use", ()))]
    if not used:
        yield f"Your own cost is {number(result.objective, 4)}."
        return
    paid = "you pay" if result.bill >= 0 else "you are paid"
    names = listed([f"“{table.name}”" for table in used])
    net = result.objective + result.bill
    outcome = f"that makes {number(net, 4)}" if net >= 0 else f"you gain {number(-net, 4)}"
    yield (
        f"At the prices {paid} {number(abs(result.bill), 4)} for {names}. With your own cost of"
        f" {number(result.objective, 4)}, {outcome}."
    )
    if result.deviation_gain is not None:
        gain = result.deviation_gain
        saving = f"more than {number(gain, 2)}" if gain else "anything"
        yield f"No other plan would save you {saving} at these prices, by this site's own check."


def _gathered(variables: Arrays) -> Arrays:
    """Numbers that a file calls made_1, made_2 and so on, as one variable."""
    indexed: dict[str, dict[int, float]] = {}
    gathered = {}
    for name, array in variables.items():
        parts = _INDEXED.fullmatch(name) if array.size == 1 else None
        if parts and parts[1] not in variables:
            indexed.setdefault(parts[1], {})[int(parts[2])] = array.item()
        else:
            gathered[name] = array
    return gathered | {n: np.array([v[k] for k in sorted(v)]) for n, v in indexed.items()}


def _variable_sections(variables: Arrays, tables: list[_Table]) -> list[Section]:
    """A table for the variables of each size, and plots of those that follow a resource."""
    by_size = {len(table.places): table for table in reversed(tables)}
    items = list[Any]()
    for size in sorted({array.size for array in variables.values()}):
        alike = {
            name: _rounded(np.real(a).ravel()) for name, a in variables.items() if a.size == size
        }
        if size == 1:
            items.append(TextTable(["Variable", "Value"], [(n, v[0]) for n, v in alike.items()]))
            continue
        table = by_size.get(size)
        if table is not None:
            items += [table.plot(name, {name: alike[name]}) for name in list(alike)[:_PLOTTED]]
        names = table.names if table else range(1, size + 1)
        rows = list(zip(names[:_SHOWN], *alike.values(), strict=False))
        first = "" if table and table.resource.labels else "Entry"
        items.append(TextTable([first, *alike], rows, total=size))
    return [Section("Your variables", items)] if items else []


def _cells(values: Any) -> list[float | None]:
    return [None if np.isinf(value) else value + 0.0 for value in values.tolist()]


def _rounded(values: Any) -> list[float]:
    """Show as 0 what is within the solver's error of it."""
    array = np.asarray(values, float)
    return np.where(np.abs(array) <= _NEGLIGIBLE * peak(array), 0.0, array).tolist()
