"""The fast reader gives what the careful one gives, to the bit and to the word."""

import logging
import random
from pathlib import Path

import numpy as np
import pytest

from fedsp import InputError
from fedsp.tables import large_csv, opening
from fedsp.tables.options import DataOptions
from fedsp.tables.table import open_table

ROWS = 480
KINDS = [
    lambda r: repr(r.gauss(0, 1) * 10 ** r.randint(-30, 30)),
    lambda r: f"{r.uniform(1, 900):.3f}",
    lambda r: f"{r.gauss(0, 2):.2f}",
    lambda r: str(r.randint(0, 3)),
    lambda r: str(r.randint(-(10**22), 10**22) // 10 ** r.randint(0, 21)),
    lambda r: r.choice(["1.5", "", "NA", "-99", "-0"]),
    lambda r: r.choice(["east", "West", "west ", "", '"a, ""b"""', "süd", "B2", "x" * 70]),
]
ODD_CELLS = [
    *("", " 7", "7 ", "\t7", "007", "+1", ".5", "5.", "-0", "0e-0", "1e999", "1E5", "1_0", "0x10"),
    *("-", ".", "inf", "nan", "1.234", '"1,234"', '"1,3"', '"2"', "1 2", "−3", "٣", "[1", "true"),
    *('"a\nb"', 'a"b', '"a"b', '"', "1,2", "1;2", "\r", "\0", "\1", "\n", "\n\n", "Total", "1:2"),
]
OPTIONS = [
    *[{}] * 4,
    {"categorical": ("2",)},
    {"decimal": ","},
    {"missing_values": ("-99", "NA")},
    {"recode": {"1": {"0": "9"}}},
    {"drop": ("1",), "header_rows": 2},
]


def table_text(r):
    kinds, separator = r.choices(KINDS, k=r.randint(2, 4)), r.choice([",", ",", ", ", ";", "\t"])
    rows = [[kind(r) for kind in kinds] for _ in range(ROWS)]
    if separator == ";" and r.random() < 0.7:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    for _ in range(r.choice([0, 1, 1, 2])):
        r.choice(rows[r.choice([0, 420]) :])[r.randrange(len(kinds))] = r.choice(ODD_CELLS)
    rows.insert(r.randrange(ROWS), r.choice([rows[0], [], [""] * len(kinds)]))
    rows = [list("abcd"[: len(kinds)])] * (r.random() < 0.8) + rows
    ending = r.choice(["\n", "\n", "\r\n", separator + "\n"])
    text = ending.join(map(separator.join, rows)) + r.choice([ending, "", ending + "\n"])
    return r.choice(["", "", "\ufeff", "Report\n\n"]) + text


def outcome(options, caplog):
    caplog.clear()
    try:
        table = open_table("file", options).take(slice(None))
    except InputError as error:
        return str(error)
    columns = [
        (c.name, np.nan_to_num(c.values, nan=0.125).tobytes(), c.levels, c.padded, c.gap_words)
        for c in (*table.columns, table.target)
    ]
    return columns, table.lines.tolist(), caplog.messages


def compare(seeds, monkeypatch, caplog):
    """How many files the fast reader took."""
    caplog.set_level(logging.WARNING)
    monkeypatch.setattr(large_csv, "BLOCK_BYTES", 3000)
    taken = set()

    def fast(*arguments):
        grid = large_csv.scan_grid(*arguments)
        taken.update([seed] if grid else [])
        return grid

    for seed in seeds:
        r = random.Random(seed)
        size = Path("file").write_bytes(table_text(r).encode())
        options = DataOptions(missing="mean", **r.choice(OPTIONS))
        monkeypatch.setattr(
            opening, "HEAD_BYTES", r.choice([size - 1, size + 1])
        )  # streamed or not
        monkeypatch.setattr(opening, "SCANNED_FROM", 0)
        monkeypatch.setattr(opening, "_scanned", lambda *_: None)
        careful = outcome(options, caplog)
        monkeypatch.setattr(opening, "_scanned", fast)
        assert outcome(options, caplog) == careful, seed
    return len(taken)


@pytest.mark.slow
def test_the_two_readers_agree(monkeypatch, caplog):
    assert compare(range(60), monkeypatch, caplog) > 30
