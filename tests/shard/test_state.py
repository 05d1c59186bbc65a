import errno
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.runtime import limits, progress
from annsvc.shard import compaction, state
from annsvc.shard.writes import Write
from annsvc.storage import files, ids, pages
from annsvc.types import Batch, Schema
from tests.support.oracle import eventually


def opened(folder, id_type="int"):
    state.create(folder, Schema("items", 2, id_type=id_type))
    return state.State(folder)


def batch(keys, version=0):
    keys = np.array(keys, object if isinstance(keys[0], str) else np.int64)
    return Batch(keys, np.full((len(keys), 2), version, np.float32), [f'{{"v":{version}}}' * bool(version)] * len(keys))


def update(subject, keys, *patches):
    return subject.write(Write(ids=batch(keys).ids, patches=[json.dumps(patch) for patch in patches]))


def append(subject, rows):
    subject.write(Write(rows))


def delete(subject, ids):
    return subject.write(Write(ids=ids))


def contents(rows):
    found, after = {}, None
    while len(page := rows.read(rows.page_rows(after, 17))):
        np.testing.assert_array_equal(rows.ids[rows.rows_of(page.ids)], page.ids)
        found.update(zip(page.ids.tolist(), zip(page.vectors[:, 0].tolist(), page.metadata, strict=True), strict=True))
        after = page.ids.tolist()[-1]
    assert (list(found), len(found)) == (sorted(found), rows.count)
    return found


@pytest.mark.parametrize("id_type", ["int", "str", "str with colliding hashes"])
def test_every_version_of_the_rows_keeps_its_moment(tmp_path, monkeypatch, id_type):
    monkeypatch.setattr(ids, "SMALL_RUN", 4)
    if "colliding" in id_type:
        monkeypatch.setattr(ids, "_hashes", lambda keys: np.array([len(key) % 2 + ord(key[-1]) for key in keys], int))
    subject, rng, model, versions = opened(tmp_path, id_type[:3]), np.random.default_rng(0), {}, []
    every = [number if id_type == "int" else f"é{number}" for number in range(-40, 40)]
    for version in range(120):
        keys = [every[at] for at in rng.integers(80, size=rng.integers(1, 12))]
        if (kind := rng.integers(4)) == 0:
            assert delete(subject, batch(keys).ids) == len(model.keys() & keys)
            model = {key: row for key, row in model.items() if key not in keys}
        elif kind == 1 and (keys := [key for key in keys if key in model]):
            assert update(subject, keys, *({"v": None, str(at): version} for at in range(len(keys)))) == len(set(keys))
            for at, key in enumerate(keys):
                fields = {name: value for name, value in model[key][1].items() if name != "v"}
                model = model | {key: (model[key][0], fields | {str(at): version})}
        elif keys:
            append(subject, batch(keys, stamp := version * (version % 3)))
            model = model | dict.fromkeys(keys, (stamp, {"v": stamp} if stamp else {}))
        versions.append((subject.snapshot.rows, model))
        if version % 50 == 30:
            compaction.compact(subject)
        elif version % 50 == 45:
            subject = state.State(tmp_path)
    for rows, expected in [*versions, (state.State(tmp_path).snapshot.rows, model)]:
        assert contents(rows) == expected
        assert (rows.rows_of(batch(every).ids) >= 0).tolist() == [key in expected for key in every]


def test_updates_make_no_dead_row_and_survive_a_compaction_under_way(tmp_path, monkeypatch):
    monkeypatch.setattr(compaction, "SPARE_BYTES", 1000)
    subject = opened(tmp_path)
    append(subject, batch(range(50), 1))
    subject.write(Write(settings={"text_field": '"body"'}))
    for turn in range(10):
        update(subject, range(50), {"turn": turn})
    assert (len(subject.snapshot.rows), compaction.is_bloated(subject.snapshot)) == (50, True)
    with monkeypatch.context() as patch:
        patch.setattr(
            compaction, "save_records", lambda *_: (update(subject, [3, 4], {"v": 2}), delete(subject, np.array([4])))
        )
        compaction.compact(subject)
    subject = state.State(tmp_path)
    assert contents(subject.snapshot.rows) == {n: (1, {"v": 1 + (n == 3), "turn": 9}) for n in range(50) if n != 4}
    assert (compaction.is_bloated(subject.snapshot), subject.store.setting("text_field")) == (False, "body")


