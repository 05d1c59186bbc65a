"""One query's hits as columns, to and from the padded arrays of `Neighbors`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from annsvc.types import Neighbors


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
    width, sample = max(map(len, found)), found[0].columns
    fillers = {"ids": "" if found[0].ids.dtype == object else -1, "distances": np.inf, "vectors": 0, "scores": 0}
    arrays = {
        name: np.full((len(found), width, *sample[name].shape[1:]), filler, sample[name].dtype)
        for name, filler in fillers.items()
        if name in sample
    }
    for query, hits in enumerate(found):
        for name, array in arrays.items():
            array[query, : len(hits)] = hits.columns[name]
    metadata = [hits.columns["metadata"].tolist() for hits in found] if "metadata" in sample else None
    return Neighbors(metadata=metadata, partial=partial, **arrays)
