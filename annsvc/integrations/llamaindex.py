"""A LlamaIndex vector store over an embedded or remote database."""

# ruff: noqa: E402  The framework is imported after the check that names its extra.

import asyncio
from collections.abc import Sequence
from typing import Any

from annsvc import extras
from annsvc.api import Collection, Database
from annsvc.errors import InvalidArgument
from annsvc.integrations.passages import TEXT_FIELD, Passage, Passages
from annsvc.types import Filter

extras.require("llama_index.core", "llamaindex", "The LlamaIndex vector store")

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, MetadataMode, TextNode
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
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

__all__ = ["AnnsvcVectorStore"]

_DOCUMENT = "ref_doc_id"
_ADDED = {"_node_content", "_node_type", "document_id", "doc_id", _DOCUMENT}  # By LlamaIndex, to the stored metadata.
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

    def add(self, nodes: Sequence[BaseNode], **_: Any) -> list[str]:
        ids, texts = [node.node_id for node in nodes], [node.get_content(MetadataMode.NONE) for node in nodes]
        metadata = [node_to_metadata_dict(node, remove_text=True) for node in nodes]
        self._passages.add(ids, texts, metadata, [node.get_embedding() for node in nodes])
        return ids

    def delete(self, ref_doc_id: str, **_: Any) -> None:
        self._passages.delete(where={_DOCUMENT: ref_doc_id})

    def delete_nodes(self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None, **_: Any) -> None:
        """With neither ids nor a condition it deletes nothing; `clear` deletes all."""
        self._passages.delete(where=_where(filters, node_ids) or {})

    def clear(self) -> None:
        self._passages.delete(where={"$id": {"$exists": True}})

    def get_nodes(self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None) -> list[BaseNode]:
        found = self._passages.scan(_where(filters, node_ids))
        if node_ids:
            place = {node_id: at for at, node_id in enumerate(node_ids)}
            found.sort(key=lambda passage: place[passage.id])
        return list(map(_node, found))

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        threshold = kwargs.pop("mmr_threshold", query.mmr_threshold)
        if query.mode == VectorStoreQueryMode.MMR:
            kwargs.setdefault("diversity", 0.5 if threshold is None else 1 - threshold)
        # A retriever passes an empty list of ids when it means no restriction.
        where = _where(query.filters, query.node_ids or None, query.doc_ids or None)
        hits = self._passages.search(*_start(query), where, **kwargs)
        return VectorStoreQueryResult(list(map(_node, hits)), [hit.score for hit in hits], [hit.id for hit in hits])

    # The inherited ones would block the event loop.
    async def async_add(self, nodes: Sequence[BaseNode], **_: Any) -> list[str]:
        return await asyncio.to_thread(self.add, nodes)

    async def adelete(self, ref_doc_id: str, **_: Any) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id)

    async def adelete_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None, **_: Any
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters)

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
    if query.alpha not in (None, 0, 0.5, 1):
        raise InvalidArgument(f"hybrid search fuses two ranks evenly: alpha must be 0, 0.5 or 1, not {query.alpha}")
    return None if query.alpha == 0 else vector, None if query.alpha == 1 else text, query.hybrid_top_k or k


def _node(passage: Passage) -> BaseNode:
    fields = passage.metadata
    if "_node_content" in fields:
        node = metadata_dict_to_node(fields, passage.text)
        # The stored fields are the truth, since `update` may have changed them.
        shadowed = {name: value for name, value in node.metadata.items() if name in _ADDED}
        node.metadata = {name: value for name, value in fields.items() if name not in _ADDED} | shadowed
    else:
        node = TextNode(id_=passage.id, text=passage.text, metadata=fields)
    node.embedding = None if passage.vector is None else passage.vector.tolist()
    return node


def _where(filters: MetadataFilters | None, ids: list[str] | None, documents: list[str] | None = None) -> Filter | None:
    where = dict(_translated(filters)) if filters else {}
    for field, values in (("$id", ids), (_DOCUMENT, documents)):
        if values is not None:
            where[field] = {"$in": values}
    return where or None


def _translated(filters: MetadataFilters) -> Filter:
    """A group without conditions is passed over."""
    each = (_translated(one) if isinstance(one, MetadataFilters) else _condition(one) for one in filters.filters)
    if not (parts := [part for part in each if part]):
        return {}
    if filters.condition == FilterCondition.NOT:
        return {"$not": {"$or": parts}}
    return {"$or" if filters.condition == FilterCondition.OR else "$and": parts}


def _condition(condition: MetadataFilter) -> Filter:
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
    if operator not in _OPERATORS:
        raise InvalidArgument(f"the filter operator {operator.value} is not supported: search by keyword instead")
    return {field: {_OPERATORS[operator]: value}}
