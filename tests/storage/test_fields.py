"""Field indexes against a dict, and what they promise about time: no JSON read twice, and no wait for another."""

import random
import threading

import numba
import numpy as np
import pytest

from annsvc.engine import merging
from annsvc.errors import DeadlineExceeded
from annsvc.inputs.documents import RowParts, check_page
from annsvc.inputs.rows import check_batch
from annsvc.kernels.selection import Program, bind, sample
from annsvc.kernels.structs import Pointer
from annsvc.runtime import progress
from annsvc.shard.snapshot import Snapshot
from annsvc.storage import files
from annsvc.storage.fields import column, indexes, order
from annsvc.storage.fields.keys import key_of, value_of
from annsvc.storage.rows import RowSet
from annsvc.storage.store import Store
from annsvc.types import Schema
from tests.support.filtering import FIELDS, NUMBERS, TEXTS, facets_of, in_order, matches, random_filter, random_metadata
from tests.support.shards import patch_rows


class Subject:
    """A store, with the dict that it should equal."""

    def __init__(self, folder, id_type="int"):
        self.schema, self.model = Schema("items", 1, "l2", id_type), {}
        self.store = Store.create(folder, self.schema)

    def now(self):
        return Snapshot(self.store.rows, None, "l2")

    def upsert(self, rows):
        self.store.append(check_batch(self.schema, list(rows), np.zeros((len(rows), 1)), list(rows.values())))
        self.model = self.model | rows

    def _ids(self, ids):
        return np.array(ids, self.store.rows.ids.dtype)

    def update(self, ids, patch):
        patch_rows(self.store, self._ids(ids), [patch])
        removed = {name for name, value in patch.items() if value is None}
        merged = {key: {n: v for n, v in (self.model[key] | patch).items() if n not in removed} for key in ids}
        self.model = self.model | merged

    def delete(self, ids):
        self.store.delete(self._ids(ids))
        self.model = {key: fields for key, fields in self.model.items() if key not in ids}

    def save(self):
        self.store.rows.fields.save(self.store.rows)

    def reopen(self):
        self.store = Store(self.store.folder, self.schema)


@pytest.fixture
def subject(tmp_path):
    subject = Subject(tmp_path / "rows")
    subject.upsert({key: {"a": key % 7, "b": key % 5} for key in range(3000)})
    return subject


@pytest.fixture
def rows_read(monkeypatch):
    counts, metadata = [], RowSet.metadata
    monkeypatch.setattr(RowSet, "metadata", lambda rows, which: counts.append(len(which)) or metadata(rows, which))
    return counts


@numba.njit(locals={"program": Pointer(Program)})
def sampled(program, operands, stride):
    return sample(bind(program, operands), stride)


def sample_of(selection, stride):
    return sampled(selection.program.address, selection.operands, stride)


def page_of(snapshot, where, after, limit, order_by=None):
    schema = Schema("items", 1, "l2", "str" if snapshot.rows.ids.dtype == object else "int")
    request = check_page(schema, where, after, limit, order_by, RowParts((), False))
    return merging.first_page([snapshot.page(request)], request)


def check(snapshot, model, where, rng):
    expected, ids = sorted(key for key in model if matches(where, key, model[key])), snapshot.rows.ids
    selection, every = snapshot.selection(where), np.arange(len(ids), dtype=np.int32)
    assert sorted(ids[selection.rows].tolist()) == expected, where
    assert sorted(ids[selection.test(every)].tolist()) == expected, where
    assert selection.bound >= len(expected)
    assert set(sample_of(selection, 3).tolist()) <= set(selection.rows.tolist())
    after, limit = rng.choice([None, *model]), rng.choice([1, 5, 1000])
    later = [key for key in expected if after is None or key > after]
    assert page_of(snapshot, where, after, limit).ids.tolist() == later[:limit], where
    if rng.random() < 0.7:
        return
    where, field = rng.choice([where, None]), rng.choice(FIELDS)
    kept = {key: model[key] for key in expected} if where else model
    counts = snapshot.facets(field, snapshot.selection(where), limit)
    assert [(value_of(key), count) for key, count in counts] == facets_of(kept, field)[:limit], (field, where)
    order_by, found, after = rng.choice([field, f"-{field}"]), [], None
    while rows := page_of(snapshot, where, after, rng.choice([1, 4, 9, 100]), order_by):
        found, after = found + rows.ids.tolist(), rows.cursor
    assert found == in_order(kept, order_by), (order_by, where)


