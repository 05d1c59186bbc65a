"""A LangChain vector store over an embedded or remote database."""

# ruff: noqa: E402  The framework is imported after the check that names its extra.

import asyncio
import numbers
import uuid
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, Self

import numpy as np

from annsvc.api import Collection, Database
from annsvc.errors import InvalidArgument
from annsvc.integrations.passages import TEXT_FIELD, Passage, Passages, both, refuse_scopes
from annsvc.runtime import extras
from annsvc.types import Filter, Metadata

extras.require("langchain_core", "langchain", "The LangChain vector store")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.structured_query import Comparator, Comparison, Operation, Operator, StructuredQuery, Visitor
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

__all__ = ["AnnsvcTranslator", "AnnsvcVectorStore"]

Mode = Literal["vector", "hybrid", "keywords"]
Scored = list[tuple[Document, float]]
_VECTORS = {"include_vectors": True}


class AnnsvcVectorStore(VectorStore):
    """Documents in the collection or alias `name`, which the first write creates under `metric` if need be.

    Every search takes `filter`, which is an annsvc filter, and the options of `Collection.query`, such as `group_by`.
    `score_threshold` is the least relevance. One that starts from a text also takes `mode`, and `alpha`, which
    makes it hybrid.
    Scores rise with similarity.
    """

    def __init__(
        self,
        db: Database,
        name: str,
        embedding: Embeddings,
        *,
        metric: str = "cosine",
        mode: Mode = "vector",
        text_field: str = TEXT_FIELD,
    ) -> None:
        self._passages, self._embedding = Passages(db, name, metric, text_field), embedding
        self._mode = _checked(mode)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[Metadata] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """`db`, `name` and the constructor's options are given by keyword."""
        store = cls(embedding=embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @property
    def collection(self) -> Collection | None:
        """For `info`, `update`, `audit` and the rest; None until it exists."""
        return self._passages.collection

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[Metadata] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        refuse_scopes(kwargs)
        texts = list(texts)
        return self._add(texts, self._embedding.embed_documents(texts) if texts else [], metadatas, ids)

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[Metadata] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        refuse_scopes(kwargs)
        texts = list(texts)
        vectors = await self._embedding.aembed_documents(texts) if texts else []
        return await asyncio.to_thread(self._add, texts, vectors, metadatas, ids)

    def _add(self, texts: list[str], vectors: Any, metadata: list[Metadata] | None, ids: list[str] | None) -> list[str]:
        named = [given or str(uuid.uuid4()) for given in ids or [""] * len(texts)]
        self._passages.add(named, texts, [fields or {} for fields in metadata or [{}] * len(texts)], vectors)
        return named

    def delete(self, ids: list[str] | None = None, *, filter: Filter | None = None, **kwargs: Any) -> bool:
        """By id or by filter. Neither is an error, not a way to delete everything."""
        where = both(filter, kwargs.pop("where", None))
        refuse_scopes(kwargs)
        self._passages.delete(ids, where)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_document, self._passages.get(list(dict.fromkeys(ids)))))

    def _near(self, vector: Any, text: str | None, k: int, /, **options: Any) -> list[Passage]:
        for name in ("fetch_k", "lambda_mult"):  # Only MMR has a use for them: a filter needs no surplus of hits.
            options.pop(name, None)
        if options.pop("mode", None) not in (None, "vector"):
            raise InvalidArgument("a search by vector has no text, so its mode can only be vector")
        least = options.pop("score_threshold", None)
        if least is not None and not (isinstance(least, numbers.Real) and 0 <= float(least) <= 1):
            raise InvalidArgument(f"score_threshold must be a relevance from 0 to 1, not {least!r:.40}")
        hits = self._passages.search(vector, text, k, options)
        return hits if least is None else [hit for hit in hits if hit.relevance >= least]

    def _mode_of(self, given: Mode | None, options: Mapping[str, Any]) -> Mode:
        return _checked(given or (self._mode if options.get("alpha") is None else "hybrid"))

    def _search(self, query: str, k: int, mode: Mode | None = None, **options: Any) -> list[Passage]:
        mode = self._mode_of(mode, options)
        vector = None if mode == "keywords" else self._embedding.embed_query(query)
        return self._near(vector, None if mode == "vector" else query, k, **options)

    async def _asearch(self, query: str, k: int, mode: Mode | None = None, **options: Any) -> list[Passage]:
        mode = self._mode_of(mode, options)
        vector = None if mode == "keywords" else await self._embedding.aembed_query(query)
        return await asyncio.to_thread(self._near, vector, None if mode == "vector" else query, k, **options)

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return list(map(_document, self._search(query, k, **kwargs)))

    async def asimilarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return list(map(_document, await self._asearch(query, k, **kwargs)))

    def similarity_search_by_vector(self, embedding: list[float], k: int = 4, **kwargs: Any) -> list[Document]:
        return list(map(_document, self._near(embedding, None, k, **kwargs)))

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        return [(_document(hit), hit.score) for hit in self._search(query, k, **kwargs)]

    async def asimilarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        return [(_document(hit), hit.score) for hit in await self._asearch(query, k, **kwargs)]

    def _similarity_search_with_relevance_scores(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        return [(_document(hit), hit.relevance) for hit in self._search(query, k, **kwargs)]

    async def _asimilarity_search_with_relevance_scores(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        return [(_document(hit), hit.relevance) for hit in await self._asearch(query, k, **kwargs)]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        return self._diverse(self._embedding.embed_query(query), query, k, fetch_k, lambda_mult, **kwargs)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        return await asyncio.to_thread(self._diverse, vector, query, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        return _picked(self._near(embedding, None, max(k, fetch_k), **kwargs | _VECTORS), embedding, k, lambda_mult)

    def _diverse(
        self, vector: Any, query: str, k: int, fetch_k: int, lambda_mult: float, mode: Mode | None = None, **more: Any
    ) -> list[Document]:
        mode = self._mode_of(mode, more)
        start = None if mode == "keywords" else vector, None if mode == "vector" else query
        return _picked(self._near(*start, max(k, fetch_k), **more | _VECTORS), vector, k, lambda_mult)


def _picked(pool: list[Passage], query: Any, k: int, lambda_mult: float) -> list[Document]:
    """By LangChain's own rule, so that `fetch_k` and `lambda_mult` mean what they do with any other store."""
    vectors: list[Any] = [hit.vector for hit in pool]
    return [_document(pool[at]) for at in maximal_marginal_relevance(np.array(query), vectors, lambda_mult, k)]


def _checked(mode: Mode) -> Mode:
    if mode not in ("vector", "hybrid", "keywords"):
        raise InvalidArgument(f"mode must be one of vector, hybrid, keywords, not {mode!r:.40}")
    return mode


def _document(passage: Passage) -> Document:
    return Document(passage.text, id=passage.id, metadata=passage.metadata)


class AnnsvcTranslator(Visitor):
    """Turns LangChain's structured queries into filters: a self-querying retriever's `structured_query_translator`."""

    allowed_operators = tuple(Operator)
    allowed_comparators = tuple(Comparator)

    def visit_operation(self, operation: Operation) -> Filter:
        parts = [argument.accept(self) for argument in operation.arguments]
        if operation.operator == Operator.NOT:
            return {"$not": {"$or": parts}}
        return {f"${operation.operator.value}": parts}

    def visit_comparison(self, comparison: Comparison) -> Filter:
        field, comparator, value = comparison.attribute, comparison.comparator, comparison.value
        if comparator in (Comparator.IN, Comparator.NIN):
            values = value if isinstance(value, list | tuple | set | frozenset | np.ndarray) else [value]
            return {field: {f"${comparator.value}": list(map(_operand, values))}}
        if comparator == Comparator.LIKE:
            return {field: _like(field, _as_written(value))}
        if comparator != Comparator.CONTAIN:
            return {field: {f"${comparator.value}": _operand(value)}}
        if isinstance(value, str):
            return {field: {"$contains": value}}
        equal = {field: {"$eq": _operand(value)}}  # Which a list is, if one of its items is.
        return {"$or": [equal, {field: {"$contains": _as_written(value)}}]} if _is_moment(value) else equal

    def visit_structured_query(self, structured_query: StructuredQuery) -> tuple[str, dict[str, Any]]:
        where = structured_query.filter
        return structured_query.query, {} if where is None else {"filter": where.accept(self)}


def _is_moment(value: Any) -> bool:
    """LangChain's parser makes such a dict of any string that looks like a date or a time."""
    return isinstance(value, dict) and value.get("type") in ("date", "datetime")


def _as_written(value: Any) -> Any:
    return value.get(value["type"]) if _is_moment(value) else value


def _operand(value: Any) -> Any:
    if not _is_moment(value):
        return value
    try:
        return datetime.fromisoformat(str(_as_written(value)).upper())
    except ValueError:
        raise InvalidArgument(f"the filter holds {_as_written(value)!r:.40}, which is no {value['type']}") from None


def _like(field: str, pattern: Any) -> Filter:
    """Language models write a bare word for "contains" as often as they write SQL's "%word%"."""
    if isinstance(pattern, str) and "%" not in (part := pattern.strip("%")):
        if pattern.endswith("%"):
            return {"$contains" if pattern.startswith("%") else "$prefix": part}
        if part == pattern:
            return {"$contains": part}
    raise InvalidArgument(f'like on field {field!r} takes "part", "%part%" or "start%", not {pattern!r:.40}')
