"""DataFrames and Parquet files give what the same table gives as CSV."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest

from fedsp import InputError
from fedsp.linear.model import predictions, read_model
from fedsp.tables.arrays import read_array
from fedsp.tables.frames import as_input
from fedsp.tables.options import DataOptions
from fedsp.tables.signs import doubts_about
from fedsp.tables.table import open_table
from support.readers import cells, read
from testbed.runs import run

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
pytest.importorskip("pyarrow")

CSV = """seen,age,dose,smokes,ward,note,sex,y
2024-01-02,61,1.234,True,west,NA,1,0
2024-01-03,,-2.5,False,East,ok,2,1
2024-01-04,47,,,east,,1,1
"""
COLUMNS = {
    "seen": [date(2024, 1, day) for day in (2, 3, 4)],
    "age": [61, None, 47],
    "dose": [1.234, -2.5, None],
    "smokes": [True, False, None],
    "ward": ["west", "East", "east"],
    "note": ["NA", " ok", None],
    "sex": [1, 2, 1],
    "y": [0, 1, 1],
}
WARDS = ["unused", "east", "East", "west"]


def in_pandas():
    kinds = {"age": "Int64", "smokes": "boolean", "ward": pd.CategoricalDtype(WARDS)}
    return pd.DataFrame(COLUMNS, index=[9, 4, 7]).astype(kinds | {"seen": "datetime64[ns]"})


def in_polars():
    return pl.DataFrame(COLUMNS, schema_overrides={"ward": pl.Enum(WARDS), "sex": pl.UInt8})


def saved(write):
    write("rows")
    return "rows"


SOURCES = {
    "pandas": in_pandas,
    "pandas objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "pandas on Arrow": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "polars": in_polars,
    "Parquet from pandas": lambda: saved(lambda to: in_pandas().to_parquet(to, row_group_size=2)),
    "Parquet from polars": lambda: saved(in_polars().write_parquet),
}


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize(
    "keys", [{}, {"categorical": ("age",)}, {"recode": {"sex": {"1": "m", "2": "f"}}}]
)
def test_typed_columns_read_as_csv_does(kind, keys):
    source, keys = as_input(SOURCES[kind](), "rows"), keys | {"missing": "mean"}
    table = open_table(source, DataOptions(drop=("seen",), **keys))
    assert cells(table) == cells(read(CSV, drop=("seen",), **keys))
    with pytest.raises(InputError, match=r"^rows, row 1, column 'seen': '2024-01-02.*a date"):
        open_table(source, DataOptions(**keys))


def test_a_frames_names_need_not_be_text():
    table = open_table(as_input(pd.DataFrame(np.eye(3)), "rows"), DataOptions(target="0"))
    assert table.target.values.tolist() == [1, 0, 0]
    assert [column.name for column in table.columns] == ["1", "2"]


def test_categories_that_are_numbers_are_doubted():
    frame = pd.DataFrame({"ward": pd.Categorical([3, 7, 3]), "y": [0, 1, 1]})
    (doubt,) = doubts_about(open_table(as_input(frame, "rows"), DataOptions()), DataOptions())
    assert "'ward' has the type of categories" in str(doubt.error("rows"))


def test_a_frame_may_be_a_matrix():
    matrix = np.arange(6.0).reshape(2, 3)
    assert (read_array(as_input(pd.DataFrame(matrix), "rows"), DataOptions()) == matrix).all()


def test_predictions_for_a_frame():
    Path("rows.csv").write_text("a,ward,y\n1,east,no\n5,west,yes\n2,west,no\n6,east,yes\n")
    run({"problem": "worst-site", "sites": 1}, "rows.csv", out="out")
    model, frame = read_model(Path("out")), pl.read_csv("rows.csv").drop("y")
    found = predictions(model, as_input(frame, "rows"))
    assert found["prediction"].tolist() == ["no", "yes", "no", "yes"]
    assert found["probability"].tolist() == predictions(model, "rows.csv")["probability"].tolist()


def test_what_is_no_table_is_refused():
    with pytest.raises(InputError, match=r"^data\[0\]: expected a path.*not ndarray"):
        as_input(np.eye(2), "data[0]")
    with pytest.raises(InputError, match=r"row 2, column 'a': 'inf' is not a number"):
        open_table(as_input(pd.DataFrame({"a": [1, np.inf], "y": [0, 1]}), "rows"), DataOptions())
    whole = Path(saved(in_polars().write_parquet)).read_bytes()
    with pytest.raises(InputError, match=r"^file: not a readable Parquet file"):
        read(whole[:-20])
