"""A firm of a market that a file describes: reading it, and what it supplies at given prices."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
from msgspec import Struct

from fedsp.core import limits
from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.files import decode, read_bytes
from fedsp.core.records import Finite, NonNegative
from fedsp.core.sets import Polyhedron
from fedsp.core.settings import Setting, convert, parse_yaml
from fedsp.core.vectors import Matrix, Vector, dot, peak
from fedsp.markets.planner import Planner, Query, Response
from fedsp.tables.frames import Frame
from fedsp.tables.names import name_key
from fedsp.tables.options import DataOptions
from fedsp.tables.sheet import Sheet, leave_out_extra_rows

# A firm of a market: what it supplies at given prices, whatever its model.


class Firm(ABC):
    """A firm of a market: what it supplies at given prices."""

    def __init__(self, slopes: Vector, description: str, numbers: tuple[Vector, ...]) -> None:
        self.slopes = slopes
        self.description = description
        self.numbers = numbers  # that change when its model does

    @abstractmethod
    def supply(self, paid: Vector, slopes: Vector) -> Response:
        """The schedule q that maximises paid·q − cost(q) − Σ slopes·q²/2."""

    @abstractmethod
    def response(self, paid: Vector) -> Matrix:
        """How fast its schedule changes with what it is paid, at the market's slopes."""

    def variables(self, plan: Response) -> list[tuple[str, Vector]]:
        return []

    def best_deviation(self, plan: Response, prices: Vector, limit_prices: Vector) -> float:
        """A bound on what it gains with the others fixed. It pays for any more of the limit."""
        paid = prices - limit_prices + self.slopes * plan.use
        old, new = (
            dot(paid - self.slopes * each.use, each.use) - each.cost
            for each in (plan, self.supply(paid, 2 * self.slopes))
        )
        return max(0.0, new - old)


class PlannedFirm(Firm):
    """A firm whose model is an agent's planner.

    Its planner's one resource is the quantity that it sells.
    """

    def __init__(
        self, planner: Planner, slopes: Vector, description: str, numbers: tuple[Vector, ...]
    ) -> None:
        super().__init__(slopes, description, numbers)
        self._planner = planner
        self._last: tuple[Query, Response] | None = None  # a Jacobian follows its value

    def supply(self, paid: Vector, slopes: Vector) -> Response:
        return self._solved(paid, slopes)[1]

    def response(self, paid: Vector) -> Matrix:
        return self._planner.sensitivity(*self._solved(paid, self.slopes), smoothing=0.0)

    def variables(self, plan: Response) -> list[tuple[str, Vector]]:
        return self._planner.named(plan.variables)

    def _solved(self, paid: Vector, slopes: Vector) -> tuple[Query, Response]:
        last = self._last
        if not (last and np.array_equal(last[0].price, -paid) and last[0].rho is slopes):
            query = Query(-paid, 0 * paid, slopes, np.full(paid.size, peak(paid / slopes) or 1.0))
            last = self._last = query, self._planner.respond(query)
        return last


# Reading firms and series by period, from YAML or from tables.


_YAML = re.compile(r"""^[^#\n,;\t|]*[^\W\d]["']?\s*:|^\s*(?:\[|\{|- )""", re.M)
_LABEL = re.compile(r"|firm|name|id|t|period|hour|day|week|month|year|date|time|datetime|timestamp")


def open_file(path: str | Frame, options: DataOptions) -> Setting | Sheet:
    if isinstance(path, Frame):
        return Sheet(path, str(path), options)
    raw = read_bytes(path, limits.JOB_BYTES)
    text = "" if raw.startswith((b"PK", b"PAR1")) else decode(raw, path, options.encoding)
    return parse_yaml(text, path) if _YAML.search(text) else Sheet(raw, path, options)


def number_columns(sheet: Sheet, keys: Collection[str], others: bool = False) -> dict[str, Vector]:
    """The columns that have these names. A label, such as `hour`, is left out; `others` are too."""
    if not sheet.named:
        names = listed(list(keys))
        raise InputError(f"{sheet.path}: needs a header that names its columns, from {names}")
    known = {name_key(key): key for key in keys}
    dropped = sheet.find(sheet.options.drop, "data.drop", False)
    places: dict[str, int] = {}
    for k, name in enumerate(sheet.names):
        key = name_key(name)
        if k in dropped or (key not in known and (others or _LABEL.fullmatch(key))):
            continue
        if key not in known or known[key] in places:
            fault = "is repeated" if key in known else f"is unknown; {suggestion(name, keys)}"
            raise InputError(f"{sheet.path}: the column {quoted(name)} {fault}")
        places[known[key]] = k
    _leave_out_totals(sheet, list(places.values()))
    return {key: _numbers(sheet, k) for key, k in places.items()}


