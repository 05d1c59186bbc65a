"""A matrix with a table of its ids and metadata, and folders that list their own files."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from annsvc.formats import part
from tests.formats.samples import IDS, TITLED, TITLES, VECTORS, X, lines

ITEMS = pd.DataFrame({"id": IDS, "title": TITLES})
MATRICES = {
    "vectors.npy": lambda path: np.save(path, X),
    "vectors.npz": lambda path: np.savez(path, X),
    "vectors.tsv": lambda path: np.savetxt(path, X, delimiter="\t"),
    "vectors.csv": lambda path: pd.DataFrame(X).to_csv(path),
    "vectors.json": lambda path: path.write_text(json.dumps(VECTORS)),
}
TABLES = {
    "items.csv": lambda path: ITEMS.to_csv(path),
    "metadata.tsv": lambda path: ITEMS.to_csv(path, sep="\t", index=False),
    "items.parquet": lambda path: ITEMS.set_index("id").rename_axis("sku").to_parquet(path),
    "items.jsonl": lambda path: ITEMS.to_json(path, orient="records", lines=True),
    "by-column.json": lambda path: ITEMS.to_json(path),
    "lists.json": lambda path: path.write_text(json.dumps(ITEMS.to_dict("list"))),
    "items.npz": lambda path: np.savez(path, ids=IDS, title=TITLES),
}


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("table", TABLES)
def test_a_matrix_takes_the_ids_and_metadata_of_its_table(tmp_path, rows, matrix, table):
    MATRICES[matrix](tmp_path / matrix)
    TABLES[table](tmp_path / table)
    assert rows(tmp_path / matrix, with_file=tmp_path / table) == rows(tmp_path) == (IDS, VECTORS, TITLED)


@pytest.fixture
def matrix(tmp_path):
    np.save(tmp_path / "vectors.npy", X)
    return tmp_path / "vectors.npy"


@pytest.mark.parametrize(
    ("name", "text", "ids", "metadata"),
    [
        ("ids.txt", "a\nb\nc\nd\n", IDS, None),
        ("doc_ids.txt", "17\n23\n42\n58\n", [17, 23, 42, 58], None),
        ("list.csv", "id\n007\n8\n9\n10\n", ["007", "8", "9", "10"], None),
        ("ids.json", json.dumps(IDS), IDS, None),
        ("title.tsv", "\n".join(TITLES), [0, 1, 2, 3], TITLED),
        ("a.csv", "".join(f"{n + 5},{t}\n" for n, t in enumerate(TITLES)), [5, 6, 7, 8], [{"2": t} for t in TITLES]),
        ("a.csv", "id,x,y\n" + "".join(f"{name},0.5,1\n" for name in IDS), IDS, [{"x": 0.5, "y": 1}] * 4),
        ("a.csv", "id,text\n" + "".join(f"{name},1 2 a b\n" for name in IDS), IDS, [{"text": "1 2 a b"}] * 4),
    ],
)
def test_tables_of_other_shapes(matrix, save, rows, name, text, ids, metadata):
    assert rows(matrix, with_file=save(name, text)) == rows(matrix.parent) == (ids, VECTORS, metadata)


def test_an_array_of_ids_is_a_table(matrix, rows):
    np.save(matrix.with_name("ids.npy"), [17, 23, 42, 58])
    assert rows(matrix.parent) == ([17, 23, 42, 58], VECTORS, None)


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("name", ["items.csv", "items.jsonl"])
def test_different_row_counts_are_refused(matrix, save, refusal, count, name):
    ids = "abcde"[:count]
    table = save(name, "\n".join(["id", *ids]) if name.endswith("csv") else lines({"id": each} for each in ids))
    for message in (refusal(matrix, with_file=table, skip_bad_rows=True), refusal(matrix.parent)):
        assert f"has {count} rows, but there are 4 vectors" in message


def test_the_options_for_columns_reach_the_table(tmp_path, save, rows):
    np.savetxt(tmp_path / "vectors.tsv", X, delimiter="\t")
    table = save("t.csv", "".join(f"{title};{name}\n" for title, name in zip(TITLES, IDS, strict=True)))
    read = rows(tmp_path / "vectors.tsv", with_file=table, header=False, delimiter=";", id_column="2")
    assert read == (IDS, VECTORS, [{"1": title} for title in TITLES])


def test_rows_stay_matched_across_shards_chunks_and_bad_rows(tmp_path, save, rows, refusal, monkeypatch):
    monkeypatch.setattr(part, "CHUNK_ROWS", 7)
    vectors = np.arange(100.0).reshape(50, 2)
    vectors[11] = np.nan
    np.save(tmp_path / "a.npy", vectors[:20])
    np.save(tmp_path / "b.npy", vectors[20:])
    table = save("t.csv", "id,n\n" + "".join(f"r{n},{n}{',spare' * (n == 30)}\n" for n in range(50)))
    kept = [n for n in range(50) if n not in (11, 30)]
    read = rows(tmp_path, with_file=table, skip_bad_rows=True)
    assert read == ([f"r{n}" for n in kept], vectors[kept].tolist(), [{"n": n} for n in kept])
    np.save(tmp_path / "a.npy", np.ones((20, 2)))
    assert "t.csv, line 32: the table has 2 columns" in refusal(tmp_path, with_file=table)


def test_ids_on_both_sides_have_to_agree(tmp_path, save, rows, refusal):
    np.savez(tmp_path / "a.npz", ids=IDS, vectors=X)
    assert rows(tmp_path / "a.npz", with_file=save("t.csv", ITEMS.to_csv())) == (IDS, VECTORS, TITLED)
    assert "the table has 'd'" in refusal(tmp_path / "a.npz", with_file=save("t.csv", ITEMS[::-1].to_csv(index=False)))


@pytest.mark.parametrize("second", ["x,y\n5,6\n7,8\n", "x,y,name\n5,6,a\n7,8,b\n", "5 6\n7 8\n", "v\n5 6\n7 8\n"])
def test_two_shards_are_no_pair(tmp_path, save, rows, second):
    save("a.csv", "x,y\n1,2\n3,4\n")
    save("b.csv", second)
    assert rows(tmp_path)[1] == [[1, 2], [3, 4], [5, 6], [7, 8]]


def test_a_shard_that_cannot_be_read_is_no_table(tmp_path, save, refusal):
    save("a.csv", """embedding\n"[1, 2]"\n"[3, 4]"\n""")
    save("b.csv", "embedding,name\n,a\n,b\n")
    assert "is empty" in refusal(tmp_path)


def save_dataset(folder, shards):
    """As Hugging Face's `save_to_disk` does, with the caches that `map` and `filter` leave later."""
    folder.mkdir(exist_ok=True)
    tables = {name: pa.table({"embedding": vectors}) for name, vectors in shards.items()}
    tables |= {"cache-0123456789abcdef.arrow": pa.table({"indices": [0]}), "older.arrow": pa.table({"v": VECTORS})}
    for name, table in tables.items():
        with pa.ipc.new_stream(folder / name, table.schema) as writer:
            writer.write_table(table)
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": name} for name in shards]}))
    (folder / "dataset_info.json").write_text("{}")


