from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Frame(_message.Message):
    __slots__ = ("data", "id", "chunk", "sizes", "join", "welcome", "profile", "start", "ready", "task", "reply", "finish", "failure", "refusal", "notice", "screen", "survey", "holdings", "checkpoint", "rekey", "key", "keys", "connect", "hello", "swap", "sealed")
    DATA_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    SIZES_FIELD_NUMBER: _ClassVar[int]
    JOIN_FIELD_NUMBER: _ClassVar[int]
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    NOTICE_FIELD_NUMBER: _ClassVar[int]
    SCREEN_FIELD_NUMBER: _ClassVar[int]
    SURVEY_FIELD_NUMBER: _ClassVar[int]
    HOLDINGS_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    REKEY_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    CONNECT_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    SWAP_FIELD_NUMBER: _ClassVar[int]
    SEALED_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    id: int
    chunk: int
    sizes: _containers.RepeatedScalarFieldContainer[int]
    join: Join
    welcome: Welcome
    profile: Profile
    start: Start
    ready: Ready
    task: Task
    reply: Reply
    finish: Finish
    failure: Failure
    refusal: Refusal
    notice: Notice
    screen: Screen
    survey: Survey
    holdings: Holdings
    checkpoint: Checkpoint
    rekey: Rekey
    key: Key
    keys: Keys
    connect: Connect
    hello: Hello
    swap: Swap
    sealed: Sealed
    def __init__(self, data: _Optional[bytes] = ..., id: _Optional[int] = ..., chunk: _Optional[int] = ..., sizes: _Optional[_Iterable[int]] = ..., join: _Optional[_Union[Join, _Mapping]] = ..., welcome: _Optional[_Union[Welcome, _Mapping]] = ..., profile: _Optional[_Union[Profile, _Mapping]] = ..., start: _Optional[_Union[Start, _Mapping]] = ..., ready: _Optional[_Union[Ready, _Mapping]] = ..., task: _Optional[_Union[Task, _Mapping]] = ..., reply: _Optional[_Union[Reply, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., refusal: _Optional[_Union[Refusal, _Mapping]] = ..., notice: _Optional[_Union[Notice, _Mapping]] = ..., screen: _Optional[_Union[Screen, _Mapping]] = ..., survey: _Optional[_Union[Survey, _Mapping]] = ..., holdings: _Optional[_Union[Holdings, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., rekey: _Optional[_Union[Rekey, _Mapping]] = ..., key: _Optional[_Union[Key, _Mapping]] = ..., keys: _Optional[_Union[Keys, _Mapping]] = ..., connect: _Optional[_Union[Connect, _Mapping]] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., swap: _Optional[_Union[Swap, _Mapping]] = ..., sealed: _Optional[_Union[Sealed, _Mapping]] = ...) -> None: ...

class Join(_message.Message):
    __slots__ = ("version", "name", "instance", "revision", "process", "tasks")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    PROCESS_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    version: int
    name: str
    instance: str
    revision: int
    process: str
    tasks: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, version: _Optional[int] = ..., name: _Optional[str] = ..., instance: _Optional[str] = ..., revision: _Optional[int] = ..., process: _Optional[str] = ..., tasks: _Optional[_Iterable[str]] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("version", "run", "terms", "index", "chunk_bytes", "resumable", "patience", "finished", "revision")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CHUNK_BYTES_FIELD_NUMBER: _ClassVar[int]
    RESUMABLE_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    version: int
    run: str
    terms: str
    index: int
    chunk_bytes: int
    resumable: bool
    patience: float
    finished: bool
    revision: int
    def __init__(self, version: _Optional[int] = ..., run: _Optional[str] = ..., terms: _Optional[str] = ..., index: _Optional[int] = ..., chunk_bytes: _Optional[int] = ..., resumable: bool = ..., patience: _Optional[float] = ..., finished: bool = ..., revision: _Optional[int] = ...) -> None: ...

class Profile(_message.Message):
    __slots__ = ("weight", "rows", "shape", "features", "target", "labels", "named", "sparse", "zero_based", "private_set", "fingerprint", "calls", "address", "groups", "held_out", "tensors", "queries_left", "lacks_record", "compared", "confirmed", "notes", "unused_recodes", "unused_words", "checksums", "has_few_codes", "min_rows", "marks", "remembered", "held_back", "validation_rows", "metrics", "weighs_rows", "loss_is_no_mean", "players", "maximised", "sets", "has_own_losses", "trains", "threads")
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    NAMED_FIELD_NUMBER: _ClassVar[int]
    SPARSE_FIELD_NUMBER: _ClassVar[int]
    ZERO_BASED_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_SET_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    CALLS_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    HELD_OUT_FIELD_NUMBER: _ClassVar[int]
    TENSORS_FIELD_NUMBER: _ClassVar[int]
    QUERIES_LEFT_FIELD_NUMBER: _ClassVar[int]
    LACKS_RECORD_FIELD_NUMBER: _ClassVar[int]
    COMPARED_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    UNUSED_RECODES_FIELD_NUMBER: _ClassVar[int]
    UNUSED_WORDS_FIELD_NUMBER: _ClassVar[int]
    CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    HAS_FEW_CODES_FIELD_NUMBER: _ClassVar[int]
    MIN_ROWS_FIELD_NUMBER: _ClassVar[int]
    MARKS_FIELD_NUMBER: _ClassVar[int]
    REMEMBERED_FIELD_NUMBER: _ClassVar[int]
    HELD_BACK_FIELD_NUMBER: _ClassVar[int]
    VALIDATION_ROWS_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    WEIGHS_ROWS_FIELD_NUMBER: _ClassVar[int]
    LOSS_IS_NO_MEAN_FIELD_NUMBER: _ClassVar[int]
    PLAYERS_FIELD_NUMBER: _ClassVar[int]
    MAXIMISED_FIELD_NUMBER: _ClassVar[int]
    SETS_FIELD_NUMBER: _ClassVar[int]
    HAS_OWN_LOSSES_FIELD_NUMBER: _ClassVar[int]
    TRAINS_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    weight: float
    rows: int
    shape: _containers.RepeatedScalarFieldContainer[int]
    features: _containers.RepeatedCompositeFieldContainer[Feature]
    target: str
    labels: _containers.RepeatedScalarFieldContainer[str]
    named: bool
    sparse: bool
    zero_based: bool
    private_set: bool
    fingerprint: str
    calls: int
    address: str
    groups: _containers.RepeatedScalarFieldContainer[str]
    held_out: int
    tensors: _containers.RepeatedCompositeFieldContainer[Tensor]
    queries_left: int
    lacks_record: bool
    compared: _containers.RepeatedScalarFieldContainer[str]
    confirmed: _containers.RepeatedScalarFieldContainer[str]
    notes: _containers.RepeatedScalarFieldContainer[str]
    unused_recodes: _containers.RepeatedScalarFieldContainer[bool]
    unused_words: _containers.RepeatedScalarFieldContainer[bool]
    checksums: _containers.RepeatedScalarFieldContainer[int]
    has_few_codes: bool
    min_rows: int
    marks: _containers.RepeatedScalarFieldContainer[str]
    remembered: _containers.RepeatedScalarFieldContainer[str]
    held_back: _containers.RepeatedScalarFieldContainer[str]
    validation_rows: int
    metrics: _containers.RepeatedScalarFieldContainer[str]
    weighs_rows: bool
    loss_is_no_mean: bool
    players: _containers.RepeatedScalarFieldContainer[str]
    maximised: _containers.RepeatedScalarFieldContainer[str]
    sets: _containers.RepeatedScalarFieldContainer[str]
    has_own_losses: bool
    trains: bool
    threads: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, weight: _Optional[float] = ..., rows: _Optional[int] = ..., shape: _Optional[_Iterable[int]] = ..., features: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., target: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ..., named: bool = ..., sparse: bool = ..., zero_based: bool = ..., private_set: bool = ..., fingerprint: _Optional[str] = ..., calls: _Optional[int] = ..., address: _Optional[str] = ..., groups: _Optional[_Iterable[str]] = ..., held_out: _Optional[int] = ..., tensors: _Optional[_Iterable[_Union[Tensor, _Mapping]]] = ..., queries_left: _Optional[int] = ..., lacks_record: bool = ..., compared: _Optional[_Iterable[str]] = ..., confirmed: _Optional[_Iterable[str]] = ..., notes: _Optional[_Iterable[str]] = ..., unused_recodes: _Optional[_Iterable[bool]] = ..., unused_words: _Optional[_Iterable[bool]] = ..., checksums: _Optional[_Iterable[int]] = ..., has_few_codes: bool = ..., min_rows: _Optional[int] = ..., marks: _Optional[_Iterable[str]] = ..., remembered: _Optional[_Iterable[str]] = ..., held_back: _Optional[_Iterable[str]] = ..., validation_rows: _Optional[int] = ..., metrics: _Optional[_Iterable[str]] = ..., weighs_rows: bool = ..., loss_is_no_mean: bool = ..., players: _Optional[_Iterable[str]] = ..., maximised: _Optional[_Iterable[str]] = ..., sets: _Optional[_Iterable[str]] = ..., has_own_losses: bool = ..., trains: bool = ..., threads: _Optional[_Iterable[int]] = ...) -> None: ...

class Tensor(_message.Message):
    __slots__ = ("name", "shape", "kind", "digest")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    name: str
    shape: _containers.RepeatedScalarFieldContainer[int]
    kind: str
    digest: str
    def __init__(self, name: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ..., kind: _Optional[str] = ..., digest: _Optional[str] = ...) -> None: ...

class Feature(_message.Message):
    __slots__ = ("name", "levels", "numeric")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    NUMERIC_FIELD_NUMBER: _ClassVar[int]
    name: str
    levels: _containers.RepeatedScalarFieldContainer[str]
    numeric: bool
    def __init__(self, name: _Optional[str] = ..., levels: _Optional[_Iterable[str]] = ..., numeric: bool = ...) -> None: ...

class Schema(_message.Message):
    __slots__ = ("rows", "shape", "features", "target", "labels", "named", "sparse", "zero_based", "private_set", "groups", "held_out", "group_rows", "has_classes", "tensors", "totals", "compared", "validation_rows", "screening", "players", "sets", "trains", "threads")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    NAMED_FIELD_NUMBER: _ClassVar[int]
    SPARSE_FIELD_NUMBER: _ClassVar[int]
    ZERO_BASED_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_SET_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    HELD_OUT_FIELD_NUMBER: _ClassVar[int]
    GROUP_ROWS_FIELD_NUMBER: _ClassVar[int]
    HAS_CLASSES_FIELD_NUMBER: _ClassVar[int]
    TENSORS_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    COMPARED_FIELD_NUMBER: _ClassVar[int]
    VALIDATION_ROWS_FIELD_NUMBER: _ClassVar[int]
    SCREENING_FIELD_NUMBER: _ClassVar[int]
    PLAYERS_FIELD_NUMBER: _ClassVar[int]
    SETS_FIELD_NUMBER: _ClassVar[int]
    TRAINS_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    shape: _containers.RepeatedScalarFieldContainer[int]
    features: _containers.RepeatedCompositeFieldContainer[Feature]
    target: str
    labels: _containers.RepeatedScalarFieldContainer[str]
    named: bool
    sparse: bool
    zero_based: bool
    private_set: bool
    groups: _containers.RepeatedScalarFieldContainer[str]
    held_out: int
    group_rows: _containers.RepeatedScalarFieldContainer[int]
    has_classes: bool
    tensors: _containers.RepeatedCompositeFieldContainer[Tensor]
    totals: _containers.RepeatedScalarFieldContainer[float]
    compared: _containers.RepeatedScalarFieldContainer[str]
    validation_rows: int
    screening: str
    players: _containers.RepeatedScalarFieldContainer[str]
    sets: _containers.RepeatedScalarFieldContainer[str]
    trains: bool
    threads: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, rows: _Optional[int] = ..., shape: _Optional[_Iterable[int]] = ..., features: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., target: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ..., named: bool = ..., sparse: bool = ..., zero_based: bool = ..., private_set: bool = ..., groups: _Optional[_Iterable[str]] = ..., held_out: _Optional[int] = ..., group_rows: _Optional[_Iterable[int]] = ..., has_classes: bool = ..., tensors: _Optional[_Iterable[_Union[Tensor, _Mapping]]] = ..., totals: _Optional[_Iterable[float]] = ..., compared: _Optional[_Iterable[str]] = ..., validation_rows: _Optional[int] = ..., screening: _Optional[str] = ..., players: _Optional[_Iterable[str]] = ..., sets: _Optional[_Iterable[str]] = ..., trains: bool = ..., threads: _Optional[_Iterable[int]] = ...) -> None: ...

class Screen(_message.Message):
    __slots__ = ("screening",)
    SCREENING_FIELD_NUMBER: _ClassVar[int]
    screening: str
    def __init__(self, screening: _Optional[str] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("schema", "position", "weight", "first_row", "neighbours", "has_origin", "total_weight")
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOURS_FIELD_NUMBER: _ClassVar[int]
    HAS_ORIGIN_FIELD_NUMBER: _ClassVar[int]
    TOTAL_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    schema: Schema
    position: int
    weight: float
    first_row: int
    neighbours: _containers.RepeatedCompositeFieldContainer[Neighbour]
    has_origin: bool
    total_weight: float
    def __init__(self, schema: _Optional[_Union[Schema, _Mapping]] = ..., position: _Optional[int] = ..., weight: _Optional[float] = ..., first_row: _Optional[int] = ..., neighbours: _Optional[_Iterable[_Union[Neighbour, _Mapping]]] = ..., has_origin: bool = ..., total_weight: _Optional[float] = ...) -> None: ...

class Ready(_message.Message):
    __slots__ = ("durable",)
    DURABLE_FIELD_NUMBER: _ClassVar[int]
    durable: bool
    def __init__(self, durable: bool = ...) -> None: ...

class Finish(_message.Message):
    __slots__ = ("status", "message", "summary", "schema", "blocks", "extras", "narrow_sizes", "unchecked")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    EXTRAS_FIELD_NUMBER: _ClassVar[int]
    NARROW_SIZES_FIELD_NUMBER: _ClassVar[int]
    UNCHECKED_FIELD_NUMBER: _ClassVar[int]
    status: str
    message: str
    summary: str
    schema: Schema
    blocks: _containers.RepeatedScalarFieldContainer[str]
    extras: int
    narrow_sizes: _containers.RepeatedScalarFieldContainer[int]
    unchecked: bool
    def __init__(self, status: _Optional[str] = ..., message: _Optional[str] = ..., summary: _Optional[str] = ..., schema: _Optional[_Union[Schema, _Mapping]] = ..., blocks: _Optional[_Iterable[str]] = ..., extras: _Optional[int] = ..., narrow_sizes: _Optional[_Iterable[int]] = ..., unchecked: bool = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("kind", "message")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_OTHER: _ClassVar[Failure.Kind]
        KIND_INPUT: _ClassVar[Failure.Kind]
        KIND_DIVERGED: _ClassVar[Failure.Kind]
        KIND_LINK: _ClassVar[Failure.Kind]
        KIND_ORACLE: _ClassVar[Failure.Kind]
        KIND_UNDEFINED: _ClassVar[Failure.Kind]
        KIND_RESOURCE: _ClassVar[Failure.Kind]
    KIND_OTHER: Failure.Kind
    KIND_INPUT: Failure.Kind
    KIND_DIVERGED: Failure.Kind
    KIND_LINK: Failure.Kind
    KIND_ORACLE: Failure.Kind
    KIND_UNDEFINED: Failure.Kind
    KIND_RESOURCE: Failure.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    kind: Failure.Kind
    message: str
    def __init__(self, kind: _Optional[_Union[Failure.Kind, str]] = ..., message: _Optional[str] = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("message", "retry")
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    message: str
    retry: bool
    def __init__(self, message: _Optional[str] = ..., retry: bool = ...) -> None: ...

class Notice(_message.Message):
    __slots__ = ("message",)
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    message: str
    def __init__(self, message: _Optional[str] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("position", "mask", "rounding", "evaluate", "summarise", "measure_constants", "skip_steps", "local_steps", "play", "own_start", "respond", "collect", "mirror_steps", "sliding_steps", "relay", "barycenter_steps", "transport_steps", "offer_bound", "transport_cost", "linearise", "measure_stiffness", "dependence", "quadratics", "confine", "sum_figures", "count_ranks", "first_weights", "minibatch", "score_network", "private_gram", "private_gradient", "private_minibatch", "private_weighted_gradient", "dual_steps", "profile_loss", "information", "describe_cohort", "sum_gains", "describe_columns", "suggest_scales", "propose", "regret", "rank", "commit", "scaled_sum", "plugin_task", "correction", "bregman_step", "corrected_steps", "game_steps")
    POSITION_FIELD_NUMBER: _ClassVar[int]
    MASK_FIELD_NUMBER: _ClassVar[int]
    ROUNDING_FIELD_NUMBER: _ClassVar[int]
    EVALUATE_FIELD_NUMBER: _ClassVar[int]
    SUMMARISE_FIELD_NUMBER: _ClassVar[int]
    MEASURE_CONSTANTS_FIELD_NUMBER: _ClassVar[int]
    SKIP_STEPS_FIELD_NUMBER: _ClassVar[int]
    LOCAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    PLAY_FIELD_NUMBER: _ClassVar[int]
    OWN_START_FIELD_NUMBER: _ClassVar[int]
    RESPOND_FIELD_NUMBER: _ClassVar[int]
    COLLECT_FIELD_NUMBER: _ClassVar[int]
    MIRROR_STEPS_FIELD_NUMBER: _ClassVar[int]
    SLIDING_STEPS_FIELD_NUMBER: _ClassVar[int]
    RELAY_FIELD_NUMBER: _ClassVar[int]
    BARYCENTER_STEPS_FIELD_NUMBER: _ClassVar[int]
    TRANSPORT_STEPS_FIELD_NUMBER: _ClassVar[int]
    OFFER_BOUND_FIELD_NUMBER: _ClassVar[int]
    TRANSPORT_COST_FIELD_NUMBER: _ClassVar[int]
    LINEARISE_FIELD_NUMBER: _ClassVar[int]
    MEASURE_STIFFNESS_FIELD_NUMBER: _ClassVar[int]
    DEPENDENCE_FIELD_NUMBER: _ClassVar[int]
    QUADRATICS_FIELD_NUMBER: _ClassVar[int]
    CONFINE_FIELD_NUMBER: _ClassVar[int]
    SUM_FIGURES_FIELD_NUMBER: _ClassVar[int]
    COUNT_RANKS_FIELD_NUMBER: _ClassVar[int]
    FIRST_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    MINIBATCH_FIELD_NUMBER: _ClassVar[int]
    SCORE_NETWORK_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_GRAM_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_GRADIENT_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_MINIBATCH_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_WEIGHTED_GRADIENT_FIELD_NUMBER: _ClassVar[int]
    DUAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    PROFILE_LOSS_FIELD_NUMBER: _ClassVar[int]
    INFORMATION_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_COHORT_FIELD_NUMBER: _ClassVar[int]
    SUM_GAINS_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    SUGGEST_SCALES_FIELD_NUMBER: _ClassVar[int]
    PROPOSE_FIELD_NUMBER: _ClassVar[int]
    REGRET_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    SCALED_SUM_FIELD_NUMBER: _ClassVar[int]
    PLUGIN_TASK_FIELD_NUMBER: _ClassVar[int]
    CORRECTION_FIELD_NUMBER: _ClassVar[int]
    BREGMAN_STEP_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_STEPS_FIELD_NUMBER: _ClassVar[int]
    GAME_STEPS_FIELD_NUMBER: _ClassVar[int]
    position: int
    mask: Mask
    rounding: Rounding
    evaluate: Evaluate
    summarise: Summarise
    measure_constants: MeasureConstants
    skip_steps: SkipSteps
    local_steps: LocalSteps
    play: Play
    own_start: OwnStart
    respond: Respond
    collect: Collect
    mirror_steps: MirrorSteps
    sliding_steps: SlidingSteps
    relay: Relay
    barycenter_steps: BarycenterSteps
    transport_steps: TransportSteps
    offer_bound: OfferBound
    transport_cost: TransportCost
    linearise: Linearise
    measure_stiffness: MeasureStiffness
    dependence: Dependence
    quadratics: Quadratics
    confine: Confine
    sum_figures: SumFigures
    count_ranks: CountRanks
    first_weights: FirstWeights
    minibatch: Minibatch
    score_network: ScoreNetwork
    private_gram: PrivateGram
    private_gradient: PrivateGradient
    private_minibatch: PrivateMinibatch
    private_weighted_gradient: PrivateWeightedGradient
    dual_steps: DualSteps
    profile_loss: ProfileLoss
    information: Information
    describe_cohort: DescribeCohort
    sum_gains: SumGains
    describe_columns: DescribeColumns
    suggest_scales: SuggestScales
    propose: Propose
    regret: Regret
    rank: Rank
    commit: Commit
    scaled_sum: ScaledSum
    plugin_task: PluginTask
    correction: Correction
    bregman_step: BregmanStep
    corrected_steps: CorrectedSteps
    game_steps: GameSteps
    def __init__(self, position: _Optional[int] = ..., mask: _Optional[_Union[Mask, _Mapping]] = ..., rounding: _Optional[_Union[Rounding, _Mapping]] = ..., evaluate: _Optional[_Union[Evaluate, _Mapping]] = ..., summarise: _Optional[_Union[Summarise, _Mapping]] = ..., measure_constants: _Optional[_Union[MeasureConstants, _Mapping]] = ..., skip_steps: _Optional[_Union[SkipSteps, _Mapping]] = ..., local_steps: _Optional[_Union[LocalSteps, _Mapping]] = ..., play: _Optional[_Union[Play, _Mapping]] = ..., own_start: _Optional[_Union[OwnStart, _Mapping]] = ..., respond: _Optional[_Union[Respond, _Mapping]] = ..., collect: _Optional[_Union[Collect, _Mapping]] = ..., mirror_steps: _Optional[_Union[MirrorSteps, _Mapping]] = ..., sliding_steps: _Optional[_Union[SlidingSteps, _Mapping]] = ..., relay: _Optional[_Union[Relay, _Mapping]] = ..., barycenter_steps: _Optional[_Union[BarycenterSteps, _Mapping]] = ..., transport_steps: _Optional[_Union[TransportSteps, _Mapping]] = ..., offer_bound: _Optional[_Union[OfferBound, _Mapping]] = ..., transport_cost: _Optional[_Union[TransportCost, _Mapping]] = ..., linearise: _Optional[_Union[Linearise, _Mapping]] = ..., measure_stiffness: _Optional[_Union[MeasureStiffness, _Mapping]] = ..., dependence: _Optional[_Union[Dependence, _Mapping]] = ..., quadratics: _Optional[_Union[Quadratics, _Mapping]] = ..., confine: _Optional[_Union[Confine, _Mapping]] = ..., sum_figures: _Optional[_Union[SumFigures, _Mapping]] = ..., count_ranks: _Optional[_Union[CountRanks, _Mapping]] = ..., first_weights: _Optional[_Union[FirstWeights, _Mapping]] = ..., minibatch: _Optional[_Union[Minibatch, _Mapping]] = ..., score_network: _Optional[_Union[ScoreNetwork, _Mapping]] = ..., private_gram: _Optional[_Union[PrivateGram, _Mapping]] = ..., private_gradient: _Optional[_Union[PrivateGradient, _Mapping]] = ..., private_minibatch: _Optional[_Union[PrivateMinibatch, _Mapping]] = ..., private_weighted_gradient: _Optional[_Union[PrivateWeightedGradient, _Mapping]] = ..., dual_steps: _Optional[_Union[DualSteps, _Mapping]] = ..., profile_loss: _Optional[_Union[ProfileLoss, _Mapping]] = ..., information: _Optional[_Union[Information, _Mapping]] = ..., describe_cohort: _Optional[_Union[DescribeCohort, _Mapping]] = ..., sum_gains: _Optional[_Union[SumGains, _Mapping]] = ..., describe_columns: _Optional[_Union[DescribeColumns, _Mapping]] = ..., suggest_scales: _Optional[_Union[SuggestScales, _Mapping]] = ..., propose: _Optional[_Union[Propose, _Mapping]] = ..., regret: _Optional[_Union[Regret, _Mapping]] = ..., rank: _Optional[_Union[Rank, _Mapping]] = ..., commit: _Optional[_Union[Commit, _Mapping]] = ..., scaled_sum: _Optional[_Union[ScaledSum, _Mapping]] = ..., plugin_task: _Optional[_Union[PluginTask, _Mapping]] = ..., correction: _Optional[_Union[Correction, _Mapping]] = ..., bregman_step: _Optional[_Union[BregmanStep, _Mapping]] = ..., corrected_steps: _Optional[_Union[CorrectedSteps, _Mapping]] = ..., game_steps: _Optional[_Union[GameSteps, _Mapping]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("calls", "part_of_call", "peer_messages", "peer_bytes", "queries", "seconds", "nondeterministic")
    CALLS_FIELD_NUMBER: _ClassVar[int]
    PART_OF_CALL_FIELD_NUMBER: _ClassVar[int]
    PEER_MESSAGES_FIELD_NUMBER: _ClassVar[int]
    PEER_BYTES_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    NONDETERMINISTIC_FIELD_NUMBER: _ClassVar[int]
    calls: int
    part_of_call: float
    peer_messages: int
    peer_bytes: int
    queries: int
    seconds: float
    nondeterministic: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, calls: _Optional[int] = ..., part_of_call: _Optional[float] = ..., peer_messages: _Optional[int] = ..., peer_bytes: _Optional[int] = ..., queries: _Optional[int] = ..., seconds: _Optional[float] = ..., nondeterministic: _Optional[_Iterable[str]] = ...) -> None: ...

class Evaluate(_message.Message):
    __slots__ = ("factors",)
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    factors: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, factors: _Optional[_Iterable[float]] = ...) -> None: ...

class Summarise(_message.Message):
    __slots__ = ("schema", "groups", "scales", "cells", "gram", "isolating")
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    SCALES_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    GRAM_FIELD_NUMBER: _ClassVar[int]
    ISOLATING_FIELD_NUMBER: _ClassVar[int]
    schema: Schema
    groups: bool
    scales: bool
    cells: bool
    gram: bool
    isolating: bool
    def __init__(self, schema: _Optional[_Union[Schema, _Mapping]] = ..., groups: bool = ..., scales: bool = ..., cells: bool = ..., gram: bool = ..., isolating: bool = ...) -> None: ...

class MeasureConstants(_message.Message):
    __slots__ = ("batch", "as_histogram")
    BATCH_FIELD_NUMBER: _ClassVar[int]
    AS_HISTOGRAM_FIELD_NUMBER: _ClassVar[int]
    batch: int
    as_histogram: bool
    def __init__(self, batch: _Optional[int] = ..., as_histogram: bool = ...) -> None: ...

class SkipSteps(_message.Message):
    __slots__ = ("iteration", "steps", "step", "probability", "batch", "variance_reduced", "refresh_at")
    ITERATION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    VARIANCE_REDUCED_FIELD_NUMBER: _ClassVar[int]
    REFRESH_AT_FIELD_NUMBER: _ClassVar[int]
    iteration: int
    steps: int
    step: float
    probability: float
    batch: int
    variance_reduced: bool
    refresh_at: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, iteration: _Optional[int] = ..., steps: _Optional[int] = ..., step: _Optional[float] = ..., probability: _Optional[float] = ..., batch: _Optional[int] = ..., variance_reduced: bool = ..., refresh_at: _Optional[_Iterable[int]] = ...) -> None: ...

class LocalSteps(_message.Message):
    __slots__ = ("iteration", "steps", "step", "batch", "extragradient", "lazy")
    ITERATION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    EXTRAGRADIENT_FIELD_NUMBER: _ClassVar[int]
    LAZY_FIELD_NUMBER: _ClassVar[int]
    iteration: int
    steps: int
    step: float
    batch: int
    extragradient: bool
    lazy: bool
    def __init__(self, iteration: _Optional[int] = ..., steps: _Optional[int] = ..., step: _Optional[float] = ..., batch: _Optional[int] = ..., extragradient: bool = ..., lazy: bool = ...) -> None: ...

class Play(_message.Message):
    __slots__ = ("step",)
    STEP_FIELD_NUMBER: _ClassVar[int]
    step: float
    def __init__(self, step: _Optional[float] = ...) -> None: ...

class OwnStart(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Respond(_message.Message):
    __slots__ = ("weight", "ratio", "inner", "is_bold")
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    RATIO_FIELD_NUMBER: _ClassVar[int]
    INNER_FIELD_NUMBER: _ClassVar[int]
    IS_BOLD_FIELD_NUMBER: _ClassVar[int]
    weight: float
    ratio: float
    inner: str
    is_bold: bool
    def __init__(self, weight: _Optional[float] = ..., ratio: _Optional[float] = ..., inner: _Optional[str] = ..., is_bold: bool = ...) -> None: ...

class Linearise(_message.Message):
    __slots__ = ("tolerated",)
    TOLERATED_FIELD_NUMBER: _ClassVar[int]
    tolerated: str
    def __init__(self, tolerated: _Optional[str] = ...) -> None: ...

class MeasureStiffness(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Dependence(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Quadratics(_message.Message):
    __slots__ = ("blended",)
    BLENDED_FIELD_NUMBER: _ClassVar[int]
    blended: bool
    def __init__(self, blended: bool = ...) -> None: ...

class Confine(_message.Message):
    __slots__ = ("walls",)
    WALLS_FIELD_NUMBER: _ClassVar[int]
    walls: bool
    def __init__(self, walls: bool = ...) -> None: ...

class SumFigures(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CountRanks(_message.Message):
    __slots__ = ("bins", "centres", "spreads")
    BINS_FIELD_NUMBER: _ClassVar[int]
    CENTRES_FIELD_NUMBER: _ClassVar[int]
    SPREADS_FIELD_NUMBER: _ClassVar[int]
    bins: int
    centres: _containers.RepeatedScalarFieldContainer[float]
    spreads: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, bins: _Optional[int] = ..., centres: _Optional[_Iterable[float]] = ..., spreads: _Optional[_Iterable[float]] = ...) -> None: ...

class ProfileLoss(_message.Message):
    __slots__ = ("effects",)
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    effects: str
    def __init__(self, effects: _Optional[str] = ...) -> None: ...

class Information(_message.Message):
    __slots__ = ("errors",)
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    errors: str
    def __init__(self, errors: _Optional[str] = ...) -> None: ...

class DescribeCohort(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SumGains(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DescribeColumns(_message.Message):
    __slots__ = ("stage",)
    STAGE_FIELD_NUMBER: _ClassVar[int]
    stage: str
    def __init__(self, stage: _Optional[str] = ...) -> None: ...

class FirstWeights(_message.Message):
    __slots__ = ("exact",)
    EXACT_FIELD_NUMBER: _ClassVar[int]
    exact: bool
    def __init__(self, exact: bool = ...) -> None: ...

class Minibatch(_message.Message):
    __slots__ = ("step", "batch", "weights")
    STEP_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    step: int
    batch: int
    weights: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, step: _Optional[int] = ..., batch: _Optional[int] = ..., weights: _Optional[_Iterable[float]] = ...) -> None: ...

class GameSteps(_message.Message):
    __slots__ = ("step", "batch", "weights", "local_steps")
    STEP_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    LOCAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    step: int
    batch: int
    weights: _containers.RepeatedScalarFieldContainer[float]
    local_steps: int
    def __init__(self, step: _Optional[int] = ..., batch: _Optional[int] = ..., weights: _Optional[_Iterable[float]] = ..., local_steps: _Optional[int] = ...) -> None: ...

class CorrectedSteps(_message.Message):
    __slots__ = ("step", "batch", "weights", "local_steps", "lengths", "clip")
    STEP_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    LOCAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    LENGTHS_FIELD_NUMBER: _ClassVar[int]
    CLIP_FIELD_NUMBER: _ClassVar[int]
    step: int
    batch: int
    weights: _containers.RepeatedScalarFieldContainer[float]
    local_steps: int
    lengths: _containers.RepeatedScalarFieldContainer[float]
    clip: float
    def __init__(self, step: _Optional[int] = ..., batch: _Optional[int] = ..., weights: _Optional[_Iterable[float]] = ..., local_steps: _Optional[int] = ..., lengths: _Optional[_Iterable[float]] = ..., clip: _Optional[float] = ...) -> None: ...

class ScoreNetwork(_message.Message):
    __slots__ = ("validation", "metrics")
    VALIDATION_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    validation: bool
    metrics: int
    def __init__(self, validation: bool = ..., metrics: _Optional[int] = ...) -> None: ...

class PrivateGram(_message.Message):
    __slots__ = ("step",)
    STEP_FIELD_NUMBER: _ClassVar[int]
    step: int
    def __init__(self, step: _Optional[int] = ...) -> None: ...

class PrivateGradient(_message.Message):
    __slots__ = ("step", "clip", "loss_clip")
    STEP_FIELD_NUMBER: _ClassVar[int]
    CLIP_FIELD_NUMBER: _ClassVar[int]
    LOSS_CLIP_FIELD_NUMBER: _ClassVar[int]
    step: int
    clip: float
    loss_clip: float
    def __init__(self, step: _Optional[int] = ..., clip: _Optional[float] = ..., loss_clip: _Optional[float] = ...) -> None: ...

class PrivateWeightedGradient(_message.Message):
    __slots__ = ("step", "clip", "loss_clip")
    STEP_FIELD_NUMBER: _ClassVar[int]
    CLIP_FIELD_NUMBER: _ClassVar[int]
    LOSS_CLIP_FIELD_NUMBER: _ClassVar[int]
    step: int
    clip: float
    loss_clip: float
    def __init__(self, step: _Optional[int] = ..., clip: _Optional[float] = ..., loss_clip: _Optional[float] = ...) -> None: ...

class PrivateMinibatch(_message.Message):
    __slots__ = ("step", "weights")
    STEP_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    step: int
    weights: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, step: _Optional[int] = ..., weights: _Optional[_Iterable[float]] = ...) -> None: ...

class Neighbour(_message.Message):
    __slots__ = ("index", "name", "address", "gossip")
    INDEX_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    GOSSIP_FIELD_NUMBER: _ClassVar[int]
    index: int
    name: str
    address: str
    gossip: float
    def __init__(self, index: _Optional[int] = ..., name: _Optional[str] = ..., address: _Optional[str] = ..., gossip: _Optional[float] = ...) -> None: ...

class Connect(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Hello(_message.Message):
    __slots__ = ("name", "epoch")
    NAME_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    name: str
    epoch: int
    def __init__(self, name: _Optional[str] = ..., epoch: _Optional[int] = ...) -> None: ...

class Swap(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Sealed(_message.Message):
    __slots__ = ("site", "epoch", "content")
    SITE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    site: int
    epoch: int
    content: bytes
    def __init__(self, site: _Optional[int] = ..., epoch: _Optional[int] = ..., content: _Optional[bytes] = ...) -> None: ...

class Collect(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class MirrorSteps(_message.Message):
    __slots__ = ("iterations", "step", "coupling", "geometry", "least", "average")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    COUPLING_FIELD_NUMBER: _ClassVar[int]
    GEOMETRY_FIELD_NUMBER: _ClassVar[int]
    LEAST_FIELD_NUMBER: _ClassVar[int]
    AVERAGE_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    step: float
    coupling: float
    geometry: str
    least: float
    average: bool
    def __init__(self, iterations: _Optional[int] = ..., step: _Optional[float] = ..., coupling: _Optional[float] = ..., geometry: _Optional[str] = ..., least: _Optional[float] = ..., average: bool = ...) -> None: ...

class SlidingSteps(_message.Message):
    __slots__ = ("iterations", "inner_steps", "step", "coupling", "regularization", "least", "average")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    INNER_STEPS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    COUPLING_FIELD_NUMBER: _ClassVar[int]
    REGULARIZATION_FIELD_NUMBER: _ClassVar[int]
    LEAST_FIELD_NUMBER: _ClassVar[int]
    AVERAGE_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    inner_steps: int
    step: float
    coupling: float
    regularization: float
    least: float
    average: bool
    def __init__(self, iterations: _Optional[int] = ..., inner_steps: _Optional[int] = ..., step: _Optional[float] = ..., coupling: _Optional[float] = ..., regularization: _Optional[float] = ..., least: _Optional[float] = ..., average: bool = ...) -> None: ...

class Relay(_message.Message):
    __slots__ = ("root", "parent", "children")
    ROOT_FIELD_NUMBER: _ClassVar[int]
    PARENT_FIELD_NUMBER: _ClassVar[int]
    CHILDREN_FIELD_NUMBER: _ClassVar[int]
    root: bool
    parent: int
    children: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, root: bool = ..., parent: _Optional[int] = ..., children: _Optional[_Iterable[int]] = ...) -> None: ...

class BarycenterSteps(_message.Message):
    __slots__ = ("iterations", "cooling_steps", "least")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    COOLING_STEPS_FIELD_NUMBER: _ClassVar[int]
    LEAST_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    cooling_steps: int
    least: float
    def __init__(self, iterations: _Optional[int] = ..., cooling_steps: _Optional[int] = ..., least: _Optional[float] = ...) -> None: ...

class TransportSteps(_message.Message):
    __slots__ = ("iterations", "plan_step", "point_step", "dual_step", "multiplier_step", "least", "last")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    PLAN_STEP_FIELD_NUMBER: _ClassVar[int]
    POINT_STEP_FIELD_NUMBER: _ClassVar[int]
    DUAL_STEP_FIELD_NUMBER: _ClassVar[int]
    MULTIPLIER_STEP_FIELD_NUMBER: _ClassVar[int]
    LEAST_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    plan_step: float
    point_step: float
    dual_step: float
    multiplier_step: float
    least: float
    last: bool
    def __init__(self, iterations: _Optional[int] = ..., plan_step: _Optional[float] = ..., point_step: _Optional[float] = ..., dual_step: _Optional[float] = ..., multiplier_step: _Optional[float] = ..., least: _Optional[float] = ..., last: bool = ...) -> None: ...

class DualSteps(_message.Message):
    __slots__ = ("iterations", "regularization", "step", "least", "average")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    REGULARIZATION_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    LEAST_FIELD_NUMBER: _ClassVar[int]
    AVERAGE_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    regularization: float
    step: float
    least: float
    average: bool
    def __init__(self, iterations: _Optional[int] = ..., regularization: _Optional[float] = ..., step: _Optional[float] = ..., least: _Optional[float] = ..., average: bool = ...) -> None: ...

class OfferBound(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TransportCost(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Survey(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Holdings(_message.Message):
    __slots__ = ("positions", "stored", "may_replay")
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    MAY_REPLAY_FIELD_NUMBER: _ClassVar[int]
    positions: _containers.RepeatedScalarFieldContainer[int]
    stored: _containers.RepeatedScalarFieldContainer[int]
    may_replay: bool
    def __init__(self, positions: _Optional[_Iterable[int]] = ..., stored: _Optional[_Iterable[int]] = ..., may_replay: bool = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("position", "keep")
    POSITION_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    position: int
    keep: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, position: _Optional[int] = ..., keep: _Optional[_Iterable[int]] = ...) -> None: ...

class Rekey(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Key(_message.Message):
    __slots__ = ("public_key", "certificate", "signature")
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    public_key: bytes
    certificate: bytes
    signature: bytes
    def __init__(self, public_key: _Optional[bytes] = ..., certificate: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Keys(_message.Message):
    __slots__ = ("roster", "keys", "everyone")
    ROSTER_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    EVERYONE_FIELD_NUMBER: _ClassVar[int]
    roster: _containers.RepeatedScalarFieldContainer[str]
    keys: _containers.RepeatedCompositeFieldContainer[Key]
    everyone: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, roster: _Optional[_Iterable[str]] = ..., keys: _Optional[_Iterable[_Union[Key, _Mapping]]] = ..., everyone: _Optional[_Iterable[str]] = ...) -> None: ...

class Mask(_message.Message):
    __slots__ = ("group", "coefficients")
    GROUP_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    group: _containers.RepeatedScalarFieldContainer[int]
    coefficients: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, group: _Optional[_Iterable[int]] = ..., coefficients: _Optional[_Iterable[float]] = ...) -> None: ...

class Rounding(_message.Message):
    __slots__ = ("bits", "is_shared")
    BITS_FIELD_NUMBER: _ClassVar[int]
    IS_SHARED_FIELD_NUMBER: _ClassVar[int]
    bits: int
    is_shared: bool
    def __init__(self, bits: _Optional[int] = ..., is_shared: bool = ...) -> None: ...

class ScaledSum(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusReply(_message.Message):
    __slots__ = ("phase", "rounds", "residual", "awaited", "sites", "connected", "awaited_seconds", "detail")
    PHASE_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    AWAITED_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    AWAITED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    phase: str
    rounds: int
    residual: float
    awaited: _containers.RepeatedScalarFieldContainer[str]
    sites: int
    connected: int
    awaited_seconds: _containers.RepeatedScalarFieldContainer[float]
    detail: str
    def __init__(self, phase: _Optional[str] = ..., rounds: _Optional[int] = ..., residual: _Optional[float] = ..., awaited: _Optional[_Iterable[str]] = ..., sites: _Optional[int] = ..., connected: _Optional[int] = ..., awaited_seconds: _Optional[_Iterable[float]] = ..., detail: _Optional[str] = ...) -> None: ...

class SuggestScales(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Propose(_message.Message):
    __slots__ = ("moves_anchor", "equal_penalties", "sensitivity", "smoothing")
    MOVES_ANCHOR_FIELD_NUMBER: _ClassVar[int]
    EQUAL_PENALTIES_FIELD_NUMBER: _ClassVar[int]
    SENSITIVITY_FIELD_NUMBER: _ClassVar[int]
    SMOOTHING_FIELD_NUMBER: _ClassVar[int]
    moves_anchor: bool
    equal_penalties: bool
    sensitivity: bool
    smoothing: float
    def __init__(self, moves_anchor: bool = ..., equal_penalties: bool = ..., sensitivity: bool = ..., smoothing: _Optional[float] = ...) -> None: ...

class Regret(_message.Message):
    __slots__ = ("unit", "with_cost", "as_fixed")
    UNIT_FIELD_NUMBER: _ClassVar[int]
    WITH_COST_FIELD_NUMBER: _ClassVar[int]
    AS_FIXED_FIELD_NUMBER: _ClassVar[int]
    unit: float
    with_cost: bool
    as_fixed: bool
    def __init__(self, unit: _Optional[float] = ..., with_cost: bool = ..., as_fixed: bool = ...) -> None: ...

class Rank(_message.Message):
    __slots__ = ("unit", "again", "is_best", "attempt")
    UNIT_FIELD_NUMBER: _ClassVar[int]
    AGAIN_FIELD_NUMBER: _ClassVar[int]
    IS_BEST_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    unit: float
    again: bool
    is_best: bool
    attempt: int
    def __init__(self, unit: _Optional[float] = ..., again: bool = ..., is_best: bool = ..., attempt: _Optional[int] = ...) -> None: ...

class Commit(_message.Message):
    __slots__ = ("threshold",)
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    threshold: float
    def __init__(self, threshold: _Optional[float] = ...) -> None: ...

class PluginTask(_message.Message):
    __slots__ = ("name", "fields")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    name: str
    fields: str
    def __init__(self, name: _Optional[str] = ..., fields: _Optional[str] = ...) -> None: ...

class Correction(_message.Message):
    __slots__ = ("factors", "is_rounded")
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    IS_ROUNDED_FIELD_NUMBER: _ClassVar[int]
    factors: _containers.RepeatedScalarFieldContainer[float]
    is_rounded: bool
    def __init__(self, factors: _Optional[_Iterable[float]] = ..., is_rounded: bool = ...) -> None: ...

class BregmanStep(_message.Message):
    __slots__ = ("regularization",)
    REGULARIZATION_FIELD_NUMBER: _ClassVar[int]
    regularization: float
    def __init__(self, regularization: _Optional[float] = ...) -> None: ...
