"""No cell leaves a site as a name or in an error, and no figure rests on too few rows."""

import itertools
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from fedsp import InputError
from fedsp.client.policy import reader_keys
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.linear.families import auc_of
from fedsp.linear.held_out import CountRanks
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support.mock_server import MockServer


def work(source, own=None, problem="auc", **data):
    terms = load_job({"problem": problem, "sites": 2, "data": data}).terms
    source = source if isinstance(source, Source) else Source(source)
    return Work(terms, source, 0, reader_keys(terms, {}) if own == "all" else own or {})


def names(*arguments, **data):
    profile = work(*arguments, **data).data.profile
    return [*(feature.name for feature in profile.features), profile.target]


def patients(kind, dice):
    middle = {
        "numbers": lambda: str(dice.randint(20, 90)),
        "untidy": lambda: dice.choice([str(dice.randint(20, 90))] * 4 + ["NA", "<18", "refused"]),
        "text": lambda: dice.choice(["east", "west"]),
    }[kind]
    return [[f"Ann SECRET{k}", middle(), dice.choice(["yes", "no"])] for k in range(30)]


def save(rows, is_workbook):
    if not is_workbook:
        return Path("file").write_text("".join(",".join(row) + "\n" for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(["", *row])
    book.save("file")


SENT = {
    "skip": [None, 0, 1, 2, 7, 28, 29],
    "header": [None, True],
    "header_rows": [None, None, 2],
    "separator": [None, None, ",", "space", "none"],
    "encoding": [None] * 5 + ["cp037", "utf-16"],
    "target": [None, "yes", "no", "2", "absent"],
    "rename": [{}, {}, {"3": "y"}, {"Ann": "y"}],
    "categorical": [[], ["2"]],
    "missing": ["mean"],
}


@pytest.mark.parametrize("kind", ["numbers", "untidy", "text"])
def test_a_server_cannot_make_a_row_the_header(kind):
    dice = random.Random(0)
    for has_header, is_workbook, _ in itertools.product([False, True], [False, True], range(3)):
        save([["name", "x", "ill"]] * has_header + patients(kind, dice), is_workbook)
        for _ in range(8 if is_workbook else 60):
            data = {key: dice.choice(values) for key, values in SENT.items()}
            if dice.random() < 0.1:
                data |= {
                    "columns": {"a": {"range": [0, 1]}, "y": {"values": [0, 1]}},
                    "target": "y",
                }
            try:
                sent = names("file", None, "worst-site", **data)
            except InputError as error:
                sent = error.public
            assert "SECRET" not in str(sent), data


@pytest.mark.parametrize("own", [None, "all"])
def test_text_with_no_header_keeps_its_first_row(own):
    save(patients("text", random.Random(1)), False)
    assert names("file", own, drop=[1]) == ["column 2", "column 3"]
    assert work("file", own, drop=[1]).data.profile.rows == 30


@pytest.mark.parametrize(
    ("top", "row", "data"),
    [
        ('Ward 7, "export\n2024,3\n\nage,dose,y', "{k},{k}.5,{y}", {"skip": 3}),
        ("who,lab,outcome\nage,dose,y", "{k},{k}.5,{y}", {"skip": 1, "header": True}),
        ("age,2019,2020,y", "{k},{k},{k},{y}", {"header": True}),
        ("400,410,420", "0.{k},0.{k},{y}", {"header": True}),
        ("0,1,2", "{k},{k},{y}", {"header": True}),
        ("smoker,y", "{smokes},c{y}", {}),
        ("age;y\nyears;code", "{k};{y}", {"header_rows": 2, "separator": ";"}),
    ],
)
def test_real_headers_and_titles_need_nothing_of_the_site(top, row, data):
    rows = [row.format(k=k, y=k % 2, smokes=("smoker", "never")[k // 9]) for k in range(12)]
    Path("file").write_text("\n".join([top, *rows]))
    assert names("file", **data) == names("file", "all", **data)
    assert "column" not in str(names("file", **data))


def test_a_site_can_vouch_for_a_header_that_looks_like_data():
    Path("file").write_text("5,1\n" + "".join(f"{k},{k % 2}\n" for k in range(9)))
    with pytest.raises(InputError, match=r"--set data\.header=true"):
        names("file", header=True)
    assert names("file", {"header": True}) == ["5", "1"]


@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
def test_a_nul_in_one_row_changes_no_other(dtype):
    frame = pd.DataFrame({"s": pd.Series(["f\0x", "f", None, "f"], dtype=dtype), "y": [0, 1, 0, 1]})
    columns = {"s": {"values": ["f", "m"]}, "y": {"values": [0, 1]}}
    data = work(Frame(frame, "rows"), None, "worst-site", columns=columns, target="y").data
    np.testing.assert_array_equal(data.fitted.columns[0].values, [np.nan, 0, np.nan, 0])


def guarded(source, problem="auc", **data):
    """A site that totals do not protect, once it has been started."""
    source = source if isinstance(source, Source) else Source(source)
    job = {"problem": problem, "sites": 2, "data": data}
    return MockServer(source, min_rows=5).welcome(job).start().session.run.work


@pytest.mark.parametrize(
    ("header", "usual", "odd"),
    [
        ("", "{y} 1:{k}", "1 1:3 7:2"),
        ("", "{y} 1:{k} 2:1", "1 1:3"),
        ("a,b,y", "{k},0,{y}", "3,2,1"),
    ],
)
def test_a_row_that_alone_holds_a_value_is_left_out(header, usual, odd):
    rows = [header, *(usual.format(k=k + 1, y=k % 2) for k in range(20))]
    Path("file").write_text("\n".join(rows))
    assert guarded("file").data.fitted.count == 20
    Path("file").write_text("\n".join([*rows, odd]))
    assert guarded("file").data.fitted.count == 20


def cohort(rows, seed):
    dice = np.random.default_rng(seed)
    x = dice.normal(size=rows)
    return pd.DataFrame(
        {"x": x, "g": dice.choice(["a", "b"], rows), "y": 1 * (x > dice.normal(size=rows))}
    )


def counts_of(test, group=None):
    source = Source(
        Frame(cohort(200, 0).assign(g=list("abcd") * 50), "fit"), test=Source(Frame(test, "test"))
    )
    problem = {"name": "worst-site", "loss": "logistic", "group": group}
    found = guarded(source, problem=problem, drop=[] if group else ["g"])
    site = found.site
    point = np.eye(site.space.size)[0]
    return CountRanks(4096, (0.0,), (1.0,)).perform(site, None, point)[1].reshape(-1, 1, 2, 4096)


def test_bins_hold_enough_rows_and_nearly_the_auc():
    test = cohort(150, 1)
    (counts,) = counts_of(test)
    assert counts[counts > 0].min() == 5 and counts.sum() == 150
    assert auc_of(counts) == pytest.approx(roc_auc_score(test.y, test.x), abs=0.005)


def test_the_site_less_its_groups_shows_no_few_rows():
    few = pd.DataFrame({"x": np.arange(6.0), "g": "c", "y": [1, 0, 0, 0, 0, 0]})
    whole, *groups = counts_of(pd.concat([cohort(80, 2), few]), "g")
    for counts in (whole, *groups, whole - sum(groups)):
        assert ((counts == 0) | (counts >= 5)).all()
    assert whole.sum() == 80


def test_a_rare_class_among_held_out_rows_is_not_scored():
    (counts,) = counts_of(cohort(30, 3).assign(y=[1] + [0] * 29))
    assert counts.sum(axis=-1).tolist() == [[29, 0]]
