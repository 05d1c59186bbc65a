import gc
import io
import sys
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import annsvc
from annsvc.formats import ReadOptions, open_source, read_table


def test_a_folder_is_read_in_natural_order_and_numbered_throughout(save, tmp_path, rows):
    for number in (10, 2, 1):
        save(f"set/part-{number}.csv", f"x,y\n{number},0\n")
    for name, text in {"_SUCCESS": "", ".part-1.crc": "?", "README.txt": "?", "part-3.csv": "x,y\n"}.items():
        save(f"set/{name}", text)
    assert rows(tmp_path / "set", first_id=5) == ([5, 6, 7], [[1, 0], [2, 0], [10, 0]], None)
    assert "left out 1 other files: README.txt" in open_source(tmp_path / "set").notes[0]


def test_a_skipped_row_keeps_its_number(tmp_path, rows, refusal):
    np.save(tmp_path / "a.npy", [[1, 2], [np.nan, 0], [3, 4]])
    assert "a.npy, row 1: the row has NaN" in refusal(tmp_path / "a.npy")
    assert rows(tmp_path / "a.npy", skip_bad_rows=True) == ([0, 2], [[1, 2], [3, 4]], None)


def test_files_that_do_not_match_are_refused(save, rows, refusal):
    first = save("a.csv", "id,x,y\n1,1,2\n")
    assert "3-dimensional" in refusal([first, save("b.csv", "id,x,y,z\n1,1,2,3\n")])
    assert "c.csv has none" in refusal([first, save("c.csv", "x,y\n1,2\n")])
    assert rows([first, save("d.csv", "id,x,y\nd,1,2\n")])[0] == ["1", "d"]


def test_a_missing_file_is_not_found(tmp_path):
    with pytest.raises(annsvc.NotFound, match="gone"):
        open_source(tmp_path / "gone.npy")


def test_standard_input_can_be_read_twice_and_leaves_no_copy(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"v": [1, 2]}\n{"v": [3, 4]}\n')))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    source = open_source("-")
    assert [batch.vectors.tolist() for _ in range(2) for batch in source.batches()] == [[[1, 2], [3, 4]]] * 2
    del source
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_batches_hold_a_small_part_of_the_file(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "i1", (100_000, 512)).flush()
    tracemalloc.start()
    count = sum(len(batch.ids) for batch in open_source(tmp_path / "a.npy").batches())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 100_000 and peak < 30e6  # As float32, the whole is 205 MB.


PIECES = [
    *'\n\n\n,,;\t "[]{}:#\0é',
    "id",
    "vector",
    "x0",
    "x1",
    "1",
    "0",
    "0.5",
    "2,5",
    "nan",
    "[1,2]",
    '"id":',
    '"v":[1,2]',
]


@settings(max_examples=400, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join), st.sampled_from(["a.csv", "a.json", "a.vec", "a"]))
def test_any_text_gives_rows_or_a_refusal(save, text, name):
    try:
        table = read_table(save(name, text), ReadOptions(skip_bad_rows=True))
    except annsvc.InvalidArgument:
        return
    assert len(table.ids) == len(table.vectors) > 0 and np.isfinite(table.vectors).all()


VECTORS = [[0.5, 1.0], [2.0, -3.25]]


@pytest.mark.parametrize(
    "held",
    [
        pd.Series(VECTORS),
        pd.Series(list(np.array(VECTORS)), index=[7, 3]),
        pd.Series(VECTORS, dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
        pd.DataFrame(VECTORS),
        pa.array(VECTORS),
        pa.array([[9, 9], *VECTORS], pa.list_(pa.float32(), 2))[1:],
        pa.chunked_array([VECTORS[:1], VECTORS[1:]], pa.large_list(pa.float64())),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.float32(VECTORS)),
    ],
    ids=lambda held: type(held).__name__,
)
def test_upsert_takes_pandas_and_arrow_columns(tmp_path, held):
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 2, id_type="str")
        items.upsert(pa.array(["a", "b"]) if "arrow" in type(held).__module__ else pd.Series(["a", "b"]), held)
        assert items.get(["a", "b"]).vectors.tolist() == VECTORS
