"""An analyst's calls to a standing server."""

import contextlib
import io
import json
import logging
import os
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from google.protobuf.message import DecodeError

from fedsp.core.errors import FedspError, InputError, UnreachableError, listed, printable
from fedsp.core.result import Result, from_summary
from fedsp.report.outputs import is_run_file, require_writable, run_files
from fedsp.standing.jobs import UNFINISHED
from fedsp.standing.submission import Document, document_of
from fedsp.storage.files import locked, move_aside, write_bytes, write_together
from fedsp.wire import channels
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.address import Address
from fedsp.wire.diagnose import diagnose
from fedsp.wire.kit import SERVICE, Kit, hosts_of

log = logging.getLogger("fedsp")

PENDING = "submission.pb"  # in --out, from before a job is sent until its result is written
_CALL_SECONDS = 60.0
_LONGEST_PAUSE = 1.0
NOT_STANDING = "runs a single job, not a standing federation; start it with a federation's file"

Show = Callable[[pb.JobInfo], None]

_kept: dict[tuple[int, Address, bytes], grpc.Channel] = {}


class Analyst:
    """An analyst's connection to a standing server."""

    def __init__(self, server: Address, kit: Kit, wait: float = 300.0) -> None:
        self._server = server
        self._kit = kit
        self._wait = wait
        # With its own kit the server's operator may dial it by any name, such as localhost.
        self._name = SERVICE if SERVICE in hosts_of(kit.certificate) else None

    def ask(self, method: str, ids: Iterable[str], reply: Any, **fields: Any) -> Any:
        request = pb.JobIds(ids=ids, **fields).SerializeToString()
        try:
            with self._dial() as channel:
                call: Any = channel.unary_unary(channels.STANDING + method, None, reply.FromString)
                return call(request, timeout=_CALL_SECONDS)
        except grpc.RpcError as error:
            obstacle = self._obstacle(error)
        raise UnreachableError(f"no answer from the server at {self._server}: {obstacle}")

    def jobs(self) -> Iterator[pb.JobInfo]:
        """All that the caller may see, newest first. Each page is fetched when it is reached."""
        page = self.ask("ListJobs", (), pb.JobList)
        yield from page.jobs
        while page.has_more:
            page = self.ask("ListJobs", (), pb.JobList, before=page.jobs[-1].id)
            yield from page.jobs

    def detach(self, submission: pb.Submission) -> str:
        with contextlib.closing(self._updates(submission)) as updates:
            next(updates)
        return document_of(submission).id

    def submit(
        self, submission: pb.Submission, out: Path | None, show: Show, fresh: bool = False
    ) -> Result:
        """Submit a job, and wait for its result.

        With `out`, the same job again carries on with the submission that was cut short, unless
        that has ended meanwhile: its answer may be of yesterday's data.
        """
        if out is None:
            return self.result(submission, None, show)
        with locked(out, "--out"):
            require_writable(out, "--out")
            earlier = None if fresh else _pending_in(out)
            is_same = earlier is not None and earlier.is_same_job(document_of(submission))
            if earlier and is_same and self._is_under_way(earlier.id, out):
                return self.result(earlier.id, out, show)
            write_bytes(out / PENDING, submission.SerializeToString())
            return self.result(submission, out, show)

    def _is_under_way(self, job_id: str, out: Path) -> bool:
        """False if the job never arrived. Raise if it has ended."""
        try:
            with contextlib.closing(self._updates(job_id)) as updates:
                job = next(updates).job
        except InputError:
            return False
        if job.status in UNFINISHED:
            log.warning(f"taking up job {job_id}, which was submitted at {job.submitted}")
            return True
        (job,) = self.ask("ListJobs", [job_id], pb.JobList).jobs
        raise InputError(
            f"this job was already submitted at {job.submitted}, and has ended unwatched as"
            f" {job.status}; get that result with `fedsp fetch {job_id} --out {out}`, or run it"
            " again on today's data with --fresh"
        )

    def result(self, job: pb.Submission | str, out: Path | None, show: Show) -> Result:
        """Wait for the job's end, and write its files. Raise if it has failed."""
        files: dict[str, bytearray] = {}
        for update in self._updates(job, files.clear):
            if is_run_file(update.file):
                files.setdefault(update.file, bytearray()).extend(update.piece)
            elif update.HasField("job"):
                info = update.job
                if "result.json" not in files:
                    show(info)
        contents = {name: bytes(content) for name, content in files.items()}
        if "result.json" not in contents:
            raise FedspError("the server has lost this job's files; submit it again")
        contents["result.json"] = contents.pop("result.json")
        result = _result_in(contents, info.id)
        if out is not None:
            _write(out, contents, info.id)
        if info.status in ("failed", "cancelled"):
            kind = InputError if info.is_bad_input else FedspError
            raise kind(f"job {info.id} failed: {printable(info.message)}")
        if info.unanswered:
            log.warning(f"{listed(list(info.unanswered))} did not get the answer; pass it on")
        return result

    def _updates(self, job: pb.Submission | str, restart: Callable[[], None] = lambda: None) -> Any:
        """The server's updates on a job.

        They go on across a restart of the server.
        """
        since = time.monotonic()
        pause = 0.05
        said = ""
        while True:
            restart()
            try:
                with self._dial() as channel:
                    for update in _call(channel, job):
                        since = 0.0
                        pause = 0.05
                        said = ""
                        if update.job.id:  # so that a job that was removed is not sent again
                            job = update.job.id
                        yield update
                return
            except grpc.RpcError as error:
                obstacle = self._obstacle(error)
                since = since or time.monotonic()
            if time.monotonic() - since > self._wait:
                raise UnreachableError(
                    f"gave up on the server at {self._server} after {self._wait:g} s ({obstacle});"
                    " check that it runs, and run the same command to carry on"
                )
            if obstacle != said:
                log.warning(f"waiting for the server at {self._server} ({(said := obstacle)})")
            time.sleep(pause := min(2 * pause, _LONGEST_PAUSE))

    @contextlib.contextmanager
    def _dial(self) -> Iterator[grpc.Channel]:
        """A channel to the server.

        A connection that has served well is kept, so that the next job saves the handshake.
        """
        key = os.getpid(), self._server, self._kit.certificate_pem
        channel = _kept.pop(key, None) or channels.dial_blocking(
            self._server, self._kit, self._name
        )
        try:
            yield channel
        except BaseException:
            channel.close()
            raise
        if _kept.setdefault(key, channel) is not channel:
            channel.close()

    def _obstacle(self, error: Any) -> str:
        """Raise if the server has refused, or waiting cannot help."""
        code = error.code()
        details = printable(error.details() or "")
        if code is grpc.StatusCode.INVALID_ARGUMENT:
            raise InputError(details) from None
        if code in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.FAILED_PRECONDITION):
            raise FedspError(f"the server refused: {details}") from None
        if code is grpc.StatusCode.UNIMPLEMENTED:
            raise FedspError(f"the server at {self._server} {NOT_STANDING}") from None
        return diagnose(self._server, self._kit, channels.status_of(error), self._name)


