import pytest
from llama_index.core import Document, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.node_parser import TokenTextSplitter
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
from llama_index.core.vector_stores.utils import build_metadata_filter_fn

import annsvc
from annsvc.integrations.llamaindex import AnnsvcVectorStore
from tests.support.fruit import TEXTS, embed


class Fruit(BaseEmbedding):
    def _get_text_embedding(self, text):
        return embed(text)

    _get_query_embedding = _get_text_embedding

    async def _aget_query_embedding(self, query):
        return embed(query)


def opened(db):
    """The splitter counts words, since the default one may fetch its tokenizer."""
    splitter = TokenTextSplitter(chunk_size=80, chunk_overlap=0, tokenizer=str.split)
    return VectorStoreIndex.from_vector_store(AnnsvcVectorStore(db, "fruit"), Fruit(), transformations=[splitter])


def documents():
    return [Document(text=text, id_=name, metadata=fields) for name, (text, fields) in TEXTS.items()]


@pytest.fixture
def index(db):
    index = opened(db)
    for document in documents():
        index.insert(document)
    return index


def names(hits):
    return "".join(hit.node.ref_doc_id for hit in hits)


def where(*conditions, condition="and"):
    parts = [
        MetadataFilter(key=one[0], operator=one[1], value=one[2]) if isinstance(one, tuple) else one
        for one in conditions
    ]
    return MetadataFilters(filters=parts, condition=condition)


def test_nodes_come_back_whole_to_another_index(db, index):
    hits = opened(db).as_retriever(similarity_top_k=4).retrieve("apple")
    assert [(hit.text, hit.metadata) for hit in hits] == list(TEXTS.values())
    assert [hit.score for hit in hits] == pytest.approx([1, 0.98, 0.71, 0.02], abs=0.01)
    index.vector_store.collection.update(where={"year": 2020}, metadata={"year": 1999, "tags": None})
    assert index.as_retriever().retrieve("apple")[0].metadata == {"year": 1999, "source": {"page": 1}}


def test_filters_agree_with_llamaindex_s_own(index):
    comparisons = [("year", operator, 2021) for operator in ("==", "!=", ">", ">=", "<", "<=")]
    others = [
        ("year", "in", [2020, 2023]),
        ("note", "nin", ["sour"]),
        ("note", "!=", "sour"),
        ("tags", "contains", "sweet"),
        ("tags", "any", ["sweet", "red"]),
        ("tags", "all", ["sweet", "red"]),
        *((field, "is_empty", None) for field in ("tags", "note", "year")),
    ]
    joined = [where(("year", ">", 2020), ("tags", "contains", "red"), condition=how) for how in ("and", "or", "not")]
    for filters in [*map(where, comparisons + others), *joined, where()]:
        matches = build_metadata_filter_fn(lambda name: TEXTS[name][1], filters)
        hits = index.as_retriever(similarity_top_k=4, filters=filters).retrieve("apple")
        assert names(hits) == "".join(filter(matches, TEXTS)), filters
    nested = where(("source.page", "==", 1), where(("year", ">", 2021), ("note", "==", "sour")), condition="or")
    assert names(index.as_retriever(similarity_top_k=4, filters=nested).retrieve("apple")) == "ad"


async def test_each_mode_retrieves_in_sync_and_async(index):
    for query, mode, options, expected in [
        ("apple", "default", {"doc_ids": ["c", "d"]}, "cd"),
        ("apple", "default", {"vector_store_kwargs": {"group_by": "tags"}}, "ac"),
        ("apple", "mmr", {"vector_store_kwargs": {"mmr_threshold": 0.3}}, "ad"),
        ("apple", "mmr", {"vector_store_kwargs": {"mmr_threshold": 1}}, "ab"),
        ("e1234", "hybrid", {}, "dc"),
        ("e1234", "hybrid", {"alpha": 1, "hybrid_top_k": 1}, "c"),
        ("e1234", "hybrid", {"alpha": 0}, "d"),
        ("e1234", "text_search", {}, "d"),
    ]:
        retriever = index.as_retriever(vector_store_query_mode=mode, **options)
        assert names(retriever.retrieve(query)) == names(await retriever.aretrieve(query)) == expected


async def test_refreshing_and_deleting_reach_every_node_of_a_document(index):
    def texts(name):
        return [node.text for node in index.vector_store.get_nodes(filters=where(("ref_doc_id", "==", name)))]

    changed = [*documents()[:3], Document(text="banana " * 200, id_="d"), Document(text="cherry", id_="e")]
    assert index.refresh_ref_docs(changed) == [False, False, False, True, True]
    assert len(texts("d")) > 1 and set(" ".join(texts("d")).split()) == {"banana"}
    assert await index.arefresh_ref_docs([Document(text="apple", id_="d")]) == [True]
    assert texts("d") == ["apple"]
    index.delete_ref_doc("d")
    await index.adelete_ref_doc("a")
    assert names(index.as_retriever(similarity_top_k=9).retrieve("apple")) == "bce"


async def test_nodes_are_read_and_deleted_by_id_and_filter(index):
    store = index.vector_store
    ids = [node.node_id for node in await store.aget_nodes()][::-1]
    assert [node.node_id for node in store.get_nodes(ids)] == ids
    for nothing in ({}, {"node_ids": []}, {"filters": where(where())}):
        store.delete_nodes(**nothing)
    await store.adelete_nodes(ids, where(("year", "<", 2022)))
    assert sorted(node.ref_doc_id for node in store.get_nodes()) == ["c", "d"]
    await store.aclear()
    assert index.as_retriever().retrieve("apple") == []


def test_what_cannot_be_done_is_refused_by_name(index):
    for options, cause in [
        ({"filters": where(("note", "text_match", "so"))}, "text_match"),
        ({"vector_store_query_mode": "svm"}, "svm"),
        ({"vector_store_query_mode": "hybrid", "alpha": 0.7}, "alpha"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            index.as_retriever(**options).retrieve("apple")
