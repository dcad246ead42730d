"""A job as its analyst signs it. It names no file, so whoever reads it opens none."""

import hashlib
import io
import os
import secrets
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, printable
from fedsp.core.settings import from_python
from fedsp.job.parse import JobSource, job_from, job_settings, load_job, with_files_read
from fedsp.job.spec import Job
from fedsp.job.start import Start
from fedsp.standing.study import Study, is_study, study_from
from fedsp.storage.files import replacing
from fedsp.tables.arrays import read_array
from fedsp.tables.options import DataOptions
from fedsp.wire import standing_pb2 as pb
from fedsp.wire.kit import Kit

FORMAT = 2  # from 2, the job states `secure_aggregation`
_PURPOSE = b"fedsp submission 1\0"
# Names among the arrays
_COST = "cost"
_START = "start."


class Document(Struct, frozen=True, kw_only=True):
    """The part of a submission that the analyst signs."""

    format: int = FORMAT
    id: Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
    analyst: str
    time: Annotated[float, Meta(ge=0, le=1e11)]
    name: Annotated[str, Meta(max_length=100)]
    job: dict[str, Any]
    arrays: str
    is_earlier_answer: bool = False  # of the start

    @property
    def study(self) -> Study | None:
        """The study, if this is one and not a job."""
        is_one = is_study(self.job)
        return study_from(from_python(self.job, "the submitted study")) if is_one else None

    def loaded(self) -> Job:
        """The job, without its arrays."""
        job = job_from(from_python(self.job, "the submitted job"), None)
        if job.terms.server_is_site or not job.dataset:
            raise InputError("a submitted job needs a `dataset`, and `server_is_site: false`")
        for key, most in (
            ("join", limits.SUBMITTED_JOIN_SECONDS),
            ("round", limits.SUBMITTED_ROUND_SECONDS),
        ):
            if getattr(job.timeouts, key) > most:
                raise InputError(f"timeouts.{key}: a submitted job may have {most:,} s at most")
        if len(msgspec.json.encode(self.job.get("data"))) > limits.SUBMITTED_DATA_BYTES:
            most = limits.SUBMITTED_DATA_BYTES
            raise InputError(f"data: a steward must read it all, so the limit is {most:,} bytes")
        return job

    def is_same_job(self, other: "Document") -> bool:
        return replace(self, id=other.id, time=other.time) == other


def signed(source: JobSource, overrides: Iterable[str], kit: Kit) -> pb.Submission:
    overrides = list(overrides)
    is_file = not isinstance(source, Mapping)
    where = os.fspath(source) if not isinstance(source, Mapping) else "the job"
    given = source
    if isinstance(source, Mapping):
        source = {key: value for key, value in source.items() if key != "start"}
    root = job_settings(source, overrides)
    if is_study(root.value):
        study = study_from(root)
        if study.is_over:
            raise root.value["until"].error("until", "has passed; give the study's last day")
        return _sealed(kit, study.study, root.plain(), b"", False)
    job = load_job(given, ["server_is_site=false", *overrides], across_owners=True)
    keys = {key: value for key, value in root.plain().items() if key not in ("start", "shift")}
    if str(keys.get("server_is_site")).lower() in ("true", "yes", "on"):
        raise InputError(f"{where}: a standing server holds no data; remove server_is_site")
    if job.read:
        raise InputError(f"{where}: each site has `read` in its own file; remove it here")
    if not job.dataset:
        raise InputError(f"{where}: needs `dataset: NAME`; `fedsp datasets` lists those on offer")
    keys["problem"] = with_files_read(root, os.path.dirname(where) if is_file else "").plain()
    start = job.start.loaded() if job.start else Start("")
    arrays = {_START + name: array for name, array in start.blocks.items()}
    if cost := job.terms.problem.cost_file:
        arrays[_COST] = read_array(cost, DataOptions())
        keys["problem"]["cost"] = "given"
    packed = io.BytesIO()
    if arrays:
        np.savez_compressed(packed, **arrays)  # type: ignore[arg-type]
    keys |= {"server_is_site": False, "secure_aggregation": job.terms.secure_aggregation}
    name = Path(where).stem if is_file and Path(where).stem != "job" else _title(job)
    return _sealed(kit, name, keys, packed.getvalue(), start.is_earlier_answer)


def _title(job: Job) -> str:
    """A name for a job whose file has none of its own."""
    options = job.terms.data
    subject = options.formula or options.target
    return f"{job.terms.problem_name} " + (f"of {subject}" if subject else f"on {job.dataset}")


def _sealed(
    kit: Kit, name: str, keys: dict[str, Any], arrays: bytes, is_earlier_answer: bool
) -> pb.Submission:
    document = Document(
        id=secrets.token_hex(8),
        analyst=kit.name,
        time=time.time(),
        name=printable(name, 100),
        job=_as_text(keys),
        arrays=hashlib.sha256(arrays).hexdigest(),
        is_earlier_answer=is_earlier_answer,
    )
    text = msgspec.json.encode(document)
    submission = pb.Submission(
        document=text,
        signature=kit.sign(_PURPOSE + text),
        certificate=kit.certificate_der,
        arrays=arrays,
    )
    require_within_limits(submission)
    return submission


def _as_text(value: Any) -> Any:
    """Settings as text, as a job file has them: JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_as_text, value))
    return None if value is None else str(value)


def require_within_limits(submission: pb.Submission) -> None:
    for what, content, limit in (
        ("job", submission.document, limits.JOB_BYTES),
        ("job's start and cost", submission.arrays, limits.SUBMITTED_ARRAY_BYTES),
    ):
        if len(content) > limit:
            raise InputError(f"the {what} has {len(content):,} bytes, and the limit is {limit:,}")


def document_of(submission: pb.Submission) -> Document:
    try:
        if msgspec.json.decode(submission.document)["format"] > FORMAT:
            raise InputError("this job was submitted by a newer fedsp; upgrade")
        return msgspec.json.decode(submission.document, type=Document)
    except (msgspec.MsgspecError, TypeError, KeyError, RecursionError):
        raise InputError("the submission is damaged; submit the job again") from None


def verified(submission: pb.Submission, kit: Kit) -> Document:
    """The document, if the analyst whom it names has signed it."""
    require_within_limits(submission)
    document = document_of(submission)
    message = _PURPOSE + submission.document
    kit.verify(
        document.analyst, submission.certificate, message, submission.signature, "analyst", "job"
    )
    return document


def require_signed_arrays(submission: pb.Submission, document: Document) -> None:
    if hashlib.sha256(submission.arrays).hexdigest() != document.arrays:
        raise FedspError("its start or its cost is not the one that its analyst signed")


def with_arrays(submission: pb.Submission, folder: Path) -> Job:
    """The whole job, whose arrays are kept in this folder."""
    document = document_of(submission)
    job = document.loaded()
    arrays = {}
    if submission.arrays:
        with replacing(folder / "arrays.npz") as file:
            file.write(submission.arrays)
        arrays = Start("the submitted job", path=str(folder / "arrays.npz")).loaded().blocks
    if job.terms.problem.cost_file:
        with replacing(folder / "cost.npy") as file:
            np.save(file, arrays.pop(_COST, np.zeros(1)))
        problem = replace(job.terms.problem, cost=str(folder / "cost.npy"))
        job = replace(job, terms=replace(job.terms, problem=problem))
    blocks = {name.removeprefix(_START): array for name, array in arrays.items()}
    start = Start("the submitted job", blocks, None, document.is_earlier_answer)
    return replace(job, start=start) if blocks else job
