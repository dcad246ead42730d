import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fedsp.core.form import Graph
from fedsp.core.mirror import Mirror
from fedsp.core.sets import Box, Everywhere, L1Ball, L2Ball, Simplex, rows_onto_simplex
from fedsp.core.space import Block, Space
from fedsp.published.decentralized.barycenter import Transport
from support import pooled
from testbed.instances import grid_cost

SETS = [Everywhere(), Box(-0.5, 2.0), Simplex(), L1Ball(1.5), L2Ball(0.7)]
vectors = arrays(float, 7, elements=st.floats(-100, 100))


@pytest.mark.parametrize("region", SETS, ids=repr)
@given(vectors, vectors, st.sampled_from([0.0, 0.3]))
def test_a_prox_satisfies_its_variational_inequality(region, v, other, l1):
    u, feasible = Block("x", 7, region, l1).prox(v, 1.0), region.project(other)
    np.testing.assert_allclose(region.project(u), u, atol=1e-12)
    block = Block("x", 7, region, l1)
    np.testing.assert_allclose(block.residual(feasible, feasible - v), feasible - u, atol=1e-12)
    assert (v - u) @ (feasible - u) <= l1 * (np.abs(feasible).sum() - np.abs(u).sum()) + 1e-9


@given(vectors)
def test_projections_match_a_root_finder(v):
    np.testing.assert_allclose(Simplex().project(v), pooled.onto_simplex(v), atol=1e-12)
    np.testing.assert_allclose(rows_onto_simplex(v[None])[0], pooled.onto_simplex(v), atol=1e-12)
    np.testing.assert_allclose(L1Ball(2).project(v), pooled.onto_l1_ball(v, 2), atol=1e-12)


def test_the_simplex_keeps_its_mass_under_huge_entries():
    assert Simplex().project(np.array([1e20, 1e20, -1e20])).tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("region", SETS, ids=repr)
@pytest.mark.parametrize("geometry", ["entropy", "l_a"])
def test_a_mirror_step_is_optimal(region, geometry):
    random, space = np.random.default_rng(0), Space([Block("x", 9, region)])
    z = (space.project(random.standard_normal(9)) + space.start()) / 2
    mirror, value = Mirror(space, geometry, space.start()), random.standard_normal(9)
    u = mirror.point(mirror.descend(mirror.lift(z), value, 0.3))
    slope = 0.3 * value + mirror.lift(u) - mirror.lift(z)
    for other in random.standard_normal((50, 9)):
        assert slope @ (space.project(other) - u) > -1e-6


def test_gossip_keeps_the_weighted_mean():
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    matrix, least = Graph(4, [(0, 1), (1, 2), (2, 3)]).gossip(weights)
    np.testing.assert_allclose([weights @ matrix, matrix.sum(axis=1)], 0, atol=1e-15)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(matrix))[[1, -1]], [least, 1])


def test_the_separable_marginal_matches_the_dense_one():
    random = np.random.default_rng(0)
    image, potential = random.random((4, 6)) * (random.random((4, 6)) > 0.5), random.random(24)
    np.testing.assert_allclose(
        Transport(image).log_soft_marginal(potential, 50.0),
        Transport(image, grid_cost(4, 6)).log_soft_marginal(potential, 50.0),
    )
