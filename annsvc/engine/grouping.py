"""The cap on groups, and the fusion of two rankings, in which a group stands as one."""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from annsvc.engine.ranking import Ranking
from annsvc.inputs import filters
from annsvc.inputs.queries import narrowed
from annsvc.types import Filter

_RANK_DAMPING = 60  # The customary constant of reciprocal rank fusion.

_Group = tuple[str, object]


def _groups_of(hits: Ranking, field: str) -> list[set[_Group]]:
    """A row is in a group for each value of its field, if any."""
    values = (filters.values_at(metadata, field) for metadata in hits.columns["metadata"])
    return [{key for value in own if (key := filters.key_of(value))} for own in values]


class Admission:
    """Admits hits in order: each row once, and only while its groups have room. Without a field there are no groups."""

    def __init__(self, field: str | None, size: int) -> None:
        self._field, self._size = field, size
        self._members: Counter[_Group] = Counter()
        self._ids: set[int | str] = set()

    def __len__(self) -> int:
        return len(self._ids)

    def admit(self, hits: Ranking, total: int) -> Ranking:
        """Those of the hits that get in, until `total` rows have been admitted in all."""
        admitted = []
        groups = [set[_Group]()] * len(hits) if self._field is None else _groups_of(hits, self._field)
        for at, (row_id, own) in enumerate(zip(hits.ids.tolist(), groups, strict=True)):
            if len(self._ids) >= total:
                break
            if row_id in self._ids or (own and any(self._members[group] == self._size for group in own)):
                continue
            self._ids.add(row_id)
            admitted.append(at)
            for group in own:
                self._members[group] += 1
        return hits[np.array(admitted, np.intp)]

    def not_full(self, where: Filter | None) -> Filter:
        assert self._field is not None
        full = [value for (_, value), members in self._members.items() if members == self._size]
        return narrowed(where, {self._field: {"$nin": full}})


def fused(keywords: Ranking, nearest: Ranking, field: str | None, alpha: float | None) -> Ranking:
    """Reciprocal rank fusion: a row scores Σ weight / (60 + rank) over the two rankings.

    The weights are 2 (1 - alpha) for keywords and 2 alpha for vectors, or 1 for both.

    A group's best hits in the two rankings share their ranks, though they be different rows; so do its second best,
    and so on. Among rows that share them, the one with the better ranks of its own leads. Any other tie goes to the
    better keyword rank, so the one row that holds an error code leads the merely nearest row.
    """
    hits = Ranking.joined([keywords.without(["scores"]), nearest.without(["scores"])])
    _, first, row_of = np.unique(hits.ids, return_index=True, return_inverse=True)
    sides = np.split(row_of, [len(keywords)])
    own = np.full((2, len(first)), np.inf)
    for ranks, rows in zip(own, sides, strict=True):
        ranks[rows] = np.arange(1, len(rows) + 1)
    shared = own.copy()
    if field is not None:
        places = _places(keywords, field), _places(nearest, field)
        for side, other in ((0, 1), (1, 0)):
            for place in places[side].keys() & places[other].keys():
                row = sides[side][places[side][place]]
                shared[other, row] = min(shared[other, row], places[other][place] + 1)
    weights = 1 if alpha is None else 2 * np.array([[1 - alpha], [alpha]])
    scores, own_scores = ((weights / (_RANK_DAMPING + ranks)).sum(axis=0).astype(np.float32) for ranks in (shared, own))
    order = np.lexsort((first, -own_scores, shared[0], -scores))
    return Ranking({**hits[first[order]].columns, "scores": scores[order]})


def _places(hits: Ranking, field: str) -> dict[Hashable, int]:
    """The position of each group's first hit, of its second, and so on."""
    members, places = Counter[_Group](), dict[Hashable, int]()
    for at, groups in enumerate(_groups_of(hits, field)):
        members.update(groups)
        places.update({(group, members[group]): at for group in groups})
    return places
