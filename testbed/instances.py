"""Seeded problems with known answers, for the benchmarks and the tests."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fedsp.core.vectors import Matrix, Oracle, Vector

_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def affine(jacobian: Matrix, offset: Vector) -> Oracle:
    return lambda z: jacobian @ z + offset


def with_spectrum(random: np.random.Generator, eigenvalues: Vector) -> Matrix:
    axes, _ = np.linalg.qr(random.standard_normal((eigenvalues.size,) * 2))
    return axes * eigenvalues @ axes.T


@dataclass(frozen=True)
class TwoPlayers:
    """F(z) = Jz + q, of which each player holds half the rows."""

    jacobian: Matrix
    offset: Vector
    size_x: int
    box: tuple[float, float] | None = None

    @property
    def oracles(self) -> list[Oracle]:
        halves = slice(self.size_x), slice(self.size_x, None)
        return [affine(self.jacobian[rows], self.offset[rows]) for rows in halves]

    @property
    def blocks(self) -> dict[str, dict[str, object]]:
        region = {"set": {"box": self.box}} if self.box else {}
        sizes = {"x": self.size_x, "y": self.offset.size - self.size_x}
        return {name: {"size": size, **region} for name, size in sizes.items()}

    @property
    def solution(self) -> Vector:
        return np.linalg.solve(self.jacobian, -self.offset)


def game_q(seed: int = 0, coupling: float = 1.0, curvature: float = 1.0) -> TwoPlayers:
    """Own curvatures from 0.1 to 100. With no curvature it is bilinear, on [−1, 1]."""
    random = np.random.default_rng(seed)
    a, c = (curvature * with_spectrum(random, np.logspace(-1, 2, 50)) for _ in range(2))
    b = random.standard_normal((50, 50))
    b *= coupling / np.linalg.norm(b, 2)
    box = None if curvature else (-1.0, 1.0)
    return TwoPlayers(np.block([[a, b], [-b.T, c]]), random.standard_normal(100), 50, box)


def worst_case_bilinear(size: int) -> TwoPlayers:
    """The Decoupled Method paper's hard instance ⟨Ax − b, y⟩, with L = 1 and ‖x*‖ = 1."""
    k = np.arange(1.0, size + 1)
    a = (np.diag(np.sqrt((k + 1) / k)) - np.diag(np.sqrt(k / (k + 1))[:-1], 1)) / 2
    b = np.sqrt(6 * (size + 1) / (size * (2 * size + 1))) / (2 * np.sqrt(k * (k + 1)))
    zeros = np.zeros_like(a)
    return TwoPlayers(np.block([[zeros, a.T], [-a, zeros]]), np.append(0 * b, b), size)


def quadratic_terms(
    seed: int = 0, sites: int = 20, terms: int = 100, size: int = 20
) -> tuple[Matrix, Matrix]:
    """The ProxSkip paper's game, as stacks of J and q with each site's terms in a run."""
    random = np.random.default_rng(seed)

    def term() -> Matrix:
        a, b, c = (with_spectrum(random, random.uniform(low, 1, size)) for low in (0.01, 0, 0.01))
        return np.block([[a, b], [-b, c]])

    jacobians = np.array([term() for _ in range(sites * terms)])
    return jacobians, random.standard_normal((sites * terms, 2 * size))


def policeman(seed: int = 0, sites: int = 5, samples: int = 2000, size: int = 25) -> Matrix:
    """Each site's mean of matrices C∘(1 ± 1), with a sign drawn for every entry."""
    random, k = np.random.default_rng(seed), np.arange(size)
    wealth = np.abs(random.standard_normal(size))
    c = wealth * (1 - np.exp(-0.8 * np.abs(k[:, None] - k)))
    return c * 2 * random.binomial(samples, 0.5, (sites, size, size)) / samples


def game_value(a: Matrix) -> float:
    """min_x max_y xᵀAy, by a linear program."""
    rows, columns = a.shape
    return linprog(
        np.append(np.zeros(rows), 1),
        np.column_stack([a.T, -np.ones(columns)]),
        np.zeros(columns),
        [np.append(np.ones(rows), 0)],
        [1],
        [(0, None)] * rows + [(None, None)],
        options=_EXACT,
    ).fun


