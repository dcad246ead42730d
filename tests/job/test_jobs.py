import json
from pathlib import Path

import pytest

from fedsp import InputError
from fedsp.job.catalog import PROBLEMS
from fedsp.job.draft import EXAMPLES, job_template
from fedsp.job.parse import load_job, parse_terms

JOB = "problem: auc\nsites: [no, 010, 1e3]\nstop:\n  tolerance: 1e-7\n"


def load(content, *overrides):
    Path("job.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_job("job.yaml", overrides)


@pytest.mark.parametrize(
    "content",
    [
        JOB,
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("  ", "\t"),
        JOB.replace(" ", "\u00a0").replace("auc", "“auc”"),
        f"---\n{JOB}...\n",
    ],
    ids=lambda _: "",
)
def test_a_job_is_read_as_meant_however_it_was_saved(content):
    job = load(content)
    assert (job.roster, job.stop.tolerance) == (("no", "010", "1e3"), 1e-7)


def test_the_defaults():
    job = load("problem: auc\nsites: 2")
    assert (job.roster, job.terms.method_name, job.terms.seed) == (("site-1", "site-2"), "auto", 0)
    assert (job.stop.tolerance, job.stop.max_rounds) == (1e-6, 10_000) and job.terms.server_is_site


def test_overrides():
    job = load(JOB, "method=svogs", "method.step=2", "problem.l2=0", "stop.max_rounds=1e3")
    assert (job.terms.method.step, job.terms.problem.l2, job.stop.max_rounds) == (2, 0, 1000)
    with pytest.raises(InputError, match=r"--set stop.tolerence=1: .*did you mean 'tolerance'"):
        load(JOB, "stop.tolerence=1")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("sites: 2", "line 5: the key 'sites' is repeated"),
        ("  max_round: 5", "line 5: stop: unknown key 'max_round'; did you mean 'max_rounds'"),
        ("method: svog", "line 5.*did you mean 'svogs'"),
        ("method: {name: gda, step: -1}", "line 5: method.step: must be above 0"),
        ("method: {name: auto, step: 1}", "line 5.*unknown key 'step'"),
        ("  max_rounds: 1,000", "line 5.*no commas"),
        ("seed: [1", "line 5.*not valid YAML"),
        ("seed: !!python/object/apply:os.getpid []", "line 5.*single value"),
        ("graph: {edges: [[no, 10]]}", "line 5.*'10' is not a site"),
    ],
)
def test_a_mistake_is_refused_with_its_line(more, message):
    with pytest.raises(InputError, match=message):
        load(JOB + more)


@pytest.mark.parametrize(
    "job",
    [
        "problem: auc\nsites: 1000000000",
        "problem: {name: custom, blocks: {x: {size: 1e12}}}\nsites: 2",
        "problem: barycenter\nsites: 5000",
        "problem: auc\nsites: 5000\nsecure_aggregation: true",
    ],
)
def test_input_past_a_limit_is_refused(job):
    with pytest.raises(InputError, match="limit"):
        load(job)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_each_template_is_a_job_whose_description_reads_back(problem):
    assert problem in EXAMPLES
    terms = load(job_template(problem)).terms
    assert parse_terms(json.loads(json.dumps(terms.describe())), "").difference(terms) is None


def test_a_network_trains_for_300_rounds_unless_told_otherwise():
    job = "problem: network\nsites: 2\n"
    assert load(job).stop.max_rounds == 300
    assert load(job, "stop.max_rounds=10000").stop.max_rounds == 10_000
