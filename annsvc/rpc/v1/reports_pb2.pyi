from annsvc.rpc.v1 import rows_pb2 as _rows_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class OperatingPoint(_message.Message):
    __slots__ = ("width", "recall", "recall_low", "query_seconds")
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    QUERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    width: int
    recall: float
    recall_low: float
    query_seconds: float
    def __init__(self, width: _Optional[int] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., query_seconds: _Optional[float] = ...) -> None: ...

class IndexInfo(_message.Message):
    __slots__ = ("generation", "method", "reduced_dim", "kind", "residual_weight", "width", "rerank_depth", "k", "target_recall", "recall", "recall_low", "recall_high", "query_source", "query_count", "curve", "summary", "code_bits", "automatic", "asked")
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    REDUCED_DIM_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    RERANK_DEPTH_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    TARGET_RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    QUERY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    QUERY_COUNT_FIELD_NUMBER: _ClassVar[int]
    CURVE_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    CODE_BITS_FIELD_NUMBER: _ClassVar[int]
    AUTOMATIC_FIELD_NUMBER: _ClassVar[int]
    ASKED_FIELD_NUMBER: _ClassVar[int]
    generation: int
    method: str
    reduced_dim: int
    kind: str
    residual_weight: float
    width: int
    rerank_depth: int
    k: int
    target_recall: float
    recall: float
    recall_low: float
    recall_high: float
    query_source: str
    query_count: int
    curve: _containers.RepeatedCompositeFieldContainer[OperatingPoint]
    summary: str
    code_bits: int
    automatic: bool
    asked: str
    def __init__(self, generation: _Optional[int] = ..., method: _Optional[str] = ..., reduced_dim: _Optional[int] = ..., kind: _Optional[str] = ..., residual_weight: _Optional[float] = ..., width: _Optional[int] = ..., rerank_depth: _Optional[int] = ..., k: _Optional[int] = ..., target_recall: _Optional[float] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., query_source: _Optional[str] = ..., query_count: _Optional[int] = ..., curve: _Optional[_Iterable[_Union[OperatingPoint, _Mapping]]] = ..., summary: _Optional[str] = ..., code_bits: _Optional[int] = ..., automatic: _Optional[bool] = ..., asked: _Optional[str] = ...) -> None: ...

class JobStatus(_message.Message):
    __slots__ = ("id", "kind", "state", "stage", "progress", "error", "ended_at")
    ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    ENDED_AT_FIELD_NUMBER: _ClassVar[int]
    id: str
    kind: str
    state: str
    stage: str
    progress: float
    error: str
    ended_at: float
    def __init__(self, id: _Optional[str] = ..., kind: _Optional[str] = ..., state: _Optional[str] = ..., stage: _Optional[str] = ..., progress: _Optional[float] = ..., error: _Optional[str] = ..., ended_at: _Optional[float] = ...) -> None: ...

class RecallPoint(_message.Message):
    __slots__ = ("time", "recall", "recall_low", "recall_high", "queries", "width", "query_seconds")
    TIME_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    QUERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    time: float
    recall: float
    recall_low: float
    recall_high: float
    queries: int
    width: float
    query_seconds: float
    def __init__(self, time: _Optional[float] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., queries: _Optional[int] = ..., width: _Optional[float] = ..., query_seconds: _Optional[float] = ...) -> None: ...

