"""An export is loaded whole and right, or the reader says what is missing or why it cannot be."""

import json

import pytest

from annsvc.formats import open_source
from tests.formats.samples import IDS, TITLED, VECTORS, lines

RECORDS = [{"id": name, "values": vector} for name, vector in zip(IDS, VECTORS, strict=True)]
POINTS = [{"id": at, "vector": vector} for at, vector in enumerate(VECTORS)]


def hits(index, names=IDS):
    return [{"_index": index, "_id": name, "_source": {"vector": VECTORS[IDS.index(name)]}} for name in names]


def bulk(index, names=IDS, verb="index", **more):
    actions = (({verb: {"_index": index, "_id": hit["_id"], **more}}, hit["_source"]) for hit in hits(index, names))
    return [line for pair in actions for line in pair]


def search(found, total=4, **more):
    return {"took": 1, "hits": {"total": total, "hits": found}, **more}


def scroll(start, stop):
    return {"result": {"points": POINTS[start:stop], "next_page_offset": stop if stop < len(POINTS) else None}}


SCOPED = {
    "fetch": ("namespace", lambda scope, at: [{"vectors": {each["id"]: each for each in RECORDS[at]}} | scope]),
    "query": ("namespace", lambda scope, at: [{"matches": RECORDS[at]} | scope]),
    "column": ("namespace", lambda scope, at: [each | scope for each in RECORDS[at]]),
    "dump": ("_index", lambda scope, at: hits(scope["_index"], IDS[at])),
    "search": ("_index", lambda scope, at: [search(hits(scope["_index"], IDS[at]))]),
    "bulk": ("_index", lambda scope, at: bulk(scope["_index"], IDS[at])),
}


@pytest.mark.parametrize("shape", SCOPED)
@pytest.mark.parametrize("files", [1, 2])
def test_ids_of_two_namespaces_or_indexes_never_overwrite_each_other(save, rows, refusal, shape, files):
    field, write = SCOPED[shape]

    def saved(start, second="west"):
        parts = [lines(write({field: "east"}, slice(2))), lines(write({field: second}, slice(start, 4)))]
        return [save(f"{at}.jsonl", text) for at, text in enumerate(parts if files == 2 else ["\n".join(parts)])]

    assert rows(saved(2)) == (IDS, VECTORS, [{field: name} for name in ("east", "east", "west", "west")])
    assert f'{IDS[1]!r} is in {field} "east" and in {field} "west"' in refusal(saved(1), skip_bad_rows=True)
    _, vectors, metadata = rows(saved(1), number_rows=True)
    assert vectors == VECTORS[:2] + VECTORS[1:]
    assert [{*fields.values()} for fields in metadata[1:3]] == [{IDS[1], "east"}, {IDS[1], "west"}]
    assert rows(saved(1, "east"))[0] == IDS[:2] + IDS[1:]
    assert f'of {field} "east"' in open_source(saved(1, "east")).notes[-1]


def test_the_default_namespace_is_one_too(save, refusal):
    path = save("a.jsonl", lines([{"vectors": RECORDS}, {"vectors": RECORDS, "namespace": "b"}]))
    assert 'namespace "" and in namespace "b"' in refusal(path)


def test_a_table_s_namespace_column_counts(save, refusal):
    assert "overwrite" in refusal(save("a.csv", 'id,Namespace,vector\n1,a,"[0.5,1]"\n1,b,"[1.5,2]"\n'))


@pytest.mark.parametrize(
    ("pages", "cause"),
    [
        ([scroll(0, 2)], '"next_page_offset" is 2'),
        ([scroll(0, 1), scroll(2, 4)], '"next_page_offset" is 1'),
        ([scroll(2, 4), scroll(0, 2)], None),
        ([{"vectors": RECORDS, "pagination": {"next": "abc"}}], '"next"'),
        ([{"vectors": RECORDS, "pagination": {"next": "abc"}}, {"vectors": []}], None),
        ([search(hits("a", IDS[:3]))], "than the 3 given"),
        ([search(hits("a"), {"value": 4, "relation": "gte"})], "than the 4 given"),
        ([search(hits("a", IDS[:3])), search(hits("a", IDS[3:]), {"value": 4, "relation": "eq"})], None),
        ([search(hits("a"), timed_out=True)], "timed_out"),
        ([search(hits("a"), _shards={"total": 2, "failed": 1})], "_shards.failed"),
        ([search(hits("a"), timed_out=False, _shards={"total": 2, "failed": 0})], None),
        ([{"data": RECORDS, "has_more": True}], "has_more"),
        ([{"data": RECORDS, "has_more": False, "next_cursor": None}], None),
        ([RECORDS[0] | {"next": "b"}], None),
    ],
)
def test_an_export_that_says_it_is_partial_is_reported_so(save, pages, cause):
    apart = [save(f"{at}.json", json.dumps(page, indent=1)) for at, page in enumerate(pages)]
    for paths in (apart, save("all.jsonl", lines(pages))):
        notes = [note for note in open_source(paths).notes if "is partial" in note]
        assert [cause in note for note in notes] == [True] if cause else not notes


@pytest.mark.parametrize("more", [{"pipeline": "p"}, {"version": 3, "version_type": "external"}, {"novel": True}])
def test_a_bulk_action_may_have_options(save, rows, more):
    assert rows(save("a.ndjson", lines(bulk("a", verb="create", **more)))) == (IDS, VECTORS, None)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ([{"delete": {"_id": "a"}}], 'line 801 is an Elasticsearch bulk action "delete"'),
        ([{"update": {"_id": "a", "retry_on_conflict": 2}}, {"doc": {"n": 1}}], 'action "update"'),
        ([{"index": {"_id": "a"}}], "line 801 is not followed by its document"),
        ([{"index": {}}, *bulk("a")], "line 801 is not followed by its document"),
    ],
)
def test_a_bulk_file_that_is_no_list_of_documents_is_refused_before_any_row_is_given(save, last, cause):
    with pytest.raises(ValueError, match=cause):
        open_source(save("a.ndjson", lines(100 * bulk("a") + last)))


@pytest.mark.parametrize("documents", ["wxyz", "xxyy"])
def test_llamaindex_s_saved_store_is_keyed_by_node(save, rows, documents):
    store = {
        "embedding_dict": dict(zip(IDS, VECTORS, strict=True)),
        "text_id_to_ref_doc_id": dict(zip(IDS, documents, strict=True)),
        "metadata_dict": {name: fields | {"id": 7} for name, fields in zip(IDS[::-1], TITLED[::-1], strict=True)},
    }
    metadata = [fields | {"id": 7, "ref_doc_id": name} for fields, name in zip(TITLED, documents, strict=True)]
    empty = save("image.json", json.dumps({name: {} for name in store}))
    assert rows([save("text.json", json.dumps(store)), empty]) == (IDS, VECTORS, metadata)
    assert rows(save("bare.json", json.dumps(store | {"metadata_dict": None})))[0] == IDS
