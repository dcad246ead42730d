"""The rules of Newton's model that whole runs seldom reach, each from a state that needs it."""

import numpy as np
import pytest
from msgspec.structs import replace

import fedsp
from fedsp.auto.newton import Newton, NewtonModel, Tangent, difference_steps, tangent_at
from fedsp.auto.policy import SETTINGS
from fedsp.core.form import Form
from fedsp.core.method import Context, Measured, Request, pump
from fedsp.core.space import Block, Space
from fedsp.solvers.derivatives import Linearise
from fedsp.solvers.loop import Search, Setbacks
from fedsp.solvers.secants import SecantModel
from support import total_rounds
from testbed.runs import flat

LINE = Space([Block("x", 1)])


def model_on(space=LINE, **keys):
    return NewtonModel(Context(space, np.ones(1), tolerance=1e-6, **keys))


def state(z, value, slope=1.0, *, point, **keys):
    """A state in one variable, whose last accepted point is z."""
    ones = np.ones(1)
    base = Tangent(z * ones, value * ones, slope * np.eye(1), scale=ones, sizes=ones)
    return Newton(point * ones, base, first_scale=ones, **keys)


def answered(exchanges, value=None, slope=1.0):
    """The outcome, where the only site gives this value and slope. With no value, none is asked."""

    def answer(event):
        if isinstance(event, Measured):
            return None
        assert isinstance(event, Request) and value is not None
        columns = len(event.vectors) - 1
        layout = Linearise.layout(Form(), columns, False, 1)
        return layout.pack(value=value, jacobian=[slope] * columns)

    return pump(exchanges, answer)


def stepped(m, value, slope=1.0, model=None):
    return answered((model or model_on()).accelerated_step(m, Setbacks()), value, slope)


def verdict(m, z, model=None):
    found = Measured(np.full(1, z), 0.0, np.zeros(1))
    return answered((model or model_on()).judge(m, found))


def test_curvature_can_be_given_up_before_its_first_round():
    model = model_on()
    search = Search(SecantModel(LINE, SETTINGS, None), model)
    s = search.begin(np.full(1, 3.0), 1.0, is_curved=True)
    assert s.phase == "curvature"
    assert model.jacobian(s.model) is None
    assert verdict(s.model, 3.0).error is None
    assert search.status(search.without_curvature(s)).best == [3]


def test_secants_take_over_when_a_cap_leaves_no_queries_for_private_sets():
    model = model_on(private_blocks=True, query_allowance=1)
    search = Search(SecantModel(LINE, SETTINGS, None), model)
    s = search.begin(np.zeros(1), 1.0, is_curved=True)
    assert answered(search.advance(s), value=-1.0).phase == "accelerated"


def test_differences_shrink_to_a_variable_in_tiny_units():
    result = fedsp.solve([lambda z: (1e9 * z) ** 3 - 8], {"x": {"size": 1}}, start={"x": 1e-6})
    assert total_rounds(result) <= 29
    assert flat(result) == pytest.approx([2e-9], rel=1e-4, abs=0)


def test_differences_at_the_origin_have_a_length_without_known_sizes():
    """A stored tangent may have no sizes."""
    origin = np.zeros(1)
    before = Tangent(origin, np.ones(1), np.eye(1), scale=np.ones(1))
    assert difference_steps(LINE, origin, before) > 1e-6


def test_a_small_variables_difference_is_lengthened_beside_a_large_one():
    """The rounding of the large one's terms would hide its column."""

    def step_beside(other):
        z = np.array([other, 10.0])
        before = Tangent(z, np.ones(2), np.eye(2), scale=np.ones(2), sizes=z)
        return difference_steps(Space([Block("x", 2)]), z, before)[1]

    assert step_beside(1e4) > 5 * step_beside(10.0)


def test_only_players_have_their_costs_brought_to_one_unit():
    def weights(*owners):
        space = Space(Block(name, 1, owner=k) for name, k in zip("xy", owners, strict=True))
        jacobian = np.array([[0, 1e4], [-1, 0]])
        return tangent_at(space, np.zeros(2), np.ones(2), jacobian, None).weights

    assert weights(0, 1) is not None
    assert weights(None, None) is None


def test_a_kept_jacobian_is_renewed_in_the_next_round():
    m = state(0, -1, point=1, gain=1e-6)
    assert stepped(m, value=1e-6).gain == 1


@pytest.mark.parametrize(("rejections", "slope"), [(0, 1), (1, 2)])
def test_no_jacobian_is_kept_after_a_rejected_step(rejections, slope):
    m = state(0, -1, point=1, gain=1e-6, rejections=rejections)
    assert stepped(m, value=1e-6, slope=2.0).base.jacobian == slope


def test_an_undefined_point_after_many_rejections_ends_curvature_and_not_the_run():
    def answer(request):
        assert request.task.tolerated == "undefined"
        return Linearise.layout(Form(), 1, False, 1).pack(failed=True)

    model = model_on()
    m = pump(model.accelerated_step(state(0, -1, point=1, rejections=10), Setbacks()), answer)
    assert model.status(m).is_lost


def test_a_step_of_no_length_from_a_solution_keeps_the_radius():
    assert stepped(state(1, 0, point=1, radius=2.0), value=0.0).radius == 2


@pytest.mark.parametrize(
    ("slope", "value"), [(1e-5, 0.0), (0.0, -0.5)], ids=["it solves F", "F bends"]
)
def test_a_far_step_that_gains_is_no_sign_that_there_is_no_solution(slope, value):
    m = state(0, -1, slope, point=1e5, fruitless=5, is_endless=True)
    assert stepped(m, value, slope=1e-5).fruitless == 0


def test_a_far_solution_of_a_linear_f_is_one_step_away():
    def following(slope):
        return stepped(state(0, -1, slope, point=0, gain=0.0), value=-1.0)

    assert following(1e-7).point == pytest.approx([1e7], rel=1e-3)
    assert following(0.0).is_endless


def test_a_fall_of_the_potential_justifies_a_step_only_without_a_penalty():
    """The potential leaves the penalty out."""

    def rejections(l1):
        model = model_on(Space([Block("x", 1, l1=l1)]))
        return stepped(state(0, -1, point=1), value=-2.0, model=model).rejections

    assert rejections(l1=0.0) == 0
    assert rejections(l1=0.1) == 1


def test_only_the_last_accepted_point_is_judged():
    m = state(1, 0, point=1)
    assert verdict(m, 1.0).error == 0
    assert verdict(m, 2.0).error is None


def test_a_solution_at_the_origin_has_no_error():
    assert verdict(state(0, 0, point=0), 0.0).error == 0


@pytest.mark.parametrize("cause", [{"damping": 1.0}, {"rejections": 1}], ids=str)
def test_the_error_is_that_of_a_whole_step_and_not_of_a_shortened_one(cause):
    whole = state(1, -0.5, point=1.5)
    short = replace(whole, point=np.full(1, 1.001), **cause)
    assert verdict(short, 1.0).error == pytest.approx(verdict(whole, 1.0).error)


def test_a_whole_step_is_judged_without_asking_for_private_sets_again():
    model = model_on(private_blocks=True)
    assert verdict(state(1, -0.5, point=1.5), 1.0, model).error > 0.1
