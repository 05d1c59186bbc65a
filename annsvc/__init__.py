"""Approximate nearest-neighbour search at the recall you name. Start with `open` or `connect`."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from annsvc.errors import (
    AlreadyExists,
    Cancelled,
    DataLoss,
    DeadlineExceeded,
    Error,
    FailedPrecondition,
    InvalidArgument,
    NotFound,
    PermissionDenied,
    ResourceExhausted,
    StaleWarning,
    TargetNotMet,
    Unauthenticated,
    Unavailable,
)
from annsvc.runtime import display
from annsvc.runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from annsvc import reduce as reduce
    from annsvc.api import Collection, Database, Job
    from annsvc.rpc.aio import AsyncCollection, AsyncDatabase, AsyncJob, connect_async
    from annsvc.rpc.client import connect
    from annsvc.types import (
        AuditReport,
        CheckReport,
        CollectionInfo,
        Distortion,
        IndexInfo,
        JobStatus,
        Labels,
        Neighbors,
        OperatingPoint,
        Quality,
        RecallAtK,
        RecallPoint,
        Rows,
        Score,
        SweepCell,
        SweepTable,
    )

__all__ = [
    "AlreadyExists",
    "AsyncCollection",
    "AsyncDatabase",
    "AsyncJob",
    "AuditReport",
    "Cancelled",
    "CheckReport",
    "Collection",
    "CollectionInfo",
    "DataLoss",
    "Database",
    "DeadlineExceeded",
    "Distortion",
    "Error",
    "FailedPrecondition",
    "IndexInfo",
    "InvalidArgument",
    "Job",
    "JobStatus",
    "Labels",
    "Neighbors",
    "NotFound",
    "OperatingPoint",
    "PermissionDenied",
    "Quality",
    "RecallAtK",
    "RecallPoint",
    "ResourceExhausted",
    "Rows",
    "Score",
    "StaleWarning",
    "SweepCell",
    "SweepTable",
    "TargetNotMet",
    "Unauthenticated",
    "Unavailable",
    "connect",
    "connect_async",
    "open",
]

# Loaded on first use, so that a client never pays for FAISS and Numba, nor `--help` for NumPy.
_LAZY = {
    **dict.fromkeys(("Collection", "Database", "Job"), "api"),
    **dict.fromkeys(("AsyncCollection", "AsyncDatabase", "AsyncJob", "connect_async"), "rpc.aio"),
    "connect": "rpc.client",
}


def _display_of(result: Any) -> Any:
    from annsvc.report import notebook

    return notebook.display(result)


display.of = _display_of


def open(
    path: str | os.PathLike[str],
    *,
    bucket: str | None = None,
    max_staleness: float = 1.0,
    keep_log_seconds: float | None = None,
) -> Database:
    """Open the data folder at `path` in this process, creating it if need be.

    With the URL of a `bucket`, the database lies there, `path` is only a cache, and other processes may open it too.
    Reads then miss their writes for at most `max_staleness` seconds. `keep_log_seconds` sets how far back the bucket
    can be restored, which is a day until it is first set.
    """
    if bucket is not None:
        from annsvc.bucket.connection import bucket_at
        from annsvc.bucket.database import BucketDatabase

        return BucketDatabase(path, bucket_at(bucket), max_staleness, keep_log_seconds)
    if keep_log_seconds is not None:
        raise InvalidArgument("keep_log_seconds needs a bucket: a data folder keeps no log")
    from annsvc.engine.database import LocalDatabase

    return LocalDatabase(path)


if not TYPE_CHECKING:  # Else a misspelt name would pass for Any.

    def __getattr__(name: str) -> Any:
        if name == "reduce":
            return importlib.import_module("annsvc.reduce")
        if name in __all__:  # The rest are the types of results.
            return getattr(importlib.import_module(f"annsvc.{_LAZY.get(name, 'types')}"), name)
        raise AttributeError(f"module 'annsvc' has no attribute {name!r}")
