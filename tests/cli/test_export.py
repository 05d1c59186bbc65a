import json

import numpy as np
import pytest
from click.testing import CliRunner

import annsvc
from annsvc.cli import main

IDS = {"int": [-(2**63), -1, 0, 2**53 + 1, 2**63 - 1], "str": [" a ", "007", "1", "[1, 2]", "é\n\u2028"]}
METADATA = [
    {},
    {"id": "mine", "vector": [1.5, 2.5], "metadata": {"metadata": None}, "": 1},
    {"n": 1, "big": 10**30, "null": None, "text": 'a\n"é"\u2028\x85'},
    {"n": 1.0, "N": True, "empty": {}, "list": [[], {"a": [None]}]},
    {"n": "1"},
]
VECTORS = np.float32([[0.1, -0.0, 1e-40], [1e14, 1 / 3, 2], [1, 2, 3], [4, 5, 6], [7, 8, 9]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(*args, input=None):
    return CliRunner().invoke(main, [*args, "--data", "db"], input=input, catch_exceptions=False)


def fill(id_type="int", count=5):
    with annsvc.open("db") as db:
        db.create_collection("items", 3, "ip", id_type).upsert(IDS[id_type][:count], VECTORS[:count], METADATA[:count])


def contents(name):
    with annsvc.open("db") as db:
        collection = db.collection(name)
        rows = collection.page()
    # As text and bytes, since 1 == 1.0 == True and 0.0 == -0.0.
    return (
        collection.dim,
        collection.id_type,
        collection.metric,
        rows.ids.tolist(),
        rows.vectors.tobytes(),
        repr(rows.metadata),
    )


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("id_type", IDS)
@pytest.mark.parametrize("file", ["out.parquet", "out.jsonl", "out.jsonl.gz"])
def test_index_reads_an_export_back_unchanged(file, id_type, count):
    fill(id_type, count)
    assert json.loads(run("export", "items", file, "--json").stdout)["rows"] == count
    assert run("index", "copy", file, "--no-index", *(["--metric", "ip"] if "jsonl" in file else [])).exit_code == 0
    assert contents("copy") == contents("items")


def test_an_export_can_be_piped_and_names_the_metric_it_cannot_carry():
    fill()
    exported = run("export", "items", "-")
    assert "--metric ip" in exported.stderr
    run("index", "copy", "-", "--metric", "ip", "--no-index", input=exported.stdout_bytes)
    assert contents("copy") == contents("items")


def test_an_empty_collection_survives_parquet():
    fill("str", 0)
    run("export", "items", "out.parquet")
    assert run("index", "copy", "out.parquet").exit_code == 0
    assert contents("copy") == contents("items")


def test_an_existing_file_is_replaced_only_when_asked_and_only_by_a_whole_export(folder):
    fill()
    (folder / "out.jsonl").write_text("precious")
    assert "--overwrite" in run("export", "items", "out.jsonl").stderr
    assert run("export", "missing", "out.jsonl", "--overwrite").exit_code == 2
    assert (folder / "out.jsonl").read_text() == "precious"
    assert run("export", "items", "out.jsonl", "--overwrite").exit_code == 0
    assert len((folder / "out.jsonl").read_bytes().splitlines()) == 5
    assert sorted(path.name for path in folder.iterdir()) == ["db", "out.jsonl"]