def test_an_update_that_makes_one_row_too_large_changes_none(tmp_path):
    subject, half = opened(tmp_path), "x" * (limits.MAX_METADATA_BYTES // 2)
    append(subject, batch([1, 2]))
    update(subject, [2], {"a": half})
    with pytest.raises(annsvc.InvalidArgument, match="row with id 2 would take"):
        update(subject, [1, 2], {"b": half})
    assert contents(subject.snapshot.rows) == {1: (0, {}), 2: (0, {"a": half})}


class GivenUp:
    def checkpoint(self):
        raise annsvc.Cancelled("the caller has gone")


@pytest.mark.parametrize("first_sync_fails", [False, True])
def test_writes_that_wait_together_share_their_syncs(tmp_path, monkeypatch, first_sync_fails):
    subject, syncs = opened(tmp_path), []
    append(subject, batch([100, 101]))

    def sync(descriptor):
        syncs.append(descriptor)
        if first_sync_fails and len(syncs) == 1:
            raise OSError(errno.EIO, "Input/output error")

    def abandoned():
        with progress.watched_by(GivenUp()):
            append(subject, batch([99]))

    monkeypatch.setattr(files, "_sync", sync)
    with ThreadPoolExecutor(14) as pool:
        with subject.writing():
            first = pool.submit(append, subject, batch([0], 1))
            eventually(lambda: subject._queue._committing)
            appends = [pool.submit(append, subject, batch([n], n % 2)) for n in range(1, 11)]
            deletes, late = (
                [pool.submit(delete, subject, np.array([100, 77])) for _ in range(2)],
                pool.submit(abandoned),
            )
            eventually(lambda: len(subject._queue.waiting) == 14)
        assert [each.result() for each in appends] == [None] * 10
        assert sorted(each.result() for each in deletes) == [0, 1]
        assert (bool(first.exception()), type(late.exception())) == (first_sync_fails, annsvc.Cancelled)
    assert len(syncs) == 2 + first_sync_fails
    expected = {n: (n % 2, {"v": 1} if n % 2 else {}) for n in range(1, 11)} | {101: (0, {})}
    assert contents(state.State(tmp_path).snapshot.rows) == expected | ({} if first_sync_fails else {0: (1, {"v": 1})})


def test_each_of_many_writers_reads_its_own_write(tmp_path, monkeypatch):
    subject = opened(tmp_path)
    monkeypatch.setattr(files, "_sync", lambda _: time.sleep(0.0005))

    def write(key):
        for version in range(1, 20):
            append(subject, batch([key], version))
            rows = (snapshot := subject.snapshot).rows_of(np.array([key]))
            assert snapshot.rows.metadata(rows) == [{"v": version}]

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(8)))
    assert contents(state.State(tmp_path).snapshot.rows) == dict.fromkeys(range(8), (19, {"v": 19}))


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts descriptors through /proc")
def test_closing_gives_back_every_descriptor(tmp_path):
    def held():
        links = (os.path.realpath(f"/proc/self/fd/{name}") for name in os.listdir("/proc/self/fd"))
        return sum(link.startswith(str(tmp_path)) for link in links)

    subject = opened(tmp_path)
    for first in range(0, 300, 30):
        append(subject, batch(range(first, first + 40), 1))
    compaction.compact(subject)
    assert held() == 4
    subject.close(annsvc.FailedPrecondition("closed"))
    assert held() == 0


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="cannot empty the page cache")
def test_opening_and_the_scrub_leave_the_originals_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(state, "SCRUB_DELAY", 0)
    monkeypatch.setattr(state, "SCRUB_PAUSE", 0)
    state.create(tmp_path, Schema("items", 256))
    append(state.State(tmp_path), Batch(np.arange(10_000), np.ones((10_000, 256), np.float32)))
    with next(tmp_path.rglob("originals.f32")).open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    subject = state.State(tmp_path)
    if (rows := subject.snapshot.rows).cached() == 1:
        pytest.skip("this file system keeps its files in memory")
    rows.verify(np.array([5000, 7000]))
    assert (rows.cached(np.array([5000, 7000])), rows.soundness.all_verified[0]) == (1, False)
    while subject.is_verifying:
        subject.verify_some()
    assert (rows.cached() < 0.02, rows.soundness.all_verified[0]) == (True, True)


@pytest.mark.skipif(not hasattr(os, "RWF_NOWAIT"), reason="only Linux hides the page cache")
def test_a_file_of_another_user_is_not_taken_for_cached(tmp_path, monkeypatch):
    state.create(tmp_path, Schema("items", 1024))
    append(state.State(tmp_path), Batch(np.arange(1000), np.ones((1000, 1024), np.float32)))
    with next(tmp_path.rglob("originals.f32")).open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if state.State(tmp_path).snapshot.rows.cached() == 1:
            pytest.skip("this file system keeps its files in memory")
        monkeypatch.setattr(os, "geteuid", lambda: os.fstat(file.fileno()).st_uid + 1)
        monkeypatch.setattr(os, "access", lambda *_, **__: False)
        monkeypatch.setattr(pages, "cached_share", lambda _: 1.0)  # What the kernel tells such a user.
        rows = state.State(tmp_path).snapshot.rows
        assert rows.cached(np.arange(100, 1000, 9)) < 0.5
        file.read()
        try:
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except OSError:
            pytest.skip("this file system has no reads that refuse to wait")
        assert rows.cached() == 1


def test_vectors_that_are_cached_are_verified_before_the_scrub_is_due(tmp_path):
    state.create(tmp_path, Schema("items", 256))
    append(state.State(tmp_path), Batch(np.arange(5000), np.ones((5000, 256), np.float32)))
    with next(tmp_path.rglob("originals.f32")).open("r+b") as file:
        file.read()
        os.pwrite(file.fileno(), b"\1", 64 + 4500 * 1024)
    subject = state.State(tmp_path)
    assert subject.snapshot.rows.damaged == ()
    subject.verify_some()
    assert subject.snapshot.rows.damaged == (4500,)


@pytest.mark.parametrize(("code", "falls_back"), [(errno.ENOTSUP, True), (errno.EIO, False)])
def test_a_full_sync_falls_back_only_where_it_is_not_supported(tmp_path, monkeypatch, code, falls_back):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(files, "FULL_SYNC", 51)
    monkeypatch.setattr(files.fcntl, "fcntl", refuse)
    try:
        files.save_json(tmp_path / "a.json", {})
    except OSError as error:
        assert error.errno == code
    assert (tmp_path / "a.json").exists() == falls_back
