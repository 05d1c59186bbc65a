import json

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import annsvc
from annsvc.cli import main
from annsvc.formats import part
from tests.support.server import running_server

X = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(part, "CHUNK_ROWS", 10)
    np.save("a.npy", X[:30])
    np.save("b.npy", X[30:])
    return tmp_path


def run(*args, tune=False, input=None, where=("--data", "db")):
    arguments = ["index", "items", *args, *where, *([] if tune else ["--no-index"])]
    return CliRunner().invoke(main, arguments, input=input, catch_exceptions=False)


def load(*args, **options):
    result = run(*args, "--json", **options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def refusal(*args, **options):
    result = run(*args, **options)
    assert result.exit_code == 2, result.output
    return result.stderr


def stored():
    with annsvc.open("db") as db:
        rows = db.collection("items").page(limit=1000)
    return dict(zip(rows.ids.tolist(), rows.vectors.tolist(), strict=True))


def test_rows_are_numbered_across_files():
    assert load("a.npy", "b.npy")["written"] == 50
    assert stored() == dict(enumerate(X.tolist()))


@pytest.mark.parametrize("id_type", ["int", "str"])
def test_a_later_file_never_overwrites_the_first_unasked(id_type):
    load("a.npy", "--id-type", id_type)
    before = stored()
    assert "--first-id 30" in refusal("b.npy")
    assert stored() == before
    load("b.npy", "--first-id", "30")
    assert load("b.npy", "--first-id", "30")["written"] == 0
    assert {int(number): vector for number, vector in stored().items()} == dict(enumerate(X.tolist()))
    assert load("b.npy", "--overwrite")["replaced"] == 20


def test_a_clash_beyond_a_gap_is_found_before_anything_is_stored():
    load("b.npy", "--first-id", "25")
    assert "--first-id 45" in refusal("a.npy")
    assert sorted(stored()) == list(range(25, 45))


def test_a_bad_row_stops_the_load_and_the_mended_file_finishes_it():
    broken = X.copy()
    broken[34, 2] = np.inf
    np.save("c.npy", broken)
    message = refusal("c.npy")
    assert "c.npy, row 34: the row has infinity at position 2" in message and "first 30 rows" in message
    assert len(stored()) == 30
    np.save("c.npy", X)
    result = load("c.npy")
    assert (result["already_stored"], result["written"], result["replaced"]) == (30, 20, 0)
    assert stored() == dict(enumerate(X.tolist()))


def test_a_file_that_is_wrong_from_the_start_creates_nothing():
    assert "line 3" in refusal("-", input="x,y\n1,2\n3,?\n")
    assert "all 1 rows are bad" in refusal("-", "--skip-bad-rows", "--metric", "cosine", input="x,y\n0,0\n")
    with annsvc.open("db") as db:
        assert db.list_collections() == []


def test_skipped_rows_are_counted_and_listed():
    text = "id;x;y;colour\n1;0,5;1;red\n2;0;0;blue\n3;1;?;green\n1;2;2;pink\n"
    result = run("-", "--skip-bad-rows", "--metric", "cosine", input=text)
    assert 'ids from "id"; vectors from the 2 columns "x", "y"; metadata from "colour"' in result.stderr
    assert "line 3: the row is a zero vector" in result.stderr and "line 4: the vector has '?'" in result.stderr
    assert "2 rows; 1 replaced an earlier row of the same id; 2 skipped as bad" in result.stdout
    assert stored() == {1: [2, 2]}


def test_files_must_match_an_existing_collection():
    load("a.npy")
    assert "dimension 4, not 2" in refusal("-", input="x,y\n1,2\n")
    assert "metric l2, not ip" in refusal("a.npy", "--metric", "ip")
    assert "integer ids" in refusal("-", input="cat 0.5 2 3 4\n")


@pytest.mark.parametrize("option", [("--dim", "5"), ("--target-recall", "95"), ("--k", "0")])
def test_a_wrong_tuning_option_is_refused_before_the_load(option):
    assert "must be" in refusal("a.npy", *option, tune=True)
    with annsvc.open("db") as db:
        assert db.list_collections() == []


def test_the_index_is_tuned_on_the_files_queries_and_keeps_its_target(monkeypatch):
    monkeypatch.setattr(part, "CHUNK_ROWS", 1000)
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(3400, 4)) @ rng.normal(size=(4, 16))
    with h5py.File("set.hdf5", "w") as file:
        file.attrs["distance"] = "angular"
        file.update(train=rows[:2500], test=rows[3000:])
    np.save("more.npy", rows[2500:3000])
    first = load("set.hdf5", "--target-recall", "0.9", "--k", "5", "--method", "pca", "--dim", "8", tune=True)
    index = first["index"]
    assert (first["metric"], index["query_source"], index["method"], index["reduced_dim"]) == (
        "cosine",
        "given",
        "pca",
        8,
    )
    second = load("more.npy", "--first-id", "2500", tune=True)
    assert (second["count"], second["index"]["target_recall"], second["index"]["k"]) == (3000, 0.9, 5)
    assert second["index"]["generation"] > index["generation"] and second["index"]["recall"] >= 0.9


def test_a_load_through_a_server_stops_and_resumes_alike(folder):
    np.save("c.npy", np.vstack([X[30:40], np.full((1, 4), np.nan)]))
    with running_server(folder / "db") as server:
        where = ("--server", server.address)
        assert "The first 40 rows" in refusal("a.npy", "c.npy", where=where)
        assert load("a.npy", "b.npy", where=where)["written"] == 10
    assert stored() == dict(enumerate(X.tolist()))


def test_a_table_gives_a_matrix_its_ids(folder):
    (folder / "items.csv").write_text("id,n\n" + "".join(f"r{n},{n}\n" for n in range(30)))
    assert "30 rows, but there are 20 vectors" in refusal("b.npy", "--with", "items.csv")
    assert load("a.npy", "--with", "items.csv")["id_type"] == "str"
    assert stored() == {f"r{n}": vector for n, vector in enumerate(X[:30].tolist())}


def test_a_dry_run_shows_the_choice_and_writes_nothing(folder):
    text = "sku_id,price,embedding\n" + "".join(f"s{n},1.5,{n} 0.5\n" for n in range(8))
    before = set(folder.iterdir())
    shown = run("-", "--dry-run", input=text, tune=True).stdout
    for fact in (
        "csv",
        '"sku_id": its name suggests so',
        '"embedding": 2 numbers with fractions',
        "8 rows",
        "[4, 0.5]",
    ):
        assert fact in shown
    result = load("-", "--dry-run", input=text, where=())
    assert result["first_rows"] == [{"id": f"s{n}", "vector": [n, 0.5], "metadata": {"price": 1.5}} for n in range(5)]
    assert (result["files"][0]["ids"]["column"], result["rows"]) == ("sku_id", 8)
    assert "line 2" in refusal("-", "--dry-run", input="x,y\n1,?\n2,3\n3,4\n")
    assert set(folder.iterdir()) == before