def _leave_out_totals(sheet: Sheet, columns: list[int]) -> None:
    leave_out_extra_rows(sheet, columns)
    sheet.faults.raise_any(sheet.path)  # a first row that went unread would shift every period


def _numbers(sheet: Sheet, k: int) -> Vector:
    values = sheet.numbers(k)
    if np.isinf(values).any():
        raise sheet.error(int(np.isinf(values).argmax()), k, "is not a number; correct it")
    return values


def firms_by_row(found: Setting | Sheet, keys: Collection[str]) -> list[Setting]:
    """A firm per row of a table, or per item of a YAML list. A blank is a key left out."""
    if isinstance(found, Setting):
        return found.value if isinstance(found.value, list) else [found]
    columns = number_columns(found, keys)
    firms = []
    for row in range(found.lines.size):
        where = found.where(row)
        given = {key: float(v[row]) for key, v in columns.items() if not np.isnan(v[row])}
        firms.append(Setting({key: Setting(value, where) for key, value in given.items()}, where))
    return firms


def by_period(sheet: Sheet, values: Vector) -> Setting:
    cells: list[Any] = [None if np.isnan(value) else value for value in values.tolist()]
    return Setting([Setting(cell, sheet.where(row)) for row, cell in enumerate(cells)], sheet.path)


def read_series(path: str, key: str, options: DataOptions) -> Setting:
    """A YAML list, a table's column of that name, or its only column of numbers."""
    found = open_file(path, options)
    if isinstance(found, Setting):
        return found.value.get(key, found) if isinstance(found.value, dict) else found
    if found.find([key], "", required=False):
        return by_period(found, number_columns(found, [key], others=True)[key])
    rest = [k for k, name in enumerate(found.names) if not _LABEL.fullmatch(name_key(name))]
    if len(rest) != 1:
        raise InputError(f"{path}: needs a column named {key}, or just one column of numbers")
    _leave_out_totals(found, rest)
    return by_period(found, _numbers(found, rest[0]))


# A firm of a market that a file describes: reading it, and its quadratic program.


_DENSE_PERIODS = 100
_ROUNDING = 1e-12


class Plant(Struct, frozen=True, kw_only=True):
    """A firm's costs, capacities and ramps, as its file gives them."""

    cost: Finite | tuple[Finite, ...]
    quadratic_cost: NonNegative | tuple[NonNegative | None, ...] | None = None
    capacity: NonNegative | tuple[NonNegative | None, ...] | None = None
    minimum: NonNegative | tuple[NonNegative | None, ...] | None = None
    ramp: NonNegative | None = None
    energy: NonNegative | None = None


def read_plants(path: str | Frame, options: DataOptions, is_for_many: bool) -> list[Setting]:
    """Read the firms of a file.

    A table has a row per firm if it serves many sites, and otherwise a row per period.
    """
    found = open_file(path, options)
    if isinstance(found, Setting) or is_for_many:
        return firms_by_row(found, Plant.__struct_fields__)
    columns = number_columns(found, Plant.__struct_fields__)
    return [
        Setting({key: _column(found, key, values) for key, values in columns.items()}, found.path)
    ]


def _column(sheet: Sheet, key: str, values: Vector) -> Setting:
    given = values[~np.isnan(values)]
    if key in ("ramp", "energy"):
        if np.unique(given).size > 1:
            row = int(np.flatnonzero(~np.isnan(values) & (values != given[0]))[0])
            raise InputError(
                f"{sheet.where(row)}: {key} is one number for all periods; give it once"
            )
        return Setting(float(given[0]) if given.size else None, sheet.path)
    if given.size == 1 < values.size and not np.isnan(values[0]):
        raise InputError(
            f"{sheet.where(1)}: {key} is blank after the first period, which may mean the same or"
            " none; fill in every period"
        )
    return by_period(sheet, values)


def each_period(
    given: float | tuple[float | None, ...] | None, periods: int, blank: float
) -> Vector:
    """Raise ValueError unless there is one number, or one per period."""
    values = np.array(given if isinstance(given, tuple) else [given], float)
    if values.size not in (1, periods):
        raise ValueError(f"has {values.size} numbers for {periods} periods; give that many, or one")
    return np.zeros(periods) + np.where(np.isnan(values), blank, values)


