"""Random problems whose variables are in unlike units, with their solutions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import fedsp
from fedsp.core.vectors import Matrix, Vector
from testbed.instances import affine

KINDS = ("linear", "quadratic", "flat", "saddle", "nash")


@dataclass(frozen=True)
class Instance:
    """F(z) = Jz + q on a box, with shared rows·z ≤ limits. All is in unit scale."""

    sizes: list[int]
    jacobian: Matrix
    offset: Vector
    upper: Vector  # the lower bounds are 0
    rows: Matrix
    limits: Vector
    is_equality: Vector
    solution: Vector | None  # None if there is none
    prices: Vector
    seen: Matrix  # the solutions agree in seen·z


def instance(seed: int) -> Instance:
    """The optimality conditions are planted, with as many free variables as make them unique."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    sizes = random.integers(1, 6, random.integers(2, 5)).tolist()
    size = sum(sizes)
    count = int(random.integers(1, min(size, 4)))
    is_interior = random.permutation(size) < (
        count if kind in ("linear", "saddle") else max(count, size // 2)
    )
    capacity, is_high = random.uniform(1, 3, size), random.random(size) < 0.4
    z = np.where(is_interior, random.uniform(0.2, 0.8, size), is_high) * capacity
    upper = np.where(is_high | (random.random(size) < 0.5), capacity, np.inf)
    push = np.where(is_interior, 0, np.where(is_high, -1, 1)) * random.uniform(0.1, 1, size)
    root, turn = random.normal(size=(2, size, size)) / size**0.5
    jacobian = root @ root.T + 0.05 * np.eye(size) + (turn - turn.T) / 2 * (kind == "nash")
    rows, prices = random.normal(size=(count, size)), random.uniform(0.2, 2, count)
    seen, is_equality = np.eye(size), random.random(count) < 0.4
    if kind in ("linear", "saddle"):
        jacobian = np.zeros((size, size))
    elif kind == "flat":  # some directions change neither the cost nor any constraint
        jacobian = root[:, :1] @ root[:, :1].T
        seen = np.vstack([root[:, 0], rows, push])
    elif kind == "nash":
        rows, prices, is_equality = rows[:0], prices[:0], is_equality[:0]
    offset, limits = push - jacobian @ z - prices @ rows, rows @ z
    if kind != "nash" and random.random() < 0.5:  # a constraint with slack
        rows = np.vstack([rows, random.normal(size=size)])
        limits = np.append(limits, rows[-1] @ z + random.uniform(0.2, 1))
        prices, is_equality = np.append(prices, 0), np.append(is_equality, False)
    solution: Vector | None = z
    if kind in ("linear", "saddle") and seed // len(KINDS) % 4 == 3:
        solution = None
        if random.random() < 0.5:  # demand above capacity
            upper, rows[0], limits[0] = capacity, -1, -capacity.sum() * random.uniform(1.01, 2)
        else:  # a profit without end
            upper[0], offset[0], rows[:, 0] = np.inf, -random.uniform(0.01, 1), 0
            rows[:, 1] += ~rows.any(axis=1)
    if kind != "saddle":
        return Instance(
            sizes, jacobian, offset, upper, rows, limits, is_equality, solution, prices, seen
        )
    # The prices are a player's variables, so fedsp does not know what they are.
    count, none = len(rows), np.empty(0)
    jacobian = np.block([[jacobian, rows.T], [-rows, np.zeros((count, count))]])
    offset, upper = np.append(offset, limits), np.append(upper, np.full(count, np.inf))
    solution = None if solution is None else np.append(z, prices)
    return Instance(
        [*sizes, *[1] * count],
        jacobian,
        offset,
        upper,
        np.empty((0, offset.size)),
        none,
        none,
        solution,
        none,
        np.eye(offset.size),
    )


def solved(seed: int, decades: float, **keys: Any) -> tuple[str, int, float]:
    """The status, the rounds and the error, with units drawn from ±`decades` powers of ten."""
    p, random = instance(seed), np.random.default_rng([seed, 1])
    by_players, is_private = seed // 20 % 2, seed // 40 % 3 == 1

    def draw(count: int) -> Vector:
        return 10 ** (decades * random.uniform(-1, 1, count))

    unit, row_units = np.repeat(draw(len(p.sizes)), p.sizes), draw(len(p.rows))
    # Players who share a price must count their costs in one unit.
    cost = np.repeat(draw(len(p.sizes)), p.sizes) if by_players and not len(p.rows) else draw(1)
    jacobian, offset = np.c_[cost / unit] * p.jacobian / unit, cost / unit * p.offset
    parts = {
        f"b{k}": part
        for k, part in enumerate(np.split(np.arange(unit.size), np.cumsum(p.sizes)[:-1]))
    }
    highs = np.where(np.isfinite(p.upper), p.upper * unit, None)
    blocks = {
        name: {"size": at.size, "set": {"box": [0, highs[at].tolist()]}}
        for name, at in parts.items()
    }
    shared = {
        f"c{k}": {
            "coefficients": {
                name: (row_units[k] * row / unit)[at].tolist() for name, at in parts.items()
            },
            "equal" if p.is_equality[k] else "at_most": float(row_units[k] * p.limits[k]),
        }
        for k, row in enumerate(p.rows)
    }
    if by_players:
        oracles = [affine(jacobian[at], offset[at]) for at in parts.values()]
        for oracle, block in zip(oracles, blocks.values(), strict=True) if is_private else ():
            oracle.set = block.pop("set")
    else:
        shift = cost / unit * random.normal(size=unit.size)
        oracles = [affine(jacobian / 2, offset + shift), affine(1.5 * jacobian, offset - shift)]
    problem = {"name": "custom", "split": "players" if by_players else "data", "blocks": blocks}
    job = {"problem": problem | {"shared": shared}, "sites": len(oracles), "server_is_site": False}
    try:
        result = fedsp.run(job | {"stop": {"max_rounds": 200}} | keys, oracle=oracles)
    except fedsp.InputError as error:
        if "be met" not in str(error):
            raise
        return "refused", 0, np.inf
    rounds = result.rounds + result.check_rounds
    if p.solution is None or result.status != "converged":
        return result.status, rounds, np.inf
    z = np.concatenate(list(result.solution.values())) / unit
    prices = np.array(list((result.prices or {}).values())) * row_units / cost[0]
    errors = np.append(p.seen @ (z - p.solution), prices - p.prices)
    return result.status, rounds, float(np.abs(errors).max())
