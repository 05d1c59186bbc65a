import json

import pandas as pd
import pytest

from annsvc.formats import jsons

IDS = [123456789012345678, 5]
VECTORS = [[0.5, 1], [2, -3.25]]
METADATA = [{"name": "Café"}, {"name": "b"}]
RECORDS = [{"id": i, "embedding": v, **m} for i, v, m in zip(IDS, VECTORS, METADATA, strict=True)]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)

SHAPES = {
    "lines": LINES,
    "blank lines": "\r\n" + LINES.replace("\n", "\r\n\r\n"),
    "letter case": LINES.replace('"id"', '"ID"', 1).replace("embedding", "Embedding", 1),
    "array": json.dumps(RECORDS),
    "indented array": json.dumps(RECORDS, indent=2),
    "indented objects": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "wrapped": json.dumps({"object": "list", "data": RECORDS, "usage": {"tokens": 4}}),
    "arrays by name": json.dumps({"ids": IDS, "embeddings": VECTORS, "metadatas": METADATA, "uris": None}),
    "nested metadata": json.dumps(
        [{"id": r["id"], "values": r["embedding"], "payload": {"name": r["name"]}} for r in RECORDS]
    ),
    "tuples": json.dumps(list(zip(IDS, VECTORS, METADATA, strict=True))),
    "vectors as text": json.dumps([record | {"embedding": str(record["embedding"])} for record in RECORDS]),
    "lists of text": json.dumps({"ids": IDS, "vectors": list(map(str, VECTORS)), "name": ["Café", "b"]}),
    "a list a coordinate": json.dumps({"id": IDS, "x0": [0.5, 2], "x1": [1, -3.25], "name": ["Café", "b"]}),
    "a field a coordinate": json.dumps(
        [{"id": i, "x0": v[0], "x1": v[1], **m} for i, v, m in zip(IDS, VECTORS, METADATA, strict=True)]
    ),
} | {f"pandas {way}": pd.DataFrame(RECORDS).to_json(orient=way) for way in ("columns", "index", "split", "records")}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["a.json", "a.jsonl", "unnamed"])
def test_every_common_shape_gives_the_same_rows(save, rows, shape, name):
    assert rows(save(name, SHAPES[shape])) == (IDS, VECTORS, METADATA)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_encoding_makes_no_difference(save, rows, encoding):
    assert rows(save("a.jsonl", LINES, encoding)) == (IDS, VECTORS, METADATA)


@pytest.mark.parametrize(
    ("text", "ids", "vectors"),
    [
        ("[[0.5, 1], [2, -3.25]]", [0, 1], VECTORS),
        ("[0.5, 1]\n[2, -3.25]\n", [0, 1], VECTORS),
        ("[0.5, 1]", [0], VECTORS[:1]),
        ('{"cat": [0.5, 1], "id": [2, -3.25]}', ["cat", "id"], VECTORS),
        ('{"vector": [0.5, 1]}', [0], VECTORS[:1]),
        ('{"id": "12", "vector": [0.5, 1], "metadata": {}}\n', ["12"], VECTORS[:1]),
        ('{"a": {"vector": [0.5, 1]}, "b": {"vector": [2, -3.25]}}', ["a", "b"], VECTORS),
    ],
)
def test_bare_vectors_and_mappings(save, rows, text, ids, vectors):
    assert rows(save("a.json", text)) == (ids, vectors, None)


def test_an_array_is_read_across_blocks(save, rows, monkeypatch):
    monkeypatch.setattr(jsons, "BLOCK", 7)
    records = [{"id": n, "vector": [n + 0.5, -0.125], "text": "é\\" * n, "ok": True} for n in range(40)]
    ids, vectors, metadata = rows(save("a.json", json.dumps(records)))
    assert (ids, vectors) == (list(range(40)), [record["vector"] for record in records])
    assert [fields["text"] for fields in metadata] == [record["text"] for record in records]


def test_lists_of_tokens_are_not_the_vectors(save, rows):
    path = save("a.jsonl", '{"tokens": [1, 2, 3], "e": [0.5, 1]}\n{"tokens": [4], "e": [2, -3.25]}\n')
    assert rows(path) == ([0, 1], VECTORS, [{"tokens": [1, 2, 3]}, {"tokens": [4]}])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"id": 1, "embedding": [1, 2', "not valid JSON"),
        ('{"id": 1, "embedding": [1, 2, 3]}', "3 values, but the file's other rows have 2"),
        ('{"id": 1, "embedding": [1, null]}', "no value at position 1"),
        ('{"id": 1, "embedding": [1, true]}', "True, not a number"),
        ('{"id": 1, "embedding": [1, 1%s]}' % ("0" * 400), "too large"),
        ('{"id": 1}', "no vector"),
        ('{"embedding": [1, 2]}', "no id"),
        ('{"id": 1.5, "embedding": [1, 2]}', "integer ids"),
        ('{"id": 1.2345678901234568e17, "embedding": [1, 2]}', "integer ids"),
        ('{"id": 1, "embedding": [1, 2], "a": [NaN]}', "NaN"),
        ("[" * 5000, "not valid JSON"),
        ("12", "neither an object nor an array"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_line_is_named_or_skipped(save, rows, refusal, line, cause):
    path = save("a.jsonl", LINES + line + "\n" + LINES)
    assert "line 3: " in refusal(path) and cause in refusal(path)
    assert rows(path, skip_bad_rows=True)[0] == IDS * 2


def test_an_array_that_is_cut_short_is_refused(save, refusal):
    text = json.dumps(RECORDS, indent=1)
    for end in range(3, len(text)):
        assert "not valid JSON" in refusal(save("a.json", text[:end]), skip_bad_rows=True)
