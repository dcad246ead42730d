"""The rules of the secant model that whole runs seldom reach, each from a state that needs it."""

import numpy as np
import pytest
from msgspec.structs import replace

import fedsp
from fedsp.auto.policy import SETTINGS, SimilarModel
from fedsp.core.method import pump
from fedsp.core.space import Block, Space
from fedsp.solvers.loop import Safeguard, SafePhase, Search, Setbacks, Trial
from fedsp.solvers.secants import Anderson, Momentum, SecantModel, Secants, Tuning
from fedsp.solvers.slopes import Sample, Slopes

PLANE = Space([Block("x", 2)])


def evaluator(operator):
    def evaluate(z, may_fail):
        yield from ()
        return operator(z)

    return evaluate


def finished(exchanges):
    return pump(exchanges, lambda event: None)


def test_long_vectors_are_remembered_without_being_copied():
    anderson = Anderson()
    oldest = []
    for residual in np.random.default_rng(0).normal(size=(3, 5000)):
        anderson, _ = anderson.extrapolate(residual, residual, 5)
        oldest += anderson.residual_changes[:1]
    assert np.shares_memory(*oldest)


def test_an_extrapolation_is_limited_to_so_many_plain_moves():
    """The map's fixed point is a million plain moves away."""
    momentum = Momentum()
    z = np.zeros(1)
    for _ in range(2):
        image = (1 - 1e-6) * z + 1
        momentum, z = momentum.propose(z, image, 1.0, memory=5, growth=100, limit=1e3)
    assert z == pytest.approx([1001])


def test_the_result_gives_the_step_that_secants_took():
    method = {"curvature": False}
    blocks = {"x": {"size": 1}}
    result = fedsp.solve([lambda z: 4 * z - 1], blocks, method=method, server_is_site=False)
    assert result.parameters["step"] == pytest.approx(1 / 4)


def test_a_safe_steps_coupling_leaves_out_what_the_servers_oracle_explains():
    model = SimilarModel(PLANE, SETTINGS, evaluator(lambda z: 5 * z), own=lambda z: 4 * z)
    origin = np.zeros(2)
    m = Secants(origin, 1.0, last=model.sample(origin, origin), tuning=Tuning(share=1.0))
    _, _, coupling = finished(model.measure(m, Trial(np.ones(2), origin)))
    assert coupling == pytest.approx(1)


@pytest.mark.parametrize(("failures", "is_rescaled"), [(1, True), (50, False)])
def test_new_units_end_the_safeguards_run_and_so_are_taken_only_so_often(failures, is_rescaled):
    def operator(z):
        return np.array([1, 1e-3]) * (z - 1)

    search = Search(SecantModel(PLANE, SETTINGS, evaluator(operator)))
    origin = np.zeros(2)
    s = finished(search.advance(search.begin_at(origin, operator(origin), 1.0)))
    s = replace(s, guard=Safeguard(origin, 2.0), safe_phase=SafePhase(1, origin))
    s = replace(s, setbacks=Setbacks(failures))
    while s.phase == "safe":
        s = finished(search.advance(s))
    assert (np.ptp(s.model.scale) > 0) == is_rescaled
    assert (s.guard is None) == is_rescaled


def test_steps_as_short_as_rounding_do_not_wipe_out_the_slope():
    here = Sample(np.ones(2), np.full(2, 3.0), None)
    slopes = Slopes().after(Sample(np.zeros(2), np.zeros(2), None), here, 1.0)
    for _ in range(300):
        slopes = slopes.after(here, here, 1.0)
    assert slopes.coupling(0.0) == pytest.approx(3)


@pytest.mark.filterwarnings("error")
def test_a_search_that_has_not_moved_keeps_its_units():
    assert Slopes().rescaling(PLANE, np.zeros(2)) is None
