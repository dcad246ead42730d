"""Small jobs over every shape, problem and method. They use only public names, so that the code of
any release can run them. `tools/same_bits.py` compares releases on them, and the checkpoints
in `stored` come from them."""

from functools import partial
from pathlib import Path

import numpy as np

import fedsp
from testbed.site_oracles import BLOCKS, Game, bent, player

MASKS = {"secure_aggregation": True}
PLAIN = {"name": "auto", "curvature": False}


def _marked(oracles):
    """A fingerprint of their own does not depend on this machine's rounding."""
    marked = [partial(oracle) if not isinstance(oracle, Game) else oracle for oracle in oracles]
    for k, oracle in enumerate(marked):
        oracle.fingerprint = k
    return {"oracle": marked}


def games():
    return _marked([Game(k) for k in (1, 2, 3)])


def bent_games():
    return _marked([bent(Game(k)) for k in (1, 2, 3)])


def players():
    return _marked([player(1), player(2)])


def confined_players():
    inputs = _marked([bent(player(1)), bent(player(2))])
    inputs["oracle"][0].set = {"linear": {"A": [[1, 1, 1], [-1, 2, 0]], "b": [-0.5, -0.2]}}
    return inputs


def kinked():
    """Not smooth, so that the safeguard has to step in."""
    return _marked([lambda z, k=k: np.sign(z - k) + 0.01 * Game(k)(z) for k in (1, 2, 3)])


def tables(target="ill"):
    paths = []
    for k in (1, 2, 3):
        random = np.random.default_rng(k)
        age, dose = random.integers(30, 90, 90), random.integers(0, 900, 90)
        risk = (age - 60) / 15 + k * (dose - 450) / 900 + random.logistic(size=90)
        outcome = {
            "ill": (risk > 0) * 1,
            "score": risk.round(2),
            "grade": np.array(["low", "mid", "high"])[np.digitize(risk, (-1, 1))],
        }[target]
        rows = zip(age, dose, ["f", "m"] * 45, outcome, strict=True)
        lines = [f"age,dose,sex,{target}", *(",".join(map(str, row)) for row in rows)]
        paths.append(_written(f"{k}.csv", "\n".join(lines) + "\n"))
    return {"data": paths}


def _written(path, text):
    Path(path).write_text(text)
    return path


def arrays(*shape):
    for k in (1, 2, 3):
        np.save(f"{k}.npy", np.random.default_rng(k).random(shape))
    return {"data": [f"{k}.npy" for k in (1, 2, 3)]}


def quadratics():
    for k in (1, 2, 3):
        np.savez(f"{k}.npz", J=Game(k).jacobians, q=Game(k).offsets)
    return {"data": [f"{k}.npz" for k in (1, 2, 3)]}


def firms():
    texts = [f"cost: {5 * k}\ncapacity: {10 + 5 * k}\n" for k in (1, 2, 3)]
    return {"data": [_written(f"{k}.yaml", text) for k, text in enumerate(texts)]}


def learners():
    import torch

    from fedsp.pytorch import Learner

    def learner(k):
        torch.manual_seed(0)
        model = torch.nn.Linear(3, 2)
        rows = torch.tensor(np.random.default_rng(k).normal(size=(40, 3)), dtype=torch.float32)
        data = torch.utils.data.TensorDataset(rows, (rows[:, 0] > rows[:, 1]).long())
        return Learner(model, data, test=data)

    return {"oracle": [learner(k) for k in (1, 2, 3)]}


def _custom(method="auto", inputs=games, blocks=BLOCKS, **keys):
    problem = {"name": "custom", "blocks": blocks}
    return {"problem": problem, "sites": 3, "method": method, **keys}, inputs


def _players(method="auto", inputs=players, **more):
    problem = {"name": "custom", "split": "players", "blocks": BLOCKS, **more}
    return {"problem": problem, "sites": 2, "method": method}, inputs


def _built_in(problem, inputs, **keys):
    return {"problem": problem, "sites": 3, **keys}, inputs


