"""What a regression prints as estimates, beside independent fits."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit

import fedsp
from support.owners import serve


def trial(sites, rows, seed=0):
    random = np.random.default_rng(seed)
    size = sites * rows
    site = np.repeat(np.arange(sites), rows)
    arm = random.choice(["a", "b", "c"], size)
    age = random.normal(60, 9, size).round(1)
    score = 0.8 * (arm == "b") + 0.04 * (age - 60) + random.normal(0, 0.6, sites)[site]
    return pd.DataFrame(
        {
            "site": site,
            "arm": arm,
            "age": age,
            "sex": random.choice(["f", "m"], size),
            "ill": (score + random.logistic(size=size) > 0.3) * 1,
            "cost": score + random.normal(size=size),
            "falls": random.poisson(np.exp(score + 1) * random.gamma(1, 1, size)),
            "days": np.ceil(random.exponential(np.exp(-score)) * 20),
        }
    )


def fitted(rows, formula, data=None, **problem):
    frames = [part for _, part in rows.groupby("site")]
    job = {"problem": {"name": "regression", **problem}, "sites": len(frames)}
    return fedsp.run(job | {"data": {"formula": formula, **(data or {})}}, frames)


def figures(result, key, names=("arm=b", "arm=c", "age")):
    return [result.coefficients[name][key] for name in names]


THEIRS = ["arm[T.b]", "arm[T.c]", "age"]


@pytest.mark.parametrize(("target", "fit"), [("ill", smf.logit), ("cost", smf.ols)])
def test_by_default_they_are_unpenalised_and_have_a_reference(target, fit):
    rows = trial(4, 80)
    result = fitted(rows, f"{target} ~ arm + age")
    theirs = fit(f"{target} ~ arm + age + C(site)", rows).fit(disp=0)
    assert "arm=a" not in result.coefficients and result.site_spread["intercept"] > 0
    np.testing.assert_allclose(figures(result, "estimate"), theirs.params[THEIRS], atol=1e-7)
    np.testing.assert_allclose(figures(result, "standard_error"), theirs.bse[THEIRS], rtol=1e-6)


def test_a_sites_own_coefficients_give_its_own_predictions():
    rows = trial(3, 120)
    own = fitted(rows, "cost ~ arm * sex + age").sites["site-2"]
    design = smf.ols("cost ~ arm * sex + age", rows)
    names = [n.replace("[T.", "=").replace("]", "") for n in design.exog_names[1:]]
    scores = design.exog @ figures(own, "own", ["(intercept)", *names])
    np.testing.assert_allclose(scores, fedsp.predict(own, rows)["prediction"], atol=1e-9)


@pytest.mark.parametrize("effects", ["partial", "intercepts"])
def test_tiny_sites_get_the_conditional_likelihood(effects):
    rows = trial(60, 4)
    result = fitted(rows, "ill ~ arm + age", site_effects=effects)
    columns = pd.get_dummies(rows[["arm", "age"]]).astype(float)[["arm_b", "arm_c", "age"]]
    with pytest.warns(UserWarning, match="Dropped"):
        model = ConditionalLogit(rows.ill, columns, groups=rows.site)
    theirs = model.fit(method="newton", disp=0)
    np.testing.assert_allclose(figures(result, "estimate"), theirs.params, atol=1e-5)
    np.testing.assert_allclose(figures(result, "standard_error"), theirs.bse, rtol=1e-4)


def test_they_are_the_same_at_default_sites():
    rows = trial(4, 80)
    for site, part in rows.groupby("site"):
        part.to_csv(f"{site}.csv", index=False)
    job = {"problem": "regression", "data": {"formula": "ill ~ arm + age"}}
    served = serve(job, [f"{site}.csv" for site in range(4)])
    expected = figures(fitted(rows, "ill ~ arm + age"), "estimate")
    np.testing.assert_allclose(figures(served, "estimate"), expected, atol=1e-7)


def test_cox_has_strata_and_rounding_breaks_no_tie():
    rows = trial(4, 80).assign(died=lambda f: (f.index % 4 > 0) * 1)
    theirs = smf.phreg("days ~ arm + age", rows, rows.died, strata=rows.site, ties="efron").fit()
    start = np.random.default_rng(1).integers(0, 3650, len(rows)) / 365.25 + 2010
    rows["days"] = (start + rows.days / 365.25) - start
    result = fitted(rows, "days ~ arm + age", {"event": "died"})
    np.testing.assert_allclose(figures(result, "estimate"), theirs.params, atol=1e-6)


def test_counts_that_vary_more_than_poissons_get_wider_intervals():
    rows = trial(4, 80)
    model = smf.glm("falls ~ arm + age + C(site)", rows, family=sm.families.Poisson())
    for errors, scale in ((None, "X2"), ("model", 1.0)):
        result = fitted(rows, "falls ~ arm + age", loss="poisson", errors=errors)
        theirs = model.fit(scale=scale).bse[THEIRS]
        np.testing.assert_allclose(figures(result, "standard_error"), theirs, rtol=1e-4)


def test_a_product_without_its_margins_has_every_cell():
    rows = trial(2, 150)
    found = fitted(rows, "cost ~ arm:sex", site_effects="none").coefficients
    means = rows.groupby(["arm", "sex"]).cost.mean()
    expected = [*(means - means.iloc[0]).iloc[1:], means.iloc[0]]
    np.testing.assert_allclose([entry["estimate"] for entry in found.values()], expected)


def test_only_a_logarithm_as_offset_means_counts():
    rows = trial(2, 100).assign(prior=lambda f: (f.age - 60) / 30)
    for formula, link in (
        ("ill ~ arm + offset(prior)", "logistic"),
        ("cost ~ arm + offset(prior)", "identity"),
        ("ill ~ arm + offset(log(days))", "log"),
    ):
        assert json.loads(fitted(rows, formula)._model)["link"] == link
