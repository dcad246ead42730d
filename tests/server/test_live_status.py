"""What the server says of a run while it goes."""

import contextlib

import pytest

from fedsp.launch.runs import run_in_process
from support import Game, Source, game_job, load_job


@pytest.mark.parametrize(("method", "is_shown"), [("proxskip", False), ("extragradient", True)])
def test_with_no_tolerance_the_first_residual_is_not_shown_as_the_latest(method, is_shown):
    shown = []

    def watch(coordinator):
        coordinator.history.observer = lambda *_: shown.append(coordinator.status())
        return contextlib.nullcontext()

    job = load_job(game_job(method, stop={"tolerance": 0, "max_rounds": 30}))
    run_in_process(job, [Source(oracle=Game(k)) for k in range(3)], None, watch)
    status = shown[-3]
    assert status.HasField("residual") == is_shown and status.residual < 0.9
