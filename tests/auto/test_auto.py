"""`auto` on the data split."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsp
from support import PLAIN, REGRESSION, pooled, real_data, save_arrays, total_rounds
from testbed.instances import affine, policeman, with_spectrum
from testbed.runs import flat, games, run
from testbed.site_oracles import BLOCKS, pooled_solution


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sites", "server_is_site", "target"),
    [
        ("a9a", 500, True, (20, 45e6)),
        ("w8a", 10, False, (32, 4e6)),
        ("mushrooms", 10, True, (8, 15e6)),
        ("a9a", 10, False, (8, 15e6)),
    ],
)
def test_rounds_on_real_data(name, sites, server_is_site, target):
    job = {"problem": REGRESSION, "sites": sites, "server_is_site": server_is_site}
    result = run(job, real_data(name))
    assert total_rounds(result) <= target[0] and result.bytes_up + result.bytes_down <= target[1]
    residual = pooled.regression_residual(*pooled.read_libsvm(real_data(name)), result.solution)
    assert residual == pytest.approx(result.residual, rel=1e-3)
    assert result.gap is None


@pytest.mark.parametrize(
    ("name", "server_is_site", "target"),
    [("a9a", True, 12), ("mushrooms", True, 70), ("a9a", False, 150)],
)
def test_rounds_on_real_data_without_curvature(name, server_is_site, target):
    job = {"problem": REGRESSION, "sites": 10, "server_is_site": server_is_site, "method": PLAIN}
    assert total_rounds(run(job, real_data(name))) <= target


@pytest.mark.parametrize("seed", range(4))
def test_rounds_on_policeman_and_burglar(seed):
    job, files = {"problem": "matrix-game", "sites": 5}, save_arrays(policeman(seed))
    assert total_rounds(run(job, *files)) <= 3
    assert run(job | {"method": PLAIN}, *files).rounds <= 10


@pytest.mark.parametrize("method", ["auto", PLAIN], ids=str)
@pytest.mark.parametrize("server_is_site", [True, False])
def test_the_scale_of_f_changes_nothing(server_is_site, method):
    counts = set()
    for scale in (1e-5, 1, 1e5):
        oracles = [affine(scale * g.jacobian, scale * g.offset) for g in games()]
        result = fedsp.solve(
            oracles, BLOCKS, method=method, tolerance=1e-9, server_is_site=server_is_site
        )
        np.testing.assert_allclose(flat(result), pooled_solution(3), atol=1e-7)
        counts.add(total_rounds(result))
    assert max(counts) - min(counts) <= 1


@pytest.mark.parametrize("server_is_site", [True, False])
def test_one_site(server_is_site):
    result = fedsp.solve(games(1), BLOCKS, tolerance=1e-10, server_is_site=server_is_site)
    np.testing.assert_allclose(flat(result), pooled_solution(1), atol=1e-8)


PROJECTIONS = [
    (None, lambda v: v),
    ("simplex", pooled.onto_simplex),
    ({"box": [-0.3, 0.5]}, lambda v: np.clip(v, -0.3, 0.5)),
    ({"l1_ball": 1}, lambda v: pooled.onto_l1_ball(v, 1)),
    ({"l2_ball": 0.5}, lambda v: v / max(1, 2 * np.linalg.norm(v))),
]


def monotone_sites(random, kind, root, sites):
    """Monotone oracles whose mean is 0 at the root."""
    size = root.size // 2

    def matrix():
        rank = max(1, size // 2) if kind == "rank-deficient" else size
        b = random.standard_normal((size, rank)) @ random.standard_normal((rank, size)) / size
        curvatures = np.logspace(-2, 0, size) * (kind not in ("bilinear", "rank-deficient"))
        a, c = with_spectrum(random, curvatures), with_spectrum(random, curvatures)
        return np.block([[a, b], [-b.T, c]])

    def oracle(jacobian, offset):
        def value(z):
            bend = np.tanh(3 * (z - root)) + (z - root) ** 3 / 10 if kind == "nonlinear" else 0
            return jacobian @ (z - root) + bend + offset

        return value

    common, offsets = matrix(), random.standard_normal((sites, 2 * size))
    if kind == "identical":
        return [oracle(common, 0)] * sites
    unlike = [10 ** random.uniform(-3, 3) * matrix() for _ in offsets]
    alike = [common * random.uniform(0.5, 2) for _ in offsets]
    jacobians = unlike if kind == "unlike" else alike
    return list(map(oracle, jacobians, offsets - offsets.mean(axis=0)))


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["bilinear", "rank-deficient", "nonlinear", "unlike", "identical"]),
    st.integers(1, 6),
    st.integers(1, 4),
    st.sampled_from(PROJECTIONS),
    st.sampled_from(PROJECTIONS),
    st.booleans(),
    st.sampled_from(["auto", PLAIN]),
)
def test_random_monotone_problems(seed, kind, size, sites, in_x, in_y, server_is_site, method):
    def project(v):
        return np.append(in_x[1](v[:size]), in_y[1](v[size:]))

    def residual(z):
        return np.linalg.norm(z - project(z - np.mean([f(z) for f in oracles], axis=0)))

    random = np.random.default_rng(seed)
    root = random.standard_normal(2 * size)
    # A solution exists if both sets are bounded, or if the root is feasible.
    oracles = monotone_sites(random, kind, root if in_x[0] and in_y[0] else project(root), sites)
    blocks = {"x": {"size": size, "set": in_x[0]}, "y": {"size": size, "set": in_y[0]}}
    result = fedsp.solve(
        oracles, blocks, method=method, server_is_site=server_is_site, max_rounds=3000
    )
    assert result.status == "converged"
    assert residual(flat(result)) <= 1e-6 * residual(project(np.zeros(2 * size))) + 1e-11


def test_a_start_that_is_the_solution():
    oracles = monotone_sites(np.random.default_rng(0), "unlike", np.zeros(6), 3)
    result = fedsp.solve(oracles, BLOCKS)
    assert (total_rounds(result), result.residual, flat(result).any()) == (1, 0, False)


@pytest.mark.parametrize("split", ["data", "players"])
@pytest.mark.parametrize("keys", [{}, {"l1": 0.1}, {"set": {"box": [0, None]}}], ids=str)
def test_a_problem_with_no_solution_is_not_called_converged(keys, split):
    result = fedsp.solve(
        [lambda z: -np.ones(2)], {"x": {"size": 2, **keys}}, split=split, max_rounds=200
    )
    assert result.status in ("max_rounds", "diverged")


@pytest.mark.parametrize("server_is_site", [True, False])
@pytest.mark.parametrize("curve", [np.exp, np.sinh, lambda z: z**5 + z / 100])
@pytest.mark.parametrize("method", ["auto", PLAIN], ids=str)
def test_operators_that_steepen_without_bound(curve, server_is_site, method):
    roots = np.random.default_rng(0).normal(0, 2, (3, 6))
    oracles = [lambda z, root=root: curve(z) - curve(root) for root in roots]
    result = fedsp.solve(
        oracles, BLOCKS, method=method, server_is_site=server_is_site, tolerance=1e-9
    )
    np.testing.assert_allclose(curve(flat(result)), curve(roots).mean(axis=0), atol=1e-5)
