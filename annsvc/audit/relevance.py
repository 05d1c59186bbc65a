"""Hit rate, MRR and nDCG of ranked rows against labels, defined as trec_eval defines them."""

import math
from collections.abc import Sequence

import numpy as np

from annsvc.audit.recall import Z_95
from annsvc.errors import InvalidArgument
from annsvc.types import Grades, Labels, Score


class Judge:
    """Scores the first k hits of the queries that have labels. A row is named by its place among the sorted `ids`.

    A grade above 0 is relevant, and is the gain in nDCG. A relevant id that no row has still counts in the ideal
    ranking, as it does for other evaluators, and lowers the nDCG of full and reduced vectors alike.
    """

    def __init__(self, relevant: Sequence[Grades], ids: np.ndarray, k: int) -> None:
        self._count, self._queries = len(ids), np.flatnonzero([bool(grades) for grades in relevant])
        self._unlabelled, labelled = len(relevant) - len(self._queries), [grades for grades in relevant if grades]
        named = np.array([row_id for grades in labelled for row_id in grades], ids.dtype)
        gains = np.array([grade for grades in labelled for grade in grades.values()], np.float64).clip(0)
        places = ids.searchsorted(named).clip(max=len(ids) - 1)
        known = ids[places] == named
        if not (known & (gains > 0)).any():
            raise InvalidArgument(
                f"no row has any of the relevant ids, such as {named[gains > 0].tolist()[0]!r:.60}; "
                f"the rows have ids such as {ids[:1].tolist()[0]!r:.60}"
            )
        self._unknown = len(set(named[~known].tolist()))
        keys = (np.repeat(np.arange(len(labelled)), list(map(len, labelled))) * len(ids) + places)[known]
        order = np.argsort(keys)
        self._keys, self._gains = keys[order], gains[known][order]
        self._discounts = 1 / np.log2(np.arange(k) + 2)
        best = (np.sort(list(grades.values()))[::-1][:k].clip(0) for grades in labelled)
        self._ideal = np.array([gains @ self._discounts[: len(gains)] for gains in best])

    def each(self, places: np.ndarray) -> np.ndarray:
        """Three rows, of hit rate, reciprocal rank and nDCG, with a column for each labelled query."""
        keys = np.arange(len(self._queries))[:, None] * self._count + places[self._queries]
        at = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        gains = np.where(self._keys[at] == keys, self._gains[at], 0)
        hit = (gains > 0).any(axis=1)
        ndcg = gains @ self._discounts[: gains.shape[1]] / np.where(self._ideal > 0, self._ideal, 1)
        return np.array([hit, hit / (1 + (gains > 0).argmax(axis=1)), ndcg])

    def labels(self, full: np.ndarray) -> Labels:
        """`full` is what `each` gave for the full vectors."""
        return Labels(len(self._queries), self._unlabelled, self._unknown, *full.mean(axis=1).tolist())


def compared(each: np.ndarray, full: np.ndarray) -> Score:
    """The mean, and its difference from that of the full vectors, paired by query.

    Two imagined queries that differ by ±½ keep a few queries that happen to agree from claiming certainty.
    """
    changes = each - full
    change, half = float(changes.mean()), Z_95 * np.append(changes, [-0.5, 0.5]).std(ddof=1) / math.sqrt(len(each))
    return Score(float(each.mean()), change, max(-1.0, change - float(half)), min(1.0, change + float(half)))