class CollectionInfo(_message.Message):
    __slots__ = ("name", "dim", "metric", "id_type", "count", "fresh_rows", "dead_rows", "segments", "index_bytes", "disk_bytes", "index", "can_rollback", "live_recall", "live_queries", "drift", "drift_ratio", "auto_retune", "shards", "jobs", "problem", "history", "advice", "keep_queries", "text_field", "target_recall", "k", "max_index_bytes", "verdict", "verdict_reason", "recall_by_k", "measured_at", "recent_jobs", "rollback_to", "expiry_field", "time_fields", "text_language")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    METRIC_FIELD_NUMBER: _ClassVar[int]
    ID_TYPE_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    FRESH_ROWS_FIELD_NUMBER: _ClassVar[int]
    DEAD_ROWS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    INDEX_BYTES_FIELD_NUMBER: _ClassVar[int]
    DISK_BYTES_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CAN_ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    LIVE_RECALL_FIELD_NUMBER: _ClassVar[int]
    LIVE_QUERIES_FIELD_NUMBER: _ClassVar[int]
    DRIFT_FIELD_NUMBER: _ClassVar[int]
    DRIFT_RATIO_FIELD_NUMBER: _ClassVar[int]
    AUTO_RETUNE_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    JOBS_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    ADVICE_FIELD_NUMBER: _ClassVar[int]
    KEEP_QUERIES_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_FIELD_NUMBER: _ClassVar[int]
    TARGET_RECALL_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    MAX_INDEX_BYTES_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    VERDICT_REASON_FIELD_NUMBER: _ClassVar[int]
    RECALL_BY_K_FIELD_NUMBER: _ClassVar[int]
    MEASURED_AT_FIELD_NUMBER: _ClassVar[int]
    RECENT_JOBS_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_TO_FIELD_NUMBER: _ClassVar[int]
    EXPIRY_FIELD_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELDS_FIELD_NUMBER: _ClassVar[int]
    TEXT_LANGUAGE_FIELD_NUMBER: _ClassVar[int]
    name: str
    dim: int
    metric: str
    id_type: str
    count: int
    fresh_rows: int
    dead_rows: int
    segments: int
    index_bytes: int
    disk_bytes: int
    index: IndexInfo
    can_rollback: bool
    live_recall: float
    live_queries: int
    drift: bool
    drift_ratio: float
    auto_retune: bool
    shards: int
    jobs: _containers.RepeatedCompositeFieldContainer[JobStatus]
    problem: str
    history: _containers.RepeatedCompositeFieldContainer[RecallPoint]
    advice: str
    keep_queries: bool
    text_field: str
    target_recall: float
    k: int
    max_index_bytes: int
    verdict: str
    verdict_reason: str
    recall_by_k: _containers.RepeatedCompositeFieldContainer[RecallAtK]
    measured_at: float
    recent_jobs: _containers.RepeatedCompositeFieldContainer[JobStatus]
    rollback_to: str
    expiry_field: str
    time_fields: _containers.RepeatedScalarFieldContainer[str]
    text_language: str
    def __init__(self, name: _Optional[str] = ..., dim: _Optional[int] = ..., metric: _Optional[str] = ..., id_type: _Optional[str] = ..., count: _Optional[int] = ..., fresh_rows: _Optional[int] = ..., dead_rows: _Optional[int] = ..., segments: _Optional[int] = ..., index_bytes: _Optional[int] = ..., disk_bytes: _Optional[int] = ..., index: _Optional[_Union[IndexInfo, _Mapping]] = ..., can_rollback: _Optional[bool] = ..., live_recall: _Optional[float] = ..., live_queries: _Optional[int] = ..., drift: _Optional[bool] = ..., drift_ratio: _Optional[float] = ..., auto_retune: _Optional[bool] = ..., shards: _Optional[int] = ..., jobs: _Optional[_Iterable[_Union[JobStatus, _Mapping]]] = ..., problem: _Optional[str] = ..., history: _Optional[_Iterable[_Union[RecallPoint, _Mapping]]] = ..., advice: _Optional[str] = ..., keep_queries: _Optional[bool] = ..., text_field: _Optional[str] = ..., target_recall: _Optional[float] = ..., k: _Optional[int] = ..., max_index_bytes: _Optional[int] = ..., verdict: _Optional[str] = ..., verdict_reason: _Optional[str] = ..., recall_by_k: _Optional[_Iterable[_Union[RecallAtK, _Mapping]]] = ..., measured_at: _Optional[float] = ..., recent_jobs: _Optional[_Iterable[_Union[JobStatus, _Mapping]]] = ..., rollback_to: _Optional[str] = ..., expiry_field: _Optional[str] = ..., time_fields: _Optional[_Iterable[str]] = ..., text_language: _Optional[str] = ...) -> None: ...

class Distortion(_message.Message):
    __slots__ = ("pairs", "levels", "quantiles", "bin_edges", "bin_counts", "jl_epsilon")
    PAIRS_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    QUANTILES_FIELD_NUMBER: _ClassVar[int]
    BIN_EDGES_FIELD_NUMBER: _ClassVar[int]
    BIN_COUNTS_FIELD_NUMBER: _ClassVar[int]
    JL_EPSILON_FIELD_NUMBER: _ClassVar[int]
    pairs: int
    levels: _containers.RepeatedScalarFieldContainer[float]
    quantiles: _containers.RepeatedScalarFieldContainer[float]
    bin_edges: _containers.RepeatedScalarFieldContainer[float]
    bin_counts: _containers.RepeatedScalarFieldContainer[int]
    jl_epsilon: float
    def __init__(self, pairs: _Optional[int] = ..., levels: _Optional[_Iterable[float]] = ..., quantiles: _Optional[_Iterable[float]] = ..., bin_edges: _Optional[_Iterable[float]] = ..., bin_counts: _Optional[_Iterable[int]] = ..., jl_epsilon: _Optional[float] = ...) -> None: ...

