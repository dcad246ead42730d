"""Linear sets, shared constraints and their prices, and what a player could gain alone."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear, minimize

import fedsp
from support import PLAIN, summary, total_rounds
from support.firms import firms
from testbed.instances import affine, game_q
from testbed.runs import flat, run

POSITIVE = {"size": 1, "set": {"box": [0, None]}}


def river(**keys):
    a, b = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    oracles = [
        lambda z, k=k: [a[k] + 2 * b[k] * z[k] - 3 + 0.01 * (z.sum() + z[k])] for k in range(3)
    ]
    if keys.get("split") == "data":
        oracles = 2 * [lambda z, each=oracles: [f(z)[0] for f in each]]
    shared = {
        name: {"coefficients": dict(zip("abc", row, strict=True)), "at_most": 100}
        for name, row in (("first", (3.25, 1.25, 4.125)), ("second", (2.2915, 1.5625, 2.8125)))
    }
    return fedsp.solve(
        oracles, dict.fromkeys("abc", POSITIVE), shared=shared, **{"split": "players"} | keys
    )


@pytest.mark.parametrize("split", ["players", "data"])
def test_the_river_basin_of_krawczyk_and_uryasev(split):
    result = river(split=split, out="out")
    assert total_rounds(result) <= 4
    assert flat(result) == pytest.approx([21.144796, 16.027853, 2.725963], abs=1e-5)
    assert (
        result.prices
        == summary()["prices"]
        == {"first": pytest.approx(0.57436, abs=1e-5), "second": 0}
    )
    assert [state["binds"] for state in result.constraints.values()] == [True, False]
    page = Path("out/report.html").read_text()
    assert page.index("“first” binds") < page.index("21.1448") < page.index("Residual")


@pytest.mark.parametrize(
    "keys",
    [
        {"method": PLAIN},
        {"method": "dm"},
        {"method": "extragradient", "max_rounds": 10**5},
        {"split": "data", "method": PLAIN, "secure_aggregation": True, "server_is_site": False},
        {"split": "data", "graph": "path"},
    ],
    ids=str,
)
def test_other_methods_find_the_prices_too(keys):
    assert river(tolerance=1e-5, **keys).prices["first"] == pytest.approx(0.57436, abs=1e-3)


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize(
    ("cap", "quantities", "price"),
    [
        (75, [10.403848, 13.035883, 15.407391, 17.381550, 18.771328], 27.928565),
        (150, [23.588691, 28.684323, 32.021505, 33.287265, 32.418216], 7.127068),
    ],
)
def test_the_five_firms_of_murphy_sherali_and_soyster(cap, quantities, price, private):
    def firm(k, cost, power):
        def loss(z):
            paid = (5000 / z.sum()) ** (1 / 1.1)
            return [cost + (z[k] / 5) ** (1 / power) - paid + z[k] * paid / (1.1 * z.sum())]

        loss.set = POSITIVE["set"] if private else None
        return loss

    oracles = list(map(firm, range(5), (10, 8, 6, 4, 2), (1.2, 1.1, 1, 0.9, 0.8)))
    shared = {"cap": {"coefficients": dict.fromkeys("abcde", 1), "at_most": cap}}
    blocks = dict.fromkeys("abcde", {"size": 1} if private else POSITIVE)
    result = fedsp.solve(
        oracles, blocks, split="players", shared=shared, start=dict.fromkeys("abcde", 1)
    )
    assert total_rounds(result) <= 30
    assert [*flat(result), result.prices["cap"]] == pytest.approx([*quantities, price], abs=1e-5)


def quadratic_game(seed):
    """Its keys for `solve`, and its pooled form: Jz + q, Az ≤ b and Ez = e."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 5, random.integers(2, 5))
    size, ends = sizes.sum(), sizes.cumsum()
    noise, inside = random.normal(size=(size, size)), random.normal(size=size)
    jacobian = noise @ noise.T / size + 0.2 * np.eye(size) + (noise - noise.T) / 2
    offset, oracles, blocks, unequal, equal = 5 * random.normal(size=size), [], {}, [], []
    for k, own in enumerate(map(slice, ends - sizes, ends)):
        rows = np.zeros((4, size))
        rows[:, own] = random.normal(size=(4, sizes[k]))
        sides, lows = rows @ inside + [*random.random(3), 0], inside[own] - random.random(sizes[k])
        region = {"A": rows[:3, own], "b": sides[:3], "box": [lows, None]}
        unequal += [
            *zip(rows[:3], sides, strict=False),
            *zip(-np.eye(size)[own], -lows, strict=True),
        ]
        if sizes[k] > 2:
            region |= {"A_eq": rows[3:, own], "b_eq": sides[3:]}
            equal.append((rows[3], sides[3]))
        oracles.append(affine(jacobian[own], offset[own]))
        is_private = random.random() < 0.6
        oracles[-1].set = {"linear": region} if is_private else None
        blocks[f"p{k}"] = {"size": sizes[k], "set": None if is_private else {"linear": region}}
    shared = {}
    for kind, sign in (("at_most", 1), ("at_least", -1), ("equal", 0))[: 2 + seed % 2]:
        row = random.normal(size=size)
        side = row @ inside + sign * random.random()
        shared[kind] = {
            "coefficients": dict(zip(blocks, np.split(row, ends[:-1]), strict=True)),
            kind: side,
        }
        (unequal if sign else equal).append(((sign or 1) * row, (sign or 1) * side))
    return {"oracles": oracles, "blocks": blocks, "shared": shared}, (
        jacobian,
        offset,
        unequal,
        equal,
    )


