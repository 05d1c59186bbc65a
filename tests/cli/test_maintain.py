import shutil
from pathlib import Path

import pytest

import annsvc
from tests.support.cli import refusal, run, run_json


@pytest.fixture
def broken(data):
    """Adds the collection "broken", which cannot be opened."""
    shutil.copytree("db/collections/items", "db/collections/broken")
    for path in Path("db/collections/broken").rglob("*"):
        if path.is_file():
            path.write_bytes(b"x" * 5000)
    return data


def test_info_describes_a_collection_and_its_index(data):
    assert "none, so every query is exact" in run("info", "items", *data).stdout
    index = run_json("reindex", "items", "--method", "pca", "--dim", 12, *data)
    assert run_json("info", "items", *data).items() >= {"count": 1500, "dim": 24, "index": index}.items()
    assert "graph on pca, 12 dimensions" in run("info", "items", *data).stdout
    assert run("info", *data).stdout.splitlines()[2].split()[:6] == ["items", "1,500", "24", "l2", "pca", "12"]


def test_the_list_survives_a_damaged_collection(broken):
    damaged, sound = run_json("info", *broken)
    assert "cannot be opened" in damaged["problem"]
    assert (sound["count"], sound["problem"]) == (1500, "")
    assert damaged["problem"] in run("info", *broken).stdout


def test_check_fails_for_a_collection_that_cannot_be_opened(broken):
    assert "items: ok, 1,500 rows" in run("check", "items", *broken).stdout
    assert [report["ok"] for report in run_json("check", *broken, status=1)] == [False, True]
    assert "cannot be opened" in run("check", "broken", *broken, status=1).stdout
    assert "no collection" in refusal("check", "absent", *broken)


def test_check_fails_for_a_flipped_bit_in_the_originals(data, vectors):
    wanted = vectors[0][700].tobytes()
    [path] = [path for path in Path("db").rglob("*") if path.is_file() and wanted in path.read_bytes()]
    path.write_bytes(path.read_bytes().replace(wanted, bytes([wanted[0] ^ 1]) + wanted[1:]))
    assert run_json("check", "items", *data, status=1)["problems"]
    assert '"items" cannot be read' in refusal("backup", "b.annsvc", *data)
    assert not list(Path().glob("b.annsvc*"))


def test_compact_gives_back_the_disk(data):
    with annsvc.open("db") as db:
        db.collection("items").delete(range(1000))
    assert "1,000 → 0" in run("compact", "items", *data).stdout
    assert run_json("compact", "items", *data).items() >= {"count": 500, "dead_rows": 0}.items()


def test_drop_asks_first(broken):
    for answer in ("n\n", ""):
        assert "its 1,500 rows" in run("drop", "items", *broken, input=answer, status=1).stderr
    run("drop", "broken", *broken, input="y\n")
    assert [each["name"] for each in run_json("info", *broken)] == ["items"]
    assert run_json("drop", "items", "--yes", *broken) == {"dropped": "items"}
    assert "no collections" in run("info", *broken).stdout


def test_drop_names_the_aliases_before_it_asks_and_asks_nothing_about_an_alias(data):
    run("alias", "live", "items", *data)
    assert refusal("drop", "live", *data).startswith('Error: "live" is an alias of "items"')
    assert 'go with it: "live". Delete' in run("drop", "items", *data, input="n\n", status=1).stderr
    assert run_json("drop", "items", "--yes", *data) == {"dropped": "items", "aliases": ["live"]}
