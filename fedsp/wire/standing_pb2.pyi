from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Submission(_message.Message):
    __slots__ = ("document", "signature", "certificate", "arrays")
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    document: bytes
    signature: bytes
    certificate: bytes
    arrays: bytes
    def __init__(self, document: _Optional[bytes] = ..., signature: _Optional[bytes] = ..., certificate: _Optional[bytes] = ..., arrays: _Optional[bytes] = ...) -> None: ...

class SiteMessage(_message.Message):
    __slots__ = ("hello", "datasets", "part", "receipt")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    DATASETS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    hello: SiteHello
    datasets: DatasetList
    part: Part
    receipt: Receipt
    def __init__(self, hello: _Optional[_Union[SiteHello, _Mapping]] = ..., datasets: _Optional[_Union[DatasetList, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class SiteHello(_message.Message):
    __slots__ = ("instance", "open_jobs", "revision", "version")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    OPEN_JOBS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    instance: str
    open_jobs: _containers.RepeatedScalarFieldContainer[str]
    revision: int
    version: str
    def __init__(self, instance: _Optional[str] = ..., open_jobs: _Optional[_Iterable[str]] = ..., revision: _Optional[int] = ..., version: _Optional[str] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("document", "signature", "certificate")
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    document: bytes
    signature: bytes
    certificate: bytes
    def __init__(self, document: _Optional[bytes] = ..., signature: _Optional[bytes] = ..., certificate: _Optional[bytes] = ...) -> None: ...

class DatasetList(_message.Message):
    __slots__ = ("datasets",)
    DATASETS_FIELD_NUMBER: _ClassVar[int]
    datasets: _containers.RepeatedCompositeFieldContainer[Dataset]
    def __init__(self, datasets: _Optional[_Iterable[_Union[Dataset, _Mapping]]] = ...) -> None: ...

class Dataset(_message.Message):
    __slots__ = ("name", "kind", "columns")
    NAME_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    name: str
    kind: str
    columns: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., kind: _Optional[str] = ..., columns: _Optional[_Iterable[str]] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("job", "state", "reason")
    JOB_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    job: str
    state: str
    reason: str
    def __init__(self, job: _Optional[str] = ..., state: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class JobNotice(_message.Message):
    __slots__ = ("job", "phase", "submission", "message", "has_answer", "receipt")
    class Phase(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        PHASE_WAITING: _ClassVar[JobNotice.Phase]
        PHASE_RUNNING: _ClassVar[JobNotice.Phase]
        PHASE_ENDED: _ClassVar[JobNotice.Phase]
    PHASE_WAITING: JobNotice.Phase
    PHASE_RUNNING: JobNotice.Phase
    PHASE_ENDED: JobNotice.Phase
    JOB_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    SUBMISSION_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    HAS_ANSWER_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    job: str
    phase: JobNotice.Phase
    submission: Submission
    message: str
    has_answer: bool
    receipt: Receipt
    def __init__(self, job: _Optional[str] = ..., phase: _Optional[_Union[JobNotice.Phase, str]] = ..., submission: _Optional[_Union[Submission, _Mapping]] = ..., message: _Optional[str] = ..., has_answer: bool = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class JobIds(_message.Message):
    __slots__ = ("ids", "before", "older_than")
    IDS_FIELD_NUMBER: _ClassVar[int]
    BEFORE_FIELD_NUMBER: _ClassVar[int]
    OLDER_THAN_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[str]
    before: str
    older_than: float
    def __init__(self, ids: _Optional[_Iterable[str]] = ..., before: _Optional[str] = ..., older_than: _Optional[float] = ...) -> None: ...

class JobList(_message.Message):
    __slots__ = ("jobs", "has_more")
    JOBS_FIELD_NUMBER: _ClassVar[int]
    HAS_MORE_FIELD_NUMBER: _ClassVar[int]
    jobs: _containers.RepeatedCompositeFieldContainer[JobInfo]
    has_more: bool
    def __init__(self, jobs: _Optional[_Iterable[_Union[JobInfo, _Mapping]]] = ..., has_more: bool = ...) -> None: ...

class JobInfo(_message.Message):
    __slots__ = ("id", "status", "analyst", "name", "problem", "dataset", "message", "sites", "submitted", "history", "is_bad_input", "cause", "awaited", "since", "finished", "unanswered", "removed", "purpose")
    class SitesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    ANALYST_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    DATASET_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    SUBMITTED_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    IS_BAD_INPUT_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    AWAITED_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    UNANSWERED_FIELD_NUMBER: _ClassVar[int]
    REMOVED_FIELD_NUMBER: _ClassVar[int]
    PURPOSE_FIELD_NUMBER: _ClassVar[int]
    id: str
    status: str
    analyst: str
    name: str
    problem: str
    dataset: str
    message: str
    sites: _containers.ScalarMap[str, str]
    submitted: str
    history: _containers.RepeatedScalarFieldContainer[str]
    is_bad_input: bool
    cause: str
    awaited: _containers.RepeatedScalarFieldContainer[str]
    since: str
    finished: str
    unanswered: _containers.RepeatedScalarFieldContainer[str]
    removed: str
    purpose: str
    def __init__(self, id: _Optional[str] = ..., status: _Optional[str] = ..., analyst: _Optional[str] = ..., name: _Optional[str] = ..., problem: _Optional[str] = ..., dataset: _Optional[str] = ..., message: _Optional[str] = ..., sites: _Optional[_Mapping[str, str]] = ..., submitted: _Optional[str] = ..., history: _Optional[_Iterable[str]] = ..., is_bad_input: bool = ..., cause: _Optional[str] = ..., awaited: _Optional[_Iterable[str]] = ..., since: _Optional[str] = ..., finished: _Optional[str] = ..., unanswered: _Optional[_Iterable[str]] = ..., removed: _Optional[str] = ..., purpose: _Optional[str] = ...) -> None: ...

class JobUpdate(_message.Message):
    __slots__ = ("job", "file", "piece")
    JOB_FIELD_NUMBER: _ClassVar[int]
    FILE_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    job: JobInfo
    file: str
    piece: bytes
    def __init__(self, job: _Optional[_Union[JobInfo, _Mapping]] = ..., file: _Optional[str] = ..., piece: _Optional[bytes] = ...) -> None: ...

class SiteList(_message.Message):
    __slots__ = ("sites", "others")
    SITES_FIELD_NUMBER: _ClassVar[int]
    OTHERS_FIELD_NUMBER: _ClassVar[int]
    sites: _containers.RepeatedCompositeFieldContainer[SiteInfo]
    others: _containers.RepeatedCompositeFieldContainer[SiteInfo]
    def __init__(self, sites: _Optional[_Iterable[_Union[SiteInfo, _Mapping]]] = ..., others: _Optional[_Iterable[_Union[SiteInfo, _Mapping]]] = ...) -> None: ...

class SiteInfo(_message.Message):
    __slots__ = ("name", "connected", "datasets", "version", "expires")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    DATASETS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_FIELD_NUMBER: _ClassVar[int]
    name: str
    connected: bool
    datasets: _containers.RepeatedCompositeFieldContainer[Dataset]
    version: str
    expires: str
    def __init__(self, name: _Optional[str] = ..., connected: bool = ..., datasets: _Optional[_Iterable[_Union[Dataset, _Mapping]]] = ..., version: _Optional[str] = ..., expires: _Optional[str] = ...) -> None: ...
