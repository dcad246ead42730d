"""A site's rules against a server that does not keep to the job."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsp
from fedsp.client.policy import MOST_DOMINANCE
from fedsp.client.records import MOST_SCORINGS, AuditLog
from fedsp.core.codecs import FLOAT64
from fedsp.core.errors import FedspError
from fedsp.core.method import Permit, Task
from fedsp.job.parse import load_job, parse_terms
from fedsp.problems.base import Source
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Profile, Schema, is_schema_for
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import Message
from support.marked_table import EVALUATE, MARK, ROWS, marked_table, table_job
from support.mock_server import MockServer
from testbed.runs import game_job
from testbed.site_oracles import Game


def started(job, **rules):
    marked_table()
    server = MockServer(Source("rows.csv"), **rules).welcome(job)
    return (server.keys() if job.get("secure_aggregation") else server).start()


LOCAL_STEPS = {"iteration": 1, "steps": 10, "step": 1.0, "lazy": True}


@pytest.mark.parametrize(
    ("method", "task", "reason"),
    [
        ("auto", {"local_steps": LOCAL_STEPS | {"batch": 1}}, "does not need"),
        ("extragradient", {"measure_stiffness": {}}, "does not need"),
        ("extragradient", {"quadratics": {}}, "does not need"),
        ("auto", {"evaluate": {"factors": [2.0]}}, "the job has (1.0,)"),
        ("auto", {"private_gram": {}}, "does not need"),
        ("local-eg", {"local_steps": LOCAL_STEPS | {"batch": 1}}, "batch '1', and the job has 0"),
        ({"name": "local-eg", "batch": 20}, {"measure_constants": {"batch": 1}}, "the job has 20"),
        ("auto", {}, "does not know"),
    ],
    ids=str,
)
def test_a_task_that_the_job_lacks_is_refused(method, task, reason):
    server = started(table_job(method))
    assert server.task(task, np.zeros(server.size)) is None and reason in server.failure


def test_a_task_must_say_what_it_discloses():
    class Silent(Task, frozen=True):
        pass

    with pytest.raises(TypeError, match="must say in `discloses`"):
        Permit(Silent)


def test_min_rows_holds_for_minibatches():
    marked_table()
    server = MockServer(Source("rows.csv"), min_rows=5)
    server.welcome(table_job({"name": "local-eg", "batch": 4}))
    assert "minibatches of 4; raise method.batch" in server.failure
    site = started(table_job({"name": "local-eg", "batch": 5}), min_rows=5).session.run.work.site
    z = site.space.start()
    mixed = site.sample(z, np.full(5, 7))
    site.least_terms = 0
    np.testing.assert_allclose(mixed, site.sample(z, np.array([7] * 5 + [8, 9, 10, 11])))


@pytest.mark.parametrize(
    "keys", [{"skip": 7, "header": True}, {"rename": {"name": "patient"}}, {"separator": "none"}]
)
def test_a_pinned_job_pins_how_the_file_is_read(keys):
    honest, other = (started(table_job(data=d), pinned=table_job()) for d in ((), keys))
    assert other.profile == honest.profile and other.profile.rows == ROWS


@pytest.mark.parametrize(
    ("method", "coefficients", "is_answered"),
    [
        ("auto", [], True),
        ("auto", [1, 1e-300, 1e-300], False),
        ("auto", [1, 1, 1], False),  # beside the weighted sum, this one would part the terms
        ("auto", [0.5, 0.5], False),
        ("svogs", [0.75, 0.25], True),
        ("svogs", [1, 0.99 / MOST_DOMINANCE], False),
    ],
    ids=str,
)
def test_a_masked_sum_has_the_jobs_coefficients(method, coefficients, is_answered):
    server = started(table_job(method, secure_aggregation=True))
    mask = {"group": range(len(coefficients)), "coefficients": coefficients}
    reply = server.task(EVALUATE | {"mask": mask}, np.zeros(server.size))
    assert (reply is not None) == is_answered


@pytest.mark.parametrize("differs", [None, "total", "point", "job"])
def test_masks_cancel_only_if_all_were_asked_the_same(differs):
    job = game_job("gda", 2, server_is_site=False, secure_aggregation=True)
    jobs = [job, job | {"seed": int(differs == "job")}]
    pair = [MockServer(Source(oracle=Game(k + 1)), k).welcome(jobs[k]).rekey() for k in (0, 1)]
    weights = [0.5, 0.5 + 1e-13]  # a site works out its own share from the total
    totals = [2.0, 2.0 + 1e-15] if differs == "total" else [2.0, 2.0]
    points, total = [np.zeros(6), np.full(6, float(differs == "point"))], np.zeros(6)
    replies = [
        server.keys([each.key for each in pair])
        .start(weight, total_weight=total)
        .task(EVALUATE | {"mask": {}}, z)
        for server, weight, total, z in zip(pair, weights, totals, points, strict=True)
    ]
    FLOAT64.add_masked(total, 0, [reply.tobytes() for reply in replies])
    if differs:
        assert np.abs(total).min() > 1e20
    else:
        np.testing.assert_allclose(total, (Game(1)(points[0]) + Game(2)(points[0])) / 2, 1e-15)


@pytest.mark.parametrize("is_alike", [True, False])
def test_masks_cancel_only_after_the_same_requests_where_sites_keep_state(is_alike):
    job = game_job("proxskip", 2, server_is_site=False, secure_aggregation=True)
    pair = [MockServer(Source(oracle=Game(k + 1)), k).welcome(job).rekey() for k in (0, 1)]
    steps, total = {"skip_steps": {"steps": 1, "step": 0.1, "probability": 0.5}}, np.zeros(6)
    for k, server in enumerate(pair):
        server.keys([each.key for each in pair]).start().task(
            steps, np.full(6, k * (not is_alike), float)
        )
        server.send(checkpoint={"position": 1})
    for server in pair:  # going back to a position does not wipe the history
        server.start(position=1)
    replies = [server.task(steps | {"position": 1}, np.zeros(6)).tobytes() for server in pair]
    FLOAT64.add_masked(total, 0, replies)
    assert (np.abs(total).max() < 100) == is_alike


@pytest.mark.parametrize("message", ["start", "task"])
def test_a_site_gives_no_sums_before_its_small_cells_are_dealt_with(message):
    marked_table()
    server = MockServer(Source("rows.csv"), min_rows=5).welcome(table_job())
    schema = {"features": server.profile.features, "labels": ["0", "1"], "rows": 180}
    body = {"start": {"schema": schema, "weight": 1 / 3}, "task": {"summarise": {"schema": schema}}}
    assert "before the small cells" in server.send(**{message: body[message]}).failure


def test_the_result_says_when_held_out_rows_were_not_scored():
    frame = marked_table("fit.csv")[["age", "ill"]]
    test = frame.assign(ill=frame.ill.mask(frame.index < 3, 7))
    job = {"problem": "regression", "sites": 2, "data": {"target": "ill", "repeated_rows": "keep"}}
    assert "not scored" not in fedsp.run(job, [frame] * 2, test=[frame] * 2).message
    assert "Note: 3 of the 120" in fedsp.run(job, [frame] * 2, test=[frame, test]).message


def test_a_derived_column_singles_out_no_row_of_a_small_site():
    age = np.append(np.linspace(86, 92, 14), 93)
    pd.DataFrame({"age": age, "bp": 120 + np.arange(15) % 7}).to_csv("rows.csv", index=False)
    for formula, is_refused in (
        ("I(bp / (1 + 1e9 * (age - 93) ** 2)) ~ age", True),
        ("log(bp) ~ I(age ** 2)", False),
    ):
        job = {"problem": "regression", "sites": 2, "data": {"formula": formula}}
        server = MockServer(Source("rows.csv"), min_rows=10).welcome(job)
        with pytest.raises(FedspError, match="nearly all") if is_refused else nullcontext():
            server.start()


def test_a_schema_is_checked_by_the_names_that_the_encoder_uses():
    profile = Profile(rows=9, features=(Feature(name="age", numeric=True),), labels=("0", "1"))
    for levels, labels, fits in (((), (), True), ((), ("0", "1"), True), (("7",), (), False)):
        schema = Schema(features=(Feature(name="AGE", levels=levels),), labels=labels)
        assert is_schema_for(schema, profile, DataOptions()) == fits


def test_masks_are_bound_to_a_rounded_point_as_it_is_decoded():
    run = started(table_job(secure_aggregation=True)).session.run
    change = Message(pb.Frame(task=EVALUATE), [np.ones(2)])
    assert run.request_digest(change, [np.zeros(3)]) != run.request_digest(change, [np.ones(3)])


def test_no_site_is_left_out_of_a_job_without_min_sites():
    described = load_job(game_job()).terms.describe()
    for left_out in ({"sites": 2, "everyone": 3}, {"everyone": 3, "present": [1, 0, 2]}):
        with pytest.raises(FedspError, match="leaves out more sites"):
            parse_terms(described | left_out, "the server's job")


@pytest.mark.parametrize("task", ["start", "summarise"])
def test_a_schema_cannot_make_a_class_of_one_value(task):
    frame, data = marked_table(), {"target": "dose", "standardize": True}
    server = MockServer(Source("rows.csv")).welcome(
        table_job(problem="robust-regression", data=data)
    )
    schema = {"features": server.profile.features, "labels": [str(frame.dose[3]), "x"], "rows": 9}
    if task == "start":
        server.send(np.zeros(5), np.ones(5), start={"schema": schema, "weight": 0.5})
    else:
        server.task({"summarise": {"schema": schema}})
    assert "not those of this site's file" in server.failure


def test_training_weights_cannot_single_a_site_out():
    job = game_job({"batch": 8}, server_is_site=False, secure_aggregation=True)
    mask = {"group": [0, 1, 2], "coefficients": [1, 1, 1]}
    for weights, is_answered in (([1 / 3] * 3, True), ([1, 0, 0], False)):
        server = MockServer(Source(oracle=Game(1))).welcome(job).keys().start()
        task = {"game_steps": {"batch": 8, "local_steps": 1, "weights": weights}, "mask": mask}
        assert (server.task(task, np.zeros(6, np.float32)) is not None) == is_answered


@pytest.mark.parametrize(
    ("named", "reason"),
    [
        ({1: "site-2"}, ""),
        ({1: "site-2", 2: "site-3"}, "other neighbours"),
        ({1: "stranger"}, "other neighbours"),
    ],
)
def test_a_pinned_graph_pins_the_neighbours(named, reason):
    job = game_job("dmp", graph="path")
    server = MockServer(Source(oracle=Game(1)), pinned=job).welcome(job)
    server.start(neighbours=[{"index": k, "name": name} for k, name in named.items()])
    assert reason in server.failure and bool(server.failure) == bool(reason)


def test_a_pinned_roster_pins_the_sites_place():
    server = MockServer(Source(oracle=Game(1)), pinned=game_job())
    server.index = 1
    assert "another place" in server.welcome(game_job()).failure


def test_only_the_runs_own_models_are_scored():
    job, score = table_job(data={"holdout": 0.4}), {"sum_figures": {}}
    server = started(job)
    assert server.task(score, np.ones(server.size)) is None and "did not reach" in server.failure
    server = started(job)
    for k in range(MOST_SCORINGS + 1):
        z = np.full(server.size, k / 10)
        server.task(EVALUATE, z)
        for _ in range(3):  # as in a replay
            assert (server.task(score, z) is not None) == (k < MOST_SCORINGS)
    assert "more often than a run needs" in server.failure
    server = started(job)
    for rows in range(MOST_SCORINGS + 1):  # under another schema, a point is another model
        server.start(rows=rows).task(EVALUATE, z)
        assert (server.task(score, z) is not None) == (rows < MOST_SCORINGS)


def test_each_groups_hessian_is_charged():
    job = table_job(problem={"name": "worst-site", "group": "ward"})
    marked_table()
    server = MockServer(Source("rows.csv"), max_queries=100).welcome(job)
    schema = {"features": server.profile.features, "labels": server.profile.labels}
    schema |= {"groups": ["east", "west"], "group_rows": [90, 90], "rows": 180, "target": "ill"}
    server.send(start={"schema": schema | {"named": True}, "weight": 1 / 3})
    assert server.task({"quadratics": {}}, np.full(5, 0.5)) is not None
    assert server.heard[-1].frame.reply.queries == 2 * (1 + 3)


def test_a_full_disk_tears_no_line_of_the_audit_log():
    resource = pytest.importorskip("resource")
    log, frame, limit = AuditLog(Path("audit")), pb.Frame(reply={}), resource.RLIMIT_FSIZE
    log.record("server", frame, [np.ones(2)], False)
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (1_000_000, before[1]))
    try:
        with pytest.raises(FedspError, match="cannot write audit"):
            log.record("server", frame, [np.ones(300_000)], False)
    finally:
        resource.setrlimit(limit, before)
    log.record("server", frame, [np.ones(3)], False)
    lines = Path("audit").read_text().splitlines()
    assert [len(json.loads(line)["vectors"][0]) for line in lines] == [2, 3]
    Path("audit").write_text('{"torn by a cra')
    log.record("server", frame, [], False)
    assert json.loads(Path("audit").read_text().splitlines()[1])["message"] == "reply"


# Any welcome, and any tasks

COLUMNS = st.sampled_from(["name", "dose", "age", "ward", "ill", "1", "2", "5"])
READING = st.fixed_dictionaries(
    {},
    optional={
        "skip": st.integers(0, 9),
        "header": st.booleans(),
        "header_rows": st.integers(1, 3),
        "separator": st.sampled_from([",", ";", "space", "none"]),
        "encoding": st.sampled_from(["latin-1", "utf-16-le"]),
        "rename": st.dictionaries(COLUMNS, COLUMNS | st.just("other"), max_size=2),
        "recode": st.dictionaries(COLUMNS, st.just({"east": "1"}), max_size=1),
    },
)
HANDLING = st.fixed_dictionaries(
    {},
    optional={
        "target": COLUMNS,
        "drop": st.lists(COLUMNS, max_size=2),
        "categorical": st.lists(COLUMNS, max_size=1),
        "holdout": st.sampled_from([0.02, 0.4, 0.97]),
    },
)
METHODS = st.sampled_from(
    ["auto", "svogs", {"name": "local-eg", "batch": 1}, {"name": "local-eg", "batch": 5}]
)
VALUES = {
    "double": st.sampled_from([1.0, 0.5, 1e-300, 1e6]),
    "whole": st.sampled_from([0, 1, 5, 10]),
    "bool": st.booleans(),
    "string": st.sampled_from(["nothing", "errors", "search"]),
}


@st.composite
def any_task(draw):
    """Of any kind that the protocol has, with any values in its fields."""
    kind, fields = draw(st.sampled_from(list(pb.Task.DESCRIPTOR.oneofs[0].fields))), {}
    for field in kind.message_type.fields:
        names = {field.TYPE_DOUBLE: "double", field.TYPE_BOOL: "bool", field.TYPE_STRING: "string"}
        if field.message_type is None and field.type != field.TYPE_BYTES:
            value = draw(VALUES[names.get(field.type, "whole")])
            is_list = not isinstance(field.default_value, int | float | str)
            fields[field.name] = [value] if is_list else value
    return {kind.name: fields}, draw(st.sampled_from([1, 1, 1, 0, 2]))


ONE_ROW = [({"local_steps": LOCAL_STEPS | {"steps": n, "batch": 1}}, 1) for n in (1, 10)]


@settings(max_examples=250)
@given(
    st.booleans(),
    st.just({}) | READING,
    st.just({}) | HANDLING,
    METHODS,
    st.lists(st.sampled_from([(EVALUATE, 1), *ONE_ROW]) | any_task(), max_size=3),
)
def test_no_marked_cell_leaves_whatever_the_server_sends(
    is_pinned, reading, handling, method, tasks
):
    frame = marked_table()
    rules = {"pinned": table_job()} if is_pinned else {"min_rows": 5}
    server = MockServer(Source("rows.csv"), **rules)
    server.welcome(
        table_job(data=reading) if is_pinned else table_job(method, data=reading | handling)
    )
    if server.profile.weight:
        try:
            server.start()
        except FedspError:  # the server itself finds no model in such a profile
            tasks = []
        for task, count in tasks:
            server.task(task, *[np.zeros(server.size)] * count)
    said = b"".join(server.raw)
    cells = [MARK, *(repr(value)[:8] for value in (*frame.dose, *frame.age))]
    assert not [
        c for c in cells if c.encode() in said or c.encode().decode("utf-16-le").encode() in said
    ]
    for reply in (v for message in server.heard for v in message.vectors if v.size < 100):
        with np.errstate(all="ignore"):
            ratios = np.abs(np.divide.outer(reply, reply)).ravel()
        assert not np.isclose(ratios[:, None], frame.dose / frame.age, 1e-9, 0).any()
