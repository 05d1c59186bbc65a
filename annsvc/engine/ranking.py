"""One query's hits as columns, to and from the padded arrays of `Neighbors`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.types import Neighbors, stacked


@dataclass(frozen=True, eq=False)
class Ranking:
    """The columns are named like the fields of `Neighbors`, and those that were not fetched are absent."""

    columns: dict[str, np.ndarray]

    @staticmethod
    def joined(parts: Sequence["Ranking"]) -> "Ranking":
        return Ranking({name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns})

    @property
    def ids(self) -> np.ndarray:
        return self.columns["ids"]

    @property
    def distances(self) -> np.ndarray:
        return self.columns["distances"]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: np.ndarray | slice) -> "Ranking":
        return Ranking({name: column[which] for name, column in self.columns.items()})

    def without(self, names: Sequence[str]) -> "Ranking":
        return Ranking({name: column for name, column in self.columns.items() if name not in names})


def rankings(hits: Neighbors) -> list[Ranking]:
    arrays = {"ids": hits.ids, "distances": hits.distances, "vectors": hits.vectors, "scores": hits.scores}
    result = []
    for query, count in enumerate(hits.counts.tolist()):
        columns = {name: array[query, :count] for name, array in arrays.items() if array is not None}
        if hits.metadata is not None:
            columns["metadata"] = np.fromiter(hits.metadata[query], object, count)
        result.append(Ranking(columns))
    return result


def padded(found: Sequence[Ranking], partial: bool = False) -> Neighbors:
    """The hits of one query or more, as wide as the longest."""
    parts = []
    for hits in found:
        tables: dict[str, Any] = {name: column[None] for name, column in hits.columns.items()}
        metadata = tables.pop("metadata", None)
        parts.append(Neighbors(**tables, metadata=None if metadata is None else metadata.tolist(), partial=partial))
    return stacked(parts)
