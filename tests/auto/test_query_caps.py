"""`auto` keeps within the queries that a site allows."""

import numpy as np
import pytest

from support.audited import take_part
from testbed.runs import flat, game_job
from testbed.site_oracles import BLOCKS, Game, bent, player, pooled_solution


def wide(k):
    return lambda z: np.linspace(1, 3, 150) * z + np.tanh(z) - k


@pytest.mark.parametrize(("cap", "has_curvature"), [(32, False), (200, False), (700, True)])
def test_a_cap_too_low_for_curvature_is_kept(cap, has_curvature):
    job = {"problem": {"name": "custom", "blocks": {"x": {"size": 150}}}, "sites": 2}
    result = take_part(job | {"server_is_site": False}, wide, max_queries=cap)
    assert result.status == "converged"
    assert bool(result.parameters["curvature_rounds"]) == has_curvature
    assert has_curvature or "cap on queries" in result.message
    assert np.abs(wide(1.5)(flat(result))).max() < 1e-5


@pytest.mark.parametrize("cap", [14, 20, 40])
def test_the_check_of_the_error_gives_way_too(cap):
    result = take_part(game_job("auto", 2, server_is_site=False), Game, max_queries=cap)
    np.testing.assert_allclose(flat(result), pooled_solution(2), atol=1e-5)
    assert (result.error_estimate is None) == ("was not checked" in result.message)


def test_players_with_private_sets_keep_their_cap():
    def confined(k):
        oracle = bent(player(k))
        oracle.set = {"box": [-0.1, 0.1]}
        return oracle

    job = {"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}, "sites": 2}
    for cap in (25, 45, 70):
        assert take_part(job, confined, max_queries=cap).status == "converged"
