import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import annsvc
from annsvc.engine.collection import EngineCollection
from annsvc.engine.database import LocalDatabase
from annsvc.types import DenseModel
from tests.support.cli import refusal, run, run_json
from tests.support.server import environment

COPY = "--data", "copy"


def contents(db):
    with db:
        return {name: _rows(db.collection(name)) for name in db.list_collections()}


def _rows(collection):
    return (collection.dim, collection.metric), {
        row_id: (vector.tobytes(), fields)
        for rows in collection.scan()
        for row_id, vector, fields in zip(rows.ids.tolist(), rows.vectors, rows.metadata, strict=True)
    }


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_rows_and_settings_move_from_a_folder_to_a_server(data, served):
    with annsvc.open("db") as db:
        db.collection("items").delete(range(100))
        db.collection("items").reindex("jl", 16, kind="ivf", target_recall=0.8, k=4)
        db.collection("items").configure(auto_retune=True)
        db.create_collection("empty", 3, "ip")
        db.create_collection("words", 2, "cosine", "str").upsert(["ü", "1"], [[1, 2], [3, 4]], [{"n": 2**70}, None])
    written = run_json("backup", "b.annsvc", *data)
    assert [each["rows"] for each in written["collections"]] == [0, 1400, 2]
    run("restore", "b.annsvc", "--server", served)
    assert contents(annsvc.connect(served)) == contents(annsvc.open("db"))
    info = run_json("info", "items", "--server", served)
    settings = {"method": "jl", "reduced_dim": 16, "kind": "ivf", "k": 4, "target_recall": 0.8}
    assert info["auto_retune"] and info["index"].items() >= settings.items()


@pytest.mark.parametrize("choices", [{"automatic": True}, {"method": "diffred", "seed": 3, "k1": 4}])
def test_the_goal_and_what_was_asked_of_the_index_are_restored(data, choices):
    with annsvc.open("db") as db:
        db.create_collection("empty", 3, k=7)
        db.collection("items").reindex(target_recall=0.8, k=4, max_index_bytes=10**7, **choices)
    run("backup", "b.annsvc", *data)
    run("restore", "b.annsvc", *COPY)
    original, copy = (run_json("info", "items", *where) for where in (data, COPY))
    assert (copy["target_recall"], copy["k"], copy["max_index_bytes"]) == (0.8, 4, 10**7)
    assert copy["index"]["automatic"] is ("automatic" in choices)
    assert copy["index"]["asked"] == original["index"]["asked"]
    assert ('"k1": 4' in copy["index"]["asked"]) is ("k1" in choices)
    assert run_json("info", "empty", *COPY)["k"] == 7


def test_keywords_privacy_and_aliases_are_restored(data):
    with annsvc.open("db") as db:
        notes = db.create_collection("notes", 2)
        notes.upsert([1, 2], [[1, 2], [3, 4]], [{"body": "red kettle"}, {"body": "lamp"}])
        notes.configure(text_field="body", keep_queries=False)
        db.set_alias("live", "notes")
        db.set_alias("busy", "notes")
    with annsvc.open("copy") as db:
        db.create_collection("newer", 2)
        db.set_alias("busy", "newer")
    run("backup", "b.annsvc", "live", *data)
    run("restore", "b.annsvc", "--as", "aside", *COPY)
    assert "is an alias" in refusal("restore", "b.annsvc", "--as", "busy", *COPY)
    assert '"busy" was an alias of "notes"' in run("restore", "b.annsvc", *COPY).stderr
    with annsvc.open("copy") as db:
        assert db.list_aliases() == {"busy": "newer", "live": "notes"}
        assert db.collection("live").query(text="kettle").ids.ravel().tolist() == [1]
        assert not db.collection("notes").info().keep_queries


def test_a_backup_of_version_1_restores(data):
    run("restore", Path(__file__).parents[1] / "fixtures" / "backup" / "v1.annsvc", "--no-index", *COPY)
    with annsvc.open("copy") as db:
        info = db.collection("items").info()
    assert (info.count, info.auto_retune, info.keep_queries, info.text_field) == (3, True, True, None)
    assert (info.target_recall, info.k) == (0.9, 2)


