"""Stored rows, and the hits of queries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from annsvc.types.shown import Shown
from annsvc.types.terms import Metadata


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Shown):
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
class Neighbors(Shown):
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
