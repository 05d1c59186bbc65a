from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Vectors(_message.Message):
    __slots__ = ("dim", "packed", "values")
    DIM_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    dim: int
    packed: bytes
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, dim: _Optional[int] = ..., packed: _Optional[bytes] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...

class Ids(_message.Message):
    __slots__ = ("ints", "strings")
    INTS_FIELD_NUMBER: _ClassVar[int]
    STRINGS_FIELD_NUMBER: _ClassVar[int]
    ints: _containers.RepeatedScalarFieldContainer[int]
    strings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ints: _Optional[_Iterable[int]] = ..., strings: _Optional[_Iterable[str]] = ...) -> None: ...

class FieldNames(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class Rows(_message.Message):
    __slots__ = ("ids", "vectors", "metadata")
    IDS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    ids: Ids
    vectors: Vectors
    metadata: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ids: _Optional[_Union[Ids, _Mapping]] = ..., vectors: _Optional[_Union[Vectors, _Mapping]] = ..., metadata: _Optional[_Iterable[str]] = ...) -> None: ...

class UpsertRequest(_message.Message):
    __slots__ = ("vectors", "collection", "ids", "metadata")
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    vectors: Vectors
    collection: str
    ids: Ids
    metadata: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, vectors: _Optional[_Union[Vectors, _Mapping]] = ..., collection: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., metadata: _Optional[_Iterable[str]] = ...) -> None: ...

class UpsertResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class BulkIndexRequest(_message.Message):
    __slots__ = ("vectors", "collection", "ids", "metadata", "call")
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    CALL_FIELD_NUMBER: _ClassVar[int]
    vectors: Vectors
    collection: str
    ids: Ids
    metadata: _containers.RepeatedScalarFieldContainer[str]
    call: str
    def __init__(self, vectors: _Optional[_Union[Vectors, _Mapping]] = ..., collection: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., metadata: _Optional[_Iterable[str]] = ..., call: _Optional[str] = ...) -> None: ...

class BulkIndexResponse(_message.Message):
    __slots__ = ("stored", "position")
    STORED_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    stored: int
    position: str
    def __init__(self, stored: _Optional[int] = ..., position: _Optional[str] = ...) -> None: ...

class UpdateRequest(_message.Message):
    __slots__ = ("collection", "ids", "where", "metadata")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    collection: str
    ids: Ids
    where: str
    metadata: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, collection: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., where: _Optional[str] = ..., metadata: _Optional[_Iterable[str]] = ...) -> None: ...

class UpdateResponse(_message.Message):
    __slots__ = ("updated",)
    UPDATED_FIELD_NUMBER: _ClassVar[int]
    updated: int
    def __init__(self, updated: _Optional[int] = ...) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("collection", "ids", "where")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    collection: str
    ids: Ids
    where: str
    def __init__(self, collection: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., where: _Optional[str] = ...) -> None: ...

class DeleteResponse(_message.Message):
    __slots__ = ("deleted",)
    DELETED_FIELD_NUMBER: _ClassVar[int]
    deleted: int
    def __init__(self, deleted: _Optional[int] = ...) -> None: ...

class ReplaceRequest(_message.Message):
    __slots__ = ("collection", "where", "ids", "vectors", "metadata")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    collection: str
    where: str
    ids: Ids
    vectors: Vectors
    metadata: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, collection: _Optional[str] = ..., where: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., vectors: _Optional[_Union[Vectors, _Mapping]] = ..., metadata: _Optional[_Iterable[str]] = ...) -> None: ...

