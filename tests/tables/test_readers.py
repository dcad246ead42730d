"""Files as people save them give the clean file's table, or a message that settles the doubt."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedsp import InputError
from fedsp.tables.arrays import read_array, read_npz
from fedsp.tables.options import DataOptions
from support.readers import cells, read, workbook
from testbed.runs import run

CLEAN = "âge,dose,ward,y\n61,1250.5,east,1\n47,-0.25,west,0\n55,,east,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LIBSVM = "+1 1:0.5 3:2\n-1 2:1e-1\n-1\n"


def zipped(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("rows.txt", text)
    return file.getvalue()


SHEET = [
    ["âge", "dose", "ward", "y"],
    [61, 1250.5, "east", 1],
    [47, "-0.25", "west", 0],
    [55, None, "east", 1],
]
SAVED_AGAIN = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "a separator line": "sep=;\n" + EUROPEAN,
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "a title": "Ward report, May\n\n" + CLEAN,
    "a padded title": "Ward report,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row numbers": "".join(f"{k or ''},{row}\n" for k, row in enumerate(CLEAN.split())),
    "a minus sign": CLEAN.replace("-", "−"),
    "full-width letters and a full stop": CLEAN.replace(",,east", ",,ｅａｓｔ."),
    "mixed case": CLEAN.replace(",,east", ",,East "),
    **{f"missing as {mark}": CLEAN.replace(",,", f",{mark},") for mark in ("?", "NA", "#N/A", " ")},
    "gzip": gzip.compress(CLEAN.encode()),
    "a workbook": workbook(SHEET),
    "a workbook with notes": workbook([["Read me"], ["From the ward's book"]], SHEET),
    "a workbook with a title": workbook([["Report"], [], *([None, *row] for row in SHEET)]),
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_a_table_saved_again(way):
    assert cells(read(SAVED_AGAIN[way])) == [
        ("âge", "[61.0, 47.0, 55.0]", ()),
        ("dose", "[1250.5, -0.25, nan]", ()),
        ("ward", "[0.0, 1.0, 0.0]", ("east", "west")),
        ("y", "[1.0, 0.0, 1.0]", ()),
    ]


def test_a_table_with_no_header_keeps_its_first_row():
    table = read("61,?,1\n47,2.5,0\n", target="1")
    assert table.target.values.tolist() == [61, 47] and not table.named


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("a;b\n1,234;1\n2,345;0\n", "line 2.*data.decimal", {"decimal": ","}),
        ("a,2020\n1,2\n3,4\n", "line 1.*data.header", {"header": True}),
        ("a,b\n1,2\nl0,4\n", "line 3, column 'a': 'l0'.*data.categorical", {"categorical": ("a",)}),
        ("a,b,c\n2024-01-02,2,3\n", "line 2.*data.drop", {"drop": ("a",)}),
        ("a,b,c\n5%,2,3\n", "line 2.*data.drop", {"drop": ("a",)}),
        (",a,b\n0.5,1,2\n1,3,4\n", r"has no name.*data.drop: \[1\]", {"drop": ("1",)}),
        (workbook(SHEET, SHEET), "set data.sheet", {"sheet": "Sheet1"}),
        ("a,A\n1,2\n", "repeats the name", None),
        ("a,b\n1,2\n3\n4,5\n", "line 3: has 1 cells", None),
        ("a,b\n1,2\n3,4,5\n4,5\n", "line 3: has 3 cells", None),
        ("a,b\n1,2\n3,inf\n", "line 3", None),
        ("", "no rows", None),
        (b"\x00\x01\x02\xff\xfe" * 3, "line 1: is not UTF-8|holds a NUL", None),
        ("a,b\nж,1\nз,0\n".encode("cp1251"), "line 2.*data.encoding", {"encoding": "cp1251"}),
        (CLEAN.encode("cp1252"), "line 1.*data.encoding", {"encoding": "cp1252"}),
        (gzip.compress(CLEAN.encode())[:-9], "damaged", None),
        ("1 1:2\n1 2:x\n", "line 2: found '2:x'", None),
        ("1 1:2\n1 3:1 3:2\n", "line 2: index 3 appears twice", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubt_and_damage_are_named(content, message, remedy):
    with pytest.raises(InputError, match=f"^file.*({message})"):
        read(content)
    assert remedy is None or read(content, **remedy).lines.size


@pytest.mark.parametrize(
    "content",
    [
        *(pack(LIBSVM.encode()) for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)),
        zipped(LIBSVM),
        LIBSVM.encode("utf-16"),
        LIBSVM.replace("1:0.5 3:2", "3:2\t1:0.5 # unsorted").replace("\n", " \r\n\r\n"),
    ],
    ids=lambda _: "",
)
def test_libsvm_saved_again(content):
    table = read(content)
    assert table.sparse.toarray()[:, 1:].tolist() == [[0.5, 0, 2], [0, 0.1, 0], [0, 0, 0]]
    assert table.target.values.tolist() == [1, -1, -1]


def peak_bytes(work):
    read(LIBSVM)  # so that imports do not count
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_huge_libsvm_index_is_refused_and_allocates_nothing():
    def refused():
        with pytest.raises(InputError, match="file, line 2: an index is above the limit"):
            read("1 1:1\n-1 99999999999:1\n")

    assert peak_bytes(refused) < 10e6


def test_a_million_columns_stay_sparse():
    Path("wide").write_text("".join(f"{k % 2} {k + 1}:1 {10**6 - k}:1\n" for k in range(1000)))
    job = {"problem": "auc", "sites": 2, "method": "extragradient", "stop": {"max_rounds": 4}}
    assert peak_bytes(lambda: run(job, "wide")) < 400e6  # dense rows would take 8 GB


@settings(max_examples=200)
@given(
    st.sampled_from([CLEAN, EUROPEAN, LIBSVM]),
    st.integers(0, 60),
    st.text('\n\t ,;:."-e1#x\0', max_size=4),
)
def test_a_mistyped_file_never_crashes(text, at, typo):
    try:
        assert read(text[:at] + typo + text[at + 1 :]).lines.size
    except InputError as error:
        assert str(error).startswith("file")


def test_arrays_are_never_unpickled():
    np.save("objects.npy", np.array([{}], dtype=object))
    np.savez("game.npz", J=np.eye(2))
    with pytest.raises(InputError, match="save real numbers"):
        read_array("objects.npy", DataOptions())
    with pytest.raises(InputError, match="needs arrays J and q, but holds J"):
        read_npz("game.npz", ("J", "q"))


@pytest.mark.parametrize("later", ["2,0,x\n3,1,x\n", '2,0,x\n3,1,"a, b"\n4,0,x\n'])
def test_a_stray_quotation_mark_does_not_swallow_the_rows_after_it(later):
    with pytest.raises(InputError, match="line 3: a quotation mark is never closed"):
        read('a,y,note\n0,0,x\n1,1,"tall\n' + later, target="y")


def test_a_quoted_cell_may_hold_line_breaks():
    table = read('a,note,y\n0,"one\n""two""" ,0\n1,x,1\n2,"\n",0\n', target="y")
    assert table.columns[0].values.tolist() == [0, 1, 2]
