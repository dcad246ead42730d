"""The rules of the model of best responses that whole runs seldom reach."""

import numpy as np
import pytest
from msgspec.structs import replace

import fedsp
from fedsp.auto import responses
from fedsp.auto.responses import ResponseModel, Responses
from fedsp.core.errors import UndefinedError
from fedsp.core.form import Form
from fedsp.core.method import Context, pump
from fedsp.core.space import Block, Space
from fedsp.solvers.loop import Trial
from support import total_rounds
from testbed.runs import flat

KNOWN = Responses(np.zeros(1), np.zeros(1), merit=1.0, answered=np.zeros(1))


def model_for(is_custom=True):
    return ResponseModel(Context(Space([Block("x", 1)]), np.ones(1), form=Form(is_custom)))


def solved_where_undefined(monkeypatch, model, m, anchor):
    def respond(*arguments):
        yield from ()
        raise UndefinedError("the oracle gave NaN")

    monkeypatch.setattr(responses, "respond", respond)
    return pump(model.solve(m, np.full(1, anchor), 1.0), lambda event: None)


def test_first_responses_that_are_undefined_together_are_shortened():
    def whole(z):
        return z + z.sum() - 2 + (0 if z.sum() < 1.5 else np.nan)

    players = [lambda z: whole(z)[:1], lambda z: whole(z)[1:]]
    blocks = {"x": {"size": 1}, "y": {"size": 1}}
    result = fedsp.solve(players, blocks, split="players", method={"curvature": False})
    assert total_rounds(result) <= 20
    assert flat(result) == pytest.approx([2 / 3, 2 / 3], rel=1e-4)


def test_a_safe_step_from_where_an_oracle_is_undefined_is_given_up(monkeypatch):
    assert solved_where_undefined(monkeypatch, model_for(), KNOWN, 1.0) is None


@pytest.mark.parametrize(
    ("is_custom", "m", "anchor"),
    [(False, KNOWN, 1.0), (True, replace(KNOWN, answered=None), 1.0), (True, KNOWN, 1e-12)],
    ids=["a built-in problem", "no point to go back to", "too near to that point"],
)
def test_an_undefined_oracle_is_an_error_if_no_shorter_step_helps(
    monkeypatch, is_custom, m, anchor
):
    with pytest.raises(UndefinedError):
        solved_where_undefined(monkeypatch, model_for(is_custom), m, anchor)


@pytest.mark.parametrize(("value", "best"), [(0.5, 1), (2.0, 0)])
def test_a_safe_step_becomes_the_best_point_only_if_it_is_better(value, best):
    m = replace(KNOWN, gradient=np.zeros(1))
    measuring = model_for(is_custom=False).measure(m, Trial(np.ones(1), np.zeros(1)))
    following, _, _ = pump(measuring, lambda event: np.full(1, value))
    assert following.best == [best]