def gaussians() -> Matrix:
    """Instance G: ten histograms on 30 points."""
    t = np.linspace(-10, 10, 30)
    means, variances = np.linspace(-5, 5, 10)[:, None], np.linspace(0.8, 1.8, 10)[:, None]
    bumps = np.exp(-((t - means) ** 2) / (2 * variances))
    return bumps / bumps.sum(axis=1, keepdims=True)


def random_histograms(seed: int, sites: int, *shape: int, power: float = 1.0) -> Matrix:
    """Uniform masses; a higher `power` makes them more uneven."""
    masses = np.random.default_rng(seed).random((sites, np.prod(shape))) ** power
    return (masses / masses.sum(axis=1, keepdims=True)).reshape(sites, *shape)


def grid_cost(*shape: int) -> Matrix:
    points = np.indices(shape).reshape(len(shape), -1).T
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    return squares / squares.max()


def barycenter_value(
    histograms: Matrix, cost: Matrix, weights: Vector | None = None, at: Vector | None = None
) -> float:
    """The least weighted mean of OT(x, histogram), or that mean `at` one x, by a linear program."""
    count, bins = histograms.shape
    weights = np.full(count, 1 / count) if weights is None else weights / weights.sum()
    each, bin_eye, ones = sparse.eye(count), sparse.eye(bins), np.ones((1, bins))
    constraints = sparse.bmat(
        [
            [sparse.kron(each, sparse.kron(bin_eye, ones)), -sparse.vstack([bin_eye] * count)],
            [sparse.kron(each, sparse.kron(ones, bin_eye)), None],
        ]
    )
    # HiGHS has absolute tolerances, so the masses are scaled up.
    scale = 1e4
    bounds = [(0, None)] * bins if at is None else [(v, v) for v in scale * at]
    found = linprog(
        np.append(np.outer(weights, cost), np.zeros(bins)),
        A_eq=constraints,
        b_eq=np.append(np.zeros(count * bins), scale * histograms),
        bounds=[(0, None)] * (count * bins * bins) + bounds,
        options=_EXACT | {"presolve": False},
    )
    return found.fun / scale


@dataclass(frozen=True)
class Planted:
    """A strongly monotone problem that was built around its solution."""

    oracles: list[Oracle]
    blocks: dict[str, dict[str, object]]
    split: str
    solution: Vector

    def error(self, solution: dict[str, Vector]) -> float:
        found = np.concatenate(list(solution.values()))
        return float(np.linalg.norm(found - self.solution) / np.linalg.norm(self.solution))


