"""The thread budget in a container, and after a fork."""

import math
import os
import subprocess
import sys
import time

import pytest

from annsvc.runtime import quota, threads

V2 = "0::/pod/app\n", "/", "cgroup2 cgroup2 rw"
V1 = "3:cpuset:/\n2:cpu,cpuacct:/docker/abc\n", "/docker/abc", "cgroup cgroup rw,cpu,cpuacct"


@pytest.mark.parametrize(
    "system, files, expected",
    [
        (V2, {"pod/app/cpu.max": "150000 100000\n"}, 2),
        (V2, {"pod/app/cpu.max": "20000 100000\n"}, 1),
        (V2, {"pod/app/cpu.max": "max 100000\n"}, None),
        (V2, {"pod/app/cpu.max": "800000 100000\n", "pod/cpu.max": "300000 100000\n"}, 3),
        (V2, {"other/cpu.max": "100000 100000\n"}, None),
        (V2, {"pod/app/cpu.max": "nonsense\n"}, None),
        (V1, {"cpu.cfs_quota_us": "400000\n", "cpu.cfs_period_us": "100000\n"}, 4),
        (V1, {"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, None),
    ],
)
def test_the_tightest_quota_counts(tmp_path, system, files, expected):
    groups, root, kind = system
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 20 0:26 {root} {tmp_path}/my\\040groups rw shared:4 - {kind}\n"
    )
    for name, text in files.items():
        (path := tmp_path / "my groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert quota.cores(tmp_path) == expected


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert quota.cores(tmp_path) is None


def python(code, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "ANNSVC_"))}
    done = subprocess.run(
        [sys.executable, "-c", code], env=kept | variables, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(sys.platform != "linux" or threads.count() < 2, reason="needs Linux and two cores")
def test_under_a_quota_there_are_fewer_threads_and_they_do_not_spin():
    code = """
import os
from annsvc.runtime import quota
quota.cores = lambda: 1
from annsvc.runtime import threads
import annsvc.engine.database, annsvc.index.faiss_calls
annsvc.index.faiss_calls.library()
assert threads.count() == 1 and "OMP_WAIT_POLICY" not in os.environ
"""
    assert "GOMP_SPINCOUNT = '0'" in python(code, OMP_DISPLAY_ENV="verbose").stderr


@pytest.mark.skipif(threads.count() < 2, reason="needs two cores")
def test_a_forked_child_has_a_pool_and_can_use_faiss():
    python("""
import os, signal, threading, numpy
from annsvc.runtime import threads
from annsvc.index import faiss_calls

def work():
    together = threading.Barrier(2)
    threads.for_each_slice(lambda _: together.wait(60), 2, 1)
    with faiss_calls.limited():
        faiss_calls.library().IndexHNSWFlat(8, 8).add(numpy.random.default_rng(0).random((2000, 8), "f"))

work()
if not os.fork():
    signal.alarm(100)
    work()
    os._exit(0)
assert os.wait()[1] == 0
""")


def test_using_annsvc_changes_no_global_setting(tmp_path):
    python(f"""
import logging, os, signal, sys, numpy, numba, faiss, threadpoolctl

def settings():
    root = logging.getLogger()
    pools = {{each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}}
    logs = root.level, root.handlers[:], logging.getLoggerClass(), logging.root.manager.disable
    return pools, dict(os.environ), logs, sys.getswitchinterval(), numpy.geterr(), signal.getsignal(signal.SIGINT)

pools, *before = settings()
import annsvc, annsvc.reduce, annsvc.rpc.client
with annsvc.open({str(tmp_path)!r}) as db:
    items = db.create_collection("items", 8)
    items.upsert(range(500), numpy.random.default_rng(0).random((500, 8)))
    items.reindex("pca", 4, kind="graph")
later, *after = settings()
assert after == before and pools.items() <= later.items(), (before, after, pools, later)
""")


@pytest.mark.skipif(threads.count() < 2, reason="needs two cores")
def test_background_work_gives_a_core_back_only_while_queries_come(monkeypatch):
    monkeypatch.delenv("ANNSVC_THREADS", raising=False)
    cores = threads.count()
    monkeypatch.setattr(threads, "queried_at", -math.inf)
    with threads.yielding():
        assert threads.count() == cores
        monkeypatch.setattr(threads, "queried_at", time.monotonic() + 3600)
        assert threads.count() == cores - 1
    assert threads.count() == cores


def test_faiss_is_not_imported_until_there_is_an_index(tmp_path):
    code = f"""
import sys, numpy, annsvc
with annsvc.open({str(tmp_path)!r}) as db:
    items = db.create_collection("items", 8)
    items.upsert(range(2000), numpy.random.default_rng(0).random((2000, 8)), [{{"n": 1}}] * 2000)
    items.query([0] * 8, where={{"n": 1}}), items.info(), items.check()
    print("faiss" in sys.modules)
    items.reindex("pca", 8)
    print("faiss" in sys.modules)
"""
    assert python(code).stdout.split() == ["False", "True"]
