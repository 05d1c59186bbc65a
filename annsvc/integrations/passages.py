"""What the adapters share: texts with vectors in a collection that is created by the first write."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.api import Collection, Database
from annsvc.errors import FailedPrecondition, InvalidArgument, NotFound
from annsvc.types import Filter, Metadata, Neighbors, Rows

TEXT_FIELD = "_text"
_BEST_FUSED_SCORE = 2 / 61  # The first of both rankings.


@dataclass(frozen=True, eq=False)
class Passage:
    id: str
    text: str
    metadata: Metadata
    vector: np.ndarray | None = None
    score: float = math.nan  # Rises with similarity,
    relevance: float = math.nan  # as does this, which lies from 0 to 1.


class Passages:
    """Until the collection exists, it reads as empty."""

    def __init__(self, db: Database, name: str, metric: str, text_field: str) -> None:
        if not isinstance(db, Database):
            raise InvalidArgument(
                f"db must come from annsvc.open or annsvc.connect, also for async use, and not be a {type(db).__name__}"
            )
        self.db, self._name, self._metric, self._text_field = db, name, metric, text_field
        self._collection: Collection | None = None

    @property
    def collection(self) -> Collection | None:
        if self._collection is None:
            with suppress(NotFound):
                self._use(self.db.collection(self._name))
        return self._collection

    def _use(self, collection: Collection) -> Collection:
        if collection.id_type != "str":
            raise InvalidArgument(f'collection "{self._name}" has integer ids, but a vector store needs id_type="str"')
        self._collection = collection
        return collection

    def add(self, ids: Sequence[str], texts: Sequence[str], metadata: Sequence[Metadata], vectors: Any) -> None:
        if not len(ids) == len(texts) == len(metadata) == len(vectors):
            raise InvalidArgument(
                f"got {len(texts)} texts, but {len(ids)} ids, {len(metadata)} metadata and {len(vectors)} vectors"
            )
        if any(self._text_field in fields for fields in metadata):
            raise InvalidArgument(f"the metadata field {self._text_field!r} holds the text: choose another text_field")
        if not ids:
            return
        collection = self.collection or self._use(
            self.db.create_collection(self._name, len(vectors[0]), self._metric, "str", exist_ok=True)
        )
        stored = [{**fields, self._text_field: text} for fields, text in zip(metadata, texts, strict=True)]
        collection.upsert(ids, vectors, stored)

    def delete(self, ids: Sequence[str] | None = None, where: Filter | None = None) -> None:
        if collection := self.collection:
            collection.delete(ids, where=where)

    def get(self, ids: Sequence[str]) -> list[Passage]:
        return list(self._passages(collection.get(ids))) if (collection := self.collection) else []

    def scan(self, where: Filter | None) -> list[Passage]:
        batches = collection.scan(where) if (collection := self.collection) else ()
        return [passage for rows in batches for passage in self._passages(rows)]

    def search(self, vector: Any, text: str | None, k: int, where: Filter | None, **options: Any) -> list[Passage]:
        """By vector, by keyword, or by both. `options` are those of `Collection.query`."""
        if not (collection := self.collection):
            return []
        hits = self._query(collection, vector, k, text=text, where=where, **{**options, "include_metadata": True})
        assert hits.metadata is not None
        scores, relevances = _scores(hits, collection.metric, fused=vector is not None)
        vectors = [None] * len(scores) if hits.vectors is None else hits.vectors
        found = zip(hits.ids, hits.metadata, vectors, scores.tolist(), np.clip(relevances, 0, 1).tolist(), strict=True)
        return [self._passage(*each) for each in found]

    def _query(self, collection: Collection, *arguments: Any, **options: Any) -> Neighbors:
        """A text index takes memory, so it is switched on by the first search that needs it."""
        try:
            return collection.query(*arguments, **options)
        except FailedPrecondition:
            if options["text"] is None:
                raise
            if collection.info().text_field is None:
                collection.configure(text_field=self._text_field)
        return collection.query(*arguments, **options)

    def _passages(self, rows: Rows) -> Iterator[Passage]:
        return map(self._passage, rows.ids, rows.metadata, rows.vectors)

    def _passage(self, row_id: str, fields: Metadata, *more: Any) -> Passage:
        return Passage(row_id, str(fields.pop(self._text_field, "")), fields, *more)


def _scores(hits: Neighbors, metric: str, fused: bool) -> tuple[np.ndarray, np.ndarray]:
    if hits.scores is not None:
        return hits.scores, hits.scores / (_BEST_FUSED_SCORE if fused else 1 + hits.scores)
    distances = hits.distances.astype(np.float64)
    if metric == "ip":
        return -distances, (1 - distances / (1 + np.abs(distances))) / 2
    similarities = 1 - distances if metric == "cosine" else 1 / (1 + distances)
    return similarities, similarities