def test_a_backup_under_live_writes_is_of_one_moment(data, served):
    """Each write stamps rows spread over the whole collection, so a mix of moments would show a mix of stamps."""
    count, stamps, stop = 10_000, [], threading.Event()
    spread = np.arange(0, count, 50)

    def write(items):
        while not stop.is_set():
            stamp = len(stamps) + 1
            items.upsert(spread, np.full((len(spread), 64), stamp), [{"stamp": stamp}] * len(spread))
            stamps.append(stamp)

    with annsvc.connect(served) as db, ThreadPoolExecutor(1) as pool:
        items = db.create_collection("items", 64)
        items.upsert(range(count), np.zeros((count, 64)))
        writer, spans = pool.submit(write, items), []
        try:
            while not writer.done() and sum(after > before + 1 for before, after in spans) < 2:
                before = len(stamps)
                run("backup", f"{len(spans)}.annsvc", "--server", served)
                spans.append((before, len(stamps)))
        finally:
            stop.set()
        writer.result()
    for number, (before, after) in enumerate(spans):
        run("restore", f"{number}.annsvc", "--as", number, "--no-index", *COPY)
        with annsvc.open("copy") as db:
            copy = db.collection(str(number))
            rows = copy.get(spread)
            assert copy.count() == count
        [stamp] = np.unique(rows.vectors)
        assert before <= stamp <= after + 1
        assert {fields.get("stamp", 0) for fields in rows.metadata} == {stamp}


def test_nothing_is_overwritten(data):
    run("backup", "b.annsvc", *data)
    assert "--overwrite" in refusal("backup", "b.annsvc", *data)
    with annsvc.open("db") as db:
        db.create_collection("first", 2)
    run("backup", "b.annsvc", "--overwrite", *data)
    run("drop", "first", "--yes", *data)
    assert '"items" exists, so nothing was restored' in refusal("restore", "b.annsvc", *data)
    assert "renames one collection" in refusal("restore", "b.annsvc", "--as", "again", *data)
    run("restore", "b.annsvc", "items", "--as", "again", *data)
    stored = contents(annsvc.open("db"))
    assert list(stored) == ["again", "items"]
    assert stored["again"] == stored["items"]


def test_a_failed_backup_keeps_the_earlier_one(data, monkeypatch):
    run("backup", "b.annsvc", *data)
    earlier = Path("b.annsvc").read_bytes()
    monkeypatch.setattr(EngineCollection, "_scan", failing(annsvc.Unavailable("gone")))
    assert "gone" in refusal("backup", "b.annsvc", "--overwrite", *data)
    assert [path.read_bytes() for path in Path().glob("b.annsvc*")] == [earlier]


