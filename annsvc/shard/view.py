"""A view: a shard's rows at one moment, held for a job to measure. The job may draft a new index over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from annsvc.audit.recall import Sample
from annsvc.audit.reduced import Candidates, Pairs
from annsvc.audit.subject import Reducer
from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.scope import Hits
from annsvc.reduce.moments import Moments
from annsvc.shard.generation import Record
from annsvc.tuning.values import Choice, Residual
from annsvc.types import Filter, ReindexRequest


@dataclass(frozen=True, eq=False)
class Probe:
    """A query that was served, to be asked again."""

    vector: np.ndarray
    k: int
    where: Filter | None


@dataclass(frozen=True, eq=False)
class ProbeResult:
    distances: np.ndarray
    width: int  # What the search spent; 0 if it was exact.


class Searching(Protocol):
    """For measuring recall. `audit.recall.Searchable` describes the methods that it shares with this."""

    def size(self) -> int: ...

    def changes(self) -> int:
        """As `Status.changes`."""

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits: ...
    def probe(self, probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[ProbeResult]: ...
    def is_exhaustive(self, effort: Effort) -> bool: ...
    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]: ...
    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float: ...


class Auditing(Protocol):
    """For measuring projections. `audit.subject.Subject` describes these."""

    def moments(self, most: int, unseen: np.ndarray | None) -> Moments: ...
    def pairs(self, seed: int) -> Pairs: ...
    def flawless_recalls(self, sample: Sample, effort: Effort) -> np.ndarray: ...
    def sorted_ids(self) -> np.ndarray: ...
    def extremes(self, reducer: Reducer) -> tuple[np.ndarray, np.ndarray]: ...
    def candidates(self, reducer: Reducer, sample: Sample, depth: int) -> Candidates: ...
    def scan_seconds(self, reducer: Reducer, sample: Sample, depth: int) -> float: ...


class Drafting(Protocol):
    """For choosing and building an index, which searches of this view then use."""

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


class Committing(Protocol):
    """For changing the generation of several shards together: all save, and only then do any swap."""

    def save_draft(self, record: Record, queries: np.ndarray | None) -> None:
        """Do all that is likely to fail in making the draft current."""

    def save_previous(self) -> None:
        """As `save_draft`, for the previous generation."""

    def swap_in(self) -> None:
        """Make what was saved current. The outgoing generation becomes the previous one."""

    def adopt(self, measured: Record) -> None:
        """Give the current generation the effort and the evidence of this record, as measured on this view."""


class View(Searching, Auditing, Drafting, Committing, Protocol):
    def close(self) -> None: ...
