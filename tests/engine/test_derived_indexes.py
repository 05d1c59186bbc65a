"""`check` holds the indexes of fields and text against the rows. Their files can be wrong with every checksum right."""

import shutil

import numpy as np
import pytest

from annsvc.storage import files
from tests.support.oracle import clustered
from tests.support.workload import shard, without_maintenance

IDS = range(60)


@pytest.fixture(autouse=True)
def quiet():
    with without_maintenance():
        yield


def filled(db, name, numbers):
    """Row n has `numbers[n]` in a field and in its text. Returns the folder that the indexes are saved in."""
    items = db.create_collection(name, 4)
    metadata = [{"n": n, "body": f"word{n} common"} for n in numbers]
    items.upsert(range(len(numbers)), clustered(100, 4)[: len(numbers)], metadata)
    items.configure(text_field="body")
    items.count({"n": 0})
    shard(db, name).save_derived()
    return next(shard(db, name).folder.glob("rows-*"))


def is_right(items):
    by_word = [items.query(text=f"word{n}").ids.tolist() for n in IDS]
    return by_word == [items.page({"n": n}).ids.tolist() for n in IDS] == [[n] for n in IDS]


def copy(source, target, pattern):
    for path in source.glob(pattern):
        shutil.copy(path, target)


def copy_postings(source, target, _):
    table = files.load_arrays(source / "text-0.npz")["table"]
    files.save_arrays(target / "text-0.npz", files.load_arrays(target / "text-0.npz") | {"table": table})


@pytest.mark.parametrize("only_in_memory", [False, True])
@pytest.mark.parametrize(("harm", "pattern"), [(copy, "text*"), (copy_postings, "text*"), (copy, "field*")])
def test_an_index_of_other_rows_is_found_and_mended(folder, tmp_path_factory, harm, pattern, only_in_memory):
    own, other = filled(folder.db, "items", IDS), filled(folder.db, "other", IDS[::-1])
    copy(own, sound := tmp_path_factory.mktemp("sound"), pattern)
    items = folder.reopen(lambda: harm(other, own, pattern))
    assert not is_right(items)
    if only_in_memory:
        copy(sound, own, pattern)
    else:
        items = folder.reopen()
    report = items.check()
    assert (report.ok, [pattern[:-1] in repair for repair in report.repairs], is_right(items)) == (True, [True], True)
    items = folder.reopen()
    assert (is_right(items), items.check().repairs) == (True, ())


def test_a_text_index_that_is_ahead_of_the_rows_goes_before_they_catch_up_with_it(folder):
    own, other = filled(folder.db, "items", IDS), filled(folder.db, "other", range(80)[::-1])
    items = folder.reopen(lambda: copy(other, own, "text*"))
    assert len(items.check().repairs) == 1
    items.upsert(range(60, 90), np.ones((30, 4)))
    assert is_right(folder.reopen())
