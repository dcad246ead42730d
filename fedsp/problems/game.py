"""What games share: constraints on all players, their prices, and the gain from deviating."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from msgspec import Meta, Struct

from fedsp.core import limits
from fedsp.core.errors import (
    DivergenceError,
    InputError,
    OracleError,
    listed,
    number,
    quoted,
    suggestion,
)
from fedsp.core.method import Context, Exchanges
from fedsp.core.records import Finite
from fedsp.core.result import Result
from fedsp.core.sets import Box, Polyhedron
from fedsp.core.site import FiniteSum, Jacobian, Site, SiteOracle, UncopiedValue
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Matrix, Vector, dot, norm
from fedsp.problems.base import (
    Arrays,
    Extras,
    Place,
    Problem,
    Reporter,
    ReportInput,
    SiteData,
    StageInput,
    StageOutput,
)
from fedsp.problems.findings import Findings, Section, TextTable, block_sections, tidy
from fedsp.solvers.local import CALLS, solve_locally
from fedsp.solvers.players import project_privately
from fedsp.solvers.slopes import Sample
from fedsp.tables.schema import Schema

# Constraints that bind all blocks together.
#
# Each gets a price, in a last block of z. F gains the prices' pull on the other blocks, and the
# constraints' slack as the prices' own part, so a solution is a variational equilibrium.


_KINDS = ("at_most", "at_least", "equal")
_SAME_PRICE = "Every player pays the same price for a unit of a constraint; one with slack is free."
PRICES = "\0prices"  # no block of a user's has such a name


class SharedSpec(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A constraint that binds all blocks together, as a job writes it."""

    coefficients: Annotated[dict[str, Finite | tuple[Finite, ...]], Meta(min_length=1)]
    at_most: Finite | None = None
    at_least: Finite | None = None
    equal: Finite | None = None

    def __post_init__(self) -> None:
        if sum(side is not None for side in (self.at_most, self.at_least, self.equal)) != 1:
            raise ValueError("give exactly one of at_most, at_least and equal")

    @property
    def kind(self) -> str:
        return next(key for key in _KINDS if getattr(self, key) is not None)


class SharedConstraints:
    """rows·z ≤ limits, or = where `is_equality`. Rows have length 1, so that prices are like F."""

    def __init__(self, specs: Mapping[str, SharedSpec], sizes: Mapping[str, int]) -> None:
        self.specs = specs
        self.names = list(specs)
        given = np.array([_row(name, spec, sizes) for name, spec in specs.items()])
        signs = np.array([-1.0 if spec.kind == "at_least" else 1.0 for spec in specs.values()])
        self.factors = signs / np.linalg.norm(given, axis=1)
        self.rows = given * self.factors[:, None]
        self.limits = np.array([getattr(s, s.kind) for s in specs.values()]) * self.factors
        self.is_equality = np.array([spec.kind == "equal" for spec in specs.values()])
        self.size = given.shape[1]

    @property
    def block(self) -> Block:
        return Block(PRICES, len(self.names), Box(np.where(self.is_equality, -np.inf, 0.0), np.inf))

    def slack(self, z: Vector) -> Vector:
        return self.limits - self.rows @ z[: self.size]

    def slack_jacobian(self, z: Vector) -> Matrix:
        return np.pad(-self.rows, ((0, 0), (0, z.size - self.size)))

    def with_prices(self, oracle: SiteOracle, entries: slice | None) -> SiteOracle:
        """A site's oracle with the prices' terms. `entries` is its block, if it is a player."""
        size = self.size
        pull = self.rows[:, entries or slice(None)].T

        def priced(value: Vector, z: Vector) -> Vector:
            value = value + pull @ z[size:]
            return value if entries else np.append(value, self.slack(z))

        def jacobian(z: Vector) -> Matrix:
            own = np.column_stack([oracle.need(Jacobian).at(z[:size]), pull])
            return own if entries else np.concatenate([own, self.slack_jacobian(z)])

        without_prices = Jacobian | FiniteSum | UncopiedValue
        kept = [c for c in oracle.capabilities if not isinstance(c, without_prices)]
        if oracle.find(Jacobian):
            kept.append(Jacobian(jacobian))
        if (terms := oracle.find(FiniteSum)) is not None:
            kept.append(FiniteSum(terms.terms, lambda z, j: priced(terms.sample(z[:size], j), z)))
        return SiteOracle(lambda z: priced(oracle.value(z[:size]), z), *kept)

    def fields(self, z: Vector) -> dict[str, Any]:
        """`prices` and `constraints` of the result."""
        sizes = np.abs(self.limits) + np.abs(self.rows) @ np.abs(z[: self.size])
        binds = self.is_equality | (self.slack(z) <= 1e-6 * sizes)
        prices = z[self.size :] * np.abs(self.factors) + 0.0
        values = self.rows @ z[: self.size]
        states = zip(self.specs.items(), values / self.factors, binds.tolist(), strict=True)
        constraints = {
            name: {"value": float(value) + 0.0, spec.kind: getattr(spec, spec.kind), "binds": tight}
            for (name, spec), value, tight in states
        }
        named = dict(zip(self.names, prices.tolist(), strict=True))
        return {"prices": named, "constraints": constraints}


