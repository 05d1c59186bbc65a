"""All that the engine may ask of a shard, wherever that is. Every argument and result is plain data."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from annsvc.inputs.documents import FacetsRequest, PageRequest, ReplaceRequest, RowParts
from annsvc.inputs.queries import QueryRequest
from annsvc.inputs.times import TimeFields
from annsvc.shard.generation import Generation, Record
from annsvc.shard.memory import Memory
from annsvc.shard.snapshot import Page
from annsvc.shard.view import View
from annsvc.storage.fields.facets import Counts
from annsvc.types import Batch, CheckReport, Filter, IndexInfo, Neighbors, Rows, UpdateRequest

Method = TypeVar("Method", bound=Callable[..., Any])
Answer = TypeVar("Answer")
WRITES: set[str] = set()


def _write(method: Method) -> Method:
    """Its first argument is, or has as `ids`, the ids that it touches. Without those it may touch any."""
    WRITES.add(method.__name__)
    return method


@dataclass(frozen=True)
class Status:
    """What maintenance decides by. It costs next to nothing to give."""

    count: int = 0  # Without the rows that have expired.
    stored: int = 0  # Dead and expired rows included.
    unindexed: int = 0
    current: Record | None = None
    previous: Record | None = None
    lost: Record | None = None  # A generation to build again, because its projection is damaged.
    merge_due: bool = False
    saving_due: bool = False  # Of the indexes of fields and text.
    loading: bool = False
    verifying: bool = False  # Some rows have not been read since opening.
    damaged: bool = False
    bloated: bool = False  # Its history costs far more than its live rows do.
    settings: Mapping[str, str] = field(default_factory=dict)  # As JSON, but for those that have their default.
    memory: Memory = field(default_factory=Memory)
    changes: int = 0  # Two values differ by about the number of rows that changed between them, or by far more.
    expired: int = 0  # Rows that have yet to be deleted.
    purge_due: bool = False  # There are some, or the index that would tell has yet to be made.
    expires_at: float = math.inf  # When the next row may expire, in seconds since 1970.

    @property
    def record(self) -> Record | None:
        """The one that says what was last asked for."""
        return self.current or self.lost

    @property
    def token(self) -> str | None:
        return self.current.token if self.current else None

    @property
    def previous_token(self) -> str | None:
        return self.previous.token if self.previous else None


@dataclass(frozen=True)
class Report:
    """What `info` adds to the status."""

    status: Status
    index: IndexInfo | None = None
    segments: int = 0
    index_bytes: int = 0
    disk_bytes: int = 0
    drift_ratio: float | None = None
    drift: bool = False
    problem: str = ""
    is_alarmed: bool = False  # Queries are unlike those of the calibration, so each is being checked.


class Reader(Protocol):
    """The calls of `ShardData` that one query may need. Here they all see the rows of one moment."""

    def query(self, request: QueryRequest) -> Neighbors: ...
    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors: ...
    def get(self, ids: np.ndarray, parts: RowParts) -> Rows: ...
    def page(self, request: PageRequest) -> Page: ...


class ShardData(Protocol):
    """Reads and writes, for a collection's handle. `statistics` is the sum of every shard's, if there are others."""

    def query(self, request: QueryRequest) -> Neighbors:
        """The plain nearest rows to `request.vectors`."""

    def in_one_snapshot(self, work: Callable[[Reader], Answer]) -> Answer:
        """For a query that takes several searches. `work` alone is not plain data: it runs in the caller's process."""

    def text_statistics(self, texts: Sequence[str]) -> np.ndarray:
        """Counts of these texts' words, which add up over shards."""

    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors: ...
    def get(self, ids: np.ndarray, parts: RowParts) -> Rows: ...
    def page(self, request: PageRequest) -> Page: ...
    def count(self, where: Filter | None, text: str | None = None, statistics: np.ndarray | None = None) -> int: ...

    def facets(self, request: FacetsRequest, statistics: np.ndarray | None, limit: int | None) -> Counts:
        """`limit` stands in for the request's, and None gives every key of the field."""

    def time_fields(self) -> TimeFields: ...
    def sample(self, where: Filter | None, count: int, seed: int) -> Rows: ...

    def scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        """The rows as of this call."""

    @_write
    def upsert(self, batch: Batch, load: str | None) -> None:
        """`load` names a bulk load, which holds back maintenance until it ends or stalls."""

    @_write
    def update(self, request: UpdateRequest) -> int: ...
    @_write
    def delete(self, ids: np.ndarray | None, where: Filter | None) -> int: ...
    @_write
    def replace(self, request: ReplaceRequest) -> int: ...
    def end_load(self, load: str) -> None: ...


class ShardMaintenance(Protocol):
    """What keeps a shard fast and sound. It does none of this unasked."""

    def status(self) -> Status: ...
    def report(self) -> Report: ...
    def configure(self, settings: Mapping[str, Any]) -> None: ...

    def flush(self, wait: bool) -> None:
        """Put the unindexed rows in a segment. Without `wait`, do nothing if the segments are being changed."""

    @_write
    def purge(self) -> None:
        """Delete the rows that have expired."""

    def merge(self) -> None: ...
    def compact(self) -> None: ...
    def check(self) -> CheckReport: ...

    def save_derived(self) -> None:
        """Write the indexes of fields and text."""

    def verify_some(self) -> None:
        """Take a small step in the scrub, which looks for damage."""

    def return_to(self, token: str | None) -> None:
        """Undo a swap that not every shard made, if this one made it. None stands for no index."""


class ShardMeasurement(Protocol):
    """What tuning, audits and the monitor of live recall need."""

    def view(self, where: Filter | None) -> View: ...

    def design(self) -> Generation | None:
        """The current generation, without its segments."""

    def given_queries(self) -> np.ndarray | None:
        """Those that the current generation was tuned on."""

    def raise_alarm(self) -> None:
        """Check every query until they prove that the calibrated effort serves them."""

    def load_live_queries(self) -> Mapping[str, np.ndarray] | None: ...

    def save_live_queries(self, arrays: Mapping[str, np.ndarray] | None) -> None:
        """None erases them."""


class Shard(ShardData, ShardMaintenance, ShardMeasurement, Protocol):
    pass
