"""The words that all other values are made of, and a collection's schema."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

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


@dataclass(frozen=True)
class Schema:
    name: str
    dim: int
    metric: Metric = "l2"
    id_type: IdType = "int"
