"""The grammar of formulas and filters, against patsy and pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedsp
from fedsp.core.errors import InputError
from fedsp.job.parse import load_job
from fedsp.tables.formula import Parser, parse_condition, parse_formula
from support.cohorts import POOLED, SITES, job


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("sex * kind * age - sex:kind:age", None),
        ("kind + kind:age + kind:sex", None),
        ("(age + dose):(sex + kind) + 0", None),
        ("kind + sex - 1", None),
        ("C(died) * I(-age ** 2 / 3 + 1)", None),
        ("bs(age, knots=[60, 75], lower_bound=20, upper_bound=120, degree=2):sex + sex", None),
        (
            "rcs(age, knots=[20, 60, 75, 120])",
            "cr(age, knots=[60, 75], lower_bound=20, upper_bound=120)",
        ),
        ("sqrt(`dose`) + I(kind in ['x', 'z'])", "np.sqrt(dose) + I(kind != 'y')"),
        (". - dead - falls - exact - days - died - grade - site", "age + dose + sex + kind"),
    ],
)
def test_a_formula_spans_what_patsy_gives(ours, theirs):
    result = fedsp.run(job(f"cost ~ {ours}", "none"), SITES)
    matrix = np.asarray(patsy.dmatrix(theirs or ours, POOLED))
    expected = matrix @ np.linalg.lstsq(matrix, POOLED.cost, rcond=None)[0]
    assert fedsp.predict(result, POOLED)["prediction"] == pytest.approx(expected, rel=1e-8)
    assert len(result.coefficients) == np.linalg.matrix_rank(matrix)


@pytest.mark.parametrize(
    "condition",
    [
        "60 <= age < 80 and not sex == 'f'",
        "age - dose - 2 > 60 or kind not in ['x', 'y'] and dose / 2 / 2 > 1",
        "-dose ** 2 > -25 and falls in [0, 2]",
    ],
)
def test_a_filter_keeps_the_rows_that_pandas_does(condition):
    result = fedsp.run(job("cost ~ age", "none", {"filter": condition}), SITES)
    assert result.cohort["fitted"] == len(POOLED.query(condition))


def test_a_gap_makes_a_condition_unknown_and_unused_columns_are_not_read():
    rows = SITES[0].assign(name=[f"patient {k}" for k in range(260)], born="1950-01-01")
    rows.loc[:9, "dose"] = np.nan
    for condition, count in [
        ("not dose < 0", 250),
        ("dose < 0 or age > 0", 260),
        ("missing(dose)", 10),
    ]:
        result = fedsp.run(job("cost ~ age", "none", {"filter": condition}, sites=1), rows)
        assert result.cohort["fitted"] == count


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("formula", "y ~ __import__('os')", "has no function"),
        ("formula", "y ~ I(x.mean())", "has no function"),
        ("formula", "y ~ I(x[0])", "needs '\\)'"),
        ("formula", "y ~ x ** 2", "I\\( \\) around"),
        ("formula", "y + x", "needs a ~"),
        ("formula", "y ~ y", "both sides"),
        ("formula", "y ~ rcs(x, df=4)", "share the knots"),
        ("formula", "y ~ rcs(x, knots=[3, 2, 1])", "rising order"),
        ("formula", "y ~ x:offset(t)", "offset in a product"),
        ("formula", "y ~ " + " + ".join(["x"] * 1500), "4,000 characters"),
        ("formula", "y ~ " + "(" * 500 + "x" + ")" * 500, "20 levels"),
        ("formula", "y ~ " + " * ".join(f"x{k}" for k in range(40)), "2,000 terms"),
        ("filter", "x" + " + 1 - 1" * 400 + " > 0", "20 levels"),
        ("filter", "not " * 900 + "x > 0", "20 levels"),
        ("filter", "x = 1", "== to compare"),
        ("filter", "x + 1", "needs a condition"),
        ("filter", "x > 1; y", "at '; y'"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_outside_the_grammar_or_its_limits_is_refused(key, text, message):
    with pytest.raises(InputError, match=f"data.{key} .*{message}"):
        load_job({"problem": "regression", "sites": 2, "data": {key: text}})


WORDS = "x `a b` 1 0 2.5 'w' ~ + - * / ** : . ( ) [ ] , = == < and or not in log( I( C( rcs( knots="


@given(st.lists(st.sampled_from(WORDS.replace("a b", "a_b").split()), max_size=12))
def test_any_text_is_parsed_or_refused(words):
    for parse, text in [(parse_formula, "y ~ {}"), (parse_condition, "{} > 0")]:
        try:
            parse(text.format(" ".join(words)))
        except ValueError as error:
            assert "needs" in str(error) or "has" in str(error)


@given(
    st.recursive(
        st.sampled_from(["x", "`a b`", "2"]),
        lambda inner: (
            st.builds(
                "({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "<"]), inner
            )
            | inner.map("(-{})".format)
        ),
        max_leaves=6,
    )
)
def test_a_columns_name_reads_back_as_the_same_expression(text):
    name = str(Parser(text).expression())
    assert str(Parser(name).expression()) == name
    if "<" not in text:
        values = {"x": np.float64(1.3), "a": np.float64(0.7)}
        with np.errstate(all="ignore"):
            found = [
                eval(t.replace("`a b`", "a").replace("2", "(x / x)"), dict(values))
                for t in (text, name)
            ]
        assert np.array_equal(*found, equal_nan=True)


def test_names_that_differ_in_underscores_and_copies_in_unused_columns_stay_apart():
    rows = SITES[0].rename(columns={"dead": "rx___1", "died": "rx____1"})
    keys = job("falls ~ rx___1 + rx____1", "none", {"repeated_rows": "drop"}, sites=1)
    result = fedsp.run(keys, pd.concat([rows, rows[:7]]))
    assert (result.cohort["fitted"], result.cohort["excluded_as_repeats"]) == (260, 7)
    matrix = np.column_stack([rows.rx___1, rows.rx____1, np.ones(260)])
    expected = np.linalg.lstsq(matrix, rows.falls, rcond=None)[0]
    assert [entry["estimate"] for entry in result.coefficients.values()] == pytest.approx(expected)


def test_a_columns_name_stays_text_in_the_report():
    rows = SITES[0].rename(columns={"age": "<i>age"})
    fedsp.run(
        job("dead ~ log(`<i>age`)", "partial", {"filter": "`<i>age` > 0"}, 1), rows, out="out"
    )
    assert "<i>" not in (page := Path("out/report.html").read_text()) and "&lt;i&gt;age" in page
