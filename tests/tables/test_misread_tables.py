"""Files that can pass for honest ones stop the job, and the key it names gives the right fit."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import fedsp
from fedsp.client.work import Work
from fedsp.job.parse import load_job, reader_settings
from fedsp.problems.base import Source
from fedsp.tables.names import usual_negative
from support import real_data, summary, write_job
from support.owners import serve
from testbed.runs import command, run

PLAIN = {"name": "worst-site", "loss": "squared", "fairness": 0, "l2": 0}


def ward(seed, rows=120):
    dice = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": dice.integers(30, 90, rows), "sex": dice.integers(0, 2, rows)})
    frame["weight"] = dice.normal(78, 11, rows).round(1)
    frame["falls"] = dice.integers(0, 4, rows)
    frame["y"] = (frame @ [0.3, 2, 0.5, 4] + dice.normal(size=rows)).round(2)
    return frame


def saved(*frames):
    for name, frame in zip("abcd", frames, strict=False):
        frame.to_csv(f"{name}.csv", index=False)
    return [f"{name}.csv" for name in "abcd"[: len(frames)]]


def job(sites=2, problem=PLAIN, masks=False, **data):
    return {"problem": problem, "sites": sites, "secure_aggregation": masks, "data": data}


def slopes(files, **data):
    result = run(job(len(files), **data), *files)
    return {name: each["estimate"] for name, each in result.coefficients.items()}, result.warnings


def stop(keys, files):
    with pytest.raises(fedsp.InputError) as raised:
        run(keys, *files)
    return str(raised.value)


def least_squares(*frames):
    rows = pd.concat(frames)
    design = pd.get_dummies(rows.drop(columns="y"), drop_first=True).assign(one=1).astype(float)
    return dict(zip(design, np.linalg.lstsq(design, rows.y, rcond=None)[0], strict=True))


SPOILT = {
    "pounds": (lambda f: f.assign(weight=f.weight * 2.2046), "weight", "data.scale"),
    "grams": (lambda f: f.assign(weight=f.weight * 1000), "weight", "data.scale"),
    "target": (lambda f: f.assign(y=f.y / 7.5), "y", "data.scale"),
    "codes": (lambda f: f.assign(sex=f.sex + 1), "sex", "data.recode"),
    "signs": (lambda f: f.assign(sex=2 * f.sex - 1), "sex", "data.recode"),
    "zeros": (lambda f: f.assign(weight=0), "weight", "data.missing_values"),
    "some zeros": (lambda f: f.assign(weight=f.weight * f.sex), "weight", "data.missing_values"),
    "999": (lambda f: f.assign(age=f.age.mask(f.index < 2, 999)), "age", "data.missing_values"),
    "-9": (lambda f: f.assign(age=f.age.mask(f.index < 2, -9)), "age", "data.missing_values"),
    "99": (lambda f: f.assign(age=f.age.mask(f.index < 20, 99)), "age", "data.missing_values"),
    "9": (lambda f: f.assign(sex=f.sex.mask(f.index < 4, 9)), "sex", "data.missing_values"),
    "None": (lambda f: f.assign(falls=f.falls.astype(str).replace("0", "None")), "falls", "recode"),
    "pasted twice": (lambda f: pd.concat([f, f]), "copies", "data.repeated_rows"),
}


@pytest.mark.parametrize("name", SPOILT)
def test_the_site_the_column_and_the_key_are_named(name):
    spoil, column, key = SPOILT[name]
    files = saved(ward(0), spoil(ward(1)), ward(2))
    keys = job(3, missing="mean")
    message = stop(keys, files)
    assert message.count("site-2") == 1 and column in message and key in message
    if name != "pasted twice":
        assert not run(job(3, missing="mean", confirm=[column]), *files).warnings
    code, printed = command("check", write_job(keys), "--data", *files)
    assert code == 2 and "files agree" not in printed
    assert any(all(w in line for w in ("b.csv", column, key)) for line in printed.splitlines())


@pytest.mark.parametrize("problem", ["auc", "robust-least-squares", "worst-site"])
def test_every_problem_reports_them(problem):
    frames = [
        f.assign(y=f.y > 65) if problem != "robust-least-squares" else f for f in map(ward, (0, 1))
    ]
    files = saved(frames[0], SPOILT["grams"][0](frames[1]))
    keys = write_job(job(2, problem, standardize=True))
    code, printed = command("run", keys, "--in-process", "--data", *files, "--out", "out")
    assert code == 2 and "'weight' may be in another unit" in printed


@pytest.mark.parametrize("name", ["pounds", "codes", "zeros", "999"])
def test_under_masks_the_analyst_learns_the_column_and_no_value(name):
    spoil, column, key = SPOILT[name]
    files = saved(ward(0), ward(1), spoil(ward(2)))
    with pytest.raises(fedsp.InputError, match=rf"site-3: c.csv: column '{column}'.*{key}") as told:
        serve({"problem": "regression"}, files)
    assert not re.search(r"\d\d|/", str(told.value))


@pytest.mark.parametrize("less", [0, 3])
def test_one_file_at_two_sites(less):
    files = saved(ward(0), ward(1), ward(0)[::-1][less:])
    assert stop(job(3, holdout=0.2), files).startswith("site-1 and site-3 hold the same rows")
    assert "a.csv is given to 2 sites" in stop(job(), ["a.csv", "./a.csv"])
    assert run(job(3, repeated_rows="keep"), *files).status == "converged"


def test_two_sites_of_four_in_another_unit():
    frames = [ward(0), ward(1), *(SPOILT["pounds"][0](ward(k)) for k in (2, 3))]
    assert "'weight' may be in another unit" in stop(job(4), saved(*frames))


def in_pounds_at_the_second():
    files = saved(ward(0), SPOILT["pounds"][0](ward(1)))
    keys = job(problem={"name": "regression", "site_effects": "none"})
    return keys | {"read": {"site-2": {"scale": {"weight": 1 / 2.2046}}}}, files


@pytest.mark.parametrize("where", [["--in-process"], pytest.param([], marks=pytest.mark.slow)])
def test_one_site_has_keys_of_its_own_and_its_model_remembers_them(where):
    keys, files = in_pounds_at_the_second()
    assert command("run", write_job(keys), *where, "--data", *files, "--out", "out")[0] == 0
    right = least_squares(ward(0), ward(1))
    assert summary()["coefficients"]["weight"]["estimate"] == pytest.approx(right["weight"])
    expected = ward(1).drop(columns="y").assign(one=1) @ pd.Series(right)
    np.testing.assert_allclose(fedsp.predict("out/sites/site-2", "b.csv")["prediction"], expected)


def test_predict_refuses_a_column_far_outside_what_was_fitted():
    result = run(job(), *saved(ward(0), ward(1)))
    for name in ("pounds", "grams", "codes"):
        spoil, column, _ = SPOILT[name]
        with pytest.raises(fedsp.InputError, match=f"column '{column}'.*--force"):
            fedsp.predict(result, spoil(ward(2)))
        assert len(fedsp.predict(result, spoil(ward(2)), force=True)["prediction"]) == 120
    assert len(fedsp.predict(result, ward(2)[:1].assign(weight=170))["prediction"]) == 1
    with pytest.raises(fedsp.InputError, match="typically 78,000"):
        fedsp.predict(result, ward(2)[:1].assign(weight=78_000))


def trial(seed, dead="Dead", codes=(0, 1)):
    frame = ward(seed).rename(columns={"y": "days"})
    is_event = np.random.default_rng(seed + 9).random(120) < 0.4
    return frame.assign(
        state=np.where(is_event, dead, "Alive"), status=np.where(is_event, *codes[::-1])
    )


@pytest.mark.parametrize(
    ("data", "other", "message"),
    [
        ({"event": "status == 1"}, {"codes": (1, 2)}, "'status' is coded unlike"),
        ({"event": "state == 'Dead'"}, {"dead": "D"}, "'state' lacks a word.*'D' for 'Dead'"),
        ({"event": "state == 'Dead'"}, {"dead": "Tot"}, "'state' lacks a word"),
        ({"filter": "status == 1"}, {"codes": (1, 2)}, "'status' is coded unlike"),
        ({"filter": "state not in ['Alive'] or state != 'Moved'"}, {}, "every site.*'Moved'"),
        ({"event": "CNSR", "rename": {"status": "CNSR"}}, {}, "'CNSR' is called as if"),
        ({"formula": "falls ~ age"}, {}, "'falls' is the target, and holds a few codes"),
        ({"formula": "age ~ sex + offset(weight)"}, {}, "may hold counts"),
        ({"formula": "days ~ .", "drop": ["wieght"]}, {}, "'weight' is nearly a name"),
    ],
)
def test_an_analysis_that_means_something_else_at_a_site(data, other, message):
    keys = job(problem="regression", **{"formula": "days ~ age"} | data)
    assert re.search(message, stop(keys, saved(trial(0), trial(1, **other))))


def test_a_site_whose_labels_are_noise_cannot_spoil_a_fair_model():
    frames = [f.assign(y=f.y > 66) for f in (ward(k, 400) for k in range(3))]
    frames[1]["y"] = np.random.default_rng(5).random(400) < 0.5
    assert re.match(
        "site-2: .*'y' is the target.*fairness", stop(job(3, "worst-site"), saved(*frames))
    )
    assert run(job(3, {"name": "worst-site", "fairness": 0}), *saved(*frames)).status == "converged"


def test_the_usual_penalty_leaves_the_intercept_alone():
    frames = [f.assign(y=f.y > 66) for f in map(ward, (0, 1))]
    result = run(job(2, {"name": "worst-site", "fairness": 0}), *saved(*frames))
    rows = pd.concat(frames)
    theirs = LogisticRegression(C=100 / 240, tol=1e-12, solver="newton-cholesky")
    theirs.fit(rows.drop(columns="y"), rows.y)
    np.testing.assert_allclose(result.solution["x"], [*theirs.coef_[0], *theirs.intercept_], 1e-5)


def test_an_unbounded_shift_is_refused():
    assert "radius_y" in stop(job(2, "robust-regression"), saved(ward(0), ward(1)))


def test_row_names_with_no_cell_in_the_header():
    for k in (0, 1):
        ward(k).set_axis(range(1, 121)).to_csv(f"{k}.txt", sep=" ", index_label=False)
    right = least_squares(ward(0), ward(1))
    assert slopes(["0.txt", "1.txt"])[0]["age"] == pytest.approx(right["age"])


@pytest.mark.parametrize("size", [2, 3])
def test_a_matrix_under_the_numbers_of_its_columns(size):
    pd.DataFrame(np.eye(size) + 0.5).to_csv("m.csv", index=False)
    assert "data.header" in stop(job(2, "matrix-game"), ["m.csv"])
    result = run(job(2, "matrix-game", header=True), "m.csv")
    np.testing.assert_allclose(result.solution["x"], 1 / size, atol=1e-5)


def test_a_draft_takes_codes_as_categories_and_keeps_a_time_from_its_status():
    frames = [trial(k).drop(columns="state").rename(columns={"days": "futime"}) for k in (0, 1)]
    files = saved(*(f.assign(arm=np.where(f.index % 9, 1 + f.index % 2, np.nan)) for f in frames))
    command("init", "draft.yaml", "--target", "status", "--data", *files)
    result = run("draft.yaml", *files)
    names = "age sex weight falls=1 falls=2 falls=3 arm=2.0 arm=unknown (intercept)"
    assert sorted(result.coefficients) == sorted(names.split())


def test_a_site_converts_its_unit():
    saved(pd.DataFrame({"t": [98.6, 104, None], "lb": [1, 2, 3], "y": [1, 2, 3]}))
    own = reader_settings(["data.scale.t=[0.55555556, -17.777778]", "data.scale.lb=0.5"])
    t, lb = Work(load_job(job(missing="mean")).terms, Source("a.csv"), 0, own).data.fitted.columns
    np.testing.assert_allclose([t.values, lb.values], [[37, 40, np.nan], [0.5, 1, 1.5]], 1e-6)


def with_codes(codes, seed):
    frame = ward(seed)
    chosen = np.random.default_rng(seed).integers(0, len(codes), len(frame))
    return frame.assign(dx=np.array(codes)[chosen], y=frame.y + 10 * chosen)


@pytest.mark.parametrize(
    ("codes", "key"),
    [
        (["042", "42"], "categorical"),
        (["250.1", "250.10"], "categorical"),
        (["Aa", "aa"], "verbatim"),
        (["K1.", "k1."], "verbatim"),
    ],
)
def test_codes_stay_apart(codes, key):
    frames = [with_codes(codes, seed) for seed in (0, 1)]
    files = saved(*frames)
    if key == "verbatim":
        assert "data.verbatim" in stop(job(target="y"), files)
    result = run(job(target="y", **{key: ["dx"]}), *files)
    new = frames[0][:1].loc[[0, 0]].assign(dx=codes)
    low, high = fedsp.predict(result, new)["prediction"]
    assert (
        high - low == pytest.approx(least_squares(*frames)[f"dx_{codes[1]}"])
        and not result.warnings
    )


def test_codes_that_sites_export_otherwise_still_match():
    files = saved(with_codes(["01", "02"], 0), with_codes(["1.0", "2.0"], 1))
    assert "verbatim" in stop(job(target="y", categorical=["dx"]), files)
    found, _ = slopes(files, target="y", categorical=["dx"], confirm=["dx"])
    assert [name for name in found if "dx" in name] == ["dx=02"]
    words = [with_codes(["Male", "FEMALE", "male", "y"], seed) for seed in (0, 1)]
    assert not slopes(saved(*words), target="y")[1]


def test_recode_takes_one_of_two_codes():
    files = saved(*(with_codes(["042", "42", "7"], seed) for seed in (0, 1)))
    found, _ = slopes(files, target="y", categorical=["dx"], recode={"dx": {"042": "7"}})
    assert [name for name in found if "dx" in name] == ["dx=42"]


def test_hidden_rows():
    book, frame = openpyxl.Workbook(), ward(1)
    for row in [list(frame), *frame.values.tolist()]:
        book.active.append(row)
    for line in range(2, 9):
        book.active.row_dimensions[line].hidden = True
    book.save("b.xlsx")
    files = [*saved(ward(0)), "b.xlsx"]
    assert (
        "(7 rows); set data.hidden_rows" in command("check", write_job(job()), "--data", *files)[1]
    )
    assert "hidden" in stop(job(), files)
    for choice, rows in (("drop", frame[7:]), ("keep", frame)):
        found, warnings = slopes(files, hidden_rows=choice)
        assert found["age"] == pytest.approx(least_squares(ward(0), rows)["age"]) and not warnings


def test_several_rows_of_one_patient():
    first = ward(1).assign(**{"Patient ID": [f"P{k}" for k in range(120)]})
    files = saved(ward(0), pd.concat([first, first.assign(age=first.age + 1)[:40]]))
    data = {"target": "y", "drop": ["patient_id"]}
    assert "'Patient ID' names the same subject" in stop(job(**data), files)
    found, warnings = slopes(files, repeated_rows="drop", **data)
    assert found["age"] == pytest.approx(least_squares(ward(0), ward(1))["age"]) and not warnings


@pytest.mark.parametrize(
    ("negative", "positive"),
    [("control", "case"), ("No event", "Death"), ("non-smoker", "active"), ("0_no", "1_yes")],
)
def test_the_predicted_class_is_named(negative, positive):
    frames = [f.assign(y=np.where(f.y > 66, positive, negative)) for f in map(ward, (0, 1))]
    assert usual_negative([positive, negative]) == usual_negative([negative, positive]) == negative
    files = saved(*frames)
    printed = command(
        "run", write_job(job(2, "auc")), "--in-process", "--data", *files, "--out", "o"
    )[1]
    assert (
        summary("o")["positive_class"] == positive and f"are for the class {positive!r}" in printed
    )
    assert run(job(2, "auc", negative=positive), *files).positive_class == negative


def test_a_limit_of_measurement_is_recoded():
    frames = [f.assign(weight=f.weight.where(f.weight >= 70, 35)) for f in map(ward, (0, 1))]
    files = saved(*(f.assign(weight=f.weight.astype(str).replace("35.0", "<70")) for f in frames))
    code, printed = command("check", write_job(job()), "--data", *files)
    assert code == 2 and "data.recode" in printed and "missing_values" not in printed
    command("init", "draft.yaml", "--data", *files)
    recode = load_job("draft.yaml").terms.data.recode
    assert slopes(files, recode=recode)[0]["weight"] == pytest.approx(
        least_squares(*frames)["weight"]
    )


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_spss_and_stata(kind):
    readstat, frame = pytest.importorskip("pyreadstat"), ward(1)
    labels = {"sex": {0: "female", 1: "male"}, "falls": {0: "never"}}
    gaps = (
        {"missing_ranges": {"age": [999]}}
        if kind == "sav"
        else {"missing_user_values": {"age": ["a"]}}
    )
    ages = (
        frame.age.mask(frame.index < 5, 999)
        if kind == "sav"
        else frame.age.astype(object).mask(frame.index < 5, "a")
    )
    getattr(readstat, f"write_{kind}")(
        frame.assign(age=ages), "b", variable_value_labels=labels, **gaps
    )
    right = least_squares(ward(0), frame[5:])
    found, _ = slopes([*saved(ward(0).replace({"sex": labels["sex"]})), "b"], missing="drop")
    assert (found["sex=male"], found["falls"]) == pytest.approx((right["sex"], right["falls"]))
    found, _ = slopes([*saved(ward(0)), "b"], missing="drop", value_labels=False)
    assert found["sex"] == pytest.approx(right["sex"])
    Path("b").write_bytes(Path("b").read_bytes()[:300])
    with pytest.raises(fedsp.InputError, match="not a readable S"):
        slopes(["a.csv", "b"])


def test_names_that_differ_only_in_underscores():
    frames = [f.rename(columns={"sex": "rx___1", "falls": "rx____1"}) for f in map(ward, (0, 1))]
    files, right = saved(frames[0], frames[1].iloc[:, ::-1]), least_squares(*frames)
    result = run(job(target="y"), *files)
    expected = frames[1].drop(columns="y").assign(one=1) @ pd.Series(right)
    np.testing.assert_allclose(fedsp.predict(result, "b.csv")["prediction"], expected)
    assert "rx___1" in slopes(files, target="y", drop=["rx____1"])[0]


def test_a_recode_that_matches_nowhere():
    files = saved(ward(0), ward(1).assign(sex=lambda f: f.sex.map({0: "f", 1: "m"})))
    recode = {"sex": {"f": 0, "m": 1, "x": ""}}
    assert "'x' in column 'sex'" in slopes(files, recode=recode)[1][0]
    assert "'sx' holds none of the values" in stop(job(recode=recode | {"sx": {"f": 0}}), files)


def test_a_start_goes_by_the_names_of_columns():
    frames = [with_codes(["u", "v"], seed) for seed in (0, 1)]
    earlier = run(job(target="y"), *saved(*frames), out="earlier")
    files = saved(*(frame.iloc[:, ::-1] for frame in frames))
    for start in (earlier, "earlier"):
        again = run(
            job(target="y")
            | {
                "start": start,
                "method": {"name": "extragradient", "step": 1e-12},
                "stop": {"max_rounds": 1},
            },
            *files,
        )
        predicted = (fedsp.predict(each, "a.csv")["prediction"] for each in (again, earlier))
        np.testing.assert_allclose(*predicted, rtol=1e-6)


def test_a_nul_has_its_line():
    Path("a.csv").write_text("a,y\n1,2\n3\0,4\n")
    with pytest.raises(fedsp.InputError, match="line 3: holds a NUL"):
        run(job(), "a.csv")


def test_many_categories_but_no_names():
    frames = [ward(0, 1500), ward(1, 1500)]
    frames = [f.assign(dx=[f"D{k % 300}" for k in f.index], unit=f.index % 150) for f in frames]
    files = saved(*frames)
    assert slopes(files, target="y", drop=["unit"])[0]["age"] == pytest.approx(
        least_squares(*(f.drop(columns="unit") for f in frames))["age"]
    )
    grouped = run(job(2, PLAIN | {"group": "unit"}, target="y", drop=["dx"], holdout=0.2), *files)
    assert len(grouped.group_losses) == 150
    for column, texts in (("who", 1500), ("last_name", 300)):
        saved(ward(0, 1500).assign(**{column: [f"N{k % texts}" for k in range(1500)]}))
        with pytest.raises(fedsp.InputError, match=f"'{column}' has more than 100"):
            run(job(1, target="y"), "a.csv")


@pytest.mark.parametrize("masks", [False, True])
def test_red_and_white_wines_get_no_warning(masks, caplog):
    files = [real_data(f"winequality-{colour}.csv") for colour in ("red", "white")]
    keys = job(masks=masks) | {"server_is_site": False}
    assert not run(keys, *files).warnings and not caplog.messages
