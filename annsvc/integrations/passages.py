"""What the adapters share: texts with vectors in a collection that is created by the first write."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from annsvc.api import Collection, Database
from annsvc.errors import FailedPrecondition, InvalidArgument, NotFound
from annsvc.inputs.filters import values_at
from annsvc.inputs.queries import narrowed
from annsvc.inputs.requests import check_fields, check_filter
from annsvc.types import Filter, Metadata, Neighbors, Rows

TEXT_FIELD = "_text"
_BEST_FUSED_SCORE = 2 / 61  # The first of both rankings, at any alpha.
_OPTIONS = sorted(inspect.signature(Collection.query).parameters.keys() - {"self", "vectors", "k", "ids", "text"})
# With these, other stores confine a write to some of their rows.
_SCOPES = (
    "namespace",
    "tenant",
    "partition_name",
    "collection_name",
    "index_name",
    "expr",
    "filter",
    "filters",
    "where",
)

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Passage:
    id: str
    text: str
    metadata: Metadata
    vector: np.ndarray | None = None
    score: float = math.nan  # Rises with similarity,
    relevance: float = math.nan  # as does this, which lies from 0 to 1.


def refuse_scopes(options: Mapping[str, Any]) -> None:
    """A write's other options, such as `batch_size`, change nothing that is stored, and are passed over."""
    for name in _SCOPES:
        if options.get(name):
            raise InvalidArgument(
                f"this call takes no {name!r}: keep such rows in a collection of their own, or delete by id or filter"
            )


def both(first: Filter | None, second: Filter | None) -> Filter | None:
    """An empty filter stays one, since to `delete` it means no row."""
    if first is None or second is None:
        return second if first is None else first
    first, second = check_filter(first), check_filter(second)
    return narrowed(first, second) if first and second else first or second or {}


class Passages:
    """While the collection does not exist, it reads as empty."""

    def __init__(self, db: Database, name: str, metric: str, text_field: str) -> None:
        if not isinstance(db, Database):
            raise InvalidArgument(
                f"db must come from annsvc.open or annsvc.connect, also for async use, and not be a {type(db).__name__}"
            )
        self.db, self.name, self._metric, self.text_field = db, name, metric, text_field
        self._collection: Collection | None = None

    @property
    def collection(self) -> Collection | None:
        """Whichever has the name now."""
        self._collection = None
        with suppress(NotFound):
            return self._use(self.db.collection(self.name))
        return None

    def _call(self, use: Callable[[Collection], Answer], otherwise: Callable[[], Answer]) -> Answer:
        """The handle is kept between calls. Once its collection is dropped, it fails or checks by the old schema."""
        if kept := self._collection:
            with suppress(NotFound, InvalidArgument):
                return use(kept)
        return use(collection) if (collection := self.collection) else otherwise()

    def _use(self, collection: Collection) -> Collection:
        if collection.id_type != "str":
            raise InvalidArgument(f'collection "{self.name}" has integer ids, but a vector store needs id_type="str"')
        self._collection = collection
        return collection

    def add(self, ids: Sequence[str], texts: Sequence[str], metadata: Sequence[Metadata], vectors: Any) -> None:
        if not len(ids) == len(texts) == len(metadata) == len(vectors):
            raise InvalidArgument(
                f"got {len(texts)} texts, but {len(ids)} ids, {len(metadata)} metadata and {len(vectors)} vectors"
            )
        if any(self.text_field in fields for fields in metadata):
            raise InvalidArgument(f"the metadata field {self.text_field!r} holds the text: choose another text_field")
        if not ids:
            return
        stored = [{**fields, self.text_field: text} for fields, text in zip(metadata, texts, strict=True)]

        def write(collection: Collection) -> None:
            collection.upsert(ids, vectors, stored)

        def create() -> None:
            write(self._use(self.db.create_collection(self.name, len(vectors[0]), self._metric, "str", exist_ok=True)))

        self._call(write, create)

    def delete(self, ids: Sequence[str] | None = None, where: Filter | None = None) -> None:
        self._call(lambda collection: collection.delete(ids, where=where), int)

    def count(self, where: Filter) -> int:
        return self._call(lambda collection: collection.count(where), int)

    def get(self, ids: Sequence[str]) -> list[Passage]:
        return self._call(lambda collection: list(self._passages(collection.get(ids))), list)

    def scan(self, where: Filter | None) -> list[Passage]:
        return self._call(lambda held: [each for rows in held.scan(where) for each in self._passages(rows)], list)

    def containing(self, field: str, part: str) -> Filter:
        """The rows whose field holds `part` in any case. Filters mind case, so this reads the field of every row."""

        def ids(collection: Collection) -> list[str]:
            return [
                row_id
                for rows in collection.scan({field: {"$exists": True}}, fields=[field], include_vectors=False)
                for row_id, fields in zip(rows.ids, rows.metadata, strict=True)
                if any(isinstance(value, str) and lower in value.lower() for value in values_at(fields, field))
            ]

        lower = part.lower()
        return {"$id": {"$in": self._call(ids, list)}}

    def search(
        self, vector: Any, text: str | None, k: int, options: Mapping[str, Any], needed: Sequence[str] = ()
    ) -> list[Passage]:
        """By vector, by keyword, or by both. `options` are those of `Collection.query`, and `filter` means `where`.

        The text and the `needed` fields come whichever `fields` are chosen.
        """
        if unknown := [name for name in options if name not in (*_OPTIONS, "filter")]:
            raise InvalidArgument(f"a search has no option {unknown[0]!r:.40}: use filter, {', '.join(_OPTIONS)}")
        asked = {**options, "text": text, "include_metadata": True}
        asked["where"] = both(asked.get("where"), asked.pop("filter", None))
        if (chosen := check_fields("fields", asked.get("fields"))) is not None:
            asked["fields"] = [*chosen, self.text_field, *needed]
        return self._call(lambda collection: self._search(collection, vector, k, asked), list)

    def _search(self, collection: Collection, vector: Any, k: int, options: Mapping[str, Any]) -> list[Passage]:
        hits = self._query(collection, vector, k, **options)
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
                collection.configure(text_field=self.text_field)
        return collection.query(*arguments, **options)

    def _passages(self, rows: Rows) -> Iterator[Passage]:
        return map(self._passage, rows.ids, rows.metadata, rows.vectors)

    def _passage(self, row_id: str, fields: Metadata, *more: Any) -> Passage:
        return Passage(row_id, str(fields.pop(self.text_field, "")), fields, *more)


def _scores(hits: Neighbors, metric: str, fused: bool) -> tuple[np.ndarray, np.ndarray]:
    if hits.scores is not None:
        return hits.scores, hits.scores / (_BEST_FUSED_SCORE if fused else 1 + hits.scores)
    distances = hits.distances.astype(np.float64)
    if metric == "ip":
        return -distances, (1 - distances / (1 + np.abs(distances))) / 2
    similarities = 1 - distances if metric == "cosine" else 1 / (1 + distances)
    return similarities, similarities