def _row(name: str, spec: SharedSpec, sizes: Mapping[str, int]) -> Vector:
    if unknown := spec.coefficients.keys() - sizes.keys():
        block = min(unknown)
        raise ValueError(f"shared.{name}: {quoted(block)} is unknown; {suggestion(block, sizes)}")
    parts = []
    for block, size in sizes.items():
        given = spec.coefficients.get(block, 0.0)
        if isinstance(given, tuple) and len(given) not in (1, size):
            raise ValueError(
                f"shared.{name}: {quoted(block)} has {len(given)} coefficients for {size} entries;"
                " give that many, or one"
            )
        parts.append(np.zeros(size) + given)
    if not (row := np.concatenate(parts)).any():
        raise ValueError(f"shared.{name}: all its coefficients are 0")
    return row


def shared_findings(result: Result) -> tuple[list[str], Sequence[Section]]:
    if not (result.constraints and result.prices):
        return [], []
    rows: list[Any] = []
    for name, state in result.constraints.items():
        kind = next(key for key in _KINDS if key in state)
        binds = state["binds"]
        value = float(tidy(np.array([state["value"]]), abs(state[kind]) + 1)[0])
        status, price = ("binds", result.prices[name]) if binds else ("slack", 0.0)
        rows.append([name, value, kind.replace("_", " "), state[kind], status, price])
    binding = [name for name, state in result.constraints.items() if state["binds"]]
    lead = [f"“{name}” binds, at a price of {result.prices[name] + 0.0:.6g}." for name in binding]
    if len(binding) > 3 or not binding:
        lead = [f"{len(binding) or 'None'} of the {len(rows)} shared constraints bind."]
    table = TextTable(["Constraint", "Total", "", "Limit", "", "Price"], rows)
    return lead, [Section("Shared constraints", [table, _SAME_PRICE])]


# Whether shared constraints can be met at all. If not, their prices would grow for ever.


_PROBES = 200
_FAR = 1e7  # times the problem's size


def require_feasible(context: Context, shared: SharedConstraints) -> Exchanges[None]:
    """Column generation: mix the feasible points seen so far to miss the constraints least.

    The multipliers of that linear program say which way a better point lies, and projecting a
    point that is far that way finds it. No more of a private set shows than is needed.
    """
    names = np.append(shared.names, np.array(shared.names)[shared.is_equality])
    rows = np.concatenate([shared.rows, -shared.rows[shared.is_equality]])
    limits = np.concatenate([shared.limits, -shared.limits[shared.is_equality]])

    def projected(v: Vector) -> Exchanges[Vector]:
        z = context.space.project(np.append(v, np.zeros(len(shared.names))))
        if context.has_private_sets:
            z, _ = yield from project_privately(context, z)
        return z[: shared.size]

    start = yield from projected(context.space.start()[: shared.size])
    units = _units(context, rows, np.abs(limits) + np.abs(rows) @ np.abs(start))
    lengths = np.linalg.norm(rows * units, axis=1)
    rows = rows / lengths[:, None]
    limits = limits / lengths
    misses = [rows @ start - limits]
    reach = size = max(norm(start / units), np.abs(limits).max(), 1e-9)
    for _ in range(_PROBES if misses[0].max() > 0 else 0):
        least, weights = _least_miss(np.array(misses) / size)
        if least <= 1e-7:
            return
        far = start - reach * units**2 * (weights @ rows)
        misses.append(rows @ (yield from projected(far)) - limits)
        is_no_better = weights.dot(misses[-1]) > least * size / 2
        if is_no_better and reach >= _FAR * size:
            guilty = list(map(quoted, dict.fromkeys(names[weights > 1e-9].tolist())))
            subject = "constraints {} cannot all" if guilty[1:] else "constraint {} cannot"
            fault = f"the shared {subject.format(listed(guilty))} be met"
            raise InputError(f"{fault} within the blocks' own sets; loosen one of those")
        reach = min(reach * (100 if is_no_better else 2), _FAR * size)


