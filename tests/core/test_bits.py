"""The codec of `bits`, and masked sums on an agreed grid."""

import json
from fractions import Fraction

import numpy as np
import pytest

import fedsp
from fedsp.core.codecs import Grid, peaks
from fedsp.job.catalog import METHODS
from fedsp.job.parse import load_job
from fedsp.problems.base import Source
from support import PLAIN, Wiretap, outcome
from support.mock_server import MockServer
from support.patients import labelled, patients
from testbed.runs import flat, game_job, games
from testbed.site_oracles import BLOCKS, pooled_solution


@pytest.mark.parametrize("terms", [1, 2, 7, 8])
@pytest.mark.parametrize("bits", [2, 3, 8, 13, 32])
def test_words_add_up_to_the_sum_within_a_step_for_each_term(bits, terms):
    random, grid, size = np.random.default_rng(bits), Grid(bits, terms), 33_001
    parts = random.normal(size=(terms, size)) * np.geomspace(1e-9, 1e9, size)
    parts[:, :256], parts[:, 256:512], parts[:, 512:768] = 0, 1, -1  # the ends of the range
    bounds = grid.bounds(sum(map(peaks, parts)))
    words = sum(grid.encode(part, bounds, random) for part in parts)
    error = np.abs(grid.decode(words, bounds, size, float) - parts.sum(axis=0))
    assert (error <= 1.5 * np.repeat(bounds, 256)[:size] / (2 ** (bits - 1) - 1) * 2).all()
    assert error[:256].max() == 0 and words.size <= size / (64 // (bits + 4)) + 1


def test_rounding_at_random_has_no_bias():
    v, grid, random = np.linspace(-1, 0.3, 256), Grid(2), np.random.default_rng(0)
    bounds = grid.bounds(peaks(v))
    draws = [grid.decode(grid.encode(v, bounds, random), bounds, 256, float) for _ in range(900)]
    assert set(np.ravel(draws)) == {-1, 0, 1} and np.abs(np.mean(draws, 0) - v).max() < 0.07


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", sorted(METHODS["data"].keys() - {"local-gda", "local-eg"}))
def test_every_method_meets_its_tolerance_on_the_true_operator(name, masked):
    method = (PLAIN if name == "auto" else {"name": name}) | {"bits": 6}
    job = game_job(method, secure_aggregation=masked, stop={"tolerance": 1e-4})
    result = fedsp.run(job, oracle=games())
    sizes = [np.linalg.norm(sum(g(z) for g in games())) for z in (flat(result), np.zeros(6))]
    assert result.status == "converged" and result.parameters["bits"] == 6
    assert result.residual == pytest.approx(sizes[0] / sizes[1], rel=1e-6)
    np.testing.assert_allclose(flat(result), pooled_solution(3), atol=1e-3)


def long_job(size, method, **keys):
    """Its solution is the mean of the offsets, whose entries are of very different sizes."""
    offsets = np.random.default_rng(0).normal(size=(3, size)) * np.geomspace(1e-6, 1e6, size)
    job = {"problem": {"name": "custom", "blocks": {"x": {"size": size}}}, "sites": 3}
    job |= {"method": {"name": "gda", "step": 0.5, **method}, "server_is_site": False, **keys}
    return job, [lambda z, own=own: z - own for own in offsets], offsets


@pytest.mark.parametrize(("masked", "most"), [(False, 0.16), (True, 0.23)])
def test_eight_bits_reach_twelve_digits_on_a_fraction_of_the_bytes(masked, most):
    job, oracles, offsets = long_job(5000, {}, stop={"tolerance": 1e-12})
    whole = fedsp.run(job, oracle=oracles)
    job |= {"method": job["method"] | {"bits": 8}, "secure_aggregation": masked}
    result = fedsp.run(job, oracle=oracles)
    np.testing.assert_allclose(flat(result), offsets.mean(axis=0), rtol=0, atol=1e-5)
    sent = [r.bytes_up + r.bytes_down for r in (result, whole)]
    whole_rounds = (2 if masked else 1) * (1 + result.check_rounds) / whole.rounds
    assert result.rounds <= whole.rounds + 1 and sent[0] / sent[1] - whole_rounds < most


def test_a_long_masked_sum_takes_a_word_a_number_and_loses_no_digit(monkeypatch):
    size, tap = 140_000, Wiretap(monkeypatch)  # more than a chunk
    keys = {"secure_aggregation": True, "stop": {"tolerance": 0, "max_rounds": 2}}
    job, oracles, offsets = long_job(size, {"step": 1}, **keys)
    result = fedsp.run(job, oracle=oracles)
    assert result.bytes_up < 1.02 * 8 * size * 3 * (result.rounds + result.check_rounds)
    for k in range(0, size, 997):
        exact, largest = sum(map(Fraction, offsets[:, k])) / 3, np.abs(offsets[:, k]).max()
        assert abs(Fraction(flat(result)[k]) - exact) < 1e-15 * largest
    words = next(data for *_, data, _ in tap.replies if len(data) > 1e6)
    assert abs(np.unpackbits(np.frombuffer(words, np.uint8)).mean() - 0.5) < 1e-3
    monkeypatch.setattr("fedsp.server.exchange._LONG", 10**9)
    earlier = fedsp.run(job, oracle=oracles)
    assert earlier.bytes_up > 2.9 * result.bytes_up
    np.testing.assert_allclose(flat(earlier), flat(result), rtol=1e-9)


def test_a_table_that_stops_early_is_still_scored():
    frames = labelled([patients(k, 100, k) for k in (0, 1)])
    job = {"problem": "worst-site", "sites": 2, "data": {"holdout": 0.3, "standardize": True}}
    job |= {"method": {"name": "extragradient", "bits": 8}, "stop": {"max_rounds": 20}}
    result = fedsp.run(job, frames)
    assert result.status == "max_rounds" and result.evaluation["answer"]["all"]["rows"] == 60


def test_what_cannot_be_rounded_is_refused():
    players = {"problem": {"name": "custom", "split": "players", "blocks": BLOCKS}, "sites": 2}
    with pytest.raises(fedsp.InputError, match=r"method\.bits.*a player split has none"):
        load_job(players | {"method": {"bits": 8}})
    with pytest.raises(fedsp.InputError, match=r"method\.bits"):
        load_job(game_job({"bits": 1}))
    assert "bits" not in json.dumps(load_job(game_job()).terms.describe())


def test_a_site_gives_one_second_half_and_only_on_a_grid_that_holds_it():
    def asked(bits=8):
        job = game_job({"name": "gda", "bits": 8}, secure_aggregation=True, server_is_site=False)
        server = MockServer(Source(oracle=games()[0])).welcome(job).keys().start()
        task = {"evaluate": {"factors": [1]}, "mask": {}, "rounding": {"bits": bits}}
        server.task(task, np.ones(6))
        return server

    def second(server, bound):
        return server.task({"scaled_sum": {}}, np.array([bound], np.float32))

    assert second(server := asked(), 100).size == 1
    assert second(server, 50) is None and "out of place" in server.failure
    assert second(server := asked(), 1e-6) is None and "do not hold" in server.failure
    assert "other rounding than the job has" in asked(16).failure


@pytest.fixture
def train():
    pytest.importorskip("torch")
    from support.networks import train

    return train


@pytest.mark.parametrize(
    ("masked", "local_steps"), [pytest.param(False, 1, marks=pytest.mark.slow), (True, 2)]
)
def test_a_rounded_network_learns_and_continues_to_the_same_bits(train, masked, local_steps):
    from torch import manual_seed, nn

    def run(rounds, out, bits=5):
        manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 9), nn.BatchNorm1d(9), nn.ReLU(), nn.Linear(9, 3))
        method = {"bits": bits, "local_steps": local_steps}
        return train([model] * 3, rounds, out, method, 0, secure_aggregation=masked)

    rounded, whole = run(50, "whole"), run(50, None, 32)
    run(23, "out"), run(50, "out")
    assert outcome() == outcome("whole")
    losses = [r.evaluation["answer"]["all"]["loss"] for r in (rounded, whole)]
    assert losses[0] == pytest.approx(losses[1], rel=0.05) and losses[0] != losses[1]
    assert rounded.solution["1.num_batches_tracked"] == pytest.approx(
        whole.solution["1.num_batches_tracked"]
    )


@pytest.mark.slow
def test_a_private_reply_is_rounded_after_its_noise(train, monkeypatch):
    from fedsp.client import ledger

    tap, add_noise = Wiretap(monkeypatch), ledger.with_noise
    monkeypatch.setattr(ledger, "with_noise", lambda *arguments: 0 * add_noise(*arguments) + 1)
    result = train(None, 3, "out", {"bits": 8}, privacy={"epsilon": 1, "delta": 1e-6})
    integers = np.frombuffer(tap.replies[-1][2], np.int8)[24:][:131]  # after the bound and losses
    assert result.status == "trained" and set(integers) <= {126, 127}
