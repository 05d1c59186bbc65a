from annsvc.rpc.v1 import collections_pb2 as _collections_pb2
from annsvc.rpc.v1 import jobs_pb2 as _jobs_pb2
from annsvc.rpc.v1 import rows_pb2 as _rows_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class FittedModel(_message.Message):
    __slots__ = ("method", "mean", "matrix", "input_metric", "metric", "normalize", "generation")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    MEAN_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    INPUT_METRIC_FIELD_NUMBER: _ClassVar[int]
    METRIC_FIELD_NUMBER: _ClassVar[int]
    NORMALIZE_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    method: str
    mean: _rows_pb2.Vectors
    matrix: _rows_pb2.Vectors
    input_metric: str
    metric: str
    normalize: bool
    generation: int
    def __init__(self, method: _Optional[str] = ..., mean: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., matrix: _Optional[_Union[_rows_pb2.Vectors, _Mapping]] = ..., input_metric: _Optional[str] = ..., metric: _Optional[str] = ..., normalize: _Optional[bool] = ..., generation: _Optional[int] = ...) -> None: ...

class ModelRequest(_message.Message):
    __slots__ = ("collection", "job_id", "method", "dim", "first_row")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    collection: str
    job_id: str
    method: str
    dim: int
    first_row: int
    def __init__(self, collection: _Optional[str] = ..., job_id: _Optional[str] = ..., method: _Optional[str] = ..., dim: _Optional[int] = ..., first_row: _Optional[int] = ...) -> None: ...

class ModelResponse(_message.Message):
    __slots__ = ("model",)
    MODEL_FIELD_NUMBER: _ClassVar[int]
    model: FittedModel
    def __init__(self, model: _Optional[_Union[FittedModel, _Mapping]] = ...) -> None: ...
