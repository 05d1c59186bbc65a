"""The text index in a whole database: maintenance saves it, and it does without its files."""

import errno
import os

import numpy as np

import annsvc
from annsvc.storage import files, text
from tests.support.disk import image_of
from tests.support.oracle import clustered, eventually
from tests.support.retrieval import bm25, prose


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