def announce_waiting(job: pb.JobInfo) -> None:
    log.info(f"job {job.id}: {printable(job.message)}")


def _call(channel: grpc.Channel, job: pb.Submission | str) -> Iterator[pb.JobUpdate]:
    method, request = ("Follow", pb.JobIds(ids=[job])) if isinstance(job, str) else ("Submit", job)
    call: Any = channel.unary_stream(channels.STANDING + method, None, pb.JobUpdate.FromString)
    return call(request.SerializeToString())


def _pending_in(out: Path) -> Document | None:
    with contextlib.suppress(OSError, InputError, DecodeError):
        return document_of(pb.Submission.FromString((out / PENDING).read_bytes()))
    return None


def _write(out: Path, contents: dict[str, bytes], job_id: str) -> None:
    earlier = out / "result.json"
    if not (earlier.is_file() and earlier.read_bytes() == contents["result.json"]):
        move_aside(out, run_files(out))
    write_together(out, contents, ())
    if (pending := _pending_in(out)) is None or pending.id == job_id:
        (out / PENDING).unlink(missing_ok=True)


def _result_in(contents: dict[str, bytes], job_id: str) -> Result:
    arrays = {}
    try:
        if "solution.npz" in contents:
            with np.load(io.BytesIO(contents["solution.npz"])) as stored:
                arrays = dict(stored)
        result = from_summary(json.loads(contents["result.json"]), arrays)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise FedspError(
            f"the server's files of job {job_id} are damaged; submit the job again"
        ) from None
    return result.changed(message=printable(result.message), _model=contents.get("model.json"))
