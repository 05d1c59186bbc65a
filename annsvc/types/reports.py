"""What is told of an index, a job, a collection, an audit, a sweep and a check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.types.models import PortableModel
from annsvc.types.shown import Plotted
from annsvc.types.terms import SERVED_METHODS, IdType, IndexKind, JobState, Metric, QuerySource, Verdict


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
class AuditReport(Plotted):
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


class _WithModels(Plotted):
    """The models stay where the sweep ran. The way to them is no field, so it is not compared, sent or pickled."""

    __slots__ = ("_source",)
    if TYPE_CHECKING:  # Else it would pass for a field with whatever reads the annotations.
        _source: Callable[[str, int], PortableModel]

    def _attach(self, source: Callable[[str, int], PortableModel]) -> None:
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

    def model(self, method: str, dim: int) -> PortableModel:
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


JobResult = IndexInfo | AuditReport | SweepTable | CollectionInfo | CheckReport
