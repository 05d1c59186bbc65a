"""The values that cross layers: results, and requests once they are checked."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from annsvc.report.notebook import View

Metric = Literal["l2", "cosine", "ip"]
IdType = Literal["int", "str"]
IndexKind = Literal["graph", "ivf"]
JobState = Literal["queued", "running", "done", "failed", "cancelled"]
QuerySource = Literal["given", "live", "stand-in", "held-out"]
Metadata = dict[str, Any]
Filter = Mapping[str, Any]
Option = bool | int | float | str

METRICS = ("l2", "cosine", "ip")
INDEX_KINDS = ("graph", "ivf")
SERVED_METHODS = ("pca", "diffred", "jl", "jl-sign", "jl-sparse", "jl-sphere", "jl-fast", "sample", "truncate")


class _Shown(ABC):
    """A result that prints as a table, at a prompt or in a notebook, and converts to pandas."""

    @abstractmethod
    def _view(self) -> "View": ...

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each hit, stored row or cell of a sweep; an audit is one row. Needs the `pandas` extra."""
        return self._view().frame()


class _Plotted(_Shown):
    def plot(self) -> "Figure":
        """The report's plots. Needs the `plot` extra."""
        return self._view().figure()


@dataclass(frozen=True)
class Schema:
    name: str
    dim: int
    metric: Metric = "l2"
    id_type: IdType = "int"


@dataclass(frozen=True, eq=False, repr=False)
class Rows(_Shown):
    """Stored rows. Ids are int64, or an object array of str; a row without metadata has an empty dict."""

    ids: np.ndarray
    vectors: NDArray[np.float32]
    metadata: list[Metadata]

    def __len__(self) -> int:
        return len(self.ids)

    def _view(self) -> "View":
        from annsvc.report import notebook

        return notebook.of_rows(self)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Neighbors(_Shown):
    """Nearest first, with true distances: shape (queries, min(k, matches)), or 1-D for one 1-D query.

    Where an option leaves some queries with fewer hits than others, `counts` says how many each has. The places
    after those hold the id -1 or "", an infinite distance, and zeros. Lists of metadata are not padded.
    """

    ids: np.ndarray
    distances: NDArray[np.float32]
    metadata: list[Any] | None = None  # Dicts, nested like `ids`, if asked for.
    partial: bool = False  # Some shards did not answer.
    vectors: NDArray[np.float32] | None = None  # One for each hit, if asked for.
    scores: NDArray[np.float32] | None = None  # With `text`, what the hits are ordered by, highest first.

    def __init__(
        self,
        ids: np.ndarray,
        distances: np.ndarray,
        metadata: list[Any] | None = None,
        partial: bool = False,
        vectors: np.ndarray | None = None,
        scores: np.ndarray | None = None,
    ) -> None:
        fields = self.__dict__  # A frozen dataclass's own way to set them would add microseconds to every query.
        fields["ids"], fields["distances"], fields["metadata"] = ids, distances, metadata
        fields["partial"], fields["vectors"], fields["scores"] = partial, vectors, scores

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of hits of each query."""
        return np.asarray((self.distances != np.inf).sum(axis=-1))

    def first(self) -> "Neighbors":
        """The first query's hits, in 1-D."""
        return self.of(0)

    def of(self, queries: int | slice) -> "Neighbors":
        """The hits of one query, in 1-D, or of a run of them."""
        part = object.__new__(Neighbors)
        fields = part.__dict__
        fields.update(self.__dict__)
        for name in ("ids", "distances", "metadata", "vectors", "scores"):
            if fields[name] is not None:
                fields[name] = fields[name][queries]
        return part

    def _view(self) -> "View":
        from annsvc.report import notebook

        return notebook.of_hits(self)


@dataclass(frozen=True)
class OperatingPoint:
    """One width on the curve of recall against speed."""

    width: int
    recall: float
    recall_low: float
    query_seconds: float  # One query of a batch, on one thread.