class AuditReport(_message.Message):
    __slots__ = ("collection", "rows", "dim", "method", "reduced_dim", "k", "width", "query_source", "query_count", "recall", "recall_low", "recall_high", "worst_decile_recall", "projection_loss", "index_loss", "stress", "m1", "distortion", "explained_variance", "stable_rank", "residual_stable_rank", "spectrum", "curve", "advice", "stand_in_recall", "generation", "target_recall", "where")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    REDUCED_DIM_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    QUERY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    QUERY_COUNT_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    WORST_DECILE_RECALL_FIELD_NUMBER: _ClassVar[int]
    PROJECTION_LOSS_FIELD_NUMBER: _ClassVar[int]
    INDEX_LOSS_FIELD_NUMBER: _ClassVar[int]
    STRESS_FIELD_NUMBER: _ClassVar[int]
    M1_FIELD_NUMBER: _ClassVar[int]
    DISTORTION_FIELD_NUMBER: _ClassVar[int]
    EXPLAINED_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    STABLE_RANK_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_STABLE_RANK_FIELD_NUMBER: _ClassVar[int]
    SPECTRUM_FIELD_NUMBER: _ClassVar[int]
    CURVE_FIELD_NUMBER: _ClassVar[int]
    ADVICE_FIELD_NUMBER: _ClassVar[int]
    STAND_IN_RECALL_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    TARGET_RECALL_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    collection: str
    rows: int
    dim: int
    method: str
    reduced_dim: int
    k: int
    width: int
    query_source: str
    query_count: int
    recall: float
    recall_low: float
    recall_high: float
    worst_decile_recall: float
    projection_loss: float
    index_loss: float
    stress: float
    m1: float
    distortion: Distortion
    explained_variance: float
    stable_rank: float
    residual_stable_rank: float
    spectrum: _containers.RepeatedScalarFieldContainer[float]
    curve: _containers.RepeatedCompositeFieldContainer[OperatingPoint]
    advice: str
    stand_in_recall: float
    generation: int
    target_recall: float
    where: str
    def __init__(self, collection: _Optional[str] = ..., rows: _Optional[int] = ..., dim: _Optional[int] = ..., method: _Optional[str] = ..., reduced_dim: _Optional[int] = ..., k: _Optional[int] = ..., width: _Optional[int] = ..., query_source: _Optional[str] = ..., query_count: _Optional[int] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., worst_decile_recall: _Optional[float] = ..., projection_loss: _Optional[float] = ..., index_loss: _Optional[float] = ..., stress: _Optional[float] = ..., m1: _Optional[float] = ..., distortion: _Optional[_Union[Distortion, _Mapping]] = ..., explained_variance: _Optional[float] = ..., stable_rank: _Optional[float] = ..., residual_stable_rank: _Optional[float] = ..., spectrum: _Optional[_Iterable[float]] = ..., curve: _Optional[_Iterable[_Union[OperatingPoint, _Mapping]]] = ..., advice: _Optional[str] = ..., stand_in_recall: _Optional[float] = ..., generation: _Optional[int] = ..., target_recall: _Optional[float] = ..., where: _Optional[str] = ...) -> None: ...

class Score(_message.Message):
    __slots__ = ("value", "change", "change_low", "change_high")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    CHANGE_LOW_FIELD_NUMBER: _ClassVar[int]
    CHANGE_HIGH_FIELD_NUMBER: _ClassVar[int]
    value: float
    change: float
    change_low: float
    change_high: float
    def __init__(self, value: _Optional[float] = ..., change: _Optional[float] = ..., change_low: _Optional[float] = ..., change_high: _Optional[float] = ...) -> None: ...

class Quality(_message.Message):
    __slots__ = ("recall", "recall_low", "recall_high", "hit_rate", "mrr", "ndcg")
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    HIT_RATE_FIELD_NUMBER: _ClassVar[int]
    MRR_FIELD_NUMBER: _ClassVar[int]
    NDCG_FIELD_NUMBER: _ClassVar[int]
    recall: float
    recall_low: float
    recall_high: float
    hit_rate: Score
    mrr: Score
    ndcg: Score
    def __init__(self, recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., hit_rate: _Optional[_Union[Score, _Mapping]] = ..., mrr: _Optional[_Union[Score, _Mapping]] = ..., ndcg: _Optional[_Union[Score, _Mapping]] = ...) -> None: ...

class Labels(_message.Message):
    __slots__ = ("queries", "unlabelled_queries", "unknown_ids", "hit_rate", "mrr", "ndcg")
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    UNLABELLED_QUERIES_FIELD_NUMBER: _ClassVar[int]
    UNKNOWN_IDS_FIELD_NUMBER: _ClassVar[int]
    HIT_RATE_FIELD_NUMBER: _ClassVar[int]
    MRR_FIELD_NUMBER: _ClassVar[int]
    NDCG_FIELD_NUMBER: _ClassVar[int]
    queries: int
    unlabelled_queries: int
    unknown_ids: int
    hit_rate: float
    mrr: float
    ndcg: float
    def __init__(self, queries: _Optional[int] = ..., unlabelled_queries: _Optional[int] = ..., unknown_ids: _Optional[int] = ..., hit_rate: _Optional[float] = ..., mrr: _Optional[float] = ..., ndcg: _Optional[float] = ...) -> None: ...

