"""`describe`, against pandas on the pooled rows, and what it keeps back."""

import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fedsp
from fedsp.core.errors import FedspError, InputError
from fedsp.linear.describe.hiding import hidden_counts
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support import Wiretap, real_data, write_job
from support.crashes import World
from support.marked_patients import hospitals, patients, regression, saved
from support.owners import serve, text_of
from support.reports import table_of, words_of
from testbed.relay import free_port
from testbed.runs import command


def describe(data=None, **problem):
    return {"problem": {"name": "describe", **problem}, "data": data or {}}


def columns_by_scope(result):
    groups = result.cohort.get("by", {}).get("groups", {})
    return {"all": result.cohort["columns"]} | {k: v["columns"] for k, v in groups.items()}


def assert_like_pandas(scope, table, ranks=0):
    """A quartile may be off by so many `ranks`, where the sites blur their values."""
    assert scope["fitted"] == len(table)
    for name, column in scope["columns"].items():
        values = table[name]
        assert column["missing"] == values.isna().sum()
        if column["kind"] != "categories":
            found = column["mean"], column["sd"]
            assert found == pytest.approx((values.mean(), values.std()), rel=1e-7, abs=0), name
            found = np.array([column["median"], *column["quartiles"]])
            shares, off = np.array([0.5, 0.25, 0.75]), ranks / values.count()
            assert (found + 1e-7 * abs(found) >= values.quantile(shares - off)).all(), name
            assert (found - 1e-7 * abs(found) <= values.quantile(shares + off)).all(), name
        if column["kind"] != "numbers":
            counts = values.dropna().map(lambda v: v if isinstance(v, str) else f"{v:g}")
            assert {k: n for k, n in column["counts"].items() if n} == dict(counts.value_counts())


@pytest.mark.parametrize("masked", [False, True])
def test_it_gives_what_pandas_does_on_the_pooled_rows(masked):
    random = np.random.default_rng(0)
    tables = [patients(k, rows) for k, rows in enumerate((90, 61, 35))]
    for table in tables:
        table["change"] = random.normal(0, 1e-6, len(table))
        table["cost"] = random.lognormal(18, 1, len(table)) * (random.random(len(table)) < 0.6)
        table["seen"] = [f"2024-03-{day:02}" for day in random.integers(1, 29, len(table))]
        table.loc[::7, ["dose", "ward", "hiv"]] = np.nan
    job = describe({"filter": "age >= 35"}, by="sex") | {"sites": 3, "secure_aggregation": masked}
    result = fedsp.run(job, tables, out="out")
    pooled = pd.concat(tables).query("age >= 35")
    assert_like_pandas(result.cohort, pooled)
    for sex, rows in pooled.groupby("sex"):
        assert_like_pandas(result.cohort["by"]["groups"][sex], rows)
    kinds = {name: column["kind"] for name, column in result.cohort["columns"].items()}
    assert (kinds["age"], kinds["hiv"], kinds["ward"]) == ("numbers", "codes", "categories")
    assert not {"name", "seen"} & kinds.keys() and "'seen'" in " ".join(result.warnings)
    assert (result.status, result.cohort["read"]) == ("converged", 186)
    women = pooled[pooled.sex == "f"]
    ill = table_of("cohort")["ill = 1"]["sex = f"]
    assert ill == f"{women.ill.sum()} ({women.ill.mean():.0%})"
    assert "missing in ward, dose, hiv" in words_of()


def test_the_stroke_trial_by_arm_at_sites_with_their_default_rules():
    trial = pd.read_csv(real_data("ist.csv"))
    trial = trial[trial.COUNTRY.isin(["NORW", "SWED", "NETH", "POLA"])]
    job = describe(by="RXASP", columns=["AGE", "RSBP", "SEX", "RATRIAL", "DIED"])
    result = serve(job, saved([rows for _, rows in trial.groupby("COUNTRY")]))
    for arm, rows in trial.groupby("RXASP"):
        assert_like_pandas(result.cohort["by"]["groups"][arm], rows, ranks=5)


def test_one_column_an_empty_one_and_a_site_that_the_filter_empties():
    tables = [table.assign(unmeasured=np.nan) for table in hospitals()]
    tables[0]["sex"] = "m"
    one = fedsp.run(describe({"filter": 'sex == "f"'}, columns=["ward"]) | {"sites": 3}, tables)
    assert list(one.cohort["columns"]) == ["ward"]
    assert_like_pandas(one.cohort, pd.concat(tables).query("sex == 'f'"))
    column = serve(describe(), saved(tables)).cohort["columns"]["unmeasured"]
    assert (column["kind"], column["missing"], column["median"]) == ("empty", 240, None)