def ill_conditioned(seed: int) -> Planted:
    """Up to 50 variables and a condition number up to 1e8; the seed picks the rest too."""
    random = np.random.default_rng(seed)
    half, condition = int(random.integers(1, 26)), 10 ** random.uniform(2, 8)
    exponents = (
        random.random(2 * half) if random.random() < 0.7 else random.integers(2, size=2 * half)
    )
    exponents[:2] = 0, 1
    curvatures, noise = (
        random.permutation(condition**exponents),
        random.normal(size=(2 * half,) * 2),
    )
    axes = np.linalg.qr(noise)[0] if seed % 2 else np.eye(2 * half)
    roots, turn = axes * np.sqrt(curvatures), random.choice([0, 1]) * (noise - noise.T) / half**0.5
    jacobian = roots @ (np.eye(2 * half) + turn) @ roots.T
    kinds = random.choice(list(_PLANTED), 2) if seed // 2 % 2 else ["free", "free"]
    sets, points, normals = zip(*(_PLANTED[kind](random, half) for kind in kinds), strict=True)
    solution, bend = np.concatenate(points), random.choice([0, 0, 1])
    push = np.concatenate(normals) * 10 ** random.uniform(-1, 2)

    def whole(z: Vector) -> Vector:
        return jacobian @ (z - solution) + bend * curvatures.min() * np.sinh(z - solution) - push

    if seed // 4 % 2:
        oracles = [lambda z: whole(z)[:half], lambda z: whole(z)[half:]]
    else:
        shift = random.normal(size=2 * half)
        oracles = [lambda z: 0.5 * whole(z) + shift, lambda z: 1.5 * whole(z) - shift]
    blocks = {name: {"size": half, "set": region} for name, region in zip("xy", sets, strict=True)}
    return Planted(oracles, blocks, "players" if seed // 4 % 2 else "data", solution)


def _in_box(random: np.random.Generator, size: int) -> tuple[object, Vector, Vector]:
    v = random.normal(size=size)
    return {"box": [-1, 1]}, np.clip(v, -1, 1), v - np.clip(v, -1, 1)


def _in_simplex(random: np.random.Generator, size: int) -> tuple[object, Vector, Vector]:
    v = np.append(1.0, random.normal(size=size - 1))
    return "simplex", np.maximum(v, 0) / np.maximum(v, 0).sum(), np.minimum(v, 0) + 1


def _on_l2_ball(random: np.random.Generator, size: int) -> tuple[object, Vector, Vector]:
    v = random.normal(size=size)
    return {"l2_ball": float(np.linalg.norm(v))}, v, v


def _on_l1_ball(random: np.random.Generator, size: int) -> tuple[object, Vector, Vector]:
    v = np.append(2.0, 2 * random.normal(size=size - 1))
    point = v - np.clip(v, -1, 1)
    return {"l1_ball": float(np.abs(point).sum())}, point, np.clip(v, -1, 1)


# Each gives a set, a point in it, and a normal to the set there.
_PLANTED = {
    "free": lambda random, size: (None, random.normal(size=size), np.zeros(size)),
    "box": _in_box,
    "simplex": _in_simplex,
    "l2": _on_l2_ball,
    "l1": _on_l1_ball,
}


def market(
    firms: int, periods: int, seed: int = 0
) -> tuple[dict[str, object], list[dict[str, object]]]:
    """A job's `problem`, and firms with every kind of constraint."""
    random, hours = np.random.default_rng([seed, firms]), np.arange(periods)
    price = 110 + 40 * np.sin(hours * np.pi / 12) + random.normal(0, 8, periods)
    plants = []
    for _ in range(firms):
        capacity = random.uniform(10, 50)
        optional = {
            "quadratic_cost": random.uniform(0, 0.4),
            "minimum": capacity * random.uniform(0, 0.15),
            "ramp": capacity * random.uniform(0.03, 0.3),
            "energy": capacity * periods * random.uniform(0.2, 0.7),
        }
        costs = random.uniform(5, 70) + random.normal(0, 2, periods)
        plant = {key: value for key, value in optional.items() if random.random() < 0.6}
        plants.append({"cost": costs.tolist(), "capacity": capacity, **plant})
    slope = random.choice([1.0, 3 / firms])
    limit = min(16.0 * firms, max(5.0 * firms, 70 / slope))
    return {
        "name": "market",
        "price": price.tolist(),
        "slope": float(slope),
        "limit": float(limit),
    }, plants


def pooled_market(problem: dict, plants: list[dict]) -> tuple[Matrix, Vector]:
    """The schedules and the limit's prices, from the game's potential, by Clarabel."""
    import clarabel

    price, slope, count = np.array(problem["price"]), problem["slope"], len(plants)
    periods, one = price.size, sparse.eye(price.size)

    def each(key: str, blank: float) -> Vector:
        return np.concatenate([np.zeros(periods) + plant.get(key, blank) for plant in plants])

    changes = sparse.csr_array(np.diff(np.eye(periods), axis=0))
    own = sparse.vstack([one, -one, changes, -changes, np.ones((1, periods))])
    sides = [
        np.concatenate(
            [
                np.zeros(periods) + plant.get("capacity", 1e4),
                np.zeros(periods) - plant.get("minimum", 0),
                np.full(2 * periods - 2, plant.get("ramp", 1e4)),
                [plant.get("energy", 1e6)],
            ]
        )
        for plant in plants
    ]
    # The variables are the schedules and then the totals.
    rows = sparse.bmat(
        [
            [sparse.hstack([one] * count), -one],
            [None, one],
            [sparse.block_diag([own] * count), None],
        ]
    )
    limits = np.concatenate([np.zeros(periods), np.zeros(periods) + problem["limit"], *sides])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
        False,
        1e-12,
        1e-14,
        1e-12,
    )
    found = clarabel.DefaultSolver(
        sparse.diags(
            np.append(slope + 2 * each("quadratic_cost", 0), np.full(periods, slope))
        ).tocsc(),
        np.append(each("cost", 0), -price),
        rows.tocsc(),
        limits,
        [clarabel.ZeroConeT(periods), clarabel.NonnegativeConeT(limits.size - periods)],
        settings,
    ).solve()
    return np.reshape(found.x[:-periods], (count, periods)), np.array(
        found.z[periods : 2 * periods]
    )