class SweepCell(_message.Message):
    __slots__ = ("method", "dim", "recall_before_rerank", "recall", "recall_low", "recall_high", "stress", "m1", "bytes_per_vector", "query_seconds", "bits", "hit_rate", "mrr", "ndcg", "without_originals", "with_originals")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    RECALL_BEFORE_RERANK_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    STRESS_FIELD_NUMBER: _ClassVar[int]
    M1_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_VECTOR_FIELD_NUMBER: _ClassVar[int]
    QUERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    HIT_RATE_FIELD_NUMBER: _ClassVar[int]
    MRR_FIELD_NUMBER: _ClassVar[int]
    NDCG_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_ORIGINALS_FIELD_NUMBER: _ClassVar[int]
    WITH_ORIGINALS_FIELD_NUMBER: _ClassVar[int]
    method: str
    dim: int
    recall_before_rerank: float
    recall: float
    recall_low: float
    recall_high: float
    stress: float
    m1: float
    bytes_per_vector: int
    query_seconds: float
    bits: int
    hit_rate: float
    mrr: float
    ndcg: float
    without_originals: Quality
    with_originals: Quality
    def __init__(self, method: _Optional[str] = ..., dim: _Optional[int] = ..., recall_before_rerank: _Optional[float] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., stress: _Optional[float] = ..., m1: _Optional[float] = ..., bytes_per_vector: _Optional[int] = ..., query_seconds: _Optional[float] = ..., bits: _Optional[int] = ..., hit_rate: _Optional[float] = ..., mrr: _Optional[float] = ..., ndcg: _Optional[float] = ..., without_originals: _Optional[_Union[Quality, _Mapping]] = ..., with_originals: _Optional[_Union[Quality, _Mapping]] = ...) -> None: ...

class SweepTable(_message.Message):
    __slots__ = ("rows", "dim", "k", "rerank_depth", "query_source", "query_count", "spectrum", "cells", "depth_with_originals", "labels")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    RERANK_DEPTH_FIELD_NUMBER: _ClassVar[int]
    QUERY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    QUERY_COUNT_FIELD_NUMBER: _ClassVar[int]
    SPECTRUM_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    DEPTH_WITH_ORIGINALS_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dim: int
    k: int
    rerank_depth: int
    query_source: str
    query_count: int
    spectrum: _containers.RepeatedScalarFieldContainer[float]
    cells: _containers.RepeatedCompositeFieldContainer[SweepCell]
    depth_with_originals: int
    labels: Labels
    def __init__(self, rows: _Optional[int] = ..., dim: _Optional[int] = ..., k: _Optional[int] = ..., rerank_depth: _Optional[int] = ..., query_source: _Optional[str] = ..., query_count: _Optional[int] = ..., spectrum: _Optional[_Iterable[float]] = ..., cells: _Optional[_Iterable[_Union[SweepCell, _Mapping]]] = ..., depth_with_originals: _Optional[int] = ..., labels: _Optional[_Union[Labels, _Mapping]] = ...) -> None: ...

class CheckReport(_message.Message):
    __slots__ = ("collection", "rows", "problems", "repairs", "damaged_ids")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    PROBLEMS_FIELD_NUMBER: _ClassVar[int]
    REPAIRS_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_IDS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    rows: int
    problems: _containers.RepeatedScalarFieldContainer[str]
    repairs: _containers.RepeatedScalarFieldContainer[str]
    damaged_ids: _rows_pb2.Ids
    def __init__(self, collection: _Optional[str] = ..., rows: _Optional[int] = ..., problems: _Optional[_Iterable[str]] = ..., repairs: _Optional[_Iterable[str]] = ..., damaged_ids: _Optional[_Union[_rows_pb2.Ids, _Mapping]] = ...) -> None: ...

class RecallAtK(_message.Message):
    __slots__ = ("k", "recall", "recall_low", "recall_high", "queries")
    K_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    RECALL_LOW_FIELD_NUMBER: _ClassVar[int]
    RECALL_HIGH_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    k: int
    recall: float
    recall_low: float
    recall_high: float
    queries: int
    def __init__(self, k: _Optional[int] = ..., recall: _Optional[float] = ..., recall_low: _Optional[float] = ..., recall_high: _Optional[float] = ..., queries: _Optional[int] = ...) -> None: ...