@pytest.mark.parametrize("sites", [2, 3])
def test_a_site_too_small_to_tell_names_from_categories_stops_nothing(sites):
    tables = hospitals(sites)
    tables[-1] = tables[-1][:6]
    result = serve(describe({"target": "ill", "missing": "mean"}), saved(tables))
    assert result.cohort["fitted"] == 80 * sites - 74 and "name" not in result.cohort["columns"]
    assert "Person" not in text_of(result)


def test_missing_drop_describes_the_rows_that_a_model_would_fit():
    tables = hospitals()
    tables[0].loc[:9, "dose"] = np.nan
    result = fedsp.run(describe({"missing": "drop"}) | {"sites": 3}, tables)
    assert_like_pandas(result.cohort, pd.concat(tables).dropna())


# Small cells


@pytest.mark.parametrize("sites", [2, 3])
def test_one_patient_who_stands_out_is_in_no_figure_and_costs_no_row(sites):
    tables = hospitals(sites, dose=9_876_543.0, hiv=7)
    for table in tables:
        table["donor"] = 0
    tables[1].loc[0, "donor"] = 1
    tables[0].loc[:1, "age"] = np.nan
    result = serve(describe({"confirm": ["hiv", "dose"]}, by="sex"), saved(tables), out="out")
    assert result.cohort["fitted"] == 80 * sites
    for columns in columns_by_scope(result).values():
        assert columns["age"]["missing"] is None
        for name in ("dose", "hiv", "donor"):
            assert columns[name]["mean"] is None and columns[name]["sd"] is None
        assert set(columns["donor"]["counts"].values()) == {None}
        assert "7" not in columns["hiv"]["counts"] and "1" not in columns["donor"]["counts"]
    ages = pd.concat(tables).age
    assert result.cohort["columns"]["age"]["mean"] == round(ages.mean(), 1)
    assert not re.search("MARKWARD|Zebedee|9,?876", text_of(result) + words_of())
    assert ("age, missing fewer than 5" in words_of()) == (sites == 3)


@pytest.mark.parametrize("sites", [2, 4])
def test_quartiles_are_near_the_true_ones_and_are_no_rows_value(sites):
    tables = hospitals(sites, rows=101)
    for k, table in enumerate(tables):
        table["dose"] = np.random.default_rng(k).normal(100, 40, len(table))
    dose = serve(describe(), saved(tables)).cohort["columns"]["dose"]
    values = pd.concat(tables).dose
    found = [dose["quartiles"][0], dose["median"], dose["quartiles"][1]]
    assert [(values < each).mean() for each in found] == pytest.approx([0.25, 0.5, 0.75], abs=0.03)
    assert not np.isclose(values.to_numpy()[:, None], found, rtol=1e-7).any()


@pytest.mark.parametrize(("values", "shown"), [(3, 0), (9, 1), (12, 2), (20, 3)])
def test_a_figure_needs_enough_values_on_either_side(values, shown):
    tables = hospitals()
    for k, table in enumerate(tables):
        table["rare"] = np.where(3 * table.index + k < values, 10.5 + 3 * table.index + k, np.nan)
    rare = serve(describe(), saved(tables)).cohort["columns"]["rare"]
    given = [rare[key] is not None for key in ("mean", "median", "quartiles")]
    assert given == [k < shown for k in range(3)] and (rare["missing"] is None) == (values < 5)


def test_a_site_that_no_total_protects_sends_no_small_count_and_no_extreme(monkeypatch):
    tables = hospitals(2, dose=9_876_543.0)
    tables[1].loc[:2, "ward"] = np.nan
    tables[1].loc[:1, "hiv"] = 3
    tap = Wiretap(monkeypatch)
    job = describe({"confirm": ["dose"]}, by="sex") | {"secure_aggregation": False}
    serve(job, saved(tables), require_masks=False)
    asked = {f.id: f.task.describe_columns.stage for _, f, _, _ in tap.tasks}
    checked = 0
    for site, frame, data, _ in tap.replies:
        numbers = np.frombuffer(data, "<f8")
        if site == "site-2" and asked[frame.id] == "counts":
            assert not np.isin(numbers, [2, 3, 4]).any() and numbers.max() < 9e6
            checked += 1
        elif site == "site-2" and asked[frame.id] == "ranks":
            steps = np.diff(numbers.reshape(-1, 15))
            assert not ((steps > 0) & (steps < 5)).any()
            checked += 1
    assert checked == 10


@given(arrays(int, st.tuples(st.integers(1, 4), st.integers(2, 6)), elements=st.integers(0, 12)))
def test_no_hidden_count_follows_from_the_totals(groups):
    groups = groups[groups.sum(axis=1) >= 5]
    counts = np.vstack([groups.sum(axis=0), groups])
    for row, hidden in zip(counts, hidden_counts(counts, 5), strict=True):
        assert hidden[(row > 0) & (row < 5)].all() and hidden.sum() != 1
        assert not 0 < row[hidden].sum() < 5


