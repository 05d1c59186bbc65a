"""A LlamaIndex vector store over an embedded or remote database."""

# ruff: noqa: E402  The framework is imported after the check that names its extra.

import asyncio
from collections.abc import Iterator, Sequence
from typing import Any

from annsvc.api import Collection, Database
from annsvc.errors import Error, InvalidArgument
from annsvc.integrations.passages import TEXT_FIELD, Passages, both, refuse_scopes
from annsvc.runtime import extras
from annsvc.types import Filter

extras.require("llama_index.core", "llamaindex", "The LlamaIndex vector store")

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, ImageNode, IndexNode, MetadataMode
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    FilterCondition,
    FilterOperator,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryMode,
    VectorStoreQueryResult,
)

from annsvc.integrations import llamaindex_nodes as stored

__all__ = ["AnnsvcVectorStore"]

_TRACKED = IndexNode, ImageNode  # An index keeps the ids of these nodes, and of no others.
_OPERATORS = {
    FilterOperator.EQ: "$eq",
    FilterOperator.CONTAINS: "$eq",
    FilterOperator.NE: "$ne",
    FilterOperator.GT: "$gt",
    FilterOperator.GTE: "$gte",
    FilterOperator.LT: "$lt",
    FilterOperator.LTE: "$lte",
}
_ANY_VALUE: list[Filter] = [{"$gt": ""}, {"$gte": 0}, {"$lt": 0}, {"$in": [True, False]}]