def test_a_saved_data_set_is_the_files_that_it_lists(tmp_path, save, rows, refusal):
    save("dataset_dict.json", '{"splits": ["train", "validation"]}')
    save_dataset(tmp_path / "train", {"data-1.arrow": VECTORS[:2], "data-0.arrow": VECTORS[2:3]})
    save_dataset(tmp_path / "validation", {"data-0.arrow": VECTORS[3:]})
    assert rows(tmp_path) == ([0, 1, 2, 3], VECTORS, None)
    (tmp_path / "train" / "data-0.arrow").unlink()
    assert "lists data-0.arrow, which is missing" in refusal(tmp_path)


def test_a_cache_is_no_data_even_without_a_list(tmp_path, rows):
    save_dataset(tmp_path, {})
    (tmp_path / "state.json").unlink()
    assert rows(tmp_path)[1] == VECTORS


def test_a_delta_table_that_keeps_old_files_is_refused(tmp_path, save, rows, refusal):
    pd.DataFrame({"vector": VECTORS}).to_parquet(tmp_path / "part-0.parquet")
    save("_delta_log/0.json", '{"add":{"path":"part-0.parquet"}}')
    assert rows(tmp_path)[1] == VECTORS
    save("_delta_log/1.json", '{"remove":{"path":"part-0.parquet"}}')
    assert "Delta table" in refusal(tmp_path)
