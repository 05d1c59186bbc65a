"""Keyword search over one text field: FTS5 keeps where each word occurs, and BM25 ranks the rows.

The index is derived. It catches up with the rows when it is asked, and its files only spare it that work.
"""

import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import accumulate, count
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss, FailedPrecondition
from annsvc.inputs import filters
from annsvc.runtime import progress
from annsvc.storage import files, forks, text_words
from annsvc.storage.growing import Growing
from annsvc.storage.indexed import IndexedRows
from annsvc.storage.text_parts import TEXT, Coverage, TextPart, can_be_stored, checksum, digest
from annsvc.storage.text_scores import Corpus, Query

PART_WORDS = 2_000_000  # A full part never changes, so this bounds what a save writes.
UNSAVED, _UNSAVED_BYTES = 2048, 2 << 20  # So many rows or revisions, or so much metadata, are worth a save.
STEP_ROWS = 1024  # Rows between two checkpoints.
_NO_TEXT = digest(b"")
_SAVED = "text.json"  # How far the files go, so that `due` need not load them.


def _file_names(folder: Path) -> set[str]:
    return {name for name in files.names_in(folder) if name == _SAVED or name.startswith("text-")}


class TextIndex:
    """Of one field of one store, for any thread."""

    def __init__(self, folder: Path, field: str, language: str = "") -> None:
        self._folder, self.field, self.language = folder, field, language
        self._root = digest(json.dumps([field, text_words.rules(language)]).encode())
        self._lock, self._saving = forks.reader_lock(), threading.Lock()
        self._saved_coverage: Coverage | None = None
        self._revised = np.empty(0, np.int32)  # The longest that any reader has brought.
        self._forget()

    def _forget(self) -> None:
        self._parts: list[TextPart] = []
        self._on_disk: dict[TextPart, Coverage] = {}
        self._texts = Growing(np.empty(0, TEXT))  # Of all the parts.
        self._latest = Growing(np.empty(0, np.int32))  # Each row's text, or -1.
        self._corpus: tuple[tuple[int, int, int], Corpus] | None = None

    @staticmethod
    def remove(folder: Path) -> None:
        files.erase(folder, _file_names(folder))

    @property
    def is_loaded(self) -> bool:
        return bool(self._parts)

    def prepare(self, rows: IndexedRows) -> None:
        """Catch up now, so that no query has to."""
        self._corpus_of(rows)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts) + 2 * self._texts.array.nbytes + self._latest.array.nbytes

    def statistics(self, rows: IndexedRows, texts: Sequence[str]) -> np.ndarray:
        """What BM25 needs to know of these rows to score these texts, as counts that add up over shards."""
        corpus = self._corpus_of(rows)
        counts = (corpus.statistics(corpus.postings(Query(text, self.language))) for text in texts)
        return np.concatenate([np.empty(0, np.int64), *counts])

    def search(
        self,
        rows: IndexedRows,
        texts: Sequence[str],
        k: int,
        allows: Callable[[np.ndarray], np.ndarray] | None = None,
        statistics: np.ndarray | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each text, the k best of the allowed rows that hold any of its terms, with their scores. Ties go by id.

        `statistics` is the sum over all shards, if there are others.
        """
        corpus, results = self._corpus_of(rows), []
        for query in (Query(text, self.language) for text in texts):
            postings = corpus.postings(query)
            if statistics is None:
                totals = corpus.statistics(postings)
            else:
                totals, statistics = np.split(statistics, [2 + len(postings)])
            found, scores = corpus.scored(query, postings, totals)
            if allows:
                found, scores = found[kept := allows(found)], scores[kept]
            if len(found) > k:
                found, scores = found[kept := scores >= np.partition(scores, -k)[-k]], scores[kept]
            best = np.lexsort((rows.ids[found], -scores))[:k]
            results.append((found[best], scores[best]))
        return results

    def matching(self, rows: IndexedRows, text: str, statistics: np.ndarray | None = None) -> np.ndarray:
        """All the rows that `search` would find, ascending."""
        corpus, query = self._corpus_of(rows), Query(text, self.language)
        postings = corpus.postings(query)
        return corpus.matching(query, postings, corpus.statistics(postings) if statistics is None else statistics)

    def due(self, rows: IndexedRows) -> bool:
        coverage = self._saved_coverage or self._noted_coverage
        if (behind := len(rows) + len(rows.revised) - sum(coverage)) <= 0:
            return False
        if behind < UNSAVED:
            unsaved = np.append(np.arange(coverage.rows, len(rows)), rows.revised[coverage.revisions :])
            if rows.metadata_bytes(unsaved).sum() < _UNSAVED_BYTES:
                return False
        return os.access(self._folder, os.W_OK) and can_be_stored()

    def is_sound(self, rows: IndexedRows) -> bool:
        """Whether the index, both in memory and in its files, gives each live row its own words. No save may run."""
        stored = TextIndex(self._folder, self.field, self.language)
        try:
            if can_be_stored():
                stored._load(rows)
                if stored._noted_coverage != Coverage() and self._path(len(stored._on_disk)).exists():
                    return False  # A file of this field was refused. One that is ahead would pass once rows are added.
            indexes = [self] * self.is_loaded + [stored] * bool(stored._on_disk)
            found = [index._corpus_of(rows).checksums(len(rows)) for index in indexes]
        except (sqlite3.DatabaseError, LookupError, ValueError):
            return False
        for some in rows.blocks(np.flatnonzero(rows.live)) if found else ():
            progress.checkpoint()
            words = (text_words.words(self._text_of(each), self.language) for each in rows.texts(some))
            expected = np.array([(len(each), checksum(each)) for each in words], np.uint64)
            if any((own[some] != expected).any() for own in found):
                return False
        return True

    def save(self, rows: IndexedRows) -> None:
        with self._saving, files.typed_errors("save the text index"):
            with self._caught_up(rows):
                parts, coverage = list(self._parts), self._parts[-1].coverage
                unsaved = {
                    at: part.arrays() for at, part in enumerate(parts) if self._on_disk.get(part) != part.coverage
                }
            for at, arrays in unsaved.items():
                files.save_arrays(self._path(at), arrays)
                self._on_disk[parts[at]] = Coverage(*arrays["mark"].tolist())
            for name in _file_names(self._folder) - {self._path(at).name for at in range(len(parts))}:
                files.remove(self._folder / name)
            files.save_json(self._folder / _SAVED, {"root": self._root, "mark": coverage})
            self._saved_coverage = coverage

    def _path(self, number: int) -> Path:
        return self._folder / f"text-{number}.npz"

    @cached_property
    def _noted_coverage(self) -> Coverage:
        with suppress(DataLoss, FailedPrecondition, OSError):
            if (noted := files.load_json(self._folder / _SAVED))["root"] == self._root:
                return Coverage(*noted["mark"])
        return Coverage()

    def _corpus_of(self, rows: IndexedRows) -> Corpus:
        with self._caught_up(rows):
            moment = len(rows), rows.version, len(rows.revised)
            if self._corpus is None or self._corpus[0] != moment:
                self._corpus = moment, self._new_corpus(rows)
            return self._corpus[1]

    def _new_corpus(self, rows: IndexedRows) -> Corpus:
        texts, latest = self._texts.array, self._latest.array[: len(rows)].copy()
        parts = list(zip(self._parts, accumulate(len(part.texts.array) for part in self._parts), strict=True))
        # Another reader may have brought the index past these rows. What was updated since gets a part of its own.
        later = np.unique(self._revised[len(rows.revised) :])
        earlier, words = self._differing(rows, later[later < len(rows)])
        if words:
            part = TextPart(0, Coverage())
            part.add(len(texts), earlier, words)
            latest[earlier["row"]] = np.arange(len(texts), len(texts) + len(earlier))
            texts = np.concatenate([texts, earlier])
            parts.append((part, len(texts)))
        counted = np.zeros(len(texts), bool)
        counted[latest[rows.live & (latest >= 0)]] = True
        counted &= texts["length"] > 0
        return Corpus(parts, texts, counted, (int(counted.sum()), int(texts["length"][counted].sum())))

    @contextmanager
    def _caught_up(self, rows: IndexedRows) -> Iterator[None]:
        # Another thread may be building it all.
        with progress.holding(self._lock), files.typed_errors("search by keyword"):
            if not self._parts:
                self._load(rows)
            if len(self._texts.array) > 2 * len(self._latest.array) + UNSAVED:  # Updates left mostly old texts.
                self._forget()
                self._parts, self._saved_coverage = [TextPart(self._root, Coverage())], Coverage()
            self._revised = max(self._revised, rows.revised, key=len)
            while self._advance(rows):
                progress.checkpoint()
            yield

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Ctrl-C or a lack of memory can strike halfway."""
        try:
            yield
        except BaseException:
            self._forget()
            raise

    def _load(self, rows: IndexedRows) -> None:
        """Take the files up to the first that is missing, damaged, of a later release or not of these rows."""
        with self._changing():
            for number in count() if can_be_stored() else ():
                follows = self._parts[-1].identity() if self._parts else self._root
                try:
                    stored = files.load_arrays(self._path(number))
                except (DataLoss, FailedPrecondition, OSError):
                    break
                coverage = Coverage(*stored["mark"].tolist())
                if (
                    int(stored["follows"]) != follows
                    or coverage.rows > len(rows)
                    or coverage.revisions > len(rows.revised)
                ):
                    break
                self._parts.append(TextPart(follows, coverage, stored))
                self._on_disk[self._parts[-1]] = coverage
                self._note(stored["texts"], coverage)
            self._parts = self._parts or [TextPart(self._root, Coverage())]
            self._saved_coverage = self._parts[-1].coverage

    def _advance(self, rows: IndexedRows) -> bool:
        """Take in some revisions, or else some rows. Dead ones too: an earlier snapshot may yet ask for them."""
        coverage = self._parts[-1].coverage
        if coverage.revisions < len(rows.revised):
            revised = rows.revised[coverage.revisions : coverage.revisions + STEP_ROWS if coverage.rows else None]
            pending = np.unique(revised[revised < coverage.rows])
            self._take_in(rows, pending, Coverage(coverage.rows, coverage.revisions + len(revised)))
        elif coverage.rows < len(rows):
            stop = min(coverage.rows + STEP_ROWS, len(rows))
            self._take_in(rows, np.arange(coverage.rows, stop), Coverage(stop, len(rows.revised)))
        else:
            return False
        return True

    def _text_of(self, metadata: bytes) -> str:
        values = filters.values_at(json.loads(metadata), self.field) if metadata else []
        return " ".join(value for value in values if isinstance(value, str))

    def _differing(self, rows: IndexedRows, asked: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The texts of those rows that do not read as the index has them, and their words."""
        entries, spaced, latest, digests = [], [], self._latest.array, self._texts.array["digest"]
        for row, stored in zip(asked.tolist(), rows.texts(asked), strict=True):
            text = self._text_of(stored)
            fingerprint = digest(text.encode(errors="replace"))
            if fingerprint != (int(digests[latest[row]]) if row < len(latest) and latest[row] >= 0 else _NO_TEXT):
                words = text_words.words(text, self.language)
                entries.append((row, len(words), fingerprint))
                spaced.append(" ".join(words))
        return np.array(entries, TEXT), spaced

    def _take_in(self, rows: IndexedRows, pending: np.ndarray, coverage: Coverage) -> None:
        (texts, words), last = self._differing(rows, pending), self._parts[-1]
        with self._changing():
            if words and last.words >= PART_WORDS:
                self._parts.append(last := TextPart(last.identity(), last.coverage))
            if words:
                last.add(len(self._texts.array), texts, words)
            last.coverage = coverage
            self._note(texts, coverage)

    def _note(self, texts: np.ndarray, coverage: Coverage) -> None:
        first = len(self._texts.array)
        self._texts.extend(texts)
        self._latest.extend(np.full(coverage.rows - len(self._latest.array), -1, np.int32))
        np.maximum.at(self._latest.array, texts["row"], np.arange(first, first + len(texts), dtype=np.int32))
