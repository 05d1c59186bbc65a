import pytest
from llama_index.core import Document, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.indices.vector_store import VectorIndexRetriever
from llama_index.core.node_parser import TokenTextSplitter
from llama_index.core.schema import ImageNode, IndexNode, NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery
from llama_index.core.vector_stores.utils import build_metadata_filter_fn, node_to_metadata_dict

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
        *(
            ("note", match, part)
            for match in ("text_match", "text_match_insensitive")
            for part in ("ou", "OU", "x", "")
        ),
        ("tags", "any", ["sweet", "red"]),
        ("tags", "all", ["sweet", "red"]),
        *((field, "is_empty", None) for field in ("tags", "note", "year")),
    ]
    joined = [where(("year", ">", 2020), ("tags", "contains", "red"), condition=how) for how in ("and", "or", "not")]
    joined.append(where(("note", "text_match_insensitive", "SO"), ("year", "==", 2020), condition="not"))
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


def test_alpha_weighs_a_search_and_chosen_fields_come_with_the_node(index):
    nearness = names(index.as_retriever(similarity_top_k=4).retrieve("e1234")).index("d") + 1
    for alpha in (0.1, 0.9):
        hits = index.as_retriever(vector_store_query_mode="hybrid", alpha=alpha).retrieve("e1234")
        assert (names(hits), hits[0].score) == ("dc", pytest.approx(2 * ((1 - alpha) / 61 + alpha / (60 + nearness))))
    hit = index.as_retriever(vector_store_kwargs={"fields": ["year"]}).retrieve("apple")[0]
    assert (hit.text, hit.metadata, hit.node.ref_doc_id) == ("apple apple", {"year": 2020}, "a")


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
        ({"filters": where(("note", "text_match", 7))}, "text_match"),
        ({"vector_store_query_mode": "svm"}, "svm"),
        ({"vector_store_query_mode": "hybrid", "alpha": 1.5}, "alpha"),
        ({"vector_store_kwargs": {"mmr_prefetch_k": 9}}, "mmr_prefetch_k"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            index.as_retriever(**options).retrieve("apple")
    for name in ("_node_content", "_node_type", "_ref_doc_id", "_text"):
        with pytest.raises(annsvc.InvalidArgument, match=name):
            index.vector_store.add([chunk("a", "b", {name: "mine"})])
    with pytest.raises(annsvc.InvalidArgument, match="namespace"):
        index.delete_ref_doc("a", namespace="other")


def chunk(name, document, fields, text="apple"):
    source = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id=document, metadata=fields)}
    return TextNode(id_=name, text=text, embedding=embed("apple"), metadata=fields, relationships=source)


@pytest.mark.parametrize("field", ["document_id", "doc_id", "ref_doc_id"])
@pytest.mark.parametrize("writer", ["this version", "version 0.2"])
def test_a_field_named_like_llamaindex_s_stays_the_user_s(db, field, writer):
    nodes = [chunk("a", "x", {field: "y"}), chunk("b", "y", {field: "x"}), chunk("c", "y", {field: 3})]
    nodes.append(chunk("d", "z", {}))
    store = AnnsvcVectorStore(db, "fruit")
    if writer == "this version":
        store.add(nodes)
    else:
        fields = [node_to_metadata_dict(node, remove_text=True) | {"_text": node.text} for node in nodes]
        db.create_collection("fruit", 3, "cosine", "str").upsert(list("abcd"), [embed("apple")] * 4, fields)

    def held(**options):
        return {node.node_id: (node.ref_doc_id, node.metadata) for node in store.get_nodes(**options)}

    whole = {node.node_id: (node.ref_doc_id, node.metadata) for node in nodes}
    assert held() == whole
    assert held(filters=where(where((field, "in", ["x", "z"])))).keys() == {"b", "d"}
    assert held() == whole
    assert sorted(store.query(VectorStoreQuery(embed("apple"), 4, doc_ids=["y"])).ids) == ["b", "c"]
    store.collection.update(["c", "d"], {field: "y"})
    assert held()["c"] == ("y", {field: "y"}) and held()["d"] == ("z", {field: "y"})
    store.delete_nodes(filters=where((field, "!=", "y")))
    assert held().keys() == {"a", "c", "d"}
    store.delete("x")
    assert held().keys() == {"c", "d"}


@pytest.mark.parametrize("kind", [lambda **given: IndexNode(index_id="table", **given), ImageNode])
def test_image_and_index_nodes_hide_no_others(db, index, kind):
    def found(retriever):
        return {hit.node.ref_doc_id or hit.node_id for hit in retriever.retrieve("apple")}

    index.insert_nodes([kind(id_="e", text="apple")])
    later = opened(db)
    later.insert_nodes([kind(id_="f", text="cherry")])
    assert found(index.as_retriever(similarity_top_k=9)) == found(later.as_retriever(similarity_top_k=9)) == {*"abcdef"}
    [first] = index.vector_store.get_nodes(filters=where(("ref_doc_id", "==", "a")))
    for ids, expected in [([first.node_id, "e"], {"a", "e"}), (["absent"], set())]:
        assert found(VectorIndexRetriever(index, 9, node_ids=ids)) == expected
    assert index.vector_store.query(VectorStoreQuery(embed("apple"), 9, node_ids=["e"])).ids == ["e"]
    assert found(index.as_retriever(vector_store_kwargs={"where": {"$id": "f"}})) == {"f"}
    index.delete_nodes(["e"])
    assert found(index.as_retriever(similarity_top_k=9)) == {*"abcdf"}


def test_only_a_node_s_own_text_and_metadata_count_against_the_limit(db):
    store = AnnsvcVectorStore(db, "fruit")
    small, large = chunk("a", "x", {"n": 1}), chunk("b", "x", {"window": '"é' * 10_000}, "ü" * 11_000)
    large.relationships[NodeRelationship.CHILD] = [large.as_related_node_info()]
    store.add([small, large])
    first, second = store.get_nodes(["a", "b"])
    assert first.relationships == small.relationships
    assert (second.text, second.metadata, second.child_nodes[0].node_id) == (large.text, large.metadata, "b")
