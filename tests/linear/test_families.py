"""A loss is one class."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import fedsp
from fedsp.core.errors import InputError
from fedsp.linear.families import FAMILIES, Family


class LogCosh(Family):
    link = "log-cosh"

    def terms(self, scores, rows):
        errors = scores - rows.targets
        return np.logaddexp(errors, -errors) - np.log(2), np.tanh(errors)

    def hessian(self, scores, rows):
        return rows.weighted_gram(1 - np.tanh(scores - rows.targets) ** 2)

    def predictions(self, scores, labels):
        return {"prediction": scores}


def test_a_new_loss_is_fitted_scored_and_applied(monkeypatch):
    monkeypatch.setitem(FAMILIES, "log-cosh", LogCosh())
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.normal(size=200)})
    frame["y"] = 1 + 2 * frame.a + random.standard_t(2, 200)
    fitted, test = frame[:150], frame[150:]
    job = {
        "problem": {"name": "worst-site", "loss": "log-cosh", "l2": 0, "fairness": 0},
        "sites": 2,
    }
    result = fedsp.run(job, data=fitted, test=test)

    def loss(x, rows):
        return np.log(np.cosh(x[0] * rows.a + x[1] - rows.y)).mean()

    best = minimize(loss, [0, 0], (fitted,), tol=1e-12).x
    assert fedsp.predict(result, test)["prediction"] == pytest.approx(
        best[0] * test.a + best[1], abs=1e-5
    )
    assert result.evaluation["answer"]["all"] == pytest.approx(
        {"rows": 50, "loss": loss(best, test)}
    )
    private = {
        "privacy": {"epsilon": 1, "delta": 1e-6},
        "data": {"target": "y", "columns": {name: {"range": [-9, 9]} for name in "ay"}},
    }
    with pytest.raises(InputError, match="curvature is bounded"):
        fedsp.run(job | private, data=fitted)


def test_a_loss_gets_no_derivatives_by_default():
    with pytest.raises(TypeError, match="hessian"):
        type("Lazy", (Family,), {"terms": LogCosh.terms})()
