"""Sites with different files agree before round 1, and get what pooled data would give."""

from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import fedsp
from fedsp import InputError
from fedsp.core.settings import convert, from_python
from fedsp.linear.model import predictions, read_model
from fedsp.tables.agreement import agree_on_tables
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import table_profile
from fedsp.tables.table import open_table
from support import ROOT, Wiretap, pooled, real_data, rows_of, save_arrays
from testbed.instances import game_value
from testbed.runs import command, flat, run

RIDGE = {"name": "robust-regression", "radius_y": 0, "l2_x": 0.1}


def solve(*texts, problem=RIDGE, out=None, **data):
    for k, text in enumerate(texts):
        Path(f"{k}.txt").write_text(text)
    job = {"problem": problem, "sites": len(texts), "data": data, "stop": {"tolerance": 1e-11}}
    return run(job, *(f"{k}.txt" for k in range(len(texts))), out=out)


def ridge(features, targets):
    a = np.array(features, float)
    return np.linalg.solve(a.T @ a / len(a) + 0.1 * np.eye(a.shape[1]), a.T @ targets / len(a))


def coefficients():
    return {row["name"]: float(row["coefficient"]) for row in rows_of("out/solution.csv")}


def test_columns_match_by_name_and_text_is_encoded_alike():
    first, second = (
        "Blood Pressure,ward,y\n1,east,2\n2,west,1\n",
        "Y;WARD;blood_pressure\n5;North;3\n",
    )
    solve(first, second, target="y", out="out")
    expected = ridge([[1, 1, 0, 0], [2, 0, 0, 1], [3, 0, 1, 0]], [2, 1, 5])
    assert list(coefficients()) == ["Blood Pressure", "ward=east", "ward=North", "ward=west"]
    np.testing.assert_allclose(list(coefficients().values()), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("a,c,y\n1,2,3\n", "site-2 lacks 'b' and also has 'c'"),
        ("a,b,y\n1,high,3\n", "'b' holds text at site-2 but numbers at site-1"),
        ("y,a,b\n1,2,3\n", "the target is 'b' at site-2"),
        ("1,2,3\n", "site-2 has a table with no header"),
        ("a,b,y\n1,?,3\n", "site-2: 1.txt, line 2: no value for 'b'.*data.missing"),
    ],
)
def test_a_mismatch_names_the_site_and_the_column(second, message):
    with pytest.raises(InputError, match=message):
        solve("a,b,y\n1,2,3\n", second)


def test_libsvm_shards_agree_on_index_base_and_width():
    result = solve("1 0:1 1:2\n", "2 1:1 2:3\n3 1:1\n")
    expected = ridge([[1, 2, 0], [0, 1, 3], [0, 1, 0]], [1, 2, 3])
    np.testing.assert_allclose(result.solution["x"], expected, atol=1e-8)


def test_statistics_are_federation_wide_and_coefficients_are_in_original_units():
    texts = "a,b,y\n100,?,1\n300,?,2\n", "a,b,y\n200,1,4\n700,4,3\n?,7,9\n"
    solve(*texts, problem=RIDGE | {"l2_x": 0}, missing="mean", standardize=True, out="out")
    filled = np.array([[100, 4, 1], [300, 4, 1], [200, 1, 1], [700, 4, 1], [325, 7, 1]])
    expected = np.linalg.lstsq(filled, np.array([1, 2, 4, 3, 9]), rcond=None)[0]
    np.testing.assert_allclose(list(coefficients().values()), expected, atol=1e-8)
    Path("new.csv").write_text("B;a\n2,5;?\n")
    assert command("predict", "out", "--data", "new.csv", "--out", "new-y.csv")[0] == 0
    assert float(rows_of("new-y.csv")[0]["prediction"]) == pytest.approx(expected @ [325, 2.5, 1])


def test_dropped_rows_are_counted_aloud(caplog):
    result = solve("a,y\n1,2\n?,5\n", "a,y\n2,3\n", missing="drop")
    np.testing.assert_allclose(result.solution["x"], ridge([[1], [2]], [2, 3]))
    assert "left out 1 of 2 rows" in caplog.text


@pytest.mark.parametrize("labels", [("0", "1"), ("1", "2"), ("no", "yes"), ("9", "10")])
def test_any_two_labels_work_even_where_a_site_has_one(labels):
    def fit(low, high):
        return flat(
            solve(
                f"a,y\n1,{high}\n2,{high}\n", f"a,y\n-1,{low}\n0.5,{high}\n", problem="worst-site"
            )
        )

    np.testing.assert_allclose(fit(*labels), fit("-1", "1"))


def test_more_than_two_labels_need_the_negative_one():
    texts = "a,y\n1,mild\n-2,well\n", "a,y\n-1,well\n2,grave\n"
    with pytest.raises(InputError, match=r"data.negative"):
        solve(*texts, problem="auc")
    assert solve(*texts, problem="auc", negative="well").solution["x"] > 0


