"""What reports say, and the files beside them."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fedsp
from fedsp.agents import Agent
from fedsp.core.result import Result
from fedsp.job.parse import load_job
from fedsp.linear.regression.findings import gain_lead
from fedsp.problems.findings import Findings
from fedsp.report.figures import COLOURS
from fedsp.report.outputs import is_run_file, run_files
from fedsp.report.run_page import readable_bytes, report_files
from support import REGRESSION, save_arrays, write_job
from support.cohorts import POOLED, SITES, job
from support.reports import attached, links_of, marks_of, table_of, words_of
from testbed.runs import command

ONE_ROUND = {"stop": {"max_rounds": 1}}


def firms():
    for name, cost in (("cheap", 10), ("dear", 20)):
        Path(f"{name}.yaml").write_text(f"cost: {cost}\ncapacity: 50\n")
    return ["cheap.yaml", "dear.yaml"]


def test_an_unfinished_regression_has_no_verdict():
    keys = job("dead ~ age + sex", "partial", {"holdout": 0.4}) | ONE_ROUND
    result = fedsp.run(keys, SITES, out="out")
    assert result.status == "max_rounds" and not gain_lead(result)
    for folder in ("out", "out/sites/b"):
        words = words_of(folder)
        assert "not yet an answer" in words
        assert not re.search("better|worse|going alone|was predicted", words)


def test_an_unfinished_market_claims_no_profit_and_no_equilibrium():
    keys = {"problem": {"name": "market", "price": [90, 120]}, "sites": ["cheap", "dear"]}
    result = fedsp.run(keys | ONE_ROUND, firms(), out="out")
    assert result.sites["cheap"].profit is None
    assert not re.search("Your profit|firms sell|equilibrium", words_of("out/sites/cheap"))


def test_a_limit_with_a_null_has_a_gap_in_its_line():
    problem = {"name": "market", "price": [90] * 6, "limit": [30, 30, None, None, 30, 30]}
    fedsp.run({"problem": problem, "sites": 2}, firms(), out="out")
    lines = marks_of(attached("quantity").read_text(), "polyline", stroke=COLOURS[1])
    assert [len(line.get("points").split()) for line in lines] == [2, 2, 2]  # with the legend's


def test_so_has_an_allocations():
    cp = pytest.importorskip("cvxpy")

    def agent(wish):
        use = cp.Variable(5)
        return Agent(cp.Problem(cp.Minimize(cp.sum_squares(use - wish))), uses={"power": use})

    power = {"size": 5, "at_most": [3, 3, None, 3, None], "labels": list("vwxyz")}
    problem = {"name": "allocation", "resources": {"power": power}}
    fedsp.run({"problem": problem, "sites": 2}, oracle=[agent(2), agent(4)], out="out")
    figure = attached("amount").read_text()
    assert len(marks_of(figure, "polyline", stroke=COLOURS[1])) == 2  # with the legend's
    assert len(marks_of(figure, "circle", fill=COLOURS[1])) == 3
    assert set("vwxyz") <= {mark.text for mark in marks_of(figure, "text")}


@pytest.mark.parametrize(("speed", "ratio"), [(1, (0.9, 1.1)), (20, (0.0, 0.2))])
def test_a_cox_calibration_fails_on_rows_whose_events_come_sooner(speed, ratio):
    test = [frame.assign(exact=frame.exact / speed) for frame in SITES]
    result = fedsp.run(job("exact ~ age + sex", data={"event": "died"}), SITES, test=test)
    predicted, observed = (
        sum(group[key] * group["rows"] for group in result.calibration)
        for key in ("predicted", "observed")
    )
    fit = smf.phreg("exact ~ age + sex", POOLED, POOLED.died, strata=POOLED.site).fit()
    expected = 0.0
    for frame in SITES:  # Breslow's baseline
        risks = np.exp(np.column_stack([frame.sex == "m", frame.age]) @ fit.params)
        for time in frame.exact[frame.died == 1]:
            expected += risks[frame.exact / speed >= time].sum() / risks[frame.exact >= time].sum()
    assert predicted == pytest.approx(expected, rel=1e-5)
    assert observed == pytest.approx(POOLED.died.sum())
    assert ratio[0] < predicted / observed < ratio[1]


@pytest.mark.parametrize("target", ["dead", "cost"])
def test_a_spline_is_a_curve_with_its_band_and_one_test(target):
    fedsp.run(job(f"{target} ~ sex + rcs(dose, knots=[2, 4, 6, 8])"), SITES, out="out")
    basis = "cr(dose, knots=[4, 6], lower_bound=2, upper_bound=8, constraints='center')"
    family = sm.families.Binomial() if target == "dead" else sm.families.Gaussian()
    model = smf.glm(f"{target} ~ sex + site + {basis}", POOLED, family=family)
    fit = model.fit(tol=1e-13, use_t=target == "cost")
    curve = pd.read_csv(attached("by-dose.csv"))
    rows = pd.DataFrame({"dose": [*curve.dose, 6], "sex": "f", "site": "a"})
    design = np.asarray(fit._transform_predict_exog(rows)[0])
    expected = fit.t_test(design[:60] - design[-1])
    expected = np.column_stack([expected.effect, expected.conf_int()])
    found = curve.iloc[:60, 2:].to_numpy()
    assert found == pytest.approx(np.exp(expected) if target == "dead" else expected, rel=1e-5)
    test = fit.wald_test(np.eye(design.shape[1])[-3:], scalar=True)
    table = table_of("estimates")
    assert float(table["rcs(dose), as a whole"]["p"]) == pytest.approx(test.pvalue, rel=1e-5)
    assert "[1]" not in "".join(table) and f"= {test.statistic:.1f}, p" in words_of()
    assert marks_of(attached("by-dose.svg").read_text(), "polygon")


@pytest.mark.parametrize(
    ("formula", "curves"),
    [
        ("dead ~ sex * bs(dose, knots=[5], lower_bound=1, upper_bound=9)", 2),
        ("grade ~ rcs(age, knots=[60, 70, 80])", 2),
        ("cost ~ rcs(age, knots=[60, 70, 80]) * rcs(dose, knots=[2, 5, 8])", 2),
    ],
)
def test_no_part_of_a_spline_stands_alone_in_a_product_or_a_class(formula, curves):
    fedsp.run(job(formula, "partial"), SITES, out="out")
    for folder in ("out", "out/sites/a"):
        table = table_of("estimates", folder)
        assert not re.search(r"\[\d\]", "".join(table))
        assert all(row["p"] for name, row in table.items() if "as a whole" in name)
        assert sum(bool(re.search("figure.*csv", name)) for name in links_of(folder)) == curves


def test_a_factor_that_is_crossed_with_a_spline_has_its_effect_at_each_value():
    spline = "bs(dose, knots=[5], lower_bound=1, upper_bound=9)"
    fedsp.run(job(f"dead ~ sex * {spline}"), SITES, out="out")
    pooled = pd.concat(SITES)
    fit = smf.logit(f"dead ~ sex * {spline} + site", pooled).fit(disp=0)
    table = table_of("estimates")
    assert not table["sex=m, which varies with dose"]["Odds ratio"]
    of_dose = np.eye(fit.params.size)[fit.params.index.str.contains("dose")]
    found = float(table["bs(dose), as a whole with its products"]["p"])
    assert found == pytest.approx(fit.wald_test(of_dose, scalar=True).pvalue, rel=1e-4)
    (name,) = (name for name in links_of("out") if re.search("figure.*sex.*csv", name))
    curve = pd.read_csv(Path("out", name)).select_dtypes("number").to_numpy()
    men, women = (
        fit.predict(pd.DataFrame({"dose": curve[:, 0], "sex": sex, "site": "a"}), which="linear")
        for sex in "mf"
    )
    np.testing.assert_allclose(curve[:, 1], np.exp(men - women), rtol=1e-5)


def test_a_column_in_large_units_is_per_a_stated_step_in_the_table_as_in_the_plot():
    frames = [frame.assign(income=3000 * frame.age) for frame in SITES]
    fedsp.run(job("dead ~ income + sex"), frames, out="out")
    fit = smf.logit("dead ~ income + sex + site", pd.concat(frames)).fit(disp=0)
    ratio, low, high = np.exp(20_000 * np.array([fit.params.income, *fit.conf_int().loc["income"]]))
    row = table_of("estimates")["income, per 20,000"]
    assert float(row["Odds ratio"]) == pytest.approx(ratio, rel=1e-6)
    assert f"{ratio:.2f} {low:.2f} {high:.2f}" in words_of()
    assert f"{ratio:.2f} ({low:.2f} to {high:.2f})" in attached("odds-ratio").read_text()


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        ((-0.2, -0.3, -0.1), "20.0% higher (95% interval: 10.0% to 30.0% higher)"),
        ((0.2, 0.1, 0.3), "20.0% lower (95% interval: 10.0% to 30.0% lower)"),
        ((0.1, -0.1, 0.3), "10.0% lower (95% interval: 30.0% lower to 10.0% higher)"),
    ],
)
def test_an_interval_reads_forwards(gains, words):
    figures = {
        "rows": 50,
        "loss": 1,
        **dict(zip(("gain", "gain_low", "gain_high"), gains, strict=True)),
    }
    evaluation = {model: {"all": figures, "sites": {}} for model in ("alone", "pooled")}
    assert words in gain_lead(Result(status="converged", message="", evaluation=evaluation))[0]


def test_each_model_has_one_name_and_all_traffic_is_given():
    result = fedsp.run(job("dead ~ age + sex", "partial", {"holdout": 0.4}), SITES, out="out")
    for words in map(words_of, ("out", "out/sites/b")):
        assert not re.search("your model|this model|yours", words, re.I)
        assert words.count("Federated model What this job fitted") == 1
        total = result.bytes_up + result.bytes_down + result.evaluation_bytes
        assert f"All traffic {readable_bytes(total)}" in words
        assert f"To evaluate {readable_bytes(result.evaluation_bytes)}" in words


def test_a_researcher_gets_the_tolerance_the_graph_and_the_scale():
    keys = {"problem": "barycenter", "sites": 4, "graph": "ring", "stop": {"tolerance": 0.03}}
    result = fedsp.run(keys, save_arrays(np.random.default_rng(0).random((4, 3, 5))), out="out")
    assert "Tolerance 0.03" in words_of() and "in a ring of 4 links" in words_of()
    assert table_of("graph")["site-1"]["Neighbours"] == "site-2, site-4"
    masses = np.loadtxt(attached("mass.*csv"), delimiter=",")
    assert masses == pytest.approx(result.solution["x"].reshape(3, 5))
    assert "0.04" in [mark.text for mark in marks_of(attached("mass.*svg").read_text(), "text")]


def test_a_researcher_gets_the_adversarys_block():
    keys = {"problem": REGRESSION, "sites": 2, "data": {"standardize": True}}
    result = fedsp.run(keys, POOLED[["age", "dose", "falls"]], out="out")
    table = table_of("adversary")
    assert [float(table[name]["y"]) for name in ("age", "dose")] == list(result.solution["y"])


def test_a_feasible_run_is_a_success_and_says_which_job_it_is():
    terms = load_job({"problem": {"name": "market", "price": 1}, "sites": 2}).terms
    times = {"submitted": "2027-03-01T09:00:00Z", "finished": "2027-03-01T09:05:00Z"}
    result = Result(status="feasible", message="feasible", job_id="3fa9", **times)
    files = report_files(terms, result, Path("absent"), Findings("Plans", ["They cost 7."]))
    page = files["report.html"].decode()
    assert '<header class="good">' in page and "They cost 7." in page
    assert "Job 3fa9, submitted 2027-03-01 09:00:00 UTC, finished 2027-03-01 09:05:00 UTC" in page


def test_the_files_beside_a_report_are_always_those_that_it_links_to():
    def beside(folder):
        return sorted(path.name for path in Path(folder).glob("report-[ft]*-[0-9]*"))

    keys = job("dead ~ age + rcs(dose, knots=[2, 5, 8])")
    fedsp.run(keys | ONE_ROUND, SITES, out="out")
    Path("out/report-final.csv").write_text("mine")
    edited = attached("coefficients")
    edited.write_text("edited")
    fedsp.run(keys, SITES, out="out")
    assert Path("out/earlier-1", edited.name).read_text() == "edited"
    fedsp.run(job("cost ~ sex"), SITES, out="out", fresh=True)
    for folder in ("out", "out/sites/a", "out/earlier-2", "out/earlier-2/sites/a"):
        assert beside(folder) == sorted(links_of(folder)) != []
        assert set(beside(folder)) < set(run_files(Path(folder)))
    assert Path("out/report-final.csv").exists()
    assert not any(map(is_run_file, ["report-table-1/../a.csv", "report-table-1.csv\n"]))


def test_a_name_stays_text_in_figures_and_tables():
    name = "=1+</text><script>é\x07"
    frames = [frame[["age", "dead"]].rename(columns={"age": name}) for frame in SITES]
    fedsp.run(job(None), frames, out="out")
    assert "<script" not in Path("out/report.html").read_text()
    assert next(iter(table_of("estimates"))).startswith("'=1+")
    texts = [mark.text for mark in marks_of(attached("odds").read_text(), "text")]
    assert any(text.startswith("=1+</text>") for text in texts)


def test_compare_says_who_wins_at_each_cost_with_settings_and_seeds():
    random = np.random.default_rng(0)
    np.savez("game.npz", J=np.eye(40) + random.normal(0, 0.02, (2, 40, 40)), q=np.ones((2, 40)))
    write_job({"problem": "quadratic-game", "sites": 2, "stop": {"max_rounds": 60}})
    grid = "--grid", "gda.step=0.3,1", "--grid", "extragradient.step=0.001"
    methods = "--methods", "auto,gda,extragradient"
    _, said = command(
        "compare", "job.yaml", "--data", "game.npz", *methods, *grid, "--seeds", 2, "--out", "out"
    )
    with open("out/compare.csv") as file:
        runs = [run for run in csv.DictReader(file) if run["status"] == "converged"]
    table = table_of("who-wins")
    for cost, row in (("rounds", "Rounds"), ("bytes", "Bytes"), ("oracle_calls", "Oracle calls")):
        best = min(runs, key=lambda run: int(run[cost]))
        assert table[row]["Winner"] == best["method"]
        assert float(table[row]["It takes"]) == int(best[cost])
    assert table["Bytes"]["Its settings"] == "step 1" and table["Rounds"]["Winner"] == "auto"
    assert "gda wins in bytes" in said and "gda wins in bytes" in words_of()
    assert "the seeds 0, 1" in words_of() and "most seeds by extragradient" in words_of()