class AnnsvcVectorStore(BasePydanticVectorStore):
    """Nodes in the collection or alias `name`, which the first write creates under `metric` if need be.

    A retriever's `vector_store_kwargs` are options of `Collection.query`, such as `group_by`, or `mmr_threshold`.
    """

    stores_text: bool = True
    _passages: Passages = PrivateAttr()
    _tracked: set[str] = PrivateAttr(default_factory=set)  # The ids of such nodes that this store has added.
    _mended: set[str] = PrivateAttr(default_factory=set)  # Collections in which no row hides a field.

    def __init__(self, db: Database, name: str, *, metric: str = "cosine", text_field: str = TEXT_FIELD) -> None:
        super().__init__(stores_text=True)
        self._passages = Passages(db, name, metric, text_field)

    @classmethod
    def class_name(cls) -> str:
        return "AnnsvcVectorStore"

    @property
    def client(self) -> Database:
        return self._passages.db

    @property
    def collection(self) -> Collection | None:
        """For `info`, `update`, `audit` and the rest; None until it exists."""
        return self._passages.collection

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        refuse_scopes(kwargs)
        ids, texts = [node.node_id for node in nodes], [node.get_content(MetadataMode.NONE) for node in nodes]
        field = self._passages.text_field
        metadata = [stored.to_fields(node, {field: text}) for node, text in zip(nodes, texts, strict=True)]
        self._passages.add(ids, texts, metadata, [node.get_embedding() for node in nodes])
        self._tracked.difference_update(ids)
        self._tracked.update(node.node_id for node in nodes if isinstance(node, _TRACKED))
        return ids

    def delete(self, ref_doc_id: str, **kwargs: Any) -> None:
        refuse_scopes(kwargs)
        self._passages.delete(where=stored.of_documents([ref_doc_id]))

    def delete_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None, **kwargs: Any
    ) -> None:
        """With neither ids nor a condition it deletes nothing; `clear` deletes all."""
        refuse_scopes(kwargs)
        self._passages.delete(where=self._where(filters, node_ids) or {})

    def clear(self) -> None:
        self._passages.delete(where={"$id": {"$exists": True}})

    def get_nodes(self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None) -> list[BaseNode]:
        found = self._passages.scan(self._where(filters, node_ids))
        if node_ids:
            place = {node_id: at for at, node_id in enumerate(node_ids)}
            found.sort(key=lambda passage: place[passage.id])
        return list(map(stored.to_node, found))

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        threshold = kwargs.pop("mmr_threshold", query.mmr_threshold)
        if query.mode == VectorStoreQueryMode.MMR:
            kwargs.setdefault("diversity", 0.5 if threshold is None else 1 - threshold)
        where = self._where(query.filters, self._restriction(query))
        where = both(where, stored.of_documents(query.doc_ids) if query.doc_ids else None)
        vector, text, k = _start(query)
        if vector is not None and text is not None:
            kwargs.setdefault("alpha", query.alpha)
        kwargs["where"] = both(kwargs.get("where"), where)
        hits = self._passages.search(vector, text, k, kwargs, stored.NEEDED)
        nodes = list(map(stored.to_node, hits))
        return VectorStoreQueryResult(nodes, [hit.score for hit in hits], [hit.id for hit in hits])

    def _restriction(self, query: VectorStoreQuery) -> list[str] | None:
        """`as_retriever` means no restriction, but passes the ids of the index's image and index nodes, if any."""
        if not (ids := query.node_ids) or query.query_str is None:
            return ids or None
        named, tracked = {"$id": {"$in": ids}}, {stored.TYPE: {"$in": [kind.class_name() for kind in _TRACKED]}}
        if self._passages.count({**named, "$not": tracked}):
            return ids
        # The index keeps the ids of deleted nodes too.
        return None if not self._tracked.isdisjoint(ids) or self._passages.count(named) else ids

    def _where(self, filters: MetadataFilters | None, ids: list[str] | None) -> Filter | None:
        if filters and not set(stored.SHARED_NAMES).isdisjoint(_keys(filters)):
            self._uncover_fields()
        where = _translated(filters, self._passages) if filters else None
        return both(where, None if ids is None else {"$id": {"$in": ids}}) or None

    def _uncover_fields(self) -> None:
        """Update the rows in which a filter would test the document's id in place of the user's field."""
        name = self.client.list_aliases().get(self._passages.name, self._passages.name)
        if name in self._mended or not (collection := self.collection):
            return
        for rows in collection.scan(stored.MAY_HIDE_FIELDS):
            found = zip(rows.ids, map(stored.hidden_fields, rows.metadata), strict=True)
            if patches := {row_id: patch for row_id, patch in found if patch}:
                try:
                    collection.update(list(patches), list(patches.values()))
                except Error as error:
                    raise type(error)(
                        "before a filter can test the nodes' own document_id, doc_id or ref_doc_id, their rows must "
                        f"be updated once, and that failed: {error}"
                    ) from None
        self._mended.add(name)

    # The inherited ones would block the event loop.
    async def async_add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        return await asyncio.to_thread(self.add, nodes, **kwargs)

    async def adelete(self, ref_doc_id: str, **kwargs: Any) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id, **kwargs)

    async def adelete_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None, **kwargs: Any
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters, **kwargs)

    async def aclear(self) -> None:
        await asyncio.to_thread(self.clear)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def aquery(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        return await asyncio.to_thread(self.query, query, **kwargs)


def _start(query: VectorStoreQuery) -> tuple[list[float] | None, str | None, int]:
    """The vector, the keywords and k."""
    mode, vector, text, k = (
        VectorStoreQueryMode(query.mode),
        query.query_embedding,
        query.query_str,
        query.similarity_top_k,
    )
    if mode in (VectorStoreQueryMode.DEFAULT, VectorStoreQueryMode.MMR):
        return vector, None, k
    if mode not in (VectorStoreQueryMode.HYBRID, VectorStoreQueryMode.TEXT_SEARCH, VectorStoreQueryMode.SPARSE):
        raise InvalidArgument(f"the query mode must be default, mmr, hybrid, text_search or sparse, not {mode.value}")
    if text is None:
        raise InvalidArgument(f"the query mode {mode.value} needs a query_str")
    if mode != VectorStoreQueryMode.HYBRID:
        return None, text, query.sparse_top_k or k
    return None if query.alpha == 0 else vector, None if query.alpha == 1 else text, query.hybrid_top_k or k


def _keys(filters: MetadataFilters) -> Iterator[str]:
    """The top-level fields that the conditions test."""
    for one in filters.filters:
        yield from _keys(one) if isinstance(one, MetadataFilters) else [one.key.partition(".")[0]]


def _translated(filters: MetadataFilters, passages: Passages) -> Filter:
    """A group without conditions is passed over."""
    each = (
        _translated(one, passages) if isinstance(one, MetadataFilters) else _condition(one, passages)
        for one in filters.filters
    )
    if not (parts := [part for part in each if part]):
        return {}
    if filters.condition == FilterCondition.NOT:
        return {"$not": {"$or": parts}}
    return {"$or" if filters.condition == FilterCondition.OR else "$and": parts}


def _condition(condition: MetadataFilter, passages: Passages) -> Filter:
    field, operator, value = condition.key, condition.operator, condition.value
    values = value if isinstance(value, list) else [value]
    if operator == FilterOperator.IS_EMPTY:
        return {"$not": {"$or": [{field: test} for test in _ANY_VALUE]}}
    if operator in (FilterOperator.EQ, FilterOperator.NE) and value is None:
        return {field: {"$exists": operator == FilterOperator.NE}}
    if operator in (FilterOperator.IN, FilterOperator.ANY, FilterOperator.NIN):
        return {field: {"$nin" if operator == FilterOperator.NIN else "$in": values}}
    if operator == FilterOperator.ALL:
        return {"$and": [{field: {"$exists": True}}, *({field: one} for one in values)]}
    if operator in (FilterOperator.TEXT_MATCH, FilterOperator.TEXT_MATCH_INSENSITIVE):
        if not isinstance(value, str):
            raise InvalidArgument(f"{operator.value} on field {field!r} takes a string, not {value!r:.40}")
        minds_case = operator == FilterOperator.TEXT_MATCH
        return {field: {"$contains": value}} if minds_case else passages.containing(field, value)
    if operator not in _OPERATORS:
        raise InvalidArgument(f"the filter operator {operator.value} is not supported")
    return {field: {_OPERATORS[operator]: value}}