def _units(context: Context, rows: Matrix, amounts: Vector) -> Vector:
    """For each block, a move that is enough to matter to every constraint that it is in."""
    parts = [part for _, part in context.space.parts[:-1]]
    lengths = np.array([np.linalg.norm(rows[:, part], axis=1) for part in parts])
    moves = (amounts / np.where(lengths > 0, lengths, np.inf)).max(axis=1)
    for _ in parts:  # a constraint whose limit is 0 passes the units of one block on to the others
        if moves.all() or not moves.any():
            break
        passed = (moves @ lengths / np.where(lengths > 0, lengths, np.inf)).max(axis=1)
        moves = np.where(moves > 0, moves, passed)
    return np.repeat(np.where(moves > 0, moves, 1.0), [part.stop - part.start for part in parts])


def _least_miss(misses: Vector) -> tuple[float, Vector]:
    from scipy.optimize import linprog

    count, constraints = misses.shape
    lengths = np.maximum(np.abs(misses).max(axis=1), 1.0)  # far points count in small amounts
    found = linprog(
        np.append(np.zeros(count), 1.0),
        np.column_stack([misses.T / lengths, -np.ones(constraints)]),
        np.zeros(constraints),
        [np.append(1 / lengths, 0.0)],
        [1.0],
        [(0, None)] * count + [(-1, None)],
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    return (found.fun, -found.ineqlin.marginals) if found.success else (0.0, np.zeros(constraints))


# What a player could gain by changing only its own decision.


_RADII = np.array([10, 1e3])  # times the size of all decisions, plus 1
_ROUNDING = 1e-10  # of a projection, beside the gradient
_COSTLY_CALLS = 100  # where each takes quadratic programs; fewer only loosen the bound


def deviation_bound(site: Site, z: Vector) -> float | None:
    """A bound for a cost f that is convex in the player's own block, from its gradient G alone.

    For any u, and V in (G + ∂ψ)(u), every deviation w has
    f(z) − f(w) ≤ ⟨G(z), z − u⟩ + ‖V‖·‖w − u‖. This takes u near the best response, where V is all
    but 0, and w within a radius of u. None where no best response is found that near.
    """
    mine = site.own_part(z)
    (block,) = site.own.blocks
    try:
        value = site(z)
        for radius in (1 + norm(z)) * _RADII:
            # A slight pull keeps the best response finite where the cost is linear.
            pull = max(site.own.residual(mine, value), 1e-200) / (100 * radius)
            found = solve_locally(
                lambda u, pull=pull: site(site.with_own(z, u)) + pull * (u - mine),  # type: ignore[misc]
                site.own,
                Sample(z=mine, value=value, own=None),
                lambda first, _: max(1e-6 * first, _ROUNDING * norm(value)),
                max(pull, norm(value) / radius),
                calls=_COSTLY_CALLS if isinstance(block.set, Polyhedron) else CALLS,
            )
            if norm(found.point - mine) < radius / 2:
                left = site(site.with_own(z, found.point)) + found.normal
                penalty = block.l1 * float(np.abs(mine).sum() - np.abs(found.point).sum())
                return max(0.0, dot(value, mine - found.point) + penalty + radius * norm(left))
    except (OracleError, DivergenceError):
        pass
    return None


# What problems with players, or with shared constraints, have in common.


G = TypeVar("G", bound="Game")


class PlayerData(SiteData[G]):
    """A player at its site."""

    def own_oracle(self) -> SiteOracle:
        """The player's oracle, without the terms of the shared constraints."""
        raise NotImplementedError

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        if (shared := self.problem.constraints(place.sites)) is None:
            return self.own_oracle()
        if self.problem.split != "players":
            return shared.with_prices(self.own_oracle(), None)
        _, entries = Space(self.problem.decisions(place.sites)).parts[place.index]
        return shared.with_prices(self.own_oracle(), entries)

    @property
    def has_own_result(self) -> bool:  # type: ignore[override]
        return self.problem.split == "players"

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        (z,) = extras
        gain = deviation_bound(site, extras[0])
        if gain is not None and (shared := self.problem.constraints(self.place.sites)):
            gain += abs(float(z[shared.size :] @ shared.slack(z)))  # it may also use up the slack
        return told.changed(deviation_gain=gain)


class GameReporter(Reporter[G]):
    """The report of a game."""

    def outcome(self, run: StageInput) -> StageOutput:
        shared = self.problem.constraints(run.context.sites)
        for_sites = (run.point,) if self.problem.split == "players" else ()
        return StageOutput(shared.fields(run.point) if shared else {}, for_sites)

    def solution(self, schema: Schema, blocks: Arrays, q: Vector | None) -> Arrays:
        return {name: array + 0.0 for name, array in blocks.items() if name != PRICES}

    def findings(self, run: ReportInput) -> Findings:
        (lead, shared) = shared_findings(run.result)
        solution = run.result.solution
        if self.problem.split != "players":
            return Findings("The solution", lead, [*block_sections(solution, "Variables"), *shared])
        sections = [*block_sections(solution, "Decisions"), *shared]
        return Findings("A Nash equilibrium", lead + own_findings(run.result), sections)


class Game(Problem, frozen=True, kw_only=True):
    """A problem with players, or with shared constraints."""

    reporter_class: ClassVar[type[Reporter[Any]]] = GameReporter
    shared: dict[str, SharedSpec] = {}  # noqa: RUF012

    @property
    def is_linear_in_a_block(self) -> bool:  # type: ignore[override]
        return bool(self.shared)

    def decisions(self, sites: int) -> list[Block]:
        """The blocks, without the prices."""
        raise NotImplementedError

    def constraints(self, sites: int) -> SharedConstraints | None:
        if not self.shared:
            return None
        return SharedConstraints(self.shared, {b.name: b.size for b in self.decisions(sites)})

    def require(self, sites: int, graph: bool) -> None:
        if len(self.shared) * sum(block.size for block in self.decisions(sites)) > limits.DIMENSION:
            raise ValueError(f"shared is limited to {limits.DIMENSION:,} coefficients")
        self.constraints(sites)

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        shared = self.constraints(sites)
        return self.decisions(sites) + ([shared.block] if shared else [])

    def price_player(self, space: Space, sites: int) -> Site | None:
        if self.split != "players" or (shared := self.constraints(sites)) is None:
            return None
        oracle = SiteOracle(shared.slack, Jacobian(shared.slack_jacobian))
        entries = np.arange(shared.size, space.size)
        return Site(oracle, space, index=sites, own=Space(space.blocks[-1:]), entries=entries)

    def opening(self, context: Context) -> Exchanges[None]:
        if shared := self.constraints(context.sites):
            yield from require_feasible(context, shared)


def own_findings(result: Result) -> list[str]:
    """What a player could gain by deviating, in words.

    In a site's own report; the server's only says what an equilibrium is.
    """
    if (gain := result.deviation_gain) is None:
        is_converged = result.status == "converged"
        return ["No player gains by changing only its own decision."] if is_converged else []
    profit = [] if result.profit is None else [f"Your profit is {number(result.profit)}."]
    return [*profit, f"By changing only your own decision you could gain at most {gain:.2g}."]
