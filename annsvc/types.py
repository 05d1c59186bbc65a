"""The values that cross layers: results, and requests once they are checked."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.runtime import display

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Metric = Literal["l2", "cosine", "ip"]
IdType = Literal["int", "str"]
IndexKind = Literal["graph", "ivf"]
JobState = Literal["queued", "running", "done", "failed", "cancelled"]
QuerySource = Literal["given", "live", "stand-in", "held-out"]
Verdict = Literal["holds", "unsure", "below", "exact"]
Metadata = dict[str, Any]
Filter = Mapping[str, Any]
Grades = dict[int | str, float]  # Of one query: how relevant each labelled id is. Above 0 is relevant.
FacetValue = bool | int | float | str
Option = bool | int | float | str

DEFAULT_K = 10
METRICS = ("l2", "cosine", "ip")
INDEX_KINDS = ("graph", "ivf")
CHOICES = ("method", "reduced_dim", "kind", "seed", "options")  # Of a reindex, besides its goal and its arrays.
BITS = (32, 16, 8, 1)  # For each coordinate, in the stores that a sweep compares.
SERVED_METHODS = ("pca", "diffred", "jl", "jl-sign", "jl-sparse", "jl-sphere", "jl-fast", "sample", "truncate")


class _Shown:
    """A result that prints as a table, at a prompt or in a notebook, and converts to pandas."""

    def __repr__(self) -> str:
        return display.of(self).text()

    def _repr_html_(self) -> str:
        return display.of(self).html()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each hit, stored row or cell of a sweep; an audit is one row. Needs the `pandas` extra."""
        return display.of(self).frame()


class _Plotted(_Shown):
    def plot(self) -> "Figure":
        """The report's plots. Needs the `plot` extra."""
        return display.of(self).figure()


@dataclass(frozen=True)
class Schema:
    name: str
    dim: int
    metric: Metric = "l2"
    id_type: IdType = "int"


@dataclass(frozen=True, eq=False, repr=False)
class Rows(_Shown):
    """Stored rows. Ids are int64, or an object array of str; a row without metadata has an empty dict.

    Where vectors were not asked for, `vectors` has no columns.
    """

    ids: np.ndarray
    vectors: NDArray[np.float32]
    metadata: list[Metadata]
    cursor: int | str | None = None  # Of a page that has rows: what to pass as `after` for the next.

    def __len__(self) -> int:
        return len(self.ids)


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


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    ids, vectors = np.concatenate([part.ids for part in parts]), np.vstack([part.vectors for part in parts])
    return Rows(ids, vectors, [fields for part in parts for fields in part.metadata], parts[-1].cursor)


def stacked(parts: Sequence[Neighbors], *, padded: bool = True) -> Neighbors:
    """The hits of several runs of queries as one result. All are padded to the longest, or else cut to the shortest."""
    if len(parts) == 1:
        return parts[0]
    width = (max if padded else min)(part.ids.shape[1] for part in parts)
    ends, tables = np.cumsum([len(part.ids) for part in parts]), dict[str, Any]()
    paddings = {"ids": "" if parts[0].ids.dtype == object else -1, "distances": np.inf, "vectors": 0, "scores": 0}
    for name, padding in paddings.items():
        if (first := getattr(parts[0], name)) is not None:
            tables[name] = np.full((ends[-1], width, *first.shape[2:]), padding, first.dtype)
            for part, end in zip(parts, ends.tolist(), strict=True):
                table = getattr(part, name)[:, :width]
                tables[name][end - len(table) : end, : table.shape[1]] = table
    if parts[0].metadata is not None:
        tables["metadata"] = [hits[:width] for part in parts for hits in part.metadata or ()]
    return Neighbors(**tables, partial=any(part.partial for part in parts))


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
    automatic: bool = False  # The collection may replace it unasked.
    asked: str = ""  # The choices that `reindex` was given, which a retuning keeps, as a JSON object.


@dataclass(frozen=True)
class JobStatus:
    id: str
    kind: str  # "reindex", "rollback", "audit", "sweep", "compact", "check"; unasked also "fold", "merge", "calibrate".
    state: JobState
    stage: str = ""
    progress: float = 0.0  # From 0 to 1.
    error: str = ""
    ended_at: float | None = None  # Seconds since 1970.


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
class RecallAtK:
    """The live recall of the queries with one k."""

    k: int
    recall: float
    recall_low: float  # The 95% interval.
    recall_high: float
    queries: int


@dataclass(frozen=True)
class CollectionInfo:
    name: str
    dim: int
    metric: Metric
    id_type: IdType
    count: int
    fresh_rows: int  # In no segment yet, so compared exactly.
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
    target_recall: float = 0.95  # These three are the settings. `index` says what the live index was tuned for.
    k: int = 10
    max_index_bytes: int | None = None
    verdict: Verdict = "unsure"  # Whether queries reach the target now.
    verdict_reason: str = ""
    recall_by_k: tuple[RecallAtK, ...] = ()  # Of recent queries under the live index, the commonest k first.
    measured_at: float | None = None  # When live recall was last measured, in seconds since 1970.
    recent_jobs: tuple[JobStatus, ...] = ()  # That have ended, oldest first. `job(id)` gives the outcome of each.
    rollback_to: str = ""  # The generation that a rollback would bring back, in words.
    expiry_field: str | None = None
    time_fields: tuple[str, ...] = ()
    text_language: str | None = None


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
    generation: int = 0  # Of the index that was measured; 0 if there was none.
    target_recall: float | None = None  # Of that index.
    where: str = ""  # The filter, as JSON.


@dataclass(frozen=True)
class Score:
    """A measure of relevance at k, beside that of the full vectors."""

    value: float
    change: float  # The value less that of the full vectors.
    change_low: float  # The 95% interval of the change.
    change_high: float


