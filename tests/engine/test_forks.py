"""Each case runs in a fresh interpreter, which can fork and exit as a user's program does."""

import subprocess
import sys
import textwrap

import annsvc

START = """
import gc, os, sys
import annsvc

def refused(call):
    try:
        call()
    except annsvc.FailedPrecondition as error:
        return "fork" in str(error)

def succeeded(child):
    return os.waitpid(child, 0)[1] == 0

db = annsvc.open(sys.argv[1])
items = db.create_collection("items", 2)
items.upsert([1, 2], [[0, 1], [1, 0]], [{"n": 1}, {"n": 2}])
"""


def run(folder, program):
    command = [sys.executable, "-c", START + textwrap.dedent(program), folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr


def test_a_child_reads_but_changes_nothing_even_as_it_exits(tmp_path):
    run(
        tmp_path,
        """
        if not (child := os.fork()):
            assert items.query([1, 0], k=1, where={"n": 2}).ids.tolist() == [2]
            assert all(map(refused, [
                lambda: items.upsert([3], [[3, 3]]), lambda: items.delete([1]), lambda: items.delete(where={"n": 1}),
                lambda: items.update([1], metadata=[{"n": 0}]), lambda: items.configure(auto_retune=True),
                items.reindex, items.compact, items.check, lambda: db.set_alias("live", "items"),
                lambda: db.create_collection("other", 2), lambda: db.drop_collection("items"),
            ]))
            db.close()
            del db, items
            gc.collect()
            sys.exit()
        assert succeeded(child)
        try:
            annsvc.open(sys.argv[1])
            sys.exit("the child gave up its parent's lock")
        except annsvc.FailedPrecondition:
            items.upsert([4], [[4, 4]])

        from annsvc.storage import forks
        with (held := forks.reader_lock()):
            if not (child := os.fork()):
                sys.exit(not refused(lambda: items.get([1])))
        assert succeeded(child)
        """,
    )
    with annsvc.open(tmp_path) as db:
        assert db.collection("items").page().metadata == [{"n": 1}, {"n": 2}, {}]


def test_a_child_keeps_no_lock_once_its_parent_is_killed(tmp_path):
    run(
        tmp_path,
        """
        db.close()
        parent_gone, parent_end = os.pipe()
        verdict, verdict_end = os.pipe()
        if not (parent := os.fork()):
            db = annsvc.open(sys.argv[1])
            if os.fork():
                os._exit(0)
            os.read(parent_gone, 1)
            try:
                os.write(verdict_end, b"%d" % annsvc.open(sys.argv[1]).collection("items").count())
            finally:
                os._exit(0)
        os.close(verdict_end)
        assert succeeded(parent)
        os.write(parent_end, b"!")
        assert os.read(verdict, 1) == b"2"
        """,
    )
