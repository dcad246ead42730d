"""What default sites keep back of rare rows, and what that costs an ordinary job."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsp
from fedsp.core.errors import FedspError
from fedsp.linear.small_cells import server
from support import Wiretap, files_in, real_data, write_job
from support.marked_patients import MARKED, POOLED, hospitals, patients, regression, saved
from support.owners import serve, text_of
from testbed.runs import command


def assert_as_pooled(result, formula, table):
    expected = smf.logit(formula, table).fit(disp=0).params
    found = [entry["estimate"] for entry in result.coefficients.values()]
    np.testing.assert_allclose(sorted(found), sorted(expected), atol=1e-5)


# Categories


def test_a_job_with_no_small_cell_has_the_bits_of_a_masked_run():
    files = saved(hospitals())
    job = regression(holdout=0.3) | {"sites": 3, "server_is_site": False}
    served = serve(job, files)
    alone = fedsp.run(job | {"secure_aggregation": True}, files)
    assert served.coefficients == alone.coefficients
    assert (served.rounds, served.evaluation) == (alone.rounds, alone.evaluation)
    assert not served.warnings


def test_a_category_that_one_site_names_counts_at_all_of_them():
    tables = hospitals(ward="north")
    tables[0].loc[:9, "ward"] = "west"
    tables[2].loc[:1, "ward"] = "WEST"
    result = serve(regression("ill ~ age + ward"), saved(tables))
    whole = pd.concat(tables).replace("WEST", "west")
    assert result.cohort["columns"]["ward"]["counts"]["west"] == 12
    assert_as_pooled(result, "ill ~ age + ward", whole)


@pytest.mark.parametrize(("each", "merged_with"), [(1, "north"), (3, "(other)")])
def test_unnamed_categories_are_merged_and_no_row_is_lost(monkeypatch, each, merged_with):
    tables = hospitals()
    for k, table in enumerate(tables):
        table.loc[: each - 1, "ward"] = f"MARKWARD{k}"
    tap = Wiretap(monkeypatch)
    result = serve(regression("ill ~ age + ward"), saved(tables))
    whole = pd.concat(tables).replace({"ward": {"MARKWARD.": merged_with}}, regex=True)
    counts = result.cohort["columns"]["ward"]["counts"]
    assert counts == whole["ward"].value_counts().to_dict()
    assert "'ward'" in result.warnings[0] and merged_with in result.warnings[0]
    assert_as_pooled(result, "ill ~ age + C(ward, Treatment('east'))", whole)
    assert not any("MARKWARD" in str(frame) for _, frame, *_ in tap.up)


@pytest.mark.parametrize(
    ("sites", "keys", "rules"),
    [
        (2, {}, {}),
        (3, {"server_is_site": True}, {}),
        (3, {"secure_aggregation": False}, {"require_masks": False}),
        (3, {"min_sites": 2}, {}),
    ],
)
def test_where_totals_do_not_protect_the_threshold_is_each_sites_own(sites, keys, rules):
    tables = hospitals(sites, ward="west")
    tables[0].loc[:9, "ward"] = "west"
    result = serve(regression("ill ~ age + ward") | keys, saved(tables), **rules)
    assert result.cohort["columns"]["ward"]["counts"]["west"] == 10
    assert result.cohort["fitted"] == 80 * sites
    assert any(warning.startswith("site-2: column 'ward'") for warning in result.warnings)


def test_another_site_is_not_shown_a_total_that_is_nearly_its_own():
    tables = hospitals(ward="west")
    tables[0].loc[:9, "ward"] = "west"
    result = serve(regression("ill ~ age + ward"), saved(tables))
    assert result.sites["site-1"].cohort["columns"]["ward"]["counts"]["west"] is None
    assert result.sites["site-3"].cohort["columns"]["ward"]["counts"]["west"] == 11


def test_an_outcome_that_is_rare_at_every_site_is_fitted_from_its_total():
    tables = hospitals(5)
    for table in tables:
        table["ill"] = ["yes"] * 3 + ["no"] * 77
    result = serve(regression(), saved(tables))
    assert (result.positive_class, result.cohort["events"]) == ("yes", 15)
    assert_as_pooled(result, "ill ~ age + sex", pd.concat(tables).eval("ill = (ill == 'yes') * 1"))


def test_a_site_on_its_own_with_few_cases_gives_no_rows_and_not_only_its_controls():
    tables = hospitals(2)
    tables[1]["ill"] = [1] * 3 + [0] * 77
    result = serve(regression(), saved(tables))
    assert "site-2: gives no rows" in result.warnings[0]
    assert_as_pooled(result, "ill ~ age + sex", tables[0])


def test_a_rare_class_is_left_out_unnamed():
    tables = hospitals()
    for table in tables:
        table["ill"] = table["ill"].map({0: "mild", 1: "severe"})
    tables[1].loc[0, "ill"] = "MARKCLASS"
    result = serve(regression(), saved(tables))
    assert (result.positive_class, result.cohort["fitted"]) == ("severe", 239)
    assert "MARKCLASS" not in text_of(result)


def test_a_libsvm_index_of_one_row_gets_no_coefficient():
    for k in range(3):
        rows = [f"{(-1) ** j} 1:{j % 7 + k} 2:{j % 3 + 1}" for j in range(30)]
        rows[0] += " 3:1" * (k == 1)
        Path(f"{k}.txt").write_text("\n".join(rows) + "\n")
    job = {"problem": {"name": "worst-site", "fairness": 0}}
    result = serve(job, ["0.txt", "1.txt", "2.txt"])
    assert result.solution["x"].size == 3  # two indices and the intercept


# Refusals


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (regression(filter="age >= 90"), "fewer than 5 rows are left.*data.filter"),
        (regression("ill ~ age + name"), "'name' has no category.*data.drop"),
        (regression("ill ~ I(age > 90)"), "'age > 90' holds in fewer than 5 rows"),
        (regression("dose ~ I(exp(age / 2)):hiv"), r"hold nearly all of 'exp\(age / 2\)'"),
        (regression("I(age > 90) ~ dose"), "fewer than 5 rows differ.*outcome"),
        (regression("ill ~ ward", reference={"ward": "MARKWAR"}), "no fitted row has 'MARKWAR'"),
        ({"problem": "robust-least-squares"}, "an entry for each row.*regression"),
        (regression() | {"secure_aggregation": False}, "insists on masks.*--no-require-masks"),
    ],
)
def test_a_refusal_names_the_column_and_the_remedy_and_no_row(job, words):
    with pytest.raises(FedspError, match=words) as refusal:
        serve(job, saved(hospitals()))
    assert not re.search("MARKWARD|Person|Zebedee|97", str(refusal.value))


@pytest.mark.parametrize(
    "job",
    [
        regression(filter="age == 97 and hiv == 1"),
        regression("ill ~ sex + I(age >= 97 and hiv == 1)"),
    ],
)
def test_a_refusal_is_the_same_for_one_person_as_for_none(job):
    said = []
    for hiv in (0, 1):
        with pytest.raises(FedspError) as refusal:
            serve(job, saved(hospitals(hiv=hiv)), state=f"state-{hiv}")
        said.append(str(refusal.value))
    assert said[0] == said[1]


def test_an_error_tells_the_server_no_line_and_no_count():
    tables = hospitals(dose=None)
    with pytest.raises(FedspError, match=r"site-2: 1.csv: no value for 'dose'; set data.missing"):
        serve(regression("ill ~ dose"), saved(tables))


# Counts


def test_a_small_count_is_hidden_with_all_from_which_it_follows():
    tables = hospitals(dose=None, sex=None)
    cohort = serve(regression("ill ~ dose", missing="drop"), saved(tables), "out").cohort
    assert [cohort[key] for key in ("read", "excluded", "excluded_for_gaps")] == [None] * 3
    assert cohort["fitted"] == 239
    assert re.search("missing values.{0,80}fewer than 5", Path("out/report.html").read_text(), re.S)
    job = regression("ill ~ dose + sex", missing="mean")
    columns = serve(job, saved(tables), "filled", state="other").cohort["columns"]
    assert columns["dose"]["missing"] is None and None in columns["sex"]["counts"].values()


def test_no_point_of_a_calibration_rests_on_few_rows():
    from fedsp.linear.regression.gains import calibration_points

    bins = np.array([[1.0, 0.1, 1.0], [90.0, 45.0, 40.0], [2.0, 1.8, 0.0]])
    assert [point["rows"] for point in calibration_points(bins, 0.0)] == [1, 90, 2]
    assert [point["rows"] for point in calibration_points(bins, 0.0, 5)] == [93]


# The difference of two jobs


def fitted(job, files, **keys):
    return serve(job, files, **keys).cohort["fitted"]


@pytest.mark.parametrize("sites", [2, 3])
@pytest.mark.parametrize(
    "near",
    [
        {"filter": "age <= 90"},
        {"missing_values": {"age": [97]}, "missing": "drop"},
        {"missing_values": {"age": [97]}, "missing": "mean"},
        {"recode": {"age": {97: 1e6}}},
        {"holdout": 0.007},
    ],
    ids=str,
)
def test_a_job_that_differs_in_one_row_loses_a_few_more(sites, near):
    files = saved(hospitals(sites))
    whole = fitted(regression(), files)
    result = serve(regression(**near), files)
    assert 5 <= whole - result.cohort["fitted"] <= 25
    assert any("at random" in warning for warning in result.warnings)
    assert serve(regression(**near), files).coefficients == result.coefficients
    assert fitted(regression(), files) == whole


def test_jobs_that_differ_in_five_rows_over_all_sites_lose_none():
    tables = hospitals()
    for table in tables:
        table.loc[:1, "age"] = 95
    files = saved(tables)
    serve(regression(), files)
    result = serve(regression(filter="age <= 90"), files)
    assert_as_pooled(result, "ill ~ age + sex", pd.concat(tables).query("age <= 90"))
    assert result.cohort["excluded_by_filter"] == 6


def test_a_filter_on_two_columns_does_not_tell_whether_it_left_someone_out():
    told = []
    for hiv in (0, 1):
        job = regression(filter="not (age == 97 and hiv == 1)")
        result = serve(job, saved(hospitals(hiv=hiv)), state=f"state-{hiv}")
        hidden = [key for key, value in result.cohort.items() if value is None]
        told.append((result.warnings, hidden, result.cohort["few"]))
        assert result.cohort["fitted"] <= 235
    assert told[0] == told[1]


def test_an_export_with_one_more_patient_is_a_near_job_too():
    tables = hospitals()
    before = fitted(regression(), saved([tables[0], tables[1][1:], tables[2]]))
    shuffled = tables[1].sample(frac=1, random_state=0)
    assert fitted(regression(), saved([tables[0], shuffled, tables[2]])) <= before - 4


def test_so_is_a_roster_with_one_more_tiny_site():
    files = saved([*hospitals(), patients(9, 1)])
    assert fitted(regression(), files) == 241
    assert fitted(regression(), files[:3]) <= 236


def test_conditions_that_differ_in_one_row_are_kept_apart():
    tables = hospitals(age=80.5)
    files = saved(tables)
    ones = []
    for bound in (80.2, 80.7):
        cohort = serve(regression(f"dose ~ I(age > {bound})"), files).cohort
        ones.append(round(cohort["columns"][f"I(age > {bound})"]["mean"] * cohort["fitted"]))
    assert ones[0] - ones[1] >= 5
    both = regression("dose ~ I(age > 80.2) + I(age > 80.7)")
    assert fitted(both, files, state="other") == 239


def test_of_two_jobs_at_once_the_later_to_settle_sees_the_other(monkeypatch):
    tables = hospitals(dose=None)
    files = saved(tables)
    settled, inner = server._settled, []

    def with_another_job_first(*arguments):
        monkeypatch.setattr(server, "_settled", settled)
        inner.append(fitted(regression(), files))
        return settled(*arguments)

    monkeypatch.setattr(server, "_settled", with_another_job_first)
    outer = fitted(regression("ill ~ dose", missing="drop"), files)
    assert inner == [240] and outer <= 235


def test_a_thinned_run_resumes_to_the_same_bits():
    files = saved(hospitals())
    job = regression(filter="age <= 90")
    serve(job | {"stop": {"max_rounds": 2}}, files, "out")
    resumed = serve(job, files, "out")
    assert resumed.coefficients == serve(job, files, state="other").coefficients


def test_a_start_far_out_is_not_used():
    files = saved(hospitals())
    job = regression() | {"stop": {"max_rounds": 2}}
    started = serve(job | {"start": {"x": [400, 0, -700]}}, files)
    np.testing.assert_array_equal(started.solution["x"], serve(job, files).solution["x"])
    assert "`start` is not used" in started.warnings[0]


# A site's own settings


def test_a_min_rows_of_1_turns_it_all_off():
    result = serve(regression("dose ~ ward"), saved(hospitals()), min_rows=1)
    assert result.cohort["columns"]["ward"]["counts"]["MARKWARD"] == 1


@pytest.mark.parametrize(
    "data",
    [
        {"formula": "ill ~ hiv"},
        {"filter": "hiv == 1"},
        {"formula": "ill ~ sex", "rename": {"hiv": "sex", "sex": "gone"}},
        {"target": "6"},
    ],
    ids=str,
)
def test_no_job_reads_a_column_that_is_not_offered(data):
    files = saved(hospitals())
    offered = ("age", "sex", "ill")
    assert list(serve({"problem": POOLED}, files, columns=offered).cohort["columns"]) == [
        *("ill", "age", "sex")
    ]
    with pytest.raises(FedspError, match=r"offers only|no value for"):
        serve({"problem": POOLED, "data": data}, files, columns=offered)


def test_check_says_what_real_sites_would_hold_back():
    job = write_job(regression("ill ~ ward", filter="age > 30") | {"sites": 2})
    code, said = command("check", job, "--data", *saved(hospitals(2)))
    assert code == 0
    assert "in ward: 'east', 'north', 'south'\n" in said
    assert "Fewer than 5 rows hold these in ward: 'MARKWARD' (1)" in said
    assert "would hold some of this back" in said
    job = write_job({"problem": "robust-least-squares", "sites": 2, "data": {"drop": ["name"]}})
    assert "would refuse this job" in command("check", job, "--data", "0.csv")[1]


# Random jobs

_FILTERS = [None, "age >= 90", "age <= 90", "age > 50", 'ward != "east" or age > 96', "dose > 0"]
_FORMULAS = [
    *("ill ~ age + ward", "dose ~ ward * sex", "dose ~ C(age)", "hiv ~ name", "ward ~ age"),
    *("dose ~ hiv:I(age > 90)", "dose ~ rcs(age, knots=[50, 88, 95])", "ill ~ . - name"),
]
_ON_TABLES = [
    {"name": "worst-site"},
    {"name": "worst-site", "group": "ward"},
    {"name": "worst-site", "fairness": 0, "l2": 0},
    {"name": "auc"},
    {"name": "robust-regression", "radius_x": 2, "radius_y": 0.05},
    {"name": "robust-least-squares"},
]


@st.composite
def random_jobs(draw):
    data = {"missing": "drop", "holdout": draw(st.sampled_from([0, 0, 0.01, 0.3]))}
    job = {"data": data, "seed": draw(st.integers(0, 3)), "stop": {"max_rounds": 12}}
    if draw(st.booleans()):
        effects = draw(st.sampled_from(["partial", "intercepts", "none"]))
        data |= {"formula": draw(st.sampled_from(_FORMULAS))}
        data |= {"filter": draw(st.sampled_from(_FILTERS))}
        return job | {"problem": {"name": "regression", "site_effects": effects}}
    data |= {"drop": draw(st.sampled_from([["name"], ["name", "dose"], []])), "standardize": True}
    return job | {"problem": draw(st.sampled_from(_ON_TABLES))}


def counts_in(tree, key=""):
    """Every number of rows in a result."""
    if isinstance(tree, dict | list):
        for name, part in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from counts_in(part, "rows" if key == "counts" else str(name))
    elif tree and re.fullmatch("rows|read|fitted|held_out|events|missing|excluded.*", key):
        yield tree


@settings(max_examples=40)
@given(
    jobs=st.lists(random_jobs(), min_size=2, max_size=2),
    sites=st.integers(2, 4),
    is_masked=st.sampled_from([True, True, False]),
)
def test_no_pair_of_random_jobs_gives_away_a_marked_patient(
    tmp_path_factory, caplog, jobs, sites, is_masked
):
    folder = tmp_path_factory.mktemp("pair")
    files = saved(hospitals(sites, rows=60))
    caplog.clear()
    said, sizes = [], []
    for k, job in enumerate(jobs):
        job = job if is_masked else job | {"secure_aggregation": False}
        try:
            result = serve(job, files, folder / f"out-{k}", state=folder, require_masks=False)
        except FedspError as error:
            said.append(str(error))
            continue
        told = json.loads((folder / f"out-{k}" / "result.json").read_text())
        assert all(count >= 5 for count in counts_in(told)), told
        if result.cohort and not job["data"]["holdout"]:
            sizes.append(result.cohort["fitted"])
    others = {p: text for p, text in files_in(folder).items() if "site-2" not in p.parts}
    everything = b"".join([*others.values(), caplog.text.encode(), *map(str.encode, said)])
    for mark in (b"Zebedee", b"Person", b"MARKWARD", b"7771.31", b"age=97"):
        assert mark not in everything
    assert np.float64(MARKED["dose"]).tobytes() not in everything
    if len(sizes) == 2 and {job["data"]["filter"] for job in jobs} <= {None, "age <= 90"}:
        assert sizes[0] == sizes[1] or max(sizes) < 60 * sites or abs(sizes[0] - sizes[1]) >= 5


# Real tables


def test_heart_with_many_categories_is_close_to_the_pooled_fit():
    places = ("cleveland", "hungarian", "switzerland", "va")
    files = [real_data(f"heart/processed.{place}.data") for place in places]
    data = {"categorical": [2, 3, 6, 7, 9, 11, 13], "drop": [5, 12], "negative": 0}
    job = {"problem": {"name": "regression", "site_effects": "intercepts"}, "sites": 4}
    job |= {"data": data | {"missing": "mean"}, "server_is_site": False}
    served, pooled = serve(job, files), fedsp.run(job, files)
    assert served.rounds <= pooled.rounds
    for found, entry in zip(
        served.coefficients.values(), pooled.coefficients.values(), strict=True
    ):
        assert abs(found["estimate"] - entry["estimate"]) < entry["standard_error"] / 4


# Terms that single out rows with no small cell


def with_ids():
    tables = hospitals()
    for k, table in enumerate(tables):
        table["id"] = np.arange(80) + 80 * k
        table["visits"] = table["id"] % 7
    return tables


def test_terms_that_together_single_out_a_row_are_refused():
    tables = hospitals(hiv=2)
    with pytest.raises(FedspError, match=r"learns from .hiv., .I\(hiv.* fewer than 5 rows"):
        serve(regression("dose ~ age + hiv + I(hiv ** 2)"), saved(tables))
    kinks = " + ".join(f"sqrt((id - {k}) ** 2)" for k in (16, 17, 18))
    with pytest.raises(FedspError, match=r"would rest on fewer than 5 rows"):
        serve(regression(f"dose ~ {kinks}"), saved(with_ids()))


def test_a_slope_that_only_a_pair_of_rows_at_one_site_gives_is_refused():
    tables = with_ids()
    for table, drugs in zip(tables, (["a", "b"] * 40, "a", "b"), strict=True):
        table["drug"] = drugs
    data = {"formula": "dose ~ drug", "filter": "id in [16, 17] or id >= 80"}
    job = {"problem": POOLED | {"site_effects": "intercepts"}, "data": data}
    with pytest.raises(FedspError, match=r"drug=b. would rest on fewer than 5"):
        serve(job, saved(tables))


def test_an_offset_cannot_put_all_the_weight_on_one_row():
    job = regression("visits ~ 1 + offset(age / 100 - 20 * ((id - 17) ** 2) ** 0.05)")
    with pytest.raises(FedspError, match=r"hold nearly all of .exp"):
        serve(job | {"problem": POOLED | {"loss": "poisson"}}, saved(with_ids()))
    change = regression("dose ~ sex + offset(age)") | {"problem": POOLED | {"loss": "squared"}}
    assert serve(change, saved(with_ids())).status == "converged"


def test_one_gap_cannot_make_two_means_differ_in_one_row():
    tables = with_ids()
    tables[0].loc[17, "age"] = np.nan
    result = serve(regression("visits ~ dose + I(dose + 0 * age)", missing="mean"), saved(tables))
    assert result.cohort["fitted"] == 239


@pytest.mark.parametrize("kind", ["range", "kink"])
def test_two_steps_one_row_apart_are_a_small_difference(kind):
    def job(k):
        if kind == "kink":
            return regression(f"dose ~ I(abs(id - {k}.4) - abs(id - {k}.6))")
        columns = {"id": {"range": [k, k + 1]}, "dose": {"range": [0, 20000]}}
        return {
            "problem": POOLED,
            "data": {"target": "dose", "columns": columns, "confirm": ["id"]},
        }

    files = saved(with_ids())
    assert "at random" not in text_of(serve(job(46), files))
    assert "at random" in text_of(serve(job(47), files))


def test_a_table_of_records_is_no_histogram_and_no_matrix():
    files = saved([table[["age", "dose"]] for table in hospitals()])
    for problem in ("barycenter", "matrix-game"):
        with pytest.raises(FedspError, match=r"named columns.*--min-rows to 1"):
            serve({"problem": problem}, files)


def test_an_epsilon_that_hides_nothing_needs_the_sites_consent():
    columns = {"hiv": {"values": ["0", "1"]}, "age": {"range": [0, 100]}}
    job = {"problem": POOLED, "data": {"target": "hiv", "columns": columns}}
    job["privacy"] = {"epsilon": 1000, "delta": 1e-5}
    with pytest.raises(FedspError, match=r"epsilon above 10 .*--max-epsilon"):
        serve(job, saved(hospitals()))
    assert serve(job, saved(hospitals()), max_epsilon=2000).privacy
