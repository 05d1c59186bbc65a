"""Requests, once they are checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from annsvc.types.models import DenseModel
from annsvc.types.terms import DEFAULT_K, Filter, Grades, IndexKind, Option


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