def _table(target="ill", name="worst-site", keys=(), **settings):
    if name == "worst-site":
        settings = {"l2": 0.01} | settings
    job = {"data": {"holdout": 0.3}, **dict(keys)}
    return _built_in({"name": name, **settings}, partial(tables, target), **job)


_DATA_METHODS = (
    *("auto", "svogs", "proxskip", "paus", "paus-r", "gda", "extragradient", "mirror-prox", "ogda"),
    *("smmds", "local-gda", "local-eg", "fedgda-gt", "egs", "tpapp", "catalyst-eg"),
)
_COLUMNS = {"age": {"range": [30, 90]}, "dose": {"range": [0, 900]}, "ill": {"values": [0, 1]}}
_DECLARED = {"data": {"target": "ill", "columns": _COLUMNS}}
_MARKET = {"name": "market", "price": [80, 95, 120], "slope": 1, "limit": 50}
_BUDGET = {"total": {"coefficients": {"x": 1, "y": 1}, "at_most": -1}}
_LOCAL = {"x": {"size": 3}, "y": {"size": 3, "local": True}}

JOBS = {
    **{name: _custom(name) for name in _DATA_METHODS},
    **{f"{name}-masked": _custom(name, **MASKS) for name in ("auto", "svogs", "proxskip")},
    "proxskip-svrg": _custom({"name": "proxskip", "estimator": "svrg"}),
    "auto-apart": _custom(server_is_site=False),
    "bent": _custom(inputs=bent_games),
    "started": _custom(inputs=bent_games, start={"x": 1}),
    "secants": _custom(PLAIN, bent_games, server_is_site=False),
    "similar": _custom(PLAIN, bent_games),
    "kinked": _custom(PLAIN, kinked, server_is_site=False),
    "noisy": _custom({"batch": 2}),
    "noisy-local": _custom({"batch": 2, "local_steps": 3}, **MASKS),
    **{f"players-{name}": _players(name) for name in ("auto", "dm", "extragradient")},
    **{f"players-{name}": _players(name) for name in ("decoupled-gda", "catalyst-eg")},
    "players-plain": _players(PLAIN),
    "players-confined": _players(inputs=confined_players),
    "players-shared": _players(shared=_BUDGET),
    **{f"graph-{name}": _custom(name, graph="path") for name in ("auto", "dmp", "dmp-sliding")},
    "graph-local": _custom(blocks=_LOCAL, graph="ring"),
    **{
        f"barycenter-{name}": _built_in("barycenter", partial(arrays, 6), method=name)
        for name in ("auto", "dmp", "adcwb")
    },
    "logistic": _table(),
    "logistic-masked": _table(keys=MASKS),
    "logistic-plain": _table(keys={"method": PLAIN}),
    "logistic-groups": _table(group="sex", keys=MASKS),
    "logistic-errors": _table(fairness=0, l2=0),
    "squared": _table("score", loss="squared"),
    "squared-errors": _table("score", loss="squared", fairness=0, l2=0, keys=MASKS),
    "softmax": _table("grade", loss="softmax"),
    "declared": _table(keys=_DECLARED),
    "private": _table(keys=_DECLARED | {"privacy": {"epsilon": 1, "delta": 1e-6}}),
    "auc": _table(name="auc"),
    "robust-regression": _table("score", "robust-regression", radius_x=2, radius_y=0.05),
    "robust-least-squares": _table("score", "robust-least-squares"),
    "matrix-game": _built_in("matrix-game", partial(arrays, 4, 5)),
    "matrix-game-paus": _built_in("matrix-game", partial(arrays, 4, 5), method="paus"),
    "quadratic-game": _built_in("quadratic-game", quadratics),
    "cournot": _built_in("cournot", firms),
    "market": _built_in(_MARKET, firms),
    "network": _built_in("network", learners),
    "network-local": _built_in("network", learners, method={"local_steps": 2}, **MASKS),
}


def run(name, rounds, out):
    """Run a job in this process, with its files in the working folder."""
    job, inputs = JOBS[name]
    stop = {"max_rounds": rounds, "tolerance": 1e-9}
    return fedsp.run(job | {"stop": stop}, **inputs(), out=out)