def test_rows_never_leave_a_site(monkeypatch):
    tap = Wiretap(monkeypatch)
    solve("a,y\n1,2\n", "a,y\n3.14159,2.71828\n1,1\n")
    sent = b"".join(frame.SerializeToString() + bytes(data) for _, frame, data, _ in tap.up)
    assert b"3.14159" not in sent and np.float64(3.14159).tobytes() not in sent


@pytest.mark.parametrize("a", [np.ones((3, 4)), np.eye(3)[[0, 0, 1, 1, 2]], [[0, 1, 1], [1, 0, 0]]])
def test_a_degenerate_game_reaches_the_gap_asked_for(a):
    a = np.array(a, float)
    result = run(
        {"problem": "matrix-game", "sites": 2, "stop": {"tolerance": 1e-9}}, *save_arrays([a, a])
    )
    high, low = (result.solution["x"] @ a).max(), (a @ result.solution["y"]).min()
    assert result.status == "converged" and high - low == pytest.approx(result.gap, abs=1e-14)
    assert result.gap < 1e-8 and high == pytest.approx(game_value(a), abs=1e-8)


STANDARDISED = ["data.standardize=true"]  # which the pooled solver needs


def test_the_four_heart_hospitals():
    names = "cleveland", "hungarian", "switzerland", "va"
    files = [real_data(f"heart/processed.{name}.data") for name in names]
    result = fedsp.run(ROOT / "examples/heart.yaml", files, out="out", overrides=STANDARDISED)
    tables = [np.genfromtxt(file, delimiter=",") for file in files]
    for table in tables:
        table[table[:, 4] == 0, 4] = np.nan
    everyone = np.vstack(tables)[:, :-1]
    means = np.nanmean(everyone, axis=0)
    deviations = np.nan_to_num(everyone - means).std(axis=0)
    sites = [
        (np.nan_to_num(t[:, :-1] - means) / deviations, np.sign(t[:, -1] - 0.5)) for t in tables
    ]
    model, losses = pooled.worst_site_model(sites, 0.01)
    np.testing.assert_allclose(result.solution["x"], model, atol=1e-4)
    np.testing.assert_allclose(list(result.site_losses.values()), losses, atol=1e-5)
    command("predict", "out", "--data", files[3], "--out", "va.csv")
    scores = [float(row["score"]) for row in rows_of("va.csv")]
    np.testing.assert_allclose(scores, sites[3][0] @ model[:-1] + model[-1], atol=1e-3)


def test_the_two_wine_files():
    files = [real_data(f"winequality-{colour}.csv") for colour in ("red", "white")]
    result = fedsp.run(ROOT / "examples/wine.yaml", files, overrides=STANDARDISED)
    tables = [np.loadtxt(file, delimiter=";", skiprows=1) for file in files]
    everyone = np.vstack(tables)[:, :-1]
    sites = [((t[:, :-1] - everyone.mean(axis=0)) / everyone.std(axis=0), t[:, -1]) for t in tables]
    np.testing.assert_allclose(
        result.solution["x"], pooled.worst_site_model(sites, 0.001, "squared")[0], atol=1e-3
    )


def test_housing():
    result = run(ROOT / "examples/housing.yaml", real_data("housing.csv"), out="out")
    assert result.status == "converged" and result.rounds <= 12
    assert coefficients()["median_income"] > 0 > coefficients()["ocean_proximity=INLAND"]


def test_auc_scores_as_a_pooled_fit_does():
    features, labels = pooled.read_libsvm(real_data("heart_scale"))
    x = run({"problem": "auc", "sites": 5}, real_data("heart_scale")).solution["x"]
    centred = features.toarray() - features.toarray().mean(axis=0)

    def area(scores):
        positive, negative = scores[labels > 0], scores[labels < 0]
        return mannwhitneyu(positive, negative).statistic / (positive.size * negative.size)

    fit = np.linalg.lstsq(centred, labels, rcond=None)[0]
    assert area(features @ x) == pytest.approx(area(centred @ fit), abs=1e-3)


def test_a_site_whose_labels_cannot_be_the_negative_one_is_refused():
    with pytest.raises(InputError, match=r"site-2: .*holds numbers, unlike data.negative"):
        solve("a,y\n1,yes\n2,no\n", "a,y\n1,0\n2,1\n", problem="auc", negative="no")


def test_predict_on_libsvm_rows():
    x = solve("1 1:1 2:2\n", "2 2:1 3:3\n3 1:1\n", out="out").solution["x"]
    Path("new").write_text("0 2:2\n")
    command("predict", "out", "--data", "new", "--out", "new.csv")
    assert float(rows_of("new.csv")[0]["prediction"]) == pytest.approx(2 * x[1])


def agreed(*texts, **keys):
    options, profiles = DataOptions(**keys), {}
    for name, text in zip(("north", "south", "west"), texts, strict=False):
        Path(name).write_text(text)
        profiles[name] = table_profile(open_table(name, options), options, classes=True)
    return agree_on_tables(profiles, options)


