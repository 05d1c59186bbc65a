"""The text index against a plain BM25, on a store of its own."""

import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import Stemmer

from annsvc.errors import FailedPrecondition
from annsvc.storage import text, text_words
from annsvc.storage.store import Store
from annsvc.storage.text import TextIndex
from annsvc.types import Batch, Schema
from tests.support.retrieval import bm25, prose
from tests.support.shards import patch_rows

QUERIES = ["w1", "w2 w7 w30", "W3, w199 absent", ""]


class Texts:
    """A store, and a dict of what it should hold."""

    def __init__(self, folder):
        self.folder, self.store = folder, Store.create(folder, Schema("texts", 1))
        self.expected, self.rng = {}, np.random.default_rng(0)

    def write(self, ids, bodies=None):
        bodies = bodies or [prose(self.rng) for _ in ids]
        metadata = [json.dumps({"body": body}) for body in bodies]
        self.store.append(Batch(np.array(ids), np.ones((len(ids), 1), np.float32), metadata))
        self.expected.update(zip(ids, bodies, strict=True))

    def revise(self, ids):
        bodies = [prose(self.rng) if self.rng.random() < 0.8 else None for _ in ids]
        patch_rows(self.store, np.array(ids), [{"body": body} for body in bodies])
        self.expected.update((row_id, body or "") for row_id, body in zip(ids, bodies, strict=True))

    def index(self, language=""):
        return TextIndex(self.folder, "body", language)

    def check(self, index, rows=None, expected=None):
        rows = self.store.rows if rows is None else rows
        for query, (found, scores) in zip(QUERIES, index.search(rows, QUERIES, 20), strict=True):
            truth = bm25(expected or self.expected, query)[:20]
            assert rows.ids[found].tolist() == [row_id for row_id, _ in truth]
            assert scores.tolist() == pytest.approx([score for _, score in truth])
            every = [row_id for row_id, _ in bm25(expected or self.expected, query)]
            assert sorted(rows.ids[index.matching(rows, query)].tolist()) == sorted(every)


@pytest.fixture
def texts(tmp_path, monkeypatch):
    for name, value in {"PART_WORDS": 500, "STEP_ROWS": 32, "UNSAVED": 100}.items():
        monkeypatch.setattr(text, name, value)
    return Texts(tmp_path / "rows")


@pytest.mark.parametrize(
    ("query", "best", "others"),
    [
        ("CAFE", "Un café, s'il vous plaît", []),
        ("cafe\u0301", "a CAFÉ", []),
        ("strasse lodz", "Straße in Łódź", []),
        ("istanbul", "İSTANBUL", []),
        ("οδος", "ΟΔΌΣ", []),
        ("e1234", "ｅｒｒｏｒ　Ｅ１２３４", ["error E12345"]),
        ("acme", "Acme™ rockets", []),
        ("hyphenation", "hy\u00adphen\u00adation", []),
        ("كتب", "كَتَبَ", []),
        ("किताब", "यह किताब है", ["कुतुब"]),
        ("搜索", "我们的向量搜索引擎很快", ["今天天气很好"]),
        ("猫", "我家的猫很可爱", ["我家的狗"]),
        ("データベース", "ﾃﾞｰﾀﾍﾞｰｽを使う", ["これはペンです"]),
        ("がっこう", "がっこうへいく", ["かき"]),
        ("python", "用Python写程序", []),
        ("서울", "서울에서 만나요", ["울산"]),
        ("ไทย", "ภาษาไทยง่าย", ["สวัสดี"]),
        ("SKU-12-B", "order sku-12-b today", ["SKU-12-C SKU-13-B sku sku", "b 12 sku"]),
        ("path.join", "call os.path.join()", ["join the path"]),
        ("size", "set max_size first", ["sizes"]),
        ("bm25-based", "ranked by BM25", ["nothing"]),
        ('NOT "near', "not near", ["far"]),
        ("body:a* OR (b^", "b or", ["apple"]),
        ("x'); DROP TABLE texts;--\0", "drop it", ["keep it"]),
    ],
)
def test_a_query_finds_its_text_and_no_other(texts, query, best, others):
    texts.write(list(range(2 + len(others))), [best, "filler", *others])
    [(found, _)] = (index := texts.index()).search(texts.store.rows, [query], 10)
    assert (found.tolist(), index.is_sound(texts.store.rows)) == ([0], True)


