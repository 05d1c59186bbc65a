"""The text index in a whole database: maintenance saves it, and it does without its files."""

import errno
import os

import numpy as np
import pytest

import annsvc
from annsvc.engine.database import LocalDatabase
from annsvc.storage import files, text
from tests.support.disk import image_of
from tests.support.oracle import clustered, eventually
from tests.support.release import unpack
from tests.support.retrieval import bm25, prose
from tests.support.shards import ShardedDatabase


def test_keywords_are_found_in_a_read_only_folder_whose_text_index_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "UNSAVED", 50)
    rng = np.random.default_rng(0)
    bodies = {row: prose(rng) for row in range(200)}
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 8)
        items.upsert(list(bodies), clustered(200, 8), [{"body": body} for body in bodies.values()])
        items.configure(text_field="body")
        [saved] = eventually(lambda: list(tmp_path.rglob("text-0.npz")))
    saved.write_bytes(saved.read_bytes().replace(b"w1", b"w2"))

    def refusing(call):
        def guarded(path, how, *others, **named):
            if how != "rb" and (isinstance(how, str) or how & (os.O_RDWR | os.O_WRONLY)):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return call(path, how, *others, **named)

        return guarded

    before = image_of(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refusing(os.open))
        patch.setattr(files, "open", refusing(open), raising=False)
        with annsvc.open(tmp_path) as db:
            found = db.collection("items").query(text="w2 w10").ids.tolist()
    assert found == [row for row, _ in bm25(bodies, "w2 w10")[:10]]
    assert image_of(tmp_path) == before


def test_the_text_index_of_the_last_release_is_built_again(tmp_path):
    unpack("data.zip", tmp_path)
    [saved] = tmp_path.glob("collections/points/*/text-0.npz")
    before = saved.read_bytes()
    with annsvc.open(tmp_path) as db:
        assert len(db.collection("points").query(text="ket\u200etle").ids) == 10
        eventually(lambda: saved.read_bytes() != before)


@pytest.mark.parametrize("opener", [LocalDatabase, ShardedDatabase], ids=["one shard", "three shards"])
def test_the_language_holds_from_its_setting_on_through_a_compaction_and_a_restart(tmp_path, opener):
    def found(items):
        return sorted(items.query(text="connecting").ids.tolist())

    bodies = ["connected", "two connections", "connecting", "cone", "connects"]
    with opener(tmp_path) as db:
        items = db.create_collection("items", 8)
        items.upsert(range(5), clustered(5, 8), [{"body": body} for body in bodies])
        items.configure(text_field="body")
        assert found(items) == [2]
        items.configure(text_language="english")
        assert found(items) == [0, 1, 2, 4]
        items.delete([4])
        items.compact()
        assert found(items) == [0, 1, 2]
    with opener(tmp_path) as db:
        items = db.collection("items")
        assert found(items) == [0, 1, 2]
        items.configure(text_language="")
        assert found(items) == [2]


def test_a_low_alpha_keeps_the_best_keyword_hit_above_rows_that_are_middling_on_both_sides(tmp_path):
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 1)
        bodies = ["error here"] * 149 + ["error E77"]
        items.upsert(range(150), np.arange(150)[:, None], [{"body": body} for body in bodies])
        items.configure(text_field="body")
        found = {alpha: items.query([0], text="error E77", alpha=alpha) for alpha in (None, 0, 0.05, 0.5, 1)}
        assert [149 in hits.ids for hits in found.values()] == [False, True, True, False, False]
        assert found[0].ids.tolist() == items.query(text="error E77").ids.tolist()
        assert found[1].ids.tolist() == items.query([0]).ids.tolist()
        assert found[0.5].scores.tolist() == found[None].scores.tolist()
