import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.structured_query import Comparison, Operation, StructuredQuery
from langchain_tests.integration_tests.vectorstores import VectorStoreIntegrationTests

import annsvc
from annsvc.integrations.langchain import AnnsvcTranslator, AnnsvcVectorStore
from tests.support.fruit import TEXTS, embed


class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, db):
        return AnnsvcVectorStore(db, "documents", self.get_embeddings())


class Fruit(Embeddings):
    def embed_documents(self, texts):
        return list(map(embed, texts))

    def embed_query(self, text):
        return embed(text)


def filled(db, **options):
    documents = [Document(text, id=name, metadata=fields) for name, (text, fields) in TEXTS.items()]
    return AnnsvcVectorStore.from_documents(documents, Fruit(), db=db, name="fruit", **options)


def names(documents):
    return "".join(document.id for document in documents)


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
@pytest.mark.parametrize("mode", ["vector", "hybrid", "keywords"])
async def test_scores_fall_down_the_list_and_relevance_stays_from_0_to_1(db, metric, mode):
    store = filled(db, metric=metric, mode=mode)
    scored, relevant = (
        store.similarity_search_with_score("apple"),
        store.similarity_search_with_relevance_scores("apple"),
    )
    assert scored == await store.asimilarity_search_with_score("apple")
    assert relevant == await store.asimilarity_search_with_relevance_scores("apple")
    for scores in ([score for _, score in hits] for hits in (scored, relevant)):
        assert scores == sorted(scores, reverse=True) and scores[0] > scores[-1]
    assert relevant[0][1] <= 1 and relevant[-1][1] >= 0


async def test_retrievers_filter_bound_diversify_and_find_keywords(db):
    store = filled(db)
    for query, search_type, options, expected in [
        ("apple", "similarity", {"filter": {"source.page": {"$gte": 2}}}, "b"),
        ("apple", "similarity", {"group_by": "tags"}, "acd"),
        ("apple", "similarity_score_threshold", {"score_threshold": 0.9}, "ab"),
        ("apple", "mmr", {"k": 2, "lambda_mult": 0.3}, "ad"),
        ("apple", "mmr", {"k": 2, "lambda_mult": 0.3, "fetch_k": 3}, "ac"),
        ("e1234", "similarity", {"k": 1}, "c"),
        ("e1234", "similarity", {"k": 2, "mode": "hybrid"}, "dc"),
        ("e1234", "similarity", {"mode": "keywords"}, "d"),
        ("e1234", "similarity", {"alpha": 0}, "d"),
        ("e1234", "similarity", {"alpha": 1, "k": 1}, "c"),
        ("e1234", "mmr", {"alpha": 0}, "d"),
    ]:
        retriever = store.as_retriever(search_type=search_type, search_kwargs=options)
        assert names(retriever.invoke(query)) == names(await retriever.ainvoke(query)) == expected
    assert names(store.max_marginal_relevance_search_by_vector(embed("apple"), 2, lambda_mult=0.3)) == "ad"
    assert names(store.similarity_search_by_vector(embed("cherry"), 1)) == "d"


def test_a_structured_query_becomes_a_filter(db):
    store = filled(db)
    store.collection.update(["b", "d"], {"seen": "2024-05-01T10:00:00"})
    sweet = Comparison("contain", "tags", "sweet")
    for condition, expected in [
        (Operation("or", [sweet, Comparison("gt", "year", 2022)]), "ad"),
        (Operation("and", [Operation("not", [sweet]), Comparison("in", "year", [2020, 2022])]), "c"),
        (Comparison("gte", "seen", {"date": "2024-05-01", "type": "date"}), "bd"),
    ]:
        query, options = StructuredQuery("apple", condition).accept(AnnsvcTranslator())
        assert names(store.similarity_search(query, **options)) == expected


def day(text):
    kind = "datetime" if "T" in text else "date"
    return {"type": kind, kind: text}


