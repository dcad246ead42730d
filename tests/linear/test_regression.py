"""`regression`, against statsmodels and direct solves on the pooled rows."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.stats import ttest_rel

import fedsp
from fedsp.core.errors import FedspError, InputError
from fedsp.job.parse import load_job
from fedsp.linear.families import exact_auc
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support import summary, total_rounds, write_job
from support.cohorts import NAMES, POOLED, SITES, job, trial
from support.crashes import World
from support.lost_sites import QUICK, run_losing
from testbed.relay import free_port
from testbed.runs import command


def assert_like(result, fit, names=None):
    """`names` maps ours to statsmodels', where they differ by more than spelling."""
    known = list(fit.model.exog_names)
    for name, entry in result.coefficients.items():
        theirs = ":".join(p.replace("=", "[T.") + "]" if "=" in p else p for p in name.split(":"))
        k = known.index((names or {}).get(name, theirs.replace("(intercept)", "Intercept")))
        expected = [np.asarray(each)[k] for each in (fit.params, fit.bse)]
        found = [entry[key] for key in ("estimate", "standard_error", "low", "high")]
        assert found == pytest.approx([*expected, *np.asarray(fit.conf_int())[k]], rel=1e-6), name
        assert result.covariance[name][name] == pytest.approx(expected[1] ** 2, rel=1e-5)


FAMILIES = {
    "dead": sm.families.Binomial,
    "falls": sm.families.Poisson,
    "cost": sm.families.Gaussian,
}


