import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import annsvc
from annsvc.formats.backup import Archive, IndexSettings, write
from annsvc.types import CollectionInfo, Rows, Schema

V1, V2 = ((Path(__file__).parents[1] / "fixtures" / "backup" / f"v{version}.annsvc").read_bytes() for version in (1, 2))


def read(content):
    archive = Archive(io.BytesIO(content), "the file")
    return [
        (entry, [(ids.tolist(), vectors.tolist(), metadata) for ids, vectors, metadata in archive.batches(entry)])
        for entry in archive.entries.values()
    ]


def rewritten(change, compression=zipfile.ZIP_STORED):
    """The fixture with sound checksums, after `change` has edited its manifest and members."""
    with zipfile.ZipFile(io.BytesIO(V1)) as old:
        members = {name: old.read(name) for name in old.namelist()}
    manifest, stream = json.loads(members["manifest.json"]), io.BytesIO()
    change(manifest, members)
    with zipfile.ZipFile(stream, "w", compression) as new:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            new.writestr(name, content)
    return stream.getvalue()


def test_version_1_stays_readable():
    (items, numbered), (words, named) = read(V1)
    assert (items.schema, items.auto_retune) == (Schema("items", 2, "l2", "int"), True)
    assert items.index == IndexSettings("pca", 1, "graph", 2, 0.9, True)
    assert (items.automatic, items.asked) == (False, {"method": "pca", "reduced_dim": 1, "kind": "graph"})
    assert numbered == [([-5, 2**63 - 1, 7], [[0.5, 1], [2, 3], [4, -5]], [{"n": 1}, {}, {"tags": ["a"]}])]
    assert (words.schema, words.index) == (Schema("words", 1, "cosine", "str"), None)
    assert named == [(["ü"], [[1]], [{}])]
    assert (items.keep_queries, items.text_field, items.aliases) == (True, None, ())


def test_version_2_stays_readable():
    [(notes, rows)] = read(V2)
    assert (notes.schema, notes.auto_retune, notes.index) == (Schema("notes", 2, "ip", "str"), False, None)
    assert (notes.keep_queries, notes.text_field, notes.aliases) == (False, "body", ("live",))
    assert rows == [(["a", "b"], [[0.5, 1], [2, -3]], [{"body": "red kettle"}, {}])]


def test_no_flipped_bit_goes_unnoticed():
    expected, refused = read(V1), 0
    for position in range(len(V1)):
        for bit in (0x01, 0x08, 0x80):
            try:
                assert read(V1[:position] + bytes([V1[position] ^ bit]) + V1[position + 1 :]) == expected
            except (annsvc.DataLoss, annsvc.InvalidArgument):
                refused += 1
    assert refused > 2 * len(V1)  # The rest are in dates and the like.


def test_a_file_cut_anywhere_is_refused():
    for length in range(4, len(V1)):
        with pytest.raises(annsvc.DataLoss, match="cut short"):
            read(V1[:length])


def test_a_newer_version_is_refused_by_name():
    with pytest.raises(annsvc.FailedPrecondition, match="version 3"):
        read(rewritten(lambda manifest, _: manifest.update(version=3, collections="of another shape")))


@pytest.mark.parametrize(
    "change",
    [
        lambda _, members: members.pop("items/0.vectors"),
        lambda _, members: members.update({"items/0.vectors": b"1234"}),
        lambda manifest, _: manifest["collections"][0].update(rows=4),
        lambda manifest, _: manifest["collections"][0]["schema"].update(name="../out"),
        lambda manifest, _: manifest["collections"][0].update(aliases=["../out"]),
        lambda manifest, _: manifest["collections"][0].update(text_field=7),
        lambda manifest, _: manifest["collections"][0].update(goal={"k": 0}),
        lambda manifest, _: manifest["collections"][0].update(asked={"options": {"wait": True}}),
    ],
)
def test_parts_that_disagree_are_damage(change):
    with pytest.raises(annsvc.DataLoss):
        read(rewritten(change))


def test_other_zip_files_are_refused():
    with pytest.raises(annsvc.InvalidArgument, match="not an annsvc backup"):
        read(rewritten(lambda manifest, _: manifest.clear()))
    with pytest.raises(annsvc.DataLoss, match="compressed"):
        read(rewritten(lambda *_: None, zipfile.ZIP_DEFLATED))


def test_verifying_finds_a_row_that_no_collection_would_take():
    content = rewritten(lambda _, members: members.update({"words/0.vectors": np.float32("nan").tobytes()}))
    archive = Archive(io.BytesIO(content), "the file")
    with pytest.raises(annsvc.InvalidArgument, match="NaN"):
        list(archive.verify(archive.entries["words"]))


def test_memory_does_not_grow_with_the_rows(tmp_path):
    info = CollectionInfo("items", 1000, "l2", "int", 0, 0, 0, 0, 0, 0)
    blocks = (Rows(np.arange(50) + 50 * block, np.ones((50, 1000), "f4"), [{}] * 50) for block in range(100))
    tracemalloc.start()
    try:
        with (tmp_path / "b").open("w+b") as stream:
            [entry] = write(stream, [(info, blocks)], {})
            stream.seek(0)
            assert sum(Archive(stream, "b").verify(entry)) == entry.rows == 5000
        assert tracemalloc.get_traced_memory()[1] < (tmp_path / "b").stat().st_size / 8
    finally:
        tracemalloc.stop()