@dataclass(frozen=True)
class IndexInfo:
    """A generation: what was built, and the evidence for it."""

    generation: int
    method: str
    reduced_dim: int
    kind: IndexKind
    code_bits: int  # For each reduced coordinate.
    residual_weight: float
    width: int  # The default search effort.
    rerank_depth: int  # Candidates reranked at that width.
    k: int
    target_recall: float
    recall: float  # At that width, on queries that played no part in tuning.
    recall_low: float
    recall_high: float
    query_source: QuerySource
    query_count: int
    curve: tuple[OperatingPoint, ...]
    summary: str


@dataclass(frozen=True)
class JobStatus:
    id: str
    kind: str  # "reindex", "rollback", "audit", "sweep", "compact", "check"; unasked also "fold", "merge", "calibrate".
    state: JobState
    stage: str = ""
    progress: float = 0.0  # From 0 to 1.
    error: str = ""


@dataclass(frozen=True)
class RecallPoint:
    """Live recall at one time, and what it cost."""

    time: float  # Seconds since 1970.
    recall: float
    recall_low: float  # The 95% interval.
    recall_high: float
    queries: int
    width: float  # The mean over the queries.
    query_seconds: float  # The median time that the engine took for one.


@dataclass(frozen=True)
class CollectionInfo:
    name: str
    dim: int
    metric: Metric
    id_type: IdType
    count: int
    fresh_rows: int  # In no segment yet, so scanned exactly.
    dead_rows: int  # Deleted or replaced, until compaction.
    segments: int
    index_bytes: int  # All that search holds in RAM, the mapped originals aside.
    disk_bytes: int
    index: IndexInfo | None = None
    can_rollback: bool = False
    live_recall: float | None = None  # Of recent queries, rechecked exactly.
    live_queries: int = 0
    drift: bool = False
    drift_ratio: float | None = None  # Residual energy of new rows over that of the fit.
    auto_retune: bool = False
    shards: int = 1
    jobs: tuple[JobStatus, ...] = ()  # Queued or running.
    problem: str = ""  # What is wrong with the collection, if anything.
    history: tuple[RecallPoint, ...] = ()  # Oldest first, and bounded.
    advice: str = ""  # What would make it faster or its figures surer, if anything.
    keep_queries: bool = True
    text_field: str | None = None


@dataclass(frozen=True)
class Distortion:
    """Ratios of reduced to original squared distance over sampled pairs of rows."""

    pairs: int
    levels: tuple[float, ...]  # Such as 0.01, 0.5, 0.99,
    quantiles: tuple[float, ...]  # and the ratio at each.
    bin_edges: tuple[float, ...]
    bin_counts: tuple[int, ...]
    jl_epsilon: float | None  # The JL bound keeps all ratios within 1 ± this; None if it promises nothing.


@dataclass(frozen=True, repr=False)
class AuditReport(_Plotted):
    collection: str
    rows: int
    dim: int
    method: str  # "none" while every query is an exact scan.
    reduced_dim: int
    k: int
    width: int
    query_source: QuerySource
    query_count: int
    recall: float
    recall_low: float  # The 95% interval.
    recall_high: float
    worst_decile_recall: float
    projection_loss: float  # With `index_loss`, sums to 1 - recall.
    index_loss: float
    stress: float
    m1: float
    distortion: Distortion
    explained_variance: float
    stable_rank: float
    residual_stable_rank: float
    spectrum: tuple[float, ...]  # Each principal direction's share of the variance, largest first.
    curve: tuple[OperatingPoint, ...]
    advice: str
    stand_in_recall: float | None = None  # Beside held-out rows, which are easier than real queries.

    def _view(self) -> "View":
        from annsvc.report import notebook

        return notebook.of_audit(self)


@dataclass(frozen=True)
class SweepCell:
    method: str
    dim: int
    recall_before_rerank: float
    recall: float  # After reranking the table's `rerank_depth` candidates.
    recall_low: float
    recall_high: float
    stress: float
    m1: float
    bytes_per_vector: int
    query_seconds: float  # Projection, a scan of the reduced rows and the rerank, on one thread.