@dataclass(frozen=True)
class Quality:
    """How well a cell of a sweep serves one use. The scores need labels."""

    recall: float
    recall_low: float  # The 95% interval.
    recall_high: float
    hit_rate: Score | None = None
    mrr: Score | None = None
    ndcg: Score | None = None


@dataclass(frozen=True)
class Labels:
    """What a sweep made of its labels, and the relevance that exact search of the full vectors gets."""

    queries: int  # Those that have labels, which alone count for relevance.
    unlabelled_queries: int
    unknown_ids: int  # Labelled ids that no row has.
    hit_rate: float
    mrr: float
    ndcg: float


@dataclass(frozen=True)
class SweepCell:
    method: str
    dim: int
    recall_before_rerank: float
    recall: float  # After reranking the table's `rerank_depth` candidates, if any.
    recall_low: float
    recall_high: float
    stress: float  # These two are of the projection, before any rounding.
    m1: float
    bytes_per_vector: int  # Of the reduced vector alone: no id, links or original.
    query_seconds: float  # Projection, a float32 scan of the reduced rows and the rerank, on one thread.
    bits: int = 32
    hit_rate: float | None = None  # These three are at the table's rerank too, and need labels.
    mrr: float | None = None
    ndcg: float | None = None
    without_originals: Quality | None = None  # Only the reduced vectors are searched.
    with_originals: Quality | None = None  # The table's `depth_with_originals` candidates are reranked.


class _WithModels(_Plotted):
    """The models stay where the sweep ran. The way to them is no field, so it is not compared, sent or pickled."""

    __slots__ = ("_source",)
    if TYPE_CHECKING:  # Else it would pass for a field with whatever reads the annotations.
        _source: Callable[[str, int], "PortableModel"]

    def _attach(self, source: Callable[[str, int], "PortableModel"]) -> None:
        object.__setattr__(self, "_source", source)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@dataclass(frozen=True, repr=False)
class SweepTable(_WithModels):
    rows: int
    dim: int
    k: int
    rerank_depth: int  # 0 is no rerank.
    query_source: QuerySource
    query_count: int
    spectrum: tuple[float, ...]
    cells: tuple[SweepCell, ...]
    depth_with_originals: int = 0  # The `rerank_depth`, or the default one if that is 0.
    labels: Labels | None = None

    def model(self, method: str, dim: int) -> "PortableModel":
        """The very projection that was measured: transform rows and queries, and search under `model.metric`.

        A server gives it for as long as it remembers the sweep's job. The call blocks, under asyncio too.
        """
        cell = next((cell for cell in self.cells if (cell.method, cell.dim) == (method, dim)), None)
        if cell is None:
            methods = ", ".join(dict.fromkeys(cell.method for cell in self.cells))
            dims = ", ".join(dict.fromkeys(str(cell.dim) for cell in self.cells))
            raise InvalidArgument(
                f"the sweep has no cell for {method!r:.40} at {dim!r:.40}: it has {methods} at {dims}"
            )
        if method not in SERVED_METHODS:
            raise InvalidArgument(f"a sweep keeps no model of {method}, an offline method; make one with `annsvc fit`")
        if not hasattr(self, "_source"):
            raise FailedPrecondition("a copy of a table has no models; ask the table that the sweep returned")
        return self._source(cell.method, cell.dim)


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


class PortableModel(LinearModel, Protocol):
    """A `Projection` that was made for a metric, as this layer knows it."""

    @property
    def input_metric(self) -> Metric | None: ...
    @property
    def metric(self) -> Metric | None: ...
    @property
    def normalize(self) -> bool: ...
    def transform(self, X: Any) -> np.ndarray: ...
    def save(self, path: str | os.PathLike[str]) -> None: ...


@dataclass(frozen=True, eq=False)
class DenseModel:
    """A `LinearModel` as plain float32 arrays."""

    method: str
    mean: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedModel(DenseModel):
    """A `Projection` as plain values: that of a live index, or of a sweep's cell."""

    input_metric: Metric
    metric: Metric
    normalize: bool
    generation: int = 0  # Of the index; 0 for a cell.

    @classmethod
    def of(cls, model: PortableModel, generation: int = 0) -> "FittedModel":
        assert model.input_metric and model.metric
        matrix = np.array(model.matrix, np.float32, order="C")
        return cls(model.method, model.mean, matrix, model.input_metric, model.metric, model.normalize, generation)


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
    """What `configure` changes. None leaves a setting as it is, and an empty string or tuple switches it off."""

    auto_retune: bool | None = None
    keep_queries: bool | None = None
    text_field: str | None = None
    target_recall: float | None = None  # As stored, these three stay None until they are first named.
    k: int | None = None
    max_index_bytes: int | None = None  # 0 is no bound.
    expiry_field: str | None = None
    time_fields: tuple[str, ...] | None = None
    text_language: str | None = None


DEFAULT_SETTINGS = Settings(
    auto_retune=False, keep_queries=True, text_field="", expiry_field="", time_fields=(), text_language=""
)


@dataclass(frozen=True, eq=False)
class ReindexRequest:
    method: str | None = None
    reduced_dim: int | None = None
    kind: IndexKind | None = None
    target_recall: float | None = None
    k: int | None = None
    max_index_bytes: int | None = None
    queries: np.ndarray | None = None
    model: DenseModel | None = None
    seed: int = 0
    options: Mapping[str, Option] = field(default_factory=dict)
    automatic: bool = False

    @property
    def tuned_k(self) -> int:
        return self.k or DEFAULT_K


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
    rerank: int | None = None
    bits: tuple[int, ...] = (32,)
    relevant: tuple[Grades, ...] | None = None  # One for each query.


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
