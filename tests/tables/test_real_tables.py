"""What people leave in their tables: totals, codes, words for gaps, formulas, a second header."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from fedsp import InputError
from fedsp.core.settings import parse_yaml
from fedsp.tables.options import DataOptions
from fedsp.tables.signs import doubts_about
from fedsp.tables.table import open_table
from support import write_job
from support.readers import cells, read, workbook
from testbed.runs import command

WARDS = "ward,beds,cost\na,4,10.5\nb,7,21\na,2,8\nb,9,30\na,5,12.5\n"


def column(*values, name="v", **options):
    rows = "".join(f'{k % 4}.5,"{value}",{k % 2}\n' for k, value in enumerate(values))
    return read(f"dose,{name},y\n{rows}", **options).columns[1]


def checked(*texts, **data):
    for k, text in enumerate(texts):
        Path(f"{k}.csv").write_text(text)
    job = write_job({"problem": "worst-site", "sites": 2, "data": data})
    return command("check", job, "--data", *(f"{k}.csv" for k in range(len(texts))))


@pytest.mark.parametrize(
    "text",
    [
        WARDS + "Total,27,82\n",
        WARDS + "Grand total:,27,\n",
        WARDS + ",27,82\n",
        WARDS + "Yhteensä,27,82\n",
        WARDS + "Average,5.4,16.4\n",
        WARDS + "Total,27,82\nMean,5.4,16.4\n",
        WARDS.replace("cost\n", "cost\nAll,27,82\n"),
        WARDS.replace("21\n", "21\nSubtotal,11,31.5\n") + "Subtotal,16,50.5\nTotal,27,82\n",
    ],
)
def test_totals_are_left_out_aloud(text, caplog):
    assert cells(read(text)) == cells(read(WARDS))
    assert "left out as a total" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "operation,a,y\npartial,1,1\npartial,1,1\ntotal,2,2\npartial,3,0\ntotal,1,1\n",
        "a,y\n1,2\n2,4\n3,6\n6,12\n",
        WARDS + "Total,3,9\n",
    ],
)
def test_data_that_resembles_a_total_is_kept(text):
    assert read(text).count == text.count("\n") - 1


def test_a_spreadsheets_totals_row_is_left_out_with_or_without_values(caplog):
    rows = [["ward", "beds", "cost"], ["a", 4, 1.5], ["b", 7, 2]]
    for last in (["Total", 11, 3.5], [None, "=SUM(B2:B3)", "=SUBTOTAL(109,[cost])"]):
        caplog.clear()
        assert read(workbook([*rows, last])).target.values.tolist() == [1.5, 2]
        assert "line 4: left out" in caplog.text


def test_a_formula_needs_a_stored_value():
    book = workbook([["a", "b", "y"], [1, 5, 0], [2, "=A3*2", 1]])

    def stored(cell):
        file = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file, "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"><f>A3*2</f>", cell))
        return read(file.getvalue()).columns[1].values

    with pytest.raises(InputError, match=r"line 3, column 'b': '=A3\*2' is a formula with no"):
        read(book, missing="mean")
    assert read(book, drop=("b",)).count == 2
    assert stored(b"><f>A3*2</f><v>4</v>")[1] == 4
    assert np.isnan(stored(b' t="str"><f>""</f>')[1])


def test_a_hidden_sheet_counts_only_when_named():
    book = openpyxl.load_workbook(io.BytesIO(workbook([["a", "y"], [1, 2]], [["a", "y"], [3, 4]])))
    book["Sheet1"].sheet_state = "hidden"
    book.save(file := io.BytesIO())
    assert read(file.getvalue()).target.values.tolist() == [4]
    assert read(file.getvalue(), sheet="Sheet1").target.values.tolist() == [2]


@pytest.mark.parametrize(
    "levels",
    [
        ("<=30K", ">30K"),
        ("10th", "9th"),
        ("18-24", "25-34", "65+"),
        ("3a", "3b"),
        ("4x4", "5dr", "van"),
    ],
)
def test_bands_and_ranks_are_categories(levels):
    assert column(*levels).levels == levels


@pytest.mark.parametrize(
    "values", [("68", "70 kg"), ("68 kg", "70 kg"), ("2024-01", "2024-02"), ("3", "<0.5")]
)
def test_units_and_dates_are_a_question(values):
    with pytest.raises(InputError, match=r"column 'v'.*data.categorical"):
        column(*values)


@pytest.mark.parametrize("word", [".", ".b", "#NULL!", "None"])
def test_a_statistics_packages_gap_is_one_only_among_numbers(word):
    np.testing.assert_array_equal(column(3, word, 4).values, [3, np.nan, 4])
    assert word in column("mild", word).levels


def test_missing_values_replace_the_usual_spellings():
    assert column("NA", "EU", "", missing_values={"V": ("",)}).levels == ("EU", "NA")
    assert column("NA", "EU", "-", missing_values=("-",)).levels == ("EU", "NA")
    found = column(7, "-99.0", "", "refused", missing_values={"v": ("-99", "Refused")})
    np.testing.assert_array_equal(found.values, [7, np.nan, np.nan, np.nan])
    with pytest.raises(InputError, match=r"no column 'w' for data.missing_values"):
        column(1, missing_values={"w": ()})


def test_check_suggests_missing_values():
    code, output = checked("a,area,y\n1,NA,0\n2,SA,1\n", missing="mean")
    assert code == 2 and """data.missing_values: {'area': [""]}""" in output


@pytest.mark.parametrize(
    ("name", "values", "advice"),
    [
        ("zip", ["01069", "80331", "01069"], "data.categorical"),
        ("PatientId", [71, 15, 99, 23, 48], "identifier of rows.*data.drop"),
        ("v", range(101, 161), "identifier of rows.*data.drop"),
        ("age", [71, 15, 99, 23, 48, 52, 33, 60, 41, 19, 27], None),
    ],
)
def test_codes_and_identifiers_are_doubted(name, values, advice):
    column(*values, name=name)
    doubts = doubts_about(open_table("file", DataOptions()), DataOptions())
    assert [bool(re.search(advice, str(d.error("")))) for d in doubts] == [True] * bool(advice)


@pytest.mark.parametrize("answer", ["2,4", "1,2,4"])
def test_several_codes_are_not_a_decimal(answer):
    with pytest.raises(InputError, match=r"line 3, column 'v'.*list of several codes"):
        column(1, answer, 4)
    assert len(column(1, answer, 4, categorical=("v",)).levels) == 3
    assert column("70,5", "68,0").values.tolist() == [70.5, 68]


def test_a_second_header_is_named_and_can_be_skipped():
    text = WARDS.replace("cost\n", "cost\nWhich ward?,How many beds?,In euros\n")
    with pytest.raises(InputError, match=r"^file, line 2: is a second header.*header_rows to 2$"):
        read(text)
    assert cells(read(text, header_rows=2)) == cells(read(WARDS))


@pytest.mark.parametrize("when", ["2023-11-05 07:30:00", "5/11/2023 7:30", "20231105 07:30"])
@pytest.mark.parametrize("header", ["seen,age,y\n", ""])
def test_a_time_is_not_libsvm(when, header):
    table = read(f"{header}{when},40,1\n{when},50,0\n", drop=("1",))
    assert table.columns[0].values.tolist() == [40, 50]


def test_a_tab_among_spaces_is_blamed():
    with pytest.raises(InputError, match=r"^job, line 2: is indented with a tab"):
        parse_yaml("stop:\n\ttolerance: 1\n  max_rounds: 2\n", "job")
    with pytest.raises(InputError, match=r"^job, line 3: not valid YAML"):
        parse_yaml("stop:\n\ttolerance: 1\nsites: ]\n", "job")


MANY_FAULTS = "seen,kg,age,y\n2024-05-06,70,1,a\n2024-05-07,8l,,b\n1,2\n2024-05-08,60,3,c\n"


def test_an_error_has_all_of_a_files_problems_and_tells_the_server_no_value():
    Path("file").write_text(MANY_FAULTS)
    with pytest.raises(InputError, match=r"^file has 5 problems") as caught:
        open_table("file", DataOptions(), two_classes=True)
    for part in ("line 4: has 2 cells", "column 'seen'", "column 'kg'", "for 'age'", "negative"):
        assert part in str(caught.value) and part in caught.value.public
    for value in ("2024-05-06", "8l", "'a', 'b'"):
        assert value in str(caught.value) and value not in caught.value.public


def test_check_reports_on_every_file():
    code, output = checked(MANY_FAULTS, "a,y\n5%,1\n")
    assert code == 2 and output.count("error: 0.csv") >= 4 and "error: 1.csv, line 2" in output


def test_an_archive_member_with_no_name_is_passed_over():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("rows.csv", "a,y\n1,2\n")
        archive.writestr("Q", "")
    assert read(file.getvalue().replace(b"Q", b"\0")).target.values.tolist() == [2]