def pooled_equilibrium(jacobian, offset, unequal, equal):
    """The gap function of an affine inequality is a convex quadratic, with minimum 0."""
    rows, sides = (np.array(each) for each in zip(*unequal, *equal, strict=True))
    size, count = offset.size, len(unequal)
    found = minimize(
        lambda v: v[:size] @ (jacobian @ v[:size] + offset) + sides @ v[size:],
        np.zeros(size + sides.size),
        jac=lambda v: np.append((jacobian + jacobian.T) @ v[:size] + offset, sides),
        bounds=[(None, None)] * size + [(0, None)] * count + [(None, None)] * len(equal),
        constraints=[
            {"type": "eq", "fun": lambda v: jacobian @ v[:size] + offset + v[size:] @ rows},
            {"type": "ineq", "fun": lambda v: (sides - rows @ v[:size])[:count]},
            {"type": "eq", "fun": lambda v: (sides - rows @ v[:size])[count:]},
        ],
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert abs(found.fun) < 1e-5
    return found.x[:size], found.x[size:]


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 100), marks=pytest.mark.slow)], ids=str
)
def test_quadratic_games_with_shared_and_private_constraints(seeds):
    for seed in seeds:
        keys, whole = quadratic_game(seed)
        result, (z, multipliers) = fedsp.solve(**keys, split="players"), pooled_equilibrium(*whole)
        assert total_rounds(result) <= 25, seed
        np.testing.assert_allclose(flat(result), z, atol=2e-5, err_msg=seed)
        prices = multipliers[len(whole[2]) - 2 : len(whole[2])]
        assert [result.prices["at_most"], result.prices["at_least"]] == pytest.approx(
            prices, abs=1e-3
        ), seed


@pytest.mark.parametrize("private", [False, True])
def test_bilinear_games_on_a_box(private):
    counts = []
    for game in (game_q(seed, curvature=0) for seed in range(3)):
        oracles, blocks = game.oracles, game.blocks
        for oracle, block in zip(oracles, blocks.values(), strict=True) if private else ():
            oracle.set = block.pop("set")
        counts.append(total_rounds(fedsp.solve(oracles, blocks, split="players")))
    assert max(counts) <= (20 if private else 3)


def test_cournot_under_a_cap_by_the_firms_names():
    names, costs, capacities = list("abcd"), [10, 20, 30, 95], [15, 40, 40, 40]
    shared = {"emissions": {"coefficients": {"a": 1, "b": 2, "c": 1}, "at_most": 50}}
    job = {"problem": {"name": "cournot", "shared": shared}, "sites": names}
    result = run(job, *firms(costs, capacities), out="out")
    root, price = np.linalg.cholesky(np.eye(4) + 1), result.prices["emissions"]
    right = np.linalg.solve(root, 100 - np.array(costs) - price * np.array([1, 2, 1, 0]))
    quantities = lsq_linear(root.T, right, (0, capacities), "bvls").x
    assert flat(result) == pytest.approx(quantities) and quantities @ [1, 2, 1, 0] == pytest.approx(
        50
    )
    own = summary("out/sites/b")
    assert own["profit"] == pytest.approx((80 - quantities.sum()) * quantities[1])
    assert 0 <= own["deviation_gain"] < 1e-5 and summary()["profit"] is None
    assert list(np.load("out/sites/b/solution.npz")) == ["b"]
    assert "-0<" not in Path("out/report.html").read_text()
    shared["emissions"]["coefficients"]["e"] = 1
    with pytest.raises(fedsp.InputError, match="'e' is unknown"):
        run(job, *firms(costs, capacities))


