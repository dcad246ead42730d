"""A quadratic game, least squares, unlike sites and a matrix game: Figures 1 to 3, 6 to 8."""

from typing import Any

import numpy as np

from benchmarks.experiments.common import Bench, Methods, custom, print_costs, print_side_by_side
from fedsp.sweep.trial import Group
from fedsp.sweep.tuning import Axis
from testbed.instances import affine, policeman, quadratic_terms

SEEDS = (1, 2, 3)
LIMIT = 100
_MOST_LOCAL_STEPS = 100


def skipping(step: float, probability: float) -> dict[str, Any]:
    return {"step": Axis(step), "probability": Axis(probability, 1 / _MOST_LOCAL_STEPS, 1)}


def local(step: float, steps: int) -> dict[str, Any]:
    return {"step": Axis(step), "local_steps": Axis(steps, 1, _MOST_LOCAL_STEPS)}


# As tuned on seed 0
QUADRATIC = {
    "auto": {},
    "proxskip": skipping(0.834, 0.432),
    "fedgda-gt": local(1.06, 20),
    "local-gda": local(0.84, 1),
    "local-eg": local(0.00492, 10),
    "extragradient": {"step": Axis(1.27)},
    "proxskip, svrg": {"name": "proxskip", "estimator": "svrg", "refresh": Axis(0.01, high=1)}
    | skipping(0.0468, 0.0361),
    "proxskip, one term": {"name": "proxskip", "estimator": "minibatch"}
    | skipping(0.00219, 0.0626),
    "local-gda, one term": {"name": "local-gda", "batch": 1} | local(0.00219, 20),
    "local-eg, one term": {"name": "local-eg", "batch": 1} | local(0.00272, 10),
}


def equal_work(steps: int, is_sampled: bool = False) -> Methods:
    """Default steps, and so many oracle calls a round on average."""
    batch = {"batch": 1} if is_sampled else {}
    return {
        "proxskip": {"probability": 1 / steps, "estimator": "minibatch" if batch else "full"},
        "local-gda": {"local_steps": steps, **batch},
        "local-eg": {"local_steps": steps // 2, **batch},
    }


def least_squares(bench: Bench) -> None:
    houses, synthetic = bench.out / "houses.csv", bench.out / "synthetic.csv"
    houses.write_text("\n".join((bench.data / "housing.csv").read_text().splitlines()[:201]))
    random = np.random.default_rng(0)
    a = random.standard_normal((200, 20))
    targets = a @ random.normal(0, 0.1**0.5, 20) + random.normal(0, 0.1, 200)
    header = ",".join([*(f"a{k}" for k in range(20)), "y"])
    np.savetxt(synthetic, np.column_stack([a, targets]), delimiter=",", header=header, comments="")
    tables = {houses: {"drop": ["ocean_proximity"], "standardize": True}, synthetic: {}}
    problem, cases = {"name": "robust-least-squares", "penalty": 50}, {}
    for figure, (path, options) in enumerate(tables.items(), 2):
        job = {"problem": problem, "data": options, "sites": 20, "stop": {"max_rounds": LIMIT}}
        for panel, kind in (("a", "exact"), ("b", "one term")):
            groups = bench.compare(job, equal_work(20, panel == "b"), data=path, seeds=SEEDS)
            cases[f"{figure}{panel}: {path.stem}, {kind}"] = groups
            bench.draw(f"proxskip-figure-{figure}{panel}", groups)
    print_side_by_side("Least squares", cases)


def unlike_sites(bench: Bench, are_alike: bool) -> list[Group]:
    """Figure 6, with exact gradients, on 20 sites in place of 100."""
    random, eye, oracles = np.random.default_rng(0), np.eye(20), []
    for _ in range(20):
        spread, t = (10, 1) if are_alike else (random.uniform(0, 20), random.uniform(0, 1))
        offset = np.append(np.zeros(20), -random.normal(0, spread, 20))
        oracles.append(affine(np.block([[0.1 * eye, -t * eye], [t * eye, eye]]), offset))
    rivals = {"proxskip": skipping(0.5, 0.5), "local-gda": local(0.5, 2), "local-eg": local(0.5, 2)}
    return bench.compare(
        custom([20, 20], 20, LIMIT), rivals, oracle=oracles, seeds=SEEDS, tune=True
    )


def two_sites(bench: Bench, distance: float) -> list[Group]:
    """Figure 7: Fᵢ(z) = z − distance·eᵢ."""
    oracles = [affine(np.eye(2), -distance * unit) for unit in np.eye(2)]
    job = custom([1, 1], 2, LIMIT, start={"x": 1, "y": 1})
    return bench.compare(job, equal_work(2), oracle=oracles, seeds=SEEDS)


def run(bench: Bench) -> None:
    game = bench.save("quadratic", dict(zip("Jq", quadratic_terms(), strict=True)))
    job = {"problem": "quadratic-game", "sites": 20, "stop": {"max_rounds": LIMIT}}
    groups = bench.compare(job, QUADRATIC, data=game, seeds=SEEDS)
    print_costs("Quadratic game", groups)
    bench.draw("proxskip-figure-1", groups)
    least_squares(bench)
    cases = {"6a: alike": unlike_sites(bench, True), "6b: unlike": unlike_sites(bench, False)}
    cases |= {"7: δ = 0": two_sites(bench, 0), "7: δ = 10⁶": two_sites(bench, 1e6)}
    print_side_by_side("Unlike sites", cases)
    for name, groups in zip(("6a", "6b", "7a", "7b"), cases.values(), strict=True):
        bench.draw(f"proxskip-figure-{name}", groups)
    job = {"problem": "matrix-game", "sites": 5, "stop": {"max_rounds": 500}}
    rivals = {"proxskip": {}, "local-eg": {"local_steps": 5}}
    groups = bench.compare(job, rivals, data=bench.save("policeman", policeman()), seeds=SEEDS)
    print("Figure 8, gaps:", ", ".join(f"{g.method} {g.spread('gap')[0]:.0e}" for g in groups))
    bench.draw("proxskip-figure-8", groups, "gap")