@pytest.mark.parametrize("id_type", ["int", "str"])
def test_every_snapshot_equals_the_model_of_its_moment(tmp_path, monkeypatch, id_type):
    for module, name, value in [(column, "LEAST_RECENT", 8), (indexes, "STEP_ROWS", 40), (indexes, "MAX_FIELDS", 5)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(indexes, "LEAST_UNSAVED", 10)
    monkeypatch.setattr(order, "SPARE", 1)  # So that a few rows are enough for a walk.
    rng, subject = random.Random(id_type), Subject(tmp_path / "rows", id_type)
    ids, moments = [key if id_type == "int" else f"{key}é" for key in range(-50, 350)], []
    subject.upsert({key: random_metadata(rng) for key in ids[::2]})
    for _ in range(150):
        draw, size = rng.random(), rng.choice([1, 1, 3, 60])
        if draw < 0.45:
            subject.upsert({key: random_metadata(rng) for key in rng.sample(ids, size)})
        elif draw < 0.75:
            subject.update(rng.sample(list(subject.model), size), random_metadata(rng))
        elif draw < 0.85:
            subject.delete(rng.sample(ids, size))
        elif draw < 0.95:
            subject.save()
        else:
            subject.reopen()
            moments.clear()
        moments.append((subject.now(), subject.model))
        for moment in (moments[-1], moments[-1], rng.choice(moments)):
            check(*moment, random_filter(rng, ids), rng)


def test_a_sample_is_in_proportion_whatever_the_pattern_of_the_rows(subject):
    selection = subject.now().selection({"a": {"$gte": 0}, "b": 0, "$id": {"$gte": 0}})
    periodic = subject.now().selection({"$id": {"$lt": 1500}, "b": {"$lt": 3}})
    assert len(sample_of(selection, 5)) == pytest.approx(600 / 5, abs=1)
    assert len(sample_of(periodic, 5)) == pytest.approx(900 / 5, rel=0.15)


def test_json_is_read_once_by_the_writer_and_not_again_after_a_restart(subject, rows_read):
    assert subject.now().selection({"a": 1}).count == 429
    assert subject.store.rows.fields.due(subject.store.rows)
    subject.save()
    assert not subject.store.rows.fields.due(subject.store.rows)
    subject.upsert({3000: {"a": 1}})
    subject.update([0], {"a": 1})
    snapshot = subject.now()
    assert sum(rows_read) == 3003  # The update reads its row to patch it, and the index then reads the result.
    assert (snapshot.selection({"a": 1}).count, sum(rows_read)) == (431, 3003)
    subject.reopen()
    assert (subject.now().selection({"a": 1}).count, sum(rows_read)) == (431, 3005)


@pytest.mark.parametrize("harm", ["flipped", "missing", "foreign"])
def test_a_file_that_cannot_be_trusted_is_made_again(subject, tmp_path, harm):
    other = Subject(tmp_path / "other")
    other.upsert({-key: {"a": 1} for key in range(2000)})
    for each in (subject, other):
        each.now().selection({"a": 1})
        each.save()
    [path] = subject.store.folder.glob("field-*")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data if harm == "flipped" else (other.store.folder / path.name).read_bytes())
    if harm == "missing":
        path.unlink()
    subject.reopen()
    assert subject.now().selection({"a": 1}).count == 429


def test_only_so_many_fields_keep_an_index(subject, monkeypatch):
    monkeypatch.setattr(indexes, "MAX_FIELDS", 2)
    for name in "abcd":
        subject.now().selection({name: 1})
        subject.save()
    assert subject.store.rows.fields.names() == ["c", "d"]
    assert len(list(subject.store.folder.glob("field-*"))) == 2


def test_the_making_of_one_index_holds_up_no_other_filter_and_no_write(subject, monkeypatch):
    started, released, metadata = threading.Event(), threading.Event(), RowSet.metadata

    def stalling(*given):
        if threading.current_thread() is slow:
            started.set()
            assert released.wait(60)
        return metadata(*given)

    monkeypatch.setattr(RowSet, "metadata", stalling)
    counts, before = [], subject.now()
    slow = threading.Thread(target=lambda: counts.append(before.selection({"b": 1}).count))
    slow.start()
    assert started.wait(60)
    subject.upsert({3000: {"a": 1, "b": 1}})
    counts.append(subject.now().selection({"a": 1}).count)
    released.set()
    slow.join()
    assert [*counts, subject.now().selection({"b": 1}).count] == [430, 600, 601]


def test_queries_that_run_out_of_time_still_finish_an_index_between_them(subject, monkeypatch, rows_read):
    class Expired:
        def checkpoint(self):
            raise DeadlineExceeded("too late")

    monkeypatch.setattr(indexes, "STEP_ROWS", 1000)
    snapshot = subject.now()
    for step in range(3):
        with progress.watched_by(Expired()), pytest.raises(DeadlineExceeded):
            snapshot.selection({"a": 1})
        assert sum(rows_read) == 1000 * (step + 1)
    assert (snapshot.selection({"a": 1}).count, sum(rows_read)) == (429, 3000)


def test_the_indexes_of_times_are_saved_where_no_index_of_a_field_is_looked_for(subject, rows_read):
    """Release 0.2.0 reads only the list under "fields" and the files "field-*"."""
    subject.update(list(range(2000)), {"b": None})
    subject.store.set_all({"time_fields": '["a"]', "expiry_field": '"b"'})
    where, folder = {"a": {"$lt": "1970-01-01T00:00:02Z"}}, subject.store.folder
    assert subject.now().selection(where).count == 572
    subject.save()
    assert (files.load_json(folder / "fields.json")["fields"], list(folder.glob("field-*"))) == ([], [])
    subject.reopen()
    rows_read.clear()
    assert (subject.now().selection(where).count, sum(rows_read)) == (572, 0)
    assert subject.store.rows.fields.is_sound(subject.store.rows)
    subject.store.set_all({"time_fields": "[]", "expiry_field": '""'})
    assert [subject.now().selection(each).count for each in (where, {"a": {"$lt": 2}})] == [0, 858]


def test_a_key_gives_back_its_value():
    values = [*NUMBERS, *TEXTS, True, False, 2**64 + 1, -(2**64) + 1, 5e-324]
    assert [value_of(key_of(value)) for value in values] == values
