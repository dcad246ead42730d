"""Ways round the noise: by how a file is read, by state between rows, and by answering at all."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.records import Records
from fedsp.client.rules import Rules
from fedsp.client.session import Session
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.linear.site_data import TableData
from fedsp.networks.tasks import FirstWeights, PrivateMinibatch
from fedsp.privacy.statistics import PrivateGradient, PrivateGram
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, REVISION, decode, encode
from support.owners import serve
from support.private_jobs import COLUMNS, TARGETS, federation, job, site_of, table

NETWORK = {"problem": "network", "sites": 1, "privacy": job()["privacy"]}


def welcomed(frame, *jobs, state=None, index=0, pinned=None, **rules):
    """What a site says to each job in turn, all under one run."""
    frame.to_csv("rows.csv", index=False)
    policy = Policy(Rules(require_masks=False, **rules), Records(state), pinned=pinned)
    setup = SiteSetup("site-1", Source("rows.csv"), state=state, policy=policy)
    session, said = Session(setup), []
    session.open(lambda frames: said.append(decode(frames[0])[0]))
    for keys in jobs:
        terms = json.dumps(load_job(keys).terms.describe())
        welcome = pb.Welcome(
            run="ab", index=index, terms=terms, chunk_bytes=CHUNK_BYTES, resumable=True
        )
        welcome.revision = REVISION
        session.receive(encode(pb.Frame(welcome=welcome))[0])
    return [frame.WhichOneof("body") for frame in said[1:]], session


def test_recoding_does_not_tell_whether_a_value_is_there():
    frame, state = table().assign(age=[77] + [50] * 59), Path("state")
    for age in ("none", "76", "77"):
        asked = job(data={"recode": {"age": {age: "30"}}})
        assert welcomed(frame, asked, state=state)[0] == ["profile"]
    assert welcomed(frame.assign(age=51), asked, state=state)[0] == ["failure"]


def test_a_second_job_does_not_renew_the_budget():
    assert welcomed(table(), job(), job(), job(epsilon=2.0))[0] == ["profile", "profile", "failure"]


@pytest.mark.parametrize("epsilon", [1.0, None])
def test_the_server_cannot_make_a_row_the_header(epsilon):
    asked = job(epsilon=epsilon, data={"skip": 8, "header": True})
    said, session = welcomed(table(), asked, min_rows=2)
    assert said == ["failure"] and "--set data.skip=8" in str(session.error)
    said, session = welcomed(table(), asked, min_rows=2, pinned=load_job(job(epsilon=epsilon)))
    assert said == ["profile"] and session.run.work.data.profile.rows == 60


def test_a_fault_in_scoring_held_out_rows_stays_at_the_site(monkeypatch):
    monkeypatch.setattr(TableData, "own_result", lambda *_: 1 / 0)
    result, site = federation(table(), job(data={"holdout": 0.2}), audit_log="audit")
    assert result.status == "trained" and "could not score" in str(site.exception())
    assert json.loads(Path("audit").read_text().splitlines()[-1])["message"] == "ready"


def test_min_rows_counts_declared_groups_and_lone_values():
    table().assign(sex=["f"] + ["m"] * 59).to_csv("rows.csv", index=False)
    with pytest.raises(fedsp.FedspError, match="no site has a row of the group 'f'"):
        serve(job(epsilon=None, group="sex"), ["rows.csv"] * 2)
    table().assign(dose=[7.0] + [np.nan] * 59).to_csv("rows.csv", index=False)
    with pytest.raises(fedsp.FedspError, match="'dose' is empty at every site"):
        serve({"problem": "auc", "data": {"missing": "mean"}}, ["rows.csv"] * 2, state="other")


def assert_neighbours(keys, sources):
    messages = []
    for source in sources:
        terms, site = site_of(keys, source)
        task = PrivateGradient(1, 1.0, 1.0)
        vectors = [np.full(n, 0.1) for n in task.vector_sizes(site)]
        releases = PrivateGram(0).releases(site, terms.privacy)
        messages.append(releases + task.releases(site, terms.privacy, *vectors))
    for one, other in zip(*messages, strict=True):
        assert np.linalg.norm(one.value - other.value) <= one.sensitivity * (1 + 1e-9)


def test_one_label_does_not_change_what_the_others_mean():
    columns = COLUMNS | {"stay": {"values": ["no", "n", "yes", "unknown"]}}
    frames = [table().assign(stay=[first] + ["n"] * 59) for first in ("yes", "unknown")]
    keys = job(data={"columns": columns, "negative": "no"})
    assert_neighbours(keys, [Source(Frame(frame, "rows")) for frame in frames])


def test_one_byte_does_not_change_the_encoding():
    columns = COLUMNS | {"ward": {"values": ["Zürich", "Bern"]}, "stay": TARGETS["logistic"]}
    text = table().assign(ward="Zürich", name=["René"] + ["x"] * 59).to_csv(index=False).encode()
    Path("a.csv").write_bytes(text)
    Path("b.csv").write_bytes(text.replace("René".encode(), "René".encode("cp1252")))
    assert_neighbours(job(data={"columns": columns}), [Source("a.csv"), Source("b.csv")])


def test_one_true_does_not_change_the_ones_of_a_frame():
    columns = COLUMNS | {"dose": {"range": [0, 1]}, "stay": TARGETS["logistic"]}
    frames = [table().assign(dose=pd.Series([a] + [1] * 59, dtype=object)) for a in (True, 0)]
    assert_neighbours(job(data={"columns": columns}), [Source(Frame(f, "rows")) for f in frames])


@pytest.mark.parametrize(
    ("first", "other", "rest", "header"),
    [
        ("34,1,a|b", "34,1,a", "50,1,a|b", ""),  # the separator
        ("3,1", "3,01", "50,1", ""),  # one column with decimal commas
        ("3,1,7", "3,1,", "50,1,", ""),  # an empty last column
        ("bed 1,3,1", "bed 1:2:3,3,1", "x,50,1", "note,c1,c2\n"),  # LIBSVM
    ],
)
def test_one_row_does_not_change_the_layout(first, other, rest, header):
    names = ["c1", "c2"] if header else ["1", "2", "3"][: rest.count(",") + 1]
    columns = {name: {"range": [0, 100]} for name in names} | {names[1]: {"values": [0, 1]}}
    for path, line in (("a.csv", first), ("b.csv", other)):
        Path(path).write_text(f"{header}{line}\n" + f"{rest}\n" * 200)
    keys = job(data={"columns": columns, "target": names[1]})
    assert_neighbours(keys, [Source("a.csv"), Source("b.csv")])


TWO_COLUMNS = {"columns": {"a": {"range": [0, 100]}, "b": {"values": [0, 1]}}, "target": "b"}


@pytest.mark.parametrize("header", ["a,b", "a,b,"])
def test_one_trailing_comma_does_not_tip_the_width(header):
    for path, last in (("a.csv", "70,1"), ("b.csv", "20,1,")):
        Path(path).write_text(f"{header}\n" + "50,0\n" * 29 + "50,0,\n" * 30 + last)
    assert_neighbours(job(data=TWO_COLUMNS), [Source("a.csv"), Source("b.csv")])


def test_one_bad_byte_does_not_decide_whether_the_file_is_read():
    Path("a.csv").write_bytes(b"a,b\n5\xe9,1\n40,0\n")
    terms = load_job(job(data=TWO_COLUMNS)).terms
    assert Work(terms, Source("a.csv"), 0, {}).data.fitted.count == 2


def test_without_a_header_the_separator_is_asked_for():
    Path("a.csv").write_text("50;1\n40;0\n")
    data = {"columns": {"1": {"range": [0, 100]}, "2": {"values": [0, 1]}}, "target": "2"}
    with pytest.raises(fedsp.InputError, match=r"set data\.separator"):
        site_of(job(data=data), Source("a.csv"))
    site_of(job(data=data | {"separator": ";"}), Source("a.csv"))


@pytest.mark.parametrize("title", ["Patients", "Patients,"])
def test_a_title_above_declared_columns_gets_its_remedy(title):
    Path("a.csv").write_text(f"{title}\na,b\n50,1\n40,0\n")
    with pytest.raises(fedsp.InputError, match=r"data\.skip"):
        site_of(job(data=TWO_COLUMNS), Source("a.csv"))
    site_of(job(data=TWO_COLUMNS | {"skip": 1}), Source("a.csv"))


def test_a_column_cannot_be_declared_twice():
    columns = COLUMNS | {"AGE": {"values": [77]}, "stay": TARGETS["logistic"]}
    with pytest.raises(fedsp.InputError, match="one column twice"):
        load_job(job(data={"columns": columns}))


def test_another_place_in_the_roster_is_not_taken_for_changed_data():
    asked = job(data={"holdout": 0.2}) | {"sites": 2}
    for index in (0, 1):
        assert welcomed(table(), asked, state=Path("state"), index=index)[0] == ["profile"]


def sums_of(learner):
    terms, site = site_of(NETWORK, Source(oracle=learner))
    task = PrivateMinibatch(0, (1.0,))
    return task.releases(site, terms.plan_at(site), learner.first_weights())[0]


def assert_neighbouring_learners(learners):
    sums = list(map(sums_of, learners))
    assert 0 < np.linalg.norm(sums[0].value - sums[1].value) <= sums[0].sensitivity * (1 + 1e-5)


def test_one_row_does_not_set_the_keys_of_a_batch():
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    class Shifted(torch.nn.Linear):
        def forward(self, x, shift=0):
            return super().forward(x + shift)

    torch.manual_seed(0)
    model = Shifted(3, 2)
    rows = [({"x": torch.randn(3), "shift": torch.full((3,), 3.0)}, 1) for _ in range(200)]
    changed = [({"x": torch.ones(3)}, 0), *rows[1:]]
    assert_neighbouring_learners([Learner(model, rows), Learner(model, changed)])


@pytest.mark.parametrize("layer", ["cancelling", "spectral"])
def test_a_row_that_raises_does_not_change_how_the_others_are_computed(layer):
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    torch.manual_seed(1)
    first, last = torch.nn.Linear(8, 32), torch.nn.Linear(32, 2, bias=False)
    if layer == "spectral":
        first = torch.nn.utils.spectral_norm(first)
    else:  # both outputs are the same huge sum, in another order
        for tensor in (first.weight, first.bias):
            tensor.data[16:] = tensor.data[:16]
        last.weight.data[0] *= 1e10
        last.weight.data[1] = last.weight.data[0].roll(16)
    model, rows = torch.nn.Sequential(first, torch.nn.ReLU(), last), torch.randn(250, 8)
    labels = [torch.tensor([first_label] + [0, 1, 1] * 83) for first_label in (0, 1, 9)]
    learners = [Learner(model, torch.utils.data.TensorDataset(rows, y)) for y in labels]
    sums = [sums_of(learner) for learner in learners]
    assert 0 < max(np.linalg.norm(a.value - sums[2].value) for a in sums) <= 1 + 1e-5


def test_first_weights_hold_nothing_of_the_rows():
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    model = torch.nn.Linear(3, 2)
    bias = model.bias.data

    def loss(output, target):
        bias.add_(target)
        return torch.nn.functional.cross_entropy(output, target)

    learner = Learner(model, [(torch.ones(3), 1)] * 20, loss)
    first = learner.first_weights()
    terms, site = site_of(NETWORK, Source(oracle=learner))
    PrivateMinibatch(0, (1.0,)).releases(site, terms.plan_at(site), first.copy())
    assert not np.array_equal(learner.first_weights(), first)
    np.testing.assert_array_equal(FirstWeights().perform(site, None)[1], first)


@pytest.mark.parametrize("kind", ["buffer", "unset buffer", "parameter"])
def test_no_state_passes_between_a_networks_rows(kind):
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    class Peak(torch.nn.Module):
        def __init__(self):
            super().__init__()
            if kind == "parameter":
                self.peak = torch.nn.Parameter(torch.tensor(1.0), requires_grad=False)
            else:
                first = torch.tensor(1.0) if kind == "buffer" else None
                self.register_buffer("peak", first, persistent=False)

        def forward(self, rows):
            if self.peak is None:
                self.peak = torch.tensor(1.0)
            self.peak.fill_(max(float(self.peak), float(rows.detach().abs().max())))
            return rows / self.peak.clone()

    torch.manual_seed(0)
    model = torch.nn.Sequential(Peak(), torch.nn.Linear(3, 2, bias=False))
    rows = torch.randn(200, 3)
    tables = [torch.cat([torch.full((1, 3), first), rows[1:]]) for first in (0.0, 1e3)]
    sets = [torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long()) for x in tables]
    assert_neighbouring_learners([Learner(model, dataset) for dataset in sets])
    assert model[0].peak == (None if kind == "unset buffer" else 1)
    with pytest.raises(Exception, match="max_norm"):
        Learner(torch.nn.Embedding(3, 2, max_norm=1), [(0, 0)]).require_rows_apart()


def test_a_networks_row_that_cannot_be_read_does_not_end_the_run(caplog):
    torch = pytest.importorskip("torch")
    from fedsp.pytorch import Learner

    class Damaged(list):
        def __getitem__(self, row):
            if row == 0:
                raise OSError("a broken image")
            return super().__getitem__(row)

    rows = Damaged((torch.full((3,), k / 50), k % 2) for k in range(50))
    keys = {"problem": "network", "sites": 2, "stop": {"max_rounds": 3}}
    sites = [Learner(torch.nn.Linear(3, 2), rows) for _ in range(2)]
    result = fedsp.run(keys | {"privacy": job()["privacy"]}, oracle=sites, out="out")
    assert result.status == "trained"
    assert "row 0 of the data set counts for nothing" in caplog.text
