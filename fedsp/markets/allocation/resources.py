"""The shared resources: as a job states them, and as the methods see them."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from fedsp.core import limits
from fedsp.core.errors import listed, quoted
from fedsp.core.records import Finite, NonNegative
from fedsp.core.sets import Box
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Matrix, Vector

# After a resource's name, in a solution
PRICE = "_price"
TOTAL = "_total"
_NO_LIMIT = 1e15

Bound = Finite | tuple[Finite | None, ...] | None
Label = Annotated[str, Meta(max_length=100)]


class Cost(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A public cost of each entry's total t: linear·t + quadratic·t²."""

    linear: Finite | tuple[Finite, ...] = 0.0
    quadratic: NonNegative | tuple[NonNegative, ...] = 0.0


class Resource(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One shared resource of a job.

    Each bound is one number, or one per entry, where null is no bound.
    """

    size: Annotated[int, Meta(ge=1, le=limits.RESOURCE_ENTRIES)] | None = None
    equal: Bound = None
    at_least: Bound = None
    at_most: Bound = None
    cost: Cost | None = None
    agree: bool = False
    unit: Label = ""
    labels: tuple[Label, ...] = ()

    def __post_init__(self) -> None:
        has_sides = self.at_least is not None or self.at_most is not None
        is_total = has_sides or self.equal is not None or self.cost is not None
        if self.agree and is_total:
            raise ValueError(
                "a value that the agents `agree` on has no total to bound or to cost; put that"
                " into an agent's model"
            )
        if not (is_total or self.agree) or (has_sides and self.equal is not None):
            raise ValueError(
                "give `equal`, or one or both of `at_least` and `at_most`, or a `cost`; or"
                " `agree: true`"
            )
        if self.labels and len(self.labels) != self.entries:
            raise ValueError(
                f"has {len(self.labels):,} labels for {self.entries:,} entries; give one for each"
            )
        for key, numbers in self._lists.items():
            if len(numbers) not in (1, self.entries):
                raise ValueError(
                    f"{key} has {len(numbers)} numbers for {self.entries} entries; give that many,"
                    " or one"
                )
        box = self.box
        if (crossed := np.flatnonzero(box.lower > box.upper)).size:
            raise ValueError(f"at_least is above at_most in entry {crossed[0] + 1}; correct one")

    @property
    def _lists(self) -> dict[str, tuple[float | None, ...]]:
        keys = {"equal": self.equal, "at_least": self.at_least, "at_most": self.at_most}
        if self.cost is not None:
            keys |= {"cost.linear": self.cost.linear, "cost.quadratic": self.cost.quadratic}
        return {key: value for key, value in keys.items() if isinstance(value, tuple)}

    @property
    def entries(self) -> int:
        longest = max(map(len, self._lists.values()), default=len(self.labels))
        return self.size or longest or 1

    @property
    def box(self) -> Box:
        equal = 0.0 if self.agree else self.equal
        lower = self.by_entry(self.at_least if equal is None else equal)
        upper = self.by_entry(self.at_most if equal is None else equal)
        return Box(
            np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        )

    def by_entry(self, numbers: Bound) -> Vector:
        return np.zeros(self.entries) + np.array(numbers, float)

    def blocks(self, name: str, units: Vector | float = 1.0) -> tuple[Block, Block]:
        """What the agents add up, and what the server sends them all.

        Those are a total and its price. Where agents agree, they change places: each has a price
        of its own, these add up to 0, and the value is common.
        """
        added = name + PRICE if self.agree else name
        common = name if self.agree else name + PRICE
        box = self.box
        return (
            Block(
                added, self.entries, _Total(box.lower / units, box.upper / units, name, self, units)
            ),
            Block(common, self.entries),
        )


class _Total(Box, frozen=True):
    """The bounds on a sum over the agents, with the resource that it belongs to."""

    name: str
    resource: Resource
    units: Vector | float


class Resources:
    """The shared resources, as the methods see them.

    A point has a block for each resource's total, in its bounds, and then one for its prices.
    Where a total has a public cost, the server supplies it as one more agent. That agent keeps to
    the `stated` bounds, and the total with it must be 0.

    Each entry is counted in `units` of its own, so that one scale suits a whole resource.

    With a `cap` on the prices, by resource, a bound may be broken at that fine for each unit.
    """

    def __init__(self, space: Space, cap: Vector | None = None) -> None:
        totals = [block.set for block in space.blocks if isinstance(block.set, _Total)]
        self.names = [total.name for total in totals]
        self.each = [total.resource for total in totals]
        self.sizes = [block.size for block in space.blocks[: len(totals)]]
        self.count = len(totals)
        self.size = space.size // 2
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.stated = Box(
            np.concatenate([total.lower for total in totals]),
            np.concatenate([total.upper for total in totals]),
        )
        self.agrees = np.array([each.agree for each in self.each])
        self.is_agreed: NDArray[np.bool_] = np.repeat(self.agrees, self.sizes)
        self.units = np.concatenate([t.units + np.zeros(t.resource.entries) for t in totals])
        self.has_cost: NDArray[np.bool_] = np.repeat(
            [each.cost is not None for each in self.each], self.sizes
        )
        self.lower = np.where(self.has_cost, 0.0, self.stated.lower)
        self.upper = np.where(self.has_cost, 0.0, self.stated.upper)
        self.cap = self.spread(np.where(self.agrees, np.inf, np.inf if cap is None else cap))

    def costs(self) -> tuple[Vector, Vector]:
        """The linear and the quadratic coefficients of the public cost."""
        costs = [(each, each.cost or Cost()) for each in self.each]
        linear = np.concatenate([each.by_entry(cost.linear) for each, cost in costs])
        quadratic = np.concatenate([each.by_entry(cost.quadratic) for each, cost in costs])
        return linear * self.units, quadratic * self.units**2

    @property
    def point_units(self) -> Vector:
        """What turns a point into the user's units."""
        added = np.where(self.is_agreed, 1 / self.units, self.units)
        return np.concatenate([added, 1 / added])

    def spread(self, by_resource: Vector) -> Vector:
        return np.repeat(by_resource, self.sizes)

    def split(self, by_entry: Vector) -> dict[str, Vector]:
        return dict(zip(self.names, np.split(by_entry, self._starts[1:]), strict=True))

    def peaks(self, by_entry: Vector) -> Vector:
        """The largest size of an entry, for each resource."""
        return np.maximum.reduceat(np.abs(by_entry), self._starts)

    @property
    def limit_sizes(self) -> Vector:
        """The largest size of a bound, for each resource. One such as 1e20 stands for none."""
        sizes = np.abs(np.array([self.stated.lower, self.stated.upper]))
        return self.peaks(np.where(sizes < _NO_LIMIT, sizes, 0.0).max(axis=0))

    def allowed(self, price: Vector) -> Vector:
        """The nearest prices that are 0 where they would need a bound that is not there."""
        least = np.where(np.isinf(self.lower), 0.0, -self.cap)
        most = np.where(np.isinf(self.upper), 0.0, self.cap)
        return np.clip(price, least, most) + 0.0

    def within(self, price: Vector, total: Vector) -> Vector:
        """The nearest totals that meet the bounds, and are in equilibrium with these prices."""
        free = np.clip(total, self.lower, self.upper)
        return np.where(price > 0, self.upper, np.where(price < 0, self.lower, free))

    def target(self, price: Vector, total: Vector) -> Vector:
        """Likewise, but at a price that has reached its cap the bound may stay broken."""
        within = self.within(price, total)
        is_fined = (np.abs(price) >= self.cap) & (price * (total - within) > 0)
        return np.where(is_fined, total, within)

    def worth(self, price: Vector) -> float:
        """The most that totals within the bounds are worth at prices that are `allowed`."""
        return float(price @ self.within(price, np.zeros(self.size)))

    def mirrored(self, slopes: Matrix) -> Matrix:
        """Makes the agents' sensitivity symmetric, and turns it back.

        Between a price and a value that is agreed on, it is antisymmetric.
        """
        if not self.agrees.any():
            return slopes
        return np.where(np.outer(self.is_agreed, ~self.is_agreed), -slopes, slopes)

    def described(self, is_chosen: Vector) -> str:
        """Some entries in words: by their labels, or counted from 1."""
        parts = []
        for (name, chosen), each in zip(self.split(is_chosen).items(), self.each, strict=True):
            names = [each.labels[k] if each.labels else str(k + 1) for k in np.flatnonzero(chosen)]
            noun = "" if each.labels else "entry " if len(names) == 1 else "entries "
            if names:
                where = "" if chosen.size == 1 else f" ({noun}{listed(names, 12)})"
                parts.append(quoted(name) + where)
        return " and ".join(parts)