@pytest.mark.parametrize("errors", ["model", "robust", "clustered"])
@pytest.mark.parametrize("effects", ["none", "intercepts"])
@pytest.mark.parametrize("target", FAMILIES)
def test_estimates_and_errors_are_those_of_statsmodels(target, effects, errors):
    right, is_count = "sex * age + I(age ** 2) + kind", target == "falls"
    formula = f"{target} ~ {right}" + (" + offset(log(dose))" if is_count else "")
    result = fedsp.run(job(formula, effects, errors=errors, masked=errors == "robust"), SITES)
    formula = f"{target} ~ {right}" + (" + site" if effects == "intercepts" else "")
    offset = np.log(POOLED.dose) if is_count else None
    model = smf.glm(formula, POOLED, family=FAMILIES[target](), offset=offset)
    keys = {"model": {}, "robust": {"cov_type": "HC0"}}.get(errors)
    keys = {"cov_type": "cluster", "cov_kwds": {"groups": POOLED.site}} if keys is None else keys
    fit = model.fit(tol=1e-13, use_t=target == "cost" or errors == "clustered", **keys)
    if errors == "clustered" and effects == "intercepts":  # we do not count the sites' intercepts
        fit._results.cov_params_default *= fit.df_resid / (len(POOLED) - 6)
        fit._results._cache.clear()
    assert_like(result, fit)
    assert result.status == "converged" and total_rounds(result) <= 8
    assert result.deviance == pytest.approx(fit.deviance)
    entry = result.coefficients["sex=m:age"]
    assert entry.get("ratio_low") == (None if target == "cost" else np.exp(entry["low"]))
    own = fedsp.predict(result.sites["c"], SITES[2].drop(columns=target))
    expected = fit.fittedvalues[POOLED.site == "c"]
    assert own.get("probability", own["prediction"]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("time", ["days", "exact"])
def test_cox_has_a_stratum_per_site_and_efrons_ties(time):
    result = fedsp.run(job(f"{time} ~ age + sex + kind", data={"event": "died"}), SITES)
    keys = {"status": POOLED.died.values, "strata": POOLED.site.values, "ties": "efron"}
    fit = smf.phreg(f"{time} ~ age + sex + kind", POOLED, **keys).fit()
    assert_like(result, fit)
    assert result.deviance == pytest.approx(-2 * fit.llf) and total_rounds(result) <= 8
    assert result.cohort["events"] == POOLED.died.sum()


def test_cox_robust_errors_are_the_infinitesimal_jackknife():
    rows = SITES[3].assign(days=np.ceil(SITES[3].days / 5))
    keys = job("days ~ age", data={"event": "died == 1"}, sites=1, errors="robust")
    entry = fedsp.run(keys, rows).coefficients["age"]
    x, t, died = rows.age.values - 70, rows.days.values, rows.died.values > 0

    def slope(b, w):
        total, r = (w * x)[died].sum(), w * np.exp(b * x)
        for time in set(t[died]):
            tied = died & (t == time)
            for gone in np.arange(tied.sum()) / tied.sum():
                risk = r * ((t >= time) - gone * tied)
                total -= w[tied].mean() * risk.dot(x) / risk.sum()
        return total

    b, ones, h = entry["estimate"], np.ones(len(x)), 1e-30j
    influence = [slope(b, ones + h * e).imag / slope(b + h, ones).imag for e in np.eye(len(x))]
    assert entry["standard_error"] == pytest.approx(np.linalg.norm(influence), rel=1e-6)


def test_scores_that_differ_only_by_rounding_are_tied():
    scores = np.array([[0.1 + 0.2], [0.3], [0.0], [1.0]])
    assert exact_auc(scores, np.array([[True], [False], [False], [True]])) == 3.5 / 4


def test_concordance_is_harrells():
    test = trial(1, (50, 40, 30, 20))
    result = fedsp.run(job("days ~ sex + kind", "partial", {"event": "died"}), SITES, test=test)
    for name, rows in zip(NAMES, test, strict=True):
        s, t, died = (
            fedsp.predict(result.sites[name], rows)["score"],
            rows.days.values,
            rows.died.values > 0,
        )
        pairs = died[:, None] & ((t[:, None] < t) | ((t[:, None] == t) & ~died))
        expected = (np.sign((s[:, None] - s).round(10))[pairs].mean() + 1) / 2
        assert result.evaluation["answer"]["sites"][name]["concordance"] == pytest.approx(expected)


@pytest.mark.parametrize("effects", ["none", "intercepts"])
def test_softmax_is_compared_with_its_first_class(effects):
    result = fedsp.run(job("grade ~ age + sex", effects), SITES)
    coded = POOLED.assign(grade=POOLED.grade.astype("category").cat.codes)
    fit = smf.mnlogit("grade ~ age + sex" + (" + site" if effects != "none" else ""), coded).fit(
        disp=0
    )
    entry = result.coefficients["age [mid]"]
    expected = fit.params.loc["age", 1], fit.bse.loc["age", 1]
    assert (entry["estimate"], entry["standard_error"]) == pytest.approx(expected, rel=1e-6)


def test_partial_pooling_maximises_the_marginal_likelihood():
    """For the squared loss it is a mixed model, which a dense solve on all rows gives."""
    result = fedsp.run(job("cost ~ age + dose", "partial"), SITES)
    raw = POOLED[["age", "dose"]].values
    x, y, n = (raw - raw.mean(0)) / raw.std(0), POOLED.cost.values, len(POOLED)
    same = np.equal.outer(*[POOLED.site.map(NAMES.index).to_numpy(int)] * 2)
    kernels = np.array([0.25 * same, 0.002 * same * (x @ x.T), 0.1 * x @ x.T])

    def restricted(logs):
        inverse = np.linalg.inv(np.eye(n) + np.tensordot(np.exp(logs), kernels, 1))
        projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        return inverse, projection

    def criterion(logs):
        inverse, projection = restricted(logs)
        fit = (n - 1) * np.log(y @ projection @ y) - np.linalg.slogdet(inverse)[1]
        return fit + np.log(inverse.sum()) + np.dot([0.1, 0.5, 0.1], logs + np.exp(-logs))

    logs = result.solution["log_variances"]
    slopes = [criterion(logs + 1e-3 * e) - criterion(logs - 1e-3 * e) for e in np.eye(3)]
    assert np.abs(slopes).max() / 2e-3 < 5e-3 and total_rounds(result) <= 12
    own = [
        fedsp.predict(result.sites[s], f)["prediction"] for s, f in zip(NAMES, SITES, strict=True)
    ]
    assert np.concatenate(own) == pytest.approx(y - restricted(logs)[1] @ y, abs=1e-3)


def test_partial_pooling_solves_the_penalised_logistic_problem():
    result = fedsp.run(job("dead ~ age", "partial"), SITES)
    first, slope, shared = [0.25, 0.002, 0.1] * np.exp(result.solution["log_variances"])
    x, k = (POOLED.age - POOLED.age.mean()) / POOLED.age.std(ddof=0), POOLED.site.map(NAMES.index)

    def scores(v):
        return (v[0] + v[2:6][k] + (v[1] + v[6:][k]) * x).values

    def objective(v):
        penalty = v[1] ** 2 / shared + v[2:6].dot(v[2:6]) / first + v[6:].dot(v[6:]) / slope
        return np.logaddexp(0, (1 - 2 * POOLED.dead.values) * scores(v)).sum() + penalty / 2

    best = scores(minimize(objective, np.zeros(10), tol=1e-9).x)
    own = [fedsp.predict(result.sites[s], f)["score"] for s, f in zip(NAMES, SITES, strict=True)]
    assert np.concatenate(own) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("target", ["dead", "cost", "grade", "falls"])
def test_masks_change_neither_the_answer_nor_the_rounds(target):
    keys = {"data": {"holdout": 0.3}, "loss": "poisson" if target == "falls" else None}
    plain, masked = (
        fedsp.run(job(f"{target} ~ age + sex + kind", "partial", masked=m, **keys), SITES)
        for m in (False, True)
    )
    assert plain.status == "converged" and total_rounds(plain) == total_rounds(masked) <= 20
    assert masked.solution["x"] == pytest.approx(plain.solution["x"], abs=1e-7)
    assert masked.cohort["sites"] == masked.evaluation["alone"]["sites"] == {}
    assert masked.sites["b"].evaluation["alone"]["sites"] == {
        "b": pytest.approx(plain.evaluation["alone"]["sites"]["b"], abs=1e-6)
    }
    assert list(plain.sites["b"].cohort["sites"]) == ["b"]


def test_gains_are_paired_differences_and_a_site_hears_its_own_first():
    test = [f.sample(frac=0.5, random_state=0) for f in SITES[:3]] + [SITES[3][:5]]
    result = fedsp.run(job("cost ~ age + sex", "partial"), SITES, test=test, out="out")
    pooled = fedsp.run(job("cost ~ age + sex", "partial", sites=1), POOLED)
    losses = [
        (fedsp.predict(model, test[1])["prediction"] - test[1].cost) ** 2 / 2
        for model in (pooled.sites["site-1"], "out/sites/b")
    ]
    found, expected = result.evaluation["pooled"]["sites"], ttest_rel(*losses).confidence_interval()
    assert (found["b"]["gain_low"], found["b"]["gain_high"]) == pytest.approx(expected, rel=0.02)
    assert found["d"]["gain_low"] is None
    page = Path("out/sites/d/report.html").read_text()
    assert "On your 5 held-out rows, the federated model is not clearly different" in page
    assert json.loads(Path("out/model.json").read_text()).get("site") is None
    assert "own" not in json.dumps(summary()["coefficients"])
    assert sum(point["rows"] for point in result.calibration) == sum(map(len, test))


def test_the_cohort_counts_exclusions_and_a_site_may_be_left_empty():
    frames = [f.copy() for f in SITES]
    frames[0].loc[:9, "dose"], frames[3]["age"] = np.nan, 50
    data = {"filter": 'age >= 65 and kind != "Y"', "missing": "drop", "reference": {"kind": "z"}}
    result = fedsp.run(job("dead ~ log(dose) + kind", data=data), frames)
    passed = pd.concat(frames).query("age >= 65 and kind != 'y'")
    rows, cohort = passed.dropna(), result.cohort
    assert (cohort["read"], cohort["fitted"], cohort["events"]) == (620, len(rows), rows.dead.sum())
    assert cohort["excluded_for_gaps"] == len(passed) - len(rows) > 0
    assert cohort["sites"]["d"]["excluded"] == 60
    assert cohort["columns"]["kind"]["counts"] == rows.kind.value_counts().to_dict()
    expected = {"mean": np.log(rows.dose).mean(), "sd": np.log(rows.dose).std(), "missing": 0}
    assert cohort["columns"]["log(dose)"] == pytest.approx(expected)
    fit = smf.logit("dead ~ np.log(dose) + I(1 * (kind == 'x')) + site", rows).fit(disp=0)
    assert_like(result, fit, {"log(dose)": "np.log(dose)", "kind=x": "I(1 * (kind == 'x'))"})


def test_a_column_of_zeros_at_one_site_has_the_mean_0_there():
    frames = [f.assign(dose=f.dose * 77.7 * (k != 1)) for k, f in enumerate(SITES)]
    cohort = fedsp.run(job("dead ~ dose", data={"confirm": ["dose"]}), frames).cohort
    assert cohort["sites"]["b"]["columns"]["dose"]["mean"] == 0


def test_a_category_or_a_site_with_one_outcome_spoils_no_other_estimate():
    frames = [f.copy() for f in SITES]
    frames[3]["dead"], frames[0].loc[:4, ["kind", "dead"]] = 0, ("zz", 1)
    result = fedsp.run(job("dead ~ age + kind"), frames)
    assert result.status == "converged" and total_rounds(result) <= 8
    assert "no finite estimate of 'kind=zz'" in result.message
    assert set(result.coefficients.pop("kind=zz").values()) == {None}
    rest = pd.concat(frames[:3]).query("kind != 'zz'")
    assert_like(result, smf.logit("dead ~ age + kind + site", rest).fit(disp=0))


def test_collinear_columns_are_named_and_separated_classes_diverge():
    result = fedsp.run(job("dead ~ age + site + I(2 * age) + sex"), SITES)
    assert "collinear" in result.message and result.coefficients["site=b"]["standard_error"] is None
    fit = smf.logit("dead ~ age + site + sex", POOLED).fit(disp=0)
    assert result.coefficients["sex=m"]["standard_error"] == pytest.approx(fit.bse["sex[T.m]"])
    separated = fedsp.run(job("I(age > 70) ~ age + sex", "none"), SITES)
    assert separated.status == "diverged" and "separated by 'age'" in separated.message


@pytest.mark.parametrize(
    ("target", "link"),
    [("dead", "logistic"), ("sex", "logistic"), ("falls", "identity"), ("grade", "softmax")],
)
def test_the_loss_follows_from_the_target(target, link):
    frames = [f[["age", target]] for f in SITES[:3]] + [SITES[3][["age", target]][:1]]
    fedsp.run({"problem": "regression", "sites": 4}, frames, out="out")
    assert json.loads(Path("out/model.json").read_text())["link"] == link


@pytest.mark.parametrize("masked", [False, True])
def test_it_goes_on_without_a_lost_site(masked):
    keys = job("dead ~ age * sex", "partial", masked=masked)
    sources = [Source(Frame(frame, "rows")) for frame in SITES]
    result = run_losing(keys | QUICK, sources, "b", 10, "out")
    expected = fedsp.run(keys | {"sites": list("acd")}, [SITES[0], *SITES[2:]])
    assert result.left_out == ["b"] and result.status == "converged"
    assert result.solution["x"] == pytest.approx(expected.solution["x"], abs=1e-4)


@pytest.mark.slow
def test_over_grpc_a_stopped_run_resumes_to_the_same_bits():
    keys = job(
        "dead ~ rcs(age, knots=[55, 70, 85]) + sex", "partial", {"holdout": 0.2}, masked=True
    )
    for name, frame in zip(NAMES, SITES, strict=True):
        frame.to_csv(f"{name}.csv", index=False)
    files = [f"{name}.csv" for name in NAMES]
    expected = fedsp.run(keys, files)
    assert fedsp.run(keys | {"stop": {"max_rounds": 3}}, files, out="out").status == "max_rounds"
    result = fedsp.run(keys, files, out="out", in_process=False)
    assert result.coefficients == expected.coefficients and result.rounds == expected.rounds
    scores = (fedsp.predict(each.sites["d"], "d.csv")["score"] for each in (result, expected))
    assert np.array_equal(*scores)


def test_privacy_gives_the_pooled_fit_and_is_refused_elsewhere():
    columns = {
        "age": {"range": [20, 120]},
        "sex": {"values": ["f", "m"]},
        "dead": {"values": [0, 1]},
    }
    keys = job(None, "none", {"target": "dead", "columns": columns})
    frames, private = trial(0, [1500] * 4), {"privacy": {"epsilon": 8, "delta": 1e-6}}
    plain, noisy = (fedsp.run(keys | more, frames) for more in ({}, private))
    assert_like(plain, smf.logit("dead ~ age + sex", pd.concat(frames)).fit(disp=0))
    chances = (fedsp.predict(each, POOLED)["probability"] for each in (plain, noisy))
    assert noisy.privacy and np.abs(np.subtract(*chances)).mean() < 0.02
    with pytest.raises(InputError, match="needs site_effects: none"):
        fedsp.run(keys | private | {"problem": "regression"}, frames)
    with pytest.raises(InputError, match="remove formula"):
        fedsp.run(job("dead ~ log(age)", "none", {"columns": columns}) | private, frames)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (job("days ~ age", "none", {"event": "died"}), "a stratum"),
        (job("days ~ age", loss="cox"), "needs data.event"),
        (job("days ~ age", data={"event": "falls"}), "neither 0 nor 1"),
        (job("days ~ age", data={"event": "age > 200"}), "no fitted row has an event"),
        (job("dead ~ age + age:age"), r"I\(age \*\* 2\)"),
        (job("dead ~ age - 1"), "without an intercept"),
        (job("dead ~ agee"), "no column 'agee' for data.formula"),
        (job("dead ~ log(falls)"), r"log\(falls\) is undefined"),
        (job("dead ~ log(sex)"), "holds text"),
        (job("dead ~ kind", data={"reference": {"kind": "w"}}), "no fitted row has 'w'"),
        (job("dead ~ age", data={"filter": "age > 200"}), "no site has a row"),
        (job("I(0 - falls) ~ age", loss="poisson"), "at least 0"),
        (job("dead ~ age") | {"problem": "worst-site"}, "only for the problem regression"),
        (job("dead ~ age") | {"method": "gda"}, "no method but auto"),
    ],
)
def test_a_job_that_cannot_work_is_refused_with_the_reason(keys, message):
    with pytest.raises(FedspError, match=message):
        fedsp.run(keys, SITES)