def test_a_damaged_backup_creates_nothing(data):
    run("backup", "b.annsvc", *data)
    content = bytearray(Path("b.annsvc").read_bytes())
    content[len(content) // 2] ^= 1
    Path("b.annsvc").write_bytes(content)
    assert "b.annsvc is damaged" in refusal("restore", "b.annsvc", *COPY)
    assert not Path("copy").exists()


@pytest.mark.parametrize(
    ("error", "status"), [(annsvc.ResourceExhausted("the disk is full"), 2), (KeyboardInterrupt, 1)]
)
def test_a_restore_that_fails_removes_its_collection(data, monkeypatch, error, status):
    run("backup", "b.annsvc", *data)
    monkeypatch.setattr(EngineCollection, "_upsert", failing(error))
    assert "it was removed" in run("restore", "b.annsvc", *COPY, status=status).stderr
    assert contents(annsvc.open("copy")) == {}


def test_a_restore_that_cannot_clean_up_says_so(data, monkeypatch):
    run("backup", "b.annsvc", *data)
    monkeypatch.setattr(EngineCollection, "_upsert", failing(annsvc.Unavailable("gone")))
    monkeypatch.setattr(LocalDatabase, "_drop_collection", failing(annsvc.Unavailable("gone")))
    assert '"items" is INCOMPLETE' in refusal("restore", "b.annsvc", *COPY)


KILLED_IN_WORDS = """
import os, annsvc.cli
load = annsvc.Collection.bulk_upsert
def die_after_one_row(collection, batches, on_stored):
    if collection.name != "words":
        return load(collection, batches, on_stored)
    load(collection, [[column[:1] for column in next(batches)]])
    os.kill(os.getpid(), 9)
annsvc.Collection.bulk_upsert = die_after_one_row
annsvc.cli.main()
"""


@pytest.mark.parametrize("through", ["--data", "--server"])
def test_a_restore_that_is_killed_is_not_taken_for_whole_and_the_advice_mends_it(data, served, through):
    with annsvc.open("db") as db:
        db.create_collection("words", 1).upsert([1, 2], [[1], [2]])
        db.set_alias("live", "items")
    run("backup", "b.annsvc", *data)
    target = through, served if through == "--server" else "copy"
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_WORDS, "restore", "b.annsvc", *target], env=environment())
    assert killed.returncode == -signal.SIGKILL
    assert ["has not finished" in listed["problem"] for listed in run_json("info", *target)] == [False, True]
    assert "has not finished" in run("check", *target, status=1).stdout
    refused = (
        ["backup", "c.annsvc"],
        ["export", "words", "w.jsonl"],
        ["query", "words", "--id", 1],
        ["restore", "b.annsvc"],
    )
    for command in (*refused, *[["salvage", "words", "--into", "saved"]] * (through == "--data")):
        assert "annsvc drop words" in refusal(*command, *target)
    assert not any(map(os.path.exists, ["c.annsvc", "w.jsonl", "saved"]))
    assert "and its 1 rows" in run("drop", "words", *target, input="y\n").stderr
    assert "name only others" in refusal("restore", "b.annsvc", *target)
    run("restore", "b.annsvc", "words", *target)
    assert run_json("alias", *target) == {"live": "items"}
    assert contents(annsvc.open("copy") if through == "--data" else annsvc.connect(served)) == contents(
        annsvc.open("db")
    )


def test_a_mark_whose_collection_never_came_is_listed_but_not_backed_up(data):
    with annsvc.open("db") as db:
        db.create_collection("unfinished-restore.words", 1)
    assert len(run_json("info", *data)) == 2
    assert [each["collection"] for each in run_json("backup", "b.annsvc", *data)["collections"]] == ["items"]


def test_a_full_disk_is_not_blamed_on_the_shards(data, monkeypatch):
    run("backup", "b.annsvc", *data)
    create = LocalDatabase._create_collection
    full = failing(annsvc.ResourceExhausted("the disk is full"))
    monkeypatch.setattr(LocalDatabase, "_create_collection", lambda *given: (full if given[2] > 1 else create)(*given))
    assert refusal("restore", "b.annsvc", "--shards", 2, *COPY) == "Error: the disk is full\n"


def test_an_index_that_cannot_be_rebuilt_costs_no_rows(data, monkeypatch):
    with annsvc.open("db") as db:
        db.collection("items").reindex(model=DenseModel("my-own", np.zeros(24), np.eye(24, 12)))
    run("backup", "b.annsvc", *data)
    assert "used a my-own model" in run("restore", "b.annsvc", "--as", "tuned", *data).stderr
    assert run_json("info", "tuned", *data)["index"]["reduced_dim"] == 12
    monkeypatch.setattr(EngineCollection, "_start", failing(annsvc.TargetNotMet("out of reach")))
    assert "no index was built: out of reach" in run("restore", "b.annsvc", *COPY, status=1).stdout
    assert run_json("info", "items", *COPY)["count"] == 1500


def test_bad_arguments_leave_nothing(data):
    os.mkfifo("pipe")
    assert "not a regular file" in refusal("backup", "pipe", "--overwrite", *data)
    assert "no folder" in refusal("backup", "absent/b.annsvc", *data)
    assert "no collection named" in refusal("backup", "b.annsvc", "absent", *data)
    run("backup", "b.annsvc", *data)
    assert "it has items" in refusal("restore", "b.annsvc", "absent", *COPY)
    assert "not a collection name" in refusal("restore", "b.annsvc", "--as", "../out", *COPY)
    assert "not an annsvc backup" in refusal("restore", "rows.npy", *COPY)
    assert "--shards 1" in refusal("restore", "b.annsvc", "--shards", 2, *COPY)
    assert contents(annsvc.open("copy")) == {}