class ReplaceResponse(_message.Message):
    __slots__ = ("replaced",)
    REPLACED_FIELD_NUMBER: _ClassVar[int]
    replaced: int
    def __init__(self, replaced: _Optional[int] = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("collection", "ids", "fields", "include_vectors")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_VECTORS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    ids: Ids
    fields: FieldNames
    include_vectors: bool
    def __init__(self, collection: _Optional[str] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., fields: _Optional[_Union[FieldNames, _Mapping]] = ..., include_vectors: _Optional[bool] = ...) -> None: ...

class GetResponse(_message.Message):
    __slots__ = ("rows",)
    ROWS_FIELD_NUMBER: _ClassVar[int]
    rows: Rows
    def __init__(self, rows: _Optional[_Union[Rows, _Mapping]] = ...) -> None: ...

class CountRequest(_message.Message):
    __slots__ = ("collection", "where", "text")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    collection: str
    where: str
    text: str
    def __init__(self, collection: _Optional[str] = ..., where: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class CountResponse(_message.Message):
    __slots__ = ("count",)
    COUNT_FIELD_NUMBER: _ClassVar[int]
    count: int
    def __init__(self, count: _Optional[int] = ...) -> None: ...

class FacetsRequest(_message.Message):
    __slots__ = ("collection", "field", "where", "text", "limit")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    FIELD_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    collection: str
    field: str
    where: str
    text: str
    limit: int
    def __init__(self, collection: _Optional[str] = ..., field: _Optional[str] = ..., where: _Optional[str] = ..., text: _Optional[str] = ..., limit: _Optional[int] = ...) -> None: ...

class Facet(_message.Message):
    __slots__ = ("value", "count")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    value: str
    count: int
    def __init__(self, value: _Optional[str] = ..., count: _Optional[int] = ...) -> None: ...

class FacetsResponse(_message.Message):
    __slots__ = ("facets",)
    FACETS_FIELD_NUMBER: _ClassVar[int]
    facets: _containers.RepeatedCompositeFieldContainer[Facet]
    def __init__(self, facets: _Optional[_Iterable[_Union[Facet, _Mapping]]] = ...) -> None: ...

class PageRequest(_message.Message):
    __slots__ = ("collection", "where", "after", "limit", "order_by", "fields", "include_vectors")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    ORDER_BY_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_VECTORS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    where: str
    after: Ids
    limit: int
    order_by: str
    fields: FieldNames
    include_vectors: bool
    def __init__(self, collection: _Optional[str] = ..., where: _Optional[str] = ..., after: _Optional[_Union[Ids, _Mapping]] = ..., limit: _Optional[int] = ..., order_by: _Optional[str] = ..., fields: _Optional[_Union[FieldNames, _Mapping]] = ..., include_vectors: _Optional[bool] = ...) -> None: ...

class PageResponse(_message.Message):
    __slots__ = ("rows", "truncated", "cursor")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    rows: Rows
    truncated: bool
    cursor: str
    def __init__(self, rows: _Optional[_Union[Rows, _Mapping]] = ..., truncated: _Optional[bool] = ..., cursor: _Optional[str] = ...) -> None: ...

class SampleRequest(_message.Message):
    __slots__ = ("collection", "where", "count", "seed")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    collection: str
    where: str
    count: int
    seed: int
    def __init__(self, collection: _Optional[str] = ..., where: _Optional[str] = ..., count: _Optional[int] = ..., seed: _Optional[int] = ...) -> None: ...

class SampleResponse(_message.Message):
    __slots__ = ("rows",)
    ROWS_FIELD_NUMBER: _ClassVar[int]
    rows: Rows
    def __init__(self, rows: _Optional[_Union[Rows, _Mapping]] = ...) -> None: ...

class ScanRequest(_message.Message):
    __slots__ = ("collection", "where", "fields", "include_vectors")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_VECTORS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    where: str
    fields: FieldNames
    include_vectors: bool
    def __init__(self, collection: _Optional[str] = ..., where: _Optional[str] = ..., fields: _Optional[_Union[FieldNames, _Mapping]] = ..., include_vectors: _Optional[bool] = ...) -> None: ...

class ScanResponse(_message.Message):
    __slots__ = ("rows",)
    ROWS_FIELD_NUMBER: _ClassVar[int]
    rows: Rows
    def __init__(self, rows: _Optional[_Union[Rows, _Mapping]] = ...) -> None: ...

class QueryRequest(_message.Message):
    __slots__ = ("collection", "vectors", "ids", "k", "where", "width", "target_recall", "exact", "include_metadata", "allow_partial", "include_vectors", "max_distance", "offset", "group_by", "group_size", "diversity", "text", "monitored", "alpha", "fields")
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    TARGET_RECALL_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_METADATA_FIELD_NUMBER: _ClassVar[int]
    ALLOW_PARTIAL_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_VECTORS_FIELD_NUMBER: _ClassVar[int]
    MAX_DISTANCE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    GROUP_BY_FIELD_NUMBER: _ClassVar[int]
    GROUP_SIZE_FIELD_NUMBER: _ClassVar[int]
    DIVERSITY_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    MONITORED_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    FIELDS_FIELD_NUMBER: _ClassVar[int]
    collection: str
    vectors: Vectors
    ids: Ids
    k: int
    where: str
    width: int
    target_recall: float
    exact: bool
    include_metadata: bool
    allow_partial: bool
    include_vectors: bool
    max_distance: float
    offset: int
    group_by: str
    group_size: int
    diversity: float
    text: _containers.RepeatedScalarFieldContainer[str]
    monitored: bool
    alpha: float
    fields: FieldNames
    def __init__(self, collection: _Optional[str] = ..., vectors: _Optional[_Union[Vectors, _Mapping]] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., k: _Optional[int] = ..., where: _Optional[str] = ..., width: _Optional[int] = ..., target_recall: _Optional[float] = ..., exact: _Optional[bool] = ..., include_metadata: _Optional[bool] = ..., allow_partial: _Optional[bool] = ..., include_vectors: _Optional[bool] = ..., max_distance: _Optional[float] = ..., offset: _Optional[int] = ..., group_by: _Optional[str] = ..., group_size: _Optional[int] = ..., diversity: _Optional[float] = ..., text: _Optional[_Iterable[str]] = ..., monitored: _Optional[bool] = ..., alpha: _Optional[float] = ..., fields: _Optional[_Union[FieldNames, _Mapping]] = ...) -> None: ...

class QueryResponse(_message.Message):
    __slots__ = ("hits_per_query", "ids", "distances", "metadata", "partial", "vectors", "scores")
    HITS_PER_QUERY_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    DISTANCES_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    PARTIAL_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    SCORES_FIELD_NUMBER: _ClassVar[int]
    hits_per_query: int
    ids: Ids
    distances: _containers.RepeatedScalarFieldContainer[float]
    metadata: _containers.RepeatedScalarFieldContainer[str]
    partial: bool
    vectors: Vectors
    scores: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, hits_per_query: _Optional[int] = ..., ids: _Optional[_Union[Ids, _Mapping]] = ..., distances: _Optional[_Iterable[float]] = ..., metadata: _Optional[_Iterable[str]] = ..., partial: _Optional[bool] = ..., vectors: _Optional[_Union[Vectors, _Mapping]] = ..., scores: _Optional[_Iterable[float]] = ...) -> None: ...

class QueryStreamRequest(_message.Message):
    __slots__ = ("query", "timeout_seconds", "schema", "position", "max_staleness")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    MAX_STALENESS_FIELD_NUMBER: _ClassVar[int]
    query: QueryRequest
    timeout_seconds: float
    schema: str
    position: str
    max_staleness: float
    def __init__(self, query: _Optional[_Union[QueryRequest, _Mapping]] = ..., timeout_seconds: _Optional[float] = ..., schema: _Optional[str] = ..., position: _Optional[str] = ..., max_staleness: _Optional[float] = ...) -> None: ...

class QueryStreamResponse(_message.Message):
    __slots__ = ("answer", "stale_seconds")
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    STALE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    answer: QueryResponse
    stale_seconds: float
    def __init__(self, answer: _Optional[_Union[QueryResponse, _Mapping]] = ..., stale_seconds: _Optional[float] = ...) -> None: ...