def test_the_bound_on_a_deviation_holds_away_from_the_equilibrium():
    job = {"problem": "cournot", "sites": 3, "method": "extragradient", "stop": {"max_rounds": 4}}
    result = run(job, *firms([10, 20, 30], [100, 12, 100]))
    for k, (cost, capacity) in enumerate([(10, 100), (20, 12), (30, 100)]):
        mine, margin = flat(result)[k], 100 - cost - flat(result).sum() + flat(result)[k]
        best = min(margin / 2, capacity)
        gain = (margin - best) * best - (margin - mine) * mine
        assert gain - 1e-9 <= result.sites[f"site-{k + 1}"].deviation_gain <= 2.1 * gain + 1e-9


@pytest.mark.parametrize("kind", ["public", "set", "project", "ball"])
@pytest.mark.parametrize("demand", [3.9, 4.1])
def test_constraints_that_cannot_all_be_met_are_named(demand, kind):
    oracles = [lambda z: z[:1], lambda z: z[1:]]
    region = {"l2_ball": 2} if kind == "ball" else {"box": [0, 2]}
    for oracle in oracles if kind != "public" else ():
        setattr(
            oracle,
            "project" if kind == "project" else "set",
            (lambda v: np.clip(v, 0, 2)) if kind == "project" else region,
        )
    blocks = {name: {"size": 1, "set": region if kind == "public" else None} for name in "ab"}
    shared = {
        "spare": {"coefficients": {"a": 1}, "at_most": 9},
        "demand": {"coefficients": {"a": 1, "b": 1}, "at_least": demand},
    }
    if demand < 4:
        result = fedsp.solve(oracles, blocks, split="players", shared=shared)
        assert result.status == "converged" and result.prices["demand"] == pytest.approx(
            1.95, abs=1e-3
        )
    else:
        with pytest.raises(fedsp.InputError, match="constraint 'demand' cannot be met"):
            fedsp.solve(oracles, blocks, split="players", shared=shared)


def test_feasibility_agrees_with_a_linear_program():
    for seed in range(40):
        random = np.random.default_rng(seed)
        rows, sides, low = random.normal(size=(5, 3)), random.normal(size=5), [None, -1][seed % 2]
        shared = {f"c{k}": {"coefficients": {"x": rows[k]}, "at_most": sides[k]} for k in range(5)}
        try:
            result = fedsp.solve(
                [lambda z: z], {"x": {"size": 3, "set": {"box": [low, 1]}}}, shared=shared
            )
        except fedsp.InputError:
            result = None
        is_feasible = linprog(np.zeros(3), rows, sides, bounds=(low, 1)).success
        assert (result.status == "converged") if is_feasible else (result is None), seed


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"box": [[0, 3], [1, 2]]}, "the set is empty"),
        ({"box": [[0, 0, 0], 1]}, "3 numbers, and the block 2"),
        ({"linear": {"A": [[1, 1]], "b": [-1], "box": [0, None]}}, "the set is empty"),
        ({"linear": {"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3]}}, "the set is empty"),
        ({"linear": {"A": [[0, 0]], "b": [-1]}}, "the set is empty"),
        ({"linear": {"A": [[1, 1, 1]], "b": [1]}}, "A needs a row of 2 numbers"),
    ],
    ids=str,
)
def test_a_set_that_is_empty_or_does_not_fit_is_refused_by_name(region, message):
    def oracle(z):
        raise AssertionError

    with pytest.raises(fedsp.InputError, match=f"blocks.wind: .*{message}"):
        fedsp.solve([oracle], {"wind": {"size": 2, "set": region}})
    oracle.set = region
    with pytest.raises(fedsp.InputError, match=f"site-1: the oracle: .*{message}"):
        fedsp.solve([oracle], {"wind": {"size": 2}}, split="players")


def test_an_oracles_set_and_its_projection_both_hold():
    def oracle(z):
        return z - [3, 3]

    oracle.set, oracle.project = {"box": [0, [0.6, None]]}, lambda v: v / max(1, np.linalg.norm(v))
    assert flat(fedsp.solve([oracle], {"x": {"size": 2}}, split="players")) == pytest.approx(
        [0.6, 0.8], abs=1e-5
    )
    oracle.set = {"box": [2, 3]}
    with pytest.raises(fedsp.InputError, match="share no point"):
        fedsp.solve([oracle], {"x": {"size": 2}}, split="players")