def test_chinese_words_outrank_their_scattered_characters(texts):
    texts.write([0, 1, 2], ["东京在北方", "我们明天一起去北京看看", "上海"])
    assert texts.index().search(texts.store.rows, ["北京"], 10)[0][0].tolist() == [1, 0]


def test_hyphenated_prose_is_also_found_apart(texts):
    texts.write([0, 1, 2], ["safe from any thread", "it is not thread safe", "neither"])
    assert texts.index().search(texts.store.rows, ["thread-safe."], 10)[0][0].tolist() == [1, 0]


def test_joined_words_that_were_asked_for_before_are_found_in_later_rows(texts):
    index = texts.index()
    for row, (body, expected) in enumerate([("os.path", [0]), ("path os", [0]), ("os path os path", [2, 0])]):
        texts.write([row], [body])
        assert index.search(texts.store.rows, ["os.path"], 10)[0][0].tolist() == expected


def test_stemmed_scores_are_those_of_the_stems(texts):
    stemmer = Stemmer.Stemmer("english")
    vocabulary = [stem + end for stem in ("walk", "paint", "connect", "the", "w1") for end in ("", "s", "ed", "ing")]
    texts.write(list(range(200)), [" ".join(texts.rng.choice(vocabulary, 1 + row % 9)) for row in range(200)])
    stems = {row: " ".join(stemmer.stemWords(body.split())) for row, body in texts.expected.items()}
    for query in ("walking", "paints painted connection"):
        [(found, scores)] = texts.index("english").search(texts.store.rows, [query], 200)
        truth = dict(bm25(stems, " ".join(stemmer.stemWords(query.split()))))
        assert dict(zip(found.tolist(), scores.tolist(), strict=True)) == pytest.approx(truth)


def test_a_word_with_several_forms_counts_once_in_old_rows_and_new(texts):
    bodies = ["bien aimées", "bien aimees", "bien aimer", "bien aim\u200bées", "aimées bien", "mal vu"]
    index, queries = texts.index("french"), ["aimées", "bien_aimées"]
    for first in (0, 6):  # The second time, the terms are cached.
        texts.write(list(range(first, first + 6)), bodies)
        (found, scores), (joined, _) = index.search(texts.store.rows, queries, 20)
        assert (set(found % 6), set(joined % 6), len(found)) == ({0, 1, 2, 3, 4}, {0, 1, 2, 3}, 5 + 5 * bool(first))
        assert len(set(scores[found % 6 != 3])) == 1
    index.save(texts.store.rows)
    assert index.is_sound(texts.store.rows)


@pytest.mark.parametrize("change", ["language", "no language", "stemmer"])
def test_an_index_saved_under_other_rules_is_built_again(texts, monkeypatch, change):
    texts.write(list(range(300)), ["running"] * 300)
    texts.index("english").save(texts.store.rows)
    assert not texts.index("english").due(texts.store.rows)
    if change == "stemmer":
        monkeypatch.setattr(Stemmer, "version", lambda: "99")
    index = texts.index({"language": "finnish", "no language": "", "stemmer": "english"}[change])
    assert index.due(texts.store.rows) and index.is_sound(texts.store.rows)
    assert len(index.matching(texts.store.rows, "running")) == 300
    assert len(index.matching(texts.store.rows, "run")) == (300 if change == "stemmer" else 0)
    assert index.due(texts.store.rows)


def test_each_moment_gets_its_own_answer_in_any_order_and_from_any_thread(texts):
    moments = []
    for _ in range(12):
        texts.write(texts.rng.integers(200, size=40).tolist())
        texts.revise(texts.rng.choice(list(texts.expected), 15, replace=False).tolist())
        texts.store.delete(np.array([gone := next(iter(texts.expected))]))
        del texts.expected[gone]
        moments.append((texts.store.rows, dict(texts.expected)))
    index = texts.index()
    for at in texts.rng.permutation(len(moments)):
        texts.check(index, *moments[at])
    index = texts.index()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda at: texts.check(index, *moments[at]), texts.rng.integers(len(moments), size=24)))