@pytest.mark.parametrize(
    ("formula", "condition", "fault"),
    [
        ("cost ~ age * sex + log(dose) + rcs(age, knots=[55, 70, 85])", None, None),
        ("cost ~ age", "dose > 8.9", "fewer than 10 rows are left"),
        ("cost ~ I(dose + 1000 * (dose > 8.9))", None, "dose > 8.9"),
        ("cost ~ exp(dose * dose * dose / 4)", None, "exp("),
        ("cost ~ I(dose > 7) : kind : sex", None, "rows would be left out"),
    ],
)
def test_min_rows_applies_after_the_filter_and_to_derived_columns(formula, condition, fault):
    SITES[0].to_csv("a.csv", index=False)
    write_job(job(formula, data={"filter": condition}) | {"sites": 1})
    code, printed = command("check", "job.yaml", "--data", "a.csv", "--min-rows", "10")
    assert (
        code == (2 if fault and "left out" not in fault else 0) and (fault or "will go") in printed
    )


@pytest.mark.parametrize(
    ("names", "values", "event"),
    [
        (("T", "E"), (0, 1), "E"),
        (("time", "status"), (1, 2), "status == 2"),
        (("OS months", "vital status"), ("Alive", "Dead"), "vital status"),
        (("days_to_death", "censored"), (1, 0), "censored == 0"),
    ],
)
def test_init_recognises_a_time_with_its_event(names, values, event):
    rows = SITES[0]
    columns = {names[0]: rows.days, names[1]: np.array(values)[rows.died], "age": rows.age}
    pd.DataFrame(columns).to_csv("rows.csv", index=False)
    assert command("init", "--data", "rows.csv")[0] == 0
    terms = load_job("job.yaml").terms
    assert (terms.problem.loss, terms.data.target, terms.data.event) == ("cox", names[0], event)
    result = fedsp.run("job.yaml", "rows.csv", overrides=["data.holdout=0"])
    assert result.cohort["events"] == rows.died.sum() and list(result.coefficients) == ["age"]
    command("init", "other.yaml", "--data", "rows.csv", "--target", names[1])
    assert load_job("other.yaml").terms.data.drop == (names[0],)


