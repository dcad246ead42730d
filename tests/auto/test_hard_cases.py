"""Each case needs some rule of the search: with the rule off, it fails or overruns its rounds.

`tools/branches.py` switches the rules off in turn, and lists those that nothing here needs.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from msgspec.structs import replace

import fedsp
from fedsp.auto.policy import SETTINGS
from fedsp.core.method import pump
from fedsp.core.space import Block, Space
from fedsp.solvers.loop import Safeguard, SafePhase, Search
from fedsp.solvers.secants import Anderson, SecantModel
from support import solver_cases, total_rounds
from testbed.instances import market
from testbed.runs import flat

# Seed → the rounds allowed, which are 1.3 times those taken. Each holds under several of
# OpenBLAS's kernels (OPENBLAS_CORETYPE), as long runs of secants magnify rounding.
_ROUNDS = {
    ("bilinear", "curved"): {2: 4},
    ("bilinear", "players"): {7: 54, 11: 7},
    ("bilinear", "secants"): {3: 181, 5: 168, 9: 41, 23: 5, 65: 4},
    ("edged", "players"): {43: 25},
    ("hidden", "secants"): {26: 268, 67: 22},
    ("planted", "curved"): {8: 5, 9: 4, 47: 8},
    ("program", "curved"): {1: 5, 2: 7, 9: 17, 16: 9, 33: 11, 67: 17},
    ("program", "secants"): {18: 178},
    ("steep", "curved"): {10: 56, 15: 59, 21: 17, 41: 19, 53: 21, 59: 13},
    ("steep", "players"): {10: 18, 13: 47, 16: 16, 69: 46},
    ("steep", "secants"): {
        0: 124,
        9: 277,
        11: 41,
        14: 186,
        17: 39,
        18: 278,
        19: 184,
        21: 21,
        23: 13,
        39: 25,
        46: 320,
    },
    ("steep", "similar"): {7: 24, 11: 16},
    ("table", "masked"): {4: 61, 12: 22, 17: 33, 24: 35, 29: 33},
    ("table", "masked far"): {4: 63, 29: 5, 30: 224, 79: 128},
    ("table", "open"): {8: 4, 12: 4, 61: 128},
    ("table", "open far"): {30: 68, 83: 5},
    ("uneven", "secants"): {9: 33, 18: 69, 19: 60},
    ("uneven", "similar"): {2: 67, 33: 165},
    ("valley", "curved"): {7: 12, 15: 56, 26: 35, 38: 29, 43: 194},
    ("valley", "secants"): {2: 25, 4: 237, 13: 82},
}
CASES = [(*kind, *pinned) for kind, seeds in _ROUNDS.items() for pinned in seeds.items()]


@pytest.mark.parametrize(("family", "way", "seed", "rounds"), CASES)
def test_a_hard_case_keeps_its_rounds(family, way, seed, rounds):
    assert solver_cases.run(family, way, seed, rounds)[0]


def test_a_jacobian_is_kept_for_a_last_step():
    result = fedsp.solve([lambda z: np.sinh(z) - 2], {"x": {"size": 20}}, tolerance=1e-13)
    assert result.oracle_calls <= 21 * (total_rounds(result) - 1) + 1


def test_a_small_variable_is_not_hidden_by_a_large_one():
    def oracle(z):
        return [z[0] - 1e9, 1e-6 * (z[1] ** 3 + z[1] - 10)]

    result = fedsp.solve([oracle], {"x": {"size": 2}}, start={"x": [0, 9]})
    assert total_rounds(result) and flat(result) == pytest.approx([1e9, 2], rel=1e-4)


def test_a_players_penalty_is_in_the_unit_of_its_cost():
    oracles = [lambda z: [1e8 * (z[1] - 1)], lambda z: [3 - z[0]]]
    blocks = {"x": {"size": 1, "l1": 0.5e8}, "y": {"size": 1}}
    result = fedsp.solve(oracles, blocks, split="players", max_rounds=20)
    assert total_rounds(result) <= 3 and flat(result) == pytest.approx([3, 0.5])


def test_a_fit_recovers_from_a_far_start_that_weighs_one_site():
    random = np.random.default_rng(0)
    frames = [
        pd.DataFrame({"a": a, "y": (a + random.logistic(size=60) > 0) * 1})
        for a in random.normal(size=(3, 60))
    ]
    job = {"problem": {"name": "worst-site", "l2": 1e-4}, "sites": 3, "stop": {"max_rounds": 70}}
    near = fedsp.run(job, frames)
    for is_masked in (False, True):
        far = fedsp.run(
            job | {"start": {"x": 6, "q": [1, 0, 0]}, "secure_aggregation": is_masked}, frames
        )
        assert total_rounds(far) == far.parameters["curvature_rounds"] + 1
        assert far.objective == pytest.approx(near.objective, rel=1e-6)


def test_the_anchor_jumps_only_to_a_point_that_halved_the_merit():
    def evaluate(z, may_fail):
        yield from ()
        return z - 1

    search = Search(SecantModel(Space([Block("x", 1)]), replace(SETTINGS, patience=-1), evaluate))
    s = replace(
        search.begin_at(np.zeros(1), -np.ones(1), 1.0), guard=Safeguard(np.full(1, 7.0), 1.0)
    )
    for point, anchor in ((0.1, 7.0), (0.9, 0.9)):
        tried = replace(s, model=replace(s.model, point=np.full(1, point)))
        following = pump(search.advance(tried), lambda event: None)
        assert following.phase == "safe" and following.guard.anchor == [anchor]


def test_safe_steps_back_away_from_where_f_is_undefined():
    def evaluate(z, may_fail):
        yield from ()
        return z - 1 if z[0] < 2 else None

    search = Search(SecantModel(Space([Block("x", 1)]), SETTINGS, evaluate))
    s, outside = search.begin_at(np.zeros(1), -np.ones(1), 1.0), np.full(1, 7.0)
    s = replace(s, guard=Safeguard(outside, 0.01), safe_phase=SafePhase(1000, outside))
    for _ in range(100):
        s = pump(search.advance(s), lambda event: None)
    assert s.phase == "safe" and search.status(s).best == pytest.approx([1], abs=1e-3)


def test_long_vectors_are_accelerated_as_short_ones_are():
    def last_proposal(copies):
        anderson, z = Anderson(), np.zeros(3 * copies)
        for _ in range(4):
            image = np.tile([0.9, 0.5, -0.7], copies) * z + 1
            anderson, z = anderson.extrapolate(image, image - z, 5)
        return z[:3]

    for copies in (1, 2000):
        assert last_proposal(copies) == pytest.approx(1 / (1 - np.array([0.9, 0.5, -0.7])))


def test_a_step_past_a_markets_kink_is_cut_back_to_the_least_potential():
    problem, plants = market(4, 24, 1)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "firms.yaml")).write_text(yaml.safe_dump(plants))
        assert total_rounds(fedsp.run({"problem": problem, "sites": 4}, path)) <= 14


def test_safe_steps_that_circle_restart_from_their_mean():
    """Without that, these short steps on a rotation leave over half of the distance."""
    space, turn = Space([Block("z", 2)]), np.array([[0.0, 1], [-1, 0]])
    guard = Safeguard(np.array([1.0, 0]), 10.0)
    for _ in range(100):
        u = guard.anchor - turn @ guard.anchor / guard.weight
        guard = guard.stepped(space, u, turn @ u, coupling=7.0)
    assert np.linalg.norm(guard.anchor) < 0.3


@pytest.mark.parametrize("is_masked", [False, True])
def test_only_a_separable_table_without_a_penalty_runs_away(is_masked):
    def status(noise, l2):
        random = np.random.default_rng(0)
        frames = [
            pd.DataFrame({"a": a, "y": (a + noise * random.logistic(size=40) > 0) * 1})
            for a in random.normal(size=(3, 40))
        ]
        job = {"problem": {"name": "worst-site", "l2": l2}, "sites": 3, "stop": {"max_rounds": 150}}
        return fedsp.run(job | {"secure_aggregation": is_masked}, frames).status

    assert status(0, 0) == "diverged"
    assert {status(0, 1e-12), status(0.2, 0), status(1, 0)} == {"converged"}
