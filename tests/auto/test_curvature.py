"""Curvature rounds: the answers and the rounds on raw data, and what sites disclose."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

import fedsp
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.problems.base import Source
from fedsp.wire import fedsp_pb2 as pb
from support import PLAIN, Wiretap, pooled, real_data, save_table, total_rounds
from support.audited import audited, take_part
from support.mock_server import MockServer
from testbed.instances import affine, ill_conditioned
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS, Game, pooled_solution

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")


def heart():
    files = [real_data(f"heart/processed.{name}.data") for name in HOSPITALS]
    tables = [np.genfromtxt(file, delimiter=",") for file in files]
    means = np.nanmean(np.vstack(tables), axis=0)
    tables = [np.where(np.isnan(t), means, t) for t in tables]
    tables = [(t[:, :-1], np.where(t[:, -1] > 0, 1, -1)) for t in tables]
    return files, tables, "logistic", {"negative": 0, "missing": "mean", "confirm": ["5"]}


def wine():
    files = [real_data(f"winequality-{colour}.csv") for colour in ("red", "white")]
    tables = [np.loadtxt(file, delimiter=";", skiprows=1) for file in files]
    return files, [(t[:, :-1], t[:, -1]) for t in tables], "squared", {}


def housing():
    with open(real_data("housing.csv")) as file:
        rows = [row for row in csv.reader(file) if all(row)][1:]
    places = sorted({row[-1] for row in rows})
    tables = [np.array([row[:-1] for row in rows if row[-1] == p], float) for p in places]
    tables = [(t[:, :-1], t[:, -1]) for t in tables]
    return [save_table(f"{k}.csv", *table) for k, table in enumerate(tables)], tables, "squared", {}


@pytest.mark.parametrize(("masked", "target"), [(False, 12), (True, 80)])
@pytest.mark.parametrize("data_set", [heart, wine, housing])
def test_worst_site_on_raw_columns(data_set, masked, target):
    files, tables, loss, data = data_set()
    job = {
        "problem": {"name": "worst-site", "loss": loss, "l2": 0.01},
        "sites": len(files),
        "data": data,
    }
    result = run(job | {"secure_aggregation": masked, "server_is_site": not masked}, *files)
    assert total_rounds(result) <= target
    reached, least = pooled.worst_site_bounds(tables, 0.01, loss, **result.solution)
    assert reached == pytest.approx(least, rel=1e-6)


@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.sampled_from(["logistic", "squared"]),
    st.lists(st.integers(-6, 8), min_size=3, max_size=3),
    st.booleans(),
)
def test_a_columns_unit_does_not_change_an_unregularised_fit(seed, loss, exponents, masked):
    random, units = np.random.default_rng(seed), 10.0 ** np.array(exponents)
    tables = [random.normal(1, 1, (150, 3)) for _ in range(3)]
    targets = [t @ random.normal(0, 0.4, 3) + random.normal(size=150) for t in tables]
    targets = [t > t.mean() if loss == "logistic" else t for t in targets]

    def fit(units):
        files = [save_table(f"{k}.csv", tables[k] * units, targets[k]) for k in range(3)]
        problem = {"name": "worst-site", "loss": loss, "l2": 0}
        job = {"problem": problem, "sites": 3, "secure_aggregation": masked}
        result = run(job | {"data": {"confirm": ["target"]}}, *files)  # one site's may be noise
        assert total_rounds(result) <= (80 if masked else 12)
        return result.solution["x"] * np.append(units, 1)

    np.testing.assert_allclose(fit(units), fit(np.ones(3)), atol=2e-4 if masked else 1e-5)


def test_ill_conditioned_problems():
    for seed in range(80):
        problem = ill_conditioned(seed)
        result = fedsp.solve(problem.oracles, problem.blocks, split=problem.split)
        assert total_rounds(result) <= 15 and problem.error(result.solution) < 1e-4, seed


@pytest.mark.parametrize(
    "problem", ["auc", {"name": "robust-regression", "l2_x": 0.3, "l2_y": 2}], ids=str
)
def test_exact_jacobians_equal_differences(problem):
    random = np.random.default_rng(0)
    path = save_table("rows.csv", random.normal(1, 1, (40, 3)), random.random(40) < 0.4)
    terms = load_job({"problem": problem, "sites": 1}).terms
    work = Work(terms, Source(path), 0, {})
    schema = terms.problem.agree({"only": work.data.profile}, terms.data)
    site = work.start(pb.Start(weight=1.0), replace(schema, arrays=(np.full(4, -0.2),)))
    z = random.normal(size=6)
    columns = [(site(z + step) - site(z - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(site.jacobian(z), np.transpose(columns), atol=1e-7)


def test_an_oracles_own_jacobian_replaces_differences():
    def offering(game, matrix):
        oracle = affine(game.jacobian, game.offset)
        oracle.jacobian = lambda z: matrix
        return oracle

    result = fedsp.solve([offering(game, game.jacobian) for game in games()], BLOCKS)
    np.testing.assert_allclose(flat(result), pooled_solution(3))
    assert (result.rounds, result.oracle_calls) == (2, 3 * 2 * (1 + 6))
    with pytest.raises(
        fedsp.FedspError, match=r"site-1: .*jacobian has shape \(2, 2\), not \(6, 6\)"
    ):
        fedsp.solve([offering(Game(1), np.eye(2))], BLOCKS)


@pytest.mark.parametrize(
    "region", ["simplex", {"box": [0, 1]}, {"l1_ball": 1}, {"l2_ball": 1}], ids=str
)
def test_differences_stay_in_the_set(region):
    def oracle(z):
        if region == "simplex":
            assert z.min() >= 0 and z.sum() == pytest.approx(1, abs=1e-12)
        elif "box" in region:
            assert 0 <= z.min() <= z.max() <= 1
        else:
            assert np.linalg.norm(z, 1 if "l1_ball" in region else 2) <= 1 + 1e-12
        return np.sinh(z) - [3, -1, 0.2]

    assert total_rounds(fedsp.solve([oracle], {"x": {"size": 3, "set": region}})) <= 8


def test_a_step_into_where_the_oracle_is_undefined_is_shortened():
    result = fedsp.solve([lambda z: np.log(z + 1) + 4], {"x": {"size": 2}})
    np.testing.assert_allclose(flat(result), np.exp(-4) - 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("split", "keys"),
    [
        ("data", {"server_is_site": False}),
        ("data", {"server_is_site": False, "secure_aggregation": True}),
        ("data", {"server_is_site": True}),
        ("players", {}),
    ],
)
def test_without_curvature_such_a_step_is_shortened_too(split, keys):
    solution, refused = np.exp(np.linspace(-3, 1, 6)) - 1, []

    def whole(z):
        refused.append(z.min() <= -1)
        return np.log((z + 1) / (solution + 1)) + 0.2 * (z - solution)[::-1] * [1, 1, 1, -1, -1, -1]

    halves = [lambda z: whole(z)[:3], lambda z: whole(z)[3:]]
    oracles = halves if split == "players" else [lambda z: whole(z) + 1, lambda z: whole(z) - 1]
    problem = {"name": "custom", "split": split, "blocks": {"x": {"size": 3}, "y": {"size": 3}}}
    job = {"problem": problem, "sites": 2, "method": {"name": "auto", "curvature": False}}
    result = run(job | keys, oracles=oracles)
    assert result.status == "converged" and any(refused)
    np.testing.assert_allclose(flat(result), solution, atol=1e-4)


def test_a_game_in_huge_units_is_not_taken_for_an_overflow():
    def solve(unit):
        players = [
            lambda z: unit * (2 * z[:1] + z[1:] - 4),
            lambda z: unit * (3 * z[1:] - z[:1] - 5),
        ]
        blocks, method = {"x": {"size": 1}, "y": {"size": 1}}, {"name": "auto", "curvature": False}
        return fedsp.solve(players, blocks, split="players", method=method)

    huge = solve(2.0**100)
    np.testing.assert_allclose(flat(huge), [1, 2], rtol=1e-5)
    assert total_rounds(huge) == total_rounds(solve(1.0))


@pytest.mark.parametrize("curvature", [True, False])
def test_an_answer_at_the_edge_of_an_oracles_domain_needs_a_set(curvature):
    def solve(**block):
        method = {"name": "auto", "curvature": curvature}
        return fedsp.solve(
            [lambda z: np.sqrt(z + 1) + 1], {"x": {"size": 2, **block}}, method=method
        )

    with pytest.raises(fedsp.FedspError, match=r"site-1.*NaN.*make that the `set`"):
        solve()
    np.testing.assert_allclose(flat(solve(set={"box": [-1, None]})), -1)


@pytest.mark.parametrize("split", ["data", "players"])
def test_units_do_not_matter_in_a_large_problem(split):
    random, size = np.random.default_rng(0), 3000
    units, solution = 10 ** random.uniform(-2, 2, size), random.normal(size=size)

    def whole(z):
        error = units * z - solution
        return units * (error + np.roll(error, 1) / 3)

    oracles = [whole] if split == "data" else [lambda z: whole(z)[:1500], lambda z: whole(z)[1500:]]
    blocks = {"x": {"size": 1500}, "y": {"size": 1500}}
    result = fedsp.solve(oracles, blocks, split=split, server_is_site=False)
    assert total_rounds(result) <= 100 and not result.parameters["curvature_rounds"]
    np.testing.assert_allclose(flat(result) * units, solution, atol=2e-3)


def test_curvature_that_cannot_be_had_is_refused():
    with pytest.raises(fedsp.InputError, match=r"curvature cannot be true.* 7,000 variables"):
        fedsp.solve([lambda z: z], {"x": {"size": 7000}}, method={"curvature": True})


def test_masks_hide_each_sites_gradient(monkeypatch):
    """After the columns' scales, the only sums are the losses, one gradient and one Hessian."""
    random, tap = np.random.default_rng(0), Wiretap(monkeypatch)
    files = [
        save_table(f"{k}.csv", random.normal(size=(50, 4)), random.random(50) < 0.5)
        for k in range(3)
    ]
    job = {"problem": "worst-site", "sites": 3, "server_is_site": False, "secure_aggregation": True}
    assert run(job, *files).parameters["curvature_rounds"]
    scales = {f.id for _, f, _, _ in tap.tasks if f.task.summarise.scales}
    assert all(f.task.quadratics.blended for _, f, _, _ in tap.tasks if f.id not in scales)
    assert {f.sizes[0] for _, f, _, _ in tap.replies if f.id not in scales} == {3 * (3 + 5 + 15)}


