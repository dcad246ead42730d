"""Small seeded problems that are hard for the search in different ways.

A case returns whether the run ended as it should, and its rounds. `test_rules` pins some of them,
and `tools/branches.py` shows which rule of the search each of those needs.
"""

import numpy as np
import pandas as pd

import fedsp
from testbed import units
from testbed.instances import affine, ill_conditioned, with_spectrum

SETS = (None, None, "simplex", {"box": [-0.3, 0.5]}, {"box": [0, None]}, {"l1_ball": 1})
CURVES = (
    np.exp,
    np.sinh,
    np.arctan,
    lambda z: z**5 + z / 100,
    lambda z: np.log(z + 8),
    lambda z: np.tanh(z) + 1e-6 * z,
    lambda z: 1 / (1 + np.exp(-np.clip(z, -500, 500))),
    lambda z: np.logaddexp(0, 5 * z),
)


def solved(whole, blocks, way, rounds, solution=None, **keys):
    """`way` is curved, secants, similar or players."""
    first = next(iter(blocks.values()))["size"]
    oracles = [lambda z: 1.2 * whole(z) + 0.1 * z, lambda z: 0.8 * whole(z) - 0.1 * z]
    if way == "players":
        oracles = [lambda z: whole(z)[:first], lambda z: whole(z)[first:]]
        keys["split"] = "players"
    else:
        keys["server_is_site"] = way == "similar"
        oracles = oracles if way == "similar" else [whole]
    method = {"curvature": way == "curved" and "auto"}
    with np.errstate(all="ignore"):
        result = fedsp.solve(oracles, blocks, method=method, max_rounds=rounds, **keys)
    z = np.concatenate(list(result.solution.values()))
    is_near = solution is None or np.linalg.norm(z - solution) < 1e-3 * np.linalg.norm(solution)
    return result.status == "converged" and is_near, result.rounds + result.check_rounds


def pair(size, sets=(None, None)):
    return {name: {"size": size, "set": region} for name, region in zip("xy", sets, strict=True)}


def bilinear(random, way, rounds):
    """A game with little or no curvature, in sets that give it kinks."""
    size = int(random.integers(1, 6))
    b, own = random.normal(size=(size, size)), random.choice([0, 0.01]) * np.eye(size)
    whole = affine(np.block([[own, b], [-b.T, own]]), random.normal(size=2 * size))
    return solved(whole, pair(size, [SETS[k] for k in random.choice([2, 3, 5], 2)]), way, rounds)


def steep(random, way, rounds):
    """F steepens without bound, flattens into a plateau, or has an edge to its domain."""
    size, curve = int(random.integers(1, 4)), CURVES[random.integers(len(CURVES))]
    root = np.clip(random.normal(0, 2, 2 * size), -3, 3)
    turn = np.triu(random.normal(size=(2 * size,) * 2), 1) * random.choice([0, 0, 0.3])
    start = {name: float(random.choice([0, 0, -6, 5, 12])) for name in "xy"}

    def whole(z):
        return curve(z) - curve(root) + (turn - turn.T) @ (z - root)

    return solved(whole, pair(size), way, rounds, root, start=start)


def edged(random, way, rounds):
    """F is undefined outside a box, near whose edge the solution lies."""
    size, near = int(random.integers(1, 3)), 10 ** random.uniform(-4, -0.5)
    root = random.choice([-1, 1], 2 * size) * (1 - near * random.uniform(0.5, 1, 2 * size))
    turn = np.triu(random.normal(size=(2 * size,) * 2), 1) * random.choice([0, 1, 5])
    curve = (np.arctanh, np.arcsin, lambda z: z + 0 * np.sqrt(1 - z * z))[random.integers(3)]

    def whole(z):
        return curve(z) - curve(root) + (turn - turn.T) @ (z - root)

    return solved(whole, pair(size), way, rounds, root)


def hidden(random, way, rounds):
    """Two players who keep their sets to themselves, by secants."""
    size = int(random.integers(2, 6))
    b, own = random.normal(size=(size, size)), random.choice([0, 0.01, 0.3]) * np.eye(size)
    players = [affine(np.c_[own, b], b[0]), affine(np.c_[-b.T, own], b[:, 1])]
    for player in players:
        player.set = SETS[random.choice([2, 3, 5])]
    blocks, method = {name: {"size": size} for name in "xy"}, {"curvature": False}
    result = fedsp.solve(players, blocks, split="players", method=method, max_rounds=rounds)
    return result.status == "converged", result.rounds + result.check_rounds


