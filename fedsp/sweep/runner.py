"""Carrying out trials, here or on an executor, and storing each as it ends."""

import contextlib
import inspect
import json
import logging
import pickle
import sys
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

import msgspec

from fedsp.core.errors import FedspError, InputError, printable
from fedsp.job.plugins import is_plugin
from fedsp.job.spec import text_digest
from fedsp.launch.runs import Watch
from fedsp.report.outputs import run_files
from fedsp.storage.files import move_aside, write_bytes
from fedsp.sweep.cluster import DaskExecutor, is_breakdown
from fedsp.sweep.inputs import Inputs
from fedsp.sweep.trial import Row, Trial, in_words, run_trial
from fedsp.version import __version__

log = logging.getLogger("fedsp")

FORMAT = 1
_WATCH_SECONDS = 2.0  # between looks at a cluster that has sent no row
_KEY_FILE = "trial"  # in a run's own folder: the key of the trial that began it


class Runner:
    """Carries out trials, here or on an executor, and stores their rows."""

    def __init__(
        self, inputs: Inputs, executor: Executor | None, out: Path | None, watch: Watch | None
    ) -> None:
        self.inputs = inputs
        self._executor = executor
        self._out = out
        self._watch = watch

    def rows(self, trials: Sequence[Trial], stage: str = "run") -> list[Row]:
        """A row for each trial, in the order of the trials.

        Those that are stored are not run again.
        """
        keys = [self._key(trial) if self._out else "" for trial in trials]
        rows = {k: row for k, key in enumerate(keys) if (row := self._stored(key))}
        if rows and stage == "run":
            log.info(f"{len(rows):,} of {len(trials):,} runs are done already")
        due = {k: trial for k, trial in enumerate(trials) if k not in rows}
        with contextlib.closing(self._outcomes(due, keys)) as outcomes:
            for k, row in outcomes:
                rows[k] = row
                trial = trials[k]
                self._store(keys[k], row)
                what = ", ".join(filter(None, [trial.label, in_words(trial.settings)]))
                count = f"{stage} {len(rows):,} of {len(trials):,}"
                log.info(f"{count}: {what}, seed {trial.seed}: {_outcome(row)}")
        return [
            {"method": trial.label, "settings": dict(trial.settings), "seed": trial.seed} | rows[k]
            for k, trial in enumerate(trials)
        ]

    def _outcomes(self, due: dict[int, Trial], keys: list[str]) -> Any:
        if self._executor is None:
            for k, trial in due.items():
                if trial.folder is not None:
                    _take_over(trial.folder, keys[k])
                yield k, run_trial(self.inputs, trial, self._watch)
            return
        if isinstance(self._executor, ProcessPoolExecutor):
            _require_picklable(self.inputs)
        pending: dict[Future[Row], int] = {}
        try:
            for k, trial in due.items():
                pending[self._executor.submit(run_trial, self.inputs, trial)] = k
            while pending:
                done, _ = wait(pending, _WATCH_SECONDS, FIRST_COMPLETED)
                # Rows come before failures, so that all of them are stored.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    yield pending.pop(future), future.result()
                if not done and isinstance(self._executor, DaskExecutor):
                    self._executor.require_workers()
        except Exception as error:
            if not is_breakdown(error):
                raise
            cause = printable(str(error), 200) or type(error).__name__
            raise FedspError(
                f"a worker died, or its scheduler ({cause}); run it again to resume"
            ) from error
        finally:
            for future in pending:
                future.cancel()

    def _key(self, trial: Trial) -> str:
        """A digest of all that decides the run, a plug-in's code included."""
        inputs = self.inputs
        job = trial.job(self.inputs)
        starts = [start and start.loaded().digest() for start in (job.start, inputs.solution)]
        settings = job.terms.describe(), msgspec.to_builtins(job.stop), inputs.cut
        code = __version__, _code_of(type(job.terms.method))
        return text_digest([FORMAT, settings, starts, inputs.fingerprints(job), code])[:32]

    def _stored(self, key: str) -> Row | None:
        """A damaged file costs only its run."""
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            if self._out is not None:
                return dict(json.loads((self._out / "rows" / f"{key}.json").read_bytes())["row"])
        return None

    def _store(self, key: str, row: Row) -> None:
        """Store a row, unless its run failed.

        A failure may have been the machine's, so that run is tried again.
        """
        if self._out is not None and row["status"] != "failed":
            (self._out / "rows").mkdir(exist_ok=True)
            text = json.dumps({"format": FORMAT, "row": row})
            write_bytes(self._out / "rows" / f"{key}.json", text.encode())


def _outcome(row: Row) -> str:
    if row["status"] in ("failed", "diverged") or row["residual"] is None:
        return row["status"]
    return f"{row['residual']:.1e} after {row['rounds']:,} rounds"


def _take_over(folder: Path, key: str) -> None:
    """The run of another trial is moved aside, and one of this trial is left to resume."""
    path = folder / _KEY_FILE
    if path.is_file() and path.read_bytes() != key.encode():
        move_aside(folder, run_files(folder, "all"))
    folder.mkdir(exist_ok=True)
    write_bytes(path, key.encode())


def _code_of(kind: type) -> str:
    """A notebook's class has no file, but its functions still know their source."""
    if not is_plugin(kind):
        return ""
    with contextlib.suppress(OSError, KeyError, AttributeError, TypeError):
        return Path(sys.modules[kind.__module__].__file__ or "").read_bytes().hex()
    members = [m for each in (kind, *getattr(kind, "tasks", ())) for m in vars(each).values()]
    with contextlib.suppress(OSError):
        return "".join(map(inspect.getsource, filter(inspect.isfunction, members)))
    return str(id(kind))


def _require_picklable(inputs: Inputs) -> None:
    try:
        pickle.dumps(inputs)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the oracles cannot be sent to another process ({error}); give them as file.py:make"
        ) from None
