import numpy as np
import pytest

import fedsp
from fedsp.launch.runs import MemoryPeers
from fedsp.published.decentralized.gossip import chebyshev_degree, chebyshev_least
from support import Wiretap, save_arrays, total_rounds
from testbed.instances import affine, game_value
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS, pooled_solution

GRAPHS = ["ring", "star", "path", "complete", {"random": 0.4}]


@pytest.mark.parametrize("graph", GRAPHS, ids=str)
@pytest.mark.parametrize(
    "method",
    [
        "auto",
        {"name": "dmp", "chebyshev": True},
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("dmp", "dmp-sliding")),
    ],
    ids=str,
)
def test_the_pooled_solution_on_every_graph(method, graph):
    result = fedsp.solve(games(6), BLOCKS, method=method, graph=graph, tolerance=1e-8)
    assert result.status == "converged" and result.consensus < 1e-4
    np.testing.assert_allclose(flat(result), pooled_solution(6), atol=1e-6)


def test_sliding_with_chebyshev_gossip():
    method = {"name": "dmp-sliding", "chebyshev": True}
    result = fedsp.solve(games(6), BLOCKS, method=method, graph="path")
    assert result.status == "converged" and result.rounds % (2 * 3) == 2  # degree ⌊√χ⌋ = 3
    np.testing.assert_allclose(flat(result), pooled_solution(6), atol=1e-4)


@pytest.mark.parametrize("least", [0.2, 0.03, 1e-3])
def test_the_spectrum_of_chebyshev_gossip(least):
    degree, eigenvalues = chebyshev_degree(least), np.linspace(least, 1, 500)
    t = np.polynomial.Chebyshev.basis(degree, [1, least])
    values = (1 - t(eigenvalues) / t(0)) / (1 + 1 / t(0))
    assert chebyshev_least(least) == pytest.approx(values.min()) and values.max() <= 1 + 1e-12


def test_regularised_sliding_stays_within_its_stated_bias():
    """‖Wz‖ ≤ αM/(γ²λ), and the distance from consensus is at most ‖Wz‖/(λ√sites)."""
    sites, answer, least = games(4), pooled_solution(4), 0.5
    spread, errors = np.linalg.norm([game(answer) for game in sites]), []
    for coupling in (2, 8):
        method = {"name": "dmp-sliding", "regularization": 0.1, "coupling": coupling}
        result = fedsp.solve(sites, BLOCKS, method=method, graph="ring", max_rounds=2000)
        assert 0 < result.consensus <= 0.1 * spread / (coupling * least) ** 2 / 2
        errors.append(np.linalg.norm(flat(result) - answer))
    assert errors[1] < errors[0] / 8 < 0.01


@pytest.mark.parametrize("method", ["auto", "dmp"])
def test_unequal_weights(method):
    sites = games(4)
    for k, game in enumerate(sites):
        game.weight = 3**k
    answer = np.linalg.solve(
        sum(g.weight * g.jacobian for g in sites), -sum(g.weight * g.offset for g in sites)
    )
    result = fedsp.solve(sites, BLOCKS, method=method, graph="path", tolerance=1e-8)
    np.testing.assert_allclose(flat(result), answer, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "dmp", "dmp-sliding"])
def test_local_variables(method):
    sites, jacobian, offset = games(4), np.zeros((15, 15)), np.zeros(15)
    for k, game in enumerate(sites):
        seen = np.r_[0:3, 3 * k + 3 : 3 * k + 6]
        jacobian[np.ix_(seen, seen)] += game.jacobian
        offset[seen] += game.offset
    blocks = {"x": {"size": 3}, "p": {"size": 3, "local": True}}
    result = fedsp.solve(sites, blocks, method=method, graph="ring", tolerance=1e-8)
    assert result.solution["p"].shape == (4, 3)
    np.testing.assert_allclose(flat(result), np.linalg.solve(jacobian, -offset), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dmp"])
def test_a_matrix_game_on_a_ring(method):
    matrices = np.random.default_rng(0).standard_normal((4, 3, 3)) / 4 + np.eye(3)
    job = {"problem": "matrix-game", "sites": 4, "graph": "ring", "method": method}
    result, a = run(job, *save_arrays(matrices)), matrices.mean(axis=0)
    assert (result.solution["x"] @ a).max() - game_value(a) <= result.gap + 1e-12 < 1e-5
    assert method == "auto" or result.parameters["geometry"] == "entropy"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dmp", "dmp-sliding"])
def test_iteration_vectors_cross_only_the_edges(method, monkeypatch):
    tap, crossed, send = Wiretap(monkeypatch), [], MemoryPeers.send

    def watched(peers, neighbour, frames):
        crossed.append((frozenset([peers._index, neighbour]), len(frames[0])))
        send(peers, neighbour, frames)

    monkeypatch.setattr(MemoryPeers, "send", watched)
    result = run(game_job(method, 5, graph="path"), oracles=games(5))
    assert {edge for edge, _ in crossed} == {frozenset([k, k + 1]) for k in range(4)}
    assert sum(size for _, size in crossed) == result.bytes_peers
    # The server hears a vector only in the checks, and in the two rounds that start a run.
    heard = {frame.id for _, frame, data, _ in tap.replies if len(data) > 8}
    assert len(heard) <= result.check_rounds + 2 and total_rounds(result) > 2 * len(heard)


def test_a_disconnected_graph_is_named():
    edges = {"edges": [["site-1", "site-2"], ["site-3", "site-4"]]}
    with pytest.raises(fedsp.InputError, match="site-1 is not connected to site-3, site-4"):
        run(game_job("dmp", 4, graph=edges), oracles=games(4))


@pytest.mark.parametrize("method", ["auto", "dmp", "dmp-sliding"])
def test_a_graph_of_one_site(method):
    oracle = affine(np.eye(6), -np.ones(6))
    np.testing.assert_allclose(
        flat(fedsp.solve([oracle], BLOCKS, method=method, graph="ring")), 1, 1e-5
    )