def test_every_comparator_takes_every_kind_of_value(db):
    store = AnnsvcVectorStore(db, "goods", Fruit())
    metadata = [
        {"maker": "Northern Tools", "day": "2021-06-07", "sizes": [1, 12], "note": "due 2021-06-07", "new": True},
        {"maker": "Plain Pots", "day": "2022-08-09T10:00:00", "sizes": [12], "tags": ["garden", "clay"]},
        {"maker": "Tools for 100%", "day": "2020-01-02T00:00:00", "new": False},
    ]
    store.add_texts(["apple"] * 3, metadata, ids=list("abc"))

    def found(*comparison):
        where = Comparison(*comparison).accept(AnnsvcTranslator())
        return "".join(sorted(names(store.similarity_search("apple", filter=where))))

    for *comparison, expected in [
        ("contain", "maker", "Tools", "ac"),
        ("contain", "maker", "tools", ""),
        ("contain", "maker", "0%", "c"),
        ("contain", "tags", "clay", "b"),
        ("contain", "sizes", 1, "a"),
        ("contain", "new", False, "c"),
        ("contain", "note", day("2021-06-07"), "a"),
        ("contain", "day", day("2020-01-02"), "c"),
        ("like", "maker", "Tools", "ac"),
        ("like", "maker", "%ern To%", "a"),
        ("like", "maker", "Tools%", "c"),
        ("like", "day", day("2022-08-09"), "b"),
        ("eq", "day", day("2022-08-09T10:00:00z"), "b"),
        ("eq", "day", day("2022-08-09T12:00:00+02:00"), "b"),
        ("ne", "day", day("2021-06-07"), "bc"),
        ("lte", "day", day("2021-06-07"), "ac"),
        ("gt", "day", day("2021-06-07"), "b"),
    ]:
        assert found(*comparison) == expected, comparison
    for field, value, expected in [
        ("day", [day("2021-06-07"), day("2020-01-02")], "ac"),
        ("day", (day("2022-08-09T10:00:00Z"), "2021-06-07"), "ab"),
        ("day", day("2021-06-07"), "a"),
        ("maker", "Plain Pots", "b"),
        ("sizes", 12, "ab"),
        ("maker", [], ""),
    ]:
        assert found("in", field, value) == expected
        assert set(found("nin", field, value)) == set("abc") - set(expected)
    for *comparison, cause in [
        ("like", "maker", "%Pots", "start%"),
        ("like", "maker", "P%s%", "start%"),
        ("like", "maker", 7, "start%"),
        ("in", "day", [day("2021-13-39")], "no date"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            found(*comparison)


def test_alpha_weighs_a_search_and_chosen_fields_come_with_the_text(db):
    store = filled(db)
    for alpha in (0.1, 0.9):
        hits = store.similarity_search_with_relevance_scores("e1234", alpha=alpha)
        nearness = names(store.similarity_search("e1234")).index("d") + 1
        assert {hit.id: score for hit, score in hits}["d"] == pytest.approx(1 - alpha + alpha * 61 / (60 + nearness))
    assert store.similarity_search("apple", 1, fields=["year"]) == [
        Document("apple apple", id="a", metadata={"year": 2020})
    ]
    for options in ({"alpha": 2}, {"alpha": 0.5, "mode": "vector"}):
        with pytest.raises(annsvc.InvalidArgument, match="alpha"):
            store.similarity_search("apple", **options)


def test_the_indexing_api_keeps_the_store_in_step(db):
    store, records = AnnsvcVectorStore(db, "fruit", Fruit()), InMemoryRecordManager("fruit")
    for texts in (["apple", "banana"], ["banana", "cherry"]):
        index(list(map(Document, texts)), records, store, cleanup="full", key_encoder="sha256")
    assert {document.page_content for document in store.similarity_search("apple")} == {"banana", "cherry"}


def test_a_store_follows_its_alias_and_deletes_by_filter(db):
    filled(db)
    AnnsvcVectorStore(db, "other", Fruit()).add_texts(["error E1234"] * 600, ids=[f"x{at}" for at in range(600)])
    db.set_alias("live", "fruit")
    store = AnnsvcVectorStore(db, "live", Fruit(), mode="keywords")
    store.delete(filter={"year": {"$lt": 2022}})
    assert names(store.similarity_search("apple E1234")) in ("cd", "dc")
    db.set_alias("live", "other")
    assert len(store.similarity_search("E1234", 1000)) == 600


def test_mistakes_are_refused_by_name(db):
    store = filled(db)
    db.create_collection("numbered", 3)
    for call, cause in [
        (lambda: store.add_texts(["apple"], [{"_text": "x"}]), "text_field"),
        (lambda: store.add_texts(["apple"], ids=["x", "y"]), "1 texts, but 2 ids"),
        (lambda: store.similarity_search("apple", mode="sparse"), "mode"),
        (store.delete, "either ids or a filter"),
        (lambda: AnnsvcVectorStore(db, "numbered", Fruit()).similarity_search("apple"), "integer ids"),
        (lambda: AnnsvcVectorStore("folder", "fruit", Fruit()), "annsvc.open"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            call()
    assert store.collection.count() == 4


async def test_the_options_that_other_stores_take_work_in_every_kind_of_search(db):
    store = filled(db)
    for search_type in ("similarity", "mmr"):
        for options, expected in [
            ({"score_threshold": 0.9}, "ab"),
            ({"fetch_k": 10, "lambda_mult": 1, "include_vectors": False}, "abcd"),
            ({"where": {"year": {"$gt": 2020}}, "filter": {"year": {"$lt": 2023}}}, "bc"),
        ]:
            retriever = store.as_retriever(search_type=search_type, search_kwargs=options)
            assert names(retriever.invoke("apple")) == names(await retriever.ainvoke("apple")) == expected
    assert names(store.similarity_search_by_vector(embed("apple"), mode="vector", score_threshold=0.9)) == "ab"
    store.delete(filter={})
    store.delete(where={"year": 2020})
    assert names(store.similarity_search("apple")) == "bcd"


def test_options_that_have_no_meaning_here_are_refused_by_name(db):
    store, vector = filled(db), embed("apple")
    for name, value in {"namespace": "x", "text": "x", "vector": vector, "ids": ["a"], "score_threshold": 7}.items():
        for search in (store.similarity_search_by_vector, store.max_marginal_relevance_search_by_vector):
            with pytest.raises(annsvc.InvalidArgument, match=name):
                search(vector, **{name: value})
    for write in (store.add_texts, store.delete):
        with pytest.raises(annsvc.InvalidArgument, match="namespace"):
            write(["a"], namespace="x")
    assert store.collection.count() == 4


@pytest.mark.parametrize("name", ["fruit", "live"])
def test_a_store_outlives_its_collection(db, name):
    def kept_across_a_drop():
        filled(db)
        db.set_alias("live", "fruit")
        store = AnnsvcVectorStore(db, name, Fruit())
        assert store.get_by_ids(["a"])
        db.drop_collection("fruit")
        return store

    assert kept_across_a_drop().similarity_search("apple") == kept_across_a_drop().get_by_ids(["a"]) == []
    assert kept_across_a_drop().delete(["a"]) and kept_across_a_drop().collection is None
    store = kept_across_a_drop()
    store.add_texts(["apple"], ids=["new"])
    assert names(store.similarity_search("apple")) == "new"
    db.drop_collection(name)
    db.create_collection(name, 1, "l2", "str").upsert(["other"], [[1]])
    assert names(store.similarity_search_by_vector([1])) == "other"


def test_dates_in_a_time_field_compare_as_instants_and_a_long_text_is_searched_to_its_end(db):
    store = AnnsvcVectorStore(db, "goods", Fruit())
    days = [{"day": "2021-06-07T02:00:00.000+02:00"}, {"day": "2022-08-09T10:00:00.000Z"}]
    store.add_texts(["apple " * 5000 + "core", "apple"], days, ids=["a", "b"])
    store.collection.configure(time_fields=["day"])
    for *comparison, expected in [
        ("in", "day", [day("2021-06-07"), day("2022-08-09T10:00:00")], "ab"),
        ("lte", "day", day("2021-06-07T00:00:00Z"), "a"),
        ("contain", "day", day("2022-08-09"), "b"),
        ("contain", "_text", "le core", "a"),
    ]:
        where = Comparison(*comparison).accept(AnnsvcTranslator())
        assert "".join(sorted(names(store.similarity_search("apple", filter=where)))) == expected