def test_worst_site_says_when_one_site_has_all_the_weight():
    frames = [
        SITES[0][["age", "cost"]],
        SITES[1][["age", "cost"]].assign(cost=lambda f: f.cost + 500 * (-1) ** f.index.values),
    ]
    fedsp.run(
        {"problem": {"name": "worst-site", "loss": "squared", "l2": 0}, "sites": ["calm", "noisy"]}
        | {"data": {"confirm": ["cost"]}},
        frames,
        out="out",
    )
    assert "weight, 100%, fell on noisy" in Path("out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "b"])
def test_a_crash_changes_nothing(victim):
    keys = job("dead ~ age * sex", "partial", {"holdout": 0.3}, NAMES[:3], masked=True)
    keys |= {"checkpoint": {"every_seconds": 0}, "timeouts": {"join": 2, "round": 2}}
    sources = [Source(Frame(frame, "rows")) for frame in SITES[:3]]
    expected = World(keys, sources).run()
    for n in itertools.count(1, 11 if victim == "server" else 5):
        world = World(keys, sources, victim, n)
        assert world.run() == expected
        if not world.crashed:
            break
    assert n > 15


def test_a_site_with_rules_gets_its_own_model_within_its_cap_on_queries():
    keys = job("dead ~ age + sex", "partial", {"holdout": 0.3}, NAMES[:2], masked=True)
    keys, address = keys | {"server_is_site": False}, f"127.0.0.1:{free_port()}"
    rules = {"job": keys, "require_masks": True, "min_rows": 10, "max_queries": 70}
    with ThreadPoolExecutor(2) as pool:
        sites = [
            pool.submit(fedsp.join, address, insecure=True, name=name, data=rows, wait=5, **rules)
            for name, rows in zip("ab", SITES, strict=False)
        ]
        result = fedsp.serve(keys, address, insecure=True)
    assert result.status == "converged" and "not scored, to keep within" in result.message
    own, shared = (fedsp.predict(each, SITES[0])["score"] for each in (sites[0].result(), result))
    slope = (
        sites[0].result().coefficients["age"]["own"] - json.loads(result._model)["coefficients"][0]
    )
    fit = np.linalg.lstsq(
        np.c_[SITES[0].age, SITES[0].sex == "m", own**0], own - shared, rcond=None
    )
    assert fit[0][0] == pytest.approx(slope) and slope != 0


def test_a_site_at_its_cap_is_not_told_of_a_key_that_regression_lacks():
    keys, address = job("dead ~ age + sex", sites=["a"]), f"127.0.0.1:{free_port()}"
    with ThreadPoolExecutor(1) as pool:
        own = {"name": "a", "data": SITES[0], "wait": 5, "max_queries": 8}
        pool.submit(fedsp.join, address, insecure=True, **own)
        with pytest.raises(FedspError, match=r"cap of 8 .*\(this reply counts as \d+\)$"):
            fedsp.serve(keys | {"server_is_site": False}, address, insecure=True)
