"""A real full disk where the tests may mount one, and everywhere a limit on the size of files."""

import os
import re
import resource
import shutil
import subprocess
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import annsvc
from annsvc.storage.store import Store
from tests.support.oracle import clustered
from tests.support.server import running_server
from tests.support.workload import without_maintenance

ROWS = clustered(3000)


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield tmp_path
    subprocess.run(["umount", "-l", tmp_path], check=True)


@contextmanager
def filled(folder):
    with (folder / "filler").open("wb", buffering=0) as file, suppress(OSError):
        while file.write(bytes(4096)):
            pass
    yield
    (folder / "filler").unlink()


@contextmanager
def files_limited(process):
    before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (300_000, before[1]))
    yield
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)


def survives(data, no_room):
    with running_server(data) as server, annsvc.connect(server.address) as db:
        items = db.create_collection("items", 48)
        items.upsert(range(2000), ROWS[:2000])
        items.delete([0])
        index = items.reindex("pca", 32)
        with no_room(server):
            for call in (lambda: items.upsert(range(3000), ROWS), lambda: items.reindex("jl", 32), items.compact):
                with pytest.raises(annsvc.ResourceExhausted, match="the disk is full"):
                    call()
            assert (items.count(), items.info().index) == (1999, index)
            assert items.query(ROWS[5], k=1).ids.tolist() == [5]
            np.testing.assert_array_equal(items.get([1999]).vectors, ROWS[1999:2000])
        items.upsert(range(3000), ROWS)
        items.reindex("jl", 32)
        server.kill()
    with annsvc.open(data) as db:
        np.testing.assert_array_equal(db.collection("items").get(range(3000)).vectors, ROWS)
        assert db.collection("items").check().ok


def test_a_compaction_without_room_writes_nothing_and_succeeds_once_its_advice_is_followed(small_disk, monkeypatch):
    with without_maintenance(), annsvc.open(small_disk / "data") as db:
        items = db.create_collection("items", 48)
        items.upsert(range(3000), ROWS)
        items.reindex("pca", 32)
        items.delete(range(1000))
        ballast = small_disk / "ballast"
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - ROWS[1000:].nbytes - 100_000))
        with monkeypatch.context() as patch, pytest.raises(annsvc.ResourceExhausted, match="no room") as refusal:
            patch.setattr(Store, "create", lambda *_: pytest.fail("it began to copy"))
            items.compact()
        lacking = int(re.search(r"free ([\d,]+) more", str(refusal.value))[1].replace(",", ""))
        os.truncate(ballast, ballast.stat().st_size - lacking - 4096)
        assert (items.compact().dead_rows, items.count()) == (0, 2000)


def test_a_full_disk_fails_writes_clearly_while_reads_go_on(small_disk):
    survives(small_disk / "data", lambda _: filled(small_disk))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_so_does_a_quota(tmp_path):
    survives(tmp_path, lambda server: files_limited(server.process))