def test_masks_hide_a_column_that_only_one_custom_oracle_fills():
    oracles = [lambda z, k=k: np.sinh(z - 1) * (np.arange(3) == k) for k in range(3)]
    result = fedsp.solve(oracles, {"x": {"size": 3}}, secure_aggregation=True, server_is_site=False)
    assert result.status == "converged" and not result.parameters["curvature_rounds"]
    assert "only one site depends on some variable" in result.message
    assert fedsp.solve(games(), BLOCKS, secure_aggregation=True).parameters["curvature_rounds"]


def test_a_jacobian_counts_as_the_queries_that_it_replaces():
    job = game_job({"curvature": True}, 2, server_is_site=False)
    take_part(job, max_queries=14, state="state", audit_log="audit")
    assert [(e["task"], e["queries"]) for e in audited("reply")] == [("Linearise", 7)] * 2
    assert json.loads(Path("state/queries.json").read_text())["queries"] == 14
    with pytest.raises(fedsp.FedspError, match=r"cap of 13 .*curvature: false"):
        take_part(job, max_queries=13)


def test_a_site_gives_no_curvature_that_the_job_forbids():
    terms = game_job(PLAIN)
    server = MockServer(Source(oracle=Game(1))).welcome(terms).start()
    server.task({"linearise": {"tolerated": "nothing"}}, np.zeros(6), np.ones(6))
    assert "which the job does not allow" in server.failure
