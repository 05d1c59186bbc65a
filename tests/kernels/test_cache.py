"""Kernels compile when they are needed, once, and never from a stale or damaged entry."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core import config

from annsvc.kernels import cache, jit
from tests.support.server import untested

FILES = {
    "__init__.py": "",
    "numbers.py": "import os\nBASE = int(os.environ.get('BASE', 100))\n",
    "pieces.py": "from annsvc.kernels.jit import inline\n@inline\ndef step(x):\n    return x + 1\n",
    "kernels.py": """
from annsvc.kernels.jit import typed_kernel
from toy import pieces
from toy.numbers import BASE
@typed_kernel
def answer(x: int) -> int:
    return BASE + pieces.step(x)
""",
}
CALL = "from toy.kernels import answer; print([answer(1), len(answer.stats.cache_misses)])"


def python(code, folder, kernels, **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(kernels), **variables}
    done = subprocess.run([sys.executable, "-B", "-c", code], cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "first/toy").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "first/toy" / name).write_text(text)
    return tmp_path / "first"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "held", {})
    return tmp_path / "annsvc"


def total(values: jit.Floats) -> float:
    return values[0] + values[1]


def compiles():
    """Whether a new process would have to compile `total`."""
    kernel = jit.typed_kernel(total)
    assert not kernel.signatures
    assert kernel(np.array([1, 2], np.float32)) == 3
    return bool(kernel.stats.cache_misses)


def test_an_entry_follows_the_content_of_all_that_went_into_it(project, tmp_path):
    kernels = tmp_path / "kernels"
    assert python(CALL, project, kernels) == [102, 1]
    moved = shutil.copytree(project, tmp_path / "second", copy_function=shutil.copy)
    assert python(CALL, moved, kernels) == [102, 0]
    assert python(CALL, moved, kernels, BASE="200") == [202, 1]
    before = (piece := moved / "toy/pieces.py").stat()
    piece.write_text(FILES["pieces.py"].replace("x + 1", "x + 5"))
    os.utime(piece, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert python(CALL, moved, kernels) == [106, 1]


def test_an_upgrade_under_a_running_process_poisons_nothing(project, tmp_path):
    upgraded = FILES["pieces.py"].replace("x + 1", "x + 5")
    upgrade = f"import toy.kernels, pathlib; pathlib.Path('toy/pieces.py').write_text({upgraded!r}); {CALL}"
    assert python(upgrade, project, tmp_path) == [102, 1]
    assert python(CALL, project, tmp_path) == [106, 1]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes((data := path.read_bytes())[:999] + bytes([data[999] ^ 1]) + data[1000:]),
        lambda path: path.chmod(0o666),
    ],
    ids=["empty", "cut", "flipped", "anyone can write it"],
)
def test_an_unsound_entry_is_compiled_again(folder, spoil):
    assert compiles() and not compiles()
    (entry,) = folder.glob("*.kernel")
    spoil(entry)
    assert compiles() and not compiles()


def test_the_folder_is_private_and_drops_what_is_never_used(folder):
    cache.write("old", b"code")
    cache.write("used", b"code")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.read("used") == b"code"
    cache.write("new", b"code")
    assert sorted(path.stem for path in folder.iterdir()) == ["new", "used"]
    assert folder.stat().st_mode & 0o777 == 0o700


def test_threads_that_meet_at_a_first_call_share_one_compilation(folder):
    kernel, values = jit.typed_kernel(total), np.array([1, 2], np.float32)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(kernel, [values, np.frombuffer(values.tobytes(), np.float32)] * 4)) == [3] * 8
    assert len(kernel.signatures) == 1
    with pytest.raises(TypeError, match="No matching definition"):
        kernel(np.zeros(2))


@pytest.mark.parametrize("writable", [True, False])
def test_the_background_compiles_in_another_process(project, tmp_path, writable):
    (tmp_path / "file").touch()
    # The helper is a new process, so it learns of the toy kernel as this one does: from the package's path.
    (project / "sitecustomize.py").write_text(
        "import annsvc.kernels.warmup, toy; annsvc.kernels.__path__[:] = toy.__path__"
    )
    code = """
from annsvc.kernels import warmup
assert warmup.compile_in_background() is warmup.compile_in_background()
warmup.compile_in_background().result()
from annsvc.kernels.kernels import answer
print([answer(1), len(answer.stats.cache_misses)])
"""
    path = os.pathsep.join([str(project), *filter(None, sys.path)])
    assert python(code, project, tmp_path / ("kernels" if writable else "file"), PYTHONPATH=path) == [102, 0]


def test_opening_a_folder_compiles_nothing_in_the_callers_process(tmp_path):
    code = """
import annsvc
from numba.core import event
with event.install_recorder("numba:compile") as compiled, annsvc.open("db") as db:
    db.create_collection("items", 4)
print(len(compiled.buffer))
"""
    assert python(code, tmp_path, tmp_path / "kernels") == 0


def test_an_untested_numba_gives_the_same_kernels_from_a_cache_that_is_never_stale(project, tmp_path):
    kernels, public = tmp_path / "kernels", untested("numba", tmp_path)
    call = f"{CALL}; import sys; assert 'annsvc.kernels.dispatchers' not in sys.modules"
    assert [python(call, project, kernels, **public) for _ in range(2)] == [[102, 1], [102, 0]]
    (project / "toy/pieces.py").write_text(FILES["pieces.py"].replace("x + 1", "x + 5"))
    (tmp_path / "file").touch()
    assert [python(call, project, cached, **public) for cached in (kernels, tmp_path / "file")] == [[106, 1]] * 2


def test_an_untested_numba_searches_rightly(tmp_path):
    code = """
import annsvc, numpy
with annsvc.open("db") as db:
    items = db.create_collection("items", 2)
    items.upsert(range(50), numpy.arange(100).reshape(50, 2), [{"odd": row % 2} for row in range(50)])
    print([items.query([20.4, 21.4], 3, where=where).ids.tolist() for where in (None, {"odd": 1})])
"""
    assert python(code, tmp_path, config.CACHE_DIR, **untested("numba", tmp_path)) == [[10, 11, 9], [11, 9, 13]]


@pytest.mark.timeout(900)  # It compiles the whole search.
def test_an_untested_numba_runs_the_whole_search(tmp_path):
    code = """
import numpy
from annsvc.index.effort import Effort
from annsvc.index.scope import Scope
from tests.support.filtering import selection_of
from tests.support.indexes import indexed, topics
from tests.support.oracle import nearest, recall
rows, queries, recalls = topics(6000, 0, 8), topics(30, 1, 8), []
whole = indexed(rows)
for step in (1, 2, 10, 200):
    scope = Scope(whole.space, whole.index, selection_of(numpy.arange(6000) % step == 0))
    found = scope.search(queries, 10, Effort(20, 20)).rows
    recalls.append(float(recall(found, step * nearest(queries, rows[::step], 10))))
print(recalls)
"""
    assert min(python(code, tmp_path, config.CACHE_DIR, **untested("numba", tmp_path))) >= 0.95