def answers(yes, no):
    return f"dose,smokes,y\n1,{yes},{yes}\n2,{no},{no}\n4,{no},{yes}\n3,{yes},{no}\n5,{yes},{yes}\n"


@pytest.mark.parametrize("negative", [None, "no", "FALSE"])
@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("Y", "N")])
def test_true_is_yes_in_features_and_labels(words, negative):
    def fit(second):
        texts = answers("yes", "no"), second + ",maybe,maybe\n"
        return flat(solve(*texts, problem="auc", negative=negative, missing="drop"))

    np.testing.assert_array_equal(fit(answers(*words)), fit(answers("yes", "no")))


def test_a_model_of_yes_and_no_predicts_for_true_and_false():
    x = solve("s,y\nyes,3\nno,1\n", out="out").solution["x"]
    Path("new").write_text("s,other\nTRUE,1\nFALSE,1\n")
    command("predict", "out", "--data", "new", "--out", "new.csv")
    assert [float(row["prediction"]) for row in rows_of("new.csv")] == [x[1], x[0]]


def test_letters_that_only_resemble_answers_stay_apart():
    schema = agreed("a,y\nF,0\nM,1\n", "a,y\nN,0\nM,1\n")
    assert schema.features[0].levels == ("F", "M", "N")


def test_sites_that_share_no_category(caplog):
    with pytest.raises(InputError, match="north and south: column 'sex' has no category in common"):
        agreed("sex,ward,y\nm,a,0\nf,b,1\n", "sex,ward,y\nmale,b,0\nfemale,c,1\n")
    agreed("ward,y\na,0\nb,1\n", "ward,y\nc,0\nd,1\ne,1\n")
    assert "north and south share no category in column 'ward'" in caplog.text


@pytest.mark.parametrize("labels", [("no", "never", "often"), ("0", "9", "4")])
def test_several_negative_labels(labels):
    def fit(first, second, positive, negative):
        texts = f"a,y\n1,{first}\n3,{positive}\n", f"a,y\n-1,{second}\n0,{positive}\n2,{positive}\n"
        return flat(solve(*texts, problem="auc", negative=negative))

    np.testing.assert_array_equal(fit(*labels, labels[:2]), fit("0", "0", "1", None))
    with pytest.raises(InputError, match=r"lacks a label of data.negative \('77'\)"):
        fit(*labels, [*labels[:2], "77"])


def test_one_negative_label_is_described_as_text():
    for given in ("no", ["no"]):
        options = convert(from_python({"negative": given}, "job"), DataOptions, "data")
        assert msgspec.to_builtins(options)["negative"] == "no"


def test_one_job_renames_and_recodes_for_all_sites_and_for_predict():
    english, german = "age,sex,y\n1,male,2\n2,female,1\n", "Alter;sex;y\n3;2;5\n1,5;1;0\n"
    keys = {"rename": {"Alter": "age"}, "recode": {"sex": {1: "male", 2: "female"}}}
    x = solve(english, german, out="out", **keys).solution["x"]
    rows = [[1, 0, 1], [2, 1, 0], [3, 1, 0], [1.5, 0, 1]]
    np.testing.assert_allclose(x, ridge(rows, [2, 1, 5, 0]), atol=1e-8)
    Path("new").write_text("Alter,Geschlecht\n4,2\n")
    command("predict", "out", "--data", "new", "--out", "p", "--set", "data.rename.Geschlecht=sex")
    assert float(rows_of("p")[0]["prediction"]) == pytest.approx(x @ [4, 1, 0])


@pytest.mark.parametrize("rename", [{}, {3: "b"}, {1: "a", 2: "y", 3: "b"}])
def test_predict_on_rows_with_no_header_and_no_target(rename):
    x = solve("1,5,2\n2,3,0\n", target="2", rename=rename, out="out").solution["x"]
    Path("new").write_text("7,1\n")
    command("predict", "out", "--data", "new", "--out", "p")
    assert float(rows_of("p")[0]["prediction"]) == pytest.approx(x @ [7, 1])


@pytest.mark.parametrize("keys", [{"missing": "mean"}, {"missing_values": []}])
def test_one_adult_file_predicts_the_other(keys):
    job = {"problem": "auc", "sites": 1, "data": keys | {"standardize": True}}
    run(job | {"stop": {"max_rounds": 30}}, real_data("adult/adult.data"), out="out")
    model = read_model(Path("out"))
    assert model.labels == ("<=50K", ">50K") and "column 4=11th" in model.row_names[:-1]
    assert ("column 2=?" in model.row_names[:-1]) == ("missing_values" in keys)
    scores = predictions(model, real_data("adult/adult.test"))["score"]
    rich = np.array(
        [">" in row for row in Path(real_data("adult/adult.test")).read_text().split("\n") if row]
    )
    assert mannwhitneyu(scores[rich], scores[~rich]).statistic > 0.85 * rich.sum() * (~rich).sum()
