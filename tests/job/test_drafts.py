"""`fedsp init --data` writes a job that runs on the files as they are."""

import csv
from pathlib import Path

import pytest
import yaml

from fedsp.job.parse import load_job
from support import rows_of
from testbed.runs import command


def write(columns, path="rows.csv"):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def cycle(*values):
    return [values[k % len(values)] for k in range(40)]


def drafted(*arguments):
    code, output = command("init", "--data", *arguments)
    assert code == 0, output
    return load_job("job.yaml")


def fitted_names(*files):
    limit = "stop.max_rounds=3"
    code, output = command(
        "run", "job.yaml", "--in-process", "--out", "out", "--set", limit, "--data", *files
    )
    assert code in (0, 3), output
    return [row["name"] for row in rows_of("out/solution.csv")]


def test_a_draft_leaves_out_what_cannot_be_fitted():
    columns = {
        "RecordId": range(500, 540),
        "Died": cycle("no", "yes", "no"),
        "Name": [f"Doe, J. {chr(65 + k % 26)}{chr(97 + k // 26)}" for k in range(40)],
        "admitted": cycle("2024-01-05", "2024-02-11"),
        "age": cycle(34, 51, "", 62, 47, 70, 29, 55, "unknown"),
        "zip": cycle("01069", "80331"),
        "region": cycle("NA", "EU", "EU"),
        "ticket": [f"A/{k}" if k % 3 else 7 * k for k in range(40)],
        "unused": cycle(""),
    }
    data = drafted(write(columns)).terms.data
    assert (data.target, data.missing, data.standardize) == ("Died", "mean", False)
    assert data.drop == ("RecordId", "Name", "admitted", "ticket", "unused")
    lines = Path("job.yaml").read_text().splitlines()
    assert all("#" in line for line in lines if line.startswith(("    ", "  target", "  loss")))
    expected = ["age", "zip=80331", "region=NA", "(intercept)"]
    assert fitted_names("rows.csv") == expected


@pytest.mark.parametrize(
    ("values", "loss"),
    [((0, 1), "logistic"), ((1.5, 2, 7), "squared"), (("cat", "dog", "eel"), "softmax")],
)
def test_the_loss_suits_the_target(values, loss):
    command("init", "--data", write({"b": cycle(*values), "a": cycle(1, 2)}), "--target", "B")
    job = yaml.safe_load(Path("job.yaml").read_text())
    assert (job["problem"]["loss"], job["data"]["target"]) == (loss, "b")


@pytest.mark.parametrize(
    "name", ["a: b # c", "null", "[x]", 'say "hi" \\', "“q”", "*x", "größe\x7f", "1e3", "- z", "😀"]
)
def test_names_and_labels_stay_text(name):
    labels = cycle(name + "\nsites: 9", "x\u2028seed: 1")
    columns = {name + name: cycle("2024-01-05"), "a": cycle(1, 2, 3), name: labels}
    job = drafted(write(columns))
    assert (job.terms.data.target, job.terms.data.drop) == (name, (name + name,))
    assert (job.terms.sites, job.terms.seed) == (2, 0)


def test_a_draft_for_several_files_keeps_what_they_share():
    common = {"a": cycle(1, 2.5, 4), "y": cycle(0, 1)}
    files = write(common, "north.csv"), write({"extra": cycle(3, 4)} | common, "south.csv")
    assert drafted(*files).roster == ("north", "south")
    assert fitted_names(*files) == ["a", "(intercept)"]


def test_a_draft_records_how_the_file_was_saved():
    Path("rows.csv").write_text("a;y\nin mg;in days\n1,234;5\n2,345;6\n3,456;9\n")
    assert "data.decimal" in command("init", "--data", "rows.csv")[1]
    data = drafted("rows.csv", "--set", "data.decimal=,").terms.data
    assert (data.decimal, data.header_rows, data.drop) == (",", 2, ())


@pytest.mark.parametrize("separator", [";", "\t", " "])
def test_a_private_draft_names_the_separator_of_a_file_with_no_header(separator):
    rows = [separator.join(map(str, (k * 7 % 50, k % 13, k % 2))) for k in range(60)]
    Path("rows.txt").write_text("\n".join(rows))
    assert command("init", "job.yaml", "--data", "rows.txt", "--private")[0] == 0
    code, output = command("check", "job.yaml", "--data", "rows.txt")
    assert code == 0 and "numbers from 0 to 49" in output, output
