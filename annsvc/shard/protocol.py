"""All that the engine may ask of a shard, wherever that is. Every argument and result can be pickled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from annsvc.audit.recall import Sample
from annsvc.audit.reduced import Pairs
from annsvc.audit.subject import Reducer
from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.scope import Hits
from annsvc.reduce.moments import Moments
from annsvc.shard.generation import Record
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.drift import Residual
from annsvc.tuning.kinds import Factors
from annsvc.tuning.tuner import Choice
from annsvc.types import (
    Batch,
    CheckReport,
    Filter,
    IndexInfo,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    Settings,
    UpdateRequest,
)


@dataclass(frozen=True)
class Standing:
    """What upkeep decides by. It costs next to nothing to give."""

    count: int
    stored: int  # Dead rows included.
    fresh: int
    current: Record | None
    previous: Record | None
    lost: Record | None  # A generation to build again, because its projection is damaged.
    merge_due: bool
    saving_due: bool  # Of the indexes of fields and text.
    loading: bool
    damaged: bool
    bloated: bool  # Its history costs far more than its live rows do.
    settings: Settings  # With none left out.

    @property
    def token(self) -> str | None:
        return self.current.token if self.current else None

    @property
    def previous_token(self) -> str | None:
        return self.previous.token if self.previous else None


@dataclass(frozen=True)
class Report:
    """What `info` adds to the standing."""

    standing: Standing
    index: IndexInfo | None
    segments: int
    index_bytes: int
    disk_bytes: int
    drift_ratio: float | None
    drift: bool
    problem: str


@dataclass(frozen=True, eq=False)
class Probe:
    """A query that was served, to be asked again."""

    vector: np.ndarray
    k: int
    where: Filter | None


@dataclass(frozen=True, eq=False)
class Found:
    distances: np.ndarray
    width: int  # What the search spent; 0 if it was exact.


class View(Protocol):
    """A shard's rows at one moment, for a job to measure. The job may put a draft of a new index over them."""

    def size(self) -> int: ...
    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits: ...
    def probe(self, probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[Found]: ...
    def is_exhaustive(self, effort: Effort) -> bool: ...
    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]: ...
    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float: ...
    def moments(self, most: int, unseen: np.ndarray | None) -> Moments: ...
    def pairs(self, seed: int) -> Pairs: ...
    def flawless_recalls(self, sample: Sample, effort: Effort) -> np.ndarray: ...
    def candidates(self, reducer: Reducer, sample: Sample, depth: int) -> tuple[np.ndarray, np.ndarray]: ...
    def scan_seconds(self, reducer: Reducer, sample: Sample, depth: int) -> float: ...

    def tuning_moments(self, most: int) -> Moments:
        """Of rows other than those that `baseline` measures."""

    def other_bytes(self) -> int:
        """What the shard holds in RAM besides its index."""

    def choose(self, request: ReindexRequest, most_rows: int, other_bytes: int, moments: Moments | None) -> Choice:
        """Run the tuner on up to `most_rows`. The index of the result has no segments."""

    def would_gain(self, request: ReindexRequest, other_bytes: int) -> bool:
        """Whether the tuner expects to find a clearly faster index than the current one, for the request's queries."""

    def build(self, design: Index) -> None:
        """Draft this index, unless `choose` has."""

    def baseline(self) -> Residual:
        """What the draft's projection leaves out of rows that it was not fitted to."""

    def save_draft(self, record: Record, queries: np.ndarray | None) -> None:
        """Do all that is likely to fail in making the draft current."""

    def save_previous(self) -> None:
        """As `save_draft`, for the previous generation."""

    def swap_in(self) -> None:
        """Make what was saved current. The outgoing generation becomes the previous one."""

    def adopt(self, calibration: Calibration, factors: Factors, summary: str, tuned_width: int) -> None:
        """Give the current generation the effort that was measured on this view."""

    def close(self) -> None: ...


class Shard(Protocol):
    def query(self, request: QueryRequest) -> Neighbors:
        """The plain nearest rows to `request.vectors`."""

    def text_statistics(self, texts: Sequence[str]) -> np.ndarray:
        """Counts of these texts' words, which add up over shards."""

    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors: ...

    def upsert(self, batch: Batch, load: str | None) -> None:
        """`load` names a bulk load, which holds back upkeep until it ends or stalls."""

    def end_load(self, load: str) -> None: ...
    def update(self, request: UpdateRequest) -> int: ...
    def delete(self, ids: np.ndarray | None, where: Filter | None) -> int: ...
    def get(self, ids: np.ndarray, with_metadata: bool) -> Rows: ...
    def count(self, where: Filter | None) -> int: ...
    def page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows: ...
    def sample(self, where: Filter | None, count: int, seed: int) -> Rows: ...

    def scan(self, where: Filter | None) -> Iterator[Rows]:
        """The rows as of this call."""

    def standing(self) -> Standing: ...
    def report(self) -> Report: ...
    def configure(self, settings: Mapping[str, Any]) -> None: ...
    def view(self, where: Filter | None) -> View: ...

    def return_to(self, token: str | None) -> None:
        """Undo a swap that not every shard made, if this one made it. None stands for no index."""

    def fold(self, wait: bool) -> None: ...
    def merge(self) -> None: ...
    def compact(self) -> None: ...
    def check(self) -> CheckReport: ...
    def save_derived(self) -> None: ...

    def verify_some(self) -> None:
        """A small step of the slow sweep for damage."""
