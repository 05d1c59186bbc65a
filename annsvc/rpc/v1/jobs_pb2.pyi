from annsvc.rpc.v1 import reports_pb2 as _reports_pb2
from annsvc.rpc.v1 import rows_pb2 as _rows_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DenseModel(_message.Message):
    __slots__ = ("method", "mean", "matrix")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    MEAN_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    method: str
    mean: _rows_pb2.Vectors
    matrix: _rows_pb2.Vectors
    def __init__(self, method: _Optional[str] = ..., mean: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., matrix: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ...) -> None: ...

class ReindexRequest(_message.Message):
    __slots__ = ("collection", "method", "reduced_dim", "kind", "target_recall", "k", "max_index_bytes", "queries", "model", "seed", "options", "automatic")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    REDUCED_DIM_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    TARGET_RECALL_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    MAX_INDEX_BYTES_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    AUTOMATIC_FIELD_NUMBER: _ClassVar[int]
    collection: str
    method: str
    reduced_dim: int
    kind: str
    target_recall: float
    k: int
    max_index_bytes: int
    queries: _rows_pb2.Vectors
    model: DenseModel
    seed: int
    options: str
    automatic: bool
    def __init__(self, collection: _Optional[str] = ..., method: _Optional[str] = ..., reduced_dim: _Optional[int] = ..., kind: _Optional[str] = ..., target_recall: _Optional[float] = ..., k: _Optional[int] = ..., max_index_bytes: _Optional[int] = ..., queries: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., model: _Optional[_Union[DenseModel, _Mapping]] = ..., seed: _Optional[int] = ..., options: _Optional[str] = ..., automatic: _Optional[bool] = ...) -> None: ...

class ReindexResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class RollbackRequest(_message.Message):
    __slots__ = ("collection",)
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    collection: str
    def __init__(self, collection: _Optional[str] = ...) -> None: ...

class RollbackResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class AuditRequest(_message.Message):
    __slots__ = ("collection", "k", "queries", "width", "seed", "where")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    collection: str
    k: int
    queries: _rows_pb2.Vectors
    width: int
    seed: int
    where: str
    def __init__(self, collection: _Optional[str] = ..., k: _Optional[int] = ..., queries: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., width: _Optional[int] = ..., seed: _Optional[int] = ..., where: _Optional[str] = ...) -> None: ...

class AuditResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class SweepRequest(_message.Message):
    __slots__ = ("collection", "methods", "dims", "k", "queries", "seed", "rerank", "bits", "relevant")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    METHODS_FIELD_NUMBER: _ClassVar[int]
    DIMS_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    RERANK_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    RELEVANT_FIELD_NUMBER: _ClassVar[int]
    collection: str
    methods: _containers.RepeatedScalarFieldContainer[str]
    dims: _containers.RepeatedScalarFieldContainer[int]
    k: int
    queries: _rows_pb2.Vectors
    seed: int
    rerank: int
    bits: _containers.RepeatedScalarFieldContainer[int]
    relevant: _containers.RepeatedCompositeFieldContainer[Grades]
    def __init__(self, collection: _Optional[str] = ..., methods: _Optional[_Iterable[str]] = ..., dims: _Optional[_Iterable[int]] = ..., k: _Optional[int] = ..., queries: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., seed: _Optional[int] = ..., rerank: _Optional[int] = ..., bits: _Optional[_Iterable[int]] = ..., relevant: _Optional[_Iterable[_Union[Grades, _Mapping]]] = ...) -> None: ...

class Grades(_message.Message):
    __slots__ = ("ids", "grades")
    IDS_FIELD_NUMBER: _ClassVar[int]
    GRADES_FIELD_NUMBER: _ClassVar[int]
    ids: _rows_pb2.Ids
    grades: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, ids: _Optional[_Union[_rows_pb2.Ids, _Mapping]] = ..., grades: _Optional[_Iterable[float]] = ...) -> None: ...

class SweepResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class CompactRequest(_message.Message):
    __slots__ = ("collection",)
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    collection: str
    def __init__(self, collection: _Optional[str] = ...) -> None: ...

class CompactResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class CheckRequest(_message.Message):
    __slots__ = ("collection",)
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    collection: str
    def __init__(self, collection: _Optional[str] = ...) -> None: ...

class CheckResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ...) -> None: ...

class GetJobRequest(_message.Message):
    __slots__ = ("collection", "job_id", "wait_seconds")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    job_id: str
    wait_seconds: float
    def __init__(self, collection: _Optional[str] = ..., job_id: _Optional[str] = ..., wait_seconds: _Optional[float] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("error", "message")
    ERROR_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    error: str
    message: str
    def __init__(self, error: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...

class GetJobResponse(_message.Message):
    __slots__ = ("job", "failure", "index", "audit", "sweep", "info", "check")
    JOB_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    AUDIT_FIELD_NUMBER: _ClassVar[int]
    SWEEP_FIELD_NUMBER: _ClassVar[int]
    INFO_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    job: _reports_pb2.JobStatus
    failure: Failure
    index: _reports_pb2.IndexInfo
    audit: _reports_pb2.AuditReport
    sweep: _reports_pb2.SweepTable
    info: _reports_pb2.CollectionInfo
    check: _reports_pb2.CheckReport
    def __init__(self, job: _Optional[_Union[_reports_pb2.JobStatus, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., index: _Optional[_Union[_reports_pb2.IndexInfo, _Mapping]] = ..., audit: _Optional[_Union[_reports_pb2.AuditReport, _Mapping]] = ..., sweep: _Optional[_Union[_reports_pb2.SweepTable, _Mapping]] = ..., info: _Optional[_Union[_reports_pb2.CollectionInfo, _Mapping]] = ..., check: _Optional[_Union[_reports_pb2.CheckReport, _Mapping]] = ...) -> None: ...

class CancelJobRequest(_message.Message):
    __slots__ = ("collection", "job_id")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    collection: str
    job_id: str
    def __init__(self, collection: _Optional[str] = ..., job_id: _Optional[str] = ...) -> None: ...

class CancelJobResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