def uneven(random, way, rounds):
    """The blocks, or the entries, are in unlike units."""
    size = int(random.choice([2, 4, 20]))
    unit = 10 ** random.uniform(-1.5, 1.5, 2 * size)
    unit = unit if random.random() < 0.5 else np.repeat(unit[:2], size)
    turn, root = random.normal(size=(2 * size,) * 2) / size**0.5, random.normal(size=2 * size)
    core = with_spectrum(random, np.geomspace(0.1, 1, 2 * size)) + random.choice([0, 1]) * (
        turn - turn.T
    )
    whole = affine(core / unit / unit[:, None], -core @ root / unit)
    return solved(whole, pair(size, [SETS[random.choice([0, 4])]] * 2), way, rounds)


def valley(random, way, rounds):
    """The gradient of Rosenbrock's function, or of a sum of exponentials."""
    depth, rows = 10 ** random.uniform(0, 4), random.normal(size=(6, 2)) * random.uniform(1, 5)

    def rosenbrock(z):
        gap = 2 * depth * (z[1] - z[0] ** 2)
        return np.array([2 * (z[0] - 1) - 2 * z[0] * gap, gap])

    def soft_maximum(z):
        scores = rows @ (z - 1)
        chances = np.exp(scores - scores.max())
        return (chances / chances.sum() - 1 / 6) @ rows

    start = dict(zip("xy", random.normal(0, 2, 2).tolist(), strict=True))
    whole = rosenbrock if random.random() < 0.5 else soft_maximum
    return solved(whole, pair(1), way, rounds, np.ones(2), start=start)


def planted(random, way, rounds):
    p = ill_conditioned(int(random.integers(1000)))
    result = fedsp.solve(p.oracles, p.blocks, split=p.split, max_rounds=rounds)
    return result.status == "converged" and p.error(
        result.solution
    ) < 1e-4, result.rounds + result.check_rounds


def program(random, way, rounds):
    """A linear or quadratic program, in any units with curvature and in mild ones without."""
    seed, keys = int(random.integers(1000)), {"stop": {"max_rounds": rounds}}
    curvature = way == "curved" and "auto"
    status, taken, error = units.solved(
        seed, 6 if curvature else 1, method={"curvature": curvature}, **keys
    )
    return status in ("refused", "diverged") if units.instance(
        seed
    ).solution is None else error < 1e-3, taken


def table(random, way, rounds):
    """`worst-site` on unlike sites, some tiny. `way` is masked or open, and may add "far"."""
    loss, frames = random.choice(["logistic", "squared"]), []
    for _ in range(random.integers(3, 6)):
        rows = random.normal(
            random.normal(size=3), 10 ** random.uniform(-1, 1, 3), (random.choice([6, 40]), 3)
        )
        target = rows @ random.normal(size=3) + random.normal(size=len(rows))
        target = target > np.median(target) if loss == "logistic" else target
        frames.append(pd.DataFrame(rows, columns=list("abc")).assign(y=target * 1.0))
    problem = {"name": "worst-site", "loss": str(loss), "l2": float(random.choice([1e-2, 1e-5]))}
    if way.endswith("far"):
        problem["fairness"] = float(random.choice([0, 0.5, 1]))
    job = {"problem": problem, "sites": len(frames), "secure_aggregation": "masked" in way}
    job["data"] = {"confirm": list("abcy")}
    if way.endswith("far"):
        job["start"] = {"x": float(random.choice([-8, 3, 30]))}
    result = fedsp.run(job | {"stop": {"max_rounds": rounds}}, frames)
    return result.status == "converged", result.rounds + result.check_rounds


FAMILIES = {
    each.__name__: each
    for each in (bilinear, steep, edged, hidden, uneven, valley, planted, program, table)
}


def run(family, way, seed, rounds):
    """Whether the case ends as it should within so many rounds, checks included, and its rounds."""
    is_right, taken = FAMILIES[family](np.random.default_rng(seed), way, rounds)
    return bool(is_right and taken <= rounds), taken
