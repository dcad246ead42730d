"""A linear set is called empty only when it is."""

import daqp
import numpy as np
import pytest

from fedsp.core.errors import FedspError
from fedsp.core.sets import bounded_by


def twice(second):
    rows = np.array([[1.0, 1.0], [2.0, 2.0]])
    return bounded_by(0, 5, 2).with_rows(rows, np.array([1.0, second]), np.ones(2, bool))


def test_equalities_may_repeat_but_not_conflict():
    np.testing.assert_allclose(twice(2.0).project(np.zeros(2)), 0.5)
    assert twice(3.0).is_empty()


@pytest.mark.parametrize(("flag", "words"), [(-2, "cycle"), (-4, "limit of iterations")])
def test_a_failure_of_the_solver_is_no_empty_set(flag, words, monkeypatch):
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: (None, None, flag, {}))
    with pytest.raises(FedspError, match=words):
        twice(2.0).is_empty()