def firm_from(setting: Setting, slopes: Vector) -> Firm:
    from scipy import sparse

    plant = convert(setting, Plant, "")
    periods = slopes.size

    def series(key: str, blank: float) -> Vector:
        try:
            return each_period(getattr(plant, key), periods, blank)
        except ValueError as error:
            raise setting.value[key].error(key, str(error)) from None

    costs = series("cost", 0.0)
    quadratic_costs = series("quadratic_cost", 0.0)
    lower = series("minimum", 0.0)
    upper = series("capacity", np.inf)
    if not _has_schedule(plant, lower, upper):
        raise setting.error(
            "", "no schedule meets minimum, capacity, ramp and energy together; loosen one"
        )
    changes = sparse.eye(periods - 1, periods, 1) - sparse.eye(periods - 1, periods)
    rows = sparse.csr_array((0, periods))
    limits = np.empty(0)
    for more, limit in (
        (changes, plant.ramp),
        (-changes, plant.ramp),
        (np.ones((1, periods)), plant.energy),
    ):
        if limit is not None:
            rows = sparse.vstack([rows, sparse.csr_array(more)])
            limits = np.append(limits, [limit] * more.shape[0])
    numbers = costs, quadratic_costs, lower, upper, limits
    if periods > _DENSE_PERIODS:
        return PlannedFirm(_planner(rows, *numbers), slopes, repr(plant), numbers)
    region = Polyhedron(lower, upper, rows.toarray(), limits, np.zeros(limits.size, bool))
    return _DenseFirm(region, slopes, repr(plant), numbers)


def _has_schedule(plant: Plant, lower: Vector, upper: Vector) -> bool:
    """Whether the least schedule that the minimums and the ramp allow meets the other limits."""
    if plant.ramp is not None:
        climb = min(plant.ramp, lower.max()) * np.arange(lower.size)
        after = np.maximum.accumulate(lower + climb) - climb
        lower = np.maximum(after, np.maximum.accumulate((lower - climb)[::-1])[::-1] + climb)
    lower = lower - _ROUNDING * lower.max()
    return bool((lower <= upper).all() and (plant.energy is None or lower.sum() <= plant.energy))


def _planner(
    rows: Any, costs: Vector, quadratic_costs: Vector, lower: Vector, upper: Vector, limits: Vector
) -> Planner:
    """A firm as a conic program.

    Its variables are the schedule as a use, and then a copy that bears the costs.
    """
    from scipy import sparse

    from fedsp.markets.cones import Cones
    from fedsp.markets.conic import ConicPlanner, Program

    periods = np.arange(costs.size)
    each = sparse.identity(costs.size, format="csr")
    is_capped = np.isfinite(upper)
    blocks = [[each, -each], [None, -each], [None, each[is_capped]], [None, rows]]
    b = np.concatenate([0 * lower, -lower, upper[is_capped], limits])
    P = sparse.csc_array(sparse.diags(np.append(0 * costs, 2 * quadratic_costs)))
    P.eliminate_zeros()
    cones = Cones(costs.size, b.size - costs.size, [], [], 0, [], [])
    c = np.append(0 * costs, costs)
    A = sparse.csc_array(sparse.bmat(blocks))
    return ConicPlanner(
        Program(P, c, 0.0, A, b, cones, periods, periods), [costs.size], lambda x: []
    )


class _DenseFirm(Firm):
    """A firm that solves its own quadratic program, for few periods, where an active-set method is
    quicker than Clarabel, and exact.
    """

    def __init__(
        self, region: Polyhedron, slopes: Vector, description: str, numbers: tuple[Vector, ...]
    ) -> None:
        super().__init__(slopes, description, numbers)
        self._region = region
        (self._costs, self._quadratic_costs) = numbers[:2]

    def supply(self, paid: Vector, slopes: Vector) -> Response:
        schedule, multipliers = self._region.minimise(
            slopes + 2 * self._quadratic_costs, self._costs - paid
        )
        cost = dot(self._costs + self._quadratic_costs * schedule, schedule)
        return Response(schedule, cost, constraints=(multipliers,))

    def response(self, paid: Vector) -> Matrix:
        binds = self.supply(paid, self.slopes).constraints[0] != 0
        size = self.slopes.size
        roots = ~binds[:size] / np.sqrt(self.slopes + 2 * self._quadratic_costs)
        held = self._region.rows[binds[size:]] * roots
        free = np.eye(size) - np.linalg.pinv(held, 1e-10) @ held
        return roots[:, None] * np.where(np.abs(free) > 1e-12, free, 0.0) * roots
