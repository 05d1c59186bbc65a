"""BM25 over the texts of one moment.

FTS5's own `bm25()` would count dead rows and know one shard only. With the statistics of the live rows of the whole
collection, a result depends neither on the sharding nor on the history of writes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from annsvc.storage import text_words
from annsvc.storage.text_parts import Postings, TextPart
from annsvc.storage.text_words import Term

_K1, _B = 1.2, 0.75


class Query:
    """It has a lookup for each spelling, so that shards' statistics still line up while their language changes."""

    def __init__(self, text: str, language: str) -> None:
        self._terms = text_words.terms(text)
        self._spellings = list(dict.fromkeys(chain(self._terms, *self._terms.values())))
        words = iter(text_words.compared(list(chain(*self._spellings)), language))
        self.lookups: list[Term] = [tuple(islice(words, len(term))) for term in self._spellings]

    def weights(self, texts: int, holders: np.ndarray) -> np.ndarray:
        """Lucene's inverse document frequency for each lookup, or 0 for a repeat or a stand-in that is not needed."""
        held = dict(zip(self._spellings, holders.tolist(), strict=True))
        used = {each for term, stand_ins in self._terms.items() for each in ([term] if held[term] else stand_ins)}
        counted = list({self.lookups[at]: at for at, term in enumerate(self._spellings) if term in used}.values())
        weights = np.zeros(len(holders))
        weights[counted] = np.log1p((texts - holders + 0.5) / (holders + 0.5))[counted]
        return weights


@dataclass(frozen=True, eq=False)
class Corpus:
    """The texts that count at one moment: that of each live row, if it has words."""

    parts: Sequence[tuple[TextPart, int]]  # Each with the number at which its texts ended then.
    texts: np.ndarray
    counted: np.ndarray
    totals: tuple[int, int]  # Of the counted texts, and of their words.

    def postings(self, query: Query) -> list[Postings]:
        by_term: list[list[Postings]] = [[] for _ in query.lookups]
        for part, end in self.parts:
            for pieces, (texts, counts) in zip(by_term, part.postings(query.lookups), strict=True):
                kept = np.flatnonzero(self.counted[texts[texts < end]])
                pieces.append(Postings(texts[kept], counts[kept]))
        return list(map(Postings.joined, by_term))

    def checksums(self, rows: int) -> np.ndarray:
        """For each of so many rows, the length of its text, and the checksum of its words as the postings have them."""
        sums, by_row = np.zeros(len(self.texts), np.uint64), np.zeros((rows, 2), np.uint64)
        for part, end in self.parts:
            part.add_checksums(sums[:end])
        counted = self.texts[self.counted]
        by_row[counted["row"], 0], by_row[counted["row"], 1] = counted["length"], sums[self.counted]
        return by_row

    def statistics(self, postings: Sequence[Postings]) -> np.ndarray:
        """Counts that add up over shards: the texts, their words, and the texts that hold each term."""
        return np.array([*self.totals, *(len(each.texts) for each in postings)], np.int64)

    def matching(self, query: Query, postings: Sequence[Postings], totals: np.ndarray) -> np.ndarray:
        """The rows with any term, ascending."""
        holds = np.zeros(len(self.texts), bool)
        for (texts, _), weight in zip(postings, query.weights(totals[0], totals[2:]), strict=True):
            if weight > 0:
                holds[texts] = True
        return np.sort(self.texts["row"][holds])

    def scored(self, query: Query, postings: Sequence[Postings], totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows with any term, and for each Σ weight × n (k₁ + 1) / (n + k₁ (1 - b + b × length / mean length))."""
        scores, mean_length = np.zeros(len(self.texts)), totals[1] / max(totals[0], 1) or 1
        for (texts, counts), weight in zip(postings, query.weights(totals[0], totals[2:]), strict=True):
            lengths = self.texts["length"][texts] / mean_length
            scores[texts] += weight * counts * (_K1 + 1) / (counts + _K1 * (1 - _B + _B * lengths))
        found = np.flatnonzero(scores > 0)
        return self.texts["row"][found], scores[found].astype(np.float32)
