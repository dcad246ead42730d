"""A private fit lands where the plain fit does, or says why not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import fedsp
from fedsp.core.method import Context
from fedsp.privacy import accounting

COLUMNS = {"a": {"range": [-4, 4]}, "b": {"range": [-4, 4]}, "g": {"range": [0, 1]}}


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    """Of the same size as OpenDP's."""
    random = np.random.default_rng(0)

    class Library:
        def __getattr__(self, name):
            return self

        def __call__(self, *_, **__):
            return self

        def make_gaussian(self, domain, metric, scale):
            return lambda whole: whole + scale * random.standard_normal(whole.size)

    real = accounting.library
    monkeypatch.setattr(accounting, "library", lambda n: Library() if "opendp" in n else real(n))


def cohort(intercept, group_effect, rows=6000):
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.normal(size=(rows, 2)).clip(-4, 4), columns=["a", "b"])
    frame["g"] = (random.random(rows) < 0.08) * 1
    risk = expit(intercept + 0.8 * frame.a - 0.5 * frame.b + group_effect * frame.g)
    return frame.assign(y=(random.random(rows) < risk) * 1)


def fit(frame, epsilon=8, loss="logistic", out=None, **keys):
    target = {"range": [0, 30]} if loss == "squared" else {"values": [0, 1]}
    job = {
        "problem": {"name": "worst-site", "loss": loss, "fairness": 0, "l2": 0},
        "sites": 2,
        "privacy": {"epsilon": epsilon, "delta": 1e-6},
        "data": {"target": "y", "columns": COLUMNS | {"y": target}},
    }
    return fedsp.run(job | keys, [frame[::2], frame[1::2]], out=out)


def in_original_units(result):
    x = result.solution["x"]
    x = x if x.ndim == 1 else x[:, 1] - x[:, 0]
    return np.array([x[0] / 8, x[1] / 8, x[2], x[3] + (x[0] + x[1]) / 2])


@pytest.mark.parametrize(
    ("intercept", "group_effect", "loss", "are_sites_old"),
    [
        (0, 0.5, "logistic", False),
        (-3, 0.5, "logistic", False),  # a rare outcome
        (-4.5, 4.5, "logistic", False),  # and a small group in which it is common
        (-3, 0.5, "softmax", False),
        (-3, 0.5, "logistic", True),
    ],
)
def test_coefficients_and_risk(intercept, group_effect, loss, are_sites_old, monkeypatch):
    if are_sites_old:
        monkeypatch.setattr(Context, "lacking", lambda _, name: ["a"] if "Weighted" in name else [])
    frame = cohort(intercept, group_effect)
    design = frame[["a", "b", "g"]].assign(one=1.0)
    plain, found = sm.Logit(frame.y, design).fit(disp=0), in_original_units(fit(frame, loss=loss))
    assert (np.abs(found - plain.params) < 2 * plain.bse).all()
    assert expit(design @ found).mean() == pytest.approx(frame.y.mean(), rel=0.1)


def test_skewed_errors_do_not_move_the_mean():
    frame = cohort(0, 0, 20_000)
    frame["y"] = 4 + 0.5 * frame.a + np.random.default_rng(2).exponential(2, len(frame))
    predicted = fedsp.predict(fit(frame, loss="squared"), frame)["prediction"]
    assert np.mean(predicted) == pytest.approx(frame.y.mean(), abs=0.05)


def test_a_fit_that_noise_shrinks_says_so(caplog):
    fit(cohort(0, 0))
    assert "shrunk" not in caplog.text
    fit(cohort(0, 0, 300), epsilon=0.5)
    assert "this fit is shrunk" in caplog.text


def test_more_rounds_are_refused_in_the_jobs_own_words():
    fit(cohort(0, 0, 100), out="out", stop={"max_rounds": 3})
    with pytest.raises(fedsp.InputError, match="max_rounds is 5, not 3, and `privacy` spreads"):
        fit(cohort(0, 0, 100), out="out", stop={"max_rounds": 5})