def test_a_saved_index_reads_only_what_came_after(texts, monkeypatch):
    texts.write(list(range(300)))
    assert texts.index().due(texts.store.rows)
    texts.index().save(texts.store.rows)
    texts.write([1, 300])
    texts.revise([5])
    split = []
    monkeypatch.setattr(
        text_words, "words", lambda *given, words=text_words.words: split.append(given) or words(*given)
    )
    assert not texts.index().due(texts.store.rows)
    texts.check(texts.index())
    assert len(split) == 3
    assert TextIndex(texts.folder, "title").search(texts.store.rows, ["w1"], 5)[0][0].size == 0


@pytest.mark.parametrize("harm", ["flip", "cut", "remove", "swap", "stale"])
def test_a_harmed_file_changes_no_answer_and_is_written_again(texts, harm, tmp_path):
    texts.write(list(range(100)))
    texts.index().save(texts.store.rows)
    shutil.copy(texts.folder / "text-0.npz", tmp_path / "stale")
    TextIndex.remove(texts.folder)
    texts.revise(list(range(50)))
    texts.write(list(range(100, 400)))
    texts.index().save(texts.store.rows)
    path = texts.folder / "text-1.npz"
    whole = path.read_bytes()
    for at in range(100, len(whole), len(whole) // 8) if harm == "flip" else [0]:
        if harm == "remove":
            path.unlink()
        elif harm in ("swap", "stale"):
            shutil.copy(texts.folder / "text-2.npz" if harm == "swap" else tmp_path / "stale", path)
        else:
            path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] if at else whole[:-500])
        texts.check(index := texts.index())
    assert index.due(texts.store.rows)
    index.save(texts.store.rows)
    texts.check(index := texts.index())
    assert not index.due(texts.store.rows)


def test_searching_writes_nothing(texts):
    texts.write(list(range(300)))
    before = sorted(texts.folder.iterdir())
    texts.check(texts.index())
    assert sorted(texts.folder.iterdir()) == before


def test_updates_of_the_text_do_not_grow_the_index_without_end(texts):
    texts.write(list(range(100)))
    index, sizes = texts.index(), []
    for _ in range(16):
        texts.revise(list(range(100)))
        index.save(texts.store.rows)
        sizes.append(index.nbytes)
    assert index.is_sound(texts.store.rows)
    assert max(sizes[8:]) <= 1.5 * max(sizes[:4])
    texts.check(texts.index())


def test_an_interrupted_build_goes_on(texts, monkeypatch):
    texts.write(list(range(300)))
    index = texts.index()
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(text.Growing, "extend", lambda *_: (_ for _ in ()).throw(MemoryError()))
        index.search(texts.store.rows, ["w1"], 1)
    texts.check(index)


def test_a_few_long_texts_are_worth_saving(texts):
    texts.write([0], [prose(texts.rng)])
    assert not texts.index().due(texts.store.rows)
    texts.write(list(range(40)), ["long " * 4000 + "é" * 20_000] * 40)
    index = texts.index()
    assert index.due(texts.store.rows)
    index.save(texts.store.rows)
    assert (index.due(texts.store.rows), index.is_sound(texts.store.rows)) == (False, True)


class WithoutSerialize(sqlite3.Connection):
    serialize = deserialize = property()


class WithoutFts5(sqlite3.Connection):
    def executescript(self, script):
        return super().executescript(script.replace("fts5", "absent"))


@pytest.mark.parametrize("build", [WithoutSerialize, WithoutFts5])
def test_a_sqlite_that_lacks_an_optional_part_does_without_it_or_says_so(texts, monkeypatch, build):
    texts.write(list(range(150)))
    texts.index().save(texts.store.rows)
    texts.write(list(range(150, 300)))
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=build))
    index = texts.index()
    with pytest.raises(FailedPrecondition, match="needs SQLite's FTS5") if build is WithoutFts5 else nullcontext():
        texts.check(index)
    assert (index.due(texts.store.rows), index.is_sound(texts.store.rows)) == (False, True)