def test_a_filter_cannot_single_out_a_row_beside_another_job():
    files = saved(hospitals())
    assert serve(regression(), files).cohort["fitted"] == 240
    result = serve(describe({"filter": "age < 90"}), files)
    assert result.cohort["fitted"] <= 235 and "at random" in text_of(result)


@pytest.mark.parametrize("sites", [2, 3])
@pytest.mark.parametrize("order", [1, -1])
def test_nor_beside_one_group_of_a_description(sites, order):
    tables = hospitals(sites, sex="f", ward="north")
    files = saved(tables)
    jobs = [describe(by="sex"), describe({"filter": 'sex == "f" and age < 90'})]
    split, filtered = [serve(job, files).cohort for job in jobs[::order]][::order]
    women = (pd.concat(tables).sex == "f").sum()
    assert max(split["by"]["groups"]["f"]["fitted"], filtered["fitted"]) >= women - 1
    assert abs(split["by"]["groups"]["f"]["fitted"] - filtered["fitted"]) >= 4
    assert serve(jobs[0], files).cohort == split


def test_a_site_is_not_told_the_few_rows_that_others_add_to_its_own():
    tables = hospitals(ward="north")
    tables[0].loc[:9, "ward"] = "west"
    tables[2].loc[:1, "ward"] = "west"
    assert serve(describe(), saved(tables)).cohort["columns"]["ward"]["counts"]["west"] == 12
    told = json.loads(Path("state/site-1/result.json").read_text())["cohort"]["columns"]
    assert told["ward"]["counts"]["west"] is None and told["sex"]["counts"]["f"]


def test_it_sees_only_the_columns_that_a_site_offers_and_keeps_to_its_cap():
    files = saved(hospitals())
    assert list(serve(describe(), files, columns=("age", "sex")).cohort["columns"]) == [
        "age",
        "sex",
    ]
    with pytest.raises(FedspError, match="offers only"):
        serve(describe(by="hiv"), files, columns=("age", "sex"))
    with pytest.raises(FedspError, match="max_queries"):
        serve(describe(), files, state="capped", max_queries=8)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (describe(by="sx"), "did you mean 'sex'"),
        (describe(by="age"), "more than 20 values"),
        (describe(columns=["name"]), "every column holds"),
        (describe({"formula": "ill ~ age"}), "problem.columns"),
        (describe({"negative": "0"}), "is for a model"),
        (describe({"filter": "age > 200"}), "no site has a row"),
        (describe() | {"privacy": {"epsilon": 1, "delta": 1e-6}}, "privacy"),
        (describe() | {"graph": "ring"}, "graph"),
        (describe() | {"method": "gda"}, "no method but auto"),
    ],
)
def test_what_cannot_work_is_refused(job, message):
    with pytest.raises(InputError, match=message):
        fedsp.run(job | {"sites": 3}, hospitals())


def test_the_command_prints_the_columns_and_a_second_run_changes_nothing():
    write_job(describe() | {"sites": 3, "stop": {"tolerance": 0}})
    run = "run", "job.yaml", "--data", *saved(hospitals()), "--out", "out", "--in-process"
    code, said = command(*run)
    first = Path("out/result.json").read_bytes()
    assert code == 0 and "sex: categories f, m" in said and "age: numbers; quartiles" in said
    assert command(*run)[0] == 0 and Path("out/result.json").read_bytes() == first


def test_sites_over_grpc_are_told_the_same_cohort():
    job = describe(by="sex") | {"sites": ["a", "b", "c"], "server_is_site": False}
    address = f"127.0.0.1:{free_port()}"
    tables = hospitals(ward="north")
    with ThreadPoolExecutor(3) as pool:
        sites = [
            pool.submit(fedsp.join, address, insecure=True, name=name, data=rows, wait=5)
            for name, rows in zip("abc", tables, strict=True)
        ]
        result = fedsp.serve(job, address, insecure=True)
    ill = str(pd.concat(tables).ill.sum())
    for each in (result, *(site.result() for site in sites)):
        assert str(each.cohort["columns"]["ill"]["counts"]["1"]) == ill


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "site-2"])
def test_a_crash_changes_nothing(victim):
    job = describe(by="sex") | {"sites": 3, "secure_aggregation": True}
    job |= {"checkpoint": {"every_seconds": 0}, "timeouts": {"join": 2, "round": 2}}
    sources = [Source(Frame(table, "rows")) for table in hospitals()]
    expected = World(job, sources).run()
    for n in itertools.count(1, 3):
        world = World(job, sources, victim, n)
        assert world.run() == expected
        if not world.crashed:
            break
    assert n > 12
