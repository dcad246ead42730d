"""A report's files at a standing federation: they reach the analyst, and each site has its own."""

from pathlib import Path

import pandas as pd
import pytest

from support import summary
from support.marked_patients import hospitals, regression
from support.reports import links_of, words_of
from testbed.federation import Federation
from testbed.processes import until


def attachments(folder):
    return sorted(path.name for path in Path(folder).glob("report-*"))


@pytest.mark.slow
def test_a_description_and_then_a_model_arrive_with_their_files(processes):
    federation = Federation(processes, "federation", ("a", "b", "c"))
    tables = hospitals()
    for k, table in enumerate(tables, 1):
        table.to_csv(federation.folder / f"{k}/table.csv", index=False)
    federation.start().ready()

    describe = {"problem": {"name": "describe", "by": "sex"}, "purpose": "Who <b>is</b> ill?"}
    result = federation.submit(describe, "table", out="out")
    assert result.cohort["columns"]["age"]["median"] == pytest.approx(
        pd.concat(tables).age.median(), abs=1
    )
    assert f"Job {result.job_id}, submitted 20" in words_of() and "Who <b>is</b> ill?" in words_of()

    job = federation.detach(regression("ill ~ sex + rcs(age, knots=[40, 55, 70])"), "table")
    assert federation.analyst("fetch", job, "--out", "out")[0] == 0 and summary()["job_id"] == job
    own = federation.state("b") / "jobs" / job
    until((own / "result.json").exists)
    for folder in ("out", "out/earlier-1", own):
        assert attachments(folder) == sorted(links_of(folder)) != []
    assert f"Job {job}" in words_of(own)
