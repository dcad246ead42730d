"""Small files that stand for huge ones, and models at the limit of their width."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fedsp
from fedsp.core.errors import InputError
from fedsp.core.files import read_bytes
from fedsp.job.parse import load_job
from fedsp.tables import workbook
from fedsp.tables.formula import parse_formula
from fedsp.tables.options import DataOptions
from fedsp.tables.table import open_table
from support import save_table, write_job
from testbed.runs import command

PAIRS = {"problem": {"name": "regression", "site_effects": "none"}, "sites": 1}
PAIRS |= {"data": {"formula": "target ~ . * ."}}


def test_a_dot_crossed_with_itself_gives_every_pair_once():
    names = [f"x{k}" for k in range(45)]
    assert len(parse_formula("y ~ . * .").expanded(names)) == 1 + 45 + 45 * 44 // 2
    a, b, c, y = np.random.default_rng(0).normal(size=(4, 60))
    result = fedsp.run(PAIRS, save_table("rows.csv", np.column_stack([a, b, c]), y))
    columns = np.column_stack([a, b, c, a * b, a * c, b * c, np.ones(60)])
    found = [entry["estimate"] for entry in result.coefficients.values()]
    assert found == pytest.approx(np.linalg.lstsq(columns, y, rcond=None)[0])


@pytest.mark.parametrize("verb", ["check", "run"])
@pytest.mark.parametrize("kind", ["pairs", "columns", "indices", "classes"])
def test_a_model_that_is_too_wide_is_refused_by_check_as_by_run(verb, kind):
    random = np.random.default_rng(0)
    write_job(PAIRS if kind == "pairs" else {"problem": "regression", "sites": 1})
    if kind == "indices":
        Path("rows").write_text("1 1:1 3000:2\n0 2:1\n1 1:3\n0 1:2 5:1\n")
    elif kind == "classes":
        rows = {"town": [f"t{k % 700}" for k in range(1400)], "y": random.choice(list("abc"), 1400)}
        pd.DataFrame(rows).to_csv("rows", index=False)
    else:
        save_table(
            "rows", random.normal(size=(8, 70 if kind == "pairs" else 2001)), random.random(8)
        )
    code, said = command(verb, "job.yaml", "--data", "rows", *["--in-process"] * (verb == "run"))
    assert code == 2 and "more than 2,000 coefficients" in said


def stray_cells(cells):
    book = openpyxl.Workbook()
    for row in [("a", "y"), *((k + 0.5, k % 7 + 0.25) for k in range(200))]:
        book.active.append(row)
    for place, text in cells.items():
        book.active[place] = text
    book.save("rows.xlsx")
    return "rows.xlsx"


def test_a_space_in_a_workbooks_last_column_does_not_widen_the_table():
    raw = read_bytes(stray_cells({"XFD1": " "}))
    rows, _ = workbook.workbook_rows(raw, "rows.xlsx", DataOptions())
    assert len(rows) == 201 and {len(cells) for _, cells in rows} == {2}


@pytest.mark.parametrize("cells", [{"XFD9": "x"}, {f"XFD{k}": " " for k in range(1, 200)}])
def test_a_workbook_that_is_huge_and_nearly_empty_is_refused(cells, monkeypatch):
    monkeypatch.setattr(workbook, "_MANY_CELLS", 100_000)
    with pytest.raises(InputError, match=r"line \d+: has a cell far to the right"):
        open_table(stray_cells(cells), DataOptions())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("drop: [&a b" + ",*a" * 21_000 + "]", "limited to 20,000 columns"),
        ("missing_values: [&a b" + ",*a" * 2_000 + "]", "at most 1,000 values"),
        ("drop: [&a " + "b" * 10_000 + ",*a" * 1_000 + "]", "aliases repeat"),
    ],
    ids=["columns", "values", "characters"],
)
def test_aliases_cannot_make_a_huge_job(data, message):
    Path("job.yaml").write_text(f"problem: regression\nsites: 2\ndata:\n  {data}\n")
    with pytest.raises(InputError, match=message):
        load_job("job.yaml")


def test_thousands_of_absent_columns_get_a_few_warnings(caplog):
    path = save_table("rows.csv", np.eye(3), np.arange(3))
    open_table(path, DataOptions(drop=tuple(f"other {k}" for k in range(10_000))))
    assert len(caplog.records) == 51 and "9,950 more" in caplog.text


@pytest.mark.parametrize("blank", [b"\n", b",,\r\n", b'"",""\n', "\r\n".encode("utf-16-le")])
def test_an_archive_of_blank_lines_is_refused_before_it_fills_the_memory(blank):
    member = gzip.compress(blank * 2**22)
    Path("rows.gz").write_bytes(gzip.compress(b"a,y\n1,2\n") + member * 20)
    tracemalloc.start()
    with pytest.raises(InputError, match="blank lines"):
        read_bytes("rows.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


@pytest.mark.parametrize(
    "text", [b"0\n" * 2**22, b"a,y\n1,2\n" + b",\n" * 2**20], ids=["0", "saved"]
)
def test_an_archive_that_only_packs_well_is_read(text):
    Path("rows.gz").write_bytes(gzip.compress(text))
    assert read_bytes("rows.gz") == text


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "iso8859_15", "cp1252"])
def test_a_stata_file_takes_pythons_names_of_encodings(encoding):
    pytest.importorskip("pyreadstat")
    pd.DataFrame({"drink": ["café", "thé"], "y": [0.5, 1.5]}).to_stata(
        "rows.dta", write_index=False
    )
    assert open_table("rows.dta", DataOptions(encoding=encoding)).columns[0].levels == (
        "café",
        "thé",
    )
