import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import annsvc
from annsvc.runtime import limits
from tests.support.cli import refusal, run, run_json


def nearest(rows, queries, k):
    return np.linalg.norm(queries[:, None] - rows, axis=2).argsort(axis=1)[:, :k]


def test_a_file_too_large_for_one_call_goes_in_batches(data, vectors, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RESULTS", 35)
    rows, queries = vectors
    found = run_json("query", "items", "queries.npy", "-k", 5, "--metadata", *data)
    assert found["queries"] == list(range(200))
    assert found["ids"] == nearest(rows, queries, 5).tolist()
    assert np.allclose(found["distances"], np.linalg.norm(rows[found["ids"]] - queries[:, None], axis=2), rtol=1e-5)
    assert found["metadata"] == [[{"rest": row % 3} for row in ids] for ids in found["ids"]]
    lines = run("query", "items", "queries.npy", "-k", 5, *data).stdout.splitlines()
    assert lines[0].split() == ["query", "rank", "id", "distance"]
    assert [int(line.split()[2]) for line in lines[1:]] == np.ravel(found["ids"]).tolist()


@pytest.mark.parametrize("form", ["{}", "[{}]"])
@pytest.mark.parametrize("separator", [",", ", ", " "])
def test_a_vector_can_be_typed(data, vectors, form, separator):
    typed = form.format(separator.join(map(str, vectors[0][7])))
    assert run_json("query", "items", "--vector", typed, "-k", 1, *data)["ids"] == [[7]]


def test_stored_rows_are_queried_under_a_filter(data, vectors):
    rows = vectors[0]
    found = run_json("query", "items", "--id", 3, "--id", 4, "--where", '{"rest": 0}', "--exact", *data)
    assert found["queries"] == [3, 4]
    assert found["ids"] == (3 * nearest(rows[::3], rows[3:5], 10)).tolist()


def test_no_match_is_an_empty_result(data):
    arguments = "query", "items", "queries.npy", "--where", '{"rest": 9}', *data
    assert run_json(*arguments)["ids"] == [[]] * 200
    assert "no rows match" in run(*arguments).stderr


def test_the_effort_options_reach_the_index(data, vectors):
    run("reindex", "items", "--method", "jl", "--dim", 6, *data)
    truth = nearest(*vectors, 10)

    def agreement(*effort):
        return np.mean(run_json("query", "items", "queries.npy", *effort, *data)["ids"] == truth)

    assert agreement("--width", 10) < agreement("--target-recall", 0.9) < agreement("--exact") == 1


def test_queries_keep_their_ids_and_stored_text_cannot_steer_the_terminal(data):
    with annsvc.open("db") as db:
        db.create_collection("words", 2, id_type="str").upsert(["007", "a\n\x1b[2Jb"], [[0, 1], [1, 0]])
    Path("named.jsonl").write_text(json.dumps({"id": "first", "vector": [1, 0]}))
    lines = run("query", "words", "named.jsonl", *data).stdout.splitlines()
    assert [line.split()[:3] for line in lines[1:]] == [["first", "1", r"a\n\x1b[2Jb"], ["first", "2", "007"]]
    assert run_json("query", "words", "--id", "007", *data)["ids"] == [["007", "a\n\x1b[2Jb"]]


def test_an_ann_benchmarks_file_gives_its_test_set(data, vectors):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"] = vectors
    assert run_json("query", "items", "set.hdf5", *data)["ids"] == nearest(*vectors, 10).tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "in one way"),
        (("queries.npy", "--id", 1), "in one way"),
        (("--vector", "1,,2"), "write numbers"),
        (("--vector", "1,2"), "row 0 has 2 values"),
        (("--id", "seven"), "integer ids"),
        (("--id", 99999), "no row with the id 99999"),
        (("--id", 1, "--where", "{rest: 1}"), "not JSON"),
        (("--id", 1, "--where", "null"), "JSON object"),
        (("--id", 1, "--exact", "--width", 5), "at most one"),
        (("narrow.npy",), "narrow.npy holds 3-dimensional"),
        (("missing.npy",), "no file or folder"),
    ],
)
def test_bad_input_is_refused_by_name(data, arguments, message):
    np.save("narrow.npy", np.ones((2, 3)))
    assert message in refusal("query", "items", *arguments, *data)
