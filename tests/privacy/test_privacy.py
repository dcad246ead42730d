"""Differential privacy: sensitivities, side channels, the ledger and the noise."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fedsp
from fedsp.client.ledger import Guard, Ledger
from fedsp.client.records import Records
from fedsp.core.errors import ProtocolError
from fedsp.core.evaluate import Evaluate
from fedsp.core.method import Plan
from fedsp.job.parse import load_job
from fedsp.networks.tasks import PrivateMinibatch
from fedsp.privacy.accounting import noise_multiplier, with_noise
from fedsp.privacy.statistics import PrivateGradient, PrivateGram, PrivateWeightedGradient
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from support import summary, write_job
from support.private_jobs import COLUMNS, TARGETS, federation, job, site_of, table
from testbed.runs import command

CELLS = st.one_of(
    st.floats().map(repr),
    st.sampled_from(
        [
            "",
            "?",
            "1,5",
            "1.000,5",
            "Total",
            "yes",
            "no",
            "TRUE",
            "l",
            "h",
            "west",
            "f",
            "m",
            "1e999",
        ]
    ),
    st.text(max_size=5),
)


@given(
    st.sampled_from(list(TARGETS)),
    st.sampled_from([None, "sex"]),
    st.lists(CELLS, min_size=10, max_size=10),
    st.sampled_from([0, 59]),
    st.integers(0, 1000),
    st.sampled_from([1e-3, 1, 1e6, 1e200]),
)
def test_one_row_moves_a_message_by_at_most_its_sensitivity(loss, group, cells, row, seed, size):
    """The row may be anything, and so may what the server sends."""
    messages = []
    for changed in (cells[:5], cells[5:]):
        frame, random = table(loss).astype(str), np.random.default_rng(seed)
        frame.iloc[row] = changed
        terms, site = site_of(job(loss, group=group), Source(Frame(frame, "rows")))
        kind = PrivateWeightedGradient if seed % 2 else PrivateGradient
        task = kind(1, random.lognormal(), random.lognormal())
        vectors = [
            size ** random.integers(2) * random.normal(size=n) for n in task.vector_sizes(site)
        ]
        with np.errstate(all="ignore"):
            messages.append(
                PrivateGram(0).releases(site, terms.privacy)
                + task.releases(site, terms.privacy, *vectors)
            )
    for one, other in zip(*messages, strict=True):
        assert (one.sensitivity, one.cost) == (other.sensitivity, other.cost)
        assert np.linalg.norm(one.value - other.value) <= one.sensitivity * (1 + 1e-9)


@pytest.mark.parametrize("extreme", [1e4, 1e38, np.inf, np.nan, "label"])
def test_one_row_moves_a_networks_message_by_at_most_its_sensitivity(extreme):
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.LayerNorm(8), torch.nn.Linear(8, 2))
    rows, labels, messages = torch.randn(20, 3), torch.randint(2, (20,)), []
    for _ in range(2):
        learner = Learner(model, torch.utils.data.TensorDataset(rows.clone(), labels.clone()))
        terms, site = site_of(
            {"problem": "network", "sites": 1, "privacy": job()["privacy"]}, Source(oracle=learner)
        )
        with np.errstate(all="ignore"):
            messages += PrivateMinibatch(0, (1.0,)).releases(
                site, terms.plan_at(site), learner.first_weights()
            )
        (labels if extreme == "label" else rows)[3] = 7 if extreme == "label" else extreme
    assert (
        0
        < np.linalg.norm(messages[0].value - messages[1].value)
        <= messages[0].sensitivity * (1 + 1e-5)
    )


def test_the_noise_is_gaussian_of_the_size_that_the_budget_needs():
    """The privacy curve of the Gaussian mechanism has a closed form (Balle and Wang)."""
    shift = math.sqrt(25) / noise_multiplier(Plan(epsilon=1, delta=1e-6, steps=25))
    delta = stats.norm.cdf(shift / 2 - 1 / shift) - math.e * stats.norm.cdf(-shift / 2 - 1 / shift)
    assert delta == pytest.approx(1e-6, rel=1e-3)
    assert stats.kstest((with_noise(np.full(4000, 7.0), 2.0, 3.0) - 7) / 6, "norm").pvalue > 1e-7
    sampled = noise_multiplier(Plan(epsilon=1, delta=1e-6, steps=25, sampling=0.2))
    assert 0.2 <= sampled * shift / math.sqrt(25) < 0.3


@pytest.mark.parametrize(
    ("loss", "masked", "problem"),
    [
        ("logistic", False, {"fairness": 0}),
        ("logistic", True, {}),
        ("squared", False, {"fairness": 0.5}),
        ("softmax", True, {"group": "sex"}),
    ],
    ids=str,
)
def test_with_rows_enough_the_fit_is_near_the_one_without_privacy(loss, masked, problem):
    frames = [table(loss, k, 8000, k / 2) for k in range(3)]
    keys = {"secure_aggregation": masked}
    exact = fedsp.run(job(loss, None, 3, {"holdout": 0.25}, **problem), frames)
    result = fedsp.run(job(loss, 8, 3, {"holdout": 0.25}, **problem) | keys, frames, out="out")
    assert (result.status, result.rounds, result.evaluation, result.residual) == (
        "trained",
        25,
        None,
        None,
    )
    assert summary()["privacy"] == {"epsilon": 8, "delta": 1e-6}
    for name, site in result.sites.items():
        own = site.evaluation["answer"]["sites"][name]
        assert own["loss"] == pytest.approx(
            exact.evaluation["answer"]["sites"][name]["loss"], rel=0.06
        )
    assert "differentially private with ε = 8" in Path("out/report.html").read_text()
    odd = pd.DataFrame({"age": [90, 1e9], "dose": 5, "ward": "annex", "sex": "f"})
    column = list(fedsp.predict("out", odd).values())[-1]
    assert column[0] == column[1]


def test_neighbouring_tables_send_the_same_but_for_the_noisy_vectors():
    logs = []
    for k, row in enumerate(
        ([55, 300, "east", "f", "no"], ["old", "1,5", "Ada Lovelace", "", "unknown"])
    ):
        frame = table().astype(str)
        frame.iloc[7] = list(map(str, row))
        frame.to_csv("rows.csv", index=False)
        result, _ = federation(
            "rows.csv",
            job(data={"holdout": 0.2}, group="sex"),
            f"out-{k}",
            state=f"state-{k}",
            audit_log=f"audit-{k}",
        )
        assert result.status == "trained"
        entries = list(map(json.loads, Path(f"audit-{k}").read_text().splitlines()))
        for entry in entries:  # these are random, whatever the data
            for key in ("instance", "process", "public_key"):
                entry["fields"].pop(key, None)
        logs.append(
            [e | {"time": 0, "id": 0, "vectors": list(map(len, e["vectors"]))} for e in entries]
        )
    assert logs[0] == logs[1] and sum(bool(entry["vectors"]) for entry in logs[0]) == 4


def test_an_errors_words_stay_at_the_site():
    error, site = federation(table().drop(columns="dose"))
    assert "dose" in str(site.exception()) and "dose" not in str(error) and "site-1" in str(error)


@pytest.mark.slow
def test_the_ledger_outlasts_runs_and_refuses_past_the_cap():
    rules = {"state": "state", "max_epsilon": 2.5}
    assert [federation(table(), **rules)[0].status for _ in range(2)] == ["trained"] * 2
    assert "past its --max-epsilon of 2.5, as it has spent 2" in str(
        federation(table(), **rules)[0]
    )
    assert "the job has no `privacy`" in str(federation(table(), job(epsilon=None), **rules)[0])
    loose = job() | {"privacy": {"epsilon": 0.1, "delta": 0.01}}
    assert "--max-delta" in str(federation(table(), loose, **rules)[0])
    code, printed = command("ledger", "--state", "state")
    assert (
        code == 0
        and printed.count("worst-site of stay") == 2
        and "spent in all: epsilon 2," in printed
    )
    Path("state/ledger.json").write_text("{")
    assert "damaged" in str(federation(table(), **rules)[1].exception())


def test_a_replay_gets_the_same_reply_and_nothing_else_gets_any():
    terms, site = site_of(job() | {"stop": {"max_rounds": 3}}, Source(Frame(table(), "rows")))

    def answer(task, scale=1.0):
        """As after a crash, each time."""
        vectors = [np.full(size, scale) for size in task.vector_sizes(site) or ()]
        return Guard(terms, "run", 0, Ledger(Records(Path("state")))).answer(task, site, vectors)

    gram, first = answer(PrivateGram(0)), answer(PrivateGradient(1, 1.0))
    assert np.array_equal(answer(PrivateGradient(1, 1.0)), first) and np.array_equal(
        answer(PrivateGram(0)), gram
    )
    for refused, message in (
        (lambda: answer(PrivateGradient(1, 1.0), 2.0), "for another request"),
        (lambda: answer(PrivateGradient(1, 0.5)), "for another request"),
        (lambda: answer(PrivateGradient(3, 1.0)), "has answered 2"),
        (lambda: answer(Evaluate()), "adds no noise"),
    ):
        with pytest.raises(ProtocolError, match=message):
            refused()
    assert not np.array_equal(answer(PrivateGradient(2, 1.0)), first)
    with pytest.raises(ProtocolError, match="more than the job's privacy budget"):
        answer(PrivateGradient(3, 1.0))
    assert Ledger(Records(Path("state"))).totals() == (1, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": "auc"}, "worst-site and network"),
        ({"data": {}}, "needs data.columns"),
        ({"method": "svogs"}, "no method but auto"),
        ({"graph": "ring"}, "with no `graph`"),
        ({"privacy": {"epsilon": 1}}, "delta is required"),
        ({"data": {"columns": COLUMNS, "target": "age"}}, "needs `values` for the target"),
    ],
    ids=str,
)
def test_what_privacy_cannot_cover_is_refused(change, message):
    with pytest.raises(fedsp.InputError, match=message):
        load_job(job() | change)


def test_a_private_network_learns_and_refuses_layers_that_mix_rows():
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner
    from support.networks import blobs

    def train(*layers):
        model = torch.nn.Sequential(*layers, torch.nn.Linear(4, 3))
        learners = [Learner(model, blobs(k, 2000), test=blobs(k, 400, 1)) for k in range(2)]
        keys = {
            "problem": "network",
            "sites": 2,
            "stop": {"max_rounds": 60},
            "method": {"step": 0.1},
        }
        return fedsp.run(keys | {"privacy": {"epsilon": 3, "delta": 1e-6}}, oracle=learners)

    result = train(torch.nn.Dropout(0.05))
    assert (
        result.evaluation is None
        and result.sites["site-1"].evaluation["answer"]["sites"]["site-1"]["accuracy"] > 0.85
    )
    with pytest.raises(fedsp.InputError, match=r"'0' \(BatchNorm1d\) mixes rows.*GroupNorm"):
        train(torch.nn.BatchNorm1d(4))


def test_init_drafts_the_columns_and_check_counts_what_does_not_fit():
    table(rows=400).to_csv("rows.csv", index=False)
    code, printed = command("init", "rows.csv", "--private")
    assert code == 0 and "not public" in printed
    assert command("run", "job.yaml", "--data", "rows.csv", "--in-process")[0] == 0
    frame = table(rows=400)
    frame.loc[:2, "ward"] = "annex"
    frame.to_csv("rows.csv", index=False)
    code, printed = command("check", write_job(job(), "own.yaml"), "--data", "rows.csv")
    assert (
        f"dose: {(frame.dose > 1200).sum()} clipped" in printed
        and "ward: 0 clipped, 3 missing or unlisted" in printed
    )


def test_min_rows_keeps_rare_words_at_the_site():
    frame, plain = table(), {"problem": "worst-site", "sites": 2}
    frame.loc[0, "ward"] = "Ada Lovelace"
    frame.to_csv("rows.csv", index=False)
    code, printed = command("check", write_job(plain), "--data", "rows.csv")
    assert "in ward: 'east', 'north', 'west'" in printed
    assert code == 0 and "Fewer than 5 rows hold these in ward: 'Ada Lovelace' (1)" in printed
    assert federation(frame, plain, min_rows=3, audit_log="audit")[0].solution
    assert "Lovelace" not in Path("audit").read_text()
    assert "min_rows of 61" in str(federation(table(), min_rows=61)[1].exception())
    assert federation(frame, min_rows=60)[0].status == "trained"
