"""Fairness, groups, softmax and what is said of them, beside scikit-learn and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from sklearn import metrics
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import fedsp
from support import PLAIN, outcome, real_data, rows_of, summary, total_rounds, write_job
from support.patients import labelled, patients
from testbed.runs import command

SITES = [patients(1), patients(2, 200, 0.5), patients(3, 120, 1.5)]
TESTS = [patients(4), patients(5, 200, 0.5), patients(6, 120, 1.5)]


def job(masked=False, data=None, **problem):
    keys = {"secure_aggregation": masked, "server_is_site": not masked, "data": data or {}}
    return {
        "problem": {"name": "worst-site", "l2": 0.01, **problem},
        "sites": ["a", "b", "c"],
        **keys,
    }


def design(frame, drop=()):
    columns = pd.get_dummies(frame.drop(columns=["stay", *drop])).astype(float)
    return np.column_stack([columns, np.ones(len(frame))])


def ridge_logistic(frame, drop=()):
    model = LogisticRegression(
        C=100 / len(frame), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    return model.fit(design(frame, drop), frame.stay)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("group", [None, "sex"])
@pytest.mark.parametrize("fairness", [0, 0.4, 1])
def test_fairness_over_sites_or_groups(fairness, group, masked):
    frames = labelled(SITES)
    frames[2] = frames[2][frames[2].sex == "m"]  # a site may lack a group
    whole = pd.concat(frames, keys=range(3))
    parts = whole.sex.to_numpy() if group else whole.index.get_level_values(0)
    rows, signs = design(whole, [group] if group else []), np.where(whole.stay == "yes", 1, -1)
    scale = np.abs(rows).max(axis=0)

    def losses(x):
        each = np.logaddexp(0, -signs * (rows @ x))
        return each.mean(), pd.Series(each).groupby(parts).mean().to_numpy()

    def objective(x, worst):
        return (1 - fairness) * losses(x)[0] + fairness * worst + 0.005 * x @ x

    least = minimize(
        lambda v: objective(v[:-1] / scale, v[-1]),
        np.append(0 * scale, 1),
        constraints={"type": "ineq", "fun": lambda v: v[-1] - losses(v[:-1] / scale)[1]},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    ).fun
    result = fedsp.run(job(masked, fairness=fairness, group=group), frames)
    x = result.solution["x"]
    assert total_rounds(result) <= (80 if masked and not group else 8)
    assert objective(x, losses(x)[1].max()) == pytest.approx(least, abs=1e-6)
    assert result.objective == pytest.approx(least, abs=1e-6)
    assert list((result.group_losses or result.site_losses).values()) == pytest.approx(losses(x)[1])


@pytest.mark.parametrize(
    "problem", [{"group": "sex", "fairness": 0.5}, {"loss": "softmax"}], ids=str
)
def test_the_operator_agrees_with_the_curvature(problem):
    frames, data = (
        labelled(SITES, *([(-1, 1), list("lmh")] if "loss" in problem else [])),
        {"standardize": True},
    )
    curved = fedsp.run(job(data=data, **problem), frames)
    plain = fedsp.run(job(data=data, **problem) | {"method": PLAIN}, frames)
    np.testing.assert_allclose(plain.solution["x"], curved.solution["x"], atol=1e-3)


def test_softmax_is_scikit_learns():
    digits = load_digits(as_frame=True).frame.rename(columns={"target": "stay"})
    frames = [digits[digits.stay % 3 == k] for k in range(3)]  # no site has every class
    result = fedsp.run(job(loss="softmax", fairness=0), frames, out="out")
    theirs = ridge_logistic(digits)
    curved = fedsp.run(job(loss="softmax", fairness=0) | {"method": {"curvature": True}}, frames)
    assert total_rounds(curved) <= 15
    # By default curvature waits, as it is dear here. That may cost twice the better choice.
    seconds = [
        0.05 * total_rounds(r) + (r.bytes_up + r.bytes_down) / 6.25e6 for r in (result, curved)
    ]
    assert seconds[0] <= 2 * seconds[1]
    for each in (result, curved):
        np.testing.assert_allclose(each.solution["x"], theirs.coef_.T, atol=1e-5)
    scores = fedsp.predict("out", digits.drop(columns="stay"))
    assert (scores["prediction"] == theirs.predict(design(digits))).all()
    np.testing.assert_allclose(
        scores["probability_7"], theirs.predict_proba(design(digits))[:, 7], atol=1e-5
    )


def their_figures(truth, chances, classes):
    several = len(classes) > 2
    return {
        "rows": len(truth),
        "loss": pytest.approx(metrics.log_loss(truth, chances, labels=classes), abs=1e-6),
        "accuracy": pytest.approx(metrics.accuracy_score(truth, classes[chances.argmax(axis=1)])),
        "auc": pytest.approx(
            metrics.roc_auc_score(truth, chances if several else chances[:, 1], multi_class="ovr"),
            abs=5e-4,
        ),
    }


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_held_out_figures_are_scikit_learns(loss):
    cuts = [(-1, 1), list("lmh")] if loss == "softmax" else []
    frames, tests = labelled(SITES, *cuts), labelled(TESTS, *cuts)
    result = fedsp.run(job(loss=loss, group="sex"), frames, test=tests, out="out")
    whole, pooled = pd.concat(tests, keys=list("abc")), ridge_logistic(pd.concat(frames), ["sex"])
    scores = fedsp.predict(result, whole)
    ours = [v for name, v in scores.items() if name.startswith("probability")]
    chances = {
        "answer": np.column_stack(ours if ours[1:] else [1 - ours[0], ours[0]]),
        "pooled": pooled.predict_proba(design(whole, ["sex"])),
        "alone": np.vstack(
            [
                ridge_logistic(f, ["sex"]).predict_proba(design(t, ["sex"]))
                for f, t in zip(frames, tests, strict=True)
            ]
        ),
    }
    for model, each in chances.items():
        found = result.evaluation[model]
        assert found["all"] == their_figures(whole.stay, each, pooled.classes_)
        for kind, column in (("sites", whole.index.get_level_values(0)), ("groups", whole.sex)):
            for name in set(column):
                chosen = np.asarray(column == name)
                assert found[kind][name] == their_figures(
                    whole.stay[chosen], each[chosen], pooled.classes_
                )
        assert found["worst"]["accuracy"] == min(g["accuracy"] for g in found["groups"].values())
    assert summary()["evaluation"] == result.evaluation and result.evaluation_rounds > 2
    page = Path("out/report.html").read_text()
    assert page.index("Going alone") < page.index("Coefficients") < page.index("Convergence")


def test_regression_figures_and_a_fairness_that_buys_nothing():
    result = fedsp.run(
        job(data={"repeated_rows": "keep"}, loss="squared"), [SITES[0]] * 3, test=TESTS, out="out"
    )
    guesses, truth = fedsp.predict(result, pd.concat(TESTS))["prediction"], pd.concat(TESTS).stay
    found = result.evaluation["answer"]["all"]
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(truth, guesses))
    assert found["r2"] == pytest.approx(metrics.r2_score(truth, guesses))
    assert "Fairness bought nothing" in Path("out/report.html").read_text()


def test_held_out_rows_shape_nothing():
    data, frames = {"standardize": True, "missing": "mean"}, labelled(SITES)
    odd = [t.assign(age=1e6, ward="annex", dose=np.nan, stay="yes") for t in TESTS]
    result = fedsp.run(job(data=data), frames, test=odd)
    assert np.array_equal(result.solution["x"], fedsp.run(job(data=data), frames).solution["x"])
    assert result.evaluation["answer"]["all"]["auc"] is None


def test_a_holdout_depends_on_the_seed_alone():
    keys = job(data={"holdout": 0.25})
    first, again, other = (fedsp.run(keys | {"seed": seed}, labelled(SITES)) for seed in (1, 1, 2))
    assert [site["rows"] for site in first.evaluation["answer"]["sites"].values()] == [75, 50, 30]
    assert first.evaluation == again.evaluation != other.evaluation


def test_under_masks_a_sites_figures_stay_at_the_site():
    frames, tests = labelled(SITES), labelled(TESTS)
    known = fedsp.run(job(), frames, test=tests).evaluation
    result = fedsp.run(job(masked=True), frames, test=tests, out="out", in_process=False)
    for model, scopes in result.evaluation.items():
        assert scopes["sites"] == {} and scopes["worst"]["loss"] is None
        assert scopes["all"] == pytest.approx(known[model]["all"], abs=1e-4)
        own = summary("out/sites/b")["evaluation"][model]["sites"]
        assert own == {"b": pytest.approx(known[model]["sites"]["b"], abs=1e-4)}
    assert result.sites["b"].evaluation == summary("out/sites/b")["evaluation"]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("loss", "masked"), [("logistic", True), ("squared", False), ("softmax", False)]
)
def test_standard_errors_are_statsmodels(loss, masked, standardize):
    cuts = {"logistic": [(0,), (0, 1)], "softmax": [(-1, 1), (0, 1, 2)]}
    frames = labelled(SITES, *cuts[loss]) if loss in cuts else SITES
    result = fedsp.run(
        job(masked, {"standardize": standardize}, loss=loss, fairness=0, l2=0), frames, out="out"
    )
    model = {"logistic": smf.logit, "squared": smf.ols, "softmax": smf.mnlogit}[loss]
    fit = model("stay ~ age + dose + ward + sex", pd.concat(frames)).fit(
        **{"disp": 0} if loss in cuts else {}
    )
    written = {row["name"]: row for row in rows_of("out/solution.csv")}
    for name, theirs in {
        "age": "age",
        "ward=west": "ward[T.west]",
        "(intercept)": "Intercept",
    }.items():
        name, at = (f"{name} [2]", (theirs, 1)) if loss == "softmax" else (name, theirs)
        ours = result.coefficients[name]
        expected = [table.loc[at] for table in (fit.params, fit.bse, fit.pvalues)]
        assert [ours["estimate"], ours["standard_error"], ours["p_value"]] == pytest.approx(
            expected, rel=1e-4
        )
        interval = fit.conf_int().loc[("2", theirs) if loss == "softmax" else theirs]
        assert [float(written[name][end]) for end in ("low", "high")] == pytest.approx(
            list(interval), rel=1e-5
        )
    assert not any(name.startswith("ward=east") for name in result.coefficients)


def test_collinear_columns_are_named():
    frames = [f.assign(months=12 * f.age)[["months", *f]] for f in SITES]
    result = fedsp.run(job(loss="squared", fairness=0, l2=0), frames)
    assert "'months', 'age' are collinear" in result.message
    errors = {name: entry["standard_error"] for name, entry in result.coefficients.items()}
    fit = smf.ols("stay ~ age + dose + ward + sex", pd.concat(SITES)).fit()
    assert errors["age"] is None and errors["dose"] == pytest.approx(fit.bse["dose"])


def test_separated_classes_are_named():
    frames = [f.assign(stay=np.where(f.ward == "north", "yes", f.stay)) for f in labelled(SITES)]
    result = fedsp.run(job(fairness=0, l2=0), frames)
    assert result.status == "diverged" and "separated by 'ward=north', whose" in result.message


def test_another_fairness_from_an_earlier_answer():
    cold = fedsp.run(job(fairness=0.5), labelled(SITES), out="out")
    warm = fedsp.run(job(fairness=0.6) | {"start": "out"}, labelled(SITES), out="out", fresh=True)
    assert warm.rounds < cold.rounds and summary("out/earlier-1")["rounds"] == cold.rounds


def test_python_and_the_commands_give_the_same():
    frames, files = labelled(SITES), ["a.csv", "b.csv", "c.csv"]
    for frame, file in zip(frames, files, strict=True):
        frame.to_csv(file, index=False)
    path = write_job(job(data={"holdout": 0.2}))
    assert command("run", path, "--data", *files, "--in-process", "--out", "shell")[0] == 0
    result = fedsp.run(path, frames, out="out")
    assert outcome() == outcome("shell")
    assert command("predict", "out", "--data", "a.csv", "--out", "scores.csv")[0] == 0
    assert [row["prediction"] for row in rows_of("scores.csv")] == list(
        fedsp.predict(result, frames[0])["prediction"]
    )
    assert "held out: alone" in result._repr_html_()
    with pytest.raises(fedsp.InputError, match=r"data\[1\]: expected a path"):
        fedsp.run(path, [frames[0], [1, 2], frames[2]])
    with pytest.raises(fedsp.InputError, match=r"test\[0\]: lacks 'dose'"):
        fedsp.run(job(), frames, test=[f.drop(columns="dose") for f in frames])


def test_adult_unedited():
    keys = job(data={"missing_values": [""]}, group="10")
    result = fedsp.run(
        keys, real_data("adult/adult.data"), test=real_data("adult/adult.test"), out="out"
    )
    assert total_rounds(result) <= 12 and result.objective == pytest.approx(0.4406820, abs=1e-6)
    assert result.evaluation["answer"]["all"]["rows"] == 16281
    assert json.loads(Path("out/model.json").read_text())["format"] == 4
    assert len(fedsp.predict("out", real_data("adult/adult.test"))["prediction"]) == 16281