@dataclass(frozen=True, repr=False)
class SweepTable(_Plotted):
    rows: int
    dim: int
    k: int
    rerank_depth: int
    query_source: QuerySource
    query_count: int
    spectrum: tuple[float, ...]
    cells: tuple[SweepCell, ...]

    def _view(self) -> "View":
        from annsvc.report import notebook

        return notebook.of_sweep(self)


@dataclass(frozen=True)
class CheckReport:
    collection: str
    rows: int
    problems: tuple[str, ...]  # Damage that remains.
    repairs: tuple[str, ...]  # Damage that was mended from the originals.
    damaged_ids: tuple[int | str, ...] = ()  # Of every row that fails its checksum.

    @property
    def ok(self) -> bool:
        return not self.problems


class LinearModel(Protocol):
    """The map x → (x - mean) @ matrix. A `Projection` is one."""

    @property
    def method(self) -> str: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def matrix(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class DenseModel:
    """A `LinearModel` as plain float32 arrays."""

    method: str
    mean: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows to write. Metadata is JSON text for each row, with "" for none."""

    ids: np.ndarray
    vectors: np.ndarray
    metadata: list[str] | None = None

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class UpdateRequest:
    """Fields to merge into rows' metadata, as JSON objects in which null removes a field."""

    ids: np.ndarray | None  # Exactly one of `ids` and `where`.
    where: Filter | None
    patches: list[str]  # One for each id, or one for all the rows.


@dataclass(frozen=True)
class Settings:
    """What `configure` changes. None leaves a setting as it is, and an empty `text_field` switches keywords off."""

    auto_retune: bool | None = None
    keep_queries: bool | None = None
    text_field: str | None = None


@dataclass(eq=False, slots=True)  # Not frozen: that would add microseconds to every query.
class QueryRequest:
    vectors: np.ndarray | None  # One of `vectors` and `ids`; neither for keywords alone.
    ids: np.ndarray | None
    k: int
    where: Filter | None = None
    width: int | None = None
    target_recall: float | None = None
    exact: bool = False
    include_metadata: bool = False
    allow_partial: bool = False
    include_vectors: bool = False
    max_distance: float | None = None
    offset: int = 0
    group_by: str | None = None
    group_size: int = 1
    diversity: float = 0.0
    text: tuple[str, ...] | None = None  # One for each query.
    monitored: bool = True  # Whether it counts as live traffic.

    def __len__(self) -> int:
        """The number of queries."""
        given = self.vectors if self.ids is None else self.ids
        return len((self.text or ()) if given is None else given)

    @property
    def is_default_effort(self) -> bool:
        return self.width is None and self.target_recall is None and not self.exact


@dataclass(frozen=True, eq=False)
class ReindexRequest:
    method: str | None = None
    reduced_dim: int | None = None
    kind: IndexKind | None = None
    target_recall: float | None = None
    k: int = 10
    max_index_bytes: int | None = None
    queries: np.ndarray | None = None
    model: DenseModel | None = None
    seed: int = 0
    options: Mapping[str, Option] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class AuditRequest:
    k: int = 10
    queries: np.ndarray | None = None
    width: int | None = None
    seed: int = 0
    where: Filter | None = None


@dataclass(frozen=True, eq=False)
class SweepRequest:
    methods: tuple[str, ...]
    dims: tuple[int, ...]
    k: int = 10
    queries: np.ndarray | None = None
    seed: int = 0


@dataclass(frozen=True)
class RollbackRequest:
    pass


@dataclass(frozen=True)
class CompactRequest:
    pass


@dataclass(frozen=True)
class CheckRequest:
    pass


JobRequest = ReindexRequest | RollbackRequest | AuditRequest | SweepRequest | CompactRequest | CheckRequest
JobResult = IndexInfo | AuditReport | SweepTable | CollectionInfo | CheckReport
